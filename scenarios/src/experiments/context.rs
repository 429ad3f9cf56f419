//! What an experiment has to work with.

use super::design::confirm_in_the_twin;
use crate::validation::Fault;
use crate::{RunError, Scenario};
use iontwin_control::{Design, Prober};
use iontwin_estimators::{BuiltIn, Estimator};
use iontwin_lab::{Backend, BackendError, ChannelLimits, Limits, Waveform};
use iontwin_storage::Recorder;

pub(crate) struct RunContext<'a> {
    /// As its experimenter knows it: see [`Scenario::without_its_truth`].
    pub scenario: &'a Scenario,
    pub lab: Recorder<'a>,
    pub estimator: &'a dyn Estimator,
    pub progress: &'a dyn Fn(&str),
    /// Whether a design is also tried at other durations and stray fields.
    pub surveys: bool,
    pub warnings: Vec<String>,
    /// How a scan has missed the precision that was asked for, if one has.
    pub imprecision: Option<String>,
    /// The scenario's own design, once it is made.
    pub designed: Option<Design>,
}

impl<'a> RunContext<'a> {
    /// With our estimators, in silence, and with no surveys.
    pub fn new(scenario: &'a Scenario, lab: Recorder<'a>) -> Self {
        Self {
            scenario,
            lab,
            estimator: &BuiltIn,
            progress: &|_| (),
            surveys: false,
            warnings: Vec::new(),
            imprecision: None,
            designed: None,
        }
    }
}

impl RunContext<'_> {
    /// The scenario's waveform, which has passed the check and which the twin confirms in the nominal lab.
    pub(super) fn design(&mut self) -> Result<Design, RunError> {
        let design = self.checked_design()?;
        confirm_in_the_twin(&design)?;
        Ok(design)
    }

    /// The scenario's checked waveform, within both its own limits and those that the lab reports.
    pub(super) fn checked_design(&mut self) -> Result<Design, RunError> {
        let (apparatus, warnings) = self.scenario.nominal_apparatus()?;
        let request = self.scenario.request(&apparatus)?;
        let limits = self.limits(apparatus.trap.channels())?;
        (self.progress)("designing the waveform");
        self.warnings.extend(warnings);
        let design = self.scenario.waveform_for(&apparatus, &limits, &request, &mut self.warnings)?;
        self.warnings.extend_from_slice(design.checked.warnings());
        Ok(self.designed.insert(design).clone())
    }

    /// The checked way from the end of `waveform` to its start, if it needs one and there is one.
    pub fn way_back(&mut self, waveform: &Waveform) -> Option<Waveform> {
        let way_back = self.designed.as_ref()?.way_back(waveform).inspect_err(|error| {
            self.warnings.push(format!("There is no return waveform, so the way back is left to you: {error}."))
        });
        Some(way_back.ok()??.waveform().clone())
    }

    pub(super) fn design_if_any(&mut self) -> Result<Option<Design>, RunError> {
        self.scenario.file.passage.is_none().then(|| self.design()).transpose()
    }

    /// The tighter of the scenario's limits and the lab's.
    fn limits(&mut self, channels: usize) -> Result<Limits, RunError> {
        let own = crate::build::limits(&self.scenario.file.nominal, "nominal", channels)
            .map_err(|fault| self.scenario.locate(fault))?;
        let mut limits = self.lab.limits()?;
        self.warnings.append(&mut limits.warnings);
        limits.standing_v = limits.standing_v.or(own.standing_v);
        limits.time_step_us = limits.time_step_us.or(own.time_step_us);
        limits.prepared_is_dark |= own.prepared_is_dark;
        if limits.channels.len() != channels || (limits.sample_period_us / own.sample_period_us - 1.0).abs() > 1e-6 {
            let cause = format!(
                "it has {} channels at {} µs a sample, and the scenario has {channels} at {} µs. Correct `[nominal.trap]` or `[nominal.awg]`",
                limits.channels.len(),
                limits.sample_period_us,
                own.sample_period_us
            );
            return Err(BackendError::Refused(cause).into());
        }
        for (lab, own) in limits.channels.iter_mut().zip(&own.channels) {
            *lab = ChannelLimits {
                min_v: lab.min_v.max(own.min_v),
                max_v: lab.max_v.min(own.max_v),
                max_slew_v_per_us: lab.max_slew_v_per_us.min(own.max_slew_v_per_us),
            };
        }
        Ok(limits)
    }

    /// A prober of `design`, once `channels`, from 1, are found to exist. `key` is where they were named.
    pub(super) fn prober<'a>(
        &'a mut self,
        design: &'a Design,
        key: &str,
        channels: &[usize],
    ) -> Result<Prober<'a>, RunError> {
        let count = design.apparatus.trap.channels();
        if let Some(channel) = channels.iter().find(|&&channel| channel > count) {
            let fault = Fault::new(key, format!("there is no channel {channel}"), format!("Choose from 1 to {count}"));
            return Err(self.scenario.locate(fault).into());
        }
        let scan = &self.scenario.file.scan;
        Ok(Prober { lab: &mut self.lab, design, pulse: scan.pulse_us, detunings: scan.detunings, shots: scan.shots })
    }
}
