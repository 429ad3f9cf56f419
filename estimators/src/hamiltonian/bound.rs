//! The Cramér-Rao bound of a scan, from the Fisher information at the true curves. It takes nothing from any fit.
//!
//! A curve has no finite bound until its detail is limited. Here both are cubic splines with five knots across
//! the beam's 1/e width, with no prior, in a lab with no faults but unknown readout errors.

use super::engine::Engine;
use super::model::{EXTRAS, Model, RABI, RESONANCE};
use super::posterior::EVERYTHING;
use super::scan::Scan;
use super::spline::Spline;
use super::summary::with_bands;
use super::tracker::Expectation;
use crate::Curves;
use crate::series::{extent, interpolate, linspace};
use iontwin_lab::Measurements;
use nalgebra::DMatrix;
use std::f64::consts::TAU;

/// The knots' spacing, in half-widths: 7 µs at 2.8 m/s in the published beam.
const SPACING: f64 = 0.4;
/// The information is evaluated on a spline this many times finer, which follows the truth closely.
const FINER: usize = 4;
/// A weight that no row sees is given this many times the peak Ω as its error, so that the matrix has an inverse.
const UNSEEN_ERROR: f64 = 10.0;
/// The information about a readout error is infinite at zero.
const LEAST_READOUT_ERROR: f64 = 1e-4;
/// What the time steps may miss a population by.
const INTEGRATION_ERROR: f64 = 1e-3;
/// The bound is given at this many times, and is marked observable where Ω is above this share of its peak.
const POINTS: usize = 201;
const LIT: f64 = 0.1;

/// The `truth`, with the bound for the settings of `measurements` as its error bars. Those of `truth` are not used.
pub fn curve_bound(measurements: &Measurements, truth: &Curves, readout_error: [f64; 2]) -> Option<Curves> {
    let at = |mhz: &[f64], time: f64| TAU * interpolate(&truth.time_us, mhz, time);
    let span = extent(measurements.rows().iter().flat_map(|row| [row.setting.start, row.setting.time]));
    (span.1 > span.0).then_some(())?;
    let times = linspace(span.0, span.1, POINTS);
    let [rabi, resonance] = [&truth.rabi_mhz, &truth.resonance_mhz]
        .map(|mhz| times.iter().map(|&time| at(mhz, time)).collect::<Vec<f64>>());
    let passage = Expectation::nominal(times.clone(), rabi.clone(), resonance.clone());
    let (window, peak, centre) = (passage.window(), passage.peak_rabi(), passage.mean_resonance());
    (peak > 0.0).then_some(())?;
    let intervals = ((window.1 - window.0) / (SPACING * passage.half_width())).round().max(1.0) as usize;
    let [coarse, fine] = [intervals, FINER * intervals].map(|intervals| Spline::new(span, window, intervals));

    let term = |mhz: &[f64], offset: f64| (fine.clone(), fine.approximate(|time| at(mhz, time) - offset));
    let [bright_error, dark_error] = readout_error.map(|error| error.max(LEAST_READOUT_ERROR));
    let model = Model::new(
        vec![term(&truth.rabi_mhz, 0.0), term(&truth.resonance_mhz, centre)],
        [bright_error, dark_error, 0.0],
        false,
    );
    let scan = Scan::framed(measurements, centre, span);
    let mut engine = Engine::new(&scan);
    engine.reach(&model, INTEGRATION_ERROR)?;
    let basis = coarse_in_fine(&coarse, &fine);
    let mut information = basis.transpose() * engine.normal(&model, EVERYTHING)?.information * &basis;
    information.set_diagonal(&information.diagonal().add_scalar((UNSEEN_ERROR * peak).powi(-2)));
    let size = information.nrows();
    let modes = basis * information.cholesky()?.l().tr_solve_lower_triangular(&DMatrix::identity(size, size))? / TAU;

    let observable = rabi.iter().map(|rabi| *rabi > LIT * peak).collect();
    Some(Curves { observable, ..with_bands(&model, &modes, times, [&rabi, &resonance]) })
}

/// A column for each coarse weight of both curves and for each readout error: the fine model's values that it stands for.
fn coarse_in_fine(coarse: &Spline, fine: &Spline) -> DMatrix<f64> {
    let mut basis = DMatrix::zeros(2 * fine.size() + EXTRAS, 2 * coarse.size() + 2);
    for index in 0..coarse.size() {
        let unit: Vec<f64> = (0..coarse.size()).map(|other| f64::from(other == index)).collect();
        let weights = fine.approximate(|time| coarse.value(&unit, time));
        for term in [RABI, RESONANCE] {
            basis
                .view_mut((term * fine.size(), term * coarse.size() + index), (fine.size(), 1))
                .copy_from_slice(&weights);
        }
    }
    basis.view_mut((2 * fine.size(), 2 * coarse.size()), (2, 2)).fill_with_identity();
    basis
}
