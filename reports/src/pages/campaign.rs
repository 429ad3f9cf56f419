//! Campaigns and checks.

use crate::draw::{GREY, INK, Plot, colour};
use crate::html::{Report, number, with_error};
use iontwin_estimators::series::linspace;
use iontwin_scenarios::{CampaignResult, Check, Quantity, ShotLaw, Sweep};
use std::f64::consts::TAU;

fn coverage(share: Option<f64>, interval: Option<[f64; 2]>) -> String {
    share.zip(interval).map_or("–".into(), |(share, [low, high])| {
        format!("{:.1}% ({:.1} to {:.1})", 100.0 * share, 100.0 * low, 100.0 * high)
    })
}

fn quantities<'a>(page: &mut Report, first: &str, rows: impl Iterator<Item = (String, &'a Quantity)>) {
    let row = |(name, q): (String, &Quantity)| {
        [
            name,
            with_error(q.bias, q.bias_err),
            number(q.rms_error),
            number(q.error_over_limit),
            number(q.pull_rms),
            coverage(q.coverage_68, q.coverage_68_interval),
            coverage(q.coverage_95, q.coverage_95_interval),
        ]
    };
    page.table(
        [first, "bias", "RMS error", "over the limit", "RMS pull", "68% coverage", "95% coverage"],
        rows.map(row),
    );
}

/// The report of a campaign.
pub fn campaign_report(result: &CampaignResult) -> Report {
    let (mut page, summary) = (Report::new(&format!("A campaign of {}", result.scenario)), &result.summary);
    let part = result.shard.as_ref().map_or(String::new(), |shard| format!(" This is shard {shard} alone."));
    let reason = format!(
        "{} simulated runs from seed {}: {} failed, and {} were confidently wrong.{part}",
        summary.runs, result.seed, summary.failures, summary.confidently_wrong
    );
    page.facts(&result.lab_in_words);
    page.verdict(result.passed(), if result.passed() { "passed" } else { "failed" }, &reason, &[]);
    summary.parted_in_words().iter().for_each(|share| page.text(share));
    summary.learning.iter().for_each(|fates| page.text(&fates.in_words()));
    page.gates(&result.gates);
    if !summary.quantities.is_empty() {
        page.heading("Estimates against the truth");
        page.text("Runs whose verdict was bad are left out here. The limit is the Cramér-Rao bound, which a fit that smooths can beat. A pull is an error over its error bar, so honest error bars give an RMS pull near 1. Coverage is how often the truth lies within 1 and 1.96 error bars, with its 95% binomial interval.");
        quantities(&mut page, "quantity", summary.quantities.iter().map(|quantity| (quantity.name.clone(), quantity)));
    }
    for quantity in summary.quantities.iter().filter(|quantity| quantity.pull_rms.is_some()) {
        let (total, edges, smooth) = (
            quantity.pull_histogram.iter().sum::<u64>() as f64,
            linspace(-4.0, 4.0, quantity.pull_histogram.len() + 1),
            linspace(-4.0, 4.0, 161),
        );
        let (xs, ys): (Vec<f64>, Vec<f64>) = quantity
            .pull_histogram
            .iter()
            .zip(edges.windows(2))
            .flat_map(|(&count, bin)| [0, 1].map(|side| (bin[side], count as f64 / total / (bin[1] - bin[0]))))
            .unzip();
        let gaussian: Vec<f64> = smooth.iter().map(|x| (-x * x / 2.0).exp() / TAU.sqrt()).collect();
        let plot = Plot::new("error / error bar", "density").small().line("pulls", colour(0), &xs, &ys).dashes(
            "unit Gaussian",
            INK,
            &smooth,
            &gaussian,
        );
        page.figure(&format!("The pulls of {}.", quantity.name), plot);
    }
    if let Some(sweep) = &result.sweep {
        swept(&mut page, sweep, result);
    }
    page.heading("Metrics");
    page.table(
        ["metric", "runs", "mean", "standard deviation", "least", "greatest", "meaning"],
        summary.metrics.iter().map(|(name, m)| {
            let meaning = result.meaning_of(name).into();
            [name.clone(), m.runs.to_string(), number(m.mean), number(m.sd), number(m.min), number(m.max), meaning]
        }),
    );
    if !result.failed_runs.is_empty() {
        page.heading("Failures");
    }
    for failure in &result.failed_runs {
        page.text(&format!("Seed {}: {}", failure.seed, failure.reason));
        page.code(&failure.command);
    }
    page
}

fn swept(page: &mut Report, sweep: &Sweep, result: &CampaignResult) {
    let points = &result.points;
    page.heading(&format!("Against {}", sweep.key));
    quantities(
        page,
        &sweep.key,
        sweep.values.iter().zip(points).filter_map(|(value, point)| Some((value.clone(), point.quantities.first()?))),
    );
    let Some(values) = sweep.values.iter().map(|value| value.parse().ok()).collect::<Option<Vec<f64>>>() else {
        return;
    };
    let is_shots = sweep.key.ends_with("shots");
    for name in points.first().into_iter().flat_map(|point| point.metrics.keys()) {
        let present =
            || values.iter().zip(points).filter_map(|(&value, point)| Some((value, point.metrics.get(name)?)));
        let (xs, (means, spreads)): (Vec<f64>, (Vec<f64>, Vec<f64>)) =
            present().map(|(value, moments)| (value, (moments.mean, moments.sd))).unzip();
        let law = result.shot_law_of(name).filter(|_| is_shots);
        let mut plot = Plot::new(&sweep.key, name)
            .log(is_shots, law.is_some())
            .small()
            .band("mean", colour(0), &xs, &means, &spreads)
            .points("", colour(0), &xs, &means, &[]);
        if let Some((law, (shots, mean))) = law.zip(xs.last().zip(means.last())) {
            let (label, scale) = match law {
                ShotLaw::ProjectionNoise => ("0.5/√M", 0.5),
                ShotLaw::InverseRoot => ("∝ 1/√M", mean * shots.sqrt()),
            };
            plot = plot.dashes(label, GREY, &xs, &xs.iter().map(|shots| scale / shots.sqrt()).collect::<Vec<_>>());
        }
        page.figure(&format!("{name}: the mean over runs, and their scatter."), plot);
    }
}

/// The index of some checks. `pages` has, for each, the file names of its run's report and its campaign's, if any.
pub fn check_index(checks: &[Check], pages: &[[Option<String>; 2]]) -> Report {
    let (mut page, failed) = (Report::new("Accuracy checks"), checks.iter().filter(|check| !check.passed).count());
    page.verdict(
        failed == 0,
        if failed == 0 { "passed" } else { "failed" },
        &format!(
            "{} of {} scenarios hold all their gates. Every figure is simulated.",
            checks.len() - failed,
            checks.len()
        ),
        &[],
    );
    for (check, pages) in checks.iter().zip(pages) {
        page.heading(&check.scenario);
        page.verdict(check.passed, if check.passed { "passed" } else { "failed" }, &check.reason, &[]);
        page.gates(&check.gates);
        ["The run's report", "The campaign's report"]
            .iter()
            .zip(pages)
            .for_each(|(text, target)| target.iter().for_each(|target| page.link(text, target)));
    }
    page
}
