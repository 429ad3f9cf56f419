//! Complex arrays, as a solver in the frequency domain gives them.
//!
//! The RF has one phase φ everywhere, so an electrode's complex values z are real ones times exp(iφ). The φ that leaves
//! least behind is half the argument of Σ z².

use super::Sheet;
use super::names::Meaning;
use iontwin_lab::quoted;
use std::f64::consts::{FRAC_PI_4, PI};

/// What is out of phase by this share of the amplitude adds its square, 0.01%, to the pseudopotential.
const NOTABLE_QUADRATURE: f64 = 0.01;

/// A complex array.
struct Phasor {
    /// The place of its real part among the sheet's arrays.
    index: usize,
    electrode: String,
    imaginary: Vec<Vec<f64>>,
}

impl Sheet {
    /// Makes one real array `NAME` of each pair `NAME.real` and `NAME.imag`.
    pub fn with_real_amplitudes(mut self, file: &str) -> Self {
        let mut imaginary_parts: Vec<_> = self.arrays.extract_if(.., |(name, _)| name.ends_with(".imag")).collect();
        let mut phasors = Vec::new();
        for (index, (name, real)) in self.arrays.iter_mut().enumerate() {
            let Some(bare) = name.strip_suffix(".real").map(str::to_owned) else { continue };
            let is_its = |(other, parts): &(String, Vec<Vec<f64>>)| {
                *other == format!("{bare}.imag") && parts.len() == real.len()
            };
            if let Some(place) = imaginary_parts.iter().position(is_its) {
                let electrode = Meaning::of(&bare, real.len()).map(|meaning| meaning.electrode).unwrap_or_default();
                phasors.push(Phasor { index, electrode, imaginary: imaginary_parts.swap_remove(place).1 });
                *name = bare;
            }
        }
        let alone =
            imaginary_parts.iter().map(|(name, _)| format!("{file}: ignored {}, which has no real part", quoted(name)));
        self.warnings.extend(alone);
        phasors.sort_by(|a, b| a.electrode.cmp(&b.electrode));
        for own in phasors.chunk_by(|a, b| a.electrode == b.electrode) {
            let quadrature = self.turn_to_real(own);
            if quadrature > NOTABLE_QUADRATURE {
                self.warnings.push(format!(
                    "{file}: {:.0}% of the amplitude of {} is out of phase with the rest. That part is left out, and so is the micromotion that it drives",
                    100.0 * quadrature,
                    quoted(&self.arrays[own[0].index].0)
                ));
            }
        }
        self
    }

    /// Takes their common phase out of one electrode's `phasors`, and gives the share of the amplitude that stays imaginary.
    fn turn_to_real(&mut self, phasors: &[Phasor]) -> f64 {
        let (mut square_real, mut square_imaginary, mut norm) = (0.0, 0.0, 0.0);
        for phasor in phasors {
            let pairs = self.arrays[phasor.index].1.iter().flatten().zip(phasor.imaginary.iter().flatten());
            for (real, imaginary) in pairs.filter(|(real, imaginary)| real.is_finite() && imaginary.is_finite()) {
                square_real += real * real - imaginary * imaginary;
                square_imaginary += 2.0 * real * imaginary;
                norm += real * real + imaginary * imaginary;
            }
        }
        // φ and φ + 180° do equally well. The cut between them is kept away from 0° and 90°, where rounding would choose the sign.
        let phase = (f64::atan2(square_imaginary, square_real) / 2.0 + FRAC_PI_4).rem_euclid(PI) - FRAC_PI_4;
        let (sine, cosine) = phase.sin_cos();
        for phasor in phasors {
            let pairs = self.arrays[phasor.index].1.iter_mut().flatten().zip(phasor.imaginary.iter().flatten());
            pairs.for_each(|(real, imaginary)| *real = *real * cosine + imaginary * sine);
        }
        ((1.0 - square_real.hypot(square_imaginary) / norm) / 2.0).max(0.0).sqrt()
    }
}
