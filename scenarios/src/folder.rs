//! A run's output folder, in which lab time is never lost.

use crate::{Run, Scenario};
use iontwin_lab::InputError;
use iontwin_storage::{Journal, Recording, RunInfo, write_atomically, write_waveform};
use serde::Serialize;
use std::path::{Path, PathBuf};

const JOURNAL: &str = "journal.jsonl";
const RECORDING: &str = "run.h5";
const RESULT: &str = "result.json";
const WAVEFORM: &str = "waveform.csv";
const RETURN: &str = "return.csv";
const SHIMS: &str = "shims.csv";
const TILT: &str = "tilt.csv";
const REPORT: &str = "report.html";
pub(crate) const RUNS: &str = "runs.jsonl";
pub(crate) const ENDED: &str = "ended.jsonl";

/// What to do about an earlier run in the same folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Existing {
    /// Refuse to start.
    Refuse,
    /// Continue it. Nothing that it measured is measured again.
    Resume,
    /// Start afresh. Its files are replaced when the new run finishes.
    Overwrite,
}

/// A folder that one run is writing to.
#[derive(Debug)]
pub struct RunFolder {
    path: PathBuf,
    info: RunInfo,
    journal: Journal,
    past: Recording,
    /// Whether the journal holds the run so far. It does not when a finished run is gone through again.
    is_live: bool,
}

impl RunFolder {
    /// Whether `path` holds a run's measurements, finished or not.
    pub fn holds_a_run(path: &Path) -> bool {
        path.join(RECORDING).exists() || path.join(JOURNAL).exists()
    }

    /// The same, or a campaign's runs.
    pub fn holds_a_run_or_campaign(path: &Path) -> bool {
        Self::holds_a_run(path) || path.join(RUNS).exists() || Self::holds_an_unfinished_campaign(path)
    }

    /// Whether `path` holds the runs of a campaign that was stopped.
    pub fn holds_an_unfinished_campaign(path: &Path) -> bool {
        path.join(ENDED).exists()
    }

    /// Whether the file at `path` is part of a run or a campaign, or a recording wherever it has been moved to.
    pub fn owns(path: &Path) -> bool {
        let folder = path.parent().unwrap_or(Path::new(""));
        let is_named = |name: &&str| path.file_name().is_some_and(|own| own == *name);
        let is_its_file =
            [JOURNAL, RECORDING, RESULT, WAVEFORM, RETURN, SHIMS, TILT, REPORT, RUNS, ENDED].iter().any(is_named);
        path.is_file() && ((Self::holds_a_run_or_campaign(folder) && is_its_file) || Recording::is_stored_in(path))
    }

    /// Opens `path` for a run of `scenario` on a `backend` of this kind: `twin`, `replay` or `rpc`.
    pub fn open(path: &Path, scenario: &Scenario, backend: &str, existing: Existing) -> Result<Self, InputError> {
        let info = RunInfo { scenario: scenario.text(), seed: scenario.seed(), backend: backend.into() };
        let refuse = |cause: &str, mend: &str| Err(InputError::new(path.display(), cause, mend));
        let journal_path = path.join(JOURNAL);
        let interrupted = (journal_path.exists() && existing != Existing::Overwrite)
            .then(|| Journal::resume(&journal_path))
            .transpose()?;
        // A run that never got a measurement left nothing to keep.
        let (journal, earlier) = match interrupted.filter(|(_, _, past)| past.scans().next().is_some()) {
            Some(_) if existing == Existing::Refuse => {
                return refuse(
                    "it holds an unfinished run",
                    "Continue it with `--resume`, or discard it with `--force`",
                );
            }
            Some((journal, began, past)) => (Some(journal), Some((began, past))),
            None if existing == Existing::Resume && path.join(RECORDING).exists() => {
                (None, Some(Recording::read(&path.join(RECORDING))?))
            }
            None if existing != Existing::Overwrite
                && [RESULT, RECORDING].iter().any(|name| path.join(name).exists()) =>
            {
                return refuse("it holds a finished result", "Choose another `--out`, or replace it with `--force`");
            }
            None => (None, None),
        };
        if let Some((began, _)) = earlier.as_ref().filter(|(began, _)| *began != info) {
            let what = if began.seed != info.seed {
                format!("seed {}", began.seed)
            } else if began.backend != info.backend {
                format!("the {} backend", began.backend)
            } else {
                "another scenario".into()
            };
            return refuse(
                &format!("the run there was made with {what}"),
                "Resume it as it was begun, or choose another `--out`",
            );
        }
        let is_live = journal.is_some() || earlier.is_none();
        let journal = journal.map_or_else(|| Journal::create(&journal_path, &info), Ok)?;
        Ok(Self {
            path: path.into(),
            info,
            journal,
            past: earlier.map(|earlier| earlier.1).unwrap_or_default(),
            is_live,
        })
    }

    pub(crate) fn journal_and_past(&mut self) -> (&mut Journal, Recording) {
        (&mut self.journal, self.past.clone())
    }

    /// Stores the finished run, with its `report`. The journal goes only after all else is on disk.
    pub fn finish(self, run: &Run, report: &str) -> Result<(), InputError> {
        self.finish_with(run, |path| write_atomically(path, report))
    }

    /// The same, where `write_report` is given the path of the report.
    #[doc(hidden)]
    pub fn finish_with(
        self,
        run: &Run,
        write_report: impl FnOnce(&Path) -> Result<(), InputError>,
    ) -> Result<(), InputError> {
        run.recording.write(&self.path.join(RECORDING), &self.info, &serde_json::json!(run.result))?;
        for (name, waveform) in [(WAVEFORM, &run.waveform), (RETURN, &run.return_waveform)] {
            match waveform {
                Some(waveform) => write_waveform(&self.path.join(name), waveform)?,
                // An earlier run's waveform must not pass for this one's.
                None if self.path.join(RESULT).exists() => drop(std::fs::remove_file(self.path.join(name))),
                None => {}
            }
        }
        run.write_shims(&self.path)?;
        write_report(&self.path.join(REPORT))?;
        write_json(&self.path.join(RESULT), &run.result)?;
        // A run that awaits an ion is not finished.
        if run.result.awaits_an_ion() && self.is_live { Ok(()) } else { self.journal.remove() }
    }

    /// Gives up on a run that failed. Returns whether measurements were kept for `--resume`.
    pub fn abandon(self) -> bool {
        let path = self.path.join(JOURNAL);
        drop(self.journal);
        match Journal::resume(&path) {
            Ok((journal, _, past)) if !self.is_live || past.scans().next().is_none() => journal.remove().is_err(),
            _ => true,
        }
    }
}

impl Run {
    /// Writes its shims to `shims.csv` and `tilt.csv` in `folder`. With none, those of an earlier result there are removed.
    pub fn write_shims(&self, folder: &Path) -> Result<(), InputError> {
        for (name, shims) in [(SHIMS, &self.shims), (TILT, &self.tilt_shims)] {
            match self.as_csv(shims) {
                Some(text) => write_atomically(&folder.join(name), text)?,
                None if folder.join(RESULT).exists() => drop(std::fs::remove_file(folder.join(name))),
                None => {}
            }
        }
        Ok(())
    }
}

/// Writes `value` as JSON, all at once.
pub fn write_json(path: &Path, value: &impl Serialize) -> Result<(), InputError> {
    let text = serde_json::to_string(value).map_err(|error| InputError::unwritable(path, error))?;
    write_atomically(path, text + "\n")
}
