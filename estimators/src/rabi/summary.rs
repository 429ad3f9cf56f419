//! From the fitted models to a Rabi fit's numbers and verdict.

use super::model::{Cause, DELAY, Drive, Fault, GAMMA, LASER_DRIFT, RABI, RABI_DRIFT, RABI_VARIANCE};
use super::model::{RESONANCE, RESONANCE_VARIANCE, SLOPE, Scales, THERMAL};
use super::{Damping, RabiFit};
use crate::Nuisances;
use crate::nuisance::{drift_size, thermal::mean_quanta};
use crate::traces::{Candidate, Candidates, Estimate, Outcome, Traces};
use std::f64::consts::{PI, TAU};

/// Ω is fixed if it is this many error bars above zero, and if it turns by this angle while the flop lasts.
const FIXED_SIGMAS: f64 = 4.0;
const LEAST_ANGLE: f64 = 1.2;
/// A kind of damping is named at this probability.
const SURE: f64 = 0.9;
/// One of a mixed model's causes is there if it is this many error bars above zero.
const PRESENT: f64 = 2.5;
/// n̄ is given unless thermal damping is less likely than this.
const RULED_OUT: f64 = 0.02;
/// A flop of less contrast than this may be off resonance.
const FULL_CONTRAST: f64 = 0.75;
/// Ω within this share of the Nyquist frequency is too near its own alias to be told from it.
const NEAR_NYQUIST: f64 = 0.97;

type Found = Candidate<Drive>;

/// The kind of a candidate's damping. A mixture is called after its one clear part, if it has only one.
fn damping(found: &Found) -> Option<Damping> {
    let parts = [(GAMMA, Damping::Exponential), (THERMAL, Damping::Thermal), (RABI_VARIANCE, Damping::Gaussian)];
    let mut present = parts.into_iter().filter(|(index, _)| found.estimate(*index).is_above_zero(PRESENT));
    let first = present.next()?.1;
    Some(if present.next().is_some() { Damping::Mixed } else { first })
}

fn nuisances(all: &Candidates<Drive>) -> Nuisances {
    let of_fault = |fault: Fault, quantity: &dyn Fn(&Found) -> Estimate| {
        Estimate::parts(all.if_seen(|found| found.shape.has(fault).then(|| quantity(found))))
    };
    let spread = |found: &Found| {
        let index = match damping(found)? {
            Damping::Thermal => THERMAL,
            Damping::Gaussian => RABI_VARIANCE,
            _ => return None,
        };
        Some(found.estimate(index).through(f64::sqrt))
    };
    let mut nuisances = Nuisances::default();
    (nuisances.rabi_spread, nuisances.rabi_spread_err) = Estimate::parts(all.if_seen(spread));
    let skew = damping(all.best()).map(|kind| if kind == Damping::Thermal { 2.0 } else { 0.0 });
    let is_told = all.chance_that(|found| damping(found) == damping(all.best())) > SURE;
    nuisances.rabi_spread_skew = skew.filter(|_| is_told && nuisances.rabi_spread.is_some());
    (nuisances.resonance_spread_mhz, nuisances.resonance_spread_err_mhz) =
        of_fault(Fault::Jitter, &|found| found.estimate(RESONANCE_VARIANCE).through(f64::sqrt).times(1.0 / TAU));
    (nuisances.rabi_slope_per_mhz, nuisances.rabi_slope_err_per_mhz) =
        of_fault(Fault::Slope, &|found| found.estimate(SLOPE).times(TAU));
    (nuisances.rabi_drift, nuisances.rabi_drift_err) =
        of_fault(Fault::RabiDrift, &|found| drift_size(&found.solution, RABI_DRIFT));
    (nuisances.resonance_drift_mhz, nuisances.resonance_drift_err_mhz) =
        of_fault(Fault::LaserDrift, &|found| drift_size(&found.solution, LASER_DRIFT).times(1.0 / TAU));
    nuisances
}

/// T = π/Ω + delay, with δT = δ(delay) − π·δΩ/Ω².
fn pi_time(found: &Found) -> Estimate {
    let (rabi, covariance) = (found.values()[RABI], &found.solution.covariance);
    let slope = -PI / (rabi * rabi);
    let variance =
        slope * slope * covariance[(RABI, RABI)] + 2.0 * slope * covariance[(RABI, DELAY)] + covariance[(DELAY, DELAY)];
    Estimate { value: PI / rabi + found.values()[DELAY], err: variance.max(0.0).sqrt() }
}

pub(super) struct Summary<'a> {
    pub outcome: &'a Outcome<Drive>,
    pub traces: &'a Traces,
    /// The detuning that the traces' are measured from.
    pub centre: f64,
    pub lamb_dicke: Option<f64>,
}

impl Summary<'_> {
    /// All but the rows that were set aside.
    pub fn finish(&self) -> RabiFit {
        let Outcome { candidates: all, assessment, is_gross, is_detected, .. } = self.outcome;
        let mut fit =
            RabiFit { assessment: assessment.clone(), fitted: self.outcome.fitted(self.traces), ..RabiFit::default() };
        if *is_gross {
            return fit;
        } else if !is_detected {
            let flat = "The data are flat, or so nearly that no flop or line stands out of the noise. Check that the ion is there and the drive is on, then scan the detuning, scan for longer or take more shots.";
            return RabiFit { assessment: fit.assessment.undetermined(flat), ..fit };
        }
        let Scales { longest, half_width, is_timed, .. } = all.best().shape.scales;
        let decay = self.of_a_steady_drive(|found| {
            matches!(found.shape.cause, Cause::Exponential(_)).then(|| found.estimate(GAMMA))
        });
        let lasts = decay.map_or(longest, |decay| longest.min(decay.value.recip()));
        let rabi = self.of_a_steady_drive(|found| Some(found.estimate(RABI)));
        let rabi = rabi
            .filter(|rabi| rabi.is_above_zero(FIXED_SIGMAS) && (half_width > 0.0 || rabi.value * lasts > LEAST_ANGLE));
        let resonance = all.average(|found| Some(found.estimate(RESONANCE))).filter(|found| found.err < half_width);
        let resonance = resonance.map(|found| Estimate { value: found.value + self.centre, ..found });
        (fit.resonance_mhz, fit.resonance_err_mhz) = Estimate::parts(resonance.map(|found| found.times(1.0 / TAU)));
        let Some(rabi) = rabi else {
            let reason = match half_width > 0.0 {
                true => {
                    "The data do not fix Ω. Scan the pulse's length on resonance, through half a cycle or more, and fit both files together."
                }
                false => {
                    "The data do not fix Ω: they show less than half a cycle, or several frequencies fit them. Scan from zero, for longer or in finer steps. For a trace that only decays, use `iontwin fit decay`."
                }
            };
            return RabiFit { assessment: fit.assessment.undetermined(reason), ..fit };
        };
        (fit.rabi_mhz, fit.rabi_err_mhz) = Estimate::parts(Some(rabi.times(1.0 / TAU)));
        (fit.pi_time_us, fit.pi_time_err_us) = Estimate::parts(self.of_a_steady_drive(|found| Some(pi_time(found))));
        (fit.decay_per_us, fit.decay_err_per_us) =
            Estimate::parts(decay.filter(|decay| is_timed && decay.err * lasts < 1.0));
        (fit.delay_us, fit.delay_err_us) =
            Estimate::parts(all.if_seen(|found| found.shape.has(Fault::Delay).then(|| found.estimate(DELAY))));
        let kinds = [Damping::Exponential, Damping::Thermal, Damping::Gaussian, Damping::Mixed];
        fit.damping = kinds.into_iter().find(|&kind| all.chance_that(|found| damping(found) == Some(kind)) > SURE);
        if half_width == 0.0 && all.best().shape.drifts() {
            fit.damping = None;
            let own = all.best().estimate(RABI).times(1.0 / TAU).value;
            fit.assessment.warnings.push(format!(
                "The flop's period changes along it. The numbers are those of a constant drive, and their error bars reach those of a drifting one, whose mean Ω is {own:.5} MHz."
            ));
        }
        fit.signal_levels = self.outcome.signal_levels(self.traces);
        fit.nuisances = self.outcome.widened(nuisances(all));
        self.add_quanta(&mut fit);
        self.add_cautions(&mut fit, rabi, resonance);
        fit
    }

    /// The average of a `quantity`. Along one flop, a drift cannot be told from a drive that changes within each pulse.
    /// So there it only widens the error bar of the constant drive's value.
    fn of_a_steady_drive(&self, quantity: impl Fn(&Found) -> Option<Estimate>) -> Option<Estimate> {
        let all = &self.outcome.candidates;
        let with_drift = all.average(&quantity)?;
        if all.best().shape.scales.half_width > 0.0 {
            return Some(with_drift);
        }
        let steady = all.average(|found| quantity(found).filter(|_| !found.shape.drifts()))?;
        Some(Estimate { err: steady.err.max(with_drift.err).hypot(steady.value - with_drift.value), ..steady })
    }

    fn add_quanta(&self, fit: &mut RabiFit) {
        let (Some(eta), all) = (self.lamb_dicke, &self.outcome.candidates) else { return };
        let is_thermal = |found: &Found| match found.shape.cause {
            Cause::Thermal | Cause::FewQuanta(_) => true,
            Cause::Mixed => fit.damping == Some(Damping::Mixed) && found.estimate(THERMAL).is_above_zero(PRESENT),
            _ => false,
        };
        let quanta =
            all.average(|found| is_thermal(found).then(|| found.estimate(THERMAL).through(|u2| mean_quanta(eta, u2))));
        let is_possible = all.chance_that(is_thermal) > RULED_OUT;
        (fit.mean_quanta, fit.mean_quanta_err) = Estimate::parts(quanta.filter(|_| is_possible));
        fit.assessment.warnings.extend(match fit.damping {
            _ if !is_possible => Some("The damping is not that of thermal motion, so there is no n̄.".into()),
            None => Some(
                "The data cannot tell thermal from other damping. n̄ takes all of it to be thermal, so it may be lower."
                    .into(),
            ),
            _ => None,
        });
    }

    fn add_cautions(&self, fit: &mut RabiFit, rabi: Estimate, resonance: Option<Estimate>) {
        let (best, assessment) = (self.outcome.candidates.best(), &mut fit.assessment);
        let half_width = best.shape.scales.half_width;
        if !assessment.is_ok() {
            assessment.reason += " The model explains most of the signal, so its numbers are given, with error bars that allow for the rest.";
        }
        assessment.warnings.extend(self.outcome.swapped_outcomes(self.traces));
        if let Some(resonance) = resonance.filter(|found| (found.value - self.centre).abs() > half_width) {
            let side = if resonance.value > self.centre { "higher" } else { "lower" };
            assessment.warnings.push(format!("The resonance lies outside the scan. Extend it to {side} detunings."));
        }
        if half_width > 0.0 {
            return;
        }
        let mut levels = fit.signal_levels.iter().zip(&self.traces.scales).filter(|(_, scale)| !scale.is_analogue);
        if let Some(contrast) =
            levels.next().map(|([plus, minus], _)| (plus - minus).abs()).filter(|&contrast| contrast < FULL_CONTRAST)
        {
            assessment.warnings.push(format!(
                "The contrast is only {contrast:.2}. If that is because the drive is off resonance, Ω is as low as {:.4} MHz. Add a line, or give `--readout-error`.",
                rabi.value * contrast.sqrt() / TAU
            ));
        }
        if best.shape.has(Fault::Detuned) {
            let distance = best.values()[RESONANCE] / TAU;
            assessment.warnings.push(format!("With these readout errors, the contrast shows the drive to be {distance:.4} MHz off resonance, one way or the other. Ω allows for that."));
        }
        if let Some(step) = self.traces.even_step() {
            let alias = (TAU / step - rabi.value).abs() / TAU;
            assessment.reason += &format!(
                " The times are {step:.4} µs apart, so this is the slowest of several aliases; the next is at {alias:.4} MHz."
            );
            if (rabi.value * step / PI - 1.0).abs() < 1.0 - NEAR_NYQUIST {
                *assessment = assessment.clone().undetermined("The flop is at the Nyquist frequency of its times, and cannot be told from its alias. Use shorter steps.");
            }
        }
    }
}
