//! What the columns of a measurement table mean.

use super::ReadOptions;
use crate::table::{Column, Header};
use crate::{Cell, Table};
use iontwin_lab::quoted;
use iontwin_lab::{InputError, MAX_ROWS, MAX_SHOTS, Measurements, Outcome, Row, Setting};

/// A header that would do, the names that mean the same, and the units that belong.
type Role = (&'static str, &'static [&'static str], fn(&str) -> Option<f64>);

pub(super) const TIME: Role =
    ("time_us", &["time", "t", "toff", "timeoff", "offtime", "duration", "pulsetime", "evolutiontime"], Header::time);
pub(super) const DETUNING: Role =
    ("detuning_mhz", &["detuning", "delta", "δ", "δl", "laserdetuning", "frequency", "freq"], Header::frequency);
const START: Role = ("start_us", &["start", "ton", "tstart", "starttime"], Header::time);
/// Only the spacing of the clock's readings matters, so it needs no unit.
const CLOCK: Role = ("clock_s", &["clock", "labtime", "timestamp", "walltime", "elapsed"], |unit| {
    Some(Header::time(unit).map_or(1.0, |microseconds| microseconds / 1e6))
});
const SHOTS: Role = ("shots", &["shots", "nshots", "numshots", "repetitions", "reps"], Header::any);
const COUNT0: Role = ("count0", &["count0", "counts0", "n0"], Header::any);
const COUNT1: Role = ("count1", &["count1", "counts1", "n1"], Header::any);
const P0: Role = ("p0", &["p0"], Header::fraction);
const P1: Role = ("p1", &["p1"], Header::fraction);
const SIGNAL: Role = ("signal", &["signal"], Header::any);
const SIGNAL_ERR: Role = ("signal_err", &["signalerr", "signalerror"], Header::any);
const PREP: [Role; 4] = [
    ("prep", &["prep", "preparation"], Header::any),
    ("prep_x", &["prepx"], Header::any),
    ("prep_y", &["prepy"], Header::any),
    ("prep_z", &["prepz"], Header::any),
];
const BASIS: [Role; 4] = [
    ("basis", &["basis"], Header::any),
    ("basis_x", &["basisx"], Header::any),
    ("basis_y", &["basisy"], Header::any),
    ("basis_z", &["basisz"], Header::any),
];
const OUTCOMES: [Role; 5] = [COUNT0, COUNT1, P0, P1, SIGNAL];

fn is_known(header: &str) -> bool {
    let name = Header::parse(header).name;
    let mut roles =
        [TIME, DETUNING, START, CLOCK, SHOTS, SIGNAL_ERR].into_iter().chain(OUTCOMES).chain(PREP).chain(BASIS);
    roles.any(|role| role.1.contains(&name.as_str()))
}

/// Reads a table as measurements. The second result lists what was skipped or ignored.
pub fn measurements_from_table(
    mut table: Table,
    options: &ReadOptions,
) -> Result<(Measurements, Vec<String>), InputError> {
    for (header, source) in &options.columns {
        map_column(&mut table, header, source)?;
    }
    let mut warnings = std::mem::take(&mut table.warnings);
    let mut reader = Reader { table: &table, used: Vec::new() };
    let time = reader.take(TIME)?.ok_or_else(|| missing(&table, "time", "time_us", "rows"))?;
    let (start, detuning, shots) = (reader.take(START)?, reader.take(DETUNING)?, reader.take(SHOTS)?);
    if table.is_matrix && detuning.is_none() {
        return Err(missing(&table, "detuning", "detuning_mhz", "columns"));
    }
    let (prep, basis) = (reader.direction(PREP)?, reader.direction(BASIS)?);
    let outcomes = reader.outcomes(options)?;
    let counts_both = outcomes.len() == 2 && outcomes[0].0 == "count0";
    if shots.is_none() && options.shots.is_none() && outcomes[0].0 != "signal" && !counts_both {
        return Err(table
            .error("the number of shots is not given", "Add a `shots` column, or pass `--shots N`")
            .at("header"));
    }

    let full_rows = table.full_rows(&reader.used, &mut warnings)?;
    if full_rows.len() > MAX_ROWS {
        return Err(table.error(format!("there are more than {MAX_ROWS} rows"), "Merge repeats, or split the file"));
    }
    let read_row = |&row: &usize| -> Result<Row, InputError> {
        let or_zero = |found: Option<Found>| found.map_or(Ok(0.0), |found| reader.number(row, found));
        let first = reader.number(row, outcomes[0].1)?;
        let second = outcomes.get(1).map(|outcome| reader.number(row, outcome.1)).transpose()?;
        let fault = |cause: String| table.error(cause, "Correct the row, or remove it").at(table.row_place(row));
        let stated = shots.map(|shots| reader.whole(row, shots)).transpose()?;
        let total = stated
            .or(options.shots.map(f64::from))
            .or(second.filter(|_| counts_both).map(|n| first + n))
            .unwrap_or(1.0);
        if let (Some(stated), Some(given)) = (stated, options.shots)
            && stated != f64::from(given)
        {
            return Err(table
                .error(format!("the row has {stated} shots, not {given}"), "Leave out `--shots`")
                .at(table.row_place(row)));
        }
        if !(1.0..=f64::from(MAX_SHOTS)).contains(&total) {
            return Err(fault(format!("{total} shots is outside 1 to {MAX_SHOTS}")));
        }
        let outcome = match (outcomes[0].0, second) {
            ("signal", Some(err)) => Outcome::Signal { value: first, err },
            (name @ ("p0" | "p1"), _) if !(0.0..=1.0).contains(&first) => {
                return Err(fault(format!("{name} is {first}, outside 0 to 1")));
            }
            ("p0", _) => Outcome::Count(snapped(first * total)),
            ("p1", _) => Outcome::Count(snapped((1.0 - first) * total)),
            (name, _) if !(0.0..=total).contains(&first) => {
                return Err(fault(format!("{name} is {first}, outside 0 to its {total} shots")));
            }
            (_, Some(ones)) if first + ones != total => {
                return Err(fault(format!("count0 and count1 do not add up to {total} shots")));
            }
            ("count1", _) => Outcome::Count(total - reader.whole(row, outcomes[0].1)?),
            _ => Outcome::Count(reader.whole(row, outcomes[0].1)?),
        };
        let setting =
            Setting::new(reader.number(row, time)?, or_zero(detuning)?, total as u32).starting_at(or_zero(start)?);
        Ok(Row { setting: setting.between(reader.vector(row, &prep)?, reader.vector(row, &basis)?), outcome })
    };
    let rows = full_rows.iter().map(read_row).collect::<Result<Vec<_>, _>>()?;
    let measurements = Measurements::new(rows).map_err(|(index, fault)| {
        table.error(fault, "Correct the row, or remove it").at(table.row_place(full_rows[index]))
    })?;

    let clock = reader.clock(&full_rows, &mut warnings);
    let measurements = measurements.with_clock(clock).with_lines(table.lines_of(&full_rows));

    let is_used = |column: &Column| reader.used.iter().any(|used| std::ptr::eq(*used, column));
    let ignored: Vec<_> = table
        .columns
        .iter()
        .filter(|c| !is_used(c) && !c.written.is_empty())
        .map(|c| quoted(&c.written))
        .take(10)
        .collect();
    if !ignored.is_empty() {
        warnings.push(format!("{}: ignored the column(s) {}", table.file, ignored.join(", ")));
    }
    Ok((measurements, warnings))
}

/// Undoes the rounding error of a fraction times its shots.
fn snapped(count: f64) -> f64 {
    if (count - count.round()).abs() < 1e-6 { count.round() } else { count }
}

/// Gives the column that `source` names, or numbers from 1, the meaning of `header`.
fn map_column(table: &mut Table, header: &str, source: &str) -> Result<(), InputError> {
    if !is_known(header) {
        let mend = "Write `--column MEANING=SOURCE`. MEANING is time_us, start_us, detuning_mhz or clock_s, with any \
                    unit; or shots, count0, count1, p0, p1, signal, signal_err, prep or basis";
        return Err(InputError::new(
            "--column",
            format!("{} is not a column that iontwin knows", quoted(header)),
            mend,
        ));
    }
    let source = source.trim().trim_start_matches('/');
    let named = table.columns.iter().position(|column| column.written.eq_ignore_ascii_case(source));
    let numbered = || source.parse::<usize>().ok()?.checked_sub(1).filter(|&index| index < table.columns.len());
    let Some(index) = named.or_else(numbered) else {
        return Err(
            table.error(format!("there is no column {}", quoted(source)), format!("Choose from {}", table.listing()))
        );
    };
    // The padding marks the column as mapped even if its name does not change, so that it wins over its rivals.
    table.columns[index].name = format!("{header} ");
    Ok(())
}

fn missing(table: &Table, what: &str, example: &str, part_of_matrix: &str) -> InputError {
    let error = if table.is_matrix {
        let mend =
            format!("Pass `--column {example}={part_of_matrix}`, or write `time_us\\detuning_mhz\\p0` in its corner");
        table.error(format!("the matrix does not say its {what} and unit"), mend + ", with its real units and outcome")
    } else {
        let mend = format!("Name one like `{example}`, or pass `--column {example}=NAME`");
        table.error(format!("there is no {what} column among {}", table.listing()), mend)
    };
    error.at("header")
}

/// A column, and the factor to our units.
type Found<'a> = (&'a Column, f64);

struct Reader<'a> {
    table: &'a Table,
    used: Vec<&'a Column>,
}

impl<'a> Reader<'a> {
    fn take(&mut self, (example, names, unit): Role) -> Result<Option<Found<'a>>, InputError> {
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

    /// The outcome column, then `count1` or `signal_err` if it goes with one.
    fn outcomes(&mut self, options: &ReadOptions) -> Result<Vec<(&'static str, Found<'a>)>, InputError> {
        let is_mapped =
            |role: &Role| options.columns.iter().any(|(header, _)| role.1.contains(&&*Header::parse(header).name));
        let mut roles = OUTCOMES.to_vec();
        roles.sort_by_key(|role| !is_mapped(role));
        for role in roles {
            let Some(found) = self.take(role)? else { continue };
            let partner = match role.0 {
                "count0" if is_mapped(&COUNT0) == is_mapped(&COUNT1) => self.take(COUNT1)?,
                "signal" => {
                    Some(self.take(SIGNAL_ERR)?.ok_or_else(|| missing(self.table, "error", "signal_err", "cells"))?)
                }
                _ => None,
            };
            return Ok([Some(found), partner].into_iter().flatten().map(|found| (role.0, found)).collect());
        }
        let source = if self.table.is_matrix { "cells" } else { "NAME" };
        let cause = format!("none of {} says which outcome was counted", self.table.listing());
        let mend = format!(
            "Name it count0 or p0 (for |0⟩, or +1 along the basis), count1 or p1, or signal; or pass `--column count0={source}` or the like"
        );
        Err(self.table.error(cause, mend).at("header"))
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

    fn number(&self, row: usize, (column, factor): Found) -> Result<f64, InputError> {
        Ok(self.table.number(row, column)? * factor)
    }

    fn whole(&self, row: usize, found: Found) -> Result<f64, InputError> {
        let value = snapped(self.number(row, found)?);
        if value.fract() == 0.0 {
            return Ok(value);
        }
        let mend = "Give whole counts, or name a column of fractions `p0` or `p1`";
        Err(self.table.error(format!("{value} is not a whole number"), mend).at(self.table.place(row, found.0)))
    }

    fn vector(&self, row: usize, columns: &[Found]) -> Result<[f64; 3], InputError> {
        match *columns {
            [x, y, z] => Ok([self.number(row, x)?, self.number(row, y)?, self.number(row, z)?]),
            [(column, _)] => {
                let text = match &column.cells[row] {
                    Cell::Text(text) => text.to_string(),
                    _ => self.table.number(row, column)?.to_string(),
                };
                let error =
                    || self.table.error(format!("{} is not an axis", quoted(&text)), "Write z+, z-, x+, x-, y+ or y-");
                Setting::axis(&text).ok_or_else(|| error().at(self.table.place(row, column)))
            }
            _ => Ok(Setting::UP),
        }
    }
}
