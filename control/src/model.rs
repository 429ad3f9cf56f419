//! What the nominal apparatus does with a waveform, and its linear response (thesis, appendix C.2).

use crate::DesignError;
use iontwin_hardware_models::{Apparatus, Electronics, SampledFilter, Well};
use iontwin_lab::{ChannelLimits, Limits, MAX_SAMPLES, Waveform};

/// The nominal model's view of a waveform, at the start of each sample until the filters have settled.
#[derive(Clone, Debug)]
pub struct Prediction {
    /// For each sample, each electrode's voltage. The op-amps are taken not to saturate.
    pub volts: Vec<Vec<f64>>,
    /// The well that the ion is in.
    pub wells: Vec<Well>,
}

/// The samples that the filters need to come to rest.
fn settling_samples(apparatus: &Apparatus) -> usize {
    let slowest = apparatus.electronics.iter().map(Electronics::delay).fold(0.0, f64::max);
    ((8.0 * slowest / apparatus.awg.sample_period) as usize + 2).min(MAX_SAMPLES)
}

impl Prediction {
    /// Follows the well that starts at or below `start`.
    pub fn new(apparatus: &Apparatus, waveform: &Waveform, start: f64) -> Result<Self, DesignError> {
        let (period, samples) = (waveform.sample_period(), waveform.samples() + settling_samples(apparatus));
        let filtered = |(circuit, volts): (&Electronics, &Vec<f64>)| {
            circuit.sampled(period).respond(&(0..samples).map(|k| volts[k.min(volts.len() - 1)]).collect::<Vec<_>>())
        };
        let channels: Vec<Vec<f64>> = apparatus.electronics.iter().zip(waveform.channels()).map(filtered).collect();
        let volts: Vec<Vec<f64>> = (0..samples).map(|k| channels.iter().map(|channel| channel[k]).collect()).collect();
        let mut z = apparatus.trap.well_below(&volts[0], start).map_or(start, |well| well.position);
        let follow = |(k, volts): (usize, &Vec<f64>)| {
            let well = apparatus
                .trap
                .well_around(volts, z)
                .ok_or(DesignError::WellLost { time_us: k as f64 * period, position_um: z })?;
            z = well.position;
            Ok(well)
        };
        Ok(Self { wells: volts.iter().enumerate().map(follow).collect::<Result<_, DesignError>>()?, volts })
    }
}

/// Whether noise shaping is worth the room that it takes under `limits`.
fn shapes_noise(apparatus: &Apparatus, limits: &ChannelLimits) -> bool {
    let margin = apparatus.awg.shaping_margin();
    20.0 * margin < (limits.max_v - limits.min_v).min(limits.max_slew_v_per_us * apparatus.awg.sample_period)
}

/// The limits that a solver must keep to, so that its tolerance and the noise shaping stay within `limits`.
pub(crate) fn inner_limits(apparatus: &Apparatus, limits: &Limits) -> Vec<ChannelLimits> {
    let inner = |limits: &ChannelLimits| {
        let margin = 1e-6 + if shapes_noise(apparatus, limits) { apparatus.awg.shaping_margin() } else { 0.0 };
        let max_slew_v_per_us = (limits.max_slew_v_per_us - 2.0 * margin / apparatus.awg.sample_period).max(0.0);
        ChannelLimits { min_v: limits.min_v + margin, max_v: limits.max_v - margin, max_slew_v_per_us }
    };
    limits.channels.iter().map(inner).collect()
}

/// Puts `ideal` on the DAC's codes, and refuses it if it breaks a limit or loses a well that starts at one of `starts`.
///
/// Every waveform of ours passes through here on its way to a backend.
pub fn playable(
    apparatus: &Apparatus,
    limits: &Limits,
    ideal: &[Vec<f64>],
    starts: &[f64],
) -> Result<Waveform, DesignError> {
    let build = |channels| Waveform::new(apparatus.awg.sample_period, channels).map_err(DesignError::Invalid);
    let mut shaped = ideal.to_vec();
    for (volts, _) in shaped.iter_mut().zip(&limits.channels).filter(|(_, limits)| shapes_noise(apparatus, limits)) {
        apparatus.awg.shape_noise(volts);
    }
    // A waveform from elsewhere may run right along a limit, and then has no room for shaping.
    let waveform = Some(build(shaped)?)
        .filter(|shaped| limits.check_waveform(shaped).is_ok())
        .map_or_else(|| build(ideal.to_vec()), Ok)?;
    limits.check_waveform(&waveform).map_err(|refusal| DesignError::Invalid(refusal.to_string()))?;
    starts.iter().try_for_each(|&start| Prediction::new(apparatus, &waveform, start).map(drop))?;
    Ok(waveform)
}

/// How small changes to a waveform move the ion: equations C.13 to C.16, with the filters' response inside.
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
    /// Linearises about `prediction`. `position` may move the ion from the predicted place, given the time and that place.
    pub fn new(apparatus: &Apparatus, prediction: &Prediction, position: impl Fn(f64, f64) -> f64) -> Self {
        let period = apparatus.awg.sample_period;
        let places: Vec<f64> =
            prediction.wells.iter().enumerate().map(|(k, well)| position(k as f64 * period, well.position)).collect();
        let respond = |channel: &iontwin_hardware_models::Channel| {
            places
                .iter()
                .zip(&prediction.wells)
                .map(|(&z, well)| (channel.at(z), well))
                .map(|(field, well)| (-field.gradient / well.curvature, field.potential))
                .unzip()
        };
        let (shifts, offsets) = apparatus.trap.channels.iter().map(respond).unzip();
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
