//! The nominal circuit of one channel, saturation included, in exact steps.
//!
//! The circuit is linear while the op-amp follows its command, and linear again while it gives its largest current.
//! So only the moment at which it changes over is approximate.

use iontwin_hardware_models::{Chain, ChainState, SampledChain};

/// A step in which the op-amp saturates is split into this many, which times the change-over to 3% of a step.
const SUBSTEPS: usize = 32;

pub(super) struct Circuit<'a> {
    chain: Chain<'a>,
    /// The op-amp's. There is none where the filter is known only by its response.
    current_limit: f64,
    step: SampledChain,
    substep: SampledChain,
    saturated_substep: SampledChain,
    state: ChainState,
}

impl<'a> Circuit<'a> {
    /// At rest at `volts`, for steps of length `spacing`.
    pub fn at_rest(chain: Chain<'a>, spacing: f64, volts: f64) -> Self {
        let short = spacing / SUBSTEPS as f64;
        Self {
            chain,
            current_limit: chain.board.map_or(f64::INFINITY, |board| board.current_limit),
            step: chain.sampled(spacing),
            substep: chain.sampled(short),
            saturated_substep: chain.sampled_at_a_current(short),
            state: chain.at_rest(volts),
        }
    }

    pub fn electrode(&self) -> f64 {
        self.chain.electrode(self.state.as_slice())
    }

    /// The current that `command` asks of the op-amp now, over its limit.
    pub fn demand_over_limit(&self, command: f64) -> f64 {
        self.demand_in(command, &self.state)
    }

    fn demand_in(&self, command: f64, state: &ChainState) -> f64 {
        self.chain.demand(command, state.as_slice()) / self.current_limit
    }

    /// Holds `command` for one step.
    pub fn hold(&mut self, command: f64) {
        let unsaturated = self.step.advance(&self.state, command);
        if self.demand_over_limit(command).abs() <= 1.0 && self.demand_in(command, &unsaturated).abs() <= 1.0 {
            self.state = unsaturated;
        } else {
            (0..SUBSTEPS).for_each(|_| self.state = self.after_a_substep(command));
        }
    }

    fn after_a_substep(&self, command: f64) -> ChainState {
        let load = self.demand_over_limit(command);
        if load.abs() > 1.0 {
            let current = self.current_limit.copysign(load);
            let saturated = self.saturated_substep.advance(&self.state, current);
            // The largest current would charge a very small capacitor past the command, which no op-amp does.
            if self.demand_in(command, &saturated) * load > 0.0 {
                return saturated;
            }
        }
        self.substep.advance(&self.state, command)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use iontwin_hardware_models::{Electronics, Network};

    #[test]
    fn a_saturated_rc_ramps_and_then_relaxes() {
        // 10 mA into 10 nF is 1 V/µs, until the 100 Ω have 1 V across them. Then τ = 1 µs takes over.
        let network = Network::Rc { r: 100.0, c: 0.01 };
        let rc = Electronics { current_limit: 0.01, output_resistance: 0.0, filters: 1, network, vacuum_corner: None };
        let mut circuit = Circuit::at_rest(Chain::new(&rc, None), 0.3, 0.0);
        for step in 1..30 {
            circuit.hold(5.0);
            let time = 0.3 * f64::from(step);
            let exact = if time < 4.0 { time } else { 5.0 - (4.0 - time).exp() };
            assert!((circuit.electrode() - exact).abs() < 1e-4, "{time}");
        }
    }
}
