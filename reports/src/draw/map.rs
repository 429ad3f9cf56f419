//! A value over time and detuning, as colour.

use super::axes::{Axis, chart};
use super::{Area, Drawn, Figure, blend, font, png};
use iontwin_estimators::series::{distinct, extent, linspace};
use plotters::prelude::*;

const MOST_CELLS: usize = 240;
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

/// The colour of a `value`. A `range` that is symmetric about zero goes from blue to red.
pub(super) fn shade(range: (f64, f64), value: f64) -> RGBColor {
    blend(if range.0 == -range.1 { &BLUE_TO_RED } else { &VIRIDIS }, (value - range.0) / (range.1 - range.0))
}

pub(super) fn draw_bar(bar: &Area, label: &str, range: (f64, f64)) -> Drawn<()> {
    let [low, high] = [range.0, range.1].map(|end| iontwin_scenarios::significant(end).replace('-', "−"));
    let text = format!("{label}:  {low}");
    let left = 100 + bar.estimate_text_size(&text, &font())?.0 as i32;
    let right = bar.dim_in_pixel().0 as i32 - 45 - bar.estimate_text_size(&high, &font())?.0 as i32;
    bar.draw_text(&text, &font(), (90, 16))?;
    bar.draw_text(&high, &font(), (right + 10, 16))?;
    let value = |x: i32| range.0 + (range.1 - range.0) * f64::from(x - left) / f64::from(right - left);
    Ok((left..right)
        .try_for_each(|x| bar.draw(&Rectangle::new([(x, 18), (x + 1, 42)], shade(range, value(x)).filled())))?)
}

impl Map {
    fn draw(&self, root: &Area) -> Drawn<()> {
        self.points.first().ok_or("there are no rows")?;
        let (bar, area) = root.split_vertically(50);
        if self.lengths.is_empty() {
            self.draw_cells(&area)?
        } else {
            self.draw_strokes(&area)?
        }
        draw_bar(&bar, self.value_label, self.range)
    }

    fn draw_strokes(&self, area: &Area) -> Drawn<()> {
        let strokes = || {
            self.points
                .iter()
                .zip(&self.lengths)
                .map(|(&[x, y, value], length)| ([x - length / 2.0, x + length / 2.0], y, value))
        };
        let (mut across, mut up) = (Axis::new(self.x_label), Axis::new("detuning (MHz)"));
        across.range = extent(strokes().flat_map(|(ends, ..)| ends));
        up.range = extent(strokes().map(|(_, y, _)| y));
        chart(area, &across, &up, (0.0, 0.02), false)?.draw_series(strokes().map(|(ends, y, value)| {
            PathElement::new(ends.map(|x| (x, y)), shade(self.range, value).stroke_width(2))
        }))?;
        Ok(())
    }

    fn draw_cells(&self, area: &Area) -> Drawn<()> {
        let [across, up] =
            [0, 1].map(|axis| edges(distinct(self.points.iter().map(|point| point[axis])), self.points.len()));
        let mut cells = vec![(0.0, 0.0); across.len() * up.len()];
        for [x, y, value] in &self.points {
            let [i, j] = [(&across, x), (&up, y)]
                .map(|(edges, at)| edges.partition_point(|edge| edge <= at).clamp(1, edges.len() - 1) - 1);
            cells[i * up.len() + j] = (cells[i * up.len() + j].0 + value, cells[i * up.len() + j].1 + 1.0);
        }
        let axis = |label: &str, edges: &[f64]| Axis { range: (edges[0], edges[edges.len() - 1]), ..Axis::new(label) };
        let mut chart = chart(area, &axis(self.x_label, &across), &axis("detuning (MHz)", &up), (0.0, 0.0), false)?;
        chart.draw_series(cells.iter().enumerate().filter(|(_, cell)| cell.1 > 0.0).map(|(index, (sum, count))| {
            let (i, j) = (index / up.len(), index % up.len());
            Rectangle::new([(across[i], up[j]), (across[i + 1], up[j + 1])], shade(self.range, sum / count).filled())
        }))?;
        Ok(())
    }
}

impl Figure for Map {
    fn render(&self) -> Drawn<(&'static str, Vec<u8>)> {
        png((760, 620), |area| self.draw(area))
    }

    fn is_small(&self) -> bool {
        true
    }
}
