//! `run.h5`: a whole run in one file. docs/formats.md describes the layout.

use super::{Recording, RunInfo, Segment};
use crate::arrays::Arrays;
use crate::files::{add_measurements, add_waveform, stored_measurements, stored_waveform};
use crate::h5::{Contents, Store};
use iontwin_lab::InputError;
use serde_json::Value;
use std::path::Path;

impl Recording {
    /// Writes the recording, with what identifies the run and every number of its `result`.
    pub fn write(&self, path: &Path, info: &RunInfo, result: &Value) -> Result<(), InputError> {
        let mut contents = Contents::new("run");
        contents.attribute("seed", info.seed);
        contents.text("scenario", &info.scenario);
        contents.text("backend", &info.backend);
        contents.text("limits_json", &serde_json::json!(self.limits).to_string());
        let (mut loads, mut scans) = (0, 0);
        for segment in &self.segments {
            if let Some(waveform) = &segment.waveform {
                add_waveform(&mut contents, &format!("waveforms/{loads:03}/"), waveform);
                loads += 1;
            }
            for scan in &segment.scans {
                add_measurements(&mut contents, &format!("scans/{scans:03}"), scan);
                contents.integers(format!("scans/{scans:03}/waveform"), vec![], vec![loads - 1]);
                scans += 1;
            }
        }
        add_json(&mut contents, "result", result);
        contents.write(path)
    }

    /// Whether the file at `path` says that it is a recorded run.
    pub fn is_stored_in(path: &Path) -> bool {
        Store::open(path).and_then(|store| store.our_format()).is_ok_and(|format| format.as_deref() == Some("run"))
    }

    /// Reads what [`Recording::write`] wrote.
    pub fn read(path: &Path) -> Result<(RunInfo, Self), InputError> {
        let store = Store::open(path)?;
        if store.our_format()?.as_deref() != Some("run") {
            return Err(store.error("this is not a recorded run", "Give the run.h5 that `iontwin run` wrote"));
        }
        let damaged = |place: &str| store.error("the value is missing or damaged", "Restore the file").at(place);
        let seed = store.attribute("seed").ok_or_else(|| damaged("attribute seed"))?;
        let info = RunInfo { scenario: store.text("scenario")?, seed, backend: store.text("backend")? };
        let limits = serde_json::from_str(&store.text("limits_json")?).map_err(|_| damaged("dataset limits_json"))?;
        let mut segments = vec![Segment::default()];
        for group in store.numbered("waveforms") {
            segments
                .push(Segment { waveform: Some(stored_waveform(&store, &format!("{group}/"))?), scans: Vec::new() });
        }
        for group in store.numbered("scans") {
            let path = format!("{group}/waveform");
            let segment = store.numbers(&path)?.first().and_then(|index| segments.get_mut((index + 1.0) as usize));
            segment
                .ok_or_else(|| damaged(&format!("dataset {path}")))?
                .scans
                .push(stored_measurements(&store, &group)?);
        }
        segments.retain(|segment| *segment != Segment::default());
        Ok((info, Self { limits, segments }))
    }
}

/// Objects become groups, lists of numbers become arrays, and other lists become numbered groups.
fn add_json(contents: &mut Contents, path: &str, value: &Value) {
    let number = |value: &Value| value.as_f64().or(value.as_bool().map(f64::from));
    let list = |value: &Value| value.as_array()?.iter().map(number).collect::<Option<Vec<f64>>>();
    match value {
        Value::Null => {}
        Value::String(text) => contents.text(path, text),
        Value::Bool(_) | Value::Number(_) => contents.numbers(path.into(), vec![], Vec::from_iter(number(value))),
        Value::Object(fields) => {
            fields.iter().for_each(|(key, value)| add_json(contents, &format!("{path}/{key}"), value))
        }
        Value::Array(items) if items.is_empty() => {}
        Value::Array(items) => match (list(value), items.iter().map(list).collect::<Option<Vec<_>>>()) {
            (Some(values), _) => contents.numbers(path.into(), vec![values.len()], values),
            (_, Some(rows)) if rows.iter().all(|row| !row.is_empty() && row.len() == rows[0].len()) => {
                contents.numbers(path.into(), vec![rows.len(), rows[0].len()], rows.concat());
            }
            _ => items
                .iter()
                .enumerate()
                .for_each(|(index, item)| add_json(contents, &format!("{path}/{index:03}"), item)),
        },
    }
}
