//! A slow drift over a short trace: the first terms of a random walk's cosine series.
//!
//! A walk whose change from start to end has the standard deviation s is Σₖ aₖ·√2·cos(kπτ) about its mean, with
//! independent aₖ of standard deviation s/kπ. Three terms hold five sixths of its variance.

use super::Estimate;
use crate::least_squares::{Parameter, Solution};
use std::f64::consts::{PI, SQRT_2};

pub(crate) const DRIFT_MODES: usize = 3;

/// The priors of the aₖ, for a walk of this `size`. They are held at zero if it is.
pub(crate) fn drift_modes(size: f64) -> [Parameter; DRIFT_MODES] {
    std::array::from_fn(|mode| {
        if size > 0.0 { Parameter::about(0.0, size / (PI * (mode + 1) as f64)) } else { super::held(0.0) }
    })
}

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
    let sizes = nalgebra::DVector::from_column_slice(&solution.values[first..first + DRIFT_MODES]);
    let value = sizes.norm().max(f64::MIN_POSITIVE);
    Estimate { value, err: sizes.dot(&(modes * &sizes)).sqrt() / value }
}
