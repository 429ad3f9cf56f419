//! Slow drift: straight lines between knots, under the prior of a random walk whose size is chosen by evidence.

use iontwin_lab::Measurements;
use nalgebra::{DMatrix, DVector};

/// A drift's mean over the rows is held to this share of its size.
const MEAN_SLACK: f64 = 1e-3;
/// The sizes whose evidence is compared.
const RUNGS: usize = 40;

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

/// What the data say of a fault's size.
#[derive(Clone, Copy, Debug)]
pub(super) struct Evidence {
    /// The RMS of the sizes, weighted by their evidence.
    pub size: f64,
    /// The logarithm of the odds on some size, against none.
    pub ln_odds: f64,
}

impl Evidence {
    /// For parameters s·`shapes`·u with unit Gaussians u, where ln s is equally likely across `sizes`.
    ///
    /// The data's log-likelihood is `pull`·x − ½·xᵀ·`information`·x. Along each eigenvector in u, of information λ and
    /// pull b, that gives the odds exp(½·s²b²/(1 + s²λ))/√(1 + s²λ).
    pub fn of(
        shapes: &DMatrix<f64>,
        information: &DMatrix<f64>,
        pull: &DVector<f64>,
        sizes: (f64, f64),
    ) -> Option<Self> {
        let eigen = (shapes.transpose() * information * shapes).try_symmetric_eigen(f64::EPSILON, 10_000)?;
        let pulls = eigen.eigenvectors.tr_mul(&shapes.tr_mul(pull));
        // Very precise data can rule out even the smallest usual size.
        let smallest = sizes.0.min(eigen.eigenvalues.max().max(1e-300).sqrt().recip());
        let rung = |rung: usize| {
            let variance = (smallest * (sizes.1 / smallest).powf(rung as f64 / (RUNGS - 1) as f64)).powi(2);
            let along = |(information, pull): (&f64, &f64)| {
                let signal = variance * information.max(0.0);
                0.5 * (variance * pull * pull / (1.0 + signal) - signal.ln_1p())
            };
            (variance, eigen.eigenvalues.iter().zip(&pulls).map(along).sum::<f64>())
        };
        let rungs: Vec<(f64, f64)> = (0..RUNGS).map(rung).collect();
        let best = crate::series::extent(rungs.iter().map(|(_, ln_odds)| *ln_odds)).1;
        let total: f64 = rungs.iter().map(|(_, ln_odds)| (ln_odds - best).exp()).sum();
        let variance: f64 = rungs.iter().map(|(variance, ln_odds)| variance * (ln_odds - best).exp() / total).sum();
        Some(Self { size: variance.sqrt(), ln_odds: best + (total / RUNGS as f64).ln() })
            .filter(|evidence| evidence.size > 0.0 && evidence.ln_odds.is_finite())
    }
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
}
