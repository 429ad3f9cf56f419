//! `iontwin fit`.

mod flags;
mod motion;

use super::flags::deliver_result;
use super::{Outcome, Output, summary};
use crate::{Assessment, Cost, DecayOptions, Fit, HamiltonianOptions, InputError, LindbladCost, LindbladOptions};
use crate::{Measurements, PulseOptions, RabiOptions, Resampling, Velocity};
use clap::{Subcommand, ValueEnum};
use flags::{BeamFlags, FileFlags, Input, ReadoutFlag};
use iontwin_storage::{Cell, Outbox, columns_to_csv, write_atomically};
use serde::Serialize;
use std::path::{Path, PathBuf};

/// The columns of curves.csv and of velocity.csv.
const CURVES: [&str; 8] = [
    "time_us",
    "rabi_mhz",
    "rabi_err_mhz",
    "resonance_mhz",
    "resonance_err_mhz",
    "observable",
    "rabi_y_mhz",
    "rabi_y_err_mhz",
];
const VELOCITY: [&str; 7] =
    ["time_us", "velocity_m_s", "velocity_err_m_s", "position_um", "position_err_um", "rabi_mhz", "rabi_err_mhz"];

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum HamiltonianCost {
    /// The binomial likelihood
    Likelihood,
    /// χ² with error bars from the measured fractions. It is common, and biased
    MeasuredVariance,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum TomographyCost {
    /// The binomial likelihood
    Likelihood,
    /// The RMS Kullback-Leibler divergence, as in Ben Av et al. (2020). It scatters more
    Kl,
}

#[derive(Subcommand)]
pub enum Kind {
    /// Ω, the π time, the resonance and the damping of a constant drive: a flop, a line or a chevron
    #[command(after_help = "\
Examples:
  iontwin fit rabi flop.csv --out fit
  iontwin fit rabi flop.csv --lamb-dicke 0.06
  iontwin fit rabi line.csv flop.csv --constant time_us=9 --carrier-mhz 200 --detuning-factor 2")]
    Rabi {
        /// Tables, or HDF5 or NumPy files, of one transition at one power
        #[arg(required = true, value_name = "FILE")]
        scans: Vec<PathBuf>,
        /// The Lamb-Dicke factor η, to turn a carrier flop's thermal damping into n̄. For sidebands, use `fit motion`
        #[arg(long, value_name = "ETA", alias = "eta", value_parser = lamb_dicke)]
        lamb_dicke: Option<f64>,
        #[command(flatten)]
        readout: ReadoutFlag,
        #[command(flatten)]
        files: FileFlags,
    },
    /// T1, and T2 with the frequency of Ramsey fringes
    #[command(after_help = "\
Examples:
  iontwin fit decay t1.csv --out fit
  iontwin fit decay short-t1.csv --decays-to z+
  iontwin fit decay ramsey.csv --constant prep=x+ --constant basis=x
  iontwin fit decay echo.csv --echo --constant prep=x+ --constant basis=x")]
    Decay {
        /// Tables, or HDF5 or NumPy files. Rows along z give T1, and rows across it T2
        #[arg(required = true, value_name = "FILE")]
        scans: Vec<PathBuf>,
        /// Where a T1 trace ends, if it is too short to show that: z+, z-, mixed, or the chance of z+ [default: fitted]
        #[arg(long, value_name = "STATE", value_parser = steady_chance)]
        decays_to: Option<f64>,
        /// The rows across z are an echo, which has no fringes. Otherwise the error of T2 allows for a slow one
        #[arg(long)]
        echo: bool,
        #[command(flatten)]
        readout: ReadoutFlag,
        #[command(flatten)]
        files: FileFlags,
    },
    /// The quanta of a mode and its heating rate, from flops and lines on its sidebands and the carrier
    Motion(motion::Arguments),
    /// Ω(t) and the resonance from a shut-off scan
    #[command(after_help = "\
Examples:
  iontwin fit hamiltonian scan.csv --out fit
  iontwin fit hamiltonian scan.csv --bootstrap 200 --velocity --json
  iontwin fit hamiltonian result.h5 --column time_s=t --column detuning_hz=f --column count0=bright --shots 100")]
    Hamiltonian {
        /// A table, or an HDF5 or NumPy file
        file: PathBuf,
        /// Take the error bars from this many bootstrap refits
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(10..=100_000))]
        bootstrap: Option<u32>,
        /// Draw the bootstrap's samples from the fitted model, rather than from the shots
        #[arg(long, requires = "bootstrap")]
        parametric: bool,
        /// The bootstrap's seed
        #[arg(long, value_name = "N", default_value = "0")]
        seed: u64,
        /// Insist on a σy term. By default one is kept where the data call for it
        #[arg(long)]
        y_term: bool,
        /// What to minimise
        #[arg(long, default_value = "likelihood")]
        cost: HamiltonianCost,
        #[command(flatten)]
        readout: ReadoutFlag,
        #[command(flatten)]
        files: FileFlags,
        #[command(flatten)]
        beam: BeamFlags,
    },
    /// Ω and the resonance of each short probe pulse
    #[command(after_help = "Example:\n  iontwin fit pulse probes.csv --velocity --out fit")]
    Pulse {
        /// A table, or an HDF5 or NumPy file. Rows with the same start_us and time_us are one pulse
        file: PathBuf,
        #[command(flatten)]
        readout: ReadoutFlag,
        #[command(flatten)]
        files: FileFlags,
        #[command(flatten)]
        beam: BeamFlags,
    },
    /// A qubit's Lindbladian from tomography over time
    #[command(after_help = "Example:\n  iontwin fit lindblad tomography.csv --out fit")]
    Lindblad {
        /// A table, or an HDF5 or NumPy file
        file: PathBuf,
        /// What to minimise
        #[arg(long, default_value = "likelihood")]
        cost: TomographyCost,
        /// Forbid rotations of more than half a turn between two of the times
        #[arg(long)]
        nyquist_penalty: bool,
        #[command(flatten)]
        readout: ReadoutFlag,
        #[command(flatten)]
        files: FileFlags,
    },
    /// The distance from the beam's waist, from shut-off scans of one waveform at several beam positions
    #[command(after_help = "Example:\n  iontwin fit wavefront beam.csv beam-2.csv --waist-um 30 --out fit")]
    Wavefront {
        /// Two or more scans
        #[arg(num_args = 2.., required = true, value_name = "FILE")]
        scans: Vec<PathBuf>,
        #[command(flatten)]
        files: FileFlags,
        #[command(flatten)]
        beam: BeamFlags,
    },
}

fn lamb_dicke(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|eta| (1e-4..=1.0).contains(eta)).ok_or("expected a number from 0.0001 to 1")
}

fn steady_chance(text: &str) -> Result<f64, &'static str> {
    let chance = match text {
        "mixed" => Some(0.5),
        _ => text
            .parse()
            .ok()
            .or(crate::Setting::axis(text).filter(|axis| axis[2] != 0.0).map(|axis| 0.5 + 0.5 * axis[2])),
    };
    chance.filter(|chance| (0.0..=1.0).contains(chance)).ok_or("expected z+, z-, mixed, or a chance from 0 to 1")
}

/// Prints a fit's own warnings. Its files' were printed as they were read, and now join them for the result and the report.
fn gather_warnings(assessment: &mut Assessment, input: &Input, output: &Output) {
    output.warn(&assessment.warnings);
    assessment.warnings.splice(0..0, input.warnings.iter().cloned());
}

/// Writes and prints a `result`, which `words` sum up.
fn conclude(
    (result, assessment): (&impl Serialize, &Assessment),
    report: impl FnOnce() -> iontwin_reports::Report,
    words: String,
    files: &FileFlags,
    output: &Output,
) -> Outcome {
    if let Some(out) = files.folder()? {
        let (outbox, json) = (Outbox::new(out)?, serde_json::json!(result));
        let [curves, velocity] = ["curves.csv", "velocity.csv"];
        write_arrays(&outbox.draft().join(curves), &json, &CURVES)?;
        write_arrays(&outbox.draft().join(velocity), &json["velocity"], &VELOCITY)?;
        deliver_result(outbox, result, &report(), &[curves, velocity], output)?;
    }
    output.result(result, || words + &summary::verdict(assessment));
    Ok(assessment.is_ok())
}

pub fn run(kind: Kind, output: &Output) -> Outcome {
    match kind {
        Kind::Rabi { scans, lamb_dicke, readout, files } => {
            let (input, mut options) = (files.read(&scans, output)?, RabiOptions::default());
            (options.readout_error, options.lamb_dicke) = (readout.readout_error, lamb_dicke);
            let mut fit = crate::fit_rabi(&input.tables, &options);
            gather_warnings(&mut fit.assessment, &input, output);
            let report = || iontwin_reports::rabi_report(&input.named_tables(), &fit);
            conclude((&fit, &fit.assessment), report, summary::rabi(&fit), &files, output)
        }
        Kind::Decay { scans, decays_to, echo, readout, files } => {
            let (input, mut options) = (files.read(&scans, output)?, DecayOptions::default());
            (options.readout_error, options.decays_to, options.is_an_echo) = (readout.readout_error, decays_to, echo);
            let mut fit = crate::fit_decay(&input.tables, &options);
            gather_warnings(&mut fit.assessment, &input, output);
            let report = || iontwin_reports::decay_report(&input.named_tables(), &fit);
            conclude((&fit, &fit.assessment), report, summary::decay(&fit), &files, output)
        }
        Kind::Motion(arguments) => motion::run(arguments, output),
        Kind::Hamiltonian { file, bootstrap, parametric, seed, y_term, cost, readout, files, beam } => {
            let mut options = HamiltonianOptions::default();
            (options.readout_error, options.y_term, options.seed) = (readout.readout_error, y_term, seed);
            options.bootstrap = bootstrap.unwrap_or(0) as usize;
            options.resampling = if parametric { Resampling::Parametric } else { Resampling::NonParametric };
            options.cost = if cost == HamiltonianCost::Likelihood { Cost::Likelihood } else { Cost::MeasuredVariance };
            curves(file, &files, &beam, output, |measurements| {
                Fit::Hamiltonian(Box::new(crate::fit_hamiltonian(measurements, &options)))
            })
        }
        Kind::Pulse { file, readout, files, beam } => {
            let mut options = PulseOptions::default();
            options.readout_error = readout.readout_error;
            curves(file, &files, &beam, output, |measurements| {
                Fit::Pulse(Box::new(crate::fit_pulse(measurements, &options)))
            })
        }
        Kind::Lindblad { file, cost, nyquist_penalty, readout, files } => {
            let (input, mut options) = (files.read(&[file], output)?, LindbladOptions::default());
            (options.readout_error, options.nyquist_penalty) = (readout.readout_error, nyquist_penalty);
            options.cost =
                if cost == TomographyCost::Kl { LindbladCost::KullbackLeibler } else { LindbladCost::Likelihood };
            let mut fit = crate::fit_lindblad(&input.tables[0], &options);
            gather_warnings(&mut fit.assessment, &input, output);
            let report = || iontwin_reports::lindblad_report(&input.names[0], &input.tables[0], &fit);
            conclude((&fit, &fit.assessment), report, summary::lindblad(&fit), &files, output)
        }
        Kind::Wavefront { scans, files, beam } => wavefront(&scans, &files, &beam, output),
    }
}

#[derive(Serialize)]
struct WithVelocity<'a> {
    #[serde(flatten)]
    fit: &'a Fit,
    #[serde(skip_serializing_if = "Option::is_none")]
    velocity: Option<&'a Velocity>,
}

fn curves(
    file: PathBuf,
    files: &FileFlags,
    beam: &BeamFlags,
    output: &Output,
    fit: impl Fn(&Measurements) -> Fit,
) -> Outcome {
    let (wanted_beam, input) = (beam.if_wanted()?, files.read(&[file], output)?);
    let mut fit = fit(&input.tables[0]);
    let (assessment, curves) = match &mut fit {
        Fit::Hamiltonian(fit) => (&mut fit.assessment, &fit.curves),
        Fit::Pulse(fit) => (&mut fit.assessment, &fit.curves),
    };
    let velocity = wanted_beam.and_then(|lab| lab.checked_velocity(assessment, curves, beam.model()));
    gather_warnings(assessment, &input, output);
    let result = WithVelocity { fit: &fit, velocity: velocity.as_ref() };
    let words = summary::curves(fit.curves(), if matches!(fit, Fit::Pulse(_)) { 40 } else { 9 })
        + &velocity.as_ref().map_or(String::new(), summary::speed)
        + &summary::faults(&fit);
    let report = || iontwin_reports::curves_report(&input.names[0], &input.tables[0], &fit, velocity.as_ref());
    conclude((&result, fit.assessment()), report, words, files, output)
}

/// Writes those of `keys` that `result` has as the columns of a CSV file. Flags become 0 and 1.
fn write_arrays(path: &Path, result: &serde_json::Value, keys: &[&str]) -> Result<(), InputError> {
    let cell =
        |value: &serde_json::Value| value.as_f64().or(value.as_bool().map(f64::from)).map_or(Cell::Empty, Cell::Number);
    let columns: Vec<(&str, Vec<Cell>)> =
        keys.iter().filter_map(|&key| Some((key, result[key].as_array()?.iter().map(cell).collect()))).collect();
    // Only a result with curves has an array of times.
    if result["time_us"].is_array() { write_atomically(path, columns_to_csv(&columns)) } else { Ok(()) }
}

fn wavefront(scans: &[PathBuf], files: &FileFlags, beam: &BeamFlags, output: &Output) -> Outcome {
    let (model, beam) = (beam.model(), beam.lab()?.single_beam()?);
    let input = files.read(scans, output)?;
    let fits: Vec<_> =
        input.tables.iter().map(|table| crate::fit_hamiltonian(table, &HamiltonianOptions::default())).collect();
    let scans: Vec<_> = fits.iter().map(|fit| (&fit.assessment, &fit.curves)).collect();
    let mut fit = crate::fit_wavefront(&scans, &beam, model);
    gather_warnings(&mut fit.assessment, &input, output);
    conclude(
        (&fit, &fit.assessment),
        || iontwin_reports::wavefront_report(&input.names, &fit),
        String::new(),
        files,
        output,
    )
}
