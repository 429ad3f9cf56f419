//! Cubic splines, as a Shuttler or a PDQ plays them. All values here are in codes of 16 bits.
//!
//! A knot loads four accumulators of 48 bits. In each cycle, each gains the next one's value. So after n cycles the first is
//!
//! ```text
//! a₀ + a₁·n/2¹⁶ + (a₂·n(n − 1)/2 + a₃·n(n − 1)(n − 2)/6)/2³²
//! ```
//!
//! and its highest bits are the DAC's code. The spline has the value of sample k at the time k·T.

use super::device::{LONGEST_SPLINE, SHORTEST_SPLINE, WORD_BITS};

/// Samples lie on one cubic, or are constant, if they keep to it within this share of a code.
const ON_A_CUBIC: f64 = 0.02;
/// A PDQ counts a line's cycles in 16 bits.
const LONGEST_HOLD: usize = 65_535;
/// The binary places of a₁, and of a₂ and a₃.
const SLOPE_PLACES: i32 = 16;
const PLACES: i32 = 32;

/// One piece of a channel's spline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Knot {
    /// The cycle of the device's clock at which it begins.
    pub start: usize,
    /// The cycles that it lasts. The last knot is constant, and stays.
    pub cycles: usize,
    /// a₀ to a₃, as signed words of 16, 32, 48 and 48 bits.
    pub words: [i64; 4],
}

impl Knot {
    /// The highest 16 bits of the first accumulator in each cycle. They are not wrapped.
    pub(super) fn played(self) -> impl Iterator<Item = i64> {
        let [a0, a1, a2, a3] = self.words;
        let first = [a0 << PLACES, a1 << (PLACES - SLOPE_PLACES), a2];
        let next = move |&[value, slope, bend]: &[i64; 3]| Some([value + slope, slope + bend, bend + a3]);
        std::iter::successors(Some(first), next).take(self.cycles).map(|[value, ..]| value >> PLACES)
    }
}

/// c₀ + c₁x + c₂x² + c₃x³, with x in samples from a piece's start.
#[derive(Clone, Copy)]
struct Cubic([f64; 4]);

impl Cubic {
    fn at(self, x: f64) -> f64 {
        self.0.iter().rev().fold(0.0, |sum, c| sum * x + c)
    }
}

/// One channel's samples, and what the device asks of its knots.
pub(super) struct Course<'a> {
    pub codes: &'a [f64],
    pub cycles_per_sample: usize,
    pub shortest_knot: usize,
    /// Those of the DAC, which drops the rest.
    pub bits: u32,
}

impl Course<'_> {
    /// The last sample stays.
    fn at(&self, sample: usize) -> f64 {
        self.codes[sample.min(self.codes.len() - 1)]
    }

    /// The fewest samples of a piece, and the most.
    fn lengths(&self) -> (usize, usize) {
        let shortest = self.shortest_knot.div_ceil(self.cycles_per_sample).max(SHORTEST_SPLINE);
        (shortest, (LONGEST_SPLINE / 2 / self.cycles_per_sample).max(shortest))
    }

    /// Through both ends of a piece and two samples between them, by Newton's divided differences.
    fn through_four(&self, first: usize, length: usize) -> Cubic {
        let places = [0, length / 3, length - length / 3, length];
        let ([_, x1, x2, x3], [y0, y1, y2, y3]) = (places.map(|x| x as f64), places.map(|x| self.at(first + x)));
        let slopes = [(y1 - y0) / x1, (y2 - y1) / (x2 - x1), (y3 - y2) / (x3 - x2)];
        let bends = [(slopes[1] - slopes[0]) / x2, (slopes[2] - slopes[1]) / (x3 - x1)];
        let cube = (bends[1] - bends[0]) / x3;
        Cubic([y0, slopes[0] - bends[0] * x1 + cube * x1 * x2, bends[0] - cube * (x1 + x2), cube])
    }

    /// Hermite's cubic, with the values and the slopes of both ends. Such pieces join without a kink, which would kick the ion.
    fn with_its_slopes(&self, first: usize, length: usize) -> Cubic {
        let across = |sample: usize, by: usize| self.at(sample + by) - self.at(sample.saturating_sub(by));
        let slope = |sample: usize| (8.0 * across(sample, 1) - across(sample, 2)) / 12.0;
        let (h, start, end) = (length as f64, slope(first), slope(first + length));
        let secant = (self.at(first + length) - self.at(first)) / h;
        Cubic([self.at(first), start, (3.0 * secant - 2.0 * start - end) / h, (start + end - 2.0 * secant) / (h * h)])
    }

    /// The longest piece from `first`, within these `lengths`, whose `cubic` keeps within `tolerance` of its samples.
    fn longest(&self, first: usize, lengths: (usize, usize), tolerance: f64, cubic: impl Fn(usize) -> Cubic) -> usize {
        let fits = |length: usize| {
            let cubic = cubic(length);
            (1..length).all(|x| (cubic.at(x as f64) - self.at(first + x)).abs() <= tolerance)
        };
        let (mut good, mut bad) = (lengths.0, lengths.1 + 1);
        while good + 1 < bad {
            let trial = (2 * good).min((good + bad) / 2);
            if fits(trial) { good = trial } else { bad = trial }
        }
        good
    }

    /// The samples of the spline with the fewest knots that keeps within `tolerance`. The first and the last stay.
    pub fn on_a_spline(&self, tolerance: f64) -> Vec<f64> {
        let ((shortest, longest), last) = (self.lengths(), self.codes.len() - 1);
        let (mut fitted, mut first) = (self.codes.to_vec(), 0);
        while first < last {
            let left = last - first;
            let cubic = |length: usize| self.with_its_slopes(first, length);
            let length = match self.longest(first, (shortest.min(left), longest.min(left)), tolerance, cubic) {
                length if length == left || left < 2 * shortest => left,
                // It leaves room for one more.
                length => length.min(left - shortest),
            };
            let cubic = cubic(length);
            (1..length).for_each(|x| fitted[first + x] = cubic.at(x as f64));
            first += length;
        }
        fitted
    }

    /// The knots of the spline through the samples. It has few if they are those of [`Course::on_a_spline`].
    pub fn knots(&self) -> Vec<Knot> {
        let ((shortest, longest), last) = (self.lengths(), self.codes.len() - 1);
        let is_level = |first: usize, sample: usize| (self.at(sample) - self.at(first)).abs() <= ON_A_CUBIC;
        let end = (0..last).rfind(|&sample| !is_level(last, sample)).map_or(0, |sample| sample + 1);
        let is_held_on = |last: &Knot, words: [i64; 4]| last.words == words && words[1..] == [0; 3];
        let (mut knots, mut first) = (Vec::<Knot>::new(), 0);
        while first < end {
            let level = (1..=LONGEST_HOLD / self.cycles_per_sample).take_while(|x| is_level(first, first + x)).count();
            let cubic = |length: usize| self.through_four(first, length);
            let moving = self.longest(first, (shortest, longest.min(end - first)), ON_A_CUBIC, cubic);
            let (length, words) = match level >= shortest {
                true => (level, self.held(self.at(first))),
                false => (moving, self.words(cubic(moving), moving)),
            };
            let cycles = length * self.cycles_per_sample;
            match knots.last_mut().filter(|last| is_held_on(last, words) && last.cycles + cycles <= LONGEST_HOLD) {
                Some(last) => last.cycles += cycles,
                None => knots.push(Knot { start: first * self.cycles_per_sample, cycles, words }),
            }
            first += length;
        }
        let (start, cycles) = (first * self.cycles_per_sample, self.shortest_knot);
        let stays = Knot { start, cycles, words: self.held(self.at(last)) };
        if !knots.last().is_some_and(|last| is_held_on(last, stays.words)) {
            knots.push(stays);
        }
        knots
    }

    /// One step of the DAC, in codes of 16 bits.
    fn step(&self) -> f64 {
        f64::from(1 << (WORD_BITS - self.bits))
    }

    fn held(&self, code: f64) -> [i64; 4] {
        [((code / self.step()).round() * self.step()) as i64, 0, 0, 0]
    }

    /// Each word is rounded in turn, from a₃ down, and the next makes up for it. The piece ends just where the next begins.
    fn words(&self, cubic: Cubic, length: usize) -> [i64; 4] {
        let (per_sample, n) = (self.cycles_per_sample as f64, (length * self.cycles_per_sample) as f64);
        let [_, _, square, cube] = cubic.0;
        // Half a step more turns the DAC's truncation into rounding.
        let [start, end] = [0.0, length as f64].map(|x| (cubic.at(x) + self.step() / 2.0).round());
        let rounded = |value: f64, places: i32| (value * 2f64.powi(places)).round() / 2f64.powi(places);
        let third = 6.0 * cube / per_sample.powi(3);
        let a3 = rounded(third, PLACES);
        let a2 = rounded(2.0 * square / per_sample.powi(2) + third + (third - a3) * n / 2.0, PLACES);
        let a1 = (end - start) / n - a2 * (n - 1.0) / 2.0 - a3 * (n - 1.0) * (n - 2.0) / 6.0;
        [(start, 0), (a1, SLOPE_PLACES), (a2, PLACES), (a3, PLACES)]
            .map(|(a, places)| (a * 2f64.powi(places)).round() as i64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 48, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn fitted_samples_are_played_to_a_code_and_a_half_by_few_knots(
            samples in 200usize..900, cycles in 2usize..120, turns in 0.2..2.0f64, tolerance in 0.5..60.0f64,
        ) {
            let angle = |k: usize| std::f64::consts::TAU * turns * k as f64 / samples as f64;
            let codes: Vec<f64> = (0..samples).map(|k| 9000.0 * angle(k).cos()).collect();
            let course = |codes| Course { codes, cycles_per_sample: cycles, shortest_knot: 16, bits: 16 };
            let fitted = course(&codes).on_a_spline(tolerance);
            let knots = course(&fitted).knots();
            let played: Vec<i64> = knots.iter().flat_map(|knot| knot.played()).collect();
            for (k, code) in fitted.iter().enumerate() {
                prop_assert!((played[(k * cycles).min(played.len() - 1)] as f64 - code).abs() < 1.6);
            }
            // The last piece has the cosine's sudden stop in it.
            prop_assert!(fitted.iter().zip(&codes).take(samples - 20).all(|(a, b)| (a - b).abs() <= tolerance));
            // Hermite's error is h⁴·f⁗/384, which fixes how many pieces are needed.
            let needed = std::f64::consts::TAU * turns * (9000.0 / 384.0 / tolerance).powf(0.25);
            prop_assert!(knots.len() as f64 <= needed + (samples * cycles) as f64 / 4000.0 + 5.0, "{}", knots.len());
        }
    }
}
