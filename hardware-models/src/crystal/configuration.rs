//! The ions that a waveform's plans carry, and which of them share a well.

use super::{Crystal, Unbound};
use crate::series::mean;
use crate::space::Point;
use crate::{Ion, Trap, WellPlan};
use std::ops::{Range, RangeInclusive};

/// The ions of all plans, in the plans' order.
#[derive(Clone, Debug)]
pub struct IonConfiguration<'a> {
    /// The plans.
    pub plans: &'a [WellPlan],
    /// The ions.
    pub ions: Vec<Ion>,
    /// For each plan, which of them are its own.
    pub of_plan: Vec<Range<usize>>,
}

/// A split or a merge of the ions of two plans.
#[derive(Clone, Debug, PartialEq)]
pub struct Parting {
    /// The lower of the plans. The other is the next.
    pub plan: usize,
    /// The sample next to it at which they share a well.
    pub joined: usize,
    /// The nearest sample at which each has its own well.
    pub apart: usize,
}

impl Parting {
    /// Whether it is a split, and not a merge.
    pub fn is_a_split(&self) -> bool {
        self.joined < self.apart
    }

    /// Its samples, with both ends.
    pub fn samples(&self) -> RangeInclusive<usize> {
        self.joined.min(self.apart)..=self.joined.max(self.apart)
    }
}

impl<'a> IonConfiguration<'a> {
    /// That of these `plans`, in an apparatus for this `ion`.
    pub fn new(plans: &'a [WellPlan], ion: Ion) -> Self {
        let mut configuration = Self { plans, ions: Vec::new(), of_plan: Vec::new() };
        for plan in plans {
            let first = configuration.ions.len();
            configuration.ions.extend(plan.ions_or(&ion));
            configuration.of_plan.push(first..configuration.ions.len());
        }
        configuration
    }

    /// Whether any plan names its ions. If none does, each well has one ion, and they are taken not to feel each other.
    pub fn is_named(&self) -> bool {
        self.plans.iter().any(|plan| !plan.ions.is_empty() || plan.opening.is_some())
    }

    /// Whether the ion of a `plan` ever shares a well with that of another, so that the plan is of the ion and not of a well.
    pub fn is_paired(&self, plan: usize) -> bool {
        self.plans[plan.saturating_sub(1)..=plan].iter().any(|plan| plan.opening.is_some())
    }

    /// How far the ion of a `plan` has parted from that of the next, at a `sample`.
    pub fn opening(&self, plan: usize, sample: usize) -> f64 {
        self.plans[plan].opening.as_ref().map_or(1.0, |opening| opening[sample])
    }

    /// The plans of each well at a `sample`. Ions that are parting count as in one.
    pub fn wells(&self, sample: usize) -> Vec<Range<usize>> {
        let plans: Vec<usize> = (0..self.plans.len()).collect();
        let together = plans.chunk_by(|&lower, _| self.opening(lower, sample) < 1.0);
        together.map(|plans| plans[0]..plans[0] + plans.len()).collect()
    }

    /// The middle of these `plans` at a `sample`.
    pub fn centre(&self, plans: &Range<usize>, sample: usize) -> f64 {
        mean(self.plans[plans.clone()].iter().map(|plan| plan.position[sample]))
    }

    /// The ions of these `plans`.
    pub fn ions_of(&self, plans: &Range<usize>) -> Range<usize> {
        self.of_plan[plans.start].start..self.of_plan[plans.end - 1].end
    }

    /// Each well at a `sample` in which no ions are parting, as a plan that rests for this many `samples`.
    pub fn resting(&self, sample: usize, samples: usize) -> Vec<WellPlan> {
        let plan = |plans: Range<usize>| {
            let own = &self.plans[plans.start];
            let resting = WellPlan::new(vec![self.centre(&plans, sample); samples], own.frequency[sample]);
            WellPlan { radial: own.radial, ions: self.ions[self.ions_of(&plans)].to_vec(), ..resting }
        };
        self.wells(sample).into_iter().map(plan).collect()
    }

    /// Every split and merge, in order of time.
    pub fn partings(&self) -> Vec<Parting> {
        let mut partings = Vec::new();
        for (plan, opening) in
            self.plans.iter().enumerate().filter_map(|(plan, own)| Some((plan, own.opening.as_ref()?)))
        {
            let settled: Vec<usize> = (0..opening.len()).filter(|&sample| opening[sample].fract() == 0.0).collect();
            for &[before, after] in
                settled.array_windows().filter(|&&[before, after]| opening[before] != opening[after])
            {
                let (joined, apart) = if opening[before] == 0.0 { (before, after) } else { (after, before) };
                partings.push(Parting { plan, joined, apart });
            }
        }
        partings.sort_by_key(|parting| *parting.samples().start());
        partings
    }

    /// Where cooled ions rest under these `volts`, in the wells at or below those of the plans' first sample.
    pub fn at_rest(&self, trap: &Trap, volts: &[f64]) -> Result<Vec<Point>, Unbound> {
        let mut positions = Vec::new();
        for plans in self.wells(0) {
            let crystal = Crystal { trap, ions: &self.ions[self.ions_of(&plans)], volts };
            positions.extend(crystal.equilibrium(trap.null(self.centre(&plans, 0)))?.positions);
        }
        Crystal { trap, ions: &self.ions, volts }.settle(positions)
    }
}
