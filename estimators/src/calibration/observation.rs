//! What a scan says of the apparatus, as a few numbers with their covariance.

use super::scans::{Crossing, Fitted, Visit};
use crate::IN_THE_BEAM;
use crate::series::{above_fraction_of_peak, extent, interpolate, largest, linspace, mean, rms, sample};
use iontwin_hardware_models::{Apparatus, Light, Well};
use nalgebra::{DMatrix, DVector};
use std::f64::consts::TAU;

/// A fit resolves about this many values across the beam.
const BINS: usize = 10;
/// The times of a bin at which its mean is taken.
const POINTS_IN_A_BIN: usize = 12;
/// A fit's smoothness hides some of its error, so each bin has this share of the scan's error bar more.
const SMOOTHING_ERROR: f64 = 0.5;
/// The DAC's steps and the filters' shapes move each bin's velocity by about this share, which the model lacks.
const MODEL_ERROR: f64 = 1e-4;
/// No beam is Gaussian to better than this share of its peak.
const PROFILE_ERROR: f64 = 0.01;
/// The power drifts by about this much from scan to scan. At rest the modulator has another efficiency too.
const POWER_DRIFT: f64 = 0.02;
const POWER_AT_REST: f64 = 0.15;

/// What the electrodes do under one waveform, in the nominal apparatus.
#[derive(Clone, Debug)]
pub struct Electrodes {
    period: f64,
    /// For each channel, the voltage at the start of each sample.
    volts: Vec<Vec<f64>>,
    /// The nominal well then, and where it is.
    pub(super) wells: Vec<Well>,
    path: Vec<f64>,
}

impl Electrodes {
    /// From each sample's `rows` of voltages. `None` if the well at or below `start` is lost on the way.
    pub fn new(nominal: &Apparatus, rows: &[Vec<f64>], start: f64) -> Option<Self> {
        let mut position = nominal.trap.well_below(rows.first()?, start)?.position;
        let follow = |volts: &Vec<f64>| {
            let well =
                nominal.trap.well_around(volts, position).or_else(|| nominal.trap.well_below(volts, position))?;
            position = well.position;
            Some(well)
        };
        let wells: Vec<Well> = rows.iter().map(follow).collect::<Option<_>>()?;
        Some(Self {
            period: nominal.awg.sample_period,
            volts: (0..rows[0].len()).map(|channel| rows.iter().map(|row| row[channel]).collect()).collect(),
            path: wells.iter().map(|well| well.position).collect(),
            wells,
        })
    }

    pub(super) fn nominal_position(&self, time: f64) -> f64 {
        sample(&self.path, time / self.period)
    }

    pub(super) fn voltage(&self, channel: usize, time: f64) -> f64 {
        sample(&self.volts[channel], time / self.period)
    }
}

/// Something that can be asked of a model. The first two are on the light's clock, and the last on the waveform's.
#[derive(Clone, Copy, Debug)]
pub(super) enum Probe {
    Rabi {
        time: f64,
    },
    /// The mean Doppler shift.
    Resonance {
        from: f64,
        to: f64,
    },
    /// The mean velocity.
    Velocity {
        from: f64,
        to: f64,
    },
}

pub(super) struct Observation {
    pub name: String,
    pub electrodes: Electrodes,
    pub probes: Vec<Probe>,
    /// In rad/µs.
    pub values: Vec<f64>,
    pub errors: Vec<f64>,
    /// L⁻¹, where L·Lᵀ is their covariance. It makes them independent, with errors of 1.
    pub whitening: DMatrix<f64>,
}

fn bins((first, last): (f64, f64)) -> Vec<(f64, f64)> {
    linspace(first, last, BINS + 1).windows(2).map(|edges| (edges[0], edges[1])).collect()
}

/// Bins of the time that the nominal well first spends in `light`.
pub(super) fn bins_in_the_beam(light: &Light, electrodes: &Electrodes) -> Option<Vec<(f64, f64)>> {
    let lit = above_fraction_of_peak(&electrodes.path.iter().map(|&z| light.rabi(z)).collect::<Vec<_>>(), IN_THE_BEAM);
    let stretch = lit.chunk_by(|a, b| a + 1 == *b).next().filter(|stretch| stretch.len() > 1)?;
    Some(bins(extent(stretch.iter().map(|&sample| sample as f64 * electrodes.period))))
}

pub(super) fn observe(fitted: &Fitted) -> Vec<Observation> {
    let crossings =
        fitted.crossings.iter().filter_map(|crossing| Observation::of_a_crossing(crossing, fitted.crossings.len()));
    crossings.chain(fitted.visits.iter().filter_map(Observation::of_a_visit)).collect()
}

impl Observation {
    /// From independent deviations of all the values together, and each one's own `floor`.
    fn new(
        electrodes: &Electrodes,
        probes: Vec<Probe>,
        values: Vec<f64>,
        modes: &[Vec<f64>],
        floor: &[f64],
    ) -> Option<Self> {
        let deviations = DMatrix::from_fn(values.len(), modes.len(), |row, mode| modes[mode][row]);
        let floor = DVector::from_column_slice(floor);
        let covariance = &deviations * deviations.transpose() + DMatrix::from_diagonal(&floor.component_mul(&floor));
        Some(Self {
            name: String::new(),
            electrodes: electrodes.clone(),
            probes,
            values,
            errors: covariance.diagonal().iter().map(|variance| variance.sqrt()).collect(),
            whitening: covariance.cholesky()?.l().try_inverse()?,
        })
    }

    pub fn is_a_crossing(&self) -> bool {
        self.probes.iter().any(|probe| matches!(probe, Probe::Resonance { .. }))
    }

    /// The resonance in each bin, and then Ω at its middle. There are this many `scans` in all.
    fn of_a_crossing(crossing: &Crossing, scans: usize) -> Option<Self> {
        let curves = crossing.doppler();
        let seen: Vec<usize> =
            curves.in_the_beam(IN_THE_BEAM).into_iter().filter(|&index| curves.observable[index]).collect();
        let bins =
            bins(Some(extent(seen.iter().map(|&index| curves.time_us[index]))).filter(|(first, last)| last > first)?);
        let at = |mhz: &[f64], time: f64| TAU * interpolate(&curves.time_us, mhz, time);
        let mean_over = |mhz: &[f64], (from, to): (f64, f64)| {
            mean(
                (0..POINTS_IN_A_BIN)
                    .map(|point| at(mhz, from + (to - from) * (point as f64 + 0.5) / POINTS_IN_A_BIN as f64)),
            )
        };
        let binned = |rabi: &[f64], resonance: &[f64]| -> Vec<f64> {
            let resonances = bins.iter().map(|&bin| mean_over(resonance, bin));
            resonances.chain(bins.iter().map(|(from, to)| at(rabi, (from + to) / 2.0))).collect()
        };
        let values = binned(&curves.rabi_mhz, &curves.resonance_mhz);

        let (none, times) = (vec![0.0; curves.time_us.len()], |factor: f64, values: &[f64]| {
            values.iter().map(|value| factor * value).collect::<Vec<f64>>()
        });
        let mut modes: Vec<Vec<f64>> = curves.modes.iter().map(|[rabi, resonance]| binned(rabi, resonance)).collect();
        // The scans share the error of the zero, so it must not average away among them.
        modes.extend(curves.shared_modes.iter().map(|mode| binned(&none, &times((scans as f64).sqrt(), mode))));
        modes.push(binned(&times(POWER_DRIFT, &curves.rabi_mhz), &none));

        let error_bars = binned(&curves.rabi_err_mhz, &curves.resonance_err_mhz);
        let share = if curves.modes.is_empty() { 1.0 } else { SMOOTHING_ERROR };
        let floors = [
            MODEL_ERROR * rms(values[..BINS].iter().copied()),
            PROFILE_ERROR * largest(values[BINS..].iter().copied()),
        ];
        let floor: Vec<f64> =
            (0..2 * BINS).map(|index| (share * error_bars[index]).hypot(floors[index / BINS])).collect();

        let resonances = bins.iter().map(|&(from, to)| Probe::Resonance { from, to });
        let probes = resonances.chain(bins.iter().map(|(from, to)| Probe::Rabi { time: (from + to) / 2.0 })).collect();
        Some(Self { name: crossing.name.clone(), ..Self::new(crossing.electrodes, probes, values, &modes, &floor)? })
    }

    /// Ω at each rest. Unlike a crossing, that tells a beam that lies early from light that comes late.
    fn of_a_visit(visit: &Visit) -> Option<Self> {
        let values: Vec<f64> = visit.lines.iter().map(|(_, line)| line.rabi).collect();
        let peak = largest(values.iter().copied());
        let floor: Vec<f64> = visit.lines.iter().map(|(_, line)| line.rabi_err.hypot(PROFILE_ERROR * peak)).collect();
        let power = [values.iter().map(|rabi| POWER_AT_REST * rabi).collect()];
        let probes = visit.lines.iter().map(|&(time, _)| Probe::Rabi { time }).collect();
        Self::new(visit.electrodes, probes, values, &power, &floor).filter(|_| visit.lines.len() > 1)
    }
}
