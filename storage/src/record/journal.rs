//! The append-only file that keeps each batch safe until the run is finished. One JSON object per line.

use super::{Recording, RunInfo};
use crate::{Cell, ReadOptions, Table};
use crate::{lock_for_writing, measurement_columns, measurements_from_table};
use iontwin_lab::{FORMAT_VERSION, InputError, Limits, Measurements, Waveform};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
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
        let mut journal = Self::lock(path)?;
        journal.cut_at(0)?;
        journal.append(&Entry::Run { format_version: FORMAT_VERSION, info: info.clone() })?;
        Ok(journal)
    }

    fn lock(path: &Path) -> Result<Self, InputError> {
        Ok(Self { path: path.to_owned(), file: lock_for_writing(path)? })
    }

    /// Drops all after this `length`, and goes on from there.
    fn cut_at(&mut self, length: u64) -> Result<(), InputError> {
        let cut = self.file.set_len(length).and_then(|()| self.file.seek(SeekFrom::Start(length)));
        cut.map(drop).map_err(|error| InputError::unwritable(&self.path, error))
    }

    /// Opens an interrupted run's journal for more, and gives what it holds. A half-written last line is dropped.
    pub fn resume(path: &Path) -> Result<(Self, RunInfo, Recording), InputError> {
        path.metadata().map_err(|error| InputError::unreadable(path, error))?;
        let (mut journal, mut bytes) = (Self::lock(path)?, Vec::new());
        journal.file.read_to_end(&mut bytes).map_err(|error| InputError::unreadable(path, error))?;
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
        journal.cut_at(whole as u64)?;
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
