//! Each diagnosis in words. Only here does the wrapper name a flag or a command.

use super::{ConventionError, Diagnosis};
use crate::layout::Layout;

impl Diagnosis {
    pub(super) fn in_words(self) -> String {
        match self {
            Self::Convention(error) => error.in_words(),
            Self::ErrorBarsTooSmall { factor } => format!(
                "The error bars look too small: the rows scatter {factor:.1} times as much, with no pattern. The numbers are given, with the noise taken from the residuals. Correct `signal_err`, or pass `--estimate-noise`."
            ),
            Self::IsAFlop { frequency_mhz } => format!(
                "These rows are along z and oscillate at {frequency_mhz:.4} MHz, which a qubit that is left alone does not. For a driven flop, use `iontwin fit rabi`. If they are Ramsey fringes, say so with `--constant prep=x+ --constant basis=x`."
            ),
            Self::OnlyDecays => "The trace shows no oscillation, and a plain decay fits it as well: use `iontwin fit decay`. If it is a flop, scan for longer or drive harder.".into(),
        }
    }
}

impl ConventionError {
    fn in_words(self) -> String {
        match self {
            Self::SwappedOutcomes => {
                "The outcomes look swapped: rows that should read +1 read −1. `count0` counts the state that z+ prepares. Pass `--swap-outcomes`.".into()
            }
            Self::FlippedBasis(axis) => {
                let axis = ["x", "y", "z"][axis];
                format!("The {axis} basis looks flipped: the data fit once it is turned over. Pass `--flip-basis {axis}`, or correct the {axis} preparation if that is the one at fault.")
            }
            Self::Carrier => {
                "The detunings seem to hold a carrier: the data fit once it is taken out. Give the frequency of zero detuning with `--carrier-mhz`.".into()
            }
            Self::DetuningFactor(factor) => format!(
                "The detunings look off by a factor of two, as from a double pass: the data fit once they are multiplied by {factor}. Pass `--detuning-factor {factor}`."
            ),
        }
    }
}

/// For a flop whose n̄ was asked for, and which `is_one` of a sideband or may be.
pub(super) fn may_be_a_sideband(is_one: bool) -> String {
    let what = match is_one {
        true => "This looks like a sideband's flop, and this fit's n̄ holds only on the carrier, so none is given.",
        false => {
            "A sideband would explain this flop as well. This fit's n̄ holds only on the carrier, and can be a hundred times too high otherwise."
        }
    };
    format!("{what} For a sideband, use `iontwin fit motion --sideband blue`, or `red`.")
}

/// What the settings are, and the command for that.
pub(super) fn the_right_command(layout: Layout) -> &'static str {
    match layout {
        Layout::Tomography => "These rows are tomography: use `iontwin fit lindblad`.",
        Layout::RamseyTraces => "These rows are Ramsey traces: use `iontwin fit decay`.",
        Layout::ScanInSeveralBases => "These rows are a scan in several bases: use `iontwin fit hamiltonian`.",
        Layout::ExcitedTrace => {
            "These rows look like a T1 trace: use `iontwin fit decay`, or `iontwin fit rabi` if they were driven."
        }
        Layout::Trace => {
            "These rows are one trace in time: use `iontwin fit rabi` for a flop, or `iontwin fit decay` for a decay."
        }
        Layout::ProbePulses => "These rows are probe pulses at several times: use `iontwin fit pulse`.",
        Layout::Line => "These rows are a line: use `iontwin fit rabi`.",
        Layout::Scan => {
            "These rows scan both time and detuning: `iontwin fit hamiltonian` lets the drive change in time, and `iontwin fit rabi` takes it to be constant."
        }
    }
}
