//! A model with its priors, and damped Fisher scoring to the most probable parameters.
//!
//! With F and s the data's information and score, and P and p the prior's, a step solves
//! (F + P + λ·(diag F + P))·δ = s + p. The damping λ rises tenfold when a step fails, and falls when one succeeds.

use super::engine::Engine;
use super::model::{EXTRAS, Model};
use super::normal::Normal;
use super::prior::Smoothness;
use super::scan::Scan;
use crate::nuisance::{Layout, NuisancePrior, RABI_VARIANCE, Scales};
use crate::prior::{Prior, Room, bounded_step, marginal};
use nalgebra::{Cholesky, DMatrix, DVector, Dyn};
use std::ops::Range;

/// The horizon that takes in every row.
pub(super) const EVERYTHING: f64 = f64::INFINITY;
/// A readout error is believed to be below about the first of these, and beyond the second there is no contrast left.
const USUAL_READOUT_ERROR: f64 = 0.2;
const LARGEST_READOUT_ERROR: f64 = 0.4;
/// An analogue signal's levels were only guessed from its range, which may show a small part of a flop.
const ANALOGUE_LEVEL: Prior = Prior { mean: 0.0, spread: 1.0, bounds: (-20.0, 0.45) };
/// The most dephasing times in a scan. More would make M⁻¹ overflow the sums' precision.
const MOST_DEPHASING: f64 = 12.0;
/// The least damping after a matrix that is not positive, and after a step that went uphill.
const FIRST_DAMPINGS: [f64; 2] = [1e-6, 1e-5];

/// The priors of a scan's extras. Fitted readout errors stay above `floor`.
pub(super) fn priors_of(scan: &Scan, readout: Option<[f64; 2]>, floor: f64) -> [Prior; EXTRAS] {
    priors_for(scan.span, scan.signal.is_some(), readout, floor)
}

/// The priors of the extras for any scan over `span`.
pub(super) fn priors_for(
    span: (f64, f64),
    is_analogue: bool,
    readout: Option<[f64; 2]>,
    floor: f64,
) -> [Prior; EXTRAS] {
    let level = |index: usize| match readout {
        _ if is_analogue => ANALOGUE_LEVEL,
        Some(errors) => Prior::given(errors[index]),
        None => Prior { mean: 0.0, spread: USUAL_READOUT_ERROR, bounds: (floor, LARGEST_READOUT_ERROR) },
    };
    let fastest = MOST_DEPHASING / (span.1 - span.0);
    [level(0), level(1), Prior { mean: 0.0, spread: fastest, bounds: (0.0, fastest) }]
}

/// How hard to try.
#[derive(Clone, Copy, Debug)]
pub(super) struct Effort {
    /// Stop once a step would gain less than this, in log-probability.
    pub tolerance: f64,
    pub passes: usize,
}

impl Effort {
    pub const NONE: Self = Self { tolerance: f64::INFINITY, passes: 0 };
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
    pub priors: [Prior; EXTRAS],
    /// The prior of the model's nuisances, if it has them.
    pub nuisances: Option<NuisancePrior>,
}

/// A posterior at its peak.
#[derive(Clone, Debug)]
pub(super) struct Fit {
    pub posterior: Posterior,
    /// The data's normal equations there.
    pub normal: Normal,
}

impl Posterior {
    /// Adds the nuisances, of which only the spread of Ω is free at first. The slope is about `reference`.
    pub fn with_nuisances(&self, scan: &Scan, scales: Scales, reference: f64) -> Self {
        self.with_layout(Layout { planned: self.model.planned().copied(), ..Layout::new(reference) }, scan, scales)
    }

    /// Adds the nuisances of a given `layout`.
    pub fn with_layout(&self, layout: Layout, scan: &Scan, scales: Scales) -> Self {
        let mut prior = NuisancePrior::new(&layout, scales, &scan.moments());
        let mut values = prior.first_values(&layout);
        prior.set_spread(RABI_VARIANCE, true, &mut values);
        Self { model: self.model.with_nuisances(Some(layout), &values), nuisances: Some(prior), ..self.clone() }
    }

    /// Each parameter that has a prior of its own, and that prior.
    fn scalars(&self) -> impl Iterator<Item = (usize, Prior)> {
        let mut extras = self.priors;
        if !self.model.dephases {
            extras[2] = Prior::given(0.0);
        }
        let nuisances =
            (self.model.weight_count()..).zip(self.nuisances.iter().flat_map(|prior| &prior.priors).copied());
        nuisances.chain((self.model.first_extra()..).zip(extras))
    }

    /// The prior's normal equations at the current values.
    pub fn prior(&self) -> Normal {
        let mut prior = Normal::zeros(self.model.values.len());
        let mut offsets = self.model.values.clone();
        for (term, smoothness) in self.smoothness.iter().enumerate() {
            let range = self.model.range(term);
            prior.information.view_range_mut(range.clone(), range.clone()).copy_from(&smoothness.precision);
            range.clone().zip(&smoothness.course).for_each(|(index, course)| offsets[index] -= course);
            offsets.rows_range_mut(range).add_scalar_mut(-smoothness.mean);
        }
        if let Some((nuisances, layout)) = self.nuisances.as_ref().zip(self.model.nuisances) {
            let range = self.model.nuisance_range();
            prior.information.view_range_mut(range.clone(), range).copy_from(&nuisances.precision(&layout));
        }
        for (index, own) in self.scalars() {
            prior.information[(index, index)] = own.precision();
            offsets[index] = if own.is_free() { offsets[index] - own.mean } else { 0.0 };
        }
        prior.score = -(&prior.information * &offsets);
        prior.cost = -0.5 * prior.score.dot(&offsets);
        prior
    }

    /// The damped step, with any parameter that would leave its bounds held at them.
    fn step(&self, data: &Normal, prior: &Normal, damping: f64) -> Option<(DVector<f64>, f64)> {
        let (score, curvature) = (&data.score + &prior.score, &data.information + &prior.information);
        let mut damped = &curvature + &prior.information * damping;
        damped.set_diagonal(&(damped.diagonal() + data.information.diagonal() * damping));
        let free = self.scalars().filter(|(_, prior)| prior.is_free());
        let rooms: Vec<Room> = free.map(|(index, prior)| Room::new(index, self.model.values[index], &prior)).collect();
        let step = bounded_step(&damped.cholesky()?, &score, &rooms);
        let gain = step.dot(&(score - curvature * &step * 0.5));
        gain.is_finite().then_some((step, gain))
    }

    /// Moves by `step`, as far as the bounds allow.
    pub fn take(&mut self, step: &DVector<f64>) {
        let mut values = &self.model.values + step;
        self.scalars().for_each(|(index, prior)| values[index] = prior.allow(values[index]));
        self.model.values = values;
    }

    /// Finds the nearest peak of the rows up to `horizon`. `None` if the model cannot even be evaluated.
    pub fn optimise(self, engine: &mut Engine, horizon: f64, effort: Effort) -> Option<Fit> {
        engine.prepare(&self.model, horizon)?;
        let normal = engine.normal(&self.model, horizon)?;
        Some(Fit { posterior: self, normal }.optimise(engine, horizon, effort))
    }
}

impl Fit {
    /// Optimises further. The normal equations must be current, but the priors may have changed.
    pub fn optimise(mut self, engine: &Engine, horizon: f64, effort: Effort) -> Self {
        let mut prior = self.posterior.prior();
        let mut damping = 0.0;
        // The share of a step that is taken.
        let mut reach = 1.0;
        for _ in 0..effort.passes {
            let Some((step, gain)) = self.posterior.step(&self.normal, &prior, damping) else {
                damping = (10.0 * damping).max(FIRST_DAMPINGS[0]);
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
                    self = Self { posterior: trial, normal };
                    prior = trial_prior;
                    damping /= 10.0;
                    reach = f64::min(1.0, 2.0 * reach);
                }
                None => {
                    damping = (10.0 * damping).max(FIRST_DAMPINGS[1]);
                    reach /= 2.0;
                }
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

    /// L, where L·Lᵀ is the parameters' covariance. Its columns are independent 1σ deviations.
    pub fn covariance_factor(&self) -> Option<DMatrix<f64>> {
        let size = self.normal.score.len();
        self.factor()?.l().tr_solve_lower_triangular(&DMatrix::identity(size, size))
    }

    /// The logarithm of the evidence in Laplace's approximation, less a constant.
    pub fn ln_evidence(&self) -> Option<f64> {
        let extras = self.posterior.scalars().filter(|(index, _)| *index >= self.model().first_extra());
        let of_extras: f64 = extras.map(|(_, prior)| prior.precision().ln()).sum();
        let of_nuisances = self.posterior.nuisances.as_ref().map_or(0.0, NuisancePrior::ln_determinant);
        let of_terms: f64 = self.posterior.smoothness.iter().map(|smoothness| smoothness.ln_determinant).sum();
        Some(crate::evidence::ln_evidence(self.cost(), of_terms + of_nuisances + of_extras, &self.factor()?))
    }

    /// For each parameter, the share of it that the data decide. They add up to the effective number of parameters.
    pub fn leverages(&self) -> Option<DVector<f64>> {
        Some(self.factor()?.inverse().component_mul(&self.normal.information).column_sum())
    }

    /// The moment and the size of a jump of the laser's frequency, if the drift has had to follow one.
    pub fn laser_jump(&self) -> Option<(f64, f64)> {
        self.posterior.nuisances.as_ref()?.jump(&self.model().nuisances?, self.model().nuisance_values())
    }

    /// The data's information and score about some parameters, with all others integrated out under their priors.
    pub fn about(&self, range: Range<usize>) -> Option<(DMatrix<f64>, DVector<f64>)> {
        let prior = self.posterior.prior();
        marginal(range, (&self.normal.information, &self.normal.score), (&prior.information, &prior.score))
    }
}
