//! Random settings: to find the ion, to expose a wrong model, and for the planner to choose from.

use iontwin_estimators::{Expectation, Tracker};
use iontwin_lab::{Setting, planning_stream};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use std::f64::consts::TAU;

/// Probes are from this share of that length to all of it. With one length, a whole turn would look like no drive.
const SHORTEST_PROBE: f64 = 0.6;
/// Any spread of Ω has long washed out a window that turns the qubit through more than this.
const LARGEST_AREA: f64 = 150.0;
/// A probe's line is above half its depth within this phase over its length.
const HALF_LINE: f64 = 2.8;
/// A window is detuned by up to this many peak Ω, or this phase over its length if that is more.
const FURTHEST_DETUNING: [f64; 2] = [1.5, TAU];
/// Nearness to the resonance is what counts, so the detunings are even in their logarithm over this factor.
const DETUNING_RANGE: f64 = 30.0;
/// A good setting's neighbour has its edges moved by up to this share of its length, and its phase by up to this much.
const NUDGE: f64 = 0.15;
const PHASE_NUDGE: f64 = 2.0;
/// The irrational steps of Roberts's sequence, which covers a square more evenly than random points do.
const EVEN_STEPS: [f64; 2] = [0.754_877_666_246_693, 0.569_840_290_998_053];

/// The times at which a lab can switch its light, on the transport's clock.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Switching {
    /// The grid, if it has one.
    pub step: Option<f64>,
    /// How long after the grid's zero the transport starts.
    pub lead: f64,
}

/// Draws the settings of one batch.
pub(super) struct Drawer {
    stream: ChaCha8Rng,
    /// No window reaches outside these times.
    span: (f64, f64),
    /// The longest probe, and the shortest and the longest of other windows.
    probe: f64,
    windows: (f64, f64),
    /// Times are whole multiples of this: the lab's grid, or as a lab would type them, about a thousandth of a probe.
    tick: f64,
    /// The time on the grid's clock at which the transport starts.
    lead: f64,
    /// Each pulse is asked for this much sooner, for the modulator's rise.
    pub rise: f64,
    shots: u32,
}

impl Drawer {
    /// `batch` counts through the whole run, so that no two draw the same.
    pub fn new(nominal: &Expectation, switching: Switching, batch: u64, shots: u32) -> Self {
        let probe = nominal.probe_length();
        let (tick, lead) = match switching.step {
            Some(step) => (step, switching.lead),
            None => (10f64.powi(probe.log10().floor() as i32 - 3), 0.0),
        };
        let stream = planning_stream("settings of a batch", batch);
        let windows = (nominal.shortest_window(), LARGEST_AREA / nominal.peak_rabi());
        Self { stream, span: nominal.span(), probe, windows, tick, lead, rise: 0.0, shots }
    }

    fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.stream.random::<f64>()
    }

    /// Even in its logarithm.
    fn any_size(&mut self, low: f64, high: f64) -> f64 {
        self.between(low.ln(), high.ln()).exp()
    }

    /// For light from `start` to `stop`, as nearly as the lab can.
    fn setting(&self, start: f64, stop: f64, detuning: f64) -> Setting {
        let round = |value: f64, unit: f64| (value / unit).round() / unit.recip();
        let on_the_grid = |time: f64| round(time + self.lead, self.tick) - self.lead;
        let shortest = self.rise + (self.windows.0 / 2.0).max(self.tick);
        let start = on_the_grid((start - self.rise).min(self.span.1 - shortest).max(self.span.0));
        let stop = on_the_grid(stop.min(self.span.1).max(start + shortest));
        let mhz_tick = 10f64.powi(-(self.probe.log10().floor() as i32) - 5);
        Setting::new(stop, TAU * round(detuning / TAU, mhz_tick), self.shots).starting_at(start)
    }

    /// Probes spread evenly over `times`, each within its `reach` and a line's width of the `centre` at its time.
    pub fn probes(
        &mut self,
        count: usize,
        times: (f64, f64),
        centre: impl Fn(f64) -> f64,
        reach: impl Fn(f64) -> f64,
    ) -> Vec<Setting> {
        let origin = [self.between(0.0, 1.0), self.between(0.0, 1.0)];
        let probe = |index: usize| {
            let [along, across] = [0, 1].map(|axis| (origin[axis] + index as f64 * EVEN_STEPS[axis]).fract());
            let start = times.0 + along * (times.1 - times.0 - self.probe).max(0.0);
            let length = self.probe * self.between(SHORTEST_PROBE, 1.0);
            let middle = start + length / 2.0;
            let detuning = centre(middle) + (2.0 * across - 1.0) * (reach(middle) + HALF_LINE / self.probe);
            self.setting(start, start + length, detuning)
        };
        (0..count).map(probe).collect()
    }

    /// A window in the beam, up to `longest`, that is near the resonance at some time within it.
    pub fn window(&mut self, tracker: &Tracker, longest: f64) -> Setting {
        let (first, last) = tracker.expectation().window();
        let shortest = self.windows.0;
        let longest = longest.min(last - first).min(self.windows.1).max(shortest);
        // Half are even in their logarithm. The others are even in length, since long ones differ in more ways.
        let length =
            if self.stream.random() { self.any_size(shortest, longest) } else { self.between(shortest, longest) };
        let start = self.between(first, last - length);
        let furthest = (FURTHEST_DETUNING[0] * tracker.expectation().peak_rabi()).max(FURTHEST_DETUNING[1] / length);
        let offset = self.any_size(furthest / DETUNING_RANGE, furthest).copysign(self.between(-1.0, 1.0));
        let resonance = tracker.resonance_at(self.between(start, start + length));
        self.setting(start, start + length, resonance + offset)
    }

    /// A neighbour of a setting that was good before.
    pub fn near(&mut self, good: &Setting) -> Setting {
        let length = (good.time - good.start - self.rise).max(self.windows.0 / 2.0);
        let [start, stop] = [good.time - length, good.time].map(|edge| edge + length * self.between(-NUDGE, NUDGE));
        let detuning = good.detuning + self.between(-PHASE_NUDGE, PHASE_NUDGE) / length;
        self.setting(start, stop, detuning)
    }
}
