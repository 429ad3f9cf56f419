//! Each run of a campaign is kept as it ends, so that one which is killed can be resumed.
//!
//! The file has the form of `runs.jsonl`, but its runs are in the order in which they ended.

use super::Manifest;
use super::statistics::RunRecord;
use crate::folder::{ENDED, RUNS};
use iontwin_lab::InputError;
use iontwin_storage::{lock_for_writing, write_atomically};
use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

/// Held while a campaign writes to its folder. The runs' own file cannot serve, since it is replaced on resuming.
const LOCK: &str = ".campaign.lock";

pub(super) struct Ended {
    lock: File,
    path: PathBuf,
    file: Mutex<File>,
    /// The runs of an earlier start, by their index.
    pub earlier: HashMap<u64, RunRecord>,
}

fn line(entry: &impl serde::Serialize) -> String {
    format!("{}\n", serde_json::json!(entry))
}

/// The runs in a `folder`, whether its campaign was finished or not. It must have had the same `manifest`.
fn earlier_runs(folder: &Path, manifest: &Manifest) -> Result<Vec<RunRecord>, InputError> {
    let Some(path) = [ENDED, RUNS].map(|name| folder.join(name)).into_iter().find(|path| path.exists()) else {
        return Ok(Vec::new());
    };
    let bytes = std::fs::read(&path).map_err(|error| InputError::unreadable(&path, error))?;
    let mut lines = bytes.split(|&byte| byte == b'\n');
    let began: serde_json::Value =
        lines.next().and_then(|first| serde_json::from_slice(first).ok()).unwrap_or_default();
    if let Some((key, _)) =
        serde_json::json!(manifest).as_object().into_iter().flatten().find(|(key, value)| began[key] != **value)
    {
        let cause = format!("the campaign there differs from this one in its `{key}`");
        return Err(InputError::new(path.display(), cause, "Resume it as it was begun, or replace it with `--force`"));
    }
    // A line that the kill has cut short is simply run again.
    Ok(lines.filter_map(|line| serde_json::from_slice(line).ok()).collect())
}

impl Ended {
    pub fn open(folder: &Path, manifest: &Manifest, resumes: bool) -> Result<Self, InputError> {
        let lock = lock_for_writing(&folder.join(LOCK))?;
        let (path, earlier) = (folder.join(ENDED), if resumes { earlier_runs(folder, manifest)? } else { Vec::new() });
        write_atomically(&path, earlier.iter().fold(line(manifest), |text, record| text + &line(record)))?;
        let file = File::options().append(true).open(&path).map_err(|error| InputError::unwritable(&path, error))?;
        Ok(Self {
            lock,
            path,
            file: Mutex::new(file),
            earlier: earlier.into_iter().map(|record| (record.index, record)).collect(),
        })
    }

    pub fn keep(&self, record: &RunRecord) -> Result<(), InputError> {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        file.write_all(line(record).as_bytes()).map_err(|error| InputError::unwritable(&self.path, error))
    }

    /// Once `runs.jsonl` has them all.
    pub fn remove(self) -> Result<(), InputError> {
        drop(self.file);
        std::fs::remove_file(&self.path).map_err(|error| InputError::unwritable(&self.path, error))?;
        // A lock that is left behind does no harm.
        let _ = std::fs::remove_file(self.path.with_file_name(LOCK));
        drop(self.lock);
        Ok(())
    }
}
