//! One mode in a displaced thermal state, whose thermal part grows evenly with the wait.
//!
//! The quanta N are fitted as ln(N + ½). A hot ion's sideband fixes little but Ω₀²·N, which is then a straight valley.

use super::spectrum::{MOST_QUANTA, Spectrum, State, couplings};
use crate::least_squares::Parameter;
use crate::series::{distinct, largest};
use crate::traces::{Point, Shape, Traces, held, size};
use std::sync::Arc;

/// The parameters: ln Ω₀; ln(N + ½) at no wait and at the longest; and the square of the coherent share of N.
pub(super) const LN_RABI: usize = 0;
pub(super) const ENERGY: usize = 1;
pub(super) const LAST_ENERGY: usize = 2;
pub(super) const SQUARED_SHARE: usize = 3;
/// The envelope's rate on the carrier and on the sidebands, and what each pulse lacks of its length.
pub(super) const CARRIER_DECAY: usize = 4;
pub(super) const SIDEBAND_DECAY: usize = 5;
pub(super) const DELAY: usize = 6;
/// The variance of Ω₀ as a share, Δ² of the sidebands' flops, and the variance of the lines' centres.
const RABI_VARIANCE: usize = 7;
const SQUARED_DETUNING: usize = 8;
const CENTRE_VARIANCE: usize = 9;
/// The logarithm of the sidebands' Ω₀ over the carrier's. Then come each sideband's centre, and each wait's own gain.
pub(super) const SIDEBAND_GAIN: usize = 10;
pub(super) const CENTRES: usize = 11;

/// Ω₀ may be this many factors of e from its guess.
const RABI_RANGE: f64 = 2.0;
/// The usual ln(N + ½) and its spread, which reaches from the ground state to a thousand quanta.
const USUAL_ENERGY: (f64, f64) = (1.0, 3.5);
/// The fastest decay, and the largest detuning of a flop, over its usual Ω.
const FASTEST_DECAY: f64 = 1.0;
const LARGEST_DETUNING: f64 = 1.5;
/// A switch's delay costs the fastest flop about this angle.
const DELAY_ANGLE: f64 = 0.5;
const LARGEST_SPREAD: f64 = 0.3;
/// A line's centre varies by up to this phase over the pulse.
const LARGEST_JITTER: f64 = 2.0;
/// The sidebands may be driven at another power, or η may be off. Between one wait and the next, the power only drifts.
const OTHER_POWER: f64 = 0.7;
const POWER_DRIFT: f64 = 0.02;
/// No more waits than this get a gain each.
pub(super) const MOST_GAINS: usize = 12;
/// The logarithm of the odds on each fault but a decay, which is as likely as not.
const FAULT_ODDS: f64 = -2.5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    Decay,
    Delay,
    /// Or other modes, whose quanta change Ω₀ from shot to shot.
    IntensityNoise,
    /// The carrier's light shift moves a sideband by about its own Ω.
    Detuned,
    Jitter,
    OtherPower,
    PowerDrift,
}

/// One sideband that was measured, or the carrier.
#[derive(Debug)]
pub(super) struct Sideband {
    pub order: i32,
    pub couplings: Vec<f64>,
    pub longest: f64,
    /// Half the range of its detunings, which are measured from their middle. It is 0 if it has only flops.
    pub half_width: f64,
    pub has_a_flop: bool,
}

/// What was measured.
#[derive(Debug)]
pub(super) struct Plan {
    pub sidebands: Vec<Sideband>,
    pub waits: Vec<f64>,
}

impl Plan {
    pub fn new(traces: &Traces, lamb_dicke: f64) -> Self {
        let sideband = |order: f64| {
            let own = || traces.points.iter().filter(move |point| f64::from(point.sideband) == order);
            Sideband {
                order: order as i32,
                couplings: couplings(lamb_dicke, order as i32),
                longest: largest(own().map(|point| point.length)).max(f64::MIN_POSITIVE.sqrt()),
                half_width: largest(own().map(|point| point.detuning).filter(|detuning| detuning.is_finite())),
                has_a_flop: own().any(|point| point.detuning.is_infinite()),
            }
        };
        Self {
            sidebands: distinct(traces.points.iter().map(|point| f64::from(point.sideband)))
                .into_iter()
                .map(sideband)
                .collect(),
            waits: distinct(traces.points.iter().map(|point| point.wait)),
        }
    }

    pub fn index_of(&self, order: i32) -> usize {
        self.sidebands.partition_point(|known| known.order < order)
    }

    /// The longest wait, if there are several.
    pub fn heating_time(&self) -> Option<f64> {
        self.waits.last().copied().filter(|_| self.waits.len() > 1)
    }

    pub fn has(&self, is_carrier: bool) -> bool {
        self.sidebands.iter().any(|own| (own.order == 0) == is_carrier)
    }
}

pub(super) fn quanta(energy: f64) -> f64 {
    energy.exp() - 0.5
}

pub(super) fn energy(quanta: f64) -> f64 {
    (quanta + 0.5).ln()
}

#[derive(Clone, Debug)]
pub(super) struct Motion {
    pub plan: Arc<Plan>,
    pub is_displaced: bool,
    pub faults: Vec<Fault>,
    /// Ω₀, roughly; and the usual Ω of the carrier and of the fastest sideband.
    pub rabi: f64,
    pub rates: [f64; 2],
}

impl Motion {
    pub fn has(&self, fault: Fault) -> bool {
        self.faults.contains(&fault)
    }

    pub fn with(&self, fault: Fault) -> Self {
        Self { faults: [&self.faults[..], &[fault]].concat(), ..self.clone() }
    }

    /// The state after this `wait`.
    pub fn state(&self, values: &[f64], wait: f64) -> State {
        let (first, share) = (quanta(values[ENERGY]).max(0.0), values[SQUARED_SHARE].sqrt());
        let gained = self.plan.heating_time().map_or(0.0, |last| (quanta(values[LAST_ENERGY]) - first) * wait / last);
        // A finite difference may go just past a share of 1, and must still see a slope there.
        State { thermal: ((1.0 - share) * first + gained).max(-1e-3), coherent: share * first }
    }

    /// The chance of +1 for `points` that share their wait, in this `state`.
    pub fn chances_in(&self, state: State, points: &[Point], values: &[f64]) -> Vec<f64> {
        /// Gauss and Hermite's five places and weights.
        const JITTERS: [(f64, f64); 5] = [
            (-2.856_97, 0.011_257),
            (-1.355_626, 0.222_076),
            (0.0, 0.533_334),
            (1.355_626, 0.222_076),
            (2.856_97, 0.011_257),
        ];
        let (plan, populations) = (&*self.plan, state.populations());
        let gains = &values[CENTRES + plan.sidebands.len()..];
        let of_the_wait = if self.has(Fault::PowerDrift) {
            gains[plan.waits.partition_point(|&known| known < points[0].wait)]
        } else {
            0.0
        };
        let mut chances = Vec::with_capacity(points.len());
        for own in points.chunk_by(|a, b| a.sideband == b.sideband) {
            let (index, is_carrier) = (plan.index_of(own[0].sideband), own[0].sideband == 0);
            let rabi = (values[LN_RABI] + of_the_wait + if is_carrier { 0.0 } else { values[SIDEBAND_GAIN] }).exp();
            // In whole steps, so that a small change of Ω₀ leaves each level in its block.
            let reach = (rabi * largest(own.iter().map(|point| point.length))).log2().mul_add(2.0, 1.0).floor() / 2.0;
            let spectrum = Spectrum::new(&populations, &plan.sidebands[index].couplings, reach.exp2());
            let (decay, detuned) = if is_carrier {
                (values[CARRIER_DECAY], 0.0)
            } else {
                (values[SIDEBAND_DECAY], values[SQUARED_DETUNING].sqrt())
            };
            chances.extend(own.iter().map(|point| {
                let time = if point.length > 0.0 { (point.length - values[DELAY]).max(0.0) } else { 0.0 };
                let fading =
                    decay * time + values[RABI_VARIANCE] * (rabi * spectrum.usual_coupling * time).powi(2) / 2.0;
                let envelope = if fading > 0.0 { (-fading).exp() } else { 1.0 };
                let flip = |distance: f64| spectrum.flip(rabi * time, distance * time, envelope);
                let (distance, jitter) = (point.detuning - values[CENTRES + index], values[CENTRE_VARIANCE].sqrt());
                let flip = match distance.is_finite() {
                    false => flip(detuned),
                    true if jitter == 0.0 => flip(distance),
                    true => JITTERS.iter().map(|(place, weight)| weight * flip(distance + place * jitter)).sum(),
                };
                0.5 + point.prep[2] * point.basis[2] * (0.5 - flip)
            }));
        }
        chances
    }
}

impl Shape for Motion {
    fn parameters(&self) -> Vec<Parameter> {
        let plan = &*self.plan;
        let only_if = |is_there: bool, parameter: Parameter| if is_there { parameter } else { held(0.0) };
        let longest = |is_carrier: bool| {
            largest(plan.sidebands.iter().filter(|own| (own.order == 0) == is_carrier).map(|own| own.longest))
        };
        let decay = |is_carrier: bool, rate: f64| {
            only_if(
                self.has(Fault::Decay) && plan.has(is_carrier),
                size(FASTEST_DECAY * rate, longest(is_carrier).recip()),
            )
        };
        let ([carrier, sideband], of_lines) =
            (self.rates, largest(plan.sidebands.iter().map(|own| own.longest)).recip());
        let any_energy = Parameter::about(USUAL_ENERGY.0, USUAL_ENERGY.1)
            .within(energy(0.0), energy(MOST_QUANTA))
            .on_a_scale_of(1.0);
        let delay = DELAY_ANGLE / carrier.max(sideband);
        let mut parameters = vec![
            Parameter::about(self.rabi.ln(), RABI_RANGE).on_a_scale_of(0.1),
            any_energy,
            only_if(plan.heating_time().is_some(), any_energy),
            only_if(self.is_displaced, Parameter::about(0.5, 0.4).within(0.0, 1.0).on_a_scale_of(0.1)),
            decay(true, carrier),
            decay(false, sideband),
            only_if(self.has(Fault::Delay), Parameter::about(0.0, delay).within(-4.0 * delay, 6.0 * delay)),
            only_if(self.has(Fault::IntensityNoise), size(LARGEST_SPREAD.powi(2), 1e-2)),
            only_if(self.has(Fault::Detuned), size((LARGEST_DETUNING * sideband).powi(2), sideband * sideband)),
            only_if(self.has(Fault::Jitter), size((LARGEST_JITTER * of_lines).powi(2), of_lines * of_lines)),
            only_if(self.has(Fault::OtherPower), Parameter::about(0.0, OTHER_POWER).on_a_scale_of(0.1)),
        ];
        let centre = |own: &Sideband| {
            only_if(
                own.half_width > 0.0,
                Parameter::about(0.0, own.half_width / 2.0).on_a_scale_of(own.longest.recip()),
            )
        };
        parameters.extend(plan.sidebands.iter().map(centre));
        let gain = only_if(self.has(Fault::PowerDrift), Parameter::about(0.0, POWER_DRIFT));
        parameters.extend(vec![gain; if (2..=MOST_GAINS).contains(&plan.waits.len()) { plan.waits.len() } else { 0 }]);
        parameters
    }

    fn chances(&self, points: &[Point], values: &[f64]) -> Vec<f64> {
        let waits = points.chunk_by(|a, b| a.wait == b.wait);
        waits.flat_map(|own| self.chances_in(self.state(values, own[0].wait), own, values)).collect()
    }

    fn ln_prior(&self) -> f64 {
        FAULT_ODDS * self.faults.iter().filter(|&&fault| fault != Fault::Decay).count() as f64
    }
}
