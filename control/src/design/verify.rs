//! Checks a solution against its request, and names the limit that is to blame.

use super::{DesignError, Request};
use crate::model::Prediction;
use iontwin_estimators::series::{interpolate, largest};
use iontwin_hardware_models::{Apparatus, Electronics};
use iontwin_lab::{ChannelLimits, Limits, Waveform};
use rayon::prelude::*;

/// The depth is checked at this many samples; it takes a walk over the whole trap.
const DEPTH_CHECKS: usize = 100;

/// Refuses a request that no solver could meet.
pub(super) fn request(apparatus: &Apparatus, limits: &Limits, request: &Request) -> Result<(), DesignError> {
    let invalid = |why: String| Err(DesignError::Invalid(why));
    let (channels, period, (first, last)) =
        (apparatus.trap.channels.len(), apparatus.awg.sample_period, apparatus.trap.range());
    if request.wells.is_empty() || !(3..=limits.max_samples).contains(&request.samples()) {
        return invalid(format!("a design needs a well, and from 3 to {} samples", limits.max_samples));
    } else if request.samples() * channels * channels > 100_000_000 {
        return invalid(format!(
            "{} samples of {channels} channels is too large; design it in parts with pinned ends",
            request.samples()
        ));
    }
    for (name, volts) in [
        ("default", Some(&request.default_volts)),
        ("start", request.start_volts.as_ref()),
        ("end", request.end_volts.as_ref()),
    ] {
        let Some(volts) = volts else { continue };
        let is_outside = |(volts, limits): (&f64, &ChannelLimits)| {
            name != "default" && !(limits.min_v..=limits.max_v).contains(volts)
        };
        if volts.len() != channels || limits.channels.len() != channels {
            return invalid(format!(
                "there are {} {name} voltages and {} limits for {channels} channels",
                volts.len(),
                limits.channels.len()
            ));
        } else if let Some(channel) = volts.iter().zip(&limits.channels).position(is_outside) {
            return invalid(format!(
                "the {name} voltage of channel {}, {} V, is outside its voltage limit",
                channel + 1,
                volts[channel]
            ));
        }
    }
    let duration = (request.samples() - 1) as f64 * period;
    for (channel, (start, end)) in
        request.start_volts.iter().flatten().zip(request.end_volts.iter().flatten()).enumerate()
    {
        let slew = limits.channels[channel].max_slew_v_per_us;
        if (end - start).abs() > slew * duration {
            return invalid(format!(
                "channel {} cannot go from {start} to {end} V by {duration:.2} µs under its slew limit of {slew} V/µs",
                channel + 1
            ));
        }
    }
    let outside = request
        .wells
        .iter()
        .find_map(|well| well.position.iter().enumerate().find(|(_, z)| !(first..=last).contains(*z)));
    outside.map_or(Ok(()), |(k, z)| {
        invalid(format!(
            "at {:.2} µs a well is at {z:.1} µm, outside the trap's {first:.0} to {last:.0} µm",
            k as f64 * period
        ))
    })
}

/// A solution, as the checks need it.
pub(super) struct Solution<'a> {
    pub apparatus: &'a Apparatus,
    pub limits: &'a Limits,
    pub request: &'a Request,
    /// Each channel's AWG voltages.
    pub commands: &'a [Vec<f64>],
    /// For each sample of the plan, the voltages that are meant to make its wells.
    pub electrodes: &'a [Vec<f64>],
}

impl Solution<'_> {
    /// Every well must be where it was asked for, as stiff, and deep enough.
    pub fn meets_the_request(&self) -> Result<(), DesignError> {
        let (request, trap, ion) = (self.request, &self.apparatus.trap, self.apparatus.ion);
        let stride = request.samples().div_ceil(DEPTH_CHECKS);
        // Each shortfall comes with its size in tolerances, so that the worst can be named.
        let shortfall = |(k, volts): (usize, &Vec<f64>)| {
            let of_well = |(number, plan): (usize, &super::WellPlan)| {
                let name = || format!("well {} at {:.1} µm", number + 1, plan.position[k]);
                let Some(well) = trap.well_around(volts, plan.position[k]) else {
                    return Some((f64::MAX, k, format!("{} does not form", name())));
                };
                let (miss, softness) = (
                    (well.position - plan.position[k]).abs(),
                    (ion.frequency(well.curvature) / plan.frequency[k] - 1.0).abs(),
                );
                let depth = if k % stride == 0 || k + 1 == request.samples() {
                    trap.depth(volts, &well) * ion.charge
                } else {
                    f64::INFINITY
                };
                if miss > request.position_tolerance {
                    Some((miss / request.position_tolerance, k, format!("{} is {miss:.2} µm off", name())))
                } else if softness > request.frequency_tolerance {
                    Some((
                        softness / request.frequency_tolerance,
                        k,
                        format!("the frequency of {} is {:.1}% off", name(), 100.0 * softness),
                    ))
                } else {
                    (depth < request.least_depth).then(|| {
                        (
                            1.0 - depth / request.least_depth,
                            k,
                            format!(
                                "{} is {depth:.3} eV deep, under the depth limit of {} eV",
                                name(),
                                request.least_depth
                            ),
                        )
                    })
                }
            };
            request.wells.iter().enumerate().filter_map(of_well).max_by(|a, b| a.0.total_cmp(&b.0))
        };
        let worst = self
            .electrodes
            .par_iter()
            .enumerate()
            .filter_map(shortfall)
            .max_by(|a, b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)));
        worst.map_or(Ok(()), |(_, k, shortfall)| {
            Err(DesignError::Impossible { time_us: self.time(k), shortfall, cause: self.blame(k) })
        })
    }

    fn time(&self, sample: usize) -> f64 {
        sample as f64 * self.apparatus.awg.sample_period
    }

    /// The limits that bind near `sample`, on the electrode that matters most there, and what to do about them.
    fn blame(&self, sample: usize) -> String {
        let (request, margin) = (self.request, 1e-3 + 2.0 * self.apparatus.awg.shaping_margin());
        let is_end = [(&request.start_volts, 0), (&request.end_volts, request.samples() - 1)]
            .iter()
            .any(|(pin, at)| pin.is_some() && sample.abs_diff(*at) < 3);
        if is_end {
            return "The pinned voltages there make another well. Pin voltages that match the trajectory's end".into();
        }
        let mut binding = Vec::new();
        for (channel, (volts, limits)) in self.commands.iter().zip(&self.limits.channels).enumerate() {
            let reach = request
                .wells
                .iter()
                .map(|well| self.apparatus.trap.channels[channel].at(well.position[sample]).potential.abs())
                .fold(0.0, f64::max);
            let step = limits.max_slew_v_per_us * self.time(1);
            let nearest = |binds: &dyn Fn(usize) -> bool| {
                let near = (0..volts.len()).filter(|&k| k.abs_diff(sample) <= 30 && binds(k));
                Some(format!(
                    "binds on channel {} at {:.2} µs",
                    channel + 1,
                    self.time(near.min_by_key(|k| k.abs_diff(sample))?)
                ))
            };
            let voltage = [(limits.min_v, -1.0), (limits.max_v, 1.0)].into_iter().find_map(|(limit, side)| {
                let binds = nearest(&|k| side * (limit - volts[k]) < margin)?;
                Some(format!(
                    "The voltage limit of {limit} V {binds}. Ask for a lower frequency, or allow more voltage"
                ))
            });
            let slew = nearest(&|k| k > 0 && (volts[k] - volts[k - 1]).abs() > 0.8 * step - margin).map(|binds| {
                format!(
                    "The slew limit of {} V/µs {binds}. Move more slowly, or allow more slew",
                    limits.max_slew_v_per_us
                )
            });
            let causes: Vec<String> = voltage.into_iter().chain(slew).collect();
            binding.extend((!causes.is_empty()).then(|| (reach, causes.join(". "))));
        }
        let free = "No voltage or slew limit binds there. Change the weights, the default voltages or the tolerances, or move the wells apart";
        binding.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).map_or(free.into(), |worst| worst.1)
    }
}

/// Warnings for filters that do more than delay, and for op-amps that saturate.
pub(super) fn electronics(
    apparatus: &Apparatus,
    request: &Request,
    waveform: &Waveform,
    delay: f64,
) -> Result<Vec<String>, DesignError> {
    let (period, times, mut warnings) = (waveform.sample_period(), waveform.times(), Vec::new());
    let mut distortion: f64 = 0.0;
    for plan in &request.wells {
        let prediction = Prediction::new(apparatus, waveform, plan.position[0])?;
        let wanted = |k: usize| interpolate(&times[..request.samples()], &plan.position, k as f64 * period - delay);
        distortion =
            distortion.max(largest(prediction.wells.iter().enumerate().map(|(k, well)| well.position - wanted(k))));
    }
    if distortion > 0.2 * request.position_tolerance && !request.precompensate {
        warnings.push(format!("The filters do more than delay: they move a well by up to {distortion:.2} µm. Move more slowly, or set `precompensate = true`."));
    }
    let overload = |(channel, (circuit, volts)): (usize, (&Electronics, &Vec<f64>))| {
        let (filter, mut state) = (circuit.sampled(period), Electronics::at_rest(volts[0]));
        let demands = volts.iter().map(|&command| {
            let demand = circuit.demand(command, &state).abs();
            state = filter.transition * state + filter.input * command;
            demand / circuit.current_limit
        });
        demands.enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).map(|(k, ratio)| (ratio, channel, k))
    };
    let worst = apparatus
        .electronics
        .iter()
        .zip(waveform.channels())
        .enumerate()
        .filter_map(overload)
        .max_by(|a, b| a.0.total_cmp(&b.0));
    if let Some((ratio, channel, k)) = worst.filter(|worst| worst.0 > 1.0) {
        warnings.push(format!("The op-amp of channel {} saturates: at {:.2} µs it is asked for {ratio:.1} times its current limit. Move more slowly.", channel + 1, times[k]));
    }
    Ok(warnings)
}
