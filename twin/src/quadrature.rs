//! Averages over a distribution with as few points as will do.

use nalgebra::{Complex, DMatrix};

/// Values, each with its chance.
pub(crate) type Points = Vec<(f64, f64)>;

/// How well the fastest oscillation that a row can hold is averaged. Slower ones, which carry most of a signal, are
/// averaged far better.
const TOLERANCE: f64 = 3e-4;
/// The sizes of the Gauss rules that are tried before the whole distribution is used.
const SIZES: [usize; 16] = [1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 26, 34, 46, 64, 96];
/// A rule is tested at rates this far apart, over the distribution's standard deviation.
const TEST_STEP: f64 = 0.01;
/// No rule here is tested beyond this many of those steps.
const MOST_TESTS: usize = 2000;

/// A Gaussian, on a grid that is fine enough to average exp(i·λ·x) for λ·`deviation` up to 25.
pub(crate) fn gaussian(mean: f64, deviation: f64) -> Points {
    const PER_DEVIATION: i32 = 5;
    let reach = if deviation == 0.0 { 0 } else { 6 * PER_DEVIATION };
    let grid = (-reach..=reach).map(|node| f64::from(node) / f64::from(PER_DEVIATION));
    let total: f64 = grid.clone().map(|x| (-x * x / 2.0).exp()).sum();
    grid.map(|x| (mean + deviation * x, (-x * x / 2.0).exp() / total)).collect()
}

/// The distribution of the product of two independent quantities.
pub(crate) fn product(first: &Points, second: &Points) -> Points {
    first.iter().flat_map(|(x, p)| second.iter().map(move |(y, q)| (x * y, p * q))).collect()
}

/// Gauss rules of growing size for one distribution.
#[derive(Clone, Debug)]
pub(crate) struct Quadrature {
    /// Each rule, after the largest λ for which it averages exp(i·λ·x) to within the tolerance.
    rules: Vec<(f64, Points)>,
    whole: Points,
}

impl Quadrature {
    /// Makes rules up to the first that is good for `largest_rate`. Beyond the last, the `whole` distribution is used.
    pub fn new(whole: Points, largest_rate: f64) -> Self {
        let mut recurrence = Recurrence::new(&whole);
        let step = TEST_STEP / recurrence.deviation;
        let mut exact = Vec::new();
        let mut rules: Vec<(f64, Points)> = Vec::new();
        for size in SIZES.into_iter().filter(|&size| 2 * size < whole.len()) {
            let rule = recurrence.gauss_rule(size);
            let is_good = |test: &usize| {
                let rate = *test as f64 * step;
                if exact.len() < *test {
                    exact.push(characteristic(&whole, rate));
                }
                (characteristic(&rule, rate) - exact[test - 1]).norm_sqr() < TOLERANCE * TOLERANCE
            };
            let reach = (1..=MOST_TESTS).take_while(is_good).count() as f64 * step;
            rules.push((reach, rule));
            if reach >= largest_rate {
                break;
            }
        }
        Self { rules, whole }
    }

    /// The fewest points that average a signal which oscillates at up to `rate` for each unit of the value.
    pub fn for_rate(&self, rate: f64) -> &Points {
        self.rules.iter().find(|(reach, _)| *reach >= rate).map_or(&self.whole, |(_, rule)| rule)
    }
}

/// The mean of exp(i·`rate`·x).
fn characteristic(points: &Points, rate: f64) -> Complex<f64> {
    points.iter().map(|(x, chance)| Complex::new((rate * x).cos(), (rate * x).sin()) * chance).sum()
}

/// The orthonormal polynomials of a distribution: bₖ₊₁·pₖ₊₁(x) = (x − aₖ)·pₖ(x) − bₖ·pₖ₋₁(x).
struct Recurrence<'a> {
    points: &'a Points,
    deviation: f64,
    a: Vec<f64>,
    b: Vec<f64>,
    /// pₖ₋₁ and pₖ at each point.
    previous: Vec<f64>,
    current: Vec<f64>,
}

impl<'a> Recurrence<'a> {
    fn new(points: &'a Points) -> Self {
        let total: f64 = points.iter().map(|(_, chance)| chance).sum();
        let (previous, current) = (vec![0.0; points.len()], vec![total.sqrt().recip(); points.len()]);
        let mut recurrence = Self { points, deviation: 0.0, a: Vec::new(), b: vec![0.0], previous, current };
        recurrence.advance();
        recurrence.deviation = recurrence.b[1];
        recurrence
    }

    /// Stieltjes's step: aₖ = ⟨x·pₖ²⟩, and bₖ₊₁ normalises pₖ₊₁.
    fn advance(&mut self) {
        let a: f64 = self.points.iter().zip(&self.current).map(|((x, chance), p)| chance * x * p * p).sum();
        let b = self.b[self.b.len() - 1];
        let next = (0..self.points.len()).map(|i| (self.points[i].0 - a) * self.current[i] - b * self.previous[i]);
        let next: Vec<f64> = next.collect();
        let norm = self.points.iter().zip(&next).map(|((_, chance), p)| chance * p * p).sum::<f64>().sqrt().max(1e-150);
        self.previous = std::mem::replace(&mut self.current, next.iter().map(|p| p / norm).collect());
        self.a.push(a);
        self.b.push(norm);
    }

    /// Golub and Welsch: the nodes are the eigenvalues of the tridiagonal matrix of the aₖ and bₖ, and their chances
    /// are the squared first entries of its eigenvectors.
    fn gauss_rule(&mut self, size: usize) -> Points {
        while self.a.len() < size {
            self.advance();
        }
        let entry = |i: usize, j: usize| match i.abs_diff(j) {
            0 => self.a[i],
            1 => self.b[i.max(j)],
            _ => 0.0,
        };
        let Some(eigen) = DMatrix::from_fn(size, size, entry).try_symmetric_eigen(f64::EPSILON, 10_000) else {
            return self.points.clone();
        };
        let nodes = (0..size).map(|k| (eigen.eigenvalues[k], eigen.eigenvectors[(0, k)].powi(2)));
        nodes.filter(|(_, chance)| *chance > TOLERANCE / 100.0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn few_points_average_an_oscillation_over_a_gaussian() {
        let quadrature = Quadrature::new(gaussian(1.0, 0.02), 400.0);
        for (rate, most_points) in [(0.5, 1), (25.0, 3), (100.0, 8), (250.0, 20), (1000.0, 61)] {
            let rule = quadrature.for_rate(rate);
            let exact = Complex::new(f64::cos(rate), f64::sin(rate)) * (-(0.02 * rate).powi(2) / 2.0).exp();
            assert!((characteristic(rule, rate) - exact).norm_sqr().sqrt() < 1.1 * TOLERANCE, "{rate}");
            assert!(rule.len() <= most_points, "{} points at {rate}", rule.len());
        }
    }
}
