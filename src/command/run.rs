//! `iontwin run`.

use super::flags::{EstimatorFlags, ScenarioFlags, seconds};
use super::{Outcome, Output, summary};
use crate::{Backend, Existing, InputError, Replay, RpcClient, RunFolder, Runner, Scenario};
use iontwin_reports::run_report;
use std::path::PathBuf;
use std::time::Duration;

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  iontwin run transport-ilc --out out
  iontwin run transport-ilc --out again --backend replay:out/run.h5
  iontwin run my.toml --out monday --backend rpc://localhost:3290/lab --resume

It writes report.html with its figures as SVG and CSV, result.json and run.h5. Where there is one, it writes
waveform.csv, with return.csv for the way back.")]
pub struct Arguments {
    #[command(flatten)]
    scenario: ScenarioFlags,
    /// The folder to write to [default: out/NAME, or the next free out/NAME-2]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// The lab: twin, replay:FILE or rpc://HOST:PORT/TARGET. A design takes only its limits from it
    #[arg(long, default_value = "twin", value_parser = lab)]
    backend: Lab,
    /// Continue the run in DIR. Nothing that it measured is measured again
    #[arg(long, conflicts_with = "force")]
    resume: bool,
    /// Replace what is in DIR
    #[arg(long)]
    force: bool,
    /// How long to wait for an RPC reply, beyond twice the time that the lab says its shots take
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = seconds)]
    timeout: Duration,
    #[command(flatten)]
    estimator: EstimatorFlags,
}

#[derive(Clone)]
enum Lab {
    Twin,
    Replay(PathBuf),
    Rpc { address: String, target: String },
}

fn lab(text: &str) -> Result<Lab, String> {
    let has_port = |(address, target): &(&str, &str)| {
        !target.is_empty()
            && address.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
    };
    match (
        text.strip_prefix("replay:"),
        text.strip_prefix("rpc://").and_then(|rest| rest.split_once('/')).filter(has_port),
    ) {
        _ if text == "twin" => Ok(Lab::Twin),
        (Some(path), _) if !path.is_empty() => Ok(Lab::Replay(path.into())),
        (_, Some((address, target))) => Ok(Lab::Rpc { address: address.into(), target: target.into() }),
        _ => Err("expected twin, replay:FILE or rpc://HOST:PORT/TARGET".into()),
    }
}

impl Arguments {
    /// With no `--out`: a free folder, or the newest taken one if that is to be resumed or replaced.
    fn folder(&self, scenario: &Scenario) -> PathBuf {
        let numbered = |number: u32| {
            PathBuf::from("out").join(if number > 1 {
                format!("{}-{number}", scenario.name())
            } else {
                scenario.name().into()
            })
        };
        let free = || (1..).find(|&number| !numbered(number).exists()).unwrap_or(1);
        self.out.clone().unwrap_or_else(|| numbered(free() - u32::from(self.resume || self.force)))
    }

    fn backend(&self) -> Result<NamedBackend, InputError> {
        Ok(match &self.backend {
            Lab::Twin => ("twin", None),
            Lab::Replay(path) => ("replay", Some(Box::new(Replay::open(path)?))),
            Lab::Rpc { address, target } => ("rpc", Some(Box::new(RpcClient::to(address, target, self.timeout)))),
        })
    }
}

/// The name that a run records, and the lab. The twin is `None`, since each scenario builds its own.
type NamedBackend = (&'static str, Option<Box<dyn Backend>>);

pub fn run(arguments: Arguments, output: &Output) -> Outcome {
    let (scenario, estimator, (kind, mut lab)) =
        (arguments.scenario.load()?, arguments.estimator.build()?, arguments.backend()?);
    let existing = if arguments.resume {
        Existing::Resume
    } else if arguments.force {
        Existing::Overwrite
    } else {
        Existing::Refuse
    };
    let path = arguments.folder(&scenario);
    let mut folder = RunFolder::open(&path, &scenario, kind, existing)?;
    let progress = |line: &str| output.note(line);
    let mut runner = Runner::default();
    (runner.estimator, runner.progress, runner.folder) = (&*estimator, &progress, Some(&mut folder));
    runner.lab = lab.as_deref_mut().map(|lab| lab as &mut dyn Backend);
    let run = match runner.run(&scenario) {
        Ok(run) => run,
        Err(error) => {
            let mut failure = arguments.scenario.failure(error);
            if folder.abandon() {
                failure.help.get_or_insert(format!(
                    "What was measured is safe in {}. Add `--resume` to continue from there",
                    path.display()
                ));
            }
            return Err(failure);
        }
    };
    output.warn(&folder.finish_with(&run, |path| run_report(&run.result).write(path))?);
    output.warn(&run.result.warnings);
    output.result(&run.result, || summary::run(&run.result));
    output.note(&format!("wrote {}", path.join("report.html").display()));
    Ok(run.result.passed())
}
