//! A qubit's Markovian master equation, in its three equivalent forms.

use nalgebra::{Complex, Matrix2, Matrix3, Vector3};

/// The Hermitian matrix C of the dissipator Σ Cᵢⱼ(σᵢρσⱼ − ½{σⱼσᵢ, ρ}). It is physical if positive semidefinite.
pub type Kossakowski = Matrix3<Complex<f64>>;

/// One decay channel.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Jump {
    /// Per µs.
    pub rate: f64,
    /// In the basis |0⟩, |1⟩, where σz|0⟩ = +|0⟩.
    pub operator: Matrix2<Complex<f64>>,
}

/// A Hamiltonian and jump operators.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Lindbladian {
    /// h in H/ħ = ½ h·σ.
    pub hamiltonian: Vector3<f64>,
    /// The decay channels.
    pub jumps: Vec<Jump>,
}

/// dr/dt = `matrix`·r + `offset`, for the Bloch vector r.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct BlochGenerator {
    /// Per µs.
    pub matrix: Matrix3<f64>,
    /// Per µs.
    pub offset: Vector3<f64>,
}

fn paulis() -> [Matrix2<Complex<f64>>; 3] {
    let (zero, one, i) = (Complex::ZERO, Complex::ONE, Complex::I);
    [Matrix2::new(zero, one, one, zero), Matrix2::new(zero, -i, i, zero), Matrix2::new(one, zero, zero, -one)]
}

impl Jump {
    /// The channel with operator a·σ.
    pub fn from_paulis(rate: f64, a: Vector3<Complex<f64>>) -> Self {
        Self { rate, operator: paulis().iter().zip(&a).map(|(pauli, &a)| pauli * a).sum() }
    }
}

impl Lindbladian {
    /// Applies the master equation to each Pauli matrix.
    pub fn bloch(&self) -> BlochGenerator {
        let paulis = paulis();
        let dissipate = |rho: &Matrix2<Complex<f64>>| {
            let change: Matrix2<_> = (self.jumps.iter())
                .map(|Jump { rate, operator }| {
                    let loss = operator.adjoint() * operator;
                    (operator * rho * operator.adjoint() - (loss * rho + rho * loss).unscale(2.0)).scale(*rate)
                })
                .sum();
            Vector3::from(paulis.map(|pauli| (pauli * change).trace().re / 2.0))
        };
        let decay = Matrix3::from_columns(&paulis.map(|pauli| dissipate(&pauli)));
        BlochGenerator { matrix: decay + self.hamiltonian.cross_matrix(), offset: dissipate(&Matrix2::identity()) }
    }
}

impl BlochGenerator {
    /// h in H/ħ = ½ h·σ, with traceless jump operators.
    pub fn hamiltonian(&self) -> Vector3<f64> {
        let m = &self.matrix;
        Vector3::new(m.m32 - m.m23, m.m13 - m.m31, m.m21 - m.m12) / 2.0
    }

    /// The dissipator. It is linear in the generator.
    pub fn kossakowski(&self) -> Kossakowski {
        let symmetric = (self.matrix + self.matrix.transpose()) / 2.0;
        let real = symmetric / 2.0 - Matrix3::identity() * symmetric.trace() / 4.0;
        real.zip_map(&(self.offset.cross_matrix() / 4.0), Complex::new)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn the_generator_gives_back_its_hamiltonian_and_jump(x in prop::array::uniform9(-1.0..1.0f64)) {
            let a = Vector3::from_fn(|i, _| Complex::new(x[i], x[i + 3]));
            let hamiltonian = Vector3::from_column_slice(&x[6..]);
            let generator = Lindbladian { hamiltonian, jumps: vec![Jump::from_paulis(0.7, a)] }.bloch();
            prop_assert!((generator.hamiltonian() - hamiltonian).norm() < 1e-12);
            prop_assert!((generator.kossakowski() - (a * a.adjoint()).scale(0.7)).norm() < 1e-12);
        }
    }
}
