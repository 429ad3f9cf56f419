//! Lines, bands and points.

use super::axes::{Axis, chart};
use super::{Area, Drawn, Figure, font, png};
use plotters::prelude::*;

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
        for series in self.series.iter().filter(|series| !series.label.is_empty()) {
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

    fn draw(&self, root: &Area) -> Drawn<()> {
        let (_, area) = root.split_vertically(self.legend(root)?);
        let chart = chart(&area, &self.x, &self.y, (0.02, 0.06), true)?;
        let up = chart.y_range();
        let pixel = |x: f64, y: f64| chart.backend_coord(&(self.x.place(x), self.y.place(y).max(up.start).min(up.end)));
        let dot = |(x, y): (i32, i32), colour: RGBColor| {
            root.draw(&Rectangle::new([(x - 1, y - 1), (x + 2, y + 2)], colour.filled()))
        };
        for Series { colour, points, .. } in
            self.series.iter().filter(|series| series.style == Style::Band && series.points.len() > 1)
        {
            let upper = points.iter().map(|[x, y, error]| pixel(*x, y + error));
            root.draw(&Polygon::new(
                upper.chain(points.iter().rev().map(|[x, y, error]| pixel(*x, y - error))).collect::<Vec<_>>(),
                colour.mix(0.25),
            ))?;
        }
        for Series { colour, style, points, .. } in &self.series {
            if *style == Style::Points {
                for &[x, y, error] in points {
                    let (top, bottom) = (pixel(x, y + error), pixel(x, y - error));
                    root.draw(&Rectangle::new([(top.0 - 1, top.1), (bottom.0 + 1, bottom.1)], colour.filled()))?;
                    root.draw(&Circle::new(pixel(x, y), 5, colour.filled()))?;
                }
                continue;
            }
            // Stamped along its length, since plotters' thick lines throw spikes at sharp corners.
            let (mut travelled, is_inside) = (0, |y: f64| (up.start..=up.end).contains(&self.y.place(y)));
            for [from, to] in points
                .array_windows()
                .filter(|[a, b]| is_inside(a[1]) || is_inside(b[1]))
                .map(|pair| pair.map(|[x, y, _]| pixel(x, y)))
            {
                let steps = (to.0 - from.0).abs().max((to.1 - from.1).abs());
                for step in (0..steps).filter(|step| *style != Style::Dashes || (travelled + step) % 22 < 12) {
                    dot((from.0 + (to.0 - from.0) * step / steps, from.1 + (to.1 - from.1) * step / steps), *colour)?;
                }
                travelled += steps;
            }
        }
        Ok(())
    }
}

impl Figure for Plot {
    fn render(&self) -> Drawn<(&'static str, Vec<u8>)> {
        png(if self.is_small { (760, 540) } else { (1000, 600) }, |area| self.draw(area))
    }

    fn is_small(&self) -> bool {
        self.is_small
    }
}
