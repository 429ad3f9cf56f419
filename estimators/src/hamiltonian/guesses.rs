//! The drives from which a walk sets out: simple ones that lose as much population by the onset as the rows show.

use super::horizon::Walk;
use super::model::{Model, RABI, RABI_Y, RESONANCE};
use super::posterior::priors_of;
use super::search_constants::*;
use crate::series::linspace;
use std::f64::consts::{PI, TAU};

/// The course of a guessed drive up to the onset.
#[derive(Clone, Copy)]
struct Shape {
    rise: f64,
    area: f64,
    slope: f64,
}

impl Walk<'_> {
    /// Drives that rise at several rates to the pulse area seen, with the resonance on several slopes.
    pub(super) fn guesses(&self) -> Vec<Model> {
        let (initial, scan) = (self.initial, self.engine.scan);
        let priors = priors_of(scan, self.readout, WALK_READOUT_FLOOR);
        let extras = [priors[0].allow(initial.readout_error), priors[1].allow(initial.readout_error), 0.0];
        let blank = Model::new(
            self.splines(self.approach.intervals)
                .into_iter()
                .map(|spline| (spline.clone(), vec![0.0; spline.size()]))
                .collect(),
            extras,
            false,
        );
        if initial.is_steady {
            return vec![self.guess(
                blank,
                Shape { rise: STEADY, area: initial.area, slope: 0.0 },
                initial.detuning,
                0.0,
            )];
        }
        let phases: &[f64] = match (scan.sees_phase, self.terms) {
            (false, _) => &[0.0],
            (true, 2) => &[0.0, PI],
            (true, _) => &[0.0, 0.5 * PI, PI, 1.5 * PI],
        };
        // A steady drive may already have made a whole turn.
        let mut shapes =
            [TAU - initial.area, TAU + initial.area].map(|area| Shape { rise: STEADY, area, slope: 0.0 }).to_vec();
        for rise in GUESSED_RISES {
            shapes.extend(GUESSED_SLOPES.map(|slope| Shape {
                rise,
                area: initial.area * (1.0 + slope.abs() / HALVING_SLOPE),
                slope,
            }));
        }
        let mut guesses = Vec::new();
        for (index, centre) in self.guessed_resonances().into_iter().enumerate() {
            for &shape in shapes.iter().filter(|shape| index == 0 || shape.slope == 0.0) {
                guesses.extend(phases.iter().map(|&phase| self.guess(blank.clone(), shape, centre, phase)));
            }
        }
        guesses
    }

    /// The onset's detuning, and others too if free precession shows the resonance wherever the populations put it.
    fn guessed_resonances(&self) -> Vec<f64> {
        let (initial, scan) = (self.initial, self.engine.scan);
        let mut centres = vec![initial.detuning];
        if scan.sees_phase {
            let count = ((2.0 * scan.half_width() * initial.driven()) as usize)
                .clamp(GUESSED_RESONANCES.0, GUESSED_RESONANCES.1);
            let reach = scan.half_width() + 1.0 / initial.driven();
            // Beyond the Nyquist frequency lie aliases that fit as well until the drive comes on.
            let grid = linspace(-reach, reach, count).into_iter();
            centres.extend(grid.filter(|centre| (centre - initial.detuning).abs() < BELOW_NYQUIST * scan.nyquist()));
        }
        centres
    }

    /// Ω = Ω₀·exp((t − onset)/rise), with Ω₀ such that its area up to the onset is that of the `shape`.
    fn guess(&self, mut model: Model, shape: Shape, centre: f64, phase: f64) -> Model {
        let initial = self.initial;
        let rise = shape.rise * initial.rise;
        let at_onset = shape.area / (rise * -(-initial.driven() / rise).exp_m1());
        let rabi = |time: f64| at_onset * ((time - initial.onset) / rise).min(GROWS_FOR).exp();
        let rises_since_resonant = |time: f64| {
            ((time - initial.onset) / initial.rise + RESONANT_BEFORE).clamp(SLOPES_WITHIN.0, SLOPES_WITHIN.1)
        };
        model.reshape(RABI, |time, _| rabi(time) * phase.cos());
        model.reshape(RESONANCE, |time, _| centre + shape.slope / initial.rise * rises_since_resonant(time));
        if self.terms > RABI_Y {
            model.reshape(RABI_Y, |time, _| rabi(time) * phase.sin());
        }
        model
    }
}
