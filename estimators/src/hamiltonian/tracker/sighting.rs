//! Finds the ion in scattered probe pulses, by trying every place, size and width of the beam.
//!
//! Each pulse is taken to see a constant Hamiltonian. For each beam, the resonance's likeliest path is found by
//! dynamic programming over slices of time. So no optimum is missed, however the velocity varies.

use super::expectation::{Expectation, FIRST_RABI_DOUBT};
use crate::series::{extent, interpolate, linspace, mean};
use iontwin_lab::Row;
use rayon::prelude::*;

/// The beam's peak and its width are tried at these multiples of the nominal ones.
const GAINS: [f64; 6] = [0.35, 0.55, 0.8, 1.05, 1.4, 1.9];
const STRETCHES: [f64; 3] = [0.65, 1.0, 1.5];
/// Its middle is tried in steps of this many half-widths, or at this many places if that is fewer.
const MIDDLE_STEP: f64 = 0.3;
const MOST_MIDDLES: usize = 120;
/// The resonance is tried in steps of this phase over a pulse, which is a tenth of the line's width.
const RESONANCE_STEP: f64 = 0.6;
const MOST_RESONANCES: usize = 300;
/// The slices of the beam, which reach this many half-widths either way.
const SLICES: usize = 11;
const REACH: f64 = 1.65;
/// From slice to slice the resonance changes by about the first of these shares of itself, and at least one step.
const USUAL_CHANGE: f64 = 0.05;
/// Changes beyond this many times that are not tried.
const LARGEST_CHANGE: f64 = 4.0;
/// A line is taken to be this share as deep as it should be, so that a rough model is not ruled out by one row.
const TRUST: f64 = 0.85;
/// The chance of reading a loss with no drive is taken to be within these bounds.
const BASELINES: (f64, f64) = (0.01, 0.3);
/// The log-likelihood, over that of no ion, at which it is seen. Noise alone gives about 10 among so many tries.
const SEEN: f64 = 30.0;
/// The path is doubted by this phase over a pulse.
const PATH_DOUBT: f64 = 1.0;

/// One guess at the beam.
#[derive(Clone, Copy)]
struct Trial {
    middle: f64,
    gain: f64,
    stretch: f64,
}

struct Search<'a> {
    nominal: &'a Expectation,
    /// The middle of the nominal beam, and its half-width.
    middle: f64,
    half_width: f64,
    probes: Vec<&'a Row>,
    baseline: f64,
    resonances: Vec<f64>,
    /// The usual change between slices, in steps of those.
    usual_change: f64,
}

/// The likeliest resonance in each slice.
struct Path {
    resonances: Vec<f64>,
    ln_odds: f64,
}

pub(super) fn sight(nominal: &Expectation, rows: &[Row], pulse: f64) -> Option<Expectation> {
    let is_probe = |row: &&Row| (f64::MIN_POSITIVE..=1.05 * pulse).contains(&(row.setting.time - row.setting.start));
    let probes: Vec<&Row> = rows.iter().filter(is_probe).collect();
    let (lowest, highest) = extent(probes.iter().map(|row| row.setting.detuning));
    (highest > lowest).then_some(())?;
    let resonances =
        linspace(lowest, highest, (((highest - lowest) * pulse / RESONANCE_STEP) as usize).clamp(3, MOST_RESONANCES));
    let search = Search {
        nominal,
        middle: (nominal.beam().0 + nominal.beam().1) / 2.0,
        half_width: nominal.half_width(),
        baseline: baseline(&probes),
        usual_change: (USUAL_CHANGE * nominal.mean_resonance().abs() / (resonances[1] - resonances[0])).max(1.0),
        probes,
        resonances,
    };
    let paths: Vec<(Trial, Path)> = search.trials().into_par_iter().map(|trial| (trial, search.path(trial))).collect();
    let (trial, path) = paths.into_iter().max_by(|a, b| a.1.ln_odds.total_cmp(&b.1.ln_odds))?;
    // Against a flat loss of any size, since a dark ion or a poor readout is no line.
    let flat = mean(search.probes.iter().map(|row| 1.0 - row.value())).clamp(search.baseline, 1.0 - BASELINES.0);
    let of_flat: f64 = search.probes.iter().map(|row| search.ln_odds(row, flat)).sum();
    (path.ln_odds - of_flat.max(0.0) > SEEN).then(|| search.expectation(trial, &path, pulse))
}

/// The mean loss of the rows that lost less than a third, which leaves out those on the line.
fn baseline(probes: &[&Row]) -> f64 {
    mean(probes.iter().map(|row| 1.0 - row.value()).filter(|loss| *loss < BASELINES.1)).clamp(BASELINES.0, BASELINES.1)
}

impl Search<'_> {
    fn trials(&self) -> Vec<Trial> {
        let (first, last) = extent(self.probes.iter().map(|row| row.setting.time));
        let middles =
            linspace(first, last, (((last - first) / self.half_width / MIDDLE_STEP) as usize).clamp(3, MOST_MIDDLES));
        let shapes = GAINS.into_iter().flat_map(|gain| STRETCHES.map(|stretch| (gain, stretch)));
        shapes.flat_map(|(gain, stretch)| middles.iter().map(move |&middle| Trial { middle, gain, stretch })).collect()
    }

    fn rabi(&self, trial: Trial, time: f64) -> f64 {
        trial.gain * self.nominal.rabi_at(self.middle + (time - trial.middle) / trial.stretch)
    }

    /// The middle of each slice.
    fn slice_times(&self, trial: Trial) -> Vec<f64> {
        let reach = REACH * self.half_width * trial.stretch * (1.0 - 1.0 / SLICES as f64);
        linspace(trial.middle - reach, trial.middle + reach, SLICES)
    }

    /// The logarithm of the odds that `row` has this chance of a `loss`, against the baseline.
    fn ln_odds(&self, row: &Row, loss: f64) -> f64 {
        let lost = 1.0 - row.value();
        let of_lost = if lost > 0.0 { lost * (loss / self.baseline).ln() } else { 0.0 };
        f64::from(row.setting.shots) * (of_lost + (1.0 - lost) * ((1.0 - loss) / (1.0 - self.baseline)).ln())
    }

    /// For each slice and resonance, the log-odds of its rows by Rabi's formula: (Ω/W)²·sin²(W·τ/2), W² = Ω² + Δ².
    fn evidence(&self, trial: Trial) -> Vec<Vec<f64>> {
        let mut evidence = vec![vec![0.0; self.resonances.len()]; SLICES];
        let reach = REACH * self.half_width * trial.stretch;
        for row in &self.probes {
            let (time, length) = ((row.setting.start + row.setting.time) / 2.0, row.setting.time - row.setting.start);
            let place = (time - trial.middle + reach) / (2.0 * reach) * SLICES as f64;
            let Some(slice) = evidence.get_mut(place as usize).filter(|_| place >= 0.0) else { continue };
            let rabi_squared = self.rabi(trial, time).powi(2);
            for (sum, resonance) in slice.iter_mut().zip(&self.resonances) {
                let rate_squared = rabi_squared + (row.setting.detuning - resonance).powi(2);
                // Further out the line is far below the baseline, and most of the work would be there.
                if rabi_squared > 0.3 * self.baseline * rate_squared {
                    let flipped = rabi_squared / rate_squared * (rate_squared.sqrt() * length / 2.0).sin().powi(2);
                    *sum += self.ln_odds(row, self.baseline + (TRUST - self.baseline) * flipped);
                }
            }
        }
        evidence
    }

    /// Viterbi's algorithm, with a Gaussian penalty on each change.
    fn path(&self, trial: Trial) -> Path {
        let count = self.resonances.len();
        let widest = (LARGEST_CHANGE * self.usual_change) as usize;
        let mut best = vec![0.0; count];
        let mut came_from: Vec<Vec<usize>> = Vec::new();
        for slice in self.evidence(trial) {
            let arrival = |to: usize| {
                let value = |from: usize| best[from] - 0.5 * (from.abs_diff(to) as f64 / self.usual_change).powi(2);
                let sources =
                    (to.saturating_sub(widest)..count.min(to + widest + 1)).map(|from| (from, value(from) + slice[to]));
                sources.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default()
            };
            let (sources, values): (Vec<usize>, Vec<f64>) = (0..count).map(arrival).unzip();
            came_from.push(sources);
            best = values;
        }
        let mut at = (0..count).max_by(|&a, &b| best[a].total_cmp(&best[b])).unwrap_or_default();
        let mut path = Path { resonances: vec![0.0; SLICES], ln_odds: best[at] };
        for (resonance, sources) in path.resonances.iter_mut().zip(&came_from).rev() {
            *resonance = self.resonances[at];
            at = sources[at];
        }
        path
    }

    fn expectation(&self, trial: Trial, path: &Path, pulse: f64) -> Expectation {
        let (times, slices) = (self.nominal.times.clone(), self.slice_times(trial));
        // The path is rough, and a prior that followed it closely would put that roughness into the fit.
        let smoothed = |time: f64| {
            let weight = |slice: &f64| {
                (-((time.clamp(slices[0], slices[SLICES - 1]) - slice) / (slices[1] - slices[0]) / 1.5).powi(2)).exp()
            };
            slices.iter().map(|slice| weight(slice) * interpolate(&slices, &path.resonances, *slice)).sum::<f64>()
                / slices.iter().map(weight).sum::<f64>()
        };
        let (lowest, highest) = extent(path.resonances.iter().copied());
        Expectation {
            rabi: times.iter().map(|&time| self.rabi(trial, time)).collect(),
            resonance: times.iter().map(|&time| smoothed(time)).collect(),
            rabi_doubt: FIRST_RABI_DOUBT,
            resonance_doubt: vec![(PATH_DOUBT / pulse).hypot((highest - lowest) / 2.0); times.len()],
            faults: None,
            times,
        }
    }
}
