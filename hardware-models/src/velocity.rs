//! The velocity of a transport: the mean over one sample of the DAC, and over one oscillation of each mode.
//!
//! An ion also ripples with the DAC's steps, and oscillates in its well. Both only put sidebands on its line, so this
//! mean is what the carrier feels. The fit, the twin's truth, the check and the reports all mean this velocity.

use crate::series::mean;
use std::f64::consts::{PI, TAU};

/// A mode whose phase advances by less than this from node to node, once aliased, cannot be told from the transport.
const SLOWEST_TURN: f64 = 1e-3;

/// The velocity at each node of a `position`, whose nodes are `spacing` apart and divide the `sample_period`.
///
/// Each of the `modes` has its angular frequency at each node. Before the first node and after the last, the ion rests.
pub fn carrier_velocity(position: &[f64], spacing: f64, sample_period: f64, modes: &[Vec<f64>]) -> Vec<f64> {
    let mut smooth = over_a_sample(position, ((sample_period / spacing).round() as usize).max(1));
    for frequencies in modes {
        smooth =
            (0..smooth.len()).map(|node| over_an_oscillation(&smooth, node, frequencies[node] * spacing)).collect();
    }
    let slope = |node: usize| (beside(&smooth, node, 1) - beside(&smooth, node, -1)) / (2.0 * spacing);
    (0..smooth.len()).map(slope).collect()
}

fn beside(values: &[f64], node: usize, offset: isize) -> f64 {
    values[node.saturating_add_signed(offset).min(values.len() - 1)]
}

/// Two runs of `each` nodes, so that together they are centred on the node even if `each` is even.
fn over_a_sample(values: &[f64], each: usize) -> Vec<f64> {
    let runs = [each / 2, (each - 1) / 2].map(|back| -(back as isize)..(each - back) as isize);
    let around = |node: usize| mean(runs.iter().cloned().flatten().map(|offset| beside(values, node, offset)));
    (0..values.len()).map(around).collect()
}

/// The mean over one period, for a phase that advances by the `turn` θ from node to node.
///
/// The period ends between nodes, m = π/θ either way. The outer two get the weight w at which no oscillation is left:
/// sin((m − ½)θ)/sin(θ/2) + 2w·cos(mθ) = 0.
fn over_an_oscillation(values: &[f64], node: usize, turn: f64) -> f64 {
    let aliased = (turn - TAU * (turn / TAU).round()).abs();
    if aliased < SLOWEST_TURN {
        return values[node];
    }
    let reach = (PI / aliased).round();
    let outer_weight = -((reach - 0.5) * aliased).sin() / (aliased / 2.0).sin() / (2.0 * (reach * aliased).cos());
    let reach = reach as isize;
    let inner: f64 = (1 - reach..reach).map(|offset| beside(values, node, offset)).sum();
    let outer = beside(values, node, -reach) + beside(values, node, reach);
    (inner + outer_weight * outer) / ((2 * reach - 1) as f64 + 2.0 * outer_weight)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 64, ..Default::default() })]
        #[test]
        fn a_steady_acceleration_is_kept_whatever_the_ripple_and_the_oscillation(
            each in 1usize..30,
            frequency in 1.0..28.0f64,
        ) {
            let spacing = 0.1;
            let position = |node: usize| {
                let (time, sawtooth) = (node as f64 * spacing, (node % each) as f64);
                2.0 * time + 0.01 * time * time + 0.3 * sawtooth.sqrt() + 0.2 * (frequency * time + 1.0).cos()
            };
            let position: Vec<f64> = (0..400).map(position).collect();
            let velocity = carrier_velocity(&position, spacing, each as f64 * spacing, &[vec![frequency; 400]]);
            for node in 100..300 {
                prop_assert!((velocity[node] - 2.0 - 0.02 * node as f64 * spacing).abs() < 1e-10);
            }
        }
    }
}
