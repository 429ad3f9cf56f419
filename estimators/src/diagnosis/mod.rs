//! The one wrapper over the fits. It sees to their noise, and asks why a bad one is bad before it blames the lab.
//!
//! The single fits take their rows as given, and know nothing of this wrapper.

mod conventions;
mod fits;
mod noise;
mod words;

pub use fits::{fit_decay, fit_hamiltonian, fit_lindblad, fit_motion, fit_pulse, fit_rabi};

use crate::{Assessment, Verdict};
use conventions::ConventionError;

/// What is wrong with a file, or with the choice of fit for it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Diagnosis {
    Convention(ConventionError),
    /// The rows scatter by this factor more than their error bars say, with no pattern.
    ErrorBarsTooSmall {
        factor: f64,
    },
    /// Rows that were given as a decay oscillate along z.
    IsAFlop {
        frequency_mhz: f64,
    },
    /// Rows that were given as a flop show no oscillation.
    OnlyDecays,
}

impl Diagnosis {
    fn verdict(self) -> Verdict {
        match self {
            Self::Convention(_) | Self::ErrorBarsTooSmall { .. } => Verdict::PoorFit,
            Self::IsAFlop { .. } | Self::OnlyDecays => Verdict::Undetermined,
        }
    }

    /// Whether the fit's numbers, and so its warnings about them, still hold.
    fn keeps_the_numbers(self) -> bool {
        matches!(self, Self::ErrorBarsTooSmall { .. })
    }

    /// Whether the user has a flag to try first. Advice on which fit to use would then only distract.
    fn has_a_flag(self) -> bool {
        self != Self::OnlyDecays
    }
}

impl Assessment {
    /// Puts the `diagnosis` in place of the fit's own verdict and reason.
    fn diagnose(&mut self, diagnosis: Diagnosis) {
        self.verdict = diagnosis.verdict();
        self.reason = diagnosis.in_words();
        self.diagnosis = Some(diagnosis);
        if !diagnosis.keeps_the_numbers() {
            self.warnings.clear();
        }
    }
}
