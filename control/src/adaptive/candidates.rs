//! Random settings: to find the ion, to expose a wrong model, and for the planner to choose from.

use crate::velocimetry::PROBE_AREA;
use iontwin_estimators::{Expectation, Tracker};
use iontwin_lab::{Setting, random_stream};
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use std::f64::consts::{PI, TAU};

/// A probe is at most this many of the beam's half-widths long, so that Ω and the resonance are nearly steady in it.
const LONGEST_PROBE: f64 = 0.25;
/// Probes are from this share of that length to all of it. With one length, a whole turn would look like no drive.
const SHORTEST_PROBE: f64 = 0.6;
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

/// The length of the longest probe pulse.
pub(super) fn probe_length(nominal: &Expectation) -> f64 {
    (PROBE_AREA * PI / nominal.peak_rabi()).min(LONGEST_PROBE * nominal.half_width())
}

/// Draws the settings of one batch.
pub(super) struct Drawer {
    stream: ChaCha8Rng,
    /// No window reaches outside these times.
    span: (f64, f64),
    probe: f64,
    /// Times are whole multiples of this, as a lab would type them: about a thousandth of a probe.
    tick: f64,
    shots: u32,
}

impl Drawer {
    /// `batch` counts through the whole run, so that no two draw the same.
    pub fn new(nominal: &Expectation, batch: u64, shots: u32) -> Self {
        let probe = probe_length(nominal);
        let tick = 10f64.powi(probe.log10().floor() as i32 - 3);
        Self { stream: random_stream(0, "settings of a batch", batch), span: nominal.span(), probe, tick, shots }
    }

    fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.stream.random::<f64>()
    }

    /// Even in its logarithm.
    fn any_size(&mut self, low: f64, high: f64) -> f64 {
        self.between(low.ln(), high.ln()).exp()
    }

    fn setting(&self, start: f64, stop: f64, detuning: f64) -> Setting {
        let round = |value: f64, unit: f64| (value / unit).round() / unit.recip();
        let start = round(start.clamp(self.span.0, self.span.1 - self.probe / 2.0), self.tick);
        let stop = round(stop.clamp(start + self.probe / 2.0, self.span.1.max(start + self.probe / 2.0)), self.tick);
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
        let longest = longest.min(last - first).max(self.probe);
        // Half are even in their logarithm. The others are even in length, since long ones differ in more ways.
        let length =
            if self.stream.random() { self.any_size(self.probe, longest) } else { self.between(self.probe, longest) };
        let start = self.between(first, last - length);
        let furthest = (FURTHEST_DETUNING[0] * tracker.expectation().peak_rabi()).max(FURTHEST_DETUNING[1] / length);
        let offset = self.any_size(furthest / DETUNING_RANGE, furthest).copysign(self.between(-1.0, 1.0));
        let resonance = tracker.resonance_at(self.between(start, start + length));
        self.setting(start, start + length, resonance + offset)
    }

    /// A neighbour of a setting that was good before.
    pub fn near(&mut self, good: &Setting) -> Setting {
        let length = good.time - good.start;
        let [start, stop] = [good.start, good.time].map(|edge| edge + length * self.between(-NUDGE, NUDGE));
        let detuning = good.detuning + self.between(-PHASE_NUDGE, PHASE_NUDGE) / length;
        self.setting(start, stop, detuning)
    }
}
