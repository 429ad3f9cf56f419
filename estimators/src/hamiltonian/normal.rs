//! The cost, its exact gradient and the Fisher information, from one forward pass and with no stored Jacobian.
//!
//! Let M(t) be the propagator so far. A change in parameter j moves the outcome at t by g(t)·Aⱼ(t), where g = Mᵀ·basis
//! and Aⱼ is the change in the state, carried back to the start by M⁻¹. A spline weight's Aⱼ stops changing where its
//! basis function ends. So between knots only a few parameters are live, and the settled ones meet the later rows
//! through suffix sums of w·g·gᵀ.

use super::block::{Block, Lanes};
use super::lanes::{Number, Rotation, Vector, add_scaled, apply, cross, dot, ln, load, load_vector, shrink};
use super::model::{AXES, EXTRAS, Model};
use super::schedule::{Step, Turn};
use crate::goodness::TINY_CHANCE;
use fearless_simd::prelude::*;
use nalgebra::{DMatrix, DVector};

/// The extras, then four weights for each of up to three terms.
const MOST_LIVE: usize = EXTRAS + 12;

/// The local quadratic form of minus the log-likelihood.
#[derive(Clone, Debug)]
pub(super) struct Normal {
    pub cost: f64,
    /// Minus the gradient.
    pub score: DVector<f64>,
    pub information: DMatrix<f64>,
}

impl Normal {
    pub fn zeros(size: usize) -> Self {
        Self { cost: 0.0, score: DVector::zeros(size), information: DMatrix::zeros(size, size) }
    }

    /// Adds up partial results, which hold each pair of parameters on one side of the diagonal or the other.
    pub fn total(parts: &[Self]) -> Self {
        let mut total = Self::zeros(parts[0].score.len());
        for part in parts {
            total.cost += part.cost;
            total.score += &part.score;
            total.information += &part.information;
        }
        let diagonal = total.information.diagonal();
        total.information += total.information.transpose();
        total.information.set_diagonal(&diagonal);
        total
    }
}

/// Sums over the rows between two neighbouring knots, which the settled parameters will need.
#[derive(Clone, Copy)]
struct Segment<S: Simd> {
    /// The index of each live parameter.
    live: [usize; MOST_LIVE],
    /// Σ w·Jₐ·g for each live parameter a.
    live_by_g: [Vector<S>; MOST_LIVE],
    /// Σ w·g·gᵀ.
    g_by_g: [Vector<S>; 3],
    /// Σ w·residual·g.
    residual_by_g: Vector<S>,
}

/// Accumulates blocks into a [`Normal`]. Its buffers are reused from one block to the next.
pub(super) struct Accumulator<S: Simd, const TERMS: usize, const DEPHASES: bool> {
    simd: S,
    is_binomial: bool,
    readout: [f64; 2],
    offsets: [usize; TERMS],
    /// Aⱼ for each parameter.
    responses: Vec<Vector<S>>,
    /// Σ w·Jⱼ·g over the rows after the knot that the backward sweep has reached.
    suffixes: Vec<Vector<S>>,
    segments: Vec<Segment<S>>,
    live_by_live: [[Number<S>; MOST_LIVE]; MOST_LIVE],
    live_score: [Number<S>; MOST_LIVE],
    cost: Number<S>,
    pub normal: Normal,
}

impl<S: Simd, const TERMS: usize, const DEPHASES: bool> Accumulator<S, TERMS, DEPHASES> {
    const LIVE: usize = EXTRAS + 4 * TERMS;

    #[inline(always)]
    pub fn new(simd: S, model: &Model, is_binomial: bool) -> Self {
        let (zero, size, [miss0, miss1, _]) = (Number::splat(simd, 0.0), model.values.len(), model.extras());
        Self {
            simd,
            is_binomial,
            readout: [miss0, miss1],
            offsets: std::array::from_fn(|term| model.range(term).start),
            responses: vec![[zero; 3]; size],
            suffixes: vec![[zero; 3]; size],
            segments: Vec::with_capacity(size),
            live_by_live: [[zero; MOST_LIVE]; MOST_LIVE],
            live_score: [zero; MOST_LIVE],
            cost: zero,
            normal: Normal::zeros(size),
        }
    }

    #[inline(always)]
    pub fn add_block(&mut self, block: &Block, steps: &[Step], turns: &[Turn]) {
        let simd = self.simd;
        let (zero, one) = (Number::splat(simd, 0.0), Number::splat(simd, 1.0));
        let (detuning, start, mut state) =
            (load(simd, &block.detuning), load(simd, &block.start), load_vector(simd, &block.prep));
        // The columns of M, and those of M⁻ᵀ, which differ only under dephasing.
        let mut forward = [[one, zero, zero], [zero, one, zero], [zero, zero, one]];
        let mut backward = forward;
        self.responses.fill([zero; 3]);
        self.segments.clear();

        let (mut slots, mut intervals) = (block.slots.iter().zip(&block.data).peekable(), None);
        for (step, turn) in steps.iter().zip(turns) {
            if intervals.replace(step.intervals) != Some(step.intervals) {
                self.close_segment();
                self.open_segment(step);
            }
            let rotation = Rotation::new(simd, step, turn, detuning, start);
            self.dephase(&rotation, step, turn, &mut state, &mut forward, &mut backward);
            let matrix = rotation.spin.matrix();
            state = apply(&matrix, &state);
            for column in 0..3 {
                forward[column] = apply(&matrix, &forward[column]);
                backward[column] = if DEPHASES { apply(&matrix, &backward[column]) } else { forward[column] };
            }
            self.respond(&rotation, step, turn, detuning, &state, &backward);
            self.dephase(&rotation, step, turn, &mut state, &mut forward, &mut backward);
            while let Some((slot, data)) = slots.next_if(|(slot, _)| slot.stop == step.stop) {
                self.add_slot(&block.bases[slot.basis], data, &state, &forward);
            }
        }
        self.close_segment();
        self.sweep_back();
        self.normal.cost += std::mem::replace(&mut self.cost, zero).reduce_sum();
    }

    /// Half a step of dephasing, and its part of the rate's response.
    #[inline(always)]
    fn dephase(
        &mut self,
        rotation: &Rotation<S>,
        step: &Step,
        turn: &Turn,
        state: &mut Vector<S>,
        forward: &mut [Vector<S>; 3],
        backward: &mut [Vector<S>; 3],
    ) {
        if DEPHASES {
            let (decay, growth) = (rotation.where_on(turn.half_decay), rotation.where_on(turn.half_decay.recip()));
            let (duration, rate) = (rotation.is_on * (-step.length / 2.0), self.responses.len() - 1);
            for column in 0..3 {
                self.responses[rate][column] +=
                    duration * backward[column][0].mul_add(state[0], backward[column][1] * state[1]);
                shrink(&mut forward[column], decay);
                shrink(&mut backward[column], growth);
            }
            shrink(state, decay);
        }
    }

    /// Adds the exact derivative of this Magnus step to the response of each live weight.
    #[inline(always)]
    fn respond(
        &mut self,
        rotation: &Rotation<S>,
        step: &Step,
        turn: &Turn,
        detuning: Number<S>,
        state: &Vector<S>,
        backward: &[Vector<S>; 3],
    ) {
        let (simd, jacobian) = (self.simd, rotation.spin.transposed_jacobian());
        let lit = [state[0] * rotation.is_on, state[1] * rotation.is_on, state[2] * rotation.is_on];
        // Row i turns a change of the rotation vector into component i of the response.
        let mut rows = *backward;
        for row in &mut rows {
            *row = apply(&jacobian, &cross(&lit, row));
        }
        for node in 0..2 {
            // The commutator pairs each node with the other one's field.
            let (other, twist) = (turn.fields[1 - node], if node == 0 { -turn.twist } else { turn.twist });
            let field = [
                Number::splat(simd, other[0] * twist),
                Number::splat(simd, other[1] * twist),
                (detuning + other[2]) * twist,
            ];
            for term in 0..TERMS {
                let (axis, next, previous) = (AXES[term], (AXES[term] + 1) % 3, (AXES[term] + 2) % 3);
                let mut change = field;
                (change[axis], change[next], change[previous]) =
                    (Number::splat(simd, -step.length / 2.0), field[previous], -field[next]);
                let (response, first) = (apply(&rows, &change), self.offsets[term] + step.intervals[term]);
                for (sum, &basis) in self.responses[first..first + 4].iter_mut().zip(&step.basis[term][node]) {
                    add_scaled(sum, &response, Number::splat(simd, basis));
                }
            }
        }
    }

    #[inline(always)]
    fn add_slot(
        &mut self,
        basis: &[Lanes; 3],
        [weight, value]: &[Lanes; 2],
        state: &Vector<S>,
        forward: &[Vector<S>; 3],
    ) {
        let Some(segment) = self.segments.last_mut() else { return };
        let (simd, contrast) = (self.simd, 1.0 - self.readout[0] - self.readout[1]);
        let (basis, value, mut weight) = (load_vector(simd, basis), load(simd, value), load(simd, weight));
        let population = dot(&basis, state).mul_add(0.5, 0.5);
        let mut expected = population.mul_add(contrast, self.readout[1]);
        if self.is_binomial {
            expected = expected.max(TINY_CHANCE).min(1.0 - TINY_CHANCE);
            self.cost -= weight * value.mul_add(ln(expected), (1.0 - value) * ln(1.0 - expected));
            weight /= expected * (1.0 - expected);
        } else {
            self.cost += weight * (value - expected) * (value - expected) * 0.5;
        }
        let residual = weight * (value - expected);

        let scaled = [basis[0] * (contrast / 2.0), basis[1] * (contrast / 2.0), basis[2] * (contrast / 2.0)];
        let g = apply(forward, &scaled);
        let mut slopes = [-population; MOST_LIVE];
        slopes[1] = 1.0 - population;
        for a in 2..Self::LIVE {
            slopes[a] = dot(&g, &self.responses[segment.live[a]]);
        }
        for a in 0..Self::LIVE {
            let weighted = weight * slopes[a];
            for b in 0..=a {
                self.live_by_live[a][b] = weighted.mul_add(slopes[b], self.live_by_live[a][b]);
            }
            self.live_score[a] = residual.mul_add(slopes[a], self.live_score[a]);
            add_scaled(&mut segment.live_by_g[a], &g, weighted);
        }
        for axis in 0..3 {
            add_scaled(&mut segment.g_by_g[axis], &g, weight * g[axis]);
        }
        add_scaled(&mut segment.residual_by_g, &g, residual);
    }

    #[inline(always)]
    fn open_segment(&mut self, step: &Step) {
        let (zero, mut live) = ([Number::splat(self.simd, 0.0); 3], [0; MOST_LIVE]);
        for a in 0..Self::LIVE {
            live[a] = match a.checked_sub(EXTRAS) {
                None => self.responses.len() - EXTRAS + a,
                Some(weight) => self.offsets[weight / 4] + step.intervals[weight / 4] + weight % 4,
            };
        }
        self.segments.push(Segment { live, live_by_g: [zero; MOST_LIVE], g_by_g: [zero; 3], residual_by_g: zero });
    }

    /// Moves the sums among live parameters into the result.
    #[inline(always)]
    fn close_segment(&mut self) {
        let Some(Segment { live, .. }) = self.segments.last() else { return };
        let zero = Number::splat(self.simd, 0.0);
        for a in 0..Self::LIVE {
            self.normal.score[live[a]] += std::mem::replace(&mut self.live_score[a], zero).reduce_sum();
            for b in 0..=a {
                self.normal.information[(live[b], live[a])] +=
                    std::mem::replace(&mut self.live_by_live[a][b], zero).reduce_sum();
            }
        }
    }

    /// Adds every product in which at least one parameter has settled.
    #[inline(always)]
    fn sweep_back(&mut self) {
        let Some(last) = self.segments.last() else { return };
        let (zero, one, size) =
            ([Number::splat(self.simd, 0.0); 3], Number::splat(self.simd, 1.0), self.responses.len());
        let (mut g_by_g, mut residual_by_g) = ([zero; 3], zero);
        self.suffixes.fill(zero);
        for [before, after] in self.segments.array_windows().rev() {
            for a in 0..Self::LIVE {
                add_scaled(&mut self.suffixes[after.live[a]], &after.live_by_g[a], one);
            }
            for axis in 0..3 {
                add_scaled(&mut g_by_g[axis], &after.g_by_g[axis], one);
            }
            add_scaled(&mut residual_by_g, &after.residual_by_g, one);
            for term in 0..TERMS {
                for settled in before.live[EXTRAS + 4 * term]..after.live[EXTRAS + 4 * term] {
                    let response = self.responses[settled];
                    self.suffixes[settled] = apply(&g_by_g, &response);
                    self.normal.score[settled] += dot(&response, &residual_by_g).reduce_sum();
                    let column = &mut self.normal.information.as_mut_slice()[settled * size..][..size];
                    for other in 0..=TERMS {
                        let later = if other == TERMS {
                            size - EXTRAS..size
                        } else {
                            before.live[EXTRAS + 4 * other]..last.live[EXTRAS + 4 * other] + 4
                        };
                        for (entry, suffix) in column[later.clone()].iter_mut().zip(&self.suffixes[later]) {
                            *entry += dot(&response, suffix).reduce_sum();
                        }
                    }
                }
            }
        }
    }
}
