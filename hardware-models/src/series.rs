//! Small helpers for lists of numbers.

/// Linear interpolation in increasing `xs`. Outside them the end values hold.
pub fn interpolate(xs: &[f64], ys: &[f64], x: f64) -> f64 {
    match xs.partition_point(|&known| known <= x) {
        0 => ys[0],
        after if after == xs.len() => ys[after - 1],
        after => ys[after - 1] + (ys[after] - ys[after - 1]) * (x - xs[after - 1]) / (xs[after] - xs[after - 1]),
    }
}

/// `count` evenly spaced values from `first` to `last`.
pub fn linspace(first: f64, last: f64, count: usize) -> Vec<f64> {
    (0..count).map(|index| first + (last - first) * index as f64 / (count.max(2) - 1) as f64).collect()
}

/// The different values, in order.
pub fn distinct(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let (mut found, mut next): (Vec<f64>, usize) = (Vec::new(), 0);
    for value in values {
        // A grid gives the same values over and over in the same order, and those need not be sorted.
        if let Some(known) = [next, 0, next.wrapping_sub(1)].into_iter().find(|&index| found.get(index) == Some(&value))
        {
            next = known + 1;
        } else {
            found.push(value);
            next = found.len();
        }
    }
    found.sort_unstable_by(f64::total_cmp);
    found.dedup();
    found
}

/// The value below which `fraction` of `values` lie, or 0 if there are none.
pub fn quantile(values: impl IntoIterator<Item = f64>, fraction: f64) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    let Some(last) = values.len().checked_sub(1) else { return 0.0 };
    *values.select_nth_unstable_by((fraction * last as f64).round() as usize, f64::total_cmp).1
}

/// The mean, or 0 if there are no values.
pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values.into_iter().fold((0.0, 0usize), |(sum, count), value| (sum + value, count + 1));
    sum / count.max(1) as f64
}

/// The root mean square, or 0 if there are no values.
pub fn rms(values: impl IntoIterator<Item = f64>) -> f64 {
    mean(values.into_iter().map(|value| value * value)).sqrt()
}

/// The largest magnitude, or 0 if there are no values.
pub fn largest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(0.0, |most, value| value.abs().max(most))
}

/// The least and the greatest value. They are +∞ and −∞ if there are none.
pub fn extent(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    values.into_iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), value| (low.min(value), high.max(value)))
}

/// The indices at which the magnitude is above `fraction` of the largest.
pub fn above_fraction_of_peak(values: &[f64], fraction: f64) -> Vec<usize> {
    let level = fraction * largest(values.iter().copied());
    (0..values.len()).filter(|&index| values[index].abs() > level).collect()
}

/// The cubic through evenly spaced `samples`, at a fractional `index`. Outside them the end values hold.
pub fn sample(samples: &[f64], index: f64) -> f64 {
    let index = index.clamp(0.0, (samples.len() - 1) as f64);
    let (node, x) = (index as usize, index.fract());
    if samples.len() < 4 || x == 0.0 {
        return samples[node];
    }
    let [a, b, c, d] = cubic_through(samples, node);
    a + x * (b + x * (c + x * d))
}

/// The cubic through the four samples around the interval that starts at `node`, as coefficients of its fraction.
pub fn cubic_through(samples: &[f64], node: usize) -> [f64; 4] {
    let first = node.saturating_sub(1).min(samples.len() - 4);
    let [y0, y1, y2, y3] = [0, 1, 2, 3].map(|i| samples[first + i]);
    let (d1, d2, d3) = (y1 - y0, y2 - 2.0 * y1 + y0, y3 - 3.0 * y2 + 3.0 * y1 - y0);
    let s = (node - first) as f64;
    [
        samples[node],
        d1 + d2 * (s - 0.5) + d3 * (3.0 * s * s - 6.0 * s + 2.0) / 6.0,
        (d2 + d3 * (s - 1.0)) / 2.0,
        d3 / 6.0,
    ]
}

/// The product of two polynomials, each from its constant term on.
pub fn polynomial_product(first: &[f64], second: &[f64]) -> Vec<f64> {
    let mut product = vec![0.0; first.len() + second.len() - 1];
    for (power, a) in first.iter().enumerate() {
        product[power..].iter_mut().zip(second).for_each(|(sum, b)| *sum += a * b);
    }
    product
}
