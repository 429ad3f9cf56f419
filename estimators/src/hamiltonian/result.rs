//! What goes into a Hamiltonian fit, and what comes out.

use crate::goodness::Datum;
use crate::{Assessment, Curves, Nuisances, SetAside};
use serde::{Deserialize, Serialize};

/// What the fit minimises.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cost {
    /// Minus the binomial log-likelihood, or the Gaussian one for analogue signals.
    #[default]
    Likelihood,
    /// The χ² of de Clercq et al.: Σ(f − p)²/σ², with σ from the measured fraction f. It is biased; use it to compare.
    MeasuredVariance,
}

impl Cost {
    pub(super) fn weigh(self, datum: Datum) -> Datum {
        if self == Self::MeasuredVariance { datum.with_measured_variance() } else { datum }
    }
}

/// How bootstrap samples are drawn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Resampling {
    /// From each row's own shots, with replacement.
    #[default]
    NonParametric,
    /// From the fitted model, with projection noise.
    Parametric,
}

/// Options of [`crate::fit_hamiltonian`]. The defaults suit any data.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct HamiltonianOptions {
    /// The chance of reading +1 as −1, and of reading −1 as +1. Fitted if `None`.
    pub readout_error: Option<[f64; 2]>,
    /// Whether to insist on a σy term. By default it is kept where the data call for one.
    pub y_term: bool,
    /// What to minimise.
    pub cost: Cost,
    /// The number of bootstrap refits. With 0, the error bars come from the Fisher information.
    pub bootstrap: usize,
    /// How to draw them.
    pub resampling: Resampling,
    /// Their seed.
    pub seed: u64,
}

/// A curve that is simpler than a spline.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Shape {
    /// It does not change.
    Constant,
    /// It changes at a steady rate.
    Linear,
}

/// The term −½ Ω_y σy, at the times of the other curves.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RabiY {
    /// Ω_y/2π.
    pub rabi_y_mhz: Vec<f64>,
    /// Its error.
    pub rabi_y_err_mhz: Vec<f64>,
}

/// The rate 1/T₂ at which coherence decays while the drive is on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Dephasing {
    /// The rate.
    pub dephasing_per_us: f64,
    /// Its error.
    pub dephasing_err_per_us: f64,
}

/// The result of [`crate::fit_hamiltonian`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct HamiltonianFit {
    /// Whether to believe it.
    #[serde(flatten)]
    pub assessment: Assessment,
    /// Ω and the resonance. After a gross misfit, or if the verdict is `undetermined`, no time is observable.
    #[serde(flatten)]
    pub curves: Curves,
    /// The simple shape of Ω, if the evidence favours one for both curves. The bands still allow for any smooth curve.
    #[serde(default)]
    pub rabi_shape: Option<Shape>,
    /// The simple shape that the resonance was given, if the evidence favoured one.
    #[serde(default)]
    pub resonance_shape: Option<Shape>,
    /// The σy term, if there is one.
    #[serde(flatten)]
    pub y_term: Option<RabiY>,
    /// The dephasing rate, if the data call for one.
    #[serde(flatten)]
    pub dephasing: Option<Dephasing>,
    /// For counts, the chance of reading +1 as −1 and of reading −1 as +1. Preparation error is part of both.
    pub readout_error: Option<[f64; 2]>,
    /// Their errors.
    pub readout_error_err: Option<[f64; 2]>,
    /// For analogue readout, the signal of +1 and of −1.
    pub signal_levels: Option<[f64; 2]>,
    /// The faults of the lab that the data show.
    #[serde(default)]
    pub nuisances: Nuisances,
    /// The rows that were not used.
    #[serde(default)]
    pub set_aside: Vec<SetAside>,
    /// `fisher`, `non-parametric-bootstrap` or `parametric-bootstrap`.
    #[serde(default)]
    pub error_method: String,
    /// The starts and the steps of the search, in order.
    #[serde(default)]
    pub path: Vec<String>,
    /// The model's value for each row of the table.
    #[serde(skip)]
    pub fitted: Vec<f64>,
    /// The spreads and the slope with their errors, however small they are. Empty if the model has no nuisances.
    #[serde(skip)]
    pub(crate) scalars: Vec<(f64, f64)>,
}

impl HamiltonianFit {
    /// The modulator's rise in a planned scan, even if it is too short to be reported. In any other it is 0.
    #[doc(hidden)]
    pub fn rise(&self) -> f64 {
        self.scalars.get(crate::nuisance::RISE).map_or(0.0, |&(rise, _)| rise)
    }
}
