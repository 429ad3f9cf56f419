//! Waveform files: `time_us`, then a column of volts for each channel.

use super::voltages::name_and_factor;
use super::{NamedVoltages, columns_to_csv, is_hdf5, read_text, wants_hdf5, write_atomically};
use crate::arrays::Arrays;
use crate::h5::{Contents, Store};
use crate::ioncontrol::Solution;
use crate::table::{Column, Header};
use crate::{Cell, Table};
use iontwin_lab::{InputError, MAX_CHANNELS, Waveform};
use std::path::Path;

/// Reads a waveform from a text table, or from HDF5 with the datasets `time_us` and `volts`.
pub fn read_waveform(path: &Path) -> Result<Waveform, InputError> {
    Ok(read_named_waveform(path, None)?.0)
}

/// The same, with the name of each column if the file has its own. Given a sample `period`, it reads IonControl's
/// solutions too, which have no times.
pub fn read_named_waveform(path: &Path, period: Option<f64>) -> Result<(Waveform, Vec<String>), InputError> {
    if is_hdf5(path) {
        let store = Store::open(path)?;
        store.our_format()?;
        return Ok((stored_waveform(&store, "")?, Vec::new()));
    }
    let (file, text) = (path.display().to_string(), read_text(path)?);
    let Some(period) = period.filter(|_| Solution::is_one(path, &text)) else {
        return from_table(&Table::from_text(&file, &text, None)?);
    };
    let NamedVoltages { names, rows, .. } = Solution::parse(&file, &text)?.voltages;
    let channels = (0..names.len()).map(|channel| rows.iter().map(|row| row[channel]).collect()).collect();
    let waveform =
        Waveform::new(period, channels).map_err(|cause| InputError::new(file, cause, "Give a line for each sample"))?;
    Ok((waveform, names))
}

/// Writes HDF5 if the name ends in `.h5` or `.hdf5`, and CSV otherwise.
pub fn write_waveform(path: &Path, waveform: &Waveform) -> Result<(), InputError> {
    if wants_hdf5(path) {
        let mut contents = Contents::new("waveform");
        add_waveform(&mut contents, "", waveform);
        return contents.write(path);
    }
    let cells = |values: &[f64]| values.iter().copied().map(Cell::Number).collect();
    let mut columns = vec![("time_us".to_owned(), cells(&waveform.times()))];
    columns.extend(
        waveform.channels().iter().enumerate().map(|(index, volts)| (format!("ch{}_v", index + 1), cells(volts))),
    );
    write_atomically(path, columns_to_csv(&columns))
}

pub(crate) fn add_waveform(contents: &mut Contents, prefix: &str, waveform: &Waveform) {
    let (samples, channels) = (waveform.samples(), waveform.channels());
    let volts = (0..samples).flat_map(|sample| channels.iter().map(move |channel| channel[sample]));
    contents.numbers(format!("{prefix}time_us"), vec![samples], waveform.times());
    contents.numbers(format!("{prefix}volts"), vec![samples, channels.len()], volts.collect());
}

pub(crate) fn stored_waveform(store: &Store, prefix: &str) -> Result<Waveform, InputError> {
    let path = format!("{prefix}volts");
    let found = store.datasets().iter().find(|dataset| dataset.0 == path).map(|dataset| &dataset.1[..]);
    let Some(&[_, channels @ 1..=MAX_CHANNELS]) = found else {
        let mend =
            format!("Store it with a row for each sample and a column for each of up to {MAX_CHANNELS} channels");
        return Err(store.error(format!("there is no matrix `{path}`"), mend));
    };
    let (mut table, volts) = (Table::new(store.file()), store.numbers(&path)?);
    table.push("time_us", store.numbers(&format!("{prefix}time_us"))?.into_iter().map(Cell::Number));
    for channel in 0..channels {
        table.push(
            &format!("ch{}", channel + 1),
            volts.iter().skip(channel).step_by(channels).copied().map(Cell::Number),
        );
    }
    Ok(from_table(&table)?.0)
}

/// The 3 of a header such as `ch3` or `Channel 3 (V)`.
pub fn channel_number(header: &str) -> Option<usize> {
    let name = Header::parse(header).name;
    ["channel", "ch"].iter().find_map(|stem| name.strip_prefix(stem)?.parse().ok())
}

/// Columns named like `ch3` are the channels, by number. Without any, every column but the time is one, in order.
fn channel_columns<'a>(table: &'a Table, time: &Column) -> Result<Vec<&'a Column>, InputError> {
    let others = table.columns.iter().filter(|column| !std::ptr::eq(*column, time) && !column.written.is_empty());
    let mut numbered: Vec<_> =
        others.clone().filter_map(|column| Some((channel_number(&column.name)?, column))).collect();
    numbered.sort_by_key(|entry| entry.0);
    let Some(first) = numbered.first().map(|entry| entry.0.min(1)) else { return Ok(others.collect()) };
    if let Some((due, (_, column))) = (first..).zip(&numbered).find(|(due, entry)| entry.0 != *due) {
        let cause = format!("column `{}` comes where channel {due} is due", column.written);
        return Err(table.error(cause, "Give each channel once, numbered from 1").at("header"));
    }
    Ok(numbered.into_iter().map(|entry| entry.1).collect())
}

fn from_table(table: &Table) -> Result<(Waveform, Vec<String>), InputError> {
    let (time, factor) = table.find(&["time", "t"], Header::time, "time_us")?.ok_or_else(|| {
        table
            .error(format!("there is no time column among {}", table.listing()), "Name one like `time_us`")
            .at("header")
    })?;
    let used = [vec![time], channel_columns(table, time)?].concat();
    let rows = table.rows(&used)?;
    let read = |column: &Column, factor: f64| {
        (0..rows).map(|row| Ok(table.number(row, column)? * factor)).collect::<Result<Vec<_>, InputError>>()
    };
    let times = read(time, factor)?;
    let period = if rows > 1 { (times[rows - 1] - times[0]) / (rows - 1) as f64 } else { 1.0 };
    // Compared with the first step, so that the error points at a gap and not at the start.
    let is_uneven = |row: &usize| ((times[*row] - times[row - 1]) / (times[1] - times[0]) - 1.0).abs() > 0.02;
    if let Some(row) = (1..rows).find(is_uneven) {
        return Err(table
            .error("the samples are not evenly spaced", "Give one row for each AWG sample")
            .at(table.place(row, time)));
    }
    let headings = used[1..].iter().map(|column| name_and_factor(&table.file, &column.written));
    let headings = headings.collect::<Result<Vec<_>, _>>()?;
    let channels = used[1..].iter().zip(&headings).map(|(column, (_, factor))| read(column, *factor));
    let period = format!("{period:.11e}").parse().unwrap_or(period);
    let waveform = Waveform::new(period, channels.collect::<Result<_, _>>()?)
        .map_err(|cause| table.error(cause, "Give a time column that increases, and one column for each channel"))?;
    let names = headings.into_iter().map(|(name, _)| name);
    Ok((waveform, names.filter(|name| channel_number(name).is_none()).collect()))
}
