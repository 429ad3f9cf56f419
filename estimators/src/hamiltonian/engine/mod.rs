//! Runs the SIMD kernels over a scan, on threads, with a step fine enough for the model.
//!
//! Rows that share a track share one pass along it (`normal.rs`). If they share few, or if the model has nuisances,
//! each is followed on its own (`row_kernel.rs`).

mod steps;

pub(super) use steps::Stepping;

use super::block::{Block, EMPTY, Lanes};
use super::forward;
use super::lanes::{LARGEST_ANGLE, SMALL_ANGLE};
use super::model::Model;
use super::normal::{Accumulator, Normal};
use super::row_kernel::{Follower, Line, Pass};
use super::scan::Scan;
use super::schedule::{self, Step, Sweep, Turn};
use super::windows::{Bundle, Windows};
use crate::budget::Budget;
use crate::nuisance::Spreads;
use fearless_simd::{Level, Simd, dispatch};
use nalgebra::DMatrix;
use rayon::prelude::*;
use std::sync::atomic::{AtomicUsize, Ordering};
use steps::{CLASSES, Route, Tracks};

/// The blocks are cut into this many parts whatever the number of threads, so sums are always the same.
const PARTS: usize = 4;
/// In steps over all blocks.
const SHORTEST_SHARED_PASS: usize = 4000;
/// What it costs the budget to take a step with derivatives, to find the curves at one, and to lay one out.
const DERIVATIVES_COST: usize = 5;
const TURN_COST: usize = 2;
const PLANNING_COST: usize = 10;
/// Rows that are followed alone share their steps' curves, so this many of their steps cost one.
const ROW_STEPS_PER_STEP: usize = 3;

#[derive(Clone, Debug)]
pub(super) struct Engine<'a> {
    pub scan: &'a Scan,
    pub stepping: Stepping,
    level: Level,
    /// Whether its passes fail once the budget is spent.
    is_limited: bool,
}

impl<'a> Engine<'a> {
    pub fn new(scan: &'a Scan) -> Self {
        Self::stepping(scan, Stepping::for_a_search(Budget::unlimited()))
    }

    pub fn stepping(scan: &'a Scan, stepping: Stepping) -> Self {
        Self { scan, stepping, level: Level::new(), is_limited: false }
    }

    /// Makes its passes fail once the budget is spent. They must then be run one at a time.
    pub fn limited(self) -> Self {
        Self { is_limited: true, ..self }
    }

    /// `None` if the prepared steps do not suit `model`, or a limited engine has spent the budget.
    fn route(&self, model: &Model, horizon: f64) -> Option<&Route> {
        iontwin_lab::checkpoint();
        (!self.is_limited || !self.stepping.budget.is_spent()).then_some(())?;
        let plan = self.stepping.plan.as_deref().filter(|plan| plan.splines == model.splines)?;
        self.turn_less_than(LARGEST_ANGLE, &plan.longest, model, horizon).then_some(())?;
        (model.nuisances.is_none() || matches!(plan.route, Route::Rows(_))).then_some(&plan.route)
    }

    /// Runs `work` on each part of the bundles that have a row within `horizon`, at this `cost` for a step.
    fn each_share<T: Send>(
        &self,
        cost: usize,
        windows: &Windows,
        model: &Model,
        horizon: f64,
        work: impl Fn(&Pass, &[&Bundle]) -> T + Sync,
    ) -> Vec<T> {
        let followed = AtomicUsize::default();
        let pass = Pass {
            scan: self.scan,
            model,
            windows,
            sweeps: windows
                .grids
                .iter()
                .map(|grid| grid.iter().map(|step| Sweep::new(step, model)).collect())
                .collect(),
            ripple_shares: model.ripple().map_or(Vec::new(), |(ripple, _)| {
                let of_a_grid =
                    |grid: &Vec<Step>| grid.iter().map(|step| ripple.shares(step.end, step.length)).collect();
                windows.grids.iter().map(of_a_grid).collect()
            }),
            spreads: Spreads::new(model.nuisance_values(), self.stepping.spread_tolerance),
            horizon,
            followed: &followed,
            is_forgiving: self.stepping.is_forgiving,
        };
        // The rise moves each row's first edge, and so which steps are whole.
        let risen = (model.rise() != 0.0).then(|| windows.bundled(self.scan, model.rise(), |d| self.class_of(d)));
        let bundles = risen.as_ref().unwrap_or(&windows.bundles);
        let due: Vec<&Bundle> = bundles.iter().filter(|bundle| bundle.first_stop <= horizon).collect();
        // Neighbouring bundles are as long as each other, so dealing them out evens the parts.
        let share = |index: usize| work(&pass, &due.iter().copied().skip(index).step_by(PARTS).collect::<Vec<_>>());
        let shares = (0..PARTS).into_par_iter().map(share).collect();
        self.stepping.budget.charge(cost * followed.load(Ordering::Relaxed) / ROW_STEPS_PER_STEP);
        shares
    }

    /// Runs `work` on each part of the blocks, at this `cost` for a step.
    fn each_part<T: Send>(
        &self,
        cost: usize,
        plan: &Tracks,
        model: &Model,
        horizon: f64,
        work: impl Fn(&Part) -> T + Sync,
    ) -> Vec<T> {
        let turns: Vec<Vec<Turn>> = plan
            .schedules
            .par_iter()
            .with_min_len(2 * CLASSES)
            .map(|steps| schedule::turns(steps, model, horizon))
            .collect();
        let walk =
            |(block, &schedule): (&'a Block, &usize)| (block, &plan.schedules[schedule][..], &turns[schedule][..]);
        let walks: Vec<_> = self.scan.blocks.iter().zip(&plan.schedule_of).map(walk).collect();
        let part = |index: usize| work(&walks[index * walks.len() / PARTS..(index + 1) * walks.len() / PARTS]);
        let steps: usize = walks.iter().map(|walk| walk.2.len()).sum();
        self.stepping.budget.charge(cost * steps + TURN_COST * turns.iter().map(Vec::len).sum::<usize>());
        // Waking another thread costs more than a short pass.
        let is_short = steps < SHORTEST_SHARED_PASS;
        (0..PARTS).into_par_iter().with_min_len(if is_short { PARTS } else { 1 }).map(part).collect()
    }

    /// The normal equations of the rows up to `horizon`.
    pub fn normal(&self, model: &Model, horizon: f64) -> Option<Normal> {
        let is_binomial = self.scan.is_binomial;
        let parts = match self.route(model, horizon)? {
            Route::Rows(windows) => self.each_share(
                DERIVATIVES_COST,
                windows,
                model,
                horizon,
                |pass, bundles| dispatch!(self.level, simd => accumulate_rows(simd, pass, bundles)),
            ),
            Route::Tracks(tracks) => self.each_part(DERIVATIVES_COST, tracks, model, horizon, |part| {
                match (model.splines.len(), model.dephases) {
                    (2, false) => {
                        dispatch!(self.level, simd => accumulate::<_, 2, false>(simd, part, model, is_binomial))
                    }
                    (2, true) => {
                        dispatch!(self.level, simd => accumulate::<_, 2, true>(simd, part, model, is_binomial))
                    }
                    _ => dispatch!(self.level, simd => accumulate::<_, 3, true>(simd, part, model, is_binomial)),
                }
            }),
        };
        Some(Normal::total(&parts)).filter(|normal| normal.cost.is_finite())
    }

    /// Calls `visit` with the index and the expected value of each point up to `horizon`.
    pub fn predict(&self, model: &Model, horizon: f64, mut visit: impl FnMut(usize, f64)) -> Option<()> {
        let tracks = match self.route(model, horizon)? {
            Route::Tracks(tracks) => tracks,
            Route::Rows(windows) => {
                let parts = self.each_share(
                    1,
                    windows,
                    model,
                    horizon,
                    |pass, bundles| dispatch!(self.level, simd => propagate_rows(simd, pass, bundles)),
                );
                parts.into_iter().flatten().for_each(|(point, expected)| visit(point, expected));
                return Some(());
            }
        };
        let are_small = self.turn_less_than(SMALL_ANGLE, &tracks.taken, model, horizon);
        let parts = self.each_part(
            1,
            tracks,
            model,
            horizon,
            |part| dispatch!(self.level, simd => propagate(simd, part, model, are_small)),
        );
        for (block, outcomes) in self.scan.blocks.iter().zip(parts.iter().flatten()) {
            for (&point, &expected) in block.points.as_flattened().iter().zip(outcomes.as_flattened()) {
                if point != EMPTY {
                    visit(point as usize, expected);
                }
            }
        }
        Some(())
    }

    /// The expected value of every point.
    pub fn expected(&mut self, model: &Model) -> Option<Vec<f64>> {
        let mut expected = vec![0.0; self.scan.points.len()];
        self.prepare(model, f64::INFINITY)?;
        self.predict(model, f64::INFINITY, |point, value| expected[point] = value)?;
        Some(expected)
    }

    /// The expected value of every point, and its derivatives: a column for each point. The model must have nuisances.
    pub fn linearise(&mut self, model: &Model) -> Option<(Vec<f64>, DMatrix<f64>)> {
        self.prepare(model, f64::INFINITY)?;
        let Route::Rows(windows) = self.route(model, f64::INFINITY)? else { return None };
        let parts = self.each_share(
            DERIVATIVES_COST,
            windows,
            model,
            f64::INFINITY,
            |pass, bundles| dispatch!(self.level, simd => linearise_rows(simd, pass, bundles)),
        );
        let mut expected = vec![0.0; self.scan.points.len()];
        let mut jacobian = DMatrix::zeros(model.values.len(), expected.len());
        for line in parts.iter().flatten() {
            expected[line.point] = line.expected;
            jacobian.column_mut(line.point).copy_from_slice(&line.slopes);
        }
        Some((expected, jacobian))
    }
}

/// Some blocks, each with its steps and their turns.
type Part<'a> = [(&'a Block, &'a [Step], &'a [Turn])];

#[inline(always)]
fn accumulate<S: Simd, const TERMS: usize, const DEPHASES: bool>(
    simd: S,
    part: &Part,
    model: &Model,
    is_binomial: bool,
) -> Normal {
    let mut accumulator = Accumulator::<S, TERMS, DEPHASES>::new(simd, model, is_binomial);
    for (block, steps, turns) in part {
        accumulator.add_block(block, steps, turns);
    }
    accumulator.normal
}

#[inline(always)]
fn propagate<S: Simd>(simd: S, part: &Part, model: &Model, are_small: bool) -> Vec<Vec<Lanes>> {
    let ([miss0, miss1, _], mut blocks) = (model.extras(), Vec::new());
    for (block, steps, turns) in part {
        blocks.push(forward::predict(simd, block, steps, turns, are_small, [miss0, miss1]));
    }
    blocks
}

#[inline(always)]
fn accumulate_rows<S: Simd>(simd: S, pass: &Pass, bundles: &[&Bundle]) -> Normal {
    let (mut follower, mut normal) = (Follower::new(simd, pass), Normal::zeros(pass.model.values.len()));
    for bundle in bundles {
        follower.accumulate(bundle, &mut normal);
    }
    normal
}

#[inline(always)]
fn linearise_rows<S: Simd>(simd: S, pass: &Pass, bundles: &[&Bundle]) -> Vec<Line> {
    let (mut follower, mut lines) = (Follower::new(simd, pass), Vec::new());
    for bundle in bundles {
        follower.linearise(bundle, &mut lines);
    }
    lines
}

#[inline(always)]
fn propagate_rows<S: Simd>(simd: S, pass: &Pass, bundles: &[&Bundle]) -> Vec<(usize, f64)> {
    let (mut follower, mut outcomes) = (Follower::new(simd, pass), Vec::new());
    for bundle in bundles {
        follower.predict(bundle, &mut outcomes);
    }
    outcomes
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hamiltonian::spline::Spline;
    use crate::nuisance::{Layout, RISE, Ripple, RippleLine};
    use crate::series::largest;
    use iontwin_lab::{Measurements, Outcome, Setting};

    /// An awkward table: three switch-on times, holes, repeats and several preparations and bases.
    fn scan() -> Scan {
        scan_with(2)
    }

    /// The awkward table with this many preparations. A planned scan has only the first.
    fn scan_with(preps: usize) -> Scan {
        let axes = ["z+", "x+", "y-"].map(|name| Setting::axis(name).unwrap());
        let setting = |i: usize| {
            let start = [0.0, 1.3, 4.0][i / 7 % 3];
            Setting::new(start + (i % 11) as f64 * 0.6, (i % 5) as f64 - 1.5, 40)
                .starting_at(start)
                .between(axes[i / 50 % preps], axes[i % 3])
        };
        let settings: Vec<_> = (0..400).map(setting).collect();
        Scan::new(
            &Measurements::pair(&settings, (0..400).map(|i| Outcome::Count(f64::from(i * 7 % 41))).collect()).unwrap(),
        )
    }

    fn model(terms: usize, dephasing: f64) -> Model {
        let term = |term: usize| {
            let spline = Spline::new((0.0, 10.0), (2.0, 8.0), 3 + 2 * term);
            let weights = spline.centres().map(|t| (0.4 * t + term as f64).sin() + 0.3).collect();
            (spline, weights)
        };
        Model::new((0..terms).map(term).collect(), [0.02, 0.07, dephasing], dephasing > 0.0)
    }

    /// With both spreads, a slope and both drifts.
    fn rough(model: Model) -> Model {
        let values = [0.01, 1.3, 0.002, 0.05, 0.02, -0.03, 0.01, 0.05, -0.04];
        model.with_nuisances(Some(Layout { knots: [3, 2], ..Layout::new(0.3) }), &values)
    }

    /// With both spreads and drifts, a rise and two lines of ripple.
    fn planned(model: Model) -> Model {
        let line = |frequency: f64| RippleLine { frequency, amplitude: 0.5.into(), size: 0.5 };
        let ripple = Ripple::new(&[line(2.5), line(5.0)], 1.0, [2.0, 5.0, 8.0], [0.9, 1.0, 1.05]);
        let values = [0.01, 1.3, 0.002, 0.05, 0.17, 0.3, -0.4, 0.1, 0.05, 0.02, -0.03, 0.01, 0.05, -0.04];
        model.with_nuisances(Some(Layout { knots: [3, 2], reference: 0.3, planned: Some(ripple) }), &values)
    }

    #[test]
    fn rows_followed_alone_agree_with_their_tracks() {
        let (scan, plain) = (scan(), model(3, 0.05));
        let steady = plain.with_nuisances(Some(Layout { knots: [2, 2], ..Layout::new(0.0) }), &[0.0; 8]);
        let [along_tracks, alone] = [plain, steady].map(|model| {
            let mut engine = Engine::new(&scan);
            engine.reach(&model, 1e-6).unwrap();
            engine.expected(&model).unwrap()
        });
        assert!(largest(along_tracks.iter().zip(alone).map(|(a, b)| a - b)) < 1e-5);
    }

    fn levels() -> Vec<Level> {
        let mut levels = vec![Level::baseline(), Level::new()];
        #[cfg(target_arch = "x86_64")]
        levels.extend(
            [Level::new().as_sse4_2().map(Simd::level), Level::new().as_avx2().map(Simd::level)].into_iter().flatten(),
        );
        levels
    }

    #[test]
    fn the_normal_equations_match_finite_differences_at_every_simd_level() {
        for (level, model) in levels().into_iter().flat_map(|level| {
            let models = [model(2, 0.0), model(2, 0.1), model(3, 0.05), rough(model(2, 0.0)), rough(model(3, 0.05))];
            models.into_iter().chain([planned(model(2, 0.0))]).map(move |model| (level, model))
        }) {
            let scan = model.planned().map_or_else(scan, |_| scan_with(1));
            let mut engine = Engine { level, ..Engine::new(&scan) };
            // The derivative by the rise is that of the exact motion, which the steps must then follow closely.
            model.planned().map_or(Some(()), |_| engine.reach(&model, 1e-9)).unwrap();
            let expected = engine.expected(&model).unwrap();
            let free = model.values.len() - usize::from(!model.dephases);
            let mut jacobian = DMatrix::zeros(expected.len(), model.values.len());
            for (parameter, step) in (0..free).flat_map(|parameter| [(parameter, 1e-6), (parameter, -1e-6)]) {
                let mut moved = model.clone();
                moved.values[parameter] += step;
                engine
                    .predict(&moved, 99.0, |point, value| jacobian[(point, parameter)] += value / (2.0 * step))
                    .unwrap();
            }
            let mut direct = Normal::zeros(model.values.len());
            for ((point, &p), slopes) in scan.points.iter().zip(&expected).zip(jacobian.row_iter()) {
                direct.cost += point.datum.cost(p);
                direct.score += slopes.transpose() * (point.datum.value - p) / point.datum.variance(p);
                direct.information += slopes.transpose() * slopes / point.datum.variance(p);
            }
            if model.nuisances.is_some() {
                let (_, slopes) = engine.linearise(&model).unwrap();
                assert!((slopes.transpose() - &jacobian).columns(0, free).norm() < 1e-6 * jacobian.norm());
            }
            let normal = engine.normal(&model, 99.0).unwrap();
            assert!((normal.cost / direct.cost - 1.0).abs() < 1e-11);
            assert!((&normal.score - &direct.score).norm() < 1e-6 * direct.score.norm());
            assert!((&normal.information - &direct.information).norm() < 1e-6 * direct.information.norm());
        }
    }

    #[test]
    fn a_fast_ripple_leaves_the_carrier_its_bessel_function_for_the_time_after_the_rise() {
        let (rabi, index, rise) = (0.7, 0.9, 0.4);
        let settings: Vec<_> =
            (0..20).map(|i| Setting::new(1.1 + 0.5 * f64::from(i), 0.0, 1).starting_at(1.0)).collect();
        let scan = Scan::new(&Measurements::pair(&settings, vec![Outcome::Count(0.0); 20]).unwrap());
        let constant = |value: f64| (Spline::new(scan.span, scan.span, 2), vec![value; 5]);
        let line = RippleLine { frequency: 100.0, amplitude: index.into(), size: 10.0 };
        let ripple = Ripple::new(&[line], rabi, [0.0, 5.0, 10.0], [1.0; 3]);
        let layout = Layout { knots: [2, 2], reference: 0.0, planned: Some(ripple) };
        let mut values = vec![0.0; layout.size()];
        values[RISE..RISE + 3].copy_from_slice(&[rise, 0.6 * index, -0.8 * index]);
        let model =
            Model::new(vec![constant(rabi), constant(0.0)], [0.0; 3], false).with_nuisances(Some(layout), &values);
        let mut engine = Engine::new(&scan);
        engine.reach(&model, 1e-3).unwrap();
        for (point, population) in scan.points.iter().zip(engine.expected(&model).unwrap()) {
            // J₀(0.9) = 0.807524, and the sidebands move a population by up to β·Ω/ν.
            let area = 0.807_524 * rabi * (point.setting.time - 1.0 - rise).max(0.0);
            assert!((population - (area / 2.0).cos().powi(2)).abs() < 1e-2, "{}", point.setting.time);
        }
    }

    #[test]
    fn a_constant_drive_gives_rabis_formula() {
        let settings: Vec<_> =
            (0..60).map(|i| Setting::new(1.0 + f64::from(i / 6), f64::from(i % 6) - 2.5, 1).starting_at(0.5)).collect();
        let scan = Scan::new(&Measurements::pair(&settings, vec![Outcome::Count(0.0); 60]).unwrap());
        let constant = |value: f64| (Spline::new(scan.span, scan.span, 2), vec![value; 5]);
        let expected =
            Engine::new(&scan).expected(&Model::new(vec![constant(1.7), constant(0.4)], [0.0; 3], false)).unwrap();
        for (point, population) in scan.points.iter().zip(expected) {
            let rate = 1.7f64.hypot(point.setting.detuning - 0.4);
            assert!(
                (population - 1.0 + (1.7 / rate * (rate * (point.setting.time - 0.5) / 2.0).sin()).powi(2)).abs()
                    < 1e-9
            );
        }
    }
}
