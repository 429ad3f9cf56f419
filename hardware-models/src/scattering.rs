//! Photon scattering on an S₁/₂ → P₁/₂ line, such as 422 nm in ⁸⁸Sr⁺, as seen by the Zeeman qubit.

use crate::{Jump, Lindbladian};
use nalgebra::{Complex, Matrix2, Vector3};

/// Weak light on the line, with the excited state eliminated. |0⟩ is ↓ (m = −½) and |1⟩ is ↑.
///
/// The Zeeman splitting is taken to be much larger than the scattering rate, so each pair of absorbed and emitted
/// polarisations is its own channel. Decay to D₃/₂ is taken to be repumped at once.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Scattering {
    /// Relative intensities of σ⁻, π and σ⁺ light.
    pub polarisation: [f64; 3],
    /// Photons scattered per µs by an unpolarised ion.
    pub rate: f64,
    /// The laser's detuning in linewidths, which sets the light shift per scattered photon.
    pub detuning_linewidths: f64,
}

/// The Clebsch-Gordan coefficients ⟨½ m; 1 q|½ m+q⟩ for q = −1, 0, +1. Rows are excited states, columns ground.
fn absorption() -> [Matrix2<f64>; 3] {
    let (pi, sigma) = ((1.0f64 / 3.0).sqrt(), (2.0f64 / 3.0).sqrt());
    [Matrix2::new(0.0, sigma, 0.0, 0.0), Matrix2::new(-pi, 0.0, 0.0, pi), Matrix2::new(0.0, 0.0, -sigma, 0.0)]
}

impl Scattering {
    /// The jump operators and the differential light shift.
    pub fn lindbladian(&self) -> Lindbladian {
        let total: f64 = self.polarisation.iter().sum();
        let mut lindbladian = Lindbladian::default();
        for (absorbed, intensity) in absorption().iter().zip(self.polarisation).filter(|(_, i)| *i > 0.0) {
            // An unpolarised ion absorbs any one polarisation with strength ⅓.
            let rate = 3.0 * self.rate * intensity / total;
            let strengths = absorbed.transpose() * absorbed;
            lindbladian.hamiltonian += Vector3::z() * self.detuning_linewidths * rate * (strengths.m11 - strengths.m22);
            let operators = absorption().map(|emitted| (emitted.transpose() * absorbed).map(Complex::from));
            let jumps = operators.into_iter().filter(|operator| operator.norm() > 0.0);
            lindbladian.jumps.extend(jumps.map(|operator| Jump { rate, operator }));
        }
        lindbladian
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::Matrix3;

    /// Checks the Bloch decay and pumping in units of the spin-flip rate γ.
    fn check(polarisation: [f64; 3], gamma: f64, decay: [f64; 3], pumping: f64) {
        let generator = Scattering { polarisation, rate: 1.0, detuning_linewidths: 0.0 }.lindbladian().bloch();
        assert!((generator.matrix / gamma + Matrix3::from_diagonal(&decay.into())).norm() < 1e-12, "{generator:?}");
        assert!((generator.offset / gamma - Vector3::z() * pumping).norm() < 1e-12, "{generator:?}");
    }

    #[test]
    fn the_three_published_channels_have_their_decay_patterns() {
        check([1.0, 0.0, 0.0], 2.0 / 3.0, [1.5, 1.5, 1.0], 1.0);
        check([0.0, 1.0, 0.0], 2.0 / 3.0, [1.0, 1.0, 2.0], 0.0);
        check([1.0, 0.0, 1.0], 1.0 / 3.0, [3.0, 3.0, 2.0], 0.0);
    }

    #[test]
    fn blue_sigma_minus_light_raises_the_up_state() {
        // ↑ scatters 2 photons per µs, and its shift is that rate times Δ/Γ.
        let light = Scattering { polarisation: [1.0, 0.0, 0.0], rate: 1.0, detuning_linewidths: 0.5 };
        assert!((light.lindbladian().hamiltonian + Vector3::z()).norm() < 1e-12);
    }
}
