//! A constant drive, from a flop, a line, a chevron or any mix of them. docs/physics.md describes the method.

mod bloch;
mod line_summary;
mod lines;
mod model;
mod models;
mod profile;
mod result;
mod search;
mod summary;

pub use result::{Damping, Line, LineShape, OtherSolution, RabiFit, RabiOptions};
pub(crate) use search::Guess;

use crate::Assessment;
use crate::budget::Budget;
use crate::layout::is_transverse;
use crate::series::extent;
use crate::traces::{Fitter, Outcome, Predictor, Traces, settle};
use iontwin_lab::Measurements;
use model::{Drive, RABI, RESONANCE};
use models::Models;
use summary::Summary;

/// Ω, the decay and the two levels need one row more than this.
const FEWEST_ROWS: usize = 5;
/// If nothing below the Nyquist frequency fits, the search goes this many times as far.
const BEYOND_NYQUIST: f64 = 4.0;
/// What it finds there must leave less than this share of the misfit.
const CURED: f64 = 0.3;
/// The gain in log-likelihood over a constant that noise does not give, among all the drives that are tried.
const STANDS_OUT: f64 = 25.0;

/// The rows with their detunings measured from the middle, and that middle.
struct Centred {
    traces: Traces,
    centre: f64,
    half_width: f64,
    warnings: Vec<String>,
}

impl Centred {
    fn new(tables: &[Measurements], readout_error: Option<[f64; 2]>) -> Self {
        let (mut traces, mut warnings) = (Traces::new(tables, readout_error), Vec::new());
        let detunings = |table: &Measurements| extent(table.rows().iter().map(|row| row.setting.detuning));
        let stated =
            extent(tables.iter().map(detunings).filter(|&range| range != (0.0, 0.0)).flat_map(<[f64; 2]>::from));
        // A flop's file often has no detuning. Where zero is outside the other files' scans, it cannot be meant.
        if stated.0 <= stated.1 && !(stated.0..=stated.1).contains(&0.0) {
            for (index, _) in tables.iter().enumerate().filter(|(_, table)| detunings(table) == (0.0, 0.0)) {
                traces
                    .points
                    .iter_mut()
                    .filter(|point| point.table == index)
                    .for_each(|point| point.detuning = f64::INFINITY);
                warnings.push(format!("File {} gives no detuning, so it is taken to be on resonance.", index + 1));
            }
        }
        let (low, high) =
            extent(traces.points.iter().map(|point| point.detuning).filter(|detuning| detuning.is_finite()));
        let centre = (low + high) / 2.0;
        traces.points.iter_mut().for_each(|point| point.detuning -= centre);
        Self { traces, centre, half_width: (high - low) / 2.0, warnings }
    }
}

/// The verdict on an exponential envelope with no fault.
pub(crate) fn plain_verdict(tables: &[Measurements], options: &RabiOptions, budget: Budget) -> Option<Assessment> {
    let Centred { traces, half_width, .. } = Centred::new(tables, options.readout_error);
    let traces = Traces { budget, ..traces };
    let models = Models { half_width, lamb_dicke: None, reach: 1.0, is_a_line: false };
    Some(settle(&traces, |fitter| models.search(fitter), |_, plain| plain, "")?.assessment)
}

/// Whether the `fit` is of one trace in time, and of under one clear cycle.
pub(crate) fn is_a_short_flop(fit: &RabiFit, tables: &[Measurements]) -> bool {
    let Centred { traces, half_width, .. } = Centred::new(tables, None);
    let lasts = fit.decay_per_us.map_or(traces.longest(), |decay| traces.longest().min(decay.recip()));
    half_width == 0.0 && fit.rabi_mhz.is_some_and(|rabi| rabi * lasts < 1.0)
}

/// Where a constant drive might lie, best first, for rows along z. There is none if nothing stands out of the noise.
pub(crate) fn steady_guesses(measurements: &Measurements, budget: Budget) -> Vec<Guess> {
    let Centred { traces, centre, half_width, .. } = Centred::new(std::slice::from_ref(measurements), None);
    let traces = Traces { budget, ..traces };
    let (models, fitter) =
        (Models { half_width, lamb_dicke: None, reach: 1.0, is_a_line: false }, Fitter::new(&traces));
    let level = crate::series::mean(fitter.data().iter().map(|datum| datum.value));
    let flat: f64 = fitter.data().iter().map(|datum| datum.cost(level)).sum();
    let refitted =
        models.search(&fitter).into_iter().filter_map(|found| fitter.fit(found.shape.clone(), found.values()));
    let found: Vec<_> = refitted.filter(|found| flat - found.cost > STANDS_OUT).collect();
    found
        .iter()
        .map(|found| Guess { rabi: found.values()[RABI], resonance: centre + found.values()[RESONANCE] })
        .collect()
}

pub(crate) fn fit_as_given(tables: &[Measurements], options: &RabiOptions) -> RabiFit {
    let rows = || tables.iter().flat_map(Measurements::rows);
    let unfitted =
        |reason: &str| RabiFit { assessment: Assessment::default().undetermined(reason), ..RabiFit::default() };
    if rows().any(|row| is_transverse(row.setting.prep) || is_transverse(row.setting.basis)) {
        return unfitted("Some rows are prepared or measured across z, which this fit does not model.");
    } else if rows().count() < FEWEST_ROWS || rows().all(|row| row.setting.time <= row.setting.start) {
        return unfitted(
            "There are fewer than five rows, or none has a pulse. Scan the pulse's length or its detuning.",
        );
    } else if options.lamb_dicke.is_some_and(|eta| !(1e-4..=1.0).contains(&eta)) {
        return unfitted("The Lamb-Dicke factor is not between 0.0001 and 1.");
    }
    let Centred { traces, centre, half_width, warnings } = Centred::new(tables, options.readout_error);
    let is_a_line =
        half_width > 0.0 && traces.lengths().len() <= 2 && traces.points.iter().all(|point| point.detuning.is_finite());
    let up_to = |reach: f64| {
        let models = Models { half_width, lamb_dicke: options.lamb_dicke, reach, is_a_line };
        let advice = "Ω or the resonance may have changed during the scan, or more than one transition may be driven. Look at the residuals.";
        settle(&traces, |fitter| models.search(fitter), |fitter, plain| models.elaborate(fitter, plain), advice)
    };
    let mut outcome = up_to(1.0);
    if let Some(slow) = outcome
        .as_ref()
        .filter(|slow| slow.is_gross && !is_a_line && (half_width > 0.0 || traces.even_step().is_none()))
    {
        let excess = |outcome: &Outcome<Drive>| outcome.assessment.chi2_reduced - 1.0;
        let is_a_cure = |fast: &Outcome<Drive>| excess(fast) < CURED * excess(slow);
        outcome = up_to(BEYOND_NYQUIST).filter(is_a_cure).or(outcome);
    }
    let Some(outcome) = outcome else {
        return unfitted(
            "No flop or line could be fitted. Scan the pulse's length or its detuning, and check their units.",
        );
    };
    let mut fit = Summary { outcome: &outcome, traces: &traces, centre, lamb_dicke: options.lamb_dicke }.finish();
    fit.assessment.warnings.extend(warnings);
    if !outcome.candidates.best().shape.drifts() {
        fit.predictor = Predictor::new(&outcome, &traces, centre);
    }
    if !outcome.is_gross {
        let (set_aside, warnings) = outcome.set_aside(&traces, tables, &fit.nuisances);
        fit.set_aside = set_aside;
        fit.assessment.warnings.extend(warnings);
    }
    fit
}
