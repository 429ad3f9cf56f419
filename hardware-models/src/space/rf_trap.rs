//! A trap in space with its RF drive and its wiring.

use super::{Local, Parts, Point, Space};
use crate::{Field, Ion, Potential};
use nalgebra::Vector3;
use std::sync::Arc;

/// The RF electrodes are at `amplitude`·cos(`frequency`·t).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RfDrive {
    /// Zero to peak.
    pub amplitude: f64,
    /// In rad/µs.
    pub frequency: f64,
}

impl RfDrive {
    /// The pseudopotential in volts is q·V²·|∇φ|²/(4mΩ²), which is this times |∇φ|².
    pub fn pseudopotential_factor(&self, ion: Ion) -> f64 {
        ion.charge_to_mass() * (self.amplitude / (2.0 * self.frequency)).powi(2)
    }
}

/// A trap that is known in three dimensions.
#[derive(Clone, Debug)]
pub struct RfTrap {
    /// Its fields and its null.
    pub space: Arc<Space>,
    /// For each AWG channel, the electrodes that are wired to it. The others are grounded.
    pub wiring: Vec<Vec<usize>>,
    /// Its RF.
    pub drive: RfDrive,
}

impl RfTrap {
    /// Adds to `sum` the potential of these `volts` on `channel`.
    pub(crate) fn add(&self, channel: usize, volts: f64, at: &Point, parts: Parts, sum: &mut Local) {
        self.wiring[channel].iter().for_each(|&electrode| self.space.volume.add(electrode, volts, at, parts, sum));
    }

    /// The pseudopotential of an `ion`, in volts.
    pub fn pseudopotential(&self, ion: Ion, at: &Point, parts: Parts) -> Local {
        self.space.volume.rf(at, parts).square.scaled(self.drive.pseudopotential_factor(ion))
    }

    /// The amplitude of an `ion`'s motion at the RF's frequency, to first order: q·V·∇φ/(mΩ²).
    pub fn micromotion(&self, ion: Ion, at: &Point) -> Vector3<f64> {
        let parts = if self.space.volume.knows_rf_direction() { Parts::Potential } else { Parts::All };
        self.space.volume.rf(at, parts).gradient * ion.charge_to_mass() * self.drive.amplitude
            / self.drive.frequency.powi(2)
    }
}

impl Potential for RfTrap {
    fn channels(&self) -> usize {
        self.wiring.len()
    }

    fn range(&self) -> (f64, f64) {
        self.space.range()
    }

    fn unit_field(&self, channel: usize, z: f64) -> Field {
        let mut local = Local::default();
        self.add(channel, 1.0, &self.space.null(z), Parts::All, &mut local);
        Field::along(self.space.axis, &local)
    }

    fn in_space(&self) -> Option<&RfTrap> {
        Some(self)
    }
}
