//! Faults between the AWG's channels: crosstalk, offsets and skew.

use crate::Voltages;
use crate::imperfections::normals;

/// What the cables and boards add to each channel. By default, nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Wiring {
    /// The share of a channel's voltage that reaches the electrodes of each neighbouring channel.
    pub crosstalk: f64,
    /// Each channel's offset.
    pub offsets: Vec<f64>,
    /// How much later than the others each channel arrives.
    pub skews: Vec<f64>,
}

impl Wiring {
    /// Draws each channel's offset and skew, with these standard deviations.
    pub fn drawn(seed: u64, channels: usize, crosstalk: f64, offset: f64, skew: f64) -> Self {
        let draw = |purpose: &str, deviation: f64| {
            let count = if deviation == 0.0 { 0 } else { channels as u64 };
            (0..count).map(|channel| deviation * normals(seed, purpose, channel)()).collect()
        };
        Self { crosstalk, offsets: draw("channel offsets", offset), skews: draw("channel skews", skew) }
    }

    /// Turns what the filters put out into what the electrodes see.
    pub fn apply(&self, mut voltages: Voltages) -> Voltages {
        for (channel, &skew) in self.skews.iter().enumerate() {
            let delayed: Vec<(f64, f64)> = (0..voltages.volts.len())
                .map(|node| voltages.between_nodes(channel, node as f64 - skew / voltages.spacing))
                .collect();
            for (node, (volts, slew)) in delayed.into_iter().enumerate() {
                voltages.volts[node][channel] = volts;
                voltages.slews[node][channel] = slew;
                voltages.arriving_slews[node][channel] = slew;
            }
        }
        for volts in &mut voltages.volts {
            volts.iter_mut().zip(&self.offsets).for_each(|(volts, offset)| *volts += offset);
        }
        if self.crosstalk != 0.0 {
            for channels in voltages.volts.iter_mut().chain(&mut voltages.slews).chain(&mut voltages.arriving_slews) {
                let own = channels.clone();
                for first in 0..own.len() - 1 {
                    channels[first] += self.crosstalk * own[first + 1];
                    channels[first + 1] += self.crosstalk * own[first];
                }
            }
        }
        voltages
    }
}

impl Voltages {
    /// A channel's voltage and slew at a fractional `node`, by Hermite's cubic. Beyond the nodes the ends hold.
    fn between_nodes(&self, channel: usize, node: f64) -> (f64, f64) {
        let node = node.clamp(0.0, (self.volts.len() - 1) as f64);
        let first = (node as usize).min(self.volts.len() - 2);
        let x = node - first as f64;
        let rise = self.volts[first + 1][channel] - self.volts[first][channel];
        let [start, end] = [first, first + 1].map(|node| self.slews[node][channel] * self.spacing);
        let square = 3.0 * rise - 2.0 * start - end;
        let cube = start + end - 2.0 * rise;
        let volts = self.volts[first][channel] + x * (start + x * (square + x * cube));
        (volts, (start + x * (2.0 * square + 3.0 * x * cube)) / self.spacing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sine_is_delayed_offset_and_shared_with_its_neighbour() {
        let wave = |of: fn(f64) -> f64| (0..100).map(|node| vec![of(0.1 * f64::from(node)), 0.0, 0.0]).collect();
        let voltages = Voltages {
            spacing: 0.1,
            volts: wave(f64::sin),
            slews: wave(f64::cos),
            arriving_slews: wave(f64::cos),
            demands: Vec::new(),
        };
        let wiring = Wiring { crosstalk: 0.01, offsets: vec![0.2, 0.0, 0.0], skews: vec![0.237, 0.0, 0.0] };
        let wired = wiring.apply(voltages);
        let expected = (5.0f64 - 0.237).sin() + 0.2;
        assert!((wired.volts[50][0] - expected).abs() < 1e-6 && (wired.volts[50][1] - 0.01 * expected).abs() < 1e-8);
        assert!((wired.slews[50][0] - (5.0f64 - 0.237).cos()).abs() < 1e-4 && wired.volts[50][2] == 0.0);
    }
}
