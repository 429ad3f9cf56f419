//! The keys of a scenario file. Their comments, defaults and ranges are also the schema and the reference page.

/// Declares a table: each key with its meaning, default and, after `in` or `each`, the range of it or its items.
macro_rules! section {
    (
        $(#[$about:meta])* $name:ident {
            $($(#[$doc:meta])* $key:ident: $kind:ty = $default:expr
                $(, in $low:literal..=$high:literal)? $(, each $item_low:literal..=$item_high:literal)?;)*
        }
    ) => {
        $(#[$about])*
        #[derive(Clone, Debug, PartialEq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub(crate) struct $name {
            $($(#[$doc])*
            $(#[schemars(range(min = $low, max = $high))])?
            $(#[schemars(inner(range(min = $item_low, max = $item_high)))])?
            pub $key: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default),* }
            }
        }
    };
}

/// Declares a key's choices, which are written in kebab case.
macro_rules! choice {
    ($name:ident { $($variant:ident),* }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
        #[serde(rename_all = "kebab-case")]
        pub(crate) enum $name { $($variant),* }
    };
}

mod design;
mod experiment;
mod lab;
mod per_channel;
mod sequence;
mod testing;
mod truth;

use crate::experiments::Kind;
pub(crate) use {design::*, experiment::*, lab::*, per_channel::PerChannel, sequence::*, testing::*, truth::*};

section! {
    /// A scenario: a lab, an experiment in it, and what the experiment must achieve.
    File {
        /// The version of this format.
        format_version: u32 = 1, in 1..=1;
        /// One line about the scenario.
        description: String = String::new();
        /// The experiment. docs/scenarios.md lists the tables that each kind reads.
        kind: Option<Kind> = None;
        /// The seed of the lab's errors, its drift and its projection noise.
        seed: u64 = 1;
        /// A lab of the family of varied shuttling labs, by its number. It fills in each key that is not given. A campaign takes the lab of each run's seed.
        drawn_lab: Option<u64> = None;
        /// The lab as the experimenter believes it to be.
        nominal: Lab = Lab::default();
        /// How the simulated lab differs. Only the twin sees this.
        truth: Truth = Truth::default();
        /// Where the nominal lab is known, and how well. `iontwin calibrate` writes it, and `design` reports by it.
        calibration: Option<Scope> = None;
        /// The transport waveform.
        design: Design = Design::default();
        /// A given motion through the beam, in place of a waveform.
        passage: Option<Passage> = None;
        /// How the resonance is measured.
        scan: Scan = Scan::default();
        /// The learning loop.
        ilc: Ilc = Ilc::default();
        /// Probes of a changed waveform.
        probe: Probe = Probe::default();
        /// Two checks of the method: one waveform at two beam positions, and two waveforms at one.
        consistency: Consistency = Consistency::default();
        /// The tomography of a Lindbladian, or the traces of a decay.
        tomography: Tomography = Tomography::default();
        /// A flop, a line or a chevron of an ion at rest in the beam's centre.
        rabi: Rabi = Rabi::default();
        /// Flops on the sidebands of a resting ion.
        thermometry: Thermometry = Thermometry::default();
        /// Bounds on the metrics of one run.
        gates: Vec<Gate> = Vec::new();
        /// Many runs.
        campaign: Campaign = Campaign::default();
    }
}
