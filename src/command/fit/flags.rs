//! The flags that the fits share.

use crate::command::Output;
use crate::command::flags::{pair, protect};
use crate::{DecimalMark, DopplerModel, InputError, Measurements, ReadOptions, Scenario, read_measurements};
use clap::{Args, ValueEnum};
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Mark {
    Point,
    Comma,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Axis {
    X,
    Y,
    Z,
}

#[derive(Args)]
#[command(next_help_heading = "Files")]
pub struct FileFlags {
    /// Say what a column or dataset means, as in time_ns=delay or count0=datasets/bright. A number picks a column from
    /// 1. In a matrix the sources are rows, columns and cells. May be repeated
    #[arg(long, value_name = "MEANING=SOURCE", value_parser = pair)]
    column: Vec<(String, String)>,
    /// The shots of every row, if the file does not say
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1_000_000_000))]
    shots: Option<u32>,
    /// The decimal mark, if the file leaves it open
    #[arg(long, value_name = "MARK")]
    decimal: Option<Mark>,
    /// Give every row one value, for a column that the file lacks, as in time_us=9 or prep=x+. May be repeated
    #[arg(long, value_name = "MEANING=VALUE", value_parser = pair)]
    constant: Vec<(String, String)>,
    /// Which scan of a run.h5 or of an ndscan file, or which block of a text file, from 0; or an ndscan prefix [default:
    /// a run's last]
    #[arg(long, value_name = "N")]
    scan: Option<String>,
    /// Take this from each frequency in the file, to leave a detuning
    #[arg(long, value_name = "MHZ", allow_negative_numbers = true, alias = "carrier")]
    carrier_mhz: Option<f64>,
    /// Then multiply it by this: 2 for a double pass, and negative for a modulator's lower order
    #[arg(long, value_name = "FACTOR", allow_negative_numbers = true)]
    detuning_factor: Option<f64>,
    /// The file counts the other outcome
    #[arg(long)]
    swap_outcomes: bool,
    /// The file's basis along this axis points the other way. May be repeated
    #[arg(long, value_name = "AXIS")]
    flip_basis: Vec<Axis>,
    /// Take the noise from the residuals, whatever the file's error bars or shots say
    #[arg(long)]
    estimate_noise: bool,
    /// Write result.json, report.html and any curves as CSV to this folder. Without it, nothing is written
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Write even if DIR holds a run or a campaign
    #[arg(long)]
    force: bool,
}

/// The files of one fit.
#[derive(Default)]
pub struct Input {
    pub names: Vec<String>,
    pub tables: Vec<Measurements>,
    /// What was skipped or ignored in them.
    pub warnings: Vec<String>,
}

impl Input {
    pub fn named_tables(&self) -> Vec<(String, &Measurements)> {
        self.names.iter().cloned().zip(&self.tables).collect()
    }
}

impl FileFlags {
    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        (options.columns, options.constants, options.shots) = (self.column.clone(), self.constant.clone(), self.shots);
        options.scan = self.scan.as_ref().and_then(|scan| scan.parse().ok());
        options.scan_name = self.scan.clone().filter(|_| options.scan.is_none());
        options.decimal =
            self.decimal.map(|mark| if mark == Mark::Comma { DecimalMark::Comma } else { DecimalMark::Point });
        (options.carrier_mhz, options.detuning_factor) = (self.carrier_mhz, self.detuning_factor);
        (options.swap_outcomes, options.estimate_noise) = (self.swap_outcomes, self.estimate_noise);
        options.flip_basis = [Axis::X, Axis::Y, Axis::Z].map(|axis| self.flip_basis.contains(&axis));
        options
    }

    /// Reads the `files`, and says at once what was skipped: a fit may take a while.
    pub fn read(&self, files: &[PathBuf], output: &Output) -> Result<Input, InputError> {
        self.read_each(files, |_, _| {}, output)
    }

    /// The same, once `change` has had each file's index and its options.
    pub fn read_each(
        &self,
        files: &[PathBuf],
        change: impl Fn(usize, &mut ReadOptions),
        output: &Output,
    ) -> Result<Input, InputError> {
        let mut input = Input::default();
        for (index, file) in files.iter().enumerate() {
            let mut options = self.options();
            change(index, &mut options);
            let (measurements, mut warnings) = read_measurements(file, &options)?;
            let is_unlabelled = measurements.sidebands().is_empty() && measurements.waits().is_empty();
            if !options.is_for_motion && !is_unlabelled {
                warnings.push(format!(
                    "{}: ignored its sidebands or its waits, which only `iontwin fit motion` uses",
                    file.display()
                ));
            }
            output.warn(&warnings);
            input.names.push(file.file_name().unwrap_or_default().display().to_string());
            input.tables.push(measurements);
            input.warnings.extend(warnings);
        }
        Ok(input)
    }

    /// The folder to write to, if there is one.
    pub fn folder(&self) -> Result<Option<&Path>, InputError> {
        self.out.as_deref().map(|out| protect(out, self.force).map(|()| out)).transpose()
    }
}

fn readout_errors(text: &str) -> Result<[f64; 2], String> {
    let (first, second) = text.split_once(',').unwrap_or((text, text));
    let error = |text: &str| {
        text.trim()
            .parse()
            .ok()
            .filter(|error| (0.0..=0.45).contains(error))
            .ok_or("expected one chance or two, each from 0 to 0.45")
    };
    Ok([error(first)?, error(second)?])
}

#[derive(Args)]
pub struct ReadoutFlag {
    /// The chance of reading +1 as −1, and of reading −1 as +1 [default: fitted]
    #[arg(long, value_name = "E0,E1", value_parser = readout_errors)]
    pub readout_error: Option<[f64; 2]>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Doppler {
    /// The true rate of a Gaussian beam's phase
    Gaussian,
    /// The formula of de Clercq et al. (2016), which counts the curvature twice. Use it only to compare
    Published,
    /// Flat wavefronts
    PlaneWave,
}

#[derive(Args)]
#[command(next_help_heading = "The beam (by default that of transport-ilc: 729.35 nm, 30 µm, 135°, −2.27 mm)")]
pub struct BeamFlags {
    /// Also give the velocity and the position. Any other flag here implies it
    #[arg(long)]
    velocity: bool,
    /// Take the beam or Raman pair from this scenario's nominal lab, with its zero of detuning and light shift
    #[arg(long)]
    scenario: Option<String>,
    /// The wavelength
    #[arg(long, value_name = "NM")]
    wavelength_nm: Option<f64>,
    /// The 1/e² intensity radius at the focus
    #[arg(long, value_name = "UM")]
    waist_um: Option<f64>,
    /// From the direction of the light to the trap's +z axis
    #[arg(long, value_name = "DEG")]
    angle_deg: Option<f64>,
    /// How well that angle is known, for the error of the absolute speed
    #[arg(long, value_name = "DEG")]
    angle_err_deg: Option<f64>,
    /// From the waist to the ion, negative before the waist
    #[arg(long, value_name = "MM", allow_negative_numbers = true)]
    focus_distance_mm: Option<f64>,
    /// How the resonance follows from the velocity [default: gaussian]
    #[arg(long, value_name = "MODEL")]
    doppler_model: Option<Doppler>,
}

impl BeamFlags {
    fn overrides(&self) -> Vec<(String, String)> {
        let keys = [
            ("wavelength_nm", self.wavelength_nm),
            ("waist_um", self.waist_um),
            ("angle_deg", self.angle_deg),
            ("angle_err_deg", self.angle_err_deg),
            ("focus_distance_mm", self.focus_distance_mm),
        ];
        keys.into_iter()
            .filter_map(|(key, value)| Some((format!("nominal.beam.{key}"), format!("{:?}", value?))))
            .collect()
    }

    /// The scenario whose nominal beam this is.
    pub fn lab(&self) -> Result<Scenario, InputError> {
        let scenario = Scenario::load(self.scenario.as_deref().unwrap_or("transport-ilc"))?;
        let as_flag = |mut error: InputError| {
            error.file = error.file.replace("set nominal.beam.", "").replace('_', "-");
            error
        };
        scenario.with(&self.overrides()).map_err(as_flag)
    }

    pub fn if_wanted(&self) -> Result<Option<Scenario>, InputError> {
        (self.velocity || self.scenario.is_some() || self.doppler_model.is_some() || !self.overrides().is_empty())
            .then(|| self.lab())
            .transpose()
    }

    pub fn model(&self) -> DopplerModel {
        match self.doppler_model {
            None | Some(Doppler::Gaussian) => DopplerModel::Gaussian,
            Some(Doppler::Published) => DopplerModel::Published,
            Some(Doppler::PlaneWave) => DopplerModel::PlaneWave,
        }
    }
}
