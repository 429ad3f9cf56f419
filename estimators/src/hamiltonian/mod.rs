//! Time-dependent Hamiltonian estimation from shut-off scans. docs/physics.md describes the method.

mod attempt;
mod bootstrap;
mod bound;
mod diagnosis;
mod engine;
mod forward;
mod horizon;
mod lanes;
mod misfit;
mod model;
mod normal;
mod posterior;
mod predictor;
mod prior;
mod refine;
mod result;
mod row_kernel;
mod scan;
mod schedule;
mod spline;
mod summary;
mod survey;
mod tracker;
mod windows;

pub use bound::curve_bound;
pub use predictor::ScanPredictor;
pub use result::{Cost, Dephasing, HamiltonianFit, HamiltonianOptions, RabiY, Resampling};
pub use tracker::{Expectation, Forecast, Tracker};

use crate::nuisance::{Spoiled, name_rows, warnings};
use crate::series::{linspace, mean};
use crate::{Assessment, Curves};
use attempt::{Attempt, Problem};
use horizon::Approach;
use iontwin_lab::Measurements;
use scan::{Scan, is_transverse};
use std::f64::consts::TAU;
use summary::Summary;
use survey::Survey;

/// Tried in turn until one explains the data.
const APPROACHES: [Approach; 3] = [
    Approach { intervals: 18, stride: 0.5, starts: 3, lead: 0.0, freedom: 1.0 },
    Approach { intervals: 28, stride: 0.3, starts: 8, lead: 0.7, freedom: 2.0 },
    Approach { intervals: 12, stride: 0.2, starts: 12, lead: 0.3, freedom: 0.3 },
];

/// Two fits whose χ² agree to this share have found the same answer.
const SAME_MISFIT: f64 = 0.03;

/// Estimates Ω(t) and the resonance r(t) in H/ħ = ½(−Ω σx + (δL − r) σz). It needs no starting guess.
///
/// Data that cannot be fitted give a verdict, not an error. The method is that of de Clercq et al.,
/// Nat. Commun. 7, 11218 (2016), with a binomial likelihood and with smoothness chosen by evidence.
pub fn fit_hamiltonian(measurements: &Measurements, options: &HamiltonianOptions) -> HamiltonianFit {
    fit_from(measurements, options, None)
}

/// The same, but it first tries from where a `tracker` of these rows ended. That is only a start, and no prior.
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
    if options.cost != Cost::Likelihood {
        scan.fill(|point| options.cost.weigh(point.datum));
    }
    // On a pool thread, handing out each pass's parts costs almost nothing.
    let estimated = rayon::scope(|_| {
        let is_ok = |found: &Estimate| found.as_ref().is_ok_and(|(fit, _)| fit.assessment.is_ok());
        let first = estimate(&scan, options, tracker);
        if is_ok(&first) || tracker.is_some() || !scan.is_scattered() || measurements.is_analogue() {
            return first;
        }
        let second = Tracker::unaided(measurements).map(|tracker| estimate(&scan, options, Some(&tracker)));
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
    result
}

/// The fit, with `fitted` in the scan's order, and what became of each point; or why there can be none.
type Estimate = Result<(HamiltonianFit, Spoiled), &'static str>;

fn estimate(scan: &Scan, options: &HamiltonianOptions, tracker: Option<&Tracker>) -> Estimate {
    let measures_phase = scan.points.iter().any(|point| is_transverse(point.setting.basis));
    if options.y_term && !measures_phase {
        return Err(
            "Measured along z alone, a σy term cannot be told from a change of detuning. Measure along x and y as well.",
        );
    } else if scan.times.len() < 4 {
        return Err(
            "There are fewer than four switch-off times. Scan the time too, or use `iontwin fit pulse` for single pulses.",
        );
    } else if scan.detunings.len() < 3 && !measures_phase {
        return Err(
            "One or two detunings cannot tell the resonance from the Rabi frequency. Scan the detuning across the resonance.",
        );
    }
    let table = scan.table();
    let suspects = table.suspects(scan.points.iter().map(|point| &point.setting));
    let flat = "The data are flat, or so nearly that no onset stands out of the noise. Check that the ion is there and the beam is on, then scan a wider range of detunings or take more shots.";
    let unsuspected = scan.without(&suspects).ok_or(flat)?;
    let tracker = tracker.filter(|_| !scan.is_reversed);
    let survey = tracker
        .map(|tracker| Survey::of(tracker.expectation(), scan))
        .or_else(|| Survey::new(&unsuspected))
        .ok_or(flat)?;
    let problem =
        Problem { whole: scan, table: &table, suspects, unsuspected, survey, options, searched: Default::default() };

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
    Ok((conclude(best, &problem.survey, options, path).ok_or(no_fit)?, spoiled))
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
    if let Some(plain) = best.as_ref().filter(|plain| !plain.assessment.is_ok() || problem.calls_for_nuisances(plain)) {
        path.push("added the nuisances of a working lab".into());
        if let Some(rough) = problem.add_nuisances(plain, path) {
            // It holds the plain model as a special case, so it stands unless it has gone astray.
            let is_no_worse = rough.assessment.is_ok()
                || !plain.assessment.is_ok() && rough.assessment.chi2_reduced < plain.assessment.chi2_reduced;
            best = if is_no_worse { Some(rough) } else { best };
        }
    }
    for (approach, &terms) in
        APPROACHES.into_iter().flat_map(|approach| term_counts.iter().map(move |terms| (approach, terms)))
    {
        if is_ok(&best) {
            break;
        }
        path.push("the fit was poor; searched again from the start".into());
        let next = problem.search(approach, terms, true, path);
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

fn conclude(
    attempt: Attempt,
    survey: &Survey,
    options: &HamiltonianOptions,
    mut path: Vec<String>,
) -> Option<HamiltonianFit> {
    let (engine, fit, mut assessment) = (attempt.engine(), &attempt.fit, attempt.assessment.clone());
    let (mut modes, mut error_method) = (fit.modes()?, "fisher");
    if options.bootstrap > 0 {
        match bootstrap::modes(&engine, fit, &attempt.diagnosis.expected, options) {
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
    for rival in &attempt.rivals {
        modes.extend([&rival.difference * rival.probability.sqrt()]);
    }
    let widening = attempt.scatter.variance_ratio().sqrt().max(assessment.error_scale());
    let summary =
        Summary { engine: &engine, survey, fit, modes, widening, is_gross: attempt.is_gross }.finish(assessment)?;
    Some(HamiltonianFit { path, error_method: error_method.into(), fitted: attempt.expected, ..summary })
        .filter(|result| result.curves.fault().is_none())
}

/// A result with no curves to speak of: zero drive, and bands as wide as the scan.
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
        ..Curves::default()
    };
    HamiltonianFit {
        assessment: diagnosis::assess(scan, &fitted, 1.0).undetermined(reason),
        curves,
        fitted,
        ..HamiltonianFit::default()
    }
}
