//! Learning a transport flat.

use super::findings::{LAB_TIME, PULLS, Promise};
use super::{Experiment, Findings, Needs, RELOAD, Reality, RunContext, Totals, TrueCurves, must_design_its_own, scan};
use crate::config::IlcMethod;
use crate::metrics::{About, Metric, about, evaluate};
use crate::score::{Miss, Score, WRONG_PULL};
use crate::validation::Fault;
use crate::{Details, RunError, RunVerdict, Scenario};
use iontwin_control::{Design, IlcOptions, IlcOutcome, IlcStatus, Iteration, Learner};
use iontwin_estimators::Speed;
use iontwin_estimators::series::{largest, mean, rms};
use iontwin_hardware_models::Light;
use iontwin_lab::{Measurements, duration_in_words};
use iontwin_twin::true_gate;
use serde::Serialize;

/// The metrics by which a campaign tells what became of each lab.
pub(crate) const ERROR_OVER_GOAL: &str = "true_error_over_goal";
pub(crate) const SHOTS_OVER_FORECAST: &str = "shots_over_forecast";
/// An `ok` is wrong if the true error is above this many goals, whatever the error bar.
const WRONG_GOALS: f64 = 1.5;

/// One learning loop.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct IlcStudy {
    /// Its iterations, with their true errors filled in on the twin.
    #[serde(flatten)]
    pub outcome: IlcOutcome,
    /// What really happened in each, on the twin.
    #[serde(skip)]
    pub truths: Vec<TrueCurves>,
}

const METRICS: &[Metric<IlcStudy>] = &[
    Metric::new("iterations", "The corrections tried", |study| {
        Some(study.outcome.iterations.len().saturating_sub(1) as f64)
    }),
    Metric::new("shots", "The shots spent", |study| Some(study.shots())),
    Metric::new(SHOTS_OVER_FORECAST, "The shots spent, over those that were forecast", |study| {
        Some(study.shots() / study.outcome.forecast.shots as f64)
    }),
    Metric::new(
        "measured_velocity_rms_m_s",
        "The best waveform's measured RMS deviation from the target, with its error bar in quadrature",
        |study| study.best()?.measured_velocity_rms_m_s,
    ),
    Metric::of_truth("true_velocity_rms_m_s", "Its true RMS deviation", |study| study.best()?.true_velocity_rms_m_s),
    Metric::of_truth(
        ERROR_OVER_GOAL,
        "The best waveform's true RMS deviation over the goal; where the beam's angle is uncertain, its true flatness",
        |study| Some(study.true_error()? / study.outcome.forecast.goal_m_s),
    ),
    Metric::new("flatness_m_s", "Its measured RMS deviation once the target is scaled to fit", |study| {
        Some(study.best()?.speed?.flatness_m_s)
    }),
    Metric::of_truth("true_flatness_m_s", "The true one", |study| study.best()?.true_flatness_m_s),
    Metric::new(
        "off_null_um",
        "With a layout or fields: how far the best waveform takes the nominal well from the RF null",
        |study| study.best()?.off_null_um,
    ),
    Metric::new("zero_shots", "The shots spent on a resting ion", |study| {
        Some(study.outcome.zero.as_ref().map_or(0.0, |zero| zero.shots as f64))
    }),
    Metric::of_truth("true_velocity_max_m_s", "The best waveform's true largest deviation", |study| {
        study.best()?.true_velocity_max_m_s
    }),
    Metric::of_truth("initial_max_m_s", "The designed waveform's true largest deviation", |study| {
        study.best_after(0)?.true_velocity_max_m_s
    }),
    Metric::of_truth(
        "max_after_3_m_s",
        "The true largest deviation of the best waveform after three corrections",
        |study| study.best_after(3)?.true_velocity_max_m_s,
    ),
    Metric::of_truth("rms_after_5_m_s", "The true RMS deviation of the best waveform after five", |study| {
        study.best_after(5)?.true_velocity_rms_m_s
    }),
    Metric::of_truth("improvement", "The true RMS deviation before, over that after", |study| {
        Some(study.best_after(0)?.true_velocity_rms_m_s? / study.best()?.true_velocity_rms_m_s?)
    }),
    Metric::of_truth("gate_infidelity", "The best waveform's true transport-gate infidelity", |study| {
        Some(study.best()?.true_gate?.infidelity)
    }),
];

impl IlcStudy {
    /// The iteration whose waveform would be kept after `corrections`.
    pub fn best_after(&self, corrections: usize) -> Option<&Iteration> {
        let mut tried = self.outcome.iterations.iter().take(corrections.saturating_add(1));
        tried.rfind(|iteration| iteration.accepted || iteration.iteration == 0)
    }

    pub(super) fn best(&self) -> Option<&Iteration> {
        self.best_after(usize::MAX)
    }

    fn shots(&self) -> f64 {
        self.outcome.iterations.iter().map(|iteration| iteration.shots as f64).sum()
    }

    /// What the goal is for. Where the beam's scale is uncertain, that is the flatness.
    fn true_error(&self) -> Option<f64> {
        let best = self.best()?;
        if best.velocity.as_ref()?.scale_err > 0.0 { best.true_flatness_m_s } else { best.true_velocity_rms_m_s }
    }

    pub(super) fn verdict(&self) -> RunVerdict {
        match self.outcome.status {
            _ if self.outcome.succeeded => RunVerdict::Ok,
            IlcStatus::NoSignal => RunVerdict::Undetermined,
            IlcStatus::IonLost => RunVerdict::IonLost,
            _ => RunVerdict::NotConverged,
        }
    }

    pub(super) fn reason(&self) -> String {
        let reason = &self.outcome.reason;
        if self.outcome.status == IlcStatus::IonLost { format!("{reason} {RELOAD}") } else { reason.clone() }
    }

    /// How the best waveform's true error is beyond both the `goal` and what its error bar allows, if it is.
    ///
    /// Where the beam is uncertain, the goal is for the flatness, and the mean has its own error bar.
    pub(super) fn missed_goal(&self, goal: f64) -> Option<String> {
        let best = self.best()?;
        let is_uncertain = best.velocity.as_ref()?.scale_err > 0.0;
        let error = self.true_error()?;
        let error_bars = error / best.velocity_err_m_s?;
        let mean_pull =
            (best.speed?.mean_velocity_m_s - best.true_mean_velocity_m_s?) / best.speed?.mean_velocity_err_m_s;
        if error > WRONG_GOALS * goal || (error > goal && error_bars > WRONG_PULL) {
            Some(format!(
                "the true error is {error:.4} m/s RMS, which is above the goal of {goal} m/s and {error_bars:.0} error bars"
            ))
        } else {
            let is_off = is_uncertain && mean_pull.abs() > WRONG_PULL && best.true_velocity_rms_m_s? > goal;
            is_off.then(|| format!("the mean velocity is off by {:.0} error bars", mean_pull.abs()))
        }
    }

    /// What the user should know of the fits that were learned from, and of the ion.
    fn warnings(&self, light: &Light) -> Vec<String> {
        let best = self.best().filter(|best| best.accepted && !best.fit.assessment().is_ok());
        let poor =
            best.map(|best| format!("The fit of iteration {}: {}", best.iteration, best.fit.assessment().reason));
        let repeated = self.outcome.repeated_rows;
        let dark = (repeated > 0 && self.outcome.status != IlcStatus::IonLost)
            .then(|| format!("The ion went dark at times, so {repeated} rows were measured again."));
        poor.into_iter().chain(dark).chain(self.other_beam(light)).collect()
    }

    /// A beam of another width has other wavefronts too, which learning takes for a slope of the velocity.
    fn other_beam(&self, light: &Light) -> Option<String> {
        /// A pedestal or a fit's noise makes a beam seem up to this much wider.
        const USUAL_DIFFERENCE: f64 = 0.15;
        let (measured, nominal) = (self.best()?.velocity.as_ref()?.beam_radius_um?, light.axial_radius());
        let is_stated = light.uncertainty[0].waist > 0.0 || light.uncertainty[0].focus_distance > 0.0;
        ((measured / nominal - 1.0).abs() > USUAL_DIFFERENCE && !is_stated).then(|| {
            format!(
                "The beam's radius along the axis is {measured:.0} µm, not the nominal {nominal:.0}. Its wavefronts may then differ too, which no error bar here covers: give `nominal.beam.waist_err_um` and `focus_distance_err_mm`."
            )
        })
    }
}

/// Fills in what really happened in `iteration`, in the real `light`.
fn score(iteration: &mut Iteration, truth: &TrueCurves, learner: &Learner, light: &Light) {
    // The plan runs on the waveform's clock, whenever the light comes.
    let since_the_start: Vec<f64> = truth.time_us.iter().map(|time| time - truth.time_us[0]).collect();
    let target = learner.target(&since_the_start, &truth.position_um, &truth.light_shifts(light));
    let (first, last) = learner.judged_times();
    let judged = || truth.judged().into_iter().filter(|&node| (first..=last).contains(&since_the_start[node]));
    let [velocity, target] =
        [&truth.velocity_m_s, &target].map(|values| judged().map(|node| values[node]).collect::<Vec<_>>());
    let errors = || velocity.iter().zip(&target).map(|(velocity, target)| velocity - target);
    iteration.true_velocity_rms_m_s = Some(rms(errors()));
    iteration.true_velocity_max_m_s = Some(largest(errors()));
    iteration.true_mean_velocity_m_s = Some(mean(velocity.iter().copied()));
    iteration.true_flatness_m_s = Some(Speed::scale_and_flatness(&velocity, &target).1);
    iteration.true_gate = Some(true_gate(&truth.time_us, &truth.rabi_mhz, &truth.resonance_mhz));
}

/// One loop that has been run.
pub(super) struct Loop {
    options: IlcOptions,
    /// How many waveforms the run had loaded before it.
    loads: usize,
    pub outcome: IlcOutcome,
}

impl Loop {
    pub fn conduct(run: &mut RunContext, design: &Design, options: IlcOptions) -> Result<Self, RunError> {
        let (mut learner, progress, loads) =
            (Learner::new(design, &options), run.progress, run.lab.usage().loads as usize);
        learner.estimator = run.estimator;
        learner.progress = progress;
        progress("measuring the designed waveform");
        let outcome = learner.learn(&mut run.lab, &mut |iteration| {
            let measured = iteration
                .measured_velocity_rms_m_s
                .map_or("the fit is bad".into(), |error| format!("measured {error:.4} m/s RMS"));
            progress(&format!(
                "iteration {}: {measured}, after {} of lab time{}",
                iteration.iteration,
                duration_in_words(iteration.lab_time_s),
                if iteration.accepted { "" } else { "; not learned from" }
            ));
        })?;
        Ok(Self { options, loads, outcome })
    }

    /// Fills in what really happened in each iteration, and adds the errors of its velocities to `misses`.
    pub fn score(
        self,
        run: &mut RunContext,
        design: &Design,
        reality: Option<Reality>,
        misses: &mut Vec<Miss>,
    ) -> Result<IlcStudy, RunError> {
        let Self { options, loads, mut outcome } = self;
        let (learner, mut truths) = (Learner::new(design, &options), Vec::new());
        for (iteration, real) in outcome.iterations.iter_mut().filter_map(|iteration| Some(iteration).zip(reality)) {
            let truth = real.curves(&run.lab, design, &iteration.waveform, loads + iteration.load)?;
            score(iteration, &truth, &learner, &crate::build::light(real.keys));
            if let Some(velocity) = &iteration.velocity {
                misses.extend(truth.velocity_misses(
                    velocity,
                    truth.bound(&iteration.fit, &iteration.measurements, real.truth).as_ref(),
                    &design.apparatus.beam,
                    &scan::scored_times(&iteration.fit, &iteration.measurements, &truth),
                ));
            }
            truths.push(truth);
        }
        let study = IlcStudy { outcome, truths };
        run.warnings.extend(study.warnings(&design.apparatus.beam));
        Ok(study)
    }
}

/// The design to learn from. Its forecast is the first that the user sees of the run.
pub(super) fn forecast_design(run: &mut RunContext) -> Result<Design, RunError> {
    let (design, forecast) = run.design_to_learn()?;
    forecast.in_words().iter().for_each(|line| (run.progress)(line));
    Ok(design)
}

/// The learning loop, by the scenario's method.
pub(super) struct Learning;

impl Experiment for Learning {
    const ABOUT: &str =
        "Learns `[design]` flat by `[ilc]` and `[scan]`. Errors are taken while Ω is above 20% of its peak.";
    const NEEDS: Needs = Needs { learns: true, ..Needs::VELOCIMETRY };
    const TOTALS: &[Metric<Totals>] = &[LAB_TIME, PULLS];
    type Found = (Design, Loop);

    fn metrics() -> Vec<About> {
        about(METRICS)
    }

    fn check(scenario: &Scenario) -> Result<(), Fault> {
        if scenario.file.ilc.method == IlcMethod::Reference { must_design_its_own(scenario) } else { Ok(()) }
    }

    fn conduct(run: &mut RunContext) -> Result<Self::Found, RunError> {
        let design = forecast_design(run)?;
        let learned = Loop::conduct(run, &design, run.scenario.ilc_options())?;
        Ok((design, learned))
    }

    fn score(
        (design, learned): Self::Found,
        run: &mut RunContext,
        reality: Option<Reality>,
    ) -> Result<Findings, RunError> {
        let mut misses = Vec::new();
        let study = learned.score(run, &design, reality, &mut misses)?;
        Ok(Findings {
            metrics: evaluate(METRICS, &study),
            scores: Vec::from_iter(Score::new("velocity_m_s", &misses)),
            waveform: Some(study.best().map_or(design.checked.loaded(), |best| &best.waveform).clone()),
            is_usable: !misses.is_empty(),
            promise: Promise::Goal { missed: study.missed_goal(run.scenario.file.ilc.goal_m_s) },
            ..Findings::new(study.verdict(), study.reason(), Details::Ilc(Box::new(study)))
        })
    }

    /// The first waveform on the grid, since a planner's precision would be that of a step never taken.
    fn simulate(run: &mut RunContext) -> Result<Vec<Measurements>, RunError> {
        let design = run.design()?;
        design.checked.load(&mut run.lab)?;
        Ok(vec![scan::grid(run, Some(&design))?])
    }
}
