//! Learns how strong each correction really is, from what past corrections did.
//!
//! The change of velocity that was seen is Σᵢ gᵢ·pᵢ + noise, with pᵢ what the model predicted of part i. The gains g
//! are the least-squares solution over all steps so far, with a prior of 1.

use super::error_signal::ErrorSignal;
use super::proposal::VelocityChange;
use iontwin_estimators::series::{interpolate, linspace, rms};
use nalgebra::{DMatrix, DVector};

/// The gains are believed to be 1 ± this before any data.
const PRIOR_SPREAD: f64 = 0.5;
/// A velocity curve has about this many independent values across the beam.
const POINTS: usize = 10;
/// What no gain explains is smooth, so it is worth about this many times its RMS as independent noise.
const UNEXPLAINED_WORTH: f64 = 2.0;
/// A model that is wrong by more than this factor is wrong in more than its gain.
const LARGEST_GAIN: f64 = 4.0;

#[derive(Clone, Debug)]
pub(super) struct GainEstimate {
    information: DMatrix<f64>,
    pull: DVector<f64>,
}

impl GainEstimate {
    pub fn new(count: usize) -> Self {
        let precision = PRIOR_SPREAD.powi(-2);
        Self { information: DMatrix::identity(count, count) * precision, pull: DVector::repeat(count, precision) }
    }

    /// Adds one step from `before` to `after`, for which each part was `predicted` to change the velocity over time.
    pub fn update(&mut self, before: &ErrorSignal, after: &ErrorSignal, predicted: &[VelocityChange]) {
        let times = linspace(before.window.0.max(after.window.0), before.window.1.min(after.window.1), POINTS);
        let parts = DMatrix::from_fn(POINTS, predicted.len(), |row, part| {
            interpolate(&predicted[part].times, &predicted[part].change, times[row])
        });
        let seen = DVector::from_fn(POINTS, |row, _| after.velocity_at(times[row]) - before.velocity_at(times[row]));
        // What no common gain explains, such as drift or a nonlinearity, counts as noise.
        let total = parts.column_sum();
        let unexplained =
            rms((&seen - &total * (total.dot(&seen) / total.norm_squared().max(f64::MIN_POSITIVE))).iter().copied());
        let variance = before.noise.powi(2) + after.noise.powi(2) + (UNEXPLAINED_WORTH * unexplained).powi(2);
        self.information += parts.tr_mul(&parts) / variance;
        self.pull += parts.tr_mul(&seen) / variance;
    }

    pub fn gains(&self) -> Vec<f64> {
        let gains = self
            .information
            .clone()
            .cholesky()
            .map_or_else(|| self.pull.map(|_| 1.0), |factor| factor.solve(&self.pull));
        gains.iter().map(|gain| gain.clamp(1.0 / LARGEST_GAIN, LARGEST_GAIN)).collect()
    }
}
