//! The ripple that the DAC's steps put on the light's phase, which is the same in every shot:
//!
//! ```text
//! φ(t) = g(t)·Σ_lines (A·cos νt + B·sin νt)
//! ```
//!
//! Each ν is a multiple of the sample rate, and g is the speed over that at the beam's centre. The resonance that is
//! fitted is the carrier's, and dφ/dt adds to it. The nominal lab gives each line's size. Its phase is in doubt, since
//! the light's clock is not the DAC's, so A and B are fitted.

use crate::prior::Prior;
use nalgebra::Complex;

/// The most lines in a model. Behind any filter their sizes fall at least as 1/n².
const MOST_LINES: usize = 4;
/// A and B of each.
pub(crate) const MOST_AMPLITUDES: usize = 2 * MOST_LINES;
/// A line that moves no population by this much is left out. It still lowers Ω, which is fitted.
const LEAST_EFFECT: f64 = 0.015;
/// In µs: by about this much the light may be switched later than the DAC.
const LATENCY_DOUBT: f64 = 1.0;
/// A line of any phase has an A and a B of this share of its size, RMS.
const ANY_PHASE: f64 = std::f64::consts::FRAC_1_SQRT_2;
/// The speed is taken to stay within this many times that at the beam's centre.
const FASTEST: f64 = 2.0;

/// One line, as the nominal lab predicts it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct RippleLine {
    /// ν.
    pub frequency: f64,
    /// B + i·A, in radians.
    pub amplitude: Complex<f64>,
    /// How large it may be. Near the trap frequency that is far from certain.
    pub size: f64,
}

/// The lines that matter to a fit. By default there are none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Ripple {
    /// The one that matters most comes first.
    lines: [RippleLine; MOST_LINES],
    count: usize,
    /// When the ion is at the beam's centre.
    middle: f64,
    /// The coefficients of t and of t² in g, counted from then.
    envelope: [f64; 2],
}

/// What one radian of each amplitude adds to a time step: to the field's integral along z, and to its first moment.
pub(crate) type RippleShares = [(f64, f64); MOST_AMPLITUDES];

impl Ripple {
    /// Those of the `lines` that matter to a drive of this peak `rabi`, in a passage whose `speeds` are given at three
    /// evenly spaced `times`.
    ///
    /// A line of index β moves a population by about β if it lies within Ω of the carrier, and by β·Ω/ν beyond.
    pub fn new(lines: &[RippleLine], rabi: f64, times: [f64; 3], speeds: [f64; 3]) -> Self {
        let effect = |line: &RippleLine| line.size * (rabi / line.frequency).min(1.0);
        let mut mattering: Vec<RippleLine> = lines.iter().copied().filter(|line| effect(line) > LEAST_EFFECT).collect();
        mattering.sort_by(|a, b| effect(b).total_cmp(&effect(a)));
        mattering.truncate(MOST_LINES);
        let ([before, _, after], reach) = (speeds.map(|speed| speed / speeds[1]), times[2] - times[1]);
        let envelope = [(after - before) / (2.0 * reach), (after - 2.0 + before) / (2.0 * reach * reach)];
        let mut ripple = Self { count: mattering.len(), middle: times[1], ..Self::default() };
        ripple.envelope = envelope.map(|coefficient| if coefficient.is_finite() { coefficient } else { 0.0 });
        ripple.lines[..mattering.len()].copy_from_slice(&mattering);
        ripple
    }

    /// The lines in the model.
    pub fn lines(&self) -> &[RippleLine] {
        &self.lines[..self.count]
    }

    /// The prior of each A and B. A doubt of the clock leaves exp(−(ν·doubt)²/2) of their mean.
    pub(crate) fn priors(&self) -> impl Iterator<Item = Prior> {
        self.lines().iter().flat_map(|line| {
            let mean = line.amplitude * (-(line.frequency * LATENCY_DOUBT).powi(2) / 2.0).exp();
            let bounds = (f64::NEG_INFINITY, f64::INFINITY);
            [mean.im, mean.re].map(|mean| Prior { mean, spread: ANY_PHASE * line.size, bounds })
        })
    }

    /// The rate that time steps must keep up with: that of the first line, or the largest dφ/dt if that is more.
    pub(crate) fn fastest_rate(&self, amplitudes: &[f64]) -> f64 {
        let rates =
            self.lines().iter().zip(amplitudes.chunks(2)).map(|(line, own)| line.frequency * own[0].hypot(own[1]));
        rates.sum::<f64>().max(self.lines().first().map_or(0.0, |line| line.frequency))
    }

    /// For the step of this `length` h that ends at `end`. The field is −dφ/dt, and its moments are exact: with
    /// x = νh/2, they are −2·sin x·φ′/ν and (sin x/x − cos x)·φ, both at the middle of the step.
    pub(crate) fn shares(&self, end: f64, length: f64) -> RippleShares {
        let (time, mut shares) = (end - length / 2.0, RippleShares::default());
        let from_the_middle = time - self.middle;
        let envelope =
            (1.0 + from_the_middle * (self.envelope[0] + from_the_middle * self.envelope[1])).clamp(0.0, FASTEST);
        for (line, shares) in self.lines().iter().zip(shares.chunks_mut(2)).filter(|_| length != 0.0) {
            let half_turn = line.frequency * length / 2.0;
            let ((sin_x, cos_x), (sin, cos)) = (half_turn.sin_cos(), (line.frequency * time).sin_cos());
            let (of_the_slope, of_the_value) = (-2.0 * sin_x * envelope, (sin_x / half_turn - cos_x) * envelope);
            shares[0] = (of_the_slope * -sin, of_the_value * cos);
            shares[1] = (of_the_slope * cos, of_the_value * sin);
        }
        shares
    }
}
