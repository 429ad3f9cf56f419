//! Tomography of a Lindbladian.

use super::findings::PULLS;
use super::{Experiment, Findings, Needs, Reality, RunContext, Totals, Whereabouts};
use crate::metrics::{About, Metric, ShotLaw, about, evaluate};
use crate::score::{Miss, Score};
use crate::{Details, RunError};
use iontwin_control::Delayed;
use iontwin_estimators::series::linspace;
use iontwin_estimators::{LindbladFit, lindblad_bound};
use iontwin_lab::{Backend, Measurements, Setting};
use serde::Serialize;

/// A Lindblad fit, beside the truth on the twin.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TomographyStudy {
    /// The estimate.
    pub fit: LindbladFit,
    /// The true matrix, by rows.
    pub true_bloch_matrix_per_us: Option<[[f64; 3]; 3]>,
    /// The true offset.
    pub true_bloch_offset_per_us: Option<[f64; 3]>,
    /// What was fitted.
    #[serde(skip)]
    pub measurements: Measurements,
}

/// A fit, and how it compares with the truth where that is known.
struct Scored {
    fit: LindbladFit,
    generator: Option<Score>,
}

const METRICS: &[Metric<Scored>] = &[
    Metric::new("chi2_reduced", "The fit's reduced χ²", |Scored { fit, .. }| Some(fit.assessment.chi2_reduced)),
    // Another estimator may give only the generator.
    Metric::new(
        "infidelity",
        "The RMS difference of measured and fitted probabilities",
        |Scored { fit, .. }: &Scored| (fit.derived.infidelity_limit > 0.0).then_some(fit.derived.infidelity),
    )
    .falling(ShotLaw::ProjectionNoise),
    Metric::new("infidelity_over_limit", "That over 0.5/√M", |Scored { fit, .. }| {
        Some(fit.derived.infidelity / fit.derived.infidelity_limit)
    }),
    Metric::new("decay_ratio", "The decay rate of coherence over that of population", |Scored { fit, .. }| {
        let rates = fit.bloch_matrix_per_us;
        Some((rates[0][0] + rates[1][1]) / (2.0 * rates[2][2]))
    }),
    Metric::new(
        "mode_decay_ratio",
        "The fastest eigenmode's decay rate over the slowest's",
        |Scored { fit, .. }| Some(fit.derived.mode_decay_per_us[0] / fit.derived.mode_decay_per_us[2]),
    ),
    Metric::of_truth(
        "frobenius_error_per_us",
        "The Frobenius error of the generator's twelve entries",
        |scored: &Scored| scored.generator.as_ref().map(|score| score.rms * (score.points as f64).sqrt()),
    )
    .falling(ShotLaw::InverseRoot),
    Metric::of_truth("error_over_limit", "That over its Cramér-Rao bound", |scored| {
        scored.generator.as_ref()?.over_limit
    }),
];

pub(super) fn measure(run: &mut RunContext) -> Result<Measurements, RunError> {
    let (scenario, tomography) = (run.scenario, &run.scenario.file.tomography);
    let (pairs, times) = (
        scenario.tomography_axes().map_err(|fault| scenario.locate(fault))?,
        linspace(0.0, tomography.duration_us, tomography.times),
    );
    let settings = pairs.iter().flat_map(|&[prep, basis]| {
        times.iter().map(move |&time| Setting::new(time, 0.0, tomography.shots).between(prep, basis))
    });
    Ok(Delayed::for_design(&mut run.lab, None).measure(&settings.collect::<Vec<_>>())?)
}

/// Every preparation in every basis, over time.
pub(super) struct Tomography;

impl Experiment for Tomography {
    const ABOUT: &str = "Takes `[tomography]` of the qubit and fits its Lindbladian.";
    const NEEDS: Needs = Needs::at_rest(Whereabouts::AtRestInTheDark);
    const TOTALS: &[Metric<Totals>] = &[PULLS];
    type Found = (LindbladFit, Measurements);

    fn metrics() -> Vec<About> {
        about(METRICS)
    }

    fn conduct(run: &mut RunContext) -> Result<Self::Found, RunError> {
        let measurements = measure(run)?;
        Ok((run.estimator.lindblad(&measurements)?, measurements))
    }

    fn score(
        (fit, measurements): Self::Found,
        run: &mut RunContext,
        reality: Option<Reality>,
    ) -> Result<Findings, RunError> {
        let truth = reality.map(|real| real.truth);
        let assessment = &fit.assessment;
        run.warnings.extend(assessment.warnings.clone());

        let score = truth.and_then(|truth| {
            let (generator, slip) = (&truth.qubit.generator, truth.qubit.prep_error);
            let bound = lindblad_bound(&measurements, generator, truth.detector.errors().map(|error| error + slip));
            let in_matrix = |(i, j): (usize, usize)| Miss {
                error: fit.bloch_matrix_per_us[i][j] - generator.matrix[(i, j)],
                error_bar: fit.bloch_matrix_err_per_us.map(|errors| errors[i][j]),
                limit: bound.map(|bound| bound.matrix[(i, j)]),
            };
            let in_offset = |i: usize| Miss {
                error: fit.bloch_offset_per_us[i] - generator.offset[i],
                error_bar: fit.bloch_offset_err_per_us.map(|errors| errors[i]),
                limit: bound.map(|bound| bound.offset[i]),
            };
            Score::new(
                "generator_per_us",
                &(0..9).map(|entry| in_matrix((entry / 3, entry % 3))).chain((0..3).map(in_offset)).collect::<Vec<_>>(),
            )
        });
        let (verdict, reason) = (assessment.verdict.into(), assessment.reason.clone());
        let scored = Scored { fit, generator: score };
        let metrics = evaluate(METRICS, &scored);
        let generator = truth.map(|truth| truth.qubit.generator);
        let study = TomographyStudy {
            fit: scored.fit,
            true_bloch_matrix_per_us: generator.map(|generator| generator.matrix.transpose().into()),
            true_bloch_offset_per_us: generator.map(|generator| generator.offset.into()),
            measurements,
        };
        Ok(Findings {
            metrics,
            scores: Vec::from_iter(scored.generator),
            ..Findings::new(verdict, reason, Details::Tomography(Box::new(study)))
        })
    }

    fn simulate(run: &mut RunContext) -> Result<Vec<Measurements>, RunError> {
        Ok(vec![measure(run)?])
    }
}
