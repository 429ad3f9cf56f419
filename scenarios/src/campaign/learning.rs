//! What became of the labs of a learning campaign.

use super::statistics::RunRecord;
use crate::experiments::Kind;
use crate::experiments::ilc::{ERROR_OVER_GOAL, SHOTS_OVER_FORECAST};
use iontwin_estimators::series::quantile;
use serde::Serialize;

/// A forecast has held if the run took at most this many times its shots.
const FORECAST_FACTOR: f64 = 3.0;

/// Whether a run of this `kind` can be set beside a goal.
pub(super) fn has_a_fate(kind: Kind) -> bool {
    kind.metric(ERROR_OVER_GOAL).is_some()
}

/// The labs of a learning campaign, by their fate. The first four counts add up to the runs.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Fates {
    /// Those that ended `ok`, and truly within their goal.
    pub learned: u64,
    /// Those that ended `ok`, and truly above it.
    pub ok_above_goal: u64,
    /// Those that were refused before any shot.
    pub refused: u64,
    /// Those that began, and did not end `ok`.
    pub failed_after_shots: u64,
    /// Of all that began, the share that took at most three times the shots of their forecast.
    pub within_forecast: Option<f64>,
    /// The median of their shots.
    pub median_shots: Option<f64>,
}

impl Fates {
    /// The labs' fates in a sentence or two.
    pub fn in_words(&self) -> String {
        let Self { learned, ok_above_goal, refused, failed_after_shots, .. } = self;
        let cost = self.median_shots.zip(self.within_forecast).map_or(String::new(), |(shots, share)| {
            format!(
                " The median run took {shots} shots, and {:.0}% kept within three times their forecast.",
                100.0 * share
            )
        });
        format!(
            "Truly within their goal: {learned}. Called ok, but above it: {ok_above_goal}. Refused before any shot: {refused}. Failed after they began: {failed_after_shots}.{cost}"
        )
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct FateTally {
    fates: Fates,
    /// Of each run that was forecast: its shots, and whether the forecast held.
    costs: Vec<(f64, bool)>,
}

impl FateTally {
    pub fn add(&mut self, record: &RunRecord) {
        let Some(is_refused) = record.is_refused else { return };
        let is_within = record.metrics.get(ERROR_OVER_GOAL).is_some_and(|&ratio| ratio <= 1.0);
        *match (is_refused, record.is_ok) {
            (true, _) => &mut self.fates.refused,
            (false, false) => &mut self.fates.failed_after_shots,
            (false, true) if is_within => &mut self.fates.learned,
            (false, true) => &mut self.fates.ok_above_goal,
        } += 1;
        let cost = record.metrics.get("shots").zip(record.metrics.get(SHOTS_OVER_FORECAST));
        self.costs.extend(cost.map(|(&shots, &ratio)| (shots, ratio <= FORECAST_FACTOR)));
    }

    /// `None` unless the campaign learns.
    pub fn fates(&self) -> Option<Fates> {
        let held = self.costs.iter().filter(|(_, has_held)| *has_held).count() as f64;
        let has_costs = !self.costs.is_empty();
        (self.fates != Fates::default()).then(|| Fates {
            within_forecast: has_costs.then(|| held / self.costs.len() as f64),
            median_shots: has_costs.then(|| quantile(self.costs.iter().map(|(shots, _)| *shots), 0.5)),
            ..self.fates.clone()
        })
    }
}
