//! The design's cost. With V the potential, κ = mω²/q a well's wanted curvature, z its wanted place and u the AWG's
//! voltages, it is the sum over samples of
//!
//! ```text
//!   position·(V′(z)/κ)² + frequency·(50·(V″(z)/κ − 1))² + offset·(V(z) − V₀)²      for each well
//! + window·mean over d of ((V(z + d) − V(z) − ½κd²)/(κ·half-width))²                 for each well
//! + default·(u − u₀)² + slope·u̇² + bend·ü²                                           for each channel
//! ```
//!
//! V′/κ is the well's shift in µm, and 50·δκ/κ its change of frequency in percent. V is linear in u, so this is
//! quadratic. `radial.rs` has the terms that a trap in space adds, and `pairs/` those of ions that split or merge.

use super::Request;
use iontwin_hardware_models::space::{Local, Parts, Point};
use iontwin_hardware_models::{Apparatus, Ion, Trap, WellPlan};

/// Points across the window at which the potential is compared with the wanted parabola.
const WINDOW_POINTS: usize = 7;
/// The frequency goes as the root of the curvature, so it changes by this many percent for each unit of δκ/κ.
pub(super) const PERCENT_PER_CURVATURE: f64 = 50.0;

/// The weight of each squared term, for each sample.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Weights {
    /// On the well's position error, in µm.
    pub position: f64,
    /// On its frequency error, in percent.
    pub frequency: f64,
    /// On its offset error in volts, where an offset is asked for.
    pub offset: f64,
    /// On the potential's mean error in the window, as the shift in µm that would give it at the window's edge.
    pub window: f64,
    /// On each voltage's distance from its default, in volts.
    pub default: f64,
    /// On its first derivative, in V/µs.
    pub slope: f64,
    /// On its second derivative, in V/µs².
    pub bend: f64,
    /// In a trap in space: on the well's distance from the RF null, in µm.
    pub null: f64,
    /// On the coupling of its axial and radial motion, in percent.
    pub alignment: f64,
    /// On the error of its radial frequencies in percent, where their tilt and splitting are asked for.
    pub radial: f64,
}

impl Default for Weights {
    fn default() -> Self {
        Self {
            position: 100.0,
            frequency: 100.0,
            offset: 1e4,
            window: 1.0,
            default: 1.0,
            slope: 1.0,
            bend: 1.0,
            null: 1e5,
            alignment: 1.0,
            radial: 1e3,
        }
    }
}

impl Weights {
    /// The stencils that give a voltage, its slope and its bend from samples `period` apart, each with its weight.
    pub(super) fn on_differences(&self, period: f64) -> [(&'static [f64], f64); 3] {
        [
            (&[1.0], self.default),
            (&[-1.0, 1.0], self.slope / period.powi(2)),
            (&[1.0, -2.0, 1.0], self.bend / period.powi(4)),
        ]
    }
}

/// `weight`·(`coefficients`·volts − `target`)², for the electrode voltages of one sample.
pub(crate) struct Term {
    pub coefficients: Vec<f64>,
    pub target: f64,
    pub weight: f64,
}

/// What the electrodes do at one place on the null, and what an ion there sees with no volts on them.
///
/// Derivatives are along the null and across it, however it bends.
pub(crate) struct Spot<'a> {
    pub trap: &'a Trap,
    pub ion: Ion,
    pub place: Point,
    pub channels: Vec<Local>,
    pub background: Local,
}

impl<'a> Spot<'a> {
    pub fn new(trap: &'a Trap, ion: Ion, z: f64, parts: Parts) -> Self {
        let place = trap.null(z);
        let bend = (trap.in_space().is_some() && parts != Parts::Potential).then(|| trap.bend(z));
        let along_the_null = |local: Local| bend.map_or(local, |bend| local.seen_along(&bend));
        let channels =
            (0..trap.channels()).map(|channel| along_the_null(trap.unit_local(channel, &place, parts))).collect();
        Self { trap, ion, place, channels, background: along_the_null(trap.local(ion, &[], &place, parts)) }
    }

    /// `weight`·(`scale`·(`part` of the potential − `wanted`))².
    pub fn term(&self, part: impl Fn(&Local) -> f64, scale: f64, wanted: f64, weight: f64) -> Term {
        let coefficients = self.channels.iter().map(|local| part(local) * scale).collect();
        Term { coefficients, target: (wanted - part(&self.background)) * scale, weight }
    }

    /// For a well of this `curvature` in which the potential has this `slope`.
    pub fn axial_terms(&self, slope: f64, curvature: f64, weights: &Weights) -> [Term; 2] {
        let axis = self.trap.axis();
        [
            self.term(|local| local.gradient[axis], 1.0 / curvature, slope, weights.position),
            self.term(
                |local| local.hessian[(axis, axis)],
                PERCENT_PER_CURVATURE / curvature,
                curvature,
                weights.frequency,
            ),
        ]
    }

    /// They are measured from the well's bottom, so that the offset is left to its own term.
    pub fn window_terms(&self, curvature: f64, half_width: f64, weight: f64) -> impl Iterator<Item = Term> {
        let (z, (first, last)) = (self.place[self.trap.axis()], self.trap.range());
        let distances = (0..WINDOW_POINTS)
            .filter(|point| 2 * point + 1 != WINDOW_POINTS)
            .map(move |point| half_width * (2.0 * point as f64 / (WINDOW_POINTS - 1) as f64 - 1.0));
        // Nothing is asked of a grid beyond its ends.
        let is_known = move |distance: &f64| self.trap.in_space().is_none() || (first..=last).contains(&(z + distance));
        distances.filter(is_known).map(move |distance| {
            let mut rise = Spot::new(self.trap, self.ion, z + distance, Parts::Potential);
            rise.channels
                .iter_mut()
                .zip(&self.channels)
                .for_each(|(beside, bottom)| beside.potential -= bottom.potential);
            let wanted = 0.5 * curvature * (rise.place - self.place).norm_squared() + self.background.potential;
            rise.term(
                |local| local.potential,
                1.0 / (curvature * half_width),
                wanted,
                weight / (WINDOW_POINTS - 1) as f64,
            )
        })
    }
}

/// What a `well` asks of the electrodes at `sample`.
pub(super) fn well_terms(apparatus: &Apparatus, request: &Request, well: &WellPlan, sample: usize) -> Vec<Term> {
    let spot = Spot::new(&apparatus.trap, apparatus.ion, well.position[sample], Parts::All);
    let (curvature, weights) = (apparatus.ion.curvature(well.frequency[sample]), &request.weights);
    let mut terms = Vec::from(spot.axial_terms(0.0, curvature, weights));
    terms.extend(
        well.offset.as_ref().map(|offset| spot.term(|local| local.potential, 1.0, offset[sample], weights.offset)),
    );
    terms.extend(spot.window_terms(curvature, request.window, weights.window));
    terms.extend(spot.radial_terms(curvature, well.radial, weights));
    terms
}
