//! `iontwin check`.

use super::flags::{EstimatorFlags, protect_file};
use super::{Failure, Outcome, Output, summary};
use crate::{Check, InputError, Scenario};
use iontwin_lab::FORMAT_VERSION;
use iontwin_reports::run_report;
use iontwin_reports::{Report, campaign_report, check_index, junit};
use iontwin_scenarios::{BUILT_IN, Baseline};
use iontwin_storage::{Outbox, write_atomically};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  iontwin check --junit gates.xml --out checks
  iontwin check amplitude-damping --save-baseline baseline.json
  iontwin check amplitude-damping --baseline baseline.json")]
pub struct Arguments {
    /// Scenario files, folders of them, or built-in names [default: every built-in scenario]
    #[arg(value_name = "PATH")]
    scenarios: Vec<String>,
    /// Write JUnit XML here
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Write index.html and each scenario's report to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Also fail if a gated metric's mean over seeds is significantly worse than in this baseline
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// Save each metric's mean and scatter over seeds here
    #[arg(long, value_name = "FILE")]
    save_baseline: Option<PathBuf>,
    /// Write even if one of those files belongs to a recorded run
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    estimator: EstimatorFlags,
}

/// A name, or the TOML files in a folder.
fn expand(name: &str) -> Result<Vec<String>, InputError> {
    let path = Path::new(name);
    if !path.is_dir() || BUILT_IN.iter().any(|built_in| built_in.0 == name) {
        return Ok(vec![name.into()]);
    }
    let entries =
        path.read_dir().map_err(|error| InputError::unreadable(path, error))?.flatten().map(|entry| entry.path());
    let mut files: Vec<String> = entries
        .filter(|path| path.extension().is_some_and(|end| end == "toml"))
        .map(|path| path.display().to_string())
        .collect();
    files.sort();
    if files.is_empty() {
        Err(InputError::new(name, "the folder holds no scenario", "Give a folder of .toml files"))
    } else {
        Ok(files)
    }
}

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    arguments.junit.iter().chain(&arguments.save_baseline).try_for_each(|path| protect_file(path, arguments.force))?;
    let named = arguments.scenarios.iter().map(|name| expand(name)).collect::<Result<Vec<_>, _>>()?.concat();
    let names = if named.is_empty() { BUILT_IN.map(|(name, _)| name.to_owned()).to_vec() } else { named };
    // Every file is read first, so that a typing error does not wait for the runs before it.
    let scenarios = names.iter().map(|name| Scenario::load(name)).collect::<Result<Vec<_>, _>>()?;
    let (estimator, baseline) =
        (arguments.estimator.build()?, arguments.baseline.as_deref().map(Baseline::read).transpose()?);
    let mut checks: Vec<Check> = Vec::new();
    for (name, scenario) in names.iter().zip(&scenarios) {
        output.note(&format!("checking {name}"));
        let check = iontwin_scenarios::check_against(
            scenario,
            &*estimator,
            arguments.save_baseline.is_some(),
            baseline.as_ref(),
        );
        checks.push(check.map_err(|error| Failure::of_run(error, name))?);
    }

    if let Some(path) = &arguments.junit {
        output.warn(&Outbox::deliver_one(path, |draft| write_atomically(draft, junit(&checks)))?);
    }
    if let Some(out) = &arguments.out {
        let outbox = Outbox::new(out)?;
        write_pages(outbox.draft(), &checks)?;
        output.warn(&outbox.deliver(&[])?);
    }
    if let Some(path) = &arguments.save_baseline {
        let baseline = Baseline::of(&checks)?;
        output.warn(&Outbox::deliver_one(path, |draft| baseline.write(draft))?);
    }
    let failed = checks.iter().filter(|check| !check.passed).count();
    let words = || {
        let each = checks.iter().map(|check| {
            format!(
                "{}: {}\n{}",
                check.scenario,
                if check.passed { "passed".into() } else { format!("FAILED. {}", check.reason) },
                summary::gates(&check.gates)
            )
        });
        format!("{}\n{} passed, {failed} failed", each.collect::<String>(), checks.len() - failed)
    };
    output.result(
        &serde_json::json!({ "format_version": FORMAT_VERSION, "passed": failed == 0, "checks": checks }),
        words,
    );
    Ok(failed == 0)
}

fn write_pages(out: &Path, checks: &[Check]) -> Result<(), InputError> {
    let mut pages = Vec::new();
    for (check, number) in checks.iter().zip(1..) {
        let safe: String = check.scenario.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '-' }).collect();
        let write = |suffix: &str, page: Report| {
            let name = format!("{number:02}-{safe}{suffix}.html");
            page.write(&out.join(&name)).map(|()| name)
        };
        pages.push([
            check.run.as_ref().map(|run| write("", run_report(run))).transpose()?,
            check.campaign.as_ref().map(|campaign| write("-campaign", campaign_report(campaign))).transpose()?,
        ]);
    }
    check_index(checks, &pages).write(&out.join("index.html"))
}
