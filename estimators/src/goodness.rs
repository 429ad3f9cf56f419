//! The likelihood of one row, and a goodness-of-fit test that holds at any number of shots.

use crate::{Assessment, Verdict};
use iontwin_lab::{Outcome, Row};
use statrs::distribution::{ChiSquared, ContinuousCDF, Normal};

/// The share of fits of a right model that are called `poor-fit`. A campaign of thousands should seldom see one.
pub(crate) const FALSE_ALARMS: f64 = 1e-4;
/// The share of false alarms in fits to a handful of points, whose test has little power to spare.
pub(crate) const FALSE_ALARMS_OF_SMALL_FITS: f64 = 1e-3;
/// A search is steered by a misfit only beyond this many standard deviations of what noise gives.
pub(crate) const MISFIT_SIGMAS: f64 = 5.0;
/// Predicted chances are kept this far from 0 and 1, so that the likelihood stays finite.
pub(crate) const TINY_CHANCE: f64 = 1e-10;
/// Added to each count's variance. Without it, one stray count where none is expected would swamp χ².
const VARIANCE_FLOOR: f64 = 0.25;

/// However many parameters there are, this share of the statistic is taken to be left.
const LEAST_LEFT: f64 = 0.02;
/// Rows that seldom see a count have heavy tails, which would spoil the Gaussian test of runs. So it takes only those
/// whose variance is this share of the floored one, and only if they make about this many pairs.
const GAUSSIAN_SHARE: f64 = 0.7;
const FEWEST_PAIRS: f64 = 30.0;

/// A row's outcome, as the likelihood sees it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Datum {
    /// The fraction of +1 outcomes, or an analogue value.
    pub value: f64,
    /// The shots, or the inverse variance.
    pub weight: f64,
    pub is_binomial: bool,
}

impl Datum {
    pub fn new(row: &Row) -> Self {
        match row.outcome {
            Outcome::Count(_) => Self { value: row.value(), weight: row.setting.shots.into(), is_binomial: true },
            Outcome::Signal { value, err } => Self { value, weight: err.powi(-2), is_binomial: false },
        }
    }

    /// The variance of the value, if its mean is `expected`.
    pub fn variance(&self, expected: f64) -> f64 {
        let p = expected.clamp(TINY_CHANCE, 1.0 - TINY_CHANCE);
        if self.is_binomial { p * (1.0 - p) / self.weight } else { 1.0 / self.weight }
    }

    /// The variance with its floor, so that it is safe to divide by.
    pub fn safe_variance(&self, expected: f64) -> f64 {
        self.variance(expected) + if self.is_binomial { VARIANCE_FLOOR / self.weight.powi(2) } else { 0.0 }
    }

    /// A Gaussian stand-in, with the variance of the measured fraction moved one count in from 0 and 1.
    pub fn with_measured_variance(&self) -> Self {
        let smoothed = (self.value * self.weight + 1.0) / (self.weight + 2.0);
        Self { value: self.value, weight: 1.0 / self.variance(smoothed), is_binomial: false }
    }

    /// Minus the log-likelihood, less a constant.
    pub fn cost(&self, expected: f64) -> f64 {
        if !self.is_binomial {
            return 0.5 * self.weight * (self.value - expected).powi(2);
        }
        let p = expected.clamp(TINY_CHANCE, 1.0 - TINY_CHANCE);
        -self.weight * (self.value * p.ln() + (1.0 - self.value) * (1.0 - p).ln())
    }
}

/// A row's misfit in standard deviations, as the goodness-of-fit test sees it.
pub fn residual(row: &Row, expected: f64) -> f64 {
    (row.value() - expected) / error_bar(row, expected)
}

/// The standard deviation that [`residual`] divides by.
pub fn error_bar(row: &Row, expected: f64) -> f64 {
    Datum::new(row).safe_variance(expected).sqrt()
}

/// Pearson's statistic over some rows, with its exact first three cumulants.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Pearson {
    statistic: f64,
    cumulants: [f64; 3],
    /// The sum of each row's expected share, squared.
    squared_shares: f64,
}

impl Pearson {
    pub fn of(datum: &Datum, expected: f64) -> Self {
        let (variance, safe) = (datum.variance(expected), datum.safe_variance(expected));
        let (statistic, share) = ((datum.value - expected).powi(2) / safe, variance / safe);
        let mut cumulants = [share, 2.0 * share * share, 8.0 * share.powi(3)];
        if datum.is_binomial {
            // The binomial's fourth and sixth moments, beyond a Gaussian's. `unit` is one count, squared.
            let (pq, unit) = (variance * datum.weight, 1.0 / (safe * datum.weight.powi(2)));
            cumulants[1] += share * unit * (1.0 - 6.0 * pq);
            cumulants[2] += share * unit * (share * (22.0 - 112.0 * pq) + unit * (1.0 - 30.0 * pq + 120.0 * pq * pq));
        }
        Self { statistic, cumulants, squared_shares: share * share }
    }

    pub fn add(&mut self, other: &Self) {
        self.statistic += other.statistic;
        self.squared_shares += other.squared_shares;
        (0..3).for_each(|order| self.cumulants[order] += other.cumulants[order]);
    }

    /// Takes out what fitting `parameters` has absorbed.
    pub fn after_fitting(self, parameters: f64) -> Self {
        let mean = self.cumulants[0].max(1e-12);
        let left = (1.0 - parameters * self.squared_shares / (mean * mean)).max(LEAST_LEFT);
        Self { cumulants: self.cumulants.map(|cumulant| cumulant * left), ..self }
    }

    /// How far the statistic is above its mean plus `sigmas` standard deviations, or 0.
    pub fn excess(&self, sigmas: f64) -> f64 {
        (self.statistic - self.cumulants[0] - sigmas * self.cumulants[1].sqrt()).max(0.0)
    }

    pub fn statistic(&self) -> f64 {
        self.statistic
    }

    pub fn mean(&self) -> f64 {
        self.cumulants[0]
    }

    pub fn variance(&self) -> f64 {
        self.cumulants[1]
    }

    pub fn reduced(&self) -> f64 {
        self.statistic / self.cumulants[0].max(1e-12)
    }

    /// The upper tail of the shifted χ² distribution that has these cumulants.
    pub fn p_value(&self) -> f64 {
        let [mean, variance, skew] = self.cumulants;
        let freedom = (8.0 * variance.powi(3) / (skew * skew)).min(1e7);
        let x = freedom + (self.statistic - mean) * (2.0 * freedom / variance).sqrt();
        match ChiSquared::new(freedom) {
            Ok(distribution) if variance > 1e-9 && x > 0.0 && x.is_finite() => distribution.sf(x),
            _ => f64::from(self.statistic <= mean + 10.0),
        }
    }
}

impl std::iter::Sum for Pearson {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let mut total = Self::default();
        parts.for_each(|part| total.add(&part));
        total
    }
}

/// Tests a fit as a whole, in parts, and for runs of residuals. One χ² would dilute a local or a smooth misfit.
#[derive(Debug)]
pub(crate) struct Goodness {
    whole: Pearson,
    parts: Vec<Pearson>,
    /// The last residual and its expected square, within the current series.
    last: Option<(f64, f64)>,
    neighbour_products: f64,
    neighbour_variance: f64,
}

impl Goodness {
    pub fn new(parts: usize) -> Self {
        Self {
            whole: Pearson::default(),
            parts: vec![Pearson::default(); parts],
            last: None,
            neighbour_products: 0.0,
            neighbour_variance: 0.0,
        }
    }

    /// Adds a row to the whole and to some `parts`. If it `continues` a series, its residual is compared with the last.
    pub fn add(&mut self, datum: &Datum, expected: f64, parts: &[usize], continues: bool) {
        let row = Pearson::of(datum, expected);
        self.whole.add(&row);
        parts.iter().for_each(|&part| self.parts[part].add(&row));
        let share = row.cumulants[0];
        let now = (share > GAUSSIAN_SHARE).then(|| (row.statistic.sqrt().copysign(datum.value - expected), share));
        if let (Some(now), Some(last), true) = (now, self.last, continues) {
            self.neighbour_products += now.0 * last.0;
            self.neighbour_variance += now.1 * last.1;
        }
        self.last = now;
    }

    /// `ok` or `poor-fit`, after fitting `parameters`. `advice` says what a poor fit may mean.
    pub fn assess(&self, parameters: f64, false_alarms: f64, advice: &str) -> Assessment {
        let whole = self.whole.after_fitting(parameters);
        let worst_part = self.parts.iter().map(Pearson::p_value).fold(1.0, f64::min) * self.parts.len().max(1) as f64;
        let runs = if self.neighbour_variance < FEWEST_PAIRS {
            1.0
        } else {
            Normal::standard().sf(self.neighbour_products / self.neighbour_variance.sqrt())
        };
        // Half of the false alarms go to the whole, and a quarter to each of the others.
        let tests = [
            (2.0 * whole.p_value(), "the scatter is larger than the noise"),
            (4.0 * worst_part, "part of the data is missed"),
            (4.0 * runs, "neighbouring residuals lean the same way"),
        ];
        let (p_value, symptom) = tests
            .into_iter()
            .fold((1.0, ""), |worst, test| if test.0 < worst.0 && worst.0 >= false_alarms { test } else { worst });
        let chi2_reduced = whole.reduced().min(1e300);
        let (verdict, reason) = if p_value < false_alarms {
            let chance = if p_value < 1e-15 { "p < 1e-15".into() } else { format!("p = {p_value:.0e}") };
            (
                Verdict::PoorFit,
                format!(
                    "The model does not explain the data: {symptom} (reduced χ² {chi2_reduced:.2}, {chance}). {advice}"
                ),
            )
        } else {
            (Verdict::Ok, format!("The model explains the data to within the noise (reduced χ² {chi2_reduced:.2})."))
        };
        Assessment { verdict, reason, chi2_reduced, p_value, ..Assessment::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use iontwin_lab::random_stream;
    use rand_distr::{Binomial, Distribution};
    use statrs::distribution::Discrete;

    #[test]
    fn the_cumulants_are_those_of_the_binomial() {
        for (shots, p) in [(10, 0.02), (3, 0.5), (200, 0.9)] {
            let chance = |k| statrs::distribution::Binomial::new(p, shots).unwrap().pmf(k);
            let row =
                |k| Pearson::of(&Datum { value: k as f64 / shots as f64, weight: shots as f64, is_binomial: true }, p);
            let moment = |centre: f64, power| {
                (0..=shots).map(|k| chance(k) * (row(k).statistic - centre).powi(power)).sum::<f64>()
            };
            let mean = moment(0.0, 1);
            for (summed, closed) in [mean, moment(mean, 2), moment(mean, 3)].into_iter().zip(row(0).cumulants) {
                assert!((summed - closed).abs() < 1e-8, "{shots} shots: {summed} against {closed}");
            }
        }
    }

    #[test]
    fn p_values_are_calibrated_at_few_shots_and_many() {
        for shots in [10, 10_000] {
            let mut stream = random_stream(1, "calibration", shots);
            let mut trial = || {
                let mut total = Pearson::default();
                for p in (0..100).map(|i| 1e-4 + 0.5 * (f64::from(i) / 100.0).powi(4)) {
                    let value = Binomial::new(shots, p).unwrap().sample(&mut stream) as f64 / shots as f64;
                    total.add(&Pearson::of(&Datum { value, weight: shots as f64, is_binomial: true }, p));
                }
                total.p_value()
            };
            let alarms = (0..4000).filter(|_| trial() < 0.05).count() as f64;
            assert!((alarms - 200.0).abs() < 5.0 * 190f64.sqrt(), "{alarms} alarms at {shots} shots");
        }
    }
}
