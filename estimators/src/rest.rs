//! The line of an ion at rest in the beam, from pulses of any lengths and detunings.
//!
//! With Δ the distance from the resonance and W² = Ω² + Δ², a pulse of length T flips the qubit with the chance
//!
//! ```text
//! (Ω/W)²·(1 − C)/2,    C = exp(−(σ_r·Δ·T/W)²/2)·Re[exp(i·W·T)·blur(σ_Ω)]
//! ```
//!
//! σ_r is the laser's Gaussian jitter, and σ_Ω the spread of Ω that one thermal mode gives (`nuisance/thermal.rs`).
//! Another kind of damping is the same on both sides of the line, so it does not move the resonance that mirrored pulses give.

use crate::goodness::Datum;
use crate::least_squares::{Parameter, Problem, Solution};
use crate::nuisance::thermal;
use crate::series::{extent, largest, linspace, mean};
use iontwin_lab::{Row, Setting};
use std::f64::consts::PI;

const RABI: usize = 0;
const RESONANCE: usize = 1;
/// What is read of a qubit that is left alone, and of one that is flipped.
const UNFLIPPED: usize = 2;
const FLIPPED: usize = 3;
const RABI_SPREAD: usize = 4;
const JITTER: usize = 5;

/// The line is first looked for in the pulses up to this many times the shortest. Each later fit goes as much further.
const LENGTHENING: f64 = 1.8;
/// Pulses within this factor of each other count as one length.
const SAME_LENGTH: f64 = 1.01;
/// The line is tried at these areas of the longest of the first pulses, in π, each this factor above the last.
const AREAS: (f64, f64) = (0.15, 1.7);
const AREA_FACTOR: f64 = 1.2;
/// The resonance is searched in steps of this phase over the pulse, up to this many.
const RESONANCE_STEP: f64 = 0.3;
const MOST_RESONANCES: usize = 3000;
/// The log-likelihood, over that of no line, at which it is seen. Noise alone gives about 5 among those tries.
const SEEN: f64 = 12.0;
/// The readout errors of a usual lab, and how far they may be off.
const READOUT: (f64, f64) = (0.02, 0.05);
/// The usual σ_Ω, and how far it may be off.
const RABI_SPREADS: (f64, f64) = (0.02, 0.04);
/// The usual σ_r over Ω, and how far it may be off.
const JITTERS: (f64, f64) = (0.005, 0.05);
/// A fit whose misfit is this unlikely may be on the wrong fringe, so its neighbours are tried, in this many steps.
const OFF_TRACK: f64 = 0.02;
const NEARBY_STEPS: usize = 27;
/// Beyond this reduced χ² the rows are not those of a resting ion.
const GROSS_MISFIT: f64 = 3.0;

/// A fitted line, in rad/µs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RestLine {
    /// The mean Ω.
    pub rabi: f64,
    /// Its error.
    pub rabi_err: f64,
    /// The detuning at which the ion is resonant.
    pub resonance: f64,
    /// Its error.
    pub resonance_err: f64,
    /// The length of a pulse one Ω from the resonance whose phase spreads by a radian. A longer one tells less.
    pub coherence_time: f64,
}

fn chance_of_a_flip(setting: &Setting, values: &[f64]) -> f64 {
    let (length, rabi) = (setting.time - setting.start, values[RABI]);
    let distance = setting.detuning - values[RESONANCE];
    let rate = rabi.hypot(distance);
    let blur = thermal::blur(values[RABI_SPREAD], rabi, distance, length);
    let jitter = values[JITTER] * distance * length / rate;
    let (sin, cos) = (rate * length).sin_cos();
    let coherence = (-jitter * jitter / 2.0).exp() * (cos * blur.re - sin * blur.im);
    (rabi / rate).powi(2) * (1.0 - coherence) / 2.0
}

fn readings(rows: &[Row], values: &[f64]) -> Vec<f64> {
    let contrast = values[FLIPPED] - values[UNFLIPPED];
    rows.iter().map(|row| values[UNFLIPPED] + contrast * chance_of_a_flip(&row.setting, values)).collect()
}

fn length(row: &Row) -> f64 {
    row.setting.time - row.setting.start
}

/// Fits the line, from short pulses to long ones. `None` if the shortest show none, or if the model misses the rows.
///
/// The modulator takes its `rise` from each pulse. An error in that is the same on both sides of the line.
pub fn fit_rest(rows: &[Row], rise: f64) -> Option<RestLine> {
    let lit = |row: &Row| Row { setting: row.setting.starting_at(row.setting.start + rise), ..*row };
    let pulses = rows.iter().filter(|row| length(row) > 0.0).map(lit);
    let mut rows: Vec<Row> = pulses.filter(|row| length(row) > 0.0).collect();
    rows.sort_by(|a, b| length(a).total_cmp(&length(b)));
    let data: Vec<Datum> = rows.iter().map(Datum::new).collect();
    let up_to = |longest: f64| rows.partition_point(|row| length(row) <= longest);
    // On a coarse grid the probes' lengths are further apart, and one length alone hardly shows a line.
    let shortest = length(rows.first()?);
    let next = rows.iter().map(length).find(|&length| length > SAME_LENGTH * shortest).unwrap_or(shortest);
    let mut count = up_to((LENGTHENING * shortest).max(SAME_LENGTH * next));
    let mut values = search(&rows[..count], &data[..count])?;
    let parameters = parameters(&values, data[0].is_binomial, length(&rows[rows.len() - 1]));
    loop {
        let (known, its_data) = (&rows[..count], &data[..count]);
        let problem =
            Problem { data: its_data, parameters: &parameters, model: |values: &[f64]| Some(readings(known, values)) };
        let mut solution = problem.solve(&values)?;
        if solution.pearson(its_data).p_value() < OFF_TRACK {
            let other = problem.solve(&best_nearby(known, its_data, &values));
            solution = other.filter(|other| other.ln_evidence > solution.ln_evidence).unwrap_or(solution);
        }
        if count == rows.len() {
            return line(&solution, &data);
        }
        values = solution.values;
        count = up_to(LENGTHENING * length(&rows[count - 1])).max(count + 1);
    }
}

fn cost(data: &[Datum], expected: &[f64]) -> f64 {
    data.iter().zip(expected).map(|(datum, &value)| datum.cost(value)).sum()
}

/// The likeliest Ω and resonance within a fringe of the longest pulse from `values`.
fn best_nearby(rows: &[Row], data: &[Datum], values: &[f64]) -> Vec<f64> {
    let fringe = 3.0 * PI / largest(rows.iter().map(length));
    let offsets = linspace(-fringe, fringe, NEARBY_STEPS);
    let trial = |(rabi, resonance): (f64, f64)| {
        let mut moved = values.to_vec();
        moved[RABI] = (moved[RABI] + rabi).abs();
        moved[RESONANCE] += resonance;
        (cost(data, &readings(rows, &moved)), moved)
    };
    let pairs = offsets.iter().flat_map(|&rabi| offsets.iter().map(move |&resonance| (rabi, resonance)));
    pairs
        .map(trial)
        .filter(|trial| trial.0.is_finite())
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .map_or(values.to_vec(), |best| best.1)
}

/// The likeliest of a grid of lines, if it stands out.
fn search(rows: &[Row], data: &[Datum]) -> Option<Vec<f64>> {
    let longest = largest(rows.iter().map(length));
    let (lowest, highest) = extent(rows.iter().map(|row| row.setting.detuning));
    let steps = (((highest - lowest) * longest / RESONANCE_STEP) as usize).clamp(2, MOST_RESONANCES);
    let areas =
        std::iter::successors(Some(AREAS.0), |area| Some(area * AREA_FACTOR)).take_while(|&area| area < AREAS.1);
    let trial = |rabi: f64, resonance: f64| {
        let mut values = vec![rabi, resonance, 1.0 - READOUT.0, READOUT.0, RABI_SPREADS.0, JITTERS.0 * rabi];
        if !data[0].is_binomial {
            [values[UNFLIPPED], values[FLIPPED]] = analogue_levels(rows, &values);
        }
        (cost(data, &readings(rows, &values)), values)
    };
    let trials = areas.flat_map(|area| {
        linspace(lowest, highest, steps).into_iter().map(move |resonance| trial(area * PI / longest, resonance))
    });
    let (least, values) = trials.filter(|trial| trial.0.is_finite()).min_by(|a, b| a.0.total_cmp(&b.0))?;
    let flat = vec![mean(rows.iter().map(Row::value)); rows.len()];
    (cost(data, &flat) - least > SEEN).then_some(values)
}

/// The straight line through the signals against the chances of a flip, at a chance of 0 and of 1.
fn analogue_levels(rows: &[Row], values: &[f64]) -> [f64; 2] {
    let chances: Vec<f64> = rows.iter().map(|row| chance_of_a_flip(&row.setting, values)).collect();
    let (middle, level) = (mean(chances.iter().copied()), mean(rows.iter().map(Row::value)));
    let covariance = mean(chances.iter().zip(rows).map(|(chance, row)| (chance - middle) * row.value()));
    let slope = covariance / mean(chances.iter().map(|chance| (chance - middle).powi(2)));
    [level - slope * middle, level + slope * (1.0 - middle)]
}

fn parameters(found: &[f64], are_counts: bool, longest: f64) -> [Parameter; 6] {
    /// Keeps a chance off 0 and 1, and a spread off the zero at which nothing depends on it.
    const FLOOR: f64 = 1e-4;
    let rabi = found[RABI];
    let level = |index: usize, low: f64, high: f64| match are_counts {
        true => Parameter::about(found[index], READOUT.1).within(low, high),
        false => Parameter::about(found[index], (found[FLIPPED] - found[UNFLIPPED]).abs()),
    };
    [
        Parameter::about(rabi, 2.0 * rabi).within(FLOOR * rabi, f64::INFINITY).on_a_scale_of(longest.recip()),
        Parameter::about(found[RESONANCE], 10.0 * rabi).on_a_scale_of(longest.recip()),
        level(UNFLIPPED, 0.5, 1.0 - FLOOR),
        level(FLIPPED, FLOOR, 0.5),
        Parameter::about(RABI_SPREADS.0, RABI_SPREADS.1).within(FLOOR, 0.5),
        Parameter::about(JITTERS.0 * rabi, JITTERS.1 * rabi).within(FLOOR * rabi, rabi),
    ]
}

fn line(solution: &Solution, data: &[Datum]) -> Option<RestLine> {
    let (values, misfit) = (&solution.values, solution.pearson(data).reduced());
    let widening = misfit.max(1.0).sqrt();
    let damping = (values[RABI_SPREAD] * values[RABI]).hypot(values[JITTER]);
    (misfit < GROSS_MISFIT).then(|| RestLine {
        rabi: values[RABI],
        rabi_err: widening * solution.error(RABI),
        resonance: values[RESONANCE],
        resonance_err: widening * solution.error(RESONANCE),
        coherence_time: std::f64::consts::SQRT_2 / damping,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_damping_is_the_mean_over_a_thermal_mode() {
        let (setting, spread) = (Setting::new(25.0, 1.3, 1), 0.02);
        let undamped = |rabi: f64| chance_of_a_flip(&setting, &[rabi, 0.1, 1.0, 0.0, 0.0, 0.0]);
        // Evenly spaced quantiles of the exponential distribution.
        let quanta = (0..20_000).map(|step| -(1.0 - (f64::from(step) + 0.5) / 20_000.0).ln());
        let averaged = mean(quanta.map(|x| undamped(1.5 * (1.0 - spread * (x - 1.0)))));
        assert!((chance_of_a_flip(&setting, &[1.5, 0.1, 1.0, 0.0, spread, 0.0]) - averaged).abs() < 5e-3);
        assert!((undamped(1.5) - averaged).abs() > 0.02);
    }
}
