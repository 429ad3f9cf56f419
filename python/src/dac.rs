//! A scenario's DAC, and its export.

use crate::work::interruptibly;
use crate::{InputError, Scenario, exception, warn};
use iontwin::bindings::limits_to_json;
use iontwin::{Codes, Knot, Waveform};
use numpy::PyArray2;
use pyo3::prelude::*;
use serde_json::json;
use std::path::PathBuf;

/// The volts and the words, each by channel and sample; and for each channel, a row for each knot.
type Arrays<'py> = (Bound<'py, PyArray2<f64>>, Bound<'py, PyArray2<i64>>, Vec<Bound<'py, PyArray2<i64>>>);

fn arrays<'py>(py: Python<'py>, codes: &Codes) -> PyResult<Arrays<'py>> {
    let row = |knot: &Knot| [&[knot.start as i64, knot.cycles as i64], &knot.words[..]].concat();
    let knots = codes.knots.iter().map(|knots| PyArray2::from_vec2(py, &Vec::from_iter(knots.iter().map(row))));
    let (volts, words) = (PyArray2::from_vec2(py, codes.waveform.channels())?, PyArray2::from_vec2(py, &codes.words)?);
    Ok((volts, words, knots.collect::<Result<_, _>>()?))
}

#[pyclass(frozen)]
pub struct Dac(iontwin::LabDac);

#[pymethods]
impl Dac {
    #[new]
    fn new(py: Python, scenario: &Scenario) -> PyResult<Self> {
        Ok(Self(interruptibly(py, || scenario.0.dac())?.map_err(exception)?))
    }

    fn description(&self) -> String {
        json!(self.0.description()).to_string()
    }

    fn limits(&self) -> String {
        limits_to_json(self.0.limits()).to_string()
    }

    fn codes<'py>(&self, py: Python<'py>, sample_period_us: f64, volts: Vec<Vec<f64>>) -> PyResult<Arrays<'py>> {
        let codes = Waveform::new(sample_period_us, volts).and_then(|waveform| self.0.codes(&waveform));
        arrays(py, &codes.map_err(|cause| InputError::new_err(format!("the given waveform: {cause}")))?)
    }
}

/// The export's result as JSON, its waveform, and its way home.
#[pyfunction]
pub fn export<'py>(
    py: Python<'py>,
    scenario: &Scenario,
    out: Option<PathBuf>,
) -> PyResult<(String, Arrays<'py>, Option<Arrays<'py>>)> {
    let export = interruptibly(py, || scenario.0.export())?.map_err(exception)?;
    if let Some(out) = out {
        if iontwin::RunFolder::holds_a_run_or_campaign(&out) {
            return Err(InputError::new_err(format!(
                "{}: it holds a run or a campaign. Choose another folder",
                out.display()
            )));
        }
        warn(py, export.write(&out).map_err(exception)?)?;
    }
    let home = export.home.as_ref().map(|home| arrays(py, home)).transpose()?;
    Ok((json!(export).to_string(), arrays(py, &export.there)?, home))
}
