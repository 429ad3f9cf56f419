//! Reconstruction of a qubit's Lindbladian. The Bloch vector obeys ṡ = M·s + b, and each row reads ½(1 + basis·s).
//!
//! It departs from Ben Av et al. (see docs/physics.md) in maximising the likelihood, and in fitting the readout errors.

mod cone;
mod derived;
mod partial;
mod problem;
mod propagator;
mod result;
mod search;

pub(crate) use partial::keep_nothing;
pub use result::{Derived, JumpEstimate, LindbladCost, LindbladFit, LindbladOptions};

use crate::budget::Budget;
use crate::goodness::{Datum, FALSE_ALARMS, Goodness};
use crate::layout::Layout;
use crate::nuisance::{Table, moments, name_rows, warnings};
use crate::series::{largest, mean, rms};
use crate::{Assessment, Verdict};
use cone::Cone;
use derived::Estimate;
use iontwin_hardware_models::BlochGenerator;
use iontwin_lab::{Measurements, Setting};
use nalgebra::{Matrix3, Vector3};
use problem::{Loss, PARAMETERS, Parameters, Problem, Square, generator_of, parameters_of};
use propagator::ENTRIES;
use rayon::prelude::*;
use search::{Breadth, plainest, polish, search, with_prep_error};
use std::f64::consts::{PI, TAU};

/// Rotations above this share of the Nyquist frequency are flagged.
const NEAR_NYQUIST: f64 = 0.9;
/// A quick search whose p-value is below this is followed by a thorough one. Chance does that once in 100 fits.
const SUSPICIOUS: f64 = 0.01;
/// From this share of it on, evenly spaced times cannot tell the rotation from its alias.
const AT_NYQUIST: f64 = 0.98;
/// Times are evenly spaced if each is within this share of a step of its place.
const OFF_THE_GRID: f64 = 0.02;
/// Vectors span a direction if their mean square along it is above this, which is a tilt of two degrees.
const SPANNED: f64 = 1e-3;
/// A preparation within this distance of an axis counts as that axis.
const NEAR_AN_AXIS: f64 = 0.1;
/// An entry says nothing once its error would change the state by this much before the first time.
const UNRESOLVED: f64 = 0.5;

/// Whether the rows are a scan for another fit. Each detuning costs as much as a whole tomography, so the search stays quick.
pub(crate) fn is_a_stray_scan(measurements: &Measurements) -> bool {
    let rows = measurements.rows();
    rows.iter().all(|row| row.setting.prep == rows[0].setting.prep)
        && Layout::of(std::slice::from_ref(measurements)).is_some_and(Layout::is_a_scan)
}

/// The fit without dark rows and strays, if those are all that is wrong with the `first`.
pub(crate) fn without_outliers(
    measurements: &Measurements,
    options: &LindbladOptions,
    first: &LindbladFit,
) -> Option<LindbladFit> {
    /// Outliers bend the first fit, so they are judged again by a fit without them, up to this many times.
    const MOST_JUDGEMENTS: usize = 3;
    let (rows, [plus, minus]) = (measurements.rows(), first.derived.signal_levels);
    let (offset, scale) = if measurements.is_analogue() { (minus, plus - minus) } else { (0.0, 1.0) };
    let scaled =
        |datum: Datum| Datum { value: (datum.value - offset) / scale, weight: datum.weight * scale * scale, ..datum };
    let all: Vec<usize> = (0..rows.len()).collect();
    let table =
        Table::new(Vec::from_iter(rows.iter().map(Datum::new).map(scaled)).into(), &moments(measurements), &all);
    let mut fit = first.clone();
    for _ in 0..MOST_JUDGEMENTS {
        let expected: Vec<f64> = fit.fitted.iter().map(|value| (value - offset) / scale).collect();
        let outliers = table.judge_unaided(&expected, fit.derived.signal_levels.map(|level| (level - offset) / scale));
        let kept: Vec<usize> = all.iter().copied().filter(|&row| outliers[row].is_none()).collect();
        (kept.len() < rows.len() && 2 * kept.len() > rows.len()).then_some(())?;
        fit = fit_as_given(&measurements.select(&kept), options);
        fit.fitted = rows.iter().map(|row| fit.expected(&row.setting)).collect();
        if fit.assessment.is_ok() {
            fit.set_aside = name_rows(&outliers, measurements);
            fit.assessment.warnings.extend(warnings(&fit.set_aside, &Default::default()));
            return Some(fit);
        }
    }
    None
}

/// The likeliest generator, and what is thought of it.
struct Best {
    /// The rows, with the preparation error that the generator needs.
    problem: Problem,
    prep_error: f64,
    x: Parameters,
    assessment: Assessment,
}

impl Best {
    /// A quick search, and a thorough one too if that leaves a doubt and `may_search_widely`.
    fn of(mut problem: Problem, may_search_widely: bool) -> Option<Self> {
        let mut found = search(&problem, Breadth::QUICK);
        let mut prep_error = 0.0;
        if let Some(better) = found.and_then(|found| with_prep_error(&problem, found)) {
            prep_error = better.prep_error;
            problem = better.problem;
            found = Some(better.found);
        }
        let mut assessment = found.map(|found| assess(&problem, &found.x));
        let is_near_nyquist =
            |x: &Parameters| generator_of(x).hamiltonian().norm() * problem.sampling_step() > NEAR_NYQUIST * PI;
        let is_doubtful = assessment.as_ref().is_none_or(|assessment| assessment.p_value < SUSPICIOUS)
            || found.is_some_and(|found| is_near_nyquist(&found.x));
        if is_doubtful && may_search_widely {
            problem.budget.renew();
            found = plainest(found.into_iter().chain(search(&problem, Breadth::THOROUGH)));
            assessment = found.map(|found| assess(&problem, &found.x));
        }
        Some(Self { x: found?.x, assessment: assessment?, problem, prep_error })
    }
}

/// `None` if no row has an evolution time.
fn problem_of(measurements: &Measurements, options: &LindbladOptions) -> Option<Problem> {
    let mut problem = Problem::new(measurements, options.readout_error);
    (!problem.times.is_empty()).then_some(())?;
    problem.speed_limit = options.nyquist_penalty.then(|| PI / problem.sampling_step());
    Some(problem)
}

/// The verdict on as few of the rows as show whether a generator explains them.
pub(crate) fn first_look(measurements: &Measurements, options: &LindbladOptions, budget: Budget) -> Option<Assessment> {
    let mut problem = problem_of(measurements, options)?;
    problem.budget = budget;
    Some(Best::of(problem.sample().unwrap_or(problem), true)?.assessment)
}

pub(crate) fn fit_as_given(measurements: &Measurements, options: &LindbladOptions) -> LindbladFit {
    let unfitted = |reason: &str| {
        let fitted = measurements.rows().iter().map(iontwin_lab::Row::value).collect();
        let assessment = Assessment::default().undetermined(reason);
        LindbladFit { assessment, fitted, unfixed: result::Unfixed::ALL, ..LindbladFit::default() }
    };
    let Some(problem) = problem_of(measurements, options) else {
        return unfitted("No row has an evolution time above zero. Measure at several times up to the decay time.");
    };
    let Some(Best { problem, prep_error, mut x, mut assessment }) = Best::of(problem, !is_a_stray_scan(measurements))
    else {
        return unfitted("No generator could be fitted. Check the units of the times and detunings.");
    };
    if options.cost == LindbladCost::KullbackLeibler {
        // Each divergence is about 1/2M, so this scale makes the cost's steps comparable with the likelihood's.
        x = polish(&problem, x, Loss::Divergence(mean(problem.points.iter().map(|point| point.datum.weight)).powi(2)))
            .x;
        assessment
            .warnings
            .push("The error bars are those of the likelihood. The Kullback-Leibler cost scatters more.".into());
    }

    let stated = problem.quadratic(&x, f64::INFINITY, Loss::Information).information;
    let variance_ratio = assessment.error_scale().powi(2);
    let information = stated / variance_ratio;
    let unconstrained = inverse(&problem, information);
    let constrained = information + Cone::new(&problem).information(&x, &information).unwrap_or_default();
    let mut covariance = inverse(&problem, constrained);
    if assessment.verdict == Verdict::PoorFit {
        covariance += problem.jackknife(&x, &(constrained * variance_ratio));
    }
    let mut fit = Estimate { x: &x, covariance: &covariance }.describe();
    let (offset, scale) = problem.signal.unwrap_or((0.0, 1.0));
    fit.fitted = vec![0.0; problem.points.len()];
    problem.visit(&x, f64::INFINITY, |point, expected, _| fit.fitted[point.row] = offset + scale * expected);

    let misses = measurements.rows().iter().zip(&fit.fitted).map(|(row, fitted)| (row.value() - fitted) / scale);
    let derived = &mut fit.derived;
    derived.infidelity = rms(misses);
    derived.infidelity_limit = mean(problem.points.iter().map(|point| point.datum.variance(0.5))).sqrt();
    derived.signal_levels = [offset + scale * (1.0 - x[ENTRIES]), offset + scale * x[ENTRIES + 1]];
    note_the_preparation(&problem, prep_error, derived);
    let alias = flag_aliasing(&problem, &x, derived, &mut assessment);
    let missing = missing_data(&problem);
    if let Some(reason) = missing.clone().or_else(|| unresolved(&problem, &unconstrained, &assessment)) {
        assessment = assessment.undetermined(reason);
        partial::keep_what_is_fixed(&mut fit, &problem, &x, &unconstrained);
    } else if let Some(reason) = alias.filter(|_| assessment.is_ok()) {
        assessment = assessment.undetermined(reason);
    }
    if missing.is_some() {
        partial::take_from_a_decay_fit(&mut fit, measurements, options.readout_error);
    }
    LindbladFit { assessment, ..fit }
}

/// Enters the `prep_error` that was found, and says what cannot be told from it.
fn note_the_preparation(problem: &Problem, prep_error: f64, derived: &mut Derived) {
    derived.prep_error = prep_error;
    if problem.signal.is_some() {
        derived.readout_error = None;
        derived.readout_error_err = None;
    } else if problem.given_readout.is_none() {
        // Fitted readout errors mean the same whether or not some preparation error could be seen.
        derived.readout_error =
            derived.readout_error.map(|[a, b]| [a, b].map(|error| error + prep_error * (1.0 - a - b)));
    }
    derived.notes.push(if prep_error > 0.0 {
        format!(
            "The steady state is purer than the prepared ones, so the chance of preparing the opposite state is taken as {prep_error:.3}, the \
             least that fits. Fitted readout errors include it. More cannot be told from readout error, and would shrink the offset."
        )
    } else if problem.given_readout.is_some() {
        "The readout errors are taken as given and the preparation as perfect. Preparation error would look like extra decay.".into()
    } else {
        "Preparation error cannot be told from readout error. A chance ε of preparing the opposite state adds about ε to both readout \
         errors, and divides the offset and the steady state by 1 − 2ε. The matrix is not affected."
            .into()
    });
}

/// The Cramér-Rao bound on each entry of `truth`, for a table with these settings whose readout errors are fitted.
pub fn lindblad_bound(
    measurements: &Measurements,
    truth: &BlochGenerator,
    readout_error: [f64; 2],
) -> Option<BlochGenerator> {
    let problem = Problem::new(measurements, None);
    let information =
        || problem.quadratic(&parameters_of(truth, readout_error), f64::INFINITY, Loss::Information).information;
    (!problem.times.is_empty()).then(|| generator_of(&inverse(&problem, information()).diagonal().map(f64::sqrt)))
}

fn inverse(problem: &Problem, information: Square) -> Square {
    information
        .cholesky()
        .map_or_else(|| Square::identity() * (10.0 / problem.times[0]).powi(2), |factor| factor.inverse())
}

fn assess(problem: &Problem, x: &Parameters) -> Assessment {
    /// The data are also judged in this many bands of time.
    const BANDS: usize = 4;
    let mut rows = Vec::with_capacity(problem.points.len());
    problem.visit(x, f64::INFINITY, |point, expected, _| rows.push((&point.setting, point.datum, expected)));
    // Rows of one series differ in their time alone, and stay in that order.
    let series = |setting: &Setting| (setting.detuning, setting.prep, setting.basis);
    rows.par_sort_by(|(a, ..), (b, ..)| series(a).partial_cmp(&series(b)).unwrap_or(std::cmp::Ordering::Equal));
    let (mut goodness, mut last_series) = (Goodness::new(BANDS), None);
    for (setting, datum, expected) in &rows {
        let band = problem.band(setting.time, BANDS);
        let continues = last_series.replace(series(setting)) == Some(series(setting));
        goodness.add(datum, *expected, &[band], continues);
    }
    let advice = "The dynamics may not be Markovian, as under slow noise or with a coupled second system; the lab may have drifted; \
                  or a rotation may be aliased. The error bars are widened by √χ², and by how far the fit moves when some of the times are left out. Look at the residuals.";
    goodness.assess(if problem.given_readout.is_some() { ENTRIES } else { PARAMETERS } as f64, FALSE_ALARMS, advice)
}

/// Notes what the sampling hides. Returns a reason if the rotation found is itself too fast for it.
fn flag_aliasing(
    problem: &Problem,
    x: &Parameters,
    derived: &mut Derived,
    assessment: &mut Assessment,
) -> Option<String> {
    let (step, rotation) = (problem.sampling_step(), generator_of(x).hamiltonian().norm() / TAU);
    let is_even = problem.times.iter().all(|time| (time / step - (time / step).round()).abs() < OFF_THE_GRID);
    derived.nyquist_mhz = 0.5 / step;
    derived.aliasing = rotation > NEAR_NYQUIST * derived.nyquist_mhz;
    if is_even {
        derived.notes.push(format!(
            "All times are multiples of {step:.4} µs, so the rotation of {rotation:.4} MHz has an alias at {:.4} MHz. A few times off that grid would tell them apart.",
            (1.0 / step - rotation).abs()
        ));
    }
    let warning = format!(
        "The rotation of {rotation:.4} MHz is near or above the Nyquist frequency of {:.4} MHz, and may be aliased. Use shorter time steps.",
        derived.nyquist_mhz
    );
    assessment.warnings.extend(derived.aliasing.then(|| warning.clone()));
    (is_even && rotation > AT_NYQUIST * derived.nyquist_mhz).then_some(warning)
}

/// The preparations or bases that are lacking, if any.
fn missing_data(problem: &Problem) -> Option<String> {
    /// The axes that must be added to `vectors` to span all three.
    fn lacking(vectors: &[Vector3<f64>]) -> Vec<&'static str> {
        let mut spread: Matrix3<f64> = vectors.iter().map(|v| v * v.transpose() / vectors.len() as f64).sum();
        let rank =
            |spread: &Matrix3<f64>| spread.symmetric_eigenvalues().iter().filter(|&&value| value > SPANNED).count();
        let helps = |&(axis, _): &(usize, &str)| {
            let before = rank(&spread);
            spread[(axis, axis)] += 1.0;
            rank(&spread) > before
        };
        [(2, "z"), (0, "x"), (1, "y")].into_iter().filter(helps).map(|axis| axis.1).collect()
    }
    let evolved = || problem.distinct_points().iter().filter(|point| point.setting.time > 0.0);
    let preps: Vec<Vector3<f64>> = evolved().map(|point| point.setting.prep.into()).collect();
    let centre = preps.iter().sum::<Vector3<f64>>() / preps.len() as f64;
    let bases = lacking(&evolved().map(|point| point.setting.basis.into()).collect::<Vec<_>>());
    let mut needs = Vec::new();
    if !lacking(&preps.iter().map(|prep| prep - centre).collect::<Vec<_>>()).is_empty() {
        let is_absent = |name: &&str| {
            Setting::axis(name)
                .is_some_and(|axis| preps.iter().all(|prep| (prep - Vector3::from(axis)).norm() > NEAR_AN_AXIS))
        };
        let absent: Vec<&str> = ["z+", "z-", "x+", "y+"].into_iter().filter(is_absent).collect();
        needs.push(format!("four preparations that do not lie in one plane (add {})", absent.join(", ")));
    }
    if !bases.is_empty() {
        needs.push(format!("three independent bases (add the basis {})", bases.join(", ")));
    }
    if problem.given_readout.is_none()
        && problem.times.len() == 1
        && evolved().count() == problem.distinct_points().len()
    {
        needs.push("a second time, to tell decay from readout error (add t = 0)".into());
    }
    (!needs.is_empty())
        .then(|| format!("The data cannot fix all twelve parameters. They need {}.", needs.join(", and ")))
}

/// Whether some entry is too uncertain to say anything even about the first time step.
fn unresolved(problem: &Problem, covariance: &Square, assessment: &Assessment) -> Option<String> {
    let worst = largest(covariance.diagonal().iter().take(ENTRIES).map(|variance| variance.sqrt()));
    (assessment.verdict == Verdict::Ok && worst * problem.times[0] > UNRESOLVED).then(|| {
        format!("An entry of the generator is uncertain by {worst:.2e} per µs. The qubit may decay before the first time, or a preparation may lack a basis. Measure earlier, and every pair.")
    })
}
