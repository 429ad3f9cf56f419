//! The ripple that a DAC's steps put on a moving ion.
//!
//! Steps of Δu, a period T apart, are a ramp and the sawtooth Σₙ Δu/(πn)·sin(νt), with ν = 2πn/T. Each channel's filter
//! passes H(ν) of that to the well, and an ion of the frequency ω follows its well by ω²/(ω² − ν²).

use crate::{Apparatus, Field, Well};
use nalgebra::Complex;
use std::f64::consts::{PI, TAU};

/// The harmonics are followed to this many beyond the axial frequency, above which the ion ignores them.
const HARMONICS_BEYOND: f64 = 4.0;
const MOST_HARMONICS: f64 = 200.0;
/// A step is the mean over up to this many either side, since each alone is a whole number of codes.
const STEPS_AROUND: usize = 3;

/// One line of the ripple. It moves a position by Im(amplitude·exp(iνt)).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Harmonic {
    /// ν.
    pub frequency: f64,
    /// The amplitude of the well's minimum.
    pub of_the_well: Complex<f64>,
    /// That of the ion.
    pub of_the_ion: Complex<f64>,
}

impl Harmonic {
    /// A harmonic within this share of the axial frequency has no steady state. It drives a free oscillation instead.
    pub const RESONANT: f64 = 0.02;

    /// The ripple around one `sample` of the `commands` of each channel, which then make this `well`.
    pub fn all_of(apparatus: &Apparatus, commands: &[Vec<f64>], sample: usize, well: &Well) -> Vec<Self> {
        let Apparatus { ion, trap, awg, .. } = apparatus;
        // An interpolator or a spline takes each sample in several steps.
        let updates = apparatus.dac().updates_per_sample() as f64;
        let period = awg.sample_period / updates;
        let last = (sample + STEPS_AROUND).min(commands[0].len() - 1);
        let first = sample.min(last).saturating_sub(STEPS_AROUND);
        let shift_of_a_step = |(volts, field): (&Vec<f64>, Field)| {
            -field.gradient / well.curvature * (volts[last] - volts[first]) / (last - first).max(1) as f64 / updates
        };
        let shifts: Vec<f64> = commands.iter().zip(trap.unit_fields(well.position)).map(shift_of_a_step).collect();
        let axial = ion.frequency(well.curvature);
        let harmonic = |order: usize| {
            let frequency = TAU * order as f64 / period;
            let filtered =
                shifts.iter().zip(apparatus.chains()).map(|(shift, chain)| chain.response(frequency) * *shift);
            let of_the_well = filtered.sum::<Complex<f64>>() / (PI * order as f64);
            let off_resonance = 1.0 - (frequency / axial).powi(2);
            let following = off_resonance / (off_resonance.powi(2) + (2.0 * Self::RESONANT).powi(2));
            Self { frequency, of_the_well, of_the_ion: of_the_well * following }
        };
        (1..=(axial * period / TAU + HARMONICS_BEYOND).min(MOST_HARMONICS) as usize).map(harmonic).collect()
    }
}
