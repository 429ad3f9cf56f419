//! The RF null: at each place along the axis, the point across it where the RF field is weakest.

use super::{Parts, Point, Volume};
use crate::series::sample;
use nalgebra::{Matrix2, Rotation3, Vector2, Vector3};
use std::sync::Arc;

/// An RF quadrupole whose electrodes are a distance d away has a curvature of about this over d². It is 0.3 for a good
/// surface trap, and 1 for hyperbolic rods.
const USUAL_EFFICIENCY: f64 = 0.4;
/// The null is tabulated this many times over that distance, which a cubic interpolates to a millionth of it.
const POINTS_PER_SIZE: f64 = 12.0;
/// A grid that is shorter than that distance still gets this many points of the null.
const FEWEST_POINTS: f64 = 8.0;
const MOST_POINTS: usize = 100_000;
/// The null has ended where the pseudopotential's curvature has fallen to this share.
const FADED: f64 = 0.01;
/// The null has ended where it turns away from the axis by more than 45°.
const STEEPEST: f64 = 1.0;
/// With no hint, it is looked for at these shares of the trap's length in turn.
const FIRST_LOOKS: [f64; 7] = [0.5, 0.4, 0.6, 0.25, 0.75, 0.1, 0.9];

/// A trap's fields, with the line along which it holds ions.
#[derive(Clone, Debug)]
pub struct Space {
    /// The fields.
    pub volume: Arc<dyn Volume>,
    /// The coordinate that the ions travel along: 0, 1 or 2 for x, y or z.
    pub axis: usize,
    size: f64,
    first: f64,
    spacing: f64,
    /// The null's two other coordinates, at even steps along the axis.
    line: [Vec<f64>; 2],
    pub(super) turn: Rotation3<f64>,
}

/// The two coordinates across an `axis`, in order.
pub(crate) fn across(axis: usize) -> [usize; 2] {
    [usize::from(axis == 0), 2 - usize::from(axis == 2)]
}

/// A null, and the pseudopotential's least curvature across the axis there.
#[derive(Clone, Copy)]
pub(super) struct Null {
    pub place: Point,
    softest: f64,
}

impl Null {
    /// See [`Space::new`].
    pub fn find(volume: &dyn Volume, axis: usize, near: Option<Point>, along: Option<f64>) -> Option<Self> {
        let (low, high) = volume.axial_extent(axis);
        let merit =
            |null: &Self| near.map_or_else(|| volume.null_merit(&null.place), |near| -(null.place - near).norm());
        let best_at = |along: f64| {
            let seeds = volume.null_seeds(axis, along).into_iter().chain(near);
            seeds.filter_map(|seed| settle(volume, axis, seed)).max_by(|a, b| merit(a).total_cmp(&merit(b)))
        };
        let hinted = near.map(|near| near[axis]).or(along);
        hinted.into_iter().chain(FIRST_LOOKS.map(|share| low + share * (high - low))).find_map(best_at)
    }

    /// See [`Space::size`]. The curvature of |∇φ|² is twice the square of that of φ.
    pub fn size(&self) -> f64 {
        (USUAL_EFFICIENCY / (self.softest / 2.0).sqrt()).sqrt()
    }
}

/// The minimum of |∇φ|² in the plane through `place`, by Newton's method.
///
/// Where that function is not convex, the step is Gauss and Newton's, which heads for a zero of ∇φ.
fn settle(volume: &dyn Volume, axis: usize, mut place: Point) -> Option<Null> {
    const MOST_STEPS: usize = 60;
    const SETTLED_UM: f64 = 1e-7;
    let across = across(axis);
    for _ in 0..MOST_STEPS {
        iontwin_interrupt::checkpoint();
        volume.contains(&place).then_some(())?;
        let field = volume.rf(&place, Parts::All);
        let in_plane = |matrix: nalgebra::Matrix3<f64>| Matrix2::from_fn(|i, j| matrix[(across[i], across[j])]);
        let (exact, slope) =
            (in_plane(field.square.hessian), Vector2::from_fn(|i, _| field.square.gradient[across[i]]));
        let factor = exact.cholesky().or_else(|| in_plane(2.0 * field.hessian * field.hessian).cholesky())?;
        let mut step = -factor.solve(&slope);
        if step.norm() < SETTLED_UM {
            return Some(Null { place, softest: exact.symmetric_eigenvalues().min() })
                .filter(|null| null.softest > 0.0);
        }
        // Close to the null the square's own rounding hides whether a step helps.
        let is_close = step.norm() < 1e4 * SETTLED_UM;
        let moved = |step: &Vector2<f64>| place + Point::ith(across[0], step.x) + Point::ith(across[1], step.y);
        let helps = |next: &Point| {
            volume.contains(next) && volume.rf(next, Parts::Potential).square.potential < field.square.potential
        };
        while !is_close && step.norm() > SETTLED_UM && !helps(&moved(&step)) {
            step /= 2.0;
        }
        place = moved(&step);
    }
    None
}

impl Space {
    /// Finds the null and follows it both ways. It is the one nearest to `near`; or else the one that confines best, at
    /// `along` if that is given. `None` if there is none.
    pub fn new(volume: Arc<dyn Volume>, axis: usize, near: Option<Point>, along: Option<f64>) -> Option<Self> {
        let (low, high) = volume.axial_extent(axis);
        let start = Null::find(&*volume, axis, near, along)?;
        let size = start.size();
        let spacing = (size / POINTS_PER_SIZE).min((high - low) / FEWEST_POINTS);
        let follow = |direction: f64| {
            let next = |last: &Null| {
                let guess = last.place + Point::ith(axis, direction * spacing);
                let goes_on = |null: &Null| {
                    null.softest > FADED * start.softest && (null.place - guess).norm() < STEEPEST * spacing
                };
                settle(&*volume, axis, guess).filter(goes_on).filter(|_| (low..=high).contains(&guess[axis]))
            };
            std::iter::successors(Some(start), next).take(MOST_POINTS).map(|null| null.place).collect::<Vec<_>>()
        };
        let places: Vec<Point> = follow(-1.0).into_iter().skip(1).rev().chain(follow(1.0)).collect();
        let line = across(axis).map(|other| places.iter().map(|place| place[other]).collect());
        Some(Self { first: places[0][axis], volume, axis, size, spacing, line, turn: Rotation3::identity() })
    }

    /// The two other coordinates, in order. Over a layout, the second is the height.
    pub fn across(&self) -> [usize; 2] {
        across(self.axis)
    }

    /// About the distance from the ion to the electrodes, and so the length over which any field changes.
    pub fn size(&self) -> f64 {
        self.size
    }

    /// The stretch of the axis that has a null.
    pub fn range(&self) -> (f64, f64) {
        (self.first, self.first + self.spacing * (self.line[0].len() - 1) as f64)
    }

    /// The null at a place `along` the axis. Beyond its range it goes straight on.
    pub fn null(&self, along: f64) -> Point {
        let mut null = Point::repeat(along);
        for (other, line) in self.across().into_iter().zip(&self.line) {
            null[other] = sample(line, (along - self.first) / self.spacing);
        }
        null
    }

    /// The rotation that takes a place or a vector to the coordinates of the trap's own files.
    pub fn turn(&self) -> Rotation3<f64> {
        self.turn
    }

    /// The rotation that takes the axis to the null's direction, at a place `along` it. They differ where the null bends.
    pub fn bend(&self, along: f64) -> Rotation3<f64> {
        let (first, last) = self.range();
        let chord = self.null((along + self.spacing).min(last)) - self.null((along - self.spacing).max(first));
        let is_on_the_null = (first..=last).contains(&along);
        Rotation3::rotation_between(&Vector3::ith(self.axis, 1.0), &chord)
            .filter(|_| is_on_the_null)
            .unwrap_or_default()
    }

    /// The other nulls in the plane at a place `along` the axis, such as that of a second trap beside this one.
    pub fn other_nulls(&self, along: f64) -> Vec<Point> {
        /// A slit between two electrodes has a null too, with far less than this share of the merit.
        const COMPARABLE: f64 = 0.1;
        let mut nulls = vec![self.null(along)];
        let least_merit = COMPARABLE * self.volume.null_merit(&nulls[0]);
        let seeds = self.volume.null_seeds(self.axis, along).into_iter();
        for Null { place, .. } in seeds.filter_map(|seed| settle(&*self.volume, self.axis, seed)) {
            if nulls.iter().all(|known| (known - place).norm() > self.spacing)
                && self.volume.null_merit(&place) > least_merit
            {
                nulls.push(place);
            }
        }
        nulls.split_off(1)
    }

    /// The null, not interpolated but solved for.
    pub fn exact_null(&self, along: f64) -> Point {
        settle(&*self.volume, self.axis, self.null(along)).map_or_else(|| self.null(along), |null| null.place)
    }

    /// How far `place` is from the null.
    pub fn off_null(&self, place: &Point) -> f64 {
        (place - self.null(place[self.axis])).norm()
    }
}
