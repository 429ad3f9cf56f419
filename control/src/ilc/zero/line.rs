//! Measures the line of one rest: probe pulses find it, and mirrored pairs of ever longer pulses narrow it down.
//!
//! A pulse about Ω from the resonance turns the qubit through W·T, with W² = Ω² + Δ². An error of the resonance adds
//! to that on one side of the line and takes from it on the other, while an error of Ω does the same on both.

use super::rests::Rest;
use iontwin_estimators::series::linspace;
use iontwin_estimators::{PROBE_AREA, RestLine, fit_rest};
use iontwin_lab::{Backend, BackendError, Measurements, Setting};
use std::f64::consts::{FRAC_PI_2, PI, SQRT_2};

/// One try at finding the line.
struct Search {
    /// The probes' length, and their reach beyond the likely resonances, over the usual ones.
    length: f64,
    reach: f64,
    shots: u32,
}

/// The usual one, the same more surely, one for light that is dimmer than expected, and one for a line further off.
const SEARCHES: [Search; 4] = [
    Search { length: 1.0, reach: 1.0, shots: 12 },
    Search { length: 0.7, reach: 1.0, shots: 25 },
    Search { length: 2.5, reach: 2.0, shots: 10 },
    Search { length: 1.0, reach: 5.0, shots: 10 },
];
/// A probe's line has its first zeros within this phase over its length, and the probes are this phase apart.
const LINE_PHASE: f64 = 5.0;
const PROBE_SPACING: f64 = 0.55;
const MOST_PROBES: f64 = 600.0;
/// Probes take turns at these shares of their length. With one length, a whole turn would look like no drive.
const PROBE_LENGTHS: [f64; 3] = [1.0, 0.65, 0.8];
/// The pairs of one stage lie between these many Ω from the resonance, where a pulse tells most of it.
const DISTANCES: (f64, f64) = (0.7, 1.2);
const PAIRS: usize = 6;
/// No pulse is so long that its phase is in doubt by more than this, which keeps it on one slope of its fringe.
const PHASE_DOUBT: f64 = 0.35;
/// The shots of a stage that only makes way for a longer one. Each makes the pulses about twice as long.
const STAGE_SHOTS: f64 = 240.0;
const MOST_STAGES: usize = 8;
/// N shots in pulses of length T fix the resonance to about this over T·√N.
const ERROR_PER_SHOT: f64 = 3.3;

pub(super) struct LineSearch {
    pub rest: Rest,
    /// The lowest and the highest resonance that is likely.
    pub between: (f64, f64),
    /// The error that is wanted of it.
    pub precision: f64,
    pub most_shots: f64,
    /// The time that the modulator takes from every pulse.
    pub rise: f64,
}

/// The shots that the usual search of a `rest` takes for each unit of the range that it covers.
pub(super) fn shots_per_width(rest: &Rest) -> f64 {
    f64::from(SEARCHES[0].shots) * (PROBE_AREA * PI / rest.rabi).min(rest.length) / PROBE_SPACING
}

impl LineSearch {
    /// `None` if no line is seen, or if it is not that of a resting ion.
    pub fn measure(&self, lab: &mut dyn Backend) -> Result<Option<RestLine>, BackendError> {
        let limits = lab.limits()?;
        let mut spent = 0.0;
        for search in &SEARCHES {
            let probes = within(self.probes(search, limits.time_step_us.unwrap_or_default()), limits.max_shots.max(1));
            if spent + probes.iter().map(|probe| f64::from(probe.shots)).sum::<f64>() > self.most_shots {
                break;
            }
            let mut measured = lab.measure(&probes)?;
            if let Some(line) = self.narrow(lab, &mut measured, self.most_shots - spent)? {
                return Ok(Some(line));
            }
            spent += measured.shots() as f64;
        }
        Ok(None)
    }

    /// Adds pairs to the probes that are `measured`, if those show a line.
    fn narrow(
        &self,
        lab: &mut dyn Backend,
        measured: &mut Measurements,
        most_shots: f64,
    ) -> Result<Option<RestLine>, BackendError> {
        let Some(mut line) = fit_rest(measured.rows(), self.rise) else { return Ok(None) };
        let max_shots = lab.limits()?.max_shots.max(1);
        for _ in 0..MOST_STAGES {
            let pairs = self.pairs(&line, most_shots - measured.shots() as f64);
            if pairs.is_empty() {
                break;
            }
            measured.append(lab.measure_more(&within(pairs, max_shots))?).map_err(BackendError::BadReply)?;
            let Some(narrower) = fit_rest(measured.rows(), self.rise) else { return Ok(None) };
            line = narrower;
            if line.resonance_err <= self.precision {
                break;
            }
        }
        Ok(Some(line))
    }

    fn pulse(&self, length: f64, detuning: f64, shots: u32) -> Setting {
        Setting::new(self.rest.end, detuning, shots).starting_at(self.rest.end - length - self.rise)
    }

    /// In a lab whose grid has this `time_step`, no probe is rounded away, and they still have two lengths.
    fn probes(&self, search: &Search, time_step: f64) -> Vec<Setting> {
        let length = (search.length * PROBE_AREA * PI / self.rest.rabi).min(self.rest.length).max(2.0 * time_step);
        let reach = search.reach * LINE_PHASE / length;
        let (lowest, highest) = (self.between.0 - reach, self.between.1 + reach);
        let count = ((highest - lowest) * length / PROBE_SPACING).min(MOST_PROBES);
        let detunings = linspace(lowest, highest, count as usize).into_iter();
        let probe = |(detuning, share): (f64, &f64)| self.pulse(share * length, detuning, search.shots);
        detunings.zip(PROBE_LENGTHS.iter().cycle()).map(probe).collect()
    }

    /// The next stage, within `shots_left`.
    fn pairs(&self, line: &RestLine, shots_left: f64) -> Vec<Setting> {
        let safe = PHASE_DOUBT * SQRT_2 / line.rabi_err.hypot(line.resonance_err);
        let longest = self.rest.length.min(line.coherence_time);
        let needed = (ERROR_PER_SHOT / longest).powi(2) * (self.precision.powi(-2) - line.resonance_err.powi(-2));
        let shots = if safe < longest { STAGE_SHOTS } else { needed.max(STAGE_SHOTS) };
        let each = (shots.min(shots_left) / (2 * PAIRS) as f64) as u32;
        let pair = |distance: f64| {
            let (distance, most) = (distance * line.rabi, safe.min(longest));
            let rate = line.rabi.hypot(distance);
            // The fringe is steepest where W·T is an odd multiple of π/2.
            let steepest = (FRAC_PI_2 + PI * ((rate * most - FRAC_PI_2) / PI).floor()) / rate;
            let length = if steepest * rate > PI { steepest } else { (PI / rate).min(longest) };
            [-1.0, 1.0].map(|side| self.pulse(length, line.resonance + side * distance, each))
        };
        linspace(DISTANCES.0, DISTANCES.1, if each > 0 { PAIRS } else { 0 }).into_iter().flat_map(pair).collect()
    }
}

/// The same settings, each repeated as often as a lab that takes `max_shots` of one needs.
fn within(settings: Vec<Setting>, max_shots: u32) -> Vec<Setting> {
    let split = |mut setting: Setting| {
        let rows = setting.shots.div_ceil(max_shots);
        setting.shots /= rows;
        std::iter::repeat_n(setting, rows as usize)
    };
    settings.into_iter().flat_map(split).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use iontwin_estimators::series::rms;
    use iontwin_lab::{Limits, Outcome, Waveform, random_stream};
    use rand::RngExt;
    use rand_chacha::ChaCha8Rng;

    /// Rabi's formula shot by shot, each with its own thermal Ω.
    struct Ion {
        rabi: f64,
        resonance: f64,
        stream: ChaCha8Rng,
    }

    impl Backend for Ion {
        fn limits(&mut self) -> Result<Limits, BackendError> {
            Ok(Limits::new(Vec::new(), 1.0))
        }

        fn load(&mut self, _: &Waveform) -> Result<(), BackendError> {
            Ok(())
        }

        fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
            let mut stays = |setting: &Setting| {
                let rabi = self.rabi * (1.0 + 0.025 * self.stream.random::<f64>().ln());
                let rate = rabi.hypot(setting.detuning - self.resonance);
                let flipped = (rabi / rate * (rate * (setting.time - setting.start) / 2.0).sin()).powi(2);
                self.stream.random::<f64>() > 0.02 + 0.95 * flipped
            };
            let count =
                |setting: &Setting| Outcome::Count((0..setting.shots).filter(|_| stays(setting)).count() as f64);
            Ok(Measurements::pair(settings, settings.iter().map(count).collect()).unwrap())
        }
    }

    #[test]
    fn lines_of_any_brightness_are_found_with_honest_errors() {
        let pull = |seed: u64| {
            let mut stream = random_stream(seed, "a resting ion", 0);
            let (rabi, resonance) = (stream.random_range(0.5..1.7), stream.random_range(-1.5..1.5));
            let rest = Rest { end: 50.0, length: 35.0, rabi: 1.0, passed_at: 0.0, off_centre: 0.0 };
            let search = LineSearch { rest, between: (0.0, 0.0), precision: 0.005, most_shots: 1600.0, rise: 0.0 };
            let line = search.measure(&mut Ion { rabi, resonance, stream }).unwrap();
            let line = line.unwrap_or_else(|| panic!("seed {seed}: no line at Ω = {rabi}"));
            (line.resonance - resonance) / line.resonance_err
        };
        let pulls: Vec<f64> = (0..600).map(pull).collect();
        assert!(
            (0.85..1.15).contains(&rms(pulls.iter().copied())) && pulls.iter().all(|pull| pull.abs() < 4.5),
            "{pulls:?}"
        );
    }
}
