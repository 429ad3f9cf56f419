//! What happens to a lab as its clock runs: drift, dark spells and the loss of the ion.
//!
//! All of it is a function of the seed and the time alone, so that a run can be picked up anywhere.

use crate::{Collisions, Faults, Walk};
use iontwin_lab::random_stream;
use rand::RngExt;
use rand_distr::{Distribution, Exp1, StandardNormal};

/// A walk is known at whole seconds, up to 2³⁶ of them: two thousand years.
const WALK_LEVELS: u32 = 36;
/// A row that spans more collisions than this is dark for their mean share of it.
const MOST_COUNTED_SPELLS: f64 = 1000.0;
/// The times at which a drift is sampled for its mean.
const MEAN_SAMPLES: u32 = 400;

/// How far the laser has drifted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Laser {
    /// The factor on its amplitude.
    pub amplitude: f64,
    /// The offset of its frequency.
    pub frequency: f64,
    /// The shift of its beam along the trap axis.
    pub pointing: f64,
}

impl Laser {
    pub fn at(faults: &Faults, seed: u64, seconds: f64) -> Self {
        Self {
            amplitude: faults.rabi_drift.at(seed, "power walk", seconds).exp(),
            frequency: faults.frequency_drift.at(seed, "frequency walk", seconds) - faults.zero,
            pointing: faults.pointing_drift.at(seed, "pointing walk", seconds),
        }
    }

    /// The mean between two lab times.
    pub fn mean(faults: &Faults, seed: u64, from: f64, to: f64) -> Self {
        let time = |sample: u32| from + (to - from) * (f64::from(sample) + 0.5) / f64::from(MEAN_SAMPLES);
        let samples: Vec<Self> = (0..MEAN_SAMPLES).map(|sample| Self::at(faults, seed, time(sample))).collect();
        let mean = |of: fn(&Self) -> f64| samples.iter().map(of).sum::<f64>() / f64::from(MEAN_SAMPLES);
        Self {
            amplitude: mean(|laser| laser.amplitude),
            frequency: mean(|laser| laser.frequency),
            pointing: mean(|laser| laser.pointing),
        }
    }
}

impl Walk {
    /// By Lévy's construction: given W at the ends of a stretch of length L, W at its middle is their mean ± √L/2.
    fn at(&self, seed: u64, purpose: &str, seconds: f64) -> f64 {
        if self.per_root_second == 0.0 {
            return 0.0;
        }
        let normal = |second: u64| -> f64 { StandardNormal.sample(&mut random_stream(seed, purpose, second)) };
        let (mut left, mut length) = (0, 1u64 << WALK_LEVELS);
        let (mut at_left, mut at_right) = (0.0, (length as f64).sqrt() * normal(length));
        while length > 1 {
            let middle = left + length / 2;
            let at_middle = (at_left + at_right) / 2.0 + (length as f64).sqrt() / 2.0 * normal(middle);
            if seconds < middle as f64 {
                at_right = at_middle;
            } else {
                (left, at_left) = (middle, at_middle);
            }
            length /= 2;
        }
        self.per_root_second * (at_left + (at_right - at_left) * (seconds - left as f64).min(1.0))
    }
}

impl Collisions {
    /// When an ion that was loaded at `loaded` is lost. `draw` tells one ion of a run from another.
    pub(crate) fn loss_time(&self, seed: u64, loaded: f64, draw: u64) -> f64 {
        let lifetime = random_stream(seed, "ion loss", draw).sample::<f64, _>(Exp1) / self.loss_rate;
        (loaded + lifetime).min(self.lost_at.filter(|&time| time >= loaded).unwrap_or(f64::INFINITY))
    }

    /// The share of the time `from`..`to` for which an ion that is lost at `lost` can fluoresce.
    pub(crate) fn bright_share(&self, seed: u64, from: f64, to: f64, lost: f64) -> f64 {
        let end = to.min(lost);
        if end <= from {
            return 0.0;
        }
        ((end - from - self.dark_time(seed, from, end)) / (to - from)).max(0.0)
    }

    fn dark_time(&self, seed: u64, from: f64, to: f64) -> f64 {
        // Time is cut into slots that expect one collision each, and that each have their own stream.
        let first_slot = ((from - self.dark_duration) * self.dark_rate).max(0.0);
        let last_slot = to * self.dark_rate;
        if self.dark_rate == 0.0 {
            return 0.0;
        } else if last_slot - first_slot > MOST_COUNTED_SPELLS {
            return (to - from) * -(-self.dark_rate * self.dark_duration).exp_m1();
        }
        let (mut dark, mut counted_until) = (0.0, from);
        for slot in first_slot as u64..=last_slot as u64 {
            let mut stream = random_stream(seed, "dark spells", slot);
            let mut within_slot: f64 = stream.sample(Exp1);
            while within_slot < 1.0 {
                let begins = (slot as f64 + within_slot) / self.dark_rate;
                let ends = (begins + self.dark_duration).min(to);
                dark += (ends - begins.max(counted_until)).max(0.0);
                counted_until = counted_until.max(ends);
                within_slot += stream.sample::<f64, _>(Exp1);
            }
        }
        dark
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walks_steps_are_independent_and_grow_as_the_root_of_time() {
        const SEEDS: u64 = 2000;
        let walk = Walk { per_root_second: 0.5 };
        let steps = (0..SEEDS).map(|seed| {
            let [early, late] = [300.0, 1500.0].map(|seconds| walk.at(seed, "test", seconds));
            (early / (0.5 * 300f64.sqrt()), (late - early) / (0.5 * 1200f64.sqrt()))
        });
        let mean = |of: fn((f64, f64)) -> f64| steps.clone().map(of).sum::<f64>() / SEEDS as f64;
        let allowed = 5.0 * (2.0 / SEEDS as f64).sqrt();
        assert!((mean(|(first, _)| first * first) - 1.0).abs() < allowed);
        assert!((mean(|(_, second)| second * second) - 1.0).abs() < allowed);
        assert!(mean(|(first, second)| first * second).abs() < allowed);
        assert_eq!(walk.at(1, "test", 0.0), 0.0);
    }

    #[test]
    fn dark_spells_cover_the_share_that_a_poisson_process_gives() {
        let collisions = Collisions { dark_rate: 0.05, dark_duration: 10.0, ..Collisions::default() };
        let share = |from: f64, to: f64| collisions.bright_share(3, from, to, f64::INFINITY);
        let in_pieces = (0..4000).map(|piece| share(4.0 * f64::from(piece), 4.0 * f64::from(piece + 1))).sum::<f64>();
        assert!((in_pieces / 4000.0 - share(0.0, 16_000.0)).abs() < 1e-9);
        assert!((share(0.0, 16_000.0) - (-0.5f64).exp()).abs() < 0.04);
    }

    #[test]
    fn an_ions_lifetime_is_exponential_from_its_loading() {
        let collisions = Collisions { loss_rate: 0.01, ..Collisions::default() };
        let mean = (0..2500).map(|draw| collisions.loss_time(1, 40.0, draw)).sum::<f64>() / 2500.0;
        assert!((mean - 140.0).abs() < 5.0 * 100.0 / 50.0);
        assert_eq!(Collisions::default().loss_time(1, 0.0, 0), f64::INFINITY);
    }
}
