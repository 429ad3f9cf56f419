//! The time steps of a pass in which every row is followed on its own.
//!
//! All rows of a class share one grid of steps. A row takes the whole steps that lie within its window, with a short
//! step of its own before them and another after. Eight rows with nearly the same whole steps form a bundle.

use super::block::{EMPTY, LANES};
use super::scan::{Asked, Scan};
use super::schedule::{self, Step};
use super::spline::Spline;
use std::ops::Range;

#[derive(Clone, Debug)]
pub(super) struct Bundle {
    /// The grid that it steps on.
    pub class: usize,
    /// Each lane's point, or `EMPTY`.
    pub points: [u32; LANES],
    /// Each lane's whole steps.
    pub own_steps: [Range<u32>; LANES],
    /// The whole steps that any lane takes.
    pub steps: Range<usize>,
    /// The earliest switch-off time.
    pub first_stop: f64,
}

#[derive(Debug)]
pub(super) struct Windows {
    /// For each class, its steps. The first has no length, and ends where the scan begins.
    pub grids: Vec<Vec<Step>>,
    pub bundles: Vec<Bundle>,
}

/// When the light of a row comes on, once the modulator has taken its `rise`. A row with no pulse gets none.
#[inline(always)]
pub(super) fn lit_from(setting: &Asked, rise: f64) -> f64 {
    if setting.time > setting.start { (setting.start + rise).min(setting.time) } else { setting.time }
}

impl Windows {
    /// `longest` is each class's longest step, and `class_of` gives the class of a detuning.
    pub fn new(scan: &Scan, splines: &[Spline], longest: &[f64], class_of: impl Fn(f64) -> usize) -> Self {
        let grids: Vec<Vec<Step>> =
            longest.iter().map(|&longest| schedule::steps(&[scan.span.0, scan.span.1], splines, longest)).collect();
        let mut windows = Self { grids, bundles: Vec::new() };
        windows.bundles = windows.bundled(scan, 0.0, class_of);
        windows
    }

    /// The rows of `scan` on these grids, if every pulse loses this `rise`.
    pub fn bundled(&self, scan: &Scan, rise: f64, class_of: impl Fn(f64) -> usize) -> Vec<Bundle> {
        let grids = &self.grids;
        let mut rows: Vec<(usize, Range<u32>, u32)> = (scan.points.iter().zip(0..))
            .map(|(point, index)| {
                let class = class_of(point.setting.detuning);
                // The step after the first edge in the window, up to the step that ends on its last edge.
                let start = lit_from(&point.setting, rise);
                let first = grids[class].partition_point(|step| step.end < start) + 1;
                let end = grids[class].partition_point(|step| step.end <= point.setting.time);
                (class, first as u32..end as u32, index)
            })
            .collect();
        // Rows whose starts are a few steps apart waste little, and there are then enough with the same stop.
        rows.sort_by_key(|(class, steps, _)| (*class, steps.start / 3, steps.end));
        let bundle = |rows: &[(usize, Range<u32>, u32)]| {
            let whole = || rows.iter().map(|row| &row.1).filter(|steps| !steps.is_empty());
            let first = whole().map(|steps| steps.start).min().unwrap_or(0) as usize;
            let stops = rows.iter().map(|row| scan.points[row.2 as usize].setting.time);
            Bundle {
                class: rows[0].0,
                points: std::array::from_fn(|lane| rows.get(lane).map_or(EMPTY, |row| row.2)),
                own_steps: std::array::from_fn(|lane| rows.get(lane).map_or(0..0, |row| row.1.clone())),
                steps: first..whole().map(|steps| steps.end).max().unwrap_or(0) as usize,
                first_stop: stops.fold(f64::INFINITY, f64::min),
            }
        };
        let groups = rows.chunk_by(|a, b| a.0 == b.0 && a.1.start / 3 == b.1.start / 3);
        groups.flat_map(|group| group.chunks(LANES)).map(bundle).collect()
    }

    /// A row's own two steps, before and after its `whole` ones. If no edge lies in its window, the first is all of it.
    #[inline(always)]
    pub fn own_steps(&self, class: usize, whole: &Range<u32>, start: f64, stop: f64, splines: &[Spline]) -> [Step; 2] {
        let grid = &self.grids[class];
        let within = |step: u32| &grid[(step as usize).min(grid.len() - 1)];
        let (first_edge, last_edge) = if whole.start > whole.end {
            (stop, stop)
        } else {
            (within(whole.start - 1).end, within(whole.end - 1).end)
        };
        [
            Step::within(within(whole.start - 1).intervals, first_edge, first_edge - start, splines),
            Step::within(within(whole.end).intervals, stop, stop - last_edge, splines),
        ]
    }
}
