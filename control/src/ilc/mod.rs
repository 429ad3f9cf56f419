//! Iterative learning control of the ion's velocity (thesis, chapter 6 and appendix C).

mod error_signal;
mod gain;
mod options;
mod reference;
mod voltages;

pub use options::{IlcOptions, IlcOutcome, IlcStatus, IlcWeights, Iteration, Method, Target};

use crate::model::{LinearModel, Prediction, derivative, inner_limits, playable};
use crate::{ControlError, Design, DesignError, Region, Request, design, find_ion};
use error_signal::ErrorSignal;
use gain::GainEstimate;
use iontwin_estimators::series::{extent, interpolate};
use iontwin_estimators::{Estimator, transport_gate, velocity};
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{Backend, BackendError, Limits, Waveform};

/// The loop's fixed surroundings.
pub struct Learner<'a> {
    /// What the lab is believed to be.
    pub apparatus: &'a Apparatus,
    /// What it allows.
    pub limits: &'a Limits,
    /// What the first waveform was designed for. Its first well's plan is the target.
    pub request: &'a Request,
    /// That waveform.
    pub design: &'a Design,
    /// How to learn.
    pub options: &'a IlcOptions,
    /// What turns counts into curves.
    pub estimator: &'a dyn Estimator,
}

/// A waveform to try.
#[derive(Clone, Debug)]
struct Proposal {
    ideal: Vec<Vec<f64>>,
    /// The reference trajectory, if the method moves it.
    reference: Option<Vec<f64>>,
    /// For each gain, times and the change of velocity that the model predicts at a gain of 1.
    predicted: Vec<(Vec<f64>, Vec<f64>)>,
}

/// The best waveform measured so far, which every correction starts from.
struct Best {
    iteration: usize,
    proposal: Proposal,
    waveform: Waveform,
    signal: ErrorSignal,
    region: Region,
}

impl Learner<'_> {
    /// Runs the loop on `lab`, and shows each iteration to `observe` as it ends.
    pub fn learn(
        &self,
        lab: &mut dyn Backend,
        observe: &mut dyn FnMut(&Iteration),
    ) -> Result<IlcOutcome, ControlError> {
        let channels = self.channels()?;
        let mut gains = GainEstimate::new(if self.options.method == Method::Voltages { channels.len() } else { 1 });
        let mut iterations = Vec::new();
        let outcome = |status, reason: String, succeeded, best_iteration, iterations| IlcOutcome {
            status,
            reason,
            succeeded,
            best_iteration,
            channels: channels.iter().map(|channel| channel + 1).collect(),
            iterations,
        };

        let mut best = match self.first_look(lab, &gains, &mut iterations)? {
            Ok(best) => best,
            Err(reason) => return Ok(outcome(IlcStatus::NoSignal, reason, false, 0, iterations)),
        };
        iterations.iter().for_each(&mut *observe);
        let (mut step, mut setbacks) = (1.0, 0);
        let (status, why) = loop {
            // A correction leaves the last measurement's error behind, and the next one adds its own.
            if best.signal.rms <= std::f64::consts::SQRT_2 * best.signal.noise {
                break (IlcStatus::NoiseFloor, "The error is within the measurement's uncertainty".to_owned());
            } else if setbacks >= if best.signal.rms <= self.options.goal { 2 } else { 3 } {
                break (
                    IlcStatus::Stalled,
                    "Smaller steps did not help either, so drift, noise or the model's error sets the floor".into(),
                );
            } else if iterations.len() > self.options.iterations {
                break (IlcStatus::IterationLimit, "The allowed iterations are used up".into());
            }
            let (proposal, waveform) = match self.safe_proposal(&best, &channels, &gains.gains(), &mut step) {
                Ok(found) => found,
                Err(error) => break (IlcStatus::Blocked, format!("No correction is safe: {error}")),
            };
            match lab.load(&waveform) {
                Err(lost @ BackendError::IonLost { .. }) => {
                    break (IlcStatus::Blocked, format!("Under the next correction {lost}"));
                }
                loaded => loaded?,
            }
            let (mut iteration, signal) = self.measure(lab, &waveform, &self.next_region(&best))?;
            (iteration.iteration, iteration.step) = (iterations.len(), step);
            match signal.filter(|signal| signal.rms < best.signal.rms) {
                Some(signal) => {
                    if self.options.learn_gain {
                        gains.update(&best.signal, &signal, &proposal.predicted);
                    }
                    let region = Region::of(iteration.fit.parts().1, waveform.duration()).unwrap_or(best.region);
                    best = Best { iteration: iterations.len(), proposal, waveform, signal, region };
                    (iteration.accepted, step, setbacks) = (true, 1.0, 0);
                }
                None => (step, setbacks) = (step / 2.0, setbacks + 1),
            }
            iteration.model_gains = gains.gains();
            observe(&iteration);
            iterations.push(iteration);
        };
        let succeeded = status == IlcStatus::NoiseFloor || best.signal.rms <= self.options.goal;
        let (now, noise, goal) = (best.signal.rms, best.signal.noise, self.options.goal);
        let shortfall = if succeeded { String::new() } else { format!(", above the goal of {goal} m/s") };
        let reason = format!(
            "{why}. Iteration {} is best: {now:.4} m/s RMS{shortfall}, measured to {noise:.4} m/s.",
            best.iteration
        );
        Ok(outcome(status, reason, succeeded, best.iteration, iterations))
    }

    fn period(&self) -> f64 {
        self.apparatus.awg.sample_period
    }

    /// When the ion should reach each sample of the plan.
    fn arrival_times(&self) -> Vec<f64> {
        (0..self.request.samples()).map(|k| k as f64 * self.period() + self.design.delay).collect()
    }

    fn speed_in_beam(&self) -> f64 {
        self.request.speed_at(self.apparatus.beam.centre, self.period())
    }

    /// The velocity that is wanted at each time and position.
    pub fn target(&self, times: &[f64], positions: &[f64]) -> Vec<f64> {
        let (beam, model) = (&self.apparatus.beam, self.options.doppler);
        if self.options.target == Target::Resonance {
            let resonance = self.speed_in_beam() * model.slope(beam, beam.centre);
            return positions.iter().map(|&z| resonance / model.slope(beam, z)).collect();
        }
        let (arrivals, speeds) = (self.arrival_times(), derivative(&self.request.wells[0].position, self.period()));
        times.iter().map(|&time| interpolate(&arrivals, &speeds, time)).collect()
    }

    fn channels(&self) -> Result<Vec<usize>, DesignError> {
        let all = &self.apparatus.trap.channels;
        let mut channels = self.options.channels.clone();
        if channels.is_empty() {
            let push = |channel: &usize| all[*channel].at(self.apparatus.beam.centre).gradient.abs();
            channels = (0..all.len()).collect();
            channels.sort_by(|a, b| push(b).total_cmp(&push(a)));
            channels.truncate(2);
        }
        channels.sort_unstable();
        channels.dedup();
        match channels.last() {
            Some(&last) if last >= all.len() => {
                Err(DesignError::Invalid(format!("there is no channel {} to correct, only {}", last + 1, all.len())))
            }
            _ => Ok(channels),
        }
    }

    /// Finds the ion under the designed waveform and measures it, with a wider scan if the first will not fit.
    fn first_look(
        &self,
        lab: &mut dyn Backend,
        gains: &GainEstimate,
        iterations: &mut Vec<Iteration>,
    ) -> Result<Result<Best, String>, ControlError> {
        let waveform = &self.design.waveform;
        lab.load(waveform)?;
        let (mut shots, found) = find_ion(lab, &self.apparatus.beam, self.speed_in_beam(), waveform.duration())?;
        let Some(found) = found else {
            return Ok(Err(
                "The coarse scan did not see the ion. Check that the beam is on, and that the trajectory crosses it."
                    .into(),
            ));
        };
        for widening in [1.0, 2.0] {
            let (mut iteration, signal) = self.measure(lab, waveform, &found.widened(widening))?;
            shots += iteration.shots;
            (iteration.shots, iteration.accepted, iteration.model_gains) = (shots, signal.is_some(), gains.gains());
            let region = Region::of(iteration.fit.parts().1, waveform.duration()).unwrap_or(found);
            *iterations = vec![iteration];
            if let Some(signal) = signal {
                let proposal = Proposal { ideal: self.design.ideal.clone(), reference: None, predicted: Vec::new() };
                return Ok(Ok(Best { iteration: 0, proposal, waveform: waveform.clone(), signal, region }));
            }
        }
        Ok(Err(format!(
            "The designed waveform's velocity could not be measured, so nothing was learned. {}",
            iterations[0].fit.parts().0.reason
        )))
    }

    /// Scans the loaded waveform. There is an error signal only if the fit is to be believed.
    fn measure(
        &self,
        lab: &mut dyn Backend,
        waveform: &Waveform,
        region: &Region,
    ) -> Result<(Iteration, Option<ErrorSignal>), ControlError> {
        let measurements = lab.measure(&self.options.scan.settings(region))?;
        let fit = self.options.scan.method.fit(self.estimator, &measurements)?;
        let (assessment, curves, _) = fit.parts();
        let velocity = velocity(curves, &self.apparatus.beam, self.options.doppler).filter(|_| assessment.is_ok());
        let target =
            velocity.as_ref().map_or_else(Vec::new, |velocity| self.target(&velocity.time_us, &velocity.position_um));
        let signal =
            velocity.clone().and_then(|velocity| ErrorSignal::new(velocity, &target, self.apparatus.beam.centre));
        let iteration = Iteration {
            iteration: 0,
            accepted: false,
            step: 0.0,
            measured_velocity_rms_m_s: signal.as_ref().map(|signal| signal.rms),
            measured_velocity_max_m_s: signal.as_ref().map(|signal| signal.worst),
            velocity_err_m_s: signal.as_ref().map(|signal| signal.noise),
            true_velocity_rms_m_s: None,
            true_velocity_max_m_s: None,
            measured_gate: velocity.as_ref().map(|velocity| {
                let resonance: Vec<f64> = velocity
                    .time_us
                    .iter()
                    .map(|&time| interpolate(&curves.time_us, &curves.resonance_mhz, time))
                    .collect();
                transport_gate(&velocity.time_us, &velocity.rabi_mhz, &resonance)
            }),
            true_gate: None,
            shots: measurements.shots(),
            model_gains: Vec::new(),
            fit,
            velocity,
            target_velocity_m_s: target,
            waveform: waveform.clone(),
            measurements,
        };
        Ok((iteration, signal))
    }

    /// The next scan covers the target, and the present error on either side of it in case the step overshoots.
    fn next_region(&self, best: &Best) -> Region {
        let (beam, velocity) = (&self.apparatus.beam, &best.signal.velocity);
        let bounds = velocity.bright(error_signal::JUDGED).into_iter().flat_map(|i| {
            let wanted = velocity.velocity_m_s[i] - best.signal.errors[i];
            [-1.0, 1.0]
                .map(|side| (wanted + side * best.signal.errors[i]) * beam.doppler_slope(velocity.position_um[i]))
        });
        Region { resonances: extent(bounds), ..best.region }
    }

    /// The correction from `best`, with `step` halved until the waveform is safe to play.
    fn safe_proposal(
        &self,
        best: &Best,
        channels: &[usize],
        gains: &[f64],
        step: &mut f64,
    ) -> Result<(Proposal, Waveform), DesignError> {
        loop {
            let proposal = match self.options.method {
                Method::Voltages => self.correct_voltages(best, channels, gains, *step),
                Method::Reference => self.move_reference(best, gains[0], *step),
            };
            let checked = proposal.and_then(|proposal| {
                Ok((playable(self.apparatus, self.limits, &proposal.ideal, &self.request.starts())?, proposal))
            });
            match checked {
                Ok((waveform, proposal)) => return Ok((proposal, waveform)),
                Err(error) if *step < 0.1 => return Err(error),
                Err(_) => *step /= 2.0,
            }
        }
    }

    fn correct_voltages(
        &self,
        best: &Best,
        channels: &[usize],
        gains: &[f64],
        step: f64,
    ) -> Result<Proposal, DesignError> {
        let (prediction, velocity) =
            (Prediction::new(self.apparatus, &best.waveform, self.request.starts()[0])?, &best.signal.velocity);
        // The electrodes act where the ion was measured to be, which the nominal model may have wrong by tens of µm.
        let nominal = |time: f64| {
            prediction.wells[((time / self.period()).round() as usize).min(prediction.wells.len() - 1)].position
        };
        let (first, last) = best.signal.window;
        let [early, late] =
            [first, last].map(|time| interpolate(&velocity.time_us, &velocity.position_um, time) - nominal(time));
        let misplacement =
            |time: f64| (early + late + (late - early) * ((2.0 * time - first - last) / (last - first)).tanh()) / 2.0;
        let model = LinearModel::new(self.apparatus, &prediction, |time, z| z + misplacement(time));
        let limits = inner_limits(self.apparatus, self.limits);
        voltages::Correction {
            model: &model,
            signal: &best.signal,
            options: self.options,
            period: self.period(),
            channels,
            gains,
            limits: &limits,
            ideal: &best.proposal.ideal,
        }
        .propose(step)
    }

    fn move_reference(&self, best: &Best, gain: f64, step: f64) -> Result<Proposal, DesignError> {
        let (times, mut request) = (self.arrival_times(), self.request.clone());
        let reach = best.signal.reach(self.period(), times.len(), self.options.fixed_samples);
        let change = reference::update(
            &best.signal,
            &times,
            (times[reach.start.min(times.len() - 1)], times[reach.end.min(times.len() - 1)]),
            step / gain,
        );
        let from = best.proposal.reference.as_ref().unwrap_or(&self.request.wells[0].position);
        request.wells[0].position = from.iter().zip(&change).map(|(z, change)| z + change).collect();
        let ideal = design(self.apparatus, self.limits, &request)?.ideal;
        Ok(Proposal {
            ideal,
            reference: Some(request.wells.swap_remove(0).position),
            predicted: vec![(times, derivative(&change, self.period()))],
        })
    }
}
