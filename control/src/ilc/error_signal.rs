//! The measured velocity error, as the corrections need it.

use iontwin_estimators::series::{extent, interpolate, largest, rms};
use iontwin_estimators::{Curves, IN_THE_BEAM, Speed, Velocity};

/// A correction leaves the ion early or late, and has this many crossing times on either side to make that up gently.
const RUN_UP: f64 = 1.2;
/// It keeps that out of this share of a crossing time beside the beam. The beam's edge is known only so well, and a fit
/// cannot follow a velocity that changes sharply where the light is faint.
const MARGIN: f64 = 0.15;
/// There the velocity has at least this share of the edge's weight: enough to outweigh the effort, and too little to bend the edge.
const MARGIN_WEIGHT: f64 = 0.1;

#[derive(Clone, Debug)]
pub(super) struct ErrorSignal {
    pub velocity: Velocity,
    /// The fraction by which the velocity's scale is off, as far as the beam's uncertainty could account for that.
    pub scale_left: f64,
    /// The wanted velocity, scaled by that.
    pub target: Vec<f64>,
    /// The velocity less the target.
    pub errors: Vec<f64>,
    pub rms: f64,
    pub worst: f64,
    /// The RMS error bar.
    pub noise: f64,
    /// The part of it that comes from outside the scan: the zero of detuning, the light shift and the wavefronts.
    pub shared: f64,
    /// The share of the beam in which the fit was observable.
    pub seen: f64,
    /// The times between which it is judged.
    pub window: (f64, f64),
    /// When the ion is nearest the beam's centre.
    pub middle: f64,
    /// The smallest error bar.
    finest: f64,
}

impl ErrorSignal {
    /// `None` if the judged stretch has no length.
    pub fn new(curves: &Curves, velocity: Velocity, wanted: &[f64], beam_centre: f64) -> Option<Self> {
        let judged = velocity.bright(IN_THE_BEAM);
        let in_the_beam = |values: &[f64]| judged.iter().map(|&i| values[i]).collect::<Vec<f64>>();
        let (scale, _) = Speed::scale_and_flatness(&in_the_beam(&velocity.velocity_m_s), &in_the_beam(wanted));
        let scale_left = (scale - 1.0).clamp(-velocity.scale_err, velocity.scale_err);
        let target: Vec<f64> = wanted.iter().map(|wanted| wanted * (1.0 + scale_left)).collect();
        let errors: Vec<f64> =
            velocity.velocity_m_s.iter().zip(&target).map(|(measured, wanted)| measured - wanted).collect();
        let distance = |&i: &usize| (velocity.position_um[i] - beam_centre).abs();
        let signal = Self {
            rms: rms(judged.iter().map(|&i| errors[i])),
            worst: largest(judged.iter().map(|&i| errors[i])),
            noise: rms(judged.iter().map(|&i| velocity.velocity_err_m_s[i])),
            shared: rms(judged.iter().map(|&i| velocity.shared_err_m_s[i])),
            seen: curves.share_seen(),
            window: extent(judged.iter().map(|&i| velocity.time_us[i])),
            middle: velocity.time_us[*judged.iter().min_by(|a, b| distance(a).total_cmp(&distance(b)))?],
            finest: extent(velocity.velocity_err_m_s.iter().copied()).0,
            scale_left,
            target,
            errors,
            velocity,
        };
        (signal.width() > 0.0).then_some(signal)
    }

    /// The RMS that the true error is expected to have. A fit smooths away what it cannot see, so its error bar adds.
    pub fn expected(&self) -> f64 {
        self.rms.hypot(self.noise)
    }

    /// The part of the error bar that is the scan's own.
    pub fn own_noise(&self) -> f64 {
        (self.noise.powi(2) - self.shared.powi(2)).max(0.0).sqrt()
    }

    pub fn velocity_at(&self, time: f64) -> f64 {
        interpolate(&self.velocity.time_us, &self.velocity.velocity_m_s, time)
    }

    pub fn width(&self) -> f64 {
        self.window.1 - self.window.0
    }

    /// The first and last time with a measurement.
    pub fn span(&self) -> (f64, f64) {
        extent(self.velocity.time_us.iter().copied())
    }

    pub fn error_at(&self, time: f64) -> f64 {
        interpolate(&self.velocity.time_us, &self.errors, time)
    }

    /// The weight and the error that a correction goes by. Just beyond the beam, its edge makes up for what was not measured.
    pub fn aim_at(&self, time: f64) -> (f64, f64) {
        let (edge, own) = (time.clamp(self.window.0, self.window.1), self.weight_at(time));
        let weight = if (time - edge).abs() <= MARGIN * self.width() {
            own.max(MARGIN_WEIGHT * self.weight_at(edge))
        } else {
            own
        };
        let share = if weight > own { own / weight } else { 1.0 };
        (weight, share * self.error_at(time) + (1.0 - share) * self.error_at(edge))
    }

    /// The inverse variance, relative to that of the best-measured time; 0 where nothing was measured.
    pub fn weight_at(&self, time: f64) -> f64 {
        let times = &self.velocity.time_us;
        let is_measured = (times[0]..=times[times.len() - 1]).contains(&time);
        if is_measured {
            (self.finest / interpolate(times, &self.velocity.velocity_err_m_s, time)).powi(2)
        } else {
            0.0
        }
    }

    /// The samples that a correction may touch, but for the `fixed` ends: the beam, and on either side as long again or
    /// the `least` run-up.
    pub fn reach(&self, least: f64, period: f64, samples: usize, fixed: usize) -> std::ops::Range<usize> {
        let run_up = (RUN_UP * self.width()).max(least);
        let [first, last] =
            [self.window.0 - run_up, self.window.1 + run_up].map(|time| (time / period).max(0.0) as usize);
        first.max(fixed.max(1))..last.min(samples.saturating_sub(fixed.max(1)))
    }
}
