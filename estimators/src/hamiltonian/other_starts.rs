//! Other starts, where the horizon search may have lost count: a constant drive, other numbers of cycles in a gap, and
//! a drive that keeps its sign.
//!
//! The horizon search needs to see the first loss of population. A scan that starts late, or has a gap, shows the
//! qubit some unknown number of cycles on, and a spline can bend to fit the wrong number. A constant drive cannot.

use super::APPROACHES;
use super::attempt::{Attempt, Problem};
use super::model::{Model, RABI, RESONANCE};
use super::refine::{Alternative, DECISIVE};
use super::scan::Scan;
use crate::IN_THE_BEAM;
use crate::rabi::steady_guesses;
use crate::series::{extent, largest, linspace, mean, quantile};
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
/// With fewer shots in a row than this, and a p-value below this, other starts are tried although the fit may be `ok`.
const FEW_SHOTS: f64 = 30.0;
const SUSPECT: f64 = 0.2;
/// A lost search has followed a slower turn than the true one, so stronger beams are tried too.
const BEAM_STRENGTHS: [f64; 4] = [1.0, 1.4, 1.9, 2.5];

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

/// `best`, or a likelier fit from a search with other steps and knots.
fn search_otherwise<'a>(problem: &Problem<'a>, best: Attempt<'a>, path: &mut Vec<String>) -> Attempt<'a> {
    APPROACHES[1..].iter().filter_map(|approach| problem.search(*approach, 2, false, path)).fold(best, likelier)
}

/// Adds this `area` to Ω within a gap, as a sin², which has the mean ½.
fn add_area(model: &mut Model, [from, to]: [f64; 2], area: f64) {
    let bump =
        |time: f64| 2.0 * area / (to - from) * (PI * ((time - from) / (to - from)).clamp(0.0, 1.0)).sin().powi(2);
    model.reshape(RABI, |time, value| value + bump(time));
}

/// The curves of `best` made straight across a gap, with Ω's area there kept up to whole cycles.
///
/// A fit with a wrong number of cycles wiggles to make up for it, and adding a cycle to that leaves the wiggles.
fn bridged(best: &Attempt, gap @ [from, to]: [f64; 2]) -> Model {
    /// The curves are averaged over this share of the gap beyond each edge.
    const BESIDE: f64 = 0.3;
    const POINTS: usize = 50;
    let (wiggly, mut model) = (best.fit.model(), best.fit.model().clone());
    let mean_of = |model: &Model, term: usize, first: f64, last: f64| {
        let within = |time: f64| time.clamp(best.scan.span.0, best.scan.span.1);
        mean(linspace(first, last, POINTS).into_iter().map(|time| model.curve(term, within(time))))
    };
    for term in [RABI, RESONANCE] {
        let after = mean_of(wiggly, term, to, to + BESIDE * (to - from));
        // Before the first row nothing is known, and a beam rises from zero.
        let before = match from > best.scan.span.0 {
            true => mean_of(wiggly, term, from - BESIDE * (to - from), from),
            false if term == RABI => 0.0,
            false => after,
        };
        let line = |time: f64| before + (after - before) * (time - from) / (to - from);
        model.reshape(term, |time, value| if (from..to).contains(&time) { line(time) } else { value });
    }
    let lacking = (mean_of(wiggly, RABI, from, to) - mean_of(&model, RABI, from, to)) * (to - from);
    add_area(&mut model, gap, lacking - TAU * (lacking / TAU).round());
    model
}

/// `best`, or a likelier fit that bridges one of its gaps otherwise: straight, or with a cycle more or less.
fn recount<'a>(problem: &Problem<'a>, mut best: Attempt<'a>, path: &mut Vec<String>) -> Attempt<'a> {
    for gap in driven_gaps(&best).into_iter().take(MOST_GAPS) {
        for area in [TAU, -TAU, 0.0] {
            let mut model = if area == 0.0 { bridged(&best, gap) } else { best.fit.model().clone() };
            add_area(&mut model, gap, area);
            path.push("tried another number of cycles within a gap".into());
            best = problem.refit(&best, model, path).into_iter().fold(best, likelier);
        }
    }
    best
}

/// Whether the Ω of `best` changes its sign.
///
/// Each time the qubit passes a pole, a drive that turns it back fits the resonant rows as well as one that turns it on.
/// With few shots or a fading drive, the search may take the wrong turn.
fn turns_back(best: &Attempt) -> bool {
    let (lowest, highest) = extent(best.scan.times.iter().map(|&time| best.fit.model().curve(RABI, time)));
    (-lowest).min(highest) >= TURNED_BACK * (-lowest).max(highest)
}

/// `best`, or a likelier fit from a Gaussian drive with the same first three moments as its |Ω|, at these `strengths`.
fn try_a_beam<'a>(problem: &Problem<'a>, best: Attempt<'a>, strengths: &[f64], path: &mut Vec<String>) -> Attempt<'a> {
    let (found, times) = (best.fit.model().clone(), best.scan.times.clone());
    let drive: Vec<f64> = times.iter().map(|&time| found.curve(RABI, time).abs()).collect();
    let weighted = |of: &dyn Fn(f64) -> f64| {
        times.iter().zip(&drive).map(|(&time, rabi)| rabi * of(time)).sum::<f64>() / drive.iter().sum::<f64>()
    };
    let middle = weighted(&|time| time);
    let (width, peak) = (weighted(&|time| (time - middle).powi(2)).sqrt(), largest(drive.iter().copied()));
    strengths.iter().fold(best, |best, strength| {
        let mut model = best.fit.model().clone();
        model.reshape(RABI, |time, _| strength * peak * (-0.5 * ((time - middle) / width).powi(2)).exp());
        model.reshape(RESONANCE, |time, _| found.curve(RESONANCE, time.clamp(middle - width, middle + width)));
        path.push("tried a drive that keeps its sign".into());
        problem.refit(&best, model, path).into_iter().fold(best, likelier)
    })
}

/// Whether the shots are so few that a lost search leaves only a slight misfit, and `best` has one.
fn may_be_lost_in_the_noise(best: &Attempt) -> bool {
    let shots =
        mean(best.scan.points.iter().map(|point| if point.datum.is_binomial { point.datum.weight } else { f64::MAX }));
    shots < FEW_SHOTS && best.assessment.p_value < SUSPECT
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

/// The better of the two. If both explain the data and the odds are not decisive, the other stays as its alternative.
fn likelier<'a>(first: Attempt<'a>, second: Attempt<'a>) -> Attempt<'a> {
    let are_alike = first.assessment.is_ok() == second.assessment.is_ok();
    let odds = odds(&second, &first).filter(|_| are_alike);
    let second_wins = odds.map_or(second.assessment.chi2_reduced < first.assessment.chi2_reduced, |odds| odds > 0.0);
    let (mut winner, loser) = if second_wins { (second, first) } else { (first, second) };
    if let Some(odds) = odds.map(f64::abs).filter(|&odds| odds < DECISIVE) {
        let model = loser.fit.model().on(winner.fit.model().splines.clone());
        winner.alternatives.push(Alternative::new(&model, winner.fit.model(), &winner.scan, -odds));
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
    if !suits(scan) {
        return best;
    }
    let mut has_a_gap = best.as_ref().map(|best| !driven_gaps(best).is_empty());
    let is_lost = best.as_ref().is_none_or(|best| best.is_gross);
    for (index, share) in STEADY_SHARES.into_iter().enumerate() {
        if has_a_gap == Some(false) && (index > 0 || !is_lost) {
            break;
        }
        let horizon = scan.times[((share * scan.times.len() as f64) as usize).max(FEWEST_TIMES) - 1];
        for guess in steady_guesses(&rows_until(problem, horizon)) {
            path.push(format!("started from a steady drive of {:.4} MHz", guess.rabi / TAU));
            best = match (best, problem.search_from(APPROACHES[0], guess, horizon, path)) {
                (Some(first), Some(second)) => Some(likelier(first, second)),
                (first, second) => first.or(second),
            };
        }
        has_a_gap = has_a_gap.or_else(|| best.as_ref().map(|best| !driven_gaps(best).is_empty()));
        if best.as_ref().is_some_and(|best| best.assessment.is_ok() && best.initial.is_steady) {
            break;
        }
    }
    let (mut best, has_a_gap) = best.zip(has_a_gap)?;
    let is_doubtful = may_be_lost_in_the_noise(&best);
    if has_a_gap || is_doubtful || (best.assessment.is_ok() && turns_back(&best)) {
        best = recount(problem, search_otherwise(problem, best, path), path);
    }
    if may_be_lost_in_the_noise(&best) {
        best = try_a_beam(problem, best, &BEAM_STRENGTHS, path);
    } else if (has_a_gap || best.assessment.is_ok()) && turns_back(&best) {
        best = try_a_beam(problem, best, &BEAM_STRENGTHS[..1], path);
    }
    Some(best)
}
