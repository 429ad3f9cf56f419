//! The trait between the analysis and a lab, real or virtual.

use crate::{MAX_SAMPLES, MAX_SHOTS, Measurements, Setting, Usage, Waveform};
use serde::{Deserialize, Serialize};

/// A lab. The estimators and the learning loop see nothing else of it.
pub trait Backend {
    /// What the lab can do.
    fn limits(&mut self) -> Result<Limits, BackendError>;

    /// Makes `waveform` the one that plays in every following shot. A refused waveform changes nothing.
    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError>;

    /// Measures each setting, and returns one row for each in the same order.
    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError>;

    /// Says how far a run has come, when it starts or resumes.
    ///
    /// A simulated lab uses this to pick up its random streams. A real one has nothing to do.
    fn seek(&mut self, _progress: Progress) -> Result<(), BackendError> {
        Ok(())
    }

    /// Follows [`Backend::seek`] with all that the run has used `now`, and had used when its ion was last loaded.
    ///
    /// A simulated lab sets its clock by this. A real one has nothing to do.
    fn seek_clock(&mut self, _now: Usage, _ion_loaded: Usage) -> Result<(), BackendError> {
        Ok(())
    }

    /// Measures more of the scan that the last `measure` began. Only a recording tells the two apart.
    fn measure_more(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.measure(settings)
    }

    /// Is asked when the ion is found to be gone. If the lab has since loaded another, the run goes on.
    fn has_new_ion(&mut self) -> bool {
        false
    }
}

/// How much of a run is already done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Waveforms loaded.
    pub loads: u64,
    /// Settings measured.
    pub settings: u64,
}

/// Why a backend gave no result.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum BackendError {
    /// The request was outside what the lab allows, or what a recording holds. Nothing was done.
    #[error("the lab refuses: {0}")]
    Refused(String),
    /// The lab reported a failure of its own.
    #[error("the lab failed: {0}")]
    Failed(String),
    /// The link could not be made, broke or timed out.
    #[error("the link to the lab failed: {0}")]
    Link(String),
    /// The reply was malformed, short or impossible.
    #[error("the lab's reply is not valid: {0}")]
    BadReply(String),
    /// The ion left its well.
    #[error("the ion was lost at {time_us:.2} µs, near z = {position_um:.1} µm")]
    #[allow(missing_docs)]
    IonLost { time_us: f64, position_um: f64 },
    /// The ion stayed dark for longer than any collision would leave it.
    #[error("the ion is gone: it stayed dark for {dark_shots} shots")]
    IonGone {
        /// The shots since it was last seen.
        dark_shots: u64,
    },
    /// A measurement could not be made safe on disk.
    #[error("the run cannot be recorded: {0}")]
    Storage(String),
}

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
    /// How long a shot takes, which sets how long a batch is waited for.
    pub shot_time_us: f64,
}

impl Limits {
    /// A lab with these channels, batches of 500 settings and no other limit of its own.
    pub fn new(channels: Vec<ChannelLimits>, sample_period_us: f64) -> Self {
        let (max_samples, max_shots) = (MAX_SAMPLES, MAX_SHOTS);
        Self { channels, sample_period_us, max_samples, max_shots, max_batch: 500, shot_time_us: 0.0 }
    }

    /// Refuses a waveform that breaks a limit, and names the channel and time.
    pub fn check_waveform(&self, waveform: &Waveform) -> Result<(), BackendError> {
        let refuse = |why: String| Err(BackendError::Refused(why));
        let (period, channels, samples) = (waveform.sample_period(), waveform.channels().len(), waveform.samples());
        if channels != self.channels.len() {
            return refuse(format!("the waveform has {channels} channels, and the lab has {}", self.channels.len()));
        }
        if (period / self.sample_period_us - 1.0).abs() > 1e-6 {
            return refuse(format!("the sample period is {period} µs, and the lab's is {} µs", self.sample_period_us));
        }
        if samples > self.max_samples {
            return refuse(format!("the waveform has {samples} samples, and the lab holds {}", self.max_samples));
        }
        for (channel, (volts, limits)) in waveform.channels().iter().zip(&self.channels).enumerate() {
            let ChannelLimits { min_v, max_v, max_slew_v_per_us: max_slew } = *limits;
            for (index, &now) in volts.iter().enumerate() {
                let place = || format!("channel {} at {:.2} µs", channel + 1, index as f64 * period);
                let slew = (now - volts[index.saturating_sub(1)]).abs() / period;
                if !(min_v..=max_v).contains(&now) {
                    return refuse(format!(
                        "{} is at {now:.4} V, outside its voltage limit {min_v} to {max_v} V",
                        place()
                    ));
                }
                if slew > max_slew * (1.0 + 1e-12) {
                    return refuse(format!(
                        "{} moves at {slew:.4} V/µs, above its slew limit {max_slew} V/µs",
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
            let too_many = || format!("{} shots is above the lab's {}", setting.shots, self.max_shots);
            if let Some(fault) = setting.fault().or_else(|| (setting.shots > self.max_shots).then(too_many)) {
                return Err(BackendError::Refused(format!("setting {}: {fault}", index + 1)));
            }
        }
        Ok(())
    }
}
