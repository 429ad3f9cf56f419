//! From DAC samples to electrode voltages, through the current-limited circuit.

use crate::ode::Problem;
use iontwin_hardware_models::{Apparatus, CircuitState, Electronics};
use iontwin_lab::{BackendError, Waveform};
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

/// The circuit's state at each node, from `rest`, as `commands` are held for `nodes_each` nodes each.
fn play(
    circuit: &Electronics,
    rest: f64,
    commands: &[f64],
    nodes_each: usize,
    spacing: f64,
) -> Result<Vec<(f64, CircuitState)>, BackendError> {
    let mut state = Electronics::at_rest(rest);
    let nodes = commands.iter().flat_map(|&command| std::iter::repeat_n(command, nodes_each));
    let step = |command| {
        let problem = Problem {
            rate: |_, state: &CircuitState| circuit.rate(command, state),
            tolerance: 1e-9,
            longest_step: spacing,
        };
        let before = state;
        state = problem.advance(state, 0.0, spacing)?;
        Ok((command, before))
    };
    nodes.map(step).collect()
}

/// Roughly the circuit's fastest rate, which sets the integrator's step.
fn fastest_rate(circuit: &Electronics) -> f64 {
    const PROBE: f64 = 1e-9;
    (0..4).map(|axis| circuit.rate(0.0, &CircuitState::ith(axis, PROBE)).amax() / PROBE).fold(0.0, f64::max)
}

impl Voltages {
    /// Plays `waveform` through the DAC and each channel's circuit.
    pub fn play(apparatus: &Apparatus, waveform: &Waveform) -> Result<Self, BackendError> {
        Self::between(apparatus, waveform, None)
    }

    /// The circuit under a `waveform`, in a lab that holds `standing` voltages before and after it.
    pub fn between(apparatus: &Apparatus, waveform: &Waveform, standing: Option<&[f64]>) -> Result<Self, BackendError> {
        let period = waveform.sample_period();
        let nodes_each = ((period / NODE_SPACING - 1e-9).ceil() as usize).max(2);
        let spacing = period / nodes_each as f64;
        let slowest = apparatus.longest_delay();
        let fastest = apparatus.electronics.iter().map(fastest_rate).fold(spacing.recip(), f64::max);
        let duration = waveform.duration() + SETTLING_DELAYS * slowest;
        if duration * fastest > MOST_WORK {
            let cause = format!(
                "the waveform and its settling take {duration:.3e} µs, and the filters change in {:.1e} µs",
                fastest.recip()
            );
            return Err(BackendError::Refused(format!("{cause}: that is more than {MOST_WORK:e} steps of the twin")));
        }
        let samples = (duration / period).ceil() as usize + 1;
        let channel = |(channel, (circuit, wanted)): (usize, (&Electronics, &Vec<f64>))| {
            let before = standing.map_or(wanted[0], |volts| volts[channel]);
            let after = standing.map_or(wanted[wanted.len() - 1], |volts| volts[channel]);
            let commands: Vec<f64> =
                (0..samples).map(|k| apparatus.awg.output(wanted.get(k).copied().unwrap_or(after))).collect();
            play(circuit, apparatus.awg.output(before), &commands, nodes_each, spacing)
        };
        let circuits = apparatus.electronics.par_iter().zip(waveform.channels()).enumerate();
        let channels = circuits.map(channel).collect::<Result<Vec<_>, _>>()?;
        // With `back` = 1, `value` gets the command that was held until the node.
        let by_node = |back: usize, value: fn(&Electronics, f64, &CircuitState) -> f64| {
            let at = |node: usize| {
                let circuits = channels.iter().zip(&apparatus.electronics);
                circuits
                    .map(|(nodes, circuit)| value(circuit, nodes[node.saturating_sub(back)].0, &nodes[node].1))
                    .collect()
            };
            (0..samples * nodes_each).map(at).collect()
        };
        let slew = |circuit: &Electronics, command, state: &CircuitState| {
            Electronics::electrode(&circuit.rate(command, state))
        };
        Ok(Self {
            spacing,
            volts: by_node(0, |_, _, state| Electronics::electrode(state)),
            slews: by_node(0, slew),
            arriving_slews: by_node(1, slew),
            demands: by_node(0, Electronics::demand),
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
    let mut commands = vec![amplitude; NODES + 2];
    commands[0] = -amplitude;
    let volts: Vec<f64> = play(circuit, -amplitude, &commands, 1, spacing)?[1..]
        .iter()
        .map(|(_, state)| Electronics::board_output(state))
        .collect();
    let crossing = |level: f64| {
        let index = volts.windows(2).position(|pair| pair[1] >= level)?;
        Some((index as f64 + (level - volts[index]) / (volts[index + 1] - volts[index])) * spacing)
    };
    let slew =
        crossing(0.6 * amplitude).zip(crossing(-0.6 * amplitude)).map(|(end, start)| 1.2 * amplitude / (end - start));
    Ok(StepResponse { spacing, volts, slew })
}
