//! The loop that all learning shares: measure, propose, try, and keep the best.
//!
//! The driver owns the budget, the setbacks, the loss of the ion, and leaving the best waveform loaded. What is learned is
//! up to an [`Objective`].

use crate::{Budget, CheckedWaveform, ControlError, Design, DesignError, Watched};
use iontwin_lab::{Backend, BackendError, Limits};
use serde::Serialize;

/// The loop stalls after this many corrections in a row that did not help: the whole, a half and a quarter.
const MOST_SETBACKS: usize = 3;

/// Why the loop stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum IlcStatus {
    /// The error is within the measurement's uncertainty.
    NoiseFloor,
    /// The error is known to be well within the goal.
    GoalMet,
    /// The budget is spent.
    BudgetSpent,
    /// No budget was set, and the run has taken several times the shots that were forecast.
    OverForecast,
    /// The allowed iterations are used up.
    IterationLimit,
    /// Smaller steps did not help either.
    Stalled,
    /// No safe correction exists.
    Blocked,
    /// The first waveform's velocity could not be measured.
    NoSignal,
    /// Its Doppler shift has the wrong sign, or is off by a factor of two or more. Nothing was corrected.
    DopplerSlip,
    /// The ion is gone. The run can be resumed once another is loaded.
    IonLost,
}

pub(crate) struct Stop {
    pub status: IlcStatus,
    /// The status in words, with no full stop.
    pub why: String,
}

impl Stop {
    pub fn new(status: IlcStatus, why: impl Into<String>) -> Self {
        Self { status, why: why.into() }
    }
}

/// Where the best waveform stands against the goal.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Standing {
    pub is_within_the_goal: bool,
    /// Whether it is so far within that no correction is worth its shots.
    pub is_done: bool,
    /// Whether no correction could be seen to help.
    pub is_at_the_floor: bool,
}

/// A correction that has passed the check.
pub(crate) struct Candidate<Notes> {
    pub checked: CheckedWaveform,
    /// The share of the full correction that it holds.
    pub step: f64,
    /// What its objective needs to know of it afterwards.
    pub notes: Notes,
}

/// What came of measuring a candidate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trial {
    /// It is now the best waveform.
    Better,
    NoBetter,
    /// The budget allowed nothing to be measured.
    Unaffordable,
}

/// Something to learn: how it is measured, what it costs, and how it is corrected.
pub(crate) trait Objective {
    type Notes;
    /// What is kept of each waveform that was measured.
    type Record;

    /// Measures the designed waveform, which is loaded. Says why nothing may be corrected, if nothing may.
    fn begin(&mut self, lab: &mut Watched) -> Result<Option<Stop>, ControlError>;

    fn standing(&self) -> Standing;

    /// The fewest shots that tell anything of another waveform. `None` if its measurements keep to no budget.
    fn fewest_shots(&self) -> Option<f64>;

    /// Up to the share `step` of the correction from the best waveform.
    fn propose(&self, step: f64) -> Result<Candidate<Self::Notes>, DesignError>;

    /// Measures `candidate`, which is loaded, and keeps it if it is better.
    fn measure(&mut self, lab: &mut Watched, candidate: Candidate<Self::Notes>) -> Result<Trial, ControlError>;

    /// One for each waveform so far.
    fn records(&self) -> &[Self::Record];

    /// The best waveform so far, and how many had been loaded before it.
    fn best(&self) -> (&CheckedWaveform, usize);
}

pub(crate) struct Driver<'a> {
    design: &'a Design,
    /// With the timing that the lab reports.
    pub budget: Budget,
    /// Whether the user set it. If not, it follows from a forecast.
    is_the_users_budget: bool,
    most_corrections: usize,
}

/// How a loop ended.
pub(crate) struct Ending {
    pub stop: Stop,
    /// The rows that a dark ion spoiled, and that were measured again.
    pub repeated_rows: usize,
}

impl<'a> Driver<'a> {
    /// For a lab with these `limits`. If the user has set no `budget`, the loop ends after `most_shots`.
    pub fn new(
        design: &'a Design,
        limits: &Limits,
        budget: Budget,
        most_shots: Option<u64>,
        most_corrections: usize,
    ) -> Self {
        let is_the_users_budget = budget.is_set();
        let mut budget = budget.in_a_lab(limits);
        if !is_the_users_budget {
            budget.shots = most_shots;
        }
        Self { design, budget, is_the_users_budget, most_corrections }
    }

    /// Learns `objective` on `lab`, and shows each record to `observe`. The lab is left with the best waveform.
    pub fn learn<O: Objective>(
        &self,
        objective: &mut O,
        lab: &mut dyn Backend,
        observe: &mut dyn FnMut(&O::Record),
    ) -> Result<Ending, ControlError> {
        let mut timed = self.design.timed(lab);
        let mut lab = Watched::new(&mut timed);
        let stop = match self.iterate(objective, &mut lab, observe) {
            Err(ControlError::Backend(gone @ BackendError::IonGone { .. })) => Stop::new(
                IlcStatus::IonLost,
                format!("Learning has stopped, and nothing more was loaded, because {gone}"),
            ),
            stop => stop?,
        };
        let (checked, load) = objective.best();
        if stop.status != IlcStatus::IonLost && lab.usage().loads as usize != load + 1 {
            checked.load(&mut lab)?;
        }
        Ok(Ending { stop, repeated_rows: lab.repeated })
    }

    fn iterate<O: Objective>(
        &self,
        objective: &mut O,
        lab: &mut Watched,
        observe: &mut dyn FnMut(&O::Record),
    ) -> Result<Stop, ControlError> {
        self.design.checked.load(lab)?;
        let refusal = objective.begin(lab)?;
        objective.records().iter().for_each(&mut *observe);
        if let Some(stop) = refusal {
            return Ok(stop);
        }
        let (mut step, mut setbacks) = (1.0, 0);
        loop {
            if let Some(stop) = self.reason_to_stop(objective, lab, setbacks) {
                return Ok(stop);
            }
            let candidate = match objective.propose(step) {
                Ok(candidate) => candidate,
                Err(error) => return Ok(Stop::new(IlcStatus::Blocked, format!("No correction is safe: {error}"))),
            };
            match candidate.checked.load(lab) {
                Err(lost @ BackendError::IonLost { .. }) => {
                    return Ok(Stop::new(IlcStatus::Blocked, format!("Under the next correction {lost}")));
                }
                loaded => loaded?,
            }
            let tried = candidate.step;
            (step, setbacks) = match objective.measure(lab, candidate)? {
                Trial::Better => (1.0, 0),
                Trial::NoBetter => (tried / 2.0, setbacks + 1),
                Trial::Unaffordable => return Ok(self.out_of_shots()),
            };
            objective.records().last().into_iter().for_each(&mut *observe);
        }
    }

    fn reason_to_stop(&self, objective: &impl Objective, lab: &Watched, setbacks: usize) -> Option<Stop> {
        let standing = objective.standing();
        // Within the goal there is less to gain from trying again.
        let most_setbacks = MOST_SETBACKS - usize::from(standing.is_within_the_goal);
        if standing.is_done {
            Some(Stop::new(IlcStatus::GoalMet, "No further correction is called for"))
        } else if objective.fewest_shots().is_some_and(|shots| !self.budget.can_afford(lab.usage(), shots)) {
            Some(self.out_of_shots())
        } else if standing.is_at_the_floor {
            Some(Stop::new(IlcStatus::NoiseFloor, "The error is within the measurement's uncertainty"))
        } else if setbacks >= most_setbacks {
            let why = "Smaller steps did not help either, so drift, noise or the model's error sets the floor";
            Some(Stop::new(IlcStatus::Stalled, why))
        } else if objective.records().len() > self.most_corrections {
            Some(Stop::new(IlcStatus::IterationLimit, "The allowed iterations are used up"))
        } else {
            None
        }
    }

    fn out_of_shots(&self) -> Stop {
        if self.is_the_users_budget {
            Stop::new(IlcStatus::BudgetSpent, "The budget is spent")
        } else {
            Stop::new(IlcStatus::OverForecast, "Learning has taken several times the shots that were forecast")
        }
    }
}
