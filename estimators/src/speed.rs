//! A velocity's size and its shape, each with its own error.
//!
//! The beam's angle and wavelength scale the whole velocity, so they limit what is known of its size and not its shape.

use crate::series::{mean, rms};
use crate::{IN_THE_BEAM, Velocity};
use serde::Serialize;

/// A velocity in two figures, taken while Ω is above 20% of its peak.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Speed {
    /// The mean velocity.
    pub mean_velocity_m_s: f64,
    /// Its error, with that of the zero of detuning and the stated uncertainty of the beam.
    pub mean_velocity_err_m_s: f64,
    /// The RMS deviation from the wanted profile, once that is scaled to fit. With none, it is from the mean.
    pub flatness_m_s: f64,
    /// The RMS error bar of that deviation.
    pub flatness_err_m_s: f64,
}

impl Speed {
    /// The factor a that minimises Σ(v − a·`profile`)², and the RMS that is left.
    pub fn scale_and_flatness(velocity: &[f64], profile: &[f64]) -> (f64, f64) {
        let overlap: f64 = velocity.iter().zip(profile).map(|(v, wanted)| v * wanted).sum();
        let scale = overlap / profile.iter().map(|wanted| wanted * wanted).sum::<f64>().max(1e-300);
        (scale, rms(velocity.iter().zip(profile).map(|(v, wanted)| v - scale * wanted)))
    }
}

impl Velocity {
    /// Its size and its shape against a `profile`, which has a value for each of its times.
    pub fn against(&self, profile: &[f64]) -> Speed {
        let bright = self.bright(IN_THE_BEAM);
        let judged = |values: &[f64]| bright.iter().map(|&index| values[index]).collect::<Vec<f64>>();
        let profile = judged(profile);
        let size = |values: &[f64]| mean(judged(values));
        let shape = |values: &[f64]| Speed::scale_and_flatness(&judged(values), &profile).1;
        let error = |of: &dyn Fn(&[f64]) -> f64| self.modes.iter().map(|mode| of(mode).powi(2)).sum::<f64>().sqrt();
        Speed {
            mean_velocity_m_s: size(&self.velocity_m_s),
            mean_velocity_err_m_s: error(&size).hypot(self.scale_err * size(&self.velocity_m_s)),
            flatness_m_s: shape(&self.velocity_m_s),
            flatness_err_m_s: error(&shape),
        }
    }
}
