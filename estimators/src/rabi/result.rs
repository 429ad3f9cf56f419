//! What goes into a Rabi fit, and what comes out.

use crate::traces::Predictor;
use crate::{Assessment, Nuisances, SetAside};
use iontwin_lab::Setting;
use serde::{Deserialize, Serialize};

/// Options of [`crate::fit_rabi`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RabiOptions {
    /// The chance of reading +1 as −1, and of reading −1 as +1. Fitted if `None`.
    pub readout_error: Option<[f64; 2]>,
    /// The Lamb-Dicke factor η of the mode that damps a carrier flop, for its n̄.
    pub lamb_dicke: Option<f64>,
}

/// How an oscillation fades.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Damping {
    /// As exp(−γt): fast noise, scattering or a finite lifetime.
    Exponential,
    /// With the angle turned and a long tail, while the fringes run ahead: thermal motion.
    Thermal,
    /// As exp(−(t/T)²): noise that is constant within a shot.
    Gaussian,
    /// In more than one of these ways.
    Mixed,
}

impl std::fmt::Display for Damping {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.pad(match self {
            Self::Exponential => "exponential",
            Self::Thermal => "thermal",
            Self::Gaussian => "gaussian",
            Self::Mixed => "mixed",
        })
    }
}

/// What a line looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum LineShape {
    /// That of a coherent pulse, of an area up to 1.6π.
    Coherent,
    /// That of a stronger one.
    Overdriven,
    /// A resonance that varies from shot to shot, or a shaped pulse.
    Gaussian,
    /// A short coherence, or a drive that saturates.
    Lorentzian,
    /// Between those two.
    Voigt,
}

/// One line in a scan of the detuning.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Line {
    /// Where it lies.
    pub centre_mhz: f64,
    /// Its error.
    pub centre_err_mhz: f64,
    /// Its full width at half its height.
    pub width_mhz: Option<f64>,
    /// Its error.
    pub width_err_mhz: Option<f64>,
    /// Its own Ω/2π, if its shape fixes that.
    pub rabi_mhz: Option<f64>,
    /// Its error.
    pub rabi_err_mhz: Option<f64>,
}

/// A solution that fits about as well as the one that is given.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct OtherSolution {
    /// Its Ω/2π, if it has one.
    pub rabi_mhz: Option<f64>,
    /// Its resonance, if the detuning was scanned.
    pub resonance_mhz: Option<f64>,
    /// The probability that it is the right one.
    pub chance: f64,
}

/// The result of [`crate::fit_rabi`]. Each `_err` is one standard deviation, and what the data do not fix is `None`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RabiFit {
    /// Whether to believe it.
    #[serde(flatten)]
    pub assessment: Assessment,
    /// Ω/2π, as the mean over the shots. A flop at one detuning is taken to be on resonance.
    pub rabi_mhz: Option<f64>,
    /// Its error.
    pub rabi_err_mhz: Option<f64>,
    /// The detuning at which the qubit is resonant.
    pub resonance_mhz: Option<f64>,
    /// Its error.
    pub resonance_err_mhz: Option<f64>,
    /// The length to ask for to get a π pulse: π/Ω, plus any delay.
    pub pi_time_us: Option<f64>,
    /// Its error.
    pub pi_time_err_us: Option<f64>,
    /// The length that flips most shots. Damping makes it shorter than the π time.
    pub best_transfer_us: Option<f64>,
    /// Its error.
    pub best_transfer_err_us: Option<f64>,
    /// The Ω/2π of an ion that is held still, without the Debye-Waller factor of any thermal motion.
    pub bare_rabi_mhz: Option<f64>,
    /// Its error.
    pub bare_rabi_err_mhz: Option<f64>,
    /// In a scan of the detuning alone: every line, the tallest first. `resonance_mhz` and `rabi_mhz` are that one's.
    pub lines: Vec<Line>,
    /// Their shape, if the data can tell.
    pub line_shape: Option<LineShape>,
    /// The other solutions that the data allow.
    pub other_solutions: Vec<OtherSolution>,
    /// γ of the envelope exp(−γt) that fits a resonant flop best, whatever the `damping`.
    pub decay_per_us: Option<f64>,
    /// Its error.
    pub decay_err_per_us: Option<f64>,
    /// How the flop fades, if the data can tell.
    pub damping: Option<Damping>,
    /// n̄, if η was given and the damping may be thermal.
    pub mean_quanta: Option<f64>,
    /// Its error.
    pub mean_quanta_err: Option<f64>,
    /// What each pulse lacks of its stated length, if the data show any.
    pub delay_us: Option<f64>,
    /// Its error.
    pub delay_err_us: Option<f64>,
    /// For each table, the fraction or the signal that +1 and −1 give.
    pub signal_levels: Vec<[f64; 2]>,
    /// The faults of the lab that the data show.
    pub nuisances: Nuisances,
    /// The rows that were not used.
    pub set_aside: Vec<SetAside>,
    /// The model's value for each row, table after table.
    #[serde(skip)]
    pub fitted: Vec<f64>,
    #[serde(skip)]
    pub(crate) predictor: Predictor,
}

impl RabiFit {
    /// What `settings` would read in the table with this index. `None` if nothing was fitted, or if the lab drifted.
    pub fn expected(&self, table: usize, settings: &[Setting]) -> Option<Vec<f64>> {
        self.predictor.predict(table, settings)
    }
}
