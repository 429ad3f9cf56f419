//! Awkward but honest shut-off scans: late starts, steps, gaps, short scans, edge resonances and few shots.
//!
//! `cargo test --test everyday -- --ignored --nocapture` fits 10 000 of them. `SCANS=FIRST..END,…` chooses others.

use crate::{Dice, grid};
use iontwin_estimators::series::{largest, linspace, mean};
use iontwin_estimators::{HamiltonianFit, Shape, fit_hamiltonian};
use iontwin_lab::{Measurements, Setting};
use nalgebra::{DMatrix, DVector, Rotation3, Vector3};
use rayon::prelude::*;
use std::collections::BTreeMap;
use std::f64::consts::TAU;

/// The integrator takes this many steps over the scan.
const STEPS: f64 = 600.0;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Drive {
    Constant,
    Linear,
    Beam,
    RabiStep,
    ResonanceStep,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Awkwardness {
    LateStart,
    Gap,
    Short,
    Edge,
    FewShots,
    /// Nothing but the drive itself.
    Plain,
}

/// Its parameters are Ω, the resonance, two changes of those, when they happen as a share of the scan, a beam's width
/// and two readout errors.
struct Scan {
    drive: Drive,
    awkwardness: Awkwardness,
    truth: [f64; 8],
    times: Vec<f64>,
    detunings: Vec<f64>,
    data: Measurements,
}

impl Scan {
    fn new(seed: u64) -> Self {
        use {Awkwardness::*, Drive::*};
        let mut dice = Dice::new("awkward", seed);
        let drive = dice.pick(&[Constant, Constant, Linear, Beam, RabiStep, ResonanceStep]);
        let awkwardness = dice.pick(&[LateStart, LateStart, Gap, Short, Edge, FewShots, Plain]);
        let rabi = TAU * dice.log_between(0.003, 30.0);
        let cycles = if awkwardness == Short { dice.between(0.5, 1.0) } else { dice.between(1.5, 5.0) };
        let end = cycles * TAU / rabi * if drive == Beam { 1.8 } else { 1.0 };
        let mut times = linspace(0.0, end, dice.between(31.0, 61.0) as usize);
        let (from, length) = (dice.between(0.2, 0.5) * end, dice.between(0.1, 0.35) * end);
        match awkwardness {
            LateStart => times = linspace(length, end, times.len()),
            Gap => times.retain(|time| !(from..from + length).contains(time)),
            _ => {}
        }
        let half_width = rabi * dice.between(1.5, 3.5);
        let detunings = linspace(-half_width, half_width, dice.between(15.0, 32.0) as usize);
        let place = if awkwardness == Edge { dice.between(0.7, 1.0) } else { dice.between(0.0, 0.4) };
        let resonance = half_width * place * dice.pick(&[-1.0, 1.0]);
        let mut change = || rabi * dice.log_between(0.02, 0.5) * dice.pick(&[-1.0, 1.0]);
        let (first, second) = (change(), change());
        let (when, width) = (dice.between(0.4, 0.6), dice.between(0.18, 0.3));
        let truth = [rabi, resonance, first, second, when, width, dice.between(0.0, 0.03), dice.between(0.0, 0.05)];
        let shots = if awkwardness == FewShots { dice.log_between(3.0, 20.0) } else { dice.log_between(50.0, 500.0) };
        let settings = grid(&times, &detunings, shots as u32);
        let mut scan = Self { drive, awkwardness, truth, times, detunings, data: Measurements::default() };
        let chances = scan.chances(&truth);
        let place = |setting: &Setting| {
            scan.detunings.partition_point(|&d| d < setting.detuning) * scan.times.len()
                + scan.times.partition_point(|&t| t < setting.time)
        };
        scan.data = dice.counts(&settings, |setting| chances[place(setting)]);
        scan
    }

    fn end(&self) -> f64 {
        self.times[self.times.len() - 1]
    }

    /// Ω and the resonance.
    fn curves(&self, &[rabi, resonance, first, second, when, width, ..]: &[f64; 8], time: f64) -> [f64; 2] {
        let along = time / self.end() - if self.drive == Drive::Linear { 0.5 } else { when };
        // A step takes one of the integrator's, so that the chances change smoothly with its time.
        let after = (along * STEPS + 0.5).clamp(0.0, 1.0);
        match self.drive {
            Drive::Constant => [rabi, resonance],
            Drive::Linear => [rabi + first * along, resonance + second * along],
            Drive::Beam => [
                rabi * (-(along / width).powi(2)).exp(),
                resonance + second * along + first * (9.0 * along).sin() / 3.0,
            ],
            Drive::RabiStep => [rabi + first * after, resonance],
            Drive::ResonanceStep => [rabi, resonance + second * after],
        }
    }

    /// Each row's chance of +1, by small rotations of the Bloch vector.
    fn chances(&self, parameters: &[f64; 8]) -> Vec<f64> {
        let mut chances = Vec::new();
        for &detuning in &self.detunings {
            let (mut state, mut now) = (Vector3::z(), 0.0);
            for &time in &self.times {
                let steps = ((time - now) / self.end() * STEPS).ceil();
                for step in 0..steps as usize {
                    let length = (time - now) / steps;
                    let [rabi, resonance] = self.curves(parameters, now + (step as f64 + 0.5) * length);
                    state = Rotation3::new(Vector3::new(-rabi, 0.0, detuning - resonance) * length) * state;
                }
                now = time;
                chances.push(parameters[7] + (1.0 - parameters[6] - parameters[7]) * (1.0 + state.z) / 2.0);
            }
        }
        chances
    }

    /// Whether one step of least squares from the truth, in the true family of curves, fixes Ω to 5% and the resonance to
    /// a tenth of that Ω.
    fn is_solvable(&self) -> bool {
        let (rabi, expected) = (self.truth[0], self.chances(&self.truth));
        let scales = [rabi, rabi, rabi, rabi, 1.0, 1.0, 1.0, 1.0];
        let shots = f64::from(self.data.rows()[0].setting.shots);
        let error = |row: usize| ((expected[row] * (1.0 - expected[row]) + 0.25 / shots) / shots).sqrt();
        let column = |index: usize| {
            let mut moved = self.truth;
            moved[index] += 1e-5 * scales[index];
            DVector::from_iterator(
                expected.len(),
                self.chances(&moved)
                    .iter()
                    .enumerate()
                    .map(|(row, chance)| (chance - expected[row]) / 1e-5 / error(row)),
            )
        };
        let slopes = DMatrix::from_columns(&(0..8).map(column).collect::<Vec<_>>());
        let misses =
            DVector::from_fn(expected.len(), |row, _| (self.data.rows()[row].value() - expected[row]) / error(row));
        // The unit matrix only holds the parameters that this drive lacks.
        let covariance = (slopes.tr_mul(&slopes) + DMatrix::identity(8, 8)).try_inverse().unwrap();
        let step = &covariance * slopes.tr_mul(&misses);
        [0.05, 0.1]
            .iter()
            .enumerate()
            .all(|(index, &allowed)| step[index].abs().max(covariance[(index, index)].sqrt()) < allowed)
    }

    /// The largest error of an observable point, in error bars.
    fn worst_pull(&self, HamiltonianFit { curves, .. }: &HamiltonianFit) -> f64 {
        let pull = |i: usize| {
            let [rabi, resonance] = self.curves(&self.truth, curves.time_us[i]).map(|value| value / TAU);
            largest([
                (curves.rabi_mhz[i] - rabi) / curves.rabi_err_mhz[i],
                (curves.resonance_mhz[i] - resonance) / curves.resonance_err_mhz[i],
            ])
        };
        largest((0..curves.time_us.len()).filter(|&i| curves.observable[i]).map(pull))
    }

    /// The share of the switch-off times in the brighter half of the drive at which the curves are observable.
    fn observed_share(&self, HamiltonianFit { curves, .. }: &HamiltonianFit) -> f64 {
        let bright = self.times.iter().filter(|&&time| self.curves(&self.truth, time)[0] > self.truth[0] / 2.0);
        mean(bright.map(|time| {
            f64::from(
                curves.observable[curves.time_us.partition_point(|known| known < time).min(curves.time_us.len() - 1)],
            )
        }))
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Tally {
    fits: usize,
    solvable: usize,
    solved: usize,
    confidently_wrong: usize,
}

fn campaign(seeds: &[u64]) -> Tally {
    let judge = |seed: u64| {
        let scan = Scan::new(seed);
        let (fit, kind) =
            (fit_hamiltonian(&scan.data, &Default::default()), format!("{:?}, {:?}", scan.drive, scan.awkwardness));
        let (pull, share, is_solvable) = (scan.worst_pull(&fit), scan.observed_share(&fit), scan.is_solvable());
        let is_wrong = fit.assessment.is_ok() && pull > 6.0;
        let is_solved = is_solvable && fit.assessment.is_ok() && !is_wrong && share > 0.5;
        if is_wrong || is_solvable && !is_solved {
            let reason: String = fit.assessment.reason.chars().take(90).collect();
            println!("{seed}: {kind}: {pull:.1}σ, {share:.2} observable; {}: {reason}", fit.assessment.verdict);
        }
        (kind, [is_solvable, is_solved, is_wrong].map(usize::from))
    };
    let mut tallies = BTreeMap::<String, Tally>::new();
    // A fit runs on the pool's threads, and must not take up another scan while it waits.
    let halves = std::thread::scope(|scope| {
        let half = |parity: u64| {
            scope.spawn(move || {
                let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
                pool.install(|| seeds.iter().copied().filter(|seed| seed % 2 == parity).map(judge).collect::<Vec<_>>())
            })
        };
        [0, 1].map(half).map(|thread| thread.join().unwrap())
    });
    for (kind, [solvable, solved, wrong]) in halves.into_iter().flatten() {
        for kind in [kind, "all".into()] {
            let tally = tallies.entry(kind).or_default();
            tally.fits += 1;
            tally.solvable += solvable;
            tally.solved += solved;
            tally.confidently_wrong += wrong;
        }
    }
    tallies.iter().for_each(|(kind, tally)| println!("{kind}: {tally:?}"));
    tallies["all"]
}

#[test]
fn awkward_scans_are_solved_and_never_confidently_wrong() {
    let tally = campaign(&Vec::from_iter(0..120));
    assert!(
        tally.confidently_wrong == 0 && 100 * tally.solved >= 93 * tally.solvable && tally.solvable > 100,
        "{tally:?}"
    );
}

#[test]
fn a_search_that_loses_count_under_a_beam_or_in_the_noise_is_caught() {
    // Two late starts whose hidden part took a cycle too many, and two scans of four shots that followed a slower turn.
    assert_eq!(campaign(&[106_856, 108_795, 108_787, 109_101]).confidently_wrong, 0);
}

#[test]
#[ignore = "takes a quarter of an hour"]
fn at_most_one_of_ten_thousand_is_confidently_wrong() {
    let chosen = std::env::var("SCANS").unwrap_or("200000..210000".into());
    let range = |text: &str| {
        let (first, end) = text.split_once("..").unwrap();
        first.parse().unwrap()..end.parse::<u64>().unwrap()
    };
    let tally = campaign(&chosen.split(',').flat_map(range).collect::<Vec<_>>());
    assert!(tally.confidently_wrong <= 1 && 100 * tally.solved >= 95 * tally.solvable, "{tally:?}");
}

#[test]
fn nothing_is_observable_before_the_first_time_or_in_a_gap_and_simple_shapes_are_named() {
    let scans = (0..400).into_par_iter().map(Scan::new).collect::<Vec<_>>();
    let constant =
        |awkwardness| scans.iter().filter(move |scan| (scan.drive, scan.awkwardness) == (Drive::Constant, awkwardness));
    let mut are_constant = Vec::new();
    for scan in constant(Awkwardness::LateStart).take(4).chain(constant(Awkwardness::Gap).take(4)) {
        let fit = fit_hamiltonian(&scan.data, &Default::default());
        let step = scan.times[1] - scan.times[0];
        let is_far =
            |time: f64| time < scan.times[0] || scan.times.iter().all(|known| (known - time).abs() > 2.0 * step);
        assert!(
            fit.curves
                .time_us
                .iter()
                .zip(&fit.curves.observable)
                .all(|(&time, &observable)| !(observable && is_far(time)))
        );
        are_constant
            .push(f64::from(fit.rabi_shape == Some(Shape::Constant) && fit.resonance_shape == Some(Shape::Constant)));
    }
    assert!(mean(are_constant) > 0.7);
    let chirps = scans.iter().filter(|scan| (scan.drive, scan.awkwardness) == (Drive::Linear, Awkwardness::Plain));
    let strongest =
        chirps.max_by(|a, b| (a.truth[3] / a.truth[0]).abs().total_cmp(&(b.truth[3] / b.truth[0]).abs())).unwrap();
    assert_eq!(fit_hamiltonian(&strongest.data, &Default::default()).resonance_shape, Some(Shape::Linear));
}
