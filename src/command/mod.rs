//! One file for each subcommand. They parse arguments and print, and do nothing else.

pub mod calibrate;
pub mod check;
pub mod completions;
pub mod design;
mod failure;
pub mod fit;
mod flags;
pub mod ioncontrol;
pub mod merge;
pub mod modes;
mod output;
pub mod run;
pub mod scenarios;
pub mod serve;
pub mod simulate;
mod summary;
pub mod validate;

pub use failure::Failure;
pub use output::Output;

/// Whether every verdict and gate was good, or why there is no result.
pub type Outcome = Result<bool, Failure>;
