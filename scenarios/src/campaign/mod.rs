//! Monte Carlo campaigns: one scenario over many seeds, with keys drawn from ranges or swept.

mod ended;
mod learning;
mod shards;
mod statistics;

pub use learning::Fates;
pub use shards::merge;
pub(crate) use statistics::CAMPAIGN_METRICS;
pub use statistics::{Moments, Quantity, Summary};

use crate::config::Gate;
use crate::experiments::Kind;
use crate::validation::schema_of;
use crate::{GateResult, RunError, RunVerdict, Runner, Scenario, scenario_schema};
use ended::Ended;
use iontwin_estimators::{BuiltIn, Estimator};
use iontwin_lab::{FORMAT_VERSION, InputError, random_stream};
use rand::RngExt;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use shards::RunWriter;
use statistics::{RunRecord, Tally};
use std::path::Path;

/// Runs in flight at once, which bounds memory.
const BATCH: u64 = 64;
/// Failures beyond this many are counted, and listed in `runs.jsonl` only.
const MOST_LISTED: usize = 1000;
/// The gate of a campaign that has none of its own, or too few runs for them.
const MOST_FAILURES: f64 = 0.05;
/// The metric that must be zero in every campaign, unless it has a gate of its own.
pub(crate) const CONTRADICTED: &str = "confidently_wrong";

/// One key at each of several values.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sweep {
    /// A dotted key.
    pub key: String,
    /// Its values, as TOML.
    pub values: Vec<String>,
}

/// How to run a campaign.
#[non_exhaustive]
pub struct Campaign<'a> {
    /// The runs, at each value of a sweep. Run i has the scenario's seed plus i.
    pub runs: u64,
    /// The key to sweep, if any.
    pub sweep: Option<Sweep>,
    /// This shard, from 0, and the number of shards.
    pub shard: (u64, u64),
    /// What turns measurements into estimates.
    pub estimator: &'a dyn Estimator,
    /// The `--estimator` command that stands for it, so that failures can be reproduced.
    pub estimator_command: Option<String>,
    /// Where each run's record is kept, for `merge`.
    pub out: Option<&'a Path>,
    /// Whether the runs that are already there are taken, and not run again.
    pub resumes: bool,
    /// Is called after each run.
    pub progress: &'a (dyn Fn() + Sync),
}

/// All that defines a campaign. Shards of one campaign differ in `shard` alone.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct Manifest {
    format_version: u32,
    version: String,
    name: String,
    scenario: String,
    seed: u64,
    runs: u64,
    sweep: Option<Sweep>,
    estimator: Option<String>,
    gates: Vec<Gate>,
    shard: (u64, u64),
}

impl Manifest {
    fn points(&self) -> u64 {
        self.sweep.as_ref().map_or(1, |sweep| sweep.values.len().max(1) as u64)
    }

    fn total_runs(&self) -> u64 {
        self.runs.saturating_mul(self.points())
    }
}

/// A run that failed.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct FailedRun {
    /// Its seed.
    pub seed: u64,
    /// What went wrong.
    pub reason: String,
    /// The command that shows it again.
    pub command: String,
}

/// The result of a campaign.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct CampaignResult {
    /// The version of this format.
    pub format_version: u32,
    /// The release that made it.
    pub version: String,
    /// The scenario's name.
    pub scenario: String,
    /// The first seed.
    pub seed: u64,
    /// Which part this is, as `I/N`, unless it is the whole.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub shard: Option<String>,
    /// All runs together.
    #[serde(flatten)]
    pub summary: Summary,
    /// The key that was swept.
    pub sweep: Option<Sweep>,
    /// The runs at each of its values.
    pub points: Vec<Summary>,
    /// The failures, up to a thousand.
    pub failed_runs: Vec<FailedRun>,
    /// The gates. A shard has none.
    pub gates: Vec<GateResult>,
    /// Each part of the nominal lab, and what it is.
    #[serde(skip)]
    pub lab_in_words: Vec<[String; 2]>,
    #[serde(skip)]
    kind: Option<Kind>,
}

impl CampaignResult {
    /// What one of its metrics is.
    pub fn meaning_of(&self, metric: &str) -> &'static str {
        self.kind.and_then(|kind| kind.metric(metric)).map_or("", |about| about.meaning)
    }

    /// How one of its metrics should fall with the shots, if it should.
    #[doc(hidden)]
    pub fn shot_law_of(&self, metric: &str) -> Option<crate::ShotLaw> {
        self.kind?.metric(metric)?.shot_law
    }

    /// Whether every gate holds.
    pub fn passed(&self) -> bool {
        self.gates.iter().all(|gate| gate.passed)
    }
}

impl<'a> Campaign<'a> {
    /// `runs` runs with our estimators, unsharded, with nothing on disk.
    pub fn new(runs: u64) -> Self {
        Self {
            runs,
            sweep: None,
            shard: (0, 1),
            estimator: &BuiltIn,
            estimator_command: None,
            out: None,
            resumes: false,
            progress: &|| (),
        }
    }

    /// Runs the campaign on the scenario's twin.
    pub fn run(&self, scenario: &Scenario) -> Result<CampaignResult, RunError> {
        let settings = &scenario.file.campaign;
        // Gates are set for the scenario as it stands, and for a number of runs that their bounds allow for.
        let judges = !settings.gates.is_empty() && self.runs >= settings.runs && self.sweep.is_none();
        let at_most = |metric: &str, max: f64| Gate { metric: metric.into(), min: None, max: Some(max) };
        let mut gates = if judges { settings.gates.clone() } else { vec![at_most("failure_fraction", MOST_FAILURES)] };
        if gates.iter().all(|gate| gate.metric != CONTRADICTED) {
            let own = settings.gates.iter().find(|gate| gate.metric == CONTRADICTED);
            gates.push(own.cloned().unwrap_or_else(|| at_most(CONTRADICTED, 0.0)));
        }
        let manifest = Manifest {
            format_version: FORMAT_VERSION,
            version: env!("CARGO_PKG_VERSION").into(),
            name: scenario.name().into(),
            scenario: scenario.text(),
            seed: scenario.seed(),
            runs: self.runs,
            sweep: self.sweep.clone(),
            estimator: self.estimator_command.clone(),
            gates,
            shard: self.shard,
        };
        if self.runs == 0
            || self.shard.0 >= self.shard.1
            || self.sweep.as_ref().is_some_and(|sweep| sweep.values.is_empty())
        {
            return Err(InputError::new(
                "the campaign",
                "it has no runs, no such shard or nothing to sweep",
                "Ask for one run or more",
            )
            .into());
        }
        // A bad value must be an error now, not a failure in each run.
        for (point, end) in (0..manifest.points()).flat_map(|point| [(point, 0.0), (point, 1.0)]) {
            self.instance(scenario, point, scenario.seed(), |_| end)?;
        }

        let ended = self.out.map(|out| Ended::open(out, &manifest, self.resumes)).transpose()?;
        let (total, points, mut collector) =
            (manifest.total_runs(), manifest.points(), Collector::new(manifest.clone(), self.out)?);
        let record = |index: u64| {
            let Some(ended) = &ended else { return self.record(scenario, index, points) };
            let anew =
                || self.record(scenario, index, points).and_then(|record| Ok(ended.keep(&record).map(|()| record)?));
            ended.earlier.get(&index).cloned().map_or_else(anew, Ok)
        };
        let mut indices = (self.shard.0..total).step_by(self.shard.1 as usize).peekable();
        while indices.peek().is_some() {
            let batch: Vec<u64> = indices.by_ref().take(BATCH as usize).collect();
            let records: Vec<_> =
                batch.into_par_iter().map(|index| record(index).inspect(|_| (self.progress)())).collect();
            records.into_iter().try_for_each(|record| Ok::<_, RunError>(collector.add(record?)?))?;
        }
        let result = collector.finish(Some(scenario))?;
        ended.map_or(Ok(()), Ended::remove)?;
        Ok(result)
    }

    /// The scenario at one `point` of the sweep, with each varied key at the share `draw`(its index) of its range.
    ///
    /// A drawn lab is that of the `seed`, unless it was set on the command line.
    fn instance(
        &self,
        scenario: &Scenario,
        point: u64,
        seed: u64,
        draw: impl Fn(u64) -> f64,
    ) -> Result<Scenario, InputError> {
        let varied = scenario.file.campaign.vary.iter().zip(0..).filter(|(vary, _)| !scenario.is_overridden(&vary.key));
        let drawn = varied.map(|(vary, index)| {
            let ([low, high], share) = (vary.range, draw(index));
            let value = if vary.log { low * (high / low).powf(share) } else { low + (high - low) * share };
            let is_whole = schema_of(scenario_schema(), &vary.key)
                .is_some_and(|schema| schema["type"].to_string().contains("integer"));
            (&vary.key[..], if is_whole { value.round().to_string() } else { format!("{value:.5e}") })
        });
        let swept = self.sweep.as_ref().map(|sweep| (&sweep.key[..], sweep.values[point as usize].clone()));
        let lab = scenario.file.drawn_lab.filter(|_| !scenario.is_overridden("drawn_lab"));
        // TOML has no larger whole number.
        let lab = lab.map(|_| ("drawn_lab", (seed % i64::MAX as u64).to_string()));
        scenario.with(&lab.into_iter().chain(drawn).chain(swept).collect::<Vec<_>>())
    }

    fn record(&self, scenario: &Scenario, index: u64, points: u64) -> Result<RunRecord, RunError> {
        iontwin_lab::checkpoint();
        let seed = scenario.seed().wrapping_add(index / points);
        let instance = self
            .instance(scenario, index % points, seed, |key| random_stream(seed, "campaign", key).random())?
            .with_seed(seed);
        let mut record = RunRecord { index, seed, ..RunRecord::default() };
        let run = Runner { estimator: self.estimator, surveys: false, ..Runner::default() }.run(&instance);
        record.is_refused = learning::has_a_fate(instance.kind).then_some(matches!(run, Err(RunError::Design(_))));
        let complaint = match run {
            Err(error @ RunError::Input(_)) => return Err(error),
            Err(error) => Some(error.to_string()),
            Ok(run) => {
                let result = run.result;
                record.is_ok = result.verdict == RunVerdict::Ok;
                record.is_usable = result.is_usable;
                record.is_contradicted = Some(result.contradiction.is_some());
                record.metrics = result.metrics;
                record.scores = result.scores;
                let failed = result.gates.iter().filter(|gate| !gate.passed).map(ToString::to_string);
                let failed: Vec<String> = result.contradiction.into_iter().chain(failed).collect();
                if record.is_ok {
                    (!failed.is_empty()).then(|| failed.join("; "))
                } else {
                    Some(format!("{}: {}", result.verdict, result.reason))
                }
            }
        };
        let estimator = self
            .estimator_command
            .as_deref()
            .and_then(|command| shlex::try_quote(command).ok())
            .map_or(String::new(), |command| format!(" --estimator {command}"));
        record.failure = complaint.map(|complaint| (complaint, instance.command() + &estimator));
        Ok(record)
    }
}

/// Takes the records in order of their index, whether from runs or from shards.
struct Collector {
    manifest: Manifest,
    writer: Option<RunWriter>,
    all: Tally,
    points: Vec<Tally>,
    failed_runs: Vec<FailedRun>,
}

impl Collector {
    fn new(manifest: Manifest, out: Option<&Path>) -> Result<Self, InputError> {
        let (writer, points) = (
            out.map(|out| RunWriter::create(out, &manifest)).transpose()?,
            manifest.sweep.as_ref().map_or(0, |sweep| sweep.values.len()),
        );
        Ok(Self {
            manifest,
            writer,
            all: Tally::default(),
            points: vec![Tally::default(); points],
            failed_runs: Vec::new(),
        })
    }

    fn add(&mut self, record: RunRecord) -> Result<(), InputError> {
        self.writer.as_mut().map_or(Ok(()), |writer| writer.add(&record))?;
        self.all.add(&record);
        if let Some(point) = self.points.get_mut((record.index % self.manifest.points()) as usize) {
            point.add(&record);
        }
        let listed = record.failure.filter(|_| self.failed_runs.len() < MOST_LISTED);
        self.failed_runs.extend(listed.map(|(reason, command)| FailedRun { seed: record.seed, reason, command }));
        Ok(())
    }

    /// The `scenario` is only described. Shards have its text alone, and may not find its files.
    fn finish(self, scenario: Option<&Scenario>) -> Result<CampaignResult, InputError> {
        self.writer.map_or(Ok(()), RunWriter::finish)?;
        let (summary, Manifest { version, name, seed, sweep, gates, shard: (shard, shards), .. }) =
            (self.all.summary(), self.manifest);
        let metrics = summary.gated_metrics();
        Ok(CampaignResult {
            format_version: FORMAT_VERSION,
            version,
            scenario: name,
            seed,
            shard: (shards > 1).then(|| format!("{}/{shards}", shard + 1)),
            summary,
            sweep,
            points: self.points.iter().map(Tally::summary).collect(),
            failed_runs: self.failed_runs,
            gates: gates.iter().filter(|_| shards == 1).map(|gate| GateResult::judge(gate, &metrics)).collect(),
            lab_in_words: scenario.map(Scenario::nominal_lab_in_words).unwrap_or_default(),
            kind: scenario.map(|scenario| scenario.kind),
        })
    }
}
