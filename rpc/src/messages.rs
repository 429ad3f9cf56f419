//! The arguments and results of a controller's methods, as JSON values.

use iontwin_lab::{BackendError, ChannelLimits, Limits, MAX_CHANNELS, Measurements, Outcome, Setting};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::f64::consts::TAU;

/// The version of the set of methods.
const PROTOCOL: u32 = 1;

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number, or a list with a number for each channel")]
enum PerChannel {
    All(f64),
    Each(Vec<f64>),
}

#[derive(Deserialize)]
#[serde(expecting = "a dictionary of limits")]
struct Description {
    protocol: Option<u32>,
    channels: usize,
    sample_period_us: f64,
    min_v: PerChannel,
    max_v: PerChannel,
    max_slew_v_per_us: PerChannel,
    max_samples: Option<usize>,
    max_shots: Option<u32>,
    max_batch: Option<usize>,
    shot_time_us: Option<f64>,
}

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
    shots: u32,
}

/// What a controller's `describe` returns.
pub(super) fn limits_to_json(limits: &Limits) -> Value {
    let each = |value: fn(&ChannelLimits) -> f64| limits.channels.iter().map(value).collect::<Vec<_>>();
    json!({
        "protocol": PROTOCOL,
        "channels": limits.channels.len(),
        "sample_period_us": limits.sample_period_us,
        "min_v": each(|channel| channel.min_v),
        "max_v": each(|channel| channel.max_v),
        "max_slew_v_per_us": each(|channel| channel.max_slew_v_per_us),
        "max_samples": limits.max_samples,
        "max_shots": limits.max_shots,
        "max_batch": limits.max_batch,
        "shot_time_us": limits.shot_time_us,
    })
}

/// Reads and checks what a controller's `describe` returned.
pub(super) fn parse_limits(reply: Value) -> Result<Limits, BackendError> {
    let bad = |cause: &dyn std::fmt::Display| BackendError::BadReply(format!("describe: {cause}"));
    let lab: Description = serde_json::from_value(reply).map_err(|error| bad(&error))?;
    if lab.protocol.is_some_and(|protocol| protocol != PROTOCOL) || lab.channels > MAX_CHANNELS {
        return Err(bad(&format!("this release speaks protocol {PROTOCOL}, with up to {MAX_CHANNELS} channels")));
    }
    let each = |name: &str, values: PerChannel| match values {
        PerChannel::All(value) => Ok(vec![value; lab.channels]),
        PerChannel::Each(values) if values.len() == lab.channels => Ok(values),
        PerChannel::Each(values) => {
            Err(bad(&format!("{name} has {} entries for {} channels", values.len(), lab.channels)))
        }
    };
    let (min, max, slew) =
        (each("min_v", lab.min_v)?, each("max_v", lab.max_v)?, each("max_slew_v_per_us", lab.max_slew_v_per_us)?);
    let channels =
        (0..lab.channels).map(|i| ChannelLimits { min_v: min[i], max_v: max[i], max_slew_v_per_us: slew[i] });
    let mut limits = Limits::new(channels.collect(), lab.sample_period_us);
    limits.max_samples = lab.max_samples.unwrap_or(limits.max_samples);
    limits.max_shots = lab.max_shots.unwrap_or(limits.max_shots);
    limits.max_batch = lab.max_batch.unwrap_or(limits.max_batch);
    limits.shot_time_us = lab.shot_time_us.unwrap_or(limits.shot_time_us);
    let has_range =
        limits.channels.iter().all(|channel| channel.min_v < channel.max_v && channel.max_slew_v_per_us > 0.0);
    if !has_range
        || limits.sample_period_us <= 0.0
        || limits.max_batch == 0
        || !(0.0..=1e9).contains(&limits.shot_time_us)
    {
        return Err(bad(
            &"min_v must be below max_v, and the slew, sample period, batch and shot time must be positive",
        ));
    }
    Ok(limits)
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
    Ok(Measurements::pair(settings, outcomes).map_err(bad)?.with_photon_counts(histograms.unwrap_or_default()))
}
