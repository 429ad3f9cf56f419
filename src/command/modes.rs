//! `iontwin modes`.

use super::flags::{deliver_result, pair, protect};
use super::output::table;
use super::{Outcome, Output};
use crate::{Modes, ModesOptions, ModesVerdict, Scenario, read_voltages};
use iontwin_reports::modes_report;
use iontwin_reports::{ion_rows, mode_rows, modes_in_words};
use iontwin_storage::Outbox;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  iontwin design surface-transport --out moved
  iontwin modes surface-transport --voltages moved/waveform.csv --row 0
  iontwin modes my-trap.toml --voltages volts.csv --ions 9Be+,40Ca+ --near 0,0,70

With several rows of voltages and no --row, the ions follow their well through all of them.")]
pub struct Arguments {
    /// A built-in name, or a TOML file. Only its `nominal` lab is used
    scenario: String,
    /// A table with electrodes' names over their volts; or a waveform, or one of IonControl's solutions
    #[arg(long, value_name = "FILE")]
    voltages: PathBuf,
    /// The ions in order along the axis, up to 50: species, masses in u, or several as in 5*40Ca+ [default: the scenario's]
    #[arg(long, value_name = "ION,ION,...", value_delimiter = ',')]
    ions: Vec<String>,
    /// A point near their well in µm, or only its place along the axis [default: the stiffest well]
    #[arg(long, value_name = "X,Y,Z", value_delimiter = ',', allow_hyphen_values = true)]
    near: Vec<f64>,
    /// Take only this row of the voltages, from 0
    #[arg(long, value_name = "N")]
    row: Option<usize>,
    /// Override a key, as in nominal.trap.rf_amplitude_v=100. May be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    set: Vec<(String, String)>,
    /// Write result.json and report.html to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Write even if DIR holds a run or a campaign
    #[arg(long)]
    force: bool,
}

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    let scenario = Scenario::load_lab(&arguments.scenario, &arguments.set)?;
    let mut options = ModesOptions::default();
    (options.ions, options.near_um, options.row) = (arguments.ions, arguments.near, arguments.row);
    let modes = scenario.modes(&read_voltages(&arguments.voltages)?, &options)?;
    if let Some(out) = &arguments.out {
        protect(out, arguments.force)?;
        deliver_result(Outbox::new(out)?, &modes, &modes_report(&modes), &[], output)?;
        output.note(&format!("wrote {}", out.join("report.html").display()));
    }
    output.warn(&modes.warnings);
    output.result(&modes, || in_words(&modes));
    Ok(modes.first.verdict == ModesVerdict::Ok)
}

fn in_words(modes: &Modes) -> String {
    let tables = [ion_rows(modes), mode_rows(modes)].map(|(header, rows)| table(header, rows));
    let tables: String = tables.into_iter().filter(|table| !table.is_empty()).map(|table| table + "\n").collect();
    let sentences: String = modes_in_words(modes).into_iter().map(|sentence| sentence + "\n").collect();
    format!("{tables}{sentences}{}: {}", modes.first.verdict, modes.first.reason)
}
