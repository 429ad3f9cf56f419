//! MATLAB's `.mat` files, as named arrays of numbers.
//!
//! A field of a structure is called `NAME/FIELD`, or just `FIELD` if the file has one structure, and a complex array gives `NAME.real` and `NAME.imag`. A row or a column has one
//! index. Version 7.3 is HDF5. Versions 5 to 7 are a list of elements, each with its type and length, which may hold further ones.

use crate::arrays::{Admit, Arrays, MAX_ELEMENTS, by_rows, size_of_shape};
use crate::files::{begins_with, ends_in, read_bytes};
use crate::h5::Store;
use iontwin_lab::InputError;
use std::io::Read;
use std::path::Path;

/// The text, the version and the mark of the byte order that stand before the first element.
const HEADER_BYTES: usize = 128;
/// The types of element that hold an array, and a compressed element.
const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
/// The classes of array that are a structure, and that hold numbers.
const STRUCTURE: u32 = 2;
const NUMERIC: std::ops::RangeInclusive<u32> = 6..=15;
/// Flags beside the class.
const IS_COMPLEX: u32 = 0x800;
const IS_LOGICAL: u32 = 0x200;
/// A damaged file could nest its structures until the stack overflows.
const DEEPEST_STRUCTURE: usize = 16;

type Parsed<T> = Result<T, String>;

pub(crate) struct Workspace {
    name: String,
    datasets: Vec<(String, Vec<usize>)>,
    /// The name of the one structure, and a slash, which have been cut off its fields' names.
    structure: String,
    /// In either, an array's first index runs fastest.
    entries: Entries,
}

enum Entries {
    Read(Vec<Vec<f64>>),
    InHdf5(Store),
}

pub(crate) fn is_matlab(path: &Path) -> bool {
    begins_with(path, b"MATLAB ") || ends_in(path, &["mat"])
}

/// MATLAB gives everything two indices or more.
fn plain_shape(shape: &[usize]) -> Vec<usize> {
    if let [1, length] | [length, 1] = *shape { vec![length] } else { shape.to_vec() }
}

/// The elements of a file, or of one of its elements.
struct Elements<R> {
    source: R,
    is_big_endian: bool,
}

impl<R: Read> Elements<R> {
    fn bytes(&mut self, count: usize) -> Parsed<Vec<u8>> {
        let mut bytes = Vec::new();
        (&mut self.source).take(count as u64).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
        if bytes.len() == count { Ok(bytes) } else { Err("it ends within an array".into()) }
    }

    fn bits(&self, bytes: &[u8]) -> u64 {
        let shift_in = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.is_big_endian { bytes.iter().fold(0, shift_in) } else { bytes.iter().rfold(0, shift_in) }
    }

    fn word(&mut self) -> Parsed<u32> {
        self.bytes(4).map(|bytes| self.bits(&bytes) as u32)
    }

    /// The next element's type and its bytes.
    fn element(&mut self) -> Parsed<(u32, Vec<u8>)> {
        let first = self.word()?;
        // An element of up to four bytes has its length in the upper half of its type.
        let (kind, length, unit) = match first >> 16 {
            0 => (first, self.word()? as usize, 8),
            length => (first & 0xffff, length as usize, 4),
        };
        if length > 8 * MAX_ELEMENTS {
            return Err(format!("an array takes more than {} bytes", 8 * MAX_ELEMENTS));
        }
        let bytes = self.bytes(length)?;
        // Some writers leave out the padding after the last element.
        let _ = self.bytes(if kind == COMPRESSED { 0 } else { length.next_multiple_of(unit) - length });
        Ok((kind, bytes))
    }

    /// MATLAB stores whole numbers in the smallest type that holds them, whatever their array's class.
    fn numbers(&mut self) -> Parsed<Vec<f64>> {
        let (kind, bytes) = self.element()?;
        let (width, number): (usize, fn(u64) -> f64) = match kind {
            1 => (1, |bits| f64::from(bits as i8)),
            2 => (1, |bits| bits as f64),
            3 => (2, |bits| f64::from(bits as i16)),
            4 => (2, |bits| bits as f64),
            5 => (4, |bits| f64::from(bits as i32)),
            6 => (4, |bits| bits as f64),
            7 => (4, |bits| f32::from_bits(bits as u32).into()),
            9 => (8, f64::from_bits),
            12 => (8, |bits| bits as i64 as f64),
            13 => (8, |bits| bits as f64),
            _ => return Err(format!("there is an element of type {kind} where numbers are due")),
        };
        Ok(bytes.chunks_exact(width).map(|bytes| number(self.bits(bytes))).collect())
    }
}

/// The arrays that have been read so far.
struct Variables {
    admit: Admit,
    is_big_endian: bool,
    datasets: Vec<(String, Vec<usize>)>,
    entries: Vec<Vec<f64>>,
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into()
}

impl Variables {
    fn elements<R>(&self, source: R) -> Elements<R> {
        Elements { source, is_big_endian: self.is_big_endian }
    }

    fn add_file(&mut self, bytes: &[u8]) -> Parsed<()> {
        let mut file = self.elements(bytes);
        while !file.source.is_empty() {
            match file.element()? {
                (MATRIX, bytes) => self.add_matrix(&mut &bytes[..], None)?,
                (COMPRESSED, bytes) => {
                    let mut inner = self.elements(flate2::read::ZlibDecoder::new(&bytes[..]));
                    // These are the type and the length of the one matrix within.
                    inner.bytes(8)?;
                    self.add_matrix(&mut inner.source, None)?;
                    // The checksum is only tested at the end.
                    std::io::copy(&mut inner.source, &mut std::io::sink()).map_err(|error| error.to_string())?;
                }
                (kind, _) => return Err(format!("there is an element of type {kind} where a variable is due")),
            }
        }
        Ok(())
    }

    /// A structure's field has no name of its own, and is given its `path`.
    fn add_matrix(&mut self, source: &mut dyn Read, path: Option<String>) -> Parsed<()> {
        let mut matrix = self.elements(source);
        let flags = *matrix.numbers()?.first().ok_or("an array has no class")? as u32;
        let class = flags & 0xff;
        if class > *NUMERIC.end() {
            // Functions and objects are laid out in other ways, and are no arrays.
            return Ok(());
        }
        let shape: Vec<usize> = matrix.numbers()?.into_iter().map(|length| length as usize).collect();
        let own_name = text(&matrix.element()?.1);
        let path = path.unwrap_or(own_name);
        if class == STRUCTURE && size_of_shape(&shape) == 1 && path.matches('/').count() < DEEPEST_STRUCTURE {
            let name_length = matrix.numbers()?.first().map_or(0, |&length| length as usize);
            for name in matrix.element()?.1.chunks(name_length.max(1)) {
                let (_, field) = matrix.element()?;
                if !field.is_empty() {
                    self.add_matrix(&mut &field[..], Some(format!("{path}/{}", text(name))))?;
                }
            }
        } else if NUMERIC.contains(&class) && flags & IS_LOGICAL == 0 {
            (self.admit)(&shape)?;
            for part in if flags & IS_COMPLEX == 0 { &[""][..] } else { &[".real", ".imag"] } {
                let values = matrix.numbers()?;
                if values.len() != size_of_shape(&shape) {
                    return Err(format!("`{path}` has {} entries, and the shape {shape:?}", values.len()));
                }
                self.datasets.push((format!("{path}{part}"), plain_shape(&shape)));
                self.entries.push(values);
            }
        } else {
            // Text, cells and masks are listed with no entries, so that a reader can say what it passes over.
            self.datasets.push((path, vec![0]));
            self.entries.push(Vec::new());
        }
        Ok(())
    }
}

impl Workspace {
    fn new(name: String, mut datasets: Vec<(String, Vec<usize>)>, entries: Entries) -> Self {
        let fields: Vec<(&str, &str)> = datasets.iter().filter_map(|(path, _)| path.split_once('/')).collect();
        let is_plain =
            |&(own, field): &(&str, &str)| own == fields[0].0 && datasets.iter().all(|(path, _)| path != field);
        let structure =
            fields.first().filter(|_| fields.iter().all(is_plain)).map_or(String::new(), |(own, _)| format!("{own}/"));
        for (path, _) in &mut datasets {
            *path = path.strip_prefix(&structure).unwrap_or(path).into();
        }
        Self { name, datasets, structure, entries }
    }

    pub fn open(path: &Path, admit: Admit) -> Result<Self, InputError> {
        let name = path.display().to_string();
        if begins_with(path, b"MATLAB 7.3") {
            let store = Store::open(path)?;
            // The contents of cells and objects lie in groups such as `#refs#`.
            let variables = store.datasets().iter().filter(|(path, _)| !path.starts_with('#'));
            let reversed = |shape: &[usize]| Vec::from_iter(shape.iter().rev().copied());
            let datasets = variables.map(|(path, shape)| (path.clone(), plain_shape(&reversed(shape)))).collect();
            return Ok(Self::new(name, datasets, Entries::InHdf5(store)));
        }
        let bytes = read_bytes(path)?;
        let fault = |cause: &str| {
            let mend = "Save plain arrays again, with `save('grid.mat', '-v7')` or `scipy.io.savemat`";
            InputError::new(&name, format!("this MATLAB file cannot be read: {cause}"), mend)
        };
        let is_big_endian = match bytes.get(HEADER_BYTES - 2..HEADER_BYTES) {
            Some(b"IM") => false,
            Some(b"MI") => true,
            _ => return Err(fault("it is of version 4, or Octave's text, or damaged")),
        };
        let mut variables = Variables { admit, is_big_endian, datasets: Vec::new(), entries: Vec::new() };
        variables.add_file(&bytes[HEADER_BYTES..]).map_err(|cause| fault(&cause))?;
        Ok(Self::new(name, variables.datasets, Entries::Read(variables.entries)))
    }

    fn unusable(&self, path: &str) -> InputError {
        InputError::new(&self.name, "it does not hold plain numbers", "Save it as an array of doubles")
            .at(format!("variable {path}"))
    }
}

impl Arrays for Workspace {
    fn file(&self) -> &str {
        &self.name
    }

    fn datasets(&self) -> &[(String, Vec<usize>)] {
        &self.datasets
    }

    fn numbers(&self, path: &str) -> Result<Vec<f64>, InputError> {
        let index = self.datasets.iter().position(|dataset| dataset.0 == path).ok_or_else(|| self.unusable(path))?;
        let shape = &self.datasets[index].1;
        Ok(match &self.entries {
            Entries::Read(entries) => by_rows(&entries[index], shape),
            Entries::InHdf5(store) if store.shape(path).is_some() => by_rows(&store.numbers(path)?, shape),
            Entries::InHdf5(store) => by_rows(&store.numbers(&format!("{}{path}", self.structure))?, shape),
        })
    }

    fn words(&self, path: &str) -> Result<Vec<String>, InputError> {
        Err(self.unusable(path))
    }
}
