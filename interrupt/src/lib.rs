//! Stopping a computation from outside, as Ctrl-C does in Python.
//!
//! Long loops call [`checkpoint`]. Once a thread's [`Interrupt`] is raised, that unwinds the thread, so no loop needs a way
//! to give up. A run's journal is on disk by then, and the run can be resumed.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

thread_local! {
    static WATCHED: OnceCell<Interrupt> = const { OnceCell::new() };
}

/// A flag that stops the threads which watch it.
#[derive(Clone, Debug, Default)]
pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    /// Makes this thread watch it from now on.
    pub fn watch(&self) {
        WATCHED.with(|watched| drop(watched.set(self.clone())));
    }

    /// Stops them at their next checkpoint.
    pub fn raise(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Unwinds, with no message, if this thread has been interrupted.
pub fn checkpoint() {
    if WATCHED.with(|watched| watched.get().is_some_and(|interrupt| interrupt.0.load(Ordering::Relaxed))) {
        std::panic::resume_unwind(Box::new("interrupted"));
    }
}
