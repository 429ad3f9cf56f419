//! What the nominal lab expects of a passage through the beam.

use super::Expectation;
use super::expectation::Likely;
use crate::IN_THE_BEAM;
use crate::nuisance::{Ripple, RippleLine};
use crate::series::{linspace, rms, sample};
use iontwin_hardware_models::{Apparatus, Harmonic, Light, Well};
use iontwin_lab::Waveform;

/// The times at which the nominal curves are tabulated.
const POINTS: usize = 2001;
/// An electrode's strength is usually off by this fraction.
const USUAL_GAIN_ERROR: f64 = 0.02;
/// The ion is likely within this many standard deviations of what that gives.
const LIKELY_SIGMAS: f64 = 4.0;
/// In µm: stray fields and the beam's pointing put it about this far from its place besides.
const USUAL_MISPLACEMENT: f64 = 15.0;
/// In µm. What an electrode does is smooth over this distance, and the DAC's codes do not show in it.
const SMOOTH_STRETCH: f64 = 8.0;
/// The effect of the errors is averaged over this many times in the beam.
const PLACES: usize = 9;
/// A fit can follow a speed that bends away from a straight line by at most the first of these shares of itself, over
/// the second share of the beam's half-width either way.
const SHARPEST_BEND: f64 = 0.02;
const BEND_REACH: f64 = 0.05;
/// Where Ω is below this share of its peak, the ion may do as it likes.
const UNSEEN: f64 = 0.15 * IN_THE_BEAM;

impl Expectation {
    /// For an ion that is expected at `position` over time, between the two times of `span`.
    pub fn of_motion(light: &Light, span: (f64, f64), position: impl Fn(f64) -> f64) -> Self {
        let times = linspace(span.0, span.1, POINTS);
        let step = times[1] - times[0];
        let speed = |time: f64| (position(time + step) - position(time - step)) / (2.0 * step);
        let rabi = times.iter().map(|&time| light.rabi(position(time))).collect();
        let resonance = times.iter().map(|&time| light.doppler_slope(position(time)) * speed(time)).collect();
        Self::nominal(times, rabi, resonance)
    }

    /// For a `span` of `waveform`, which makes these `wells` in the nominal `apparatus` as each sample begins.
    ///
    /// If the ion starts or stops in the beam, the span is cut to where it is under way.
    pub fn of_transport(apparatus: &Apparatus, waveform: &Waveform, wells: &[Well], span: (f64, f64)) -> Self {
        let (light, period) = (&apparatus.beam, waveform.sample_period());
        let path: Vec<f64> = wells.iter().map(|well| well.position).collect();
        let position = |time: f64| sample(&path, time / period);
        let expectation = Self::of_motion(light, Self::of_motion(light, span, position).under_way(), position);

        let (first, last) = expectation.beam();
        let times = [first, (first + last) / 2.0, last];
        let middle = ((times[1] / period) as usize).min(wells.len() - 1);
        let line = |harmonic: Harmonic| RippleLine {
            frequency: harmonic.frequency,
            amplitude: harmonic.of_the_ion * light.plane_wave_slope(),
            size: harmonic.of_the_ion.norm().max(harmonic.of_the_well.norm()) * light.plane_wave_slope().abs(),
        };
        let harmonics = Harmonic::all_of(apparatus, waveform.channels(), middle, &wells[middle]);
        let lines: Vec<RippleLine> = harmonics.into_iter().map(line).collect();
        let shifts = times.map(|time| expectation.resonance_at(time));
        Self {
            ripple: Ripple::new(&lines, expectation.peak_rabi(), times, shifts),
            likely: expectation.with_usual_errors(apparatus, waveform, &path, wells[middle].curvature),
            ..expectation
        }
    }

    /// The times around the beam's peak in which the speed has no bend that is both lit and too sharp for a fit.
    fn under_way(&self) -> (f64, f64) {
        let (reach, peak) = (BEND_REACH * self.half_width(), self.peak_rabi());
        let brightest = self.rabi.iter().position(|&rabi| rabi == peak).unwrap_or_default();
        let is_too_sharp = |&&time: &&f64| {
            let straight = (self.resonance_at(time - reach) + self.resonance_at(time + reach)) / 2.0;
            let bend = (self.resonance_at(time) - straight).abs();
            self.rabi_at(time) > UNSEEN * peak && bend > SHARPEST_BEND * self.resonance[brightest].abs()
        };
        let (before, after) = self.times.split_at(brightest);
        let first = before.iter().rfind(is_too_sharp).map_or(self.span().0, |time| *time);
        let last = after.iter().find(is_too_sharp).map_or(self.span().1, |time| *time);
        // An ion that starts or stops at the very peak has no such stretch.
        if last - first > 2.0 * reach { (first, last) } else { self.span() }
    }

    /// An error ε of a channel's gain moves a well of this `curvature` κ by ε·u·φ′/κ, with u its voltage and φ′ its
    /// field for one volt. The first and second rate of that are what the resonance and its chirp are off by.
    fn with_usual_errors(
        &self,
        apparatus: &Apparatus,
        waveform: &Waveform,
        path: &[f64],
        curvature: f64,
    ) -> Option<Likely> {
        let (period, slope) = (waveform.sample_period(), apparatus.beam.plane_wave_slope().abs());
        let speed = self.mean_resonance().abs() / slope;
        let ((first, last), step) = (self.beam(), SMOOTH_STRETCH / speed);
        let shift = |channel: usize, time: f64| {
            let volts = sample(&waveform.channels()[channel], (time - apparatus.delay()) / period + 0.5);
            let field = apparatus.trap.unit_field(channel, sample(path, time / period));
            USUAL_GAIN_ERROR * volts * field.gradient / curvature
        };
        let spread = |[of_before, of_now, of_after]: [f64; 3]| {
            let of_all = |time: f64| {
                let each = (0..waveform.channels().len()).map(|channel| {
                    of_before * shift(channel, time - step)
                        + of_now * shift(channel, time)
                        + of_after * shift(channel, time + step)
                });
                each.fold(0.0, f64::hypot)
            };
            rms(linspace(first, last, PLACES).into_iter().map(of_all))
        };
        step.is_finite().then(|| Likely {
            lateness: (LIKELY_SIGMAS * spread([0.0, 1.0, 0.0]) + USUAL_MISPLACEMENT) / speed,
            reach: LIKELY_SIGMAS * slope * spread([-0.5, 0.0, 0.5]) / step,
            chirp: slope * spread([1.0, -2.0, 1.0]) / (step * step),
        })
    }
}
