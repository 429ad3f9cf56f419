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
