//! `iontwin fit motion`.

use super::flags::{FileFlags, ReadoutFlag};
use super::{conclude, gather_warnings, lamb_dicke};
use crate::command::{Outcome, Output, summary};
use crate::{InputError, Ion, MotionOptions, ReadOptions};
use iontwin_storage::sideband_order;
use std::path::PathBuf;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  iontwin fit motion red.csv blue.csv --sideband red,blue --lamb-dicke 0.07 --out fit
  iontwin fit motion early.csv late.csv --wait-ms 0,10 --lamb-dicke 0.07
  iontwin fit motion heating.csv --lamb-dicke 0.07 --ion 40Ca+ --mode-mhz 1.0

A file may have a column `sideband`, and one `wait_us` or `wait_ms`. Rows with one detuning are taken to be on resonance.")]
pub struct Arguments {
    /// Tables, or HDF5 or NumPy files, of one ion and one mode
    #[arg(required = true, value_name = "FILE")]
    scans: Vec<PathBuf>,
    /// The mode's Lamb-Dicke factor η
    #[arg(long, value_name = "ETA", alias = "eta", value_parser = lamb_dicke)]
    lamb_dicke: f64,
    /// For each file, or one for all: red, blue, carrier, or the quanta that the pulse adds, such as -2 [default: carrier]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', allow_hyphen_values = true, value_parser = sideband)]
    sideband: Vec<i32>,
    /// For each file, or one for all: how long the ion waited after its cooling
    #[arg(long, value_name = "US,...", value_delimiter = ',', value_parser = wait)]
    wait_us: Vec<f64>,
    /// The same in ms
    #[arg(long, value_name = "MS,...", value_delimiter = ',', value_parser = wait, conflicts_with = "wait_us")]
    wait_ms: Vec<f64>,
    /// The species or its mass in u, to turn the heating rate into a field noise
    #[arg(long, value_parser = ion, requires = "mode_mhz")]
    ion: Option<Ion>,
    /// The mode's frequency, for the same
    #[arg(long, value_name = "MHZ", value_parser = frequency, requires = "ion")]
    mode_mhz: Option<f64>,
    #[command(flatten)]
    readout: ReadoutFlag,
    #[command(flatten)]
    files: FileFlags,
}

fn sideband(text: &str) -> Result<i32, &'static str> {
    sideband_order(text).ok_or("expected red, blue, carrier, or a whole number from -20 to 20")
}

fn wait(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|wait| (0.0..1e15).contains(wait)).ok_or("expected a time that is not negative")
}

fn frequency(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|mhz| (1e-6..1e6).contains(mhz)).ok_or("expected a frequency above zero")
}

fn ion(text: &str) -> Result<Ion, &'static str> {
    Ion::named_or_weighed(text).ok_or("expected a species such as 40Ca+, or a mass in u")
}

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    let Arguments { scans, sideband, wait_us, wait_ms, files, .. } = &arguments;
    let by_file = [
        ("sideband", Vec::from_iter(sideband.iter().map(i32::to_string))),
        ("wait_us", wait_us.iter().map(f64::to_string).collect()),
        ("wait_ms", wait_ms.iter().map(f64::to_string).collect()),
    ];
    if let Some((column, values)) = by_file.iter().find(|(_, values)| values.len() > 1 && values.len() != scans.len()) {
        let cause = format!("it has {} values for {} file(s)", values.len(), scans.len());
        return Err(InputError::new(
            format!("--{}", column.replace('_', "-")),
            cause,
            "Give one for each file, or one for all",
        )
        .into());
    }
    let label = |index: usize, options: &mut ReadOptions| {
        options.is_for_motion = true;
        let own = by_file
            .iter()
            .filter_map(|(column, values)| Some((column.to_string(), values.get(index).or(values.first())?.clone())));
        options.constants.extend(own);
    };
    let input = files.read_each(scans, label, output)?;
    let mut options = MotionOptions::new(arguments.lamb_dicke);
    (options.readout_error, options.ion_and_mode_mhz) =
        (arguments.readout.readout_error, arguments.ion.zip(arguments.mode_mhz));
    let mut fit = crate::fit_motion(&input.tables, &options);
    gather_warnings(&mut fit.assessment, &input, output);
    let report = || iontwin_reports::motion_report(&input.named_tables(), &fit);
    conclude((&fit, &fit.assessment), report, summary::motion(&fit), files, output)
}
