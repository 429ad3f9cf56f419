//! The measurement table, arranged for SIMD: rows that share a trajectory form a track, and eight tracks a block.

use crate::goodness::Datum;
use crate::nuisance::{Spoiled, Table, moments};
use crate::series::{distinct, extent, mean, quantile};
pub(super) use crate::slips::is_transverse;
use iontwin_lab::{Measurements, Setting};
use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

pub(super) const LANES: usize = 8;
pub(super) type Lanes = [f64; LANES];

#[derive(Clone, Copy, Debug)]
pub(super) struct Point {
    /// With the detuning measured from the scan's centre.
    pub setting: Setting,
    pub datum: Datum,
    /// The row of the table.
    pub row: u32,
    pub track: u32,
    /// When it was taken, from 0 to 1.
    pub moment: f64,
}

/// Below this many rows on each track, following every row on its own is quicker.
const FEWEST_ROWS_PER_TRACK: usize = 3;
/// A scan is not fitted without its spoiled rows if that leaves fewer than this.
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

/// Marks a lane that has no row in a slot.
pub(super) const EMPTY: u32 = u32::MAX;

/// Up to one row of each of a block's tracks, all at one time.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    /// The time, as an index into the block's timeline.
    pub stop: usize,
    /// An index into the block's bases.
    pub basis: usize,
}

/// The slots' parts lie in separate lists, so that a pass reads only what it needs and stays in the cache.
#[derive(Clone, Debug)]
pub(super) struct Block {
    pub timeline: usize,
    pub detuning: Lanes,
    pub start: Lanes,
    pub prep: [Lanes; 3],
    /// In order of time.
    pub slots: Vec<Slot>,
    pub bases: Vec<[Lanes; 3]>,
    /// For each slot, the weights and the values. An empty lane has no weight.
    pub data: Vec<[Lanes; 2]>,
    /// For each slot, the index of each lane's point.
    pub points: Vec<[u32; LANES]>,
}

#[derive(Clone, Debug)]
pub(super) struct Scan {
    /// Track by track, and in order of time within each.
    pub points: Arc<Vec<Point>>,
    /// What is fitted at each of them.
    pub data: Vec<Datum>,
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

/// What the rows of a track share. Adding zero makes −0 and +0 one key.
fn track_key(setting: &Setting) -> [f64; 5] {
    [setting.start, setting.detuning, setting.prep[0], setting.prep[1], setting.prep[2]].map(|x| x + 0.0)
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
        let moments = moments(measurements);
        let mut points: Vec<Point> = (rows.iter().zip(0..))
            .map(|(row, index)| {
                let mut setting = row.setting;
                setting.detuning -= centre;
                if is_reversed {
                    let mirror = |[x, y, z]: [f64; 3]| [x, -y, z];
                    (setting.start, setting.time) = (-setting.time, -setting.start);
                    setting = setting.between(mirror(setting.basis), mirror(setting.prep));
                }
                Point { setting, datum: Datum::new(row), row: index, track: 0, moment: moments[index as usize] }
            })
            .collect();
        let signal = measurements.is_analogue().then(|| normalise(&mut points));

        // Repeats stay in their order. Sorted by their values, their residuals would seem to run.
        let rest = |point: &Point| (point.setting.time, point.setting.basis);
        let order = |a: &Point, b: &Point| {
            track_key(&a.setting)
                .partial_cmp(&track_key(&b.setting))
                .filter(|order| order.is_ne())
                .or_else(|| rest(a).partial_cmp(&rest(b)))
        };
        points.sort_by(|a, b| order(a, b).unwrap_or(std::cmp::Ordering::Equal));
        let mut scan = Self {
            data: points.iter().map(|point| point.datum).collect(),
            blocks: Vec::new(),
            timelines: Vec::new(),
            times: distinct(points.iter().map(|point| point.setting.time)),
            detunings: distinct(points.iter().map(|point| point.setting.detuning)),
            span: extent(points.iter().flat_map(|point| [point.setting.start, point.setting.time])),
            sees_phase: points
                .iter()
                .any(|point| is_transverse(point.setting.prep) || is_transverse(point.setting.basis)),
            points: Arc::new(points),
            centre,
            is_binomial: true,
            signal,
            is_reversed,
        };
        scan.form_blocks();
        scan
    }

    /// The scan without its `spoiled` points, on the same span and scales. `None` if too little is left.
    pub fn without(&self, spoiled: &Spoiled) -> Option<Cow<'_, Self>> {
        if spoiled.iter().all(Option::is_none) {
            return Some(Cow::Borrowed(self));
        }
        self.keeping(|index| spoiled[index].is_none()).map(Cow::Owned)
    }

    /// Whether any row is measured across z.
    pub fn measures_phase(&self) -> bool {
        self.points.iter().any(|point| is_transverse(point.setting.basis))
    }

    /// Whether it is of windows along z that share no track.
    pub fn is_scattered(&self) -> bool {
        self.blocks.is_empty() && !self.sees_phase
    }

    /// As few of the rows as a search needs, if there are many more.
    pub fn thinned(&self) -> Option<Self> {
        let weight: f64 = self.data.iter().map(|datum| datum.variance(0.5).recip() / 4.0).sum();
        if self.is_scattered() {
            let stride = (self.points.len() / SEARCHED_ROWS).min((weight / SEARCHED_SHOTS) as usize);
            return (stride > 1).then(|| self.keeping(|index| index % stride == 0))?;
        }
        let stride = (self.points.len() / SEARCHED_GRID_ROWS).min(self.detunings.len() / SEARCHED_DETUNINGS);
        let rank = |index: usize| self.detunings.partition_point(|&known| known < self.points[index].setting.detuning);
        (stride > 1).then(|| self.keeping(|index| rank(index) % stride == 0))?
    }

    fn keeping(&self, is_kept: impl Fn(usize) -> bool) -> Option<Self> {
        let kept = (0..self.points.len()).filter(|&index| is_kept(index));
        let (points, data): (Vec<Point>, Vec<Datum>) = kept.map(|index| (self.points[index], self.data[index])).unzip();
        let times = distinct(points.iter().map(|point| point.setting.time));
        (points.len() >= FEWEST_KEPT_ROWS && times.len() >= 4).then_some(())?;
        let (blocks, timelines, detunings) = (Vec::new(), Vec::new(), self.detunings.clone());
        let mut scan = Self { points: Arc::new(points), data, blocks, timelines, times, detunings, ..*self };
        scan.form_blocks();
        Some(scan)
    }

    /// The points as the search for spoiled rows needs them.
    pub fn table(&self) -> Table {
        let ranks: Vec<usize> = self.points.iter().map(|point| point.row as usize).collect();
        Table::new(self.points.iter().map(|point| point.datum).collect(), &self.moments(), &ranks)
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
        tracks.sort_by(|a, b| ends(a).partial_cmp(&ends(b)).unwrap_or(std::cmp::Ordering::Equal));

        let (mut timelines, mut known) = (Vec::new(), HashMap::new());
        let blocks = tracks.chunks(LANES).map(|tracks| {
            let settings = tracks.iter().flat_map(|track| &points[track.clone()]).map(|point| &point.setting);
            let stops = distinct(
                settings
                    .map(|setting| setting.time)
                    .chain(tracks.iter().map(|track| points[track.start].setting.start)),
            );
            let timeline =
                *known.entry(stops.iter().map(|stop| stop.to_bits()).collect::<Vec<_>>()).or_insert(timelines.len());
            let block = Block::new(points, tracks, timeline, &stops);
            timelines.extend((timeline == timelines.len()).then_some(stops));
            block
        });
        self.blocks = blocks.collect();
        self.timelines = timelines;
        self.fill_blocks();
    }

    /// Sets what the kernels fit at each point.
    pub fn fill(&mut self, datum: impl FnMut(&Point) -> Datum) {
        self.data = self.points.iter().map(datum).collect();
        self.fill_blocks();
    }

    /// The same settings, with what is fitted at each point changed by `change`.
    pub fn refilled(&self, change: impl Fn(usize, &Datum) -> Datum) -> Self {
        let mut scan = self.clone();
        scan.data.iter_mut().enumerate().for_each(|(index, datum)| *datum = change(index, datum));
        scan.fill_blocks();
        scan
    }

    fn fill_blocks(&mut self) {
        let data = &self.data;
        self.is_binomial = data[0].is_binomial;
        for block in &mut self.blocks {
            let lanes = |points: &[u32; LANES], of: fn(&Datum) -> f64| {
                points.map(|point| data.get(point as usize).map_or(0.0, of))
            };
            block.data.clear();
            block.data.extend(
                block
                    .points
                    .iter()
                    .map(|points| [lanes(points, |datum| datum.weight), lanes(points, |datum| datum.value)]),
            );
        }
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

impl Block {
    fn new(points: &[Point], tracks: &[std::ops::Range<usize>], timeline: usize, stops: &[f64]) -> Self {
        let lanes = |value: &dyn Fn(&Setting) -> f64| {
            std::array::from_fn(|lane| value(&points[tracks[lane.min(tracks.len() - 1)].start].setting))
        };
        let (detuning, start, prep) =
            (lanes(&|s| s.detuning), lanes(&|s| s.start), [0, 1, 2].map(|axis| lanes(&|s| s.prep[axis])));
        let (slots, bases, data, members) = Default::default();
        let mut block = Self { timeline, detuning, start, prep, slots, bases, data, points: members };
        let mut waiting = tracks.to_vec();
        for (stop, &time) in stops.iter().enumerate() {
            let is_due = |track: &std::ops::Range<usize>| !track.is_empty() && points[track.start].setting.time == time;
            while waiting.iter().any(is_due) {
                let (mut basis, mut members) = ([[0.0; LANES]; 3], [EMPTY; LANES]);
                for (lane, track) in waiting.iter_mut().enumerate().filter(|(_, track)| is_due(track)) {
                    (0..3).for_each(|axis| basis[axis][lane] = points[track.start].setting.basis[axis]);
                    (members[lane], track.start) = (track.start as u32, track.start + 1);
                }
                let recent = (0..block.bases.len()).rev().take(6).find(|&index| block.bases[index] == basis);
                block.slots.push(Slot { stop, basis: recent.unwrap_or(block.bases.len()) });
                block.bases.extend(recent.is_none().then_some(basis));
                block.points.push(members);
            }
        }
        block
    }
}

/// Rescales analogue signals to look like populations, and returns the offset and scale that undo it.
fn normalise(points: &mut [Point]) -> (f64, f64) {
    let duration = |point: &Point| point.setting.time - point.setting.start;
    let (average, shortest) =
        (mean(points.iter().map(|point| point.datum.value)), quantile(points.iter().map(duration), SHORTEST_ROWS));
    // Little has happened in the shortest rows, so they show whether +1 is the bright or the dark outcome.
    let early = points.iter().filter(|point| duration(point) <= shortest);
    let lean = mean(early.map(|point| (point.datum.value - average) * point.setting.prep[2] * point.setting.basis[2]));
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
