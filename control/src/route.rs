//! A way that is known to carry the ions, taken again at another pace or backwards.

use crate::check::{Check, Origin, inner_limits};
use crate::{CheckedWaveform, Design, DesignError, Request};
use iontwin_hardware_models::series::{extent, sample};
use iontwin_hardware_models::{Ion, Well, WellPlan};
use std::f64::consts::TAU;

/// A well that starts or stops over this many oscillations of its ion shakes it by a 600th of what a sudden one does.
const GENTLE_OSCILLATIONS: f64 = 12.0;
/// It also takes this many filter delays, so that the filters follow, and this many samples, so that the DAC does.
const GENTLE_DELAYS: f64 = 2.0;
const GENTLE_SAMPLES: f64 = 8.0;

/// Voltages, and the wells that they make in the nominal apparatus.
#[derive(Clone, Debug)]
pub(crate) struct Route {
    /// For each channel, its samples.
    pub volts: Vec<Vec<f64>>,
    pub plans: Vec<WellPlan>,
}

/// The plan that these nominal wells keep exactly.
pub(crate) fn plan_of(ion: Ion, track: &[Well]) -> WellPlan {
    let mut plan = WellPlan::new(track.iter().map(|well| well.position).collect(), 0.0);
    plan.frequency = track.iter().map(|well| ion.frequency(well.curvature)).collect();
    plan
}

impl Route {
    /// The number of its last sample.
    pub fn last(&self) -> f64 {
        (self.volts[0].len() - 1) as f64
    }

    /// The route that visits these fractional `samples` of this one in turn.
    pub fn through(&self, samples: &[f64]) -> Self {
        let visit = |values: &Vec<f64>| samples.iter().map(|&index| sample(values, index)).collect::<Vec<f64>>();
        let plan = |plan: &WellPlan| {
            let mut visited = WellPlan::new(visit(&plan.position), 0.0);
            visited.frequency = visit(&plan.frequency);
            visited
        };
        Self { volts: self.volts.iter().map(visit).collect(), plans: self.plans.iter().map(plan).collect() }
    }

    /// Makes `ends` its first and last row. Each difference fades out over `samples`.
    pub fn pin(&mut self, ends: [&[f64]; 2], samples: usize) {
        for (channel, volts) in self.volts.iter_mut().enumerate() {
            let last = volts.len() - 1;
            let differences = [ends[0][channel] - volts[0], ends[1][channel] - volts[last]];
            let count = samples.min(last);
            for step in 0..count {
                let share = (TAU / 4.0 * step as f64 / count as f64).cos().powi(2);
                volts[step] += share * differences[0];
                volts[last - step] += share * differences[1];
            }
            // Exactly, since a lab compares them.
            volts[0] = ends[0][channel];
            volts[last] = ends[1][channel];
        }
    }
}

impl Design {
    /// What the electrodes do behind the filters. Unlike pre-compensated commands, that makes the wells at any pace.
    pub(crate) fn route(&self) -> Route {
        let limits = inner_limits(&self.apparatus, &self.limits);
        let of_channel = |channel: usize| {
            let within = |row: &Vec<f64>| row[channel].max(limits[channel].min_v).min(limits[channel].max_v);
            self.checked.electrodes.iter().map(within).collect()
        };
        Route {
            volts: (0..limits.len()).map(of_channel).collect(),
            plans: self.checked.tracks.iter().map(|track| plan_of(self.apparatus.ion, track)).collect(),
        }
    }

    /// The samples over which a well can start or stop without shaking its ion.
    pub(crate) fn gentle_samples(&self) -> f64 {
        let (softest, _) = extent(self.request.wells.iter().flat_map(|well| well.frequency.iter().copied()));
        let time = (GENTLE_OSCILLATIONS * TAU / softest).max(GENTLE_DELAYS * self.apparatus.longest_delay());
        (time / self.apparatus.awg.sample_period).max(GENTLE_SAMPLES)
    }

    /// This design's request, for other `plans`. Its filters may distort those as much as they do its own.
    pub(crate) fn request_for(&self, mut plans: Vec<WellPlan>) -> Request {
        for (plan, own) in plans.iter_mut().zip(&self.request.wells) {
            plan.radial = own.radial;
            plan.ions = own.ions.clone();
        }
        Request {
            wells: plans,
            start_volts: None,
            end_volts: None,
            precompensate: false,
            correction: Some(self.request.largest_correction() + self.checked.strays()),
            ..self.request.clone()
        }
    }

    /// For a `route` on which the ion is probed.
    pub(crate) fn check_route(&self, route: Route) -> Result<CheckedWaveform, DesignError> {
        self.checked_along(route, true)
    }

    /// For one that only takes it somewhere, with the light off.
    pub(crate) fn check_way(&self, route: Route) -> Result<CheckedWaveform, DesignError> {
        self.checked_along(route, false)
    }

    fn checked_along(&self, route: Route, is_measured: bool) -> Result<CheckedWaveform, DesignError> {
        let Self { apparatus, limits, .. } = self;
        let request = &self.request_for(route.plans);
        let check = Check { apparatus, limits, request, origin: Origin::Corrected, delay: apparatus.delay() };
        Ok(check.on_the_dac(route.volts, is_measured)?)
    }
}
