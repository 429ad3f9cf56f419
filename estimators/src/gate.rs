//! The gate that measured curves would perform.

use iontwin_hardware_models::{GateInterval, TransportGate};
use nalgebra::UnitQuaternion;

/// Each interval is taken in this many steps, with the precession vector at their middles.
const STEPS: usize = 8;

/// The gate of these curves, which are interpolated linearly.
pub fn transport_gate(time_us: &[f64], rabi_mhz: &[f64], resonance_mhz: &[f64]) -> TransportGate {
    TransportGate::of(time_us, rabi_mhz, resonance_mhz, by_midpoints)
}

fn by_midpoints(interval: &GateInterval) -> UnitQuaternion<f64> {
    let turn = |step: usize| interval.at((step as f64 + 0.5) / STEPS as f64) * interval.length / STEPS as f64;
    (0..STEPS).fold(UnitQuaternion::identity(), |so_far, step| UnitQuaternion::from_scaled_axis(turn(step)) * so_far)
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::f64::consts::TAU;

    #[test]
    fn a_small_chirp_has_the_perturbative_infidelity() {
        let times = crate::series::linspace(-1.0, 1.0, 201);
        let gate = |slope: f64| {
            transport_gate(&times, &[0.25; 201], &times.iter().map(|t| 3.0 + slope * t).collect::<Vec<_>>())
        };
        assert!(gate(0.0).infidelity < 1e-20);
        assert!((gate(0.0).rotation_rad - TAU / 2.0).abs() < 1e-12);
        // To first order the error angle is 2π·slope·∫t·sin(πt/2)dt = 2π·slope·8/π².
        let angle = TAU * 1e-3 * 32.0 / (TAU * TAU);
        assert!((gate(1e-3).infidelity / (angle * angle / 6.0) - 1.0).abs() < 1e-3);
    }
}
