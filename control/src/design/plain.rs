//! Solves the design when the filters are taken to be a pure delay. The unknowns are the AWG's voltages.

use super::demands::Demands;
use super::electrode_spline::Form;
use super::program::{Bound, Program};
use super::unknowns::Unknowns;
use super::{DesignError, Request, Solution};
use crate::check::inner_limits;
use iontwin_hardware_models::series::largest;
use iontwin_hardware_models::{Apparatus, Follower};
use iontwin_lab::{ChannelLimits, Limits};

/// A ringing filter's overshoot changes as the slew is tightened, so that is repeated, this often at most.
const MOST_TIGHTENINGS: usize = 4;
/// It is tightened a little more than the overshoot asks, so that once is usually enough.
const EXTRA_TIGHTENING: f64 = 0.97;

pub(super) fn solve(
    apparatus: &Apparatus,
    limits: &Limits,
    request: &Request,
    demands: &Demands,
) -> Result<Solution, DesignError> {
    let mut inner = inner_limits(apparatus, limits);
    let program = program(apparatus, limits, request, demands);
    let mut solution = solve_within(&program, &inner, apparatus.awg.sample_period, request)?;
    for _ in 0..MOST_TIGHTENINGS {
        let overshoot = electrode_slew_over_limit(apparatus, limits, &solution.commands);
        if overshoot <= 1.0 {
            break;
        }
        // Whatever slew one channel gives up, its neighbours take on, so all are tightened together.
        inner.iter_mut().for_each(|limits| limits.max_slew_v_per_us *= EXTRA_TIGHTENING / overshoot);
        solution = solve_within(&program, &inner, apparatus.awg.sample_period, request)?;
    }
    Ok(solution)
}

/// The slew limit is at the electrode too, and a filter that rings overshoots the AWG's slew.
fn electrode_slew_over_limit(apparatus: &Apparatus, limits: &Limits, commands: &[Vec<f64>]) -> f64 {
    let period = apparatus.awg.sample_period;
    largest((0..commands.len()).map(|channel| {
        let volts = Follower::new(apparatus, channel).respond(&commands[channel]);
        largest(volts.windows(2).map(|pair| pair[1] - pair[0])) / period / limits.channels[channel].max_slew_v_per_us
    }))
}

/// The whole cost, with a knot at each sample.
fn program(apparatus: &Apparatus, limits: &Limits, request: &Request, demands: &Demands) -> Program {
    /// A voltage's bend joins samples this far apart.
    const REACH: usize = 2;
    let samples = request.samples();
    let mut program = Program::new(Unknowns::new(apparatus, limits, request, samples, |sample| sample), REACH);
    for (stencil, weight) in request.weights.on_differences(apparatus.awg.sample_period) {
        for first in 0..=samples - stencil.len() {
            let (form, level) = (Form::new(first, stencil), stencil.iter().sum::<f64>());
            for (channel, default) in request.default_volts.iter().enumerate() {
                program.add_square(channel, &form, level * default, weight);
            }
        }
    }
    program.add_wells(samples, |sample| (vec![Form::new(sample, &[1.0])], demands.terms(sample)));
    program
}

fn solve_within(
    program: &Program,
    limits: &[ChannelLimits],
    period: f64,
    request: &Request,
) -> Result<Solution, DesignError> {
    let bounds_at = |sample: usize| {
        limits.iter().enumerate().flat_map(move |(channel, limits)| {
            let step = limits.max_slew_v_per_us * period;
            let level = Bound { channel, form: Form::new(sample, &[1.0]), low: limits.min_v, high: limits.max_v };
            let slew = |before: usize| Bound { channel, form: Form::new(before, &[-1.0, 1.0]), low: -step, high: step };
            std::iter::once(level).chain(sample.checked_sub(1).map(slew))
        })
    };
    let minimum = program.minimum_within(|| (0..request.samples()).flat_map(bounds_at))?;
    let of_channel = |channel: usize| minimum.volts.iter().skip(channel).step_by(limits.len()).copied().collect();
    Ok(Solution { commands: (0..limits.len()).map(of_channel).collect(), lag: None, is_limited: minimum.is_limited })
}
