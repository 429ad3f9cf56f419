//! What a DAC cannot play, and what it may not be fed fast enough. Each is said in words, with the key that mends it.

use super::device::WORD_BITS;
use super::{Dac, Device, Knot};

/// The slowest that ARTIQ's DMA has been seen to make a write. Its newest releases are three times as fast.
const DMA_WRITE: f64 = 0.2;
/// The writes that wait in one lane of ARTIQ's queue when a playback begins.
const QUEUED_WRITES: usize = 128;
/// A Shuttler's knot takes nine writes, and a trigger.
const WRITES_PER_KNOT: usize = 10;
/// Following this many updates of all channels takes some seconds and 800 MB.
const MOST_UPDATES: usize = 200_000_000;

impl Dac<'_> {
    /// The sample period nearest to `period` that it can play on this many `channels`, and the rule that sets it.
    pub fn nearest_period(&self, period: f64, channels: usize) -> Option<(f64, String)> {
        let device = self.device?;
        let card = |channel: usize| self.output(channel).number / device.channels_per_card();
        let on_its_card = |channel: usize| (0..channels).filter(|&other| card(other) == card(channel)).count();
        Some(device.nearest_period(period, (0..channels).map(on_its_card).max()?))
    }

    /// Why it cannot play its sample period on this many `channels`.
    pub fn fault_of_the_period(&self, channels: usize) -> Option<String> {
        let (period, name) = (self.awg.sample_period, self.device?.name());
        let (nearest, rule) = self.nearest_period(period, channels)?;
        ((nearest / period - 1.0).abs() > 1e-6).then(|| {
            format!("a {name} cannot play samples of {period} µs: {rule}. The nearest that it can is `nominal.awg.sample_period_us = {nearest}`")
        })
    }

    /// Why it cannot play these `waveforms` as they are, with all of them in its memory. Each has the volts of every channel.
    pub fn fault(&self, waveforms: &[&[Vec<f64>]]) -> Option<String> {
        let channels = waveforms.first()?.len();
        let updates = waveforms.iter().map(|all| all[0].len()).sum::<usize>() * self.updates_per_sample();
        if updates * channels > MOST_UPDATES {
            let most = (MOST_UPDATES / channels / self.updates_per_sample()) as f64 * self.awg.sample_period;
            return Some(format!("the DAC's output can be followed for only {most:.0} µs. Shorten the waveform"));
        }
        let of_channel = |channel: usize| {
            let mut courses = waveforms.iter().map(|all| &all[channel][..]);
            let knots: Vec<Vec<Knot>> = courses.clone().map(|volts| self.knots(channel, volts)).collect();
            let beyond = courses.find_map(|volts| self.beyond_its_range(channel, volts));
            beyond.or_else(|| self.wrap(channel, &knots)).or_else(|| self.overflow(channel, &knots))
        };
        self.fault_of_the_period(channels).or_else(|| (0..channels).find_map(of_channel))
    }

    fn beyond_its_range(&self, channel: usize, volts: &[f64]) -> Option<String> {
        // One that rounds to the last code is within it.
        let is_within = |&volts: &f64| self.own_volts(channel, volts).abs() < self.awg.range + self.awg.step() / 2.0;
        let sample = volts.iter().position(|volts| !is_within(volts))?;
        Some(format!(
            "channel {} is at {:.4} V at {:.2} µs, which is beyond its DAC's range. Lower the voltage, or correct `nominal.awg.gain` and `range_v`",
            channel + 1,
            volts[sample],
            sample as f64 * self.awg.sample_period
        ))
    }

    /// A spline may overshoot between two samples that are within the range.
    fn wrap(&self, channel: usize, knots: &[Vec<Knot>]) -> Option<String> {
        let words = -(1 << (WORD_BITS - 1))..1 << (WORD_BITS - 1);
        let wrapping = knots.iter().flatten().find(|knot| !knot.played().all(|word| words.contains(&word)))?;
        Some(format!(
            "the spline of channel {} leaves the DAC's range after {:.2} µs, and would wrap around. Lower `nominal.awg.range_v` a little",
            channel + 1,
            wrapping.start as f64 * self.device?.tick()
        ))
    }

    fn overflow(&self, channel: usize, knots: &[Vec<Knot>]) -> Option<String> {
        let (device, all) = (self.device?, knots.concat());
        let most = device.most_knots(self.output(channel).number).filter(|&most| all.len() > most)?;
        let time = |knots: &[Knot]| knots.iter().map(|knot| knot.cycles).sum::<usize>() as f64 * device.tick();
        Some(format!(
            "channel {} needs {} knots for {:.1} µs{}, and its memory in the {} holds {most}, which last {:.1} µs. Shorten the waveform to that",
            channel + 1,
            all.len(),
            time(&all),
            if knots.len() > 1 { " with the way home" } else { "" },
            device.name(),
            time(&all[..most])
        ))
    }

    /// A warning if ARTIQ may not write these `channels` as fast as they are played. That depends on its release and its gateware.
    pub fn feeding_warning(&self, channels: &[Vec<f64>]) -> Option<String> {
        let (samples, period) = (channels[0].len(), self.awg.sample_period);
        let knots = || channels.iter().enumerate().map(|(channel, volts)| self.knots(channel, volts).len());
        let (writes, mend) = match self.device? {
            Device::Fastino | Device::InterpolatingFastino => (
                samples * channels.len(),
                "lengthen `nominal.awg.sample_period_us`, or use gateware that writes channels in groups (`log2_width`)",
            ),
            Device::Shuttler => {
                (WRITES_PER_KNOT * knots().sum::<usize>(), "move more slowly, or ease the design's tolerances")
            }
            Device::Zotino | Device::Pdq | Device::DoubledPdq => return None,
        };
        let each = samples as f64 * period / writes.saturating_sub(QUEUED_WRITES) as f64;
        (each < DMA_WRITE).then(|| {
            format!("The {} needs a write every {each:.3} µs, and ARTIQ's DMA takes 0.07 to {DMA_WRITE} µs for one. If it underflows, {mend}.", self.device.map_or("", Device::name))
        })
    }
}
