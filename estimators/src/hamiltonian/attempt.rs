//! One try at a whole fit: a search, the setting aside of spoiled rows, the refinement and the judgement.

use super::HamiltonianOptions;
use super::diagnosis::{Diagnosis, assess, is_hopeless};
use super::engine::{Engine, Stepping};
use super::horizon::{Approach, Search};
use super::initial::InitialEstimates;
use super::model::Model;
use super::normal::Normal;
use super::posterior::{Effort, Fit, Posterior, priors_of};
use super::prior::Smoothness;
use super::refine::{Alternative, EVERYTHING, Refiner, mean_resonance, peak_rabi};
use super::scan::Scan;
use super::spline::Spline;
use super::tracker::{self, Tracker};
use crate::nuisance::{Layout, Scatter, Spoiled, Table};
use crate::rabi::Guess;
use crate::{Assessment, Verdict};
use iontwin_lab::Measurements;
use std::borrow::Cow;
use std::cell::Cell;
use std::f64::consts::TAU;
use std::rc::Rc;

/// Rows are judged afresh after each refit, this many times at most.
const MOST_JUDGEMENTS: usize = 3;
/// The steps that all searches with nuisances may take together: a floor, and a share for each row. A search that is
/// on track takes a few thousand for each row. One that is lost makes the spreads ever wider, and ends here.
const SEARCH_BUDGET: (usize, usize) = (30_000_000, 8000);
/// The same for adding nuisances to a fit that misses grossly. If that is on track, it takes a few hundred for each row.
const GROSS_BUDGET: (usize, usize) = (2_000_000, 1000);

/// What every attempt on one table shares.
#[derive(Clone)]
pub(super) struct Problem<'a> {
    pub measurements: &'a Measurements,
    /// Every row.
    pub whole: &'a Scan,
    pub table: &'a Table,
    /// The rows that look spoiled before any fit, and the scan without them.
    pub suspects: Spoiled,
    pub unsuspected: Cow<'a, Scan>,
    /// As few of those as a search needs, if there are many more.
    thinned: Option<Rc<Scan>>,
    pub initial: InitialEstimates,
    pub options: &'a HamiltonianOptions,
    /// The steps that searches with nuisances have taken.
    pub searched: Cell<usize>,
}

/// A fit of the rows that are kept.
#[derive(Clone)]
struct Progress<'a> {
    spoiled: Spoiled,
    scan: Cow<'a, Scan>,
    stepping: Stepping,
    fit: Fit,
}

/// A finished fit, and what is thought of it.
pub(super) struct Attempt<'a> {
    /// What became of each point of the whole scan.
    pub spoiled: Spoiled,
    /// The rows that were kept.
    pub scan: Cow<'a, Scan>,
    pub stepping: Stepping,
    pub fit: Fit,
    pub initial: InitialEstimates,
    pub alternatives: Vec<Alternative>,
    /// The model's value for each point of the whole scan.
    pub expected: Vec<f64>,
    pub diagnosis: Diagnosis,
    pub assessment: Assessment,
    pub scatter: Scatter,
    /// Whether it misses by too much for its curves to be used.
    pub is_gross: bool,
    intervals: Vec<usize>,
}

impl Attempt<'_> {
    pub fn engine(&self) -> Engine<'_> {
        Engine::stepping(&self.scan, self.stepping.clone())
    }
}

impl<'a> Problem<'a> {
    /// Surveys the `scan` of `measurements`, or says why it cannot be fitted.
    pub fn new(
        measurements: &'a Measurements,
        scan: &'a Scan,
        table: &'a Table,
        options: &'a HamiltonianOptions,
        tracker: Option<&Tracker>,
    ) -> Result<Self, &'static str> {
        let measures_phase = scan.measures_phase();
        if options.y_term && !measures_phase {
            return Err(
                "Measured along z alone, a σy term cannot be told from a change of detuning. Measure along x and y as well.",
            );
        } else if scan.times.len() < 4 {
            return Err("There are fewer than four switch-off times. Scan the time too.");
        } else if scan.detunings.len() < 3 && !measures_phase {
            return Err(
                "One or two detunings cannot tell the resonance from the Rabi frequency. Scan the detuning across the resonance.",
            );
        }
        let suspects = table.suspects(scan.points.iter().map(|point| scan.setting(point)));
        let flat = "The data are flat, or so nearly that no onset stands out of the noise. Check that the ion is there and the beam is on, then scan a wider range of detunings or take more shots. If all rows read about a half, the drive is far too fast for these times.";
        let unsuspected = scan.without(&suspects).ok_or(flat)?;
        let known = tracker.map(|tracker| InitialEstimates::of(tracker.expectation(), scan));
        let mut thinned = unsuspected.thinned().map(Rc::new);
        let of_a_sample = || {
            thinned
                .as_ref()
                .filter(|sample| !sample.is_scattered())
                .and_then(|sample| InitialEstimates::if_resolved(sample))
        };
        let initial = match known.or_else(of_a_sample) {
            Some(initial) => initial,
            None => {
                thinned = thinned.filter(|sample| sample.is_scattered());
                InitialEstimates::new(&unsuspected).ok_or(flat)?
            }
        };
        let searched = Cell::default();
        Ok(Self { measurements, whole: scan, table, suspects, unsuspected, thinned, initial, options, searched })
    }

    /// Searches on from a `steady` drive that fits the rows up to `horizon`.
    pub fn search_from(
        &self,
        approach: Approach,
        steady: Guess,
        horizon: f64,
        path: &mut Vec<String>,
    ) -> Option<Attempt<'a>> {
        let initial = InitialEstimates::steady(steady, horizon, self.whole, self.initial.readout_error);
        Self { initial, ..self.clone() }.search(approach, 2, false, path)
    }

    /// Searches from nothing, with or without `nuisances` in the model.
    pub fn search(
        &self,
        approach: Approach,
        terms: usize,
        nuisances: bool,
        path: &mut Vec<String>,
    ) -> Option<Attempt<'a>> {
        let budget = SEARCH_BUDGET.0 + SEARCH_BUDGET.1 * self.whole.points.len();
        let thinned = self.thinned.as_deref().filter(|_| !nuisances);
        let mut engine =
            Engine::new(thinned.unwrap_or(&self.unsuspected)).allowed(budget.checked_sub(self.searched.get())?);
        engine.stepping.is_forgiving = nuisances;
        let readout = self.options.readout_error;
        let found =
            Search { engine: &mut engine, initial: &self.initial, approach, terms, readout, nuisances, path }.run();
        self.searched.set(self.searched.get() + engine.steps_followed());
        let (fit, intervals) = found?;
        let stepping = if thinned.is_some() { engine.stepping.for_another_scan() } else { engine.stepping };
        let progress = Progress { spoiled: self.suspects.clone(), scan: self.unsuspected.clone(), stepping, fit };
        self.finish(progress, &self.initial, vec![intervals; terms], path)
    }

    /// Starts from the curves and the spreads that a `tracker` ended with.
    pub fn continue_from(&self, tracker: &Tracker, path: &mut Vec<String>) -> Option<Attempt<'a>> {
        let (scan, known) = (&*self.unsuspected, tracker.model());
        let spline = Spline::new(scan.span, self.initial.window, tracker::INTERVALS);
        let rabi = spline.approximate(|time| tracker.rabi_at(time));
        let resonance = spline.approximate(|time| tracker.resonance_at(time) - scan.centre);
        let model = Model::new(vec![(spline.clone(), rabi), (spline.clone(), resonance)], known.extras(), false);
        let (peak, centre, length) =
            (peak_rabi(&model), mean_resonance(&model, &self.initial), tracker.expectation().half_width());
        let smoothness = vec![
            Smoothness::light(&spline, 0.0, peak, length)?,
            Smoothness::light(&spline, centre, self.initial.linewidth(peak), length)?,
        ];
        let plain =
            Posterior { model, smoothness, priors: priors_of(scan, self.options.readout_error, 0.0), nuisances: None };
        let layout = Layout { planned: known.planned().copied(), ..Layout::new(centre) };
        let mut posterior = plain.with_layout(layout, scan, self.initial.scales(scan, peak));
        posterior.nuisances.as_mut()?.is_wary = true;
        let (first, count) = (posterior.model.weight_count(), layout.scalars());
        posterior.model.values.rows_mut(first, count).copy_from_slice(&known.nuisance_values()[..count]);

        path.push("worked up from short windows to long ones".into());
        let fit = Fit { normal: Normal::zeros(posterior.model.values.len()), posterior };
        let stepping = Engine::new(scan).stepping;
        let progress = Progress { spoiled: self.suspects.clone(), scan: self.unsuspected.clone(), stepping, fit };
        self.finish(progress, &self.initial, vec![tracker::INTERVALS; 2], path)
    }

    /// Finishes an `earlier` attempt afresh, from another `model`.
    pub fn refit(&self, earlier: &Attempt<'a>, model: Model, path: &mut Vec<String>) -> Option<Attempt<'a>> {
        let mut engine = earlier.engine();
        let fit =
            Posterior { model, ..earlier.fit.posterior.clone() }.optimise(&mut engine, EVERYTHING, Effort::FAIR)?;
        let progress =
            Progress { spoiled: earlier.spoiled.clone(), scan: earlier.scan.clone(), stepping: engine.stepping, fit };
        self.finish(progress, &earlier.initial, earlier.intervals.clone(), path)
    }

    /// Adds the nuisances to a `plain` fit that is on the right track.
    pub fn add_nuisances(&self, plain: &Attempt<'a>, path: &mut Vec<String>) -> Option<Attempt<'a>> {
        let allowed =
            if plain.is_gross { GROSS_BUDGET.0 + GROSS_BUDGET.1 * plain.scan.points.len() } else { usize::MAX };
        let (mut engine, model) = (plain.engine().allowed(allowed), plain.fit.model());
        engine.stepping.is_forgiving = true;
        let scales = plain.initial.scales(&plain.scan, peak_rabi(model));
        let posterior = plain.fit.posterior.with_nuisances(&plain.scan, scales, mean_resonance(model, &plain.initial));
        let fit = posterior.optimise(&mut engine, EVERYTHING, Effort::LOOSE)?;
        let stepping = engine.stepping;
        let progress = Progress { spoiled: plain.spoiled.clone(), scan: plain.scan.clone(), stepping, fit };
        self.finish(progress, &plain.initial, plain.intervals.clone(), path)
    }

    /// Whether the residuals of a `plain` fit call for nuisances.
    pub fn calls_for_nuisances(&self, plain: &Attempt) -> bool {
        let model = plain.fit.model();
        if model.dephases {
            // A spread damps the oscillations too, and may be the true cause.
            return true;
        }
        let scales = plain.initial.scales(&plain.scan, peak_rabi(model));
        let reference = mean_resonance(model, &plain.initial);
        plain.diagnosis.hints_at_a_nuisance(&plain.engine(), &plain.fit, scales, reference).unwrap_or(false)
    }

    fn finish(
        &self,
        mut progress: Progress<'a>,
        initial: &InitialEstimates,
        intervals: Vec<usize>,
        path: &mut Vec<String>,
    ) -> Option<Attempt<'a>> {
        // A forgiving fit is not swayed by spoiled rows, so it can judge them before the exact likelihood is used.
        if std::mem::take(&mut progress.stepping.is_forgiving) {
            self.judge_rows(&mut progress)?;
            // Refining takes long with nuisances, and cannot bring back a fit that is lost.
            let model = progress.fit.model();
            let expected = Engine::stepping(&progress.scan, progress.stepping.clone()).expected(model)?;
            if is_hopeless(&progress.scan, &expected, model.contrast()) {
                path.push("the nuisances do not explain the misfit".into());
                return None;
            }
        }
        let mut engine = Engine::stepping(&progress.scan, progress.stepping);
        let mut refiner = Refiner { engine: &mut engine, initial, path, intervals };
        let (fit, mut alternatives) = refiner.run(progress.fit, self.options.readout_error, self.options.y_term)?;
        let intervals = refiner.intervals;
        progress = Progress { stepping: engine.stepping, fit, ..progress };

        let mut expected = Vec::new();
        for _ in 0..MOST_JUDGEMENTS {
            let has_changed;
            (expected, has_changed) = self.judge_rows(&mut progress)?;
            if !has_changed {
                break;
            }
            let mut engine = Engine::stepping(&progress.scan, progress.stepping);
            let before = progress.fit.model().values.clone();
            let fit = progress.fit.posterior.optimise(&mut engine, EVERYTHING, Effort::FAIR)?;
            alternatives.iter_mut().for_each(|alternative| alternative.difference -= &fit.model().values - &before);
            progress = Progress { stepping: engine.stepping, fit, ..progress };
        }

        let Progress { spoiled, scan, stepping, fit } = progress;
        let mut engine = Engine::stepping(&scan, stepping);
        let diagnosis = Diagnosis::new(&mut engine, fit.model())?;
        let stepping = engine.stepping;
        let parameters = fit.leverages()?.sum();
        let (mut assessment, scatter) =
            rayon::join(|| assess(&scan, &diagnosis.expected, parameters), || diagnosis.scatter(&scan));
        let mut is_gross = !assessment.is_ok() && scatter.is_gross(fit.model().contrast());
        if let Some((moment, size)) = fit.laser_jump() {
            is_gross = true;
            assessment.verdict = Verdict::PoorFit;
            assessment.reason = format!(
                "The laser or the resonance seems to jump by {:.2e} MHz, {:.0}% of the way through the rows. That is no slow drift, so no one curve describes the scan. Check the laser's lock, and repeat it.",
                size / TAU,
                100.0 * moment
            );
        }
        Some(Attempt {
            spoiled,
            scan,
            stepping,
            fit,
            initial: initial.clone(),
            alternatives,
            expected,
            diagnosis,
            assessment,
            scatter,
            is_gross,
            intervals,
        })
    }

    /// Judges every row against the fit, and keeps those that are not spoiled.
    ///
    /// Gives the model's value for every point, and whether the kept rows have changed.
    fn judge_rows(&self, progress: &mut Progress<'a>) -> Option<(Vec<f64>, bool)> {
        let model = progress.fit.model();
        let is_whole = progress.scan.points.len() == self.whole.points.len();
        let stepping = if is_whole { progress.stepping.clone() } else { progress.stepping.for_another_scan() };
        let expected = Engine::stepping(self.whole, stepping).expected(model)?;
        let spoiled = self.table.judge(&expected, [model.reading(1.0), model.reading(0.0)], &self.suspects);
        let has_changed = spoiled.iter().zip(&progress.spoiled).any(|(new, old)| new.is_some() != old.is_some());
        if has_changed {
            progress.scan = self.whole.without(&spoiled)?;
            progress.stepping = progress.stepping.for_another_scan();
        }
        progress.spoiled = spoiled;
        Some((expected, has_changed))
    }
}
