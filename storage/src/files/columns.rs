//! From a table's columns to measurements.

use super::ReadOptions;
use super::outcomes::{Outcomes, Reading, snapped};
use super::roles::{
    BASIS, CLOCK, DETUNING, PREP, Role, SIDEBAND, START, TIME, WAIT, add_constant, map_column, missing, sideband_order,
};
use crate::table::Column;
use crate::{Cell, Table};
use iontwin_lab::{InputError, MAX_ROWS, Measurements, Outcome, Row, Setting, quoted};
use rayon::prelude::*;
use std::f64::consts::TAU;

/// A file is clear, but for its odd rows, if it has this many good ones, and this many for each odd one after the first.
const FEWEST_GOOD_ROWS: usize = 5;
const GOOD_ROWS_PER_ODD_ONE: usize = 20;
/// A warning names this many odd rows.
const MOST_NAMED: usize = 5;
/// Fewer rows than this are not worth another thread.
const ROWS_PER_TASK: usize = 16_384;

/// Reads a table as measurements. The second result lists what was skipped or ignored.
pub fn measurements_from_table(
    mut table: Table,
    options: &ReadOptions,
) -> Result<(Measurements, Vec<String>), InputError> {
    apply_the_flags(&mut table, options)?;
    let mut warnings = std::mem::take(&mut table.warnings);
    let mut reader = Reader { table: &table, used: Vec::new() };
    let settings = Settings::find(&mut reader, options)?;
    let mut needed = reader.used.clone();
    let outcomes = Outcomes::find(&mut reader, options)?;
    needed.extend(outcomes.needed());
    if table.rows(&reader.used)? > MAX_ROWS {
        return Err(table.error(format!("there are more than {MAX_ROWS} rows"), "Merge repeats, or split the file"));
    }

    let mut kept = table.full_rows(&needed, &mut warnings)?;
    let read_row = |row: usize| {
        let with_setting =
            |reading: Reading| Ok(mended(reading.parked(settings.of(&reader, row, reading.shots)?), options));
        outcomes.of(&reader, row)?.map(with_setting).transpose()
    };
    // A row with no shots stands in for each that cannot be read, and those few are then read again for the cause.
    let unread = Row { setting: Setting::new(0.0, 0.0, 0), outcome: Outcome::Count(0.0) };
    let rows = kept.par_iter().with_min_len(ROWS_PER_TASK);
    let mut read: Vec<Row> = rows.map(|&row| read_row(row).ok().flatten().unwrap_or(unread)).collect();
    let (mut unmeasured, mut odd) = (Vec::new(), table.ragged.clone());
    let mut were_read = read.iter().map(|row| row.setting.shots > 0);
    kept.retain(|&row| {
        let was_read = were_read.next() == Some(true);
        match (!was_read).then(|| read_row(row)) {
            Some(Err(error)) => odd.push(error),
            Some(Ok(_)) => unmeasured.push(row),
            None => {}
        }
        was_read
    });
    if kept.len() < read.len() {
        read.retain(|row| row.setting.shots > 0);
    }
    warnings.extend(unmeasured.first().map(|&first| {
        let (count, place) = (unmeasured.len(), table.row_place(first));
        format!("{}: skipped {count} row(s) with no shots or no outcome, the first at {place}", table.file)
    }));
    warnings.extend(forgive(odd, read.len())?);
    if read.is_empty() {
        return Err(table.error("no row has both shots and an outcome", "Give at least one row that was measured"));
    }

    let is_noise_unknown = outcomes.finish(&table, &mut read, &mut warnings);
    let measurements = Measurements::new(read).map_err(|(index, fault)| reader.fault(kept[index], fault))?;
    let measurements = if is_noise_unknown { measurements.with_unknown_noise() } else { measurements };
    let clock = reader.clock(&kept, &mut warnings);
    let measurements = match reader.sidebands_and_waits(&kept) {
        Ok((sidebands, waits)) => measurements.with_sidebands(sidebands).with_waits(waits),
        Err(error) if options.is_for_motion => return Err(error),
        Err(error) => {
            warnings.push(format!("{}; ignored the sidebands and the waits", error.headline()));
            measurements
        }
    };
    reader.warn_of_the_unused(&mut warnings);
    Ok((measurements.with_clock(clock).with_lines(table.lines_of(&kept)), warnings))
}

fn apply_the_flags(table: &mut Table, options: &ReadOptions) -> Result<(), InputError> {
    for (header, source) in &options.columns {
        map_column(table, header, source)?;
    }
    let is_outcome =
        |column: &&Column| super::roles::OUTCOMES.iter().any(|&role| super::roles::means(&column.name, role));
    let rows = table.columns.iter().find(is_outcome).or(table.columns.first()).map_or(0, |column| column.cells.len());
    for (header, value) in &options.constants {
        add_constant(table, header, value, rows)?;
    }
    if options.carrier_mhz.is_some_and(|carrier| !carrier.is_finite()) {
        return Err(InputError::new(
            "--carrier-mhz",
            "it is not a finite number",
            "Give the frequency of zero detuning",
        ));
    } else if options.detuning_factor.is_some_and(|factor| !factor.is_normal()) {
        return Err(InputError::new("--detuning-factor", "it is zero or not finite", "Give 2 for a double pass"));
    }
    Ok(())
}

/// The warning for `odd` rows beside this many `good` ones. If they are too many to be slips, the first is the error.
fn forgive(mut odd: Vec<InputError>, good: usize) -> Result<Option<String>, InputError> {
    let Some(first) = odd.first() else { return Ok(None) };
    if good < FEWEST_GOOD_ROWS || (odd.len() - 1) * GOOD_ROWS_PER_ODD_ONE > good {
        let others = odd.len() - 1;
        let mut first = odd.swap_remove(0);
        first.cause += &if others > 0 { format!(", and {others} more row(s) are at fault") } else { String::new() };
        return Err(first);
    }
    let named: Vec<_> = odd.iter().take(MOST_NAMED).map(|odd| format!("at {}, {}", odd.place, odd.cause)).collect();
    Ok(Some(format!("{}: skipped {} odd row(s): {}", first.file, odd.len(), named.join("; "))))
}

fn mended(row: Row, options: &ReadOptions) -> Row {
    (0..3).filter(|&axis| options.flip_basis[axis]).fold(row, Row::flipped)
}

/// The columns that say what was asked for.
struct Settings<'a> {
    time: Found<'a>,
    start: Option<Found<'a>>,
    detuning: Option<Found<'a>>,
    prep: Vec<Found<'a>>,
    basis: Vec<Found<'a>>,
    carrier: f64,
    factor: f64,
}

impl<'a> Settings<'a> {
    fn find(reader: &mut Reader<'a>, options: &ReadOptions) -> Result<Self, InputError> {
        let table = reader.table;
        let time = reader.take(TIME)?.ok_or_else(|| missing(table, "time", "time_us", "rows"))?;
        let (start, detuning) = (reader.take(START)?, reader.take(DETUNING)?);
        if table.is_matrix && detuning.is_none() {
            return Err(missing(table, "detuning", "detuning_mhz", "columns"));
        }
        Ok(Self {
            time,
            start,
            detuning,
            prep: reader.direction(PREP)?,
            basis: reader.direction(BASIS)?,
            carrier: TAU * options.carrier_mhz.unwrap_or(0.0),
            factor: options.detuning_factor.unwrap_or(1.0),
        })
    }

    fn of(&self, reader: &Reader, row: usize, shots: u32) -> Result<Setting, InputError> {
        let number = |found: Option<Found>| found.map(|found| reader.number(row, found)).transpose();
        let detuning = number(self.detuning)?.map_or(0.0, |frequency| self.factor * (frequency - self.carrier));
        let setting = Setting::new(reader.number(row, self.time)?, detuning, shots)
            .starting_at(number(self.start)?.unwrap_or(0.0))
            .between(reader.vector(row, &self.prep)?, reader.vector(row, &self.basis)?);
        setting.fault().map_or(Ok(setting), |fault| Err(reader.fault(row, fault)))
    }
}

/// A column, and the factor to our units.
pub(super) type Found<'a> = (&'a Column, f64);

pub(super) struct Reader<'a> {
    pub table: &'a Table,
    used: Vec<&'a Column>,
}

impl<'a> Reader<'a> {
    pub fn take(&mut self, (example, names, unit): Role) -> Result<Option<Found<'a>>, InputError> {
        let found = self.table.find(names, unit, example)?;
        self.used.extend(found.map(|found| found.0));
        Ok(found)
    }

    /// No column, one of names, or three of components.
    fn direction(&mut self, [named, x, y, z]: [Role; 4]) -> Result<Vec<Found<'a>>, InputError> {
        let components: Vec<_> = [self.take(x)?, self.take(y)?, self.take(z)?].into_iter().flatten().collect();
        match components.len() {
            0 => Ok(self.take(named)?.into_iter().collect()),
            3 => Ok(components),
            _ => Err(self
                .table
                .error(format!("{} lacks a component", named.0), format!("Give all of {}, {} and {}", x.0, y.0, z.0))
                .at("header")),
        }
    }

    /// When each of `rows` was taken. The data stand without a clock, so one that cannot be read is only warned of.
    fn clock(&mut self, rows: &[usize], warnings: &mut Vec<String>) -> Vec<f64> {
        let mut read = || {
            let Some(found) = self.take(CLOCK)? else { return Ok(Vec::new()) };
            self.table.rows(&self.used)?;
            rows.iter().map(|&row| self.number(row, found)).collect()
        };
        read().unwrap_or_else(|error: InputError| {
            warnings
                .push(format!("{}; ignored the clock, and took the rows to be in the order taken", error.headline()));
            Vec::new()
        })
    }

    /// Of each of `rows`. Either list is empty if the table lacks its column.
    fn sidebands_and_waits(&mut self, rows: &[usize]) -> Result<(Vec<i32>, Vec<f64>), InputError> {
        let (sideband, wait) = (self.take(SIDEBAND)?, self.take(WAIT)?);
        self.table.rows(&self.used)?;
        let order = |row: usize, (column, _): Found| {
            let text = self.text(row, column)?;
            let mend = "Write red, blue or carrier, or the quanta that the pulse adds, such as -2";
            sideband_order(&text).ok_or_else(|| {
                self.table.error(format!("{} is no sideband", quoted(&text)), mend).at(self.table.place(row, column))
            })
        };
        let length = |row: usize, found: Found| match self.number(row, found)? {
            wait @ 0.0..1e100 => Ok(wait),
            _ => Err(self
                .table
                .error("the wait is negative, or endless", "Give the time since the cooling")
                .at(self.table.place(row, found.0))),
        };
        Ok((
            sideband
                .into_iter()
                .flat_map(|found| rows.iter().map(move |&row| order(row, found)))
                .collect::<Result<_, _>>()?,
            wait.into_iter()
                .flat_map(|found| rows.iter().map(move |&row| length(row, found)))
                .collect::<Result<_, _>>()?,
        ))
    }

    /// A cell as it is written.
    fn text(&self, row: usize, column: &Column) -> Result<String, InputError> {
        match &column.cells[row] {
            Cell::Text(text) => Ok(text.to_string()),
            _ => Ok(self.table.number(row, column)?.to_string()),
        }
    }

    /// The error for a row whose cells are each fine, but not together.
    pub fn fault(&self, row: usize, cause: String) -> InputError {
        self.table.error(cause, "Correct the row, or remove it").at(self.table.row_place(row))
    }

    pub fn number(&self, row: usize, (column, factor): Found) -> Result<f64, InputError> {
        Ok(self.table.number(row, column)? * factor)
    }

    pub fn whole(&self, row: usize, found: Found) -> Result<f64, InputError> {
        let value = snapped(self.number(row, found)?);
        if value.fract() == 0.0 {
            return Ok(value);
        }
        let mend = "Give whole counts, or name a column of fractions `p0` or `p1`";
        Err(self.table.error(format!("{value} is not a whole number"), mend).at(self.table.place(row, found.0)))
    }

    fn warn_of_the_unused(&self, warnings: &mut Vec<String>) {
        let is_used = |column: &Column| self.used.iter().any(|used| std::ptr::eq(*used, column));
        let unused = self.table.columns.iter().filter(|column| !is_used(column) && !column.written.is_empty());
        let names: Vec<_> = unused.map(|column| quoted(&column.written)).take(10).collect();
        if !names.is_empty() {
            warnings.push(format!("{}: ignored the column(s) {}", self.table.file, names.join(", ")));
        }
    }

    fn vector(&self, row: usize, columns: &[Found]) -> Result<[f64; 3], InputError> {
        match *columns {
            [x, y, z] => Ok([self.number(row, x)?, self.number(row, y)?, self.number(row, z)?]),
            [(column, _)] => {
                let text = self.text(row, column)?;
                let error =
                    || self.table.error(format!("{} is not an axis", quoted(&text)), "Write z+, z-, x+, x-, y+ or y-");
                Setting::axis(&text).ok_or_else(|| error().at(self.table.place(row, column)))
            }
            _ => Ok(Setting::UP),
        }
    }
}
