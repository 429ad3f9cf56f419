//! Whether the best waveform is known to meet the goal, and what it would take if not.

use super::error_signal::ErrorSignal;

/// At the noise floor the measured error is up to √2 error bars, so the expected one is up to √3 of them.
const FLOOR_OVER_NOISE: f64 = 1.732;
/// A smoothed curve's error falls a little more slowly than one over the root of the shots: as about this power.
const ERROR_PER_SHOTS: f64 = -0.43;
/// The share of the beam in which the velocity must have been observable.
const LEAST_SEEN: f64 = 0.9;

/// The goal, and all that stands between a measurement and it.
pub(super) struct Standing<'a> {
    pub signal: &'a ErrorSignal,
    /// How far the laser may have drifted before the scan began, as a velocity.
    pub drift: f64,
    pub goal: f64,
}

impl Standing<'_> {
    /// The RMS that the true error is expected to have.
    pub fn expected(&self) -> f64 {
        self.signal.expected().hypot(self.drift)
    }

    pub fn is_met(&self) -> bool {
        self.expected() <= self.goal && self.signal.seen >= LEAST_SEEN
    }

    /// Whether no further correction could be seen to help.
    ///
    /// A correction leaves the last measurement's error behind, and the next one adds its own. At that floor, another
    /// try is worth its shots only if it may well meet a goal that this one misses.
    pub fn is_at_the_floor(&self) -> bool {
        let floor = std::f64::consts::SQRT_2 * self.signal.noise;
        let may_yet_meet = !self.is_met() && floor.hypot(self.drift) < self.goal && self.signal.seen >= LEAST_SEEN;
        self.signal.rms <= floor && !may_yet_meet
    }

    /// The figures, and what keeps them from the goal.
    pub fn in_words(&self) -> String {
        let ErrorSignal { rms, noise, seen, .. } = self.signal;
        let mut words = format!("{rms:.4} m/s RMS, measured to {noise:.4} m/s");
        if self.drift > 0.0 {
            words += &format!("; the laser's drift since the start may add {:.4} m/s", self.drift);
        }
        let side = if self.expected() <= self.goal { "within" } else { "above" };
        words += &format!(". Together that is {:.4} m/s, {side} the goal of {} m/s.", self.expected(), self.goal);
        if *seen < LEAST_SEEN {
            words +=
                &format!(" But the velocity was measured in only {:.0}% of the beam; take more shots.", 100.0 * seen);
        } else if !self.is_met() && self.drift > noise.max(self.goal / 2.0) {
            words += " Steady the laser's frequency: a longer run would only drift further.";
        }
        words
    }
}

/// The shots of each setting that would reach `goal`, if `shots` gave too large an error bar, `noise`, for that.
pub(super) fn shots_needed(shots: u32, noise: f64, goal: f64) -> Option<u64> {
    let too_large_by = FLOOR_OVER_NOISE * noise / goal;
    let needed = f64::from(shots) * too_large_by.powf(-1.0 / ERROR_PER_SHOTS);
    // Two digits are more than the estimate is good for.
    let unit = 10f64.powf((needed.log10().floor() - 1.0).max(0.0));
    (too_large_by > 1.0 && needed < 1e15).then(|| ((needed / unit).ceil() * unit) as u64)
}
