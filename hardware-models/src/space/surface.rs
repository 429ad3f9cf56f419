//! Electrodes in a grounded plane with no gaps, at z = 0.
//!
//! An electrode's potential is the solid angle under which it is seen, over 2π. Its gradient is a sum over its edges,
//! as in the law of Biot and Savart (Oliveira and Miranda, Eur. J. Phys. 22, 31 (2001)). With A and B the vectors from
//! the ion to an edge's ends, a and b their lengths, s = a + b and L the edge's length,
//!
//! ```text
//!   ∇φ = −Σ F·(A × B),   F = s / (π·a·b·(s² − L²)).
//! ```

use super::{Local, Parts, Point, RfField, Volume};
use nalgebra::{Complex, Matrix3, Vector3};
use std::f64::consts::PI;

/// The corners of a polygon as x and y. The last joins the first.
pub type Ring = Vec<[f64; 2]>;

/// The outline of an electrode: rings that run counter-clockwise around metal, and clockwise around holes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Outline(pub Vec<Ring>);

/// A surface trap.
#[derive(Clone, Debug)]
pub struct SurfaceTrap {
    /// The electrodes that carry no RF.
    pub electrodes: Vec<Outline>,
    /// All that do.
    pub rf: Outline,
}

/// A corner, as the ion sees it.
#[derive(Clone, Copy)]
struct Corner {
    towards: Vector3<f64>,
    distance: f64,
    /// The gradient of that distance: the unit vector from the corner to the ion.
    away: Vector3<f64>,
}

impl Corner {
    fn new(&[x, y]: &[f64; 2], ion: &Point) -> Self {
        let towards = Vector3::new(x, y, 0.0) - ion;
        let distance = towards.norm();
        Self { towards, distance, away: towards * -distance.recip() }
    }

    /// The Hessian of the distance.
    fn bend(&self) -> Matrix3<f64> {
        (Matrix3::identity() - self.away * self.away.transpose()) / self.distance
    }
}

/// One edge's term of the sum.
struct Edge {
    ends: [Corner; 2],
    /// A × B.
    cross: Vector3<f64>,
    /// s.
    sum: f64,
    /// s² − L², which is 2(ab + A·B).
    excess: f64,
    /// F.
    factor: f64,
}

impl Edge {
    fn new(from: Corner, to: Corner) -> Self {
        let (product, sum) = (from.distance * to.distance, from.distance + to.distance);
        let excess = 2.0 * (product + from.towards.dot(&to.towards));
        Self {
            ends: [from, to],
            cross: from.towards.cross(&to.towards),
            sum,
            excess,
            factor: sum / (PI * product * excess),
        }
    }

    /// Its argument is half the solid angle of the triangle between this edge and the point below the ion (van
    /// Oosterom and Strackee, IEEE Trans. Biomed. Eng. 30, 125 (1983)).
    fn half_angle(&self, height: f64) -> Complex<f64> {
        let turn = Complex::new(self.excess / 2.0 + height * self.sum, self.cross.z);
        turn * turn.l1_norm().recip()
    }

    /// ∂(A × B)ᵢ/∂rⱼ, which is constant.
    fn cross_slope(&self) -> Matrix3<f64> {
        (self.ends[1].towards - self.ends[0].towards).cross_matrix()
    }

    /// ∂ln F/∂a and ∂ln F/∂b.
    fn by_distances(&self) -> [f64; 2] {
        let shared = self.sum.recip() - 2.0 * self.sum / self.excess;
        self.ends.map(|end| shared - end.distance.recip())
    }

    fn factor_gradient(&self) -> Vector3<f64> {
        let ([from, to], [by_a, by_b]) = (&self.ends, self.by_distances());
        self.factor * (by_a * from.away + by_b * to.away)
    }

    /// ∇∇F = ∇F∇Fᵀ/F + F·∇∇ln F.
    fn factor_hessian(&self, gradient: &Vector3<f64>) -> Matrix3<f64> {
        let by_sum_twice = 4.0 * (self.sum / self.excess).powi(2) - 2.0 / self.excess - self.sum.powi(-2);
        let of_sum = self.ends[0].away + self.ends[1].away;
        let mut of_logarithm = by_sum_twice * of_sum * of_sum.transpose();
        for (end, slope) in self.ends.iter().zip(self.by_distances()) {
            of_logarithm += end.away * end.away.transpose() / end.distance.powi(2) + slope * end.bend();
        }
        gradient * gradient.transpose() / self.factor + self.factor * of_logarithm
    }
}

fn edges<'a>(ring: &'a Ring, ion: &'a Point) -> impl Iterator<Item = Edge> + 'a {
    let mut last = Corner::new(&ring[ring.len() - 1], ion);
    ring.iter().map(move |corner| {
        let next = Corner::new(corner, ion);
        Edge::new(std::mem::replace(&mut last, next), next)
    })
}

impl Outline {
    /// The potential of one volt on it.
    pub fn at(&self, ion: &Point, parts: Parts) -> Local {
        let mut local = Local::default();
        self.add_to(&mut local, 1.0, ion, parts);
        local
    }

    #[inline(always)]
    fn add_to(&self, sum: &mut Local, volts: f64, ion: &Point, parts: Parts) {
        /// A product of many turns is scaled back up long before it underflows.
        const SMALL: f64 = 1e-100;
        for ring in &self.0 {
            // A ring is seen under less than 2π, so one product of turns has the sum of their angles.
            let mut turn = Complex::new(1.0, 0.0);
            for edge in edges(ring, ion) {
                if parts != Parts::Gradient {
                    turn *= edge.half_angle(ion.z);
                    turn *= if turn.l1_norm() < SMALL { SMALL.recip() } else { 1.0 };
                }
                if parts != Parts::Potential {
                    sum.gradient -= volts * edge.factor * edge.cross;
                }
                if parts == Parts::All {
                    sum.hessian -= edge.cross * (volts * edge.factor_gradient()).transpose()
                        + volts * edge.factor * edge.cross_slope();
                }
            }
            if parts != Parts::Gradient {
                sum.potential += volts * turn.arg() / PI;
            }
        }
    }

    /// Each component of its gradient, with as many derivatives as those `parts` of its square need.
    fn gradient_components(&self, ion: &Point, parts: Parts) -> [Local; 3] {
        let mut components = [Local::default(); 3];
        for edge in self.0.iter().flat_map(|ring| edges(ring, ion)) {
            if parts == Parts::Potential {
                (0..3).for_each(|axis| components[axis].potential -= edge.factor * edge.cross[axis]);
                continue;
            }
            let (gradient, slope) = (edge.factor_gradient(), edge.cross_slope());
            let hessian = (parts == Parts::All).then(|| edge.factor_hessian(&gradient));
            for (axis, component) in components.iter_mut().enumerate() {
                let cross_gradient = slope.row(axis).transpose();
                component.potential -= edge.factor * edge.cross[axis];
                component.gradient -= edge.cross[axis] * gradient + edge.factor * cross_gradient;
                if let Some(hessian) = &hessian {
                    let mixed = gradient * cross_gradient.transpose();
                    component.hessian -= edge.cross[axis] * hessian + mixed + mixed.transpose();
                }
            }
        }
        components
    }

    /// The least and the greatest value of one coordinate.
    fn extent(&self, axis: usize) -> (f64, f64) {
        crate::series::extent(self.0.iter().flatten().map(|corner| corner[axis]))
    }
}

impl Volume for SurfaceTrap {
    fn add(&self, electrode: usize, volts: f64, at: &Point, parts: Parts, sum: &mut Local) {
        let outline = &self.electrodes[electrode];
        // One loop for each case, with no test within it.
        match parts {
            Parts::Potential => outline.add_to(sum, volts, at, Parts::Potential),
            Parts::Gradient => outline.add_to(sum, volts, at, Parts::Gradient),
            Parts::All => outline.add_to(sum, volts, at, Parts::All),
        }
    }

    fn rf(&self, at: &Point, parts: Parts) -> RfField {
        RfField::from_components(&self.rf.gradient_components(at, parts))
    }

    fn bounds(&self) -> [Point; 2] {
        /// In µm. The sum is singular on the edges themselves, and no ion is held this low.
        const LOWEST: f64 = 0.5;
        let ([left, right], [front, back]) = (self.rf.extent(0).into(), self.rf.extent(1).into());
        // Further from the RF electrodes than they are large, nothing is trapped.
        let reach = f64::max(right - left, back - front);
        [Point::new(left - reach, front - reach, LOWEST), Point::new(right + reach, back + reach, reach)]
    }

    fn null_seeds(&self, axis: usize, along: f64) -> Vec<Point> {
        // A null lies between two RF edges that this plane cuts, and about half as high as they are apart.
        let across = 1 - axis;
        let sides = self.rf.0.iter().flat_map(|ring| ring.iter().zip(ring.iter().cycle().skip(1)));
        let cut = sides.filter(|(from, to)| (from[axis] <= along) != (to[axis] <= along)).map(|(from, to)| {
            from[across] + (to[across] - from[across]) * (along - from[axis]) / (to[axis] - from[axis])
        });
        let cuts = crate::series::distinct(cut);
        let pairs =
            (0..cuts.len()).flat_map(|first| (first + 1..cuts.len().min(first + 4)).map(move |last| (first, last)));
        let seed = |(first, last): (usize, usize)| {
            let mut seed = Point::new(along, along, (cuts[last] - cuts[first]) / 2.0);
            seed[across] = (cuts[first] + cuts[last]) / 2.0;
            seed
        };
        pairs.map(seed).collect()
    }

    fn null_merit(&self, null: &Point) -> f64 {
        // The depth goes as (curvature × height)², and this as the depth times the height squared, so that neither a
        // slit between two polygons nor a far, faint null wins.
        self.rf(null, Parts::Gradient).hessian.norm() * null.z.powi(2)
    }

    fn axial_extent(&self, axis: usize) -> (f64, f64) {
        self.rf.extent(axis)
    }

    fn outlines(&self) -> Option<&SurfaceTrap> {
        Some(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    #[test]
    fn a_rectangle_and_a_disc_have_their_closed_forms() {
        let (ion, rectangle) =
            (Point::new(7.0, -3.0, 40.0), vec![[-50.0, 10.0], [30.0, 10.0], [30.0, 900.0], [-50.0, 900.0]]);
        let corner = |[x, y]: [f64; 2]| {
            let (x, y) = (x - ion.x, y - ion.y);
            (x * y / (ion.z * (x * x + y * y + ion.z * ion.z).sqrt())).atan() / (2.0 * PI)
        };
        let exact = corner(rectangle[0]) - corner(rectangle[1]) + corner(rectangle[2]) - corner(rectangle[3]);
        assert!((Outline(vec![rectangle]).at(&ion, Parts::Potential).potential - exact).abs() < 1e-14);

        let disc = (0..20_000).map(|i| (f64::from(i) * PI / 1e4).sin_cos()).map(|(sin, cos)| [30.0 * cos, 30.0 * sin]);
        let above = Outline(vec![disc.collect()]).at(&Point::new(0.0, 0.0, 40.0), Parts::All);
        assert!((above.potential - (1.0 - 40.0 / 50.0)).abs() < 1e-8);
        assert!((above.gradient.z + 900.0 / 50f64.powi(3)).abs() < 1e-9);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn derivatives_match_finite_differences(
            corners in prop::array::uniform3(prop::array::uniform2(-200.0..200.0f64)),
            place in (-100.0..100.0f64, -100.0..100.0f64, 20.0..120.0f64),
        ) {
            let trap = SurfaceTrap { electrodes: vec![], rf: Outline(vec![corners.to_vec()]) };
            let ion = Point::new(place.0, place.1, place.2);
            let potential = |at: &Point, parts| trap.rf.at(at, parts);
            let square = |at: &Point, parts| trap.rf(at, parts).square;
            prop_assert!(potential(&ion, Parts::All).hessian.trace().abs() < 1e-15);
            for function in [&potential as &dyn Fn(&Point, Parts) -> Local, &square] {
                let here = function(&ion, Parts::All);
                for axis in 0..3 {
                    let beside = |parts| [1e-3, -1e-3].map(|step| function(&(ion + Point::ith(axis, step)), parts));
                    let [after, before] = beside(Parts::Potential);
                    let slope = (after.potential - before.potential) / 2e-3;
                    prop_assert!((slope - here.gradient[axis]).abs() <= 1e-6 * here.gradient.norm());
                    let [after, before] = beside(Parts::Gradient);
                    let bend = (after.gradient - before.gradient) / 2e-3;
                    prop_assert!((bend - here.hessian.column(axis)).norm() <= 1e-6 * here.hessian.norm());
                }
            }
        }
    }
}
