//! The stretches in which a fit can lose count: where no row looks, and where the drive is off between two humps.

use super::attempt::Attempt;
use super::model::{Model, RABI, RESONANCE};
use super::refine::peak_rabi;
use super::search_constants::{DARK_DRIVE, GAP_STEPS, MOST_GAPS};
use crate::IN_THE_BEAM;
use crate::series::{largest, linspace, mean, quantile};
use std::f64::consts::{PI, TAU};

/// In µs.
#[derive(Clone, Copy)]
pub(super) struct Gap {
    from: f64,
    to: f64,
}

/// The times that no row sees, and that `best` had to bridge with the drive on.
pub(super) fn in_the_times(best: &Attempt) -> Vec<Gap> {
    let (model, scan) = (best.fit.model(), &best.frame.scan);
    let peak = largest(scan.times.iter().map(|&time| model.curve(RABI, time)));
    let usual = quantile(scan.times.array_windows().map(|[a, b]| b - a), 0.5);
    let is_driven = |time: f64| model.curve(RABI, time).abs() > IN_THE_BEAM * peak;
    let edges = [&[scan.span.0], &scan.times[..]].concat();
    let steps = edges.array_windows().map(|&[from, to]| Gap { from, to });
    let gaps = steps.filter(|gap| gap.to - gap.from > GAP_STEPS * usual && (is_driven(gap.from) || is_driven(gap.to)));
    gaps.take(MOST_GAPS).collect()
}

/// The stretches in which the |Ω| of `best` is small between two larger parts.
pub(super) fn in_the_drive(best: &Attempt) -> Vec<Gap> {
    const POINTS: usize = 400;
    let (model, (first, last)) = (best.fit.model(), best.frame.initial.window);
    let level = DARK_DRIVE * peak_rabi(model);
    let is_dark = |time: &f64| model.curve(RABI, *time).abs() < level;
    let times = linspace(first, last, POINTS);
    let runs = times.chunk_by(|a, b| is_dark(a) == is_dark(b)).filter(|run| is_dark(&run[0]));
    let gaps = runs.map(|run| Gap { from: run[0], to: run[run.len() - 1] });
    gaps.filter(|gap| gap.from > times[0] && gap.to < times[POINTS - 1]).take(MOST_GAPS).collect()
}

/// Adds this `area` to Ω within a gap, as a sin², which has the mean ½.
pub(super) fn with_area(mut model: Model, Gap { from, to }: Gap, area: f64) -> Model {
    let bump =
        |time: f64| 2.0 * area / (to - from) * (PI * ((time - from) / (to - from)).clamp(0.0, 1.0)).sin().powi(2);
    model.reshape(RABI, |time, value| value + bump(time));
    model
}

/// Adds this `phase` to the resonance within a gap, as a Gaussian. After half a turn, Ω changes its sign to match.
pub(super) fn with_phase(mut model: Model, Gap { from, to }: Gap, phase: f64) -> Model {
    let middle = (from + to) / 2.0;
    let width = ((to - from) / 2.0).max(model.splines[RESONANCE].spacing_at(middle));
    let bump = |time: f64| phase / (width * PI.sqrt()) * (-((time - middle) / width).powi(2)).exp();
    model.reshape(RESONANCE, |time, value| value + bump(time));
    model.reshape(RABI, |time, value| if time > middle { phase.cos() * value } else { value });
    model
}

/// The curves of `best` made straight across a gap, with Ω's area there kept up to whole cycles.
///
/// A fit with a wrong number of cycles wiggles to make up for it, and adding a cycle to that leaves the wiggles.
pub(super) fn bridged(best: &Attempt, gap @ Gap { from, to }: Gap) -> Model {
    /// The curves are averaged over this share of the gap beyond each edge.
    const BESIDE: f64 = 0.3;
    const POINTS: usize = 50;
    let (wiggly, mut model) = (best.fit.model(), best.fit.model().clone());
    let mean_of = |model: &Model, term: usize, first: f64, last: f64| {
        let within = |time: f64| time.clamp(best.frame.scan.span.0, best.frame.scan.span.1);
        mean(linspace(first, last, POINTS).into_iter().map(|time| model.curve(term, within(time))))
    };
    for term in [RABI, RESONANCE] {
        let after = mean_of(wiggly, term, to, to + BESIDE * (to - from));
        // Before the first row nothing is known, and a beam rises from zero.
        let before = match from > best.frame.scan.span.0 {
            true => mean_of(wiggly, term, from - BESIDE * (to - from), from),
            false if term == RABI => 0.0,
            false => after,
        };
        let line = |time: f64| before + (after - before) * (time - from) / (to - from);
        model.reshape(term, |time, value| if (from..to).contains(&time) { line(time) } else { value });
    }
    let lacking = (mean_of(wiggly, RABI, from, to) - mean_of(&model, RABI, from, to)) * (to - from);
    with_area(model, gap, lacking - TAU * (lacking / TAU).round())
}
