//! The metrics that each kind of scenario gives, and that gates may name.

use crate::config::{File, Gate, Kind};
use crate::validation::Fault;

/// A name, whether it needs the twin's truth, and its meaning.
pub(crate) type Metric = (&'static str, bool, &'static str);

pub(crate) const KINDS: [(Kind, &str, &str); 9] = [
    (
        Kind::Design,
        "design",
        "Designs `[design]` and plays it in the twin under Newton's equation. Metrics are of the real lab, and of the worst well.",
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
        "Compares the thesis's old and new boards: steps, frequency responses, and `[design]` through each.",
    ),
    (Kind::Tomography, "tomography", "Takes `[tomography]` of the qubit and fits its Lindbladian."),
];

const PULLS: Metric = ("pull_rms", true, "The RMS of the main estimate's errors, in units of its error bars");

const LAB_TIME: Metric = ("lab_time_s", false, "The lab time spent");

const DESIGN: &[Metric] = &[
    ("position_error_um", false, "The well's largest distance from its plan, net of the best pure delay"),
    ("frequency_error", false, "Its largest fractional frequency error"),
    ("min_depth_ev", false, "Its least depth"),
    ("final_quanta", false, "The motional excitation left at the end"),
    ("max_voltage_v", false, "The largest AWG voltage"),
    ("max_slew_v_per_us", false, "The largest slew at an electrode, from sample to sample"),
    ("current_over_limit", false, "The largest current asked of an op-amp, over its limit"),
    ("precompensation_gain", false, "With `precompensate`: the position error without it, over that with it"),
];
const SCAN: &[Metric] = &[
    ("chi2_reduced", false, "The fit's reduced χ²"),
    ("resonance_error_mhz", true, "The RMS error of the resonance"),
    ("rabi_error_mhz", true, "The RMS error of Ω/2π"),
    ("velocity_error_m_s", true, "The RMS error of the velocity"),
    ("velocity_pull_rms", true, "The same in units of its error bars"),
    ("observable_fraction", true, "The share of that time that is observable"),
    ("crossing_error_us", true, "With `probe.centre_channel`: the size of the error in the time of passing it"),
    LAB_TIME,
    PULLS,
];
const ILC: &[Metric] = &[
    ("iterations", false, "The corrections tried"),
    ("shots", false, "The shots spent"),
    LAB_TIME,
    ("measured_velocity_rms_m_s", false, "The best waveform's measured RMS deviation from the target"),
    ("true_velocity_rms_m_s", true, "Its true RMS deviation"),
    ("true_velocity_max_m_s", true, "Its true largest deviation"),
    ("initial_max_m_s", true, "The designed waveform's true largest deviation"),
    ("max_after_3_m_s", true, "The true largest deviation of the best waveform after three corrections"),
    ("rms_after_5_m_s", true, "The true RMS deviation of the best waveform after five"),
    ("improvement", true, "The true RMS deviation before, over that after"),
    ("gate_infidelity", true, "The best waveform's true transport-gate infidelity"),
    PULLS,
];
const METHODS: &[Metric] = &[
    ("voltages_rms_m_s", true, "The true RMS deviation after correcting the voltages"),
    ("reference_rms_m_s", true, "The same after moving the reference"),
    PULLS,
];
const WAVEFRONT: &[Metric] = &[
    ("focus_distance_mm", false, "The fitted distance from the waist"),
    ("focus_distance_err_mm", false, "Its error bar"),
    ("chi2_reduced", false, "The disagreement of the corrected velocities"),
    PULLS,
];
const PROFILES: &[Metric] = &[
    ("rabi_disagreement", false, "The RMS difference of the two Ω(z), in units of its error bars"),
    ("rabi_difference_mhz", false, "The same in MHz"),
    PULLS,
];
const RESPONSE: &[Metric] = &[
    ("min_gain", false, "The smallest of the channels' measured responses over the model's"),
    ("max_gain", false, "The largest"),
    ("max_gain_err", false, "The largest error bar of those"),
];
const FILTERS: &[Metric] = &[
    ("old_slew_v_per_us", false, "The old board's slew from 20% to 80% of an 18 V step"),
    ("new_slew_v_per_us", false, "The new board's"),
    ("old_corner_mhz", false, "The old board's −3 dB frequency"),
    ("new_delay_us", false, "The new board's delay"),
    ("old_ion_delay_us", false, "How late the ion passes the beam behind the old board"),
    (
        "old_velocity_max_m_s",
        false,
        "The largest deviation from the planned velocity in the beam, behind the old board",
    ),
    ("new_velocity_max_m_s", false, "The same behind the new"),
];
const TOMOGRAPHY: &[Metric] = &[
    ("chi2_reduced", false, "The fit's reduced χ²"),
    ("infidelity", false, "The RMS difference of measured and fitted probabilities"),
    ("infidelity_over_limit", false, "That over 0.5/√M"),
    ("decay_ratio", false, "The decay rate of coherence over that of population"),
    ("mode_decay_ratio", false, "The fastest eigenmode's decay rate over the slowest's"),
    ("frobenius_error_per_us", true, "The Frobenius error of the generator's twelve entries"),
    ("error_over_limit", true, "That over its Cramér-Rao bound"),
    PULLS,
];

pub(crate) const CAMPAIGN_METRICS: [(&str, &str); 7] = [
    ("failure_fraction", "The share of runs with a bad verdict, a failed gate or an error"),
    (
        "confidently_wrong",
        "The number of runs called `ok` that the truth contradicts. Unless it has a gate, it must be 0",
    ),
    ("coverage_68", "The share of the main estimate's errors within one error bar"),
    ("coverage_95", "The share within 1.96"),
    ("error_over_limit", "The RMS over runs of the error over its Cramér-Rao bound"),
    ("pull_mean", "The mean error, in error bars"),
    ("pull_rms", "The RMS error, in error bars"),
];

pub(crate) fn metrics_of(kind: Kind) -> &'static [Metric] {
    match kind {
        Kind::Design => DESIGN,
        Kind::Scan => SCAN,
        Kind::Ilc => ILC,
        Kind::IlcMethods => METHODS,
        Kind::Wavefront => WAVEFRONT,
        Kind::VelocityProfiles => PROFILES,
        Kind::ElectrodeResponse => RESPONSE,
        Kind::FilterComparison => FILTERS,
        Kind::Tomography => TOMOGRAPHY,
    }
}

/// Refuses a gate that names no metric, or that could never fail or never pass.
pub(crate) fn check_gates(file: &File, kind: Kind) -> Result<(), Fault> {
    let of_run: Vec<&str> = metrics_of(kind).iter().map(|metric| metric.0).collect();
    let of_campaign = CAMPAIGN_METRICS.map(|metric| metric.0);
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
