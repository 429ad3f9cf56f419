//! Runs the SIMD kernels over a scan's blocks, on threads, with a step fine enough for the model.

use super::forward;
use super::lanes::LARGEST_ANGLE;
use super::model::{Model, RABI, RABI_Y, RESONANCE};
use super::normal::{Accumulator, Normal};
use super::scan::{Block, Lanes, Scan};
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

#[derive(Debug)]
struct Plan {
    splines: Vec<Spline>,
    longest: f64,
    steps: Vec<Vec<Step>>,
}

#[derive(Clone, Debug)]
pub(super) struct Engine<'a> {
    pub scan: &'a Scan,
    pub level: Level,
    /// The angle that the fastest track may turn through in a step.
    pub step_angle: f64,
    plan: Option<Arc<Plan>>,
}

impl<'a> Engine<'a> {
    pub fn new(scan: &'a Scan) -> Self {
        Self { scan, level: Level::new(), step_angle: 2.5, plan: None }
    }

    /// The same engine on other outcomes of the same settings.
    pub fn on<'b>(&self, scan: &'b Scan) -> Engine<'b> {
        Engine { scan, level: self.level, step_angle: self.step_angle, plan: self.plan.clone() }
    }

    /// A bound on the precession rate of any track up to `horizon`.
    fn fastest(&self, model: &Model, horizon: f64) -> f64 {
        let peak = |term: usize| {
            if term < model.splines.len() { largest(model.weights_until(term, horizon).iter().copied()) } else { 0.0 }
        };
        peak(RABI).hypot(peak(RABI_Y)).hypot(peak(RESONANCE) + self.scan.half_width())
    }

    /// Chooses the steps for `model` and its neighbours. `None` if there would be too many.
    pub fn prepare(&mut self, model: &Model, horizon: f64) -> Option<()> {
        let duration = self.scan.span.1 - self.scan.span.0;
        let wanted = (self.step_angle / self.fastest(model, horizon)).min(duration * self.step_angle / 20.0);
        if self
            .plan
            .as_ref()
            .is_some_and(|plan| plan.splines == model.splines && (0.7..1.2).contains(&(plan.longest / wanted)))
        {
            return Some(());
        }
        let count = |stops: &Vec<f64>| (stops[stops.len() - 1] - stops[0]) / wanted;
        let work: f64 = self.scan.blocks.iter().map(|block| count(&self.scan.timelines[block.timeline])).sum();
        (self.scan.timelines.iter().map(count).sum::<f64>() < MOST_STEPS.0 && work < MOST_STEPS.1).then_some(())?;
        let steps = self.scan.timelines.iter().map(|stops| schedule::steps(stops, &model.splines, wanted)).collect();
        self.plan = Some(Arc::new(Plan { splines: model.splines.clone(), longest: wanted, steps }));
        Some(())
    }

    /// Runs `work` on each part. `None` if the prepared steps do not suit `model`.
    fn each_part<T: Send>(&self, model: &Model, horizon: f64, work: impl Fn(&mut Walk) -> T + Sync) -> Option<Vec<T>> {
        let plan = self.plan.as_ref().filter(|plan| {
            plan.splines == model.splines && plan.longest * self.fastest(model, horizon) < LARGEST_ANGLE
        })?;
        let blocks = &self.scan.blocks;
        let part = |index: usize| {
            let blocks = &blocks[index * blocks.len() / PARTS..(index + 1) * blocks.len() / PARTS];
            work(&mut Walk { blocks: blocks.iter(), plan, model, horizon, turns: (usize::MAX, Vec::new()) })
        };
        Some((0..PARTS).into_par_iter().map(part).collect())
    }

    /// The normal equations of the rows up to `horizon`.
    pub fn normal(&self, model: &Model, horizon: f64) -> Option<Normal> {
        let is_binomial = self.scan.is_binomial;
        let parts = self.each_part(model, horizon, |walk| match (model.splines.len(), model.dephases) {
            (2, false) => dispatch!(self.level, simd => accumulate::<_, 2, false>(simd, walk, is_binomial)),
            (2, true) => dispatch!(self.level, simd => accumulate::<_, 2, true>(simd, walk, is_binomial)),
            _ => dispatch!(self.level, simd => accumulate::<_, 3, true>(simd, walk, is_binomial)),
        })?;
        Some(Normal::total(&parts)).filter(|normal| normal.cost.is_finite())
    }

    /// Calls `visit` with the index and the expected value of each point up to `horizon`.
    pub fn predict(&self, model: &Model, horizon: f64, mut visit: impl FnMut(usize, f64)) -> Option<()> {
        let parts = self.each_part(model, horizon, |walk| dispatch!(self.level, simd => propagate(simd, walk)))?;
        for (block, outcomes) in self.scan.blocks.iter().zip(parts.iter().flatten()) {
            for (slot, outcome) in block.slots.iter().zip(outcomes) {
                slot.point
                    .iter()
                    .zip(outcome)
                    .for_each(|(point, &expected)| point.iter().for_each(|&point| visit(point as usize, expected)));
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

    /// Shortens the step until the predictions are good to `tolerance`. Returns whether it had to.
    pub fn reach(&mut self, model: &Model, tolerance: f64) -> Option<bool> {
        let before = self.step_angle;
        for _ in 0..3 {
            let coarse = self.expected(model)?;
            let fine = Self { step_angle: self.step_angle / 4.0, ..self.clone() }.expected(model)?;
            let error = largest(coarse.iter().zip(&fine).map(|(a, b)| a - b));
            if error <= tolerance {
                break;
            }
            // The error falls as the fourth power of the step.
            self.step_angle *= (0.9 * (tolerance / error).powf(0.25)).clamp(0.2, 0.8);
            self.plan = None;
        }
        Some(self.step_angle < before)
    }
}

/// Goes through some blocks, and works out the turns anew only when the timeline changes.
struct Walk<'a> {
    blocks: std::slice::Iter<'a, Block>,
    plan: &'a Plan,
    model: &'a Model,
    horizon: f64,
    turns: (usize, Vec<Turn>),
}

impl Walk<'_> {
    fn next_block(&mut self) -> Option<(&Block, &[Step], &[Turn])> {
        let block = self.blocks.next()?;
        let steps = &self.plan.steps[block.timeline];
        if self.turns.0 != block.timeline {
            self.turns = (block.timeline, schedule::turns(steps, self.model, self.horizon));
        }
        Some((block, steps, &self.turns.1))
    }
}

#[inline(always)]
fn accumulate<S: Simd, const TERMS: usize, const DEPHASES: bool>(
    simd: S,
    walk: &mut Walk,
    is_binomial: bool,
) -> Normal {
    let mut accumulator = Accumulator::<S, TERMS, DEPHASES>::new(simd, walk.model, is_binomial);
    while let Some((block, steps, turns)) = walk.next_block() {
        accumulator.add_block(block, steps, turns);
    }
    accumulator.normal
}

#[inline(always)]
fn propagate<S: Simd>(simd: S, walk: &mut Walk) -> Vec<Vec<Lanes>> {
    let ([miss0, miss1, _], mut blocks) = (walk.model.extras(), Vec::new());
    while let Some((block, steps, turns)) = walk.next_block() {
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
