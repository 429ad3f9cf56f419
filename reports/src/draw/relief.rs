//! The potential over time and place, as colour, with the ions' paths on it.

use super::axes::{Axis, chart};
use super::map::{draw_bar, shade};
use super::{Area, Drawn, Figure, png};
use iontwin_estimators::series::extent;
use iontwin_scenarios::Landscape;
use plotters::prelude::*;

/// The colours span this many powers of ten, which shows the faint barrier of a split beside the walls of its well.
const DECADES: f64 = 4.0;

pub(crate) struct Relief {
    pub landscape: Landscape,
    pub times: Vec<f64>,
    /// Each ion's place at those times.
    pub paths: Vec<Vec<f64>>,
}

impl Relief {
    /// For each time and place, the logarithm of the potential in mV above its lowest at that time.
    fn heights(&self) -> Vec<Vec<f64>> {
        let above_the_lowest = |volts: &Vec<f64>| {
            let (lowest, _) = extent(volts.iter().copied());
            volts.iter().map(|volts| (1e3 * (volts - lowest)).log10()).collect()
        };
        self.landscape.volts.iter().map(above_the_lowest).collect()
    }

    fn draw(&self, root: &Area) -> Drawn<()> {
        let (bar, area) = root.split_vertically(50);
        let (Landscape { time_us, position_um, .. }, heights) = (&self.landscape, self.heights());
        let top = extent(heights.iter().flatten().copied()).1.ceil();
        // Not symmetric about zero, which would be drawn as a signed quantity.
        let range = (top - DECADES, top + f64::EPSILON.sqrt());
        let axis = |label: &str, values: &[f64]| Axis { range: extent(values.iter().copied()), ..Axis::new(label) };
        let mut chart =
            chart(&area, &axis("time (µs)", time_us), &axis("position (µm)", position_um), (0.0, 0.0), false)?;
        let edges = |values: &[f64], index: usize| {
            [index.saturating_sub(1), (index + 1).min(values.len() - 1)]
                .map(|beside| (values[beside] + values[index]) / 2.0)
        };
        for (time, heights) in heights.iter().enumerate() {
            chart.draw_series(heights.iter().enumerate().map(|(place, &height)| {
                let ([left, right], [low, high]) = (edges(time_us, time), edges(position_um, place));
                Rectangle::new([(left, low), (right, high)], shade(range, height).filled())
            }))?;
        }
        let line = |path: &Vec<f64>| {
            PathElement::new(
                Vec::from_iter(self.times.iter().copied().zip(path.iter().copied())),
                WHITE.stroke_width(3),
            )
        };
        chart.draw_series(self.paths.iter().map(line))?;
        draw_bar(&bar, "log₁₀ of mV above the lowest", range)
    }
}

impl Figure for Relief {
    fn render(&self) -> Drawn<(&'static str, Vec<u8>)> {
        png((1000, 600), |area| self.draw(area))
    }

    fn is_small(&self) -> bool {
        false
    }
}
