//! Finds the table in a text file: its delimiter, header, decimal mark and shape.

use super::blocks::Splitter;
use super::layout::Layout;
use super::number::{self, DecimalMark, Evidence, Reading, is_number};
use super::records::{Line, clean, count_numbers, is_comment, records};
use super::{Cell, Column, Table};
use csv::StringRecord;
use iontwin_lab::quoted;
use iontwin_lab::{InputError, MAX_ROWS};

/// In order of preference. A space stands for any run of blanks.
const DELIMITERS: [u8; 5] = *b"\t;|, ";
/// The header and the first rows lie within this many lines.
const HEAD_LINES: usize = 400;
const MAX_COLUMNS: usize = 20_000;
const MAX_CELLS: usize = 12 * MAX_ROWS;
/// Far more than would be forgiven in the longest table.
const MOST_RAGGED: usize = MAX_ROWS / 10;

/// A spreadsheet's summary rows begin with one of these.
const SUMMARIES: [&str; 5] = ["total", "totals", "sum", "mean", "average"];

/// What is known of one column's decimal mark.
#[derive(Clone, Default)]
struct Marks {
    shown: Evidence,
    /// The row and the value under a decimal comma of each cell that reads both ways.
    open: Vec<(usize, f64)>,
    /// The first of those cells that would be doubtful with nothing to go by, and the first of all.
    examples: [Option<(usize, String)>; 2],
}

/// The cell at `index` of a `row` that should have `width` of them. The last may be followed by a comment.
fn field(row: &StringRecord, index: usize, width: usize) -> &str {
    let field = clean(row.get(index).unwrap_or(""));
    let before_a_comment = || field.split(['#']).next().filter(|before| before.ends_with(' ')).unwrap_or(field);
    if index + 1 == width { before_a_comment().trim_end() } else { field }
}

impl Table {
    /// Parses delimited text, every line of which must fit. `mark` settles the decimal mark where the file does not.
    pub(crate) fn from_text(file: &str, text: &str, mark: Option<DecimalMark>) -> Result<Self, InputError> {
        let table = Self::parse(file, text, 0, mark)?;
        match (table.ragged.first(), table.blocks.iter().find(|block| block.has_another_header)) {
            (_, Some(block)) => Err(table
                .error("another table begins here", "Give one table in each file")
                .at(format!("line {}", block.begins))),
            (Some(ragged), _) => Err(ragged.clone()),
            _ => Ok(table),
        }
    }

    /// Parses `text` that comes after some `skipped` lines. It notes the blocks, and the lines that do not fit.
    pub(super) fn parse(file: &str, text: &str, skipped: usize, mark: Option<DecimalMark>) -> Result<Self, InputError> {
        let mut table = Self::new(file);
        if let Some(at) = text.find('\0') {
            let place = format!("line {}", text[..at].matches('\n').count() + 1);
            let mend = "Export the table as CSV or HDF5, or restore the file if it is damaged";
            return Err(table.error("this is binary data, not a text table", mend).at(place));
        }
        if text.bytes().filter(|&byte| byte == b'\n').count() > MAX_ROWS + HEAD_LINES {
            return Err(table.error(format!("there are more than {MAX_ROWS} rows"), "Merge repeats, or split the file"));
        }
        let mut filled_lines = text.match_indices('\n').filter(|(at, _)| !text[..*at].ends_with('\n'));
        let head_end = filled_lines.nth(HEAD_LINES).map_or(text.len(), |(at, _)| at);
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

        table.columns = layout.names.iter().map(|name| Column::new(name, Vec::new())).collect();
        let (mut marks, mut in_file) = (vec![Marks::default(); layout.names.len()], Evidence::default());
        let mut splitter = Splitter::new(&layout, skipped);
        let (mut body, mut record, mut readings) = (records(text, delimiter), StringRecord::new(), Vec::new());
        let width = layout.names.len();
        while let Some(line) = body.read(&mut record) {
            if line <= layout.last_line {
                continue;
            }
            let line = line + skipped;
            readings.clear();
            readings.extend((0..width).map(|index| number::read(field(&record, index, width))));
            // Nearly every line is just its numbers, and is spared the other questions.
            let is_plain = record.len() == width && width > 1 && readings.iter().all(Option::is_some);
            if !is_plain && (splitter.is_a_header(&record) || is_comment(&record)) {
                continue;
            }
            if is_plain || table.takes(line, &record) {
                table.check_room()?;
                table.add_row((line, &record), &readings, delimiter, &mut marks, &mut in_file);
            }
            if is_plain || record.iter().filter(|field| is_number(clean(field))).nth(1).is_some() {
                splitter.pass(line);
            }
        }
        table.blocks = splitter.blocks;
        for reading in layout.names.iter().filter(|_| layout.is_matrix).filter_map(|name| number::read(name)) {
            in_file.add(if let Reading::Certain(_, shown) = reading { shown } else { None });
        }
        table.settle(marks, mark, in_file);
        Ok(if layout.is_matrix { table.melted(mark.or(in_file.mark().flatten())) } else { table })
    }

    /// Whether `row` is one of data. One that is too short or too long is noted as ragged.
    fn takes(&mut self, line: usize, row: &StringRecord) -> bool {
        let width = self.columns.len();
        let is_summary = SUMMARIES
            .iter()
            .any(|word| word.eq_ignore_ascii_case(clean(row.get(0).unwrap_or("")).trim_end_matches(':')));
        let is_bare = row.iter().filter(|field| !clean(field).is_empty()).take(2).count() < width.min(2);
        if is_summary || (is_bare && !row.iter().any(|field| is_number(clean(field)))) {
            if row.iter().any(|field| field.contains(char::is_alphanumeric)) {
                self.warnings.push(format!("{}, line {line}: skipped a line that is not data", self.file));
            }
            return false;
        }
        let named = self.columns.iter().rposition(|column| !column.written.is_empty()).map_or(0, |last| last + 1);
        let surplus = row.iter().skip(width).map(clean).find(|field| !field.is_empty());
        if row.len() < named || surplus.is_some_and(|field| !field.starts_with('#')) {
            let cause = format!("the row has {} cells, and the header has {named}", row.len());
            let mend = "Complete or remove the row; if it is the last one, the file may be truncated";
            if self.ragged.len() < MOST_RAGGED {
                self.ragged.push(self.error(cause, mend).at(format!("line {line}")));
            }
            return false;
        }
        true
    }

    fn check_room(&self) -> Result<(), InputError> {
        if (self.lines.len() + 1) * self.columns.len() > MAX_CELLS {
            return Err(self.error(format!("there are more than {MAX_CELLS} cells"), "Remove unused columns"));
        }
        Ok(())
    }

    /// Adds a `row`, whose cells have these `readings` as numbers.
    fn add_row(
        &mut self,
        (line, row): (usize, &StringRecord),
        readings: &[Option<Reading>],
        delimiter: u8,
        marks: &mut [Marks],
        in_file: &mut Evidence,
    ) {
        for (index, (column, marks)) in self.columns.iter_mut().zip(marks).enumerate() {
            let field = || field(row, index, readings.len());
            column.cells.push(match readings[index] {
                Some(Reading::Certain(value, shown)) => {
                    marks.shown.add(shown);
                    in_file.add(shown);
                    Cell::Number(value)
                }
                Some(Reading::Either(point, comma)) => {
                    marks.open.push((self.lines.len(), comma));
                    // By itself `1.024` is taken as written, except where semicolons hint at a decimal comma.
                    for example in &mut marks.examples[usize::from(!field().contains(',') && delimiter != b';')..] {
                        example.get_or_insert_with(|| (line, field().to_owned()));
                    }
                    Cell::Number(point)
                }
                None if field().is_empty() => Cell::Empty,
                None => Cell::Text(field().into()),
            });
        }
        self.lines.push(line);
    }

    /// Decides the cells that read both ways: by the `given` mark, then by their column, then by the file.
    fn settle(&mut self, marks: Vec<Marks>, given: Option<DecimalMark>, in_file: Evidence) {
        for (column, Marks { shown, open, examples: [doubtful, first] }) in self.columns.iter_mut().zip(marks) {
            let example = match given.map(Some).or(shown.mark()).or(in_file.mark()) {
                Some(Some(mark)) => {
                    open.into_iter()
                        .filter(|_| mark == DecimalMark::Comma)
                        .for_each(|(row, value)| column.cells[row] = Cell::Number(value));
                    None
                }
                Some(None) => first,
                None => doubtful,
            };
            column.doubt = example.map(|(line, field)| {
                let cause = format!("{} could have a decimal mark or a thousands separator", quoted(&field));
                let error = InputError::new(&self.file, cause, "Save the file with no thousands separators and a decimal point, or give `fit` the flag `--decimal`");
                error.at(format!("line {line}, column {}", quoted(&column.written)))
            });
        }
    }

    /// Turns a matrix into the columns `rows`, `columns` and `cells`, renamed by what its corner says.
    fn melted(mut self, mark: Option<DecimalMark>) -> Self {
        let matrix = std::mem::take(&mut self.columns);
        let (side, body) = (&matrix[0], &matrix[1..]);
        let body: Vec<_> = body.iter().filter(|column| !column.written.is_empty()).collect();
        let mut melted = ["rows", "columns", "cells"].map(|name| Column::new(name, Vec::new()));
        for column in &body {
            let across = number::read(&column.written).map(|reading| match reading {
                Reading::Either(_, comma) if mark == Some(DecimalMark::Comma) => comma,
                Reading::Either(value, _) | Reading::Certain(value, _) => value,
            });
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
