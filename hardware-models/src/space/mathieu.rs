//! The exact frequencies of small oscillations in the RF field, and whether they are stable.
//!
//! With τ = Ωt/2, the displacement obeys Mathieu's equation x″ + (A + 2Q·cos 2τ)·x = 0, in which A and Q are matrices.
//! Let X be the displacement one RF period after a start from rest. The drive is even in time, so the eigenvalues of X
//! are cos(πβ), and the secular frequencies are βΩ/2.

use super::{Parts, Point};
use crate::{Ion, Trap};
use nalgebra::{Matrix3, Schur};
use std::f64::consts::PI;

/// Runge and Kutta's steps in one period. Their error is then below 10⁻⁷ of a frequency.
const STEPS: usize = 96;
/// The first region of stability ends here for any A. The narrow ones beyond it hold no ion in practice.
const LARGEST_Q: f64 = 1.36;
/// Rounding gives two equal eigenvalues an imaginary part of up to this.
const ROUNDING: f64 = 1e-7;

/// One ion's motion in the full RF field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Mathieu {
    /// The eigenvalues of Q, ascending.
    pub q: [f64; 3],
    /// The secular angular frequencies, ascending. `None` if the motion is unstable.
    pub frequencies: Option<[f64; 3]>,
}

impl Mathieu {
    /// The largest magnitude among `q`.
    pub fn largest_q(&self) -> f64 {
        self.q[2].max(-self.q[0])
    }
}

fn after_one_period(a: &Matrix3<f64>, q: &Matrix3<f64>) -> Matrix3<f64> {
    let step = PI / STEPS as f64;
    let (mut x, mut v) = (Matrix3::identity(), Matrix3::zeros());
    for index in 0..STEPS {
        let pull = |share: f64| -(a + 2.0 * (2.0 * step * (index as f64 + share)).cos() * q);
        let first = pull(0.0) * x;
        let second = pull(0.5) * (x + step / 2.0 * v + step * step / 8.0 * first);
        let third = pull(1.0) * (x + step * v + step * step / 2.0 * second);
        x += step * v + step * step / 6.0 * (first + 2.0 * second);
        v += step / 6.0 * (first + 4.0 * second + third);
    }
    x
}

/// Each β, ascending, if all are real.
fn exponents(a: &Matrix3<f64>, q: &Matrix3<f64>) -> Option<[f64; 3]> {
    // 1 − cos(πβ) is small, and keeps its digits if the unit matrix is taken out first.
    let lags = Schur::try_new(Matrix3::identity() - after_one_period(a, q), f64::EPSILON, 1000)?.complex_eigenvalues();
    let is_stable = lags.iter().all(|lag| lag.im.abs() < ROUNDING && lag.re > 0.0 && lag.re < 2.0);
    let mut exponents: [f64; 3] = lags.map(|lag| 2.0 * (lag.re / 2.0).sqrt().asin() / PI).into();
    exponents.sort_by(f64::total_cmp);
    is_stable.then_some(exponents)
}

impl Trap {
    /// For an `ion` that rests `at` a point where its potential, with the pseudopotential, has this `hessian`.
    ///
    /// `None` unless the trap is known in space.
    pub fn mathieu(&self, ion: Ion, at: &Point, hessian: &Matrix3<f64>) -> Option<Mathieu> {
        let trap = self.in_space()?;
        let per_curvature = 4.0 * ion.charge_to_mass() / trap.drive.frequency.powi(2);
        let q = trap.space.volume.rf(at, Parts::All).hessian * (per_curvature * trap.drive.amplitude / 2.0);
        // The pseudopotential's part is Q²/2, which the RF term now gives by itself.
        let a = hessian * per_curvature - q * q / 2.0;
        let mut sizes: [f64; 3] = q.symmetric_eigenvalues().into();
        sizes.sort_by(f64::total_cmp);
        let exponents = exponents(&a, &q).filter(|_| sizes[2].max(-sizes[0]) < LARGEST_Q);
        Some(Mathieu { q: sizes, frequencies: exponents.map(|all| all.map(|beta| beta * trap.drive.frequency / 2.0)) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::Vector3;

    #[test]
    fn a_linear_trap_follows_the_series_and_is_stable_up_to_0_908() {
        let axial = Matrix3::from_diagonal(&Vector3::new(0.0, 0.0, 0.01));
        let of = |q: f64| exponents(&axial, &Matrix3::from_diagonal(&Vector3::new(q, -q, 0.0)));
        let [along, first, second] = of(0.2).unwrap();
        let series = (0.2f64.powi(2) / 2.0 + 25.0 * 0.2f64.powi(4) / 128.0 + 273.0 * 0.2f64.powi(6) / 2304.0).sqrt();
        assert!((along - 0.1).abs() < 1e-9 && (first / series - 1.0).abs() < 2e-5 && (second - first).abs() < 1e-7);
        assert!(of(0.907).is_some() && of(0.909).is_none());
    }
}
