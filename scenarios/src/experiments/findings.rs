//! What an experiment has found, and what its verdict promises.

use crate::metrics::{Metric, Metrics};
use crate::score::{Score, WRONG_PULL};
use crate::{Details, RunVerdict};
use iontwin_lab::Waveform;

/// What to do when the ion is gone.
pub(crate) const RELOAD: &str = "Load another ion, and repeat the command with `--resume`. If the ion is there, check that a setting of zero length reads as `count0`, and that `prepared_is_dark` is right.";

/// What any run has, whatever its experiment.
pub(crate) struct Totals {
    pub lab_time_s: f64,
    pub pull_rms: Option<f64>,
}

pub(super) const PULLS: Metric<Totals> =
    Metric::of_truth("pull_rms", "The RMS of the main estimate's errors, in units of its error bars", |totals| {
        totals.pull_rms
    });
pub(super) const LAB_TIME: Metric<Totals> =
    Metric::new("lab_time_s", "The lab time spent", |totals| Some(totals.lab_time_s));

/// What a verdict of `ok` stands for.
pub(crate) enum Promise {
    /// The estimates are right to within their error bars.
    ErrorBars,
    /// A goal is met. `missed` says how the truth shows otherwise, if it does.
    Goal { missed: Option<String> },
}

pub(crate) struct Findings {
    pub verdict: RunVerdict,
    pub reason: String,
    pub details: Details,
    pub metrics: Metrics,
    /// The main estimate's first.
    pub scores: Vec<Score>,
    pub waveform: Option<Waveform>,
    /// Whether it has numbers to use, whatever the verdict.
    pub is_usable: bool,
    pub promise: Promise,
}

impl Findings {
    pub fn new(verdict: RunVerdict, reason: String, details: Details) -> Self {
        Self {
            verdict,
            reason,
            details,
            metrics: Metrics::new(),
            scores: Vec::new(),
            waveform: None,
            is_usable: false,
            promise: Promise::ErrorBars,
        }
    }

    /// Withdraws an `ok` if a scan has missed the precision that was asked for, as `imprecision` says.
    pub(super) fn fall_short_by(&mut self, imprecision: Option<String>) {
        if let Some(imprecision) = imprecision.filter(|_| self.verdict == RunVerdict::Ok) {
            self.verdict = RunVerdict::NotConverged;
            self.reason += &format!(" {imprecision}");
        }
    }

    /// How the truth contradicts a verdict of `ok`.
    pub fn contradiction(&self) -> Option<String> {
        let how = match &self.promise {
            Promise::ErrorBars => self.beyond_its_error_bars(),
            Promise::Goal { missed } => missed.clone(),
        };
        how.filter(|_| self.verdict == RunVerdict::Ok).map(|how| {
            format!("The twin's truth contradicts this `ok`: {how}. The simulated lab differs from the nominal one in a way that the counts cannot show, or the estimator is at fault.")
        })
    }

    /// How far off the main estimate or the velocity is, if that is too far.
    fn beyond_its_error_bars(&self) -> Option<String> {
        let mut promised =
            self.scores.iter().enumerate().filter(|(rank, score)| *rank == 0 || score.quantity == "velocity_m_s");
        promised.find_map(|(_, score)| {
            let pull = score.pull_rms().filter(|&pull| pull > WRONG_PULL)?;
            Some(format!("`{}` is off by {pull:.1} error bars RMS", score.quantity))
        })
    }
}
