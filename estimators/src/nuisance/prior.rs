//! What is believed of the nuisances, and how the evidence revises that.
//!
//! The slope and the drifts cost little to fit, and mimic the curves. So they stay in the model with the size that the
//! evidence gives them, which keeps the bands honest even where they are too small to be seen. A spread multiplies the
//! work, and is dropped unless the data show it.

use super::drift::{Walk, hat};
use super::{
    LASER_DRIFT, LONGEST_RISE, Layout, RABI_DRIFT, RABI_SKEW, RABI_VARIANCE, RESONANCE_VARIANCE, SCALARS, SLOPE,
};
use crate::evidence::SizeEvidence;
use crate::prior::Prior;
use nalgebra::{DMatrix, DVector};
use std::ops::Range;

/// The logarithm of the odds, 50 to 1, at which a slope or a drift counts as seen.
const SEEN: f64 = 4.0;
/// The logarithm of the odds at which a fault stays in the model. A fault that is only likely still shifts the curves by their error bars.
const LIKELY: f64 = 0.5;
/// The error bars by which a spread's variance must be above zero to stay in the model, and to count as seen.
const SPREAD_KEPT: f64 = 2.0;
const SPREAD_SEEN: f64 = 3.3;
/// The usual and the largest spread, as a share of Ω or of the linewidth. Beyond that no oscillation is left to fit.
const USUAL_SPREAD: f64 = 0.1;
const LARGEST_SPREAD: f64 = 0.3;
/// A spread that is being fitted stays above this share, where its derivative is still exact.
const SMALLEST_SPREAD: f64 = 1e-5;
/// From a Gaussian's 0 to a little past one thermal mode's 2.
const SKEW: Prior = Prior { mean: 1.5, spread: 0.6, bounds: (0.0, 2.4) };
/// A modulator may also fall more slowly than it rises, which adds to every pulse.
const RISE_TIME: Prior = Prior { mean: 0.0, spread: LONGEST_RISE, bounds: (-0.3 * LONGEST_RISE, 2.0 * LONGEST_RISE) };
/// The range of the slope's change of Ω at the scan's edge.
const SLOPES: (f64, f64) = (3e-3, 0.3);
/// The range of each drift's size over the scan, as a share of Ω or of the linewidth. More than this is not slow.
const DRIFTS: [(f64, f64); 2] = [(1e-3, 0.12), (1e-3, 0.06)];
/// A step between knots of this many times the others' RMS is a jump, and no part of a walk.
const JUMP: f64 = 6.0;
/// Knots are added until what a drift does between them is this share of the noise's variance.
const UNFOLLOWED: f64 = 0.02;
const MOST_KNOTS: usize = 100;
const FEWEST_ROWS_PER_KNOT: usize = 20;

/// The scales that a scan sets for its nuisances, in rad/µs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scales {
    pub linewidth: f64,
    /// Half the range of the detunings.
    pub half_width: f64,
}

impl Scales {
    fn drift_sizes(&self, drift: usize) -> (f64, f64) {
        let unit = if drift == LASER_DRIFT { self.linewidth } else { 1.0 };
        (DRIFTS[drift].0 * unit, DRIFTS[drift].1 * unit)
    }

    fn slopes(&self) -> (f64, f64) {
        let reach = self.half_width.max(self.linewidth);
        (SLOPES.0 / reach, SLOPES.1 / reach)
    }
}

/// How one row responds to its laser.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sensitivities {
    pub moment: f64,
    /// In error bars, as the next two are.
    pub residual: f64,
    /// The derivatives by the logarithm of the gain, and by the offset.
    pub to_drifts: [f64; 2],
}

/// Whether the residuals of a fit with no nuisance show a slope, for which they have this `score` and `information`.
pub(crate) fn shows_slope(score: f64, information: f64, scales: Scales) -> bool {
    let (information, pull) = (DMatrix::from_element(1, 1, information), DVector::from_element(1, score));
    SizeEvidence::of(&DMatrix::identity(1, 1), &information, &pull, scales.slopes())
        .is_some_and(|slope| slope.ln_odds > SEEN)
}

/// Whether the residuals of a fit with no nuisance show either drift.
pub(crate) fn shows_drift(rows: impl Iterator<Item = Sensitivities>, scales: Scales) -> bool {
    const KNOTS: usize = Layout::FIRST_KNOTS;
    let mut sums = [(); 2].map(|()| (DMatrix::zeros(KNOTS, KNOTS), DVector::zeros(KNOTS)));
    for row in rows {
        let (knot, share) = hat(KNOTS, row.moment);
        for ((information, pull), to_drift) in sums.iter_mut().zip(row.to_drifts) {
            let slopes = nalgebra::Vector2::new(1.0 - share, share) * to_drift;
            let (mut block, mut pair) =
                (information.fixed_view_mut::<2, 2>(knot, knot), pull.fixed_rows_mut::<2>(knot));
            block += slopes * slopes.transpose();
            pair += slopes * row.residual;
        }
    }
    let shows = |drift: usize| {
        let (information, pull) = &sums[drift];
        // The curves have taken up any constant, which is the mean that is weighted by the information.
        let walk = Walk { size: 1.0, shares: information.column_sum() / information.sum().max(1e-300) };
        SizeEvidence::of(&walk.shapes(), information, pull, scales.drift_sizes(drift))
            .is_some_and(|evidence| evidence.ln_odds > SEEN)
    };
    shows(RABI_DRIFT) || shows(LASER_DRIFT)
}

/// The prior of the nuisance parameters.
#[derive(Clone, Debug)]
pub(crate) struct NuisancePrior {
    /// One for each of the layout's scalars.
    pub priors: Vec<Prior>,
    pub(super) walks: [Walk; 2],
    scales: Scales,
    /// Whether the faults stay in the model even if the data do not show them. Rows that were chosen to be few cannot
    /// show a fault that would still shift the curves by their error bars.
    pub is_wary: bool,
    /// Whether the evidence favours any of them, however slightly.
    is_any_likely: bool,
    /// Whether the evidence shows each scalar, and each drift.
    pub(super) seen: [bool; SCALARS],
    pub(super) drifts_seen: [bool; 2],
}

impl NuisancePrior {
    /// The prior before any evidence, for rows taken at `moments`. Both spreads are off.
    pub fn new(layout: &Layout, scales: Scales, moments: &[f64]) -> Self {
        // A fifth of the largest size is loose enough to follow a bad lab, and too stiff to follow a wrong curve.
        let walk = |drift: usize| Walk::new(scales.drift_sizes(drift).1 / 5.0, layout.knots[drift], moments);
        let slope = Prior { mean: 0.0, spread: scales.slopes().1 / 5.0, bounds: (f64::NEG_INFINITY, f64::INFINITY) };
        let mut priors = vec![Prior::given(0.0), Prior::given(SKEW.mean), Prior::given(0.0), slope];
        priors.extend(layout.planned.iter().flat_map(|ripple| std::iter::once(RISE_TIME).chain(ripple.priors())));
        Self {
            priors,
            walks: [walk(RABI_DRIFT), walk(LASER_DRIFT)],
            scales,
            is_wary: false,
            is_any_likely: false,
            seen: [false; SCALARS],
            drifts_seen: [false; 2],
        }
    }

    /// The values that go with a new prior.
    pub fn first_values(&self, layout: &Layout) -> Vec<f64> {
        let mut values = vec![0.0; layout.size()];
        values.iter_mut().zip(&self.priors).for_each(|(value, prior)| *value = prior.allow(prior.mean));
        values
    }

    /// Frees the `variance` of Ω or of the resonance, or holds it at zero, and brings `values` into line.
    pub fn set_spread(&mut self, variance: usize, is_free: bool, values: &mut [f64]) {
        let unit = if variance == RESONANCE_VARIANCE { self.scales.linewidth } else { 1.0 };
        let [smallest, usual, largest] = [SMALLEST_SPREAD, USUAL_SPREAD, LARGEST_SPREAD].map(|s| (s * unit).powi(2));
        let free = Prior { mean: 0.0, spread: usual, bounds: (smallest, largest) };
        self.priors[variance] = if is_free { free } else { Prior::given(0.0) };
        self.seen[variance] &= is_free;
        if variance == RABI_VARIANCE {
            self.priors[RABI_SKEW] = if is_free { SKEW } else { Prior::given(SKEW.mean) };
        }
        values.iter_mut().zip(&self.priors).for_each(|(value, prior)| *value = prior.allow(*value));
    }

    pub fn precision(&self, layout: &Layout) -> DMatrix<f64> {
        let mut precision = DMatrix::zeros(layout.size(), layout.size());
        (0..layout.scalars()).for_each(|index| precision[(index, index)] = self.priors[index].precision());
        for (drift, walk) in self.walks.iter().enumerate() {
            precision.view_range_mut(layout.range(drift), layout.range(drift)).copy_from(&walk.precision());
        }
        precision
    }

    pub fn ln_determinant(&self) -> f64 {
        let of_scalars: f64 = self.priors.iter().map(|prior| prior.precision().ln()).sum();
        of_scalars + self.walks.iter().map(Walk::ln_determinant).sum::<f64>()
    }

    /// The standard deviation of the laser's mean over the scan, from where it began: a walk's size over √3, or
    /// the distance that the fitted drift `values` show if that is more.
    pub fn zero_error(&self, layout: &Layout, values: &[f64]) -> f64 {
        // A wary fit has a walk whatever the data, and a size that they do not show is only that of its prior.
        let is_evident = !self.is_wary || self.drifts_seen[LASER_DRIFT];
        if is_evident {
            (self.walks[LASER_DRIFT].size / 3f64.sqrt()).max(layout.drift_at(values, LASER_DRIFT, 0.0).abs())
        } else {
            0.0
        }
    }

    /// Whether the evidence shows any nuisance.
    pub fn has_seen_any(&self) -> bool {
        self.seen.contains(&true) || self.drifts_seen.contains(&true)
    }

    /// Whether the model should keep its nuisances.
    pub fn is_worth_keeping(&self) -> bool {
        self.is_wary || self.is_any_likely
    }

    /// Sizes the slope and the drifts by their evidence, and drops a spread that the data do not show.
    ///
    /// `about` gives the data's information and score about some parameters, with all others integrated out.
    /// `scatter` is the variance of the residuals over that of the noise, by which all evidence is discounted.
    pub fn revise(
        &mut self,
        layout: &Layout,
        values: &mut [f64],
        scatter: f64,
        about: impl Fn(Range<usize>) -> Option<(DMatrix<f64>, DVector<f64>)>,
    ) -> Option<()> {
        let fitted = values.to_vec();
        let likelihood = |range: Range<usize>| {
            let (information, score) = about(range.clone())?;
            let pull = score + &information * DVector::from_column_slice(&fitted[range]);
            Some((information / scatter, pull / scatter))
        };
        for variance in [RABI_VARIANCE, RESONANCE_VARIANCE] {
            if self.priors[variance].is_free() {
                let (information, pull) = likelihood(variance..variance + 1)?;
                let error_bars = pull[0] / information[0].max(1e-300).sqrt();
                self.seen[variance] = error_bars > SPREAD_SEEN;
                self.is_any_likely |= error_bars > SPREAD_KEPT;
                self.set_spread(variance, self.is_wary || error_bars > SPREAD_KEPT, values);
            }
        }
        let (information, pull) = likelihood(SLOPE..SLOPE + 1)?;
        let slope = SizeEvidence::of(&DMatrix::identity(1, 1), &information, &pull, self.scales.slopes())?;
        self.priors[SLOPE].spread = slope.size;
        self.seen[SLOPE] = slope.ln_odds > SEEN;
        self.is_any_likely |= slope.ln_odds > LIKELY;
        for drift in [RABI_DRIFT, LASER_DRIFT] {
            let (information, pull) = likelihood(layout.range(drift))?;
            let walk = &mut self.walks[drift];
            let evidence = SizeEvidence::of(&walk.shapes(), &information, &pull, self.scales.drift_sizes(drift))?;
            walk.size = evidence.size;
            self.drifts_seen[drift] = evidence.ln_odds > SEEN;
            self.is_any_likely |= evidence.ln_odds > LIKELY;
        }
        Some(())
    }

    /// A layout with as many knots as each drift needs, and this prior on it.
    ///
    /// Between knots a walk of size s strays from the straight line with a variance of s²/(6·steps). `information` is
    /// that of the data about the nuisance parameters alone.
    pub fn refined(&self, layout: &Layout, information: &DMatrix<f64>, moments: &[f64]) -> (Layout, Self) {
        let most = MOST_KNOTS.min(moments.len() / FEWEST_ROWS_PER_KNOT).max(Layout::FIRST_KNOTS);
        let (mut layout_after, mut prior) = (*layout, self.clone());
        for drift in [RABI_DRIFT, LASER_DRIFT].into_iter().filter(|&drift| self.drifts_seen[drift]) {
            let per_row = information.view_range(layout.range(drift), layout.range(drift)).sum() / moments.len() as f64;
            let size = self.walks[drift].size;
            let knots =
                ((size * size * per_row / (6.0 * UNFOLLOWED)) as usize).clamp(layout.knots[drift].min(most), most);
            layout_after.knots[drift] = knots;
            prior.walks[drift] = Walk::new(size, knots, moments);
        }
        (layout_after, prior)
    }

    /// The moment and the size of a jump of the laser's frequency, if there is one that matters beside the linewidth.
    pub fn jump(&self, layout: &Layout, values: &[f64]) -> Option<(f64, f64)> {
        /// A jump between two knots is shared among this many steps.
        const WIDTH: usize = 2;
        let knots = &values[layout.range(LASER_DRIFT)];
        let changes: Vec<f64> = knots.windows(WIDTH + 1).map(|knots| (knots[WIDTH] - knots[0]).abs()).collect();
        let (place, &largest) = changes.iter().enumerate().max_by(|a, b| a.1.total_cmp(b.1))?;
        let others = changes.iter().enumerate().filter(|(other, _)| other.abs_diff(place) > WIDTH);
        let usual = crate::series::rms(others.map(|(_, change)| *change));
        let slow = self.scales.drift_sizes(LASER_DRIFT).1;
        (largest > 2.0 * slow || largest > (JUMP * usual).max(slow / 2.0))
            .then_some(((place + 1) as f64 / (knots.len() - 1) as f64, largest))
    }
}
