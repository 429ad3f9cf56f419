//! From the fitted models to a Rabi fit's numbers and verdict.

use super::line_summary::{LineSummary, by_height, nearest};
use super::model::{Cause, DELAY, Drive, Fault, GAMMA, LASER_DRIFT, RABI, RABI_DRIFT, RABI_VARIANCE};
use super::model::{RESONANCE, RESONANCE_VARIANCE, SLOPE, Scales, Slots, THERMAL};
use super::{Damping, OtherSolution, RabiFit};
use crate::nuisance::{drift_size, thermal::mean_quanta};
use crate::traces::{Candidate, Candidates, Estimate, Outcome, Point, Traces};
use crate::{Nuisances, Verdict};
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
/// A flop that falls short of a full transfer by more than this may be off resonance. A usual readout loses less.
const MISSING_CONTRAST: f64 = 0.05;
/// Another solution is named if it is this likely, and this many error bars away.
const WORTH_NAMING: f64 = 0.02;
const APART: f64 = 5.0;
/// The frequency of a flop that is fitted badly is plain to see if it lasts this many cycles.
const PLAIN_CYCLES: f64 = 2.0;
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

/// The length at which a resonant pulse flips most, by Newton's method from the π time.
fn best_transfer(found: &Found) -> Estimate {
    /// The stencil's width and the longest step, over the π time, and the steps that reach a ten-thousandth of it.
    const STENCIL: f64 = 0.02;
    const LONGEST_STEP: f64 = 0.2;
    const STEPS: usize = 5;
    found.derived(|values| {
        let half_turn = PI / values[RABI];
        (0..STEPS).fold(half_turn + values[DELAY], |length, _| {
            let asked = [-STENCIL, 0.0, STENCIL].map(|share| Point::asked(length + share * half_turn, f64::INFINITY));
            let flips = found.shape.flips(Slots::of(0), &asked, values);
            let step = STENCIL * (flips[2] - flips[0]) / (2.0 * (2.0 * flips[1] - flips[0] - flips[2]).abs());
            length + half_turn * step.clamp(-LONGEST_STEP, LONGEST_STEP)
        })
    })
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
            self.add_what_is_plain(&mut fit);
            return fit;
        } else if !is_detected {
            let flat = "The data are flat, or so nearly that no flop or line stands out of the noise. Check that the ion is there and the drive is on, then scan the detuning, scan for longer or take more shots.";
            return RabiFit { assessment: fit.assessment.undetermined(flat), ..fit };
        }
        let Scales { longest, half_width, is_timed, is_a_line, .. } = all.best().shape.scales;
        if is_a_line {
            return self.of_a_line(fit);
        }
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
        let transfer = self.of_a_steady_drive(|found| Some(best_transfer(found)));
        (fit.best_transfer_us, fit.best_transfer_err_us) =
            Estimate::parts(transfer.filter(|found| found.is_above_zero(FIXED_SIGMAS)));
        let bare = self.of_a_steady_drive(|found| Some(found.derived(|values| self.bare_rabi(values))));
        (fit.bare_rabi_mhz, fit.bare_rabi_err_mhz) = Estimate::parts(bare.map(|found| found.times(1.0 / TAU)));
        (fit.decay_per_us, fit.decay_err_per_us) =
            Estimate::parts(decay.filter(|decay| is_timed && decay.err * lasts < 1.0));
        (fit.delay_us, fit.delay_err_us) =
            Estimate::parts(all.if_seen(|found| found.shape.is_delayed().then(|| found.estimate(DELAY))));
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
        self.add_cautions(&mut fit);
        if half_width == 0.0 {
            self.add_cautions_of_a_flop(&mut fit, rabi);
        }
        fit
    }

    /// Ω₀ = Ω·exp(η²(n̄ + ½)). Without η that exponent is taken as the spread u, which is within η²/2 of it.
    fn bare_rabi(&self, values: &[f64]) -> f64 {
        let exponent = |eta: f64| eta * eta * (mean_quanta(eta, values[THERMAL]) + 0.5);
        values[RABI] * self.lamb_dicke.map_or(values[THERMAL].sqrt(), exponent).exp()
    }

    fn of_a_line(&self, mut fit: RabiFit) -> RabiFit {
        let (all, summary) =
            (&self.outcome.candidates, LineSummary { all: &self.outcome.candidates, centre: self.centre });
        (fit.lines, fit.line_shape) = (summary.lines(), summary.shape());
        let Some(tallest) = fit.lines.first().cloned() else {
            let reason = "The data do not fix where the line is. Scan a wider range of detunings, or take more shots.";
            return RabiFit { assessment: fit.assessment.undetermined(reason), ..fit };
        };
        (fit.resonance_mhz, fit.resonance_err_mhz) = (Some(tallest.centre_mhz), Some(tallest.centre_err_mhz));
        (fit.rabi_mhz, fit.rabi_err_mhz) = (tallest.rabi_mhz, tallest.rabi_err_mhz);
        let rabi = tallest.rabi_mhz.zip(tallest.rabi_err_mhz).map(|(value, err)| Estimate { value, err });
        (fit.pi_time_us, fit.pi_time_err_us) = Estimate::parts(rabi.map(|rabi| rabi.reciprocal().times(0.5)));
        fit.signal_levels = self.outcome.signal_levels(self.traces);
        fit.nuisances = self.outcome.widened(if rabi.is_some() { nuisances(all) } else { Nuisances::default() });
        let warnings = &mut fit.assessment.warnings;
        warnings.extend(rabi.is_none().then(|| {
            "The line's shape does not fix Ω. Scan the pulse's length on resonance, through half a cycle or more, and fit both files together.".into()
        }));
        warnings.extend(
            (fit.lines.len() > 1)
                .then(|| format!("There are {} lines. The resonance is that of the tallest.", fit.lines.len())),
        );
        if rabi.is_some() {
            self.add_quanta(&mut fit);
        }
        self.add_cautions(&mut fit);
        if let Some(share) = summary.too_narrow() {
            fit.assessment.verdict = Verdict::PoorFit;
            fit.assessment.reason = format!(
                "The line has {share:.2} of the least width that a pulse of this length can give. The pulse may be longer than is stated, or the detunings may lack a factor, as of a double pass; a line cannot tell which. Its centre and width are given in the file's own detunings."
            );
        }
        fit
    }

    /// The frequency of a flop, or the centre of a line, that stands out although the model misses much else.
    fn add_what_is_plain(&self, fit: &mut RabiFit) {
        let best = self.outcome.candidates.best();
        let Scales { longest, half_width, is_a_line, .. } = best.shape.scales;
        // What the model misses may lie anywhere within the peak, so the error bar is that peak's half-width.
        let lasts = longest.min(best.values()[GAMMA].recip());
        if !self.outcome.explains_most() {
            return;
        } else if is_a_line {
            let line = LineSummary { all: &self.outcome.candidates, centre: self.centre }.lines().into_iter().next();
            (fit.resonance_mhz, fit.resonance_err_mhz) =
                line.and_then(|line| Some((line.centre_mhz, line.centre_err_mhz.max(line.width_mhz? / 2.0)))).unzip();
        } else if half_width == 0.0 && best.values()[RABI] * lasts > TAU * PLAIN_CYCLES {
            let rabi = self.outcome.candidates.average(|found| Some(found.estimate(RABI)));
            (fit.rabi_mhz, fit.rabi_err_mhz) = Estimate::parts(
                rabi.map(|found| Estimate { err: found.err.max(PI / lasts), ..found }.times(1.0 / TAU)),
            );
        }
        if fit.rabi_mhz.or(fit.resonance_mhz).is_some() {
            fit.assessment.reason +=
                " Only the frequency of the strongest signal is given, with that peak's half-width as its error bar.";
        }
    }

    /// The solutions that are likely too, and far from the likeliest.
    fn other_solutions(&self, has_rabi: bool) -> Vec<OtherSolution> {
        let all = &self.outcome.candidates;
        let (best, is_scanned) = (all.best(), all.best().shape.scales.half_width > 0.0);
        let centre = best.values()[by_height(best)[0].resonance];
        let numbers = |found: &Found| {
            let line = nearest(found, centre);
            [(has_rabi && found.shape.profile.is_none()).then_some(line.rabi), is_scanned.then_some(line.resonance)]
                .map(|index| index.map(|index| found.estimate(index)))
        };
        let is_apart = |one: &Found, other: &Found| {
            let mut pairs = numbers(one).into_iter().zip(numbers(other)).filter_map(|(one, other)| one.zip(other));
            pairs.any(|(one, other)| (one.value - other.value).abs() > APART * all.widening * one.err.hypot(other.err))
        };
        // Each model counts for the likeliest solution that it agrees with.
        let mut solutions: Vec<(&Found, f64)> = Vec::new();
        for (chance, found) in all.iter() {
            match solutions.iter_mut().find(|(known, _)| !is_apart(known, found)) {
                Some((_, total)) => *total += chance,
                None => solutions.push((found, chance)),
            }
        }
        let named = |(found, chance): (&Found, f64)| {
            let [rabi, resonance] = numbers(found);
            OtherSolution {
                rabi_mhz: rabi.map(|found| found.value / TAU),
                resonance_mhz: resonance.map(|found| (self.centre + found.value) / TAU),
                chance,
            }
        };
        solutions.into_iter().skip(1).filter(|(_, chance)| *chance > WORTH_NAMING).map(named).collect()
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

    fn add_cautions(&self, fit: &mut RabiFit) {
        fit.other_solutions = self.other_solutions(fit.rabi_mhz.is_some());
        let (half_width, assessment) = (self.outcome.candidates.best().shape.scales.half_width, &mut fit.assessment);
        if !assessment.is_ok() {
            assessment.reason += " The model explains most of the signal, so its numbers are given, with error bars that allow for the rest.";
        }
        assessment.warnings.extend(self.outcome.swapped_outcomes(self.traces));
        if let Some(resonance) =
            fit.resonance_mhz.map(|mhz| TAU * mhz - self.centre).filter(|found| found.abs() > half_width)
        {
            let side = if resonance > 0.0 { "higher" } else { "lower" };
            assessment.warnings.push(format!("The resonance lies outside the scan. Extend it to {side} detunings."));
        }
        for OtherSolution { rabi_mhz, resonance_mhz, chance } in &fit.other_solutions {
            let parts = [
                rabi_mhz.map(|mhz| format!("Ω/2π = {mhz:.5} MHz")),
                resonance_mhz.map(|mhz| format!("a resonance of {mhz:.5} MHz")),
            ];
            assessment.warnings.push(format!(
                "Another solution fits too, with a chance of {:.0}%: {}. The error bars allow for it.",
                100.0 * chance,
                Vec::from_iter(parts.into_iter().flatten()).join(" and ")
            ));
        }
    }

    fn add_cautions_of_a_flop(&self, fit: &mut RabiFit, rabi: Estimate) {
        let (best, assessment) = (self.outcome.candidates.best(), &mut fit.assessment);
        if let Some(table) = self.traces.scales.iter().position(|scale| !scale.is_analogue) {
            // A detuning leaves the level that the flop starts from, and takes the share (Ω/W)² of the way to the other.
            let depth = best.derived(|values| {
                let [plus, minus] = values[values.len() - 2 * (self.traces.scales.len() - table)..][..2] else {
                    return 1.0;
                };
                let starts_at =
                    if self.traces.points[0].prep[2] * self.traces.points[0].basis[2] > 0.0 { plus } else { minus };
                (plus - minus).abs() / starts_at.max(1.0 - starts_at)
            });
            if depth.value + depth.err < 1.0 - MISSING_CONTRAST && self.traces.readout_error.is_none() {
                assessment.warnings.push(format!(
                    "The contrast is only {:.2} of a full transfer. If that is because the drive is off resonance, and not the readout, Ω/2π is as low as {:.5} MHz. Add a line, or give `--readout-error`.",
                    depth.value,
                    rabi.value * depth.value.sqrt() / TAU
                ));
            }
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
