//! Finds Ω and the resonance with no guess, by trying a grid of both on an undamped drive.
//!
//! A row flips with the chance (Ω/W)²·(1 − cos Wt)/2. So each detuning's sums over its rows are tabulated once against
//! W, and a point of the grid costs one look-up for each detuning. The levels are fitted at each point.

use crate::series::{extent, linspace, mean, quantile};
use crate::traces::{Point, Regression, Traces, peaks};
use nalgebra::Complex;
use rayon::prelude::*;
use std::f64::consts::PI;

/// The grid's step, as a phase over the longest row.
const STEP: f64 = 0.5;
/// A line, which has no steps in time to limit Ω, is tried up to this pulse area.
const LARGEST_AREA: f64 = 7.0 * PI;
/// This many series are enough to see a chevron, or this many rows if each series has only one or two.
const MOST_SERIES: usize = 48;
const ENOUGH_ROWS: usize = 200;
/// A longer series is thinned to this many rows.
const MOST_ROWS: usize = 2000;
/// The look-ups that take about 20 ms. Rows are left out from the longest down until a grid needs no more.
pub(super) const USUAL_LOOK_UPS: f64 = 5e6;
/// If that cannot be done, the grid is cut down to what is left of the budget, at this many look-ups for a step.
const LOOK_UPS_PER_STEP: f64 = 4.0;
/// The tables of sums hold this many rates in all. Beyond them a row's oscillation is taken to average out.
const MOST_RATES: usize = 1 << 22;
/// Up to this many peaks are followed, if they gain this share of what the best does.
const MOST_PEAKS: usize = 6;
const PEAK_SHARE: f64 = 0.6;
/// A signal's contrast may be this many times its range, which a short trace shows only part of.
const STEEPEST_SIGNAL: f64 = 2.0;
/// Counts are seldom of the wrong outcome, so a fit that needs that gains only this share.
const SWAPPED_SHARE: f64 = 0.9;

/// A place to start a fit, in rad/µs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Guess {
    pub rabi: f64,
    pub resonance: f64,
}

/// The rows of one series, summed against W.
struct Series {
    table: usize,
    detuning: f64,
    /// With f = (1 − cos Wt)/2 for each row's chance.
    sums: Regression,
    /// Σw·f, Σw·f² and Σw·f·y at each rate.
    by_rate: [Vec<f64>; 3],
}

impl Series {
    fn new(points: &[Point], step: f64, rates: usize) -> Self {
        /// Rates are stepped this many at a time, by cos(x + d) = 2·cos d·cos x − cos(x − d), which the compiler vectorises.
        const LANES: usize = 8;
        let (mut sums, mut by_rate) =
            (Regression::default(), [(); 3].map(|()| vec![0.0; rates.next_multiple_of(LANES)]));
        for point in points.iter().step_by(points.len().div_ceil(MOST_ROWS)) {
            let (weight, value, phase) = (point.plain_weight(), point.as_from_the_top(), step * point.length);
            sums.add(weight, 0.5, value);
            let cosines =
                |first: f64| -> [f64; LANES] { std::array::from_fn(|lane| ((first + lane as f64) * phase).cos()) };
            let (mut before, mut now, twice) =
                (cosines(-(LANES as f64)), cosines(0.0), 2.0 * (LANES as f64 * phase).cos());
            let [plain, squared, by_value] = by_rate.each_mut().map(|sums| sums.as_chunks_mut::<LANES>().0);
            for ((plain, squared), by_value) in plain.iter_mut().zip(squared).zip(by_value) {
                for lane in 0..LANES {
                    let flip = 0.5 - 0.5 * now[lane];
                    plain[lane] += weight * flip;
                    squared[lane] += weight * flip * flip;
                    by_value[lane] += weight * value * flip;
                    (before[lane], now[lane]) = (now[lane], twice * now[lane] - before[lane]);
                }
            }
        }
        Self { table: points[0].table, detuning: points[0].detuning, sums, by_rate }
    }

    fn add_to(&self, total: &mut Regression, guess: Guess, step: f64) {
        let distance = if self.detuning.is_finite() { self.detuning - guess.resonance } else { 0.0 };
        let squared_rate = guess.rabi * guess.rabi + distance * distance;
        let (depth, rate) = (guess.rabi * guess.rabi / squared_rate, (squared_rate.sqrt() / step + 0.5) as usize);
        let averaged = [self.sums.c, self.sums.cc, self.sums.cy];
        let [plain, squared, by_value] =
            [0, 1, 2].map(|sum| self.by_rate[sum].get(rate).copied().unwrap_or(averaged[sum]));
        total.weight += self.sums.weight;
        total.y += self.sums.y;
        total.c += depth * plain;
        total.cc += depth * depth * squared;
        total.cy += depth * by_value;
    }
}

/// The series that the search looks at: an even sample, and those that stand out most, which a narrow line needs.
fn telling_series(traces: &Traces) -> Vec<&[Point]> {
    let all: Vec<&[Point]> = traces.points.chunk_by(|a, b| a.series() == b.series()).collect();
    let most = MOST_SERIES.max(ENOUGH_ROWS * all.len() / traces.points.len().max(1));
    if all.len() <= most {
        return all;
    }
    let usual = quantile(traces.points.iter().map(Point::as_from_the_top), 0.5);
    let departure = |series: &[Point]| series.iter().map(|point| point.as_from_the_top() - usual).sum::<f64>().abs();
    let level = quantile(all.iter().map(|series| departure(series)), 1.0 - most as f64 / 3.0 / all.len() as f64);
    let stride = all.len().div_ceil(most * 2 / 3);
    all.into_iter()
        .enumerate()
        .filter(|(index, series)| index % stride == 0 || departure(series) > level)
        .map(|found| found.1)
        .collect()
}

/// The grid for some rows.
pub(super) struct Grid {
    step: f64,
    fastest: f64,
    resonances: (f64, f64),
}

impl Grid {
    /// Up to `reach` times the fastest Ω that the lengths resolve.
    pub fn new(traces: &Traces, reach: f64) -> Self {
        let longest = traces.longest();
        let (low, high) =
            extent(traces.points.iter().map(|point| point.detuning).filter(|detuning| detuning.is_finite()));
        let is_scanned = high > low;
        let of_a_line = if is_scanned { LARGEST_AREA / longest } else { 0.0 };
        // The line may lie just outside the scan.
        let margin = (high - low) / 4.0 + PI / longest;
        let resonances = if is_scanned { (low - margin, high + margin) } else { (0.0, 0.0) };
        Self { step: STEP / longest, fastest: reach * traces.nyquist().max(of_a_line), resonances }
    }

    /// For a drive that is about as strong as a line at this `centre` is wide. It lies within `doubt` of there.
    pub fn around(traces: &Traces, centre: f64, doubt: f64, half_width: f64) -> Self {
        let resonances = (centre - doubt, centre + doubt);
        Self { step: STEP / traces.longest(), fastest: 1.6 * half_width, resonances }
    }

    /// How many look-ups it takes.
    pub fn cost(&self, traces: &Traces) -> f64 {
        let resonances = (self.resonances.1 - self.resonances.0) / self.step + 1.0;
        self.fastest / self.step
            * (resonances * telling_series(traces).len() as f64 + traces.points.len().min(MOST_ROWS) as f64 / 4.0)
    }

    /// The likeliest points, best first.
    pub fn peaks(mut self, traces: &Traces) -> Vec<Guess> {
        let telling = telling_series(traces);
        // A grid that is too large loses its fastest Ω, and the resonances furthest from the strongest signal.
        let (wanted, allowed) =
            (self.cost(traces), USUAL_LOOK_UPS.max(LOOK_UPS_PER_STEP * traces.budget.left() as f64));
        traces.budget.charge((wanted.min(allowed) / LOOK_UPS_PER_STEP) as usize);
        let excess = (wanted / allowed).max(1.0);
        let of_resonances = if self.resonances.1 > self.resonances.0 { excess.sqrt() } else { 1.0 };
        self.fastest /= excess / of_resonances;
        if of_resonances > 1.0 {
            let usual = quantile(traces.points.iter().map(Point::as_from_the_top), 0.5);
            let scanned = traces.points.iter().filter(|point| point.detuning.is_finite());
            let strongest = scanned
                .max_by(|a, b| (a.as_from_the_top() - usual).abs().total_cmp(&(b.as_from_the_top() - usual).abs()));
            let (middle, half) = (
                strongest.map_or(0.0, |point| point.detuning),
                (self.resonances.1 - self.resonances.0) / of_resonances / 2.0,
            );
            self.resonances = (middle - half, middle + half);
        }
        let (step, width) = (self.step, self.resonances.1 - self.resonances.0);
        let rates = ((self.fastest.hypot(width) / step) as usize).min(MOST_RATES / telling.len().max(1)) + 2;
        let series: Vec<Series> = telling.par_iter().map(|points| Series::new(points, step, rates)).collect();
        let resonances = linspace(self.resonances.0, self.resonances.1, (width / step) as usize + 1);
        let guess = |place: usize| Guess {
            rabi: (place / resonances.len() + 1) as f64 * step,
            resonance: resonances[place % resonances.len()],
        };
        let gain = |place: usize| {
            let of_table = |own: &[Series]| {
                let mut total = Regression::default();
                own.iter().for_each(|series| series.add_to(&mut total, guess(place), step));
                let is_analogue = traces.scales[own[0].table].is_analogue;
                let (slope, gain) = total.line(if is_analogue { STEEPEST_SIGNAL } else { 1.0 });
                if slope > 0.0 && !is_analogue { SWAPPED_SHARE * gain } else { gain }
            };
            series.chunk_by(|a, b| a.table == b.table).map(of_table).sum()
        };
        let places = (self.fastest / step) as usize * resonances.len();
        let gains: Vec<f64> = (0..places).into_par_iter().with_min_len(1024).map(gain).collect();
        let is_near = |a: usize, b: usize| {
            let (a, b) = (guess(a), guess(b));
            (a.rabi - b.rabi).abs().max((a.resonance - b.resonance).abs()) < PI * step / STEP
        };
        peaks(&gains, MOST_PEAKS, PEAK_SHARE, is_near).into_iter().map(guess).collect()
    }
}

/// For a flop of any phase: Ω, and the angle by which it lags, from 0 to 2π. They are the highest peaks of |Σ w·(y − ȳ)·exp(iΩt)|².
pub(super) fn lagging_flops(traces: &Traces) -> Vec<(f64, f64)> {
    /// The rates that are tried, and the peaks that are followed.
    const MOST_RATES: usize = 4000;
    const MOST_PEAKS: usize = 2;
    let step = STEP / traces.longest();
    let mut sums = vec![Complex::<f64>::ZERO; ((traces.nyquist() / step) as usize).min(MOST_RATES) + 1];
    let sample = traces.thinned(MOST_ROWS);
    let own = || sample.points.iter().filter(|point| point.table == sample.points[0].table);
    let level = mean(own().map(Point::as_from_the_top));
    for point in own() {
        let onwards = Complex::new((step * point.length).cos(), (step * point.length).sin());
        let mut term = Complex::from(point.plain_weight() * (point.as_from_the_top() - level));
        for sum in &mut sums {
            *sum += term;
            term *= onwards;
        }
    }
    let powers: Vec<f64> = sums.iter().map(Complex::norm_sqr).collect();
    let found = peaks(&powers, MOST_PEAKS, PEAK_SHARE, |a, b| (a.abs_diff(b) as f64) < PI / STEP)
        .into_iter()
        .filter(|&place| place > 0);
    found.map(|place| (place as f64 * step, sums[place].im.atan2(sums[place].re).rem_euclid(2.0 * PI))).collect()
}
