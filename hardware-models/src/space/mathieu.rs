//! The exact frequencies of small oscillations in the RF field, and whether they are stable.
//!
//! With τ = Ωt/2, the displacements obey Mathieu's equation x″ + (A + 2Q·cos 2τ)·x = 0, in which A and Q are symmetric
//! matrices. Let C and S be the solutions that start from x = 1 and from x′ = 1, at τ = π/2. The drive is even in time, so
//! by Floquet's theorem the eigenvalues of −2SᵀC′ are 1 − cos(πβ), and the secular frequencies are βΩ/2.

use super::{Parts, Point, RfTrap};
use crate::{Ion, Trap};
use nalgebra::allocator::Allocator;
use nalgebra::{DefaultAllocator, DimDiff, DimSub, Matrix3, OMatrix, U1};
use std::f64::consts::PI;

/// Runge and Kutta's steps in half a period. Their error is then below 10⁻⁷ of a frequency.
const STEPS: usize = 48;
/// The first region of stability ends here for any A. The narrow ones beyond it hold no ion in practice.
const LARGEST_Q: f64 = 1.36;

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

type Square<D> = OMatrix<f64, D, D>;

/// Each β, ascending, if the motion is within the first region of stability.
pub(crate) fn exponents<D: DimSub<U1>>(a: &Square<D>, q: &Square<D>) -> Option<Vec<f64>>
where
    DefaultAllocator: Allocator<D, D> + Allocator<D> + Allocator<DimDiff<D, U1>>,
{
    let (step, (size, _)) = (PI / 2.0 / STEPS as f64, a.shape_generic());
    let (one, zero) = (Square::identity_generic(size, size), Square::zeros_generic(size, size));
    let mut solutions = [(one.clone(), zero.clone()), (zero, one)];
    for index in 0..STEPS {
        let [early, middle, late] =
            [0.0, 0.5, 1.0].map(|share| q * (-2.0 * (2.0 * step * (index as f64 + share)).cos()) - a);
        for (x, v) in &mut solutions {
            let first = &early * &*x;
            let second = &middle * (&*v * (step / 2.0) + &first * (step * step / 8.0) + &*x);
            let third = &late * (&*v * step + &second * (step * step / 2.0) + &*x);
            *x += (&second * 2.0 + &first) * (step * step / 6.0) + &*v * step;
            *v += (second * 4.0 + first + third) * (step / 6.0);
        }
    }
    let [(_, cosine_rate), (sine, sine_rate)] = solutions;
    let lags = sine.tr_mul(&cosine_rate) * -2.0;
    // A whole period after a kick, the displacement is B = SᵀS′ + S′ᵀS, which goes as sin(πβ)/β and so is positive in the
    // first region. With B = LLᵀ, L⁻¹·lags·L is symmetric, so equal modes cannot be rounded into a complex pair.
    let root = (sine.tr_mul(&sine_rate) + sine_rate.tr_mul(&sine)).cholesky()?.unpack();
    let lags = root.solve_lower_triangular(&(lags * &root))?.symmetric_eigenvalues();
    let mut exponents: Vec<f64> = lags.iter().map(|lag| 2.0 * (lag / 2.0).sqrt().asin() / PI).collect();
    exponents.sort_by(f64::total_cmp);
    lags.iter().all(|&lag| lag > 0.0 && lag < 2.0).then_some(exponents)
}

impl RfTrap {
    /// The matrix Q of an `ion` that rests `at` a point: 2qV·∇∇φ/(mΩ²).
    pub(crate) fn mathieu_q(&self, ion: Ion, at: &Point) -> Matrix3<f64> {
        let per_curvature = 2.0 * ion.charge_to_mass() * self.drive.amplitude / self.drive.frequency.powi(2);
        self.space.volume.rf(at, Parts::All).hessian.symmetric_part() * per_curvature
    }
}

impl Trap {
    /// For an `ion` that rests `at` a point where its potential, with the pseudopotential, has this `hessian`.
    ///
    /// `None` unless the trap is known in space.
    pub fn mathieu(&self, ion: Ion, at: &Point, hessian: &Matrix3<f64>) -> Option<Mathieu> {
        let trap = self.in_space()?;
        let (q, half_drive) = (trap.mathieu_q(ion, at), trap.drive.frequency / 2.0);
        // The pseudopotential's part is Q²/2, which the RF term now gives by itself.
        let a = hessian * ion.charge_to_mass() / half_drive.powi(2) - q * q / 2.0;
        let mut sizes: [f64; 3] = q.symmetric_eigenvalues().into();
        sizes.sort_by(f64::total_cmp);
        let exponents = exponents(&a, &q).filter(|_| sizes[2].max(-sizes[0]) < LARGEST_Q);
        Some(Mathieu { q: sizes, frequencies: exponents.map(|all| [0, 1, 2].map(|mode| all[mode] * half_drive)) })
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
        let [along, first, second]: [f64; 3] = of(0.2).unwrap()[..].try_into().unwrap();
        let series = (0.2f64.powi(2) / 2.0 + 25.0 * 0.2f64.powi(4) / 128.0 + 273.0 * 0.2f64.powi(6) / 2304.0).sqrt();
        assert!((along - 0.1).abs() < 1e-9 && (first / series - 1.0).abs() < 2e-5 && (second - first).abs() < 1e-7);
        assert!(of(0.907).is_some() && of(0.909).is_none());
    }
}
