//! Pictures, as SVG. Their sizes are in pixels, of about twice the size that they are shown at.

mod axes;
mod canvas;
mod layout;
mod map;
mod plot;
mod relief;
mod sphere;
mod strips;

pub(crate) use layout::Layout;
pub(crate) use map::Map;
pub(crate) use plot::Plot;
pub(crate) use relief::Relief;
pub(crate) use sphere::{Movie, Sphere};
pub(crate) use strips::Strips;

use iontwin_storage::Cell;
use plotters::coord::Shift;
use plotters::prelude::*;
use std::sync::LazyLock;

pub(crate) type Drawn<T> = Result<T, Box<dyn std::error::Error>>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
/// Named columns.
pub(crate) type Data = Vec<(String, Vec<Cell>)>;

pub(crate) trait Figure: Send + Sync {
    fn svg(&self) -> Drawn<String>;

    /// The numbers that it shows.
    fn data(&self) -> Data;

    /// A GIF, which the page shows in its place.
    fn animation(&self) -> Option<Vec<u8>> {
        None
    }

    /// Whether three fit in a row, rather than two.
    fn is_small(&self) -> bool;
}

pub(crate) const INK: RGBColor = RGBColor(28, 36, 48);
pub(crate) const GREY: RGBColor = RGBColor(140, 148, 160);

pub(crate) const PALE: RGBColor = RGBColor(200, 206, 214);
/// How many colours there are before they repeat.
pub(crate) const COLOURS: usize = 7;

/// Okabe and Ito's colours, which stay apart for colour-blind readers.
pub(crate) fn colour(index: usize) -> RGBColor {
    let (red, green, blue) =
        [(0, 114, 178), (213, 94, 0), (0, 158, 115), (204, 121, 167), (230, 159, 0), (86, 180, 233), (120, 94, 240)]
            [index % COLOURS];
    RGBColor(red, green, blue)
}

fn blend(stops: &[(u8, u8, u8)], share: f64) -> RGBColor {
    let position = share.clamp(0.0, 1.0) * (stops.len() - 1) as f64;
    let index = (position as usize).min(stops.len() - 2);
    let mix =
        |from: u8, to: u8| (f64::from(from) + (f64::from(to) - f64::from(from)) * (position - index as f64)) as u8;
    let (from, to) = (stops[index], stops[index + 1]);
    RGBColor(mix(from.0, to.0), mix(from.1, to.1), mix(from.2, to.2))
}

/// A colour for entry `index` of an ordered `count`: blue, through green, to red.
pub(crate) fn along(index: usize, count: usize) -> RGBColor {
    blend(
        &[(60, 40, 160), (0, 130, 200), (0, 158, 115), (230, 159, 0), (190, 40, 30)],
        index as f64 / (count.max(2) - 1) as f64,
    )
}

fn font() -> TextStyle<'static> {
    ("sans-serif", 28).into_font().color(&INK)
}

/// Text is measured in it, whichever fonts the machine has.
fn load_the_font() -> Drawn<()> {
    static HAS_FONT: LazyLock<bool> = LazyLock::new(|| {
        plotters::style::register_font("sans-serif", FontStyle::Normal, dejavu::sans::regular()).is_ok()
    });
    Ok(HAS_FONT.then_some(()).ok_or("the font cannot be read")?)
}

/// The columns of these `rows`.
fn columns<const N: usize>(names: [&str; N], rows: impl IntoIterator<Item = [Cell; N]>) -> Data {
    let mut columns = names.map(|name| (name.to_owned(), Vec::new()));
    rows.into_iter().for_each(|row| columns.iter_mut().zip(row).for_each(|(column, cell)| column.1.push(cell)));
    columns.into()
}
