//! What a column of a measurement table can mean, and how the user says so.

use crate::table::Header;
use crate::{Cell, Table};
use iontwin_lab::{HIGHEST_SIDEBAND, InputError, quoted};

/// A header that would do, the names that mean the same, and the units that belong.
pub(super) type Role = (&'static str, &'static [&'static str], fn(&str) -> Option<f64>);

pub(super) const TIME: Role =
    ("time_us", &["time", "t", "toff", "timeoff", "offtime", "duration", "pulsetime", "evolutiontime"], Header::time);
pub(super) const DETUNING: Role =
    ("detuning_mhz", &["detuning", "delta", "δ", "δl", "laserdetuning", "frequency", "freq"], Header::frequency);
pub(super) const START: Role = ("start_us", &["start", "ton", "tstart", "starttime"], Header::time);
/// Only the spacing of the clock's readings matters, so it needs no unit.
pub(super) const CLOCK: Role = ("clock_s", &["clock", "labtime", "timestamp", "walltime", "elapsed"], |unit| {
    Some(Header::time(unit).map_or(1.0, |microseconds| microseconds / 1e6))
});
pub(super) const SIDEBAND: Role = ("sideband", &["sideband", "sidebandorder"], Header::any);
pub(super) const WAIT: Role = ("wait_us", &["wait", "waittime", "heatingtime"], Header::time);
pub(super) const SHOTS: Role = ("shots", &["shots", "nshots", "numshots", "repetitions", "reps"], Header::any);
pub(super) const COUNT0: Role = ("count0", &["count0", "counts0", "n0"], Header::any);
pub(super) const COUNT1: Role = ("count1", &["count1", "counts1", "n1"], Header::any);
pub(super) const P0: Role = ("p0", &["p0"], Header::fraction);
pub(super) const P1: Role = ("p1", &["p1"], Header::fraction);
pub(super) const SIGNAL: Role = ("signal", &["signal"], Header::any);
pub(super) const SIGNAL_ERR: Role = ("signal_err", &["signalerr", "signalerror"], Header::any);
pub(super) const PREP: [Role; 4] = [
    ("prep", &["prep", "preparation"], Header::any),
    ("prep_x", &["prepx"], Header::any),
    ("prep_y", &["prepy"], Header::any),
    ("prep_z", &["prepz"], Header::any),
];
pub(super) const BASIS: [Role; 4] = [
    ("basis", &["basis"], Header::any),
    ("basis_x", &["basisx"], Header::any),
    ("basis_y", &["basisy"], Header::any),
    ("basis_z", &["basisz"], Header::any),
];
pub(super) const IN_PHASE: Role =
    ("i", &["i", "inphase", "signali", "signalreal", "iqreal", "re", "real"], Header::any);
pub(super) const QUADRATURE: Role =
    ("q", &["q", "quadrature", "signalq", "signalimag", "iqimag", "im", "imag"], Header::any);
pub(super) const OUTCOMES: [Role; 6] = [COUNT0, COUNT1, P0, P1, SIGNAL, IN_PHASE];

pub(super) fn means(header: &str, role: Role) -> bool {
    role.1.contains(&Header::parse(header).name.as_str())
}

fn all() -> impl Iterator<Item = Role> {
    [TIME, DETUNING, START, CLOCK, SIDEBAND, WAIT, SHOTS, SIGNAL_ERR, QUADRATURE]
        .into_iter()
        .chain(OUTCOMES)
        .chain(PREP)
        .chain(BASIS)
}

pub(super) fn is_known(header: &str) -> bool {
    all().any(|role| means(header, role))
}

/// The quanta that a sideband adds, from `red`, `blue` or `carrier`, `rsb2`, `2nd blue`, or a whole number.
pub fn sideband_order(text: &str) -> Option<i32> {
    let text = text.trim().to_lowercase().replace('−', "-");
    let digits: String = text.chars().filter(char::is_ascii_digit).collect();
    let steps = if digits.is_empty() { 1 } else { digits.parse().ok()? };
    let is_filler = |word: &&str| ["", "sideband", "sb", "st", "nd", "rd", "th"].contains(word);
    let words: Vec<&str> = text.split(|c: char| !c.is_alphabetic()).filter(|word| !is_filler(word)).collect();
    let order = match words[..] {
        [] => text.parse::<f64>().ok().filter(|order| order.fract() == 0.0)? as i32,
        ["carrier" | "car" | "c"] if digits.is_empty() => 0,
        ["red" | "rsb" | "r"] => -steps,
        ["blue" | "bsb" | "b"] => steps,
        _ => return None,
    };
    (order.unsigned_abs() <= HIGHEST_SIDEBAND).then_some(order)
}

fn check_known(flag: &str, header: &str) -> Result<(), InputError> {
    let mend = "Before the `=` comes time_us, start_us, detuning_mhz, wait_us or clock_s, with any unit; or sideband, shots, count0, \
                count1, p0, p1, signal, signal_err, i, q, prep or basis";
    let unknown = || InputError::new(flag, format!("{} is not a column that iontwin knows", quoted(header)), mend);
    is_known(header).then_some(()).ok_or_else(unknown)
}

/// Adds a column of `rows` cells that all hold `value`, unless the table has one with that meaning. Files that are fitted
/// together share their flags, and only some may lack it.
pub(super) fn add_constant(table: &mut Table, header: &str, value: &str, rows: usize) -> Result<(), InputError> {
    check_known("--constant", header)?;
    let is_direction = means(header, PREP[0]) || means(header, BASIS[0]);
    let cell = match value.trim().parse::<f64>() {
        Ok(number) if number.is_finite() && !is_direction => Cell::Number(number),
        _ if means(header, SIDEBAND) && sideband_order(value).is_some() => Cell::Text(value.into()),
        _ if is_direction && iontwin_lab::Setting::axis(value).is_some() => Cell::Text(value.into()),
        _ => {
            let mend = "Give a number, with the unit in the name, as in `time_us=9`; or an axis, as in `prep=x+`";
            return Err(InputError::new("--constant", format!("{header} cannot be {}", quoted(value)), mend));
        }
    };
    let role = all().find(|&role| means(header, role));
    let has_that_meaning =
        |name: &str| role.is_some_and(|role| means(name, role) && role.2(&Header::parse(name).unit).is_some());
    if let Some(own) = table.columns.iter().find(|column| has_that_meaning(&column.name)) {
        let warning =
            format!("{}: it has the column {}, so `--constant {header}` is not used", table.file, quoted(&own.written));
        table.warnings.push(warning);
        return Ok(());
    }
    table.push(header, vec![cell; rows]);
    let added = table.columns.len() - 1;
    give_meaning(table, added, header);
    Ok(())
}

fn give_meaning(table: &mut Table, column: usize, header: &str) {
    // The padding marks the column as mapped even if its name does not change, so that it wins over its rivals.
    table.columns[column].name = format!("{header} ");
}

/// Gives the column that `source` names, or numbers from 1, the meaning of `header`.
pub(super) fn map_column(table: &mut Table, header: &str, source: &str) -> Result<(), InputError> {
    check_known("--column", header)?;
    let source = source.trim().trim_start_matches('/');
    let named = table.columns.iter().position(|column| column.written.eq_ignore_ascii_case(source));
    let numbered = || source.parse::<usize>().ok()?.checked_sub(1).filter(|&index| index < table.columns.len());
    let Some(index) = named.or_else(numbered) else {
        return Err(
            table.error(format!("there is no column {}", quoted(source)), format!("Choose from {}", table.listing()))
        );
    };
    give_meaning(table, index, header);
    Ok(())
}

pub(super) fn missing(table: &Table, what: &str, example: &str, part_of_matrix: &str) -> InputError {
    let error = if table.is_matrix {
        let mend =
            format!("Pass `--column {example}={part_of_matrix}`, or write `time_us\\detuning_mhz\\p0` in its corner");
        table.error(format!("the matrix does not say its {what} and unit"), mend + ", with its real units and outcome")
    } else {
        let mend = format!(
            "Name one like `{example}`, pass `--column {example}=NAME`, or give every row one value with `--constant {example}=VALUE`"
        );
        table.error(format!("there is no {what} column among {}", table.listing()), mend)
    };
    error.at("header")
}
