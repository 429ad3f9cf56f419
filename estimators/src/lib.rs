//! Measurements in, estimates with error bars out. Nothing here can see the twin's truth.
//!
//! The fits work in rad/µs. Their results are in MHz, because they are what gets printed and stored.

mod budget;
pub mod calibration;
mod curves;
mod decay;
mod diagnosis;
mod estimator;
mod evidence;
mod gate;
mod goodness;
mod hamiltonian;
mod layout;
mod least_squares;
mod lindblad;
mod motion;
mod nuisance;
mod nulls;
mod offsets;
mod prior;
mod pulse;
mod rabi;
mod response;
mod rest;
mod speed;
mod traces;
mod velocity;
mod verdict;
mod wavefront;

pub use curves::{Curves, IN_THE_BEAM};
pub use decay::{DecayFit, DecayOptions};
pub use diagnosis::{fit_decay, fit_hamiltonian, fit_lindblad, fit_motion, fit_pulse, fit_rabi};
pub use estimator::{BuiltIn, Estimator, EstimatorError};
pub use gate::transport_gate;
pub use goodness::{error_bar, residual};
pub use hamiltonian::{Cost, HamiltonianFit, HamiltonianOptions, Resampling, ScanPredictor};
pub use hamiltonian::{Dephasing, Expectation, Forecast, Likely, PROBE_AREA, RabiY, Shape, Tracker, curve_bound};
pub use iontwin_hardware_models::{TransportGate, series};
pub use lindblad::{Derived, JumpEstimate, LindbladCost, LindbladFit, LindbladOptions, lindblad_bound};
pub use motion::{MotionFit, MotionOptions, QuantaAfter};
pub use nuisance::{LONGEST_RISE, Nuisances, SetAside, Spoilage};
pub use offsets::{LoggedLine, Offsets, ZeroLog};
pub use pulse::{PulseFit, PulseOptions, locate_lines, pulse_bound};
pub use rabi::{Damping, Line, LineShape, OtherSolution, RabiFit, RabiOptions};
pub use response::{ResponseFit, fit_response};
pub use rest::{RestLine, fit_rest};
pub use speed::Speed;
pub use velocity::{DopplerModel, Velocity, carrier_left_in, velocity, velocity_in};
pub use verdict::{Assessment, Verdict};
pub use wavefront::{Distance, WavefrontFit, fit_wavefront};
