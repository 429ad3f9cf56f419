//! A qubit that is left alone: its z relaxes, while its x and y precess and fade.
//!
//! ```text
//! z = z∞ + (z₀ − z∞)·exp(−Γ₁t),    x + iy = (x₀ + iy₀)·exp(i((ω + δL)·t + φ))·exp(−(Γ₂t)ᵏ)
//! ```
//!
//! k is 1 for fast noise, and 2 for noise that is constant within a shot. A drift adds to ω.

use crate::least_squares::Parameter;
use crate::nuisance::{drift_at, drift_modes};
use crate::traces::{Point, Shape, held, size};

/// The parameters: Γ₁, z∞, Γ₂, ω, φ and the drift.
pub(super) const RELAXATION: usize = 0;
pub(super) const STEADY: usize = 1;
pub(super) const DEPHASING: usize = 2;
pub(super) const FREQUENCY: usize = 3;
pub(super) const PHASE: usize = 4;
pub(super) const DRIFT: usize = 5;

/// The fastest decay leaves this exponent at the first time above zero.
const FASTEST_DECAY: f64 = 10.0;
/// The spread of a phase that may be anything.
const ANY_PHASE: f64 = 2.5;
/// A drift matters once it moves the longest row by about this phase.
const DRIFT_PHASE: f64 = 2.0;
/// The logarithm of the odds on a drift, before the data.
const DRIFT_ODDS: f64 = -2.5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Envelope {
    /// The coherence does not fade within the trace, or there is none to see.
    Still,
    Exponential,
    Gaussian,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fringes {
    /// ω = 0, as in an echo.
    None,
    /// φ = 0.
    InPhase,
    /// Pulses of finite length, or a second pulse of another phase, give a φ.
    AnyPhase,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Idle {
    pub relaxes: bool,
    pub envelope: Envelope,
    pub fringes: Fringes,
    pub drifts: bool,
    /// The shortest time above zero, and the longest.
    pub times: (f64, f64),
    /// The fastest ω that was searched for.
    pub fastest: f64,
}

impl Shape for Idle {
    fn parameters(&self) -> Vec<Parameter> {
        let only_if = |is_there: bool, parameter: Parameter| if is_there { parameter } else { held(0.0) };
        let rate = self.times.1.recip();
        let decay = size(FASTEST_DECAY / self.times.0, rate);
        let mut parameters = vec![
            only_if(self.relaxes, decay),
            only_if(self.relaxes, Parameter::about(0.0, 1.0).within(-1.0, 1.0)),
            only_if(self.envelope != Envelope::Still, decay),
            only_if(self.fringes != Fringes::None, Parameter::about(0.0, self.fastest.max(rate)).on_a_scale_of(rate)),
            only_if(self.fringes == Fringes::AnyPhase, Parameter::about(0.0, ANY_PHASE)),
        ];
        parameters.extend(drift_modes(if self.drifts { DRIFT_PHASE * rate } else { 0.0 }));
        parameters
    }

    fn chances(&self, points: &[Point], values: &[f64]) -> Vec<f64> {
        let chance = |&Point { length, detuning, prep, basis, moment, .. }: &Point| {
            let z = values[STEADY] + (prep[2] - values[STEADY]) * (-values[RELAXATION] * length).exp();
            let rate = values[FREQUENCY] + detuning + drift_at(&values[DRIFT..], moment);
            let (sin, cos) = (rate * length + values[PHASE]).sin_cos();
            let exponent = (values[DEPHASING] * length).powi(if self.envelope == Envelope::Gaussian { 2 } else { 1 });
            let across = basis[0] * (prep[0] * cos - prep[1] * sin) + basis[1] * (prep[0] * sin + prep[1] * cos);
            0.5 + 0.5 * (basis[2] * z + across * (-exponent).exp())
        };
        points.iter().map(chance).collect()
    }

    fn ln_prior(&self) -> f64 {
        if self.drifts { DRIFT_ODDS } else { 0.0 }
    }
}
