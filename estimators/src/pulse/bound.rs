//! The Cramér-Rao bound of each probe pulse, from the Fisher information at the true line.

use super::lineshape::{Levels, Line, Pulse};
use crate::Curves;
use crate::goodness::Datum;
use crate::series::interpolate;
use iontwin_lab::Measurements;
use std::f64::consts::TAU;

/// The `truth` at the middle of each pulse, with the bound as its error bars. The readout errors are taken as known.
pub fn pulse_bound(measurements: &Measurements, truth: &Curves, readout_error: [f64; 2]) -> Option<Curves> {
    let mut rows: Vec<_> =
        measurements.rows().iter().enumerate().map(|(index, row)| (index, row.setting, Datum::new(row))).collect();
    rows.retain(|(_, setting, _)| setting.time > setting.start);
    rows.sort_by(|(_, a, _), (_, b, _)| (a.start + a.time).total_cmp(&(b.start + b.time)));
    let levels = Levels::new(1.0 - readout_error[0], readout_error[1]);
    let mut bound = Curves::default();
    for rows in rows.chunk_by(|(_, a, _), (_, b, _)| (a.start, a.time) == (b.start, b.time)) {
        let setting = rows[0].1;
        let middle = (setting.start + setting.time) / 2.0;
        let [rabi, resonance] =
            [&truth.rabi_mhz, &truth.resonance_mhz].map(|mhz| interpolate(&truth.time_us, mhz, middle));
        let pulse = Pulse { start: setting.start, duration: setting.time - setting.start, rows: rows.to_vec() };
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
