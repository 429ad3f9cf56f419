//! A field solver's grids: one file with every electrode, or a folder with files for each.

mod ansys;
mod arrays;
mod names;
mod phasors;
mod points;
mod text;
mod units;
mod vtk;

use crate::files::{begins_with, ends_in, is_hdf5, read_bytes, read_text};
use crate::h5::Store;
use crate::matlab::{Workspace, is_matlab};
use crate::numpy::{Archive, is_numpy, shapes_in};
use iontwin_lab::{InputError, quoted};
use names::{Meaning, Part};
use std::path::{Path, PathBuf};
use units::Unit;

/// The most points in a grid.
const MAX_POINTS: usize = 20_000_000;
/// Coordinates that differ by less than this share of the grid's size differ by a solver's rounding.
const SAME_PLACE: f64 = 2e-6;
/// In a folder, files with other endings are left alone.
const ENDINGS: [&str; 12] = ["vtk", "npz", "mat", "h5", "hdf5", "hdf", "fld", "csv", "tsv", "txt", "dat", "reg"];

/// Files that are not read: their endings, what they are, and how to get one that is.
const OTHER_FORMATS: [(&[&str], &str, &str); 4] = [
    (
        &["vti", "vtr", "vts", "vtu", "vtp", "vtkhdf"],
        "one of VTK's newer formats",
        "Save the grid as a legacy .vtk file",
    ),
    (
        &["mph", "aedt", "cst", "msh"],
        "a solver's own project or mesh",
        "Export each electrode's potential on a regular grid",
    ),
    (
        &["pa", "pa0", "pa1", "pa#", "patxt"],
        "a potential array of SIMION's",
        "Export a table of x, y, z and the potential",
    ),
    (&["pkl", "pickle"], "a pickle of Python's", "Save the arrays with `numpy.savez`"),
];

/// What a grid holds of an electrode with one volt on it. The earlier kinds say more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum QuantityKind {
    /// Its potential.
    Potential,
    /// The three components of its field, per µm.
    Field,
    /// The square of its field, per µm².
    FieldSquare,
    /// Its pseudopotential, as the file has it.
    Pseudopotential,
}

/// One electrode's values.
#[derive(Clone, Debug, PartialEq)]
pub struct Quantity {
    /// The electrode.
    pub electrode: String,
    /// What the file calls it, with all that was cut off its name.
    pub written: String,
    /// What they are.
    pub kind: QuantityKind,
    /// One list, or three for a field. x runs fastest, and NaN stands where there is no value.
    pub columns: Vec<Vec<f64>>,
    /// Whether a field's unit is only taken to be volts per length unit of its file.
    pub is_unit_assumed: bool,
}

/// Every electrode on one rectangular grid.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Grids {
    /// The increasing values of x, y and z, in µm.
    pub coordinates: [Vec<f64>; 3],
    /// The µm in one of the files' units of length.
    pub unit: f64,
    /// For each electrode, the kind that says most.
    pub quantities: Vec<Quantity>,
    /// What was skipped or assumed.
    pub warnings: Vec<String>,
}

/// One file, as it is written.
#[derive(Default)]
struct Sheet {
    coordinates: [Vec<f64>; 3],
    /// The µm in one unit of them, if the file says.
    unit: Option<f64>,
    /// Each array's name, and its one or three components.
    arrays: Vec<(String, Vec<Vec<f64>>)>,
    warnings: Vec<String>,
}

fn refuse_other_formats(path: &Path) -> Result<(), InputError> {
    match OTHER_FORMATS.iter().find(|(endings, ..)| ends_in(path, endings)) {
        Some((_, what, mend)) => {
            Err(InputError::new(path.display(), format!("this is {what}, which is not read"), mend))
        }
        None => Ok(()),
    }
}

fn read_sheet(path: &Path) -> Result<Sheet, InputError> {
    let file = path.display().to_string();
    refuse_other_formats(path)?;
    let sheet = if begins_with(path, b"# vtk") || ends_in(path, &["vtk"]) {
        vtk::read(&file, &read_bytes(path)?)
    } else if is_matlab(path) {
        arrays::read(&Workspace::open(path, arrays::admit)?)
    } else if is_hdf5(path) {
        arrays::read(&Store::open(path)?)
    } else if is_numpy(path) {
        shapes_in(path).iter().try_for_each(|shape| arrays::check_size(&file, shape))?;
        arrays::read(&Archive::open(path)?)
    } else {
        let text = read_text(path)?;
        if ansys::is_its_export(&text) || ends_in(path, &["fld"]) {
            ansys::read(&file, &text)
        } else {
            text::read(&file, &text)
        }
    };
    Ok(sheet?.with_real_amplitudes(&file).without_masks(&file))
}

/// The grids of a folder, with `DC2` before `DC10`.
fn files_in(folder: &Path, warnings: &mut Vec<String>) -> Result<Vec<PathBuf>, InputError> {
    let entries = std::fs::read_dir(folder).map_err(|error| InputError::unreadable(folder, error))?;
    let is_a_note = |path: &Path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
        [".", "readme", "licen", "notice", "copying"].iter().any(|start| name.starts_with(start))
    };
    let mut all: Vec<PathBuf> = entries.flatten().map(|entry| entry.path()).filter(|path| !is_a_note(path)).collect();
    all.sort_by_key(|path| names::natural_order(&path.to_string_lossy()));
    let (surfaces, files): (Vec<PathBuf>, Vec<PathBuf>) =
        all.iter().filter(|path| ends_in(path, &ENDINGS)).cloned().partition(|path| vtk::is_a_surface(path));
    if let Some(first) = surfaces.first() {
        warnings.push(format!(
            "{}: ignored this mesh of surfaces, and any like it: {} in all",
            first.display(),
            surfaces.len()
        ));
    }
    if files.is_empty() {
        all.iter().try_for_each(|path| refuse_other_formats(path))?;
        let mend = format!("Put a file for each electrode there, ending in one of {}", ENDINGS.join(", "));
        return Err(InputError::new(folder.display(), "it holds no grid", mend));
    }
    Ok(files)
}

/// Reads legacy VTK, npz, MATLAB's files, HDF5, COMSOL's or Ansys's text, or a plain table; or a folder of such files.
///
/// `unit` is the µm in one of their units of length. It is needed unless they state it.
pub fn read_grids(path: &Path, unit: Option<f64>) -> Result<Grids, InputError> {
    let mut grids = Grids::default();
    let files = if path.is_dir() { files_in(path, &mut grids.warnings)? } else { vec![path.to_owned()] };
    let stems: Vec<String> =
        files.iter().map(|file| file.file_stem().unwrap_or_default().to_string_lossy().into()).collect();
    for ((file, stem), short) in files.iter().zip(&stems).zip(names::without_shared_words(&stems)) {
        let mut sheet = read_sheet(file)?;
        let unit = sheet.unit_given(file, unit)?;
        let coordinates = sheet.coordinates.each_ref().map(|values| values.iter().map(|value| value * unit).collect());
        if grids.quantities.is_empty() {
            grids.coordinates = coordinates;
            grids.unit = unit;
        } else if !is_the_same_grid(&grids.coordinates, &coordinates) {
            let cause = format!("its grid is not that of {}", files[0].display());
            return Err(InputError::new(file.display(), cause, "Export every electrode on the same points"));
        }
        grids.warnings.append(&mut sheet.warnings);
        for quantity in sheet.quantities(file, stem, &short, unit)? {
            grids.add(quantity).map_err(|name| {
                let cause = format!("there is a second array for the electrode {}", quoted(&name));
                InputError::new(file.display(), cause, "Name each file or array after its electrode")
            })?;
        }
    }
    Ok(grids)
}

fn is_the_same_grid(first: &[Vec<f64>; 3], second: &[Vec<f64>; 3]) -> bool {
    let size = first.iter().map(|values| values[values.len() - 1] - values[0]).fold(0.0, f64::max);
    let is_same = |(a, b): (&Vec<f64>, &Vec<f64>)| {
        a.len() == b.len() && a.iter().zip(b).all(|(a, b)| (a - b).abs() <= SAME_PLACE * size)
    };
    first.iter().zip(second).all(is_same)
}

impl Grids {
    /// Keeps the better of two kinds for one electrode. Two of one kind are an error, which gives its name.
    fn add(&mut self, quantity: Quantity) -> Result<(), String> {
        match self.quantities.iter_mut().find(|known| known.electrode == quantity.electrode) {
            Some(known) if known.kind == quantity.kind => return Err(quantity.electrode),
            Some(known) if known.kind > quantity.kind => *known = quantity,
            Some(_) => {}
            None => self.quantities.push(quantity),
        }
        Ok(())
    }
}

impl Sheet {
    /// An array of whole numbers with no unit marks materials or regions, unless it is all zero.
    fn without_masks(mut self, file: &str) -> Self {
        let is_a_mask = |(name, columns): &mut (String, Vec<Vec<f64>>)| {
            let values = || columns.iter().flatten().filter(|value| value.is_finite());
            let is_bare =
                Meaning::of(name, columns.len()).is_ok_and(|meaning| !meaning.is_stated && meaning.unit.is_none());
            is_bare && values().all(|value| value.fract() == 0.0) && values().any(|&value| value != 0.0)
        };
        let masks = self.arrays.extract_if(.., is_a_mask);
        self.warnings
            .extend(masks.map(|(name, _)| format!("{file}: ignored {}, which has only whole numbers", quoted(&name))));
        self
    }

    fn unit_given(&self, file: &Path, given: Option<f64>) -> Result<f64, InputError> {
        match (self.unit, given) {
            (Some(own), Some(given)) if (own / given - 1.0).abs() > 1e-9 => Err(InputError::new(
                file.display(),
                format!("its unit of length is {own} µm, and `trap.length_unit` is {given} µm"),
                "Remove that key",
            )),
            (own, given) => own.or(given).ok_or_else(|| {
                let spans =
                    self.coordinates.iter().map(|values| format!("{} to {}", values[0], values[values.len() - 1]));
                InputError::new(
                    file.display(),
                    format!(
                        "it does not state its unit of length; x, y and z run {}",
                        Vec::from_iter(spans).join(", ")
                    ),
                    "Give it as `length_unit` in the trap's table, such as \"m\", \"mm\" or \"40 um\"",
                )
            }),
        }
    }

    /// Its arrays as quantities. One whose name has no electrode in it belongs to the file's, which is called `short`.
    fn quantities(self, file: &Path, stem: &str, short: &str, unit: f64) -> Result<Vec<Quantity>, InputError> {
        let mut quantities = Vec::<Quantity>::new();
        let meaning_of = |name: &str, components: usize| {
            let mend = "Write a unit such as V, mV, V/m or kV/mm there, and nothing else in brackets";
            Meaning::of(name, components).map_err(|cause| InputError::new(file.display(), cause, mend).at(quoted(name)))
        };
        let is_alone = self.arrays.len() == 1;
        for (name, mut columns) in self.arrays {
            let mut meaning = meaning_of(&name, columns.len())?;
            let mut written = name.clone();
            if meaning.electrode.is_empty() || (is_alone && stem != short) {
                let of_the_file = meaning_of(short, columns.len())?;
                meaning.unit = meaning.unit.or(Unit::split_off(stem).ok().and_then(|(_, unit)| unit));
                meaning.electrode =
                    if of_the_file.electrode.is_empty() { short.into() } else { of_the_file.electrode.clone() };
                meaning.part = if is_alone && !meaning.is_stated { of_the_file.part } else { meaning.part };
                written = stem.into();
            }
            let volts = meaning.unit.map_or(1.0, |unit| unit.volts);
            let per_length = meaning.unit.and_then(|unit| unit.per_length);
            let per_um = volts / per_length.unwrap_or(unit);
            let (kind, scale): (_, &dyn Fn(f64) -> f64) = match meaning.part {
                Part::Potential => (QuantityKind::Potential, &|value| value * volts),
                Part::Field | Part::Component(_) => (QuantityKind::Field, &|value| value * per_um),
                Part::Norm => (QuantityKind::FieldSquare, &|value| (value * per_um).powi(2)),
                Part::Square => (QuantityKind::FieldSquare, &|value| value * per_um * per_um),
                Part::Pseudopotential => (QuantityKind::Pseudopotential, &|value| value * volts),
            };
            columns
                .iter_mut()
                .flatten()
                .for_each(|value| *value = if value.is_finite() { scale(*value) } else { f64::NAN });
            // A file in metres can only mean V/m.
            let is_unit_assumed = per_length.is_none() && unit != 1e6;
            let mut quantity = Quantity { electrode: meaning.electrode, written, kind, columns, is_unit_assumed };
            if let Part::Component(axis) = meaning.part {
                let values = std::mem::replace(&mut quantity.columns, vec![Vec::new(); 3]).swap_remove(0);
                let is_its_field = |known: &Quantity| known.kind == kind && known.electrode == quantity.electrode;
                let place = quantities.iter().position(is_its_field).unwrap_or_else(|| {
                    quantities.push(quantity);
                    quantities.len() - 1
                });
                quantities[place].columns[axis] = values;
            } else {
                quantities.push(quantity);
            }
        }
        quantities.retain(|quantity| quantity.columns.iter().all(|values| !values.is_empty()));
        if quantities.is_empty() {
            let mend = "Export the potential with one volt on the electrode, or all three components of the RF's field";
            return Err(InputError::new(file.display(), "it holds no potential and no whole field", mend));
        }
        Ok(quantities)
    }
}
