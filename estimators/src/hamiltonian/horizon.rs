//! Extending Horizon Estimation: de Clercq et al., Nat. Commun. 7, 11218 (2016), supplement D.
//!
//! It departs from the paper in three ways. The likelihood is binomial. The knots cover all times from the start,
//! and a light prior does the extrapolating. And the bound on χ² comes from the noise, not from the user.

use super::engine::Engine;
use super::model::{Model, RABI, RABI_Y, RESONANCE};
use super::posterior::{Effort, Fit, Posterior, beliefs_about};
use super::prior::Smoothness;
use super::spline::Spline;
use super::survey::Survey;
use crate::series::largest;
use std::f64::consts::{PI, TAU};

/// A coarse basis may miss populations by this much while the search is on the right track.
const SLACK: f64 = 0.02;
/// Readout errors stay above this during the search, so that no single count can steer it.
const READOUT_FLOOR: f64 = 3e-3;
/// After this many rounds of fall-backs the data are taken not to fit, and the search just finishes.
const MOST_RESCUES: usize = 6;
/// With nuisances a round takes much longer, and less is left that it could mend.
const MOST_RESCUES_WITH_NUISANCES: usize = 2;
/// In a forgiving search no row adds more than this to the misfit: a miss of four error bars.
const WORST_MISS: f64 = 16.0;
/// Until the peak of Ω has been seen, the nuisances are scaled to this many times Ω at the onset.
const PEAK_OVER_ONSET: f64 = 5.0;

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
}

/// How much worse than noise the rows up to some horizon are fitted.
#[derive(Clone, Copy, Debug, Default)]
struct Misfit {
    excess: f64,
    variance: f64,
    rows: f64,
}

#[derive(Clone)]
struct Stage {
    fit: Fit,
    horizon: f64,
    misfit: Misfit,
}

pub(super) struct Search<'a, 'b> {
    pub engine: &'a mut Engine<'b>,
    pub survey: &'a Survey,
    pub approach: Approach,
    pub terms: usize,
    pub readout: Option<[f64; 2]>,
    /// Whether the model has nuisances.
    pub nuisances: bool,
    pub path: &'a mut Vec<String>,
}

impl Search<'_, '_> {
    /// Fits the whole scan. Returns the fit and the number of intervals that it ended with.
    pub fn run(mut self) -> Option<(Fit, usize)> {
        self.approach.intervals = self.approach.intervals.min(self.survey.most_intervals(self.engine.scan));
        let mut stage = self.start()?;
        let (mut steps, mut rescues, mut tolerated) = (0, 0, 0.0);
        let most_rescues = if self.nuisances { MOST_RESCUES_WITH_NUISANCES } else { MOST_RESCUES };
        while self.engine.scan.times.last().is_some_and(|&last| stage.horizon < last) {
            let target = self.next_horizon(&stage, self.approach.stride);
            let posterior = self.with_priors(stage.fit.model().clone(), stage.horizon)?;
            let fit = posterior.clone().climb(self.engine, target, Effort::STRIDING)?.leap();
            let mut next = Stage { misfit: self.misfit(fit.model(), target)?, fit, horizon: target };
            if !accepts(&stage, &next, tolerated) {
                next = self.settle(posterior, target)?;
            }
            if !accepts(&stage, &next, tolerated) && rescues < most_rescues {
                rescues += 1;
                next = self.rescue(&stage, next, tolerated)?;
                if !accepts(&stage, &next, tolerated) {
                    tolerated =
                        2.0 * (next.misfit.excess - stage.misfit.excess) / (next.misfit.rows - stage.misfit.rows);
                    self.note(target, "loosened the bound on χ²");
                }
            }
            (stage, steps) = (next, steps + 1);
        }
        self.path.push(format!("extended the horizon in {steps} steps"));
        Some((stage.fit, self.approach.intervals))
    }

    fn note(&mut self, time: f64, what: &str) {
        let decimals = (3.0 - (self.engine.scan.span.1 - self.engine.scan.span.0).log10().floor()).max(0.0) as usize;
        self.path.push(format!("at {:.decimals$} µs: {what}", if self.engine.scan.is_reversed { -time } else { time }));
    }

    fn splines(&self, intervals: usize) -> Vec<Spline> {
        vec![Spline::new(self.engine.scan.span, self.survey.window, intervals); self.terms]
    }

    fn spacing(&self) -> f64 {
        (self.survey.window.1 - self.survey.window.0) / self.approach.intervals as f64
    }

    /// The last switch-off time within `stride` intervals, but at least the next one.
    fn next_horizon(&self, stage: &Stage, stride: f64) -> f64 {
        let times = &self.engine.scan.times;
        let reach = stage.horizon + stride * stage.fit.model().splines[RABI].spacing_at(stage.horizon) * 1.1;
        let [next, last] = [stage.horizon, reach].map(|limit| times.partition_point(|&time| time <= limit));
        times[next.max(last.saturating_sub(1)).min(times.len() - 1)]
    }

    /// Gives `model` light priors, scaled to what has been seen up to `horizon`.
    fn with_priors(&self, model: Model, horizon: f64) -> Option<Posterior> {
        let (scan, spacing) = (self.engine.scan, self.spacing());
        let rabi = (3.0 * self.survey.rabi()).max(1.5 * largest(model.weights_until(RABI, horizon).iter().copied()));
        let resonance = self.approach.freedom * (0.5 * scan.half_width()).clamp(1.0 / spacing, 30.0 / spacing);
        let light = |term: usize| {
            let (mean, amplitude) = if term == RESONANCE { (self.survey.detuning, resonance) } else { (0.0, rabi) };
            Smoothness::light(&model.splines[term], mean, amplitude, 5.0 * spacing)
        };
        let smoothness = model.terms().map(light).collect::<Option<_>>()?;
        let beliefs = beliefs_about(scan, self.readout, READOUT_FLOOR);
        let posterior = Posterior { model, smoothness, beliefs, nuisances: None };
        if !self.nuisances {
            return Some(posterior);
        }
        let scales = self.survey.scales(scan, PEAK_OVER_ONSET * self.survey.rabi());
        let fresh = posterior.with_nuisances(scan, scales, self.survey.detuning);
        Some(if posterior.model.nuisances.is_some() { Posterior { model: posterior.model, ..fresh } } else { fresh })
    }

    fn misfit(&mut self, model: &Model, horizon: f64) -> Option<Misfit> {
        let (points, mut misfit) = (&self.engine.scan.points, Misfit::default());
        let worst = if self.engine.stepping.is_forgiving { WORST_MISS } else { f64::INFINITY };
        self.engine.prepare(model, horizon)?;
        self.engine.predict(model, horizon, |point, expected| {
            let datum = &points[point].datum;
            let scale = 1.0 / (datum.safe_variance(expected) + SLACK * SLACK);
            let share = datum.variance(expected) * scale;
            misfit.excess += ((datum.value - expected).powi(2) * scale).min(worst) - share;
            misfit.variance += 3.0 * share;
            misfit.rows += 1.0;
        })?;
        Some(misfit)
    }

    fn settle(&mut self, posterior: Posterior, horizon: f64) -> Option<Stage> {
        let fit = posterior.climb(self.engine, horizon, Effort::LOOSE)?;
        Some(Stage { misfit: self.misfit(fit.model(), horizon)?, fit, horizon })
    }

    fn refit(&mut self, model: Model, horizon: f64) -> Option<Stage> {
        self.settle(self.with_priors(model, horizon)?, horizon)
    }

    /// Fits the first horizon from the most promising of many guesses.
    fn start(&mut self) -> Option<Stage> {
        let times = &self.engine.scan.times;
        let wanted = self.survey.onset + self.approach.lead * self.survey.rise;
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
            self.settle(Posterior { model, ..priors.clone() }, horizon)
        });
        let best = fits.min_by(|a, b| a.fit.cost().total_cmp(&b.fit.cost()))?;
        self.note(
            horizon,
            &format!("first horizon; fitted the best {} of {tried} starting points", self.approach.starts),
        );
        Some(best)
    }

    /// Drives that rise at several rates to the pulse area seen, with the resonance on several slopes.
    fn guesses(&self) -> Vec<Model> {
        let (survey, scan) = (self.survey, self.engine.scan);
        let beliefs = beliefs_about(scan, self.readout, READOUT_FLOOR);
        let extras = [beliefs[0].allow(survey.readout_error), beliefs[1].allow(survey.readout_error), 0.0];
        let blank = Model::new(
            self.splines(self.approach.intervals)
                .into_iter()
                .map(|spline| (spline.clone(), vec![0.0; spline.size()]))
                .collect(),
            extras,
            false,
        );
        let driven = (survey.onset - survey.onset_start).max(0.1 * survey.rise);
        let phases: &[f64] = match (scan.sees_phase, self.terms) {
            (false, _) => &[0.0],
            (true, 2) => &[0.0, PI],
            (true, _) => &[0.0, 0.5 * PI, PI, 1.5 * PI],
        };
        // Each is the rise time in units of the one seen, the area, and the slope in units of 1/rise².
        let mut shapes = vec![(1e3, TAU - survey.area, 0.0), (1e3, TAU + survey.area, 0.0)];
        for (rise, slope) in [0.6, 1.2, 1e3]
            .into_iter()
            .flat_map(|rise| [0.0, 0.7, -0.7, 2.0, -2.0, 5.0, -5.0].map(|slope| (rise, slope)))
        {
            shapes.push((rise, survey.area * (1.0 + f64::abs(slope) / 5.0), slope));
        }
        let mut centres = vec![survey.detuning];
        if scan.sees_phase {
            // Free precession shows the resonance, wherever the populations put it.
            let count = ((2.0 * scan.half_width() * driven) as usize).clamp(3, 40);
            let nyquist = PI * scan.times.len() as f64 / (scan.span.1 - scan.span.0);
            let grid =
                crate::series::linspace(-scan.half_width() - 1.0 / driven, scan.half_width() + 1.0 / driven, count);
            // Beyond the Nyquist frequency lie aliases that fit as well until the drive comes on.
            centres.extend(grid.into_iter().filter(|centre| (centre - survey.detuning).abs() < 0.9 * nyquist));
        }
        let mut guesses = Vec::new();
        for (index, centre) in centres.into_iter().enumerate() {
            for (&(rise, area, slope), phase) in shapes
                .iter()
                .filter(|shape| index == 0 || shape.2 == 0.0)
                .flat_map(|shape| phases.iter().map(move |phase| (shape, phase)))
            {
                let rise = rise * survey.rise;
                let at_onset = area / (rise * -(-driven / rise).exp_m1());
                let rabi = |time: f64| at_onset * ((time - survey.onset) / rise).min(0.7).exp();
                let mut guess = blank.clone();
                guess.reshape(RABI, |time, _| rabi(time) * phase.cos());
                guess.reshape(RESONANCE, |time, _| {
                    centre + slope / survey.rise * ((time - survey.onset) / survey.rise + 0.8).clamp(-3.0, 2.0)
                });
                if self.terms > RABI_Y {
                    guess.reshape(RABI_Y, |time, _| rabi(time) * phase.sin());
                }
                guesses.push(guess);
            }
        }
        guesses
    }

    /// The paper's fall-backs in turn, with dephasing added to them. Returns the best attempt.
    fn rescue(&mut self, from: &Stage, mut best: Stage, tolerated: f64) -> Option<Stage> {
        let target = best.horizon;
        let helps = |trial: &Stage, best: &Stage| trial.fit.normal.cost < best.fit.normal.cost - 12.0;
        type FallBack<'a, 'b> = fn(&mut Search<'a, 'b>, &Stage, &Stage) -> Option<Stage>;
        let fall_backs: [(&str, FallBack); 4] = [
            ("took shorter steps", Self::shorter_steps),
            ("freed the dephasing rate", Self::with_dephasing),
            ("added splines", Self::more_splines),
            ("took a new start", Self::new_start),
        ];
        for (what, fall_back) in fall_backs {
            let intervals = self.approach.intervals;
            match fall_back(self, from, &best).filter(|trial| helps(trial, &best)) {
                Some(trial) => {
                    best = trial;
                    self.note(target, what);
                }
                None => self.approach.intervals = intervals,
            }
            if accepts(from, &best, tolerated) {
                break;
            }
        }
        Some(best)
    }

    fn shorter_steps(&mut self, from: &Stage, best: &Stage) -> Option<Stage> {
        let mut stage = from.clone();
        while stage.horizon < best.horizon {
            let horizon = self.next_horizon(&stage, self.approach.stride / 4.0).min(best.horizon);
            stage = self.refit(stage.fit.posterior.model, horizon)?;
        }
        Some(stage)
    }

    fn with_dephasing(&mut self, _: &Stage, best: &Stage) -> Option<Stage> {
        (!best.fit.model().dephases).then_some(())?;
        self.refit(Model { dephases: true, ..best.fit.model().clone() }, best.horizon)
    }

    fn more_splines(&mut self, from: &Stage, best: &Stage) -> Option<Stage> {
        let intervals = self.approach.intervals * 8 / 5;
        (intervals <= self.survey.most_intervals(self.engine.scan)).then_some(())?;
        self.approach.intervals = intervals;
        let finer = Model { dephases: best.fit.model().dephases, ..from.fit.model().on(self.splines(intervals)) };
        let refined = self.refit(finer, from.horizon)?;
        // More freedom always helps a little. It is the cure only if most of the misfit goes.
        let allowed = 0.35 * (best.misfit.excess - from.misfit.excess);
        self.shorter_steps(&refined, best).filter(|trial| trial.misfit.excess - from.misfit.excess < allowed)
    }

    /// Restarts the last stretch with the resonance bent either way, and with the drive turned over or changed.
    fn new_start(&mut self, from: &Stage, best: &Stage) -> Option<Stage> {
        let base =
            Model { dephases: best.fit.model().dephases, ..from.fit.model().on(best.fit.model().splines.clone()) };
        let stretch = (best.horizon - from.horizon).max(self.spacing());
        let progress = |time: f64| ((time - best.horizon) / stretch + 1.5).clamp(0.0, 2.0);
        let changes = [
            (1.0, 1.0),
            (-1.0, 1.0),
            (2.5, 1.0),
            (-2.5, 1.0),
            (6.0, 1.0),
            (-6.0, 1.0),
            (0.0, -1.0),
            (0.0, 0.3),
            (0.0, 2.5),
        ];
        let trials = changes.map(|(bend, factor)| {
            let mut model = base.clone();
            model.reshape(RESONANCE, |time, value| value + bend * PI / stretch * progress(time));
            model.reshape(RABI, |time, value| value * (1.0 + (factor - 1.0) * progress(time).min(1.0)));
            self.refit(model, best.horizon)
        });
        trials.into_iter().flatten().min_by(|a, b| a.fit.normal.cost.total_cmp(&b.fit.normal.cost))
    }
}

/// Whether the rows that `next` adds are fitted to within noise, and `tolerated` for each.
fn accepts(last: &Stage, next: &Stage, tolerated: f64) -> bool {
    let (old, new) = (last.misfit, next.misfit);
    new.excess - old.excess <= 4.0 * (new.variance - old.variance).max(4.0).sqrt() + tolerated * (new.rows - old.rows)
}
