//! Minima and roots of one variable, by `argmin`'s implementations of Brent's methods.

use argmin::core::{CostFunction, Error, Executor, State};
use argmin::solver::brent::{BrentOpt, BrentRoot};

/// Brent's methods need a few dozen steps at most.
const MOST_STEPS: u64 = 200;
/// The share of the interval to which a minimum is found. Rounding hides it below about the root of the last digit.
const MINIMUM_TOLERANCE: f64 = 1e-6;
/// The share of the interval to which a root is found.
const ROOT_TOLERANCE: f64 = 1e-13;

/// A function on an interval, whose argument is the share of the way across it.
struct OnInterval<F> {
    function: F,
    low: f64,
    high: f64,
}

impl<F: Fn(f64) -> f64> CostFunction for OnInterval<F> {
    type Param = f64;
    type Output = f64;

    fn cost(&self, share: &f64) -> Result<f64, Error> {
        Ok((self.function)(self.low + share * (self.high - self.low)))
    }
}

/// Where `function` is least between `low` and `high`, if it has one dip there; or else at one of its dips.
pub fn minimum(function: impl Fn(f64) -> f64, low: f64, high: f64) -> f64 {
    let solver = BrentOpt::new(0.0, 1.0).set_tolerance(f64::EPSILON.sqrt(), MINIMUM_TOLERANCE);
    let executor = Executor::new(OnInterval { function, low, high }, solver);
    let found = executor.configure(|state| state.max_iters(MOST_STEPS)).run();
    low + (high - low) * found.ok().and_then(|found| found.state.get_best_param().copied()).unwrap_or(0.5)
}

/// Where `function` is zero between `low` and `high`. `None` unless it has opposite signs there.
pub fn root(function: impl Fn(f64) -> f64, low: f64, high: f64) -> Option<f64> {
    let executor = Executor::new(OnInterval { function, low, high }, BrentRoot::new(0.0, 1.0, ROOT_TOLERANCE));
    let found = executor.configure(|state| state.max_iters(MOST_STEPS)).run().ok()?;
    Some(low + (high - low) * found.state.get_param()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dip_a_kink_and_a_root_are_found() {
        assert!((minimum(f64::cos, 1.0, 4.0) - std::f64::consts::PI).abs() < 1e-5);
        assert!((minimum(|x| (x - 0.3).abs(), -2.0, 1.0) - 0.3).abs() < 1e-5);
        assert!((root(|x| x * x - 2.0, 0.0, 9.0).unwrap() - std::f64::consts::SQRT_2).abs() < 1e-11);
        assert_eq!(root(|x| x * x + 1.0, 0.0, 9.0), None);
    }
}
