//! The hardware models wired into a virtual lab. [`Twin`] is a [`iontwin_lab::Backend`], and alone knows the truth.
//!
//! No integrator here is shared with the estimators, so an error in either shows up against the other.

mod circuit;
mod crystal;
mod drive;
mod ensemble;
mod faults;
mod flight;
mod gate;
mod history;
mod imperfections;
mod landscape;
mod motion;
mod motion_in_space;
mod ode;
mod performance;
mod quadrature;
mod qubit;
mod radial_track;
mod readout;
mod sidebands;
mod truth;
mod virtual_lab;
mod wiring;

pub use circuit::{StepResponse, Voltages, step_response};
pub use crystal::{CrystalTrack, ModeTrack, Noise, PartingTrack};
pub use drive::Drive;
pub use faults::{Collisions, Faults, Modulator, Thermal, Walk};
pub use gate::true_gate;
pub use imperfections::{Drift, DriftStep, Imperfections};
pub use landscape::Landscape;
pub use motion::{Dynamics, Motion};
pub use motion_in_space::Across;
pub use performance::{Performance, Trial, WellTrack};
pub use qubit::Qubit;
pub use radial_track::RadialTrack;
pub use sidebands::Sidebands;
pub use truth::{MeanDrive, Scene, Source, Transport, Truth};
pub use virtual_lab::Twin;
pub use wiring::Wiring;
