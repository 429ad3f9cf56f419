//! Labs across the language boundary. Both directions use the methods of an RPC controller, with JSON arguments.

use crate::work::Caller;
use iontwin::bindings::{Controller, ControllerLab, call_method};
use iontwin::{Backend, BackendError};
use pyo3::prelude::*;
use serde_json::Value;
use std::sync::{Arc, Mutex, PoisonError};

/// A Python function that takes a method's name and its arguments, and returns its result.
pub struct PythonController {
    call: Arc<Py<PyAny>>,
    caller: Caller,
    /// The exception that stopped the run, if one did.
    pub raised: Option<PyErr>,
}

impl PythonController {
    pub fn lab(call: Py<PyAny>, caller: Caller) -> ControllerLab<Self> {
        ControllerLab::new(Self { call: Arc::new(call), caller, raised: None })
    }
}

impl Controller for PythonController {
    fn call(&mut self, method: &str, arguments: Value, _: std::time::Duration) -> Result<Value, BackendError> {
        let (call, arguments) = (self.call.clone(), (method.to_owned(), arguments.to_string()));
        let reply = self.caller.ask(move |py| call.call1(py, arguments)?.extract::<String>(py));
        let reply = reply.ok_or_else(|| BackendError::Failed("the run was interrupted".into()))?;
        let reply = reply.map_err(|error| BackendError::Failed(self.raised.insert(error).to_string()))?;
        serde_json::from_str(&reply)
            .map_err(|_| BackendError::BadReply(format!("{method}: a value is not a finite number")))
    }

    fn offers(&mut self, _: &str) -> Result<bool, BackendError> {
        // The Python side answers for an optional method that its lab lacks.
        Ok(true)
    }
}

#[pyclass(frozen)]
pub struct Twin(Mutex<Box<dyn Backend + Send>>);

impl Twin {
    pub fn new(twin: Box<dyn Backend + Send>) -> Self {
        Self(Mutex::new(twin))
    }
}

#[pymethods]
impl Twin {
    fn call(&self, py: Python, method: &str, arguments: &str) -> PyResult<String> {
        let arguments = serde_json::from_str(arguments)
            .map_err(|_| crate::InputError::new_err(format!("{method}: a value is not a finite number")))?;
        let reply = py.detach(|| {
            call_method(&mut **self.0.lock().unwrap_or_else(PoisonError::into_inner), method, &arguments, &Value::Null)
        });
        reply.map(|reply| reply.to_string()).map_err(crate::BackendError::new_err)
    }
}
