//! Predicted outcomes: one propagation of each track passes through all of its switch-off times.

use super::lanes::{Rotation, apply, dot, load, load_vector, shrink};
use super::scan::{Block, Lanes};
use super::schedule::{Step, Turn};
use fearless_simd::prelude::*;

/// Adds to `outcomes` the expected value of each of the block's slots, as far as the `turns` reach.
#[inline(always)]
pub(super) fn predict<S: Simd>(
    simd: S,
    block: &Block,
    steps: &[Step],
    turns: &[Turn],
    readout: [f64; 2],
    outcomes: &mut Vec<Lanes>,
) {
    let (detuning, start, mut state) =
        (load(simd, &block.detuning), load(simd, &block.start), load_vector(simd, &block.prep));
    let half_contrast = (1.0 - readout[0] - readout[1]) / 2.0;
    let mut slots = block.slots.iter().peekable();
    for (step, turn) in steps.iter().zip(turns) {
        let rotation = Rotation::new(simd, step, turn, detuning, start);
        if turn.half_decay == 1.0 {
            state = apply(&rotation.spin.matrix(), &state);
        } else {
            shrink(&mut state, rotation.where_on(turn.half_decay));
            state = apply(&rotation.spin.matrix(), &state);
            shrink(&mut state, rotation.where_on(turn.half_decay));
        }
        while let Some(slot) = slots.next_if(|slot| slot.stop == step.stop) {
            outcomes.push(
                dot(&load_vector(simd, &block.bases[slot.basis]), &state)
                    .mul_add(half_contrast, readout[1] + half_contrast)
                    .to_array(),
            );
        }
    }
}
