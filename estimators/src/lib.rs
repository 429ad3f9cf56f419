//! Measurements in, estimates with error bars out. Nothing here can see the twin's truth.
//!
//! The fits work in rad/µs. Their results are in MHz, because they are what gets printed and stored.

mod belief;
pub mod calibration;
mod curves;
mod decay;
mod estimator;
mod goodness;
mod hamiltonian;
mod least_squares;
mod lindblad;
mod nuisance;
mod nulls;
mod offsets;
mod pulse;
mod rabi;
mod rest;
mod slips;
mod speed;
mod traces;
mod velocity;
mod verdict;
mod wavefront;

pub use curves::{Curves, IN_THE_BEAM};
pub use decay::{DecayFit, DecayOptions, fit_decay};
pub use estimator::{BuiltIn, Estimator, EstimatorError};
pub use goodness::{error_bar, residual};
pub use hamiltonian::{Cost, HamiltonianFit, HamiltonianOptions, Resampling, ScanPredictor, fit_hamiltonian};
pub use hamiltonian::{Dephasing, Expectation, Forecast, Likely, PROBE_AREA, RabiY, Shape, Tracker, curve_bound};
pub use iontwin_hardware_models::{TransportGate, series, transport_gate};
pub use lindblad::{Derived, JumpEstimate, LindbladCost, LindbladFit, LindbladOptions, fit_lindblad, lindblad_bound};
pub use nuisance::{LONGEST_RISE, Nuisances, SetAside, Spoilage};
pub use offsets::{LoggedLine, Offsets, ZeroLog};
pub use pulse::{PulseFit, PulseOptions, fit_pulse, locate_lines, pulse_bound};
pub use rabi::{Damping, RabiFit, RabiOptions, fit_rabi};
pub use rest::{RestLine, fit_rest};
pub use speed::Speed;
pub use velocity::{DopplerModel, Velocity, carrier_left_in, velocity, velocity_in};
pub use verdict::{Assessment, Verdict};
pub use wavefront::{Distance, WavefrontFit, fit_wavefront};
