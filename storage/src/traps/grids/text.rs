//! A table with columns for x, y and z, such as COMSOL's spreadsheet export.

use super::Sheet;
use crate::files::from_comsol;
use crate::table::{Column, Header};
use crate::{Cell, Table};
use iontwin_lab::{InputError, quoted};

pub(super) fn read(file: &str, text: &str) -> Result<Sheet, InputError> {
    if text.lines().take_while(|line| line.starts_with('%')).any(|line| line.trim_end() == "% Grid") {
        return Err(InputError::new(
            file,
            "this is COMSOL's grid format",
            "Export it with the data format Spreadsheet",
        ));
    }
    let table = Table::from_text(file, from_comsol(text).as_deref().unwrap_or(text), None)?;
    let coordinate = |name: &str| {
        let found = table.columns.iter().find(|column| Header::parse(&column.name).name == name);
        let cause = || format!("there is no column `{name}` among {}", table.listing());
        found.ok_or_else(|| table.error(cause(), "Name the coordinates like `x_um`, `y_um` and `z_um`").at("header"))
    };
    let coordinates = [coordinate("x")?, coordinate("y")?, coordinate("z")?];
    let is_other =
        |column: &&Column| !column.name.is_empty() && !coordinates.iter().any(|own| std::ptr::eq(*own, *column));
    let others: Vec<&Column> = table.columns.iter().filter(is_other).collect();
    let rows = table.rows(&[&coordinates[..], &others].concat())?;

    let mut sheet = Sheet { warnings: table.warnings.clone(), ..Sheet::default() };
    for column in others {
        let is_missing = |cell: &Cell| *cell == Cell::Empty || cell.number().is_some_and(f64::is_nan);
        if column.cells.iter().all(|cell| matches!(cell, Cell::Text(_))) {
            sheet.warnings.push(format!("{file}: ignored the column {}", quoted(&column.written)));
            continue;
        }
        let value = |row: usize| if is_missing(&column.cells[row]) { Ok(f64::NAN) } else { table.number(row, column) };
        sheet.arrays.push((column.written.clone(), vec![(0..rows).map(value).collect::<Result<_, _>>()?]));
    }
    let [x, y, z] =
        coordinates.map(|column| (0..rows).map(|row| table.number(row, column)).collect::<Result<Vec<_>, _>>());
    let mut places = [x?, y?, z?];
    sheet.unit = in_one_unit(file, coordinates.map(|column| &column.name[..]), &mut places)?;
    sheet.on_points(file, &places)
}

/// Puts coordinates with these `names` in the unit that the first states, and gives that in µm.
pub(super) fn in_one_unit(file: &str, names: [&str; 3], values: &mut [Vec<f64>; 3]) -> Result<Option<f64>, InputError> {
    match names.map(|name| Header::length(&Header::parse(name).unit)) {
        [None, None, None] => Ok(None),
        [Some(x), Some(y), Some(z)] => {
            values[1].iter_mut().for_each(|value| *value *= y / x);
            values[2].iter_mut().for_each(|value| *value *= z / x);
            Ok(Some(x))
        }
        _ => Err(InputError::new(file, "only some of x, y and z have a unit", "Give all three one, as in `x_um`")),
    }
}
