//! Chooses the time steps: long ones for a search, and then ones fine enough for the noise of the data.

use super::Engine;
use crate::budget::Budget;
use crate::hamiltonian::block::{Block, EMPTY, LANES};
use crate::hamiltonian::model::{Model, RABI, RABI_Y, RESONANCE};
use crate::hamiltonian::schedule::{self, Step};
use crate::hamiltonian::spline::Spline;
use crate::hamiltonian::windows::Windows;
use crate::nuisance::SCALARS;
use crate::series::largest;
use std::sync::Arc;

/// The most steps over all timelines, which bounds memory, and over all blocks, which bounds time.
const MOST_STEPS: (f64, f64) = (2e6, 5e7);
/// The most steps of one row, all of which are kept for its backward sweep.
const MOST_ROW_STEPS: f64 = 2e4;
/// The most steps across the span that rows pick theirs from. Each pass finds the field at all of them.
const MOST_SPAN_STEPS: f64 = 2e5;

/// Blocks are classed by how far their detunings reach from the centre. The near ones turn slowly, and take longer steps.
pub(super) const CLASSES: usize = 4;
/// The tolerance of the spreads during a search. Few rows come near the fastest oscillation, so it is loose.
const SEARCH_TOLERANCE: f64 = 0.03;

/// The angle of a step during a search. Magnus steps that long still give populations to about a percent.
const SEARCH_ANGLE: f64 = 2.5;
/// However slowly the qubit turns, an angle of 1 takes at most one part in this many of the scan.
const FEWEST_STEPS: f64 = 20.0;
/// Steps are kept while they are within these factors of the best length.
const STILL_SUITS: std::ops::Range<f64> = 0.7..1.15;
/// The spreads' tolerance over that of the steps. It is for the fastest oscillation, which few rows come near.
const SPREAD_SLACK: f64 = 5.0;
/// A step's error is found against steps this many times shorter, in up to this many rounds.
const FINER: f64 = 3.0;
const MOST_SHORTENINGS: usize = 3;
/// Each round aims a little below the tolerance, and shortens the step by a factor in this range.
const SAFETY: f64 = 0.9;
const SHORTENING: (f64, f64) = (0.2, 0.8);

#[derive(Debug)]
pub(super) struct Plan {
    pub splines: Vec<Spline>,
    /// The longest step of each class.
    pub longest: [f64; CLASSES],
    pub route: Route,
}

#[derive(Debug)]
pub(super) enum Route {
    Tracks(Tracks),
    Rows(Windows),
}

#[derive(Debug)]
pub(super) struct Tracks {
    /// The steps of each pair of a timeline and a class that occurs.
    pub schedules: Vec<Vec<Step>>,
    /// Each block's schedule.
    pub schedule_of: Vec<usize>,
    /// The longest step that each class takes. Stops and knots cut most steps short.
    pub taken: [f64; CLASSES],
}

/// How an engine steps. It suits any scan of the same settings.
#[derive(Clone, Debug)]
pub(in crate::hamiltonian) struct Stepping {
    /// For each class, the angle that its fastest track may turn through in a step.
    angles: [f64; CLASSES],
    /// What the average over the kinds of shot may miss the fastest oscillation by.
    pub(super) spread_tolerance: f64,
    /// Whether a row that is far from the model is half disbelieved. Only rows that are followed alone can be.
    pub is_forgiving: bool,
    /// What its passes are charged to.
    pub budget: Budget,
    pub(super) plan: Option<Arc<Plan>>,
}

impl Stepping {
    pub fn for_a_search(budget: Budget) -> Self {
        Self {
            angles: [SEARCH_ANGLE; CLASSES],
            spread_tolerance: SEARCH_TOLERANCE,
            is_forgiving: false,
            budget,
            plan: None,
        }
    }

    /// As fine, for other settings.
    pub fn for_another_scan(&self) -> Self {
        Self { plan: None, ..self.clone() }
    }
}

impl Engine<'_> {
    /// For each class, a bound on the precession rate of its tracks up to `horizon`.
    pub fn fastest(&self, model: &Model, horizon: f64) -> [f64; CLASSES] {
        let peak = |term: usize| {
            if term < model.splines.len() { largest(model.weights_until(term, horizon).iter().copied()) } else { 0.0 }
        };
        let (drive, resonance) = (peak(RABI).hypot(peak(RABI_Y)), peak(RESONANCE));
        let ripple = model.ripple().map_or(0.0, |(ripple, amplitudes)| ripple.fastest_rate(amplitudes));
        std::array::from_fn(|class| {
            drive.hypot(resonance + ripple + self.scan.half_width() * (class + 1) as f64 / CLASSES as f64)
        })
    }

    /// Chooses the steps for `model` and its neighbours, and says whether they changed. `None` if there would be too many.
    pub fn prepare(&mut self, model: &Model, horizon: f64) -> Option<bool> {
        let (scan, angles) = (self.scan, self.stepping.angles);
        let (rates, longest_time) = (self.fastest(model, horizon), (scan.span.1 - scan.span.0) / FEWEST_STEPS);
        let longest: [f64; CLASSES] =
            std::array::from_fn(|class| angles[class] * rates[class].recip().min(longest_time));
        let by_rows = self.follows_rows(model);
        let suits = |plan: &Arc<Plan>| {
            plan.splines == model.splines
                && matches!(plan.route, Route::Rows(_)) == by_rows
                && plan.longest.iter().zip(longest).all(|(old, new)| STILL_SUITS.contains(&(old / new)))
        };
        if self.stepping.plan.as_ref().is_some_and(suits) {
            return Some(false);
        }
        let route = match by_rows {
            true => Route::Rows(self.plan_rows(model, &longest)?),
            false => Route::Tracks(self.plan_tracks(model, &longest)?),
        };
        let schedules = match &route {
            Route::Rows(windows) => &windows.grids,
            Route::Tracks(tracks) => &tracks.schedules,
        };
        self.stepping.budget.charge(super::PLANNING_COST * schedules.iter().map(Vec::len).sum::<usize>());
        self.stepping.plan = Some(Arc::new(Plan { splines: model.splines.clone(), longest, route }));
        Some(true)
    }

    fn follows_rows(&self, model: &Model) -> bool {
        model.nuisances.is_some() || self.scan.blocks.is_empty()
    }

    pub(super) fn class_of(&self, detuning: f64) -> usize {
        ((detuning.abs() / self.scan.half_width() * CLASSES as f64).ceil() as usize).clamp(1, CLASSES) - 1
    }

    fn plan_rows(&self, model: &Model, longest: &[f64; CLASSES]) -> Option<Windows> {
        let (scan, shortest) = (self.scan, longest.iter().copied().fold(f64::INFINITY, f64::min));
        let lengths = || scan.points.iter().map(|point| point.setting.time - point.setting.start);
        let fits = largest(lengths()) / shortest < MOST_ROW_STEPS
            && (scan.span.1 - scan.span.0) / shortest < MOST_SPAN_STEPS
            && lengths().sum::<f64>() / shortest < LANES as f64 * MOST_STEPS.1;
        fits.then(|| Windows::new(scan, &model.splines, longest, |detuning| self.class_of(detuning)))
    }

    fn plan_tracks(&self, model: &Model, longest: &[f64; CLASSES]) -> Option<Tracks> {
        let scan = self.scan;
        let class = |block: &Block| self.class_of(largest(block.detuning));
        let kinds: Vec<(usize, usize)> = scan.blocks.iter().map(|block| (block.timeline, class(block))).collect();
        let mut different = kinds.clone();
        different.sort_unstable();
        different.dedup();
        let count = |&(timeline, class): &(usize, usize)| {
            (scan.timelines[timeline][scan.timelines[timeline].len() - 1] - scan.timelines[timeline][0])
                / longest[class]
        };
        (different.iter().map(count).sum::<f64>() < MOST_STEPS.0
            && kinds.iter().map(count).sum::<f64>() < MOST_STEPS.1)
            .then_some(())?;
        let schedules: Vec<Vec<Step>> = different
            .iter()
            .map(|&(timeline, class)| schedule::steps(&scan.timelines[timeline], &model.splines, longest[class]))
            .collect();
        let schedule_of = kinds.iter().map(|kind| different.partition_point(|known| known < kind)).collect();
        let mut taken = [0.0; CLASSES];
        for (&(_, class), steps) in different.iter().zip(&schedules) {
            taken[class] = steps.iter().map(|step| step.length).fold(taken[class], f64::max);
        }
        Some(Tracks { schedules, schedule_of, taken })
    }

    /// Whether `steps` of these lengths, one for each class, all turn through less than this `angle`.
    pub(super) fn turn_less_than(&self, angle: f64, steps: &[f64; CLASSES], model: &Model, horizon: f64) -> bool {
        steps.iter().zip(self.fastest(model, horizon)).all(|(step, rate)| step * rate < angle)
    }

    /// The largest `error` of the points that take each class's steps.
    fn worst_of_each_class(&self, model: &Model, error: impl Fn(usize) -> f64) -> [f64; CLASSES] {
        let mut worst = [0.0; CLASSES];
        let mut add = |class: usize, point: usize| worst[class] = error(point).max(worst[class]);
        if self.follows_rows(model) {
            let points = self.scan.points.iter().enumerate();
            points.for_each(|(index, point)| add(self.class_of(point.setting.detuning), index));
        } else {
            for block in &self.scan.blocks {
                let class = self.class_of(largest(block.detuning));
                let points = block.points.as_flattened().iter().filter(|&&point| point != EMPTY);
                points.for_each(|&point| add(class, point as usize));
            }
        }
        worst
    }

    /// Shortens each class's step until its predictions are good to `tolerance`.
    pub fn reach(&mut self, model: &Model, tolerance: f64) -> Option<()> {
        // The spreads do not change the error of a step, and would only slow the comparison.
        let mut values = vec![0.0; model.nuisance_values().len()];
        let of_a_planned_scan = model.nuisances.map_or(0..0, |layout| SCALARS..layout.scalars());
        values[of_a_planned_scan.clone()].copy_from_slice(&model.nuisance_values()[of_a_planned_scan]);
        let compared = model.with_nuisances(model.nuisances, &values);
        self.stepping.spread_tolerance = (SPREAD_SLACK * tolerance).min(self.stepping.spread_tolerance);
        for _ in 0..MOST_SHORTENINGS {
            let coarse = self.expected(&compared)?;
            let angles = self.stepping.angles.map(|angle| angle / FINER);
            let finer = Stepping { angles, ..self.stepping.for_another_scan() };
            let fine = Self::stepping(self.scan, finer).expected(&compared)?;
            let errors = self.worst_of_each_class(&compared, |point| (coarse[point] - fine[point]).abs());
            if errors.iter().all(|&error| error <= tolerance) {
                break;
            }
            for (angle, error) in self.stepping.angles.iter_mut().zip(errors).filter(|(_, error)| *error > tolerance) {
                // The error falls as the fourth power of the step.
                *angle *= (SAFETY * (tolerance / error).powf(0.25)).clamp(SHORTENING.0, SHORTENING.1);
            }
            self.stepping.plan = None;
        }
        self.prepare(model, f64::INFINITY).map(drop)
    }
}
