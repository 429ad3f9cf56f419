//! A constant drive, with each kind of damping and each fault that it may have.
//!
//! What is new in each shot blurs the oscillation exp(iWt), where W² = Ω² + Δ²:
//!
//! ```text
//! Ω spreads evenly by the share σ:   exp(−(σ·Ω²t/W)²/2)
//! the resonance spreads by σ:        exp(−(σ·Δt/W)²/2)
//! ```
//!
//! Thermal motion is in `nuisance/thermal.rs`. A line may also have neighbours, or a profile that says nothing of its drive.

use super::bloch::{Decay, Solution};
use super::profile::Profile;
use crate::least_squares::Parameter;
use crate::nuisance::thermal::{self, FEW_QUANTA, mean_quanta, thermal_variance};
use crate::nuisance::{DRIFT_MODES, drift_at, drift_modes};
use crate::traces::{Point, Shape, held, size};
use nalgebra::Complex;
use std::f64::consts::PI;

/// The parameters: the mean Ω or a profile's half-width, the resonance, the envelope's rate γ, u², and the variances of the two even spreads.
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
/// Only a line has these: its profile's height and Lorentzian share, and then the three of each neighbour.
pub(super) const HEIGHT: usize = LASER_DRIFT + DRIFT_MODES;
pub(super) const LORENTZIAN_SHARE: usize = HEIGHT + 1;
const NEIGHBOURS: usize = HEIGHT + 2;

/// Where one line's parameters are.
#[derive(Clone, Copy, Debug)]
pub(super) struct Slots {
    pub rabi: usize,
    pub resonance: usize,
    pub height: usize,
}

impl Slots {
    /// Of the first line, or of a neighbour from 1.
    pub fn of(line: usize) -> Self {
        match line.checked_sub(1).map(|neighbour| NEIGHBOURS + 3 * neighbour) {
            None => Self { rabi: RABI, resonance: RESONANCE, height: HEIGHT },
            Some(first) => Self { rabi: first, resonance: first + 1, height: first + 2 },
        }
    }
}

/// The largest spread of Ω, and of the resonance over Ω. Beyond it no oscillation is left.
const LARGEST_SPREAD: f64 = 0.4;
/// The fastest decay, over Ω.
const FASTEST_DECAY: f64 = 3.0;
/// A switch's delay or rise costs about this angle, in radians. It stays within a quarter turn, where it would alias.
const DELAY_ANGLE: f64 = 0.4;
/// A dead time may cost any angle up to half a turn, and is rarer than a delay by the logarithm of these odds.
const DEAD_ANGLE: f64 = 1.05 * PI;
const DEAD_TIME_ODDS: f64 = -1.0;
/// On a line the resonance may spread by this phase over the pulse. A wider spread is a Gaussian profile.
const LINE_JITTER: f64 = 3.0;
/// A neighbour's profile is about as wide as the first line's, within this share.
const LIKE_WIDTH: f64 = 0.6;
/// The usual change of Ω from the resonance to the scan's edge.
const SLOPE_AT_THE_EDGE: f64 = 0.1;
/// The usual drift of Ω during a trace, and of the resonance over Ω.
const DRIFT: f64 = 0.03;
/// The logarithm of the odds on each fault, before the data. Most traces are explained without any.
const FAULT_ODDS: f64 = -2.5;
/// The logarithm of the odds on a line that was taken with more than this pulse area. One half of such a line looks like a π pulse's.
const OVERDRIVEN_ODDS: f64 = -4.5;
pub(super) const USUAL_AREAS: f64 = 1.6 * PI;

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
    /// A delay that is too long to be found from none.
    DeadTime,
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
    /// The most that it may be.
    pub most_rabi: f64,
    pub longest: f64,
    /// Half the range of the detunings, which are measured from their middle. It is 0 for a flop.
    pub half_width: f64,
    /// The least u², where fewer quanta are another shape's business.
    pub least_thermal: f64,
    /// Whether the rows have enough lengths to show a damping.
    pub is_timed: bool,
    /// Whether all the rows together are a scan of the detuning alone.
    pub is_a_line: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Drive {
    pub cause: Cause,
    pub faults: Vec<Fault>,
    pub scales: Scales,
    /// A line's shape, if it is not that of a coherent drive.
    pub profile: Option<Profile>,
    pub neighbours: usize,
}

impl Drive {
    pub fn has(&self, fault: Fault) -> bool {
        self.faults.contains(&fault)
    }

    pub fn is_delayed(&self) -> bool {
        self.has(Fault::Delay) || self.has(Fault::DeadTime)
    }

    pub fn drifts(&self) -> bool {
        self.has(Fault::RabiDrift) || self.has(Fault::LaserDrift)
    }

    pub fn with(&self, fault: Fault) -> Self {
        Self { faults: [&self.faults[..], &[fault]].concat(), ..*self }
    }

    fn blur(&self, values: &[f64], rabi: f64, distance: f64, time: f64) -> Complex<f64> {
        let jitter = if self.scales.is_a_line { 0.0 } else { values[RESONANCE_VARIANCE] };
        let exponent = values[RABI_VARIANCE] * rabi.powi(4) + jitter * distance * distance;
        let squared_rate = rabi * rabi + distance * distance;
        let even = if exponent > 0.0 { (-0.5 * exponent * time * time / squared_rate).exp() } else { 1.0 };
        if values[THERMAL] <= 0.0 || matches!(self.cause, Cause::FewQuanta(_)) {
            return even.into();
        }
        thermal::blur(values[THERMAL].sqrt(), rabi, distance, time) * even
    }

    /// Shifts of the resonance, with their chances. On a line its spread changes the envelope too, so it is summed over.
    fn shifts(&self, values: &[f64]) -> Vec<(f64, f64)> {
        /// An even grid of this step, in standard deviations, sums a line's oscillation to 1e-3 up to the widest spread.
        const STEP: f64 = 0.9;
        if !self.scales.is_a_line || values[RESONANCE_VARIANCE] <= 0.0 {
            return vec![(0.0, 1.0)];
        }
        let places = (-4..=4).map(|node| STEP * f64::from(node));
        let total: f64 = places.clone().map(|place| (-0.5 * place * place).exp()).sum();
        places.map(|place| (place * values[RESONANCE_VARIANCE].sqrt(), (-0.5 * place * place).exp() / total)).collect()
    }

    /// The chance that one `line` alone flips each point.
    pub fn flips(&self, line: Slots, points: &[Point], values: &[f64]) -> Vec<f64> {
        // A row with no detuning of its own is on resonance.
        let detuned =
            |point: &Point| if point.detuning.is_finite() { point.detuning - values[line.resonance] } else { 0.0 };
        if let Some(profile) = self.profile {
            let at =
                |point| values[line.height] * profile.at(detuned(point) / values[line.rabi], values[LORENTZIAN_SHARE]);
            return points.iter().map(at).collect();
        }
        let (decay, levels) = match self.cause {
            Cause::Exponential(decay) => (decay, Vec::new()),
            Cause::FewQuanta(eta) => (Decay::Envelope, thermal::levels(eta, mean_quanta(eta, values[THERMAL]))),
            _ => (Decay::Envelope, Vec::new()),
        };
        let (shifts, mut last) = (self.shifts(values), ([f64::NAN; 3], Solution::default()));
        let mut flip = |point: &Point, shift: f64| {
            let distance = detuned(point) + shift + drift_at(&values[LASER_DRIFT..], point.moment);
            let ln_gain = values[SLOPE] * detuned(point) + drift_at(&values[RABI_DRIFT..], point.moment);
            let rabi = values[line.rabi] * if ln_gain == 0.0 { 1.0 } else { ln_gain.min(1.0).exp() };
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
            0.5 - 0.5 * z / pole
        };
        points.iter().map(|point| shifts.iter().map(|&(shift, chance)| chance * flip(point, shift)).sum()).collect()
    }

    /// The parameters that only a line has.
    fn line_parameters(&self, strength: Parameter, resonance: Parameter) -> Vec<Parameter> {
        let height = if self.profile.is_some() { Parameter::about(0.5, 0.4).within(0.0, 1.0) } else { held(0.0) };
        let share =
            if self.profile == Some(Profile::Voigt) { Parameter::about(0.5, 0.3).within(0.0, 1.0) } else { held(0.0) };
        let width = self.scales.rabi;
        let like_the_first = Parameter::about(width, LIKE_WIDTH * width).within(width / 3.0, f64::INFINITY);
        let neighbour = [if self.profile.is_some() { like_the_first } else { strength }, resonance, height];
        [[height, share].into(), neighbour.repeat(self.neighbours)].concat()
    }
}

impl Shape for Drive {
    fn parameters(&self) -> Vec<Parameter> {
        let Scales { rabi, most_rabi, longest, half_width, least_thermal, is_a_line, .. } = self.scales;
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
        let delay = match (self.has(Fault::DeadTime), DELAY_ANGLE / rabi, DEAD_ANGLE / rabi) {
            (true, _, longest) => Parameter::about(longest / 2.0, longest / 2.5).within(0.0, longest),
            (false, usual, _) => Parameter::about(0.0, usual).within(-4.0 * usual, 4.0 * usual),
        };
        let jitter = if is_a_line { LINE_JITTER * rate } else { LARGEST_SPREAD * rabi };
        let strength = Parameter::about(rabi, 2.0 * rabi.max(rate)).within(1e-4 * rabi, most_rabi).on_a_scale_of(rate);
        let mut parameters = vec![
            strength,
            resonance,
            only_if(
                matches!(self.cause, Cause::Exponential(_) | Cause::Mixed),
                size(FASTEST_DECAY * rabi.max(rate), rate),
            ),
            thermal,
            only_if(matches!(self.cause, Cause::IntensityNoise | Cause::Mixed), spread),
            only_if(self.has(Fault::Jitter), size(jitter * jitter, rate * rate)),
            only_if(self.is_delayed(), delay),
            only_if(self.has(Fault::Slope), Parameter::about(0.0, SLOPE_AT_THE_EDGE / half_width.max(rabi))),
        ];
        parameters.extend(drift_modes(if self.has(Fault::RabiDrift) { DRIFT } else { 0.0 }));
        parameters.extend(drift_modes(if self.has(Fault::LaserDrift) { DRIFT * rabi } else { 0.0 }));
        if is_a_line {
            parameters.extend(self.line_parameters(strength, resonance));
        }
        parameters
    }

    fn chances(&self, points: &[Point], values: &[f64]) -> Vec<f64> {
        let mut flips = self.flips(Slots::of(0), points, values);
        for line in 1..=self.neighbours {
            // A shot is flipped unless no line flips it.
            flips
                .iter_mut()
                .zip(self.flips(Slots::of(line), points, values))
                .for_each(|(flip, own)| *flip += own * (1.0 - *flip));
        }
        points.iter().zip(flips).map(|(point, flip)| 0.5 + point.prep[2] * point.basis[2] * (0.5 - flip)).collect()
    }

    fn ln_prior(&self) -> f64 {
        let of_neighbours = FAULT_ODDS * self.neighbours as f64;
        if let Some(profile) = self.profile {
            return profile.ln_prior(self.scales.rabi * self.scales.longest) + of_neighbours;
        }
        let share: f64 = match self.cause {
            // A line is taken with a pulse that is short beside the damping.
            Cause::Nothing if !self.scales.is_timed => 10.0,
            // The plain envelope stands for the other decays too where they look the same.
            Cause::Exponential(Decay::Envelope) | Cause::Thermal | Cause::FewQuanta(_) => 0.25,
            _ => 0.1,
        };
        let is_overdriven = !self.scales.is_timed && self.scales.rabi * self.scales.longest > USUAL_AREAS;
        let of_faults = FAULT_ODDS * self.faults.len() as f64 + DEAD_TIME_ODDS * f64::from(self.has(Fault::DeadTime));
        share.ln() + OVERDRIVEN_ODDS * f64::from(is_overdriven) + of_faults + of_neighbours
    }
}
