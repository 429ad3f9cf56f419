//! GDSII layouts. Cells are flattened, and paths become polygons.

use super::layout::{Layout, MAX_CORNERS, Polygon};
use gdsii::parser::{Element, GdsEvent, GdsParser, Strans, XyCoords};
use iontwin_lab::{InputError, quoted};
use std::collections::BTreeSet;

/// Cells nest less deeply than this, unless one holds itself.
const DEEPEST: usize = 64;
/// The most elements that are placed, on any layer.
const MAX_PLACED: usize = 5_000_000;

type Xy = [f64; 2];

struct Cell<'a> {
    name: &'a str,
    elements: Vec<Element<'a>>,
}

/// Where a cell's own x and y directions and its origin lie in the layout.
#[derive(Clone, Copy)]
struct Placement {
    x: Xy,
    y: Xy,
    origin: Xy,
}

impl Placement {
    fn turn(&self, [x, y]: Xy) -> Xy {
        [0, 1].map(|axis| x * self.x[axis] + y * self.y[axis])
    }

    fn place(&self, point: Xy) -> Xy {
        [0, 1].map(|axis| self.origin[axis] + self.turn(point)[axis])
    }

    /// That of a cell which is mirrored about x, magnified and turned, in that order, and put at `origin` in this one.
    fn of_inner(&self, change: Option<&Strans>, origin: Xy) -> Self {
        let size = change.and_then(|change| change.mag).map_or(1.0, f64::from);
        let (sin, cos) = change.and_then(|change| change.angle).map_or(0.0, f64::from).to_radians().sin_cos();
        let mirror = if change.is_some_and(|change| change.reflection) { -1.0 } else { 1.0 };
        let (x, y) = ([size * cos, size * sin], [-size * sin * mirror, size * cos * mirror]);
        Self { x: self.turn(x), y: self.turn(y), origin: self.place(origin) }
    }
}

fn points(xy: &XyCoords) -> Vec<Xy> {
    xy.as_slice().as_chunks().0.iter().map(|pair: &[_; 2]| pair.map(|value| f64::from(value.get()))).collect()
}

/// The outline of a path, with mitred corners. Its `ends` reach that far beyond its first and last point.
fn stroke(mut line: Vec<Xy>, half_width: f64, ends: [f64; 2]) -> Vec<Xy> {
    /// A corner that doubles back would have an endless mitre.
    const SHARPEST: f64 = 0.02;
    line.dedup();
    let unit =
        |[from, to]: &[Xy; 2]| [0, 1].map(|axis| (to[axis] - from[axis]) / (to[0] - from[0]).hypot(to[1] - from[1]));
    let directions: Vec<Xy> = line.array_windows().map(unit).collect();
    let Some(last) = directions.len().checked_sub(1) else { return Vec::new() };
    let beside = |index: usize, side: f64| {
        let (before, after) = (directions[index.saturating_sub(1)], directions[index.min(last)]);
        let mitre = side * half_width / (1.0 + before[0] * after[0] + before[1] * after[1]).max(SHARPEST);
        let beyond = if index == 0 {
            -ends[0]
        } else if index > last {
            ends[1]
        } else {
            0.0
        };
        let [x, y] = line[index];
        [x - mitre * (before[1] + after[1]) + beyond * after[0], y + mitre * (before[0] + after[0]) + beyond * after[1]]
    };
    (0..line.len())
        .map(|index| beside(index, -1.0))
        .chain((0..line.len()).rev().map(|index| beside(index, 1.0)))
        .collect()
}

struct Flattener<'a> {
    cells: &'a [Cell<'a>],
    wanted_layer: Option<i16>,
    layers: BTreeSet<i16>,
    layout: Layout,
    corners: usize,
    placed: usize,
}

impl Flattener<'_> {
    fn add(&mut self, layer: i16, corners: Vec<Xy>, placement: &Placement) {
        self.layers.insert(layer);
        if self.wanted_layer.is_none_or(|wanted| wanted == layer) && corners.len() >= 3 && self.corners <= MAX_CORNERS {
            self.corners += corners.len();
            let corners = corners.into_iter().map(|corner| placement.place(corner)).collect();
            self.layout.polygons.push(Polygon { name: None, corners });
        }
    }

    fn flatten(&mut self, name: &str, placement: &Placement, depth: usize) -> Result<(), String> {
        let cell = self.cells.iter().find(|cell| cell.name == name);
        let cell = cell.ok_or_else(|| format!("the cell {} is used, but not in the file", quoted(name)))?;
        self.placed += 1 + cell.elements.len();
        if depth > DEEPEST || self.placed > MAX_PLACED {
            return Err(format!("the cell {} holds itself, or is placed millions of times", quoted(name)));
        }
        for element in &cell.elements {
            match element {
                Element::Boundary(shape) => self.add(shape.layer, points(&shape.xy), placement),
                Element::Box(shape) => self.add(shape.layer, points(&shape.xy), placement),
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
                        self.add(path.layer, stroke(points(&path.xy), half_width, ends), placement);
                    }
                }
                Element::Text(text) => {
                    let label = |&place: &Xy| (text.string.trim().to_owned(), placement.place(place));
                    self.layout.labels.extend(points(&text.xy).first().map(label));
                }
                Element::Sref(inner) => {
                    let origin = points(&inner.xy).first().copied().unwrap_or_default();
                    self.flatten(inner.sname, &placement.of_inner(inner.strans.as_ref(), origin), depth + 1)?;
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
                        self.flatten(array.sname, &placement.of_inner(array.strans.as_ref(), origin), depth + 1)?;
                    }
                }
                Element::Node(_) => {}
            }
        }
        Ok(())
    }
}

/// The cells, and the file's unit in µm.
fn parse(bytes: &[u8]) -> Result<(Vec<Cell<'_>>, f64), String> {
    let (mut cells, mut unit) = (Vec::<Cell>::new(), 0.0);
    for event in GdsParser::new(bytes) {
        match event.map_err(|error| error.to_string())? {
            GdsEvent::LibraryBegin(library) => unit = library.db_in_meters * 1e6,
            GdsEvent::StructureBegin(cell) => cells.push(Cell { name: cell.name, elements: Vec::new() }),
            GdsEvent::Element(element) => cells.last_mut().ok_or("an element is in no cell")?.elements.push(element),
            GdsEvent::LibraryEnd if unit > 0.0 => return Ok((cells, unit)),
            _ => {}
        }
    }
    Err("it has no end, or no unit".into())
}

/// The cells that no other holds. KLayout keeps its own notes in one whose name begins with dollars.
fn top_cells<'a>(cells: &[Cell<'a>]) -> Vec<&'a str> {
    let drawn = cells.iter().filter(|cell| !cell.name.starts_with("$$$"));
    let inner = |element: &Element<'a>| match element {
        Element::Sref(inner) => Some(inner.sname),
        Element::Aref(array) => Some(array.sname),
        _ => None,
    };
    let held: BTreeSet<&str> = drawn.clone().flat_map(|cell| &cell.elements).filter_map(inner).collect();
    drawn.filter(|cell| !held.contains(cell.name) && !cell.elements.is_empty()).map(|cell| cell.name).collect()
}

pub(super) fn read(file: &str, bytes: &[u8], layer: Option<i16>, cell: Option<&str>) -> Result<Layout, InputError> {
    let (cells, unit) = parse(bytes).map_err(|cause| {
        InputError::new(file, format!("this is not a whole GDS file: {cause}"), "Export it again as GDSII")
    })?;
    let tops = top_cells(&cells);
    let top = match (cell, &tops[..]) {
        (Some(name), _) if cells.iter().any(|cell| cell.name == name) => name,
        (None, [only]) => only,
        _ => {
            let names: Vec<String> = tops.iter().map(|name| quoted(name)).collect();
            let cause = format!("its top cells are [{}]", names.join(", "));
            return Err(InputError::new(file, cause, "Choose one by `trap.cell`"));
        }
    };
    let mut flattener = Flattener {
        cells: &cells,
        wanted_layer: layer,
        layers: BTreeSet::new(),
        layout: Layout::default(),
        corners: 0,
        placed: 0,
    };
    let whole = Placement { x: [unit, 0.0], y: [0.0, unit], origin: [0.0; 2] };
    flattener
        .flatten(top, &whole, 0)
        .map_err(|cause| InputError::new(file, cause, "Export the trap's cell again, flattened"))?;
    if layer.map_or(flattener.layers.len() > 1, |layer| !flattener.layers.contains(&layer)) {
        let cause = format!("its polygons are on the layers {:?}", Vec::from_iter(&flattener.layers));
        return Err(InputError::new(file, cause, "Choose that of the electrodes' surface by `trap.layer`"));
    }
    Ok(flattener.layout)
}
