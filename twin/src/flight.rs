//! Ions under Newton's equation, in the pseudopotential and with their Coulomb force.
//!
//! The steps are symplectic, so they neither heat nor cool a mode over thousands of periods. They are the fourth-order
//! splitting SRKN₆ᵇ of Blanes and Moan, J. Comput. Appl. Math. 142, 313 (2002), which takes six forces a step.

use crate::Voltages;
use iontwin_hardware_models::series::largest;
use iontwin_hardware_models::space::Point;
use iontwin_hardware_models::{Crystal, Ion, Trap, Unbound};
use nalgebra::Vector3;

/// The shares of a step for which the forces act, and those for which the ions drift between them. Each list is
/// followed by its mirror image.
const KICKS: [f64; 3] = [0.082_984_406_417_405_2, 0.396_309_801_498_368, -0.039_056_304_922_348_6];
const DRIFTS: [f64; 2] = [0.245_298_957_184_271, 0.604_872_665_711_08];
/// The fastest mode turns by at most this angle in a step, which gets its frequency right to 10⁻⁴.
const TURN_PER_STEP: f64 = 1.4;

/// Where only the way along the axis matters, the radial modes need only stay stable, which they do up to π.
const ROUGH_TURN: f64 = 2.8;
/// The fastest mode is found anew after this many nodes. No filter lets it change much sooner.
const NODES_PER_BOUND: usize = 5;
/// Two ions that would need more steps than this between nodes collide with about an eV, and are lost in any case.
const MOST_STEPS: f64 = 5000.0;

/// Ions on their way.
#[derive(Clone, Debug)]
pub(crate) struct Flight<'a> {
    trap: &'a Trap,
    ions: &'a [Ion],
    pub positions: Vec<Point>,
    pub velocities: Vec<Vector3<f64>>,
    accelerations: Vec<Vector3<f64>>,
    /// Each channel's voltage at the last force.
    volts: Vec<f64>,
    /// The angular frequency of the fastest mode, when that was last found.
    fastest: Option<f64>,
    /// Whether the radial motion need not be right.
    pub is_rough: bool,
}

impl<'a> Flight<'a> {
    /// At rest, in an equilibrium of the first `volts`.
    pub fn from_rest(trap: &'a Trap, ions: &'a [Ion], positions: Vec<Point>, volts: &[f64]) -> Self {
        let none = vec![Vector3::zeros(); ions.len()];
        Self {
            trap,
            ions,
            positions,
            velocities: none.clone(),
            accelerations: none,
            volts: volts.to_vec(),
            fastest: None,
            is_rough: false,
        }
    }

    fn kick(&mut self, time: f64) {
        self.velocities
            .iter_mut()
            .zip(&self.accelerations)
            .for_each(|(velocity, acceleration)| *velocity += time * acceleration);
    }

    /// The angular frequency with which any two ions that may meet within this `time` turn each other back.
    fn sharpest_encounter(&self, time: f64) -> f64 {
        let of = |(i, j): (usize, usize)| {
            let (distance, speed) =
                ((self.positions[i] - self.positions[j]).norm(), (self.velocities[i] - self.velocities[j]).norm());
            // q₁q₂κ over their reduced mass.
            let [first, second] = [self.ions[i], self.ions[j]];
            let repulsion =
                first.charge_to_mass() * second.coulomb_strength() + second.charge_to_mass() * first.coulomb_strength();
            let turning_point = (distance.recip() + speed * speed / (2.0 * repulsion)).recip();
            (2.0 * repulsion / turning_point.max(distance - 2.0 * speed * time).powi(3)).sqrt()
        };
        largest((0..self.ions.len()).flat_map(|i| (0..i).map(move |j| (i, j))).map(of))
    }

    /// Goes on from `node` to the next, in as many steps as the ions' modes and encounters need.
    pub fn advance_together(&mut self, voltages: &Voltages, node: usize) -> Result<(), Unbound> {
        let crystal = Crystal { trap: self.trap, ions: self.ions, volts: &voltages.volts[node] };
        let recent = self.fastest.filter(|_| !node.is_multiple_of(NODES_PER_BOUND));
        let bound = *self.fastest.insert(recent.unwrap_or_else(|| crystal.fastest_mode(&self.positions)));
        let to_follow = if self.is_rough { bound * TURN_PER_STEP / ROUGH_TURN } else { bound };
        let fastest = to_follow.max(self.sharpest_encounter(voltages.spacing));
        self.advance(voltages, node, fastest.min(MOST_STEPS * TURN_PER_STEP / voltages.spacing));
        crystal.is_inside(&self.positions)
    }

    /// Goes on from `node` to the next. No mode has an angular frequency above `fastest`.
    pub fn advance(&mut self, voltages: &Voltages, node: usize, fastest: f64) {
        iontwin_lab::checkpoint();
        let ([k1, k2, k3], [d1, d2]) = (KICKS, DRIFTS);
        let (middle_kick, middle_drift) = (1.0 - 2.0 * (k1 + k2 + k3), 0.5 - d1 - d2);
        let stages = [(d1, k2), (d2, k3), (middle_drift, middle_kick), (middle_drift, k3), (d2, k2), (d1, k1)];
        let steps = (fastest * voltages.spacing / TURN_PER_STEP).ceil().max(1.0);
        let (step, mut done) = (voltages.spacing / steps, 0.0);
        for _ in 0..steps as usize {
            self.kick(k1 * step);
            for (drift, kick) in stages {
                self.positions
                    .iter_mut()
                    .zip(&self.velocities)
                    .for_each(|(position, velocity)| *position += drift * step * velocity);
                done += drift / steps;
                voltages.within(node, done, &mut self.volts);
                let crystal = Crystal { trap: self.trap, ions: self.ions, volts: &self.volts };
                crystal.accelerations(&self.positions, &mut self.accelerations);
                self.kick(kick * step);
            }
        }
    }
}
