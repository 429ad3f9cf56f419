//! State detection.

use statrs::function::factorial::ln_factorial;

/// How outcomes are misread. The +1 outcome, |0⟩ along z, is the bright one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Detector {
    /// The chance of reading +1 as −1, and of reading −1 as +1.
    Errors([f64; 2]),
    /// Photons counted against a threshold.
    Photons(PhotonCounter),
}

/// Fluorescence detection with Poisson counts, where the dark state may decay and turn bright.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PhotonCounter {
    /// The mean count from a bright ion, background included.
    pub bright_mean: f64,
    /// The mean count from an ion that stays dark.
    pub dark_mean: f64,
    /// The detection time over the dark state's lifetime.
    pub decay: f64,
    /// The smallest count that is called bright.
    pub threshold: usize,
}

impl Detector {
    /// The chance of reading +1 as −1, and of reading −1 as +1.
    pub fn errors(&self) -> [f64; 2] {
        match self {
            Self::Errors(errors) => *errors,
            Self::Photons(counter) => {
                let below = |chances: &[f64]| chances[..counter.threshold].iter().sum::<f64>().min(1.0);
                let [bright, dark] = counter.distributions();
                [below(&bright), 1.0 - below(&dark)]
            }
        }
    }
}

impl PhotonCounter {
    /// The chance of each photon count, for a bright ion and for one that starts dark.
    pub fn distributions(&self) -> [Vec<f64>; 2] {
        const DECAY_TIMES: usize = 400;
        let bins = (self.bright_mean + 8.0 * self.bright_mean.sqrt() + 10.0) as usize + self.threshold;
        let survival = |fraction: f64| (-self.decay * fraction).exp();
        let dark = |count: usize| {
            let decayed = (0..DECAY_TIMES).map(|slice| {
                let (from, to) = (slice as f64 / DECAY_TIMES as f64, (slice + 1) as f64 / DECAY_TIMES as f64);
                let mean = self.bright_mean + (self.dark_mean - self.bright_mean) * (from + to) / 2.0;
                (survival(from) - survival(to)) * poisson(mean, count)
            });
            survival(1.0) * poisson(self.dark_mean, count) + decayed.sum::<f64>()
        };
        [(0..bins).map(|count| poisson(self.bright_mean, count)).collect(), (0..bins).map(dark).collect()]
    }
}

fn poisson(mean: f64, count: usize) -> f64 {
    if count == 0 { (-mean).exp() } else { (count as f64 * mean.ln() - mean - ln_factorial(count as u64)).exp() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_threshold_of_one_photon_has_a_closed_form() {
        let (bright, decay) = (6.0f64, 0.05f64);
        let counter = PhotonCounter { bright_mean: bright, dark_mean: 0.0, decay, threshold: 1 };
        let [missed, false_bright] = Detector::Photons(counter).errors();
        let stays_silent = (-decay).exp() + decay * ((-decay).exp() - (-bright).exp()) / (bright - decay);
        assert!((missed - (-bright).exp()).abs() < 1e-12);
        assert!((false_bright - (1.0 - stays_silent)).abs() < 1e-6);
        assert!(counter.distributions().iter().all(|chances| (chances.iter().sum::<f64>() - 1.0).abs() < 1e-9));
    }
}
