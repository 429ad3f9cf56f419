//! The usual convention errors in a file, which a bad fit tests before it blames the lab.
//!
//! Each is undone, and the data are fitted again. If that cures the misfit, it is the diagnosis.

use crate::layout::{LEAST_TILT, rows};
use crate::series::{distinct, extent, mean, quantile};
use crate::{Assessment, rabi};
use iontwin_lab::{Measurements, Row};
use rayon::prelude::*;
use std::f64::consts::TAU;

/// A convention error leaves at least this reduced χ².
const LEAST_MISFIT: f64 = 1.5;
/// Undoing a convention error leaves less than this share of the excess χ².
const LEFT_BY_A_CURE: f64 = 0.1;
/// Detunings that lie this many times their range, or this many cycles over the longest row, from zero may hold a carrier.
const CARRIER_DISTANCE: f64 = 10.0;
/// A row is too short for anything to have happened if it is within this share of the longest.
const SHORT_ROW: f64 = 0.02;
/// The outcomes are swapped if such rows read below the first of these, and all rows below the second.
const SWAPPED_LEVELS: (f64, f64) = (0.3, 0.5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ConventionError {
    SwappedOutcomes,
    /// Along x, y or z, from 0.
    FlippedBasis(usize),
    /// The file's frequencies are not yet detunings.
    Carrier,
    /// The light's detuning is this many times the file's.
    DetuningFactor(f64),
}

impl ConventionError {
    pub const FLIPPED_BASES: [Self; 3] = [Self::FlippedBasis(1), Self::FlippedBasis(0), Self::FlippedBasis(2)];
    /// A double pass left out, or allowed for twice.
    pub const DETUNING_FACTORS: [Self; 2] = [Self::DetuningFactor(2.0), Self::DetuningFactor(0.5)];

    /// The tables with this error undone, if they could have it.
    fn undone(self, tables: &[Measurements]) -> Option<Vec<Measurements>> {
        let (low, high) = extent(rows(tables).map(|row| row.setting.detuning));
        let (middle, longest) = ((low + high) / 2.0, extent(rows(tables).map(|row| row.setting.time)).1);
        let is_along = |axis: usize| rows(tables).map(move |row| row.setting.basis[axis].abs() > LEAST_TILT);
        let is_possible = match self {
            Self::SwappedOutcomes => !tables.iter().all(Measurements::is_analogue),
            Self::FlippedBasis(axis) => is_along(axis).any(|is_so| is_so) && is_along(axis).any(|is_so| !is_so),
            Self::Carrier => middle.abs() > CARRIER_DISTANCE * (high - low).max(TAU / longest),
            // With one length, a wrong factor looks just like a wrong length, or like a line that is broadened.
            Self::DetuningFactor(_) => {
                high > low && distinct(rows(tables).map(|row| row.setting.time - row.setting.start)).len() > 2
            }
        };
        let undo = |_, mut row: Row| {
            match self {
                Self::SwappedOutcomes => return row.swapped(),
                Self::FlippedBasis(axis) => return row.flipped(axis),
                Self::Carrier => row.setting.detuning -= middle,
                Self::DetuningFactor(factor) => {
                    row.setting.detuning = middle + factor * (row.setting.detuning - middle)
                }
            }
            row
        };
        is_possible.then(|| tables.iter().map(|table| table.changed(undo).ok()).collect())?
    }
}

/// Which of the `suspects` explains a bad fit's `assessment` best: once it is undone, `refit` explains the data.
pub(super) fn find_a_convention_error(
    assessment: &Assessment,
    tables: &[Measurements],
    suspects: &[ConventionError],
    refit: impl Fn(&[Measurements]) -> Assessment + Sync,
) -> Option<ConventionError> {
    (!assessment.is_ok() && assessment.chi2_reduced >= LEAST_MISFIT).then_some(())?;
    let misfit = |suspect: &ConventionError| {
        let after = Some(refit(&suspect.undone(tables)?)).filter(Assessment::has_a_misfit)?;
        let is_cured = after.is_ok() || after.chi2_reduced - 1.0 < LEFT_BY_A_CURE * (assessment.chi2_reduced - 1.0);
        is_cured.then_some((after.chi2_reduced, *suspect))
    };
    let cures: Vec<(f64, ConventionError)> = suspects.par_iter().filter_map(misfit).collect();
    cures.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, error)| error)
}

/// Whether rows in which nothing can have happened read the opposite of what was prepared.
pub(super) fn are_plainly_swapped(measurements: &Measurements) -> bool {
    let overlap = |row: &Row| row.setting.prep[2] * row.setting.basis[2];
    let polar: Vec<&Row> = measurements.rows().iter().filter(|row| overlap(row).abs() > 0.9).collect();
    let length = |row: &Row| row.setting.time - row.setting.start;
    let as_prepared = |row: &&Row| if overlap(row) > 0.0 { row.value() } else { 1.0 - row.value() };
    let longest = extent(polar.iter().map(|row| length(row))).1;
    let short: Vec<f64> = polar.iter().filter(|row| length(row) <= SHORT_ROW * longest).map(as_prepared).collect();
    // A dark ion reads −1 too, but it does so in every row, or in a run of them while the rest are mostly bright.
    let is_mostly_dark = !measurements.is_analogue()
        && mean(polar.iter().map(as_prepared)) < SWAPPED_LEVELS.1
        && quantile(polar.iter().map(as_prepared), 0.99) > SWAPPED_LEVELS.0;
    // A scan that starts late has no such rows, and a free curve would hide a π pulse before its first time.
    let is_an_inverted_chevron = || {
        let steady = rabi::fit_as_given(std::slice::from_ref(measurements), &Default::default());
        steady.assessment.is_ok() && steady.signal_levels.iter().any(|[plus, minus]| plus < minus)
    };
    is_mostly_dark && if short.is_empty() { is_an_inverted_chevron() } else { quantile(short, 0.75) < SWAPPED_LEVELS.0 }
}
