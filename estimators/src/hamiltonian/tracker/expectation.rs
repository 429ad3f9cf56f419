//! What is expected of a passage through the beam before it is measured.

use super::sighting;
use crate::belief::Belief;
use crate::nuisance::SCALARS;
use crate::series::{above_fraction_of_peak, extent, interpolate, largest, mean, rms};
use crate::{Curves, IN_THE_BEAM};
use iontwin_lab::Row;
use std::f64::consts::TAU;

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

/// Ω and the resonance over the whole waveform, in rad/µs, and how far each may be off.
#[derive(Clone, Debug)]
pub struct Expectation {
    pub(super) times: Vec<f64>,
    pub(super) rabi: Vec<f64>,
    pub(super) resonance: Vec<f64>,
    /// As a share of Ω.
    pub(super) rabi_doubt: f64,
    pub(super) resonance_doubt: Vec<f64>,
    /// What an earlier measurement found of the lab's spreads and its slope.
    pub(super) faults: Option<[Belief; SCALARS]>,
}

impl Expectation {
    /// What a model predicts at increasing `times`. Nothing of it is believed until it is [`Expectation::sighted`].
    pub fn nominal(times: Vec<f64>, rabi: Vec<f64>, resonance: Vec<f64>) -> Self {
        let resonance_doubt = vec![largest(resonance.iter().copied()); times.len()];
        Self { times, rabi, resonance, rabi_doubt: FIRST_RABI_DOUBT, resonance_doubt, faults: None }
    }

    /// The passage that the probe pulses among `rows` show, if they show one. They are up to `pulse` long.
    pub fn sighted(&self, rows: &[Row], pulse: f64) -> Option<Self> {
        sighting::sight(self, rows, pulse)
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
