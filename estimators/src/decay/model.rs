//! A qubit that is left alone: its z relaxes, while its x and y precess and fade.
//!
//! ```text
//! z = z∞ + (z₀ − z∞)·exp(−Γ₁t),    x + iy = (x₀ + iy₀)·exp(i((ω + δL)·t + φ))·exp(−(Γ₂t)ᵏ)
//! ```
//!
//! k is 1 for fast noise, 2 for noise that is constant within a shot, and more in an echo. A drift adds to ω.
//!
//! Mains at the frequency f, whose phase differs from shot to shot, multiply x and y by J₀(β·sin(πft)).
//!
//! In a scan of the detuning Δ, π/2 pulses of a length τ have W² = (π/2τ)² + Δ². They add 2·atan(Δ/W·tan(Wτ/2)) to the phase, and
//! scale the fringes by 4s(1 − s), where s is the chance that one of them flips the qubit.

use crate::least_squares::Parameter;
use crate::nuisance::{drift_at, drift_modes};
use crate::traces::{Point, Shape, held, size};
use iontwin_hardware_models::bessel_j0;
use std::f64::consts::{FRAC_PI_2, PI};

/// The parameters: Γ₁, z∞, Γ₂, ω, φ, k, an exponent on Γ₁t, β², τ and the drift.
pub(super) const RELAXATION: usize = 0;
pub(super) const STEADY: usize = 1;
pub(super) const DEPHASING: usize = 2;
pub(super) const FREQUENCY: usize = 3;
pub(super) const PHASE: usize = 4;
pub(super) const EXPONENT: usize = 5;
pub(super) const RELAXATION_EXPONENT: usize = 6;
pub(super) const MAINS_INDEX: usize = 7;
pub(super) const PULSE: usize = 8;
pub(super) const DRIFT: usize = 9;

/// The usual exponent of an envelope and its spread, and the least and the greatest.
const USUAL_EXPONENT: (f64, f64) = (1.8, 1.0);
const EXPONENTS: (f64, f64) = (0.5, 6.0);
/// The largest β, at which J₀ first vanishes.
const STRONGEST_MAINS: f64 = 2.4;
/// A slow fringe turns by up to this phase over the trace.
pub(super) const SLOW_PHASE: f64 = PI;
/// A π/2 pulse lasts up to this many times the wait.
const LONGEST_PULSE: f64 = 1.5;
/// The fastest decay leaves this exponent at the first time above zero.
const FASTEST_DECAY: f64 = 10.0;
/// The spread of a phase that may be anything.
const ANY_PHASE: f64 = 2.5;
/// A drift matters once it moves the longest row by about this phase.
const DRIFT_PHASE: f64 = 2.0;
/// The logarithm of the odds on a drift, on mains, or on a population that does not decay exponentially, before the data.
const FAULT_ODDS: f64 = -2.5;
/// Those on a slow fringe. Its frequency has a far narrower prior than that of other fringes, which this makes up for.
const SLOW_ODDS: f64 = -6.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Envelope {
    /// The coherence does not fade within the trace, or there is none to see.
    Still,
    Exponential,
    Gaussian,
    /// With any exponent.
    Stretched,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fringes {
    /// ω = 0, as in an echo.
    None,
    /// φ = 0, and the trace shows under half a fringe, which looks much like another envelope. The parameter is ω².
    Slow,
    /// φ = 0.
    InPhase,
    /// Pulses of finite length, or a second pulse of another phase, give a φ.
    AnyPhase,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Idle {
    pub relaxes: bool,
    /// Whether z's decay may have another exponent than 1.
    pub relaxes_oddly: bool,
    /// z∞, if it is given.
    pub steady: Option<f64>,
    /// In MHz, if they are felt.
    pub mains: Option<f64>,
    /// If the pulses' length matters: whether +1 is the state that they flip to, and not the one that the qubit began in.
    pub pulses_flip: Option<bool>,
    pub envelope: Envelope,
    pub fringes: Fringes,
    pub drifts: bool,
    /// The shortest time above zero, and the longest.
    pub times: (f64, f64),
    /// The fastest ω that was searched for.
    pub fastest: f64,
}

impl Idle {
    /// Whether it has fringes whose frequency can be told.
    pub fn oscillates(&self) -> bool {
        matches!(self.fringes, Fringes::InPhase | Fringes::AnyPhase)
    }
}

impl Shape for Idle {
    fn parameters(&self) -> Vec<Parameter> {
        let only_if = |is_there: bool, parameter: Parameter| if is_there { parameter } else { held(0.0) };
        let rate = self.times.1.recip();
        let decay = size(FASTEST_DECAY / self.times.0, rate);
        let any_exponent = Parameter::about(USUAL_EXPONENT.0, USUAL_EXPONENT.1).within(EXPONENTS.0, EXPONENTS.1);
        let mut parameters = vec![
            only_if(self.relaxes, decay),
            self.steady.map_or(only_if(self.relaxes, Parameter::about(0.0, 1.0).within(-1.0, 1.0)), held),
            only_if(self.envelope != Envelope::Still, decay),
            match self.fringes {
                Fringes::None => held(0.0),
                Fringes::Slow => size((SLOW_PHASE * rate).powi(2), rate * rate),
                _ => Parameter::about(0.0, self.fastest.max(rate)).on_a_scale_of(rate),
            },
            only_if(self.fringes == Fringes::AnyPhase, Parameter::about(0.0, ANY_PHASE)),
            match self.envelope {
                Envelope::Stretched => any_exponent,
                Envelope::Gaussian => held(2.0),
                _ => held(1.0),
            },
            if self.relaxes_oddly { any_exponent } else { held(1.0) },
            only_if(self.mains.is_some(), size(STRONGEST_MAINS.powi(2), 1.0)),
            only_if(self.pulses_flip.is_some(), size(LONGEST_PULSE * self.times.0, 0.01 * self.times.0)),
        ];
        parameters.extend(drift_modes(if self.drifts { DRIFT_PHASE * rate } else { 0.0 }));
        parameters
    }

    fn chances(&self, points: &[Point], values: &[f64]) -> Vec<f64> {
        let frequency = if self.fringes == Fringes::Slow { values[FREQUENCY].sqrt() } else { values[FREQUENCY] };
        let fading = |rate: f64, length: f64, exponent: f64| match exponent {
            _ if rate == 0.0 => 1.0,
            1.0 => (-rate * length).exp(),
            2.0 => (-(rate * length).powi(2)).exp(),
            _ => (-(rate * length).powf(exponent)).exp(),
        };
        let chance = |&Point { length, detuning, prep, basis, moment, .. }: &Point| {
            let z = values[STEADY]
                + (prep[2] - values[STEADY]) * fading(values[RELAXATION], length, values[RELAXATION_EXPONENT]);
            let rate = frequency + detuning + drift_at(&values[DRIFT..], moment);
            let (reach, of_the_pulses) = finite_pulses(values[PULSE], rate);
            let (sin, cos) = (rate * length + values[PHASE] + of_the_pulses).sin_cos();
            let of_the_mains =
                self.mains.map_or(1.0, |mhz| bessel_j0(values[MAINS_INDEX].sqrt() * (PI * mhz * length).sin()));
            let across = basis[0] * (prep[0] * cos - prep[1] * sin) + basis[1] * (prep[0] * sin + prep[1] * cos);
            let across = across * of_the_mains * fading(values[DEPHASING], length, values[EXPONENT]);
            // What the pulses fail to turn stays in the state that the qubit began in.
            let unturned = if self.pulses_flip == Some(true) { reach - 1.0 } else { 1.0 - reach };
            0.5 + 0.5 * (basis[2] * z + reach * across + unturned * basis[0].hypot(basis[1]))
        };
        points.iter().map(chance).collect()
    }

    fn ln_prior(&self) -> f64 {
        let faults = [self.drifts, self.mains.is_some(), self.relaxes_oddly];
        FAULT_ODDS * faults.map(f64::from).iter().sum::<f64>() + SLOW_ODDS * f64::from(self.fringes == Fringes::Slow)
    }
}

/// The factor on the fringes and the phase that two π/2 pulses of this `length` give, at this `distance` from the resonance.
fn finite_pulses(length: f64, distance: f64) -> (f64, f64) {
    if length <= 0.0 {
        return (1.0, 0.0);
    }
    let (detuned, angle) = (distance * length, FRAC_PI_2.hypot(distance * length));
    let (sin, cos) = (angle / 2.0).sin_cos();
    let flipped = (FRAC_PI_2 / angle * sin).powi(2);
    (4.0 * flipped * (1.0 - flipped), 2.0 * (detuned / angle * sin).atan2(cos))
}
