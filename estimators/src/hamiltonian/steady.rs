//! Starts from a constant drive, for a scan that shows no clean onset.
//!
//! The horizon search needs to see the first loss of population. A scan that starts late, or has a gap, shows the
//! qubit some unknown number of cycles on, and a spline can bend to fit the wrong number. A constant drive cannot.

use super::APPROACHES;
use super::attempt::{Attempt, Problem};
use super::model::RABI;
use super::refine::Rival;
use super::scan::Scan;
use crate::IN_THE_BEAM;
use crate::rabi::steady_guesses;
use crate::series::{largest, quantile};
use iontwin_lab::Measurements;

/// A gap is this many of the usual steps between switch-off times.
const GAP_STEPS: f64 = 1.9;
/// The drive is tried as constant over these shares of the switch-off times, but over no fewer than this many.
const STEADY_SHARES: [f64; 3] = [1.0, 0.35, 0.12];
const FEWEST_TIMES: usize = 3;
/// Of two fits that both explain the data, one is dismissed by odds of this logarithm.
const DECISIVE: f64 = 6.0;

fn suits(scan: &Scan) -> bool {
    !(scan.sees_phase || scan.is_reversed || scan.is_scattered())
}

/// Whether `best` had to bridge a time that no row sees, with the drive on. There it may have lost count of the cycles.
fn bridges_a_gap(best: &Attempt) -> bool {
    let (model, times) = (best.fit.model(), &best.scan.times);
    let peak = largest(times.iter().map(|&time| model.curve(RABI, time)));
    let edges = [&[best.scan.span.0], &times[..]].concat();
    let usual = quantile(times.array_windows().map(|[a, b]| b - a), 0.5);
    edges.array_windows().any(|&[from, to]| {
        let is_driven = [from, to].iter().any(|&time| model.curve(RABI, time).abs() > IN_THE_BEAM * peak);
        to - from > GAP_STEPS * usual && is_driven
    })
}

/// The unsuspected rows that end by `horizon`.
fn rows_until(problem: &Problem, horizon: f64) -> Measurements {
    let points = problem.unsuspected.points.iter().filter(|point| point.setting.time <= horizon);
    problem.measurements.select(&points.map(|point| point.row as usize).collect::<Vec<_>>())
}

/// The log-evidence of `attempt` over that of `other`, if they are of the same rows.
fn odds(attempt: &Attempt, other: &Attempt) -> Option<f64> {
    (attempt.spoiled == other.spoiled).then_some(attempt.fit.ln_evidence()? - other.fit.ln_evidence()?)
}

/// The better of the two. If both explain the data and the odds are not decisive, the other stays as its rival.
fn likelier<'a>(first: Attempt<'a>, second: Attempt<'a>) -> Attempt<'a> {
    let are_alike = first.assessment.is_ok() == second.assessment.is_ok();
    let odds = odds(&second, &first).filter(|_| are_alike);
    let second_wins = odds.map_or(second.assessment.chi2_reduced < first.assessment.chi2_reduced, |odds| odds > 0.0);
    let (mut winner, loser) = if second_wins { (second, first) } else { (first, second) };
    if let Some(odds) = odds.map(f64::abs).filter(|&odds| odds < DECISIVE) {
        let model = loser.fit.model().on(winner.fit.model().splines.clone());
        winner.rivals.push(Rival::new(&model, winner.fit.model(), &winner.scan, -odds));
    }
    winner
}

/// `best`, or a better fit from a constant drive. That is tried if `best` does not explain the data, or cannot be trusted to.
pub(super) fn improve<'a>(
    problem: &Problem<'a>,
    mut best: Option<Attempt<'a>>,
    path: &mut Vec<String>,
) -> Option<Attempt<'a>> {
    let scan = problem.whole;
    let has_a_gap = best.as_ref().is_none_or(bridges_a_gap);
    let is_lost = best.as_ref().is_none_or(|best| best.is_gross);
    if !suits(scan) || !(has_a_gap || is_lost) {
        return best;
    }
    for share in STEADY_SHARES.into_iter().take(if has_a_gap { STEADY_SHARES.len() } else { 1 }) {
        let horizon = scan.times[((share * scan.times.len() as f64) as usize).max(FEWEST_TIMES) - 1];
        for guess in steady_guesses(&rows_until(problem, horizon)) {
            path.push(format!("started from a steady drive of {:.4} MHz", guess.rabi / std::f64::consts::TAU));
            best = match (best, problem.search_from(APPROACHES[0], guess, horizon, path)) {
                (Some(first), Some(second)) => Some(likelier(first, second)),
                (first, second) => first.or(second),
            };
        }
        if best.as_ref().is_some_and(|best| best.assessment.is_ok() && best.survey.is_steady) {
            break;
        }
    }
    best
}
