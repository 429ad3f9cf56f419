//! Lines, bands and points.

use super::axes::{Axis, chart, pixel};
use super::canvas::{Canvas, svg};
use super::{Area, Data, Drawn, Figure, columns, font};
use iontwin_storage::Cell;
use plotters::prelude::*;
use std::collections::HashSet;

#[derive(Clone, Copy, PartialEq)]
enum Style {
    Line,
    Dashes,
    Band,
    Points,
}

struct Series {
    label: String,
    colour: RGBColor,
    style: Style,
    /// x, y and y's error.
    points: Vec<[f64; 3]>,
}

pub(crate) struct Plot {
    x: Axis,
    y: Axis,
    series: Vec<Series>,
    is_small: bool,
    /// Whether later series are cut to the ranges so far.
    is_framed: bool,
}

impl Plot {
    pub fn new(x_label: &str, y_label: &str) -> Self {
        Self { x: Axis::new(x_label), y: Axis::new(y_label), series: Vec::new(), is_small: false, is_framed: false }
    }

    /// Makes either axis logarithmic. It comes before any series.
    pub fn log(mut self, x: bool, y: bool) -> Self {
        (self.x.is_log, self.y.is_log) = (x, y);
        self
    }

    /// Labels only whole numbers along x.
    pub fn counted(mut self) -> Self {
        self.x.is_whole = true;
        self
    }

    pub fn small(self) -> Self {
        Self { is_small: true, ..self }
    }

    /// Keeps the ranges as they are now, if anything has been drawn.
    pub fn framed(self) -> Self {
        Self { is_framed: self.x.range.0 < self.x.range.1, ..self }
    }

    fn add(mut self, label: &str, colour: RGBColor, style: Style, xs: &[f64], ys: &[f64], errors: &[f64]) -> Self {
        let mut points: Vec<[f64; 3]> =
            xs.iter().zip(ys).enumerate().map(|(i, (&x, &y))| [x, y, errors.get(i).copied().unwrap_or(0.0)]).collect();
        points.retain(|[x, y, error]| (self.x.place(*x) + self.y.place(*y) + error).abs() < 1e100);
        if self.is_framed {
            points.retain(|[x, ..]| (self.x.range.0..=self.x.range.1).contains(&self.x.place(*x)));
        }
        for &[x, y, error] in points.iter().filter(|_| !self.is_framed) {
            self.x.include(x);
            [y - error, y + error].into_iter().for_each(|y| self.y.include(y));
        }
        self.series.push(Series { label: label.into(), colour, style, points });
        self
    }

    pub fn line(self, label: &str, colour: RGBColor, xs: &[f64], ys: &[f64]) -> Self {
        self.add(label, colour, Style::Line, xs, ys, &[])
    }

    pub fn dashes(self, label: &str, colour: RGBColor, xs: &[f64], ys: &[f64]) -> Self {
        self.add(label, colour, Style::Dashes, xs, ys, &[])
    }

    /// A line with a band of ± `errors`.
    pub fn band(self, label: &str, colour: RGBColor, xs: &[f64], ys: &[f64], errors: &[f64]) -> Self {
        self.add(label, colour, Style::Band, xs, ys, errors)
    }

    /// Points, with bars if there are `errors`.
    pub fn points(self, label: &str, colour: RGBColor, xs: &[f64], ys: &[f64], errors: &[f64]) -> Self {
        self.add(label, colour, Style::Points, xs, ys, errors)
    }

    /// Draws the legend above the axes, where it hides no data, and returns its height.
    fn legend(&self, area: &Area) -> Drawn<u32> {
        let (width, mut x, mut y) = (area.dim_in_pixel().0 as i32, 90, 22);
        let mut named = HashSet::new();
        for series in self.series.iter().filter(|series| !series.label.is_empty() && named.insert(&series.label)) {
            let length = 64 + area.estimate_text_size(&series.label, &font())?.0 as i32;
            if x + length > width && x > 90 {
                (x, y) = (90, y + 34);
            }
            let marks: &[(i32, i32, i32)] = match series.style {
                Style::Dashes => &[(0, 13, 2), (21, 34, 2)],
                Style::Points => &[(12, 22, 5)],
                _ => &[(0, 34, 2)],
            };
            marks.iter().try_for_each(|(from, to, half)| {
                area.draw(&Rectangle::new([(x + from, y - half), (x + to, y + half)], series.colour.filled()))
            })?;
            area.draw_text(&series.label, &font(), (x + 42, y - 13))?;
            x += length;
        }
        Ok(if x > 90 { y as u32 + 14 } else { 0 })
    }

    fn draw(&self, canvas: &Canvas) -> Drawn<()> {
        let (_, area) = canvas.root.split_vertically(self.legend(&canvas.root)?);
        let chart = chart(&area, &self.x, &self.y, (0.02, 0.06), true)?;
        let frame = chart.plotting_area().get_pixel_range();
        let at = |x: f64, y: f64| pixel(&chart, [self.x.place(x), self.y.place(y)]);
        for Series { colour, points, .. } in self.series.iter().filter(|series| series.style == Style::Band) {
            let upper = points.iter().map(|[x, y, error]| at(*x, y + error));
            canvas.band(&frame, upper.chain(points.iter().rev().map(|[x, y, error]| at(*x, y - error))), *colour);
        }
        for Series { colour, style, points, .. } in &self.series {
            if *style != Style::Points {
                canvas.curve(&frame, points.iter().map(|&[x, y, _]| at(x, y)), *colour, *style == Style::Dashes);
                continue;
            }
            let mut taken = HashSet::new();
            for &[x, y, error] in
                points.iter().filter(|&&[x, y, _]| taken.insert(at(x, y).map(|pixel| pixel as i32 / 2)))
            {
                let [middle, top, bottom] =
                    [y, y + error, y - error].map(|y| at(x, y)[1].clamp(frame.1.start.into(), frame.1.end.into()));
                canvas.dot([at(x, y)[0], middle], [top, bottom], *colour);
            }
        }
        Ok(())
    }
}

impl Figure for Plot {
    fn svg(&self) -> Drawn<String> {
        svg(if self.is_small { (760, 540) } else { (1000, 600) }, |canvas| self.draw(canvas))
    }

    fn data(&self) -> Data {
        /// A longer curve is thinned evenly. The result's own files have all of it.
        const MOST_POINTS: usize = 5000;
        let rows = self.series.iter().zip(1..).flat_map(|(Series { label, style, points, .. }, number)| {
            let name = if label.is_empty() { format!("curve {number}") } else { label.clone() };
            let has_errors = matches!(style, Style::Band | Style::Points) && points.iter().any(|point| point[2] > 0.0);
            points.iter().step_by(points.len().div_ceil(MOST_POINTS).max(1)).map(move |&[x, y, error]| {
                [
                    Cell::Text(name[..].into()),
                    Cell::Number(x),
                    Cell::Number(y),
                    if has_errors { Cell::Number(error) } else { Cell::Empty },
                ]
            })
        });
        columns(["curve", &self.x.label, &self.y.label, "error"], rows)
    }

    fn is_small(&self) -> bool {
        self.is_small
    }
}
