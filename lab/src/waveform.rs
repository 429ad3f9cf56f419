//! Electrode voltages over time.

/// The most samples in one waveform.
pub const MAX_SAMPLES: usize = 200_000;
/// The most channels in one waveform.
pub const MAX_CHANNELS: usize = 512;

/// What the AWG plays. The first sample has been held for ever, and the last one stays.
#[derive(Clone, Debug, PartialEq)]
pub struct Waveform {
    sample_period: f64,
    channels: Vec<Vec<f64>>,
}

impl Waveform {
    /// A waveform from each channel's samples in volts, held for `sample_period` µs each.
    pub fn new(sample_period: f64, channels: Vec<Vec<f64>>) -> Result<Self, String> {
        let samples = channels.first().map_or(0, Vec::len);
        if !(1e-6..=1e6).contains(&sample_period) {
            Err(format!("the sample period of {sample_period} µs is outside 1e-6 to 1e6 µs"))
        } else if !(1..=MAX_CHANNELS).contains(&channels.len()) {
            Err(format!("{} channels is outside 1 to {MAX_CHANNELS}", channels.len()))
        } else if !(2..=MAX_SAMPLES).contains(&samples) {
            Err(format!("{samples} samples is outside 2 to {MAX_SAMPLES}"))
        } else if let Some(index) = channels.iter().position(|channel| channel.len() != samples) {
            Err(format!("channel {} has {} samples, and channel 1 has {samples}", index + 1, channels[index].len()))
        } else if let Some(index) = channels.iter().position(|channel| channel.iter().any(|v| !v.is_finite())) {
            Err(format!("channel {} holds a voltage that is not a finite number", index + 1))
        } else {
            Ok(Self { sample_period, channels })
        }
    }

    /// How long each sample is held, in µs.
    pub fn sample_period(&self) -> f64 {
        self.sample_period
    }

    /// Each channel's samples, in volts.
    pub fn channels(&self) -> &[Vec<f64>] {
        &self.channels
    }

    /// Every channel's voltage at `sample`. The last one stays.
    pub fn row(&self, sample: usize) -> Vec<f64> {
        self.channels.iter().map(|volts| volts[sample.min(volts.len() - 1)]).collect()
    }

    /// The number of samples in each channel.
    pub fn samples(&self) -> usize {
        self.channels[0].len()
    }

    /// The time at which each sample begins, in µs.
    pub fn times(&self) -> Vec<f64> {
        // Dividing by the rate writes 0.6 where multiplying by the period would write 0.6000000000000001.
        (0..self.samples()).map(|index| index as f64 / self.sample_period.recip()).collect()
    }

    /// The time at which the last sample ends, in µs.
    pub fn duration(&self) -> f64 {
        self.samples() as f64 * self.sample_period
    }

    /// Whether `other` is the same but for the rounding of a file.
    #[doc(hidden)]
    pub fn matches(&self, other: &Self) -> bool {
        let close = |a: &f64, b: &f64| (a - b).abs() <= 1e-9;
        (self.channels.len(), self.samples()) == (other.channels.len(), other.samples())
            && close(&self.sample_period, &other.sample_period)
            && self.channels.iter().flatten().zip(other.channels.iter().flatten()).all(|(a, b)| close(a, b))
    }
}
