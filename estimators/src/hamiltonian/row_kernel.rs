//! Follows each row on its own, averaged over the kinds of shot, and gives its exact derivatives.
//!
//! It serves models with nuisances, where no two rows meet the same laser, and scans whose rows share no track.
//!
//! A fourth-order Magnus step turns the state s by θ = M + D × M. M is the field's mean times the step's length, and D
//! is the change of the field between the two Gauss nodes, times √3/12 of that length. A second sweep carries the
//! measured axis m backwards. The outcome then moves with θ by G = Jᵀ·(s × m), where J is the rotation's Jacobian; with
//! M by G + G × D; and with D by M × G.

use super::block::{LANES, Lanes};
use super::lanes::{Number, Spin, Vector, add_scaled, cross, dot, load, load_vector, shrink};
use super::model::{AXES, EXTRAS, Model};
use super::normal::Normal;
use super::scan::Scan;
use super::schedule::{Step, Sweep};
use super::windows::{Bundle, Windows, lit_from};
use crate::goodness::Datum;
use crate::nuisance::{Conditions, MOST_AMPLITUDES, Node, RISE, Response, RippleShares, SCALARS, Spreads};
use fearless_simd::prelude::*;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

/// In a forgiving pass, a row's cost grows only as a logarithm beyond this: a miss of four error bars.
const FORGIVEN_BEYOND: f64 = 8.0;

/// What all bundles of a pass share.
pub(super) struct Pass<'a> {
    pub scan: &'a Scan,
    pub model: &'a Model,
    pub windows: &'a Windows,
    /// For each class, the field over each whole step.
    pub sweeps: Vec<Vec<Sweep>>,
    /// For each class and step, what each amplitude of the ripple adds, if there is one.
    pub ripple_shares: Vec<Vec<RippleShares>>,
    pub spreads: Spreads,
    pub horizon: f64,
    pub is_forgiving: bool,
    /// Counts the steps taken, once for each kind of shot.
    pub followed: &'a AtomicUsize,
}

/// One step of a bundle's rows, with their own gains and detunings. A lane that sits the step out has zeros.
#[derive(Clone, Copy)]
struct Leg<S: Simd> {
    mean: Vector<S>,
    change: Vector<S>,
    length: Number<S>,
    /// What dephasing leaves of x and y over half of it.
    half_decay: Number<S>,
    /// The derivatives of the mean projection by `mean` and by `change`.
    by_mean: Vector<S>,
    by_change: Vector<S>,
}

/// What the backward sweep needs of one step of the forward one.
#[derive(Clone, Copy)]
struct Trace<S: Simd> {
    spin: Spin<S>,
    after: Vector<S>,
}

/// What one bundle's rows are, lane by lane. Lanes beyond the horizon have no point.
struct Rows {
    points: [Option<usize>; LANES],
    own_steps: Vec<[Step; 2]>,
    gain: Lanes,
    detuning: Lanes,
    prep: [Lanes; 3],
    basis: [Lanes; 3],
    /// In a planned scan, the drive's field as the light comes on. It is zero for a pulse that the rise has swallowed.
    first_drive: [Lanes; 2],
}

/// The mean projection of the state on the measured axis, and its derivatives.
struct Projection {
    value: Lanes,
    by_dephasing: Lanes,
    by_rise: Lanes,
    responses: [Response; LANES],
}

/// One point's expected value, and its derivative by each parameter.
pub(super) struct Line {
    pub point: usize,
    pub expected: f64,
    pub slopes: Vec<f64>,
}

/// Follows bundles. Its buffers are reused from one to the next.
pub(super) struct Follower<'a, S: Simd> {
    simd: S,
    pass: &'a Pass<'a>,
    legs: Vec<Leg<S>>,
    traces: Vec<Trace<S>>,
    nodes: Vec<Node>,
    /// For each spline weight, the derivative of each lane's projection.
    by_weight: Vec<Lanes>,
    /// For each amplitude of the ripple, the derivative of each lane's projection.
    by_ripple: [Lanes; MOST_AMPLITUDES],
    /// One row's parameters, in order, and the derivatives of its expected value by them.
    indices: Vec<usize>,
    slopes: Vec<f64>,
}

impl<'a, S: Simd> Follower<'a, S> {
    #[inline(always)]
    pub fn new(simd: S, pass: &'a Pass<'a>) -> Self {
        Self {
            simd,
            pass,
            legs: Vec::new(),
            traces: Vec::new(),
            nodes: Vec::new(),
            by_weight: vec![[0.0; LANES]; pass.model.weight_count()],
            by_ripple: [[0.0; LANES]; MOST_AMPLITUDES],
            indices: Vec::new(),
            slopes: Vec::new(),
        }
    }

    /// Adds the point and the expected value of each of the bundle's rows to `outcomes`.
    #[inline(always)]
    pub fn predict(&mut self, bundle: &Bundle, outcomes: &mut Vec<(usize, f64)>) {
        let rows = self.lay_out(bundle);
        let (prep, basis) = (load_vector(self.simd, &rows.prep), load_vector(self.simd, &rows.basis));
        let mut projection = Number::splat(self.simd, 0.0);
        for index in 0..self.nodes.len() {
            let node = self.nodes[index];
            projection = dot(&self.forward::<false>(node, prep), &basis).mul_add(node.chance, projection);
        }
        for (point, projection) in rows.points.into_iter().zip(projection.to_array()) {
            outcomes.extend(point.map(|point| (point, self.pass.model.reading(0.5 + 0.5 * projection))));
        }
    }

    /// Adds the bundle's rows to the upper triangle of `normal`.
    #[inline(always)]
    pub fn accumulate(&mut self, bundle: &Bundle, normal: &mut Normal) {
        let rows = self.lay_out(bundle);
        let projection = self.project(&rows);
        self.spread_over_weights(bundle, &rows);
        self.spread_over_the_ripple(bundle, &rows);
        for lane in 0..LANES {
            if let Some(point) = rows.points[lane] {
                self.add_row(point, lane, &rows.own_steps[lane], &projection, normal);
            }
        }
    }

    /// Adds the expected value of each of the bundle's rows, and its derivatives by every parameter, to `lines`.
    #[inline(always)]
    pub fn linearise(&mut self, bundle: &Bundle, lines: &mut Vec<Line>) {
        let rows = self.lay_out(bundle);
        let projection = self.project(&rows);
        self.spread_over_weights(bundle, &rows);
        self.spread_over_the_ripple(bundle, &rows);
        for lane in 0..LANES {
            if let Some(point) = rows.points[lane] {
                self.gather_slopes(point, lane, &rows.own_steps[lane], &projection);
                let mut slopes = vec![0.0; self.pass.model.values.len()];
                self.indices.iter().zip(&self.slopes).for_each(|(&index, &slope)| slopes[index] = slope);
                lines.push(Line {
                    point,
                    expected: self.pass.model.reading(0.5 + 0.5 * projection.value[lane]),
                    slopes,
                });
            }
        }
    }

    /// Fills `legs` and `nodes` for the bundle.
    #[inline(always)]
    fn lay_out(&mut self, bundle: &Bundle) -> Rows {
        let (simd, Pass { model, sweeps, .. }) = (self.simd, self.pass);
        let rows = self.pass.rows_of(bundle);
        let (gain, detuning) = (load(simd, &rows.gain), load(simd, &rows.detuning));
        let zero = Number::splat(simd, 0.0);

        self.legs.clear();
        self.push_own_leg(&rows, 0);
        let (mut first, mut end) = ([0.0; LANES], [0.0; LANES]);
        for lane in (0..LANES).filter(|&lane| rows.points[lane].is_some()) {
            (first[lane], end[lane]) = (bundle.own_steps[lane].start.into(), bundle.own_steps[lane].end.into());
        }
        let (first, end) = (load(simd, &first), load(simd, &end));
        for step in bundle.steps.clone() {
            let sweep = &sweeps[bundle.class][step];
            let is_on = (first.simd_le(step as f64) & end.simd_gt(step as f64)).select(zero + 1.0, zero);
            let drive = is_on * gain;
            self.legs.push(Leg {
                mean: [
                    drive * sweep.mean[0],
                    drive * sweep.mean[1],
                    is_on * detuning.mul_add(sweep.length, sweep.mean[2]),
                ],
                change: [drive * sweep.change[0], drive * sweep.change[1], is_on * sweep.change[2]],
                length: is_on * sweep.length,
                half_decay: is_on.mul_add(sweep.half_decay - 1.0, 1.0),
                by_mean: [zero; 3],
                by_change: [zero; 3],
            });
        }
        self.push_own_leg(&rows, 1);

        let (area, duration) = if model.nuisances.is_some() { self.reach() } else { (0.0, 0.0) };
        self.pass.spreads.fill(&mut self.nodes, area, duration);
        self.pass.followed.fetch_add(self.legs.len() * self.nodes.len(), Ordering::Relaxed);
        rows
    }

    /// Adds each row's own step before (0) or after (1) its whole ones.
    #[inline(always)]
    fn push_own_leg(&mut self, rows: &Rows, end: usize) {
        let (mut mean, mut change) = ([[0.0; LANES]; 3], [[0.0; LANES]; 3]);
        let (mut length, mut half_decay) = ([0.0; LANES], [1.0; LANES]);
        for lane in (0..LANES).filter(|&lane| rows.points[lane].is_some()) {
            let sweep = Sweep::new(&rows.own_steps[lane][end], self.pass.model);
            for axis in 0..3 {
                let gain = if axis < 2 { rows.gain[lane] } else { 1.0 };
                (mean[axis][lane], change[axis][lane]) = (gain * sweep.mean[axis], gain * sweep.change[axis]);
            }
            mean[2][lane] += rows.detuning[lane] * sweep.length;
            (length[lane], half_decay[lane]) = (sweep.length, sweep.half_decay);
        }
        let (simd, zero) = (self.simd, Number::splat(self.simd, 0.0));
        self.legs.push(Leg {
            mean: load_vector(simd, &mean),
            change: load_vector(simd, &change),
            length: load(simd, &length),
            half_decay: load(simd, &half_decay),
            by_mean: [zero; 3],
            by_change: [zero; 3],
        });
    }

    /// How fast any lane's phase changes with Ω's factor, and with the detuning.
    ///
    /// The phase is ∫√(Ω² + Δ²) dt, so these are ∫Ω²/√(Ω² + Δ²) dt and ∫|Δ|/√(Ω² + Δ²) dt. Unless the phase itself is
    /// measured, the second counts only while the drive is on, and so is weighted by the share Ω/√(Ω² + Δ²).
    #[inline(always)]
    fn reach(&self) -> (f64, f64) {
        let (mut area, mut duration) = (Number::splat(self.simd, 0.0), Number::splat(self.simd, 0.0));
        for Leg { mean, length, .. } in &self.legs {
            let drive = mean[0].mul_add(mean[0], mean[1] * mean[1]);
            let share = (drive / mean[2].mul_add(mean[2], drive + 1e-300)).sqrt();
            area = share.mul_add(drive.sqrt(), area);
            duration += if self.pass.scan.sees_phase { *length } else { share * *length };
        }
        let most = |lanes: Number<S>| lanes.to_array().into_iter().fold(0.0, f64::max);
        (most(area), most(duration))
    }

    /// The final state of one kind of shot. With `TRACES`, it fills `traces`.
    #[inline(always)]
    fn forward<const TRACES: bool>(&mut self, node: Node, mut state: Vector<S>) -> Vector<S> {
        let dephases = self.pass.model.dephases;
        self.traces.clear();
        for leg in &self.legs {
            let (mean, change) = leg.as_met_by(node);
            let twist = cross(&change, &mean);
            let spin = Spin::new([mean[0] + twist[0], mean[1] + twist[1], mean[2] + twist[2]]);
            if dephases {
                shrink(&mut state, leg.half_decay);
            }
            state = spin.turn(&state, 1.0);
            if TRACES {
                self.traces.push(Trace { spin, after: state });
            }
            if dephases {
                shrink(&mut state, leg.half_decay);
            }
        }
        state
    }

    /// Sweeps every kind of shot forwards and back, and leaves the derivatives by each step's field in `legs`.
    #[inline(always)]
    fn project(&mut self, rows: &Rows) -> Projection {
        let (simd, dephases) = (self.simd, self.pass.model.dephases);
        let (zero, prep, basis) =
            (Number::splat(simd, 0.0), load_vector(simd, &rows.prep), load_vector(simd, &rows.basis));
        let (mut value, mut by_dephasing, mut responses) = (zero, zero, [Response::default(); LANES]);
        let (first_drive, mut by_rise) = ([load(simd, &rows.first_drive[0]), load(simd, &rows.first_drive[1])], zero);
        for index in 0..self.nodes.len() {
            let node = self.nodes[index];
            let projection = dot(&self.forward::<true>(node, prep), &basis);
            value = projection.mul_add(node.chance, value);
            let (mut axis, mut by_factor, mut by_offset) = (basis, zero, zero);
            let (chance, driven) = (Number::splat(simd, node.chance), Number::splat(simd, node.chance * node.factor));
            for (leg, Trace { spin, after }) in self.legs.iter_mut().zip(&self.traces).rev() {
                if dephases {
                    shrink(&mut axis, leg.half_decay);
                }
                let by_angle = spin.through_jacobian(&cross(after, &axis));
                let coherence_after = axis[0].mul_add(after[0], axis[1] * after[1]);
                axis = spin.turn(&axis, -1.0);
                if dephases {
                    let before = spin.turn(after, -1.0);
                    let coherence = axis[0].mul_add(before[0], axis[1].mul_add(before[1], coherence_after));
                    by_dephasing -= coherence * leg.length * (node.chance / 2.0);
                    shrink(&mut axis, leg.half_decay);
                }
                let (mean, change) = leg.as_met_by(node);
                let (mut by_mean, by_change) = (cross(&by_angle, &change), cross(&mean, &by_angle));
                add_scaled(&mut by_mean, &by_angle, zero + 1.0);
                for across in 0..2 {
                    by_factor = by_mean[across].mul_add(leg.mean[across], by_factor);
                    by_factor = by_change[across].mul_add(leg.change[across], by_factor);
                    leg.by_mean[across] = by_mean[across].mul_add(driven, leg.by_mean[across]);
                    leg.by_change[across] = by_change[across].mul_add(driven, leg.by_change[across]);
                }
                by_offset = by_mean[2].mul_add(leg.length, by_offset);
                leg.by_mean[2] = by_mean[2].mul_add(chance, leg.by_mean[2]);
                leg.by_change[2] = by_change[2].mul_add(chance, leg.by_change[2]);
            }
            // A later start leaves out the first turn B × s, which the measured axis m sees as B·(s × m). A planned
            // scan prepares along z, so only the drive counts.
            let first_turn = cross(&prep, &axis);
            by_rise -= first_drive[0].mul_add(first_turn[0], first_drive[1] * first_turn[1]) * driven;
            let (projection, by_factor, by_offset) =
                (projection.to_array(), by_factor.to_array(), by_offset.to_array());
            for (lane, response) in responses.iter_mut().enumerate() {
                node.add_to(response, projection[lane], by_factor[lane], by_offset[lane]);
            }
        }
        Projection {
            value: value.to_array(),
            by_dephasing: by_dephasing.to_array(),
            by_rise: by_rise.to_array(),
            responses,
        }
    }

    /// Turns the derivatives by each step's field into those by the spline weights.
    #[inline(always)]
    fn spread_over_weights(&mut self, bundle: &Bundle, rows: &Rows) {
        let (simd, Pass { model, windows, .. }) = (self.simd, self.pass);
        self.by_weight.fill([0.0; LANES]);
        for term in model.terms() {
            let (axis, offset) = (AXES[term], model.range(term).start);
            let gain = if axis < 2 { load(simd, &rows.gain) } else { Number::splat(simd, 1.0) };
            for (step, leg) in windows.grids[bundle.class][bundle.steps.clone()].iter().zip(&self.legs[1..]) {
                let (by_mean, by_change) = leg.by_a_curve(axis, gain);
                for j in 0..4 {
                    let (mean, change) = step.shares(term, j);
                    let sum = &mut self.by_weight[offset + step.intervals[term] + j];
                    *sum = by_mean.mul_add(mean, by_change.mul_add(change, load(simd, sum))).to_array();
                }
            }
            for (end, leg) in [&self.legs[0], &self.legs[self.legs.len() - 1]].into_iter().enumerate() {
                let (by_mean, by_change) = leg.by_a_curve(axis, gain);
                let (by_mean, by_change) = (by_mean.to_array(), by_change.to_array());
                for (lane, steps) in rows.own_steps.iter().enumerate() {
                    for j in 0..4 {
                        let (mean, change) = steps[end].shares(term, j);
                        self.by_weight[offset + steps[end].intervals[term] + j][lane] +=
                            by_mean[lane] * mean + by_change[lane] * change;
                    }
                }
            }
        }
    }

    /// Adds the derivatives by the amplitudes of the ripple.
    #[inline(always)]
    fn spread_over_the_ripple(&mut self, bundle: &Bundle, rows: &Rows) {
        let Some((ripple, amplitudes)) = self.pass.model.ripple() else { return };
        let zero = Number::splat(self.simd, 0.0);
        let mut sums = [zero; MOST_AMPLITUDES];
        for (shares, leg) in self.pass.ripple_shares[bundle.class][bundle.steps.clone()].iter().zip(&self.legs[1..]) {
            let is_on = leg.length.simd_gt(0.0).select(zero + 1.0, zero);
            let (by_mean, by_change) = (is_on * leg.by_mean[2], is_on * leg.by_change[2]);
            for index in 0..amplitudes.len() {
                sums[index] = by_mean.mul_add(shares[index].0, by_change.mul_add(shares[index].1, sums[index]));
            }
        }
        for index in 0..amplitudes.len() {
            self.by_ripple[index] = sums[index].to_array();
        }
        for (end, leg) in [&self.legs[0], &self.legs[self.legs.len() - 1]].into_iter().enumerate() {
            let (by_mean, by_change) = (leg.by_mean[2].to_array(), leg.by_change[2].to_array());
            for (lane, steps) in rows.own_steps.iter().enumerate() {
                for (sum, (mean, change)) in
                    self.by_ripple.iter_mut().zip(ripple.shares(steps[end].end, steps[end].length))
                {
                    sum[lane] += by_mean[lane] * mean + by_change[lane] * change;
                }
            }
        }
    }

    /// Fills `indices` and `slopes` for one row. Returns the run of weights that it covers in each term.
    #[inline(always)]
    fn gather_slopes(
        &mut self,
        index: usize,
        lane: usize,
        own: &[Step; 2],
        projection: &Projection,
    ) -> [Range<usize>; 3] {
        let (model, point) = (self.pass.model, &self.pass.scan.points[index]);
        let population = 0.5 + 0.5 * projection.value[lane];
        let half_contrast = model.contrast() / 2.0;
        // The weights that the window covers lie in one run for each term, which keeps the inner loops contiguous.
        let mut runs: [Range<usize>; 3] = Default::default();
        self.indices.clear();
        self.slopes.clear();
        for term in model.terms() {
            let offset = model.range(term).start;
            runs[term] =
                offset + own[0].intervals[term]..offset + own[1].intervals[term].max(own[0].intervals[term]) + 4;
            self.indices.extend(runs[term].clone());
            self.slopes.extend(self.by_weight[runs[term].clone()].iter().map(|lanes| half_contrast * lanes[lane]));
        }
        if let Some(layout) = &model.nuisances {
            let of_any_scan = layout.slopes(point.moment, point.setting.detuning, &projection.responses[lane]);
            let (scalars, drifts) = of_any_scan.split_at(SCALARS);
            let by_ripple = self.by_ripple.iter().map(|lanes| lanes[lane]);
            let of_a_planned_scan =
                (RISE..layout.scalars()).zip([projection.by_rise[lane]].into_iter().chain(by_ripple));
            for (parameter, slope) in scalars.iter().copied().chain(of_a_planned_scan).chain(drifts.iter().copied()) {
                self.indices.push(model.weight_count() + parameter);
                self.slopes.push(half_contrast * slope);
            }
        }
        self.indices.extend(model.first_extra()..model.first_extra() + EXTRAS);
        self.slopes.extend([-population, 1.0 - population, half_contrast * projection.by_dephasing[lane]]);

        runs
    }

    /// Adds w·J·Jᵀ to the information and w·(miss)·J to the score, where w is one over the row's variance.
    #[inline(always)]
    fn add_row(&mut self, index: usize, lane: usize, own: &[Step; 2], projection: &Projection, normal: &mut Normal) {
        let Pass { scan, model, is_forgiving, .. } = self.pass;
        let datum = &scan.data[index];
        let population = 0.5 + 0.5 * projection.value[lane];
        let expected = model.reading(population);
        let (cost, trust) = if *is_forgiving { forgiven(datum, expected) } else { (datum.cost(expected), 1.0) };
        normal.cost += cost;

        let runs = self.gather_slopes(index, lane, own, projection);
        let weights: usize = runs.iter().map(Range::len).sum();
        let (weight, size) = (trust / datum.variance(expected), normal.score.len());
        for (place, (&parameter, &slope)) in self.indices.iter().zip(&self.slopes).enumerate() {
            let weighted = weight * slope;
            normal.score[parameter] += weighted * (datum.value - expected);
            let column = &mut normal.information.as_mut_slice()[parameter * size..][..=parameter];
            let mut slopes = &self.slopes[..=place];
            for run in runs.iter().filter(|run| run.start <= parameter) {
                let end = run.end.min(parameter + 1);
                column[run.start..end].iter_mut().zip(slopes).for_each(|(entry, other)| *entry += weighted * other);
                slopes = &slopes[end - run.start..];
            }
            for (&other, slope) in self.indices[weights..].iter().zip(slopes) {
                column[other] += weighted * slope;
            }
        }
    }
}

/// A row's cost, and the share of its weight that it keeps, if a miss far beyond the noise is half disbelieved.
fn forgiven(datum: &Datum, expected: f64) -> (f64, f64) {
    let cost = datum.cost(expected);
    let is_near = (datum.value - expected).powi(2) < 0.5 * FORGIVEN_BEYOND * datum.variance(expected);
    let excess = if is_near { 0.0 } else { cost - datum.cost(datum.value) };
    if excess <= FORGIVEN_BEYOND {
        return (cost, 1.0);
    }
    (cost - excess + FORGIVEN_BEYOND * (1.0 + (excess / FORGIVEN_BEYOND).ln()), FORGIVEN_BEYOND / excess)
}

impl<S: Simd> Leg<S> {
    /// The derivatives by the curve along an `axis`, for each unit of length. That is zero in lanes that sit it out.
    #[inline(always)]
    fn by_a_curve(&self, axis: usize, gain: Number<S>) -> (Number<S>, Number<S>) {
        // The field is minus each curve.
        (-gain * self.length * self.by_mean[axis], -gain * self.length * self.by_change[axis])
    }

    /// M and D for one kind of shot.
    #[inline(always)]
    fn as_met_by(&self, node: Node) -> (Vector<S>, Vector<S>) {
        (
            [self.mean[0] * node.factor, self.mean[1] * node.factor, self.length.mul_add(node.offset, self.mean[2])],
            [self.change[0] * node.factor, self.change[1] * node.factor, self.change[2]],
        )
    }
}

impl Pass<'_> {
    #[inline(always)]
    fn rows_of(&self, bundle: &Bundle) -> Rows {
        let Self { scan, model, windows, horizon, .. } = self;
        let mut rows = Rows {
            points: [None; LANES],
            own_steps: Vec::with_capacity(LANES),
            gain: [0.0; LANES],
            detuning: [0.0; LANES],
            prep: [[0.0; LANES]; 3],
            basis: [[0.0; LANES]; 3],
            first_drive: [[0.0; LANES]; 2],
        };
        for (lane, &index) in bundle.points.iter().enumerate() {
            let Some(point) = scan.points.get(index as usize) else { break };
            let setting = &point.setting;
            let whole = &bundle.own_steps[lane];
            let start = lit_from(setting, model.rise());
            rows.own_steps.push(windows.own_steps(bundle.class, whole, start, setting.time, &model.splines));
            let conditions = model.nuisances.map_or(Conditions::STEADY, |layout| {
                layout.conditions(model.nuisance_values(), point.moment, setting.detuning)
            });
            rows.points[lane] = (setting.time <= *horizon).then_some(index as usize);
            rows.gain[lane] = conditions.gain;
            rows.detuning[lane] = setting.detuning + conditions.offset;
            if model.planned().is_some() && start < setting.time {
                for term in model.terms().filter(|&term| AXES[term] < 2) {
                    rows.first_drive[AXES[term]][lane] = -conditions.gain * model.curve(term, start);
                }
            }
            let [prep, basis] = scan.directions(point);
            for axis in 0..3 {
                rows.prep[axis][lane] = prep[axis];
                rows.basis[axis][lane] = basis[axis];
            }
        }
        rows
    }
}
