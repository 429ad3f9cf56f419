//! Which voltages are solved for. Each channel has one at each knot, and they are stored knot by knot.
//!
//! Pinned ends are not. Nor, on a trap in space with many channels, are those far from every ion: they stay at their
//! defaults, and their fields count as given. The matrix's band, and so the time and the memory, then do not grow with
//! the trap.

use super::Request;
use iontwin_hardware_models::space::Parts;
use iontwin_hardware_models::{Apparatus, Trap};
use iontwin_lab::Limits;
use rayon::prelude::*;

/// With more channels than this, only the strongest few at each well take part. Twenty-four are the rails and eleven
/// pairs, beyond which a volt does under a hundredth of what it does nearby.
const MANY_CHANNELS: usize = 32;
const STRONGEST: usize = 24;
/// They are chosen for this many samples at a time, and take part from this many such stretches before until as many after.
const STRETCH: usize = 16;
const LEAD_STRETCHES: usize = 1;
/// A pinned voltage gets this many µs, and this many times what its slew limit needs, to go to its default.
const FADE_TIME: f64 = 10.0;
const FADE_SLEWS: f64 = 4.0;

pub(super) struct Unknowns {
    pub channels: usize,
    /// For each place, the number of unknowns before it; and last, that of all.
    before: Vec<usize>,
    /// The voltage at each place that is given, and 0 at the others.
    given: Vec<f64>,
}

/// About how many channels have an unknown at one time, with this many `wells`.
pub(super) fn at_once(trap: &Trap, wells: usize) -> usize {
    if trap.in_space().is_some() && trap.channels() > MANY_CHANNELS {
        trap.channels().min(wells * STRONGEST)
    } else {
        trap.channels()
    }
}

/// The channels that do most at `z`.
fn strongest_at(trap: &Trap, z: f64) -> Vec<usize> {
    let strength = |channel: usize| {
        let local = trap.unit_local(channel, &trap.null(z), Parts::All);
        local.gradient.norm() + trap.size() * local.hessian.norm()
    };
    let mut channels: Vec<(usize, f64)> = (0..trap.channels()).map(|channel| (channel, strength(channel))).collect();
    channels.sort_by(|a, b| b.1.total_cmp(&a.1));
    channels.into_iter().take(STRONGEST).map(|(channel, _)| channel).collect()
}

/// For each stretch of the plan and each channel, whether it takes part. `None` if all always do.
fn taking_part(apparatus: &Apparatus, limits: &Limits, request: &Request) -> Option<Vec<Vec<bool>>> {
    let (trap, last) = (&apparatus.trap, request.samples() - 1);
    (at_once(trap, request.wells.len()) < trap.channels()).then_some(())?;
    let stretches = last / STRETCH + 1;
    let at_an_edge = |edge: usize| {
        request.wells.iter().flat_map(|well| strongest_at(trap, well.position[last.min(edge * STRETCH)])).collect()
    };
    let strongest: Vec<Vec<usize>> = (0..=stretches).into_par_iter().map(at_an_edge).collect();
    let mut parts = vec![vec![false; trap.channels()]; stretches];
    for (stretch, part) in parts.iter_mut().enumerate() {
        let edges = stretch.saturating_sub(LEAD_STRETCHES)..=(stretch + 1 + LEAD_STRETCHES).min(stretches);
        strongest[edges].iter().flatten().for_each(|&channel| part[channel] = true);
        for (pins, away) in [(&request.start_volts, stretch), (&request.end_volts, stretches - 1 - stretch)] {
            let time = (away.saturating_sub(1) * STRETCH) as f64 * apparatus.awg.sample_period;
            for (channel, pinned) in pins.iter().flatten().enumerate() {
                let swing = (pinned - request.default_volts[channel]).abs();
                part[channel] |=
                    swing > 0.0 && time < FADE_TIME + FADE_SLEWS * swing / limits.channels[channel].max_slew_v_per_us;
            }
        }
    }
    for (channel, (default, limits)) in request.default_volts.iter().zip(&limits.channels).enumerate() {
        if !(limits.min_v < *default && *default < limits.max_v) {
            parts.iter_mut().for_each(|part| part[channel] = true);
        }
    }
    Some(parts)
}

impl Unknowns {
    /// For this many `knots`. `sample_at` gives the sample of the plan that each shapes most.
    pub fn new(
        apparatus: &Apparatus,
        limits: &Limits,
        request: &Request,
        knots: usize,
        sample_at: impl Fn(usize) -> usize,
    ) -> Self {
        let (channels, parts) = (request.default_volts.len(), taking_part(apparatus, limits, request));
        let mut unknowns = Self { channels, before: vec![0], given: Vec::with_capacity(knots * channels) };
        for knot in 0..knots {
            let pins = request
                .start_volts
                .as_ref()
                .filter(|_| knot == 0)
                .or(request.end_volts.as_ref().filter(|_| knot + 1 == knots));
            let part = parts.as_ref().map(|parts| &parts[sample_at(knot) / STRETCH]);
            for channel in 0..channels {
                let idle = part.filter(|part| !part[channel]).map(|_| request.default_volts[channel]);
                let given = pins.map(|pins| pins[channel]).or(idle);
                unknowns.before.push(unknowns.count() + usize::from(given.is_none()));
                unknowns.given.push(given.unwrap_or_default());
            }
        }
        unknowns
    }

    pub fn count(&self) -> usize {
        self.before[self.before.len() - 1]
    }

    pub fn place(&self, knot: usize, channel: usize) -> usize {
        knot * self.channels + channel
    }

    /// The unknown at a `place`, unless its voltage is given.
    pub fn at(&self, place: usize) -> Option<usize> {
        (self.before[place + 1] > self.before[place]).then_some(self.before[place])
    }

    pub fn given(&self, place: usize) -> f64 {
        self.given[place]
    }

    /// For each unknown, the first that is at most `reach` knots before it.
    pub fn profile(&self, reach: usize) -> impl Iterator<Item = usize> {
        let free = (0..self.given.len()).filter(|&place| self.at(place).is_some());
        free.map(move |place| self.before[place.saturating_sub(reach * self.channels)])
    }

    /// The voltage at every place, for this `solution`.
    pub fn volts(&self, solution: &[f64]) -> Vec<f64> {
        (0..self.given.len())
            .map(|place| self.at(place).map_or(self.given[place], |unknown| solution[unknown]))
            .collect()
    }
}
