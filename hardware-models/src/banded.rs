//! Symmetric positive definite band matrices, whose factorisation takes time linear in their size.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f64x4, f64x8};
use std::sync::Arc;

/// The lower band of a symmetric matrix, stored row by row. Its width may change along the diagonal.
#[derive(Clone, Debug)]
pub struct BandMatrix {
    /// For each row, the first column of its band, and where its diagonal entry is stored.
    rows: Arc<[(usize, usize)]>,
    entries: Vec<f64>,
}

/// The Cholesky factor of a [`BandMatrix`].
#[derive(Clone, Debug)]
pub struct BandCholesky(BandMatrix);

impl BandMatrix {
    /// A zero matrix with `width` diagonals below the main one.
    pub fn zeros(size: usize, width: usize) -> Self {
        Self::with_profile((0..size).map(|row| row.saturating_sub(width)))
    }

    /// A zero matrix whose rows begin at these columns, which must not decrease.
    pub fn with_profile(firsts: impl Iterator<Item = usize>) -> Self {
        let mut stored = 0;
        let place = |(row, first): (usize, usize)| {
            stored += row - first + 1;
            (first, stored - 1)
        };
        Self { rows: firsts.enumerate().map(place).collect(), entries: vec![0.0; stored] }
    }

    /// The number of rows.
    pub fn size(&self) -> usize {
        self.rows.len()
    }

    /// The number of entries in its band.
    pub fn stored(&self) -> usize {
        self.entries.len()
    }

    fn index(&self, row: usize, column: usize) -> usize {
        self.rows[row].1 + column - row
    }

    /// The entry at `row` ≥ `column`, which must lie in the band.
    pub fn entry(&mut self, row: usize, column: usize) -> &mut f64 {
        let index = self.index(row, column);
        &mut self.entries[index]
    }

    /// The first column of the band in `row`, and the entries from there to the diagonal.
    pub fn row(&self, row: usize) -> (usize, &[f64]) {
        let (first, diagonal) = self.rows[row];
        (first, &self.entries[diagonal + first - row..=diagonal])
    }

    /// The diagonal entry of a `row`.
    pub fn diagonal(&self, row: usize) -> f64 {
        self.entries[self.rows[row].1]
    }

    /// The entries of [`BandMatrix::row`], to change.
    pub fn row_mut(&mut self, row: usize) -> (usize, &mut [f64]) {
        let (first, diagonal) = self.rows[row];
        (first, &mut self.entries[diagonal + first - row..=diagonal])
    }

    /// Adds `weight`·aaᵀ, where a holds `values` from `first` on.
    pub fn add_square(&mut self, first: usize, values: &[f64], weight: f64) {
        for (i, a) in values.iter().enumerate() {
            let start = self.index(first + i, first);
            self.entries[start..=start + i].iter_mut().zip(values).for_each(|(entry, b)| *entry += weight * a * b);
        }
    }

    /// Factorises, or gives `None` if the matrix is not positive definite.
    pub fn cholesky(mut self) -> Option<BandCholesky> {
        dispatch!(Level::new(), simd => self.factorise(simd))?;
        Some(BandCholesky(self))
    }

    #[inline(always)]
    fn factorise<S: Simd>(&mut self, simd: S) -> Option<()> {
        /// Each entry of a row waits for the one before it, so this many rows are worked on in turn.
        const ROWS: usize = 8;
        let mut inverse_diagonal = vec![0.0; self.size()];
        for top in (0..self.size()).step_by(ROWS) {
            let end = (top + ROWS).min(self.size());
            for column in self.rows[top].0..end {
                for row in top.max(column)..end {
                    let first = self.rows[row].0;
                    let Some(count) = column.checked_sub(first) else { break };
                    let (a, b) = (self.index(row, first), self.index(column, first));
                    let rest =
                        self.entries[a + count] - dot(simd, &self.entries[a..a + count], &self.entries[b..b + count]);
                    if column < row {
                        self.entries[a + count] = rest * inverse_diagonal[column];
                    } else if rest > 0.0 && rest.is_finite() {
                        self.entries[a + count] = rest.sqrt();
                        inverse_diagonal[row] = rest.sqrt().recip();
                    } else {
                        return None;
                    }
                }
            }
        }
        Some(())
    }
}

/// The rows that share a SIMD vector.
const PANEL: usize = 8;

impl BandMatrix {
    /// As [`BandMatrix::cholesky`], but faster. Its last digits differ, and with them a design's DAC codes,
    /// so the designs in which no limit binds keep to the other.
    pub fn cholesky_by_panels(mut self) -> Option<BandCholesky> {
        dispatch!(Level::new(), simd => self.factorise_panels(simd))?;
        Some(BandCholesky(self))
    }

    /// Lᵢⱼ = (Aᵢⱼ − Σₖ Lᵢₖ·Lⱼₖ)/Lⱼⱼ, for eight rows i at once.
    #[inline(always)]
    fn factorise_panels<S: Simd>(&mut self, simd: S) -> Option<()> {
        // The panel has those rows' entries column by column, from `left` on, and zeros outside the band.
        let mut panel: Vec<f64x8<S>> = Vec::new();
        for top in (0..self.size()).step_by(PANEL) {
            let (left, end) = (self.rows[top].0, (top + PANEL).min(self.size()));
            panel.clear();
            panel.resize(end - left, f64x8::splat(simd, 0.0));
            for (lane, row) in (top..end).enumerate() {
                let (first, entries) = self.row(row);
                panel[first - left..].iter_mut().zip(entries).for_each(|(column, &entry)| column[lane] = entry);
            }
            for column in left..end {
                let (done, rest) = panel.split_at_mut(column - left);
                let (remainder, diagonal) = if column < top {
                    let (first, entries) = self.row(column);
                    (rest[0] - combination(simd, done, entries[left - first..].iter().copied()), self.diagonal(column))
                } else {
                    let remainder = rest[0] - combination(simd, done, done.iter().map(|earlier| earlier[column - top]));
                    (remainder, remainder[column - top].sqrt())
                };
                (diagonal > 0.0 && diagonal.is_finite()).then_some(())?;
                rest[0] = remainder * diagonal.recip();
            }
            for (lane, row) in (top..end).enumerate() {
                let (first, entries) = self.row_mut(row);
                entries.iter_mut().zip(&panel[first - left..]).for_each(|(entry, column)| *entry = column[lane]);
            }
        }
        Some(())
    }
}

/// Σ `columns`·`factors`, in two running sums, so that neither waits for the other.
#[inline(always)]
fn combination<S: Simd>(simd: S, columns: &[f64x8<S>], factors: impl Iterator<Item = f64>) -> f64x8<S> {
    let (mut sum, mut other) = (f64x8::splat(simd, 0.0), f64x8::splat(simd, 0.0));
    for (&column, factor) in columns.iter().zip(factors) {
        (sum, other) = (other, sum + column * factor);
    }
    sum + other
}

impl BandCholesky {
    /// Solves the factorised system in place.
    pub fn solve(&self, x: &mut [f64]) {
        dispatch!(Level::new(), simd => self.substitute(simd, x));
    }

    #[inline(always)]
    fn substitute<S: Simd>(&self, simd: S, x: &mut [f64]) {
        for row in 0..self.0.size() {
            let (first, entries) = self.0.row(row);
            x[row] = (x[row] - dot(simd, &entries[..row - first], &x[first..row])) / entries[row - first];
        }
        for row in (0..self.0.size()).rev() {
            let (first, entries) = self.0.row(row);
            let solved = x[row] / entries[row - first];
            x[row] = solved;
            x[first..row].iter_mut().zip(entries).for_each(|(x, entry)| *x -= entry * solved);
        }
    }

    /// The logarithm of the factorised matrix's determinant.
    pub fn ln_determinant(&self) -> f64 {
        (0..self.0.size()).map(|row| 2.0 * self.0.entries[self.0.index(row, row)].ln()).sum()
    }
}

/// Four running sums, whatever the processor, so that the result is the same to its last digit.
#[inline(always)]
fn dot<S: Simd>(simd: S, a: &[f64], b: &[f64]) -> f64 {
    let ((a_chunks, a_rest), (b_chunks, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let mut sums = f64x4::splat(simd, 0.0);
    for (a, b) in a_chunks.iter().zip(b_chunks) {
        sums += f64x4::from_slice(simd, a) * f64x4::from_slice(simd, b);
    }
    (sums[0] + sums[1]) + (sums[2] + sums[3]) + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::{DMatrix, DVector};
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn agrees_with_a_dense_solve(rows in prop::collection::vec(prop::array::uniform7(-1.0..1.0f64), 1..30)) {
            let size = rows.len() + 6;
            let (mut band, mut dense) = (BandMatrix::zeros(size, 6), DMatrix::identity(size, size));
            (0..size).for_each(|i| *band.entry(i, i) = 1.0);
            for (first, row) in rows.iter().enumerate() {
                band.add_square(first, row, 2.0);
                let mut full = DVector::zeros(size);
                full.rows_mut(first, 7).copy_from_slice(row);
                dense += 2.0 * &full * full.transpose();
            }
            let rhs = DVector::from_fn(size, |i, _| (i as f64).cos());
            for factorise in [BandMatrix::cholesky, BandMatrix::cholesky_by_panels] {
                let (mut x, factor) = (rhs.clone(), factorise(band.clone()).unwrap());
                factor.solve(x.as_mut_slice());
                prop_assert!((&dense * x - &rhs).norm() < 1e-10);
                prop_assert!((factor.ln_determinant() - dense.determinant().ln()).abs() < 1e-9);
                let mut indefinite = band.clone();
                *indefinite.entry(size / 2, size / 2) = -1.0;
                prop_assert!(factorise(indefinite).is_none());
            }
        }
    }
}
