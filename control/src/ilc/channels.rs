//! Which channels learning corrects.

use super::Learner;
use crate::DesignError;

/// The electrodes on either side of the beam are enough to shape the velocity, and leave the rest of the trap alone.
const AT_THE_CENTRE: usize = 2;
/// Wherever Ω is above this share of its peak, a corrected channel must be able to move the ion.
const CORRECTED_BEAM: f64 = 0.1;
/// It can if it pushes at least this share as hard as any.
const LEAST_AUTHORITY: f64 = 0.6;
/// A correction takes up to about this share of a channel's range.
const HEADROOM: f64 = 0.015;
/// A channel that has less left counts as this much weaker, so it is corrected only where no other will do.
const CRAMPED: f64 = 0.03;

impl Learner<'_> {
    /// The channels to correct, from 0 and in order.
    pub(super) fn channels(&self) -> Result<Vec<usize>, DesignError> {
        let count = self.design.apparatus.trap.channels();
        let mut channels = self.options.channels.clone();
        if channels.is_empty() {
            channels = self.default_channels();
        }
        channels.sort_unstable();
        channels.dedup();
        match channels.last() {
            Some(&last) if last >= count => Err(DesignError::Invalid(format!(
                "there is no channel {} to correct, only {count}. Correct `ilc.channels`",
                last + 1
            ))),
            _ => Ok(channels),
        }
    }

    /// The samples at which the ion is corrected, each with its place.
    fn corrected_stretch(&self) -> impl Iterator<Item = (usize, f64)> {
        let (light, samples) = (&self.design.apparatus.beam, self.design.waveform().samples());
        let path = self.design.checked.wells().iter().take(samples).map(|well| well.position);
        path.enumerate().filter(|&(_, z)| light.rabi(z) > CORRECTED_BEAM * light.peak_rabi())
    }

    /// For each channel, whether the design leaves it room for a correction, and does not run it along a limit.
    pub(super) fn have_headroom(&self) -> Vec<bool> {
        let stretch: Vec<(usize, f64)> = self.corrected_stretch().collect();
        let has_headroom = |(volts, limits): (&Vec<f64>, &iontwin_lab::ChannelLimits)| {
            let headroom = HEADROOM * (limits.max_v - limits.min_v);
            let allowed = limits.min_v + headroom..limits.max_v - headroom;
            stretch.iter().all(|&(sample, _)| allowed.contains(&volts[sample]))
        };
        self.design.checked.ideal().iter().zip(&self.design.limits.channels).map(has_headroom).collect()
    }

    /// The two that push hardest at the beam's centre, and for a wide beam as many more as reach all of it.
    fn default_channels(&self) -> Vec<usize> {
        let (trap, centre) = (&self.design.apparatus.trap, self.design.apparatus.beam.centre());
        let weights: Vec<f64> = self.have_headroom().into_iter().map(|has| if has { 1.0 } else { CRAMPED }).collect();
        let pushes = |z: f64| -> Vec<f64> {
            trap.unit_fields(z).zip(&weights).map(|(field, weight)| field.gradient * weight).collect()
        };
        let by_strength = |pushes: &[f64]| {
            let mut channels: Vec<usize> = (0..pushes.len()).collect();
            channels.sort_by(|&a, &b| pushes[b].abs().total_cmp(&pushes[a].abs()));
            channels
        };
        let at_the_centre = pushes(centre);
        let mut channels = by_strength(&at_the_centre);
        // In space the two strongest are often a facing pair, which can only act as one.
        let opposite = channels.iter().position(|&other| at_the_centre[other] * at_the_centre[channels[0]] < 0.0);
        if let Some(opposite) = opposite.filter(|_| trap.in_space().is_some()) {
            channels.swap(1, opposite);
        }
        channels.truncate(AT_THE_CENTRE);
        for (_, z) in self.corrected_stretch() {
            let pushes = pushes(z);
            let strongest = by_strength(&pushes)[0];
            if channels.iter().all(|&chosen| pushes[chosen].abs() < LEAST_AUTHORITY * pushes[strongest].abs()) {
                channels.push(strongest);
            }
        }
        channels
    }
}
