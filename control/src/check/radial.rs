//! What the check asks of a well across the axis of a trap in space: that it is on the null, that the RF holds its ion
//! stably, and that its modes stay apart.

use super::flaw::{Flaw, Rejection};
use super::validator::Validator;
use super::{Origin, excitation};
use iontwin_hardware_models::space::{PrincipalAxes, Site};
use iontwin_hardware_models::{RadialModes, WellPlan};
use std::f64::consts::{PI, TAU};

/// A waveform from elsewhere may make up for a stray field that the nominal lab lacks. A few hundred V/m move an ion by
/// this share of the trap's size.
const CORRECTED_OFF_NULL: f64 = 0.03;
/// Two modes exchange their energy, given the slightest coupling, once they are within this share of each other.
const CLOSE_MODES: f64 = 0.01;
/// The radial modes have swapped if their directions turn by more than this from one sample to the next.
const SWAPPED: f64 = PI / 8.0;
/// The RF's stability is tested at this many samples. It changes only over the trap's size.
const STABILITY_CHECKS: usize = 50;
/// Above this Mathieu q the pseudopotential's frequencies are 3% too low, and more.
const LARGE_Q: f64 = 0.4;

/// The smallest turn that takes one line to another.
fn turn_between(first: f64, second: f64) -> f64 {
    ((second - first + PI / 2.0).rem_euclid(PI) - PI / 2.0).abs()
}

impl Validator<'_> {
    /// The first flaw of one `well` across the axis, or else what the user should know of it.
    pub fn across_the_axis(&self, well: usize, plan: &WellPlan) -> Result<Vec<String>, Rejection> {
        let Some(trap) = self.check.apparatus.trap.in_space() else { return Ok(Vec::new()) };
        let (sites, nodes) = (&self.playback.sites[well], self.playback.nodes);
        let axes: Vec<PrincipalAxes> = sites.iter().map(|site| site.principal_axes(trap.space.axis)).collect();
        let at_samples: Vec<PrincipalAxes> = axes.iter().step_by(nodes.per_sample).copied().collect();
        let warnings = [
            self.is_stable(well, sites)?,
            self.is_on_the_null(well)?,
            self.modes_stay_apart(well, &at_samples, trap.space.across())?,
        ];
        if let Some(modes) = plan.radial.filter(|_| self.check.origin == Origin::Designed) {
            self.has_its_radial_modes(well, modes, &at_samples, trap.space.across())?;
        }
        let ion = self.check.apparatus.ion;
        for (mode, quanta) in excitation::radial_quanta(ion, sites, &axes, nodes.spacing).iter().enumerate() {
            self.is_left_cold(well, quanta, |node| ion.frequency(axes[node].curvatures[mode + 1]))?;
        }
        Ok(warnings.into_iter().flatten().collect())
    }

    fn is_stable(&self, well: usize, sites: &[Site]) -> Result<Option<String>, Rejection> {
        let (apparatus, mut largest_q) = (self.check.apparatus, 0.0f64);
        for node in (0..sites.len()).step_by(sites.len().div_ceil(STABILITY_CHECKS)).chain([sites.len() - 1]) {
            let Some(motion) = apparatus.trap.mathieu(apparatus.ion, &sites[node].position, &sites[node].hessian)
            else {
                continue;
            };
            largest_q = largest_q.max(motion.largest_q());
            if motion.frequencies.is_none() {
                return Err(self.reject(self.playback.nodes.time(node), Flaw::Unstable { well, q: motion.largest_q() }));
            }
        }
        Ok((largest_q > LARGE_Q).then(|| {
            format!("The Mathieu q reaches {largest_q:.2}, so the true radial frequencies are some percent above the pseudopotential's. `iontwin modes` gives both.")
        }))
    }

    /// The node at which a `well` is furthest from the null, and that distance.
    pub fn furthest_from_the_null(&self, well: usize) -> Option<(usize, f64)> {
        let space = &self.check.apparatus.trap.in_space()?.space;
        self.playback.sites[well]
            .iter()
            .map(|site| space.off_null(&site.position))
            .enumerate()
            .max_by(|a, b| a.1.total_cmp(&b.1))
    }

    pub fn allowed_off_null(&self) -> f64 {
        let tolerance = self.check.request.null_tolerance;
        match self.check.origin {
            Origin::Designed => tolerance,
            Origin::ToBeCorrected | Origin::Corrected => {
                tolerance.max(CORRECTED_OFF_NULL * self.check.apparatus.trap.size())
            }
        }
    }

    fn is_on_the_null(&self, well: usize) -> Result<Option<String>, Rejection> {
        let (node, distance) = self.furthest_from_the_null(well).unwrap_or_default();
        let tolerance = self.check.request.null_tolerance;
        let allowed = self.allowed_off_null();
        if distance > allowed {
            return Err(self.reject(self.playback.nodes.time(node), Flaw::OffNull { well, distance, allowed }));
        }
        Ok((distance > tolerance).then(|| {
            format!("In the nominal lab a well is up to {distance:.2} µm off the RF null. That is beyond `design.null_tolerance_um`, and is right only if it makes up for a stray field.")
        }))
    }

    fn modes_stay_apart(
        &self,
        well: usize,
        axes: &[PrincipalAxes],
        across: [usize; 2],
    ) -> Result<Option<String>, Rejection> {
        let frequencies =
            |axes: &PrincipalAxes| axes.curvatures.map(|curvature| self.check.apparatus.ion.frequency(curvature));
        let gaps = |axes: &PrincipalAxes| [1, 2].map(|mode| frequencies(axes)[mode] / frequencies(axes)[0] - 1.0);
        let meets = |own: &PrincipalAxes| {
            gaps(own).iter().zip(gaps(&axes[0])).any(|(gap, first)| gap * first.signum() < CLOSE_MODES)
        };
        if let Some(sample) = axes.iter().position(meets) {
            let frequency = frequencies(&axes[sample])[0];
            return Err(self.reject(sample as f64 * self.period(), Flaw::ModesCross { well, frequency }));
        }
        // Modes that are equal throughout have no directions to swap.
        let are_apart = |axes: &PrincipalAxes| frequencies(axes)[2] > (1.0 + CLOSE_MODES) * frequencies(axes)[1];
        let swap = axes
            .array_windows()
            .position(|[before, after]| turn_between(before.tilt(across), after.tilt(across)) > SWAPPED);
        let crossing =
            swap.or_else(|| axes.iter().position(|axes| !are_apart(axes))).filter(|_| axes.iter().any(are_apart));
        Ok(crossing.map(|sample| {
            format!(
                "The two radial modes of well {} cross at {:.2} µs, near {:.3} MHz, and may trade their quanta. Its `splitting_mhz` would keep them apart.",
                well + 1,
                sample as f64 * self.period(),
                frequencies(&axes[sample])[1] / TAU
            )
        }))
    }

    fn has_its_radial_modes(
        &self,
        well: usize,
        wanted: RadialModes,
        axes: &[PrincipalAxes],
        across: [usize; 2],
    ) -> Result<(), Rejection> {
        let (request, ion) = (self.check.request, self.check.apparatus.ion);
        for (sample, axes) in axes.iter().enumerate() {
            let [_, lower, higher] = axes.curvatures.map(|curvature| ion.frequency(curvature));
            let found = RadialModes { tilt: axes.tilt(across), splitting: higher - lower };
            let is_split = wanted.splitting > CLOSE_MODES * lower;
            if (found.splitting - wanted.splitting).abs()
                > request.frequency_tolerance * wanted.splitting.max(CLOSE_MODES * lower)
                || (is_split && turn_between(found.tilt, wanted.tilt) > request.tilt_tolerance)
            {
                return Err(self.reject(sample as f64 * self.period(), Flaw::RadialModes { well, found }));
            }
        }
        Ok(())
    }
}
