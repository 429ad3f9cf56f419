//! Extending Horizon Estimation: fit the rows that end before some time, move that horizon on a little, and refit.
//!
//! Each step starts within reach of the true optimum, where a fit of all rows at once would find an alias. A step is
//! taken quickly, and is fitted with more care if that misses the rows that it adds.
//!
//! It departs from de Clercq et al. in three ways. The likelihood is binomial. The knots cover all times from the start,
//! and a light prior does the extrapolating. And the bound on χ² comes from the noise, not from the user.

use super::engine::Engine;
use super::initial::InitialEstimates;
use super::misfit::{Leniency, Misfit, WORST_MISS};
use super::model::{Model, RABI, RESONANCE};
use super::posterior::{Effort, Fit, Posterior, priors_of};
use super::prior::Smoothness;
use super::search_constants::*;
use super::spline::Spline;
use crate::series::largest;

/// How boldly to search.
#[derive(Clone, Copy, Debug)]
pub(super) struct Approach {
    /// Spline intervals over the window.
    pub intervals: usize,
    /// The horizon's step, in intervals.
    pub stride: f64,
    /// How many starting points are fitted.
    pub starts: usize,
    /// How far past the onset the first horizon lies, in rise times.
    pub lead: f64,
    /// Multiplies the freedom that the prior gives the resonance.
    pub freedom: f64,
    /// Whether a dephasing rate is fitted from the first row on.
    pub dephases: bool,
}

struct Stage {
    fit: Fit,
    horizon: f64,
    misfit: Misfit,
}

pub(super) struct Walk<'a> {
    pub engine: Engine<'a>,
    pub initial: &'a InitialEstimates,
    pub approach: Approach,
    pub terms: usize,
    pub readout: Option<[f64; 2]>,
    pub has_nuisances: bool,
    pub path: &'a mut Vec<String>,
}

impl Walk<'_> {
    /// Fits the whole scan. Returns the fit and the number of intervals that it ended with.
    pub fn run(mut self) -> Option<(Fit, usize)> {
        self.approach.intervals = self.approach.intervals.min(self.initial.most_intervals(self.engine.scan));
        let budget = self.engine.stepping.budget.clone();
        let spent_before = budget.spent();
        let mut stage = self.start()?;
        let (mut steps, mut has_missed) = (0, false);
        while self.engine.scan.times.last().is_some_and(|&last| stage.horizon < last) {
            let target = self.next_horizon(&stage);
            let posterior = self.with_priors(stage.fit.model().clone(), stage.horizon)?;
            let fit = posterior.clone().optimise(&mut self.engine, target, Effort::STRIDING)?.leap();
            let mut next = Stage { misfit: self.misfit(fit.model(), target)?, fit, horizon: target };
            if !fits_the_new_rows(&stage, &next) {
                next = self.settle(posterior, target)?;
                has_missed |= !fits_the_new_rows(&stage, &next);
            }
            (stage, steps) = (next, steps + 1);
            if !has_missed && !self.has_nuisances && !self.is_lost(&stage) {
                budget.raise_to(WALKS_PER_BUDGET * (budget.spent() - spent_before));
            }
            if self.has_nuisances && self.is_lost(&stage) {
                self.note(target, "gave up, since the nuisances do not explain the misfit");
                return None;
            } else if self.is_lost(&stage) && self.has_run_away(&stage) {
                self.note(target, "gave up, since ever faster drives do not explain the misfit");
                return None;
            }
        }
        self.path.push(format!("extended the horizon in {steps} steps"));
        Some((stage.fit, self.approach.intervals))
    }

    /// Whether the rows so far are missed by too much for any later row to mend.
    fn is_lost(&self, stage: &Stage) -> bool {
        let Misfit { excess, variance, rows } = stage.misfit;
        excess > LOST_MISFIT * rows + ACCEPTED_SIGMAS * variance.sqrt()
    }

    /// Whether the qubit turns much faster than the scan's detunings and the spacing of its times call for.
    fn has_run_away(&self, stage: &Stage) -> bool {
        let scan = self.engine.scan;
        let rate = largest(self.engine.fastest(stage.fit.model(), stage.horizon));
        rate > RUNAWAY * (scan.nyquist() + 2.0 * scan.half_width())
    }

    fn note(&mut self, time: f64, what: &str) {
        let decimals = (3.0 - (self.engine.scan.span.1 - self.engine.scan.span.0).log10().floor()).max(0.0) as usize;
        self.path.push(format!("at {:.decimals$} µs: {what}", if self.engine.scan.is_reversed { -time } else { time }));
    }

    pub(super) fn splines(&self, intervals: usize) -> Vec<Spline> {
        vec![Spline::new(self.engine.scan.span, self.initial.window, intervals); self.terms]
    }

    fn spacing(&self) -> f64 {
        (self.initial.window.1 - self.initial.window.0) / self.approach.intervals as f64
    }

    /// The last switch-off time within a stride, but at least the next one.
    fn next_horizon(&self, stage: &Stage) -> f64 {
        let (times, stride) = (&self.engine.scan.times, self.approach.stride);
        let reach = stage.horizon + stride * stage.fit.model().splines[RABI].spacing_at(stage.horizon) * STRIDE_SLACK;
        let [next, last] = [stage.horizon, reach].map(|limit| times.partition_point(|&time| time <= limit));
        times[next.max(last.saturating_sub(1)).min(times.len() - 1)]
    }

    /// Gives `model` light priors, scaled to what has been seen up to `horizon`.
    fn with_priors(&self, model: Model, horizon: f64) -> Option<Posterior> {
        let (scan, spacing) = (self.engine.scan, self.spacing());
        let rabi = (RABI_ROOM[0] * self.initial.rabi())
            .max(RABI_ROOM[1] * largest(model.weights_until(RABI, horizon).iter().copied()));
        let resonance = self.approach.freedom
            * (0.5 * scan.half_width()).clamp(RESONANCE_PHASES.0 / spacing, RESONANCE_PHASES.1 / spacing);
        let light = |term: usize| {
            let (mean, amplitude) = if term == RESONANCE { (self.initial.detuning, resonance) } else { (0.0, rabi) };
            Smoothness::light(&model.splines[term], mean, amplitude, EXTRAPOLATED_INTERVALS * spacing)
        };
        let smoothness = model.terms().map(light).collect::<Option<_>>()?;
        let priors = priors_of(scan, self.readout, WALK_READOUT_FLOOR);
        let posterior = Posterior { model, smoothness, priors, nuisances: None };
        if !self.has_nuisances {
            return Some(posterior);
        }
        let scales = self.initial.scales(scan, PEAK_OVER_ONSET * self.initial.rabi());
        let fresh = posterior.with_nuisances(scan, scales, self.initial.detuning);
        Some(if posterior.model.nuisances.is_some() { Posterior { model: posterior.model, ..fresh } } else { fresh })
    }

    fn misfit(&mut self, model: &Model, horizon: f64) -> Option<Misfit> {
        let (points, mut misfit) = (&self.engine.scan.points, Misfit::default());
        let leniency = if self.engine.stepping.is_forgiving {
            Leniency { worst_miss: WORST_MISS, ..COARSE_FIT }
        } else {
            COARSE_FIT
        };
        self.engine.prepare(model, horizon)?;
        self.engine.predict(model, horizon, |point, expected| misfit.add(&points[point].datum, expected, leniency))?;
        Some(misfit)
    }

    fn settle(&mut self, posterior: Posterior, horizon: f64) -> Option<Stage> {
        let fit = posterior.optimise(&mut self.engine, horizon, Effort::LOOSE)?;
        Some(Stage { misfit: self.misfit(fit.model(), horizon)?, fit, horizon })
    }

    /// Fits the first horizon from the most promising of many guesses.
    fn start(&mut self) -> Option<Stage> {
        let times = &self.engine.scan.times;
        let wanted = self.initial.onset + self.approach.lead * self.initial.rise;
        let horizon = times[times.partition_point(|&time| time < wanted).clamp(2, times.len() - 1)];
        let mut guesses: Vec<(f64, Model)> = self
            .guesses()
            .into_iter()
            .filter_map(|guess| Some((self.misfit(&guess, horizon)?.excess, guess)))
            .collect();
        guesses.sort_by(|a, b| a.0.total_cmp(&b.0));
        let tried = guesses.len();
        let priors = self.with_priors(guesses.first()?.1.clone(), horizon)?;
        let fits = guesses.into_iter().take(self.approach.starts).filter_map(|(_, guess)| {
            let model = guess.with_nuisances(priors.model.nuisances, priors.model.nuisance_values());
            let model = Model { dephases: self.approach.dephases, ..model };
            self.settle(Posterior { model, ..priors.clone() }, horizon)
        });
        let best = fits.min_by(|a, b| a.fit.cost().total_cmp(&b.fit.cost()))?;
        self.note(
            horizon,
            &format!("first horizon; fitted the best {} of {tried} starting points", self.approach.starts),
        );
        Some(best)
    }
}

/// Whether the rows that `next` adds are fitted to within their noise.
fn fits_the_new_rows(last: &Stage, next: &Stage) -> bool {
    let (old, new) = (last.misfit, next.misfit);
    new.excess - old.excess <= ACCEPTED_SIGMAS * (new.variance - old.variance).max(LEAST_MISFIT_VARIANCE).sqrt()
}
