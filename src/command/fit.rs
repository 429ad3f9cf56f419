//! `iontwin fit`.

mod flags;

use super::flags::write_result;
use super::{Outcome, Output, summary};
use clap::{Subcommand, ValueEnum};
use flags::{BeamFlags, FileFlags, ReadoutFlag};
use iontwin::{
    Cost, Fit, HamiltonianOptions, InputError, LindbladCost, LindbladOptions, Measurements, PulseOptions, Resampling,
    Velocity,
};
use iontwin_storage::{Cell, columns_to_csv, write_atomically};
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum HamiltonianCost {
    /// The binomial likelihood
    Likelihood,
    /// The paper's χ², weighted by the measured fractions. It is biased
    MeasuredVariance,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum TomographyCost {
    /// The binomial likelihood
    Likelihood,
    /// The paper's RMS Kullback-Leibler divergence
    Kl,
}

#[derive(Subcommand)]
pub enum Kind {
    /// Ω(t) and the resonance from a shut-off scan
    #[command(after_help = "\
Examples:
  iontwin fit hamiltonian scan.csv --out fit
  iontwin fit hamiltonian scan.csv --bootstrap 200 --velocity --json
  iontwin fit hamiltonian result.h5 --column time_s=t --column detuning_hz=f --column count0=bright --shots 100")]
    Hamiltonian {
        /// A table, or an HDF5 file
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
        /// A table, or an HDF5 file. Rows with the same start_us and time_us are one pulse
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
        /// A table, or an HDF5 file
        file: PathBuf,
        /// What to minimise
        #[arg(long, default_value = "likelihood")]
        cost: TomographyCost,
        /// Add the paper's penalty on rotations above the Nyquist frequency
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

pub fn run(kind: Kind, output: &Output) -> Outcome {
    match kind {
        Kind::Hamiltonian { file, bootstrap, parametric, seed, y_term, cost, readout, files, beam } => {
            let mut options = HamiltonianOptions::default();
            (options.readout_error, options.y_term, options.seed) = (readout.readout_error, y_term, seed);
            options.bootstrap = bootstrap.unwrap_or(0) as usize;
            options.resampling = if parametric { Resampling::Parametric } else { Resampling::NonParametric };
            options.cost = if cost == HamiltonianCost::Likelihood { Cost::Likelihood } else { Cost::MeasuredVariance };
            curves(&file, &files, &beam, output, |measurements| {
                Fit::Hamiltonian(Box::new(iontwin::fit_hamiltonian(measurements, &options)))
            })
        }
        Kind::Pulse { file, readout, files, beam } => {
            let mut options = PulseOptions::default();
            options.readout_error = readout.readout_error;
            curves(&file, &files, &beam, output, |measurements| {
                Fit::Pulse(Box::new(iontwin::fit_pulse(measurements, &options)))
            })
        }
        Kind::Lindblad { file, cost, nyquist_penalty, readout, files } => {
            let (measurements, mut options) = (files.read(&file, output)?, LindbladOptions::default());
            (options.readout_error, options.nyquist_penalty) = (readout.readout_error, nyquist_penalty);
            options.cost =
                if cost == TomographyCost::Kl { LindbladCost::KullbackLeibler } else { LindbladCost::Likelihood };
            let fit = iontwin::fit_lindblad(&measurements, &options);
            if let Some(out) = files.folder()? {
                write_result(out, &fit, &iontwin_reports::lindblad_report(&name(&file), &measurements, &fit))?;
            }
            output.warn(&fit.assessment.warnings);
            output.result(&fit, || summary::lindblad(&fit) + &summary::verdict(&fit.assessment));
            Ok(fit.assessment.is_ok())
        }
        Kind::Wavefront { scans, files, beam } => wavefront(&scans, &files, &beam, output),
    }
}

fn name(file: &Path) -> String {
    file.file_name().unwrap_or_default().display().to_string()
}

#[derive(serde::Serialize)]
struct WithVelocity<'a> {
    #[serde(flatten)]
    fit: &'a Fit,
    #[serde(skip_serializing_if = "Option::is_none")]
    velocity: Option<&'a Velocity>,
}

fn curves(
    file: &Path,
    files: &FileFlags,
    beam: &BeamFlags,
    output: &Output,
    fit: impl Fn(&Measurements) -> Fit,
) -> Outcome {
    let (wanted_beam, measurements) = (beam.if_wanted()?, files.read(file, output)?);
    let fit = fit(&measurements);
    let (assessment, curves, _) = fit.parts();
    let velocity = wanted_beam.as_ref().and_then(|lab| lab.velocity(curves, beam.model()));
    let result = WithVelocity { fit: &fit, velocity: velocity.as_ref() };
    if let Some(out) = files.folder()? {
        let json = serde_json::json!(result);
        write_arrays(
            &out.join("curves.csv"),
            &json,
            &[
                "time_us",
                "rabi_mhz",
                "rabi_err_mhz",
                "resonance_mhz",
                "resonance_err_mhz",
                "observable",
                "rabi_y_mhz",
                "rabi_y_err_mhz",
            ],
        )?;
        if velocity.is_some() {
            write_arrays(
                &out.join("velocity.csv"),
                &json["velocity"],
                &[
                    "time_us",
                    "velocity_m_s",
                    "velocity_err_m_s",
                    "position_um",
                    "position_err_um",
                    "rabi_mhz",
                    "rabi_err_mhz",
                ],
            )?;
        }
        write_result(
            out,
            &result,
            &iontwin_reports::curves_report(&name(file), &measurements, &fit, velocity.as_ref()),
        )?;
    }
    output.warn(&assessment.warnings);
    output.warn(&Vec::from_iter(
        (wanted_beam.is_some() && velocity.is_none())
            .then(|| "a velocity needs three or more observable times".to_owned()),
    ));
    output.result(&result, || {
        summary::curves(curves, if matches!(fit, Fit::Pulse(_)) { 40 } else { 9 })
            + &velocity.as_ref().map_or(String::new(), summary::speed)
            + &summary::faults(&fit)
            + &summary::verdict(assessment)
    });
    Ok(assessment.is_ok())
}

/// Writes those of `keys` that `result` has as the columns of a CSV file. Flags become 0 and 1.
fn write_arrays(path: &Path, result: &serde_json::Value, keys: &[&str]) -> Result<(), InputError> {
    let cell =
        |value: &serde_json::Value| value.as_f64().or(value.as_bool().map(f64::from)).map_or(Cell::Empty, Cell::Number);
    let columns: Vec<(&str, Vec<Cell>)> =
        keys.iter().filter_map(|&key| Some((key, result[key].as_array()?.iter().map(cell).collect()))).collect();
    write_atomically(path, columns_to_csv(&columns))
}

fn wavefront(scans: &[PathBuf], files: &FileFlags, beam: &BeamFlags, output: &Output) -> Outcome {
    let (model, beam) = (beam.model(), beam.lab()?.single_beam()?);
    let tables = scans.iter().map(|file| files.read(file, output)).collect::<Result<Vec<_>, _>>()?;
    let fits: Vec<_> =
        tables.iter().map(|table| iontwin::fit_hamiltonian(table, &HamiltonianOptions::default())).collect();
    let fit = iontwin::fit_wavefront(
        &fits.iter().map(|fit| (&fit.assessment, &fit.curves)).collect::<Vec<_>>(),
        &beam,
        model,
    );
    if let Some(out) = files.folder()? {
        write_result(
            out,
            &fit,
            &iontwin_reports::wavefront_report(&scans.iter().map(|file| name(file)).collect::<Vec<_>>(), &fit),
        )?;
    }
    output.result(&fit, || summary::verdict(&fit.assessment));
    Ok(fit.assessment.is_ok())
}
