//! A result's report, which is made only if it is asked for.

use crate::exception;
use crate::work::interruptibly;
use iontwin::bindings::reports;
use pyo3::prelude::*;
use std::path::PathBuf;

#[pyclass(frozen)]
pub struct Report(Box<dyn Fn() -> reports::Report + Send + Sync>);

impl Report {
    pub fn new(make: impl Fn() -> reports::Report + Send + Sync + 'static) -> Self {
        Self(Box::new(make))
    }
}

#[pymethods]
impl Report {
    fn html(&self, py: Python) -> PyResult<String> {
        interruptibly(py, || self.0().html())
    }

    fn write(&self, py: Python, path: PathBuf) -> PyResult<()> {
        interruptibly(py, || self.0().write(&path))?.map_err(exception)
    }
}
