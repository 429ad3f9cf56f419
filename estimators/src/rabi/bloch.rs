//! The z component of a Bloch vector that starts at a pole, under a constant drive and constant decay.
//!
//! ```text
//! ẋ = −Γ₂x − Δy,    ẏ = Δx − Γ₂y + Ωz,    ż = −Ωy − Γ₁(z − z₀)
//! ```
//!
//! The rates solve (λ + Γ₁)·((λ + Γ₂)² + Δ²) + Ω²(λ + Γ₂) = 0. One root λ is real, and the others are −α ± iμ, so
//!
//! ```text
//! z = z∞ + A·exp(λt) + exp(−αt)·(B·cos μt + C·sin(μt)/μ)
//! ```
//!
//! with A, B and C from z and its first two derivatives at t = 0.

/// Newton's method starts within Γ²/W of the root, so this many steps reach rounding.
const NEWTON_STEPS: usize = 6;

/// How the qubit loses its coherence. In each, a resonant flop's envelope is exp(−γt).
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Decay {
    /// The oscillation fades and nothing else changes, as in the usual formula for a fit.
    Envelope,
    /// Γ₂ = 2γ: a noisy laser or field.
    Dephasing,
    /// Γ₁ = Γ₂ = γ: scattered light.
    Depolarising,
    /// Γ₁ = 2Γ₂ = 4γ/3, towards |0⟩: a finite lifetime.
    Relaxation,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Solution {
    steady: f64,
    /// A and λ.
    still_part: f64,
    still_rate: f64,
    /// α and μ². The latter is negative if the flop is overdamped.
    damping: f64,
    rate_squared: f64,
    /// B and C.
    cosine_part: f64,
    sine_part: f64,
}

impl Solution {
    /// From z = `pole`, at a `distance` Δ from the resonance, with the envelope's rate `gamma`.
    pub fn new(decay: Decay, gamma: f64, rabi: f64, distance: f64, pole: f64) -> Self {
        let (drive, off) = (rabi * rabi, distance * distance);
        let across = drive / (drive + off);
        let (gamma1, gamma2, pumped_to) = match decay {
            Decay::Dephasing => (0.0, 2.0 * gamma, 0.0),
            Decay::Depolarising => (gamma, gamma, 0.0),
            Decay::Relaxation => (4.0 * gamma / 3.0, 2.0 * gamma / 3.0, 1.0),
            Decay::Envelope => {
                let (still_part, cosine_part) = (pole * (1.0 - across), pole * across);
                return Self { still_part, cosine_part, damping: gamma, rate_squared: drive + off, ..Self::default() };
            }
        };
        let mut root = -gamma1 * (1.0 - across) - gamma2 * across;
        for _ in 0..NEWTON_STEPS {
            let (along, transverse) = (root + gamma1, root + gamma2);
            let miss = along * (transverse * transverse + off) + drive * transverse;
            let slope = transverse * (transverse + 2.0 * along) + off + drive;
            root = (root - miss / slope).max(-gamma1.max(gamma2)).min(-gamma1.min(gamma2));
        }
        // The sum of the three roots, and the sum of their products in pairs, give the other two.
        let damping = (gamma1 + 2.0 * gamma2 + root) / 2.0;
        let product = gamma2 * (2.0 * gamma1 + gamma2) + drive + off + 2.0 * damping * root;
        let pumping = gamma1 * (gamma2 * gamma2 + off);
        let steady = if pumping > 0.0 { pumped_to * pumping / (pumping + drive * gamma2) } else { 0.0 };
        let (first, speed) = (pole - steady, -gamma1 * (pole - pumped_to));
        let acceleration = -drive * pole - gamma1 * speed;
        let still_part =
            (acceleration + 2.0 * damping * speed + product * first) / (root * (root + 2.0 * damping) + product);
        let cosine_part = first - still_part;
        Self {
            steady,
            still_part,
            still_rate: root,
            damping,
            rate_squared: product - damping * damping,
            cosine_part,
            sine_part: speed - root * still_part + damping * cosine_part,
        }
    }

    /// z at `time`. Averaging over the shots multiplies exp(iμt) by the complex number `blur`.
    pub fn at(&self, time: f64, blur: nalgebra::Complex<f64>) -> f64 {
        let rate = self.rate_squared.abs().sqrt().max(f64::EPSILON * self.damping).max(f64::MIN_POSITIVE);
        let (cos, sin) = if self.rate_squared >= 0.0 {
            let (sin, cos) = (rate * time).sin_cos();
            let turned = nalgebra::Complex::new(cos, sin) * blur * fading(self.damping, time);
            (turned.re, turned.im)
        } else {
            let [slow, fast] = [-rate, rate].map(|split| fading(self.damping + split, time));
            ((slow + fast) / 2.0, (slow - fast) / 2.0)
        };
        self.steady
            + self.still_part * fading(-self.still_rate, time)
            + self.cosine_part * cos
            + self.sine_part * sin / rate
    }
}

fn fading(rate: f64, time: f64) -> f64 {
    if rate == 0.0 { 1.0 } else { (-rate * time).exp() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::{Complex, Matrix4, Vector4};

    #[test]
    fn each_decay_matches_the_exponential_of_its_matrix() {
        for (rabi, distance, gamma) in [(1.3, 0.0, 0.05), (1.3, -0.8, 0.2), (0.4, 2.5, 0.1), (0.3, 0.0, 0.9)] {
            for (decay, gamma1, gamma2, pump) in [
                (Decay::Dephasing, 0.0, 2.0 * gamma, 0.0),
                (Decay::Depolarising, gamma, gamma, 0.0),
                (Decay::Relaxation, gamma / 0.75, gamma / 1.5, gamma / 0.75),
            ] {
                let rows = [
                    [-gamma2, -distance, 0.0, 0.0],
                    [distance, -gamma2, rabi, 0.0],
                    [0.0, -rabi, -gamma1, pump],
                    [0.0; 4],
                ];
                for pole in [1.0, -1.0] {
                    let exact = (Matrix4::from(rows).transpose() * 7.0).exp() * Vector4::new(0.0, 0.0, pole, 1.0);
                    let found = Solution::new(decay, gamma, rabi, distance, pole).at(7.0, Complex::ONE);
                    assert!(
                        (found - exact.z).abs() < 1e-9,
                        "{decay:?}, {rabi}, {distance}: {found} against {}",
                        exact.z
                    );
                }
            }
        }
    }
}
