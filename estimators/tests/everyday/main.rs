//! The fits on data that are made here, from closed forms and a plain integrator, with no help from the twin.

mod awkward;
mod budget;
mod conventions;
mod decay;
mod kinds;
mod rabi;
mod tomography;
mod traces;

use iontwin_lab::{Measurements, Outcome, Row, Setting, random_stream};
use rand::{Rng, RngExt};
use rand_distr::{Binomial, Distribution, StandardNormal};

/// Draws what a lab would.
struct Dice(Box<dyn Rng>);

impl Dice {
    fn new(purpose: &str, seed: u64) -> Self {
        Self(Box::new(random_stream(seed, purpose, 0)))
    }

    fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.0.random::<f64>()
    }

    fn log_between(&mut self, low: f64, high: f64) -> f64 {
        self.between(low.ln(), high.ln()).exp()
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.between(0.0, choices.len() as f64) as usize]
    }

    fn gaussian(&mut self) -> f64 {
        StandardNormal.sample(&mut self.0)
    }

    /// Counts of each setting, whose chance of reading +1 is given.
    fn counts(&mut self, settings: &[Setting], chance: impl Fn(&Setting) -> f64) -> Measurements {
        let row = |&setting: &Setting| {
            let count =
                Binomial::new(setting.shots.into(), chance(&setting).clamp(0.0, 1.0)).unwrap().sample(&mut self.0);
            Row { setting, outcome: Outcome::Count(count as f64) }
        };
        Measurements::new(settings.iter().map(row).collect()).unwrap()
    }

    /// A signal with Gaussian `noise`, which its error bars state.
    fn signals(&mut self, settings: &[Setting], noise: f64, signal: impl Fn(&Setting) -> f64) -> Measurements {
        let row = |&setting: &Setting| Row {
            setting,
            outcome: Outcome::Signal { value: signal(&setting) + noise * self.gaussian(), err: noise },
        };
        Measurements::new(settings.iter().map(row).collect()).unwrap()
    }
}

/// Each of the `times` at each of the `detunings`.
fn grid(times: &[f64], detunings: &[f64], shots: u32) -> Vec<Setting> {
    detunings.iter().flat_map(|&detuning| times.iter().map(move |&time| Setting::new(time, detuning, shots))).collect()
}

/// Rabi's formula for the chance of staying, with an `envelope` on the oscillation.
fn stays(rabi: f64, distance: f64, time: f64, envelope: f64) -> f64 {
    let rate = rabi.hypot(distance);
    1.0 - (rabi / rate).powi(2) * (1.0 - envelope * (rate * time).cos()) / 2.0
}

/// What a detector with errors of 1% and 2% reads.
fn read(chance: f64) -> f64 {
    0.02 + 0.97 * chance
}

/// An estimate's error, in its error bars.
#[track_caller]
fn pull(value: Option<f64>, err: Option<f64>, truth: f64) -> f64 {
    (value.expect("the data fix this") - truth) / err.unwrap()
}
