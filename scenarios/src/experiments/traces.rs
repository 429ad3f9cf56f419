//! What a flop and a decay have in common: a few numbers, each beside its truth.

use super::{Findings, RunContext};
use crate::Details;
use crate::score::{Miss, Score};
use iontwin_estimators::Assessment;
use iontwin_lab::Measurements;
use serde::Serialize;
use std::collections::BTreeMap;

/// A Rabi or a decay fit, beside the truth on the twin.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TraceStudy<Fit> {
    /// The estimate.
    pub fit: Fit,
    /// The true value of each of its keys that has one.
    pub truth: BTreeMap<&'static str, f64>,
    /// What was fitted.
    #[serde(skip)]
    pub measurements: Measurements,
}

/// One of a fit's numbers.
pub(super) struct Quantity {
    pub key: &'static str,
    pub value: Option<f64>,
    pub err: Option<f64>,
}

impl<Fit> TraceStudy<Fit> {
    pub(super) fn fractional_error(&self, key: &str, value: Option<f64>) -> Option<f64> {
        Some((value? / self.truth.get(key)? - 1.0).abs())
    }

    pub(super) fn scores(&self, quantities: &[Quantity]) -> Vec<Score> {
        let score = |&Quantity { key, value, err }: &Quantity| {
            Score::new(key, &[Miss { error: value? - self.truth.get(key)?, error_bar: err, limit: None }])
        };
        quantities.iter().filter_map(score).collect()
    }
}

pub(super) fn findings(run: &mut RunContext, assessment: Assessment, details: Details, scores: Vec<Score>) -> Findings {
    run.warnings.extend(assessment.warnings);
    let is_usable = !scores.is_empty();
    Findings { scores, is_usable, ..Findings::new(assessment.verdict.into(), assessment.reason, details) }
}
