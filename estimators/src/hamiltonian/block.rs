//! Eight tracks of a scan, side by side in the lanes of a SIMD register.

use super::scan::{Asked, Point};
use crate::goodness::Datum;
use std::ops::Range;

pub(super) const LANES: usize = 8;
pub(super) type Lanes = [f64; LANES];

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

impl Block {
    /// Its timeline and its data are yet to be set.
    pub fn new(points: &[Point], directions: &[[f64; 3]], tracks: &[Range<usize>], stops: &[f64]) -> Self {
        let lanes = |value: &dyn Fn(&Asked) -> f64| {
            std::array::from_fn(|lane| value(&points[tracks[lane.min(tracks.len() - 1)].start].setting))
        };
        let (detuning, start, prep) = (
            lanes(&|s| s.detuning),
            lanes(&|s| s.start),
            [0, 1, 2].map(|axis| lanes(&|s| directions[s.prep as usize][axis])),
        );
        let (slots, bases, data, members) = Default::default();
        let mut block = Self { timeline: 0, detuning, start, prep, slots, bases, data, points: members };
        let mut waiting = tracks.to_vec();
        for (stop, &time) in stops.iter().enumerate() {
            let is_due = |track: &Range<usize>| !track.is_empty() && points[track.start].setting.time == time;
            while waiting.iter().any(is_due) {
                let (mut basis, mut members) = ([[0.0; LANES]; 3], [EMPTY; LANES]);
                for (lane, track) in waiting.iter_mut().enumerate().filter(|(_, track)| is_due(track)) {
                    let along = directions[points[track.start].setting.basis as usize];
                    (0..3).for_each(|axis| basis[axis][lane] = along[axis]);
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

    /// Takes each lane's weight and value from the `data` of all points.
    pub fn fill(&mut self, data: &[Datum]) {
        let lanes =
            |points: &[u32; LANES], of: fn(&Datum) -> f64| points.map(|point| data.get(point as usize).map_or(0.0, of));
        let of_a_slot = |points| [lanes(points, |datum| datum.weight), lanes(points, |datum| datum.value)];
        self.data = self.points.iter().map(of_a_slot).collect();
    }
}
