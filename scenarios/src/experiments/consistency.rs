//! Two consistency checks: one waveform at two beam positions, and two waveforms at one.

use super::scan::{ScanStudy, scored_times, study};
use super::{Bench, Findings};
use crate::config::Kind;
use crate::metrics::{Metric, evaluate};
use crate::score::{Miss, Score};
use crate::{Details, RunError, RunVerdict};
use iontwin_control::{Design, design};
use iontwin_estimators::series::{extent, interpolate, linspace, rms};
use iontwin_estimators::{Curves, DopplerModel, IN_THE_BEAM, Velocity, WavefrontFit, fit_wavefront};
use serde::Serialize;
use std::f64::consts::{PI, TAU};

/// Two Ω(z) disagree if their RMS difference is more than this many error bars.
const DISAGREEMENT: f64 = 3.0;

/// The distance from the waist, from scans at several beam positions.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct WavefrontStudy {
    /// The fit of the distance.
    pub fit: WavefrontFit,
    /// The scan at each position.
    pub scans: Vec<ScanStudy>,
}

/// Ω against position, from two velocity profiles.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ProfileStudy {
    /// The steady profile's scan, and the swinging one's.
    pub scans: Vec<ScanStudy>,
}

pub(crate) const WAVEFRONT_METRICS: &[Metric<WavefrontFit>] = &[
    Metric::new("focus_distance_mm", "The fitted distance from the waist", |fit| Some(fit.best.focus_distance_mm)),
    Metric::new("focus_distance_err_mm", "Its error bar", |fit| Some(fit.best.focus_distance_err_mm)),
    Metric::new("chi2_reduced", "The disagreement of the corrected velocities", |fit| {
        Some(fit.assessment.chi2_reduced)
    }),
];

/// The RMS difference of two Ω(z).
pub(crate) struct Disagreement {
    error_bars: f64,
    mhz: f64,
}

pub(crate) const PROFILE_METRICS: &[Metric<Disagreement>] = &[
    Metric::new("rabi_disagreement", "The RMS difference of the two Ω(z), in units of its error bars", |found| {
        Some(found.error_bars)
    }),
    Metric::new("rabi_difference_mhz", "The same in MHz", |found| Some(found.mhz)),
];

/// The design of each scan.
pub(super) fn designs(bench: &mut Bench) -> Result<Vec<Design>, RunError> {
    let (steady, settings) = (bench.design()?, &bench.scenario.file.consistency);
    if bench.scenario.kind == Kind::Wavefront {
        return Ok(vec![steady; settings.beam_shifts_um.len()]);
    }
    // The same path on a clock that runs fast and slow, and is right at both ends.
    let mut request = steady.request.clone();
    let times = &steady.waveform().times()[..request.samples()];
    let rate = TAU / settings.swing_period_us;
    let clock = |time: f64| {
        time + settings.swing / rate * (rate * time).sin() * (PI * time / times[times.len() - 1]).sin().powi(2)
    };
    request.wells[0].position =
        times.iter().map(|&time| interpolate(times, &steady.request.wells[0].position, clock(time))).collect();
    let swinging = design(&steady.apparatus, &steady.limits, &request)?;
    Ok(vec![steady, swinging])
}

/// The scan of each design, and the first waveform.
fn scan_all(bench: &mut Bench) -> Result<(Vec<ScanStudy>, iontwin_lab::Waveform), RunError> {
    let designs = designs(bench)?;
    let scans = designs.iter().enumerate().map(|(load, design)| study(bench, Some(design), load));
    Ok((scans.collect::<Result<_, _>>()?, designs[0].checked.loaded().clone()))
}

pub(super) fn wavefront(bench: &mut Bench) -> Result<Findings, RunError> {
    let ((scans, waveform), scenario) = (scan_all(bench)?, bench.scenario);
    let fit = fit_wavefront(
        &scans.iter().map(|scan| (scan.fit.assessment(), scan.fit.curves())).collect::<Vec<_>>(),
        &scenario.nominal_beam(),
        scenario.doppler_model(),
    );
    let (verdict, reason) = (fit.assessment.verdict.into(), fit.assessment.reason.clone());
    let (distance, error_bar) = (fit.best.focus_distance_mm, Some(fit.best.focus_distance_err_mm));
    let metrics = evaluate(WAVEFRONT_METRICS, &fit);
    let miss = Miss {
        error: distance - scenario.real_lab.beam.focus_distance_mm,
        error_bar,
        limit: distance_bound(bench, &scans),
    };
    let scores = Vec::from_iter(Score::new("focus_distance_mm", &[miss]).filter(|_| bench.truth.is_some()));
    Ok(Findings {
        metrics,
        scores,
        waveform: Some(waveform),
        ..Findings::new(verdict, reason, Details::Wavefront(Box::new(WavefrontStudy { fit, scans })))
    })
}

/// The error bar that the true curves would give the distance, with their Cramér-Rao covariance.
fn distance_bound(bench: &Bench, scans: &[ScanStudy]) -> Option<f64> {
    let bounds: Vec<Curves> = scans.iter().map(|scan| scan.bound(bench)).collect::<Option<_>>()?;
    let assessment = scans[0].fit.assessment();
    let exact = bounds.iter().map(|bound| (assessment, bound)).collect::<Vec<_>>();
    let fit = fit_wavefront(&exact, &crate::build::light(&bench.scenario.real_lab).first, DopplerModel::Gaussian);
    (!fit.corrected.is_empty()).then_some(fit.best.focus_distance_err_mm)
}

pub(super) fn profiles(bench: &mut Bench) -> Result<Findings, RunError> {
    let (scans, waveform) = scan_all(bench)?;
    let bad = scans.iter().map(|scan| scan.fit.assessment()).zip(1..).find(|(assessment, _)| !assessment.is_ok());
    let bad =
        bad.map(|(assessment, number)| (assessment.verdict.into(), format!("Scan {number}: {}", assessment.reason)));
    let compared = scans[0]
        .velocity
        .as_ref()
        .zip(scans[1].velocity.as_ref())
        .map(|(steady, swinging)| disagreement(steady, swinging));
    let (verdict, reason) = bad.unwrap_or_else(|| match compared.as_ref().map(|found| found.error_bars) {
        Some(pull) if pull <= DISAGREEMENT => {
            (RunVerdict::Ok, format!("Both profiles give the same Ω against position, to {pull:.2} error bars RMS."))
        }
        Some(pull) => {
            let found = format!("The profiles' Ω against position differ by {pull:.1} error bars RMS.");
            (RunVerdict::PoorFit, found + " The beam may have moved or changed power.")
        }
        None => (RunVerdict::Undetermined, "A scan has too few observable times to give positions.".into()),
    });
    let metrics = compared.map(|found| evaluate(PROFILE_METRICS, &found)).unwrap_or_default();
    let misses = scans.iter().flat_map(|scan| {
        let (curves, truth) = (scan.fit.curves(), scan.truth.as_ref()?);
        let [rabi, _] =
            truth.misses(curves, scan.bound(bench).as_ref(), &scored_times(&scan.fit, &scan.measurements, truth));
        Some(rabi)
    });
    let scores = Vec::from_iter(Score::new("rabi_mhz", &misses.flatten().collect::<Vec<_>>()));
    Ok(Findings {
        metrics,
        scores,
        waveform: Some(waveform),
        ..Findings::new(verdict, reason, Details::Profiles(Box::new(ProfileStudy { scans })))
    })
}

/// One scan's Ω at one place.
struct Rabi {
    mhz: f64,
    /// With what the error of the position adds.
    error: f64,
}

fn rabi_at(scan: &Velocity, z: f64) -> Rabi {
    let direction = (scan.position_um[scan.position_um.len() - 1] - scan.position_um[0]).signum();
    let along: Vec<f64> = scan.position_um.iter().map(|z| z * direction).collect();
    let at = |values: &[f64], z: f64| interpolate(&along, values, z * direction);
    let blur = at(&scan.position_err_um, z);
    let from_the_blur = (at(&scan.rabi_mhz, z + blur) - at(&scan.rabi_mhz, z - blur)) / 2.0;
    Rabi { mhz: at(&scan.rabi_mhz, z), error: at(&scan.rabi_err_mhz, z).hypot(from_the_blur) }
}

fn disagreement(first: &Velocity, second: &Velocity) -> Disagreement {
    /// Several for each value that a fit resolves.
    const PLACES: usize = 40;
    let [a, b] = [first, second].map(|scan| extent(scan.bright(IN_THE_BEAM).into_iter().map(|i| scan.position_um[i])));
    let places = linspace(a.0.max(b.0), a.1.min(b.1), PLACES);
    let pairs: Vec<[Rabi; 2]> = places.into_iter().map(|z| [rabi_at(first, z), rabi_at(second, z)]).collect();
    Disagreement {
        error_bars: rms(pairs.iter().map(|[a, b]| (a.mhz - b.mhz) / a.error.hypot(b.error))),
        mhz: rms(pairs.iter().map(|[a, b]| a.mhz - b.mhz)),
    }
}
