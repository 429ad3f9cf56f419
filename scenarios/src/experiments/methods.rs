//! Both methods of learning, one after the other in the same lab.

use super::findings::{PULLS, Promise};
use super::ilc::{IlcStudy, Learning, Loop, forecast_design};
use super::{Experiment, Findings, Needs, Reality, RunContext, Totals, must_design_its_own};
use crate::metrics::{About, Metric, about, evaluate};
use crate::score::Score;
use crate::validation::Fault;
use crate::{Details, RunError, RunVerdict, Scenario};
use iontwin_control::{Design, IlcStatus, Iteration, Method};
use iontwin_lab::Measurements;
use serde::Serialize;

/// Both methods, one after the other in the same lab.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct MethodStudy {
    /// Correcting the voltages. Its keys stand at the top of the result, as in any learning run.
    #[serde(flatten)]
    pub voltages: IlcStudy,
    /// Moving the reference.
    pub reference_method: IlcStudy,
}

const METRICS: &[Metric<MethodStudy>] = &[
    Metric::of_truth("voltages_rms_m_s", "The true RMS deviation after correcting the voltages", |study| {
        study.voltages.best()?.true_velocity_rms_m_s
    }),
    Metric::of_truth("reference_rms_m_s", "The same after moving the reference", |study| {
        study.reference_method.best()?.true_velocity_rms_m_s
    }),
];

pub(super) struct Loops {
    design: Design,
    voltages: Loop,
    /// `None` if the ion was lost before its turn.
    reference: Option<Loop>,
}

/// Correcting the voltages, and then moving the reference.
pub(super) struct BothMethods;

impl Experiment for BothMethods {
    const ABOUT: &str = "The same by both methods in turn, in one lab.";
    const NEEDS: Needs = Learning::NEEDS;
    const TOTALS: &[Metric<Totals>] = &[PULLS];
    type Found = Loops;

    fn metrics() -> Vec<About> {
        about(METRICS)
    }

    fn check(scenario: &Scenario) -> Result<(), Fault> {
        must_design_its_own(scenario)
    }

    fn conduct(run: &mut RunContext) -> Result<Loops, RunError> {
        let design = forecast_design(run)?;
        let mut learn_by = |method: Method| {
            let mut options = run.scenario.ilc_options();
            options.method = method;
            // Each method gets half of any budget.
            options.budget.seconds = options.budget.seconds.map(|seconds| seconds / 2.0);
            options.budget.shots = options.budget.shots.map(|shots| shots / 2);
            Loop::conduct(run, &design, options)
        };
        let voltages = learn_by(Method::Voltages)?;
        let reference =
            (voltages.outcome.status != IlcStatus::IonLost).then(|| learn_by(Method::Reference)).transpose()?;
        Ok(Loops { design, voltages, reference })
    }

    fn score(
        Loops { design, voltages, reference }: Loops,
        run: &mut RunContext,
        reality: Option<Reality>,
    ) -> Result<Findings, RunError> {
        let (goal, mut misses) = (run.scenario.file.ilc.goal_m_s, Vec::new());
        let voltages = voltages.score(run, &design, reality, &mut misses)?;
        let Some(reference) = reference else {
            return Ok(Findings::new(voltages.verdict(), voltages.reason(), Details::Ilc(Box::new(voltages))));
        };
        let reference = reference.score(run, &design, reality, &mut misses)?;
        let bests = [voltages.best(), reference.best()];
        let measured = |iteration: &Iteration| iteration.measured_velocity_rms_m_s.unwrap_or(f64::INFINITY);
        let winner = bests.into_iter().flatten().min_by(|a, b| measured(a).total_cmp(&measured(b)));
        let waveform = Some(winner.map_or(design.checked.loaded(), |best| &best.waveform).clone());
        let missed = [&voltages, &reference].into_iter().find_map(|study| study.missed_goal(goal));
        let verdict = if voltages.verdict() == RunVerdict::Ok || reference.verdict() == RunVerdict::IonLost {
            reference.verdict()
        } else {
            voltages.verdict()
        };
        let reason =
            format!("Correcting the voltages: {} Moving the reference: {}", voltages.reason(), reference.reason());
        let study = MethodStudy { voltages, reference_method: reference };
        Ok(Findings {
            metrics: evaluate(METRICS, &study),
            scores: Vec::from_iter(Score::new("velocity_m_s", &misses)),
            waveform,
            is_usable: !misses.is_empty(),
            promise: Promise::Goal { missed },
            ..Findings::new(verdict, reason, Details::Methods(Box::new(study)))
        })
    }

    fn simulate(run: &mut RunContext) -> Result<Vec<Measurements>, RunError> {
        Learning::simulate(run)
    }
}
