//! Thermometry: flops on the sidebands of an ion at rest, after one wait or several.

use super::findings::PULLS;
use super::traces::{Quantity, TraceStudy, findings};
use super::{Experiment, Findings, Needs, Reality, RunContext, Totals, Whereabouts};
use crate::metrics::{About, Metric, about, evaluate};
use crate::validation::Fault;
use crate::{Details, RunError, Scenario};
use iontwin_control::Delayed;
use iontwin_estimators::MotionFit;
use iontwin_estimators::series::{distinct, linspace};
use iontwin_lab::{Backend, Measurements, Setting};
use std::collections::BTreeMap;
use std::f64::consts::TAU;

/// Each wait has a flop on each sideband, and no lab takes more of them than this.
const MOST_FLOPS: usize = 500;

const METRICS: &[Metric<TraceStudy<MotionFit>>] = &[
    Metric::new("chi2_reduced", "The fit's reduced χ²", |study| Some(study.fit.assessment.chi2_reduced)),
    Metric::new("mean_quanta", "The fitted quanta", |study| study.fit.mean_quanta),
    Metric::new("heating_quanta_per_s", "The fitted heating rate", |study| study.fit.heating_quanta_per_s),
    Metric::of_truth("quanta_error", "The error of the quanta, over their number plus a half", |study| {
        let truth = study.truth.get("mean_quanta")?;
        Some((study.fit.mean_quanta? - truth).abs() / (truth + 0.5))
    }),
];

fn measure(run: &mut RunContext) -> Result<Measurements, RunError> {
    let (keys, faults) = (&run.scenario.file.thermometry, &run.scenario.file.nominal.faults);
    // A sideband of the order s flops at about Ω₀·(η·√(N + 1))^s/s!, and never faster than half the carrier.
    let step = faults.lamb_dicke * (faults.thermal_quanta + faults.coherent_quanta + 1.0).sqrt();
    let coupling = |order: i32| (1..=order.abs()).map(|k| (step / f64::from(k)).min(0.5)).product::<f64>();
    let rabi = run.scenario.nominal_light().peak_rabi();
    let (mut settings, mut sidebands, mut waits) = (Vec::new(), Vec::new(), Vec::new());
    for (&wait, &order) in keys.waits_us.iter().flat_map(|wait| keys.sidebands.iter().map(move |order| (wait, order))) {
        for length in linspace(0.0, keys.cycles * TAU / (rabi * coupling(order)), keys.times) {
            settings.push(
                Setting::new(wait + length, f64::from(order) * TAU * keys.mode_mhz, keys.shots).starting_at(wait),
            );
            sidebands.push(order);
            waits.push(wait);
        }
    }
    Ok(Delayed::for_design(&mut run.lab, None).measure(&settings)?.with_sidebands(sidebands).with_waits(waits))
}

/// Pulses of each length on each sideband, after each wait.
pub(super) struct Thermometry;

impl Experiment for Thermometry {
    const ABOUT: &str =
        "Takes `[thermometry]` of an ion at rest in the beam, and fits its quanta and its heating rate.";
    const NEEDS: Needs = Needs::at_rest(Whereabouts::AtRestWithSidebands);
    const TOTALS: &[Metric<Totals>] = &[PULLS];
    type Found = (MotionFit, Measurements);

    fn metrics() -> Vec<About> {
        about(METRICS)
    }

    fn check(scenario: &Scenario) -> Result<(), Fault> {
        let keys = &scenario.file.thermometry;
        if !(1..=MOST_FLOPS).contains(&(keys.sidebands.len() * keys.waits_us.len())) {
            let mend = format!("Give sidebands and waits that make 1 to {MOST_FLOPS} flops");
            return Err(Fault::new("thermometry", "there are no flops, or too many", mend));
        } else if scenario.file.nominal.faults.lamb_dicke < 1e-4 {
            return Err(Fault::new(
                "nominal.faults.lamb_dicke",
                "the beam does not couple to the mode",
                "Give its Lamb-Dicke factor",
            ));
        }
        Ok(())
    }

    fn conduct(run: &mut RunContext) -> Result<Self::Found, RunError> {
        let measurements = measure(run)?;
        Ok((run.estimator.motion(&measurements, run.scenario.file.nominal.faults.lamb_dicke)?, measurements))
    }

    fn score(
        (fit, measurements): Self::Found,
        run: &mut RunContext,
        reality: Option<Reality>,
    ) -> Result<Findings, RunError> {
        let mut truth = BTreeMap::new();
        if let Some(mode) = reality.and_then(|real| real.truth.sidebands) {
            // With one wait, the fit gives the quanta after it.
            let wait = if let [only] = distinct(measurements.waits().iter().copied())[..] { only } else { 0.0 };
            truth.extend([
                ("mean_quanta", mode.thermal + mode.heating * wait + mode.coherent),
                ("coherent_quanta", mode.coherent),
                ("heating_quanta_per_s", 1e6 * mode.heating),
            ]);
        }
        let study = TraceStudy { fit, truth, measurements };
        let fit = &study.fit;
        let scores = study.scores(&[
            Quantity { key: "mean_quanta", value: fit.mean_quanta, err: fit.mean_quanta_err },
            Quantity {
                key: "heating_quanta_per_s",
                value: fit.heating_quanta_per_s,
                err: fit.heating_quanta_err_per_s,
            },
            Quantity { key: "coherent_quanta", value: fit.coherent_quanta, err: fit.coherent_quanta_err },
        ]);
        let (metrics, assessment) = (evaluate(METRICS, &study), fit.assessment.clone());
        Ok(Findings { metrics, ..findings(run, assessment, Details::Motion(Box::new(study)), scores) })
    }

    fn simulate(run: &mut RunContext) -> Result<Vec<Measurements>, RunError> {
        Ok(vec![measure(run)?])
    }
}
