//! The Rabi frequency and the resonance over time, from either velocimetry method.

use crate::nulls::{self, NULL, written_with_nulls};
use crate::series::{extent, interpolate, mean};
use crate::{Assessment, Verdict};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;

/// The ion is in the beam while Ω is above this share of its peak. Errors are judged there, and bands are trusted.
pub const IN_THE_BEAM: f64 = 0.2;

/// Equal-length arrays over time. Each `_err` is one standard deviation.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(remote = "Self")]
#[non_exhaustive]
pub struct Curves {
    /// Increasing times.
    pub time_us: Vec<f64>,
    /// Ω/2π, with a positive peak unless the data fix its sign.
    #[serde(deserialize_with = "nulls::values")]
    pub rabi_mhz: Vec<f64>,
    /// Its error.
    #[serde(deserialize_with = "nulls::errors")]
    pub rabi_err_mhz: Vec<f64>,
    /// The laser detuning at which the qubit is resonant.
    #[serde(deserialize_with = "nulls::values")]
    pub resonance_mhz: Vec<f64>,
    /// Its error.
    #[serde(deserialize_with = "nulls::errors")]
    pub resonance_err_mhz: Vec<f64>,
    /// Where the data fix the resonance. Elsewhere it is an extrapolation.
    #[serde(default)]
    pub observable: Vec<bool>,
    /// Independent 1σ deviations of Ω and of the resonance, whose squares add up to the covariance.
    #[serde(skip)]
    pub(crate) modes: Vec<[Vec<f64>; 2]>,
    /// How far the laser's mean over the scan may be from where it began. The resonance is measured against the laser
    /// as it was, but a velocity needs the zero of detuning.
    #[serde(skip)]
    pub(crate) zero_err_mhz: f64,
    /// Independent 1σ deviations of the resonance that come from outside the scan. Its error bars leave them out.
    #[serde(skip)]
    pub(crate) shared_modes: Vec<Vec<f64>>,
    #[serde(skip)]
    pub(crate) slope: Slope,
    #[serde(skip)]
    pub(crate) is_void: bool,
}

written_with_nulls!(Curves);

/// The fitted slope of ln Ω with the detuning, per rad/µs. It is zero if the fit has none.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Slope {
    pub value: f64,
    /// Its deviation in each of the curves' first modes.
    pub modes: Vec<f64>,
}

impl Slope {
    pub fn error(&self) -> f64 {
        self.modes.iter().map(|mode| mode * mode).sum::<f64>().sqrt()
    }
}

impl Curves {
    /// Curves that are known exactly, and so have no error bars.
    #[doc(hidden)]
    pub fn exact(time_us: Vec<f64>, rabi_mhz: Vec<f64>, resonance_mhz: Vec<f64>) -> Self {
        Self { time_us, rabi_mhz, resonance_mhz, ..Self::default() }
    }

    /// Whether the data fix no part of the curves. Their numbers are then only stand-ins, and are written as `null`.
    pub fn is_void(&self) -> bool {
        self.is_void
    }

    pub(crate) fn void_if_undetermined(&mut self, assessment: &Assessment) {
        self.is_void = assessment.verdict == Verdict::Undetermined && !self.observable.contains(&true);
    }

    fn as_reported(&self) -> Cow<'_, Self> {
        let nulls = || vec![NULL; self.time_us.len()];
        if !self.is_void {
            return Cow::Borrowed(self);
        }
        let (time_us, observable) = (self.time_us.clone(), self.observable.clone());
        let [rabi_mhz, rabi_err_mhz, resonance_mhz, resonance_err_mhz] = [(); 4].map(|()| nulls());
        Cow::Owned(Self {
            time_us,
            rabi_mhz,
            rabi_err_mhz,
            resonance_mhz,
            resonance_err_mhz,
            observable,
            ..Self::default()
        })
    }

    /// The same curves, with the resonance and its errors averaged over this `period` about each time.
    ///
    /// Near the beam's edges the mean is over as much as lies in the beam on both sides, since little is known beyond.
    #[doc(hidden)]
    pub fn averaged_over(&self, period: f64) -> Self {
        /// A mean over this many even points removes the oscillation, and all its harmonics that a fit could hold.
        const POINTS: usize = 8;
        let times = &self.time_us;
        // Curves that are given more coarsely have no such oscillation in them, nor have those of another's estimator.
        if self.modes.is_empty() || times.windows(2).any(|pair| pair[1] - pair[0] > period / 2.0) {
            return self.clone();
        }
        let (first, last) = extent(self.in_the_beam(IN_THE_BEAM).into_iter().map(|index| times[index]));
        let point_about = |time: f64, point: usize| {
            let length = (2.0 * (time - first).min(last - time)).clamp(0.0, period);
            time + length * ((point as f64 + 0.5) / POINTS as f64 - 0.5)
        };
        let averaged = |values: &mut Vec<f64>| {
            let around =
                |&time: &f64| mean((0..POINTS).map(|point| interpolate(times, values, point_about(time, point))));
            *values = times.iter().map(around).collect();
        };
        let variance =
            |curves: &Self, index: usize| curves.modes.iter().map(|[_, mode]| mode[index].powi(2)).sum::<f64>();
        let mut curves = self.clone();
        averaged(&mut curves.resonance_mhz);
        curves.modes.iter_mut().map(|[_, mode]| mode).chain(&mut curves.shared_modes).for_each(averaged);
        for index in 0..times.len() {
            let factor = (variance(&curves, index) / variance(self, index).max(f64::MIN_POSITIVE)).sqrt();
            curves.resonance_err_mhz[index] *= factor;
        }
        curves
    }

    /// The share of the time in the beam that is observable.
    #[doc(hidden)]
    pub fn share_seen(&self) -> f64 {
        mean(self.in_the_beam(IN_THE_BEAM).into_iter().map(|index| f64::from(self.observable[index])))
    }

    /// The same curves with the resonance less s·Ω², where s is the slope. That is where a line seems to lie, and so is
    /// better known than the resonance itself.
    pub(crate) fn net_of_the_slope(&self) -> Self {
        let (mut net, slope) = (self.clone(), self.slope.value);
        for (index, mhz) in self.rabi_mhz.iter().enumerate().filter(|_| !self.modes.is_empty()) {
            let rabi = std::f64::consts::TAU * mhz;
            net.resonance_mhz[index] -= slope * rabi * mhz;
            for (mode, [of_rabi, of_resonance]) in net.modes.iter_mut().enumerate() {
                let of_slope = self.slope.modes.get(mode).copied().unwrap_or_default();
                of_resonance[index] -= 2.0 * slope * rabi * of_rabi[index] + of_slope * rabi * mhz;
            }
            let variance: f64 = net.modes.iter().map(|[_, of_resonance]| of_resonance[index].powi(2)).sum();
            net.resonance_err_mhz[index] = variance.sqrt().max(f64::MIN_POSITIVE);
        }
        net
    }

    /// How far the laser's mean may be from where it began, in MHz. A velocity's error bars include it.
    #[doc(hidden)]
    pub fn zero_error(&self) -> f64 {
        self.zero_err_mhz
    }

    /// The indices at which Ω is above `fraction` of its peak. A stretch in which it is only extrapolated is left out.
    pub fn in_the_beam(&self, fraction: f64) -> Vec<usize> {
        let size = |index: &usize| self.rabi_mhz[*index].abs();
        let is_seen = |index: &usize| self.observable[*index];
        let all: Vec<usize> = (0..self.rabi_mhz.len()).collect();
        let level = fraction * crate::series::largest(all.iter().filter(|index| is_seen(index)).map(size));
        let stretches = all.chunk_by(|a, b| (size(a) > level) == (size(b) > level));
        stretches
            .filter(|stretch| size(&stretch[0]) > level && stretch.iter().any(is_seen))
            .flatten()
            .copied()
            .collect()
    }

    /// Why these are not curves that we can use, if so.
    pub fn fault(&self) -> Option<&'static str> {
        let arrays = [&self.time_us, &self.rabi_mhz, &self.rabi_err_mhz, &self.resonance_mhz, &self.resonance_err_mhz];
        let length = self.time_us.len();
        if length == 0 || self.observable.len() != length || arrays.iter().any(|array| array.len() != length) {
            Some("the arrays are empty, or not of equal length")
        } else if arrays.iter().copied().flatten().any(|value| !value.is_finite()) {
            Some("a value is not a finite number")
        } else if !self.time_us.is_sorted() {
            Some("time_us does not increase")
        } else if self.rabi_err_mhz.iter().chain(&self.resonance_err_mhz).any(|&err| err <= 0.0) {
            Some("an error bar is not positive")
        } else {
            None
        }
    }
}
