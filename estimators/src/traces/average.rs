//! Estimates that allow for every model which the data do not rule out.

use super::Candidate;

/// A candidate whose value is this many error bars from the best one's has found another fringe, not another model.
const APART: f64 = 6.0;
/// A mixture has longer tails than a Gaussian, so the error bar is widened until every candidate is within this many.
const ALTERNATIVE_SIGMAS: f64 = 3.5;
/// A candidate that is this much less likely than the best is ruled out.
const NEGLIGIBLE: f64 = 3e-3;

/// A value and its standard deviation.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Estimate {
    pub value: f64,
    pub err: f64,
}

impl Estimate {
    pub fn times(self, factor: f64) -> Self {
        Self { value: self.value * factor, err: self.err * factor.abs() }
    }

    /// With the longer side of its error bar, or three times the plain one if that is less.
    pub fn reciprocal(self) -> Self {
        Self { value: self.value.recip(), err: self.err / (self.value * (self.value - self.err).max(self.value / 3.0)) }
    }

    /// Of a rising function, with half its change over ± one error bar above zero.
    pub fn through(self, function: impl Fn(f64) -> f64) -> Self {
        let [low, high] = [(self.value - self.err).max(0.0), self.value + self.err].map(&function);
        let value = function(self.value);
        Self { value, err: (high - value).max((high - low) / 2.0) }
    }

    pub fn is_above_zero(&self, sigmas: f64) -> bool {
        self.value > sigmas * self.err
    }

    /// As a result's two fields.
    pub fn parts(estimate: Option<Self>) -> (Option<f64>, Option<f64>) {
        estimate
            .filter(|found| found.value.is_finite() && found.err.is_finite())
            .map(|found| (found.value, found.err))
            .unzip()
    }
}

/// Fitted models with their probabilities, the likeliest first.
pub(crate) struct Candidates<S> {
    weighted: Vec<(f64, Candidate<S>)>,
    /// The factor on each one's error bars.
    pub widening: f64,
}

impl<S> Candidates<S> {
    /// `None` if there are none. Scatter beyond the noise weakens the evidence, as it widens the error bars.
    pub fn new(candidates: Vec<Candidate<S>>, widening: f64) -> Option<Self> {
        let ln_weight = |candidate: &Candidate<S>| candidate.ln_weight(widening * widening);
        let best = candidates.iter().map(ln_weight).reduce(f64::max)?;
        let total: f64 = candidates.iter().map(|candidate| (ln_weight(candidate) - best).exp()).sum();
        let mut weighted: Vec<_> =
            candidates.into_iter().map(|each| ((ln_weight(&each) - best).exp() / total, each)).collect();
        weighted.sort_by(|a, b| ln_weight(&b.1).total_cmp(&ln_weight(&a.1)));
        Some(Self { weighted, widening })
    }

    pub fn best(&self) -> &Candidate<S> {
        &self.weighted[0].1
    }

    pub fn chance_that(&self, is_so: impl Fn(&Candidate<S>) -> bool) -> f64 {
        self.weighted.iter().filter(|(_, candidate)| is_so(candidate)).map(|(weight, _)| weight).sum()
    }

    /// The estimate of the likeliest candidate that has a `quantity`, if that is nearly sure to be there.
    pub fn if_seen(&self, quantity: impl Fn(&Candidate<S>) -> Option<Estimate>) -> Option<Estimate> {
        /// As in the other fits, odds of 50 to 1.
        const SEEN: f64 = 0.98;
        (self.chance_that(|candidate| quantity(candidate).is_some()) > SEEN).then(|| self.average(quantity))?
    }

    /// Each candidate with its probability, the likeliest first.
    pub fn iter(&self) -> impl Iterator<Item = (f64, &Candidate<S>)> {
        self.weighted.iter().map(|(chance, found)| (*chance, found))
    }

    /// The average of a `quantity`, with an error bar that also covers each candidate which `is_wider`: one that frees what the
    /// others assume. Evidence favours the plainer model even where the data could not have shown it to be wrong.
    pub fn covering(
        &self,
        quantity: impl Fn(&Candidate<S>) -> Option<Estimate>,
        is_wider: impl Fn(&S) -> bool,
    ) -> Option<Estimate> {
        let Estimate { value, err } = self.average(&quantity)?;
        // Half of the wider fit's variance is taken to be the noise that both share, which their difference shows again.
        let reach = |other: Estimate| (other.err * self.widening / std::f64::consts::SQRT_2).hypot(other.value - value);
        Some(Estimate { value, err: self.as_good(is_wider).filter_map(quantity).map(reach).fold(err, f64::max) })
    }

    /// The candidates of some kind that fit as well as the best, whatever their evidence.
    pub fn as_good(&self, is_of_the_kind: impl Fn(&S) -> bool) -> impl Iterator<Item = &Candidate<S>> {
        /// In log-likelihood.
        const AS_WELL: f64 = 2.0;
        let most = self.best().cost + AS_WELL * self.widening.powi(2);
        self.iter().map(|(_, found)| found).filter(move |found| found.cost < most && is_of_the_kind(&found.shape))
    }

    /// The mean of a `quantity` over the candidates that have it, with the variance Σ p·(σ² + (value − mean)²).
    pub fn average(&self, quantity: impl Fn(&Candidate<S>) -> Option<Estimate>) -> Option<Estimate> {
        let widened = |found: Estimate| Estimate { err: found.err * self.widening, ..found };
        let ln_weight = |candidate: &Candidate<S>| candidate.ln_weight(self.widening.powi(2));
        let mut ranked = self.iter().map(|(_, found)| found);
        let (most, best) = ranked.find_map(|found| Some((ln_weight(found), widened(quantity(found)?))))?;
        let likely =
            ranked.map(|found| ((ln_weight(found) - most).exp(), found)).take_while(|(weight, _)| *weight > NEGLIGIBLE);
        let all = [(1.0, best)]
            .into_iter()
            .chain(likely.filter_map(|(weight, found)| Some((weight, widened(quantity(found)?)))));
        let (near, alternatives): (Vec<_>, Vec<_>) =
            all.partition(|(_, found)| (found.value - best.value).abs() <= APART * found.err.hypot(best.err));
        let total: f64 = near.iter().map(|(weight, _)| weight).sum();
        let mean =
            |of: &dyn Fn(&Estimate) -> f64| near.iter().map(|(weight, found)| weight / total * of(found)).sum::<f64>();
        let value = mean(&|found| found.value);
        let err = mean(&|found| found.err.powi(2) + (found.value - value).powi(2)).sqrt();
        let reach = |(weight, other): &(f64, Estimate)| {
            (other.value - value).abs() * (weight / (weight + total)).sqrt().max(ALTERNATIVE_SIGMAS.recip())
        };
        Some(Estimate { value, err: alternatives.iter().chain(&near).map(reach).fold(err, f64::max) })
    }
}
