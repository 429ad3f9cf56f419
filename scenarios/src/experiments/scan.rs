//! One scan and its fit.

use super::findings::{LAB_TIME, PULLS};
use super::{Experiment, Findings, Needs, Reality, RunContext, Totals, TrueCurves};
use crate::config::Passage;
use crate::metrics::{About, Metric, ShotLaw, about, evaluate};
use crate::score::{Miss, Score};
use crate::validation::Fault;
use crate::{Details, RunError, RunVerdict};
use iontwin_control::{
    CentreCrossing, Delayed, Design, Fit, Grid, Region, Surveyed, Surveyor, Velocimetry, Watched, doppler_slip,
    find_ion, measure_planned,
};
use iontwin_estimators::series::{distinct, extent, interpolate, mean, quantile, rms};
use iontwin_estimators::{Curves, IN_THE_BEAM, Velocity};
use iontwin_lab::{Backend, Measurements, Setting};
use serde::Serialize;
use std::f64::consts::TAU;

/// If the search does not see the ion, the scan allows for its speed being off by this share.
const UNSEEN_SPEED_ERROR: f64 = 0.3;

/// The planner reckons with flat wavefronts. Curved ones make the velocity's error bar up to about 1% larger.
const WAVEFRONT_MARGIN: f64 = 0.99;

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

/// Loads the design, if there is one, and measures it. Only the planner has fitted the rows by then.
///
/// This scan and the later ones, `scans_left` in all, share what is left of any budget.
pub(super) fn measure(
    run: &mut RunContext,
    design: Option<&Design>,
    scans_left: usize,
) -> Result<(Measurements, Option<Fit>), RunError> {
    design.map_or(Ok(()), |design| design.checked.load(&mut run.lab))?;
    if run.scenario.is_adaptive() {
        if let Some(surveyed) = survey(run, design, scans_left)? {
            return Ok((surveyed.measurements, Some(surveyed.fit)));
        }
        run.warnings
            .push("The lab gives an analogue signal, so the scan is a grid, whatever the precision or budget.".into());
    }
    Ok((grid(run, design)?, None))
}

/// The planner's measurement, or `None` if the lab's signal is analogue.
fn survey(run: &mut RunContext, design: Option<&Design>, scans_left: usize) -> Result<Option<Surveyed>, RunError> {
    let (scenario, beam) = (run.scenario, run.scenario.nominal_light());
    let budget = scenario.budget().less(run.lab.usage());
    let mut surveyor = match (design, &scenario.file.passage) {
        (Some(design), _) => Surveyor::of_design(design, run.estimator, budget),
        (None, passage) => {
            let Passage { speed_m_s, duration_us, .. } = passage.clone().unwrap_or_default();
            let position = |time: f64| beam.centre() + speed_m_s * (time - duration_us / 2.0);
            Surveyor::of_motion(&beam, duration_us, position, run.estimator, budget)
        }
    };
    surveyor.progress = run.progress;
    let precision = scenario.file.scan.precision_m_s;
    let surveyed = surveyor.measure(
        &mut Watched::new(&mut Delayed::for_design(&mut run.lab, design)),
        None,
        &|_| precision.unwrap_or_default() * WAVEFRONT_MARGIN,
        1.0 / scans_left as f64,
    )?;
    if surveyed.is_none() && !surveyor.met_an_analogue_signal {
        return Err(scenario
            .locate(Fault::new("scan.budget_s", "the budget does not allow one setting", "Raise it"))
            .into());
    }
    if let Some(precision) = precision.filter(|_| surveyed.as_ref().is_some_and(|surveyed| !surveyed.is_precise)) {
        let is_cut_short = surveyed.as_ref().is_some_and(|surveyed| surveyed.is_cut_short);
        let why = if is_cut_short {
            "The budget, which is a million shots by default, ran out first: raise `scan.budget_s` or `scan.budget_shots`"
        } else {
            "More shots did not help; see whether the laser drifts"
        };
        run.imprecision =
            Some(format!("The velocity's error bar is above the {precision} m/s that was asked for. {why}."));
    }
    Ok(surveyed)
}

pub(super) fn grid(run: &mut RunContext, design: Option<&Design>) -> Result<Measurements, RunError> {
    let (file, beam, plan) = (&run.scenario.file, run.scenario.nominal_light(), run.scenario.scan_plan());
    let (speed, wobble, duration) = match (design, &file.passage) {
        (Some(design), _) => {
            let speed = design.request.speed_at(beam.centre(), design.apparatus.awg.sample_period);
            (speed, UNSEEN_SPEED_ERROR * speed.abs(), design.waveform().duration())
        }
        (None, passage) => passage
            .as_ref()
            .map_or((0.0, 0.0, 0.0), |passage| (passage.speed_m_s, passage.wobble_m_s, passage.duration_us)),
    };
    let resonances = extent([speed - wobble, speed + wobble].map(|speed| speed * beam.plane_wave_slope()));
    let mut region = Region { times: (0.0, duration), resonances, rabi: beam.peak_rabi() };
    let (times, detunings) = (
        file.scan.time_range_us.map(|[first, last]| (first, last)),
        file.scan.detuning_range_mhz.map(|[low, high]| (TAU * low, TAU * high)),
    );
    let mut timed = Delayed::for_design(&mut run.lab, design);
    let mut watched;
    let lab: &mut dyn Backend = if file.scan.watch {
        watched = Watched::new(&mut timed);
        &mut watched
    } else {
        &mut timed
    };
    if design.is_some() && (times.is_none() || detunings.is_none()) {
        (run.progress)("looking for the ion");
        region = find_ion(lab, &beam, speed, duration)?.unwrap_or(region);
    }
    (run.progress)("scanning");
    let settings = match (times, detunings) {
        (None, None) if design.is_some() => plan.settings(&region),
        _ => plan.grid(times.unwrap_or(region.times), detunings.unwrap_or_else(|| plan.detunings_for(&region))),
    };
    if plan.method == Velocimetry::ShutOff {
        can_follow(&settings, beam.peak_rabi()).map_err(|fault| run.scenario.locate(fault))?;
    }
    Ok(measure_planned(lab, &mut Grid(settings))?)
}

/// Refuses a grid whose switch-off times are far too few for a drive with this `peak_rabi`.
fn can_follow(settings: &[Setting], peak_rabi: f64) -> Result<(), Fault> {
    /// A fit can bridge a cycle or two in the beam's centre, since it sees the slower ones in its flanks.
    const MOST_CYCLES: f64 = 5.0;
    let times = distinct(settings.iter().map(|setting| setting.time));
    let cycles = quantile(times.array_windows().map(|[before, after]| after - before), 0.5) * peak_rabi / TAU;
    (cycles <= MOST_CYCLES).then_some(()).ok_or_else(|| {
        let cause =
            format!("the qubit would turn {cycles:.0} times between two of the scan's times, which no fit can follow");
        Fault::new("nominal.beam.peak_rabi_mhz", cause, "Lower it, raise `scan.times`, or narrow `scan.time_range_us`")
    })
}

/// Measures and fits.
fn study(run: &mut RunContext, design: Option<&Design>, scans_left: usize) -> Result<ScanStudy, RunError> {
    let ((measurements, fit), scenario) = (measure(run, design, scans_left)?, run.scenario);
    let fit = fit.map_or_else(
        || {
            (run.progress)("fitting");
            scenario.scan_plan().method.fit(run.estimator, &measurements)
        },
        Ok,
    )?;
    run.warnings.extend(fit.assessment().warnings.clone());
    let felt = design.map_or_else(|| fit.curves().clone(), |design| design.as_the_carrier_feels(fit.curves()));
    let velocity = scenario.velocity(&felt, scenario.doppler_model());
    run.warnings
        .extend(design.and_then(|design| doppler_slip(design, &fit, &scenario.known_offsets())).map(|slip| slip + "."));
    Ok(ScanStudy { fit, velocity, centre_crossing: None, measurements, truth: None })
}

/// The first scans of a run, one of each design.
pub(super) struct Series {
    pub designs: Vec<Design>,
    pub scans: Vec<ScanStudy>,
}

impl Series {
    pub fn conduct(run: &mut RunContext, designs: Vec<Design>) -> Result<Self, RunError> {
        let scans = designs.iter().enumerate().map(|(done, design)| study(run, Some(design), designs.len() - done));
        Ok(Self { scans: scans.collect::<Result<_, _>>()?, designs })
    }

    /// Their tables, unfitted.
    pub fn simulate(run: &mut RunContext, designs: &[Design]) -> Result<Vec<Measurements>, RunError> {
        let table = |(done, design): (usize, &Design)| Ok(measure(run, Some(design), designs.len() - done)?.0);
        designs.iter().enumerate().map(table).collect()
    }

    /// Gives each scan what really happened in it.
    pub fn add_the_truth(&mut self, run: &RunContext, reality: Option<Reality>) -> Result<(), RunError> {
        for (load, (scan, design)) in self.scans.iter_mut().zip(&self.designs).enumerate() {
            scan.truth =
                reality.map(|real| real.curves(&run.lab, design, design.checked.loaded(), load)).transpose()?;
        }
        Ok(())
    }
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

impl ScanStudy {
    /// The true curves, with the information limit of its settings as their error bars.
    pub(super) fn bound(&self, reality: Option<Reality>) -> Option<Curves> {
        self.truth.as_ref()?.bound(&self.fit, &self.measurements, reality?.truth)
    }
}

/// A fit, and how it compares with the truth where that is known.
#[derive(Default)]
struct Scored {
    chi2_reduced: f64,
    velocity_err: Option<f64>,
    shots: u64,
    resonance: Option<Score>,
    rabi: Option<Score>,
    velocity: Option<Score>,
    observable_fraction: Option<f64>,
    crossing: Option<Score>,
}

const METRICS: &[Metric<Scored>] = &[
    Metric::new("chi2_reduced", "The fit's reduced χ²", |scan| Some(scan.chi2_reduced)),
    Metric::new("shots", "The shots spent", |scan| Some(scan.shots as f64)),
    Metric::new(
        "velocity_err_m_s",
        "The velocity's RMS error bar, while the fitted Ω is above 20% of its peak",
        |scan| scan.velocity_err,
    ),
    Metric::of_truth("resonance_error_mhz", "The RMS error of the resonance", |scan: &Scored| {
        Some(scan.resonance.as_ref()?.rms)
    })
    .falling(ShotLaw::InverseRoot),
    Metric::of_truth("rabi_error_mhz", "The RMS error of Ω/2π", |scan: &Scored| Some(scan.rabi.as_ref()?.rms))
        .falling(ShotLaw::InverseRoot),
    Metric::of_truth("velocity_error_m_s", "The RMS error of the velocity", |scan: &Scored| {
        Some(scan.velocity.as_ref()?.rms)
    })
    .falling(ShotLaw::InverseRoot),
    Metric::of_truth("velocity_pull_rms", "The same in units of its error bars", |scan| {
        scan.velocity.as_ref()?.pull_rms()
    }),
    Metric::of_truth("observable_fraction", "The share of that time that is observable", |scan| {
        scan.observable_fraction
    }),
    Metric::of_truth(
        "crossing_error_us",
        "With `probe.centre_channel`: the size of the error in the time of passing it",
        |scan: &Scored| Some(scan.crossing.as_ref()?.rms),
    )
    .falling(ShotLaw::InverseRoot),
];

/// One scan of a transport, and its fit.
pub(super) struct OneScan;

impl Experiment for OneScan {
    const ABOUT: &str = "Takes one `[scan]` of `[design]` or `[passage]`, and fits it. Errors are taken while the true Ω is above 20% of its peak.";
    const NEEDS: Needs = Needs { takes_a_passage: true, ..Needs::VELOCIMETRY };
    const TOTALS: &[Metric<Totals>] = &[LAB_TIME, PULLS];
    type Found = (Option<Design>, ScanStudy);

    fn metrics() -> Vec<About> {
        about(METRICS)
    }

    fn conduct(run: &mut RunContext) -> Result<Self::Found, RunError> {
        let design = run.design_if_any()?;
        let mut study = study(run, design.as_ref(), 1)?;
        let probe = &run.scenario.file.probe;
        if let Some((channel, design)) = probe.centre_channel.zip(design.as_ref()) {
            (run.progress)("stepping an electrode to find when the ion passes it");
            let mut prober = run.prober(design, "probe.centre_channel", &[channel])?;
            study.centre_crossing = prober.centre_crossing(channel - 1, probe.step_v, probe.step_us)?;
        }
        Ok((design, study))
    }

    fn score(
        (design, mut study): Self::Found,
        run: &mut RunContext,
        reality: Option<Reality>,
    ) -> Result<Findings, RunError> {
        study.truth = match (reality, &design) {
            (Some(real), Some(design)) => Some(real.curves(&run.lab, design, design.checked.loaded(), 0)?),
            _ => reality.and_then(|real| real.given_curves(&run.lab)),
        };
        let scored = score(run, &study, reality);
        let (verdict, reason) = judge(&study, run.scenario.file.probe.centre_channel);
        Ok(Findings {
            metrics: evaluate(METRICS, &scored),
            scores: [scored.resonance, scored.rabi, scored.velocity, scored.crossing].into_iter().flatten().collect(),
            is_usable: study.fit.is_usable(),
            waveform: design.map(|design| design.checked.loaded().clone()),
            ..Findings::new(verdict, reason, Details::Scan(Box::new(study)))
        })
    }
}

/// The fit's verdict, unless the channel that was `probed` showed nothing.
fn judge(study: &ScanStudy, probed: Option<usize>) -> (RunVerdict, String) {
    let assessment = study.fit.assessment();
    let reason = &assessment.reason;
    match (probed, &study.centre_crossing) {
        (Some(channel), Some(found)) => (
            assessment.verdict.into(),
            format!(
                "{reason} The ion passes electrode {channel} at {:.2} ± {:.2} µs, {:.2} µs after the unfiltered plan.",
                found.crossing_us,
                found.crossing_err_us,
                found.crossing_us - found.planned_crossing_us
            ),
        ),
        (Some(channel), None) if assessment.is_ok() => (
            RunVerdict::Undetermined,
            format!("The step on electrode {channel} was not seen. It must lie under the beam; or use a larger step."),
        ),
        _ => (assessment.verdict.into(), reason.clone()),
    }
}

fn score(run: &RunContext, study: &ScanStudy, reality: Option<Reality>) -> Scored {
    let error_bar = |velocity: &Velocity| {
        rms(velocity.bright(IN_THE_BEAM).into_iter().map(|index| velocity.velocity_err_m_s[index]))
    };
    let unscored = Scored {
        chi2_reduced: study.fit.assessment().chi2_reduced,
        velocity_err: study.velocity.as_ref().map(error_bar),
        shots: run.lab.usage().shots,
        ..Scored::default()
    };
    let Some(truth) = &study.truth else { return unscored };
    let bound = study.bound(reality);
    let times = scored_times(&study.fit, &study.measurements, truth);
    let [rabi, resonance] = truth.misses(study.fit.curves(), bound.as_ref(), &times);
    let velocity = study
        .velocity
        .as_ref()
        .map(|velocity| truth.velocity_misses(velocity, bound.as_ref(), &run.scenario.nominal_light(), &times));
    Scored {
        resonance: Score::new("resonance_mhz", &resonance),
        rabi: Score::new("rabi_mhz", &rabi),
        velocity: Score::new("velocity_m_s", &velocity.unwrap_or_default()),
        observable_fraction: Some(observable_fraction(study.fit.curves(), truth)),
        crossing: study.centre_crossing.as_ref().and_then(|found| score_crossing(reality?, found, truth)),
        ..unscored
    }
}

fn observable_fraction(curves: &Curves, truth: &TrueCurves) -> f64 {
    let flags: Vec<f64> = curves.observable.iter().map(|&seen| f64::from(seen)).collect();
    let times = truth.scored_times(extent(curves.time_us.iter().copied()));
    mean(times.iter().map(|&time| interpolate(&curves.time_us, &flags, time)))
}

fn score_crossing(reality: Reality, found: &CentreCrossing, truth: &TrueCurves) -> Option<Score> {
    let real = reality.transport()?;
    let error = found.crossing_us - truth.time_at(real.apparatus.trap.middle_of(found.channel - 1))?;
    Score::new("crossing_us", &[Miss { error, error_bar: Some(found.crossing_err_us), limit: None }])
}
