//! Rows that were not measured on a working ion: spells in which it read dark or bright whatever was asked, and single
//! strays.
//!
//! Before any fit there can only be suspects, which a search does without. Once there is a model, every row is judged
//! against it afresh.

use super::Spoilage;
use crate::goodness::Datum;
use crate::series::{extent, mean, quantile};
use iontwin_lab::Setting;
use rayon::prelude::*;
use std::ops::Range;
use std::sync::Arc;

/// The logarithm of the odds that a spell needs, beyond the number of places where it could have been. Chance then
/// gives one in about a thousand scans.
const SPELL_ODDS: f64 = 7.0;
/// A stray misses by this many error bars, and by as many times the scatter of its neighbours.
const STRAY: f64 = 5.5;
/// A row next to a spell, which it may partly share, is an outlier if it leans that way by this many error bars.
const EDGE: f64 = 3.0;
/// If a greater share of the rows stray than this, then it is the model that is wrong.
const MOST_STRAYS: f64 = 0.03;
/// A row that is kept counts as missed beyond this many error bars.
const MISSED: f64 = 4.5;
/// If a greater share of the rows are missed than this, it is the model that is wrong.
const MOST_MISSED: f64 = 0.005;
/// A model that is on track misses no population by this much, however many shots there are.
const FAR: f64 = 0.15;
/// The rows on each side, in the order of their settings, that are a row's neighbours.
const NEIGHBOURS: usize = 4;
/// What a dark ion may read, before the readout errors are known.
const DARK_LEVELS: (f64, f64) = (0.01, 0.08);
/// A suspect spell lies among settings whose other rows read above this.
const LIT: f64 = 0.35;
/// The rows in a cell of similar settings.
const ROWS_PER_CELL: f64 = 16.0;

/// Fewer rows than this are not worth another thread.
const ROWS_PER_TASK: usize = 4096;

/// What became of each row, in the order of [`Table::data`].
pub(crate) type Outliers = Vec<Option<Spoilage>>;

/// Some rows, arranged so that neighbours have similar settings.
pub(crate) struct Table {
    /// With 1 for the bright outcome and 0 for the dark one.
    pub data: Arc<Vec<Datum>>,
    /// The indices of the rows, in the order taken.
    pub order: Vec<usize>,
}

/// The stretches whose `gains` add up to more than `threshold`, by Viterbi's method for two states.
fn stretches(gains: &[f64], threshold: f64) -> Vec<Range<usize>> {
    let (mut found, mut first) = (Vec::new(), 0);
    // The running sum since `first`, its peak, and where that was.
    let (mut sum, mut peak, mut end) = (0.0, 0.0, 0);
    for (index, gain) in gains.iter().chain([&f64::NEG_INFINITY]).enumerate() {
        sum += gain;
        if sum > peak {
            (peak, end) = (sum, index + 1);
        }
        if sum <= (peak - threshold).max(0.0) {
            found.extend((peak > threshold).then_some(first..end));
            (sum, peak, first) = (0.0, 0.0, index + 1);
        }
    }
    found
}

/// The number of rows in a cell, and the sums of their values and of their squares.
#[derive(Clone, Copy, Default)]
struct Cell {
    rows: f64,
    sum: f64,
    squares: f64,
}

impl Cell {
    fn add(&mut self, value: f64, sign: f64) {
        self.rows += sign;
        self.sum += sign * value;
        self.squares += sign * value * value;
    }
}

impl Table {
    /// Rows that were taken at `moments`. Those taken at one moment are in the order of their `ranks`.
    pub fn new(data: Arc<Vec<Datum>>, moments: &[f64], ranks: &[usize]) -> Self {
        const NO_ROW: usize = usize::MAX;
        let mut order = vec![NO_ROW; ranks.iter().max().map_or(0, |last| last + 1)];
        ranks.iter().enumerate().for_each(|(index, &rank)| order[rank] = index);
        order.retain(|&index| index != NO_ROW);
        order.sort_by(|&a, &b| moments[a].total_cmp(&moments[b]));
        Self { data, order }
    }

    fn spell_threshold(&self) -> f64 {
        (self.data.len() as f64).ln() + SPELL_ODDS
    }

    /// The rows that look like outliers with no model at hand, given their `settings`.
    pub fn suspects(&self, settings: impl Iterator<Item = Setting>) -> Outliers {
        // Only rows that all read +1 when undriven can be compared with each other.
        let place =
            |setting: Setting| (setting.prep[2] * setting.basis[2] > 0.9).then_some([setting.time, setting.detuning]);
        let Some(places) = settings.map(place).collect::<Option<Vec<_>>>() else { return vec![None; self.data.len()] };
        let (cell_of, mut cells) = self.cells(&places);
        // The odds on a dark ion, against one that could have given any value.
        let gain = |&row: &usize| {
            let datum = &self.data[row];
            if datum.value > 0.5 {
                return -2.0 * datum.weight;
            }
            let level = datum.value.clamp(if datum.is_binomial { DARK_LEVELS.0 } else { -1.0 }, DARK_LEVELS.1);
            0.5 * (2.0 + 2.0 * datum.weight).ln() - (datum.cost(level) - datum.cost(datum.value))
        };
        let mut outliers = vec![None; self.data.len()];
        for spell in stretches(
            &self.order.par_iter().with_min_len(ROWS_PER_TASK).map(gain).collect::<Vec<_>>(),
            self.spell_threshold(),
        ) {
            // A drive that really darkens the ion does so at the neighbouring settings too.
            let rows = &self.order[spell];
            rows.iter().for_each(|&row| cells[cell_of[row]].add(self.data[row].value, -1.0));
            let others = |&row: &usize| {
                let cell = cells[cell_of[row]];
                if cell.rows > 0.5 { cell.sum / cell.rows } else { 1.0 }
            };
            if mean(rows.iter().map(others)) > LIT {
                rows.iter().for_each(|&row| outliers[row] = Some(Spoilage::Dark));
            } else {
                rows.iter().for_each(|&row| cells[cell_of[row]].add(self.data[row].value, 1.0));
            }
        }
        for (row, datum) in self.data.iter().enumerate() {
            let mut others = cells[cell_of[row]];
            others.add(datum.value, -1.0);
            if outliers[row].is_none() && others.rows >= ROWS_PER_CELL / 4.0 {
                let usual = others.sum / others.rows;
                let variance = (others.squares / others.rows - usual * usual).max(0.0) + datum.variance(0.5);
                outliers[row] = ((datum.value - usual).powi(2) > STRAY * STRAY * variance).then_some(Spoilage::Stray);
            }
        }
        outliers
    }

    /// Sorts the rows into a square grid of cells.
    fn cells(&self, places: &[[f64; 2]]) -> (Vec<usize>, Vec<Cell>) {
        let side = ((places.len() as f64 / ROWS_PER_CELL).sqrt() as usize).max(1);
        let ranges = [0, 1].map(|axis| extent(places.iter().map(|place| place[axis])));
        let band = |place: &[f64; 2], axis: usize| {
            let (low, high) = ranges[axis];
            (((place[axis] - low) / (high - low) * side as f64) as usize).min(side - 1)
        };
        let cell_of: Vec<usize> = places.iter().map(|place| band(place, 0) * side + band(place, 1)).collect();
        let mut cells = vec![Cell::default(); side * side];
        cell_of.iter().zip(self.data.iter()).for_each(|(&cell, datum)| cells[cell].add(datum.value, 1.0));
        (cell_of, cells)
    }

    /// The rows that a model, which gives `expected` and reads `levels` for +1 and −1, cannot have given.
    ///
    /// If it misses many other rows too, its word alone is not enough, and each run must hold one of the `suspects`.
    pub fn judge(&self, expected: &[f64], levels: [f64; 2], suspects: &Outliers) -> Outliers {
        let misses: Vec<f64> = (self.data.iter().zip(expected))
            .map(|(datum, &expected)| (datum.value - expected) / datum.safe_variance(expected).sqrt())
            .collect();
        // Two thirds of Gaussian misses are within one error bar. A model that misses by more is trusted less.
        let scatter = quantile(misses.iter().step_by(1 + misses.len() / 2000).map(|miss| miss.abs()), 0.68).max(1.0);
        let mut outliers = vec![None; self.data.len()];
        for (level, kind) in [(levels[1], Spoilage::Dark), (levels[0], Spoilage::Bright)] {
            self.mark_spells(&mut outliers, expected, &misses, scatter, level, kind);
        }
        let strays: Vec<usize> = (0..misses.len())
            .filter(|&row| misses[row].abs() > STRAY * scatter && outliers[row].is_none())
            .filter(|&row| self.is_stray(row, expected[row], &misses, &outliers))
            .collect();
        if strays.len() as f64 <= (MOST_STRAYS * misses.len() as f64).max(1.0) {
            strays.into_iter().for_each(|row| outliers[row] = Some(Spoilage::Stray));
        }
        let allowed =
            |row: usize| if (self.data[row].value - expected[row]).abs() > FAR { MISSED } else { MISSED * scatter };
        let missed = (0..misses.len()).filter(|&row| misses[row].abs() > allowed(row) && outliers[row].is_none());
        if missed.count() as f64 > (MOST_MISSED * misses.len() as f64).max(2.0) {
            let judged = outliers.clone();
            let runs = self.order.chunk_by(|&a, &b| judged[a].is_some() == judged[b].is_some());
            let unsuspected = runs.filter(|run| run.iter().all(|&row| suspects[row].is_none()));
            unsuspected.flatten().for_each(|&row| outliers[row] = None);
        }
        outliers
    }

    /// The same with no suspects from before the fit, and for a model whose `levels` need not be a dark or a bright
    /// ion's, since a poor preparation narrows them. The rows that lie far beyond the model show those.
    pub fn judge_unaided(&self, expected: &[f64], levels: [f64; 2]) -> Outliers {
        let miss =
            |row: usize| (self.data[row].value - expected[row]) / self.data[row].safe_variance(expected[row]).sqrt();
        let scatter = quantile((0..expected.len()).map(|row| miss(row).abs()), 0.5).max(1.0);
        let mut suspects = vec![None; expected.len()];
        let mut level = |fitted: f64, towards: f64, kind: Spoilage| {
            let is_far_out = |row: &usize| {
                towards * miss(*row) > STRAY * scatter && towards * (self.data[*row].value - fitted) > -FAR
            };
            let far_out: Vec<usize> = (0..expected.len()).filter(is_far_out).collect();
            far_out.iter().for_each(|&row| suspects[row] = Some(kind));
            if far_out.len() > 1 { quantile(far_out.iter().map(|&row| self.data[row].value), 0.5) } else { fitted }
        };
        let levels = [level(levels[0], 1.0, Spoilage::Bright), level(levels[1], -1.0, Spoilage::Dark)];
        self.judge(expected, levels, &suspects)
    }

    fn mark_spells(
        &self,
        outliers: &mut Outliers,
        expected: &[f64],
        misses: &[f64],
        scatter: f64,
        level: f64,
        kind: Spoilage,
    ) {
        /// No readout is taken to be better than this, so that one odd count does not end a spell.
        const FLOOR: f64 = 3e-3;
        /// A model may be off by this much at the top of an oscillation, which many shots would take for a spell.
        const SLACK: f64 = 0.02;
        let towards = if kind == Spoilage::Dark { -1.0 } else { 1.0 };
        // Most scans have no row that leans far enough to begin a spell, and are spared the logarithms.
        let leans = |row: usize| towards * misses[row] > EDGE * scatter;
        let has_few_shots = self.data.iter().any(|datum| datum.weight < 4.0 * EDGE * EDGE);
        let is_near = |row: usize| (self.data[row].value - level).powi(2) < 9.0 * self.data[row].safe_variance(level);
        if !has_few_shots && !(0..misses.len()).any(|row| towards * misses[row] > 2.0 * scatter && is_near(row)) {
            return;
        }
        let threshold = self.spell_threshold();
        let gain = |&row: &usize| {
            let datum = &self.data[row];
            let believed = |value: f64| if datum.is_binomial { value.clamp(FLOOR, 1.0 - FLOOR) } else { value };
            let lenient = expected[row] + (level - expected[row]).clamp(-SLACK, SLACK);
            let at_the_level = datum.cost(believed(level));
            // A row that misses both may be a stray or the edge of a spell, but is no evidence of one.
            let misses_level = at_the_level - datum.cost(believed(datum.value));
            if misses_level > 0.5 * (STRAY * scatter).powi(2) {
                return -threshold;
            }
            (datum.cost(believed(lenient)) - at_the_level) / scatter.powi(2)
        };
        let gains: Vec<f64> = self.order.par_iter().with_min_len(ROWS_PER_TASK).map(gain).collect();
        for spell in stretches(&gains, threshold) {
            let rows = &self.order[spell.clone()];
            // A single row that reads +1 is a stray.
            if kind == Spoilage::Bright && rows.len() < 2 {
                continue;
            }
            let edges = [spell.start.checked_sub(1), Some(spell.end)];
            let edges = edges.into_iter().filter_map(|place| self.order.get(place?)).filter(|&&row| leans(row));
            rows.iter().chain(edges).for_each(|&row| outliers[row] = Some(kind));
        }
    }

    fn is_stray(&self, row: usize, expected: f64, misses: &[f64], outliers: &Outliers) -> bool {
        let around = row.saturating_sub(NEIGHBOURS)..(row + NEIGHBOURS + 1).min(misses.len());
        let neighbours = around.filter(|&other| other != row && outliers[other].is_none());
        let local_scatter = quantile(neighbours.map(|other| misses[other].abs()), 0.68);
        // With few shots the misses have long tails, so the likelihood must agree.
        let datum = &self.data[row];
        let believed = if datum.is_binomial { expected.clamp(1e-3, 1.0 - 1e-3) } else { expected };
        misses[row].abs() > STRAY * local_scatter
            && datum.cost(believed) - datum.cost(datum.value) > 0.5 * STRAY * STRAY
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stretches_bridge_small_losses_and_end_at_their_peaks() {
        let gains = [-1.0, 4.0, -2.0, 5.0, -1.0, -9.0, 3.0, -4.0, 6.0];
        assert_eq!(stretches(&gains, 5.0), [1..4, 8..9]);
    }
}
