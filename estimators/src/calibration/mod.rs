//! A particular lab, from its recorded runs and with the nominal lab as the prior.
//!
//! Each scan is first fitted on its own (`scans.rs`). That gives the lab's noise (`noise.rs`), and Ω and the Doppler
//! shift in a few bins of time (`observation.rs`). The electrodes, the stray field, the beam and the latency are then
//! fitted to all those bins at once (`geometry.rs`).

mod geometry;
mod noise;
mod observation;
mod scans;

pub use geometry::Geometry;
pub use noise::Noise;
pub use observation::Electrodes;

use crate::series::{extent, mean, rms};
use crate::{Assessment, Offsets};
use geometry::{GeometryFit, Model};
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{Measurements, Timing, Waveform};
use observation::{Observation, Probe};
use serde::Serialize;
use statrs::distribution::{ChiSquared, ContinuousCDF};

/// A right model misses the scan that was left out by this unlikely an amount once in a thousand fits.
const FALSE_ALARMS: f64 = 1e-3;
/// Beyond this reduced χ² the lab has something that the model lacks, and wider error bars do not cover that.
const GROSS_MISFIT: f64 = 9.0;

/// One waveform of a run, and what was measured under it.
#[derive(Clone, Debug)]
pub struct Played {
    /// What was loaded.
    pub waveform: Waveform,
    /// What the nominal circuit makes of it.
    pub electrodes: Electrodes,
    /// Its scans, with the rows in the order taken.
    pub scans: Vec<Measurements>,
}

/// One run.
#[derive(Clone, Debug)]
pub struct RecordedRun {
    /// What to call it.
    pub name: String,
    /// Its waveforms, in order.
    pub waveforms: Vec<Played>,
    /// How long things took.
    pub timing: Timing,
    /// The grid that its light was switched on, or 0.
    pub time_step: f64,
}

/// A fitted value.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Estimate {
    /// The most probable one, which is near the prior's unless the data fix it.
    pub value: f64,
    /// Its standard deviation.
    pub err: f64,
    /// Whether the data fix it.
    pub is_fixed: bool,
}

/// One scan's velocity beside the models', in bins of time.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ScanComparison {
    /// The run, and the scan's number in it from 0.
    pub name: String,
    /// Where the ion was, in the calibrated model.
    pub position_um: Vec<f64>,
    /// The measured velocity.
    pub measured_m_s: Vec<f64>,
    /// Its error.
    pub measured_err_m_s: Vec<f64>,
    /// The calibrated model's.
    pub calibrated_m_s: Vec<f64>,
    /// The nominal model's.
    pub nominal_m_s: Vec<f64>,
    /// The RMS by which the calibrated model misses.
    pub calibrated_miss_m_s: f64,
    /// The RMS by which the nominal model misses.
    pub nominal_miss_m_s: f64,
}

/// A scan as the fit of all the others predicts it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LeftOut {
    /// The comparison.
    #[serde(flatten)]
    pub comparison: ScanComparison,
    /// χ² over its degrees of freedom, with the prediction's own error.
    pub chi2_reduced: f64,
    /// The chance of a miss that large, if the model is right.
    pub p_value: f64,
}

/// A lab, as its runs show it.
#[derive(Clone, Debug)]
pub struct LabFit {
    /// Whether to believe it.
    pub assessment: Assessment,
    /// How it differs from the nominal apparatus.
    pub geometry: Geometry<Estimate>,
    /// Its noise, its zero of detuning and its light shift.
    pub noise: Noise,
    /// The stretch of the axis in which the velocity was measured.
    pub holds: (f64, f64),
    /// Each scan that was used.
    pub scans: Vec<ScanComparison>,
    /// The last of them, as a fit without it predicts it.
    pub left_out: Option<LeftOut>,
    fit: GeometryFit,
    nominal: Apparatus,
}

/// Fits the lab that took `runs`. The `known` offsets hold for a run that has no resting ion.
///
/// The error says why nothing can be fitted.
pub fn fit_lab(nominal: &Apparatus, known: &Offsets, runs: &[RecordedRun]) -> Result<LabFit, String> {
    let fitted = scans::fit_all(nominal, known, runs);
    let observations = observation::observe(&fitted);
    let crossings: Vec<usize> = (0..observations.len()).filter(|&index| observations[index].is_a_crossing()).collect();
    let Some(&last) = crossings.last() else {
        let why =
            fitted.warnings.first().map_or(String::new(), |warning| format!(". {}", warning.trim_end_matches('.')));
        return Err(format!("no scan shows the velocity of an ion that crosses the beam{why}"));
    };
    let all: Vec<&Observation> = observations.iter().collect();
    let fit =
        GeometryFit::new(nominal, &all).ok_or("no trap near the nominal one carries the ion as the scans show")?;
    let scans: Vec<ScanComparison> =
        crossings.iter().filter_map(|&index| compare(nominal, &fit, &observations[index])).collect();
    let left_out = (crossings.len() > 1).then(|| leave_out(nominal, &observations, last)).flatten();
    Ok(LabFit {
        assessment: Assessment { warnings: fitted.warnings.clone(), ..judge(&fit, left_out.as_ref(), crossings.len()) },
        geometry: fit.estimates(),
        noise: Noise::of(&fitted),
        holds: extent(scans.iter().flat_map(|scan| scan.position_um.iter().copied())),
        scans,
        left_out,
        fit,
        nominal: nominal.clone(),
    })
}

fn compare(nominal: &Apparatus, fit: &GeometryFit, observation: &Observation) -> Option<ScanComparison> {
    let (calibrated, unchanged) = (fit.model(nominal), Model::nominal(nominal));
    let mut scan = ScanComparison {
        name: observation.name.clone(),
        position_um: Vec::new(),
        measured_m_s: Vec::new(),
        measured_err_m_s: Vec::new(),
        calibrated_m_s: Vec::new(),
        nominal_m_s: Vec::new(),
        calibrated_miss_m_s: 0.0,
        nominal_miss_m_s: 0.0,
    };
    for (index, probe) in observation.probes.iter().enumerate() {
        let Probe::Resonance { from, to } = *probe else { continue };
        let position = calibrated.position(&observation.electrodes, (from + to) / 2.0)?;
        let slope = calibrated.light.doppler_slope(position);
        scan.position_um.push(position);
        scan.measured_m_s.push(observation.values[index] / slope);
        scan.measured_err_m_s.push(observation.errors[index] / slope.abs());
        scan.calibrated_m_s.push(calibrated.read(&observation.electrodes, probe)? / slope);
        scan.nominal_m_s.push(unchanged.read(&observation.electrodes, &Probe::Velocity { from, to })?);
    }
    let miss = |model: &[f64]| rms(model.iter().zip(&scan.measured_m_s).map(|(model, measured)| model - measured));
    let [calibrated_miss_m_s, nominal_miss_m_s] = [&scan.calibrated_m_s, &scan.nominal_m_s].map(|model| miss(model));
    Some(ScanComparison { calibrated_miss_m_s, nominal_miss_m_s, ..scan })
}

fn leave_out(nominal: &Apparatus, observations: &[Observation], left_out: usize) -> Option<LeftOut> {
    let others: Vec<&Observation> = observations[..left_out].iter().chain(&observations[left_out + 1..]).collect();
    let (fit, observation) = (GeometryFit::new(nominal, &others)?, &observations[left_out]);
    let (chi2, freedom) = (fit.chi2_of(nominal, observation)?, observation.probes.len() as f64);
    Some(LeftOut {
        comparison: compare(nominal, &fit, observation)?,
        chi2_reduced: chi2 / freedom,
        p_value: ChiSquared::new(freedom).ok()?.sf(chi2),
    })
}

fn judge(fit: &GeometryFit, left_out: Option<&LeftOut>, crossings: usize) -> Assessment {
    use crate::Verdict::{Ok, PoorFit, Undetermined};
    const LACKING: &str = "The lab may have changed between the scans, or differ from the nominal one in its filters, its wiring or the ion's species";
    let misses = left_out.map_or(String::new(), |left_out| {
        let ScanComparison { calibrated_miss_m_s, nominal_miss_m_s, .. } = left_out.comparison;
        format!(
            "Fitted without the last scan, it predicts that to {calibrated_miss_m_s:.4} m/s RMS (reduced χ² {:.2}), where the nominal lab misses by {nominal_miss_m_s:.4} m/s.",
            left_out.chi2_reduced
        )
    });
    let (verdict, reason) = match left_out {
        _ if fit.chi2_reduced > GROSS_MISFIT => {
            (PoorFit, format!("The model does not explain the scans (reduced χ² {:.1}). {LACKING}.", fit.chi2_reduced))
        }
        Some(left_out) if left_out.p_value < FALSE_ALARMS => {
            (PoorFit, format!("The model fails its check. {misses} {LACKING}."))
        }
        Some(_) => (Ok, format!("The model explains {crossings} scans. {misses}")),
        None => (Undetermined, "There is no second scan to check the model on. Give a run with two or more.".into()),
    };
    let p_value = left_out.map_or(1.0, |left_out| left_out.p_value);
    Assessment { verdict, reason, chi2_reduced: fit.chi2_reduced, p_value, ..Assessment::default() }
}

impl LabFit {
    /// The RMS by which the velocity in the beam is expected to miss its plan under `electrodes`.
    ///
    /// `plan` gives the wanted position at each time. The figure adds the model's own miss to its uncertainty.
    pub fn predicted_error(&self, electrodes: &Electrodes, plan: impl Fn(f64) -> f64) -> Option<f64> {
        let bins = observation::bins_in_the_beam(&self.fit.model(&self.nominal).light, electrodes)?;
        let probes: Vec<Probe> = bins.iter().map(|&(from, to)| Probe::Velocity { from, to }).collect();
        let (velocities, covariance) = self.fit.predict(&self.nominal, electrodes, &probes)?;
        let misses = bins
            .iter()
            .zip(velocities)
            .map(|((from, to), velocity)| velocity - (plan(*to) - plan(*from)) / (to - from));
        Some(rms(misses).hypot(mean(covariance.diagonal().iter().copied()).sqrt()))
    }
}
