//! The same design at other durations: a short one shakes its ions, and a long one lets them heat.

use super::design::Stage;
use crate::{Scenario, number};
use iontwin_control::{Design, design};
use iontwin_twin::{CrystalTrack, ModeTrack};
use rayon::prelude::*;
use serde::Serialize;
use std::f64::consts::SQRT_2;

/// Each duration is this many times the last, for at most this many either way.
const RATIO: f64 = SQRT_2;
const MOST_STEPS: i32 = 8;
/// The shortest duration is found for this many quanta in the hottest mode.
const FEW_QUANTA: f64 = 1.0;
/// Its bracket is cut at these shares, which leaves 12%.
const CUTS: [f64; 2] = [1.0 / 3.0, 2.0 / 3.0];

/// The design at one duration, in the nominal lab.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DurationPoint {
    /// That of the whole plan.
    pub duration_us: f64,
    /// What the motion leaves in the hottest mode, with its squeezing.
    pub hottest_mode_quanta: Option<f64>,
    /// What the motion leaves in all modes together.
    pub motion_quanta: Option<f64>,
    /// What noise adds to them.
    pub heating_quanta: Option<f64>,
    /// Why there is no such waveform, if there is none.
    pub refusal: Option<String>,
    #[serde(skip)]
    stretch: f64,
}

/// The excitation against the duration.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Durations {
    /// From the shortest.
    pub points: Vec<DurationPoint>,
    /// The shortest of them that leaves under one quantum in every mode, heating aside, as all longer ones do.
    pub shortest_for_one_quantum_us: Option<f64>,
    /// With noise: that which leaves the least in all.
    pub suggested_us: Option<f64>,
}

impl DurationPoint {
    fn new(duration_us: f64, stretch: f64, flown: Result<&CrystalTrack, &String>) -> Self {
        let moved = |mode: &ModeTrack| mode.quanta + mode.squeezing_quanta;
        Self {
            duration_us,
            hottest_mode_quanta: flown.ok().and_then(|crystal| crystal.modes.iter().map(moved).reduce(f64::max)),
            motion_quanta: flown.ok().map(|crystal| crystal.total(moved)),
            heating_quanta: flown.ok().map(|crystal| crystal.total(ModeTrack::heating_quanta)),
            refusal: flown.err().cloned(),
            stretch,
        }
    }

    /// All that is left.
    pub fn total_quanta(&self) -> Option<f64> {
        Some(self.motion_quanta? + self.heating_quanta?)
    }

    fn is_cold(&self) -> bool {
        self.hottest_mode_quanta.is_some_and(|quanta| quanta < FEW_QUANTA)
    }

    fn beats(&self, other: &Self) -> bool {
        self.total_quanta().zip(other.total_quanta()).is_some_and(|(own, other)| own < other)
    }
}

/// With noise, the one that leaves the least in all.
fn best(points: &[DurationPoint]) -> Option<&DurationPoint> {
    let heated = points.iter().filter(|point| point.heating_quanta > Some(0.0));
    heated.reduce(|best, point| if point.beats(best) { point } else { best })
}

pub(super) struct Survey<'a> {
    pub scenario: &'a Scenario,
    pub designed: &'a Design,
    pub stage: Stage<'a>,
}

impl Survey<'_> {
    fn duration(&self, stretch: f64) -> Option<f64> {
        let request = self.scenario.stretched_request(&self.designed.apparatus, stretch).ok()?;
        Some((request.samples() - 1) as f64 * self.designed.apparatus.awg.sample_period)
    }

    /// `None` if the plan cannot even be written down.
    fn point(&self, stretch: f64) -> Option<DurationPoint> {
        let apparatus = &self.designed.apparatus;
        let (mut request, mut limits) =
            (self.scenario.stretched_request(apparatus, stretch).ok()?, self.designed.limits.clone());
        request.most_quanta = f64::INFINITY;
        limits.standing_v = None;
        let designed = design(apparatus, &limits, &request).map_err(|error| error.to_string());
        let flown = designed.and_then(|designed| self.stage.fly(&designed).map_err(|error| error.to_string()));
        Some(DurationPoint::new(self.duration(stretch)?, stretch, flown.as_ref()))
    }

    /// Steps away from the `own` point, for as long as the last step `is_worth_another`.
    fn walk(
        &self,
        own: &DurationPoint,
        ratio: f64,
        is_worth_another: impl Fn(&DurationPoint, &DurationPoint) -> bool,
    ) -> Vec<DurationPoint> {
        let mut points = vec![own.clone()];
        let goes_on =
            |points: &[DurationPoint]| points.array_windows().all(|[before, last]| is_worth_another(before, last));
        // Two at a time, and always two, so that the result does not depend on the number of cores.
        for step in (1..=MOST_STEPS).step_by(2) {
            let (near, far) = rayon::join(|| self.point(ratio.powi(step)), || self.point(ratio.powi(step + 1)));
            let has_ended = far.is_none();
            points.extend(near.into_iter().chain(far));
            if has_ended || !goes_on(&points) {
                break;
            }
        }
        points.split_off(1)
    }

    fn around(&self, own: &DurationPoint) -> Vec<DurationPoint> {
        let has_noise = own.heating_quanta.is_some_and(|quanta| quanta > 0.0);
        let (shorter, longer) = rayon::join(
            || self.walk(own, RATIO.recip(), |before, last| last.is_cold() || last.beats(before)),
            || {
                let may_gain = |point: &DurationPoint| has_noise || !point.is_cold();
                let longer = || self.walk(own, RATIO, |before, last| last.beats(before) && may_gain(last));
                may_gain(own).then(longer).unwrap_or_default()
            },
        );
        let mut points: Vec<DurationPoint> = shorter.into_iter().rev().chain([own.clone()]).chain(longer).collect();
        if let Some([hot, cold]) =
            points.iter().rposition(|point| !point.is_cold()).and_then(|hot| points[hot..].first_chunk())
        {
            let between = CUTS.map(|share| hot.stretch * (cold.stretch / hot.stretch).powf(share));
            points.par_extend(between.into_par_iter().filter_map(|stretch| self.point(stretch)));
        }
        if let Some(best) = best(&points).map(|best| best.stretch) {
            let beside = [-0.5, 0.5].map(|steps| best * RATIO.powf(steps));
            let is_new =
                |stretch: &f64| points.iter().all(|point| (point.stretch / stretch).ln().abs() > RATIO.ln() / 4.0);
            let new: Vec<f64> = beside.into_iter().filter(is_new).collect();
            points.par_extend(new.into_par_iter().filter_map(|stretch| self.point(stretch)));
        }
        points
    }

    /// At the durations that the scenario lists, or else around that of its own `crystal`. `None` if the list is empty.
    pub fn durations(&self, crystal: &CrystalTrack) -> Option<Durations> {
        let own = DurationPoint::new(self.duration(1.0)?, 1.0, Ok(crystal));
        let mut points = match self.scenario.file.design.durations_us.as_deref() {
            Some([]) => return None,
            Some(listed) => {
                // The waits keep their length, so the duration is linear in the stretch but not in proportion to it.
                let per_stretch = self.duration(2.0).map_or(own.duration_us, |double| double - own.duration_us);
                let stretches = listed.par_iter().map(|duration| 1.0 + (duration - own.duration_us) / per_stretch);
                stretches
                    .filter(|stretch| *stretch > 0.0)
                    .filter_map(|stretch| self.point(stretch))
                    .chain([own.clone()])
                    .collect()
            }
            None => self.around(&own),
        };
        points.sort_by(|a, b| a.duration_us.total_cmp(&b.duration_us));
        points.dedup_by_key(|point| point.duration_us);
        Some(Durations {
            shortest_for_one_quantum_us: points
                .iter()
                .rev()
                .take_while(|point| point.is_cold())
                .last()
                .map(|point| point.duration_us),
            suggested_us: best(&points).map(|point| point.duration_us),
            points,
        })
    }
}

impl Durations {
    /// What they advise.
    pub fn in_words(&self) -> String {
        let [first, last] = [0, self.points.len() - 1].map(|end| number(self.points[end].duration_us));
        let shortest = self
            .shortest_for_one_quantum_us
            .map_or("none".into(), |duration| format!("the shortest is {} µs", number(duration)));
        let best = self.points.iter().find(|point| Some(point.duration_us) == self.suggested_us);
        let suggestion = best.map_or(String::new(), |best| {
            format!(
                " With heating, {} µs leaves the least: {} quanta in all modes together.",
                number(best.duration_us),
                number(best.total_quanta())
            )
        });
        format!(
            "Durations from {first} to {last} µs were tried. Of those that keep every mode under one quantum, heating aside, {shortest}.{suggestion}"
        )
    }
}
