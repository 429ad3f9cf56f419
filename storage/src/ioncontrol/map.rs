//! A channel map: lines of an electrode's name, its analogue output and its connector pin.

use super::{fields, plain_name, split_header};
use crate::files::{NamedVoltages, read_text};
use iontwin_lab::{InputError, quoted};
use std::path::Path;

/// One line of a map.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MapEntry {
    /// The electrode.
    pub name: String,
    /// The analogue output that drives it.
    pub output: usize,
    /// The pin, which is only a note.
    pub pin: String,
}

/// The entries in the order of their outputs, which is that of IonControl's channels.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ChannelMap(pub Vec<MapEntry>);

impl ChannelMap {
    /// Reads one.
    pub fn read(path: &Path) -> Result<Self, InputError> {
        let (text, mut entries) = (read_text(path)?, Vec::<MapEntry>::new());
        for (number, line) in split_header(&text).1.into_iter().filter(|(_, line)| !line.trim().is_empty()) {
            let fault =
                |cause: String, mend: &str| InputError::new(path.display(), cause, mend).at(format!("line {number}"));
            let mut fields = fields(line);
            let (Some(name), Some(Ok(output))) = (fields.next(), fields.next().map(str::parse)) else {
                let mend = "Write a name, an output's number and a pin, with tabs between them";
                return Err(fault(format!("{} is not an entry of a map", quoted(line)), mend));
            };
            if let Some(other) = entries.iter().find(|entry| entry.output == output) {
                return Err(fault(
                    format!("output {output} is also that of {}", quoted(&other.name)),
                    "Give each output once",
                ));
            }
            entries.push(MapEntry { name: name.into(), output, pin: fields.next().unwrap_or_default().into() });
        }
        if entries.is_empty() {
            return Err(InputError::new(path.display(), "it has no entries", "Write a line for each output"));
        }
        entries.sort_by_key(|entry| entry.output);
        Ok(Self(entries))
    }

    /// The `voltages` on its outputs. A name that they lack is at 0 V, and one that it lacks is left out.
    pub fn apply(&self, voltages: &NamedVoltages) -> NamedVoltages {
        let columns: Vec<Option<usize>> =
            self.0.iter().map(|entry| voltages.names.iter().position(|name| *name == entry.name)).collect();
        let mapped = |row: &Vec<f64>| columns.iter().map(|column| column.map_or(0.0, |column| row[column])).collect();
        let is_lost =
            |column: &usize| !columns.contains(&Some(*column)) && voltages.rows.iter().any(|row| row[*column] != 0.0);
        let lost: Vec<String> =
            (0..voltages.names.len()).filter(is_lost).map(|column| quoted(&voltages.names[column])).collect();
        let mut warnings = voltages.warnings.clone();
        warnings.extend(
            (!lost.is_empty()).then(|| format!("{}: the map has no output for {}", voltages.file, lost.join(", "))),
        );
        NamedVoltages {
            file: voltages.file.clone(),
            names: self.0.iter().map(|entry| entry.name.clone()).collect(),
            rows: voltages.rows.iter().map(mapped).collect(),
            warnings,
        }
    }

    /// The file's text.
    pub fn text(&self) -> String {
        let lines = self
            .0
            .iter()
            .map(|entry| format!("{}\t{}\t{}\n", plain_name(&entry.name), entry.output, plain_name(&entry.pin)));
        "#electrode\toutput\tpin\n".to_owned() + &lines.collect::<String>()
    }
}
