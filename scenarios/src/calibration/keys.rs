//! A fitted lab as scenario keys, in the user's units.

use crate::Scenario;
use iontwin_estimators::calibration::{Estimate, LabFit, Noise};
use serde::Serialize;
use std::f64::consts::TAU;

/// Beyond this many quanta the twin's sum over Fock states is too long, and the Lamb-Dicke factor is surely wrong.
const MOST_QUANTA: f64 = 500.0;

/// One key of the calibrated scenario.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CalibratedKey {
    /// Dotted, with a list's entries counted from 0.
    pub key: String,
    /// Its value before.
    pub nominal: f64,
    /// Its value, if the data fix it.
    pub value: Option<f64>,
    /// The standard deviation that is left, unless no scan says anything of it.
    pub err: Option<f64>,
    /// What the scenario has. Where the data fix only a combination of keys, these values have that combination right.
    pub written: f64,
}

#[derive(Default)]
struct Keys(Vec<CalibratedKey>);

impl Keys {
    /// Adds `key`, whose value follows from `estimate` by `convert`.
    fn add(&mut self, key: &str, nominal: f64, estimate: Option<Estimate>, convert: impl Fn(f64) -> f64) {
        let written = estimate.map_or(nominal, |estimate| convert(estimate.value));
        let half_range =
            |Estimate { value, err, .. }: Estimate| (convert(value + err) - convert(value - err)).abs() / 2.0;
        let value = estimate.filter(|estimate| estimate.is_fixed).map(|_| written);
        self.0.push(CalibratedKey { key: key.into(), nominal, value, err: estimate.map(half_range), written });
    }

    /// Adds a key that is only fitted if it was given an uncertainty.
    fn add_if_doubted(&mut self, key: &str, nominal: f64, change: Estimate, unit: f64) {
        if change.err > 0.0 {
            self.add(key, nominal, Some(change), |change| nominal + change * unit);
        }
    }

    fn add_trap(&mut self, fit: &LabFit, scenario: &Scenario) {
        let (trap, changes) = (&scenario.file.nominal.trap, &fit.geometry);
        for (channel, &change) in changes.gains.iter().enumerate() {
            let gain = trap.gains.get(channel).copied().unwrap_or(1.0);
            self.add(&format!("nominal.trap.gains.{channel}"), gain, Some(change), |change| gain * change.exp());
        }
        for (channel, &change) in changes.shifts.iter().enumerate() {
            let shift = trap.shifts_um.get(channel).copied().unwrap_or_default();
            self.add(&format!("nominal.trap.shifts_um.{channel}"), shift, Some(change), |change| shift + change);
        }
        // A field along +z is a potential that falls along it.
        self.add_if_doubted("nominal.trap.stray_field_v_per_m", trap.stray_field_v_per_m, changes.stray_gradient, -1e6);
        self.add_if_doubted(
            "nominal.trap.stray_gradient_v_per_m2",
            trap.stray_gradient_v_per_m2,
            changes.stray_curvature,
            -1e12,
        );
    }

    /// A fit gives the mean Ω, whose logarithm is below that of the beam by the `thermal_loss`.
    fn add_beam(&mut self, fit: &LabFit, scenario: &Scenario, thermal_loss: Estimate) {
        let (beam, changes) = (&scenario.file.nominal.beam, &fit.geometry);
        let second = beam.second.clone().unwrap_or_default();
        let of_both = |key: &str, first: f64, second: Option<f64>| {
            std::iter::once((format!("nominal.beam.{key}"), first))
                .chain(second.map(|own| (format!("nominal.beam.second.{key}"), own)))
        };
        for (key, centre) in of_both("centre_um", beam.centre_um, second.centre_um) {
            self.add_if_doubted(&key, centre, changes.centre, 1.0);
        }
        for (key, waist) in of_both("waist_um", beam.waist_um, second.waist_um) {
            self.add(&key, waist, Some(changes.waist), |change| waist * change.exp());
        }
        for (key, distance) in of_both("focus_distance_mm", beam.focus_distance_mm, second.focus_distance_mm) {
            self.add_if_doubted(&key, distance, changes.focus_distance, 1e-3);
        }
        for ((key, angle), change) in of_both("angle_deg", beam.angle_deg, second.angle_deg).zip(changes.angles) {
            self.add_if_doubted(&key, angle, change, 360.0 / TAU);
        }
        let peak = beam.peak_rabi_mhz;
        let (value, err) = (changes.rabi.value + thermal_loss.value, changes.rabi.err.hypot(thermal_loss.err));
        let unheated = Estimate { value, err, ..changes.rabi };
        self.add("nominal.beam.peak_rabi_mhz", peak, Some(unheated), |change| peak * change.exp());
        self.add_if_doubted("nominal.beam.pedestal_fraction", beam.pedestal_fraction, changes.pedestal, 1.0);
    }

    /// What stays the same from run to run.
    fn add_known_faults(&mut self, fit: &LabFit, scenario: &Scenario) {
        let (lab, noise) = (&scenario.file.nominal, &fit.noise);
        let faults = &lab.faults;
        for (which, &error) in noise.readout.iter().enumerate() {
            let key = format!("nominal.detector.readout_error.{which}");
            self.add(&key, lab.detector.readout_error[which], error, |error| error);
        }
        self.add("nominal.faults.latency_us", faults.latency_us, Some(fit.geometry.latency), |latency| latency);
        self.add("nominal.faults.zero_mhz", faults.zero_mhz, noise.zero, |zero| zero / TAU);
        let known = scenario.known_offsets();
        let at_the_peak = known.intensity(scenario.nominal_light().peak_rabi() * fit.geometry.rabi.value.exp());
        self.add("nominal.faults.light_shift_mhz", faults.light_shift_mhz, noise.light_shift, |shift| {
            shift * at_the_peak / TAU
        });
        let gradient = faults.field_gradient_mhz_per_mm;
        self.add("nominal.faults.field_gradient_mhz_per_mm", gradient, noise.field_gradient, |slope| 1e3 * slope / TAU);
        self.add("nominal.faults.rise_us", faults.rise_us, noise.rise, |rise| rise.max(0.0));
        let thermal = noise.thermal_spread.filter(|_| faults.lamb_dicke > 0.0);
        self.add("nominal.faults.thermal_quanta", faults.thermal_quanta, thermal, |spread| {
            quanta(spread, faults.lamb_dicke)
        });
        let slope = faults.modulator_slope_per_mhz;
        self.add("nominal.faults.modulator_slope_per_mhz", slope, noise.modulator_slope, |slope| slope * TAU);
        let centre = Estimate { value: noise.mean_resonance / TAU, err: 0.0, is_fixed: true };
        self.add("nominal.faults.modulator_centre_mhz", faults.modulator_centre_mhz, Some(centre), |centre| centre);
    }

    fn add_noise(&mut self, noise: &Noise, scenario: &Scenario) {
        let faults = &scenario.file.nominal.faults;
        let in_minutes = |minutes: f64| (60.0 * minutes).sqrt();
        for (key, nominal, estimate, unit) in [
            ("rabi_noise", faults.rabi_noise, noise.rabi_noise, 1.0),
            ("frequency_noise_mhz", faults.frequency_noise_mhz, noise.frequency_noise, 1.0 / TAU),
            ("rabi_drift", faults.rabi_drift, noise.rabi_walk, in_minutes(faults.rabi_drift_minutes)),
            (
                "frequency_drift_mhz",
                faults.frequency_drift_mhz,
                noise.frequency_walk,
                in_minutes(faults.frequency_drift_minutes) / TAU,
            ),
            ("dark_spells_per_hour", faults.dark_spells_per_hour, noise.dark_rate, 3600.0),
            ("dark_spell_s", faults.dark_spell_s, noise.dark_duration, 1.0),
        ] {
            self.add(&format!("truth.faults.{key}"), nominal, estimate, |value| value * unit);
        }
    }
}

/// The n̄ that spreads Ω by η²·√(n̄·(n̄ + 1)).
fn quanta(spread: f64, lamb_dicke: f64) -> f64 {
    ((spread.max(0.0) / lamb_dicke.powi(2)).hypot(0.5) - 0.5).min(MOST_QUANTA)
}

/// Every key that `fit` says something of, beside its value in the `scenario` that was its prior.
pub(super) fn of(fit: &LabFit, scenario: &Scenario) -> Vec<CalibratedKey> {
    let faults = &scenario.file.nominal.faults;
    let thermal = fit.noise.thermal_spread.filter(|_| faults.lamb_dicke > 0.0);
    let quanta = thermal.map_or(faults.thermal_quanta, |spread| quanta(spread.value, faults.lamb_dicke));
    // The loss is η²·n̄, which is nearly the spread itself.
    let err = thermal.unwrap_or_default().err;
    let thermal_loss = Estimate { value: faults.lamb_dicke.powi(2) * quanta, err, is_fixed: true };
    let mut keys = Keys::default();
    keys.add_trap(fit, scenario);
    keys.add_beam(fit, scenario, thermal_loss);
    keys.add_known_faults(fit, scenario);
    keys.add_noise(&fit.noise, scenario);
    keys.0
}
