//! What GDS and DXF share: cells that are placed in cells, paths with a width, and the choice of a layer.

use super::layout::{Label, Layout, LayoutOptions, MAX_CORNERS, Nesting, Polygon};
use iontwin_lab::{InputError, quoted};
use std::collections::BTreeSet;

/// Cells nest less deeply than this, unless one holds itself.
const DEEPEST: usize = 64;
/// The most elements that are placed, on any layer.
const MAX_PLACED: usize = 5_000_000;

pub(super) type Xy = [f64; 2];

/// Where a cell's own x and y directions and its origin lie in the layout.
#[derive(Clone, Copy)]
pub(super) struct Placement {
    x: Xy,
    y: Xy,
    origin: Xy,
}

impl Placement {
    /// That of the top cell, in a file whose `unit` is this many µm.
    pub fn whole(unit: f64) -> Self {
        Self { x: [unit, 0.0], y: [0.0, unit], origin: [0.0; 2] }
    }

    fn turn(&self, [x, y]: Xy) -> Xy {
        [0, 1].map(|axis| x * self.x[axis] + y * self.y[axis])
    }

    pub fn place(&self, point: Xy) -> Xy {
        [0, 1].map(|axis| self.origin[axis] + self.turn(point)[axis])
    }

    /// That of a cell which is stretched along its x and y, then turned by `degrees`, and put at `origin` in this one.
    pub fn of_inner(&self, stretch: Xy, degrees: f64, origin: Xy) -> Self {
        let (sin, cos) = degrees.to_radians().sin_cos();
        let (x, y) = ([stretch[0] * cos, stretch[0] * sin], [-stretch[1] * sin, stretch[1] * cos]);
        Self { x: self.turn(x), y: self.turn(y), origin: self.place(origin) }
    }
}

/// The outline of a path, with mitred corners. Its `ends` reach that far beyond its first and last point.
pub(super) fn stroke(mut line: Vec<Xy>, half_width: f64, ends: [f64; 2]) -> Vec<Xy> {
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

/// Stands for the layer, where each electrode has one of its own name.
pub(super) const EVERY_LAYER: &str = "*";

/// The shapes of one layer and the texts of all, as they are found.
pub(super) struct Sheet<'a> {
    options: &'a LayoutOptions,
    /// Those with any shape.
    layers: BTreeSet<String>,
    layout: Layout,
    corners: usize,
    placed: usize,
}

impl<'a> Sheet<'a> {
    pub fn new(options: &'a LayoutOptions, nesting: Nesting) -> Self {
        Self {
            options,
            layers: BTreeSet::new(),
            layout: Layout { nesting, ..Layout::default() },
            corners: 0,
            placed: 0,
        }
    }

    fn has_a_layer_for_each(&self) -> bool {
        self.options.layer.as_deref() == Some(EVERY_LAYER)
    }

    pub fn wants(&self, layer: &str) -> bool {
        self.has_a_layer_for_each()
            || self.options.layer.as_deref().is_none_or(|wanted| wanted.eq_ignore_ascii_case(layer))
    }

    /// Counts the `elements` of a cell that is placed at this `depth`.
    pub fn enter(&mut self, cell: &str, elements: usize, depth: usize) -> Result<(), String> {
        iontwin_lab::checkpoint();
        self.placed += 1 + elements;
        if depth > DEEPEST || self.placed > MAX_PLACED {
            return Err(format!("the cell {} holds itself, or is placed millions of times", quoted(cell)));
        }
        Ok(())
    }

    pub fn add_shape(&mut self, layer: &str, mut polygon: Polygon, placement: &Placement) {
        self.layers.insert(layer.into());
        if self.wants(layer) && polygon.corners.len() >= 3 && self.corners <= MAX_CORNERS {
            self.corners += polygon.corners.len();
            polygon.corners.iter_mut().for_each(|corner| *corner = placement.place(*corner));
            polygon.name = polygon.name.or(self.has_a_layer_for_each().then(|| layer.into()));
            self.layout.polygons.push(polygon);
        }
    }

    pub fn add_text(&mut self, layer: &str, text: &str, place: Xy) {
        let label = Label { text: text.trim().into(), place, layer: layer.into() };
        self.layout.labels.extend(Some(label).filter(|label| !label.text.is_empty()));
    }

    pub fn finish(self, file: &str) -> Result<Layout, InputError> {
        let chosen: Vec<&String> = self.layers.iter().filter(|layer| self.wants(layer)).collect();
        match chosen[..] {
            _ if self.has_a_layer_for_each() => {
                Ok(Layout { layer: EVERY_LAYER.into(), labels: Vec::new(), ..self.layout })
            }
            [layer] => Ok(Layout { layer: layer.clone(), ..self.layout }),
            [] if self.layers.is_empty() => Ok(self.layout),
            _ => {
                let mut layers = Vec::from_iter(self.layers.iter().map(String::as_str));
                layers.sort_by_key(|layer| layer.parse::<i32>().ok());
                let cause = format!("its polygons are on the layers [{}]", layers.join(", "));
                Err(InputError::new(
                    file,
                    cause,
                    "Choose that of the electrodes' surface by `trap.layer`, or set that to \"*\" if each layer is an electrode",
                ))
            }
        }
    }
}
