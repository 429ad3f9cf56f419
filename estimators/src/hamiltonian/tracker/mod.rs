//! A fit that keeps up with a measurement, batch by batch, so that a planner can ask what any setting would tell.
//!
//! It holds the model of the whole fit, nuisances included, under the prior of an [`Expectation`]. No result comes from
//! it: the final fit only starts there, and uses the rows alone.

mod coarse_search;
mod expectation;
mod forecast;
mod nominal;
mod unaided;

pub use expectation::{Expectation, Likely, PROBE_AREA};
pub use forecast::Forecast;

use super::engine::Engine;
use super::misfit::{Leniency, Misfit, WORST_MISS};
use super::model::{Model, RABI, RESONANCE};
use super::normal::Normal;
use super::posterior::EVERYTHING;
use super::posterior::{Effort, Fit, Posterior, priors_for};
use super::prior::Smoothness;
use super::scan::Scan;
use super::spline::Spline;
use crate::Curves;
use crate::nuisance::{Layout, NuisancePrior, RABI_VARIANCE, RESONANCE_VARIANCE, RISE, Scales};
use crate::prior::Prior;
use crate::series::{extent, linspace};
use iontwin_lab::{Measurements, Outcome, Row, Setting};

/// The spline intervals over the beam and its wings: five to a half-width.
pub(super) const INTERVALS: usize = 22;
/// A measurement lasts minutes, in which a drift does little more than bend once.
const DRIFT_KNOTS: usize = 3;
/// The nuisances are scaled to this share of the peak Ω. Until they are known, larger ones would bar every long window.
const NUISANCE_SCALE: f64 = 0.3;
/// The readout errors to start from, and their floor, which keeps one count from steering the fit.
const FIRST_READOUT: f64 = 0.01;
const READOUT_FLOOR: f64 = 3e-3;
/// What the time steps may miss a population by.
const INTEGRATION_ERROR: f64 = 5e-3;
/// Close to the peak, since the next batch is chosen there.
const EFFORT: Effort = Effort { tolerance: 0.3, passes: 20 };
/// When it starts afresh, each stage takes in windows this many times longer than the last.
const LENGTHENING: f64 = 1.5;
/// Its coarse spline and long steps may miss populations by 3%.
const LENIENCY: Leniency = Leniency { slack: 0.03, worst_miss: WORST_MISS, miss_variance: 2.5 };
/// Rows are explained unless their misfit is this many standard deviations above what noise gives.
const UNEXPLAINED_SIGMAS: f64 = 4.0;
/// What was found of the lab's faults is carried on with this many times its error bars.
const FAULT_DOUBT: f64 = 2.0;
/// A correction changes the speed and the trap frequency, and so the ripple by up to this share of what it was doubted by.
const RIPPLE_CHANGE: f64 = 0.5;

/// What is known of a passage from the rows so far.
#[derive(Clone, Debug)]
pub struct Tracker {
    expectation: Expectation,
    /// The detuning that the model's are measured from.
    centre: f64,
    fit: Fit,
    /// The same with the priors that the final fit would choose.
    unassisted: Option<Fit>,
    /// The rows that it has taken in.
    rows: usize,
    /// The misfit of all of them or of the latest, whichever is worse, in standard deviations.
    misfit: f64,
}

impl Tracker {
    /// Before any row. `None` if the expectation has no beam to speak of.
    pub fn new(expectation: Expectation) -> Option<Self> {
        let centre = expectation.mean_resonance();
        let spline = Spline::new(expectation.span(), expectation.window(), INTERVALS);
        let rabi = spline.approximate(|time| expectation.rabi_at(time));
        let resonance = spline.approximate(|time| expectation.resonance_at(time) - centre);
        let length = expectation.half_width();
        let smoothness = vec![
            Smoothness::about(&spline, &rabi, |time| expectation.rabi_doubt_at(time, expectation.rabi_doubt), length)?,
            Smoothness::about(&spline, &resonance, |time| expectation.resonance_doubt_at(time), length)?,
        ];
        let layout = Layout { knots: [DRIFT_KNOTS; 2], reference: 0.0, planned: Some(expectation.ripple) };
        let (nuisances, values) = nuisances(&expectation, &layout);
        let model =
            Model::new(vec![(spline.clone(), rabi), (spline, resonance)], [FIRST_READOUT, FIRST_READOUT, 0.0], false);
        let model = model.with_nuisances(Some(layout), &values);
        let priors = priors_for(expectation.span(), false, None, READOUT_FLOOR);
        let normal = Normal::zeros(model.values.len());
        let fit = Fit { posterior: Posterior { model, smoothness, priors, nuisances: Some(nuisances) }, normal };
        let tracker = Self { expectation, centre, fit, unassisted: None, rows: 0, misfit: 0.0 };
        Some(Self { unassisted: tracker.without_assistance(), ..tracker })
    }

    /// A tracker of all that is `measured`, from what its probe pulses show of the `nominal` passage.
    pub fn afresh(nominal: &Expectation, measured: &Measurements) -> Option<Self> {
        let mut tracker = Self::new(nominal.sighted(measured.rows(), nominal.probe_length())?)?;
        tracker.catch_up(measured);
        Some(tracker)
    }

    /// Starts afresh if it misses the rows that are `measured`, and if that fits them better.
    pub fn recover(&mut self, nominal: &Expectation, measured: &Measurements) {
        let fresh = (!self.explains_the_rows()).then(|| Self::afresh(nominal, measured)).flatten();
        if let Some(fresh) = fresh.filter(|fresh| fresh.is_better_than(self)) {
            *self = fresh;
        }
    }

    /// The rows that lie in the beam and its wings. The others were only the search for it. Their few detunings would
    /// leave a fit free to put a drive anywhere.
    pub fn in_its_window(&self, measured: &Measurements) -> Measurements {
        let ((first, last), rows) = (self.expectation.window(), measured.rows());
        let is_within =
            |row: &usize| (first..=last).contains(&((rows[*row].setting.start + rows[*row].setting.time) / 2.0));
        measured.select(&(0..rows.len()).filter(is_within).collect::<Vec<_>>())
    }

    /// What it started from.
    pub fn expectation(&self) -> &Expectation {
        &self.expectation
    }

    /// The expectation for another waveform, which should `change` the resonance of the `fitted` curves at each time.
    pub fn carry(&self, fitted: &Curves, change: impl Fn(f64) -> f64) -> Expectation {
        let faults = self.fit.covariance_factor().zip(self.fit.posterior.nuisances.as_ref()).map(|(modes, prior)| {
            let carried = |(scalar, before): (usize, &Prior)| {
                let index = self.fit.model().weight_count() + scalar;
                let mean = self.fit.model().values[index];
                let changed = if scalar > RISE { RIPPLE_CHANGE * before.spread } else { 0.0 };
                let spread = (FAULT_DOUBT * modes.row(index).norm()).hypot(changed).min(before.spread);
                Prior { mean, spread, ..*before }
            };
            prior.priors.iter().enumerate().map(carried).collect()
        });
        Expectation { faults, rise: self.rise(), ..self.expectation.carried(fitted, change) }
    }

    /// Refits to all that is `measured`, which begins with the rows that it has.
    pub fn update(&mut self, measured: &Measurements) {
        let scan = self.arrange(measured);
        let refitted = self.refit(&scan).and_then(|mut engine| engine.expected(self.fit.model()));
        self.misfit = refitted
            .map_or(f64::INFINITY, |expected| misfit(&scan, &expected, 0).max(misfit(&scan, &expected, self.rows)));
        self.rows = scan.points.len();
        self.unassisted = self.without_assistance();
    }

    /// The same from the shortest windows to the longest, so that each is in reach of the fit before it.
    pub fn catch_up(&mut self, measured: &Measurements) {
        let length = |row: &Row| row.setting.time - row.setting.start;
        let (shortest, longest) = extent(measured.rows().iter().map(length).filter(|length| *length > 0.0));
        let limits = std::iter::successors(Some(LENGTHENING * shortest), |limit| Some(LENGTHENING * limit));
        for limit in limits.take_while(|limit| *limit < longest) {
            let within: Vec<usize> =
                (0..measured.rows().len()).filter(|&row| length(&measured.rows()[row]) <= limit).collect();
            self.refit(&self.arrange(&measured.select(&within)));
        }
        self.update(measured);
    }

    /// Whether the model explains the rows. If not, it may have locked on to an alias.
    pub fn explains_the_rows(&self) -> bool {
        self.misfit < UNEXPLAINED_SIGMAS
    }

    /// Whether it fits the same rows better than `other`.
    fn is_better_than(&self, other: &Self) -> bool {
        self.misfit.is_finite() && (other.misfit.is_infinite() || self.fit.normal.cost < other.fit.normal.cost)
    }

    /// The resonance at `time`.
    pub fn resonance_at(&self, time: f64) -> f64 {
        self.centre + self.fit.model().curve(RESONANCE, time)
    }

    /// The time that the modulator takes from the start of every pulse.
    pub fn rise(&self) -> f64 {
        self.fit.model().rise()
    }

    /// Ω at `time`.
    pub(super) fn rabi_at(&self, time: f64) -> f64 {
        self.fit.model().curve(RABI, time)
    }

    pub(super) fn model(&self) -> &Model {
        self.fit.model()
    }

    fn arrange(&self, measured: &Measurements) -> Scan {
        Scan::framed(measured, self.centre, self.expectation.span())
    }

    /// `None`, and no change, if the model cannot be evaluated on `scan`.
    fn refit<'a>(&mut self, scan: &'a Scan) -> Option<Engine<'a>> {
        let mut engine = Engine::new(scan);
        engine.stepping.is_forgiving = true;
        engine.reach(self.fit.model(), INTEGRATION_ERROR)?;
        self.fit = self.fit.posterior.clone().optimise(&mut engine, EVERYTHING, EFFORT)?;
        Some(engine)
    }
}

/// The prior of the nuisances with both spreads free, and the values to start from.
fn nuisances(expectation: &Expectation, layout: &Layout) -> (NuisancePrior, Vec<f64>) {
    let peak = expectation.peak_rabi();
    let scales =
        Scales { linewidth: NUISANCE_SCALE * peak.max(1.0 / expectation.half_width()), half_width: 2.0 * peak };
    let mut prior = NuisancePrior::new(layout, scales, &linspace(0.0, 1.0, INTERVALS));
    prior.set_spread(RABI_VARIANCE, true, &mut []);
    prior.set_spread(RESONANCE_VARIANCE, true, &mut []);
    prior.priors[RISE] = Prior { mean: expectation.rise, spread: expectation.rise_doubt, ..prior.priors[RISE] };
    prior.priors = expectation.faults.clone().unwrap_or(prior.priors);
    let values = prior.first_values(layout);
    (prior, values)
}

/// A table of `settings` with no counts, for predicting them.
pub(super) fn unmeasured(settings: &[Setting]) -> Option<Measurements> {
    Measurements::pair(settings, vec![Outcome::Count(0.0); settings.len()]).ok()
}

/// By how many standard deviations the rows from `first` on are fitted worse than noise would be.
fn misfit(scan: &Scan, expected: &[f64], first: usize) -> f64 {
    // Starting the variance at 1 keeps a handful of rows from looking decisive.
    let mut misfit = Misfit { variance: 1.0, ..Misfit::default() };
    for (point, &expected) in scan.points.iter().zip(expected).filter(|(point, _)| point.row as usize >= first) {
        misfit.add(&point.datum, expected, LENIENCY);
    }
    misfit.excess / misfit.variance.sqrt()
}
