//! `iontwin design`.

use super::flags::{ScenarioFlags, protect, write_result};
use super::{Outcome, Output, summary};
use crate::write_waveform;
use iontwin_reports::run_report;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  iontwin design long-transport --out long
  iontwin design long-transport --out stiff --set design.wells.0.frequency_mhz=1.8
  iontwin design long-transport --out played --waveform long/waveform.csv

It writes waveform.csv, waveform.h5, result.json and report.html, and return.csv for the way back. For a trap
with a layout or fields it writes shims.csv too, and for a split or a merge tilt.csv.")]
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
    let run = scenario.design().map_err(|error| arguments.scenario.failure(error))?;
    let files = [("waveform.csv", &run.waveform), ("waveform.h5", &run.waveform), ("return.csv", &run.return_waveform)];
    for (path, waveform) in files.map(|(name, waveform)| (out.join(name), waveform)) {
        match waveform {
            Some(waveform) => write_waveform(&path, waveform)?,
            // An earlier design must not pass for the one that lost the ion. The user's own input is left alone.
            None if !scenario.plays(&path) => drop(std::fs::remove_file(path)),
            None => {}
        }
    }
    run.write_shims(out)?;
    write_result(out, &run.result, &run_report(&run.result))?;
    output.warn(&run.result.warnings);
    output.result(&run.result, || summary::run(&run.result));
    output.note(&format!("wrote {}", out.join("report.html").display()));
    Ok(run.result.passed())
}
