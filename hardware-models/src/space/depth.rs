//! How deep a well is in three dimensions: the lowest pass out of its basin.
//!
//! The basin is filled on a lattice, lowest point first. Wherever the level could spill over, the saddle is solved for.

use super::{Parts, Point, Site};
use crate::{Ion, Trap};
use nalgebra::Vector3;
use std::cmp::Ordering;
use std::collections::{BinaryHeap, HashSet};
use std::f64::consts::TAU;

/// The lattice has this many cells over the trap's size, across the axis. Along it the potential is gentler.
const CELLS_ACROSS: f64 = 7.0;
const CELLS_ALONG: f64 = 4.0;
/// A small grid is still cut into at least this many cells.
const CELLS_IN_A_GRID: f64 = 6.0;
/// The lattice misses the floor of a pass, so the filling goes on to this multiple of the lowest saddle so far.
const OVERFILL: f64 = 1.2;
/// A saddle belongs to a place where the level spills if it is within this many cells of it.
const NEAR_CELLS: f64 = 3.0;
/// A basin with more points than this is very long, or open to far away where the potential only levels off.
const MOST_POINTS: usize = 30_000;
/// A well this many times softer along the axis than across it gets shorter cells at first.
const FLAT: f64 = 100.0;
/// Cells that run out are made this many times longer, for this many fillings in all.
const LENGTHENING: f64 = 4.0;
const MOST_FILLINGS: usize = 3;

/// The depth of a well.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Depth {
    /// In volts. Without a saddle, the well is at least this deep.
    pub volts: f64,
    /// The lowest pass. `None` if the basin reaches the edge of what is known first.
    pub saddle: Option<Point>,
}

/// A point of the lattice. The lowest comes first.
#[derive(PartialEq)]
struct Shore {
    height: f64,
    cell: [i32; 3],
}

impl Eq for Shore {}

impl Ord for Shore {
    fn cmp(&self, other: &Self) -> Ordering {
        other.height.total_cmp(&self.height).then(self.cell.cmp(&other.cell))
    }
}

impl PartialOrd for Shore {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

struct Basin<'a> {
    trap: &'a Trap,
    volts: &'a [f64],
    site: &'a Site,
    cell: Vector3<f64>,
    /// Each saddle that was found, with its height above the site.
    saddles: Vec<(Point, f64)>,
}

impl Basin<'_> {
    fn place(&self, cell: [i32; 3]) -> Point {
        self.site.position + Vector3::from(cell.map(f64::from)).component_mul(&self.cell)
    }

    fn height(&self, place: &Point) -> f64 {
        self.trap.local(self.trap.ion, self.volts, place, Parts::Potential).potential - self.site.potential
    }

    fn is_near(&self, first: &Point, second: &Point) -> bool {
        (first - second).component_div(&self.cell).amax() < NEAR_CELLS
    }

    /// The saddle near `start`, by Newton's steps that go uphill along the softest direction and downhill along the others.
    fn saddle_near(&self, start: &Point) -> Option<(Point, f64)> {
        const MOST_STEPS: usize = 30;
        const SETTLED_UM: f64 = 1e-6;
        let mut place = *start;
        for _ in 0..MOST_STEPS {
            (self.trap.contains(&place) && self.is_near(&place, start)).then_some(())?;
            let local = self.trap.local(self.trap.ion, self.volts, &place, Parts::All);
            let principal = local.hessian.symmetric_eigen();
            let mut curvatures = principal.eigenvalues.abs();
            curvatures[principal.eigenvalues.imin()] *= -1.0;
            let step =
                -principal.eigenvectors * principal.eigenvectors.tr_mul(&local.gradient).component_div(&curvatures);
            if step.norm() < SETTLED_UM {
                let height = local.potential - self.site.potential;
                return (curvatures == principal.eigenvalues && height > 0.0).then_some((place, height));
            }
            place += step.cap_magnitude(self.cell.min());
        }
        None
    }

    /// Whether going down from `place` leads over a pass. If not, the lattice has only cut across a valley.
    fn spills_at(&mut self, place: &Point) -> bool {
        if self.saddles.iter().any(|(saddle, _)| self.is_near(saddle, place)) {
            return true;
        }
        self.saddle_near(place).map(|saddle| self.saddles.push(saddle)).is_some()
    }

    fn lowest_saddle(&self) -> Option<(Point, f64)> {
        self.saddles.iter().copied().min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// Fills the basin until its lowest pass is certain, or it meets the unknown. Gives that level, and whether it only ran
    /// out of points.
    fn fill(&mut self) -> (f64, bool) {
        let mut shore = BinaryHeap::from([Shore { height: 0.0, cell: [0; 3] }]);
        let mut seen = HashSet::from([[0; 3]]);
        let mut level: f64 = 0.0;
        while let Some(Shore { height, cell }) = shore.pop() {
            iontwin_interrupt::checkpoint();
            level = level.max(height);
            if self.lowest_saddle().is_some_and(|(_, lowest)| level > OVERFILL * lowest) {
                break;
            }
            let mut spills = None;
            for (axis, step) in (0..3).flat_map(|axis| [(axis, -1), (axis, 1)]) {
                let mut next = cell;
                next[axis] += step;
                if !seen.insert(next) {
                    continue;
                } else if !self.trap.contains(&self.place(next)) || seen.len() > MOST_POINTS {
                    self.spills_at(&self.place(cell));
                    return (level, seen.len() > MOST_POINTS);
                }
                let next_height = self.height(&self.place(next));
                let is_lower = next_height < height;
                if !(is_lower && *spills.get_or_insert_with(|| self.spills_at(&self.place(cell)))) {
                    // Below the site and with no pass found, the ion is over a ridge that the lattice cannot resolve.
                    if next_height < 0.0 {
                        return (level, false);
                    }
                    shore.push(Shore { height: next_height, cell: next });
                }
            }
        }
        (level, false)
    }
}

impl Trap {
    /// Those of a well's `sites` at which its depth is worth finding, since it has moved or changed since the last.
    pub fn landmarks(&self, sites: &[Site]) -> Vec<usize> {
        /// A move by this share of the trap's size counts as much as a change of the curvatures by this share.
        const MOVE: f64 = 0.3;
        const CHANGE: f64 = 0.05;
        const MOST_LANDMARKS: usize = 60;
        let apart = |a: &Site, b: &Site| {
            let changes = (a.hessian - b.hessian).diagonal().component_div(&a.hessian.diagonal());
            ((a.position - b.position).norm() / (MOVE * self.size())).max(changes.amax() / CHANGE)
        };
        let mut landmarks = vec![0];
        for (index, site) in sites.iter().enumerate() {
            if apart(&sites[landmarks[landmarks.len() - 1]], site) > 1.0 {
                landmarks.push(index);
            }
        }
        let stride = landmarks.len().div_ceil(MOST_LANDMARKS);
        landmarks.into_iter().step_by(stride).chain([sites.len() - 1]).collect()
    }

    /// The lowest barrier that an `ion` at `place` meets on a straight way across the axis, in volts.
    ///
    /// This serves an ion that a neighbour holds on a slope, and so has no basin of its own. `None` on the axis alone, or if
    /// every way leaves the known fields while it still rises.
    pub fn depth_across(&self, ion: Ion, volts: &[f64], place: &Point) -> Option<f64> {
        const DIRECTIONS: usize = 24;
        /// The ways end this many of the trap's sizes from the ion.
        const REACH: f64 = 4.0;
        let [first, second] = self.in_space()?.space.across();
        let potential = |at: &Point| self.local(ion, volts, at, Parts::Potential).potential;
        let bottom = potential(place);
        let barrier = |direction: usize| {
            let (sin, cos) = (TAU * direction as f64 / DIRECTIONS as f64).sin_cos();
            let stride = (Point::ith(first, cos) + Point::ith(second, sin)) * self.size() / CELLS_ACROSS;
            let mut highest: f64 = 0.0;
            for at in (1..=(REACH * CELLS_ACROSS) as usize).map(|steps| place + steps as f64 * stride) {
                if !self.contains(&at) {
                    return (highest, false);
                }
                let height = potential(&at) - bottom;
                if height < highest {
                    break;
                }
                highest = height;
            }
            (highest, true)
        };
        let known = (0..DIRECTIONS).map(barrier).filter(|(_, is_known)| *is_known);
        known.map(|(height, _)| height).reduce(f64::min)
    }

    /// The depth of a `site` of a trap in space.
    pub fn depth_of(&self, volts: &[f64], site: &Site) -> Depth {
        let mut cell = Vector3::repeat(self.size() / CELLS_ACROSS);
        cell[self.axis()] = self.size() / CELLS_ALONG;
        if let Some([low, high]) = self.in_space().map(|trap| trap.space.volume.bounds()) {
            cell = cell.inf(&((high - low) / CELLS_IN_A_GRID));
        }
        // A well that is about to vanish has its pass close by, and a soft one that is not has a long basin. So the cells
        // begin short, and are lengthened if they run out.
        let curvatures = site.hessian.symmetric_eigenvalues();
        cell[self.axis()] *= (FLAT * curvatures.min() / curvatures.max()).clamp(1.0 / LENGTHENING, 1.0);
        let mut basin = Basin { trap: self, volts, site, cell, saddles: Vec::new() };
        let mut known_up_to = 0.0;
        for _ in 0..MOST_FILLINGS {
            let is_long;
            (known_up_to, is_long) = basin.fill();
            if !is_long {
                break;
            }
            basin.cell[self.axis()] *= LENGTHENING;
        }
        let pass = basin.lowest_saddle().filter(|&(_, height)| height <= OVERFILL * known_up_to);
        Depth { volts: pass.map_or(known_up_to, |(_, height)| height), saddle: pass.map(|(saddle, _)| saddle) }
    }
}
