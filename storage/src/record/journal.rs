//! The append-only file that keeps each batch safe until the run is finished. One JSON object per line.

use super::{Recording, RunInfo};
use crate::{Cell, ReadOptions, Table};
use crate::{measurement_columns, measurements_from_table, write_atomically};
use iontwin_lab::{FORMAT_VERSION, InputError, Limits, Measurements, Waveform};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    Run { format_version: u32, info: RunInfo },
    Limits(Limits),
    Waveform { sample_period_us: f64, volts: Vec<Vec<f64>> },
    Batch { columns: Vec<(String, Vec<f64>)>, photon_counts: Vec<Vec<u32>> },
}

/// An open journal. It is locked, so that two runs cannot write into one.
#[derive(Debug)]
pub struct Journal {
    path: PathBuf,
    file: File,
}

impl Journal {
    /// Starts a journal for the run `info`, in place of any that no running process holds.
    pub fn create(path: &Path, info: &RunInfo) -> Result<Self, InputError> {
        let _old_lock = path.exists().then(|| Self::lock(path)).transpose()?;
        write_atomically(path, line(&Entry::Run { format_version: FORMAT_VERSION, info: info.clone() }))?;
        Self::lock(path)
    }

    fn lock(path: &Path) -> Result<Self, InputError> {
        let file = File::options().append(true).open(path).map_err(|error| InputError::unwritable(path, error))?;
        // A file system that cannot lock is no reason to refuse a run.
        if let Err(std::fs::TryLockError::WouldBlock) = file.try_lock() {
            return Err(InputError::new(
                path.display(),
                "another run is writing here",
                "Wait for it, or choose another `--out`",
            ));
        }
        Ok(Self { path: path.to_owned(), file })
    }

    /// Opens an interrupted run's journal for more, and gives what it holds. A half-written last line is dropped.
    pub fn resume(path: &Path) -> Result<(Self, RunInfo, Recording), InputError> {
        let journal = Self::lock(path)?;
        let bytes = std::fs::read(path).map_err(|error| InputError::unreadable(path, error))?;
        let whole = bytes.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        let (mut run, mut recording) = (None, Recording::default());
        for (index, line) in bytes[..whole].split_inclusive(|&byte| byte == b'\n').enumerate() {
            let damaged = |cause: String| {
                let mend = "Delete this line and those below it, and `--resume` measures them again";
                InputError::new(path.display(), format!("the entry is damaged: {cause}"), mend)
                    .at(format!("line {}", index + 1))
            };
            match serde_json::from_slice(line).map_err(|error| damaged(iontwin_lab::in_plain_words(error)))? {
                Entry::Run { format_version: ..=FORMAT_VERSION, info } => run = Some(info),
                Entry::Run { .. } => {
                    return Err(InputError::new(path.display(), "a newer release wrote it", "Upgrade iontwin"));
                }
                Entry::Limits(limits) => recording.limits = Some(limits),
                Entry::Waveform { sample_period_us, volts } => {
                    recording.add_waveform(Waveform::new(sample_period_us, volts).map_err(damaged)?)
                }
                Entry::Batch { columns, photon_counts } => {
                    let mut table = Table::new("batch");
                    columns
                        .into_iter()
                        .for_each(|(name, values)| table.push(&name, values.into_iter().map(Cell::Number)));
                    let (batch, _) = measurements_from_table(table, &ReadOptions::default())
                        .map_err(|error| damaged(error.cause))?;
                    recording.add_scan(batch.with_photon_counts(photon_counts));
                }
            }
        }
        let run = run.ok_or_else(|| {
            InputError::new(path.display(), "this is not a run's journal", "Start afresh with `--force`")
        })?;
        journal.file.set_len(whole as u64).map_err(|error| InputError::unwritable(path, error))?;
        Ok((journal, run, recording))
    }

    fn append(&mut self, entry: &Entry) -> Result<(), InputError> {
        let written = self.file.write_all(&line(entry)).and_then(|()| self.file.sync_data());
        written.map_err(|error| InputError::unwritable(&self.path, error))
    }

    pub(super) fn add_limits(&mut self, limits: &Limits) -> Result<(), InputError> {
        self.append(&Entry::Limits(limits.clone()))
    }

    pub(super) fn add_waveform(&mut self, waveform: &Waveform) -> Result<(), InputError> {
        self.append(&Entry::Waveform {
            sample_period_us: waveform.sample_period(),
            volts: waveform.channels().to_vec(),
        })
    }

    pub(super) fn add_batch(&mut self, batch: &Measurements) -> Result<(), InputError> {
        let numbers = |cells: Vec<Cell>| cells.iter().filter_map(Cell::number).collect();
        let columns =
            measurement_columns(batch, false).into_iter().map(|(name, cells)| (name, numbers(cells))).collect();
        self.append(&Entry::Batch { columns, photon_counts: batch.photon_counts().to_vec() })
    }

    /// Deletes the journal, once the run is stored elsewhere.
    pub fn remove(self) -> Result<(), InputError> {
        std::fs::remove_file(&self.path).map_err(|error| InputError::unwritable(&self.path, error))
    }
}

fn line(entry: &Entry) -> Vec<u8> {
    let mut line = serde_json::to_vec(entry).expect("entries have only text keys");
    line.push(b'\n');
    line
}
