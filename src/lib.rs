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
//! # Design a transport, and learn it flat in your own lab
//!
//! ```
//! use iontwin::{Apparatus, Backend, BackendError, ChannelLimits, IlcOptions, Learner, Limits, Measurements};
//! use iontwin::{Request, Scenario, Setting, Trajectory, Waveform, WellPlan, design};
//! use std::f64::consts::TAU;
//!
//! /// Your lab. Here a twin stands in for the hardware.
//! struct MyLab {
//!     hardware: Box<dyn Backend + Send>,
//! }
//!
//! impl Backend for MyLab {
//!     fn limits(&mut self) -> Result<Limits, BackendError> {
//!         Ok(Limits::new(vec![ChannelLimits { min_v: -9.0, max_v: 9.0, max_slew_v_per_us: 4.0 }; 15], 0.2))
//!     }
//!     fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError> {
//!         self.hardware.load(waveform)
//!     }
//!     fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
//!         self.hardware.measure(settings)
//!     }
//! }
//!
//! let mut lab = MyLab { hardware: Scenario::load("ideal-transport-ilc")?.twin()? };
//!
//! // From −200 to 200 µm in 750 samples, in a well of 1.6 MHz.
//! let path = Trajectory::ConstantSpeed { ramp: 0.07 }.positions(-200.0, 200.0, 750);
//! let request = Request::new(vec![WellPlan::new(path, TAU * 1.6)], 15);
//! let first = design(&Apparatus::eth(), &lab.limits()?, &request)?;
//!
//! let mut options = IlcOptions::default();
//! options.goal = 0.005;
//! let outcome = Learner::new(&first, &options).learn(&mut lab, &mut |_| ())?;
//! assert!(outcome.succeeded, "{}", outcome.reason);
//! let best: &Waveform = &outcome.iterations[outcome.best_iteration].waveform;
//! assert_ne!(best, first.waveform());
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

mod command;

pub use iontwin_control::{
    Budget, CentreCrossing, CheckedWaveform, ControlError, Delayed, Design, DesignError, ElectrodeResponse, FastMotion,
    Fit, Floor, Forecast, Grid, IlcOptions, IlcOutcome, IlcStatus, IlcWeights, Iteration, Learner, Limit, Method,
    Planner, Region, Request, ScanPlan, Sequence, Shim, Step, StepError, Target, Trajectory, Velocimetry, Weights,
    Zero, design, measure_planned,
};
pub use iontwin_estimators::calibration::{LeftOut, ScanComparison};
pub use iontwin_estimators::{
    Assessment, BuiltIn, Cost, Curves, Damping, DecayFit, DecayOptions, Dephasing, Derived, Distance, DopplerModel,
    Estimator, EstimatorError, HamiltonianFit, HamiltonianOptions, JumpEstimate, LindbladCost, LindbladFit,
    LindbladOptions, Line, LineShape, MotionFit, MotionOptions, Nuisances, OtherSolution, PulseFit, PulseOptions,
    QuantaAfter, RabiFit, RabiOptions, RabiY, Resampling, ResponseFit, SetAside, Shape, Speed, Spoilage, Velocity,
    Verdict, WavefrontFit, fit_decay, fit_hamiltonian, fit_lindblad, fit_motion, fit_pulse, fit_rabi, fit_wavefront,
    velocity, velocity_in,
};
pub use iontwin_hardware_models::{
    Apparatus, Awg, AxialElectrodes, Beam, BeamUncertainty, CircuitState, Crystal, Device, Electrode, Electronics,
    Equilibrium, Field, IntensityLaw, Ion, Knot, Light, Mode, Network, Output, Potential, RadialModes, Rational,
    SampledFilter, SmoothCurve, Stages, TransportGate, Trap, Unbound, Well, WellPlan, space,
};
pub use iontwin_lab::{
    Backend, BackendError, ChannelLimits, InputError, Limits, Measurements, Outcome, Progress, Row, Setting, Timing,
    Usage, Waveform,
};
pub use iontwin_rpc::RpcClient;
pub use iontwin_scenarios::{
    AtRest, BoardStudy, CalibratedKey, Calibration, Campaign, CampaignResult, Check, Codes, Comparison, CrystalTrack,
    DacChannel, DacDescription, DesignStudy, Details, DrawnElectrode, DurationPoint, Durations, Existing, Export,
    FailedRun, Fates, FilterStudy, GateResult, GridMisfit, IlcStudy, IonControlOptions, IonControlVoltages, LabDac,
    Landscape, MeasuredFilter, MethodStudy, ModeTrack, Modes, ModesOptions, ModesVerdict, Moments, PartingTrack,
    Performance, PredictedError, ProfileStudy, Quantity, RadialTrack, ResponseStudy, Run, RunError, RunFolder,
    RunResult, RunVerdict, Runner, ScanStudy, Scenario, Summary, Sweep, TomographyStudy, TraceStudy, TrapSummary,
    TrueCurves, WavefrontStudy, WellFound, WellTrack, calibrate, check, read_ioncontrol,
};
pub use iontwin_storage::{
    DecimalMark, NamedVoltages, ReadOptions, Recording, Replay, RunInfo, Segment, read_measurements, read_voltages,
    read_waveform, write_measurements, write_waveform,
};

/// The report of a run, as one page of HTML with its pictures inside it.
pub fn run_report(result: &RunResult) -> String {
    iontwin_reports::run_report(result).html()
}

/// That of a calibration.
pub fn calibration_report(calibration: &Calibration) -> String {
    iontwin_reports::calibration_report(calibration).html()
}

/// That of ions at rest.
pub fn modes_report(modes: &Modes) -> String {
    iontwin_reports::modes_report(modes).html()
}

/// What the Python package needs beyond the public API. It may change with any release.
#[doc(hidden)]
pub mod bindings {
    pub use crate::command::command;
    pub use iontwin_lab::Interrupt;
    pub use iontwin_reports as reports;
    pub use iontwin_rpc::{Controller, ControllerLab, call_method, limits_to_json};
    pub use iontwin_scenarios::BUILT_IN;
    pub use iontwin_storage::{Cell, Table, measurement_columns, measurements_from_table};
}
