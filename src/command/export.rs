//! `iontwin export`.

use super::flags::{ScenarioFlags, protect};
use super::{Failure, Outcome, Output};
use iontwin_lab::InputError;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  iontwin export fastino-transport --out dac
  iontwin export my.toml --waveform learned/waveform.csv --out dac
  iontwin export my.toml --waveform learned/waveform.csv --set design.shims.Ez=10 --out shimmed

It writes codes.csv, return_codes.csv for the way home, and channels.csv. For a Shuttler or a PDQ it writes
splines.csv and return_splines.csv too. The same volts are in waveform.csv and return.csv.")]
pub struct Arguments {
    #[command(flatten)]
    scenario: ScenarioFlags,
    /// The folder to write to
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Write even if DIR holds a run or a campaign
    #[arg(long)]
    force: bool,
}

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    let (scenario, out) = (arguments.scenario.load()?, &arguments.out);
    protect(out, arguments.force)?;
    if ["waveform.csv", "waveform.h5", "return.csv"].iter().any(|name| scenario.plays(&out.join(name))) {
        let cause = "it holds the waveform that is to be exported, which would be replaced";
        return Err(Failure::from(InputError::new(out.display(), cause, "Choose another `--out`")));
    }
    let export = scenario.export().map_err(|error| arguments.scenario.failure(error))?;
    output.warn(&export.warnings);
    output.warn(&export.write(out)?);
    output.result(&export, || format!("{}\n{}: {}", export.in_words(), export.verdict, export.reason));
    output.note(&format!("wrote {}", out.join("codes.csv").display()));
    Ok(true)
}
