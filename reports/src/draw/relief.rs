//! The potential over time and place, as colour, with the ions' paths on it.

use super::axes::{Axis, chart, pixel};
use super::canvas::{Canvas, svg};
use super::map::{below_a_bar, shade};
use super::{Data, Drawn, Figure, columns};
use iontwin_estimators::series::extent;
use iontwin_scenarios::Landscape;
use iontwin_storage::Cell;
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

    fn draw(&self, canvas: &Canvas) -> Drawn<()> {
        let (Landscape { time_us, position_um, .. }, heights) = (&self.landscape, self.heights());
        let top = extent(heights.iter().flatten().copied()).1.ceil();
        // Not symmetric about zero, which would be drawn as a signed quantity.
        let range = (top - DECADES, top * (1.0 + f64::EPSILON));
        let area = below_a_bar(canvas, "log₁₀ of mV above the lowest", range)?;
        let axis = |label: &str, values: &[f64]| Axis { range: extent(values.iter().copied()), ..Axis::new(label) };
        let chart = chart(&area, &axis("time (µs)", time_us), &axis("position (µm)", position_um), (0.0, 0.0), false)?;
        let frame = chart.plotting_area().get_pixel_range();
        for path in &self.paths {
            canvas.curve(
                &frame,
                self.times.iter().zip(path).map(|(&time, &place)| pixel(&chart, [time, place])),
                WHITE,
                false,
            );
        }
        canvas.cells(&frame, [time_us.len(), position_um.len()], |time, place| shade(range, heights[time][place]))
    }
}

impl Figure for Relief {
    fn svg(&self) -> Drawn<String> {
        svg((1000, 600), |canvas| self.draw(canvas))
    }

    fn data(&self) -> Data {
        let Landscape { time_us, position_um, volts, .. } = &self.landscape;
        let row = |name: &str, time: f64, place: f64, volts: Cell| {
            [Cell::Text(name.into()), Cell::Number(time), Cell::Number(place), volts]
        };
        let potential = time_us.iter().zip(volts).flat_map(|(&time, volts)| {
            position_um
                .iter()
                .zip(volts)
                .map(move |(&place, &volts)| row("potential", time, place, Cell::Number(volts)))
        });
        let paths = self.paths.iter().zip(1..).flat_map(|(path, ion): (_, usize)| {
            self.times.iter().zip(path).map(move |(&time, &place)| row(&format!("ion {ion}"), time, place, Cell::Empty))
        });
        columns(["curve", "time (µs)", "position (µm)", "potential (V)"], paths.chain(potential))
    }

    fn is_small(&self) -> bool {
        false
    }
}
