//! Measurements, waveforms and potentials on disk, as text or HDF5.

mod columns;
mod foreign;
mod measurements;
mod potentials;
mod waveform;

pub use columns::measurements_from_table;
pub(crate) use measurements::{add_measurements, stored_measurements};
pub use measurements::{measurement_columns, read_measurements, write_measurements};
pub use potentials::{Potentials, read_potentials};
pub(crate) use waveform::{add_waveform, stored_waveform};
pub use waveform::{read_waveform, write_waveform};

use crate::{Cell, DecimalMark, decode_text};
use iontwin_lab::InputError;
use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

const MAX_FILE_BYTES: u64 = 1 << 30;

/// What a file lacks, supplied from outside.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// Pairs of a header that we know, such as `time_s`, and the column's name or number, or a dataset's path.
    pub columns: Vec<(String, String)>,
    /// The shots of every row, if there is no such column.
    pub shots: Option<u32>,
    /// The decimal mark, if the file does not show it.
    pub decimal: Option<DecimalMark>,
    /// Which scan of a `run.h5` to read, from 0. The last one by default.
    pub scan: Option<usize>,
}

/// Reads a text file in any encoding that [`decode_text`] knows.
pub fn read_text(path: &Path) -> Result<String, InputError> {
    let too_large = || InputError::new(path.display(), "the file is larger than 1 GiB", "Merge repeats, or split it");
    let unreadable = |error| InputError::unreadable(path, error);
    let file = File::open(path).map_err(unreadable)?;
    if file.metadata().map_err(unreadable)?.len() > MAX_FILE_BYTES {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > MAX_FILE_BYTES { Err(too_large()) } else { Ok(decode_text(&bytes)) }
}

/// Writes `bytes` so that `path` holds either its old content or all of the new, whenever the process dies.
pub fn write_atomically(path: &Path, bytes: impl AsRef<[u8]>) -> Result<(), InputError> {
    if path.metadata().is_ok_and(|metadata| !metadata.is_file()) {
        // A device or pipe must be written to, not replaced.
        return fs::write(path, bytes).map_err(|error| InputError::unwritable(path, error));
    }
    replace_with(path, |draft| fs::write(draft, bytes))
}

/// Has `write` make a draft beside `path`, and moves it into place once it is on disk.
pub(crate) fn replace_with(path: &Path, write: impl FnOnce(&Path) -> io::Result<()>) -> Result<(), InputError> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let draft = path.with_added_extension("partial");
    let replace = || {
        fs::create_dir_all(folder)?;
        write(&draft)?;
        File::options().write(true).open(&draft)?.sync_all()?;
        fs::rename(&draft, path)?;
        // Not every system can sync a folder, and the file is whole either way.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(())
    };
    replace().map_err(|error: io::Error| {
        let _ = fs::remove_file(&draft);
        InputError::unwritable(path, error)
    })
}

/// Comma-separated text for equal-length columns, with every digit that a number needs to be read back.
///
/// Names and text cells are ours, and need no quoting.
pub fn columns_to_csv(columns: &[(impl AsRef<str>, Vec<Cell>)]) -> String {
    let mut text = columns.iter().map(|column| column.0.as_ref()).collect::<Vec<_>>().join(",");
    for row in 0..columns.first().map_or(0, |column| column.1.len()) {
        for (index, (_, cells)) in columns.iter().enumerate() {
            text.push(if index == 0 { '\n' } else { ',' });
            let _ = match &cells[row] {
                Cell::Number(value) if *value != 0.0 && value.abs() < 1e-5 => write!(text, "{value:e}"),
                Cell::Number(value) => write!(text, "{value}"),
                Cell::Text(word) => write!(text, "{word}"),
                Cell::Empty => Ok(()),
            };
        }
    }
    text + "\n"
}

/// Whether the name asks for HDF5 when writing.
fn wants_hdf5(path: &Path) -> bool {
    path.extension().is_some_and(|end| ["h5", "hdf5", "hdf"].iter().any(|known| end.eq_ignore_ascii_case(known)))
}

/// Whether the file is to be read as HDF5: by its signature, or failing that by its name.
fn is_hdf5(path: &Path) -> bool {
    let mut signature = [0; 8];
    // Peeking into a pipe would eat its first bytes.
    let read = path.is_file() && File::open(path).and_then(|mut file| file.read_exact(&mut signature)).is_ok();
    (read && &signature == b"\x89HDF\r\n\x1a\n") || wants_hdf5(path)
}
