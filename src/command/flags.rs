//! Flags that several subcommands share.

use super::{Failure, Output};
use crate::{BuiltIn, Estimator, InputError, RunError, RunFolder, Scenario};
use clap::Args;
use iontwin_scenarios::CommandEstimator;
use iontwin_storage::Outbox;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub fn pair(text: &str) -> Result<(String, String), String> {
    text.split_once('=')
        .map(|(key, value)| (key.trim().to_owned(), value.to_owned()))
        .ok_or("expected NAME=VALUE".into())
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    text.parse()
        .ok()
        .filter(|seconds| (1e-3..=1e7).contains(seconds))
        .map(Duration::from_secs_f64)
        .ok_or("expected seconds, from 0.001 to 1e7".into())
}

#[derive(Args)]
pub struct ScenarioFlags {
    /// A built-in name, or a TOML file
    scenario: String,
    /// The seed, in place of the scenario's. A seed gives the same counts at any thread count or shard
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Override a key, as in scan.shots=50. May be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    set: Vec<(String, String)>,
    /// Play this waveform, CSV or HDF5, in place of a design
    #[arg(long, value_name = "FILE")]
    waveform: Option<PathBuf>,
}

impl ScenarioFlags {
    pub fn load(&self) -> Result<Scenario, InputError> {
        let mut overrides = self.set.clone();
        if let Some(path) = &self.waveform {
            let path = std::path::absolute(path).map_err(|error| InputError::unreadable(path, error))?;
            overrides.push(("design.waveform".into(), serde_json::json!(path.to_string_lossy()).to_string()));
        }
        let scenario = Scenario::load_with(&self.scenario, &overrides)?;
        Ok(match self.seed {
            Some(seed) => scenario.with_seed(seed),
            None => scenario,
        })
    }

    pub fn failure(&self, error: RunError) -> Failure {
        Failure::of_run(error, &self.scenario)
    }
}

#[derive(Args)]
pub struct EstimatorFlags {
    /// Use this command in place of our estimators. It is given a measurement CSV, as {} or as its last argument, and
    /// prints the JSON of `iontwin fit`
    #[arg(long, value_name = "COMMAND")]
    pub estimator: Option<String>,
    /// How long one call of it may take
    #[arg(long, value_name = "SECONDS", default_value = "600", value_parser = seconds)]
    estimator_timeout: Duration,
}

impl EstimatorFlags {
    pub fn build(&self) -> Result<Box<dyn Estimator>, InputError> {
        Ok(match &self.estimator {
            Some(command) => Box::new(CommandEstimator::new(command, self.estimator_timeout)?),
            None => Box::new(BuiltIn),
        })
    }
}

/// Refuses a folder with results that cost lab time or a campaign's. A fit or a design is cheap, and is just replaced.
pub fn protect(folder: &Path, force: bool) -> Result<(), InputError> {
    if !force && RunFolder::holds_a_run_or_campaign(folder) {
        return Err(InputError::new(
            folder.display(),
            "it holds the result of a run or a campaign",
            "Choose another `--out`, or replace it with `--force`",
        ));
    }
    std::fs::create_dir_all(folder).map_err(|error| InputError::unwritable(folder, error))
}

/// Refuses to replace an existing file without `force`.
pub fn protect_file(path: &Path, force: bool) -> Result<(), InputError> {
    if !force && RunFolder::owns(path) {
        let mend = "Choose another file, or replace it with `--force`";
        return Err(InputError::new(path.display(), "it holds the result of a run or a campaign", mend));
    }
    Ok(())
}

/// Adds `result.json`, `report.html` and its figures to an `outbox`, and delivers it in place of the `outdated` files.
pub fn deliver_result(
    outbox: Outbox,
    result: &impl serde::Serialize,
    report: &iontwin_reports::Report,
    outdated: &[&str],
    output: &Output,
) -> Result<(), InputError> {
    report.write(&outbox.draft().join("report.html"))?;
    iontwin_scenarios::write_json(&outbox.draft().join("result.json"), result)?;
    output.warn(&outbox.deliver(outdated)?);
    Ok(())
}

/// Refuses to write to a file that is one of the command's own `inputs`.
pub fn protect_inputs<'a>(path: &Path, inputs: impl IntoIterator<Item = &'a PathBuf>) -> Result<(), InputError> {
    let real = path.canonicalize().ok();
    if real.is_some() && inputs.into_iter().any(|input| input.canonicalize().ok() == real) {
        return Err(InputError::new(path.display(), "it is an input of this command", "Choose another `--out`"));
    }
    Ok(())
}
