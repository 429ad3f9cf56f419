//! The numbers that a run or a campaign gives, and that gates may name.

use std::collections::BTreeMap;

/// Metrics by name. Every value is finite; one that could not be worked out is absent.
pub(crate) type Metrics = BTreeMap<String, f64>;

pub(crate) fn finite<N: ToString>(values: impl IntoIterator<Item = (N, Option<f64>)>) -> Metrics {
    values
        .into_iter()
        .filter_map(|(name, value)| Some((name.to_string(), value.filter(|value| value.is_finite())?)))
        .collect()
}

/// A number that a run gives. Each experiment declares its own beside its code, for its own kind of `Study`.
pub(crate) struct Metric<Study> {
    pub about: About,
    value: fn(&Study) -> Option<f64>,
}

#[derive(Clone, Copy)]
pub(crate) struct About {
    pub name: &'static str,
    pub meaning: &'static str,
    /// Whether only the twin can give it.
    pub needs_truth: bool,
    pub shot_law: Option<ShotLaw>,
}

/// How a metric should fall with the shots M of each setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShotLaw {
    /// As 1/√M.
    InverseRoot,
    /// As 0.5/√M, which is the projection noise of one probability.
    ProjectionNoise,
}

impl<Study> Metric<Study> {
    pub const fn new(name: &'static str, meaning: &'static str, value: fn(&Study) -> Option<f64>) -> Self {
        Self { about: About { name, meaning, needs_truth: false, shot_law: None }, value }
    }

    pub const fn of_truth(name: &'static str, meaning: &'static str, value: fn(&Study) -> Option<f64>) -> Self {
        Self { about: About { name, meaning, needs_truth: true, shot_law: None }, value }
    }

    pub const fn falling(self, law: ShotLaw) -> Self {
        Self { about: About { shot_law: Some(law), ..self.about }, value: self.value }
    }

    pub fn of(&self, study: &Study) -> Option<f64> {
        (self.value)(study)
    }
}

pub(crate) fn evaluate<Study>(metrics: &[Metric<Study>], study: &Study) -> Metrics {
    finite(metrics.iter().map(|metric| (metric.about.name, metric.of(study))))
}

/// The names and meanings of `metrics`.
pub(crate) fn about<Study>(metrics: &[Metric<Study>]) -> Vec<About> {
    metrics.iter().map(|metric| metric.about).collect()
}
