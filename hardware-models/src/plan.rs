//! What a well is meant to do.

use crate::Ion;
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
    /// The ions in it, in order along the axis. If there are none, it holds one of the apparatus's.
    pub ions: Vec<Ion>,
    /// If its ion ever shares a well with that of the next plan: how far they have parted, from 0 in one well to 1 in two.
    ///
    /// The `position` of both plans is then that of their ion, and the `frequency` that of the wells before and after.
    pub opening: Option<Vec<f64>>,
}

impl WellPlan {
    /// A well of one angular `frequency` that goes through these positions, one for each sample.
    pub fn new(position: Vec<f64>, frequency: f64) -> Self {
        let frequency = vec![frequency; position.len()];
        Self { position, frequency, offset: None, radial: None, ions: Vec::new(), opening: None }
    }

    /// The ions in it, in an apparatus for this `ion`.
    pub fn ions_or<'a>(&'a self, ion: &'a Ion) -> &'a [Ion] {
        if self.ions.is_empty() { std::slice::from_ref(ion) } else { &self.ions }
    }

    /// The same plan backwards, and this many `times` as slow.
    pub fn reversed(&self, times: usize) -> Self {
        let indices = || (0..=(self.position.len() - 1) * times).rev().map(|index| index as f64 / times as f64);
        let smoothly = |values: &Vec<f64>| indices().map(|index| sample(values, index)).collect();
        // A cubic would overshoot 0 and 1, which say that the ions are joined or apart.
        let straight = |values: &Vec<f64>| {
            let between = |index: f64| {
                let [before, after] = [index.floor(), index.ceil()].map(|index| values[index as usize]);
                before + (after - before) * index.fract()
            };
            indices().map(between).collect()
        };
        Self {
            position: smoothly(&self.position),
            frequency: straight(&self.frequency),
            offset: self.offset.as_ref().map(smoothly),
            opening: self.opening.as_ref().map(straight),
            ..self.clone()
        }
    }

    /// The position at a fractional sample. Before and after the plan its ends hold.
    pub fn position_at(&self, index: f64) -> f64 {
        sample(&self.position, index)
    }

    /// The planned frequency at a fractional sample `index`.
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
