//! Measuring the velocity in as little lab time as a precision allows.

mod budget;
mod candidates;
mod choice;
mod planner;

pub use budget::Budget;
pub(crate) use planner::error_in_the_beam;

use crate::model::derivative;
use crate::{ControlError, Design, Fit, Planner, Watched};
use iontwin_estimators::series::{interpolate, linspace};
use iontwin_estimators::{Curves, Estimator, Expectation, Tracker, Verdict};
use iontwin_hardware_models::Light;
use iontwin_lab::{Backend, Measurements, duration_in_words};
use planner::AdaptivePlanner;
use std::f64::consts::TAU;

/// The times at which the nominal curves are tabulated.
const NOMINAL_POINTS: usize = 2001;
/// A row has enough shots that changing the setting takes at most this share of its time, within these bounds. Fewer
/// would make for a slow fit, and more for a coarse choice.
const ROW_OVERHEAD: f64 = 0.07;
const LEAST_SHOTS_PER_ROW: (f64, f64) = (8.0, 200.0);
/// With no budget, one measurement ends after this many shots, which is what an even grid takes.
const MOST_SHOTS: f64 = 1e6;
/// Fewer shots than this say too little of a waveform to be worth loading it.
const FEWEST_SHOTS: f64 = 4000.0;
/// The rows are fitted at most this often. Each time the fit is less sure than was planned, more are taken.
const MOST_FITS: usize = 10;
/// The tracker allows for faults that a lab may not have, so the rows are first fitted at this many times the wanted
/// error bar.
const FIRST_FIT_AT: f64 = 1.5;
/// After that it aims this much below it, so that the fit seldom has to be repeated again.
const MARGIN: f64 = 0.985;
/// However far off a fit is, the next comes once the error has fallen by this factor, which takes twice the shots.
const LARGEST_TIGHTENING: f64 = 1.4;

/// What the nominal model expects of a passage through `beam` that lasts `duration`, from its position over time.
fn nominal_passage(beam: &Light, duration: f64, position: impl Fn(f64) -> f64) -> Expectation {
    let times = linspace(0.0, duration, NOMINAL_POINTS);
    let positions: Vec<f64> = times.iter().map(|&time| position(time)).collect();
    let speeds = derivative(&positions, times[1]);
    let resonance = positions.iter().zip(speeds).map(|(&z, speed)| beam.doppler_slope(z) * speed).collect();
    Expectation::nominal(times, positions.iter().map(|&z| beam.rabi(z)).collect(), resonance)
}

/// Measures one waveform after another, each only as finely as is wanted.
pub struct Surveyor<'a> {
    nominal: Expectation,
    /// The velocity that shifts the resonance by one MHz.
    speed_per_mhz: f64,
    /// What the whole run may spend.
    budget: Budget,
    estimator: &'a dyn Estimator,
    /// Is told after each batch where the measurement stands.
    pub progress: &'a dyn Fn(&str),
    /// Whether the lab has turned out to give an analogue signal, for which there is no plan.
    pub met_an_analogue_signal: bool,
    /// The batches so far.
    batches: u64,
}

/// One finished measurement.
pub struct Surveyed {
    /// All its rows.
    pub measurements: Measurements,
    /// Their fit.
    pub fit: Fit,
    /// What the next measurement can start from. `None` if the ion was not found.
    pub tracker: Option<Tracker>,
    /// Whether the fit's error bar is as small as was wanted.
    pub is_precise: bool,
    /// Whether it was the budget that stood in the way.
    pub is_cut_short: bool,
}

impl<'a> Surveyor<'a> {
    /// For `design` and its corrections.
    pub fn of_design(design: &Design, estimator: &'a dyn Estimator, budget: Budget) -> Self {
        let period = design.apparatus.awg.sample_period;
        let path: Vec<f64> = design.checked.wells().iter().map(|well| well.position).collect();
        let times: Vec<f64> = (0..path.len()).map(|sample| sample as f64 * period).collect();
        let position = |time: f64| interpolate(&times, &path, time);
        Self::of_motion(&design.apparatus.beam, design.waveform().duration(), position, estimator, budget)
    }

    /// For an ion that is expected at `position` over time, for this `duration`.
    pub fn of_motion(
        beam: &Light,
        duration: f64,
        position: impl Fn(f64) -> f64,
        estimator: &'a dyn Estimator,
        budget: Budget,
    ) -> Self {
        let speed_per_mhz = TAU / beam.plane_wave_slope().abs();
        Self {
            nominal: nominal_passage(beam, duration, position),
            speed_per_mhz,
            budget,
            estimator,
            progress: &|_| (),
            met_an_analogue_signal: false,
            batches: 0,
        }
    }

    /// Measures the loaded waveform until the velocity's RMS error bar is what is `wanted` given the curves so far.
    ///
    /// `carried` is from [`Tracker::carry`], and `share` is how much of the budget that is left may be spent. The
    /// result is `None` if the lab gives an analogue signal, or if the budget allows not one row.
    pub fn measure(
        &mut self,
        lab: &mut Watched,
        carried: Option<Expectation>,
        wanted: &dyn Fn(&Curves) -> f64,
        share: f64,
    ) -> Result<Option<Surveyed>, ControlError> {
        let limits = lab.limits()?;
        self.budget = self.budget.in_a_lab(&limits);
        let worth_a_row = (self.budget.seconds_per_row() / self.budget.timing.shot / ROW_OVERHEAD)
            .max(LEAST_SHOTS_PER_ROW.0)
            .min(LEAST_SHOTS_PER_ROW.1);
        let most = limits.max_shots.max(1);
        let least = (worth_a_row.ceil() as u32).min(most);
        let wanted_mhz = |curves: &Curves| wanted(curves) / self.speed_per_mhz;
        let mut planner = AdaptivePlanner::new(&self.nominal, carried, &wanted_mhz, (least, most));
        planner.batch = self.batches;
        planner.stricter = FIRST_FIT_AT;

        let allowed = self.budget.share(lab.usage(), share);
        let mut measurements = Measurements::default();
        let (mut last_fit, mut is_precise, mut is_cut_short) = (None, false, false);
        for _ in 0..MOST_FITS {
            let rows_before = measurements.rows().len();
            let ran_out = self.take_batches(lab, &mut planner, &mut measurements, &allowed)?;
            if measurements.rows().len() == rows_before || measurements.is_analogue() {
                break;
            }
            let fit = Fit::of_windows(self.estimator, &measurements, planner.tracker())?;
            let (error, wanted) = (error_in_the_beam(fit.curves()), wanted_mhz(fit.curves()));
            let too_large_by = error / wanted;
            // More rows mend a fit that had too few, but not one that misses them.
            let is_done = too_large_by <= 1.0 || (!fit.is_usable() && fit.assessment().verdict == Verdict::PoorFit);
            is_precise = error.hypot(fit.curves().zero_error()) <= wanted;
            is_cut_short = ran_out && !is_precise;
            last_fit = Some(fit);
            if is_done {
                break;
            }
            // The tracker may have ended below its aim, so the new one is set from where it is.
            let reached = planner
                .tracker()
                .and_then(Tracker::curves)
                .map(|curves| error_in_the_beam(&curves) / wanted_mhz(&curves));
            planner.stricter = MARGIN * reached.unwrap_or(planner.stricter) / too_large_by.min(LARGEST_TIGHTENING);
        }
        self.batches = planner.batch;
        self.met_an_analogue_signal = measurements.is_analogue();
        let tracker = planner.tracker().cloned();
        Ok(last_fit.map(|fit| Surveyed { measurements, fit, tracker, is_precise, is_cut_short }))
    }

    /// Whether enough is left to tell anything of another waveform.
    pub fn can_afford_another(&self, lab: &Watched) -> bool {
        self.budget.shots_left(lab.usage(), LEAST_SHOTS_PER_ROW.0 as u32) >= FEWEST_SHOTS
    }

    /// Returns whether it ended for want of shots.
    fn take_batches(
        &self,
        lab: &mut Watched,
        planner: &mut AdaptivePlanner,
        measurements: &mut Measurements,
        allowed: &Budget,
    ) -> Result<bool, ControlError> {
        let shots_per_row = planner.shots_per_row.0;
        loop {
            let unbudgeted =
                if self.budget.is_set() { f64::INFINITY } else { MOST_SHOTS - measurements.shots() as f64 };
            // A search's rows are the shortest.
            planner.shots_left = allowed.shots_left(lab.usage(), shots_per_row.div_ceil(2)).min(unbudgeted);
            let batch = planner.next_batch(measurements);
            if batch.is_empty() {
                return Ok(planner.is_cut_short);
            }
            (self.progress)(&self.standing(lab, planner, shots_per_row));
            let more = if measurements.rows().is_empty() { lab.measure(&batch)? } else { lab.measure_more(&batch)? };
            measurements.append(more).map_err(iontwin_lab::BackendError::BadReply)?;
        }
    }

    fn standing(&self, lab: &Watched, planner: &AdaptivePlanner, shots_per_row: u32) -> String {
        let spent = self.budget.timing.seconds(lab.usage());
        let of_the_budget =
            self.budget.seconds.map_or(String::new(), |most| format!(" of {}", duration_in_words(most)));
        let spent = format!("{}{of_the_budget} of lab time spent", duration_in_words(spent));
        match planner.outlook {
            Some(outlook) => {
                let left = outlook.shots_needed.min(planner.shots_left) * self.budget.seconds_per_shot(shots_per_row);
                let error = outlook.error * self.speed_per_mhz;
                format!("  ±{error:.4} m/s; {spent}, and about {} left for this waveform", duration_in_words(left))
            }
            None if planner.tracker().is_some() => format!("  starting from the last waveform; {spent}"),
            None => format!("  looking for the ion; {spent}"),
        }
    }
}
