//! From the search's guesses to a fit of every alternative model.

use super::model::{CARRIER_DECAY, CENTRES, DELAY, ENERGY, Fault, LAST_ENERGY, LN_RABI, MOST_GAINS, Motion, Plan};
use super::model::{SIDEBAND_DECAY, SIDEBAND_GAIN, SQUARED_SHARE, energy, quanta};
use super::search::{Guess, LEVELS, Search, all_states, centres};
use super::spectrum::{MOST_QUANTA, State, usual_coupling};
use crate::series::largest;
use crate::traces::{Candidate, Fitter, Shape, Traces, likeliest};
use rayon::prelude::*;
use std::sync::Arc;

/// A guess is first fitted to the rows up to this angle, and then to this many times as far at each step.
const FIRST_ANGLE: f64 = 20.0;
const LENGTHENING: f64 = 3.0;
/// It is followed on up to this many rows, and starts with a decay of this share of its Ω.
const FOLLOWED_ROWS: usize = 400;
const FIRST_FADING: f64 = 0.01;
/// The sidebands are searched apart from the carrier if together they leave this reduced χ².
const MISFIT: f64 = 1.5;
/// A solution is given every model if it is within this log-likelihood of the best, and if it is among this many.
const WITHIN_REACH: f64 = 15.0;
const MOST_SOLUTIONS: usize = 3;
/// A displaced state is started from at least this squared share. At none, a finite difference sees an endless slope.
const LEAST_SQUARED_SHARE: f64 = 0.02;
/// A lone flop is also fitted from these multiples of its quanta, but from no fewer than this.
const ALONG_THE_VALLEY: [f64; 3] = [0.03, 0.35, 4.0];
const LEAST_QUANTA: f64 = 0.1;
/// A delay or a gain is called for if it is this many error bars from none.
const CALLED_FOR: f64 = 5.0;

type Found = Candidate<Motion>;

pub(super) struct Models {
    pub plan: Arc<Plan>,
}

impl Models {
    /// The usual Ω on each sideband, in the plan's order.
    fn rates(&self, state: State, rabi: f64, sideband_gain: f64) -> Vec<f64> {
        let populations = state.populations();
        let gain = |order: i32| if order == 0 { 1.0 } else { sideband_gain };
        self.plan
            .sidebands
            .iter()
            .map(|own| rabi * gain(own.order) * usual_coupling(&populations, &own.couplings))
            .collect()
    }

    /// The same `shape`, with its priors about these `values`.
    fn centred_on(&self, shape: Motion, values: &[f64]) -> Motion {
        let rabi = values[LN_RABI].exp();
        let rates = self.rates(shape.state(values, 0.0), rabi, values[SIDEBAND_GAIN].exp());
        let fastest = |is_carrier: bool| {
            largest(
                self.plan
                    .sidebands
                    .iter()
                    .zip(&rates)
                    .filter(|(own, _)| (own.order == 0) == is_carrier)
                    .map(|(_, rate)| *rate),
            )
        };
        Motion { rabi, rates: [fastest(true), fastest(false)], ..shape }
    }

    /// Fits a `guess` to ever longer pulses, with a decay and a delay. The sidebands may have a `gain` of their own.
    fn follow(&self, traces: &Traces, centres: &[f64], guess: Guess, gain: Option<f64>) -> Option<Found> {
        let [first, last] = guess.states;
        let mut faults = vec![Fault::Decay];
        faults.extend(self.plan.sidebands.iter().any(|own| own.has_a_flop).then_some(Fault::Delay));
        faults.extend(gain.map(|_| Fault::OtherPower));
        let is_displaced = first.coherent > 0.0;
        let shape = Motion { plan: self.plan.clone(), is_displaced, faults, rabi: guess.rabi, rates: [guess.rabi; 2] };
        let mut values = vec![0.0; shape.parameters().len()];
        (values[LN_RABI], values[SIDEBAND_GAIN]) = (guess.rabi.ln(), gain.map_or(0.0, f64::ln));
        [values[ENERGY], values[LAST_ENERGY]] = [first, last].map(|state| energy(state.thermal + state.coherent));
        values[SQUARED_SHARE] = (first.coherent / (first.thermal + first.coherent)).powi(2);
        values[CENTRES..][..centres.len()].copy_from_slice(centres);
        let shape = self.centred_on(shape, &values);
        [values[CARRIER_DECAY], values[SIDEBAND_DECAY]] = shape.rates.map(|rate| FIRST_FADING * rate);

        let rates = self.rates(first, guess.rabi, gain.unwrap_or(1.0));
        let up_to = |angle: f64| {
            traces.keeping(|_, point| {
                point.detuning.is_finite() || point.length * rates[self.plan.index_of(point.sideband)] <= angle
            })
        };
        let (mut angle, mut rows) = (FIRST_ANGLE, up_to(FIRST_ANGLE));
        let mut found = match traces.scales.iter().any(|scale| scale.is_analogue) {
            true => Fitter::new(&rows).start(shape, values)?,
            false => {
                let levels = if guess.is_swapped { [LEVELS[1], LEVELS[0]] } else { LEVELS };
                Fitter::new(&rows).fit(shape, &[values, levels.repeat(traces.scales.len())].concat())?
            }
        };
        while rows.points.len() < traces.points.len() {
            angle *= LENGTHENING;
            rows = up_to(angle);
            found = Fitter::new(&rows).fit(found.shape.clone(), found.values())?;
        }
        found.shape = self.centred_on(found.shape.clone(), found.values());
        Some(found)
    }

    /// Each solution that might be the right one.
    pub fn search(&self, fitter: &Fitter) -> Vec<Found> {
        let (traces, plan) = (&fitter.traces.thinned(FOLLOWED_ROWS), &*self.plan);
        let (fitter, centres) = (Fitter::new(traces), &centres(fitter.traces, plan));
        let guesses = Search { traces, plan, centres }.guesses(&all_states());
        let mut all: Vec<Found> =
            guesses.into_par_iter().filter_map(|guess| self.follow(traces, centres, guess, None)).collect();
        if plan.has(true) && plan.has(false) && fitter.scatter(&all) > MISFIT {
            let [carrier, sidebands] =
                [true, false].map(|is_carrier| traces.keeping(|_, point| (point.sideband == 0) == is_carrier));
            let with_the_carrier = |guess: Guess| {
                let rabi = Search { traces: &carrier, plan, centres }.guesses(&guess.states).first()?.rabi;
                self.follow(traces, centres, Guess { rabi, ..guess }, Some(guess.rabi / rabi))
            };
            all.par_extend(
                Search { traces: &sidebands, plan, centres }
                    .guesses(&all_states())
                    .into_par_iter()
                    .filter_map(with_the_carrier),
            );
        }
        let scatter = fitter.scatter(&all);
        all.sort_by(|a, b| b.ln_weight(scatter).total_cmp(&a.ln_weight(scatter)));
        let mut kept: Vec<Found> = Vec::new();
        for next in all {
            let is_near = |known: &Found, index: usize| {
                (known.values()[index] - next.values()[index]).abs() < 2.0 * next.solution.error(index)
            };
            let is_new = !kept.iter().any(|known| is_near(known, LN_RABI) && is_near(known, ENERGY));
            let is_within_reach =
                kept.first().is_none_or(|best| next.ln_weight(scatter) > best.ln_weight(scatter) - WITHIN_REACH);
            if is_new && is_within_reach && kept.len() < MOST_SOLUTIONS {
                kept.push(next);
            }
        }
        kept
    }

    /// The faults that the rows could show.
    fn faults(&self) -> Vec<Fault> {
        let plan = &*self.plan;
        let offered = [
            (Fault::Decay, true),
            (Fault::Delay, plan.sidebands.iter().any(|own| own.has_a_flop)),
            (Fault::IntensityNoise, plan.sidebands.iter().any(|own| own.has_a_flop)),
            (Fault::Detuned, plan.sidebands.iter().any(|own| own.has_a_flop && own.order != 0)),
            (Fault::Jitter, plan.sidebands.iter().any(|own| own.half_width > 0.0)),
            (Fault::OtherPower, plan.has(true) && plan.has(false)),
            (Fault::PowerDrift, (2..=MOST_GAINS).contains(&plan.waits.len())),
        ];
        offered.into_iter().filter_map(|(fault, applies)| applies.then_some(fault)).collect()
    }

    /// The other kind of state, from the values that were `found`.
    fn with_the_other_state(&self, fitter: &Fitter, found: &Found) -> Option<Found> {
        let mut start = found.values().to_vec();
        start[SQUARED_SHARE] = LEAST_SQUARED_SHARE;
        fitter.fit(Motion { is_displaced: !found.shape.is_displaced, ..found.shape.clone() }, &start)
    }

    /// One flop fixes its rate far better than its quanta, and the valley of that rate is long and bent. So a thermal
    /// state with a decay is also fitted from further along it.
    fn along_the_valley(&self, fitter: &Fitter, found: &Found) -> Vec<Found> {
        let rate = |shape: &Motion, values: &[f64]| self.rates(shape.state(values, 0.0), values[LN_RABI].exp(), 1.0)[0];
        let from = |factor: f64| {
            let shape = Motion { is_displaced: false, faults: vec![Fault::Decay], ..found.shape.clone() };
            let mut start = found.values().to_vec();
            start[SQUARED_SHARE] = 0.0;
            for index in [ENERGY, LAST_ENERGY] {
                start[index] = energy((factor * quanta(start[index])).clamp(LEAST_QUANTA, MOST_QUANTA / 2.0));
            }
            start[LN_RABI] += (rate(&found.shape, found.values()) / rate(&shape, &start)).ln();
            let shape = self.centred_on(shape, &start);
            [start[CARRIER_DECAY], start[SIDEBAND_DECAY]] = shape.rates.map(|rate| FIRST_FADING * rate);
            fitter.fit(shape, &start)
        };
        ALONG_THE_VALLEY.into_par_iter().filter(|_| self.plan.sidebands.len() == 1).filter_map(from).collect()
    }

    /// Each `plain` solution with no fault, with each alone and with those that help together; and the best with a decay and in either state.
    pub fn elaborate(&self, fitter: &Fitter, plain: Vec<Found>) -> Vec<Found> {
        let of_a_solution = |plain: &Found| {
            // What the solution was found with stays, if the data call for it.
            let is_needed = |fault: &Fault| {
                let index = if *fault == Fault::Delay { DELAY } else { SIDEBAND_GAIN };
                *fault != Fault::Decay && plain.values()[index].abs() > CALLED_FOR * plain.solution.error(index)
            };
            let kept: Vec<Fault> = plain.shape.faults.iter().copied().filter(is_needed).collect();
            let faults: Vec<Fault> = self.faults().into_iter().filter(|fault| !kept.contains(fault)).collect();
            let first = fitter.fit(Motion { faults: kept, ..plain.shape.clone() }, plain.values())?;
            let mut all = Vec::from_iter(self.with_the_other_state(fitter, &first).into_iter().chain([first]));
            let faultless = likeliest(&all, fitter.scatter(&all))?.clone();
            let (best, faulty) = fitter.with_faults(&faultless, &faults, Motion::with);
            all.extend(faulty.into_iter().chain([plain.clone()]));
            let decaying = all
                .iter()
                .find(|found| found.shape.has(Fault::Decay) && found.shape.faults.len() == 1 + best.shape.faults.len());
            let wider = [Some(&best).filter(|best| best.shape.faults != faultless.shape.faults), decaying];
            let others: Vec<Found> =
                wider.into_par_iter().flatten().filter_map(|found| self.with_the_other_state(fitter, found)).collect();
            all.extend(others);
            all.extend(self.along_the_valley(fitter, &best));
            Some(all)
        };
        fitter.worth_more_work(&plain).filter_map(of_a_solution).flatten().collect()
    }
}
