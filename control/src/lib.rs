//! Waveform design and iterative learning control, over any [`iontwin_lab::Backend`].
//!
//! Everything here knows the nominal apparatus only. "The thesis" is the ETH Zürich thesis on constant-velocity
//! transport that docs/physics.md cites.

mod design;
mod ilc;
mod model;
mod probes;
mod qp;
mod velocimetry;
mod watch;

pub use design::{Design, DesignError, Request, Trajectory, Weights, WellPlan, design};
pub use ilc::{IlcOptions, IlcOutcome, IlcStatus, IlcWeights, Iteration, Learner, Method, Target};
pub use model::{LinearModel, Prediction, playable};
pub use probes::{CentreCrossing, ElectrodeResponse, Prober};
pub use velocimetry::{Fit, Region, ScanPlan, Velocimetry, find_ion};
pub use watch::Watched;

/// Why an experiment could not be finished.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ControlError {
    /// The lab failed.
    #[error(transparent)]
    Backend(#[from] iontwin_lab::BackendError),
    /// The estimator failed.
    #[error(transparent)]
    Estimator(#[from] iontwin_estimators::EstimatorError),
    /// A waveform could not be made safe to play.
    #[error(transparent)]
    Design(#[from] DesignError),
}
