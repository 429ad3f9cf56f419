//! Finds the fringes' frequency with no guess, and fits every alternative model.

use super::DecayOptions;
use super::model::{
    DEPHASING, EXPONENT, Envelope, FREQUENCY, Fringes, Idle, PHASE, PULSE, RELAXATION_EXPONENT, SLOW_PHASE,
};
use crate::evidence::DECISIVE;
use crate::layout::is_transverse;
use crate::series::{extent, largest, linspace, mean};
use crate::traces::{Candidate, Fitter, Point, Traces, likeliest, peaks};
use nalgebra::Complex;
use rayon::prelude::*;
use std::f64::consts::PI;

/// The step between trial frequencies, as a phase over the longest row, and the most of them on each side of zero.
const STEP: f64 = 0.5;
const MOST_FREQUENCIES: usize = 20_000;
/// The search looks at up to this many rows.
const MOST_ROWS: usize = 2000;
/// Each search weights the rows by a decay of this many lifetimes over the trace. Fits start from these too.
const LIFETIMES: [f64; 3] = [0.5, 4.0, 25.0];
/// Up to this many peaks of each are followed, if they have this share of the highest's power.
const MOST_PEAKS: usize = 3;
const PEAK_SHARE: f64 = 0.5;
/// A start is given every model if it is within this log-likelihood of the best, and if it is among this many.
const WITHIN_REACH: f64 = 25.0;
const MOST_STARTS: usize = 3;

/// A fit starts with at least this many lifetimes over the trace. At a rate of zero, nothing depends on a Gaussian's.
const LEAST_FADING: f64 = 0.1;
/// Fringes of one phase are told from none by this many error bars.
const TOLD_SIGMAS: f64 = 4.0;
/// The mains, in MHz. They can be told from the envelope in a trace that lasts this share of their period.
const MAINS: [f64; 2] = [50e-6, 60e-6];
const OF_THE_MAINS_PERIOD: f64 = 0.15;
/// In a scan of the detuning, pulses are tried up to this share of the wait, and the resonance this many fringes to each side.
const LONGEST_PULSES: f64 = 1.0;
const FRINGES_ASIDE: i32 = 3;

type Found = Candidate<Idle>;

/// What the settings let the data show.
#[derive(Clone, Copy, Debug)]
pub(super) struct Models {
    /// Whether any row is measured along z, and whether any is prepared and measured across it.
    pub sees_population: bool,
    pub sees_coherence: bool,
    /// Whether the fringes show which way the qubit turns: by two phases, or by several detunings.
    pub sees_the_sense: bool,
    /// The fastest ω that the rows resolve.
    pub fastest: f64,
    /// Whether they are taken at enough lengths to tell a phase from a frequency, and a decay from the contrast.
    pub is_timed: bool,
    times: (f64, f64),
    /// Half the range of the detunings.
    detuned: f64,
    /// The z that the qubit decays to, if that is known.
    steady: Option<f64>,
    is_an_echo: bool,
    may_relax_oddly: bool,
}

pub(super) fn is_coherent(point: &Point) -> bool {
    is_transverse(point.prep) && is_transverse(point.basis)
}

/// A row's fringe is Re[this·exp(i(ω + δL)t)].
fn phasor(point: &Point) -> Complex<f64> {
    Complex::new(point.prep[0], point.prep[1]) * Complex::new(point.basis[0], -point.basis[1])
}

impl Models {
    pub fn new(traces: &Traces, options: &DecayOptions, may_relax_oddly: bool) -> Self {
        let coherent = traces.keeping(|_, point| is_coherent(point));
        let detuned = largest(coherent.points.iter().map(|point| point.detuning));
        let first = coherent.points.first().map_or(Complex::ZERO, phasor);
        let has_two_phases = coherent.points.iter().any(|point| (phasor(point) * first.conj()).im.abs() > 0.1);
        // With one length, the fringe nearest the scan's middle is the slowest alias.
        let of_one_length =
            if coherent.points.is_empty() { 0.0 } else { PI / coherent.longest().max(f64::MIN_POSITIVE) };
        Self {
            sees_population: traces.points.iter().any(|point| point.basis[2].abs() > 0.1),
            sees_coherence: coherent.points.iter().any(|point| point.length > 0.0),
            sees_the_sense: has_two_phases || detuned > 0.0,
            fastest: coherent.nyquist().max(of_one_length),
            is_timed: coherent.lengths().len() > 1,
            times: extent(traces.points.iter().map(|point| point.length).filter(|&length| length > 0.0)),
            detuned,
            steady: options.decays_to.map(|chance| 2.0 * chance - 1.0),
            is_an_echo: options.is_an_echo,
            may_relax_oddly,
        }
    }

    fn plain(&self, fringes: Fringes) -> Idle {
        let envelope = if self.sees_coherence { Envelope::Exponential } else { Envelope::Still };
        Idle {
            relaxes: self.sees_population,
            relaxes_oddly: false,
            steady: self.steady,
            mains: None,
            pulses_flip: None,
            envelope,
            fringes,
            drifts: false,
            times: self.times,
            fastest: self.fastest,
        }
    }

    /// The frequency and the phase at each peak of |Σ w·(y − ȳ)·exp(−decay·t)·conj(fringe)|².
    fn fringes(&self, traces: &Traces, decay: f64) -> Vec<(f64, f64)> {
        let rows: Vec<&Point> = traces.points.iter().filter(|point| is_coherent(point)).collect();
        let step = STEP / self.times.1;
        let count = ((self.fastest / step) as usize).min(MOST_FREQUENCIES);
        let lowest = if self.sees_the_sense { -(count as f64) * step } else { 0.0 };
        let mut sums = vec![Complex::ZERO; if self.sees_the_sense { 2 * count + 1 } else { count + 1 }];
        let turn = |angle: f64| Complex::new(angle.cos(), -angle.sin());
        for table in rows.chunk_by(|a, b| a.table == b.table) {
            let level = mean(table.iter().map(|point| point.datum.value));
            for point in table.iter().step_by(rows.len().div_ceil(MOST_ROWS)) {
                let size = point.plain_weight() * (point.datum.value - level) * (-decay * point.length).exp();
                let mut term = phasor(point).conj() * turn((lowest + point.detuning) * point.length) * size;
                let onwards = turn(step * point.length);
                for sum in &mut sums {
                    *sum += term;
                    term *= onwards;
                }
            }
        }
        let powers: Vec<f64> = sums.iter().map(Complex::norm_sqr).collect();
        let width = ((PI / self.times.1).max(decay) / step) as usize;
        let found = peaks(&powers, MOST_PEAKS, PEAK_SHARE, |a, b| a.abs_diff(b) <= width);
        found
            .into_iter()
            .map(|place| (lowest + (place as f64 + 0.25) * step, sums[place].im.atan2(sums[place].re)))
            .collect()
    }

    /// A scan of the detuning at one wait, whose fringes are closer than that wait alone makes them.
    fn with_finite_pulses(&self, fitter: &Fitter) -> Vec<Found> {
        let rows = fitter.traces.thinned(MOST_ROWS);
        let rows: Vec<&Point> = rows.points.iter().filter(|point| is_coherent(point)).collect();
        let (wait, level) = (self.times.1, mean(rows.iter().map(|point| point.datum.value)));
        // Near the resonance the pulses add 4τ/π to the wait.
        let overlap = |pulse: f64| {
            let term = |point: &&Point| {
                let (sin, cos) = (point.detuning * (wait + 4.0 / PI * pulse)).sin_cos();
                phasor(point).conj() * Complex::new(cos, -sin) * point.plain_weight() * (point.datum.value - level)
            };
            (pulse, rows.iter().map(term).sum::<Complex<f64>>())
        };
        let count = ((LONGEST_PULSES * wait * self.detuned / (0.5 * STEP)) as usize).clamp(8, MOST_FREQUENCIES);
        let overlaps = linspace(0.01 * wait, LONGEST_PULSES * wait, count).into_iter().map(overlap);
        let Some((pulse, sum)) = overlaps.max_by(|a, b| a.1.norm_sqr().total_cmp(&b.1.norm_sqr())) else {
            return Vec::new();
        };
        let on_a_fringe = |(flips, fringe): (bool, i32)| {
            let mut start = vec![0.0; PULSE + 1];
            start[FREQUENCY] = (sum.im.atan2(sum.re) + 2.0 * PI * f64::from(fringe)) / (wait + 4.0 / PI * pulse);
            (start[DEPHASING], start[PULSE]) = (0.1 / wait, pulse);
            (start[EXPONENT], start[RELAXATION_EXPONENT]) = (1.0, 1.0);
            let found = fitter.start(Idle { pulses_flip: Some(flips), ..self.plain(Fringes::InPhase) }, start)?;
            Some((fringe, found))
        };
        let starts = [true, false]
            .into_iter()
            .flat_map(|flips| (-FRINGES_ASIDE..=FRINGES_ASIDE).map(move |fringe| (flips, fringe)));
        let all: Vec<(i32, Found)> = Vec::from_iter(starts).into_par_iter().filter_map(on_a_fringe).collect();
        // Only the fringes' envelope tells which is the resonance. Unless it is decisive, that is the one nearest the middle.
        let (middle, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|(fringe, _)| *fringe == 0);
        let [middle, others]: [Vec<Found>; 2] =
            [middle, others].map(|fits| fits.into_iter().map(|(_, found)| found).collect());
        let least = |fits: &[Found]| fits.iter().map(|found| found.cost).fold(f64::INFINITY, f64::min);
        if least(&others) < least(&middle) - DECISIVE * fitter.scatter(&others) {
            [middle, others].concat()
        } else {
            middle
        }
    }

    /// Each solution that might be the right one, with exponential decays and a free phase.
    pub fn search(&self, fitter: &Fitter) -> Vec<Found> {
        let from = |lifetimes: f64| {
            let decay = lifetimes / self.times.1;
            let (shape, fringes) = match (self.sees_coherence, self.is_an_echo) {
                (true, false) => (self.plain(Fringes::AnyPhase), self.fringes(fitter.traces, decay)),
                (true, true) => (Idle { envelope: Envelope::Stretched, ..self.plain(Fringes::None) }, vec![(0.0, 0.0)]),
                (false, _) => (self.plain(Fringes::None), vec![(0.0, 0.0)]),
            };
            let start = |(frequency, phase): (f64, f64)| {
                // Half a turn is the same as swapped levels, which only a signal or a z row can have and tell.
                let phases = [Some(phase), self.sees_population.then(|| phase - PI.copysign(phase))];
                let fits = phases.map(|phase| {
                    fitter.start(shape, vec![decay, self.steady.unwrap_or(0.0), decay, frequency, phase?, 1.0, 1.0])
                });
                fits.into_iter().flatten()
            };
            fringes.into_iter().flat_map(start).collect::<Vec<_>>()
        };
        let mut found: Vec<Found> = LIFETIMES.into_par_iter().flat_map(from).collect();
        let scatter = fitter.scatter(&found);
        found.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        let mut kept: Vec<Found> = Vec::new();
        for next in found {
            let is_same = |known: &Found| {
                let frequency = |found: &Found| self.signed(found.values()[FREQUENCY]);
                (frequency(known) - frequency(&next)).abs()
                    <= (STEP / self.times.1).max(known.solution.error(FREQUENCY))
            };
            let is_within_reach = kept.first().is_none_or(|best| next.cost < best.cost + WITHIN_REACH * scatter);
            let is_resolved = next.values()[FREQUENCY].abs() <= self.fastest + STEP / self.times.1 || kept.is_empty();
            if is_within_reach && is_resolved && kept.len() < MOST_STARTS && !kept.iter().any(is_same) {
                kept.push(next);
            }
        }
        if self.detuned > 0.0 && !self.is_timed {
            kept.extend(self.with_finite_pulses(fitter));
        }
        kept
    }

    /// A frequency as it is reported: positive, unless the data fix its sign.
    pub fn signed(&self, frequency: f64) -> f64 {
        if self.sees_the_sense { frequency } else { frequency.abs() }
    }

    fn shapes(&self) -> Vec<Idle> {
        let mut shapes = vec![self.plain(Fringes::None)];
        if self.sees_coherence {
            let kinds = match (self.is_an_echo, self.sees_the_sense) {
                (true, _) => &[Fringes::None][..],
                (false, true) => &[Fringes::InPhase, Fringes::AnyPhase],
                (false, false) => &[Fringes::InPhase, Fringes::AnyPhase, Fringes::None, Fringes::Slow],
            };
            let envelopes = [Envelope::Still, Envelope::Exponential, Envelope::Gaussian, Envelope::Stretched];
            let kinds = kinds.iter().copied().filter(|&fringes| self.is_timed || fringes != Fringes::AnyPhase);
            shapes =
                kinds.flat_map(|fringes| envelopes.map(|envelope| Idle { envelope, ..self.plain(fringes) })).collect();
        }
        shapes.retain(|shape| shape.envelope != Envelope::Stretched || self.is_timed);
        if self.sees_population {
            shapes.extend(shapes.clone().into_iter().map(|shape| Idle { relaxes: false, ..shape }));
        }
        shapes
    }

    pub fn elaborate(&self, fitter: &Fitter, plain: Vec<Found>) -> Vec<Found> {
        let (mut all, plain): (Vec<Found>, Vec<Found>) =
            plain.into_iter().partition(|found| found.shape.pulses_flip.is_some());
        for (rank, found) in plain.iter().enumerate() {
            let fit = |shape: Idle| {
                let mut start = found.values().to_vec();
                start[DEPHASING] = start[DEPHASING].max(LEAST_FADING / self.times.1);
                start[EXPONENT] = 1.5;
                if shape.fringes == Fringes::AnyPhase {
                    return fitter.fit(shape, &start);
                }
                // The fringes keep their place at the time that they are best seen.
                let seen_at = (self.times.1 / 2.0).min(start[DEPHASING].recip()).max(self.times.0);
                let phase = start[PHASE] - PI * (start[PHASE] / PI).round();
                start[FREQUENCY] = match shape.fringes {
                    Fringes::None => 0.0,
                    Fringes::Slow => (start[FREQUENCY] + phase / seen_at)
                        .abs()
                        .clamp(1.0 / self.times.1, SLOW_PHASE / self.times.1)
                        .powi(2),
                    _ => start[FREQUENCY] + phase / seen_at,
                };
                if !self.is_timed {
                    // Of the aliases, that whose fringe is nearest the scan's middle.
                    let whole = found.values()[FREQUENCY] * seen_at + found.values()[PHASE];
                    let [plus, minus] = found.levels(fitter.traces.scales.len())[0];
                    let whole = if plus < minus { whole + PI } else { whole };
                    start[FREQUENCY] = whole.sin().atan2(whole.cos()) / seen_at;
                }
                start[PHASE] = 0.0;
                fitter.start(shape, start)
            };
            // Every start leads to the same fit without fringes.
            let shapes = self.shapes().into_iter().filter(|shape| rank == 0 || shape.oscillates());
            all.par_extend(shapes.collect::<Vec<_>>().into_par_iter().filter_map(fit));
        }
        // Fringes that cannot be told from none, or from a slow one, are already among the fits as those.
        let is_told =
            |found: &Found, index: usize| found.values()[index].abs() > TOLD_SIGMAS * found.solution.error(index);
        let is_its_own = |found: &Found| {
            let is_fast = found.values()[FREQUENCY].abs() * self.times.1 > SLOW_PHASE;
            is_told(found, FREQUENCY) && (is_fast || is_told(found, PHASE))
        };
        all.retain(|found| self.sees_the_sense || !found.shape.oscillates() || is_its_own(found));
        let Some(best) = likeliest(&all, 1.0).cloned() else { return all };
        let mut start = best.values().to_vec();
        start[DEPHASING] = start[DEPHASING].max(LEAST_FADING / self.times.1);
        let faulty = self.faulty(best.shape).into_par_iter().filter_map(|shape| fitter.fit(shape, &start));
        all.par_extend(faulty);
        all
    }

    /// A `shape` with each fault that the rows could show.
    fn faulty(&self, shape: Idle) -> Vec<Idle> {
        let is_ramsey = self.is_timed && shape.oscillates();
        let mut shapes = Vec::new();
        // Fringes that fall out of step look faded, so a drift reopens the question of the envelope.
        let envelopes = [Envelope::Still, Envelope::Exponential, Envelope::Gaussian, Envelope::Stretched];
        shapes.extend(envelopes.into_iter().filter(|_| is_ramsey).map(|envelope| Idle {
            drifts: true,
            envelope,
            ..shape
        }));
        shapes.extend((shape.relaxes && self.may_relax_oddly).then_some(Idle { relaxes_oddly: true, ..shape }));
        if is_ramsey && self.detuned > 0.0 {
            shapes.extend([true, false].map(|flips| Idle { pulses_flip: Some(flips), ..shape }));
        }
        for mains in MAINS.into_iter().filter(|mhz| is_ramsey && mhz * self.times.1 > OF_THE_MAINS_PERIOD) {
            shapes.extend([Envelope::Exponential, Envelope::Gaussian].map(|envelope| Idle {
                envelope,
                mains: Some(mains),
                ..shape
            }));
        }
        shapes
    }
}
