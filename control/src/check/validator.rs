//! Holds a playback against the limits and the plan.

use super::crystal::CrystalValidator;
use super::fast_motion::FastMotion;
use super::flaw::{Flaw, Rejection};
use super::playback::Playback;
use super::{Check, Origin, excitation};
use iontwin_hardware_models::series::extent;
use iontwin_hardware_models::{Apparatus, IonConfiguration, Well, WellPlan};
use iontwin_lab::Waveform;
use rayon::prelude::*;

/// The depth is found at this many samples; each takes a walk over the whole trap.
const DEPTH_CHECKS: usize = 100;
/// The filters are worth a warning once they use up this share of the position's tolerance.
const NOTABLE_DISTORTION: f64 = 0.2;

pub(super) struct Validator<'a> {
    pub check: &'a Check<'a>,
    pub configuration: &'a IonConfiguration<'a>,
    pub playback: &'a Playback,
    /// Of the waveform.
    pub duration: f64,
}

/// What the check finds of a waveform that passes.
#[derive(Clone, Debug, Default)]
pub(super) struct Figures {
    /// What it lets pass, but the user should know.
    pub warnings: Vec<String>,
    /// The furthest that any well is from its plan.
    pub strays: f64,
    /// In a trap in space, the furthest that the first well is from the RF null.
    pub off_null: Option<f64>,
    /// What the first ion does in the beam besides its transport.
    pub fast_motion: FastMotion,
}

/// A well's depth at one sample, in eV. The two differ if its pass lies beyond the known fields.
#[derive(Clone, Copy)]
struct Sounding {
    sample: usize,
    at_least: f64,
    at_most: f64,
}

/// The largest magnitude of a quantity, and when it has it.
#[derive(Clone, Copy, Default)]
struct Peak {
    size: f64,
    time: f64,
}

impl Validator<'_> {
    /// The first flaw, in the order in which one causes another, if there is one.
    pub fn figures(&self, waveform: &Waveform) -> Result<Figures, Rejection> {
        if let Some(loss) = self.playback.loss {
            return Err(self.reject(loss.time, loss.flaw));
        }
        let mut figures = Figures::default();
        for (well, plan) in
            self.configuration.plans.iter().enumerate().filter(|(well, _)| !self.configuration.is_paired(*well))
        {
            let (ion, track) = (self.check.apparatus.ion, &self.playback.tracks[well]);
            let ((followed, across), (depths, excursions)) = rayon::join(
                || (self.follows_its_plan(well, plan), self.across_the_axis(well, plan)),
                || {
                    rayon::join(
                        || self.depths(well),
                        || excitation::excursions(ion, track, self.playback.nodes.spacing),
                    )
                },
            );
            let quanta: Vec<f64> = excursions.iter().map(|excursion| excursion.quanta(ion)).collect();
            figures.strays = figures.strays.max(followed?);
            figures.warnings.extend(across?);
            figures.warnings.extend(self.is_deep_enough(well, &depths, &quanta)?);
            self.is_left_cold(well, &quanta, |node| excursions[node].frequency)?;
            if well == 0 {
                figures.fast_motion = self.fast_motion(waveform, &excursions);
                figures.off_null = self.furthest_from_the_null(well).map(|(_, distance)| distance);
            }
        }
        self.crystal().map_or(Ok(()), |crystal| crystal.add_to(&mut figures))?;
        self.electrodes_keep_their_slew()?;
        figures.warnings.extend(self.distortion_warning(figures.strays).into_iter().chain(self.saturation_warning()));
        figures.warnings.extend(self.check.apparatus.dac().feeding_warning(waveform.channels()));
        Ok(figures)
    }

    /// The judge of the ions together, if the plans name any.
    pub fn crystal(&self) -> Option<CrystalValidator<'_>> {
        self.playback.flight.as_ref().map(|flight| CrystalValidator::new(self, self.configuration, &flight.samples))
    }

    pub fn frequency_tolerance(&self) -> f64 {
        match self.check.origin {
            Origin::Designed => self.check.request.frequency_tolerance,
            Origin::ToBeCorrected | Origin::Corrected => self.check.request.corrected_frequency_tolerance(),
        }
    }

    pub fn reject(&self, time: f64, flaw: Flaw) -> Rejection {
        flaw.explain(time, self.check, &self.playback.peak_load)
    }

    pub fn period(&self) -> f64 {
        self.check.apparatus.awg.sample_period
    }

    /// The peak of `error`, which takes the real well and the plan's fractional sample at `delay`.
    fn peak(&self, well: usize, delay: f64, error: impl Fn(&Well, f64) -> f64) -> Peak {
        let mut peak = Peak::default();
        for (node, real) in self.playback.tracks[well].iter().enumerate() {
            let time = self.playback.nodes.time(node);
            let size = error(real, (time - delay) / self.period()).abs();
            if size > peak.size {
                peak = Peak { size, time };
            }
        }
        peak
    }

    /// Returns the well's largest distance from its plan. A pure delay is no error.
    fn follows_its_plan(&self, well: usize, plan: &WellPlan) -> Result<f64, Rejection> {
        let (request, ion) = (self.check.request, self.check.apparatus.ion);
        let allowed_distance = if self.check.origin == Origin::Designed {
            request.position_tolerance
        } else {
            request.largest_correction()
        };
        let allowed_fraction = self.frequency_tolerance();
        let distance_at = |delay: f64| self.peak(well, delay, |real, sample| real.position - plan.position_at(sample));
        let mut delay = self.check.delay;
        let mut distance = distance_at(delay);
        if distance.size > NOTABLE_DISTORTION * request.position_tolerance {
            delay = self.best_delay(well, plan);
            distance = distance_at(delay);
        }
        if distance.size > allowed_distance {
            return Err(
                self.reject(distance.time, Flaw::Position { well, distance: distance.size, allowed: allowed_distance })
            );
        }
        self.starts_and_ends_in_place(well, plan)?;
        let fraction =
            self.peak(well, delay, |real, sample| ion.frequency(real.curvature) / plan.frequency_at(sample) - 1.0);
        if fraction.size > allowed_fraction {
            return Err(self
                .reject(fraction.time, Flaw::Frequency { well, fraction: fraction.size, allowed: allowed_fraction }));
        }
        Ok(distance.size)
    }

    fn best_delay(&self, well: usize, plan: &WellPlan) -> f64 {
        let positions: Vec<f64> = self.playback.tracks[well].iter().map(|real| real.position).collect();
        let longest = plan.longest_delay(self.duration, self.period(), self.check.apparatus.delay());
        plan.best_delay(&positions, self.playback.nodes.spacing, self.period(), self.check.delay, longest)
    }

    /// No correction moves the ends, where one waveform hands the ion to the next.
    fn starts_and_ends_in_place(&self, well: usize, plan: &WellPlan) -> Result<(), Rejection> {
        let track = &self.playback.tracks[well];
        for (node, sample) in [(0, 0), (track.len() - 1, plan.position.len() - 1)] {
            let distance = (track[node].position - plan.position[sample]).abs();
            if distance > self.check.request.position_tolerance {
                return Err(
                    self.reject(self.playback.nodes.time(node).min(self.duration), Flaw::End { well, distance })
                );
            }
        }
        Ok(())
    }

    /// The well's depth at some samples.
    fn depths(&self, well: usize) -> Vec<Sounding> {
        let (Apparatus { trap, ion, .. }, nodes) = (self.check.apparatus, self.playback.nodes);
        let (last, sites) =
            (nodes.samples - 1, Vec::from_iter(self.playback.sites[well].iter().step_by(nodes.per_sample).copied()));
        let samples: Vec<usize> = if sites.is_empty() {
            (0..last).step_by(last.div_ceil(DEPTH_CHECKS)).chain([last]).collect()
        } else {
            trap.landmarks(&sites)
        };
        let depth_at = |sample: usize| {
            let (volts, real) =
                (&self.playback.electrodes[sample], &self.playback.tracks[well][sample * nodes.per_sample]);
            let along_the_axis = || ion.charge * trap.depth(volts, real);
            let (at_least, at_most) = match sites.get(sample).map(|site| trap.depth_of(volts, site)) {
                None => (along_the_axis(), None),
                Some(depth) if depth.saddle.is_some() => (ion.charge * depth.volts, None),
                // A grid that is too narrow to show the depth may still be long enough to show a low barrier along it.
                Some(depth) => {
                    let (first, last) = trap.range();
                    let is_long = (first + trap.size()..last - trap.size()).contains(&real.position);
                    (ion.charge * depth.volts, Some(if is_long { along_the_axis() } else { f64::INFINITY }))
                }
            };
            Sounding { sample, at_least, at_most: at_most.unwrap_or(at_least) }
        };
        samples.into_par_iter().map(depth_at).collect()
    }

    /// It must be as deep as was asked, and hold its ion however many quanta are allowed.
    fn is_deep_enough(&self, well: usize, depths: &[Sounding], quanta: &[f64]) -> Result<Option<String>, Rejection> {
        let (ion, nodes, limit) = (self.check.apparatus.ion, self.playback.nodes, self.check.request.least_depth);
        let shallowest = depths.iter().min_by(|a, b| a.at_most.total_cmp(&b.at_most));
        if let Some(&Sounding { sample, at_most: depth, .. }) = shallowest.filter(|depth| depth.at_most < limit) {
            return Err(self.reject(sample as f64 * self.period(), Flaw::Depth { well, depth }));
        }
        for &Sounding { sample, at_most: depth, .. } in depths {
            let node = sample * nodes.per_sample;
            let curvature = self.playback.tracks[well][node].curvature;
            // The energy is ½·q·V″·a², and the quanta go as the square of the amplitude a.
            let squared_amplitude = quanta[node] / ion.quanta(ion.frequency(curvature), 1.0, 0.0);
            let energy = 0.5 * ion.charge * curvature * squared_amplitude;
            if energy > depth {
                return Err(self.reject(nodes.time(node), Flaw::Escape { well, energy, depth }));
            }
        }
        let (known, _) = extent(depths.iter().map(|depth| depth.at_least));
        Ok((known < limit).then(|| {
            format!("The depth of well {} is not checked: its pass lies beyond the known fields, within which it is {known:.1e} eV deep.", well + 1)
        }))
    }

    /// For one mode, which has these `quanta` and this angular frequency at each node.
    pub fn is_left_cold(
        &self,
        well: usize,
        quanta: &[f64],
        frequency_at: impl Fn(usize) -> f64,
    ) -> Result<(), Rejection> {
        let last_cold = quanta.iter().rposition(|&quanta| quanta <= self.check.request.most_quanta).unwrap_or(0);
        if last_cold + 1 == quanta.len() {
            return Ok(());
        }
        let frequency = frequency_at(last_cold);
        let flaw = Flaw::Excitation { well, quanta: quanta[quanta.len() - 1], frequency };
        Err(self.reject(self.playback.nodes.time(last_cold + 1), flaw))
    }

    /// A filter that rings can overshoot the AWG's slew.
    fn electrodes_keep_their_slew(&self) -> Result<(), Rejection> {
        /// The DAC's rounding adds up to one code to a step that is right at the limit.
        const CODES: f64 = 1.0;
        let rounding = |channel: usize| CODES * self.check.apparatus.dac().step(channel) / self.period();
        for (sample, pair) in self.playback.electrodes.windows(2).enumerate() {
            for (channel, limits) in self.check.limits.channels.iter().enumerate() {
                let slew = (pair[1][channel] - pair[0][channel]).abs() / self.period();
                if slew > limits.max_slew_v_per_us + rounding(channel) {
                    return Err(self.reject(sample as f64 * self.period(), Flaw::ElectrodeSlew { channel, slew }));
                }
            }
        }
        Ok(())
    }

    fn distortion_warning(&self, distance: f64) -> Option<String> {
        let request = self.check.request;
        match self.check.origin {
            Origin::Corrected if distance > request.position_tolerance => Some(format!(
                "In the nominal lab a well strays by up to {distance:.2} µm from its plan. That is beyond `design.position_tolerance_um`, and passes only as a correction, within `design.correction_um`."
            )),
            Origin::Designed | Origin::ToBeCorrected
                if distance > NOTABLE_DISTORTION * request.position_tolerance && !request.precompensate =>
            {
                Some(format!(
                    "The filters do more than delay: they move a well by up to {distance:.2} µm. Move more slowly, or set `precompensate = true`."
                ))
            }
            _ => None,
        }
    }

    fn saturation_warning(&self) -> Option<String> {
        self.playback.peak_load.saturation().map(|saturation| format!("{saturation}. Move more slowly."))
    }
}
