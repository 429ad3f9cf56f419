//! What happens in one split or merge.

use super::{Rest, Voyage};
use iontwin_hardware_models::Parting;
use iontwin_hardware_models::space::{Parts, Point};
use serde::Serialize;
use std::cmp::Ordering;
use std::f64::consts::TAU;

/// 1 V/µm⁴ in V/m⁴.
const PER_M4: f64 = 1e24;

/// One split or merge.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PartingTrack {
    /// `split` or `merge`.
    pub kind: &'static str,
    /// The numbers of its ions, from 1.
    pub ions: [usize; 2],
    /// Where they share a well.
    pub at_um: f64,
    /// When it begins at the electrodes.
    pub from_us: f64,
    /// When it ends.
    pub to_us: f64,
    /// For a split: whether one ion ends on each side.
    pub parted: Option<bool>,
    /// If not, −1 or 1 for the side that both are on.
    pub side: Option<i8>,
    /// The time at which the ions are held most softly.
    pub critical_us: f64,
    /// The lowest mode then.
    pub softest_mhz: f64,
    /// Their distance then.
    pub critical_distance_um: f64,
    /// The term β of βx⁴ between them then.
    pub quartic_v_per_m4: f64,
    /// For a split: the least and the greatest uniform field along the axis that can be added, with the ions still parting.
    pub window_v_per_m: Option<[f64; 2]>,
}

impl Voyage<'_> {
    /// The two ions of a `parting`.
    pub(super) fn pair(&self, parting: &Parting) -> [usize; 2] {
        [parting.plan, parting.plan + 1].map(|plan| self.configuration.of_plan[plan].start)
    }

    pub(super) fn centre(&self, parting: &Parting) -> f64 {
        self.configuration.centre(&(parting.plan..parting.plan + 2), parting.joined)
    }

    /// The side of its centre that both ions of a `parting` are on, or `Equal` if there is one on each.
    pub(super) fn side(&self, parting: &Parting, positions: &[Point]) -> Ordering {
        let [first, second] =
            self.pair(parting).map(|ion| positions[ion][self.trap().axis()].total_cmp(&self.centre(parting)));
        if first == second { first } else { Ordering::Equal }
    }

    /// The distance d of the ions, and β = ((V″₁ + V″₂)/2 − (V′₂ − V′₁)/d)/(2d²).
    fn distance_and_quartic(&self, parting: &Parting, rest: &Rest) -> (f64, f64) {
        let (axis, places) = (self.trap().axis(), self.pair(parting).map(|ion| rest.positions[ion]));
        let [first, second] = places
            .map(|place| self.trap().local(self.apparatus.ion, &self.voltages.volts[rest.node], &place, Parts::All));
        let distance = places[1][axis] - places[0][axis];
        let mean = (first.hessian[(axis, axis)] + second.hessian[(axis, axis)]) / 2.0;
        (
            distance.abs(),
            (mean - (second.gradient[axis] - first.gradient[axis]) / distance) / (2.0 * distance * distance),
        )
    }

    pub(super) fn parting_track(
        &self,
        parting: &Parting,
        paths: &[Vec<Point>],
        rests: &[Rest],
        finds_windows: bool,
    ) -> PartingTrack {
        let [first, last] = <[usize; 2]>::from(parting.samples().into_inner()).map(|sample| self.node_of(sample));
        let during = rests.iter().filter(|rest| (first..=last).contains(&rest.node));
        let softest = during.min_by(|a, b| a.modes[0].frequency.total_cmp(&b.modes[0].frequency)).unwrap_or(&rests[0]);
        let (distance, quartic) = self.distance_and_quartic(parting, softest);
        let side = parting.is_a_split().then(|| self.side(parting, &paths[last]));
        PartingTrack {
            kind: if parting.is_a_split() { "split" } else { "merge" },
            ions: self.pair(parting).map(|ion| ion + 1),
            at_um: self.centre(parting),
            from_us: self.time(first),
            to_us: self.time(last),
            parted: side.map(Ordering::is_eq),
            side: side.filter(|side| side.is_ne()).map(|side| side as i8),
            critical_us: self.time(softest.node),
            softest_mhz: softest.modes[0].frequency / TAU,
            critical_distance_um: distance,
            quartic_v_per_m4: PER_M4 * quartic,
            window_v_per_m: side.filter(|_| finds_windows).and_then(|side| self.window(parting, side, quartic)),
        }
    }
}
