//! T₁, T₂ and the fringes' frequency, from traces of a qubit that is left alone. docs/physics.md describes the method.

mod model;
mod models;

use crate::nuisance::drift_size;
use crate::series::{extent, mean};
use crate::traces::{Candidate, Estimate, Outcome, Predictor, Traces, settle};
use crate::{Assessment, Damping, Nuisances, SetAside};
use iontwin_lab::{Measurements, Setting};
use model::{DEPHASING, DRIFT, Envelope, FREQUENCY, Fringes, Idle, RELAXATION};
use models::{Models, is_coherent};
use serde::{Deserialize, Serialize};
use std::f64::consts::{SQRT_2, TAU};

/// A rate and two levels need one row more than this.
const FEWEST_ROWS: usize = 4;
/// A rate, or a frequency of either sign, is fixed if it is this many error bars above zero.
const FIXED_SIGMAS: f64 = 2.5;
/// It must be this likely that there is any, and that an envelope has the shape which is named.
const SURE: f64 = 0.9;

/// Options of [`crate::fit_decay`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DecayOptions {
    /// The chance of reading +1 as −1, and of reading −1 as +1. Fitted if `None`.
    pub readout_error: Option<[f64; 2]>,
}

/// The result of [`crate::fit_decay`]. Each `_err` is one standard deviation, and what the data do not fix is `None`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct DecayFit {
    /// Whether to believe it.
    #[serde(flatten)]
    pub assessment: Assessment,
    /// The decay time of z.
    pub t1_us: Option<f64>,
    /// Its error.
    pub t1_err_us: Option<f64>,
    /// The time in which x and y fall to 1/e.
    pub t2_us: Option<f64>,
    /// Its error.
    pub t2_err_us: Option<f64>,
    /// How they fall, if the data can tell.
    pub damping: Option<Damping>,
    /// The fringes' frequency, at the middle of the detunings. It is positive if x turns into y, or if the data cannot tell.
    pub frequency_mhz: Option<f64>,
    /// Its error.
    pub frequency_err_mhz: Option<f64>,
    /// The detuning at which there would be no fringes, if the data tell which way they turn.
    pub resonance_mhz: Option<f64>,
    /// Its error.
    pub resonance_err_mhz: Option<f64>,
    /// The faults of the lab that the data show.
    pub nuisances: Nuisances,
    /// The rows that were not used.
    pub set_aside: Vec<SetAside>,
    /// The model's value for each row, table after table.
    #[serde(skip)]
    pub fitted: Vec<f64>,
    #[serde(skip)]
    pub(crate) predictor: Predictor,
}

impl DecayFit {
    /// What `settings` would read in the table with this index. `None` if nothing was fitted, or if the lab drifted.
    pub fn expected(&self, table: usize, settings: &[Setting]) -> Option<Vec<f64>> {
        self.predictor.predict(table, settings)
    }
}

pub(crate) fn fit_as_given(tables: &[Measurements], options: &DecayOptions) -> DecayFit {
    let unfitted =
        |reason: &str| DecayFit { assessment: Assessment::default().undetermined(reason), ..DecayFit::default() };
    let mut traces = Traces::new(tables, options.readout_error);
    if traces.points.len() < FEWEST_ROWS || traces.longest() <= 0.0 {
        return unfitted(
            "There are fewer than four rows, or none has a time above zero. Measure at several times up to the decay time.",
        );
    }
    let (low, high) = extent(traces.points.iter().filter(|point| is_coherent(point)).map(|point| point.detuning));
    let centre = if low <= high { (low + high) / 2.0 } else { 0.0 };
    traces.points.iter_mut().for_each(|point| point.detuning -= centre);
    let models = Models::new(&traces);
    if !models.sees_population && !models.sees_coherence {
        return unfitted("No row is measured along z, or both prepared and measured across it, so none shows a decay.");
    }
    let advice =
        "The decay may not be exponential, the fringes may beat, or the lab may have drifted. Look at the residuals.";
    let Some(outcome) =
        settle(&traces, |fitter| models.search(fitter), |fitter, plain| models.elaborate(fitter, plain), advice)
    else {
        return unfitted("No decay could be fitted. Check that the rows differ in their times, and check the units.");
    };
    let mut fit =
        DecayFit { assessment: outcome.assessment.clone(), fitted: outcome.fitted(&traces), ..DecayFit::default() };
    if !outcome.candidates.best().shape.drifts {
        fit.predictor = Predictor::new(&outcome, &traces, centre);
    }
    if !outcome.is_gross {
        add_numbers(&mut fit, &outcome, &models, centre);
        judge(&mut fit, &outcome, &models, &traces);
        let (set_aside, warnings) = outcome.set_aside(&traces, tables, &fit.nuisances);
        fit.set_aside = set_aside;
        fit.assessment.warnings.extend(warnings);
    }
    fit
}

fn add_numbers(fit: &mut DecayFit, outcome: &Outcome<Idle>, models: &Models, centre: f64) {
    let all = &outcome.candidates;
    let if_sure = |is_there: &dyn Fn(&Idle) -> bool, quantity: &dyn Fn(&Candidate<Idle>) -> Estimate| {
        let is_sure = outcome.is_detected && all.chance_that(|found| is_there(&found.shape)) > SURE;
        all.average(|found| is_there(&found.shape).then(|| quantity(found))).filter(|_| is_sure)
    };
    let time = |rate: Option<Estimate>| rate.filter(|rate| rate.is_above_zero(FIXED_SIGMAS)).map(Estimate::reciprocal);
    let t1 = time(if_sure(&|shape| shape.relaxes, &|found| found.estimate(RELAXATION)));
    let t2 = time(if_sure(&|shape| shape.envelope != Envelope::Still && models.is_timed, &|found| {
        found.estimate(DEPHASING)
    }));
    let signed = |found: &Candidate<Idle>| Estimate {
        value: models.signed(found.values()[FREQUENCY]),
        ..found.estimate(FREQUENCY)
    };
    let frequency =
        if_sure(&|shape| shape.fringes != Fringes::None, &signed).filter(|found| match models.sees_the_sense {
            true => {
                FIXED_SIGMAS * found.err
                    < models.fastest.min(found.value.abs().max(all.best().shape.times.1.recip() * FIXED_SIGMAS))
            }
            false => found.is_above_zero(FIXED_SIGMAS),
        });
    (fit.t1_us, fit.t1_err_us) = Estimate::parts(t1);
    (fit.t2_us, fit.t2_err_us) = Estimate::parts(t2);
    (fit.frequency_mhz, fit.frequency_err_mhz) = Estimate::parts(frequency.map(|found| found.times(1.0 / TAU)));
    let resonance =
        frequency.filter(|_| models.sees_the_sense).map(|found| Estimate { value: centre - found.value, ..found });
    (fit.resonance_mhz, fit.resonance_err_mhz) = Estimate::parts(resonance.map(|found| found.times(1.0 / TAU)));
    let kinds = [(Envelope::Exponential, Damping::Exponential), (Envelope::Gaussian, Damping::Gaussian)];
    let is_sure =
        |(envelope, _): &(Envelope, Damping)| all.chance_that(|found| found.shape.envelope == *envelope) > SURE;
    fit.damping = kinds.into_iter().find(is_sure).filter(|_| t2.is_some()).map(|kind| kind.1);

    let mut nuisances = Nuisances::default();
    // A Gaussian spread σ of the frequency gives exp(−σ²t²/2).
    let spread = t2.filter(|_| fit.damping == Some(Damping::Gaussian)).map(|t2| t2.reciprocal().times(SQRT_2 / TAU));
    (nuisances.resonance_spread_mhz, nuisances.resonance_spread_err_mhz) = Estimate::parts(spread);
    let drift = all.if_seen(|found| found.shape.drifts.then(|| drift_size(&found.solution, DRIFT).times(1.0 / TAU)));
    (nuisances.resonance_drift_mhz, nuisances.resonance_drift_err_mhz) = Estimate::parts(drift);
    fit.nuisances = outcome.widened(nuisances);
}

fn judge(fit: &mut DecayFit, outcome: &Outcome<Idle>, models: &Models, traces: &Traces) {
    let assessment = &mut fit.assessment;
    let mend = "the trace is much shorter than that, or its first step much longer, or the shots are too few";
    if [fit.t1_us, fit.t2_us, fit.frequency_mhz] == [None; 3] {
        *assessment = assessment.clone().undetermined(format!(
            "The data fix no decay time and no frequency: {mend}. Measure from zero to a few decay times."
        ));
        return;
    }
    if !assessment.is_ok() {
        assessment.reason += " The model explains most of the signal, so its numbers are given, with error bars that allow for the rest.";
    }
    let unfixed =
        [("T1", models.sees_population && fit.t1_us.is_none()), ("T2", models.sees_coherence && fit.t2_us.is_none())];
    let unfixed = unfixed.into_iter().filter(|(_, is_so)| *is_so);
    assessment.warnings.extend(unfixed.map(|(name, _)| format!("The data do not fix {name}: {mend}.")));
    if outcome.candidates.best().shape.fringes != Fringes::AnyPhase {
        assessment.warnings.extend(outcome.swapped_outcomes(traces));
    }
    if !models.sees_coherence && mean(traces.points.iter().map(|point| point.prep[2])) > 0.99 {
        assessment.warnings.push("The rows are taken to be along z, so this is T1. For an echo or a Ramsey trace, add `--constant prep=x+ --constant basis=x`.".into());
    }
    if models.sees_coherence && !models.is_timed && traces.scales.iter().any(|scale| scale.is_analogue) {
        assessment.warnings.push("The signal is taken to be highest on resonance. If it is lowest there, the resonance is half a fringe away.".into());
    }
    let coherent = traces.keeping(|_, point| is_coherent(point));
    let step = coherent.even_step().or((coherent.lengths().len() == 1).then(|| coherent.longest()));
    if let Some((frequency, step)) = fit.frequency_mhz.zip(step) {
        let alias = (step.recip() - frequency.abs()).abs();
        assessment.reason += &format!(
            " The times are multiples of {step:.4} µs apart, so the frequency is the slowest of several aliases; the next is at {alias:.4} MHz."
        );
    }
}
