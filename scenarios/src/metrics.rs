//! The metrics that each kind of scenario gives, and that gates may name.

use crate::campaign::CAMPAIGN_METRICS;
use crate::config::{File, Gate, Kind};
use crate::experiments::{consistency, design, filters, ilc, response, scan, tomography, traces};
use crate::gates::{Metrics, finite};
use crate::validation::Fault;

/// A number that a run gives. Each experiment declares its own beside its code, for its own kind of `Study`.
pub(crate) struct Metric<Study> {
    pub about: About,
    value: fn(&Study) -> Option<f64>,
}

#[derive(Clone, Copy)]
pub(crate) struct About {
    pub name: &'static str,
    pub meaning: &'static str,
    /// Whether only the twin can give it.
    pub needs_truth: bool,
}

impl<Study> Metric<Study> {
    pub const fn new(name: &'static str, meaning: &'static str, value: fn(&Study) -> Option<f64>) -> Self {
        Self { about: About { name, meaning, needs_truth: false }, value }
    }

    pub const fn of_truth(name: &'static str, meaning: &'static str, value: fn(&Study) -> Option<f64>) -> Self {
        Self { about: About { name, meaning, needs_truth: true }, value }
    }

    pub fn of(&self, study: &Study) -> Option<f64> {
        (self.value)(study)
    }
}

pub(crate) fn evaluate<Study>(metrics: &[Metric<Study>], study: &Study) -> Metrics {
    finite(metrics.iter().map(|metric| (metric.about.name, metric.of(study))))
}

/// What any run has, whatever its experiment.
pub(crate) struct Totals {
    pub lab_time_s: f64,
    pub pull_rms: Option<f64>,
}

pub(crate) const KINDS: [(Kind, &str, &str); 11] = [
    (
        Kind::Design,
        "design",
        "Designs `[design]` and plays it in the twin under Newton's equation. Metrics are of the simulated lab, and of the worst well.",
    ),
    (
        Kind::Scan,
        "scan",
        "Takes one `[scan]` of `[design]` or `[passage]`, and fits it. Errors are taken while the true Ω is above 20% of its peak.",
    ),
    (
        Kind::Ilc,
        "ilc",
        "Learns `[design]` flat by `[ilc]` and `[scan]`. Errors are taken while Ω is above 20% of its peak.",
    ),
    (Kind::IlcMethods, "ilc-methods", "The same by both methods in turn, in one lab."),
    (
        Kind::Wavefront,
        "wavefront",
        "Scans `[design]` with the beam at each of `consistency.beam_shifts_um`, and fits the distance from the waist.",
    ),
    (
        Kind::VelocityProfiles,
        "velocity-profiles",
        "Scans `[design]` and a version whose speed swings by `consistency.swing`, and compares Ω against position.",
    ),
    (
        Kind::ElectrodeResponse,
        "electrode-response",
        "Ramps each of `probe.channels`, and compares the change of velocity with the linear model.",
    ),
    (
        Kind::FilterComparison,
        "filter-comparison",
        "Compares the old and the new filter board: steps, frequency responses, and `[design]` through each.",
    ),
    (Kind::Tomography, "tomography", "Takes `[tomography]` of the qubit and fits its Lindbladian."),
    (Kind::Rabi, "rabi", "Takes `[rabi]` of an ion at rest in the beam, and fits a constant drive."),
    (
        Kind::Decay,
        "decay",
        "Takes `[tomography]` of the qubit, in whichever states and bases it lists, and fits T₁, T₂ and the fringes.",
    ),
];

const PULLS: Metric<Totals> =
    Metric::of_truth("pull_rms", "The RMS of the main estimate's errors, in units of its error bars", |totals| {
        totals.pull_rms
    });
const LAB_TIME: Metric<Totals> = Metric::new("lab_time_s", "The lab time spent", |totals| Some(totals.lab_time_s));

pub(crate) fn totals_of(kind: Kind) -> &'static [Metric<Totals>] {
    match kind {
        Kind::Scan | Kind::Ilc => &[LAB_TIME, PULLS],
        Kind::Design | Kind::ElectrodeResponse | Kind::FilterComparison => &[],
        Kind::IlcMethods | Kind::Wavefront | Kind::VelocityProfiles | Kind::Tomography | Kind::Rabi | Kind::Decay => {
            &[PULLS]
        }
    }
}

pub(crate) fn metrics_of(kind: Kind) -> Vec<About> {
    fn about<Study>(metrics: &[Metric<Study>]) -> Vec<About> {
        metrics.iter().map(|metric| metric.about).collect()
    }
    let own = match kind {
        Kind::Design => about(design::METRICS),
        Kind::Scan => about(scan::METRICS),
        Kind::Ilc => about(ilc::METRICS),
        Kind::IlcMethods => about(ilc::METHOD_METRICS),
        Kind::Wavefront => about(consistency::WAVEFRONT_METRICS),
        Kind::VelocityProfiles => about(consistency::PROFILE_METRICS),
        Kind::ElectrodeResponse => about(response::METRICS),
        Kind::FilterComparison => filters::FIGURES.iter().map(|figure| figure.metric.about).collect(),
        Kind::Tomography => about(tomography::METRICS),
        Kind::Rabi => about(traces::RABI_METRICS),
        Kind::Decay => about(traces::DECAY_METRICS),
    };
    [own, about(totals_of(kind))].concat()
}

/// Refuses a gate that names no metric, or that could never fail or never pass.
pub(crate) fn check_gates(file: &File, kind: Kind) -> Result<(), Fault> {
    let of_run: Vec<&str> = metrics_of(kind).iter().map(|metric| metric.name).collect();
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

/// What a metric of this `kind` of experiment is.
pub(crate) fn meaning(kind: Kind, metric: &str) -> &'static str {
    metrics_of(kind).iter().find(|about| about.name == metric).map_or("", |about| about.meaning)
}
