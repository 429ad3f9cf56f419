//! What a mode gains besides the push of its wells: from noise, and from the changes of its own frequency.
//!
//! A field with the one-sided spectrum S heats one ion at ṅ = q²·S(ω)/(4mħω) (Brownnutt et al., Rev. Mod. Phys. 87, 1419
//! (2015)). In a mode with the vector e, ion i takes part by qᵢeᵢ/√mᵢ, so
//!
//! ```text
//!   ṅ = Σᵢⱼ (qᵢeᵢ/√mᵢ)·Sᵢⱼ(ω)·(qⱼeⱼ/√mⱼ)/(4ħω)
//! ```

use super::Rest;
use iontwin_hardware_models::space::Parts;
use iontwin_hardware_models::{Apparatus, Ion, Mode};
use nalgebra::{Matrix2, Vector3};

/// An ion of 1 u and one charge, in whose terms a mode's coordinates are counted.
const UNIT: Ion = Ion { mass: 1.0, charge: 1.0 };
/// A mode turns by at most this angle in each step for which its frequency is taken to be constant.
const TURN_PER_STEP: f64 = 0.2;

/// The noise that heats the ions. By default there is none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Noise {
    /// The spectrum of each component of the field at 1 rad/µs, in (V/µm)²/MHz.
    pub field: f64,
    /// It falls as this power of the frequency.
    pub exponent: f64,
    /// The white spectrum of each channel before its filters, in V²/MHz.
    pub dac: f64,
}

/// In quanta per µs.
pub(super) struct Rates {
    pub field: f64,
    pub dac: f64,
}

impl Noise {
    /// The rate at which a field with a `spectrum` of 1 (V/µm)²/MHz heats an `ion` at this angular `frequency`.
    pub fn rate_per_spectrum(ion: Ion, frequency: f64) -> f64 {
        // The ion's squared speed grows at (q/m)²·S/2.
        ion.quanta(frequency, 0.0, ion.charge_to_mass()) / 2.0
    }

    /// Those of each mode of `ions` at a `rest`.
    pub(super) fn rates(&self, apparatus: &Apparatus, ions: &[Ion], rest: &Rest) -> Vec<Rates> {
        let (trap, places) = (&apparatus.trap, &rest.positions);
        let noisy_channels = if self.dac > 0.0 { trap.channels() } else { 0 };
        let fields_of = |channel: usize| {
            places.iter().map(|place| trap.unit_local(channel, place, Parts::Gradient).gradient).collect()
        };
        let fields: Vec<Vec<Vector3<f64>>> = (0..noisy_channels).map(fields_of).collect();
        // Noise from the electrodes' surfaces is the same for ions that are much closer to each other than to those.
        let correlation = |i: usize, j: usize| (-(places[i] - places[j]).norm_squared() / trap.size().powi(2)).exp();
        let of = |mode: &Mode| {
            let parts: Vec<Vector3<f64>> =
                ions.iter().zip(&mode.vector).map(|(ion, part)| part * ion.charge / ion.mass.sqrt()).collect();
            let pairs = (0..ions.len()).flat_map(|i| (0..ions.len()).map(move |j| (i, j)));
            let of_the_field: f64 = pairs.map(|(i, j)| parts[i].dot(&parts[j]) * correlation(i, j)).sum();
            let of_a_channel = |(channel, fields): (usize, &Vec<Vector3<f64>>)| {
                let push: f64 = fields.iter().zip(&parts).map(|(field, part)| field.dot(part)).sum();
                (push * apparatus.chain(channel).gain(mode.frequency)).powi(2)
            };
            let rate = Self::rate_per_spectrum(UNIT, mode.frequency);
            Rates {
                field: rate * self.field * mode.frequency.powf(-self.exponent) * of_the_field.max(0.0),
                dac: rate * self.dac * fields.iter().enumerate().map(of_a_channel).sum::<f64>(),
            }
        };
        rest.modes.iter().map(of).collect()
    }
}

/// Of `values` at these `times`, by trapezoids.
pub(super) fn integral(times: &[f64], values: impl Iterator<Item = f64>) -> f64 {
    let width = |index: usize| (times[(index + 1).min(times.len() - 1)] - times[index.saturating_sub(1)]) / 2.0;
    values.enumerate().map(|(index, value)| value * width(index)).sum()
}

/// The quanta of a mode that starts in its ground state, and has these angular `frequencies` at these `times`.
///
/// If ẍ + ω²x = 0 takes (√ω·x, ẋ/√ω) at the start to M times that at the end, they are (‖M‖² − 2)/4.
pub(super) fn squeezing(times: &[f64], frequencies: &[f64]) -> f64 {
    let scaled = |frequency: f64| Matrix2::new(frequency.sqrt(), 0.0, 0.0, frequency.sqrt().recip());
    let mut passage = scaled(frequencies[0].recip());
    for (&[begins, ends], &[from, to]) in times.array_windows().zip(frequencies.array_windows()) {
        let steps = (from.max(to) * (ends - begins) / TURN_PER_STEP).ceil();
        for step in 0..steps as usize {
            let frequency = from + (to - from) * (step as f64 + 0.5) / steps;
            let (sin, cos) = (frequency * (ends - begins) / steps).sin_cos();
            passage = Matrix2::new(cos, sin / frequency, -sin * frequency, cos) * passage;
        }
    }
    (((scaled(frequencies[frequencies.len() - 1]) * passage).norm_squared() - 2.0) / 4.0).max(0.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sudden_change_of_frequency_squeezes_and_a_slow_one_does_not() {
        let sudden = squeezing(&[0.0, 3.0, 3.0 + 1e-6, 5.0], &[6.0, 6.0, 1.5, 1.5]);
        assert!((sudden - 4.5f64.powi(2) / (4.0 * 6.0 * 1.5)).abs() < 1e-5);
        assert!(squeezing(&[0.0, 500.0], &[6.0, 1.5]) < 1e-5);
    }
}
