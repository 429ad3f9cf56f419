//! The shots that learning takes.
//!
//! A window of the beam's half-width τ turns a change of the resonance into a phase. So N planned shots fix the
//! resonance to about
//!
//! ```text
//! σ = C/(τ·√N)·√(1 + (A_weak/A)² + (A/A_strong)²)
//! ```
//!
//! A is the pulse area of the whole crossing. A weak beam hardly moves the qubit, and in a strong one the spread of Ω
//! washes out all long windows. A faint line flips a share of the shots that goes as A², so the shots that find and
//! follow it grow by 1 + (A_faint/A)⁴. The four constants are fitted to runs of the twin with ordinary faults.

use crate::Budget;
use crate::adaptive::{fixed_shots, nominal_passage, shots_per_row};
use crate::ilc::measure::FINEST;
use crate::ilc::{Learner, zero};
use iontwin_estimators::Expectation;
use std::f64::consts::PI;

/// C, and the three areas in radians.
const ERROR_PER_SHOT: f64 = 9.5;
const WEAK_AREA: f64 = 7.0;
const STRONG_AREA: f64 = 35.0;
const FAINT_AREA: f64 = 3.5;
/// A run measures about this many waveforms, and together they take this many times the shots of the finest scan.
const WAVEFORMS: f64 = 3.0;
const FINE_SCANS: f64 = 2.2;
/// The zero's waveform is loaded about this often.
const RESTS_LOADED: f64 = 2.0;

pub(super) struct ShotModel {
    pub nominal: Expectation,
    /// σ²·N for the velocity.
    variance_per_shot: f64,
    /// The pulse area of the whole crossing.
    pub area: f64,
    /// What a run takes however coarse its goal.
    pub overhead: f64,
    /// The shots of each scan, if they are grids.
    of_a_grid: Option<f64>,
    /// The error bar that is asked for in place of the goal's.
    precision: Option<f64>,
    budget: Budget,
    shots_per_row: u32,
}

impl ShotModel {
    pub fn new(Learner { design, options, .. }: &Learner) -> Self {
        let (nominal, budget) = (nominal_passage(design, &design.checked), options.budget.in_a_lab(&design.limits));
        let carrier = nominal.peak_rabi() * design.checked.fast_motion().carrier_share;
        let area = (PI.sqrt() * carrier * nominal.half_width()).max(f64::EPSILON);
        let per_phase = (nominal.half_width() * design.apparatus.beam.plane_wave_slope()).recip();
        let of_the_area = 1.0 + (WEAK_AREA / area).powi(2) + (area / STRONG_AREA).powi(2);

        let rows = shots_per_row(&budget, &design.limits);
        let (to_find_the_ion, for_each_waveform) = fixed_shots(&nominal, rows);
        let of_the_zero = if options.measure_zero { zero::USUAL_SHOTS } else { 0.0 };
        let of_a_faint_line = 1.0 + (FAINT_AREA / area).powi(4);
        let scan = options.scan;
        Self {
            variance_per_shot: (ERROR_PER_SHOT * per_phase).powi(2) * of_the_area,
            area,
            overhead: of_a_faint_line * (to_find_the_ion + WAVEFORMS * for_each_waveform) + of_the_zero,
            of_a_grid: (!options.adaptive).then(|| (scan.times * scan.detunings) as f64 * f64::from(scan.shots)),
            precision: options.precision,
            budget,
            shots_per_row: if options.adaptive { rows.0 } else { scan.shots },
            nominal,
        }
    }

    /// The shots of the finest scan, for this `goal`.
    pub fn of_a_scan(&self, goal: f64) -> f64 {
        self.of_a_grid.unwrap_or(self.variance_per_shot / self.precision.unwrap_or(FINEST * goal).powi(2))
    }

    /// Those of the whole run.
    pub fn of_a_run(&self, goal: f64) -> f64 {
        self.overhead + self.of_a_scan(goal) * if self.of_a_grid.is_some() { WAVEFORMS } else { FINE_SCANS }
    }

    /// The goal that a planned run of this many `shots` reaches, beyond its overhead.
    pub fn goal_within(&self, shots: f64) -> f64 {
        (FINE_SCANS * self.variance_per_shot / shots).sqrt() / FINEST
    }

    pub fn seconds_per_shot(&self) -> f64 {
        self.budget.seconds_per_shot(self.shots_per_row)
    }

    /// The lab time of a run of this many `shots`.
    pub fn seconds(&self, shots: f64) -> f64 {
        shots * self.seconds_per_shot() + (WAVEFORMS + RESTS_LOADED) * self.budget.timing.load
    }
}
