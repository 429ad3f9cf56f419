//! The physics of each part of a trapped-ion lab. No I/O and no randomness.
//!
//! Units are µs, µm, V and rad/µs, so speeds are in m/s. Circuits use Ω, µF, µH and A, which agree with µs.

mod awg;
mod banded;
mod beam;
mod chain;
mod crystal;
mod dac;
mod detector;
mod filter;
mod follower;
mod gate;
mod ion;
mod light;
mod lindbladian;
mod plan;
mod potential;
mod rational;
mod ripple;
mod scattering;
pub mod search;
pub mod series;
mod smoothing;
pub mod space;
mod trap;
mod velocity;
mod well;

pub use awg::Awg;
pub use banded::{BandCholesky, BandMatrix};
pub use beam::Beam;
pub use chain::{Chain, ChainState, MOST_STATES, SampledChain, Stages};
pub use crystal::{Crystal, Equilibrium, IonConfiguration, Mode, Parting, Unbound};
pub use dac::{Dac, Device, Knot, Output, Played};
pub use detector::{Detector, PhotonCounter};
pub use filter::{CircuitState, Electronics, Network, SampledFilter};
pub use follower::Follower;
pub use gate::{GateInterval, TransportGate};
pub use ion::Ion;
pub use light::{BeamUncertainty, IntensityLaw, Light, bessel_j0};
pub use lindbladian::{BlochGenerator, Jump, Kossakowski, Lindbladian};
pub use plan::{RadialModes, WellPlan};
pub use potential::{AxialElectrodes, Electrode, Field, Potential};
pub use rational::Rational;
pub use ripple::Harmonic;
pub use scattering::Scattering;
pub use smoothing::SmoothCurve;
pub use trap::Trap;
pub use velocity::carrier_velocity;
pub use well::Well;

/// A transport apparatus: either what the experimenter believes, or what the twin really is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Apparatus {
    /// The trapped ion.
    pub ion: Ion,
    /// The electrodes, grouped by AWG channel.
    pub trap: Trap,
    /// The waveform generator.
    pub awg: Awg,
    /// Its DAC, if that is one which is known by name. `awg` is then [`Device::awg`].
    pub device: Option<Device>,
    /// Each channel's place on it, and the amplifier after it. Empty if they are in order, and have none.
    pub outputs: Vec<Output>,
    /// The circuit between each AWG channel and its electrodes.
    pub electronics: Vec<Electronics>,
    /// Each channel's further filters. Empty if there are none.
    pub stages: Vec<Stages>,
    /// The laser beam that the ion crosses, or the pair of them.
    pub beam: Light,
    /// The electrodes on each channel, joined by `+`. Empty if they have no names.
    pub channel_names: Vec<String>,
}

impl Apparatus {
    /// An apparatus whose channels all have the same `electronics`.
    pub fn new(ion: Ion, mut trap: Trap, awg: Awg, electronics: Electronics, beam: impl Into<Light>) -> Self {
        trap.ion = ion;
        Self {
            ion,
            electronics: vec![electronics; trap.channels()],
            trap,
            awg,
            device: None,
            outputs: Vec::new(),
            stages: Vec::new(),
            beam: beam.into(),
            channel_names: Vec::new(),
        }
    }

    /// The number of a `channel` from 1, with its name if that is another.
    pub fn channel_in_words(&self, channel: usize) -> String {
        let number = (channel + 1).to_string();
        self.channel_names
            .get(channel)
            .filter(|name| **name != number)
            .map_or(number.clone(), |name| format!("{number} ({name})"))
    }

    /// The ETH segmented trap with ⁴⁰Ca⁺, the new filter board and the published beam.
    pub fn eth() -> Self {
        Self::new(Ion::CALCIUM_40, Trap::eth(), Awg::ETH, Electronics::new_board(), Beam::eth())
    }

    /// What turns samples into voltages.
    #[doc(hidden)]
    pub fn dac(&self) -> Dac<'_> {
        Dac { awg: &self.awg, device: self.device, outputs: &self.outputs }
    }

    /// All that filters a `channel`.
    #[doc(hidden)]
    pub fn chain(&self, channel: usize) -> Chain<'_> {
        Chain::new(&self.electronics[channel], self.stages.get(channel))
    }

    /// That of each channel.
    #[doc(hidden)]
    pub fn chains(&self) -> impl Iterator<Item = Chain<'_>> + Clone {
        (0..self.electronics.len()).map(|channel| self.chain(channel))
    }

    /// The longest time by which a channel's filters hold back a slow waveform, or for which they ring or creep after it.
    pub fn longest_delay(&self) -> f64 {
        self.chains().map(|chain| chain.memory()).fold(0.0, f64::max)
    }

    /// The time by which the DAC and the filters hold back a slow waveform, averaged over channels.
    pub fn delay(&self) -> f64 {
        self.chains().map(|chain| chain.delay()).sum::<f64>() / self.electronics.len() as f64 + self.dac().delay()
    }
}
