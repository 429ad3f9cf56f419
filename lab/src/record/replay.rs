//! A recorded run as a backend.

use super::{Recording, answer, recorded_rows};
use crate::{Backend, BackendError, Limits, Measurements, Setting, Waveform};
use std::collections::HashMap;
use std::f64::consts::TAU;

/// Gives a recording's measurements back, each once, and refuses whatever it did not record.
#[derive(Debug)]
pub struct Replay {
    recording: Recording,
    /// The segment that is loaded, and which of its rows have been given out.
    current: Option<(usize, Vec<bool>)>,
}

impl Replay {
    /// Plays the `run.h5` at `path`.
    pub fn open(path: &std::path::Path) -> Result<Self, crate::InputError> {
        Ok(Self::new(Recording::read(path)?.1))
    }

    /// Plays `recording`.
    pub fn new(recording: Recording) -> Self {
        let needs_no_waveform = recording.segments.first().is_some_and(|segment| segment.waveform.is_none());
        Self { recording, current: needs_no_waveform.then(|| (0, Vec::new())) }
    }
}

fn unrecorded(what: &str) -> BackendError {
    BackendError::Refused(format!(
        "the recording does not hold {what}. Replay it with the scenario and seed that made it"
    ))
}

impl Backend for Replay {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        self.recording.limits.clone().ok_or_else(|| unrecorded("a lab's limits"))
    }

    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError> {
        let segments = &self.recording.segments;
        // A run may load one waveform twice, so the search starts after the current one.
        let next = self.current.as_ref().map_or(0, |current| current.0 + 1);
        let holds =
            |index: &usize| segments[*index].waveform.as_ref().is_some_and(|recorded| recorded.matches(waveform));
        let index = (next..segments.len()).chain(0..next).find(holds).ok_or_else(|| unrecorded("this waveform"))?;
        self.current = Some((index, Vec::new()));
        Ok(())
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        let (index, given) = self.current.as_mut().ok_or_else(|| unrecorded("a scan with no waveform loaded"))?;
        let rows: Vec<_> = self.recording.segments[*index].scans.iter().flat_map(recorded_rows).collect();
        given.resize(rows.len(), false);
        let mut waiting = HashMap::<_, Vec<usize>>::new();
        for (position, row) in rows.iter().enumerate().rev().filter(|(position, _)| !given[*position]) {
            waiting.entry(row.0.setting.key()).or_default().push(position);
        }
        let find = |setting: &Setting| {
            let missing = || {
                format!(
                    "the setting at {} µs and {} MHz with {} shots",
                    setting.time,
                    setting.detuning / TAU,
                    setting.shots
                )
            };
            waiting.get_mut(&setting.key()).and_then(Vec::pop).ok_or_else(|| unrecorded(&missing()))
        };
        let positions = settings.iter().map(find).collect::<Result<Vec<_>, _>>()?;
        positions.iter().for_each(|&position| given[position] = true);
        answer(settings, positions.iter().map(|&position| rows[position].clone()).collect())
    }
}
