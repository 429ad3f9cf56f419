//! VTK's legacy format, in text or binary: structured points, and rectilinear or structured grids.
//!
//! Lines of keywords alternate with blocks of numbers, which in binary are big-endian.

use super::points::by_component;
use super::{MAX_POINTS, Sheet};
use crate::arrays::size_of_shape;
use iontwin_lab::{InputError, quoted};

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

    fn numbers(&mut self, count: usize, kind: Option<&String>) -> Parsed<Vec<f64>> {
        let too_few = || format!("the file ends before its {count} numbers do");
        if !self.is_binary {
            let mut next = || {
                let start = self.rest.trim_ascii_start();
                let word;
                (word, self.rest) =
                    start.split_at(start.iter().position(u8::is_ascii_whitespace).unwrap_or(start.len()));
                if word.is_empty() { Err(too_few()) } else { parse(Some(&String::from_utf8_lossy(word).into_owned())) }
            };
            return (0..count).map(|_| next()).collect();
        }
        let kind = kind.map_or(String::new(), |kind| kind.to_lowercase());
        let width = match kind.as_str() {
            "double" | "long" | "unsigned_long" | "vtktypeint64" | "vtktypeuint64" => 8,
            "float" | "int" | "unsigned_int" | "vtkidtype" => 4,
            "short" | "unsigned_short" => 2,
            "char" | "signed_char" | "unsigned_char" => 1,
            _ => return Err(format!("the type {} is not known", quoted(&kind))),
        };
        let bytes;
        (bytes, self.rest) = self.rest.split_at_checked(count.saturating_mul(width)).ok_or_else(too_few)?;
        Ok(match kind.as_str() {
            "double" => bytes.as_chunks().0.iter().map(|&bytes| f64::from_be_bytes(bytes)).collect(),
            "float" => bytes.as_chunks().0.iter().map(|&bytes| f32::from_be_bytes(bytes).into()).collect(),
            // Whole numbers are masks and labels, and never a potential.
            _ => Vec::new(),
        })
    }
}

/// What the keywords have said so far.
#[derive(Default)]
struct Dataset {
    counts: [usize; 3],
    origin: Option<[f64; 3]>,
    spacing: Option<[f64; 3]>,
    axes: [Vec<f64>; 3],
    points: Vec<f64>,
    /// The entries of each array that follows, and whether they belong to the points or to the cells between them.
    entries: usize,
    is_of_points: bool,
    arrays: Vec<(String, Vec<Vec<f64>>)>,
}

impl Dataset {
    fn array(
        &mut self,
        reader: &mut Reader,
        name: &str,
        components: usize,
        entries: usize,
        kind: Option<&String>,
    ) -> Parsed<()> {
        let values = reader.numbers(components.saturating_mul(entries), kind)?;
        let is_a_mask = name.starts_with("vtk");
        if self.is_of_points
            && entries == self.entries
            && !values.is_empty()
            && [1, 3].contains(&components)
            && !is_a_mask
        {
            self.arrays.push((name.replace("%20", " "), by_component(&values, components)));
        }
        Ok(())
    }

    fn take(&mut self, words: &[String], reader: &mut Reader) -> Parsed<()> {
        let name = words.get(1).map_or("", String::as_str);
        match words[0].to_uppercase().as_str() {
            "DATASET" if ["STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID"].contains(&name) => {}
            "DATASET" => return Err("it is a mesh, and no grid".into()),
            "DIMENSIONS" => {
                self.counts = three(words)?;
                (1..=MAX_POINTS)
                    .contains(&size_of_shape(&self.counts))
                    .then_some(())
                    .ok_or(format!("a grid has 1 to {MAX_POINTS} points"))?;
            }
            "ORIGIN" => self.origin = Some(three(words)?),
            "SPACING" | "ASPECT_RATIO" => self.spacing = Some(three(words)?),
            keyword @ ("X_COORDINATES" | "Y_COORDINATES" | "Z_COORDINATES") => {
                self.axes[usize::from(keyword.as_bytes()[0] - b'X')] =
                    reader.numbers(parse(words.get(1))?, words.get(2))?
            }
            "POINTS" => self.points = reader.numbers(parse::<usize>(words.get(1))?.saturating_mul(3), words.get(2))?,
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
                self.array(reader, name, components, self.entries, words.get(2))?;
            }
            "VECTORS" | "NORMALS" => self.array(reader, name, 3, self.entries, words.get(2))?,
            "TENSORS" => self.array(reader, name, 9, self.entries, words.get(2))?,
            "FIELD" => {
                for _ in 0..parse::<usize>(words.get(2))? {
                    let array = reader.keywords();
                    let (components, entries) = (parse(array.get(1))?, parse(array.get(2))?);
                    self.array(reader, &array[0], components, entries, array.get(3))?;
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
    let Dataset { counts, origin, spacing, mut axes, points, arrays, .. } = dataset;
    if let Some((origin, spacing)) = origin.zip(spacing) {
        axes =
            [0, 1, 2].map(|axis| (0..counts[axis]).map(|index| origin[axis] + index as f64 * spacing[axis]).collect());
    }
    let fits = |(_, columns): &(String, Vec<Vec<f64>>)| columns[0].len() == size_of_shape(&counts);
    let has_values = !arrays.is_empty() && arrays.iter().all(fits);
    let sheet = Sheet { arrays, ..Sheet::default() };
    if has_values && axes.each_ref().map(Vec::len) == counts {
        sheet.on_axes(file, &axes)
    } else if has_values && points.len() == 3 * size_of_shape(&counts) {
        let mut places = by_component(&points, 3);
        sheet.on_points(file, &std::array::from_fn(|axis| std::mem::take(&mut places[axis])))
    } else {
        Err(InputError::new(file, "it lacks its points' places, or any values on them", MEND))
    }
}
