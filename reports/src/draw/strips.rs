//! Each channel's voltage over time, as a strip of colour.

use super::axes::{Axis, chart};
use super::canvas::{Canvas, svg};
use super::map::{below_a_bar, shade};
use super::{Data, Drawn, Figure, INK};
use iontwin_estimators::series::largest;
use iontwin_storage::Cell;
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
    fn draw(&self, canvas: &Canvas) -> Drawn<()> {
        let (count, samples) = (self.volts.len(), self.volts.first().ok_or("there are no channels")?.len());
        let extreme = largest(self.volts.iter().flatten().copied()).max(f64::MIN_POSITIVE);
        let area = below_a_bar(canvas, "volts", (-extreme, extreme))?;
        let time = Axis { range: (0.0, samples as f64 * self.period), ..Axis::new("time (µs)") };
        let rows = Axis { range: (0.0, count as f64), has_ticks: false, ..Axis::new("") };
        let area = area.margin(0, 0, NAME_WIDTH / 2, 0);
        let chart = chart(&area, &time, &rows, (0.0, 0.0), false)?;
        let style = ("sans-serif", if count > 16 { 19 } else { 24 })
            .into_font()
            .color(&INK)
            .pos(Pos::new(HPos::Right, VPos::Center));
        for channel in (0..count).step_by(count.div_ceil(MOST_NAMES)) {
            let (x, y) = chart.backend_coord(&(0.0, (count - channel) as f64 - 0.5));
            canvas.root.draw_text(&self.names[channel].chars().take(14).collect::<String>(), &style, (x - 8, y))?;
        }
        let stride = self.stride();
        canvas.cells(&chart.plotting_area().get_pixel_range(), [samples.div_ceil(stride), count], |column, row| {
            shade((-extreme, extreme), self.volts[count - 1 - row][column * stride])
        })
    }

    /// Every so many samples are shown.
    fn stride(&self) -> usize {
        self.volts.first().map_or(1, |volts| volts.len().div_ceil(MOST_CELLS))
    }
}

impl Figure for Strips {
    fn svg(&self) -> Drawn<String> {
        svg((1000, 600), |canvas| self.draw(canvas))
    }

    fn data(&self) -> Data {
        let shown = |values: &Vec<f64>| values.iter().step_by(self.stride()).copied().map(Cell::Number).collect();
        let times = (0..self.volts.first().map_or(0, Vec::len)).map(|sample| sample as f64 * self.period).collect();
        let channels = self.names.iter().zip(&self.volts).map(|(name, volts)| (format!("{name} (V)"), shown(volts)));
        [("time (µs)".into(), shown(&times))].into_iter().chain(channels).collect()
    }

    fn is_small(&self) -> bool {
        false
    }
}
