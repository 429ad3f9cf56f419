//! Cubic B-splines whose knots are even where the dynamics are, and sparse elsewhere.

use iontwin_hardware_models::BandMatrix;

/// How fast the knot spacing grows outside the window.
const GROWTH: f64 = 1.5;

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Spline {
    /// With three more at each end, which continue the spacing there.
    knots: Vec<f64>,
}

impl Spline {
    /// Covers `span`, with `intervals` equal ones over `window`.
    pub fn new(span: (f64, f64), window: (f64, f64), intervals: usize) -> Self {
        let spacing = (window.1 - window.0) / intervals as f64;
        let outwards = |from: f64, to: f64| {
            let (mut knots, mut reach, mut step) = (Vec::new(), 0.0, spacing * GROWTH);
            while reach + 1.5 * step < (to - from).abs() {
                (reach, step) = (reach + step, step * GROWTH);
                knots.push(from + reach.copysign(to - from));
            }
            knots.extend((to != from).then_some(to));
            knots
        };
        let mut knots: Vec<f64> = outwards(window.0, span.0).into_iter().rev().collect();
        knots.extend((0..intervals).map(|index| window.0 + index as f64 * spacing).chain([window.1]));
        knots.extend(outwards(window.1, span.1));
        for _ in 0..3 {
            knots.insert(0, 2.0 * knots[0] - knots[1]);
            knots.push(2.0 * knots[knots.len() - 1] - knots[knots.len() - 2]);
        }
        Self { knots }
    }

    /// The number of basis functions.
    pub fn size(&self) -> usize {
        self.knots.len() - 4
    }

    /// The knots that bound the intervals.
    pub fn breaks(&self) -> &[f64] {
        &self.knots[3..self.knots.len() - 3]
    }

    /// The time that each weight stands for.
    pub fn centres(&self) -> impl Iterator<Item = f64> {
        self.knots[1..self.knots.len() - 1].windows(3).map(|knots| knots.iter().sum::<f64>() / 3.0)
    }

    /// The interval that holds `time`, which is also the first of the four functions that cover it.
    pub fn interval(&self, time: f64) -> usize {
        self.breaks().partition_point(|&knot| knot <= time).clamp(1, self.size() - 3) - 1
    }

    pub fn spacing_at(&self, time: f64) -> f64 {
        let interval = self.interval(time);
        self.breaks()[interval + 1] - self.breaks()[interval]
    }

    /// The four functions of `interval` at `time`, by de Boor's recurrence.
    pub fn basis(&self, interval: usize, time: f64) -> [f64; 4] {
        let mut values = [1.0, 0.0, 0.0, 0.0];
        for degree in 1..4 {
            let mut carried = 0.0;
            for j in 0..degree {
                let (left, right) = (self.knots[interval + 4 + j - degree], self.knots[interval + 4 + j]);
                let share = values[j] / (right - left);
                values[j] = carried + (right - time) * share;
                carried = (time - left) * share;
            }
            values[degree] = carried;
        }
        values
    }

    pub fn value(&self, weights: &[f64], time: f64) -> f64 {
        let interval = self.interval(time);
        combine(&self.basis(interval, time), &weights[interval..])
    }

    /// The weights that come closest to `curve`.
    pub fn approximate(&self, curve: impl Fn(f64) -> f64) -> Vec<f64> {
        let (mut normal, mut weights) = (BandMatrix::zeros(self.size(), 3), vec![0.0; self.size()]);
        for (interval, ends) in self.breaks().windows(2).enumerate() {
            for time in [0.0, 0.25, 0.5, 0.75, 1.0].map(|fraction| ends[0] + fraction * (ends[1] - ends[0])) {
                let (basis, value) = (self.basis(interval, time), curve(time));
                normal.add_square(interval, &basis, 1.0);
                (0..4).for_each(|j| weights[interval + j] += basis[j] * value);
            }
        }
        match normal.cholesky() {
            Some(factor) => factor.solve(&mut weights),
            None => weights = self.centres().map(curve).collect(),
        }
        weights
    }
}

#[inline(always)]
pub(super) fn combine(basis: &[f64; 4], weights: &[f64]) -> f64 {
    basis[0] * weights[0] + basis[1] * weights[1] + basis[2] * weights[2] + basis[3] * weights[3]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uneven_knots_reproduce_a_cubic() {
        let cubic = |t: f64| 1.0 - 0.3 * t + 0.002 * t.powi(3);
        let spline = Spline::new((-5.0, 40.0), (2.0, 9.0), 7);
        let weights = spline.approximate(cubic);
        for time in [-5.0, 0.3, 2.0, 8.99, 25.0, 40.0] {
            assert!((spline.value(&weights, time) - cubic(time)).abs() < 1e-8, "{time}");
        }
    }
}
