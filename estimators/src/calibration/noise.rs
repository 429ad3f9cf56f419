//! The lab's noise, pooled over its scans.

use super::Estimate;
use super::scans::{Crossing, Fitted};
use crate::nuisance::{RABI_SKEW, RABI_VARIANCE, RESONANCE_VARIANCE, RISE, SLOPE, WALK_VARIANCE};
use crate::series::{extent, mean};

/// A fault counts as fixed by the data once it is this many error bars from zero.
const SEEN: f64 = 2.5;
/// A fit gives a parameter that it held an error below this.
const HELD: f64 = 1e-20;
/// The size of a drift, which is one draw of a random walk, is known to about this share from each scan.
const ONE_WALK: f64 = 0.5;
/// A modulator's efficiency changes by some 5% for each MHz. This is that, for each rad/µs.
const USUAL_SLOPE: f64 = 0.05 / std::f64::consts::TAU;

/// What differs from shot to shot and over time, in rad/µs and seconds. What no scan was fitted with is `None`.
#[derive(Clone, Debug, Default)]
pub struct Noise {
    /// The chance of reading +1 as −1, and the reverse.
    pub readout: [Option<Estimate>; 2],
    /// The spread of Ω from thermal motion, as a fraction. It is η²·√(n̄·(n̄ + 1)).
    pub thermal_spread: Option<Estimate>,
    /// That from the light's intensity.
    pub rabi_noise: Option<Estimate>,
    /// The spread of the laser's frequency.
    pub frequency_noise: Option<Estimate>,
    /// The slope of ln Ω with the detuning.
    pub modulator_slope: Option<Estimate>,
    /// The mean resonance, at which Ω was fitted.
    pub mean_resonance: f64,
    /// How far ln Ω walks in one second.
    pub rabi_walk: Option<Estimate>,
    /// How far the laser's frequency walks in one second.
    pub frequency_walk: Option<Estimate>,
    /// The zero of detuning, at the last scan that had it measured.
    pub zero: Option<Estimate>,
    /// The light shift then, at the Ω that the known offsets refer to.
    pub light_shift: Option<Estimate>,
    /// The change of the resonance along the axis then.
    pub field_gradient: Option<Estimate>,
    /// The time that the modulator takes from every pulse.
    pub rise: Option<Estimate>,
    /// The dark spells in a second.
    pub dark_rate: Option<Estimate>,
    /// How long one lasts.
    pub dark_duration: Option<Estimate>,
}

fn judged(value: f64, err: f64) -> Estimate {
    Estimate { value, err, is_fixed: value.abs() > SEEN * err }
}

/// The mean, weighted by the inverse variances.
fn pooled(values: impl Iterator<Item = (f64, f64)>) -> Option<Estimate> {
    let (mut sum, mut weight) = (0.0, 0.0);
    for (value, err) in values.filter(|(_, err)| *err > HELD) {
        sum += value / (err * err);
        weight += 1.0 / (err * err);
    }
    (weight > 0.0).then(|| judged(sum / weight, weight.sqrt().recip()))
}

/// The root of a variance. Near zero its error is the root of the variance's.
fn root(variance: Estimate) -> Estimate {
    let value = variance.value.max(0.0).sqrt();
    Estimate { value, err: (value * value + variance.err).sqrt() - value, ..variance }
}

/// A walk's size from what some scans show of the growth of its variance.
fn walk(diffusions: &[f64]) -> Option<Estimate> {
    let size = mean(diffusions.iter().copied()).sqrt();
    (size > 0.0).then(|| judged(size, size * ONE_WALK / (diffusions.len() as f64).sqrt()))
}

impl Noise {
    pub(super) fn of(fitted: &Fitted) -> Self {
        let crossings = || fitted.crossings.iter();
        let scalars = |index: usize| crossings().filter_map(move |crossing| crossing.fit.scalars.get(index).copied());
        let readout = |which: usize| {
            let given =
                |Crossing { fit, .. }: &Crossing| Some((fit.readout_error?[which], fit.readout_error_err?[which]));
            // Near zero each error bar goes with its value, so weights would pull the mean down.
            let all: Vec<(f64, f64)> = crossings().filter_map(given).collect();
            let typical = crate::series::rms(all.iter().map(|(_, err)| *err));
            pooled(all.iter().map(|(value, _)| (*value, typical)))
        };
        let rabi_walks = crossings()
            .map(|scan| WALK_VARIANCE * scan.fit.nuisances.rabi_drift.unwrap_or_default().powi(2) / scan.seconds);
        // The scans share the skewness's prior, so together they know it no better than the best of them.
        let surest = extent(scalars(RABI_SKEW).map(|(_, err)| err).filter(|err| *err > HELD)).0;
        let skew = pooled(scalars(RABI_SKEW)).map(|skew| Estimate { err: surest, ..skew });
        let [thermal_spread, rabi_noise] = split(pooled(scalars(RABI_VARIANCE)), skew);
        let (spells, modulator_slope) =
            (fitted.dark_spells.len() as f64, pooled(scalars(SLOPE).chain([(0.0, USUAL_SLOPE)])));
        let offsets = crossings().rev().map(|crossing| &crossing.offsets).find(|offsets| offsets.are_measured);
        let duration = mean(fitted.dark_spells.iter().copied());
        Self {
            readout: [0, 1].map(readout),
            thermal_spread,
            rabi_noise,
            frequency_noise: pooled(scalars(RESONANCE_VARIANCE)).map(root),
            modulator_slope,
            mean_resonance: mean(crossings().map(Crossing::mean_resonance)),
            rabi_walk: walk(&rabi_walks.collect::<Vec<_>>()),
            frequency_walk: walk(&fitted.diffusions),
            zero: offsets.map(|offsets| Estimate { value: offsets.zero, err: offsets.errors()[0], is_fixed: true }),
            light_shift: offsets.map(|offsets| {
                // A measured shift has the modulator's −k·Ω² in it.
                let (slope, square) = (modulator_slope.unwrap_or_default(), offsets.reference_rabi.powi(2));
                let err = offsets.errors()[1].hypot(square * slope.err);
                Estimate { value: offsets.light_shift + square * slope.value, err, is_fixed: true }
            }),
            field_gradient: offsets.map(|offsets| judged(offsets.gradient, offsets.errors()[2])),
            rise: pooled(scalars(RISE)),
            dark_rate: (spells > 0.0).then(|| judged(spells / fitted.seconds, spells.sqrt() / fitted.seconds)),
            dark_duration: (spells > 0.0).then(|| judged(duration, duration / spells.sqrt())),
        }
    }
}

/// The thermal and the Gaussian part of Ω's spread σ. Only the first is skewed, so γ = 2·(σ_thermal/σ)³.
fn split(variance: Option<Estimate>, skew: Option<Estimate>) -> [Option<Estimate>; 2] {
    let Some((variance, skew)) = variance.zip(skew) else { return [None; 2] };
    let thermal_share = |skew: f64| (skew / 2.0).clamp(0.0, 1.0).powf(2.0 / 3.0);
    let share = thermal_share(skew.value);
    let doubt = (share - thermal_share(skew.value - skew.err)) * variance.value;
    [share, 1.0 - share].map(|share| Some(root(judged(share * variance.value, (share * variance.err).hypot(doubt)))))
}
