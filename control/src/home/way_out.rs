//! Between a lab's standing voltages and a transport's first row.
//!
//! The wells are designed from one place to the other. While they stand at either end, the voltages fade into the given
//! ones. Two sets of voltages that make the same well make it in any mixture, so the ions do not notice that.

use super::quickest;
use crate::model::derivative;
use crate::route::Route;
use crate::{CheckedWaveform, Design, DesignError, Trajectory};
use iontwin_hardware_models::series::{extent, largest, linspace};
use iontwin_hardware_models::{Well, WellPlan};

/// In m/s. The way out is as fast as the transport, or this fast if that is slower.
const USUAL_SPEED: f64 = 2.0;

impl Design {
    /// From the `standing` voltages to the transport's first row, and the reverse.
    pub(super) fn ways_out_and_in(&self, standing: &[f64]) -> Result<[CheckedWaveform; 2], DesignError> {
        let homes = self.homes(standing)?;
        let way_out = quickest(|slowdown| self.check_way(self.way_out(standing, &homes, slowdown)?))?;
        let way_in = quickest(|slowdown| {
            let out = self.way_out(standing, &homes, slowdown)?;
            self.check_way(out.through(&linspace(out.last(), 0.0, out.volts[0].len())))
        })?;
        Ok([way_out, way_in])
    }

    /// The well that each ion rests in.
    fn homes(&self, standing: &[f64]) -> Result<Vec<Well>, DesignError> {
        let (trap, starts) = (&self.apparatus.trap, self.request.starts());
        let mut wells = trap.main_wells(standing);
        if let Some(z) = self.request.standing_position.filter(|_| starts.len() == 1) {
            wells = Vec::from_iter(trap.well_below(standing, z));
        } else if wells.len() > starts.len() {
            wells.retain(|well| starts.iter().any(|start| (well.position - start).abs() < self.request.window));
        }
        if wells.len() != starts.len() {
            let places: Vec<String> =
                trap.main_wells(standing).iter().map(|well| format!("{:.0}", well.position)).collect();
            return Err(DesignError::Invalid(match places.len() {
                0 => "they make no well in the nominal trap. Check their order, and `nominal.trap`".into(),
                _ if starts.len() > 1 => format!(
                    "they make wells near {} µm, and the waveform starts with {}. Make it start with as many, near those",
                    places.join(", "),
                    starts.len()
                ),
                _ => format!(
                    "they make wells near {} µm, and the transport has {}. Say where the ion rests by `design.standing_um`",
                    places.join(", "),
                    starts.len()
                ),
            }));
        }
        // Ions keep their order along the axis.
        Ok(starts.iter().map(|start| wells[starts.iter().filter(|other| *other < start).count()]).collect())
    }

    fn way_out(&self, standing: &[f64], homes: &[Well], slowdown: f64) -> Result<Route, DesignError> {
        let (ion, period) = (self.apparatus.ion, self.apparatus.awg.sample_period);
        let starts: Vec<Well> = self.checked.tracks.iter().map(|track| track[0]).collect();
        let ramp = slowdown * self.gentle_samples();
        let speed = largest(derivative(&self.request.wells[0].position, period)).max(USUAL_SPEED) / slowdown;
        let distance = largest(homes.iter().zip(&starts).map(|(home, start)| start.position - home.position));
        let moving = (distance / speed / period).max(ramp) + ramp;
        // A fade may take a channel across its whole range.
        let across = self.limits.channels.iter().map(|limits| (limits.max_v - limits.min_v) / limits.max_slew_v_per_us);
        let fade = (slowdown * extent(across).1 / period).max(ramp).ceil();
        let samples = 2.0 * fade + moving.ceil() + 1.0;
        if samples > self.limits.max_samples as f64 {
            return Err(DesignError::Invalid(format!(
                "the way from them takes {samples} samples, above `max_samples`"
            )));
        }

        let course = Trajectory::ConstantSpeed { ramp: ramp / moving };
        let between = |from: f64, to: f64| -> Vec<f64> {
            (0..samples as usize).map(|k| from + (to - from) * course.progress((k as f64 - fade) / moving)).collect()
        };
        let plan = |(home, start): (&Well, &Well)| {
            let mut plan = WellPlan::new(between(home.position, start.position), 0.0);
            plan.frequency = between(ion.frequency(home.curvature), ion.frequency(start.curvature));
            plan
        };
        let request = self.request_for(homes.iter().zip(&starts).map(plan).collect());
        let mut route = Route { volts: self.voltages_for(&request)?, plans: request.wells };
        route.pin([standing, &self.waveform().row(0)], fade as usize);
        Ok(route)
    }
}
