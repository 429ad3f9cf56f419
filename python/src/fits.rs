//! The fits. Each gives its result as JSON, and its report.

use crate::report::Report;
use crate::work::interruptibly;
use crate::{Column, Scenario, exception, measurements, measurements_with};
use iontwin::bindings::reports;
use iontwin::{Fit, Measurements, Resampling};
use pyo3::prelude::*;
use serde_json::{Value, json};

type Columns<'py> = Vec<(String, Column<'py>)>;
type Fitted = PyResult<(String, Report)>;

const TABLE: &str = "the table";

/// A fit as JSON, with the model's value for each row.
fn with_fitted(mut fit: Value, fitted: &[f64]) -> String {
    fit["fitted"] = json!(fitted);
    fit.to_string()
}

fn all_measurements(py: Python, tables: Vec<Columns>) -> PyResult<Vec<Measurements>> {
    tables.into_iter().map(|table| measurements(py, table)).collect()
}

fn named(tables: &[Measurements]) -> Vec<(String, &Measurements)> {
    (1..).zip(tables).map(|(number, table): (usize, _)| (format!("table {number}"), table)).collect()
}

/// With the velocity, if that is asked for by giving the `scenario` of a beam.
fn of_curves(table: Measurements, mut fit: Fit, scenario: Option<&Scenario>) -> (String, Report) {
    let (assessment, curves, fitted) = match &mut fit {
        Fit::Hamiltonian(fit) => (&mut fit.assessment, &fit.curves, fit.fitted.clone()),
        Fit::Pulse(fit) => (&mut fit.assessment, &fit.curves, fit.fitted.clone()),
    };
    let velocity = scenario.map(|scenario| scenario.0.checked_velocity(assessment, curves, Default::default()));
    let mut result = json!(fit);
    velocity.iter().for_each(|velocity| result["velocity"] = json!(velocity));
    let velocity = velocity.flatten();
    (with_fitted(result, &fitted), Report::new(move || reports::curves_report(TABLE, &table, &fit, velocity.as_ref())))
}

#[pyfunction]
pub fn fit_hamiltonian(
    py: Python,
    table: Columns,
    readout_error: Option<[f64; 2]>,
    y_term: bool,
    bootstrap: (usize, bool, u64),
    scenario: Option<&Scenario>,
) -> Fitted {
    let (table, mut options) = (measurements(py, table)?, iontwin::HamiltonianOptions::default());
    (options.readout_error, options.y_term, options.bootstrap, options.seed) =
        (readout_error, y_term, bootstrap.0, bootstrap.2);
    options.resampling = if bootstrap.1 { Resampling::Parametric } else { Resampling::NonParametric };
    let fit = interruptibly(py, || iontwin::fit_hamiltonian(&table, &options))?;
    Ok(of_curves(table, Fit::Hamiltonian(Box::new(fit)), scenario))
}

#[pyfunction]
pub fn fit_pulse(py: Python, table: Columns, readout_error: Option<[f64; 2]>, scenario: Option<&Scenario>) -> Fitted {
    let (table, mut options) = (measurements(py, table)?, iontwin::PulseOptions::default());
    options.readout_error = readout_error;
    let fit = interruptibly(py, || iontwin::fit_pulse(&table, &options))?;
    Ok(of_curves(table, Fit::Pulse(Box::new(fit)), scenario))
}

#[pyfunction]
pub fn fit_rabi(py: Python, tables: Vec<Columns>, readout_error: Option<[f64; 2]>, lamb_dicke: Option<f64>) -> Fitted {
    let (tables, mut options) = (all_measurements(py, tables)?, iontwin::RabiOptions::default());
    (options.readout_error, options.lamb_dicke) = (readout_error, lamb_dicke);
    let fit = interruptibly(py, || iontwin::fit_rabi(&tables, &options))?;
    Ok((with_fitted(json!(fit), &fit.fitted), Report::new(move || reports::rabi_report(&named(&tables), &fit))))
}

#[pyfunction]
pub fn fit_decay(
    py: Python,
    tables: Vec<Columns>,
    readout_error: Option<[f64; 2]>,
    decays_to: Option<f64>,
    echo: bool,
) -> Fitted {
    let (tables, mut options) = (all_measurements(py, tables)?, iontwin::DecayOptions::default());
    (options.readout_error, options.decays_to, options.is_an_echo) = (readout_error, decays_to, echo);
    let fit = interruptibly(py, || iontwin::fit_decay(&tables, &options))?;
    Ok((with_fitted(json!(fit), &fit.fitted), Report::new(move || reports::decay_report(&named(&tables), &fit))))
}

#[pyfunction]
pub fn fit_motion(
    py: Python,
    tables: Vec<Columns>,
    readout_error: Option<[f64; 2]>,
    lamb_dicke: f64,
    mode: Option<(String, f64)>,
) -> Fitted {
    let (mut reading, mut options) = (iontwin::ReadOptions::default(), iontwin::MotionOptions::new(lamb_dicke));
    reading.is_for_motion = true;
    let tables =
        tables.into_iter().map(|table| measurements_with(py, table, &reading)).collect::<PyResult<Vec<_>>>()?;
    let with_its_ion = |(name, mhz): (String, f64)| {
        let unknown = || {
            exception(iontwin::InputError::new(
                "ion",
                format!("{name:?} is no ion"),
                "Give a species such as 40Ca+, or a mass in u",
            ))
        };
        iontwin::Ion::named_or_weighed(&name).map(|ion| (ion, mhz)).ok_or_else(unknown)
    };
    (options.readout_error, options.ion_and_mode_mhz) = (readout_error, mode.map(with_its_ion).transpose()?);
    let fit = interruptibly(py, || iontwin::fit_motion(&tables, &options))?;
    Ok((with_fitted(json!(fit), &fit.fitted), Report::new(move || reports::motion_report(&named(&tables), &fit))))
}

#[pyfunction]
pub fn fit_lindblad(py: Python, table: Columns, readout_error: Option<[f64; 2]>) -> Fitted {
    let (table, mut options) = (measurements(py, table)?, iontwin::LindbladOptions::default());
    options.readout_error = readout_error;
    let fit = interruptibly(py, || iontwin::fit_lindblad(&table, &options))?;
    Ok((with_fitted(json!(fit), &fit.fitted), Report::new(move || reports::lindblad_report(TABLE, &table, &fit))))
}

#[pyfunction]
pub fn fit_wavefront(py: Python, tables: Vec<Columns>, scenario: &Scenario) -> Fitted {
    let (tables, beam) = (all_measurements(py, tables)?, scenario.0.single_beam().map_err(exception)?);
    let fit = interruptibly(py, || {
        let fits: Vec<_> = tables.iter().map(|table| iontwin::fit_hamiltonian(table, &Default::default())).collect();
        let scans: Vec<_> = fits.iter().map(|fit| (&fit.assessment, &fit.curves)).collect();
        iontwin::fit_wavefront(&scans, &beam, Default::default())
    })?;
    let names: Vec<String> = named(&tables).into_iter().map(|(name, _)| name).collect();
    Ok((json!(fit).to_string(), Report::new(move || reports::wavefront_report(&names, &fit))))
}
