//! A value over time and detuning, as colour.

use super::axes::{Axis, chart};
use super::canvas::{Canvas, svg};
use super::{Area, Data, Drawn, Figure, blend, columns, font};
use iontwin_estimators::series::{distinct, extent, linspace};
use iontwin_storage::Cell;
use plotters::prelude::*;

const MOST_CELLS: usize = 240;
const Y_LABEL: &str = "detuning (MHz)";
const VIRIDIS: [(u8, u8, u8); 5] = [(68, 1, 84), (59, 82, 139), (33, 145, 140), (94, 201, 98), (253, 231, 37)];
const BLUE_TO_RED: [(u8, u8, u8); 3] = [(33, 102, 172), (247, 247, 247), (178, 24, 43)];

pub(crate) struct Map {
    /// Time, detuning in MHz, and the value.
    pub points: Vec<[f64; 3]>,
    /// For scattered windows: the length of each, which is drawn as a stroke about its time. Otherwise empty.
    pub lengths: Vec<f64>,
    pub x_label: &'static str,
    pub value_label: &'static str,
    /// The values at the ends of the colour bar. A range that is symmetric about zero is drawn from blue to red.
    pub range: (f64, f64),
}

/// The cells' edges: halfway between the values if they form a grid, and otherwise even.
fn edges(values: Vec<f64>, rows: usize) -> Vec<f64> {
    let (first, last) = (values[0], values[values.len() - 1]);
    if values.len() == 1 {
        return vec![first - 0.5, first + 0.5];
    } else if values.len() > MOST_CELLS {
        return linspace(first, last, (rows / values.len()).max(rows.isqrt() / 2).clamp(10, MOST_CELLS));
    }
    let inner = values.windows(2).map(|pair| (pair[0] + pair[1]) / 2.0);
    [1.5 * first - 0.5 * values[1]]
        .into_iter()
        .chain(inner)
        .chain([1.5 * last - 0.5 * values[values.len() - 2]])
        .collect()
}

fn cell_at(edges: &[f64], value: f64) -> usize {
    edges.partition_point(|&edge| edge <= value).clamp(1, edges.len() - 1) - 1
}

/// The cell in each of some equal parts of an axis: one for each cell if those are equal, and otherwise many.
fn even_cells(edges: &[f64]) -> Vec<usize> {
    const FINE: usize = 600;
    let (first, span, cells) = (edges[0], edges[edges.len() - 1] - edges[0], edges.len() - 1);
    let is_even = edges.array_windows().all(|[low, high]| ((high - low) * cells as f64 / span - 1.0).abs() < 0.01);
    let count = if is_even { cells } else { FINE };
    (0..count).map(|part| cell_at(edges, first + span * (part as f64 + 0.5) / count as f64)).collect()
}

/// The colour of a `value`. A `range` that is symmetric about zero goes from blue to red.
pub(super) fn shade(range: (f64, f64), value: f64) -> RGBColor {
    blend(if range.0 == -range.1 { &BLUE_TO_RED } else { &VIRIDIS }, (value - range.0) / (range.1 - range.0))
}

/// Draws the colour bar at the top, and gives the area below it.
pub(super) fn below_a_bar<'a>(canvas: &Canvas<'a>, label: &str, range: (f64, f64)) -> Drawn<Area<'a>> {
    const SHADES: usize = 200;
    let (bar, area) = canvas.root.split_vertically(50);
    let [low, high] = [range.0, range.1].map(|end| iontwin_scenarios::significant(end).replace('-', "−"));
    let text = format!("{label}: {low}");
    let left = 104 + bar.estimate_text_size(&text, &font())?.0 as i32;
    let right = bar.dim_in_pixel().0 as i32 - 45 - bar.estimate_text_size(&high, &font())?.0 as i32;
    bar.draw_text(&text, &font(), (90, 16))?;
    bar.draw_text(&high, &font(), (right + 10, 16))?;
    let values = linspace(range.0, range.1, SHADES);
    canvas.cells(&(left..right, 16..40), [SHADES, 1], |column, _| shade(range, values[column]))?;
    Ok(area)
}

impl Map {
    fn draw(&self, canvas: &Canvas) -> Drawn<()> {
        self.points.first().ok_or("there are no rows")?;
        let area = below_a_bar(canvas, self.value_label, self.range)?;
        if self.lengths.is_empty() { self.draw_cells(canvas, &area) } else { self.draw_strokes(&area) }
    }

    fn draw_strokes(&self, area: &Area) -> Drawn<()> {
        let strokes = || {
            self.points
                .iter()
                .zip(&self.lengths)
                .map(|(&[x, y, value], length)| ([x - length / 2.0, x + length / 2.0], y, value))
        };
        let (mut across, mut up) = (Axis::new(self.x_label), Axis::new(Y_LABEL));
        across.range = extent(strokes().flat_map(|(ends, ..)| ends));
        up.range = extent(strokes().map(|(_, y, _)| y));
        chart(area, &across, &up, (0.0, 0.02), false)?.draw_series(strokes().map(|(ends, y, value)| {
            PathElement::new(ends.map(|x| (x, y)), shade(self.range, value).stroke_width(2))
        }))?;
        Ok(())
    }

    /// The cells' edges along both axes, and the mean of each that has rows, column by column.
    fn cells(&self) -> ([Vec<f64>; 2], Vec<Option<f64>>) {
        let [across, up] =
            [0, 1].map(|axis| edges(distinct(self.points.iter().map(|point| point[axis])), self.points.len()));
        let mut sums = vec![(0.0, 0.0); across.len() * up.len()];
        for &[x, y, value] in &self.points {
            let sum = &mut sums[cell_at(&across, x) * up.len() + cell_at(&up, y)];
            *sum = (sum.0 + value, sum.1 + 1.0);
        }
        ([across, up], sums.into_iter().map(|(sum, count)| (count > 0.0).then(|| sum / count)).collect())
    }

    fn draw_cells(&self, canvas: &Canvas, area: &Area) -> Drawn<()> {
        let ([across, up], means) = self.cells();
        let axis = |label: &str, edges: &[f64]| Axis { range: (edges[0], edges[edges.len() - 1]), ..Axis::new(label) };
        let chart = chart(area, &axis(self.x_label, &across), &axis(Y_LABEL, &up), (0.0, 0.0), false)?;
        let [columns, rows] = [&across, &up].map(|edges| even_cells(edges));
        canvas.cells(&chart.plotting_area().get_pixel_range(), [columns.len(), rows.len()], |column, row| {
            means[columns[column] * up.len() + rows[row]].map_or(WHITE, |mean| shade(self.range, mean))
        })
    }
}

impl Figure for Map {
    fn svg(&self) -> Drawn<String> {
        svg((760, 620), |canvas| self.draw(canvas))
    }

    fn data(&self) -> Data {
        if !self.lengths.is_empty() || self.points.is_empty() {
            let rows = self
                .points
                .iter()
                .zip(&self.lengths)
                .map(|(&[x, y, value], &length)| [x, length, y, value].map(Cell::Number));
            return columns([self.x_label, "length (µs)", Y_LABEL, self.value_label], rows);
        }
        let ([across, up], means) = self.cells();
        // On a grid a cell has the place of its rows, and otherwise that of its middle.
        let places = |axis: usize, edges: &[f64]| {
            let own = distinct(self.points.iter().map(|point| point[axis]));
            if own.len() <= MOST_CELLS {
                own
            } else {
                edges.array_windows().map(|[low, high]| (low + high) / 2.0).collect()
            }
        };
        let (xs, ys) = (places(0, &across), places(1, &up));
        let row = |(index, mean): (usize, Option<f64>)| {
            mean.map(|mean| [xs[index / up.len()], ys[index % up.len()], mean].map(Cell::Number))
        };
        columns([self.x_label, Y_LABEL, self.value_label], means.into_iter().enumerate().filter_map(row))
    }

    fn is_small(&self) -> bool {
        true
    }
}
