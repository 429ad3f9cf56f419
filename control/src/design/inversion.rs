//! The filters, inverted: each channel's electrode voltage, command and current as linear forms of one spline.

use super::Weights;
use super::electrode_spline::{ElectrodeSpline, Form, QUINTIC};
use iontwin_hardware_models::series::largest;
use iontwin_hardware_models::{Apparatus, Chain};
use std::f64::consts::PI;
use std::sync::Arc;

/// The knots are just so far apart that the finest wiggle costs this many times what a steady volt does. A well gains
/// about 10⁶ from a volt, so nothing finer would be used, and the matrix keeps six of its sixteen digits.
const FINEST_WIGGLE_COST: f64 = 1e10;
/// A move with more knots than this is so slow that wider ones follow it too.
const MOST_INTERVALS: usize = 4000;

/// For each channel, a form for each sample. Most channels have the same filters, and share theirs.
pub(super) type Forms = Vec<Arc<[Form]>>;

/// A spline of no length yet, which suits the filters and a move of this many `samples`.
pub(super) fn spline_for(apparatus: &Apparatus, weights: &Weights, samples: usize) -> ElectrodeSpline {
    let period = apparatus.awg.sample_period;
    let wiggle_cost = |samples: usize| {
        let frequency = PI / (samples as f64 * period);
        let per_command = 1.0 + weights.slope * frequency.powi(2) + weights.bend * frequency.powi(4);
        largest(apparatus.chains().map(|chain| chain.gain_between_notches(frequency).recip())).powi(2) * per_command
    };
    let mut candidates = samples.div_ceil(MOST_INTERVALS)..samples;
    let degree = |chain: Chain| chain.denominator().iter().rposition(|&c| c != 0.0).unwrap_or_default();
    let poles = apparatus.chains().map(degree).max().unwrap_or_default();
    ElectrodeSpline {
        order: (poles + 2).next_multiple_of(2).max(QUINTIC),
        // A command acts after the DAC's delay, and the first one must still find the spline at rest.
        lead: ((apparatus.dac().delay() / period).ceil() as usize).max(1),
        intervals: 0,
        samples_per_interval: candidates.find(|&samples| wiggle_cost(samples) <= FINEST_WIGGLE_COST).unwrap_or(samples),
        period,
    }
}

/// The forms of each chain's `polynomial`, this many samples `later` than each sample begins.
fn forms(apparatus: &Apparatus, spline: &ElectrodeSpline, later: f64, polynomial: impl Fn(Chain) -> Vec<f64>) -> Forms {
    let polynomials: Vec<Vec<f64>> = apparatus.chains().map(polynomial).collect();
    let mut all: Forms = Vec::new();
    for (channel, polynomial) in polynomials.iter().enumerate() {
        let same = polynomials[..channel].iter().position(|other| other == polynomial);
        let own = || (0..spline.samples()).map(|sample| spline.form(polynomial, sample as f64 + later)).collect();
        all.push(same.map_or_else(own, |other| all[other].clone()));
    }
    all
}

/// The electrodes' voltages as each sample begins.
pub(super) fn electrodes(apparatus: &Apparatus, spline: &ElectrodeSpline) -> Forms {
    forms(apparatus, spline, 0.0, |chain| chain.numerator())
}

/// The commands. Each hold smooths a signal by 1 + (sT)²/24, which the factor 1 − (sT)²/24 undoes.
pub(super) fn commands(apparatus: &Apparatus, spline: &ElectrodeSpline) -> Forms {
    let (dac, period) = (apparatus.dac(), spline.period);
    let sharpened = |chain: Chain| {
        let smooth = chain.denominator();
        let coefficient = |power: Option<usize>| power.and_then(|power| smooth.get(power)).copied().unwrap_or(0.0);
        let undone = |power: usize| dac.smoothing() * period * period / 24.0 * coefficient(power.checked_sub(2));
        (0..spline.order).map(|power| coefficient(Some(power)) - undone(power)).collect()
    };
    forms(apparatus, spline, dac.delay() / period, sharpened)
}

/// The voltages of the boards' first capacitors, when each command draws the most current: as a held one begins, or as a smooth one acts.
pub(super) fn capacitors(apparatus: &Apparatus, spline: &ElectrodeSpline) -> Forms {
    let later = if apparatus.dac().holds() { 0.0 } else { apparatus.dac().delay() / spline.period };
    forms(apparatus, spline, later, |chain| chain.first_capacitor_polynomial().unwrap_or(vec![0.0]))
}
