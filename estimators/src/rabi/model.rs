//! A constant drive, with each kind of damping and each fault that it may have.
//!
//! What is new in each shot blurs the oscillation exp(iWt), where W² = Ω² + Δ²:
//!
//! ```text
//! Ω spreads evenly by the share σ:   exp(−(σ·Ω²t/W)²/2)
//! the resonance spreads by σ:        exp(−(σ·Δt/W)²/2)
//! ```
//!
//! Thermal motion is in `nuisance/thermal.rs`.

use super::bloch::{Decay, Solution};
use crate::least_squares::Parameter;
use crate::nuisance::thermal::{self, FEW_QUANTA, mean_quanta, thermal_variance};
use crate::nuisance::{DRIFT_MODES, drift_at, drift_modes};
use crate::traces::{Point, Shape, held, size};
use nalgebra::Complex;

/// The parameters: the mean Ω, the resonance, the envelope's rate γ, u², and the variances of the two even spreads.
pub(super) const RABI: usize = 0;
pub(super) const RESONANCE: usize = 1;
pub(super) const GAMMA: usize = 2;
pub(super) const THERMAL: usize = 3;
pub(super) const RABI_VARIANCE: usize = 4;
pub(super) const RESONANCE_VARIANCE: usize = 5;
/// What each pulse lacks of its stated length, the slope of ln Ω with the detuning, and the two drifts.
pub(super) const DELAY: usize = 6;
pub(super) const SLOPE: usize = 7;
pub(super) const RABI_DRIFT: usize = 8;
pub(super) const LASER_DRIFT: usize = RABI_DRIFT + DRIFT_MODES;

/// The largest spread of Ω, and of the resonance over Ω. Beyond it no oscillation is left.
const LARGEST_SPREAD: f64 = 0.4;
/// The fastest decay, over Ω.
const FASTEST_DECAY: f64 = 3.0;
/// A switch's delay or rise costs about this angle, in radians. It stays within a quarter turn, where it would alias.
const DELAY_ANGLE: f64 = 0.4;
/// The usual change of Ω from the resonance to the scan's edge.
const SLOPE_AT_THE_EDGE: f64 = 0.1;
/// The usual drift of Ω during a trace, and of the resonance over Ω.
const DRIFT: f64 = 0.03;
/// The logarithm of the odds on each fault, before the data. Most traces are explained without any.
const FAULT_ODDS: f64 = -2.5;
/// The logarithm of the odds on a line that was taken with more than this pulse area. One half of such a line looks like a π pulse's.
const OVERDRIVEN_ODDS: f64 = -4.5;
const USUAL_AREAS: f64 = 1.6 * std::f64::consts::PI;

/// What damps the flop.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cause {
    Nothing,
    Exponential(Decay),
    Thermal,
    /// Thermal motion with few quanta, for this η.
    FewQuanta(f64),
    IntensityNoise,
    /// An envelope, thermal motion and intensity noise together.
    Mixed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    Delay,
    RabiDrift,
    Jitter,
    Slope,
    LaserDrift,
    /// A flop at one detuning is off resonance. That shows only if the readout errors are given.
    Detuned,
}

/// What sets the scales of the parameters.
#[derive(Clone, Copy, Debug)]
pub(super) struct Scales {
    /// Ω, roughly.
    pub rabi: f64,
    pub longest: f64,
    /// Half the range of the detunings, which are measured from their middle. It is 0 for a flop.
    pub half_width: f64,
    /// The least u², where fewer quanta are another shape's business.
    pub least_thermal: f64,
    /// Whether the rows have enough lengths to show a damping.
    pub is_timed: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Drive {
    pub cause: Cause,
    pub faults: Vec<Fault>,
    pub scales: Scales,
}

impl Drive {
    pub fn has(&self, fault: Fault) -> bool {
        self.faults.contains(&fault)
    }

    pub fn drifts(&self) -> bool {
        self.has(Fault::RabiDrift) || self.has(Fault::LaserDrift)
    }

    pub fn with(&self, fault: Fault) -> Self {
        Self { faults: [&self.faults[..], &[fault]].concat(), ..*self }
    }

    fn blur(&self, values: &[f64], rabi: f64, distance: f64, time: f64) -> Complex<f64> {
        let exponent = values[RABI_VARIANCE] * rabi.powi(4) + values[RESONANCE_VARIANCE] * distance * distance;
        let squared_rate = rabi * rabi + distance * distance;
        let even = if exponent > 0.0 { (-0.5 * exponent * time * time / squared_rate).exp() } else { 1.0 };
        if values[THERMAL] <= 0.0 || matches!(self.cause, Cause::FewQuanta(_)) {
            return even.into();
        }
        thermal::blur(values[THERMAL].sqrt(), rabi, distance, time) * even
    }
}

impl Shape for Drive {
    fn parameters(&self) -> Vec<Parameter> {
        let Scales { rabi, longest, half_width, least_thermal, .. } = self.scales;
        let (rate, angle) = (longest.recip(), (rabi * longest).max(1.0));
        let only_if = |is_there: bool, parameter: Parameter| if is_there { parameter } else { held(0.0) };
        let spread = size(LARGEST_SPREAD.powi(2), angle.powi(-2));
        let thermal = match self.cause {
            Cause::Thermal if least_thermal > 0.0 => {
                spread.within(least_thermal.min(spread.prior.spread), spread.prior.spread)
            }
            Cause::Thermal | Cause::Mixed => spread,
            Cause::FewQuanta(lamb_dicke) => {
                size(thermal_variance(lamb_dicke, FEW_QUANTA), spread.scale.min(lamb_dicke.powi(4)))
            }
            _ => held(0.0),
        };
        let resonance = match (half_width > 0.0, self.has(Fault::Detuned)) {
            (true, _) => Parameter::about(0.0, 2.0 * half_width.max(rabi)).on_a_scale_of(rate),
            (false, is_detuned) => only_if(is_detuned, size(10.0 * rabi, rate)),
        };
        let delay = DELAY_ANGLE / rabi;
        let mut parameters = vec![
            Parameter::about(rabi, 2.0 * rabi.max(rate)).within(1e-4 * rabi, f64::INFINITY).on_a_scale_of(rate),
            resonance,
            only_if(
                matches!(self.cause, Cause::Exponential(_) | Cause::Mixed),
                size(FASTEST_DECAY * rabi.max(rate), rate),
            ),
            thermal,
            only_if(matches!(self.cause, Cause::IntensityNoise | Cause::Mixed), spread),
            only_if(self.has(Fault::Jitter), size((LARGEST_SPREAD * rabi).powi(2), rate * rate)),
            only_if(self.has(Fault::Delay), Parameter::about(0.0, delay).within(-4.0 * delay, 4.0 * delay)),
            only_if(self.has(Fault::Slope), Parameter::about(0.0, SLOPE_AT_THE_EDGE / half_width.max(rabi))),
        ];
        parameters.extend(drift_modes(if self.has(Fault::RabiDrift) { DRIFT } else { 0.0 }));
        parameters.extend(drift_modes(if self.has(Fault::LaserDrift) { DRIFT * rabi } else { 0.0 }));
        parameters
    }

    fn chances(&self, points: &[Point], values: &[f64]) -> Vec<f64> {
        let (decay, levels) = match self.cause {
            Cause::Exponential(decay) => (decay, Vec::new()),
            Cause::FewQuanta(eta) => (Decay::Envelope, thermal::levels(eta, mean_quanta(eta, values[THERMAL]))),
            _ => (Decay::Envelope, Vec::new()),
        };
        let mut last = ([f64::NAN; 3], Solution::default());
        let chance = |point: &Point| {
            // A row with no detuning of its own is on resonance.
            let detuned = if point.detuning.is_finite() { point.detuning - values[RESONANCE] } else { 0.0 };
            let distance = detuned + drift_at(&values[LASER_DRIFT..], point.moment);
            let ln_gain = values[SLOPE] * detuned + drift_at(&values[RABI_DRIFT..], point.moment);
            let rabi = values[RABI] * if ln_gain == 0.0 { 1.0 } else { ln_gain.min(1.0).exp() };
            let time = if point.length > 0.0 { (point.length - values[DELAY]).max(0.0) } else { 0.0 };
            let (pole, blur) = (point.prep[2], self.blur(values, rabi, distance, time));
            let solve = |rabi: f64| Solution::new(decay, values[GAMMA], rabi, distance, pole);
            if last.0 != [rabi, distance, pole] {
                last = ([rabi, distance, pole], solve(rabi));
            }
            let z = match levels.is_empty() {
                true => last.1.at(time, blur),
                false => levels.iter().map(|(chance, factor)| chance * solve(rabi * factor).at(time, blur)).sum(),
            };
            0.5 + 0.5 * point.basis[2] * z
        };
        points.iter().map(chance).collect()
    }

    fn ln_prior(&self) -> f64 {
        let share: f64 = match self.cause {
            // A line is taken with a pulse that is short beside the damping.
            Cause::Nothing if !self.scales.is_timed => 10.0,
            // The plain envelope stands for the other decays too where they look the same.
            Cause::Exponential(Decay::Envelope) | Cause::Thermal | Cause::FewQuanta(_) => 0.25,
            _ => 0.1,
        };
        let is_overdriven = !self.scales.is_timed && self.scales.rabi * self.scales.longest > USUAL_AREAS;
        share.ln() + OVERDRIVEN_ODDS * f64::from(is_overdriven) + FAULT_ODDS * self.faults.len() as f64
    }
}
