//! Running statistics of a campaign. The order of adding fixes every bit.

use super::learning::{FateTally, Fates};
use crate::experiments::design::PARTED;
use crate::metrics::{Metric, Metrics, evaluate};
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
    /// For a learning run: whether it was refused before any shot.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub is_refused: Option<bool>,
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
    bias: Moments,
    rms: Moments,
    over_limit: Moments,
    pull_mean: Moments,
    pull_rms: Moments,
    coverage_68: Moments,
    coverage_95: Moments,
    histogram: [u64; PULL_BINS],
}

impl QuantityTally {
    fn add(&mut self, score: &Score) {
        self.points += score.points as u64;
        self.bias.add(score.bias);
        self.rms.add(score.rms);
        score.over_limit.into_iter().for_each(|ratio| self.over_limit.add(ratio));
        let Some(pulls) = &score.pulls else { return };
        let [within_68, within_95] = pulls.covered;
        self.pull_mean.add(pulls.mean);
        self.pull_rms.add(pulls.rms);
        self.coverage_68.add(within_68);
        self.coverage_95.add(within_95);
        self.histogram.iter_mut().zip(pulls.histogram).for_each(|(total, count)| *total += count);
    }

    fn summary(&self) -> Quantity {
        Quantity {
            name: self.name.clone(),
            bias: self.bias.mean,
            bias_err: self.bias.sd / (self.bias.runs as f64).sqrt(),
            rms_error: self.rms.rms().unwrap_or_default(),
            error_over_limit: self.over_limit.rms(),
            pull_mean: self.pull_mean.mean_if_any(),
            pull_rms: self.pull_rms.rms(),
            coverage_68: self.coverage_68.mean_if_any(),
            coverage_68_interval: self.coverage_68.binomial_interval(self.points),
            coverage_95: self.coverage_95.mean_if_any(),
            coverage_95_interval: self.coverage_95.binomial_interval(self.points),
            pull_histogram: self.histogram.to_vec(),
        }
    }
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
    /// The share of labs in which every split parts its ions, and they keep their order.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parted_fraction: Option<f64>,
    /// Its 95% interval.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parted_fraction_interval: Option<[f64; 2]>,
    /// What became of the labs, if they learn.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub learning: Option<Fates>,
    /// Each estimated quantity, the main one first.
    pub quantities: Vec<Quantity>,
    /// Each metric of the runs.
    pub metrics: BTreeMap<String, Moments>,
}

pub(crate) const CAMPAIGN_METRICS: &[Metric<Summary>] = &[
    Metric::new("failure_fraction", "The share of runs with a bad verdict, a failed gate or an error", |summary| {
        Some(summary.failures as f64 / summary.runs as f64)
    }),
    Metric::new(
        "confidently_wrong",
        "The number of runs called `ok` that the truth contradicts. Unless it has a gate, it must be 0",
        |summary| Some(summary.confidently_wrong as f64),
    ),
    Metric::new(
        "parted_fraction",
        "The share of labs in which every split parts its ions, and they keep their order",
        |summary| summary.parted_fraction,
    ),
    Metric::new(
        "learned_fraction",
        "The share of learning runs that end `ok`, and truly within their goal",
        |summary| Some(summary.learning.as_ref()?.learned as f64 / summary.runs as f64),
    ),
    Metric::new(
        "failed_after_shots_fraction",
        "The share of learning runs that are not refused before any shot, and do not end `ok`",
        |summary| Some(summary.learning.as_ref()?.failed_after_shots as f64 / summary.runs as f64),
    ),
    Metric::new(
        "within_forecast_fraction",
        "The share of learning runs that take at most three times the shots of their forecast",
        |summary| summary.learning.as_ref()?.within_forecast,
    ),
    Metric::new("median_shots", "The median of the shots of the learning runs", |summary| {
        summary.learning.as_ref()?.median_shots
    }),
    Metric::new("coverage_68", "The share of the main estimate's errors within one error bar", |summary| {
        summary.coverage_68
    }),
    Metric::new("coverage_95", "The share within 1.96", |summary| summary.coverage_95),
    Metric::new("error_over_limit", "The RMS over runs of the error over its Cramér-Rao bound", |summary| {
        summary.error_over_limit
    }),
    Metric::new("pull_mean", "The mean error, in error bars", |summary| summary.quantities.first()?.pull_mean),
    Metric::new("pull_rms", "The RMS error, in error bars", |summary| summary.quantities.first()?.pull_rms),
];

impl Summary {
    /// The share of labs in which a split succeeds, if there is a split.
    pub fn parted_in_words(&self) -> Option<String> {
        let (share, [low, high]) =
            (100.0 * self.parted_fraction?, self.parted_fraction_interval?.map(|end| 100.0 * end));
        Some(format!("The ions part in {share:.0}% of the labs, with a 95% interval of {low:.0} to {high:.0}%."))
    }

    /// The metrics that a campaign's gates may name.
    pub(super) fn gated_metrics(&self) -> Metrics {
        let of_runs = self.metrics.iter().flat_map(|(name, m)| {
            [("mean", m.mean), ("min", m.min), ("max", m.max)]
                .map(|(statistic, value)| (format!("{statistic}.{name}"), value))
        });
        evaluate(CAMPAIGN_METRICS, self).into_iter().chain(of_runs).collect()
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Tally {
    runs: u64,
    failures: u64,
    confidently_wrong: u64,
    /// 1 for each run that parts its ions, and 0 for any other, even if it has lost them.
    parted: Moments,
    fates: FateTally,
    quantities: Vec<QuantityTally>,
    metrics: BTreeMap<String, Moments>,
}

impl Tally {
    pub fn add(&mut self, record: &RunRecord) {
        self.runs += 1;
        self.fates.add(record);
        self.failures += u64::from(record.failure.is_some());
        self.parted.add(f64::from(record.is_ok && record.metrics.get(PARTED) == Some(&1.0)));
        let has_wrong_pulls = record.scores.first().and_then(Score::pull_rms).is_some_and(|pull| pull > WRONG_PULL);
        self.confidently_wrong += u64::from(record.is_contradicted.unwrap_or(record.is_ok && has_wrong_pulls));
        record.metrics.iter().for_each(|(name, &value)| self.metrics.entry(name.clone()).or_default().add(value));
        for score in record.scores.iter().filter(|_| record.is_ok || record.is_usable) {
            if self.quantities.iter().all(|known| known.name != score.quantity) {
                self.quantities.push(QuantityTally { name: score.quantity.clone(), ..QuantityTally::default() });
            }
            self.quantities.iter_mut().filter(|known| known.name == score.quantity).for_each(|tally| tally.add(score));
        }
    }

    pub fn summary(&self) -> Summary {
        let quantities: Vec<Quantity> = self.quantities.iter().map(QuantityTally::summary).collect();
        let main = |of: fn(&Quantity) -> Option<f64>| quantities.first().and_then(of);
        let parted = Some(self.parted).filter(|_| self.metrics.contains_key(PARTED));
        Summary {
            parted_fraction: parted.map(|parted| parted.mean),
            parted_fraction_interval: parted.and_then(|parted| parted.binomial_interval(parted.runs)),
            learning: self.fates.fates(),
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
