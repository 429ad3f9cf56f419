//! The short-probe method: each pulse is taken to see a constant Hamiltonian.

mod bound;
mod joint;
mod lineshape;
mod plain;
mod summary;

pub use bound::pulse_bound;

use crate::budget::Budget;
use crate::goodness::Datum;
use crate::nuisance::{Outliers, Table, moments, name_rows, warnings};
use crate::series::quantile;
use crate::{Assessment, Curves, Nuisances, SetAside, Spoilage};
use iontwin_lab::{Measurements, Row};
use joint::Joint;
use lineshape::{Levels, Pulse, PulseRow};
use plain::{Plain, Readout};
use serde::{Deserialize, Serialize};
use summary::Lines;

/// Rows are judged afresh after each refit, this many times at most.
const MOST_JUDGEMENTS: usize = 3;
/// A pulse's worst row is a suspect if it misses by this many times the median, or as many error bars.
const TRIMMED: f64 = 6.0;
/// Each pulse loses at most this many rows in that way, and only while it has more than the second number.
const MOST_TRIMS: usize = 6;
const FEWEST_TO_TRIM: usize = 8;

/// Options of [`crate::fit_pulse`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PulseOptions {
    /// The chance of reading +1 as −1, and of reading −1 as +1. Fitted if `None`.
    pub readout_error: Option<[f64; 2]>,
}

/// The result of [`crate::fit_pulse`].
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

/// A pulse fit with no nuisance, and with every line that stands out taken as observable however poorly it fits.
///
/// That is quicker, and suits a look for the ion or a probe of a step, where the Hamiltonian is known not to be constant.
pub fn locate_lines(measurements: &Measurements) -> PulseFit {
    fit(measurements, &PulseOptions::default(), false)
}

pub(crate) fn fit(measurements: &Measurements, options: &PulseOptions, is_thorough: bool) -> PulseFit {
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
    let budget = Budget::for_a_search(fitted.len());
    let problem = Problem { all: &all, moments: &moments, readout: &readout, is_thorough, budget };

    let (suspects, plain) = problem.suspects();
    let mut outliers = suspects.clone();
    let mut solution = problem.solve(&outliers, plain);
    for round in 0..MOST_JUDGEMENTS {
        if round > 0 && problem.budget.is_spent() && !solution.result.assessment.is_ok() {
            break;
        }
        let judged = problem.judge(&solution, &suspects);
        let has_changed = judged.iter().zip(&outliers).any(|(new, old)| new.is_some() != old.is_some());
        outliers = judged;
        if !has_changed {
            break;
        }
        // The outliers may have been all that was wrong, so their removal is given a fair trial.
        if round == 0 {
            problem.budget.renew();
        }
        solution = problem.solve(&outliers, problem.plain_fit(&outliers));
    }

    let Solution { mut result, levels, expected } = solution;
    let mut by_row = vec![None; fitted.len()];
    fitted.fill(levels.x);
    for ((row, expected), outlier) in problem.rows().zip(expected).zip(outliers) {
        fitted[row.index] = expected;
        by_row[row.index] = outlier;
    }
    result.set_aside = name_rows(&by_row, measurements);
    result.assessment.warnings.extend(warnings(&result.set_aside, &result.nuisances));
    PulseFit { fitted, ..result }
}

/// Every pulse of a table.
struct Problem<'a> {
    all: &'a [Pulse],
    /// The moment of each row of the table.
    moments: &'a [f64],
    readout: &'a Readout,
    is_thorough: bool,
    budget: Budget,
}

/// A fit of the rows that are kept.
struct Solution {
    result: PulseFit,
    levels: Levels,
    /// For the rows of every pulse, outlier or not.
    expected: Vec<f64>,
}

impl Problem<'_> {
    fn rows(&self) -> impl Iterator<Item = &PulseRow> {
        self.all.iter().flat_map(|pulse| &pulse.rows)
    }

    /// The rows on a scale from 0 to 1, on which +1 and −1 read as `scale`.
    fn table(&self, scale: &Levels) -> Table {
        let contrast = scale.x - scale.y;
        let as_population = |datum: &Datum| Datum {
            value: (datum.value - scale.y) / contrast,
            weight: datum.weight * contrast * contrast,
            ..*datum
        };
        let indices: Vec<usize> = self.rows().map(|row| row.index).collect();
        let moments: Vec<f64> = indices.iter().map(|&row| self.moments[row]).collect();
        Table::new(Vec::from_iter(self.rows().map(|row| as_population(&row.datum))).into(), &moments, &indices)
    }

    fn without(&self, outliers: &Outliers) -> Vec<Pulse> {
        let mut outliers = outliers.iter();
        let of_pulse = |pulse: &Pulse| {
            let kept: Vec<_> = pulse.rows.iter().filter(|_| outliers.next() == Some(&None)).copied().collect();
            // A pulse that was all dark keeps its place in the result, with one row that shows no line.
            Pulse { rows: if kept.is_empty() { vec![placeholder(pulse, self.readout)] } else { kept }, ..*pulse }
        };
        self.all.iter().map(of_pulse).collect()
    }

    fn plain_fit(&self, outliers: &Outliers) -> Plain {
        Plain::fit(&self.without(outliers), self.readout, &self.budget)
    }

    /// The rows that look like outliers, and a plain fit without them.
    ///
    /// One outlier bends its line, and the shared levels, enough to hide others. So each pulse's worst row is taken
    /// out, for as long as it stands far above the rest.
    fn suspects(&self) -> (Outliers, Plain) {
        // The levels of an analogue signal are not known until there is a fit.
        let mut suspects = match self.readout.is_analogue {
            true => vec![None; self.rows().count()],
            false => self.table(&Levels::x()).suspects(self.rows().map(|row| row.setting)),
        };
        let mut plain = self.plain_fit(&suspects);
        for _ in (0..MOST_TRIMS).take_while(|_| !self.budget.is_spent()) {
            let (mut first, mut has_trimmed) = (0, false);
            for (pulse, expected) in self.all.iter().zip(plain.expected(self.all)) {
                let miss = |row: usize| {
                    let datum = &pulse.rows[row].datum;
                    (datum.value - expected[row]).abs() / datum.safe_variance(expected[row]).sqrt()
                };
                let kept = || (0..pulse.rows.len()).filter(|row| suspects[first + row].is_none());
                let usual = quantile(kept().map(miss), 0.5).max(1.0);
                let worst = kept().max_by(|&a, &b| miss(a).total_cmp(&miss(b)));
                if let Some(row) = worst.filter(|&row| miss(row) > TRIMMED * usual && kept().count() > FEWEST_TO_TRIM) {
                    suspects[first + row] = Some(Spoilage::Stray);
                    has_trimmed = true;
                }
                first += pulse.rows.len();
            }
            if !has_trimmed {
                break;
            }
            plain = self.plain_fit(&suspects);
        }
        (suspects, plain)
    }

    fn judge(&self, solution: &Solution, suspects: &Outliers) -> Outliers {
        let scale = if self.readout.is_analogue { solution.levels } else { Levels::x() };
        let as_population = |value: f64| (value - scale.y) / (scale.x - scale.y);
        let expected: Vec<f64> = solution.expected.iter().copied().map(as_population).collect();
        self.table(&scale).judge(&expected, [solution.levels.x, solution.levels.y].map(as_population), suspects)
    }

    /// Adds the nuisances, if the data show any, to a `plain` fit of the rows that are not `outliers`.
    fn solve(&self, outliers: &Outliers, plain: Plain) -> Solution {
        let (pulses, priors) = (&self.without(outliers), self.readout.priors(&plain.levels));
        let lines = Lines {
            pulses,
            lines: plain.lines(),
            covariances: plain.covariances(pulses, self.readout),
            alternatives: plain.found.iter().map(|found| found.alternative).collect(),
            levels: plain.levels,
            expected: plain.expected(pulses),
            shared_parameters: if self.readout.given.is_some() { 0.0 } else { 2.0 },
        };
        // No nuisance mends a gross misfit. The spreads would only grow until their average took minutes.
        let joint = (self.is_thorough && !lines.is_gross())
            .then(|| Joint::fit(pulses, self.moments, plain.lines(), plain.levels, priors, self.budget.clone()));
        let Some((errors, joint)) = joint.flatten().and_then(|joint| Some((joint.errors()?, joint))) else {
            let result = lines.summarise(self.is_thorough);
            return Solution { result, levels: plain.levels, expected: plain.expected(self.all).concat() };
        };
        let lines = Lines {
            lines: joint.lines.clone(),
            covariances: errors.covariances.clone(),
            levels: joint.levels(),
            expected: joint.expected(pulses),
            shared_parameters: errors.shared_parameters,
            ..lines
        };
        let mut result = lines.summarise(self.is_thorough);
        let widened_by = result.nuisances.widened_by;
        result.nuisances = Nuisances { widened_by, ..joint.nuisances(&errors, widened_by.unwrap_or(1.0)) };
        result.curves.zero_err_mhz = joint.zero_error() / std::f64::consts::TAU;
        Solution { result, levels: joint.levels(), expected: joint.expected(self.all).concat() }
    }
}

/// The pulse's first row, with so little weight that it says nothing.
fn placeholder(pulse: &Pulse, readout: &Readout) -> PulseRow {
    /// The share of its weight that is left.
    const NO_SAY: f64 = 1e-12;
    let first = pulse.rows[0];
    let value = if readout.is_analogue { first.datum.value } else { 1.0 };
    PulseRow { datum: Datum { value, weight: NO_SAY * first.datum.weight, is_binomial: false }, ..first }
}

/// The pulses in order of their middles, each with its rows in order of detuning.
fn group(measurements: &Measurements) -> Vec<Pulse> {
    let of_pulse = |(index, row): (usize, &Row)| PulseRow { index, setting: row.setting, datum: Datum::new(row) };
    let mut rows: Vec<PulseRow> = measurements.rows().iter().enumerate().map(of_pulse).collect();
    rows.retain(|row| row.setting.time > row.setting.start);
    let key = |PulseRow { setting, .. }: &PulseRow| [setting.start + setting.time, setting.start, setting.detuning];
    rows.sort_by(|a, b| key(a).partial_cmp(&key(b)).unwrap_or(std::cmp::Ordering::Equal));
    let edges = |row: &PulseRow| (row.setting.start, row.setting.time);
    let pulse = |rows: &[PulseRow]| {
        let (start, stop) = edges(&rows[0]);
        Pulse { start, duration: stop - start, rows: rows.to_vec() }
    };
    rows.chunk_by(|a, b| edges(a) == edges(b)).map(pulse).collect()
}
