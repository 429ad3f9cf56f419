//! From voltages under electrodes' names to those of the AWG's channels.

use super::trap::{Electrodes, is_not_driven};
use iontwin_lab::{InputError, Waveform, quoted};
use iontwin_storage::{NamedVoltages, channel_number, read_named_waveform, read_voltages};
use std::collections::BTreeMap;
use std::path::Path;

/// Voltages that differ by less are one, written with fewer digits.
const SAME_VOLTS: f64 = 1e-6;

/// Whether `name` is that of a channel which is called `whole`, or of one of its electrodes.
pub(crate) fn belongs_to(name: &str, whole: &str) -> bool {
    std::iter::once(whole).chain(whole.split('+')).any(|own| own.eq_ignore_ascii_case(name))
}

fn channel_called(name: &str, channels: &[String]) -> Option<usize> {
    let by_number = || channel_number(name)?.checked_sub(1).filter(|&channel| channel < channels.len());
    let exactly = channels.iter().position(|whole| whole == name);
    exactly.or_else(|| channels.iter().position(|whole| belongs_to(name, whole))).or_else(by_number)
}

/// Parts `voltages` into those that may be for the `channels`, and those on other `electrodes`.
pub(crate) fn part_off_bias(
    voltages: &NamedVoltages,
    channels: &[String],
    electrodes: &Electrodes,
) -> [NamedVoltages; 2] {
    let is_a_bias = |name: &String| channel_called(name, channels).is_none() && electrodes.can_be_biased(name);
    [false, true].map(|wanted| {
        let columns: Vec<usize> =
            (0..voltages.names.len()).filter(|&column| is_a_bias(&voltages.names[column]) == wanted).collect();
        NamedVoltages {
            file: voltages.file.clone(),
            names: columns.iter().map(|&column| voltages.names[column].clone()).collect(),
            rows: voltages.rows.iter().map(|row| columns.iter().map(|&column| row[column]).collect()).collect(),
            warnings: voltages.warnings.clone(),
        }
    })
}

/// For each row of `voltages`, the volts on each of the `channels`. One that has no column is at 0 V, with a warning.
pub(crate) fn by_channel(
    voltages: &NamedVoltages,
    channels: &[String],
    warnings: &mut Vec<String>,
) -> Result<Vec<Vec<f64>>, InputError> {
    let NamedVoltages { file, names, rows, .. } = voltages;
    let (mut columns, mut strangers) = (vec![None::<usize>; channels.len()], Vec::new());
    for (column, name) in names.iter().enumerate() {
        match channel_called(name, channels).map(|channel| (channel, columns[channel].replace(column))) {
            Some((channel, Some(other))) if rows.iter().any(|row| row[other] != row[column]) => {
                let cause = format!(
                    "{} and {} differ, but are both on channel {}",
                    quoted(&names[other]),
                    quoted(name),
                    channel + 1
                );
                return Err(InputError::new(
                    file,
                    cause,
                    "Give them the same voltage, or wire them apart in `trap.channels`",
                ));
            }
            Some(_) => {}
            None if rows.iter().all(|row| row[column] == 0.0) => {}
            None if is_not_driven(name) => warnings.push(format!(
                "{file}: the volts on {} are left out, since this trap is known along its axis only",
                quoted(name)
            )),
            None => strangers.push(quoted(name)),
        }
    }
    let missing: Vec<&str> =
        channels.iter().zip(&columns).filter(|(_, column)| column.is_none()).map(|(name, _)| &name[..]).collect();
    // A name too many beside a name too few is most likely a slip of the pen.
    if missing.len() == channels.len() || !(missing.is_empty() || strangers.is_empty()) {
        let cause =
            format!("it has nothing for {}, and the trap has none of [{}]", missing.join(", "), strangers.join(", "));
        return Err(InputError::new(file, cause, "Name each column after its electrode, or `ch1`, `ch2` and so on"));
    }
    warnings.extend_from_slice(&voltages.warnings);
    warnings.extend(
        (!missing.is_empty())
            .then(|| format!("{file}: it has nothing for {}, which are taken to be at 0 V", missing.join(", "))),
    );
    warnings.extend(
        (!strangers.is_empty())
            .then(|| format!("{file}: the trap has no {}, so their voltages are left out", strangers.join(", "))),
    );
    Ok(rows.iter().map(|row| columns.iter().map(|column| column.map_or(0.0, |column| row[column])).collect()).collect())
}

/// A waveform from its rows.
pub(crate) fn waveform_of(period: f64, rows: &[Vec<f64>]) -> Result<Waveform, String> {
    let channels = 0..rows.first().map_or(0, Vec::len);
    Waveform::new(period, channels.map(|channel| rows.iter().map(|row| row[channel]).collect()).collect())
}

/// A waveform cannot carry volts on `others` of the electrodes than the channels', so they must be what the trap's `bias` holds them at.
fn check_against_the_bias(others: &NamedVoltages, bias: &BTreeMap<String, f64>) -> Result<(), InputError> {
    for (column, name) in others.names.iter().enumerate() {
        let held = bias.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map_or(0.0, |(_, volts)| *volts);
        if let Some(volts) = others.rows.iter().map(|row| row[column]).find(|volts| (volts - held).abs() > SAME_VOLTS) {
            let cause = format!(
                "it puts {volts} V on {}, which no channel drives and the trap holds at {held} V",
                quoted(name)
            );
            let mend =
                format!("Set `nominal.trap.bias_v.{name} = {volts}`, or give it a channel in `nominal.trap.channels`");
            return Err(InputError::new(&others.file, cause, mend));
        }
    }
    Ok(())
}

/// Reads a waveform for these `channels`. Its columns are taken by name if they bear the electrodes', and else in order.
pub(super) fn read_for(
    path: &Path,
    channels: &[String],
    (electrodes, bias): (&Electrodes, &BTreeMap<String, f64>),
    period: f64,
    warnings: &mut Vec<String>,
) -> Result<Waveform, InputError> {
    let (waveform, names) = read_named_waveform(path, Some(period))?;
    let file = path.display().to_string();
    if names.is_empty() {
        // Where the channels are numbered, the waveform has left out every other column.
        let [driven, others] = part_off_bias(&read_voltages(path).unwrap_or_default(), channels, electrodes);
        check_against_the_bias(&others, bias)?;
        let ignored: Vec<String> =
            driven.names.iter().filter(|name| channel_number(name).is_none()).map(|name| quoted(name)).collect();
        warnings.extend((!ignored.is_empty()).then(|| format!("{file}: ignored the column(s) {}", ignored.join(", "))));
    }
    // Electrodes that are only numbered could be counted from 0 or from 1.
    let is_named = |name: &String| name.parse::<f64>().is_err() && channel_called(name, channels).is_some();
    if !names.iter().any(is_named) {
        return Ok(waveform);
    }
    let rows = (0..waveform.samples()).map(|sample| waveform.row(sample)).collect();
    let [driven, others] =
        part_off_bias(&NamedVoltages { file, names, rows, warnings: Vec::new() }, channels, electrodes);
    check_against_the_bias(&others, bias)?;
    let rows = by_channel(&driven, channels, warnings)?;
    waveform_of(waveform.sample_period(), &rows).map_err(|cause| InputError::new(path.display(), cause, "Correct it"))
}
