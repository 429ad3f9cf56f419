//! A stable, linear low-pass filter of any order, which passes a steady voltage unchanged.
//!
//! ```text
//! H(s) = (1 + b₁s + b₂s² + …) / Π (1 + a₁s + a₂s²)
//! ```
//!
//! The sections of the denominator filter the input in turn, which gives x. The output is x + b₁x′ + b₂x″ + ….

use crate::search::root;
use crate::series::{largest, polynomial_product};
use nalgebra::{Complex, DMatrix};
use std::f64::consts::PI;

/// A rational response. The default one passes everything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rational {
    /// b₁, b₂ and so on. There are fewer of them than poles.
    zeros: Vec<f64>,
    /// Each section's a₁ and a₂. One of the first order has a₂ = 0.
    sections: Vec<[f64; 2]>,
    /// The output, as weights on the state. Each section has its x, and one of the second order also √a₂·x′.
    readout: Vec<f64>,
}

/// The roots of Σ cₙ·sⁿ, which are the eigenvalues of its companion matrix.
fn roots(polynomial: &[f64]) -> Vec<Complex<f64>> {
    let degree = polynomial.len() - 1;
    let entry = |row: usize, column: usize| match column + 1 == degree {
        true => -polynomial[row] / polynomial[degree],
        false => f64::from(row == column + 1),
    };
    DMatrix::from_fn(degree, degree, entry).complex_eigenvalues().iter().copied().collect()
}

pub(crate) fn evaluate(polynomial: &[f64], s: Complex<f64>) -> Complex<f64> {
    polynomial.iter().rev().fold(Complex::ZERO, |sum, c| sum * s + c)
}

impl Rational {
    /// The most poles of one channel's stages together.
    pub const MOST_POLES: usize = 16;
    pub(crate) const NONE: &Self = &Self { zeros: Vec::new(), sections: Vec::new(), readout: Vec::new() };

    /// From the numerator's b₁, b₂, … and each section's a₁ and a₂, in powers of µs. `None` unless it is stable and falls off.
    pub fn new(zeros: Vec<f64>, sections: Vec<[f64; 2]>) -> Option<Self> {
        let mut rational = Self { zeros, sections, readout: Vec::new() };
        let order = rational.order();
        let is_stable = rational.sections.iter().all(|&[a1, a2]| a1 > 0.0 && a2 >= 0.0 && (a1 + a2).is_finite());
        (is_stable && rational.zeros.len() < order && rational.zeros.iter().all(|b| b.is_finite())).then_some(())?;
        let rates_of = |column: usize| {
            let (state, mut rate) = (Vec::from_iter((0..order).map(|row| f64::from(row == column))), vec![0.0; order]);
            rational.rate(0.0, &state, &mut rate);
            rate
        };
        let generator = DMatrix::from_iterator(order, order, (0..order).flat_map(rates_of));
        // The input reaches no derivative of x that is below the order, so each is a row of weights on the state.
        let last_x = order - 1 - usize::from(rational.sections.last()?[1] > 0.0);
        let mut derivative = DMatrix::from_fn(1, order, |_, column| f64::from(column == last_x));
        let mut readout = derivative.clone();
        for b in &rational.zeros {
            derivative = &derivative * &generator;
            readout += &derivative * *b;
        }
        rational.readout = readout.iter().copied().collect();
        Some(rational)
    }

    /// The filter with these `poles`, whose complex ones come in pairs, made 3 dB down at `corner`.
    fn with_its_corner(poles: impl Iterator<Item = Complex<f64>> + Clone, corner: f64) -> Option<Self> {
        /// A pole whose imaginary part is under this share of it is real.
        const REAL: f64 = 1e-6;
        let scaled = |by: f64| {
            let section = |pole: Complex<f64>| match pole.im.abs() < REAL * pole.norm() {
                true => Some([-1.0 / pole.re, 0.0]),
                false => (pole.im > 0.0).then(|| [-2.0 * pole.re / pole.norm_sqr(), pole.norm_sqr().recip()]),
            };
            Self::new(Vec::new(), poles.clone().filter_map(|pole| section(pole * by)).collect())
        };
        scaled(corner / scaled(1.0)?.corner())
    }

    /// A Butterworth filter: its poles lie evenly on a half circle.
    pub fn butterworth(order: usize, corner: f64) -> Option<Self> {
        let angle = move |pole: usize| PI * (2 * pole + 1) as f64 / (2 * order) as f64;
        Self::with_its_corner((0..order).map(|pole| Complex::new(-angle(pole).sin(), angle(pole).cos())), corner)
    }

    /// A Bessel filter. Its denominator has cₖ₊₁/cₖ = 2(n − k)/((2n − k)(k + 1)).
    pub fn bessel(order: usize, corner: f64) -> Option<Self> {
        let (n, mut polynomial) = (order as f64, vec![1.0]);
        for k in (0..order).map(|k| k as f64) {
            // In units of n, where the roots are of the size 1 and so keep their digits.
            polynomial.push(polynomial[polynomial.len() - 1] * n * 2.0 * (n - k) / ((2.0 * n - k) * (k + 1.0)));
        }
        (order > 0).then(|| Self::with_its_corner(roots(&polynomial).into_iter(), corner))?
    }

    /// This filter, and then the `next`, which does not load it.
    pub fn then(&self, next: &Self) -> Self {
        let zeros = polynomial_product(&self.numerator(), &next.numerator()).split_off(1);
        Self::new(zeros, [&self.sections[..], &next.sections].concat()).unwrap_or_default()
    }

    /// The same, with each section's two time constants, a₁ and a₂/a₁, multiplied by the next of some `factors`.
    pub fn scaled(&self, mut factors: impl FnMut() -> f64) -> Self {
        let scale = |&[a1, a2]: &[f64; 2]| {
            let [first, second] = [factors(), factors()];
            [a1 * first, a2 * first * second]
        };
        Self::new(self.zeros.clone(), self.sections.iter().map(scale).collect()).unwrap_or_else(|| self.clone())
    }

    /// The number of its poles.
    pub fn order(&self) -> usize {
        self.sections.iter().map(|[_, a2]| 1 + usize::from(*a2 > 0.0)).sum()
    }

    /// Each section's a₁ and a₂.
    pub fn sections(&self) -> &[[f64; 2]] {
        &self.sections
    }

    /// Its poles, in rad/µs.
    pub fn poles(&self) -> Vec<Complex<f64>> {
        let of_a_section = |&[a1, a2]: &[f64; 2]| {
            // In this form the slower root keeps its digits.
            let q = -(Complex::from(a1 * a1 - 4.0 * a2).sqrt() + a1) / 2.0;
            [Some(q.inv()), (a2 > 0.0).then(|| q / a2)]
        };
        self.sections.iter().flat_map(of_a_section).flatten().collect()
    }

    /// The coefficients of its numerator, from s⁰.
    pub fn numerator(&self) -> Vec<f64> {
        [&[1.0], &self.zeros[..]].concat()
    }

    /// Those of its denominator.
    pub fn denominator(&self) -> Vec<f64> {
        let times = |product: Vec<f64>, &[a1, a2]: &[f64; 2]| {
            polynomial_product(&product, &[1.0, a1, a2][..2 + usize::from(a2 > 0.0)])
        };
        self.sections.iter().fold(vec![1.0], times)
    }

    /// H(iω).
    pub fn response(&self, frequency: f64) -> Complex<f64> {
        let s = Complex::new(0.0, frequency);
        self.sections.iter().fold(s * evaluate(&self.zeros, s) + 1.0, |h, [a1, a2]| h / ((s * a2 + a1) * s + 1.0))
    }

    /// Its response to a unit step, at these `times` after it: 1 − Σₖ N(pₖ)·exp(pₖt)/Πⱼ≠ₖ(1 − pₖ/pⱼ).
    pub fn step(&self, times: impl Iterator<Item = f64>) -> Vec<f64> {
        /// Poles that are closer than this share are moved apart by it, since the formula divides by their distance.
        const APART: f64 = 1e-3;
        let mut poles = Vec::<Complex<f64>>::new();
        for mut pole in self.poles() {
            while poles.iter().any(|other| (pole - other).norm() < APART / 2.0 * pole.norm()) {
                pole *= 1.0 + APART;
            }
            poles.push(pole);
        }
        let residue = |(k, &pole): (usize, &Complex<f64>)| {
            let others = poles.iter().enumerate().filter(|(j, _)| *j != k).map(|(_, other)| 1.0 - pole / other);
            (pole, evaluate(&self.numerator(), pole) / others.product::<Complex<f64>>())
        };
        let terms: Vec<_> = poles.iter().enumerate().map(residue).collect();
        let left = |time: f64| terms.iter().map(|(pole, residue)| (residue * (pole * time).exp()).re).sum::<f64>();
        times.map(|time| if time > 0.0 { 1.0 - left(time) } else { 0.0 }).collect()
    }

    /// The lowest frequency at which it is 3 dB down.
    pub fn corner(&self) -> f64 {
        half_power(|frequency| self.response(frequency), self.memory())
    }

    /// The time by which it holds back a slow signal.
    pub fn delay(&self) -> f64 {
        self.sections.iter().map(|[a1, _]| a1).sum::<f64>() - self.zeros.first().unwrap_or(&0.0)
    }

    /// The same, or the life of its slowest ringing or creep if that is longer.
    pub fn memory(&self) -> f64 {
        largest(self.poles().iter().map(|pole| pole.re.recip())).max(self.delay())
    }

    /// Fills in the `state` that a steady input leaves.
    pub(crate) fn rest(&self, volts: f64, state: &mut [f64]) {
        let values = self.sections.iter().flat_map(|[_, a2]| [Some(volts), (*a2 > 0.0).then_some(0.0)]).flatten();
        state.iter_mut().zip(values).for_each(|(state, value)| *state = value);
    }

    /// Fills in the `rate` of a `state`. Each section has a₂x″ + a₁x′ + x = its input.
    pub(crate) fn rate(&self, mut input: f64, state: &[f64], rate: &mut [f64]) {
        let mut at = 0;
        for &[a1, a2] in &self.sections {
            let (x, tau) = (state[at], a2.sqrt());
            if a2 > 0.0 {
                rate[at] = state[at + 1] / tau;
                rate[at + 1] = (input - x - a1 * rate[at]) / tau;
            } else {
                rate[at] = (input - x) / a1;
            }
            (input, at) = (x, at + 1 + usize::from(a2 > 0.0));
        }
    }

    /// The output of a `state`, or the rate of that from its rate.
    pub(crate) fn output(&self, state: &[f64]) -> f64 {
        self.readout.iter().zip(state).map(|(weight, value)| weight * value).sum()
    }
}

/// The lowest frequency at which a low-pass `response`, whose longest time constant is about `memory`, is 3 dB down.
pub(crate) fn half_power(response: impl Fn(f64) -> Complex<f64>, memory: f64) -> f64 {
    /// Steps this small do not jump over a dip of a ladder's response.
    const STEP: f64 = 1.05;
    let above_half_power = |frequency: f64| response(frequency).norm_sqr() - 0.5;
    let mut high = 0.01 / memory;
    while above_half_power(high) > 0.0 {
        high *= STEP;
    }
    root(above_half_power, high / STEP, high).unwrap_or(high)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_order_of_butterworth_follows_its_formula() {
        for order in 1..=12 {
            let filter = Rational::butterworth(order, 2.0).unwrap();
            for ratio in [0.1f64, 0.9, 1.0, 3.0] {
                let expected = (1.0 + ratio.powi(2 * order as i32)).sqrt().recip();
                assert!((filter.response(2.0 * ratio).norm() / expected - 1.0).abs() < 1e-6, "{order} at {ratio}");
            }
        }
    }

    #[test]
    fn bessel_filters_have_the_tabulated_corner_for_their_delay() {
        for (order, corner_times_delay) in [(1, 1.0), (2, 1.3617), (3, 1.7557), (6, 2.7034), (10, 3.5910)] {
            let filter = Rational::bessel(order, 5.0).unwrap();
            assert_eq!(filter.order(), order);
            assert!((5.0 * filter.delay() - corner_times_delay).abs() < 1e-4, "{order}: {}", filter.delay());
        }
    }

    #[test]
    fn equal_poles_have_the_step_of_their_closed_form() {
        let one = Rational::butterworth(1, 1.0).unwrap();
        let steps = one.then(&one).then(&one).step([0.5, 2.0, 6.0].into_iter());
        for (time, step) in [0.5f64, 2.0, 6.0].into_iter().zip(steps) {
            assert!((step - (1.0 - (1.0 + time + time * time / 2.0) * (-time).exp())).abs() < 1e-3);
        }
    }
}
