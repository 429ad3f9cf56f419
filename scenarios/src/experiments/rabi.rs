//! A flop, a line or a chevron of an ion at rest in the beam.

use super::findings::PULLS;
use super::traces::{Quantity, TraceStudy, findings};
use super::{Experiment, Findings, Needs, Reality, RunContext, Totals, Whereabouts};
use crate::metrics::{About, Metric, about, evaluate};
use crate::{Details, RunError};
use iontwin_control::Delayed;
use iontwin_estimators::RabiFit;
use iontwin_estimators::series::linspace;
use iontwin_lab::{Backend, Measurements, Setting};
use std::collections::BTreeMap;
use std::f64::consts::TAU;

const METRICS: &[Metric<TraceStudy<RabiFit>>] = &[
    Metric::new("chi2_reduced", "The fit's reduced χ²", |study| Some(study.fit.assessment.chi2_reduced)),
    Metric::new("rabi_mhz", "The fitted Ω/2π", |study| study.fit.rabi_mhz),
    Metric::new("decay_per_us", "The rate of the envelope", |study| study.fit.decay_per_us),
    Metric::of_truth("rabi_error", "The fractional error of Ω", |study| {
        study.fractional_error("rabi_mhz", study.fit.rabi_mhz)
    }),
];

fn measure(run: &mut RunContext) -> Result<Measurements, RunError> {
    let rabi = &run.scenario.file.rabi;
    let [low, high] = rabi.detuning_range_mhz.map(|mhz| TAU * mhz);
    let times = if rabi.times > 1 { linspace(0.0, rabi.duration_us, rabi.times) } else { vec![rabi.duration_us] };
    let detunings = if rabi.detunings > 1 { linspace(low, high, rabi.detunings) } else { vec![(low + high) / 2.0] };
    let settings =
        detunings.iter().flat_map(|&detuning| times.iter().map(move |&time| Setting::new(time, detuning, rabi.shots)));
    Ok(Delayed::for_design(&mut run.lab, None).measure(&settings.collect::<Vec<_>>())?)
}

/// Pulses of each length at each detuning.
pub(super) struct Flop;

impl Experiment for Flop {
    const ABOUT: &str = "Takes `[rabi]` of an ion at rest in the beam, and fits a constant drive.";
    const NEEDS: Needs = Needs::at_rest(Whereabouts::AtRestInTheBeam);
    const TOTALS: &[Metric<Totals>] = &[PULLS];
    type Found = (RabiFit, Measurements);

    fn metrics() -> Vec<About> {
        about(METRICS)
    }

    fn conduct(run: &mut RunContext) -> Result<Self::Found, RunError> {
        let measurements = measure(run)?;
        Ok((run.estimator.rabi(&measurements)?, measurements))
    }

    fn score(
        (fit, measurements): Self::Found,
        run: &mut RunContext,
        reality: Option<Reality>,
    ) -> Result<Findings, RunError> {
        let mut truth = BTreeMap::new();
        if let Some(curves) = reality.and_then(|real| real.given_curves(&run.lab)) {
            truth.extend([("rabi_mhz", curves.rabi_mhz[0]), ("resonance_mhz", curves.resonance_mhz[0])]);
        }
        let study = TraceStudy { fit, truth, measurements };
        let fit = &study.fit;
        let scores = study.scores(&[
            Quantity { key: "rabi_mhz", value: fit.rabi_mhz, err: fit.rabi_err_mhz },
            Quantity { key: "resonance_mhz", value: fit.resonance_mhz, err: fit.resonance_err_mhz },
        ]);
        let (metrics, assessment) = (evaluate(METRICS, &study), fit.assessment.clone());
        Ok(Findings { metrics, ..findings(run, assessment, Details::Rabi(Box::new(study)), scores) })
    }

    fn simulate(run: &mut RunContext) -> Result<Vec<Measurements>, RunError> {
        Ok(vec![measure(run)?])
    }
}
