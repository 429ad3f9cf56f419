//! Solves the design with the filters inverted.
//!
//! The unknowns are the coefficients of each electrode's voltage, as a spline. The wells' terms of the cost are on
//! that voltage. The other terms, and the limits, are on the commands and the currents, which follow from its
//! derivatives. So there is no equality to keep, and the matrix is banded.

use super::cost::{Cost, Term, well_terms};
use super::electrode_spline::{ElectrodeSpline, Form, ORDER, WIDEST_FORM};
use super::{DesignError, Request, Solution};
use crate::check::inner_limits;
use crate::qp::Qp;
use iontwin_hardware_models::series::largest;
use iontwin_hardware_models::{Apparatus, BandMatrix, Electronics};
use iontwin_lab::{ChannelLimits, Limits};
use nalgebra::{Complex, DMatrix, DVector};
use rayon::prelude::*;
use std::f64::consts::PI;

/// The knots are just so far apart that the finest wiggle costs this many times what a steady volt does. A well gains
/// about 10⁶ from a volt, so nothing finer would be used, and the matrix keeps six of its sixteen digits.
const FINEST_WIGGLE_COST: f64 = 1e10;
/// A move with more knots than this is so slow that wider ones follow it too.
const MOST_INTERVALS: usize = 4000;
/// The spline needs this many intervals before the plan to leave rest, and as many after it to come back.
const LEAD_INTERVALS: usize = ORDER / 2;
/// The share of the op-amp's current that is used. The model is linear only within the limit.
const CURRENT_SHARE: f64 = 0.95;
/// The share of the slew limit that an electrode uses, since held samples only come close to the spline.
const ELECTRODE_SLEW_SHARE: f64 = 0.98;
/// Clarabel gets the limits that a solution has come within this share of their range of.
const NEAR_A_LIMIT: f64 = 0.1;
/// Each round adds the limits that the last one came near. Two or three are usual.
const MOST_ROUNDS: usize = 12;

/// `low` ≤ `form` of one channel's unknowns ≤ `high`, in volts.
struct Bound {
    channel: usize,
    form: Form,
    low: f64,
    high: f64,
}

struct Problem<'a> {
    apparatus: &'a Apparatus,
    request: &'a Request,
    spline: ElectrodeSpline,
    /// The samples before the plan begins.
    lag: usize,
    /// For each sample, the voltage of any electrode as it begins.
    electrode: Vec<Form>,
    /// For each channel and sample, the command.
    commands: Vec<Vec<Form>>,
}

pub(super) fn solve(apparatus: &Apparatus, limits: &Limits, request: &Request) -> Result<Solution, DesignError> {
    let problem = Problem::new(apparatus, request);
    if problem.spline.samples() > limits.max_samples {
        return Err(DesignError::Invalid(format!(
            "pre-compensation needs {} samples, and the AWG takes {}. Lower `design.samples`",
            problem.spline.samples(),
            limits.max_samples
        )));
    }
    let pins = request.pins(problem.spline.unknowns());
    let cost = problem.cost().pinned(&pins);
    let free = cost.clone().minimum()?;
    let bounds = problem.bounds(&inner_limits(apparatus, limits));
    let limited = problem.keep_within(&bounds, &cost, &pins, &free)?;
    let used_clarabel = limited.is_some();
    let unknowns = limited.unwrap_or(free);
    let commands_of = |(channel, forms): (usize, &Vec<Form>)| {
        forms.iter().map(|form| problem.value(channel, form, &unknowns)).collect()
    };
    let commands = problem.commands.iter().enumerate().map(commands_of).collect();
    Ok(Solution { commands, lag: Some(problem.lag), used_clarabel })
}

fn samples_per_interval(apparatus: &Apparatus, request: &Request) -> usize {
    let weights = &request.weights;
    let wiggle_cost = |samples: usize| {
        let frequency = PI / (samples as f64 * apparatus.awg.sample_period);
        let command_per_volt = |circuit: &Electronics| {
            let powers = circuit.command_polynomial().into_iter().rev();
            powers.fold(Complex::new(0.0, 0.0), |sum, c| sum * Complex::new(0.0, frequency) + c).norm()
        };
        let per_command = 1.0 + weights.slope * frequency.powi(2) + weights.bend * frequency.powi(4);
        largest(apparatus.electronics.iter().map(command_per_volt)).powi(2) * per_command
    };
    let mut candidates = request.samples().div_ceil(MOST_INTERVALS)..request.samples();
    candidates.find(|&samples| wiggle_cost(samples) <= FINEST_WIGGLE_COST).unwrap_or(request.samples())
}

/// The command to hold for one `period`, in the electrode's derivatives at the middle of it.
///
/// Holding smooths a signal by sinc(ωT/2) ≈ 1 + (sT)²/24, which the factor 1 − (sT)²/24 undoes.
fn held_command(circuit: &Electronics, period: f64) -> [f64; ORDER] {
    let smooth = circuit.command_polynomial();
    let coefficient = |power: Option<usize>| power.and_then(|power| smooth.get(power)).copied().unwrap_or(0.0);
    std::array::from_fn(|power| coefficient(Some(power)) - period * period / 24.0 * coefficient(power.checked_sub(2)))
}

impl<'a> Problem<'a> {
    fn new(apparatus: &'a Apparatus, request: &'a Request) -> Self {
        let period = apparatus.awg.sample_period;
        let samples_per_interval = samples_per_interval(apparatus, request);
        let intervals = (request.samples() - 1).div_ceil(samples_per_interval) + 2 * LEAD_INTERVALS;
        let spline = ElectrodeSpline { intervals, samples_per_interval, period };
        let commands_of = |circuit: &Electronics| {
            let polynomial = held_command(circuit, period);
            (0..spline.samples()).map(|sample| spline.form(&polynomial, sample as f64 + 0.5)).collect()
        };
        Self {
            apparatus,
            request,
            spline,
            lag: 1 + LEAD_INTERVALS * samples_per_interval,
            electrode: (0..spline.samples()).map(|sample| spline.form(&[1.0], sample as f64)).collect(),
            commands: apparatus.electronics.par_iter().map(commands_of).collect(),
        }
    }

    fn channels(&self) -> usize {
        self.commands.len()
    }

    /// The terms of `form` on one channel's unknowns, which are stored knot by knot.
    fn terms(&self, channel: usize, form: &Form) -> impl Iterator<Item = (usize, f64)> + Clone + use<> {
        let channels = self.channels();
        form.terms().map(move |(unknown, weight)| (unknown * channels + channel, weight))
    }

    fn value(&self, channel: usize, form: &Form, unknowns: &[f64]) -> f64 {
        self.terms(channel, form).map(|(index, weight)| weight * unknowns[index]).sum()
    }

    fn cost(&self) -> Cost {
        let size = self.spline.unknowns() * self.channels();
        let mut cost =
            Cost { matrix: BandMatrix::zeros(size, (WIDEST_FORM - 1) * self.channels()), rhs: vec![0.0; size] };
        (0..self.channels()).for_each(|channel| self.add_command_terms(&mut cost, channel));
        for (sample, electrode) in self.electrode.iter().enumerate() {
            // Before and after the plan, its ends hold.
            let planned = sample.saturating_sub(self.lag).min(self.request.samples() - 1);
            self.add_well_terms(&mut cost, electrode, &well_terms(self.apparatus, self.request, planned));
        }
        cost
    }

    fn add_command_terms(&self, cost: &mut Cost, channel: usize) {
        let (weights, commands) = (&self.request.weights, &self.commands[channel]);
        for (stencil, weight) in weights.on_differences(self.spline.period) {
            for neighbours in commands.windows(stencil.len()) {
                let terms = self.terms(channel, &Form::sum(neighbours, stencil));
                for (row, a) in terms.clone() {
                    for (column, b) in terms.clone().take_while(|(column, _)| *column <= row) {
                        *cost.matrix.entry(row, column) += weight * a * b;
                    }
                }
            }
        }
        for (index, weight) in commands.iter().flat_map(|command| self.terms(channel, command)) {
            cost.rhs[index] += weights.default * self.request.default_volts[channel] * weight;
        }
    }

    /// Adds the `terms` of one sample, at which every electrode's voltage is the form `electrode` of its unknowns.
    fn add_well_terms(&self, cost: &mut Cost, electrode: &Form, terms: &[Term]) {
        let channels = self.channels();
        let (mut block, mut pull) = (DMatrix::zeros(channels, channels), DVector::zeros(channels));
        for term in terms {
            let coefficients = DVector::from_column_slice(&term.coefficients);
            block.ger(term.weight, &coefficients, &coefficients, 1.0);
            pull.axpy(term.weight * term.target, &coefficients, 1.0);
        }
        for (late, a) in electrode.terms() {
            for i in 0..channels {
                let row = late * channels + i;
                cost.rhs[row] += a * pull[i];
                for (early, b) in electrode.terms().take_while(|(early, _)| *early <= late) {
                    for j in 0..if early == late { i + 1 } else { channels } {
                        *cost.matrix.entry(row, early * channels + j) += a * b * block[(j, i)];
                    }
                }
            }
        }
    }

    fn bounds(&self, limits: &[ChannelLimits]) -> Vec<Bound> {
        let mut bounds = Vec::new();
        let last = self.spline.samples() - 1;
        for (channel, (limits, circuit)) in limits.iter().zip(&self.apparatus.electronics).enumerate() {
            let commands = &self.commands[channel];
            let step = limits.max_slew_v_per_us * self.spline.period;
            // The current is the command less the first capacitor's voltage, over the resistance between them.
            let drop = CURRENT_SHARE * circuit.current_limit * circuit.source_resistance();
            let capacitor = circuit.first_capacitor_polynomial();
            let mut within = |form: Form, low: f64, high: f64| bounds.push(Bound { channel, form, low, high });
            for sample in 0..=last {
                // A pinned end may lie right on a limit, and a command next to it needs no more room than it has.
                let pins = [&self.request.start_volts, &self.request.end_volts].into_iter().flatten();
                let low = pins.clone().fold(limits.min_v, |low, pins| low.min(pins[channel]));
                let high = pins.fold(limits.max_v, |high, pins| high.max(pins[channel]));
                within(commands[sample], low, high);
                if sample < last {
                    within(Form::sum(&commands[sample..sample + 2], &[-1.0, 1.0]), -step, step);
                    let electrode_step = ELECTRODE_SLEW_SHARE * step;
                    within(
                        Form::sum(&self.electrode[sample..sample + 2], &[-1.0, 1.0]),
                        -electrode_step,
                        electrode_step,
                    );
                    let across = [self.spline.form(&capacitor, sample as f64), commands[sample]];
                    within(Form::sum(&across, &[-1.0, 1.0]), -drop, drop);
                }
            }
        }
        bounds
    }

    /// The best unknowns within `bounds`, or `None` if those are the `free` ones.
    fn keep_within(
        &self,
        bounds: &[Bound],
        cost: &Cost,
        pins: &[(usize, f64)],
        free: &[f64],
    ) -> Result<Option<Vec<f64>>, DesignError> {
        let room = |bound: &Bound, unknowns: &[f64]| {
            let value = self.value(bound.channel, &bound.form, unknowns);
            (value - bound.low).min(bound.high - value)
        };
        let mut is_given = vec![false; bounds.len()];
        let mut limited: Option<Vec<f64>> = None;
        for _ in 0..MOST_ROUNDS {
            let latest = limited.as_deref().unwrap_or(free);
            if bounds.iter().zip(&is_given).all(|(bound, &is_given)| is_given || room(bound, latest) >= 0.0) {
                return Ok(limited);
            }
            let mut qp: Qp = cost.about_its_minimum(pins);
            for (bound, is_given) in bounds.iter().zip(&mut is_given) {
                *is_given |= room(bound, latest) < NEAR_A_LIMIT * (bound.high - bound.low);
                if *is_given {
                    let value = self.value(bound.channel, &bound.form, free);
                    let terms: Vec<(usize, f64)> = self.terms(bound.channel, &bound.form).collect();
                    qp.between(&terms, bound.low - value, bound.high - value);
                }
            }
            limited = Some(Cost::solve_about(qp, free, pins)?);
        }
        Err(DesignError::Solver("the limits that bind did not settle".into()))
    }
}
