//! The window of stray field within which the ions of a split still part.
//!
//! In βx⁴ + αx² + γx, ions that are parted slowly both end on one side once |γ| > 1.056·(κ³β²)^(1/5). That only sets the
//! scale here. The edges are found by flying the ions, since a quick split does not give them the time to fall over.

use super::Voyage;
use crate::flight::Flight;
use iontwin_hardware_models::{Crystal, Parting};
use std::cmp::Ordering;

/// 1 V/m in V/µm.
const PER_METRE: f64 = 1e-6;
/// In units of (κ³β²)^(1/5).
const CRITICAL_TILT: f64 = 1.056;
/// Each edge is found to this share of that.
const PRECISION: f64 = 0.005;
/// A slow split has its edges within this share of it. The strides grow by this factor until they have passed the edge.
const FIRST_STRIDE: f64 = 0.02;
const STRIDE_GROWTH: f64 = 4.0;
/// The search doubles its reach this often at most, and halves its bracket as often.
const MOST_STEPS: usize = 16;
/// The outcome is settled once both ions are this share of their last distance from the centre.
const SETTLED: f64 = 0.2;

impl Voyage<'_> {
    /// The side that both ions end on with this `field` added. `None` if they are lost.
    fn outcome(&self, split: &Parting, field: f64) -> Option<Ordering> {
        let (mut trap, pair) = (self.trap().clone(), self.pair(split));
        trap.stray_gradient -= field;
        let (first, plans) = (self.node_of(split.joined), &self.configuration.plans[split.plan..split.plan + 2]);
        let (ions, volts) = (&self.configuration.ions[pair[0]..=pair[1]], &self.voltages.volts[first]);
        let start = Crystal { trap: &trap, ions, volts }.equilibrium(trap.null(self.centre(split))).ok()?.positions;
        let mut flight = Flight::from_rest(&trap, ions, start, volts);
        flight.is_rough = trap.in_space().is_some();
        let far = SETTLED * (plans[1].position[split.apart] - plans[0].position[split.apart]);
        let from_the_centre =
            |flight: &Flight| [0, 1].map(|ion| flight.positions[ion][trap.axis()] - self.centre(split));
        for node in first..self.node_of(split.apart) {
            flight.advance_together(self.voltages, node).ok()?;
            if from_the_centre(&flight).iter().all(|offset| offset.abs() > far) {
                break;
            }
        }
        let [lower, upper] = from_the_centre(&flight).map(|offset| offset.total_cmp(&0.0));
        Some(if lower == upper { lower } else { Ordering::Equal })
    }

    /// A field with which they part, if without one they end on this `side`.
    fn inside(&self, split: &Parting, side: Ordering, scale: f64) -> Option<f64> {
        if side.is_eq() {
            return Some(0.0);
        }
        let (mut short, mut beyond) = (0.0, None);
        for _ in 0..2 * MOST_STEPS {
            let field =
                beyond.map_or(2.0 * short - scale * f64::from(side as i8), |beyond: f64| (short + beyond) / 2.0);
            match self.outcome(split, field)? {
                Ordering::Equal => return Some(field),
                same if same == side => short = field,
                _ => beyond = Some(field),
            }
        }
        None
    }

    /// The edge that is about a `guess` away from `inside`.
    fn edge(&self, split: &Parting, inside: f64, guess: f64) -> f64 {
        // In units of the guess: the furthest at which they are known to part, and the nearest at which they are not.
        let (mut parts, mut fails) = (0.0, f64::INFINITY);
        let (mut next, mut stride) = (1.0, FIRST_STRIDE);
        for _ in 0..2 * MOST_STEPS {
            if self.outcome(split, inside + next * guess) == Some(Ordering::Equal) {
                parts = next;
                next = (parts + stride).min((parts + fails) / 2.0);
            } else {
                fails = next;
                next = (fails - stride).max((parts + fails) / 2.0);
            }
            stride *= STRIDE_GROWTH;
            if fails - parts <= 2.0 * PRECISION * parts.max(1.0) {
                break;
            }
        }
        inside + guess * if fails.is_finite() { (parts + fails) / 2.0 } else { parts }
    }

    /// In V/m, for a `split` with this `quartic` term whose ions end on this `side`. `None` if no field parts them.
    pub(super) fn window(&self, split: &Parting, side: Ordering, quartic: f64) -> Option<[f64; 2]> {
        let strength = self.configuration.ions[self.pair(split)[0]].coulomb_strength();
        let scale = CRITICAL_TILT * (strength.powi(3) * quartic * quartic).powf(0.2);
        let inside = self.inside(split, side, scale)?;
        let edges = rayon::join(|| self.edge(split, inside, -scale), || self.edge(split, inside, scale));
        Some(<[f64; 2]>::from(edges).map(|edge| edge / PER_METRE))
    }
}
