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

/// A stretch of time in which the qubit's precession vector changes linearly.
#[derive(Clone, Copy, Debug)]
pub struct GateInterval {
    /// Its length.
    pub length: f64,
    /// The vector (−Ω, 0, δL − r) at its start, and at its end.
    pub ends: [Vector3<f64>; 2],
}

impl GateInterval {
    /// The vector at this `share` of its length.
    pub fn at(&self, share: f64) -> Vector3<f64> {
        self.ends[0].lerp(&self.ends[1], share)
    }
}

impl TransportGate {
    /// The gate of these curves, which are interpolated linearly. `propagate` gives the rotation of one interval.
    ///
    /// The twin and the estimators each bring their own, so that an error in either shows up against the other.
    #[doc(hidden)]
    pub fn of(
        time_us: &[f64],
        rabi_mhz: &[f64],
        resonance_mhz: &[f64],
        propagate: fn(&GateInterval) -> UnitQuaternion<f64>,
    ) -> Self {
        let level = GATE_WINDOW * crate::series::largest(rabi_mhz.iter().copied());
        let lit = || (1..time_us.len()).filter(|&i| rabi_mhz[i - 1].abs() > level && rabi_mhz[i].abs() > level);
        // Simpson's rule is exact for Ω times a straight line.
        let integral = |weight: &dyn Fn(usize) -> f64| -> f64 {
            let of_an_interval = |i: usize| {
                let ends = rabi_mhz[i - 1] * weight(i - 1) + rabi_mhz[i] * weight(i);
                let middle = (rabi_mhz[i - 1] + rabi_mhz[i]) * (weight(i - 1) + weight(i));
                TAU * (time_us[i] - time_us[i - 1]) * (ends + middle) / 6.0
            };
            lit().map(of_an_interval).sum()
        };
        let rotation_rad = integral(&|_| 1.0);
        if rotation_rad.abs() < LEAST_ROTATION {
            return Self::default();
        }
        let detuning_mhz = integral(&|i| resonance_mhz[i]) / rotation_rad;
        let vector = |i: usize| TAU * Vector3::new(-rabi_mhz[i], 0.0, detuning_mhz - resonance_mhz[i]);
        let interval =
            |i: usize| GateInterval { length: time_us[i] - time_us[i - 1], ends: [vector(i - 1), vector(i)] };
        let actual = lit().fold(UnitQuaternion::identity(), |so_far, i| propagate(&interval(i)) * so_far);
        let error = UnitQuaternion::from_scaled_axis(Vector3::x() * rotation_rad) * actual;
        Self { rotation_rad, detuning_mhz, infidelity: 2.0 / 3.0 * error.vector().norm_squared() }
    }
}
