//! The most probable values of a few parameters, by damped Fisher scoring with finite differences.
//!
//! It minimises Σ −ln p(datum | expected) + Σ ((value − mean)/spread)²/2 within each parameter's bounds.

use crate::goodness::{Datum, Pearson};
use crate::prior::{Prior, Room, bounded_step};
use nalgebra::{DMatrix, DVector};

/// A fit from a fair start takes under ten steps. One that creeps along a curved valley ends here.
const MOST_STEPS: usize = 80;
/// It has converged once a step gains less log-probability than this.
const TOLERANCE: f64 = 1e-4;
/// A finite difference is this share of its parameter's scale.
const DIFFERENCE: f64 = 1e-6;
/// The damping, as a share of the curvature's diagonal: at first, its factor after a step, and where it gives up.
const FIRST_DAMPING: f64 = 1e-4;
const DAMPING_FACTOR: f64 = 8.0;
const HOPELESS_DAMPING: f64 = 1e8;

/// One parameter of a model.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Parameter {
    pub prior: Prior,
    /// A change over which the model is still roughly linear.
    pub scale: f64,
}

impl Parameter {
    /// Believed to be `mean` ± `spread`, with no bounds.
    pub fn about(mean: f64, spread: f64) -> Self {
        Self { prior: Prior { mean, spread, bounds: (f64::NEG_INFINITY, f64::INFINITY) }, scale: spread }
    }

    pub fn within(self, low: f64, high: f64) -> Self {
        Self { prior: Prior { bounds: (low, high), ..self.prior }, ..self }
    }

    pub fn on_a_scale_of(self, scale: f64) -> Self {
        Self { scale, ..self }
    }
}

/// Data, and a `model` that gives each datum's expected value, or `None` for values that make no sense.
pub(crate) struct Problem<'a, Model> {
    pub data: &'a [Datum],
    pub parameters: &'a [Parameter],
    pub model: Model,
}

#[derive(Clone, Debug)]
pub(crate) struct Solution {
    pub values: Vec<f64>,
    pub covariance: DMatrix<f64>,
    pub expected: Vec<f64>,
    /// The logarithm of the data's probability under the priors, less a constant, by Laplace's approximation.
    pub ln_evidence: f64,
    /// How many parameters the data have fixed, rather than the priors.
    pub fitted: f64,
}

impl Solution {
    pub fn error(&self, index: usize) -> f64 {
        self.covariance[(index, index)].sqrt()
    }

    /// Pearson's statistic of the `data` that were fitted, less what the fit has absorbed.
    pub fn pearson(&self, data: &[Datum]) -> Pearson {
        let rows = data.iter().zip(&self.expected).map(|(datum, &expected)| Pearson::of(datum, expected));
        rows.sum::<Pearson>().after_fitting(self.fitted)
    }
}

/// The derivatives of `model`, which gives `expected` at `values`: a column for each parameter.
pub(crate) fn jacobian(
    model: impl Fn(&[f64]) -> Option<Vec<f64>>,
    parameters: &[Parameter],
    values: &[f64],
    expected: &[f64],
) -> Option<DMatrix<f64>> {
    let mut jacobian = DMatrix::zeros(expected.len(), values.len());
    // From the last, since those are often levels, for which a model can use again what it has just worked out.
    for (index, parameter) in parameters.iter().enumerate().rev().filter(|(_, parameter)| parameter.prior.is_free()) {
        let step = DIFFERENCE * parameter.scale;
        let mut moved = values.to_vec();
        moved[index] += step;
        for (row, value) in model(&moved)?.into_iter().enumerate() {
            jacobian[(row, index)] = (value - expected[row]) / step;
        }
    }
    Some(jacobian)
}

impl<Model: Fn(&[f64]) -> Option<Vec<f64>>> Problem<'_, Model> {
    /// The nearest optimum to `start`.
    pub fn solve(&self, start: &[f64]) -> Option<Solution> {
        self.solve_within(start, TOLERANCE, MOST_STEPS)
    }

    /// The nearest optimum to `start`. It ends once a step gains less log-probability than `tolerance`, or after `most_steps`.
    pub fn solve_within(&self, start: &[f64], tolerance: f64, most_steps: usize) -> Option<Solution> {
        let mut values = self.allowed(start.iter().copied());
        let mut expected = (self.model)(&values)?;
        let mut cost = self.cost(&values, &expected);
        let mut damping = FIRST_DAMPING;
        let (mut information, mut score) = self.quadratic(&values, &expected)?;
        for _ in 0..most_steps {
            iontwin_lab::checkpoint();
            let trial = self.step(&values, &information, &score, damping)?;
            let outcome = (self.model)(&trial).map(|expected| (self.cost(&trial, &expected), expected));
            let Some((lower, its_expected)) = outcome.filter(|outcome| outcome.0 <= cost) else {
                damping *= DAMPING_FACTOR;
                if damping > HOPELESS_DAMPING {
                    break;
                }
                continue;
            };
            let has_converged = cost - lower < tolerance;
            (values, expected, cost) = (trial, its_expected, lower);
            (information, score) = self.quadratic(&values, &expected)?;
            damping /= DAMPING_FACTOR;
            if has_converged {
                break;
            }
        }
        let factor = information.cholesky()?;
        let of_priors: f64 = self.parameters.iter().map(|parameter| parameter.prior.precision().ln()).sum();
        let ln_evidence = crate::evidence::ln_evidence(cost, of_priors, &factor);
        let covariance = factor.inverse();
        let left_to_the_prior = |index: usize| covariance[(index, index)] * self.parameters[index].prior.precision();
        let fitted = (0..values.len()).map(|index| 1.0 - left_to_the_prior(index)).sum();
        (cost.is_finite() && covariance.iter().all(|entry| entry.is_finite())).then_some(Solution {
            values,
            covariance,
            expected,
            ln_evidence,
            fitted,
        })
    }

    fn allowed(&self, values: impl Iterator<Item = f64>) -> Vec<f64> {
        values.zip(self.parameters).map(|(value, parameter)| parameter.prior.allow(value)).collect()
    }

    fn cost(&self, values: &[f64], expected: &[f64]) -> f64 {
        let of_data: f64 = self.data.iter().zip(expected).map(|(datum, &expected)| datum.cost(expected)).sum();
        let priors = self.parameters.iter().map(|parameter| parameter.prior).zip(values);
        let free = priors.filter(|(prior, _)| prior.is_free());
        of_data + free.map(|(prior, value)| 0.5 * ((value - prior.mean) / prior.spread).powi(2)).sum::<f64>()
    }

    /// The information JᵀWJ and the score JᵀW·miss, both with the priors'.
    fn quadratic(&self, values: &[f64], expected: &[f64]) -> Option<(DMatrix<f64>, DVector<f64>)> {
        let mut whitened = jacobian(&self.model, self.parameters, values, expected)?;
        let of_rows = |of: &dyn Fn(&Datum, f64) -> f64| {
            DVector::from_iterator(
                expected.len(),
                self.data.iter().zip(expected).map(|(datum, &value)| of(datum, value)),
            )
        };
        let per_error_bar = of_rows(&|datum, expected| datum.variance(expected).sqrt().recip());
        let misses = of_rows(&|datum, expected| datum.value - expected).component_mul(&per_error_bar);
        let (mut information, mut score) = (DMatrix::zeros(values.len(), values.len()), DVector::zeros(values.len()));
        let free: Vec<usize> = (0..values.len()).filter(|&index| self.parameters[index].prior.is_free()).collect();
        for (count, &index) in free.iter().enumerate() {
            whitened.column_mut(index).component_mul_assign(&per_error_bar);
            score[index] = whitened.column(index).dot(&misses);
            for &other in &free[..=count] {
                information[(index, other)] = whitened.column(index).dot(&whitened.column(other));
                information[(other, index)] = information[(index, other)];
            }
        }
        for (index, Parameter { prior, .. }) in self.parameters.iter().enumerate() {
            information[(index, index)] += prior.precision();
            score[index] += if prior.is_free() { prior.precision() * (prior.mean - values[index]) } else { 0.0 };
        }
        Some((information, score))
    }

    fn step(&self, values: &[f64], information: &DMatrix<f64>, score: &DVector<f64>, damping: f64) -> Option<Vec<f64>> {
        let mut damped = information.clone();
        damped.set_diagonal(&(information.diagonal() * (1.0 + damping)));
        let rooms: Vec<Room> =
            (0..values.len()).map(|index| Room::new(index, values[index], &self.parameters[index].prior)).collect();
        let step = bounded_step(&damped.cholesky()?, score, &rooms);
        Some(self.allowed(values.iter().zip(&step).map(|(value, step)| value + step)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_has_the_textbook_estimate_and_a_bound_is_kept() {
        let data = [1.1, 2.9, 5.2, 6.8].map(|value| Datum { value, weight: 25.0, is_binomial: false });
        let model = |values: &[f64]| Some([-1.5, -0.5, 0.5, 1.5].map(|x| values[0] + values[1] * x).to_vec());
        let loose = Parameter::about(0.0, 1e6).on_a_scale_of(1.0);
        let free = Problem { data: &data, parameters: &[loose; 2], model }.solve(&[0.0; 2]).unwrap();
        assert!((free.values[0] - 4.0).abs() < 1e-6 && (free.values[1] - 1.94).abs() < 1e-6);
        assert!((free.error(0) - 0.1).abs() < 1e-6 && (free.error(1) - 0.2 / 5f64.sqrt()).abs() < 1e-6);
        assert!((free.fitted - 2.0).abs() < 1e-6);
        let held =
            Problem { data: &data, parameters: &[loose, loose.within(-1.0, 1.5)], model }.solve(&[0.0; 2]).unwrap();
        assert!((held.values[0] - 4.0).abs() < 1e-6 && held.values[1] == 1.5);
    }
}
