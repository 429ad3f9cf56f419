//! What a well is meant to do.

use crate::search::minimum;
use crate::series::{largest, sample};

/// How the two radial modes of a well should lie, in a trap in space.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RadialModes {
    /// The angle of the higher mode, from the first coordinate across the axis towards the second, in radians.
    pub tilt: f64,
    /// The difference of their angular frequencies.
    pub splitting: f64,
}

/// One well's targets, for each sample.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct WellPlan {
    /// Its position.
    pub position: Vec<f64>,
    /// Its axial angular frequency.
    pub frequency: Vec<f64>,
    /// The potential at its minimum, if that matters.
    pub offset: Option<Vec<f64>>,
    /// Its radial modes throughout, if they matter.
    pub radial: Option<RadialModes>,
}

impl WellPlan {
    /// A well of one angular `frequency` that goes through these positions, one for each sample.
    pub fn new(position: Vec<f64>, frequency: f64) -> Self {
        Self { frequency: vec![frequency; position.len()], position, offset: None, radial: None }
    }

    /// The position at a fractional sample. Before and after the plan its ends hold.
    pub fn position_at(&self, index: f64) -> f64 {
        sample(&self.position, index)
    }

    /// The same for the frequency.
    pub fn frequency_at(&self, index: f64) -> f64 {
        sample(&self.frequency, index)
    }

    /// The longest delay that makes sense in a waveform of this `duration`: all its spare time, and twice the `filters`'.
    pub fn longest_delay(&self, duration: f64, period: f64, filters: f64) -> f64 {
        (duration - self.position.len() as f64 * period).max(0.0) + 2.0 * filters
    }

    /// The pure delay, from 0 to `longest`, that brings the plan closest to a well that was at `positions`.
    ///
    /// Those are `spacing` apart in time, and the plan's samples `period`. A plan at rest keeps the `expected` delay.
    pub fn best_delay(&self, positions: &[f64], spacing: f64, period: f64, expected: f64, longest: f64) -> f64 {
        let largest_distance = |delay: f64| {
            let distance = |(node, z): (usize, &f64)| z - self.position_at((node as f64 * spacing - delay) / period);
            largest(positions.iter().enumerate().map(distance))
        };
        // That is convex in the delay wherever the plan is monotonic.
        let best = minimum(largest_distance, 0.0, longest);
        if largest_distance(best) < largest_distance(expected) { best } else { expected }
    }
}
