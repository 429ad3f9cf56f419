//! A decay of population or coherence, with no drive.

use super::findings::PULLS;
use super::traces::{Quantity, TraceStudy, findings};
use super::{Experiment, Findings, Needs, Reality, RunContext, Totals, Whereabouts, tomography};
use crate::metrics::{About, Metric, about, evaluate};
use crate::{Details, RunError};
use iontwin_estimators::DecayFit;
use iontwin_lab::Measurements;
use iontwin_twin::Truth;
use std::collections::BTreeMap;
use std::f64::consts::TAU;

const METRICS: &[Metric<TraceStudy<DecayFit>>] = &[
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

/// T₁, the rotation about z, and the T₂ at which Γ₂·t + σ²t²/2 = 1, with σ the spread of the detuning.
fn true_decay(truth: &Truth) -> BTreeMap<&'static str, f64> {
    let (generator, spread) = (&truth.qubit.generator, truth.qubit.detuning_noise.hypot(truth.faults.frequency_noise));
    let gamma2 = -(generator.matrix.m11 + generator.matrix.m22) / 2.0;
    let t2 = 2.0 / (gamma2 + (gamma2 * gamma2 + 2.0 * spread * spread).sqrt());
    let all =
        [("t1_us", -generator.matrix.m33.recip()), ("t2_us", t2), ("resonance_mhz", -generator.hamiltonian().z / TAU)];
    all.into_iter().filter(|(_, value)| value.is_finite()).collect()
}

/// Some preparations and bases, over time.
pub(super) struct Decay;

impl Experiment for Decay {
    const ABOUT: &str =
        "Takes `[tomography]` of the qubit, in whichever states and bases it lists, and fits T₁, T₂ and the fringes.";
    const NEEDS: Needs = Needs::at_rest(Whereabouts::AtRestInTheDark);
    const TOTALS: &[Metric<Totals>] = &[PULLS];
    type Found = (DecayFit, Measurements);

    fn metrics() -> Vec<About> {
        about(METRICS)
    }

    fn conduct(run: &mut RunContext) -> Result<Self::Found, RunError> {
        let measurements = tomography::measure(run)?;
        Ok((run.estimator.decay(&measurements)?, measurements))
    }

    fn score(
        (fit, measurements): Self::Found,
        run: &mut RunContext,
        reality: Option<Reality>,
    ) -> Result<Findings, RunError> {
        let truth = reality.map(|real| true_decay(real.truth)).unwrap_or_default();
        let study = TraceStudy { fit, truth, measurements };
        let fit = &study.fit;
        let scores = study.scores(&[
            Quantity { key: "t2_us", value: fit.t2_us, err: fit.t2_err_us },
            Quantity { key: "t1_us", value: fit.t1_us, err: fit.t1_err_us },
            Quantity { key: "resonance_mhz", value: fit.resonance_mhz, err: fit.resonance_err_mhz },
        ]);
        let (metrics, assessment) = (evaluate(METRICS, &study), fit.assessment.clone());
        Ok(Findings { metrics, ..findings(run, assessment, Details::Decay(Box::new(study)), scores) })
    }

    fn simulate(run: &mut RunContext) -> Result<Vec<Measurements>, RunError> {
        Ok(vec![tomography::measure(run)?])
    }
}
