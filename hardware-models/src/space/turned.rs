//! A trap that is drawn at an angle to its coordinates, as seen along its own RF null.

use super::{Local, Parts, Point, RfField, Space, SurfaceTrap, Volume};
use crate::series::{extent, linspace, quantile};
use nalgebra::{Rotation3, Vector3};
use std::sync::Arc;

/// In rad: 2°. A null that is closer to the axis changes lengths by under 0.1%, and a grid's noise can feign as much.
const LEAST_TURN: f64 = 0.035;
/// The null's direction is the median of that at this many places, so that its ends and any bend count for nothing.
const PLACES: usize = 21;
/// The null has a direction where the pseudopotential's curvature along it is under this share of the next weakest.
const LINEAR: f64 = 0.1;

#[derive(Debug)]
struct Turned {
    drawn: Arc<dyn Volume>,
    /// It takes a place to the coordinates of the drawing.
    turn: Rotation3<f64>,
}

impl Volume for Turned {
    fn add(&self, electrode: usize, volts: f64, at: &Point, parts: Parts, sum: &mut Local) {
        let mut own = Local::default();
        self.drawn.add(electrode, volts, &(self.turn * at), parts, &mut own);
        sum.add(&own.seen_along(&self.turn), 1.0);
    }

    fn rf(&self, at: &Point, parts: Parts) -> RfField {
        let RfField { square, gradient, hessian } = self.drawn.rf(&(self.turn * at), parts);
        let Local { gradient, hessian, .. } = Local { potential: 0.0, gradient, hessian }.seen_along(&self.turn);
        RfField { square: square.seen_along(&self.turn), gradient, hessian }
    }

    fn bounds(&self) -> [Point; 2] {
        let [low, high] = self.drawn.bounds();
        let middle = self.turn.inverse() * (low + high) / 2.0;
        let half = self.turn.inverse().matrix().abs() * (high - low) / 2.0;
        [middle - half, middle + half]
    }

    fn contains(&self, at: &Point) -> bool {
        self.drawn.contains(&(self.turn * at))
    }

    fn null_seeds(&self, axis: usize, along: f64) -> Vec<Point> {
        let seeds = self.drawn.null_seeds(axis, (self.turn * Point::ith(axis, along))[axis]).into_iter();
        // The nulls run along the axis, so a seed can slide along it into the wanted plane.
        seeds.map(|seed| self.turn.inverse() * seed).map(|seed| seed + Point::ith(axis, along - seed[axis])).collect()
    }

    fn null_merit(&self, null: &Point) -> f64 {
        self.drawn.null_merit(&(self.turn * null))
    }

    fn axial_extent(&self, axis: usize) -> (f64, f64) {
        let [low, high] = self.bounds();
        let along = |&[x, y]: &[f64; 2]| (self.turn.inverse() * Point::new(x, y, 0.0))[axis];
        self.outlines().map_or((low[axis], high[axis]), |trap| extent(trap.rf.0.iter().flatten().map(along)))
    }

    fn knows_rf_direction(&self) -> bool {
        self.drawn.knows_rf_direction()
    }

    /// They stay in the coordinates of the drawing.
    fn outlines(&self) -> Option<&SurfaceTrap> {
        self.drawn.outlines()
    }
}

impl Space {
    /// The direction in which the RF does not confine, over most of the null. `None` if it confines in all.
    fn usual_direction(&self) -> Option<Vector3<f64>> {
        let slopes_at = |along: f64| {
            let principal = self.volume.rf(&self.null(along), Parts::All).square.hessian.symmetric_eigen();
            let mut sizes: [f64; 3] = principal.eigenvalues.abs().into();
            sizes.sort_by(f64::total_cmp);
            let softest = principal.eigenvectors.column(principal.eigenvalues.iamin());
            (sizes[0] < LINEAR * sizes[1]).then(|| softest / softest[self.axis])
        };
        let (first, last) = self.range();
        let slopes: Vec<Vector3<f64>> = linspace(first, last, PLACES).into_iter().filter_map(slopes_at).collect();
        (2 * slopes.len() > PLACES).then_some(())?;
        let mut direction = Vector3::from_fn(|other, _| quantile(slopes.iter().map(|slope| slope[other]), 0.5));
        if self.volume.outlines().is_some() {
            // A chip can only be turned within its plane.
            direction.z = 0.0;
        }
        Some(direction)
    }

    /// The same trap in coordinates that are turned about the origin, so that its null runs along the axis. One whose null
    /// does so already is left as it is.
    pub fn along_its_null(self) -> Self {
        let turned = || {
            let turn = Rotation3::rotation_between(&Vector3::ith(self.axis, 1.0), &self.usual_direction()?)?;
            (turn.angle() > LEAST_TURN).then_some(())?;
            let (first, last) = self.range();
            let near = turn.inverse() * self.null((first + last) / 2.0);
            let mut space =
                Self::new(Arc::new(Turned { drawn: self.volume.clone(), turn }), self.axis, Some(near), None)?;
            space.turn = turn * self.turn;
            Some(space)
        };
        turned().unwrap_or(self)
    }
}
