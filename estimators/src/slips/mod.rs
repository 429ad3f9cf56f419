//! The usual slips in a file, which a bad fit tests before it blames the lab.
//!
//! Each is undone, and the data are fitted again. If that cures the misfit, the verdict names the slip and its flag.

mod command;
mod noise;

pub(crate) use command::{Command, is_a_scan, name_the_command};
pub(crate) use noise::{Fitted, with_sound_noise};

use crate::series::{extent, mean, quantile};
use crate::{Assessment, Verdict};
use iontwin_lab::{Measurements, Row};
use rayon::prelude::*;
use std::f64::consts::TAU;

/// A direction is across z if it leans further than this. Less is a rounded or miscalibrated pole.
const LEAST_TILT: f64 = 0.05;
/// A slip leaves at least this reduced χ², and undoing it leaves less than this share of the excess.
const SLIP_MISFIT: f64 = 1.5;
const CURED: f64 = 0.1;
/// Detunings that lie this many times their range, or this many cycles over the longest row, from zero may hold a carrier.
const CARRIER_DISTANCE: f64 = 10.0;
/// A row is too short for anything to have happened if it is within this share of the longest.
const SHORT_ROW: f64 = 0.02;
/// The outcomes are swapped if such rows read below the first of these, and all rows below the second.
const SWAPPED_LEVELS: (f64, f64) = (0.3, 0.5);

/// Whether a direction has a part across z, and so sees the qubit's phase.
pub(crate) fn is_transverse(direction: [f64; 3]) -> bool {
    direction[0].powi(2) + direction[1].powi(2) > LEAST_TILT.powi(2)
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Slip {
    SwappedOutcomes,
    /// Along x, y or z, from 0.
    FlippedBasis(usize),
    /// The file's frequencies are not yet detunings.
    Carrier,
    /// The light's detuning is this many times the file's.
    DetuningFactor(f64),
}

fn rows(tables: &[Measurements]) -> impl Iterator<Item = &Row> + Clone {
    tables.iter().flat_map(Measurements::rows)
}

impl Slip {
    pub const FLIPPED_BASES: [Self; 3] = [Self::FlippedBasis(1), Self::FlippedBasis(0), Self::FlippedBasis(2)];
    /// A double pass left out, or allowed for twice.
    pub const DETUNING_FACTORS: [Self; 2] = [Self::DetuningFactor(2.0), Self::DetuningFactor(0.5)];

    /// The tables with the slip undone, if they could have it.
    fn undone(self, tables: &[Measurements]) -> Option<Vec<Measurements>> {
        let (low, high) = extent(rows(tables).map(|row| row.setting.detuning));
        let (middle, longest) = ((low + high) / 2.0, extent(rows(tables).map(|row| row.setting.time)).1);
        let is_along = |axis: usize| rows(tables).map(move |row| row.setting.basis[axis].abs() > LEAST_TILT);
        let is_possible = match self {
            Self::SwappedOutcomes => !tables.iter().all(Measurements::is_analogue),
            Self::FlippedBasis(axis) => is_along(axis).any(|is_so| is_so) && is_along(axis).any(|is_so| !is_so),
            Self::Carrier => middle.abs() > CARRIER_DISTANCE * (high - low).max(TAU / longest),
            Self::DetuningFactor(_) => high > low,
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

    fn in_words(self) -> String {
        match self {
            Self::SwappedOutcomes => {
                "The outcomes look swapped: rows that should read +1 read −1. `count0` counts the state that z+ prepares. Pass `--swap-outcomes`.".into()
            }
            Self::FlippedBasis(axis) => {
                let axis = ["x", "y", "z"][axis];
                format!("The {axis} basis looks flipped: the data fit once it is turned over. Pass `--flip-basis {axis}`, or correct the {axis} preparation if that is the one at fault.")
            }
            Self::Carrier => {
                "The detunings seem to hold a carrier: the data fit once it is taken out. Give the frequency of zero detuning with `--carrier-mhz`.".into()
            }
            Self::DetuningFactor(factor) => format!(
                "The detunings look off by a factor of two, as from a double pass: the data fit once they are multiplied by {factor}. Pass `--detuning-factor {factor}`."
            ),
        }
    }
}

/// If the `assessment` is of a bad fit, and undoing one of the `slips` lets `refit` explain the data, says so there.
pub(crate) fn name_a_slip(
    assessment: &mut Assessment,
    tables: &[Measurements],
    slips: &[Slip],
    refit: impl Fn(&[Measurements]) -> Assessment + Sync,
) -> bool {
    if assessment.is_ok() || assessment.chi2_reduced < SLIP_MISFIT {
        return false;
    }
    let misfit = |slip: &Slip| {
        // A fit that gave up has no misfit to compare.
        let after = Some(refit(&slip.undone(tables)?))
            .filter(|after| *after != Assessment::default().undetermined(&after.reason))?;
        let is_cured = after.is_ok() || after.chi2_reduced - 1.0 < CURED * (assessment.chi2_reduced - 1.0);
        is_cured.then_some((after.chi2_reduced, *slip))
    };
    let cures: Vec<(f64, Slip)> = slips.par_iter().filter_map(misfit).collect();
    let Some((_, slip)) = cures.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)) else { return false };
    *assessment =
        Assessment { verdict: Verdict::PoorFit, reason: slip.in_words(), warnings: Vec::new(), ..*assessment };
    true
}

/// Why counts cannot be as labelled, if rows in which nothing can have happened read the opposite of what was prepared.
pub(crate) fn plainly_swapped(measurements: &Measurements) -> Option<String> {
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
        let steady = crate::rabi::fit_as_given(std::slice::from_ref(measurements), &Default::default());
        steady.assessment.is_ok() && steady.signal_levels.iter().any(|[plus, minus]| plus < minus)
    };
    let is_swapped = is_mostly_dark
        && if short.is_empty() { is_an_inverted_chevron() } else { quantile(short, 0.75) < SWAPPED_LEVELS.0 };
    is_swapped.then(|| Slip::SwappedOutcomes.in_words())
}
