//! Error bars by resampling, leaving out refits that end in a much worse optimum, as de Clercq et al. do.

use super::engine::Engine;
use super::posterior::EVERYTHING;
use super::posterior::{Effort, Fit};
use super::{HamiltonianOptions, Resampling};
use crate::goodness::Datum;
use crate::series::quantile;
use iontwin_lab::random_stream;
use nalgebra::{DMatrix, DVector};
use rand_distr::{Binomial, Distribution, StandardNormal};
use rayon::prelude::*;

/// Refits whose cost is this many standard deviations above the median have found another minimum.
const OUTLIER: f64 = 4.0;

/// Independent 1σ deviations of the parameters, and the number of refits that were kept.
pub(super) fn covariance_factor(
    engine: &Engine,
    fit: &Fit,
    expected: &[f64],
    options: &HamiltonianOptions,
) -> Option<(DMatrix<f64>, usize)> {
    let refit = |scan: &mut super::scan::Scan, sample: usize| {
        let (mut stream, mut expected) = (random_stream(options.seed, "bootstrap", sample as u64), expected.iter());
        let mut floor = 0.0;
        scan.fill(|point| {
            let fitted = expected.next().copied().unwrap_or_default();
            // Drawing a row's shots with replacement is a binomial draw at its measured fraction.
            let centre = if options.resampling == Resampling::Parametric { fitted } else { point.datum.value };
            let Datum { weight, is_binomial, .. } = point.datum;
            let value = match Binomial::new(weight as u64, centre.clamp(0.0, 1.0)) {
                Ok(binomial) if is_binomial => binomial.sample(&mut stream) as f64 / weight,
                _ => centre + Distribution::<f64>::sample(&StandardNormal, &mut stream) / weight.sqrt(),
            };
            let datum = options.cost.weigh(Datum { value, ..point.datum });
            floor += datum.cost(value);
            datum
        });
        let refit = fit.posterior.clone().optimise(
            &mut Engine::stepping(scan, engine.stepping.clone()),
            EVERYTHING,
            Effort::FAIR,
        )?;
        Some((refit.normal.cost - floor, refit.posterior.model.values))
    };
    let samples: Vec<(f64, DVector<f64>)> =
        (0..options.bootstrap).into_par_iter().map_init(|| engine.scan.clone(), refit).flatten().collect();

    let median = quantile(samples.iter().map(|sample| sample.0), 0.5);
    // The lower half sets the width, since outliers all lie above.
    let width = median - quantile(samples.iter().map(|sample| sample.0), 0.16);
    let kept: Vec<_> =
        samples.into_iter().filter(|sample| sample.0 <= median + OUTLIER * width).map(|sample| sample.1).collect();
    (kept.len() > 1).then_some(())?;
    let mut scatter = DMatrix::from_columns(&kept);
    let centre = scatter.column_mean();
    scatter.column_iter_mut().for_each(|mut column| column -= &centre);

    // Resampling cannot see the smoothing's bias, so the prior's share of the covariance is added.
    let fisher = fit.covariance_factor()?;
    let whitened = fisher.clone().try_inverse()? * scatter;
    let relative = &whitened * whitened.transpose() / (kept.len() - 1) as f64
        + fisher.transpose() * fit.posterior.prior().information * &fisher;
    let eigen = relative.try_symmetric_eigen(f64::EPSILON, 10_000)?;
    Some((
        fisher * eigen.eigenvectors * DMatrix::from_diagonal(&eigen.eigenvalues.map(|value| value.max(0.0).sqrt())),
        kept.len(),
    ))
}
