//! Two measured checks of the model, each made of a small change to a waveform and a probe pulse.

use crate::model::{LinearModel, derivative};
use crate::{ControlError, Design, ScanPlan, Velocimetry};
use iontwin_estimators::locate_lines;
use iontwin_estimators::series::{interpolate, linspace};
use iontwin_lab::Backend;
use serde::Serialize;
use std::f64::consts::{PI, TAU};

/// A real filter's delay is taken to be known to this fraction. It limits how well an edge is timed.
const FILTER_TOLERANCE: f64 = 0.015;
/// A probe looks for the line within this share of the expected resonance.
const LINE_SEARCH: f64 = 0.4;
/// A probe's scan is wider than that search by this phase over its length, which takes in most of the line's main lobe.
const LINE_MARGIN: f64 = 1.5 * PI;
/// The points of the mean of the nominal velocity over a probe.
const POINTS_IN_A_PROBE: usize = 21;
/// The response is probed out to this share of the beam's radius, where Ω is still half of its peak.
const PROBED_RADIUS: f64 = 0.8;
/// A ramp is this many probes wide, so that it is straight within the probe.
const RAMP_WIDTH: f64 = 6.0;
/// The edges with which a crossing is timed: enough for a line and a check of it.
const EDGES: usize = 5;
/// A line's zero means something only if its slope is this many error bars.
const SIGNIFICANT_SLOPE: f64 = 5.0;

/// One probe of the velocity.
struct Probed {
    measured: f64,
    error: f64,
    /// In the nominal model.
    nominal: f64,
}

/// Where a line is zero.
struct Zero {
    at: f64,
    error: f64,
}

/// The measured and predicted change of velocity under a voltage ramp on one electrode.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct ElectrodeResponse {
    /// The channel, from 1.
    pub channel: usize,
    /// When each ramp was probed.
    pub time_us: Vec<f64>,
    /// The change measured.
    pub measured_m_s: Vec<f64>,
    /// Its error.
    pub measured_err_m_s: Vec<f64>,
    /// The change in the nominal linear model.
    pub predicted_m_s: Vec<f64>,
    /// The best factor from the model to the measurement, if anything was measured.
    pub gain: Option<f64>,
    /// Its error.
    pub gain_err: Option<f64>,
}

/// When the ion passes the middle of an electrode, from the sign of its response to a step there.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct CentreCrossing {
    /// The channel, from 1.
    pub channel: usize,
    /// When each edge was probed.
    pub time_us: Vec<f64>,
    /// Half the difference between the velocities under a rising and a falling edge.
    pub kick_m_s: Vec<f64>,
    /// Its error.
    pub kick_err_m_s: Vec<f64>,
    /// When the kick changes sign.
    pub crossing_us: f64,
    /// Its error.
    pub crossing_err_us: f64,
    /// When the waveform, with no filters, would put the ion there.
    pub planned_crossing_us: f64,
}

/// Plays changed copies of one design, and probes the velocity at one time in each.
pub struct Prober<'a> {
    /// The lab.
    pub lab: &'a mut dyn Backend,
    /// The waveform to change.
    pub design: &'a Design,
    /// The probe's length.
    pub pulse: f64,
    /// The detunings of each probe.
    pub detunings: usize,
    /// The shots of each.
    pub shots: u32,
}

impl Prober<'_> {
    /// The velocity at `time` with `change` added to `channel`, if the probe saw the ion.
    fn velocity(&mut self, channel: usize, change: &[f64], time: f64) -> Result<Option<Probed>, ControlError> {
        let mut voltages = self.design.checked.ideal().to_vec();
        voltages[channel].iter_mut().zip(change).for_each(|(volts, change)| *volts += change);
        let checked = self.design.check_corrected(voltages)?;
        let period = checked.waveform().sample_period();
        let path: Vec<f64> = checked.wells().iter().map(|well| well.position).collect();
        let times: Vec<f64> = (0..path.len()).map(|sample| sample as f64 * period).collect();
        let nominal = self.mean_over_the_probe(&times, &derivative(&path, period), time);
        let slope = self.design.apparatus.beam.doppler_slope(interpolate(&times, &path, time));

        checked.load(self.lab)?;
        let expected = slope * nominal;
        let reach = LINE_SEARCH * expected.abs() + LINE_MARGIN / self.pulse;
        let plan =
            ScanPlan { method: Velocimetry::Pulse(self.pulse), times: 1, detunings: self.detunings, shots: self.shots };
        let settings = plan.grid((time, time), (expected - reach, expected + reach));
        let curves = locate_lines(&self.design.timed(self.lab).measure(&settings)?).curves;
        Ok(curves.observable.contains(&true).then(|| Probed {
            measured: TAU * curves.resonance_mhz[0] / slope,
            error: TAU * curves.resonance_err_mhz[0] / slope.abs(),
            nominal,
        }))
    }

    /// A line's centre is a mean of the resonance with the weight cos(π·(t − `middle`)/length).
    fn mean_over_the_probe(&self, times: &[f64], values: &[f64], middle: f64) -> f64 {
        let offsets = linspace(-0.5, 0.5, POINTS_IN_A_PROBE);
        let weight = |offset: &f64| (PI * offset).cos();
        let weighted =
            offsets.iter().map(|offset| weight(offset) * interpolate(times, values, middle + offset * self.pulse));
        weighted.sum::<f64>() / offsets.iter().map(weight).sum::<f64>()
    }

    fn change(&self, of_time: impl Fn(f64) -> f64) -> Vec<f64> {
        // A held sample acts at its middle, and the filters delay it further.
        self.design.waveform().times().iter().map(|time| of_time(time + self.design.apparatus.delay())).collect()
    }

    /// When the nominal model has the ion at `z`, or nearest to it.
    fn time_at(&self, z: f64) -> f64 {
        let wells = self.design.checked.wells();
        let k = (0..wells.len() - 1)
            .min_by(|&a, &b| (wells[a].position - z).abs().total_cmp(&(wells[b].position - z).abs()))
            .unwrap_or(0);
        let part = (z - wells[k].position) / (wells[k + 1].position - wells[k].position);
        (k as f64 + if part.abs() <= 1.0 { part } else { 0.0 }) * self.design.apparatus.awg.sample_period
    }

    /// Ramps `channel` at `slew` through each of `count` times across the beam.
    pub fn electrode_response(
        &mut self,
        channel: usize,
        slew: f64,
        count: usize,
    ) -> Result<ElectrodeResponse, ControlError> {
        let (beam, times) = (self.design.apparatus.beam, self.design.waveform().times());
        let model = LinearModel::new(&self.design.apparatus, self.design.checked.wells(), |_, z| z);
        let mut response = ElectrodeResponse { channel: channel + 1, ..ElectrodeResponse::default() };
        for z in linspace(
            beam.centre() - PROBED_RADIUS * beam.axial_radius(),
            beam.centre() + PROBED_RADIUS * beam.axial_radius(),
            count,
        ) {
            let (time, width) = (self.time_at(z), RAMP_WIDTH * self.pulse);
            // Straight where it is probed, and back to zero on either side.
            let ramp = self.change(|t| slew * (t - time) * (-((t - time) / width).powi(4)).exp());
            let (Some(plain), Some(ramped)) =
                (self.velocity(channel, &[], time)?, self.velocity(channel, &ramp, time)?)
            else {
                continue;
            };
            response.time_us.push(time);
            response.measured_m_s.push(ramped.measured - plain.measured);
            response.measured_err_m_s.push(ramped.error.hypot(plain.error));
            response.predicted_m_s.push(interpolate(&times, &model.velocity_change(channel, &ramp), time));
        }
        let scaled = |values: &[f64]| {
            nalgebra::DVector::from_iterator(
                values.len(),
                values.iter().zip(&response.measured_err_m_s).map(|(value, err)| value / err),
            )
        };
        let (predicted, measured) = (scaled(&response.predicted_m_s), scaled(&response.measured_m_s));
        if predicted.len() > 1 && predicted.norm() > 0.0 {
            let gain = predicted.dot(&measured) / predicted.norm_squared();
            let scatter =
                ((measured - &predicted * gain).norm_squared() / (predicted.len() - 1) as f64).max(1.0).sqrt();
            (response.gain, response.gain_err) = (Some(gain), Some(scatter / predicted.norm()));
        }
        Ok(response)
    }

    /// Steps `channel` by `volts` for `length`, with an edge at each of five times about the expected crossing.
    ///
    /// A rising edge pushes the ion away from the electrode's middle and a falling one pulls it in, so their
    /// difference passes through zero there. `None` if too few probes saw the ion.
    pub fn centre_crossing(
        &mut self,
        channel: usize,
        volts: f64,
        length: f64,
    ) -> Result<Option<CentreCrossing>, ControlError> {
        let expected = self.time_at(self.design.apparatus.trap.middle_of(channel));
        let mut found = CentreCrossing {
            channel: channel + 1,
            planned_crossing_us: expected - self.design.delay,
            ..CentreCrossing::default()
        };
        let (period, mut nominal_kicks) = (self.design.apparatus.awg.sample_period, Vec::new());
        for offset in linspace(-length, length, EDGES) {
            // Edges fall on whole samples, so the probes move with them.
            let lag = self.design.apparatus.delay() - period / 2.0;
            let time = ((expected + offset - lag) / period).round() * period + lag;
            let [rising, falling] = [time, time - length]
                .map(|from| self.change(|t| if (from..from + length).contains(&t) { volts } else { 0.0 }));
            let (Some(up), Some(down)) =
                (self.velocity(channel, &rising, time)?, self.velocity(channel, &falling, time)?)
            else {
                continue;
            };
            found.time_us.push(time);
            found.kick_m_s.push((up.measured - down.measured) / 2.0);
            found.kick_err_m_s.push(up.error.hypot(down.error) / 2.0);
            nominal_kicks.push((up.nominal - down.nominal) / 2.0);
        }
        // An edge is lopsided behind the filter. The same analysis of the nominal model shows the offset that this gives.
        let [measured, nominal] =
            [&found.kick_m_s, &nominal_kicks].map(|kicks| zero_crossing(&found.time_us, kicks, &found.kick_err_m_s));
        let systematic = FILTER_TOLERANCE * self.design.apparatus.delay();
        Ok(measured.zip(nominal).map(|(measured, nominal)| CentreCrossing {
            crossing_us: measured.at + expected - nominal.at,
            crossing_err_us: measured.error.hypot(systematic),
            ..found
        }))
    }
}

/// Where the weighted straight line through the points is zero.
fn zero_crossing(xs: &[f64], ys: &[f64], errors: &[f64]) -> Option<Zero> {
    let sum = |term: &dyn Fn(f64, f64) -> f64| {
        xs.iter().zip(ys).zip(errors).map(|((&x, &y), err)| term(x, y) / (err * err)).sum::<f64>()
    };
    let total = sum(&|_, _| 1.0);
    let (middle, level) = (sum(&|x, _| x) / total, sum(&|_, y| y) / total);
    let lever = sum(&|x, _| (x - middle).powi(2));
    let slope = sum(&|x, y| (x - middle) * y) / lever;
    let scatter = (sum(&|x, y| (y - level - slope * (x - middle)).powi(2)) / (xs.len() as f64 - 2.0)).max(1.0);
    let offset = -level / slope;
    (xs.len() > 2 && slope.abs() * lever.sqrt() > SIGNIFICANT_SLOPE).then(|| Zero {
        at: middle + offset,
        error: (scatter * (1.0 / total + offset * offset / lever)).sqrt() / slope.abs(),
    })
}
