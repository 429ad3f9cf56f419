//! Solves the design with the filters inverted.
//!
//! The unknowns are the coefficients of a spline for each channel. The wells' terms of the cost are on the electrode's
//! voltage. The other terms, and the limits, are on the commands and the currents. All of those follow from the spline's
//! derivatives. So there is no equality to keep, and the matrix is banded.

use super::demands::Demands;
use super::electrode_spline::{ElectrodeSpline, Form};
use super::inversion::{self, Forms};
use super::program::{Bound, Program};
use super::unknowns::Unknowns;
use super::{DesignError, Request, Solution};
use crate::check::inner_limits;
use iontwin_hardware_models::series::largest;
use iontwin_hardware_models::{Apparatus, Chain};
use iontwin_lab::{ChannelLimits, Limits};
use std::sync::Arc;

/// A filter's zero is undone by a command that creeps for this many of its time constants, which leave 3·10⁻⁴ of the way that the well covers in one.
const ZERO_LIFETIMES: f64 = 8.0;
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
    electrodes: Forms,
    commands: Forms,
    capacitors: Forms,
}

pub(super) fn solve(
    apparatus: &Apparatus,
    limits: &Limits,
    request: &Request,
    demands: &Demands,
) -> Result<Solution, DesignError> {
    let (spline, lag) = spline_and_lag(apparatus, request);
    if spline.samples() > limits.max_samples {
        return Err(DesignError::Invalid(format!(
            "pre-compensation needs {} samples, and the AWG takes {}. Lower `design.samples`",
            spline.samples(),
            limits.max_samples
        )));
    }
    let [electrodes, commands, capacitors] =
        [inversion::electrodes, inversion::commands, inversion::capacitors].map(|forms| forms(apparatus, &spline));
    let problem = Problem { apparatus, request, spline, lag, electrodes, commands, capacitors };
    let (program, inner) = (problem.program(limits, demands), inner_limits(apparatus, limits));
    let minimum =
        program.minimum_within(|| (0..inner.len()).flat_map(|channel| problem.bounds(channel, &inner[channel])))?;
    let commands_of = |(channel, forms): (usize, &Arc<[Form]>)| {
        forms.iter().map(|form| program.value(channel, form, &minimum.volts)).collect()
    };
    let commands = problem.commands.iter().enumerate().map(commands_of).collect();
    Ok(Solution { commands, lag: Some(problem.lag), is_limited: minimum.is_limited })
}

/// The spline, and the samples before the plan begins. It needs half its order in intervals to leave rest, and as many to come back.
fn spline_and_lag(apparatus: &Apparatus, request: &Request) -> (ElectrodeSpline, usize) {
    let spline = inversion::spline_for(apparatus, &request.weights, request.samples());
    let interval = spline.samples_per_interval as f64 * spline.period;
    // A zero in the left half-plane, which has b₁ > 0, is undone after the move. One in the right is undone before it.
    let for_the_zeros = |sign: f64| {
        let of_a_chain = |chain: Chain| {
            let numerator = chain.numerator();
            let times = (1..).zip(&numerator[1..]).map(|(power, b)| b.abs().powf(1.0 / f64::from(power)));
            if numerator.get(1).is_some_and(|b| b * sign >= 0.0) { largest(times) } else { 0.0 }
        };
        (ZERO_LIFETIMES * largest(apparatus.chains().map(of_a_chain)) / interval).round() as usize
    };
    let [before, after] = [-1.0, 1.0].map(|sign| spline.order / 2 + for_the_zeros(sign));
    let intervals = before + (request.samples() - 1).div_ceil(spline.samples_per_interval) + after;
    (ElectrodeSpline { intervals, ..spline }, spline.lead + before * spline.samples_per_interval)
}

impl Problem<'_> {
    /// The sample of the plan that holds at one of the waveform's. Before and after the plan, its ends hold.
    fn planned(&self, sample: usize) -> usize {
        sample.saturating_sub(self.lag).min(self.request.samples() - 1)
    }

    fn program(&self, limits: &Limits, demands: &Demands) -> Program {
        let Self { apparatus, request, spline, .. } = self;
        // Where each unknown's B-spline peaks. The first holds the start.
        let sample_at = |knot: usize| self.planned((knot + spline.order / 2 - 1) * spline.samples_per_interval);
        // The second difference of commands reaches over three intervals.
        let reach = spline.order + 1;
        let mut program = Program::new(Unknowns::new(apparatus, limits, request, spline.unknowns(), sample_at), reach);
        for (channel, commands) in self.commands.iter().enumerate() {
            for (stencil, weight) in request.weights.on_differences(spline.period) {
                let target = stencil.iter().sum::<f64>() * request.default_volts[channel];
                for neighbours in commands.windows(stencil.len()) {
                    program.add_square(channel, &Form::sum(neighbours, stencil), target, weight);
                }
            }
        }
        let are_alike = self.electrodes.iter().all(|forms| Arc::ptr_eq(forms, &self.electrodes[0]));
        let distinct = if are_alike { &self.electrodes[..1] } else { &self.electrodes };
        let electrodes_at = |sample: usize| distinct.iter().map(|forms| forms[sample].clone()).collect();
        program.add_wells(spline.samples(), |sample| (electrodes_at(sample), demands.terms(self.planned(sample))));
        program
    }

    fn bounds(&self, channel: usize, limits: &ChannelLimits) -> Vec<Bound> {
        let (commands, electrode, mut bounds) = (&self.commands[channel], &self.electrodes[channel], Vec::new());
        let step = limits.max_slew_v_per_us * self.spline.period;
        let electrode_step = ELECTRODE_SLEW_SHARE * step;
        // The current is the command less the first capacitor's voltage, over the resistance between them.
        let drop = self
            .apparatus
            .chain(channel)
            .board
            .map(|board| CURRENT_SHARE * board.current_limit * board.source_resistance());
        // A pinned end may lie right on a limit, and a command next to it needs no more room than it has.
        let pins = [&self.request.start_volts, &self.request.end_volts].into_iter().flatten();
        let low = pins.clone().fold(limits.min_v, |low, pins| low.min(pins[channel]));
        let high = pins.fold(limits.max_v, |high, pins| high.max(pins[channel]));
        let mut within = |form: Form, low: f64, high: f64| bounds.push(Bound { channel, form, low, high });
        for sample in 0..commands.len() {
            within(commands[sample].clone(), low, high);
            if sample + 1 < commands.len() {
                within(Form::sum(&commands[sample..sample + 2], &[-1.0, 1.0]), -step, step);
                within(Form::sum(&electrode[sample..sample + 2], &[-1.0, 1.0]), -electrode_step, electrode_step);
                if let Some(drop) = drop {
                    within(
                        Form::sum([&self.capacitors[channel][sample], &commands[sample]], &[-1.0, 1.0]),
                        -drop,
                        drop,
                    );
                }
            }
        }
        bounds
    }
}
