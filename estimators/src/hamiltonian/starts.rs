//! The heuristics of the search. Each proposes starts for one way in which a fit can be lost.

use super::attempt::{Attempt, Frame, Start};
use super::gaps;
use super::horizon::Approach;
use super::initial::InitialEstimates;
use super::model::{Model, RABI, RABI_Y, RESONANCE};
use super::posterior::{Posterior, priors_of};
use super::prior::Smoothness;
use super::problem::Problem;
use super::refine::{mean_resonance, peak_rabi};
use super::search_constants::*;
use super::spline::Spline;
use super::tracker::{self, Tracker};
use crate::nuisance::Layout;
use crate::rabi::steady_guesses;
use crate::series::{largest, mean};
use std::f64::consts::{PI, TAU};

pub(super) struct Heuristic {
    /// What a fit's `path` says of it.
    pub name: &'static str,
    /// Its starts, given the leading fit so far.
    pub propose: for<'a> fn(&'a Problem, Option<&Attempt<'a>>) -> Vec<Start<'a>>,
    /// Whether it is tried again on a new leader. Otherwise it is tried once.
    pub is_for_each_leader: bool,
}

const fn once(
    name: &'static str,
    propose: for<'a> fn(&'a Problem, Option<&Attempt<'a>>) -> Vec<Start<'a>>,
) -> Heuristic {
    Heuristic { name, propose, is_for_each_leader: false }
}

const ONSET: Heuristic = once("started from the onset", onset);
const STEADY: Heuristic = once("started from a steady drive", steady_drive);

/// First come the usual starts, then the alternatives to a fit that may have lost count, and last the remedies for a misfit.
/// The nuisances come after the alternatives, since they can hide the slight misfit of a fit that is lost.
pub(super) const ALL: [Heuristic; 14] = [
    once("worked up from short windows to long ones", given_tracker),
    once("started from the onset, with a σy term", onset_with_a_y_term),
    ONSET,
    once("worked up from the shortest windows, with no nominal beam", unaided_tracker),
    STEADY,
    once("started from a drive that is steady at first", steady_at_first),
    once("looked for alternatives with other knots and strides", alternative_approaches),
    Heuristic { is_for_each_leader: true, ..once("tried other numbers of cycles within a gap", other_cycle_counts) },
    once("tried a Gaussian beam", gaussian_beam),
    Heuristic { is_for_each_leader: true, ..once("tried other phases across a gap in the drive", other_phases) },
    once("started from the onset, with dephasing", onset_with_dephasing),
    Heuristic { is_for_each_leader: true, ..once("added the nuisances of a working lab", nuisances) },
    once("started again from the onset, with other knots and strides", other_approaches),
    once("started from the onset, with nuisances", onset_with_nuisances),
];

/// Enough to see whether the plain model explains the rows.
pub(super) const PLAIN: [Heuristic; 2] = [ONSET, STEADY];

/// Whether a fresh start might do better than the `leader`. A tracker has followed the rows as no walk can, so its fit
/// stands unless it is gross.
fn is_wanting(problem: &Problem, leader: Option<&Attempt>) -> bool {
    leader.is_none_or(|leader| if problem.tracker.is_some() { leader.is_gross } else { !leader.assessment.is_ok() })
}

/// Whether the rows are a grid along z, where the count of Rabi cycles is all that a fit can get wrong.
fn is_a_plain_grid(problem: &Problem) -> bool {
    let scan = problem.whole;
    !(scan.sees_phase || scan.is_reversed || scan.is_scattered() || problem.options.y_term)
}

/// Whether the shots are so few that a lost fit leaves only a slight misfit, and a plain `leader` has one.
fn may_be_lost_in_the_noise(leader: &Attempt) -> bool {
    let data = leader.frame.scan.points.iter().map(|point| point.datum);
    let shots = mean(data.map(|datum| if datum.is_binomial { datum.weight } else { f64::INFINITY }));
    leader.fit.model().nuisances.is_none() && shots < FEW_SHOTS && leader.assessment.p_value < SUSPECT_P_VALUE
}

fn has_a_gap(leader: &Attempt) -> bool {
    !gaps::in_the_times(leader).is_empty()
}

/// Each time the qubit passes a pole, a drive that turns it back fits the resonant rows as well as one that turns it on.
fn may_have_taken_a_wrong_turn(leader: &Attempt) -> bool {
    leader.turns_back && (leader.assessment.is_ok() || has_a_gap(leader))
}

fn walks<'a>(problem: &Problem, approaches: &[Approach], terms: usize, has_nuisances: bool) -> Vec<Start<'a>> {
    let walk = |&approach| Some(Start::Walk { initial: problem.initial.clone()?, approach, terms, has_nuisances });
    approaches.iter().filter_map(walk).collect()
}

fn given_tracker<'a>(problem: &'a Problem, _: Option<&Attempt>) -> Vec<Start<'a>> {
    problem.tracker.and_then(|tracker| tracked(problem, tracker)).into_iter().collect()
}

/// Scattered windows show no onset, but a planner's table has probe pulses from which a tracker can work up.
fn unaided_tracker<'a>(problem: &'a Problem, leader: Option<&Attempt>) -> Vec<Start<'a>> {
    let suits = problem.whole.is_scattered() && !problem.whole.is_reversed && !problem.measurements.is_analogue();
    if !suits || problem.tracker.is_some() || !is_wanting(problem, leader) {
        return Vec::new();
    }
    Tracker::unaided(problem.measurements).and_then(|tracker| tracked(problem, &tracker)).into_iter().collect()
}

/// The curves and the spreads that a `tracker` ended with.
fn tracked<'a>(problem: &'a Problem, tracker: &Tracker) -> Option<Start<'a>> {
    let (scan, known) = (&*problem.unsuspected, tracker.model());
    let initial = InitialEstimates::of(tracker.expectation(), problem.whole);
    let spline = Spline::new(scan.span, initial.window, tracker::INTERVALS);
    let rabi = spline.approximate(|time| tracker.rabi_at(time));
    let resonance = spline.approximate(|time| tracker.resonance_at(time) - scan.centre);
    let model = Model::new(vec![(spline.clone(), rabi), (spline.clone(), resonance)], known.extras(), false);
    let (peak, centre, length) =
        (peak_rabi(&model), mean_resonance(&model, &initial), tracker.expectation().half_width());
    let smoothness = vec![
        Smoothness::light(&spline, 0.0, peak, length)?,
        Smoothness::light(&spline, centre, initial.linewidth(peak), length)?,
    ];
    let priors = priors_of(scan, problem.options.readout_error, FINAL_READOUT_FLOOR);
    let plain = Posterior { model, smoothness, priors, nuisances: None };
    let layout = Layout { planned: known.planned().copied(), ..Layout::new(centre) };
    let mut posterior = plain.with_layout(layout, scan, initial.scales(scan, peak));
    posterior.nuisances.as_mut()?.is_wary = true;
    let (first, count) = (posterior.model.weight_count(), layout.scalars());
    posterior.model.values.rows_mut(first, count).copy_from_slice(&known.nuisance_values()[..count]);
    let frame = Frame::new(problem, initial, vec![tracker::INTERVALS; 2]);
    Some(Start::Curves { posterior: Box::new(posterior), frame: Box::new(frame) })
}

/// A σy term is searched for where the bases can show it. The refinement drops it if the data do not call for it.
fn onset_with_a_y_term<'a>(problem: &'a Problem, leader: Option<&Attempt>) -> Vec<Start<'a>> {
    let is_due = problem.whole.measures_phase() && is_wanting(problem, leader);
    if is_due { walks(problem, &APPROACHES[..1], 3, false) } else { Vec::new() }
}

fn onset<'a>(problem: &'a Problem, leader: Option<&Attempt>) -> Vec<Start<'a>> {
    let is_due = !problem.options.y_term && is_wanting(problem, leader);
    if is_due { walks(problem, &APPROACHES[..1], 2, false) } else { Vec::new() }
}

/// The most terms that the bases can show.
fn most_terms(problem: &Problem) -> usize {
    if problem.whole.measures_phase() { 3 } else { 2 }
}

fn alternative_approaches<'a>(problem: &'a Problem, leader: Option<&Attempt>) -> Vec<Start<'a>> {
    let is_doubtful =
        |leader: &Attempt| has_a_gap(leader) || may_be_lost_in_the_noise(leader) || may_have_taken_a_wrong_turn(leader);
    // A steady drive that leads although it is gross means that the walk from the onset was lost.
    let is_lost = |leader: &Attempt| if leader.is_gross { leader.frame.initial.is_steady } else { is_doubtful(leader) };
    let is_due = is_a_plain_grid(problem) && leader.is_some_and(is_lost);
    if is_due { walks(problem, &APPROACHES[1..], 2, false) } else { Vec::new() }
}

fn other_approaches<'a>(problem: &'a Problem, leader: Option<&Attempt>) -> Vec<Start<'a>> {
    if is_wanting(problem, leader) { walks(problem, &APPROACHES[1..], most_terms(problem), false) } else { Vec::new() }
}

/// Strong dephasing fades the fringes, and a plain walk then mistakes that for a change of the drive.
fn onset_with_dephasing<'a>(problem: &'a Problem, leader: Option<&Attempt>) -> Vec<Start<'a>> {
    let is_due = leader.is_none_or(|leader| leader.is_gross && !leader.fit.model().dephases);
    let approach = Approach { dephases: true, ..APPROACHES[0] };
    if is_due { walks(problem, &[approach], most_terms(problem), false) } else { Vec::new() }
}

/// A wide spread damps the oscillations so much that no plain walk can follow them.
fn onset_with_nuisances<'a>(problem: &'a Problem, leader: Option<&Attempt>) -> Vec<Start<'a>> {
    if is_wanting(problem, leader) { walks(problem, &APPROACHES[..1], most_terms(problem), true) } else { Vec::new() }
}

/// A scan that starts late shows the qubit an unknown number of cycles on. A spline can bend to fit the wrong number,
/// and a constant drive cannot.
fn steady_drive<'a>(problem: &'a Problem, leader: Option<&Attempt>) -> Vec<Start<'a>> {
    let is_due = leader.is_none_or(|leader| leader.is_gross || has_a_gap(leader));
    if is_due { steady_over(problem, 1.0) } else { Vec::new() }
}

fn steady_at_first<'a>(problem: &'a Problem, leader: Option<&Attempt>) -> Vec<Start<'a>> {
    let is_steady = |leader: &Attempt| leader.assessment.is_ok() && leader.frame.initial.is_steady;
    let is_due = leader.is_none_or(|leader| has_a_gap(leader) && !is_steady(leader));
    STEADY_SHARES.into_iter().filter(|_| is_due).flat_map(|share| steady_over(problem, share)).collect()
}

/// Walks on from each constant drive that fits this first `share` of the switch-off times.
fn steady_over<'a>(problem: &Problem, share: f64) -> Vec<Start<'a>> {
    let Some(seen) = problem.initial.as_ref().filter(|_| is_a_plain_grid(problem)) else { return Vec::new() };
    let times = &problem.whole.times;
    let horizon = times[((share * times.len() as f64) as usize).max(FEWEST_STEADY_TIMES) - 1];
    let points = problem.unsuspected.points.iter().filter(|point| point.setting.time <= horizon);
    let rows = problem.measurements.select(&points.map(|point| point.row as usize).collect::<Vec<_>>());
    let walk = |guess| {
        let initial = InitialEstimates::steady(guess, horizon, problem.whole, seen.readout_error);
        Start::Walk { initial, approach: APPROACHES[0], terms: 2, has_nuisances: false }
    };
    steady_guesses(&rows, problem.budget.clone()).into_iter().map(walk).collect()
}

/// Bridges each gap in the times otherwise: with a cycle more or less, or straight.
fn other_cycle_counts<'a>(problem: &'a Problem, leader: Option<&Attempt<'a>>) -> Vec<Start<'a>> {
    let Some(leader) = leader.filter(|_| is_a_plain_grid(problem)) else { return Vec::new() };
    let bridges = |gap| {
        let [more, fewer] = [TAU, -TAU].map(|area| gaps::with_area(leader.fit.model().clone(), gap, area));
        [more, fewer, gaps::bridged(leader, gap)]
    };
    gaps::in_the_times(leader).into_iter().flat_map(bridges).map(|model| leader.changed(model)).collect()
}

/// Gaussian drives with the same first three moments as the leader's |Ω|.
fn gaussian_beam<'a>(problem: &'a Problem, leader: Option<&Attempt<'a>>) -> Vec<Start<'a>> {
    let is_due = |leader: &&Attempt| may_be_lost_in_the_noise(leader) || may_have_taken_a_wrong_turn(leader);
    let Some(leader) = leader.filter(|_| is_a_plain_grid(problem)).filter(is_due) else { return Vec::new() };
    let (found, times) = (leader.fit.model(), &leader.frame.scan.times);
    let drive: Vec<f64> = times.iter().map(|&time| found.curve(RABI, time).abs()).collect();
    let weighted = |of: &dyn Fn(f64) -> f64| {
        times.iter().zip(&drive).map(|(&time, rabi)| rabi * of(time)).sum::<f64>() / drive.iter().sum::<f64>()
    };
    let middle = weighted(&|time| time);
    let (width, peak) = (weighted(&|time| (time - middle).powi(2)).sqrt(), largest(drive.iter().copied()));
    let beam = |strength: f64| {
        let mut model = found.clone();
        model.reshape(RABI, |time, _| strength * peak * (-0.5 * ((time - middle) / width).powi(2)).exp());
        model.reshape(RESONANCE, |time, _| found.curve(RESONANCE, time.clamp(middle - width, middle + width)));
        leader.changed(model)
    };
    BEAM_STRENGTHS.map(beam).into()
}

/// Where the drive nearly vanishes between two humps, the phase gathered there is known only up to whole turns, or half
/// turns with a change of sign.
fn other_phases<'a>(_: &'a Problem, leader: Option<&Attempt<'a>>) -> Vec<Start<'a>> {
    let Some(leader) = leader.filter(|leader| !leader.is_gross && leader.fit.model().splines.len() <= RABI_Y) else {
        return Vec::new();
    };
    let jumps = |gap| [PI, -PI, TAU, -TAU].map(|phase| gaps::with_phase(leader.fit.model().clone(), gap, phase));
    gaps::in_the_drive(leader).into_iter().flat_map(jumps).map(|model| leader.changed(model)).collect()
}

/// Adds the nuisances to a plain fit that is poor, or whose residuals lean the way that one would move them.
fn nuisances<'a>(_: &'a Problem, leader: Option<&Attempt<'a>>) -> Vec<Start<'a>> {
    let Some(plain) = leader.filter(|leader| leader.fit.model().nuisances.is_none()) else { return Vec::new() };
    let (model, mut frame) = (plain.fit.model(), plain.frame.clone());
    let scales = frame.initial.scales(&frame.scan, peak_rabi(model));
    let reference = mean_resonance(model, &frame.initial);
    let is_hinted =
        || plain.diagnosis.hints_at_a_nuisance(&frame.engine(), &plain.fit, scales, reference) == Some(true);
    // A spread damps the oscillations as dephasing does, and may be the true cause.
    if plain.assessment.is_ok() && !model.dephases && !is_hinted() {
        return Vec::new();
    }
    frame.stepping.is_forgiving = true;
    let posterior = plain.fit.posterior.with_nuisances(&frame.scan, scales, reference);
    vec![Start::Curves { posterior: Box::new(posterior), frame: Box::new(frame) }]
}
