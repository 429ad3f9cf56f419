//! Damping by one thermal mode. A shot with n quanta has the Debye-Waller factor Lₙ(η²) on its Ω, and n is thermal
//! with the mean n̄.
//!
//! The fits size it by u = η²·√(n̄(n̄ + 1)), the spread of Ω as a share of its mean. A constant drive is averaged level
//! by level if the quanta are few and η is known, and in closed form if not. To first order in u, Ω is spread
//! exponentially. That is the skewness of 2 in `spread.rs`, which averages a drive that changes in time.

use nalgebra::Complex;

/// Up to this n̄ the levels are summed, and this many of them hold all but 1e-4 of the population.
pub(crate) const FEW_QUANTA: f64 = 6.0;
const LEVELS: usize = 60;

/// u² for n̄ `quanta`.
pub(crate) fn thermal_variance(lamb_dicke: f64, quanta: f64) -> f64 {
    lamb_dicke.powi(4) * quanta * (quanta + 1.0)
}

/// n̄ for this u².
pub(crate) fn mean_quanta(lamb_dicke: f64, variance: f64) -> f64 {
    (0.25 + variance / lamb_dicke.powi(4)).sqrt() - 0.5
}

/// Each level's probability, and its Ω over the mean Ω: Lₙ(η²)·exp(η²n̄).
pub(crate) fn levels(lamb_dicke: f64, quanta: f64) -> Vec<(f64, f64)> {
    let (x, ratio) = (lamb_dicke * lamb_dicke, quanta / (quanta + 1.0));
    let (mut before, mut laguerre, mut chance) = (0.0, 1.0, 1.0 / (quanta + 1.0) / (1.0 - ratio.powi(LEVELS as i32)));
    let level = |n: usize| {
        let found = (chance, laguerre * (x * quanta).exp());
        let n = n as f64;
        (before, laguerre) = (laguerre, ((2.0 * n + 1.0 - x) * laguerre - n * before) / (n + 1.0));
        chance *= ratio;
        found
    };
    (0..LEVELS).map(level).take_while(|level| level.0 > 1e-12).collect()
}

/// The factor on the oscillation exp(iWt) of a drive of this mean `rabi`, at this `distance` from the resonance.
///
/// With W² = Ω² + Δ², Ω₀ = Ω·exp(u) and λ = u·Ω₀²t/W₀ it is exp(i(W₀ − W)t)/(1 + iλ)·(1 + iλu/2/(1 + iλ)²). That is
/// the mean of Ω₀·J₀(2η√n) over many quanta, to first order in the `spread` u.
pub(crate) fn blur(spread: f64, rabi: f64, distance: f64, time: f64) -> Complex<f64> {
    let rate = (rabi * rabi + distance * distance).sqrt();
    let coldest = rabi * spread.exp();
    let coldest_rate = (coldest * coldest + distance * distance).sqrt();
    let lambda = spread * coldest * coldest * time / coldest_rate;
    let (sin, cos) = ((coldest_rate - rate) * time).sin_cos();
    let tail = Complex::new(1.0, lambda).inv();
    Complex::new(cos, sin) * tail * (1.0 + Complex::new(0.0, lambda * spread / 2.0) * tail * tail)
}

#[cfg(test)]
mod tests {
    use super::super::Spreads;
    use super::*;

    #[test]
    fn the_sum_over_levels_the_closed_form_and_the_skewed_spread_damp_a_flop_alike() {
        let (lamb_dicke, mut nodes) = (0.1, Vec::new());
        let variance = thermal_variance(lamb_dicke, FEW_QUANTA);
        let (levels, spreads) = (levels(lamb_dicke, FEW_QUANTA), Spreads::new(&[variance, 2.0, 0.0], 1e-4));
        for angle in (0..60).map(f64::from) {
            let summed: f64 = levels.iter().map(|(chance, factor)| chance * (factor * angle).cos()).sum();
            let closed = (Complex::new(angle.cos(), angle.sin()) * blur(variance.sqrt(), 1.0, 0.0, angle)).re;
            spreads.fill(&mut nodes, angle, angle);
            let skewed: f64 = nodes.iter().map(|node| node.chance * (node.factor * angle).cos()).sum();
            assert!((closed - summed).abs() < 8e-3, "{angle}: {closed} against {summed}");
            // The spread lacks the term of relative size u, which is 0.065 here.
            assert!((skewed - summed).abs() < variance.sqrt(), "{angle}: {skewed} against {summed}");
        }
        assert!(blur(variance.sqrt(), 1.0, 0.0, 60.0).re.abs() < 0.3);
    }
}
