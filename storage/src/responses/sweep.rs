//! A network analyser's table: a magnitude with or without a phase, or a real and an imaginary part.

use super::{chosen, sorted_numbers, words};
use crate::Table;
use crate::table::{Column, Header};
use iontwin_lab::{InputError, MeasuredResponse, quoted};
use std::f64::consts::PI;

/// What a column holds.
#[derive(Clone, Copy, PartialEq)]
enum Part {
    Real,
    Imaginary,
    Phase,
    Decibels,
    Ratio,
}

fn has_a_word(column: &Column, stems: &[&str]) -> bool {
    words(column).split(|c: char| !c.is_alphanumeric() && c != '°').any(|word| stems.contains(&word))
}

/// A heading such as `Trace 2: Gain: Phase (°)` has the words of several, so the most telling comes first.
fn part(column: &Column) -> Option<Part> {
    let by_its_words: [(Part, &[&str]); 5] = [
        (Part::Imaginary, &["im", "imag", "imaginary"]),
        (Part::Real, &["re", "real"]),
        (Part::Phase, &["phase", "deg", "degree", "degrees", "°", "ang", "angle", "arg", "rad"]),
        (Part::Decibels, &["db", "logmag"]),
        (Part::Ratio, &["mag", "magnitude", "gain", "amplitude", "ratio", "abs", "lin", "linear"]),
    ];
    by_its_words.into_iter().find(|(_, stems)| has_a_word(column, stems)).map(|(part, _)| part)
}

/// A sweep from the rows' `frequencies` and complex values, as magnitude and phase. A row at 0 Hz says only what the gain is.
pub(super) fn of_rows(rows: impl Iterator<Item = (f64, f64, Option<f64>)>) -> MeasuredResponse {
    let rows: Vec<_> = rows.filter(|row| row.0 > 0.0).collect();
    MeasuredResponse::Sweep {
        frequencies: rows.iter().map(|row| row.0).collect(),
        magnitudes: rows.iter().map(|row| row.1).collect(),
        phases: rows.iter().map(|row| row.2).collect(),
    }
}

pub(super) fn from_decibels(decibels: f64) -> f64 {
    10f64.powf(decibels / 20.0)
}

pub(super) fn from_table(
    table: &Table,
    frequency: &Column,
    trace: Option<&str>,
    warnings: &mut Vec<String>,
) -> Result<MeasuredResponse, InputError> {
    let unit = Header::parse(&frequency.written).unit;
    let to_ours = Header::frequency(if unit.is_empty() { "hz" } else { &unit }).ok_or_else(|| {
        let cause = format!("column {} has a unit that is no frequency", quoted(&frequency.written));
        table.error(cause, "Name it like `frequency_hz`").at("header")
    })?;
    let others = || table.columns.iter().filter(|column| !std::ptr::eq(*column, frequency));
    // A reflection is never the filter's response.
    let trace = trace.or(others().any(|column| has_a_word(column, &["s21"])).then_some("s21"));
    let with = |parts: &[Part]| -> Vec<&Column> {
        let is_one = |column: &&Column| part(column).is_some_and(|part| parts.contains(&part));
        others().filter(is_one).filter(|column| !has_a_word(column, &["s11", "s22"])).collect()
    };
    let one_of = |parts: &[Part], what: &str| match with(parts)[..] {
        [only] if trace.is_none() || parts == [Part::Phase] => Ok(only),
        _ => chosen(table, with(parts), trace, what),
    };
    let magnitudes = if with(&[Part::Decibels]).is_empty() { Part::Ratio } else { Part::Decibels };
    if with(&[magnitudes]).is_empty() && !with(&[Part::Real]).is_empty() {
        let used = [frequency, one_of(&[Part::Real], "real part")?, one_of(&[Part::Imaginary], "imaginary part")?];
        let numbers = sorted_numbers(table, &used, warnings)?;
        let row = |row: usize| {
            (
                numbers[0][row] * to_ours,
                numbers[1][row].hypot(numbers[2][row]),
                Some(numbers[2][row].atan2(numbers[1][row])),
            )
        };
        return Ok(of_rows((0..numbers[0].len()).map(row)));
    }
    let magnitude = one_of(&[magnitudes], "magnitude")?;
    let phase = (!with(&[Part::Phase]).is_empty()).then(|| one_of(&[Part::Phase], "phase")).transpose()?;
    let numbers = sorted_numbers(table, &Vec::from_iter([frequency, magnitude].into_iter().chain(phase)), warnings)?;
    // No ratio of amplitudes is negative, and a low-pass filter's decibels always come to be.
    let is_in_decibels = magnitudes == Part::Decibels || numbers[1].iter().any(|&value| value < 0.0);
    let to_radians = match phase {
        Some(phase) if has_a_word(phase, &["rad", "radian", "radians"]) => 1.0,
        Some(phase)
            if !has_a_word(phase, &["deg", "degree", "degrees", "°"])
                && numbers[2].iter().all(|value| value.abs() < 8.0 * PI) =>
        {
            let cause = format!("column {} could be in degrees or in radians", quoted(&phase.written));
            return Err(table.error(cause, "Name it `phase_deg` or `phase_rad`").at("header"));
        }
        _ => PI / 180.0,
    };
    let row = |row: usize| {
        let magnitude = if is_in_decibels { from_decibels(numbers[1][row]) } else { numbers[1][row] };
        (numbers[0][row] * to_ours, magnitude, numbers.get(2).map(|phases| phases[row] * to_radians))
    };
    Ok(of_rows((0..numbers[0].len()).map(row)))
}
