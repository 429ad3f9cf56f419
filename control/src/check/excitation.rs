//! How much a moving well excites its ion, in the harmonic approximation.
//!
//! With x the ion's distance from the well's minimum z₀, ẍ + ω²x = −z̈₀. Between nodes z₀ is taken to be straight, so
//! x turns freely, and at each node ẋ takes the opposite of the jump in ż₀.

use iontwin_hardware_models::space::{PrincipalAxes, Site};
use iontwin_hardware_models::{Ion, Well};
use nalgebra::{Complex, Vector3};

/// An oscillation of this angular `frequency` one `spacing` later, if its well's speed has just jumped.
fn advance(frequency: f64, spacing: f64, distance: f64, velocity: f64, jump: f64) -> (f64, f64) {
    let turn = frequency * spacing;
    let (sin, cos) = turn.sin_cos();
    // Straight pieces have sinc²(turn/2) of a smooth path's content at ω. Where the path really has
    // kinks, behind a first-order filter, making up for that errs on the safe side, by under 10% of the quanta.
    let content = 2.0 * (1.0 - cos) / (turn * turn);
    let velocity = velocity - jump / if turn > SMALL_TURN { content } else { 1.0 };
    (distance * cos + velocity * sin / frequency, velocity * cos - distance * frequency * sin)
}

/// How an ion moves against its well, at one node.
#[derive(Clone, Copy, Debug)]
pub(super) struct Excursion {
    distance: f64,
    velocity: f64,
    /// The well's angular frequency.
    pub frequency: f64,
}

impl Excursion {
    /// The oscillation as a complex length, which turns with the frequency.
    pub fn amplitude(&self) -> Complex<f64> {
        Complex::new(self.distance, self.velocity / self.frequency)
    }

    pub fn quanta(&self, ion: Ion) -> f64 {
        ion.quanta(self.frequency, self.distance, self.velocity)
    }
}

/// For each node of `track`, which are `spacing` apart, and an ion that starts at rest.
pub(super) fn excursions(ion: Ion, track: &[Well], spacing: f64) -> Vec<Excursion> {
    let mut excursions = vec![Excursion { distance: 0.0, velocity: 0.0, frequency: ion.frequency(track[0].curvature) }];
    let (mut distance, mut velocity, mut well_speed) = (0.0, 0.0, 0.0);
    for pair in track.windows(2) {
        let frequency = ion.frequency((pair[0].curvature + pair[1].curvature) / 2.0);
        let speed = (pair[1].position - pair[0].position) / spacing;
        (distance, velocity) = advance(frequency, spacing, distance, velocity, speed - well_speed);
        well_speed = speed;
        excursions.push(Excursion { distance, velocity, frequency });
    }
    excursions
}

/// The quanta at each node in the two radial modes of `sites`, whose directions turn as their `axes` do.
pub(super) fn radial_quanta(ion: Ion, sites: &[Site], axes: &[PrincipalAxes], spacing: f64) -> [Vec<f64>; 2] {
    let mut quanta = [vec![0.0], vec![0.0]];
    let [mut distance, mut velocity, mut well_speed] = [Vector3::zeros(); 3];
    for (pair, axes) in sites.windows(2).zip(&axes[1..]) {
        let speed = (pair[1].position - pair[0].position) / spacing;
        let [mut next_distance, mut next_velocity] = [Vector3::zeros(); 2];
        for (mode, quanta) in (1..).zip(&mut quanta) {
            let (direction, frequency) = (axes.directions[mode], ion.frequency(axes.curvatures[mode]));
            let [offset, rate, jump] = [distance, velocity, speed - well_speed].map(|vector| vector.dot(&direction));
            let (offset, rate) = advance(frequency, spacing, offset, rate, jump);
            next_distance += offset * direction;
            next_velocity += rate * direction;
            quanta.push(ion.quanta(frequency, offset, rate));
        }
        [distance, velocity, well_speed] = [next_distance, next_velocity, speed];
    }
    quanta
}

/// Below this angle the sinc is 1, and its formula is all rounding.
const SMALL_TURN: f64 = 1e-4;

#[cfg(test)]
mod tests {
    use super::*;
    use std::f64::consts::PI;

    #[test]
    fn a_sine_squared_move_leaves_the_amplitude_of_the_closed_form() {
        let (ion, frequency, length, duration, spacing) = (Ion::CALCIUM_40, 5.0, 100.0, 12.0, 0.1);
        let well = |node: u32| {
            let position = length * (PI / 2.0 * (f64::from(node) * spacing / duration).min(1.0)).sin().powi(2);
            Well { position, curvature: ion.curvature(frequency), offset: 0.0 }
        };
        let found = excursions(ion, &(0..200).map(well).collect::<Vec<_>>(), spacing)[199].quanta(ion);
        let amplitude = length * (frequency * duration / 2.0).cos() / ((frequency * duration / PI).powi(2) - 1.0);
        assert!((found / ion.quanta(frequency, amplitude, 0.0) - 1.0).abs() < 0.01);
    }
}
