//! A design, and what the twin says it will do.

use super::{Bench, Findings, Transport, TrueCurves};
use crate::gates::finite;
use crate::{Details, RunError, RunVerdict};
use iontwin_control::{Request, WellPlan, design};
use iontwin_estimators::series::{extent, interpolate, largest, linspace};
use iontwin_estimators::{TransportGate, transport_gate};
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{BackendError, Waveform};
use iontwin_twin::{Drive, Dynamics, Motion, Source, Voltages, Wiring};
use rayon::prelude::*;
use serde::Serialize;
use std::f64::consts::TAU;

/// Curves are thinned to about this many points.
const MOST_POINTS: usize = 600;
const DEPTH_POINTS: usize = 80;
const SNAPSHOTS: usize = 7;

/// One well and its ion.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct WellTrack {
    /// The pure delay that brings the plan closest to the well.
    pub delay_us: f64,
    /// The largest distance left between them.
    pub position_error_um: f64,
    /// The largest fractional error of the axial frequency.
    pub frequency_error: f64,
    /// The least depth.
    pub min_depth_ev: f64,
    /// The excitation left at the end, by Newton's equation.
    pub final_quanta: f64,
    /// What crossing the beam does to the qubit.
    pub gate: TransportGate,
    /// The times of the next five arrays.
    pub time_us: Vec<f64>,
    /// The well's minimum.
    pub position_um: Vec<f64>,
    /// That less the delayed plan.
    pub offset_from_plan_um: Vec<f64>,
    /// The ion's velocity.
    pub velocity_m_s: Vec<f64>,
    /// The axial frequency.
    pub frequency_mhz: Vec<f64>,
    /// The well's depth, interpolated between the times at which it was found.
    pub depth_ev: Vec<f64>,
}

/// A waveform played in one apparatus.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Performance {
    /// Each well.
    pub wells: Vec<WellTrack>,
    /// The largest AWG voltage.
    pub max_voltage_v: f64,
    /// The largest slew at an electrode, from sample to sample.
    pub max_slew_v_per_us: f64,
    /// The largest current asked of an op-amp, over its limit.
    pub current_over_limit: f64,
    /// That limit, in the first channel.
    pub current_limit_ma: f64,
    /// For each channel, the electrode's voltage at the wells' times.
    #[serde(skip)]
    pub electrode_volts: Vec<Vec<f64>>,
    /// The largest current asked of any op-amp around each of those times.
    #[serde(skip)]
    pub current_ma: Vec<f64>,
    /// For a few times: that time, positions, and the potential there.
    #[serde(skip)]
    pub potentials: Vec<(f64, Vec<f64>, Vec<f64>)>,
}

/// A design and its predicted performance.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DesignStudy {
    /// The waveform's length.
    pub samples: usize,
    /// `banded` if no limit binds, `clarabel` if one does or the filters are inverted, or `file`.
    pub solver: &'static str,
    /// In the nominal lab.
    pub predicted: Performance,
    /// In the real lab, if it differs.
    pub real: Option<Performance>,
    /// The same request without pre-compensation, if it has that.
    pub without_precompensation: Option<Performance>,
    /// The waveform.
    #[serde(skip)]
    pub waveform: Waveform,
}

impl Performance {
    fn new(
        (apparatus, wiring): (&Apparatus, &Wiring),
        request: &Request,
        waveform: &Waveform,
        delay: f64,
    ) -> Result<Self, BackendError> {
        let voltages = wiring.apply(Voltages::play(apparatus, waveform)?);
        let (nodes, period) = (voltages.volts.len(), waveform.sample_period());
        let stride = nodes.div_ceil(MOST_POINTS);
        let track = |plan: &WellPlan| {
            Ok(WellTrack::new(
                apparatus,
                &voltages,
                &Motion::follow(apparatus, &voltages, plan.position[0], Dynamics::Newton)?,
                plan,
                delay,
                stride,
            ))
        };
        let wells: Vec<WellTrack> =
            request.wells.par_iter().map(track).collect::<Vec<_>>().into_iter().collect::<Result<_, BackendError>>()?;

        let (low, high) = extent(wells.iter().flat_map(|well| well.position_um.iter().copied()));
        let (reach, trap) = (8.0 * request.window, &apparatus.trap);
        let positions = linspace((low - reach).max(trap.range().0), (high + reach).min(trap.range().1), 250);
        let snapshot = |time: f64| {
            let volts = &voltages.volts[((time / voltages.spacing) as usize).min(nodes - 1)];
            (time, positions.clone(), positions.iter().map(|&z| trap.field(volts, z).potential).collect())
        };
        let sampled: Vec<&Vec<f64>> =
            voltages.volts.iter().step_by((period / voltages.spacing).round() as usize).collect();
        Ok(Self {
            wells,
            max_voltage_v: largest(waveform.channels().iter().flatten().copied()),
            max_slew_v_per_us: largest(
                sampled.windows(2).flat_map(|pair| pair[0].iter().zip(pair[1]).map(|(a, b)| (b - a) / period)),
            ),
            current_over_limit: largest(voltages.demands.iter().flat_map(|node| {
                node.iter().zip(&apparatus.electronics).map(|(demand, circuit)| demand / circuit.current_limit)
            })),
            current_limit_ma: 1e3 * apparatus.electronics[0].current_limit,
            electrode_volts: (0..trap.channels.len())
                .map(|channel| voltages.volts.iter().step_by(stride).map(|volts| volts[channel]).collect())
                .collect(),
            // The current peaks as each sample begins, so every point takes in at least one of those.
            current_ma: (0..nodes)
                .step_by(stride)
                .map(|node| {
                    1e3 * largest(
                        voltages.demands[node..].iter().take(stride.max(nodes / sampled.len())).flatten().copied(),
                    )
                })
                .collect(),
            potentials: linspace(0.0, waveform.duration() + delay, SNAPSHOTS).into_iter().map(snapshot).collect(),
        })
    }

    fn worst(&self, of: fn(&WellTrack) -> f64) -> f64 {
        extent(self.wells.iter().map(of)).1
    }

    /// The worst well's position error.
    pub fn position_error_um(&self) -> f64 {
        self.worst(|well| well.position_error_um)
    }
}

impl WellTrack {
    /// The ion is also lost if it stays in a well that is not the planned one: further from it than that is wide.
    fn check_follows(&self, nominal: &Self, apparatus: &Apparatus) -> Result<(), BackendError> {
        let (ion, depth) = (&apparatus.ion, extent(nominal.depth_ev.iter().copied()).1);
        let curvature = ion.curvature(TAU * extent(nominal.frequency_mhz.iter().copied()).0);
        let width = (2.0 * depth / ion.charge / curvature).abs().sqrt();
        match self.offset_from_plan_um.iter().position(|offset| offset.abs() > width) {
            Some(i) => Err(BackendError::IonLost { time_us: self.time_us[i], position_um: self.position_um[i] }),
            None => Ok(()),
        }
    }

    fn new(
        apparatus: &Apparatus,
        voltages: &Voltages,
        motion: &Motion,
        plan: &WellPlan,
        expected_delay: f64,
        stride: usize,
    ) -> Self {
        let (times, period) = (motion.times(), apparatus.awg.sample_period);
        let planned = |values: &[f64], time: f64| Drive::sample(values, time / period);
        let offsets = |delay: f64| {
            motion
                .wells
                .iter()
                .zip(&times)
                .map(move |(well, time)| well.position - planned(&plan.position, time - delay))
        };
        // The largest distance is convex in the delay wherever the plan is monotonic. A well at rest keeps the expected one.
        let (mut early, mut late) = (0.0, 2.0 * expected_delay);
        for _ in 0..24 {
            let (a, b) = (early + 0.45 * (late - early), late - 0.45 * (late - early));
            match largest(offsets(a)).total_cmp(&largest(offsets(b))) {
                std::cmp::Ordering::Less => late = b,
                std::cmp::Ordering::Greater => early = a,
                std::cmp::Ordering::Equal => (early, late) = (a, b),
            }
        }
        let delay_us = (early + late) / 2.0;
        let frequencies: Vec<f64> = motion.wells.iter().map(|well| apparatus.ion.frequency(well.curvature)).collect();
        let depth_nodes: Vec<usize> =
            linspace(0.0, (times.len() - 1) as f64, DEPTH_POINTS).into_iter().map(|node| node as usize).collect();
        let (depth_times, depths): (Vec<f64>, Vec<f64>) = depth_nodes
            .into_par_iter()
            .map(|node| {
                (times[node], apparatus.ion.charge * apparatus.trap.depth(&voltages.volts[node], &motion.wells[node]))
            })
            .unzip();
        let curves = TrueCurves::new(motion, &Drive::from_motion(&apparatus.beam, motion));
        let thinned = |values: &mut dyn Iterator<Item = f64>| values.step_by(stride).collect::<Vec<f64>>();
        Self {
            delay_us,
            position_error_um: largest(offsets(delay_us)),
            frequency_error: largest(
                frequencies
                    .iter()
                    .zip(&times)
                    .map(|(frequency, time)| frequency / planned(&plan.frequency, time - delay_us) - 1.0),
            ),
            min_depth_ev: extent(depths.iter().copied()).0,
            final_quanta: motion.final_quanta.unwrap_or_default(),
            gate: transport_gate(&curves.time_us, &curves.rabi_mhz, &curves.resonance_mhz),
            time_us: thinned(&mut times.iter().copied()),
            position_um: thinned(&mut motion.wells.iter().map(|well| well.position)),
            offset_from_plan_um: thinned(&mut offsets(delay_us)),
            velocity_m_s: thinned(&mut motion.velocity.iter().copied()),
            frequency_mhz: thinned(&mut frequencies.iter().map(|frequency| frequency / TAU)),
            depth_ev: thinned(&mut times.iter().map(|&time| interpolate(&depth_times, &depths, time))),
        }
    }
}

pub(super) fn conduct(bench: &mut Bench) -> Result<Findings, RunError> {
    let (Transport { apparatus, limits, request, design: designed }, file) = (bench.transport()?, &bench.scenario.file);
    (bench.progress)("playing it in the twin");
    let differs = bench.scenario.real_lab != file.nominal || file.truth.errors != Default::default();
    let nominal_lab = (&apparatus, &Wiring::default());
    let real_lab = match bench.truth.map(|truth| &truth.source) {
        Some(Source::Transport(real)) if differs || real.wiring != Wiring::default() => {
            Some((&real.apparatus, &real.wiring))
        }
        _ => None,
    };
    let play = |lab| Performance::new(lab, &request, &designed.waveform, designed.delay);
    let (predicted, real) = rayon::join(|| play(nominal_lab), || real_lab.map(play).transpose());
    let (predicted, real) = (predicted?, real?);
    // A waveform from a file need not have been made for the plan.
    if let Some(real) = real.as_ref().filter(|_| file.design.waveform.is_none()) {
        real.wells
            .iter()
            .zip(&predicted.wells)
            .try_for_each(|(well, nominal)| well.check_follows(nominal, &apparatus))?;
    }

    // It is only a comparison, so a plain design that is impossible, or loses the ion, is left out.
    let plain = (request.precompensate && file.design.waveform.is_none())
        .then(|| design(&apparatus, &limits, &Request { precompensate: false, ..request.clone() }).ok())
        .flatten();
    let without_precompensation = plain.and_then(|plain| {
        Performance::new(real_lab.unwrap_or(nominal_lab), &request, &plain.waveform, plain.delay).ok()
    });
    let judged = real.as_ref().unwrap_or(&predicted);
    let (position, frequency, quanta) =
        (judged.position_error_um(), judged.worst(|well| well.frequency_error), judged.worst(|well| well.final_quanta));
    let metrics = finite([
        ("position_error_um", Some(position)),
        ("frequency_error", Some(frequency)),
        ("min_depth_ev", Some(-judged.worst(|well| -well.min_depth_ev))),
        ("final_quanta", Some(quanta)),
        ("max_voltage_v", Some(judged.max_voltage_v)),
        ("max_slew_v_per_us", Some(judged.max_slew_v_per_us)),
        ("current_over_limit", Some(judged.current_over_limit)),
        ("precompensation_gain", without_precompensation.as_ref().map(|plain| plain.position_error_um() / position)),
    ]);
    let lab = if real.is_some() { "real" } else { "nominal" };
    let reason = format!(
        "The waveform is within its limits. In the {lab} lab a well strays by up to {position:.3} µm and {:.2}% in frequency, and {quanta:.3} quanta are left.",
        100.0 * frequency
    );
    let solver = if file.design.waveform.is_some() {
        "file"
    } else if designed.used_clarabel {
        "clarabel"
    } else {
        "banded"
    };
    let study = DesignStudy {
        samples: designed.waveform.samples(),
        solver,
        predicted,
        real,
        without_precompensation,
        waveform: designed.waveform.clone(),
    };
    Ok(Findings {
        metrics,
        waveform: Some(designed.waveform),
        ..Findings::new(RunVerdict::Ok, reason, Details::Design(Box::new(study)))
    })
}
