//! What goes into a Lindblad fit, and what comes out.

use super::problem::{PARAMETERS, Parameters, Square, generator_of};
use super::propagator::{ENTRIES, Map};
use crate::Assessment;
use iontwin_hardware_models::{BlochGenerator, Jump};
use nalgebra::{Complex, Vector3};
use serde::{Deserialize, Serialize};
use std::f64::consts::TAU;

/// What the fit minimises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LindbladCost {
    /// Minus the log-likelihood.
    #[default]
    Likelihood,
    /// The paper's RMS Kullback-Leibler divergence. It is less precise than the error bars say; use it to compare.
    KullbackLeibler,
}

/// Options of [`crate::fit_lindblad`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct LindbladOptions {
    /// The chance of reading +1 as −1, and of reading −1 as +1. Fitted if `None`.
    pub readout_error: Option<[f64; 2]>,
    /// What to minimise.
    pub cost: LindbladCost,
    /// Whether to add the paper's penalty on rotations faster than the Nyquist frequency.
    pub nyquist_penalty: bool,
}

/// A value and its standard deviation.
#[derive(Clone, Copy, Debug)]
struct Uncertain {
    value: f64,
    err: f64,
}

/// One eigen-channel of the dissipator.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JumpEstimate {
    /// The rate, for an operator with Tr L†L = 1 such as |0⟩⟨1|.
    pub rate_per_us: f64,
    /// Its error, which allows for mixing with a channel of nearly the same rate.
    pub rate_err_per_us: f64,
    /// The real part of the traceless operator, in the basis |0⟩, |1⟩.
    pub operator_re: [[f64; 2]; 2],
    /// Its imaginary part.
    pub operator_im: [[f64; 2]; 2],
    /// The operator's error in norm. Near 1, any mixture with another channel fits as well.
    pub operator_err: f64,
}

/// The result of [`crate::fit_lindblad`]. Each `_err` is one standard deviation.
///
/// The errors allow for the positivity constraint, and do not shrink to nothing on its boundary.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LindbladFit {
    /// Whether to believe it.
    #[serde(flatten)]
    pub assessment: Assessment,
    /// The matrix in dr/dt = matrix·r + offset, by rows.
    pub bloch_matrix_per_us: [[f64; 3]; 3],
    /// The offset.
    pub bloch_offset_per_us: [f64; 3],
    /// The matrix's errors.
    pub bloch_matrix_err_per_us: Option<[[f64; 3]; 3]>,
    /// The offset's errors.
    pub bloch_offset_err_per_us: Option<[f64; 3]>,
    /// What follows from the generator.
    #[serde(flatten)]
    pub derived: Derived,
    /// The model's value for each row of the table.
    #[serde(skip)]
    pub fitted: Vec<f64>,
}

/// The physics in a generator, and how the fit went. A quantity that the data do not bound is `None`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Derived {
    /// h/2π in H/ħ = ½ h·σ.
    pub hamiltonian_mhz: [f64; 3],
    /// Its errors.
    pub hamiltonian_err_mhz: [f64; 3],
    /// The three channels, fastest first.
    pub jumps: Vec<JumpEstimate>,
    /// The rates of |1⟩ → |0⟩ and of |0⟩ → |1⟩, and the pure dephasing 1/T₂ − 1/2T₁. Unlike the channels, these are
    /// well defined when two rates are equal.
    pub down_up_dephasing_per_us: [f64; 3],
    /// Their errors.
    pub down_up_dephasing_err_per_us: [f64; 3],
    /// The decay time of z.
    pub t1_us: Option<f64>,
    /// Its error.
    pub t1_err_us: Option<f64>,
    /// The decay time of x and y, from the mean of their rates.
    pub t2_us: Option<f64>,
    /// Its error.
    pub t2_err_us: Option<f64>,
    /// T₁/T₂: the decay of coherence over that of population.
    pub decay_ratio: Option<f64>,
    /// Its error.
    pub decay_ratio_err: Option<f64>,
    /// The decay rates of the matrix's eigenmodes, fastest first.
    pub mode_decay_per_us: [f64; 3],
    /// The Bloch vector that every state tends to.
    pub steady_state: Option<[f64; 3]>,
    /// Its errors.
    pub steady_state_err: Option<[f64; 3]>,
    /// For counts, the chance of reading +1 as −1 and of reading −1 as +1. If fitted, they include preparation error.
    pub readout_error: Option<[f64; 2]>,
    /// Their errors.
    pub readout_error_err: Option<[f64; 2]>,
    /// The chance of preparing the opposite state. It is 0 unless the data cannot be fitted without it.
    pub prep_error: f64,
    /// The value read for +1 and for −1.
    pub signal_levels: [f64; 2],
    /// The paper's infidelity: the RMS difference between measured and fitted probabilities.
    pub infidelity: f64,
    /// 0.5/√M, which bounds the mean infidelity that projection noise causes.
    pub infidelity_limit: f64,
    /// Half the sampling rate.
    pub nyquist_mhz: f64,
    /// Whether the rotation is near or above the Nyquist frequency.
    pub aliasing: bool,
    /// What these data cannot tell apart.
    pub notes: Vec<String>,
}

impl LindbladFit {
    /// The affine map of the Bloch ball after `time_us` at a laser detuning: r ↦ map·(r, 1).
    pub fn map_at(&self, time_us: f64, detuning_mhz: f64) -> [[f64; 4]; 3] {
        let entry = |index: usize| {
            if index % 4 == 3 {
                self.bloch_offset_per_us[index / 4]
            } else {
                self.bloch_matrix_per_us[index / 4][index % 4]
            }
        };
        let mut generator: [f64; ENTRIES] = std::array::from_fn(entry);
        (generator[1], generator[4]) = (generator[1] - TAU * detuning_mhz, generator[4] + TAU * detuning_mhz);
        Map::exp(&generator, time_us).value
    }

    /// The value that `setting` is expected to give.
    pub fn expected(&self, setting: &iontwin_lab::Setting) -> f64 {
        let (map, [x, y, z]) = (
            self.map_at(setting.time - setting.start, setting.detuning / TAU),
            setting.prep.map(|part| part * (1.0 - 2.0 * self.derived.prep_error)),
        );
        let projection: f64 = map
            .iter()
            .zip(setting.basis)
            .map(|(row, along)| along * (row[0] * x + row[1] * y + row[2] * z + row[3]))
            .sum();
        let [up, down] = self.derived.signal_levels;
        down + (up - down) * (1.0 + projection) / 2.0
    }

    /// The generator `x` and all that follows from it, with errors from `covariance`.
    pub(super) fn describe(x: &Parameters, covariance: &Square) -> Self {
        let linear = |of: &dyn Fn(&BlochGenerator) -> f64| {
            let slopes = Parameters::from_fn(|index, _| of(&generator_of(&Parameters::ith(index, 1.0))));
            Uncertain { value: slopes.dot(x), err: slopes.dot(&(covariance * slopes)).max(0.0).sqrt() }
        };
        let (generator, errors) = (generator_of(x), generator_of(&covariance.diagonal().map(f64::sqrt)));
        let hamiltonian = [0, 1, 2].map(|axis| linear(&|generator| generator.hamiltonian()[axis] / TAU));
        let (population, coherence) =
            (|g: &BlochGenerator| -g.matrix.m33, |g: &BlochGenerator| -(g.matrix.m11 + g.matrix.m22) / 2.0);
        // The reciprocal of a rate within two error bars of zero has no error bar.
        let bounded = |rate: Uncertain| (rate.value > 2.0 * rate.err).then_some(rate);
        let (gamma1, gamma2) = (bounded(linear(&population)), bounded(linear(&coherence)));
        let ratio = gamma1.map(|gamma1| (coherence(&generator) / gamma1.value, gamma1.value));

        let eigenvalues = generator
            .matrix
            .try_schur(f64::EPSILON, 1000)
            .map_or(generator.matrix.diagonal(), |schur| schur.complex_eigenvalues().map(|value| value.re));
        let mut mode_decay_per_us: [f64; 3] = (-eigenvalues).into();
        mode_decay_per_us.sort_by(|a, b| b.total_cmp(a));
        let steady = generator.matrix.try_inverse().map(|inverse| {
            let state = -inverse * generator.offset;
            (
                state.into(),
                [0, 1, 2].map(|axis| linear(&|change| (inverse * (change.matrix * state + change.offset))[axis]).err),
            )
        });
        let steady = steady.filter(|(_, errors)| errors.iter().all(|err| *err < 1.0));
        let flip = |sign: f64| linear(&|g| (population(g) + sign * g.offset.z) / 2.0);
        let plain_rates = [flip(1.0), flip(-1.0), linear(&|g| coherence(g) - population(g) / 2.0)];
        let derived = Derived {
            down_up_dephasing_per_us: plain_rates.map(|rate| rate.value),
            down_up_dephasing_err_per_us: plain_rates.map(|rate| rate.err),
            hamiltonian_mhz: hamiltonian.map(|component| component.value),
            hamiltonian_err_mhz: hamiltonian.map(|component| component.err),
            jumps: jumps(&generator, &linear),
            t1_us: gamma1.map(|rate| rate.value.recip()),
            t1_err_us: gamma1.map(|rate| rate.err / rate.value.powi(2)),
            t2_us: gamma2.map(|rate| rate.value.recip()),
            t2_err_us: gamma2.map(|rate| rate.err / rate.value.powi(2)),
            decay_ratio: ratio.map(|ratio| ratio.0),
            decay_ratio_err: ratio
                .map(|(ratio, gamma1)| linear(&|change| (coherence(change) - ratio * population(change)) / gamma1).err),
            mode_decay_per_us,
            steady_state: steady.map(|steady| steady.0),
            steady_state_err: steady.map(|steady| steady.1),
            readout_error: Some([x[ENTRIES], x[ENTRIES + 1]]),
            readout_error_err: Some(
                [ENTRIES, PARAMETERS - 1]
                    .map(|index| covariance[(index, index)].sqrt())
                    .map(|err| if err < 1e-20 { 0.0 } else { err }),
            ),
            ..Derived::default()
        };
        Self {
            bloch_matrix_per_us: generator.matrix.transpose().into(),
            bloch_offset_per_us: generator.offset.into(),
            bloch_matrix_err_per_us: Some(errors.matrix.transpose().into()),
            bloch_offset_err_per_us: Some(errors.offset.into()),
            derived,
            ..Self::default()
        }
    }
}

type Linear<'a> = dyn Fn(&dyn Fn(&BlochGenerator) -> f64) -> Uncertain + 'a;

/// Diagonalises the dissipator. Noise mixes channels whose rates are close, which perturbation theory prices.
fn jumps(generator: &BlochGenerator, linear: &Linear) -> Vec<JumpEstimate> {
    let Some(eigen) = generator.kossakowski().try_symmetric_eigen(f64::EPSILON, 1000) else { return Vec::new() };
    let vectors: Vec<Vector3<Complex<f64>>> = eigen.eigenvectors.column_iter().map(Into::into).collect();
    let variance = |i: usize, j: usize| {
        let element = |change: &BlochGenerator| vectors[i].dotc(&(change.kossakowski() * vectors[j]));
        linear(&|change| element(change).re).err.powi(2) + linear(&|change| element(change).im).err.powi(2)
    };
    let channel = |i: usize| {
        let (mut rate_variance, mut mixing) = (variance(i, i), 0.0);
        for j in (0..3).filter(|&j| j != i) {
            let coupling = variance(i, j);
            let share = (4.0 * coupling / (eigen.eigenvalues[i] - eigen.eigenvalues[j]).powi(2)).min(1.0);
            (rate_variance, mixing) =
                (rate_variance + coupling * share, mixing + if share < 1.0 { share / 4.0 } else { 1.0 });
        }
        let operator = Jump::from_paulis(1.0, vectors[i].unscale(2f64.sqrt())).operator;
        let largest = operator
            .iter()
            .copied()
            .fold(Complex::ZERO, |most, entry| if entry.norm() > most.norm() { entry } else { most });
        let operator = (operator * largest.conj().unscale(largest.norm())).transpose();
        JumpEstimate {
            rate_per_us: 2.0 * eigen.eigenvalues[i].max(0.0),
            rate_err_per_us: 2.0 * rate_variance.sqrt(),
            operator_re: operator.map(|entry| entry.re).into(),
            operator_im: operator.map(|entry| entry.im).into(),
            operator_err: f64::sqrt(mixing).min(1.0),
        }
    };
    let mut channels: Vec<_> = (0..3).map(channel).collect();
    channels.sort_by(|a, b| b.rate_per_us.total_cmp(&a.rate_per_us));
    channels
}
