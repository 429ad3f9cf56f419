//! Iterative learning control of the ion's velocity (thesis, chapter 6 and appendix C).

mod error_signal;
mod gain;
mod options;
mod reference;
mod verdict;
mod voltages;

pub use options::{IlcOptions, IlcOutcome, IlcStatus, IlcWeights, Iteration, Method, Target};

use crate::model::{LinearModel, Prediction, derivative, inner_limits, playable};
use crate::{ControlError, Design, DesignError, Region, Request, Watched, design, find_ion};
use error_signal::ErrorSignal;
use gain::GainEstimate;
use iontwin_estimators::series::{above_fraction_of_peak, extent, interpolate, mean, rms};
use iontwin_estimators::{Estimator, transport_gate, velocity};
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{Backend, BackendError, Limits, Waveform};
use std::f64::consts::TAU;
use verdict::{Standing, shots_needed};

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

/// What the loop has measured and learned so far.
struct History {
    iterations: Vec<Iteration>,
    best: Option<Best>,
    gains: GainEstimate,
    /// The shots that the iterations account for.
    shots: u64,
}

/// Why the loop stopped, and the same in words.
type Stop = (IlcStatus, String);

impl Learner<'_> {
    /// Runs the loop on `lab`, and shows each iteration to `observe` as it ends.
    pub fn learn(
        &self,
        lab: &mut dyn Backend,
        observe: &mut dyn FnMut(&Iteration),
    ) -> Result<IlcOutcome, ControlError> {
        let channels = self.channels()?;
        let gains = GainEstimate::new(if self.options.method == Method::Voltages { channels.len() } else { 1 });
        let mut history = History { iterations: Vec::new(), best: None, gains, shots: 0 };
        let mut lab = Watched::new(lab);
        let stop = match self.iterate(&mut lab, &channels, &mut history, observe) {
            Err(ControlError::Backend(gone @ BackendError::IonGone { .. })) => {
                (IlcStatus::IonLost, format!("Learning has stopped, and nothing more was loaded, because {gone}"))
            }
            stop => stop?,
        };
        Ok(self.conclude(stop, history, &channels, lab.repeated))
    }

    fn iterate(
        &self,
        lab: &mut Watched,
        channels: &[usize],
        history: &mut History,
        observe: &mut dyn FnMut(&Iteration),
    ) -> Result<Stop, ControlError> {
        self.first_look(lab, history)?;
        history.iterations.iter().for_each(&mut *observe);
        let (mut step, mut setbacks) = (1.0, 0);
        while let Some(best) = &history.best {
            if let Some(stop) = self.reason_to_stop(best, history, setbacks) {
                return Ok(stop);
            }
            let (proposal, waveform) = match self.safe_proposal(best, channels, &history.gains.gains(), &mut step) {
                Ok(found) => found,
                Err(error) => return Ok((IlcStatus::Blocked, format!("No correction is safe: {error}"))),
            };
            match lab.load(&waveform) {
                Err(lost @ BackendError::IonLost { .. }) => {
                    return Ok((IlcStatus::Blocked, format!("Under the next correction {lost}")));
                }
                loaded => loaded?,
            }
            let (mut iteration, signal) = self.measure(lab, &waveform, &self.next_region(best))?;
            iteration.iteration = history.iterations.len();
            iteration.step = step;
            match signal.filter(|signal| signal.expected() < best.signal.expected()) {
                Some(signal) => {
                    if self.options.learn_gain {
                        history.gains.update(&best.signal, &signal, &proposal.predicted);
                    }
                    let region = Region::of(iteration.fit.parts().1, waveform.duration()).unwrap_or(best.region);
                    history.best = Some(Best { iteration: iteration.iteration, proposal, waveform, signal, region });
                    iteration.accepted = true;
                    (step, setbacks) = (1.0, 0);
                }
                None => (step, setbacks) = (step / 2.0, setbacks + 1),
            }
            iteration.model_gains = history.gains.gains();
            iteration.shots = lab.shots() - std::mem::replace(&mut history.shots, lab.shots());
            observe(&iteration);
            history.iterations.push(iteration);
        }
        Ok((
            IlcStatus::NoSignal,
            match history.iterations.first() {
                None => {
                    "The coarse scan did not see the ion. Check that the beam is on, and that the trajectory crosses it"
                        .into()
                }
                Some(first) => format!(
                    "The designed waveform's velocity could not be measured, so nothing was learned. {}",
                    first.fit.parts().0.reason.trim_end_matches('.')
                ),
            },
        ))
    }

    fn reason_to_stop(&self, best: &Best, history: &History, setbacks: usize) -> Option<Stop> {
        let standing = self.standing(best, &history.iterations);
        // Within the goal there is less to gain from trying again.
        let most_setbacks = if standing.is_met() { 2 } else { 3 };
        let (status, why) = if standing.is_at_the_floor() {
            (IlcStatus::NoiseFloor, "The error is within the measurement's uncertainty")
        } else if setbacks >= most_setbacks {
            (
                IlcStatus::Stalled,
                "Smaller steps did not help either, so drift, noise or the model's error sets the floor",
            )
        } else if history.iterations.len() > self.options.iterations {
            (IlcStatus::IterationLimit, "The allowed iterations are used up")
        } else {
            return None;
        };
        Some((status, why.into()))
    }

    /// The velocity that shifts the resonance by one MHz.
    fn speed_per_mhz(&self) -> f64 {
        TAU / self.apparatus.beam.plane_wave_slope().abs()
    }

    /// An offset of the laser looks like one of the velocity, so its drift since the start counts against the goal.
    ///
    /// A random walk whose RMS about its mean over one scan is d has a variance of 6·d² after each scan's time. What it
    /// does within the last scan is in that scan's error bars.
    fn standing<'b>(&self, best: &'b Best, iterations: &[Iteration]) -> Standing<'b> {
        let seen = |iteration: &Iteration| iteration.fit.faults().0.resonance_drift_mhz.unwrap_or_default().powi(2);
        let variance = 6.0 * mean(iterations.iter().map(seen)) * best.iteration as f64;
        Standing { signal: &best.signal, drift: variance.sqrt() * self.speed_per_mhz(), goal: self.options.goal }
    }

    fn conclude(&self, (status, why): Stop, history: History, channels: &[usize], repeated_rows: usize) -> IlcOutcome {
        let History { iterations, best, .. } = history;
        let standing = best.as_ref().map(|best| self.standing(best, &iterations));
        let succeeded = status != IlcStatus::IonLost && standing.as_ref().is_some_and(Standing::is_met);
        let mut reason = why + ".";
        if let Some((best, standing)) = best.as_ref().zip(standing.as_ref()) {
            reason += &format!(" Iteration {} is best: {}", best.iteration, standing.in_words());
        }
        // One fit's error bar can be small by luck, where its curve happens to be smooth.
        let error_bars = || iterations.iter().filter_map(|iteration| iteration.velocity_err_m_s);
        let noise = match &best {
            Some(best) => Some(rms(error_bars()).max(best.signal.noise)),
            None => iterations.first().and_then(|first| self.noise_of_an_unusable_fit(first)),
        };
        let shots_needed = noise
            .filter(|_| !succeeded && status != IlcStatus::IonLost)
            .and_then(|noise| shots_needed(self.options.scan.shots, noise, self.options.goal));
        if let Some(needed) = shots_needed {
            reason += &format!(
                " There were too few shots for the goal: it needs about {needed} for each setting (`scan.shots`), not {}.",
                self.options.scan.shots
            );
        }
        IlcOutcome {
            status,
            reason,
            succeeded,
            best_iteration: best.as_ref().map_or(0, |best| best.iteration),
            expected_velocity_rms_m_s: standing.map(|standing| standing.expected()),
            shots_needed,
            repeated_rows,
            channels: channels.iter().map(|channel| channel + 1).collect(),
            iterations,
        }
    }

    /// The velocity's error bar, if the model explains the rows and they are only too noisy to fix it.
    fn noise_of_an_unusable_fit(&self, iteration: &Iteration) -> Option<f64> {
        /// A right model's p-value is below this once in a thousand fits.
        const EXPLAINED: f64 = 1e-3;
        let (assessment, curves, _) = iteration.fit.parts();
        let bright = above_fraction_of_peak(&curves.rabi_mhz, error_signal::JUDGED);
        (assessment.p_value > EXPLAINED && !bright.is_empty())
            .then(|| self.speed_per_mhz() * rms(bright.into_iter().map(|i| curves.resonance_err_mhz[i])))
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
    fn first_look(&self, lab: &mut Watched, history: &mut History) -> Result<(), ControlError> {
        let waveform = &self.design.waveform;
        lab.load(waveform)?;
        let Some(found) = find_ion(lab, &self.apparatus.beam, self.speed_in_beam(), waveform.duration())? else {
            return Ok(());
        };
        for widening in [1.0, 2.0] {
            let (mut iteration, signal) = self.measure(lab, waveform, &found.widened(widening))?;
            history.shots = lab.shots();
            iteration.shots = lab.shots();
            iteration.accepted = signal.is_some();
            iteration.model_gains = history.gains.gains();
            let region = Region::of(iteration.fit.parts().1, waveform.duration()).unwrap_or(found);
            history.iterations = vec![iteration];
            if let Some(signal) = signal {
                let proposal = Proposal { ideal: self.design.ideal.clone(), reference: None, predicted: Vec::new() };
                history.best = Some(Best { iteration: 0, proposal, waveform: waveform.clone(), signal, region });
                break;
            }
        }
        Ok(())
    }

    /// Scans the loaded waveform. There is an error signal only if the fit is usable.
    fn measure(
        &self,
        lab: &mut dyn Backend,
        waveform: &Waveform,
        region: &Region,
    ) -> Result<(Iteration, Option<ErrorSignal>), ControlError> {
        let measurements = lab.measure(&self.options.scan.settings(region))?;
        let fit = self.options.scan.method.fit(self.estimator, &measurements)?;
        let curves = fit.parts().1;
        let velocity = velocity(curves, &self.apparatus.beam, self.options.doppler).filter(|_| fit.is_usable());
        let target =
            velocity.as_ref().map_or_else(Vec::new, |velocity| self.target(&velocity.time_us, &velocity.position_um));
        let signal = velocity
            .clone()
            .and_then(|velocity| ErrorSignal::new(curves, velocity, &target, self.apparatus.beam.centre));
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
