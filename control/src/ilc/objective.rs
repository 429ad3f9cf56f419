//! The velocity in the beam, as something for the driver to learn.

use super::error_signal::ErrorSignal;
use super::gain::GainEstimate;
use super::measure::Measured;
use super::proposal::Expected;
use super::zero::ZeroWatch;
use super::{Forecast, Iteration, Learner, Method};
use crate::adaptive::FEWEST_SHOTS;
use crate::driver::{Candidate, Objective, Standing, Stop, Trial};
use crate::{Budget, CheckedWaveform, ControlError, DesignError, IlcStatus, Region, Surveyor, Watched};
use iontwin_estimators::{Offsets, Tracker};

/// The best waveform measured so far, which every correction starts from.
pub(super) struct Best {
    pub iteration: usize,
    pub checked: CheckedWaveform,
    /// The reference trajectory, once the method has moved it.
    pub reference: Option<Vec<f64>>,
    pub signal: ErrorSignal,
    pub region: Region,
    /// How far the first measurement allows corrections to move the nominal well, beyond what any waveform may.
    pub room: f64,
    /// The planner's fit of it, which the next measurement starts from.
    pub tracker: Option<Tracker>,
}

/// What the loop has measured and learned so far.
pub(super) struct History<'a> {
    pub iterations: Vec<Iteration>,
    pub best: Option<Best>,
    pub gains: GainEstimate,
    /// The shots that the iterations account for.
    pub shots: u64,
    /// `None` if the scans are grids.
    pub surveyor: Option<Surveyor<'a>>,
    /// Whether the budget cut any measurement short.
    pub was_cut_short: bool,
    /// With the timing that the lab reports.
    pub budget: Budget,
    pub zero: ZeroWatch,
}

impl History<'_> {
    /// Adds `iteration`, with all that `lab` has spent since the last.
    pub fn enter(&mut self, mut iteration: Iteration, lab: &Watched) {
        iteration.iteration = self.iterations.len();
        iteration.model_gains = self.gains.gains();
        iteration.shots = lab.shots() - std::mem::replace(&mut self.shots, lab.shots());
        iteration.lab_time_s = self.budget.timing.seconds(lab.usage());
        self.iterations.push(iteration);
    }
}

pub(super) struct FlatVelocity<'a> {
    learner: &'a Learner<'a>,
    /// The channels to correct, from 0.
    channels: &'a [usize],
    pub history: History<'a>,
}

impl<'a> FlatVelocity<'a> {
    pub fn new(learner: &'a Learner<'a>, channels: &'a [usize], budget: Budget, forecast: &Forecast) -> Self {
        let Learner { design, options, .. } = learner;
        let known =
            Offsets::none_in(&design.apparatus.beam).with(options.zero, options.light_shift, options.field_gradient);
        let history = History {
            iterations: Vec::new(),
            best: None,
            gains: GainEstimate::new(if options.method == Method::Voltages { channels.len() } else { 1 }),
            shots: 0,
            surveyor: None,
            was_cut_short: false,
            budget,
            zero: ZeroWatch::new(known, forecast.shots),
        };
        Self { learner, channels, history }
    }

    /// Enters the measurement of `candidate` in the history.
    fn keep_if_better(&mut self, candidate: Candidate<Expected>, measured: Measured, lab: &Watched) -> Trial {
        let Self { learner, history, .. } = self;
        let Candidate { checked, step, notes: Expected { reference, predicted } } = candidate;
        let Measured { mut iteration, tracker, is_cut_short, .. } = measured;
        let offsets = history.zero.offsets(iteration.during);
        let signal = learner.interpret(&mut iteration, &offsets);
        history.was_cut_short |= is_cut_short;
        iteration.iteration = history.iterations.len();
        iteration.step = step;
        if let Some((best, signal)) = history.best.as_mut().zip(signal)
            && signal.expected() < best.signal.expected()
        {
            if learner.options.learn_gain {
                history.gains.update(&best.signal, &signal, &predicted);
            }
            let region = Region::of(iteration.fit.curves(), checked.waveform().duration()).unwrap_or(best.region);
            *best =
                Best { iteration: iteration.iteration, checked, reference, signal, region, room: best.room, tracker };
            iteration.accepted = true;
        }
        let trial = if iteration.accepted { Trial::Better } else { Trial::NoBetter };
        history.enter(iteration, lab);
        trial
    }
}

impl Objective for FlatVelocity<'_> {
    type Notes = Expected;
    type Record = Iteration;

    fn begin(&mut self, lab: &mut Watched) -> Result<Option<Stop>, ControlError> {
        if let Some(wrong) = self.learner.first_look(lab, &mut self.history)? {
            return Ok(Some(Stop::new(IlcStatus::DopplerSlip, format!("Nothing was corrected. {wrong}"))));
        }
        let unmeasured = || Stop::new(IlcStatus::NoSignal, self.learner.why_nothing_was_learned(&self.history));
        Ok(self.history.best.is_none().then(unmeasured))
    }

    fn standing(&self) -> Standing {
        let Some(best) = &self.history.best else { return Standing::default() };
        let against = self.learner.against_the_goal(best);
        Standing {
            is_within_the_goal: against.is_met(),
            // A grid costs the same whatever is asked of it, so it goes on to the floor.
            is_done: self.history.surveyor.is_some() && against.is_well_within(),
            is_at_the_floor: against.is_at_the_floor(),
        }
    }

    fn fewest_shots(&self) -> Option<f64> {
        self.history.surveyor.is_some().then_some(FEWEST_SHOTS)
    }

    fn propose(&self, step: f64) -> Result<Candidate<Expected>, DesignError> {
        let best = self.history.best.as_ref().expect("the driver corrects only after a beginning that measured");
        self.learner.candidate(best, self.channels, &self.history.gains.gains(), step)
    }

    fn measure(&mut self, lab: &mut Watched, candidate: Candidate<Expected>) -> Result<Trial, ControlError> {
        let Some(measured) = self.learner.measure(lab, &mut self.history, &candidate)? else {
            return Ok(Trial::Unaffordable);
        };
        // If the ion goes while it rests, its scan still counts.
        let followed = self.learner.follow_the_zero(lab, &mut self.history, &measured.iteration);
        let trial = self.keep_if_better(candidate, measured, lab);
        followed.map(|()| trial)
    }

    fn records(&self) -> &[Iteration] {
        &self.history.iterations
    }

    fn best(&self) -> (&CheckedWaveform, usize) {
        match &self.history.best {
            Some(best) => (&best.checked, self.history.iterations[best.iteration].load),
            None => (&self.learner.design.checked, 0),
        }
    }
}
