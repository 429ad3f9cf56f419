//! All pulses fitted together, with the nuisances that they share.
//!
//! Each line's two parameters meet only its own rows. So they are eliminated pulse by pulse (Schur's complement), which
//! leaves a small system for the shared ones: the nuisances, and then the two readout levels.

use super::lineshape::{Levels, Line, PROBE_PHASE, Pulse, PulseRow, pearson, population};
use crate::Nuisances;
use crate::budget::Budget;
use crate::goodness::MISFIT_SIGMAS;
use crate::nuisance::{Layout, Node, NuisancePrior, RABI_VARIANCE, RESONANCE_VARIANCE, Response, Scales, Spreads};
use crate::prior::{Prior, Room, bounded_step};
use crate::series::{extent, largest, mean};
use iontwin_lab::Setting;
use nalgebra::{DMatrix, DVector, Matrix2, Matrix2xX, Vector2};
use std::ops::Range;

/// How well the average over the kinds of shot is taken. Pulses are short, so that takes few.
const SPREAD_TOLERANCE: f64 = 1e-5;
/// The optimisation stops once a step gains less than this, in log-probability.
const TOLERANCE: f64 = 1e-3;
const MOST_STEPS: usize = 40;
/// In steps of the budget: a kind of shot takes its value and four more for two derivatives.
const NODE_COST: usize = 5;
/// A step that has been halved this often, and still does not help, points nowhere.
pub(super) const MOST_HALVINGS: i32 = 8;

/// The lines, and what they share.
#[derive(Clone)]
pub(super) struct Joint<'a> {
    pulses: &'a [Pulse],
    /// The moment of each row of the table.
    moments: &'a [f64],
    pub lines: Vec<Line>,
    layout: Layout,
    /// The nuisance parameters, and then the levels.
    shared: DVector<f64>,
    prior: NuisancePrior,
    level_priors: [Prior; 2],
    budget: Budget,
}

/// One line's part of the normal equations, already solved for that line.
struct Eliminated {
    /// The line's covariance if the shared parameters were known.
    own: Matrix2<f64>,
    /// How far the line follows each shared parameter.
    follows: Matrix2xX<f64>,
    /// Its step if they stay.
    step: Vector2<f64>,
}

/// The data's normal equations about the shared parameters, with every line free to follow.
struct Reduced {
    information: DMatrix<f64>,
    score: DVector<f64>,
    lines: Vec<Eliminated>,
}

impl<'a> Joint<'a> {
    /// Fits the nuisances, from a fit without them. `None` if the data show none.
    pub fn fit(
        pulses: &'a [Pulse],
        moments: &'a [f64],
        lines: Vec<Line>,
        levels: Levels,
        level_priors: [Prior; 2],
        budget: Budget,
    ) -> Option<Self> {
        let intensity: f64 = lines.iter().map(|line| line.x * line.x).sum();
        let layout =
            Layout::new(lines.iter().map(|line| line.x * line.x * line.y).sum::<f64>() / intensity.max(1e-300));
        let (low, high) = extent(pulses.iter().flat_map(|pulse| <[f64; 2]>::from(pulse.detunings())));
        let fourier_width = mean(pulses.iter().map(|pulse| pulse.duration.recip()));
        let linewidth = largest(lines.iter().map(|line| line.x)).max(fourier_width);
        let mut prior = NuisancePrior::new(&layout, Scales { linewidth, half_width: (high - low) / 2.0 }, moments);
        let mut values = prior.first_values(&layout);
        prior.set_spread(RABI_VARIANCE, true, &mut values);
        prior.set_spread(RESONANCE_VARIANCE, true, &mut values);
        values.extend(levels.iter());
        let mut joint = Self { pulses, moments, lines, layout, shared: values.into(), prior, level_priors, budget };
        for _ in 0..2 {
            joint = joint.optimise()?.revised()?;
            joint.prior.has_seen_any().then_some(())?;
        }
        joint.optimise()
    }

    pub fn levels(&self) -> Levels {
        self.shared.fixed_rows::<2>(self.layout.size()).into()
    }

    fn nuisance_values(&self) -> &[f64] {
        &self.shared.as_slice()[..self.layout.size()]
    }

    /// The chance of +1 in a row of `line`, and its derivatives.
    fn respond(
        &self,
        spreads: &Spreads,
        nodes: &mut Vec<Node>,
        row: usize,
        setting: &Setting,
        line: &Line,
    ) -> (f64, Response) {
        let laser = self.layout.conditions(self.nuisance_values(), self.moments[row], setting.detuning);
        let duration = setting.time - setting.start;
        let (rabi, step) = (line.x * laser.gain, PROBE_PHASE / duration);
        spreads.fill(nodes, rabi.abs() * duration, duration);
        self.budget.charge(NODE_COST * nodes.len());
        let (mut mean, mut response) = (0.0, Response::default());
        for node in nodes {
            let met = Line::new(rabi * node.factor, line.y - laser.offset - node.offset);
            let slope = |axis: usize| {
                let [up, down] = [step, -step].map(|step| population(setting, &(met + Line::ith(axis, step))));
                (up - down) / (2.0 * step)
            };
            let (value, by_factor, by_offset) = (population(setting, &met), rabi * slope(0), -slope(1));
            mean += node.chance * value;
            node.add_to(&mut response, value, by_factor, by_offset);
        }
        (mean, response)
    }

    /// The expected value of each pulse's rows.
    pub fn expected(&self, pulses: &[Pulse]) -> Vec<Vec<f64>> {
        let (spreads, levels) = (Spreads::new(self.nuisance_values(), SPREAD_TOLERANCE), self.levels());
        let mut nodes = Vec::new();
        let of_pulse = |(pulse, line): (&Pulse, &Line)| {
            let chances =
                pulse.rows.iter().map(|row| self.respond(&spreads, &mut nodes, row.index, &row.setting, line).0);
            chances.map(|chance| levels.y + (levels.x - levels.y) * chance).collect()
        };
        pulses.iter().zip(&self.lines).map(of_pulse).collect()
    }

    fn priors(&self) -> impl Iterator<Item = (usize, Prior)> {
        self.prior.priors.clone().into_iter().enumerate().chain((self.layout.size()..).zip(self.level_priors))
    }

    /// The prior's precision, and the shared parameters' distance from its mean.
    fn prior_terms(&self) -> (DMatrix<f64>, DVector<f64>) {
        let size = self.shared.len();
        let (mut precision, mut offsets) =
            (self.prior.precision(&self.layout).resize(size, size, 0.0), self.shared.clone());
        for (index, prior) in self.priors() {
            precision[(index, index)] = prior.precision();
            offsets[index] = if prior.is_free() { offsets[index] - prior.mean } else { 0.0 };
        }
        (precision, offsets)
    }

    /// Minus the log-posterior.
    fn cost(&self) -> f64 {
        let (precision, offsets) = self.prior_terms();
        let rows = self.pulses.iter().flat_map(|pulse| &pulse.rows).zip(self.expected(self.pulses).concat());
        rows.map(|(row, expected)| row.datum.cost(expected)).sum::<f64>() + 0.5 * offsets.dot(&(precision * &offsets))
    }

    fn reduced(&self) -> Reduced {
        iontwin_lab::checkpoint();
        let (size, levels) = (self.shared.len(), self.levels());
        let (spreads, contrast) = (Spreads::new(self.nuisance_values(), SPREAD_TOLERANCE), levels.x - levels.y);
        let mut reduced =
            Reduced { information: DMatrix::zeros(size, size), score: DVector::zeros(size), lines: Vec::new() };
        let mut nodes = Vec::new();
        for (pulse, line) in self.pulses.iter().zip(&self.lines) {
            let (mut information, mut score) = (Matrix2::identity() * pulse.vague_precision(), Vector2::zeros());
            let mut coupling = Matrix2xX::zeros(size);
            for PulseRow { index: row, setting, datum } in &pulse.rows {
                let (chance, response) = self.respond(&spreads, &mut nodes, *row, setting, line);
                let expected = levels.y + contrast * chance;
                let (weight, miss) = (datum.variance(expected).recip(), datum.value - expected);
                let by_rabi = if line.x == 0.0 { 0.0 } else { response.to_ln_gain / line.x };
                let by_line = Vector2::new(by_rabi, -response.to_offset) * contrast;
                let by_nuisance = self.layout.slopes(self.moments[*row], setting.detuning, &response);
                let by_shared = by_nuisance.into_iter().map(|(index, slope)| (index, contrast * slope));
                let by_shared = by_shared.chain([(size - 2, chance), (size - 1, 1.0 - chance)]);
                information += by_line * by_line.transpose() * weight;
                score += by_line * weight * miss;
                for (index, slope) in by_shared.clone() {
                    coupling.column_mut(index).axpy(weight * slope, &by_line, 1.0);
                    reduced.score[index] += weight * slope * miss;
                    by_shared
                        .clone()
                        .for_each(|(other, its)| reduced.information[(other, index)] += weight * slope * its);
                }
            }
            let own = information.try_inverse().unwrap_or_default();
            let follows = -own * &coupling;
            reduced.information += coupling.tr_mul(&follows);
            reduced.score += follows.tr_mul(&score);
            reduced.lines.push(Eliminated { own, follows, step: own * score });
        }
        reduced
    }

    /// Fisher scoring, with each step halved until it gains.
    fn optimise(mut self) -> Option<Self> {
        let mut cost = self.cost();
        for _ in 0..MOST_STEPS {
            if self.budget.is_spent() && pearson(self.pulses, &self.expected(self.pulses)).excess(MISFIT_SIGMAS) > 0.0 {
                break;
            }
            let (reduced, (precision, offsets)) = (self.reduced(), self.prior_terms());
            let free = self.priors().filter(|(_, prior)| prior.is_free());
            let rooms: Vec<Room> = free.map(|(index, prior)| Room::new(index, self.shared[index], &prior)).collect();
            let score = &reduced.score - &precision * offsets;
            let step = bounded_step(&(reduced.information + precision).cholesky()?, &score, &rooms);
            let trial = |halvings: i32| {
                let (mut trial, share) = (self.clone(), 0.5f64.powi(halvings));
                trial.shared += &step * share;
                self.priors().for_each(|(index, prior)| trial.shared[index] = prior.allow(trial.shared[index]));
                for (line, eliminated) in trial.lines.iter_mut().zip(&reduced.lines) {
                    // A pulse that shows no line must not be flung to an alias.
                    let (full, reach) =
                        (eliminated.step + &eliminated.follows * &step, self.pulses[0].duration.recip());
                    *line += full * share * (reach / full.norm().max(1e-300)).min(1.0);
                }
                Some((trial.cost(), trial)).filter(|(trial_cost, _)| *trial_cost < cost - TOLERANCE)
            };
            let Some(better) = (0..MOST_HALVINGS).find_map(trial) else { break };
            (cost, self) = better;
        }
        Some(self)
    }

    /// With each nuisance sized by its evidence.
    fn revised(mut self) -> Option<Self> {
        let (reduced, (precision, offsets)) = (self.reduced(), self.prior_terms());
        let scatter = pearson(self.pulses, &self.expected(self.pulses)).reduced().max(1.0);
        let prior_score = -(&precision * offsets);
        let about = |range: Range<usize>| {
            crate::prior::marginal(range, (&reduced.information, &reduced.score), (&precision, &prior_score))
        };
        let count = self.layout.size();
        self.prior.revise(&self.layout, &mut self.shared.as_mut_slice()[..count], scatter, about)?;
        Some(self)
    }

    pub fn errors(&self) -> Option<Errors> {
        let reduced = self.reduced();
        let factor = (&reduced.information + self.prior_terms().0).cholesky()?;
        let modes = factor.l().tr_solve_lower_triangular(&DMatrix::identity(self.shared.len(), self.shared.len()))?;
        let of_line = |line: &Eliminated| {
            let through = &line.follows * &modes;
            line.own + &through * through.transpose()
        };
        Some(Errors {
            covariances: reduced.lines.iter().map(of_line).collect(),
            shared_parameters: factor.inverse().component_mul(&reduced.information).sum(),
            modes,
        })
    }

    pub fn zero_error(&self) -> f64 {
        self.prior.zero_error(&self.layout, self.nuisance_values())
    }

    /// What the evidence shows, with the `errors` widened by this factor.
    pub fn nuisances(&self, errors: &Errors, widening: f64) -> Nuisances {
        self.prior.report(&self.layout, self.nuisance_values(), &(&errors.modes * widening))
    }
}

/// The uncertainty of a joint fit.
pub(super) struct Errors {
    /// Of each line.
    pub covariances: Vec<Matrix2<f64>>,
    /// The effective number of shared parameters.
    pub shared_parameters: f64,
    /// Independent 1σ deviations of those.
    modes: DMatrix<f64>,
}
