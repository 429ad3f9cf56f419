//! What the check can find wrong with ions that feel each other.

use super::{Check, Origin};
use iontwin_hardware_models::Unbound;
use std::f64::consts::TAU;

/// Ions count from 0, through all wells.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum CrystalFlaw {
    Unbound(Unbound),
    NotParted { ion: usize },
    Astray { ion: usize, distance: f64, allowed: f64 },
    Swapped { ion: usize },
    ZigZag { ion: usize, distance: f64 },
    OffNull { ion: usize, distance: f64 },
    Unstable { ion: usize, q: f64 },
    Shallow { ion: usize, depth: f64 },
    Hot { frequency: f64, quanta: f64 },
}

impl CrystalFlaw {
    /// Whether the voltages of a split's quartic term can cause it, by weakening the trap across the axis.
    pub fn is_radial(self) -> bool {
        !matches!(self, Self::NotParted { .. } | Self::Astray { .. } | Self::Hot { .. })
    }

    pub fn cause(self, check: &Check) -> String {
        let request = check.request;
        match self {
            Self::Unbound(Unbound::Escapes(ion, place)) => {
                format!(
                    "ion {} leaves the trap, or the known fields, near {:.1} µm",
                    ion + 1,
                    place[check.apparatus.trap.axis()]
                )
            }
            Self::Unbound(Unbound::Flat) => "the ions have no place of rest".into(),
            Self::NotParted { ion } => format!("ions {} and {} have not parted, but are on one side", ion + 1, ion + 2),
            Self::Astray { ion, distance, allowed } => {
                format!("ion {} is {distance:.2} µm from its plan, where {allowed:.2} µm are allowed", ion + 1)
            }
            Self::Swapped { ion } => format!("ion {} passes its neighbour", ion + 1),
            Self::ZigZag { ion, distance } => {
                format!("the crystal is no straight row, and ion {} rests {distance:.2} µm off the RF null", ion + 1)
            }
            Self::OffNull { ion, distance } => format!(
                "ion {} rests {distance:.3} µm off the RF null, where {:.3} µm are allowed",
                ion + 1,
                request.null_tolerance
            ),
            Self::Unstable { ion, q } => {
                format!("ion {} is unstable in the RF field, at a Mathieu q of {q:.2}", ion + 1)
            }
            Self::Shallow { ion, depth } => format!(
                "ion {} is held by only {depth:.4} eV, under the depth limit of {} eV",
                ion + 1,
                request.least_depth
            ),
            Self::Hot { frequency, quanta } => format!(
                "the ions' mode at {:.3} MHz is left with {quanta:.1} quanta, over the excitation limit of {}",
                frequency / TAU,
                request.most_quanta
            ),
        }
    }

    pub fn mend(self, check: &Check) -> String {
        let slower = if check.request.has_pairs() { "Raise `duration_us`" } else { "Move more slowly or more gently" };
        let is_in_space = check.apparatus.trap.in_space().is_some();
        let firmer = if is_in_space {
            "Raise `nominal.trap.rf_amplitude_v`, or ask for a lower `frequency_mhz`"
        } else {
            "Raise `design.default_v`"
        };
        let finer = "give the DAC more `nominal.awg.bits` or a shorter `sample_period_us`";
        match self {
            Self::NotParted { .. } | Self::Astray { .. } if check.origin == Origin::Corrected => {
                "Make `[design]` say what it does, and `nominal.trap` have the stray field that it was made for".into()
            }
            Self::Unbound(_) | Self::Swapped { .. } => format!("{slower}. {firmer}"),
            Self::NotParted { .. } => {
                format!("{slower}, or {finer}")
            }
            Self::Astray { .. } => format!("{slower}, {finer}, or raise `design.position_tolerance_um`"),
            Self::ZigZag { .. } => format!("{firmer}, or put fewer `ions` in a well"),
            Self::OffNull { .. } => {
                "Wire more electrodes apart (`nominal.trap.channels`), or raise `design.null_tolerance_um`".into()
            }
            Self::Unstable { .. } => "Lower `nominal.trap.rf_amplitude_v`, or raise `rf_frequency_mhz`".into(),
            Self::Shallow { .. } => format!("{firmer}, or lower `design.min_depth_ev`"),
            Self::Hot { .. } => format!("{slower}, or raise `design.max_quanta`"),
        }
    }
}
