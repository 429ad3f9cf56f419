//! Runs the SIMD kernels over a scan's blocks, on threads, with a step fine enough for the model.

use super::forward;
use super::lanes::LARGEST_ANGLE;
use super::model::{Model, RABI, RABI_Y, RESONANCE};
use super::normal::{Accumulator, Normal};
use super::scan::{Block, EMPTY, Lanes, Scan};
use super::schedule::{self, Step, Turn};
use super::spline::Spline;
use crate::series::largest;
use fearless_simd::{Level, Simd, dispatch};
use rayon::prelude::*;
use std::sync::Arc;

/// The blocks are cut into this many parts whatever the number of threads, so sums are always the same.
const PARTS: usize = 4;
/// The most steps over all timelines, which bounds memory, and over all blocks, which bounds time.
const MOST_STEPS: (f64, f64) = (2e6, 5e7);
/// The steps that one engine may prepare in all: a floor, and a share for each row. A search that follows noise to
/// ever faster drives ends here. Real scans stay far below it.
const BUDGET: (usize, usize) = (2_000_000, 50_000);

/// In steps over all blocks.
const SHORTEST_SHARED_PASS: usize = 4000;
/// Blocks are classed by how far their detunings reach from the centre. The near ones turn slowly, and take longer steps.
const CLASSES: usize = 4;

#[derive(Debug)]
struct Plan {
    splines: Vec<Spline>,
    /// The longest step of each class.
    longest: [f64; CLASSES],
    /// The steps of each pair of a timeline and a class that occurs.
    schedules: Vec<Vec<Step>>,
    /// Each block's schedule.
    schedule_of: Vec<usize>,
}

/// How an engine steps. It suits any scan of the same settings.
#[derive(Clone, Debug)]
pub(super) struct Stepping {
    /// The angle that the fastest track may turn through in a step.
    angle: f64,
    plan: Option<Arc<Plan>>,
}

#[derive(Clone, Debug)]
pub(super) struct Engine<'a> {
    pub scan: &'a Scan,
    pub stepping: Stepping,
    level: Level,
    spent: usize,
}

impl<'a> Engine<'a> {
    pub fn new(scan: &'a Scan) -> Self {
        Self::stepping(scan, Stepping { angle: 2.5, plan: None })
    }

    pub fn stepping(scan: &'a Scan, stepping: Stepping) -> Self {
        Self { scan, stepping, level: Level::new(), spent: 0 }
    }

    /// For each class, a bound on the precession rate of its tracks up to `horizon`.
    fn fastest(&self, model: &Model, horizon: f64) -> [f64; CLASSES] {
        let peak = |term: usize| {
            if term < model.splines.len() { largest(model.weights_until(term, horizon).iter().copied()) } else { 0.0 }
        };
        let (drive, resonance) = (peak(RABI).hypot(peak(RABI_Y)), peak(RESONANCE));
        std::array::from_fn(|class| {
            drive.hypot(resonance + self.scan.half_width() * (class + 1) as f64 / CLASSES as f64)
        })
    }

    /// Chooses the steps for `model` and its neighbours, and says whether they changed. `None` if there would be too many.
    pub fn prepare(&mut self, model: &Model, horizon: f64) -> Option<bool> {
        let (scan, angle) = (self.scan, self.stepping.angle);
        if let Some(plan) = &self.stepping.plan {
            self.spent += plan.schedule_of.iter().map(|&schedule| plan.schedules[schedule].len()).sum::<usize>();
        }
        (self.spent < BUDGET.0 + BUDGET.1 * scan.points.len()).then_some(())?;
        let longest =
            self.fastest(model, horizon).map(|rate| angle * rate.recip().min((scan.span.1 - scan.span.0) / 20.0));
        let suits = |plan: &Arc<Plan>| {
            plan.splines == model.splines
                && plan.longest.iter().zip(longest).all(|(old, new)| (0.7..1.15).contains(&(old / new)))
        };
        if self.stepping.plan.as_ref().is_some_and(suits) {
            return Some(false);
        }
        let class = |block: &Block| {
            ((largest(block.detuning) / scan.half_width() * CLASSES as f64).ceil() as usize).clamp(1, CLASSES) - 1
        };
        let kinds: Vec<(usize, usize)> = scan.blocks.iter().map(|block| (block.timeline, class(block))).collect();
        let mut different = kinds.clone();
        different.sort_unstable();
        different.dedup();
        let count = |&(timeline, class): &(usize, usize)| {
            (scan.timelines[timeline][scan.timelines[timeline].len() - 1] - scan.timelines[timeline][0])
                / longest[class]
        };
        (different.iter().map(count).sum::<f64>() < MOST_STEPS.0
            && kinds.iter().map(count).sum::<f64>() < MOST_STEPS.1)
            .then_some(())?;
        let schedules = different
            .iter()
            .map(|&(timeline, class)| schedule::steps(&scan.timelines[timeline], &model.splines, longest[class]))
            .collect();
        let schedule_of = kinds.iter().map(|kind| different.partition_point(|known| known < kind)).collect();
        self.stepping.plan = Some(Arc::new(Plan { splines: model.splines.clone(), longest, schedules, schedule_of }));
        Some(true)
    }

    /// Runs `work` on each part. `None` if the prepared steps do not suit `model`.
    fn each_part<T: Send>(&self, model: &Model, horizon: f64, work: impl Fn(&Part) -> T + Sync) -> Option<Vec<T>> {
        let is_fine = |plan: &Plan| {
            plan.longest.iter().zip(self.fastest(model, horizon)).all(|(step, rate)| step * rate < LARGEST_ANGLE)
        };
        let plan = self.stepping.plan.as_deref().filter(|plan| plan.splines == model.splines && is_fine(plan))?;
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
        // Waking another thread costs more than a short pass.
        let is_short = walks.iter().map(|walk| walk.2.len()).sum::<usize>() < SHORTEST_SHARED_PASS;
        Some((0..PARTS).into_par_iter().with_min_len(if is_short { PARTS } else { 1 }).map(part).collect())
    }

    /// The normal equations of the rows up to `horizon`.
    pub fn normal(&self, model: &Model, horizon: f64) -> Option<Normal> {
        let is_binomial = self.scan.is_binomial;
        let parts = self.each_part(model, horizon, |part| match (model.splines.len(), model.dephases) {
            (2, false) => dispatch!(self.level, simd => accumulate::<_, 2, false>(simd, part, model, is_binomial)),
            (2, true) => dispatch!(self.level, simd => accumulate::<_, 2, true>(simd, part, model, is_binomial)),
            _ => dispatch!(self.level, simd => accumulate::<_, 3, true>(simd, part, model, is_binomial)),
        })?;
        Some(Normal::total(&parts)).filter(|normal| normal.cost.is_finite())
    }

    /// Calls `visit` with the index and the expected value of each point up to `horizon`.
    pub fn predict(&self, model: &Model, horizon: f64, mut visit: impl FnMut(usize, f64)) -> Option<()> {
        let parts =
            self.each_part(model, horizon, |part| dispatch!(self.level, simd => propagate(simd, part, model)))?;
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

    /// Shortens the step until the predictions are good to `tolerance`.
    pub fn reach(&mut self, model: &Model, tolerance: f64) -> Option<()> {
        for _ in 0..3 {
            let coarse = self.expected(model)?;
            let fine =
                Self::stepping(self.scan, Stepping { angle: self.stepping.angle / 3.0, plan: None }).expected(model)?;
            let error = largest(coarse.iter().zip(&fine).map(|(a, b)| a - b));
            if error <= tolerance {
                break;
            }
            // The error falls as the fourth power of the step.
            self.stepping.angle *= (0.9 * (tolerance / error).powf(0.25)).clamp(0.2, 0.8);
            self.stepping.plan = None;
        }
        self.prepare(model, f64::INFINITY).map(drop)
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
fn propagate<S: Simd>(simd: S, part: &Part, model: &Model) -> Vec<Vec<Lanes>> {
    let ([miss0, miss1, _], mut blocks) = (model.extras(), Vec::new());
    for (block, steps, turns) in part {
        let mut outcomes = Vec::with_capacity(block.slots.len());
        forward::predict(simd, block, steps, turns, [miss0, miss1], &mut outcomes);
        blocks.push(outcomes);
    }
    blocks
}

#[cfg(test)]
mod tests {
    use super::*;
    use iontwin_lab::{Measurements, Outcome, Setting};
    use nalgebra::DMatrix;

    /// An awkward table: three switch-on times, holes, repeats and several preparations and bases.
    fn scan() -> Scan {
        let axes = ["z+", "x+", "y-"].map(|name| Setting::axis(name).unwrap());
        let setting = |i: usize| {
            let start = [0.0, 1.3, 4.0][i / 7 % 3];
            Setting::new(start + (i % 11) as f64 * 0.6, (i % 5) as f64 - 1.5, 40)
                .starting_at(start)
                .between(axes[i / 50 % 2], axes[i % 3])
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
        let scan = scan();
        for (level, model) in levels()
            .into_iter()
            .flat_map(|level| [model(2, 0.0), model(2, 0.1), model(3, 0.05)].map(|model| (level, model)))
        {
            let mut engine = Engine { level, ..Engine::new(&scan) };
            let expected = engine.expected(&model).unwrap();
            let free = model.values.len() - usize::from(!model.dephases);
            let mut jacobian = DMatrix::zeros(expected.len(), model.values.len());
            for (parameter, step) in (0..free).flat_map(|parameter| [(parameter, 1e-5), (parameter, -1e-5)]) {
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
            let normal = engine.normal(&model, 99.0).unwrap();
            assert!((normal.cost / direct.cost - 1.0).abs() < 1e-11);
            assert!((&normal.score - &direct.score).norm() < 1e-6 * direct.score.norm());
            assert!((&normal.information - &direct.information).norm() < 1e-6 * direct.information.norm());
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
