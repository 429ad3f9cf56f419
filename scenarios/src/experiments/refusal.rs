//! Before any shot: a design that learning can start from, and its forecast. Or else why not, and a change that works.

use super::RunContext;
use super::design::confirm_in_the_twin;
use crate::validation::plain;
use crate::{RunError, Scenario};
use iontwin_control::{Design, DesignError, Forecast, Learner, Limit};
use iontwin_lab::{Backend, Limits};
use rayon::prelude::*;

/// A key, and its new value.
type Change = (&'static str, String);

/// A suggested goal is this many times the least error, so that it does not take every shot that a run may have.
const GOAL_OVER_THE_LEAST: f64 = 2.0;

impl RunContext<'_> {
    /// The design of a learning scenario and its forecast, if its goal can be met.
    pub(super) fn design_to_learn(&mut self) -> Result<(Design, Forecast), RunError> {
        let (refusal, forecast) = match self.design() {
            Ok(design) => {
                let forecast = Learner::new(&design, &self.scenario.ilc_options()).forecast();
                if forecast.is_reachable() {
                    return Ok((design, forecast));
                }
                let refusal =
                    format!("the goal of {} m/s cannot be met: {}", forecast.goal_m_s, forecast.limit_in_words());
                (DesignError::Invalid(refusal), Some(forecast))
            }
            Err(RunError::Design(refusal)) => (refusal, None),
            Err(other) => return Err(other),
        };
        // A campaign has no one to read the advice, which takes many more designs.
        if !self.surveys || self.scenario.is_given_a_waveform() && forecast.is_none() {
            return Err(refusal.into());
        }
        (self.progress)("looking for a change that works");
        let (scenario, reported) = (self.scenario, self.lab.limits()?);
        let works = |changes: &&Vec<Change>| scenario.with(changes).is_ok_and(|changed| can_learn(&changed, &reported));
        let candidates = changes(scenario, forecast.as_ref());
        let Some(working) = candidates.par_iter().find_first(works) else { return Err(refusal.into()) };
        let flags: Vec<String> = working.iter().map(|(key, value)| format!("--set {key}={value}")).collect();
        Err(with_advice(refusal, &format!("It can be learned with `{}`", flags.join(" "))).into())
    }
}

fn with_advice(mut refusal: DesignError, advice: &str) -> DesignError {
    match &mut refusal {
        DesignError::Invalid(text)
        | DesignError::Impossible { cause: text, .. }
        | DesignError::Unsafe { mend: text, .. } => {
            *text += &format!(". {advice}");
            refusal
        }
        _ => DesignError::Invalid(format!("{refusal}. {advice}")),
    }
}

/// Whether `scenario` has a design and a goal that it can reach, in a lab that has `reported` its memory and its grid.
fn can_learn(scenario: &Scenario, reported: &Limits) -> bool {
    let forecast = || {
        let (apparatus, _) = scenario.nominal_apparatus().ok()?;
        let mut limits = crate::build::limits(&scenario.file.nominal, "nominal", apparatus.trap.channels()).ok()?;
        limits.max_samples = reported.max_samples;
        limits.time_step_us = reported.time_step_us;
        limits.standing_v = reported.standing_v.clone().or(limits.standing_v);
        let design =
            scenario.waveform_for(&apparatus, &limits, &scenario.request(&apparatus).ok()?, &mut Vec::new()).ok()?;
        confirm_in_the_twin(&design).ok()?;
        Some(Learner::new(&design, &scenario.ilc_options()).forecast())
    };
    forecast().is_some_and(|forecast| forecast.is_reachable())
}

/// What to try, in the order of what it costs a lab. `forecast` is `None` if the design itself was refused.
fn changes(scenario: &Scenario, forecast: Option<&Forecast>) -> Vec<Vec<Change>> {
    let (file, mut changes) = (&scenario.file, Vec::new());
    let scaled = |key: &'static str, value: f64, factor: f64| -> Change {
        (key, plain(format!("{:.2e}", value * factor).parse().unwrap_or(value)))
    };
    if let Some(least) = forecast.and_then(|forecast| forecast.least_error_m_s) {
        return vec![vec![scaled("ilc.goal_m_s", least, GOAL_OVER_THE_LEAST)]];
    }
    let Some(well) = file.design.wells.first() else { return changes };
    let mut each = |key: &'static str, value: f64, factors: &[f64]| {
        changes.extend(factors.iter().map(|&factor| vec![scaled(key, value, factor)]));
    };
    let (period, rabi) = (file.nominal.awg.sample_period_us, file.nominal.beam.peak_rabi_mhz);
    if forecast.is_some_and(|forecast| forecast.limited_by == Limit::FaintLine) {
        each("nominal.beam.peak_rabi_mhz", rabi, &[1.5, 2.0, 4.0, 8.0]);
    }
    each("design.wells.0.frequency_mhz", well.frequency_mhz, &[0.93, 1.07, 0.8]);
    each("design.wells.0.ramp_us", well.ramp_us, &[3.0]);
    well.speed_m_s.into_iter().for_each(|speed| each("design.wells.0.speed_m_s", speed, &[0.5, 0.25]));
    let apparatus = scenario.apparatus().ok();
    for factor in [0.5, 0.2, 0.05] {
        let playable =
            apparatus.as_ref().and_then(|lab| lab.dac().nearest_period(factor * period, lab.trap.channels()));
        let key = "nominal.awg.sample_period_us";
        changes.push(vec![playable.map_or(scaled(key, period, factor), |(nearest, _)| (key, plain(nearest)))]);
    }
    changes.push(vec![("nominal.awg.bits", (file.nominal.awg.bits + 4).to_string())]);
    changes.push(vec![("ilc.measure_zero", "false".into())]);
    changes
}
