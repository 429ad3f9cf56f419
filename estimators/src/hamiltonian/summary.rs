//! From a fit to curves with bands, and the judgement of whether the data fix them.

use super::engine::Engine;
use super::model::{Model, RABI, RABI_Y, RESONANCE};
use super::posterior::Fit;
use super::prior::Smoothness;
use super::refine::peak_rabi;
use super::scan::is_transverse;
use super::spline::combine;
use super::survey::Survey;
use super::{Dephasing, HamiltonianFit, RabiY};
use crate::series::{distinct, linspace, mean, quantile};
use crate::{Assessment, Curves, Nuisances};
use nalgebra::DMatrix;
use std::f64::consts::TAU;

/// Beyond this many Rabi cycles between switch-off times, a whole cycle could go unseen.
const MOST_CYCLES_PER_SAMPLE: f64 = 0.9;

/// Between these shares of the peak Ω, the resonance's band widens to what the data alone allow.
const WINGS: (f64, f64) = (0.2, 0.04);

/// For each of `columns`, the curve that its weights for `term` give at `times`.
fn curves_of(model: &Model, term: usize, columns: &DMatrix<f64>, times: &[f64]) -> Vec<Vec<f64>> {
    let (spline, first) = (&model.splines[term], model.range(term).start);
    let bases: Vec<_> =
        times.iter().map(|&time| (spline.interval(time), spline.basis(spline.interval(time), time))).collect();
    let curve =
        |weights: &[f64]| bases.iter().map(|(interval, basis)| combine(basis, &weights[first + interval..])).collect();
    columns.as_slice().chunks(columns.nrows()).map(curve).collect()
}

fn spread(modes: &[Vec<f64>]) -> Vec<f64> {
    (0..modes[0].len())
        .map(|index| modes.iter().map(|mode| mode[index].powi(2)).sum::<f64>().sqrt().max(1e-300))
        .collect()
}

pub(super) struct Summary<'a, 'b> {
    pub engine: &'a Engine<'b>,
    pub survey: &'a Survey,
    pub fit: &'a Fit,
    /// Independent 1σ deviations of the parameters.
    pub modes: DMatrix<f64>,
    /// The factor by which the scatter that is left widens them.
    pub widening: f64,
    /// Whether the fit misses by too much for any time to be observable.
    pub is_gross: bool,
}

impl Summary<'_, '_> {
    pub fn finish(self, mut assessment: Assessment) -> Option<HamiltonianFit> {
        let (scan, model) = (self.engine.scan, self.fit.model());
        let finest = model
            .splines
            .iter()
            .flat_map(|spline| spline.breaks().windows(2))
            .map(|ends| ends[1] - ends[0])
            .fold(f64::INFINITY, f64::min);
        let points = (5.0 * (scan.span.1 - scan.span.0) / finest / 500.0).ceil().clamp(1.0, 10.0) as usize * 500 + 1;
        let mut times = linspace(scan.span.0, scan.span.1, points);
        if scan.is_reversed {
            times.reverse();
        }
        let curve = |term: usize| times.iter().map(|&time| model.curve(term, time)).collect::<Vec<f64>>();
        let (mut rabi, resonance) = (curve(RABI), curve(RESONANCE));
        let rabi_y = (model.splines.len() > RABI_Y).then(|| curve(RABI_Y));
        let strength: Vec<f64> =
            rabi.iter().enumerate().map(|(i, x)| x.hypot(rabi_y.as_ref().map_or(0.0, |y| y[i]))).collect();

        let modes = &self.modes * (self.widening / TAU);
        let [mut rabi_modes, mut resonance_modes] =
            [RABI, RESONANCE].map(|term| curves_of(model, term, &modes, &times));
        let unassuming = self.unassuming_modes(&times)?;
        let freedom = spread(&unassuming);
        if !scan.sees_phase {
            // The smoothness was learned where the beam is bright, and need not hold in its wings.
            let peak = peak_rabi(model).max(1e-300);
            let doubt = |(deviation, strength): (f64, &f64)| {
                deviation / TAU * ((WINGS.0 - strength / peak) / (WINGS.0 - WINGS.1)).clamp(0.0, 1.0)
            };
            resonance_modes
                .extend(unassuming.into_iter().map(|mode| mode.into_iter().zip(&strength).map(doubt).collect()));
            rabi_modes.resize(resonance_modes.len(), vec![0.0; times.len()]);
        }
        let (rabi_err_mhz, resonance_err_mhz) = (spread(&rabi_modes), spread(&resonance_modes));
        let mut observable = self.observable(&strength, &freedom, &rabi_err_mhz, &resonance_err_mhz);
        let mut is_usable = !self.is_gross;
        if is_usable && let Some(reason) = self.gap_in_the_data(&times, &strength, &resonance, &observable) {
            (assessment, is_usable) = (assessment.undetermined(reason), false);
        }
        observable.iter_mut().for_each(|flag| *flag &= is_usable);
        if is_usable && !assessment.is_ok() {
            assessment.reason += " The misfit is slight, so the curves are given, with bands that allow for it.";
        }

        let sign_is_free =
            !scan.points.iter().any(|point| is_transverse(point.setting.prep) != is_transverse(point.setting.basis));
        let peak =
            rabi.iter().copied().fold(0.0, |peak: f64, value| if value.abs() > peak.abs() { value } else { peak });
        let sign = if sign_is_free && peak < 0.0 { -1.0 } else { 1.0 };
        rabi.iter_mut().chain(rabi_modes.iter_mut().flatten()).for_each(|value| *value *= sign);
        let mirror = if scan.is_reversed { -1.0 } else { 1.0 };

        let (extras, extra_err) = (model.extras(), |extra: usize| TAU * modes.row(model.first_extra() + extra).norm());
        // The information about a readout error is infinite at zero, though one count in all the shots could move it.
        let one_count = 1.0 / scan.points.iter().map(|point| point.datum.weight).sum::<f64>();
        let readout_err =
            [0, 1].map(|extra| if extra_err(extra) < 1e-20 { 0.0 } else { extra_err(extra).hypot(one_count) });
        Some(HamiltonianFit {
            assessment,
            curves: Curves {
                time_us: times.iter().map(|time| mirror * time + 0.0).collect(),
                rabi_mhz: rabi.iter().map(|value| value / TAU).collect(),
                rabi_err_mhz,
                resonance_mhz: resonance.iter().map(|value| (value + scan.centre) / TAU).collect(),
                resonance_err_mhz,
                observable,
                modes: rabi_modes.into_iter().zip(resonance_modes).map(Into::into).collect(),
                zero_err_mhz: self.fit.posterior.nuisances.as_ref().map_or(0.0, |prior| prior.zero_error() / TAU),
            },
            y_term: rabi_y.map(|values| RabiY {
                rabi_y_mhz: values.iter().map(|value| mirror * sign * value / TAU).collect(),
                rabi_y_err_mhz: spread(&curves_of(model, RABI_Y, &modes, &times)),
            }),
            readout_error: scan.signal.is_none().then_some([extras[0], extras[1]]),
            readout_error_err: scan.signal.is_none().then_some(readout_err),
            signal_levels: scan
                .signal
                .map(|(offset, scale)| [offset + scale * (1.0 - extras[0]), offset + scale * extras[1]]),
            dephasing: model
                .dephases
                .then(|| Dephasing { dephasing_per_us: extras[2], dephasing_err_per_us: extra_err(2) }),
            nuisances: self.nuisances(),
            ..HamiltonianFit::default()
        })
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
        self.survey.linewidth(peak_rabi(self.fit.model()))
    }

    /// The resonance's 1σ deviations at `times` with no help from the chosen smoothness.
    fn unassuming_modes(&self, times: &[f64]) -> Option<Vec<Vec<f64>>> {
        let (model, length) = (self.fit.model(), (self.survey.window.1 - self.survey.window.0) / 4.0);
        let mut unassuming = self.fit.clone();
        unassuming.posterior.smoothness[RESONANCE] =
            Smoothness::light(&model.splines[RESONANCE], 0.0, 2.0 * self.linewidth(), length)?;
        Some(curves_of(model, RESONANCE, &(unassuming.modes()? * self.widening), times))
    }

    /// Where the data alone fix the resonance to a small part of the linewidth. `freedom` is what they leave it.
    fn observable(
        &self,
        strength: &[f64],
        freedom: &[f64],
        rabi_err_mhz: &[f64],
        resonance_err_mhz: &[f64],
    ) -> Vec<bool> {
        let (sees_phase, peak, linewidth) =
            (self.engine.scan.sees_phase, peak_rabi(self.fit.model()), self.linewidth());
        let is_fixed = |i: usize| {
            let is_driven = strength[i] > (3.0 * TAU * rabi_err_mhz[i]).max(0.03 * peak);
            (is_driven || sees_phase) && freedom[i].max(TAU * resonance_err_mhz[i]) < 0.15 * linewidth
        };
        (0..strength.len()).map(is_fixed).collect()
    }

    /// Why the scan cannot fix the curves, however well they fit, if so.
    fn gap_in_the_data(
        &self,
        times: &[f64],
        strength: &[f64],
        resonance: &[f64],
        observable: &[bool],
    ) -> Option<String> {
        let scan = self.engine.scan;
        let peak = strength.iter().copied().fold(0.0, f64::max);
        let bright: Vec<usize> = (0..times.len()).filter(|&i| strength[i] >= 0.2 * peak).collect();
        let power: f64 = strength.iter().map(|value| value * value).sum();
        let outside: Vec<usize> =
            (0..times.len()).filter(|&i| resonance[i].abs() > scan.half_width() + 0.02 * peak).collect();
        let sees_phase = scan.points.iter().any(|point| is_transverse(point.setting.basis));
        if !sees_phase && outside.iter().map(|&i| strength[i].powi(2)).sum::<f64>() > 0.4 * power {
            let side = if mean(outside.iter().map(|&i| resonance[i] * strength[i].powi(2))) > 0.0 {
                "higher"
            } else {
                "lower"
            };
            let [low, high] = [-1.0, 1.0].map(|edge| (scan.centre + edge * scan.half_width()) / TAU);
            return Some(format!(
                "The resonance seems to lie outside the scanned {low:.4} to {high:.4} MHz. Extend the scan to {side} detunings."
            ));
        }

        let edges = distinct(scan.points.iter().flat_map(|point| [point.setting.start, point.setting.time]));
        let gap_at = |time: f64| {
            let after = edges.partition_point(|&edge| edge <= time).clamp(1, edges.len() - 1);
            edges[after] - edges[after - 1]
        };
        let strongest = (0..times.len()).filter(|&i| strength[i] >= 0.5 * peak);
        let cycles = peak / TAU * quantile(strongest.map(|i| gap_at(times[i])), 0.25);
        if cycles > MOST_CYCLES_PER_SAMPLE {
            let step = 0.4 * TAU / peak;
            return Some(format!(
                "The switch-off times are {cycles:.1} Rabi cycles apart, so whole cycles could go unseen. Use steps below {step:.2e} µs."
            ));
        }
        let share = mean(bright.iter().map(|&i| f64::from(observable[i])));
        (share < 0.5).then(|| {
            format!("The resonance is fixed for only {:.0}% of the time that the drive is on. Take more shots, more power, or finer steps near the resonance.", 100.0 * share)
        })
    }
}
