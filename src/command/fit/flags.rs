//! The flags that the fits share.

use crate::command::Output;
use crate::command::flags::{pair, protect};
use clap::{Args, ValueEnum};
use iontwin::{DecimalMark, DopplerModel, InputError, Measurements, ReadOptions, Scenario, read_measurements};
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Mark {
    Point,
    Comma,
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
    /// Which scan of a run.h5, from 0 [default: the last]
    #[arg(long, value_name = "N")]
    scan: Option<usize>,
    /// Write result.json, report.html and any curves as CSV to this folder. Without it, nothing is written
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Write even if DIR holds a run or a campaign
    #[arg(long)]
    force: bool,
}

impl FileFlags {
    pub fn read(&self, file: &Path, output: &Output) -> Result<Measurements, InputError> {
        let mut options = ReadOptions::default();
        (options.columns, options.shots, options.scan) = (self.column.clone(), self.shots, self.scan);
        options.decimal =
            self.decimal.map(|mark| if mark == Mark::Comma { DecimalMark::Comma } else { DecimalMark::Point });
        let (measurements, warnings) = read_measurements(file, &options)?;
        output.warn(&warnings);
        Ok(measurements)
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
    /// The paper's, which counts the curvature twice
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
