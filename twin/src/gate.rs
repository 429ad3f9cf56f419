//! The gate that true curves perform.

use iontwin_hardware_models::{GateInterval, TransportGate};
use nalgebra::UnitQuaternion;

/// In radians. A step that turns by less than this gets the effect of a chirp right to a part in a thousand.
const LARGEST_TURN: f64 = 0.5;
/// An interval that would need more steps is too coarse for a straight line to describe it.
const MOST_STEPS: f64 = 1000.0;

/// The gate of these curves, which are interpolated linearly.
pub fn true_gate(time_us: &[f64], rabi_mhz: &[f64], resonance_mhz: &[f64]) -> TransportGate {
    TransportGate::of(time_us, rabi_mhz, resonance_mhz, commutator_free)
}

/// For a vector that changes linearly, two half steps with its values at 1/6 and 5/6 of a step are of fourth order.
fn commutator_free(interval: &GateInterval) -> UnitQuaternion<f64> {
    let fastest = interval.ends[0].norm().max(interval.ends[1].norm());
    let steps = (fastest * interval.length / LARGEST_TURN).ceil().clamp(1.0, MOST_STEPS);
    let shares = (0..steps as usize).flat_map(|step| [1.0, 5.0].map(|sixths| (step as f64 + sixths / 6.0) / steps));
    let half_step = |share: f64| UnitQuaternion::from_scaled_axis(interval.at(share) * interval.length / steps / 2.0);
    shares.fold(UnitQuaternion::identity(), |so_far, share| half_step(share) * so_far)
}
