//! The shapes of lines that say nothing of their drive. Each is 1 at its centre, and ½ at a distance x = 1.

use std::f64::consts::LN_2;

/// The half-width of a weak square pulse's line, as a phase over the pulse. A π pulse's is 2.51, and none is narrower than 2.
pub(super) const FOURIER_LIMIT: f64 = 2.783;
/// A line is broadened if it is this many times as wide. The fit of a coherent line by a smooth profile stays under that.
pub(super) const BROADENED: f64 = 1.25;
/// The logarithm of the odds on a profile that is not. A coherent drive is the plainer cause of such a line.
const UNBROADENED_ODDS: f64 = -4.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Profile {
    /// 2^(−x²): a resonance that varies from shot to shot, or a shaped pulse.
    Gaussian,
    /// 1/(1 + x²): a short coherence, or a drive that saturates.
    Lorentzian,
    /// A sum of those two, which is within 1% of their convolution.
    Voigt,
    /// The line of a weak square pulse, of another length than the one that is stated.
    Sinc,
}

impl Profile {
    pub fn at(self, x: f64, lorentzian_share: f64) -> f64 {
        match self {
            Self::Gaussian => (-LN_2 * x * x).exp(),
            Self::Lorentzian => (1.0 + x * x).recip(),
            Self::Voigt => {
                lorentzian_share * Self::Lorentzian.at(x, 0.0) + (1.0 - lorentzian_share) * Self::Gaussian.at(x, 0.0)
            }
            Self::Sinc if x == 0.0 => 1.0,
            Self::Sinc => ((FOURIER_LIMIT / 2.0 * x).sin() / (FOURIER_LIMIT / 2.0 * x)).powi(2),
        }
    }

    /// For a line whose half-width is this `phase` over the pulse.
    pub fn ln_prior(self, phase: f64) -> f64 {
        let is_plain = self != Self::Sinc && phase > BROADENED * FOURIER_LIMIT;
        if is_plain { 0.0 } else { UNBROADENED_ODDS }
    }
}
