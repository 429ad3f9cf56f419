//! The quadratic program: a banded cost in the unknowns, and its minimum within limits.

use super::DesignError;
use super::cost::Term;
use super::electrode_spline::Form;
use super::unknowns::Unknowns;
use crate::qp::Inequalities;
use iontwin_hardware_models::BandMatrix;
use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

/// In volts: how far the solver may overstep a limit. The inner limits leave room for it.
const SOLVER_TOLERANCE: f64 = 5e-7;
/// The solver gets the limits that a solution has come within this share of their range of.
const NEAR_A_LIMIT: f64 = 0.2;
/// Each round adds those that the last one came near. One or two are usual.
const MOST_ROUNDS: usize = 12;

/// `low` ≤ `form` of one channel's voltages ≤ `high`, in volts.
pub(super) struct Bound {
    pub channel: usize,
    pub form: Form,
    pub low: f64,
    pub high: f64,
}

/// The cost ½uᵀ·`matrix`·u − `rhs`ᵀu in the unknowns u.
pub(super) struct Program {
    pub unknowns: Unknowns,
    matrix: BandMatrix,
    rhs: Vec<f64>,
}

/// The voltage at every place, and whether a limit binds.
pub(super) struct Minimum {
    pub volts: Vec<f64>,
    pub is_limited: bool,
}

/// The wells' terms of one sample, summed, for the `channels` that have an unknown there.
struct Block {
    channels: Vec<usize>,
    matrix: DMatrix<f64>,
    pull: DVector<f64>,
}

impl Program {
    /// No cost yet. No term may join knots that are more than `reach` apart.
    pub fn new(unknowns: Unknowns, reach: usize) -> Self {
        Self { matrix: BandMatrix::with_profile(unknowns.profile(reach)), rhs: vec![0.0; unknowns.count()], unknowns }
    }

    /// Each unknown of one `channel` that `form` depends on, with its weight.
    fn terms(&self, channel: usize, form: &Form) -> impl Iterator<Item = (usize, f64)> + Clone {
        form.terms()
            .filter_map(move |(knot, weight)| Some((self.unknowns.at(self.unknowns.place(knot, channel))?, weight)))
    }

    /// The part of `form` that comes from given voltages.
    fn given(&self, channel: usize, form: &Form) -> f64 {
        form.terms().map(|(knot, weight)| weight * self.unknowns.given(self.unknowns.place(knot, channel))).sum()
    }

    pub fn value(&self, channel: usize, form: &Form, volts: &[f64]) -> f64 {
        form.terms().map(|(knot, weight)| weight * volts[self.unknowns.place(knot, channel)]).sum()
    }

    /// Adds `weight`·(`form` − `target`)² of one `channel`.
    pub fn add_square(&mut self, channel: usize, form: &Form, target: f64, weight: f64) {
        let pull = weight * (target - self.given(channel, form));
        let unknowns = &self.unknowns;
        let terms =
            form.terms().filter_map(|(knot, weight)| Some((unknowns.at(unknowns.place(knot, channel))?, weight)));
        for (row, a) in terms.clone() {
            self.rhs[row] += pull * a;
            for (column, b) in terms.clone().take_while(|(column, _)| *column <= row) {
                *self.matrix.entry(row, column) += weight * a * b;
            }
        }
    }

    fn block(&self, electrode: &Form, terms: &[Term]) -> Block {
        let all = 0..self.unknowns.channels;
        let channels: Vec<usize> =
            all.clone().filter(|&channel| self.terms(channel, electrode).next().is_some()).collect();
        let given: Vec<f64> = all.map(|channel| self.given(channel, electrode)).collect();
        let mut block = Block {
            matrix: DMatrix::zeros(channels.len(), channels.len()),
            pull: DVector::zeros(channels.len()),
            channels,
        };
        for term in terms {
            let coefficients = DVector::from_iterator(
                block.channels.len(),
                block.channels.iter().map(|&channel| term.coefficients[channel]),
            );
            let made: f64 = term.coefficients.iter().zip(&given).map(|(coefficient, volts)| coefficient * volts).sum();
            block.matrix.ger(term.weight, &coefficients, &coefficients, 1.0);
            block.pull.axpy(term.weight * (term.target - made), &coefficients, 1.0);
        }
        block
    }

    /// Adds the terms of this many `samples`. At each, `of` gives them, and every electrode's voltage as a form.
    pub fn add_wells(&mut self, samples: usize, of: impl Fn(usize) -> (Form, Vec<Term>) + Sync) {
        /// The samples whose terms are found in parallel and held at once.
        const BATCH: usize = 512;
        for first in (0..samples).step_by(BATCH) {
            let summed = |sample: usize| {
                let (electrode, terms) = of(sample);
                (electrode, self.block(&electrode, &terms))
            };
            let batch: Vec<(Form, Block)> = (first..samples.min(first + BATCH)).into_par_iter().map(summed).collect();
            batch.iter().for_each(|(electrode, block)| self.add_block(electrode, block));
        }
    }

    fn add_block(&mut self, electrode: &Form, block: &Block) {
        // Each unknown, in order, with its weight and its channel's place in the block.
        let mut entries = Vec::with_capacity(block.channels.len());
        for (knot, weight) in electrode.terms() {
            let unknown = |channel: usize| self.unknowns.at(self.unknowns.place(knot, channel));
            entries.extend(
                block
                    .channels
                    .iter()
                    .enumerate()
                    .filter_map(|(index, &channel)| Some((unknown(channel)?, weight, index))),
            );
        }
        for (count, &(row, a, i)) in entries.iter().enumerate() {
            self.rhs[row] += a * block.pull[i];
            let (column_of_block, (first, row)) = (block.matrix.column(i), self.matrix.row_mut(row));
            entries[..=count].iter().for_each(|&(column, b, j)| row[column - first] += a * b * column_of_block[j]);
        }
    }

    /// The free optimum is one banded solve. Only if it breaks one of the `bounds` are they solved for.
    pub fn minimum_within<I: Iterator<Item = Bound>>(&self, bounds: impl Fn() -> I) -> Result<Minimum, DesignError> {
        let singular =
            || DesignError::Invalid("the weights leave some voltages free; raise `design.weights.default`".into());
        let mut free = self.rhs.clone();
        self.matrix.clone().cholesky().ok_or_else(singular)?.solve(&mut free);
        let free_volts = self.unknowns.volts(&free);
        let mut minimum = Minimum { volts: free_volts.clone(), is_limited: false };
        // The limits are on the changes from the free optimum, whose cost has no large constant to lose digits to.
        let (mut limits, mut are_given) = (Inequalities::default(), Vec::new());
        for _ in 0..MOST_ROUNDS {
            let rooms = |bound: &Bound, volts: &[f64]| {
                let value = self.value(bound.channel, &bound.form, volts);
                [value - bound.low, bound.high - value]
            };
            let is_broken = |bound: &Bound| {
                rooms(bound, &minimum.volts).iter().any(|&room| room < -SOLVER_TOLERANCE)
                    && self.terms(bound.channel, &bound.form).next().is_some()
            };
            if !bounds().any(|bound| is_broken(&bound)) {
                return Ok(minimum);
            }
            for (index, bound) in bounds().enumerate() {
                are_given.resize(are_given.len().max(index + 1), [false; 2]);
                let latest = rooms(&bound, &minimum.volts);
                for (side, sign) in [-1.0, 1.0].into_iter().enumerate() {
                    if latest[side] < NEAR_A_LIMIT * (bound.high - bound.low)
                        && !std::mem::replace(&mut are_given[index][side], true)
                    {
                        let terms =
                            self.terms(bound.channel, &bound.form).map(|(unknown, weight)| (unknown, sign * weight));
                        limits.push(terms, rooms(&bound, &free_volts)[side]);
                    }
                }
            }
            let changes = limits.minimise(&self.matrix).map_err(DesignError::Solver)?;
            let solution: Vec<f64> = free.iter().zip(changes).map(|(free, change)| free + change).collect();
            minimum = Minimum { volts: self.unknowns.volts(&solution), is_limited: true };
        }
        Err(DesignError::Solver("the limits that bind did not settle".into()))
    }
}
