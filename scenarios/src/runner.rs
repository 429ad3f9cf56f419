//! Runs a scenario on a lab.

use crate::config::Kind;
use crate::experiments::{self, Bench, Findings};
use crate::gates::GateResult;
use crate::metrics::metrics_of;
use crate::{Details, Run, RunError, RunFolder, RunResult, RunVerdict, Scenario};
use iontwin_estimators::{BuiltIn, Estimator};
use iontwin_lab::{Backend, BackendError, FORMAT_VERSION, Measurements, Recorder};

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
}

impl Default for Runner<'_> {
    fn default() -> Self {
        Self { lab: None, estimator: &BuiltIn, progress: &|_| (), folder: None }
    }
}

impl Runner<'_> {
    /// Runs the scenario's experiment.
    pub fn run(self, scenario: &Scenario) -> Result<Run, RunError> {
        self.conduct(scenario, scenario.kind)
    }

    fn conduct(self, scenario: &Scenario, kind: Kind) -> Result<Run, RunError> {
        // A design and a filter study ask nothing of a backend, so they are always the twin's.
        let given = self.lab.filter(|_| !matches!(kind, Kind::Design | Kind::FilterComparison));
        let truths = if given.is_none() { scenario.truths()? } else { Vec::new() };
        let mut twin;
        let lab: &mut dyn Backend = match given {
            Some(lab) => lab,
            None => {
                twin = crate::build::twin_of(&truths);
                &mut *twin
            }
        };
        let (journal, past) = self.folder.map(RunFolder::journal_and_past).unzip();
        let mut recorder = Recorder::new(lab, journal).resuming(past.unwrap_or_default());
        let mut bench = Bench {
            scenario,
            lab: &mut recorder,
            truths: &truths,
            estimator: self.estimator,
            progress: self.progress,
            warnings: Vec::new(),
        };
        let findings = match experiments::conduct(&mut bench, kind) {
            Err(RunError::Backend(lost @ BackendError::IonLost { time_us, position_um })) => {
                let reason = format!("In the real lab {lost}. Move more slowly, or make the well stiffer or deeper.");
                Findings::new(
                    RunVerdict::IonLost,
                    reason,
                    Details::IonLost { lost_at_us: time_us, lost_near_um: position_um },
                )
            }
            findings => findings?,
        };
        let (warnings, simulated, mut metrics) = (bench.warnings, !truths.is_empty(), findings.metrics);
        let recording = recorder.finish();
        let known = metrics_of(kind);
        if let Some(pull) = findings
            .scores
            .first()
            .and_then(|score| score.pull_rms())
            .filter(|_| known.iter().any(|metric| metric.0 == "pull_rms"))
        {
            metrics.insert("pull_rms".into(), pull);
        }
        let applies = |name: &str| {
            kind == scenario.kind && known.iter().any(|metric| metric.0 == name && (simulated || !metric.1))
        };
        let result = RunResult {
            format_version: FORMAT_VERSION,
            version: env!("CARGO_PKG_VERSION"),
            scenario: scenario.name().into(),
            description: scenario.description().into(),
            seed: scenario.seed(),
            simulated,
            verdict: findings.verdict,
            reason: findings.reason,
            warnings,
            shots: recording.scans().map(Measurements::shots).sum(),
            gates: scenario
                .file
                .gates
                .iter()
                .filter(|gate| applies(&gate.metric))
                .map(|gate| GateResult::judge(gate, &metrics))
                .collect(),
            metrics,
            details: findings.details,
            scores: findings.scores,
        };
        Ok(Run { result, waveform: findings.waveform, recording })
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
        Ok(crate::build::twin_of(&self.truths()?))
    }

    /// Takes the scenario's measurements on its twin, and fits nothing. Learning stops at its first scan.
    ///
    /// There is one table, or one for each beam position or velocity profile.
    pub fn simulate(&self) -> Result<Vec<Measurements>, RunError> {
        let (mut twin, progress) = (self.twin()?, &|_: &str| ());
        experiments::measure_only(&mut Bench {
            scenario: self,
            lab: &mut *twin,
            truths: &[],
            estimator: &BuiltIn,
            progress,
            warnings: Vec::new(),
        })
    }
}
