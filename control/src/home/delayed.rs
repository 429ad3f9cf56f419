//! A lab whose clock starts with the transport, and not with the round trip around it.

use crate::Design;
use iontwin_lab::{Backend, BackendError, Limits, Measurements, Progress, Setting, Usage, Waveform};

/// Switches the light later than asked, by the time that a round trip takes to reach its transport.
///
/// In a lab that switches on a grid it takes the nearest times, and the rows come back with those.
pub struct Delayed<'a> {
    lab: &'a mut dyn Backend,
    lead: f64,
    /// What the design was told of the lab, which a lab need not declare itself.
    time_step_us: Option<f64>,
    prepared_is_dark: bool,
}

impl<'a> Delayed<'a> {
    /// `lab`, with times counted from the start of the transport of `design`, if there is one.
    pub fn for_design(lab: &'a mut dyn Backend, design: Option<&Design>) -> Self {
        Self {
            lab,
            lead: design.map_or(0.0, Design::lead),
            time_step_us: design.and_then(|design| design.limits.time_step_us),
            prepared_is_dark: design.is_some_and(|design| design.limits.prepared_is_dark),
        }
    }

    /// Has the lab `measure` what stands for `settings` on its own clock.
    fn on_its_clock(
        &mut self,
        settings: &[Setting],
        measure: impl FnOnce(&mut dyn Backend, &[Setting]) -> Result<Measurements, BackendError>,
    ) -> Result<Measurements, BackendError> {
        let limits = self.limits()?;
        if self.lead == 0.0 && limits.time_step_us.is_none() {
            return measure(self.lab, settings);
        }
        let sent: Vec<Setting> =
            settings.iter().map(|&setting| limits.on_its_grid(later(setting, self.lead))).collect();
        let measured = measure(self.lab, &sent)?;
        let on_the_grid: Vec<Setting> = sent.iter().map(|&setting| later(setting, -self.lead)).collect();
        let taken = if limits.time_step_us.is_some() { &on_the_grid } else { settings };
        let outcomes = measured.rows().iter().map(|row| row.outcome).collect();
        let paired = Measurements::pair(taken, outcomes).map_err(BackendError::BadReply)?;
        Ok(paired.with_photon_counts(measured.photon_counts().to_vec()).with_clock(measured.clock().to_vec()))
    }
}

fn later(mut setting: Setting, by: f64) -> Setting {
    setting.start += by;
    setting.time += by;
    setting
}

impl Backend for Delayed<'_> {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        let mut limits = self.lab.limits()?;
        limits.time_step_us = limits.time_step_us.or(self.time_step_us);
        limits.prepared_is_dark |= self.prepared_is_dark;
        Ok(limits)
    }

    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError> {
        self.lab.load(waveform)
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.on_its_clock(settings, |lab, settings| lab.measure(settings))
    }

    fn measure_more(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.on_its_clock(settings, |lab, settings| lab.measure_more(settings))
    }

    fn seek(&mut self, progress: Progress) -> Result<(), BackendError> {
        self.lab.seek(progress)
    }

    fn seek_clock(&mut self, now: Usage, ion_loaded: Usage) -> Result<(), BackendError> {
        self.lab.seek_clock(now, ion_loaded)
    }

    fn has_new_ion(&mut self) -> bool {
        self.lab.has_new_ion()
    }
}
