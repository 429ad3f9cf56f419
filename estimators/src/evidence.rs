//! The evidence for a model: the probability of the data with the model's parameters integrated out.
//!
//! Every choice between models, of a smoothness or of a fault's size is made by it. About an optimum the log-likelihood
//! is taken as quadratic, which is Laplace's approximation.

use crate::series::extent;
use nalgebra::{Cholesky, DMatrix, DVector, Dyn, SymmetricTridiagonal};

/// Odds of 400 to 1: what it takes to add a term to a model, or to dismiss an alternative.
pub(crate) const DECISIVE: f64 = 6.0;
/// How many sizes of a fault are compared.
const RUNGS: usize = 40;

/// ln Z = −cost + ½·(ln det P − ln det(F + P)), less a constant.
///
/// `cost` is minus the log-posterior at its optimum, P the prior's precision and F the data's information.
pub(crate) fn ln_evidence(cost: f64, ln_det_prior: f64, posterior_precision: &Cholesky<f64, Dyn>) -> f64 {
    0.5 * (ln_det_prior - posterior_precision.ln_determinant()) - cost
}

/// `count` values from `low` to `high`, evenly spaced in their logarithm.
pub(crate) fn ladder(low: f64, high: f64, count: usize) -> impl Iterator<Item = f64> {
    (0..count).map(move |rung| low * (high / low).powf(rung as f64 / (count - 1) as f64))
}

/// The evidence for each size of a Gaussian prior, given observations with unit noise:
/// ln N(`seen`; 0, I + v·`covariance`), less a constant, for each of the `variances` v.
pub(crate) fn ln_evidences(covariance: DMatrix<f64>, seen: &DVector<f64>, variances: &[f64]) -> Vec<f64> {
    // With `seen` as a border, tridiagonalising turns it onto the first axis. Each variance then takes linear time.
    let mut bordered = covariance.insert_row(0, 0.0).insert_column(0, 0.0);
    bordered.view_mut((1, 0), (seen.len(), 1)).copy_from(seen);
    let tridiagonal = SymmetricTridiagonal::new(bordered);
    let (diagonal, beside) = (tridiagonal.diagonal(), tridiagonal.off_diagonal());
    let evidence = |&variance: &f64| {
        let (mut pivot, mut product, mut ln_determinant) = (f64::INFINITY, 1.0, 0.0);
        for row in (1..=seen.len()).rev() {
            let coupling = beside.get(row).map_or(0.0, |beside| beside * variance);
            // No pivot of I + v·C is below 1, but for rounding.
            pivot = (1.0 + variance * diagonal[row] - coupling * coupling / pivot).max(1.0);
            product *= pivot;
            if product > 1e200 || row == 1 {
                ln_determinant += std::mem::replace(&mut product, 1.0).ln();
            }
        }
        -0.5 * (beside[0].powi(2) / pivot + ln_determinant)
    };
    variances.iter().map(evidence).collect()
}

/// What the data say of a fault's size.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SizeEvidence {
    /// The RMS of the sizes, weighted by their evidence.
    pub size: f64,
    /// The logarithm of the odds on some size, against none.
    pub ln_odds: f64,
}

impl SizeEvidence {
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
        let rung = |size: f64| {
            let variance = size * size;
            let along = |(information, pull): (&f64, &f64)| {
                let signal = variance * information.max(0.0);
                0.5 * (variance * pull * pull / (1.0 + signal) - signal.ln_1p())
            };
            (variance, eigen.eigenvalues.iter().zip(&pulls).map(along).sum::<f64>())
        };
        let rungs: Vec<(f64, f64)> = ladder(smallest, sizes.1, RUNGS).map(rung).collect();
        let best = extent(rungs.iter().map(|(_, ln_odds)| *ln_odds)).1;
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
    fn each_form_of_the_evidence_is_the_gaussian_density() {
        // Twelve observations with unit noise of `design`·x, where x has the prior N(0, size²).
        let design = DMatrix::from_fn(12, 4, |row, column| ((row * (column + 1)) as f64 * 0.37).cos());
        let seen = DVector::from_fn(12, |row, _| (row as f64).sin() * 3.0);
        let (information, pull) = (design.tr_mul(&design), design.tr_mul(&seen));
        let covariance = &design * design.transpose();
        for size in [0.01, 0.1f64] {
            let variance = size * size;
            let density = (DMatrix::identity(12, 12) + &covariance * variance).cholesky().unwrap();
            let exact = -0.5 * (seen.dot(&density.solve(&seen)) + density.ln_determinant());

            let posterior = (&information + DMatrix::identity(4, 4) / variance).cholesky().unwrap();
            let best = posterior.solve(&pull);
            let cost = 0.5 * ((&seen - &design * &best).norm_squared() + best.norm_squared() / variance);
            assert!((ln_evidence(cost, -4.0 * variance.ln(), &posterior) - exact).abs() < 1e-9);
            assert!((ln_evidences(covariance.clone(), &seen, &[variance])[0] - exact).abs() < 1e-9);
            let odds = SizeEvidence::of(&DMatrix::identity(4, 4), &information, &pull, (size, size)).unwrap().ln_odds;
            assert!((odds - 0.5 * seen.norm_squared() - exact).abs() < 1e-9);
        }
    }
}
