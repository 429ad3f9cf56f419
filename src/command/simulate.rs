//! `iontwin simulate`.

use super::flags::{ScenarioFlags, protect_file};
use super::{Outcome, Output};
use crate::write_measurements;
use iontwin_storage::Outbox;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  iontwin simulate hamiltonian-scan --out scan.csv --seed 7
  iontwin simulate two-beam-positions --out beam.csv      also writes beam-2.csv")]
pub struct Arguments {
    #[command(flatten)]
    scenario: ScenarioFlags,
    /// The file to write: HDF5 if it ends in .h5, and otherwise CSV. Further scans go to FILE-2 and so on
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    /// Write even if FILE belongs to a recorded run
    #[arg(long)]
    force: bool,
}

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    let tables = arguments.scenario.load()?.simulate().map_err(|error| arguments.scenario.failure(error))?;
    let first = &arguments.out;
    let numbered = |number: usize| {
        let stem = format!("{}-{number}", first.file_stem().unwrap_or_default().display());
        first.with_file_name(stem).with_added_extension(first.extension().unwrap_or_default())
    };
    let paths: Vec<PathBuf> = [first.clone()].into_iter().chain((2..=tables.len()).map(numbered)).collect();
    paths.iter().try_for_each(|path| protect_file(path, arguments.force))?;
    for (path, table) in paths.iter().zip(&tables) {
        output.warn(&Outbox::deliver_one(path, |draft| write_measurements(draft, table))?);
    }
    let files: Vec<String> = paths.iter().map(|path| path.display().to_string()).collect();
    let rows: usize = tables.iter().map(|table| table.rows().len()).sum();
    let result = serde_json::json!({ "format_version": iontwin_lab::FORMAT_VERSION, "files": files, "rows": rows });
    output.result(&result, || format!("wrote {rows} rows to {}", files.join(" and ")));
    Ok(true)
}
