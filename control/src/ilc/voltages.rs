//! The norm-optimal correction of the voltages: the thesis's equations C.1 to C.3.
//!
//! The correction is a cubic spline, finer than anything the measurement resolves. That keeps the program small and
//! dense, and leaves the fixed ends untouched by construction.

use super::error_signal::ErrorSignal;
use super::{IlcOptions, Proposal};
use crate::DesignError;
use crate::model::{LinearModel, derivative};
use crate::qp::Qp;
use iontwin_estimators::series::rms;
use iontwin_lab::ChannelLimits;
use nalgebra::{DMatrix, DVector};

const KNOTS_ACROSS_THE_BEAM: f64 = 24.0;

pub(super) struct Correction<'a> {
    pub model: &'a LinearModel,
    pub signal: &'a ErrorSignal,
    pub options: &'a IlcOptions,
    pub period: f64,
    pub channels: &'a [usize],
    pub gains: &'a [f64],
    pub limits: &'a [ChannelLimits],
    /// Each channel's present voltages.
    pub ideal: &'a [Vec<f64>],
}

/// The cubic B-spline on knots at the integers, centred on 0.
fn bump(x: f64) -> f64 {
    ((2.0 - x.abs()).max(0.0).powi(3) - 4.0 * (1.0 - x.abs()).max(0.0).powi(3)) / 6.0
}

impl Correction<'_> {
    /// The voltages that remove the share `step` of the measured error.
    pub fn propose(&self, step: f64) -> Result<Proposal, DesignError> {
        let (samples, signal) = (self.ideal[0].len(), self.signal);
        let reach = signal.reach(self.period, samples, self.options.fixed_samples);
        let intervals = (reach.len() as f64 / (signal.width() / self.period / KNOTS_ACROSS_THE_BEAM).max(2.0)) as usize;
        if intervals < 6 {
            return Err(DesignError::Invalid(
                "too few samples lie between the fixed ends; use a longer waveform".into(),
            ));
        }
        // Rows run from the first sample that may change until the filters have passed it on.
        let rows = reach.start - 1..(reach.end + reach.len() / 4).min(samples);
        let (count, spacing) = (intervals - 3, reach.len() as f64 / intervals as f64);
        let basis = DMatrix::from_fn(rows.len(), count, |row, j| bump((row as f64 - 1.0) / spacing - 2.0 - j as f64));
        let times: Vec<f64> = rows.clone().map(|k| k as f64 * self.period).collect();

        let size = count * self.channels.len();
        let (mut moves, mut speeds, mut offsets) =
            (DMatrix::zeros(rows.len(), size), DMatrix::zeros(rows.len(), size), DMatrix::zeros(rows.len(), size));
        for (column, (which, j)) in (0..size).map(|column| (column, (column / count, column % count))) {
            let change: Vec<f64> =
                std::iter::repeat_n(0.0, rows.start).chain(basis.column(j).iter().copied()).collect();
            let moved: Vec<f64> = self.model.position_change(self.channels[which], &change)[rows.start..]
                .iter()
                .map(|shift| shift * self.gains[which])
                .collect();
            speeds.set_column(column, &derivative(&moved, self.period).into());
            moves.set_column(column, &moved.into());
            offsets.set_column(
                column,
                &DVector::from_fn(rows.len(), |row, _| {
                    basis[(row, j)] * self.model.offsets[self.channels[which]][rows.start + row]
                }),
            );
        }

        let weighted = |matrix: &DMatrix<f64>, weight: &dyn Fn(f64) -> f64| {
            DMatrix::from_fn(matrix.nrows(), matrix.ncols(), |row, column| matrix[(row, column)] * weight(times[row]))
                .transpose()
        };
        let trusted = weighted(&speeds, &|time| signal.weight_at(time));
        let mut hessian = &trusted * &speeds;
        let gradient =
            &trusted * DVector::from_iterator(rows.len(), times.iter().map(|&time| step * signal.error_at(time)));

        let (weights, unit_time) = (&self.options.weights, signal.width() / 10.0);
        let middle = (signal.middle / self.period) as usize;
        let per_volt =
            rms(self.channels.iter().flat_map(|&channel| self.model.shifts[channel][reach.clone()].iter().copied()))
                / unit_time;
        let effort = |time: f64| {
            per_volt
                * per_volt
                * if (signal.window.0..=signal.window.1).contains(&time) { 1.0 } else { weights.outside }
        };
        hessian += weighted(&offsets, &effort) * &offsets * weights.offset;
        let mut difference = basis.clone();
        for weight in [weights.change, weights.slope, weights.bend] {
            let penalty = weighted(&difference, &effort) * &difference * weight;
            (0..self.channels.len()).for_each(|which| {
                hessian
                    .view_mut((which * count, which * count), (count, count))
                    .zip_apply(&penalty, |sum, entry| *sum += entry)
            });
            let next = difference.rows(1, difference.nrows() - 1) - difference.rows(0, difference.nrows() - 1);
            difference = next * (unit_time / self.period);
        }
        // The ion passes the beam's centre when it did before (C.3).
        let anchor = moves.row(middle.clamp(rows.start, rows.end - 1) - rows.start).transpose();

        let solution = self.solve(&hessian, &gradient, &anchor, &basis, rows.start)?;
        let mut proposal = Proposal { ideal: self.ideal.to_vec(), reference: None, predicted: Vec::new() };
        for (which, &channel) in self.channels.iter().enumerate() {
            let own = solution.rows(which * count, count);
            proposal.ideal[channel][rows.clone()]
                .iter_mut()
                .zip(&(&basis * own))
                .for_each(|(volts, change)| *volts += change);
            let predicted = speeds.columns(which * count, count) * own / self.gains[which];
            proposal.predicted.push((times.clone(), predicted.as_slice().to_vec()));
        }
        Ok(proposal)
    }

    /// One linear solve if no limit is in the way, and Clarabel if one is.
    fn solve(
        &self,
        hessian: &DMatrix<f64>,
        gradient: &DVector<f64>,
        anchor: &DVector<f64>,
        basis: &DMatrix<f64>,
        first: usize,
    ) -> Result<DVector<f64>, DesignError> {
        let no_authority =
            || DesignError::Invalid("the chosen electrodes cannot move the ion in the beam; choose nearer ones".into());
        let factor = hessian.clone().cholesky().ok_or_else(no_authority)?;
        let (free, pushed) = (-factor.solve(gradient), factor.solve(anchor));
        let solution =
            if anchor.norm() > 0.0 { &free - &pushed * (anchor.dot(&free) / anchor.dot(&pushed)) } else { free };

        let (count, mut qp, mut is_broken) = (basis.ncols(), Qp::new(solution.len()), false);
        qp.equal(&anchor.iter().copied().enumerate().collect::<Vec<_>>(), 0.0);
        for (which, &channel) in self.channels.iter().enumerate() {
            let (limits, volts) = (&self.limits[channel], &self.ideal[channel][first..]);
            let most = limits.max_slew_v_per_us * self.period;
            for row in 1..basis.nrows() {
                let level = (basis.row(row).into_owned(), volts[row], limits.min_v, limits.max_v);
                let slew = (basis.row(row) - basis.row(row - 1), volts[row] - volts[row - 1], -most, most);
                for (coefficients, now, low, high) in [level, slew] {
                    let form: Vec<(usize, f64)> =
                        (which * count..).zip(coefficients.iter().copied()).filter(|entry| entry.1 != 0.0).collect();
                    // A waveform that already touches a limit may stay there.
                    let (low, high) = ((low - now).min(0.0), (high - now).max(0.0));
                    is_broken |= !(low..=high)
                        .contains(&form.iter().map(|&(unknown, coefficient)| coefficient * solution[unknown]).sum());
                    if !form.is_empty() {
                        qp.between(&form, low, high);
                    }
                }
            }
        }
        if !is_broken {
            return Ok(solution);
        }
        qp.linear = gradient.as_slice().to_vec();
        (0..solution.len()).for_each(|i| (0..=i).for_each(|j| qp.add_quadratic(i, j, hessian[(i, j)])));
        Ok(qp.solve().map_err(DesignError::Solver)?.into())
    }
}
