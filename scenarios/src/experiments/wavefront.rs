//! One waveform at several beam positions, which gives the distance from the beam's waist.

use super::findings::PULLS;
use super::scan::{ScanStudy, Series};
use super::{Experiment, Findings, Needs, Reality, RunContext, Totals};
use crate::build::{light, one_beam_only};
use crate::metrics::{About, Metric, about, evaluate};
use crate::score::{Miss, Score};
use crate::validation::Fault;
use crate::{Details, RunError, Scenario};
use iontwin_control::Design;
use iontwin_estimators::{Curves, DopplerModel, WavefrontFit, fit_wavefront};
use iontwin_lab::Measurements;
use serde::Serialize;

/// The distance from the waist, from scans at several beam positions.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct WavefrontStudy {
    /// The fit of the distance.
    pub fit: WavefrontFit,
    /// The scan at each position.
    pub scans: Vec<ScanStudy>,
}

const METRICS: &[Metric<WavefrontFit>] = &[
    Metric::new("focus_distance_mm", "The fitted distance from the waist", |fit| Some(fit.best.focus_distance_mm)),
    Metric::new("focus_distance_err_mm", "Its error bar", |fit| Some(fit.best.focus_distance_err_mm)),
    Metric::new("chi2_reduced", "The disagreement of the corrected velocities", |fit| {
        Some(fit.assessment.chi2_reduced)
    }),
];

/// A scan at each position of the beam.
pub(super) struct BeamPositions;

impl Experiment for BeamPositions {
    const ABOUT: &str =
        "Scans `[design]` with the beam at each of `consistency.beam_shifts_um`, and fits the distance from the waist.";
    const NEEDS: Needs = Needs { moves_the_beam: true, ..Needs::VELOCIMETRY };
    const TOTALS: &[Metric<Totals>] = &[PULLS];
    type Found = (Series, WavefrontFit);

    fn metrics() -> Vec<About> {
        about(METRICS)
    }

    fn check(scenario: &Scenario) -> Result<(), Fault> {
        if scenario.file.nominal.beam.second.is_some() {
            Err(one_beam_only())
        } else if scenario.file.consistency.beam_shifts_um.len() < 2 {
            Err(Fault::new("consistency.beam_shifts_um", "one beam position shows nothing", "Give two or more"))
        } else {
            Ok(())
        }
    }

    fn conduct(run: &mut RunContext) -> Result<Self::Found, RunError> {
        let designs = designs(run)?;
        let series = Series::conduct(run, designs)?;
        let fits: Vec<_> = series.scans.iter().map(|scan| (scan.fit.assessment(), scan.fit.curves())).collect();
        let fit = fit_wavefront(&fits, &run.scenario.nominal_beam(), run.scenario.doppler_model());
        Ok((series, fit))
    }

    fn score(
        (mut series, fit): Self::Found,
        run: &mut RunContext,
        reality: Option<Reality>,
    ) -> Result<Findings, RunError> {
        series.add_the_truth(run, reality)?;
        let Series { designs, scans } = series;
        let miss = reality.map(|real| Miss {
            error: fit.best.focus_distance_mm - real.keys.beam.focus_distance_mm,
            error_bar: Some(fit.best.focus_distance_err_mm),
            limit: distance_bound(real, &scans),
        });
        let (verdict, reason) = (fit.assessment.verdict.into(), fit.assessment.reason.clone());
        Ok(Findings {
            metrics: evaluate(METRICS, &fit),
            scores: Vec::from_iter(Score::new("focus_distance_mm", miss.as_slice())),
            waveform: Some(designs[0].checked.loaded().clone()),
            ..Findings::new(verdict, reason, Details::Wavefront(Box::new(WavefrontStudy { fit, scans })))
        })
    }

    fn simulate(run: &mut RunContext) -> Result<Vec<Measurements>, RunError> {
        let designs = designs(run)?;
        Series::simulate(run, &designs)
    }
}

/// The same design for each position.
fn designs(run: &mut RunContext) -> Result<Vec<Design>, RunError> {
    Ok(vec![run.design()?; run.scenario.file.consistency.beam_shifts_um.len()])
}

/// The error bar that the true curves would give the distance, with their Cramér-Rao covariance.
fn distance_bound(reality: Reality, scans: &[ScanStudy]) -> Option<f64> {
    let bounds: Vec<Curves> = scans.iter().map(|scan| scan.bound(Some(reality))).collect::<Option<_>>()?;
    let assessment = scans[0].fit.assessment();
    let exact = bounds.iter().map(|bound| (assessment, bound)).collect::<Vec<_>>();
    let fit = fit_wavefront(&exact, &light(reality.keys).first, DopplerModel::Gaussian);
    (!fit.corrected.is_empty()).then_some(fit.best.focus_distance_err_mm)
}
