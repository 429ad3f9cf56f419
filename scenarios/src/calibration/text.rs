//! The calibrated scenario's TOML.

use super::{CalibratedKey, Calibration, PredictedError};
use crate::validation::schema_of;
use crate::{Scenario, scenario_schema};
use iontwin_lab::{InputError, Limits};
use std::path::Path;
use toml::{Table, Value};

/// The table at the dotted `path`, which is made if it is not there.
fn table_at<'a>(root: &'a mut Table, path: &str) -> &'a mut Table {
    path.split('.').fold(root, |table, part| {
        let entry = table.entry(part).or_insert(Table::new().into());
        entry.as_table_mut().expect("the scenario was checked, so its tables are tables")
    })
}

/// To `digits` significant digits.
fn rounded(value: f64, digits: usize) -> Value {
    Value::Float(format!("{value:.*e}", digits - 1).parse().unwrap_or(value))
}

/// Sets `key`. A list's entries must come in order.
fn set(root: &mut Table, key: &CalibratedKey) {
    /// A gain is then right to a part in a million, which is far below what a velocity shows.
    const DIGITS: usize = 7;
    let bound = |name: &str| schema_of(scenario_schema(), &key.key).and_then(|schema| schema[name].as_f64());
    let within = key.written.max(bound("minimum").unwrap_or(f64::MIN)).min(bound("maximum").unwrap_or(f64::MAX));
    let (value, (path, last)) = (rounded(within, DIGITS), key.key.rsplit_once('.').unwrap_or_default());
    match (last.parse::<usize>(), path.rsplit_once('.')) {
        (Ok(0), Some((path, list))) => drop(table_at(root, path).insert(list.into(), Value::Array(vec![value]))),
        (Ok(_), Some((path, list))) => {
            table_at(root, path)[list].as_array_mut().into_iter().for_each(|items| items.push(value.clone()))
        }
        _ => drop(table_at(root, path).insert(last.into(), value)),
    }
}

/// `original` with the fitted `keys`, what the lab `reported` of itself, and nothing of its truth.
pub(super) fn calibrated(
    original: &Scenario,
    keys: &[CalibratedKey],
    reported: Option<&Limits>,
) -> Result<Scenario, InputError> {
    let mut root = original.table().clone();
    for outdated in ["truth", "campaign", "calibration"] {
        root.remove(outdated);
    }
    // Learning has nothing left to improve in a twin that is its own model.
    let gates = root.get_mut("gates").and_then(Value::as_array_mut);
    gates
        .into_iter()
        .for_each(|gates| gates.retain(|gate| gate.get("metric").and_then(Value::as_str) != Some("improvement")));
    root.insert("description".into(), "A lab as its recorded runs show it".into());
    table_at(&mut root, "design").remove("waveform");
    // A count of photons would take the place of the fitted readout errors.
    table_at(&mut root, "nominal.detector").remove("photons");
    keys.iter().for_each(|key| set(&mut root, key));
    if let Some(standing) = reported.and_then(|limits| limits.standing_v.clone()) {
        table_at(&mut root, "nominal.awg").insert("standing_v".into(), standing.into());
    }
    if let Some(step) = reported.and_then(|limits| limits.time_step_us) {
        table_at(&mut root, "nominal.faults").insert("time_step_us".into(), step.into());
    }
    if reported.is_some_and(|limits| limits.prepared_is_dark) {
        table_at(&mut root, "nominal.faults").insert("prepared_is_dark".into(), true.into());
    }
    if let Some(shot) = reported.map(|limits| limits.shot_time_us / 1e3).filter(|shot| (1e-3..=1e5).contains(shot)) {
        table_at(&mut root, "nominal.timing").insert("shot_ms".into(), shot.into());
    }
    original.rewritten("the calibrated scenario", &root)
}

/// The same, with where it holds and how well.
pub(super) fn with_its_scope(
    scenario: &Scenario,
    holds_um: [f64; 2],
    predicted: &[PredictedError],
) -> Result<Scenario, InputError> {
    let mut root = scenario.table().clone();
    let list =
        |of: fn(&PredictedError) -> f64| Value::Array(predicted.iter().map(|each| rounded(of(each), 3)).collect());
    let scope = table_at(&mut root, "calibration");
    scope.insert("holds_um".into(), holds_um.to_vec().into());
    scope.insert("speeds_m_s".into(), list(|each| each.speed_m_s));
    scope.insert("velocity_rms_m_s".into(), list(|each| each.velocity_rms_m_s));
    scenario.rewritten("the calibrated scenario", &root)
}

pub(super) fn for_a_file(calibration: &Calibration, folder: &Path) -> String {
    let scenario = &calibration.scenario;
    let mut root = scenario.table().clone();
    let from_there = |file: &str| -> Value {
        let absolute = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.into());
        let file = absolute(&scenario.path_to(file));
        file.strip_prefix(absolute(&Path::new(".").join(folder))).unwrap_or(&file).to_string_lossy().as_ref().into()
    };
    if let Some((key, file)) = scenario.file.nominal.trap.file() {
        table_at(&mut root, "nominal.trap").insert(key.into(), from_there(file));
    }
    let repoint = |stage: &mut Value| match stage.get_mut("response") {
        Some(Value::Array(files)) => {
            files.iter_mut().for_each(|file| *file = from_there(file.as_str().unwrap_or_default()))
        }
        Some(file) => *file = from_there(file.as_str().unwrap_or_default()),
        None => {}
    };
    if let Some(filter) = table_at(&mut root, "nominal").get_mut("filter") {
        repoint(filter);
        filter.get_mut("stages").and_then(Value::as_array_mut).into_iter().flatten().for_each(repoint);
    }
    format!(
        "# Written by `iontwin calibrate`, with the verdict `{}`. The report beside it says which values the data fix.\n\
         # The gains, the shifts and the stray field are right only together, so do not take one without the others.\n{root}",
        calibration.assessment.verdict
    )
}
