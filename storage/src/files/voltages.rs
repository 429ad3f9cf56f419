//! Voltages under the names of their electrodes: one row, or a row for each step.

use super::{columns_to_csv, is_hdf5, read_text, read_waveform, voltage_list, write_atomically};
use crate::ioncontrol::Solution;
use crate::table::{Column, Header};
use crate::{Cell, Table};
use iontwin_lab::{InputError, quoted};
use std::path::Path;

/// Voltages by name.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct NamedVoltages {
    /// The file that they came from.
    pub file: String,
    /// The electrodes or channels.
    pub names: Vec<String>,
    /// For each step, the volts under each name.
    pub rows: Vec<Vec<f64>>,
    /// What was assumed.
    pub warnings: Vec<String>,
}

/// Reads a table with names over rows of volts, or with a name and its volts in each row; one of IonControl's
/// solutions; or a waveform, whose times are left out.
pub fn read_voltages(path: &Path) -> Result<NamedVoltages, InputError> {
    let file = path.display().to_string();
    if is_hdf5(path) {
        let waveform = read_waveform(path)?;
        let names = (1..=waveform.channels().len()).map(|channel| format!("ch{channel}")).collect();
        let rows = (0..waveform.samples()).map(|sample| waveform.row(sample)).collect();
        return Ok(NamedVoltages { file, names, rows, warnings: Vec::new() });
    }
    let text = read_text(path)?;
    if Solution::is_one(path, &text) {
        return Ok(Solution::parse(&file, &text)?.voltages);
    }
    if let Some(listed) = voltage_list::read(&file, &text) {
        return listed?.without_repeats();
    }
    let table = Table::from_text(&file, &text, None)?;
    let named = table.columns.iter().filter(|column| !column.name.is_empty() && !is_a_time(&column.name));
    let (notes, columns): (Vec<&Column>, Vec<&Column>) = named.partition(|column| is_of_notes(column));
    let count = table.rows(&columns)?;
    if count == 0 {
        return Err(table.error("it has no voltages", "Write the electrodes' names in one row, and their volts below"));
    }
    let headings = columns.iter().map(|column| name_and_factor(&file, &column.written));
    let (names, factors): (Vec<String>, Vec<f64>) = headings.collect::<Result<_, _>>()?;
    let of_a_row =
        |row| columns.iter().zip(&factors).map(|(column, factor)| Ok(table.number(row, column)? * factor)).collect();
    let rows = (0..count).map(of_a_row).collect::<Result<_, InputError>>()?;
    let mut warnings = table.warnings.clone();
    warnings.extend(
        notes.iter().map(|note| format!("{file}: column {} has no numbers, so it is left out", quoted(&note.written))),
    );
    NamedVoltages { file, names, rows, warnings }.without_repeats()
}

/// Whether a column has words and no numbers. A blank, or a spreadsheet's error such as `#N/A`, is an electrode's missing voltage.
fn is_of_notes(column: &Column) -> bool {
    let is_a_word = |cell: &Cell| matches!(cell, Cell::Text(text) if text.starts_with(char::is_alphabetic) && !text.eq_ignore_ascii_case("n/a"));
    let is_headed_so = ["note", "comment", "remark"].iter().any(|word| column.name.to_lowercase().starts_with(word));
    column.cells.iter().all(|cell| cell.number().is_none()) && (is_headed_so || column.cells.iter().any(is_a_word))
}

pub(crate) fn is_a_time(header: &str) -> bool {
    let Header { name, unit } = Header::parse(header);
    name == "time" || (name == "t" && Header::time(&unit).is_some())
}

/// `DC1` and the factor to volts, of a heading such as `DC1_v` or `DC1 (mV)`.
///
/// An ending such as that of `DC_m` is part of the name. A unit in brackets that is no voltage is refused.
pub(super) fn name_and_factor(file: &str, heading: &str) -> Result<(String, f64), InputError> {
    let (heading, unit) = (heading.trim(), Header::parse(heading).unit);
    let sounds_like_a_unit = Header::is_unit(&unit)
        || ["a", "ma", "lsb", "code", "codes", "counts", "bits"].contains(&&unit[..])
        || unit.contains("volt")
        || unit.contains("v/")
        || (unit.len() == 2 && unit.ends_with('v'));
    match Header::voltage(&unit) {
        Some(factor) if !unit.is_empty() => {
            let name = heading
                .trim_end_matches([')', ']', ' '])
                .trim_end_matches(char::is_alphabetic)
                .trim_end_matches(" in ");
            Ok((name.trim_end_matches(['(', '[', '_', ' ', '/', '-', '.', ',']).into(), factor))
        }
        None if heading.ends_with([')', ']']) && sounds_like_a_unit => {
            let cause = format!("column {} is not in volts", quoted(heading));
            Err(InputError::new(file, cause, "Give voltages in V or mV").at("header"))
        }
        _ => Ok((heading.into(), 1.0)),
    }
}

impl NamedVoltages {
    pub(crate) fn without_repeats(self) -> Result<Self, InputError> {
        match (0..self.names.len()).find(|&index| self.names[..index].contains(&self.names[index])) {
            Some(index) => Err(InputError::new(
                &self.file,
                format!("{} stands twice", quoted(&self.names[index])),
                "Give each once",
            )),
            None => Ok(self),
        }
    }
}

/// Writes `voltages` as CSV, with their times if they have a sample `period`.
pub fn write_voltages(path: &Path, voltages: &NamedVoltages, period: Option<f64>) -> Result<(), InputError> {
    let NamedVoltages { names, rows, .. } = voltages;
    let times =
        period.map(|period| ("time_us", (0..rows.len()).map(|row| Cell::Number(row as f64 * period)).collect()));
    let volts = names
        .iter()
        .enumerate()
        .map(|(column, name)| (&name[..], rows.iter().map(|row| Cell::Number(row[column])).collect()));
    write_atomically(path, columns_to_csv(&Vec::from_iter(times.into_iter().chain(volts))))
}
