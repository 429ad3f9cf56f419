//! Runs a scenario on a lab.

use crate::experiments::{self, Findings, Kind, Reality, RunContext, Totals};
use crate::gates::GateResult;
use crate::metrics::evaluate;
use crate::validation::Fault;
use crate::{Details, Run, RunError, RunFolder, RunResult, RunVerdict, Scenario};
use iontwin_control::Design;
use iontwin_estimators::{BuiltIn, Estimator};
use iontwin_lab::{Backend, BackendError, FORMAT_VERSION, Measurements};
use iontwin_storage::Recorder;
use iontwin_twin::Twin;

/// How to run a scenario. By default: on the twin, with our estimators, in silence, and with nothing on disk.
#[non_exhaustive]
pub struct Runner<'a> {
    /// The lab, if it is not the scenario's own twin. Nothing is then scored against the truth.
    pub lab: Option<&'a mut dyn Backend>,
    /// What turns measurements into estimates.
    pub estimator: &'a dyn Estimator,
    /// Is told of each step, in a line of words.
    pub progress: &'a dyn Fn(&str),
    /// Where each batch is kept safe, and what an interrupted run had got.
    pub folder: Option<&'a mut RunFolder>,
    /// Whether a design is also tried at other durations, and a split at other stray fields. A campaign's are not.
    pub surveys: bool,
}

impl Default for Runner<'_> {
    fn default() -> Self {
        Self { lab: None, estimator: &BuiltIn, progress: &|_| (), folder: None, surveys: true }
    }
}

impl Runner<'_> {
    /// Runs the scenario's experiment.
    pub fn run(self, scenario: &Scenario) -> Result<Run, RunError> {
        self.conduct(scenario, scenario.kind)
    }

    fn conduct(self, scenario: &Scenario, kind: Kind) -> Result<Run, RunError> {
        let needs = kind.needs();
        if let Some(cause) = needs.only_the_twin.filter(|_| self.lab.is_some()) {
            return Err(scenario.locate(Fault::new("kind", cause, "Leave out `--backend`")).into());
        }
        let (mut truth, mut twin) = (None, None);
        let lab: &mut dyn Backend = match self.lab {
            Some(lab) => lab,
            None => twin.insert(Twin::new(truth.insert(scenario.truth()?).clone())),
        };
        let (journal, past) = self.folder.map(RunFolder::journal_and_past).unzip();
        let (believed, lab) =
            (scenario.without_its_truth(), Recorder::new(lab, journal).resuming(past.unwrap_or_default()));
        let mut run = RunContext {
            estimator: self.estimator,
            progress: self.progress,
            surveys: self.surveys,
            ..RunContext::new(&believed, lab)
        };
        let has_errors = scenario.file.truth.errors != Default::default();
        let reality = truth.as_ref().map(|truth| Reality { truth, keys: &scenario.real_lab, has_errors });
        let findings = match kind.run(&mut run, reality) {
            Err(RunError::Backend(lost @ BackendError::IonLost { time_us, position_um })) => {
                let reason =
                    format!("In the simulated lab {lost}. Move more slowly, or make the well stiffer or deeper.");
                Findings::new(
                    RunVerdict::IonLost,
                    reason,
                    Details::IonLost { lost_at_us: time_us, lost_near_um: position_um },
                )
            }
            Err(RunError::Backend(gone @ BackendError::IonGone { dark_shots })) => {
                let reason = format!("The run has stopped because {gone}. {}", experiments::RELOAD);
                Findings::new(RunVerdict::IonLost, reason, Details::IonGone { dark_shots })
            }
            findings => findings?,
        };
        let contradiction = findings.contradiction();
        let simulated = truth.is_some();
        let mut metrics = findings.metrics;
        let return_waveform = findings.waveform.as_ref().and_then(|waveform| run.way_back(waveform));
        let transport_starts_us = run.designed.as_ref().map(Design::lead).filter(|&lead| lead > 0.0);
        let channel_names = run.designed.as_ref().map_or(Vec::new(), |design| design.apparatus.channel_names.clone());
        let in_space = run.designed.as_ref().filter(|design| design.apparatus.trap.in_space().is_some());
        let shims = in_space.filter(|_| findings.waveform.is_some()).map_or(Vec::new(), Design::shims);
        let tilt_shims =
            run.designed.as_ref().filter(|_| findings.waveform.is_some()).map_or(Vec::new(), Design::tilt_shims);
        let trap = in_space.map_or(Ok(None), |design| scenario.trap_summary(&design.request.wells[0].position))?;
        let lab_in_words = scenario.lab_in_words(kind, run.designed.as_ref().map(|design| &design.apparatus));
        let measured_filters = run.designed.as_ref().map_or(Ok(Vec::new()), |_| scenario.measured_filters())?;
        let checked_in = run.designed.as_ref().map(|design| design.apparatus.clone());
        let mut warnings = run.warnings;
        if !self.estimator.is_built_in() && !needs.estimator {
            warnings.push("This kind of scenario has no use for another estimator, so it was not called.".into());
        }
        let usage = run.lab.usage();
        let recording = run.lab.finish();
        let lab_time_s =
            truth.as_ref().map_or(scenario.timing_with(recording.limits.as_ref()), |truth| truth.timing).seconds(usage);
        let totals = Totals { lab_time_s, pull_rms: findings.scores.first().and_then(|score| score.pull_rms()) };
        metrics.extend(evaluate(kind.totals(), &totals));
        let known = kind.metrics();
        let applies = |name: &str| {
            kind == scenario.kind
                && known.iter().any(|metric| metric.name == name && (simulated || !metric.needs_truth))
        };
        let result = RunResult {
            format_version: FORMAT_VERSION,
            version: env!("CARGO_PKG_VERSION"),
            scenario: scenario.name().into(),
            description: scenario.description().into(),
            seed: scenario.seed(),
            // A design's figures are predictions, whichever lab gave its limits.
            simulated: simulated || !needs.measures,
            verdict: findings.verdict,
            reason: findings.reason,
            contradiction,
            warnings,
            shots: usage.shots,
            lab_time_s,
            transport_starts_us,
            channel_names,
            trap,
            measured_filters,
            lab_in_words,
            gates: scenario
                .file
                .gates
                .iter()
                .filter(|gate| applies(&gate.metric))
                .map(|gate| GateResult::judge(gate, &metrics))
                .collect(),
            metrics,
            details: findings.details,
            kind,
            scores: findings.scores,
            is_usable: findings.is_usable,
        };
        Ok(Run { result, waveform: findings.waveform, return_waveform, shims, tilt_shims, recording, checked_in })
    }
}

impl Scenario {
    /// Runs the scenario on its twin.
    pub fn run(&self) -> Result<Run, RunError> {
        Runner::default().run(self)
    }

    /// Designs the scenario's waveform and predicts what it does, whatever the scenario's kind.
    pub fn design(&self) -> Result<Run, RunError> {
        Runner::default().conduct(self, Kind::Design)
    }

    /// The scenario's virtual lab.
    pub fn twin(&self) -> Result<Box<dyn Backend + Send>, RunError> {
        Ok(Box::new(Twin::new(self.truth()?)))
    }

    /// Takes the scenario's measurements on its twin, and fits nothing. Learning stops at its first scan.
    ///
    /// There is one table, or one for each beam position or velocity profile.
    pub fn simulate(&self) -> Result<Vec<Measurements>, RunError> {
        let (mut twin, believed) = (self.twin()?, self.without_its_truth());
        self.kind.simulate(&mut RunContext::new(&believed, Recorder::new(&mut *twin, None)))
    }
}
