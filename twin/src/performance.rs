//! What a waveform does to its wells and their ions, by Newton's equation.

use crate::{CrystalTrack, Drive, Dynamics, Landscape, Motion, Noise, RadialTrack, Voltages, Wiring};
use iontwin_hardware_models::series::{extent, interpolate, largest, linspace};
use iontwin_hardware_models::space::Depth;
use iontwin_hardware_models::{Apparatus, IonConfiguration, TransportGate, WellPlan};
use iontwin_lab::{BackendError, Waveform};
use rayon::prelude::*;
use serde::Serialize;
use std::f64::consts::TAU;

/// Curves are thinned to about this many points.
const MOST_POINTS: usize = 600;
/// The times at which a well's depth is found. Each takes a walk over the whole trap.
const DEPTH_POINTS: usize = 80;
/// The times at which the potential is drawn, and the positions of each drawing.
const SNAPSHOTS: usize = 7;
const SNAPSHOT_POINTS: usize = 250;
/// The landscape reaches this share of the ions' way beyond it.
const LANDSCAPE_MARGIN: f64 = 0.2;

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
    /// The excitation left at the end, by Newton's equation, in all modes together.
    pub final_quanta: f64,
    /// What crossing the beam does to the qubit.
    pub gate: TransportGate,
    /// The times of the next five arrays.
    pub time_us: Vec<f64>,
    /// The well's minimum.
    pub position_um: Vec<f64>,
    /// That less the delayed plan.
    pub offset_from_plan_um: Vec<f64>,
    /// The ion's velocity, as a mean over one sample and one oscillation.
    pub velocity_m_s: Vec<f64>,
    /// The axial frequency.
    pub frequency_mhz: Vec<f64>,
    /// The well's depth, interpolated between the times at which it was found.
    pub depth_ev: Vec<f64>,
    /// What it does across the axis, in a trap in space.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub radial: Option<RadialTrack>,
}

/// A waveform played in one apparatus.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Performance {
    /// Each well, but for those whose ions split or merge.
    pub wells: Vec<WellTrack>,
    /// All ions together, if the wells name theirs or there is noise to heat them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub crystal: Option<CrystalTrack>,
    /// The largest AWG voltage.
    pub max_voltage_v: f64,
    /// The largest slew at an electrode, from sample to sample.
    pub max_slew_v_per_us: f64,
    /// The largest current asked of an op-amp, over its limit.
    pub current_over_limit: f64,
    /// That limit, in the first channel. It is 0 if the filter is known only by its response, so that no current is simulated.
    pub current_limit_ma: f64,
    /// The wells' times.
    #[serde(skip)]
    pub time_us: Vec<f64>,
    /// With a `crystal`, the potential around it.
    #[serde(skip)]
    pub landscape: Option<Landscape>,
    /// For each channel, the electrode's voltage at those times.
    #[serde(skip)]
    pub electrode_volts: Vec<Vec<f64>>,
    /// The largest current asked of any op-amp around each of those times.
    #[serde(skip)]
    pub current_ma: Vec<f64>,
    /// For a few times: that time, positions, and the potential there.
    #[serde(skip)]
    pub potentials: Vec<(f64, Vec<f64>, Vec<f64>)>,
}

/// A waveform, and what it is meant to do.
#[derive(Clone, Copy, Debug)]
pub struct Trial<'a> {
    /// The waveform.
    pub waveform: &'a Waveform,
    /// Its wells.
    pub plans: &'a [WellPlan],
    /// The time by which they are expected to lag their plans.
    pub delay: f64,
    /// How far beyond the wells the potential is drawn.
    pub margin: f64,
    /// What heats the ions.
    pub noise: Noise,
    /// Whether to find each split's window of stray field, which takes some twenty flights.
    pub finds_windows: bool,
}

impl Trial<'_> {
    /// Only what the ions do together in `apparatus`.
    pub fn fly(&self, apparatus: &Apparatus, wiring: &Wiring) -> Result<CrystalTrack, BackendError> {
        CrystalTrack::new(self, apparatus, &wiring.apply(Voltages::play(apparatus, self.waveform)?))
    }

    /// Plays the waveform in `apparatus`.
    pub fn play(&self, apparatus: &Apparatus, wiring: &Wiring) -> Result<Performance, BackendError> {
        let voltages = wiring.apply(Voltages::play(apparatus, self.waveform)?);
        let (nodes, period) = (voltages.volts.len(), self.waveform.sample_period());
        let nodes_per_sample = (period / voltages.spacing).round() as usize;
        let stride = nodes.div_ceil(MOST_POINTS);
        let configuration = IonConfiguration::new(self.plans, apparatus.ion);
        let track = |plan: usize| {
            let motion = Motion::follow(apparatus, &voltages, self.plans[plan].position[0], Dynamics::Newton)?;
            Ok(WellTrack::new(apparatus, &voltages, &motion, &self.plans[plan], self.delay, stride))
        };
        let unpaired: Vec<usize> = (0..self.plans.len()).filter(|&plan| !configuration.is_paired(plan)).collect();
        let has_a_crystal = configuration.is_named() || self.noise != Noise::default();
        let (wells, crystal): (Vec<Result<WellTrack, BackendError>>, _) = rayon::join(
            || unpaired.par_iter().map(|&plan| track(plan)).collect(),
            || has_a_crystal.then(|| CrystalTrack::new(self, apparatus, &voltages)).transpose(),
        );
        let (mut wells, crystal) = (wells.into_iter().collect::<Result<Vec<_>, _>>()?, crystal?);
        for (well, plan) in wells.iter_mut().zip(unpaired) {
            if let Some(crystal) = crystal.as_ref().filter(|_| configuration.is_named()) {
                let share = |shares: &[f64]| shares[configuration.of_plan[plan].clone()].iter().sum::<f64>();
                well.final_quanta = crystal.modes.iter().map(|mode| mode.quanta * share(&mode.ion_shares)).sum();
            }
        }
        let paths =
            wells.iter().map(|well| &well.position_um).chain(crystal.iter().flat_map(|crystal| &crystal.position_um));
        let (low, high) = extent(paths.flatten().copied());
        let beyond = (LANDSCAPE_MARGIN * (high - low)).max(apparatus.trap.size() / 2.0);

        let samples: Vec<&Vec<f64>> = voltages.volts.iter().step_by(nodes_per_sample).collect();
        let slews = samples.windows(2).flat_map(|pair| pair[0].iter().zip(pair[1]).map(|(a, b)| (b - a) / period));
        let loads = voltages.demands.iter().flat_map(|node| node.iter().zip(&apparatus.electronics));
        let electrode = |channel: usize| voltages.volts.iter().step_by(stride).map(|volts| volts[channel]).collect();
        // The current peaks as each sample begins, so every point takes in at least one of those.
        let current_around = |node: usize| {
            largest(voltages.demands[node..].iter().take(stride.max(nodes_per_sample)).flatten().copied())
        };
        Ok(Performance {
            max_voltage_v: largest(self.waveform.channels().iter().flatten().copied()),
            max_slew_v_per_us: largest(slews),
            current_over_limit: largest(loads.map(|(demand, circuit)| demand / circuit.current_limit)),
            current_limit_ma: apparatus.chain(0).board.map_or(0.0, |board| 1e3 * board.current_limit),
            electrode_volts: (0..apparatus.trap.channels()).map(electrode).collect(),
            current_ma: (0..nodes).step_by(stride).map(|node| 1e3 * current_around(node)).collect(),
            time_us: (0..nodes).step_by(stride).map(|node| node as f64 * voltages.spacing).collect(),
            potentials: self.snapshots(apparatus, &voltages, (low, high)),
            landscape: has_a_crystal.then(|| Landscape::new(&apparatus.trap, &voltages, (low - beyond, high + beyond))),
            wells,
            crystal,
        })
    }

    fn snapshots(
        &self,
        apparatus: &Apparatus,
        voltages: &Voltages,
        (low, high): (f64, f64),
    ) -> Vec<(f64, Vec<f64>, Vec<f64>)> {
        let trap = &apparatus.trap;
        let (first, last) = trap.range();
        let positions = linspace((low - self.margin).max(first), (high + self.margin).min(last), SNAPSHOT_POINTS);
        let snapshot = |time: f64| {
            let volts = &voltages.volts[((time / voltages.spacing) as usize).min(voltages.volts.len() - 1)];
            (time, positions.clone(), positions.iter().map(|&z| trap.field(volts, z).potential).collect())
        };
        linspace(0.0, self.waveform.duration() + self.delay, SNAPSHOTS).into_iter().map(snapshot).collect()
    }
}

impl Performance {
    /// The largest of one figure among the wells.
    pub fn worst(&self, of: fn(&WellTrack) -> f64) -> f64 {
        extent(self.wells.iter().map(of)).1
    }

    /// The worst position error of a well, or of an ion of a pair.
    pub fn position_error_um(&self) -> f64 {
        let of_pairs = self.crystal.as_ref().and_then(|crystal| crystal.position_error_um);
        self.worst(|well| well.position_error_um).max(of_pairs.unwrap_or_default())
    }

    /// An ion is also lost if it stays in a well that is not the planned one: further from it than that is wide.
    #[doc(hidden)]
    pub fn check_follows(&self, nominal: &Self, apparatus: &Apparatus) -> Result<(), BackendError> {
        let ion = &apparatus.ion;
        for (well, nominal) in self.wells.iter().zip(&nominal.wells) {
            let depth = extent(nominal.depth_ev.iter().copied()).1;
            let curvature = ion.curvature(TAU * extent(nominal.frequency_mhz.iter().copied()).0);
            // In space the lowest pass is seldom along the axis, and says nothing of the width.
            let width = if well.radial.is_some() {
                apparatus.trap.size()
            } else {
                (2.0 * depth / ion.charge / curvature).abs().sqrt()
            };
            if let Some(i) = well.offset_from_plan_um.iter().position(|offset| offset.abs() > width) {
                return Err(BackendError::IonLost { time_us: well.time_us[i], position_um: well.position_um[i] });
            }
        }
        Ok(())
    }
}

/// The well's depth at some nodes.
fn soundings(apparatus: &Apparatus, voltages: &Voltages, motion: &Motion) -> Vec<(usize, Depth)> {
    let (trap, sites) = (&apparatus.trap, Vec::from_iter(motion.across.iter().map(|across| across.site)));
    let evenly =
        || linspace(0.0, (motion.wells.len() - 1) as f64, DEPTH_POINTS).into_iter().map(|node| node as usize).collect();
    let depth_at = |node: usize| {
        let along_the_axis = || Depth { volts: trap.depth(&voltages.volts[node], &motion.wells[node]), saddle: None };
        (node, sites.get(node).map_or_else(along_the_axis, |site| trap.depth_of(&voltages.volts[node], site)))
    };
    let nodes: Vec<usize> = if sites.is_empty() { evenly() } else { trap.landmarks(&sites) };
    nodes.into_par_iter().map(depth_at).collect()
}

impl WellTrack {
    fn new(
        apparatus: &Apparatus,
        voltages: &Voltages,
        motion: &Motion,
        plan: &WellPlan,
        expected_delay: f64,
        stride: usize,
    ) -> Self {
        let (times, period) = (motion.times(), apparatus.awg.sample_period);
        let positions: Vec<f64> = motion.wells.iter().map(|well| well.position).collect();
        let longest_delay = 2.0 * expected_delay.max(apparatus.delay());
        let delay_us = plan.best_delay(&positions, motion.spacing, period, expected_delay, longest_delay);
        let sample_at = |time: f64| (time - delay_us) / period;
        let offsets: Vec<f64> =
            positions.iter().zip(&times).map(|(z, &time)| z - plan.position_at(sample_at(time))).collect();
        let frequencies: Vec<f64> = motion.wells.iter().map(|well| apparatus.ion.frequency(well.curvature)).collect();
        let detunings =
            frequencies.iter().zip(&times).map(|(found, &time)| found / plan.frequency_at(sample_at(time)) - 1.0);

        let soundings = soundings(apparatus, voltages, motion);
        let (depth_times, depths): (Vec<f64>, Vec<f64>) =
            soundings.iter().map(|(node, depth)| (times[*node], apparatus.ion.charge * depth.volts)).unzip();
        let drive = Drive::from_motion(&apparatus.beam, motion);
        let felt = |(node, &time): (usize, &f64)| {
            let [rabi, resonance] = drive.at(time);
            (rabi / TAU, (resonance - motion.fast_shift(&apparatus.beam, node)) / TAU)
        };
        let (rabi_mhz, resonance_mhz): (Vec<f64>, Vec<f64>) = times.iter().enumerate().map(felt).unzip();
        let thinned = |values: &[f64]| values.iter().step_by(stride).copied().collect::<Vec<f64>>();
        Self {
            delay_us,
            position_error_um: largest(offsets.iter().copied()),
            frequency_error: largest(detunings),
            min_depth_ev: extent(depths.iter().copied()).0,
            final_quanta: motion.final_quanta.unwrap_or_default(),
            gate: crate::true_gate(&times, &rabi_mhz, &resonance_mhz),
            time_us: thinned(&times),
            position_um: thinned(&positions),
            offset_from_plan_um: thinned(&offsets),
            velocity_m_s: thinned(motion.true_velocity()),
            frequency_mhz: thinned(&frequencies).iter().map(|frequency| frequency / TAU).collect(),
            depth_ev: thinned(&times).iter().map(|&time| interpolate(&depth_times, &depths, time)).collect(),
            radial: RadialTrack::new(
                apparatus,
                motion,
                stride,
                soundings.iter().any(|(_, depth)| depth.saddle.is_none()),
            ),
        }
    }
}
