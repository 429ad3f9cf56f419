//! Whether a fit can be believed.

use crate::diagnosis::Diagnosis;
use iontwin_lab::FORMAT_VERSION;
use serde::{Deserialize, Serialize};

/// The judgement on a fit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Verdict {
    /// The model explains the data, and the data fix the answer.
    Ok,
    /// The model does not explain the data.
    PoorFit,
    /// The data do not fix the answer.
    #[default]
    Undetermined,
}

impl std::fmt::Display for Verdict {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.pad(match self {
            Self::Ok => "ok",
            Self::PoorFit => "poor-fit",
            Self::Undetermined => "undetermined",
        })
    }
}

/// What every fit says about itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Assessment {
    /// The version of the result's format.
    pub format_version: u32,
    /// The judgement.
    pub verdict: Verdict,
    /// Its reason in words, and what to measure instead.
    pub reason: String,
    /// Pearson's χ² over its expected value.
    pub chi2_reduced: f64,
    /// The chance of a misfit this large, if the model is right.
    pub p_value: f64,
    /// What else the user should know.
    pub warnings: Vec<String>,
    /// What the reason says, if it blames the file or the choice of fit.
    #[serde(skip)]
    pub(crate) diagnosis: Option<Diagnosis>,
}

impl Default for Assessment {
    fn default() -> Self {
        let (reason, warnings) = Default::default();
        Self {
            format_version: FORMAT_VERSION,
            verdict: Verdict::Undetermined,
            reason,
            chi2_reduced: 1.0,
            p_value: 1.0,
            warnings,
            diagnosis: None,
        }
    }
}

impl Assessment {
    /// Whether the verdict is `ok`.
    pub fn is_ok(&self) -> bool {
        self.verdict == Verdict::Ok
    }

    /// The same with these `warnings` in place of its own.
    #[doc(hidden)]
    pub fn with_warnings(self, warnings: Vec<String>) -> Self {
        Self { warnings, ..self }
    }

    pub(crate) fn undetermined(self, reason: impl Into<String>) -> Self {
        Self { verdict: Verdict::Undetermined, reason: reason.into(), ..self }
    }

    /// Whether its χ² is a fit's. One that gave up before it fitted anything keeps the default.
    pub(crate) fn has_a_misfit(&self) -> bool {
        self.verdict != Verdict::Undetermined || (self.chi2_reduced, self.p_value) != (1.0, 1.0)
    }

    /// The factor on error bars: a poor fit's scatter stands in for the noise it does not explain.
    pub(crate) fn error_scale(&self) -> f64 {
        if self.verdict == Verdict::PoorFit { self.chi2_reduced.max(1.0).sqrt() } else { 1.0 }
    }
}
