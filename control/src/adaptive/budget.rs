//! What a run may spend, and what it has left.

use iontwin_lab::{Limits, Timing, Usage};

/// What each batch costs beyond its own rows: the tests of the ion, and the calls that it is split into.
const OVERHEAD: f64 = 0.04;
/// However small a batch is, a test of the ion ends it. This many shots are kept for that.
const LAST_TESTS: u64 = 32;

/// The most that a whole run may spend. A dark spell that has begun is still waited out, and its rows repeated.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Budget {
    /// Lab time, in seconds.
    pub seconds: Option<f64>,
    /// Shots.
    pub shots: Option<u64>,
    /// How long the lab takes for each thing. The shot time that a lab reports replaces this one's.
    pub timing: Timing,
    /// One over the lab's largest batch.
    pub(crate) calls_per_row: f64,
}

impl Budget {
    /// Whether it limits anything.
    pub fn is_set(&self) -> bool {
        self.seconds.is_some() || self.shots.is_some()
    }

    /// What is left of it after `used`.
    pub fn less(self, used: Usage) -> Self {
        let seconds = self.seconds.map(|most| most - self.timing.seconds(used));
        Self { seconds, shots: self.shots.map(|most| most.saturating_sub(used.shots)), ..self }
    }

    /// The same in a lab with these `limits`.
    pub(crate) fn in_a_lab(mut self, limits: &Limits) -> Self {
        if limits.shot_time_us > 0.0 {
            self.timing.shot = 1e-6 * limits.shot_time_us;
        }
        Self { calls_per_row: 1.0 / limits.max_batch.max(1) as f64, ..self }
    }

    /// The lab time that a row takes beyond its shots.
    pub(crate) fn seconds_per_row(&self) -> f64 {
        self.timing.row + self.calls_per_row * self.timing.call
    }

    /// The lab time that one shot takes, with its share of a row of this many.
    pub(crate) fn seconds_per_shot(&self, shots_per_row: u32) -> f64 {
        (self.timing.shot + self.seconds_per_row() / f64::from(shots_per_row)) * (1.0 + OVERHEAD)
    }

    /// Whether this many more `shots` are within it after `used`, in the planner's shortest rows.
    pub(crate) fn can_afford(&self, used: Usage, shots: f64) -> bool {
        self.shots_left(used, super::LEAST_SHOTS_PER_ROW.0 as u32) >= shots
    }

    /// The shots that the next batch may have after `used`, in rows of this many.
    pub(crate) fn shots_left(&self, used: Usage, shots_per_row: u32) -> f64 {
        let by_count = self
            .shots
            .map_or(f64::INFINITY, |most| most.saturating_sub(used.shots + LAST_TESTS) as f64 / (1.0 + OVERHEAD));
        let seconds = self.seconds.map_or(f64::INFINITY, |most| {
            most - self.timing.seconds(used) - self.timing.call - LAST_TESTS as f64 * self.seconds_per_shot(1)
        });
        by_count.min(seconds / self.seconds_per_shot(shots_per_row)).max(0.0)
    }

    /// The budget that is spent once this `share` of what is left after `used` is.
    pub(crate) fn share(&self, used: Usage, share: f64) -> Self {
        let part = |spent: f64, most: f64| spent + share * (most - spent);
        Self {
            seconds: self.seconds.map(|most| part(self.timing.seconds(used), most)),
            shots: self.shots.map(|most| part(used.shots as f64, most as f64) as u64),
            ..*self
        }
    }
}
