//! Two measured checks from the thesis, each made of a small change to a waveform and a probe pulse.

use crate::model::{LinearModel, Prediction, derivative, playable};
use crate::{ControlError, Design, ScanPlan, Velocimetry};
use iontwin_estimators::locate_lines;
use iontwin_estimators::series::{interpolate, linspace};
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{Backend, Limits};
use serde::Serialize;
use std::f64::consts::{PI, TAU};

/// A real filter's delay is taken to be known to this fraction. It limits how well an edge is timed.
const FILTER_TOLERANCE: f64 = 0.015;

/// The measured and predicted change of velocity under a voltage ramp on one electrode (section 6.3.3).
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

/// When the ion passes the middle of an electrode, from the sign of its response to a step there (section 5.1).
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
    /// What it is believed to be.
    pub apparatus: &'a Apparatus,
    /// What it allows.
    pub limits: &'a Limits,
    /// The waveform to change.
    pub design: &'a Design,
    /// Where its well begins.
    pub start: f64,
    /// The probe's length.
    pub pulse: f64,
    /// The detunings of each probe.
    pub detunings: usize,
    /// The shots of each.
    pub shots: u32,
}

impl Prober<'_> {
    fn prediction(&self) -> Result<Prediction, ControlError> {
        Ok(Prediction::new(self.apparatus, &self.design.waveform, self.start)?)
    }

    /// The velocity at `time`, its error and its nominal value, with `change` added to `channel`.
    fn velocity(&mut self, channel: usize, change: &[f64], time: f64) -> Result<Option<(f64, f64, f64)>, ControlError> {
        let mut ideal = self.design.ideal.clone();
        ideal[channel].iter_mut().zip(change).for_each(|(volts, change)| *volts += change);
        let waveform = playable(self.apparatus, self.limits, &ideal, &[self.start])?;
        let wells = Prediction::new(self.apparatus, &waveform, self.start)?.wells;
        let (times, path): (Vec<f64>, Vec<f64>) =
            wells.iter().enumerate().map(|(k, well)| (k as f64 * waveform.sample_period(), well.position)).unzip();
        // A line's centre is a mean of the resonance in which the middle of the pulse counts most.
        let (speeds, offsets) = (derivative(&path, waveform.sample_period()), linspace(-0.5, 0.5, 21));
        let weights = offsets.iter().map(|offset| (PI * offset).cos());
        let nominal = offsets
            .iter()
            .zip(weights.clone())
            .map(|(offset, weight)| weight * interpolate(&times, &speeds, time + offset * self.pulse))
            .sum::<f64>()
            / weights.sum::<f64>();
        let slope = self.apparatus.beam.doppler_slope(interpolate(&times, &path, time));
        let expected = slope * nominal;
        let reach = 0.4 * expected.abs() + 1.5 * PI / self.pulse;
        self.lab.load(&waveform)?;
        let plan =
            ScanPlan { method: Velocimetry::Pulse(self.pulse), times: 1, detunings: self.detunings, shots: self.shots };
        let settings = plan.grid((time, time), (expected - reach, expected + reach));
        let curves = locate_lines(&self.lab.measure(&settings)?).curves;
        Ok(curves
            .observable
            .contains(&true)
            .then(|| (TAU * curves.resonance_mhz[0] / slope, TAU * curves.resonance_err_mhz[0] / slope.abs(), nominal)))
    }

    fn change(&self, of_time: impl Fn(f64) -> f64) -> Vec<f64> {
        // A held sample acts at its middle, and the filters delay it further.
        self.design.waveform.times().iter().map(|time| of_time(time + self.apparatus.delay())).collect()
    }

    /// When the nominal model has the ion at `z`, or nearest to it.
    fn time_at(&self, z: f64) -> Result<f64, ControlError> {
        let wells = self.prediction()?.wells;
        let k = (0..wells.len() - 1)
            .min_by(|&a, &b| (wells[a].position - z).abs().total_cmp(&(wells[b].position - z).abs()))
            .unwrap_or(0);
        let part = (z - wells[k].position) / (wells[k + 1].position - wells[k].position);
        Ok((k as f64 + if part.abs() <= 1.0 { part } else { 0.0 }) * self.apparatus.awg.sample_period)
    }

    /// Ramps `channel` at `slew` through each of `count` times across the beam.
    pub fn electrode_response(
        &mut self,
        channel: usize,
        slew: f64,
        count: usize,
    ) -> Result<ElectrodeResponse, ControlError> {
        let (beam, times) = (self.apparatus.beam, self.design.waveform.times());
        let model = LinearModel::new(self.apparatus, &self.prediction()?, |_, z| z);
        let mut response = ElectrodeResponse { channel: channel + 1, ..ElectrodeResponse::default() };
        for z in linspace(beam.centre - 0.8 * beam.axial_radius(), beam.centre + 0.8 * beam.axial_radius(), count) {
            let (time, width) = (self.time_at(z)?, 6.0 * self.pulse);
            // Straight where it is probed, and back to zero on either side.
            let ramp = self.change(|t| slew * (t - time) * (-((t - time) / width).powi(4)).exp());
            let (Some(plain), Some(ramped)) =
                (self.velocity(channel, &[], time)?, self.velocity(channel, &ramp, time)?)
            else {
                continue;
            };
            response.time_us.push(time);
            response.measured_m_s.push(ramped.0 - plain.0);
            response.measured_err_m_s.push(ramped.1.hypot(plain.1));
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
        let expected = self.time_at(self.apparatus.trap.middle_of(channel))?;
        let mut found = CentreCrossing {
            channel: channel + 1,
            planned_crossing_us: expected - self.design.delay,
            ..CentreCrossing::default()
        };
        let (period, mut nominal_kicks) = (self.apparatus.awg.sample_period, Vec::new());
        for offset in linspace(-length, length, 5) {
            // Edges fall on whole samples, so the probes move with them.
            let lag = self.apparatus.delay() - period / 2.0;
            let time = ((expected + offset - lag) / period).round() * period + lag;
            let [rising, falling] = [time, time - length]
                .map(|from| self.change(|t| if (from..from + length).contains(&t) { volts } else { 0.0 }));
            let (Some(up), Some(down)) =
                (self.velocity(channel, &rising, time)?, self.velocity(channel, &falling, time)?)
            else {
                continue;
            };
            found.time_us.push(time);
            found.kick_m_s.push((up.0 - down.0) / 2.0);
            found.kick_err_m_s.push(up.1.hypot(down.1) / 2.0);
            nominal_kicks.push((up.2 - down.2) / 2.0);
        }
        // An edge is lopsided behind the filter. The same analysis of the nominal model shows the offset that this gives.
        let [measured, nominal] =
            [&found.kick_m_s, &nominal_kicks].map(|kicks| zero_crossing(&found.time_us, kicks, &found.kick_err_m_s));
        let systematic = FILTER_TOLERANCE * self.apparatus.delay();
        Ok(measured.zip(nominal).map(|((time, err), (nominal, _))| CentreCrossing {
            crossing_us: time + expected - nominal,
            crossing_err_us: err.hypot(systematic),
            ..found
        }))
    }
}

/// Where the weighted straight line through the points is zero, and the error of that.
fn zero_crossing(xs: &[f64], ys: &[f64], errors: &[f64]) -> Option<(f64, f64)> {
    let sum = |term: &dyn Fn(f64, f64) -> f64| {
        xs.iter().zip(ys).zip(errors).map(|((&x, &y), err)| term(x, y) / (err * err)).sum::<f64>()
    };
    let total = sum(&|_, _| 1.0);
    let (middle, level) = (sum(&|x, _| x) / total, sum(&|_, y| y) / total);
    let lever = sum(&|x, _| (x - middle).powi(2));
    let slope = sum(&|x, y| (x - middle) * y) / lever;
    let scatter = (sum(&|x, y| (y - level - slope * (x - middle)).powi(2)) / (xs.len() as f64 - 2.0)).max(1.0);
    let offset = -level / slope;
    (xs.len() > 2 && slope.abs() * lever.sqrt() > 5.0)
        .then(|| (middle + offset, (scatter * (1.0 / total + offset * offset / lever)).sqrt() / slope.abs()))
}
