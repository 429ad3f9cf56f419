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
    let mut values: Vec<f64> = values.into_iter().collect();
    values.dedup();
    values.sort_unstable_by(f64::total_cmp);
    values.dedup();
    values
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
