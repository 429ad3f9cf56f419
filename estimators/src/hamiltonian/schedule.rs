//! The time steps of a pass, and the part of each fourth-order Magnus step that all detunings share.

use super::model::{AXES, Model};
use super::spline::{Spline, combine};
use nalgebra::Vector3;

/// The Gauss-Legendre nodes lie this fraction of a step either side of its middle.
const NODE_OFFSET: f64 = 0.288_675_134_594_812_9;

#[derive(Clone, Debug)]
pub(super) struct Step {
    pub end: f64,
    pub length: f64,
    /// The stop that the step ends on, or `usize::MAX`.
    pub stop: usize,
    /// Each term's interval. A step never crosses a knot.
    pub intervals: [usize; 3],
    /// For each term and node, the four basis functions.
    pub basis: [[[f64; 4]; 2]; 3],
}

impl Step {
    /// A step of `length` up to `end`, within these `intervals` of the splines.
    #[inline(always)]
    pub fn within(intervals: [usize; 3], end: f64, length: f64, splines: &[Spline]) -> Self {
        let mut step = Self { end, length, stop: usize::MAX, intervals, basis: Default::default() };
        for (term, spline) in splines.iter().enumerate() {
            step.basis[term] =
                [0.5 + NODE_OFFSET, 0.5 - NODE_OFFSET].map(|back| spline.basis(intervals[term], end - back * length));
        }
        step
    }

    /// What the step's `j`th weight of `term` adds to a [`Sweep`]'s mean and to its change, for each unit of length.
    #[inline(always)]
    pub fn shares(&self, term: usize, j: usize) -> (f64, f64) {
        let [early, late] = [0, 1].map(|node| self.basis[term][node][j]);
        ((early + late) / 2.0, (late - early) * NODE_OFFSET / 2.0)
    }

    /// The field at the two nodes, without δL.
    #[inline(always)]
    fn fields(&self, model: &Model) -> [Vector3<f64>; 2] {
        let (mut fields, mut weights) = ([Vector3::zeros(); 2], model.values.as_slice());
        for (term, spline) in model.splines.iter().enumerate() {
            for node in 0..2 {
                fields[node][AXES[term]] = -combine(&self.basis[term][node], &weights[self.intervals[term]..]);
            }
            weights = &weights[spline.size()..];
        }
        fields
    }

    /// What dephasing leaves of x and y over half the step.
    #[inline(always)]
    fn half_decay(&self, model: &Model) -> f64 {
        let dephasing = model.extras()[2];
        if dephasing == 0.0 { 1.0 } else { (-dephasing * self.length / 2.0).exp() }
    }
}

/// The steps through one timeline. The first has no length, and serves the rows at the first stop.
pub(super) fn steps(stops: &[f64], splines: &[Spline], longest: f64) -> Vec<Step> {
    let (first, last) = (stops[0], stops[stops.len() - 1]);
    let knots = splines.iter().flat_map(Spline::breaks).filter(|&&knot| first < knot && knot < last);
    let mut edges: Vec<(f64, usize)> =
        stops.iter().copied().zip(0..).chain(knots.map(|&knot| (knot, usize::MAX))).collect();
    edges.sort_by(|a, b| a.0.total_cmp(&b.0));

    let (mut steps, mut from) = (Vec::new(), first);
    for (to, stop) in edges {
        if stop == usize::MAX && to - from < 1e-9 * longest.min(last - first) {
            continue;
        }
        let count = ((to - from) / longest - 1e-9).ceil().max(1.0) as usize;
        let length = (to - from) / count as f64;
        let intervals =
            std::array::from_fn(|term| splines.get(term).map_or(0, |spline| spline.interval((from + to) / 2.0)));
        for left in (0..count).rev() {
            let step = Step::within(intervals, to - left as f64 * length, length, splines);
            steps.push(Step { stop: if left == 0 { stop } else { usize::MAX }, ..step });
        }
        from = to;
    }
    steps
}

/// One step's rotation vector, `fixed + δL·per_detuning`, and what its derivatives need.
#[derive(Clone, Debug)]
pub(super) struct Turn {
    pub fixed: [f64; 3],
    pub per_detuning: [f64; 3],
    /// The field at the two nodes, without δL.
    pub fields: [[f64; 3]; 2],
    /// The weight of the commutator.
    pub twist: f64,
    /// What dephasing leaves of x and y over half the step.
    pub half_decay: f64,
}

/// The turns of the `steps` that end by `horizon`.
pub(super) fn turns(steps: &[Step], model: &Model, horizon: f64) -> Vec<Turn> {
    let turn = |step: &Step| {
        let [early, late] = step.fields(model);
        let twist = NODE_OFFSET / 2.0 * step.length * step.length;
        Turn {
            fixed: ((early + late) * (step.length / 2.0) + late.cross(&early) * twist).into(),
            per_detuning: (Vector3::z() * step.length + Vector3::z().cross(&(early - late)) * twist).into(),
            fields: [early.into(), late.into()],
            twist,
            half_decay: step.half_decay(model),
        }
    };
    steps[..steps.partition_point(|step| step.end <= horizon)].iter().map(turn).collect()
}

/// One step's field without δL, in the form that rows with their own gains need: θ = `mean` + `change` × `mean`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sweep {
    pub mean: [f64; 3],
    pub change: [f64; 3],
    pub length: f64,
    /// What dephasing leaves of x and y over half the step.
    pub half_decay: f64,
}

impl Sweep {
    #[inline(always)]
    pub fn new(step: &Step, model: &Model) -> Self {
        let [early, late] = step.fields(model);
        let mut sweep = Self {
            mean: ((early + late) * (step.length / 2.0)).into(),
            change: ((late - early) * (NODE_OFFSET / 2.0 * step.length)).into(),
            length: step.length,
            half_decay: step.half_decay(model),
        };
        if let Some((ripple, amplitudes)) = model.ripple() {
            for (amplitude, (mean, change)) in amplitudes.iter().zip(ripple.shares(step.end, step.length)) {
                sweep.mean[2] += amplitude * mean;
                sweep.change[2] += amplitude * change;
            }
        }
        sweep
    }
}
