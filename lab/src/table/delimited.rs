//! Finds the table in a text file: its delimiter, header, decimal mark and shape.

use super::number::{self, DecimalMark, is_number};
use super::{Cell, Column, Header, Table};
use crate::error::quoted;
use crate::{InputError, MAX_ROWS};
use csv::StringRecord;

/// In order of preference. A space stands for any run of blanks.
const DELIMITERS: [u8; 5] = *b"\t;|, ";
/// The header and the first rows lie within this many lines.
const HEAD_LINES: usize = 400;
const MAX_COLUMNS: usize = 20_000;
const MAX_CELLS: usize = 12 * MAX_ROWS;

/// One record, and the line it starts on.
type Line = (usize, StringRecord);

impl Table {
    /// Parses delimited text. `mark` settles the decimal mark where the file does not.
    pub(crate) fn from_text(file: &str, text: &str, mark: Option<DecimalMark>) -> Result<Self, InputError> {
        let mut table = Self::new(file);
        if let Some(at) = text.find('\0') {
            let place = format!("line {}", text[..at].matches('\n').count() + 1);
            let mend = "Export the table as CSV or HDF5, or restore the file if it is damaged";
            return Err(table.error("this is binary data, not a text table", mend).at(place));
        }
        if text.bytes().filter(|&byte| byte == b'\n').count() > MAX_ROWS + HEAD_LINES {
            return Err(table.error(format!("there are more than {MAX_ROWS} rows"), "Merge repeats, or split the file"));
        }
        let head_end = text.match_indices('\n').nth(HEAD_LINES).map_or(text.len(), |(at, _)| at);
        let head_text = &text[..text.floor_char_boundary(head_end.min(1 << 20))];
        let numbers = |delimiter| {
            let lines = records(head_text, delimiter).filter(|line| !is_comment(&line.1));
            lines.map(|line| count_numbers(&line.1)).filter(|&count| count > 1).sum::<usize>()
        };
        let delimiter = DELIMITERS.into_iter().rev().max_by_key(|&delimiter| numbers(delimiter)).unwrap_or(b',');
        let head: Vec<Line> = records(head_text, delimiter).collect();
        let layout = Layout::find(&head).ok_or_else(|| {
            table.error("no row of numbers was found", "Give a header line and, below it, one line for each row")
        })?;
        if layout.names.len() > MAX_COLUMNS {
            return Err(table.error(format!("there are more than {MAX_COLUMNS} columns"), "Give one line for each row"));
        }

        let body = || records(text, delimiter).filter(|line| line.0 > layout.last_line && !is_comment(&line.1));
        let shown = || body().find_map(|line| line.1.iter().find_map(|field| number::evidence(clean(field))));
        let in_header = || layout.names.iter().filter(|_| layout.is_matrix).find_map(|name| number::evidence(name));
        let mark = mark.or_else(shown).or_else(in_header);
        table.columns = layout.names.iter().map(|name| Column::new(name, Vec::new())).collect();
        for (line, record) in body() {
            table.add_row(line, &record, mark, delimiter)?;
        }
        Ok(if layout.is_matrix { table.melted(mark.unwrap_or(DecimalMark::Point)) } else { table })
    }

    fn add_row(
        &mut self,
        line: usize,
        row: &StringRecord,
        mark: Option<DecimalMark>,
        delimiter: u8,
    ) -> Result<(), InputError> {
        let width = self.columns.len();
        if !row.iter().any(|field| is_number(clean(field))) && (filled(row) < width.min(2) || self.is_header(row)) {
            if filled(row) == 1 && row.iter().any(|field| field.contains(char::is_alphanumeric)) {
                self.warnings.push(format!("{}, line {line}: skipped a line of text", self.file));
            }
            return Ok(());
        }
        let named = self.columns.iter().rposition(|column| !column.written.is_empty()).map_or(0, |last| last + 1);
        let surplus = row.iter().skip(width).map(clean).find(|field| !field.is_empty());
        if row.len() < named || surplus.is_some_and(|field| !field.starts_with('#')) {
            let cause = format!("the row has {} cells, and the header has {named}", row.len());
            let mend = "Complete or remove the row; if it is the last one, the file may be truncated";
            return Err(self.error(cause, mend).at(format!("line {line}")));
        }
        if (self.lines.len() + 1) * width > MAX_CELLS {
            return Err(self.error(format!("there are more than {MAX_CELLS} cells"), "Remove unused columns"));
        }
        self.lines.push(line);
        for (index, column) in self.columns.iter_mut().enumerate() {
            let field = clean(row.get(index).unwrap_or(""));
            let field = if index + 1 == width { field.split(" #").next().unwrap_or(field).trim_end() } else { field };
            let value = number::parse(field, mark.unwrap_or(DecimalMark::Point));
            // With nothing else to go by, `1,024` could be either; so could `1.024` where semicolons separate.
            let doubtful = || field.contains(',') || (delimiter == b';' && field.contains('.'));
            if mark.is_none() && value.is_some() && column.doubt.is_none() && doubtful() {
                let cause = format!("{} could have a decimal mark or a thousands separator", quoted(field));
                let error = InputError::new(&self.file, cause, "Pass `--decimal point` or `--decimal comma`");
                column.doubt = Some(error.at(format!("line {line}, column {}", quoted(&column.written))));
            }
            column.cells.push(match value {
                Some(value) => Cell::Number(value),
                None if field.is_empty() => Cell::Empty,
                None => Cell::Text(field.into()),
            });
        }
        Ok(())
    }

    /// Joining files repeats the header.
    fn is_header(&self, row: &StringRecord) -> bool {
        row.iter().zip(&self.columns).all(|(field, column)| clean(field) == column.written)
    }

    /// Turns a matrix into the columns `rows`, `columns` and `cells`, renamed by what its corner says.
    fn melted(mut self, mark: DecimalMark) -> Self {
        let matrix = std::mem::take(&mut self.columns);
        let (side, body) = (&matrix[0], &matrix[1..]);
        let body: Vec<_> = body.iter().filter(|column| !column.written.is_empty()).collect();
        let mut melted = ["rows", "columns", "cells"].map(|name| Column::new(name, Vec::new()));
        for column in &body {
            let across = number::parse(&column.written, mark);
            melted[0].cells.extend_from_slice(&side.cells);
            melted[1]
                .cells
                .resize(melted[0].cells.len(), across.map_or(Cell::Text(column.written[..].into()), Cell::Number));
            melted[2].cells.extend_from_slice(&column.cells);
        }
        melted[0].doubt = side.doubt.clone();
        melted[2].doubt = body.iter().find_map(|column| column.doubt.clone());
        let separator = if side.written.contains('\\') { '\\' } else { '/' };
        for (column, name) in melted.iter_mut().zip(side.written.split(separator).filter(|name| !name.is_empty())) {
            column.name = name.trim().to_owned();
        }
        Self { columns: melted.into(), lines: self.lines.repeat(body.len()), is_matrix: true, ..self }
    }
}

/// What stands above the data.
struct Layout {
    names: Vec<String>,
    /// The last line that is not data.
    last_line: usize,
    is_matrix: bool,
}

impl Layout {
    fn find(head: &[Line]) -> Option<Self> {
        let is_data = |record: &StringRecord| !is_comment(record) && count_numbers(record) > 1;
        let mut counts: Vec<usize> =
            head.iter().filter(|line| is_data(&line.1)).map(|line| count_numbers(&line.1)).collect();
        counts.sort_unstable();
        let usual = *counts.get(counts.len() / 2)?;
        let first = head.iter().position(|line| is_data(&line.1) && 2 * count_numbers(&line.1) > usual)?;
        let (first_line, first_row) = (head[first].0, &head[first].1);
        let fields = |record: &StringRecord| record.iter().map(|field| clean(field).to_owned()).collect::<Vec<_>>();

        let could_be_header = |record: &StringRecord| count_numbers(record) == 0 && filled(record) >= usual.max(2) - 1;
        let is_units = |record: &StringRecord| {
            count_numbers(record) == 0 && record.iter().any(Header::is_unit) && !is_comment(record)
        };
        let above = &head[..first];
        let named = |line: &&Line| could_be_header(&line.1) && filled(&line.1) > 1 && !is_units(&line.1);
        let plain = above.iter().rev().filter(|line| !is_comment(&line.1)).find(named);
        // NumPy writes the header as a comment.
        let commented = || above.iter().rev().filter(named).find(|line| is_comment(&line.1));

        let corner = clean(&first_row[0]);
        let below_is_numeric =
            head[first + 1..].iter().find(|line| is_data(&line.1)).is_some_and(|line| is_number(clean(&line.1[0])));
        let has_full_header = plain.is_some_and(|line| filled(&line.1) >= filled(first_row));
        if !is_number(corner)
            && below_is_numeric
            && !has_full_header
            && count_numbers(first_row) + 1 >= filled(first_row)
        {
            return Some(Self { names: fields(first_row), last_line: first_line, is_matrix: true });
        }
        let Some((line, header)) = plain.or_else(commented) else {
            let names = (1..=first_row.len()).map(|number| number.to_string()).collect();
            return Some(Self { names, last_line: first_line - 1, is_matrix: false });
        };
        let mut names = fields(header);
        if is_comment(header) {
            names[0] = names[0].trim_start_matches(['#', '%', '/', ' ']).to_owned();
            if names[0].is_empty() && names.len() > first_row.len() {
                names.remove(0);
            }
        }
        let units = above.iter().find(|below| below.0 > *line && is_units(&below.1));
        for (name, unit) in names.iter_mut().zip(units.iter().flat_map(|units| units.1.iter()).map(clean)) {
            if Header::is_unit(unit) {
                *name = format!("{name} ({})", unit.trim_matches(['(', ')', '[', ']']));
            }
        }
        Some(Self { names, last_line: units.map_or(*line, |units| units.0), is_matrix: false })
    }
}

fn clean(field: &str) -> &str {
    let field = field.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\u{200b}');
    // A space before the opening quote hides it from the CSV reader.
    field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(field)
}

fn filled(record: &StringRecord) -> usize {
    record.iter().filter(|field| !clean(field).is_empty()).count()
}

fn count_numbers(record: &StringRecord) -> usize {
    record.iter().filter(|field| is_number(clean(field))).count()
}

fn is_comment(record: &StringRecord) -> bool {
    let first = record.get(0).map_or("", str::trim_start);
    // A spreadsheet's #N/A or #REF! is a bad value, and must not hide its row.
    let is_error_value = first == "#N/A" || (first.ends_with(['!', '?']) && !first.contains(' '));
    (first.starts_with(['#', '%']) && !is_error_value) || first.starts_with("//")
}

/// Splits `text` into records. A quoted cell may span lines, but a stray quote spoils only its own.
fn records(text: &str, delimiter: u8) -> impl Iterator<Item = Line> {
    let mut lines = text.split_inclusive('\n').enumerate();
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).delimiter(delimiter).buffer_capacity(256);
    std::iter::from_fn(move || {
        let (index, line) = lines.find(|line| !line.1.trim().is_empty())?;
        if !line.contains('"') {
            let line = line.trim_end_matches('\n');
            let record = if delimiter == b' ' {
                words(line.split_whitespace())
            } else {
                line.split(char::from(delimiter)).collect()
            };
            return Some((index + 1, record));
        }
        let is_open = |text: &str| text.matches('"').count() % 2 == 1;
        let mut joined = line.to_owned();
        let opens_a_cell = line
            .rsplit_once('"')
            .is_some_and(|(before, _)| before.is_empty() || before.ends_with(char::from(delimiter)));
        if is_open(line)
            && opens_a_cell
            && let Some(more) = lines.clone().take(20).position(|line| is_open(line.1))
        {
            joined.extend(lines.by_ref().take(more + 1).map(|line| line.1));
        }
        let record = builder.from_reader(joined.as_bytes()).records().next()?.unwrap_or_default();
        Some((index + 1, if delimiter == b' ' { words(record.iter().filter(|word| !word.is_empty())) } else { record }))
    })
}

/// Keeps a bracketed unit with the word before it, as in `t (ns)`.
fn words<'a>(words: impl Iterator<Item = &'a str>) -> StringRecord {
    let mut fields: Vec<String> = Vec::new();
    for word in words {
        match fields.last_mut() {
            Some(last) if word.starts_with(['(', '[']) && !last.starts_with(['(', '[']) => *last += &format!(" {word}"),
            _ => fields.push(word.to_owned()),
        }
    }
    fields.into()
}
