//! A field solver's table of electrode potentials along the trap axis.

use super::{is_hdf5, read_text};
use crate::h5::Store;
use crate::table::Header;
use crate::{Cell, Table};
use iontwin_lab::InputError;
use std::path::Path;

/// Each electrode's potential, in V/V.
#[derive(Clone, Debug, PartialEq)]
pub struct Potentials {
    /// Increasing positions, in µm.
    pub positions: Vec<f64>,
    /// Each electrode's name and its potential at those positions.
    pub electrodes: Vec<(String, Vec<f64>)>,
    /// What was skipped.
    pub warnings: Vec<String>,
}

/// Reads a position column with its unit, such as `z_m`, and one column or dataset for each electrode.
pub fn read_potentials(path: &Path) -> Result<Potentials, InputError> {
    let table = if is_hdf5(path) {
        hdf5_table(path)?
    } else {
        Table::from_text(&path.display().to_string(), &read_text(path)?, None)?
    };
    let (axis, factor) = table.find(&["z", "x", "position", "pos"], Header::length, "z_um")?.ok_or_else(|| {
        table
            .error(format!("there is no position column among {}", table.listing()), "Name one like `z_um` or `z (m)`")
            .at("header")
    })?;
    let holds_numbers = |cells: &[Cell]| cells.iter().any(|cell| matches!(cell, Cell::Number(_)));
    let mut used = vec![axis];
    // A column with no name is a row index, and one that has a length unit is another coordinate.
    let is_coordinate = |name: &str| name.is_empty() || Header::length(&Header::parse(name).unit).is_some();
    used.extend(table.columns.iter().filter(|column| !is_coordinate(&column.name) && holds_numbers(&column.cells)));
    if used.len() == 1 {
        return Err(table.error("there is no electrode column", "Give one column of V/V for each electrode"));
    }

    let mut warnings = table.warnings.clone();
    let unused = table
        .columns
        .iter()
        .filter(|column| !column.name.is_empty() && !used.iter().any(|used| std::ptr::eq(*used, *column)));
    warnings.extend(
        unused.map(|column| format!("{}: ignored the column {}", table.file, iontwin_lab::quoted(&column.written))),
    );
    let rows = table.full_rows(&used, &mut warnings)?;
    let mut points =
        rows.iter().map(|&row| Ok((table.number(row, axis)? * factor, row))).collect::<Result<Vec<_>, InputError>>()?;
    points.sort_by(|a, b| a.0.total_cmp(&b.0));
    if let Some(pair) = points.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        let cause = format!("the position {} µm also stands at {}", pair[0].0, table.row_place(pair[0].1));
        return Err(table.error(cause, "Give each position on the axis once").at(table.row_place(pair[1].1)));
    }
    let electrodes = used[1..].iter().map(|column| {
        let values = points.iter().map(|point| table.number(point.1, column)).collect::<Result<_, _>>()?;
        Ok((column.written.clone(), values))
    });
    Ok(Potentials {
        electrodes: electrodes.collect::<Result<_, InputError>>()?,
        positions: points.iter().map(|point| point.0).collect(),
        warnings,
    })
}

fn hdf5_table(path: &Path) -> Result<Table, InputError> {
    let store = Store::open(path)?;
    let mut table = Table::new(store.file());
    for (path, shape) in store.datasets() {
        let name = path.rsplit('/').next().unwrap_or(path);
        match shape[..] {
            [_] => table.push(name, store.column(path, shape, None)?),
            [_, columns] if columns <= iontwin_lab::MAX_CHANNELS => {
                for index in 0..columns {
                    table.push(&format!("{name}[{index}]"), store.column(path, shape, Some(index))?);
                }
            }
            _ => {}
        }
    }
    Ok(table)
}
