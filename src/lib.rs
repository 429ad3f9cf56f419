//! A digital twin and testbench for trapped-ion labs.
//!
//! A [`Backend`] is a lab, real or virtual. It turns [`Setting`]s into [`Measurements`], from which the `fit_`
//! functions make estimates with error bars and a [`Verdict`]. A [`Scenario`] describes a lab and an experiment in
//! it, and a [`Campaign`] repeats one against the truth.
//!
//! Settings are in µs and rad/µs. A result's fields carry their units in their names.
//!
//! This crate is the public API. The `iontwin-*` crates behind it are its parts, and may change.
//!
//! # Measure and fit
//!
//! ```
//! use iontwin::{HamiltonianOptions, Scenario, Setting, fit_hamiltonian};
//! use std::f64::consts::TAU;
//!
//! let mut lab = Scenario::load("hamiltonian-scan")?.twin()?;
//! let setting = |i: u32| Setting::new(f64::from(i % 60) * 1.5, TAU * (-3.2 + f64::from(i / 60) * 0.025), 100);
//! let measurements = lab.measure(&(0..60 * 41).map(setting).collect::<Vec<_>>())?;
//!
//! let fit = fit_hamiltonian(&measurements, &HamiltonianOptions::default());
//! let peak = fit.curves.rabi_mhz.iter().copied().fold(0.0, f64::max);
//! assert!(fit.assessment.is_ok() && (peak - 0.3).abs() < 0.01);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Test your own estimator
//!
//! ```
//! use iontwin::{BuiltIn, Campaign, Estimator, EstimatorError, LindbladFit, Measurements, Scenario};
//!
//! struct Overconfident;
//!
//! impl Estimator for Overconfident {
//!     fn lindblad(&self, measurements: &Measurements) -> Result<LindbladFit, EstimatorError> {
//!         let mut fit = BuiltIn.lindblad(measurements)?;
//!         fit.bloch_matrix_err_per_us.iter_mut().flatten().flatten().for_each(|err| *err /= 3.0);
//!         Ok(fit)
//!     }
//! }
//!
//! let mut campaign = Campaign::new(50);
//! campaign.estimator = &Overconfident;
//! let result = campaign.run(&Scenario::load("random-lindbladian")?)?;
//! assert!(result.summary.coverage_95.is_some_and(|coverage| coverage < 0.8));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub use iontwin_control::{DesignError, Fit, IlcOutcome, IlcStatus, Iteration};
pub use iontwin_estimators::{
    Assessment, BuiltIn, Cost, Curves, DopplerModel, Estimator, EstimatorError, HamiltonianFit, HamiltonianOptions,
    LindbladCost, LindbladFit, LindbladOptions, Nuisances, PulseFit, PulseOptions, Resampling, SetAside, Spoilage,
    Velocity, Verdict, WavefrontFit, fit_hamiltonian, fit_lindblad, fit_pulse, fit_wavefront, velocity,
};
pub use iontwin_hardware_models::Beam;
pub use iontwin_lab::{
    Backend, BackendError, ChannelLimits, DecimalMark, InputError, Limits, Measurements, Outcome, Progress,
    ReadOptions, Replay, Row, RpcClient, Setting, Usage, Waveform, read_measurements, read_waveform,
    write_measurements, write_waveform,
};
pub use iontwin_reports::run_report;
pub use iontwin_scenarios::{
    Campaign, CampaignResult, Check, Details, Existing, GateResult, Run, RunError, RunFolder, RunResult, RunVerdict,
    Runner, Scenario, Sweep, check,
};

/// What the Python package needs beyond the public API. It may change with any release.
#[doc(hidden)]
pub mod bindings {
    pub use iontwin_lab::{
        Cell, Controller, ControllerLab, Table, call_method, measurement_columns, measurements_from_table,
    };
    pub use iontwin_scenarios::BUILT_IN;
}
