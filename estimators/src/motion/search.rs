//! Finds Ω₀ and the state with no guess, by trying a grid of both on the first two cycles of each flop.
//!
//! A hot ion under a strong drive can look like a cold one under a weak drive. So each range of quanta gives its own guesses.

use super::model::{Plan, Sideband};
use super::spectrum::{Spectrum, State, usual_coupling};
use crate::evidence::ladder;
use crate::series::{extent, mean};
use crate::traces::{Point, Regression, Traces};
use rayon::prelude::*;
use std::f64::consts::PI;

/// The states that are tried: this many from the first of these quanta to the second.
const QUANTA: (f64, f64) = (0.05, 1000.0);
const STATES: usize = 14;
/// From one quantum on, each is also tried with this share of it coherent.
pub(super) const COHERENT_SHARE: f64 = 0.95;
/// The step of ln Ω₀. It is under a radian after two cycles.
const STEP: f64 = 0.07;
/// A trial flop fades as a Gaussian over this angle, so that later rows ask no finer steps. From the second angle on it is gone.
const SEEN_ANGLE: f64 = 10.0;
const LAST_ANGLE: f64 = 22.0;
/// Some flop must turn by this angle, and a line is tried up to this area.
const LEAST_ANGLE: f64 = 0.4;
const LARGEST_AREA: f64 = 5.0 * PI;
/// The rows that are looked at, for the shortest waits and again for the longest.
const MOST_ROWS: usize = 150;
/// The ranges of quanta end here. Each gives up to this many guesses, which are this many steps apart.
const RANGES: [f64; 4] = [1.0, 10.0, 100.0, f64::INFINITY];
const GUESSES_PER_RANGE: usize = 2;
const APART: usize = 4;
/// A guess is followed if its cost is under this many times the best one's, plus the second number, and if it is among this many.
const WITHIN_REACH: (f64, f64) = (1.5, 15.0);
const MOST_GUESSES: usize = 5;
/// The levels that counts are tried with, and the cost of their being swapped.
pub(super) const LEVELS: [f64; 2] = [0.98, 0.02];
const SWAPPED_COST: f64 = 4.0;
/// A signal's contrast may be this many times its range.
const STEEPEST_SIGNAL: f64 = 3.0;

/// A place to start a fit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Guess {
    pub rabi: f64,
    /// After the shortest waits and after the longest.
    pub states: [State; 2],
    pub is_swapped: bool,
}

pub(super) fn all_states() -> Vec<State> {
    let thermal = ladder(QUANTA.0, QUANTA.1, STATES).map(|thermal| State { thermal, coherent: 0.0 });
    let displaced = ladder(1.0, QUANTA.1, STATES)
        .map(|total| State { thermal: (1.0 - COHERENT_SHARE) * total, coherent: COHERENT_SHARE * total });
    thermal.chain(displaced).collect()
}

/// Where each sideband's line lies: the middle of the rows that depart most from its usual level.
pub(super) fn centres(traces: &Traces, plan: &Plan) -> Vec<f64> {
    let centre = |sideband: &Sideband| {
        let own: Vec<&Point> = traces
            .points
            .iter()
            .filter(|point| point.sideband == sideband.order && point.detuning.is_finite())
            .collect();
        let at_an_edge = own.iter().filter(|point| point.detuning.abs() > 0.75 * sideband.half_width);
        let level = mean(at_an_edge.map(|point| point.as_from_the_top()));
        let weight = |point: &&Point| (point.as_from_the_top() - level).powi(4);
        own.iter().map(|point| weight(point) * point.detuning).sum::<f64>() / own.iter().map(weight).sum::<f64>()
    };
    plan.sidebands.iter().map(centre).map(|centre| if centre.is_finite() { centre } else { 0.0 }).collect()
}

/// The cost of a trial, and whether it takes counts to be swapped.
#[derive(Clone, Copy)]
struct Trial {
    cost: f64,
    is_swapped: bool,
}

pub(super) struct Search<'a> {
    pub traces: &'a Traces,
    pub plan: &'a Plan,
    pub centres: &'a [f64],
}

impl Search<'_> {
    /// Half the χ² of the `rows`, with a `spectrum` for each sideband.
    fn trial(&self, rows: &Traces, spectra: &[Spectrum], rabi: f64) -> Trial {
        let mut total = Trial { cost: 0.0, is_swapped: false };
        for own in rows.points.chunk_by(|a, b| a.table == b.table) {
            let (mut sums, mut squares) = (Regression::default(), 0.0);
            for point in own {
                let index = self.plan.index_of(point.sideband);
                let (area, distance) = (rabi * point.length, point.detuning - self.centres[index]);
                let angle = area * spectra[index].usual_coupling;
                let envelope = if angle < LAST_ANGLE { (-(angle / SEEN_ANGLE).powi(2)).exp() } else { 0.0 };
                let flip = spectra[index].flip(
                    area,
                    if distance.is_finite() { distance * point.length } else { 0.0 },
                    envelope,
                );
                sums.add(point.plain_weight(), 1.0 - flip, point.as_from_the_top());
                squares += point.plain_weight() * point.as_from_the_top().powi(2);
            }
            let Regression { weight, y, c, cc, cy } = sums;
            let with_levels = |[plus, minus]: [f64; 2]| {
                let slope = plus - minus;
                (squares + minus * minus * weight + slope * slope * cc) / 2.0 + minus * slope * c
                    - minus * y
                    - slope * cy
            };
            let [plain, swapped] = [with_levels(LEVELS), with_levels([LEVELS[1], LEVELS[0]]) + SWAPPED_COST];
            if rows.scales[own[0].table].is_analogue {
                total.cost += (squares - y * y / weight) / 2.0 - sums.line(STEEPEST_SIGNAL).1;
            } else {
                total = Trial { cost: total.cost + plain.min(swapped), is_swapped: swapped < plain };
            }
        }
        total
    }

    /// For each sideband with any rows: its place in the plan, and the slowest and the fastest Ω that they can show.
    fn visible_rates(&self) -> Vec<(usize, f64, f64)> {
        let rates = |(index, sideband): (usize, &Sideband)| {
            let own = self.traces.keeping(|_, point| point.sideband == sideband.order);
            (!own.points.is_empty())
                .then(|| (index, LEAST_ANGLE / sideband.longest, own.nyquist().max(LARGEST_AREA / sideband.longest)))
        };
        self.plan.sidebands.iter().enumerate().filter_map(rates).collect()
    }

    /// The likeliest guesses among these `states`, best first.
    pub fn guesses(&self, states: &[State]) -> Vec<Guess> {
        let (waits, visible) = (&self.plan.waits, self.visible_rates());
        let third = (waits.len() - 1) / 3;
        let mut ends = vec![self.traces.keeping(|_, point| point.wait <= waits[third]).thinned(MOST_ROWS)];
        ends.extend(
            (waits.len() > 1).then(|| {
                self.traces.keeping(|_, point| point.wait >= waits[waits.len() - 1 - third]).thinned(MOST_ROWS)
            }),
        );

        // For each state: its first step of ln Ω₀, and from there on the trial at each end of the waits.
        let try_a_state = |state: &State| {
            iontwin_lab::checkpoint();
            let populations = state.populations();
            let spectrum = |own: &Sideband| {
                Spectrum::new(
                    &populations,
                    &own.couplings,
                    0.7 * SEEN_ANGLE / usual_coupling(&populations, &own.couplings),
                )
            };
            let spectra: Vec<Spectrum> = self.plan.sidebands.iter().map(spectrum).collect();
            let limits = visible.iter().flat_map(|&(index, slowest, fastest)| {
                [slowest, fastest].map(|rate| rate / spectra[index].usual_coupling)
            });
            let (lowest, highest) = extent(limits.map(|rabi| rabi.ln() / STEP));
            let steps = lowest as i32..=highest as i32;
            let trials = steps.map(|step| {
                (
                    step,
                    Vec::from_iter(ends.iter().map(|rows| self.trial(rows, &spectra, (f64::from(step) * STEP).exp()))),
                )
            });
            trials.collect::<std::collections::BTreeMap<i32, Vec<Trial>>>()
        };
        let by_state: Vec<_> = states.par_iter().map(try_a_state).collect();

        // Each state at the longest waits is paired with the one that suits the shortest best, at the same Ω₀.
        let mut all: Vec<(f64, i32, Guess)> = Vec::new();
        for (&last, trials) in states.iter().zip(&by_state) {
            for (&step, own) in trials {
                let (Trial { mut cost, is_swapped }, mut first) = (own[own.len() - 1], last);
                if ends.len() > 1 {
                    let at_first = states
                        .iter()
                        .zip(&by_state)
                        .filter_map(|(&state, trials)| Some((state, trials.get(&step)?[0].cost)));
                    let (state, more) = at_first.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((last, 0.0));
                    (first, cost) = (state, cost + more);
                }
                all.push((
                    cost,
                    step,
                    Guess { rabi: (f64::from(step) * STEP).exp(), states: [first, last], is_swapped },
                ));
            }
        }
        all.sort_by(|a, b| a.0.total_cmp(&b.0));
        let reach = all.first().map_or(0.0, |best| WITHIN_REACH.0 * best.0 + WITHIN_REACH.1);
        let range =
            |guess: &Guess| RANGES.partition_point(|&end| end < guess.states[1].thermal + guess.states[1].coherent);
        let mut kept: Vec<(i32, Guess)> = Vec::new();
        for (_, step, guess) in all.into_iter().take_while(|(cost, ..)| *cost < reach) {
            let alike = || kept.iter().filter(|(_, known)| range(known) == range(&guess));
            let is_new = |(known_step, known): &(i32, Guess)| {
                known_step.abs_diff(step) as usize >= APART
                    || (known.states[1].coherent > 0.0) != (guess.states[1].coherent > 0.0)
            };
            if kept.len() < MOST_GUESSES && alike().count() < GUESSES_PER_RANGE && alike().all(is_new) {
                kept.push((step, guess));
            }
        }
        kept.into_iter().map(|(_, guess)| guess).collect()
    }
}
