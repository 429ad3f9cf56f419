//! Measurements, waveforms and potentials on disk, as text, HDF5 or NumPy's arrays.

mod columns;
mod foreign;
mod grid;
mod lock;
mod measurements;
mod ndscan;
mod outbox;
mod outcomes;
mod potentials;
mod roles;
mod spreadsheet;
mod voltage_list;
mod voltages;
mod waveform;

pub use columns::measurements_from_table;
pub use lock::lock_for_writing;
pub(crate) use measurements::{add_measurements, stored_measurements};
pub use measurements::{measurement_columns, read_measurements, write_measurements};
pub use outbox::Outbox;
pub(crate) use potentials::from_comsol;
pub use potentials::{Potentials, read_potentials};
pub use roles::sideband_order;
pub(crate) use voltages::is_a_time;
pub use voltages::{NamedVoltages, read_voltages, write_voltages};
pub(crate) use waveform::{add_waveform, stored_waveform};
pub use waveform::{channel_number, read_named_waveform, read_waveform, write_waveform};

use crate::{Cell, DecimalMark, decode_text};
use iontwin_lab::InputError;
use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

const MAX_FILE_BYTES: u64 = 1 << 30;
/// How an .xls file begins. Many programs give that ending to plain text, which is read.
const OLD_OFFICE_FILE: &[u8] = b"\xd0\xcf\x11\xe0";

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
    /// Which scan of a `run.h5` or of ndscan's, or which block of a text file, from 0. A run's last by default.
    pub scan: Option<usize>,
    /// Which of ndscan's scans, by the prefix of its datasets.
    pub scan_name: Option<String>,
    /// Pairs of a header that we know, such as `time_us`, and the value of every row.
    pub constants: Vec<(String, String)>,
    /// What is taken from each frequency in the file, to leave a detuning.
    pub carrier_mhz: Option<f64>,
    /// What that is then multiplied by: 2 for a double pass, and negative for a lower sideband.
    pub detuning_factor: Option<f64>,
    /// Whether the file counts the other outcome.
    pub swap_outcomes: bool,
    /// Whether the file's bases point the other way along x, y and z.
    pub flip_basis: [bool; 3],
    /// Whether to leave the noise to the fit's residuals, whatever the file's error bars or shots say.
    pub estimate_noise: bool,
    /// Whether a column of sidebands or of waits that cannot be read is an error. Otherwise it is ignored, with a warning.
    pub is_for_motion: bool,
}

/// Reads a text file in any encoding that [`decode_text`] knows, or an .xlsx workbook as CSV.
pub fn read_text(path: &Path) -> Result<String, InputError> {
    if ends_in(path, &["xlsx", "xlsm"]) {
        return spreadsheet::as_csv(&path.display().to_string(), &read_bytes(path)?);
    } else if ends_in(path, &["ods", "xlsb", "numbers"]) || begins_with(path, OLD_OFFICE_FILE) {
        let cause = "this is a spreadsheet in a format that is not read";
        return Err(InputError::new(path.display(), cause, "Save it as .xlsx or as CSV"));
    }
    Ok(decode_text(&read_bytes(path)?))
}

pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>, InputError> {
    let too_large = || InputError::new(path.display(), "the file is larger than 1 GiB", "Merge repeats, or split it");
    let unreadable = |error| InputError::unreadable(path, error);
    let file = File::open(path).map_err(unreadable)?;
    if file.metadata().map_err(unreadable)?.len() > MAX_FILE_BYTES {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > MAX_FILE_BYTES { Err(too_large()) } else { Ok(bytes) }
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
/// Text cells are ours. A name may be the user's, and is written so that a spreadsheet takes it as text.
pub fn columns_to_csv(columns: &[(impl AsRef<str>, Vec<Cell>)]) -> String {
    let as_text = |name: &str| {
        let guard = if name.starts_with(['=', '+', '-', '@', '\t', '\r']) { "'" } else { "" };
        let needs_quotes = name.contains([',', '"', ';', '\n', '\r']);
        if needs_quotes { format!("\"{guard}{}\"", name.replace('"', "\"\"")) } else { format!("{guard}{name}") }
    };
    let mut text = columns.iter().map(|column| as_text(column.0.as_ref())).collect::<Vec<_>>().join(",");
    for row in 0..columns.first().map_or(0, |column| column.1.len()) {
        for (index, (_, cells)) in columns.iter().enumerate() {
            text.push(if index == 0 { '\n' } else { ',' });
            let _ = match &cells[row] {
                Cell::Number(value) if *value != 0.0 && value.abs() < 1e-5 => write!(text, "{value:e}"),
                Cell::Number(value) => write!(text, "{value}"),
                Cell::Text(word) => write!(text, "{}", as_text(word)),
                Cell::Empty => Ok(()),
            };
        }
    }
    text + "\n"
}

/// Whether the file's name has one of these endings.
pub(crate) fn ends_in(path: &Path, endings: &[&str]) -> bool {
    path.extension().is_some_and(|end| endings.iter().any(|known| end.eq_ignore_ascii_case(known)))
}

pub(crate) fn begins_with(path: &Path, signature: &[u8]) -> bool {
    let mut first = vec![0; signature.len()];
    // Peeking into a pipe would eat its first bytes.
    path.is_file() && File::open(path).and_then(|mut file| file.read_exact(&mut first)).is_ok() && first == signature
}

/// Whether the name asks for HDF5 when writing.
fn wants_hdf5(path: &Path) -> bool {
    ends_in(path, &["h5", "hdf5", "hdf"])
}

/// Whether the file is to be read as HDF5: by its signature, or failing that by its name.
pub(crate) fn is_hdf5(path: &Path) -> bool {
    begins_with(path, b"\x89HDF\r\n\x1a\n") || wants_hdf5(path)
}
