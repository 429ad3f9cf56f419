//! A design, and what the twin says it will do.

use super::durations::{Durations, Survey};
use super::{Experiment, Findings, Needs, Reality, RunContext, crystal};
use crate::build::noise;
use crate::config::{Lab, Scope};
use crate::metrics::{About, Metric, about, evaluate};
use crate::{Details, RunError, RunVerdict, significant};
use iontwin_control::{Design, DesignError, FastMotion, Forecast, design};
use iontwin_estimators::series::{interpolate, largest};
use iontwin_hardware_models::{Apparatus, WellPlan};
use iontwin_lab::{BackendError, Waveform};
use iontwin_twin::{CrystalTrack, ModeTrack, Noise, Performance, RadialTrack, Trial, WellTrack, Wiring};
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
    /// In the simulated lab, if it differs.
    pub real: Option<Performance>,
    /// The same request without pre-compensation, if it has that.
    pub without_precompensation: Option<Performance>,
    /// In a calibrated scenario, the RMS error that its velocity in the beam is expected to have in the lab.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub predicted_velocity_rms_m_s: Option<f64>,
    /// What the same design leaves at other durations, in the nominal lab.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub durations: Option<Durations>,
    /// The ripple and the oscillation of the first ion while it is in the beam, in the nominal lab.
    pub fast_motion: FastMotion,
    /// For a learning scenario: what learning from this design is expected to cost and to reach.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub forecast: Option<Forecast>,
    /// The waveform.
    #[serde(skip)]
    pub waveform: Waveform,
    /// Whether its wells name their ions.
    #[serde(skip)]
    pub names_its_ions: bool,
}

/// The metric from which a campaign has its share of splits that succeed.
pub(crate) const PARTED: &str = "parted";

const METRICS: &[Metric<DesignStudy>] = &[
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
    Metric::new(
        "final_quanta",
        "The motional excitation left at the end; for named ions, in all modes together",
        |study| {
            let of_wells = study.judged().worst(|well| well.final_quanta);
            Some(
                study
                    .crystal()
                    .filter(|_| study.names_its_ions)
                    .map_or(of_wells, |crystal| crystal.total(|mode| mode.quanta)),
            )
        },
    ),
    Metric::new(
        "hottest_mode_quanta",
        "For named ions, or with noise: the most that the motion leaves in any mode",
        |study| Some(study.crystal()?.hottest_mode()),
    ),
    Metric::new("heating_quanta", "What noise adds to all modes together", |study| {
        Some(study.crystal()?.total(ModeTrack::heating_quanta))
    }),
    Metric::new(
        "total_quanta",
        "All that is left in them from their ground state: motion, squeezing and heating",
        |study| Some(study.crystal()?.total(ModeTrack::total_quanta)),
    ),
    Metric::new("order_changed", "1 if the ions end in another order, and otherwise 0", |study| {
        Some(f64::from(study.crystal()?.order_changed))
    }),
    Metric::new(PARTED, "1 if every split leaves one ion on each side, and otherwise 0", |study| {
        study.crystal()?.partings.iter().filter_map(|parting| parting.parted).min().map(f64::from)
    }),
    Metric::new("softest_mode_mhz", "The lowest frequency in any split or merge", |study| {
        study.crystal()?.partings.iter().map(|parting| parting.softest_mhz).reduce(f64::min)
    }),
    Metric::new(
        "tilt_window_v_per_m",
        "The width of the narrowest window of stray field in which a split parts its ions; not in a campaign",
        |study| {
            let windows = study.crystal()?.partings.iter().filter_map(|parting| parting.window_v_per_m);
            windows.map(|[low, high]| high - low).reduce(f64::min)
        },
    ),
    Metric::new("off_null_um", "With a layout or fields: the well's largest distance from the RF null", |study| {
        let of_ions = study.crystal().and_then(|crystal| crystal.off_null_um);
        study.worst_across(|radial| radial.off_null_um).into_iter().chain(of_ions).reduce(f64::max)
    }),
    Metric::new("micromotion_nm", "The largest amplitude of the ion's micromotion", |study| {
        study.worst_across(|radial| radial.micromotion_nm)
    }),
    Metric::new("max_voltage_v", "The largest AWG voltage", |study| Some(study.judged().max_voltage_v)),
    Metric::new("max_slew_v_per_us", "The largest slew at an electrode, from sample to sample", |study| {
        Some(study.judged().max_slew_v_per_us)
    }),
    Metric::new("current_over_limit", "The largest current asked of an op-amp, over its limit", |study| {
        Some(study.judged().current_over_limit).filter(|_| study.judged().current_limit_ma > 0.0)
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

    fn crystal(&self) -> Option<&CrystalTrack> {
        self.judged().crystal.as_ref()
    }

    fn judged_lab(&self) -> &'static str {
        if self.real.is_some() { "simulated lab" } else { "nominal lab" }
    }

    fn worst_across(&self, of: fn(&RadialTrack) -> f64) -> Option<f64> {
        self.judged().wells.iter().filter_map(|well| well.radial.as_ref()).map(of).reduce(f64::max)
    }

    fn in_words(&self) -> String {
        let off_null = self
            .worst_across(|radial| radial.off_null_um)
            .map_or(String::new(), |um| format!(", is within {um:.3} µm of the RF null"));
        format!(
            "The waveform passes its check. In the {} a well strays by up to {:.3} µm and {:.2}% in frequency{off_null}, and {:.3} quanta are left.",
            self.judged_lab(),
            self.judged().position_error_um(),
            100.0 * self.judged().worst(|well| well.frequency_error),
            self.judged().worst(|well| well.final_quanta)
        )
    }
}

/// An apparatus to play a design in.
#[derive(Clone, Copy)]
pub(super) struct Stage<'a> {
    apparatus: &'a Apparatus,
    wiring: &'a Wiring,
    noise: Noise,
    finds_windows: bool,
}

impl Stage<'_> {
    /// The plans of a `design`, with this apparatus's ion in place of the nominal one.
    fn plans(self, design: &Design) -> Vec<WellPlan> {
        let mut plans = design.request.wells.clone();
        let ions = plans.iter_mut().flat_map(|plan| &mut plan.ions);
        ions.filter(|ion| **ion == design.apparatus.ion).for_each(|ion| *ion = self.apparatus.ion);
        plans
    }

    fn trial<'a>(self, design: &'a Design, plans: &'a [WellPlan]) -> Trial<'a> {
        let Self { noise, finds_windows, .. } = self;
        let margin = DRAWN_WINDOWS * design.request.window;
        Trial { waveform: design.waveform(), plans, delay: design.delay, margin, noise, finds_windows }
    }

    fn play(self, design: &Design) -> Result<Performance, BackendError> {
        self.trial(design, &self.plans(design)).play(self.apparatus, self.wiring)
    }

    /// Only what its ions do together.
    pub fn fly(self, design: &Design) -> Result<CrystalTrack, BackendError> {
        Self { finds_windows: false, ..self }.trial(design, &self.plans(design)).fly(self.apparatus, self.wiring)
    }
}

/// Refuses a design that the twin leaves too hot in the nominal lab.
///
/// The check and the twin follow the ions by different steps, and over thousands of oscillations they may disagree.
fn confirm(design: &Design, predicted: &Performance) -> Result<(), DesignError> {
    let of_a_well = |well: &WellTrack| {
        well.radial.as_ref().map_or(well.final_quanta, |radial| largest(radial.quanta_by_mode.iter().copied()))
    };
    let of_the_wells = || largest(predicted.wells.iter().map(of_a_well));
    let (quanta, limit) =
        (predicted.crystal.as_ref().map_or_else(of_the_wells, CrystalTrack::hottest_mode), design.request.most_quanta);
    (quanta <= limit).then_some(()).ok_or_else(|| DesignError::Unsafe {
        time_us: design.waveform().duration(),
        cause: format!(
            "the twin finds {quanta:.1} quanta left in a mode of the nominal lab, over the excitation limit of {limit}"
        ),
        mend: "Move more slowly or more gently, shorten `nominal.awg.sample_period_us`, or raise `design.max_quanta`"
            .into(),
    })
}

/// The same, for a design that has not been played yet. One that is too long for the twin has only its check.
pub(crate) fn confirm_in_the_twin(design: &Design) -> Result<(), RunError> {
    let nominal = Stage {
        apparatus: &design.apparatus,
        wiring: &Wiring::default(),
        noise: Noise::default(),
        finds_windows: false,
    };
    match nominal.play(design) {
        Err(BackendError::Refused(_)) => Ok(()),
        predicted => Ok(confirm(design, &predicted?)?),
    }
}

/// The true lab, unless it is the `nominal` one, which has these `keys`.
fn real_stage<'a>(reality: Reality<'a>, keys: &Lab, nominal: Stage) -> Option<Stage<'a>> {
    let real = reality.transport()?;
    // Of the faults, only the wiring's move a well.
    let hardware = Lab { faults: keys.faults.clone(), ..reality.keys.clone() };
    let differs = hardware != *keys || reality.has_errors;
    let (noise, finds_windows) = (noise(&hardware, "truth").ok()?, nominal.finds_windows);
    let stage = Stage { apparatus: &real.apparatus, wiring: &real.wiring, noise, finds_windows };
    (differs || real.wiring != Wiring::default()).then_some(stage)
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

/// A design, played in the nominal lab and in the simulated one.
pub(super) struct Prediction;

impl Experiment for Prediction {
    const ABOUT: &str = "Designs `[design]` and plays it in the twin under Newton's equation. Metrics are of the simulated lab, and of the worst well.";
    const NEEDS: Needs = Needs { takes_crystals: true, ..Needs::PREDICTION };
    type Found = (Design, Option<Forecast>);

    fn metrics() -> Vec<About> {
        about(METRICS)
    }

    fn conduct(run: &mut RunContext) -> Result<Self::Found, RunError> {
        match run.scenario.learns() {
            true => run.design_to_learn().map(|(design, forecast)| (design, Some(forecast))),
            // The twin confirms it as it plays it in full.
            false => Ok((run.checked_design()?, None)),
        }
    }

    fn score(
        (designed, forecast): Self::Found,
        run: &mut RunContext,
        reality: Option<Reality>,
    ) -> Result<Findings, RunError> {
        (run.progress)("playing it in the twin");
        let (scenario, is_given) = (run.scenario, run.scenario.is_given_a_waveform());
        let nominal_stage = Stage {
            apparatus: &designed.apparatus,
            wiring: &Wiring::default(),
            noise: noise(&scenario.file.nominal, "nominal").map_err(|fault| scenario.locate(fault))?,
            finds_windows: run.surveys,
        };
        let real_stage = reality.and_then(|real| real_stage(real, &scenario.file.nominal, nominal_stage));
        let is_worth_a_survey = designed.request.has_pairs() || nominal_stage.noise != Noise::default();
        let surveys = run.surveys && !is_given && (is_worth_a_survey || scenario.file.design.durations_us.is_some());
        let survey = Survey { scenario, designed: &designed, stage: nominal_stage };
        let ((predicted, real), durations) = rayon::join(
            || {
                rayon::join(
                    || nominal_stage.play(&designed),
                    || real_stage.map(|stage| stage.play(&designed)).transpose(),
                )
            },
            || surveys.then(|| survey.durations(&nominal_stage.fly(&designed).ok()?)).flatten(),
        );
        let predicted = predicted?;
        confirm(&designed, &predicted)?;
        let real = real?;
        real.as_ref().map_or(Ok(()), |real| real.check_follows(&predicted, &designed.apparatus))?;

        let scope = run.scenario.file.calibration.as_ref();
        let is_precompensated = designed.request.precompensate && !is_given && !scenario.file.design.wells.is_empty();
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
            durations,
            fast_motion: designed.checked.fast_motion().clone(),
            forecast,
            waveform: designed.waveform().clone(),
            names_its_ions: designed.request.wells.iter().any(|well| !well.ions.is_empty()),
        };
        let (verdict, mut reason) = match study.crystal() {
            Some(flown) => {
                crystal::verdict(flown, study.judged_lab(), (!study.names_its_ions).then(|| study.in_words()))
            }
            None => (RunVerdict::Ok, study.in_words()),
        };
        let warnings =
            study.crystal().map(|flown| crystal::warnings(flown, study.judged_lab(), designed.request.most_quanta));
        run.warnings.extend(warnings.into_iter().flatten());
        if let Some(durations) = study.durations.as_ref().filter(|_| verdict == RunVerdict::Ok) {
            reason += &format!(" {}", durations.in_words());
        }
        if let Some(Scope { holds_um: [from, to], .. }) = scope {
            reason += &format!(" The lab is calibrated from {from} to {to} µm");
            reason += &study
                .predicted_velocity_rms_m_s
                .map_or(", and no error is predicted for this transport.".into(), |error| {
                    format!(", where the velocity is expected to start {} m/s RMS off.", significant(error))
                });
        }
        if reality.is_none() {
            reason += " It keeps to the limits that the backend reports. A design loads and measures nothing.";
        }
        Ok(Findings {
            metrics: evaluate(METRICS, &study),
            waveform: Some(designed.checked.loaded().clone()),
            ..Findings::new(verdict, reason, Details::Design(Box::new(study)))
        })
    }
}
