//! Modes, and IonControl's files.

use crate::report::Report;
use crate::work::interruptibly;
use crate::{Scenario, exception, warn};
use iontwin::{IonControlOptions, ModesOptions, NamedVoltages};
use pyo3::prelude::*;
use serde_json::json;
use std::path::PathBuf;

/// A file, or names with their rows of volts.
#[derive(FromPyObject)]
pub enum Voltages {
    Given(Vec<String>, Vec<Vec<f64>>),
    File(PathBuf),
}

/// The result as JSON, and its report.
#[pyfunction]
pub fn modes(
    py: Python,
    scenario: &Scenario,
    voltages: Voltages,
    ions: Vec<String>,
    near_um: Vec<f64>,
    row: Option<usize>,
) -> PyResult<(String, Report)> {
    let mut options = ModesOptions::default();
    (options.ions, options.near_um, options.row) = (ions, near_um, row);
    let modes = interruptibly(py, || {
        let voltages = match voltages {
            Voltages::Given(names, rows) => {
                NamedVoltages { file: "the voltages".into(), names, rows, warnings: Vec::new() }
            }
            Voltages::File(path) => iontwin::read_voltages(&path)?,
        };
        scenario.0.modes(&voltages, &options)
    })?;
    let modes = modes.map_err(exception)?;
    Ok((json!(modes).to_string(), Report::new(move || iontwin::bindings::reports::modes_report(&modes))))
}

/// The electrodes' names, the rows of volts, and the sample period in µs if it is known.
type NamedVolts = (Vec<String>, Vec<Vec<f64>>, Option<f64>);

/// Reads a solution, with its shims added and along a route.
#[pyfunction]
pub fn read_ioncontrol(
    py: Python,
    solution: PathBuf,
    files: [Option<PathBuf>; 3],
    gains: Vec<(String, f64)>,
    route: Vec<String>,
) -> PyResult<NamedVolts> {
    let mut options = IonControlOptions::default();
    [options.map, options.shims, options.shuttling] = files;
    (options.gains, options.route) = (gains, route);
    let read = py.detach(|| iontwin::read_ioncontrol(&solution, &options)).map_err(exception)?;
    warn(py, read.voltages.warnings)?;
    Ok((read.voltages.names, read.voltages.rows, read.sample_period_us))
}

#[pyfunction]
pub fn write_ioncontrol(py: Python, scenario: &Scenario, folder: PathBuf, map: Option<PathBuf>) -> PyResult<()> {
    let run = interruptibly(py, || scenario.0.design())?.map_err(exception)?;
    let warnings = run.write_ioncontrol(&folder, map.as_deref()).map_err(exception)?;
    warn(py, [run.result.warnings, warnings].concat())
}
