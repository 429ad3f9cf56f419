//! Electrodes as regions of the plane: their union, what they share, and their growth into the gaps between them.

use super::rings::{area, counter_clockwise, sides};
use super::{Outline, Ring};
use crate::series::extent;
use i_overlay::core::fill_rule::FillRule;
use i_overlay::core::overlay_rule::OverlayRule;
use i_overlay::float::simplify::SimplifyShape;
use i_overlay::float::single::SingleFloatOverlay;
use i_overlay::mesh::float::outline::offset::OutlineOffset;
use i_overlay::mesh::float::style::{LineJoin, OutlineStyle};

/// In µm: more than a layout's rounding, and less than any feature.
pub const LAYOUT_ROUNDING: f64 = 0.02;
/// A corner that is sharper than this, in radians, is cut off as it grows. Its tip would run far ahead.
const SHARPEST_CORNER: f64 = 0.5;
/// Electrodes grow into their gaps in this many steps, so they meet within 1/32 of the widest gap of its middle.
const GROWTH_STEPS: u32 = 16;

impl Outline {
    /// All that any of the `rings` covers, whichever way they run.
    pub fn union_of(rings: impl IntoIterator<Item = Ring>) -> Self {
        Self(rings.into_iter().map(counter_clockwise).collect()).merged()
    }

    /// The same region, with no place covered twice.
    pub fn merged(&self) -> Self {
        Self(self.0.simplify_shape_as::<i64>(FillRule::NonZero).concat())
    }

    fn combined(&self, other: &Self, rule: OverlayRule) -> Self {
        Self(self.0.overlay_as::<i64>(&other.0, rule, FillRule::NonZero).concat())
    }

    /// What both cover, but for slivers of rounding.
    pub fn shared_with(&self, other: &Self) -> Option<Self> {
        self.is_near(other).then(|| self.combined(other, OverlayRule::Intersect)).filter(Self::is_more_than_rounding)
    }

    /// Whether it covers all of the `other`.
    pub fn covers(&self, other: &Self) -> bool {
        !other.combined(self, OverlayRule::Difference).is_more_than_rounding()
    }

    /// Whether the two meet along an edge or overlap. A common corner is not enough.
    pub fn touches(&self, other: &Self) -> bool {
        /// A common corner leaves a square whose side is the growth. This is ten of those.
        const LEAST_AREA: f64 = 10.0 * LAYOUT_ROUNDING * LAYOUT_ROUNDING;
        self.is_near(other) && self.grown(LAYOUT_ROUNDING).combined(other, OverlayRule::Intersect).area() > LEAST_AREA
    }

    /// With each edge moved outwards by this `distance`.
    pub fn grown(&self, distance: f64) -> Self {
        let style = OutlineStyle::new(distance).line_join(LineJoin::Miter(SHARPEST_CORNER));
        Self(self.0.simplify_shape_as::<i64>(FillRule::NonZero).outline_as::<i64>(&style).concat())
    }

    /// In µm².
    pub fn area(&self) -> f64 {
        self.0.iter().map(area).sum()
    }

    /// The range of x, and that of y.
    pub fn bounds(&self) -> [(f64, f64); 2] {
        [0, 1].map(|axis| extent(self.0.iter().flatten().map(|corner| corner[axis])))
    }

    fn is_near(&self, other: &Self) -> bool {
        let meet =
            |(ours, theirs): ((f64, f64), (f64, f64))| ours.0.max(theirs.0) <= ours.1.min(theirs.1) + LAYOUT_ROUNDING;
        self.bounds().into_iter().zip(other.bounds()).all(meet)
    }

    /// Whether any piece is thicker than rounding. A strip's thickness is twice its area over its perimeter.
    fn is_more_than_rounding(&self) -> bool {
        let perimeter =
            |ring: &Ring| sides(ring).map(|(from, to)| (to[0] - from[0]).hypot(to[1] - from[1])).sum::<f64>();
        let is_thick = |ring: &Ring| 2.0 * area(ring) > LAYOUT_ROUNDING * perimeter(ring);
        // A thin frame has a thick outer ring, which its hole all but cancels.
        let frames: f64 = self.0.iter().filter(|ring| area(ring) < 0.0).map(perimeter).sum();
        self.0.iter().any(is_thick) && self.area() > LAYOUT_ROUNDING * frames
    }
}

/// Each of the `electrodes` grown by half of the widest `gap`, but no further than to the middle of a narrower one.
pub fn with_gaps_closed(electrodes: &[Outline], gap: f64) -> Vec<Outline> {
    let at_step = |step: u32| {
        iontwin_interrupt::checkpoint();
        Vec::from_iter(electrodes.iter().map(|own| own.grown(gap / 2.0 * f64::from(step) / f64::from(GROWTH_STEPS))))
    };
    let whole = at_step(GROWTH_STEPS);
    let clashes = |one: usize| (0..one).any(|other| whole[one].shared_with(&whole[other]).is_some());
    if !(0..whole.len()).any(clashes) {
        return whole;
    }
    // A place goes to the electrode that reaches it first.
    let mut claimed = electrodes.to_vec();
    for step in 1..=GROWTH_STEPS {
        for (index, reach) in at_step(step).into_iter().enumerate() {
            let others = claimed.iter().enumerate().filter(|(other, taken)| *other != index && taken.is_near(&reach));
            let taken = Outline(others.flat_map(|(_, taken)| taken.0.clone()).collect());
            claimed[index] = reach.combined(&taken, OverlayRule::Difference);
        }
    }
    claimed
}

#[cfg(test)]
mod tests {
    use super::*;

    fn strip(left: f64, right: f64) -> Outline {
        Outline::union_of([vec![[left, 0.0], [left, 100.0], [right, 100.0], [right, 0.0]]])
    }

    #[test]
    fn a_union_counts_each_place_once_and_keeps_its_corners() {
        let both = Outline::union_of([strip(0.1, 30.3).0, strip(20.0, 50.7).0].concat());
        assert!((both.area() - 5060.0).abs() < 1e-9 && both.0.len() == 1 && both.0[0].len() == 4);
        assert!(both.covers(&strip(5.0, 45.0)) && !both.covers(&strip(5.0, 51.0)));
    }

    #[test]
    fn rounding_is_no_overlap_and_a_corner_is_no_contact() {
        let left = strip(0.0, 10.0);
        assert!(left.shared_with(&strip(9.999, 20.0)).is_none() && left.touches(&strip(10.001, 20.0)));
        assert!((left.shared_with(&strip(9.0, 20.0)).unwrap().area() - 100.0).abs() < 1e-9);
        let at_the_corner = Outline::union_of([vec![[10.0, 100.0], [20.0, 100.0], [20.0, 110.0], [10.0, 110.0]]]);
        assert!(!left.touches(&at_the_corner) && !left.touches(&strip(10.1, 20.0)));
    }

    #[test]
    fn gaps_of_any_width_are_closed_at_their_middles() {
        let closed = with_gaps_closed(&[strip(0.0, 50.0), strip(58.0, 100.0), strip(103.0, 150.0)], 8.0);
        // Beyond the strips' ends, two of them reach each place at once.
        let across = Outline::union_of([vec![[-50.0, 40.0], [200.0, 40.0], [200.0, 60.0], [-50.0, 60.0]]]);
        let edges = closed.iter().flat_map(|own| <[f64; 2]>::from(own.shared_with(&across).unwrap().bounds()[0]));
        for (found, due) in edges.zip([-4.0, 54.0, 54.0, 101.5, 101.5, 154.0]) {
            assert!((found - due).abs() < 8.0 / 32.0 + 1e-9, "{found} against {due}");
        }
        assert!((closed.iter().map(Outline::area).sum::<f64>() - 158.0 * 108.0).abs() < 1e-6);
    }
}
