//! The tomography data, and the cost with its exact gradient and information.

use super::propagator::{ENTRIES, Map};
use crate::budget::Budget;
use crate::goodness::{Datum, TINY_CHANCE};
use crate::layout::scattered_sample;
use crate::series::{distinct, mean, quantile};
use iontwin_hardware_models::BlochGenerator;
use iontwin_lab::{Measurements, Setting};
use nalgebra::{Matrix3, SMatrix, SVector, Vector3};
use rayon::prelude::*;

/// The generator's entries, then the two readout errors.
pub(super) const PARAMETERS: usize = ENTRIES + 2;
pub(super) type Parameters = SVector<f64, PARAMETERS>;
pub(super) type Square = SMatrix<f64, PARAMETERS, PARAMETERS>;

/// In steps of the budget: a row with its derivatives, and a matrix exponential with them.
const ROW_COST: usize = 4;
const EXPONENTIAL_COST: usize = 60;

pub(super) fn generator_of(x: &Parameters) -> BlochGenerator {
    BlochGenerator { matrix: Matrix3::from_fn(|i, j| x[4 * i + j]), offset: Vector3::from_fn(|i, _| x[4 * i + 3]) }
}

pub(super) fn parameters_of(generator: &BlochGenerator, readout: [f64; 2]) -> Parameters {
    Parameters::from_fn(|index, _| match (index / 4, index % 4) {
        (3, which) => readout[which],
        (i, 3) => generator.offset[i],
        (i, j) => generator.matrix[(i, j)],
    })
}

/// How a row's misfit is priced.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Loss {
    /// Least squares, which stays finite for an unphysical generator.
    Squares,
    /// Minus the log-likelihood.
    Likelihood,
    /// The likelihood's curvature with a floor on the variance, for error bars.
    Information,
    /// The square of each row's Kullback-Leibler divergence, f·ln(f/p) + (1 − f)·ln((1 − f)/(1 − p)), times this scale.
    Divergence(f64),
}

impl Loss {
    /// The cost, minus its slope, and its curvature, by the expected value.
    fn price(self, point: &Point, expected: f64) -> [f64; 3] {
        let datum = if self == Self::Squares { &point.gaussian } else { &point.datum };
        let residual = datum.value - expected;
        match self {
            Self::Information => [0.0, 0.0, 1.0 / datum.safe_variance(expected)],
            Self::Divergence(scale) if datum.is_binomial => {
                // The divergence is infinite where a measured fraction is 0 or 1, so those move in by half a count.
                let (p, y) = (
                    expected.clamp(TINY_CHANCE, 1.0 - TINY_CHANCE),
                    datum.value.clamp(0.5 / (datum.weight + 1.0), 1.0 - 0.5 / (datum.weight + 1.0)),
                );
                let divergence = p * (p / y).ln() + (1.0 - p) * ((1.0 - p) / (1.0 - y)).ln();
                let slope = (p * (1.0 - y) / (y * (1.0 - p))).ln();
                [
                    divergence * divergence,
                    -2.0 * divergence * slope,
                    2.0 * (slope * slope + divergence / (p * (1.0 - p))),
                ]
                .map(|value| value * scale)
            }
            _ => [datum.cost(expected), residual / datum.variance(expected), 1.0 / datum.variance(expected)],
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Point {
    /// With `time` the duration of the evolution.
    pub setting: Setting,
    pub datum: Datum,
    gaussian: Datum,
    pub row: usize,
}

/// The local quadratic form of the cost.
#[derive(Clone, Debug)]
pub(super) struct Quadratic {
    pub cost: f64,
    /// Minus the gradient.
    pub score: Parameters,
    pub information: Square,
}

impl Quadratic {
    /// Adds a row, given its [`Loss::price`] and the derivatives of its expected value.
    fn add(&mut self, [cost, pull, curvature]: [f64; 3], slopes: &Parameters) {
        self.cost += cost;
        self.score += slopes * pull;
        for (column, slope) in self.information.data.0.iter_mut().zip(slopes) {
            (0..PARAMETERS).for_each(|row| column[row] += curvature * slope * slopes[row]);
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Problem {
    /// By detuning, then by time.
    pub points: Vec<Point>,
    /// The points with the repeats of each setting added up, if there are many. Their likelihood is the same.
    pooled: Option<Vec<Point>>,
    /// The different durations above zero.
    pub times: Vec<f64>,
    pub given_readout: Option<[f64; 2]>,
    /// For analogue signals, the signal is `offset + scale`·value.
    pub signal: Option<(f64, f64)>,
    /// If set, rotations faster than this are penalised.
    pub speed_limit: Option<f64>,
    /// What each pass over the rows is charged to.
    pub budget: Budget,
}

impl Problem {
    pub fn new(measurements: &Measurements, readout: Option<[f64; 2]>) -> Self {
        let point = |(row, measured): (usize, &iontwin_lab::Row)| {
            let (mut setting, datum) = (measured.setting, Datum::new(measured));
            setting.time -= std::mem::take(&mut setting.start);
            Point { setting, datum, gaussian: datum, row }
        };
        let mut points: Vec<Point> = measurements.rows().iter().enumerate().map(point).collect();
        // Repeats stay in their order. Sorted by their values, their residuals would seem to run.
        let key = |point: &Point| (point.setting.detuning, point.setting.time, point.setting.prep, point.setting.basis);
        points.par_sort_by(|a, b| key(a).partial_cmp(&key(b)).unwrap_or(std::cmp::Ordering::Equal));
        let signal = measurements.is_analogue().then(|| signal_levels(&points));
        for point in &mut points {
            if let Some((offset, scale)) = signal {
                point.datum = Datum {
                    value: (point.datum.value - offset) / scale,
                    weight: point.datum.weight * scale * scale,
                    is_binomial: false,
                };
            }
            point.gaussian = point.datum.with_measured_variance();
        }
        let times = distinct(points.iter().map(|point| point.setting.time).filter(|&time| time > 0.0));
        Self {
            pooled: pooled(&points),
            budget: Budget::for_a_search(points.len()),
            points,
            times,
            given_readout: readout.filter(|_| signal.is_none()),
            signal,
            speed_limit: None,
        }
    }

    /// The same rows, if the opposite state is prepared with this chance.
    pub fn with_prep_error(&self, prep_error: f64) -> Self {
        let mut impure = self.clone();
        for point in impure.points.iter_mut().chain(impure.pooled.iter_mut().flatten()) {
            point.setting.prep = point.setting.prep.map(|part| part * (1.0 - 2.0 * prep_error));
        }
        impure
    }

    /// As few of the rows as a search needs, if some duration has many more.
    pub fn sample(&self) -> Option<Self> {
        /// About ten times the rows of a full tomography.
        const ROWS_PER_TIME: usize = 128;
        let is_beside =
            |a: &Point, b: &Point| (a.setting.detuning, a.setting.time) == (b.setting.detuning, b.setting.time);
        self.distinct_points().chunk_by(is_beside).any(|rows| rows.len() > ROWS_PER_TIME).then_some(())?;
        let thinned =
            |rows: &[Point]| Vec::from_iter(scattered_sample(rows.len(), ROWS_PER_TIME).map(|row| rows[row].clone()));
        let points: Vec<Point> = self.points.chunk_by(is_beside).flat_map(thinned).collect();
        Some(Self { pooled: pooled(&points), points, times: self.times.clone(), budget: self.budget.clone(), ..*self })
    }

    /// The shortest usual step between durations.
    pub fn sampling_step(&self) -> f64 {
        let steps = std::iter::once(self.times[0]).chain(self.times.windows(2).map(|pair| pair[1] - pair[0]));
        quantile(steps.filter(|step| *step > 1e-6 * self.times[0]), 0.1)
    }

    /// Calls `visit` with each point up to `horizon`, its expected value, and that value's derivatives.
    pub fn visit<'a>(&'a self, x: &Parameters, horizon: f64, visit: impl FnMut(&'a Point, f64, &Parameters)) {
        self.visit_these(&self.points, x, horizon, visit);
    }

    /// The points with their repeats added up, which is all that a cost needs.
    pub fn distinct_points(&self) -> &[Point] {
        self.pooled.as_ref().unwrap_or(&self.points)
    }

    fn visit_these<'a>(
        &self,
        points: &'a [Point],
        x: &Parameters,
        horizon: f64,
        mut visit: impl FnMut(&'a Point, f64, &Parameters),
    ) {
        iontwin_lab::checkpoint();
        let (contrast, mut cost) = (1.0 - x[ENTRIES] - x[ENTRIES + 1], 0);
        for series in points.chunk_by(|a, b| a.setting.detuning == b.setting.detuning) {
            let mut generator: [f64; ENTRIES] = std::array::from_fn(|entry| x[entry]);
            // δL·σz/2 turns x into y.
            (generator[1], generator[4]) =
                (generator[1] - series[0].setting.detuning, generator[4] + series[0].setting.detuning);
            let (mut map, mut now, mut step) = (Map::identity(), 0.0, (0.0, Map::identity()));
            for point in series.iter().take_while(|point| point.setting.time <= horizon) {
                let Setting { time, prep, basis, .. } = point.setting;
                // An even grid needs one exponential, even if a file has rounded its times.
                if time - now > 1e-8 * time {
                    if (now + step.0 - time).abs() > 1e-8 * time {
                        step = (time - now, Map::exp(&generator, time - now));
                        cost += EXPONENTIAL_COST;
                    }
                    (map, now) = (step.1.after(&map), now + step.0);
                }
                let (mut projection, mut slopes) = (0.0, Parameters::zeros());
                for (i, &along) in basis.iter().enumerate().filter(|(_, along)| **along != 0.0) {
                    for (j, from) in [prep[0], prep[1], prep[2], 1.0].into_iter().enumerate() {
                        projection += along * from * map.value[i][j];
                        (0..ENTRIES)
                            .for_each(|entry| slopes[entry] += 0.5 * contrast * along * from * map.slopes[i][j][entry]);
                    }
                }
                let population = 0.5 + 0.5 * projection;
                (slopes[ENTRIES], slopes[ENTRIES + 1]) = (-population, 1.0 - population);
                visit(point, x[ENTRIES + 1] + contrast * population, &slopes);
                cost += ROW_COST;
            }
        }
        self.budget.charge(cost);
    }

    /// The cost of the rows up to `horizon`, with priors so weak that they act only where the data are silent.
    pub fn quadratic(&self, x: &Parameters, horizon: f64, loss: Loss) -> Quadratic {
        let readout_spread: f64 = if self.signal.is_some() { 1.0 } else { 0.2 };
        let precision = Parameters::from_fn(|index, _| {
            if index < ENTRIES { (self.sampling_scale() / 10.0).powi(2) } else { readout_spread.powi(-2) }
        });
        let mut total = Quadratic {
            cost: 0.5 * precision.dot(&x.component_mul(x)),
            score: -precision.component_mul(x),
            information: Square::from_diagonal(&precision),
        };
        self.visit_these(self.distinct_points(), x, horizon, |point, expected, slopes| {
            total.add(loss.price(point, expected), slopes)
        });
        let hamiltonian = generator_of(x).hamiltonian();
        if let Some(limit) = self.speed_limit.filter(|&limit| hamiltonian.norm() > limit) {
            // A wall that costs 1/2 at a thousandth over the limit.
            let outward = parameters_of(
                &BlochGenerator { matrix: hamiltonian.normalize().cross_matrix() / 2.0, ..Default::default() },
                [0.0; 2],
            ) * (1e3 / limit);
            let excess = 1e3 * (hamiltonian.norm() / limit - 1.0);
            total = Quadratic {
                cost: total.cost + 0.5 * excess * excess,
                score: total.score - outward * excess,
                information: total.information + outward * outward.transpose(),
            };
        }
        for index in (ENTRIES..PARAMETERS).filter(|_| self.given_readout.is_some()) {
            (total.score[index], total.information[(index, index)]) = (0.0, 1e60);
        }
        total
    }

    /// The jackknife's covariance of `x`: how far it moves when one band of durations after another is left out.
    ///
    /// A misfit that all rows of a duration share does not average out, however many they are. Leaving out band g moves
    /// x by δ = −(F − F_g)⁻¹·score_g, where F is the whole `information`. G bands give (G − 1)/G·Σ δ·δᵀ.
    /// That is itself uncertain, so it gets the variance ν/(ν − 2) of Student's distribution with ν = G − 1.
    pub fn jackknife(&self, x: &Parameters, information: &Square) -> Square {
        /// With more, neighbouring bands would share a smooth misfit and hide it.
        const MOST_BANDS: usize = 10;
        let count = MOST_BANDS.min(self.times.len());
        let mut bands = vec![Quadratic { cost: 0.0, score: Parameters::zeros(), information: Square::zeros() }; count];
        self.visit(x, f64::INFINITY, |point, expected, slopes| {
            let weight = point.datum.safe_variance(expected).recip();
            bands[self.band(point.setting.time, count)]
                .add([0.0, weight * (point.datum.value - expected), weight], slopes);
        });
        let shifts =
            bands.iter().filter_map(|band| Some((information - band.information).cholesky()?.solve(&band.score)));
        // With fewer than three degrees of freedom that variance would be infinite.
        let freedom = (count as f64 - 1.0).max(3.0);
        let factor = (1.0 - 1.0 / count as f64) * freedom / (freedom - 2.0);
        shifts.map(|shift| shift * shift.transpose()).sum::<Square>() * factor
    }

    /// Which of this many `bands` of durations a `time` is in.
    pub fn band(&self, time: f64, bands: usize) -> usize {
        self.times.partition_point(|known| *known < time) * bands / self.times.len()
    }

    /// The shortest time that the data resolve, cheaply.
    fn sampling_scale(&self) -> f64 {
        self.times
            .get(1)
            .map_or(self.times[0], |second| self.times[0].min((second - self.times[0]).max(0.01 * self.times[0])))
    }
}

/// One point for each setting of the sorted `points`, if that is far fewer.
fn pooled(points: &[Point]) -> Option<Vec<Point>> {
    /// Fewer repeats than this on average are not worth it.
    const REPEATS: usize = 4;
    let key = |point: &Point| (point.setting.detuning, point.setting.time, point.setting.prep, point.setting.basis);
    let repeats = || points.chunk_by(|a, b| key(a) == key(b));
    let pool = |points: &[Point]| {
        let weight: f64 = points.iter().map(|point| point.datum.weight).sum();
        let value = points.iter().map(|point| point.datum.weight * point.datum.value).sum::<f64>() / weight;
        let datum = Datum { value, weight, ..points[0].datum };
        Point { datum, gaussian: datum.with_measured_variance(), ..points[0] }
    };
    (REPEATS * repeats().count() <= points.len()).then(|| repeats().map(pool).collect())
}

/// The signal of −1 and the step up to that of +1, from the shortest rows, in which little has happened.
fn signal_levels(points: &[Point]) -> (f64, f64) {
    let shortest = quantile(points.iter().map(|point| point.setting.time), 0.02);
    let overlap = |point: &Point| Vector3::from(point.setting.prep).dot(&Vector3::from(point.setting.basis));
    let early = || points.iter().filter(|point| point.setting.time <= shortest);
    let (middle, level) = (mean(early().map(overlap)), mean(early().map(|point| point.datum.value)));
    let slope = mean(early().map(|point| (overlap(point) - middle) * point.datum.value))
        / mean(early().map(|point| (overlap(point) - middle).powi(2)));
    if slope.is_normal() { (level - slope * (1.0 + middle), 2.0 * slope) } else { (0.0, 1.0) }
}
