//! DXF layouts: closed polylines, circles and solids, in the drawing or in its blocks.

use super::drawing::{EVERY_LAYER, Placement, Sheet, Xy, stroke};
use super::layout::{Layout, LayoutOptions, Nesting, Polygon};
use dxf::entities::{Entity, EntityType};
use dxf::enums::{HorizontalTextJustification, Units, VerticalTextJustification};
use dxf::{Drawing, Point, Vector};
use iontwin_lab::{InputError, quoted};
use std::f64::consts::TAU;

/// A whole circle becomes this many edges, which changes its area by 0.005%.
const EDGES_PER_TURN: f64 = 360.0;
/// What a block's entities are drawn on, to take the layer of each place that the block is put.
const INHERITED_LAYER: &str = "0";

/// A corner, and the tangent of a quarter of the angle through which the edge after it turns.
struct Vertex {
    place: Xy,
    bulge: f64,
}

fn flat(point: &Point) -> Xy {
    [point.x, point.y]
}

/// The corners of a polyline, with its arcs cut into edges.
fn corners(vertices: &[Vertex], is_closed: bool) -> Vec<Xy> {
    let mut corners = Vec::new();
    for (index, Vertex { place: from, bulge }) in vertices.iter().enumerate() {
        corners.push(*from);
        let Some(next) = vertices.get(index + 1).or(vertices.first().filter(|_| is_closed)) else { break };
        // The chord to the point at the angle a along an arc of the angle θ is the whole chord, shortened by
        // sin(a/2)/sin(θ/2) and turned by (a − θ)/2.
        let (angle, chord) = (4.0 * bulge.atan(), [next.place[0] - from[0], next.place[1] - from[1]]);
        let edges = (angle.abs() / TAU * EDGES_PER_TURN).ceil() as u32;
        corners.extend((1..edges).map(|edge| {
            let along = angle * f64::from(edge) / f64::from(edges);
            let (share, (sin, cos)) = ((along / 2.0).sin() / (angle / 2.0).sin(), ((along - angle) / 2.0).sin_cos());
            [from[0] + share * (cos * chord[0] - sin * chord[1]), from[1] + share * (sin * chord[0] + cos * chord[1])]
        }));
    }
    corners
}

/// A closed polyline is an outline, and an open one with a width is a path.
fn outline(vertices: Vec<Vertex>, is_closed: bool, width: f64) -> Result<Vec<Xy>, &'static str> {
    let is_closed = is_closed || vertices.first().map(|first| first.place) == vertices.last().map(|last| last.place);
    match (is_closed, width > 0.0) {
        (true, false) => Ok(corners(&vertices, true)),
        (false, true) => Ok(stroke(corners(&vertices, false), width / 2.0, [0.0; 2])),
        (true, true) => Err("a closed polyline with a width"),
        (false, false) => Err("an open polyline"),
    }
}

/// An entity that is seen from below has its x turned over.
fn in_its_plane(placement: &Placement, normal: &Vector) -> Placement {
    placement.of_inner([if normal.z < 0.0 { -1.0 } else { 1.0 }, 1.0], 0.0, [0.0; 2])
}

/// KLayout calls layer 1 with datatype 0 `L1D0`.
fn layer_and_datatype(name: &str) -> (&str, i16) {
    let numbers = name.strip_prefix('L').and_then(|rest| rest.split_once('D'));
    let parsed =
        numbers.and_then(|(layer, datatype)| layer.parse::<i16>().ok().and(Some((layer, datatype.parse().ok()?))));
    parsed.unwrap_or((name, 0))
}

struct Flattener<'a> {
    drawing: &'a Drawing,
    sheet: Sheet<'a>,
    /// What bounds no area, with its layer. It matters only on that of the electrodes.
    unreadable: Vec<(String, &'static str)>,
}

impl Flattener<'_> {
    fn add(&mut self, entity: &Entity, outer_layer: &str, placement: &Placement, depth: usize) -> Result<(), String> {
        let written = if entity.common.layer == INHERITED_LAYER { outer_layer } else { &entity.common.layer };
        let ((layer, datatype), up) = (layer_and_datatype(written), Vector::z_axis());
        let (shape, normal) = match &entity.specific {
            _ if entity.common.is_in_paper_space => return Ok(()),
            EntityType::LwPolyline(line) => {
                let vertices = line.vertices.iter().map(|own| Vertex { place: [own.x, own.y], bulge: own.bulge });
                let width = line.vertices.iter().map(|own| own.starting_width).fold(line.constant_width, f64::max);
                (outline(vertices.collect(), line.is_closed(), width), &line.extrusion_direction)
            }
            EntityType::Polyline(line) => {
                let vertices = line.vertices().map(|own| Vertex { place: flat(&own.location), bulge: own.bulge });
                (outline(vertices.collect(), line.is_closed(), line.default_starting_width), &line.normal)
            }
            EntityType::Circle(circle) => {
                let half =
                    |side: f64| Vertex { place: [circle.center.x + side * circle.radius, circle.center.y], bulge: 1.0 };
                (Ok(corners(&[half(1.0), half(-1.0)], true)), &circle.normal)
            }
            // The corners of a solid are listed as a Z.
            EntityType::Solid(solid) => {
                let around = [&solid.first_corner, &solid.second_corner, &solid.fourth_corner, &solid.third_corner];
                (Ok(around.map(flat).into()), &solid.extrusion_direction)
            }
            EntityType::Line(_) | EntityType::Arc(_) => (Err("loose lines or arcs"), &up),
            EntityType::Spline(_) | EntityType::Ellipse(_) => (Err("a spline or an ellipse"), &up),
            EntityType::Region(_) | EntityType::Face3D(_) => (Err("a region or a face"), &up),
            EntityType::Text(text) => {
                let is_plain = text.horizontal_text_justification == HorizontalTextJustification::Left
                    && text.vertical_text_justification == VerticalTextJustification::Baseline;
                let anchor = flat(if is_plain { &text.location } else { &text.second_alignment_point });
                self.sheet.add_text(layer, &text.value, in_its_plane(placement, &text.normal).place(anchor));
                return Ok(());
            }
            EntityType::MText(text) => {
                self.sheet.add_text(layer, &text.text, placement.place(flat(&text.insertion_point)));
                return Ok(());
            }
            EntityType::Insert(insert) => return self.add_block(insert, written, placement, depth),
            _ => return Ok(()),
        };
        match shape {
            Ok(corners) => {
                self.sheet.add_shape(layer, Polygon { name: None, corners, datatype }, &in_its_plane(placement, normal))
            }
            Err(what) => self.unreadable.push((layer.into(), what)),
        }
        Ok(())
    }

    fn add_block(
        &mut self,
        insert: &dxf::entities::Insert,
        layer: &str,
        outer: &Placement,
        depth: usize,
    ) -> Result<(), String> {
        let block = self.drawing.blocks().find(|block| block.name.eq_ignore_ascii_case(&insert.name));
        let block = block.ok_or_else(|| format!("the block {} is used, but not in the file", quoted(&insert.name)))?;
        let turned = in_its_plane(outer, &insert.extrusion_direction).of_inner(
            [1.0; 2],
            insert.rotation,
            flat(&insert.location),
        );
        for (row, column) in (0..insert.row_count.max(1))
            .flat_map(|row| (0..insert.column_count.max(1)).map(move |column| (row, column)))
        {
            self.sheet.enter(&block.name, block.entities.len(), depth + 1)?;
            let offset = [f64::from(column) * insert.column_spacing, f64::from(row) * insert.row_spacing];
            let stretched = turned.of_inner([insert.x_scale_factor, insert.y_scale_factor], 0.0, offset);
            let placement = stretched.of_inner([1.0; 2], 0.0, flat(&block.base_point).map(|length| -length));
            block.entities.iter().try_for_each(|entity| self.add(entity, layer, &placement, depth + 1))?;
        }
        Ok(())
    }
}

/// The layer of each hatch, which the library passes over.
fn hatched_layers(text: &str) -> Vec<String> {
    let lines: Vec<&str> = text.lines().map(str::trim).collect();
    let pairs = lines.as_chunks::<2>().0;
    let layer_of = |first: usize| {
        pairs[first..].iter().find(|[code, _]| *code == "8").map(|[_, layer]| layer_and_datatype(layer).0.into())
    };
    (0..pairs.len()).filter(|&index| pairs[index] == ["0", "HATCH"]).filter_map(layer_of).collect()
}

/// In µm.
fn stated_unit(units: Units) -> Option<f64> {
    Some(match units {
        Units::Nanometers => 1e-3,
        Units::Microinches => 0.0254,
        Units::Microns => 1.0,
        Units::Mils => 25.4,
        Units::Millimeters => 1e3,
        Units::Centimeters => 1e4,
        Units::Inches => 25_400.0,
        Units::Meters => 1e6,
        _ => return None,
    })
}

pub(super) fn read(file: &str, bytes: &[u8], options: &LayoutOptions) -> Result<Layout, InputError> {
    let not_whole = |cause: String| {
        InputError::new(
            file,
            format!("this is not a whole DXF file: {cause}"),
            "Export it again as DXF in text, or as GDS",
        )
    };
    let text: String = crate::decode_text(bytes).lines().flat_map(|line| [line.trim_end(), "\n"]).collect();
    if !text.trim_end().ends_with("EOF") {
        return Err(not_whole("it is binary, or has no end".into()));
    }
    let drawing = Drawing::load_with_encoding(&mut text.as_bytes(), encoding_rs::UTF_8)
        .map_err(|error| not_whole(error.to_string()))?;
    // Many programs leave the stated unit at their default, so the user's word goes first.
    let unit = options.length_unit.or(stated_unit(drawing.header.default_drawing_units));
    let hatches = hatched_layers(&text).into_iter().map(|layer| (layer, "a hatch"));
    let mut flattener =
        Flattener { drawing: &drawing, sheet: Sheet::new(options, Nesting::Unclear), unreadable: hatches.collect() };
    let whole = Placement::whole(unit.unwrap_or(1.0));
    drawing
        .entities()
        .try_for_each(|entity| flattener.add(entity, INHERITED_LAYER, &whole, 0))
        .map_err(|cause| InputError::new(file, cause, "Export it again with its blocks exploded"))?;
    let Flattener { sheet, unreadable, .. } = flattener;
    let mut layout = sheet.finish(file)?;
    if let Some((layer, what)) = unreadable
        .iter()
        .find(|(layer, _)| layout.polygons.is_empty() || [layer, EVERY_LAYER].contains(&&layout.layer[..]))
    {
        let mend = "Draw each electrode as closed polylines, and move all else to another layer";
        return Err(InputError::new(file, format!("it has {what}, whose metal cannot be told"), mend)
            .at(format!("layer {}", quoted(layer))));
    }
    layout.warnings.extend(
        unit.is_none()
            .then(|| format!("{file}: it states no unit, so it is taken to be in µm. `trap.length_unit` sets it")),
    );
    Ok(layout)
}
