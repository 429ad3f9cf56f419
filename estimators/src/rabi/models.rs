//! From the search's guesses to a fit of every alternative model.

use super::bloch::Decay;
use super::model::{Cause, Drive, Fault, GAMMA, RABI, RABI_VARIANCE, RESONANCE, Scales, THERMAL};
use super::search::{Grid, Guess, USUAL_LOOK_UPS};
use crate::nuisance::thermal::{FEW_QUANTA, thermal_variance};
use crate::traces::{Candidate, Fitter, Traces};
use rayon::prelude::*;

/// A fit that is followed out to longer rows takes in this many times the length at each step.
const LENGTHENING: f64 = 2.0;
/// A flop that dies early shows best in this first share of its length.
const EARLY: f64 = 0.2;
/// A search needs this many different lengths, unless those are all there are.
const FEWEST_LENGTHS: usize = 8;
/// A fringe is given every model if its plain fit is within this log-likelihood of the best, and if it is among this many.
const WITHIN_REACH: f64 = 25.0;
const MOST_FRINGES: usize = 3;
/// Two fits whose Ω and resonance agree to this phase over the longest row are one.
const SAME_FRINGE: f64 = 0.3;

/// A guess is followed on up to this many rows, and starts with this much decay over its first ones.
const FOLLOWED_ROWS: usize = 1000;
const FIRST_FADING: f64 = 0.3;

type Found = Candidate<Drive>;

pub(super) struct Models {
    pub half_width: f64,
    pub lamb_dicke: Option<f64>,
    /// How many times the Nyquist frequency to search up to.
    pub reach: f64,
}

/// The variance of the residuals over that of the noise, by which evidence is discounted.
fn scatter(fitter: &Fitter, found: &[Found]) -> f64 {
    found.iter().map(|found| found.solution.pearson(fitter.data()).reduced()).fold(f64::INFINITY, f64::min).max(1.0)
}

fn likeliest(found: &[Found], scatter: f64) -> Option<&Found> {
    found.iter().max_by(|a, b| a.ln_weight(scatter).total_cmp(&b.ln_weight(scatter)))
}

impl Models {
    fn plain(&self, rabi: f64, traces: &Traces) -> Drive {
        let least_thermal = self.lamb_dicke.map_or(0.0, |eta| thermal_variance(eta, FEW_QUANTA));
        let scales = Scales {
            rabi,
            longest: traces.longest(),
            half_width: self.half_width,
            least_thermal,
            is_timed: traces.lengths().len() > 2,
        };
        Drive { cause: Cause::Exponential(Decay::Envelope), faults: Vec::new(), scales }
    }

    /// Each fringe that might be the right one, fitted with an exponential envelope.
    pub fn search(&self, fitter: &Fitter) -> Vec<Found> {
        let (traces, longest) = (fitter.traces, fitter.traces.longest());
        let up_to = |horizon: f64| traces.keeping(|_, point| point.length <= horizon);
        let thinned = |rows: Traces| {
            // An irrational stride keeps to no pattern of a grid's.
            let share = FOLLOWED_ROWS as f64 / rows.points.len() as f64;
            rows.keeping(|index, _| (index as f64 * std::f64::consts::SQRT_2).fract() < share)
        };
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
        let guesses = horizons.into_iter().flatten().flat_map(|horizon| {
            let first = up_to(horizon);
            Grid::new(&first, self.reach).peaks(&first).into_iter().map(move |guess| (horizon, guess))
        });
        let follow = |(mut horizon, guess, is_detuned): (f64, Guess, bool)| {
            let shape = |rows: &Traces| {
                let plain = self.plain(guess.rabi, rows);
                if is_detuned { plain.with(Fault::Detuned) } else { plain }
            };
            let first = thinned(up_to(horizon));
            let Guess { rabi, resonance } = if is_detuned { off_resonance(fitter, guess.rabi) } else { guess };
            let mut found = Fitter::new(&first).start(shape(&first), vec![rabi, resonance, FIRST_FADING / horizon])?;
            while horizon < longest {
                horizon *= LENGTHENING;
                let more = thinned(up_to(horizon));
                found = Fitter::new(&more).fit(shape(&more), found.values())?;
            }
            Some(found)
        };
        let may_be_detuned = self.half_width == 0.0 && traces.readout_error.is_some() && !traces.scales[0].is_analogue;
        let ways = [false, true].into_iter().take(1 + usize::from(may_be_detuned));
        let starts: Vec<_> =
            guesses.flat_map(|(horizon, guess)| ways.clone().map(move |way| (horizon, guess, way))).collect();
        self.distinct(&Fitter::new(&thinned(up_to(longest))), starts.into_par_iter().filter_map(follow).collect())
    }

    fn distinct(&self, fitter: &Fitter, mut found: Vec<Found>) -> Vec<Found> {
        let scatter = scatter(fitter, &found);
        found.sort_by(|a, b| b.ln_weight(scatter).total_cmp(&a.ln_weight(scatter)));
        let mut kept: Vec<Found> = Vec::new();
        for next in found {
            let is_same = |known: &Found| {
                let is_near = |index: usize| {
                    let close = (SAME_FRINGE / fitter.traces.longest()).max(known.solution.error(index));
                    (known.values()[index] - next.values()[index]).abs() < close
                };
                is_near(RABI) && is_near(RESONANCE) && known.shape.faults == next.shape.faults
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

    fn faults(&self, traces: &Traces) -> Vec<Fault> {
        let offered = [
            (Fault::Delay, traces.lengths().len() > 3),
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
            plain.shape.scales.rabi = plain.values()[RABI].max(1.0 / plain.shape.scales.longest);
            let mut all = self.with_each_cause(fitter, &plain);
            let faultless = likeliest(&all, scatter(fitter, &all))?.clone();
            if !fitter.is_worth_more_work(&faultless) {
                return Some(all);
            }
            let add = |to: &Found, fault: Fault| fitter.fit(to.shape.with(fault), to.values());
            let mut singles: Vec<Found> =
                self.faults(fitter.traces).into_par_iter().filter_map(|fault| add(&faultless, fault)).collect();
            let scatter = scatter(fitter, &singles).min(scatter(fitter, &all));
            singles.sort_by(|a, b| b.ln_weight(scatter).total_cmp(&a.ln_weight(scatter)));
            let mut helpful = singles.iter().filter(|found| found.ln_weight(scatter) > faultless.ln_weight(scatter));
            let mut best = helpful.next().unwrap_or(&faultless).clone();
            for other in helpful {
                if !fitter.is_worth_more_work(&best) {
                    break;
                }
                let Some(both) = other.shape.faults.last().and_then(|&fault| add(&best, fault)) else { continue };
                if both.ln_weight(scatter) > best.ln_weight(scatter) {
                    best = both.clone();
                }
                all.push(both);
            }
            all.extend(singles);
            if best.shape.faults != plain.shape.faults && fitter.is_worth_more_work(&best) {
                // With its faults allowed for, the trace may favour another cause. A drifting flop names none.
                let mut start = best.values().to_vec();
                (start[GAMMA], start[THERMAL], start[RABI_VARIANCE]) = (plain.values()[GAMMA], 0.0, 0.0);
                let again = match fitter.fit(Drive { cause: plain.shape.cause, ..best.shape.clone() }, &start) {
                    Some(envelope) if self.half_width > 0.0 || !best.shape.drifts() => {
                        self.with_each_cause(fitter, &envelope)
                    }
                    envelope => Vec::from_iter(envelope),
                };
                all.extend(again.into_iter().filter(|found| found.shape.cause != best.shape.cause));
            }
            Some(all)
        };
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
