//! What goes into a Lindblad fit, and what comes out.

use super::propagator::{ENTRIES, Map};
use crate::nulls::{self, NULL, written_with_nulls};
use crate::{Assessment, SetAside};
use serde::{Deserialize, Serialize};
use std::f64::consts::TAU;

/// What the fit minimises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum LindbladCost {
    /// Minus the log-likelihood.
    #[default]
    Likelihood,
    /// The RMS Kullback-Leibler divergence of Ben Av et al. (2020). It is less precise than the error bars say; use it to compare.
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
    /// Whether to add a penalty on rotations faster than the Nyquist frequency.
    pub nyquist_penalty: bool,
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
#[serde(remote = "Self")]
#[non_exhaustive]
pub struct LindbladFit {
    /// Whether to believe it.
    #[serde(flatten)]
    pub assessment: Assessment,
    /// The matrix in dr/dt = matrix·r + offset, by rows.
    #[serde(deserialize_with = "nulls::values")]
    pub bloch_matrix_per_us: [[f64; 3]; 3],
    /// The offset.
    #[serde(deserialize_with = "nulls::values")]
    pub bloch_offset_per_us: [f64; 3],
    /// The matrix's errors.
    #[serde(default, deserialize_with = "nulls::errors")]
    pub bloch_matrix_err_per_us: Option<[[f64; 3]; 3]>,
    /// The offset's errors.
    #[serde(default, deserialize_with = "nulls::errors")]
    pub bloch_offset_err_per_us: Option<[f64; 3]>,
    /// What follows from the generator.
    #[serde(flatten)]
    pub derived: Derived,
    /// The model's value for each row of the table.
    #[serde(skip)]
    pub fitted: Vec<f64>,
    /// The rows that were not used.
    #[serde(default)]
    pub set_aside: Vec<SetAside>,
    #[serde(skip)]
    pub(super) unfixed: Unfixed,
}

written_with_nulls!(LindbladFit);

/// The entries that the data do not fix.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Unfixed {
    /// Each row of the matrix, and then its offset.
    pub generator: [[bool; 4]; 3],
    pub hamiltonian: [bool; 3],
}

impl Unfixed {
    pub const ALL: Self = Self { generator: [[true; 4]; 3], hamiltonian: [true; 3] };
}

/// The physics in a generator, and how the fit went. A quantity that the data do not bound is `None`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Derived {
    /// h/2π in H/ħ = ½ h·σ.
    #[serde(deserialize_with = "nulls::values")]
    pub hamiltonian_mhz: [f64; 3],
    /// Its errors.
    #[serde(deserialize_with = "nulls::errors")]
    pub hamiltonian_err_mhz: [f64; 3],
    /// The three channels, fastest first.
    pub jumps: Vec<JumpEstimate>,
    /// The rates of |1⟩ → |0⟩ and of |0⟩ → |1⟩, and the pure dephasing 1/T₂ − 1/2T₁. Unlike the channels, these are
    /// well defined when two rates are equal.
    #[serde(deserialize_with = "nulls::values")]
    pub down_up_dephasing_per_us: [f64; 3],
    /// Their errors.
    #[serde(deserialize_with = "nulls::errors")]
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
    #[serde(deserialize_with = "nulls::values")]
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
    /// The RMS difference between measured and fitted probabilities.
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
    /// The same with NaN for each entry that the data do not fix, which is written as `null`. The fields themselves hold
    /// one of the many generators that fit such data.
    pub fn as_reported(&self) -> Self {
        let (mut fit, Unfixed { generator, hamiltonian }) = (self.clone(), self.unfixed);
        for (i, j) in (0..3).flat_map(|i| (0..4).map(move |j| (i, j))).filter(|&(i, j)| generator[i][j]) {
            if j == 3 {
                fit.bloch_offset_per_us[i] = NULL;
                fit.bloch_offset_err_per_us.iter_mut().for_each(|errors| errors[i] = NULL);
            } else {
                fit.bloch_matrix_per_us[i][j] = NULL;
                fit.bloch_matrix_err_per_us.iter_mut().for_each(|errors| errors[i][j] = NULL);
            }
        }
        let derived = &mut fit.derived;
        for axis in (0..3).filter(|&axis| hamiltonian[axis]) {
            (derived.hamiltonian_mhz[axis], derived.hamiltonian_err_mhz[axis]) = (NULL, NULL);
        }
        if generator.as_flattened().contains(&true) {
            derived.mode_decay_per_us = [NULL; 3];
            (derived.down_up_dephasing_per_us, derived.down_up_dephasing_err_per_us) = ([NULL; 3], [NULL; 3]);
        }
        fit
    }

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
        // A detuning δ adds ẋ = −δ·y and ẏ = δ·x. The entries go row by row, four to a row.
        const X_FROM_Y: usize = 1;
        const Y_FROM_X: usize = 4;
        generator[X_FROM_Y] -= TAU * detuning_mhz;
        generator[Y_FROM_X] += TAU * detuning_mhz;
        Map::exp(&generator, time_us).value
    }

    /// The value that `setting` is expected to give.
    pub fn expected(&self, setting: &iontwin_lab::Setting) -> f64 {
        let map = self.map_at(setting.time - setting.start, setting.detuning / TAU);
        let [x, y, z] = setting.prep.map(|part| part * (1.0 - 2.0 * self.derived.prep_error));
        let projection: f64 = map
            .iter()
            .zip(setting.basis)
            .map(|(row, along)| along * (row[0] * x + row[1] * y + row[2] * z + row[3]))
            .sum();
        let [up, down] = self.derived.signal_levels;
        down + (up - down) * (1.0 + projection) / 2.0
    }
}
