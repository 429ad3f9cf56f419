//! The rows of one table or several, on one scale.

use crate::budget::Budget;
use crate::goodness::Datum;
use crate::nuisance::moments;
use crate::series::{distinct, extent, quantile};
use iontwin_lab::{Measurements, Setting};
use std::f64::consts::PI;

/// A signal's range is taken without this share of outliers at each end.
const OUTLIERS: f64 = 0.01;
/// Times are evenly spaced if each is within this share of a step of its place.
const OFF_THE_GRID: f64 = 0.02;
/// Uneven times tell frequencies apart beyond the Nyquist frequency of their mean step, but not beyond this many times it.
const BEYOND_THE_MEAN_STEP: f64 = 6.0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Point {
    pub table: usize,
    /// Its place among the rows of all tables.
    pub row: usize,
    /// How long the qubit evolved.
    pub length: f64,
    pub detuning: f64,
    pub prep: [f64; 3],
    pub basis: [f64; 3],
    /// The quanta that its transition adds, and how long the ion had been heating. Both are 0 unless they are known.
    pub sideband: i32,
    pub wait: f64,
    /// When it was taken, from 0 to 1 within its table.
    pub moment: f64,
    /// A signal is scaled to lie between 0 and 1, whichever way it points.
    pub datum: Datum,
}

impl Point {
    /// What the rows of one series share. They differ in their length alone.
    pub fn series(&self) -> (usize, f64, i32, [f64; 3], [f64; 3], f64) {
        (self.table, self.wait, self.sideband, self.prep, self.basis, self.detuning)
    }

    /// A row from z+ to z+ that was not measured, at which a model can be asked.
    pub fn asked(length: f64, detuning: f64) -> Self {
        let datum = Datum { value: 0.0, weight: 0.0, is_binomial: false };
        let (prep, basis) = (Setting::UP, Setting::UP);
        Self { table: 0, row: 0, length, detuning, prep, basis, sideband: 0, wait: 0.0, moment: 0.5, datum }
    }

    /// Its value, as if it began at +1.
    pub fn as_from_the_top(&self) -> f64 {
        if self.prep[2] * self.basis[2] < 0.0 { 1.0 - self.datum.value } else { self.datum.value }
    }

    /// A weight that needs no model.
    pub fn plain_weight(&self) -> f64 {
        self.datum.variance(0.5).recip()
    }
}

/// How one table's values were scaled: a row's own is `offset + scale`·value.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scale {
    pub offset: f64,
    pub scale: f64,
    pub is_analogue: bool,
    /// The lowest that a level can be, once scaled. A signal that is never negative is taken to be a count of photons.
    pub floor: f64,
}

#[derive(Clone, Debug)]
pub(crate) struct Traces {
    /// Series by series, and by length within each.
    pub points: Vec<Point>,
    pub scales: Vec<Scale>,
    /// For counts, the chance of reading +1 as −1 and of reading −1 as +1, if it is given.
    pub readout_error: Option<[f64; 2]>,
    /// What every fit of these rows, or of some of them, is charged to.
    pub budget: Budget,
}

impl Traces {
    pub fn new(tables: &[Measurements], readout_error: Option<[f64; 2]>) -> Self {
        let (mut points, mut scales) = (Vec::new(), Vec::new());
        for (table, measurements) in tables.iter().enumerate() {
            let (rows, is_analogue) = (measurements.rows(), measurements.is_analogue());
            let [low, high] =
                [OUTLIERS, 1.0 - OUTLIERS].map(|share| quantile(rows.iter().map(|row| row.value()), share));
            let noise = quantile(rows.iter().map(|row| Datum::new(row).weight.powf(-0.5)), 0.5);
            let (offset, scale) = if is_analogue { (low, (high - low).max(noise)) } else { (0.0, 1.0) };
            for (index, (row, moment)) in rows.iter().zip(moments(measurements)).enumerate() {
                let (setting, datum) = (row.setting, Datum::new(row));
                points.push(Point {
                    table,
                    row: points.len(),
                    length: setting.time - setting.start,
                    detuning: setting.detuning,
                    prep: setting.prep,
                    basis: setting.basis,
                    sideband: measurements.sidebands().get(index).copied().unwrap_or(0),
                    wait: measurements.waits().get(index).copied().unwrap_or(0.0),
                    moment,
                    datum: Datum {
                        value: (datum.value - offset) / scale,
                        weight: datum.weight * scale * scale,
                        ..datum
                    },
                });
            }
            // A level may be below zero by the noise, since a background may have been taken off.
            let floor =
                if rows.iter().all(|row| row.value() >= 0.0) { -(offset + noise) / scale } else { f64::NEG_INFINITY };
            scales.push(Scale { offset, scale, is_analogue, floor });
        }
        let key = |point: &Point| (point.series(), point.length);
        points.sort_by(|a, b| key(a).partial_cmp(&key(b)).unwrap_or(std::cmp::Ordering::Equal));
        Self { budget: Budget::for_a_search(points.len()), points, scales, readout_error }
    }

    /// The same with only the points that `is_kept` says.
    pub fn keeping(&self, is_kept: impl Fn(usize, &Point) -> bool) -> Self {
        let kept = self.points.iter().enumerate().filter(|(index, point)| is_kept(*index, point));
        Self {
            points: kept.map(|(_, point)| *point).collect(),
            scales: self.scales.clone(),
            budget: self.budget.clone(),
            ..*self
        }
    }

    /// The same with about `most` points, if it has more.
    pub fn thinned(&self, most: usize) -> Self {
        // An irrational stride keeps to no pattern of a grid's.
        let share = most as f64 / self.points.len() as f64;
        self.keeping(|index, _| (index as f64 * std::f64::consts::SQRT_2).fract() < share)
    }

    /// The different lengths. Those that differ by a subtraction's rounding are one.
    pub fn lengths(&self) -> Vec<f64> {
        let mut lengths = distinct(self.points.iter().map(|point| point.length));
        lengths.dedup_by(|longer, shorter| *longer - *shorter < 1e-9 * *longer);
        lengths
    }

    pub fn longest(&self) -> f64 {
        extent(self.points.iter().map(|point| point.length)).1
    }

    /// The step of which every length is a multiple, if there is one. Rates that differ by 2π over it look the same.
    pub fn even_step(&self) -> Option<f64> {
        let lengths = self.lengths();
        let rough = extent(lengths.array_windows().map(|[a, b]| b - a)).0;
        let span = lengths.last()? - lengths[0];
        let step = span / lengths.array_windows().map(|[a, b]| ((b - a) / rough).round()).sum::<f64>();
        let is_on_the_grid = |length: &f64| ((length - lengths[0]) / step + 0.5).fract() - 0.5;
        (lengths.len() > 2 && lengths.iter().all(|length| is_on_the_grid(length).abs() < OFF_THE_GRID)).then_some(step)
    }

    /// The fastest rate that the lengths resolve, or 0 if there is only one of them.
    pub fn nyquist(&self) -> f64 {
        let lengths = self.lengths();
        let [first, .., last] = lengths[..] else { return 0.0 };
        let short_step = quantile(lengths.array_windows().map(|[a, b]| b - a), 0.2);
        let mean_step = (last - first) / (lengths.len() - 1) as f64;
        PI / short_step.max(mean_step / BEYOND_THE_MEAN_STEP).max(self.even_step().unwrap_or(0.0))
    }

    /// The `expected` value of each point, in its table's own unit and in the tables' order.
    pub fn fitted_values(&self, expected: &[f64]) -> Vec<f64> {
        let mut fitted = vec![0.0; self.points.len()];
        for (point, expected) in self.points.iter().zip(expected) {
            fitted[point.row] = self.scales[point.table].offset + self.scales[point.table].scale * expected;
        }
        fitted
    }
}

/// The weighted sums for a straight line of values y against a model's chances c.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Regression {
    pub weight: f64,
    pub y: f64,
    pub c: f64,
    pub cc: f64,
    pub cy: f64,
}

impl Regression {
    pub fn add(&mut self, weight: f64, chance: f64, value: f64) {
        self.weight += weight;
        self.y += weight * value;
        self.c += weight * chance;
        self.cc += weight * chance * chance;
        self.cy += weight * chance * value;
    }

    /// The best slope of a size up to `steepest`, and the log-likelihood that it gains over a constant.
    pub fn line(&self, steepest: f64) -> (f64, f64) {
        let weight = self.weight.max(f64::MIN_POSITIVE);
        let (covariance, variance) = (self.cy - self.c * self.y / weight, self.cc - self.c * self.c / weight);
        let slope = (covariance / variance.max(1e-12 * weight)).clamp(-steepest, steepest);
        (slope, slope * covariance - slope * slope * variance / 2.0)
    }
}
