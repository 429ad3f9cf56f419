//! Gaussian priors on parameters, steps that keep to their bounds, and integrating parameters out.

use nalgebra::{Cholesky, DMatrix, DVector, Dyn};
use std::ops::Range;

/// A large precision that holds a parameter still, without overflowing a product.
const HELD: f64 = 1e60;

/// A Gaussian prior of one parameter, with hard bounds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Prior {
    pub mean: f64,
    /// Zero if the value is given.
    pub spread: f64,
    pub bounds: (f64, f64),
}

impl Prior {
    pub fn given(value: f64) -> Self {
        Self { mean: value, spread: 0.0, bounds: (value, value) }
    }

    pub fn is_free(&self) -> bool {
        self.spread > 0.0
    }

    pub fn precision(&self) -> f64 {
        if self.is_free() { self.spread.powi(-2) } else { HELD }
    }

    pub fn allow(&self, value: f64) -> f64 {
        value.clamp(self.bounds.0, self.bounds.1)
    }
}

/// How far a step may move one parameter.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Room {
    pub index: usize,
    pub down: f64,
    pub up: f64,
}

impl Room {
    /// The room of the parameter at `index`, which now has `value`.
    pub fn new(index: usize, value: f64, prior: &Prior) -> Self {
        // The likelihood is steep near a readout error of zero, so a positive bound is approached by stages.
        let lowest = if prior.bounds.0 > 0.0 { prior.allow(value / 10.0) } else { prior.bounds.0 };
        Self { index, down: lowest - value, up: prior.bounds.1 - value }
    }
}

/// Newton's step for the curvature in `factor`, with any parameter that would leave its room held at the edge of it.
pub(crate) fn bounded_step(factor: &Cholesky<f64, Dyn>, score: &DVector<f64>, rooms: &[Room]) -> DVector<f64> {
    let mut step = factor.solve(score);
    // Holding a parameter is conditioning the Gaussian on it, which needs no new factorisation.
    let mut held: Vec<(usize, DVector<f64>)> = Vec::new();
    // Holding one may push another out, so each is looked at twice.
    for &Room { index, down, up } in rooms.iter().chain(rooms) {
        let excess = step[index] - step[index].max(down).min(up);
        if excess.abs() > 1e-9 * step[index].abs() && held.iter().all(|known| known.0 != index) {
            let mut column = factor.solve(&DVector::from_fn(step.len(), |row, _| f64::from(row == index)));
            held.iter().for_each(|(other, known)| column.axpy(-column[*other] / known[*other], known, 1.0));
            step.axpy(-excess / column[index], &column, 1.0);
            held.push((index, column));
        }
    }
    step
}

/// An information matrix and its score.
pub(crate) type Quadratic<'a> = (&'a DMatrix<f64>, &'a DVector<f64>);

/// The `data`'s information and score about the parameters in `range`, with all others integrated out under `prior`.
pub(crate) fn marginal(range: Range<usize>, data: Quadratic, prior: Quadratic) -> Option<(DMatrix<f64>, DVector<f64>)> {
    let ((information, score), (first, count)) = (data, (range.start, range.len()));
    let others = (information + prior.0).remove_rows(first, count).remove_columns(first, count).cholesky()?;
    let coupling = information.columns(first, count).clone_owned().remove_rows(first, count);
    let through = others.solve(&coupling).transpose();
    let own_score = score.rows(first, count) - &through * (score + prior.1).remove_rows(first, count);
    Some((information.view((first, first), (count, count)) - through * coupling, own_score))
}
