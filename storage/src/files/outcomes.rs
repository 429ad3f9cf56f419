//! What each row gave: counts, fractions, a signal or an I/Q pair.

use super::ReadOptions;
use super::columns::{Found, Reader};
use super::roles::{COUNT0, COUNT1, OUTCOMES, QUADRATURE, Role, SHOTS, SIGNAL_ERR, means, missing};
use crate::table::Column;
use crate::{Cell, Table};
use iontwin_lab::{InputError, MAX_SHOTS, Outcome, Row, Setting};

/// Correcting for readout errors moves a probability outside 0 to 1 by at most about this much.
const LARGEST_OVERSHOOT: f64 = 0.25;
/// A smaller overshoot is rounding.
const ROUNDING: f64 = 1e-9;
/// An error bar of zero becomes this share of the largest. A fit knows one so small for what it is.
const NO_ERROR_BAR: f64 = 1e-6;
/// A first guess at the noise lies within these shares of the signal's range.
const GUESSED_NOISE: (f64, f64) = (0.01, 0.15);

/// The columns that hold the outcome.
#[derive(Clone, Copy)]
enum Kind<'a> {
    Counts { zeros: Option<Found<'a>>, ones: Option<Found<'a>> },
    Fraction { column: Found<'a>, is_of_ones: bool },
    Signal { value: Found<'a>, err: Option<Found<'a>> },
    Quadratures([Found<'a>; 2]),
}

pub(super) struct Outcomes<'a> {
    kind: Kind<'a>,
    shots: Option<Found<'a>>,
    options: &'a ReadOptions,
    /// What count0 and count1 add up to, if that is the same in every row that has both.
    usual_total: Option<f64>,
}

/// One row's outcome, before the other rows are known.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub shots: u32,
    /// The count of +1, the signal, or I.
    value: f64,
    /// The signal's error, or Q.
    partner: f64,
}

impl Reading {
    /// A row that holds it until the others are known, so that a long table is not kept twice.
    pub fn parked(self, setting: Setting) -> Row {
        Row { setting, outcome: Outcome::Signal { value: self.value, err: self.partner } }
    }

    fn of(parked: &Row) -> Self {
        let partner = if let Outcome::Signal { err, .. } = parked.outcome { err } else { 0.0 };
        Self { shots: parked.setting.shots, value: parked.value(), partner }
    }
}

/// Undoes the rounding error of a fraction times its shots.
pub(super) fn snapped(count: f64) -> f64 {
    if (count - count.round()).abs() < 1e-6 { count.round() } else { count }
}

/// Whether a cell holds nothing, or what programs write for nothing.
fn is_blank(row: usize, (column, _): Found) -> bool {
    column.cells[row] == Cell::Empty || column.cells[row].number().is_some_and(f64::is_nan)
}

impl<'a> Kind<'a> {
    fn find(reader: &mut Reader<'a>, options: &ReadOptions) -> Result<Self, InputError> {
        let is_mapped = |role: Role| options.columns.iter().any(|(header, _)| means(header, role));
        let (table, mut roles) = (reader.table, OUTCOMES);
        roles.sort_by_key(|&role| !is_mapped(role));
        for role in roles {
            let Some(found) = reader.take(role)? else { continue };
            return Ok(match role.0 {
                "count0" if is_mapped(COUNT0) == is_mapped(COUNT1) => {
                    Self::Counts { zeros: Some(found), ones: reader.take(COUNT1)? }
                }
                "count0" => Self::Counts { zeros: Some(found), ones: None },
                "count1" => Self::Counts { zeros: None, ones: Some(found) },
                "p0" | "p1" => Self::Fraction { column: found, is_of_ones: role.0 == "p1" },
                "signal" => Self::Signal { value: found, err: reader.take(SIGNAL_ERR)? },
                _ => match reader.take(QUADRATURE)? {
                    Some(quadrature) => Self::Quadratures([found, quadrature]),
                    None if is_mapped(role) => return Err(missing(table, "Q", "q", "cells")),
                    // A lone `i` is a row's number.
                    None => break,
                },
            });
        }
        let source = if table.is_matrix { "cells" } else { "NAME" };
        let cause = format!("none of {} says which outcome was counted", table.listing());
        let mend = format!(
            "Name it count0 or p0 (for |0⟩, or +1 along the basis), count1 or p1, signal, or i and q; or pass `--column count0={source}` or the like"
        );
        Err(table.error(cause, mend).at("header"))
    }
}

impl<'a> Outcomes<'a> {
    pub fn find(reader: &mut Reader<'a>, options: &'a ReadOptions) -> Result<Self, InputError> {
        let (shots, kind) = (reader.take(SHOTS)?, Kind::find(reader, options)?);
        let mut usual_total = None;
        let needs_shots = match kind {
            Kind::Counts { zeros: Some(zeros), ones: Some(ones) } => {
                let pairs = zeros.0.cells.iter().zip(&ones.0.cells);
                let mut totals = pairs.filter_map(|(a, b)| Some(a.number()? + b.number()?).filter(|&sum| sum > 0.0));
                usual_total = totals.next().filter(|&first| totals.all(|total| total == first));
                false
            }
            Kind::Counts { .. } => true,
            Kind::Fraction { .. } => !options.estimate_noise,
            Kind::Signal { .. } | Kind::Quadratures(_) => false,
        };
        if needs_shots && shots.is_none() && options.shots.is_none() {
            let mend = "Add a `shots` column, or pass `--shots N`. For a fraction, `--estimate-noise` does without";
            return Err(reader.table.error("the number of shots is not given", mend).at("header"));
        }
        Ok(Self { kind, shots, options, usual_total })
    }

    /// The columns without which a row says nothing.
    pub fn needed(&self) -> Vec<&'a Column> {
        let (first, second) = match self.kind {
            Kind::Counts { zeros: Some(_), ones: Some(_) } => return Vec::new(),
            Kind::Counts { zeros, ones } => (zeros, ones),
            Kind::Fraction { column, .. } => (Some(column), None),
            Kind::Signal { value, err } => (Some(value), err),
            Kind::Quadratures([i, q]) => (Some(i), Some(q)),
        };
        [first, second, self.shots].into_iter().flatten().map(|found| found.0).collect()
    }

    /// `None` if the row was not measured.
    pub fn of(&self, reader: &Reader, row: usize) -> Result<Option<Reading>, InputError> {
        let stated =
            self.shots.filter(|&shots| !is_blank(row, shots)).map(|shots| reader.whole(row, shots)).transpose()?;
        let given = self.options.shots.map(f64::from);
        if stated == Some(0.0) {
            return Ok(None);
        } else if let Some((stated, given)) = stated.zip(given).filter(|(stated, given)| stated != given) {
            let error = reader.table.error(format!("the row has {stated} shots, not {given}"), "Leave out `--shots`");
            return Err(error.at(reader.table.row_place(row)));
        }
        let mut shots = stated.or(given).unwrap_or(1.0);
        let (value, partner) = match self.kind {
            Kind::Counts { zeros, ones } => {
                let Some((zeros, total)) = self.counts(reader, row, [zeros, ones], stated.or(given))? else {
                    return Ok(None);
                };
                shots = total;
                (zeros, 0.0)
            }
            Kind::Fraction { column, is_of_ones } => {
                let fraction = reader.number(row, column)?;
                if !(-LARGEST_OVERSHOOT..=1.0 + LARGEST_OVERSHOOT).contains(&fraction) {
                    return Err(reader.fault(row, format!("p{} is {fraction}, outside 0 to 1", u8::from(is_of_ones))));
                }
                (snapped(shots * if is_of_ones { 1.0 - fraction } else { fraction }), 0.0)
            }
            Kind::Signal { value, err } => {
                let (value, err) = (reader.number(row, value)?, err.map_or(Ok(0.0), |err| reader.number(row, err))?);
                if err < 0.0 {
                    return Err(reader.fault(row, format!("the signal's error is {err}, below zero")));
                }
                (value, err)
            }
            Kind::Quadratures([i, q]) => (reader.number(row, i)?, reader.number(row, q)?),
        };
        if !(1.0..=f64::from(MAX_SHOTS)).contains(&shots) {
            return Err(reader.fault(row, format!("{shots} shots is outside 1 to {MAX_SHOTS}")));
        } else if value.abs().max(partner.abs()) >= 1e100 {
            return Err(reader.fault(row, "a value is not a number below 1e100".into()));
        }
        Ok(Some(Reading { shots: shots as u32, value, partner }))
    }

    /// The count of +1 and the shots. A count that is left blank is what the other leaves of the shots.
    fn counts(
        &self,
        reader: &Reader,
        row: usize,
        columns: [Option<Found>; 2],
        shots: Option<f64>,
    ) -> Result<Option<(f64, f64)>, InputError> {
        let count = |which: usize| {
            let Some(found) = columns[which].filter(|&found| !is_blank(row, found)) else { return Ok(None) };
            let (count, most) = (reader.number(row, found)?, shots.unwrap_or(f64::INFINITY));
            match shots {
                _ if (0.0..=most).contains(&count) => reader.whole(row, found).map(Some),
                Some(shots) => {
                    Err(reader.fault(row, format!("count{which} is {count}, outside 0 to its {shots} shots")))
                }
                None => Err(reader.fault(row, format!("count{which} is {count}, below zero"))),
            }
        };
        let counts = (count(0)?, count(1)?);
        // With no shots stated, a lone count is whole only if it is all that the other rows add up to.
        let total = shots.or(self.usual_total.filter(|&usual| counts.0.or(counts.1) == Some(usual)));
        Ok(match (counts, total) {
            ((Some(0.0), Some(0.0)), _) => None,
            ((Some(zeros), Some(ones)), _) if shots.is_none_or(|shots| zeros + ones == shots) => {
                Some((zeros, zeros + ones))
            }
            ((Some(_), Some(_)), Some(shots)) => {
                return Err(reader.fault(row, format!("count0 and count1 do not add up to {shots} shots")));
            }
            ((Some(zeros), None), Some(total)) => Some((zeros, total)),
            ((None, Some(ones)), Some(total)) => Some((total - ones, total)),
            _ => None,
        })
    }

    /// Gives the `rows`, which are [`Reading::parked`], their outcomes. Says whether their noise is left to the fit.
    pub fn finish(&self, table: &Table, rows: &mut [Row], warnings: &mut Vec<String>) -> bool {
        let set = |rows: &mut [Row], outcome: &dyn Fn(&Reading) -> Outcome| {
            rows.iter_mut().for_each(|row| row.outcome = outcome(&Reading::of(row)));
        };
        let unweighted = |rows: &mut [Row], value: &dyn Fn(&Reading) -> f64| {
            set(rows, &|reading| Outcome::Signal { value: value(reading), err: 1.0 });
            let err = guess_at_the_noise(rows);
            set(rows, &|reading| Outcome::Signal { value: reading.value, err });
            true
        };
        let largest = |of: &dyn Fn(&Reading) -> f64| rows.iter().map(|row| of(&Reading::of(row))).fold(0.0, f64::max);
        let fraction = |reading: &Reading| reading.value / f64::from(reading.shots);
        match self.kind {
            Kind::Quadratures(_) => {
                let [cos, sin] = principal_axis(rows);
                return unweighted(rows, &|reading| cos * reading.value + sin * reading.partner);
            }
            Kind::Signal { .. } => match NO_ERROR_BAR * largest(&|reading| reading.partner) {
                least if least == 0.0 || self.options.estimate_noise => {
                    return unweighted(rows, &|reading| reading.value);
                }
                least => {
                    set(rows, &|reading| Outcome::Signal { value: reading.value, err: reading.partner.max(least) })
                }
            },
            _ if self.options.estimate_noise => return unweighted(rows, &fraction),
            _ => match largest(&|reading| (fraction(reading) - 0.5).abs() - 0.5) {
                overshoot if overshoot > ROUNDING => {
                    warnings.push(format!(
                        "{}: probabilities lie up to {overshoot:.3} outside 0 to 1, as after a correction for readout errors. They are fitted as a signal; the raw counts would be better",
                        table.file
                    ));
                    set(rows, &|reading| mitigated(fraction(reading), reading.shots, overshoot));
                }
                _ => set(rows, &|reading| {
                    let shots = f64::from(reading.shots);
                    let count = reading.value.clamp(0.0, shots);
                    Outcome::Count(if self.options.swap_outcomes { shots - count } else { count })
                }),
            },
        }
        false
    }
}

/// A probability p that was corrected for a readout error ε, as a signal.
///
/// The raw fraction was q = ε + (1 − 2ε)·p, so p's error is √(q(1 − q)/shots)/(1 − 2ε). No p can overshoot by more
/// than about ε, and few come near that, so ε is taken as twice the largest `overshoot`.
fn mitigated(probability: f64, shots: u32, overshoot: f64) -> Outcome {
    let shots = f64::from(shots);
    let error = (2.0 * overshoot).max(1.0 / (shots + 2.0)).min(LARGEST_OVERSHOOT);
    let raw = error + (1.0 - 2.0 * error) * probability.clamp(0.0, 1.0);
    Outcome::Signal { value: probability, err: (raw * (1.0 - raw) / shots).sqrt() / (1.0 - 2.0 * error) }
}

/// The direction in the I/Q plane along which the rows vary most, which joins the two states: tan 2θ = 2·IQ/(I² − Q²).
fn principal_axis(parked: &[Row]) -> [f64; 2] {
    let mean = |of: &dyn Fn(&Reading) -> f64| {
        parked.iter().map(|row| of(&Reading::of(row))).sum::<f64>() / parked.len() as f64
    };
    let (mean_i, mean_q) = (mean(&|reading| reading.value), mean(&|reading| reading.partner));
    let across = mean(&|reading| 2.0 * (reading.value - mean_i) * (reading.partner - mean_q));
    let along = mean(&|reading| (reading.value - mean_i).powi(2) - (reading.partner - mean_q).powi(2));
    let (sin, cos) = (across.atan2(along) / 2.0).sin_cos();
    [cos, sin]
}

/// The scatter of each row about its neighbours in time. A second difference of pure noise has six times its variance.
fn guess_at_the_noise(rows: &[Row]) -> f64 {
    let key = |Row { setting, .. }: &Row| (setting.prep, setting.basis, setting.detuning, setting.start, setting.time);
    let mut rows: Vec<&Row> = rows.iter().collect();
    rows.sort_by(|a, b| key(a).partial_cmp(&key(b)).unwrap_or(std::cmp::Ordering::Equal));
    let squares = rows.array_windows().map(|[a, b, c]| (a.value() - 2.0 * b.value() + c.value()).powi(2) / 6.0);
    let scatter = (squares.sum::<f64>() / rows.len() as f64).sqrt();
    let (low, high) =
        rows.iter().fold((f64::MAX, f64::MIN), |(low, high), row| (low.min(row.value()), high.max(row.value())));
    let range = if high - low > 1e-90 { high - low } else { 1.0 };
    scatter.clamp(GUESSED_NOISE.0 * range, GUESSED_NOISE.1 * range)
}
