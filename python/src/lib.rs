//! The native part of the Python package. Tables cross as NumPy columns, and results as JSON text.
//!
//! `iontwin/__init__.py` gives it its Python shape. Everything that takes time runs without the GIL.
#![cfg(feature = "extension")]

mod dac;
mod fits;
mod lab;
mod report;
mod traps;
mod work;

use iontwin::bindings::{BUILT_IN, Cell, Table, measurement_columns, measurements_from_table, reports};
use iontwin::{Campaign, Existing, Measurements, ReadOptions, Run, RunError, RunFolder, Runner};
use numpy::{IntoPyArray, PyArray2, PyReadonlyArray1};
use pyo3::exceptions::{PyRuntimeError, PyUserWarning, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use report::Report;
use serde_json::json;
use std::ffi::OsString;
use std::path::PathBuf;
use work::{interruptibly, with_a_caller};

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
    measurements_with(py, columns, &ReadOptions::default())
}

fn measurements_with(py: Python, columns: Vec<(String, Column)>, options: &ReadOptions) -> PyResult<Measurements> {
    let mut table = Table::new("the table");
    for (name, column) in columns {
        match column {
            Column::Numbers(values) => table.push(&name, values.as_array().iter().copied().map(Cell::Number)),
            Column::Words(words) => table.push(&name, words.into_iter().map(|word| Cell::Text(word.into()))),
        }
    }
    let (measurements, warnings) = interruptibly(py, || measurements_from_table(table, options))?.map_err(exception)?;
    warn(py, warnings).map(|()| measurements)
}

fn columns<'py>(py: Python<'py>, measurements: &Measurements) -> PyResult<Bound<'py, PyDict>> {
    let table = PyDict::new(py);
    for (name, cells) in measurement_columns(measurements, false) {
        table.set_item(name, cells.iter().filter_map(Cell::number).collect::<Vec<_>>().into_pyarray(py))?;
    }
    Ok(table)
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
    let (measurements, warnings) =
        interruptibly(py, || iontwin::read_measurements(&path, &options))?.map_err(exception)?;
    warn(py, warnings).and_then(|()| columns(py, &measurements))
}

/// The calibration as JSON with its report; its scenario; and that as TOML for a file in `folder`.
#[pyfunction]
fn calibrate(
    py: Python,
    runs: Vec<PathBuf>,
    scenario: Option<&Scenario>,
    folder: PathBuf,
) -> PyResult<((String, Report), Scenario, String)> {
    let found =
        interruptibly(py, || iontwin::calibrate(&runs, scenario.map(|scenario| &scenario.0)))?.map_err(exception)?;
    let (result, calibrated, text) =
        (json!(found).to_string(), Scenario(found.scenario().clone()), found.text(&folder));
    Ok(((result, Report::new(move || reports::calibration_report(&found))), calibrated, text))
}

/// Runs the `iontwin` command, and gives its exit code.
#[pyfunction]
fn command(py: Python, arguments: Vec<OsString>) -> u8 {
    py.detach(|| iontwin::bindings::command(arguments))
}

/// A waveform's times, and its volts by channel.
type Samples<'py> = Option<(Vec<f64>, Bound<'py, PyArray2<f64>>)>;
/// A run's result as JSON with its report, its waveform, and the way back.
type Finished<'py> = ((String, Report), Samples<'py>, Samples<'py>);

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
    let report = Report::new(move || reports::run_report(&run.result));
    Ok(((result.to_string(), report), samples(run.waveform)?, samples(run.return_waveform)?))
}

/// What errors and reports call a scenario that was given as a dictionary.
const DICTIONARY: &str = "scenario";

#[pyclass(frozen)]
struct Scenario(iontwin::Scenario);

#[pymethods]
impl Scenario {
    #[new]
    fn new(source: &str, is_text: bool, overrides: Vec<(String, String)>, seed: Option<u64>) -> PyResult<Self> {
        let scenario = match is_text {
            true => iontwin::Scenario::parse_with(DICTIONARY, source, &overrides),
            false => iontwin::Scenario::load_with(source, &overrides),
        };
        let scenario = scenario.map_err(exception)?;
        let seed = seed.unwrap_or(scenario.seed());
        Ok(Self(scenario.with_seed(seed)))
    }

    /// One that needs no experiment.
    #[staticmethod]
    fn lab(source: &str, is_text: bool) -> PyResult<Self> {
        let lab = match is_text {
            true => iontwin::Scenario::parse_lab(DICTIONARY, source),
            false => iontwin::Scenario::load_lab(source, &[("", ""); 0]),
        };
        Ok(Self(lab.map_err(exception)?))
    }

    /// With these keys set to their values, which are TOML.
    fn with_keys(&self, overrides: Vec<(String, String)>) -> PyResult<Self> {
        Ok(Self(self.0.with(&overrides).map_err(exception)?))
    }

    fn sample_period_us(&self) -> PyResult<f64> {
        Ok(self.0.apparatus().map_err(exception)?.awg.sample_period)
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
        interruptibly(py, || self.0.simulate())?.map_err(exception)?.iter().map(|table| columns(py, table)).collect()
    }

    fn design<'py>(&self, py: Python<'py>) -> PyResult<Finished<'py>> {
        finished(py, interruptibly(py, || self.0.design())?.map_err(exception)?)
    }

    fn twin(&self, py: Python) -> PyResult<lab::Twin> {
        Ok(lab::Twin::new(py.detach(|| self.0.twin()).map_err(exception)?))
    }

    fn validate(&self, py: Python, runs: u64) -> PyResult<(String, Report)> {
        let result = interruptibly(py, || Campaign::new(runs).run(&self.0))?.map_err(exception)?;
        Ok((json!(result).to_string(), Report::new(move || reports::campaign_report(&result))))
    }

    fn run<'py>(
        &self,
        py: Python<'py>,
        call: Option<Py<PyAny>>,
        out: Option<PathBuf>,
        resume: bool,
        force: bool,
    ) -> PyResult<Finished<'py>> {
        let mut lab = None;
        let existing = if resume {
            Existing::Resume
        } else if force {
            Existing::Overwrite
        } else {
            Existing::Refuse
        };
        let mut kept_files = Vec::new();
        let run = with_a_caller(py, |caller| {
            lab = call.map(|call| lab::PythonController::lab(call, caller));
            let kind = if lab.is_some() { "python" } else { "twin" };
            let mut folder = out.map(|out| RunFolder::open(&out, &self.0, kind, existing)).transpose()?;
            let mut runner = Runner::default();
            (runner.lab, runner.folder) = (lab.as_mut().map(|lab| lab as _), folder.as_mut());
            let run = runner.run(&self.0)?;
            if let Some(folder) = folder {
                kept_files = folder.finish_with(&run, |path| reports::run_report(&run.result).write(path))?;
            }
            Ok::<_, RunError>(run)
        })?;
        warn(py, kept_files)?;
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
    module.add_class::<dac::Dac>()?;
    module.add_function(wrap_pyfunction!(dac::export, module)?)?;
    module.add_function(wrap_pyfunction!(read_measurements, module)?)?;
    module.add_class::<Report>()?;
    module.add_function(wrap_pyfunction!(traps::modes, module)?)?;
    module.add_function(wrap_pyfunction!(traps::read_ioncontrol, module)?)?;
    module.add_function(wrap_pyfunction!(traps::write_ioncontrol, module)?)?;
    module.add_function(wrap_pyfunction!(command, module)?)?;
    module.add_function(wrap_pyfunction!(calibrate, module)?)?;
    module.add_function(wrap_pyfunction!(fits::fit_hamiltonian, module)?)?;
    module.add_function(wrap_pyfunction!(fits::fit_rabi, module)?)?;
    module.add_function(wrap_pyfunction!(fits::fit_decay, module)?)?;
    module.add_function(wrap_pyfunction!(fits::fit_motion, module)?)?;
    module.add_function(wrap_pyfunction!(fits::fit_pulse, module)?)?;
    module.add_function(wrap_pyfunction!(fits::fit_lindblad, module)?)?;
    module.add_function(wrap_pyfunction!(fits::fit_wavefront, module)?)
}
