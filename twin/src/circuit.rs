//! From DAC samples to electrode voltages, through the current-limited circuit.

use crate::ode::Problem;
use iontwin_hardware_models::{Apparatus, Chain, CircuitState, Electronics, MOST_STATES};
use iontwin_lab::{BackendError, Waveform};
use nalgebra::SVector;
use rayon::prelude::*;

/// The longest time between nodes. It resolves the filters, and an axial motion of a few MHz.
const NODE_SPACING: f64 = 0.1;
/// How many filter delays the last sample is held for, so that the ion comes to rest.
const SETTLING_DELAYS: f64 = 12.0;
/// The most integration steps that a channel may need.
const MOST_WORK: f64 = 2e6;

/// What the electrodes see, on evenly spaced nodes from t = 0 until the filters have settled.
#[derive(Clone, Debug)]
pub struct Voltages {
    /// The time between nodes.
    pub spacing: f64,
    /// For each node, each channel's electrode voltage.
    pub volts: Vec<Vec<f64>>,
    /// Its rate of change.
    pub slews: Vec<Vec<f64>>,
    /// That rate just before the node. Behind a first-order filter it jumps with each sample.
    pub(crate) arriving_slews: Vec<Vec<f64>>,
    /// For each node, the current asked of each op-amp just after it. Above the limit, the op-amp saturates.
    pub demands: Vec<Vec<f64>>,
}

/// One channel at one node.
struct Node {
    volts: f64,
    /// The electrode's rate of change just after the node, and just before it.
    slew: f64,
    arriving_slew: f64,
    demand: f64,
    board_output: f64,
}

/// The `chain` at each node, from `rest`, as each of the `commands` is held for one `spacing`. Its state has `N` values at most.
fn integrate<const N: usize>(
    chain: Chain,
    rest: f64,
    commands: impl Iterator<Item = f64>,
    spacing: f64,
) -> Result<Vec<Node>, BackendError> {
    let (mut state, mut before) = (SVector::<f64, N>::from_column_slice(&chain.at_rest(rest).as_slice()[..N]), None);
    let step = |command: f64| {
        let slew = |command: f64| chain.electrode(chain.rate(command, &state).as_slice());
        let node = Node {
            volts: chain.electrode(state.as_slice()),
            slew: slew(command),
            arriving_slew: slew(before.replace(command).unwrap_or(command)),
            demand: chain.demand(command, state.as_slice()),
            board_output: Electronics::board_output(&CircuitState::from_column_slice(&state.as_slice()[..4])),
        };
        let rate = |_, state: &SVector<f64, N>| chain.rate(command, state);
        state = Problem { rate, tolerance: 1e-9, longest_step: spacing }.advance(state, 0.0, spacing)?;
        Ok(node)
    };
    commands.map(step).collect()
}

/// The same. A board alone has a short state, which is quicker.
fn play(chain: Chain, rest: f64, commands: impl Iterator<Item = f64>, spacing: f64) -> Result<Vec<Node>, BackendError> {
    match chain.has_stages() {
        true => integrate::<MOST_STATES>(chain, rest, commands, spacing),
        false => integrate::<4>(chain, rest, commands, spacing),
    }
}

/// Roughly the chain's fastest rate, which sets the integrator's step.
fn fastest_rate(chain: Chain) -> f64 {
    const PROBE: f64 = 1e-9;
    let rate = |axis: usize| chain.rate(0.0, &SVector::<f64, MOST_STATES>::ith(axis, PROBE)).amax() / PROBE;
    (0..chain.states()).map(rate).fold(0.0, f64::max)
}

impl Voltages {
    /// Plays `waveform` through the DAC and each channel's circuit.
    pub fn play(apparatus: &Apparatus, waveform: &Waveform) -> Result<Self, BackendError> {
        Self::between(apparatus, waveform, None)
    }

    /// The circuit under a `waveform`, in a lab that holds `standing` voltages before and after it.
    pub fn between(apparatus: &Apparatus, waveform: &Waveform, standing: Option<&[f64]>) -> Result<Self, BackendError> {
        let (period, dac) = (waveform.sample_period(), apparatus.dac());
        // An interpolator's frames are long enough for the ion to feel, so each begins on a node. A spline's cycles are not.
        let steps = if dac.plays_splines() { 1 } else { dac.updates_per_sample() };
        let nodes_each = ((period / NODE_SPACING - 1e-9).ceil() as usize).max(2).next_multiple_of(steps);
        let spacing = period / nodes_each as f64;
        let slowest = apparatus.longest_delay();
        let fastest = apparatus.chains().map(fastest_rate).fold(spacing.recip(), f64::max);
        let duration = waveform.duration() + SETTLING_DELAYS * slowest + dac.tail() as f64 * period;
        if duration * fastest > MOST_WORK {
            let cause = format!(
                "the waveform and its settling take {duration:.3e} µs, and the filters change in {:.1e} µs",
                fastest.recip()
            );
            return Err(BackendError::Refused(format!("{cause}: that is more than {MOST_WORK:e} steps of the twin")));
        }
        let samples = (duration / period).ceil() as usize + 1;
        let channel = |(channel, wanted): (usize, &Vec<f64>)| {
            let standing = standing.map(|volts| volts[channel]);
            let played = dac.play(channel, &[wanted, standing.as_slice()].concat());
            let rest = standing.map_or_else(|| played.first(), |volts| dac.nearest(channel, volts));
            let commands = (0..samples * nodes_each).map(|node| played.mean(node, nodes_each));
            play(apparatus.chain(channel), rest, commands, spacing)
        };
        let channels = waveform.channels().par_iter().take(apparatus.electronics.len()).enumerate();
        let channels = channels.map(channel).collect::<Result<Vec<_>, _>>()?;
        let by_node = |value: fn(&Node) -> f64| {
            (0..samples * nodes_each).map(|node| channels.iter().map(|nodes| value(&nodes[node])).collect()).collect()
        };
        Ok(Self {
            spacing,
            volts: by_node(|node| node.volts),
            slews: by_node(|node| node.slew),
            arriving_slews: by_node(|node| node.arriving_slew),
            demands: by_node(|node| node.demand),
        })
    }

    /// Fills in each channel's `volts` at a `fraction` of the way from `node` to the next, by Hermite's cubic.
    pub(crate) fn within(&self, node: usize, fraction: f64, volts: &mut [f64]) {
        let (x, y) = (fraction, 1.0 - fraction);
        let [of_before, of_after] = [y * y * (1.0 + 2.0 * x), x * x * (1.0 + 2.0 * y)];
        let [of_leaving, of_arriving] = [x * y * y * self.spacing, -x * x * y * self.spacing];
        for (channel, volts) in volts.iter_mut().enumerate() {
            *volts = of_before * self.volts[node][channel]
                + of_after * self.volts[node + 1][channel]
                + of_leaving * self.slews[node][channel]
                + of_arriving * self.arriving_slews[node + 1][channel];
        }
    }
}

/// A filter board's output, before the in-vacuum RC, after a step at t = 0.
#[derive(Clone, Debug)]
pub struct StepResponse {
    /// The time between entries.
    pub spacing: f64,
    /// The output.
    pub volts: Vec<f64>,
    /// The mean slope from 20% to 80% of the step, if the output gets that far.
    pub slew: Option<f64>,
}

/// The response to a step from −`amplitude` to +`amplitude`, over `duration`.
pub fn step_response(circuit: &Electronics, amplitude: f64, duration: f64) -> Result<StepResponse, BackendError> {
    const NODES: usize = 3000;
    let spacing = duration / NODES as f64;
    let nodes = play(Chain::new(circuit, None), -amplitude, std::iter::repeat_n(amplitude, NODES + 1), spacing)?;
    let volts: Vec<f64> = nodes.iter().map(|node| node.board_output).collect();
    let crossing = |level: f64| {
        let index = volts.windows(2).position(|pair| pair[1] >= level)?;
        Some((index as f64 + (level - volts[index]) / (volts[index + 1] - volts[index])) * spacing)
    };
    let slew =
        crossing(0.6 * amplitude).zip(crossing(-0.6 * amplitude)).map(|(end, start)| 1.2 * amplitude / (end - start));
    Ok(StepResponse { spacing, volts, slew })
}
