//! Saved statistics of gated metrics, against which a later release is compared.

use crate::config::Gate;
use crate::{Check, GateResult, Moments, write_json};
use iontwin_lab::{FORMAT_VERSION, InputError};
use iontwin_storage::read_text;
use serde::{Deserialize, Serialize};
use statrs::distribution::{ContinuousCDF, StudentsT};
use std::collections::BTreeMap;
use std::path::Path;

/// The chance that an unchanged scenario, run on other seeds, is said to have got worse.
const FALSE_ALARMS: f64 = 1e-3;
/// What a metric with no scatter may move by, as a fraction: rounding differs between processors.
const ROUNDING: f64 = 1e-3;

/// For each scenario, the mean and scatter over seeds of each metric.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Baseline {
    format_version: u32,
    scenarios: BTreeMap<String, BTreeMap<String, Moments>>,
}

impl Baseline {
    /// The baseline of checks that were run with statistics.
    pub fn of(checks: &[Check]) -> Result<Self, InputError> {
        let mut scenarios = BTreeMap::new();
        for (name, campaign) in checks.iter().filter_map(|check| Some((&check.scenario, check.campaign.as_ref()?))) {
            if scenarios.insert(name.clone(), campaign.summary.metrics.clone()).is_some() {
                return Err(InputError::new(
                    name,
                    "two scenarios have this name, and a baseline goes by name",
                    "Rename one",
                ));
            }
        }
        Ok(Self { format_version: FORMAT_VERSION, scenarios })
    }

    /// Reads a saved baseline.
    pub fn read(path: &Path) -> Result<Self, InputError> {
        let error = |cause: String, mend| InputError::new(path.display(), cause, mend);
        let baseline: Self =
            serde_json::from_str(&read_text(path)?).map_err(iontwin_lab::in_plain_words).map_err(|cause| {
                error(format!("this is not a baseline: {cause}"), "Make one with `iontwin check --save-baseline FILE`")
            })?;
        if baseline.format_version > FORMAT_VERSION {
            Err(error("a newer release wrote it".into(), "Upgrade iontwin"))
        } else {
            Ok(baseline)
        }
    }

    /// Saves it.
    pub fn write(&self, path: &Path) -> Result<(), InputError> {
        write_json(path, self)
    }

    /// Welch's test of each gated metric's mean, in the directions that its gate bounds.
    pub(crate) fn compare(&self, scenario: &str, gates: &[Gate], now: &BTreeMap<String, Moments>) -> Vec<GateResult> {
        let compare = |gate: &Gate| {
            let name = format!("baseline: mean.{}", gate.metric);
            let (Some(old), Some(new)) =
                (self.scenarios.get(scenario).and_then(|saved| saved.get(&gate.metric)), now.get(&gate.metric))
            else {
                return GateResult::new(name + " (not in both; save the baseline again)", None, gate.min, gate.max);
            };
            let [a, b] = [old, new].map(|moments| moments.sd.powi(2) / moments.runs as f64);
            let freedom = (a + b).powi(2) / (a * a / (old.runs as f64 - 1.0) + b * b / (new.runs as f64 - 1.0));
            let quantile = StudentsT::new(0.0, 1.0, freedom)
                .map_or(0.0, |student| student.inverse_cdf(1.0 - FALSE_ALARMS / (2 * gates.len()) as f64));
            let tolerance = quantile * (a + b).sqrt() + ROUNDING * old.mean.abs();
            GateResult::new(
                name,
                Some(new.mean),
                gate.min.map(|_| old.mean - tolerance),
                gate.max.map(|_| old.mean + tolerance),
            )
        };
        gates.iter().map(compare).collect()
    }
}
