//! One scan and its fit.

use super::{Bench, Findings, Transport, TrueCurves};
use crate::gates::finite;
use crate::score::{Miss, Score};
use crate::{Details, RunError, RunVerdict};
use iontwin_control::{CentreCrossing, Fit, Region, Velocimetry, Watched, find_ion};
use iontwin_estimators::series::{extent, interpolate, mean};
use iontwin_estimators::{BuiltIn, Velocity, velocity};
use iontwin_lab::{Backend, Measurements};
use iontwin_twin::{Source, Truth};
use serde::Serialize;
use std::f64::consts::TAU;

/// A scan, its fit and the velocity that follows.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ScanStudy {
    /// The estimate.
    pub fit: Fit,
    /// The motion, if enough is observable.
    pub velocity: Option<Velocity>,
    /// When the ion passes an electrode, if that was probed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub centre_crossing: Option<CentreCrossing>,
    /// What was fitted.
    #[serde(skip)]
    pub measurements: Measurements,
    /// What really happened, on the twin.
    #[serde(skip)]
    pub truth: Option<TrueCurves>,
}

/// Loads the transport, if there is one, and takes the scenario's scan of it.
pub(super) fn measure(bench: &mut Bench, transport: Option<&Transport>) -> Result<Measurements, RunError> {
    let (file, beam, plan) = (&bench.scenario.file, bench.scenario.nominal_beam(), bench.scenario.scan_plan());
    let (speed, wobble, duration) = match (transport, &file.passage) {
        (Some(transport), _) => {
            bench.lab.load(&transport.design.waveform)?;
            let speed = transport.request.speed_at(beam.centre, transport.apparatus.awg.sample_period);
            (speed, 0.3 * speed.abs(), transport.design.waveform.duration())
        }
        (None, passage) => passage
            .as_ref()
            .map_or((0.0, 0.0, 0.0), |passage| (passage.speed_m_s, passage.wobble_m_s, passage.duration_us)),
    };
    let resonances = extent([speed - wobble, speed + wobble].map(|speed| speed * beam.plane_wave_slope()));
    let mut region = Region { times: (0.0, duration), resonances, rabi: beam.peak_rabi };
    let (times, detunings) = (
        file.scan.time_range_us.map(|[first, last]| (first, last)),
        file.scan.detuning_range_mhz.map(|[low, high]| (TAU * low, TAU * high)),
    );
    let mut watched;
    let lab: &mut dyn Backend = if file.scan.watch {
        watched = Watched::new(&mut bench.lab);
        &mut watched
    } else {
        &mut bench.lab
    };
    if transport.is_some() && (times.is_none() || detunings.is_none()) {
        (bench.progress)("looking for the ion");
        region = find_ion(lab, &beam, speed, duration)?.unwrap_or(region);
    }
    (bench.progress)("scanning");
    let settings = match (times, detunings) {
        (None, None) if transport.is_some() => plan.settings(&region),
        _ => plan.grid(times.unwrap_or(region.times), detunings.unwrap_or_else(|| plan.detunings_for(&region))),
    };
    Ok(lab.measure(&settings)?)
}

/// Measures and fits. `load` is how many waveforms the run has loaded before.
pub(super) fn study(bench: &mut Bench, transport: Option<&Transport>, load: usize) -> Result<ScanStudy, RunError> {
    let (measurements, scenario) = (measure(bench, transport)?, bench.scenario);
    (bench.progress)("fitting");
    let fit = scenario.scan_plan().method.fit(bench.estimator, &measurements)?;
    bench.warnings.extend(fit.parts().0.warnings.clone());
    let truth = match (transport, bench.truth) {
        (Some(transport), _) => bench.true_curves(&transport.design.waveform, load)?,
        (None, Some(truth @ Truth { source: Source::Fixed(scene), .. })) => Some(bench.true_curves_in(truth, scene, 0)),
        _ => None,
    };
    let velocity = velocity(fit.parts().1, &scenario.nominal_beam(), scenario.doppler_model());
    Ok(ScanStudy { fit, velocity, centre_crossing: None, measurements, truth })
}

/// The times at which `fit` is scored: its own if they are those of pulses, and otherwise an even grid.
pub(super) fn scored_times(fit: &Fit, measurements: &Measurements, truth: &TrueCurves) -> Vec<f64> {
    match fit {
        Fit::Pulse(fit) => truth.in_beam(
            &fit.curves
                .time_us
                .iter()
                .zip(&fit.curves.observable)
                .filter(|(_, seen)| **seen)
                .map(|(time, _)| *time)
                .collect::<Vec<_>>(),
        ),
        Fit::Hamiltonian(_) => truth.scored_times(extent(measurements.rows().iter().map(|row| row.setting.time))),
    }
}

pub(super) fn conduct(bench: &mut Bench) -> Result<Findings, RunError> {
    let transport = bench.transport_if_any()?;
    let mut study = study(bench, transport.as_ref(), 0)?;
    let (assessment, curves, _) = study.fit.parts();
    let (mut verdict, mut reason) = (RunVerdict::from(assessment.verdict), assessment.reason.clone());
    let (mut metrics, mut scores) = (finite([("chi2_reduced", Some(assessment.chi2_reduced))]), Vec::new());

    if let Some(truth) = &study.truth {
        let method: Velocimetry = bench.scenario.scan_plan().method;
        let own = if bench.estimator.reports_the_limit() {
            study.fit.clone()
        } else {
            method.fit(&BuiltIn, &study.measurements)?
        };
        let times = scored_times(&study.fit, &study.measurements, truth);
        let [rabi, resonance] = truth.misses(curves, Some(own.parts().1).filter(|_| own.is_usable()), &times);
        let speed = study.velocity.as_ref().map_or_else(Vec::new, |velocity| {
            truth.velocity_misses(velocity, bench.estimator.reports_the_limit(), &times)
        });
        let [resonance, rabi, speed] = [("resonance_mhz", resonance), ("rabi_mhz", rabi), ("velocity_m_s", speed)]
            .map(|(name, misses)| Score::new(name, &misses));
        let flags: Vec<f64> = curves.observable.iter().map(|&seen| f64::from(seen)).collect();
        let [resonance_rms, rabi_rms, speed_rms] =
            [&resonance, &rabi, &speed].map(|score| score.as_ref().map(|score| score.rms));
        metrics.extend(finite([
            ("resonance_error_mhz", resonance_rms),
            ("rabi_error_mhz", rabi_rms),
            ("velocity_error_m_s", speed_rms),
            ("velocity_pull_rms", speed.as_ref().and_then(Score::pull_rms)),
            (
                "observable_fraction",
                Some(mean(
                    truth
                        .scored_times(extent(curves.time_us.iter().copied()))
                        .iter()
                        .map(|&time| interpolate(&curves.time_us, &flags, time)),
                )),
            ),
        ]));
        scores.extend([resonance, rabi, speed].into_iter().flatten());
    }

    let probe = &bench.scenario.file.probe;
    if let Some((channel, transport)) = probe.centre_channel.zip(transport.as_ref()) {
        (bench.progress)("stepping an electrode to find when the ion passes it");
        study.centre_crossing = bench.prober(transport, "probe.centre_channel", &[channel])?.centre_crossing(
            channel - 1,
            probe.step_v,
            probe.step_us,
        )?;
        match &study.centre_crossing {
            Some(found) => {
                reason += &format!(
                    " The ion passes electrode {channel} at {:.2} ± {:.2} µs, {:.2} µs after the unfiltered plan.",
                    found.crossing_us,
                    found.crossing_err_us,
                    found.crossing_us - found.planned_crossing_us
                );
                if let (Some(truth), Some(Source::Transport(real))) =
                    (&study.truth, bench.truth.map(|truth| &truth.source))
                {
                    let error =
                        truth.time_at(real.apparatus.trap.middle_of(channel - 1)).map(|time| found.crossing_us - time);
                    metrics.extend(finite([("crossing_error_us", error.map(f64::abs))]));
                    scores.extend(error.and_then(|error| {
                        Score::new(
                            "crossing_us",
                            &[Miss { error, error_bar: Some(found.crossing_err_us), limit: None }],
                        )
                    }));
                }
            }
            None if verdict == RunVerdict::Ok => {
                (verdict, reason) = (
                    RunVerdict::Undetermined,
                    format!(
                        "The step on electrode {channel} was not seen. It must lie under the beam; or use a larger step."
                    ),
                )
            }
            None => {}
        }
    }
    Ok(Findings {
        metrics,
        scores,
        is_usable: study.fit.is_usable(),
        waveform: transport.map(|transport| transport.design.waveform),
        ..Findings::new(verdict, reason, Details::Scan(Box::new(study)))
    })
}
