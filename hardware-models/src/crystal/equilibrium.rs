//! Where ions come to rest.
//!
//! They are first put in a row, and made to repel only along it. If that row is unstable under the whole Coulomb force,
//! the crystal has gone zig-zag, and is followed downhill from there.

use super::{Crystal, Landscape};
use crate::space::{Parts, Point};
use nalgebra::{DMatrix, Matrix3};

/// In µm. A Newton step this short ends the search, and leaves an error far below it.
const SETTLED: f64 = 1e-6;
/// A step moves no ion by more than this share of the distance to its neighbour, so that none passes another.
const LONGEST_STEP: f64 = 0.3;
/// Nor by more than this share of the trap's size.
const LONGEST_STRIDE: f64 = 0.15;
/// A crystal near a change of shape has a very soft mode, and takes a few hundred.
const MOST_STEPS: usize = 3000;
/// A step shorter than this many µm is taken untested, since rounding hides what it gains.
const SURELY_DOWNHILL: f64 = 1e-2;

/// Ions at rest.
#[derive(Clone, Debug, PartialEq)]
pub struct Equilibrium {
    /// Where each is.
    pub positions: Vec<Point>,
    /// Whether a straight row of them is unstable.
    pub is_zig_zag: bool,
    /// The direction of that row: the one in which the trap is softest.
    pub row: Point,
}

/// Why ions do not come to rest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unbound {
    /// This ion, from 0, slides out of the region in which the fields are known, or far from the null, at this point.
    Escapes(usize, Point),
    /// The potential is flat along some direction.
    Flat,
}

impl Crystal<'_> {
    /// The ions at rest in the well below `near`.
    pub fn equilibrium(&self, near: Point) -> Result<Equilibrium, Unbound> {
        // The heaviest ion is held least by the RF, so it shows which way the row lies.
        let loosest = (0..self.ions.len())
            .min_by(|&a, &b| self.ions[a].charge_to_mass().total_cmp(&self.ions[b].charge_to_mass()));
        let loosest = loosest.ok_or(Unbound::Flat)?;
        let alone = Crystal { ions: &self.ions[loosest..=loosest], ..*self };
        let bottom = alone.settle(vec![near]).map_err(|unbound| match unbound {
            Unbound::Escapes(_, place) => Unbound::Escapes(loosest, place),
            flat => flat,
        })?[0];
        let (mut row, mut curvature) =
            (Point::z(), self.trap.local(self.ions[loosest], self.volts, &bottom, Parts::All).hessian);
        if self.trap.in_space().is_some() {
            let principal = curvature.symmetric_eigen();
            row = principal.eigenvectors.column(principal.eigenvalues.imin()).into_owned();
            row *= row[row.iamax()].signum();
        }
        curvature = row * row.transpose() * curvature;

        // In a harmonic well the middle of a row of N has a spacing of about 2·l/N^0.56, with l³ = κ/V″ (James, Appl.
        // Phys. B 66, 181 (1998)).
        let count = self.ions.len() as f64;
        let length = (self.ions[loosest].coulomb_strength() / curvature.trace()).cbrt();
        let spacing = (2.0 * length / count.powf(0.56)).min(self.trap.size() / count.sqrt());
        let start = (0..self.ions.len()).map(|index| bottom + row * spacing * (index as f64 - (count - 1.0) / 2.0));
        let straight = self.descend(start.collect(), &(row * row.transpose()))?;
        let is_zig_zag = self.landscape(&straight, &Matrix3::identity()).hessian.cholesky().is_none();
        Ok(Equilibrium { positions: self.settle(straight)?, is_zig_zag, row })
    }

    /// The minimum of the energy that lies downhill from these `positions`.
    pub fn settle(&self, positions: Vec<Point>) -> Result<Vec<Point>, Unbound> {
        self.descend(positions, &Matrix3::identity())
    }

    fn descend(&self, mut positions: Vec<Point>, projection: &Matrix3<f64>) -> Result<Vec<Point>, Unbound> {
        self.is_inside(&positions)?;
        let mut here = self.landscape(&positions, projection);
        for _ in 0..MOST_STEPS {
            iontwin_interrupt::checkpoint();
            let (step, is_convex) = downhill(&here, self.longest_step(&positions));
            let (moves, length) = (self.by_ion(&step), step.amax());
            let moved =
                |share: f64| positions.iter().zip(&moves).map(|(place, step)| place + share * step).collect::<Vec<_>>();
            if is_convex && length < SETTLED {
                return Ok(moved(1.0));
            }
            let mut share = 1.0;
            (positions, here) = loop {
                let next = moved(share);
                let is_short = share * length < SURELY_DOWNHILL;
                match self.is_inside(&next).map(|()| self.landscape(&next, projection)) {
                    Ok(there) if is_short || there.energy < here.energy => break (next, there),
                    Err(unbound) if is_short => return Err(unbound),
                    _ => share /= 2.0,
                }
            };
        }
        Err(Unbound::Flat)
    }

    /// Whether ions at these `positions` are within the known fields, and near the null.
    pub fn is_inside(&self, positions: &[Point]) -> Result<(), Unbound> {
        /// Beyond this many sizes from the null, no RF holds an ion.
        const FAR: f64 = 3.0;
        let (first, last) = self.trap.range();
        let is_held = |place: &Point| {
            let along = place[self.trap.axis()];
            let slack = self.trap.size();
            self.trap.contains(place)
                && (first - slack..=last + slack).contains(&along)
                && (place - self.trap.null(along)).norm() < FAR * self.trap.size()
        };
        positions
            .iter()
            .position(|place| !is_held(place))
            .map_or(Ok(()), |ion| Err(Unbound::Escapes(ion, positions[ion])))
    }

    fn longest_step(&self, positions: &[Point]) -> f64 {
        let pairs = (0..positions.len()).flat_map(|i| (0..i).map(move |j| (positions[i] - positions[j]).norm()));
        pairs.fold(LONGEST_STRIDE * self.trap.size(), |longest, distance| longest.min(LONGEST_STEP * distance))
    }
}

/// A step downhill in which no coordinate changes by more than `longest`, and whether it is Newton's own.
fn downhill(here: &Landscape, longest: f64) -> (nalgebra::DVector<f64>, bool) {
    let capped = |step: nalgebra::DVector<f64>| &step * (longest / step.amax()).min(1.0);
    if let Some(factor) = here.hessian.clone().cholesky() {
        return (capped(-factor.solve(&here.gradient)), true);
    }
    let principal = here.hessian.clone().symmetric_eigen();
    let floor = f64::EPSILON.sqrt() * principal.eigenvalues.amax().max(f64::MIN_POSITIVE);
    let inverse = DMatrix::from_diagonal(&principal.eigenvalues.map(|curvature| curvature.abs().max(floor).recip()));
    let mut shares = -inverse * principal.eigenvectors.tr_mul(&here.gradient);
    // On a ridge there is no slope to follow, so the ions are pushed off it.
    let ridge = principal.eigenvalues.imin();
    shares[ridge] += (LONGEST_STEP * longest).copysign(shares[ridge]);
    (capped(principal.eigenvectors * shares), false)
}
