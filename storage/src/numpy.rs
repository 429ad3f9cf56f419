//! NumPy's `.npy` and `.npz` files, as named arrays. Pickled objects are never read.
//!
//! The one array of a `.npy` file is called `array`. A structured array gives one array for each field, and a complex
//! one gives `NAME.real` and `NAME.imag`.

use crate::arrays::{Arrays, MAX_ELEMENTS, by_rows, size_of_shape};
use iontwin_lab::InputError;
use npyz::{DType, Endianness, NpyHeader, Order, TypeChar, TypeStr};
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

pub(crate) const LONE_ARRAY: &str = "array";
const MAGIC: &[u8] = b"\x93NUMPY";
/// All the arrays of a file may hold this many bytes, however well they were compressed.
const MAX_BYTES: usize = 8 * MAX_ELEMENTS;
/// A header's length is read from the file, so a damaged one could ask for gigabytes.
const LONGEST_HEADER: usize = 1 << 20;

type Fallible<T> = Result<T, Box<dyn std::error::Error>>;

enum Entries {
    Numbers(Vec<f64>),
    Words(Vec<String>),
    /// Objects, dates and the like.
    Other,
}

pub(crate) struct Archive {
    name: String,
    datasets: Vec<(String, Vec<usize>)>,
    entries: Vec<Entries>,
    bytes_read: usize,
}

/// Whether the file is to be read as NumPy's: by its signature, or failing that by its name.
pub(crate) fn is_numpy(path: &Path) -> bool {
    crate::files::begins_with(path, MAGIC) || crate::files::ends_in(path, &["npy", "npz"])
}

/// The shape of each array of an archive, from the headers alone. What cannot be read is left to [`Archive::open`].
pub(crate) fn shapes_in(path: &Path) -> Vec<Vec<usize>> {
    let Some(mut zip) = File::open(path).ok().and_then(|file| zip::ZipArchive::new(file).ok()) else { return vec![] };
    let count = zip.len();
    let shape = |index: usize| {
        let mut start = Vec::new();
        zip.by_index(index).ok()?.take(LONGEST_HEADER as u64).read_to_end(&mut start).ok()?;
        Some(split_header(&start).ok()?.0.shape().iter().map(|&length| length as usize).collect())
    };
    (0..count).filter_map(shape).collect()
}

impl Archive {
    pub fn open(path: &Path) -> Result<Self, InputError> {
        let file = BufReader::new(File::open(path).map_err(|error| InputError::unreadable(path, error))?);
        let mut archive = Self { name: path.display().to_string(), datasets: vec![], entries: vec![], bytes_read: 0 };
        let read =
            if crate::files::begins_with(path, b"PK") { archive.add_zip(file) } else { archive.add_npy(None, file) };
        read.map_err(|cause| {
            let mend = "Save it again with `numpy.save` or `numpy.savez`; it may be truncated or corrupt";
            InputError::new(path.display(), format!("this is not a whole NumPy file: {cause}"), mend)
        })?;
        Ok(archive)
    }

    fn add_zip(&mut self, file: BufReader<File>) -> Fallible<()> {
        let mut zip = zip::ZipArchive::new(file)?;
        for index in 0..zip.len() {
            let member = zip.by_index(index)?;
            if let Some(name) = String::from_utf8_lossy(member.name_raw()).strip_suffix(".npy").map(str::to_owned) {
                self.add_npy(Some(&name), member)?;
            }
        }
        Ok(())
    }

    fn add_npy(&mut self, name: Option<&str>, file: impl Read) -> Fallible<()> {
        let mut bytes = Vec::new();
        self.bytes_read += file.take((MAX_BYTES + 1 - self.bytes_read) as u64).read_to_end(&mut bytes)?;
        if self.bytes_read > MAX_BYTES {
            return Err(format!("its arrays take more than {MAX_BYTES} bytes").into());
        }
        let (header, data) = split_header(&bytes)?;
        let shape: Vec<usize> = header.shape().iter().map(|&length| length as usize).collect();
        let (dtype, own_name) = (header.dtype(), name.unwrap_or(LONE_ARRAY));
        let Some(width) = dtype.num_bytes().filter(|&width| width > 0 && !header.uses_pickled_array()) else {
            self.push(own_name.into(), &shape, Entries::Other);
            return Ok(());
        };
        let data = data.get(..size_of_shape(&shape).saturating_mul(width)).ok_or("it ends before its last entry")?;
        let records: Vec<&[u8]> = data.chunks(width).collect();
        let records = if header.order() == Order::Fortran { by_rows(&records, &shape) } else { records };
        let DType::Record(fields) = &dtype else {
            self.add_field(own_name, &dtype, &shape, &records);
            return Ok(());
        };
        let mut first = 0;
        for field in fields {
            let last = first + field.dtype.num_bytes().unwrap_or_default();
            let parts: Vec<&[u8]> = records.iter().map(|record| &record[first..last]).collect();
            let path = name.map_or(field.name.clone(), |name| format!("{name}/{}", field.name));
            self.add_field(&path, &field.dtype, &shape, &parts);
            first = last;
        }
        Ok(())
    }

    fn add_field(&mut self, path: &str, dtype: &DType, shape: &[usize], items: &[&[u8]]) {
        let DType::Plain(kind) = dtype else { return self.push(path.into(), shape, Entries::Other) };
        let numbers = |part: fn(&[u8]) -> &[u8]| {
            let values: Option<Vec<f64>> = items.iter().map(|item| number(part(item), kind)).collect();
            values.map_or(Entries::Other, Entries::Numbers)
        };
        match kind.type_char() {
            TypeChar::Complex => {
                self.push(format!("{path}.real"), shape, numbers(|item| &item[..item.len() / 2]));
                self.push(format!("{path}.imag"), shape, numbers(|item| &item[item.len() / 2..]));
            }
            TypeChar::ByteStr | TypeChar::UnicodeStr => {
                self.push(path.into(), shape, Entries::Words(items.iter().map(|item| word(item, kind)).collect()))
            }
            _ => self.push(path.into(), shape, numbers(|item| item)),
        }
    }

    fn push(&mut self, path: String, shape: &[usize], entries: Entries) {
        self.datasets.push((path, shape.into()));
        self.entries.push(entries);
    }

    fn find(&self, path: &str) -> &Entries {
        self.datasets.iter().position(|dataset| dataset.0 == path).map_or(&Entries::Other, |index| &self.entries[index])
    }

    fn unusable(&self, path: &str) -> InputError {
        let mend = "Save each column as an array of floats or integers; pickled objects are not read";
        InputError::new(&self.name, "it does not hold plain numbers", mend).at(format!("dataset {path}"))
    }
}

/// The header, and the bytes after it.
fn split_header(mut bytes: &[u8]) -> Fallible<(NpyHeader, &[u8])> {
    // From version 2 on, the header's length is four bytes after the magic and the version.
    if let Some(&[2..=u8::MAX, _, a, b, c, d]) = bytes.get(MAGIC.len()..MAGIC.len() + 6)
        && u32::from_le_bytes([a, b, c, d]) as usize > LONGEST_HEADER
    {
        return Err("its header is too long".into());
    }
    // The library multiplies the shape out, which a damaged one can overflow.
    let header = std::panic::catch_unwind(move || NpyHeader::from_reader(&mut bytes).map(|header| (header, bytes)));
    let mend = |error: std::io::Error| error.to_string().lines().next().unwrap_or_default().escape_debug().to_string();
    Ok(header.map_err(|_| "its header is inconsistent")?.map_err(mend)?)
}

/// Up to eight bytes as a whole number.
fn bits(bytes: &[u8], kind: &TypeStr) -> u64 {
    let shift_in = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
    if kind.endianness() == Endianness::Big { bytes.iter().fold(0, shift_in) } else { bytes.iter().rfold(0, shift_in) }
}

fn number(bytes: &[u8], kind: &TypeStr) -> Option<f64> {
    let bits = bits(bytes, kind);
    Some(match (kind.type_char(), bytes.len()) {
        (TypeChar::Float | TypeChar::Complex, 8) => f64::from_bits(bits),
        // By way of its shortest digits, so that a time of 0.1 stays 0.1.
        (TypeChar::Float | TypeChar::Complex, 4) => f32::from_bits(bits as u32).to_string().parse().ok()?,
        (TypeChar::Uint | TypeChar::Bool, 1..=8) => bits as f64,
        (TypeChar::Int, width @ 1..=8) => ((bits << (64 - 8 * width)) as i64 >> (64 - 8 * width)) as f64,
        _ => return None,
    })
}

fn word(bytes: &[u8], kind: &TypeStr) -> String {
    let width = if kind.type_char() == TypeChar::UnicodeStr { 4 } else { 1 };
    let characters = bytes.chunks(width).filter_map(|character| char::from_u32(bits(character, kind) as u32));
    characters.take_while(|&character| character != '\0').collect()
}

impl Arrays for Archive {
    fn file(&self) -> &str {
        &self.name
    }

    fn datasets(&self) -> &[(String, Vec<usize>)] {
        &self.datasets
    }

    fn numbers(&self, path: &str) -> Result<Vec<f64>, InputError> {
        if let Entries::Numbers(values) = self.find(path) { Ok(values.clone()) } else { Err(self.unusable(path)) }
    }

    fn words(&self, path: &str) -> Result<Vec<String>, InputError> {
        if let Entries::Words(words) = self.find(path) { Ok(words.clone()) } else { Err(self.unusable(path)) }
    }
}
