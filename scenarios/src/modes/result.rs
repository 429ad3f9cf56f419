//! What is said of ions at rest.

use crate::TrapSummary;
use serde::Serialize;

/// Whether ions rest in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ModesVerdict {
    /// They do.
    Ok,
    /// They rest, but not in a row along the axis.
    ZigZag,
    /// They do not rest, or the RF drives them out.
    Unstable,
}

impl std::fmt::Display for ModesVerdict {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.pad(serde_json::json!(self).as_str().unwrap_or_default())
    }
}

/// Ions under one row of voltages. Places and vectors are x, y and z in the trap's own coordinates.
///
/// A trap that is known along its axis only has that as z, and has axial modes alone.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct AtRest {
    /// The judgement.
    pub verdict: ModesVerdict,
    /// Its reason in words.
    pub reason: String,
    /// Where each ion rests.
    pub positions_um: Option<Vec<[f64; 3]>>,
    /// The frequencies of all modes, ascending, in the pseudopotential.
    pub modes_mhz: Option<Vec<f64>>,
    /// For each of those, each ion's displacement times the root of its mass. Each mode has the length 1.
    pub mode_vectors: Option<Vec<Vec<[f64; 3]>>>,
    /// The RF null beside the ions' middle.
    pub rf_null_um: Option<[f64; 3]>,
    /// Each ion's distance from the null.
    pub off_null_um: Option<Vec<f64>>,
    /// The amplitude of each ion's micromotion.
    pub micromotion_amplitude_nm: Option<Vec<f64>>,
    /// Each ion's micromotion as a vector, of either sign. A pseudopotential does not give their direction.
    pub micromotion_nm: Option<Vec<[f64; 3]>>,
    /// The eigenvalues of Mathieu's q, for the lightest ion.
    pub mathieu_q: Option<[f64; 3]>,
    /// The frequencies of all modes in the full RF field, ascending, by Floquet's method.
    #[serde(rename = "mathieu_modes_mhz")]
    pub floquet_modes_mhz: Option<Vec<f64>>,
    /// The same, if there is one ion.
    #[serde(skip)]
    pub mathieu_modes_mhz: Option<[f64; 3]>,
    /// For one ion, the energy that takes it over the lowest pass, if that lies within the known fields.
    pub depth_ev: Option<f64>,
    /// That; or else the energy that takes it to their edge.
    pub depth_at_least_ev: Option<f64>,
    /// Where that pass is.
    pub saddle_um: Option<[f64; 3]>,
}

impl AtRest {
    pub(super) fn without_numbers(verdict: ModesVerdict, reason: String) -> Self {
        Self {
            verdict,
            reason,
            positions_um: None,
            modes_mhz: None,
            mode_vectors: None,
            rf_null_um: None,
            off_null_um: None,
            micromotion_amplitude_nm: None,
            micromotion_nm: None,
            mathieu_q: None,
            floquet_modes_mhz: None,
            mathieu_modes_mhz: None,
            depth_ev: None,
            depth_at_least_ev: None,
            saddle_um: None,
        }
    }
}

/// A well that holds one of the first ion.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct WellFound {
    /// Where it lies.
    pub position_um: [f64; 3],
    /// Its place along the axis.
    pub along_um: f64,
    /// The ion's frequency along the axis.
    pub axial_mhz: f64,
    /// Whether the RF makes it, as where its rails end, rather than the voltages.
    pub is_the_rfs_own: bool,
}

/// The result of `iontwin modes`.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Modes {
    /// The version of this format.
    pub format_version: u32,
    /// The scenario's name.
    pub scenario: String,
    /// The ions and the trap, each in a few words, for the report.
    #[serde(skip)]
    pub lab_in_words: Vec<[String; 2]>,
    /// The ions, in order along the axis.
    pub ions: Vec<String>,
    /// Under the first row of voltages; but the verdict is the worst of any.
    #[serde(flatten)]
    pub first: AtRest,
    /// Every well under the first row of voltages, in order along the axis.
    pub wells: Vec<WellFound>,
    /// What else the user should know.
    pub warnings: Vec<String>,
    /// The electrodes on each channel.
    pub channel_names: Vec<String>,
    /// If the trap is known in space.
    pub trap: Option<TrapSummary>,
    /// With several rows of voltages: the ions under each, as they follow their well from one to the next.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub rows: Vec<AtRest>,
}
