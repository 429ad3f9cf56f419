//! A campaign's files: `runs.jsonl` has its manifest and then one line for each run, so that shards can be merged.

use super::statistics::RunRecord;
use super::{CampaignResult, Collector, Manifest};
use crate::Scenario;
use crate::folder::RUNS;
use iontwin_lab::{FORMAT_VERSION, InputError, in_plain_words};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Lines, Write};
use std::path::{Path, PathBuf};

/// Writes beside the final file, which appears only when it is whole.
pub(super) struct RunWriter {
    path: PathBuf,
    file: BufWriter<File>,
}

impl RunWriter {
    pub fn create(folder: &Path, manifest: &Manifest) -> Result<Self, InputError> {
        let path = folder.join(RUNS).with_added_extension("partial");
        let file = std::fs::create_dir_all(folder)
            .and_then(|()| File::create(&path))
            .map_err(|error| InputError::unwritable(&path, error))?;
        let mut writer = Self { path, file: BufWriter::new(file) };
        writer.add(manifest).map(|()| writer)
    }

    pub fn add(&mut self, line: &impl Serialize) -> Result<(), InputError> {
        writeln!(self.file, "{}", serde_json::json!(line)).map_err(|error| InputError::unwritable(&self.path, error))
    }

    pub fn finish(mut self) -> Result<(), InputError> {
        let flushed = self.file.flush();
        // Windows may refuse to rename a file that is open.
        drop(self.file);
        let done = flushed.and_then(|()| std::fs::rename(&self.path, self.path.with_file_name(RUNS)));
        done.map_err(|error| InputError::unwritable(&self.path, error))
    }
}

struct RunReader {
    path: PathBuf,
    lines: Lines<BufReader<File>>,
    line: usize,
}

impl RunReader {
    fn open(folder: &Path) -> Result<Self, InputError> {
        let path = folder.join(RUNS);
        let missing = |error| {
            InputError::new(
                path.display(),
                format!("cannot be read: {error}"),
                "Give the `--out` folders of finished `iontwin validate --shard` runs",
            )
        };
        Ok(Self { lines: BufReader::new(File::open(&path).map_err(missing)?).lines(), path, line: 0 })
    }

    fn damaged(&self, cause: impl std::fmt::Display) -> InputError {
        InputError::new(self.path.display(), cause, "Run that shard again").at(format!("line {}", self.line))
    }

    fn next<T: DeserializeOwned>(&mut self) -> Result<T, InputError> {
        self.line += 1;
        let line = self
            .lines
            .next()
            .ok_or_else(|| self.damaged("the file ends early"))?
            .map_err(|error| self.damaged(error))?;
        serde_json::from_str(&line)
            .map_err(|error| self.damaged(format!("the entry is damaged: {}", in_plain_words(error))))
    }
}

/// Merges every shard of one campaign into exactly the result that it has unsharded, and keeps the runs in `out`.
pub fn merge(folders: &[PathBuf], out: Option<&Path>) -> Result<CampaignResult, InputError> {
    let mut shards = Vec::new();
    for folder in folders {
        let mut reader = RunReader::open(folder)?;
        shards.push((reader.next::<Manifest>()?, reader, folder));
    }
    let (first, _, first_folder) =
        shards.first().ok_or_else(|| InputError::new("merge", "there are no shards", "Name their folders"))?;
    let (whole, count, first_folder) =
        (Manifest { shard: (0, 1), ..first.clone() }, first.shard.1, first_folder.display().to_string());
    if whole.format_version > FORMAT_VERSION {
        return Err(InputError::new(first_folder, "a newer release wrote it", "Upgrade iontwin"));
    }
    for (manifest, _, folder) in &shards {
        let (this, that) = (
            serde_json::json!(Manifest { shard: (0, manifest.shard.1), ..manifest.clone() }),
            serde_json::json!(Manifest { shard: (0, count), ..whole.clone() }),
        );
        if let Some((key, _)) = this.as_object().into_iter().flatten().find(|(key, value)| that[key] != **value) {
            let cause = format!("this shard is foreign: it differs from {first_folder} in its `{key}`");
            return Err(InputError::new(folder.display(), cause, "Merge only shards of one command, with the same N"));
        }
    }
    shards.sort_by_key(|shard| shard.0.shard.0);
    if let Some([(manifest, _, a), (_, _, b)]) = shards.array_windows().find(|[a, b]| a.0.shard == b.0.shard) {
        let cause = format!("shard {}/{count} is doubled: it is in {} too", manifest.shard.0 + 1, a.display());
        return Err(InputError::new(b.display(), cause, "Name each shard once"));
    }
    if let Some(missing) = (0..count.max(1))
        .find(|&index| shards.get(index as usize).is_none_or(|shard| shard.0.shard.0 != index || count == 0))
    {
        return Err(InputError::new(
            "merge",
            format!("shard {}/{count} is missing", missing + 1),
            "Run it, and name its folder too",
        ));
    }

    let mut collector = Collector::new(whole.clone(), out)?;
    for index in 0..whole.total_runs() {
        let reader = &mut shards[(index % count) as usize].1;
        let record: RunRecord = reader.next()?;
        if record.index != index {
            return Err(reader.damaged(format!("run {index} should stand here, not run {}", record.index)));
        }
        collector.add(record)?;
    }
    collector.finish(Scenario::parse(&whole.name, &whole.scenario).ok().as_ref())
}
