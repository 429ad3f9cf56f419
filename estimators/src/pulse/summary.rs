//! From fitted lines to curves with error bars, and the judgement on them.

use super::PulseFit;
use super::lineshape::{Levels, Line, Pulse, PulseRow};
use crate::goodness::{FALSE_ALARMS_OF_SMALL_FITS, Goodness};
use crate::nuisance::{Residual, Scatter};
use crate::series::{distinct, extent};
use crate::{Assessment, Curves};
use nalgebra::{Matrix2, Vector2};
use std::f64::consts::TAU;

/// The gain in log-likelihood that shows a line, rather than noise somewhere in the scan.
const DETECTED: f64 = 14.0;
/// A line has no phase to lose, so its centre survives this many times the misfit that would be gross in a scan.
const GROSS_MARGIN: f64 = 3.0;
/// Fewer detunings than this cannot show both a line and its wings.
const FEWEST_DETUNINGS: usize = 5;
/// A line is placed if its error is below this phase over the pulse, which is a third of its width.
const PLACED_PHASE: f64 = 2.0;
/// A line that is not seen has at least this phase over the pulse as its error.
const UNSEEN_PHASE: f64 = 0.1;
/// A change within a pulse is worth a warning beyond this share of Ω, or this phase, once this many error bars are
/// taken from it.
const NOTABLE_RABI_CHANGE: f64 = 0.3;
const NOTABLE_PHASE_CHANGE: f64 = 0.7;
const CHANGE_SIGMAS: f64 = 3.0;

/// The fitted lines of some pulses.
pub(super) struct Lines<'a> {
    pub pulses: &'a [Pulse],
    pub lines: Vec<Line>,
    pub covariances: Vec<Matrix2<f64>>,
    /// What an alternative that fits about as well adds to each line's errors.
    pub alternatives: Vec<Vector2<f64>>,
    pub levels: Levels,
    /// For each pulse, its rows' expected values.
    pub expected: Vec<Vec<f64>>,
    /// The effective number of parameters that all pulses share.
    pub shared_parameters: f64,
}

impl Lines<'_> {
    fn parameters(&self) -> f64 {
        2.0 * self.pulses.len() as f64 + self.shared_parameters
    }

    fn assess(&self) -> (Assessment, Scatter) {
        let (mut goodness, mut scatter) = (Goodness::new(self.pulses.len()), Scatter::new(self.pulses.len()));
        for (number, (pulse, expected)) in self.pulses.iter().zip(&self.expected).enumerate() {
            for (position, (PulseRow { datum, .. }, &expected)) in pulse.rows.iter().zip(expected).enumerate() {
                let (parts, continues) = (&[number], position > 0);
                goodness.add(datum, expected, parts, continues);
                // The rows that tell of a line are those on its flanks.
                let population = (expected - self.levels.y) / (self.levels.x - self.levels.y);
                let information = [(population * (1.0 - population)).max(0.0); 2];
                scatter.add(Residual { datum: *datum, expected, information, parts, continues });
            }
        }
        let advice = "Ω or the resonance may change within a pulse, or the noise may be larger than stated. The error bars are widened to allow for it. \
                      Use shorter pulses, or `iontwin fit hamiltonian` on a shut-off scan.";
        (goodness.assess(self.parameters(), FALSE_ALARMS_OF_SMALL_FITS, advice), scatter)
    }

    /// Whether the lines as a whole miss by too much to be used.
    pub fn is_gross(&self) -> bool {
        let (assessment, scatter) = self.assess();
        !assessment.is_ok() && scatter.is_gross(GROSS_MARGIN * (self.levels.x - self.levels.y).abs())
    }

    /// The result, but for its nuisances and rows. If it `is_judged`, a pulse with a gross misfit is not observable.
    pub fn summarise(&self, is_judged: bool) -> PulseFit {
        let (mut assessment, scatter) = self.assess();
        let widening = scatter.variance_ratio().sqrt().max(assessment.error_scale());
        let mut curves = Curves::default();
        for number in 0..self.pulses.len() {
            let contrast = GROSS_MARGIN * (self.levels.x - self.levels.y).abs();
            let is_gross = is_judged && !assessment.is_ok() && scatter.is_gross_in(number, contrast);
            self.add_pulse(&mut curves, number, assessment.chi2_reduced.max(1.0), widening, is_gross);
        }
        let rows: usize = self.pulses.iter().map(|pulse| pulse.rows.len()).sum();
        if rows as f64 <= self.parameters() || !(curves.observable.contains(&true) || is_judged && self.is_gross()) {
            curves.observable.fill(false);
            assessment = assessment.undetermined("No pulse shows a line inside its scan. Give each pulse five or more detunings across the resonance, and an area near π.");
        }
        let duration_us: Vec<f64> = self.pulses.iter().map(|pulse| pulse.duration).collect();
        assessment.warnings.extend(change_within_pulses(&curves, &duration_us));
        let mut fit = PulseFit {
            assessment,
            curves,
            duration_us,
            signal_levels: Some(self.levels.into()),
            ..PulseFit::default()
        };
        fit.nuisances.widened_by = (widening > 1.0).then_some(widening);
        fit
    }

    fn add_pulse(&self, curves: &mut Curves, number: usize, chi2: f64, widening: f64, is_gross: bool) {
        let (pulse, line) = (&self.pulses[number], &self.lines[number]);
        let (low, high) = pulse.detunings();
        let errors = self.covariances[number].diagonal().abs().map(f64::sqrt).sup(&self.alternatives[number]);
        let with_line: f64 =
            pulse.rows.iter().zip(&self.expected[number]).map(|(row, &expected)| row.datum.cost(expected)).sum();
        let stands_out = pulse.cost(&Line::new(0.0, line.y), &self.levels) - with_line > DETECTED * chi2;
        let is_sampled = distinct(pulse.rows.iter().map(|row| row.setting.detuning)).len() >= FEWEST_DETUNINGS;
        let is_placed = (low..=high).contains(&line.y) && errors.y < (PLACED_PHASE / pulse.duration).min(high - low);
        let observable = stands_out && is_sampled && is_placed && !is_gross;
        let mut errors = errors * widening;
        if !observable {
            errors = errors.sup(&Vector2::new(line.x.abs(), high - low)).add_scalar(UNSEEN_PHASE / pulse.duration);
        }
        curves.time_us.push(pulse.start + pulse.duration / 2.0);
        curves.rabi_mhz.push(line.x.abs() / TAU);
        curves.rabi_err_mhz.push(errors.x / TAU);
        curves.resonance_mhz.push(line.y / TAU);
        curves.resonance_err_mhz.push(errors.y / TAU);
        curves.observable.push(observable);
    }
}

/// Warnings for pulses whose neighbours show that the Hamiltonian is not constant over them.
fn change_within_pulses(curves: &Curves, durations: &[f64]) -> Vec<String> {
    let seen: Vec<usize> = (0..durations.len()).filter(|&i| curves.observable[i]).collect();
    let (mut rabi_times, mut resonance_times) = (Vec::new(), Vec::new());
    for &[a, b] in seen.array_windows() {
        let share = durations[a].max(durations[b]) / (curves.time_us[b] - curves.time_us[a]).max(1e-300);
        let change = |values: &[f64], errors: &[f64]| {
            ((values[b] - values[a]).abs() - CHANGE_SIGMAS * errors[a].hypot(errors[b])) * share
        };
        if change(&curves.rabi_mhz, &curves.rabi_err_mhz)
            > NOTABLE_RABI_CHANGE * curves.rabi_mhz[a].max(curves.rabi_mhz[b])
        {
            rabi_times.push(curves.time_us[a]);
        }
        if TAU * change(&curves.resonance_mhz, &curves.resonance_err_mhz) * durations[a] > NOTABLE_PHASE_CHANGE {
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
