//! From the search's guesses to a fit of every alternative model.

use super::bloch::Decay;
use super::lines::Lines;
use super::model::{Cause, DELAY, Drive, Fault, GAMMA, RABI, RABI_VARIANCE, RESONANCE, Scales, THERMAL};
use super::search::{Grid, Guess, USUAL_LOOK_UPS, lagging_flops};
use crate::nuisance::thermal::{FEW_QUANTA, thermal_variance};
use crate::traces::{Candidate, Fitter, Traces, likeliest};
use rayon::prelude::*;
use std::f64::consts::PI;

/// A fit that is followed out to longer rows takes in this many times the length at each step.
const LENGTHENING: f64 = 2.0;
/// A flop that dies early shows best in this first share of its length.
const EARLY: f64 = 0.2;
/// A search needs this many different lengths, unless those are all there are.
const FEWEST_LENGTHS: usize = 8;
/// A fringe is given every model if its plain fit is within this log-likelihood of the best, and if it is among this many.
const WITHIN_REACH: f64 = 25.0;
const MOST_FRINGES: usize = 3;
/// A profile has already allowed for some of what the damping does, so a drive may trail it by this much.
const FAR_BEHIND: f64 = 8.0 * WITHIN_REACH;
/// Two fits whose Ω and resonance agree to this phase over the longest row are one.
const SAME_FRINGE: f64 = 0.3;

/// A guess is followed on up to this many rows, and starts with this much decay over its first ones.
const FOLLOWED_ROWS: usize = 1000;
const FIRST_FADING: f64 = 0.3;

/// A lag of less than this angle is found from none.
const SLIGHT_LAG: f64 = 0.4;
/// A chevron is tried with a dead time if its best fit leaves this reduced χ².
const MISFIT: f64 = 2.0;

/// How a guess is started.
#[derive(Clone, Copy, PartialEq)]
enum Way {
    Plain,
    Detuned,
    /// By this angle.
    Late(f64),
}

type Found = Candidate<Drive>;

pub(super) struct Models {
    pub half_width: f64,
    pub lamb_dicke: Option<f64>,
    /// How many times the Nyquist frequency to search up to.
    pub reach: f64,
    /// Whether the detuning is scanned, with one length or two.
    pub is_a_line: bool,
}

impl Models {
    fn plain(&self, rabi: f64, traces: &Traces) -> Drive {
        let least_thermal = self.lamb_dicke.map_or(0.0, |eta| thermal_variance(eta, FEW_QUANTA));
        let scales = Scales {
            rabi,
            most_rabi: f64::INFINITY,
            longest: traces.longest(),
            half_width: self.half_width,
            least_thermal,
            is_timed: traces.lengths().len() > 2,
            is_a_line: self.is_a_line,
        };
        Drive { cause: Cause::Exponential(Decay::Envelope), faults: Vec::new(), scales, profile: None, neighbours: 0 }
    }

    /// Each solution that might be the right one, under a plain model.
    pub fn search(&self, fitter: &Fitter) -> Vec<Found> {
        // A scan that is thousands of times as wide as its pulse's Fourier limit has too many fringes to try.
        let is_too_wide = self.is_a_line && Grid::new(fitter.traces, self.reach).cost(fitter.traces) > USUAL_LOOK_UPS;
        let mut all = if is_too_wide { Vec::new() } else { self.fringes(fitter) };
        if self.is_a_line && fitter.traces.longest() > 0.0 {
            all.extend(Lines { fitter, plain: self.plain(PI / fitter.traces.longest(), fitter.traces) }.search());
            // A fringe was fitted to some of the rows, and must be compared on all.
            all = all.into_par_iter().filter_map(|found| fitter.fit(found.shape.clone(), found.values())).collect();
            let (profiles, drives): (Vec<Found>, Vec<Found>) =
                all.into_iter().partition(|found| found.shape.profile.is_some());
            all = [self.distinct(fitter, drives), profiles].concat();
        }
        all
    }

    /// Each fringe of one drive that might be the right one, fitted with an exponential envelope.
    pub fn fringes(&self, fitter: &Fitter) -> Vec<Found> {
        let (traces, longest) = (fitter.traces, fitter.traces.longest());
        let up_to = |horizon: f64| traces.keeping(|_, point| point.length <= horizon);
        let thinned = |rows: Traces| rows.thinned(FOLLOWED_ROWS);
        let Some(&shortest_horizon) =
            traces.lengths().get(FEWEST_LENGTHS - 1).or(Some(&longest)).filter(|&&length| length > 0.0)
        else {
            return Vec::new();
        };
        let mut horizon = longest;
        while horizon > shortest_horizon
            && Grid::new(&up_to(horizon), self.reach).cost(&up_to(horizon)) > USUAL_LOOK_UPS
        {
            horizon = (0.8 * horizon).max(shortest_horizon);
        }
        let horizons = [
            Some(horizon),
            Some(EARLY * longest).filter(|&early| early >= shortest_horizon && early < horizon / LENGTHENING),
        ];
        let follow = |(mut horizon, guess, way): (f64, Guess, Way)| {
            let shape = |rows: &Traces| match (way, self.plain(guess.rabi, rows)) {
                (Way::Plain, plain) => plain,
                (Way::Detuned, plain) => plain.with(Fault::Detuned),
                (Way::Late(_), plain) => plain.with(Fault::DeadTime),
            };
            let (first, mut values) = (thinned(up_to(horizon)), vec![0.0; DELAY + 1]);
            let Guess { rabi, resonance } = if way == Way::Detuned { off_resonance(fitter, guess.rabi) } else { guess };
            (values[RABI], values[RESONANCE], values[GAMMA]) = (rabi, resonance, FIRST_FADING / horizon);
            values[DELAY] = if let Way::Late(angle) = way { angle / rabi } else { 0.0 };
            let mut found = Fitter::new(&first).start(shape(&first), values)?;
            while horizon < longest {
                horizon *= LENGTHENING;
                let more = thinned(up_to(horizon));
                found = Fitter::new(&more).fit(shape(&more), found.values())?;
            }
            Some(found)
        };
        let may_be_detuned = self.half_width == 0.0 && traces.readout_error.is_some() && !traces.scales[0].is_analogue;
        let (mut starts, mut late) = (Vec::new(), Vec::new());
        for horizon in horizons.into_iter().flatten() {
            let first = up_to(horizon);
            for guess in Grid::new(&first, self.reach).peaks(&first) {
                starts.push((horizon, guess, Way::Plain));
                starts.extend(may_be_detuned.then_some((horizon, guess, Way::Detuned)));
                late.extend([0.35, 0.7].map(|share| (horizon, guess, Way::Late(share * PI))));
            }
            for (rabi, lag) in if self.half_width == 0.0 { lagging_flops(&first) } else { Vec::new() } {
                // Half a turn more is the same flop with its levels swapped.
                let lag = lag.rem_euclid(PI);
                starts.extend((lag > SLIGHT_LAG).then_some((horizon, Guess { rabi, resonance: 0.0 }, Way::Late(lag))));
            }
        }
        let all = thinned(up_to(longest));
        let (fitter, mut found) = (Fitter::new(&all), starts.into_par_iter().filter_map(follow).collect::<Vec<_>>());
        if self.half_width > 0.0 && !self.is_a_line && fitter.scatter(&found) > MISFIT && !traces.budget.is_spent() {
            late.truncate(2 * MOST_FRINGES);
            found.par_extend(late.into_par_iter().filter_map(follow));
        }
        self.distinct(&fitter, found)
    }

    fn distinct(&self, fitter: &Fitter, mut found: Vec<Found>) -> Vec<Found> {
        let scatter = fitter.scatter(&found);
        found.sort_by(|a, b| b.ln_weight(scatter).total_cmp(&a.ln_weight(scatter)));
        let mut kept: Vec<Found> = Vec::new();
        for next in found {
            let is_same = |known: &Found| {
                let is_near = |index: usize| {
                    let scale = if index == DELAY { known.values()[RABI] } else { fitter.traces.longest() };
                    let close = (SAME_FRINGE / scale).max(known.solution.error(index));
                    (known.values()[index] - next.values()[index]).abs() < close
                };
                let is_alike =
                    known.shape.faults == next.shape.faults && known.shape.neighbours == next.shape.neighbours;
                is_near(RABI) && is_near(RESONANCE) && is_near(DELAY) && is_alike
            };
            let is_within_reach =
                kept.first().is_none_or(|best| next.ln_weight(scatter) > best.ln_weight(scatter) - WITHIN_REACH);
            if is_within_reach && kept.len() < MOST_FRINGES && !kept.iter().any(is_same) {
                kept.push(next);
            }
        }
        kept
    }

    fn causes(&self) -> Vec<Cause> {
        let mut causes = vec![Cause::Nothing, Cause::Thermal, Cause::IntensityNoise, Cause::Mixed];
        causes.extend([Decay::Envelope, Decay::Dephasing].map(Cause::Exponential));
        if self.half_width > 0.0 {
            causes.extend([Decay::Depolarising, Decay::Relaxation].map(Cause::Exponential));
        }
        causes.extend(self.lamb_dicke.map(Cause::FewQuanta));
        causes
    }

    fn faults(&self, traces: &Traces, shape: &Drive) -> Vec<Fault> {
        let offered = [
            (Fault::Delay, traces.lengths().len() > 3 && !shape.is_delayed()),
            (Fault::RabiDrift, true),
            (Fault::Jitter, self.half_width > 0.0),
            (Fault::Slope, self.half_width > 0.0),
            (Fault::LaserDrift, self.half_width > 0.0),
        ];
        offered.into_iter().filter_map(|(fault, applies)| applies.then_some(fault)).collect()
    }

    /// Every cause of damping on each `plain` fringe; then each fault alone, and those that help together.
    pub fn elaborate(&self, fitter: &Fitter, plain: Vec<Found>) -> Vec<Found> {
        let on_a_fringe = |mut plain: Found| {
            if plain.shape.profile.is_some() {
                return Some(vec![plain]);
            }
            plain.shape.scales.rabi = plain.values()[RABI].max(1.0 / plain.shape.scales.longest);
            let mut all = self.with_each_cause(fitter, &plain);
            let faultless = likeliest(&all, fitter.scatter(&all))?.clone();
            if !fitter.is_worth_more_work(&faultless) {
                return Some(all);
            }
            let faults = self.faults(fitter.traces, &faultless.shape);
            let (best, faulty) = fitter.with_faults(&faultless, &faults, Drive::with);
            all.extend(faulty);
            // A thermal flop's fringes lag at first, so that cause can hide a delay.
            if faults.contains(&Fault::Delay) && !best.shape.is_delayed() && best.shape.cause != plain.shape.cause {
                all.extend(fitter.fit(plain.shape.with(Fault::Delay), plain.values()));
            }
            if best.shape.faults != plain.shape.faults && fitter.is_worth_more_work(&best) {
                // With its faults allowed for, the trace may favour another cause. A drifting flop names none.
                let mut start = best.values().to_vec();
                (start[GAMMA], start[THERMAL], start[RABI_VARIANCE]) = (plain.values()[GAMMA], 0.0, 0.0);
                let again = match fitter
                    .fit(Drive { cause: Cause::Exponential(Decay::Envelope), ..best.shape.clone() }, &start)
                {
                    Some(envelope) if self.half_width > 0.0 || !best.shape.drifts() => {
                        self.with_each_cause(fitter, &envelope)
                    }
                    envelope => Vec::from_iter(envelope),
                };
                all.extend(again.into_iter().filter(|found| found.shape.cause != best.shape.cause));
            }
            Some(all)
        };
        // A drive that is far behind a profile is not made good by any damping or fault.
        let scatter = fitter.scatter(&plain);
        let lead = likeliest(&plain, scatter).map_or(0.0, |best| best.ln_weight(scatter));
        let is_in_the_running =
            |found: &&Found| found.shape.profile.is_some() || found.ln_weight(scatter) > lead - FAR_BEHIND;
        let plain: Vec<Found> = plain.iter().filter(is_in_the_running).cloned().collect();
        fitter.worth_more_work(&plain).cloned().filter_map(on_a_fringe).flatten().collect()
    }

    /// Each cause starts with the size that fades the flop as much as `envelope` does, over the time that it lasts.
    fn with_each_cause(&self, fitter: &Fitter, envelope: &Found) -> Vec<Found> {
        let (rabi, gamma) = (envelope.values()[RABI], envelope.values()[GAMMA]);
        let time = envelope.shape.scales.longest.min(gamma.recip());
        let (angle, fading) = ((rabi * time).max(1.0), (gamma * time).max(0.02));
        let lambda = (2.0 * fading).exp_m1().sqrt();
        let fit = |cause: Cause| {
            let mut start = envelope.values().to_vec();
            match cause {
                Cause::Thermal | Cause::FewQuanta(_) => {
                    // The coldest shots outlast the others, so the fringes run ahead of the mean Ω.
                    start[RABI] *= 1.0 - (lambda - lambda.atan()) / angle.max(3.0);
                    start[THERMAL] = (lambda / angle).powi(2);
                }
                Cause::IntensityNoise => start[RABI_VARIANCE] = 2.0 * fading / (angle * angle),
                Cause::Mixed => (start[GAMMA], start[THERMAL]) = (0.7 * gamma, 0.1 * (lambda / angle).powi(2)),
                _ => {}
            }
            fitter.fit(Drive { cause, ..envelope.shape.clone() }, &start)
        };
        self.causes().into_par_iter().filter_map(fit).collect()
    }
}

/// Ω and the distance from the resonance, of a flop at this `rate` whose depth (Ω/W)² is twice its mean loss.
fn off_resonance(fitter: &Fitter, rate: f64) -> Guess {
    let level = crate::series::mean(fitter.data().iter().map(|datum| datum.value));
    let depth = (2.0 * level.min(1.0 - level)).clamp(0.05, 0.95);
    Guess { rabi: rate * depth.sqrt(), resonance: rate * (1.0 - depth).sqrt() }
}
