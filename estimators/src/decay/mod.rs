//! T₁, T₂ and the fringes' frequency, from traces of a qubit that is left alone. docs/physics.md describes the method.

mod model;
mod models;

use crate::nuisance::drift_size;
use crate::series::{extent, largest, mean};
use crate::traces::{Candidate, Estimate, Outcome, Predictor, Traces, settle};
use crate::{Assessment, Damping, Nuisances, SetAside};
use iontwin_lab::{Measurements, Setting};
use model::{DEPHASING, DRIFT, EXPONENT, Envelope, FREQUENCY, Fringes, Idle, PULSE, RELAXATION, RELAXATION_EXPONENT};
use models::{Models, is_coherent};
use serde::{Deserialize, Serialize};
use std::f64::consts::{PI, SQRT_2, TAU};

/// A rate and two levels need one row more than this.
const FEWEST_ROWS: usize = 4;
/// A rate, or a frequency of either sign, is fixed if it is this many error bars above zero.
const FIXED_SIGMAS: f64 = 2.5;
/// It must be this likely that there is any, and that an envelope has the shape which is named.
const SURE: f64 = 0.9;
/// This many error bars of T₂ take in any rival explanation that fits as well, with that one's own error bar.
const RIVAL_SIGMAS: f64 = 2.5;
/// One that needs no dephasing at all would leave T₂ with no upper end. So a rival is followed only to a share of the rate:
/// half for a slow fringe, which a lab seldom has by chance, and more for the mains, which every lab has.
const FURTHEST_FRINGE: f64 = 0.5;
const FURTHEST_MAINS: f64 = 0.75;
/// A rival is named if it widens that error bar by this factor.
const NOTABLY_WIDER: f64 = 1.5;
/// The frequency of fringes that are fitted badly is plain to see if they last this many cycles.
const PLAIN_CYCLES: f64 = 2.0;

/// Options of [`crate::fit_decay`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DecayOptions {
    /// The chance of reading +1 as −1, and of reading −1 as +1. Fitted if `None`.
    pub readout_error: Option<[f64; 2]>,
    /// The chance of z+ that the qubit decays to, before any readout error: 1 if it ends in |0⟩. Fitted if `None`.
    pub decays_to: Option<f64>,
    /// Whether the rows across z are an echo, which has no fringes. Otherwise the error of T₂ allows for a slow one.
    pub is_an_echo: bool,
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
    /// The exponent k with which they fall as exp(−(t/T₂)ᵏ). With no such rows, that of z, if it is not 1.
    pub exponent: Option<f64>,
    /// Its error.
    pub exponent_err: Option<f64>,
    /// The length of each π/2 pulse, if a scan of the detuning shows it.
    pub pulse_us: Option<f64>,
    /// Its error.
    pub pulse_err_us: Option<f64>,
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
    fit(tables, options, true)
}

/// With z held to an exponential. With a free exponent, it could pass for half a flop.
pub(crate) fn fit_exponentially(tables: &[Measurements]) -> DecayFit {
    fit(tables, &DecayOptions::default(), false)
}

fn fit(tables: &[Measurements], options: &DecayOptions, may_relax_oddly: bool) -> DecayFit {
    let unfitted =
        |reason: &str| DecayFit { assessment: Assessment::default().undetermined(reason), ..DecayFit::default() };
    let mut traces = Traces::new(tables, options.readout_error);
    if traces.points.len() < FEWEST_ROWS || traces.longest() <= 0.0 {
        return unfitted(
            "There are fewer than four rows, or none has a time above zero. Measure at several times up to the decay time.",
        );
    } else if options.decays_to.is_some_and(|chance| !(0.0..=1.0).contains(&chance)) {
        return unfitted("The chance that the qubit decays to is not between 0 and 1.");
    }
    let (low, high) = extent(traces.points.iter().filter(|point| is_coherent(point)).map(|point| point.detuning));
    let centre = if low <= high { (low + high) / 2.0 } else { 0.0 };
    for point in &mut traces.points {
        // An echo undoes what a detuning does.
        point.detuning = if options.is_an_echo { 0.0 } else { point.detuning - centre };
    }
    let models = Models::new(&traces, options, may_relax_oddly);
    if !models.sees_population && !models.sees_coherence {
        return unfitted("No row is measured along z, or both prepared and measured across it, so none shows a decay.");
    }
    let advice =
        "The decay may have two parts, the fringes may beat, or the lab may have drifted. Look at the residuals.";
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
    } else if outcome.explains_most() && models.is_timed {
        add_what_is_plain(&mut fit, outcome.candidates.best(), &models);
    }
    fit
}

/// The frequency of fringes that stand out, although the `best` model misses much else.
fn add_what_is_plain(fit: &mut DecayFit, best: &Candidate<Idle>, models: &Models) {
    let (frequency, lasts) =
        (models.signed(best.values()[FREQUENCY]), best.shape.times.1.min(best.values()[DEPHASING].recip()));
    if best.shape.oscillates() && frequency.abs() * lasts > TAU * PLAIN_CYCLES {
        (fit.frequency_mhz, fit.frequency_err_mhz) = (Some(frequency / TAU), Some(PI / lasts / TAU));
        fit.assessment.reason +=
            " Only the frequency of the strongest signal is given, with that peak's half-width as its error bar.";
    }
}

fn add_numbers(fit: &mut DecayFit, outcome: &Outcome<Idle>, models: &Models, centre: f64) {
    let all = &outcome.candidates;
    let if_sure = |is_there: &dyn Fn(&Idle) -> bool, quantity: &dyn Fn(&Candidate<Idle>) -> Estimate| {
        let is_sure = outcome.is_detected && all.chance_that(|found| is_there(&found.shape)) > SURE;
        all.average(|found| is_there(&found.shape).then(|| quantity(found))).filter(|_| is_sure)
    };
    let time = |rate: Option<Estimate>| rate.filter(|rate| rate.is_above_zero(FIXED_SIGMAS)).map(Estimate::reciprocal);
    let t1 = time(if_sure(&|shape| shape.relaxes, &|found| found.estimate(RELAXATION)));
    let fades = |shape: &Idle| shape.envelope != Envelope::Still && models.is_timed;
    // Unless one of them is the likeliest, the rivals are allowed for afterwards.
    let kind = |shape: &Idle| (shape.fringes == Fringes::Slow, shape.mains.is_some());
    let counts = |shape: &Idle| fades(shape) && [(false, false), kind(&all.best().shape)].contains(&kind(shape));
    let dephasing = |found: &Candidate<Idle>| counts(&found.shape).then(|| found.estimate(DEPHASING));
    // The data seldom rule out another exponent, and it moves T₂.
    let covered =
        all.covering(dephasing, |shape| shape.envelope == Envelope::Stretched && shape.fringes != Fringes::Slow);
    let may_fade = all.chance_that(|found| fades(&found.shape) || found.shape.fringes == Fringes::Slow) > SURE;
    let rate = time(all.average(dephasing)).and(covered).filter(|_| outcome.is_detected && may_fade);
    let t2 = rate.map(|rate| with_its_rivals(rate, outcome, &mut fit.assessment.warnings).reciprocal());
    let exponent = match t2 {
        Some(_) => all.average(|found| (found.shape.envelope == Envelope::Stretched).then(|| found.estimate(EXPONENT))),
        None => t1.and(all.if_seen(|found| found.shape.relaxes_oddly.then(|| found.estimate(RELAXATION_EXPONENT)))),
    };
    (fit.exponent, fit.exponent_err) = Estimate::parts(exponent.filter(|found| found.is_above_zero(FIXED_SIGMAS)));
    let pulse = all.if_seen(|found| found.shape.pulses_flip.map(|_| found.estimate(PULSE)));
    (fit.pulse_us, fit.pulse_err_us) = Estimate::parts(pulse);
    let signed = |found: &Candidate<Idle>| match (found.shape.fringes, found.estimate(FREQUENCY)) {
        (Fringes::Slow, squared) => squared.through(f64::sqrt),
        (_, frequency) => Estimate { value: models.signed(frequency.value), ..frequency },
    };
    let has_fringes = |shape: &Idle| shape.fringes != Fringes::None;
    let frequency = if_sure(&has_fringes, &signed).filter(|found| match models.sees_the_sense {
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
    // A free exponent counts for the kind that it agrees with.
    let has_the_exponent = |found: &Candidate<Idle>, exponent: f64| {
        let own = found.estimate(EXPONENT);
        fades(&found.shape) && (own.value - exponent).abs() <= (FIXED_SIGMAS * own.err).min(0.5)
    };
    let is_sure = |(exponent, _): &(f64, Damping)| all.chance_that(|found| has_the_exponent(found, *exponent)) > SURE;
    let kinds = [(1.0, Damping::Exponential), (2.0, Damping::Gaussian)];
    fit.damping = kinds.into_iter().find(is_sure).filter(|_| t2.is_some()).map(|kind| kind.1);

    let mut nuisances = Nuisances::default();
    // A Gaussian spread σ of the frequency gives exp(−σ²t²/2).
    let spread = rate.filter(|_| fit.damping == Some(Damping::Gaussian)).map(|rate| rate.times(SQRT_2 / TAU));
    (nuisances.resonance_spread_mhz, nuisances.resonance_spread_err_mhz) = Estimate::parts(spread);
    let drift = all.if_seen(|found| found.shape.drifts.then(|| drift_size(&found.solution, DRIFT).times(1.0 / TAU)));
    (nuisances.resonance_drift_mhz, nuisances.resonance_drift_err_mhz) = Estimate::parts(drift);
    fit.nuisances = outcome.widened(nuisances);
}

/// The dephasing `rate`, with an error bar that allows for a part of a fringe and for the mains, since each also fades the signal.
/// A rival that matters is named in the `warnings`.
fn with_its_rivals(rate: Estimate, outcome: &Outcome<Idle>, warnings: &mut Vec<String>) -> Estimate {
    let all = &outcome.candidates;
    let mut allowing_for = |is_a_rival: fn(&Idle) -> bool, furthest_share: f64, warning: &str| {
        let rivals = all.as_good(is_a_rival).map(|found| found.estimate(DEPHASING));
        let reach = largest(rivals.map(|rival| (rival.value - rate.value).abs() + rival.err * all.widening));
        let furthest = furthest_share * rate.value;
        if reach / RIVAL_SIGMAS > NOTABLY_WIDER * rate.err {
            let effect =
                if reach > furthest { "T2 could then be far longer." } else { "The error bar of T2 allows for that." };
            warnings.push(warning.replace("{}", effect));
        }
        rate.err.max(reach.min(furthest) / RIVAL_SIGMAS)
    };
    let of_a_fringe = allowing_for(
        |shape| shape.fringes == Fringes::Slow,
        FURTHEST_FRINGE,
        "A part of a slow fringe fits as well. {} If this is an echo, pass `--echo`; otherwise detune, so that several fringes show.",
    );
    let of_the_mains = allowing_for(
        |shape| shape.mains.is_some(),
        FURTHEST_MAINS,
        "The mains could explain the fading as well. {} To tell, trigger on the line, or measure for longer.",
    );
    Estimate { err: of_a_fringe.max(of_the_mains), ..rate }
}

fn judge(fit: &mut DecayFit, outcome: &Outcome<Idle>, models: &Models, traces: &Traces) {
    let assessment = &mut fit.assessment;
    let mend = "the trace is much shorter than that, or its first step much longer, or the shots are too few";
    if [fit.t1_us, fit.t2_us, fit.frequency_mhz] == [None; 3] {
        let can_be_helped =
            models.sees_population && outcome.is_detected && outcome.candidates.best().shape.steady.is_none();
        let flag =
            if can_be_helped { " If you know where the decay ends, say so, as in `--decays-to z+`." } else { "" };
        *assessment = assessment.clone().undetermined(format!(
            "The data fix no decay time and no frequency: {mend}. Measure from zero to a few decay times.{flag}"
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
    if outcome.candidates.chance_that(|found| found.shape.mains.is_some()) > 0.5 && fit.t2_us.is_some() {
        assessment
            .warnings
            .push("The fringes seem to fade in step with the mains. T2 is then that of the rest of the noise.".into());
    }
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
    let with_the_pulses = coherent.longest() + 4.0 / PI * fit.pulse_us.unwrap_or(0.0);
    let step = coherent.even_step().or((coherent.lengths().len() == 1).then_some(with_the_pulses));
    if let Some((frequency, step)) = fit.frequency_mhz.zip(step) {
        let alias = (step.recip() - frequency.abs()).abs();
        assessment.reason += &format!(
            " The times are multiples of {step:.4} µs apart, so the frequency is the slowest of several aliases; the next is at {alias:.4} MHz."
        );
    }
}
