//! From recorded runs to a scenario of the lab that took them.

mod keys;
mod text;

pub use keys::CalibratedKey;

use crate::{RunError, Scenario};
use iontwin_control::{Request, design, nominal_electrodes};
use iontwin_estimators::Assessment;
use iontwin_estimators::calibration::{Electrodes, LabFit, LeftOut, Played, RecordedRun, ScanComparison, fit_lab};
use iontwin_estimators::series::{linspace, sample};
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{InputError, Limits, MAX_SAMPLES};
use iontwin_storage::Recording;
use serde::Serialize;
use std::path::{Path, PathBuf};

/// A design's error is predicted at these multiples of the scenario's speed.
const SPEEDS: [f64; 5] = [0.25, 0.5, 1.0, 2.0, 4.0];

/// What a design from the calibrated scenario is expected to do before any learning.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct PredictedError {
    /// Its speed in the beam.
    pub speed_m_s: f64,
    /// The RMS error of its velocity there.
    pub velocity_rms_m_s: f64,
}

/// A lab as its runs show it, and the scenario that says so.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Calibration {
    /// Whether to believe it.
    #[serde(flatten)]
    pub assessment: Assessment,
    /// The runs.
    pub runs: Vec<String>,
    /// The stretch of the axis in which the velocity was measured. Beyond it the trap is known little better than before.
    pub holds_um: [f64; 2],
    /// Each key that was fitted.
    pub keys: Vec<CalibratedKey>,
    /// The error of a new design, at several speeds.
    pub predicted: Vec<PredictedError>,
    /// The last scan, as a fit without it predicts it.
    pub left_out: Option<LeftOut>,
    /// Every scan, beside the fit of them all.
    pub scans: Vec<ScanComparison>,
    #[serde(skip)]
    scenario: Scenario,
}

/// One `run.h5`.
struct Stored {
    name: String,
    scenario: Scenario,
    recording: Recording,
}

impl Stored {
    fn read(path: &Path, given: Option<&Scenario>) -> Result<Self, InputError> {
        let path = if path.is_dir() { path.join("run.h5") } else { path.into() };
        let (name, (info, recording)) = (path.display().to_string(), Recording::read(&path)?);
        let own = || {
            Scenario::parse(&format!("the scenario in {name}"), &info.scenario)
                .map(|own| own.with_seed(info.seed).with_its_trap_near(&path))
        };
        let scenario = given.cloned().map_or_else(own, Ok)?;
        let refuse =
            |cause: &str| Err(InputError::new(&name, cause, "Give a learning run, or a scan of a designed waveform"));
        if recording.waveforms().next().is_none() || scenario.file.design.wells.is_empty() {
            return refuse("this run played no waveform, so it says nothing of the trap");
        } else if scenario.kind.needs().moves_the_beam {
            return refuse("this run moved the beam between its scans");
        }
        Ok(Self { name, scenario, recording })
    }

    /// What the `nominal` circuit makes of each waveform.
    fn played(&self, nominal: &Apparatus) -> Result<RecordedRun, InputError> {
        let limits = self.recording.limits.as_ref();
        let start = self.scenario.resting_place(nominal, limits.and_then(|limits| limits.standing_v.as_deref()));
        let mut waveforms = Vec::new();
        for segment in &self.recording.segments {
            let Some(waveform) = &segment.waveform else { continue };
            let unfit = |cause: String| {
                InputError::new(
                    &self.name,
                    cause,
                    "Give runs of one lab, or name its nominal scenario with `--scenario`",
                )
                .at(format!("waveform {}", waveforms.len()))
            };
            let (channels, period) = (waveform.channels().len(), waveform.sample_period());
            if channels != nominal.trap.channels() || (period / nominal.awg.sample_period - 1.0).abs() > 1e-6 {
                return Err(unfit(format!(
                    "it has {channels} channels at {period} µs a sample, and the nominal lab does not"
                )));
            }
            let electrodes = Electrodes::new(nominal, &nominal_electrodes(nominal, waveform), start)
                .ok_or_else(|| unfit("the nominal trap loses its well under it".into()))?;
            waveforms.push(Played { waveform: waveform.clone(), electrodes, scans: segment.scans.clone() });
        }
        let time_step = limits.and_then(|limits| limits.time_step_us).unwrap_or_default();
        Ok(RecordedRun { name: self.name.clone(), waveforms, timing: self.scenario.timing_with(limits), time_step })
    }
}

/// Fits the lab that recorded `runs`, each a `run.h5` or its folder. No truth in their scenarios is looked at.
///
/// The prior is the nominal lab of `scenario`, or else that of the first run.
pub fn calibrate(runs: &[PathBuf], scenario: Option<&Scenario>) -> Result<Calibration, RunError> {
    let stored = runs.iter().map(|path| Stored::read(path, scenario)).collect::<Result<Vec<_>, _>>()?;
    let first = stored.first().ok_or_else(|| InputError::new("calibrate", "there is no run", "Give a run.h5"))?;
    if let Some((_, again)) =
        stored.iter().enumerate().find(|(i, run)| stored[..*i].iter().any(|earlier| earlier.recording == run.recording))
    {
        return Err(InputError::new(&again.name, "this run is given twice", "Give each once").into());
    }
    let (nominal, mut warnings) = first.scenario.nominal_apparatus().map_err(|error| match scenario {
        Some(_) => error,
        None => InputError::new(&first.name, error.headline(), "Name the scenario's own file with `--scenario`"),
    })?;
    let played = stored.iter().map(|run| run.played(&nominal)).collect::<Result<Vec<_>, _>>()?;
    let mut fit = fit_lab(&nominal, &first.scenario.known_offsets(), &played).map_err(|cause| {
        InputError::new(&first.name, cause, "Give a run whose scans can be fitted, such as a learning run")
    })?;
    warnings.append(&mut fit.assessment.warnings);

    let keys = keys::of(&fit, &first.scenario);
    let reported = first.recording.limits.as_ref();
    let calibrated = text::calibrated(&first.scenario, &keys, reported)?;
    let predicted = predictions(&calibrated, &nominal, &fit)?;
    let holds_um = [fit.holds.0.round(), fit.holds.1.round()];
    Ok(Calibration {
        scenario: text::with_its_scope(&calibrated, holds_um, &predicted)?,
        assessment: fit.assessment.with_warnings(warnings),
        runs: stored.into_iter().map(|run| run.name).collect(),
        holds_um,
        keys,
        predicted,
        left_out: fit.left_out,
        scans: fit.scans,
    })
}

/// The error of each design from the `calibrated` scenario that passes its check.
fn predictions(calibrated: &Scenario, nominal: &Apparatus, fit: &LabFit) -> Result<Vec<PredictedError>, RunError> {
    let (apparatus, _) = calibrated.nominal_apparatus()?;
    let (channels, period) = (apparatus.trap.channels(), apparatus.awg.sample_period);
    let request = calibrated.request(&apparatus)?;
    let mut limits: Limits = crate::build::limits(&calibrated.file.nominal, "nominal", channels)
        .map_err(|fault| calibrated.locate(fault))?;
    limits.standing_v = None;
    let predict = |factor: f64| {
        let designed = design(&apparatus, &limits, &faster(&request, factor)?).ok()?;
        let plan = &designed.request.wells[0];
        let electrodes = Electrodes::new(nominal, &nominal_electrodes(nominal, designed.waveform()), plan.position[0])?;
        Some(PredictedError {
            speed_m_s: designed.request.speed_at(apparatus.beam.centre(), period).abs(),
            velocity_rms_m_s: fit
                .predicted_error(&electrodes, |time| plan.position_at((time - designed.delay) / period))?,
        })
    };
    Ok(SPEEDS.into_iter().filter_map(predict).filter(|predicted| predicted.speed_m_s > 0.0).collect())
}

/// The same moves at `factor` times the speed. `None` if that takes too many samples.
fn faster(request: &Request, factor: f64) -> Option<Request> {
    let last = (request.samples() - 1) as f64;
    let samples =
        Some((last / factor).round() as usize + 1).filter(|&samples| samples <= MAX_SAMPLES / 4 || factor >= 1.0)?;
    let mut faster = request.clone();
    for well in &mut faster.wells {
        for values in [Some(&mut well.position), Some(&mut well.frequency), well.offset.as_mut()].into_iter().flatten()
        {
            *values = linspace(0.0, last, samples).into_iter().map(|index| sample(values, index)).collect();
        }
    }
    faster.will_be_corrected = true;
    Some(faster)
}

impl Calibration {
    /// The calibrated lab, with the first run's experiment and a truth that has the measured noise.
    pub fn scenario(&self) -> &Scenario {
        &self.scenario
    }

    /// The calibrated scenario as TOML, for a file in `folder`.
    pub fn text(&self, folder: &Path) -> String {
        text::for_a_file(self, folder)
    }
}
