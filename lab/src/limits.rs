//! What a lab can do.

use crate::{BackendError, MAX_SAMPLES, MAX_SHOTS, Setting, Waveform};
use serde::{Deserialize, Serialize};

/// In seconds. ARTIQ's controller manager restarts a controller that leaves its ping unanswered for 30.
const USUAL_BATCH_TIME: f64 = 10.0;
/// In volts. Two rows that differ by less are the same, but for the rounding of a file.
const SAME_VOLTAGE: f64 = 1e-6;

/// What one AWG channel may be asked for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ChannelLimits {
    /// The lowest voltage.
    pub min_v: f64,
    /// The highest voltage.
    pub max_v: f64,
    /// The largest change between samples, over the sample period.
    pub max_slew_v_per_us: f64,
}

/// What a lab can do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Limits {
    /// One entry per AWG channel, in the order of a waveform's columns. Empty if the lab plays no waveforms.
    pub channels: Vec<ChannelLimits>,
    /// How long the AWG holds a sample.
    pub sample_period_us: f64,
    /// The longest waveform.
    pub max_samples: usize,
    /// The most shots of one setting.
    pub max_shots: u32,
    /// The most settings to ask for at once. A run saves each batch before it asks for the next.
    pub max_batch: usize,
    /// How long a shot takes, or 0 if that is not known. It sizes the batches, and sets how long each is waited for.
    pub shot_time_us: f64,
    /// The longest that the shots of one batch may take, unless they are all one setting's. By default 10 s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_batch_s: Option<f64>,
    /// The voltages that the lab holds between shots, if every waveform must start and end at them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub standing_v: Option<Vec<f64>>,
    /// The grid that the light is switched on, counted from the waveform's first sample, if it is coarse enough to matter.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time_step_us: Option<f64>,
    /// Whether the prepared state is the dark one, as in a hyperfine qubit. A lost ion then reads +1.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub prepared_is_dark: bool,
    /// What the user should know about the lab's description of itself.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

impl Limits {
    /// A lab with these channels, batches of 500 settings and no other limit of its own.
    pub fn new(channels: Vec<ChannelLimits>, sample_period_us: f64) -> Self {
        Self {
            channels,
            sample_period_us,
            max_samples: MAX_SAMPLES,
            max_shots: MAX_SHOTS,
            max_batch: 500,
            shot_time_us: 0.0,
            max_batch_s: None,
            standing_v: None,
            time_step_us: None,
            prepared_is_dark: false,
            warnings: Vec::new(),
        }
    }

    /// `setting`, with its light switched at the nearest times that the lab can.
    pub fn on_its_grid(&self, setting: Setting) -> Setting {
        let nearest = |time: f64| self.time_step_us.map_or(time, |step| (time / step).round() * step);
        Setting { start: nearest(setting.start), time: nearest(setting.time), ..setting }
    }

    /// `settings` in as few batches as the limits on their number and their time allow.
    pub fn batches<'a>(&self, mut settings: &'a [Setting]) -> Vec<&'a [Setting]> {
        let most_shots = self.max_batch_s.unwrap_or(USUAL_BATCH_TIME) / (1e-6 * self.shot_time_us);
        let mut batches = Vec::new();
        while !settings.is_empty() {
            let mut shots = 0.0;
            let in_time = settings.iter().take(self.max_batch).take_while(|setting| {
                shots += f64::from(setting.shots);
                shots <= most_shots
            });
            let batch;
            (batch, settings) = settings.split_at(in_time.count().max(1));
            batches.push(batch);
        }
        batches
    }

    /// Refuses a waveform that would jump from the standing voltages or back to them, if the lab has any.
    pub fn check_ends(&self, waveform: &Waveform) -> Result<(), BackendError> {
        for (verb, sample) in [("starts", 0), ("ends", waveform.samples() - 1)] {
            for (channel, (volts, standing)) in
                (1..).zip(waveform.row(sample).iter().zip(self.standing_v.iter().flatten()))
            {
                if (volts - standing).abs() > SAME_VOLTAGE {
                    return Err(BackendError::Refused(format!(
                        "channel {channel} {verb} at {volts:.6} V, and its standing voltage (`standing_v`) is {standing:.6} V"
                    )));
                }
            }
        }
        Ok(())
    }

    /// Refuses a waveform that breaks a limit, and names the channel and time.
    pub fn check_waveform(&self, waveform: &Waveform) -> Result<(), BackendError> {
        let refuse = |why: String| Err(BackendError::Refused(why));
        let (period, channels, samples) = (waveform.sample_period(), waveform.channels().len(), waveform.samples());
        if channels != self.channels.len() {
            return refuse(format!(
                "the waveform has {channels} channels, and the lab has {} (`channels`)",
                self.channels.len()
            ));
        }
        if (period / self.sample_period_us - 1.0).abs() > 1e-6 {
            return refuse(format!(
                "the sample period is {period} µs, and the lab's is {} µs (`sample_period_us`)",
                self.sample_period_us
            ));
        }
        if samples > self.max_samples {
            return refuse(format!(
                "the waveform has {samples} samples, and the lab holds {} (`max_samples`)",
                self.max_samples
            ));
        }
        for (channel, (volts, limits)) in waveform.channels().iter().zip(&self.channels).enumerate() {
            let ChannelLimits { min_v, max_v, max_slew_v_per_us: max_slew } = *limits;
            for (index, &now) in volts.iter().enumerate() {
                let place = || format!("channel {} at {:.2} µs", channel + 1, index as f64 * period);
                let slew = (now - volts[index.saturating_sub(1)]).abs() / period;
                if !(min_v..=max_v).contains(&now) {
                    return refuse(format!(
                        "{} is at {now:.4} V, outside its voltage limit {min_v} to {max_v} V (`min_v`, `max_v`)",
                        place()
                    ));
                }
                if slew > max_slew * (1.0 + 1e-12) {
                    return refuse(format!(
                        "{} moves at {slew:.4} V/µs, above its slew limit {max_slew} V/µs (`max_slew_v_per_us`)",
                        place()
                    ));
                }
            }
        }
        Ok(())
    }

    /// Refuses settings that are impossible or have too many shots.
    pub fn check_settings(&self, settings: &[Setting]) -> Result<(), BackendError> {
        for (index, setting) in settings.iter().enumerate() {
            let too_many = || format!("{} shots is above the lab's {} (`max_shots`)", setting.shots, self.max_shots);
            if let Some(fault) = setting.fault().or_else(|| (setting.shots > self.max_shots).then(too_many)) {
                return Err(BackendError::Refused(format!("setting {}: {fault}", index + 1)));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_keep_to_their_time_and_their_size() {
        let settings = [100, 1500, 400, 1, 5000, 1, 1, 1, 1].map(|shots| Setting::new(1.0, 0.0, shots));
        let sizes = |limits: &Limits| limits.batches(&settings).iter().map(|batch| batch.len()).collect::<Vec<_>>();
        let untimed = Limits { max_batch: 3, ..Limits::new(Vec::new(), 1.0) };
        assert_eq!(sizes(&untimed), [3, 3, 3]);
        assert_eq!(sizes(&Limits { shot_time_us: 4999.0, ..untimed.clone() }), [3, 1, 1, 3, 1]);
        assert_eq!(sizes(&Limits { shot_time_us: 4999.0, max_batch_s: Some(5.0), ..untimed }), [1, 1, 2, 1, 3, 1]);
    }
}
