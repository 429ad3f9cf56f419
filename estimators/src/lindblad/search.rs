//! Finds the best generator with no starting guess: many rotations on the shortest times, then longer horizons.

use super::cone::Cone;
use super::problem::{Loss, Parameters, Problem, Quadratic, generator_of, parameters_of};
use iontwin_hardware_models::BlochGenerator;
use nalgebra::{Matrix3, Vector3};
use std::f64::consts::PI;

/// A faster rotation must fit this much better than a slower one to be preferred.
const DECISIVE: f64 = 6.0;

/// How widely to look.
#[derive(Clone, Copy, Debug)]
pub(super) struct Breadth {
    directions: usize,
    /// The step between trial rotations, as an angle at the first time.
    angle_step: f64,
    /// The fastest of them, in units of the Nyquist frequency.
    fastest: f64,
    /// How many are fitted on the first horizon, and how many of those are followed to the end.
    kept: (usize, usize),
}

impl Breadth {
    pub const QUICK: Self = Self { directions: 12, angle_step: 1.2, fastest: 1.0, kept: (3, 1) };
    pub const THOROUGH: Self = Self { directions: 40, angle_step: 0.7, fastest: 3.0, kept: (40, 12) };
}

/// Parameters, and their cost.
pub(super) type Found = (Parameters, f64);

/// Levenberg-Marquardt on the rows up to `horizon`, with no constraint.
fn descend(problem: &Problem, mut x: Parameters, horizon: f64) -> (Parameters, Quadratic) {
    let (mut here, mut damping) = (problem.quadratic(&x, horizon, Loss::Squares), 0.0);
    for _ in 0..30 {
        let mut damped = here.information;
        damped.set_diagonal(&(damped.diagonal() * (1.0 + damping)));
        let Some(step) =
            damped.cholesky().map(|factor| factor.solve(&here.score)).filter(|step| step.dot(&here.score) > 0.5)
        else {
            break;
        };
        let there = problem.quadratic(&(x + step), horizon, Loss::Squares);
        if there.cost < here.cost {
            (x, here, damping) = (x + step, there, damping / 5.0);
        } else {
            damping = (damping * 6.0).max(0.01);
        }
    }
    (x, here)
}

/// Minimises `loss` over physical generators, from the physical `x`.
pub(super) fn polish(problem: &Problem, mut x: Parameters, loss: Loss) -> Found {
    let (cone, mut here) = (Cone::new(problem), problem.quadratic(&x, f64::INFINITY, loss));
    for _ in 0..60 {
        let Some(step) = cone.minimise(&x, &here).map(|target| target - x) else { break };
        if step.dot(&(here.score - here.information * step * 0.5)) < 1e-3 {
            break;
        }
        // The cone is convex, so every point along the step is physical.
        let trials = (0..20)
            .map(|halvings| x + step * 0.5f64.powi(halvings))
            .map(|trial| (trial, problem.quadratic(&trial, f64::INFINITY, loss)));
        let Some(better) = trials.into_iter().find(|trial| trial.1.cost < here.cost) else { break };
        (x, here) = better;
    }
    (x, here.cost)
}

/// The least preparation error that lets the generator be physical, with the problem and the fit under it.
///
/// Preparation error mostly passes for readout error. But under optical pumping it makes the steady state look purer
/// than pure, and the constraint would turn that into a poor fit. `None` if the data do not call for any.
pub(super) fn with_prep_error(problem: &Problem, found: Found) -> Option<(f64, Problem, Found)> {
    const WORTHWHILE: f64 = 4.0;
    let here = problem.quadratic(&found.0, f64::INFINITY, Loss::Likelihood);
    let cost_of_the_constraint = 0.5 * here.score.dot(&here.information.cholesky()?.solve(&here.score));
    (cost_of_the_constraint > WORTHWHILE).then_some(())?;
    let mut ladder: Vec<(f64, Problem, Found)> = Vec::new();
    let least = |ladder: &[(f64, Problem, Found)]| ladder.iter().map(|rung| rung.2.1).fold(found.1, f64::min);
    for error in (0..40).map(|rung| 0.002 * 1.15f64.powi(rung)).take_while(|error| *error < 0.4) {
        let mut impure = problem.clone();
        impure
            .points
            .iter_mut()
            .for_each(|point| point.setting.prep = point.setting.prep.map(|part| part * (1.0 - 2.0 * error)));
        let refit = polish(&impure, ladder.last().map_or(found.0, |rung| rung.2.0), Loss::Likelihood);
        if refit.1 > least(&ladder) - 0.02 {
            break;
        }
        ladder.push((error, impure, refit));
    }
    let least = least(&ladder);
    ladder.into_iter().find(|rung| rung.2.1 < least + 0.5).filter(|_| least < found.1 - WORTHWHILE)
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
    let found: Vec<Found> = found.into_iter().filter(|found| found.1.is_finite()).collect();
    let least = found.iter().map(|found| found.1).fold(f64::INFINITY, f64::min);
    found.into_iter().filter(|found| found.1 < least + DECISIVE).min_by(|a, b| speed(&a.0).total_cmp(&speed(&b.0)))
}

/// The most likely physical generator.
pub(super) fn search(problem: &Problem, breadth: Breadth) -> Option<Found> {
    let (times, nyquist) = (&problem.times, PI / problem.sampling_step());
    // Scattered times give few rows each, so the first horizon also waits for enough rows.
    let enough = crate::series::quantile(
        problem.points.iter().map(|point| point.setting.time),
        (24.0 / problem.points.len() as f64).min(1.0),
    );
    let first_horizon = times[1.min(times.len() - 1)].max(enough);
    let speed_step = (breadth.angle_step / (0.5 * first_horizon).max(times[0])).max(breadth.fastest * nyquist / 40.0);
    let speeds = (1..).map(|rung| f64::from(rung) * speed_step).take_while(|speed| *speed < breadth.fastest * nyquist);
    let rotations = speeds.flat_map(|speed| directions(breadth.directions).map(move |direction| direction * speed));
    // The rows' own detuning is as likely a centre as zero.
    let centre = -Vector3::z() * crate::series::mean(problem.points.iter().map(|point| point.setting.detuning));
    let guess = |rotation: Vector3<f64>| {
        let matrix = (centre + rotation).cross_matrix() - Matrix3::identity() * (0.2 / first_horizon);
        let x = parameters_of(
            &BlochGenerator { matrix, offset: Vector3::zeros() },
            problem.given_readout.unwrap_or([0.02; 2]),
        );
        (x, problem.quadratic(&x, first_horizon, Loss::Squares).cost)
    };
    let mut guesses: Vec<Found> = rotations.map(guess).collect();
    guesses.sort_by(|a, b| a.1.total_cmp(&b.1));
    guesses.insert(0, guess(Vector3::zeros()));

    let mut starts: Vec<Found> = guesses
        .iter()
        .take(breadth.kept.0)
        .map(|guess| descend(problem, guess.0, first_horizon))
        .map(|(x, here)| (x, here.cost))
        .collect();
    let (cone, mut ends) = (Cone::new(problem), Vec::new());
    while let Some((mut x, _)) = plainest(starts.iter().copied()).filter(|_| ends.len() < breadth.kept.1) {
        let from = generator_of(&x).hamiltonian();
        starts.retain(|other| (generator_of(&other.0).hamiltonian() - from).norm() > 0.3 / first_horizon);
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
    }
    plainest(ends.into_iter().flatten())
}
