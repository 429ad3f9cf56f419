//! A resting ion with one mode of motion, whose sidebands are resolved.
//!
//! A pulse drives the sideband that is nearest to its detuning. Each Fock state then flops by Rabi's formula, with
//!
//! ```text
//! Ω(n → n + s) = Ω₀·exp(−η²/2)·η^|s|·√(n₋!/n₊!)·L(n₋, |s|; η²)
//! ```
//!
//! The ion is cooled at the start of each shot, and heats until its pulse begins.

use iontwin_lab::Setting;
use rayon::prelude::*;
use std::collections::BTreeMap;

/// The levels reach this many standard deviations above the mean, which leaves out under 1e-5 of a thermal state.
const DEVIATIONS: f64 = 11.0;

/// The mode, and its state after cooling.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sidebands {
    /// Its angular frequency.
    pub frequency: f64,
    /// Its Lamb-Dicke factor η.
    pub lamb_dicke: f64,
    /// The thermal quanta n̄.
    pub thermal: f64,
    /// The coherent quanta |α|².
    pub coherent: f64,
    /// The thermal quanta that it gains in each µs.
    pub heating: f64,
}

/// ln n! for each n below `count`.
fn ln_factorials(count: usize) -> Vec<f64> {
    let mut all = vec![0.0];
    (1..count).for_each(|n| all.push(all[n - 1] + (n as f64).ln()));
    all
}

impl Sidebands {
    /// The chance of each level after a `wait`: exp(−|α|²/(1 + n̄))/(1 + n̄) · Σₖ C(n, k)·rⁿ⁻ᵏ·xᵏ/k!, with r = n̄/(1 + n̄) and x = |α|²/(1 + n̄)².
    fn levels(&self, wait: f64) -> Vec<f64> {
        let (thermal, coherent) = (self.thermal + self.heating * wait, self.coherent);
        let deviation = (thermal * (thermal + 1.0) + coherent * (2.0 * thermal + 1.0)).sqrt();
        let ln_factorials = ln_factorials((thermal + coherent + DEVIATIONS * deviation) as usize + 5);
        let (ratio, shift) = (thermal / (1.0 + thermal), coherent / (1.0 + thermal).powi(2));
        let ln_power = |base: f64, exponent: usize| if exponent == 0 { 0.0 } else { exponent as f64 * base.ln() };
        let chance = |n: usize| {
            iontwin_lab::checkpoint();
            let term = |k: usize| {
                let ln_share = ln_factorials[n] - ln_factorials[n - k] - 2.0 * ln_factorials[k];
                (ln_share + ln_power(ratio, n - k) + ln_power(shift, k) - coherent / (1.0 + thermal)).exp()
            };
            (0..=if coherent > 0.0 { n } else { 0 }).map(term).sum::<f64>() / (1.0 + thermal)
        };
        (0..ln_factorials.len()).map(chance).collect()
    }

    /// Ω/Ω₀ from each of this many `levels`, on the sideband of this `order`.
    fn couplings(&self, order: i32, levels: usize) -> Vec<f64> {
        let (x, steps) = (self.lamb_dicke.powi(2), order.unsigned_abs() as usize);
        let (ln_factorials, mut laguerres) = (ln_factorials(levels + steps), vec![1.0, 1.0 + steps as f64 - x]);
        for n in 1..levels {
            let (degree, top) = (n as f64, (n + steps) as f64);
            laguerres.push(((degree + top + 1.0 - x) * laguerres[n] - top * laguerres[n - 1]) / (degree + 1.0));
        }
        let coupling = |lesser: usize| {
            let root = ((ln_factorials[lesser] - ln_factorials[lesser + steps] - x) / 2.0).exp();
            self.lamb_dicke.powi(order.abs()) * root * laguerres[lesser]
        };
        (0..levels).map(|n| n.checked_sub(if order < 0 { steps } else { 0 }).map_or(0.0, coupling)).collect()
    }

    /// The chance of +1 for `settings` along z, under a drive of this bare `rabi` frequency whose carrier is at `resonance`.
    pub(crate) fn populations(&self, rabi: f64, resonance: f64, settings: &[Setting]) -> Vec<f64> {
        let mut by_wait = BTreeMap::new();
        for setting in settings {
            by_wait.entry(setting.start.to_bits()).or_insert_with(|| self.levels(setting.start));
        }
        let population = |setting: &Setting| {
            let (levels, detuning) = (&by_wait[&setting.start.to_bits()], setting.detuning - resonance);
            let order = (detuning / self.frequency).round();
            let flip = |(chance, coupling): (&f64, f64)| {
                let rate = (rabi * coupling).hypot(detuning - order * self.frequency);
                let turned = (rate * (setting.time - setting.start) / 2.0).sin();
                if rate > 0.0 { chance * (rabi * coupling / rate * turned).powi(2) } else { 0.0 }
            };
            let flipped: f64 = levels.iter().zip(self.couplings(order as i32, levels.len())).map(flip).sum();
            0.5 + setting.prep[2] * setting.basis[2] * (0.5 - flipped)
        };
        settings.par_iter().map(population).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thermal_ions_red_sideband_is_its_blue_one_times_the_boltzmann_factor() {
        let mode = Sidebands { frequency: 6.0, lamb_dicke: 0.1, thermal: 0.5, coherent: 0.0, heating: 0.01 };
        let settings = [-6.02, 6.02].map(|detuning| Setting::new(130.0, detuning, 1).starting_at(100.0));
        let [red, blue] = mode.populations(1.0, 0.0, &settings)[..] else { panic!() };
        assert!(((1.0 - red) / (1.0 - blue) - 1.5 / 2.5).abs() < 1e-4, "{red}, {blue}");
        assert!((mode.couplings(-2, 11)[10] - 0.045950).abs() < 1e-6);
        assert!((Sidebands { coherent: 2.0, ..mode }.levels(0.0)[2] - 0.193088).abs() < 1e-6);
    }
}
