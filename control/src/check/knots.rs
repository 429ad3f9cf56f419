//! Chooses a spline device's knots for the ion: as few as keep it well within its tolerances.

use super::playback::Dac;
use super::{Check, CheckedWaveform, Origin, Rejection};
use crate::{DesignError, Request};
use iontwin_lab::Waveform;
use rayon::prelude::*;

/// In codes of 16 bits: how far a spline may be from its samples. A cubic's error goes as the fourth power of its
/// length, so each of these saves a third of the knots. The first is as fine as the words.
const ALLOWANCES: [f64; 6] = [0.5, 2.0, 8.0, 32.0, 128.0, 512.0];
/// Saving knots may use up this share of each tolerance, and of the quanta. The rest is for the lab's errors.
const SHARE: f64 = 0.1;

impl Check<'_> {
    fn on_splines(&self, channels: &[Vec<f64>], allowance: f64) -> Result<Waveform, DesignError> {
        let fitted = |(channel, volts): (usize, &Vec<f64>)| self.apparatus.dac().on_a_spline(channel, volts, allowance);
        let channels = channels.par_iter().enumerate().map(fitted).collect();
        Waveform::new(self.apparatus.awg.sample_period, channels).map_err(DesignError::Invalid)
    }

    /// Puts `ideal` on splines, and checks those.
    ///
    /// A waveform whose velocity `is_measured` must be right to millimetres a second, so it gets the finest that the memory holds.
    pub(super) fn with_the_fewest_knots(
        &self,
        ideal: Waveform,
        is_measured: bool,
    ) -> Result<CheckedWaveform, Rejection> {
        let can_be_played = |waveform: &Waveform| {
            self.limits.check_waveform(waveform).is_ok() && self.apparatus.dac().fault(&[waveform.channels()]).is_none()
        };
        let fits = ALLOWANCES.into_iter().filter_map(|allowance| self.on_splines(ideal.channels(), allowance).ok());
        let mut fits = fits.filter(can_be_played);
        // If none can be played, the check says why.
        let finest = fits.next().map_or_else(|| self.on_splines(ideal.channels(), ALLOWANCES[0]), Ok)?;
        let finest = self.run(finest, ideal.channels().to_vec())?;
        let strict = Request {
            position_tolerance: finest.strays() + SHARE * (self.request.position_tolerance - finest.strays()),
            frequency_tolerance: SHARE * self.request.frequency_tolerance,
            null_tolerance: SHARE * self.request.null_tolerance,
            most_quanta: SHARE * self.request.most_quanta,
            ..self.request.clone()
        };
        let passes = |waveform: &Waveform| {
            Check { request: &strict, origin: Origin::Designed, ..*self }.passes(waveform, Dac::Real)
        };
        let fewest = (!is_measured).then(|| fits.take_while(passes).last()).flatten();
        fewest.map_or(Ok(finest), |fewest| self.run(fewest, ideal.channels().to_vec()))
    }

    /// Whether a given `waveform` was made without a thought for knots, so that fitting it would save most of them.
    pub fn needs_knots(&self, waveform: &Waveform) -> bool {
        let dac = self.apparatus.dac();
        let count = |waveform: &Waveform| -> usize {
            waveform.channels().iter().enumerate().map(|(channel, volts)| dac.knots(channel, volts).len()).sum()
        };
        let saves_most = |fitted: Waveform| 3 * count(&fitted) < 2 * count(waveform);
        dac.plays_splines()
            && self.limits.check_waveform(waveform).is_ok()
            && self.on_splines(waveform.channels(), ALLOWANCES[0]).is_ok_and(saves_most)
    }
}
