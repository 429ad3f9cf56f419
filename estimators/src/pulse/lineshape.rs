//! One pulse's lineshape under a constant Hamiltonian, and its fit for given readout levels.

use crate::goodness::Datum;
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
            let (population, value) = (population(setting, line), expected(setting, line, levels));
            let slopes = Vector4::new(slope(0), slope(1), population, 1.0 - population);
            information += slopes * slopes.transpose() / datum.variance(value);
            score += slopes * (datum.value - value) / datum.variance(value);
        }
        (information, score)
    }

    /// The nearest minimum of the cost, and that cost.
    pub fn polish(&self, mut line: Line, levels: &Levels) -> (Line, f64) {
        let mut cost = self.cost(&line, levels);
        for _ in 0..MOST_STEPS {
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

    /// For each half turn of pulse area, the line on a grid that `misfit` likes best.
    pub fn grid_search(&self, misfit: impl Fn(&Line) -> f64) -> Vec<Line> {
        let (low, high) = self.detunings();
        let resonances = linspace(
            low,
            high,
            (((high - low) * self.duration / RESONANCE_STEP) as usize).clamp(RESONANCES.0, RESONANCES.1),
        );
        let best_of = |half_turn: usize| {
            let areas = (0..AREAS_PER_HALF_TURN)
                .map(|step| PI * (half_turn as f64 + (f64::from(step) + 0.5) / f64::from(AREAS_PER_HALF_TURN)));
            let lines = areas
                .flat_map(|area| resonances.iter().map(move |&resonance| Line::new(area / self.duration, resonance)));
            lines.map(|line| (misfit(&line), line)).min_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
        };
        (0..HALF_TURNS).filter_map(best_of).collect()
    }

    /// The levels that suit `line` best by least squares, and the misfit left.
    pub fn best_levels(&self, line: &Line) -> (Levels, f64) {
        let (mut normal, mut rhs, mut total) = (nalgebra::Matrix2::zeros(), Vector2::zeros(), 0.0);
        for PulseRow { setting, datum, .. } in &self.rows {
            let shares = Vector2::new(population(setting, line), 1.0 - population(setting, line));
            normal += shares * shares.transpose() * datum.weight;
            rhs += shares * datum.weight * datum.value;
            total += datum.weight * datum.value * datum.value;
        }
        let levels = normal.cholesky().map_or(Levels::zeros(), |factor| factor.solve(&rhs));
        (levels, total - levels.dot(&rhs))
    }
}
