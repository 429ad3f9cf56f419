//! What a controller's `describe` returns.

use iontwin_lab::{BackendError, ChannelLimits, Limits, MAX_CHANNELS, MAX_SAMPLES, MAX_SHOTS, quoted};
use serde_json::{Map, Value, json};

/// The version of the set of methods.
const PROTOCOL: u64 = 1;
/// In µs. A longer shot is a slip of the unit.
const LONGEST_SHOT: f64 = 1e9;

const KEYS: [&str; 14] = [
    "protocol",
    "channels",
    "sample_period_us",
    "min_v",
    "max_v",
    "max_slew_v_per_us",
    "standing_v",
    "max_samples",
    "max_shots",
    "max_batch",
    "max_batch_s",
    "shot_time_us",
    "time_step_us",
    "prepared_is_dark",
];

/// What `describe` returns for these `limits`.
pub fn limits_to_json(limits: &Limits) -> Value {
    let each = |value: fn(&ChannelLimits) -> f64| limits.channels.iter().map(value).collect::<Vec<_>>();
    let mut description = json!({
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
    });
    for (key, value) in [
        ("standing_v", json!(limits.standing_v)),
        ("max_batch_s", json!(limits.max_batch_s)),
        ("time_step_us", json!(limits.time_step_us)),
        ("prepared_is_dark", json!(limits.prepared_is_dark.then_some(true))),
    ] {
        if !value.is_null() {
            description[key] = value;
        }
    }
    description
}

/// Reads and checks it. Each refusal names its key.
pub(super) fn parse_limits(reply: Value) -> Result<Limits, BackendError> {
    let limits = match &reply {
        Value::Object(keys) => Description(keys).limits(),
        other => Err(format!("it gave {}, and must give a dictionary of limits", quoted(&other.to_string()))),
    };
    limits.map_err(|cause| BackendError::BadReply(format!("describe: {cause}")))
}

/// A count, even if it is written as a float.
pub(super) fn whole_number(value: &Value) -> Option<u64> {
    value.as_u64().or(value.as_f64().filter(|count| *count >= 0.0 && count.fract() == 0.0).map(|count| count as u64))
}

struct Description<'a>(&'a Map<String, Value>);

impl Description<'_> {
    /// The value of `key` as `read` takes it, which `must` describes. `None` if it is not given.
    fn get<T>(&self, key: &str, must: &str, read: impl Fn(&Value) -> Option<T>) -> Result<Option<T>, String> {
        let refusal = |value: &Value| format!("`{key}` is {}, and must be {must}", quoted(&value.to_string()));
        self.0
            .get(key)
            .filter(|value| !value.is_null())
            .map(|value| read(value).ok_or_else(|| refusal(value)))
            .transpose()
    }

    fn required<T>(&self, key: &str, value: Option<T>) -> Result<T, String> {
        let unknown =
            self.unknown_keys().map_or(String::new(), |unknown| format!(". {}", unknown.trim_end_matches('.')));
        value.ok_or_else(|| format!("`{key}` is missing{unknown}"))
    }

    fn positive(&self, key: &str) -> Result<Option<f64>, String> {
        self.get(key, "a number above zero", |value| value.as_f64().filter(|number| *number > 0.0))
    }

    /// A limit above `most` is no limit to us.
    fn count(&self, key: &str, most: usize) -> Result<Option<usize>, String> {
        let read =
            |value: &Value| whole_number(value).filter(|&count| count > 0).map(|count| count.min(most as u64) as usize);
        self.get(key, "a whole number above zero", read)
    }

    fn per_channel(&self, key: &str, channels: usize) -> Result<Option<Vec<f64>>, String> {
        let read = |value: &Value| match value {
            Value::Array(items) if items.len() == channels => items.iter().map(Value::as_f64).collect(),
            one => one.as_f64().map(|number| vec![number; channels]),
        };
        self.get(key, &format!("a number, or a list of {channels} with one for each channel"), read)
    }

    fn unknown_keys(&self) -> Option<String> {
        let unknown: Vec<String> =
            self.0.keys().filter(|key| !KEYS.contains(&key.as_str())).map(|key| quoted(key)).collect();
        (!unknown.is_empty()).then(|| {
            format!(
                "The lab's `describe` gives {}, which is ignored. The keys are {}.",
                unknown.join(", "),
                KEYS.join(", ")
            )
        })
    }

    fn channels(&self) -> Result<Vec<ChannelLimits>, String> {
        let read =
            |value: &Value| whole_number(value).map(|count| count as usize).filter(|&count| count <= MAX_CHANNELS);
        let count =
            self.required("channels", self.get("channels", &format!("a whole number up to {MAX_CHANNELS}"), read)?)?;
        let each = |key: &str| self.required(key, self.per_channel(key, count)?);
        let (min, max, slew) = (each("min_v")?, each("max_v")?, each("max_slew_v_per_us")?);
        let channel = |i: usize| {
            if min[i] >= max[i] {
                Err(format!("`min_v` of channel {} is {}, and must be below `max_v`", i + 1, min[i]))
            } else if slew[i] <= 0.0 {
                Err(format!("`max_slew_v_per_us` of channel {} is {}, and must be above zero", i + 1, slew[i]))
            } else {
                Ok(ChannelLimits { min_v: min[i], max_v: max[i], max_slew_v_per_us: slew[i] })
            }
        };
        (0..count).map(channel).collect()
    }

    fn limits(&self) -> Result<Limits, String> {
        self.get("protocol", &format!("{PROTOCOL} for this release"), |value| {
            whole_number(value).filter(|&v| v == PROTOCOL)
        })?;
        let mut limits =
            Limits::new(self.channels()?, self.required("sample_period_us", self.positive("sample_period_us")?)?);
        limits.max_samples = self.count("max_samples", MAX_SAMPLES)?.unwrap_or(limits.max_samples);
        limits.max_shots = self.count("max_shots", MAX_SHOTS as usize)?.map_or(limits.max_shots, |shots| shots as u32);
        limits.max_batch = self.count("max_batch", u32::MAX as usize)?.unwrap_or(limits.max_batch);
        limits.max_batch_s = self.positive("max_batch_s")?;
        let shot_time = |value: &Value| value.as_f64().filter(|time| (0.0..=LONGEST_SHOT).contains(time));
        limits.shot_time_us =
            self.get("shot_time_us", &format!("from 0 to {LONGEST_SHOT:e}"), shot_time)?.unwrap_or_default();
        limits.time_step_us = self
            .get("time_step_us", "a number, from 0 for no grid", |value| value.as_f64().filter(|step| *step >= 0.0))?;
        limits.time_step_us.take_if(|step| *step == 0.0);
        let truth_value = |value: &Value| value.as_bool().or(whole_number(value).filter(|&n| n <= 1).map(|n| n == 1));
        limits.prepared_is_dark = self.get("prepared_is_dark", "True or False", truth_value)?.unwrap_or_default();
        limits.standing_v = self.per_channel("standing_v", limits.channels.len())?;
        for (channel, (volts, range)) in (1..).zip(limits.standing_v.iter().flatten().zip(&limits.channels)) {
            if !(range.min_v..=range.max_v).contains(volts) {
                return Err(format!(
                    "`standing_v` of channel {channel} is {volts}, and must be from `min_v` to `max_v`"
                ));
            }
        }
        limits.warnings.extend(self.unknown_keys());
        if limits.max_batch_s.is_some() && limits.shot_time_us == 0.0 {
            limits.warnings.push("The lab's `max_batch_s` has no effect without its `shot_time_us`.".into());
        }
        Ok(limits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(key: &str, value: Value) -> Result<Limits, BackendError> {
        let mut reply =
            json!({ "channels": 2.0, "sample_period_us": 0.2, "min_v": -9, "max_v": [9, 5], "max_slew_v_per_us": 4 });
        reply[key] = value;
        parse_limits(reply)
    }

    #[test]
    fn a_float_counts_an_unknown_key_is_warned_of_and_a_description_comes_back_whole() {
        assert_eq!(with("max_shots", json!(1e4)).unwrap().max_shots, 10_000);
        assert!(with("max_shot", json!(100)).unwrap().warnings[0].contains("`max_shot`"));
        let plain = with("protocol", json!(1)).unwrap();
        for (key, value) in
            [("standing_v", json!([-1.5, 5])), ("time_step_us", json!(0.5)), ("prepared_is_dark", json!(true))]
        {
            let limits = with(key, value).unwrap();
            assert!(limits != plain && limits.warnings.is_empty(), "{key}");
            assert_eq!(parse_limits(limits_to_json(&limits)).unwrap(), limits);
        }
    }

    #[test]
    fn every_refusal_names_its_key() {
        for key in KEYS {
            for bad in [json!("many"), json!([1, 2, 3]), json!(-1e3)] {
                let is_sound = key == "min_v" && bad.is_number();
                let named = with(key, bad.clone()).is_err_and(|error| error.to_string().contains(&format!("`{key}`")));
                assert_eq!(named, !is_sound, "{key} = {bad}");
            }
        }
        assert!(with("min_v", Value::Null).unwrap_err().to_string().contains("`min_v` is missing"));
        assert!(with("max_batch", json!(2.5)).is_err());
    }
}
