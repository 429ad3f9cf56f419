//! HDF5 files from other programs: ndscan's layout, and any layout through a mapping.

use super::{ReadOptions, measurements_from_table};
use crate::h5::Store;
use crate::table::Header;
use crate::{Cell, Table};
use iontwin_lab::quoted;
use iontwin_lab::{InputError, Measurements};
use serde_json::Value;

pub(super) fn read(store: &Store, options: &ReadOptions) -> Result<(Measurements, Vec<String>), InputError> {
    let mut options = options.clone();
    let mut table = Table::new(store.file());
    let roots = ndscan_roots(store);
    let chosen = roots
        .iter()
        .find(|root| options.columns.iter().any(|(_, source)| source.contains(root.trim_start_matches("datasets/"))));
    if let Some(root) = chosen.or(roots.first().filter(|_| roots.len() == 1)) {
        add_ndscan(store, root, &mut table)?;
    }

    for (_, source) in &mut options.columns {
        let (name, index) = source
            .strip_suffix(']')
            .and_then(|rest| rest.rsplit_once('['))
            .map_or((&source[..], None), |(name, index)| (name, index.parse().ok()));
        let name = name.trim_start_matches('/');
        let names = |path: &str| path == name || path.strip_prefix("datasets/") == Some(name);
        if let Some((path, shape)) = store.datasets().iter().find(|(path, _)| names(path)) {
            let cells = store.column(path, shape, index)?;
            *source = index.map_or(path.clone(), |index| format!("{path}[{index}]"));
            table.columns.retain(|column| column.written != *source);
            table.push(source, cells);
        } else if !table.columns.iter().any(|column| column.written.eq_ignore_ascii_case(source)) {
            return Err(store.error(
                format!("there is no dataset {}", quoted(source)),
                format!("Choose from:\n{}", listing(store)),
            ));
        }
    }
    if table.columns.is_empty() {
        // Datasets may be named as the columns of a text table would be.
        for (path, shape) in store.datasets().iter().filter(|(_, shape)| shape.len() == 1) {
            if let Ok(cells) = store.column(path, shape, None) {
                table.push(path.rsplit('/').next().unwrap_or(path), cells);
            }
        }
        let (example, names, unit) = super::columns::TIME;
        if !matches!(table.find(names, unit, example), Ok(Some(_))) {
            let mend = "Say what they mean, as in `--column time_s=datasets/x --column count0=datasets/y --shots 100`";
            return Err(store.error(
                format!("the layout is not one that iontwin knows. Its datasets are:\n{}", listing(store)),
                mend,
            ));
        }
    }
    measurements_from_table(table, &options)
}

fn listing(store: &Store) -> String {
    let lines: Vec<_> = store.datasets().iter().take(200).map(|(path, shape)| format!("  {path} {shape:?}")).collect();
    lines.join("\n")
}

/// The prefix of each scan: it stands before `ndscan_schema_revision`, or is `ndscan.` in older files.
fn ndscan_roots(store: &Store) -> Vec<&str> {
    let paths = || store.datasets().iter().map(|(path, _)| path.as_str());
    let roots: Vec<_> = paths().filter_map(|path| path.strip_suffix("ndscan_schema_revision")).collect();
    if roots.is_empty() {
        paths().filter(|path| *path == "datasets/ndscan.axes").map(|_| "datasets/ndscan.").collect()
    } else {
        roots
    }
}

/// Adds each axis and channel under its own name.
fn add_ndscan(store: &Store, root: &str, table: &mut Table) -> Result<(), InputError> {
    const KNOWN_REVISION: f64 = 2.0;
    let revision = store.numbers(&format!("{root}ndscan_schema_revision")).unwrap_or_default();
    if revision.first().is_some_and(|&revision| revision > KNOWN_REVISION) {
        table.warnings.push(format!("{}: written by an ndscan newer than schema revision 2", store.file()));
    }
    let path = format!("{root}axes");
    let axes: Vec<Value> = serde_json::from_str(&store.text(&path)?).map_err(|error| {
        store
            .error(format!("ndscan's list of axes is not valid: {error}"), "Restore the file")
            .at(format!("dataset {path}"))
    })?;
    for (index, axis) in axes.iter().enumerate() {
        let param = &axis["param"];
        let name = param["fqn"].as_str().and_then(|name| name.rsplit('.').next()).unwrap_or("axis");
        let unit = param["spec"]["unit"].as_str().unwrap_or("");
        // ndscan stores SI values, and shows them divided by `scale` in `unit`.
        let scale = param["spec"]["scale"].as_f64().filter(|scale| *scale != 0.0).unwrap_or(1.0);
        let header = Header::parse(&format!("{name} ({unit})"));
        let is_time = Header::time(&header.unit).is_some();
        let shown = is_time || Header::frequency(&header.unit).is_some();
        let values = store.numbers(&format!("{root}points.axis_{index}"))?;
        table.push(name, values.into_iter().map(|value| Cell::Number(if shown { value / scale } else { value })));
        let meaning = if !is_time {
            "detuning"
        } else if header.name.contains("start") {
            "start"
        } else {
            "time"
        };
        if let Some(column) = table.columns.last_mut().filter(|_| shown) {
            column.written = format!("{name} ({unit})");
            column.name = format!("{meaning} ({unit})");
        }
    }
    for (path, shape) in store.datasets().iter().filter(|(_, shape)| shape.len() == 1) {
        if let Some(name) = path.strip_prefix(root).and_then(|rest| rest.strip_prefix("points.channel_")) {
            table.push(name, store.column(path, shape, None).unwrap_or_default());
        }
    }
    Ok(())
}
