//! The physics of each part of a trapped-ion lab. No I/O and no randomness.
//!
//! Units are µs, µm, V and rad/µs, so speeds are in m/s. Circuits use Ω, µF, µH and A, which agree with µs.

mod awg;
mod banded;
mod beam;
mod detector;
mod filter;
mod ion;
mod lindbladian;
mod scattering;
mod smoothing;
mod trap;
mod well;

pub use awg::Awg;
pub use banded::{BandCholesky, BandMatrix};
pub use beam::Beam;
pub use detector::{Detector, PhotonCounter};
pub use filter::{CircuitState, Electronics, Network, SampledFilter};
pub use ion::Ion;
pub use lindbladian::{BlochGenerator, Jump, Kossakowski, Lindbladian};
pub use scattering::Scattering;
pub use smoothing::SmoothCurve;
pub use trap::{Channel, Electrode, Field, Trap};
pub use well::Well;

/// A transport apparatus: either what the experimenter believes, or what the twin really is.
#[derive(Clone, Debug)]
pub struct Apparatus {
    /// The trapped ion.
    pub ion: Ion,
    /// The electrodes, grouped by AWG channel.
    pub trap: Trap,
    /// The waveform generator.
    pub awg: Awg,
    /// The circuit between each AWG channel and its electrodes.
    pub electronics: Vec<Electronics>,
    /// The laser beam that the ion crosses.
    pub beam: Beam,
}

impl Apparatus {
    /// The ETH segmented trap with ⁴⁰Ca⁺, the new filter board and the published beam.
    pub fn eth() -> Self {
        let trap = Trap::eth();
        let electronics = vec![Electronics::new_board(); trap.channels.len()];
        Self { ion: Ion::CALCIUM_40, trap, awg: Awg::ETH, electronics, beam: Beam::eth() }
    }

    /// The time by which the filters hold back a slow waveform, averaged over channels.
    pub fn delay(&self) -> f64 {
        let filters = self.electronics.iter().map(Electronics::delay).sum::<f64>() / self.electronics.len() as f64;
        // Holding each sample for one period delays it by half of one.
        filters + self.awg.sample_period / 2.0
    }
}
