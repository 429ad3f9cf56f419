//! A passage through the beam in a few figures, as it was seen and as it was expected.

use crate::model::derivative;
use crate::{Design, Fit};
use iontwin_estimators::IN_THE_BEAM;
use iontwin_estimators::series::{above_fraction_of_peak, extent, largest};
use std::f64::consts::TAU;

/// An ion is in a Gaussian beam for this many of its 1/e half-widths.
const HALF_WIDTHS_IN_THE_BEAM: f64 = 2.54;

#[derive(Clone, Copy, Debug)]
pub(super) struct Passage {
    /// When the ion is at the beam's centre.
    pub middle: f64,
    /// The time in which Ω falls by e from there.
    pub half_width: f64,
    /// The peak Ω.
    pub rabi: f64,
    /// The mean resonance, weighted by Ω².
    pub resonance: f64,
}

/// One time in the beam.
struct Point {
    time: f64,
    rabi: f64,
    resonance: f64,
}

impl Passage {
    fn through(points: &[Point]) -> Option<Self> {
        let power: f64 = points.iter().map(|point| point.rabi.powi(2)).sum();
        let mean =
            |of: fn(&Point) -> f64| points.iter().map(|point| point.rabi.powi(2) * of(point)).sum::<f64>() / power;
        let (first, last) = extent(points.iter().map(|point| point.time));
        (last > first && power > 0.0).then(|| Self {
            middle: mean(|point| point.time),
            half_width: (last - first) / HALF_WIDTHS_IN_THE_BEAM,
            rabi: largest(points.iter().map(|point| point.rabi)),
            resonance: mean(|point| point.resonance),
        })
    }

    /// `None` unless the fit is usable.
    pub fn seen(fit: &Fit) -> Option<Self> {
        let curves = fit.curves();
        let point = |i: usize| Point {
            time: curves.time_us[i],
            rabi: TAU * curves.rabi_mhz[i],
            resonance: TAU * curves.resonance_mhz[i],
        };
        let seen = curves.in_the_beam(IN_THE_BEAM).into_iter().filter(|&i| curves.observable[i]);
        Self::through(&seen.map(point).collect::<Vec<_>>()).filter(|_| fit.is_usable())
    }

    /// In the nominal apparatus.
    pub fn expected(design: &Design) -> Option<Self> {
        let (light, period) = (&design.apparatus.beam, design.apparatus.awg.sample_period);
        let path: Vec<f64> = design.checked.wells().iter().map(|well| well.position).collect();
        let (rabi, speeds) = (path.iter().map(|&z| light.rabi(z)).collect::<Vec<_>>(), derivative(&path, period));
        let point = |k: usize| Point {
            time: k as f64 * period,
            rabi: rabi[k],
            resonance: light.doppler_slope(path[k]) * speeds[k],
        };
        Self::through(&above_fraction_of_peak(&rabi, IN_THE_BEAM).into_iter().map(point).collect::<Vec<_>>())
    }
}
