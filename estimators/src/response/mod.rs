//! Fits a stable rational model to a filter's measured step or sweep. docs/physics.md describes the method.

mod curve;
mod search;

use crate::series::{largest, rms};
use curve::Curve;
use iontwin_hardware_models::Rational;
use iontwin_lab::MeasuredResponse;
use serde::Serialize;
use std::f64::consts::{SQRT_2, TAU};

/// A model that misses by more than this share, beyond the noise, describes some other filter.
const USELESS: f64 = 0.05;

/// A filter's fitted response.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct ResponseFit {
    /// The model. It passes a steady voltage unchanged, and has no latency.
    #[serde(skip)]
    pub response: Rational,
    /// The real and the imaginary part of each pole, over 2π.
    pub poles_mhz: Vec<[f64; 2]>,
    /// The numerator's coefficients of 1, s, s² and so on, with s in rad/µs.
    pub numerator: Vec<f64>,
    /// Where the model is 3 dB down.
    pub corner_mhz: f64,
    /// Its delay of a slow signal.
    pub delay_us: f64,
    /// A pure delay beyond that, which is left out of the model. Of a step, it is the time at which the input stepped.
    pub latency_us: f64,
    /// Of a sweep, the gain at low frequencies, which is left out too.
    pub gain: Option<f64>,
    /// The RMS misfit: as a share of the step, or of the sweep's magnitude plus 2% of its gain.
    pub misfit: f64,
    /// The largest one.
    pub largest_misfit: f64,
    /// The part of the RMS misfit that changes from row to row, and so is noise.
    pub noise: f64,
    /// The times of a step in µs, or the frequencies of a sweep in MHz. Neighbouring rows of a long step are averaged.
    #[serde(skip)]
    pub along: Vec<f64>,
    /// There, the share of the step or the magnitude over the gain: as measured.
    #[serde(skip)]
    pub measured: Vec<f64>,
    /// As fitted.
    #[serde(skip)]
    pub fitted: Vec<f64>,
    /// The misfit of each.
    #[serde(skip)]
    pub residuals: Vec<f64>,
}

impl ResponseFit {
    /// The RMS misfit beyond the noise.
    pub fn unexplained(&self) -> f64 {
        (self.misfit.powi(2) - self.noise.powi(2)).max(0.0).sqrt()
    }
}

/// The simplest stable model that explains the `measured` response. The error is a cause and a mend.
pub fn fit_response(measured: &MeasuredResponse) -> Result<ResponseFit, (String, &'static str)> {
    const REMEASURE: &str = "Measure one small step, or one sweep, of a linear low-pass filter";
    let curve = Curve::new(measured)?;
    let no_model = || ("no stable filter could be fitted to it".into(), REMEASURE);
    let (model, values) = search::simplest(&curve).ok_or_else(no_model)?;
    let response = model.response(&values, curve.scale).ok_or_else(no_model)?;
    let expected = model.expected(&curve, &values).ok_or_else(no_model)?;
    let misses: Vec<f64> = curve.values.iter().zip(&expected).map(|(value, expected)| value - expected).collect();
    let parts = misses.len() / curve.along.len();
    let changes = misses.iter().zip(&misses[parts..]).map(|(miss, next)| (next - miss) / SQRT_2);
    let of_a_row = |misses: &[f64]| if let [only] = misses { *only } else { misses[0].hypot(misses[1]) };
    let residuals: Vec<f64> = misses.chunks(parts).map(of_a_row).collect();
    let (gain, latency) = (values[search::GAIN], values[search::LATENCY]);
    let fit = ResponseFit {
        poles_mhz: response.poles().iter().map(|pole| [pole.re / TAU, pole.im / TAU]).collect(),
        numerator: response.numerator(),
        corner_mhz: response.corner() / TAU,
        delay_us: response.delay(),
        latency_us: latency * curve.scale + if model.has_a_latency { curve.origin } else { 0.0 },
        gain: (!curve.is_a_step).then_some(gain * curve.size),
        misfit: rms(residuals.iter().copied()),
        largest_misfit: largest(residuals.iter().copied()),
        noise: rms(changes) * (parts as f64).sqrt(),
        along: curve.as_measured(),
        measured: curve.shown(&curve.values),
        fitted: curve.shown(&expected),
        residuals,
        response,
    };
    if fit.unexplained() > USELESS || fit.noise > 10.0 * USELESS {
        return Err((format!("the best model misses it by {:.0}% RMS", 100.0 * fit.misfit), REMEASURE));
    }
    Ok(fit)
}
