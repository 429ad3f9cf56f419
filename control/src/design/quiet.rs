//! A well's path that leaves its ion with no oscillation.
//!
//! An ion follows the path z exactly if its well runs ahead by z̈/ω². Sample by sample, that is
//!
//! ```text
//! z₀[k] = z[k] + c·(z[k+1] − 2z[k] + z[k−1])
//! ```
//!
//! It multiplies what the path has at the frequency ω by 1 − c·d, with d = 4·sin²(ωT/2), whatever the filters do
//! afterwards. ω is in doubt, so c = ⟨d⟩/⟨d²⟩ makes that least on average. At a constant speed nothing changes.

use crate::check::FREQUENCY_DOUBT;
use iontwin_hardware_models::WellPlan;
use iontwin_hardware_models::series::{linspace, mean};

/// The frequencies that are averaged over. They are spread evenly, over √3 doubts either way.
const FREQUENCIES: usize = 21;

/// The plan with its well running ahead, by up to `most`. Its ends stay.
pub(super) fn leading(plan: &WellPlan, period: f64, most: f64) -> WellPlan {
    let reach = 3f64.sqrt() * FREQUENCY_DOUBT;
    let shares = linspace(1.0 - reach, 1.0 + reach, FREQUENCIES);
    let mut led = plan.clone();
    for (sample, [before, here, after]) in (1..).zip(plan.position.array_windows()) {
        let d = || shares.iter().map(|share| (2.0 * (share * plan.frequency[sample] * period / 2.0).sin()).powi(2));
        let c = mean(d()) / mean(d().map(|d| d * d));
        led.position[sample] += (c * (after - 2.0 * here + before)).clamp(-most, most);
    }
    led
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Trajectory;
    use nalgebra::Complex;

    #[test]
    fn little_of_the_path_is_left_at_the_trap_frequency_even_if_that_is_off() {
        let (frequency, period) = (4.0, 0.1);
        let plan = WellPlan::new(Trajectory::ConstantSpeed { ramp: 0.1 }.positions(0.0, 100.0, 331), frequency);
        let content = |plan: &WellPlan, frequency: f64| {
            let steps = plan.position.windows(2).enumerate();
            steps
                .map(|(k, z)| Complex::new(0.0, frequency * period * k as f64).exp() * (z[1] - z[0]))
                .sum::<Complex<f64>>()
        };
        let led = leading(&plan, period, 1.0);
        for (share, left) in [(1.0, 0.02), (0.97, 0.08), (1.03, 0.08)] {
            assert!(content(&led, share * frequency).norm() < left * content(&plan, share * frequency).norm());
        }
        assert_eq!(
            led.position[100..230].iter().zip(&plan.position[100..]).find(|(a, b)| (*a - *b).abs() > 1e-9),
            None
        );
    }
}
