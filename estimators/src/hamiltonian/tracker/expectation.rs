//! What is expected of a passage through the beam before it is measured.

use super::coarse_search;
use crate::nuisance::{LONGEST_RISE, Ripple};
use crate::prior::Prior;
use crate::series::{above_fraction_of_peak, extent, interpolate, largest, mean, rms};
use crate::{Curves, IN_THE_BEAM};
use iontwin_lab::Row;
use std::f64::consts::{PI, TAU};

/// A probe's area at the nominal peak, in π. A beam up to twice as strong then still shows a line.
pub const PROBE_AREA: f64 = 0.8;
/// Within this many of the beam's half-widths, Ω and the resonance of any passage are nearly steady.
const STEADY: f64 = 0.25;
/// A weak beam's probes may be up to this many long, if the chirp takes their ends less than this phase off the line.
const LONGEST_PROBE: f64 = 0.8;
const CHIRPED_PHASE: f64 = 0.7;
/// An ion is in a Gaussian beam for this many of its 1/e half-widths.
const HALF_WIDTHS_IN_THE_BEAM: f64 = 2.54;
/// The beam's wings reach this share of its length beyond it. A Gaussian is below 1% there.
const WING: f64 = 0.37;
/// Ω is doubted by at least this share of its peak, for a pedestal or a reflection.
const PEDESTAL: f64 = 0.02;
/// Before a fit it is doubted by this share, since only its size and its width have been looked at.
pub(super) const FIRST_RABI_DOUBT: f64 = 0.3;
/// After a fit, by this share for the drift of the laser's power.
const RABI_DRIFT: f64 = 0.02;
/// A predicted change is doubted by this share of itself. Electrodes are seldom known better than that at first.
const CHANGE_DOUBT: f64 = 0.5;
/// A fit's error bars are doubted by this factor, since they were for another waveform.
const ERROR_BAR_DOUBT: f64 = 2.0;

/// How far from its nominal passage the usual errors of the electrodes may take the ion.
#[derive(Clone, Copy, Debug)]
pub struct Likely {
    /// It may be this early or late.
    pub lateness: f64,
    /// Its resonance may be this far off.
    pub reach: f64,
    /// The RMS rate at which that changes.
    pub chirp: f64,
}

/// Ω and the resonance over the whole waveform, in rad/µs, and how far each may be off.
#[derive(Clone, Debug)]
pub struct Expectation {
    pub(super) times: Vec<f64>,
    pub(super) rabi: Vec<f64>,
    pub(super) resonance: Vec<f64>,
    /// As a share of Ω.
    pub(super) rabi_doubt: f64,
    pub(super) resonance_doubt: Vec<f64>,
    /// The time that the modulator takes from every pulse.
    pub(super) rise: f64,
    pub(super) rise_doubt: f64,
    pub(super) ripple: Ripple,
    pub(super) likely: Option<Likely>,
    /// Whether the resonance is wanted less the modulator's term s·Ω², which cancels once the zero is measured.
    pub(super) is_net_of_the_slope: bool,
    /// No pulse is shorter than this.
    pub(super) time_step: f64,
    /// What an earlier measurement found of each nuisance but the drifts.
    pub(super) faults: Option<Vec<Prior>>,
}

impl Expectation {
    /// What a model predicts at increasing `times`. Nothing of it is believed until it is [`Expectation::sighted`].
    pub fn nominal(times: Vec<f64>, rabi: Vec<f64>, resonance: Vec<f64>) -> Self {
        let resonance_doubt = vec![largest(resonance.iter().copied()); times.len()];
        Self {
            times,
            rabi,
            resonance,
            rabi_doubt: FIRST_RABI_DOUBT,
            resonance_doubt,
            rise: 0.0,
            rise_doubt: LONGEST_RISE,
            ripple: Ripple::default(),
            likely: None,
            is_net_of_the_slope: false,
            time_step: 0.0,
            faults: None,
        }
    }

    /// The same in a lab that switches its light on a grid of this `time_step`.
    pub fn on_a_grid(self, time_step: f64) -> Self {
        Self { time_step, ..self }
    }

    /// The same for a run that measures its zero on a resting ion, where the modulator's slope does the same.
    pub fn net_of_the_slope(self) -> Self {
        Self { is_net_of_the_slope: true, ..self }
    }

    /// `curves` as they are wanted.
    pub fn as_wanted(&self, curves: &Curves) -> Curves {
        if self.is_net_of_the_slope { curves.net_of_the_slope() } else { curves.clone() }
    }

    /// What the usual errors may do to it, if it comes from a waveform.
    pub fn likely(&self) -> Option<Likely> {
        self.likely
    }

    /// The length of the longest probe pulse. A chirp c takes the ends of a length L off by the phase c·L²/8.
    pub fn probe_length(&self) -> f64 {
        let unchirped =
            |likely: Likely| (8.0 * CHIRPED_PHASE / likely.chirp).sqrt().min(LONGEST_PROBE * self.half_width());
        let steady = self.likely.map_or(STEADY * self.half_width(), unchirped);
        (PROBE_AREA * PI / self.peak_rabi()).min(steady).max(self.time_step)
    }

    /// That of the shortest window that is worth taking.
    pub fn shortest_window(&self) -> f64 {
        self.probe_length().min(STEADY * self.half_width()).max(self.time_step)
    }

    /// The time that the modulator is thought to take from every pulse.
    pub fn rise(&self) -> f64 {
        self.rise
    }

    /// The passage that the probe pulses among `rows` show, if they show one. They are up to `pulse` long, and may
    /// be longer by what a modulator's rise takes.
    pub fn sighted(&self, rows: &[Row], pulse: f64) -> Option<Self> {
        coarse_search::sight(self, rows, pulse)
    }

    /// What is left of the `fitted` curves under a new waveform, which should `change` the resonance at each time.
    pub(super) fn carried(&self, fitted: &Curves, change: impl Fn(f64) -> f64) -> Self {
        let on_our_times = |mhz: &[f64]| -> Vec<f64> {
            self.times.iter().map(|&time| TAU * interpolate(&fitted.time_us, mhz, time)).collect()
        };
        let mut carried = Self {
            rabi: on_our_times(&fitted.rabi_mhz),
            resonance: on_our_times(&fitted.resonance_mhz),
            ..self.clone()
        };
        carried.rabi.iter_mut().for_each(|rabi| *rabi = rabi.max(0.0));
        carried.resonance.iter_mut().zip(&self.times).for_each(|(resonance, &time)| *resonance += change(time));
        let size = rms(carried.bright().into_iter().map(|index| change(self.times[index])));
        let doubt = |error: f64| (ERROR_BAR_DOUBT * error).hypot(CHANGE_DOUBT * size);
        carried.resonance_doubt = on_our_times(&fitted.resonance_err_mhz).into_iter().map(doubt).collect();
        // An ion that is faster by some share meets a beam that is shorter by that share.
        carried.rabi_doubt = (RABI_DRIFT + size / carried.mean_resonance().abs()).min(FIRST_RABI_DOUBT);
        carried
    }

    fn bright(&self) -> Vec<usize> {
        above_fraction_of_peak(&self.rabi, IN_THE_BEAM)
    }

    /// The first and last time of the waveform.
    pub fn span(&self) -> (f64, f64) {
        extent(self.times.iter().copied())
    }

    /// When the ion enters the beam, and when it leaves.
    pub fn beam(&self) -> (f64, f64) {
        let (first, last) = extent(self.bright().into_iter().map(|index| self.times[index]));
        if last > first { (first, last) } else { self.span() }
    }

    /// The same with the beam's wings.
    pub fn window(&self) -> (f64, f64) {
        let ((first, last), span) = (self.beam(), self.span());
        let wing = WING * (last - first);
        // An edge that is nearly reached is taken in, so that no sliver of an interval is left.
        let widened = |from: f64, edge: f64| {
            if (edge - from).abs() < 1.5 * wing { edge } else { from + wing.copysign(edge - from) }
        };
        (widened(first, span.0), widened(last, span.1))
    }

    /// The time in which Ω falls by e from its peak, were it a Gaussian.
    pub fn half_width(&self) -> f64 {
        (self.beam().1 - self.beam().0) / HALF_WIDTHS_IN_THE_BEAM
    }

    /// The largest Ω.
    pub fn peak_rabi(&self) -> f64 {
        largest(self.rabi.iter().copied())
    }

    /// The mean resonance in the beam.
    pub fn mean_resonance(&self) -> f64 {
        mean(self.bright().into_iter().map(|index| self.resonance[index]))
    }

    pub(super) fn rabi_at(&self, time: f64) -> f64 {
        interpolate(&self.times, &self.rabi, time)
    }

    /// The resonance at `time`.
    pub fn resonance_at(&self, time: f64) -> f64 {
        interpolate(&self.times, &self.resonance, time)
    }

    /// How far it may be off there.
    pub fn resonance_doubt_at(&self, time: f64) -> f64 {
        interpolate(&self.times, &self.resonance_doubt, time)
    }

    /// How far Ω may be off, for a doubt of this `share`. The root widens the profile, since its width is in doubt too.
    pub(super) fn rabi_doubt_at(&self, time: f64, share: f64) -> f64 {
        let peak = self.peak_rabi();
        share * (peak * self.rabi_at(time).max(0.0)).sqrt() + PEDESTAL.min(share) * peak
    }
}
