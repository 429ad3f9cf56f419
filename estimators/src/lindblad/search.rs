//! Finds the best generator with no starting guess: many rotations on the shortest times, then longer horizons.

use super::cone::Cone;
use super::problem::{Loss, Parameters, Problem, Quadratic, generator_of, parameters_of};
use crate::evidence::DECISIVE;
use iontwin_hardware_models::BlochGenerator;
use nalgebra::{Matrix3, Vector3};
use std::f64::consts::PI;

/// A descent ends once a step would gain under a quarter in log-likelihood, or after this many.
const DESCENT_TOLERANCE: f64 = 0.5;
const MOST_DESCENT_STEPS: usize = 30;
/// Its damping is divided by the first of these after a good step. After a bad one it is multiplied by the second.
const DAMPING_FACTORS: [f64; 2] = [5.0, 6.0];
const FIRST_DAMPING: f64 = 0.01;
/// Polishing ends within a twentieth of an error bar of the optimum, or after this many steps.
const POLISH_TOLERANCE: f64 = 1e-3;
const MOST_POLISH_STEPS: usize = 60;
/// A step that has been halved this often, and still does not help, points nowhere.
const MOST_HALVINGS: i32 = 20;
/// Preparation errors are tried from the first of these to the second, each this many times the last.
const PREP_ERRORS: (f64, f64) = (0.002, 0.4);
const PREP_ERROR_STEP: f64 = 1.15;
/// They are tried until one gains less log-likelihood than the first of these. The least within the second is taken.
const PREP_GAINS: [f64; 2] = [0.02, 0.5];
/// The first horizon has at least two rows for each parameter.
const FIRST_ROWS: f64 = 24.0;
/// The most speeds of rotation that are tried.
const MOST_SPEEDS: f64 = 40.0;
/// A guess decays by this share within the first horizon, and has this readout error: small, but off the cone's edge.
const GUESSED_DECAY: f64 = 0.2;
const GUESSED_READOUT: f64 = 0.02;
/// Two starts whose rotations differ by less than this angle at the first horizon are the same one.
const SAME_START: f64 = 0.3;

/// How widely to look.
#[derive(Clone, Copy, Debug)]
pub(super) struct Breadth {
    directions: usize,
    /// The step between trial rotations, as an angle at the first time.
    angle_step: f64,
    /// The fastest of them, in units of the Nyquist frequency.
    fastest: f64,
    /// How many are fitted on the first horizon.
    fitted: usize,
    /// How many of those are followed to the end.
    followed: usize,
}

impl Breadth {
    pub const QUICK: Self = Self { directions: 12, angle_step: 1.2, fastest: 1.0, fitted: 3, followed: 1 };
    pub const THOROUGH: Self = Self { directions: 40, angle_step: 0.7, fastest: 3.0, fitted: 40, followed: 12 };
}

#[derive(Clone, Copy)]
pub(super) struct Found {
    pub x: Parameters,
    pub cost: f64,
}

/// A fit in which the opposite state is sometimes prepared.
pub(super) struct Impure {
    pub prep_error: f64,
    pub problem: Problem,
    pub found: Found,
}

/// Levenberg-Marquardt on the rows up to `horizon`, with no constraint: (F + λ·diag F)·δ = score.
fn descend(problem: &Problem, mut x: Parameters, horizon: f64) -> (Parameters, Quadratic) {
    let (mut here, mut damping) = (problem.quadratic(&x, horizon, Loss::Squares), 0.0);
    for _ in 0..MOST_DESCENT_STEPS {
        let mut damped = here.information;
        damped.set_diagonal(&(damped.diagonal() * (1.0 + damping)));
        let Some(step) = damped
            .cholesky()
            .map(|factor| factor.solve(&here.score))
            .filter(|step| step.dot(&here.score) > DESCENT_TOLERANCE)
        else {
            break;
        };
        let there = problem.quadratic(&(x + step), horizon, Loss::Squares);
        if there.cost < here.cost {
            (x, here, damping) = (x + step, there, damping / DAMPING_FACTORS[0]);
        } else {
            damping = (damping * DAMPING_FACTORS[1]).max(FIRST_DAMPING);
        }
    }
    (x, here)
}

/// Minimises `loss` over physical generators, from the physical `x`.
pub(super) fn polish(problem: &Problem, mut x: Parameters, loss: Loss) -> Found {
    let (cone, mut here) = (Cone::new(problem), problem.quadratic(&x, f64::INFINITY, loss));
    for _ in 0..MOST_POLISH_STEPS {
        let Some(step) = cone.minimise(&x, &here).map(|target| target - x) else { break };
        if step.dot(&(here.score - here.information * step * 0.5)) < POLISH_TOLERANCE {
            break;
        }
        // The cone is convex, so every point along the step is physical.
        let trials = (0..MOST_HALVINGS)
            .map(|halvings| x + step * 0.5f64.powi(halvings))
            .map(|trial| (trial, problem.quadratic(&trial, f64::INFINITY, loss)));
        let Some(better) = trials.into_iter().find(|trial| trial.1.cost < here.cost) else { break };
        (x, here) = better;
    }
    Found { x, cost: here.cost }
}

/// The least preparation error that lets the generator be physical, with the problem and the fit under it.
///
/// Preparation error mostly passes for readout error. But under optical pumping it makes the steady state look purer
/// than pure, and the constraint would turn that into a poor fit. `None` if the data do not call for any.
pub(super) fn with_prep_error(problem: &Problem, found: Found) -> Option<Impure> {
    /// In log-likelihood: nearly three error bars.
    const WORTHWHILE: f64 = 4.0;
    let here = problem.quadratic(&found.x, f64::INFINITY, Loss::Likelihood);
    let cost_of_the_constraint = 0.5 * here.score.dot(&here.information.cholesky()?.solve(&here.score));
    (cost_of_the_constraint > WORTHWHILE).then_some(())?;
    let mut ladder: Vec<Impure> = Vec::new();
    let mut best = found;
    let errors = (0..).map(|rung| PREP_ERRORS.0 * PREP_ERROR_STEP.powi(rung));
    for prep_error in errors.take_while(|error| *error < PREP_ERRORS.1 && !problem.budget.is_spent()) {
        let impure = problem.with_prep_error(prep_error);
        let refit = polish(&impure, best.x, Loss::Likelihood);
        if refit.cost > best.cost - PREP_GAINS[0] {
            break;
        }
        best = refit;
        ladder.push(Impure { prep_error, problem: impure, found: refit });
    }
    ladder
        .into_iter()
        .find(|rung| rung.found.cost < best.cost + PREP_GAINS[1])
        .filter(|_| best.cost < found.cost - WORTHWHILE)
}

/// Evenly spread unit vectors, on a Fibonacci spiral.
fn directions(count: usize) -> impl Iterator<Item = Vector3<f64>> {
    (0..count).map(move |index| {
        let (z, azimuth) = (1.0 - (2 * index + 1) as f64 / count as f64, index as f64 * PI * (3.0 - 5f64.sqrt()));
        Vector3::new((1.0 - z * z).sqrt() * azimuth.cos(), (1.0 - z * z).sqrt() * azimuth.sin(), z)
    })
}

fn speed(x: &Parameters) -> f64 {
    generator_of(x).hamiltonian().norm()
}

/// The slowest rotation among those that fit about best.
pub(super) fn plainest(found: impl IntoIterator<Item = Found>) -> Option<Found> {
    let found: Vec<Found> = found.into_iter().filter(|found| found.cost.is_finite()).collect();
    let least = found.iter().map(|found| found.cost).fold(f64::INFINITY, f64::min);
    found.into_iter().filter(|found| found.cost < least + DECISIVE).min_by(|a, b| speed(&a.x).total_cmp(&speed(&b.x)))
}

/// The most likely physical generator.
pub(super) fn search(problem: &Problem, breadth: Breadth) -> Option<Found> {
    match problem.sample() {
        Some(sample) => Some(polish(problem, search_all_rows(&sample, breadth)?.x, Loss::Likelihood)),
        None => search_all_rows(problem, breadth),
    }
}

fn search_all_rows(problem: &Problem, breadth: Breadth) -> Option<Found> {
    let (times, nyquist) = (&problem.times, PI / problem.sampling_step());
    // Scattered times give few rows each, so the first horizon also waits for enough rows.
    let enough = crate::series::quantile(
        problem.points.iter().map(|point| point.setting.time),
        (FIRST_ROWS / problem.points.len() as f64).min(1.0),
    );
    let first_horizon = times[1.min(times.len() - 1)].max(enough);
    let speed_step =
        (breadth.angle_step / (0.5 * first_horizon).max(times[0])).max(breadth.fastest * nyquist / MOST_SPEEDS);
    let speeds = (1..).map(|rung| f64::from(rung) * speed_step).take_while(|speed| *speed < breadth.fastest * nyquist);
    let rotations = speeds.flat_map(|speed| directions(breadth.directions).map(move |direction| direction * speed));
    // The rows' own detuning is as likely a centre as zero.
    let centre = -Vector3::z() * crate::series::mean(problem.points.iter().map(|point| point.setting.detuning));
    let guess = |rotation: Vector3<f64>| {
        let matrix = (centre + rotation).cross_matrix() - Matrix3::identity() * (GUESSED_DECAY / first_horizon);
        let x = parameters_of(
            &BlochGenerator { matrix, offset: Vector3::zeros() },
            problem.given_readout.unwrap_or([GUESSED_READOUT; 2]),
        );
        Found { x, cost: problem.quadratic(&x, first_horizon, Loss::Squares).cost }
    };
    let mut guesses: Vec<Found> = rotations.map(guess).collect();
    guesses.sort_by(|a, b| a.cost.total_cmp(&b.cost));
    guesses.insert(0, guess(Vector3::zeros()));

    let mut starts: Vec<Found> = guesses
        .iter()
        .take(breadth.fitted)
        .map(|guess| descend(problem, guess.x, first_horizon))
        .map(|(x, here)| Found { x, cost: here.cost })
        .collect();
    let (cone, mut ends) = (Cone::new(problem), Vec::new());
    while let Some(Found { mut x, .. }) = plainest(starts.iter().copied()).filter(|_| ends.len() < breadth.followed) {
        let from = generator_of(&x).hamiltonian();
        starts.retain(|other| (generator_of(&other.x).hamiltonian() - from).norm() > SAME_START / first_horizon);
        let mut horizon = first_horizon;
        let last = loop {
            horizon = (2.0 * horizon)
                .max(times.get(times.partition_point(|&time| time <= horizon)).copied().unwrap_or(horizon));
            let here;
            (x, here) = descend(problem, x, horizon);
            if horizon >= times[times.len() - 1] {
                break here;
            }
        };
        ends.push(cone.minimise(&x, &last).map(|physical| polish(problem, physical, Loss::Likelihood)));
        if problem.budget.is_spent() {
            break;
        }
    }
    plainest(ends.into_iter().flatten())
}
