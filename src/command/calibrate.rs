//! `iontwin calibrate`.

use super::output::table;
use super::{Failure, Outcome, Output, summary};
use crate::{Calibration, InputError, Scenario, calibrate};
use iontwin_reports::calibration_report;
use iontwin_scenarios::{number, with_error};
use iontwin_storage::{Outbox, write_atomically};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(after_help = "\
Example:
  iontwin run transport-ilc --out monday
  iontwin calibrate monday/run.h5 --out lab.toml
  iontwin design lab.toml --set design.wells.0.speed_m_s=1.5 --out slower

It writes the scenario, and beside it a report of the same name that ends in .html.")]
pub struct Arguments {
    /// Recorded runs of one lab: each a run.h5, or its folder
    #[arg(required = true, value_name = "RUN.h5")]
    runs: Vec<PathBuf>,
    /// The scenario to write
    #[arg(long, value_name = "FILE.toml")]
    out: PathBuf,
    /// Take the nominal lab and the experiment from this scenario [default: that of the first run]
    #[arg(long)]
    scenario: Option<String>,
    /// Replace FILE.toml and its report
    #[arg(long)]
    force: bool,
}

impl Arguments {
    /// Where the report goes, once both files are found to be free.
    fn report(&self) -> Result<PathBuf, InputError> {
        if self.out.extension().is_none_or(|end| end != "toml") {
            return Err(InputError::new(
                self.out.display(),
                "this is not the name of a scenario",
                "End `--out` in .toml",
            ));
        }
        let report = self.out.with_extension("html");
        if let Some(path) = [&self.out, &report].into_iter().find(|path| path.exists() && !self.force) {
            return Err(InputError::new(
                path.display(),
                "it exists",
                "Choose another `--out`, or replace it with `--force`",
            ));
        }
        Ok(report)
    }
}

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    let (report, scenario) = (arguments.report()?, arguments.scenario.as_deref().map(Scenario::load).transpose()?);
    output.note("fitting each scan, and then the lab");
    let calibration = calibrate(&arguments.runs, scenario.as_ref())
        .map_err(|error| Failure::of_run(error, &arguments.runs[0].display().to_string()))?;
    let folder = arguments.out.parent().unwrap_or(Path::new(""));
    let outbox = Outbox::new(folder)?;
    let draft = |path: &Path| outbox.draft().join(path.file_name().unwrap_or_default());
    write_atomically(&draft(&arguments.out), calibration.text(folder))?;
    calibration_report(&calibration).write(&draft(&report))?;
    output.warn(&outbox.deliver(&[])?);
    output.warn(&calibration.assessment.warnings);
    output.result(&calibration, || in_words(&calibration));
    output.note(&format!("wrote {} and {}", arguments.out.display(), report.display()));
    Ok(calibration.assessment.is_ok())
}

fn in_words(calibration: &Calibration) -> String {
    let fixed = calibration.keys.iter().filter(|key| key.value.is_some());
    let rows = fixed.clone().map(|key| [key.key.clone(), number(key.nominal), with_error(key.value, key.err)]);
    let predicted = calibration.predicted.iter().map(|each| [number(each.speed_m_s), number(each.velocity_rms_m_s)]);
    let [from, to] = calibration.holds_um;
    format!(
        "{}The data fix {} other keys only in combination, or not at all.\n\nIt holds from {from} to {to} µm.\n{}\n{}",
        table(["key", "nominal", "calibrated"], rows),
        calibration.keys.len() - fixed.count(),
        table(["a design at (m/s)", "is expected to start off by (m/s RMS)"], predicted),
        summary::verdict(&calibration.assessment)
    )
}
