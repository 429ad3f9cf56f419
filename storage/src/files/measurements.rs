//! Measurement files.

use super::{ReadOptions, columns_to_csv, foreign, is_hdf5, measurements_from_table, ndscan, read_text};
use super::{wants_hdf5, write_atomically};
use crate::arrays::Arrays;
use crate::h5::{Contents, Store};
use crate::numpy::{Archive, is_numpy};
use crate::{Cell, Table};
use iontwin_lab::{InputError, Measurements, Outcome, Row, Setting};
use std::f64::consts::TAU;
use std::path::Path;

/// Reads a text table, NumPy's arrays or an HDF5 file: ours, ndscan's, or any other through [`ReadOptions::columns`].
///
/// The second result lists what was skipped or ignored.
pub fn read_measurements(path: &Path, options: &ReadOptions) -> Result<(Measurements, Vec<String>), InputError> {
    let mut table = Table::new(path.display());
    if is_numpy(path) {
        check_one_scan(path, options)?;
        return foreign::read(&Archive::open(path)?, table, Vec::new(), options.clone(), true);
    } else if !is_hdf5(path) {
        check_numbered(path, options)?;
        let block = Table::from_block(&table.file, &read_text(path)?, options.decimal, options.scan)?;
        return measurements_from_table(block, options);
    }
    let store = Store::open(path)?;
    match store.our_format()?.as_deref() {
        Some("measurements") => {
            check_one_scan(path, options).and_then(|()| stored_with(&store, "measurements", options))
        }
        Some("run") => check_numbered(path, options).and_then(|()| scan_of_a_run(&store, options)),
        Some(other) => Err(store.error(format!("this is a {other} file"), "Give a file of measurements")),
        None => {
            let mut options = options.clone();
            let known = ndscan::arrays(&store, &mut table, &mut options)?;
            if known.is_empty() {
                check_one_scan(path, &options)?;
            }
            foreign::read(&store, table, known, options, false)
        }
    }
}

fn check_numbered(path: &Path, options: &ReadOptions) -> Result<(), InputError> {
    let error = || InputError::new(path.display(), "its scans have no names", "Give `--scan` a number, from 0");
    options.scan_name.is_none().then_some(()).ok_or_else(error)
}

fn check_one_scan(path: &Path, options: &ReadOptions) -> Result<(), InputError> {
    let error = || InputError::new(path.display(), "it holds only one scan", "Leave out `--scan`");
    (options.scan_name.is_none() && options.scan.unwrap_or(0) == 0).then_some(()).ok_or_else(error)
}

fn scan_of_a_run(store: &Store, options: &ReadOptions) -> Result<(Measurements, Vec<String>), InputError> {
    let scans = store.numbered("scans");
    let count = scans.len();
    let Some(scan) = options.scan.or(count.checked_sub(1)).and_then(|scan| scans.get(scan)) else {
        return Err(store.error(format!("the run has {count} scan(s), numbered from 0"), "Choose one with `--scan N`"));
    };
    let (measurements, mut warnings) = stored_with(store, scan, options)?;
    if count > 1 && options.scan.is_none() {
        warnings.push(format!("{}: read the last of {count} scans; `--scan N` chooses another", store.file()));
    }
    Ok((measurements, warnings))
}

/// Writes HDF5 if the name ends in `.h5` or `.hdf5`, and CSV otherwise.
pub fn write_measurements(path: &Path, measurements: &Measurements) -> Result<(), InputError> {
    if !wants_hdf5(path) {
        return write_atomically(path, columns_to_csv(&measurement_columns(measurements, true)));
    }
    let mut contents = Contents::new("measurements");
    add_measurements(&mut contents, "measurements", measurements);
    contents.write(path)
}

/// The columns of a measurement table, without those that hold only their default.
///
/// With `name_axes`, directions along an axis are written as `z+` and the like.
pub fn measurement_columns(measurements: &Measurements, name_axes: bool) -> Vec<(String, Vec<Cell>)> {
    let rows = measurements.rows();
    let numbers = |name: &str, value: &dyn Fn(&Row) -> f64| {
        (name.to_owned(), rows.iter().map(|row| Cell::Number(value(row))).collect())
    };
    let mut columns = vec![numbers("time_us", &|row| row.setting.time)];
    if rows.iter().any(|row| row.setting.start != 0.0) {
        columns.push(numbers("start_us", &|row| row.setting.start));
    }
    if rows.iter().any(|row| row.setting.detuning != 0.0) {
        columns.push(numbers("detuning_mhz", &|row| shortest_mhz(row.setting.detuning)));
    }
    for name in ["prep", "basis"] {
        let direction = |row: &Row| if name == "prep" { row.setting.prep } else { row.setting.basis };
        if rows.iter().all(|row| direction(row) == Setting::UP) {
            continue;
        }
        let names = rows
            .iter()
            .map(|row| Setting::axis_name(direction(row)).filter(|_| name_axes).map(|name| Cell::Text(name.into())));
        match names.collect() {
            Some(names) => columns.push((name.to_owned(), names)),
            None => columns.extend(
                ["x", "y", "z"]
                    .iter()
                    .enumerate()
                    .map(|(i, axis)| numbers(&format!("{name}_{axis}"), &|row| direction(row)[i])),
            ),
        }
    }
    columns.push(numbers("shots", &|row| f64::from(row.setting.shots)));
    let second = |row: &Row| match row.outcome {
        Outcome::Count(count) => count,
        Outcome::Signal { err, .. } => err,
    };
    if measurements.is_analogue() {
        columns.push(numbers("signal", &Row::value));
        columns.extend((!measurements.is_noise_unknown()).then(|| numbers("signal_err", &second)));
    } else if rows.iter().all(|row| second(row).fract() == 0.0) {
        columns.push(numbers("count0", &second));
    } else {
        columns.push(numbers("p0", &Row::value));
    }
    if !measurements.sidebands().is_empty() {
        columns.push((
            "sideband".into(),
            measurements.sidebands().iter().map(|&order| Cell::Number(order.into())).collect(),
        ));
    }
    if !measurements.waits().is_empty() {
        columns.push(("wait_us".into(), measurements.waits().iter().copied().map(Cell::Number).collect()));
    }
    if !measurements.clock().is_empty() {
        columns.push(("clock_s".into(), measurements.clock().iter().copied().map(Cell::Number).collect()));
    }
    columns
}

/// `detuning` in MHz, without the last-digit noise of converting there and back.
fn shortest_mhz(detuning: f64) -> f64 {
    let short = (detuning / TAU * 1e9).round() / 1e9;
    if short * TAU == detuning { short } else { detuning / TAU }
}

pub(crate) fn add_measurements(contents: &mut Contents, group: &str, measurements: &Measurements) {
    for (name, cells) in measurement_columns(measurements, false) {
        let values = cells.iter().filter_map(Cell::number);
        match name.as_str() {
            "shots" | "count0" => contents.integers(
                format!("{group}/{name}"),
                vec![cells.len()],
                values.map(|value| value as i64).collect(),
            ),
            _ => contents.numbers(format!("{group}/{name}"), vec![cells.len()], values.collect()),
        }
    }
    let histograms = measurements.photon_counts();
    if let Some(bins) = histograms.iter().map(Vec::len).max() {
        let padded = histograms.iter().flat_map(|row| (0..bins).map(|bin| row.get(bin).map_or(0, |&n| i64::from(n))));
        contents.integers(format!("{group}/photon_counts"), vec![histograms.len(), bins], padded.collect());
    }
}

pub(crate) fn stored_measurements(store: &Store, group: &str) -> Result<Measurements, InputError> {
    // A record must come back whole, so a row that was skipped is damage.
    let (measurements, warnings) = stored_with(store, group, &ReadOptions::default())?;
    let times = format!("{group}/time_us");
    let stored_rows = store.datasets().iter().find(|(path, _)| *path == times).map(|(_, shape)| shape[0]);
    if stored_rows.is_some_and(|rows| measurements.rows().len() < rows) {
        return Err(store.error(format!("the group {group} is damaged ({})", warnings.join("; ")), "Restore the file"));
    }
    Ok(measurements)
}

fn stored_with(store: &Store, group: &str, options: &ReadOptions) -> Result<(Measurements, Vec<String>), InputError> {
    let mut table = Table::new(format!("{}, group {group}", store.file()));
    let mut histograms = Vec::new();
    for (path, shape) in store.datasets() {
        match (path.strip_prefix(group).and_then(|rest| rest.strip_prefix('/')), &shape[..]) {
            (Some("photon_counts"), &[_, bins @ 1..=usize::MAX]) => {
                histograms =
                    store.numbers(path)?.chunks(bins).map(|row| row.iter().map(|&n| n as u32).collect()).collect();
            }
            (Some(name), [_]) if super::roles::is_known(name) => {
                table.push(name, store.numbers(path)?.into_iter().map(Cell::Number))
            }
            _ => {}
        }
    }
    // Our own columns need no mapping and state their shots.
    let options = ReadOptions { columns: Vec::new(), shots: None, ..options.clone() };
    let (measurements, warnings) = measurements_from_table(table, &options)?;
    Ok((measurements.with_photon_counts(histograms), warnings))
}
