//! The average over what is new in each shot, by Gauss's rules.
//!
//! Ω's factor is 1 − σ·x, where x has a gamma distribution with a mean of 0, a variance of 1 and a skewness γ. One
//! thermal mode gives γ = 2, since it weakens Ω in proportion to its quanta. Intensity noise gives γ = 0, a Gaussian.
//! The laser's offset is Gaussian.

use super::{RABI_SKEW, RABI_VARIANCE, RESONANCE_VARIANCE, Response};
use nalgebra::DMatrix;
use std::sync::OnceLock;

/// The orders of the rules that are used. The last follows a spread of the angle of about seven radians.
const ORDERS: [usize; 14] = [2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 30, 42, 60, 90];
/// A skewed rule has many nodes far out in its tail. Those that are less likely than this are dropped.
const NEGLIGIBLE: f64 = 2e-5;
/// The step of the finite difference in γ.
const SKEW_STEP: f64 = 1e-5;

/// One kind of shot.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Node {
    pub chance: f64,
    /// The factor on Ω.
    pub factor: f64,
    /// What is added to the detuning.
    pub offset: f64,
    factor_by_variance: f64,
    factor_by_skew: f64,
    chance_by_skew: f64,
    offset_by_variance: f64,
}

impl Node {
    /// Adds this kind of shot to a row's `response`, given its own `value` and that value's derivatives by its factor
    /// and by its offset.
    #[inline(always)]
    pub fn add_to(&self, response: &mut Response, value: f64, by_factor: f64, by_offset: f64) {
        let (by_factor, by_offset) = (self.chance * by_factor, self.chance * by_offset);
        response.to_ln_gain += self.factor * by_factor;
        response.to_offset += by_offset;
        response.to_spreads[RABI_VARIANCE] += self.factor_by_variance * by_factor;
        response.to_spreads[RABI_SKEW] += self.factor_by_skew * by_factor + self.chance_by_skew * value;
        response.to_spreads[RESONANCE_VARIANCE] += self.offset_by_variance * by_offset;
    }
}

/// One point of a rule for x, and how it moves with γ.
#[derive(Clone, Copy, Debug)]
struct Point {
    x: f64,
    chance: f64,
    x_by_skew: f64,
    chance_by_skew: f64,
}

/// The rules for one distribution, each made when it is first needed.
#[derive(Debug)]
struct Rules {
    deviation: f64,
    skew: f64,
    by_order: [OnceLock<Vec<Point>>; ORDERS.len()],
}

/// The orthonormal polynomials of x obey bₖ₊₁·pₖ₊₁ = (x − γ·k)·pₖ − bₖ·pₖ₋₁, with these bₖ².
fn coupling_squared(skew: f64, k: usize) -> f64 {
    k as f64 * (1.0 + skew * skew * (k as f64 - 1.0) / 4.0)
}

/// The nodes in order, each with its chance: the eigenvalues of that recurrence, and their vectors' first entries.
fn gauss_rule(skew: f64, order: usize) -> Vec<(f64, f64)> {
    let entry = |i: usize, j: usize| match i.abs_diff(j) {
        0 => skew * i as f64,
        1 => coupling_squared(skew, i.max(j)).sqrt(),
        _ => 0.0,
    };
    let eigen = DMatrix::from_fn(order, order, entry).symmetric_eigen();
    let mut rule: Vec<_> = (0..order).map(|k| (eigen.eigenvalues[k], eigen.eigenvectors[(0, k)].powi(2))).collect();
    rule.sort_by(|a, b| a.0.total_cmp(&b.0));
    rule
}

impl Rules {
    fn new(variance: f64, skew: f64) -> Self {
        Self { deviation: variance.max(0.0).sqrt(), skew, by_order: Default::default() }
    }

    /// The shortest rule that averages exp(i·`rate`·σ·x) to within `tolerance`.
    ///
    /// With λ = rate·σ, a rule of order n misses by about (λ²/(1 + λ²γ²/16))ⁿ·b₁²⋯bₙ²/(2n)!.
    fn for_rate(&self, rate: f64, tolerance: f64) -> &[Point] {
        if self.deviation == 0.0 {
            return &[Point { x: 0.0, chance: 1.0, x_by_skew: 0.0, chance_by_skew: 0.0 }];
        }
        let square = (rate * self.deviation).powi(2);
        let ratio = square / (1.0 + square * self.skew * self.skew / 16.0);
        let (mut miss, mut order) = (1.0, 0);
        while miss > tolerance && order < ORDERS[ORDERS.len() - 1] {
            order += 1;
            miss *= ratio * coupling_squared(self.skew, order) / (2 * order * (2 * order - 1)) as f64;
        }
        let index = ORDERS.partition_point(|&known| known < order);
        self.by_order[index].get_or_init(|| self.rule(ORDERS[index]))
    }

    fn rule(&self, order: usize) -> Vec<Point> {
        let (here, there) = (gauss_rule(self.skew, order), gauss_rule(self.skew + SKEW_STEP, order));
        let kept: Vec<_> = here.into_iter().zip(there).filter(|(here, _)| here.1 > NEGLIGIBLE).collect();
        let total_here: f64 = kept.iter().map(|(here, _)| here.1).sum();
        let total_there: f64 = kept.iter().map(|(_, there)| there.1).sum();
        let point = |((x, chance), (x_there, chance_there)): ((f64, f64), (f64, f64))| Point {
            x,
            chance: chance / total_here,
            x_by_skew: (x_there - x) / SKEW_STEP,
            chance_by_skew: (chance_there / total_there - chance / total_here) / SKEW_STEP,
        };
        kept.into_iter().map(point).collect()
    }
}

/// The two spreads of one model.
#[derive(Debug)]
pub(crate) struct Spreads {
    rabi: Rules,
    laser: Rules,
    tolerance: f64,
}

impl Spreads {
    /// Of the nuisance `values`, which may be empty. `tolerance` is what the fastest oscillation may be missed by.
    pub fn new(values: &[f64], tolerance: f64) -> Self {
        let value = |index: usize| values.get(index).copied().unwrap_or_default();
        Self {
            rabi: Rules::new(value(RABI_VARIANCE), value(RABI_SKEW)),
            laser: Rules::new(value(RESONANCE_VARIANCE), 0.0),
            tolerance,
        }
    }

    /// The kinds of shot for a row whose phase changes by `area` for each unit of Ω's factor, and by `duration` for
    /// each unit of detuning.
    pub fn fill(&self, nodes: &mut Vec<Node>, area: f64, duration: f64) {
        let by_variance = |rules: &Rules| if rules.deviation > 0.0 { 0.5 / rules.deviation } else { 0.0 };
        nodes.clear();
        for rabi in self.rabi.for_rate(area, self.tolerance) {
            nodes.extend(self.laser.for_rate(duration, self.tolerance).iter().map(|laser| Node {
                chance: rabi.chance * laser.chance,
                // Far out in the tail the drive has vanished. It does not turn over.
                factor: (1.0 - self.rabi.deviation * rabi.x).max(0.0),
                offset: self.laser.deviation * laser.x,
                factor_by_variance: -rabi.x * by_variance(&self.rabi),
                factor_by_skew: -self.rabi.deviation * rabi.x_by_skew,
                chance_by_skew: rabi.chance_by_skew * laser.chance,
                offset_by_variance: laser.x * by_variance(&self.laser),
            }));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::{Complex, ComplexField};

    #[test]
    fn the_rules_give_the_gamma_distributions_characteristic_function() {
        let mut nodes = Vec::new();
        for (skew, spread) in [(2.0, 0.3), (2.0, 4.0), (1.0, 2.5), (0.01, 3.0f64)] {
            let area = spread / 0.02;
            Spreads::new(&[0.02 * 0.02, skew, 0.0], 1e-3).fill(&mut nodes, area, 1.0);
            let found: Complex<f64> =
                nodes.iter().map(|node| Complex::new(0.0, area * (1.0 - node.factor)).exp() * node.chance).sum();
            let (shape, scale) = (4.0 / (skew * skew), skew / 2.0);
            let exact = Complex::new(1.0, -spread * scale).powf(-shape) * Complex::new(0.0, -spread / scale).exp();
            assert!((found - exact).abs() < 2e-3 && nodes.len() < 22, "{skew}, {spread}: {found}, {}", nodes.len());
        }
    }
}
