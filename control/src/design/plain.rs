//! Solves the design when the filters are taken to be a pure delay. The unknowns are the AWG's voltages.

use super::cost::Cost;
use super::{DesignError, Request, Solution};
use crate::check::inner_limits;
use iontwin_hardware_models::Apparatus;
use iontwin_hardware_models::series::largest;
use iontwin_lab::{ChannelLimits, Limits};

/// In volts: how far the solver may overstep a limit. The inner limits leave room for it.
const SOLVER_TOLERANCE: f64 = 5e-7;
/// Clarabel first gets only the limits that the free optimum is within this share of their range of.
const NEAR_A_LIMIT: f64 = 0.3;
/// A ringing filter's overshoot changes as the slew is tightened, so that is repeated, this often at most.
const MOST_TIGHTENINGS: usize = 4;
/// It is tightened a little more than the overshoot asks, so that once is usually enough.
const EXTRA_TIGHTENING: f64 = 0.97;

/// A limit on one voltage, or on its change from the sample before.
struct Bound {
    index: usize,
    earlier: Option<usize>,
    low: f64,
    high: f64,
}

impl Bound {
    fn value(&self, volts: &[f64]) -> f64 {
        volts[self.index] - self.earlier.map_or(0.0, |earlier| volts[earlier])
    }

    fn is_kept(&self, volts: &[f64]) -> bool {
        (self.low - SOLVER_TOLERANCE..=self.high + SOLVER_TOLERANCE).contains(&self.value(volts))
    }
}

pub(super) fn solve(apparatus: &Apparatus, limits: &Limits, request: &Request) -> Result<Solution, DesignError> {
    let mut inner = inner_limits(apparatus, limits);
    let mut solution = solve_within(apparatus, &inner, request)?;
    for _ in 0..MOST_TIGHTENINGS {
        let overshoot = electrode_slew_over_limit(apparatus, limits, &solution.commands);
        if overshoot <= 1.0 {
            break;
        }
        // Whatever slew one channel gives up, its neighbours take on, so all are tightened together.
        inner.iter_mut().for_each(|limits| limits.max_slew_v_per_us *= EXTRA_TIGHTENING / overshoot);
        solution = solve_within(apparatus, &inner, request)?;
    }
    Ok(solution)
}

/// The slew limit is at the electrode too, and a filter that rings overshoots the AWG's slew.
fn electrode_slew_over_limit(apparatus: &Apparatus, limits: &Limits, commands: &[Vec<f64>]) -> f64 {
    let period = apparatus.awg.sample_period;
    largest((0..commands.len()).map(|channel| {
        let volts = apparatus.electronics[channel].sampled(period).respond(&commands[channel]);
        largest(volts.windows(2).map(|pair| pair[1] - pair[0])) / period / limits.channels[channel].max_slew_v_per_us
    }))
}

/// The free optimum is one banded solve. Only if it breaks a limit does Clarabel run.
fn solve_within(apparatus: &Apparatus, limits: &[ChannelLimits], request: &Request) -> Result<Solution, DesignError> {
    let pins = request.pins(request.samples());
    let bounds = || bounds(limits, apparatus.awg.sample_period, request);
    let solution = |volts: &[f64], used_clarabel: bool| {
        let of_channel = |channel: usize| volts.iter().skip(channel).step_by(limits.len()).copied().collect();
        Solution { commands: (0..limits.len()).map(of_channel).collect(), lag: None, used_clarabel }
    };
    let free = Cost::new(apparatus, request).pinned(&pins).minimum()?;
    if bounds().all(|bound| bound.is_kept(&free)) {
        return Ok(solution(&free, false));
    }
    // Building the cost again is quicker than keeping a copy of it for the rare case.
    let cost = Cost::new(apparatus, request).pinned(&pins);
    let with_limits_within = |closeness: f64| {
        let mut qp = cost.about_its_minimum(&pins);
        for bound in bounds() {
            let (value, near) = (bound.value(&free), closeness * (bound.high - bound.low));
            let if_near = |room: f64| if room < near || near.is_nan() { room } else { f64::INFINITY };
            let form: Vec<_> =
                [(bound.index, 1.0)].into_iter().chain(bound.earlier.map(|earlier| (earlier, -1.0))).collect();
            qp.between(&form, -if_near(value - bound.low), if_near(bound.high - value));
        }
        Cost::solve_about(qp, &free, &pins)
    };
    let mut volts = with_limits_within(NEAR_A_LIMIT)?;
    if !bounds().all(|bound| bound.is_kept(&volts)) {
        volts = with_limits_within(f64::INFINITY)?;
    }
    Ok(solution(&volts, true))
}

/// Every limit, on voltages that are stored sample by sample. A pinned voltage has only that of its slew.
fn bounds(limits: &[ChannelLimits], period: f64, request: &Request) -> impl Iterator<Item = Bound> {
    let (channels, last) = (limits.len(), request.samples() - 1);
    (0..=last).flat_map(move |sample| {
        let is_pinned =
            (sample == 0 && request.start_volts.is_some()) || (sample == last && request.end_volts.is_some());
        (sample * channels..).zip(limits).flat_map(move |(index, limits)| {
            let step = limits.max_slew_v_per_us * period;
            let level = Bound { index, earlier: None, low: limits.min_v, high: limits.max_v };
            let slew = Bound { index, earlier: index.checked_sub(channels), low: -step, high: step };
            [(!is_pinned).then_some(level), (sample > 0).then_some(slew)].into_iter().flatten()
        })
    })
}
