//! Measures the zero of detuning, the light shift and the field's gradient on a resting ion, and follows the zero as
//! the run goes on.
//!
//! To a Doppler measurement all three look like velocity. The first scan says where the beam is, so they are measured
//! right after it, before anything is learned from it.

mod line;
mod rests;

use super::passage::Passage;
use crate::{Budget, Design, DesignError, Fit, Watched};
use iontwin_estimators::series::{extent, mean};
use iontwin_estimators::{Curves, IN_THE_BEAM, LoggedLine, Offsets, RestLine, ZeroLog};
use iontwin_lab::BackendError;
use line::{LineSearch, shots_per_width};
use rests::Rests;
use serde::Serialize;
use std::f64::consts::TAU;

/// About what all lines of a run take together.
pub(super) const USUAL_SHOTS: f64 = 5000.0;
/// The most shots of one line at first, of one that checks the zero, and of all together unless the zero drifts.
const FIRST_SHOTS: f64 = 2300.0;
const CHECK_SHOTS: f64 = 1600.0;
const ALL_SHOTS: f64 = 12_500.0;
/// A fine goal takes more of the zero too. Those three grow with the forecast once that is above this many shots.
const USUAL_RUN: f64 = 40_000.0;
/// Under a budget, a line takes at most this share of what is left.
const BUDGET_SHARE: f64 = 0.1;
/// The shots of one of its rows, roughly.
const SHOTS_PER_ROW: u32 = 10;
/// A flank's line is looked for where a gradient of up to 0.4 MHz/mm would put it. In rad/µs for each µm.
const STEEPEST_FIELD: f64 = TAU * 0.4e-3;
/// Each round of placing the rests leaves the share of its error that the offsets are of the Doppler shift.
const PLACING_ROUNDS: usize = 4;
/// A first scan fixes at least this many independent speeds across the beam.
const INDEPENDENT_SPEEDS: f64 = 3.0;
/// Four lines share the first measurement, so each may be this many times coarser than what is wanted of all.
const EACH_OF_FOUR: f64 = 1.3;
/// If they disagree by this χ², which noise gives once in a thousand runs, the ion gets the second of these times the
/// usual time to stop.
const RESTLESS: f64 = 11.0;
const PATIENCES: [f64; 2] = [1.0, 4.0];

/// What a resting ion has shown, as it holds for the best waveform's scan.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Zero {
    /// The detuning at which it is resonant in faint light.
    pub zero_mhz: f64,
    /// Its error.
    pub zero_err_mhz: f64,
    /// The shift of the resonance at the peak of the beam.
    pub light_shift_mhz: f64,
    /// Its error.
    pub light_shift_err_mhz: f64,
    /// The change of the resonance along the axis.
    pub field_gradient_mhz_per_mm: f64,
    /// Its error.
    pub field_gradient_err_mhz_per_mm: f64,
    /// How often the ion was put to rest.
    pub visits: usize,
    /// The shots that took.
    pub shots: u64,
}

pub(super) struct ZeroWatch {
    log: ZeroLog,
    /// `None` until the zero is measured.
    rests: Option<Rests>,
    /// The rest at which it is checked, and the line that was last found there.
    checked_at: Option<(usize, LoggedLine)>,
    precision: f64,
    /// The factor on the shots that it may take.
    allowance: f64,
    /// The modulator's, as the first scan showed it.
    rise: f64,
    /// What each scan has shown of the growth of the zero's variance with time.
    diffusions: Vec<f64>,
    /// Why the zero is not known, though it was to be measured.
    pub failure: Option<String>,
    visits: usize,
    shots: u64,
}

impl ZeroWatch {
    /// For a run that is forecast to take this many `shots`.
    pub fn new(known: Offsets, shots: u64) -> Self {
        Self {
            log: ZeroLog::new(known),
            rests: None,
            checked_at: None,
            precision: 0.0,
            allowance: (shots as f64 / USUAL_RUN).max(1.0),
            rise: 0.0,
            diffusions: Vec::new(),
            failure: None,
            visits: 0,
            shots: 0,
        }
    }

    /// Takes in the drift that a scan of this many `seconds` shows.
    pub fn note(&mut self, fit: &Fit, seconds: f64) {
        self.diffusions.push(fit.nuisances().diffusion(seconds));
    }

    fn least_diffusion(&self) -> f64 {
        mean(self.diffusions.iter().copied())
    }

    /// The offsets of a scan that was taken `during` these lab times.
    pub fn offsets(&self, during: (f64, f64)) -> Offsets {
        self.log.offsets(during, self.least_diffusion())
    }

    /// Whether the zero may have moved by more than it was measured to, by the lab time `now`.
    pub fn has_drifted(&self, now: f64) -> bool {
        let since = self.log.lines.last().map_or(0.0, |last| now - last.seconds);
        self.log.diffusion(self.least_diffusion()) * since > self.precision.powi(2)
    }

    /// Whether the lab can rest the ion where its `design` expects the beam.
    pub fn can_be_measured(design: &Design, precision: f64) -> Result<(), DesignError> {
        Passage::expected(design).map_or(Ok(()), |expected| Rests::new(design, &expected, precision, 1.0).map(drop))
    }

    /// Measures all four lines in the beam that the `first` scan shows, to this `precision` together.
    ///
    /// If they disagree, the ion is given longer to stop.
    pub fn measure(
        &mut self,
        lab: &mut Watched,
        design: &Design,
        first: &Fit,
        precision: f64,
        budget: &Budget,
    ) -> Result<(), BackendError> {
        let Some(seen) = &Passage::seen(first) else { return Ok(()) };
        self.rise = first.rise();
        let known = &mut self.log.known;
        known.light_shift *= known.intensity(seen.rabi);
        known.reference_rabi = seen.rabi;
        self.precision = precision;
        // The first scan's whole error may be the zero's.
        let apparent = seen.resonance - Passage::expected(design).map_or(0.0, |expected| expected.resonance);
        for patience in PATIENCES {
            match Rests::new(design, seen, precision, patience) {
                Ok(rests) => self.visit(lab, rests, first.curves(), apparent, budget)?,
                Err(error) if self.log.lines.is_empty() => {
                    self.failure = Some(format!("no waveform could rest the ion in the beam ({error})"));
                }
                Err(_) => break,
            }
            if self.log.disagreement() < RESTLESS {
                break;
            }
        }
        Ok(())
    }

    /// Begins the log with the line of each of the `rests`, which is likely between the known zero and `apparent`.
    ///
    /// The `curves` of the moving ion say where the rests are.
    fn visit(
        &mut self,
        lab: &mut Watched,
        rests: Rests,
        curves: &Curves,
        apparent: f64,
        budget: &Budget,
    ) -> Result<(), BackendError> {
        let mut likely = [self.log.known.zero, apparent];
        let mut steepest = STEEPEST_FIELD.max(self.log.known.gradient.abs());
        let (shots_before, mut lines) = (lab.shots(), Vec::<(usize, RestLine)>::new());
        rests.checked.load(lab)?;
        for (index, &rest) in rests.rests.iter().enumerate() {
            let ((lowest, highest), of_the_field) = (extent(likely), steepest * rest.off_centre);
            let own_shots = self.allowance * FIRST_SHOTS + 2.0 * of_the_field * shots_per_width(&rest);
            let search = LineSearch {
                rest,
                between: (lowest - of_the_field, highest + of_the_field),
                precision: EACH_OF_FOUR * self.precision,
                most_shots: own_shots.min(BUDGET_SHARE * budget.shots_left(lab.usage(), SHOTS_PER_ROW)),
                rise: self.rise,
            };
            if let Some(line) = search.measure(lab)? {
                if rest.off_centre == 0.0 {
                    likely[1] = line.resonance;
                } else if !lines.is_empty() {
                    // The other flanks' lines are about as far from the centre's as this one.
                    steepest = steepest.min((line.resonance - likely[1]).abs() / rest.off_centre);
                }
                lines.push((index, line));
            }
        }
        self.visits += 1;
        self.shots += lab.shots() - shots_before;
        // The dimmest rest allows the longest pulses, and depends least on the light shift.
        if let Some(dimmest) = (0..lines.len()).min_by(|&a, &b| lines[a].1.rabi.total_cmp(&lines[b].1.rabi)) {
            let passed: Vec<_> = lines.iter().map(|&(index, line)| (rests.rests[index].passed_at, line)).collect();
            self.begin_the_log(&passed, curves, budget.timing.seconds(lab.usage()));
            self.checked_at = Some((lines[dimmest].0, self.log.lines[dimmest]));
            self.rests = Some(rests);
        } else if self.log.lines.is_empty() {
            self.failure = Some("a resting ion showed no line in the shots that were left for it".into());
        }
        Ok(())
    }

    /// Logs `lines`, each with the time at which the moving ion of `curves` passes its rest.
    ///
    /// The places follow from the Doppler shift, which the offsets must first be taken from, and those follow from the
    /// places. So both are found in turn, from the brightest line.
    fn begin_the_log(&mut self, lines: &[(f64, RestLine)], curves: &Curves, seconds: f64) {
        let mut offsets = self.log.known.clone();
        offsets.zero = lines[0].1.resonance;
        for _ in 0..PLACING_ROUNDS {
            let logged = |&(passed_at, line): &(f64, RestLine)| LoggedLine {
                seconds,
                place: offsets.place_at(curves, passed_at),
                line,
            };
            self.log.lines = lines.iter().map(logged).collect();
            offsets = self.log.offsets((seconds, seconds), 0.0);
        }
        // A distance is a mean speed times a time.
        let (doppler, lit) = (offsets.taken_from(curves), curves.in_the_beam(IN_THE_BEAM));
        let mean_of = |values: &[f64]| mean(lit.iter().map(|&index| values[index]));
        let error = mean_of(&doppler.resonance_err_mhz) / INDEPENDENT_SPEEDS.sqrt();
        self.log.place_doubt = (error / mean_of(&doppler.resonance_mhz)).abs().min(1.0);
    }

    /// Measures one line again, if the zero was measured and there are shots for it. Returns whether it did.
    pub fn check(&mut self, lab: &mut Watched, budget: &Budget) -> Result<bool, BackendError> {
        let own_left = match self.has_drifted(budget.timing.seconds(lab.usage())) {
            true => f64::INFINITY,
            false => self.allowance * ALL_SHOTS - self.shots as f64,
        };
        let left = own_left.min(budget.shots_left(lab.usage(), SHOTS_PER_ROW) / 2.0);
        let (can_afford, most_shots) = (left >= CHECK_SHOTS, left.min(self.allowance * CHECK_SHOTS));
        let Some((rests, (index, last))) = self.rests.as_ref().zip(self.checked_at).filter(|_| can_afford) else {
            return Ok(false);
        };
        let shots_before = lab.shots();
        rests.checked.load(lab)?;
        let (rest, between) = (rests.rests[index], (last.line.resonance, last.line.resonance));
        let search = LineSearch { rest, between, precision: self.precision, most_shots, rise: self.rise };
        let line = search.measure(lab)?;
        self.failure = line.is_none().then(|| "the line of a resting ion was not found again".into());
        if let Some(line) = line {
            let logged = LoggedLine { seconds: budget.timing.seconds(lab.usage()), line, ..last };
            self.checked_at = Some((index, logged));
            self.log.lines.push(logged);
        }
        self.visits += 1;
        self.shots += lab.shots() - shots_before;
        Ok(true)
    }

    /// For the scan that gave `fit`, and was taken `during` these lab times. `None` if the zero was not measured.
    pub fn report(&self, fit: &Fit, during: (f64, f64)) -> Option<Zero> {
        let offsets = Some(self.offsets(during)).filter(|offsets| offsets.are_measured)?;
        let (light_shift, light_shift_err) = offsets.true_light_shift(fit.curves());
        Some(Zero {
            zero_mhz: offsets.zero / TAU,
            zero_err_mhz: offsets.errors()[0] / TAU,
            light_shift_mhz: light_shift / TAU,
            light_shift_err_mhz: light_shift_err / TAU,
            field_gradient_mhz_per_mm: 1e3 * offsets.gradient / TAU,
            field_gradient_err_mhz_per_mm: 1e3 * offsets.errors()[2] / TAU,
            visits: self.visits,
            shots: self.shots,
        })
    }
}
