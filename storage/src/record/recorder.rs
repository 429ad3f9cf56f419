//! The backend that stands between every run and its lab.

use super::{Journal, RecordedRow, Recording, answer, recorded_rows};
use iontwin_lab::{Backend, BackendError, InputError, Limits, Measurements, Progress, Setting, Usage, Waveform};
use std::collections::VecDeque;

enum Past {
    Waveform(Waveform),
    Row(RecordedRow),
}

/// When in a run one scan was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScanSpan {
    /// What the run had used before the scan.
    pub from: Usage,
    /// What it had used after it.
    pub to: Usage,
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
    usage: Usage,
    /// What had been used when the ion was last loaded.
    ion_loaded: Usage,
    spans: Vec<ScanSpan>,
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
            usage: Usage::default(),
            ion_loaded: Usage::default(),
            spans: Vec::new(),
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

    /// All that the run has asked of the lab, before it was resumed too.
    pub fn usage(&self) -> Usage {
        self.usage
    }

    /// When each scan so far was taken.
    pub fn spans(&self) -> &[ScanSpan] {
        &self.spans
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
            let mut before_reload = self.usage;
            before_reload.loads -= u64::from(current.is_some());
            self.lab.seek(Progress { loads: before_reload.loads, settings: before_reload.rows })?;
            self.lab.seek_clock(before_reload, self.ion_loaded)?;
            if let Some(waveform) = current {
                limits.check_waveform(waveform)?;
                limits.check_ends(waveform)?;
                self.lab.load(waveform)?;
            }
            self.in_step = true;
        }
        Ok(())
    }

    fn count_call(&mut self, batch: &[Setting]) {
        self.usage.calls += 1;
        batch.iter().for_each(|setting| self.usage.add_row(setting.shots));
    }

    /// Answers from the past as far as that goes, and has the lab measure the rest in batches.
    fn take(&mut self, settings: &[Setting], mut is_new_scan: bool) -> Result<Measurements, BackendError> {
        let limits = self.limits()?;
        limits.check_settings(settings)?;
        let known = settings.iter().map_while(|setting| match self.past.pop_front()? {
            Past::Row(row) if row.row.setting.key() == setting.key() => Some(Ok(row)),
            _ => Some(Err(diverged())),
        });
        let known = known.collect::<Result<Vec<_>, _>>()?;
        let (done, rest) = settings.split_at(known.len());
        let mut scan = answer(done, known)?;
        limits.batches(done).into_iter().for_each(|batch| self.count_call(batch));

        for batch in limits.batches(rest) {
            iontwin_lab::checkpoint();
            self.catch_up(true)?;
            let reply = if std::mem::take(&mut is_new_scan) {
                self.lab.measure(batch)?
            } else {
                self.lab.measure_more(batch)?
            };
            if reply.rows().iter().zip(batch).any(|(row, setting)| row.setting.key() != setting.key()) {
                return Err(BackendError::BadReply("the rows are not those of the settings asked for".into()));
            }
            let reply = answer(batch, recorded_rows(&reply).collect())?;
            self.write(|journal| journal.add_batch(&reply))?;
            self.count_call(batch);
            scan.append(reply).map_err(BackendError::BadReply)?;
        }
        Ok(scan)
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
                iontwin_lab::checkpoint();
                // A lab may have changed since a resumed run began.
                let live = self.live_limits()?;
                live.check_waveform(waveform)?;
                live.check_ends(waveform)?;
                self.catch_up(false)?;
                self.lab.load(waveform)?;
                self.write(|journal| journal.add_waveform(waveform))?;
            }
        }
        self.usage.loads += 1;
        self.recording.add_waveform(waveform.clone());
        Ok(())
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        let from = self.usage;
        let scan = self.take(settings, true)?;
        if !settings.is_empty() {
            self.recording.add_scan(scan.clone());
            self.spans.push(ScanSpan { from, to: self.usage });
        }
        Ok(scan)
    }

    fn measure_more(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        if self.recording.open_scan().is_none() {
            return self.measure(settings);
        }
        let more = self.take(settings, false)?;
        if let Some((scan, span)) = self.recording.open_scan().zip(self.spans.last_mut()) {
            scan.append(more.clone()).map_err(BackendError::BadReply)?;
            span.to = self.usage;
        }
        Ok(more)
    }

    fn seek(&mut self, progress: Progress) -> Result<(), BackendError> {
        self.lab.seek(progress)
    }

    fn seek_clock(&mut self, now: Usage, ion_loaded: Usage) -> Result<(), BackendError> {
        self.lab.seek_clock(now, ion_loaded)
    }

    fn has_new_ion(&mut self) -> bool {
        // If the loss lies in the recorded past, then whoever resumed the run has loaded another ion.
        let has_new_ion = !self.in_step || self.lab.has_new_ion();
        if has_new_ion {
            self.ion_loaded = self.usage;
        }
        has_new_ion
    }
}
