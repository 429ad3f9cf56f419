//! The backend that stands between every run and its lab.

use super::{Journal, RecordedRow, Recording, answer, recorded_rows};
use crate::{Backend, BackendError, InputError, Limits, Measurements, Progress, Setting, Waveform};
use std::collections::VecDeque;

enum Past {
    Waveform(Waveform),
    Row(RecordedRow),
}

/// Enforces a lab's limits, splits scans into batches, and records everything.
///
/// With a journal, each batch is on disk before the next is asked for. After [`Recorder::resuming`] it answers
/// from the past until that runs out, and only then troubles the lab.
pub struct Recorder<'a> {
    lab: &'a mut dyn Backend,
    journal: Option<&'a mut Journal>,
    past: VecDeque<Past>,
    recording: Recording,
    progress: Progress,
    /// The limits that the lab reports now, once it has been asked.
    live: Option<Limits>,
    /// Whether the lab knows how far the run is, and has the current waveform.
    in_step: bool,
}

impl<'a> Recorder<'a> {
    /// Records a new run.
    pub fn new(lab: &'a mut dyn Backend, journal: Option<&'a mut Journal>) -> Self {
        Self {
            lab,
            journal,
            past: VecDeque::new(),
            recording: Recording::default(),
            progress: Progress::default(),
            live: None,
            in_step: false,
        }
    }

    /// Continues the run that got as far as `past`.
    pub fn resuming(mut self, past: Recording) -> Self {
        self.recording.limits = past.limits;
        for segment in past.segments {
            self.past.extend(segment.waveform.map(Past::Waveform));
            self.past.extend(segment.scans.iter().flat_map(recorded_rows).map(Past::Row));
        }
        self
    }

    /// All that was loaded and measured.
    pub fn finish(self) -> Recording {
        self.recording
    }

    fn live_limits(&mut self) -> Result<Limits, BackendError> {
        let limits = self.live.take().map_or_else(|| self.lab.limits(), Ok)?;
        Ok(self.live.insert(limits).clone())
    }

    fn write(&mut self, write: impl FnOnce(&mut Journal) -> Result<(), InputError>) -> Result<(), BackendError> {
        self.journal.as_deref_mut().map_or(Ok(()), write).map_err(|error| BackendError::Storage(error.headline()))
    }

    /// Brings the lab to where the run is. Before measuring it needs the current waveform again.
    fn catch_up(&mut self, reload: bool) -> Result<(), BackendError> {
        if !self.in_step {
            let limits = self.live_limits()?;
            let current = self.recording.waveforms().last().filter(|_| reload);
            self.lab.seek(Progress { loads: self.progress.loads - u64::from(current.is_some()), ..self.progress })?;
            current
                .map_or(Ok(()), |waveform| limits.check_waveform(waveform).and_then(|()| self.lab.load(waveform)))?;
            self.in_step = true;
        }
        Ok(())
    }
}

fn diverged() -> BackendError {
    BackendError::Refused("the resumed run asks for something other than what was recorded. Resume it with the release, input files and kind of processor that began it".into())
}

impl Backend for Recorder<'_> {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        if let Some(limits) = &self.recording.limits {
            return Ok(limits.clone());
        }
        let limits = self.live_limits()?;
        self.write(|journal| journal.add_limits(&limits))?;
        Ok(self.recording.limits.insert(limits).clone())
    }

    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError> {
        self.limits()?.check_waveform(waveform)?;
        match self.past.pop_front() {
            Some(Past::Waveform(recorded)) if recorded.matches(waveform) => {}
            Some(_) => return Err(diverged()),
            None => {
                self.live_limits()?.check_waveform(waveform)?;
                self.catch_up(false)?;
                self.lab.load(waveform)?;
                self.write(|journal| journal.add_waveform(waveform))?;
            }
        }
        self.progress.loads += 1;
        self.recording.add_waveform(waveform.clone());
        Ok(())
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        let limits = self.limits()?;
        limits.check_settings(settings)?;
        let known = settings.iter().map_while(|setting| match self.past.pop_front()? {
            Past::Row(row) if row.0.setting.key() == setting.key() => Some(Ok(row)),
            _ => Some(Err(diverged())),
        });
        let known = known.collect::<Result<Vec<_>, _>>()?;
        let (done, rest) = settings.split_at(known.len());
        let mut scan = answer(done, known)?;
        self.progress.settings += done.len() as u64;

        for batch in rest.chunks(limits.max_batch.max(1)) {
            self.catch_up(true)?;
            let reply = self.lab.measure(batch)?;
            if reply.rows().iter().zip(batch).any(|(row, setting)| row.setting.key() != setting.key()) {
                return Err(BackendError::BadReply("the rows are not those of the settings asked for".into()));
            }
            let reply = answer(batch, recorded_rows(&reply).collect())?;
            self.write(|journal| journal.add_batch(&reply))?;
            self.progress.settings += batch.len() as u64;
            scan.append(reply).map_err(BackendError::BadReply)?;
        }
        if !settings.is_empty() {
            self.recording.add_scan(scan.clone());
        }
        Ok(scan)
    }
}
