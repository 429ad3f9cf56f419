//! The measurement table, arranged for SIMD: rows that share a trajectory form a track, and eight tracks a block.

use super::block::{Block, LANES};
use crate::goodness::Datum;
pub(super) use crate::layout::is_transverse;
use crate::nuisance::{Outliers, Table, moments};
use crate::series::{distinct, extent, mean, quantile};
use iontwin_lab::{Measurements, Row, Setting};
use rayon::prelude::*;
use std::borrow::Cow;
use std::cmp::Ordering;
use std::collections::HashMap;
use std::sync::Arc;

/// A [`Setting`] in a third of the room, since a scan may have millions.
#[derive(Clone, Copy, Debug)]
pub(super) struct Asked {
    pub start: f64,
    pub time: f64,
    /// Measured from the scan's centre.
    pub detuning: f64,
    /// Places among the scan's directions.
    pub prep: u32,
    pub basis: u32,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Point {
    pub setting: Asked,
    pub datum: Datum,
    /// The row of the table.
    pub row: u32,
    pub track: u32,
    /// When it was taken, from 0 to 1.
    pub moment: f64,
}

/// Below this many rows on each track, following every row on its own is quicker.
const FEWEST_ROWS_PER_TRACK: usize = 3;
/// A scan is not fitted without its outliers if that leaves fewer than this.
const FEWEST_KEPT_ROWS: usize = 12;

/// A scan is one of switch-on times if it has this many of them for each switch-off time.
const STARTS_PER_STOP: usize = 3;
/// The share of the rows that are too short for the drive to have done anything.
pub(super) const SHORTEST_ROWS: f64 = 0.04;
/// An analogue signal's range is taken without this share of outliers at each end, and less this much noise.
const OUTLIERS: f64 = 0.002;
const NOISE_IN_THE_RANGE: f64 = 4.0;

/// A search of scattered windows needs about this many of them, and this many shots, to stay on its track.
const SEARCHED_ROWS: usize = 1200;
const SEARCHED_SHOTS: f64 = 12_000.0;

/// A search of a grid keeps about this many rows, on at least this many detunings.
const SEARCHED_GRID_ROWS: usize = 100_000;
const SEARCHED_DETUNINGS: usize = 100;

/// Fewer rows than this are not worth another thread.
const ROWS_PER_TASK: usize = 16_384;

#[derive(Clone, Debug)]
pub(super) struct Scan {
    /// Track by track, and in order of time within each.
    pub points: Arc<Vec<Point>>,
    /// What is fitted at each of them.
    pub data: Arc<Vec<Datum>>,
    /// The different Bloch vectors that are prepared or measured along, in order.
    directions: Arc<Vec<[f64; 3]>>,
    /// Empty if the rows share too few tracks.
    pub blocks: Vec<Block>,
    /// The times at which blocks must stop. Blocks on one grid share theirs.
    pub timelines: Vec<Vec<f64>>,
    /// The different switch-off times.
    pub times: Vec<f64>,
    /// The different detunings.
    pub detunings: Vec<f64>,
    /// The first switch-on and the last switch-off.
    pub span: (f64, f64),
    /// The detuning that ours are measured from.
    pub centre: f64,
    /// Whether the slots hold counts, or values with Gaussian errors.
    pub is_binomial: bool,
    /// For analogue signals, the signal is `offset + scale`·value, which puts values near 1 for |0⟩ and 0 for |1⟩.
    pub signal: Option<(f64, f64)>,
    /// Whether time runs backwards. A scan of switch-on times is a shut-off scan in the mirror.
    pub is_reversed: bool,
    /// Whether any row prepares or measures across z.
    pub sees_phase: bool,
}

/// What the rows of a track share.
fn track_key(setting: &Asked) -> (f64, f64, u32) {
    (setting.start, setting.detuning, setting.prep)
}

fn in_order<T: PartialOrd>(a: &T, b: &T) -> Ordering {
    a.partial_cmp(b).unwrap_or(Ordering::Equal)
}

/// A scan of switch-on times is a shut-off scan in the mirror.
fn mirrored(setting: Setting) -> Setting {
    let mirror = |[x, y, z]: [f64; 3]| [x, -y, z];
    Setting::new(-setting.start, setting.detuning, setting.shots)
        .starting_at(-setting.time)
        .between(mirror(setting.basis), mirror(setting.prep))
}

/// The different vectors that `settings` prepare or measure along, in order.
fn directions_of(settings: impl Iterator<Item = Setting>) -> Vec<[f64; 3]> {
    /// Tomography goes round six.
    const REMEMBERED: usize = 6;
    let mut directions: Vec<[f64; 3]> = Vec::new();
    for vector in settings.flat_map(|setting| [setting.prep, setting.basis]) {
        if !directions.iter().rev().take(REMEMBERED).any(|known| *known == vector) {
            directions.push(vector);
        }
    }
    directions.sort_by(in_order);
    directions.dedup();
    directions
}

impl Scan {
    /// Arranges a table that has at least one row.
    pub fn new(measurements: &Measurements) -> Self {
        let rows = measurements.rows();
        let (low, high) = extent(rows.iter().map(|row| row.setting.detuning));
        let starts = distinct(rows.iter().map(|row| row.setting.start)).len();
        let stops = || distinct(rows.iter().map(|row| row.setting.time)).len();
        let is_reversed = starts > STARTS_PER_STOP && starts > STARTS_PER_STOP * stops();
        Self::arranged(measurements, (low + high) / 2.0, is_reversed)
    }

    /// The same about a given `centre` and over a given `span`, so that one model serves several tables.
    pub fn framed(measurements: &Measurements, centre: f64, span: (f64, f64)) -> Self {
        let scan = Self::arranged(measurements, centre, false);
        Self { span: (span.0.min(scan.span.0), span.1.max(scan.span.1)), ..scan }
    }

    /// Takes every row to be measured at the very end, as those that are yet to come will be.
    pub fn take_all_last(&mut self) {
        Arc::make_mut(&mut self.points).iter_mut().for_each(|point| point.moment = 1.0);
    }

    fn arranged(measurements: &Measurements, centre: f64, is_reversed: bool) -> Self {
        let rows = measurements.rows();
        let seen = |row: &Row| if is_reversed { mirrored(row.setting) } else { row.setting };
        let (moments, directions) = rayon::join(|| moments(measurements), || directions_of(rows.iter().map(seen)));
        let place = |vector: [f64; 3]| directions.partition_point(|known| *known < vector) as u32;
        let point = |(index, (row, moment)): (usize, (&Row, f64))| {
            let Setting { start, time, detuning, prep, basis, .. } = seen(row);
            let setting = Asked { start, time, detuning: detuning - centre, prep: place(prep), basis: place(basis) };
            Point { setting, datum: Datum::new(row), row: index as u32, track: 0, moment }
        };
        let mut points: Vec<Point> =
            rows.par_iter().zip(moments).enumerate().with_min_len(ROWS_PER_TASK).map(point).collect();
        let signal = measurements.is_analogue().then(|| normalise(&mut points, &directions));

        // Repeats stay in their order. Sorted by their values, their residuals would seem to run.
        let key = |Point { setting, row, .. }: &Point| (track_key(setting), setting.time, setting.basis, *row);
        points.sort_unstable_by(|a, b| in_order(&key(a), &key(b)));
        let of_each = |value: fn(&Asked) -> f64| distinct(points.iter().map(|point| value(&point.setting)));
        let (data, (times, detunings)) = rayon::join(
            || Arc::new(points.iter().map(|point| point.datum).collect()),
            || (of_each(|setting| setting.time), of_each(|setting| setting.detuning)),
        );
        let mut scan = Self {
            data,
            blocks: Vec::new(),
            timelines: Vec::new(),
            span: (points[0].setting.start, times[times.len() - 1]),
            times,
            detunings,
            sees_phase: directions.iter().any(|&vector| is_transverse(vector)),
            directions: Arc::new(directions),
            points: Arc::new(points),
            centre,
            is_binomial: true,
            signal,
            is_reversed,
        };
        scan.form_blocks();
        scan
    }

    /// The scan without its `outliers`, on the same span and scales. `None` if too little is left.
    pub fn without(&self, outliers: &Outliers) -> Option<Cow<'_, Self>> {
        if outliers.iter().all(Option::is_none) {
            return Some(Cow::Borrowed(self));
        }
        self.keeping(|index| outliers[index].is_none()).map(Cow::Owned)
    }

    /// The Bloch vector that a `point` prepares, and the one that it measures along.
    pub fn directions(&self, point: &Point) -> [[f64; 3]; 2] {
        [point.setting.prep, point.setting.basis].map(|place| self.directions[place as usize])
    }

    /// A `point`'s setting in full, but for its shots.
    pub fn setting(&self, point: &Point) -> Setting {
        let (Asked { start, time, detuning, .. }, [prep, basis]) = (point.setting, self.directions(point));
        Setting::new(time, detuning, 1).starting_at(start).between(prep, basis)
    }

    /// Whether any row is measured across z.
    pub fn measures_phase(&self) -> bool {
        self.sees_phase && self.points.iter().any(|point| is_transverse(self.directions(point)[1]))
    }

    /// Whether it is of windows along z that share no track.
    pub fn is_scattered(&self) -> bool {
        self.blocks.is_empty() && !self.sees_phase
    }

    /// As few of the rows as a search needs, if there are many more.
    pub fn thinned(&self) -> Option<Self> {
        if self.is_scattered() {
            let weight: f64 = self.data.iter().map(|datum| datum.variance(0.5).recip() / 4.0).sum();
            let stride = (self.points.len() / SEARCHED_ROWS).min((weight / SEARCHED_SHOTS) as usize);
            return (stride > 1).then(|| self.keeping(|index| index % stride == 0))?;
        }
        let stride = (self.points.len() / SEARCHED_GRID_ROWS).min(self.detunings.len() / SEARCHED_DETUNINGS);
        (stride > 1).then_some(())?;
        let kept: Vec<f64> = self.detunings.iter().copied().step_by(stride).collect();
        let tracks = self.points.chunk_by(|a, b| a.track == b.track);
        let are_kept: Vec<bool> = tracks
            .map(|track| kept.binary_search_by(|known| in_order(known, &track[0].setting.detuning)).is_ok())
            .collect();
        self.keeping(|index| are_kept[self.points[index].track as usize])
    }

    fn keeping(&self, is_kept: impl Fn(usize) -> bool) -> Option<Self> {
        let kept = (0..self.points.len()).filter(|&index| is_kept(index));
        let (points, data): (Vec<Point>, Vec<Datum>) = kept.map(|index| (self.points[index], self.data[index])).unzip();
        let times = distinct(points.iter().map(|point| point.setting.time));
        (points.len() >= FEWEST_KEPT_ROWS && times.len() >= 4).then_some(())?;
        let (blocks, timelines, detunings) = (Vec::new(), Vec::new(), self.detunings.clone());
        let (points, data, directions) = (Arc::new(points), Arc::new(data), self.directions.clone());
        let mut scan = Self { points, data, directions, blocks, timelines, times, detunings, ..*self };
        scan.form_blocks();
        Some(scan)
    }

    /// The points as the search for outliers needs them. Call it before [`Self::fill`].
    pub fn table(&self) -> Table {
        let ranks = || self.points.iter().map(|point| point.row as usize).collect::<Vec<_>>();
        let (moments, ranks) = rayon::join(|| self.moments(), ranks);
        Table::new(self.data.clone(), &moments, &ranks)
    }

    pub fn moments(&self) -> Vec<f64> {
        self.points.iter().map(|point| point.moment).collect()
    }

    /// Numbers the tracks of the sorted points, and gathers them into blocks if that is worth it.
    fn form_blocks(&mut self) {
        let points = Arc::make_mut(&mut self.points);
        let mut tracks = Vec::new();
        for track in points.chunk_by_mut(|a, b| track_key(&a.setting) == track_key(&b.setting)) {
            track.iter_mut().for_each(|point| point.track = tracks.len() as u32);
            let first = tracks.last().map_or(0, |last: &std::ops::Range<usize>| last.end);
            tracks.push(first..first + track.len());
        }
        if points.len() < FEWEST_ROWS_PER_TRACK * tracks.len() {
            return self.fill_blocks();
        }
        // Tracks that start and end together waste no lanes.
        let ends =
            |track: &std::ops::Range<usize>| [points[track.start].setting.start, points[track.end - 1].setting.time];
        tracks.sort_by(|a, b| in_order(&ends(a), &ends(b)));

        let (points, directions) = (&*points, &self.directions);
        let with_its_stops = |tracks: &[std::ops::Range<usize>]| {
            let times = tracks.iter().flat_map(|track| &points[track.clone()]).map(|point| point.setting.time);
            let stops = distinct(times.chain(tracks.iter().map(|track| points[track.start].setting.start)));
            (Block::new(points, directions, tracks, &stops), stops)
        };
        let blocks_per_task = 1 + ROWS_PER_TASK * tracks.len() / (LANES * points.len());
        let blocks: Vec<_> = tracks.par_chunks(LANES).with_min_len(blocks_per_task).map(with_its_stops).collect();
        let mut known = HashMap::new();
        for (block, stops) in blocks {
            let bits: Vec<u64> = stops.iter().map(|stop| stop.to_bits()).collect();
            let timeline = *known.entry(bits).or_insert(self.timelines.len());
            self.timelines.extend((timeline == self.timelines.len()).then_some(stops));
            self.blocks.push(Block { timeline, ..block });
        }
        self.fill_blocks();
    }

    /// Sets what the kernels fit at each point.
    pub fn fill(&mut self, datum: impl FnMut(&Point) -> Datum) {
        self.data = Arc::new(self.points.iter().map(datum).collect());
        self.fill_blocks();
    }

    /// The same settings, with what is fitted at each point changed by `change`.
    pub fn refilled(&self, change: impl Fn(usize, &Datum) -> Datum) -> Self {
        let mut scan = self.clone();
        scan.data = Arc::new(self.data.iter().enumerate().map(|(index, datum)| change(index, datum)).collect());
        scan.fill_blocks();
        scan
    }

    fn fill_blocks(&mut self) {
        let (data, slots) = (&self.data, self.blocks.first().map_or(1, |block| block.slots.len()));
        self.is_binomial = data[0].is_binomial;
        self.blocks.par_iter_mut().with_min_len(1 + ROWS_PER_TASK / (LANES * slots)).for_each(|block| block.fill(data));
    }

    /// The different times at which the drive is switched on or off.
    pub fn edges(&self) -> Vec<f64> {
        distinct(self.points.iter().map(|point| point.setting.start).chain(self.times.iter().copied()))
    }

    /// The largest |δL| from the centre.
    pub fn half_width(&self) -> f64 {
        self.detunings[self.detunings.len() - 1].max(-self.detunings[0])
    }

    /// The fastest turn that the mean spacing of the switch-off times resolves, in rad/µs.
    pub fn nyquist(&self) -> f64 {
        std::f64::consts::PI * self.times.len() as f64 / (self.span.1 - self.span.0)
    }
}

/// Rescales analogue signals to look like populations, and returns the offset and scale that undo it.
fn normalise(points: &mut [Point], directions: &[[f64; 3]]) -> (f64, f64) {
    let duration = |point: &Point| point.setting.time - point.setting.start;
    let (average, shortest) =
        (mean(points.iter().map(|point| point.datum.value)), quantile(points.iter().map(duration), SHORTEST_ROWS));
    // Little has happened in the shortest rows, so they show whether +1 is the bright or the dark outcome.
    let early = points.iter().filter(|point| duration(point) <= shortest);
    let overlap = |setting: Asked| directions[setting.prep as usize][2] * directions[setting.basis as usize][2];
    let lean = mean(early.map(|point| (point.datum.value - average) * overlap(point.setting)));
    let [low, high] =
        [OUTLIERS, 1.0 - OUTLIERS].map(|fraction| quantile(points.iter().map(|point| point.datum.value), fraction));
    let noise = quantile(points.iter().map(|point| point.datum.weight.powf(-0.5)), 0.5);
    let range = (high - low - NOISE_IN_THE_RANGE * noise).max(0.5 * (high - low)).max(noise);
    let scale = range.copysign(lean);
    let offset = (low + high - scale) / 2.0;
    for point in points {
        point.datum = Datum {
            value: (point.datum.value - offset) / scale,
            weight: point.datum.weight * scale * scale,
            is_binomial: false,
        };
    }
    (offset, scale)
}
