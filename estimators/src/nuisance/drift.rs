//! Slow drift. In every fit it is a random walk about its mean, whose change from start to end has the size s.
//!
//! A scan holds it as straight lines between knots. A short trace holds only the first terms of its cosine series,
//! Σₖ aₖ·√2·cos(kπτ), whose aₖ are independent with the standard deviation s/kπ.

use crate::least_squares::{Parameter, Solution};
use crate::traces::{Estimate, held};
use iontwin_lab::Measurements;
use nalgebra::{DMatrix, DVector};
use std::f64::consts::{PI, SQRT_2};

/// A drift's mean over the rows is held to this share of its size.
const MEAN_SLACK: f64 = 1e-3;
/// This many cosines hold five sixths of a walk's variance.
pub(crate) const DRIFT_MODES: usize = 3;

/// When each row was taken, from 0 to 1: by its clock; or else in the rows' order, with every shot as long as another.
pub(crate) fn moments(measurements: &Measurements) -> Vec<f64> {
    let (first, last) = crate::series::extent(measurements.clock().iter().copied());
    if last > first {
        return measurements.clock().iter().map(|time| (time - first) / (last - first)).collect();
    }
    let (total, mut before) = (measurements.shots() as f64, 0.0);
    let middle = |row: &iontwin_lab::Row| {
        let shots = f64::from(row.setting.shots);
        before += shots;
        (before - shots / 2.0) / total
    };
    measurements.rows().iter().map(middle).collect()
}

/// The knot at or before `moment`, and the share of the way to the next.
#[inline]
pub(crate) fn hat(knots: usize, moment: f64) -> (usize, f64) {
    let place = moment * (knots - 1) as f64;
    let knot = (place as usize).min(knots - 2);
    (knot, place - knot as f64)
}

/// A random walk on some knots, less its mean over the rows.
#[derive(Clone, Debug)]
pub(super) struct Walk {
    /// The standard deviation of its change from the first moment to the last.
    pub size: f64,
    /// Each knot's share in the mean over the rows.
    pub shares: DVector<f64>,
}

impl Walk {
    pub fn new(size: f64, knots: usize, moments: &[f64]) -> Self {
        let mut shares = DVector::zeros(knots);
        for &moment in moments {
            let (knot, share) = hat(knots, moment);
            shares[knot] += (1.0 - share) / moments.len() as f64;
            shares[knot + 1] += share / moments.len() as f64;
        }
        Self { size, shares }
    }

    /// The inverse variance of one step.
    pub fn stiffness(&self) -> f64 {
        (self.shares.len() - 1) as f64 / self.size.powi(2)
    }

    /// −2·ln p = stiffness·Σ(xₖ₊₁ − xₖ)² + (mean/slack)².
    pub fn precision(&self) -> DMatrix<f64> {
        let mut precision = &self.shares * self.shares.transpose() / (MEAN_SLACK * self.size).powi(2);
        let step = nalgebra::Matrix2::new(1.0, -1.0, -1.0, 1.0) * self.stiffness();
        for knot in 0..self.shares.len() - 1 {
            precision.fixed_view_mut::<2, 2>(knot, knot).zip_apply(&step, |sum, entry| *sum += entry);
        }
        precision
    }

    pub fn ln_determinant(&self) -> f64 {
        (self.shares.len() - 1) as f64 * self.stiffness().ln() - 2.0 * (MEAN_SLACK * self.size).ln()
    }

    /// The matrix that turns independent unit steps into the knots of a walk of size 1.
    pub fn shapes(&self) -> DMatrix<f64> {
        let steps = self.shares.len() - 1;
        let mut shapes =
            DMatrix::from_fn(steps + 1, steps, |knot, step| f64::from(knot > step) / (steps as f64).sqrt());
        for mut shape in shapes.column_iter_mut() {
            let mean = shape.dot(&self.shares);
            shape.add_scalar_mut(-mean);
        }
        shapes
    }
}

/// The priors of the aₖ, for a walk of this `size`. They are held at zero if it is.
pub(crate) fn drift_modes(size: f64) -> [Parameter; DRIFT_MODES] {
    std::array::from_fn(
        |mode| {
            if size > 0.0 { Parameter::about(0.0, size / (PI * (mode + 1) as f64)) } else { held(0.0) }
        },
    )
}

/// Σₖ aₖ·√2·cos(kπτ), at the `moment` τ.
pub(crate) fn drift_at(modes: &[f64], moment: f64) -> f64 {
    if modes[..DRIFT_MODES] == [0.0; DRIFT_MODES] {
        return 0.0;
    }
    let cos = (PI * moment).cos();
    SQRT_2 * (modes[0] * cos + modes[1] * (2.0 * cos * cos - 1.0) + modes[2] * cos * (4.0 * cos * cos - 3.0))
}

/// The RMS of the drift whose modes begin at the parameter `first`.
pub(crate) fn drift_size(solution: &Solution, first: usize) -> Estimate {
    let modes = solution.covariance.view((first, first), (DRIFT_MODES, DRIFT_MODES));
    let sizes = DVector::from_column_slice(&solution.values[first..first + DRIFT_MODES]);
    let value = sizes.norm().max(f64::MIN_POSITIVE);
    Estimate { value, err: sizes.dot(&(modes * &sizes)).sqrt() / value }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walks_precision_determinant_and_shapes_agree() {
        let walk = Walk::new(0.3, 7, &[0.0, 0.1, 0.15, 0.6, 1.0]);
        let factor = walk.precision().cholesky().unwrap();
        assert!((factor.ln_determinant() - walk.ln_determinant()).abs() < 1e-8);
        let covariance = walk.shapes() * walk.shapes().transpose() * 0.09;
        assert!((factor.inverse() - &covariance).amax() < 1e-6);
        assert!((covariance[(0, 0)] + covariance[(6, 6)] - 2.0 * covariance[(0, 6)] - 0.09).abs() < 1e-12);
    }

    #[test]
    fn the_cosines_have_the_variances_that_the_walk_on_knots_gives_them() {
        let moments = crate::series::linspace(0.0, 1.0, 401);
        let walk = Walk::new(1.0, moments.len(), &moments);
        for (mode, parameter) in drift_modes(1.0).iter().enumerate() {
            let unit: [f64; DRIFT_MODES] = std::array::from_fn(|other| f64::from(other == mode));
            let cosine = DVector::from_iterator(moments.len(), moments.iter().map(|&moment| drift_at(&unit, moment)));
            let spread = walk.shapes().tr_mul(&cosine.component_mul(&walk.shares)).norm();
            assert!((spread / parameter.prior.spread - 1.0).abs() < 0.01, "mode {mode}: {spread}");
        }
    }
}
