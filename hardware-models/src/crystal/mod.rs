//! Several ions in one trap: their energy, where they rest, and how they oscillate.
//!
//! Their energy in eV is Σᵢ qᵢ·Vᵢ(rᵢ) + Σᵢ<ⱼ qᵢqⱼ·κ/|rᵢ − rⱼ|, with κ = e/4πε₀ and Vᵢ the trap's potential for ion i,
//! which holds its own pseudopotential.

mod configuration;
mod equilibrium;
mod modes;

pub use configuration::{IonConfiguration, Parting};
pub use equilibrium::{Equilibrium, Unbound};
pub use modes::Mode;

use crate::series::largest;
use crate::space::{Local, Parts, Point};
use crate::{Ion, Trap};
use nalgebra::{DMatrix, DVector, Matrix3, Vector3};

/// Ions in a trap with fixed voltages.
#[derive(Clone, Copy, Debug)]
pub struct Crystal<'a> {
    /// The trap.
    pub trap: &'a Trap,
    /// The ions, in the order in which they lie along the axis.
    pub ions: &'a [Ion],
    /// Each channel's voltage.
    pub volts: &'a [f64],
}

/// The energy and its derivatives by the coordinates in which the ions are free, ion by ion.
struct Landscape {
    energy: f64,
    gradient: DVector<f64>,
    hessian: DMatrix<f64>,
}

/// `strength`/|d| as a function of the separation d.
fn coulomb(strength: f64, separation: &Vector3<f64>) -> Local {
    let (square, potential) = (separation.norm_squared(), strength / separation.norm());
    Local {
        potential,
        gradient: -potential / square * separation,
        hessian: potential / square * (3.0 / square * separation * separation.transpose() - Matrix3::identity()),
    }
}

impl Crystal<'_> {
    /// The most ions that are solved for.
    pub const MOST_IONS: usize = 50;

    /// The acceleration of each ion.
    pub fn accelerations(&self, positions: &[Point], accelerations: &mut [Vector3<f64>]) {
        for (index, (ion, position)) in self.ions.iter().zip(positions).enumerate() {
            let mut gradient = self.trap.local(*ion, self.volts, position, Parts::Gradient).gradient;
            for other in (0..positions.len()).filter(|&other| other != index) {
                let separation = position - positions[other];
                gradient -= self.ions[other].coulomb_strength() / separation.norm().powi(3) * separation;
            }
            accelerations[index] = -ion.charge_to_mass() * gradient;
        }
    }

    /// No mode of ions at these `positions` has a higher angular frequency, by Gershgorin's bound on the Hessian.
    pub fn fastest_mode(&self, positions: &[Point]) -> f64 {
        let of = |(index, ion): (usize, &Ion)| {
            let held = self.trap.local(*ion, self.volts, &positions[index], Parts::All).hessian;
            let others = (0..positions.len()).filter(|&other| other != index);
            let springs = others.map(|other| {
                4.0 * self.ions[other].coulomb_strength() / (positions[index] - positions[other]).norm().powi(3)
            });
            // The Coulomb force stiffens only the axis, and the trap's radial curvature is on the other rows.
            let axial = held.row(self.trap.axis()).abs().sum() + springs.sum::<f64>();
            ion.frequency(axial.max(held.abs().column_sum().max()))
        };
        largest(self.ions.iter().enumerate().map(of))
    }

    /// The ions repel each other by the part of their separation that `projection` keeps.
    fn landscape(&self, positions: &[Point], projection: &Matrix3<f64>) -> Landscape {
        let size = 3 * positions.len();
        let (mut energy, mut gradient, mut hessian) = (0.0, DVector::zeros(size), DMatrix::zeros(size, size));
        let mut add = |ion: usize, local: &Local| {
            let mut own_gradient = gradient.fixed_rows_mut::<3>(3 * ion);
            own_gradient += local.gradient;
            let mut own_hessian = hessian.fixed_view_mut::<3, 3>(3 * ion, 3 * ion);
            own_hessian += local.hessian;
        };
        let mut couplings = Vec::new();
        for (index, (ion, position)) in self.ions.iter().zip(positions).enumerate() {
            let held = self.trap.local(*ion, self.volts, position, Parts::All).scaled(ion.charge);
            add(index, &held);
            energy += held.potential;
            for other in 0..index {
                let separation = projection * (position - positions[other]);
                let mut pair = coulomb(ion.charge * self.ions[other].coulomb_strength(), &separation);
                pair.hessian = projection * pair.hessian * projection;
                add(index, &pair);
                add(other, &Local { gradient: -pair.gradient, ..pair });
                couplings.extend([(index, other, -pair.hessian), (other, index, -pair.hessian)]);
                energy += pair.potential;
            }
        }
        for (row, column, coupling) in couplings {
            hessian.fixed_view_mut::<3, 3>(3 * row, 3 * column).copy_from(&coupling);
        }
        let free: Vec<usize> = self.coordinates().map(|(ion, axis)| 3 * ion + axis).collect();
        Landscape {
            energy,
            gradient: gradient.select_rows(&free),
            hessian: hessian.select_rows(&free).select_columns(&free),
        }
    }

    /// The ion and the axis of each free coordinate.
    fn coordinates(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let axes = self.trap.free_axes();
        (0..self.ions.len()).flat_map(move |ion| axes.clone().map(move |axis| (ion, axis)))
    }

    /// A vector for each ion, from one entry for each free coordinate.
    fn by_ion<'v>(&self, values: impl IntoIterator<Item = &'v f64>) -> Vec<Vector3<f64>> {
        let mut vectors = vec![Vector3::zeros(); self.ions.len()];
        self.coordinates().zip(values).for_each(|((ion, axis), value)| vectors[ion][axis] = *value);
        vectors
    }
}
