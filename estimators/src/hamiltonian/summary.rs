//! From a fit to curves with bands, and the judgement of whether the data fix them.

use super::coverage::{Jumps, are_hidden};
use super::diagnosis::{brightest_edge, edge_advice};
use super::engine::Engine;
use super::initial::InitialEstimates;
use super::model::{Model, RABI, RABI_Y, RESONANCE};
use super::posterior::Fit;
use super::prior::Smoothness;
use super::refine::peak_rabi;
use super::scan::is_transverse;
use super::spline::combine;
use super::{Dephasing, HamiltonianFit, RabiY};
use crate::curves::Slope;
use crate::nuisance::SLOPE;
use crate::series::{largest, linspace, mean, quantile};
use crate::{Assessment, Curves, IN_THE_BEAM, Nuisances};
use nalgebra::DMatrix;
use std::f64::consts::TAU;

/// Beyond this many Rabi cycles between switch-off times, a whole cycle could go unseen.
const MOST_CYCLES_PER_SAMPLE: f64 = 0.9;
/// The step that is then advised, in Rabi cycles.
const ADVISED_CYCLES_PER_SAMPLE: f64 = 0.4;
/// From the beam's edge down to this share of the peak Ω, the resonance's band widens to what the data alone allow.
const FAINT: f64 = 0.04;
/// The curves are given at this many points for each of the finest spline intervals, so straight lines can join them.
const POINTS_PER_INTERVAL: f64 = 5.0;
/// The points come in blocks, which keeps the times round, and there are at most this many blocks.
const POINTS_PER_BLOCK: usize = 500;
const MOST_BLOCKS: usize = 10;
/// The drive is on where Ω is above this many of its error bars, and above this share of its peak.
const DRIVEN_SIGMAS: f64 = 3.0;
const DRIVEN_SHARE: f64 = 0.03;
/// In the beam's wings it takes this many, since noise that passes for a drive drags the resonance with it.
const FAINTLY_DRIVEN_SIGMAS: f64 = 5.5;
/// Somewhere in each observable stretch it must be this many. In the empty wings, noise alone reaches three.
const STRETCH_SIGMAS: f64 = 5.0;
/// A stretch that is faint throughout needs Ω to be this many error bars. Far out in a wing, a weak drive fits as well
/// at another resonance.
const FAINT_STRETCH_SIGMAS: f64 = 25.0;
/// The resonance is observable where its error is below this share of the linewidth. The fit is still linear there.
const OBSERVABLE_ERROR: f64 = 0.15;
/// The resonance is outside the scan once it is this share of the peak Ω beyond its edge.
const BEYOND_THE_EDGE: f64 = 0.02;
/// A scan is of no use if it is outside for more than this share of ∫Ω²dt.
const MOST_POWER_OUTSIDE: f64 = 0.4;
/// A scan is of no use if its resonance is observable for less than this share of the bright time.
const LEAST_OBSERVABLE: f64 = 0.5;
/// An ion is taken to be at rest if Ω stays above this share of its peak.
const AT_REST: f64 = 0.4;
/// Keeps a quotient finite.
const TINY: f64 = 1e-300;

/// The fitted curves at the result's times, in rad/µs.
struct Sampled {
    times: Vec<f64>,
    rabi: Vec<f64>,
    rabi_y: Option<Vec<f64>>,
    /// The magnitude of both together.
    strength: Vec<f64>,
    resonance: Vec<f64>,
    /// What makes Ω's peak positive, where the data leave its sign free.
    sign: f64,
    /// Whether each time lies before the first switch-off, or between two that are far apart.
    is_hidden: Vec<bool>,
}

/// Their uncertainty. Each mode is an independent 1σ deviation, in MHz.
struct Bands {
    rabi_modes: Vec<Vec<f64>>,
    resonance_modes: Vec<Vec<f64>>,
    rabi_err_mhz: Vec<f64>,
    resonance_err_mhz: Vec<f64>,
    /// The resonance's error in rad/µs, with no help from the chosen smoothness. A simple shape needs none.
    freedom: Vec<f64>,
}

/// For each of `columns`, the curve that its weights for `term` give at `times`.
pub(super) fn curves_of(model: &Model, term: usize, columns: &DMatrix<f64>, times: &[f64]) -> Vec<Vec<f64>> {
    let (spline, first) = (&model.splines[term], model.range(term).start);
    let bases: Vec<_> =
        times.iter().map(|&time| (spline.interval(time), spline.basis(spline.interval(time), time))).collect();
    let curve =
        |weights: &[f64]| bases.iter().map(|(interval, basis)| combine(basis, &weights[first + interval..])).collect();
    columns.as_slice().chunks(columns.nrows()).map(curve).collect()
}

pub(super) fn spread(modes: &[Vec<f64>]) -> Vec<f64> {
    (0..modes[0].len())
        .map(|index| modes.iter().map(|mode| mode[index].powi(2)).sum::<f64>().sqrt().max(TINY))
        .collect()
}

/// The curves `rabi` and `resonance` at `times`, in rad/µs, with the bands that a `model`'s `modes` give them.
///
/// The modes are in MHz. No time is marked observable yet.
pub(super) fn with_bands(model: &Model, modes: &DMatrix<f64>, times: Vec<f64>, curves: [&[f64]; 2]) -> Curves {
    let [rabi_modes, resonance_modes] = [RABI, RESONANCE].map(|term| curves_of(model, term, modes, &times));
    let [rabi_mhz, resonance_mhz] = curves.map(|curve| curve.iter().map(|value| value / TAU).collect());
    Curves {
        time_us: times,
        rabi_mhz,
        rabi_err_mhz: spread(&rabi_modes),
        resonance_mhz,
        resonance_err_mhz: spread(&resonance_modes),
        modes: rabi_modes.into_iter().zip(resonance_modes).map(Into::into).collect(),
        ..Curves::default()
    }
}

pub(super) struct Summary<'a, 'b> {
    pub engine: &'a Engine<'b>,
    pub initial: &'a InitialEstimates,
    pub fit: &'a Fit,
    /// Independent 1σ deviations of the parameters.
    pub modes: DMatrix<f64>,
    /// The factor by which the scatter that is left widens them.
    pub widening: f64,
    /// Whether the fit misses by too much for any time to be observable.
    pub is_gross: bool,
    /// Whether the curves have simple shapes.
    pub is_simple: bool,
}

impl Summary<'_, '_> {
    pub fn finish(self, assessment: Assessment) -> Option<HamiltonianFit> {
        let modes = &self.modes * (self.widening / TAU);
        let sampled = self.sample();
        let mut bands = self.bands(&sampled, &modes)?;
        let mut observable = self.observable(&sampled.strength, &bands);
        observable.iter_mut().zip(&sampled.is_hidden).for_each(|(observable, is_hidden)| *observable &= !is_hidden);
        let assessment = self.judge(assessment, &sampled, &mut observable);
        if !self.engine.scan.is_scattered() {
            self.doubt_the_unresolved(&sampled, &mut bands, &mut observable);
        }
        let y_term = self.y_term(&sampled, &modes);
        let curves = Curves { slope: self.slope(), ..self.curves(sampled, bands, observable) };
        Some(HamiltonianFit {
            assessment,
            curves,
            y_term,
            nuisances: self.nuisances(),
            scalars: self.scalars(),
            ..self.readout(&modes)
        })
    }

    fn sample(&self) -> Sampled {
        let (scan, model) = (self.engine.scan, self.fit.model());
        let intervals = model.splines.iter().flat_map(|spline| spline.breaks().windows(2));
        let finest = intervals.map(|ends| ends[1] - ends[0]).fold(f64::INFINITY, f64::min);
        let wanted = POINTS_PER_INTERVAL * (scan.span.1 - scan.span.0) / finest;
        let blocks = ((wanted / POINTS_PER_BLOCK as f64).ceil() as usize).clamp(1, MOST_BLOCKS);
        let mut times = linspace(scan.span.0, scan.span.1, blocks * POINTS_PER_BLOCK + 1);
        if scan.is_reversed {
            times.reverse();
        }
        let curve = |term: usize| times.iter().map(|&time| model.curve(term, time)).collect::<Vec<f64>>();
        let rabi = curve(RABI);
        let rabi_y = (model.splines.len() > RABI_Y).then(|| curve(RABI_Y));
        let strength = rabi.iter().enumerate().map(|(i, x)| x.hypot(rabi_y.as_ref().map_or(0.0, |y| y[i]))).collect();
        // Only a row between a pole and the equator tells Ω from −Ω.
        let crosses = |[prep, basis]: [[f64; 3]; 2]| is_transverse(prep) != is_transverse(basis);
        let sign_is_free = !scan.sees_phase || !scan.points.iter().any(|point| crosses(scan.directions(point)));
        let peak =
            rabi.iter().copied().fold(0.0, |peak: f64, value| if value.abs() > peak.abs() { value } else { peak });
        let sign = if sign_is_free && peak < 0.0 { -1.0 } else { 1.0 };
        let is_hidden = are_hidden(scan, &times, self.linewidth());
        Sampled { resonance: curve(RESONANCE), times, rabi, rabi_y, strength, sign, is_hidden }
    }

    /// Widens the bands where the curves are hidden or jump. Neither is observable.
    fn doubt_the_unresolved(&self, sampled: &Sampled, bands: &mut Bands, observable: &mut [bool]) {
        let (scan, model) = (self.engine.scan, self.fit.model());
        let (first, last) = self.initial.window;
        let step =
            quantile(scan.times.array_windows().filter(|[a, b]| *b > first && *a < last).map(|[a, b]| b - a), 0.5);
        let seen = || (0..sampled.times.len()).filter(|&i| !sampled.is_hidden[i]).map(|i| sampled.strength[i]);
        let is_at_rest = quantile(seen(), 0.05) > AT_REST * quantile(seen(), 0.95);
        // A reversed scan's times fall.
        let order: Vec<usize> =
            (0..observable.len()).map(|i| if scan.is_reversed { observable.len() - 1 - i } else { i }).collect();
        let rising = |values: &[f64], unit: f64| order.iter().map(|&i| values[i] / unit).collect::<Vec<f64>>();
        for (term, curve, errors) in [
            (RABI, &sampled.rabi, &mut bands.rabi_err_mhz),
            (RESONANCE, &sampled.resonance, &mut bands.resonance_err_mhz),
        ] {
            let resolution = model.splines[term].spacing_at((first + last) / 2.0).max(step);
            let (times, values, bars) = (rising(&sampled.times, 1.0), rising(curve, TAU), rising(errors, 1.0));
            let jumps = Jumps::find(&times, &values, &bars, resolution, is_at_rest);
            for (place, &i) in order.iter().enumerate() {
                let hidden = if sampled.is_hidden[i] { sampled.strength[i] / TAU } else { 0.0 };
                errors[i] = errors[i].hypot(jumps.doubt[place]).hypot(hidden);
                observable[i] &= !jumps.is_within[place];
            }
        }
    }

    fn bands(&self, sampled: &Sampled, modes: &DMatrix<f64>) -> Option<Bands> {
        let [mut rabi_modes, mut resonance_modes] =
            [RABI, RESONANCE].map(|term| curves_of(self.fit.model(), term, modes, &sampled.times));
        let unassuming = self.unassuming_modes(&sampled.times)?;
        let freedom = if self.is_simple { vec![0.0; sampled.times.len()] } else { spread(&unassuming) };
        if !self.engine.scan.sees_phase {
            // The smoothness was learned where the beam is bright, and need not hold in its wings.
            let peak = peak_rabi(self.fit.model()).max(TINY);
            let doubt = |(deviation, strength): (f64, &f64)| {
                deviation / TAU * ((IN_THE_BEAM - strength / peak) / (IN_THE_BEAM - FAINT)).clamp(0.0, 1.0)
            };
            resonance_modes.extend(
                unassuming.into_iter().map(|mode| mode.into_iter().zip(&sampled.strength).map(doubt).collect()),
            );
            rabi_modes.resize(resonance_modes.len(), vec![0.0; sampled.times.len()]);
        }
        Some(Bands {
            rabi_err_mhz: spread(&rabi_modes),
            resonance_err_mhz: spread(&resonance_modes),
            rabi_modes,
            resonance_modes,
            freedom,
        })
    }

    /// Adds what the curves show to the assessment. If they are of no use, nothing is left `observable`.
    fn judge(&self, mut assessment: Assessment, sampled: &Sampled, observable: &mut [bool]) -> Assessment {
        if self.is_gross {
            observable.fill(false);
        } else if let Some(reason) = self.gap_in_the_data(sampled, observable) {
            observable.fill(false);
            assessment = assessment.undetermined(reason);
        } else if !assessment.is_ok() {
            assessment.reason += " The misfit is slight, so the curves are given, with bands that allow for it.";
        }
        assessment
    }

    /// −1 if the scan was fitted backwards in time.
    fn mirror(&self) -> f64 {
        if self.engine.scan.is_reversed { -1.0 } else { 1.0 }
    }

    fn curves(&self, sampled: Sampled, mut bands: Bands, observable: Vec<bool>) -> Curves {
        bands.rabi_modes.iter_mut().flatten().for_each(|deviation| *deviation *= sampled.sign);
        Curves {
            // Adding zero turns −0 into 0.
            time_us: sampled.times.iter().map(|time| self.mirror() * time + 0.0).collect(),
            rabi_mhz: sampled.rabi.iter().map(|value| sampled.sign * value / TAU).collect(),
            rabi_err_mhz: bands.rabi_err_mhz,
            resonance_mhz: sampled.resonance.iter().map(|value| (value + self.engine.scan.centre) / TAU).collect(),
            resonance_err_mhz: bands.resonance_err_mhz,
            observable,
            modes: bands.rabi_modes.into_iter().zip(bands.resonance_modes).map(Into::into).collect(),
            zero_err_mhz: self.zero_error() / TAU,
            ..Curves::default()
        }
    }

    fn scalars(&self) -> Vec<(f64, f64)> {
        let model = self.fit.model();
        let with_error = |index: usize| (model.values[index], self.widening * self.modes.row(index).norm());
        let count = model.nuisances.map_or(0, |layout| layout.scalars());
        let mut scalars: Vec<(f64, f64)> = model.nuisance_range().take(count).map(with_error).collect();
        // The slope's prior shrinks with the evidence, so scans that were pooled with it would agree on zero.
        if let Some(((slope, err), prior)) = scalars.get_mut(SLOPE).zip(self.fit.posterior.nuisances.as_ref()) {
            let from_the_data = 1.0 - (*err / self.widening / prior.priors[SLOPE].spread).powi(2);
            let from_the_data = from_the_data.max(f64::EPSILON);
            (*slope, *err) = (*slope / from_the_data, *err / from_the_data.sqrt());
        }
        scalars
    }

    fn slope(&self) -> Slope {
        let model = self.fit.model();
        let index = model.nuisance_range().start + SLOPE;
        model.nuisances.map_or_else(Slope::default, |_| Slope {
            value: model.values[index],
            modes: self.modes.row(index).iter().map(|mode| mode * self.widening).collect(),
        })
    }

    fn zero_error(&self) -> f64 {
        let (prior, model) = (self.fit.posterior.nuisances.as_ref(), self.fit.model());
        prior.zip(model.nuisances).map_or(0.0, |(prior, layout)| prior.zero_error(&layout, model.nuisance_values()))
    }

    fn y_term(&self, sampled: &Sampled, modes: &DMatrix<f64>) -> Option<RabiY> {
        sampled.rabi_y.as_ref().map(|values| RabiY {
            rabi_y_mhz: values.iter().map(|value| self.mirror() * sampled.sign * value / TAU).collect(),
            rabi_y_err_mhz: spread(&curves_of(self.fit.model(), RABI_Y, modes, &sampled.times)),
        })
    }

    /// A result that has only the readout and the dephasing.
    fn readout(&self, modes: &DMatrix<f64>) -> HamiltonianFit {
        /// An error below this is that of a parameter that was held.
        const HELD: f64 = 1e-20;
        let (scan, model) = (self.engine.scan, self.fit.model());
        let [bright_error, dark_error, dephasing] =
            [0, 1, 2].map(|extra| model.extras().get(extra).copied().unwrap_or_default());
        let error_of = |extra: usize| TAU * modes.row(model.first_extra() + extra).norm();
        // The information about a readout error is infinite at zero, though one count in all the shots could move it.
        let one_count = 1.0 / scan.points.iter().map(|point| point.datum.weight).sum::<f64>();
        let readout_err =
            [0, 1].map(|extra| if error_of(extra) < HELD { 0.0 } else { error_of(extra).hypot(one_count) });
        HamiltonianFit {
            readout_error: scan.signal.is_none().then_some([bright_error, dark_error]),
            readout_error_err: scan.signal.is_none().then_some(readout_err),
            signal_levels: scan
                .signal
                .map(|(offset, scale)| [offset + scale * (1.0 - bright_error), offset + scale * dark_error]),
            dephasing: model
                .dephases
                .then(|| Dephasing { dephasing_per_us: dephasing, dephasing_err_per_us: error_of(2) }),
            ..HamiltonianFit::default()
        }
    }

    fn nuisances(&self) -> Nuisances {
        let model = self.fit.model();
        let found = self.fit.posterior.nuisances.as_ref().zip(model.nuisances).map(|(prior, layout)| {
            prior.report(
                &layout,
                model.nuisance_values(),
                &(self.modes.rows_range(model.nuisance_range()) * self.widening),
            )
        });
        // A model that has gone wrong bends its nuisances to no purpose.
        let found = found.filter(|_| !self.is_gross).unwrap_or_default();
        Nuisances { widened_by: (self.widening > 1.0).then_some(self.widening), ..found }
    }

    /// The width of the line, in rad/µs.
    fn linewidth(&self) -> f64 {
        self.initial.linewidth(peak_rabi(self.fit.model()))
    }

    /// The resonance's 1σ deviations at `times` with no help from the chosen smoothness.
    fn unassuming_modes(&self, times: &[f64]) -> Option<Vec<Vec<f64>>> {
        let (model, length) = (self.fit.model(), (self.initial.window.1 - self.initial.window.0) / 4.0);
        let mut unassuming = self.fit.clone();
        unassuming.posterior.smoothness[RESONANCE] =
            Smoothness::light(&model.splines[RESONANCE], 0.0, 2.0 * self.linewidth(), length)?;
        Some(curves_of(model, RESONANCE, &(unassuming.covariance_factor()? * self.widening), times))
    }

    /// Where the data alone fix the resonance to a small part of the linewidth.
    fn observable(&self, strength: &[f64], bands: &Bands) -> Vec<bool> {
        let peak = peak_rabi(self.fit.model());
        let largest_error = OBSERVABLE_ERROR * self.linewidth();
        // Scattered windows probe a wing on its own, where a grid sees it only after the whole beam or before.
        let is_bright = |i: usize| strength[i] > IN_THE_BEAM * peak || self.engine.scan.is_scattered();
        let is_fixed = |i: usize| {
            let sigmas = if is_bright(i) { DRIVEN_SIGMAS } else { FAINTLY_DRIVEN_SIGMAS };
            let is_driven = strength[i] > (sigmas * TAU * bands.rabi_err_mhz[i]).max(DRIVEN_SHARE * peak);
            (is_driven || self.engine.scan.sees_phase)
                && bands.freedom[i].max(TAU * bands.resonance_err_mhz[i]) < largest_error
        };
        let mut observable: Vec<bool> = (0..strength.len()).map(is_fixed).collect();
        let is_sure = |&i: &usize| {
            let sigmas = if is_bright(i) { STRETCH_SIGMAS } else { FAINT_STRETCH_SIGMAS };
            self.engine.scan.sees_phase || strength[i] > sigmas * TAU * bands.rabi_err_mhz[i]
        };
        let all: Vec<usize> = (0..strength.len()).collect();
        let doubtful: Vec<&[usize]> = all
            .chunk_by(|&a, &b| observable[a] == observable[b])
            .filter(|stretch| !stretch.iter().any(is_sure))
            .collect();
        doubtful.into_iter().flatten().for_each(|&i| observable[i] = false);
        observable
    }

    /// Why the scan cannot fix the curves, however well they fit, if so.
    fn gap_in_the_data(&self, sampled: &Sampled, observable: &[bool]) -> Option<String> {
        let seen = || (0..observable.len()).filter(|&i| !sampled.is_hidden[i]);
        let peak = largest(seen().map(|i| sampled.strength[i]));
        let bright = seen().filter(|&i| sampled.strength[i] >= IN_THE_BEAM * peak);
        let share = mean(bright.map(|i| f64::from(observable[i])));
        self.resonance_outside(sampled, peak).or_else(|| self.times_too_coarse(sampled, peak)).or_else(|| {
            (share < LEAST_OBSERVABLE).then(|| {
                format!("The resonance is fixed for only {:.0}% of the time that the drive is on. Take more shots, more power, or finer steps near the resonance.{}", 100.0 * share, edge_advice(self.engine.scan))
            })
        })
    }

    fn resonance_outside(&self, Sampled { strength, resonance, .. }: &Sampled, peak: f64) -> Option<String> {
        let scan = self.engine.scan;
        let power = |i: usize| strength[i].powi(2);
        let outside = (0..strength.len()).filter(|&i| resonance[i].abs() > scan.half_width() + BEYOND_THE_EDGE * peak);
        if scan.measures_phase()
            || outside.clone().map(power).sum::<f64>()
                <= MOST_POWER_OUTSIDE * (0..strength.len()).map(power).sum::<f64>()
        {
            return None;
        }
        // A fit that never meets the resonance may put it on either side, so the rows themselves are asked first.
        let fitted_side = if mean(outside.map(|i| resonance[i] * power(i))) > 0.0 { "higher" } else { "lower" };
        let side = brightest_edge(scan).unwrap_or(fitted_side);
        let [low, high] = [-1.0, 1.0].map(|edge| (scan.centre + edge * scan.half_width()) / TAU);
        Some(format!(
            "The resonance seems to lie outside the scanned {low:.4} to {high:.4} MHz. Extend the scan to {side} detunings."
        ))
    }

    fn times_too_coarse(&self, Sampled { times, strength, is_hidden, .. }: &Sampled, peak: f64) -> Option<String> {
        let edges = self.engine.scan.edges();
        let gap_at = |time: f64| {
            let after = edges.partition_point(|&edge| edge <= time).clamp(1, edges.len() - 1);
            edges[after] - edges[after - 1]
        };
        // Fine steps through a quarter of the beam's brighter half are enough to count its cycles.
        let strongest = (0..times.len()).filter(|&i| strength[i] >= 0.5 * peak && !is_hidden[i]);
        let cycles = peak / TAU * quantile(strongest.map(|i| gap_at(times[i])), 0.25);
        let step = ADVISED_CYCLES_PER_SAMPLE * TAU / peak;
        (cycles > MOST_CYCLES_PER_SAMPLE).then(|| {
            format!("The switch-off times are {cycles:.1} Rabi cycles apart, so whole cycles could go unseen. Use steps below {step:.2e} µs.")
        })
    }
}
