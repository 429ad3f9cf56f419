//! VTK's legacy format, in text or binary: structured points, and rectilinear or structured grids.
//!
//! Lines of keywords alternate with blocks of numbers, which in binary are big-endian.

use super::points::by_component;
use super::{MAX_POINTS, Sheet};
use crate::arrays::size_of_shape;
use iontwin_lab::{InputError, quoted};
use std::io::Read;
use std::path::Path;

struct Reader<'a> {
    rest: &'a [u8],
    is_binary: bool,
    /// The keywords that were read last, which an error points at.
    place: String,
}

type Parsed<T> = Result<T, String>;

fn parse<T: std::str::FromStr>(word: Option<&String>) -> Parsed<T> {
    let word = word.ok_or("the line ends early")?;
    word.parse().map_err(|_| format!("{} is not a number of the kind that is due", quoted(word)))
}

fn three<T: std::str::FromStr>(words: &[String]) -> Parsed<[T; 3]> {
    Ok([parse(words.get(1))?, parse(words.get(2))?, parse(words.get(3))?])
}

impl Reader<'_> {
    fn line(&mut self) -> String {
        let end = self.rest.iter().position(|&byte| byte == b'\n').map_or(self.rest.len(), |end| end + 1);
        let line;
        (line, self.rest) = self.rest.split_at(end);
        String::from_utf8_lossy(line).trim().to_owned()
    }

    /// The words of the next line that has any. Notes on an array run from `METADATA` to a blank line, and are skipped.
    fn keywords(&mut self) -> Vec<String> {
        loop {
            self.rest = self.rest.trim_ascii_start();
            self.place = self.line();
            if self.place != "METADATA" {
                return self.place.split_whitespace().map(String::from).collect();
            }
            while !self.line().is_empty() {}
        }
    }

    fn bytes(&mut self, count: usize) -> Parsed<&[u8]> {
        let bytes;
        (bytes, self.rest) = self.rest.split_at_checked(count).ok_or("the file ends within this array")?;
        Ok(bytes)
    }

    /// In text each has a line. In binary its length stands before it, in as many bytes as its first two bits say.
    fn skip_strings(&mut self, count: usize) -> Parsed<()> {
        for _ in 0..count {
            let first = *self.rest.first().ok_or("the file ends within this array")?;
            if self.is_binary {
                let length = self.bytes([8, 4, 2, 1][usize::from(first >> 6)])?;
                let length = length[1..].iter().fold(u64::from(first & 0x3f), |sum, &byte| sum << 8 | u64::from(byte));
                self.bytes(length as usize)?;
            } else {
                self.line();
            }
        }
        Ok(())
    }

    /// There are none in an array of strings or of bits.
    fn numbers(&mut self, count: usize, kind: &str) -> Parsed<Vec<f64>> {
        let kind = kind.to_lowercase();
        if kind.ends_with("string") {
            return self.skip_strings(count).map(|()| Vec::new());
        } else if !self.is_binary {
            let mut next = || {
                let start = self.rest.trim_ascii_start();
                let word;
                (word, self.rest) =
                    start.split_at(start.iter().position(u8::is_ascii_whitespace).unwrap_or(start.len()));
                match word {
                    [] => Err(format!("the file ends before its {count} numbers do")),
                    word => parse(Some(&String::from_utf8_lossy(word).into_owned())),
                }
            };
            return (0..count).map(|_| next()).collect();
        }
        let (width, number): (usize, fn(u64) -> f64) = match kind.as_str() {
            "bit" => return self.bytes(count.div_ceil(8)).map(|_| Vec::new()),
            "double" => (8, f64::from_bits),
            "float" => (4, |bits| f32::from_bits(bits as u32).into()),
            "long" | "unsigned_long" | "vtktypeint64" | "vtktypeuint64" => (8, |bits| bits as i64 as f64),
            "int" | "unsigned_int" | "vtkidtype" => (4, |bits| f64::from(bits as i32)),
            "short" => (2, |bits| f64::from(bits as i16)),
            "unsigned_short" => (2, |bits| bits as f64),
            "char" | "signed_char" => (1, |bits| f64::from(bits as i8)),
            "unsigned_char" => (1, |bits| bits as f64),
            _ => return Err(format!("the type {} is not known", quoted(&kind))),
        };
        let bits = |bytes: &[u8]| bytes.iter().fold(0, |bits, &byte| bits << 8 | u64::from(byte));
        Ok(self.bytes(count.saturating_mul(width))?.chunks(width).map(|bytes| number(bits(bytes))).collect())
    }
}

/// VTK writes a space, and any byte outside ASCII, as `%` and two hexadecimal digits.
fn decoded(name: &str) -> String {
    let mut parts = name.split('%');
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        match part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([&[byte], &part.as_bytes()[2..]].concat()),
            None => bytes.extend([b"%", part.as_bytes()].concat()),
        }
    }
    String::from_utf8_lossy(&bytes).into()
}

/// Whether this is a VTK file of polygons, such as a boundary-element solver leaves beside its grids.
pub(super) fn is_a_surface(path: &Path) -> bool {
    /// The signature, a title of up to 256 characters, the encoding and the dataset's line fit in this.
    const START_BYTES: u64 = 400;
    let mut start = Vec::new();
    let is_read = std::fs::File::open(path).and_then(|file| file.take(START_BYTES).read_to_end(&mut start)).is_ok();
    is_read && start.starts_with(b"# vtk") && String::from_utf8_lossy(&start).contains("\nDATASET POLYDATA")
}

/// What the keywords have said so far.
#[derive(Default)]
struct Dataset {
    counts: [usize; 3],
    /// The indices of the first point, which in a part of a larger grid are not 0.
    first: [f64; 3],
    origin: Option<[f64; 3]>,
    spacing: Option<[f64; 3]>,
    axes: [Vec<f64>; 3],
    points: Vec<f64>,
    /// The entries of each array that follows, and whether they belong to the points or to the cells between them.
    entries: usize,
    is_of_points: bool,
    arrays: Vec<(String, Vec<Vec<f64>>)>,
    /// Zero where resampling found no value, and wrote 0.
    validity: Vec<f64>,
    ignored: Vec<String>,
}

impl Dataset {
    fn array(&mut self, reader: &mut Reader, name: &str, components: usize, entries: usize, kind: &str) -> Parsed<()> {
        let values = reader.numbers(components.saturating_mul(entries), kind)?;
        let is_on_the_points = self.is_of_points && entries == self.entries && !values.is_empty();
        // Whole numbers are masks and labels, and never a potential.
        let is_a_quantity = ["float", "double"].contains(&kind.to_lowercase().as_str()) && [1, 3].contains(&components);
        if name == "vtkValidPointMask" && is_on_the_points {
            self.validity = values;
        } else if name.starts_with("vtk") || name.starts_with("_PYVISTA") {
            // These are the writer's own notes.
        } else if is_on_the_points && is_a_quantity {
            self.arrays.push((decoded(name), by_component(&values, components)));
        } else {
            self.ignored.push(quoted(&decoded(name)));
        }
        Ok(())
    }

    fn set_counts(&mut self, counts: [usize; 3]) -> Parsed<()> {
        self.counts = counts;
        let is_allowed = (1..=MAX_POINTS).contains(&size_of_shape(&counts));
        if is_allowed { Ok(()) } else { Err(format!("a grid has 1 to {MAX_POINTS} points")) }
    }

    fn take(&mut self, words: &[String], reader: &mut Reader) -> Parsed<()> {
        let word = |index: usize| words.get(index).map_or("", String::as_str);
        let (name, kind) = (word(1), word(2));
        match words[0].to_uppercase().as_str() {
            "DATASET" if ["STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID"].contains(&name) => {}
            "DATASET" => return Err("it is a mesh, and no grid".into()),
            "DIMENSIONS" => self.set_counts(three(words)?)?,
            "EXTENT" => {
                let mut counts = [0; 3];
                for axis in 0..3 {
                    let first: i32 = parse(words.get(2 * axis + 1))?;
                    let last: i32 = parse(words.get(2 * axis + 2))?;
                    self.first[axis] = first.into();
                    counts[axis] = usize::try_from(i64::from(last) - i64::from(first) + 1).unwrap_or(0);
                }
                self.set_counts(counts)?;
            }
            "DIRECTION" => {
                let matrix = (1..=9).map(|index| parse(words.get(index))).collect::<Parsed<Vec<f64>>>()?;
                if matrix != [1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0] {
                    return Err("the grid is turned against its coordinates".into());
                }
            }
            "ORIGIN" => self.origin = Some(three(words)?),
            "SPACING" | "ASPECT_RATIO" => self.spacing = Some(three(words)?),
            keyword @ ("X_COORDINATES" | "Y_COORDINATES" | "Z_COORDINATES") => {
                self.axes[usize::from(keyword.as_bytes()[0] - b'X')] = reader.numbers(parse(words.get(1))?, kind)?
            }
            "POINTS" => self.points = reader.numbers(parse::<usize>(words.get(1))?.saturating_mul(3), kind)?,
            keyword @ ("POINT_DATA" | "CELL_DATA") => {
                self.entries = parse(words.get(1))?;
                self.is_of_points = keyword == "POINT_DATA";
                if self.is_of_points && self.entries != size_of_shape(&self.counts) {
                    return Err("that is not the number of points in `DIMENSIONS`".into());
                }
            }
            "SCALARS" => {
                let components = if words.len() > 3 { parse(words.get(3))? } else { 1 };
                if reader.rest.trim_ascii_start().starts_with(b"LOOKUP_TABLE") {
                    reader.rest = reader.rest.trim_ascii_start();
                    reader.line();
                }
                self.array(reader, name, components, self.entries, kind)?;
            }
            "VECTORS" | "NORMALS" => self.array(reader, name, 3, self.entries, kind)?,
            "TENSORS" => self.array(reader, name, 9, self.entries, kind)?,
            "TENSORS6" => self.array(reader, name, 6, self.entries, kind)?,
            "GLOBAL_IDS" | "PEDIGREE_IDS" => self.array(reader, name, 1, self.entries, kind)?,
            "TEXTURE_COORDINATES" => drop(reader.numbers(self.entries.saturating_mul(parse(words.get(2))?), word(3))?),
            // An array of bytes is written as colours, if it is the active one.
            "COLOR_SCALARS" => self.array(reader, name, parse(words.get(2))?, self.entries, "unsigned_char")?,
            "LOOKUP_TABLE" => drop(reader.numbers(parse::<usize>(words.get(2))?.saturating_mul(4), "unsigned_char")?),
            "FIELD" => {
                for _ in 0..parse::<usize>(words.get(2))? {
                    let array = reader.keywords();
                    let (components, entries) = (parse(array.get(1))?, parse(array.get(2))?);
                    self.array(reader, &array[0], components, entries, array.get(3).map_or("", String::as_str))?;
                }
            }
            _ => return Err("this is no keyword of a grid".into()),
        }
        Ok(())
    }
}

pub(super) fn read(file: &str, bytes: &[u8]) -> Result<Sheet, InputError> {
    const MEND: &str = "Save it again as a legacy .vtk file, with the values on the points of a regular grid";
    let mut reader = Reader { rest: bytes, is_binary: false, place: String::new() };
    let [signature, _title, encoding] = [(); 3].map(|()| reader.line().to_uppercase());
    if !signature.contains("VTK DATAFILE") || !["ASCII", "BINARY"].contains(&encoding.as_str()) {
        return Err(InputError::new(file, "it does not begin as a legacy VTK file does", MEND));
    }
    reader.is_binary = encoding == "BINARY";
    let mut dataset = Dataset::default();
    while let words @ [_, ..] = &reader.keywords()[..] {
        dataset
            .take(words, &mut reader)
            .map_err(|cause| InputError::new(file, cause, MEND).at(format!("at {}", quoted(&reader.place))))?;
    }
    let Dataset { counts, first, origin, spacing, mut axes, points, mut arrays, validity, ignored, .. } = dataset;
    if let Some((origin, spacing)) = origin.zip(spacing) {
        let place = |axis: usize, index: usize| origin[axis] + (first[axis] + index as f64) * spacing[axis];
        axes = [0, 1, 2].map(|axis| (0..counts[axis]).map(|index| place(axis, index)).collect());
    }
    for values in arrays.iter_mut().flat_map(|(_, columns)| columns) {
        values.iter_mut().zip(&validity).filter(|(_, valid)| **valid == 0.0).for_each(|(value, _)| *value = f64::NAN);
    }
    let warning =
        format!("{file}: ignored {}, since only real numbers on the grid's points are read", ignored.join(", "));
    let fits = |(_, columns): &(String, Vec<Vec<f64>>)| columns[0].len() == size_of_shape(&counts);
    let has_values = !arrays.is_empty() && arrays.iter().all(fits);
    let sheet =
        Sheet { arrays, warnings: Vec::from_iter((!ignored.is_empty()).then_some(warning)), ..Sheet::default() };
    if has_values && axes.each_ref().map(Vec::len) == counts {
        sheet.on_axes(file, &axes)
    } else if has_values && points.len() == 3 * size_of_shape(&counts) {
        let mut places = by_component(&points, 3);
        sheet.on_points(file, &std::array::from_fn(|axis| std::mem::take(&mut places[axis])))
    } else {
        Err(InputError::new(file, "it lacks its points' places, or any values on them", MEND))
    }
}
