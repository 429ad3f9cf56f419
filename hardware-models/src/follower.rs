//! How one channel's electrode follows small commands, sample by sample.

use crate::{Apparatus, Awg, Chain, Dac, Device, Electronics, SampledChain, Stages};

/// The small-signal model of a channel's DAC and filters.
#[derive(Clone, Debug)]
pub struct Follower {
    awg: Awg,
    device: Option<Device>,
    board: Electronics,
    stages: Option<Stages>,
    sampled: SampledChain,
}

impl Follower {
    /// That of this `channel`.
    pub fn new(apparatus: &Apparatus, channel: usize) -> Self {
        Self {
            awg: apparatus.awg,
            device: apparatus.device,
            board: apparatus.electronics[channel],
            stages: apparatus.stages.get(channel).cloned(),
            sampled: apparatus.chain(channel).sampled(apparatus.awg.sample_period),
        }
    }

    /// The electrode's voltage at the start of each sample, from rest at the first command.
    pub fn respond(&self, commands: &[f64]) -> Vec<f64> {
        let chain = Chain::new(&self.board, self.stages.as_ref());
        let mut state = chain.at_rest(commands.first().copied().unwrap_or(0.0));
        let advance = |held: f64| {
            let electrode = chain.electrode(state.as_slice());
            state = self.sampled.advance(&state, held);
            electrode
        };
        Dac { awg: &self.awg, device: self.device, outputs: &[] }.means(commands).into_iter().map(advance).collect()
    }
}
