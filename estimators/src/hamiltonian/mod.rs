//! Time-dependent Hamiltonian estimation from shut-off scans. docs/physics.md describes the method.

mod attempt;
mod block;
mod bootstrap;
mod bound;
mod coverage;
mod diagnosis;
mod engine;
mod forward;
mod horizon;
mod initial;
mod lanes;
mod misfit;
mod model;
mod normal;
mod other_starts;
mod posterior;
mod predictor;
mod prior;
mod refine;
mod result;
mod row_kernel;
mod scan;
mod schedule;
mod simple;
mod spline;
mod summary;
mod tracker;
mod windows;

pub use bound::curve_bound;
pub use predictor::ScanPredictor;
pub use result::{Cost, Dephasing, HamiltonianFit, HamiltonianOptions, RabiY, Resampling, Shape};
pub use tracker::{Expectation, Forecast, Likely, PROBE_AREA, Tracker};

use crate::nuisance::{Spoiled, Table, name_rows, warnings};
use crate::series::{linspace, mean};
use crate::{Assessment, Curves};
use attempt::{Attempt, Problem};
use horizon::Approach;
use iontwin_lab::Measurements;
use scan::Scan;
use std::f64::consts::TAU;
use summary::Summary;

/// Tried in turn until one explains the data.
const APPROACHES: [Approach; 3] = [
    Approach { intervals: 18, stride: 0.5, starts: 3, lead: 0.0, freedom: 1.0 },
    Approach { intervals: 28, stride: 0.3, starts: 8, lead: 0.7, freedom: 2.0 },
    Approach { intervals: 12, stride: 0.2, starts: 12, lead: 0.3, freedom: 0.3 },
];

/// Two fits whose χ² agree to this share have found the same answer.
const SAME_MISFIT: f64 = 0.03;
/// Once this many approaches have given up, a poor fit stands.
const MOST_GIVEN_UP: usize = 2;

/// The verdict of the plain model, with no fall-back but a steady drive.
pub(crate) fn first_look(measurements: &Measurements, options: &HamiltonianOptions) -> Option<Assessment> {
    let scan = Scan::new(measurements);
    let table = scan.table();
    let problem = Problem::new(measurements, &scan, &table, options, None).ok()?;
    let plain = problem.search(APPROACHES[0], 2, false, &mut Vec::new());
    Some(other_starts::improve(&problem, plain, &mut Vec::new())?.assessment)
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
    let estimated = rayon::scope(|_| {
        let is_ok = |found: &Estimate| found.as_ref().is_ok_and(|(fit, _)| fit.assessment.is_ok());
        let first = estimate(measurements, &scan, &table, options, tracker);
        if is_ok(&first) || tracker.is_some() || !scan.is_scattered() || measurements.is_analogue() {
            return first;
        }
        let second = Tracker::unaided(measurements)
            .map(|tracker| estimate(measurements, &scan, &table, options, Some(&tracker)));
        second.filter(|second| is_ok(second) || first.is_err()).unwrap_or(first)
    });
    let (mut result, spoiled) = estimated.unwrap_or_else(|reason| (unfitted(&scan, reason), Vec::new()));
    let mut by_row = vec![None; scan.points.len()];
    scan.points.iter().zip(spoiled).for_each(|(point, spoiled)| by_row[point.row as usize] = spoiled);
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
type Estimate = Result<(HamiltonianFit, Spoiled), &'static str>;

fn estimate(
    measurements: &Measurements,
    scan: &Scan,
    table: &Table,
    options: &HamiltonianOptions,
    tracker: Option<&Tracker>,
) -> Estimate {
    let tracker = tracker.filter(|_| !scan.is_reversed);
    let problem = Problem::new(measurements, scan, table, options, tracker)?;
    let measures_phase = scan.measures_phase();

    // A σy term is searched for where the bases can show it. It is dropped later if the data do not call for it.
    let term_counts: Vec<usize> =
        [(3, measures_phase), (2, !options.y_term)].into_iter().filter(|plan| plan.1).map(|plan| plan.0).collect();
    let mut path = Vec::new();
    let no_fit = "No drive could be followed through these data. Check the units, and scan a narrower range of detunings or times.";
    let best = match tracker.and_then(|tracker| problem.continue_from(tracker, &mut path)) {
        Some(continued) if !continued.is_gross => Some(continued),
        continued => better(continued, best_attempt(&problem, &term_counts, &mut path)),
    };
    let best = best.ok_or(no_fit)?;
    let spoiled = best.spoiled.clone();
    Ok((conclude(best, options, path).ok_or(no_fit)?, spoiled))
}

/// Tries the plain model, then the nuisances from where that ended, and then fresh searches with them.
fn best_attempt<'a>(problem: &Problem<'a>, term_counts: &[usize], path: &mut Vec<String>) -> Option<Attempt<'a>> {
    let is_ok = |attempt: &Option<Attempt>| attempt.as_ref().is_some_and(|attempt| attempt.assessment.is_ok());
    let mut best: Option<Attempt> = None;
    for &terms in term_counts {
        if !is_ok(&best) {
            best = better(best, problem.search(APPROACHES[0], terms, false, path));
        }
    }
    best = other_starts::improve(problem, best, path);
    if let Some(plain) = best.as_ref().filter(|plain| !plain.assessment.is_ok() || problem.calls_for_nuisances(plain)) {
        path.push("added the nuisances of a working lab".into());
        if let Some(rough) = problem.add_nuisances(plain, path) {
            // It holds the plain model as a special case, so it stands unless it has gone astray.
            let is_no_worse = rough.assessment.is_ok()
                || !plain.assessment.is_ok() && rough.assessment.chi2_reduced < plain.assessment.chi2_reduced;
            best = if is_no_worse { Some(rough) } else { best };
        }
    }
    let mut given_up = 0;
    for (approach, &terms) in
        APPROACHES.into_iter().flat_map(|approach| term_counts.iter().map(move |terms| (approach, terms)))
    {
        if is_ok(&best) || (best.is_some() && given_up == MOST_GIVEN_UP * term_counts.len()) {
            break;
        }
        path.push("the fit was poor; searched again from the start".into());
        let next = problem.search(approach, terms, true, path);
        given_up += usize::from(next.is_none());
        // If two searches end in the same slight misfit, then it is the data's and not the search's.
        let is_confirmed = best.as_ref().zip(next.as_ref()).is_some_and(|(best, next)| {
            let [first, second] = [best, next].map(|attempt| attempt.assessment.chi2_reduced);
            !best.is_gross && (first - second).abs() < SAME_MISFIT * first
        });
        best = better(best, next);
        if is_confirmed && terms == term_counts[term_counts.len() - 1] {
            break;
        }
    }
    best
}

/// Of two poor fits, the first is the plainer, and stands unless the second is far better.
fn better<'a>(first: Option<Attempt<'a>>, second: Option<Attempt<'a>>) -> Option<Attempt<'a>> {
    let excess = |attempt: &Attempt| attempt.assessment.chi2_reduced - 1.0;
    match (first, second) {
        (Some(first), Some(second)) => {
            let wins = second.assessment.is_ok() || excess(&second) < 0.5 * excess(&first);
            Some(if wins { second } else { first })
        }
        (first, second) => first.or(second),
    }
}

fn conclude(attempt: Attempt, options: &HamiltonianOptions, mut path: Vec<String>) -> Option<HamiltonianFit> {
    let (engine, fit, mut assessment) = (attempt.engine(), &attempt.fit, attempt.assessment.clone());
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
    for alternative in &attempt.alternatives {
        modes.extend([&alternative.difference * alternative.probability.sqrt()]);
    }
    let widening = attempt.scatter.variance_ratio().sqrt().max(assessment.error_scale());
    let simplified = (!attempt.is_gross).then(|| simple::simplest(&attempt, &modes, widening, &mut path)).flatten();
    let (fit, shapes) = simplified.as_ref().map_or((fit, None), |simple| (&simple.fit, Some(simple.shapes)));
    let (initial, is_gross, is_simple) = (&attempt.initial, attempt.is_gross, shapes.is_some());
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
