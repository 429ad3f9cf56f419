//! What the final fit would make of the rows so far, and what further settings would add.

use super::super::engine::Engine;
use super::super::model::{RABI, RESONANCE};
use super::super::posterior::Fit;
use super::super::prior::Smoothness;
use super::super::summary::{curves_of, with_bands};
use super::expectation::FIRST_RABI_DOUBT;
use super::{INTERVALS, Tracker, unmeasured};
use crate::curves::Slope;
use crate::nuisance::SLOPE;
use crate::series::{above_fraction_of_peak, largest, linspace, rms};
use crate::{Curves, IN_THE_BEAM};
use iontwin_lab::{Setting, planning_stream};
use nalgebra::{DMatrix, DVector};
use rand_distr::{Distribution, StandardNormal};
use std::f64::consts::TAU;

/// The times over the window at which the curves are given.
const POINTS: usize = 61;
/// With fewer rows than this, the evidence says nothing of the smoothness.
const FEWEST_ROWS_FOR_EVIDENCE: usize = 50;
/// The resonance is aimed at a little beyond the beam, since the true beam may reach that far.
const AIMED_AT: f64 = 0.75 * IN_THE_BEAM;
/// An error of Ω counts this much against one of the resonance. Long windows are of no use until Ω is known.
const RABI_WORTH: f64 = 0.3;
/// The plan allows for unseen wiggles of this many times the wanted precision, over this many half-widths. Otherwise a
/// curve that looks smooth would never be looked at closely enough to show that it is not.
const WIGGLE_SIZE: f64 = 1.5;
const WIGGLE_LENGTH: f64 = 0.5;
/// The beam is seen where Ω is this many error bars from zero.
const SEEN_SIGMAS: f64 = 4.0;
/// The models that are drawn from the posterior, to see whether a setting responds linearly.
const DRAWS: usize = 10;

/// The posterior that the rows alone give, in units in which it is a standard normal.
#[derive(Clone, Debug)]
pub struct Forecast {
    /// Each setting's chance of +1.
    pub expected: Vec<f64>,
    /// A column for each setting: how that chance moves with each independent deviation.
    pub slopes: DMatrix<f64>,
    /// The RMS by which the chance departs from that line within the posterior. It is large where aliases lie.
    pub nonlinearity: Vec<f64>,
    /// Columns of the same kind for what is aimed at. Their summed squares are the variance to be reduced.
    pub aims: DMatrix<f64>,
}

impl Tracker {
    /// The fit with the priors that the final one would choose, which owe nothing to an earlier waveform.
    pub(super) fn without_assistance(&self) -> Option<Fit> {
        let (mut fit, expectation) = (self.fit.clone(), &self.expectation);
        let (model, length) = (self.fit.model(), expectation.half_width());
        let doubt = |time: f64| expectation.rabi_doubt_at(time, FIRST_RABI_DOUBT);
        fit.posterior.smoothness[RABI] = Smoothness::about(&model.splines[RABI], model.weights(RABI), doubt, length)?;
        if self.rows < FEWEST_ROWS_FOR_EVIDENCE {
            return Some(fit);
        }
        let window = expectation.window().1 - expectation.window().0;
        let lengths = (window / INTERVALS as f64, 2.0 * window);
        for term in [RESONANCE, RABI] {
            let (information, score) = fit.about(model.range(term))?;
            let scale = largest(model.weights(term).iter().copied()).max(expectation.peak_rabi());
            fit.posterior.smoothness[term] =
                Smoothness::by_evidence(&model.splines[term], model.weights(term), information, score, lengths, scale)?;
        }
        Some(fit)
    }

    fn times(&self) -> Vec<f64> {
        linspace(self.expectation.window().0, self.expectation.window().1, POINTS)
    }

    /// The curves so far, with about the error bars that the final fit would give them.
    pub fn curves(&self) -> Option<Curves> {
        let (times, modes) = (self.times(), self.unassisted.as_ref()?.covariance_factor()? / TAU);
        let rabi: Vec<f64> = times.iter().map(|&time| self.rabi_at(time)).collect();
        let resonance: Vec<f64> = times.iter().map(|&time| self.resonance_at(time)).collect();
        let of_the_slope = self.model().weight_count() + SLOPE;
        let slope = Slope {
            value: self.model().values[of_the_slope],
            modes: modes.row(of_the_slope).iter().map(|mode| TAU * mode).collect(),
        };
        let curves = Curves { slope, ..with_bands(self.model(), &modes, times, [&rabi, &resonance]) };
        let edge = IN_THE_BEAM * largest(curves.rabi_mhz.iter().copied());
        let is_seen = |(rabi, error): (&f64, &f64)| *rabi > edge.max(SEEN_SIGMAS * error);
        let observable = curves.rabi_mhz.iter().zip(&curves.rabi_err_mhz).map(is_seen).collect();
        Some(Curves { observable, ..curves })
    }

    /// What each of `settings` would tell, when the resonance is wanted to this `precision`.
    pub fn forecast(&self, settings: &[Setting], precision: f64) -> Option<Forecast> {
        let mut scan = self.arrange(&unmeasured(settings)?);
        scan.take_all_last();
        let mut engine = Engine::new(&scan);
        let (expected, jacobian) = engine.linearise(self.model())?;
        let nonlinearity = self.nonlinearity(&mut engine, &expected, &jacobian)?;

        let mut fit = self.unassisted.clone()?;
        let length = WIGGLE_LENGTH * self.expectation.half_width();
        for (smoothness, spline) in fit.posterior.smoothness.iter_mut().zip(&self.model().splines) {
            *smoothness = smoothness.with_wiggles(spline, WIGGLE_SIZE * precision, length)?;
        }
        let modes = fit.covariance_factor()?;
        let mut point_of = vec![0; settings.len()];
        scan.points.iter().enumerate().for_each(|(index, point)| point_of[point.row as usize] = index);
        Some(Forecast {
            expected: point_of.iter().map(|&point| expected[point]).collect(),
            slopes: modes.transpose() * jacobian.select_columns(&point_of),
            nonlinearity: point_of.iter().map(|&point| nonlinearity[point]).collect(),
            aims: self.aims(&modes),
        })
    }

    fn nonlinearity(&self, engine: &mut Engine, expected: &[f64], jacobian: &DMatrix<f64>) -> Option<Vec<f64>> {
        // A model that misses its rows is less sure than it says.
        let modes = self.fit.covariance_factor()? * if self.explains_the_rows() { 1.0 } else { 2.0 };
        let mut stream = planning_stream("draws from the posterior", self.rows as u64);
        let mut departures = DMatrix::zeros(expected.len(), DRAWS);
        for mut departure in departures.column_iter_mut() {
            let mut drawn = self.fit.posterior.clone();
            drawn.take(
                &(&modes
                    * DVector::from_fn(modes.ncols(), |_, _| {
                        Distribution::<f64>::sample(&StandardNormal, &mut stream)
                    })),
            );
            let on_the_line =
                jacobian.tr_mul(&(&drawn.model.values - &self.model().values)) + DVector::from_column_slice(expected);
            departure.copy_from(&(DVector::from(engine.expected(&drawn.model)?) - on_the_line));
        }
        Some(departures.row_iter().map(|row| rms(row.iter().copied())).collect())
    }

    fn aims(&self, modes: &DMatrix<f64>) -> DMatrix<f64> {
        let times = self.times();
        let rabi: Vec<f64> = times.iter().map(|&time| self.rabi_at(time)).collect();
        let lit: Vec<f64> = above_fraction_of_peak(&rabi, AIMED_AT).into_iter().map(|index| times[index]).collect();
        let [of_rabi, of_resonance] = [RABI, RESONANCE].map(|term| curves_of(self.model(), term, modes, &lit));
        let of_the_slope =
            modes.row(self.model().weight_count() + SLOPE) * f64::from(self.expectation.is_net_of_the_slope);
        let squares: Vec<f64> = lit.iter().map(|&time| self.rabi_at(time).powi(2)).collect();
        DMatrix::from_fn(modes.ncols(), 2 * lit.len(), |mode, aim| match aim.checked_sub(lit.len()) {
            None => of_resonance[mode][aim] - of_the_slope[mode] * squares[aim],
            Some(time) => RABI_WORTH * of_rabi[mode][time],
        })
    }
}
