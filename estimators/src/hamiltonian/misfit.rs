//! How much worse than noise a rough model fits some rows. The search and the tracker both steer by it.

use crate::goodness::Datum;

/// A miss of four error bars. Where outliers are expected, none counts for more than this.
pub(super) const WORST_MISS: f64 = 16.0;

/// What a model is forgiven.
#[derive(Clone, Copy, Debug)]
pub(super) struct Leniency {
    /// It may miss populations by this much while it is on the right track.
    pub slack: f64,
    /// The most that one row's squared miss counts for.
    pub worst_miss: f64,
    /// The variance of that miss over its mean. It is 2 for a Gaussian, and more for a few counts.
    pub miss_variance: f64,
}

/// Σ(miss² − noise's variance)/(variance + slack²), and the variance that noise alone gives that sum.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Misfit {
    pub excess: f64,
    pub variance: f64,
    pub rows: f64,
}

impl Misfit {
    pub fn add(&mut self, datum: &Datum, expected: f64, leniency: Leniency) {
        let scale = 1.0 / (datum.safe_variance(expected) + leniency.slack * leniency.slack);
        let share = datum.variance(expected) * scale;
        self.excess += ((datum.value - expected).powi(2) * scale).min(leniency.worst_miss) - share;
        self.variance += leniency.miss_variance * share;
        self.rows += 1.0;
    }
}
