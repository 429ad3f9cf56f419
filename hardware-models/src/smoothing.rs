//! Smooth interpolation of a field solver's noisy table.

use crate::{BandMatrix, Field};

const ORDER: usize = 6;
const FOURTH_DIFFERENCE: [f64; 5] = [1.0, -4.0, 6.0, -4.0, 1.0];
const MOST_INTERVALS: usize = 2000;

/// A penalised quintic spline, smoothed as much as the table's own scatter calls for.
#[derive(Clone, Debug)]
pub struct SmoothCurve {
    start: f64,
    spacing: f64,
    weights: Vec<f64>,
}

impl SmoothCurve {
    /// The fewest points that [`SmoothCurve::fit`] takes.
    pub const FEWEST_POINTS: usize = 12;

    /// Fits `values` at the increasing `positions`. The penalty maximises the restricted likelihood.
    pub fn fit(positions: &[f64], values: &[f64]) -> Option<Self> {
        if positions.len() < Self::FEWEST_POINTS {
            return None;
        }
        let intervals = (positions.len() * 2 / 3).min(MOST_INTERVALS);
        let size = intervals + ORDER - 1;
        let spacing = (positions[positions.len() - 1] - positions[0]) / intervals as f64;
        let mut curve = Self { start: positions[0], spacing, weights: vec![0.0; size] };

        let rows: Vec<_> = positions.iter().map(|&z| curve.locate(z)).map(|(first, x)| (first, basis(x)[0])).collect();
        let (mut normal, mut rhs) = (BandMatrix::zeros(size, ORDER - 1), vec![0.0; size]);
        for ((first, row), value) in rows.iter().zip(values) {
            normal.add_square(*first, row, 1.0);
            (0..ORDER).for_each(|j| rhs[first + j] += row[j] * value);
        }

        let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
        let penalised = size - 4;
        let fits = (-12..=20).filter_map(|half_decade| {
            let penalty = 10f64.powf(f64::from(half_decade) / 2.0);
            let (mut matrix, mut weights) = (normal.clone(), rhs.clone());
            (0..penalised).for_each(|first| matrix.add_square(first, &FOURTH_DIFFERENCE, penalty));
            let factor = matrix.cholesky()?;
            factor.solve(&mut weights);
            let misfit = rows.iter().zip(values).map(|((first, row), y)| (dot(row, &weights[*first..]) - y).powi(2));
            let roughness = weights.windows(5).map(|w| penalty * dot(w, &FOURTH_DIFFERENCE).powi(2));
            let scatter = misfit.chain(roughness).sum::<f64>().max(f64::MIN_POSITIVE);
            let score =
                (values.len() - 4) as f64 * scatter.ln() + factor.ln_determinant() - penalised as f64 * penalty.ln();
            score.is_finite().then_some((score, weights))
        });
        curve.weights = fits.min_by(|a, b| a.0.total_cmp(&b.0))?.1;
        Some(curve)
    }

    /// The first and last tabulated positions.
    pub fn range(&self) -> (f64, f64) {
        (self.start, self.start + self.spacing * (self.weights.len() + 1 - ORDER) as f64)
    }

    fn locate(&self, z: f64) -> (usize, f64) {
        let x = (z - self.start) / self.spacing;
        let interval = (x.max(0.0) as usize).min(self.weights.len() - ORDER);
        (interval, (x - interval as f64).clamp(0.0, 1.0))
    }

    /// The value and two derivatives at `z`, or at the nearer end if `z` is outside the table.
    pub fn at(&self, z: f64) -> Field {
        let (first, x) = self.locate(z);
        let [potential, gradient, curvature] =
            basis(x).map(|row| row.iter().zip(&self.weights[first..]).map(|(b, w)| b * w).sum::<f64>());
        Field { potential, gradient: gradient / self.spacing, curvature: curvature / self.spacing.powi(2) }
    }
}

/// The six uniform quintic B-splines that cover `x` in [0, 1], and their first two derivatives.
fn basis(x: f64) -> [[f64; ORDER]; 3] {
    const POWERS: [[f64; ORDER]; ORDER] = [
        [1.0, -5.0, 10.0, -10.0, 5.0, -1.0],
        [26.0, -50.0, 20.0, 20.0, -20.0, 5.0],
        [66.0, 0.0, -60.0, 0.0, 30.0, -10.0],
        [26.0, 50.0, 20.0, -20.0, -20.0, 10.0],
        [1.0, 5.0, 10.0, 10.0, 5.0, -5.0],
        [0.0, 0.0, 0.0, 0.0, 0.0, 1.0],
    ];
    let mut rows = [[0.0; ORDER]; 3];
    for (j, powers) in POWERS.iter().enumerate() {
        let (mut value, mut slope, mut bend) = (0.0, 0.0, 0.0);
        for coefficient in powers.iter().rev() {
            (value, slope, bend) = (value * x + coefficient / 120.0, slope * x + value, bend * x + 2.0 * slope);
        }
        (rows[0][j], rows[1][j], rows[2][j]) = (value, slope, bend);
    }
    rows
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noise_does_not_ruin_the_second_derivative() {
        let positions: Vec<f64> = (-200..=200).map(|i| 5.0 * f64::from(i)).collect();
        let bump = |z: f64| (-(z / 200.0).powi(2)).exp();
        // Differencing this scatter would give errors as large as the peak curvature of 5e-5.
        let scatter = |z: f64| 1e-3 * ((z * 12.9898).sin() * 43758.5453).fract().abs() - 5e-4;
        for (noise, allowed) in [(0.0, 1e-9), (1.0, 1.5e-6)] {
            let values: Vec<f64> = positions.iter().map(|&z| bump(z) + noise * scatter(z)).collect();
            let curve = SmoothCurve::fit(&positions, &values).unwrap();
            for z in (-60..=60).map(|i| 10.3 * f64::from(i)) {
                let exact = bump(z) * (4.0 * z * z / 200f64.powi(4) - 2.0 / 200f64.powi(2));
                assert!((curve.at(z).curvature - exact).abs() < allowed, "noise {noise} at {z}");
            }
        }
    }
}
