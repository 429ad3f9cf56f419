//! Running statistics of a campaign. Memory does not grow with the runs, and the order of adding fixes every bit.

use crate::gates::Metrics;
use crate::score::{PULL_BINS, Score, WRONG_PULL};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// What is kept of one run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct RunRecord {
    pub index: u64,
    pub seed: u64,
    pub is_ok: bool,
    /// Whether it marks anything observable, and so counts towards the coverage even if it is not `ok`.
    #[serde(default)]
    pub is_usable: bool,
    /// Whether the truth contradicts its `ok`. A shard that does not say is judged by its pulls.
    pub is_contradicted: Option<bool>,
    /// Why it failed, and the command that shows it.
    pub failure: Option<(String, String)>,
    pub metrics: Metrics,
    pub scores: Vec<Score>,
}

/// A metric over the runs that gave it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct Moments {
    pub runs: u64,
    pub mean: f64,
    /// The sample standard deviation.
    pub sd: f64,
    pub min: f64,
    pub max: f64,
}

impl Moments {
    /// Welford's update.
    fn add(&mut self, value: f64) {
        let (before, step) = (self.runs as f64, value - self.mean);
        (self.min, self.max) = if self.runs == 0 { (value, value) } else { (self.min.min(value), self.max.max(value)) };
        self.runs += 1;
        self.mean += step / (before + 1.0);
        self.sd = ((self.sd * self.sd * (before - 1.0).max(0.0) + step * (value - self.mean)) / before.max(1.0)).sqrt();
    }

    fn mean_if_any(&self) -> Option<f64> {
        (self.runs > 0).then_some(self.mean)
    }

    fn rms(&self) -> Option<f64> {
        self.mean_if_any().map(|mean| mean.hypot(self.sd * (1.0 - 1.0 / self.runs as f64).sqrt()))
    }

    /// Wilson's 95% interval on a share, of which each run gave its own over `points` in all.
    ///
    /// A run's points are correlated, so the number of trials is the one that explains the scatter between runs.
    fn binomial_interval(&self, points: u64) -> Option<[f64; 2]> {
        const Z: f64 = 1.96;
        let (share, runs) = (self.mean_if_any()?, self.runs as f64);
        let trials = if self.sd > 0.0 {
            (share * (1.0 - share) * runs / (self.sd * self.sd)).clamp(runs, (points as f64).max(runs))
        } else {
            runs
        };
        let reach = Z * (share * (1.0 - share) / trials + Z * Z / (4.0 * trials * trials)).sqrt();
        Some(
            [-reach, reach]
                .map(|reach| ((share + Z * Z / (2.0 * trials) + reach) / (1.0 + Z * Z / trials)).clamp(0.0, 1.0)),
        )
    }
}

/// How well one quantity was estimated, over the runs that are `ok` or mark anything observable. Each run counts equally.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Quantity {
    /// Its name, with its unit.
    pub name: String,
    /// The mean error.
    pub bias: f64,
    /// The error of that mean.
    pub bias_err: f64,
    /// The RMS error.
    pub rms_error: f64,
    /// The RMS of each run's error over its Cramér-Rao bound.
    pub error_over_limit: Option<f64>,
    /// The mean error in error bars.
    pub pull_mean: Option<f64>,
    /// The RMS error in error bars.
    pub pull_rms: Option<f64>,
    /// The share of errors within one error bar.
    pub coverage_68: Option<f64>,
    /// Its 95% interval.
    pub coverage_68_interval: Option<[f64; 2]>,
    /// The share within 1.96.
    pub coverage_95: Option<f64>,
    /// Its 95% interval.
    pub coverage_95_interval: Option<[f64; 2]>,
    /// Counts of pulls in bins of ½ from −4 to 4. The outer two take all beyond.
    pub pull_histogram: Vec<u64>,
}

#[derive(Clone, Debug, Default)]
struct QuantityTally {
    name: String,
    points: u64,
    /// The bias, the RMS, the error over the limit, the pulls' mean and RMS, and the two coverages.
    moments: [Moments; 7],
    histogram: [u64; PULL_BINS],
}

/// The statistics of some runs. The coverage and the error over the limit are those of the main quantity.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The number of runs.
    pub runs: u64,
    /// How many had a bad verdict, a failed gate or an error.
    pub failures: u64,
    /// How many were called `ok` while the truth contradicts that.
    pub confidently_wrong: u64,
    /// The share of errors within one error bar.
    pub coverage_68: Option<f64>,
    /// The share within 1.96.
    pub coverage_95: Option<f64>,
    /// The RMS error over the Cramér-Rao bound.
    pub error_over_limit: Option<f64>,
    /// Each estimated quantity, the main one first.
    pub quantities: Vec<Quantity>,
    /// Each metric of the runs.
    pub metrics: BTreeMap<String, Moments>,
}

impl Summary {
    /// The metrics that a campaign's gates may name.
    pub(super) fn gated_metrics(&self) -> Metrics {
        let main = self.quantities.first();
        let own = [
            ("failure_fraction", Some(self.failures as f64 / self.runs as f64)),
            ("confidently_wrong", Some(self.confidently_wrong as f64)),
            ("coverage_68", self.coverage_68),
            ("coverage_95", self.coverage_95),
            ("error_over_limit", self.error_over_limit),
            ("pull_mean", main.and_then(|main| main.pull_mean)),
            ("pull_rms", main.and_then(|main| main.pull_rms)),
        ];
        let of_runs = self.metrics.iter().flat_map(|(name, m)| {
            [("mean", m.mean), ("min", m.min), ("max", m.max)]
                .map(|(statistic, value)| (format!("{statistic}.{name}"), value))
        });
        crate::gates::finite(own).into_iter().chain(of_runs).collect()
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Tally {
    runs: u64,
    failures: u64,
    confidently_wrong: u64,
    quantities: Vec<QuantityTally>,
    metrics: BTreeMap<String, Moments>,
}

impl Tally {
    pub fn add(&mut self, record: &RunRecord) {
        self.runs += 1;
        self.failures += u64::from(record.failure.is_some());
        let has_wrong_pulls = record.scores.first().and_then(Score::pull_rms).is_some_and(|pull| pull > WRONG_PULL);
        self.confidently_wrong += u64::from(record.is_contradicted.unwrap_or(record.is_ok && has_wrong_pulls));
        record.metrics.iter().for_each(|(name, &value)| self.metrics.entry(name.clone()).or_default().add(value));
        for score in record.scores.iter().filter(|_| record.is_ok || record.is_usable) {
            let index =
                self.quantities.iter().position(|known| known.name == score.quantity).unwrap_or(self.quantities.len());
            self.quantities.extend(
                (index == self.quantities.len())
                    .then(|| QuantityTally { name: score.quantity.clone(), ..QuantityTally::default() }),
            );
            let (tally, pulls) = (&mut self.quantities[index], score.pulls.as_ref());
            let values = [
                Some(score.bias),
                Some(score.rms),
                score.over_limit,
                pulls.map(|p| p.mean),
                pulls.map(|p| p.rms),
                pulls.map(|p| p.covered[0]),
                pulls.map(|p| p.covered[1]),
            ];
            tally
                .moments
                .iter_mut()
                .zip(values)
                .for_each(|(moments, value)| value.into_iter().for_each(|value| moments.add(value)));
            tally
                .histogram
                .iter_mut()
                .zip(pulls.into_iter().flat_map(|pulls| pulls.histogram))
                .for_each(|(total, count)| *total += count);
            tally.points += score.points as u64;
        }
    }

    pub fn summary(&self) -> Summary {
        let quantity = |QuantityTally {
                            name,
                            points,
                            moments: [bias, rms, over_limit, pull_mean, pull_rms, within_68, within_95],
                            histogram,
                        }: &QuantityTally| Quantity {
            name: name.clone(),
            bias: bias.mean,
            bias_err: bias.sd / (bias.runs as f64).sqrt(),
            rms_error: rms.rms().unwrap_or_default(),
            error_over_limit: over_limit.rms(),
            pull_mean: pull_mean.mean_if_any(),
            pull_rms: pull_rms.rms(),
            coverage_68: within_68.mean_if_any(),
            coverage_68_interval: within_68.binomial_interval(*points),
            coverage_95: within_95.mean_if_any(),
            coverage_95_interval: within_95.binomial_interval(*points),
            pull_histogram: histogram.to_vec(),
        };
        let quantities: Vec<Quantity> = self.quantities.iter().map(quantity).collect();
        let main = |of: fn(&Quantity) -> Option<f64>| quantities.first().and_then(of);
        Summary {
            runs: self.runs,
            failures: self.failures,
            confidently_wrong: self.confidently_wrong,
            coverage_68: main(|main| main.coverage_68),
            coverage_95: main(|main| main.coverage_95),
            error_over_limit: main(|main| main.error_over_limit),
            metrics: self.metrics.clone(),
            quantities,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn moments_and_intervals_match_the_textbook() {
        let mut moments = Moments::default();
        (0..100).for_each(|run| moments.add(f64::from(run < 80)));
        assert!((moments.mean - 0.8).abs() < 1e-12 && (moments.sd - (16.0f64 / 99.0).sqrt()).abs() < 1e-12);
        assert!((moments.rms().unwrap() - 0.8f64.sqrt()).abs() < 1e-12);
        let [low, high] = moments.binomial_interval(100).unwrap();
        assert!((low - 0.7112).abs() < 1e-4 && (high - 0.8666).abs() < 1e-4);
    }
}
