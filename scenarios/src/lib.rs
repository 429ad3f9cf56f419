//! Scenario files, their runner, scoring against the twin's truth, gates and campaigns.
//!
//! A scenario describes the lab twice. `nominal` is what the experimenter believes, and is all that design and
//! learning get. `truth` lists how the simulated lab differs, and only the twin and the scoring get it.

mod baseline;
mod build;
mod builtin;
mod calibration;
mod campaign;
mod check;
mod config;
mod digits;
mod experiments;
mod export;
mod external;
mod family;
mod figures;
mod folder;
mod gates;
mod ioncontrol;
mod lab_in_words;
mod measured_filter;
mod metrics;
mod modes;
mod reference;
mod result;
mod runner;
mod scenario;
mod score;
mod trap_summary;
mod validation;

pub use baseline::Baseline;
pub use builtin::BUILT_IN;
pub use calibration::{CalibratedKey, Calibration, PredictedError, calibrate};
pub use campaign::{Campaign, CampaignResult, FailedRun, Fates, Moments, Quantity, Summary, Sweep, merge};
pub use check::{Check, check, check_against};
pub use digits::{number, significant, with_error};
pub use experiments::{
    BoardStudy, Comparison, DesignStudy, DurationPoint, Durations, FilterStudy, IlcStudy, MethodStudy, ProfileStudy,
};
pub use experiments::{
    Details, ResponseStudy, ScanStudy, Shows, TomographyStudy, TraceStudy, TrueCurves, WavefrontStudy,
};
pub use export::{Codes, DacChannel, DacDescription, Export, LabDac};
pub use external::CommandEstimator;
pub use figures::{decay_figures, motion_figures, rabi_figures};
pub use folder::{Existing, RunFolder, write_json};
pub use gates::GateResult;
pub use ioncontrol::{IonControlOptions, IonControlVoltages, read_ioncontrol};
pub use iontwin_twin::{CrystalTrack, Landscape, ModeTrack, PartingTrack, Performance, RadialTrack, WellTrack};
pub use measured_filter::MeasuredFilter;
pub use metrics::ShotLaw;
pub use modes::{AtRest, Modes, ModesOptions, ModesVerdict, WellFound};
pub use reference::{scenario_reference, scenario_schema};
pub use result::{Run, RunError, RunResult, RunVerdict, wiring_in_words};
pub use runner::Runner;
pub use scenario::Scenario;
pub use trap_summary::{DrawnElectrode, GridMisfit, TrapSummary};
