//! Minimises a quadratic over the physical generators: those whose Kossakowski matrix is positive semidefinite.
//!
//! That matrix is linear in the generator, so this is a small semidefinite program, and a barrier solves it. Unlike
//! a Cholesky parametrisation, it has no flat directions on the cone's boundary, where real channels lie.

use super::problem::{PARAMETERS, Parameters, Problem, Quadratic, Square, generator_of};
use super::propagator::ENTRIES;
use iontwin_hardware_models::Kossakowski;

const LARGEST_READOUT_ERROR: f64 = 0.45;
/// The last leaves the cost within 1e-4 of the constrained minimum.
const BARRIER_WEIGHTS: [f64; 5] = [1.0, 0.05, 3e-3, 2e-4, 1e-5];
/// The weight that keeps the minimum about one error bar inside the cone.
const CENTRING_WEIGHT: f64 = 0.5;
/// Newton's step is cut by this factor until it gains the next share of what it promised, as in Armijo's rule.
const CUT: f64 = 0.6;
const SUFFICIENT_GAIN: f64 = 0.2;
/// A point is near enough to the barrier's minimum once Newton's decrement is below this share of the weight.
const CENTRED: f64 = 0.3;

pub(super) struct Cone {
    /// The Kossakowski matrix of each unit entry.
    units: [Kossakowski; ENTRIES],
    bounds_readout: bool,
}

/// The determinant of a Hermitian matrix, if it is positive definite.
fn positive_determinant(c: &Kossakowski) -> Option<f64> {
    let determinant = c.determinant().re;
    (c.m11.re > 0.0 && c.m11.re * c.m22.re > c.m12.norm_sqr() && determinant > 0.0).then_some(determinant)
}

impl Cone {
    pub fn new(problem: &Problem) -> Self {
        let units = std::array::from_fn(|entry| generator_of(&Parameters::ith(entry, 1.0)).kossakowski());
        Self { units, bounds_readout: problem.signal.is_none() && problem.given_readout.is_none() }
    }

    fn readout_indices(&self) -> std::ops::Range<usize> {
        if self.bounds_readout { ENTRIES..PARAMETERS } else { 0..0 }
    }

    /// `None` outside the cone.
    fn barrier(&self, x: &Parameters) -> Option<f64> {
        let rooms = self
            .readout_indices()
            .map(|index| Some(x[index] * (LARGEST_READOUT_ERROR - x[index])).filter(|room| *room > 0.0));
        Some(-positive_determinant(&generator_of(x).kossakowski())?.ln() - rooms.product::<Option<f64>>()?.ln())
    }

    /// The barrier's gradient and Hessian.
    fn barrier_slopes(&self, x: &Parameters) -> Option<(Parameters, Square)> {
        let inverse = generator_of(x).kossakowski().try_inverse()?;
        let scaled = self.units.map(|unit| inverse * unit);
        let (mut gradient, mut hessian) = (Parameters::zeros(), Square::zeros());
        for a in 0..ENTRIES {
            gradient[a] = -scaled[a].trace().re;
            for b in 0..=a {
                hessian[(a, b)] = scaled[a].tr_dot(&scaled[b]).re;
                hessian[(b, a)] = hessian[(a, b)];
            }
        }
        for index in self.readout_indices() {
            let (below, above) = (x[index].recip(), (LARGEST_READOUT_ERROR - x[index]).recip());
            (gradient[index], hessian[(index, index)]) = (above - below, below * below + above * above);
        }
        Some((gradient, hessian))
    }

    /// A point about one error bar inside the cone, near `x`.
    fn interior(&self, x: &Parameters, information: &Square) -> Option<Parameters> {
        let mut inside = *x;
        for index in self.readout_indices() {
            let margin = information[(index, index)].sqrt().recip().min(0.05);
            inside[index] = x[index].clamp(margin, LARGEST_READOUT_ERROR - margin);
        }
        // Isotropic decay adds a multiple of the identity to the Kossakowski matrix.
        let decay = Parameters::from_fn(|index, _| -f64::from([0, 5, 10].contains(&index)));
        let error_bar = decay.dot(&(information * decay)).sqrt().recip();
        let enough = (0..200)
            .map(|doublings| error_bar * 2f64.powi(doublings))
            .find(|&rate| self.barrier(&(inside + decay * rate)).is_some())?;
        Some(inside + decay * (enough + error_bar))
    }

    /// The physical point at which the `quadratic`, taken about `x`, is least.
    pub fn minimise(&self, x: &Parameters, quadratic: &Quadratic) -> Option<Parameters> {
        let Quadratic { score, information, .. } = quadratic;
        let free = x + information.cholesky()?.solve(score);
        if self.barrier(&free).is_some() {
            return Some(free);
        }
        self.follow_barrier(x, quadratic, &BARRIER_WEIGHTS)
    }

    /// What knowing that the generator is physical adds to the `information` about it, near the estimate `x`.
    ///
    /// It is the barrier's curvature about an error bar inside the cone. Deep inside it vanishes. On a face it halves
    /// the variance across that face, which is just what the constraint does to the estimate's mean square error.
    pub fn information(&self, x: &Parameters, information: &Square) -> Option<Square> {
        let about_x = Quadratic { cost: 0.0, score: Parameters::zeros(), information: *information };
        let centre = self.follow_barrier(x, &about_x, &[1.0, CENTRING_WEIGHT, CENTRING_WEIGHT])?;
        let mut curvature = self.barrier_slopes(&centre)?.1 * CENTRING_WEIGHT;
        // The readout errors keep their full error bars.
        self.readout_indices().for_each(|index| curvature[(index, index)] = 0.0);
        Some(curvature)
    }

    /// Minimises the `quadratic` about `x` plus the barrier, at each of `weights` in turn.
    fn follow_barrier(&self, x: &Parameters, quadratic: &Quadratic, weights: &[f64]) -> Option<Parameters> {
        let Quadratic { score, information, .. } = quadratic;
        let mut y = self.interior(x, information)?;
        for &weight in weights {
            let value =
                |y: &Parameters| Some((y - x).dot(&(information * (y - x) * 0.5 - score)) + weight * self.barrier(y)?);
            for _ in 0..50 {
                let (gradient, hessian) = self.barrier_slopes(&y)?;
                let downhill = score - information * (y - x) - gradient * weight;
                let Some(factor) = (information + hessian * weight).cholesky() else { return Some(y) };
                let (step, here) = (factor.solve(&downhill), value(&y)?);
                let decrement = step.dot(&downhill);
                let mut lengths = (0..60).map(|cuts| CUT.powi(cuts));
                let Some(length) = lengths.find(|length| {
                    value(&(y + step * *length))
                        .is_some_and(|there| there < here - SUFFICIENT_GAIN * length * decrement)
                }) else {
                    break;
                };
                y += step * length;
                if decrement < CENTRED * weight {
                    break;
                }
            }
        }
        Some(y)
    }
}
