//! One picture as SVG. Plotters draws its axes and its text. Curves are written here, since plotters would round them to
//! whole pixels, and so are maps, which would be a rectangle for each cell.

use super::{Area, Drawn, load_the_font};
use base64::Engine;
use plotters::prelude::*;
use std::cell::RefCell;
use std::fmt::Write;
use std::ops::Range;

/// A point is left out of a curve if it is within this many pixels of the last.
const SAME_PLACE: f64 = 0.5;

/// The part of a picture that lies within its axes, in pixels.
pub(super) type Frame = (Range<i32>, Range<i32>);

pub(super) struct Canvas<'a> {
    pub root: Area<'a>,
    /// What lies under plotters' part, and what over it.
    under: RefCell<String>,
    over: RefCell<String>,
}

fn hex(RGBColor(red, green, blue): RGBColor) -> String {
    format!("#{red:02x}{green:02x}{blue:02x}")
}

fn place(frame: &Frame) -> String {
    format!(r#"x="{}" y="{}" width="{}" height="{}""#, frame.0.start, frame.1.start, frame.0.len(), frame.1.len())
}

impl Canvas<'_> {
    /// A shape through `points`, which is cut off at the `frame`.
    fn shape(&self, frame: &Frame, points: impl Iterator<Item = [f64; 2]>, style: &str) {
        let (mut over, mut last) = (self.over.borrow_mut(), [f64::INFINITY; 2]);
        let view = format!("{} {} {} {}", frame.0.start, frame.1.start, frame.0.len(), frame.1.len());
        let _ = write!(over, r#"<svg {} viewBox="{view}"><polyline {style} points=""#, place(frame));
        for [x, y] in points {
            if (x - last[0]).abs().max((y - last[1]).abs()) >= SAME_PLACE {
                let _ = write!(over, "{x:.1},{y:.1} ");
                last = [x, y];
            }
        }
        over.push_str("\"/></svg>\n");
    }

    pub fn curve(&self, frame: &Frame, points: impl Iterator<Item = [f64; 2]>, colour: RGBColor, is_dashed: bool) {
        let dashes = if is_dashed { r#" stroke-dasharray="12 10""# } else { "" };
        let style = format!(r#"fill="none" stroke="{}" stroke-width="3" stroke-linejoin="round"{dashes}"#, hex(colour));
        self.shape(frame, points, &style);
    }

    /// A pale area within an `outline`.
    pub fn band(&self, frame: &Frame, outline: impl Iterator<Item = [f64; 2]>, colour: RGBColor) {
        self.shape(frame, outline, &format!(r#"fill="{}" fill-opacity="0.25""#, hex(colour)));
    }

    /// A dot with a bar from the first of these heights to the second.
    pub fn dot(&self, [x, y]: [f64; 2], [top, bottom]: [f64; 2], colour: RGBColor) {
        let (mut over, colour) = (self.over.borrow_mut(), hex(colour));
        let _ = writeln!(over, r#"<circle cx="{x:.1}" cy="{y:.1}" r="5" fill="{colour}"/>"#);
        if bottom > top {
            let _ = writeln!(over, r#"<path d="M{x:.1} {top:.1}V{bottom:.1}" stroke="{colour}" stroke-width="2"/>"#);
        }
    }

    /// Fills the `frame` with this many columns and rows of cells. `colour_of` counts them from the lower left.
    pub fn cells(
        &self,
        frame: &Frame,
        [columns, rows]: [usize; 2],
        colour_of: impl Fn(usize, usize) -> RGBColor,
    ) -> Drawn<()> {
        let cells = (0..rows).rev().flat_map(|row| (0..columns).map(move |column| (column, row)));
        let pixels: Vec<u8> =
            cells.map(|(column, row)| colour_of(column, row)).flat_map(|RGBColor(r, g, b)| [r, g, b]).collect();
        let mut bytes = Vec::new();
        let mut encoder = png::Encoder::new(&mut bytes, columns as u32, rows as u32);
        encoder.set_color(png::ColorType::Rgb);
        encoder.set_compression(png::Compression::Fast);
        encoder.write_header()?.write_image_data(&pixels)?;
        let data = base64::engine::general_purpose::STANDARD.encode(bytes);
        let sharp = r#"preserveAspectRatio="none" image-rendering="optimizeSpeed" style="image-rendering:pixelated""#;
        Ok(writeln!(
            self.under.borrow_mut(),
            r#"<image {} {sharp} href="data:image/png;base64,{data}"/>"#,
            place(frame)
        )?)
    }
}

/// What `draw` leaves on white.
pub(super) fn svg(size: (u32, u32), draw: impl FnOnce(&Canvas) -> Drawn<()>) -> Drawn<String> {
    load_the_font()?;
    let mut text = String::new();
    let (under, over) = {
        let root = SVGBackend::with_string(&mut text, size).into_drawing_area();
        let canvas = Canvas { root, under: RefCell::default(), over: RefCell::default() };
        draw(&canvas)?;
        canvas.root.present()?;
        (canvas.under.take(), canvas.over.take())
    };
    let (opening, body) = text.split_once('>').ok_or("nothing was drawn")?;
    let body = body.trim_end().trim_end_matches("</svg>");
    // The text was measured in the first font. The second is as wide. XML has no way to write a control character.
    let body = body.replace(r#"font-family="sans-serif""#, r#"font-family="DejaVu Sans, Verdana, sans-serif""#);
    let body = body.replace(
        |character: char| matches!(character, '\0'..='\t' | '\u{b}'..='\u{1f}' | '\u{fffe}' | '\u{ffff}'),
        " ",
    );
    let paper = r#"<rect width="100%" height="100%" fill="white"/>"#;
    Ok(format!("{opening}>\n{paper}\n{under}{body}{over}</svg>\n"))
}
