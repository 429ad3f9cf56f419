//! The parameters of a fit.

use super::spline::Spline;
use crate::nuisance::{Layout, RISE, Ripple};
use nalgebra::DVector;
use std::ops::Range;

/// The terms of H/ħ = ½(−Ω σx − Ω_y σy + (δL − r) σz), in the order of their weights.
pub(super) const RABI: usize = 0;
pub(super) const RESONANCE: usize = 1;
pub(super) const RABI_Y: usize = 2;

/// The Pauli axis of each term.
pub(super) const AXES: [usize; 3] = [0, 2, 1];

/// After the weights and any nuisances come the two readout errors and the dephasing rate.
pub(super) const EXTRAS: usize = 3;

#[derive(Clone, Debug)]
pub(super) struct Model {
    /// Two terms, or three.
    pub splines: Vec<Spline>,
    pub values: DVector<f64>,
    /// Whether the dephasing rate is fitted. If not, it is zero.
    pub dephases: bool,
    /// What the values between the weights and the extras mean, if there are any.
    pub nuisances: Option<Layout>,
}

impl Model {
    pub fn new(terms: Vec<(Spline, Vec<f64>)>, extras: [f64; EXTRAS], dephases: bool) -> Self {
        let values = terms.iter().flat_map(|term| &term.1).copied().chain(extras).collect::<Vec<_>>().into();
        Self { splines: terms.into_iter().map(|term| term.0).collect(), values, dephases, nuisances: None }
    }

    /// The same curves and extras, with these nuisances and their `values` in place of its own.
    pub fn with_nuisances(&self, nuisances: Option<Layout>, values: &[f64]) -> Self {
        let values = [&self.values.as_slice()[..self.weight_count()], values, &self.extras()].concat().into();
        Self { splines: self.splines.clone(), values, dephases: self.dephases, nuisances }
    }

    pub fn weight_count(&self) -> usize {
        self.splines.iter().map(Spline::size).sum()
    }

    pub fn nuisance_range(&self) -> Range<usize> {
        self.weight_count()..self.first_extra()
    }

    pub fn nuisance_values(&self) -> &[f64] {
        &self.values.as_slice()[self.nuisance_range()]
    }

    /// The ripple of a planned scan. `None` for any other.
    pub fn planned(&self) -> Option<&Ripple> {
        self.nuisances.as_ref()?.planned.as_ref()
    }

    /// The ripple and its amplitudes, if it has any lines.
    pub fn ripple(&self) -> Option<(&Ripple, &[f64])> {
        let ripple = self.planned().filter(|ripple| !ripple.lines().is_empty())?;
        Some((ripple, &self.nuisance_values()[self.nuisances.as_ref()?.ripple_range()]))
    }

    /// The time that the modulator takes from the start of every pulse.
    pub fn rise(&self) -> f64 {
        self.planned().map_or(0.0, |_| self.nuisance_values()[RISE])
    }

    /// The expected value of a row whose chance of +1 is `population`.
    pub fn reading(&self, population: f64) -> f64 {
        self.extras()[1] + self.contrast() * population
    }

    /// What the readout errors leave of a signal.
    pub fn contrast(&self) -> f64 {
        let [misread_plus, misread_minus, _] = self.extras();
        1.0 - misread_plus - misread_minus
    }

    pub fn terms(&self) -> Range<usize> {
        0..self.splines.len()
    }

    /// Where a term's weights lie among the values.
    pub fn range(&self, term: usize) -> Range<usize> {
        let first = self.splines[..term].iter().map(Spline::size).sum();
        first..first + self.splines[term].size()
    }

    pub fn weights(&self, term: usize) -> &[f64] {
        &self.values.as_slice()[self.range(term)]
    }

    pub fn curve(&self, term: usize, time: f64) -> f64 {
        self.splines[term].value(self.weights(term), time)
    }

    pub fn first_extra(&self) -> usize {
        self.values.len() - EXTRAS
    }

    pub fn extras(&self) -> [f64; EXTRAS] {
        std::array::from_fn(|index| self.values[self.first_extra() + index])
    }

    /// The weights that matter up to `horizon`.
    pub fn weights_until(&self, term: usize, horizon: f64) -> &[f64] {
        &self.weights(term)[..self.splines[term].interval(horizon) + 4]
    }

    /// Replaces each weight of `term` by `change`(its time, its value).
    pub fn reshape(&mut self, term: usize, change: impl Fn(f64, f64) -> f64) {
        for (index, centre) in self.range(term).zip(self.splines[term].centres()) {
            self.values[index] = change(centre, self.values[index]);
        }
    }

    /// The nearest model on other `splines`. A term that is new starts at zero.
    pub fn on(&self, splines: Vec<Spline>) -> Self {
        let carry = |(term, spline): (usize, Spline)| {
            let weights = match self.splines.get(term) {
                Some(old) if *old == spline => self.weights(term).to_vec(),
                Some(_) => spline.approximate(|time| self.curve(term, time)),
                None => vec![0.0; spline.size()],
            };
            (spline, weights)
        };
        Self::new(splines.into_iter().enumerate().map(carry).collect(), self.extras(), self.dephases)
            .with_nuisances(self.nuisances, self.nuisance_values())
    }
}
