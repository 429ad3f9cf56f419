//! Why a waveform fails its check: the DAC's rounding, its sample rate, or the move itself.
//!
//! The waveform is played again with each of the DAC's two faults taken away in turn.

use super::flaw::{Flaw, Rejection};
use super::playback::Dac;
use super::{Check, DesignError};
use iontwin_hardware_models::Apparatus;
use iontwin_hardware_models::series::largest;
use iontwin_lab::Waveform;
use std::f64::consts::TAU;

/// The trap is in time with the steps if it is within this share of the sample rate of one of its multiples. A move of
/// thirty samples has a spectrum about that wide.
const NEAR_A_HARMONIC: f64 = 0.1;

impl Check<'_> {
    /// The same `rejection` of the `ideal` voltages, with the mend for the DAC's fault if that is the cause.
    pub(super) fn with_its_true_cause(&self, mut rejection: Rejection, ideal: Vec<Vec<f64>>) -> Rejection {
        let DesignError::Unsafe { mend, .. } = &mut rejection.error else { return rejection };
        let hot_mode = rejection.flaw.and_then(Flaw::hot_mode);
        let (awg, dac) = (&self.apparatus.awg, self.apparatus.dac());
        // Voltages that come on the codes may have been rounded well or badly.
        let is_rounded = |(channel, volts): (usize, &Vec<f64>)| {
            volts.iter().skip(1).rev().skip(1).all(|&v| v == dac.nearest(channel, v))
        };
        let were_rounded = ideal.iter().enumerate().all(is_rounded);
        let Ok(unrounded) = Waveform::new(awg.sample_period, ideal) else { return rejection };
        let passes = |dac: Dac| self.passes(&unrounded, dac);
        let or_allow_it = if hot_mode.is_some() { ", or raise `design.max_quanta`" } else { "" };
        if passes(Dac::Unrounded) {
            *mend = format!("{}{or_allow_it}", of_the_rounding(self.apparatus));
        } else if let Some(frequency) = hot_mode.filter(|_| passes(Dac::Smooth)) {
            *mend = format!("{}{or_allow_it}", of_the_sample_rate(frequency, awg.sample_period));
        } else if hot_mode.is_some() && !were_rounded {
            *mend = format!("The cause is the move itself, and not the DAC. {mend}");
        }
        rejection
    }
}

fn of_the_rounding(apparatus: &Apparatus) -> String {
    let dac = apparatus.dac();
    let step = 1e3 * largest((0..apparatus.trap.channels()).map(|channel| dac.step(channel)));
    let rounding = format!("The cause is the DAC's rounding to steps of {step:.3} mV");
    match dac.device() {
        None => format!(
            "{rounding}. Raise `nominal.awg.bits`, or lower `nominal.awg.range_v` or `nominal.filter.corner_mhz`"
        ),
        Some(_) if dac.holds() => format!("{rounding}. Lower `nominal.awg.gain` or `nominal.filter.corner_mhz`"),
        Some(device) => format!(
            "{rounding}, or how the {} fills in between samples. Move more slowly, or lower `nominal.awg.gain` or `nominal.filter.corner_mhz`",
            device.name()
        ),
    }
}

/// For a mode of this angular `frequency`.
fn of_the_sample_rate(frequency: f64, period: f64) -> String {
    let turns = frequency * period / TAU;
    let (harmonic, mhz) = (turns.round(), frequency / TAU);
    if harmonic >= 1.0 && (turns - harmonic).abs() < NEAR_A_HARMONIC {
        format!(
            "The cause is the DAC's timing: the trap frequency of {mhz:.3} MHz is near {harmonic} times the sample rate, so its steps drive the ion. Change `nominal.awg.sample_period_us` or the well's `frequency_mhz`"
        )
    } else {
        format!(
            "The cause is the sample rate: each of the DAC's steps kicks the mode at {mhz:.3} MHz. Shorten `nominal.awg.sample_period_us`, lower `nominal.filter.corner_mhz` or the speed"
        )
    }
}
