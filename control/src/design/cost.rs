//! The design's cost. With V the potential, κ = mω²/q a well's wanted curvature, z its wanted place and u the AWG's
//! voltages, it is the sum over samples of
//!
//! ```text
//!   position·(V′(z)/κ)² + frequency·(50·(V″(z)/κ − 1))² + offset·(V(z) − V₀)²      for each well
//! + window·mean over d of ((V(z + d) − V(z) − ½κd²)/(κ·half-width))²                 for each well
//! + default·(u − u₀)² + slope·u̇² + bend·ü²                                           for each channel
//! ```
//!
//! V′/κ is the well's shift in µm, and 50·δκ/κ its change of frequency in percent. V is linear in u, so this is
//! quadratic.

use super::{DesignError, Request};
use crate::qp::Qp;
use iontwin_hardware_models::{Apparatus, BandMatrix, Field};
use rayon::prelude::*;

/// Points across the window at which the potential is compared with the wanted parabola.
const WINDOW_POINTS: usize = 7;
/// The frequency goes as the root of the curvature, so it changes by this many percent for each unit of δκ/κ.
const PERCENT_PER_CURVATURE: f64 = 50.0;

/// The weight of each squared term, for each sample.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Weights {
    /// On the well's position error, in µm.
    pub position: f64,
    /// On its frequency error, in percent.
    pub frequency: f64,
    /// On its offset error in volts, where an offset is asked for.
    pub offset: f64,
    /// On the potential's mean error in the window, as the shift in µm that would give it at the window's edge.
    pub window: f64,
    /// On each voltage's distance from its default, in volts.
    pub default: f64,
    /// On its first derivative, in V/µs.
    pub slope: f64,
    /// On its second derivative, in V/µs².
    pub bend: f64,
}

impl Default for Weights {
    fn default() -> Self {
        Self { position: 100.0, frequency: 100.0, offset: 1e4, window: 1.0, default: 1.0, slope: 1.0, bend: 1.0 }
    }
}

impl Weights {
    /// The stencils that give a voltage, its slope and its bend from samples `period` apart, each with its weight.
    pub(super) fn on_differences(&self, period: f64) -> [(&'static [f64], f64); 3] {
        [
            (&[1.0], self.default),
            (&[-1.0, 1.0], self.slope / period.powi(2)),
            (&[1.0, -2.0, 1.0], self.bend / period.powi(4)),
        ]
    }
}

/// `weight`·(`coefficients`·volts − `target`)², for the electrode voltages of one sample.
pub(super) struct Term {
    pub coefficients: Vec<f64>,
    pub target: f64,
    pub weight: f64,
}

/// What the wells ask of the electrodes at `sample`.
pub(super) fn well_terms(apparatus: &Apparatus, request: &Request, sample: usize) -> Vec<Term> {
    let (trap, weights, mut terms) = (&apparatus.trap, &request.weights, Vec::new());
    for well in &request.wells {
        let (z, curvature) = (well.position[sample], apparatus.ion.curvature(well.frequency[sample]));
        let fields: Vec<Field> = trap.unit_fields(z).collect();
        let stray = trap.field(&[], z);
        let mut add = |part: fn(&Field) -> f64, scale: f64, wanted: f64, weight: f64| {
            terms.push(Term {
                coefficients: fields.iter().map(|field| part(field) * scale).collect(),
                target: (wanted - part(&stray)) * scale,
                weight,
            });
        };
        add(|field| field.gradient, 1.0 / curvature, 0.0, weights.position);
        add(|field| field.curvature, PERCENT_PER_CURVATURE / curvature, curvature, weights.frequency);
        if let Some(offset) = &well.offset {
            add(|field| field.potential, 1.0, offset[sample], weights.offset);
        }
        // Measured from the well's bottom, so that the offset is left to its own term.
        let scale = 1.0 / (curvature * request.window);
        for distance in (0..WINDOW_POINTS)
            .filter(|point| 2 * point + 1 != WINDOW_POINTS)
            .map(|point| request.window * (2.0 * point as f64 / (WINDOW_POINTS - 1) as f64 - 1.0))
        {
            let beside = trap.unit_fields(z + distance);
            let rise = beside.zip(&fields).map(|(beside, bottom)| (beside.potential - bottom.potential) * scale);
            let wanted =
                0.5 * curvature * distance * distance - (trap.field(&[], z + distance).potential - stray.potential);
            terms.push(Term {
                coefficients: rise.collect(),
                target: wanted * scale,
                weight: weights.window / (WINDOW_POINTS - 1) as f64,
            });
        }
    }
    terms
}

/// The cost ½uᵀ·`matrix`·u − `rhs`ᵀu in unknowns u, which are stored time by time and then channel by channel.
#[derive(Clone, Debug)]
pub(super) struct Cost {
    pub matrix: BandMatrix,
    pub rhs: Vec<f64>,
}

impl Cost {
    /// The terms on the AWG voltages themselves: their defaults and their smoothness.
    fn of_voltages(request: &Request, period: f64, samples: usize) -> Self {
        let (channels, weights) = (request.default_volts.len(), &request.weights);
        let mut cost = Self {
            matrix: BandMatrix::zeros(samples * channels, 2 * channels),
            rhs: request.default_volts.repeat(samples),
        };
        cost.rhs.iter_mut().for_each(|volts| *volts *= weights.default);
        for (stencil, weight) in weights.on_differences(period) {
            (0..(samples + 1 - stencil.len()) * channels)
                .for_each(|first| cost.matrix.add_square(first, channels, stencil, weight));
        }
        cost
    }

    /// The whole cost, with the filters taken to be a pure delay.
    pub fn new(apparatus: &Apparatus, request: &Request) -> Self {
        /// The samples whose terms are found in parallel and held at once.
        const BATCH: usize = 512;
        let (samples, channels) = (request.samples(), request.default_volts.len());
        let mut cost = Self::of_voltages(request, apparatus.awg.sample_period, samples);
        for first in (0..samples).step_by(BATCH) {
            let batch: Vec<Vec<Term>> = (first..samples.min(first + BATCH))
                .into_par_iter()
                .map(|sample| well_terms(apparatus, request, sample))
                .collect();
            for (sample, term) in
                batch.iter().enumerate().flat_map(|(index, terms)| terms.iter().map(move |term| (first + index, term)))
            {
                cost.matrix.add_square(sample * channels, 1, &term.coefficients, term.weight);
                cost.rhs[sample * channels..]
                    .iter_mut()
                    .zip(&term.coefficients)
                    .for_each(|(rhs, coefficient)| *rhs += term.weight * term.target * coefficient);
            }
        }
        cost
    }

    /// The same with some unknowns fixed: each pin is an index and a value.
    pub fn pinned(mut self, pins: &[(usize, f64)]) -> Self {
        pins.iter().for_each(|&(index, volts)| self.matrix.pin(&mut self.rhs, index, volts));
        self
    }

    /// The minimum, whatever the limits.
    pub fn minimum(mut self) -> Result<Vec<f64>, DesignError> {
        let singular =
            || DesignError::Invalid("the weights leave some voltages free; raise `design.weights.default`".into());
        self.matrix.cholesky().ok_or_else(singular)?.solve(&mut self.rhs);
        Ok(self.rhs)
    }

    /// The program for the changes from that minimum. It has no large constant to lose digits to.
    pub fn about_its_minimum(&self, pins: &[(usize, f64)]) -> Qp {
        let mut qp = Qp::new(self.rhs.len());
        for row in 0..self.rhs.len() {
            let (first, entries) = self.matrix.row(row);
            (first..).zip(entries).for_each(|(column, &value)| qp.add_quadratic(row, column, value));
        }
        pins.iter().for_each(|&(index, _)| qp.equal(&[(index, 1.0)], 0.0));
        qp
    }

    /// Solves such a program, and adds its changes to the `minimum`.
    pub fn solve_about(qp: Qp, minimum: &[f64], pins: &[(usize, f64)]) -> Result<Vec<f64>, DesignError> {
        let mut unknowns = qp.solve_well_conditioned().map_err(DesignError::Solver)?;
        unknowns.iter_mut().zip(minimum).for_each(|(change, minimum)| *change += minimum);
        pins.iter().for_each(|&(index, pinned)| unknowns[index] = pinned);
        Ok(unknowns)
    }
}
