//! `iontwin design`.

use super::flags::{ScenarioFlags, deliver_result, protect};
use super::{Outcome, Output, summary};
use crate::{RunFolder, write_waveform};
use iontwin_reports::run_report;
use iontwin_storage::Outbox;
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
    let outbox = Outbox::new(out)?;
    run.write_waveforms(outbox.draft())?;
    run.waveform.iter().try_for_each(|waveform| write_waveform(&outbox.draft().join("waveform.h5"), waveform))?;
    // An earlier design must not pass for one that has lost the ion. The user's own input is left alone.
    let outdated = Vec::from_iter(RunFolder::VOLTAGE_FILES.into_iter().filter(|name| !scenario.plays(&out.join(name))));
    deliver_result(outbox, &run.result, &run_report(&run.result), &outdated, output)?;
    output.warn(&run.result.warnings);
    output.result(&run.result, || summary::run(&run.result));
    output.note(&format!("wrote {}", out.join("report.html").display()));
    Ok(run.result.passed())
}
