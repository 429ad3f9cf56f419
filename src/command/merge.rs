//! `iontwin merge`.

use super::flags::protect;
use super::{Outcome, Output, validate};
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  iontwin merge shard1 shard2 shard3 shard4 --out all

The result is exactly that of the unsharded campaign. A missing, doubled or foreign shard is an error.")]
pub struct Arguments {
    /// The --out folder of each shard
    #[arg(required = true, value_name = "DIR")]
    shards: Vec<PathBuf>,
    /// The folder to write to
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Replace what is in that folder
    #[arg(long)]
    force: bool,
}

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    protect(&arguments.out, arguments.force)?;
    let result = iontwin_scenarios::merge(&arguments.shards, Some(&arguments.out))?;
    validate::conclude(&result, Some(&arguments.out), output)
}
