//! The nominal apparatus's linear response to small changes of a waveform.

use iontwin_hardware_models::{Apparatus, SampledFilter, Well};

/// How small changes to a waveform move the ion.
///
/// A change δu of a channel reaches its electrode as h∗δu, with h the filter's response. With φ that electrode's
/// potential for one volt and κ the well's curvature, the well moves by δz = −(φ′/κ)·(h∗δu), and its offset changes by
/// φ·(h∗δu).
#[derive(Clone, Debug)]
pub struct LinearModel {
    period: f64,
    filters: Vec<SampledFilter>,
    /// For each channel and sample, the shift of the well per volt at the electrode.
    pub(crate) shifts: Vec<Vec<f64>>,
    /// For each channel and sample, the change of the well's offset per volt.
    pub(crate) offsets: Vec<Vec<f64>>,
}

impl LinearModel {
    /// Linearises about the `wells` of each sample. `position` may move the ion from there, given the time and place.
    pub fn new(apparatus: &Apparatus, wells: &[Well], position: impl Fn(f64, f64) -> f64) -> Self {
        let period = apparatus.awg.sample_period;
        let places: Vec<f64> =
            wells.iter().enumerate().map(|(k, well)| position(k as f64 * period, well.position)).collect();
        let respond = |channel: usize| {
            let fields = places.iter().map(|&z| apparatus.trap.unit_field(channel, z));
            fields.zip(wells).map(|(field, well)| (-field.gradient / well.curvature, field.potential)).unzip()
        };
        let (shifts, offsets) = (0..apparatus.trap.channels()).map(respond).unzip();
        Self {
            period,
            filters: apparatus.electronics.iter().map(|circuit| circuit.sampled(period)).collect(),
            shifts,
            offsets,
        }
    }

    /// The change of position at the start of each sample, if `change` is added to `channel`.
    pub fn position_change(&self, channel: usize, change: &[f64]) -> Vec<f64> {
        self.filters[channel]
            .respond(change)
            .iter()
            .zip(&self.shifts[channel])
            .map(|(volts, shift)| volts * shift)
            .collect()
    }

    /// The change of velocity there.
    pub fn velocity_change(&self, channel: usize, change: &[f64]) -> Vec<f64> {
        derivative(&self.position_change(channel, change), self.period)
    }
}

/// Central differences of values `period` apart.
pub(crate) fn derivative(values: &[f64], period: f64) -> Vec<f64> {
    let slope = |k: usize| {
        let (before, after) = (k.saturating_sub(1), (k + 1).min(values.len() - 1));
        (values[after] - values[before]) / ((after - before) as f64 * period)
    };
    (0..values.len()).map(slope).collect()
}
