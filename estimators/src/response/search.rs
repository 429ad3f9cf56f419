//! Grows a model one pole or zero at a time, and keeps the one that explains most for its size.
//!
//! Each section is 1 + 2ζτs + τ²s², or 1 + τs, and is fitted by ln τ and ln ζ. So every model is stable.

use super::curve::Curve;
use crate::goodness::Datum;
use crate::least_squares::{Parameter, Problem};
use crate::series::{mean, polynomial_product};
use iontwin_hardware_models::Rational;
use nalgebra::Complex;
use rayon::prelude::*;

/// The parameters: the gain, the level before a step, the latency, the numerator's coefficients, and then the sections'.
pub(super) const GAIN: usize = 0;
const BASELINE: usize = 1;
pub(super) const LATENCY: usize = 2;
const NUMERATOR: usize = 3;

const MOST_POLES: usize = 12;
/// Two notches take four zeros. Magnitudes alone cannot place more than two.
const MOST_ZEROS: usize = 4;
const MOST_ZEROS_WITHOUT_PHASES: usize = 2;
/// The search ends when this many more poles have not helped.
const PATIENCE: usize = 3;
/// No model need be better than this, which is less than a code of 16 bits in a step of ten volts.
const GOOD_ENOUGH: f64 = 3e-5;
/// A parameter must take this share from the squared misfit. An instrument's errors are too smooth for a test of significance.
const WORTH_A_PARAMETER: f64 = 0.04;
/// A zero counts double, since a needless one ruins the model where the data end.
const POLES_PER_ZERO: f64 = 2.0;
/// A new pole starts with this time constant, in units of the curve's scale. A creep starts with one of those, and 1% of the step.
const FAST_POLE: f64 = 0.15;
const CREEPS: [f64; 2] = [3.0, 15.0];
const FIRST_CREEP: f64 = 0.01;
/// The misfit is counted in these units, and a fit ends when a step gains less than this, or after this many.
const UNIT: f64 = 1e-4;
const TOLERANCE: f64 = 0.3;
const MOST_STEPS: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Model {
    poles: usize,
    zeros: usize,
    /// If not, the input stepped at the time 0, or the sweep has no cable's delay.
    pub has_a_latency: bool,
}

/// A filter in units of the curve's scale, to start from.
#[derive(Clone)]
struct Start {
    levels: [f64; NUMERATOR],
    numerator: Vec<f64>,
    sections: Vec<[f64; 2]>,
}

#[derive(Clone)]
struct Found {
    model: Model,
    values: Vec<f64>,
    /// The logarithm of its squared misfit, with the price of its parameters.
    score: f64,
}

impl Start {
    fn with_a_pole(mut self, time: f64) -> Self {
        match self.sections.last_mut().filter(|[_, a2]| *a2 == 0.0) {
            Some(last) => *last = [last[0] + time, last[0] * time],
            None => self.sections.push([time, 0.0]),
        }
        self
    }

    fn with_a_zero(self, time: f64) -> Self {
        Self { numerator: polynomial_product(&self.numerator, &[1.0, time]), ..self }
    }

    fn values(&self) -> Vec<f64> {
        let mut sections = self.sections.clone();
        sections.sort_by_key(|[_, a2]| *a2 == 0.0);
        let logarithms = |[a1, a2]: [f64; 2]| {
            if a2 > 0.0 { vec![a2.ln() / 2.0, (a1 / 2.0 / a2.sqrt()).ln()] } else { vec![a1.ln()] }
        };
        self.levels
            .into_iter()
            .chain(self.numerator[1..].iter().copied())
            .chain(sections.into_iter().flat_map(logarithms))
            .collect()
    }
}

impl Model {
    /// Its filter, with the curve's `scale` as the unit of time.
    pub fn response(&self, values: &[f64], scale: f64) -> Option<Rational> {
        let (numerator, sections) = values[NUMERATOR..].split_at(self.zeros);
        let section = |logarithms: &[f64]| match (scale * logarithms[0].exp(), logarithms.get(1)) {
            (tau, Some(damping)) => [2.0 * damping.exp() * tau, tau * tau],
            (tau, None) => [tau, 0.0],
        };
        let numerator = (1..).zip(numerator).map(|(power, b)| b * scale.powi(power)).collect();
        Rational::new(numerator, sections.chunks(2).map(section).collect())
    }

    /// What it gives for each of the `curve`'s values. `None` if it has a pole that the curve could not show.
    pub fn expected(&self, curve: &Curve, values: &[f64]) -> Option<Vec<f64>> {
        let (response, (fastest, slowest)) = (self.response(values, 1.0)?, curve.rates);
        response.poles().iter().all(|pole| pole.norm() < fastest && -pole.re > slowest).then_some(())?;
        if curve.is_a_step {
            let begins = if self.has_a_latency { values[LATENCY] } else { -curve.origin / curve.scale };
            let steps = response.step(curve.along.iter().map(|time| time - begins));
            return Some(steps.into_iter().map(|step| values[BASELINE] + values[GAIN] * step).collect());
        }
        let of_a_row = |(&frequency, weight): (&f64, &f64)| {
            let value =
                response.response(frequency) * Complex::from_polar(weight * values[GAIN], -frequency * values[LATENCY]);
            if curve.has_phases() { [Some(value.re), Some(value.im)] } else { [Some(value.norm()), None] }
        };
        Some(curve.along.iter().zip(&curve.weights).flat_map(of_a_row).flatten().collect())
    }

    fn fit(self, curve: &Curve, data: &[Datum], start: &Start) -> Option<Found> {
        let free_if = |is_free: bool| {
            if is_free { Parameter::about(0.0, 100.0).on_a_scale_of(1.0) } else { crate::traces::held(0.0) }
        };
        let mut parameters = vec![free_if(true), free_if(curve.is_a_step), free_if(self.has_a_latency)];
        // Without phases the zeros are taken to be in the left half-plane, as those of every passive ladder are.
        let least = if curve.is_a_step || curve.has_phases() { f64::NEG_INFINITY } else { 0.0 };
        parameters.extend(vec![Parameter::about(0.0, 1e3).within(least, f64::INFINITY).on_a_scale_of(1.0); self.zeros]);
        parameters.extend(vec![free_if(true); self.poles]);
        let problem = Problem { data, parameters: &parameters, model: |values: &[f64]| self.expected(curve, values) };
        let solution = problem.solve_within(&start.values(), TOLERANCE, MOST_STEPS)?;
        let squares =
            mean(curve.values.iter().zip(&solution.expected).map(|(value, expected)| (value - expected).powi(2)));
        let size = self.poles as f64 + POLES_PER_ZERO * self.zeros as f64 + 1.5 * f64::from(self.has_a_latency);
        // With few rows, noise alone gives a parameter more than that share.
        let price = WORTH_A_PARAMETER.max(2.0 * (data.len() as f64).ln() / curve.noisy_values);
        Some(Found { model: self, score: (squares + GOOD_ENOUGH.powi(2)).ln() + price * size, values: solution.values })
    }
}

impl Found {
    fn as_a_start(&self) -> Option<Start> {
        let response = self.model.response(&self.values, 1.0)?;
        let levels = [GAIN, BASELINE, LATENCY].map(|index| self.values[index]);
        Some(Start { levels, numerator: response.numerator(), sections: response.sections().to_vec() })
    }
}

/// Where to fit a `model` from: the textbook filters of its order, and the smaller models that are `known`.
fn starts(model: Model, curve: &Curve, known: &[Found]) -> Vec<Start> {
    let smaller = |poles: usize, zeros: usize| {
        let wanted = Model { poles: model.poles - poles, zeros: model.zeros.checked_sub(zeros)?, ..model };
        known.iter().find(|found| found.model == wanted)?.as_a_start()
    };
    let of_a_textbook = |filter: Rational| {
        let latency = if curve.is_a_step { -filter.delay() } else { 0.0 };
        let mut sections = filter.sections().to_vec();
        sections.sort_by_key(|[_, a2]| *a2 == 0.0);
        Start { levels: [1.0, 0.0, latency], numerator: vec![1.0], sections }
    };
    let textbook =
        [Rational::butterworth, Rational::bessel].map(|kind| kind(model.poles, 1.0).filter(|_| model.zeros == 0));
    let mut all: Vec<Start> = textbook.into_iter().flatten().map(of_a_textbook).collect();
    all.extend(smaller(1, 0).map(|start| start.with_a_pole(FAST_POLE.max(1.5 / curve.rates.0))));
    all.extend(smaller(0, 1).map(|start| start.with_a_zero(1e-3)));
    let creeping = |time: f64| Some(smaller(1, 1)?.with_a_pole(time).with_a_zero(time * (1.0 - FIRST_CREEP)));
    all.extend(CREEPS.into_iter().filter_map(creeping));
    all
}

/// The best model for its size, with its values.
pub(super) fn simplest(curve: &Curve) -> Option<(Model, Vec<f64>)> {
    let data: Vec<Datum> =
        curve.values.iter().map(|&value| Datum { value, weight: UNIT.powi(-2), is_binomial: false }).collect();
    let sees_a_latency = curve.is_a_step || curve.has_phases();
    let most_zeros = if sees_a_latency { MOST_ZEROS } else { MOST_ZEROS_WITHOUT_PHASES };
    let best_of = |all: &[Found]| all.iter().min_by(|a, b| a.score.total_cmp(&b.score)).cloned();
    let family = |has_a_latency: bool| {
        let mut known: Vec<Found> = Vec::new();
        for poles in 1..=MOST_POLES {
            let best = best_of(&known).map_or(Model { poles, zeros: 0, has_a_latency }, |best| best.model);
            if poles > best.poles + PATIENCE {
                break;
            }
            // A notch takes two zeros at once.
            for zeros in 0..=(best.zeros + 2).min(most_zeros).min(poles - 1) {
                let model = Model { poles, zeros, has_a_latency };
                let fits: Vec<Found> = starts(model, curve, &known)
                    .par_iter()
                    .filter_map(|start| model.fit(curve, &data, start))
                    .collect();
                known.extend(best_of(&fits));
            }
        }
        best_of(&known)
    };
    let families = [curve.may_start_at_zero.then_some(false), sees_a_latency.then_some(true)];
    let all: Vec<Found> = families.into_par_iter().flatten().filter_map(family).collect();
    best_of(&all).map(|best| (best.model, best.values))
}
