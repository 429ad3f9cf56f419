//! Where a solution itself misses its request, before any filter distorts it, and which limit is to blame.

use super::{DesignError, Solution};
use crate::check::{Check, Flaw, Rejection};
use iontwin_hardware_models::series::largest;
use iontwin_hardware_models::{Follower, IonConfiguration};
use rayon::prelude::*;

/// A limit is blamed if it binds within this many samples of the shortfall. The smoothness terms spread its effect.
const BLAME_REACH: usize = 30;
/// Pinned ends are blamed within this many samples of them.
const PIN_REACH: usize = 3;
/// A step counts as bound by the slew limit above this share of it, since ringing filters make the solver keep less.
const SLEW_BINDS: f64 = 0.8;
/// A voltage counts as bound within this many volts of its limit, beyond the room for the choice of codes.
const VOLTAGE_BINDS: f64 = 1e-3;

/// One well's miss at one sample.
struct Shortfall {
    sample: usize,
    flaw: Flaw,
    /// Its size in tolerances, so that the worst can be named.
    severity: f64,
}

/// Refuses a solution whose wells are not where they were asked for, or not as stiff.
pub(super) fn find(check: &Check, solution: &Solution) -> Result<(), Rejection> {
    let electrodes = electrode_voltages(check, solution);
    let at_sample =
        |sample: usize| of_all_wells(check, sample, &Vec::from_iter(electrodes.iter().map(|channel| channel[sample])));
    let all = (0..check.request.samples()).into_par_iter().flat_map_iter(at_sample);
    let Some(worst) = all.max_by(|a, b| a.severity.total_cmp(&b.severity).then(b.sample.cmp(&a.sample))) else {
        return Ok(());
    };
    let error = DesignError::Impossible {
        time_us: worst.sample as f64 * check.apparatus.awg.sample_period,
        shortfall: worst.flaw.cause(check),
        cause: blame(check, solution, &worst),
    };
    Err(Rejection { flaw: Some(worst.flaw), error })
}

/// Refuses a split or a merge whose first or last wells cannot be made at all: by these best `volts` at their `sample`.
pub(super) fn at_rest(check: &Check, sample: usize, volts: &[f64]) -> Result<(), DesignError> {
    let worst = of_all_wells(check, sample, volts).into_iter().max_by(|a, b| a.severity.total_cmp(&b.severity));
    worst.map_or(Ok(()), |Shortfall { flaw, .. }| {
        Err(DesignError::Impossible {
            time_us: sample as f64 * check.apparatus.awg.sample_period,
            shortfall: flaw.cause(check),
            cause: match flaw {
                Flaw::RadialLoss { .. } => flaw.mend(check),
                _ => "No voltages within the limits make these wells, however slowly. Ask for a lower `frequency_mhz`, another `distance_um` or another place, wire more electrodes apart (`nominal.trap.channels`), or raise `nominal.awg.range_v`".into(),
            },
        })
    })
}

/// The same `rejection` of a split or a merge, with the advice to give it time if the electrodes could not keep up.
pub(super) fn of_a_hurry(solution: &Solution, mut rejection: Rejection) -> Rejection {
    if let DesignError::Unsafe { mend, .. } = &mut rejection.error
        && solution.is_limited
        && matches!(rejection.flaw, Some(Flaw::Crystal(flaw)) if flaw.is_radial())
    {
        *mend = format!("The electrodes are driven at their limits, so first raise `duration_us`. {mend}");
    }
    rejection
}

/// Those of the wells whose ions are not parting.
fn of_all_wells(check: &Check, sample: usize, volts: &[f64]) -> Vec<Shortfall> {
    let configuration = IonConfiguration::new(&check.request.wells, check.apparatus.ion);
    let wells = configuration
        .wells(sample)
        .into_iter()
        .filter(|plans| configuration.opening(plans.start, sample).fract() == 0.0);
    wells
        .filter_map(|plans| shortfall_of(check, plans.start, configuration.centre(&plans, sample), sample, volts))
        .collect()
}

/// For each channel, the voltage that is meant to make the wells of each sample of the plan.
fn electrode_voltages(check: &Check, solution: &Solution) -> Vec<Vec<f64>> {
    let Some(lag) = solution.lag else { return solution.commands.clone() };
    let filtered = |(channel, commands): (usize, &Vec<f64>)| {
        Follower::new(check.apparatus, channel).respond(commands).split_off(lag)
    };
    solution.commands.iter().enumerate().map(filtered).collect()
}

fn shortfall_of(check: &Check, well: usize, position: f64, sample: usize, volts: &[f64]) -> Option<Shortfall> {
    let (request, plan) = (check.request, &check.request.wells[well]);
    let trap = &check.apparatus.trap;
    let site = trap.in_space().and_then(|_| trap.site_around(volts, trap.null(position)));
    let Some(found) = site.map(|site| site.well(trap.axis())).or_else(|| trap.well_around(volts, position)) else {
        return Some(Shortfall { sample, flaw: Flaw::of_a_loss(trap, volts, position), severity: f64::INFINITY });
    };
    let off_null = site.zip(trap.in_space()).map_or(0.0, |(site, trap)| trap.space.off_null(&site.position));
    let of_the_null = Shortfall {
        sample,
        flaw: Flaw::OffNull { well, distance: off_null, allowed: request.null_tolerance },
        severity: off_null / request.null_tolerance,
    };
    let distance = (found.position - position).abs();
    let fraction = (check.apparatus.ion.frequency(found.curvature) / plan.frequency[sample] - 1.0).abs();
    let of_position = Shortfall {
        sample,
        flaw: Flaw::Position { well, distance, allowed: request.position_tolerance },
        severity: distance / request.position_tolerance,
    };
    let of_frequency = Shortfall {
        sample,
        flaw: Flaw::Frequency { well, fraction, allowed: request.frequency_tolerance },
        severity: fraction / request.frequency_tolerance,
    };
    [of_position, of_frequency, of_the_null].into_iter().find(|shortfall| shortfall.severity > 1.0)
}

/// What stands in the way, and the keys that would move it.
fn blame(check: &Check, solution: &Solution, shortfall: &Shortfall) -> String {
    let (request, sample) = (check.request, shortfall.sample);
    let ends = [("start_v", &request.start_volts, 0), ("end_v", &request.end_volts, request.samples() - 1)];
    if let Some((key, ..)) = ends.iter().find(|(_, pins, end)| pins.is_some() && sample.abs_diff(*end) < PIN_REACH) {
        return format!("The pinned voltages there make another well. Make `design.{key}` match the trajectory's end");
    }
    if matches!(shortfall.flaw, Flaw::RadialLoss { .. }) {
        return shortfall.flaw.mend(check);
    }
    // Of the channels at a limit, the one whose electrode matters most there.
    let influence = |channel: usize| {
        largest(
            request.wells.iter().map(|well| check.apparatus.trap.unit_field(channel, well.position[sample]).potential),
        )
    };
    let command_sample = sample + solution.lag.unwrap_or(0);
    let binding = solution.commands.iter().enumerate().filter_map(|(channel, commands)| {
        binding_limits(check, channel, commands, command_sample).map(|limits| (influence(channel), limits))
    });
    let tolerance = match shortfall.flaw {
        Flaw::Frequency { .. } => "design.frequency_tolerance",
        Flaw::OffNull { .. } => "design.null_tolerance_um",
        _ => "design.position_tolerance_um",
    };
    match binding.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((_, limits)) => limits,
        None if matches!(shortfall.flaw, Flaw::OffNull { .. }) => format!(
            "No limit binds there, so the channels cannot cancel the field across the axis. Wire more electrodes apart (`nominal.trap.channels`), or raise `{tolerance}`"
        ),
        None if solution.lag.is_some() => format!(
            "The filters cannot be driven that fast within the op-amps' current (`nominal.filter.current_limit_ma`) and the smoothness asked for (`design.weights`). Move more slowly ({}), or raise `{tolerance}`",
            request.key_of_the_pace()
        ),
        None => format!(
            "No voltage or slew limit binds there. Change `design.weights` or `design.default_v`, move the wells apart, or raise `{tolerance}`"
        ),
    }
}

/// The limits of one channel that bind near `sample`, in words.
fn binding_limits(check: &Check, channel: usize, commands: &[f64], sample: usize) -> Option<String> {
    let (limits, awg) = (&check.limits.channels[channel], &check.apparatus.awg);
    let margin = VOLTAGE_BINDS + 2.0 * check.apparatus.dac().margin(channel);
    let nearest = |binds: &dyn Fn(usize) -> bool| {
        let near = (0..commands.len()).filter(|&k| k.abs_diff(sample) <= BLAME_REACH && binds(k));
        let time = near.min_by_key(|k| k.abs_diff(sample))? as f64 * awg.sample_period;
        Some(format!("binds on channel {} at {time:.2} µs", check.apparatus.channel_in_words(channel)))
    };
    let voltage = [(limits.min_v, -1.0), (limits.max_v, 1.0)].into_iter().find_map(|(limit, side)| {
        let binds = nearest(&|k| side * (limit - commands[k]) < margin)?;
        Some(format!(
            "The voltage limit of {limit} V {binds}. Ask for a lower `frequency_mhz` or a slower move, or raise `nominal.awg.range_v` or `limits`"
        ))
    });
    let binding_step = SLEW_BINDS * limits.max_slew_v_per_us * awg.sample_period - margin;
    let slew = nearest(&|k| k > 0 && (commands[k] - commands[k - 1]).abs() > binding_step).map(|binds| {
        format!(
            "The slew limit of {} V/µs {binds}. Move more slowly ({}), or raise `nominal.awg.max_slew_v_per_us`",
            limits.max_slew_v_per_us,
            check.request.key_of_the_pace()
        )
    });
    let causes: Vec<String> = voltage.into_iter().chain(slew).collect();
    (!causes.is_empty()).then(|| causes.join(". "))
}
