//! The argument and the result of a controller's `measure`, as JSON values.

use iontwin_lab::{BackendError, Measurements, Outcome, Setting};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::f64::consts::TAU;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct WireSetting {
    time_us: f64,
    #[serde(default)]
    start_us: f64,
    #[serde(default)]
    detuning_mhz: f64,
    prep: Option<[f64; 3]>,
    basis: Option<[f64; 3]>,
    #[serde(deserialize_with = "count")]
    shots: u32,
}

/// Python writes `1e4` as a float.
fn count<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    let value = Value::deserialize(deserializer)?;
    let whole = super::description::whole_number(&value).and_then(|count| u32::try_from(count).ok());
    whole.ok_or_else(|| serde::de::Error::custom(format!("`shots` is {value}, and must be a whole number")))
}

/// The argument of a controller's `measure`: one dictionary for each setting.
pub(super) fn settings_to_json(settings: &[Setting]) -> Value {
    let wire = |s: &Setting| WireSetting {
        time_us: s.time,
        start_us: s.start,
        detuning_mhz: s.detuning / TAU,
        prep: Some(s.prep),
        basis: Some(s.basis),
        shots: s.shots,
    };
    json!(settings.iter().map(wire).collect::<Vec<_>>())
}

/// Reads the argument of a controller's `measure`.
pub(super) fn parse_settings(argument: &Value) -> Result<Vec<Setting>, String> {
    let wire = Vec::<WireSetting>::deserialize(argument).map_err(|error| format!("settings: {error}"))?;
    let setting = |w: WireSetting| {
        let setting = Setting::new(w.time_us, w.detuning_mhz * TAU, w.shots).starting_at(w.start_us);
        setting.between(w.prep.unwrap_or(Setting::UP), w.basis.unwrap_or(Setting::UP))
    };
    Ok(wire.into_iter().map(setting).collect())
}

pub(super) fn outcomes_to_json(measurements: &Measurements) -> Value {
    let (first, errors): (Vec<Value>, Vec<f64>) = (measurements.rows().iter())
        .map(|row| match row.outcome {
            Outcome::Count(count) => (json!(count.round() as u64), 0.0),
            Outcome::Signal { value, err } => (json!(value), err),
        })
        .unzip();
    let mut reply = if measurements.is_analogue() {
        json!({ "signal": first, "signal_err": errors })
    } else {
        json!({ "count0": first })
    };
    if !measurements.photon_counts().is_empty() {
        reply["photon_counts"] = json!(measurements.photon_counts());
    }
    if !measurements.clock().is_empty() {
        reply["clock_s"] = json!(measurements.clock());
    }
    reply
}

/// Reads and checks what a controller's `measure` returned for `settings`.
pub(super) fn parse_outcomes(settings: &[Setting], reply: &Value) -> Result<Measurements, BackendError> {
    let bad = |cause: String| BackendError::BadReply(format!("measure: {cause}"));
    let numbers = |name: &str| -> Result<Vec<f64>, BackendError> {
        let expected = || bad("expected a dictionary with the list count0, or the lists signal and signal_err".into());
        let number = |(index, value): (usize, &Value)| {
            value.as_f64().ok_or_else(|| bad(format!("{name} of setting {} is not a finite number", index + 1)))
        };
        reply[name].as_array().ok_or_else(expected)?.iter().enumerate().map(number).collect()
    };
    let outcomes = if reply.get("signal").is_some() {
        let (values, errors) = (numbers("signal")?, numbers("signal_err")?);
        if values.len() != errors.len() {
            return Err(bad(format!("there are {} signals and {} errors", values.len(), errors.len())));
        }
        values.into_iter().zip(errors).map(|(value, err)| Outcome::Signal { value, err }).collect()
    } else {
        let counts = numbers("count0")?;
        if let Some(index) = counts.iter().position(|count| count.fract() != 0.0) {
            return Err(bad(format!("count0 of setting {} is {}, not a whole number", index + 1, counts[index])));
        }
        counts.into_iter().map(Outcome::Count).collect()
    };
    let histograms = reply
        .get("photon_counts")
        .map(Vec::deserialize)
        .transpose()
        .map_err(|error| bad(format!("photon_counts: {error}")))?;
    // Timestamps only refine a fit, so the counts are kept whatever is wrong with them.
    let clock = numbers("clock_s").unwrap_or_default();
    let measurements = Measurements::pair(settings, outcomes).map_err(bad)?;
    Ok(measurements.with_photon_counts(histograms.unwrap_or_default()).with_clock(clock))
}
