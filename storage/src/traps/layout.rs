//! The polygons of a surface trap, from JSON, GDS or DXF.

use super::{dxf, gds, length_in_um};
use crate::files::{begins_with, ends_in, read_bytes, read_text};
use iontwin_lab::{InputError, quoted};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value;
use std::path::Path;

/// The most corners in a layout. Each costs about 10 ns whenever a field is asked for.
pub(super) const MAX_CORNERS: usize = 200_000;
/// In µm. No chip is a metre across.
const FURTHEST: f64 = 1e6;

/// One polygon.
#[derive(Clone, Debug, PartialEq)]
pub struct Polygon {
    /// Its electrode, if the file says.
    pub name: Option<String>,
    /// Its corners, as x and y in µm.
    pub corners: Vec<[f64; 2]>,
    /// What a layout editor keeps it apart by within its layer. Drawn metal has 0.
    pub datatype: i16,
}

/// A text in a drawing.
#[derive(Clone, Debug, PartialEq)]
pub struct Label {
    /// What it says.
    pub text: String,
    /// Where it is anchored.
    pub place: [f64; 2],
    /// The name or the number of its layer.
    pub layer: String,
}

/// What a format means by a ring within another of the same electrode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Nesting {
    /// A hole, as in our JSON.
    #[default]
    Hole,
    /// More of the same metal, as in GDS.
    Metal,
    /// Either, depending on the program that wrote it, as in DXF.
    Unclear,
}

/// What a drawing leaves open.
#[derive(Clone, Debug, Default)]
pub struct LayoutOptions {
    /// The electrodes' layer, if there are several.
    pub layer: Option<String>,
    /// The top cell of a GDS file, if there are several.
    pub cell: Option<String>,
    /// The unit of a DXF file, in µm.
    pub length_unit: Option<f64>,
}

/// A layout as it is drawn.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layout {
    /// In the file's order.
    pub polygons: Vec<Polygon>,
    /// The layer that they are on.
    pub layer: String,
    /// The texts of every layer.
    pub labels: Vec<Label>,
    /// What its format means by nested rings.
    pub nesting: Nesting,
    /// What was assumed.
    pub warnings: Vec<String>,
}

/// Formats of layouts that are not read, each with the endings of its files.
const OTHER_FORMATS: [(&str, &[&str]); 8] = [
    ("OASIS", &["oas", "oasis"]),
    ("AutoCAD's DWG", &["dwg"]),
    ("CIF", &["cif"]),
    ("SVG", &["svg"]),
    ("Gerber", &["gbr", "gtl", "ger"]),
    ("a KiCad board", &["kicad_pcb"]),
    ("a solid model", &["step", "stp", "stl", "iges", "igs"]),
    ("a compressed file", &["gz", "zip"]),
];

/// Reads JSON, GDS or DXF.
pub fn read_layout(path: &Path, options: &LayoutOptions) -> Result<Layout, InputError> {
    let file = path.display().to_string();
    if begins_with(path, b"\0\x06\0\x02") || ends_in(path, &["gds", "gds2", "gdsii"]) {
        within_bounds(&file, gds::read(&file, &read_bytes(path)?, options)?)
    } else if ends_in(path, &["dxf"]) {
        within_bounds(&file, dxf::read(&file, &read_bytes(path)?, options)?)
    } else if let Some((format, _)) = OTHER_FORMATS.iter().find(|(_, endings)| ends_in(path, endings)) {
        Err(InputError::new(
            file,
            format!("this is {format}, which is not read"),
            "Give the layout as GDS, DXF or JSON",
        ))
    } else {
        layout_from_json(&file, &read_text(path)?)
    }
}

fn within_bounds(file: &str, layout: Layout) -> Result<Layout, InputError> {
    let mut corners = layout.polygons.iter().flat_map(|polygon| &polygon.corners);
    if !(1..=MAX_CORNERS).contains(&corners.clone().count()) {
        let cause = format!("it has no polygon, or more than {MAX_CORNERS} corners");
        return Err(InputError::new(file, cause, "Give the electrodes' outlines, with fewer points on their curves"));
    } else if let Some([x, y]) = corners.find(|[x, y]| !(x.abs() <= FURTHEST && y.abs() <= FURTHEST)) {
        return Err(InputError::new(
            file,
            format!("a corner lies at ({x}, {y}) µm"),
            "Give the corners in µm, or for a DXF file set `trap.length_unit`",
        ));
    }
    Ok(layout)
}

/// An object's entries in order, with any that are given twice.
struct Entries(Vec<(String, Value)>);

impl<'de> Deserialize<'de> for Entries {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Entries(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Entries {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("an object with an entry for each electrode")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

/// Reads `{"name": [ring, ...]}`, or `{"polygons": [ring, ...]}` with no names. Errors call it `file`.
pub fn layout_from_json(file: &str, text: &str) -> Result<Layout, InputError> {
    const MEND: &str = "Write {\"name\": [ring, ...], ...}, a ring being three or more [x, y] points in µm";
    let Entries(entries) =
        serde_json::from_str(text).map_err(|error| InputError::new(file, iontwin_lab::in_plain_words(error), MEND))?;
    let (mut layout, mut scale) = (Layout::default(), 1.0);
    for (index, (name, value)) in entries.iter().enumerate() {
        let fault = |cause: &str, mend: &str| InputError::new(file, cause, mend).at(format!("entry {}", quoted(name)));
        if entries[..index].iter().any(|(earlier, _)| earlier.trim() == name.trim()) {
            return Err(fault("it is given twice", "List all of an electrode's rings under one name"));
        } else if let ("unit" | "units", Some(unit)) = (name.as_str(), value.as_str()) {
            scale = length_in_um(unit).ok_or_else(|| fault("this is not a length", "Write `um`, `mm` or the like"))?;
            continue;
        }
        let lone_ring = Vec::<[f64; 2]>::deserialize(value).ok().filter(|ring| !ring.is_empty()).map(|ring| vec![ring]);
        let rings = lone_ring.or_else(|| Deserialize::deserialize(value).ok());
        let rings = rings.filter(|rings| !rings.is_empty() && rings.iter().all(|ring| ring.len() >= 3));
        let own_name = (name != "polygons").then(|| name.trim().to_owned());
        let rings = rings.ok_or_else(|| fault("this is not a list of rings", MEND))?;
        layout.polygons.extend(rings.into_iter().map(|corners| Polygon {
            name: own_name.clone(),
            corners,
            datatype: 0,
        }));
    }
    layout.polygons.iter_mut().flat_map(|polygon| &mut polygon.corners).flatten().for_each(|length| *length *= scale);
    within_bounds(file, layout)
}
