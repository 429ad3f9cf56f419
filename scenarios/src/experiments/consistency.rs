//! The paper's two consistency checks: one waveform at two beam positions, and two waveforms at one.

use super::scan::{ScanStudy, scored_times, study};
use super::{Bench, Findings, Transport};
use crate::config::Kind;
use crate::gates::finite;
use crate::score::{Miss, Score};
use crate::{Details, RunError, RunVerdict};
use iontwin_control::design;
use iontwin_estimators::series::{extent, interpolate, linspace, rms};
use iontwin_estimators::{Velocity, WavefrontFit, fit_wavefront};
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

/// The transport of each scan.
pub(super) fn transports(bench: &mut Bench) -> Result<Vec<Transport>, RunError> {
    let (steady, settings) = (bench.transport()?, &bench.scenario.file.consistency);
    if bench.scenario.kind == Kind::Wavefront {
        return Ok(vec![steady; settings.beam_shifts_um.len()]);
    }
    // The same path on a clock that runs fast and slow, and is right at both ends.
    let mut swinging = steady.clone();
    let (times, rate) = (&steady.design.waveform.times()[..steady.request.samples()], TAU / settings.swing_period_us);
    let clock = |time: f64| {
        time + settings.swing / rate * (rate * time).sin() * (PI * time / times[times.len() - 1]).sin().powi(2)
    };
    swinging.request.wells[0].position =
        times.iter().map(|&time| interpolate(times, &steady.request.wells[0].position, clock(time))).collect();
    swinging.design = design(&steady.apparatus, &steady.limits, &swinging.request)?;
    Ok(vec![steady, swinging])
}

/// The scan of each transport, and the first waveform.
fn scan_all(bench: &mut Bench) -> Result<(Vec<ScanStudy>, iontwin_lab::Waveform), RunError> {
    let mut transports = transports(bench)?;
    let scans = transports.iter().enumerate().map(|(load, transport)| study(bench, Some(transport), load));
    Ok((scans.collect::<Result<_, _>>()?, transports.swap_remove(0).design.waveform))
}

pub(super) fn wavefront(bench: &mut Bench) -> Result<Findings, RunError> {
    let ((scans, waveform), scenario) = (scan_all(bench)?, bench.scenario);
    let fit = fit_wavefront(
        &scans.iter().map(|scan| (scan.fit.parts().0, scan.fit.parts().1)).collect::<Vec<_>>(),
        &scenario.nominal_beam(),
        scenario.doppler_model(),
    );
    let (verdict, reason) = (fit.assessment.verdict.into(), fit.assessment.reason.clone());
    let (distance, error_bar) = (fit.best.focus_distance_mm, Some(fit.best.focus_distance_err_mm));
    let metrics = finite([
        ("focus_distance_mm", Some(distance)),
        ("focus_distance_err_mm", error_bar),
        ("chi2_reduced", Some(fit.assessment.chi2_reduced)),
    ]);
    let miss = Miss {
        error: distance - scenario.real_lab.beam.focus_distance_mm,
        error_bar,
        limit: error_bar.filter(|_| bench.estimator.reports_the_limit()),
    };
    let scores = Vec::from_iter(Score::new("focus_distance_mm", &[miss]).filter(|_| bench.truth.is_some()));
    Ok(Findings {
        metrics,
        scores,
        waveform: Some(waveform),
        ..Findings::new(verdict, reason, Details::Wavefront(Box::new(WavefrontStudy { fit, scans })))
    })
}

pub(super) fn profiles(bench: &mut Bench) -> Result<Findings, RunError> {
    let (scans, waveform) = scan_all(bench)?;
    let bad = scans.iter().map(|scan| scan.fit.parts().0).zip(1..).find(|(assessment, _)| !assessment.is_ok());
    let bad =
        bad.map(|(assessment, number)| (assessment.verdict.into(), format!("Scan {number}: {}", assessment.reason)));
    let compared = scans[0]
        .velocity
        .as_ref()
        .zip(scans[1].velocity.as_ref())
        .map(|(steady, swinging)| disagreement(steady, swinging));
    let (verdict, reason) = bad.unwrap_or(match compared {
        Some((pull, _)) if pull <= DISAGREEMENT => (RunVerdict::Ok, format!("Both profiles give the same Ω against position, to {pull:.2} error bars RMS.")),
        Some((pull, _)) => (RunVerdict::PoorFit, format!("The profiles' Ω against position differ by {pull:.1} error bars RMS. The beam may have moved or changed power.")),
        None => (RunVerdict::Undetermined, "A scan has too few observable times to give positions.".into()),
    });
    let metrics = finite([
        ("rabi_disagreement", compared.map(|found| found.0)),
        ("rabi_difference_mhz", compared.map(|found| found.1)),
    ]);
    let misses = scans.iter().flat_map(|scan| {
        let (curves, truth) = (scan.fit.parts().1, scan.truth.as_ref()?);
        let [rabi, _] = truth.misses(
            curves,
            Some(curves).filter(|_| bench.estimator.reports_the_limit()),
            &scored_times(&scan.fit, &scan.measurements, truth),
        );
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

/// The RMS difference of two Ω(z), in error bars and in MHz.
fn disagreement(first: &Velocity, second: &Velocity) -> (f64, f64) {
    let at = |scan: &Velocity, z: f64| {
        let sign = (scan.position_um[scan.position_um.len() - 1] - scan.position_um[0]).signum();
        let along: Vec<f64> = scan.position_um.iter().map(|z| z * sign).collect();
        let value = |values: &[f64], z: f64| interpolate(&along, values, z * sign);
        let blur = value(&scan.position_err_um, z);
        (
            value(&scan.rabi_mhz, z),
            value(&scan.rabi_err_mhz, z)
                .hypot((value(&scan.rabi_mhz, z + blur) - value(&scan.rabi_mhz, z - blur)) / 2.0),
        )
    };
    let [a, b] = [first, second].map(|scan| extent(scan.bright(0.2).into_iter().map(|i| scan.position_um[i])));
    let pairs: Vec<_> =
        linspace(a.0.max(b.0), a.1.min(b.1), 40).into_iter().map(|z| (at(first, z), at(second, z))).collect();
    (rms(pairs.iter().map(|(a, b)| (a.0 - b.0) / a.1.hypot(b.1))), rms(pairs.iter().map(|(a, b)| a.0 - b.0)))
}
