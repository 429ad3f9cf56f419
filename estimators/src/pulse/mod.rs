//! The short-probe method: each pulse is taken to see a constant Hamiltonian (transport thesis, section 4.2).

mod joint;
mod lineshape;
mod plain;
mod summary;

use crate::goodness::Datum;
use crate::nuisance::{Spoiled, Table, moments, name_rows, warnings};
use crate::{Assessment, Curves, Nuisances, SetAside};
use iontwin_lab::{Measurements, Row};
use joint::Joint;
use lineshape::{Levels, Pulse};
use plain::{Plain, Readout};
use serde::{Deserialize, Serialize};
use summary::Lines;

/// Rows are judged afresh after each refit, this many times at most.
const MOST_JUDGEMENTS: usize = 3;

/// Options of [`fit_pulse`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PulseOptions {
    /// The chance of reading +1 as −1, and of reading −1 as +1. Fitted if `None`.
    pub readout_error: Option<[f64; 2]>,
}

/// The result of [`fit_pulse`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PulseFit {
    /// Whether to believe it.
    #[serde(flatten)]
    pub assessment: Assessment,
    /// One entry for each pulse, at its middle. A pulse that shows no line is not observable.
    #[serde(flatten)]
    pub curves: Curves,
    /// Each pulse's length.
    #[serde(default)]
    pub duration_us: Vec<f64>,
    /// The fraction or the signal that +1 and −1 give. All pulses share them.
    pub signal_levels: Option<[f64; 2]>,
    /// The faults of the lab that the data show.
    #[serde(default)]
    pub nuisances: Nuisances,
    /// The rows that were not used.
    #[serde(default)]
    pub set_aside: Vec<SetAside>,
    /// The model's value for each row of the table.
    #[serde(skip)]
    pub fitted: Vec<f64>,
}

/// Fits one lineshape to each group of rows that share their switch-on and switch-off times.
///
/// The pulses share the readout, and any faults of the lab that they show.
pub fn fit_pulse(measurements: &Measurements, options: &PulseOptions) -> PulseFit {
    fit(measurements, options, true)
}

/// The same with no nuisance, and with every line that stands out taken as observable however poorly it fits.
///
/// That is quicker, and suits a look for the ion or a probe of a step, where the Hamiltonian is known not to be constant.
pub fn locate_lines(measurements: &Measurements) -> PulseFit {
    fit(measurements, &PulseOptions::default(), false)
}

fn fit(measurements: &Measurements, options: &PulseOptions, is_thorough: bool) -> PulseFit {
    let all = group(measurements);
    let mut fitted: Vec<f64> = measurements.rows().iter().map(Row::value).collect();
    if all.is_empty() {
        let assessment =
            Assessment::default().undetermined("No row has a pulse: `time_us` must come after `start_us`.");
        return PulseFit { assessment, fitted, ..PulseFit::default() };
    }
    let is_analogue = measurements.is_analogue();
    let readout = Readout { is_analogue, given: options.readout_error.filter(|_| !is_analogue) };
    let moments = moments(measurements);
    let (spoiled, kept, plain) = without_spoiled_rows(&all, &moments, &readout);

    let beliefs = readout.beliefs(&plain.levels);
    let joint = is_thorough.then(|| Joint::fit(&kept, &moments, plain.lines(), plain.levels, beliefs)).flatten();
    let joint = joint.and_then(|joint| Some((joint.errors()?, joint)));
    let rivals = plain.found.iter().map(|(_, rival)| *rival).collect();
    let lines = match &joint {
        Some((errors, joint)) => Lines {
            pulses: &kept,
            lines: joint.lines.clone(),
            covariances: errors.covariances.clone(),
            rivals,
            levels: joint.levels(),
            expected: joint.expected(&kept),
            shared_parameters: errors.shared_parameters,
        },
        None => Lines {
            pulses: &kept,
            lines: plain.lines(),
            covariances: plain.covariances(&kept, &readout),
            rivals,
            levels: plain.levels,
            expected: plain.expected(&kept),
            shared_parameters: if readout.given.is_some() { 0.0 } else { 2.0 },
        },
    };
    let mut result = lines.summarise(is_thorough);
    if let Some((errors, joint)) = &joint {
        let widened_by = result.nuisances.widened_by;
        result.nuisances = Nuisances { widened_by, ..joint.nuisances(errors, widened_by.unwrap_or(1.0)) };
    }

    let expected = joint.map_or_else(|| plain.expected(&all), |(_, joint)| joint.expected(&all)).concat();
    let mut by_row = vec![None; fitted.len()];
    fitted.fill(lines.levels.x);
    for (((row, ..), expected), spoiled) in all.iter().flat_map(|pulse| &pulse.rows).zip(expected).zip(spoiled) {
        fitted[*row] = expected;
        by_row[*row] = spoiled;
    }
    result.set_aside = name_rows(&by_row, measurements);
    result.assessment.warnings.extend(warnings(&result.set_aside, &result.nuisances));
    PulseFit { fitted, ..result }
}

/// What became of each row of `all` the pulses, the pulses without the spoiled ones, and their plain fit.
fn without_spoiled_rows(all: &[Pulse], moments: &[f64], readout: &Readout) -> (Spoiled, Vec<Pulse>, Plain) {
    let rows = || all.iter().flat_map(|pulse| &pulse.rows);
    let table = |levels: &Levels| {
        let contrast = levels.x - levels.y;
        let as_population = |datum: &Datum| Datum {
            value: (datum.value - levels.y) / contrast,
            weight: datum.weight * contrast * contrast,
            ..*datum
        };
        let indices: Vec<usize> = rows().map(|row| row.0).collect();
        let moments: Vec<f64> = indices.iter().map(|&row| moments[row]).collect();
        Table::new(rows().map(|row| as_population(&row.2)).collect(), &moments, &indices)
    };
    let keep = |spoiled: &Spoiled| {
        let mut spoiled = spoiled.iter();
        let of_pulse = |pulse: &Pulse| {
            let kept: Vec<_> = pulse.rows.iter().filter(|_| spoiled.next() == Some(&None)).copied().collect();
            // A pulse that was all dark keeps its place in the result, with one row that shows no line.
            Pulse { rows: if kept.is_empty() { vec![placeholder(pulse, readout)] } else { kept }, ..*pulse }
        };
        all.iter().map(of_pulse).collect::<Vec<_>>()
    };

    // The levels of an analogue signal are not known until there is a fit.
    let counts = Levels::x();
    let suspects = if readout.is_analogue {
        vec![None; rows().count()]
    } else {
        table(&counts).suspects(rows().map(|row| &row.1))
    };
    let mut spoiled = suspects.clone();
    let mut kept = keep(&spoiled);
    let mut plain = Plain::fit(&kept, readout);
    for _ in 0..MOST_JUDGEMENTS {
        let scale = if readout.is_analogue { plain.levels } else { counts };
        let as_population = |value: f64| (value - scale.y) / (scale.x - scale.y);
        let expected: Vec<f64> = plain.expected(all).concat().into_iter().map(as_population).collect();
        let judged = table(&scale).judge(&expected, [plain.levels.x, plain.levels.y].map(as_population), &suspects);
        let has_changed = judged.iter().zip(&spoiled).any(|(new, old)| new.is_some() != old.is_some());
        spoiled = judged;
        if !has_changed {
            break;
        }
        kept = keep(&spoiled);
        plain = Plain::fit(&kept, readout);
    }
    (spoiled, kept, plain)
}

/// The pulse's first row, with so little weight that it says nothing.
fn placeholder(pulse: &Pulse, readout: &Readout) -> (usize, iontwin_lab::Setting, Datum) {
    let (row, setting, datum) = pulse.rows[0];
    let value = if readout.is_analogue { datum.value } else { 1.0 };
    (row, setting, Datum { value, weight: 1e-12 * datum.weight, is_binomial: false })
}

fn group(measurements: &Measurements) -> Vec<Pulse> {
    let mut rows: Vec<_> =
        measurements.rows().iter().enumerate().map(|(index, row)| (index, row.setting, Datum::new(row))).collect();
    rows.retain(|row| row.1.time > row.1.start);
    let key = |s: &iontwin_lab::Setting| [s.start + s.time, s.start, s.detuning];
    rows.sort_by(|a, b| key(&a.1).partial_cmp(&key(&b.1)).unwrap_or(std::cmp::Ordering::Equal));
    let groups = rows.chunk_by(|a, b| (a.1.start, a.1.time) == (b.1.start, b.1.time));
    groups
        .map(|rows| Pulse { start: rows[0].1.start, duration: rows[0].1.time - rows[0].1.start, rows: rows.to_vec() })
        .collect()
}
