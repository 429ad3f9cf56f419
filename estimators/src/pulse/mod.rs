//! The short-probe method: each pulse is taken to see a constant Hamiltonian (transport thesis, section 4.2).

mod lineshape;

use crate::goodness::{Datum, FALSE_ALARMS_OF_SMALL_FITS, Goodness};
use crate::series::{distinct, extent};
use crate::{Assessment, Curves};
use iontwin_lab::Measurements;
use lineshape::{Levels, Line, Pulse, expected};
use nalgebra::{Matrix2, Vector2};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use std::f64::consts::TAU;

/// The gain in log-likelihood that shows a line, rather than noise somewhere in the scan.
const DETECTED: f64 = 14.0;
/// A rival line must fit this much worse to be dismissed.
const DECISIVE: f64 = 4.5;
/// The price of each whole turn in a pulse. In a narrow scan, an area near 2π looks like a weak pulse.
const EXTRA_TURN: f64 = 10.0;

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
    /// Whether to believe it. The error bars are those of the stated noise, even if the fit is poor.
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
    /// The model's value for each row of the table.
    #[serde(skip)]
    pub fitted: Vec<f64>,
}

/// Fits one lineshape to each group of rows that share their switch-on and switch-off times.
pub fn fit_pulse(measurements: &Measurements, options: &PulseOptions) -> PulseFit {
    let pulses = group(measurements);
    if pulses.is_empty() {
        let assessment =
            Assessment::default().undetermined("No row has a pulse: `time_us` must come after `start_us`.");
        return PulseFit {
            assessment,
            fitted: measurements.rows().iter().map(iontwin_lab::Row::value).collect(),
            ..PulseFit::default()
        };
    }
    let readout = Readout {
        is_analogue: measurements.is_analogue(),
        given: options.readout_error.filter(|_| !measurements.is_analogue()),
    };
    let mut levels = readout.first_guess(&pulses);
    let mut found = Vec::new();
    for _ in 0..2 {
        found = pulses.par_iter().map(|pulse| search(pulse, &levels)).collect();
        levels = readout.refine(&pulses, &mut found, levels);
    }

    let mut fitted = vec![levels.x; measurements.rows().len()];
    let mut goodness = Goodness::new(pulses.len());
    for (number, (pulse, (line, _))) in pulses.iter().zip(&found).enumerate() {
        for (position, (row, setting, datum)) in pulse.rows.iter().enumerate() {
            fitted[*row] = expected(setting, line, &levels);
            goodness.add(datum, fitted[*row], &[number], position > 0);
        }
    }
    let parameters = 2 * pulses.len() + if readout.given.is_some() { 0 } else { 2 };
    let advice = "Ω or the resonance may change within a pulse, or the noise may be larger than stated. The error bars assume the stated noise; widen them by √χ². \
                  Use shorter pulses, or `iontwin fit hamiltonian` on a shut-off scan.";
    let mut assessment = goodness.assess(parameters as f64, FALSE_ALARMS_OF_SMALL_FITS, advice);
    let level_covariance = readout
        .reduced(&pulses, &found, &levels)
        .0
        .try_inverse()
        .filter(|_| readout.given.is_none())
        .unwrap_or_default();
    let mut curves = Curves::default();
    for (pulse, (line, rival)) in pulses.iter().zip(&found) {
        add_pulse(&mut curves, pulse, line, rival, &levels, &level_covariance, assessment.chi2_reduced.max(1.0));
    }
    if pulses.iter().map(|pulse| pulse.rows.len()).sum::<usize>() <= parameters || !curves.observable.contains(&true) {
        curves.observable.fill(false);
        assessment = assessment.undetermined("No pulse shows a line inside its scan. Give each pulse five or more detunings across the resonance, and an area near π.");
    }
    let duration_us: Vec<f64> = pulses.iter().map(|pulse| pulse.duration).collect();
    assessment.warnings.extend(change_within_pulses(&curves, &duration_us));
    PulseFit { assessment, curves, duration_us, signal_levels: Some(levels.into()), fitted }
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

/// A pulse's line, and what a rival line that fits about as well adds to its errors.
type Found = (Line, Vector2<f64>);

fn search(pulse: &Pulse, levels: &Levels) -> Found {
    let misfit = |line: &Line| {
        pulse
            .rows
            .iter()
            .map(|(_, setting, datum)| datum.with_measured_variance().cost(expected(setting, line, levels)))
            .sum()
    };
    let judged = |(line, cost): (Line, f64)| {
        (Line::new(line.x.abs(), line.y), cost + EXTRA_TURN * (line.x.abs() * pulse.duration / TAU + 0.25).floor())
    };
    let minima: Vec<(Line, f64)> =
        pulse.grid_search(misfit).into_iter().map(|line| judged(pulse.polish(line, levels))).collect();
    let Some(&(line, cost)) = minima.iter().min_by(|a, b| a.1.total_cmp(&b.1)) else { return Default::default() };
    let rivals = minima.iter().filter(|rival| rival.1 < cost + DECISIVE);
    let doubts = rivals.map(|(rival, rival_cost)| (rival - line).abs() / (1.0 + (rival_cost - cost).exp()).sqrt());
    (line, doubts.fold(Vector2::zeros(), |most, doubt| most.sup(&doubt)))
}

fn add_pulse(
    curves: &mut Curves,
    pulse: &Pulse,
    line: &Line,
    rival: &Vector2<f64>,
    levels: &Levels,
    level_covariance: &Matrix2<f64>,
    scatter: f64,
) {
    let (information, (low, high)) = (pulse.normal(line, levels).0, pulse.detunings());
    let own = information.fixed_view::<2, 2>(0, 0).try_inverse().unwrap_or_default();
    let through_levels = own * information.fixed_view::<2, 2>(0, 2);
    let covariance = own + through_levels * level_covariance * through_levels.transpose();
    let mut errors = covariance.diagonal().abs().map(f64::sqrt).sup(rival);
    let stands_out = pulse.cost(&Line::new(0.0, line.y), levels) - pulse.cost(line, levels) > DETECTED * scatter;
    let is_sampled = distinct(pulse.rows.iter().map(|row| row.1.detuning)).len() >= 5;
    let observable =
        stands_out && is_sampled && (low..=high).contains(&line.y) && errors.y < (2.0 / pulse.duration).min(high - low);
    if !observable {
        errors = errors.sup(&Vector2::new(line.x.abs(), high - low)).add_scalar(0.1 / pulse.duration);
    }
    curves.time_us.push(pulse.start + pulse.duration / 2.0);
    curves.rabi_mhz.push(line.x.abs() / TAU);
    curves.rabi_err_mhz.push(errors.x / TAU);
    curves.resonance_mhz.push(line.y / TAU);
    curves.resonance_err_mhz.push(errors.y / TAU);
    curves.observable.push(observable);
}

/// Warnings for pulses whose neighbours show that the Hamiltonian is not constant over them.
fn change_within_pulses(curves: &Curves, durations: &[f64]) -> Vec<String> {
    let seen: Vec<usize> = (0..durations.len()).filter(|&i| curves.observable[i]).collect();
    let (mut rabi_times, mut resonance_times) = (Vec::new(), Vec::new());
    for &[a, b] in seen.array_windows() {
        let share = durations[a].max(durations[b]) / (curves.time_us[b] - curves.time_us[a]).max(1e-300);
        let change =
            |values: &[f64], errors: &[f64]| ((values[b] - values[a]).abs() - 3.0 * errors[a].hypot(errors[b])) * share;
        if change(&curves.rabi_mhz, &curves.rabi_err_mhz) > 0.3 * curves.rabi_mhz[a].max(curves.rabi_mhz[b]) {
            rabi_times.push(curves.time_us[a]);
        }
        if TAU * change(&curves.resonance_mhz, &curves.resonance_err_mhz) * durations[a] > 0.7 {
            resonance_times.push(curves.time_us[a]);
        }
    }
    let warning = |(what, times): (&str, Vec<f64>)| {
        let (first, last) = extent(times.iter().copied());
        (!times.is_empty()).then(|| format!("{what} within {} pulse(s) from {first:.4} to {last:.4} µs. Their values are averages; use shorter pulses.", times.len()))
    };
    [
        ("Ω changes by more than 30%", rabi_times),
        ("The resonance changes by more than a tenth of the linewidth", resonance_times),
    ]
    .into_iter()
    .filter_map(warning)
    .collect()
}

/// The levels that all pulses share.
struct Readout {
    is_analogue: bool,
    given: Option<[f64; 2]>,
}

impl Readout {
    /// The spread of the prior on each readout error.
    const PLAUSIBLE_ERROR: f64 = 0.2;

    fn first_guess(&self, pulses: &[Pulse]) -> Levels {
        if !self.is_analogue {
            return self.given.map_or(Levels::new(0.95, 0.05), |[miss0, miss1]| Levels::new(1.0 - miss0, miss1));
        }
        let contrast = |pulse: &Pulse| {
            let (low, high) = extent(pulse.rows.iter().map(|row| row.2.value));
            high - low
        };
        let clearest = pulses.iter().max_by(|a, b| contrast(a).total_cmp(&contrast(b))).unwrap_or(&pulses[0]);
        let fits: Vec<_> = clearest
            .grid_search(|line| clearest.best_levels(line).1)
            .iter()
            .map(|line| clearest.best_levels(line))
            .collect();
        let least = fits.iter().map(|fit| fit.1).fold(f64::INFINITY, f64::min);
        // The grid is coarse, so the smallest area that comes close is the one to polish.
        fits.iter().find(|fit| fit.1 <= 1.5 * least + 2.0 * DECISIVE).map_or(Levels::x(), |fit| fit.0)
    }

    fn prior(&self, levels: &Levels) -> (Matrix2<f64>, Vector2<f64>) {
        let precision = if self.is_analogue {
            (3.0 * (levels.x - levels.y)).powi(-2).min(1e200)
        } else {
            Self::PLAUSIBLE_ERROR.powi(-2)
        };
        (
            Matrix2::identity() * precision,
            if self.is_analogue { Vector2::zeros() } else { (Levels::x() - levels) * precision },
        )
    }

    /// The information and score about the levels, with every line free to follow.
    fn reduced(&self, pulses: &[Pulse], found: &[Found], levels: &Levels) -> (Matrix2<f64>, Vector2<f64>) {
        pulses.iter().zip(found).fold(self.prior(levels), |(information, score), (pulse, (line, _))| {
            let (full, pull) = pulse.normal(line, levels);
            let through =
                full.fixed_view::<2, 2>(2, 0) * full.fixed_view::<2, 2>(0, 0).try_inverse().unwrap_or_default();
            (
                information + full.fixed_view::<2, 2>(2, 2) - through * full.fixed_view::<2, 2>(0, 2),
                score + pull.fixed_rows::<2>(2) - through * pull.xy(),
            )
        })
    }

    fn refine(&self, pulses: &[Pulse], found: &mut [Found], mut levels: Levels) -> Levels {
        let follow = |levels: &Levels, found: &[Found]| {
            let (lines, costs): (Vec<Line>, Vec<f64>) =
                pulses.iter().zip(found).map(|(pulse, (line, _))| pulse.polish(*line, levels)).unzip();
            (lines, costs.iter().sum::<f64>() + 0.5 * self.prior(levels).1.dot(&(Levels::x() - levels)))
        };
        let allow = |levels: Levels| {
            if self.is_analogue {
                levels
            } else {
                Levels::new(levels.x.clamp(0.55, 1.0 - 1e-7), levels.y.clamp(1e-7, 0.45))
            }
        };
        let mut cost = follow(&levels, found).1;
        for _ in 0..if self.given.is_some() { 0 } else { 40 } {
            let (information, score) = self.reduced(pulses, found, &levels);
            let Some(joint) = information.try_inverse().map(|inverse| inverse * score) else { break };
            // With one level at its bound, the other does better alone.
            let steps = [joint, score.component_div(&information.diagonal())];
            let mut trials = (0..8).flat_map(|halvings| steps.map(|step| allow(levels + step * 0.5f64.powi(halvings))));
            let better = |trial: Levels| {
                Some((trial, follow(&trial, found))).filter(|(_, (_, trial_cost))| *trial_cost < cost - 1e-5)
            };
            let Some((trial, (lines, trial_cost))) = trials.find_map(better) else { break };
            found.iter_mut().zip(lines).for_each(|(found, line)| found.0 = line);
            (levels, cost) = (trial, trial_cost);
        }
        levels
    }
}
