//! From a fit that is on the right track to the best one: smoothness, knots and optional terms by evidence.

use super::HamiltonianOptions;
use super::engine::Engine;
use super::initial::InitialEstimates;
use super::model::{Model, RABI_Y, RESONANCE};
use super::posterior::{EVERYTHING, Effort, Fit, Posterior, priors_of};
use super::prior::Smoothness;
use super::search_constants::*;
use super::spline::Spline;
use crate::IN_THE_BEAM;
use crate::goodness::{MISFIT_SIGMAS, Pearson};
use crate::nuisance::{NuisancePrior, RESONANCE_VARIANCE, SLOPE};
use crate::series::{extent, largest, linspace, rms};
use rayon::prelude::*;

/// The points at which a curve is looked at over the window: for its mean, and for its shift.
const MEAN_POINTS: usize = 200;
const SHIFT_POINTS: usize = 300;

pub(super) struct Refiner<'a, 'b> {
    pub engine: &'a mut Engine<'b>,
    pub initial: &'a InitialEstimates,
    pub path: &'a mut Vec<String>,
    /// Each term's intervals over the window.
    pub intervals: Vec<usize>,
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

/// For a fit that will be optimised again. A pass with nuisances costs as much as ten without.
fn interim_effort(model: &Model) -> Effort {
    if model.nuisances.is_some() { Effort::LOOSE } else { Effort::FAIR }
}

impl Refiner<'_, '_> {
    pub fn run(&mut self, mut posterior: Posterior, options: &HamiltonianOptions) -> Option<Fit> {
        posterior.priors = priors_of(self.engine.scan, options.readout_error, FINAL_READOUT_FLOOR);
        let noise =
            self.engine.scan.points.iter().map(|point| point.datum.variance(0.5)).fold(f64::INFINITY, f64::min).sqrt();
        self.engine
            .reach(&posterior.model, (INTEGRATION_SHARE * noise).clamp(INTEGRATION_ERRORS.0, INTEGRATION_ERRORS.1))?;
        let mut fit = self.rescale_nuisances(posterior).optimise(self.engine, EVERYTHING, Effort::LOOSE)?;
        let effort = interim_effort(fit.model());
        fit = self.smooth(fit, effort)?;
        if fit.model().nuisances.is_some() && self.is_worth_more_work(&fit)? {
            fit = self.choose_nuisances(fit)?;
        }
        fit = self.choose_knots(fit)?;
        if self.intervals.len() > RABI_Y && !options.y_term {
            fit = self.choose_y_term(fit)?;
        }
        if !self.is_worth_more_work(&fit)? {
            return Some(fit);
        }
        let smoothed = fit.normal.cost;
        fit = self.choose_dephasing(fit)?;
        if fit.normal.cost != smoothed {
            fit = self.smooth(fit, Effort::FAIR)?;
        }
        // The number of kinds of shot follows the spreads, which makes the cost too rough to be optimised tightly.
        let effort = if fit.model().nuisances.is_some() { Effort::FAIR } else { Effort::TIGHT };
        Some(fit.optimise(self.engine, EVERYTHING, effort))
    }

    /// A fit that explains the rows is always finished. A poor one is worked on while the budget lasts.
    fn is_worth_more_work(&mut self, fit: &Fit) -> Option<bool> {
        Some(!self.engine.stepping.budget.is_spent() || self.misfit(fit)? <= 0.0)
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
    fn smooth(&mut self, mut fit: Fit, effort: Effort) -> Option<Fit> {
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
        Some(fit.optimise(self.engine, EVERYTHING, effort))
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
        self.smooth(Fit { posterior: Posterior { model, smoothness, ..fit.posterior.clone() }, normal }, Effort::FAIR)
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
            if finer == coarse || !self.is_worth_more_work(&fit)? {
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
        let effort = interim_effort(&other.model);
        let other = other.optimise(self.engine, EVERYTHING, effort)?;
        let (with, without) = if other.model().dephases { (other, fit) } else { (fit, other) };
        if without.cost() - with.cost() < DECISIVE {
            return Some(without);
        }
        self.path.push("kept a dephasing rate".into());
        Some(with)
    }
}
