//! A recorded run as a backend.

use super::{RecordedRow, Recording, Segment, answer, recorded_rows};
use iontwin_lab::SettingKey;
use iontwin_lab::{Backend, BackendError, Limits, Measurements, Setting, Waveform};
use std::collections::{HashMap, VecDeque};
use std::f64::consts::TAU;

/// Gives a recording's measurements back, each once, and refuses whatever it did not record.
#[derive(Debug)]
pub struct Replay {
    recording: Recording,
    current: Option<Loaded>,
}

/// The segment that is loaded.
#[derive(Debug)]
struct Loaded {
    index: usize,
    /// For each setting, its rows that have not been given out, in the order taken.
    waiting: HashMap<SettingKey, VecDeque<RecordedRow>>,
}

impl Loaded {
    fn new(segments: &[Segment], index: usize) -> Self {
        let mut waiting = HashMap::<_, VecDeque<_>>::new();
        for row in segments[index].scans.iter().flat_map(recorded_rows) {
            waiting.entry(row.row.setting.key()).or_default().push_back(row);
        }
        Self { index, waiting }
    }
}

impl Replay {
    /// Plays the `run.h5` at `path`.
    pub fn open(path: &std::path::Path) -> Result<Self, iontwin_lab::InputError> {
        Ok(Self::new(Recording::read(path)?.1))
    }

    /// Plays `recording`.
    pub fn new(recording: Recording) -> Self {
        let needs_no_waveform = recording.segments.first().is_some_and(|segment| segment.waveform.is_none());
        Self { current: needs_no_waveform.then(|| Loaded::new(&recording.segments, 0)), recording }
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
        let next = self.current.as_ref().map_or(0, |current| current.index + 1);
        let holds =
            |index: &usize| segments[*index].waveform.as_ref().is_some_and(|recorded| recorded.matches(waveform));
        let index = (next..segments.len()).chain(0..next).find(holds).ok_or_else(|| unrecorded("this waveform"))?;
        self.current = Some(Loaded::new(segments, index));
        Ok(())
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        let Loaded { waiting, .. } =
            self.current.as_mut().ok_or_else(|| unrecorded("a scan with no waveform loaded"))?;
        // A refused call changes nothing, so every row is looked for before any is given out.
        let mut wanted = HashMap::<_, usize>::new();
        for setting in settings {
            let count = wanted.entry(setting.key()).or_default();
            *count += 1;
            if waiting.get(&setting.key()).map_or(0, VecDeque::len) < *count {
                let Setting { time, detuning, shots, .. } = setting;
                return Err(unrecorded(&format!(
                    "the setting at {time} µs and {} MHz with {shots} shots",
                    detuning / TAU
                )));
            }
        }
        answer(settings, settings.iter().filter_map(|setting| waiting.get_mut(&setting.key())?.pop_front()).collect())
    }

    fn has_new_ion(&mut self) -> bool {
        // The recorded run went on, so it had one.
        self.current.as_ref().is_some_and(|loaded| loaded.waiting.values().any(|rows| !rows.is_empty()))
    }
}
