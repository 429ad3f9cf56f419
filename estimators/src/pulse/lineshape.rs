//! One pulse's lineshape under a constant Hamiltonian, and its fit for given readout levels.

use crate::budget::Budget;
use crate::goodness::{Datum, Pearson};
use crate::series::{extent, linspace};
use iontwin_lab::Setting;
use nalgebra::{Matrix4, Vector2, Vector3, Vector4};
use std::f64::consts::PI;

/// Ω and the resonance.
pub(super) type Line = Vector2<f64>;
/// The value read for +1 and for −1.
pub(super) type Levels = Vector2<f64>;

/// Pulse areas are searched up to this many half turns.
const HALF_TURNS: usize = 6;

/// The grid has this many areas in each half turn, and steps the resonance by this phase over the pulse, which is a
/// tenth of the line's width. Its resonances number within the range.
const AREAS_PER_HALF_TURN: u32 = 6;
const RESONANCE_STEP: f64 = 0.6;
const RESONANCES: (usize, usize) = (9, 300);
/// The prior on a line is as wide as its scan, and this phase over the pulse more.
const VAGUE_PHASE: f64 = 10.0;
/// Finite differences change the phase by this much.
pub(super) const PROBE_PHASE: f64 = 1e-4;
/// Polishing ends once a step would gain less than this, or after this many steps, each halved this often at most.
const TOLERANCE: f64 = 1e-6;
const MOST_STEPS: usize = 40;
const MOST_HALVINGS: i32 = 12;
/// What such a step costs the budget for each row: its value, two derivatives and a trial or two.
const STEP_COST: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct PulseRow {
    /// Its place in the table.
    pub index: usize,
    pub setting: Setting,
    pub datum: Datum,
}

/// The rows that share their switch-on and switch-off times, in order of detuning.
#[derive(Clone)]
pub(super) struct Pulse {
    pub start: f64,
    pub duration: f64,
    pub rows: Vec<PulseRow>,
}

/// The chance of +1. The preparation p turns by θ about n, and is read along b:
/// ½ + ½·(cos θ·p·b + sin θ·(n × p)·b + (1 − cos θ)·(n·p)(n·b)).
pub(super) fn population(setting: &Setting, line: &Line) -> f64 {
    let (prep, basis) = (Vector3::from(setting.prep), Vector3::from(setting.basis));
    let field = Vector3::new(-line.x, 0.0, setting.detuning - line.y);
    let axis = field / field.norm().max(1e-300);
    let (sin, cos) = (field.norm() * (setting.time - setting.start)).sin_cos();
    0.5 + 0.5
        * (cos * prep.dot(&basis)
            + sin * axis.cross(&prep).dot(&basis)
            + (1.0 - cos) * axis.dot(&prep) * axis.dot(&basis))
}

pub(super) fn expected(setting: &Setting, line: &Line, levels: &Levels) -> f64 {
    levels.y + (levels.x - levels.y) * population(setting, line)
}

/// Pearson's statistic of the `pulses`, given each one's `expected` values, less what their lines and levels absorb.
pub(super) fn pearson(pulses: &[Pulse], expected: &[Vec<f64>]) -> Pearson {
    let rows = pulses.iter().flat_map(|pulse| &pulse.rows).zip(expected.iter().flatten());
    let pearson: Pearson = rows.map(|(row, &expected)| Pearson::of(&row.datum, expected)).sum();
    pearson.after_fitting(2.0 * pulses.len() as f64 + 2.0)
}

impl Pulse {
    pub fn detunings(&self) -> (f64, f64) {
        extent(self.rows.iter().map(|row| row.setting.detuning))
    }

    pub fn cost(&self, line: &Line, levels: &Levels) -> f64 {
        self.rows.iter().map(|PulseRow { setting, datum, .. }| datum.cost(expected(setting, line, levels))).sum()
    }

    /// A weak prior on the line, which keeps a dark pulse finite.
    pub fn vague_precision(&self) -> f64 {
        let (low, high) = self.detunings();
        (high - low + VAGUE_PHASE / self.duration).powi(-2)
    }

    /// The information and the score about the line and then the levels.
    pub fn normal(&self, line: &Line, levels: &Levels) -> (Matrix4<f64>, Vector4<f64>) {
        let vague = self.vague_precision();
        let (mut information, mut score) =
            (Matrix4::from_diagonal(&Vector4::new(vague, vague, 0.0, 0.0)), Vector4::zeros());
        let step = PROBE_PHASE / self.duration;
        for PulseRow { setting, datum, .. } in &self.rows {
            let slope = |axis: usize| {
                (expected(setting, &(line + Line::ith(axis, step)), levels)
                    - expected(setting, &(line - Line::ith(axis, step)), levels))
                    / (2.0 * step)
            };
            let population = population(setting, line);
            let value = levels.y + (levels.x - levels.y) * population;
            let slopes = Vector4::new(slope(0), slope(1), population, 1.0 - population);
            information += slopes * slopes.transpose() / datum.variance(value);
            score += slopes * (datum.value - value) / datum.variance(value);
        }
        (information, score)
    }

    /// The nearest minimum of the cost, and that cost.
    pub fn polish(&self, mut line: Line, levels: &Levels, budget: &Budget) -> (Line, f64) {
        let mut cost = self.cost(&line, levels);
        for _ in 0..MOST_STEPS {
            budget.charge(STEP_COST * self.rows.len());
            let (information, score) = self.normal(&line, levels);
            let Some(step) = information.fixed_view::<2, 2>(0, 0).cholesky().map(|factor| factor.solve(&score.xy()))
            else {
                break;
            };
            let trials = (0..MOST_HALVINGS)
                .map(|halvings| line + step * 0.5f64.powi(halvings))
                .map(|trial| (trial, self.cost(&trial, levels)));
            let Some(better) = trials.take_while(|_| step.dot(&score.xy()) > TOLERANCE).find(|trial| trial.1 < cost)
            else {
                break;
            };
            (line, cost) = better;
        }
        (line, cost)
    }

    /// For each half turn of pulse area, the line on a grid whose rows' populations `misfit` likes best.
    ///
    /// A row's population depends only on its distance from the resonance, so each area's lineshape is tabulated once.
    pub fn grid_search(&self, misfit: impl Fn(&[f64]) -> f64) -> Vec<Line> {
        let (low, high) = self.detunings();
        let count = (((high - low) * self.duration / RESONANCE_STEP) as usize).clamp(RESONANCES.0, RESONANCES.1);
        let step = ((high - low) / (count - 1) as f64).max(f64::MIN_POSITIVE);
        // Rows that are prepared and measured alike share a table.
        let mut kinds: Vec<Setting> = Vec::new();
        let place = |PulseRow { setting, .. }: &PulseRow| {
            let known = kinds.iter().position(|kind| (kind.prep, kind.basis) == (setting.prep, setting.basis));
            kinds.extend(known.is_none().then_some(*setting));
            let steps = (setting.detuning - low) / step;
            (2 * count * known.unwrap_or(kinds.len() - 1) + count - 1 + steps as usize, steps.fract())
        };
        let places: Vec<(usize, f64)> = self.rows.iter().map(place).collect();
        let best_resonance = |rabi: f64| {
            let shape = |kind: &Setting| {
                let resonances =
                    linspace(kind.detuning + (count - 1) as f64 * step, kind.detuning - count as f64 * step, 2 * count);
                Vec::from_iter(resonances.into_iter().map(|resonance| population(kind, &Line::new(rabi, resonance))))
            };
            let table: Vec<f64> = kinds.iter().flat_map(shape).collect();
            let judged = |shift: usize| {
                let between = |&(place, share): &(usize, f64)| {
                    (1.0 - share) * table[place - shift] + share * table[place - shift + 1]
                };
                (misfit(&Vec::from_iter(places.iter().map(between))), Line::new(rabi, low + shift as f64 * step))
            };
            (0..count).map(judged).min_by(|a, b| a.0.total_cmp(&b.0))
        };
        let best_of = |half_turn: usize| {
            let areas = (0..AREAS_PER_HALF_TURN)
                .map(|step| PI * (half_turn as f64 + (f64::from(step) + 0.5) / f64::from(AREAS_PER_HALF_TURN)));
            let lines = areas.filter_map(|area| best_resonance(area / self.duration));
            lines.min_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
        };
        (0..HALF_TURNS).filter_map(best_of).collect()
    }

    /// The levels that suit the rows' `populations` best by least squares, and the misfit left.
    pub fn best_levels(&self, populations: &[f64]) -> (Levels, f64) {
        let (mut normal, mut rhs, mut total) = (nalgebra::Matrix2::zeros(), Vector2::zeros(), 0.0);
        for (PulseRow { datum, .. }, &population) in self.rows.iter().zip(populations) {
            let shares = Vector2::new(population, 1.0 - population);
            normal += shares * shares.transpose() * datum.weight;
            rhs += shares * datum.weight * datum.value;
            total += datum.weight * datum.value * datum.value;
        }
        let levels = normal.cholesky().map_or(Levels::zeros(), |factor| factor.solve(&rhs));
        (levels, total - levels.dot(&rhs))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tabulated_grid_finds_a_line_from_uneven_detunings_in_two_bases() {
        let (duration, truth) = (2.0, Line::new(0.75 * PI / 2.0, 1.3));
        let row = |index: usize| {
            let basis = if index.is_multiple_of(3) { [0.0, 1.0, 0.0] } else { [0.0, 0.0, 1.0] };
            let setting =
                Setting::new(duration, -4.0 + (index as f64).powf(1.3) / 8.0, 1).between([0.0, 0.0, 1.0], basis);
            PulseRow {
                index,
                setting,
                datum: Datum { value: population(&setting, &truth), weight: 1.0, is_binomial: false },
            }
        };
        let pulse = Pulse { start: 0.0, duration, rows: (0..30).map(row).collect() };
        let misfit = |populations: &[f64]| pulse.rows.iter().zip(populations).map(|(row, &p)| row.datum.cost(p)).sum();
        let found = pulse.grid_search(misfit)[0];
        assert!((found.x - truth.x).abs() < 1e-12 && (found.y - truth.y).abs() * duration < RESONANCE_STEP, "{found}");
    }
}
