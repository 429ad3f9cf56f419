//! The quartic term through a split or a merge.
//!
//! It rises from that of the first well to the strongest that the limits allow, long before the critical point. Once the
//! ions are so far apart that it would make their wells stiffer than asked for, it gives way.
//!
//! "The strongest" is a share of the most that any voltages give at the critical point. That sets a price: what a little
//! more of it is worth in volts. The same price then holds at every distance, so that the voltages change smoothly. A fixed
//! share would throw the electrodes that hardly help from one limit to the other, just when the ions are held most softly.

use super::{Pair, Shape};
use crate::design::DesignError;
use crate::design::cost::{PERCENT_PER_CURVATURE, Term};
use crate::design::statics::Statics;
use iontwin_hardware_models::series::{interpolate, linspace};
use iontwin_hardware_models::{IonConfiguration, Parting};

/// The critical point is looked for at this many even times, and the price among as many.
const TRIALS: usize = 20;
/// The term is reached at this opening, when the ions have gone 3% of their way.
const RISEN: f64 = 0.3;
/// From this opening on, when they have gone two thirds, the wells are brought to their last frequency.
const SETTLING: f64 = 0.7;
/// A price is what the excess of every channel at its limit is worth, over the cost of those voltages. At the highest, a
/// channel is left short of its limit only if it adds under a thousandth.
const PRICES: [f64; 2] = [0.01, 100.0];
/// A square whose target is this many times out of reach pulls evenly, as the objective of a linear program does.
const OUT_OF_REACH: f64 = 100.0;
/// The electrodes must also hold the ions in place, so they give about this share of that excess.
const USUAL_SHARE: f64 = 0.3;
/// Until the wells settle, the excess matters this much less than a well's frequency does, and so gives way to smoothness.
const EARLY_FIRMNESS: f64 = 0.01;

/// Goes from 0 to 1 with its `share` of the way, and starts and stops with no jump in its first two derivatives.
pub(super) fn smooth_step(share: f64) -> f64 {
    let s = share.clamp(0.0, 1.0);
    s.powi(3) * (10.0 - 15.0 * s + 6.0 * s * s)
}

/// An `excess` that is well below a `well`'s curvature stays as it is, and a larger one levels off at that.
fn levelled(excess: f64, well: f64) -> f64 {
    excess / (1.0 + (excess.max(0.0) / well).powi(4)).powf(0.25)
}

/// The plan of the quartic term for one parting.
pub(in crate::design) struct Quartic {
    pub parting: Parting,
    /// At each of its samples, the excess that the price gives.
    strong: Vec<f64>,
    /// The excess over d², and the imbalance over d, of the well in which the ions are joined.
    first: Shape,
    /// The last wells' excess over that which the price would give there, and their imbalance.
    last: Shape,
}

impl Pair<'_> {
    /// The excess if every channel were at whichever of its limits adds to it.
    fn utmost(&self, statics: &Statics) -> f64 {
        let parts = self.unit_shapes().zip(&statics.within);
        parts.map(|(unit, limits)| unit.excess.abs() * (limits.max_v - limits.min_v) / 2.0).sum()
    }

    /// About the excess that it has in a split.
    fn usual_excess(&self, statics: &Statics) -> f64 {
        levelled(USUAL_SHARE * self.utmost(statics), self.well).max(f64::EPSILON * self.well)
    }

    /// `weight`·(the error of one `part` of its shape, as percent of frequency at this `curvature`)².
    fn percent_term(&self, part: fn(Shape) -> f64, wanted: Shape, curvature: f64, weight: f64) -> Term {
        // The two parts together then weigh as the two ions' own frequencies do once they have parted.
        self.shape_term(part, part(wanted), curvature / PERCENT_PER_CURVATURE, 2.0 * weight)
    }

    fn terms_but_the_excess(&self, wanted: Shape, statics: &Statics, plan: usize) -> Vec<Term> {
        let (excess, request) = (self.usual_excess(statics), &statics.request);
        let mut terms = self.place_terms(self.secant() + excess, request, plan);
        // While the ions are close this goes as their distance, and so asks the same of the cubic term throughout.
        // That must be small, or one ion is left with no well.
        let scale = excess * (1.0 + statics.apparatus.trap.size() / self.distance);
        terms.push(self.percent_term(|shape| shape.imbalance, wanted, scale, request.weights.frequency));
        terms
    }

    /// Those whose minimum has as much excess as is worth this `price`.
    fn priced_terms(&self, price: f64, statics: &Statics, plan: usize) -> Vec<Term> {
        let at_the_limits: f64 = statics.within.iter().map(|limits| (limits.max_v - limits.min_v).powi(2) / 4.0).sum();
        let weight = price * statics.request.weights.default * at_the_limits / (2.0 * OUT_OF_REACH);
        let utmost = self.utmost(statics).max(f64::MIN_POSITIVE);
        let mut terms = self.terms_but_the_excess(Shape::default(), statics, plan);
        terms.push(self.shape_term(|shape| shape.excess, OUT_OF_REACH * utmost, utmost, weight));
        terms
    }
}

/// The search for the quartic term of one parting.
struct Search<'a> {
    statics: &'a Statics<'a>,
    configuration: &'a IonConfiguration<'a>,
    parting: &'a Parting,
    /// What all other wells ask at a sample.
    others: &'a (dyn Fn(usize) -> Vec<Term> + Sync),
}

impl Search<'_> {
    fn pair(&self, sample: usize) -> Pair<'_> {
        Pair::new(self.statics.apparatus, self.configuration, self.parting.plan, sample)
    }

    /// The excess at each of these `samples`, at the `price` for its place in the list.
    fn excesses(&self, samples: &[usize], price: impl Fn(usize) -> f64 + Sync) -> Result<Vec<f64>, DesignError> {
        let pairs: Vec<Pair> = samples.iter().map(|&sample| self.pair(sample)).collect();
        let terms = |index: usize| {
            let own = pairs[index].priced_terms(price(index), self.statics, self.parting.plan);
            own.into_iter().chain((self.others)(samples[index])).collect()
        };
        let volts = self.statics.solve(samples, terms)?;
        Ok(pairs.iter().zip(volts).map(|(pair, volts)| pair.shape(&volts).excess).collect())
    }

    /// The sample at which the ions are held most softly, even by the most that the limits allow.
    fn critical_sample(&self) -> Result<usize, DesignError> {
        let (first, last) = self.parting.samples().into_inner();
        let samples: Vec<usize> =
            linspace(first as f64, last as f64, TRIALS).into_iter().map(|sample| sample as usize).collect();
        let excesses = self.excesses(&samples, |_| PRICES[1])?;
        let curvatures =
            samples.iter().zip(excesses).map(|(&sample, excess)| (sample, self.pair(sample).secant() + excess));
        let (sample, curvature) = curvatures.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
        (curvature > 0.0).then_some(sample).ok_or_else(|| DesignError::Impossible {
            time_us: sample as f64 * self.statics.apparatus.awg.sample_period,
            shortfall: format!("no voltages within the limits hold two ions {:.1} µm apart", self.pair(sample).distance),
            cause: "A double well needs an electrode between the ions, and one or two on each side. Choose another `at_um` or a shorter `distance_um`, wire more electrodes apart (`nominal.trap.channels`), or raise `nominal.awg.range_v`".into(),
        })
    }

    fn price(&self) -> Result<f64, DesignError> {
        let logarithms = linspace(PRICES[0].ln(), PRICES[1].ln(), TRIALS);
        let excesses = self.excesses(&[self.critical_sample()?; TRIALS], |trial| logarithms[trial].exp())?;
        Ok(interpolate(&excesses, &logarithms, self.statics.request.quartic_share * excesses[TRIALS - 1]).exp())
    }
}

impl Quartic {
    /// For a `parting`, while the other wells ask for `others` at each sample.
    pub fn new(
        statics: &Statics,
        configuration: &IonConfiguration,
        parting: &Parting,
        others: &(dyn Fn(usize) -> Vec<Term> + Sync),
    ) -> Result<Self, DesignError> {
        let search = Search { statics, configuration, parting, others };
        let price = search.price()?;
        let strong = search.excesses(&Vec::from_iter(parting.samples()), |_| price)?;
        let (joined, apart) = (search.pair(parting.joined), search.pair(parting.apart));
        let in_one_well =
            |_| joined.terms(&statics.request, parting.plan).into_iter().chain(others(parting.joined)).collect();
        let (first, last) =
            (joined.shape(&statics.solve(&[parting.joined], in_one_well)?[0]), apart.shape_of_two_wells());
        let reached = levelled(strong[parting.apart - parting.samples().start()], apart.well);
        Ok(Self {
            parting: parting.clone(),
            strong,
            first: Shape {
                excess: first.excess / joined.distance.powi(2),
                imbalance: first.imbalance / joined.distance,
            },
            last: Shape { excess: last.excess / reached, ..last },
        })
    }

    /// What a `pair` asks of the electrodes at a `sample` with this `opening`.
    pub fn terms(&self, pair: &Pair, sample: usize, opening: f64, statics: &Statics) -> Vec<Term> {
        let (risen, settled) = (smooth_step(opening / RISEN), smooth_step((opening - SETTLING) / (1.0 - SETTLING)));
        let early = (1.0 - risen) * self.first.excess * pair.distance.powi(2);
        let strong = risen * levelled(self.strong[sample - self.parting.samples().start()], pair.well);
        let wanted = Shape {
            excess: early + strong * (1.0 + settled * (self.last.excess - 1.0)),
            imbalance: (1.0 - risen) * self.first.imbalance * pair.distance + settled * self.last.imbalance,
        };
        let firmness = EARLY_FIRMNESS.powf(1.0 - settled);
        let mut terms = pair.terms_but_the_excess(wanted, statics, self.parting.plan);
        let weight = firmness * statics.request.weights.frequency;
        terms.push(pair.percent_term(|shape| shape.excess, wanted, pair.usual_excess(statics), weight));
        terms
    }
}
