//! What a well asks of the electrodes across the axis of a trap in space. With κᵣ the pseudopotential's mean curvature
//! across the axis, κ the axial one and H the whole potential's Hessian, the terms are
//!
//! ```text
//!   null·(∇V/κᵣ)²                    for each direction across the axis: the ion's distance from the null, in µm
//! + alignment·(100·H(axis, across)/√(κκᵣ))²      which turns the axial mode, and lowers its frequency
//! + radial·(50·δH/κᵣ)²               for the two entries that set the radial modes' tilt and splitting, in percent
//! ```

use super::Weights;
use super::cost::{PERCENT_PER_CURVATURE, Spot, Term};
use iontwin_hardware_models::space::{Local, Parts};
use iontwin_hardware_models::{Ion, RadialModes};

impl Spot<'_> {
    /// The pseudopotential's mean curvature across the axis. `None` unless the trap is known in space.
    fn radial_curvature(&self) -> Option<(f64, [usize; 2])> {
        let trap = self.trap.in_space()?;
        let (across, bend) = (trap.space.across(), trap.space.bend(self.place[trap.space.axis]));
        let hessian = trap.pseudopotential(self.ion, &self.place, Parts::All).seen_along(&bend).hessian;
        Some((across.iter().map(|&axis| hessian[(axis, axis)]).sum::<f64>() / 2.0, across))
    }

    /// For a well of this axial `curvature`, whose radial `modes` may be asked for.
    pub fn radial_terms(&self, curvature: f64, modes: Option<RadialModes>, weights: &Weights) -> Vec<Term> {
        let Some((radial, [first, second])) = self.radial_curvature() else { return Vec::new() };
        let (axis, mut terms) = (self.trap.axis(), Vec::new());
        for other in [first, second] {
            terms.push(self.term(|local| local.gradient[other], radial.recip(), 0.0, weights.null));
            let per_percent = 100.0 / (curvature * radial).sqrt();
            terms.push(self.term(|local| local.hessian[(axis, other)], per_percent, 0.0, weights.alignment));
        }
        if let Some(modes) = modes {
            // The electrodes' potential has no Laplacian, so what the axis gains the other two directions lose.
            let sum = self.background.hessian.trace() - curvature;
            let (sin, cos) = (2.0 * modes.tilt).sin_cos();
            let half = half_difference(self.ion, sum, modes.splitting);
            let stretch = |local: &Local| (local.hessian[(first, first)] - local.hessian[(second, second)]) / 2.0;
            let per_percent = PERCENT_PER_CURVATURE / radial;
            terms.push(self.term(stretch, per_percent, half * cos, weights.radial));
            terms.push(self.term(|local| local.hessian[(first, second)], per_percent, half * sin, weights.radial));
        }
        terms
    }
}

/// Half the difference of two curvatures that have this `sum`, and whose frequencies differ by `splitting`.
///
/// ω₂² − ω₁² = Δ·(ω₁ + ω₂), and (ω₁ + ω₂)² = 2(ω₁² + ω₂²) − Δ².
fn half_difference(ion: Ion, sum: f64, splitting: f64) -> f64 {
    let of_splitting = ion.curvature(splitting);
    (of_splitting * (2.0 * sum - of_splitting)).max(0.0).sqrt() / 2.0
}
