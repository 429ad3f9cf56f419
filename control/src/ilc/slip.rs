//! A Doppler shift that is so far from the expected one that the lab's description must be wrong.
//!
//! Learning would take a wrong sign or a factor of two for an error of the velocity, and wreck a good waveform.

use super::passage::Passage;
use crate::{Design, Fit};
use iontwin_estimators::Offsets;
use std::f64::consts::TAU;

/// A shift that is off by this factor is nearer to a factor of two than to none.
const SUSPECT: f64 = 1.5;
/// An ion that is really that fast crosses the beam that much sooner. The beam's waist may hide this much of that.
const UNEXPLAINED: f64 = 1.35;
/// Beyond this factor it is not one of two either.
const UNNAMED: f64 = 2.9;
/// Two cables that are swapped can turn the ion back in the beam, or hurry it through.
pub(super) const WIRING: &str = "Check the wiring too: two swapped cables near the beam do the same, so each channel must reach the electrodes that `nominal.trap` gives it";

/// What is wrong, if the Doppler shift in `fit` is not that of `design` in sign or by a factor of two.
pub fn doppler_slip(design: &Design, fit: &Fit, offsets: &Offsets) -> Option<String> {
    let seen = Passage::seen(fit)?;
    // Weighted by Ω², a Gaussian's mean Ω² is 1/√2 of its peak.
    let shift = seen.resonance - offsets.at(seen.rabi / 2f64.powf(0.25));
    of_a_shift(design, shift, Some(seen.half_width))
}

/// What is wrong with a mean Doppler `shift`, given the beam's `half_width` in time if that was measured.
pub(super) fn of_a_shift(design: &Design, shift: f64, half_width: Option<f64>) -> Option<String> {
    let expected = Passage::expected(design)?;
    let ratio = shift / expected.resonance;
    let is_beyond = |ratio: f64, factor: f64| ratio.abs().ln().abs() > factor.ln();
    let unexplained = ratio * half_width.map_or(1.0, |seen| seen / expected.half_width);
    let is_scaled = is_beyond(ratio, SUSPECT) && is_beyond(unexplained, UNEXPLAINED);
    let sign = (ratio < -UNNAMED.recip()).then_some(
        "Check the Doppler sign: `nominal.beam.angle_deg` is from the direction of the light to +z, and a modulator's −1st order turns `detuning_mhz` over",
    );
    let size = is_scaled.then_some(if is_beyond(ratio, UNNAMED) {
        "Check `nominal.beam.wavelength_nm` and `angle_deg`, and the unit of `detuning_mhz`"
    } else {
        "Check for a factor of two: a double pass shifts the light by twice its modulator's frequency, and `detuning_mhz` is that of the light"
    });
    let mut advice: Vec<&str> = sign.into_iter().chain(size).collect();
    advice.extend((!advice.is_empty()).then_some(WIRING));
    (!advice.is_empty()).then(|| {
        format!(
            "The Doppler shift is {:.4} MHz, which is {ratio:.2} times the expected {:.4} MHz. {}",
            shift / TAU,
            expected.resonance / TAU,
            advice.join(". ")
        )
    })
}
