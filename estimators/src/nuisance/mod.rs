//! The faults of a working lab, as any fit of a driven qubit sees them.
//!
//! Shot s of row i sees the drive Ω·gᵢ·(1 + aₛ) and the detuning δL + dᵢ + bₛ, where
//!
//! - aₛ and bₛ are new in each shot, and are averaged over: the **spreads** (`spread.rs`);
//! - ln gᵢ = slope·(δL − reference) + G(τᵢ): the modulator's **slope**, and the **drift** of Ω;
//! - dᵢ = D(τᵢ): the drift of the laser. τ is the row's moment, from 0 at the scan's start to 1 at its end.
//!
//! A planned scan switches the light on within the beam, so it also has the modulator's **rise**, which takes the same
//! time from the start of every pulse, and the DAC's **ripple** (`ripple.rs`).
//!
//! G and D have a mean of zero over the rows, so the fitted curves are means over the scan. Rows that were not
//! measured on a working ion are set aside (`outliers.rs`).

mod drift;
mod outliers;
mod prior;
mod report;
mod ripple;
mod scatter;
mod spread;
pub(crate) mod thermal;

pub(crate) use drift::{DRIFT_MODES, drift_at, drift_modes, drift_size, hat, moments};
pub(crate) use outliers::{Outliers, Table};
pub(crate) use prior::{NuisancePrior, Scales, Sensitivities, shows_drift, shows_slope};
pub use report::{Nuisances, SetAside, Spoilage};
pub(crate) use report::{name_rows, warnings};
pub(crate) use ripple::{MOST_AMPLITUDES, Ripple, RippleLine, RippleShares};
pub(crate) use scatter::{Residual, Scatter};
pub(crate) use spread::{Node, Spreads};

use std::ops::Range;

/// The first parameters: the variance and the skewness of a, the variance of b, and the slope.
pub(crate) const RABI_VARIANCE: usize = 0;
pub(crate) const RABI_SKEW: usize = 1;
pub(crate) const RESONANCE_VARIANCE: usize = 2;
pub(crate) const SLOPE: usize = 3;
pub(crate) const SCALARS: usize = 4;
/// In a planned scan the rise follows them, and then the ripple's amplitudes.
pub(crate) const RISE: usize = SCALARS;

/// In µs: the longest rise that is looked for. A modulator with a beam of 3 mm in it takes about that.
pub const LONGEST_RISE: f64 = 0.7;

/// The two drifts, whose knots follow the scalars in this order.
pub(crate) const RABI_DRIFT: usize = 0;
pub(crate) const LASER_DRIFT: usize = 1;

/// A random walk's variance from end to end, over its variance about its mean.
pub(crate) const WALK_VARIANCE: f64 = 6.0;

/// What the nuisance parameters mean.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Layout {
    /// The knots of each drift, evenly spaced over the moments. There are two or more.
    pub knots: [usize; 2],
    /// The detuning at which the slope leaves Ω alone.
    pub reference: f64,
    /// The ripple of a planned scan, even if it has no lines. `None` for any other scan.
    pub planned: Option<Ripple>,
}

/// The laser that one row met.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Conditions {
    /// The factor on Ω.
    pub gain: f64,
    /// What is added to the detuning.
    pub offset: f64,
}

/// The derivatives of one row's expected value.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Response {
    pub to_ln_gain: f64,
    pub to_offset: f64,
    /// To the variance and skewness of a, and to the variance of b.
    pub to_spreads: [f64; 3],
}

impl Conditions {
    pub const STEADY: Self = Self { gain: 1.0, offset: 0.0 };
}

impl Layout {
    /// Enough knots to follow a drift until its size is known.
    pub const FIRST_KNOTS: usize = 17;

    pub fn new(reference: f64) -> Self {
        Self { knots: [Self::FIRST_KNOTS; 2], reference, planned: None }
    }

    /// The parameters that come before the drifts, each with a prior of its own.
    pub fn scalars(&self) -> usize {
        self.planned.map_or(SCALARS, |ripple| RISE + 1 + 2 * ripple.lines().len())
    }

    /// Where the ripple's amplitudes lie among them.
    pub fn ripple_range(&self) -> Range<usize> {
        self.scalars().min(RISE + 1)..self.scalars()
    }

    pub fn size(&self) -> usize {
        self.scalars() + self.knots[RABI_DRIFT] + self.knots[LASER_DRIFT]
    }

    /// Where a drift's knots lie among the parameters.
    pub fn range(&self, drift: usize) -> Range<usize> {
        let first = self.scalars() + self.knots[..drift].iter().sum::<usize>();
        first..first + self.knots[drift]
    }

    pub fn drift_at(&self, values: &[f64], drift: usize, moment: f64) -> f64 {
        let (knot, share) = hat(self.knots[drift], moment);
        let knots = &values[self.range(drift)];
        knots[knot] + share * (knots[knot + 1] - knots[knot])
    }

    pub fn conditions(&self, values: &[f64], moment: f64, detuning: f64) -> Conditions {
        let ln_gain = values[SLOPE] * (detuning - self.reference) + self.drift_at(values, RABI_DRIFT, moment);
        // No trial step may ask for a drive that the time steps were not chosen for.
        Conditions { gain: ln_gain.min(0.5).exp(), offset: self.drift_at(values, LASER_DRIFT, moment) }
    }

    /// Each parameter that a row depends on, in order and but for those of a planned scan, with the derivative of its expected value.
    pub fn slopes(&self, moment: f64, detuning: f64, response: &Response) -> [(usize, f64); SCALARS + 4] {
        let around = |drift: usize, derivative: f64| {
            let (knot, share) = hat(self.knots[drift], moment);
            let first = self.range(drift).start + knot;
            [(first, derivative * (1.0 - share)), (first + 1, derivative * share)]
        };
        let (rabi, laser) = (around(RABI_DRIFT, response.to_ln_gain), around(LASER_DRIFT, response.to_offset));
        [
            (RABI_VARIANCE, response.to_spreads[RABI_VARIANCE]),
            (RABI_SKEW, response.to_spreads[RABI_SKEW]),
            (RESONANCE_VARIANCE, response.to_spreads[RESONANCE_VARIANCE]),
            (SLOPE, response.to_ln_gain * (detuning - self.reference)),
            rabi[0],
            rabi[1],
            laser[0],
            laser[1],
        ]
    }

    /// `values` of this layout, on the knots of an `other`.
    pub fn carry(&self, values: &[f64], other: &Self) -> Vec<f64> {
        let mut carried = values[..self.scalars()].to_vec();
        for drift in [RABI_DRIFT, LASER_DRIFT] {
            let moments = crate::series::linspace(0.0, 1.0, other.knots[drift]);
            carried.extend(moments.into_iter().map(|moment| self.drift_at(values, drift, moment)));
        }
        carried
    }
}
