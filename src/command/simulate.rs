//! `iontwin simulate`.

use super::flags::ScenarioFlags;
use super::{Outcome, Output};
use iontwin::write_measurements;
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
}

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    let tables = arguments.scenario.load()?.simulate().map_err(|error| arguments.scenario.failure(error))?;
    let (first, mut files) = (&arguments.out, Vec::new());
    for (table, number) in tables.iter().zip(1..) {
        let numbered = || {
            first
                .with_file_name(format!("{}-{number}", first.file_stem().unwrap_or_default().display()))
                .with_added_extension(first.extension().unwrap_or_default())
        };
        let path = if number == 1 { first.clone() } else { numbered() };
        write_measurements(&path, table)?;
        files.push(path.display().to_string());
    }
    let rows: usize = tables.iter().map(|table| table.rows().len()).sum();
    let result = serde_json::json!({ "format_version": iontwin_lab::FORMAT_VERSION, "files": files, "rows": rows });
    output.result(&result, || format!("wrote {rows} rows to {}", files.join(" and ")));
    Ok(true)
}
