//! The fit of one window of a grid.
//!
//! A solver's values have a mesh's noise, whose second differences break Laplace's equation by tens of percent. A fit of
//! harmonic polynomials has no way to follow that.

use super::polynomial::{self, DEGREE, TERMS};
use super::{FieldGrid, RfSamples};
use crate::space::{Local, Parts, Point};
use nalgebra::DMatrix;
use std::ops::Range;
use std::sync::LazyLock;

/// A window has at least this many points on each axis, which a polynomial of the highest degree needs.
const FEWEST_POINTS: usize = DEGREE + 1;
/// A window is thinned to at most this many points on each axis, which bounds the time that a fine grid takes.
const MOST_POINTS: usize = 17;
/// A fit needs this many values for each unknown, or its misfit says nothing.
const VALUES_PER_UNKNOWN: usize = 2;
/// Keeps what a thin window cannot tell apart from growing without bound.
const RIDGE: f64 = 1e-12;

static DERIVATIVES: LazyLock<[DMatrix<f64>; 3]> = LazyLock::new(|| [0, 1, 2].map(polynomial::derivative));

/// The polynomials that a fit may use.
#[derive(Debug)]
pub(super) struct Basis {
    harmonic: DMatrix<f64>,
    /// For the square of the RF's field, which is not harmonic.
    any: DMatrix<f64>,
}

impl Basis {
    pub fn new(grid: &FieldGrid, degree: usize) -> Self {
        let counts = grid.coordinates.each_ref().map(Vec::len);
        let thinnest = (0..3).min_by_key(|&axis| counts[axis]).unwrap_or_default();
        // Two planes fix a harmonic function, but within them no power is known that has as few points.
        let known = (0..3).filter(|&axis| axis != thinnest).map(|axis| counts[axis] - 1).min().unwrap_or_default();
        let is_known = |powers: [usize; 3]| (0..3).all(|axis| powers[axis] < counts[axis]);
        Self {
            harmonic: polynomial::harmonics(degree.min(known.max(2)), thinnest),
            any: polynomial::selection(|powers| powers.iter().sum::<usize>() <= degree && is_known(powers)),
        }
    }
}

#[derive(Debug)]
pub(super) struct Patch {
    centre: Point,
    /// The polynomials are in the distance from the centre over this.
    length: f64,
    /// A column for each electrode. Then three for the RF's gradient, or one for its square.
    coefficients: DMatrix<f64>,
    /// For each electrode and then the RF, the RMS misfit over the RMS by which its values vary in the window.
    pub misfits: Vec<f64>,
}

/// The points of one axis within `half_width` of `centre`. At an end of the grid, the window moves inwards.
fn window(coordinates: &[f64], centre: f64, half_width: f64) -> impl Iterator<Item = usize> + Clone + use<> {
    let (first, last) = (coordinates[0], coordinates[coordinates.len() - 1]);
    let centre = centre.min(last - half_width).max(first + half_width);
    let mut range: Range<usize> = coordinates.partition_point(|&x| x < centre - half_width)
        ..coordinates.partition_point(|&x| x <= centre + half_width);
    while range.len() < FEWEST_POINTS.min(coordinates.len()) {
        let distance = |index: Option<usize>| {
            index.and_then(|index| coordinates.get(index)).map_or(f64::MAX, |x| (x - centre).abs())
        };
        if distance(range.start.checked_sub(1)) < distance(Some(range.end)) { range.start -= 1 } else { range.end += 1 }
    }
    let count = range.len().min(MOST_POINTS);
    (0..count).map(move |index| range.start + (index * (range.len() - 1) + count / 2) / (count - 1).max(1))
}

/// The least-squares weights of the columns of `design` for each column of `values`, and each relative misfit.
fn least_squares(design: &DMatrix<f64>, values: &DMatrix<f64>) -> Option<(DMatrix<f64>, Vec<f64>)> {
    (design.nrows() >= VALUES_PER_UNKNOWN * design.ncols()).then_some(())?;
    let transposed = design.transpose();
    let mut normal = &transposed * design;
    normal.set_diagonal(&normal.diagonal().map(|entry| entry * (1.0 + RIDGE) + f64::MIN_POSITIVE));
    let factor = normal.cholesky()?;
    let mut weights = factor.solve(&(&transposed * values));
    // The normal equations lose half the digits, and one refinement wins them back.
    weights += factor.solve(&(&transposed * (values - design * &weights)));
    let misses = values - design * &weights;
    let misfit = |column: usize| {
        let variation = values.column(column).add_scalar(-values.column(column).mean()).norm();
        misses.column(column).norm() / variation.max(f64::MIN_POSITIVE)
    };
    Some((weights, (0..values.ncols()).map(misfit).collect()))
}

impl Patch {
    /// `None` if too few of the window's points have values, as happens within metal.
    pub fn fit(grid: &FieldGrid, basis: &Basis, centre: Point, half_width: f64) -> Option<Self> {
        iontwin_interrupt::checkpoint();
        let [xs, ys, zs] = [0, 1, 2].map(|axis| window(&grid.coordinates[axis], centre[axis], half_width));
        let cells =
            zs.flat_map(|z| ys.clone().map(move |y| [y, z])).flat_map(|[y, z]| xs.clone().map(move |x| [x, y, z]));
        let cells: Vec<[usize; 3]> = cells.filter(|&cell| grid.has_values(cell)).collect();
        let offsets: Vec<Point> = cells.iter().map(|&cell| grid.place(cell) - centre).collect();
        let length = offsets.iter().map(Point::amax).reduce(f64::max)?;
        let rows = offsets.iter().flat_map(|offset| polynomial::monomials(&(offset / length)));
        let monomials = DMatrix::from_row_iterator(cells.len(), TERMS, rows);
        let table = |columns: &[Vec<f64>]| {
            DMatrix::from_fn(cells.len(), columns.len(), |row, column| columns[column][grid.index(cells[row])])
        };

        let harmonic = &monomials * &basis.harmonic;
        let (weights, mut misfits) = least_squares(&harmonic, &table(&grid.electrodes))?;
        let gradient = |weights: &DMatrix<f64>| {
            let potential = &basis.harmonic * weights;
            DMatrix::from_columns(&DERIVATIVES.each_ref().map(|derivative| derivative * potential.column(0) / length))
        };
        let (rf, rf_misfit) = match &grid.rf {
            RfSamples::Potential(values) => {
                let (weights, misfit) = least_squares(&harmonic, &table(std::slice::from_ref(values)))?;
                (gradient(&weights), misfit)
            }
            RfSamples::Field(components) => {
                let mut design = DMatrix::zeros(3 * cells.len(), basis.harmonic.ncols());
                for (axis, derivative) in DERIVATIVES.iter().enumerate() {
                    design
                        .rows_mut(axis * cells.len(), cells.len())
                        .copy_from(&(&monomials * (derivative * &basis.harmonic) / length));
                }
                let stacked = DMatrix::from_column_slice(3 * cells.len(), 1, table(components).as_slice());
                let (weights, misfit) = least_squares(&design, &stacked)?;
                (gradient(&weights), misfit)
            }
            RfSamples::Square(values) => {
                let (weights, misfit) =
                    least_squares(&(&monomials * &basis.any), &table(std::slice::from_ref(values)))?;
                (&basis.any * weights, misfit)
            }
        };
        misfits.extend(rf_misfit);
        let mut coefficients = (&basis.harmonic * weights).resize_horizontally(grid.electrodes.len() + rf.ncols(), 0.0);
        coefficients.columns_mut(grid.electrodes.len(), rf.ncols()).copy_from(&rf);
        Some(Self { centre, length, coefficients, misfits })
    }

    /// One `column`'s function.
    pub fn at(&self, column: usize, place: &Point, parts: Parts) -> Local {
        let coefficients = &self.coefficients.as_slice()[column * TERMS..][..TERMS];
        let per_length = self.length.recip();
        let local = polynomial::evaluate(coefficients, &((place - self.centre) * per_length), parts);
        Local { gradient: local.gradient * per_length, hessian: local.hessian * per_length.powi(2), ..local }
    }
}
