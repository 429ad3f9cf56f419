//! Extending Horizon Estimation: fit the rows that end before some time, move that horizon on a little, and refit.
//!
//! Each step starts within reach of the true optimum, where a fit of all rows at once would find an alias. A step is
//! accepted if the rows that it adds are fitted to within their noise; if not, the fall-backs of `rescue` are tried.
//!
//! It departs from de Clercq et al. in three ways. The likelihood is binomial. The knots cover all times from the start,
//! and a light prior does the extrapolating. And the bound on χ² comes from the noise, not from the user.

use super::engine::Engine;
use super::initial::InitialEstimates;
use super::misfit::{Leniency, Misfit, WORST_MISS};
use super::model::{Model, RABI, RABI_Y, RESONANCE};
use super::posterior::{Effort, Fit, Posterior, priors_of};
use super::prior::Smoothness;
use super::spline::Spline;
use crate::series::{largest, linspace};
use std::f64::consts::{PI, TAU};

/// A coarse basis may miss populations by 2%.
const LENIENCY: Leniency = Leniency { slack: 0.02, worst_miss: f64::INFINITY, miss_variance: 3.0 };
/// Readout errors stay above this during the search, so that no single count can steer it.
const READOUT_FLOOR: f64 = 3e-3;
/// After this many rounds of fall-backs the data are taken not to fit, and the search just finishes.
const MOST_RESCUES: usize = 6;
/// With nuisances a round takes much longer, and less is left that it could mend.
const MOST_RESCUES_WITH_NUISANCES: usize = 2;
/// A search with nuisances is lost once each row so far misses by this much beyond its noise and the slack.
const LOST_MISFIT: f64 = 0.6;
/// Any search that misses by that much follows noise once it turns this many times faster than the scan can resolve.
const RUNAWAY: f64 = 2.0;
/// Until the peak of Ω has been seen, the nuisances are scaled to this many times Ω at the onset.
const PEAK_OVER_ONSET: f64 = 5.0;

/// The search's prior lets Ω reach this many times its value at the onset, or this many times the most seen so far.
const RABI_ROOM: [f64; 2] = [3.0, 1.5];
/// It lets the resonance vary by a quarter of the scanned range, but by this range of phases over one interval.
const RESONANCE_PHASES: (f64, f64) = (1.0, 30.0);
/// It extrapolates both over about this many intervals.
const EXTRAPOLATED_INTERVALS: f64 = 5.0;
/// A stride reaches a little further than asked, so that rounding does not drop a time that lies right at its end.
const STRIDE_SLACK: f64 = 1.1;
/// A step's misfit may be this many standard deviations above what noise gives.
const ACCEPTED_SIGMAS: f64 = 4.0;
/// A step of very few rows is judged as if its misfit had this variance.
const LEAST_MISFIT_VARIANCE: f64 = 4.0;
/// A fall-back must gain this much log-likelihood, which is five error bars' worth.
const WORTH_A_FALL_BACK: f64 = 12.0;
/// More splines always help a little. They are the cure only if no more than this share of the misfit is left.
const CURED: f64 = 0.35;
/// A rise time, in units of the one seen, that stands for a constant drive.
const STEADY: f64 = 1e3;
/// The first guesses' rise times in those units, and the slopes of their resonance in units of 1/rise².
const GUESSED_RISES: [f64; 3] = [0.6, 1.2, STEADY];
const GUESSED_SLOPES: [f64; 7] = [0.0, 0.7, -0.7, 2.0, -2.0, 5.0, -5.0];
/// A chirp this steep needs twice the area for the same loss.
const HALVING_SLOPE: f64 = 5.0;
/// A guessed drive stops growing this many rise times after the onset.
const GROWS_FOR: f64 = 0.7;
/// Its resonance is at the onset's detuning this many rise times before the onset, where the loss was gathered.
const RESONANT_BEFORE: f64 = 0.8;
/// And it slopes only between these numbers of rise times from there.
const SLOPES_WITHIN: (f64, f64) = (-3.0, 2.0);
/// Where free precession is seen, this many resonances are guessed, within this share of the Nyquist frequency.
const GUESSED_RESONANCES: (usize, usize) = (3, 40);
const BELOW_NYQUIST: f64 = 0.9;
/// A new start bends the resonance by these many half turns over the last stretch, or multiplies Ω by these factors.
const NEW_BENDS: [f64; 6] = [1.0, -1.0, 2.5, -2.5, 6.0, -6.0];
const NEW_FACTORS: [f64; 3] = [-1.0, 0.3, 2.5];

/// The course of a guessed drive up to the onset.
#[derive(Clone, Copy)]
struct Shape {
    rise: f64,
    area: f64,
    slope: f64,
}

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

#[derive(Clone)]
struct Stage {
    fit: Fit,
    horizon: f64,
    misfit: Misfit,
}

pub(super) struct Search<'a, 'b> {
    pub engine: &'a mut Engine<'b>,
    pub initial: &'a InitialEstimates,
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
        self.approach.intervals = self.approach.intervals.min(self.initial.most_intervals(self.engine.scan));
        let mut stage = self.start()?;
        let (mut steps, mut rescues) = (0, 0);
        // The misfit for each row that no fall-back could remove.
        let mut tolerated = 0.0;
        let most_rescues = if self.nuisances { MOST_RESCUES_WITH_NUISANCES } else { MOST_RESCUES };
        while self.engine.scan.times.last().is_some_and(|&last| stage.horizon < last) {
            let target = self.next_horizon(&stage, self.approach.stride);
            let posterior = self.with_priors(stage.fit.model().clone(), stage.horizon)?;
            let fit = posterior.clone().optimise(self.engine, target, Effort::STRIDING)?.leap();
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
            if self.nuisances && self.is_lost(&stage) {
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

    fn splines(&self, intervals: usize) -> Vec<Spline> {
        vec![Spline::new(self.engine.scan.span, self.initial.window, intervals); self.terms]
    }

    fn spacing(&self) -> f64 {
        (self.initial.window.1 - self.initial.window.0) / self.approach.intervals as f64
    }

    /// The last switch-off time within `stride` intervals, but at least the next one.
    fn next_horizon(&self, stage: &Stage, stride: f64) -> f64 {
        let times = &self.engine.scan.times;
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
        let priors = priors_of(scan, self.readout, READOUT_FLOOR);
        let posterior = Posterior { model, smoothness, priors, nuisances: None };
        if !self.nuisances {
            return Some(posterior);
        }
        let scales = self.initial.scales(scan, PEAK_OVER_ONSET * self.initial.rabi());
        let fresh = posterior.with_nuisances(scan, scales, self.initial.detuning);
        Some(if posterior.model.nuisances.is_some() { Posterior { model: posterior.model, ..fresh } } else { fresh })
    }

    fn misfit(&mut self, model: &Model, horizon: f64) -> Option<Misfit> {
        let (points, mut misfit) = (&self.engine.scan.points, Misfit::default());
        let leniency =
            if self.engine.stepping.is_forgiving { Leniency { worst_miss: WORST_MISS, ..LENIENCY } } else { LENIENCY };
        self.engine.prepare(model, horizon)?;
        self.engine.predict(model, horizon, |point, expected| misfit.add(&points[point].datum, expected, leniency))?;
        Some(misfit)
    }

    fn settle(&mut self, posterior: Posterior, horizon: f64) -> Option<Stage> {
        let fit = posterior.optimise(self.engine, horizon, Effort::LOOSE)?;
        Some(Stage { misfit: self.misfit(fit.model(), horizon)?, fit, horizon })
    }

    fn refit(&mut self, model: Model, horizon: f64) -> Option<Stage> {
        self.settle(self.with_priors(model, horizon)?, horizon)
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
        let (initial, scan) = (self.initial, self.engine.scan);
        let priors = priors_of(scan, self.readout, READOUT_FLOOR);
        let extras = [priors[0].allow(initial.readout_error), priors[1].allow(initial.readout_error), 0.0];
        let blank = Model::new(
            self.splines(self.approach.intervals)
                .into_iter()
                .map(|spline| (spline.clone(), vec![0.0; spline.size()]))
                .collect(),
            extras,
            false,
        );
        if initial.is_steady {
            return vec![self.guess(
                blank,
                Shape { rise: STEADY, area: initial.area, slope: 0.0 },
                initial.detuning,
                0.0,
            )];
        }
        let phases: &[f64] = match (scan.sees_phase, self.terms) {
            (false, _) => &[0.0],
            (true, 2) => &[0.0, PI],
            (true, _) => &[0.0, 0.5 * PI, PI, 1.5 * PI],
        };
        // A steady drive may already have made a whole turn.
        let mut shapes =
            [TAU - initial.area, TAU + initial.area].map(|area| Shape { rise: STEADY, area, slope: 0.0 }).to_vec();
        for rise in GUESSED_RISES {
            shapes.extend(GUESSED_SLOPES.map(|slope| Shape {
                rise,
                area: initial.area * (1.0 + slope.abs() / HALVING_SLOPE),
                slope,
            }));
        }
        let mut guesses = Vec::new();
        for (index, centre) in self.guessed_resonances().into_iter().enumerate() {
            for &shape in shapes.iter().filter(|shape| index == 0 || shape.slope == 0.0) {
                guesses.extend(phases.iter().map(|&phase| self.guess(blank.clone(), shape, centre, phase)));
            }
        }
        guesses
    }

    /// The onset's detuning, and others too if free precession shows the resonance wherever the populations put it.
    fn guessed_resonances(&self) -> Vec<f64> {
        let (initial, scan) = (self.initial, self.engine.scan);
        let mut centres = vec![initial.detuning];
        if scan.sees_phase {
            let count = ((2.0 * scan.half_width() * initial.driven()) as usize)
                .clamp(GUESSED_RESONANCES.0, GUESSED_RESONANCES.1);
            let reach = scan.half_width() + 1.0 / initial.driven();
            // Beyond the Nyquist frequency lie aliases that fit as well until the drive comes on.
            let grid = linspace(-reach, reach, count).into_iter();
            centres.extend(grid.filter(|centre| (centre - initial.detuning).abs() < BELOW_NYQUIST * scan.nyquist()));
        }
        centres
    }

    /// Ω = Ω₀·exp((t − onset)/rise), with Ω₀ such that its area up to the onset is that of the `shape`.
    fn guess(&self, mut model: Model, shape: Shape, centre: f64, phase: f64) -> Model {
        let initial = self.initial;
        let rise = shape.rise * initial.rise;
        let at_onset = shape.area / (rise * -(-initial.driven() / rise).exp_m1());
        let rabi = |time: f64| at_onset * ((time - initial.onset) / rise).min(GROWS_FOR).exp();
        let rises_since_resonant = |time: f64| {
            ((time - initial.onset) / initial.rise + RESONANT_BEFORE).clamp(SLOPES_WITHIN.0, SLOPES_WITHIN.1)
        };
        model.reshape(RABI, |time, _| rabi(time) * phase.cos());
        model.reshape(RESONANCE, |time, _| centre + shape.slope / initial.rise * rises_since_resonant(time));
        if self.terms > RABI_Y {
            model.reshape(RABI_Y, |time, _| rabi(time) * phase.sin());
        }
        model
    }

    /// The fall-backs in turn. Returns the best attempt.
    fn rescue(&mut self, from: &Stage, mut best: Stage, tolerated: f64) -> Option<Stage> {
        let target = best.horizon;
        let helps = |trial: &Stage, best: &Stage| trial.fit.normal.cost < best.fit.normal.cost - WORTH_A_FALL_BACK;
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
        (intervals <= self.initial.most_intervals(self.engine.scan)).then_some(())?;
        self.approach.intervals = intervals;
        let finer = Model { dephases: best.fit.model().dephases, ..from.fit.model().on(self.splines(intervals)) };
        let refined = self.refit(finer, from.horizon)?;
        let allowed = CURED * (best.misfit.excess - from.misfit.excess);
        self.shorter_steps(&refined, best).filter(|trial| trial.misfit.excess - from.misfit.excess < allowed)
    }

    /// Restarts the last stretch with the resonance bent either way, and with the drive turned over or changed.
    fn new_start(&mut self, from: &Stage, best: &Stage) -> Option<Stage> {
        let base =
            Model { dephases: best.fit.model().dephases, ..from.fit.model().on(best.fit.model().splines.clone()) };
        let stretch = (best.horizon - from.horizon).max(self.spacing());
        let progress = |time: f64| ((time - best.horizon) / stretch + 1.5).clamp(0.0, 2.0);
        let changes = NEW_BENDS.map(|bend| (bend, 1.0)).into_iter().chain(NEW_FACTORS.map(|factor| (0.0, factor)));
        let trials = changes.filter_map(|(bend, factor)| {
            let mut model = base.clone();
            model.reshape(RESONANCE, |time, value| value + bend * PI / stretch * progress(time));
            model.reshape(RABI, |time, value| value * (1.0 + (factor - 1.0) * progress(time).min(1.0)));
            self.refit(model, best.horizon)
        });
        trials.min_by(|a, b| a.fit.normal.cost.total_cmp(&b.fit.normal.cost))
    }
}

/// Whether the rows that `next` adds are fitted to within noise, and `tolerated` for each.
fn accepts(last: &Stage, next: &Stage, tolerated: f64) -> bool {
    let (old, new) = (last.misfit, next.misfit);
    new.excess - old.excess
        <= ACCEPTED_SIGMAS * (new.variance - old.variance).max(LEAST_MISFIT_VARIANCE).sqrt()
            + tolerated * (new.rows - old.rows)
}
