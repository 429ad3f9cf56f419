//! What the learning loop is asked to do, and what it reports.

use super::{Forecast, Zero};
use crate::{Budget, CheckedWaveform, FastMotion, Fit, IlcStatus, ScanPlan, Velocimetry};
use iontwin_estimators::{DopplerModel, Speed, TransportGate, Velocity};
use iontwin_lab::{Measurements, Waveform};
use serde::Serialize;

/// How an error becomes a new waveform.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Method {
    /// Move the reference trajectory and design again.
    Reference,
    /// Correct the voltages through the linear model.
    Voltages,
}

/// What should be achieved in the beam.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// The planned velocity profile.
    Velocity,
    /// A constant resonance, that of the planned velocity at the beam's centre. This is what a transport gate needs.
    Resonance,
}

/// The weights of a correction's cost, against a weight of 1 on the best-measured velocity error.
///
/// A voltage counts as the velocity that it would cause if it changed in a tenth of the beam's crossing time.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct IlcWeights {
    /// On the change itself.
    pub change: f64,
    /// On its first difference. It sets the share of the error that is corrected.
    pub slope: f64,
    /// On its second difference.
    pub bend: f64,
    /// On the change of the well's offset.
    pub offset: f64,
    /// What these are multiplied by outside the beam.
    pub outside: f64,
}

/// Options of the learning loop.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct IlcOptions {
    /// How to correct.
    pub method: Method,
    /// What to aim at.
    pub target: Target,
    /// The most corrections to try.
    pub iterations: usize,
    /// The channels to correct, from 0. If empty, the two that push hardest at the beam's centre, and more if it is wide.
    pub channels: Vec<usize>,
    /// Whether each setting is chosen for what it will tell. If not, each waveform gets the grid of `scan`.
    pub adaptive: bool,
    /// The most that adaptive learning may spend. By default that follows from its [`super::Forecast`].
    pub budget: Budget,
    /// The smallest error bar of the velocity that it measures to. By default the goal sets that.
    pub precision: Option<f64>,
    /// The least size of each grid. A lab with an analogue signal always gets one.
    pub scan: ScanPlan,
    /// How the resonance follows from the velocity.
    pub doppler: DopplerModel,
    /// The correction's weights.
    pub weights: IlcWeights,
    /// The samples at each end that stay as designed.
    pub fixed_samples: usize,
    /// Whether to update the model's gain from past iterations.
    pub learn_gain: bool,
    /// The RMS velocity error, with its error bar added in quadrature, that counts as a success.
    pub goal: f64,
    /// Whether to measure the zero of detuning and the light shift on a resting ion. If not, the next three are trusted.
    pub measure_zero: bool,
    /// The detuning at which a resting ion in faint light is believed to be resonant.
    pub zero: f64,
    /// The light shift that is believed, at the beam's nominal peak Ω.
    pub light_shift: f64,
    /// The change of the resonance along the axis that is believed.
    pub field_gradient: f64,
    /// The growth each second of the variance of the laser's frequency, as far as it is known. It enters the forecast.
    pub laser_diffusion: f64,
}

impl Default for IlcOptions {
    fn default() -> Self {
        Self {
            method: Method::Voltages,
            target: Target::Velocity,
            iterations: 6,
            channels: Vec::new(),
            adaptive: true,
            budget: Budget::default(),
            precision: None,
            scan: ScanPlan { method: Velocimetry::ShutOff, times: 80, detunings: 64, shots: 200 },
            doppler: DopplerModel::Gaussian,
            weights: IlcWeights { change: 1e-6, slope: 3e-4, bend: 1e-2, offset: 1e-5, outside: 0.5 },
            fixed_samples: 10,
            learn_gain: true,
            goal: 0.01,
            measure_zero: true,
            zero: 0.0,
            light_shift: 0.0,
            field_gradient: 0.0,
            laser_diffusion: 0.0,
        }
    }
}

/// One waveform and its measurement. Velocity errors are taken while Ω is above 20% of its peak.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Iteration {
    /// Its number, from 0 for the designed waveform.
    pub iteration: usize,
    /// Whether it was the best so far, and so was learned from.
    pub accepted: bool,
    /// The share of the full correction that was applied to get it.
    pub step: f64,
    /// The RMS deviation from the target that the scan implies, unless the fit was bad. It is that of the fitted curve
    /// and its error bar in quadrature, since a fit smooths away what it cannot see.
    pub measured_velocity_rms_m_s: Option<f64>,
    /// The RMS deviation of the fitted curve alone. Near the noise it flatters.
    pub fitted_velocity_rms_m_s: Option<f64>,
    /// The fitted curve's largest deviation.
    pub measured_velocity_max_m_s: Option<f64>,
    /// The RMS error bar of the velocity.
    pub velocity_err_m_s: Option<f64>,
    /// The mean velocity and the flatness, each with its own error.
    #[serde(flatten)]
    pub speed: Option<Speed>,
    /// The fraction by which the target is scaled, since the beam's stated uncertainty could account for that much.
    pub scale_left: f64,
    /// The twin's true mean velocity.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub true_mean_velocity_m_s: Option<f64>,
    /// Its true flatness.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub true_flatness_m_s: Option<f64>,
    /// The RMS deviation of the twin's true velocity. The loop never sees it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub true_velocity_rms_m_s: Option<f64>,
    /// Its largest deviation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub true_velocity_max_m_s: Option<f64>,
    /// In a trap in space, the furthest that its waveform takes the nominal well from the RF null.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub off_null_um: Option<f64>,
    /// The transport gate of the measured curves.
    pub measured_gate: Option<TransportGate>,
    /// That of the true ones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub true_gate: Option<TransportGate>,
    /// The shots that it took, with the search for the ion, the tests of it, any repeats, and any rests after it.
    pub shots: u64,
    /// The lab time at its end, by the nominal timing.
    pub lab_time_s: f64,
    /// How many waveforms the loop had loaded before this one.
    pub load: usize,
    /// The lab times at which its scan began and ended.
    #[serde(skip)]
    pub(super) during: (f64, f64),
    /// The model's gain for each corrected channel, or for the reference, after this iteration.
    pub model_gains: Vec<f64>,
    /// The estimate.
    pub fit: Fit,
    /// The velocity that follows from it.
    pub velocity: Option<Velocity>,
    /// The target at that velocity's times.
    pub target_velocity_m_s: Vec<f64>,
    /// What was loaded.
    #[serde(skip)]
    pub waveform: Waveform,
    /// The scan that was fitted.
    #[serde(skip)]
    pub measurements: Measurements,
}

impl Iteration {
    /// A scan and its fit, with nothing yet made of them.
    pub(super) fn new(
        checked: &CheckedWaveform,
        measurements: Measurements,
        fit: Fit,
        load: usize,
        during: (f64, f64),
    ) -> Self {
        Self {
            iteration: 0,
            accepted: false,
            step: 0.0,
            measured_velocity_rms_m_s: None,
            fitted_velocity_rms_m_s: None,
            measured_velocity_max_m_s: None,
            velocity_err_m_s: None,
            speed: None,
            scale_left: 0.0,
            true_mean_velocity_m_s: None,
            true_flatness_m_s: None,
            true_velocity_rms_m_s: None,
            true_velocity_max_m_s: None,
            off_null_um: checked.off_null(),
            measured_gate: None,
            true_gate: None,
            shots: measurements.shots(),
            lab_time_s: during.1,
            load,
            during,
            model_gains: Vec::new(),
            fit,
            velocity: None,
            target_velocity_m_s: Vec::new(),
            waveform: checked.loaded().clone(),
            measurements,
        }
    }
}

impl IlcOutcome {
    /// What became of one of its iterations, in a word or two.
    pub fn fate(&self, iteration: &Iteration) -> &'static str {
        match iteration.accepted {
            true if iteration.iteration == self.best_iteration => "best",
            true => "learned from",
            false if iteration.velocity.is_none() => "bad fit",
            false if iteration.iteration == 0 => "not learned from",
            false => "stepped back",
        }
    }
}

/// The result of the learning loop.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct IlcOutcome {
    /// Why it stopped.
    pub status: IlcStatus,
    /// Why it stopped, in words.
    #[serde(skip)]
    pub reason: String,
    /// Whether the best waveform is known to be within the goal.
    #[serde(skip)]
    pub succeeded: bool,
    /// The iteration with the smallest measured error. Its waveform is the one to keep.
    pub best_iteration: usize,
    /// The RMS that its true error is expected to have: the fitted one and its error bar together.
    pub expected_velocity_rms_m_s: Option<f64>,
    /// What was expected before any shot.
    pub forecast: Forecast,
    /// What the nominal lab predicts of the ion's ripple and oscillation under the best waveform.
    pub fast_motion: FastMotion,
    /// The zero of detuning and the light shift, if they were measured.
    pub zero: Option<Zero>,
    /// The shots of each setting that the goal needs, if there were too few.
    pub shots_needed: Option<u64>,
    /// The rows that were measured again because the ion had been dark.
    pub repeated_rows: usize,
    /// The corrected channels, from 1.
    pub channels: Vec<usize>,
    /// Every iteration, in order. Empty if the ion was not found.
    pub iterations: Vec<Iteration>,
}
