//! A field solver's table of electrode potentials along the trap axis.

use super::{is_hdf5, read_text};
use crate::arrays::Arrays;
use crate::h5::Store;
use crate::table::{Column, Header};
use crate::{Cell, Table};
use iontwin_lab::{InputError, quoted};
use std::path::Path;

const POSITIONS: [&str; 5] = ["z", "x", "y", "position", "pos"];
/// A coordinate that moves by less than this share of another does so only by a solver's rounding.
const STILL: f64 = 1e-3;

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
        let text = read_text(path)?;
        let plain = from_comsol(&text);
        Table::from_text(&path.display().to_string(), plain.as_ref().unwrap_or(&text), None)?
    };
    let (axis, factor) = axis(&table)?;
    let mut used = vec![axis];
    used.extend(table.columns.iter().filter(|column| is_an_electrode(column)));
    if used.len() == 1 {
        return Err(table.error("there is no electrode column", "Give one column of V/V for each electrode"));
    }

    let mut warnings = table.warnings.clone();
    let unused = table
        .columns
        .iter()
        .filter(|column| !column.name.is_empty() && !used.iter().any(|used| std::ptr::eq(*used, *column)));
    warnings.extend(unused.map(|column| format!("{}: ignored the column {}", table.file, quoted(&column.written))));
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

/// The one coordinate that changes from row to row, and its factor to µm.
fn axis(table: &Table) -> Result<(&Column, f64), InputError> {
    let found = POSITIONS.iter().map(|&name| table.find(&[name], Header::length, "z_um")).filter_map(Result::transpose);
    let (mut coordinates, mut unitless) = (Vec::new(), None);
    for found in found {
        match found {
            Ok(coordinate) => coordinates.push(coordinate),
            Err(error) => unitless = unitless.or(Some(error)),
        }
    }
    let length = |(column, factor): &(&Column, f64)| {
        let values = || column.cells.iter().filter_map(Cell::number);
        factor * (values().fold(f64::MIN, f64::max) - values().fold(f64::MAX, f64::min)).max(0.0)
    };
    coordinates.sort_by(|a, b| length(b).total_cmp(&length(a)));
    match (&coordinates[..], unitless) {
        ([first, second, ..], _) if length(second) > STILL * length(first) => {
            let cause = format!("both {} and {} change", quoted(&first.0.written), quoted(&second.0.written));
            Err(table.error(cause, "Give the potentials along one line, parallel to an axis").at("header"))
        }
        ([first, ..], Some(error)) if length(first) == 0.0 => Err(error),
        ([first, ..], _) => Ok(*first),
        ([], Some(error)) => Err(error),
        ([], None) => {
            let cause = format!("there is no position column among {}", table.listing());
            Err(table.error(cause, "Name one like `z_um` or `z (m)`").at("header"))
        }
    }
}

/// A column with no name is a row index, and one of words is a note. An empty one counts, and is then an error: to skip
/// it would renumber the channels.
fn is_an_electrode(column: &Column) -> bool {
    let Header { name, unit } = Header::parse(&column.name);
    let is_a_coordinate = POSITIONS.contains(&name.as_str()) || Header::length(&unit).is_some();
    let is_a_field = unit.starts_with("v/") && unit != "v/v";
    let is_a_note = column.cells.iter().any(|cell| matches!(cell, Cell::Text(_)))
        && !column.cells.iter().any(|cell| cell.number().is_some());
    !(column.name.is_empty() || is_a_coordinate || is_a_field || is_a_note)
}

/// COMSOL's export as a plain table of the same lines, if it is one.
///
/// Its last comment names the columns. They are set apart by commas, or by two spaces or more, and a name may have single
/// spaces. The coordinates' unit is in a comment of its own.
pub(crate) fn from_comsol(text: &str) -> Option<String> {
    let comments = text.lines().take_while(|line| line.starts_with('%')).count();
    let unit =
        text.lines().take(comments).find_map(|line| line.strip_prefix("% Length unit"))?.trim_matches([':', ',', ' ']);
    let mut lines = text.lines().skip(comments - 1);
    let header = lines.next()?.trim_start_matches(['%', ' ']);
    let has_commas = lines.clone().next()?.contains(',');
    let names: Vec<&str> = if has_commas { header.split(',').collect() } else { header.split("  ").collect() };
    let with_unit = |name: &str| match name {
        "x" | "y" | "z" | "X" | "Y" | "Z" => format!("{name} ({unit})"),
        _ => name.to_owned(),
    };
    let names: Vec<_> = names.into_iter().map(str::trim).filter(|name| !name.is_empty()).map(with_unit).collect();
    let cells = |line: &str| match has_commas {
        true => line.replace(',', "\t"),
        false => line.split_whitespace().collect::<Vec<_>>().join("\t"),
    };
    let rows: Vec<String> = lines.map(cells).collect();
    Some(format!("{}{}\n{}", "\n".repeat(comments - 1), names.join("\t"), rows.join("\n")))
}

fn hdf5_table(path: &Path) -> Result<Table, InputError> {
    let store = Store::open(path)?;
    let mut table = Table::new(store.file());
    for (path, shape) in store.datasets() {
        let name = path.rsplit('/').next().unwrap_or(path);
        match shape[..] {
            [_] => table.push(name, store.cells(path, None)?),
            [_, columns] if columns <= iontwin_lab::MAX_CHANNELS => {
                for index in 0..columns {
                    table.push(&format!("{name}[{index}]"), store.cells(path, Some(index))?);
                }
            }
            _ => {}
        }
    }
    Ok(table)
}
