//! Each channel's voltage over time, as a strip of colour.

use super::axes::{Axis, chart};
use super::map::{draw_bar, shade};
use super::{Area, Drawn, Figure, INK, png};
use iontwin_estimators::series::largest;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

/// A strip has at most this many cells, which is about its width in pixels over two.
const MOST_CELLS: usize = 400;
/// At most this many strips are named, evenly spread.
const MOST_NAMES: usize = 26;
/// The pixels kept for the names.
const NAME_WIDTH: u32 = 110;

pub(crate) struct Strips {
    pub names: Vec<String>,
    pub period: f64,
    /// For each channel, its samples.
    pub volts: Vec<Vec<f64>>,
}

impl Strips {
    fn draw(&self, root: &Area) -> Drawn<()> {
        let (count, samples) = (self.volts.len(), self.volts.first().ok_or("there are no channels")?.len());
        let extreme = largest(self.volts.iter().flatten().copied()).max(f64::MIN_POSITIVE);
        let (bar, area) = root.split_vertically(50);
        draw_bar(&bar, "volts", (-extreme, extreme))?;
        let time = Axis { range: (0.0, samples as f64 * self.period), ..Axis::new("time (µs)") };
        let rows = Axis { range: (0.0, count as f64), has_ticks: false, ..Axis::new("") };
        let area = area.margin(0, 0, NAME_WIDTH / 2, 0);
        let mut chart = chart(&area, &time, &rows, (0.0, 0.0), false)?;
        let stride = samples.div_ceil(MOST_CELLS);
        for (channel, volts) in self.volts.iter().enumerate() {
            let top = (count - channel) as f64;
            let cell = |first: usize| {
                let [from, to] = [first, (first + stride).min(samples)].map(|sample| sample as f64 * self.period);
                Rectangle::new([(from, top - 1.0), (to, top)], shade((-extreme, extreme), volts[first]).filled())
            };
            chart.draw_series((0..samples).step_by(stride).map(cell))?;
            if channel % count.div_ceil(MOST_NAMES) == 0 {
                let (x, y) = chart.backend_coord(&(0.0, top - 0.5));
                let style = ("sans-serif", if count > 16 { 19 } else { 24 })
                    .into_font()
                    .color(&INK)
                    .pos(Pos::new(HPos::Right, VPos::Center));
                root.draw_text(&self.names[channel].chars().take(14).collect::<String>(), &style, (x - 8, y))?;
            }
        }
        Ok(())
    }
}

impl Figure for Strips {
    fn render(&self) -> Drawn<(&'static str, Vec<u8>)> {
        png((1000, 600), |area| self.draw(area))
    }

    fn is_small(&self) -> bool {
        false
    }
}
