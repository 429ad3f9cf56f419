//! The design request: each well's position, frequency and offset at each sample.

use super::sequence::radial_modes;
use super::voltages::read_for;
use crate::config::{Course, File, Well};
use crate::validation::Fault;
use crate::{RunError, Scenario};
use iontwin_control::{Design, DesignError, Request, Trajectory, design};
use iontwin_hardware_models::{Apparatus, WellPlan};
use iontwin_lab::{InputError, Limits, MAX_SAMPLES, Waveform};
use std::f64::consts::TAU;

/// The time that a well needs, if it says so itself.
fn own_duration(well: &Well) -> Option<f64> {
    match well.trajectory {
        Course::ConstantSpeed => well.speed_m_s.map(|speed| (well.to_um - well.from_um).abs() / speed + well.ramp_us),
        Course::Table => well.times_us.last().copied(),
        Course::SineSquared => None,
    }
}

/// The number of samples, once the wells are found to make sense.
pub(super) fn samples(file: &File) -> Result<usize, Fault> {
    let (period, wells) = (file.nominal.awg.sample_period_us, &file.design.wells);
    let needed =
        wells.iter().filter_map(own_duration).reduce(f64::max).map(|duration| (duration / period - 1e-9).ceil() + 1.0);
    let samples = file.design.samples.map(|samples| samples as f64).or(needed);
    let samples = samples.ok_or_else(|| {
        Fault::new("design", "the length of the waveform is not given", "Add `samples`, or give a well its `speed_m_s`")
    })?;
    if !(3.0..=MAX_SAMPLES as f64).contains(&samples) {
        return Err(Fault::new(
            "design.wells.0",
            format!("the move takes {samples:.0} samples, outside 3 to {MAX_SAMPLES}"),
            "Change its speed, or the sample period",
        ));
    } else if let Some(needed) = needed.filter(|&needed| needed > samples) {
        return Err(Fault::new(
            "design.samples",
            format!("the wells need {needed} samples"),
            "Raise it, or leave it out",
        ));
    }
    for (index, well) in wells.iter().enumerate() {
        let refuse =
            |key: &str, cause: &str, mend: &str| Err(Fault::new(format!("design.wells.{index}.{key}"), cause, mend));
        let lists = [
            ("positions_um", &well.positions_um),
            ("frequencies_mhz", &well.frequencies_mhz),
            ("offsets_v", &well.offsets_v),
        ];
        radial_modes(well.splitting_mhz, well.tilt_deg, &format!("design.wells.{index}"))?;
        if !well.times_us.is_sorted_by(|a, b| a < b) {
            return refuse("times_us", "the times do not increase", "Sort them, and give each once");
        } else if let Some((key, _)) =
            lists.iter().find(|(_, list)| !list.is_empty() && list.len() != well.times_us.len())
        {
            return refuse(key, "the list is not as long as `times_us`", "Give one value for each time");
        } else if (well.trajectory == Course::Table) == well.positions_um.is_empty() {
            return refuse(
                "trajectory",
                "`trajectory = \"table\"` and `positions_um` go together",
                "Give both, or neither",
            );
        } else if well.trajectory != Course::ConstantSpeed && well.speed_m_s.is_some() {
            return refuse(
                "speed_m_s",
                "only a constant-speed trajectory has a speed",
                "Remove it, and set `design.samples`",
            );
        } else if well.trajectory == Course::ConstantSpeed
            && well.from_um != well.to_um
            && 2.0 * well.ramp_us > own_duration(well).unwrap_or((samples - 1.0) * period)
        {
            return refuse("ramp_us", "the two ramps are longer than the move", "Shorten them");
        }
    }
    Ok(samples as usize)
}

/// A cubic through the points that never overshoots them (Fritsch and Butland). The end values hold beyond.
fn monotone_cubic(times: &[f64], values: &[f64], time: f64) -> f64 {
    let after = times.partition_point(|&known| known <= time);
    if after == 0 || after == times.len() {
        return values[after.saturating_sub(1)];
    }
    let secant = |i: usize| (values[i + 1] - values[i]) / (times[i + 1] - times[i]);
    let slope = |i: usize| {
        if i == 0 || i + 1 == times.len() {
            return secant(i.min(times.len() - 2));
        }
        let (left, right, share) =
            (secant(i - 1), secant(i), (1.0 + (times[i + 1] - times[i]) / (times[i + 1] - times[i - 1])) / 3.0);
        if left * right > 0.0 { 1.0 / (share / left + (1.0 - share) / right) } else { 0.0 }
    };
    let (i, width) = (after - 1, times[after] - times[after - 1]);
    let x = (time - times[i]) / width;
    values[i]
        + width * x * (secant(i) + (1.0 - x) * ((slope(i) - secant(i)) * (1.0 - x) - (slope(after) - secant(i)) * x))
}

fn plan(well: &Well, times: &[f64]) -> WellPlan {
    let duration = own_duration(well).unwrap_or(times[times.len() - 1]).max(1e-12);
    let course = if well.trajectory == Course::SineSquared {
        Trajectory::SineSquared
    } else {
        Trajectory::ConstantSpeed { ramp: (well.ramp_us / duration).min(0.5) }
    };
    let listed = |values: &[f64]| {
        (!values.is_empty())
            .then(|| times.iter().map(|&time| monotone_cubic(&well.times_us, values, time)).collect::<Vec<f64>>())
    };
    let moved = || {
        times.iter().map(|time| well.from_um + (well.to_um - well.from_um) * course.progress(time / duration)).collect()
    };
    let mut plan = WellPlan::new(listed(&well.positions_um).unwrap_or_else(moved), TAU * well.frequency_mhz);
    if let Some(frequencies) = listed(&well.frequencies_mhz) {
        plan.frequency = frequencies.iter().map(|mhz| TAU * mhz).collect();
    }
    plan.offset = listed(&well.offsets_v).or(well.offset_v.map(|offset| vec![offset; times.len()]));
    plan
}

impl Scenario {
    /// Those of `[[design.wells]]`, each `stretch` times as long.
    fn well_plans(&self, stretch: f64) -> Result<Vec<WellPlan>, Fault> {
        let intervals = (samples(&self.file)? - 1) as f64;
        let stretched = (stretch * intervals).round().clamp(2.0, MAX_SAMPLES as f64);
        let spacing = intervals / stretched * self.file.nominal.awg.sample_period_us;
        let times: Vec<f64> = (0..=stretched as usize).map(|k| k as f64 * spacing).collect();
        let of = |(index, well): (usize, &Well)| {
            let (mut plan, table) = (plan(well, &times), format!("design.wells.{index}"));
            plan.radial = radial_modes(well.splitting_mhz, well.tilt_deg, &table)?;
            plan.ions = self.ions_at(&format!("{table}.ions"), &well.ions)?;
            Ok(plan)
        };
        self.file.design.wells.iter().enumerate().map(of).collect()
    }

    pub(crate) fn request(&self, apparatus: &Apparatus) -> Result<Request, RunError> {
        self.stretched_request(apparatus, 1.0)
    }

    /// The request with all that moves taking `stretch` times as long.
    pub(crate) fn stretched_request(&self, apparatus: &Apparatus, stretch: f64) -> Result<Request, RunError> {
        let channels = apparatus.trap.channels();
        let (design, weights) = (&self.file.design, &self.file.design.weights);
        if design.tables().is_empty() {
            return Err(self
                .locate(Fault::new(
                    "design",
                    "this scenario has no waveform",
                    "Add a `[[design.wells]]` table, or choose another",
                ))
                .into());
        }
        for (key, volts) in [("defaults_v", &design.defaults_v), ("start_v", &design.start_v), ("end_v", &design.end_v)]
        {
            if let Some(volts) = volts.as_ref().filter(|volts| volts.len() != channels) {
                return Err(self
                    .locate(Fault::new(
                        format!("design.{key}"),
                        format!("there are {} values for {channels} channels", volts.len()),
                        "Give one for each",
                    ))
                    .into());
            }
        }
        let plans = self.sequence_plans(apparatus.ion, stretch).transpose().unwrap_or_else(|| self.well_plans(stretch));
        let mut request = Request::in_trap(plans.map_err(|fault| self.locate(fault))?, &apparatus.trap);
        request.weights.position = weights.position;
        request.weights.frequency = weights.frequency;
        request.weights.offset = weights.offset;
        request.weights.window = weights.window;
        request.weights.default = weights.default;
        request.weights.slope = weights.slope;
        request.weights.bend = weights.bend;
        request.weights.null = weights.null;
        request.weights.alignment = weights.alignment;
        request.weights.radial = weights.radial;
        request.window = design.window_um.unwrap_or(request.window);
        request.default_volts = design
            .defaults_v
            .clone()
            .or(design.default_v.map(|volts| vec![volts; channels]))
            .unwrap_or(request.default_volts);
        request.start_volts = design.start_v.clone();
        request.end_volts = design.end_v.clone();
        request.precompensate = design.precompensate.unwrap_or(design.wells.is_empty());
        request.quartic_share = design.quartic_share;
        request.position_tolerance = design.position_tolerance_um;
        request.frequency_tolerance = design.frequency_tolerance;
        request.null_tolerance = design.null_tolerance_um;
        request.tilt_tolerance = design.tilt_tolerance_deg.to_radians();
        request.least_depth = design.min_depth_ev.unwrap_or(request.least_depth);
        request.most_quanta = design.max_quanta;
        request.correction = design.correction_um;
        request.standing_position = design.standing_um;
        request.will_be_corrected = self.learns();
        Ok(request)
    }

    /// The checked waveform for `request`, with any shims.
    pub(crate) fn waveform_for(
        &self,
        apparatus: &Apparatus,
        limits: &Limits,
        request: &Request,
        warnings: &mut Vec<String>,
    ) -> Result<Design, RunError> {
        let design = self.given_or_designed(apparatus, limits, request, warnings)?;
        let shims = Vec::from_iter(self.file.design.shims.clone().into_iter().filter(|(_, amount)| *amount != 0.0));
        if shims.is_empty() {
            return Ok(design);
        }
        let unfit = |error| Fault::new("design.shims", format!("with its shims, {error}"), "Or add less of them");
        Ok(design.with_shims(&shims).map_err(|error| self.locate(unfit(error)))?)
    }

    /// The waveform that the scenario is given or names, or else a design.
    fn given_or_designed(
        &self,
        apparatus: &Apparatus,
        limits: &Limits,
        request: &Request,
        warnings: &mut Vec<String>,
    ) -> Result<Design, RunError> {
        let (name, waveform) = match (&self.given_waveform, &self.file.design.waveform) {
            (Some(given), _) => ("the given waveform".into(), Waveform::clone(given)),
            (None, Some(path)) => {
                let path = self.path_to(path);
                let keys = &self.file.nominal.trap;
                let undriven = (&*self.electrodes(keys, "nominal")?, &keys.bias_v);
                (
                    path.display().to_string(),
                    read_for(&path, &apparatus.channel_names, undriven, apparatus.awg.sample_period, warnings)?,
                )
            }
            (None, None) => return Ok(design(apparatus, limits, request)?),
        };
        // A period that the DAC cannot play is no fault of the file.
        apparatus
            .dac()
            .fault_of_the_period(apparatus.trap.channels())
            .map_or(Ok(()), |fault| Err(DesignError::Invalid(fault)))?;
        let unfit = |error| InputError::new(name, error, "Give a waveform that was made for this trap and these wells");
        Ok(Design::adopt(apparatus, limits, request, waveform).map_err(unfit)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tables_are_followed_smoothly_and_never_overshot() {
        let (times, values) = ([0.0, 1.0, 3.0, 4.0, 9.0], [0.0, 0.0, 5.0, 7.5, 7.5]);
        let at = |time| monotone_cubic(&times, &values, time);
        assert_eq!(times.map(at), values);
        assert!((0..900).all(|i| at(f64::from(i) / 100.0) <= at(f64::from(i + 1) / 100.0) + 1e-12));
        assert!(((at(3.0) - at(3.0 - 1e-6)) - (at(3.0 + 1e-6) - at(3.0))).abs() < 1e-10);
        assert!((at(3.0 + 1e-6) - at(3.0) - 2.5e-6).abs() < 1e-10);
    }
}
