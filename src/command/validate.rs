//! `iontwin validate`.

use super::flags::{EstimatorFlags, ScenarioFlags, deliver_result, pair, protect};
use super::{Outcome, Output, summary};
use crate::{Campaign, CampaignResult, InputError, RunFolder, Sweep};
use iontwin_storage::Outbox;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  iontwin validate hamiltonian-scan --runs 200 --out scans
  iontwin validate random-lindbladian --runs 10000 --sweep tomography.shots=25,100,625,2500 --out sweep
  iontwin validate transport-ilc --runs 100 --shard 1/4 --out shard1
  iontwin validate hamiltonian-scan --runs 50 --estimator 'python3 mine.py'

Run i has the scenario's seed plus i, and draws the keys under [[campaign.vary]] from that seed.")]
pub struct Arguments {
    #[command(flatten)]
    scenario: ScenarioFlags,
    /// The number of runs, at each value of a sweep
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1_000_000_000))]
    runs: u64,
    /// Repeat the campaign at each of these values of a key
    #[arg(long, value_name = "KEY=A,B,…", value_parser = pair)]
    sweep: Option<(String, String)>,
    /// Do part I of N, for `iontwin merge`. I runs from 1 to N; 0 stands for N, for job arrays that count from 0
    #[arg(long, value_name = "I/N", value_parser = shard)]
    shard: Option<(u64, u64)>,
    /// Write result.json, report.html and runs.jsonl to this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Continue the campaign in DIR. No run that had ended is run again
    #[arg(long, requires = "out", conflicts_with = "force")]
    resume: bool,
    /// Replace what is in DIR
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    estimator: EstimatorFlags,
}

fn shard(text: &str) -> Result<(u64, u64), String> {
    let parts =
        text.split_once('/').and_then(|(index, count)| index.parse::<u64>().ok().zip(count.parse::<u64>().ok()));
    let (index, count) = parts
        .filter(|&(index, count)| index <= count && (1..=1_000_000).contains(&count))
        .ok_or("expected I/N, with I from 1 to N")?;
    Ok(((index + count - 1) % count, count))
}

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    let (scenario, estimator, out) =
        (arguments.scenario.load()?, arguments.estimator.build()?, arguments.out.as_deref());
    if let Some(out) = out {
        if RunFolder::holds_an_unfinished_campaign(out) && !arguments.resume && !arguments.force {
            let mend = "Continue it with `--resume`, or discard it with `--force`";
            return Err(InputError::new(out.display(), "it holds an unfinished campaign", mend).into());
        }
        protect(out, arguments.force || (arguments.resume && !RunFolder::holds_a_run(out)))?;
    }
    let mut campaign = Campaign::new(arguments.runs);
    campaign.sweep = arguments
        .sweep
        .map(|(key, values)| Sweep { key, values: values.split(',').map(|value| value.trim().to_owned()).collect() });
    campaign.resumes = arguments.resume;
    campaign.shard = arguments.shard.unwrap_or((0, 1));
    let bar = output.bar(
        (arguments.runs * campaign.sweep.as_ref().map_or(1, |sweep| sweep.values.len() as u64))
            .div_ceil(campaign.shard.1),
    );
    let advance = || bar.inc(1);
    (campaign.estimator, campaign.estimator_command, campaign.out, campaign.progress) =
        (&*estimator, arguments.estimator.estimator.clone(), out, &advance);
    let result = campaign.run(&scenario).map_err(|error| arguments.scenario.failure(error))?;
    bar.finish_and_clear();
    conclude(&result, out, output)
}

pub fn conclude(result: &CampaignResult, out: Option<&Path>, output: &Output) -> Outcome {
    if let Some(out) = out {
        deliver_result(Outbox::new(out)?, result, &iontwin_reports::campaign_report(result), &[], output)?;
    }
    output.result(result, || summary::campaign(result));
    Ok(result.passed())
}
