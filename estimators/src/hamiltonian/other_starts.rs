//! Other starts, where the horizon search may have lost count: a constant drive, other numbers of cycles in a gap, and
//! a drive that keeps its sign.
//!
//! The horizon search needs to see the first loss of population. A scan that starts late, or has a gap, shows the
//! qubit some unknown number of cycles on, and a spline can bend to fit the wrong number. A constant drive cannot.

use super::APPROACHES;
use super::attempt::{Attempt, Problem};
use super::model::{RABI, RESONANCE};
use super::refine::Rival;
use super::scan::Scan;
use crate::IN_THE_BEAM;
use crate::rabi::steady_guesses;
use crate::series::{extent, largest, quantile};
use iontwin_lab::Measurements;
use std::f64::consts::{PI, TAU};

/// A gap is this many of the usual steps between switch-off times.
const GAP_STEPS: f64 = 1.9;
/// Each takes two refits, so only the first few are recounted.
const MOST_GAPS: usize = 2;
/// Ω has turned back if it passes zero by this share of its peak. Noise in the wings of a good scan is less.
const TURNED_BACK: f64 = 0.05;
/// The drive is tried as constant over these shares of the switch-off times, but over no fewer than this many.
const STEADY_SHARES: [f64; 3] = [1.0, 0.35, 0.12];
const FEWEST_TIMES: usize = 3;
/// Of two fits that both explain the data, one is dismissed by odds of this logarithm.
const DECISIVE: f64 = 6.0;

fn suits(scan: &Scan) -> bool {
    !(scan.sees_phase || scan.is_reversed || scan.is_scattered())
}

/// The times that no row sees and that `best` had to bridge with the drive on. There it may have lost count of the cycles.
fn driven_gaps(best: &Attempt) -> Vec<[f64; 2]> {
    let (model, times) = (best.fit.model(), &best.scan.times);
    let peak = largest(times.iter().map(|&time| model.curve(RABI, time)));
    let edges = [&[best.scan.span.0], &times[..]].concat();
    let usual = quantile(times.array_windows().map(|[a, b]| b - a), 0.5);
    let is_driven = |ends: &[f64; 2]| ends.iter().any(|&time| model.curve(RABI, time).abs() > IN_THE_BEAM * peak);
    edges
        .array_windows()
        .filter(|[from, to]| to - from > GAP_STEPS * usual)
        .filter(|ends| is_driven(ends))
        .copied()
        .collect()
}

/// `best`, or a likelier fit with a cycle more or less in one of its gaps, or from a search that bridges them otherwise.
fn recount<'a>(problem: &Problem<'a>, mut best: Attempt<'a>, path: &mut Vec<String>) -> Attempt<'a> {
    for approach in &APPROACHES[1..] {
        best = problem.search(*approach, 2, false, path).into_iter().fold(best, likelier);
    }
    for [from, to] in driven_gaps(&best).into_iter().take(MOST_GAPS) {
        for area in [TAU, -TAU] {
            let mut model = best.fit.model().clone();
            // sin² has the mean ½.
            let bump = |time: f64| {
                2.0 * area / (to - from) * (PI * ((time - from) / (to - from)).clamp(0.0, 1.0)).sin().powi(2)
            };
            model.reshape(RABI, |time, value| value + bump(time));
            path.push("tried another number of cycles within a gap".into());
            let other = problem.refit(&best, model, path);
            best = other.into_iter().fold(best, likelier);
        }
    }
    best
}

/// `best`, or a likelier fit whose Ω keeps its sign.
///
/// Each time the qubit passes a pole, a drive that turns it back fits the resonant rows as well as one that turns it on.
/// With few shots or a fading drive, the search may take the wrong turn.
fn keep_turning<'a>(problem: &Problem<'a>, best: Attempt<'a>, path: &mut Vec<String>) -> Attempt<'a> {
    let (mut model, times) = (best.fit.model().clone(), &best.scan.times);
    let drive: Vec<f64> = times.iter().map(|&time| model.curve(RABI, time)).collect();
    let (lowest, highest) = extent(drive.iter().copied());
    if (-lowest).min(highest) < TURNED_BACK * (-lowest).max(highest) {
        return best;
    }
    // The Gaussian that has the same first three moments as |Ω|, and the resonance as it is in that Gaussian's core.
    let weighted = |of: &dyn Fn(f64) -> f64| {
        times.iter().zip(&drive).map(|(&time, rabi)| rabi.abs() * of(time)).sum::<f64>()
            / drive.iter().map(|rabi| rabi.abs()).sum::<f64>()
    };
    let middle = weighted(&|time| time);
    let (width, peak) = (weighted(&|time| (time - middle).powi(2)).sqrt(), largest(drive.iter().copied()));
    model.reshape(RABI, |time, _| peak * (-0.5 * ((time - middle) / width).powi(2)).exp());
    model.reshape(RESONANCE, |time, _| best.fit.model().curve(RESONANCE, time.clamp(middle - width, middle + width)));
    path.push("tried a drive that keeps its sign".into());
    let others = [problem.refit(&best, model, path), problem.search(APPROACHES[1], 2, false, path)];
    others.into_iter().flatten().fold(best, likelier)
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
    let has_a_gap = best.as_ref().is_none_or(|best| !driven_gaps(best).is_empty());
    let is_lost = best.as_ref().is_none_or(|best| best.is_gross);
    if !suits(scan) {
        return best;
    } else if !(has_a_gap || is_lost) {
        return best.map(|best| if best.assessment.is_ok() { keep_turning(problem, best, path) } else { best });
    }
    for share in STEADY_SHARES.into_iter().take(if has_a_gap { STEADY_SHARES.len() } else { 1 }) {
        let horizon = scan.times[((share * scan.times.len() as f64) as usize).max(FEWEST_TIMES) - 1];
        for guess in steady_guesses(&rows_until(problem, horizon)) {
            path.push(format!("started from a steady drive of {:.4} MHz", guess.rabi / TAU));
            best = match (best, problem.search_from(APPROACHES[0], guess, horizon, path)) {
                (Some(first), Some(second)) => Some(likelier(first, second)),
                (first, second) => first.or(second),
            };
        }
        if best.as_ref().is_some_and(|best| best.assessment.is_ok() && best.survey.is_steady) {
            break;
        }
    }
    best.map(|best| if has_a_gap { keep_turning(problem, recount(problem, best, path), path) } else { best })
}
