//! What is left of a fit whose data cannot fix all twelve parameters.

use super::derived::Estimate;
use super::problem::{Parameters, Problem, Square};
use super::result::Unfixed;
use super::{LindbladFit, SPANNED, UNRESOLVED};
use crate::series::mean;
use crate::{DecayFit, DecayOptions};
use iontwin_lab::Measurements;

/// Keeps what the data fix of `fit`, which is at `x`, with error bars from the `unconstrained` covariance.
///
/// Positivity ties the entries together, and would make one that was never measured look as if it had been.
pub(super) fn keep_what_is_fixed(fit: &mut LindbladFit, problem: &Problem, x: &Parameters, unconstrained: &Square) {
    let free = Estimate { x, covariance: unconstrained }.describe();
    let is_measured =
        |axis: usize| mean(problem.points.iter().map(|point| point.setting.basis[axis].powi(2))) > SPANNED;
    let is_fixed = |i: usize, j: usize| {
        let index = 4 * i + j;
        is_measured(i)
            && (j == 3 || is_measured(j))
            && unconstrained[(index, index)].sqrt() * problem.times[0] < UNRESOLVED
    };
    fit.unfixed.generator = std::array::from_fn(|i| std::array::from_fn(|j| !is_fixed(i, j)));
    fit.unfixed.hamiltonian = [(1, 2), (2, 0), (0, 1)].map(|(i, j)| !is_fixed(i, j) || !is_fixed(j, i));
    (fit.bloch_matrix_err_per_us, fit.bloch_offset_err_per_us) =
        (free.bloch_matrix_err_per_us, free.bloch_offset_err_per_us);
    let (derived, free) = (&mut fit.derived, free.derived);
    derived.hamiltonian_err_mhz = free.hamiltonian_err_mhz;
    (derived.t1_us, derived.t1_err_us) = free.t1_us.zip(free.t1_err_us).filter(|_| is_fixed(2, 2)).unzip();
    (derived.t2_us, derived.t2_err_us) =
        free.t2_us.zip(free.t2_err_us).filter(|_| is_fixed(0, 0) && is_fixed(1, 1)).unzip();
    forget_the_channels(fit);
}

fn forget_the_channels(fit: &mut LindbladFit) {
    let derived = &mut fit.derived;
    (derived.decay_ratio, derived.decay_ratio_err, derived.steady_state, derived.steady_state_err) =
        (None, None, None, None);
    derived.jumps.clear();
}

/// Keeps no number of the generator's.
pub(crate) fn keep_nothing(fit: &mut LindbladFit) {
    fit.unfixed = Unfixed::ALL;
    let derived = &mut fit.derived;
    (derived.t1_us, derived.t1_err_us, derived.t2_us, derived.t2_err_us) = (None, None, None, None);
    (derived.readout_error, derived.readout_error_err) = (None, None);
    derived.notes.clear();
    forget_the_channels(fit);
}

/// If the rows are plain T₁ or Ramsey traces, gives `fit` the numbers of a decay fit in place of its own.
pub(super) fn take_from_a_decay_fit(
    fit: &mut LindbladFit,
    measurements: &Measurements,
    readout_error: Option<[f64; 2]>,
) {
    let found = crate::decay::fit_as_given(
        std::slice::from_ref(measurements),
        &DecayOptions { readout_error, ..Default::default() },
    );
    let DecayFit { t1_us, t1_err_us, t2_us, t2_err_us, resonance_mhz, resonance_err_mhz, .. } = found;
    if !found.assessment.is_ok() {
        return;
    }
    keep_nothing(fit);
    let derived = &mut fit.derived;
    (derived.t1_us, derived.t1_err_us, derived.t2_us, derived.t2_err_us) = (t1_us, t1_err_us, t2_us, t2_err_us);
    derived.notes =
        vec!["T1, T2 and the rotation about z are those of a qubit with no drive, which these rows fit.".into()];
    if let Some((resonance, err)) = resonance_mhz.zip(resonance_err_mhz) {
        (derived.hamiltonian_mhz[2], derived.hamiltonian_err_mhz[2]) = (-resonance, err);
        fit.unfixed.hamiltonian[2] = false;
    }
}
