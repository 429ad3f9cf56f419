//! A family of shuttling labs that differ in their hardware, and not only in their errors. `drawn_lab` picks one.
//!
//! Each quantity is drawn from its whole range. A lab is drawn again if its parts do not go together, as a DAC of
//! 10 µs and an ion at 20 m/s do not. Nothing here knows what learning can do. docs/accuracy.md lists the ranges.

mod hardware;
mod trap;

use hardware::Hardware;
use iontwin_lab::random_stream;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use toml::{Table, Value, toml};

/// The random choices of one lab.
struct Dice(ChaCha8Rng);

impl Dice {
    /// To three digits, as a lab would write it down.
    fn between(&mut self, low: f64, high: f64) -> f64 {
        written(self.0.random_range(low..high))
    }

    /// Even in its logarithm.
    fn any_size(&mut self, low: f64, high: f64) -> f64 {
        written(self.0.random_range(low.ln()..high.ln()).exp())
    }

    fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())]
    }

    /// `value` in half of the labs, and 0 in the others.
    fn at_times(&mut self, value: impl FnOnce(&mut Self) -> f64) -> f64 {
        if self.0.random() { value(self) } else { 0.0 }
    }
}

fn written(value: f64) -> f64 {
    format!("{value:.2e}").parse().unwrap_or(value)
}

/// The keys of the lab with this `number`.
pub(crate) fn lab(number: u64) -> Table {
    let dice = &mut Dice(random_stream(number, "hardware of a drawn lab", 0));
    let hardware = Hardware::draw(dice);
    let mut keys = hardware.keys(dice);
    keys.insert("truth".into(), truth(&hardware, dice).into());
    keys
}

/// How the lab differs from its drawings.
fn truth(hardware: &Hardware, dice: &mut Dice) -> Table {
    let rabi = hardware.rabi_mhz();
    let lamb_dicke = dice.any_size(0.03, 0.3);
    // What matters of the temperature is the spread η²·n̄ that it gives Ω.
    let thermal_quanta = written(dice.any_size(0.005, 0.04) / (lamb_dicke * lamb_dicke));
    toml! {
        motion = "newton"

        [errors]
        gain = (dice.between(0.01, 0.03))
        position_um = 1.0
        stray_field_v_per_m = 30.0
        components = 0.03

        [beam]
        centre_um = (written(dice.between(-0.15, 0.15) * hardware.radius_um()))
        peak_rabi_mhz = (written(dice.between(0.85, 1.1) * rabi))
        pedestal_fraction = (dice.at_times(|dice| dice.between(0.01, 0.03)))

        [faults]
        thermal_quanta = thermal_quanta
        lamb_dicke = lamb_dicke
        rabi_noise = (dice.any_size(0.005, 0.02))
        rabi_drift = (dice.any_size(0.005, 0.02))
        frequency_noise_mhz = (dice.any_size(5e-5, 5e-4))
        frequency_drift_mhz = (dice.any_size(5e-5, 3e-4))
        zero_mhz = (written(dice.between(-0.1, 0.1) * rabi))
        light_shift_mhz = (written(dice.between(-0.04, 0.04) * rabi))
        field_gradient_mhz_per_mm = (dice.at_times(|dice| dice.between(-0.4, 0.4)))
        rise_us = (dice.at_times(|dice| dice.between(0.0, 0.7)))
        latency_us = (dice.between(0.1, 1.0))
        dark_spells_per_hour = 1.0
    }
}

/// Gives `own` each of the `drawn` keys that it lacks.
pub(crate) fn fill_in(own: &mut Table, drawn: Table) {
    for (key, drawn) in drawn {
        match (own.get_mut(&key), drawn) {
            (None, drawn) => drop(own.insert(key, drawn)),
            (Some(Value::Table(own)), Value::Table(drawn)) => fill_in(own, drawn),
            (Some(Value::Array(own)), Value::Array(drawn)) => {
                for (own, drawn) in own.iter_mut().zip(drawn) {
                    if let (Value::Table(own), Value::Table(drawn)) = (own, drawn) {
                        fill_in(own, drawn);
                    }
                }
            }
            (Some(_), _) => {}
        }
    }
}
