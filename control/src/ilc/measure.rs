//! The loop's measurements: where to look, how finely, and what was seen.

use super::error_signal::ErrorSignal;
use super::proposal::Candidate;
use super::verdict::WELL_WITHIN;
use super::{Best, History, Iteration, Learner};
use crate::{ControlError, Fit, Grid, Region, Surveyor, Watched, find_ion, measure_planned};
use iontwin_estimators::series::{above_fraction_of_peak, extent, interpolate, rms};
use iontwin_estimators::{Curves, Expectation, IN_THE_BEAM, Tracker, transport_gate, velocity};
use iontwin_lab::{Measurements, Waveform};

/// The first grid covers the resonances that the search saw. If it will not fit, a second covers twice their range.
const WIDENINGS: [f64; 2] = [1.0, 2.0];
/// An electrode may be this many times weaker than its model, whose well then moves that much more than the ion.
const WEAKEST_ELECTRODE: f64 = 4.0;
/// A correction leaves about this share of the error whatever is measured, so a finer error bar would be wasted.
const LEFT_BY_THE_MODEL: f64 = 0.08;
/// A correction leaves its measurement's error behind. At this share of the goal, that and the next one's fit within it.
const FINEST: f64 = 0.5;
/// No waveform is passed on an error bar above this share of the goal.
const COARSEST: f64 = 0.55;
/// Under a budget, the first waveform may take this share of it, and each later one this share of what is left.
const BUDGET_SHARES: [f64; 2] = [0.35, 0.55];

/// What one waveform's measurement gave.
pub(super) struct Sighting {
    pub iteration: Iteration,
    /// `None` unless the fit is usable.
    pub signal: Option<ErrorSignal>,
    /// The planner's own fit, if there was a planner.
    pub tracker: Option<Tracker>,
    /// Whether a budget cut it short.
    pub is_cut_short: bool,
}

impl<'a> Learner<'a> {
    /// Loads the designed waveform, finds the ion and measures it.
    pub(super) fn first_look(&self, lab: &mut Watched, history: &mut History<'a>) -> Result<(), ControlError> {
        let waveform = self.design.waveform();
        self.design.checked.load(lab)?;
        let mut sighting = None;
        if self.options.adaptive {
            let mut surveyor = Surveyor::of_design(self.design, self.estimator, self.options.budget);
            surveyor.progress = self.progress;
            sighting = self.survey(lab, &mut surveyor, waveform, None, 0)?;
            history.surveyor = (!surveyor.met_an_analogue_signal).then_some(surveyor);
        }
        if history.surveyor.is_none() {
            sighting = self.first_grid(lab)?;
        }
        let Some(Sighting { mut iteration, signal, tracker, is_cut_short }) = sighting else { return Ok(()) };
        history.shots = lab.shots();
        iteration.shots = lab.shots();
        iteration.accepted = signal.is_some();
        iteration.model_gains = history.gains.gains();
        history.was_cut_short = is_cut_short;
        history.best =
            signal.zip(Region::of(iteration.fit.curves(), waveform.duration())).map(|(signal, region)| Best {
                iteration: 0,
                checked: self.design.checked.clone(),
                reference: None,
                room: WEAKEST_ELECTRODE * signal.rms * signal.width(),
                signal,
                region,
                tracker,
            });
        history.iterations.push(iteration);
        Ok(())
    }

    fn first_grid(&self, lab: &mut Watched) -> Result<Option<Sighting>, ControlError> {
        let waveform = self.design.waveform();
        let Some(found) = find_ion(lab, &self.design.apparatus.beam, self.speed_in_beam(), waveform.duration())? else {
            return Ok(None);
        };
        let mut sighting = None;
        for widening in WIDENINGS {
            if sighting.insert(self.grid(lab, waveform, &found.widened(widening))?).signal.is_some() {
                break;
            }
        }
        Ok(sighting)
    }

    /// Measures `candidate`, which is loaded. `None` if the budget allows nothing.
    pub(super) fn measure(
        &self,
        lab: &mut Watched,
        history: &mut History,
        candidate: &Candidate,
    ) -> Result<Option<Sighting>, ControlError> {
        let Some(best) = &history.best else { return Ok(None) };
        let waveform = candidate.checked.waveform();
        let Some(surveyor) = &mut history.surveyor else {
            return self.grid(lab, waveform, &self.next_region(best)).map(Some);
        };
        let gains = history.gains.gains();
        let slope = self.design.apparatus.beam.plane_wave_slope();
        let change = |time: f64| {
            let parts = candidate.predicted.iter().zip(&gains);
            slope * parts.map(|(part, gain)| gain * interpolate(&part.times, &part.change, time)).sum::<f64>()
        };
        let fitted = history.iterations[best.iteration].fit.curves();
        let carried = best.tracker.as_ref().map(|tracker| tracker.carry(fitted, change));
        self.survey(lab, surveyor, waveform, carried, history.iterations.len())
    }

    fn grid(&self, lab: &mut Watched, waveform: &Waveform, region: &Region) -> Result<Sighting, ControlError> {
        let measurements = measure_planned(lab, &mut Grid(self.options.scan.settings(region)))?;
        let fit = self.options.scan.method.fit(self.estimator, &measurements)?;
        Ok(self.sighting(lab, waveform, measurements, fit))
    }

    /// The planner's measurement of the waveform of this `iteration`.
    fn survey(
        &self,
        lab: &mut Watched,
        surveyor: &mut Surveyor,
        waveform: &Waveform,
        carried: Option<Expectation>,
        iteration: usize,
    ) -> Result<Option<Sighting>, ControlError> {
        let share = if iteration == self.options.iterations { 1.0 } else { BUDGET_SHARES[iteration.min(1)] };
        let Some(surveyed) = surveyor.measure(lab, carried, &|curves| self.wanted_precision(curves), share)? else {
            return Ok(None);
        };
        let sighting = self.sighting(lab, waveform, surveyed.measurements, surveyed.fit);
        Ok(Some(Sighting { tracker: surveyed.tracker, is_cut_short: surveyed.is_cut_short, ..sighting }))
    }

    /// The error bar that the next step needs: enough to correct a large error, or to show that a small one is small.
    fn wanted_precision(&self, curves: &Curves) -> f64 {
        let finest =
            self.options.precision.unwrap_or(FINEST * self.options.goal.max(self.ringing(&self.design.checked)));
        let Some(velocity) = velocity(curves, &self.design.apparatus.beam, self.options.doppler) else { return finest };
        let target = self.target(&velocity.time_us, &velocity.position_um);
        let judged = above_fraction_of_peak(&velocity.rabi_mhz, IN_THE_BEAM);
        let error = rms(judged.into_iter().map(|index| velocity.velocity_m_s[index] - target[index]));
        let room_in_the_goal = ((WELL_WITHIN * self.options.goal).powi(2) - error * error).max(0.0).sqrt();
        let to_pass = room_in_the_goal.min(COARSEST / FINEST * finest);
        finest.max(LEFT_BY_THE_MODEL * error).max(to_pass)
    }

    fn sighting(&self, lab: &Watched, waveform: &Waveform, measurements: Measurements, fit: Fit) -> Sighting {
        let (curves, beam) = (fit.curves(), &self.design.apparatus.beam);
        let velocity = velocity(curves, beam, self.options.doppler).filter(|_| fit.is_usable());
        let target =
            velocity.as_ref().map_or_else(Vec::new, |velocity| self.target(&velocity.time_us, &velocity.position_um));
        let signal = velocity.clone().and_then(|velocity| ErrorSignal::new(curves, velocity, &target, beam.centre));
        let measured_gate = velocity.as_ref().map(|velocity| {
            let resonance_at = |&time: &f64| interpolate(&curves.time_us, &curves.resonance_mhz, time);
            transport_gate(
                &velocity.time_us,
                &velocity.rabi_mhz,
                &velocity.time_us.iter().map(resonance_at).collect::<Vec<_>>(),
            )
        });
        let iteration = Iteration {
            iteration: 0,
            accepted: false,
            step: 0.0,
            measured_velocity_rms_m_s: signal.as_ref().map(ErrorSignal::expected),
            fitted_velocity_rms_m_s: signal.as_ref().map(|signal| signal.rms),
            measured_velocity_max_m_s: signal.as_ref().map(|signal| signal.worst),
            velocity_err_m_s: signal.as_ref().map(|signal| signal.noise),
            true_velocity_rms_m_s: None,
            true_velocity_max_m_s: None,
            measured_gate,
            true_gate: None,
            shots: measurements.shots(),
            lab_time_s: self.options.budget.timing.seconds(lab.usage()),
            model_gains: Vec::new(),
            fit,
            velocity,
            target_velocity_m_s: target,
            waveform: waveform.clone(),
            measurements,
        };
        Sighting { iteration, signal, tracker: None, is_cut_short: false }
    }

    /// The next grid covers the target, and the present error on either side of it in case the step overshoots.
    fn next_region(&self, best: &Best) -> Region {
        let (beam, velocity) = (&self.design.apparatus.beam, &best.signal.velocity);
        let bounds = velocity.bright(IN_THE_BEAM).into_iter().flat_map(|i| {
            let wanted = velocity.velocity_m_s[i] - best.signal.errors[i];
            [-1.0, 1.0]
                .map(|side| (wanted + side * best.signal.errors[i]) * beam.doppler_slope(velocity.position_um[i]))
        });
        Region { resonances: extent(bounds), ..best.region }
    }
}
