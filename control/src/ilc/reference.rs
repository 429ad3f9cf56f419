//! The update of the reference trajectory: the thesis's equation 6.1, with the centre's time and the ends kept.

use super::error_signal::ErrorSignal;
use iontwin_estimators::series::interpolate;
use std::f64::consts::PI;

/// An error measured ten times worse than the best is half believed.
const HALF_TRUSTED_WEIGHT: f64 = 0.01;

/// 1 at 0 and below, 0 at 1 and above, and smooth between.
fn fade(x: f64) -> f64 {
    0.5 + 0.5 * (PI * x.clamp(0.0, 1.0)).cos()
}

/// The change of the reference at each of `times`, which are when the ion gets there, that removes `share` of the error.
pub(super) fn update(signal: &ErrorSignal, times: &[f64], reach: (f64, f64), share: f64) -> Vec<f64> {
    let ((first, last), ramp) = (signal.span(), 0.15 * signal.width());
    let believed = |time: f64| {
        let (nearest, weight) = (time.clamp(first, last), signal.weight_at(time.clamp(first, last)));
        signal.error_at(nearest) * weight / (weight + HALF_TRUSTED_WEIGHT) * fade((time - nearest).abs() / ramp)
    };
    let mut moved = vec![0.0; times.len()];
    for k in 1..times.len() {
        moved[k] = moved[k - 1] - share * believed((times[k - 1] + times[k]) / 2.0) * (times[k] - times[k - 1]);
    }
    let at_middle = interpolate(times, &moved, signal.middle);
    let (from, to) = (signal.window.0 - ramp, signal.window.1 + ramp);
    let envelope = |time: f64| {
        fade((from - time) / (from - reach.0).max(1e-9))
            * fade((time - to) / (reach.1 - to).max(1e-9))
            * f64::from((reach.0..=reach.1).contains(&time))
    };
    times.iter().zip(moved).map(|(&time, moved)| (moved - at_middle) * envelope(time)).collect()
}
