//! ndscan's layout of ARTIQ's result files.
//!
//! A scan's datasets share a prefix. `axes` describes them in JSON, and `points.axis_N` and `points.channel_NAME` have an
//! entry for each point. A subscan S has a row for each of those, in the channels `S_axis_N`, `S_channel_NAME` and `S_spec`.
//! With no axis there is one point, whose channels are `point.NAME`.

use super::ReadOptions;
use super::grid::Array;
use super::roles::{OUTCOMES, means};
use crate::arrays::Arrays;
use crate::h5::Store;
use crate::table::Header;
use crate::{Cell, Table};
use iontwin_lab::{InputError, quoted};
use serde_json::Value;

const KNOWN_REVISION: f64 = 2.0;

/// The prefix of each scan: it stands before `ndscan_schema_revision`, or is `ndscan.` in older files.
fn roots(store: &Store) -> Vec<&str> {
    let paths = || store.datasets().iter().map(|(path, _)| path.as_str());
    let roots: Vec<_> = paths().filter_map(|path| path.strip_suffix("ndscan_schema_revision")).collect();
    if roots.is_empty() {
        Vec::from_iter(store.shape("datasets/ndscan.axes").map(|_| "datasets/ndscan."))
    } else {
        roots
    }
}

fn short(path: &str) -> &str {
    let path = path.trim_start_matches('/');
    path.strip_prefix("datasets/").unwrap_or(path)
}

/// The scan that the flags name, or the only one. `None` if there is none, or if the flags map other datasets.
fn chosen<'a>(store: &'a Store, options: &ReadOptions) -> Result<Option<&'a str>, InputError> {
    let roots = roots(store);
    let name = |root: &str| short(root).trim_end_matches('.').to_owned();
    let holds = |root: &str, source: &str| {
        short(source)
            .strip_prefix(short(root))
            .is_some_and(|rest| rest.starts_with("points.") || rest.starts_with("point."))
    };
    let mapped = || roots.iter().filter(|root| options.columns.iter().any(|(_, source)| holds(root, source)));
    let ask = |cause: String| {
        let choices: Vec<_> =
            roots.iter().enumerate().map(|(index, root)| format!("{index} for {}", quoted(&name(root)))).collect();
        store.error(cause, format!("Choose one with `--scan`, by number or name: {}", choices.join(", ")))
    };
    let picked = match (&options.scan_name, options.scan) {
        _ if roots.is_empty() => return Ok(None),
        (Some(wanted), _) => Some(roots.iter().find(|root| name(root) == name(wanted)).ok_or(quoted(wanted))),
        (None, Some(number)) => Some(roots.get(number).ok_or(number.to_string())),
        (None, None) => None,
    };
    let picked = picked.transpose().map_err(|wanted| ask(format!("there is no scan {wanted}")))?;
    let is_a_dataset = |source: &str| store.datasets().iter().any(|(path, _)| short(source).starts_with(short(path)));
    match picked.or(mapped().next()).or(roots.first().filter(|_| roots.len() == 1)) {
        Some(root) if mapped().any(|other| other != root) => Err(ask("the flags name more than one scan".into())),
        Some(root) => Ok(Some(root)),
        None if options.columns.iter().any(|(_, source)| is_a_dataset(source)) => Ok(None),
        None => Err(ask(format!("there are {} scans", roots.len()))),
    }
}

/// The axes and channels of the scan that `options` picks, if this is ndscan's file. Their sources in `options` become
/// the channels' own names.
pub(super) fn arrays(store: &Store, table: &mut Table, options: &mut ReadOptions) -> Result<Vec<Array>, InputError> {
    let Some(root) = chosen(store, options)? else { return Ok(Vec::new()) };
    let revision = store.numbers(&format!("{root}ndscan_schema_revision")).unwrap_or_default();
    if revision.first().is_some_and(|&revision| revision > KNOWN_REVISION) {
        table.warnings.push(format!("{}: written by an ndscan newer than schema revision 2", store.file()));
    }
    let has_one_point = store.datasets().iter().any(|(path, _)| path.starts_with(&format!("{root}point.")));
    let scan = Scan { store, channels: format!("{root}{}", if has_one_point { "point." } else { "points.channel_" }) };
    let mut arrays = scan.axes(&format!("{root}points."), &scan.json(&format!("{root}axes"))?)?;
    let (mut prefix, mut channels) = (scan.channels.clone(), scan.json(&format!("{root}channels")).unwrap_or_default());
    if let Some(subscan) = scan.subscan(options) {
        // Each outer point is a row of the subscan's arrays.
        arrays.iter_mut().for_each(|axis| axis.shape.push(1));
        let stem = format!("{}{subscan}_", scan.channels);
        let spec = scan.json(&format!("{stem}spec"))?;
        arrays.extend(scan.axes(&stem, &spec["axes"])?);
        (prefix, channels) = (format!("{stem}channel_"), spec["channels"].clone());
    }
    for (path, shape) in store.datasets() {
        let Some(name) = path.strip_prefix(&prefix) else { continue };
        arrays.extend(store.cells(path, None).map(|cells| Array::new(name, shape, cells)));
        let spellings = [short(path), path.strip_prefix(&scan.channels).unwrap_or(name)];
        for (_, source) in options.columns.iter_mut().filter(|(_, source)| spellings.contains(&short(source))) {
            *source = name.into();
        }
    }
    take_a_lone_signal(&arrays, &channels, options);
    Ok(arrays)
}

/// If no outcome is named, and just one channel has error bars, that channel is the signal.
fn take_a_lone_signal(arrays: &[Array], channels: &Value, options: &mut ReadOptions) {
    let mut names = options.columns.iter().map(|(header, _)| header).chain(arrays.iter().map(|array| &array.written));
    let is_named = names.any(|name| OUTCOMES.iter().any(|&role| means(name, role)));
    let with_its_value = |(name, channel): (&String, &Value)| {
        // The hint is a channel's path, and its name is as much of that path as tells it from the others.
        let path = channel["display_hints"]["error_bar_for"].as_str()?;
        let with_that_path = channels.as_object()?.iter().find(|(_, other)| other["path"] == path);
        let value = with_that_path.map(|(name, _)| name.as_str()).or(path.rsplit('/').next())?;
        let has_both = [value, name].iter().all(|name| arrays.iter().any(|array| array.written == *name));
        has_both.then(|| [("signal".to_owned(), value.to_owned()), ("signal_err".to_owned(), name.clone())])
    };
    let pairs: Vec<_> = channels.as_object().into_iter().flatten().filter_map(with_its_value).collect();
    if let ([pair], false) = (&pairs[..], is_named) {
        options.columns.extend_from_slice(pair);
    }
}

/// Whether a time's `name` says when a pulse starts, and not how long it has lasted since.
fn is_a_start(name: &str) -> bool {
    name.contains("start")
        && !["restart", "afterstart", "sincestart", "fromstart"].iter().any(|words| name.contains(words))
}

struct Scan<'a> {
    store: &'a Store,
    /// What each channel's path begins with.
    channels: String,
}

impl Scan<'_> {
    /// The JSON in a dataset, or in its first entry.
    fn json(&self, path: &str) -> Result<Value, InputError> {
        serde_json::from_str(self.store.words(path)?.first().map_or("", |text| text)).map_err(|error| {
            let cause = format!("ndscan's description of the scan is not valid: {error}");
            self.store.error(cause, "Restore the file").at(format!("dataset {path}"))
        })
    }

    /// The subscan of which `options` names a channel; or the only one, unless it names a channel of the outer scan.
    fn subscan(&self, options: &ReadOptions) -> Option<&str> {
        let channel = &self.channels;
        let specs =
            self.store.datasets().iter().filter_map(|(path, _)| path.strip_prefix(channel)?.strip_suffix("_spec"));
        let subscans: Vec<&str> =
            specs.filter(|name| self.store.shape(&format!("{channel}{name}_axis_0")).is_some()).collect();
        let sources = || options.columns.iter().map(|(_, source)| short(source).trim_start_matches(short(channel)));
        let named =
            subscans.iter().find(|name| sources().any(|source| source.starts_with(&format!("{name}_channel_"))));
        let is_outer = sources().any(|source| self.store.shape(&format!("{channel}{source}")).is_some());
        named.or(subscans.first().filter(|_| subscans.len() == 1 && !is_outer)).copied()
    }

    /// Each axis that is `described`, under its parameter's name and in the unit that ndscan shows.
    fn axes(&self, stem: &str, described: &Value) -> Result<Vec<Array>, InputError> {
        let axis = |(index, axis): (usize, &Value)| {
            let (param, path) = (&axis["param"], format!("{stem}axis_{index}"));
            let name = param["fqn"].as_str().and_then(|name| name.rsplit('.').next()).unwrap_or("axis");
            let unit = param["spec"]["unit"].as_str().unwrap_or("");
            let header = Header::parse(&format!("{name} ({unit})"));
            let meaning = match Header::time(&header.unit) {
                Some(_) => Some(if is_a_start(&header.name) { "start" } else { "time" }),
                None => Header::frequency(&header.unit).map(|_| "detuning"),
            };
            // ndscan stores SI values, and shows them divided by `scale` in `unit`.
            let scale = param["spec"]["scale"].as_f64().filter(|scale| *scale != 0.0 && meaning.is_some());
            let cells = self.store.numbers(&path)?.into_iter().map(|value| Cell::Number(value / scale.unwrap_or(1.0)));
            let written = if meaning.is_some() { format!("{name} ({unit})") } else { name.into() };
            let array = Array::new(&written, self.store.shape(&path).unwrap_or_default(), cells.collect());
            Ok(Array { meaning: meaning.map(|meaning| format!("{meaning} ({unit})")), ..array })
        };
        described.as_array().into_iter().flatten().enumerate().map(axis).collect()
    }
}
