//! A constant drive, from a flop, a line, a chevron or any mix of them. docs/physics.md describes the method.

mod bloch;
mod model;
mod models;
mod result;
mod search;
mod summary;

pub use result::{Damping, RabiFit, RabiOptions};
pub(crate) use search::Guess;

use crate::series::extent;
use crate::slips::{self, Fitted, Slip};
use crate::traces::{Bench, Outcome, Predictor, Traces, settle};
use crate::{Assessment, SetAside};
use iontwin_lab::Measurements;
use model::{Drive, RABI, RESONANCE};
use models::Models;
use summary::Summary;

/// Ω, the decay and the two levels need one row more than this.
const FEWEST_ROWS: usize = 5;
/// If nothing below the Nyquist frequency fits, the search goes this many times as far.
const BEYOND_NYQUIST: f64 = 4.0;
/// What it finds there must leave less than this share of the misfit.
const CURED: f64 = 0.3;
/// A short flop must beat a plain decay by this much χ².
const CLEARLY_A_FLOP: f64 = 12.0;
/// The gain in log-likelihood over a constant that noise does not give, among all the drives that are tried.
const STANDS_OUT: f64 = 25.0;

/// Fits Ω, the resonance and the damping of a constant drive to one table or several. It needs no starting guess.
///
/// Rows must be prepared and measured along z. Each table has its own readout, so counts and signals may be mixed. Data
/// that cannot be fitted give a verdict, not an error.
pub fn fit_rabi(tables: &[Measurements], options: &RabiOptions) -> RabiFit {
    // On a pool thread, handing out each step's parts costs almost nothing.
    rayon::scope(|_| {
        let mut fit = slips::with_sound_noise(tables, |tables| fit_as_given(tables, options));
        let refit = |tables: &[Measurements]| plain_verdict(tables, options).unwrap_or_default();
        if slips::name_a_slip(&mut fit.assessment, tables, &Slip::DETUNING_FACTORS, refit) {
            fit = RabiFit { assessment: fit.assessment, fitted: fit.fitted, ..RabiFit::default() };
        }
        slips::name_the_command(&mut fit.assessment, tables, slips::Command::Rabi);
        fit
    })
}

/// The rows with their detunings measured from the middle, and that middle.
struct Centred {
    traces: Traces,
    centre: f64,
    half_width: f64,
    warnings: Vec<String>,
}

impl Centred {
    fn new(tables: &[Measurements], readout_error: Option<[f64; 2]>) -> Self {
        let (mut traces, mut warnings) = (Traces::new(tables, readout_error), Vec::new());
        let detunings = |table: &Measurements| extent(table.rows().iter().map(|row| row.setting.detuning));
        let stated =
            extent(tables.iter().map(detunings).filter(|&range| range != (0.0, 0.0)).flat_map(<[f64; 2]>::from));
        // A flop's file often has no detuning. Where zero is outside the other files' scans, it cannot be meant.
        if stated.0 <= stated.1 && !(stated.0..=stated.1).contains(&0.0) {
            for (index, _) in tables.iter().enumerate().filter(|(_, table)| detunings(table) == (0.0, 0.0)) {
                traces
                    .points
                    .iter_mut()
                    .filter(|point| point.table == index)
                    .for_each(|point| point.detuning = f64::INFINITY);
                warnings.push(format!("File {} gives no detuning, so it is taken to be on resonance.", index + 1));
            }
        }
        let (low, high) =
            extent(traces.points.iter().map(|point| point.detuning).filter(|detuning| detuning.is_finite()));
        let centre = (low + high) / 2.0;
        traces.points.iter_mut().for_each(|point| point.detuning -= centre);
        Self { traces, centre, half_width: (high - low) / 2.0, warnings }
    }
}

/// The verdict on an exponential envelope with no fault.
fn plain_verdict(tables: &[Measurements], options: &RabiOptions) -> Option<Assessment> {
    let Centred { traces, half_width, .. } = Centred::new(tables, options.readout_error);
    let models = Models { half_width, lamb_dicke: None, reach: 1.0 };
    Some(settle(&traces, |bench| models.search(bench), |_, plain| plain, "")?.assessment)
}

/// Whether a flop of under one clear cycle is explained as well by a qubit that only decays.
fn only_decays(fit: &RabiFit, tables: &[Measurements], traces: &Traces) -> bool {
    let lasts = fit.decay_per_us.map_or(traces.longest(), |decay| traces.longest().min(decay.recip()));
    fit.rabi_mhz.is_some_and(|rabi| rabi * lasts < 1.0) && {
        let decay = crate::decay::fit_as_given(tables, &Default::default());
        let (own, its) = (fit.assessment.chi2_reduced, decay.assessment.chi2_reduced);
        !decay.fitted.is_empty()
            && decay.set_aside.is_empty()
            && (its - own) * (traces.points.len() as f64) < CLEARLY_A_FLOP * own.max(1.0)
    }
}

/// Where a constant drive might lie, best first, for rows along z. There is none if nothing stands out of the noise.
pub(crate) fn steady_guesses(measurements: &Measurements) -> Vec<Guess> {
    let Centred { traces, centre, half_width, .. } = Centred::new(std::slice::from_ref(measurements), None);
    let (models, bench) = (Models { half_width, lamb_dicke: None, reach: 1.0 }, Bench::new(&traces));
    let level = crate::series::mean(bench.data().iter().map(|datum| datum.value));
    let flat: f64 = bench.data().iter().map(|datum| datum.cost(level)).sum();
    let refitted = models.search(&bench).into_iter().filter_map(|found| bench.fit(found.shape.clone(), found.values()));
    let found: Vec<_> = refitted.filter(|found| flat - found.cost > STANDS_OUT).collect();
    found
        .iter()
        .map(|found| Guess { rabi: found.values()[RABI], resonance: centre + found.values()[RESONANCE] })
        .collect()
}

pub(crate) fn fit_as_given(tables: &[Measurements], options: &RabiOptions) -> RabiFit {
    let rows = || tables.iter().flat_map(Measurements::rows);
    let unfitted =
        |reason: &str| RabiFit { assessment: Assessment::default().undetermined(reason), ..RabiFit::default() };
    if rows().any(|row| slips::is_transverse(row.setting.prep) || slips::is_transverse(row.setting.basis)) {
        return unfitted("Some rows are prepared or measured across z, which this fit does not model.");
    } else if rows().count() < FEWEST_ROWS || rows().all(|row| row.setting.time <= row.setting.start) {
        return unfitted(
            "There are fewer than five rows, or none has a pulse. Scan the pulse's length or its detuning.",
        );
    } else if options.lamb_dicke.is_some_and(|eta| !(1e-4..=1.0).contains(&eta)) {
        return unfitted("The Lamb-Dicke factor is not between 0.0001 and 1.");
    }
    let Centred { traces, centre, half_width, warnings } = Centred::new(tables, options.readout_error);
    let up_to = |reach: f64| {
        let models = Models { half_width, lamb_dicke: options.lamb_dicke, reach };
        let advice = "Ω or the resonance may have changed during the scan, or more than one transition may be driven. Look at the residuals.";
        settle(&traces, |bench| models.search(bench), |bench, plain| models.elaborate(bench, plain), advice)
    };
    let mut outcome = up_to(1.0);
    if let Some(slow) =
        outcome.as_ref().filter(|slow| slow.is_gross && (half_width > 0.0 || traces.even_step().is_none()))
    {
        let excess = |outcome: &Outcome<Drive>| outcome.assessment.chi2_reduced - 1.0;
        let is_a_cure = |fast: &Outcome<Drive>| excess(fast) < CURED * excess(slow);
        outcome = up_to(BEYOND_NYQUIST).filter(is_a_cure).or(outcome);
    }
    let Some(outcome) = outcome else {
        return unfitted(
            "No flop or line could be fitted. Scan the pulse's length or its detuning, and check their units.",
        );
    };
    let mut fit = Summary { outcome: &outcome, traces: &traces, centre, lamb_dicke: options.lamb_dicke }.finish();
    if half_width == 0.0 && only_decays(&fit, tables, &traces) {
        let reason = "The trace shows no oscillation, and a plain decay fits it as well: use `iontwin fit decay`. If it is a flop, scan for longer or drive harder.";
        let assessment = fit.assessment.undetermined(reason).with_warnings(Vec::new());
        return RabiFit { assessment, fitted: fit.fitted, ..RabiFit::default() };
    }
    fit.assessment.warnings.extend(warnings);
    if !outcome.candidates.best().shape.drifts() {
        fit.predictor = Predictor::new(&outcome, &traces, centre);
    }
    if !outcome.is_gross {
        let (set_aside, warnings) = outcome.set_aside(&traces, tables, &fit.nuisances);
        fit.set_aside = set_aside;
        fit.assessment.warnings.extend(warnings);
    }
    fit
}

impl Fitted for RabiFit {
    fn parts(&mut self) -> (&mut Assessment, &[f64], &[SetAside]) {
        (&mut self.assessment, &self.fitted, &self.set_aside)
    }
}
