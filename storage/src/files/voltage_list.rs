//! Voltages that are listed down a file: a name and its volts in each row, or the volts of one electrode.

use super::voltages::{NamedVoltages, name_and_factor};
use crate::table::Header;
use iontwin_lab::{InputError, quoted};

/// In the order in which they are tried. A comma comes after those that go with a decimal comma.
const SEPARATORS: [u8; 6] = [b';', b'\t', b'=', b':', b',', b' '];
/// What the column of the volts is called, and that of the names.
const VOLTAGE_HEADINGS: [&str; 9] = ["", "v", "u", "volt", "volts", "voltage", "voltages", "value", "potential"];
const NAME_HEADINGS: [&str; 6] = ["electrode", "electrodes", "name", "electrodename", "channel", "label"];

struct Line {
    number: usize,
    cells: Vec<String>,
}

/// A number, with the factor to volts if it has a unit of its own, as `250 mV` has.
fn reading(cell: &str) -> Option<(f64, Option<f64>)> {
    let digits = cell.trim_end_matches(char::is_alphabetic);
    let value =
        digits.trim().replace(',', ".").replace('−', "-").parse().ok().filter(|value: &f64| value.is_finite())?;
    let unit = &cell[digits.len()..];
    Some((value, if unit.is_empty() { None } else { Some(unit_factor(unit)?) }))
}

fn unit_factor(unit: &str) -> Option<f64> {
    let unit = Header::parse(&format!("volts ({unit})")).unit;
    Header::voltage(&unit).filter(|_| !unit.is_empty())
}

impl Line {
    fn split(number: usize, text: &str, separator: u8) -> Self {
        let mut reader = csv::ReaderBuilder::new().has_headers(false).delimiter(separator).from_reader(text.as_bytes());
        let record = reader.records().next().and_then(Result::ok).unwrap_or_default();
        let cells = record.iter().map(|cell| cell.trim().trim_matches('"').to_owned());
        Self { number, cells: cells.filter(|cell| separator != b' ' || !cell.is_empty()).collect() }
    }

    fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    fn columns(&self, are_numbers: bool) -> Vec<usize> {
        (0..self.cells.len())
            .filter(|&column| !self.cell(column).is_empty() && reading(self.cell(column)).is_some() == are_numbers)
            .collect()
    }

    fn is_an_entry(&self) -> bool {
        !self.columns(true).is_empty() && !self.columns(false).is_empty()
    }

    /// The first column whose heading is one of these `names`.
    fn headed(&self, names: &[&str]) -> Option<usize> {
        self.columns(false).into_iter().find(|&column| names.contains(&&Header::parse(self.cell(column)).name[..]))
    }

    /// The column of the volts, if this is a header that names one.
    fn voltage_column(&self) -> Option<usize> {
        // Several columns in volts are electrodes.
        let in_volts =
            Vec::from_iter(self.columns(false).into_iter().filter(|&column| unit_factor(self.cell(column)).is_some()));
        self.headed(&VOLTAGE_HEADINGS).or(in_volts.first().copied().filter(|_| in_volts.len() == 1))
    }
}

/// `None` if the file has names over rows of volts instead.
pub(super) fn read(file: &str, text: &str) -> Option<Result<NamedVoltages, InputError>> {
    let is_filled =
        |line: &str| !line.trim_matches([',', ';', '\t', ' ']).is_empty() && !line.trim_start().starts_with('#');
    let lines: Vec<(usize, &str)> = (1..).zip(text.lines()).filter(|(_, line)| is_filled(line)).collect();
    let &(last_number, last) = lines.iter().rfind(|(_, line)| line.contains(|c: char| c.is_ascii_digit()))?;
    let split =
        |separator| Vec::from_iter(lines.iter().map(|&(number, line)| Line::split(number, line.trim_end(), separator)));
    let parted = |separator: u8| Line::split(last_number, last, separator);
    let parts_off_a_number =
        |&separator: &u8| last.contains(char::from(separator)) && !parted(separator).columns(true).is_empty();
    let Some(separator) =
        SEPARATORS.into_iter().find(parts_off_a_number).filter(|&separator| parted(separator).is_an_entry())
    else {
        return of_one_electrode(file, &split(b','));
    };
    let lines = split(separator);
    let first = lines
        .iter()
        .rposition(|line| line.columns(true).is_empty() && line.voltage_column().is_some())
        .map(|header| header + 1);
    // With no header to go by, the entries are the lines like the last, and only a title may stand above them.
    let is_like_the_last = |line: &Line| line.is_an_entry() && line.columns(true) == parted(separator).columns(true);
    let (above, entries) = lines.split_at(first.or_else(|| lines.iter().position(is_like_the_last))?);
    let header = above.last().filter(|header| header.columns(true).is_empty());
    let volts = match (header.and_then(Line::voltage_column), &entries.first()?.columns(true)[..]) {
        (Some(column), _) | (None, &[column]) => column,
        _ => return None,
    };
    Some(listed(file, header, entries, volts))
}

fn listed(file: &str, header: Option<&Line>, entries: &[Line], volts: usize) -> Result<NamedVoltages, InputError> {
    let heading = header.map_or("", |header| header.cell(volts));
    let factor = unit_factor(heading).map_or_else(|| name_and_factor(file, heading).map(|(_, factor)| factor), Ok)?;
    let names = header.and_then(|header| header.headed(&NAME_HEADINGS)).or(entries[0].columns(false).first().copied());
    let entry = |line: &Line| {
        let fault = |cause: String| {
            InputError::new(file, cause, "Write an electrode's name and its volts").at(format!("line {}", line.number))
        };
        let (value, own_factor) =
            reading(line.cell(volts)).ok_or_else(|| fault(format!("{} is not a voltage", quoted(line.cell(volts)))))?;
        let name = names
            .map(|column| line.cell(column))
            .filter(|name| !name.is_empty())
            .ok_or_else(|| fault("it has no name".into()))?;
        let (name, of_the_name) = name_and_factor(file, name)?;
        // A unit may also stand in a cell of its own, after the number.
        let after = unit_factor(line.cell(volts + 1)).filter(|_| names != Some(volts + 1));
        Ok((name, value * own_factor.or(after).unwrap_or(if of_the_name == 1.0 { factor } else { of_the_name })))
    };
    let (names, row) = entries.iter().map(entry).collect::<Result<_, InputError>>()?;
    Ok(NamedVoltages { file: file.into(), names, rows: vec![row], warnings: Vec::new() })
}

/// A name over one column of volts.
fn of_one_electrode(file: &str, lines: &[Line]) -> Option<Result<NamedVoltages, InputError>> {
    let header = lines.iter().rposition(|line| line.columns(true).is_empty())?;
    lines[header..].iter().all(|line| line.cells.len() == 1).then_some(())?;
    let readings: Vec<_> = lines[header + 1..].iter().filter_map(|line| reading(line.cell(0))).collect();
    let with_its_name = |(name, factor): (String, f64)| {
        let rows = readings.iter().map(|(value, own_factor)| vec![value * own_factor.unwrap_or(factor)]).collect();
        NamedVoltages { file: file.into(), names: vec![name], rows, warnings: Vec::new() }
    };
    (!readings.is_empty()).then(|| name_and_factor(file, lines[header].cell(0)).map(with_its_name))
}
