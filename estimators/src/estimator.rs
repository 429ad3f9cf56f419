//! The trait through which anyone's estimator gets our scenarios, campaigns and gates.

use crate::{DecayFit, RabiFit};
use crate::{HamiltonianFit, HamiltonianOptions, LindbladFit, LindbladOptions, PulseFit, PulseOptions, Tracker};
use crate::{MotionFit, MotionOptions};
use iontwin_lab::Measurements;

/// An estimator could not give a result at all. A fit that ran but is not to be believed has a verdict instead.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the estimator failed: {0}")]
pub struct EstimatorError(pub String);

/// Turns measurements into estimates. Implement the kinds of fit that you offer.
pub trait Estimator: Sync {
    /// Ω(t) and the resonance from a shut-off scan.
    fn hamiltonian(&self, _measurements: &Measurements) -> Result<HamiltonianFit, EstimatorError> {
        Err(EstimatorError("it offers no Hamiltonian fit".into()))
    }

    /// Ω and the resonance of each probe pulse.
    fn pulse(&self, _measurements: &Measurements) -> Result<PulseFit, EstimatorError> {
        Err(EstimatorError("it offers no pulse fit".into()))
    }

    /// The Bloch generator from tomography.
    fn lindblad(&self, _measurements: &Measurements) -> Result<LindbladFit, EstimatorError> {
        Err(EstimatorError("it offers no Lindblad fit".into()))
    }

    /// Ω, the resonance and the damping of a constant drive.
    fn rabi(&self, _measurements: &Measurements) -> Result<RabiFit, EstimatorError> {
        Err(EstimatorError("it offers no Rabi fit".into()))
    }

    /// T₁, T₂ and the fringes' frequency.
    fn decay(&self, _measurements: &Measurements) -> Result<DecayFit, EstimatorError> {
        Err(EstimatorError("it offers no decay fit".into()))
    }

    /// The quanta of a mode with this Lamb-Dicke factor, and its heating rate.
    fn motion(&self, _measurements: &Measurements, _lamb_dicke: f64) -> Result<MotionFit, EstimatorError> {
        Err(EstimatorError("it offers no fit of the motion".into()))
    }

    /// The same as [`Estimator::hamiltonian`], for rows that a planner has followed. Ours starts where that ended.
    #[doc(hidden)]
    fn hamiltonian_near(
        &self,
        measurements: &Measurements,
        _tracker: &Tracker,
    ) -> Result<HamiltonianFit, EstimatorError> {
        self.hamiltonian(measurements)
    }

    /// Whether it is our own.
    #[doc(hidden)]
    fn is_built_in(&self) -> bool {
        false
    }
}

/// Our own estimators, with their default options.
#[derive(Clone, Copy, Debug, Default)]
pub struct BuiltIn;

impl Estimator for BuiltIn {
    fn hamiltonian(&self, measurements: &Measurements) -> Result<HamiltonianFit, EstimatorError> {
        Ok(crate::fit_hamiltonian(measurements, &HamiltonianOptions::default()))
    }

    fn pulse(&self, measurements: &Measurements) -> Result<PulseFit, EstimatorError> {
        Ok(crate::fit_pulse(measurements, &PulseOptions::default()))
    }

    fn lindblad(&self, measurements: &Measurements) -> Result<LindbladFit, EstimatorError> {
        Ok(crate::fit_lindblad(measurements, &LindbladOptions::default()))
    }

    fn rabi(&self, measurements: &Measurements) -> Result<RabiFit, EstimatorError> {
        Ok(crate::fit_rabi(std::slice::from_ref(measurements), &Default::default()))
    }

    fn decay(&self, measurements: &Measurements) -> Result<DecayFit, EstimatorError> {
        Ok(crate::fit_decay(std::slice::from_ref(measurements), &Default::default()))
    }

    fn motion(&self, measurements: &Measurements, lamb_dicke: f64) -> Result<MotionFit, EstimatorError> {
        Ok(crate::fit_motion(std::slice::from_ref(measurements), &MotionOptions::new(lamb_dicke)))
    }

    fn hamiltonian_near(
        &self,
        measurements: &Measurements,
        tracker: &Tracker,
    ) -> Result<HamiltonianFit, EstimatorError> {
        Ok(crate::hamiltonian::fit_from(measurements, &HamiltonianOptions::default(), Some(tracker)))
    }

    fn is_built_in(&self) -> bool {
        true
    }
}
