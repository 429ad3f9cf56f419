//! Vector algebra on eight tracks or rows at once.
//!
//! Everything is inlined and free of closures, so that it takes on the instruction set chosen at run time.

use super::block::Lanes;
use super::schedule::{Step, Turn};
use fearless_simd::{f64x8, prelude::*};

pub(super) type Number<S> = f64x8<S>;
pub(super) type Vector<S> = [Number<S>; 3];

/// Up to this angle in one step, the series below are good to 1e-8.
pub(super) const LARGEST_ANGLE: f64 = 4.0;
const SERIES_TERMS: usize = 10;
/// Up to this one, fewer terms are as good.
pub(super) const SMALL_ANGLE: f64 = 1.6;
const FEWER_TERMS: usize = 6;

/// The coefficients (−1)ⁿ/(2n + `first`)!.
const fn series(first: usize) -> [f64; SERIES_TERMS] {
    let (mut coefficients, mut value, mut n) = ([0.0; SERIES_TERMS], if first == 2 { 0.5 } else { 1.0 / 6.0 }, 0);
    while n < SERIES_TERMS {
        coefficients[n] = value;
        value /= -(((2 * n + first + 1) * (2 * n + first + 2)) as f64);
        n += 1;
    }
    coefficients
}

#[inline(always)]
pub(super) fn load<S: Simd>(simd: S, lanes: &Lanes) -> Number<S> {
    Number::load_array_ref(simd, lanes)
}

#[inline(always)]
pub(super) fn load_vector<S: Simd>(simd: S, lanes: &[Lanes; 3]) -> Vector<S> {
    [load(simd, &lanes[0]), load(simd, &lanes[1]), load(simd, &lanes[2])]
}

#[inline(always)]
pub(super) fn dot<S: Simd>(a: &Vector<S>, b: &Vector<S>) -> Number<S> {
    a[2].mul_add(b[2], a[1].mul_add(b[1], a[0] * b[0]))
}

#[inline(always)]
pub(super) fn cross<S: Simd>(a: &Vector<S>, b: &Vector<S>) -> Vector<S> {
    [a[1].mul_sub(b[2], a[2] * b[1]), a[2].mul_sub(b[0], a[0] * b[2]), a[0].mul_sub(b[1], a[1] * b[0])]
}

/// The matrix with these `rows`, times `v`.
#[inline(always)]
pub(super) fn apply<S: Simd>(rows: &[Vector<S>; 3], v: &Vector<S>) -> Vector<S> {
    [dot(&rows[0], v), dot(&rows[1], v), dot(&rows[2], v)]
}

#[inline(always)]
pub(super) fn add_scaled<S: Simd>(sum: &mut Vector<S>, v: &Vector<S>, factor: Number<S>) {
    *sum = [v[0].mul_add(factor, sum[0]), v[1].mul_add(factor, sum[1]), v[2].mul_add(factor, sum[2])];
}

/// Shrinks x and y, as dephasing does.
#[inline(always)]
pub(super) fn shrink<S: Simd>(v: &mut Vector<S>, factor: Number<S>) {
    *v = [v[0] * factor, v[1] * factor, v[2]];
}

/// The natural logarithm of positive, normal numbers, to 1e-14.
#[inline(always)]
pub(super) fn ln<S: Simd>(x: Number<S>) -> Number<S> {
    const MANTISSA: u64 = (1 << 52) - 1;
    const ROOT_HALF: u64 = std::f64::consts::FRAC_1_SQRT_2.to_bits();
    const TWO_TO_52: f64 = (1u64 << 52) as f64;
    // Splits x into 2ⁿ·m with m between √½ and √2, and sums the series of 2·atanh((m − 1)/(m + 1)).
    let shifted = x.to_bits() + (1f64.to_bits() - ROOT_HALF);
    let exponent = Number::from_bits((shifted >> 52u32) | TWO_TO_52.to_bits()) - (TWO_TO_52 + 1023.0);
    let mantissa = Number::from_bits((shifted & MANTISSA) + ROOT_HALF);
    let s = (mantissa - 1.0) / (mantissa + 1.0);
    let (square, mut sum) = (s * s, Number::splat(x.simd, 2.0 / 17.0));
    for odd in [15.0, 13.0, 11.0, 9.0, 7.0, 5.0, 3.0, 1.0] {
        sum = sum.mul_add(square, 2.0 / odd);
    }
    exponent.mul_add(std::f64::consts::LN_2, s * sum)
}

/// A rotation of each lane by its own vector θ.
#[derive(Clone, Copy)]
pub(super) struct Spin<S: Simd> {
    vector: Vector<S>,
    square: Number<S>,
    /// (1 − cos θ)/θ².
    even: Number<S>,
    /// (θ − sin θ)/θ³.
    odd: Number<S>,
}

impl<S: Simd> Spin<S> {
    #[inline(always)]
    pub fn new(vector: Vector<S>) -> Self {
        Self::summed::<SERIES_TERMS>(vector)
    }

    /// The same for a rotation below [`SMALL_ANGLE`].
    #[inline(always)]
    pub fn small(vector: Vector<S>) -> Self {
        Self::summed::<FEWER_TERMS>(vector)
    }

    #[inline(always)]
    fn summed<const TERMS: usize>(vector: Vector<S>) -> Self {
        const EVEN: [f64; SERIES_TERMS] = series(2);
        const ODD: [f64; SERIES_TERMS] = series(3);
        let square = dot(&vector, &vector);
        let (mut even, mut odd) =
            (Number::splat(square.simd, EVEN[TERMS - 1]), Number::splat(square.simd, ODD[TERMS - 1]));
        for n in (0..TERMS - 1).rev() {
            (even, odd) = (even.mul_add(square, EVEN[n]), odd.mul_add(square, ODD[n]));
        }
        Self { vector, square, even, odd }
    }

    /// v + `once`·θ × v + `twice`·θ × (θ × v).
    #[inline(always)]
    fn series_on(&self, v: &Vector<S>, once: Number<S>, twice: Number<S>) -> Vector<S> {
        let (mut sum, crossed) = (*v, cross(&self.vector, v));
        add_scaled(&mut sum, &crossed, once);
        add_scaled(&mut sum, &cross(&self.vector, &crossed), twice);
        sum
    }

    /// Turns `v` forwards if `sense` is 1, and back if it is −1.
    #[inline(always)]
    pub fn turn(&self, v: &Vector<S>, sense: f64) -> Vector<S> {
        self.series_on(v, (-self.odd).mul_add(self.square, 1.0) * sense, self.even)
    }

    /// Jᵀ·`v`, with J as in [`Spin::transposed_jacobian`].
    #[inline(always)]
    pub fn through_jacobian(&self, v: &Vector<S>) -> Vector<S> {
        self.series_on(v, -self.even, self.odd)
    }

    /// The rows of (1 − `outer`·θ²)·I + `skew`·[θ]× + `outer`·θθᵀ.
    #[inline(always)]
    fn rodrigues(&self, skew: Number<S>, outer: Number<S>) -> [Vector<S>; 3] {
        let [x, y, z] = self.vector;
        let (diagonal, ox, oy, oz) = ((-outer).mul_add(self.square, 1.0), outer * x, outer * y, outer * z);
        let (sx, sy, sz) = (skew * x, skew * y, skew * z);
        [
            [ox.mul_add(x, diagonal), ox.mul_sub(y, sz), ox.mul_add(z, sy)],
            [ox.mul_add(y, sz), oy.mul_add(y, diagonal), oy.mul_sub(z, sx)],
            [ox.mul_sub(z, sy), oy.mul_add(z, sx), oz.mul_add(z, diagonal)],
        ]
    }

    #[inline(always)]
    pub fn matrix(&self) -> [Vector<S>; 3] {
        self.rodrigues((-self.odd).mul_add(self.square, 1.0), self.even)
    }

    /// The transpose of J, where changing the rotation vector by d adds the small rotation J·d after the step.
    #[inline(always)]
    pub fn transposed_jacobian(&self) -> [Vector<S>; 3] {
        self.rodrigues(-self.even, self.odd)
    }
}

/// One step's rotation of each track.
pub(super) struct Rotation<S: Simd> {
    /// 1 in the lanes whose drive is on, and 0 in the others.
    pub is_on: Number<S>,
    pub spin: Spin<S>,
}

impl<S: Simd> Rotation<S> {
    #[inline(always)]
    pub fn new(simd: S, step: &Step, turn: &Turn, detuning: Number<S>, start: Number<S>) -> Self {
        let is_on = start.simd_lt(step.end).select(Number::splat(simd, 1.0), Number::splat(simd, 0.0));
        let mut vector = [is_on; 3];
        for axis in 0..3 {
            vector[axis] *= detuning.mul_add(turn.per_detuning[axis], turn.fixed[axis]);
        }
        Self { is_on, spin: Spin::new(vector) }
    }

    /// `factor` in the lanes that are on, and 1 in the others.
    #[inline(always)]
    pub fn where_on(&self, factor: f64) -> Number<S> {
        self.is_on.mul_add(factor - 1.0, 1.0)
    }
}
