//! The hardware models wired into a virtual lab. [`Twin`] is a [`iontwin_lab::Backend`], and alone knows the truth.
//!
//! Everything here is integrated with `ode_solvers`. The estimators use their own rotations, so an error in
//! either shows up against the other.

mod circuit;
mod drive;
mod imperfections;
mod motion;
mod ode;
mod qubit;
mod readout;
mod virtual_lab;

pub use circuit::{StepResponse, Voltages, step_response};
pub use drive::Drive;
pub use imperfections::{Drift, DriftStep, Imperfections};
pub use motion::{Dynamics, Motion};
pub use qubit::Qubit;
pub use virtual_lab::{Source, Truth, Twin};
