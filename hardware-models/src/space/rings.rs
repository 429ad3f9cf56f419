//! From polygons as they are drawn to outlines: which way each runs, which are holes, and which overlap.

use super::{LAYOUT_ROUNDING, Outline, Ring};
use crate::series::extent;

/// Each ring is probed beside this many of its longest edges.
const PROBES: usize = 16;

/// What is wrong with the polygons of a layout. Electrodes and their rings count from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum RingFault {
    NoArea {
        electrode: usize,
        ring: usize,
    },
    CrossesItself {
        electrode: usize,
        ring: usize,
    },
    /// Two electrodes cover the same place.
    Overlap {
        electrode: usize,
        other: usize,
        is_whole: bool,
    },
}

pub(super) fn sides(ring: &Ring) -> impl Iterator<Item = ([f64; 2], [f64; 2])> + '_ {
    ring.iter().copied().zip(ring.iter().copied().cycle().skip(1))
}

/// Positive if the ring runs counter-clockwise.
pub(super) fn area(ring: &Ring) -> f64 {
    sides(ring).map(|(from, to)| from[0] * to[1] - to[0] * from[1]).sum::<f64>() / 2.0
}

pub(super) fn counter_clockwise(mut ring: Ring) -> Ring {
    if area(&ring) < 0.0 {
        ring.reverse();
    }
    ring
}

/// How far a point is from the nearest edge of a ring.
pub fn distance_to_an_edge(ring: &Ring, point: [f64; 2]) -> f64 {
    let distance = |(from, to): ([f64; 2], [f64; 2])| {
        let [along, away] = [to, point].map(|end| nalgebra::Vector2::new(end[0] - from[0], end[1] - from[1]));
        let share = (away.dot(&along) / along.norm_squared().max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
        (away - along * share).norm()
    };
    sides(ring).map(distance).fold(f64::INFINITY, f64::min)
}

/// How often the ring goes counter-clockwise around a point.
pub fn windings(ring: &Ring, [x, y]: [f64; 2]) -> i32 {
    let crossing = |(from, to): ([f64; 2], [f64; 2])| {
        let is_cut = (from[1] <= y) != (to[1] <= y);
        let is_to_the_right = is_cut && from[0] + (to[0] - from[0]) * (y - from[1]) / (to[1] - from[1]) > x;
        i32::from(is_to_the_right) * if to[1] > from[1] { 1 } else { -1 }
    };
    sides(ring).map(crossing).sum()
}

/// A ring that runs counter-clockwise, with some points just inside it.
struct Shape {
    electrode: usize,
    ring: Ring,
    inside: Vec<[f64; 2]>,
    bounds: [(f64, f64); 2],
}

impl Shape {
    fn new(electrode: usize, index: usize, mut ring: Ring) -> Result<Self, RingFault> {
        ring.dedup();
        if ring.len() > 1 && ring.first() == ring.last() {
            ring.pop();
        }
        let ring = counter_clockwise(ring);
        let length = |(from, to): &([f64; 2], [f64; 2])| (to[0] - from[0]).hypot(to[1] - from[1]);
        let mut longest: Vec<_> = sides(&ring).filter(|side| length(side) > 0.0).collect();
        longest.sort_by(|a, b| length(b).total_cmp(&length(a)));
        let beside = |side: &([f64; 2], [f64; 2])| {
            // Off the edge's middle, where a neighbour's corner is often drawn.
            let ((from, to), share) = (side, 0.41);
            let [along_x, along_y] = [to[0] - from[0], to[1] - from[1]];
            [LAYOUT_ROUNDING, -LAYOUT_ROUNDING].map(|left| {
                [
                    from[0] + share * along_x - left * along_y / length(side),
                    from[1] + share * along_y + left * along_x / length(side),
                ]
            })
        };
        let mut inside: Vec<[f64; 2]> = longest.iter().take(PROBES).flat_map(beside).collect();
        if inside.iter().any(|&point| !(0..=1).contains(&windings(&ring, point))) {
            return Err(RingFault::CrossesItself { electrode, ring: index });
        }
        inside.retain(|&point| windings(&ring, point) == 1);
        if inside.is_empty() {
            return Err(RingFault::NoArea { electrode, ring: index });
        }
        let bounds = [0, 1].map(|axis| extent(ring.iter().map(|corner| corner[axis])));
        Ok(Self { electrode, ring, inside, bounds })
    }

    fn holds(&self, point: [f64; 2]) -> bool {
        (0..2).all(|axis| (self.bounds[axis].0..=self.bounds[axis].1).contains(&point[axis]))
            && windings(&self.ring, point) == 1
    }

    fn surrounds(&self, other: &Self) -> bool {
        let region = |shape: &Self| Outline(vec![shape.ring.clone()]);
        other.inside.iter().all(|&point| self.holds(point))
            && area(&other.ring) < area(&self.ring)
            && region(self).covers(&region(other))
    }
}

/// The outline of each electrode, whichever way its rings run. A ring within another of the same electrode is a hole,
/// and rings that overlap otherwise are joined.
///
/// Overlaps between electrodes are given beside them. The other faults leave no outline.
pub fn outlines(electrodes: Vec<Vec<Ring>>) -> Result<(Vec<Outline>, Vec<RingFault>), RingFault> {
    let mut outlines = vec![Outline::default(); electrodes.len()];
    let numbered = electrodes.into_iter().enumerate().flat_map(|(electrode, rings)| {
        rings.into_iter().enumerate().map(move |(index, ring)| Shape::new(electrode, index, ring))
    });
    let shapes = numbered.collect::<Result<Vec<_>, _>>()?;
    let is_a_hole = |shape: &Shape| {
        shapes.iter().filter(|other| other.electrode == shape.electrode && other.surrounds(shape)).count() % 2 == 1
    };
    for shape in &shapes {
        let mut ring = shape.ring.clone();
        if is_a_hole(shape) {
            ring.reverse();
        }
        outlines[shape.electrode].0.push(ring);
    }
    let outlines: Vec<Outline> = outlines.iter().map(Outline::merged).collect();
    let overlap = |(electrode, other): (usize, usize)| {
        outlines[electrode].shared_with(&outlines[other])?;
        Some(
            match [(electrode, other), (other, electrode)]
                .into_iter()
                .find(|&(top, below)| outlines[below].covers(&outlines[top]))
            {
                Some((electrode, other)) => RingFault::Overlap { electrode, other, is_whole: true },
                None => RingFault::Overlap { electrode, other, is_whole: false },
            },
        )
    };
    let pairs = (0..outlines.len()).flat_map(|electrode| (0..electrode).map(move |other| (electrode, other)));
    let overlaps = pairs.filter_map(overlap).collect();
    Ok((outlines, overlaps))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn square(left: f64, side: f64) -> Ring {
        vec![[left, left], [left, left + side], [left + side, left + side], [left + side, left], [left, left]]
    }

    #[test]
    fn holes_are_found_whichever_way_the_rings_run() {
        let (found, overlaps) =
            outlines(vec![vec![square(2.0, 3.0), square(0.0, 10.0)], vec![square(2.0, 3.0)]]).unwrap();
        assert_eq!(found[0].0.iter().map(area).collect::<Vec<_>>(), [100.0, -9.0]);
        assert_eq!((area(&found[1].0[0]), overlaps), (9.0, vec![]));
    }

    #[test]
    fn overlaps_bow_ties_and_lines_are_named() {
        let overlaps = |left| outlines(vec![vec![square(0.0, 10.0)], vec![square(left, 6.0)]]).unwrap().1;
        assert_eq!(overlaps(2.0), [RingFault::Overlap { electrode: 1, other: 0, is_whole: true }]);
        assert!(overlaps(5.0).contains(&RingFault::Overlap { electrode: 1, other: 0, is_whole: false }));
        let alone = |ring: Ring| outlines(vec![vec![ring]]).unwrap_err();
        let bow_tie = vec![[0.0, 0.0], [9.0, 5.0], [9.0, 0.0], [0.0, 4.0]];
        assert_eq!(alone(bow_tie), RingFault::CrossesItself { electrode: 0, ring: 0 });
        assert_eq!(alone(vec![[0.0, 0.0], [1.0, 1.0]]), RingFault::NoArea { electrode: 0, ring: 0 });
    }
}
