//! A scenario as a regression test.

use crate::campaign::CONTRADICTED;
use crate::{Baseline, Campaign, CampaignResult, GateResult, RunError, RunResult, RunVerdict, Runner, Scenario};
use iontwin_estimators::Estimator;
use serde::Serialize;

/// The outcome of one scenario's gates.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Check {
    /// The scenario's name.
    pub scenario: String,
    /// Whether the run's verdict is `ok`, the truth does not contradict that, and every gate holds.
    pub passed: bool,
    /// The run's verdict, unless it ended in an error.
    pub verdict: Option<RunVerdict>,
    /// The verdict's reason, or the error.
    pub reason: String,
    /// The gates of the run, then of the campaign, then against the baseline.
    pub gates: Vec<GateResult>,
    /// The run.
    #[serde(skip)]
    pub run: Option<RunResult>,
    /// The campaign, if there was one.
    #[serde(skip)]
    pub campaign: Option<CampaignResult>,
}

/// Runs the scenario with `estimator`, and its campaign if that has gates, and judges every gate.
pub fn check(scenario: &Scenario, estimator: &dyn Estimator) -> Result<Check, RunError> {
    check_against(scenario, estimator, false, None)
}

/// The same, with a campaign also if its `statistics` are wanted, or are to be compared with a `baseline`.
pub fn check_against(
    scenario: &Scenario,
    estimator: &dyn Estimator,
    statistics: bool,
    baseline: Option<&Baseline>,
) -> Result<Check, RunError> {
    let (settings, name) = (&scenario.file.campaign, scenario.name().to_owned());
    let run = match (Runner { estimator, ..Runner::default() }).run(scenario) {
        Ok(run) => run.result,
        Err(error @ RunError::Input(_)) => return Err(error),
        Err(error) => {
            return Ok(Check {
                scenario: name,
                passed: false,
                verdict: None,
                reason: error.to_string(),
                gates: Vec::new(),
                run: None,
                campaign: None,
            });
        }
    };
    let needs_campaign = statistics || baseline.is_some() || !settings.gates.is_empty();
    let campaign =
        needs_campaign.then(|| Campaign { estimator, ..Campaign::new(settings.runs) }.run(scenario)).transpose()?;
    let mut gates = run.gates.clone();
    if let Some(campaign) = &campaign {
        let own = campaign.gates.iter().filter(|gate| !settings.gates.is_empty() || gate.metric == CONTRADICTED);
        gates.extend(own.map(|gate| GateResult { metric: format!("campaign: {}", gate.metric), ..gate.clone() }));
        gates.extend(
            baseline
                .into_iter()
                .flat_map(|baseline| baseline.compare(&name, &scenario.file.gates, &campaign.summary.metrics)),
        );
    }
    let passed = run.passed() && gates.iter().all(|gate| gate.passed);
    Ok(Check {
        scenario: name,
        passed,
        verdict: Some(run.verdict),
        reason: run.contradiction.clone().unwrap_or_else(|| run.reason.clone()),
        gates,
        run: Some(run),
        campaign,
    })
}
