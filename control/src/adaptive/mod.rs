//! Measuring the velocity in as little lab time as a precision allows.

mod budget;
mod candidates;
mod choice;
mod planner;

pub use budget::Budget;
pub(crate) use planner::error_in_the_beam;

use crate::{CheckedWaveform, ControlError, Design, Fit, Planner, Watched};
use candidates::Switching;
use iontwin_estimators::{Curves, Estimator, Expectation, Tracker, Verdict};
use iontwin_hardware_models::Light;
use iontwin_lab::{Backend, Limits, Measurements, duration_in_words};
use planner::AdaptivePlanner;
use std::f64::consts::TAU;

/// A row has enough shots that changing the setting takes at most this share of its time, within these bounds. Fewer
/// would make for a slow fit, and more for a coarse choice.
const ROW_OVERHEAD: f64 = 0.07;
const LEAST_SHOTS_PER_ROW: (f64, f64) = (8.0, 200.0);
/// With no budget, one measurement ends after this many shots, which is what an even grid takes.
const MOST_SHOTS: f64 = 1e6;
/// Fewer shots than this say too little of a waveform to be worth loading it.
pub(crate) const FEWEST_SHOTS: f64 = 4000.0;
/// The rows are fitted at most this often. Each time the fit is less sure than was planned, more are taken.
const MOST_FITS: usize = 16;
/// If the fit is not as sure as was wanted, the shots grow by what should mend that and this much more.
const MARGIN: f64 = 1.1;
/// However far off it is, the next comes after at most this many times the shots.
const LARGEST_GROWTH: f64 = 2.0;
/// A scan goes on until this share of the beam is observable. A faint wing is the last to be.
const WANTED_SEEN: f64 = 0.98;

/// What the nominal lab of `design` expects of a `checked` waveform.
pub(crate) fn nominal_passage(design: &Design, checked: &CheckedWaveform) -> Expectation {
    let span = (0.0, checked.waveform().duration());
    Expectation::of_transport(&design.apparatus, checked.waveform(), checked.wells(), span)
        .on_a_grid(design.limits.time_step_us.unwrap_or_default())
}

/// The fewest and the most shots of a row.
pub(crate) fn shots_per_row(budget: &Budget, limits: &Limits) -> (u32, u32) {
    let worth_a_row = (budget.seconds_per_row() / budget.timing.shot / ROW_OVERHEAD)
        .max(LEAST_SHOTS_PER_ROW.0)
        .min(LEAST_SHOTS_PER_ROW.1);
    let most = limits.max_shots.max(1);
    ((worth_a_row.ceil() as u32).min(most), most)
}

/// The shots that it takes to find the ion, and the fewest that any one waveform then takes.
pub(crate) fn fixed_shots(nominal: &Expectation, shots_per_row: (u32, u32)) -> (f64, f64) {
    (planner::shots_to_find_the_ion(nominal, shots_per_row), planner::shots_to_be_believed(shots_per_row.0))
}

/// Measures one waveform after another, each only as finely as is wanted.
pub struct Surveyor<'a> {
    nominal: Expectation,
    /// How long the way out of a round trip takes.
    lead: f64,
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
    /// Its rows, but for those that looked for the ion where it was not.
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
        let nominal = nominal_passage(design, &design.checked);
        Self { lead: design.lead(), ..Self::new(&design.apparatus.beam, nominal, estimator, budget) }
    }

    /// This surveyor, for a run that measures its zero on a resting ion. The modulator's slope then cancels from the velocity,
    /// so no shots are spent on it.
    pub(crate) fn with_a_measured_zero(self) -> Self {
        Self { nominal: self.nominal.net_of_the_slope(), ..self }
    }

    /// For an ion that is expected at `position` over time, for this `duration`.
    pub fn of_motion(
        beam: &Light,
        duration: f64,
        position: impl Fn(f64) -> f64,
        estimator: &'a dyn Estimator,
        budget: Budget,
    ) -> Self {
        Self::new(beam, Expectation::of_motion(beam, (0.0, duration), position), estimator, budget)
    }

    fn new(beam: &Light, nominal: Expectation, estimator: &'a dyn Estimator, budget: Budget) -> Self {
        let speed_per_mhz = TAU / beam.plane_wave_slope().abs();
        Self {
            nominal,
            lead: 0.0,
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
        self.nominal = self.nominal.clone().on_a_grid(limits.time_step_us.unwrap_or_default());
        let wanted_mhz = |curves: &Curves| wanted(curves) / self.speed_per_mhz;
        let error_of = |curves: &Curves| error_in_the_beam(&self.nominal.as_wanted(curves));
        let mut planner =
            AdaptivePlanner::new(&self.nominal, carried, &wanted_mhz, shots_per_row(&self.budget, &limits));
        planner.switching = Switching { step: limits.time_step_us, lead: self.lead };
        planner.batch = self.batches;

        let allowed = self.budget.share(lab.usage(), share);
        let mut measurements = Measurements::default();
        let (mut last_fit, mut is_precise, mut is_cut_short) = (None, false, false);
        for _ in 0..MOST_FITS {
            let rows_before = measurements.rows().len();
            let ran_out = self.take_batches(lab, &mut planner, &mut measurements, &allowed)?;
            if measurements.rows().len() == rows_before || measurements.is_analogue() {
                break;
            }
            let fitted =
                planner.tracker().map_or_else(|| measurements.clone(), |tracker| tracker.in_its_window(&measurements));
            let fit = Fit::of_windows(self.estimator, &fitted, planner.tracker())?;
            let (error, wanted) = (error_of(fit.curves()), wanted_mhz(fit.curves()));
            let too_large_by = if fit.curves().share_seen() < WANTED_SEEN { f64::INFINITY } else { error / wanted };
            // More rows mend a fit that had too few, but not one that misses them.
            let is_done = too_large_by <= 1.0 || (!fit.is_usable() && fit.assessment().verdict == Verdict::PoorFit);
            is_precise = error.hypot(fit.curves().zero_error()) <= wanted;
            is_cut_short = ran_out && !is_precise;
            last_fit = Some((fitted, fit));
            if is_done {
                break;
            }
            let growth = (MARGIN * too_large_by.powi(2)).min(LARGEST_GROWTH);
            planner.until = Some(growth * measurements.shots() as f64);
        }
        self.batches = planner.batch;
        self.met_an_analogue_signal = measurements.is_analogue();
        let tracker = planner.tracker().cloned();
        Ok(last_fit.map(|(measurements, fit)| Surveyed { measurements, fit, tracker, is_precise, is_cut_short }))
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
