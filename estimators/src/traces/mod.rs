//! What the Rabi, the decay and the motion fits share: a few parameters, fitted under each of several alternative models.
//!
//! Every model that was tried counts by its evidence. So an error bar covers the doubt about the kind of damping, about
//! a fault too slight to be sure of, and about which fringe is which.

mod average;
mod fitter;
mod judgement;
mod points;
mod predictor;

pub(crate) use average::{Candidates, Estimate};
pub(crate) use fitter::{Candidate, Fitter, Shape, held, likeliest, size};
pub(crate) use judgement::{Outcome, settle};
pub(crate) use points::{Point, Regression, Traces};
pub(crate) use predictor::Predictor;

/// The places of the highest peaks of `gains`, highest first: up to `most`, none `is_near` a higher one, and none below
/// this `share` of the highest.
pub(crate) fn peaks(gains: &[f64], most: usize, share: f64, is_near: impl Fn(usize, usize) -> bool) -> Vec<usize> {
    let level = share * gains.iter().copied().fold(0.0, f64::max);
    let mut left: Vec<usize> = (0..gains.len()).filter(|&place| gains[place] > level).collect();
    let mut found = Vec::new();
    while let Some(&best) =
        left.iter().rev().max_by(|&&a, &&b| gains[a].total_cmp(&gains[b])).filter(|_| found.len() < most)
    {
        found.push(best);
        left.retain(|&place| !is_near(best, place));
    }
    found
}
