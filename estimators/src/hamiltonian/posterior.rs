//! A model with its priors, and damped Fisher scoring to the most probable parameters.

use super::engine::Engine;
use super::model::{EXTRAS, Model};
use super::normal::Normal;
use super::prior::Smoothness;
use super::scan::Scan;
use nalgebra::{Cholesky, DMatrix, DVector, Dyn};

/// What is believed of a readout error or the dephasing rate.
#[derive(Clone, Copy, Debug)]
pub(super) struct Belief {
    mean: f64,
    /// Zero if the value is given.
    spread: f64,
    bounds: (f64, f64),
}

impl Belief {
    fn given(value: f64) -> Self {
        Self { mean: value, spread: 0.0, bounds: (value, value) }
    }

    /// The beliefs about a scan's extras. Fitted readout errors stay above `floor`.
    pub fn about(scan: &Scan, readout: Option<[f64; 2]>, floor: f64) -> [Self; EXTRAS] {
        let level = |index: usize| match (scan.signal, readout) {
            (Some(_), _) => Self { mean: 0.0, spread: 1.0, bounds: (-20.0, 0.45) },
            (None, Some(errors)) => Self::given(errors[index]),
            (None, None) => Self { mean: 0.0, spread: 0.2, bounds: (floor, 0.4) },
        };
        // Faster dephasing would make M⁻¹ overflow the sums' precision.
        let fastest = 12.0 / (scan.span.1 - scan.span.0);
        [level(0), level(1), Self { mean: 0.0, spread: fastest, bounds: (0.0, fastest) }]
    }

    pub fn allow(&self, value: f64) -> f64 {
        value.clamp(self.bounds.0, self.bounds.1)
    }
}

/// How hard to try.
#[derive(Clone, Copy, Debug)]
pub(super) struct Effort {
    /// Stop once a step would gain less than this, in log-probability.
    pub tolerance: f64,
    pub passes: usize,
}

impl Effort {
    /// Within one step of the peak, which [`Fit::leap`] can take.
    pub const STRIDING: Self = Self { tolerance: 25.0, passes: 12 };
    pub const LOOSE: Self = Self { tolerance: 3.0, passes: 12 };
    pub const FAIR: Self = Self { tolerance: 0.1, passes: 25 };
    pub const TIGHT: Self = Self { tolerance: 2e-3, passes: 40 };
}

#[derive(Clone, Debug)]
pub(super) struct Posterior {
    pub model: Model,
    pub smoothness: Vec<Smoothness>,
    pub beliefs: [Belief; EXTRAS],
}

/// A posterior at its peak.
#[derive(Clone, Debug)]
pub(super) struct Fit {
    pub posterior: Posterior,
    /// The data's normal equations there.
    pub normal: Normal,
}

/// A large precision that holds a parameter still, without overflowing a product.
const HELD: f64 = 1e60;

impl Posterior {
    fn is_free(&self, extra: usize) -> bool {
        self.beliefs[extra].spread > 0.0 && (extra < 2 || self.model.dephases)
    }

    /// The prior's normal equations at the current values.
    pub fn prior(&self) -> Normal {
        let mut prior = Normal::zeros(self.model.values.len());
        let mut offsets = self.model.values.clone();
        for (term, smoothness) in self.smoothness.iter().enumerate() {
            let range = self.model.range(term);
            prior.information.view_range_mut(range.clone(), range.clone()).copy_from(&smoothness.precision);
            offsets.rows_range_mut(range).add_scalar_mut(-smoothness.mean);
        }
        for (extra, belief) in self.beliefs.iter().enumerate() {
            let index = self.model.first_extra() + extra;
            (prior.information[(index, index)], offsets[index]) =
                if self.is_free(extra) { (belief.spread.powi(-2), offsets[index] - belief.mean) } else { (HELD, 0.0) };
        }
        prior.score = -(&prior.information * &offsets);
        prior.cost = -0.5 * prior.score.dot(&offsets);
        prior
    }

    /// The damped step, with any extra that would leave its bounds held at them.
    fn step(&self, data: &Normal, prior: &Normal, damping: f64) -> Option<(DVector<f64>, f64)> {
        let (score, curvature) = (&data.score + &prior.score, &data.information + &prior.information);
        let mut damped = &curvature + &prior.information * damping;
        damped.set_diagonal(&(damped.diagonal() + data.information.diagonal() * damping));
        let factor = damped.cholesky()?;
        let mut step = factor.solve(&score);
        // Holding a parameter is conditioning the Gaussian on it, which needs no new factorisation.
        let mut held: Vec<(usize, DVector<f64>)> = Vec::new();
        for extra in (0..EXTRAS).cycle().take(2 * EXTRAS) {
            let index = self.model.first_extra() + extra;
            let (value, belief) = (self.model.values[index], &self.beliefs[extra]);
            // The likelihood is steep near a readout error of zero, so approach it by stages.
            let least = if extra < 2 && belief.bounds.0 > 0.0 { value / 10.0 } else { f64::NEG_INFINITY };
            let excess = step[index] - (belief.allow((value + step[index]).max(least)) - value);
            if self.is_free(extra)
                && excess.abs() > 1e-9 * step[index].abs()
                && held.iter().all(|known| known.0 != index)
            {
                let mut column = factor.solve(&DVector::from_fn(step.len(), |row, _| f64::from(row == index)));
                held.iter().for_each(|(other, known)| column.axpy(-column[*other] / known[*other], known, 1.0));
                step.axpy(-excess / column[index], &column, 1.0);
                held.push((index, column));
            }
        }
        let gain = step.dot(&(score - curvature * &step * 0.5));
        gain.is_finite().then_some((step, gain))
    }

    fn take(&mut self, step: &DVector<f64>) {
        let before = self.model.extras();
        self.model.values += step;
        for extra in 0..EXTRAS {
            let (index, is_free) = (self.model.first_extra() + extra, self.is_free(extra));
            self.model.values[index] =
                if is_free { self.beliefs[extra].allow(self.model.values[index]) } else { before[extra] };
        }
    }

    /// Climbs to the nearest peak of the rows up to `horizon`. `None` if the model cannot even be evaluated.
    pub fn climb(self, engine: &mut Engine, horizon: f64, effort: Effort) -> Option<Fit> {
        engine.prepare(&self.model, horizon)?;
        let normal = engine.normal(&self.model, horizon)?;
        Some(Fit { posterior: self, normal }.climb(engine, horizon, effort))
    }
}

impl Fit {
    /// Climbs on. The normal equations must be current, but the priors may have changed.
    pub fn climb(mut self, engine: &Engine, horizon: f64, effort: Effort) -> Self {
        let (mut prior, mut damping, mut reach) = (self.posterior.prior(), 0.0, 1.0);
        for _ in 0..effort.passes {
            let Some((step, gain)) = self.posterior.step(&self.normal, &prior, damping) else {
                damping = (10.0 * damping).max(1e-6);
                continue;
            };
            if gain * reach < effort.tolerance {
                break;
            }
            let mut trial = self.posterior.clone();
            trial.take(&(step * reach));
            let trial_prior = trial.prior();
            match engine
                .normal(&trial.model, horizon)
                .filter(|normal| normal.cost + trial_prior.cost < self.normal.cost + prior.cost)
            {
                Some(normal) => {
                    (self, prior, damping, reach) =
                        (Self { posterior: trial, normal }, trial_prior, damping / 10.0, f64::min(1.0, 2.0 * reach))
                }
                None => (damping, reach) = ((10.0 * damping).max(1e-5), 0.5 * reach),
            }
        }
        self
    }

    /// Takes one more step on trust. The normal equations then belong to the point before it.
    pub fn leap(mut self) -> Self {
        if let Some((step, gain)) = self
            .posterior
            .step(&self.normal, &self.posterior.prior(), 0.0)
            .filter(|step| step.1 < Effort::STRIDING.tolerance)
        {
            self.posterior.take(&step);
            self.normal.cost -= gain;
        }
        self
    }

    pub fn model(&self) -> &Model {
        &self.posterior.model
    }

    /// Minus the log-posterior.
    pub fn cost(&self) -> f64 {
        self.normal.cost + self.posterior.prior().cost
    }

    fn factor(&self) -> Option<Cholesky<f64, Dyn>> {
        (&self.normal.information + self.posterior.prior().information).cholesky()
    }

    /// A matrix whose columns are independent 1σ deviations of the parameters.
    pub fn modes(&self) -> Option<DMatrix<f64>> {
        let size = self.normal.score.len();
        self.factor()?.l().tr_solve_lower_triangular(&DMatrix::identity(size, size))
    }

    /// The logarithm of the evidence in Laplace's approximation, less a constant.
    pub fn ln_evidence(&self) -> Option<f64> {
        let prior = self.posterior.prior().information;
        let of_extras: f64 = prior.diagonal().iter().rev().take(EXTRAS).map(|precision| precision.ln()).sum();
        let of_terms: f64 = self.posterior.smoothness.iter().map(|smoothness| smoothness.ln_determinant).sum();
        Some(0.5 * (of_terms + of_extras - self.factor()?.ln_determinant()) - self.cost())
    }

    /// For each parameter, the share of it that the data decide. They add up to the effective number of parameters.
    pub fn leverages(&self) -> Option<DVector<f64>> {
        Some(self.factor()?.inverse().component_mul(&self.normal.information).column_sum())
    }

    /// The data's information and score about `term`, with everything else integrated out under its prior.
    pub fn about(&self, term: usize) -> Option<(DMatrix<f64>, DVector<f64>)> {
        let (range, prior, data) = (self.model().range(term), self.posterior.prior(), &self.normal);
        let (first, count) = (range.start, range.len());
        let others = (&data.information + prior.information)
            .remove_rows(first, count)
            .remove_columns(first, count)
            .cholesky()?;
        let coupling = data.information.columns(first, count).clone_owned().remove_rows(first, count);
        let through = others.solve(&coupling).transpose();
        let score = data.score.rows(first, count) - &through * (&data.score + prior.score).remove_rows(first, count);
        Some((data.information.view((first, first), (count, count)) - through * coupling, score))
    }
}
