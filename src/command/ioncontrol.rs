//! `iontwin ioncontrol`.

use super::flags::{ScenarioFlags, pair, protect, protect_file, protect_inputs};
use super::{Outcome, Output, summary};
use crate::{IonControlOptions, read_ioncontrol};
use iontwin_storage::{Outbox, write_voltages};
use serde_json::json;
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub enum Direction {
    /// Design or check a waveform, and write it as a solution with its map, shims and shuttling graph
    #[command(after_help = "\
Examples:
  iontwin ioncontrol export my-trap.toml --out for-the-lab --map lab-map.txt
  iontwin ioncontrol export my-trap.toml --out learned --waveform monday/waveform.csv

The graph goes from `start` to `end`, and on to `back` by the checked way home.")]
    Export {
        #[command(flatten)]
        scenario: ScenarioFlags,
        /// The lab's own channel map, whose names are then used [default: write one]
        #[arg(long, value_name = "FILE")]
        map: Option<PathBuf>,
        /// The folder to write to
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
        /// Write even if DIR holds a run or a campaign
        #[arg(long)]
        force: bool,
    },
    /// Write the voltages that IonControl would put out, as CSV for `design --waveform` or `modes --voltages`
    #[command(after_help = "\
Examples:
  iontwin ioncontrol import solution.txt --route start,end --out move.csv
  iontwin ioncontrol import solution.txt --map map.txt --shims shims.txt --shim Ey_start=20 --out lines.csv")]
    Import {
        /// The solution, a .txt or .itf file
        solution: PathBuf,
        /// A channel map. The columns are then its outputs, in order
        #[arg(long, value_name = "FILE")]
        map: Option<PathBuf>,
        /// A shim file
        #[arg(long, value_name = "FILE")]
        shims: Option<PathBuf>,
        /// Add one of its shims, this many times. May be repeated
        #[arg(long, value_name = "NAME=GAIN", value_parser = gain)]
        shim: Vec<(String, f64)>,
        /// The shuttling graph [default: SOLUTION_shuttling.xml]
        #[arg(long, value_name = "FILE")]
        shuttling: Option<PathBuf>,
        /// Go through these places of the graph, with its timing [default: the solution's lines, with no times]
        #[arg(long, value_name = "PLACE,PLACE,...", value_delimiter = ',')]
        route: Vec<String>,
        /// The file to write
        #[arg(long, value_name = "FILE.csv")]
        out: PathBuf,
        /// Replace it even if it is part of a run
        #[arg(long)]
        force: bool,
    },
}

fn gain(text: &str) -> Result<(String, f64), String> {
    let (name, gain) = pair(text)?;
    Ok((name, gain.trim().parse().map_err(|_| "expected NAME=GAIN, with a number as the gain")?))
}

pub fn run(direction: Direction, output: &Output) -> Outcome {
    match direction {
        Direction::Export { scenario: flags, map, out, force } => {
            let scenario = flags.load()?;
            protect(&out, force)?;
            let run = scenario.design().map_err(|error| flags.failure(error))?;
            output.warn(&run.result.warnings);
            if run.waveform.is_some() {
                output.warn(&run.write_ioncontrol(&out, map.as_deref())?);
                output.note(&format!("wrote {}", out.join("solution.txt").display()));
            }
            output.result(&run.result, || summary::run(&run.result));
            Ok(run.result.passed())
        }
        Direction::Import { solution, map, shims, shim, shuttling, route, out, force } => {
            protect_file(&out, force)?;
            protect_inputs(
                &out,
                [Some(&solution), map.as_ref(), shims.as_ref(), shuttling.as_ref()].into_iter().flatten(),
            )?;
            let mut options = IonControlOptions::default();
            (options.map, options.shims, options.gains) = (map, shims, shim);
            (options.shuttling, options.route) = (shuttling, route);
            let read = read_ioncontrol(&solution, &options)?;
            let (voltages, period) = (&read.voltages, read.sample_period_us);
            output.warn(&Outbox::deliver_one(&out, |draft| write_voltages(draft, voltages, period))?);
            output.warn(&voltages.warnings);
            let result = json!({"names": voltages.names, "rows": voltages.rows.len(), "sample_period_us": period, "warnings": voltages.warnings});
            let timing = period.map_or(String::new(), |period| format!(", {period} µs apart"));
            output.result(&result, || {
                format!(
                    "wrote {} rows of {} voltages{timing} to {}",
                    voltages.rows.len(),
                    voltages.names.len(),
                    out.display()
                )
            });
            Ok(true)
        }
    }
}
