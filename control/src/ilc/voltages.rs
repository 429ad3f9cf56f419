//! The norm-optimal correction of the voltages.
//!
//! With e the measured velocity error, w its relative inverse variance and δv = G·δu the linear model's answer to a
//! change δu of the voltages, the correction minimises
//!
//! ```text
//!   Σₜ w·(step·e + δv)²
//! + Σₜ ρ·(change·δu² + slope·(τ·δu̇)² + bend·(τ²·δü)² + offset·δV²)
//! ```
//!
//! within the AWG's limits, and without changing when the ion passes the beam's centre. δV is the change of the well's
//! offset, τ a tenth of the beam's crossing time, and √ρ the velocity that one volt gives if it changes within τ.
//!
//! δu is a cubic spline, finer than anything the measurement resolves. That keeps the program small and dense, and
//! leaves the fixed ends untouched by construction. Its knots are at least one of the ion's oscillations apart. Its
//! spectrum then has a fourfold zero near the trap frequency, so no correction shakes the ion. In a trap in space, the
//! other channels follow each corrected one so that the ion stays on the RF null.

use super::IlcOptions;
use super::error_signal::ErrorSignal;
use super::proposal::{Proposal, VelocityChange};
use crate::DesignError;
use crate::model::{Company, LinearModel, derivative};
use crate::qp::Qp;
use iontwin_estimators::series::rms;
use iontwin_lab::ChannelLimits;
use nalgebra::{DMatrix, DVector, RowDVector};
use std::ops::Range;

/// A fit resolves about ten values across the beam, and the spline should not be what limits a correction.
const KNOTS_ACROSS_THE_BEAM: f64 = 24.0;
/// Knots closer than this many samples would make wiggles that the samples cannot hold.
const CLOSEST_KNOTS: f64 = 2.0;
/// A cubic B-spline is this many intervals wide, and a correction needs room for one on either side of the beam.
const BUMP_WIDTH: f64 = 4.0;
/// These hold three B-splines.
const FEWEST_INTERVALS: usize = 6;
/// τ, over the beam's crossing time.
const UNIT_TIME: f64 = 0.1;
/// The filters pass a correction on for a while after it ends. It is followed for this share of its length.
const TAIL: f64 = 0.25;

pub(super) struct Correction<'a> {
    pub model: &'a LinearModel,
    pub signal: &'a ErrorSignal,
    pub options: &'a IlcOptions,
    pub period: f64,
    pub channels: &'a [usize],
    pub gains: &'a [f64],
    /// For every channel, whether it may follow a corrected one. One that is at a limit would bar half of all changes.
    pub may_follow: &'a [bool],
    /// The period of the ion's oscillation in the beam.
    pub oscillation: f64,
    pub limits: &'a [ChannelLimits],
    /// Each channel's present voltages.
    pub ideal: &'a [Vec<f64>],
}

/// The spline that one channel's correction is made of.
struct Basis {
    /// The samples that may change.
    reach: Range<usize>,
    /// The samples that are looked at: from just before those until the filters have passed the change on.
    samples: Range<usize>,
    /// The time of each of those.
    times: Vec<f64>,
    /// A row for each of them, and a column for each B-spline.
    bumps: DMatrix<f64>,
    /// For each corrected channel, those that change with it.
    companies: Vec<Company>,
}

/// What one volt of each unknown does, as a column. The unknowns go channel by channel, then B-spline by B-spline.
struct Responses {
    position: DMatrix<f64>,
    velocity: DMatrix<f64>,
    offset: DMatrix<f64>,
}

/// Minimise ½xᵀ·`hessian`·x + `gradient`ᵀx, with `anchor`ᵀx = 0.
struct Program {
    hessian: DMatrix<f64>,
    gradient: DVector<f64>,
    anchor: DVector<f64>,
}

/// `low` ≤ Σ coefficient·unknown ≤ `high`.
struct Bound {
    form: Vec<(usize, f64)>,
    low: f64,
    high: f64,
}

/// The cubic B-spline on knots at the integers, centred on 0.
fn bump(x: f64) -> f64 {
    ((2.0 - x.abs()).max(0.0).powi(3) - 4.0 * (1.0 - x.abs()).max(0.0).powi(3)) / 6.0
}

impl Basis {
    /// What one volt of each unknown does to `channel`, as a column. `None` if nothing does.
    fn changes_of(&self, channel: usize) -> Option<DMatrix<f64>> {
        let shares: Vec<_> =
            self.companies.iter().map(|company| company.iter().find(|member| member.0 == channel)).collect();
        let count = self.bumps.ncols();
        let change = |row: usize, column: usize| {
            shares[column / count]
                .map_or(0.0, |(_, shares)| shares[self.samples.start + row] * self.bumps[(row, column % count)])
        };
        shares.iter().any(Option::is_some).then(|| DMatrix::from_fn(self.samples.len(), count * shares.len(), change))
    }

    /// Mᵀ·W, where W is diagonal and holds the `weight` of each row's time.
    fn weighted_transpose(&self, matrix: &DMatrix<f64>, weight: impl Fn(f64) -> f64) -> DMatrix<f64> {
        DMatrix::from_fn(matrix.ncols(), matrix.nrows(), |column, row| matrix[(row, column)] * weight(self.times[row]))
    }
}

impl Correction<'_> {
    /// The voltages that remove the share `step` of the measured error.
    pub fn propose(&self, step: f64) -> Result<Proposal, DesignError> {
        let basis = self.basis()?;
        let responses = self.responses(&basis);
        let program = self.program(&basis, &responses, step);
        let solution = program.solve(&self.bounds(&basis))?;
        Ok(self.apply(&basis, &responses, &solution))
    }

    fn basis(&self) -> Result<Basis, DesignError> {
        let length = self.ideal[0].len();
        let reach = self.signal.reach(BUMP_WIDTH * self.oscillation, self.period, length, self.options.fixed_samples);
        let wanted = (self.signal.width() / KNOTS_ACROSS_THE_BEAM).max(self.oscillation);
        let wanted_spacing = (wanted / self.period).max(CLOSEST_KNOTS);
        let intervals = (reach.len() as f64 / wanted_spacing) as usize;
        if intervals < FEWEST_INTERVALS {
            return Err(DesignError::Invalid(
                "too few samples lie between the fixed ends; use a longer waveform, or lower `ilc.fixed_samples`"
                    .into(),
            ));
        }
        let spacing = reach.len() as f64 / intervals as f64;
        let samples = reach.start - 1..(reach.end + (TAIL * reach.len() as f64) as usize).min(length);
        // The first B-spline begins at the second row, so its centre is two knots later.
        let value = |row: usize, column: usize| bump((row as f64 - 1.0) / spacing - 2.0 - column as f64);
        Ok(Basis {
            times: samples.clone().map(|sample| sample as f64 * self.period).collect(),
            bumps: DMatrix::from_fn(samples.len(), intervals - 3, value),
            companies: self.channels.iter().map(|&channel| self.model.company(channel, self.may_follow)).collect(),
            reach,
            samples,
        })
    }

    /// Each channel that changes, with what each unknown does to it.
    fn changes(&self, basis: &Basis) -> impl Iterator<Item = (usize, DMatrix<f64>)> {
        (0..self.ideal.len()).filter_map(|channel| Some((channel, basis.changes_of(channel)?)))
    }

    fn responses(&self, basis: &Basis) -> Responses {
        let (first, per_channel) = (basis.samples.start, basis.bumps.ncols());
        let zeros = DMatrix::zeros(basis.samples.len(), per_channel * self.channels.len());
        let mut responses = Responses { position: zeros.clone(), velocity: zeros.clone(), offset: zeros };
        for (channel, changes) in self.changes(basis) {
            let per_volt = DVector::from_column_slice(&self.model.offsets[channel][basis.samples.clone()]);
            for (column, change) in changes.column_iter().enumerate().filter(|(_, change)| change.amax() > 0.0) {
                let from_the_start: Vec<f64> = std::iter::repeat_n(0.0, first).chain(change.iter().copied()).collect();
                let position =
                    DVector::from_column_slice(&self.model.position_change(channel, &from_the_start)[first..]);
                responses.position.column_mut(column).axpy(self.gains[column / per_channel], &position, 1.0);
                responses.offset.column_mut(column).axpy(1.0, &change.component_mul(&per_volt), 1.0);
            }
        }
        for (column, position) in responses.position.column_iter().enumerate() {
            responses.velocity.set_column(column, &derivative(position.as_slice(), self.period).into());
        }
        responses
    }

    fn program(&self, basis: &Basis, responses: &Responses, step: f64) -> Program {
        let trusted = basis.weighted_transpose(&responses.velocity, |time| self.signal.aim_at(time).0);
        let errors =
            DVector::from_iterator(basis.times.len(), basis.times.iter().map(|&time| self.signal.aim_at(time).1));
        let in_the_middle =
            ((self.signal.middle / self.period) as usize).clamp(basis.samples.start, basis.samples.end - 1);
        Program {
            hessian: &trusted * &responses.velocity + self.effort(basis, responses),
            gradient: &trusted * (errors * step),
            anchor: responses.position.row(in_the_middle - basis.samples.start).transpose(),
        }
    }

    /// The matrix of the cost's second line.
    fn effort(&self, basis: &Basis, responses: &Responses) -> DMatrix<f64> {
        let (weights, window) = (&self.options.weights, self.signal.window);
        let unit_time = UNIT_TIME * self.signal.width();
        let shifts = self.channels.iter().flat_map(|&channel| &self.model.shifts[channel][basis.reach.clone()]);
        let speed_per_volt = rms(shifts.copied()) / unit_time;
        let rho = |time: f64| {
            speed_per_volt.powi(2) * if (window.0..=window.1).contains(&time) { 1.0 } else { weights.outside }
        };

        let mut effort = basis.weighted_transpose(&responses.offset, rho) * &responses.offset * weights.offset;
        let mut derivative = basis.bumps.clone();
        for weight in [weights.change, weights.slope, weights.bend] {
            let of_one_channel = basis.weighted_transpose(&derivative, rho) * &derivative * weight;
            for first in (0..effort.nrows()).step_by(of_one_channel.nrows()) {
                let mut block = effort.view_mut((first, first), of_one_channel.shape());
                block += &of_one_channel;
            }
            let rows = derivative.nrows() - 1;
            derivative = (derivative.rows(1, rows) - derivative.rows(0, rows)) * (unit_time / self.period);
        }
        effort
    }

    /// The limits on each voltage and each step, as limits on the correction.
    fn bounds(&self, basis: &Basis) -> Vec<Bound> {
        let mut bounds = Vec::new();
        for (channel, changes) in self.changes(basis) {
            let (limits, volts) = (&self.limits[channel], &self.ideal[channel][basis.samples.clone()]);
            let largest_step = limits.max_slew_v_per_us * self.period;
            let mut within = |coefficients: RowDVector<f64>, now: f64, low: f64, high: f64| {
                let terms = coefficients.iter().copied().enumerate();
                let form: Vec<(usize, f64)> = terms.filter(|(_, coefficient)| *coefficient != 0.0).collect();
                // A waveform that already touches a limit may stay there.
                bounds.extend((!form.is_empty()).then(|| Bound {
                    form,
                    low: (low - now).min(0.0),
                    high: (high - now).max(0.0),
                }));
            };
            for row in 1..changes.nrows() {
                within(changes.row(row).into_owned(), volts[row], limits.min_v, limits.max_v);
                within(
                    changes.row(row) - changes.row(row - 1),
                    volts[row] - volts[row - 1],
                    -largest_step,
                    largest_step,
                );
            }
        }
        bounds
    }

    fn apply(&self, basis: &Basis, responses: &Responses, solution: &DVector<f64>) -> Proposal {
        let count = basis.bumps.ncols();
        let mut proposal = Proposal { voltages: self.ideal.to_vec(), reference: None, predicted: Vec::new() };
        for (channel, changes) in self.changes(basis) {
            let volts = &mut proposal.voltages[channel][basis.samples.clone()];
            volts.iter_mut().zip(&(changes * solution)).for_each(|(volts, change)| *volts += change);
        }
        for (which, gain) in self.gains.iter().enumerate() {
            let own = solution.rows(which * count, count);
            let at_a_gain_of_one = responses.velocity.columns(which * count, count) * own / *gain;
            proposal
                .predicted
                .push(VelocityChange { times: basis.times.clone(), change: at_a_gain_of_one.as_slice().to_vec() });
        }
        proposal
    }
}

impl Program {
    /// One linear solve if no limit is in the way, and Clarabel if one is.
    fn solve(&self, bounds: &[Bound]) -> Result<DVector<f64>, DesignError> {
        let anchored = self.without_limits()?;
        let is_kept = |bound: &Bound| {
            let value: f64 = bound.form.iter().map(|&(unknown, coefficient)| coefficient * anchored[unknown]).sum();
            (bound.low..=bound.high).contains(&value)
        };
        if bounds.iter().all(is_kept) {
            return Ok(anchored);
        }
        let mut qp = Qp::new(anchored.len());
        qp.linear = self.gradient.as_slice().to_vec();
        (0..anchored.len()).for_each(|i| (0..=i).for_each(|j| qp.add_quadratic(i, j, self.hessian[(i, j)])));
        qp.equal(&self.anchor.iter().copied().enumerate().collect::<Vec<_>>(), 0.0);
        bounds.iter().for_each(|bound| qp.between(&bound.form, bound.low, bound.high));
        Ok(qp.solve().map_err(DesignError::Solver)?.into())
    }

    /// x = x₀ − H⁻¹a·(aᵀx₀)/(aᵀH⁻¹a), with x₀ = −H⁻¹g the free minimum and a the anchor.
    fn without_limits(&self) -> Result<DVector<f64>, DesignError> {
        let no_authority = || {
            DesignError::Invalid(
                "the chosen electrodes cannot move the ion in the beam; choose nearer ones in `ilc.channels`".into(),
            )
        };
        let factor = self.hessian.clone().cholesky().ok_or_else(no_authority)?;
        let free = -factor.solve(&self.gradient);
        if self.anchor.norm() == 0.0 {
            return Ok(free);
        }
        let pushed = factor.solve(&self.anchor);
        Ok(&free - &pushed * (self.anchor.dot(&free) / self.anchor.dot(&pushed)))
    }
}
