//! A design, and what the twin says it will do.

use super::{Bench, Findings};
use crate::config::{Lab, Scope};
use crate::metrics::{Metric, evaluate};
use crate::{Details, RunError, RunVerdict, significant};
use iontwin_control::{Design, design};
use iontwin_estimators::series::interpolate;
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{BackendError, Waveform};
use iontwin_twin::{Performance, RadialTrack, Source, Trial, Wiring};
use serde::Serialize;

/// The potential is drawn this many windows beyond the wells, which takes in their barriers.
const DRAWN_WINDOWS: f64 = 8.0;

/// A design and its predicted performance.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DesignStudy {
    /// The waveform's length.
    pub samples: usize,
    /// `banded` if no limit binds; `clarabel` if one does, whichever interior-point method found the answer; or `file`.
    pub solver: &'static str,
    /// In the nominal lab.
    pub predicted: Performance,
    /// In the real lab, if it differs.
    pub real: Option<Performance>,
    /// The same request without pre-compensation, if it has that.
    pub without_precompensation: Option<Performance>,
    /// In a calibrated scenario, the RMS error that its velocity in the beam is expected to have in the real lab.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub predicted_velocity_rms_m_s: Option<f64>,
    /// The waveform.
    #[serde(skip)]
    pub waveform: Waveform,
}

pub(crate) const METRICS: &[Metric<DesignStudy>] = &[
    Metric::new(
        "position_error_um",
        "The well's largest distance from its plan, net of the best pure delay",
        |study| Some(study.judged().position_error_um()),
    ),
    Metric::new("frequency_error", "Its largest fractional frequency error", |study| {
        Some(study.judged().worst(|well| well.frequency_error))
    }),
    Metric::new("min_depth_ev", "Its least depth, unless its pass lies beyond the known fields", |study| {
        let is_known = study.worst_across(|radial| f64::from(radial.depth_is_a_lower_bound)) != Some(1.0);
        is_known.then(|| -study.judged().worst(|well| -well.min_depth_ev))
    }),
    Metric::new("final_quanta", "The motional excitation left at the end", |study| {
        Some(study.judged().worst(|well| well.final_quanta))
    }),
    Metric::new("off_null_um", "With a layout or fields: the well's largest distance from the RF null", |study| {
        study.worst_across(|radial| radial.off_null_um)
    }),
    Metric::new("micromotion_nm", "The largest amplitude of the ion's micromotion", |study| {
        study.worst_across(|radial| radial.micromotion_nm)
    }),
    Metric::new("max_voltage_v", "The largest AWG voltage", |study| Some(study.judged().max_voltage_v)),
    Metric::new("max_slew_v_per_us", "The largest slew at an electrode, from sample to sample", |study| {
        Some(study.judged().max_slew_v_per_us)
    }),
    Metric::new("current_over_limit", "The largest current asked of an op-amp, over its limit", |study| {
        Some(study.judged().current_over_limit)
    }),
    Metric::new(
        "precompensation_gain",
        "With `precompensate`: the position error without it, over that with it",
        |study| Some(study.without_precompensation.as_ref()?.position_error_um() / study.judged().position_error_um()),
    ),
];

impl DesignStudy {
    fn judged(&self) -> &Performance {
        self.real.as_ref().unwrap_or(&self.predicted)
    }

    fn worst_across(&self, of: fn(&RadialTrack) -> f64) -> Option<f64> {
        self.judged().wells.iter().filter_map(|well| well.radial.as_ref()).map(of).reduce(f64::max)
    }

    fn in_words(&self) -> String {
        let off_null = self
            .worst_across(|radial| radial.off_null_um)
            .map_or(String::new(), |um| format!(", is within {um:.3} µm of the RF null"));
        format!(
            "The waveform passes its check. In the {} lab a well strays by up to {:.3} µm and {:.2}% in frequency{off_null}, and {:.3} quanta are left.",
            if self.real.is_some() { "real" } else { "nominal" },
            self.judged().position_error_um(),
            100.0 * self.judged().worst(|well| well.frequency_error),
            self.judged().worst(|well| well.final_quanta)
        )
    }
}

/// An apparatus to play a design in.
#[derive(Clone, Copy)]
struct Stage<'a> {
    apparatus: &'a Apparatus,
    wiring: &'a Wiring,
}

impl Stage<'_> {
    fn play(self, design: &Design) -> Result<Performance, BackendError> {
        let margin = DRAWN_WINDOWS * design.request.window;
        let trial = Trial { waveform: design.waveform(), plans: &design.request.wells, delay: design.delay, margin };
        trial.play(self.apparatus, self.wiring)
    }
}

/// The real lab, if it is known and is not the nominal one.
fn real_stage<'a>(bench: &Bench<'a>) -> Option<Stage<'a>> {
    let (Source::Transport(real), file) = (&bench.truth?.source, &bench.scenario.file) else { return None };
    // Of the faults, only the wiring's move a well.
    let hardware = Lab { faults: file.nominal.faults.clone(), ..bench.scenario.real_lab.clone() };
    let differs = hardware != file.nominal || file.truth.errors != Default::default();
    (differs || real.wiring != Wiring::default()).then_some(Stage { apparatus: &real.apparatus, wiring: &real.wiring })
}

/// It is only a comparison, so its wells may stray as they will, and it is left out if they cannot be made at all.
fn without_precompensation(designed: &Design, stage: Stage) -> Option<Performance> {
    let mut request = designed.request.clone();
    request.precompensate = false;
    request.will_be_corrected = true;
    request.correction = Some(f64::INFINITY);
    request.most_quanta = f64::INFINITY;
    stage.play(&design(&designed.apparatus, &designed.limits, &request).ok()?).ok()
}

/// The calibration's error at this design's speed. `None` if the beam or the speed is outside what that covers.
fn predicted_error(scope: &Scope, designed: &Design) -> Option<f64> {
    /// The listed speeds are rounded, and a little below the lowest the error is no larger than there.
    const BEYOND: f64 = 1.05;
    let centre = designed.apparatus.beam.centre();
    let speed = designed.request.speed_at(centre, designed.apparatus.awg.sample_period).abs();
    let speeds = scope.speeds_m_s.first()? / BEYOND..=scope.speeds_m_s.last()? * BEYOND;
    let logarithms = |values: &[f64]| values.iter().map(|value| value.ln()).collect::<Vec<f64>>();
    (speeds.contains(&speed) && (scope.holds_um[0]..=scope.holds_um[1]).contains(&centre))
        .then(|| interpolate(&logarithms(&scope.speeds_m_s), &logarithms(&scope.velocity_rms_m_s), speed.ln()).exp())
}

pub(super) fn conduct(bench: &mut Bench) -> Result<Findings, RunError> {
    let designed = bench.design()?;
    (bench.progress)("playing it in the twin");
    let nominal_stage = Stage { apparatus: &designed.apparatus, wiring: &Wiring::default() };
    let real_stage = real_stage(bench);
    let (predicted, real) =
        rayon::join(|| nominal_stage.play(&designed), || real_stage.map(|stage| stage.play(&designed)).transpose());
    let (predicted, real) = (predicted?, real?);
    real.as_ref().map_or(Ok(()), |real| real.check_follows(&predicted, &designed.apparatus))?;

    let scope = bench.scenario.file.calibration.as_ref();
    let is_given = bench.scenario.is_given_a_waveform();
    let is_precompensated = designed.request.precompensate && !is_given;
    let study = DesignStudy {
        samples: designed.waveform().samples(),
        solver: match (is_given, designed.used_clarabel) {
            (true, _) => "file",
            (false, true) => "clarabel",
            (false, false) => "banded",
        },
        predicted,
        real,
        without_precompensation: is_precompensated
            .then(|| without_precompensation(&designed, real_stage.unwrap_or(nominal_stage)))
            .flatten(),
        predicted_velocity_rms_m_s: scope.filter(|_| !is_given).and_then(|scope| predicted_error(scope, &designed)),
        waveform: designed.waveform().clone(),
    };
    let mut reason = study.in_words();
    if let Some(Scope { holds_um: [from, to], .. }) = scope {
        reason += &format!(" The lab is calibrated from {from} to {to} µm");
        reason += &study
            .predicted_velocity_rms_m_s
            .map_or(", and no error is predicted for this transport.".into(), |error| {
                format!(", where the velocity is expected to start {} m/s RMS off.", significant(error))
            });
    }
    if bench.truth.is_none() {
        reason += " It keeps to the limits that the backend reports. A design loads and measures nothing.";
    }
    Ok(Findings {
        metrics: evaluate(METRICS, &study),
        waveform: Some(designed.checked.loaded().clone()),
        ..Findings::new(RunVerdict::Ok, reason, Details::Design(Box::new(study)))
    })
}
