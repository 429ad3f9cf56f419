//! The potential that each AWG channel gives the ion, however it is stored.

use crate::SmoothCurve;
use crate::space::RfTrap;
use std::fmt::Debug;
use std::sync::Arc;

/// What one volt on each channel does along the line that the ion travels.
///
/// This is all that design, learning and the twin know of the electrodes. [`crate::Trap`] adds up the channels, and
/// finds the wells and their depths.
pub trait Potential: Debug + Send + Sync {
    /// The number of AWG channels.
    fn channels(&self) -> usize;

    /// The stretch of the axis that is described.
    fn range(&self) -> (f64, f64);

    /// The field of one volt on `channel`, at `z`.
    fn unit_field(&self, channel: usize, z: f64) -> Field;

    /// The same trap in three dimensions, if it is known in them. The line is then its RF null.
    fn in_space(&self) -> Option<&RfTrap> {
        None
    }
}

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
    pub(crate) fn plus(self, other: Self, times: f64) -> Self {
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

/// A trap that is known along its axis only: for each channel, the electrodes that are wired to it.
#[derive(Clone, Debug)]
pub struct AxialElectrodes(pub Vec<Vec<Electrode>>);

impl Potential for AxialElectrodes {
    fn channels(&self) -> usize {
        self.0.len()
    }

    fn range(&self) -> (f64, f64) {
        crate::series::extent(self.0.iter().flatten().flat_map(|electrode| <[f64; 2]>::from(electrode.range())))
    }

    fn unit_field(&self, channel: usize, z: f64) -> Field {
        self.0[channel].iter().fold(Field::default(), |sum, electrode| sum.plus(electrode.at(z), 1.0))
    }
}
