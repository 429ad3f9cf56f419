//! A flop or a decay of an ion at rest.

use super::{Bench, Findings, tomography};
use crate::metrics::{Metric, evaluate};
use crate::score::{Miss, Score};
use crate::{Details, RunError};
use iontwin_control::Delayed;
use iontwin_estimators::series::linspace;
use iontwin_estimators::{Assessment, DecayFit, RabiFit};
use iontwin_lab::{Backend, Measurements, Setting};
use iontwin_twin::{Source, Truth};
use serde::Serialize;
use std::collections::BTreeMap;
use std::f64::consts::TAU;

/// A Rabi or a decay fit, beside the truth on the twin.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TraceStudy<Fit> {
    /// The estimate.
    pub fit: Fit,
    /// The true value of each of its keys that has one.
    pub truth: BTreeMap<&'static str, f64>,
    /// What was fitted.
    #[serde(skip)]
    pub measurements: Measurements,
}

/// One of a fit's numbers.
struct Quantity {
    key: &'static str,
    value: Option<f64>,
    err: Option<f64>,
}

impl<Fit> TraceStudy<Fit> {
    fn fractional_error(&self, key: &str, value: Option<f64>) -> Option<f64> {
        Some((value? / self.truth.get(key)? - 1.0).abs())
    }

    fn scores(&self, quantities: &[Quantity]) -> Vec<Score> {
        let score = |&Quantity { key, value, err }: &Quantity| {
            Score::new(key, &[Miss { error: value? - self.truth.get(key)?, error_bar: err, limit: None }])
        };
        quantities.iter().filter_map(score).collect()
    }
}

pub(crate) const RABI_METRICS: &[Metric<TraceStudy<RabiFit>>] = &[
    Metric::new("chi2_reduced", "The fit's reduced χ²", |study| Some(study.fit.assessment.chi2_reduced)),
    Metric::new("rabi_mhz", "The fitted Ω/2π", |study| study.fit.rabi_mhz),
    Metric::new("decay_per_us", "The rate of the envelope", |study| study.fit.decay_per_us),
    Metric::of_truth("rabi_error", "The fractional error of Ω", |study| {
        study.fractional_error("rabi_mhz", study.fit.rabi_mhz)
    }),
];

pub(crate) const DECAY_METRICS: &[Metric<TraceStudy<DecayFit>>] = &[
    Metric::new("chi2_reduced", "The fit's reduced χ²", |study| Some(study.fit.assessment.chi2_reduced)),
    Metric::new("t1_us", "The fitted T₁", |study| study.fit.t1_us),
    Metric::new("t2_us", "The fitted T₂", |study| study.fit.t2_us),
    Metric::of_truth("t1_error", "The fractional error of T₁", |study| {
        study.fractional_error("t1_us", study.fit.t1_us)
    }),
    Metric::of_truth("t2_error", "The fractional error of T₂", |study| {
        study.fractional_error("t2_us", study.fit.t2_us)
    }),
];

pub(super) fn measure_rabi(bench: &mut Bench) -> Result<Measurements, RunError> {
    let rabi = &bench.scenario.file.rabi;
    let [low, high] = rabi.detuning_range_mhz.map(|mhz| TAU * mhz);
    let times = if rabi.times > 1 { linspace(0.0, rabi.duration_us, rabi.times) } else { vec![rabi.duration_us] };
    let detunings = if rabi.detunings > 1 { linspace(low, high, rabi.detunings) } else { vec![(low + high) / 2.0] };
    let settings =
        detunings.iter().flat_map(|&detuning| times.iter().map(move |&time| Setting::new(time, detuning, rabi.shots)));
    Ok(Delayed::for_design(&mut bench.lab, None).measure(&settings.collect::<Vec<_>>())?)
}

fn findings(bench: &mut Bench, assessment: Assessment, details: Details, scores: Vec<Score>) -> Findings {
    bench.warnings.extend(assessment.warnings);
    let is_usable = !scores.is_empty();
    Findings { scores, is_usable, ..Findings::new(assessment.verdict.into(), assessment.reason, details) }
}

pub(super) fn conduct_rabi(bench: &mut Bench) -> Result<Findings, RunError> {
    let measurements = measure_rabi(bench)?;
    let (fit, mut truth) = (bench.estimator.rabi(&measurements)?, BTreeMap::new());
    if let Some(real @ Truth { source: Source::Fixed(scene), .. }) = bench.truth {
        let curves = bench.true_curves_in(real, scene, 0);
        truth.extend([("rabi_mhz", curves.rabi_mhz[0]), ("resonance_mhz", curves.resonance_mhz[0])]);
    }
    let study = TraceStudy { fit, truth, measurements };
    let fit = &study.fit;
    let scores = study.scores(&[
        Quantity { key: "rabi_mhz", value: fit.rabi_mhz, err: fit.rabi_err_mhz },
        Quantity { key: "resonance_mhz", value: fit.resonance_mhz, err: fit.resonance_err_mhz },
    ]);
    let (metrics, assessment) = (evaluate(RABI_METRICS, &study), fit.assessment.clone());
    Ok(Findings { metrics, ..findings(bench, assessment, Details::Rabi(Box::new(study)), scores) })
}

/// T₁, the rotation about z, and the T₂ at which Γ₂·t + σ²t²/2 = 1, with σ the spread of the detuning.
fn true_decay(truth: &Truth) -> BTreeMap<&'static str, f64> {
    let (generator, spread) = (&truth.qubit.generator, truth.qubit.detuning_noise.hypot(truth.faults.frequency_noise));
    let gamma2 = -(generator.matrix.m11 + generator.matrix.m22) / 2.0;
    let t2 = 2.0 / (gamma2 + (gamma2 * gamma2 + 2.0 * spread * spread).sqrt());
    let all =
        [("t1_us", -generator.matrix.m33.recip()), ("t2_us", t2), ("resonance_mhz", -generator.hamiltonian().z / TAU)];
    all.into_iter().filter(|(_, value)| value.is_finite()).collect()
}

pub(super) fn conduct_decay(bench: &mut Bench) -> Result<Findings, RunError> {
    let measurements = tomography::measure(bench)?;
    let (fit, truth) = (bench.estimator.decay(&measurements)?, bench.truth.map(true_decay).unwrap_or_default());
    let study = TraceStudy { fit, truth, measurements };
    let fit = &study.fit;
    let scores = study.scores(&[
        Quantity { key: "t2_us", value: fit.t2_us, err: fit.t2_err_us },
        Quantity { key: "t1_us", value: fit.t1_us, err: fit.t1_err_us },
        Quantity { key: "resonance_mhz", value: fit.resonance_mhz, err: fit.resonance_err_mhz },
    ]);
    let (metrics, assessment) = (evaluate(DECAY_METRICS, &study), fit.assessment.clone());
    Ok(Findings { metrics, ..findings(bench, assessment, Details::Decay(Box::new(study)), scores) })
}
