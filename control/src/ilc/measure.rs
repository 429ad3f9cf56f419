//! The loop's measurements: where to look, how finely, and what was seen.

use super::proposal::Expected;
use super::verdict::WELL_WITHIN;
use super::{Best, History, Iteration, Learner, doppler_slip, slip};
use crate::driver::Candidate;
use crate::{CheckedWaveform, ControlError, Fit, Grid, Region, Surveyor, Watched, find_ion, measure_planned};
use iontwin_estimators::series::{extent, interpolate};
use iontwin_estimators::{Curves, Expectation, IN_THE_BEAM, Offsets, Tracker};
use iontwin_lab::{Measurements, Usage};
use std::f64::consts::TAU;

/// The first grid covers the resonances that the search saw. If it will not fit, a second covers twice their range.
const WIDENINGS: [f64; 2] = [1.0, 2.0];
/// An electrode may be this many times weaker than its model, whose well then moves that much more than the ion.
const WEAKEST_ELECTRODE: f64 = 4.0;
/// A correction leaves about this share of the error whatever is measured, so a finer error bar would be wasted.
const LEFT_BY_THE_MODEL: f64 = 0.08;
/// A correction leaves its measurement's error behind. At this share of the goal, that and the next one's fit within it.
pub(super) const FINEST: f64 = 0.5;
/// No waveform is passed on an error bar above this share of the goal.
const COARSEST: f64 = 0.55;
/// Under a budget, the first waveform may take this share of it, and each later one this share of what is left.
const BUDGET_SHARES: [f64; 2] = [0.35, 0.55];

/// The zero is measured to this share of the goal, which adds 2% to it in quadrature, or of a scan's error bar.
const ZERO_PER_GOAL: f64 = 0.2;
const ZERO_PER_ERROR_BAR: f64 = 0.5;
/// It is checked after a waveform that is within this many goals, since that one may be the last.
const NEAR_THE_GOAL: f64 = 3.0;

/// What one waveform's measurement gave.
pub(super) struct Measured {
    pub iteration: Iteration,
    /// The planner's own fit, if there was a planner.
    pub tracker: Option<Tracker>,
    /// The mean resonance that the search for the ion saw, whatever became of the fit.
    resonance: Option<f64>,
    /// Whether a budget cut it short.
    pub is_cut_short: bool,
}

impl<'a> Learner<'a> {
    /// Finds the ion under the designed waveform and measures it, and then the zero. Returns any slip of the shift.
    pub(super) fn first_look(
        &self,
        lab: &mut Watched,
        history: &mut History<'a>,
    ) -> Result<Option<String>, ControlError> {
        let Some(Measured { mut iteration, tracker, resonance, is_cut_short }) = self.first_scan(lab, history)? else {
            return Ok(None);
        };
        history.was_cut_short = is_cut_short;
        history.zero.note(&iteration.fit, iteration.during.1 - iteration.during.0);
        // If the ion goes while it rests, its scan still counts.
        let rested = self.measure_the_zero(lab, history, &iteration);
        let offsets = history.zero.offsets(iteration.during);
        let slip = match iteration.fit.is_usable() {
            true => doppler_slip(self.design, &iteration.fit, &offsets),
            false => resonance.and_then(|resonance| slip::of_a_shift(self.design, resonance - offsets.zero, None)),
        };
        let signal = self.interpret(&mut iteration, &offsets).filter(|_| slip.is_none());
        iteration.accepted = signal.is_some();
        let region = Region::of(iteration.fit.curves(), self.design.waveform().duration());
        history.best = signal.zip(region).map(|(signal, region)| Best {
            iteration: 0,
            checked: self.design.checked.clone(),
            reference: None,
            room: WEAKEST_ELECTRODE * signal.rms * signal.width(),
            signal,
            region,
            tracker,
        });
        history.enter(iteration, lab);
        rested.map(|()| slip)
    }

    fn first_scan(&self, lab: &mut Watched, history: &mut History<'a>) -> Result<Option<Measured>, ControlError> {
        if self.options.adaptive {
            let surveyor = Surveyor::of_design(self.design, self.estimator, history.budget);
            history.surveyor = Some(if self.options.measure_zero { surveyor.with_a_measured_zero() } else { surveyor });
            let measured = self.survey(lab, history, &self.design.checked, None)?;
            if history.surveyor.take_if(|surveyor| surveyor.met_an_analogue_signal).is_none() {
                return Ok(measured);
            }
        }
        let duration = self.design.waveform().duration();
        let Some(found) = find_ion(lab, &self.design.apparatus.beam, self.speed_in_beam(), duration)? else {
            return Ok(None);
        };
        let mut measured = None;
        for widening in WIDENINGS {
            let region = found.widened(widening);
            if measured.insert(self.grid(lab, history, &self.design.checked, &region)?).iteration.fit.is_usable() {
                break;
            }
        }
        Ok(measured)
    }

    fn measure_the_zero(
        &self,
        lab: &mut Watched,
        history: &mut History,
        first: &Iteration,
    ) -> Result<(), ControlError> {
        if !self.options.measure_zero {
            return Ok(());
        }
        let error_bar = match (&history.surveyor, self.signal(first.fit.curves(), &history.zero.offsets(first.during)))
        {
            (None, Some(signal)) => signal.own_noise(),
            _ => self.finest(),
        };
        let budget = history.budget_of_the_zero();
        Ok(history.zero.measure(lab, self.design, &first.fit, self.precision_of_the_zero(error_bar), &budget)?)
    }

    /// In rad/µs, where scans have this `error_bar`.
    pub(super) fn precision_of_the_zero(&self, error_bar: f64) -> f64 {
        (ZERO_PER_GOAL * self.options.goal).min(ZERO_PER_ERROR_BAR * error_bar) * TAU / self.speed_per_mhz()
    }

    /// Checks the zero after the scan of `iteration`, if anything may hang on it, and judges the best one anew.
    pub(super) fn follow_the_zero(
        &self,
        lab: &mut Watched,
        history: &mut History,
        iteration: &Iteration,
    ) -> Result<(), ControlError> {
        history.zero.note(&iteration.fit, iteration.during.1 - iteration.during.0);
        let signal = self.signal(iteration.fit.curves(), &history.zero.offsets(iteration.during));
        let budget = history.budget_of_the_zero();
        let Some((best, signal)) = history.best.as_mut().zip(signal).filter(|_| iteration.fit.is_usable()) else {
            return Ok(());
        };
        // A correction that seems not to have helped may only have met another zero.
        let matters = signal.rms < NEAR_THE_GOAL * self.options.goal || signal.rms > best.signal.rms;
        if (matters || history.zero.has_drifted(iteration.during.1)) && history.zero.check(lab, &budget)? {
            let earlier = &mut history.iterations[best.iteration];
            let offsets = history.zero.offsets(earlier.during);
            best.signal = self.interpret(earlier, &offsets).unwrap_or_else(|| best.signal.clone());
        }
        Ok(())
    }

    /// Measures `candidate`, which is loaded. `None` if the budget allows nothing.
    pub(super) fn measure(
        &self,
        lab: &mut Watched,
        history: &mut History<'a>,
        candidate: &Candidate<Expected>,
    ) -> Result<Option<Measured>, ControlError> {
        let Some(best) = &history.best else { return Ok(None) };
        let fitted = history.iterations[best.iteration].fit.curves();
        if history.surveyor.is_none() {
            return self.grid(lab, history, &candidate.checked, &self.next_region(best, fitted)).map(Some);
        }
        let gains = history.gains.gains();
        let slope = self.design.apparatus.beam.plane_wave_slope();
        let change = |time: f64| {
            let parts = candidate.notes.predicted.iter().zip(&gains);
            slope * parts.map(|(part, gain)| gain * interpolate(&part.times, &part.change, time)).sum::<f64>()
        };
        let carried = best.tracker.as_ref().map(|tracker| tracker.carry(fitted, change));
        self.survey(lab, history, &candidate.checked, carried)
    }

    fn grid(
        &self,
        lab: &mut Watched,
        history: &History,
        checked: &CheckedWaveform,
        region: &Region,
    ) -> Result<Measured, ControlError> {
        let (began, (first, last)) = (lab.usage(), self.judged_times());
        let times = (region.times.0.max(first), region.times.1.min(last));
        let region = &Region { times: if times.0 < times.1 { times } else { region.times }, ..*region };
        let measurements = measure_planned(lab, &mut Grid(self.options.scan.settings(region)))?;
        let fit = self.options.scan.method.fit(self.estimator, &measurements)?;
        Ok(Measured {
            iteration: history.scanned([began, lab.usage()], checked, measurements, fit),
            tracker: None,
            resonance: Some((region.resonances.0 + region.resonances.1) / 2.0),
            is_cut_short: false,
        })
    }

    /// The planner's measurement of `checked`, which is loaded.
    fn survey(
        &self,
        lab: &mut Watched,
        history: &mut History<'a>,
        checked: &CheckedWaveform,
        carried: Option<Expectation>,
    ) -> Result<Option<Measured>, ControlError> {
        let (began, iteration) = (lab.usage(), history.iterations.len());
        let now = history.budget.timing.seconds(began);
        let offsets = history.zero.offsets((now, now));
        let is_the_last = iteration == self.options.iterations;
        // The forecast's own end is only there to stop a run that is lost, and finding the ion may take most of it.
        let rank = if self.options.budget.is_set() { iteration.min(1) } else { 1 };
        let share = if is_the_last { 1.0 } else { BUDGET_SHARES[rank] };
        let Some(surveyor) = &mut history.surveyor else { return Ok(None) };
        surveyor.progress = self.progress;
        let Some(surveyed) =
            surveyor.measure(lab, carried, &|curves| self.wanted_precision(curves, &offsets), share)?
        else {
            return Ok(None);
        };
        Ok(Some(Measured {
            iteration: history.scanned([began, lab.usage()], checked, surveyed.measurements, surveyed.fit),
            resonance: surveyed.tracker.as_ref().map(|tracker| tracker.expectation().mean_resonance()),
            tracker: surveyed.tracker,
            is_cut_short: surveyed.is_cut_short,
        }))
    }

    /// The smallest error bar that any scan is measured to.
    pub(super) fn finest(&self) -> f64 {
        self.options.precision.unwrap_or(FINEST * self.options.goal)
    }

    /// The error bar that the next step needs: enough to correct a large error, or to show that a small one is small.
    fn wanted_precision(&self, curves: &Curves, offsets: &Offsets) -> f64 {
        let finest = self.finest();
        let Some(signal) = self.signal(curves, offsets) else { return finest };
        let room_in_the_goal = (WELL_WITHIN * self.options.goal).powi(2) - signal.rms.powi(2) - signal.shared.powi(2);
        let to_pass = room_in_the_goal.max(0.0).sqrt().min(COARSEST / FINEST * finest);
        finest.max(LEFT_BY_THE_MODEL * signal.rms).max(to_pass)
    }

    /// The next grid covers the target, and the present error on either side of it in case the step overshoots.
    fn next_region(&self, best: &Best, fitted: &Curves) -> Region {
        let (beam, velocity) = (&self.design.apparatus.beam, &best.signal.velocity);
        let bounds = velocity.bright(IN_THE_BEAM).into_iter().flat_map(|i| {
            let now = TAU * interpolate(&fitted.time_us, &fitted.resonance_mhz, velocity.time_us[i]);
            [now, now - 2.0 * best.signal.errors[i] * beam.doppler_slope(velocity.position_um[i])]
        });
        Region { resonances: extent(bounds), ..best.region }
    }
}

impl History<'_> {
    /// The iteration of a scan that took the run from one usage to another.
    fn scanned(
        &self,
        usages: [Usage; 2],
        checked: &CheckedWaveform,
        measurements: Measurements,
        fit: Fit,
    ) -> Iteration {
        let during = usages.map(|usage| self.budget.timing.seconds(usage));
        Iteration::new(checked, measurements, fit, usages[0].loads as usize - 1, during.into())
    }

    /// A grid keeps to no budget.
    fn budget_of_the_zero(&self) -> crate::Budget {
        if self.surveyor.is_some() { self.budget } else { crate::Budget { seconds: None, shots: None, ..self.budget } }
    }
}
