//! Tomography of a Lindbladian.

use super::{Bench, Findings};
use crate::gates::finite;
use crate::score::{Miss, Score};
use crate::{Details, RunError};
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

pub(super) fn measure(bench: &mut Bench) -> Result<Measurements, RunError> {
    let (scenario, tomography) = (bench.scenario, &bench.scenario.file.tomography);
    let (pairs, times) = (
        scenario.tomography_axes().map_err(|fault| scenario.locate(fault))?,
        linspace(0.0, tomography.duration_us, tomography.times),
    );
    let settings = pairs.iter().flat_map(|&[prep, basis]| {
        times.iter().map(move |&time| Setting::new(time, 0.0, tomography.shots).between(prep, basis))
    });
    Ok(bench.lab.measure(&settings.collect::<Vec<_>>())?)
}

pub(super) fn conduct(bench: &mut Bench) -> Result<Findings, RunError> {
    let measurements = measure(bench)?;
    let (fit, truth) = (bench.estimator.lindblad(&measurements)?, bench.truth);
    let (assessment, derived) = (&fit.assessment, &fit.derived);
    bench.warnings.extend(assessment.warnings.clone());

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
    // Worked out here, since another estimator gives only the generator.
    let rates = fit.bloch_matrix_per_us;
    let has_derived = derived.infidelity_limit > 0.0;
    let metrics = finite([
        ("chi2_reduced", Some(assessment.chi2_reduced)),
        ("infidelity", has_derived.then_some(derived.infidelity)),
        ("infidelity_over_limit", Some(derived.infidelity / derived.infidelity_limit)),
        ("decay_ratio", Some((rates[0][0] + rates[1][1]) / (2.0 * rates[2][2]))),
        ("mode_decay_ratio", Some(derived.mode_decay_per_us[0] / derived.mode_decay_per_us[2])),
        ("frobenius_error_per_us", score.as_ref().map(|score| score.rms * 12f64.sqrt())),
        ("error_over_limit", score.as_ref().and_then(|score| score.over_limit)),
    ]);
    let (verdict, reason, generator) =
        (assessment.verdict.into(), assessment.reason.clone(), truth.map(|truth| truth.qubit.generator));
    let study = TomographyStudy {
        fit,
        true_bloch_matrix_per_us: generator.map(|generator| generator.matrix.transpose().into()),
        true_bloch_offset_per_us: generator.map(|generator| generator.offset.into()),
        measurements,
    };
    Ok(Findings {
        metrics,
        scores: Vec::from_iter(score),
        ..Findings::new(verdict, reason, Details::Tomography(Box::new(study)))
    })
}
