//! Waveform design and iterative learning control, over any [`iontwin_lab::Backend`].
//!
//! Everything here knows the nominal apparatus only. docs/physics.md gives the sources.

mod adaptive;
mod check;
mod design;
mod driver;
mod home;
mod ilc;
mod model;
mod planner;
mod probes;
mod qp;
mod route;
mod velocimetry;
mod watch;

pub use adaptive::{Budget, Surveyed, Surveyor};
pub use check::{CheckedWaveform, FastMotion, nominal_electrodes};
pub use design::{Design, DesignError, Request, Sequence, Shim, Step, StepError, Trajectory, Weights, design};
pub use driver::IlcStatus;
pub use home::Delayed;
pub use ilc::{Floor, Forecast, Limit};
pub use ilc::{IlcOptions, IlcOutcome, IlcWeights, Iteration, Learner, Method, Target, Zero, doppler_slip};
pub use model::LinearModel;
pub use planner::{Grid, Planner, measure_planned};
pub use probes::{CentreCrossing, ElectrodeResponse, Prober};
pub use velocimetry::{Fit, Region, ScanPlan, Velocimetry, find_ion};
pub use watch::Watched;

/// Why an experiment could not be finished.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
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
