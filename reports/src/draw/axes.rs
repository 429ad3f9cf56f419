//! Labelled axes.

use super::{Area, Drawn, GREY, font};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use std::ops::Range;

pub(super) type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// An axis. A logarithmic one is drawn as a linear one in decades.
#[derive(Clone, Debug)]
pub(super) struct Axis {
    pub label: String,
    pub is_log: bool,
    pub has_ticks: bool,
    /// Whether it counts, so that only whole numbers are labelled.
    pub is_whole: bool,
    pub range: (f64, f64),
}

impl Axis {
    pub fn new(label: &str) -> Self {
        Self {
            label: label.into(),
            is_log: false,
            has_ticks: true,
            is_whole: false,
            range: (f64::INFINITY, f64::NEG_INFINITY),
        }
    }

    pub fn place(&self, value: f64) -> f64 {
        if self.is_log { value.log10() } else { value }
    }

    pub fn include(&mut self, value: f64) {
        let placed = self.place(value);
        if placed.abs() < 1e100 {
            self.range = (self.range.0.min(placed), self.range.1.max(placed));
        }
    }

    /// The range to draw, with a `margin` on each side. It is never empty.
    pub fn drawn(&self, margin: f64) -> Range<f64> {
        let (low, high) = if self.range.0 <= self.range.1 { self.range } else { (0.0, 1.0) };
        if self.is_log {
            return (low + 1e-9).floor()..(high - 1e-9).ceil().max((low + 1e-9).floor() + 1.0);
        }
        let is_flat = high - low <= 1e-10 * low.abs().max(1e-90);
        let margin = if is_flat { 0.05 * low.abs().max(1e-3) } else { margin * (high - low) };
        low - margin..high + margin
    }

    fn tick(&self, value: f64, span: f64) -> String {
        let text = match self.is_log {
            _ if (self.is_log || self.is_whole) && (value - value.round()).abs() > 1e-6 => String::new(),
            true => iontwin_scenarios::significant(10f64.powf(value.round())),
            false if value.abs() < 1e-9 * span => "0".into(),
            false if !(1e-4..1e7).contains(&span) && value.abs() < 30.0 * span => format!("{value:.1e}"),
            false => format!("{value:.*}", (1.0 - span.log10().floor()).clamp(0.0, 12.0) as usize)
                .parse::<f64>()
                .map_or(String::new(), |value| value.to_string()),
        };
        text.replace('-', "−")
    }
}

/// Where a point of the `chart`'s own coordinates lies, in pixels. One that is far outside is brought nearer.
pub(super) fn pixel(chart: &Chart, [x, y]: [f64; 2]) -> [f64; 2] {
    const FAR: f64 = 100.0;
    let (across, down) = chart.plotting_area().get_pixel_range();
    let share = |value: f64, range: Range<f64>| {
        let share = (value - range.start) / (range.end - range.start);
        if share.is_nan() { -FAR } else { share.clamp(-FAR, FAR) }
    };
    let length = |pixels: &Range<i32>| f64::from(pixels.end - pixels.start - 1);
    [
        f64::from(across.start) + share(x, chart.x_range()) * length(&across),
        f64::from(down.end - 1) - share(y, chart.y_range()) * length(&down),
    ]
}

pub(super) fn chart<'a, 'b>(
    area: &'a Area<'b>,
    x: &Axis,
    y: &Axis,
    margins: (f64, f64),
    has_grid: bool,
) -> Drawn<Chart<'a, 'b>> {
    let (across, up) = (x.drawn(margins.0), y.drawn(margins.1));
    let (x_span, y_span) = (across.end - across.start, up.end - up.start);
    let widest = [0.0, 0.37, 1.0]
        .map(|share| y.tick(if y.is_log { up.start } else { up.start + share * y_span }, y_span).chars().count())
        .into_iter()
        .max()
        .unwrap_or(0);
    let mut builder = ChartBuilder::on(area);
    builder.margin(14).margin_right(44).x_label_area_size(76).y_label_area_size(56 + 15 * widest.clamp(3, 12) as u32);
    let mut chart = builder.build_cartesian_2d(across, up)?;
    let (x_tick, y_tick) = (|value: &f64| x.tick(*value, x_span), |value: &f64| y.tick(*value, y_span));
    let ticks = |axis: &Axis, span: f64, most: usize| {
        if axis.is_log { (span as usize + 1).min(most + 2) } else { most * usize::from(axis.has_ticks) }
    };
    let mut mesh = chart.configure_mesh();
    mesh.x_labels(ticks(x, x_span, if area.dim_in_pixel().0 > 800 { 8 } else { 6 }))
        .y_labels(ticks(y, y_span, 7))
        .x_label_formatter(&x_tick)
        .y_label_formatter(&y_tick);
    mesh.x_desc(&x.label)
        .y_desc(&y.label)
        .label_style(font())
        .axis_desc_style(font())
        .axis_style(GREY)
        .max_light_lines(0)
        .bold_line_style(RGBColor(228, 232, 237));
    if !has_grid {
        mesh.disable_mesh();
    }
    mesh.draw()?;
    Ok(chart)
}
