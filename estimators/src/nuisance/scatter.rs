//! The scatter that a model leaves: how much wider it makes the bands, and whether the curves mean anything at all.

use crate::goodness::{Datum, Pearson};

/// A misfit is gross if its RMS beyond the noise is above these shares of the contrast, in all rows or in any part.
/// Smaller ones come from faults that bend a signal. A wrong phase misses by several times as much.
const GROSS_IN_ALL: f64 = 0.035;
const GROSS_IN_A_PART: f64 = 0.06;
/// An excess counts once it is this many of its standard deviations.
const SIGNIFICANT: f64 = 2.0;
/// Residuals are not taken to be more alike than this, which widens the bands 4.4-fold.
const MOST_CORRELATION: f64 = 0.9;

/// One row after a fit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Residual<'a> {
    pub datum: Datum,
    pub expected: f64,
    /// How much it tells of Ω and of the resonance, in any units.
    pub information: [f64; 2],
    /// The parts of the scan that it is in.
    pub parts: &'a [usize],
    /// Whether its setting is next to that of the row before.
    pub continues: bool,
}

/// A weighted sum of Pearson's terms, with its mean and variance under noise alone.
#[derive(Clone, Copy, Debug, Default)]
struct Weighted {
    sum: f64,
    mean: f64,
    variance: f64,
    weights: f64,
}

impl Weighted {
    fn add(&mut self, row: &Pearson, weight: f64) {
        self.sum += weight * row.statistic();
        self.mean += weight * row.mean();
        self.variance += weight * weight * row.variance();
        self.weights += weight;
    }

    fn significant_excess(&self) -> f64 {
        (self.sum - self.mean - SIGNIFICANT * self.variance.sqrt()).max(0.0)
    }
}

/// Sums over the residuals.
#[derive(Clone, Debug)]
pub(crate) struct Scatter {
    /// Weighted by each row's information about Ω, and about the resonance.
    informative: [Weighted; 2],
    /// Weighted by each row's variance, which gives the squared misfit itself. The whole comes last.
    parts: Vec<(Weighted, f64)>,
    last: f64,
    /// Of neighbours' residuals: the weighted sum of their products, that of its variance, and that of their squares.
    products: f64,
    product_variance: f64,
    squares: f64,
}

impl Scatter {
    pub fn new(parts: usize) -> Self {
        Self {
            informative: Default::default(),
            parts: vec![Default::default(); parts + 1],
            last: 0.0,
            products: 0.0,
            product_variance: 0.0,
            squares: 0.0,
        }
    }

    pub fn add(&mut self, row: Residual) {
        let (pearson, variance) = (Pearson::of(&row.datum, row.expected), row.datum.safe_variance(row.expected));
        self.informative.iter_mut().zip(row.information).for_each(|(sum, weight)| sum.add(&pearson, weight));
        let whole = self.parts.len() - 1;
        for &part in row.parts.iter().chain([&whole]) {
            self.parts[part].0.add(&pearson, variance);
            self.parts[part].1 += 1.0;
        }
        let miss = (row.datum.value - row.expected) / variance.sqrt();
        if row.continues {
            let weight = row.information[1];
            self.products += weight * miss * self.last;
            self.product_variance += (weight * miss * self.last).powi(2);
            self.squares += weight * (miss * miss + self.last * self.last) / 2.0;
        }
        self.last = miss;
    }

    /// The variance of the residuals that matter, over that of their noise; or 1 if chance could explain it.
    ///
    /// If neighbours have the correlation ρ, their mean's variance is greater again by (1 + ρ)/(1 − ρ).
    pub fn variance_ratio(&self) -> f64 {
        let ratio = |sum: &Weighted| if sum.significant_excess() > 0.0 { sum.sum / sum.mean.max(1e-300) } else { 1.0 };
        let is_correlated = self.products > (SIGNIFICANT + 1.0) * self.product_variance.sqrt();
        let correlation = if is_correlated { (self.products / self.squares).min(MOST_CORRELATION) } else { 0.0 };
        ratio(&self.informative[0]).max(ratio(&self.informative[1])) * (1.0 + correlation) / (1.0 - correlation)
    }

    /// Whether the misfit is too large, beside a signal of this `contrast`, for the curves to be used.
    pub fn is_gross(&self, contrast: f64) -> bool {
        (0..self.parts.len()).any(|part| self.is_gross_in(part, contrast))
    }

    /// Whether the misfit is gross in one `part` of the scan.
    pub fn is_gross_in(&self, part: usize, contrast: f64) -> bool {
        let (sum, rows) = &self.parts[part];
        let allowed = contrast * if part == self.parts.len() - 1 { GROSS_IN_ALL } else { GROSS_IN_A_PART };
        sum.significant_excess() > allowed * allowed * rows
    }
}
