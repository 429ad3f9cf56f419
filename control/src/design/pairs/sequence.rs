//! Moves, waits, splits and merges, one after another, as one set of plans.

use super::quartic::smooth_step;
use crate::Trajectory;
use iontwin_hardware_models::{Ion, IonConfiguration, RadialModes, WellPlan};
use iontwin_lab::MAX_SAMPLES;

/// A split or a merge needs this many samples, or its quartic term could not rise before the ions part.
const FEWEST_SAMPLES: usize = 8;
/// Two wells that come closer than this many times the distance of a pair in one are no longer two.
const CLOSEST_WELLS: f64 = 3.0;

/// One step. Ions count from 0, in their order along the axis. Times are rounded up to whole samples.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Step {
    /// The well of an `ion` goes to another place. Without a `course` it starts and stops smoothly, and never coasts.
    Move { ion: usize, to: f64, duration: f64, course: Option<Trajectory> },
    /// Nothing moves.
    Wait { duration: f64 },
    /// An `ion` and the other of its well part, evenly about their place, until they are a `distance` apart.
    Split { ion: usize, distance: f64, duration: f64 },
    /// An `ion` and the next meet in the middle.
    Merge { ion: usize, duration: f64 },
}

/// Ions, and what is done with them.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Sequence {
    /// The ions in their order along the axis, each with the place of its first well. Those with the same place share it.
    pub ions: Vec<(Ion, f64)>,
    /// The axial angular frequency that the apparatus's ion would have alone in any of the wells.
    pub frequency: f64,
    /// The wells' radial modes, if they matter.
    pub radial: Option<RadialModes>,
    /// The steps.
    pub steps: Vec<Step>,
}

/// Why a sequence makes no sense.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{cause}. {mend}")]
#[non_exhaustive]
pub struct StepError {
    /// The step at fault, from 0, unless it is the start.
    pub step: Option<usize>,
    /// What is wrong.
    pub cause: String,
    /// What to change.
    pub mend: String,
}

fn fault(cause: impl Into<String>, mend: impl Into<String>) -> StepError {
    StepError { step: None, cause: cause.into(), mend: mend.into() }
}

/// The share of the way that parting ions have gone, at this `opening`.
///
/// It starts as the fifth power, so that they pass the critical point slowly, and ends as the third.
fn parted(opening: f64) -> f64 {
    opening.powi(5) * (21.0 - 35.0 * opening + 15.0 * opening * opening)
}

/// The plan of a well whose ions are to take this `path`: it leads them by z̈/ω², which gives them their acceleration.
///
/// The plan of an ion of a pair stays its path, since the design works out the forces on it.
fn leading(path: &WellPlan, curvature: f64, period: f64) -> WellPlan {
    let [mass, charge] = [|ion: &Ion| ion.mass, |ion: &Ion| ion.charge].map(|of| path.ions.iter().map(of).sum());
    let squared_turn = (Ion { mass, charge }.frequency(curvature) * period).powi(2);
    let mut plan = path.clone();
    for (position, [before, here, after]) in plan.position[1..].iter_mut().zip(path.position.array_windows()) {
        *position += (before - 2.0 * here + after) / squared_turn;
    }
    plan
}

impl Step {
    /// How long it takes.
    pub fn duration(&self) -> f64 {
        let (Self::Move { duration, .. }
        | Self::Wait { duration }
        | Self::Split { duration, .. }
        | Self::Merge { duration, .. }) = *self;
        duration
    }

    /// Its duration in samples that are `period` apart.
    pub fn samples(&self, period: f64) -> usize {
        (self.duration() / period - 1e-9).ceil() as usize
    }
}

/// The plans so far: one for each well that never splits, and one for each other ion.
struct Draft {
    plans: Vec<WellPlan>,
    /// For each ion, its plan.
    plan_of: Vec<usize>,
    /// That of the wells.
    curvature: f64,
}

impl Draft {
    fn place(&self, plan: usize) -> f64 {
        self.plans[plan].position.last().copied().unwrap_or_default()
    }

    fn is_joined_to_the_next(&self, plan: usize) -> bool {
        self.plans[plan].opening.as_ref().is_some_and(|opening| opening.last() == Some(&0.0))
    }

    /// The plans of the well that holds an `ion` now.
    fn well_of(&self, ion: usize) -> Result<Vec<usize>, StepError> {
        let missing = || {
            fault(
                format!("there is no ion {} among {}", ion + 1, self.plan_of.len()),
                "Count them from 1, along the axis",
            )
        };
        let plan = *self.plan_of.get(ion).ok_or_else(missing)?;
        let first = if plan > 0 && self.is_joined_to_the_next(plan - 1) { plan - 1 } else { plan };
        Ok((first..=first + usize::from(self.is_joined_to_the_next(first))).collect())
    }

    /// Between the ions of a `plan` and the next in one well: d³ = (q₁ + q₂)·κ/V″.
    fn joined_distance(&self, plan: usize) -> f64 {
        let ions = self.plans[plan..plan + 2].iter().flat_map(|plan| &plan.ions);
        (ions.map(Ion::coulomb_strength).sum::<f64>() / self.curvature).cbrt()
    }

    /// Takes the ions of a `plan` and the next through these `openings`, at which 1 is this `distance`.
    fn part(&mut self, plan: usize, distance: f64, openings: impl Iterator<Item = f64>) {
        let (centre, joined) = ((self.place(plan) + self.place(plan + 1)) / 2.0, self.joined_distance(plan));
        let samples = self.plans[plan].position.len();
        for opening in openings {
            let half = (joined + (distance - joined) * parted(opening)) / 2.0;
            self.plans[plan].position.push(centre - half);
            self.plans[plan + 1].position.push(centre + half);
            self.plans[plan].opening.get_or_insert_with(|| vec![1.0; samples]).push(opening);
        }
    }

    fn take(&mut self, step: Step, samples: usize) -> Result<(), StepError> {
        let length = samples.saturating_add(self.plans[0].position.len());
        let shares = (1..=samples).map(|sample| sample as f64 / samples as f64);
        if length > MAX_SAMPLES {
            return Err(fault(format!("it ends after more than {MAX_SAMPLES} samples"), "Shorten `duration_us`"));
        } else if samples < FEWEST_SAMPLES && !matches!(step, Step::Wait { .. }) {
            return Err(fault(format!("it has {samples} samples, and needs {FEWEST_SAMPLES}"), "Raise `duration_us`"));
        }
        match step {
            Step::Wait { .. } => {}
            Step::Move { ion, to, course, .. } => {
                let well = self.well_of(ion)?;
                let way = to - well.iter().map(|&plan| self.place(plan)).sum::<f64>() / well.len() as f64;
                for plan in well {
                    let (from, progress) =
                        (self.place(plan), |share| course.map_or(smooth_step(share), |course| course.progress(share)));
                    self.plans[plan].position.extend(shares.clone().map(|share| from + way * progress(share)));
                }
            }
            Step::Split { ion, distance, .. } => {
                let [lower, _] = self.well_of(ion)?[..] else {
                    return Err(fault(format!("ion {} is not one of two in a well", ion + 1), "Split only a pair"));
                };
                self.part(lower, distance, shares);
            }
            Step::Merge { ion, .. } => {
                let (lower, upper) = (self.well_of(ion)?, self.well_of(ion + 1)?);
                let is_alone = |well: &[usize]| matches!(well, [plan] if self.plans[*plan].ions.len() == 1);
                if !(is_alone(&lower) && is_alone(&upper)) {
                    return Err(fault(
                        format!("ions {} and {} are not each alone in a well", ion + 1, ion + 2),
                        "Merge only single ions",
                    ));
                }
                self.part(lower[0], self.place(upper[0]) - self.place(lower[0]), shares.map(|share| 1.0 - share));
            }
        }
        for plan in &mut self.plans {
            let lists = [Some(&mut plan.position), Some(&mut plan.frequency), plan.opening.as_mut()];
            lists.into_iter().flatten().for_each(|list| list.resize(length, list[list.len() - 1]));
        }
        self.keeps_its_wells_apart()
    }

    fn keeps_its_wells_apart(&self) -> Result<(), StepError> {
        let is_close = |&plan: &usize| {
            !self.is_joined_to_the_next(plan)
                && self.place(plan + 1) - self.place(plan) < CLOSEST_WELLS * self.joined_distance(plan)
        };
        (0..self.plans.len() - 1).find(is_close).map_or(Ok(()), |plan| {
            let (lower, upper, least) =
                (self.place(plan), self.place(plan + 1), CLOSEST_WELLS * self.joined_distance(plan));
            Err(fault(
                format!("the wells at {lower:.1} and {upper:.1} µm are too close, or out of order"),
                format!("Keep them at least {:.0} µm apart, and in the ions' order", least.ceil()),
            ))
        })
    }
}

impl Sequence {
    /// With no steps yet.
    pub fn new(ions: Vec<(Ion, f64)>, frequency: f64) -> Self {
        Self { ions, frequency, radial: None, steps: Vec::new() }
    }

    fn start(&self, curvature: f64) -> Draft {
        let mut draft = Draft { plans: Vec::new(), plan_of: Vec::new(), curvature };
        for well in self.ions.chunk_by(|a, b| a.1 == b.1) {
            let own = draft.plan_of.len()..draft.plan_of.len() + well.len();
            let is_split = |step: &Step| matches!(step, Step::Split { ion, .. } if own.contains(ion));
            let is_a_pair = well.len() == 2 && self.steps.iter().any(is_split);
            for ions in well.chunks(if is_a_pair { 1 } else { well.len() }) {
                let mut plan = WellPlan::new(vec![well[0].1], self.frequency);
                plan.radial = self.radial;
                plan.ions = ions.iter().map(|(ion, _)| *ion).collect();
                draft.plan_of.extend(std::iter::repeat_n(draft.plans.len(), ions.len()));
                draft.plans.push(plan);
            }
            if is_a_pair {
                let lower = draft.plans.len() - 2;
                let half = draft.joined_distance(lower) / 2.0;
                draft.plans[lower].position[0] -= half;
                draft.plans[lower + 1].position[0] += half;
                draft.plans[lower].opening = Some(vec![0.0]);
            }
        }
        draft
    }

    /// The plans, in an apparatus for this `ion` with samples `period` apart.
    pub fn plans(&self, ion: Ion, period: f64) -> Result<Vec<WellPlan>, StepError> {
        if self.ions.is_empty() {
            return Err(fault("there is no ion", "Give `ions`"));
        }
        let mut draft = self.start(ion.curvature(self.frequency));
        draft.keeps_its_wells_apart()?;
        for (index, step) in self.steps.iter().enumerate() {
            draft.take(*step, step.samples(period)).map_err(|error| StepError { step: Some(index), ..error })?;
        }
        let configuration = IonConfiguration::new(&draft.plans, ion);
        let of = |(index, plan): (usize, &WellPlan)| {
            if configuration.is_paired(index) { plan.clone() } else { leading(plan, draft.curvature, period) }
        };
        Ok(draft.plans.iter().enumerate().map(of).collect())
    }
}
