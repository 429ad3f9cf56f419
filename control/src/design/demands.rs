//! All that a request asks of the electrodes at each sample.

use super::cost::{Term, well_terms};
use super::pairs::{Held, Pair, Quartic};
use super::statics::Statics;
use super::{DesignError, Request, shortfall};
use crate::check::{Check, Origin};
use iontwin_hardware_models::series::largest;
use iontwin_hardware_models::{Apparatus, IonConfiguration, Parting};
use iontwin_lab::{ChannelLimits, Limits};
use std::f64::consts::PI;

/// The guide counts this many times as much as the default voltages, which keeps a waveform within its headroom.
const GUIDE_OVER_DEFAULT: f64 = 100.0;
/// In the middle of a split its voltages are smoothed over this share of it. Ions that are held softly feel the slightest
/// difference between the channels' filters, in proportion to how fast the voltages change.
const SMOOTHING: f64 = 0.1;

pub(super) struct Demands<'a> {
    statics: Statics<'a>,
    configuration: IonConfiguration<'a>,
    quartics: Vec<Quartic>,
    /// With a split or a merge: for each sample, the best voltages that leave some headroom.
    ///
    /// A split runs right along the limits. Drawn to these voltages it keeps to them without the slower solver.
    pub guide: Vec<Vec<f64>>,
}

impl<'a> Demands<'a> {
    pub fn new(apparatus: &'a Apparatus, limits: &'a Limits, request: &'a Request) -> Result<Self, DesignError> {
        let (statics, configuration) =
            (Statics::new(apparatus, limits, request), IonConfiguration::new(&request.wells, apparatus.ion));
        let mut demands = Self { statics, configuration, quartics: Vec::new(), guide: Vec::new() };
        let partings = demands.configuration.partings();
        for parting in &partings {
            let ends = [parting.joined, parting.apart];
            let check = Check { apparatus, limits, request, origin: Origin::Designed, delay: 0.0 };
            let at_the_ends = demands.statics.solve(&ends, |end| demands.terms(ends[end]))?;
            ends.into_iter()
                .zip(at_the_ends)
                .try_for_each(|(sample, volts)| shortfall::at_rest(&check, sample, &volts))?;
            let others =
                |sample: usize| demands.terms_of(sample, |plan| !(parting.plan..parting.plan + 2).contains(&plan));
            let quartic = Quartic::new(&demands.statics, &demands.configuration, parting, &others)?;
            demands.quartics.push(quartic);
        }
        let smoothing = |sample: usize| {
            let of = |parting: &Parting| {
                let middle = (PI * demands.configuration.opening(parting.plan, sample)).sin().powi(2);
                SMOOTHING * middle * parting.samples().count() as f64
            };
            largest(partings.iter().filter(|parting| parting.samples().contains(&sample)).map(of))
        };
        if !partings.is_empty() {
            demands.guide = demands.statics.path(smoothing, |sample| demands.terms(sample))?;
        }
        Ok(demands)
    }

    /// Whether the wells call for voltages beyond the `limits`, by a quick look at some samples.
    pub fn needs_more_than(&self, limits: &Limits) -> Result<bool, DesignError> {
        const LOOKS: usize = 300;
        let Statics { apparatus, request, .. } = &self.statics;
        let samples: Vec<usize> = (0..request.samples()).step_by(request.samples().div_ceil(LOOKS)).collect();
        let mut free = Statics::new(apparatus, limits, request);
        free.within.iter_mut().for_each(|limits| (limits.min_v, limits.max_v) = (f64::MIN, f64::MAX));
        let is_beyond = |(volts, limits): (&f64, &ChannelLimits)| !(limits.min_v..=limits.max_v).contains(volts);
        let rows = free.solve(&samples, |look| self.terms(samples[look]))?;
        Ok(rows.iter().any(|row| row.iter().zip(&limits.channels).any(is_beyond)))
    }

    /// Those of the wells whose first plan `is_wanted`.
    fn terms_of(&self, sample: usize, is_wanted: impl Fn(usize) -> bool) -> Vec<Term> {
        let (Statics { apparatus, request, .. }, configuration) = (&self.statics, &self.configuration);
        let of_a_well = |plan: usize| {
            let opening = configuration.opening(plan, sample);
            if !configuration.is_paired(plan) {
                return well_terms(apparatus, request, &request.wells[plan], sample);
            } else if opening == 1.0 {
                let curvature = apparatus.ion.curvature(request.wells[plan].frequency[sample]);
                return Held::new(apparatus, configuration, plan, sample).terms(curvature, request, plan);
            }
            let pair = Pair::new(apparatus, configuration, plan, sample);
            let is_now =
                |quartic: &&Quartic| quartic.parting.plan == plan && quartic.parting.samples().contains(&sample);
            match self.quartics.iter().find(is_now).filter(|_| opening > 0.0) {
                Some(quartic) => quartic.terms(&pair, sample, opening, &self.statics),
                None => pair.terms(request, plan),
            }
        };
        configuration
            .wells(sample)
            .into_iter()
            .map(|plans| plans.start)
            .filter(|&plan| is_wanted(plan))
            .flat_map(of_a_well)
            .collect()
    }

    pub fn terms(&self, sample: usize) -> Vec<Term> {
        let (mut terms, request) = (self.terms_of(sample, |_| true), &self.statics.request);
        let Some(guide) = self.guide.get(sample) else { return terms };
        // What the guide could not meet within its limits is no longer asked for.
        for term in &mut terms {
            term.target = term.coefficients.iter().zip(guide).map(|(coefficient, volts)| coefficient * volts).sum();
        }
        terms.extend(guide.iter().zip(&request.default_volts).enumerate().map(|(channel, (volts, default))| Term {
            coefficients: (0..guide.len()).map(|other| f64::from(other == channel)).collect(),
            // Together with the pull of the default, the least is at the guide itself.
            target: volts + (volts - default) / GUIDE_OVER_DEFAULT,
            weight: GUIDE_OVER_DEFAULT * request.weights.default,
        }));
        terms
    }
}
