//! The nuisances that a fit found, in a physicist's terms.

use super::{
    LASER_DRIFT, Layout, NuisancePrior, RABI_DRIFT, RABI_SKEW, RABI_VARIANCE, RESONANCE_VARIANCE, RISE, SLOPE,
    WALK_VARIANCE,
};
use iontwin_lab::Measurements;
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};
use std::f64::consts::TAU;

/// A rise or a ripple is reported once it is this many error bars from zero.
const SEEN_SIGMAS: f64 = 4.0;

/// The faults of the lab that the data show. One that they do not show is `None`. Each `_err` is one standard deviation.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Nuisances {
    /// The standard deviation of Ω from shot to shot, as a fraction. One thermal mode gives about η²·n̄.
    pub rabi_spread: Option<f64>,
    /// Its error.
    pub rabi_spread_err: Option<f64>,
    /// How far that spread leans towards weak drives: 2 for one thermal mode, and 0 for intensity noise.
    pub rabi_spread_skew: Option<f64>,
    /// Its error.
    pub rabi_spread_skew_err: Option<f64>,
    /// The standard deviation of the resonance from shot to shot.
    pub resonance_spread_mhz: Option<f64>,
    /// Its error.
    pub resonance_spread_err_mhz: Option<f64>,
    /// The fractional change of Ω with the detuning. Ω is reported at the mean resonance.
    pub rabi_slope_per_mhz: Option<f64>,
    /// Its error.
    pub rabi_slope_err_per_mhz: Option<f64>,
    /// The RMS drift of Ω about its mean over the scan, as a fraction.
    pub rabi_drift: Option<f64>,
    /// Its error.
    pub rabi_drift_err: Option<f64>,
    /// The RMS drift of the resonance about its mean.
    pub resonance_drift_mhz: Option<f64>,
    /// Its error.
    pub resonance_drift_err_mhz: Option<f64>,
    /// In a planned scan: the time that the modulator's rise takes from every pulse.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rise_us: Option<f64>,
    /// Its error.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rise_err_us: Option<f64>,
    /// In a planned scan: the index with which the DAC's ripple modulates the light's phase.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ripple_index: Option<f64>,
    /// Its error.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ripple_index_err: Option<f64>,
    /// The factor by which the scatter that is left has widened every error bar.
    pub widened_by: Option<f64>,
}

impl Nuisances {
    /// The growth each second of the variance of the laser's frequency, in (rad/µs)², if the scan took `seconds`.
    #[doc(hidden)]
    pub fn diffusion(&self, seconds: f64) -> f64 {
        WALK_VARIANCE * (TAU * self.resonance_drift_mhz.unwrap_or_default()).powi(2) / seconds.max(f64::MIN_POSITIVE)
    }
}

/// Why rows were set aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Spoilage {
    /// They read −1 whatever was asked, as a dark or lost ion does.
    Dark,
    /// They read +1 whatever was asked, as when the beam is off.
    Bright,
    /// Each is far from the fit, while its neighbours are not.
    Stray,
}

impl std::fmt::Display for Spoilage {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.pad(match self {
            Self::Dark => "dark",
            Self::Bright => "bright",
            Self::Stray => "stray",
        })
    }
}

/// Neighbouring rows that a fit did not use.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SetAside {
    /// Why.
    pub cause: Spoilage,
    /// The first and the last of them, counting the table's rows from 1.
    pub rows: [usize; 2],
    /// Their lines, if the table is a text file.
    pub lines: Option<[usize; 2]>,
    /// Which table they are in, from 1, if several were fitted together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<usize>,
}

/// Groups the `outliers`, which are in the table's order.
pub(crate) fn name_rows(outliers: &[Option<Spoilage>], measurements: &Measurements) -> Vec<SetAside> {
    let (mut named, mut first) = (Vec::new(), 0);
    for run in outliers.chunk_by(|a, b| a == b) {
        let last = first + run.len() - 1;
        let lines = measurements.line(first).zip(measurements.line(last)).map(Into::into);
        named.extend(run[0].map(|cause| SetAside { cause, rows: [first + 1, last + 1], lines, file: None }));
        first = last + 1;
    }
    named
}

/// A warning for each cause of setting rows aside, and one if the bands were widened by a tenth or more.
pub(crate) fn warnings(set_aside: &[SetAside], nuisances: &Nuisances) -> Vec<String> {
    const MOST_NAMED: usize = 8;
    let causes = [
        (Spoilage::Dark, "as dark, since the ion did not fluoresce"),
        (Spoilage::Bright, "as undriven, since they read +1 whatever was asked"),
        (Spoilage::Stray, "as strays, far from the fit and from their neighbours"),
    ];
    let warning = |(cause, why): (Spoilage, &str)| {
        let runs: Vec<&SetAside> = set_aside.iter().filter(|run| run.cause == cause).collect();
        let count: usize = runs.iter().map(|run| run.rows[1] - run.rows[0] + 1).sum();
        let unit = if runs.first()?.lines.is_some() { "line" } else { "row" };
        let place = |run: &&SetAside| match run.lines.unwrap_or(run.rows) {
            [first, last] if first == last => first.to_string(),
            [first, last] => format!("{first} to {last}"),
        };
        let places = runs.iter().take(MOST_NAMED).map(place).collect::<Vec<_>>().join(", ");
        let more = if runs.len() > MOST_NAMED { " and more, which `set_aside` lists" } else { "" };
        let plural = if count > 1 { "s" } else { "" };
        Some(format!("Set aside {count} row{plural} {why}: {unit}{plural} {places}{more}."))
    };
    let widened = nuisances.widened_by.filter(|&factor| factor >= 1.1).map(|factor| {
        format!("The rows scatter more than their noise explains, so every error bar is widened {factor:.1}-fold.")
    });
    causes.into_iter().filter_map(warning).chain(widened).collect()
}

impl NuisancePrior {
    /// The nuisances that the evidence shows, given their fitted `values` and independent 1σ `modes` of those.
    pub fn report(&self, layout: &Layout, values: &[f64], modes: &DMatrix<f64>) -> Nuisances {
        let scalar = |index: usize| (values[index], modes.row(index).norm());
        let spread = |variance: usize, unit: f64| {
            let (value, error) = scalar(variance);
            // Dephasing, which is chosen later, may have taken its place.
            (self.seen[variance] && value > 2.0 * error)
                .then(|| (value.sqrt() / unit, error / (2.0 * value.sqrt() * unit)))
                .unzip()
        };
        // The mean square is Σ share·(x² + variance), and its square root moves by Σ share·x·dx over that root.
        let drift = |drift: usize, unit: f64| {
            let (range, shares) = (layout.range(drift), &self.walks[drift].shares);
            let (knots, modes) = (DVector::from_column_slice(&values[range.clone()]), modes.rows_range(range));
            let rms = shares.dot(&(knots.component_mul(&knots) + modes.component_mul(&modes).column_sum())).sqrt();
            let error = modes.tr_mul(&shares.component_mul(&knots)).norm() / rms;
            self.drifts_seen[drift].then_some((rms / unit, error / unit)).unzip()
        };
        let (rabi_spread, rabi_spread_err) = spread(RABI_VARIANCE, 1.0);
        let (resonance_spread_mhz, resonance_spread_err_mhz) = spread(RESONANCE_VARIANCE, TAU);
        // A slight spread shows no shape, and the skewness is then only its prior.
        let is_fixed = |(_, error): &(f64, f64)| *error < 0.7 * self.priors[RABI_SKEW].spread;
        let (rabi_spread_skew, rabi_spread_skew_err) = rabi_spread.map(|_| scalar(RABI_SKEW)).filter(is_fixed).unzip();
        let (rabi_slope_per_mhz, rabi_slope_err_per_mhz) =
            self.seen[SLOPE].then(|| scalar(SLOPE)).map(|(slope, error)| (TAU * slope, TAU * error)).unzip();
        let (rabi_drift, rabi_drift_err) = drift(RABI_DRIFT, 1.0);
        let (resonance_drift_mhz, resonance_drift_err_mhz) = drift(LASER_DRIFT, TAU);
        let if_seen =
            |found: Option<(f64, f64)>| found.filter(|(value, error)| value.abs() > SEEN_SIGMAS * error).unzip();
        let (rise_us, rise_err_us) = if_seen(layout.planned.map(|_| scalar(RISE)));
        let amplitudes = DVector::from_column_slice(&values[layout.ripple_range()]);
        let along_them = modes.rows_range(layout.ripple_range()).tr_mul(&amplitudes).norm() / amplitudes.norm();
        let (ripple_index, ripple_index_err) = if_seen(Some((amplitudes.norm(), along_them)));
        Nuisances {
            rise_us,
            rise_err_us,
            ripple_index,
            ripple_index_err,
            rabi_spread,
            rabi_spread_err,
            rabi_spread_skew,
            rabi_spread_skew_err,
            resonance_spread_mhz,
            resonance_spread_err_mhz,
            rabi_slope_per_mhz,
            rabi_slope_err_per_mhz,
            rabi_drift,
            rabi_drift_err,
            resonance_drift_mhz,
            resonance_drift_err_mhz,
            widened_by: None,
        }
    }
}

impl Nuisances {
    /// A sentence on each fault that was found, with its usual cause.
    pub fn in_words(&self) -> Vec<String> {
        let sized = |value: Option<f64>, error: Option<f64>, factor: f64| {
            let (value, error) = (factor * value?, factor * error.unwrap_or_default());
            let decimals = (1.0 - error.log10().floor()).clamp(0.0, 9.0) as usize;
            Some(format!("{value:.decimals$} ± {error:.decimals$}"))
        };
        let cause = match self.rabi_spread_skew {
            Some(skew) if skew > 1.2 => "it leans towards weak drives, as thermal motion does, and is then η²·n̄",
            Some(skew) if skew < 0.6 => "it is even, as intensity noise is",
            _ => "thermal motion and intensity noise both do that",
        };
        let sentences = [
            sized(self.rabi_spread, self.rabi_spread_err, 100.0)
                .map(|size| format!("Ω spreads by {size}% from shot to shot; {cause}.")),
            sized(self.resonance_spread_mhz, self.resonance_spread_err_mhz, 1e3)
                .map(|size| format!("The resonance spreads by {size} kHz from shot to shot: laser or field noise.")),
            sized(self.rabi_slope_per_mhz, self.rabi_slope_err_per_mhz, 100.0)
                .map(|size| format!("Ω changes by {size}% per MHz of detuning: the modulator's efficiency.")),
            sized(self.rabi_drift, self.rabi_drift_err, 100.0)
                .map(|size| format!("Ω drifts by {size}% RMS during the scan: the beam's power or pointing.")),
            sized(self.resonance_drift_mhz, self.resonance_drift_err_mhz, 1e3)
                .map(|size| format!("The resonance drifts by {size} kHz RMS during the scan: the laser or the field.")),
            sized(self.rise_us, self.rise_err_us, 1.0)
                .map(|size| format!("Every pulse is {size} µs shorter than asked: the modulator's rise.")),
            sized(self.ripple_index, self.ripple_index_err, 1.0)
                .map(|size| format!("The light's phase ripples by {size} rad at the sample rate: the DAC's steps.")),
        ];
        sentences.into_iter().flatten().collect()
    }
}
