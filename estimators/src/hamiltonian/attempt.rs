//! From a start to a judged fit: the rough fit that screens it, the setting aside of outliers, and the refinement.

use super::diagnosis::{Diagnosis, assess, is_hopeless};
use super::engine::{Engine, Stepping};
use super::horizon::{Approach, Walk};
use super::initial::InitialEstimates;
use super::misfit::{Leniency, Misfit, WORST_MISS};
use super::model::{Model, RABI};
use super::posterior::{EVERYTHING, Effort, Fit, Posterior};
use super::problem::Problem;
use super::refine::Refiner;
use super::scan::Scan;
use super::search_constants::{COARSE_FIT, DECISIVE, MOST_JUDGEMENTS, OUTLIER_COST, TURNED_BACK};
use crate::nuisance::{Outliers, Scatter};
use crate::series::extent;
use crate::{Assessment, Verdict};
use std::borrow::Cow;
use std::f64::consts::TAU;

/// Where a fit sets out from.
pub(super) enum Start<'a> {
    /// A walk of the horizon through the rows, from their first stretch.
    Walk { initial: InitialEstimates, approach: Approach, terms: usize, has_nuisances: bool },
    /// Curves over the whole scan.
    Curves { posterior: Box<Posterior>, frame: Box<Frame<'a>> },
}

/// Which rows a fit keeps, and how its curves are laid out and integrated.
#[derive(Clone)]
pub(super) struct Frame<'a> {
    /// What became of each point of the whole scan.
    pub outliers: Outliers,
    /// The rows that are kept.
    pub scan: Cow<'a, Scan>,
    pub stepping: Stepping,
    pub initial: InitialEstimates,
    /// Each term's spline intervals over the window.
    pub intervals: Vec<usize>,
}

/// A start after its rough fit.
pub(super) struct Candidate<'a> {
    frame: Frame<'a>,
    posterior: Posterior,
    /// The χ² of all rows beyond their noise, as a coarse fit is judged.
    pub misfit: f64,
    /// Whether more knots and a finer fit could not make it usable.
    pub is_hopeless: bool,
}

/// A finished fit, and what is thought of it.
pub(super) struct Attempt<'a> {
    pub frame: Frame<'a>,
    pub fit: Fit,
    /// The model's value for each point of the whole scan.
    pub expected: Vec<f64>,
    /// As for a [`Candidate`].
    pub misfit: f64,
    pub diagnosis: Diagnosis,
    pub assessment: Assessment,
    pub scatter: Scatter,
    /// Whether it misses by too much for its curves to be used.
    pub is_gross: bool,
    /// Whether its Ω changes sign.
    pub turns_back: bool,
    /// Of all rows, with those that are set aside.
    ln_evidence: f64,
}

impl<'a> Frame<'a> {
    /// The frame of a fit that has not yet judged any row.
    pub fn new(problem: &'a Problem, initial: InitialEstimates, intervals: Vec<usize>) -> Self {
        let (outliers, scan) = (problem.suspects.clone(), Cow::Borrowed(&*problem.unsuspected));
        Self { outliers, scan, stepping: Stepping::for_a_search(problem.budget.clone()), initial, intervals }
    }

    pub fn engine(&self) -> Engine<'_> {
        Engine::stepping(&self.scan, self.stepping.clone())
    }

    /// The model's value for every point of the whole scan.
    fn expected(&self, problem: &Problem, model: &Model) -> Option<Vec<f64>> {
        let is_whole = self.scan.points.len() == problem.whole.points.len();
        let stepping = if is_whole { self.stepping.clone() } else { self.stepping.for_another_scan() };
        Engine::stepping(problem.whole, stepping).expected(model)
    }

    /// Judges every row against its `expected` value, and keeps those that are no outliers. Says whether that changed any.
    fn judge_rows(&mut self, problem: &'a Problem, model: &Model, expected: &[f64]) -> Option<bool> {
        let outliers = problem.table.judge(expected, [model.reading(1.0), model.reading(0.0)], &problem.suspects);
        let has_changed = outliers.iter().zip(&self.outliers).any(|(new, old)| new.is_some() != old.is_some());
        if has_changed {
            self.scan = problem.whole.without(&outliers)?;
            self.stepping = self.stepping.for_another_scan();
        }
        self.outliers = outliers;
        Some(has_changed)
    }

    fn optimise(&mut self, posterior: Posterior, effort: Effort) -> Option<Fit> {
        let mut engine = Engine::stepping(&self.scan, self.stepping.clone());
        let fit = posterior.optimise(&mut engine, EVERYTHING, effort)?;
        self.stepping = engine.stepping;
        Some(fit)
    }
}

impl<'a> Start<'a> {
    /// Fits it roughly, within the budget.
    pub fn screen(self, problem: &'a Problem, path: &mut Vec<String>) -> Option<Candidate<'a>> {
        let (posterior, mut frame) = match self {
            Self::Walk { initial, approach, terms, has_nuisances } => {
                let scan = problem.thinned.as_ref().filter(|_| !has_nuisances).unwrap_or(&problem.unsuspected);
                let mut frame = Frame::new(problem, initial, Vec::new());
                frame.stepping.is_forgiving = has_nuisances;
                let engine = Engine::stepping(scan, frame.stepping.clone()).limited();
                let (initial, readout) = (&frame.initial, problem.options.readout_error);
                let (fit, intervals) = Walk { engine, initial, approach, terms, readout, has_nuisances, path }.run()?;
                frame.intervals = vec![intervals; terms];
                (fit.posterior, frame)
            }
            Self::Curves { posterior, frame } => {
                (posterior.optimise(&mut frame.engine().limited(), EVERYTHING, Effort::LOOSE)?.posterior, *frame)
            }
        };
        let expected = frame.expected(problem, &posterior.model)?;
        // A forgiving fit is not swayed by outliers, so it can judge them before the exact likelihood is used.
        if std::mem::take(&mut frame.stepping.is_forgiving) {
            frame.judge_rows(problem, &posterior.model, &expected)?;
        }
        let kept = expected.iter().zip(&frame.outliers).filter(|(_, outlier)| outlier.is_none());
        let kept: Vec<f64> = kept.map(|(&expected, _)| expected).collect();
        // A tracker's curves are on the right fringe but on few knots, so their misfit says little until they are refined.
        let is_tracked = posterior.model.planned().is_some();
        let is_hopeless = !is_tracked && is_hopeless(&frame.scan, &kept, posterior.model.contrast());
        Some(Candidate { misfit: coarse_misfit(problem.whole, &expected), is_hopeless, frame, posterior })
    }
}

fn coarse_misfit(scan: &Scan, expected: &[f64]) -> f64 {
    let mut misfit = Misfit::default();
    for (point, &expected) in scan.points.iter().zip(expected) {
        misfit.add(&point.datum, expected, Leniency { worst_miss: WORST_MISS, ..COARSE_FIT });
    }
    misfit.excess
}

impl<'a> Candidate<'a> {
    /// Refines it unless it is hopeless, sets its outliers aside, and judges it.
    pub fn finish(self, problem: &'a Problem, path: &mut Vec<String>) -> Option<Attempt<'a>> {
        let Self { mut frame, posterior, is_hopeless, .. } = self;
        if is_hopeless {
            let fit = frame.optimise(posterior, Effort::NONE)?;
            let expected = frame.expected(problem, fit.model())?;
            return Attempt::new(problem, frame, fit, expected);
        }
        let mut engine = Engine::stepping(&frame.scan, frame.stepping.clone());
        let mut refiner = Refiner { engine: &mut engine, initial: &frame.initial, path, intervals: frame.intervals };
        let mut fit = refiner.run(posterior, problem.options)?;
        (frame.intervals, frame.stepping) = (refiner.intervals, engine.stepping);

        let mut expected = frame.expected(problem, fit.model())?;
        for _ in 0..MOST_JUDGEMENTS {
            if !frame.judge_rows(problem, fit.model(), &expected)? {
                break;
            }
            fit = frame.optimise(fit.posterior, Effort::FAIR)?;
            expected = frame.expected(problem, fit.model())?;
        }
        Attempt::new(problem, frame, fit, expected)
    }
}

impl<'a> Attempt<'a> {
    fn new(problem: &Problem, mut frame: Frame<'a>, fit: Fit, expected: Vec<f64>) -> Option<Self> {
        let (scan, model) = (&*frame.scan, fit.model());
        let mut engine = Engine::stepping(scan, frame.stepping.clone());
        let diagnosis = Diagnosis::new(&mut engine, model)?;
        frame.stepping = engine.stepping;
        let parameters = fit.leverages()?.sum();
        let (mut assessment, scatter) =
            rayon::join(|| assess(scan, &diagnosis.expected, parameters), || diagnosis.scatter(scan));
        let mut is_gross = !assessment.is_ok() && scatter.is_gross(model.contrast());
        if let Some((moment, size)) = fit.laser_jump() {
            is_gross = true;
            assessment.verdict = Verdict::PoorFit;
            assessment.reason = format!(
                "The laser or the resonance seems to jump by {:.2e} MHz, {:.0}% of the way through the rows. That is no slow drift, so no one curve describes the scan. Check the laser's lock, and repeat it.",
                size / TAU,
                100.0 * moment
            );
        }
        let (lowest, highest) = extent(scan.times.iter().map(|&time| model.curve(RABI, time)));
        let turns_back = (-lowest).min(highest) >= TURNED_BACK * (-lowest).max(highest);
        let outliers = problem.whole.points.iter().zip(&frame.outliers).filter(|(_, outlier)| outlier.is_some());
        let cost_of_outliers: f64 = outliers.map(|(point, _)| point.datum.cost(point.datum.value) + OUTLIER_COST).sum();
        let ln_evidence = fit.ln_evidence()? - cost_of_outliers;
        let misfit = coarse_misfit(problem.whole, &expected);
        Some(Self { frame, fit, expected, misfit, diagnosis, assessment, scatter, is_gross, turns_back, ln_evidence })
    }

    /// Its log-evidence, with prior odds against a drive that changes its sign. A beam's seldom does.
    pub fn standing(&self) -> f64 {
        self.ln_evidence - if self.turns_back { DECISIVE } else { 0.0 }
    }

    /// A start from other curves, with this fit's priors and rows.
    pub fn changed(&self, model: Model) -> Start<'a> {
        let posterior = Box::new(Posterior { model, ..self.fit.posterior.clone() });
        Start::Curves { posterior, frame: Box::new(self.frame.clone()) }
    }
}
