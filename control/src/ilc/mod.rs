//! Iterative learning control of the ion's velocity: measure, correct, and keep the correction if it helped.
//!
//! `voltages.rs` and `reference.rs` have the two update rules.

mod channels;
mod error_signal;
mod forecast;
mod gain;
mod measure;
mod options;
mod passage;
mod proposal;
mod reference;
mod slip;
mod target;
mod verdict;
mod voltages;
mod zero;

pub use forecast::{Floor, Forecast, Limit};
pub use options::{IlcOptions, IlcOutcome, IlcStatus, IlcWeights, Iteration, Method, Target};
pub use slip::doppler_slip;
pub use zero::Zero;

use crate::{Budget, CheckedWaveform, ControlError, Design, Region, Surveyor, Watched};
use error_signal::ErrorSignal;
use gain::GainEstimate;
use iontwin_estimators::{BuiltIn, Estimator, Offsets, Tracker};
use iontwin_lab::{Backend, BackendError};
use measure::Sighting;
use proposal::Candidate;
use zero::ZeroWatch;

/// The loop stalls after this many corrections in a row that did not help: the whole, a half and a quarter.
const MOST_SETBACKS: usize = 3;

/// The learning loop, and its fixed surroundings.
#[non_exhaustive]
pub struct Learner<'a> {
    /// The first waveform. Its first well's plan is the target.
    pub design: &'a Design,
    /// How to learn.
    pub options: &'a IlcOptions,
    /// What turns counts into curves.
    pub estimator: &'a dyn Estimator,
    /// Is told after each planned batch of the lab time spent and left, in a line of words.
    pub progress: &'a dyn Fn(&str),
}

/// The best waveform measured so far, which every correction starts from.
struct Best {
    iteration: usize,
    checked: CheckedWaveform,
    /// The reference trajectory, once the method has moved it.
    reference: Option<Vec<f64>>,
    signal: ErrorSignal,
    region: Region,
    /// How far the first measurement allows corrections to move the nominal well, beyond what any waveform may.
    room: f64,
    /// The planner's fit of it, which the next measurement starts from.
    tracker: Option<Tracker>,
}

/// What the loop has measured and learned so far.
struct History<'a> {
    iterations: Vec<Iteration>,
    best: Option<Best>,
    gains: GainEstimate,
    /// The shots that the iterations account for.
    shots: u64,
    /// `None` if the scans are grids.
    surveyor: Option<Surveyor<'a>>,
    /// Whether the budget cut any measurement short.
    was_cut_short: bool,
    /// With the timing that the lab reports.
    budget: Budget,
    zero: ZeroWatch,
}

impl History<'_> {
    /// Adds `iteration`, with all that `lab` has spent since the last.
    fn enter(&mut self, mut iteration: Iteration, lab: &Watched) {
        iteration.iteration = self.iterations.len();
        iteration.model_gains = self.gains.gains();
        iteration.shots = lab.shots() - std::mem::replace(&mut self.shots, lab.shots());
        iteration.lab_time_s = self.budget.timing.seconds(lab.usage());
        self.iterations.push(iteration);
    }
}

/// Why the loop stopped.
struct Stop {
    status: IlcStatus,
    /// The same in words, with no full stop.
    why: String,
}

impl Stop {
    fn new(status: IlcStatus, why: impl Into<String>) -> Self {
        Self { status, why: why.into() }
    }
}

impl<'a> Learner<'a> {
    /// A loop that starts from `design`, with our estimators.
    pub fn new(design: &'a Design, options: &'a IlcOptions) -> Self {
        Self { design, options, estimator: &BuiltIn, progress: &|_| () }
    }

    /// Runs the loop on `lab`, and shows each iteration to `observe` as it ends. The lab is left with the best waveform.
    pub fn learn(
        &self,
        lab: &mut dyn Backend,
        observe: &mut dyn FnMut(&Iteration),
    ) -> Result<IlcOutcome, ControlError> {
        let channels = self.channels()?;
        let gains = GainEstimate::new(if self.options.method == Method::Voltages { channels.len() } else { 1 });
        let known = Offsets::none_in(&self.design.apparatus.beam).with(
            self.options.zero,
            self.options.light_shift,
            self.options.field_gradient,
        );
        let (forecast, mut budget) = (self.forecast(), self.options.budget.in_a_lab(&lab.limits()?));
        if !budget.is_set() {
            budget.shots = forecast.most_shots;
        }
        let mut history = History {
            iterations: Vec::new(),
            best: None,
            gains,
            shots: 0,
            surveyor: None,
            was_cut_short: false,
            budget,
            zero: ZeroWatch::new(known, forecast.shots),
        };
        let mut timed = self.design.timed(lab);
        let mut lab = Watched::new(&mut timed);
        let stop = match self.iterate(&mut lab, &channels, &mut history, observe) {
            Err(ControlError::Backend(gone @ BackendError::IonGone { .. })) => Stop::new(
                IlcStatus::IonLost,
                format!("Learning has stopped, and nothing more was loaded, because {gone}"),
            ),
            stop => stop?,
        };
        let (checked, load) = match &history.best {
            Some(best) => (&best.checked, history.iterations[best.iteration].load),
            None => (&self.design.checked, 0),
        };
        if stop.status != IlcStatus::IonLost && lab.usage().loads as usize != load + 1 {
            checked.load(&mut lab)?;
        }
        Ok(self.conclude(stop, history, forecast, &channels, lab.repeated))
    }

    fn iterate(
        &self,
        lab: &mut Watched,
        channels: &[usize],
        history: &mut History<'a>,
        observe: &mut dyn FnMut(&Iteration),
    ) -> Result<Stop, ControlError> {
        let slip = self.first_look(lab, history)?;
        history.iterations.iter().for_each(&mut *observe);
        if let Some(slip) = slip {
            return Ok(Stop::new(IlcStatus::DopplerSlip, format!("Nothing was corrected. {slip}")));
        }
        let mut step = 1.0;
        let mut setbacks = 0;
        while let Some(best) = &history.best {
            if let Some(stop) = self.reason_to_stop(lab, best, history, setbacks) {
                return Ok(stop);
            }
            let candidate = match self.candidate(best, channels, &history.gains.gains(), step) {
                Ok(candidate) => candidate,
                Err(error) => return Ok(Stop::new(IlcStatus::Blocked, format!("No correction is safe: {error}"))),
            };
            match candidate.checked.load(lab) {
                Err(lost @ BackendError::IonLost { .. }) => {
                    return Ok(Stop::new(IlcStatus::Blocked, format!("Under the next correction {lost}")));
                }
                loaded => loaded?,
            }
            let Some(sighting) = self.measure(lab, history, &candidate)? else {
                return Ok(self.out_of_shots());
            };
            let followed = self.follow_the_zero(lab, history, &sighting.iteration);
            let iteration = self.keep_if_better(history, candidate, sighting, lab);
            followed?;
            observe(iteration);
            step = if iteration.accepted { 1.0 } else { iteration.step / 2.0 };
            setbacks = if iteration.accepted { 0 } else { setbacks + 1 };
        }
        Ok(Stop::new(IlcStatus::NoSignal, self.why_nothing_was_learned(history)))
    }

    /// Enters the measurement of `candidate` in the history.
    fn keep_if_better<'h>(
        &self,
        history: &'h mut History,
        candidate: Candidate,
        sighting: Sighting,
        lab: &Watched,
    ) -> &'h Iteration {
        let Candidate { checked, reference, predicted, step } = candidate;
        let Sighting { mut iteration, tracker, is_cut_short, .. } = sighting;
        let offsets = history.zero.offsets(iteration.during);
        let signal = self.interpret(&mut iteration, &offsets);
        history.was_cut_short |= is_cut_short;
        iteration.iteration = history.iterations.len();
        iteration.step = step;
        if let Some((best, signal)) = history.best.as_mut().zip(signal)
            && signal.expected() < best.signal.expected()
        {
            if self.options.learn_gain {
                history.gains.update(&best.signal, &signal, &predicted);
            }
            let region = Region::of(iteration.fit.curves(), checked.waveform().duration()).unwrap_or(best.region);
            *best =
                Best { iteration: iteration.iteration, checked, reference, signal, region, room: best.room, tracker };
            iteration.accepted = true;
        }
        history.enter(iteration, lab);
        &history.iterations[history.iterations.len() - 1]
    }

    fn reason_to_stop(&self, lab: &Watched, best: &Best, history: &History, setbacks: usize) -> Option<Stop> {
        let standing = self.standing(best);
        // Within the goal there is less to gain from trying again.
        let most_setbacks = MOST_SETBACKS - usize::from(standing.is_met());
        let surveyor = history.surveyor.as_ref();
        if surveyor.is_some() && standing.is_well_within() {
            Some(Stop::new(IlcStatus::GoalMet, "No further correction is called for"))
        } else if surveyor.is_some_and(|surveyor| !surveyor.can_afford_another(lab)) {
            Some(self.out_of_shots())
        } else if standing.is_at_the_floor() {
            Some(Stop::new(IlcStatus::NoiseFloor, "The error is within the measurement's uncertainty"))
        } else if setbacks >= most_setbacks {
            let why = "Smaller steps did not help either, so drift, noise or the model's error sets the floor";
            Some(Stop::new(IlcStatus::Stalled, why))
        } else if history.iterations.len() > self.options.iterations {
            Some(Stop::new(IlcStatus::IterationLimit, "The allowed iterations are used up"))
        } else {
            None
        }
    }

    fn out_of_shots(&self) -> Stop {
        match self.options.budget.is_set() {
            true => Stop::new(IlcStatus::BudgetSpent, "The budget is spent"),
            false => {
                Stop::new(IlcStatus::OverForecast, "Learning has taken several times the shots that were forecast")
            }
        }
    }

    fn period(&self) -> f64 {
        self.design.apparatus.awg.sample_period
    }

    /// When the ion should reach each sample of the plan.
    fn arrival_times(&self) -> Vec<f64> {
        (0..self.design.request.samples()).map(|k| k as f64 * self.period() + self.design.delay).collect()
    }

    fn speed_in_beam(&self) -> f64 {
        self.design.request.speed_at(self.design.apparatus.beam.centre(), self.period())
    }
}
