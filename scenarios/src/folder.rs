//! A run's output folder, in which lab time is never lost.

use crate::{Run, Scenario};
use iontwin_lab::InputError;
use iontwin_storage::{Journal, Outbox, Recording, RunInfo, write_atomically, write_waveform};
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
    /// The files with voltages that a run, a design or an export may leave. None may outlast the result that it belongs to.
    #[doc(hidden)]
    pub const VOLTAGE_FILES: [&str; 10] = {
        let [codes, return_codes, splines, return_splines, channels] = crate::export::FILES;
        [WAVEFORM, "waveform.h5", RETURN, SHIMS, TILT, codes, return_codes, splines, return_splines, channels]
    };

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
        self.finish_with(run, |path| write_atomically(path, report)).map(drop)
    }

    /// Stores the finished run, and has `write_report` write to the report's path. Gives what the user should know.
    #[doc(hidden)]
    pub fn finish_with(
        self,
        run: &Run,
        write_report: impl FnOnce(&Path) -> Result<(), InputError>,
    ) -> Result<Vec<String>, InputError> {
        let outbox = Outbox::new(&self.path)?;
        run.recording.write(&outbox.draft().join(RECORDING), &self.info, &serde_json::json!(run.result))?;
        run.write_waveforms(outbox.draft())?;
        write_report(&outbox.draft().join(REPORT))?;
        write_json(&outbox.draft().join(RESULT), &run.result)?;
        let warnings = outbox.deliver(&Self::VOLTAGE_FILES)?;
        // A run that awaits an ion is not finished.
        if !(run.result.awaits_an_ion() && self.is_live) {
            self.journal.remove()?;
        }
        Ok(warnings)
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
        let outbox = Outbox::new(folder)?;
        self.write_shim_files(outbox.draft())?;
        outbox.deliver(if folder.join(RESULT).exists() { &[SHIMS, TILT] } else { &[] }).map(drop)
    }

    fn write_shim_files(&self, folder: &Path) -> Result<(), InputError> {
        let mut files = [(SHIMS, &self.shims), (TILT, &self.tilt_shims)].into_iter();
        files.try_for_each(|(name, shims)| {
            self.as_csv(shims).map_or(Ok(()), |text| write_atomically(&folder.join(name), text))
        })
    }

    /// Writes its waveform, its way back and its shims, as far as it has them, to an empty `folder`.
    #[doc(hidden)]
    pub fn write_waveforms(&self, folder: &Path) -> Result<(), InputError> {
        for (name, waveform) in [(WAVEFORM, &self.waveform), (RETURN, &self.return_waveform)] {
            waveform.iter().try_for_each(|waveform| write_waveform(&folder.join(name), waveform))?;
        }
        self.write_shim_files(folder)
    }
}

/// Writes `value` as JSON, all at once.
pub fn write_json(path: &Path, value: &impl Serialize) -> Result<(), InputError> {
    let text = serde_json::to_string(value).map_err(|error| InputError::unwritable(path, error))?;
    write_atomically(path, text + "\n")
}
