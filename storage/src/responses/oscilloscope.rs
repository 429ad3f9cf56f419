//! An oscilloscope's trace. Most are plain tables under some lines of settings. Three layouts are the makers' own.

use super::{chosen, name, sorted_numbers, words};
use crate::table::{Column, Header};
use crate::{Cell, Table};
use iontwin_lab::{InputError, MeasuredResponse, quoted};

/// What the makers call the time. With no unit it is in seconds.
const TIMES: [&str; 9] = ["time", "t", "x", "xaxis", "second", "seconds", "s", "in", "timestamp"];

fn fields(line: &str) -> Vec<&str> {
    line.split(',').map(|field| field.trim().trim_matches('"')).collect()
}

fn cell(field: Option<&&str>) -> Cell {
    field
        .filter(|text| !text.is_empty())
        .map_or(Cell::Empty, |&text| text.parse().map_or_else(|_| Cell::Text(text.into()), Cell::Number))
}

/// The table of a Rigol, whose rows are numbered and timed by its header; of an older Tektronix, whose settings stand beside its rows;
/// or of the many that name their channels, even by bare numbers, above a line such as `second,Volt,Volt`.
pub(super) fn in_its_own_layout(file: &str, text: &str) -> Option<Table> {
    let lines = Vec::from_iter(text.lines().filter(|line| !line.trim().is_empty()).map(fields));
    let (first, mut table) = (lines.first()?, Table::new(file));
    let place = |name: &str| first.iter().position(|field| *field == name);
    let column = |rows: &[Vec<&str>], index: usize| Vec::from_iter(rows.iter().map(|row| cell(row.get(index))));
    if let (Some(0), Some(start), Some(increment)) = (place("X"), place("Start"), place("Increment")) {
        let (second, rows) = (lines.get(1)?, &lines[2..]);
        let (first_time, step) = cell(second.get(start)).number().zip(cell(second.get(increment)).number())?;
        let time = |count: Cell| count.number().map_or(Cell::Empty, |count| Cell::Number(first_time + step * count));
        table.push("time_s", column(rows, 0).into_iter().map(time));
        (1..start).for_each(|channel| table.push(first[channel], column(rows, channel)));
    } else if place("Record Length") == Some(0) && cell(first.get(4)).number().is_some() {
        table.push("time_s", column(&lines, 3));
        table.push("volts", column(&lines, 4));
    } else {
        let are_names_and_units =
            |pair: &[Vec<&str>]| pair[0].len() == pair[1].len() && pair[1][0].eq_ignore_ascii_case("second");
        let names = lines.windows(2).position(are_names_and_units)?;
        for (index, name) in ["time_s"].iter().chain(&lines[names][1..]).enumerate() {
            table.push(name, column(&lines[names + 2..], index));
        }
    }
    Some(table)
}

pub(super) fn from_table(
    table: &Table,
    trace: Option<&str>,
    warnings: &mut Vec<String>,
) -> Result<MeasuredResponse, InputError> {
    let is_time = |column: &&Column| TIMES.contains(&name(column).as_str()) || words(column).starts_with("time");
    let Some(time) = table.columns.iter().find(is_time) else {
        let cause = format!("there is no time or frequency among {}", table.listing());
        return Err(table
            .error(cause, "Name the columns like `time_us` and `volts`, or `frequency_hz`, `gain_db` and `phase_deg`")
            .at("header"));
    };
    let unit = Header::parse(&time.written).unit;
    let to_us = Header::time(if unit.is_empty() { "s" } else { &unit }).ok_or_else(|| {
        table
            .error(format!("column {} has a unit that is no time", quoted(&time.written)), "Name it like `time_us`")
            .at("header")
    })?;
    let is_a_trace = |column: &&Column| {
        !std::ptr::eq(*column, time) && column.cells.iter().filter_map(Cell::number).nth(1).is_some()
    };
    let output = chosen(table, table.columns.iter().filter(is_a_trace).collect(), trace, "trace")?;
    let numbers = sorted_numbers(table, &[time, output], warnings)?;
    let to_volts = Header::voltage(&Header::parse(&output.written).unit).unwrap_or(1.0);
    let scaled = |values: &[f64], factor: f64| values.iter().map(|value| value * factor).collect();
    Ok(MeasuredResponse::Step { times: scaled(&numbers[0], to_us), volts: scaled(&numbers[1], to_volts) })
}
