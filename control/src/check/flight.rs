//! All ions together in the nominal apparatus, by Verlet's steps from node to node.

use super::Flaw;
use super::crystal_flaw::CrystalFlaw;
use iontwin_hardware_models::space::Point;
use iontwin_hardware_models::{Crystal, Ion, IonConfiguration, Trap};
use nalgebra::Vector3;

/// Where the ions are, and how fast they go.
#[derive(Clone, Debug)]
pub(super) struct Phase {
    pub positions: Vec<Point>,
    pub velocities: Vec<Vector3<f64>>,
}

pub(super) struct Flight {
    ions: Vec<Ion>,
    now: Phase,
    accelerations: Vec<Vector3<f64>>,
    /// At the start of each sample.
    pub samples: Vec<Phase>,
}

impl Flight {
    /// At rest under the first `volts`.
    pub fn from_rest(trap: &Trap, configuration: &IonConfiguration, volts: &[f64]) -> Result<Self, Flaw> {
        let positions =
            configuration.at_rest(trap, volts).map_err(|unbound| Flaw::Crystal(CrystalFlaw::Unbound(unbound)))?;
        let none = vec![Vector3::zeros(); positions.len()];
        let now = Phase { positions, velocities: none.clone() };
        Ok(Self { ions: configuration.ions.clone(), now, accelerations: none, samples: Vec::new() })
    }

    fn kick(&mut self, time: f64) {
        let pairs = self.now.velocities.iter_mut().zip(&self.accelerations);
        pairs.for_each(|(velocity, acceleration)| *velocity += time * acceleration);
    }

    /// Goes on by this `time`, after which the electrodes have these `volts`.
    pub fn advance(&mut self, trap: &Trap, volts: &[f64], time: f64) -> Result<(), Flaw> {
        self.kick(time / 2.0);
        let Phase { positions, velocities } = &mut self.now;
        positions.iter_mut().zip(&*velocities).for_each(|(position, velocity)| *position += time * velocity);
        let crystal = Crystal { trap, ions: &self.ions, volts };
        crystal.is_inside(positions).map_err(|unbound| Flaw::Crystal(CrystalFlaw::Unbound(unbound)))?;
        crystal.accelerations(positions, &mut self.accelerations);
        self.kick(time / 2.0);
        Ok(())
    }

    pub fn note_a_sample(&mut self) {
        self.samples.push(self.now.clone());
    }
}
