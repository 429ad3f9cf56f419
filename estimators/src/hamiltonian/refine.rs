//! From a fit that is on the right track to the best one: smoothness, knots and optional terms by evidence, then
//! checks on the spline count and on perturbed restarts.

use super::engine::Engine;
use super::initial::InitialEstimates;
use super::model::{Model, RABI, RABI_Y, RESONANCE};
use super::posterior::{Effort, Fit, Posterior, priors_of};
use super::prior::Smoothness;
use super::scan::Scan;
use super::spline::Spline;
use crate::IN_THE_BEAM;
use crate::goodness::Pearson;
use crate::nuisance::{NuisancePrior, RESONANCE_VARIANCE, SLOPE};
use crate::series::{extent, largest, linspace, mean, rms};
use iontwin_lab::random_stream;
use nalgebra::DVector;
use rand_distr::{Distribution, StandardNormal};
use rayon::prelude::*;
use std::f64::consts::{PI, TAU};

pub(super) const EVERYTHING: f64 = f64::INFINITY;
/// Odds of 400 to 1: what it takes to add a term, to flip the drive's sign, or to dismiss an alternative.
pub(super) const DECISIVE: f64 = 6.0;
/// Refits from this many points, each this many error bars from the optimum in every direction.
const RESTARTS: u64 = 2;
const RESTART_SIGMAS: f64 = 3.0;
/// A restart climbs to within about the first of these, in log-probability, and within the second it has come back.
const RESTART_TOLERANCE: f64 = 1.5;
const SAME_OPTIMUM: f64 = 2.0;
/// A readout error stays above this, so that its logarithm is finite.
const READOUT_FLOOR: f64 = 1e-7;
/// The integration error is kept to this share of the smallest projection noise, within these bounds.
const INTEGRATION_SHARE: f64 = 0.02;
const INTEGRATION_ERRORS: (f64, f64) = (1e-6, 1e-3);
/// No small move will mend a fit that lacks this much log-likelihood for each row.
const HOPELESS_MISFIT: f64 = 0.25;
/// A misfit counts only beyond this many standard deviations of what noise gives.
const MISFIT_SIGMAS: f64 = 5.0;
/// Knots that remove less than this share of a misfit are chasing something that the model lacks.
const CURING_SHARE: f64 = 0.25;
/// A term has enough knots once more of them move it by less than this many error bars.
const SETTLED_SHIFT: f64 = 0.5;
/// Until its smoothness is chosen, a respaced term is correlated over one part in this many of the window.
const CORRELATED_PARTS: f64 = 5.0;
/// The drive has a gap where it is below this share of its peak.
const GAP: f64 = 0.15;
/// Each gap takes four refits, so only the first few are tried.
const MOST_GAPS: usize = 4;
/// Another phase across a gap replaces the present one only if its log-evidence is this much higher.
const CLEARLY_BETTER: f64 = 0.5;
/// The points at which a curve is looked at over the window: for its mean, its shift and its gaps.
const MEAN_POINTS: usize = 200;
const SHIFT_POINTS: usize = 300;
const GAP_POINTS: usize = 400;

pub(super) struct Refiner<'a, 'b> {
    pub engine: &'a mut Engine<'b>,
    pub initial: &'a InitialEstimates,
    pub path: &'a mut Vec<String>,
    /// Each term's intervals over the window.
    pub intervals: Vec<usize>,
}

/// Another peak of the posterior that the data cannot dismiss.
pub(super) struct Alternative {
    /// Its parameters, less the best fit's.
    pub difference: DVector<f64>,
    pub probability: f64,
}

impl Alternative {
    /// A `model` on the splines of the `best`, with these `odds` against it as a logarithm.
    ///
    /// Its Ω is turned over if that brings it nearer, and if no row of the `scan` can tell.
    pub fn new(model: &Model, best: &Model, scan: &Scan, odds: f64) -> Self {
        let overlap: f64 = model.weights(RABI).iter().zip(best.weights(RABI)).map(|(a, b)| (a * b).powi(3)).sum();
        let mut model = model.clone();
        if overlap < 0.0 && !scan.sees_phase {
            model.reshape(RABI, |_, value| -value);
        }
        Self { difference: model.values - &best.values, probability: 1.0 / (1.0 + (-odds).exp()) }
    }
}

/// The largest drive amplitude.
pub(super) fn peak_rabi(model: &Model) -> f64 {
    largest(
        model
            .terms()
            .filter(|&term| term != RESONANCE)
            .flat_map(|term| model.splines[term].breaks().iter().map(move |&time| model.curve(term, time))),
    )
}

/// The mean resonance, weighted by the drive's intensity.
pub(super) fn mean_resonance(model: &Model, initial: &InitialEstimates) -> f64 {
    let times = linspace(initial.window.0, initial.window.1, MEAN_POINTS);
    let intensity = |time: f64| {
        model.terms().filter(|&term| term != RESONANCE).map(|term| model.curve(term, time).powi(2)).sum::<f64>()
    };
    let total: f64 = times.iter().map(|&time| intensity(time)).sum();
    times.iter().map(|&time| intensity(time) * model.curve(RESONANCE, time)).sum::<f64>() / total.max(1e-300)
}

impl Refiner<'_, '_> {
    pub fn run(&mut self, found: Fit, readout: Option<[f64; 2]>, keep_y: bool) -> Option<(Fit, Vec<Alternative>)> {
        let mut posterior = found.posterior;
        posterior.priors = priors_of(self.engine.scan, readout, READOUT_FLOOR);
        let noise =
            self.engine.scan.points.iter().map(|point| point.datum.variance(0.5)).fold(f64::INFINITY, f64::min).sqrt();
        self.engine
            .reach(&posterior.model, (INTEGRATION_SHARE * noise).clamp(INTEGRATION_ERRORS.0, INTEGRATION_ERRORS.1))?;
        let mut fit = self.rescale_nuisances(posterior).optimise(self.engine, EVERYTHING, Effort::LOOSE)?;
        fit = self.smooth(fit)?;
        if fit.model().nuisances.is_some() {
            fit = self.choose_nuisances(fit)?;
        }
        fit = self.choose_knots(fit)?;
        if self.intervals.len() > RABI_Y && !keep_y {
            fit = self.choose_y_term(fit)?;
        }
        let smoothed = fit.normal.cost;
        fit = self.choose_dephasing(fit)?;
        if self.misfit(&fit)? > HOPELESS_MISFIT * self.engine.scan.points.len() as f64 {
            return Some((fit, Vec::new()));
        }
        fit = self.restart(fit)?;
        let (fit, alternatives) = self.cross_gaps(fit)?;
        let fit = if fit.normal.cost == smoothed { fit } else { self.smooth(fit)? };
        // The number of kinds of shot follows the spreads, which makes the cost too rough to be optimised tightly.
        let effort = if fit.model().nuisances.is_some() { Effort::FAIR } else { Effort::TIGHT };
        Some((fit.posterior.optimise(self.engine, EVERYTHING, effort)?, alternatives))
    }

    /// Gives any nuisances the scales of the whole curves, with Ω as it is at the mean resonance, and frees both spreads.
    fn rescale_nuisances(&self, posterior: Posterior) -> Posterior {
        let Some(layout) = posterior.model.nuisances else { return posterior };
        let (scan, mut values) = (self.engine.scan, posterior.model.nuisance_values().to_vec());
        let reference = mean_resonance(&posterior.model, self.initial);
        let scales = self.initial.scales(scan, peak_rabi(&posterior.model));
        let mut fresh = posterior.with_nuisances(scan, scales, reference);
        if let Some(prior) = &mut fresh.nuisances {
            prior.is_wary = posterior.nuisances.as_ref().is_some_and(|before| before.is_wary);
            prior.set_spread(RESONANCE_VARIANCE, true, &mut values);
        }
        fresh.model = fresh.model.with_nuisances(fresh.model.nuisances, &values);
        let gain = (values[SLOPE] * (reference - layout.reference)).exp();
        for term in fresh.model.terms().filter(|&term| term != RESONANCE) {
            fresh.model.reshape(term, |_, value| value * gain);
        }
        fresh
    }

    /// Sizes each nuisance by its evidence, and gives the drifts the knots that they need. If the data favour none at
    /// all, the model goes without.
    fn choose_nuisances(&mut self, fit: Fit) -> Option<Fit> {
        let (prior, values) = self.revised_nuisances(&fit)?;
        let (layout, range) = (fit.model().nuisances?, fit.model().nuisance_range());
        let mut posterior = fit.posterior;
        if !prior.is_worth_keeping() {
            self.path.push("dropped the nuisances, which the data do not call for".into());
            posterior.model = posterior.model.with_nuisances(None, &[]);
            posterior.nuisances = None;
            return posterior.optimise(self.engine, EVERYTHING, Effort::FAIR);
        }
        let information = fit.normal.information.view_range(range.clone(), range).into_owned();
        let (finer, prior) = prior.refined(&layout, &information, &self.engine.scan.moments());
        posterior.model = posterior.model.with_nuisances(Some(finer), &layout.carry(&values, &finer));
        posterior.nuisances = Some(prior);
        let mut fit = posterior.optimise(self.engine, EVERYTHING, Effort::FAIR)?;

        let (prior, values) = self.revised_nuisances(&fit)?;
        let has_dropped_a_spread = values != fit.model().nuisance_values();
        fit.posterior.model = fit.model().with_nuisances(Some(finer), &values);
        fit.posterior.nuisances = Some(prior);
        self.path
            .push(format!("kept the nuisances, with {} and {} knots for the drifts", finer.knots[0], finer.knots[1]));
        if has_dropped_a_spread {
            fit.normal = self.engine.normal(fit.model(), EVERYTHING)?;
        }
        Some(fit.optimise(self.engine, EVERYTHING, Effort::FAIR))
    }

    fn revised_nuisances(&mut self, fit: &Fit) -> Option<(NuisancePrior, Vec<f64>)> {
        let scatter = self.pearson(fit)?.reduced().max(1.0);
        let (model, mut prior) = (fit.model(), fit.posterior.nuisances.clone()?);
        let (first, mut values) = (model.weight_count(), model.nuisance_values().to_vec());
        prior.revise(&model.nuisances?, &mut values, scatter, |range| {
            fit.about(first + range.start..first + range.end)
        })?;
        Some((prior, values))
    }

    fn width(&self) -> f64 {
        self.initial.window.1 - self.initial.window.0
    }

    /// Chooses each term's smoothness by evidence, and refits.
    fn smooth(&mut self, mut fit: Fit) -> Option<Fit> {
        for term in fit.model().terms() {
            let ((information, score), model) = (fit.about(fit.model().range(term))?, fit.model());
            let (low, high) = extent(model.weights(term).iter().copied());
            let scale = (high - low).max(peak_rabi(model)).max(1.0 / self.width());
            let lengths = (self.width() / self.intervals[term] as f64, 2.0 * self.width());
            fit.posterior.smoothness[term] =
                Smoothness::by_evidence(&model.splines[term], model.weights(term), information, score, lengths, scale)?;
        }
        if self.engine.prepare(fit.model(), EVERYTHING)? {
            fit.normal = self.engine.normal(fit.model(), EVERYTHING)?;
        }
        Some(fit.optimise(self.engine, EVERYTHING, Effort::FAIR))
    }

    /// The same curves on other numbers of intervals, smoothed and refitted.
    fn respace(&mut self, fit: &Fit, intervals: Vec<usize>) -> Option<Fit> {
        let model = fit.model().on(intervals
            .iter()
            .map(|&count| Spline::new(self.engine.scan.span, self.initial.window, count))
            .collect());
        let scale = peak_rabi(&model).max(self.engine.scan.half_width());
        let keep = |term: usize| match &fit.posterior.smoothness[term] {
            old if model.splines[term] == fit.model().splines[term] => Some(old.clone()),
            old => Smoothness::light(&model.splines[term], old.mean, scale, self.width() / CORRELATED_PARTS),
        };
        let smoothness = model.terms().map(keep).collect::<Option<_>>()?;
        self.intervals = intervals;
        self.engine.prepare(&model, EVERYTHING)?;
        let normal = self.engine.normal(&model, EVERYTHING)?;
        self.smooth(Fit { posterior: Posterior { model, smoothness, ..fit.posterior.clone() }, normal })
    }

    /// Adds knots to each term until they no longer move it. The prior, not the knots, then limits the detail.
    fn choose_knots(&mut self, mut fit: Fit) -> Option<Fit> {
        let most = self.initial.most_intervals(self.engine.scan);
        let mut unsettled = vec![true; self.intervals.len()];
        loop {
            let coarse = self.intervals.clone();
            let finer: Vec<usize> = coarse
                .iter()
                .zip(&unsettled)
                .map(|(&count, &open)| if open { (count * 3 / 2).min(most).max(count) } else { count })
                .collect();
            if finer == coarse {
                break;
            }
            let Some(trial) = self.respace(&fit, finer) else {
                self.intervals = coarse;
                break;
            };
            let gain = trial.ln_evidence()? - fit.ln_evidence()?;
            let shifts = self.shifts(&trial, fit.model())?;
            let names = ["Ω", "the resonance", "Ω_y"];
            let moves: Vec<_> = fit
                .model()
                .terms()
                .map(|term| {
                    format!("{} on {} intervals moved by {:.2}σ", names[term], self.intervals[term], shifts[term])
                })
                .collect();
            self.path.push(format!("spline count: {}; the log-evidence changed by {gain:+.1}", moves.join(", ")));
            if gain < -DECISIVE {
                self.intervals = coarse;
                break;
            }
            let is_cure = gain > 1f64.max(CURING_SHARE * self.misfit(&trial)?);
            unsettled = shifts.iter().map(|&shift| shift > SETTLED_SHIFT && is_cure).collect();
            fit = trial;
        }
        Some(fit)
    }

    /// The log-likelihood that is still missing, beyond anything that noise could explain.
    fn misfit(&mut self, fit: &Fit) -> Option<f64> {
        Some(self.pearson(fit)?.excess(MISFIT_SIGMAS) / 2.0)
    }

    fn pearson(&mut self, fit: &Fit) -> Option<Pearson> {
        /// A fixed number of rows in each part keeps the sum the same at any thread count.
        const PART: usize = 8192;
        let (expected, points) = (self.engine.expected(fit.model())?, &self.engine.scan.points);
        let parts = points.par_chunks(PART).zip(expected.par_chunks(PART)).map(|(points, expected)| {
            points.iter().zip(expected).map(|(point, &expected)| Pearson::of(&point.datum, expected)).sum()
        });
        Some(parts.collect::<Vec<Pearson>>().into_iter().sum())
    }

    /// For each term, the RMS distance of `other` from `fit` where the drive is strong, in error bars.
    fn shifts(&self, fit: &Fit, other: &Model) -> Option<Vec<f64>> {
        let (model, modes) = (fit.model(), fit.covariance_factor()?);
        let level = IN_THE_BEAM * peak_rabi(model);
        let is_bright =
            |time: &f64| model.terms().any(|term| term != RESONANCE && model.curve(term, *time).abs() >= level);
        let times: Vec<f64> = linspace(self.initial.window.0, self.initial.window.1, SHIFT_POINTS)
            .into_iter()
            .filter(is_bright)
            .collect();
        let shift = |term: usize| {
            let (spline, range) = (&model.splines[term], model.range(term));
            rms(times.iter().map(|&time| {
                let interval = spline.interval(time);
                let deviations = modes
                    .rows(range.start + interval, 4)
                    .tr_mul(&nalgebra::Vector4::from(spline.basis(interval, time)));
                (model.curve(term, time) - other.curve(term, time)) / deviations.norm()
            }))
        };
        Some(model.terms().map(shift).collect())
    }

    fn choose_y_term(&mut self, fit: Fit) -> Option<Fit> {
        let three = self.intervals.clone();
        match self.respace(&fit, three[..RABI_Y].to_vec()) {
            Some(two) if two.ln_evidence()? > fit.ln_evidence()? - DECISIVE => {
                self.path.push("dropped the σy term, which the data do not call for".into());
                Some(two)
            }
            _ => {
                self.intervals = three;
                self.path.push("kept a σy term".into());
                Some(fit)
            }
        }
    }

    fn choose_dephasing(&mut self, fit: Fit) -> Option<Fit> {
        let mut other = fit.posterior.clone();
        let last = other.model.values.len() - 1;
        (other.model.dephases, other.model.values[last]) = (!other.model.dephases, 0.0);
        let other = other.optimise(self.engine, EVERYTHING, Effort::FAIR)?;
        let (with, without) = if other.model().dephases { (other, fit) } else { (fit, other) };
        if without.cost() - with.cost() < DECISIVE {
            return Some(without);
        }
        self.path.push("kept a dephasing rate".into());
        Some(with)
    }

    /// Refits from random points several error bars away, and takes any that ends higher.
    fn restart(&mut self, mut fit: Fit) -> Option<Fit> {
        let (modes, mut returned) = (fit.covariance_factor()?, 0);
        // With nuisances each one takes as long as a whole fit without them.
        let restarts = if fit.model().nuisances.is_some() { 1 } else { RESTARTS };
        for restart in 0..restarts {
            let mut stream = random_stream(0, "restart", restart);
            let kick = &modes
                * DVector::from_fn(modes.ncols(), |_, _| {
                    RESTART_SIGMAS * Distribution::<f64>::sample(&StandardNormal, &mut stream)
                });
            let mut start = fit.posterior.clone();
            start.take(&DVector::from_fn(kick.len(), |index, _| {
                if index < fit.model().first_extra() { kick[index] } else { 0.0 }
            }));
            let Some(trial) =
                start.optimise(self.engine, EVERYTHING, Effort { tolerance: RESTART_TOLERANCE, ..Effort::LOOSE })
            else {
                continue;
            };
            returned += u64::from((trial.cost() - fit.cost()).abs() < SAME_OPTIMUM);
            if trial.cost() < fit.cost() - SAME_OPTIMUM {
                fit = trial;
            }
        }
        self.path.push(format!("perturbed restarts: {returned} of {restarts} came back to the same optimum"));
        Some(fit)
    }

    /// Where the drive nearly vanishes between two humps, the phase gathered there is known only up to whole turns,
    /// or half turns with a change of sign. Tries those, and prefers a drive that keeps its sign.
    fn cross_gaps(&mut self, mut fit: Fit) -> Option<(Fit, Vec<Alternative>)> {
        let mut others = Vec::new();
        for (time, width) in self.gaps(fit.model()) {
            let flips = |model: &Model| {
                let side = |from: f64, to: f64| {
                    mean(linspace(from, to, MEAN_POINTS / 5).into_iter().map(|time| model.curve(RABI, time).powi(3)))
                };
                side(self.initial.window.0, time) * side(time, self.initial.window.1) < 0.0
            };
            let handicapped = |fit: &Fit| fit.cost() + if flips(fit.model()) { DECISIVE } else { 0.0 };
            let base = fit.posterior.clone();
            for (slip, sign) in [(PI, -1.0), (-PI, -1.0), (TAU, 1.0), (-TAU, 1.0)] {
                let mut start = base.clone();
                start.model.reshape(RESONANCE, |t, value| {
                    value + slip / (width * PI.sqrt()) * (-((t - time) / width).powi(2)).exp()
                });
                start.model.reshape(RABI, |t, value| if t > time { sign * value } else { value });
                let Some(mut trial) = start.optimise(self.engine, EVERYTHING, Effort::FAIR) else { continue };
                // The smoothness was chosen for the present solution, which tilts the odds towards it.
                if trial.normal.cost < fit.normal.cost + 4.0 * DECISIVE {
                    trial = self.smooth(trial)?;
                }
                let standing = |fit: &Fit| Some(fit.ln_evidence()? + fit.cost() - handicapped(fit));
                if standing(&trial)? > standing(&fit)? + CLEARLY_BETTER {
                    self.path.push("chose another phase across a gap in the drive".into());
                    std::mem::swap(&mut trial, &mut fit);
                }
                let odds = standing(&trial)? - standing(&fit)?;
                if odds > -DECISIVE && !flips(trial.model()) {
                    others.push((trial, odds));
                }
            }
        }
        let alternative =
            |(other, odds): (Fit, f64)| Alternative::new(other.model(), fit.model(), self.engine.scan, odds);
        let alternatives = others.into_iter().map(alternative).collect();
        Some((fit, alternatives))
    }

    /// The middle and the half-width of each stretch in which |Ω| is small between two larger parts.
    fn gaps(&self, model: &Model) -> Vec<(f64, f64)> {
        let times = linspace(self.initial.window.0, self.initial.window.1, GAP_POINTS);
        let spacing = model.splines[RESONANCE].spacing_at(times[GAP_POINTS / 2]);
        let level = GAP * peak_rabi(model);
        let is_dark = |time: &f64| model.curve(RABI, *time).abs() < level;
        let inner = |run: &&[f64]| is_dark(&run[0]) && run[0] > times[0] && run[run.len() - 1] < times[GAP_POINTS - 1];
        let runs =
            times.chunk_by(|a, b| is_dark(a) == is_dark(b)).filter(inner).filter(|_| model.splines.len() <= RABI_Y);
        runs.take(MOST_GAPS)
            .map(|run| (run[run.len() / 2], ((run[run.len() - 1] - run[0]) / 2.0).max(spacing)))
            .collect()
    }
}
