//! The Rabi frequencies that an ion in some state of motion has on one sideband, and the flop that they give.
//!
//! With n₋ and n₊ the lesser and the greater of n and n + s,
//!
//! ```text
//! Ω(n → n + s) = Ω₀·exp(−η²/2)·η^|s|·√(n₋!/n₊!)·L(n₋, |s|; η²)
//! ```
//!
//! where L is the associated Laguerre polynomial. Nothing here assumes the Lamb-Dicke regime.

use std::f64::consts::PI;

/// The hottest state, and the levels that hold all but [`TAIL`] of it.
pub(super) const MOST_QUANTA: f64 = 2000.0;
const MOST_LEVELS: usize = 22_000;
/// This share of the population is left out.
const TAIL: f64 = 2e-5;
/// Levels whose phases stay within this many radians of each other are taken together. That is right to 1e-3.
const BLOCK_PHASE: f64 = 1.2;
/// Sums are taken this many terms side by side, which the compiler vectorises.
const LANES: usize = 4;

/// A thermal state that has been displaced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct State {
    pub thermal: f64,
    /// |α|².
    pub coherent: f64,
}

impl State {
    /// The chance of each level. With r = n̄/(1 + n̄) and x = |α|²/(1 + n̄)², (n + 1)·pₙ₊₁ = ((2n + 1)r + x)·pₙ − n·r²·pₙ₋₁.
    pub fn populations(self) -> Vec<f64> {
        /// p₀ of a large displacement underflows, so the levels start from 1 and are scaled down whenever they reach this.
        const LARGE: f64 = 1e100;
        let (ratio, shift) = (self.thermal / (1.0 + self.thermal), self.coherent / (1.0 + self.thermal).powi(2));
        let (mut chances, mut total) = (vec![1.0], 1.0);
        let (mut before, mut now) = (0.0, 1.0);
        while chances.len() < MOST_LEVELS {
            let n = (chances.len() - 1) as f64;
            let next = if shift == 0.0 {
                ratio * now
            } else {
                (((2.0 * n + 1.0) * ratio + shift) * now - n * ratio * ratio * before) / (n + 1.0)
            };
            // Past the peak the levels fall at least geometrically, which bounds what is left.
            if n >= 2.0 && next < now && next * now < TAIL * total * (now - next) || next <= 0.0 {
                break;
            }
            (before, now) = (now, next);
            chances.push(now);
            total += now;
            if now > LARGE {
                chances.iter_mut().chain([&mut before, &mut now, &mut total]).for_each(|chance| *chance /= LARGE);
            }
        }
        chances.iter_mut().for_each(|chance| *chance /= total);
        chances
    }
}

/// Ω(n → n + s)/Ω₀ for each n, on the sideband of this `order` s.
pub(super) fn couplings(lamb_dicke: f64, order: i32) -> Vec<f64> {
    let (x, steps) = (lamb_dicke * lamb_dicke, f64::from(order.abs()));
    let mut couplings = vec![0.0; (-order).max(0) as usize];
    let factorial: f64 = (1..=order.abs()).map(f64::from).product();
    let (mut before, mut now, mut root) =
        (0.0, (-x / 2.0).exp() * lamb_dicke.powi(order.abs()) / factorial.sqrt(), 0.0);
    // Laguerre's recurrence, with the factorials taken into it so that nothing overflows.
    for lesser in (0..MOST_LEVELS).map(|lesser| lesser as f64) {
        couplings.push(now);
        let next_root = ((lesser + 1.0) * (lesser + 1.0 + steps)).sqrt();
        (before, now, root) = (now, ((2.0 * lesser + 1.0 + steps - x) * now - root * before) / next_root, next_root);
    }
    couplings
}

/// The RMS coupling of those levels that have any.
pub(super) fn usual_coupling(populations: &[f64], couplings: &[f64]) -> f64 {
    let coupled = || populations.iter().zip(couplings).filter(|(_, coupling)| **coupling != 0.0);
    let total: f64 = coupled().map(|(chance, _)| chance).sum();
    let lowest = couplings.iter().copied().find(|&coupling| coupling != 0.0).unwrap_or(1.0);
    if total > 0.0 {
        (coupled().map(|(chance, coupling)| chance * coupling * coupling).sum::<f64>() / total).sqrt()
    } else {
        lowest
    }
}

/// A few couplings with their chances, which flop as all the levels do.
#[derive(Default)]
pub(super) struct Spectrum {
    chances: Vec<f64>,
    couplings: Vec<f64>,
    /// The chance of a level that is coupled at all.
    coupled: f64,
    pub usual_coupling: f64,
}

/// sin²(πx), to 1e-7.
#[inline(always)]
fn squared_sine(x: f64) -> f64 {
    /// Adding this and taking it off again rounds to a whole number.
    const ROUNDER: f64 = 1.5 * (1u64 << 52) as f64;
    const TAYLOR: [f64; 6] = [-1.0 / 39_916_800.0, 1.0 / 362_880.0, -1.0 / 5040.0, 1.0 / 120.0, -1.0 / 6.0, 1.0];
    let angle = PI * (x - (x + ROUNDER - ROUNDER));
    let square = angle * angle;
    square * TAYLOR[1..].iter().fold(TAYLOR[0], |sum, term| sum * square + term).powi(2)
}

impl Spectrum {
    /// It holds for pulses up to the area Ω₀t = `reach`.
    pub fn new(populations: &[f64], couplings: &[f64], reach: f64) -> Self {
        let mut spectrum = Self { usual_coupling: usual_coupling(populations, couplings), ..Self::default() };
        let (mut first, mut moments) = (0.0, [0.0; 4]);
        for (&chance, &coupling) in
            populations.iter().zip(couplings).filter(|(chance, coupling)| **chance > TAIL * TAIL && **coupling != 0.0)
        {
            if moments[0] == 0.0 || (coupling - first).abs() * reach > BLOCK_PHASE {
                spectrum.add_block(first, moments);
                (first, moments) = (coupling, [0.0; 4]);
            }
            let offset = coupling - first;
            for (moment, power) in moments.iter_mut().zip([1.0, offset, offset * offset, offset * offset * offset]) {
                *moment += chance * power;
            }
        }
        spectrum.add_block(first, moments);
        spectrum.coupled = spectrum.chances.iter().sum();
        let padded = spectrum.chances.len().next_multiple_of(LANES);
        spectrum.chances.resize(padded, 0.0);
        spectrum.couplings.resize(padded, 1.0);
        spectrum
    }

    /// Adds the two couplings that have a block's mean, variance and skewness: Gauss's rule. Its `moments` are about `first`.
    fn add_block(&mut self, first: f64, [chance, sum, squares, cubes]: [f64; 4]) {
        if chance == 0.0 {
            return;
        }
        let mean = sum / chance;
        let variance = squares / chance - mean * mean;
        let mut add = |share: f64, offset: f64| {
            self.chances.push(share * chance);
            self.couplings.push(first + mean + offset);
        };
        if variance <= f64::EPSILON * first * first {
            return add(1.0, 0.0);
        }
        let lean = (cubes / chance - mean * (3.0 * variance + mean * mean)) / (2.0 * variance);
        let half_gap = (variance + lean * lean).sqrt();
        add(0.5 + 0.5 * lean / half_gap, lean - half_gap);
        add(0.5 - 0.5 * lean / half_gap, lean + half_gap);
    }

    #[inline(always)]
    fn mean(&self, of: impl Fn(f64) -> f64) -> f64 {
        let mut sums = [0.0; LANES];
        for (chances, couplings) in
            self.chances.as_chunks::<LANES>().0.iter().zip(self.couplings.as_chunks::<LANES>().0)
        {
            for lane in 0..LANES {
                sums[lane] += chances[lane] * of(couplings[lane]);
            }
        }
        sums.iter().sum()
    }

    /// The chance of a flip, Σ pₙ·(Ωₙ/W)²·(1 − envelope·cos Wt)/2, for the area Ω₀t and the phase Δt that the detuning gives.
    pub fn flip(&self, area: f64, phase: f64, envelope: f64) -> f64 {
        let (turns, off, faded) = (area / (2.0 * PI), (phase / (2.0 * PI)).powi(2), (1.0 - envelope) / 2.0);
        if off == 0.0 {
            return faded * self.coupled
                + if envelope > 0.0 { envelope * self.mean(|coupling| squared_sine(coupling * turns)) } else { 0.0 };
        }
        self.mean(|coupling| {
            let drive = (coupling * turns).powi(2);
            drive / (drive + off) * (faded + envelope * squared_sine((drive + off).sqrt()))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn couplings_and_populations_have_their_tabulated_values() {
        for (level, order, expected) in
            [(0, 1, 0.099501), (10, 0, 0.897730), (10, -1, 0.300679), (10, -2, 0.045950), (100, -1, 0.576728)]
        {
            assert!((couplings(0.1, order)[level].abs() - expected).abs() < 1e-6, "{level}, {order}");
        }
        let found = State { thermal: 0.5, coherent: 2.0 }.populations();
        assert!(
            found.iter().zip([0.175731, 0.214783, 0.193088]).all(|(found, expected)| (found - expected).abs() < 1e-5)
        );
    }

    #[test]
    fn any_state_has_its_mean_and_its_few_couplings_flop_as_all_its_levels_do() {
        for (thermal, coherent) in
            [(0.0, 0.0), (0.02, 0.0), (12.0, 0.0), (0.1, 30.0), (1000.0, 0.0), (0.0, 1500.0), (40.0, 300.0)]
        {
            let populations = State { thermal, coherent }.populations();
            let mean: f64 = populations.iter().enumerate().map(|(level, chance)| level as f64 * chance).sum();
            assert!(
                (mean - thermal - coherent).abs() < 1e-3 * (thermal + coherent + 0.1),
                "{thermal}, {coherent}: {mean}"
            );
            for (order, area, phase) in [(0, 40.0, 0.0), (1, 300.0, 0.0), (-1, 120.0, 2.0), (-2, 300.0, 0.0)] {
                let couplings = couplings(0.07, order);
                let level = |(chance, coupling): (&f64, &f64)| {
                    let angle = f64::hypot(coupling * area, phase);
                    if angle == 0.0 { 0.0 } else { chance * (coupling * area / angle * (angle / 2.0).sin()).powi(2) }
                };
                let exact: f64 = populations.iter().zip(&couplings).map(level).sum();
                let found = Spectrum::new(&populations, &couplings, area).flip(area, phase, 1.0);
                assert!((found - exact).abs() < 1e-3, "{thermal}, {coherent}, {order}: {found} against {exact}");
            }
        }
    }
}
