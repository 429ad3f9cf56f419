//! Predicted outcomes: one propagation of each track passes through all of its switch-off times.

use super::block::{Block, LANES, Lanes};
use super::lanes::{Rotation, Spin, dot, load, load_vector, shrink};
use super::schedule::{Step, Turn};
use fearless_simd::prelude::*;

/// The expected value of each of the block's slots, as far as the `turns` reach.
///
/// They `are_small` if all are below [`super::lanes::SMALL_ANGLE`].
#[inline(always)]
pub(super) fn predict<S: Simd>(
    simd: S,
    block: &Block,
    steps: &[Step],
    turns: &[Turn],
    are_small: bool,
    readout: [f64; 2],
) -> Vec<Lanes> {
    let (detuning, start, mut state) =
        (load(simd, &block.detuning), load(simd, &block.start), load_vector(simd, &block.prep));
    let half_contrast = (1.0 - readout[0] - readout[1]) / 2.0;
    let last_start = block.start.into_iter().fold(f64::MIN, f64::max);
    // Growing a list in the loop would push the state out of its registers.
    let (mut outcomes, mut done) = (vec![[0.0; LANES]; block.slots.len()], 0);
    for (step, turn) in steps.iter().zip(turns) {
        // Most steps are short ones with every lane's drive on, and need a third fewer operations.
        if are_small && step.end > last_start && turn.half_decay == 1.0 {
            let [x, y, z] = turn.per_detuning;
            let [at_x, at_y, at_z] = turn.fixed;
            let vector = [detuning.mul_add(x, at_x), detuning.mul_add(y, at_y), detuning.mul_add(z, at_z)];
            state = Spin::small(vector).turn(&state, 1.0);
        } else {
            let rotation = Rotation::new(simd, step, turn, detuning, start);
            shrink(&mut state, rotation.where_on(turn.half_decay));
            state = rotation.spin.turn(&state, 1.0);
            shrink(&mut state, rotation.where_on(turn.half_decay));
        }
        while let Some(slot) = block.slots.get(done).filter(|slot| slot.stop == step.stop) {
            let projection = dot(&load_vector(simd, &block.bases[slot.basis]), &state);
            outcomes[done] = projection.mul_add(half_contrast, readout[1] + half_contrast).to_array();
            done += 1;
        }
    }
    outcomes.truncate(done);
    outcomes
}
