//! Judging metrics against their bounds.

use crate::config::Gate;
use crate::metrics::Metrics;
use serde::Serialize;

/// One gate's outcome.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct GateResult {
    /// What is bounded.
    pub metric: String,
    /// Its value. A gate whose metric has none fails.
    pub value: Option<f64>,
    /// The lowest allowed value.
    pub min: Option<f64>,
    /// The highest.
    pub max: Option<f64>,
    /// The distance to the nearer bound: negative outside.
    pub margin: Option<f64>,
    /// Whether it holds.
    pub passed: bool,
}

impl GateResult {
    pub(crate) fn new(metric: String, value: Option<f64>, min: Option<f64>, max: Option<f64>) -> Self {
        let margin = value.and_then(|value| {
            [min.map(|min| value - min), max.map(|max| max - value)].into_iter().flatten().reduce(f64::min)
        });
        Self { metric, value, min, max, margin, passed: margin.is_some_and(|margin| margin >= 0.0) }
    }

    pub(crate) fn judge(gate: &Gate, metrics: &Metrics) -> Self {
        Self::new(gate.metric.clone(), metrics.get(&gate.metric).copied(), gate.min, gate.max)
    }

    /// The bounds, such as `0.6 to 0.8` or `≤ 0.002`.
    pub fn bounds(&self) -> String {
        match (self.min.map(crate::significant), self.max.map(crate::significant)) {
            (Some(min), Some(max)) => format!("{min} to {max}"),
            (Some(min), None) => format!("≥ {min}"),
            (_, max) => format!("≤ {}", max.unwrap_or_default()),
        }
    }
}

impl std::fmt::Display for GateResult {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self.value.zip(self.margin).map(|(value, margin)| (crate::significant(value), crate::significant(margin)))
        {
            Some((value, margin)) => {
                write!(f, "{} = {value} (allowed {}, margin {margin})", self.metric, self.bounds())
            }
            None => write!(f, "{} has no value (allowed {})", self.metric, self.bounds()),
        }
    }
}
