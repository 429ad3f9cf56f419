//! What goes into a fit of the motion, and what comes out.

use crate::traces::Predictor;
use crate::{Assessment, Nuisances, SetAside};
use iontwin_hardware_models::Ion;
use iontwin_lab::Setting;
use serde::{Deserialize, Serialize};

/// Options of [`crate::fit_motion`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MotionOptions {
    /// The Lamb-Dicke factor η of the mode.
    pub lamb_dicke: f64,
    /// The chance of reading +1 as −1, and of reading −1 as +1. Fitted if `None`.
    pub readout_error: Option<[f64; 2]>,
    /// The ion, and the mode's frequency in MHz. They turn a heating rate into a field noise.
    pub ion_and_mode_mhz: Option<(Ion, f64)>,
}

impl MotionOptions {
    /// For a mode with this Lamb-Dicke factor.
    pub fn new(lamb_dicke: f64) -> Self {
        Self { lamb_dicke, readout_error: None, ion_and_mode_mhz: None }
    }
}

/// The quanta after one wait, from its rows alone.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct QuantaAfter {
    /// The wait.
    pub wait_us: f64,
    /// The mean quanta then.
    pub mean_quanta: f64,
    /// Their error, if Ω and the readout are as fitted to all rows.
    pub mean_quanta_err: f64,
}

/// The result of [`crate::fit_motion`]. Each `_err` is one standard deviation, and what the data do not fix is `None`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MotionFit {
    /// Whether to believe it.
    #[serde(flatten)]
    pub assessment: Assessment,
    /// The mean quanta, thermal and coherent together. With several waits, it is that with none.
    pub mean_quanta: Option<f64>,
    /// Its error.
    pub mean_quanta_err: Option<f64>,
    /// Its thermal part n̄, if the data can tell the two apart.
    pub thermal_quanta: Option<f64>,
    /// Its error.
    pub thermal_quanta_err: Option<f64>,
    /// Its coherent part |α|².
    pub coherent_quanta: Option<f64>,
    /// Its error.
    pub coherent_quanta_err: Option<f64>,
    /// How fast the quanta grow with the wait.
    pub heating_quanta_per_s: Option<f64>,
    /// Its error.
    pub heating_quanta_err_per_s: Option<f64>,
    /// The one-sided spectral density of the field that heats one ion so: 4mħω·ṅ/q².
    pub field_noise_v2_per_m2_hz: Option<f64>,
    /// Its error.
    pub field_noise_err_v2_per_m2_hz: Option<f64>,
    /// With several waits, the quanta after each.
    pub by_wait: Vec<QuantaAfter>,
    /// Ω₀/2π: the carrier's, for an ion that is held still.
    pub bare_rabi_mhz: Option<f64>,
    /// Its error.
    pub bare_rabi_err_mhz: Option<f64>,
    /// The blue sideband's Ω/2π from the ground state, if any sideband was measured. It is close to ηΩ₀/2π.
    pub sideband_rabi_mhz: Option<f64>,
    /// Its error.
    pub sideband_rabi_err_mhz: Option<f64>,
    /// What each pulse lacks of its stated length, if the data show any.
    pub delay_us: Option<f64>,
    /// Its error.
    pub delay_err_us: Option<f64>,
    /// How much the error bars were widened.
    pub nuisances: Nuisances,
    /// The rows that were not used.
    pub set_aside: Vec<SetAside>,
    /// The model's value for each row, table after table.
    #[serde(skip)]
    pub fitted: Vec<f64>,
    #[serde(skip)]
    pub(crate) predictor: Predictor,
}

impl MotionFit {
    /// What `settings` would read on the sideband and after the wait of this `row`, counted from 0 through all tables.
    pub fn expected(&self, row: usize, settings: &[Setting]) -> Option<Vec<f64>> {
        self.predictor.predict(row, settings)
    }
}
