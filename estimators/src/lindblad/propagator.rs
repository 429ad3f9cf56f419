//! The affine map exp(Lt) on the Bloch ball, with its exact derivatives by the generator's twelve entries.

/// The generator's entries, row by row: three of the matrix, then one of the offset.
pub(super) const ENTRIES: usize = 12;

/// r ↦ `value`·(r, 1).
#[derive(Clone, Copy, Debug)]
pub(super) struct Map {
    pub value: [[f64; 4]; 3],
    pub slopes: [[[f64; ENTRIES]; 4]; 3],
}

impl Map {
    pub fn identity() -> Self {
        Self {
            value: std::array::from_fn(|i| std::array::from_fn(|j| f64::from(i == j))),
            slopes: [[[0.0; ENTRIES]; 4]; 3],
        }
    }

    /// This map applied after `first`.
    pub fn after(&self, first: &Self) -> Self {
        let mut product = Self { value: [[0.0; 4]; 3], slopes: [[[0.0; ENTRIES]; 4]; 3] };
        for i in 0..3 {
            (product.value[i][3], product.slopes[i][3]) = (self.value[i][3], self.slopes[i][3]);
            for j in 0..4 {
                for k in 0..3 {
                    let (left, right) = (self.value[i][k], first.value[k][j]);
                    product.value[i][j] += left * right;
                    for entry in 0..ENTRIES {
                        product.slopes[i][j][entry] +=
                            self.slopes[i][k][entry] * right + left * first.slopes[k][j][entry];
                    }
                }
            }
        }
        product
    }

    /// exp(`generator`·`time`), by scaling, a Taylor series and squaring.
    pub fn exp(generator: &[f64; ENTRIES], time: f64) -> Self {
        const TERMS: u32 = 10;
        let size = generator.iter().map(|entry| entry * entry).sum::<f64>().sqrt() * time;
        let squarings = (size / 0.3).log2().ceil().clamp(0.0, 60.0) as i32;
        let mut map = Self::identity();
        for term in (1..=TERMS).rev() {
            // Horner's rule: I + (L·step/term)·map.
            let step = time * 0.5f64.powi(squarings) / f64::from(term);
            let mut factor = Self { value: [[0.0; 4]; 3], ..Self::identity() };
            for (entry, (i, j)) in (0..ENTRIES).map(|entry| (entry, (entry / 4, entry % 4))) {
                (factor.value[i][j], factor.slopes[i][j][entry]) = (generator[entry] * step, step);
            }
            map = factor.after(&map);
            (0..3).for_each(|i| map.value[i][i] += 1.0);
        }
        (0..squarings).fold(map, |map, _| map.after(&map))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nalgebra::Matrix4;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..Default::default() })]
        #[test]
        fn matches_a_pade_exponential_and_its_finite_differences(generator in prop::array::uniform12(-1.0..1.0f64), entry in 0..ENTRIES, time in 0.0..3.0f64) {
            let pade = |change: f64| {
                let at = |index: usize| generator.get(index).map_or(0.0, |value: &f64| value + change * f64::from(index == entry));
                (Matrix4::from_fn(|i, j| at(4 * i + j)) * time).exp()
            };
            let (map, slope) = (Map::exp(&generator, time), (pade(1e-6) - pade(-1e-6)) / 2e-6);
            for (i, j) in (0..ENTRIES).map(|index| (index / 4, index % 4)) {
                prop_assert!((map.value[i][j] - pade(0.0)[(i, j)]).abs() < 1e-10 * pade(0.0).norm());
                prop_assert!((map.slopes[i][j][entry] - slope[(i, j)]).abs() < 1e-7 * pade(0.0).norm());
            }
        }
    }
}
