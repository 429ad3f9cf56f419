//! The one search. Heuristics propose starts, each start is fitted roughly, the promising ones are finished, and the
//! evidence alone ranks those.
//!
//! A heuristic (`starts.rs`) looks at the leading fit, and proposes nothing unless it sees its own kind of trouble.

use super::attempt::{Attempt, Candidate};
use super::model::{Model, RABI};
use super::problem::Problem;
use super::search_constants::{DECISIVE, WITHIN_REACH};
use super::starts::Heuristic;
use nalgebra::DVector;

/// The best fit that was found.
pub(super) struct Found<'a> {
    pub best: Attempt<'a>,
    pub alternatives: Vec<Alternative>,
}

/// Another peak of the posterior that the data cannot dismiss.
pub(super) struct Alternative {
    /// Its parameters, less the best fit's.
    pub difference: DVector<f64>,
    pub probability: f64,
}

/// Tries the `heuristics` in order, and notes in `path` what it did.
pub(super) fn search<'a>(problem: &'a Problem, heuristics: &[Heuristic], path: &mut Vec<String>) -> Option<Found<'a>> {
    // The leader is first.
    let mut attempts: Vec<Attempt> = Vec::new();
    let mut is_used = vec![false; heuristics.len()];
    loop {
        let leader = attempts.first();
        if leader.is_some_and(|leader| leader.assessment.is_ok()) {
            // `ok` is a promise, so its alternatives are always looked for.
            problem.budget.renew();
        } else if problem.budget.is_spent() {
            path.push("stopped, since the budget of work is spent".into());
            break;
        }
        let unused = heuristics.iter().enumerate().filter(|(index, _)| !is_used[*index]);
        let mut proposals = unused.map(|(index, heuristic)| (index, (heuristic.propose)(problem, leader)));
        let Some((index, starts)) = proposals.find(|(_, starts)| !starts.is_empty()) else { break };
        is_used[index] = true;
        path.push(heuristics[index].name.into());

        let standing_before = leader.map(Attempt::standing);
        let mut candidates: Vec<Candidate> =
            starts.into_iter().filter_map(|start| start.screen(problem, path)).collect();
        candidates.sort_by(|a, b| a.misfit.total_cmp(&b.misfit));
        for candidate in candidates {
            if attempts.first().is_none_or(|leader| is_worth_finishing(problem, &candidate, leader)) {
                attempts.extend(candidate.finish(problem, path));
                attempts.sort_by(|a, b| b.standing().total_cmp(&a.standing()));
            }
        }
        if standing_before.is_some_and(|before| attempts[0].standing() > before + DECISIVE) {
            for (is_used, heuristic) in is_used.iter_mut().zip(heuristics) {
                *is_used &= !heuristic.is_for_each_leader;
            }
        }
    }
    let mut attempts = attempts.into_iter();
    let best = attempts.next()?;
    let alternatives = attempts.filter_map(|other| Alternative::new(&other, &best)).collect();
    Some(Found { best, alternatives })
}

fn is_worth_finishing(problem: &Problem, candidate: &Candidate, leader: &Attempt) -> bool {
    let is_paid_for = !problem.budget.is_spent() || leader.assessment.is_ok() || !candidate.is_hopeless;
    is_paid_for && candidate.misfit < leader.misfit + WITHIN_REACH
}

impl Alternative {
    /// `None` if the evidence against the `other` fit is decisive, or if it alone needs a drive that changes its sign.
    fn new(other: &Attempt, best: &Attempt) -> Option<Self> {
        let ln_odds = other.standing() - best.standing();
        (ln_odds > -DECISIVE && (best.turns_back || !other.turns_back)).then_some(())?;
        let model = best.fit.model();
        let mut carried =
            other.fit.model().on(model.splines.clone()).with_nuisances(model.nuisances, model.nuisance_values());
        // Rows along z cannot tell Ω from −Ω, so the nearer of the two is taken.
        if overlap(&carried, model) < 0.0 && !best.frame.scan.sees_phase {
            carried.reshape(RABI, |_, value| -value);
        }
        Some(Self { difference: carried.values - &model.values, probability: 1.0 / (1.0 + (-ln_odds).exp()) })
    }
}

/// Positive if the two drives have the same sign where they are strong.
fn overlap(one: &Model, other: &Model) -> f64 {
    one.weights(RABI).iter().zip(other.weights(RABI)).map(|(a, b)| (a * b).powi(3)).sum()
}
