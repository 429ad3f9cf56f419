//! The native part of the Python package. Tables cross as NumPy columns, and results as JSON text.
//!
//! `iontwin/__init__.py` gives it its Python shape. Everything that takes time runs without the GIL.
#![cfg(feature = "extension")]

mod lab;
mod traps;

use iontwin::bindings::{BUILT_IN, Cell, Table, measurement_columns, measurements_from_table};
use iontwin::{
    Assessment, Campaign, Curves, Existing, Measurements, ReadOptions, Resampling, Run, RunError, RunFolder, Runner,
};
use numpy::{IntoPyArray, PyArray2, PyReadonlyArray1};
use pyo3::exceptions::{PyRuntimeError, PyUserWarning, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use serde_json::json;
use std::path::PathBuf;

pyo3::create_exception!(iontwin, InputError, PyValueError, "A file, table, scenario or argument is at fault.");
pyo3::create_exception!(iontwin, BackendError, PyRuntimeError, "The lab failed, or refused.");

fn exception(error: impl Into<RunError>) -> PyErr {
    match error.into() {
        error @ (RunError::Input(_) | RunError::Design(_)) => InputError::new_err(error.to_string()),
        error => BackendError::new_err(error.to_string()),
    }
}

#[derive(FromPyObject)]
enum Column<'py> {
    Numbers(PyReadonlyArray1<'py, f64>),
    Words(Vec<String>),
}

fn warn(py: Python, warnings: Vec<String>) -> PyResult<()> {
    let warn = py.import("warnings")?.getattr("warn")?;
    warnings.into_iter().try_for_each(|warning| warn.call1((warning, py.get_type::<PyUserWarning>(), 2)).map(drop))
}

fn measurements(py: Python, columns: Vec<(String, Column)>) -> PyResult<Measurements> {
    let mut table = Table::new("the table");
    for (name, column) in columns {
        match column {
            Column::Numbers(values) => table.push(&name, values.as_array().iter().copied().map(Cell::Number)),
            Column::Words(words) => table.push(&name, words.into_iter().map(|word| Cell::Text(word.into()))),
        }
    }
    let (measurements, warnings) = measurements_from_table(table, &ReadOptions::default()).map_err(exception)?;
    warn(py, warnings).map(|()| measurements)
}

fn columns<'py>(py: Python<'py>, measurements: &Measurements) -> PyResult<Bound<'py, PyDict>> {
    let table = PyDict::new(py);
    for (name, cells) in measurement_columns(measurements, false) {
        table.set_item(name, cells.iter().filter_map(Cell::number).collect::<Vec<_>>().into_pyarray(py))?;
    }
    Ok(table)
}

/// A fit as JSON, with the model's value for each row.
fn with_fitted(mut fit: serde_json::Value, fitted: &[f64]) -> String {
    fit["fitted"] = json!(fitted);
    fit.to_string()
}

/// The command's file flags, from the attributes of a Python object.
#[derive(FromPyObject)]
struct FileFlags {
    columns: Vec<(String, String)>,
    constants: Vec<(String, String)>,
    shots: Option<u32>,
    scan: Option<String>,
    carrier_mhz: Option<f64>,
    detuning_factor: Option<f64>,
    swap_outcomes: bool,
    flip_basis: String,
    estimate_noise: bool,
}

#[pyfunction]
fn read_measurements(py: Python<'_>, path: PathBuf, flags: FileFlags) -> PyResult<Bound<'_, PyDict>> {
    let mut options = ReadOptions::default();
    (options.columns, options.constants, options.shots) = (flags.columns, flags.constants, flags.shots);
    options.scan = flags.scan.as_ref().and_then(|scan| scan.parse().ok());
    options.scan_name = flags.scan.filter(|_| options.scan.is_none());
    (options.carrier_mhz, options.detuning_factor) = (flags.carrier_mhz, flags.detuning_factor);
    (options.swap_outcomes, options.estimate_noise) = (flags.swap_outcomes, flags.estimate_noise);
    options.flip_basis = ['x', 'y', 'z'].map(|axis| flags.flip_basis.contains(axis));
    let (measurements, warnings) = py.detach(|| iontwin::read_measurements(&path, &options)).map_err(exception)?;
    warn(py, warnings).and_then(|()| columns(py, &measurements))
}

#[pyfunction]
fn fit_hamiltonian(
    py: Python,
    table: Vec<(String, Column)>,
    readout_error: Option<[f64; 2]>,
    y_term: bool,
    bootstrap: (usize, bool, u64),
    scenario: Option<&Scenario>,
) -> PyResult<String> {
    let (measurements, mut options) = (measurements(py, table)?, iontwin::HamiltonianOptions::default());
    (options.readout_error, options.y_term, options.bootstrap, options.seed) =
        (readout_error, y_term, bootstrap.0, bootstrap.2);
    options.resampling = if bootstrap.1 { Resampling::Parametric } else { Resampling::NonParametric };
    Ok(py.detach(|| {
        let mut fit = iontwin::fit_hamiltonian(&measurements, &options);
        let velocity = velocity(&mut fit.assessment, &fit.curves, scenario);
        with_fitted(with_velocity(json!(fit), velocity), &fit.fitted)
    }))
}

/// The velocity as JSON, if one is asked for by giving the `scenario` of a beam.
fn velocity(assessment: &mut Assessment, curves: &Curves, scenario: Option<&Scenario>) -> Option<serde_json::Value> {
    Some(json!(scenario?.0.checked_velocity(assessment, curves, Default::default())))
}

fn with_velocity(mut fit: serde_json::Value, velocity: Option<serde_json::Value>) -> serde_json::Value {
    if let Some(velocity) = velocity {
        fit["velocity"] = velocity;
    }
    fit
}

fn all_measurements(py: Python, tables: Vec<Vec<(String, Column)>>) -> PyResult<Vec<Measurements>> {
    tables.into_iter().map(|table| measurements(py, table)).collect()
}

#[pyfunction]
fn fit_rabi(
    py: Python,
    tables: Vec<Vec<(String, Column)>>,
    readout_error: Option<[f64; 2]>,
    lamb_dicke: Option<f64>,
) -> PyResult<String> {
    let (tables, mut options) = (all_measurements(py, tables)?, iontwin::RabiOptions::default());
    (options.readout_error, options.lamb_dicke) = (readout_error, lamb_dicke);
    let fit = py.detach(|| iontwin::fit_rabi(&tables, &options));
    Ok(with_fitted(json!(fit), &fit.fitted))
}

#[pyfunction]
fn fit_decay(py: Python, tables: Vec<Vec<(String, Column)>>, readout_error: Option<[f64; 2]>) -> PyResult<String> {
    let (tables, mut options) = (all_measurements(py, tables)?, iontwin::DecayOptions::default());
    options.readout_error = readout_error;
    let fit = py.detach(|| iontwin::fit_decay(&tables, &options));
    Ok(with_fitted(json!(fit), &fit.fitted))
}

#[pyfunction]
fn fit_pulse(
    py: Python,
    table: Vec<(String, Column)>,
    readout_error: Option<[f64; 2]>,
    scenario: Option<&Scenario>,
) -> PyResult<String> {
    let (measurements, mut options) = (measurements(py, table)?, iontwin::PulseOptions::default());
    options.readout_error = readout_error;
    Ok(py.detach(|| {
        let mut fit = iontwin::fit_pulse(&measurements, &options);
        let velocity = velocity(&mut fit.assessment, &fit.curves, scenario);
        with_fitted(with_velocity(json!(fit), velocity), &fit.fitted)
    }))
}

#[pyfunction]
fn fit_lindblad(py: Python, table: Vec<(String, Column)>, readout_error: Option<[f64; 2]>) -> PyResult<String> {
    let (measurements, mut options) = (measurements(py, table)?, iontwin::LindbladOptions::default());
    options.readout_error = readout_error;
    let fit = py.detach(|| iontwin::fit_lindblad(&measurements, &options));
    Ok(with_fitted(json!(fit), &fit.fitted))
}

#[pyfunction]
fn fit_wavefront(py: Python, tables: Vec<Vec<(String, Column)>>, scenario: &Scenario) -> PyResult<String> {
    let tables = all_measurements(py, tables)?;
    let beam = scenario.0.single_beam().map_err(exception)?;
    Ok(py.detach(|| {
        let fits: Vec<_> = tables.iter().map(|table| iontwin::fit_hamiltonian(table, &Default::default())).collect();
        let scans: Vec<_> = fits.iter().map(|fit| (&fit.assessment, &fit.curves)).collect();
        json!(iontwin::fit_wavefront(&scans, &beam, Default::default())).to_string()
    }))
}

/// The calibration as JSON, its scenario, that as TOML for a file in `folder`, and its report.
#[pyfunction]
fn calibrate(
    py: Python,
    runs: Vec<PathBuf>,
    scenario: Option<&Scenario>,
    folder: PathBuf,
) -> PyResult<(String, Scenario, String, String)> {
    py.detach(|| {
        let found = iontwin::calibrate(&runs, scenario.map(|scenario| &scenario.0)).map_err(exception)?;
        Ok((
            json!(found).to_string(),
            Scenario(found.scenario().clone()),
            found.text(&folder),
            iontwin::calibration_report(&found),
        ))
    })
}

/// A waveform's times, and its volts by channel.
type Samples<'py> = Option<(Vec<f64>, Bound<'py, PyArray2<f64>>)>;
/// A run's result as JSON, its waveform, and the way back.
type Finished<'py> = (String, Samples<'py>, Samples<'py>);

fn finished(py: Python<'_>, run: Run) -> PyResult<Finished<'_>> {
    let samples = |waveform: Option<iontwin::Waveform>| {
        let arrays = |waveform: iontwin::Waveform| {
            PyArray2::from_vec2(py, waveform.channels()).map(|volts| (waveform.times(), volts))
        };
        waveform.map(arrays).transpose()
    };
    let mut result = json!(run.result);
    for (key, shims) in
        [("shims", &run.shims), ("tilt_shims", &run.tilt_shims)].into_iter().filter(|(_, shims)| !shims.is_empty())
    {
        result[key] = json!(shims);
    }
    Ok((result.to_string(), samples(run.waveform)?, samples(run.return_waveform)?))
}

#[pyclass(frozen)]
struct Scenario(iontwin::Scenario);

#[pymethods]
impl Scenario {
    #[new]
    fn new(source: &str, overrides: Vec<(String, String)>, seed: Option<u64>) -> PyResult<Self> {
        let scenario = iontwin::Scenario::load_with(source, &overrides).map_err(exception)?;
        let seed = seed.unwrap_or(scenario.seed());
        Ok(Self(scenario.with_seed(seed)))
    }

    /// One that needs no experiment.
    #[staticmethod]
    fn lab(source: &str) -> PyResult<Self> {
        Ok(Self(iontwin::Scenario::load_lab(source, &[("", ""); 0]).map_err(exception)?))
    }

    fn with_waveform(&self, sample_period_us: f64, volts: Vec<Vec<f64>>) -> PyResult<Self> {
        let waveform = iontwin::Waveform::new(sample_period_us, volts)
            .map_err(|cause| InputError::new_err(format!("the given waveform: {cause}")))?;
        Ok(Self(self.0.clone().with_waveform(waveform).map_err(exception)?))
    }

    fn text(&self) -> String {
        self.0.text()
    }

    fn simulate<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyDict>>> {
        py.detach(|| self.0.simulate()).map_err(exception)?.iter().map(|table| columns(py, table)).collect()
    }

    fn design<'py>(&self, py: Python<'py>) -> PyResult<Finished<'py>> {
        finished(py, py.detach(|| self.0.design()).map_err(exception)?)
    }

    fn twin(&self, py: Python) -> PyResult<lab::Twin> {
        Ok(lab::Twin::new(py.detach(|| self.0.twin()).map_err(exception)?))
    }

    fn validate(&self, py: Python, runs: u64) -> PyResult<String> {
        Ok(json!(py.detach(|| Campaign::new(runs).run(&self.0)).map_err(exception)?).to_string())
    }

    fn run<'py>(
        &self,
        py: Python<'py>,
        call: Option<Py<PyAny>>,
        out: Option<PathBuf>,
        resume: bool,
        force: bool,
    ) -> PyResult<Finished<'py>> {
        let mut lab = call.map(lab::PythonController::lab);
        let existing = if resume {
            Existing::Resume
        } else if force {
            Existing::Overwrite
        } else {
            Existing::Refuse
        };
        let run = py.detach(|| {
            let kind = if lab.is_some() { "python" } else { "twin" };
            let mut folder = out.map(|out| RunFolder::open(&out, &self.0, kind, existing)).transpose()?;
            let mut runner = Runner::default();
            (runner.lab, runner.folder) = (lab.as_mut().map(|lab| lab as _), folder.as_mut());
            let run = runner.run(&self.0)?;
            folder.map_or(Ok(()), |folder| folder.finish(&run, &iontwin::run_report(&run.result)))?;
            Ok::<_, RunError>(run)
        });
        // What the lab's own code raised comes back as it was.
        finished(
            py,
            run.map_err(|error| lab.and_then(|lab| lab.controller.raised).unwrap_or_else(|| exception(error)))?,
        )
    }
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("BUILT_IN", BUILT_IN.map(|(name, _)| name))?;
    module.add("InputError", module.py().get_type::<InputError>())?;
    module.add("BackendError", module.py().get_type::<BackendError>())?;
    module.add_class::<Scenario>()?;
    module.add_class::<lab::Twin>()?;
    module.add_function(wrap_pyfunction!(read_measurements, module)?)?;
    module.add_class::<traps::ModesReport>()?;
    module.add_function(wrap_pyfunction!(traps::modes, module)?)?;
    module.add_function(wrap_pyfunction!(traps::read_ioncontrol, module)?)?;
    module.add_function(wrap_pyfunction!(traps::write_ioncontrol, module)?)?;
    module.add_function(wrap_pyfunction!(calibrate, module)?)?;
    module.add_function(wrap_pyfunction!(fit_hamiltonian, module)?)?;
    module.add_function(wrap_pyfunction!(fit_rabi, module)?)?;
    module.add_function(wrap_pyfunction!(fit_decay, module)?)?;
    module.add_function(wrap_pyfunction!(fit_pulse, module)?)?;
    module.add_function(wrap_pyfunction!(fit_lindblad, module)?)?;
    module.add_function(wrap_pyfunction!(fit_wavefront, module)?)
}
