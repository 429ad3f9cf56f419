//! Where a well should be over time.

use iontwin_hardware_models::series::linspace;
use std::f64::consts::PI;

/// The course of a move from 0 to 1, as time goes from 0 to 1.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Trajectory {
    /// A constant speed, reached and left smoothly.
    ConstantSpeed {
        /// The share of the time that each ramp takes, up to ½.
        ramp: f64,
    },
    /// sin²(πt/2).
    SineSquared,
}

impl Trajectory {
    /// The position at each of `samples`, on the way between two places.
    pub fn positions(self, from: f64, to: f64, samples: usize) -> Vec<f64> {
        linspace(0.0, 1.0, samples).into_iter().map(|time| from + (to - from) * self.progress(time)).collect()
    }

    /// The share of the way that is done at `time`.
    pub fn progress(self, time: f64) -> f64 {
        let time = time.clamp(0.0, 1.0);
        match self {
            Self::SineSquared => (PI * time / 2.0).sin().powi(2),
            Self::ConstantSpeed { .. } if time > 0.5 => 1.0 - self.progress(1.0 - time),
            // The speed rises as sin², so the acceleration has no jump.
            Self::ConstantSpeed { ramp } if time < ramp => {
                (time - ramp / PI * (PI * time / ramp).sin()) / 2.0 / (1.0 - ramp)
            }
            Self::ConstantSpeed { ramp } => (time - ramp / 2.0) / (1.0 - ramp),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_constant_speed_move_is_smooth_and_complete() {
        let trajectory = Trajectory::ConstantSpeed { ramp: 0.2 };
        let speed = |t: f64| (trajectory.progress(t + 1e-6) - trajectory.progress(t - 1e-6)) / 2e-6;
        assert_eq!((trajectory.progress(0.0), trajectory.progress(1.0)), (0.0, 1.0));
        for (time, expected) in [(0.0, 0.0), (0.1, 0.625), (0.2, 1.25), (0.5, 1.25), (0.8, 1.25), (1.0, 0.0)] {
            assert!((speed(time) - expected).abs() < 1e-6, "{time}");
        }
    }
}
