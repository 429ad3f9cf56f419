//! A potential near one point.

use nalgebra::{Matrix3, Rotation3, Vector3};

/// A place, in the coordinates of the trap's [`Space`](super::Space).
pub type Point = Vector3<f64>;

/// A potential and its first two derivatives in three dimensions.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Local {
    /// V, or V/V for one electrode.
    pub potential: f64,
    /// Per µm.
    pub gradient: Vector3<f64>,
    /// Per µm².
    pub hessian: Matrix3<f64>,
}

/// Which parts of a [`Local`] are needed. The others may be left at zero, which saves most of the work.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Parts {
    Potential,
    Gradient,
    All,
}

impl Local {
    /// Adds `other`, this many `times`.
    pub fn add(&mut self, other: &Self, times: f64) {
        self.potential += times * other.potential;
        self.gradient += times * other.gradient;
        self.hessian += times * other.hessian;
    }

    /// The same, this many `times` as large.
    pub fn scaled(&self, times: f64) -> Self {
        Self { potential: times * self.potential, gradient: times * self.gradient, hessian: times * self.hessian }
    }

    /// The same, with its derivatives taken along other `axes`. That rotation takes each coordinate's direction to its new one.
    pub fn seen_along(&self, axes: &Rotation3<f64>) -> Self {
        let axes = axes.matrix();
        Self {
            potential: self.potential,
            gradient: axes.tr_mul(&self.gradient),
            hessian: axes.tr_mul(&self.hessian) * axes,
        }
    }

    /// The product of two functions, by Leibniz's rule.
    pub(crate) fn times(&self, other: &Self) -> Self {
        let mixed = self.gradient * other.gradient.transpose();
        Self {
            potential: self.potential * other.potential,
            gradient: self.potential * other.gradient + other.potential * self.gradient,
            hessian: self.potential * other.hessian + other.potential * self.hessian + mixed + mixed.transpose(),
        }
    }
}

/// What one volt of amplitude on the RF electrodes gives, with φ their potential.
#[derive(Clone, Copy, Debug, Default)]
pub struct RfField {
    /// |∇φ|², which the pseudopotential is proportional to.
    pub square: Local,
    /// ∇φ.
    pub gradient: Vector3<f64>,
    /// The Hessian of φ.
    pub hessian: Matrix3<f64>,
}

impl RfField {
    /// From the three components of ∇φ, each with its own derivatives.
    pub(crate) fn from_components(components: &[Local; 3]) -> Self {
        let mut field = Self::default();
        for (axis, component) in components.iter().enumerate() {
            field.square.add(&component.times(component), 1.0);
            field.gradient[axis] = component.potential;
            field.hessian.set_column(axis, &component.gradient);
        }
        field
    }

    /// From |∇φ|² alone.
    ///
    /// Near a null its Hessian is 2H², with H that of φ. H has no trace, so its largest eigenvalue has one sign and
    /// the other two the other. That fixes the size of the field, but hardly its direction: in a linear trap, any
    /// rotation of the quadrupole about the axis has the same square.
    pub(crate) fn from_square(square: Local) -> Self {
        let principal = square.hessian.symmetric_eigen();
        let stiffest = principal.eigenvalues.imax();
        let mut field = Self { square, ..Self::default() };
        for (index, axis) in principal.eigenvectors.column_iter().enumerate() {
            let size = (principal.eigenvalues[index].max(0.0) / 2.0).sqrt();
            let curvature = if index == stiffest { size } else { -size };
            field.hessian += curvature * axis * axis.transpose();
            // ∇|∇φ|² = 2H∇φ. Along the axis both sides vanish, and their ratio would be noise.
            if principal.eigenvalues[index] > CONFINING * principal.eigenvalues[stiffest] {
                field.gradient += axis * axis.dot(&square.gradient) / (2.0 * curvature);
            }
        }
        field
    }
}

/// The RF confines along a direction if its pseudopotential there has this share of its largest curvature.
const CONFINING: f64 = 0.01;
