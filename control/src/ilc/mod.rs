//! Iterative learning control of the ion's velocity: measure, correct, and keep the correction if it helped.
//!
//! The loop is that of `driver.rs`, with the objective in `objective.rs`. `voltages.rs` and `reference.rs` have the two
//! update rules.

mod channels;
mod error_signal;
mod forecast;
mod gain;
mod measure;
mod objective;
mod options;
mod passage;
mod proposal;
mod reference;
mod slip;
mod target;
mod verdict;
mod voltages;
mod zero;

pub use forecast::{Floor, Forecast, Limit};
pub use options::{IlcOptions, IlcOutcome, IlcWeights, Iteration, Method, Target};
pub use slip::doppler_slip;
pub use zero::Zero;

use crate::driver::Driver;
use crate::{ControlError, Design};
use iontwin_estimators::{BuiltIn, Estimator};
use iontwin_lab::Backend;
use objective::{Best, FlatVelocity, History};

/// The learning loop, and its fixed surroundings.
#[non_exhaustive]
pub struct Learner<'a> {
    /// The first waveform. Its first well's plan is the target.
    pub design: &'a Design,
    /// How to learn.
    pub options: &'a IlcOptions,
    /// What turns counts into curves.
    pub estimator: &'a dyn Estimator,
    /// Is told after each planned batch of the lab time spent and left, in a line of words.
    pub progress: &'a dyn Fn(&str),
}

impl<'a> Learner<'a> {
    /// A loop that starts from `design`, with our estimators.
    pub fn new(design: &'a Design, options: &'a IlcOptions) -> Self {
        Self { design, options, estimator: &BuiltIn, progress: &|_| () }
    }

    /// Runs the loop on `lab`, and shows each iteration to `observe` as it ends. The lab is left with the best waveform.
    pub fn learn(
        &self,
        lab: &mut dyn Backend,
        observe: &mut dyn FnMut(&Iteration),
    ) -> Result<IlcOutcome, ControlError> {
        let (channels, forecast, options) = (self.channels()?, self.forecast(), self.options);
        let driver = Driver::new(self.design, &lab.limits()?, options.budget, forecast.most_shots, options.iterations);
        let mut velocity = FlatVelocity::new(self, &channels, driver.budget, &forecast);
        let ending = driver.learn(&mut velocity, lab, observe)?;
        Ok(self.conclude(ending, velocity.history, forecast, &channels))
    }

    fn period(&self) -> f64 {
        self.design.apparatus.awg.sample_period
    }

    /// When the ion should reach each sample of the plan.
    fn arrival_times(&self) -> Vec<f64> {
        (0..self.design.request.samples()).map(|k| k as f64 * self.period() + self.design.delay).collect()
    }

    fn speed_in_beam(&self) -> f64 {
        self.design.request.speed_at(self.design.apparatus.beam.centre(), self.period())
    }
}
