//! What the ion does in the beam besides its transport: it ripples with the DAC's steps, and oscillates in its well.
//!
//! Neither is part of the velocity. An amplitude a modulates the light's phase with the index β = k·a, which puts
//! sidebands on the line and leaves the carrier J₀(β) of Ω.

use super::excitation::Excursion;
use super::validator::Validator;
use iontwin_hardware_models::series::rms;
use iontwin_hardware_models::{Apparatus, Harmonic, bessel_j0};
use iontwin_lab::Waveform;
use serde::Serialize;
use std::f64::consts::{PI, SQRT_2};

/// The ripple and the oscillation of the first ion while it is in the beam, in the nominal lab.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FastMotion {
    /// The amplitude with which it follows the DAC's steps, all harmonics in quadrature.
    pub ripple_nm: f64,
    /// The RMS velocity of that.
    pub ripple_m_s: f64,
    /// The index with which that modulates the light's phase.
    pub ripple_index: f64,
    /// The amplitude of its free oscillation.
    pub oscillation_nm: f64,
    /// The RMS velocity of that.
    pub oscillation_m_s: f64,
    /// The index with which that modulates the light's phase.
    pub oscillation_index: f64,
    /// The share of Ω that both leave on the carrier.
    pub carrier_share: f64,
}

impl FastMotion {
    /// Both, in a sentence.
    pub fn in_words(&self) -> String {
        format!(
            "Apart from its velocity, the ion ripples with the DAC's steps by {:.1} nm ({:.4} m/s RMS) and oscillates in its well by {:.1} nm ({:.4} m/s RMS), which leaves {:.0}% of Ω on the carrier.",
            self.ripple_nm,
            self.ripple_m_s,
            self.oscillation_nm,
            self.oscillation_m_s,
            100.0 * self.carrier_share
        )
    }
}

impl Validator<'_> {
    /// For the first ion, which makes these `excursions` from its well. All is zero if it is never in the beam.
    pub fn fast_motion(&self, waveform: &Waveform, excursions: &[Excursion]) -> FastMotion {
        let Apparatus { ion, beam, .. } = self.check.apparatus;
        let wells: Vec<_> = self.playback.at_samples(0).collect();
        let distance = |sample: &usize| (wells[*sample].position - beam.centre()).abs();
        let lit: Vec<usize> = (1..waveform.samples()).filter(|sample| distance(sample) < beam.axial_radius()).collect();
        let Some(&middle) = lit.iter().min_by(|a, b| distance(a).total_cmp(&distance(b))) else {
            return FastMotion { carrier_share: 1.0, ..FastMotion::default() };
        };
        let axial = ion.frequency(wells[middle].curvature);
        let harmonics = Harmonic::all_of(self.check.apparatus, waveform.channels(), middle, wells[middle]);
        let oscillation = rms(lit.iter().map(|&sample| self.oscillation(excursions, sample)));

        let wavenumber = beam.plane_wave_slope().abs();
        let in_quadrature = |of: fn(&Harmonic) -> f64| harmonics.iter().map(of).fold(0.0, f64::hypot);
        let ripple = in_quadrature(|line| line.of_the_ion.norm());
        let amplitudes = harmonics.iter().map(|line| line.of_the_ion.norm()).chain([oscillation]);
        FastMotion {
            ripple_nm: 1e3 * ripple,
            ripple_m_s: in_quadrature(|line| line.frequency * line.of_the_ion.norm()) / SQRT_2,
            ripple_index: wavenumber * ripple,
            oscillation_nm: 1e3 * oscillation,
            oscillation_m_s: axial * oscillation / SQRT_2,
            oscillation_index: wavenumber * oscillation,
            carrier_share: amplitudes.map(|amplitude| bessel_j0(wavenumber * amplitude).abs()).product(),
        }
    }

    /// The amplitude of the free oscillation as a `sample` begins.
    ///
    /// The ripple is the same as each sample begins, while an amplitude A has turned by θ = ωT. So the complex
    /// excursion changes by 2A·|sin(θ/2)|. Where θ is a whole number of turns, all of it counts.
    fn oscillation(&self, excursions: &[Excursion], sample: usize) -> f64 {
        let at = |sample: usize| excursions[sample * self.playback.nodes.per_sample];
        let (before, now) = (at(sample - 1), at(sample));
        let change = (now.amplitude() - before.amplitude()).norm();
        let half_turn = now.frequency * self.period() / 2.0;
        let is_resonant = half_turn > PI / 2.0 && half_turn.sin().abs() < Harmonic::RESONANT * PI;
        if is_resonant { now.amplitude().norm() } else { change / (2.0 * half_turn.sin().abs()) }
    }
}
