//! Finding a potential well and its depth.

use crate::Trap;
use crate::series::{largest, linspace};

/// The longest stride of a search. Electrode potentials vary over tens of µm at the least.
const STRIDE: f64 = 5.0;

/// A local minimum of the trap's potential.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Well {
    /// Where it lies.
    pub position: f64,
    /// The potential's second derivative there.
    pub curvature: f64,
    /// The potential there.
    pub offset: f64,
}

impl Trap {
    /// The well whose convex bowl holds `z`. `None` if the potential is not convex on the way to a minimum.
    pub fn well_around(&self, volts: &[f64], mut z: f64) -> Option<Well> {
        if self.in_space().is_some() {
            return self.site_around(volts, self.null(z)).map(|site| site.well(self.axis()));
        }
        let (first, last) = self.range();
        for _ in 0..200 {
            let field = self.field(volts, z);
            if !(field.curvature > 0.0 && (first..=last).contains(&z)) {
                return None;
            }
            let step = (field.gradient / field.curvature).clamp(-4.0 * STRIDE, 4.0 * STRIDE);
            z -= step;
            // Newton's error is the step squared over the electrode size: below a picometre here.
            if step.abs() < 1e-4 {
                return Some(Well { position: z, curvature: field.curvature, offset: field.potential });
            }
        }
        None
    }

    /// The well that a cooled ion released at `z` settles in.
    pub fn well_below(&self, volts: &[f64], z: f64) -> Option<Well> {
        self.well_around(volts, self.foot_of_the_slope(volts, z)?)
    }

    /// Where the way downhill from `z` along the axis ends, to within a few µm.
    pub fn foot_of_the_slope(&self, volts: &[f64], mut z: f64) -> Option<f64> {
        let (first, last) = self.range();
        let downhill = -self.field(volts, z).gradient.signum();
        // A solver's grid may be only a few µm long.
        let stride = STRIDE.max((last - first) * 1e-4).min((last - first) / 20.0);
        while (first..=last).contains(&z) {
            if self.field(volts, z).gradient * downhill >= 0.0 {
                return Some(z);
            }
            z += downhill * stride;
        }
        None
    }

    /// Every well on the axis under these `volts`, in order.
    pub fn wells(&self, volts: &[f64]) -> Vec<Well> {
        let (first, last) = self.range();
        let places = linspace(first, last, (((last - first) / STRIDE) as usize).clamp(20, 10_000));
        let gradients: Vec<f64> = places.iter().map(|&z| self.field(volts, z).gradient).collect();
        let turning = (1..places.len()).filter(|&i| gradients[i - 1] < 0.0 && gradients[i] >= 0.0);
        turning.filter_map(|i| self.well_around(volts, places[i])).collect()
    }

    /// The wells that `volts` are meant to make: those at least half as stiff as the stiffest, in order.
    pub fn main_wells(&self, volts: &[f64]) -> Vec<Well> {
        let mut wells = self.wells(volts);
        // The RF makes wells of its own where its rails end, which no voltage is meant to.
        let by_the_rf =
            |well: &Well| self.in_space().map_or(0.0, |_| self.field(&[], well.position).curvature.max(0.0));
        let made = |well: &Well| (well.curvature - by_the_rf(well)).max(0.0);
        let stiffest = largest(wells.iter().map(made));
        wells.retain(|well| made(well) >= stiffest / 2.0);
        wells
    }

    /// The height, in volts, of the lower of the two barriers around `well` along the axis.
    pub fn depth(&self, volts: &[f64], well: &Well) -> f64 {
        let barrier = |direction: f64| self.climb(volts, well.position, well.offset, direction).0;
        barrier(-1.0).min(barrier(1.0))
    }

    /// The barrier that an ion at `z` meets in one `direction` along the axis. `None` if the known fields end first.
    pub fn known_barrier(&self, volts: &[f64], z: f64, direction: f64) -> Option<f64> {
        let (height, is_a_top) = self.climb(volts, z, self.field(volts, z).potential, direction);
        (is_a_top || self.in_space().is_none()).then_some(height)
    }

    /// How far the potential rises from its `bottom` at `z`, and whether it then falls.
    fn climb(&self, volts: &[f64], z: f64, bottom: f64, direction: f64) -> (f64, bool) {
        let (first, last) = self.range();
        let stride = (2.0 * STRIDE).max((last - first) * 1e-4);
        let (mut z, mut highest) = (z + direction * stride, bottom);
        while (first..=last).contains(&z) {
            let potential = self.field(volts, z).potential;
            if potential < highest {
                return (highest - bottom, true);
            }
            (z, highest) = (z + direction * stride, potential);
        }
        (highest - bottom, false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_negative_electrode_makes_a_well_as_deep_as_its_potential() {
        let trap = Trap::eth();
        let mut volts = [0.0; 15];
        volts[7] = -2.0;
        let well = trap.well_around(&volts, 60.0).unwrap();
        assert!(well.position.abs() < 1e-9);
        assert!((trap.depth(&volts, &well) - 2.0 * 0.4566 * (160.0f64 / 194.1).tanh()).abs() < 1e-6);
        assert_eq!(trap.well_around(&volts, 400.0), None);
        assert!(trap.well_below(&volts, 400.0).unwrap().position.abs() < 1e-9);
        volts[7] = 2.0;
        assert_eq!(trap.well_below(&volts, 10.0), None);
    }
}
