//! Each pulse's line with no nuisance, and the readout levels that all pulses share.

use super::joint::MOST_HALVINGS;
use super::lineshape::{Levels, Line, Pulse, PulseRow, expected, pearson, population};
use crate::budget::Budget;
use crate::goodness::{Datum, MISFIT_SIGMAS};
use crate::prior::Prior;
use crate::series::extent;
use nalgebra::{Matrix2, Vector2};
use rayon::prelude::*;
use std::f64::consts::TAU;

/// An alternative line is dismissed if it fits worse by this log-likelihood, which is three error bars.
const DISMISSED: f64 = 4.5;
/// The price of each whole turn in a pulse. In a narrow scan, an area near 2π looks like a weak pulse.
const EXTRA_TURN: f64 = 10.0;
/// That price is due from this share of a turn before the whole one.
const NEARLY_A_TURN: f64 = 0.25;
/// The lines are searched for with guessed levels, and then once more with fitted ones.
const SEARCHES: usize = 2;
/// The levels of counts to start from.
const FIRST_LEVELS: Levels = Levels::new(0.95, 0.05);
/// An analogue level is believed to within this many times the distance between the two.
const LEVEL_ROOM: f64 = 3.0;
/// A point of the coarse grid comes close to the best if its misfit is within this factor of it.
const CLOSE_ON_THE_GRID: f64 = 1.5;
/// The levels are refined until a step gains less than this, or for this many steps.
const TOLERANCE: f64 = 1e-5;
const MOST_STEPS: usize = 40;

/// The lines and the levels.
pub(super) struct Plain {
    pub found: Vec<Found>,
    pub levels: Levels,
}

impl Plain {
    pub fn fit(pulses: &[Pulse], readout: &Readout, budget: &Budget) -> Self {
        let mut plain = Self { found: Vec::new(), levels: readout.first_guess(pulses) };
        for _ in 0..SEARCHES {
            plain.found = pulses.par_iter().map(|pulse| search(pulse, &plain.levels, budget)).collect();
            plain.refine_the_levels(pulses, readout, budget);
            if !plain.is_worth_more_work(pulses, budget) {
                break;
            }
        }
        plain
    }

    fn is_worth_more_work(&self, pulses: &[Pulse], budget: &Budget) -> bool {
        !budget.is_spent() || pearson(pulses, &self.expected(pulses)).excess(MISFIT_SIGMAS) == 0.0
    }

    fn refine_the_levels(&mut self, pulses: &[Pulse], readout: &Readout, budget: &Budget) {
        let follow = |levels: &Levels, found: &[Found]| {
            let polished = pulses.par_iter().zip(found).map(|(pulse, found)| pulse.polish(found.line, levels, budget));
            let (lines, costs): (Vec<Line>, Vec<f64>) = polished.unzip();
            (lines, costs.iter().sum::<f64>() + 0.5 * readout.prior(levels).1.dot(&(Levels::x() - levels)))
        };
        let mut cost = follow(&self.levels, &self.found).1;
        for _ in 0..if readout.given.is_some() { 0 } else { MOST_STEPS } {
            let (information, score) = readout.reduced(pulses, &self.found, &self.levels);
            let Some(joint) = information.try_inverse().map(|inverse| inverse * score) else { break };
            // With one level at its bound, the other does better alone.
            let steps = [joint, score.component_div(&information.diagonal())];
            let halved = (0..MOST_HALVINGS).flat_map(|halvings| steps.map(|step| step * 0.5f64.powi(halvings)));
            let mut trials = halved.take_while(|_| self.is_worth_more_work(pulses, budget));
            let better = |step: Levels| {
                let trial = readout.allow(self.levels + step);
                Some((trial, follow(&trial, &self.found))).filter(|(_, (_, trial_cost))| *trial_cost < cost - TOLERANCE)
            };
            let Some((trial, (lines, trial_cost))) = trials.find_map(better) else { break };
            self.found.iter_mut().zip(lines).for_each(|(found, line)| found.line = line);
            (self.levels, cost) = (trial, trial_cost);
        }
    }

    pub fn lines(&self) -> Vec<Line> {
        self.found.iter().map(|found| found.line).collect()
    }

    /// The expected value of each pulse's rows.
    pub fn expected(&self, pulses: &[Pulse]) -> Vec<Vec<f64>> {
        let of_pulse = |(pulse, Found { line, .. }): (&Pulse, &Found)| {
            pulse.rows.iter().map(|PulseRow { setting, .. }| expected(setting, line, &self.levels)).collect()
        };
        pulses.iter().zip(&self.found).map(of_pulse).collect()
    }

    /// Each line's covariance, with what the levels' errors add to it.
    pub fn covariances(&self, pulses: &[Pulse], readout: &Readout) -> Vec<Matrix2<f64>> {
        let about_levels = readout.reduced(pulses, &self.found, &self.levels).0;
        let level_covariance = about_levels.try_inverse().filter(|_| readout.given.is_none()).unwrap_or_default();
        let of_pulse = |(pulse, Found { line, .. }): (&Pulse, &Found)| {
            let information = pulse.normal(line, &self.levels).0;
            let own = information.fixed_view::<2, 2>(0, 0).try_inverse().unwrap_or_default();
            let through_levels = own * information.fixed_view::<2, 2>(0, 2);
            own + through_levels * level_covariance * through_levels.transpose()
        };
        pulses.iter().zip(&self.found).map(of_pulse).collect()
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Found {
    pub line: Line,
    /// What an alternative line that fits about as well adds to its errors.
    pub alternative: Vector2<f64>,
}

fn search(pulse: &Pulse, levels: &Levels, budget: &Budget) -> Found {
    iontwin_lab::checkpoint();
    let data: Vec<Datum> = pulse.rows.iter().map(|row| row.datum.with_measured_variance()).collect();
    let misfit = |populations: &[f64]| {
        let rows = data.iter().zip(populations);
        rows.map(|(datum, population)| datum.cost(levels.y + (levels.x - levels.y) * population)).sum()
    };
    let judged = |(line, cost): (Line, f64)| {
        (
            Line::new(line.x.abs(), line.y),
            cost + EXTRA_TURN * (line.x.abs() * pulse.duration / TAU + NEARLY_A_TURN).floor(),
        )
    };
    let minima: Vec<(Line, f64)> =
        pulse.grid_search(misfit).into_iter().map(|line| judged(pulse.polish(line, levels, budget))).collect();
    let Some(&(line, cost)) = minima.iter().min_by(|a, b| a.1.total_cmp(&b.1)) else { return Default::default() };
    let alternatives = minima.iter().filter(|alternative| alternative.1 < cost + DISMISSED);
    let doubts = alternatives.map(|(alternative, alternative_cost)| {
        (alternative - line).abs() / (1.0 + (alternative_cost - cost).exp()).sqrt()
    });
    Found { line, alternative: doubts.fold(Vector2::zeros(), |most, doubt| most.sup(&doubt)) }
}

/// The levels that all pulses share.
pub(super) struct Readout {
    pub is_analogue: bool,
    pub given: Option<[f64; 2]>,
}

impl Readout {
    /// The spread of the prior on each readout error.
    const PLAUSIBLE_ERROR: f64 = 0.2;
    /// The bounds on the two levels of counts, which keep them apart and their likelihood finite.
    const BRIGHT: (f64, f64) = (0.55, 1.0 - 1e-7);
    const DARK: (f64, f64) = (1e-7, 0.45);

    /// The priors of the two levels, of which a fit has given these.
    pub fn priors(&self, levels: &Levels) -> [Prior; 2] {
        if self.is_analogue {
            let (spread, bounds) = (LEVEL_ROOM * (levels.x - levels.y).abs(), (f64::NEG_INFINITY, f64::INFINITY));
            return [levels.x, levels.y].map(|mean| Prior { mean, spread, bounds });
        } else if self.given.is_some() {
            return [levels.x, levels.y].map(Prior::given);
        }
        [(1.0, Self::BRIGHT), (0.0, Self::DARK)].map(|(mean, bounds)| Prior {
            mean,
            spread: Self::PLAUSIBLE_ERROR,
            bounds,
        })
    }

    fn first_guess(&self, pulses: &[Pulse]) -> Levels {
        if !self.is_analogue {
            return self.given.map_or(FIRST_LEVELS, |[miss0, miss1]| Levels::new(1.0 - miss0, miss1));
        }
        let contrast = |pulse: &Pulse| {
            let (low, high) = extent(pulse.rows.iter().map(|row| row.datum.value));
            high - low
        };
        let clearest = pulses.iter().max_by(|a, b| contrast(a).total_cmp(&contrast(b))).unwrap_or(&pulses[0]);
        let fits: Vec<_> = clearest
            .grid_search(|populations| clearest.best_levels(populations).1)
            .iter()
            .map(|line| Vec::from_iter(clearest.rows.iter().map(|row| population(&row.setting, line))))
            .map(|populations| clearest.best_levels(&populations))
            .collect();
        let least = fits.iter().map(|fit| fit.1).fold(f64::INFINITY, f64::min);
        // The grid is coarse, so the smallest area that comes close is the one to polish.
        fits.iter().find(|fit| fit.1 <= CLOSE_ON_THE_GRID * least + 2.0 * DISMISSED).map_or(Levels::x(), |fit| fit.0)
    }

    fn prior(&self, levels: &Levels) -> (Matrix2<f64>, Vector2<f64>) {
        let precision = if self.is_analogue {
            (LEVEL_ROOM * (levels.x - levels.y)).powi(-2).min(1e200)
        } else {
            Self::PLAUSIBLE_ERROR.powi(-2)
        };
        (
            Matrix2::identity() * precision,
            if self.is_analogue { Vector2::zeros() } else { (Levels::x() - levels) * precision },
        )
    }

    /// The information and score about the levels, with every line free to follow.
    fn reduced(&self, pulses: &[Pulse], found: &[Found], levels: &Levels) -> (Matrix2<f64>, Vector2<f64>) {
        pulses.iter().zip(found).fold(self.prior(levels), |(information, score), (pulse, Found { line, .. })| {
            let (full, pull) = pulse.normal(line, levels);
            let through =
                full.fixed_view::<2, 2>(2, 0) * full.fixed_view::<2, 2>(0, 0).try_inverse().unwrap_or_default();
            (
                information + full.fixed_view::<2, 2>(2, 2) - through * full.fixed_view::<2, 2>(0, 2),
                score + pull.fixed_rows::<2>(2) - through * pull.xy(),
            )
        })
    }

    fn allow(&self, levels: Levels) -> Levels {
        let [bright, dark] = self.priors(&levels);
        Levels::new(bright.allow(levels.x), dark.allow(levels.y))
    }
}
