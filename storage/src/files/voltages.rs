//! Voltages under the names of their electrodes: one row, or a row for each step.

use super::{columns_to_csv, is_hdf5, read_text, read_waveform, write_atomically};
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
    if let Some((names, row)) = one_in_each_line(&text) {
        return NamedVoltages { file, names, rows: vec![row], warnings: Vec::new() }.without_repeats();
    }
    let table = Table::from_text(&file, &text, None)?;
    let columns: Vec<&Column> =
        table.columns.iter().filter(|column| !column.name.is_empty() && !is_a_time(&column.name)).collect();
    let count = table.rows(&columns)?;
    if count == 0 {
        return Err(table.error("it has no voltages", "Write the electrodes' names in one row, and their volts below"));
    }
    let factor = |column: &Column| Header::voltage(&Header::parse(&column.name).unit).unwrap_or(1.0);
    let volts = |row: usize, column: &Column| Ok(table.number(row, column)? * factor(column));
    let names = columns.iter().map(|column| without_its_unit(&column.written).to_owned()).collect();
    let rows = (0..count)
        .map(|row| columns.iter().map(|column| volts(row, column)).collect())
        .collect::<Result<_, InputError>>()?;
    NamedVoltages { file, names, rows, warnings: table.warnings.clone() }.without_repeats()
}

/// The names and the volts of lines such as `DC1,-2.5` or `DC1 = -2.5`, below any header.
fn one_in_each_line(text: &str) -> Option<(Vec<String>, Vec<f64>)> {
    const SEPARATORS: [char; 6] = [',', ';', '\t', '=', ':', ' '];
    let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#')).peekable();
    let entry = |line: &str| {
        let (name, volts) = line.split_once(SEPARATORS)?;
        let volts = volts
            .trim_start_matches(SEPARATORS)
            .replace(',', ".")
            .parse()
            .ok()
            .filter(|volts: &f64| volts.is_finite())?;
        name.starts_with(|c: char| c.is_alphabetic() || c == '"').then(|| (name.trim_matches('"').to_owned(), volts))
    };
    // A header that states another unit is left to the table.
    lines.next_if(|line| entry(line).is_none() && !line.contains("mV"));
    Some(lines.map(entry).collect::<Option<Vec<_>>>().filter(|entries| !entries.is_empty())?.into_iter().unzip())
}

pub(crate) fn is_a_time(header: &str) -> bool {
    let Header { name, unit } = Header::parse(header);
    name == "time" || (name == "t" && Header::time(&unit).is_some())
}

/// `DC1` of `DC1_v` or `DC1 (mV)`.
pub(super) fn without_its_unit(header: &str) -> &str {
    let unit = Header::parse(header).unit;
    if unit.is_empty() || Header::voltage(&unit).is_none() {
        return header.trim();
    }
    let name = header.trim().trim_end_matches([')', ']']).trim_end_matches(char::is_alphabetic);
    name.trim_end_matches(['(', '[', '_', ' ', '/', '-', '.', ','])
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
