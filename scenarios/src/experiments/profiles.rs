//! Two waveforms in one beam, which must give the same Ω against position.

use super::findings::PULLS;
use super::scan::{ScanStudy, Series, scored_times};
use super::{Experiment, Findings, Needs, Reality, RunContext, Totals, must_design_its_own};
use crate::metrics::{About, Metric, about, evaluate};
use crate::score::Score;
use crate::validation::Fault;
use crate::{Details, RunError, RunVerdict, Scenario};
use iontwin_control::{Design, design};
use iontwin_estimators::series::{extent, interpolate, linspace, rms};
use iontwin_estimators::{IN_THE_BEAM, Velocity};
use iontwin_lab::Measurements;
use serde::Serialize;
use std::f64::consts::{PI, TAU};

/// Two Ω(z) disagree if their RMS difference is more than this many error bars.
const DISAGREEMENT: f64 = 3.0;

/// Ω against position, from two velocity profiles.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ProfileStudy {
    /// The steady profile's scan, and the swinging one's.
    pub scans: Vec<ScanStudy>,
}

/// The RMS difference of two Ω(z).
struct Disagreement {
    error_bars: f64,
    mhz: f64,
}

const METRICS: &[Metric<Disagreement>] = &[
    Metric::new("rabi_disagreement", "The RMS difference of the two Ω(z), in units of its error bars", |found| {
        Some(found.error_bars)
    }),
    Metric::new("rabi_difference_mhz", "The same in MHz", |found| Some(found.mhz)),
];

/// A scan of a steady transport, and one of a transport whose speed swings.
pub(super) struct TwoProfiles;

impl Experiment for TwoProfiles {
    const ABOUT: &str =
        "Scans `[design]` and a version whose speed swings by `consistency.swing`, and compares Ω against position.";
    const NEEDS: Needs = Needs::VELOCIMETRY;
    const TOTALS: &[Metric<Totals>] = &[PULLS];
    type Found = Series;

    fn metrics() -> Vec<About> {
        about(METRICS)
    }

    fn check(scenario: &Scenario) -> Result<(), Fault> {
        must_design_its_own(scenario)
    }

    fn conduct(run: &mut RunContext) -> Result<Series, RunError> {
        let designs = designs(run)?;
        Series::conduct(run, designs)
    }

    fn score(mut series: Series, run: &mut RunContext, reality: Option<Reality>) -> Result<Findings, RunError> {
        series.add_the_truth(run, reality)?;
        let Series { designs, scans } = series;
        let bad = scans.iter().map(|scan| scan.fit.assessment()).zip(1..).find(|(assessment, _)| !assessment.is_ok());
        let bad = bad
            .map(|(assessment, number)| (assessment.verdict.into(), format!("Scan {number}: {}", assessment.reason)));
        let compared = scans[0]
            .velocity
            .as_ref()
            .zip(scans[1].velocity.as_ref())
            .map(|(steady, swinging)| disagreement(steady, swinging));
        let (verdict, reason) = bad.unwrap_or_else(|| match compared.as_ref().map(|found| found.error_bars) {
            Some(pull) if pull <= DISAGREEMENT => (
                RunVerdict::Ok,
                format!("Both profiles give the same Ω against position, to {pull:.2} error bars RMS."),
            ),
            Some(pull) => {
                let found = format!("The profiles' Ω against position differ by {pull:.1} error bars RMS.");
                (RunVerdict::PoorFit, found + " The beam may have moved or changed power.")
            }
            None => (RunVerdict::Undetermined, "A scan has too few observable times to give positions.".into()),
        });
        let metrics = compared.map(|found| evaluate(METRICS, &found)).unwrap_or_default();
        let misses = scans.iter().flat_map(|scan| {
            let (curves, truth) = (scan.fit.curves(), scan.truth.as_ref()?);
            let [rabi, _] =
                truth.misses(curves, scan.bound(reality).as_ref(), &scored_times(&scan.fit, &scan.measurements, truth));
            Some(rabi)
        });
        let scores = Vec::from_iter(Score::new("rabi_mhz", &misses.flatten().collect::<Vec<_>>()));
        Ok(Findings {
            metrics,
            scores,
            waveform: Some(designs[0].checked.loaded().clone()),
            ..Findings::new(verdict, reason, Details::Profiles(Box::new(ProfileStudy { scans })))
        })
    }

    fn simulate(run: &mut RunContext) -> Result<Vec<Measurements>, RunError> {
        let designs = designs(run)?;
        Series::simulate(run, &designs)
    }
}

/// The steady design, and the swinging one.
fn designs(run: &mut RunContext) -> Result<Vec<Design>, RunError> {
    let (steady, settings) = (run.design()?, &run.scenario.file.consistency);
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
