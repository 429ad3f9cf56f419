//! A filter's measured response: a step as an oscilloscope saves it, or a sweep as a network analyser does.

mod oscilloscope;
mod sweep;
mod touchstone;

use crate::Table;
use crate::files::read_text;
use crate::table::{Column, Header};
use iontwin_lab::{InputError, MeasuredResponse, quoted};
use std::path::Path;

/// Fewer rows than this cannot show a filter's shape.
const FEWEST_ROWS: usize = 12;

/// Reads a response, and says what the user should know. Of several traces, it takes the one whose heading has `trace` in it.
pub fn read_response(path: &Path, trace: Option<&str>) -> Result<(MeasuredResponse, Vec<String>), InputError> {
    let (file, text) = (path.display().to_string(), read_text(path)?);
    let (response, warnings) = match touchstone::ports(path) {
        Some(ports) => (touchstone::parse(&file, &text, ports, trace)?, Vec::new()),
        None => {
            let table = oscilloscope::in_its_own_layout(&file, &text)
                .map_or_else(|| Table::from_text(&file, &text, None), Ok)?;
            let mut warnings = table.warnings.clone();
            match table.columns.iter().find(|column| words(column).contains("freq") || name(column) == "f") {
                Some(frequency) => (sweep::from_table(&table, frequency, trace, &mut warnings)?, warnings),
                None => (oscilloscope::from_table(&table, trace, &mut warnings)?, warnings),
            }
        }
    };
    let (MeasuredResponse::Step { times: along, .. } | MeasuredResponse::Sweep { frequencies: along, .. }) = &response;
    if along.len() < FEWEST_ROWS {
        return Err(InputError::new(file, format!("it has only {} rows", along.len()), "Save the whole trace"));
    }
    Ok((response, warnings))
}

/// A column's heading, in lower case.
fn words(column: &Column) -> String {
    column.written.to_lowercase()
}

/// The same, without its unit.
fn name(column: &Column) -> String {
    Header::parse(&column.written).name
}

/// The one of these `columns` whose heading is `trace` or has it; or the only one, if no trace is named.
fn chosen<'a>(
    table: &Table,
    mut columns: Vec<&'a Column>,
    trace: Option<&str>,
    what: &str,
) -> Result<&'a Column, InputError> {
    if let Some(trace) = trace.map(str::to_lowercase) {
        let is_exact = |column: &&Column| words(column) == trace || name(column) == trace;
        let has_an_exact_one = columns.iter().any(is_exact);
        columns.retain(|column| if has_an_exact_one { is_exact(column) } else { words(column).contains(&trace) });
    }
    let named = trace.map_or(String::new(), |trace| format!(" called {}", quoted(trace)));
    let cause = match &columns[..] {
        [only] => return Ok(only),
        [] => format!("there is no {what}{named} among {}", table.listing()),
        [first, second, ..] => {
            format!("both {} and {} could be the filter's {what}", quoted(&first.written), quoted(&second.written))
        }
    };
    Err(table.error(cause, "Name the filter's output, or a part of its heading, by `response_column`").at("header"))
}

/// The numbers of the `used` columns in the rows that have them all, by the first column's increasing values.
fn sorted_numbers(table: &Table, used: &[&Column], warnings: &mut Vec<String>) -> Result<Vec<Vec<f64>>, InputError> {
    let rows = table.full_rows(used, warnings)?;
    let read = |column: &&Column| rows.iter().map(|&row| table.number(row, column)).collect::<Result<Vec<f64>, _>>();
    let mut columns = used.iter().map(read).collect::<Result<Vec<_>, _>>()?;
    // A sweep may run downwards. Times that are printed too coarsely may repeat.
    let runs_down = columns[0].first() > columns[0].last();
    if let Some(at) =
        columns[0].windows(2).position(|pair| if runs_down { pair[1] > pair[0] } else { pair[1] < pair[0] })
    {
        let error = table.error("the values turn back, as if a second trace began", "Save one trace in each file");
        return Err(error.at(table.place(rows[at + 1], used[0])));
    }
    columns.iter_mut().filter(|_| runs_down).for_each(|column| column.reverse());
    Ok(columns)
}
