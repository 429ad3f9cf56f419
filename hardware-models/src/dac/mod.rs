//! What the DAC really puts out for a waveform's samples: held codes, interpolated ones, or splines.
//!
//! A waveform's volts are those after each channel's amplifier: offset + gain × the DAC's own.

mod device;
mod limits;
mod splines;

pub use device::Device;
pub use splines::Knot;

use crate::Awg;
use device::{CODES_PER_VOLT, Shape, WORD_BITS};
use splines::Course;

/// The running means of a Fastino's interpolator, which make it cubic.
const CIC_STAGES: usize = 3;

/// One channel's place on the device, and the amplifier after it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Output {
    /// The device's own number for it, from 0. The numbers run on from card to card.
    pub number: usize,
    /// The amplifier's gain, which is negative if it inverts.
    pub gain: f64,
    /// What the amplifier puts out for 0 V.
    pub offset: f64,
}

impl Output {
    /// The output with this `number`.
    pub fn new(number: usize, gain: f64, offset: f64) -> Self {
        Self { number, gain, offset }
    }
}

/// An apparatus's DAC, with its amplifiers.
#[derive(Clone, Copy, Debug)]
pub struct Dac<'a> {
    pub(crate) awg: &'a Awg,
    pub(crate) device: Option<Device>,
    pub(crate) outputs: &'a [Output],
}

/// One channel's codes over time. The last one stays.
#[derive(Clone, Debug)]
pub struct Played {
    codes: Vec<i32>,
    updates_per_sample: usize,
    step: f64,
    output: Output,
}

impl Played {
    /// The signed code of an update.
    fn code(&self, update: usize) -> i32 {
        self.codes[update.min(self.codes.len() - 1)]
    }

    fn volts(&self, code: f64) -> f64 {
        self.output.offset + self.output.gain * (code * self.step)
    }

    /// The voltage that it starts from.
    pub fn first(&self) -> f64 {
        self.volts(self.code(0).into())
    }

    /// The mean voltage from one `node` to the next, with this many nodes to each sample.
    pub fn mean(&self, node: usize, per_sample: usize) -> f64 {
        // In units of which both a node and an update last a whole number.
        let (from, to) = (node * self.updates_per_sample, (node + 1) * self.updates_per_sample);
        let part = |update: usize| {
            let overlap = to.min((update + 1) * per_sample) - from.max(update * per_sample);
            f64::from(self.code(update)) * overlap as f64
        };
        self.volts((from / per_sample..to.div_ceil(per_sample)).map(part).sum::<f64>() / self.updates_per_sample as f64)
    }
}

/// Each value held for `rate` frames, and then summed over the last `rate` frames, three times over.
fn cic(values: impl Iterator<Item = i64>, rate: usize) -> Vec<i64> {
    let mut frames: Vec<i64> = values.flat_map(|value| std::iter::repeat_n(value, rate)).collect();
    for _ in 0..CIC_STAGES {
        let mut sum = 0;
        let running = |(frame, value): (usize, &i64)| {
            sum += value - frame.checked_sub(rate).map_or(0, |leaving| frames[leaving]);
            sum
        };
        frames = frames.iter().enumerate().map(running).collect();
    }
    frames
}

impl Dac<'_> {
    /// The device, if it is one that is known by name.
    pub fn device(&self) -> Option<Device> {
        self.device
    }

    fn shape(&self) -> Shape {
        self.device.map_or(Shape::Held, Device::shape)
    }

    /// Whether each sample is simply held.
    pub fn holds(&self) -> bool {
        self.shape() == Shape::Held
    }

    /// Whether it plays splines, whose knots are fitted and whose codes cannot be chosen.
    pub fn plays_splines(&self) -> bool {
        self.shape() == Shape::Spline
    }

    /// A `channel`'s output.
    pub fn output(&self, channel: usize) -> Output {
        self.outputs.get(channel).copied().unwrap_or(Output::new(channel, 1.0, 0.0))
    }

    /// The voltage between a `channel`'s neighbouring codes.
    pub fn step(&self, channel: usize) -> f64 {
        self.awg.step() * self.output(channel).gain.abs()
    }

    /// The most that the choice of codes moves one of its samples.
    pub fn margin(&self, channel: usize) -> f64 {
        self.awg.shaping_margin() * self.output(channel).gain.abs()
    }

    /// What the DAC itself must put out for these `volts`.
    fn own_volts(&self, channel: usize, volts: f64) -> f64 {
        (volts - self.output(channel).offset) / self.output(channel).gain
    }

    /// The voltage of the code that is nearest to `volts`.
    pub fn nearest(&self, channel: usize, volts: f64) -> f64 {
        let Output { gain, offset, .. } = self.output(channel);
        offset + gain * self.awg.output(self.own_volts(channel, volts))
    }

    fn code(&self, channel: usize, volts: f64) -> i64 {
        (self.awg.output(self.own_volts(channel, volts)) / self.awg.step()).round() as i64
    }

    /// How often its code changes in a sample.
    pub fn updates_per_sample(&self) -> usize {
        let shaped = self.device.filter(|_| !self.holds());
        shaped.map_or(1, |device| ((self.awg.sample_period / device.tick()).round() as usize).max(1))
    }

    /// The time by which its output lags the samples. A hold lags by half a period, and each running mean by nearly as much again.
    pub fn delay(&self) -> f64 {
        let (period, rate) = (self.awg.sample_period, self.updates_per_sample() as f64);
        match self.shape() {
            Shape::Held => period / 2.0,
            Shape::Cic => period / 2.0 * (1.0 + CIC_STAGES as f64 * (1.0 - rate.recip())),
            Shape::Spline => 0.0,
        }
    }

    /// The samples for which it still changes after the last one.
    pub fn tail(&self) -> usize {
        match self.shape() {
            Shape::Held => 0,
            Shape::Cic => CIC_STAGES,
            Shape::Spline => self.device.map_or(0, Device::shortest_knot).div_ceil(self.updates_per_sample()).max(3),
        }
    }

    /// How many holds would smooth a signal as much. One smooths it by sinc(ωT/2) ≈ 1 + (sT)²/24.
    pub fn smoothing(&self) -> f64 {
        match self.shape() {
            Shape::Held => 1.0,
            Shape::Cic => 1.0 + CIC_STAGES as f64 * (1.0 - (self.updates_per_sample() as f64).powi(-2)),
            Shape::Spline => 0.0,
        }
    }

    /// What its hold and its interpolator leave of the samples' content at this angular `frequency`, their delay aside.
    pub fn transfer(&self, frequency: f64) -> f64 {
        let half_turn = (frequency * self.awg.sample_period / 2.0).max(f64::MIN_POSITIVE);
        let rate = self.updates_per_sample() as f64;
        let of_a_mean = half_turn.sin() / (rate * (half_turn / rate).sin());
        half_turn.sin() / half_turn * if self.shape() == Shape::Cic { of_a_mean.powi(CIC_STAGES as i32) } else { 1.0 }
    }

    /// The mean of its output over each period, if it did not round. That is the held voltage which does the most nearly the same.
    pub fn means(&self, volts: &[f64]) -> Vec<f64> {
        let (rate, last) = (self.updates_per_sample(), volts.len().saturating_sub(1));
        match self.shape() {
            Shape::Held => volts.to_vec(),
            Shape::Spline => (0..volts.len()).map(|k| (volts[k] + volts[last.min(k + 1)]) / 2.0).collect(),
            Shape::Cic => {
                let impulse = cic((0..=CIC_STAGES).map(|sample| i64::from(sample == 0)), rate);
                let share =
                    |frames: &[i64]| frames.iter().sum::<i64>() as f64 / (rate as f64).powi(1 + CIC_STAGES as i32);
                let taps: Vec<f64> = impulse.chunks(rate).map(share).collect();
                let mean =
                    |k: usize| taps.iter().enumerate().map(|(ago, tap)| tap * volts[k.saturating_sub(ago)]).sum();
                (0..volts.len()).map(mean).collect()
            }
        }
    }

    fn with_its_course<T>(&self, channel: usize, volts: &[f64], work: impl FnOnce(&Course) -> T) -> T {
        let codes: Vec<f64> = volts.iter().map(|&volts| CODES_PER_VOLT * self.own_volts(channel, volts)).collect();
        let shortest_knot = self.device.map_or(1, Device::shortest_knot);
        work(&Course {
            codes: &codes,
            cycles_per_sample: self.updates_per_sample(),
            shortest_knot,
            bits: self.awg.bits,
        })
    }

    /// A `channel`'s `volts`, moved by up to this many `codes` of 16 bits onto the spline with the fewest knots.
    pub fn on_a_spline(&self, channel: usize, volts: &[f64], codes: f64) -> Vec<f64> {
        let per_code = self.output(channel).gain / CODES_PER_VOLT;
        self.with_its_course(channel, volts, |course| {
            let changes = course.on_a_spline(codes).into_iter().zip(course.codes).map(|(new, old)| new - old);
            volts.iter().zip(changes).map(|(volts, change)| volts + per_code * change).collect()
        })
    }

    /// The knots with which it plays a `channel`'s `volts`. There are none unless it plays splines.
    pub fn knots(&self, channel: usize, volts: &[f64]) -> Vec<Knot> {
        if self.plays_splines() { self.with_its_course(channel, volts, |course| course.knots()) } else { Vec::new() }
    }

    /// What a `channel` puts out for these `volts`, of which the first has been held for ever.
    pub fn play(&self, channel: usize, volts: &[f64]) -> Played {
        let (codes, rate) = (volts.iter().map(|&volts| self.code(channel, volts)), self.updates_per_sample());
        let codes: Vec<i32> = match self.shape() {
            Shape::Held => codes.map(|code| code as i32).collect(),
            Shape::Cic => {
                let [first, last] = [volts[0], volts[volts.len() - 1]].map(|end| self.code(channel, end));
                let changes = codes.chain([last; CIC_STAGES]).map(|code| code - first);
                let gain = (rate as i64).pow(CIC_STAGES as u32);
                // The gateware shifts, and so rounds down.
                cic(changes, rate).into_iter().map(|sum| (first + sum.div_euclid(gain)) as i32).collect()
            }
            Shape::Spline => {
                let words = self.knots(channel, volts).into_iter().flat_map(Knot::played);
                words.map(|word| i32::from(word as i16) >> (WORD_BITS - self.awg.bits)).collect()
            }
        };
        Played { codes, updates_per_sample: rate, step: self.awg.step(), output: self.output(channel) }
    }

    /// The DAC's own volts from one word to the next.
    pub fn volts_per_word(&self) -> f64 {
        if self.device.is_some() { CODES_PER_VOLT.recip() } else { self.awg.step() }
    }

    /// For each sample, the word that the driver takes; or, of a spline, the word that is put out as the sample begins.
    pub fn words(&self, channel: usize, volts: &[f64]) -> Vec<i64> {
        if !self.plays_splines() {
            let zero = self.device.map_or(0, Device::word_of_zero);
            return volts.iter().map(|&volts| zero + self.code(channel, volts)).collect();
        }
        let played = self.play(channel, volts);
        let word =
            |sample: usize| i64::from(played.code(sample * played.updates_per_sample)) << (WORD_BITS - self.awg.bits);
        (0..volts.len()).map(word).collect()
    }

    /// For each sample, how far what it makes of these `volts` is from them.
    pub fn errors(&self, channel: usize, volts: &[f64]) -> Vec<f64> {
        if !self.plays_splines() {
            return volts.iter().map(|&volts| self.nearest(channel, volts) - volts).collect();
        }
        let played = self.play(channel, volts);
        self.means(volts).into_iter().enumerate().map(|(sample, mean)| played.mean(sample, 1) - mean).collect()
    }
}
