//! What kind of measurement a table's settings make up.

use crate::series::distinct;
use iontwin_lab::{Measurements, Row, Setting};

/// A direction is across z if it leans further than this. Less is a rounded or miscalibrated pole.
pub(crate) const LEAST_TILT: f64 = 0.05;
/// Tomography has at least this many preparations.
const PREPARATIONS: usize = 4;
/// A scan has at least this many values along an axis, as the Hamiltonian fit needs.
const SCANNED: usize = 4;

/// Whether a direction has a part across z, and so sees the qubit's phase.
pub(crate) fn is_transverse(direction: [f64; 3]) -> bool {
    direction[0].powi(2) + direction[1].powi(2) > LEAST_TILT.powi(2)
}

pub(crate) fn rows(tables: &[Measurements]) -> impl Iterator<Item = &Row> + Clone {
    tables.iter().flat_map(Measurements::rows)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Layout {
    Tomography,
    RamseyTraces,
    ScanInSeveralBases,
    /// One trace in time, from the excited state.
    ExcitedTrace,
    /// One trace in time, from the ground state.
    Trace,
    ProbePulses,
    Line,
    /// Both time and detuning, along z.
    Scan,
}

impl Layout {
    /// `None` if the settings are none of these.
    pub fn of(tables: &[Measurements]) -> Option<Self> {
        let count = |of: &dyn Fn(&Setting) -> f64| distinct(rows(tables).map(|row| of(&row.setting))).len();
        // Any weights that keep the six axes apart would do.
        let as_number = |[x, y, z]: [f64; 3]| (10.0 * (x + 3.0 * y + 9.0 * z)).round();
        let (preps, bases) =
            (count(&|setting| as_number(setting.prep)), count(&|setting| as_number(setting.basis).abs()));
        let (detunings, starts) = (count(&|setting| setting.detuning), count(&|setting| setting.start));
        let lengths = count(&|setting| (1e9 * (setting.time - setting.start)).round());
        let sees_phase = rows(tables).any(|row| is_transverse(row.setting.prep) || is_transverse(row.setting.basis));
        let is_excited = rows(tables).all(|row| row.setting.prep[2] < 0.0);
        let is_ramsey = rows(tables).all(|row| is_transverse(row.setting.prep) == is_transverse(row.setting.basis));
        Some(match (sees_phase, detunings >= SCANNED, lengths >= SCANNED) {
            (true, false, _) if preps >= PREPARATIONS && bases >= 3 => Self::Tomography,
            (true, ..) if is_ramsey => Self::RamseyTraces,
            (true, true, true) => Self::ScanInSeveralBases,
            (false, false, true) if is_excited => Self::ExcitedTrace,
            (false, false, true) => Self::Trace,
            (false, true, false) if starts > 1 => Self::ProbePulses,
            (false, true, false) => Self::Line,
            (false, true, true) => Self::Scan,
            _ => return None,
        })
    }

    /// Whether both time and detuning are scanned.
    pub fn is_a_scan(self) -> bool {
        matches!(self, Self::Scan | Self::ScanInSeveralBases)
    }
}

/// About `wanted` of `count` indices. Their stride is irrational, so that they keep to no pattern of a grid's.
pub(crate) fn scattered_sample(count: usize, wanted: usize) -> impl Iterator<Item = usize> {
    let share = wanted as f64 / count as f64;
    (0..count).filter(move |&index| (index as f64 * std::f64::consts::SQRT_2).fract() < share)
}
