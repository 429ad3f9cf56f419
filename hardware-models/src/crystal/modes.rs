//! Normal modes: the eigenvectors of the energy's Hessian, with each coordinate scaled by the root of its ion's mass.

use super::Crystal;
use crate::Ion;
use crate::space::{Point, exponents};
use nalgebra::{DMatrix, Matrix3, Vector3};

/// A mode's sign is set by its first entry that has this share of the largest, so that rounding cannot flip it.
const NOTABLE: f64 = 0.5;
/// An ion of 1 u and one charge, in whose terms mass-weighted coordinates are counted.
const UNIT: Ion = Ion { mass: 1.0, charge: 1.0 };

/// One normal mode.
#[derive(Clone, Debug, PartialEq)]
pub struct Mode {
    /// Its angular frequency. It is negative for a mode that grows, and then gives the rate.
    pub frequency: f64,
    /// Each ion's displacement times the root of its mass. The whole has the length 1.
    pub vector: Vec<Vector3<f64>>,
}

impl Mode {
    /// The mode's share of one vector for each of the `ions`, such as their displacements, in µm·√u.
    pub fn coordinate(&self, ions: &[Ion], vectors: impl IntoIterator<Item = Vector3<f64>>) -> f64 {
        ions.iter().zip(vectors).zip(&self.vector).map(|((ion, vector), own)| ion.mass.sqrt() * own.dot(&vector)).sum()
    }

    /// Its energy in quanta, for these values of that coordinate and of its rate.
    pub fn quanta(&self, offset: f64, speed: f64) -> f64 {
        UNIT.quanta(self.frequency, offset, speed)
    }

    /// The share of its energy that is in motion along an `axis`.
    pub fn share_along(&self, axis: usize) -> f64 {
        self.vector.iter().map(|part| part[axis].powi(2)).sum()
    }

    /// The cosine between it and the `other` mode.
    pub fn overlap(&self, other: &Self) -> f64 {
        self.vector.iter().zip(&other.vector).map(|(own, other)| own.dot(other)).sum()
    }
}

impl Crystal<'_> {
    /// The matrix whose eigenvalues are the squares of the modes' angular frequencies.
    fn weighted_hessian(&self, positions: &[Point]) -> DMatrix<f64> {
        let hessian = self.landscape(positions, &Matrix3::identity()).hessian;
        let roots: Vec<f64> = self.coordinates().map(|(ion, _)| self.ions[ion].mass.sqrt()).collect();
        let weighted = DMatrix::from_fn(roots.len(), roots.len(), |i, j| hessian[(i, j)] / (roots[i] * roots[j]));
        weighted * UNIT.charge_to_mass()
    }

    /// The modes' angular frequencies in the full RF field, from the lowest, by Floquet's method. `None` if one of them
    /// grows, or if the trap is not known in space.
    ///
    /// The springs between the ions are those of their mean `positions`, which is exact if they share their micromotion.
    pub fn frequencies_in_the_rf(&self, positions: &[Point]) -> Option<Vec<f64>> {
        iontwin_interrupt::checkpoint();
        let trap = self.trap.in_space()?;
        let half_drive = trap.drive.frequency / 2.0;
        let mut q = DMatrix::zeros(3 * self.ions.len(), 3 * self.ions.len());
        for (index, (&ion, place)) in self.ions.iter().zip(positions).enumerate() {
            q.fixed_view_mut::<3, 3>(3 * index, 3 * index).copy_from(&trap.mathieu_q(ion, place));
        }
        // The pseudopotential's part is Q²/2, which the RF term now gives by itself.
        let a = self.weighted_hessian(positions) / half_drive.powi(2) - &q * &q / 2.0;
        Some(exponents(&a, &q)?.into_iter().map(|beta| beta * half_drive).collect())
    }

    /// The modes of small oscillations about these `positions`, from the lowest, in the pseudopotential.
    pub fn modes(&self, positions: &[Point]) -> Vec<Mode> {
        let principal = self.weighted_hessian(positions).symmetric_eigen();
        let mode = |(square, vector): (&f64, nalgebra::DVectorView<f64>)| {
            let sign =
                vector.iter().find(|entry| entry.abs() >= NOTABLE * vector.amax()).map_or(1.0, |entry| entry.signum());
            Mode { frequency: square.abs().sqrt().copysign(*square), vector: self.by_ion(&(vector * sign)) }
        };
        let mut modes: Vec<Mode> =
            principal.eigenvalues.iter().zip(principal.eigenvectors.column_iter()).map(mode).collect();
        modes.sort_by(|a, b| a.frequency.total_cmp(&b.frequency));
        modes
    }

    /// The same with the axial ones first. Each family keeps its order, so a mode keeps its place as the trap changes.
    pub fn modes_by_family(&self, positions: &[Point]) -> Vec<Mode> {
        let (mut modes, axis) = (self.modes(positions), self.trap.axis());
        modes.sort_by(|a, b| b.share_along(axis).total_cmp(&a.share_along(axis)));
        let (axial, radial) = modes.split_at_mut(self.ions.len());
        [axial, radial].into_iter().for_each(|family| family.sort_by(|a, b| a.frequency.total_cmp(&b.frequency)));
        modes
    }

    /// The quanta in each of the `modes` about a `rest`, of ions at these `positions` with these `velocities`.
    pub fn quanta(&self, modes: &[Mode], rest: &[Point], positions: &[Point], velocities: &[Vector3<f64>]) -> Vec<f64> {
        let of = |mode: &Mode| {
            let offset = mode.coordinate(self.ions, positions.iter().zip(rest).map(|(place, rest)| place - rest));
            mode.quanta(offset, mode.coordinate(self.ions, velocities.iter().copied()))
        };
        modes.iter().map(of).collect()
    }
}
