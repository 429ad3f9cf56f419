//! A tracker of scattered windows with no nominal model, for a table that a planner has left.
//!
//! Such a table has no rows that share a detuning, so no onset shows. But it has some probe pulses, and they give the
//! scales that a model would have.

use super::{Expectation, Tracker};
use crate::series::{extent, linspace, mean, quantile};
use iontwin_lab::{Measurements, Row};
use std::f64::consts::PI;

/// The probes are taken to be this share of the rows, and rows up to this many times as long are used with them.
const PROBE_SHARE: f64 = 0.03;
const NEARLY_A_PROBE: f64 = 1.6;
/// The areas that a probe is guessed to have at the beam's peak, in π. The coarse search allows a factor of two about each.
const PROBE_AREAS: [f64; 2] = [0.8, 0.25];
/// The beam's half-width, over the standard deviation of the times at which population is lost.
const HALF_WIDTH_PER_SPREAD: f64 = 1.3;
/// The times at which the guessed beam is tabulated.
const POINTS: usize = 1001;

impl Tracker {
    /// `None` if the shortest rows show no ion.
    pub(crate) fn unaided(measured: &Measurements) -> Option<Self> {
        let driven: Vec<&Row> = measured.rows().iter().filter(|row| row.setting.time > row.setting.start).collect();
        let probe = quantile(driven.iter().map(|row| row.setting.time - row.setting.start), PROBE_SHARE);
        let loss = |row: &Row| 1.0 - row.value();
        let total = mean(driven.iter().map(|row| loss(row)));
        let where_lost = |of: &dyn Fn(&Row) -> f64| mean(driven.iter().map(|row| loss(row) * of(row))) / total;
        let time = |row: &Row| (row.setting.start + row.setting.time) / 2.0;
        let (middle, resonance) = (where_lost(&time), where_lost(&|row| row.setting.detuning));
        let half_width = HALF_WIDTH_PER_SPREAD * where_lost(&|row| (time(row) - middle).powi(2)).sqrt();
        (half_width > 0.0).then_some(())?;

        let (first, last) = extent(driven.iter().flat_map(|row| [row.setting.start, row.setting.time]));
        let times = linspace(first, last, POINTS);
        let from_a_guess = |area: f64| {
            let rabi =
                times.iter().map(|time| area * PI / probe * (-((time - middle) / half_width).powi(2)).exp()).collect();
            let guess = Expectation::nominal(times.clone(), rabi, vec![resonance; POINTS]);
            let mut tracker = Self::new(guess.sighted(measured.rows(), NEARLY_A_PROBE * probe)?)?;
            tracker.catch_up(measured);
            Some(tracker)
        };
        PROBE_AREAS.into_iter().filter_map(from_a_guess).find(Self::explains_the_rows)
    }
}
