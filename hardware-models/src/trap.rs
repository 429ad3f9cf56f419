//! Electrode potentials along the trap axis.

use crate::SmoothCurve;
use std::sync::Arc;

/// A potential and its first two derivatives along the axis.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Field {
    /// V, or V/V for one channel.
    pub potential: f64,
    /// Per µm.
    pub gradient: f64,
    /// Per µm².
    pub curvature: f64,
}

impl Field {
    fn plus(self, other: Self, times: f64) -> Self {
        Self {
            potential: self.potential + times * other.potential,
            gradient: self.gradient + times * other.gradient,
            curvature: self.curvature + times * other.curvature,
        }
    }
}

/// The potential that one volt on an electrode gives.
#[derive(Clone, Debug)]
pub enum Electrode {
    /// (`strength`/2)·(tanh((z − `from`)/`softness`) − tanh((z − `to`)/`softness`)).
    Segment {
        /// The middle of the gap before it.
        from: f64,
        /// The middle of the gap after it.
        to: f64,
        /// The potential of an endless segment.
        strength: f64,
        /// The length over which its edges are smeared out.
        softness: f64,
    },
    /// A field solver's table.
    Table(Arc<SmoothCurve>),
}

impl Electrode {
    fn at(&self, z: f64) -> Field {
        match *self {
            Self::Table(ref curve) => curve.at(z),
            Self::Segment { from, to, strength, softness } => {
                let edge = |position: f64| {
                    let tanh = 1.0 - 2.0 / ((2.0 * (z - position) / softness).exp() + 1.0);
                    let gradient = (1.0 - tanh * tanh) / softness;
                    Field { potential: tanh, gradient, curvature: -2.0 * tanh * gradient / softness }
                };
                Field::default().plus(edge(from), strength / 2.0).plus(edge(to), -strength / 2.0)
            }
        }
    }

    fn range(&self) -> (f64, f64) {
        match *self {
            Self::Table(ref curve) => curve.range(),
            Self::Segment { from, to, softness, .. } => (from - softness, to + softness),
        }
    }
}

/// The electrodes wired to one AWG channel.
#[derive(Clone, Debug)]
pub struct Channel {
    /// Their potentials add.
    pub electrodes: Vec<Electrode>,
    /// Multiplies the potential.
    pub gain: f64,
    /// Moves the potential along the axis.
    pub shift: f64,
}

impl Channel {
    /// A channel with no gain error and no misplacement.
    pub fn new(electrodes: Vec<Electrode>) -> Self {
        Self { electrodes, gain: 1.0, shift: 0.0 }
    }

    /// The field of one volt at `z`.
    pub fn at(&self, z: f64) -> Field {
        self.electrodes
            .iter()
            .fold(Field::default(), |sum, electrode| sum.plus(electrode.at(z - self.shift), self.gain))
    }
}

/// A linear segmented trap, seen along its axis.
#[derive(Clone, Debug)]
pub struct Trap {
    /// The AWG channels.
    pub channels: Vec<Channel>,
    /// The stray potential's gradient at z = 0, in V/µm.
    pub stray_gradient: f64,
    /// The stray potential's curvature, in V/µm².
    pub stray_curvature: f64,
    range: (f64, f64),
}

impl Trap {
    /// Electrode widths of the ETH trap, in order along the axis.
    pub const ETH_WIDTHS: [f64; 15] =
        [1000., 500., 500., 300., 155., 155., 155., 300., 155., 155., 155., 300., 500., 500., 1000.];
    /// The gap between its electrodes.
    pub const ETH_GAP: f64 = 20.0;
    /// The segment strength that fits a pair of its electrodes.
    pub const ETH_STRENGTH: f64 = 0.4566;
    /// The segment softness that fits them.
    pub const ETH_SOFTNESS: f64 = 194.1;

    /// A trap with no stray field.
    pub fn new(channels: Vec<Channel>) -> Self {
        let ranges = channels.iter().flat_map(|channel| &channel.electrodes).map(Electrode::range);
        let range = ranges.fold((f64::INFINITY, f64::NEG_INFINITY), |a, b| (a.0.min(b.0), a.1.max(b.1)));
        Self { channels, stray_gradient: 0.0, stray_curvature: 0.0, range }
    }

    /// A row of segments, centred on z = 0.
    pub fn segments(widths: &[f64], gap: f64, strength: f64, softness: f64) -> Vec<Electrode> {
        let mut to = -widths.iter().map(|width| width + gap).sum::<f64>() / 2.0;
        let next = |width: &f64| {
            let from = to;
            to += width + gap;
            Electrode::Segment { from, to, strength, softness }
        };
        widths.iter().map(next).collect()
    }

    /// The 15 electrode pairs of the ETH trap.
    pub fn eth() -> Self {
        let segments = Self::segments(&Self::ETH_WIDTHS, Self::ETH_GAP, Self::ETH_STRENGTH, Self::ETH_SOFTNESS);
        Self::new(segments.into_iter().map(|segment| Channel::new(vec![segment])).collect())
    }

    /// The stretch of the axis that the model describes.
    pub fn range(&self) -> (f64, f64) {
        self.range
    }

    /// Where the potential of `channel` peaks, to a 200 000th of the trap's length.
    pub fn middle_of(&self, channel: usize) -> f64 {
        let peak = |from: f64, step: f64, count: u32| {
            let potential = |z: &f64| self.channels[channel].at(*z).potential;
            (0..=count)
                .map(|i| from + step * f64::from(i))
                .max_by(|a, b| potential(a).total_cmp(&potential(b)))
                .unwrap_or(from)
        };
        let step = (self.range.1 - self.range.0) / 1000.0;
        peak(peak(self.range.0, step, 1000) - step, step / 200.0, 400)
    }

    /// The total field at `z` with `volts` on the channels.
    pub fn field(&self, volts: &[f64], z: f64) -> Field {
        let stray = Field {
            potential: (self.stray_gradient + 0.5 * self.stray_curvature * z) * z,
            gradient: self.stray_gradient + self.stray_curvature * z,
            curvature: self.stray_curvature,
        };
        self.channels.iter().zip(volts).fold(stray, |sum, (channel, &volts)| sum.plus(channel.at(z), volts))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_central_pair_resembles_the_field_solution() {
        let centre = Trap::eth().channels[7].at(0.0);
        assert!((centre.potential - 0.310).abs() < 0.005);
        assert!((centre.curvature / -8.8e-6 - 1.0).abs() < 0.05);
    }

    #[test]
    fn derivatives_match_finite_differences() {
        let mut trap = Trap::eth();
        (trap.stray_gradient, trap.stray_curvature, trap.channels[8].shift) = (1e-5, 2e-7, 3.0);
        let volts: Vec<f64> = (0..15).map(|i| f64::from(i).sin()).collect();
        for z in [-700.0, -30.0, 255.0] {
            let [before, here, after] = [z - 0.01, z, z + 0.01].map(|z| trap.field(&volts, z));
            assert!(((after.potential - before.potential) / 0.02 - here.gradient).abs() < 1e-10);
            assert!(((after.gradient - before.gradient) / 0.02 - here.curvature).abs() < 1e-12);
        }
    }
}
