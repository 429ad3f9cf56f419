//! What no correction removes, and what keeps a lab from learning at all.

use super::shots::ShotModel;
use crate::check::GAIN_DOUBT;
use crate::ilc::Learner;
use crate::ilc::zero::ZeroWatch;
use crate::{FastMotion, LinearModel};
use iontwin_estimators::IN_THE_BEAM;
use iontwin_estimators::series::{above_fraction_of_peak, largest, mean, rms};
use iontwin_hardware_models::{Light, bessel_j0, carrier_velocity};
use nalgebra::Complex;
use serde::Serialize;

/// Unless its budget is larger, a run is not planned beyond this many shots, which take about an hour.
const MOST_SHOTS: f64 = 1e6;
/// Below this share of Ω on the carrier, a sideband is stronger, and could be taken for it.
const LEAST_CARRIER: f64 = 0.55;
/// An oscillation hangs on the trap frequency to a percent, so a real lab's may be this many times the nominal one.
const OSCILLATION_DOUBT: f64 = 2.0;
/// Any larger index is reached by way of this one, where the carrier vanishes.
const FIRST_ZERO_OF_J0: f64 = 2.405;
/// The ion crosses the beam in at least this many of the DAC's samples, or they cannot shape its velocity there.
const FEWEST_SAMPLES: f64 = 8.0;
/// The ion crosses the beam in at least this many steps of the light's grid, or no window shows a part of the crossing alone.
const FEWEST_TIME_STEPS: f64 = 6.0;

/// What may limit learning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Limit {
    /// The projection noise of the most shots that a run takes.
    Shots,
    /// The laser's drift during a scan.
    LaserDrift,
    /// The stated uncertainty of the beam's wavefronts.
    Wavefronts,
    /// What is left of the DAC's rounding.
    Rounding,
    /// The DAC's sample rate.
    SampleRate,
    /// The ion's oscillation in its well.
    Oscillation,
    /// The grid that the light is switched on.
    TimeStep,
    /// The line is too faint to be found and followed.
    FaintLine,
    /// The ion does not move through the beam.
    NoCrossing,
    /// No waveform rests the ion in the beam.
    NoRest,
}

impl std::fmt::Display for Limit {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.pad(match self {
            Self::Shots => "the projection noise of all the shots that a run may take",
            Self::LaserDrift => "the laser's drift during a scan",
            Self::Wavefronts => "the uncertainty of the beam's wavefronts",
            Self::Rounding => "the DAC's rounding",
            Self::SampleRate => "the DAC's sample rate",
            Self::Oscillation => "the ion's oscillation in its well",
            Self::TimeStep => "the grid that the light is switched on",
            Self::FaintLine => "the faintness of the line",
            Self::NoCrossing => "the ion's way through the beam",
            Self::NoRest => "the waveform that rests the ion",
        })
    }
}

/// A part of the error that no correction removes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Floor {
    /// Its cause.
    pub limit: Limit,
    /// Its RMS in the beam.
    pub error_m_s: f64,
}

/// Why the carrier could not be told from a sideband, if it could not.
fn strong_sidebands(fast: &FastMotion) -> Option<(Limit, String)> {
    let FastMotion { ripple_index, oscillation_index, carrier_share, .. } = *fast;
    let of_the_ripple = carrier_share / bessel_j0(oscillation_index).abs();
    let of_the_oscillation = bessel_j0((OSCILLATION_DOUBT * oscillation_index).min(FIRST_ZERO_OF_J0)).abs();
    let share = of_the_ripple * of_the_oscillation;
    let (limit, cause) = if of_the_ripple < of_the_oscillation {
        (Limit::SampleRate, format!("the DAC's steps ripple the light's phase by {ripple_index:.1} rad"))
    } else {
        (
            Limit::Oscillation,
            format!(
                "the ion oscillates in its well by {oscillation_index:.1} rad of the light's phase, and in a real lab perhaps by twice that"
            ),
        )
    };
    let words =
        format!("{cause}. That leaves {:.0}% of Ω on the carrier, so a sideband could be taken for it", 100.0 * share);
    (share < LEAST_CARRIER).then_some((limit, words))
}

/// Where an ion is whose `well` moves in straight lines between samples that are `period` apart.
///
/// It swings further than its well where that moves at nearly its frequency ω. Its excursion is u = Re(a), where a turns
/// as exp(−iωt) and changes by −i·Δv/ω at each change Δv of the well's speed.
fn following(well: &[f64], frequencies: &[f64], period: f64) -> Vec<f64> {
    let (mut amplitude, mut speed) = (Complex::new(0.0, 0.0), 0.0);
    let at = |(sample, &frequency): (usize, &f64)| {
        let (position, next_speed) =
            (well[sample] + amplitude.re, well.get(sample + 1).map_or(0.0, |next| (next - well[sample]) / period));
        let (sin, cos) = (frequency * period).sin_cos();
        amplitude = (amplitude - Complex::i() * (next_speed - speed) / frequency) * Complex::new(cos, -sin);
        speed = next_speed;
        position
    };
    frequencies.iter().take(well.len()).enumerate().map(at).collect()
}

impl Learner<'_> {
    pub(super) fn floors(&self, model: &ShotModel) -> Vec<Floor> {
        let of_the_shots = model.goal_within(self.most_shots(model));
        // A scan's shots go as 1/goal², and a walk's mean over a time t between two checks has the variance D·t/12.
        // The goal g at which the walk takes a third of it then has g⁴ = 9·D·t·goal²/12.
        let seconds = model.of_a_scan(of_the_shots) * model.seconds_per_shot();
        let diffusion = self.options.laser_diffusion / self.design.apparatus.beam.plane_wave_slope().powi(2);
        let of_the_drift = (0.75 * diffusion * seconds * of_the_shots.powi(2)).powf(0.25);
        let floors = [
            (Limit::Shots, of_the_shots),
            (Limit::LaserDrift, of_the_drift),
            (Limit::Wavefronts, self.doubt_of_the_wavefronts()),
            (Limit::Rounding, self.roughness_of_the_codes()),
        ];
        floors.into_iter().map(|(limit, error_m_s)| Floor { limit, error_m_s }).collect()
    }

    fn most_shots(&self, model: &ShotModel) -> f64 {
        let budget = &self.options.budget;
        let allowed =
            [budget.shots.map(|shots| shots as f64), budget.seconds.map(|most| most / model.seconds_per_shot())];
        allowed.into_iter().flatten().reduce(f64::min).unwrap_or_default().max(MOST_SHOTS)
    }

    /// The samples at which the nominal well is in the beam.
    fn lit_samples(&self) -> Vec<usize> {
        let (light, wells) = (&self.design.apparatus.beam, self.design.checked.wells());
        above_fraction_of_peak(&wells.iter().map(|well| light.rabi(well.position)).collect::<Vec<_>>(), IN_THE_BEAM)
    }

    /// What the beam's stated uncertainty may do to the velocity's shape. What it does to its size is left alone.
    fn doubt_of_the_wavefronts(&self) -> f64 {
        let (light, wells, lit) = (&self.design.apparatus.beam, self.design.checked.wells(), self.lit_samples());
        let of_a_deviation = |other: &Light| {
            let fraction = |&sample: &usize| {
                light.doppler_slope(wells[sample].position) / other.doppler_slope(wells[sample].position) - 1.0
            };
            let scale = mean(lit.iter().map(fraction));
            rms(lit.iter().map(|sample| fraction(sample) - scale))
        };
        self.speed_in_beam().abs() * light.deviations().iter().map(of_a_deviation).fold(0.0, f64::hypot)
    }

    /// The RMS velocity that the codes add. The channels cancel each other's errors only as well as they are known.
    pub(in crate::ilc) fn roughness_of_the_codes(&self) -> f64 {
        let (apparatus, checked, lit) = (&self.design.apparatus, &self.design.checked, self.lit_samples());
        // Errors of the electrodes also put the real well elsewhere, where each channel pushes otherwise.
        let model = LinearModel::new(apparatus, checked.wells(), |_, z| z + GAIN_DOUBT * apparatus.trap.size());
        let modes: [Vec<f64>; 1] =
            [checked.wells().iter().map(|well| apparatus.ion.frequency(well.curvature)).collect()];
        let of_a_channel = |(channel, (codes, ideal)): (usize, (&Vec<f64>, &Vec<f64>))| {
            let put_out =
                apparatus.dac().errors(channel, codes).into_iter().zip(codes).map(|(error, code)| code + error);
            let errors: Vec<f64> = put_out.zip(ideal).map(|(volts, ideal)| volts - ideal).collect();
            let ion = following(&model.position_change(channel, &errors), &modes[0], self.period());
            carrier_velocity(&ion, self.period(), self.period(), &modes)
        };
        let pairs = checked.waveform().channels().iter().zip(checked.ideal());
        let velocities: Vec<Vec<f64>> = pairs.enumerate().map(of_a_channel).collect();
        let at = |&sample: &usize| {
            let each = || velocities.iter().filter_map(|velocity| velocity.get(sample).copied());
            each().sum::<f64>().hypot(GAIN_DOUBT * each().fold(0.0, f64::hypot))
        };
        rms(lit.iter().map(at))
    }

    /// What keeps the lab from measuring or correcting the velocity at all, and the same in words.
    pub(super) fn obstacle(&self, model: &ShotModel) -> Option<(Limit, String)> {
        let light = &self.design.apparatus.beam;
        let (first, last) = model.nominal.beam();
        let (crossing, time_step) = (last - first, self.design.limits.time_step_us.unwrap_or_default());
        let brightest = largest(self.design.checked.wells().iter().map(|well| light.rabi(well.position)));
        if brightest <= IN_THE_BEAM * light.peak_rabi() || self.speed_in_beam() == 0.0 {
            return Some((Limit::NoCrossing, "the ion does not move through the beam, so its velocity cannot be measured. Check `nominal.beam.centre_um`, `peak_rabi_mhz` and `design.wells`".into()));
        }
        if let Some(sidebands) = strong_sidebands(self.design.checked.fast_motion()) {
            return Some(sidebands);
        }
        if self.options.adaptive && model.overhead > self.most_shots(model) {
            let area = model.area;
            return Some((
                Limit::FaintLine,
                format!(
                    "the whole crossing turns the qubit by only {area:.2} rad, so the line is too faint to be found in the shots that a run may take"
                ),
            ));
        }
        if crossing < FEWEST_SAMPLES * self.period() {
            let samples = crossing / self.period();
            return Some((
                Limit::SampleRate,
                format!(
                    "the ion crosses the beam in {samples:.1} of the DAC's steps, which are too few to shape its velocity"
                ),
            ));
        }
        if crossing < FEWEST_TIME_STEPS * time_step {
            let steps = crossing / time_step;
            return Some((
                Limit::TimeStep,
                format!(
                    "the ion crosses the beam in {steps:.1} steps of the light's `time_step_us`, which are too few to resolve its velocity"
                ),
            ));
        }
        let precision = self.precision_of_the_zero(self.finest());
        let error = self.options.measure_zero.then(|| ZeroWatch::can_be_measured(self.design, precision).err())??;
        Some((
            Limit::NoRest,
            format!("no waveform rests the ion in the beam, so the zero of detuning cannot be measured ({error})"),
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ion_lags_a_well_that_sets_off_at_once_by_a_sine() {
        let (speed, frequency, period) = (0.3, 2.0, 0.11);
        let times = Vec::from_iter((0..60).map(|sample| f64::from(sample) * period));
        let ion = following(&Vec::from_iter(times.iter().map(|time| speed * time)), &[frequency; 60], period);
        for (time, found) in times.iter().zip(ion) {
            assert!((found - speed * (time - (frequency * time).sin() / frequency)).abs() < 1e-12);
        }
    }
}
