//! A trap's own files: its layout, or a field solver's grids.

mod drawing;
mod dxf;
mod gds;
mod grids;
mod layout;

pub use grids::{Grids, Quantity, QuantityKind, read_grids};
pub use layout::{Label, Layout, LayoutOptions, Nesting, Polygon, layout_from_json, read_layout};

use crate::table::Header;

/// A length such as `mm`, `µm` or `40 um`, in µm.
pub fn length_in_um(text: &str) -> Option<f64> {
    let text = text.trim();
    let unit = text.rfind(|c: char| !c.is_alphabetic()).map_or(0, |last| last + 1);
    let (count, unit) = text.split_at_checked(unit)?;
    let count = if count.is_empty() { 1.0 } else { count.trim().parse().ok()? };
    Some(count * Header::length(&Header::parse(&format!("x ({unit})")).unit)?).filter(|um| um.is_normal() && *um > 0.0)
}
