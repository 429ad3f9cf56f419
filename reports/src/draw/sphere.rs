//! The Bloch sphere, and what a process has made of it.

use super::canvas::svg;
use super::{Data, Drawn, Figure, GREY, colour, columns, font, load_the_font};
use iontwin_storage::Cell;
use plotters::coord::Shift;
use plotters::prelude::*;
use std::f64::consts::{PI, TAU};

const SIZE: (u32, u32) = (600, 560);

/// The image of the sphere under r ↦ `map`·(r, 1).
pub(crate) struct Sphere {
    pub map: [[f64; 4]; 3],
    pub label: String,
}

/// Where a Bloch vector is drawn, seen from a little above and between the x and y axes.
fn project([x, y, z]: [f64; 3]) -> (i32, i32) {
    let (right, towards) = (0.866 * y - 0.5 * x, 0.866 * x + 0.5 * y);
    (300 + (205.0 * right.clamp(-2.0, 2.0)) as i32, 295 - (205.0 * (0.94 * z - 0.34 * towards).clamp(-2.0, 2.0)) as i32)
}

impl Sphere {
    fn draw<B: DrawingBackend<ErrorType: 'static>>(&self, area: &DrawingArea<B, Shift>) -> Drawn<()> {
        let on_sphere =
            |polar: f64, azimuth: f64| [polar.sin() * azimuth.cos(), polar.sin() * azimuth.sin(), polar.cos()];
        let mapped = |[x, y, z]: [f64; 3]| self.map.map(|row| row[0] * x + row[1] * y + row[2] * z + row[3]);
        let ring = |point: &dyn Fn(f64) -> [f64; 3], style: ShapeStyle| {
            area.draw(&PathElement::new(
                (0..=60).map(|step| project(point(TAU * f64::from(step) / 60.0))).collect::<Vec<_>>(),
                style,
            ))
        };
        area.draw(&Circle::new(project([0.0; 3]), 205, GREY))?;
        ring(&|angle| on_sphere(PI / 2.0, angle), GREY.into())?;
        let axes = [("x", [1.0, 0.0, 0.0]), ("y", [0.0, 1.0, 0.0]), ("z", [0.0, 0.0, 1.0])];
        for (name, axis) in axes {
            area.draw(&PathElement::new(
                [project(axis.map(|part| -part)), project(axis.map(|part| 1.15 * part))],
                GREY,
            ))?;
            let (x, y) = project(axis.map(|part| 1.27 * part));
            area.draw_text(name, &font(), (x - 8, y - 14))?;
        }
        for angle in (0..6).map(|step| PI * f64::from(step) / 6.0) {
            ring(&|polar| mapped(on_sphere(polar, angle)), colour(5).into())?;
            ring(&|azimuth| mapped(on_sphere(angle, azimuth)), colour(0).into())?;
        }
        for (index, (name, axis)) in axes.into_iter().enumerate() {
            area.draw(&Circle::new(project(mapped(axis)), 8, colour(index + 1).filled()))?;
            area.draw(&Circle::new((40 + 80 * index as i32, 538), 8, colour(index + 1).filled()))?;
            area.draw_text(&format!("{name}+"), &font(), (54 + 80 * index as i32, 524))?;
        }
        Ok(area.draw_text(&self.label, &font(), (12, 10))?)
    }
}

/// Each component of the Bloch vector after each of the `spheres`' processes, from those before it.
fn maps(spheres: &[Sphere]) -> Data {
    let rows = spheres.iter().flat_map(|Sphere { map, label }| {
        map.iter().zip(["x", "y", "z"]).map(|(row, axis)| {
            let [x, y, z, offset] = row.map(Cell::Number);
            [Cell::Text(label[..].into()), Cell::Text(axis.into()), x, y, z, offset]
        })
    });
    columns(["sphere", "component", "from x", "from y", "from z", "offset"], rows)
}

impl Figure for Sphere {
    fn svg(&self) -> Drawn<String> {
        svg(SIZE, |canvas| self.draw(&canvas.root))
    }

    fn data(&self) -> Data {
        maps(std::slice::from_ref(self))
    }

    fn is_small(&self) -> bool {
        true
    }
}

/// Spheres, one after another, as a looping GIF.
pub(crate) struct Movie(pub Vec<Sphere>);

impl Movie {
    fn gif(&self) -> Drawn<Vec<u8>> {
        load_the_font()?;
        // Six levels of each primary suit line drawings, and need no search for a palette.
        let palette: Vec<u8> =
            (0..216u8).flat_map(|index| [index / 36, index / 6 % 6, index % 6].map(|level| 51 * level)).collect();
        let mut encoder = gif::Encoder::new(Vec::new(), SIZE.0 as u16, SIZE.1 as u16, &palette)?;
        encoder.set_repeat(gif::Repeat::Infinite)?;
        for sphere in &self.0 {
            let index = |pixel: &[u8]| pixel.iter().fold(0, |index, &value| 6 * index + value.saturating_add(25) / 51);
            let mut pixels = vec![255; (SIZE.0 * SIZE.1 * 3) as usize];
            sphere.draw(&BitMapBackend::with_buffer(&mut pixels, SIZE).into_drawing_area())?;
            let indices: Vec<u8> = pixels.chunks(3).map(index).collect();
            encoder.write_frame(&gif::Frame {
                delay: 10,
                ..gif::Frame::from_indexed_pixels(SIZE.0 as u16, SIZE.1 as u16, indices, None)
            })?;
        }
        Ok(encoder.into_inner()?)
    }
}

impl Figure for Movie {
    /// Its last frame.
    fn svg(&self) -> Drawn<String> {
        self.0.last().ok_or("there are no frames")?.svg()
    }

    fn data(&self) -> Data {
        maps(&self.0)
    }

    fn animation(&self) -> Option<Vec<u8>> {
        self.gif().ok()
    }

    fn is_small(&self) -> bool {
        true
    }
}
