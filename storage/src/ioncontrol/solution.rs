//! A solution: tab-separated names over a line of volts for each step. A shim file is one whose headers name its lines.

use super::{fields, plain_name, split_header};
use crate::files::{NamedVoltages, ends_in, is_a_time, read_text};
use iontwin_lab::{InputError, quoted};
use std::path::Path;

/// One of IonControl's voltage files.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Solution {
    /// Its `key=value` lines.
    pub headers: Vec<(String, String)>,
    /// Its names and its lines, which IonControl counts from 0.
    pub voltages: NamedVoltages,
}

impl Solution {
    /// Reads one.
    pub fn read(path: &Path) -> Result<Self, InputError> {
        Self::parse(&path.display().to_string(), &read_text(path)?)
    }

    /// Whether a file is one: it ends in `.itf`; or it is a `.txt` with tabs, no time, and plain numbers below its names.
    pub(crate) fn is_one(path: &Path, text: &str) -> bool {
        let is_plain = || match &split_header(text).1[..] {
            [(_, names), (_, first), ..] => {
                names.contains('\t')
                    && !fields(names).any(is_a_time)
                    && fields(first).all(|field| field.parse::<f64>().is_ok())
            }
            _ => false,
        };
        ends_in(path, &["itf"]) || (ends_in(path, &["txt"]) && is_plain())
    }

    pub(crate) fn parse(file: &str, text: &str) -> Result<Self, InputError> {
        let (headers, lines) = split_header(text);
        let [(_, names), rows @ ..] = &lines[..] else {
            return Err(InputError::new(file, "it has no names", "Write the electrodes' names with tabs between them"));
        };
        let names: Vec<String> = names.trim().split('\t').map(|name| name.trim().to_owned()).collect();
        let mut voltages = NamedVoltages { file: file.into(), names, ..NamedVoltages::default() };
        let mut short_lines = Vec::new();
        for &(number, line) in rows {
            let fault = |cause: String, mend: &str| InputError::new(file, cause, mend).at(format!("line {number}"));
            let volts = |field: &str| {
                let found = field.parse().ok().filter(|volts: &f64| volts.is_finite());
                found.ok_or_else(|| {
                    fault(format!("{} is not a voltage", quoted(field)), "Write a number with a decimal point")
                })
            };
            let mut row = fields(line).map(volts).collect::<Result<Vec<f64>, _>>()?;
            if row.is_empty() {
                let cause = "it is blank, and IonControl would put every electrode at 0 V there";
                return Err(fault(cause.into(), "Delete the line, or write those zeros out"));
            } else if row.len() > voltages.names.len() {
                let cause = format!("it has {} voltages for {} names", row.len(), voltages.names.len());
                return Err(fault(cause, "Put a tab between each two names"));
            }
            short_lines.extend((row.len() < voltages.names.len()).then_some(number));
            row.resize(voltages.names.len(), 0.0);
            voltages.rows.push(row);
        }
        if voltages.rows.is_empty() {
            return Err(InputError::new(file, "it has no line of voltages", "Write them below the names"));
        } else if let Some(first) = short_lines.first() {
            voltages.warnings.push(format!(
                "{file}: {} line(s) end before their last name, the first being line {first}. As in IonControl, the rest are at 0 V",
                short_lines.len()
            ));
        }
        Ok(Self { headers, voltages: voltages.without_repeats()? })
    }

    /// Its shims: each header whose value is the number of one of its lines, with that line.
    pub fn shims(&self) -> impl Iterator<Item = (&str, &[f64])> {
        self.headers
            .iter()
            .filter_map(|(name, line)| Some((&name[..], &self.voltages.rows.get(line.parse::<usize>().ok()?)?[..])))
    }

    /// The file's text.
    pub fn text(&self) -> String {
        let headers = self.headers.iter().map(|(key, value)| format!("{}={}", plain_name(key), plain_name(value)));
        let names = self.voltages.names.iter().map(|name| plain_name(name)).collect::<Vec<_>>().join("\t");
        let rows = self.voltages.rows.iter().map(|row| row.iter().map(f64::to_string).collect::<Vec<_>>().join("\t"));
        headers.chain([names]).chain(rows).map(|line| line + "\n").collect()
    }
}
