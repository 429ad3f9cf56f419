//! One file for each subcommand. They parse arguments and print, and do nothing else.

mod calibrate;
mod check;
mod cli;
mod completions;
mod design;
mod export;
mod failure;
mod fit;
mod flags;
mod ioncontrol;
mod merge;
mod modes;
mod output;
mod run;
mod scenarios;
mod serve;
mod simulate;
mod summary;
mod validate;

pub use cli::command;
use failure::Failure;
use output::Output;

/// Whether every verdict and gate was good, or why there is no result.
type Outcome = Result<bool, Failure>;
