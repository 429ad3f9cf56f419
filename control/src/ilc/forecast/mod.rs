//! What learning is expected to cost and to reach, from the nominal lab and before any shot.

mod floors;
mod shots;

pub use floors::{Floor, Limit};

use super::Learner;
use crate::FastMotion;
use iontwin_lab::duration_in_words;
use serde::Serialize;
use shots::ShotModel;

/// With no budget, a run ends at this many times the shots that were forecast.
const SHOTS_ALLOWED: f64 = 6.0;

/// What learning is expected to cost and to reach.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Forecast {
    /// The goal that it is for.
    pub goal_m_s: f64,
    /// The shots of the whole run.
    pub shots: u64,
    /// The lab time that they take.
    pub lab_time_s: f64,
    /// Where a run ends that has no budget of its own. `None` if it has one, or takes grids.
    pub most_shots: Option<u64>,
    /// The least RMS error that this lab can be known to reach: all `floors` in quadrature. `None` if an `obstacle`
    /// keeps it from learning at all.
    pub least_error_m_s: Option<f64>,
    /// The obstacle, or else the largest of the floors.
    pub limited_by: Limit,
    /// All that no correction removes, the largest first.
    pub floors: Vec<Floor>,
    /// What keeps the lab from measuring or correcting the velocity at all, in words.
    pub obstacle: Option<String>,
    /// The ripple and the oscillation, which are no part of the velocity.
    pub fast_motion: FastMotion,
}

impl Forecast {
    /// Whether the goal can be met. A goal of zero asks only for the best that can be had.
    pub fn is_reachable(&self) -> bool {
        self.least_error_m_s.is_some_and(|least| least <= self.goal_m_s || self.goal_m_s == 0.0)
    }

    /// The least error and what sets it, with no full stop.
    pub fn limit_in_words(&self) -> String {
        match (&self.obstacle, self.least_error_m_s) {
            (Some(obstacle), _) => obstacle.clone(),
            (None, least) => format!(
                "the least error that this lab can reach is about {:.2e} m/s, which is set by {}",
                least.unwrap_or_default(),
                self.limited_by
            ),
        }
    }

    /// All of it, a sentence to a line.
    pub fn in_words(&self) -> Vec<String> {
        let limit = self.limit_in_words();
        let cost = format!(
            "Learning to {} m/s should take about {} shots, or {} of lab time.",
            self.goal_m_s,
            self.shots,
            duration_in_words(self.lab_time_s)
        );
        vec![cost, format!("{}{}.", limit[..1].to_uppercase(), &limit[1..]), self.fast_motion.in_words()]
    }
}

/// To two digits, which is more than a forecast is good for.
fn roughly(shots: f64) -> u64 {
    let unit = 10f64.powf((shots.log10().floor() - 1.0).max(0.0));
    ((shots / unit).round() * unit) as u64
}

impl Learner<'_> {
    /// What [`Learner::learn`] is expected to cost and to reach, in a lab that is as its design describes it.
    pub fn forecast(&self) -> Forecast {
        let model = ShotModel::new(self);
        let mut floors = self.floors(&model);
        floors.sort_by(|a, b| b.error_m_s.total_cmp(&a.error_m_s));
        let least = floors.iter().map(|floor| floor.error_m_s).fold(0.0, f64::hypot);
        let (limited_by, obstacle) = self.obstacle(&model).unzip();
        let shots = model.of_a_run(self.options.goal.max(least));
        let has_no_end = self.options.adaptive && !self.options.budget.is_set();
        Forecast {
            goal_m_s: self.options.goal,
            shots: roughly(shots),
            lab_time_s: model.seconds(shots),
            most_shots: has_no_end.then(|| roughly(SHOTS_ALLOWED * shots)),
            least_error_m_s: obstacle.is_none().then_some(least),
            limited_by: limited_by.unwrap_or(floors[0].limit),
            floors,
            obstacle,
            fast_motion: self.design.checked.fast_motion().clone(),
        }
    }
}
