//! The trait between the analysis and a lab, real or virtual.

use crate::{Limits, Measurements, Setting, Usage, Waveform};

/// A lab. The estimators and the learning loop see nothing else of it.
pub trait Backend {
    /// What the lab can do.
    fn limits(&mut self) -> Result<Limits, BackendError>;

    /// Makes `waveform` the one that plays in every following shot. A refused waveform changes nothing.
    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError>;

    /// Measures each setting, and returns one row for each in the same order.
    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError>;

    /// Says how far a run has come, when it starts or resumes.
    ///
    /// A simulated lab uses this to pick up its random streams. A real one has nothing to do.
    fn seek(&mut self, _progress: Progress) -> Result<(), BackendError> {
        Ok(())
    }

    /// Follows [`Backend::seek`] with all that the run has used `now`, and had used when its ion was last loaded.
    ///
    /// A simulated lab sets its clock by this. A real one has nothing to do.
    fn seek_clock(&mut self, _now: Usage, _ion_loaded: Usage) -> Result<(), BackendError> {
        Ok(())
    }

    /// Measures more of the scan that the last `measure` began. Only a recording tells the two apart.
    fn measure_more(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.measure(settings)
    }

    /// Is asked when the ion is found to be gone. If the lab has since loaded another, the run goes on.
    fn has_new_ion(&mut self) -> bool {
        false
    }
}

/// How much of a run is already done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Waveforms loaded.
    pub loads: u64,
    /// Settings measured.
    pub settings: u64,
}

/// Why a backend gave no result.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum BackendError {
    /// The request was outside what the lab allows, or what a recording holds. Nothing was done.
    #[error("the lab refuses: {0}")]
    Refused(String),
    /// The lab reported a failure of its own.
    #[error("the lab failed: {0}")]
    Failed(String),
    /// The link could not be made, broke or timed out.
    #[error("the link to the lab failed: {0}")]
    Link(String),
    /// The reply was malformed, short or impossible.
    #[error("the lab's reply is not valid: {0}")]
    BadReply(String),
    /// The ion left its well.
    #[error("the ion was lost at {time_us:.2} µs, near z = {position_um:.1} µm")]
    #[allow(missing_docs)]
    IonLost { time_us: f64, position_um: f64 },
    /// The ion stayed dark for longer than any collision would leave it.
    #[error("the ion is gone: it stayed dark for {dark_shots} shots")]
    IonGone {
        /// The shots since it was last seen.
        dark_shots: u64,
    },
    /// A measurement could not be made safe on disk.
    #[error("the run cannot be recorded: {0}")]
    Storage(String),
}
