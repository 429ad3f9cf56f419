//! The one place that calls `ode_solvers`, around the faults of version 0.6.2. Each fault has a test.
//!
//! - `Dop853` is wrong for a time-dependent right-hand side, so this uses `Dopri5`.
//! - Dense output gives a wrong last point, so this uses sparse output and ends each span on a step.
//! - A short pulse is stepped over, so every problem states its longest step.
//! - The default step limit ends long runs, and a span of zero length fails.

use iontwin_lab::BackendError;
use nalgebra::SVector;
use ode_solvers::{Dopri5, OutputType, System};

/// Far above any real run, and reached in about a second.
const MOST_STEPS: u32 = 3_000_000;

/// dy/dt = `rate`(t, y). Callers restart at every edge of `rate`.
pub(crate) struct Problem<F> {
    pub rate: F,
    /// Both relative and absolute, for each step.
    pub tolerance: f64,
    /// Shorter than any feature of `rate`.
    pub longest_step: f64,
}

struct StopAfter<'a, F>(&'a F, f64);

impl<const N: usize, F: Fn(f64, &SVector<f64, N>) -> SVector<f64, N>> System<f64, SVector<f64, N>>
    for StopAfter<'_, F>
{
    fn system(&self, t: f64, y: &SVector<f64, N>, rate: &mut SVector<f64, N>) {
        *rate = self.0(t, y);
    }

    fn solout(&mut self, t: f64, _: &SVector<f64, N>, _: &SVector<f64, N>) -> bool {
        t >= self.1
    }
}

type Steps<const N: usize> = (Vec<f64>, Vec<SVector<f64, N>>);

impl<F> Problem<F> {
    fn steps<const N: usize>(&self, y: SVector<f64, N>, from: f64, to: f64, stop: f64) -> Result<Steps<N>, BackendError>
    where
        F: Fn(f64, &SVector<f64, N>) -> SVector<f64, N>,
    {
        iontwin_lab::checkpoint();
        let too_long = || {
            BackendError::Refused(format!(
                "the twin cannot follow the dynamics from {from} µs to {} µs in {MOST_STEPS} steps",
                stop.min(to)
            ))
        };
        if (stop.min(to) - from) / self.longest_step > f64::from(MOST_STEPS) {
            return Err(too_long());
        }
        let first_step = self.longest_step.min(to - from);
        let (safety, beta, shrink, grow, stiffness_checks) = (0.9, 0.04, 0.2, 10.0, u32::MAX);
        let mut solver = Dopri5::from_param(
            StopAfter(&self.rate, stop),
            from,
            to,
            0.0,
            y,
            self.tolerance,
            self.tolerance,
            safety,
            beta,
            shrink,
            grow,
            self.longest_step,
            first_step,
            MOST_STEPS,
            stiffness_checks,
            OutputType::Sparse,
        );
        solver.integrate().map_err(|_| too_long())?;
        Ok((solver.x_out().clone(), solver.y_out().clone()))
    }

    /// The state at `to`, from `y` at `from`.
    pub fn advance<const N: usize>(
        &self,
        y: SVector<f64, N>,
        from: f64,
        to: f64,
    ) -> Result<SVector<f64, N>, BackendError>
    where
        F: Fn(f64, &SVector<f64, N>) -> SVector<f64, N>,
    {
        if to - from <= 1e-13 * to.abs() {
            return Ok(y);
        }
        Ok(self.steps(y, from, to, f64::INFINITY)?.1.pop().unwrap_or(y))
    }

    /// The state at each of `times`. Each is the same to the last bit, whichever others are asked for with it.
    pub fn sample<const N: usize>(
        &self,
        y: SVector<f64, N>,
        from: f64,
        times: &[f64],
    ) -> Result<Vec<SVector<f64, N>>, BackendError>
    where
        F: Fn(f64, &SVector<f64, N>) -> SVector<f64, N>,
    {
        // The steps head for an end that no request reaches, so the requests cannot bend them.
        let (step_times, states) = self.steps(y, from, 1e18, times.iter().copied().fold(from, f64::max))?;
        let finish = |&time: &f64| {
            let step = step_times.partition_point(|&t| t <= time).max(1) - 1;
            self.advance(states[step], step_times[step], time)
        };
        times.iter().map(finish).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::{Vector1, Vector2};

    fn integral(rate: impl Fn(f64) -> f64, longest_step: f64, to: f64) -> Result<f64, BackendError> {
        let problem = Problem { rate: |t, _: &Vector1<f64>| Vector1::new(rate(t)), tolerance: 1e-11, longest_step };
        Ok(problem.advance(Vector1::zeros(), 0.0, to)?.x)
    }

    #[test]
    fn a_time_dependent_rate_is_right_at_the_last_point() {
        assert!((integral(f64::cos, 1.0, 7.3).unwrap() - 7.3f64.sin()).abs() < 1e-9);
    }

    #[test]
    fn a_short_pulse_is_not_stepped_over() {
        let area = integral(|t| (-((t - 61.0) / 0.1).powi(2)).exp(), 0.1, 100.0).unwrap();
        assert!((area - 0.1 * std::f64::consts::PI.sqrt()).abs() < 1e-8);
    }

    #[test]
    fn long_runs_finish_and_endless_ones_are_refused() {
        assert!((integral(|_| 1.0, 1e-3, 200.0).unwrap() - 200.0).abs() < 1e-6);
        assert!(matches!(integral(|_| 1.0, 1e-3, 1e12), Err(BackendError::Refused(_))));
    }

    #[test]
    fn a_span_of_zero_length_changes_nothing() {
        assert_eq!(integral(|_| 1.0, 1.0, 0.0), Ok(0.0));
    }

    #[test]
    fn a_sample_does_not_depend_on_its_company() {
        let problem = Problem {
            rate: |t: f64, y: &Vector2<f64>| Vector2::new(y.y, -y.x) * t,
            tolerance: 1e-9,
            longest_step: 0.5,
        };
        let alone = problem.sample(Vector2::x(), 0.0, &[2.2]).unwrap()[0];
        assert_eq!(problem.sample(Vector2::x(), 0.0, &[5.0, 0.0, 2.2, 2.1]).unwrap()[2], alone);
        assert!((alone.x - (2.2f64 * 2.2 / 2.0).cos()).abs() < 1e-7);
    }
}
