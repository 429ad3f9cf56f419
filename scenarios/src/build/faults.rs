//! The faults of a working lab, and its clock.

use crate::config;
use iontwin_lab::Timing;
use iontwin_twin::{Collisions, Faults, Modulator, Thermal, Walk};
use std::f64::consts::TAU;

const HOUR: f64 = 3600.0;

pub(super) fn faults(keys: &config::Faults) -> Faults {
    let walk = |size: f64, minutes: f64| Walk { per_root_second: size / (60.0 * minutes).sqrt() };
    Faults {
        thermal: Thermal { quanta: keys.thermal_quanta, lamb_dicke: keys.lamb_dicke },
        rabi_noise: keys.rabi_noise,
        frequency_noise: TAU * keys.frequency_noise_mhz,
        rabi_drift: walk(keys.rabi_drift, keys.rabi_drift_minutes),
        frequency_drift: walk(TAU * keys.frequency_drift_mhz, keys.frequency_drift_minutes),
        pointing_drift: walk(keys.pointing_drift_um, keys.pointing_drift_minutes),
        modulator: Modulator {
            slope: keys.modulator_slope_per_mhz / TAU,
            centre: TAU * keys.modulator_centre_mhz,
            rise: keys.rise_us,
        },
        zero: TAU * keys.zero_mhz,
        light_shift: TAU * keys.light_shift_mhz,
        field_gradient: field_gradient(keys),
        latency: keys.latency_us,
        collisions: Collisions {
            dark_rate: keys.dark_spells_per_hour / HOUR,
            dark_duration: keys.dark_spell_s,
            loss_rate: keys.losses_per_hour / HOUR,
            lost_at: keys.lost_at_s,
        },
    }
}

/// In rad/µs for each µm.
pub(super) fn field_gradient(keys: &config::Faults) -> f64 {
    TAU * keys.field_gradient_mhz_per_mm / 1e3
}

pub(crate) fn timing(keys: &config::Timing) -> Timing {
    Timing { shot: keys.shot_ms / 1e3, row: keys.row_ms / 1e3, call: keys.call_s, load: keys.load_s }
}
