//! Where an ion rests, in any trap. One that is known along its axis only has that as z, and holds the ion on it.

use super::{Local, Parts, Point};
use crate::{Field, Ion, Trap, Well};
use nalgebra::{Matrix3, Rotation3, Vector3};

/// Newton's error is the last step squared over the trap's size, so after one of this many µm it is 10 fm.
const SETTLED: f64 = 1e-3;
/// No step is longer than this share of the trap's size, within which a quadratic describes the potential.
const LONGEST_STEP: f64 = 0.25;
const MOST_STEPS: usize = 200;

/// A minimum of an ion's potential in three dimensions.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Site {
    /// Where it lies.
    pub position: Point,
    /// The potential there, with the pseudopotential.
    pub potential: f64,
    /// Its curvatures.
    pub hessian: Matrix3<f64>,
}

/// The three directions in which an ion oscillates: the axial one, the softer radial one and the stiffer.
#[derive(Clone, Copy, Debug)]
pub struct PrincipalAxes {
    /// The potential's curvature along each.
    pub curvatures: [f64; 3],
    /// Their unit vectors.
    pub directions: [Vector3<f64>; 3],
}

impl Site {
    /// The axial direction is the one that lies closest to the trap's `axis`.
    pub fn principal_axes(&self, axis: usize) -> PrincipalAxes {
        let principal = self.hessian.symmetric_eigen();
        let axial = principal.eigenvectors.row(axis).transpose().iamax();
        let mut order = [0, 1, 2];
        order.sort_by(|&a, &b| {
            (a != axial).cmp(&(b != axial)).then(principal.eigenvalues[a].total_cmp(&principal.eigenvalues[b]))
        });
        PrincipalAxes {
            curvatures: order.map(|index| principal.eigenvalues[index]),
            directions: order.map(|index| principal.eigenvectors.column(index).into_owned()),
        }
    }

    /// What is seen of it along the `axis`.
    pub fn well(&self, axis: usize) -> Well {
        Well {
            position: self.position[axis],
            curvature: self.principal_axes(axis).curvatures[0],
            offset: self.potential,
        }
    }
}

impl PrincipalAxes {
    /// The angle of the stiffer radial direction, from the first of the coordinates `across` towards the second, as
    /// seen along the axial direction.
    pub fn tilt(&self, [first, second]: [usize; 2]) -> f64 {
        let axis = 3 - first - second;
        let forward = self.directions[0] * self.directions[0][axis].signum();
        let stiffer =
            Rotation3::rotation_between(&forward, &Vector3::ith(axis, 1.0)).unwrap_or_default() * self.directions[2];
        (stiffer[second] / stiffer[first]).atan()
    }
}

impl Trap {
    /// The coordinate that ions travel along.
    pub fn axis(&self) -> usize {
        self.in_space().map_or(2, |trap| trap.space.axis)
    }

    /// The coordinates in which an ion can move.
    pub fn free_axes(&self) -> std::ops::Range<usize> {
        if self.in_space().is_some() { 0..3 } else { 2..3 }
    }

    /// The RF null at `z` along the axis.
    pub fn null(&self, z: f64) -> Point {
        self.in_space().map_or(Point::ith(2, z), |trap| trap.space.null(z))
    }

    /// The rotation that takes the axis to the direction in which the null runs at `z`.
    pub fn bend(&self, z: f64) -> Rotation3<f64> {
        self.in_space().map_or(Rotation3::identity(), |trap| trap.space.bend(z))
    }

    /// The rotation that takes a place or a vector to the coordinates of the trap's own files.
    pub fn turn(&self) -> Rotation3<f64> {
        self.in_space().map_or(Rotation3::identity(), |trap| trap.space.turn())
    }

    /// About the distance from an ion to the electrodes.
    pub fn size(&self) -> f64 {
        self.in_space().map_or(Self::ETH_SOFTNESS, |trap| trap.space.size())
    }

    /// About the highest radial angular frequency that an `ion` at `z` can have, or 0 if the trap has none.
    pub fn fastest_radial(&self, ion: Ion, z: f64) -> f64 {
        /// The electrodes move curvature from one radial direction to the other, but seldom more than leaves it this share.
        const SHARE: f64 = 0.75;
        self.in_space().map_or(0.0, |trap| {
            ion.frequency(SHARE * trap.pseudopotential(ion, &self.null(z), Parts::All).hessian.trace())
        })
    }

    /// Whether the fields are known `at` a point.
    pub fn contains(&self, at: &Point) -> bool {
        let (first, last) = self.range();
        self.in_space().map_or((first..=last).contains(&at.z), |trap| trap.space.volume.contains(at))
    }

    /// The potential of one volt on `channel`.
    pub fn unit_local(&self, channel: usize, at: &Point, parts: Parts) -> Local {
        let mut local = Local::default();
        self.add_channels([(channel, 1.0)].into_iter(), at, parts, &mut local);
        local
    }

    fn add_channels(&self, channels: impl Iterator<Item = (usize, f64)>, at: &Point, parts: Parts, sum: &mut Local) {
        let Some(trap) = self.in_space() else {
            return channels.for_each(|(channel, volts)| sum.add(&self.unit_field(channel, at.z).in_space(), volts));
        };
        let along = Point::ith(trap.space.axis, 1.0);
        for (channel, volts) in channels {
            let error = self.error(channel);
            trap.add(channel, error.gain * volts, &(at - error.shift * along), parts, sum);
        }
    }

    /// The stray potential. Its curvature along the axis is taken from both other directions, as Laplace requires.
    pub fn stray_local(&self, at: &Point) -> Local {
        let axis = self.axis();
        let mut slope = self.stray_across;
        slope[axis] = self.stray_gradient;
        let mut hessian = Matrix3::zeros();
        self.free_axes().for_each(|other| hessian[(other, other)] = -self.stray_curvature / 2.0);
        hessian[(axis, axis)] = self.stray_curvature;
        let from_centre = at - self.stray_centre();
        let gradient = slope + hessian * from_centre;
        Local { potential: (slope + gradient).dot(&from_centre) / 2.0, gradient, hessian }
    }

    /// The potential that an `ion` sees with `volts` on the channels: theirs, the bias, the stray one and the pseudopotential.
    pub fn local(&self, ion: Ion, volts: &[f64], at: &Point, parts: Parts) -> Local {
        let mut sum = self.stray_local(at);
        self.add_channels(volts.iter().copied().enumerate().filter(|(_, volts)| *volts != 0.0), at, parts, &mut sum);
        if let Some(trap) = self.in_space() {
            sum.add(&trap.pseudopotential(ion, at, parts), 1.0);
            for (electrode, &volts) in self.bias().iter().enumerate().filter(|(_, volts)| **volts != 0.0) {
                trap.space.volume.add(electrode, volts, at, parts, &mut sum);
            }
        }
        sum
    }

    /// In a trap in space, the site whose convex bowl holds `position`. `None` if the potential is not convex on the way.
    pub fn site_around(&self, volts: &[f64], mut position: Point) -> Option<Site> {
        for _ in 0..MOST_STEPS {
            self.contains(&position).then_some(())?;
            let Local { potential, gradient, hessian } = self.local(self.ion, volts, &position, Parts::All);
            let step = -hessian.cholesky()?.solve(&gradient).cap_magnitude(LONGEST_STEP * self.size());
            position += step;
            if step.norm() < SETTLED {
                return Some(Site { position, potential: potential + gradient.dot(&step) / 2.0, hessian });
            }
        }
        None
    }

    /// The site that continues a `track`, or the one at or below `start` along the axis if there is no track yet.
    pub fn next_site(&self, volts: &[f64], track: &[Site], start: f64) -> Option<Site> {
        match track {
            [] => self.site_around(volts, self.null(self.foot_of_the_slope(volts, start)?)),
            [only] => self.site_around(volts, only.position),
            // At a steady speed the first guess is right, which halves the work.
            [.., before, last] => self
                .site_around(volts, 2.0 * last.position - before.position)
                .or_else(|| self.site_around(volts, last.position)),
        }
    }
}

impl Field {
    /// The part of `local` along an `axis`.
    pub(crate) fn along(axis: usize, local: &Local) -> Self {
        Self { potential: local.potential, gradient: local.gradient[axis], curvature: local.hessian[(axis, axis)] }
    }

    /// The same along z, with nothing across it.
    fn in_space(self) -> Local {
        let hessian = Matrix3::from_diagonal(&Vector3::ith(2, self.curvature));
        Local { potential: self.potential, gradient: Vector3::ith(2, self.gradient), hessian }
    }
}
