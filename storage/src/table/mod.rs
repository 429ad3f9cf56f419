//! Named columns, as they come from a text file, an HDF5 file or another program.

mod blocks;
mod decode;
mod delimited;
mod header;
mod layout;
mod number;
mod records;

pub use decode::decode_text;
pub(crate) use header::Header;
pub use number::DecimalMark;

use iontwin_lab::InputError;
use iontwin_lab::quoted;

/// One value of a table.
#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    /// Nothing was written.
    Empty,
    /// A number.
    Number(f64),
    /// Anything else.
    Text(Box<str>),
}

impl Cell {
    /// The number, if it is one.
    pub fn number(&self) -> Option<f64> {
        if let Self::Number(value) = self { Some(*value) } else { None }
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Column {
    /// The header that says what the column means. A mapping may replace it.
    pub name: String,
    /// What the file calls it.
    pub written: String,
    pub cells: Vec<Cell>,
    /// Why its numbers cannot be trusted. It matters only if the column is used.
    pub doubt: Option<InputError>,
}

impl Column {
    fn new(name: &str, cells: Vec<Cell>) -> Self {
        Self { name: name.to_owned(), written: name.to_owned(), cells, doubt: None }
    }
}

/// Columns with their headers, and enough about their origin to point at a fault.
#[derive(Clone, Debug, Default)]
pub struct Table {
    pub(crate) file: String,
    pub(crate) columns: Vec<Column>,
    /// The line of each row, if the table came from text.
    lines: Vec<usize>,
    pub(crate) is_matrix: bool,
    pub(crate) warnings: Vec<String>,
    /// The lines that were left out for having too few cells or too many.
    pub(crate) ragged: Vec<InputError>,
    /// The runs of rows that blank lines, titles or headers set apart.
    blocks: Vec<blocks::Block>,
}

impl Table {
    /// An empty table. Errors call it `file`.
    pub fn new(file: impl ToString) -> Self {
        Self { file: file.to_string(), ..Self::default() }
    }

    /// Adds a column.
    pub fn push(&mut self, name: &str, cells: impl IntoIterator<Item = Cell>) {
        self.columns.push(Column::new(name, cells.into_iter().collect()));
    }

    pub(crate) fn error(&self, cause: impl std::fmt::Display, mend: impl std::fmt::Display) -> InputError {
        InputError::new(&self.file, cause, mend)
    }

    /// The line of each of `rows`, if the table came from text.
    pub(crate) fn lines_of(&self, rows: &[usize]) -> Vec<usize> {
        rows.iter().filter_map(|&row| self.lines.get(row).copied()).collect()
    }

    pub(crate) fn row_place(&self, row: usize) -> String {
        self.lines.get(row).map_or_else(|| format!("row {}", row + 1), |line| format!("line {line}"))
    }

    pub(crate) fn place(&self, row: usize, column: &Column) -> String {
        format!("{}, column {}", self.row_place(row), quoted(&column.written))
    }

    /// The columns' names, for a message.
    pub(crate) fn listing(&self) -> String {
        let names: Vec<_> = self.columns.iter().take(40).map(|column| quoted(&column.written)).collect();
        names.join(", ") + if self.columns.len() > 40 { ", …" } else { "" }
    }

    /// The number of rows, which the `used` columns must share.
    pub(crate) fn rows(&self, used: &[&Column]) -> Result<usize, InputError> {
        let rows = used.first().map_or(0, |column| column.cells.len());
        for column in used {
            if let Some(doubt) = &column.doubt {
                return Err(doubt.clone());
            }
            if column.cells.len() != rows {
                let (a, b) = (quoted(&used[0].written), quoted(&column.written));
                let cause = format!("{a} has {rows} entries, and {b} has {}", column.cells.len());
                return Err(self.error(cause, "Give columns of equal length"));
            }
        }
        Ok(rows)
    }

    /// The finite number in a cell.
    pub(crate) fn number(&self, row: usize, column: &Column) -> Result<f64, InputError> {
        let cause = match &column.cells[row] {
            Cell::Number(value) if value.is_finite() => return Ok(*value),
            Cell::Number(value) => format!("{value} is not a finite number"),
            Cell::Text(text) => format!("{} is not a finite number", quoted(text)),
            Cell::Empty => "the cell is empty".to_owned(),
        };
        Err(self.error(cause, "Write a number there, or remove the row").at(self.place(row, column)))
    }

    /// The rows in which no `used` column is empty or NaN, with a warning about the others.
    pub(crate) fn full_rows(&self, used: &[&Column], warnings: &mut Vec<String>) -> Result<Vec<usize>, InputError> {
        let is_blank = |cell: &Cell| matches!(cell, Cell::Empty) || cell.number().is_some_and(f64::is_nan);
        let is_full = |row: &usize| !used.iter().any(|column| is_blank(&column.cells[*row]));
        let (full, skipped): (Vec<_>, Vec<_>) = (0..self.rows(used)?).partition(is_full);
        if let Some(&first) = skipped.first() {
            let (count, place) = (skipped.len(), self.row_place(first));
            warnings.push(format!("{}: skipped {count} row(s) with an empty cell or NaN, the first at {place}. If a blank means 0, write that", self.file));
        }
        if let Some(blank) = used.iter().find(|column| !skipped.is_empty() && column.cells.iter().all(is_blank)) {
            return Err(self
                .error("it has no values", "Fill it in, or remove it")
                .at(format!("column {}", quoted(&blank.written))));
        } else if let Some(ragged) = self.ragged.first().filter(|_| full.is_empty()) {
            return Err(ragged.clone());
        } else if full.is_empty() {
            return Err(self.error("there is no complete row of data", "Give at least one row below the header"));
        }
        Ok(full)
    }

    /// The column that goes by one of `names`, the first of which is preferred, and the factor to our units.
    ///
    /// `unit` gives that factor, or `None` for a unit that does not belong. `example` is a header that would do.
    pub(crate) fn find(
        &self,
        names: &[&str],
        unit: fn(&str) -> Option<f64>,
        example: &str,
    ) -> Result<Option<(&Column, f64)>, InputError> {
        let mut found: Vec<_> = (self.columns.iter())
            .filter_map(|column| {
                let header = Header::parse(&column.name);
                let alias = names.iter().position(|name| *name == header.name)?;
                let factor = unit(&header.unit);
                Some(((column.name == column.written, factor.is_none(), alias > 0), column, factor, header.unit))
            })
            .collect();
        found.sort_by_key(|candidate| candidate.0);
        match &found[..] {
            [] => Ok(None),
            [(rank, first, Some(_), _), (next, second, ..), ..] if rank == next && first.cells != second.cells => {
                let cause =
                    format!("both {} and {} could be {example}", quoted(&first.written), quoted(&second.written));
                Err(self.error(cause, format!("Remove one, or choose with `--column {example}=NUMBER`")).at("header"))
            }
            [(_, column, Some(factor), _), ..] => Ok(Some((column, *factor))),
            [(_, column, None, unit), ..] => {
                let cause = match unit.as_str() {
                    "" => format!("column {} has no unit", quoted(&column.written)),
                    _ => {
                        format!("column {} has the unit {}, which does not fit", quoted(&column.written), quoted(unit))
                    }
                };
                let mend = format!("Name it like `{example}`, or pass `--column '{example}={}'`", column.written);
                Err(self.error(cause, format!("{mend} with the unit it really has")).at("header"))
            }
        }
    }
}
