//! A surface trap from above, with the ions' way over it.

use super::axes::{Axis, chart};
use super::canvas::svg;
use super::{Area, Data, Drawn, Figure, GREY, INK, colour, columns, font};
use iontwin_estimators::series::{extent, linspace, mean};
use iontwin_hardware_models::space::windings;
use iontwin_scenarios::TrapSummary;
use iontwin_storage::Cell;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

/// The picture reaches this many of the trap's sizes beyond the ions, along the axis and across it.
const MARGINS: [f64; 2] = [2.5, 3.5];
const METAL: RGBColor = RGBColor(226, 232, 240);
const RF: RGBColor = RGBColor(250, 222, 180);

type Xy = [f64; 2];

/// Its first coordinate is that of the axis.
pub(crate) struct Layout {
    trap: TrapSummary,
    /// Each ion's places, as x and y.
    paths: Vec<Vec<Xy>>,
}

/// The part of a polygon that lies within a box (Sutherland and Hodgman).
fn clipped(mut ring: Vec<Xy>, view: [(f64, f64); 2]) -> Vec<Xy> {
    for (axis, edge, side) in (0..2).flat_map(|axis| [(axis, view[axis].0, 1.0), (axis, view[axis].1, -1.0)]) {
        let inside = |corner: &Xy| side * (corner[axis] - edge);
        let kept = |(from, to): (&Xy, &Xy)| {
            let share = inside(from) / (inside(from) - inside(to));
            let crossing =
                (inside(from) * inside(to) < 0.0).then(|| [0, 1].map(|i| from[i] + share * (to[i] - from[i])));
            (inside(from) >= 0.0).then_some(*from).into_iter().chain(crossing)
        };
        ring = ring.iter().zip(ring.iter().cycle().skip(1)).flat_map(kept).collect();
    }
    ring
}

/// Twice the area, positive for a ring that runs counter-clockwise.
fn area(ring: &[Xy]) -> f64 {
    ring.iter().zip(ring.iter().cycle().skip(1)).map(|(from, to)| from[0] * to[1] - to[0] * from[1]).sum()
}

/// A point well within a ring: the middle of its first stretch across the axis, halfway along it.
fn heart(ring: &Vec<Xy>) -> Option<Xy> {
    let [along, (low, high)] = [0, 1].map(|axis| extent(ring.iter().map(|corner| corner[axis])));
    let middle = (along.0 + along.1) / 2.0;
    let is_within = |across: &f64| windings(ring, [middle, *across]) != 0;
    let stretch: Vec<f64> =
        linspace(low, high, 200).into_iter().skip_while(|y| !is_within(y)).take_while(is_within).collect();
    (!stretch.is_empty()).then(|| [middle, mean(stretch)])
}

impl Layout {
    /// `None` unless the `trap` has a layout.
    pub fn new(trap: &TrapSummary, paths: impl IntoIterator<Item = Vec<[f64; 3]>>) -> Option<Self> {
        let paths: Vec<Vec<Xy>> =
            paths.into_iter().map(|path| path.iter().map(|&[x, y, _]| [x, y]).collect()).collect();
        (!trap.layout.is_empty() && paths.iter().any(|path| !path.is_empty()))
            .then(|| Self { trap: trap.clone(), paths })
    }

    fn turned(&self, [x, y]: Xy) -> Xy {
        if self.trap.axis == "x" { [x, y] } else { [y, x] }
    }

    fn draw(&self, root: &Area) -> Drawn<()> {
        let view = [0, 1].map(|axis| {
            let (low, high) = extent(self.paths.iter().flatten().map(|&place| self.turned(place)[axis]));
            (low - MARGINS[axis] * self.trap.size_um, high + MARGINS[axis] * self.trap.size_um)
        });
        let names = if self.trap.axis == "x" { ["x (µm)", "y (µm)"] } else { ["y (µm)", "x (µm)"] };
        let [along, across] = [0, 1].map(|axis| Axis { range: view[axis], ..Axis::new(names[axis]) });
        let chart = chart(root, &along, &across, (0.0, 0.0), false)?;
        let pixel = |[x, y]: Xy| chart.backend_coord(&(x, y));

        let mut rings: Vec<_> =
            self.trap.layout.iter().flat_map(|own| own.rings.iter().map(move |ring| (own, ring))).collect();
        // Holes, and what lies in them, come after what surrounds them.
        rings.sort_by(|a, b| area(b.1).abs().total_cmp(&area(a.1).abs()));
        let mut labels = Vec::new();
        for (electrode, ring) in rings {
            let seen = clipped(ring.iter().map(|&corner| self.turned(corner)).collect(), view);
            let corners: Vec<(i32, i32)> = seen.iter().chain(seen.first()).map(|&corner| pixel(corner)).collect();
            let is_metal = area(ring) > 0.0;
            if corners.len() > 3 {
                root.draw(&Polygon::new(
                    corners.clone(),
                    if !is_metal {
                        WHITE
                    } else if electrode.is_rf {
                        RF
                    } else {
                        METAL
                    },
                ))?;
                let width = extent(corners.iter().map(|corner| f64::from(corner.0)));
                labels.extend(
                    heart(&seen).filter(|_| is_metal).map(|place| (&electrode.name, pixel(place), width.1 - width.0)),
                );
                root.draw(&PathElement::new(corners, GREY))?;
            }
        }
        for (index, path) in self.paths.iter().enumerate() {
            let points: Vec<(i32, i32)> = path.iter().map(|&place| pixel(self.turned(place))).collect();
            let shade = colour(if self.paths.len() > 3 { 0 } else { index });
            root.draw(&PathElement::new(points.clone(), shade.stroke_width(5)))?;
            points.first().map_or(Ok(()), |&start| root.draw(&Circle::new(start, 9, shade.filled())))?;
        }
        for (name, (x, y), width) in labels {
            let style = ("sans-serif", 22).into_font().color(&INK).pos(Pos::new(HPos::Center, VPos::Center));
            let length = f64::from(root.estimate_text_size(name, &style)?.0);
            if length < width {
                // A rail's name would lie on the ions' way.
                let is_a_rail = width > 0.95 * f64::from(pixel([view[0].1, 0.0]).0 - pixel([view[0].0, 0.0]).0);
                root.draw_text(
                    name,
                    &style,
                    (if is_a_rail { x - (0.5 * (width - length)) as i32 + 12 } else { x }, y),
                )?;
            } else if width > font().font.get_size() * 0.7 {
                root.draw_text(name, &style.transform(FontTransform::Rotate270), (x, y))?;
            }
        }
        Ok(())
    }
}

impl Figure for Layout {
    fn svg(&self) -> Drawn<String> {
        svg((1000, 600), |canvas| self.draw(&canvas.root))
    }

    fn data(&self) -> Data {
        let paths = self.paths.iter().zip(1..).map(|(path, number): (_, usize)| (format!("path {number}"), path));
        let rings = self.trap.layout.iter().flat_map(|own| {
            own.rings.iter().zip(1..).map(|(ring, number): (_, usize)| (format!("{}, ring {number}", own.name), ring))
        });
        let rows = paths.chain(rings).flat_map(|(name, places)| {
            places.iter().map(move |&[x, y]| [Cell::Text(name[..].into()), Cell::Number(x), Cell::Number(y)])
        });
        columns(["curve", "x (µm)", "y (µm)"], rows)
    }

    fn is_small(&self) -> bool {
        false
    }
}
