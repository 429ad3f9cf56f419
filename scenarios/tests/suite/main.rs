//! The estimators and the control code against the twin. They cannot depend on it, so these tests live here.

mod backends;
mod calibration;
mod checked;
mod crystals;
mod dac;
mod design;
mod design_sweep;
mod devices;
mod first_day;
mod forecast;
mod gates;
mod hamiltonian;
mod home;
mod ilc;
mod lindblad;
mod nuisances;
mod other_labs;
mod planner;
mod rough_learning;
mod scenario_files;
mod space;
mod velocimetry;
mod wrappers;

use iontwin_scenarios::{RunResult, Scenario};

/// A built-in scenario with `key=value` overrides.
fn scenario(name: &str, overrides: &[&str]) -> Scenario {
    Scenario::load(name)
        .unwrap()
        .with(&overrides.iter().map(|pair| pair.split_once('=').unwrap()).collect::<Vec<_>>())
        .unwrap()
}

fn run(name: &str, overrides: &[&str]) -> RunResult {
    scenario(name, overrides).run().unwrap().result
}
