//! From a scenario's keys, in the user's units, to the models, in ours.

mod apparatus;
mod dac;
mod faults;
mod filters;
mod gates;
mod light;
mod plan;
mod sequence;
mod stages;
pub(crate) mod trap;
mod truth;
mod voltages;

pub(crate) use apparatus::{apparatus, ions_called, limits};
use faults::timing;
pub(crate) use filters::board;
pub(crate) use light::{light, one_beam_only};
pub(crate) use sequence::noise;
pub(crate) use stages::FittedResponses;
pub(crate) use voltages::{belongs_to, by_channel, part_off_bias, waveform_of};

use crate::config::{IlcMethod, IlcTarget, ScanMethod};
use crate::experiments::Whereabouts;
use crate::validation::{Fault, schema_of};
use crate::{MeasuredFilter, Scenario};
use iontwin_control::{Budget, IlcOptions, Method, ScanPlan, Target, Velocimetry};
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{InputError, Limits, MAX_ROWS, Setting, Timing};

/// Refuses keys that are each in range but do not go together. Those that need a file read are checked later.
pub(crate) fn check_consistency(scenario: &Scenario) -> Result<(), Fault> {
    let (file, needs) = (&scenario.file, scenario.kind.needs());
    gates::check_gates(file, scenario.kind)?;
    let refuse = |is_bad: bool, key: &str, cause: &str, mend: &str| {
        if is_bad { Err(Fault::new(key, cause, mend)) } else { Ok(()) }
    };
    for (lab, side) in [(&file.nominal, "nominal"), (&scenario.real_lab, "truth")] {
        apparatus::check(lab, side)?;
    }
    dac::check_truth(&file.nominal.awg, &scenario.real_lab.awg)?;
    let needs_waveform = needs.ion == Whereabouts::Transported && file.passage.is_none();
    refuse(
        needs_waveform && file.design.tables().is_empty() && !scenario.is_only_a_lab,
        "design",
        "there is no well to transport",
        "Add a `[[design.wells]]` table",
    )?;
    refuse(
        file.passage.is_some() && !needs.takes_a_passage,
        "passage",
        "only a scan can use a given passage",
        "Remove it, or set `kind = \"scan\"`",
    )?;
    refuse(
        file.passage.is_some() && file.probe.centre_channel.is_some(),
        "probe.centre_channel",
        "a given passage has no electrodes",
        "Remove it",
    )?;
    refuse(
        file.passage.as_ref().is_some_and(|passage| passage.wobble_m_s >= passage.speed_m_s),
        "passage.wobble_m_s",
        "the ion would turn back",
        "Keep it below the speed",
    )?;
    refuse(
        needs.doppler_shift && !light(&file.nominal).sees_the_axis(),
        "nominal.beam.angle_deg",
        "a beam across the axis sees no Doppler shift, nor does a pair whose Δk is across it",
        "Tilt it",
    )?;
    scenario.kind.check(scenario)?;
    for (key, range) in [
        ("scan.time_range_us", file.scan.time_range_us),
        ("scan.detuning_range_mhz", file.scan.detuning_range_mhz),
        ("rabi.detuning_range_mhz", Some(file.rabi.detuning_range_mhz)),
    ] {
        refuse(
            range.is_some_and(|[first, last]| first > last),
            key,
            "the range runs backwards",
            "Put the lower value first",
        )?;
    }
    refuse(
        scenario.is_adaptive() && !needs.planner,
        "scan",
        "this experiment takes no precision or budget",
        "Remove them",
    )?;
    refuse(
        scenario.is_adaptive() && file.scan.method == ScanMethod::Pulse,
        "scan.method",
        "with a precision or a budget, the planner chooses the length of each pulse",
        "Remove one or the other",
    )?;
    refuse(
        !needs_waveform && scenario.is_given_a_waveform(),
        "design.waveform",
        "this experiment plays no waveform",
        "Remove it",
    )?;
    if let Some(scope) = &file.calibration {
        refuse(
            scope.speeds_m_s.len() != scope.velocity_rms_m_s.len() || !scope.speeds_m_s.is_sorted_by(|a, b| a < b),
            "calibration.speeds_m_s",
            "the speeds do not increase, or are not as many as the errors",
            "Calibrate again, or remove `[calibration]`",
        )?;
    }
    for (index, vary) in file.campaign.vary.iter().enumerate() {
        let is_number = schema_of(crate::scenario_schema(), &vary.key)
            .is_some_and(|schema| ["number", "integer"].iter().any(|kind| schema["type"].to_string().contains(kind)));
        refuse(
            !is_number,
            &format!("campaign.vary.{index}.key"),
            &format!("`{}` is not a key that holds a number", vary.key),
            "docs/scenarios.md lists every key",
        )?;
        let is_bad = vary.range[0] > vary.range[1] || (vary.log && vary.range[0] <= 0.0);
        refuse(
            is_bad,
            &format!("campaign.vary.{index}.range"),
            "the range runs backwards, or a logarithmic one is not above zero",
            "Put the lower value first",
        )?;
    }
    scenario.check_crystals()?;
    if !file.design.wells.is_empty() {
        plan::samples(file)?;
    }
    scenario.tomography_axes().map(drop)
}

impl Scenario {
    /// The nominal apparatus: its ion, its trap with the fields, its electronics and its light.
    pub fn apparatus(&self) -> Result<Apparatus, InputError> {
        Ok(self.nominal_apparatus()?.0)
    }

    /// Where along the axis the first ion starts, if there is a waveform.
    pub(crate) fn first_position(&self) -> Option<f64> {
        let design = &self.file.design;
        let of_a_well = design.wells.first().map(|well| well.positions_um.first().copied().unwrap_or(well.from_um));
        let of_a_sequence =
            design.sequence.as_ref().map(|keys| keys.places_um.first().copied().or(keys.at_um).unwrap_or_default());
        let of_a_merge = design.merge.as_ref().map(|merge| merge.at_um - merge.distance_um / 2.0);
        of_a_well.or(of_a_sequence).or(of_a_merge).or(design.split.as_ref().map(|split| split.at_um))
    }

    /// The apparatus as the experimenter believes it to be, and warnings from reading its files.
    pub(crate) fn nominal_apparatus(&self) -> Result<(Apparatus, Vec<String>), InputError> {
        let (apparatus, mut warnings) = apparatus(self, &self.file.nominal, "nominal")?;
        warnings.extend(stages::unused_keys(&self.file.nominal.filter));
        warnings.extend(self.measured_filters()?.iter().flat_map(MeasuredFilter::warnings));
        Ok((apparatus, warnings))
    }

    pub(crate) fn scan_plan(&self) -> ScanPlan {
        let scan = &self.file.scan;
        let method =
            if scan.method == ScanMethod::Pulse { Velocimetry::Pulse(scan.pulse_us) } else { Velocimetry::ShutOff };
        ScanPlan { method, times: scan.times, detunings: scan.detunings, shots: scan.shots }
    }

    /// The nominal timing, with the shot time that a lab has `reported`.
    pub(crate) fn timing_with(&self, reported: Option<&Limits>) -> Timing {
        let nominal = timing(&self.file.nominal.timing);
        let shot = reported.map(|limits| 1e-6 * limits.shot_time_us).filter(|&shot| shot > 0.0);
        Timing { shot: shot.unwrap_or(nominal.shot), ..nominal }
    }

    pub(crate) fn budget(&self) -> Budget {
        let mut budget = Budget::default();
        budget.seconds = self.file.scan.budget_s;
        budget.shots = self.file.scan.budget_shots;
        budget.timing = timing(&self.file.nominal.timing);
        budget
    }

    pub(crate) fn ilc_options(&self) -> IlcOptions {
        let (ilc, weights) = (&self.file.ilc, &self.file.ilc.weights);
        let mut options = IlcOptions::default();
        options.method = if ilc.method == IlcMethod::Reference { Method::Reference } else { Method::Voltages };
        options.target = if ilc.target == IlcTarget::Resonance { Target::Resonance } else { Target::Velocity };
        options.iterations = ilc.iterations;
        options.channels = ilc.channels.iter().map(|channel| channel - 1).collect();
        options.adaptive = self.is_adaptive();
        options.budget = self.budget();
        options.precision = self.file.scan.precision_m_s;
        options.scan = self.scan_plan();
        options.doppler = self.doppler_model();
        options.weights.change = weights.change;
        options.weights.slope = weights.slope;
        options.weights.bend = weights.bend;
        options.weights.offset = weights.offset;
        options.weights.outside = weights.outside;
        options.fixed_samples = ilc.fixed_samples;
        options.learn_gain = ilc.learn_gain;
        options.goal = ilc.goal_m_s;
        options.measure_zero = ilc.measure_zero;
        let known = self.known_offsets();
        options.zero = known.zero;
        options.light_shift = known.light_shift * known.intensity(self.nominal_light().peak_rabi());
        options.field_gradient = known.gradient;
        options.laser_diffusion = faults::faults(&self.file.nominal.faults).frequency_drift.per_root_second.powi(2);
        options
    }

    /// Whether its experiment learns its design flat.
    pub(crate) fn learns(&self) -> bool {
        self.kind.needs().learns
    }

    /// Each pair of a preparation and a basis.
    pub(crate) fn tomography_axes(&self) -> Result<Vec<[[f64; 3]; 2]>, Fault> {
        let tomography = &self.file.tomography;
        let axes = |key: &str, names: &[String]| {
            let axis = |(index, name): (usize, &String)| {
                Setting::axis(name).ok_or_else(|| {
                    Fault::new(
                        format!("tomography.{key}.{index}"),
                        format!("`{name}` is not an axis"),
                        "Write z+, z-, x+, x-, y+ or y-",
                    )
                })
            };
            names.iter().enumerate().map(axis).collect::<Result<Vec<_>, _>>()
        };
        let (preps, bases) = (axes("preps", &tomography.preps)?, axes("bases", &tomography.bases)?);
        if !(1..=MAX_ROWS).contains(&(preps.len() * bases.len() * tomography.times)) {
            return Err(Fault::new(
                "tomography",
                format!("the settings number none, or more than {MAX_ROWS}"),
                "Give a few preparations and bases",
            ));
        }
        Ok(preps.iter().flat_map(|&prep| bases.iter().map(move |&basis| [prep, basis])).collect())
    }
}
