//! Estimates against the truth.

use serde::{Deserialize, Serialize};

/// Pulls are counted in bins of ½ from −4 to 4, the outer two taking all beyond.
pub(crate) const PULL_BINS: usize = 16;

/// An estimate is wrong if it misses by more than this many error bars, RMS.
pub(crate) const WRONG_PULL: f64 = 4.0;

/// One estimate less its true value, with its error bar and the information limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Miss {
    pub error: f64,
    pub error_bar: Option<f64>,
    pub limit: Option<f64>,
}

/// How one run estimated one quantity: means over its points.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Score {
    pub quantity: String,
    pub points: usize,
    pub bias: f64,
    pub rms: f64,
    pub over_limit: Option<f64>,
    pub pulls: Option<Pulls>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pulls {
    pub mean: f64,
    pub rms: f64,
    /// The shares within 1 and within 1.96.
    pub covered: [f64; 2],
    pub histogram: [u64; PULL_BINS],
}

impl Score {
    /// `None` if there is nothing to score.
    pub fn new(quantity: &str, misses: &[Miss]) -> Option<Self> {
        use iontwin_estimators::series::{mean, rms};
        // Another estimator's numbers may be absurd, and must still fit in JSON.
        let bounded = |value: f64| if value.is_nan() { 1e100 } else { value.clamp(-1e100, 1e100) };
        let errors = || misses.iter().map(|miss| bounded(miss.error));
        let pulls: Option<Vec<f64>> = misses.iter().map(|miss| Some(bounded(miss.error / miss.error_bar?))).collect();
        let limits: Option<Vec<f64>> = misses.iter().map(|miss| miss.limit).collect();
        let pulls = pulls.map(|pulls| {
            let mut histogram = [0; PULL_BINS];
            pulls.iter().for_each(|pull| histogram[((2.0 * (pull + 4.0)) as usize).min(PULL_BINS - 1)] += 1);
            let covered = [1.0, 1.96].map(|width| mean(pulls.iter().map(|pull| f64::from(pull.abs() <= width))));
            Pulls { mean: mean(pulls.iter().copied()), rms: rms(pulls), covered, histogram }
        });
        let over_limit = limits.map(|limits| bounded(rms(errors()) / rms(limits)));
        (!misses.is_empty()).then(|| Self {
            quantity: quantity.into(),
            points: misses.len(),
            bias: mean(errors()),
            rms: rms(errors()),
            over_limit,
            pulls,
        })
    }

    pub fn pull_rms(&self) -> Option<f64> {
        self.pulls.as_ref().map(|pulls| pulls.rms)
    }
}
