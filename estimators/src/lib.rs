//! Measurements in, estimates with error bars out. Nothing here can see the twin's truth.
//!
//! The fits work in rad/µs. Their results are in MHz, because they are what gets printed and stored.

mod curves;
mod goodness;
mod hamiltonian;
pub mod series;
mod verdict;

pub use curves::Curves;
pub use goodness::residual;
pub use hamiltonian::{Cost, HamiltonianFit, HamiltonianOptions, Resampling, ScanPredictor, fit_hamiltonian};
pub use verdict::{Assessment, Verdict};
