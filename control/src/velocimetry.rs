//! Choosing and taking the scans that measure the ion's velocity.

use iontwin_estimators::series::{above_fraction_of_peak, extent, largest, linspace};
use iontwin_estimators::{
    Assessment, Curves, Estimator, EstimatorError, HamiltonianFit, Nuisances, PulseFit, SetAside, Verdict, locate_lines,
};
use iontwin_hardware_models::Beam;
use iontwin_lab::{Backend, BackendError, Measurements, Setting};
use serde::Serialize;
use std::f64::consts::{PI, TAU};

/// How the resonance is measured.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Velocimetry {
    /// The beam is switched off at each time, and the whole Hamiltonian is fitted.
    ShutOff,
    /// A pulse of this length is centred on each time.
    Pulse(f64),
}

/// The size of a scan.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ScanPlan {
    /// The method.
    pub method: Velocimetry,
    /// The number of times.
    pub times: usize,
    /// The number of detunings.
    pub detunings: usize,
    /// The shots of each setting.
    pub shots: u32,
}

/// Where and when the ion meets the beam.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Region {
    /// The first and last time.
    pub times: (f64, f64),
    /// The lowest and highest resonance.
    pub resonances: (f64, f64),
    /// The peak Rabi frequency.
    pub rabi: f64,
}

/// A scan's fit, by either method.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
#[allow(missing_docs)]
pub enum Fit {
    Hamiltonian(Box<HamiltonianFit>),
    Pulse(Box<PulseFit>),
}

impl Fit {
    /// The verdict, the curves, and the fitted value of each row if the estimator gave those.
    pub fn parts(&self) -> (&Assessment, &Curves, &[f64]) {
        match self {
            Self::Hamiltonian(fit) => (&fit.assessment, &fit.curves, &fit.fitted),
            Self::Pulse(fit) => (&fit.assessment, &fit.curves, &fit.fitted),
        }
    }

    /// The faults of the lab that it found, and the rows that it set aside.
    pub fn faults(&self) -> (&Nuisances, &[SetAside]) {
        match self {
            Self::Hamiltonian(fit) => (&fit.nuisances, &fit.set_aside),
            Self::Pulse(fit) => (&fit.nuisances, &fit.set_aside),
        }
    }

    /// Whether it has numbers that can be used within their bands, as one that fits slightly poorly still has.
    pub fn is_usable(&self) -> bool {
        let (assessment, curves, _) = self.parts();
        assessment.verdict != Verdict::Undetermined && curves.observable.contains(&true)
    }
}

impl Velocimetry {
    /// Fits a scan that was taken by this method, and checks what the estimator gave.
    pub fn fit(self, estimator: &dyn Estimator, measurements: &Measurements) -> Result<Fit, EstimatorError> {
        let fit = match self {
            Self::ShutOff => Fit::Hamiltonian(Box::new(estimator.hamiltonian(measurements)?)),
            Self::Pulse(_) => Fit::Pulse(Box::new(estimator.pulse(measurements)?)),
        };
        fit.parts().1.fault().map_or(Ok(()), |fault| Err(EstimatorError(format!("in its result, {fault}"))))?;
        Ok(fit)
    }
}

/// Evenly spaced values on a round grid, as a lab would type them.
fn round_grid(first: f64, last: f64, count: usize) -> impl Iterator<Item = f64> {
    let scale = 10f64.powi(2 - ((last - first) / count as f64).max(1e-12).log10().floor() as i32);
    linspace(first, last, count).into_iter().map(move |value| (value * scale).round() / scale)
}

impl ScanPlan {
    /// The settings over these `times` and `detunings`, one detuning after another.
    pub fn grid(&self, times: (f64, f64), detunings: (f64, f64)) -> Vec<Setting> {
        let times: Vec<f64> = round_grid(times.0, times.1, self.times).collect();
        let setting = |time: f64, detuning: f64| match self.method {
            Velocimetry::ShutOff => Setting::new(time, detuning, self.shots).starting_at(times[0]),
            Velocimetry::Pulse(length) => {
                Setting::new(time + length / 2.0, detuning, self.shots).starting_at(time - length / 2.0)
            }
        };
        round_grid(detunings.0 / TAU, detunings.1 / TAU, self.detunings)
            .flat_map(|mhz| times.iter().map(move |&time| setting(time, TAU * mhz)))
            .collect()
    }

    /// The detunings that show the whole line anywhere in `region`.
    pub fn detunings_for(&self, region: &Region) -> (f64, f64) {
        let margin = match self.method {
            Velocimetry::ShutOff => (1.3 * region.rabi).max(40.0 / (region.times.1 - region.times.0)),
            Velocimetry::Pulse(length) => 2.0 * PI / length,
        };
        (region.resonances.0 - margin, region.resonances.1 + margin)
    }

    /// The settings for `region`. A strong beam or a wide range gets more points than planned.
    pub fn settings(&self, region: &Region) -> Vec<Setting> {
        let (detunings, (first, last)) = (self.detunings_for(region), region.times);
        let at_least = |planned: usize, needed: f64| (needed.ceil() as usize).clamp(planned, 4 * planned);
        match self.method {
            Velocimetry::ShutOff => {
                let times = at_least(self.times, (last - first) * region.rabi / 2.5);
                Self {
                    times,
                    detunings: at_least(self.detunings, (detunings.1 - detunings.0) * (last - first) / 12.0),
                    ..*self
                }
                .grid(region.times, detunings)
            }
            Velocimetry::Pulse(length) => {
                // A short pulse sees nothing in the beam's wings.
                let trim = 0.15 * (last - first);
                let plan = Self { detunings: at_least(self.detunings, (detunings.1 - detunings.0) * length), ..*self };
                plan.grid(((first + trim).max(length / 2.0), last - trim), detunings)
            }
        }
    }
}

impl Region {
    /// The region that `curves` show, from before the beam's wings to after them, within 0 to `duration`.
    pub fn of(curves: &Curves, duration: f64) -> Option<Self> {
        let rabi: Vec<f64> = curves
            .rabi_mhz
            .iter()
            .zip(&curves.observable)
            .map(|(rabi, &seen)| if seen { TAU * rabi } else { 0.0 })
            .collect();
        let (core, lit) = (above_fraction_of_peak(&rabi, 0.4), above_fraction_of_peak(&rabi, 0.1));
        let (first, last) = (*core.first()?, *core.last()?);
        // Halfway to the neighbours is where a coarse scan's 40% points lie.
        let edge = |inside: usize, outside: usize| {
            (curves.time_us[inside] + curves.time_us[outside.min(rabi.len() - 1)]) / 2.0
        };
        let (from, to) = (edge(first, first.saturating_sub(1)), edge(last, last + 1));
        let wing = 0.55 * (to - from);
        let resonances = extent(lit.iter().map(|&i| TAU * curves.resonance_mhz[i]));
        Some(Self { times: ((from - wing).max(0.0), (to + wing).min(duration)), resonances, rabi: largest(rabi) })
            .filter(|region| region.times.1 > region.times.0)
    }

    /// The same, with the resonances stretched about their middle by `factor`.
    pub fn widened(self, factor: f64) -> Self {
        let (middle, reach) =
            ((self.resonances.0 + self.resonances.1) / 2.0, factor * (self.resonances.1 - self.resonances.0) / 2.0);
        Self { resonances: (middle - reach, middle + reach), ..self }
    }
}

/// Finds the ion with a coarse scan of probe pulses over the whole `duration`, about the resonance of `speed`.
///
/// Returns the region, if the ion was seen.
pub fn find_ion(lab: &mut dyn Backend, beam: &Beam, speed: f64, duration: f64) -> Result<Option<Region>, BackendError> {
    let crossing = (2.0 * beam.axial_radius() / speed.abs().max(1e-9)).min(duration);
    let length = (0.8 * PI / beam.peak_rabi.max(1e-9)).min(crossing / 5.0);
    let (expected, most_shots) = (beam.plane_wave_slope() * speed, lab.limits()?.max_shots);
    for (reach, shots) in [(0.5, 50), (1.3, 400)] {
        let reach = reach * expected.abs() + 2.0 * PI / length;
        let [times, detunings] =
            [8.0 * duration / crossing, reach * length].map(|count| (count as usize).clamp(12, 400));
        let plan = ScanPlan { method: Velocimetry::Pulse(length), times, detunings, shots: most_shots.min(shots) };
        let measurements =
            lab.measure(&plan.grid((length / 2.0, duration - length / 2.0), (expected - reach, expected + reach)))?;
        let curves = locate_lines(&measurements).curves;
        // The wings are not seen, and the velocity goes on changing there.
        if let Some(region) =
            Region::of(&curves, duration).filter(|_| curves.observable.iter().filter(|seen| **seen).count() > 2)
        {
            return Ok(Some(region.widened(1.3)));
        }
    }
    Ok(None)
}
