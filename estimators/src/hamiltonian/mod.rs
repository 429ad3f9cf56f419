//! Time-dependent Hamiltonian estimation from shut-off scans. docs/physics.md describes the method.

mod attempt;
mod block;
mod bootstrap;
mod bound;
mod coverage;
mod diagnosis;
mod engine;
mod forward;
mod gaps;
mod guesses;
mod horizon;
mod initial;
mod lanes;
mod misfit;
mod model;
mod normal;
mod posterior;
mod predictor;
mod prior;
mod problem;
mod refine;
mod result;
mod row_kernel;
mod scan;
mod schedule;
mod search;
mod search_constants;
mod simple;
mod spline;
mod starts;
mod summary;
mod tracker;
mod windows;

pub use bound::curve_bound;
pub use predictor::ScanPredictor;
pub use result::{Cost, Dephasing, HamiltonianFit, HamiltonianOptions, RabiY, Resampling, Shape};
pub use tracker::{Expectation, Forecast, Likely, PROBE_AREA, Tracker};

use crate::budget::Budget;
use crate::nuisance::{Outliers, Table, name_rows, warnings};
use crate::series::{linspace, mean};
use crate::{Assessment, Curves};
use iontwin_lab::Measurements;
use problem::Problem;
use scan::Scan;
use search::{Found, search};
use std::f64::consts::TAU;
use summary::Summary;

/// The verdict of the plain model, with no start but the onset and a steady drive.
pub(crate) fn first_look(
    measurements: &Measurements,
    options: &HamiltonianOptions,
    budget: Budget,
) -> Option<Assessment> {
    let scan = Scan::new(measurements);
    let table = scan.table();
    let options = HamiltonianOptions { y_term: false, ..options.clone() };
    let problem = Problem::new(measurements, &scan, &table, &options, None, budget).ok()?;
    Some(search(&problem, &starts::PLAIN, &mut Vec::new())?.best.assessment)
}

/// Fits the rows as they are given. It first tries from where a `tracker` of these rows ended.
///
/// That is only a start, and no prior.
pub(crate) fn fit_from(
    measurements: &Measurements,
    options: &HamiltonianOptions,
    tracker: Option<&Tracker>,
) -> HamiltonianFit {
    if measurements.rows().is_empty() {
        return HamiltonianFit {
            assessment: Assessment::default().undetermined("There are no rows."),
            ..HamiltonianFit::default()
        };
    }
    let mut scan = Scan::new(measurements);
    let table = scan.table();
    if options.cost != Cost::Likelihood {
        scan.fill(|point| options.cost.weigh(point.datum));
    }
    // On a pool thread, handing out each pass's parts costs almost nothing.
    let estimated = rayon::scope(|_| estimate(measurements, &scan, &table, options, tracker));
    let (mut result, outliers) = estimated.unwrap_or_else(|reason| (unfitted(&scan, reason), Vec::new()));
    let mut by_row = vec![None; scan.points.len()];
    scan.points.iter().zip(outliers).for_each(|(point, outlier)| by_row[point.row as usize] = outlier);
    result.set_aside = name_rows(&by_row, measurements);
    result.assessment.warnings.extend(warnings(&result.set_aside, &result.nuisances));
    let mut fitted = vec![0.0; scan.points.len()];
    let (offset, scale) = scan.signal.unwrap_or((0.0, 1.0));
    scan.points
        .iter()
        .zip(&result.fitted)
        .for_each(|(point, value)| fitted[point.row as usize] = offset + scale * value);
    result.fitted = fitted;
    result.curves.void_if_undetermined(&result.assessment);
    result
}

/// The fit, with `fitted` in the scan's order, and what became of each point; or why there can be none.
type Estimate = Result<(HamiltonianFit, Outliers), &'static str>;

fn estimate(
    measurements: &Measurements,
    scan: &Scan,
    table: &Table,
    options: &HamiltonianOptions,
    tracker: Option<&Tracker>,
) -> Estimate {
    let budget = Budget::for_a_search(scan.points.len());
    let problem = Problem::new(measurements, scan, table, options, tracker, budget)?;
    let mut path = Vec::new();
    let found = search(&problem, &starts::ALL, &mut path).ok_or(problem.why_there_is_no_fit())?;
    let outliers = found.best.frame.outliers.clone();
    Ok((conclude(found, options, path).ok_or(problem.why_there_is_no_fit())?, outliers))
}

fn conclude(found: Found, options: &HamiltonianOptions, mut path: Vec<String>) -> Option<HamiltonianFit> {
    let Found { best: attempt, alternatives } = found;
    let (engine, fit, mut assessment) = (attempt.frame.engine(), &attempt.fit, attempt.assessment.clone());
    let (mut modes, mut error_method) = (fit.covariance_factor()?, "fisher");
    if options.bootstrap > 0 {
        match bootstrap::covariance_factor(&engine, fit, &attempt.diagnosis.expected, options) {
            Some((resampled, kept)) => {
                path.push(format!("bootstrap: kept {kept} of {} refits", options.bootstrap));
                modes = resampled;
                error_method = if options.resampling == Resampling::Parametric {
                    "parametric-bootstrap"
                } else {
                    "non-parametric-bootstrap"
                };
            }
            None => {
                assessment.warnings.push("Too few bootstrap refits succeeded, so the error bars are Fisher's.".into())
            }
        }
    }
    for alternative in &alternatives {
        modes.extend([&alternative.difference * alternative.probability.sqrt()]);
    }
    let widening = attempt.scatter.variance_ratio().sqrt().max(assessment.error_scale());
    let simplified = (!attempt.is_gross).then(|| simple::simplest(&attempt, &modes, widening, &mut path)).flatten();
    let (fit, shapes) = simplified.as_ref().map_or((fit, None), |simple| (&simple.fit, Some(simple.shapes)));
    let (initial, is_gross, is_simple) = (&attempt.frame.initial, attempt.is_gross, shapes.is_some());
    let summary = Summary { engine: &engine, initial, fit, modes, widening, is_gross, is_simple }.finish(assessment)?;
    let (rabi_shape, resonance_shape) = shapes.map(Into::into).unzip();
    let (error_method, fitted) = (error_method.into(), attempt.expected.clone());
    Some(HamiltonianFit { path, error_method, fitted, rabi_shape, resonance_shape, ..summary })
        .filter(|result| result.curves.fault().is_none())
}

/// The result for rows that are not worth fitting. Its reason is left to the caller.
pub(crate) fn without_curves(measurements: &Measurements) -> HamiltonianFit {
    HamiltonianFit { fitted: Vec::new(), ..unfitted(&Scan::new(measurements), "") }
}

/// A result with no curves to speak of. Zero drive, and bands as wide as the scan, stand in for them.
fn unfitted(scan: &Scan, reason: &str) -> HamiltonianFit {
    const POINTS: usize = 101;
    let (first, last) = if scan.is_reversed { (-scan.span.1, -scan.span.0) } else { scan.span };
    let width = (2.0 * scan.half_width() / TAU).max(scan.times.len() as f64 / (last - first).max(1e-9));
    let fitted = vec![mean(scan.points.iter().map(|point| point.datum.value)); scan.points.len()];
    let curves = Curves {
        time_us: linspace(first, last, POINTS),
        rabi_mhz: vec![0.0; POINTS],
        rabi_err_mhz: vec![width; POINTS],
        resonance_mhz: vec![scan.centre / TAU; POINTS],
        resonance_err_mhz: vec![width; POINTS],
        observable: vec![false; POINTS],
        is_void: true,
        ..Curves::default()
    };
    HamiltonianFit {
        assessment: diagnosis::assess(scan, &fitted, 1.0).undetermined(reason),
        curves,
        fitted,
        ..HamiltonianFit::default()
    }
}
