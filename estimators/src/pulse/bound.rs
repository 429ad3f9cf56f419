//! The Cramér-Rao bound of each probe pulse, from the Fisher information at the true line.

use super::lineshape::{Levels, Line};
use crate::Curves;
use crate::series::interpolate;
use iontwin_lab::Measurements;
use std::f64::consts::TAU;

/// The `truth` at the middle of each pulse, with the bound as its error bars. The readout errors are taken as known.
pub fn pulse_bound(measurements: &Measurements, truth: &Curves, readout_error: [f64; 2]) -> Option<Curves> {
    let levels = Levels::new(1.0 - readout_error[0], readout_error[1]);
    let mut bound = Curves::default();
    for pulse in super::group(measurements) {
        let middle = pulse.start + pulse.duration / 2.0;
        let [rabi, resonance] =
            [&truth.rabi_mhz, &truth.resonance_mhz].map(|mhz| interpolate(&truth.time_us, mhz, middle));
        let (information, _) = pulse.normal(&(Line::new(rabi, resonance) * TAU), &levels);
        let covariance = information.fixed_view::<2, 2>(0, 0).into_owned().try_inverse()?;
        bound.time_us.push(middle);
        bound.rabi_mhz.push(rabi);
        bound.rabi_err_mhz.push(covariance.m11.sqrt() / TAU);
        bound.resonance_mhz.push(resonance);
        bound.resonance_err_mhz.push(covariance.m22.sqrt() / TAU);
        bound.observable.push(true);
    }
    bound.fault().is_none().then_some(bound)
}
