//! What the check asks of ions that feel each other: that they keep their order and their plans, stay a row on the null, and
//! are left cold.

use super::Origin;
use super::crystal_flaw::CrystalFlaw;
use super::flaw::{Flaw, Rejection};
use super::flight::Phase;
use super::validator::{Figures, Validator};
use iontwin_hardware_models::series::{extent, largest, sample};
use iontwin_hardware_models::space::{Parts, Point};
use iontwin_hardware_models::{Crystal, IonConfiguration, Mode, Well};
use rayon::prelude::*;
use std::ops::Range;

/// The ions' rest and its modes are found at about this many samples, and at as many more in each split or merge.
const RESTS: usize = 30;
/// Parting ions are held so softly that one step of a DAC can move them by a µm. So they may be off by this share of their distance.
const PARTING_TOLERANCE: f64 = 0.1;

/// Where the ions would rest at one sample.
struct Rest {
    sample: usize,
    positions: Vec<Point>,
    /// The axial ones first.
    modes: Vec<Mode>,
}

pub(super) struct CrystalValidator<'a> {
    validator: &'a Validator<'a>,
    configuration: &'a IonConfiguration<'a>,
    flown: &'a [Phase],
    /// The time by which the ions lag their plans.
    delay: f64,
}

impl<'a> CrystalValidator<'a> {
    pub fn new(validator: &'a Validator<'a>, configuration: &'a IonConfiguration<'a>, flown: &'a [Phase]) -> Self {
        let mut own = Self { validator, configuration, flown, delay: validator.check.delay };
        let way = |plan: &usize| {
            let (low, high) = extent(configuration.plans[*plan].position.iter().copied());
            high - low
        };
        let paired = (0..configuration.plans.len()).filter(|&plan| configuration.is_paired(plan));
        if let Some(plan) = paired.max_by(|a, b| way(a).total_cmp(&way(b))) {
            let path: Vec<f64> = (0..flown.len()).map(|sample| own.place(plan, sample)).collect();
            let (plan, period) = (&configuration.plans[plan], validator.period());
            let longest = plan.longest_delay(validator.duration, period, validator.check.apparatus.delay());
            own.delay = plan.best_delay(&path, period, period, own.delay, longest);
        }
        own
    }

    fn reject(&self, sample: usize, flaw: CrystalFlaw) -> Rejection {
        self.validator.reject(sample as f64 * self.validator.period(), Flaw::Crystal(flaw))
    }

    fn crystal(&self, sample: usize) -> Crystal<'a> {
        Crystal {
            trap: &self.validator.check.apparatus.trap,
            ions: &self.configuration.ions,
            volts: &self.validator.playback.electrodes[sample],
        }
    }

    /// Where the first ion of a `plan` is along the axis.
    fn place(&self, plan: usize, sample: usize) -> f64 {
        self.flown[sample].positions[self.configuration.of_plan[plan].start][self.validator.check.apparatus.trap.axis()]
    }

    /// The plans' fractional sample that holds at one of the waveform's.
    fn planned(&self, sample: usize) -> f64 {
        (sample as f64 - self.delay / self.validator.period())
            .clamp(0.0, (self.validator.check.request.samples() - 1) as f64)
    }

    /// The plans of each well at a `sample` of the waveform, and whether their ions are parting.
    fn wells(&self, at: usize) -> impl Iterator<Item = (Range<usize>, bool)> {
        let planned = self.planned(at).round() as usize;
        let is_parting = move |plan: usize| self.configuration.opening(plan, planned).fract() != 0.0;
        self.configuration.wells(planned).into_iter().map(move |plans| (plans.clone(), is_parting(plans.start)))
    }

    /// The first flaw, in the order in which one causes another. What passes is added to the `figures`.
    pub fn add_to(&self, figures: &mut Figures) -> Result<(), Rejection> {
        let rests = self.rests()?;
        rests.iter().try_for_each(|rest| self.is_a_row_on_the_null(rest))?;
        self.keep_their_order()?;
        self.have_parted()?;
        figures.strays = figures.strays.max(self.follow_their_plans()?);
        let flaws: Vec<Result<(), Rejection>> = rests.par_iter().map(|rest| self.is_held(rest)).collect();
        flaws.into_iter().collect::<Result<(), _>>()?;
        self.are_left_cold(&rests[rests.len() - 1])?;
        figures.warnings.extend(self.crossing_warning(&rests));
        if let Some(trap) = self.validator.check.apparatus.trap.in_space() {
            let places = rests.iter().flat_map(|rest| &rest.positions);
            figures.off_null = Some(largest(places.map(|place| trap.space.off_null(place)).chain(figures.off_null)));
        }
        Ok(())
    }

    fn rests(&self) -> Result<Vec<Rest>, Rejection> {
        let (last, lag) = (self.flown.len() - 1, (self.delay / self.validator.period()).round() as usize);
        let evenly = |first: usize, last: usize| (first..last).step_by((last - first).div_ceil(RESTS).max(1));
        let partings = self.configuration.partings().into_iter().map(|parting| parting.samples().into_inner());
        let in_partings = partings.flat_map(|(first, end)| evenly(first + lag, end + lag));
        let mut samples: Vec<usize> =
            evenly(0, last).chain(in_partings).filter(|&sample| sample < last).chain([last]).collect();
        samples.sort_unstable();
        samples.dedup();
        let rest = |sample: usize| {
            let crystal = self.crystal(sample);
            let settled = crystal.settle(self.flown[sample].positions.clone());
            let positions = settled.map_err(|unbound| self.reject(sample, CrystalFlaw::Unbound(unbound)))?;
            Ok(Rest { sample, modes: crystal.modes_by_family(&positions), positions })
        };
        samples.into_par_iter().map(rest).collect::<Vec<_>>().into_iter().collect()
    }

    fn keep_their_order(&self) -> Result<(), Rejection> {
        let axis = self.validator.check.apparatus.trap.axis();
        let mut order: Vec<usize> = (0..self.configuration.ions.len()).collect();
        order.sort_by(|&a, &b| self.flown[0].positions[a][axis].total_cmp(&self.flown[0].positions[b][axis]));
        for (sample, Phase { positions, .. }) in self.flown.iter().enumerate() {
            if let Some(&[ion, _]) =
                order.array_windows().find(|&&[lower, upper]| positions[lower][axis] > positions[upper][axis])
            {
                return Err(self.reject(sample, CrystalFlaw::Swapped { ion }));
            }
        }
        Ok(())
    }

    fn have_parted(&self) -> Result<(), Rejection> {
        for parting in self.configuration.partings().into_iter().filter(|parting| parting.is_a_split()) {
            let sample = (parting.apart + (self.delay / self.validator.period()) as usize).min(self.flown.len() - 1);
            let centre = self.configuration.centre(&(parting.plan..parting.plan + 2), parting.apart);
            if !(self.place(parting.plan, sample)..self.place(parting.plan + 1, sample)).contains(&centre) {
                return Err(
                    self.reject(sample, CrystalFlaw::NotParted { ion: self.configuration.of_plan[parting.plan].start })
                );
            }
        }
        Ok(())
    }

    /// Gives the furthest that an ion of a pair is from its plan.
    fn follow_their_plans(&self) -> Result<f64, Rejection> {
        let (request, last, mut furthest) = (self.validator.check.request, self.flown.len() - 1, 0.0f64);
        for at in 0..=last {
            // No correction moves the ends, where one waveform hands the ions to the next.
            let is_strict = self.validator.check.origin == Origin::Designed || at == 0 || at == last;
            let usual = if is_strict { request.position_tolerance } else { request.largest_correction() };
            let planned = |plan: usize| self.configuration.plans[plan].position_at(self.planned(at));
            for (plans, is_parting) in self.wells(at).filter(|(plans, _)| self.configuration.is_paired(plans.start)) {
                let apart = if is_parting { planned(plans.end - 1) - planned(plans.start) } else { 0.0 };
                let allowed = usual.max(PARTING_TOLERANCE * apart);
                for plan in plans {
                    let (ion, distance) =
                        (self.configuration.of_plan[plan].start, (self.place(plan, at) - planned(plan)).abs());
                    if distance > allowed {
                        return Err(self.reject(at, CrystalFlaw::Astray { ion, distance, allowed }));
                    }
                    furthest = furthest.max(distance);
                }
            }
        }
        Ok(furthest)
    }

    fn is_a_row_on_the_null(&self, rest: &Rest) -> Result<(), Rejection> {
        let Some(trap) = self.validator.check.apparatus.trap.in_space() else { return Ok(()) };
        let distances = rest.positions.iter().map(|place| trap.space.off_null(place)).enumerate();
        let furthest = distances.max_by(|a, b| a.1.total_cmp(&b.1));
        let Some((ion, distance)) = furthest.filter(|(_, distance)| *distance > self.validator.allowed_off_null())
        else {
            return Ok(());
        };
        // In a zig-zag the ions push each other off the null, and one alone would stay on it.
        let crystal = self.crystal(rest.sample);
        let on_the_null = rest.positions.iter().map(|place| crystal.trap.null(place[trap.space.axis]));
        let is_zig_zag = crystal.modes(&on_the_null.collect::<Vec<_>>())[0].frequency < 0.0;
        let flaw =
            if is_zig_zag { CrystalFlaw::ZigZag { ion, distance } } else { CrystalFlaw::OffNull { ion, distance } };
        Err(self.reject(rest.sample, flaw))
    }

    /// Each ion is stable in the RF, its well is deep enough, and that of a pair has its frequency.
    fn is_held(&self, rest: &Rest) -> Result<(), Rejection> {
        let (check, Crystal { trap, ions, volts }) = (self.validator.check, self.crystal(rest.sample));
        let axis = trap.axis();
        for (plans, is_parting) in self.wells(rest.sample) {
            let (own, mut curvature) = (self.configuration.ions_of(&plans), 0.0);
            for ion in own.clone() {
                let place = &rest.positions[ion];
                let mut hessian = trap.local(ions[ion], volts, place, Parts::All).hessian;
                curvature += hessian[(axis, axis)] / own.len() as f64;
                // Along the axis its neighbours hold it too, so that direction is taken as in a well of its own.
                hessian[(axis, axis)] = hessian[(axis, axis)].max(ions[ion].curvature(rest.modes[0].frequency));
                if let Some(motion) =
                    trap.mathieu(ions[ion], place, &hessian).filter(|motion| motion.frequencies.is_none())
                {
                    return Err(self.reject(rest.sample, CrystalFlaw::Unstable { ion, q: motion.largest_q() }));
                }
                // An ion that falls into its partner's well is not lost.
                let is_free =
                    |lower: Option<usize>| lower.is_none_or(|plan| self.configuration.plans[plan].opening.is_none());
                let ends = [(own.start, -1.0, plans.start.checked_sub(1)), (own.end - 1, 1.0, Some(plans.end - 1))];
                let ways_out = ends.into_iter().filter(|&(outer, _, lower)| outer == ion && is_free(lower));
                let along = ways_out.filter_map(|(_, direction, _)| trap.known_barrier(volts, place[axis], direction));
                let (depth, _) = extent(along.chain(trap.depth_across(ions[ion], volts, place)));
                if ions[ion].charge * depth < check.request.least_depth {
                    return Err(self.reject(rest.sample, CrystalFlaw::Shallow { ion, depth: ions[ion].charge * depth }));
                }
            }
            let wanted = sample(&self.configuration.plans[plans.start].frequency, self.planned(rest.sample));
            let fraction = (check.apparatus.ion.frequency(curvature) / wanted - 1.0).abs();
            let allowed = self.validator.frequency_tolerance();
            if self.configuration.is_paired(plans.start) && !is_parting && fraction > allowed {
                let flaw = Flaw::Frequency { well: plans.start, fraction, allowed };
                return Err(self.validator.reject(rest.sample as f64 * self.validator.period(), flaw));
            }
        }
        Ok(())
    }

    fn are_left_cold(&self, rest: &Rest) -> Result<(), Rejection> {
        let Phase { positions, velocities } = &self.flown[rest.sample];
        let quanta = self.crystal(rest.sample).quanta(&rest.modes, &rest.positions, positions, velocities);
        let hottest = quanta.into_iter().zip(&rest.modes).max_by(|a, b| a.0.total_cmp(&b.0));
        match hottest.filter(|(quanta, _)| *quanta > self.validator.check.request.most_quanta) {
            Some((quanta, mode)) => {
                Err(self.reject(rest.sample, CrystalFlaw::Hot { frequency: mode.frequency, quanta }))
            }
            None => Ok(()),
        }
    }

    /// Modes that cross exchange their energy, but a crystal's may well be meant to.
    fn crossing_warning(&self, rests: &[Rest]) -> Option<String> {
        let below = |rest: &Rest| {
            let (axial, radial) = rest.modes.split_at(self.configuration.ions.len());
            let crossed = |own: &Mode| radial.iter().filter(|other| other.frequency < own.frequency).count();
            axial.iter().map(crossed).sum::<usize>()
        };
        let crossed = rests.iter().find(|rest| below(rest) != below(&rests[0]))?;
        Some(format!(
            "By {:.1} µs an axial mode of the ions has crossed a radial one, and may have taken its quanta. Cool both, or raise `nominal.trap.rf_amplitude_v`.",
            crossed.sample as f64 * self.validator.period()
        ))
    }

    /// What is seen of the ion of a paired `plan` at each sample.
    pub fn track(&self, plan: usize) -> Vec<Well> {
        let ion = self.configuration.of_plan[plan].start;
        let at = |sample: usize| {
            let Crystal { trap, ions, volts } = self.crystal(sample);
            let local = trap.local(ions[ion], volts, &self.flown[sample].positions[ion], Parts::All);
            Well {
                position: self.place(plan, sample),
                curvature: local.hessian[(trap.axis(), trap.axis())],
                offset: local.potential,
            }
        };
        (0..self.flown.len()).into_par_iter().map(at).collect()
    }
}
