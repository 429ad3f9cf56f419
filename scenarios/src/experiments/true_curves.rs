//! What the ion really did, and estimates scored against it.

use crate::score::Miss;
use iontwin_control::Fit;
use iontwin_estimators::series::{above_fraction_of_peak, extent, interpolate, linspace};
use iontwin_estimators::{Curves, IN_THE_BEAM, Velocity, curve_bound, pulse_bound};
use iontwin_hardware_models::Light;
use iontwin_lab::Measurements;
use iontwin_twin::{Drive, MeanDrive, Motion, Truth};
use std::f64::consts::TAU;

/// Estimates are scored at this many times across the beam.
const SCORED_POINTS: usize = 40;

/// The twin's motion and drive, on its own nodes.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
#[allow(missing_docs)]
pub struct TrueCurves {
    pub time_us: Vec<f64>,
    pub position_um: Vec<f64>,
    pub velocity_m_s: Vec<f64>,
    pub rabi_mhz: Vec<f64>,
    pub resonance_mhz: Vec<f64>,
}

impl TrueCurves {
    pub(crate) fn new(motion: &Motion, drive: &Drive) -> Self {
        let time_us = motion.times();
        let [rabi_mhz, resonance_mhz] =
            [0, 1].map(|term| time_us.iter().map(|&time| drive.at(time)[term] / TAU).collect());
        Self {
            time_us,
            position_um: motion.position.clone(),
            velocity_m_s: motion.true_velocity().to_vec(),
            rabi_mhz,
            resonance_mhz,
        }
    }

    /// As a perfect fit of a scan would see them.
    pub(crate) fn of_a_scan(motion: &Motion, drive: MeanDrive) -> Self {
        let in_mhz = |values: Vec<f64>| values.into_iter().map(|value| value / TAU).collect();
        Self {
            time_us: drive.time,
            position_um: motion.position.clone(),
            velocity_m_s: motion.true_velocity().to_vec(),
            rabi_mhz: in_mhz(drive.rabi),
            resonance_mhz: in_mhz(drive.resonance),
        }
    }

    /// The nodes at which the ion is in the beam.
    pub fn judged(&self) -> Vec<usize> {
        above_fraction_of_peak(&self.rabi_mhz, IN_THE_BEAM)
    }

    /// What is no Doppler shift in `light` of the resonance at each node, less that where Ω peaks, in rad/µs.
    pub(crate) fn light_shifts(&self, light: &Light) -> Vec<f64> {
        let nodes = 0..self.time_us.len();
        let offset =
            |i: usize| TAU * self.resonance_mhz[i] - light.doppler_slope(self.position_um[i]) * self.velocity_m_s[i];
        let peak = nodes.clone().max_by(|&a, &b| self.rabi_mhz[a].total_cmp(&self.rabi_mhz[b])).unwrap_or_default();
        nodes.map(|node| offset(node) - offset(peak)).collect()
    }

    /// Evenly spaced times in the beam, within `covered`.
    pub(crate) fn scored_times(&self, covered: (f64, f64)) -> Vec<f64> {
        let (first, last) = extent(self.judged().into_iter().map(|node| self.time_us[node]));
        let (first, last) = (first.max(covered.0), last.min(covered.1));
        linspace(first, last, if first <= last { SCORED_POINTS } else { 0 })
    }

    /// Those of `times` that are in the beam.
    pub(crate) fn in_beam(&self, times: &[f64]) -> Vec<f64> {
        let (first, last) = extent(self.judged().into_iter().map(|node| self.time_us[node]));
        times.iter().copied().filter(|time| (first..=last).contains(time)).collect()
    }

    /// These curves, with the Cramér-Rao bound of the settings of `measurements` as their error bars.
    pub(crate) fn bound(&self, fit: &Fit, measurements: &Measurements, truth: &Truth) -> Option<Curves> {
        let exact = Curves::exact(self.time_us.clone(), self.rabi_mhz.clone(), self.resonance_mhz.clone());
        let readout = truth.detector.errors().map(|error| error + truth.qubit.prep_error);
        match fit {
            Fit::Hamiltonian(_) => curve_bound(measurements, &exact, readout),
            Fit::Pulse(_) => pulse_bound(measurements, &exact, readout),
        }
    }

    /// The misses of Ω and of the resonance at `times`. The error bars of `bound` are the information limit.
    pub(crate) fn misses(&self, curves: &Curves, bound: Option<&Curves>, times: &[f64]) -> [Vec<Miss>; 2] {
        let compare = |truth: &[f64], of: fn(&Curves) -> [&Vec<f64>; 2]| {
            let miss = |&time: &f64| {
                let [value, error_bar] = of(curves).map(|values| interpolate(&curves.time_us, values, time));
                let limit = bound.map(|bound| interpolate(&bound.time_us, of(bound)[1], time));
                Miss { error: value - interpolate(&self.time_us, truth, time), error_bar: Some(error_bar), limit }
            };
            times.iter().map(miss).collect()
        };
        [
            compare(&self.rabi_mhz, |c| [&c.rabi_mhz, &c.rabi_err_mhz]),
            compare(&self.resonance_mhz, |c| [&c.resonance_mhz, &c.resonance_err_mhz]),
        ]
    }

    /// How far `velocity` misses the truth. Its limit is the resonance's over the `beam`'s Doppler slope.
    pub(crate) fn velocity_misses(
        &self,
        velocity: &Velocity,
        bound: Option<&Curves>,
        beam: &Light,
        times: &[f64],
    ) -> Vec<Miss> {
        let miss = |&time: &f64| {
            let [value, error_bar] = [&velocity.velocity_m_s, &velocity.velocity_err_m_s]
                .map(|values| interpolate(&velocity.time_us, values, time));
            let slope = beam.doppler_slope(interpolate(&self.time_us, &self.position_um, time)).abs();
            Miss {
                error: value - interpolate(&self.time_us, &self.velocity_m_s, time),
                error_bar: Some(error_bar.hypot(velocity.scale_err * value)),
                limit: bound.map(|bound| TAU * interpolate(&bound.time_us, &bound.resonance_err_mhz, time) / slope),
            }
        };
        times.iter().map(miss).collect()
    }

    /// When the ion first passes `z`.
    pub(crate) fn time_at(&self, z: f64) -> Option<f64> {
        let node =
            self.position_um.windows(2).position(|pair| (pair[0] - z) * (pair[1] - z) <= 0.0 && pair[0] != pair[1])?;
        Some(
            self.time_us[node]
                + (self.time_us[1] - self.time_us[0]) * (z - self.position_um[node])
                    / (self.position_um[node + 1] - self.position_um[node]),
        )
    }
}
