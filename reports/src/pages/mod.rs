//! What each report shows.

mod calibration;
mod campaign;
mod crystal;
mod curves;
mod design;
mod filters;
mod ilc;
mod lindblad;
mod modes;
mod run;
mod studies;
mod traces;
mod windows;

pub use calibration::calibration_report;
pub use campaign::{campaign_report, check_index};
pub use ilc::zero_in_words;
pub use modes::{ion_rows, mode_rows, modes_in_words, modes_report};

use crate::html::{Report, number};
use iontwin_control::Fit;
use iontwin_estimators::{Assessment, DecayFit, LindbladFit, MotionFit, RabiFit, Velocity, WavefrontFit};
use iontwin_lab::Measurements;
use iontwin_scenarios::{RunResult, RunVerdict};
use run::RunPage;
use std::collections::BTreeMap;
use traces::Shown;

const TIME: &str = "time (µs)";

fn fit_page(title: &str, assessment: &Assessment) -> Report {
    with_verdict(Report::new(title), assessment)
}

fn with_verdict(mut page: Report, assessment: &Assessment) -> Report {
    page.verdict(assessment.is_ok(), &assessment.verdict.to_string(), &assessment.reason, &assessment.warnings);
    page.open_here();
    page
}

/// The report of a Hamiltonian or pulse fit to the file `name`.
pub fn curves_report(name: &str, measurements: &Measurements, fit: &Fit, velocity: Option<&Velocity>) -> Report {
    let mut page = fit_page(&format!("Ω and the resonance from {name}"), fit.parts().0);
    curves::scan(&mut page, measurements, fit, velocity, None);
    page
}

/// The report of a Lindblad fit to the file `name`.
pub fn lindblad_report(name: &str, measurements: &Measurements, fit: &LindbladFit) -> Report {
    let mut page = fit_page(&format!("The Lindbladian from {name}"), &fit.assessment);
    lindblad::describe(&mut page, measurements, fit, None);
    page
}

fn names(tables: &[(String, &Measurements)]) -> String {
    match tables {
        [(first, _), _, _, _, ..] => format!("{first} and {} more files", tables.len() - 1),
        _ => tables.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", "),
    }
}

/// The report of a Rabi fit to some named tables.
pub fn rabi_report(tables: &[(String, &Measurements)], fit: &RabiFit) -> Report {
    let mut page = fit_page(&format!("The Rabi frequency from {}", names(tables)), &fit.assessment);
    Shown { tables, truth: &BTreeMap::new() }.rabi(&mut page, fit);
    page
}

/// The report of a decay fit to some named tables.
pub fn decay_report(tables: &[(String, &Measurements)], fit: &DecayFit) -> Report {
    let mut page = fit_page(&format!("The decay from {}", names(tables)), &fit.assessment);
    Shown { tables, truth: &BTreeMap::new() }.decay(&mut page, fit);
    page
}

/// The report of a fit of the motion to some named tables.
pub fn motion_report(tables: &[(String, &Measurements)], fit: &MotionFit) -> Report {
    let mut page = fit_page(&format!("The motion from {}", names(tables)), &fit.assessment);
    Shown { tables, truth: &BTreeMap::new() }.motion(&mut page, fit);
    page
}

/// The report of a wavefront fit to the files `names`.
pub fn wavefront_report(names: &[String], fit: &WavefrontFit) -> Report {
    let mut page = fit_page("The distance from the beam's waist", &fit.assessment);
    page.text(&format!("The scans, in order: {}.", names.join(", ")));
    studies::wavefront(&mut page, fit);
    page
}

/// The report of a run.
pub fn run_report(result: &RunResult) -> Report {
    let mut page = Report::new(&result.scenario);
    let source = if result.simulated {
        "Every figure is simulated, in the twin"
    } else {
        "The measurements came from a backend, so the truth is not known"
    };
    page.text(
        format!("{}. {source}; seed {}.", result.description.trim_end_matches('.'), result.seed)
            .trim_start_matches(". "),
    );
    page.facts(&result.lab_in_words);
    page.verdict(result.verdict == RunVerdict::Ok, &result.verdict.to_string(), &result.reason, &result.warnings);
    if let Some(how) = &result.contradiction {
        page.verdict(false, "wrong", how, &[]);
    }
    if let Some(gate) = result.gates.iter().find(|gate| !gate.passed) {
        page.verdict(false, "gate failed", &gate.to_string(), &[]);
    }
    page.open_here();
    for sentence in
        [result.spent_in_words(), result.trap.as_ref().map(|trap| trap.in_words()), result.wiring_in_words()]
            .into_iter()
            .flatten()
    {
        page.text(&sentence);
    }
    if let Some(lead) = result.transport_starts_us {
        page.text(&format!(
            "The waveform is a round trip from the lab's standing voltages. Its transport begins at {lead:.2} µs, and the times of every scan and estimate count from there."
        ));
    }
    result.details.show_on(&mut RunPage { page: &mut page, result });
    filters::describe(&mut page, &result.measured_filters);
    if !result.metrics.is_empty() {
        page.heading("Gates and metrics");
        page.gates(&result.gates);
        let row = |(name, &value): (&String, &f64)| [name.clone(), number(value), result.meaning_of(name).into()];
        page.table(["metric", "value", "meaning"], result.metrics.iter().map(row));
    }
    page
}

/// The entries of `values` at `indices`.
fn pick(values: &[f64], indices: &[usize]) -> Vec<f64> {
    indices.iter().map(|&index| values[index]).collect()
}
