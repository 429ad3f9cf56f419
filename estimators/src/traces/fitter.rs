//! Fits one model, and weighs its evidence.
//!
//! A row reads minus + (plus − minus)·p, where p is the model's chance of +1. Each table has its own two levels, which
//! follow the model's parameters.

use super::{Estimate, Point, Regression, Traces};
use crate::goodness::Datum;
use crate::least_squares::{Parameter, Problem, Solution};
use crate::prior::Prior;
use crate::series::mean;
use rayon::prelude::*;
use statrs::distribution::{ContinuousCDF, Normal};
use std::cell::RefCell;
use std::f64::consts::TAU;

/// The readout error of a usual lab, and how far it may be off. A poor preparation or a spectator adds to it.
const READOUT: (f64, f64) = (0.02, 0.15);
/// Keeps a chance off 0 and 1.
const FLOOR: f64 = 1e-5;
/// A signal's levels may lie this many of its ranges beyond it, since a short trace shows little of a flop.
const SIGNAL_ROOM: f64 = 3.0;
/// The logarithm of the odds that a table counts the wrong outcome.
const SWAPPED: f64 = -4.0;
/// Nothing is known of a size but that it lies within this many factors of e.
const SIZE_RANGE: f64 = 7.0;

/// A fit ends within a tenth of an error bar of its optimum. A model that needs more steps than this is a wrong one.
const TOLERANCE: f64 = 5e-3;
const MOST_STEPS: usize = 25;
/// A misfit is gross if its variance, beyond the noise, is above this share of the fitted signal's.
pub(super) const GROSS: f64 = 0.2;

/// One of a fit's alternative models.
pub(crate) trait Shape: Clone + Send + Sync {
    /// The same number for each shape of a kind. Those that it lacks are held.
    fn parameters(&self) -> Vec<Parameter>;

    /// Each point's chance of +1.
    fn chances(&self, points: &[Point], values: &[f64]) -> Vec<f64>;

    /// The logarithm of its probability before the data, less a constant.
    fn ln_prior(&self) -> f64;
}

pub(crate) fn held(value: f64) -> Parameter {
    Parameter { prior: Prior::given(value), scale: 1.0 }
}

/// A rate or a variance: up to `most`, equally likely in each decade, and felt by the data on this `scale`.
pub(crate) fn size(most: f64, scale: f64) -> Parameter {
    Parameter::about(0.0, most).within(0.0, most).on_a_scale_of(scale)
}

#[derive(Clone, Debug)]
pub(crate) struct Candidate<S> {
    pub shape: S,
    pub solution: Solution,
    /// Minus the log-likelihood.
    pub cost: f64,
    /// The variance of its misfit beyond the noise, over that of its signal.
    pub unexplained: f64,
    /// The rest of the logarithm of its probability: the priors, and how much room the data leave them.
    ln_room: f64,
}

impl<S> Candidate<S> {
    /// The logarithm of its probability, less a constant, if the rows have this many times their stated variance.
    pub fn ln_weight(&self, scatter: f64) -> f64 {
        self.ln_room - self.cost / scatter
    }

    pub fn values(&self) -> &[f64] {
        &self.solution.values
    }

    pub fn estimate(&self, index: usize) -> Estimate {
        Estimate { value: self.solution.values[index], err: self.solution.error(index) }
    }

    /// A `function` of its values, with the error that their covariance gives it.
    pub fn derived(&self, function: impl Fn(&[f64]) -> f64) -> Estimate {
        /// Slopes are taken over this share of an error bar.
        const NUDGE: f64 = 0.01;
        /// A parameter that is held has an error bar far below this.
        const HELD: f64 = 1e-25;
        let value = function(self.values());
        let slope = |index: usize| {
            let (mut moved, step) = (self.values().to_vec(), NUDGE * self.solution.error(index));
            moved[index] += step;
            if step < HELD { 0.0 } else { (function(&moved) - value) / step }
        };
        let slopes = nalgebra::DVector::from_fn(self.values().len(), |index, _| slope(index));
        Estimate { value, err: slopes.dot(&(&self.solution.covariance * &slopes)).max(0.0).sqrt() }
    }

    /// What +1 and −1 read as in each of this many `tables`.
    pub fn levels(&self, tables: usize) -> &[[f64; 2]] {
        self.values()[self.values().len() - 2 * tables..].as_chunks().0
    }
}

/// The likeliest of these `fits`, if the rows have this many times their stated variance.
pub(crate) fn likeliest<S>(fits: &[Candidate<S>], scatter: f64) -> Option<&Candidate<S>> {
    fits.iter().max_by(|a, b| a.ln_weight(scatter).total_cmp(&b.ln_weight(scatter)))
}

/// What each point reads.
pub(super) fn readings(shape: &impl Shape, traces: &Traces, values: &[f64]) -> Vec<f64> {
    traces.budget.charge(traces.points.len());
    read_out(shape.chances(&traces.points, values), traces, values)
}

fn read_out(mut chances: Vec<f64>, traces: &Traces, values: &[f64]) -> Vec<f64> {
    let levels = values[values.len() - 2 * traces.scales.len()..].as_chunks::<2>().0;
    for (chance, point) in chances.iter_mut().zip(&traces.points) {
        let [plus, minus] = levels[point.table];
        *chance = minus + (plus - minus) * *chance;
    }
    chances
}

pub(crate) struct Fitter<'a> {
    pub traces: &'a Traces,
    data: Vec<Datum>,
}

impl<'a> Fitter<'a> {
    pub fn new(traces: &'a Traces) -> Self {
        Self { traces, data: traces.points.iter().map(|point| point.datum).collect() }
    }

    pub fn data(&self) -> &[Datum] {
        &self.data
    }

    /// The mean value of each table.
    pub fn levels(&self) -> Vec<f64> {
        let own = |table: usize| self.traces.points.iter().filter(move |point| point.table == table);
        (0..self.traces.scales.len()).map(|table| mean(own(table).map(|point| point.datum.value))).collect()
    }

    fn unexplained(&self, expected: &[f64]) -> f64 {
        let (levels, mut signal, mut excess) = (self.levels(), 0.0, 0.0);
        for (Point { table, datum, .. }, &expected) in self.traces.points.iter().zip(expected) {
            signal += (expected - levels[*table]).powi(2);
            excess += (datum.value - expected).powi(2) - datum.variance(expected);
        }
        excess / signal.max(f64::MIN_POSITIVE)
    }

    /// A fit whose numbers can be used is always finished. A gross one is worked on while the budget lasts.
    pub fn is_worth_more_work<S>(&self, found: &Candidate<S>) -> bool {
        !self.traces.budget.is_spent() || found.unexplained <= GROSS
    }

    /// The first of these `fringes`, and the others that are worth more work when their turn comes.
    pub fn worth_more_work<'b, S>(&self, fringes: &'b [Candidate<S>]) -> impl Iterator<Item = &'b Candidate<S>> {
        fringes.first().into_iter().chain(fringes.iter().skip(1).filter(|found| self.is_worth_more_work(found)))
    }

    /// The variance of the residuals over that of the noise, in the best of these fits. Evidence is discounted by it.
    pub fn scatter<S>(&self, fits: &[Candidate<S>]) -> f64 {
        fits.iter().map(|found| found.solution.pearson(&self.data).reduced()).fold(f64::INFINITY, f64::min).max(1.0)
    }

    /// Fits `faultless` with each of the `faults` that `add` puts in its shape, and then with those that help together.
    ///
    /// It gives the likeliest, and all the new fits.
    pub fn with_faults<S: Shape, Fault: Copy + Sync>(
        &self,
        faultless: &Candidate<S>,
        faults: &[Fault],
        add: impl Fn(&S, Fault) -> S + Sync,
    ) -> (Candidate<S>, Vec<Candidate<S>>) {
        let refit = |to: &Candidate<S>, fault: Fault| self.fit(add(&to.shape, fault), to.values());
        let singles: Vec<Option<Candidate<S>>> = faults.par_iter().map(|&fault| refit(faultless, fault)).collect();
        let mut all: Vec<Candidate<S>> = singles.iter().flatten().cloned().collect();
        let scatter = self.scatter(&all).min(self.scatter(std::slice::from_ref(faultless)));
        let mut singles: Vec<_> =
            faults.iter().zip(singles).filter_map(|(&fault, found)| Some((fault, found?))).collect();
        singles.sort_by(|a, b| b.1.ln_weight(scatter).total_cmp(&a.1.ln_weight(scatter)));
        let mut helpful =
            singles.into_iter().filter(|(_, found)| found.ln_weight(scatter) > faultless.ln_weight(scatter));
        let mut best = helpful.next().map_or_else(|| faultless.clone(), |(_, found)| found);
        for (fault, _) in helpful {
            if !self.is_worth_more_work(&best) {
                break;
            }
            let Some(both) = refit(&best, fault) else { continue };
            if both.ln_weight(scatter) > best.ln_weight(scatter) {
                best = both.clone();
            }
            all.push(both);
        }
        (best, all)
    }

    /// The nearest optimum to the `shape`'s own `values`, with the levels that suit them.
    pub fn start<S: Shape>(&self, shape: S, mut values: Vec<f64>) -> Option<Candidate<S>> {
        values.resize(shape.parameters().len(), 0.0);
        let mut sums = vec![Regression::default(); self.traces.scales.len()];
        for (point, chance) in self.traces.points.iter().zip(shape.chances(&self.traces.points, &values)) {
            sums[point.table].add(point.plain_weight(), chance, point.datum.value);
        }
        for (sums, scale) in sums.iter().zip(&self.traces.scales) {
            let (contrast, _) = sums.line(if scale.is_analogue { SIGNAL_ROOM } else { 1.0 });
            let minus = (sums.y - contrast * sums.c) / sums.weight.max(f64::MIN_POSITIVE);
            let inside = |level: f64| if scale.is_analogue { level } else { level.clamp(READOUT.0, 1.0 - READOUT.0) };
            values.extend([minus + contrast, minus].map(inside));
        }
        self.fit(shape, &values)
    }

    /// The nearest optimum to `start`, which has the levels too.
    pub fn fit<S: Shape>(&self, shape: S, start: &[f64]) -> Option<Candidate<S>> {
        let mut parameters = shape.parameters();
        let (own, mut ln_room) = (parameters.len(), shape.ln_prior());
        for (levels, scale) in start[own..].as_chunks::<2>().0.iter().zip(&self.traces.scales) {
            let is_swapped = levels[0] < levels[1];
            let mut priors = match self.traces.readout_error {
                _ if scale.is_analogue => [1.0, 0.0].map(|level| {
                    Parameter::about(level, SIGNAL_ROOM).within(scale.floor, f64::INFINITY).on_a_scale_of(1.0)
                }),
                Some([plus, minus]) => [1.0 - plus.max(FLOOR), minus.max(FLOOR)].map(held),
                None => [1.0 - READOUT.0, READOUT.0]
                    .map(|level| Parameter::about(level, READOUT.1).within(FLOOR, 1.0 - FLOOR)),
            };
            if is_swapped {
                priors.reverse();
                ln_room += if scale.is_analogue { 0.0 } else { SWAPPED };
            }
            parameters.extend(priors);
        }
        // A change of the levels alone leaves the chances as they last were.
        let last = RefCell::new((Vec::new(), Vec::new()));
        let model = |values: &[f64]| {
            let (asked, chances) = &mut *last.borrow_mut();
            if asked[..] != values[..own] {
                self.traces.budget.charge(self.traces.points.len());
                (*asked, *chances) = (values[..own].to_vec(), shape.chances(&self.traces.points, values));
            }
            Some(read_out(chances.clone(), self.traces, values))
        };
        let solution =
            Problem { data: &self.data, parameters: &parameters, model }.solve_within(start, TOLERANCE, MOST_STEPS)?;
        let cost: f64 = self.data.iter().zip(&solution.expected).map(|(datum, &value)| datum.cost(value)).sum();
        ln_room += solution.ln_evidence + cost;
        for (index, parameter) in parameters[..own].iter().enumerate() {
            ln_room += as_a_size(&parameter.prior, solution.values[index], solution.error(index));
        }
        let unexplained = self.unexplained(&solution.expected);
        ln_room.is_finite().then_some(Candidate { shape, solution, cost, unexplained, ln_room })
    }
}

/// What it adds to the log-evidence to swap the Gaussian prior of a [`size`] for 1/(`SIZE_RANGE`·(value + err)) above zero.
///
/// Kinds of damping are measured in different units, and only such a prior treats them alike.
fn as_a_size(prior: &Prior, value: f64, err: f64) -> f64 {
    if !prior.is_free() || prior.bounds.0 != 0.0 || prior.mean != 0.0 {
        return 0.0;
    }
    let gaussian = -0.5 * (value / prior.spread).powi(2) - (prior.spread * TAU.sqrt()).ln();
    Normal::standard().cdf(value / err).ln() - (SIZE_RANGE * (value + err)).ln() - gaussian
}
