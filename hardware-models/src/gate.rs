//! The gate that a pass through the beam performs.

use nalgebra::{UnitQuaternion, Vector3};
use serde::Serialize;
use std::f64::consts::TAU;

/// The gate is taken to last while Ω is above this share of its peak, where the resonance can be measured.
const GATE_WINDOW: f64 = 0.1;
/// Below this, in radians, the ion has missed the beam.
const LEAST_ROTATION: f64 = 1e-9;

/// A transport gate, with the laser tuned to the Ω-weighted mean resonance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct TransportGate {
    /// The pulse area: the rotation about x if the resonance were constant.
    pub rotation_rad: f64,
    /// The laser detuning.
    pub detuning_mhz: f64,
    /// One minus the average gate fidelity to that ideal rotation.
    pub infidelity: f64,
}

/// The gate of these curves, which are interpolated linearly.
pub fn transport_gate(time_us: &[f64], rabi_mhz: &[f64], resonance_mhz: &[f64]) -> TransportGate {
    const SUBSTEPS: usize = 8;
    let level = GATE_WINDOW * crate::series::largest(rabi_mhz.iter().copied());
    let lit = (1..time_us.len()).filter(|&i| rabi_mhz[i - 1].abs() > level && rabi_mhz[i].abs() > level);
    let pieces: Vec<[f64; 3]> = lit
        .flat_map(|i| {
            (0..SUBSTEPS).map(move |substep| {
                let at = |values: &[f64]| {
                    values[i - 1] + (values[i] - values[i - 1]) * (substep as f64 + 0.5) / SUBSTEPS as f64
                };
                [TAU * (time_us[i] - time_us[i - 1]) / SUBSTEPS as f64, at(rabi_mhz), at(resonance_mhz)]
            })
        })
        .collect();
    let rotation_rad: f64 = pieces.iter().map(|[step, rabi, _]| step * rabi).sum();
    if rotation_rad.abs() < LEAST_ROTATION {
        return TransportGate::default();
    }
    let detuning_mhz = pieces.iter().map(|[step, rabi, resonance]| step * rabi * resonance).sum::<f64>() / rotation_rad;
    let turn = |[step, rabi, resonance]: &[f64; 3]| {
        UnitQuaternion::from_scaled_axis(Vector3::new(-rabi, 0.0, detuning_mhz - resonance) * *step)
    };
    let actual = pieces.iter().fold(UnitQuaternion::identity(), |so_far, piece| turn(piece) * so_far);
    let error = UnitQuaternion::from_scaled_axis(Vector3::x() * rotation_rad) * actual;
    TransportGate { rotation_rad, detuning_mhz, infidelity: 2.0 / 3.0 * error.vector().norm_squared() }
}

#[cfg(test)]
mod tests {
    use super::*;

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
