//! What a run gives.

use crate::TrapSummary;
use crate::experiments::{Details, Kind};
use crate::gates::GateResult;
use crate::score::Score;
use iontwin_control::{ControlError, DesignError, Fit, Shim};
use iontwin_estimators::{EstimatorError, Verdict};
use iontwin_lab::{BackendError, InputError, Waveform};
use iontwin_storage::{Cell, Recording, columns_to_csv};
use serde::Serialize;
use std::collections::BTreeMap;

/// Why a run gave no result.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    /// The scenario, or a file or flag, is at fault.
    #[error(transparent)]
    Input(#[from] InputError),
    /// No waveform can do what is asked.
    #[error(transparent)]
    Design(#[from] DesignError),
    /// The lab failed.
    #[error(transparent)]
    Backend(#[from] BackendError),
    /// The estimator failed.
    #[error(transparent)]
    Estimator(#[from] EstimatorError),
}

impl From<ControlError> for RunError {
    fn from(error: ControlError) -> Self {
        match error {
            ControlError::Backend(error) => error.into(),
            ControlError::Estimator(error) => error.into(),
            ControlError::Design(error) => error.into(),
            other => DesignError::Invalid(other.to_string()).into(),
        }
    }
}

/// The judgement on a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum RunVerdict {
    /// It did what it set out to.
    Ok,
    /// A model does not explain the data.
    PoorFit,
    /// The data do not fix the answer.
    Undetermined,
    /// Learning is not known to have reached its goal, or a scan has not reached its precision.
    NotConverged,
    /// The ion left its well, or is gone from the trap.
    IonLost,
    /// A split has left both its ions on one side.
    NotParted,
    /// Ions have changed their order.
    Reordered,
}

impl From<Verdict> for RunVerdict {
    fn from(verdict: Verdict) -> Self {
        match verdict {
            Verdict::Ok => Self::Ok,
            Verdict::PoorFit => Self::PoorFit,
            _ => Self::Undetermined,
        }
    }
}

impl std::fmt::Display for RunVerdict {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.pad(serde_json::json!(self).as_str().unwrap_or_default())
    }
}

/// The content of `result.json`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RunResult {
    /// The version of this format.
    pub format_version: u32,
    /// The release that made it.
    pub version: &'static str,
    /// The scenario's name.
    pub scenario: String,
    /// Its description.
    pub description: String,
    /// The seed.
    pub seed: u64,
    /// Whether the lab was the built-in twin, so that the truth is known.
    pub simulated: bool,
    /// The judgement.
    pub verdict: RunVerdict,
    /// Its reason in words.
    pub reason: String,
    /// How the twin's truth contradicts a verdict of `ok`, if it does. A real lab would have given no sign of it.
    pub contradiction: Option<String>,
    /// What else the user should know.
    pub warnings: Vec<String>,
    /// The shots spent.
    pub shots: u64,
    /// The time that the lab took: by the twin's clock, or else reckoned from the shots, rows, calls and loads.
    pub lab_time_s: f64,
    /// In a lab with standing voltages, when the transport begins in the waveform. All other times count from there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transport_starts_us: Option<f64>,
    /// The electrodes on each channel, in the order of the waveform's columns. Several are joined by `+`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub channel_names: Vec<String>,
    /// The trap, if it is known in three dimensions.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trap: Option<TrapSummary>,
    /// The nominal filters that were measured, each with its model.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub measured_filters: Vec<crate::MeasuredFilter>,
    /// Each part of the nominal lab, and what it is.
    #[serde(skip)]
    pub lab_in_words: Vec<[String; 2]>,
    /// The named figures.
    pub metrics: BTreeMap<String, f64>,
    /// The scenario's gates on them.
    pub gates: Vec<GateResult>,
    /// All the rest.
    #[serde(flatten)]
    pub details: Details,
    #[serde(skip)]
    pub(crate) kind: Kind,
    #[serde(skip)]
    pub(crate) scores: Vec<Score>,
    /// Whether it gives numbers to use, whatever its verdict.
    #[serde(skip)]
    pub(crate) is_usable: bool,
}

impl RunResult {
    /// Whether the verdict is `ok`, the truth does not contradict that, and every gate holds.
    pub fn passed(&self) -> bool {
        self.verdict == RunVerdict::Ok && self.contradiction.is_none() && self.gates.iter().all(|gate| gate.passed)
    }

    /// The fit that says most of the lab: a scan's, or that of the best waveform learned.
    pub fn main_fit(&self) -> Option<&Fit> {
        match &self.details {
            Details::Scan(study) => Some(&study.fit),
            Details::Ilc(study) => study.best_after(usize::MAX).map(|best| &best.fit),
            _ => None,
        }
    }

    /// What one of its metrics is.
    pub fn meaning_of(&self, metric: &str) -> &'static str {
        self.kind.metric(metric).map_or("", |about| about.meaning)
    }

    /// The shots and the lab time in a sentence, if any were spent.
    pub fn spent_in_words(&self) -> Option<String> {
        let time = iontwin_lab::duration_in_words(self.lab_time_s);
        (self.shots > 0).then(|| format!("It took {} shots, and {time} of lab time.", self.shots))
    }

    /// Which electrodes each channel drives, unless they are only numbered in order.
    pub fn wiring_in_words(&self) -> Option<String> {
        wiring_in_words(&self.channel_names)
    }

    /// Whether the run stopped for want of an ion, and can be resumed once there is one.
    pub fn awaits_an_ion(&self) -> bool {
        self.verdict == RunVerdict::IonLost && !matches!(self.details, Details::IonLost { .. })
    }
}

/// Which electrodes each channel drives, unless they are only numbered in order.
pub fn wiring_in_words(channel_names: &[String]) -> Option<String> {
    let channels = || (1..).zip(channel_names);
    let wired: Vec<_> = channels().map(|(number, name)| format!("ch{number} {name}")).collect();
    channels()
        .any(|(number, name): (usize, _)| *name != number.to_string())
        .then(|| format!("The wiring: {}.", wired.join(", ")))
}

/// A finished run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Run {
    /// What it found.
    pub result: RunResult,
    /// The waveform to keep, if there is one.
    pub waveform: Option<Waveform>,
    /// The checked way from its last row to its first, unless those are the same.
    pub return_waveform: Option<Waveform>,
    /// In a trap in space, the shims along the first well's way.
    pub shims: Vec<Shim>,
    /// For each split and merge, the shim that adds 1 V/m along the axis.
    pub tilt_shims: Vec<Shim>,
    /// All that was loaded and measured.
    pub recording: Recording,
    /// The nominal lab in which its waveforms were checked, if it has any.
    pub(crate) checked_in: Option<iontwin_hardware_models::Apparatus>,
}

impl Run {
    /// Some of its `shims` as a table, if there are any.
    pub(crate) fn as_csv(&self, shims: &[Shim]) -> Option<String> {
        let column = |name: &str, of: &dyn Fn(&Shim) -> Cell| (name.to_owned(), shims.iter().map(of).collect());
        let mut columns = vec![
            column("shim", &|shim| Cell::Text(shim.name[..].into())),
            column("time_us", &|shim| Cell::Number(shim.time_us)),
            column("position_um", &|shim| Cell::Number(shim.position_um)),
            column("leak", &|shim| Cell::Number(shim.leak)),
        ];
        let channels = self.result.channel_names.iter().enumerate();
        columns.extend(channels.map(|(channel, name)| column(name, &|shim| Cell::Number(shim.volts[channel]))));
        (!shims.is_empty()).then(|| columns_to_csv(&columns))
    }
}
