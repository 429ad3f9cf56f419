//! Smoothness, as a Gaussian-process prior on each term's spline weights, and its choice by evidence.
//!
//! The prior plays the part of a penalty, extrapolates past the horizon, and puts the smoothing's bias into the bands.

use super::spline::Spline;
use crate::evidence::{ladder, ln_evidences};
use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

/// Keeps smooth covariances invertible.
const NUGGET: f64 = 1e-9;
/// The rungs of the ladders of amplitudes and of lengths. Neighbours differ by less than the evidence can resolve.
const AMPLITUDES: usize = 64;
const LENGTHS: usize = 10;
/// The highest amplitude, over the size of the curve's plausible values. A very smooth prior needs that to bend at all.
const HIGHEST_AMPLITUDE: f64 = 30.0;
/// A curve's constant part may be this many times the size of its variations.
const LEVEL_ROOM: f64 = 3.0;
/// Information below this share of the strongest is rounding.
const ROUNDING: f64 = 1e-13;

/// Matérn correlations, from once differentiable to smooth.
#[derive(Clone, Copy, Debug)]
enum Kernel {
    Rough,
    Medium,
    Smooth,
    Gaussian,
}

impl Kernel {
    fn at(self, distance: f64) -> f64 {
        let matern = |order: f64, polynomial: &[f64]| {
            let x = (2.0 * order).sqrt() * distance;
            polynomial.iter().rev().fold(0.0, |sum, coefficient| sum * x + coefficient) * (-x.min(200.0)).exp()
        };
        match self {
            Self::Rough => matern(1.5, &[1.0, 1.0]),
            Self::Medium => matern(2.5, &[1.0, 1.0, 1.0 / 3.0]),
            Self::Smooth => matern(4.5, &[1.0, 1.0, 3.0 / 7.0, 2.0 / 21.0, 1.0 / 105.0]),
            Self::Gaussian => (-(0.5 * distance * distance).min(200.0)).exp(),
        }
    }

    fn matrix(self, spline: &Spline, length: f64) -> DMatrix<f64> {
        let centres: Vec<f64> = spline.centres().collect();
        let lower = |i: usize, j: usize| if i > j { self.at((centres[i] - centres[j]) / length) } else { 1.0 + NUGGET };
        let mut matrix = DMatrix::from_fn(centres.len(), centres.len(), lower);
        matrix.fill_upper_triangle_with_lower_triangle();
        matrix
    }
}

/// The prior of one term.
#[derive(Clone, Debug)]
pub(super) struct Smoothness {
    pub mean: f64,
    /// For each weight, what is added to that mean. Empty if the curve is expected to be flat.
    pub course: Vec<f64>,
    pub precision: DMatrix<f64>,
    pub ln_determinant: f64,
}

impl Smoothness {
    /// Variations with `covariance` about a constant, which is itself `mean` ± `spread`.
    fn new(covariance: DMatrix<f64>, mean: f64, spread: f64) -> Option<Self> {
        let factor = covariance.cholesky()?;
        let mut precision = factor.inverse();
        let pull = precision.column_sum();
        let stiffness = pull.sum().max(0.0) * spread * spread;
        precision.ger(-spread * spread / (1.0 + stiffness), &pull, &pull, 1.0);
        Some(Self { mean, course: Vec::new(), precision, ln_determinant: -factor.ln_determinant() - stiffness.ln_1p() })
    }

    /// A light prior: variations of `amplitude` over `length`.
    pub fn light(spline: &Spline, mean: f64, amplitude: f64, length: f64) -> Option<Self> {
        Self::new(Kernel::Medium.matrix(spline, length) * amplitude.powi(2), mean, LEVEL_ROOM * amplitude)
    }

    /// A constant of the size `scale`; or a straight line that changes by about `change` from end to end.
    pub fn straight(spline: &Spline, mean: f64, scale: f64, change: f64) -> Option<Self> {
        /// The share of the scale by which a weight may still leave the line. With none, there would be no inverse.
        const PLAY: f64 = 3e-5;
        let (first, last) = (spline.breaks()[0], spline.breaks()[spline.breaks().len() - 1]);
        let along = spline.centres().map(|time| change * ((time - first) / (last - first) - 0.5));
        let along = DVector::from_iterator(spline.size(), along);
        let play = DMatrix::identity(spline.size(), spline.size()) * (PLAY * scale).powi(2);
        Self::new(play + &along * along.transpose(), mean, LEVEL_ROOM * scale)
    }

    /// Variations over `length` about the weights of a `course`, whose size is the `doubt` at each time.
    pub fn about(spline: &Spline, course: &[f64], doubt: impl Fn(f64) -> f64, length: f64) -> Option<Self> {
        let doubts = DVector::from_iterator(spline.size(), spline.centres().map(doubt));
        let covariance = Kernel::Medium.matrix(spline, length).component_mul(&(&doubts * doubts.transpose()));
        Some(Self { course: course.to_vec(), ..Self::new(covariance, 0.0, 0.0)? })
    }

    /// The same prior, with further variations of `amplitude` over `length`.
    pub fn with_wiggles(&self, spline: &Spline, amplitude: f64, length: f64) -> Option<Self> {
        let covariance =
            self.precision.clone().cholesky()?.inverse() + Kernel::Medium.matrix(spline, length) * amplitude.powi(2);
        Some(Self { course: self.course.clone(), ..Self::new(covariance, self.mean, 0.0)? })
    }

    /// The prior that the data call for: every kernel, length and amplitude, averaged by its evidence.
    ///
    /// Averaging, not picking the best, keeps the bands honest when the curve's variations are near the noise.
    /// The data enter as `information` and `score` at `weights`, with all other parameters integrated out.
    /// `lengths` bounds the correlation length, and `scale` is the size of the curve's plausible values.
    pub fn by_evidence(
        spline: &Spline,
        weights: &[f64],
        mut information: DMatrix<f64>,
        score: DVector<f64>,
        lengths: (f64, f64),
        scale: f64,
    ) -> Option<Self> {
        let known = information.diagonal().map(|value| value.max(1e-300));
        let weights = DVector::from_column_slice(weights);
        let (mean, spread) = (known.dot(&weights) / known.sum(), LEVEL_ROOM * scale);
        let mut pull = score + &information * weights.add_scalar(-mean);
        // Integrate out the constant.
        let level = information.column_sum();
        let stiffness = level.sum().max(0.0) + spread.powi(-2);
        pull -= &level * (pull.sum() / stiffness);
        information.ger(-1.0 / stiffness, &level, &level, 1.0);

        // The same data as independent observations `seen` of `design`ᵀ·weights, each with unit noise.
        let eigen = information.try_symmetric_eigen(f64::EPSILON, 10_000)?;
        let strongest = eigen.eigenvalues.max().max(scale.powi(-2));
        let roots = eigen.eigenvalues.map(|value| if value > ROUNDING * strongest { value.sqrt() } else { 0.0 });
        let seen =
            eigen.eigenvectors.tr_mul(&pull).zip_map(&roots, |pull, root| if root > 0.0 { pull / root } else { 0.0 });
        let design = eigen.eigenvectors * DMatrix::from_diagonal(&roots);
        let transposed = design.transpose();

        // Variations below the first rung could not be seen, so they get no weight of their own.
        let variances: Vec<f64> = ladder(1.0 / strongest, (HIGHEST_AMPLITUDE * scale).powi(2), AMPLITUDES).collect();
        let kernels = [Kernel::Rough, Kernel::Medium, Kernel::Smooth, Kernel::Gaussian];
        let shapes: Vec<_> =
            ladder(lengths.0, lengths.1, LENGTHS).flat_map(|length| kernels.map(|kernel| (kernel, length))).collect();
        let candidates: Vec<(DMatrix<f64>, Vec<f64>)> = (shapes.par_iter())
            .map(|&(kernel, length)| {
                let correlation = kernel.matrix(spline, length);
                let evidences = ln_evidences(&transposed * &correlation * &design, &seen, &variances);
                (correlation, evidences)
            })
            .collect();

        let best = candidates.iter().flat_map(|candidate| &candidate.1).copied().fold(f64::NEG_INFINITY, f64::max);
        let (mut covariance, mut total) = (DMatrix::zeros(spline.size(), spline.size()), 0.0);
        for (correlation, evidences) in candidates {
            let odds = evidences.iter().map(|evidence| (evidence - best).exp());
            total += odds.clone().sum::<f64>();
            covariance += correlation * odds.zip(&variances).map(|(odds, variance)| odds * variance).sum::<f64>();
        }
        Self::new(covariance / total, mean, spread)
    }
}
