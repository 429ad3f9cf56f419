//! Polynomials in x, y and z, and the harmonic ones among them.

use crate::space::{Local, Parts, Point};
use nalgebra::{DMatrix, Matrix3, Vector3};

/// The highest degree. Its error falls as the seventh power of a window's size.
pub(super) const DEGREE: usize = 6;
/// The number of monomials up to it.
pub(super) const TERMS: usize = (DEGREE + 1) * (DEGREE + 2) * (DEGREE + 3) / 6;

/// The powers of x, y and z in each monomial, in the order in which Horner's rule takes them.
pub(super) fn powers() -> impl Iterator<Item = [usize; 3]> {
    (0..=DEGREE)
        .rev()
        .flat_map(|z| (0..=DEGREE - z).rev().flat_map(move |y| (0..=DEGREE - z - y).rev().map(move |x| [x, y, z])))
}

fn index_of(wanted: [usize; 3]) -> usize {
    powers().position(|powers| powers == wanted).expect("the degree is within the highest")
}

/// Each monomial's value.
pub(super) fn monomials(at: &Point) -> impl Iterator<Item = f64> + use<> {
    let table: [[f64; DEGREE + 1]; 3] =
        std::array::from_fn(|axis| std::array::from_fn(|power| at[axis].powi(power as i32)));
    powers().map(move |[x, y, z]| table[0][x] * table[1][y] * table[2][z])
}

/// The matrix that takes coefficients to those of the derivative along an `axis`.
pub(super) fn derivative(axis: usize) -> DMatrix<f64> {
    let mut matrix = DMatrix::zeros(TERMS, TERMS);
    for (column, mut powers) in powers().enumerate().filter(|(_, powers)| powers[axis] > 0) {
        powers[axis] -= 1;
        matrix[(index_of(powers), column)] = (powers[axis] + 1) as f64;
    }
    matrix
}

/// The coefficients of a basis of the harmonic polynomials up to `degree`, as columns.
///
/// Each starts from a monomial p in which the coordinate w along `axis` has the power 0 or 1. Laplace's equation then
/// fixes the rest: Σₖ (−1)ᵏ·w²ᵏ·Δᵏp/(2k)!, or over (2k + 1)!, with Δ the Laplacian across that axis.
pub(super) fn harmonics(degree: usize, axis: usize) -> DMatrix<f64> {
    let across: DMatrix<f64> = (0..3).filter(|&other| other != axis).map(|other| derivative(other).pow(2)).sum();
    let mut twice_integrated = DMatrix::zeros(TERMS, TERMS);
    for (column, mut powers) in powers().enumerate().filter(|(_, powers)| powers.iter().sum::<usize>() + 2 <= DEGREE) {
        powers[axis] += 2;
        twice_integrated[(index_of(powers), column)] = 1.0 / (powers[axis] * (powers[axis] - 1)) as f64;
    }
    let next_term = -twice_integrated * across;
    let starts = selection(|powers| powers[axis] < 2 && powers.iter().sum::<usize>() <= degree);
    std::iter::successors(Some(starts), |term| Some(&next_term * term)).take(DEGREE / 2 + 1).sum()
}

/// The same for the monomials that are `wanted`.
pub(super) fn selection(wanted: impl Fn([usize; 3]) -> bool) -> DMatrix<f64> {
    let chosen: Vec<usize> =
        powers().enumerate().filter(|&(_, powers)| wanted(powers)).map(|(index, _)| index).collect();
    DMatrix::identity(TERMS, TERMS).select_columns(&chosen)
}

/// A value with its first derivative and half its second, as Horner's rule carries them.
type Horner = [f64; 3];

fn advance([value, slope, half_bend]: Horner, x: f64, coefficient: f64) -> Horner {
    [value * x + coefficient, slope * x + value, half_bend * x + slope]
}

/// The polynomial with these `coefficients`.
pub(super) fn evaluate(coefficients: &[f64], at: &Point, parts: Parts) -> Local {
    let mut rest = coefficients;
    // The names say which derivatives by x and y each sum holds. Its entries then count those by the next coordinate.
    let [mut plain, mut by_x, mut by_y, mut by_xx, mut by_xy, mut by_yy] = [[0.0; 3]; 6];
    for left in 0..=DEGREE {
        let mut in_y = [[0.0; 3]; 3];
        for count in 1..=left + 1 {
            let own;
            (own, rest) = rest.split_at(count);
            let in_x = own.iter().fold([0.0; 3], |sum, &coefficient| advance(sum, at.x, coefficient));
            in_y = std::array::from_fn(|order| advance(in_y[order], at.y, in_x[order]));
        }
        plain = advance(plain, at.z, in_y[0][0]);
        by_x = advance(by_x, at.z, in_y[1][0]);
        by_y = advance(by_y, at.z, in_y[0][1]);
        if parts == Parts::All {
            by_xx = advance(by_xx, at.z, 2.0 * in_y[2][0]);
            by_xy = advance(by_xy, at.z, in_y[1][1]);
            by_yy = advance(by_yy, at.z, 2.0 * in_y[0][2]);
        }
    }
    let hessian = [[by_xx[0], by_xy[0], by_x[1]], [by_xy[0], by_yy[0], by_y[1]], [by_x[1], by_y[1], 2.0 * plain[2]]];
    Local { potential: plain[0], gradient: Vector3::new(by_x[0], by_y[0], plain[1]), hessian: Matrix3::from(hessian) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::DVector;

    #[test]
    fn the_basis_is_harmonic_and_horner_agrees_with_the_monomials() {
        let (basis, at) = (harmonics(DEGREE, 1), Point::new(0.3, -0.7, 0.5));
        assert_eq!((basis.ncols(), basis.rank(1e-9)), (49, 49));
        let coefficients = basis * DVector::from_fn(49, |row, _| (row as f64).cos());
        let value = |of: &DVector<f64>| monomials(&at).zip(of).map(|(monomial, weight)| monomial * weight).sum::<f64>();
        let local = evaluate(coefficients.as_slice(), &at, Parts::All);
        assert!(local.hessian.trace().abs() < 1e-12 && (local.potential - value(&coefficients)).abs() < 1e-12);
        for (i, j) in (0..3).flat_map(|i| (0..3).map(move |j| (i, j))) {
            let slope = derivative(i) * &coefficients;
            assert!((local.gradient[i] - value(&slope)).abs() < 1e-12);
            assert!((local.hessian[(i, j)] - value(&(derivative(j) * slope))).abs() < 1e-11);
        }
    }
}
