//! A trap: its electrodes' potential, how each channel is off, and the stray field.

use crate::search::minimum;
use crate::series::linspace;
use crate::space::{Parts, Point, RfTrap};
use crate::{AxialElectrodes, Electrode, Field, Ion, Potential};
use nalgebra::Vector3;
use std::sync::Arc;

/// How one channel differs from its potential.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ChannelError {
    /// Multiplies it.
    pub gain: f64,
    /// Moves it along the axis.
    pub shift: f64,
}

/// The energy of an ion for given voltages: along the line that it travels, and in space if that is known.
#[derive(Clone, Debug)]
pub struct Trap {
    potential: Arc<dyn Potential>,
    errors: Vec<ChannelError>,
    range: (f64, f64),
    stray_centre: Point,
    bias: Vec<f64>,
    /// The stray potential's gradient at z = 0, in V/µm.
    pub stray_gradient: f64,
    /// The stray potential's curvature, in V/µm².
    pub stray_curvature: f64,
    /// Its gradient across the axis, for a trap in space. The entry along the axis is not used.
    pub stray_across: Vector3<f64>,
    /// The ion whose wells are found, since the pseudopotential depends on its mass. An apparatus sets it to its own.
    pub ion: Ion,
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

    /// A trap that is just `potential`, with no stray field.
    pub fn new(potential: impl Potential + 'static) -> Self {
        Self {
            errors: vec![ChannelError { gain: 1.0, shift: 0.0 }; potential.channels()],
            range: potential.range(),
            stray_centre: potential.in_space().map_or(Point::zeros(), |trap| trap.space.null(0.0)),
            potential: Arc::new(potential),
            bias: Vec::new(),
            stray_gradient: 0.0,
            stray_curvature: 0.0,
            stray_across: Vector3::zeros(),
            ion: Ion::CALCIUM_40,
        }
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
        Self::new(AxialElectrodes(segments.into_iter().map(|segment| vec![segment]).collect()))
    }

    /// The stretch of the axis that the model describes.
    pub fn range(&self) -> (f64, f64) {
        self.range
    }

    /// The number of AWG channels.
    pub fn channels(&self) -> usize {
        self.errors.len()
    }

    /// Its fields in three dimensions, if they are known.
    pub fn in_space(&self) -> Option<&RfTrap> {
        self.potential.in_space()
    }

    pub(crate) fn error(&self, channel: usize) -> ChannelError {
        self.errors[channel]
    }

    /// The point about which the stray field has its gradient: on the null, where the axis has its zero.
    pub(crate) fn stray_centre(&self) -> Point {
        self.stray_centre
    }

    /// Multiplies the potential of `channel` by `gain`, and moves it along the axis by `shift`.
    pub fn alter(&mut self, channel: usize, gain: f64, shift: f64) {
        self.errors[channel].gain *= gain;
        self.errors[channel].shift += shift;
    }

    /// Holds the electrodes of a trap in space at these `volts`, beside what any channel adds. They are in the order of its
    /// [`Volume`](crate::space::Volume).
    pub fn set_bias(&mut self, volts: Vec<f64>) {
        self.bias = volts;
    }

    pub(crate) fn bias(&self) -> &[f64] {
        &self.bias
    }

    /// The field of one volt on `channel`, at `z`.
    pub fn unit_field(&self, channel: usize, z: f64) -> Field {
        let ChannelError { gain, shift } = self.errors[channel];
        Field::default().plus(self.potential.unit_field(channel, z - shift), gain)
    }

    /// That of each channel.
    pub fn unit_fields(&self, z: f64) -> impl Iterator<Item = Field> {
        (0..self.channels()).map(move |channel| self.unit_field(channel, z))
    }

    /// Where the potential of `channel` peaks.
    pub fn middle_of(&self, channel: usize) -> f64 {
        /// A first look at this many places finds the peak of any electrode that can hold an ion.
        const PLACES: usize = 1001;
        let below_peak = |z: f64| -self.unit_field(channel, z).potential;
        let places = linspace(self.range.0, self.range.1, PLACES);
        let nearest =
            places.iter().copied().min_by(|&a, &b| below_peak(a).total_cmp(&below_peak(b))).unwrap_or_default();
        let step = places[1] - places[0];
        minimum(below_peak, nearest - step, nearest + step)
    }

    /// The total field at `z` with `volts` on the channels. In space it is that along the null, with the pseudopotential.
    pub fn field(&self, volts: &[f64], z: f64) -> Field {
        if self.in_space().is_some() {
            let local = self.local(self.ion, volts, &self.null(z), Parts::All);
            return Field::along(self.axis(), &local.seen_along(&self.bend(z)));
        }
        let stray = Field {
            potential: (self.stray_gradient + 0.5 * self.stray_curvature * z) * z,
            gradient: self.stray_gradient + self.stray_curvature * z,
            curvature: self.stray_curvature,
        };
        volts.iter().zip(self.unit_fields(z)).fold(stray, |sum, (&volts, field)| sum.plus(field, volts))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_central_pair_resembles_the_field_solution() {
        let centre = Trap::eth().unit_field(7, 0.0);
        assert!((centre.potential - 0.310).abs() < 0.005);
        assert!((centre.curvature / -8.8e-6 - 1.0).abs() < 0.05);
    }

    #[test]
    fn derivatives_match_finite_differences() {
        let mut trap = Trap::eth();
        (trap.stray_gradient, trap.stray_curvature) = (1e-5, 2e-7);
        trap.alter(8, 1.1, 3.0);
        let volts: Vec<f64> = (0..15).map(|i| f64::from(i).sin()).collect();
        for z in [-700.0, -30.0, 255.0] {
            let [before, here, after] = [z - 0.01, z, z + 0.01].map(|z| trap.field(&volts, z));
            assert!(((after.potential - before.potential) / 0.02 - here.gradient).abs() < 1e-10);
            assert!(((after.gradient - before.gradient) / 0.02 - here.curvature).abs() < 1e-12);
        }
    }
}
