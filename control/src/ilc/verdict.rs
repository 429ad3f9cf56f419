//! Whether the best waveform is known to meet the goal, and what it would take if not.

use super::error_signal::ErrorSignal;
use super::slip::WIRING;
use super::{Best, Forecast, History, IlcOutcome, Iteration, Learner};
use crate::driver::{Ending, IlcStatus, Stop};
use iontwin_estimators::series::{above_fraction_of_peak, rms};
use iontwin_estimators::{IN_THE_BEAM, Speed};
use std::f64::consts::{SQRT_2, TAU};

/// At the noise floor the measured error is up to √2 error bars, so the expected one is up to √3 of them.
const FLOOR_OVER_NOISE: f64 = 1.732;
/// A smoothed curve's error falls a little more slowly than one over the root of the shots: as about this power.
const ERROR_PER_SHOTS: f64 = -0.43;
/// The share of the beam in which the velocity must have been observable.
const LEAST_SEEN: f64 = 0.95;
/// A right model's p-value is below this once in a thousand fits.
const EXPLAINED: f64 = 1e-3;
/// A part of the expected error that is below this share of it adds under 5%, and is not worth a mention.
const NOTABLE_ROUGHNESS: f64 = 0.3;
/// Adaptive learning goes on until the expected error is this share of the goal, since the true one scatters about it.
pub(super) const WELL_WITHIN: f64 = 0.75;

/// The goal, and all that stands between a measurement and it.
pub(super) struct AgainstTheGoal<'a> {
    pub signal: &'a ErrorSignal,
    pub goal: f64,
    /// What the DAC's rounding adds to the velocity. It is too fast for a fit to see, so it comes from the forecast.
    pub roughness: f64,
    /// The error bar that a planner would give the next scan, if that is any finer. A grid has no such choice.
    pub finest: Option<f64>,
}

impl AgainstTheGoal<'_> {
    /// The RMS that the true error is expected to have.
    pub fn expected(&self) -> f64 {
        self.signal.expected().hypot(self.roughness)
    }

    pub fn is_met(&self) -> bool {
        self.expected() <= self.goal && self.signal.seen >= LEAST_SEEN
    }

    pub fn is_well_within(&self) -> bool {
        self.is_met() && self.expected() <= WELL_WITHIN * self.goal
    }

    /// Whether no further correction could be seen to help.
    ///
    /// A correction leaves the last measurement's error behind, and the next one adds its own. At that floor, another
    /// try is worth its shots only if it may well meet a goal that this one misses.
    pub fn is_at_the_floor(&self) -> bool {
        let next_noise = self.signal.own_noise().min(self.finest.unwrap_or(f64::INFINITY)).hypot(self.signal.shared);
        let may_yet_meet =
            !self.is_met() && (SQRT_2 * next_noise).hypot(self.roughness) < self.goal && self.signal.seen >= LEAST_SEEN;
        self.signal.rms <= SQRT_2 * self.signal.noise && !may_yet_meet
    }

    /// The figures, and what keeps them from the goal.
    pub fn in_words(&self) -> String {
        let ErrorSignal { rms, noise, shared, seen, .. } = self.signal;
        let mut words = format!("its fitted velocity is {rms:.4} m/s RMS off, with an error bar of {noise:.4} m/s");
        if self.roughness > NOTABLE_ROUGHNESS * self.expected() {
            words +=
                &format!(", and the DAC's rounding adds {:.4} m/s that is too fast to be measured", self.roughness);
        }
        let side = if self.expected() <= self.goal { "within" } else { "above" };
        words += &format!(". Together that is {:.4} m/s, {side} the goal of {} m/s.", self.expected(), self.goal);
        if *seen < LEAST_SEEN {
            words += &format!(" But the velocity was measured in only {:.0}% of the beam.", 100.0 * seen);
        } else if !self.is_met() && *shared > self.signal.own_noise().max(self.goal / 2.0) {
            words += &format!(
                " Of the error bar, {shared:.4} m/s is from the zero of detuning, the light shift and the wavefronts, which more shots do not lessen. Steady the laser's frequency, or measure the beam."
            );
        }
        words + &self.speed_in_words()
    }

    /// The flatness and the absolute speed, apart.
    fn speed_in_words(&self) -> String {
        let ErrorSignal { velocity, target, scale_left, .. } = self.signal;
        let Speed { mean_velocity_m_s: mean, mean_velocity_err_m_s: mean_err, flatness_m_s, flatness_err_m_s, .. } =
            velocity.against(target);
        let beam = if velocity.scale_err > 0.0 {
            format!(
                ". The beam's uncertainty is {:.2}% of that, so {:.2}% of its distance from the plan was left alone",
                100.0 * velocity.scale_err,
                100.0 * scale_left.abs()
            )
        } else {
            ", if the beam is exactly as described: a wrong angle or an aberration looks like a velocity (see `nominal.beam.angle_err_deg` and `aberration_err_waves`)".into()
        };
        format!(
            " It is flat to {flatness_m_s:.4} ± {flatness_err_m_s:.4} m/s, and its mean is {mean:.4} ± {mean_err:.4} m/s{beam}."
        )
    }
}

/// The shots of each setting that would reach `goal`, if `shots` gave too large an error bar, `noise`, for that.
fn shots_needed(shots: u32, noise: f64, goal: f64) -> Option<u64> {
    let too_large_by = FLOOR_OVER_NOISE * noise / goal;
    let needed = f64::from(shots) * too_large_by.powf(-1.0 / ERROR_PER_SHOTS);
    // Two digits are more than the estimate is good for.
    let unit = 10f64.powf((needed.log10().floor() - 1.0).max(0.0));
    (too_large_by > 1.0 && needed < 1e15).then(|| ((needed / unit).ceil() * unit) as u64)
}

impl Learner<'_> {
    /// Why the first scan gave nothing to learn from.
    pub(super) fn why_nothing_was_learned(&self, history: &History) -> String {
        let why = self.what_the_first_scan_lacked(history);
        match self.design.limits.prepared_is_dark {
            true => {
                why + ". Look whether the ion is still there: until a pulse has flipped it, a lost one reads as prepared"
            }
            false => why,
        }
    }

    fn what_the_first_scan_lacked(&self, history: &History) -> String {
        let Some(first) = history.iterations.first() else {
            return format!(
                "The search did not see the ion. Check that the beam is on, and that the trajectory crosses it. {WIRING}"
            );
        };
        let unmeasured = "The designed waveform's velocity could not be measured, so nothing was learned";
        let assessment = first.fit.assessment();
        if history.surveyor.is_none() {
            return format!("{unmeasured}. {}", assessment.reason.trim_end_matches('.'));
        }
        // The fit's own advice is for a scan whose settings its user chose.
        let cause = if assessment.p_value > EXPLAINED {
            "The counts show too little of the ion. Check that the beam is on and as strong as `nominal.beam.peak_rabi_mhz`, and that the trajectory crosses it".into()
        } else {
            format!(
                "No smooth velocity explains the counts (reduced χ² {:.1}). The ion may oscillate far more than the nominal lab predicts, as it does where its frequency meets a multiple of the sample rate, or the laser may jump",
                assessment.chi2_reduced
            )
        };
        format!("{unmeasured}. {cause}. {WIRING}")
    }

    /// The velocity that shifts the resonance by one MHz.
    pub(super) fn speed_per_mhz(&self) -> f64 {
        TAU / self.design.apparatus.beam.plane_wave_slope().abs()
    }

    pub(super) fn against_the_goal<'b>(&self, best: &'b Best) -> AgainstTheGoal<'b> {
        AgainstTheGoal {
            signal: &best.signal,
            goal: self.options.goal,
            roughness: self.roughness_of_the_codes(),
            finest: best.tracker.as_ref().map(|_| self.finest()),
        }
    }

    pub(super) fn conclude(
        &self,
        Ending { stop: Stop { status, why }, repeated_rows }: Ending,
        history: History,
        forecast: Forecast,
        channels: &[usize],
    ) -> IlcOutcome {
        let History { iterations, best, surveyor, was_cut_short, zero, .. } = history;
        let standing = best.as_ref().map(|best| self.against_the_goal(best));
        let succeeded = status != IlcStatus::IonLost
            && zero.failure.is_none()
            && standing.as_ref().is_some_and(AgainstTheGoal::is_met);
        let mut reason = match status {
            IlcStatus::GoalMet if succeeded => "The goal is met.".into(),
            _ if succeeded => format!("The goal is met. {why}."),
            IlcStatus::GoalMet => "The goal is not known to be met.".into(),
            _ => why + ".",
        };
        if let Some((best, standing)) = best.as_ref().zip(standing.as_ref()) {
            reason += &format!(" Iteration {} is best: {}", best.iteration, standing.in_words());
            let (first, last) = self.judged_times();
            if first > 0.0 || last < 0.999 * self.design.waveform().duration() {
                reason += &format!(
                    " The ion starts or stops in the beam, so all this holds only from {first:.1} to {last:.1} µs."
                );
                if !succeeded {
                    reason +=
                        " A correction needs room before and after the beam, so begin and end the move further out.";
                }
            }
            if best.checked.strays() > self.design.request.largest_correction() {
                let needed = best.checked.strays().ceil();
                reason += &format!(
                    " The lab is far from its model, so to play this waveform from a file, set `design.correction_um = {needed}`."
                );
            }
        }
        if let Some(failure) = &zero.failure {
            reason += &format!(
                " The zero of detuning is not known, because {failure}, so the velocity may be off by any error in it. If you know it and the light shift, give them under `[nominal.faults]` and set `ilc.measure_zero = false`."
            );
        } else if !self.options.measure_zero && best.is_some() {
            reason +=
                " The zero of detuning and the light shift were not measured, and are taken to be the nominal ones.";
        }
        let judged = iterations.get(best.as_ref().map_or(0, |best| best.iteration));
        // One fit's error bar can be small by luck, where its curve happens to be smooth.
        let error_bars = || iterations.iter().filter_map(|iteration| iteration.velocity_err_m_s);
        let noise = match &best {
            Some(best) => Some(rms(error_bars()).max(best.signal.noise)),
            None => iterations.first().and_then(|first| self.noise_of_an_unusable_fit(first)),
        };
        let shots_needed = noise
            .filter(|_| {
                surveyor.is_none() && !succeeded && !matches!(status, IlcStatus::IonLost | IlcStatus::DopplerSlip)
            })
            .and_then(|noise| shots_needed(self.options.scan.shots, noise, self.options.goal));
        if let Some(needed) = shots_needed {
            reason += &format!(
                " There were too few shots for the goal: it needs about {needed} for each setting (`scan.shots`), not {}.",
                self.options.scan.shots
            );
        }
        let is_short_of_shots = was_cut_short || matches!(status, IlcStatus::BudgetSpent | IlcStatus::OverForecast);
        if !succeeded && is_short_of_shots && self.options.budget.is_set() {
            reason += " The budget was too small for the goal: raise `scan.budget_s` or `scan.budget_shots`.";
        } else if !succeeded && is_short_of_shots && best.is_some() {
            reason += &format!(
                " The forecast was {} shots, so the lab is dimmer, hotter or less steady than its description. Correct that, or raise `ilc.goal_m_s`.",
                forecast.shots
            );
        }
        if self.options.adaptive && surveyor.is_none() && !iterations.is_empty() {
            reason += " The lab gives an analogue signal, so each scan was a grid, with no budget.";
        }
        IlcOutcome {
            status,
            reason,
            succeeded,
            best_iteration: best.as_ref().map_or(0, |best| best.iteration),
            expected_velocity_rms_m_s: standing.map(|standing| standing.expected()),
            forecast,
            fast_motion: best.as_ref().map_or(&self.design.checked, |best| &best.checked).fast_motion().clone(),
            zero: judged.and_then(|iteration| zero.report(&iteration.fit, iteration.during)),
            shots_needed,
            repeated_rows,
            channels: channels.iter().map(|channel| channel + 1).collect(),
            iterations,
        }
    }

    /// The velocity's error bar, if the model explains the rows and they are only too noisy to fix it.
    fn noise_of_an_unusable_fit(&self, iteration: &Iteration) -> Option<f64> {
        let (assessment, curves) = (iteration.fit.assessment(), iteration.fit.curves());
        let bright = above_fraction_of_peak(&curves.rabi_mhz, IN_THE_BEAM);
        (assessment.p_value > EXPLAINED && !bright.is_empty())
            .then(|| self.speed_per_mhz() * rms(bright.into_iter().map(|i| curves.resonance_err_mhz[i])))
    }
}
