//! Minimises ½xᵀHx under A·x ≤ b, where H is banded and each row of A lies within its band.
//!
//! This is Mehrotra's interior-point method (Nocedal and Wright, Numerical Optimization, section 16.6). With slacks s
//! and multipliers z, each step solves (H + Aᵀ·diag(z/s)·A)·Δx = r. That matrix has the band of H, so a step takes time
//! and memory in proportion to the waveform's length, and no ordering or indexing of a general sparse solver.

use super::Qp;
use iontwin_hardware_models::series::{largest, quantile};
use iontwin_hardware_models::{BandCholesky, BandMatrix};

/// Fifteen to thirty are usual. A request far beyond the slew limit can take over a hundred.
const MOST_STEPS: usize = 200;
/// In volts: how far a limit may be overstepped.
const FEASIBLE: f64 = 1e-8;
/// The cost is then within this share of its least.
const OPTIMAL: f64 = 1e-8;
/// If rounding ends the steps early, the answer is kept if it is within this many times those.
const NEARLY: f64 = 30.0;
/// A step stops this short of making a slack or a multiplier zero.
const TO_THE_BOUNDARY: f64 = 0.995;

/// Sparse rows of A·x ≤ b.
#[derive(Clone, Debug, Default)]
pub(crate) struct Inequalities {
    /// Each row's unknowns in increasing order, with their coefficients.
    terms: Vec<(usize, f64)>,
    /// Where each row ends among them.
    ends: Vec<usize>,
    bounds: Vec<f64>,
}

/// A point or a step.
struct State {
    x: Vec<f64>,
    slacks: Vec<f64>,
    multipliers: Vec<f64>,
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

impl State {
    /// The longest share of `step`, up to the whole, that leaves no slack or multiplier negative.
    fn room_for(&self, step: &Self) -> f64 {
        let pairs = self.slacks.iter().zip(&step.slacks).chain(self.multipliers.iter().zip(&step.multipliers));
        pairs.map(|(value, change)| -change / value).fold(1.0, f64::max).recip()
    }

    fn advance(&mut self, step: &Self, share: f64) {
        for (values, changes) in
            [(&mut self.x, &step.x), (&mut self.slacks, &step.slacks), (&mut self.multipliers, &step.multipliers)]
        {
            values.iter_mut().zip(changes).for_each(|(value, change)| *value += share * change);
        }
    }
}

impl Inequalities {
    /// A row with no unknown is left out.
    pub fn push(&mut self, terms: impl Iterator<Item = (usize, f64)>, bound: f64) {
        self.terms.extend(terms);
        if self.terms.len() > self.ends.last().copied().unwrap_or(0) {
            self.ends.push(self.terms.len());
            self.bounds.push(bound);
        }
    }

    fn rows(&self) -> impl Iterator<Item = &[(usize, f64)]> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts.zip(&self.ends).map(|(&start, &end)| &self.terms[start..end])
    }

    /// A·x.
    fn times<'a>(&'a self, x: &'a [f64]) -> impl Iterator<Item = f64> + 'a {
        self.rows().map(|row| row.iter().map(|&(unknown, coefficient)| coefficient * x[unknown]).sum())
    }

    /// Adds Aᵀ·`weights` to `sum`.
    fn add_transposed(&self, weights: impl Iterator<Item = f64>, sum: &mut [f64]) {
        for (row, weight) in self.rows().zip(weights) {
            row.iter().for_each(|&(unknown, coefficient)| sum[unknown] += weight * coefficient);
        }
    }

    /// Of H + Aᵀ·diag(`weights`)·A.
    fn factor(&self, hessian: &BandMatrix, weights: impl Iterator<Item = f64>) -> Option<BandCholesky> {
        let mut matrix = hessian.clone();
        for (row, weight) in self.rows().zip(weights) {
            for (index, &(late, a)) in row.iter().enumerate() {
                row[..=index].iter().for_each(|&(early, b)| *matrix.entry(late, early) += weight * a * b);
            }
        }
        matrix.cholesky_by_panels()
    }

    /// The minimum; by Clarabel, which is slower and more careful, if the steps here do not get there.
    pub fn minimise(&self, hessian: &BandMatrix) -> Result<Vec<f64>, String> {
        self.by_the_band(hessian).map_or_else(|| self.as_a_general_program(hessian).solve(), Ok)
    }

    fn as_a_general_program(&self, hessian: &BandMatrix) -> Qp {
        let mut qp = Qp::new(hessian.size());
        for row in 0..hessian.size() {
            let (first, entries) = hessian.row(row);
            (first..).zip(entries).for_each(|(column, &value)| qp.add_quadratic(row, column, value));
        }
        self.rows().zip(&self.bounds).for_each(|(row, &bound)| qp.between(row, f64::NEG_INFINITY, bound));
        qp
    }

    /// Starts at the free minimum, with each slack as large as the worst violation.
    ///
    /// Multipliers that are too small take dozens of short steps to grow, and ones that are too large only a few long
    /// ones to shrink. So they are raised until, as springs, they pull most of that violation in.
    fn start(&self, hessian: &BandMatrix) -> State {
        /// The first springs have this share of the stiffness with which the cost holds one unknown alone.
        const FIRST_SHARE: f64 = 0.01;
        const RAISE: f64 = 100.0;
        const MOST_RAISES: i32 = 6;
        /// The share of the violation that the springs may leave.
        const LEFT: f64 = 0.1;
        let violation = largest(self.bounds.iter().map(|bound| bound.min(0.0))).max(FEASIBLE);
        let slacks: Vec<f64> = self.bounds.iter().map(|bound| bound.abs().max(violation)).collect();
        let pulls_in = |stiffness: &f64| {
            let springs = || self.bounds.iter().map(|&bound| if bound < 0.0 { *stiffness } else { 0.0 });
            let mut x = vec![0.0; hessian.size()];
            self.add_transposed(springs().zip(&self.bounds).map(|(spring, bound)| spring * bound), &mut x);
            self.factor(hessian, springs()).is_some_and(|factor| {
                factor.solve(&mut x);
                self.times(&x)
                    .zip(&self.bounds)
                    .all(|(value, &bound)| bound >= 0.0 || value - bound <= LEFT * violation)
            })
        };
        let alone = |row: &[(usize, f64)]| {
            let softness = row.iter().map(|&(unknown, coefficient)| coefficient.powi(2) / hessian.diagonal(unknown));
            softness.sum::<f64>().recip()
        };
        let violated = self.rows().zip(&self.bounds).filter(|(_, bound)| **bound < 0.0);
        let least = FIRST_SHARE * quantile(violated.map(|(row, _)| alone(row)), 0.5);
        let raised = |raises: i32| least * RAISE.powi(raises);
        let stiffness = (0..MOST_RAISES).map(raised).find(pulls_in).unwrap_or(raised(MOST_RAISES));
        let multipliers = slacks.iter().map(|slack| stiffness * violation * violation / slack).collect();
        State { x: vec![0.0; hessian.size()], slacks, multipliers }
    }

    fn by_the_band(&self, hessian: &BandMatrix) -> Option<Vec<f64>> {
        let mut state = self.start(hessian);
        // Both residuals are linear, so each step shrinks them by the same factor. They are carried along, and not
        // worked out afresh, since H·x would lose ten digits to cancellation.
        let mut primal: Vec<f64> = state.slacks.iter().zip(&self.bounds).map(|(slack, bound)| slack - bound).collect();
        let mut dual = vec![0.0; state.x.len()];
        self.add_transposed(state.multipliers.iter().copied(), &mut dual);
        for _ in 0..MOST_STEPS {
            iontwin_lab::checkpoint();
            let State { slacks, multipliers, .. } = &state;
            // At the optimum, xᵀHx = −bᵀz.
            let (gap, cost) = (dot(slacks, multipliers), dot(&self.bounds, multipliers).abs() / 2.0);
            let shortfall = (largest(primal.iter().copied()) / FEASIBLE).max(gap / (OPTIMAL * (1.0 + cost)));
            let factor =
                (shortfall > 1.0).then(|| self.factor(hessian, multipliers.iter().zip(slacks).map(|(z, s)| z / s)));
            let Some(factor) = factor.flatten() else { return (shortfall < NEARLY).then_some(state.x) };

            // Newton's step towards s·z = `target`, entry by entry.
            let step = |target: &[f64]| {
                let pulls =
                    (0..slacks.len()).map(|i| multipliers[i] - (target[i] + multipliers[i] * primal[i]) / slacks[i]);
                let mut x: Vec<f64> = dual.iter().map(|residual| -residual).collect();
                self.add_transposed(pulls, &mut x);
                factor.solve(&mut x);
                let changes: Vec<f64> =
                    self.times(&x).zip(&primal).map(|(moved, residual)| -residual - moved).collect();
                let pushes =
                    (0..slacks.len()).map(|i| (target[i] - multipliers[i] * changes[i]) / slacks[i] - multipliers[i]);
                State { x, multipliers: pushes.collect(), slacks: changes }
            };
            let bold = step(&vec![0.0; slacks.len()]);
            let share = state.room_for(&bold);
            let left: f64 = (0..slacks.len())
                .map(|i| (slacks[i] + share * bold.slacks[i]) * (multipliers[i] + share * bold.multipliers[i]))
                .sum();
            let centre = (left / gap).powi(3) * gap / slacks.len() as f64;
            let corrected =
                step(&Vec::from_iter(bold.slacks.iter().zip(&bold.multipliers).map(|(s, z)| centre - share * s * z)));
            let share = TO_THE_BOUNDARY * state.room_for(&corrected);
            state.advance(&corrected, share);
            primal.iter_mut().chain(&mut dual).for_each(|residual| *residual *= 1.0 - share);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::RngExt;

    #[test]
    fn it_agrees_with_clarabel() {
        for seed in 0..20 {
            let mut stream = iontwin_lab::random_stream(seed, "test", 0);
            let mut random = || stream.random_range(-1.0..1.0);
            let (mut hessian, mut limits) = (BandMatrix::zeros(60, 3), Inequalities::default());
            for first in 0..57 {
                hessian.add_square(first, &[(); 4].map(|()| random()), 10f64.powf(2.0 * random()));
                limits.push([(first, 1.0)].into_iter(), random());
                limits.push([(first, -1.0), (first + 2, 1.0)].into_iter(), 0.5 + random() / 3.0);
            }
            (0..60).for_each(|index| *hessian.entry(index, index) += 0.1);
            let (ours, theirs) =
                (limits.by_the_band(&hessian).unwrap(), limits.as_a_general_program(&hessian).solve().unwrap());
            assert!(largest(ours.iter().zip(theirs).map(|(ours, theirs)| ours - theirs)) < 2e-3, "{seed}");
            assert!(limits.times(&ours).zip(&limits.bounds).all(|(value, bound)| value < bound + 1e-7), "{seed}");
        }
    }
}
