//! Long work, which Ctrl-C can stop.
//!
//! Python handles signals only on its main thread. So the work gets threads of its own, while the one that asked for it
//! looks for signals, and makes the calls to a lab, which may well need to be called from there.

use iontwin::bindings::Interrupt;
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

const LOOK_EVERY: Duration = Duration::from_millis(50);

type Errand = Box<dyn FnOnce(Python) + Send>;

/// The way back to the thread that asked for the work. `None` tells it that the work has ended.
#[derive(Clone)]
pub struct Caller(Sender<Option<Errand>>);

impl Caller {
    /// Runs an `errand` there, and waits for it. `None` if the work has been interrupted.
    pub fn ask<T: Send + 'static>(&self, errand: impl FnOnce(Python) -> T + Send + 'static) -> Option<T> {
        let (reply, replied) = channel();
        self.0.send(Some(Box::new(move |py| drop(reply.send(errand(py)))))).ok()?;
        replied.recv().ok()
    }
}

/// Does the `work` without the GIL. If a signal's handler raises an exception, the work is stopped, and that is raised.
pub fn with_a_caller<T: Send>(py: Python, work: impl FnOnce(Caller) -> T + Send) -> PyResult<T> {
    let interrupt = Interrupt::default();
    let watched = interrupt.clone();
    let pool = rayon::ThreadPoolBuilder::new().start_handler(move |_| watched.watch()).build();
    let pool = pool.map_err(|error| PyRuntimeError::new_err(format!("no thread can be started: {error}")))?;
    let mut outcome = None;
    py.detach(|| {
        pool.in_place_scope(|scope| {
            let ((sender, errands), outcome) = (channel(), &mut outcome);
            scope.spawn(move |_| {
                *outcome = Some(catch_unwind(AssertUnwindSafe(|| work(Caller(sender.clone())))));
                drop(sender.send(None));
            });
            loop {
                let errand = match errands.recv_timeout(LOOK_EVERY) {
                    Ok(None) => return Ok(()),
                    waiting => waiting.ok().flatten(),
                };
                let attend = |py: Python| py.check_signals().map(|()| errand.into_iter().for_each(|errand| errand(py)));
                Python::attach(attend).inspect_err(|_| interrupt.raise())?;
            }
        })
    })
    .map(|()| outcome.expect("the work has ended").unwrap_or_else(|panic| resume_unwind(panic)))
}

/// Runs `work` that calls no lab, so that Ctrl-C can stop it.
pub fn interruptibly<T: Send>(py: Python, work: impl FnOnce() -> T + Send) -> PyResult<T> {
    with_a_caller(py, |_| work())
}
