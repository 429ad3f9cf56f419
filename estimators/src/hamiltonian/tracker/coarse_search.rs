//! Finds the ion in scattered probe pulses, by trying every place, size and width of the beam, and every rise of
//! the modulator.
//!
//! Each pulse is taken to see a constant Hamiltonian. For each beam, the resonance's likeliest path is found by
//! dynamic programming over slices of time. So no optimum is missed, however the velocity varies.

use super::expectation::{Expectation, FIRST_RABI_DOUBT};
use crate::nuisance::LONGEST_RISE;
use crate::series::{extent, interpolate, linspace, mean};
use iontwin_lab::Row;
use rayon::prelude::*;

/// The beam's peak and its width are tried at these multiples of the nominal ones.
const GAINS: [f64; 6] = [0.35, 0.55, 0.8, 1.05, 1.4, 1.9];
const STRETCHES: [f64; 3] = [0.65, 1.0, 1.5];
/// Its middle is tried in steps of this many half-widths, or at this many places if that is fewer.
const MIDDLE_STEP: f64 = 0.3;
const MOST_MIDDLES: usize = 120;
/// The rise is tried in steps of this share of a pulse, or at this many lengths if that is fewer.
const RISE_STEP: f64 = 0.35;
const MOST_RISES: usize = 7;
/// The resonance is tried in steps of this phase over a pulse, which is a tenth of the line's width.
const RESONANCE_STEP: f64 = 0.6;
const MOST_RESONANCES: usize = 300;
/// The slices of the beam, which reach this many half-widths either way.
const SLICES: usize = 11;
const REACH: f64 = 1.65;
/// From slice to slice the resonance changes by about the first of these shares of itself, and at least one step.
const USUAL_CHANGE: f64 = 0.05;
/// A line is taken to be this share as deep as it should be, so that a rough model is not ruled out by one row.
const TRUST: f64 = 0.85;
/// The chance of reading a loss with no drive is taken to be within these bounds.
const BASELINES: (f64, f64) = (0.01, 0.3);
/// The log-likelihood, over that of no ion, at which it is seen. Noise alone gives about 10 among so many tries.
const SEEN: f64 = 30.0;
/// Gauss's nodes lie this share of an interval either side of its middle.
const GAUSS_NODE: f64 = 0.288_675;
/// The path is doubted by this phase over a pulse.
const PATH_DOUBT: f64 = 1.0;

/// One guess at the beam.
#[derive(Clone, Copy)]
struct Trial {
    middle: f64,
    gain: f64,
    stretch: f64,
    rise: f64,
}

struct Search<'a> {
    nominal: &'a Expectation,
    /// The middle of the nominal beam, and its half-width.
    middle: f64,
    half_width: f64,
    probes: Vec<&'a Row>,
    baseline: f64,
    rises: Vec<f64>,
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
    let lengths = f64::MIN_POSITIVE..=1.05 * (pulse + LONGEST_RISE);
    let is_probe = |row: &&Row| lengths.contains(&(row.setting.time - row.setting.start));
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
        rises: linspace(0.0, LONGEST_RISE, (1 + (LONGEST_RISE / pulse / RISE_STEP) as usize).min(MOST_RISES)),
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

/// For each place j, the i with the largest `values`[i] − ½·((i − j)/`width`)².
///
/// That is the upper envelope of equal parabolas, which one sweep finds: Felzenszwalb and Huttenlocher, Theory of
/// Computing 8, 415 (2012).
fn best_sources(values: &[f64], width: f64) -> Vec<usize> {
    // Beyond this place, the parabola of `right` is above that of `left`.
    let crossing = |left: usize, right: usize| {
        (left + right) as f64 / 2.0 + width * width * (values[left] - values[right]) / (right - left) as f64
    };
    let mut envelope: Vec<usize> = Vec::new();
    for source in 0..values.len() {
        while matches!(envelope[..], [.., before, last] if crossing(last, source) <= crossing(before, last)) {
            envelope.pop();
        }
        envelope.push(source);
    }
    let mut rest = &envelope[..];
    let source_of = |place: usize| {
        while matches!(rest, [here, next, ..] if crossing(*here, *next) < place as f64) {
            rest = &rest[1..];
        }
        rest[0]
    };
    (0..values.len()).map(source_of).collect()
}

impl Search<'_> {
    fn trials(&self) -> Vec<Trial> {
        let (first, last) = extent(self.probes.iter().map(|row| row.setting.time));
        let middles =
            linspace(first, last, (((last - first) / self.half_width / MIDDLE_STEP) as usize).clamp(3, MOST_MIDDLES));
        let shapes = GAINS.into_iter().flat_map(|gain| STRETCHES.map(|stretch| (gain, stretch)));
        let beams = shapes.flat_map(|(gain, stretch)| middles.iter().map(move |&middle| (middle, gain, stretch)));
        let risen = |(middle, gain, stretch)| self.rises.iter().map(move |&rise| Trial { middle, gain, stretch, rise });
        beams.flat_map(risen).collect()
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
            let length = (row.setting.time - row.setting.start - trial.rise).max(0.0);
            let time = row.setting.time - length / 2.0;
            let place = (time - trial.middle + reach) / (2.0 * reach) * SLICES as f64;
            let Some(slice) = evidence.get_mut(place as usize).filter(|_| place >= 0.0) else { continue };
            // Gauss's two nodes give the mean over a probe that is not short beside the beam.
            let rabi_squared =
                mean([-GAUSS_NODE, GAUSS_NODE].map(|node| self.rabi(trial, time + node * length))).powi(2);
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
        let mut best = vec![0.0; count];
        let mut came_from: Vec<Vec<usize>> = Vec::new();
        for slice in self.evidence(trial) {
            let sources = best_sources(&best, self.usual_change);
            let arrival = |(to, &from): (usize, &usize)| {
                best[from] - 0.5 * (from.abs_diff(to) as f64 / self.usual_change).powi(2) + slice[to]
            };
            best = sources.iter().enumerate().map(arrival).collect();
            came_from.push(sources);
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
            rise: trial.rise,
            rise_doubt: self.rises.get(1).map_or(LONGEST_RISE, |step| step.min(RISE_STEP * 2.0 * pulse)),
            faults: None,
            times,
            ..*self.nominal
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_envelope_gives_the_sources_that_trying_all_of_them_gives() {
        let values: Vec<f64> = (0..80).map(|i| 9.0 * f64::from(i * i).sin()).collect();
        for width in [0.4, 3.0, 50.0] {
            let value = |from: usize, to: usize| values[from] - 0.5 * (from.abs_diff(to) as f64 / width).powi(2);
            let by_trying = |to: usize| (0..80).max_by(|&a, &b| value(a, to).total_cmp(&value(b, to))).unwrap();
            assert_eq!(best_sources(&values, width), (0..80).map(by_trying).collect::<Vec<_>>());
        }
    }
}
