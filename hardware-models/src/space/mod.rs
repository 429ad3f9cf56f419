//! Traps in three dimensions: where their fields come from, their RF null, their wells and their depth.
//!
//! Places are in µm, in the coordinates of the trap's own files unless [`Space::along_its_null`] has turned them.

mod depth;
mod grid;
mod local;
mod mathieu;
mod null;
mod regions;
mod rf_trap;
mod rings;
mod site;
mod surface;
mod turned;

pub use depth::Depth;
pub use grid::{FieldGrid, GridFit, GridTrap, RfSamples};
pub use local::{Local, Parts, Point, RfField};
pub use mathieu::Mathieu;
pub(crate) use mathieu::exponents;
pub use null::Space;
pub use regions::{LAYOUT_ROUNDING, with_gaps_closed};
pub use rf_trap::{RfDrive, RfTrap};
pub use rings::{RingFault, distance_to_an_edge, outlines, windings};
pub use site::{PrincipalAxes, Site};
pub use surface::{Outline, Ring, SurfaceTrap};

/// What one volt on each electrode does in space.
pub trait Volume: std::fmt::Debug + Send + Sync {
    /// Adds to `sum` the potential of these static `volts` on an `electrode`.
    fn add(&self, electrode: usize, volts: f64, at: &Point, parts: Parts, sum: &mut Local);

    /// The RF's field. The `parts` are those of its square.
    fn rf(&self, at: &Point, parts: Parts) -> RfField;

    /// The lowest and the highest corner of the box in which the fields are known.
    fn bounds(&self) -> [Point; 2];

    /// Whether they are known `at` a point.
    fn contains(&self, at: &Point) -> bool {
        let [low, high] = self.bounds();
        *at >= low && *at <= high
    }

    /// Where to start looking for an RF null, in the plane at `along` on `axis`.
    fn null_seeds(&self, axis: usize, along: f64) -> Vec<Point>;

    /// Of several nulls, the one with most of this holds the ion.
    fn null_merit(&self, null: &Point) -> f64;

    /// The stretch of an `axis` in which there may be a null.
    fn axial_extent(&self, axis: usize) -> (f64, f64) {
        let [low, high] = self.bounds();
        (low[axis], high[axis])
    }

    /// Whether the RF's field is known, and not just its square.
    fn knows_rf_direction(&self) -> bool {
        true
    }

    /// The electrodes' shapes, if they are known.
    fn outlines(&self) -> Option<&SurfaceTrap> {
        None
    }
}
