//! Solves the design with the filters inverted.
//!
//! The unknowns are the coefficients of each electrode's voltage, as a spline. The wells' terms of the cost are on
//! that voltage. The other terms, and the limits, are on the commands and the currents, which follow from its
//! derivatives. So there is no equality to keep, and the matrix is banded.

use super::demands::Demands;
use super::electrode_spline::{ElectrodeSpline, Form, ORDER, WIDEST_FORM};
use super::program::{Bound, Program};
use super::unknowns::Unknowns;
use super::{DesignError, Request, Solution};
use crate::check::inner_limits;
use iontwin_hardware_models::series::largest;
use iontwin_hardware_models::{Apparatus, Electronics};
use iontwin_lab::{ChannelLimits, Limits};
use std::f64::consts::PI;
use std::sync::Arc;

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

struct Problem<'a> {
    apparatus: &'a Apparatus,
    request: &'a Request,
    spline: ElectrodeSpline,
    /// The samples before the plan begins.
    lag: usize,
    /// For each sample, the voltage of any electrode as it begins.
    electrode: Vec<Form>,
    /// For each channel and sample, the command.
    commands: Vec<Arc<[Form]>>,
    /// For each channel and sample, the first capacitor's voltage as the sample begins.
    capacitors: Vec<Arc<[Form]>>,
}

pub(super) fn solve(
    apparatus: &Apparatus,
    limits: &Limits,
    request: &Request,
    demands: &Demands,
) -> Result<Solution, DesignError> {
    let problem = Problem::new(apparatus, request);
    if problem.spline.samples() > limits.max_samples {
        return Err(DesignError::Invalid(format!(
            "pre-compensation needs {} samples, and the AWG takes {}. Lower `design.samples`",
            problem.spline.samples(),
            limits.max_samples
        )));
    }
    let (program, inner) = (problem.program(limits, demands), inner_limits(apparatus, limits));
    let minimum =
        program.minimum_within(|| (0..inner.len()).flat_map(|channel| problem.bounds(channel, &inner[channel])))?;
    let commands_of = |(channel, forms): (usize, &Arc<[Form]>)| {
        forms.iter().map(|form| program.value(channel, form, &minimum.volts)).collect()
    };
    let commands = problem.commands.iter().enumerate().map(commands_of).collect();
    Ok(Solution { commands, lag: Some(problem.lag), is_limited: minimum.is_limited })
}

fn samples_per_interval(apparatus: &Apparatus, request: &Request) -> usize {
    let weights = &request.weights;
    let wiggle_cost = |samples: usize| {
        let frequency = PI / (samples as f64 * apparatus.awg.sample_period);
        let command_per_volt = |circuit: &Electronics| circuit.gain(frequency).recip();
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
        // Most channels have the same circuit, and share its forms.
        let for_each_circuit = |polynomial: &dyn Fn(&Electronics) -> Vec<f64>, within: f64| {
            let mut all: Vec<Arc<[Form]>> = Vec::new();
            for (channel, circuit) in apparatus.electronics.iter().enumerate() {
                let (same, polynomial) =
                    (apparatus.electronics[..channel].iter().position(|other| other == circuit), polynomial(circuit));
                let own =
                    || (0..spline.samples()).map(|sample| spline.form(&polynomial, sample as f64 + within)).collect();
                all.push(same.map_or_else(own, |other| all[other].clone()));
            }
            all
        };
        Self {
            apparatus,
            request,
            spline,
            lag: 1 + LEAD_INTERVALS * samples_per_interval,
            electrode: (0..spline.samples()).map(|sample| spline.form(&[1.0], sample as f64)).collect(),
            commands: for_each_circuit(&|circuit| held_command(circuit, period).into(), 0.5),
            capacitors: for_each_circuit(&|circuit| circuit.first_capacitor_polynomial().into(), 0.0),
        }
    }

    /// The sample of the plan that holds at one of the waveform's. Before and after the plan, its ends hold.
    fn planned(&self, sample: usize) -> usize {
        sample.saturating_sub(self.lag).min(self.request.samples() - 1)
    }

    fn program(&self, limits: &Limits, demands: &Demands) -> Program {
        let Self { apparatus, request, spline, .. } = self;
        // A knot's B-spline peaks two intervals after that of the first, which holds the start.
        let sample_at = |knot: usize| self.planned((knot + 2) * spline.samples_per_interval);
        let mut program =
            Program::new(Unknowns::new(apparatus, limits, request, spline.unknowns(), sample_at), WIDEST_FORM - 1);
        for (channel, commands) in self.commands.iter().enumerate() {
            for (stencil, weight) in request.weights.on_differences(spline.period) {
                let target = stencil.iter().sum::<f64>() * request.default_volts[channel];
                for neighbours in commands.windows(stencil.len()) {
                    program.add_square(channel, &Form::sum(neighbours, stencil), target, weight);
                }
            }
        }
        program.add_wells(spline.samples(), |sample| (self.electrode[sample], demands.terms(self.planned(sample))));
        program
    }

    fn bounds(&self, channel: usize, limits: &ChannelLimits) -> Vec<Bound> {
        let (circuit, commands, mut bounds) =
            (&self.apparatus.electronics[channel], &self.commands[channel], Vec::new());
        let step = limits.max_slew_v_per_us * self.spline.period;
        let electrode_step = ELECTRODE_SLEW_SHARE * step;
        // The current is the command less the first capacitor's voltage, over the resistance between them.
        let drop = CURRENT_SHARE * circuit.current_limit * circuit.source_resistance();
        // A pinned end may lie right on a limit, and a command next to it needs no more room than it has.
        let pins = [&self.request.start_volts, &self.request.end_volts].into_iter().flatten();
        let low = pins.clone().fold(limits.min_v, |low, pins| low.min(pins[channel]));
        let high = pins.fold(limits.max_v, |high, pins| high.max(pins[channel]));
        let mut within = |form: Form, low: f64, high: f64| bounds.push(Bound { channel, form, low, high });
        for sample in 0..commands.len() {
            within(commands[sample], low, high);
            if sample + 1 < commands.len() {
                within(Form::sum(&commands[sample..sample + 2], &[-1.0, 1.0]), -step, step);
                within(Form::sum(&self.electrode[sample..sample + 2], &[-1.0, 1.0]), -electrode_step, electrode_step);
                within(Form::sum(&[self.capacitors[channel][sample], commands[sample]], &[-1.0, 1.0]), -drop, drop);
            }
        }
        bounds
    }
}
