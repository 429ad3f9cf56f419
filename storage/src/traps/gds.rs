//! GDSII layouts. Cells are flattened, and paths become polygons.

use super::drawing::{Placement, Sheet, Xy, stroke};
use super::layout::{Layout, LayoutOptions, Nesting, Polygon};
use gdsii::parser::{Element, GdsEvent, GdsParser, Strans, XyCoords};
use iontwin_lab::{InputError, quoted};
use std::collections::BTreeSet;

/// The property in which NIST's `electrode` keeps a polygon's name.
const NAME_PROPERTY: i16 = 951;

struct Cell<'a> {
    name: &'a str,
    /// Each with the name that its properties give it.
    elements: Vec<(Element<'a>, Option<&'a str>)>,
}

/// The placement of a cell which is mirrored about x, magnified and turned, in that order, and put at `origin`.
fn of_inner(outer: &Placement, change: Option<&Strans>, origin: Xy) -> Placement {
    let size = change.and_then(|change| change.mag).map_or(1.0, f64::from);
    let mirror = if change.is_some_and(|change| change.reflection) { -1.0 } else { 1.0 };
    outer.of_inner([size, size * mirror], change.and_then(|change| change.angle).map_or(0.0, f64::from), origin)
}

fn points(xy: &XyCoords) -> Vec<Xy> {
    xy.as_slice().as_chunks().0.iter().map(|pair: &[_; 2]| pair.map(|value| f64::from(value.get()))).collect()
}

fn flatten(sheet: &mut Sheet, cells: &[Cell], name: &str, placement: &Placement, depth: usize) -> Result<(), String> {
    let cell = cells.iter().find(|cell| cell.name == name);
    let cell = cell.ok_or_else(|| format!("the cell {} is used, but not in the file", quoted(name)))?;
    sheet.enter(name, cell.elements.len(), depth)?;
    for (element, own_name) in &cell.elements {
        let mut add = |layer: i16, datatype: i16, corners: Vec<Xy>| {
            let polygon = Polygon { name: own_name.map(String::from), corners, datatype };
            sheet.add_shape(&layer.to_string(), polygon, placement);
        };
        match element {
            Element::Boundary(shape) => add(shape.layer, shape.datatype, points(&shape.xy)),
            Element::Box(shape) => add(shape.layer, shape.boxtype, points(&shape.xy)),
            Element::Path(path) => {
                let half_width = f64::from(path.width.unwrap_or(0)).abs() / 2.0;
                let ends = match path.pathtype {
                    Some(4) => [path.bgn_extn, path.end_extn].map(|end| f64::from(end.unwrap_or(0))),
                    Some(2) => [half_width; 2],
                    // A round end becomes a square one of the same area.
                    Some(1) => [half_width * std::f64::consts::FRAC_PI_4; 2],
                    _ => [0.0; 2],
                };
                if half_width > 0.0 {
                    add(path.layer, path.datatype, stroke(points(&path.xy), half_width, ends));
                }
            }
            Element::Text(text) => {
                if let Some(&place) = points(&text.xy).first() {
                    sheet.add_text(&text.layer.to_string(), text.string, placement.place(place));
                }
            }
            Element::Sref(inner) => {
                let origin = points(&inner.xy).first().copied().unwrap_or_default();
                flatten(sheet, cells, inner.sname, &of_inner(placement, inner.strans.as_ref(), origin), depth + 1)?;
            }
            Element::Aref(array) => {
                let &[first, beyond_columns, beyond_rows] = &points(&array.xy)[..] else { continue };
                let (columns, rows) = array.colrow;
                for (row, column) in (0..rows).flat_map(|row| (0..columns).map(move |column| (row, column))) {
                    let (up, across) = (f64::from(row) / f64::from(rows), f64::from(column) / f64::from(columns));
                    let origin = [0, 1].map(|axis| {
                        first[axis]
                            + across * (beyond_columns[axis] - first[axis])
                            + up * (beyond_rows[axis] - first[axis])
                    });
                    flatten(sheet, cells, array.sname, &of_inner(placement, array.strans.as_ref(), origin), depth + 1)?;
                }
            }
            Element::Node(_) => {}
        }
    }
    Ok(())
}

/// The cells, and the file's unit in µm.
fn parse(bytes: &[u8]) -> Result<(Vec<Cell<'_>>, f64), String> {
    let (mut cells, mut unit) = (Vec::<Cell>::new(), 0.0);
    for event in GdsParser::new(bytes) {
        match event.map_err(|error| error.to_string())? {
            GdsEvent::LibraryBegin(library) => unit = library.db_in_meters * 1e6,
            GdsEvent::StructureBegin(cell) => cells.push(Cell { name: cell.name, elements: Vec::new() }),
            GdsEvent::Element(element) => {
                cells.last_mut().ok_or("an element is in no cell")?.elements.push((element, None))
            }
            GdsEvent::Property(property) if property.attr == NAME_PROPERTY => {
                if let Some((_, name)) = cells.last_mut().and_then(|cell| cell.elements.last_mut()) {
                    *name = Some(property.value.trim_matches(['\0', ' '])).filter(|name| !name.is_empty());
                }
            }
            GdsEvent::LibraryEnd if unit > 0.0 => return Ok((cells, unit)),
            _ => {}
        }
    }
    Err("it has no end, or no unit".into())
}

/// The cells that no other holds. KLayout keeps its own notes in one whose name begins with dollars.
fn top_cells<'a>(cells: &[Cell<'a>]) -> Vec<&'a str> {
    let drawn = cells.iter().filter(|cell| !cell.name.starts_with("$$$"));
    let inner = |(element, _): &(Element<'a>, _)| match element {
        Element::Sref(inner) => Some(inner.sname),
        Element::Aref(array) => Some(array.sname),
        _ => None,
    };
    let held: BTreeSet<&str> = drawn.clone().flat_map(|cell| &cell.elements).filter_map(inner).collect();
    drawn.filter(|cell| !held.contains(cell.name) && !cell.elements.is_empty()).map(|cell| cell.name).collect()
}

pub(super) fn read(file: &str, bytes: &[u8], options: &LayoutOptions) -> Result<Layout, InputError> {
    let (cells, unit) = parse(bytes).map_err(|cause| {
        InputError::new(file, format!("this is not a whole GDS file: {cause}"), "Export it again as GDSII")
    })?;
    let tops = top_cells(&cells);
    let top = match (options.cell.as_deref(), &tops[..]) {
        (Some(name), _) if cells.iter().any(|cell| cell.name == name) => name,
        (None, [only]) => only,
        _ => {
            let names: Vec<String> = tops.iter().map(|name| quoted(name)).collect();
            let cause = format!("its top cells are [{}]", names.join(", "));
            return Err(InputError::new(file, cause, "Choose one by `trap.cell`"));
        }
    };
    let mut sheet = Sheet::new(options, Nesting::Metal);
    flatten(&mut sheet, &cells, top, &Placement::whole(unit), 0)
        .map_err(|cause| InputError::new(file, cause, "Export the trap's cell again, flattened"))?;
    sheet.finish(file)
}
