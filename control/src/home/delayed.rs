//! A lab whose clock starts with the transport, and not with the round trip around it.

use crate::Design;
use iontwin_lab::{Backend, BackendError, Limits, Measurements, Setting, Waveform};
use std::borrow::Cow;

/// Switches the light later than asked, by the time that a round trip takes to reach its transport.
pub struct Delayed<'a> {
    lab: &'a mut dyn Backend,
    lead: f64,
}

impl<'a> Delayed<'a> {
    /// `lab`, with times counted from the start of the transport of `design`, if there is one.
    pub fn for_design(lab: &'a mut dyn Backend, design: Option<&Design>) -> Self {
        Self { lab, lead: design.map_or(0.0, Design::lead) }
    }

    fn later<'s>(&self, settings: &'s [Setting]) -> Cow<'s, [Setting]> {
        if self.lead == 0.0 {
            return settings.into();
        }
        let later = |mut setting: Setting| {
            setting.start += self.lead;
            setting.time += self.lead;
            setting
        };
        settings.iter().copied().map(later).collect()
    }
}

fn as_asked(settings: &[Setting], measured: Measurements) -> Result<Measurements, BackendError> {
    if measured.rows().iter().map(|row| &row.setting).eq(settings) {
        return Ok(measured);
    }
    let outcomes = measured.rows().iter().map(|row| row.outcome).collect();
    let paired = Measurements::pair(settings, outcomes).map_err(BackendError::BadReply)?;
    Ok(paired.with_photon_counts(measured.photon_counts().to_vec()).with_clock(measured.clock().to_vec()))
}

impl Backend for Delayed<'_> {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        self.lab.limits()
    }

    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError> {
        self.lab.load(waveform)
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        as_asked(settings, self.lab.measure(&self.later(settings))?)
    }

    fn measure_more(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        as_asked(settings, self.lab.measure_more(&self.later(settings))?)
    }

    fn has_new_ion(&mut self) -> bool {
        self.lab.has_new_ion()
    }
}
