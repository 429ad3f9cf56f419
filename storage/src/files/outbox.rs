//! A command's files, which are put in place together, and never over a file that is someone else's.
//!
//! Each folder that is written to gets a hidden ledger with the size and the checksum of what was written there. A file
//! that the ledger does not vouch for may be a measurement or an edit, so it is moved aside and not replaced.

use iontwin_lab::InputError;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

const LEDGER: &str = ".iontwin-files.json";
/// It holds the verdict. It goes first and comes last, so that it never stands beside files that it is not about.
const RESULT: &str = "result.json";

/// Each file's path from the folder, with `/` between its parts, and its size and CRC-32.
type Ledger = BTreeMap<String, Fingerprint>;
type Fingerprint = (u64, u32);

/// Files that are being written for a folder. If it is dropped, the folder stays as it was.
#[derive(Debug)]
pub struct Outbox {
    folder: PathBuf,
    draft: tempfile::TempDir,
}

fn fingerprint(path: &Path) -> Option<Fingerprint> {
    let mut file = File::open(path).ok().filter(|_| path.is_file())?;
    let (mut size, mut checksum, mut buffer) = (0, crc32fast::Hasher::new(), vec![0; 1 << 16]);
    loop {
        match file.read(&mut buffer).ok()? {
            0 => return Some((size, checksum.finalize())),
            read => {
                checksum.update(&buffer[..read]);
                size += read as u64;
            }
        }
    }
}

/// The files in `folder` and below it, as a ledger names them.
fn names_in(folder: &Path, prefix: &str) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(folder)? {
        let (path, name) = entry.map(|entry| (entry.path(), format!("{prefix}{}", entry.file_name().display())))?;
        names.extend(if path.is_dir() { names_in(&path, &format!("{name}/"))? } else { vec![name] });
    }
    Ok(names)
}

/// The first free one of `flop.kept-1.csv`, `flop.kept-2.csv` and so on.
fn place_aside(path: &Path) -> PathBuf {
    let numbered = |number: u64| {
        let name = format!("{}.kept-{number}", path.file_stem().unwrap_or_default().display());
        path.with_file_name(name).with_added_extension(path.extension().unwrap_or_default())
    };
    (1..).map(numbered).find(|free| free.symlink_metadata().is_err()).unwrap_or_default()
}

impl Outbox {
    /// For this `folder`, which is made if it is not there.
    pub fn new(folder: &Path) -> Result<Self, InputError> {
        let within = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
        let draft =
            fs::create_dir_all(within).and_then(|()| tempfile::Builder::new().prefix(".draft-").tempdir_in(within));
        Ok(Self { folder: folder.into(), draft: draft.map_err(|error| InputError::unwritable(folder, error))? })
    }

    /// Has `write` make the one file at `path`. Gives a warning if another was moved aside.
    pub fn deliver_one(
        path: &Path,
        write: impl FnOnce(&Path) -> Result<(), InputError>,
    ) -> Result<Vec<String>, InputError> {
        // A device or a pipe is written to, and not replaced.
        let is_special = path.metadata().is_ok_and(|metadata| !metadata.is_file());
        let Some(name) = path.file_name().filter(|_| !is_special) else { return write(path).map(|()| Vec::new()) };
        let outbox = Self::new(path.parent().unwrap_or(Path::new("")))?;
        write(&outbox.draft().join(name))
            .map_err(|error| InputError::new(path.display(), error.cause, error.mend).at(error.place))?;
        outbox.deliver(&[])
    }

    /// Where to write the files, under the names that they are to have.
    pub fn draft(&self) -> &Path {
        self.draft.path()
    }

    /// Puts the files in place, and gives a warning if others were moved aside.
    ///
    /// The `outdated` names must not pass for part of the new result, so they go even if nothing replaces them. So do our
    /// own earlier files in any subfolder that is written to.
    pub fn deliver(self, outdated: &[&str]) -> Result<Vec<String>, InputError> {
        let unwritable = |name: &str, error| InputError::unwritable(&self.folder.join(name), error);
        let mut new = names_in(self.draft(), "").map_err(|error| unwritable("", error))?;
        new.sort_by_key(|name| (name == RESULT, name.clone()));
        let stored = fs::read(self.folder.join(LEDGER)).ok();
        let mut ledger: Ledger = stored.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default();

        let subfolder = |name: &str| name.rsplit_once('/').map(|(subfolder, _)| subfolder.to_owned());
        let is_beside_a_new_one =
            |name: &&String| new.iter().any(|new| subfolder(new).is_some_and(|own| Some(own) == subfolder(name)));
        let earlier = ledger.keys().filter(is_beside_a_new_one).cloned();
        let old: Vec<String> =
            new.iter().rev().cloned().chain(outdated.iter().map(|&name| name.into())).chain(earlier).collect();
        if let Some(name) = old.iter().find(|name| self.folder.join(name).is_dir()) {
            let path = self.folder.join(name);
            return Err(InputError::new(
                path.display(),
                "it is a folder, where a file is due",
                "Move it, or choose another `--out`",
            ));
        }
        let mut kept = Vec::new();
        for name in old.iter().filter(|name| self.folder.join(name).symlink_metadata().is_ok()) {
            let (path, vouched) = (self.folder.join(name), ledger.remove(name));
            let found = fingerprint(&path);
            if found.is_some() && (found == vouched || found == fingerprint(&self.draft().join(name))) {
                fs::remove_file(&path).map_err(|error| unwritable(name, error))?;
            } else {
                let aside = place_aside(&path);
                fs::rename(&path, &aside).map_err(|error| unwritable(name, error))?;
                kept.push(format!("{} as {}", path.display(), aside.file_name().unwrap_or_default().display()));
            }
        }
        for name in &new {
            let (draft, path) = (self.draft().join(name), self.folder.join(name));
            ledger.extend(fingerprint(&draft).map(|print| (name.clone(), print)));
            let made = path.parent().map_or(Ok(()), fs::create_dir_all);
            made.and_then(|()| fs::rename(&draft, &path)).map_err(|error| unwritable(name, error))?;
        }
        ledger.retain(|name, _| self.folder.join(name).exists());
        let draft = self.draft().join(LEDGER);
        let written = fs::write(&draft, serde_json::json!(ledger).to_string());
        written
            .and_then(|()| fs::rename(&draft, self.folder.join(LEDGER)))
            .map_err(|error| unwritable(LEDGER, error))?;
        // Not every system can sync a folder, and the files are whole either way.
        let _ = File::open(&self.folder).and_then(|folder| folder.sync_all());
        let warning = format!(
            "iontwin could not tell that it had written these itself, so it has kept them: {}",
            kept.join(", ")
        );
        Ok(Vec::from_iter((!kept.is_empty()).then_some(warning)))
    }
}
