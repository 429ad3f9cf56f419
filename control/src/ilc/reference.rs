//! The update of the reference trajectory: z_ref(t) ← z_ref(t) − share·∫e dt, with e the measured velocity error.
//!
//! The integral starts where the ion passes the beam's centre, so that time is kept. Outside the beam the shift fades
//! to nothing, so the ends are kept too.

use super::error_signal::ErrorSignal;
use iontwin_estimators::series::interpolate;
use std::f64::consts::PI;

/// An error measured ten times worse than the best is half believed.
const HALF_TRUSTED_WEIGHT: f64 = 0.01;
/// Beyond the measured times the error fades over this share of the beam's crossing, so the velocity has no jump.
const FADING_TIME: f64 = 0.15;
/// In µs. It stands in for a stretch of no length, over which a fade is a step.
const INSTANT: f64 = 1e-9;

/// 1 at 0 and below, 0 at 1 and above, and smooth between.
fn fade(x: f64) -> f64 {
    0.5 + 0.5 * (PI * x.clamp(0.0, 1.0)).cos()
}

/// The change of the reference at each of `times`, which are when the ion gets there, that removes `share` of the error.
pub(super) fn shift(signal: &ErrorSignal, times: &[f64], reach: (f64, f64), share: f64) -> Vec<f64> {
    let (first, last) = signal.span();
    let ramp = FADING_TIME * signal.width();
    let believed = |time: f64| {
        let nearest = time.clamp(first, last);
        let weight = signal.weight_at(nearest);
        signal.error_at(nearest) * weight / (weight + HALF_TRUSTED_WEIGHT) * fade((time - nearest).abs() / ramp)
    };
    let mut moved = vec![0.0; times.len()];
    for k in 1..times.len() {
        moved[k] = moved[k - 1] - share * believed((times[k - 1] + times[k]) / 2.0) * (times[k] - times[k - 1]);
    }
    let at_middle = interpolate(times, &moved, signal.middle);
    let (from, to) = (signal.window.0 - ramp, signal.window.1 + ramp);
    let envelope = |time: f64| {
        fade((from - time) / (from - reach.0).max(INSTANT))
            * fade((time - to) / (reach.1 - to).max(INSTANT))
            * f64::from((reach.0..=reach.1).contains(&time))
    };
    times.iter().zip(moved).map(|(&time, moved)| (moved - at_middle) * envelope(time)).collect()
}
