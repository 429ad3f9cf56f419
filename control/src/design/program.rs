//! The quadratic program: a banded cost in the unknowns, and its minimum within limits.

use super::cost::Term;
use super::electrode_spline::Form;
use super::unknowns::Unknowns;
use super::{DesignError, MOST_LIMITED_ENTRIES, too_large_for_its_limits};
use crate::qp::Inequalities;
use iontwin_hardware_models::BandMatrix;
use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

/// In volts: how far the solver may overstep a limit. The inner limits leave room for it.
const SOLVER_TOLERANCE: f64 = 5e-7;
/// The solver first gets only the limits that the free optimum is within this share of their range of, and all of them
/// if that was not enough.
const NEAR_A_LIMIT: f64 = 0.25;
/// With the filters inverted, the band is up to this many times as wide as the channels are many.
const MOST_STORED: usize = 4 * MOST_LIMITED_ENTRIES;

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

/// The wells' terms of one sample, on the `channels` that have an unknown there. The others' part is in the targets.
struct Block {
    /// Each channel's voltage, or one for all. They begin at the same knot.
    electrodes: Vec<Form>,
    channels: Vec<usize>,
    terms: Vec<Term>,
}

fn of_channel(electrodes: &[Form], channel: usize) -> &Form {
    electrodes.get(channel).unwrap_or(&electrodes[0])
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

    fn block(&self, electrodes: Vec<Form>, mut terms: Vec<Term>) -> Block {
        let all = 0..self.unknowns.channels;
        let channels: Vec<usize> = all
            .clone()
            .filter(|&channel| self.terms(channel, of_channel(&electrodes, channel)).next().is_some())
            .collect();
        let given: Vec<f64> = all.map(|channel| self.given(channel, of_channel(&electrodes, channel))).collect();
        for term in &mut terms {
            term.target -=
                term.coefficients.iter().zip(&given).map(|(coefficient, volts)| coefficient * volts).sum::<f64>();
            if channels.len() < given.len() {
                term.coefficients = channels.iter().map(|&channel| term.coefficients[channel]).collect();
            }
        }
        Block { electrodes, channels, terms }
    }

    /// Adds the terms of this many `samples`. At each, `of` gives them, and each electrode's voltage as a form, or one for all.
    pub fn add_wells(&mut self, samples: usize, of: impl Fn(usize) -> (Vec<Form>, Vec<Term>) + Sync) {
        /// The samples whose terms are found in parallel and held at once.
        const BATCH: usize = 512;
        for first in (0..samples).step_by(BATCH) {
            iontwin_lab::checkpoint();
            let block = |sample: usize| {
                let (electrodes, terms) = of(sample);
                self.block(electrodes, terms)
            };
            let batch: Vec<Block> = (first..samples.min(first + BATCH)).into_par_iter().map(block).collect();
            batch.iter().for_each(|block| self.add_block(block));
        }
    }

    fn add_block(&mut self, Block { electrodes, channels, terms }: &Block) {
        // Each unknown, in order, with its weight and its channel's place in the block.
        let (electrode, mut entries) = (&electrodes[0], Vec::with_capacity(channels.len()));
        for (offset, knot) in (electrode.first..).take(electrode.weights.len()).enumerate() {
            let entry = |(index, &channel): (usize, &usize)| {
                let weight = Some(of_channel(electrodes, channel).weights[offset]).filter(|&weight| weight != 0.0)?;
                Some((self.unknowns.at(self.unknowns.place(knot, channel))?, weight, index))
            };
            entries.extend(channels.iter().enumerate().filter_map(entry));
        }
        // A voltage that is one unknown needs no more than this. Noise shaping turns the last digit into other DAC codes,
        // so the order of these sums is part of what a released scenario gives.
        if let (Some(&(first, ..)), [(_, 1.0)]) = (entries.first(), &electrode.terms().collect::<Vec<_>>()[..]) {
            for term in terms {
                self.matrix.add_square(first, &term.coefficients, term.weight);
                let pulls = self.rhs[first..].iter_mut().zip(&term.coefficients);
                pulls.for_each(|(rhs, coefficient)| *rhs += term.weight * term.target * coefficient);
            }
            return;
        }
        let (mut sum, mut pull) = (DMatrix::zeros(channels.len(), channels.len()), DVector::zeros(channels.len()));
        for term in terms {
            let coefficients = DVector::from_column_slice(&term.coefficients);
            sum.ger(term.weight, &coefficients, &coefficients, 1.0);
            pull.axpy(term.weight * term.target, &coefficients, 1.0);
        }
        for (count, &(row, a, i)) in entries.iter().enumerate() {
            self.rhs[row] += a * pull[i];
            let (products, (first, row)) = (sum.column(i), self.matrix.row_mut(row));
            entries[..=count].iter().for_each(|&(column, b, j)| row[column - first] += a * b * products[j]);
        }
    }

    /// The free optimum is one banded solve. Only if it breaks one of the `bounds` are they solved for.
    pub fn minimum_within<I: Iterator<Item = Bound>>(&self, bounds: impl Fn() -> I) -> Result<Minimum, DesignError> {
        let singular =
            || DesignError::Invalid("the weights leave some voltages free; raise `design.weights.default`".into());
        let mut free = self.rhs.clone();
        self.matrix.clone().cholesky().ok_or_else(singular)?.solve(&mut free);
        let free_volts = self.unknowns.volts(&free);
        let rooms = |bound: &Bound, volts: &[f64]| {
            let value = self.value(bound.channel, &bound.form, volts);
            [value - bound.low, bound.high - value]
        };
        // A limit on given voltages alone is not the solver's to keep.
        let keeps_all = |volts: &[f64]| {
            bounds().all(|bound| {
                rooms(&bound, volts).iter().all(|&room| room >= -SOLVER_TOLERANCE)
                    || self.terms(bound.channel, &bound.form).next().is_none()
            })
        };
        if keeps_all(&free_volts) {
            return Ok(Minimum { volts: free_volts, is_limited: false });
        } else if self.matrix.stored() > MOST_STORED {
            return Err(too_large_for_its_limits());
        }
        // The limits are on the changes from the free optimum, whose cost has no large constant to lose digits to.
        let with_limits_within = |closeness: f64| {
            let mut limits = Inequalities::default();
            for bound in bounds() {
                let sides = rooms(&bound, &free_volts).into_iter().zip([-1.0, 1.0]);
                for (room, sign) in sides.filter(|(room, _)| {
                    room.is_finite() && *room <= closeness * (bound.high - bound.low).max(SOLVER_TOLERANCE)
                }) {
                    limits.push(
                        self.terms(bound.channel, &bound.form).map(|(unknown, weight)| (unknown, sign * weight)),
                        room,
                    );
                }
            }
            let changes = limits.minimise(&self.matrix).map_err(DesignError::Solver)?;
            Ok::<_, DesignError>(
                self.unknowns.volts(&Vec::from_iter(free.iter().zip(changes).map(|(free, change)| free + change))),
            )
        };
        let volts = with_limits_within(NEAR_A_LIMIT)?;
        Ok(Minimum {
            volts: if keeps_all(&volts) { volts } else { with_limits_within(f64::INFINITY)? },
            is_limited: true,
        })
    }
}
