//! Projection noise and detection.

use iontwin_hardware_models::Detector;
use iontwin_lab::{Outcome, random_stream};
use rand::Rng;
use rand_distr::{Binomial, Distribution};

/// A detector with its distributions worked out.
#[derive(Clone, Debug)]
pub(crate) struct Readout {
    errors: [f64; 2],
    /// The threshold and the bright and dark distributions, if photon counts are kept.
    photons: Option<(usize, [Vec<f64>; 2])>,
}

fn binomial(trials: u32, chance: f64, stream: &mut impl Rng) -> u32 {
    // `Binomial` rejects a chance of 1 + ε.
    Binomial::new(trials.into(), chance.clamp(0.0, 1.0)).map_or(0, |binomial| binomial.sample(stream) as u32)
}

impl Readout {
    pub fn new(detector: &Detector, keep_photon_counts: bool) -> Self {
        let photons = match detector {
            Detector::Photons(counter) if keep_photon_counts => Some((counter.threshold, counter.distributions())),
            _ => None,
        };
        Self { errors: detector.errors(), photons }
    }

    /// The outcome of the run's setting number `index`, and its photon histogram if those are kept.
    pub fn sample(&self, seed: u64, index: u64, shots: u32, population: f64) -> (Outcome, Option<Vec<u32>>) {
        let chance = population * (1.0 - self.errors[0]) + (1.0 - population) * self.errors[1];
        let count = binomial(shots, chance, &mut random_stream(seed, "shots", index));
        // The photons are drawn given the outcomes, so keeping them changes no count.
        let histogram = self.photons.as_ref().map(|(threshold, [bright, dark])| {
            let mut stream = random_stream(seed, "photons", index);
            let chances: Vec<f64> =
                bright.iter().zip(dark).map(|(b, d)| population * b + (1.0 - population) * d).collect();
            let (below, above) = chances.split_at(*threshold);
            [multinomial(shots - count, below, &mut stream), multinomial(count, above, &mut stream)].concat()
        });
        (Outcome::Count(count.into()), histogram)
    }
}

fn multinomial(mut trials: u32, weights: &[f64], stream: &mut impl Rng) -> Vec<u32> {
    let mut draw = |bin: usize| {
        let rest: f64 = weights[bin..].iter().sum();
        let drawn = if rest > 0.0 && trials > 0 { binomial(trials, weights[bin] / rest, stream) } else { trials };
        trials -= drawn;
        drawn
    };
    (0..weights.len()).map(&mut draw).collect()
}
