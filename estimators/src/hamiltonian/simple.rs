//! Constant and linear curves, where the evidence favours them over splines.
//!
//! Only the curves are simplified. A wiggle that is too slight to be seen could still be there, so the bands stay those
//! of the splines.

use super::Shape;
use super::attempt::Attempt;
use super::model::{RABI, RESONANCE};
use super::posterior::EVERYTHING;
use super::posterior::{Effort, Fit};
use super::prior::Smoothness;
use super::refine::{mean_resonance, peak_rabi};
use super::summary::{curves_of, spread};
use crate::IN_THE_BEAM;
use crate::series::{extent, linspace, mean};
use nalgebra::DMatrix;

/// Ω is compared with a straight line at this many times. If it leaves the line by this many error bars, none is tried.
const COMPARED_POINTS: usize = 24;
const CURVED: f64 = 6.0;
/// A line's change from end to end is believed to be about this share of Ω's peak, or of the linewidth.
const USUAL_CHANGE: f64 = 0.3;

/// The splines' smoothness was chosen on these data, which flatters their log-evidence by about this much.
const CHOSEN_SMOOTHNESS: f64 = 2.0;

pub(super) struct Simple {
    /// The spline fit, moved onto the simple curves.
    pub fit: Fit,
    /// Of Ω and of the resonance.
    pub shapes: [Shape; 2],
}

/// Whether the drive is on throughout, and Ω near a straight line, given the `modes` of its uncertainty.
fn is_nearly_straight(attempt: &Attempt, modes: &DMatrix<f64>) -> bool {
    let (model, times) =
        (attempt.fit.model(), linspace(attempt.frame.scan.times[0], attempt.frame.scan.span.1, COMPARED_POINTS));
    let errors = spread(&curves_of(model, RABI, modes, &times));
    let values: Vec<f64> = times.iter().map(|&time| model.curve(RABI, time)).collect();
    let (middle, level) = (mean(times.iter().copied()), mean(values.iter().copied()));
    let slope = mean(times.iter().zip(&values).map(|(time, value)| (time - middle) * value))
        / mean(times.iter().map(|time| (time - middle).powi(2)));
    let is_near = |i: usize| (values[i] - level - slope * (times[i] - middle)).abs() < CURVED * errors[i];
    let (weakest, strongest) = extent(values.iter().map(|value| value.abs()));
    weakest > IN_THE_BEAM * strongest && (0..times.len()).all(is_near)
}

pub(super) fn simplest(
    attempt: &Attempt,
    modes: &DMatrix<f64>,
    widening: f64,
    path: &mut Vec<String>,
) -> Option<Simple> {
    let (splines, model) = (&attempt.fit, attempt.fit.model());
    (model.splines.len() == 2 && is_nearly_straight(attempt, &(modes * widening))).then_some(())?;
    let scales = [peak_rabi(model), attempt.frame.initial.linewidth(peak_rabi(model))];
    let means = [0.0, mean_resonance(model, &attempt.frame.initial)];
    let fit_with = |shapes: [Shape; 2]| {
        let mut posterior = splines.posterior.clone();
        for term in [RABI, RESONANCE] {
            let change = if shapes[term] == Shape::Linear { USUAL_CHANGE * scales[term] } else { 0.0 };
            posterior.smoothness[term] = Smoothness::straight(&model.splines[term], means[term], scales[term], change)?;
        }
        let fit = Fit { posterior, normal: splines.normal.clone() }.optimise(
            &attempt.frame.engine(),
            EVERYTHING,
            Effort::FAIR,
        );
        Some((fit.ln_evidence()?, fit, shapes))
    };
    let both = [Shape::Constant, Shape::Linear];
    let pairs = both.into_iter().flat_map(|rabi| both.map(|resonance| [rabi, resonance]));
    let (ln_evidence, simple, shapes) = pairs.filter_map(fit_with).max_by(|a, b| a.0.total_cmp(&b.0))?;
    let gain = ln_evidence - splines.ln_evidence()?;
    (gain > -CHOSEN_SMOOTHNESS).then_some(())?;
    path.push(format!("kept simple shapes; the log-evidence changed by {gain:+.1}"));
    let mut fit = splines.clone();
    fit.posterior.model.values = simple.posterior.model.values;
    Some(Simple { fit, shapes })
}
