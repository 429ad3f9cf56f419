//! JUnit XML, as CI systems read it: a suite for each scenario, and a case for its verdict and for each gate.

use crate::html::escape;
use iontwin_scenarios::{Check, RunVerdict};
use std::collections::HashSet;

/// CI systems tell cases by their names, so each repeat of one gets a number.
fn unique<'a>(names: impl Iterator<Item = &'a String>) -> impl Iterator<Item = String> {
    let mut taken = HashSet::new();
    names.filter_map(move |name| {
        let mut numbered = std::iter::once(name.clone()).chain((2..).map(|number| format!("{name} ({number})")));
        numbered.find(|name| taken.insert(name.clone()))
    })
}

/// The checks as JUnit XML.
pub fn junit(checks: &[Check]) -> String {
    let (mut suites, mut totals) = (String::new(), (0, 0));
    for (check, suite) in checks.iter().zip(unique(checks.iter().map(|check| &check.scenario))) {
        let verdict = ("verdict".to_owned(), check.verdict == Some(RunVerdict::Ok), check.reason.clone());
        let cases: Vec<_> = [verdict]
            .into_iter()
            .chain(check.gates.iter().map(|gate| (gate.metric.clone(), gate.passed, gate.to_string())))
            .collect();
        let (suite, failures) = (escape(&suite), cases.iter().filter(|case| !case.1).count());
        suites +=
            &format!("  <testsuite name=\"{suite}\" tests=\"{}\" failures=\"{failures}\" errors=\"0\">\n", cases.len());
        for ((_, passed, message), name) in cases.iter().zip(unique(cases.iter().map(|case| &case.0))) {
            let (name, message) = (escape(&name), escape(message));
            let content = if *passed {
                format!("<system-out>{message}</system-out>")
            } else {
                format!("<failure message=\"{message}\"/>")
            };
            suites += &format!("    <testcase classname=\"{suite}\" name=\"{name}\">{content}</testcase>\n");
        }
        suites += "  </testsuite>\n";
        totals = (totals.0 + cases.len(), totals.1 + failures);
    }
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"iontwin\" tests=\"{}\" failures=\"{}\" errors=\"0\">\n{suites}</testsuites>\n",
        totals.0, totals.1
    )
}
