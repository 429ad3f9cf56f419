//! Picks the settings that most reduce the variance of what is aimed at, one after another.
//!
//! In units in which the posterior is a standard normal, let z be a setting's slopes, v the variance of its outcome and
//! A the aims. Measuring it takes |Aᵀz|²/(v + |z|²) from their variance. Each pick then shrinks the posterior along its
//! z, so that the next one looks for something else.

use iontwin_estimators::Forecast;
use nalgebra::DVector;

/// A setting's nonlinearity counts as noise of this many times its square. It is shared among similar settings, so it
/// does not average away, and where it is large the fit could end at an alias.
const NONLINEARITY_WEIGHT: f64 = 6.0;
/// No setting is taken whose chance of +1 departs from its line by more than this.
const LARGEST_NONLINEARITY: f64 = 0.15;
/// Added to the variance of each shot. A chance near 0 or 1 promises more than any real readout keeps.
const LEAST_SHOT_VARIANCE: f64 = 0.02;

/// The indices of up to `count` settings of this many `shots` each.
pub(super) fn choose(forecast: Forecast, count: usize, shots: u32) -> Vec<usize> {
    let Forecast { expected, mut slopes, nonlinearity, aims } = forecast;
    let noise = |(chance, nonlinearity): (&f64, &f64)| {
        let of_shots = (chance * (1.0 - chance) + LEAST_SHOT_VARIANCE) / f64::from(shots);
        if *nonlinearity < LARGEST_NONLINEARITY {
            of_shots + NONLINEARITY_WEIGHT * nonlinearity.powi(2)
        } else {
            f64::INFINITY
        }
    };
    let mut noises: Vec<f64> = expected.iter().zip(&nonlinearity).map(noise).collect();
    let mut overlaps = aims.transpose() * &slopes;
    let mut signals = DVector::from_iterator(noises.len(), slopes.column_iter().map(|slopes| slopes.norm_squared()));
    let mut chosen = Vec::new();
    while chosen.len() < count {
        let gain = |index: usize| {
            let overlap = overlaps.column(index);
            overlap.dot(&overlap) / (noises[index] + signals[index].max(0.0))
        };
        let gains = (0..noises.len()).map(|index| (index, gain(index))).filter(|(_, gain)| *gain > 0.0);
        let Some((best, _)) = gains.max_by(|a, b| a.1.total_cmp(&b.1)) else { break };
        let (z, overlap) = (slopes.column(best).into_owned(), overlaps.column(best).into_owned());
        let (signal, total) = (z.norm_squared(), noises[best] + z.norm_squared());
        let shared = slopes.tr_mul(&z);
        overlaps.ger(-1.0 / total, &overlap, &shared, 1.0);
        signals -= shared.component_mul(&shared) / total;
        slopes.ger(-(1.0 - (noises[best] / total).sqrt()) / signal, &z, &shared, 1.0);
        noises[best] = f64::INFINITY;
        chosen.push(best);
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::DMatrix;

    #[test]
    fn each_pick_is_the_best_by_a_direct_inverse_and_none_is_nonlinear() {
        let slopes = DMatrix::from_fn(5, 40, |i, j| ((i * i + 3) as f64 * (j + 1) as f64).sin());
        let aims = DMatrix::from_fn(5, 2, |i, j| ((i + 2 * j) as f64).cos());
        let nonlinearity = (0..40).map(|index| f64::from(index % 4 == 0)).collect();
        let chosen = choose(
            Forecast { expected: vec![0.5; 40], slopes: slopes.clone(), nonlinearity, aims: aims.clone() },
            8,
            1,
        );
        let variance_after = |taken: &[usize]| {
            let taken = slopes.select_columns(taken);
            let information = DMatrix::identity(5, 5) + &taken * taken.transpose() / (0.25 + LEAST_SHOT_VARIANCE);
            (aims.transpose() * information.try_inverse().unwrap() * &aims).trace()
        };
        assert_eq!(chosen.len(), 8);
        for (step, &pick) in chosen.iter().enumerate() {
            let with = |index: &usize| variance_after(&[&chosen[..step], &[*index]].concat());
            let allowed = (0..40).filter(|index| index % 4 != 0 && !chosen[..step].contains(index));
            assert_eq!(allowed.min_by(|a, b| with(a).total_cmp(&with(b))), Some(pick));
        }
    }
}
