//! A trap from a field solver's grid.
//!
//! Overlapping windows of the grid are each fitted with harmonic polynomials, when they are first needed. Between the
//! windows' centres the fits are blended, so that the potential has two continuous derivatives everywhere.

mod patch;
mod polynomial;

use super::null::{Null, across};
use super::{Local, Parts, Point, RfField, Space, Volume};
use crate::series::{extent, linspace, quantile, rms};
use nalgebra::{Matrix3, Vector3};
use patch::{Basis, Patch};
use polynomial::DEGREE;
use std::sync::{Arc, OnceLock};

/// The windows' half-widths that are tried, over the trap's size. A wider one averages more noise away, and a narrower
/// one follows the potential better.
const HALF_WIDTHS: [f64; 6] = [0.06, 0.1, 0.16, 0.25, 0.36, 0.5];
/// They are judged at this many places along the null.
const PROBES: usize = 7;
/// The centres of neighbouring windows are this share of a half-width apart, or one step of the grid.
const STRIDE: f64 = 0.6;
/// Within this share of that from a centre, its fit holds alone. The null mostly stays so close, which saves work.
const PLATEAU: f64 = 0.15;

/// What a grid has of the RF, for one volt of amplitude, with φ the RF electrodes' potential.
#[derive(Clone, Debug, PartialEq)]
pub enum RfSamples {
    /// φ.
    Potential(Vec<f64>),
    /// The three components of ±∇φ, per µm.
    Field([Vec<f64>; 3]),
    /// |∇φ|², per µm².
    Square(Vec<f64>),
}

/// Values on a rectangular grid, with x running fastest. NaN stands where there is none.
#[derive(Clone, Debug, PartialEq)]
pub struct FieldGrid {
    /// The increasing values of x, y and z. Each needs three or more.
    pub coordinates: [Vec<f64>; 3],
    /// Each electrode's potential, in V/V.
    pub electrodes: Vec<Vec<f64>>,
    /// The RF.
    pub rf: RfSamples,
}

impl FieldGrid {
    fn index(&self, [x, y, z]: [usize; 3]) -> usize {
        x + self.coordinates[0].len() * (y + self.coordinates[1].len() * z)
    }

    fn place(&self, cell: [usize; 3]) -> Point {
        Point::from_fn(|axis, _| self.coordinates[axis][cell[axis]])
    }

    fn rf_columns(&self) -> &[Vec<f64>] {
        match &self.rf {
            RfSamples::Potential(values) | RfSamples::Square(values) => std::slice::from_ref(values),
            RfSamples::Field(components) => components,
        }
    }

    fn has_values(&self, cell: [usize; 3]) -> bool {
        self.electrodes.iter().chain(self.rf_columns()).all(|values| values[self.index(cell)].is_finite())
    }

    fn bounds(&self) -> [Point; 2] {
        [self.place([0; 3]), self.place(self.coordinates.each_ref().map(|values| values.len() - 1))]
    }

    /// The usual step along an `axis`.
    fn step(&self, axis: usize) -> f64 {
        quantile(self.coordinates[axis].array_windows().map(|[a, b]| b - a), 0.5)
    }

    /// About |∇φ|² of the RF at a point within the grid, by differences across the `axis` if need be.
    fn rough_rf_square(&self, cell: [usize; 3], axis: usize) -> f64 {
        let RfSamples::Potential(values) = &self.rf else {
            let power = if matches!(self.rf, RfSamples::Field(_)) { 2 } else { 1 };
            return self.rf_columns().iter().map(|values| values[self.index(cell)].powi(power)).sum();
        };
        let slope = |other: usize| {
            let (mut before, mut after) = (cell, cell);
            before[other] -= 1;
            after[other] += 1;
            (values[self.index(after)] - values[self.index(before)]) / (self.place(after) - self.place(before))[other]
        };
        across(axis).map(slope).iter().map(|slope| slope * slope).sum()
    }
}

/// How well a grid is fitted along the RF null.
#[derive(Clone, Debug, PartialEq)]
pub struct GridFit {
    /// Of the windows.
    pub half_width: f64,
    /// For each electrode and then the RF, the RMS misfit in a window over the RMS by which its values vary there.
    pub misfits: Vec<f64>,
    /// The share by which the electrodes' curvatures change if the polynomials have two degrees less. It overstates
    /// their error.
    pub curvature_doubt: f64,
}

/// A trap whose fields are fitted to a grid.
#[derive(Debug)]
pub struct GridTrap {
    grid: Arc<FieldGrid>,
    basis: Arc<Basis>,
    half_width: f64,
    /// The first window's centre, the step to the next ones, and their number on each axis.
    first: Point,
    stride: Vector3<f64>,
    counts: [usize; 3],
    patches: Vec<OnceLock<Option<Box<Patch>>>>,
}

/// A window's share, on one axis: its number, and its weight with two derivatives.
type Share = (usize, [f64; 3]);

impl GridTrap {
    /// Fits `grid`, and finds its null as [`Space::new`] does. `None` if it has none.
    pub fn fit(grid: FieldGrid, axis: usize, near: Option<Point>, along: Option<f64>) -> Option<(Space, GridFit)> {
        let [basis, plainer] = [DEGREE, DEGREE - 2].map(|degree| Arc::new(Basis::new(&grid, degree)));
        let ([low, high], grid) = (grid.bounds(), Arc::new(grid));
        let rough = Self::new(&grid, &basis, 0.0, (low + high) / 2.0);
        let null = Null::find(&rough, axis, near, along)?;
        let (start, size) = (null.place, null.size());

        let anchored = |half_width: f64| Self::new(&grid, &basis, half_width, start);
        let (first, last) = extent([-2.0, 2.0].map(|sizes| (start[axis] + sizes * size).clamp(low[axis], high[axis])));
        let probes: Vec<Point> = linspace(first, last, PROBES + 2)[1..=PROBES]
            .iter()
            .map(|&along| start + Point::ith(axis, along - start[axis]))
            .collect();
        let judged = HALF_WIDTHS.iter().filter_map(|share| anchored(share * size).judge(&probes, &plainer));
        let fit = judged.min_by(|a, b| a.curvature_doubt.total_cmp(&b.curvature_doubt))?;
        Some((Space::new(Arc::new(anchored(fit.half_width)), axis, Some(start), None)?, fit))
    }

    /// Windows of this `half_width`, one of which is centred on `anchor`.
    fn new(grid: &Arc<FieldGrid>, basis: &Arc<Basis>, half_width: f64, anchor: Point) -> Self {
        let [low, high] = grid.bounds();
        let stride = Vector3::from_fn(|axis, _| (STRIDE * half_width).max(grid.step(axis)));
        // A window that takes in a whole axis needs no neighbour there.
        let beside = |axis: usize, room: f64| {
            if high[axis] - low[axis] <= 2.0 * half_width { 0.0 } else { (room / stride[axis]).round().max(0.0) }
        };
        let before = Vector3::from_fn(|axis, _| beside(axis, anchor[axis] - low[axis]));
        let counts =
            std::array::from_fn(|axis| (before[axis] + 1.0 + beside(axis, high[axis] - anchor[axis])) as usize);
        let first = anchor - before.component_mul(&stride);
        let patches = (0..counts.iter().product()).map(|_| OnceLock::new()).collect();
        Self { grid: grid.clone(), basis: basis.clone(), half_width, first, stride, counts, patches }
    }

    /// Fits a window at each of the `probes`, with this basis and with a `plainer` one.
    fn judge(&self, probes: &[Point], plainer: &Basis) -> Option<GridFit> {
        let electrodes = self.grid.electrodes.len();
        let (mut curvatures, mut changes, mut misfits) = (Vec::new(), Vec::new(), vec![Vec::new(); electrodes + 1]);
        for probe in probes {
            let [own, plain] =
                [&*self.basis, plainer].map(|basis| Patch::fit(&self.grid, basis, *probe, self.half_width));
            let Some((own, plain)) = own.zip(plain) else { continue };
            for electrode in 0..electrodes {
                let [hessian, other] = [&own, &plain].map(|patch| patch.at(electrode, probe, Parts::All).hessian);
                curvatures.push(hessian.norm());
                changes.push((hessian - other).norm());
            }
            misfits.iter_mut().zip(own.misfits).for_each(|(all, misfit)| all.push(misfit));
        }
        (!curvatures.is_empty()).then(|| GridFit {
            half_width: self.half_width,
            misfits: misfits.into_iter().map(rms).collect(),
            curvature_doubt: rms(changes) / rms(curvatures).max(f64::MIN_POSITIVE),
        })
    }

    fn patch(&self, numbers: [usize; 3]) -> Option<&Patch> {
        let centre = self.first + self.stride.component_mul(&Vector3::from(numbers.map(|number| number as f64)));
        let slot = &self.patches[numbers[0] + self.counts[0] * (numbers[1] + self.counts[1] * numbers[2])];
        slot.get_or_init(|| Patch::fit(&self.grid, &self.basis, centre, self.half_width).map(Box::new)).as_deref()
    }

    /// The one or two windows that count at `x` on an `axis`. Their weights follow 10s³ − 15s⁴ + 6s⁵.
    fn shares(&self, axis: usize, x: f64) -> impl Iterator<Item = Share> + Clone + use<> {
        let place = ((x - self.first[axis]) / self.stride[axis]).clamp(0.0, (self.counts[axis] - 1) as f64);
        let s = ((place.fract() - PLATEAU) / (1.0 - 2.0 * PLATEAU)).clamp(0.0, 1.0);
        let per_length = 1.0 / ((1.0 - 2.0 * PLATEAU) * self.stride[axis]);
        let weight = s.powi(3) * (10.0 - 15.0 * s + 6.0 * s * s);
        let slope = 30.0 * (s * (1.0 - s)).powi(2) * per_length;
        let bend = 60.0 * s * (1.0 - s) * (1.0 - 2.0 * s) * per_length.powi(2);
        let both = [(place as usize, [1.0 - weight, -slope, -bend]), (place as usize + 1, [weight, slope, bend])];
        both.into_iter().filter(|(_, [weight, ..])| *weight > 0.0)
    }

    /// Each window that counts `at` a point, if it has a fit, with its weight.
    fn windows(&self, at: &Point) -> impl Iterator<Item = (Option<&Patch>, Local)> {
        let [xs, ys, zs] = [0, 1, 2].map(|axis| self.shares(axis, at[axis]));
        let pairs = xs.flat_map(move |x| ys.clone().map(move |y| (x, y)));
        pairs.flat_map(move |(x, y)| zs.clone().map(move |z| (x, y, z))).map(|((i, x), (j, y), (k, z))| {
            let gradient = Vector3::new(x[1] * y[0] * z[0], x[0] * y[1] * z[0], x[0] * y[0] * z[1]);
            let (xy, xz, yz) = (x[1] * y[1] * z[0], x[1] * y[0] * z[1], x[0] * y[1] * z[1]);
            let hessian =
                Matrix3::new(x[2] * y[0] * z[0], xy, xz, xy, x[0] * y[2] * z[0], yz, xz, yz, x[0] * y[0] * z[2]);
            (self.patch([i, j, k]), Local { potential: x[0] * y[0] * z[0], gradient, hessian })
        })
    }

    fn blended(&self, column: usize, at: &Point, parts: Parts) -> Local {
        let mut sum = Local::default();
        for (patch, weight) in self.windows(at).filter_map(|(patch, weight)| Some((patch?, weight))) {
            sum.add(&patch.at(column, at, parts).times(&weight), 1.0);
        }
        sum
    }
}

impl Volume for GridTrap {
    fn add(&self, electrode: usize, volts: f64, at: &Point, parts: Parts, sum: &mut Local) {
        sum.add(&self.blended(electrode, at, parts), volts);
    }

    fn rf(&self, at: &Point, parts: Parts) -> RfField {
        let column = |index: usize| self.blended(self.grid.electrodes.len() + index, at, parts);
        match (self.knows_rf_direction(), parts) {
            (true, _) => RfField::from_components(&[0, 1, 2].map(column)),
            (false, Parts::All) => RfField::from_square(column(0)),
            (false, _) => RfField { square: column(0), ..RfField::default() },
        }
    }

    fn bounds(&self) -> [Point; 2] {
        self.grid.bounds()
    }

    fn contains(&self, at: &Point) -> bool {
        let [low, high] = self.bounds();
        let nearest = |axis: usize| self.grid.coordinates[axis].partition_point(|&x| x < at[axis]);
        *at >= low
            && *at <= high
            && self.grid.has_values([0, 1, 2].map(nearest))
            && self.windows(at).all(|(patch, _)| patch.is_some())
    }

    fn null_seeds(&self, axis: usize, along: f64) -> Vec<Point> {
        /// The field also vanishes within metal, so several dips are tried.
        const MOST_SEEDS: usize = 12;
        let ([first, second], coordinates) = (across(axis), &self.grid.coordinates);
        let slice = coordinates[axis].partition_point(|&x| x < along).min(coordinates[axis].len() - 1);
        let cell = |i: usize, j: usize| {
            let mut cell = [slice; 3];
            (cell[first], cell[second]) = (i, j);
            cell
        };
        let inner = [first, second].map(|other| 1..coordinates[other].len() - 1);
        let square = |i: usize, j: usize| {
            if inner[0].contains(&i) && inner[1].contains(&j) {
                self.grid.rough_rf_square(cell(i, j), axis)
            } else {
                f64::MAX
            }
        };
        let is_a_dip = |&(i, j): &(usize, usize)| {
            let around = [square(i - 1, j), square(i + 1, j), square(i, j - 1), square(i, j + 1)];
            around.iter().all(|&beside| square(i, j) <= beside && beside > 0.0)
        };
        let mut dips: Vec<_> =
            inner[0].clone().flat_map(|i| inner[1].clone().map(move |j| (i, j))).filter(is_a_dip).collect();
        dips.sort_by(|a, b| square(a.0, a.1).total_cmp(&square(b.0, b.1)));
        let seed = |(i, j): (usize, usize)| {
            let mut seed = self.grid.place(cell(i, j));
            seed[axis] = along;
            seed
        };
        dips.into_iter().take(MOST_SEEDS).map(seed).collect()
    }

    fn null_merit(&self, null: &Point) -> f64 {
        // Near metal the fit is poor, and has nulls of its own making.
        let misfit = self.windows(null).filter_map(|(patch, _)| patch?.misfits.last().copied());
        self.rf(null, Parts::All).hessian.norm() / rms(misfit).max(GOOD_FIT).powi(2)
    }

    fn knows_rf_direction(&self) -> bool {
        !matches!(self.grid.rf, RfSamples::Square(_))
    }
}

/// A relative misfit that any solver's mesh may leave.
const GOOD_FIT: f64 = 0.01;
