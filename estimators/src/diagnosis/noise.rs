//! Signals whose error bars are missing or too small. Their noise is taken from a fit's residuals.
//!
//! It is taken as a function of the fitted value, since projection noise and photon noise both depend on that.

use super::Diagnosis;
use crate::layout::rows;
use crate::series::{interpolate, mean, quantile, rms};
use crate::{Assessment, DecayFit, HamiltonianFit, LindbladFit, MotionFit, PulseFit, RabiFit, SetAside};
use iontwin_lab::{Measurements, Outcome, Row, Setting};

/// An error bar below this share of the usual ones comes from √(p(1 − p)/N) at a measured p of 0 or 1.
const VANISHING: f64 = 0.02;
/// Error bars are too small for a fit to find its way if even the smoothest stretches scatter this many times as much.
const HOPELESSLY_SMALL: f64 = 30.0;
/// The noise is found in up to this many ranges of the fitted value, each of at least this many rows.
const MOST_RANGES: usize = 6;
const ROWS_PER_RANGE: usize = 60;
/// In none is it below this share of the whole's. Where counts seldom vary, the odd one that does would look like a stray.
const QUIETEST: f64 = 0.45;
/// It is found afresh after each refit, until the reduced χ² is within this factor of 1, or this many times.
const SETTLED: f64 = 1.25;
const MOST_ROUNDS: usize = 4;
/// Stated error bars are blamed from this reduced χ² on.
const TOO_SMALL: f64 = 2.0;
/// Residuals this many times the scatter between neighbours are a wrong model's, and no noise.
const NOT_NOISE: f64 = 1.6;

/// A fit's result.
pub(super) trait Fitted {
    /// Its verdict, its value for each row, and the rows that it set aside.
    fn parts(&mut self) -> (&mut Assessment, &[f64], &[SetAside]);
}

macro_rules! fitted {
    ($($result:ty),*) => {$(
        impl Fitted for $result {
            fn parts(&mut self) -> (&mut Assessment, &[f64], &[SetAside]) {
                (&mut self.assessment, &self.fitted, &self.set_aside)
            }
        }
    )*};
}

fitted!(HamiltonianFit, PulseFit, LindbladFit, RabiFit, DecayFit, MotionFit);

fn error_bar(row: &Row) -> Option<f64> {
    if let Outcome::Signal { err, .. } = row.outcome { Some(err) } else { None }
}

fn with_error_bars(table: &Measurements, of: impl Fn(usize, f64) -> f64) -> Measurements {
    let change = |index: usize, row: Row| match row.outcome {
        Outcome::Signal { value, err } => Row { outcome: Outcome::Signal { value, err: of(index, err) }, ..row },
        Outcome::Count(_) => row,
    };
    table.changed(change).unwrap_or_else(|_| table.clone())
}

/// Each row's miss of the line through its two neighbours, scaled so that pure noise gives its own size.
///
/// Neighbours differ in the last of the values that `order` gives.
fn roughness(table: &Measurements, order: fn(&Setting) -> [f64; 3]) -> Vec<f64> {
    let key = |row: &&Row| (row.setting.prep, row.setting.basis, order(&row.setting));
    let mut rows: Vec<&Row> = table.rows().iter().collect();
    rows.sort_by(|a, b| key(a).partial_cmp(&key(b)).unwrap_or(std::cmp::Ordering::Equal));
    rows.array_windows().map(|[a, b, c]| (a.value() - 2.0 * b.value() + c.value()).abs() / 6f64.sqrt()).collect()
}

fn along_the_time(setting: &Setting) -> [f64; 3] {
    [setting.detuning, setting.start, setting.time]
}

/// The noise that a `roughness` shows. A fifth of Gaussian misses are within a quarter of their standard deviation.
fn smoothest(roughness: Vec<f64>) -> f64 {
    4.0 * quantile(roughness, 0.2)
}

/// Whether a table's error bars account for the scatter between its neighbouring detunings, where the signal is smoothest.
fn is_as_noisy_as_stated(table: &Measurements) -> bool {
    /// With this many rows that scatter is known to 7%.
    const ENOUGH_ROWS: usize = 1000;
    /// Just under the least factor for which error bars are blamed.
    const WITHIN: f64 = 1.3;
    let across = smoothest(roughness(table, |setting| [setting.start, setting.time, setting.detuning]));
    table.rows().len() >= ENOUGH_ROWS && across < WITHIN * quantile(table.rows().iter().filter_map(error_bar), 0.5)
}

/// Why a table's error bars cannot be used as they are.
#[derive(Clone, Copy, PartialEq)]
enum Doubt {
    Missing,
    SomeVanish,
    AllTooSmall,
}

/// The doubt about a table, if there is any, and error bars to start from.
fn doubt(table: &Measurements) -> Option<(Doubt, Measurements)> {
    let usual = table.is_analogue().then(|| quantile(table.rows().iter().filter_map(error_bar), 0.8))?;
    let smoothest = || smoothest(roughness(table, along_the_time));
    if table.is_noise_unknown() {
        Some((Doubt::Missing, table.clone()))
    } else if smoothest() > HOPELESSLY_SMALL * usual {
        let noise = smoothest();
        Some((Doubt::AllTooSmall, with_error_bars(table, |_, _| noise)))
    } else if table.rows().iter().filter_map(error_bar).any(|err| err < VANISHING * usual) {
        Some((Doubt::SomeVanish, with_error_bars(table, |_, err| err.max(usual))))
    } else {
        None
    }
}

/// The `table` with error bars from its residuals about `fitted`, of whose variance the fit has `absorbed` a share.
fn reweighted(table: &Measurements, fitted: &[f64], is_kept: impl Fn(usize) -> bool, absorbed: f64) -> Measurements {
    let mut rows: Vec<usize> = (0..fitted.len()).filter(|&row| is_kept(row)).collect();
    rows.sort_by(|&a, &b| fitted[a].total_cmp(&fitted[b]));
    let noise =
        |rows: &[usize]| rms(rows.iter().map(|&row| table.rows()[row].value() - fitted[row])) / (1.0 - absorbed).sqrt();
    // Data with no noise at all still need an error bar.
    let least = (QUIETEST * noise(&rows)).max(1e-6 * (fitted[rows[rows.len() - 1]] - fitted[rows[0]]));
    let ranges = rows.chunks(rows.len().div_ceil((rows.len() / ROWS_PER_RANGE).clamp(1, MOST_RANGES)));
    let (levels, noises): (Vec<f64>, Vec<f64>) =
        ranges.map(|rows| (mean(rows.iter().map(|&row| fitted[row])), noise(rows).max(least))).unzip();
    with_error_bars(table, |row, _| interpolate(&levels, &noises, fitted[row]))
}

/// The tables that `are_doubted`, reweighted by `result`. `None` if it has nothing to go by, or misses by more than noise.
fn from_the_residuals(
    tables: &[Measurements],
    are_doubted: &[bool],
    result: &mut impl Fitted,
) -> Option<Vec<Measurements>> {
    let (assessment, fitted, set_aside) = result.parts();
    let rows: Vec<(usize, usize, &Row)> = (tables.iter().enumerate())
        .flat_map(|(table, rows)| rows.rows().iter().enumerate().map(move |(index, row)| (table, index, row)))
        .collect();
    (fitted.len() == rows.len()).then_some(())?;
    let is_kept = |table: usize, row: usize| {
        !set_aside
            .iter()
            .any(|run| run.file.unwrap_or(1) == table + 1 && (run.rows[0]..=run.rows[1]).contains(&(row + 1)))
    };
    // The reduced χ² is over the degrees of freedom, and this mean is over the rows.
    let kept = rows.iter().zip(fitted).filter(|((table, index, _), _)| is_kept(*table, *index));
    let per_row = mean(kept.map(|((_, _, row), &fitted)| crate::residual(row, fitted).powi(2)));
    let absorbed = (1.0 - per_row / assessment.chi2_reduced.max(f64::MIN_POSITIVE)).clamp(0.0, 0.9);
    let mut first = 0;
    let of_table = |(index, table): (usize, &Measurements)| {
        let own = &fitted[first..first + table.rows().len()];
        first += own.len();
        if !are_doubted[index] || !(0..own.len()).any(|row| is_kept(index, row)) {
            return Some(table.clone());
        }
        let again = reweighted(table, own, |row| is_kept(index, row), absorbed);
        (rms(again.rows().iter().filter_map(error_bar)) <= NOT_NOISE * rms(roughness(table, along_the_time)))
            .then_some(again)
    };
    tables.iter().enumerate().map(of_table).collect()
}

/// Fits `tables` again and again, with the noise of those that `are_doubted` from the last fit. Gives the last tables too.
fn settled<F: Fitted>(
    mut tables: Vec<Measurements>,
    are_doubted: &[bool],
    mut result: F,
    fit: &impl Fn(&[Measurements]) -> F,
) -> (F, Vec<Measurements>) {
    for round in 0..MOST_ROUNDS {
        if round > 0 && result.parts().0.chi2_reduced.ln().abs() < SETTLED.ln() {
            break;
        }
        let Some(again) = from_the_residuals(&tables, are_doubted, &mut result) else { break };
        tables = again;
        result = fit(&tables);
    }
    (result, tables)
}

/// What `fit` gives with error bars that can be believed. It says so wherever those are not the tables' own.
pub(super) fn with_sound_noise<F: Fitted>(tables: &[Measurements], fit: impl Fn(&[Measurements]) -> F) -> F {
    let doubts: Vec<_> = tables.iter().map(doubt).collect();
    let has = |kind: Doubt| doubts.iter().flatten().any(|(doubt, _)| *doubt == kind);
    let noise_of = |tables: &[Measurements]| rms(rows(tables).filter_map(error_bar));
    let (mut result, used) = if doubts.iter().all(Option::is_none) {
        let mut first = fit(tables);
        let assessment = first.parts().0.clone();
        let are_signals: Vec<bool> = tables.iter().map(Measurements::is_analogue).collect();
        let may_be_noisier = |table: &Measurements| table.is_analogue() && !is_as_noisy_as_stated(table);
        let is_suspect =
            !assessment.is_ok() && assessment.chi2_reduced > TOO_SMALL && tables.iter().any(may_be_noisier);
        let Some(reweighted) = is_suspect.then(|| from_the_residuals(tables, &are_signals, &mut first)).flatten()
        else {
            return first;
        };
        // The stated error bars may still be right about which rows are the better ones.
        let factor = assessment.chi2_reduced.sqrt();
        let scaled: Vec<_> = tables.iter().map(|table| with_error_bars(table, |_, err| factor * err)).collect();
        let (mut second, mut used) = (fit(&scaled), scaled);
        if !second.parts().0.is_ok() {
            (second, used) = settled(reweighted.clone(), &are_signals, fit(&reweighted), &fit);
        }
        if !second.parts().0.is_ok() {
            return first;
        }
        (second.parts().0.chi2_reduced, second.parts().0.p_value) = (assessment.chi2_reduced, assessment.p_value);
        (second, used)
    } else {
        let starts: Vec<_> = doubts
            .iter()
            .zip(tables)
            .map(|(doubt, table)| doubt.as_ref().map_or(table, |doubt| &doubt.1).clone())
            .collect();
        let (first, are_doubted) = (fit(&starts), Vec::from_iter(doubts.iter().map(Option::is_some)));
        settled(starts, &are_doubted, first, &fit)
    };
    let (noise, factor) = (noise_of(&used), noise_of(&used) / noise_of(tables));
    let assessment = result.parts().0;
    if has(Doubt::Missing) {
        assessment.warnings.push(format!(
            "The signal has no error bars, so its noise was estimated from the residuals: {noise:.2e} RMS. χ² is then near 1 by construction, and only a pattern in the residuals can show a misfit."
        ));
    } else if has(Doubt::SomeVanish) {
        assessment.warnings.push(format!(
            "Some error bars are far too small, as √(p(1 − p)/N) is where p is 0 or 1. So the noise was estimated from the residuals: {noise:.2e} RMS. The counts themselves would be better."
        ));
    } else if has(Doubt::AllTooSmall) && factor * factor < TOO_SMALL {
        // The signal was only changing fast from row to row.
        return fit(tables);
    } else if assessment.is_ok() {
        assessment.diagnose(Diagnosis::ErrorBarsTooSmall { factor });
        if has(Doubt::AllTooSmall) {
            (assessment.chi2_reduced, assessment.p_value) = (factor * factor, 0.0);
        }
    }
    result
}
