//! Whether a scenario's gates can be judged.

use crate::campaign::CAMPAIGN_METRICS;
use crate::config::{File, Gate};
use crate::experiments::Kind;
use crate::validation::Fault;

/// Refuses a gate that names no metric, or that could never fail or never pass.
pub(super) fn check_gates(file: &File, kind: Kind) -> Result<(), Fault> {
    let of_run: Vec<&str> = kind.metrics().iter().map(|metric| metric.name).collect();
    let of_campaign: Vec<&str> = CAMPAIGN_METRICS.iter().map(|metric| metric.about.name).collect();
    let check = |list: &str, gates: &[Gate], knows: &dyn Fn(&str) -> bool, choices: String| {
        gates.iter().enumerate().try_for_each(|(index, gate)| match (gate.min, gate.max) {
            _ if !knows(&gate.metric) => Err(Fault::new(
                format!("{list}.{index}.metric"),
                format!("there is no metric `{}` here", gate.metric),
                format!("Choose from {choices}"),
            )),
            (None, None) => {
                Err(Fault::new(format!("{list}.{index}"), "the gate has no bound", "Give `min`, `max` or both"))
            }
            (Some(min), Some(max)) if min > max => {
                Err(Fault::new(format!("{list}.{index}.min"), "`min` is above `max`", "Swap them"))
            }
            _ => Ok(()),
        })
    };
    check("gates", &file.gates, &|name| of_run.contains(&name), of_run.join(", "))?;
    let is_statistic = |name: &str| {
        name.split_once('.')
            .is_some_and(|(statistic, name)| ["mean", "min", "max"].contains(&statistic) && of_run.contains(&name))
    };
    let choices = format!("{}; or mean.M, min.M or max.M, with M one of {}", of_campaign.join(", "), of_run.join(", "));
    check("campaign.gates", &file.campaign.gates, &|name| of_campaign.contains(&name) || is_statistic(name), choices)
}
