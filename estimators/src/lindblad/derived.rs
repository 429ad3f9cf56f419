//! The physics in a fitted generator: decay times, the steady state and the jump operators, each with its error.
//!
//! A quantity q that is linear in the generator has the variance sᵀ·C·s, with s = ∂q/∂x and C the fit's covariance.
//! Any other is first made linear about the fit.

use super::problem::{Parameters, Square, generator_of};
use super::propagator::ENTRIES;
use super::{Derived, JumpEstimate, LindbladFit};
use iontwin_hardware_models::{BlochGenerator, Jump};
use nalgebra::{Complex, Vector3};
use std::f64::consts::{SQRT_2, TAU};

/// The reciprocal of a rate within this many error bars of zero has no error bar.
const BOUNDED_SIGMAS: f64 = 2.0;
/// An error below this is that of a parameter that was held.
const HELD: f64 = 1e-20;
/// A 3 × 3 eigenproblem needs a handful of sweeps. This many only stop a NaN from hanging it.
const MOST_SWEEPS: usize = 1000;

/// A value and its standard deviation.
#[derive(Clone, Copy, Debug)]
struct Uncertain {
    value: f64,
    err: f64,
}

/// 1/T₁.
fn population_decay(generator: &BlochGenerator) -> f64 {
    -generator.matrix.m33
}

/// 1/T₂.
fn coherence_decay(generator: &BlochGenerator) -> f64 {
    -(generator.matrix.m11 + generator.matrix.m22) / 2.0
}

/// The fitted parameters, and their covariance.
pub(super) struct Estimate<'a> {
    pub x: &'a Parameters,
    pub covariance: &'a Square,
}

impl Estimate<'_> {
    /// The generator and all that follows from it.
    pub fn describe(&self) -> LindbladFit {
        let generator = generator_of(self.x);
        let errors = generator_of(&self.covariance.diagonal().map(f64::sqrt));
        LindbladFit {
            bloch_matrix_per_us: generator.matrix.transpose().into(),
            bloch_offset_per_us: generator.offset.into(),
            bloch_matrix_err_per_us: Some(errors.matrix.transpose().into()),
            bloch_offset_err_per_us: Some(errors.offset.into()),
            derived: self.derived(&generator),
            ..LindbladFit::default()
        }
    }

    fn derived(&self, generator: &BlochGenerator) -> Derived {
        let hamiltonian = [0, 1, 2].map(|axis| self.linear(|generator| generator.hamiltonian()[axis] / TAU));
        let plain_rates = self.down_up_dephasing();
        let [t1, t2] = [population_decay, coherence_decay].map(|rate| self.decay_time(rate));
        let ratio = t1.map(|_| self.decay_ratio(generator));
        let steady = self.steady_state(generator);
        let readout_err = |index: usize| Some(self.covariance[(index, index)].sqrt()).filter(|err| *err >= HELD);
        Derived {
            hamiltonian_mhz: hamiltonian.map(|component| component.value),
            hamiltonian_err_mhz: hamiltonian.map(|component| component.err),
            jumps: self.jumps(generator),
            down_up_dephasing_per_us: plain_rates.map(|rate| rate.value),
            down_up_dephasing_err_per_us: plain_rates.map(|rate| rate.err),
            t1_us: t1.map(|time| time.value),
            t1_err_us: t1.map(|time| time.err),
            t2_us: t2.map(|time| time.value),
            t2_err_us: t2.map(|time| time.err),
            decay_ratio: ratio.map(|ratio| ratio.value),
            decay_ratio_err: ratio.map(|ratio| ratio.err),
            mode_decay_per_us: mode_decays(generator),
            steady_state: steady.map(|state| state.map(|component| component.value)),
            steady_state_err: steady.map(|state| state.map(|component| component.err)),
            readout_error: Some([self.x[ENTRIES], self.x[ENTRIES + 1]]),
            readout_error_err: Some([ENTRIES, ENTRIES + 1].map(|index| readout_err(index).unwrap_or(0.0))),
            ..Derived::default()
        }
    }

    fn linear(&self, quantity: impl Fn(&BlochGenerator) -> f64) -> Uncertain {
        let slopes = Parameters::from_fn(|index, _| quantity(&generator_of(&Parameters::ith(index, 1.0))));
        Uncertain { value: slopes.dot(self.x), err: slopes.dot(&(self.covariance * slopes)).max(0.0).sqrt() }
    }

    /// T = 1/Γ, with δT = δΓ/Γ².
    fn decay_time(&self, rate: fn(&BlochGenerator) -> f64) -> Option<Uncertain> {
        let Uncertain { value, err } = self.linear(rate);
        (value > BOUNDED_SIGMAS * err).then(|| Uncertain { value: value.recip(), err: err / value.powi(2) })
    }

    /// R = Γ₂/Γ₁, with δR = (δΓ₂ − R·δΓ₁)/Γ₁.
    fn decay_ratio(&self, generator: &BlochGenerator) -> Uncertain {
        let gamma1 = population_decay(generator);
        let value = coherence_decay(generator) / gamma1;
        let change = self.linear(|change| (coherence_decay(change) - value * population_decay(change)) / gamma1);
        Uncertain { value, err: change.err }
    }

    /// (Γ₁ ± b_z)/2, and Γ₂ − Γ₁/2.
    fn down_up_dephasing(&self) -> [Uncertain; 3] {
        let flip = |sign: f64| self.linear(|generator| (population_decay(generator) + sign * generator.offset.z) / 2.0);
        let dephasing = self.linear(|generator| coherence_decay(generator) - population_decay(generator) / 2.0);
        [flip(1.0), flip(-1.0), dephasing]
    }

    /// s = −M⁻¹·b, with δs = −M⁻¹·(δM·s + δb). `None` if a component could lie anywhere in the ball.
    fn steady_state(&self, generator: &BlochGenerator) -> Option<[Uncertain; 3]> {
        let inverse = generator.matrix.try_inverse()?;
        let state = -inverse * generator.offset;
        let component = |axis: usize| Uncertain {
            value: state[axis],
            err: self.linear(|change| (inverse * (change.matrix * state + change.offset))[axis]).err,
        };
        Some([0, 1, 2].map(component)).filter(|state| state.iter().all(|component| component.err < 1.0))
    }

    /// Diagonalises the dissipator.
    ///
    /// Noise of variance v between channels whose rates differ by Δ mixes them by the angle √v/Δ, up to an even
    /// mixture. That adds to the errors of both the operator and the rate.
    fn jumps(&self, generator: &BlochGenerator) -> Vec<JumpEstimate> {
        let Some(eigen) = generator.kossakowski().try_symmetric_eigen(f64::EPSILON, MOST_SWEEPS) else {
            return Vec::new();
        };
        let vectors: Vec<Vector3<Complex<f64>>> = eigen.eigenvectors.column_iter().map(Into::into).collect();
        let variance = |i: usize, j: usize| {
            let element = |change: &BlochGenerator| vectors[i].dotc(&(change.kossakowski() * vectors[j]));
            self.linear(|change| element(change).re).err.powi(2) + self.linear(|change| element(change).im).err.powi(2)
        };
        let channel = |i: usize| {
            let (mut rate_variance, mut mixing) = (variance(i, i), 0.0);
            for j in (0..3).filter(|&j| j != i) {
                let coupling = variance(i, j);
                let share = (4.0 * coupling / (eigen.eigenvalues[i] - eigen.eigenvalues[j]).powi(2)).min(1.0);
                rate_variance += coupling * share;
                mixing += if share < 1.0 { share / 4.0 } else { 1.0 };
            }
            JumpEstimate {
                rate_per_us: 2.0 * eigen.eigenvalues[i].max(0.0),
                rate_err_per_us: 2.0 * rate_variance.sqrt(),
                operator_err: f64::sqrt(mixing).min(1.0),
                ..with_operator(&vectors[i])
            }
        };
        let mut channels: Vec<_> = (0..3).map(channel).collect();
        channels.sort_by(|a, b| b.rate_per_us.total_cmp(&a.rate_per_us));
        channels
    }
}

/// A channel with only its operator, `paulis`·σ/√2, whose free phase makes its largest entry positive.
fn with_operator(paulis: &Vector3<Complex<f64>>) -> JumpEstimate {
    let operator = Jump::from_paulis(1.0, paulis.unscale(SQRT_2)).operator;
    let larger = |most: Complex<f64>, entry: Complex<f64>| if entry.norm() > most.norm() { entry } else { most };
    let largest = operator.iter().copied().fold(Complex::ZERO, larger);
    let by_rows = (operator * largest.conj().unscale(largest.norm())).transpose();
    JumpEstimate {
        operator_re: by_rows.map(|entry| entry.re).into(),
        operator_im: by_rows.map(|entry| entry.im).into(),
        ..JumpEstimate::default()
    }
}

/// Minus the real parts of the matrix's eigenvalues, fastest first.
fn mode_decays(generator: &BlochGenerator) -> [f64; 3] {
    let schur = generator.matrix.try_schur(f64::EPSILON, MOST_SWEEPS);
    let growths = schur.map_or(generator.matrix.diagonal(), |schur| schur.complex_eigenvalues().map(|value| value.re));
    let mut decays: [f64; 3] = (-growths).into();
    decays.sort_by(|a, b| b.total_cmp(a));
    decays
}
