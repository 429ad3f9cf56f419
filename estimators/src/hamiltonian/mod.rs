//! Time-dependent Hamiltonian estimation from shut-off scans. docs/physics.md describes the method.

mod bootstrap;
mod engine;
mod forward;
mod horizon;
mod lanes;
mod model;
mod normal;
mod posterior;
mod predictor;
mod prior;
mod refine;
mod result;
mod scan;
mod schedule;
mod spline;
mod summary;
mod survey;

pub use predictor::ScanPredictor;
pub use result::{Cost, Dephasing, HamiltonianFit, HamiltonianOptions, RabiY, Resampling};

use crate::series::{linspace, mean};
use crate::{Assessment, Curves};
use engine::Engine;
use horizon::{Approach, Search};
use iontwin_lab::Measurements;
use posterior::Fit;
use refine::{Refiner, Rival};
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

/// Estimates Ω(t) and the resonance r(t) in H/ħ = ½(−Ω σx + (δL − r) σz). It needs no starting guess.
///
/// Data that cannot be fitted give a verdict, not an error. The method is that of de Clercq et al.,
/// Nat. Commun. 7, 11218 (2016), with a binomial likelihood and with smoothness chosen by evidence.
pub fn fit_hamiltonian(measurements: &Measurements, options: &HamiltonianOptions) -> HamiltonianFit {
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
    let mut result = rayon::scope(|_| estimate(&scan, options)).unwrap_or_else(|reason| unfitted(&scan, reason));
    let mut fitted = vec![0.0; scan.points.len()];
    let (offset, scale) = scan.signal.unwrap_or((0.0, 1.0));
    scan.points
        .iter()
        .zip(&result.fitted)
        .for_each(|(point, value)| fitted[point.row as usize] = offset + scale * value);
    result.fitted = fitted;
    result
}

struct Attempt<'a> {
    engine: Engine<'a>,
    fit: Fit,
    rivals: Vec<Rival>,
    expected: Vec<f64>,
    assessment: Assessment,
}

/// The fit, with `fitted` in the scan's order; or why there can be none.
fn estimate(scan: &Scan, options: &HamiltonianOptions) -> Result<HamiltonianFit, &'static str> {
    let sees_phase = scan.sees_phase();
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
    let survey = Survey::new(scan).ok_or(
        "The data are flat, or so nearly that no onset stands out of the noise. Check that the beam is on, then scan a wider range of detunings or take more shots.",
    )?;

    let (mut path, mut best) = (Vec::new(), None::<Attempt>);
    // A σy term is searched for only after a fit without one has failed, or where the bases can show it.
    let plans = APPROACHES.into_iter().flat_map(|approach| [(approach, 3), (approach, 2)]);
    for (approach, terms) in
        plans.filter(|plan| if plan.1 == 3 { sees_phase && measures_phase } else { !options.y_term })
    {
        path.extend(best.as_ref().map(|_| "the fit was poor; searched again from the start".to_owned()));
        let Some(next) = attempt(scan, &survey, approach, terms, options, &mut path) else { continue };
        // Of two poor fits, the first is the plainer, and stands unless the second is far better.
        let excess = |attempt: &Attempt| attempt.assessment.chi2_reduced - 1.0;
        if best.as_ref().is_none_or(|best| next.assessment.is_ok() || excess(&next) < 0.5 * excess(best)) {
            best = Some(next);
        }
        if best.as_ref().is_some_and(|best| best.assessment.is_ok()) {
            break;
        }
    }
    let no_fit = "No drive could be followed through these data. Check the units, and scan a narrower range of detunings or times.";
    let best = best.ok_or(no_fit)?;
    conclude(best, &survey, options, path).ok_or(no_fit)
}

fn attempt<'a>(
    scan: &'a Scan,
    survey: &Survey,
    approach: Approach,
    terms: usize,
    options: &HamiltonianOptions,
    path: &mut Vec<String>,
) -> Option<Attempt<'a>> {
    let (mut engine, readout) = (Engine::new(scan), options.readout_error);
    let (found, intervals) = Search { engine: &mut engine, survey, approach, terms, readout, path }.run()?;
    let (fit, rivals) = Refiner { engine: &mut engine, survey, path, intervals: vec![intervals; terms] }.run(
        found,
        readout,
        options.y_term,
    )?;
    let expected = engine.expected(fit.model())?;
    let assessment = summary::assess(scan, &expected, fit.leverages()?.sum());
    Some(Attempt { engine, fit, rivals, expected, assessment })
}

fn conclude(
    attempt: Attempt,
    survey: &Survey,
    options: &HamiltonianOptions,
    mut path: Vec<String>,
) -> Option<HamiltonianFit> {
    let Attempt { engine, fit, rivals, expected, mut assessment } = attempt;
    let (mut modes, mut error_method) = (fit.modes()?, "fisher");
    if options.bootstrap > 0 {
        match bootstrap::modes(&engine, &fit, &expected, options) {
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
    for rival in rivals {
        modes.extend([rival.difference * rival.probability.sqrt()]);
    }
    let summary = Summary { engine: &engine, survey, fit: &fit, modes }.finish(assessment)?;
    Some(HamiltonianFit { path, error_method: error_method.into(), fitted: expected, ..summary })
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
        modes: Vec::new(),
    };
    HamiltonianFit {
        assessment: summary::assess(scan, &fitted, 1.0).undetermined(reason),
        curves,
        fitted,
        ..HamiltonianFit::default()
    }
}
