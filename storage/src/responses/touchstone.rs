//! Touchstone files of two ports, `.s2p`, in version 1 or 2. The response is S21.
//!
//! `# MHz S DB R 50` states the unit of frequency and the form of each pair of numbers. A row is a frequency and then
//! the pairs of S11, S21, S12 and S22, unless version 2 states the other order. Comments begin with `!`.

use super::sweep::{from_decibels, of_rows};
use crate::table::Header;
use iontwin_lab::{InputError, MeasuredResponse, quoted};
use std::path::Path;

const NUMBERS_PER_ROW: usize = 9;

/// The number of ports that the name of a Touchstone file states.
pub(super) fn ports(path: &Path) -> Option<usize> {
    let extension = path.extension()?.to_str()?.to_lowercase();
    if extension == "ts" { Some(2) } else { extension.strip_prefix('s')?.strip_suffix('p')?.parse().ok() }
}

pub(super) fn parse(file: &str, text: &str, ports: usize, trace: Option<&str>) -> Result<MeasuredResponse, InputError> {
    let resave = "Save S21 as an .s2p file, or as a table";
    if ports != 2 {
        return Err(InputError::new(file, format!("it has {ports} port(s), and a filter has two"), resave));
    }
    // The format's own defaults.
    let (mut unit, mut form, mut s12_comes_first) = ("ghz".to_owned(), "ma".to_owned(), false);
    let (mut numbers, mut is_data) = (Vec::new(), true);
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.split('!').next().unwrap_or_default().trim().to_lowercase();
        let refuse = |cause: String| InputError::new(file, cause, resave).at(format!("line {number}"));
        if let Some(options) = line.strip_prefix('#') {
            for option in options.split_whitespace() {
                match option {
                    "hz" | "khz" | "mhz" | "ghz" => unit = option.into(),
                    "db" | "ma" | "ri" => form = option.into(),
                    "y" | "z" | "h" | "g" => {
                        return Err(refuse(format!("these are {} parameters", option.to_uppercase())));
                    }
                    _ => {}
                }
            }
        } else if line.starts_with('[') {
            s12_comes_first |= line.starts_with("[two-port data order]") && line.ends_with("12_21");
            is_data = line.starts_with("[network data]");
        } else if is_data && !line.is_empty() {
            let read = |word: &str| {
                word.parse()
                    .ok()
                    .filter(|value: &f64| value.is_finite())
                    .ok_or_else(|| refuse(format!("{} is not a finite number", quoted(word))))
            };
            let row = line.split_whitespace().map(read).collect::<Result<Vec<f64>, _>>()?;
            // Noise parameters follow the network's, and begin again from a low frequency.
            let begins_again = numbers.len().checked_sub(NUMBERS_PER_ROW).is_some_and(|last| row[0] <= numbers[last]);
            if numbers.len() % NUMBERS_PER_ROW == 0 && begins_again {
                break;
            }
            numbers.extend(row);
        }
    }
    let (rows, []) = numbers.as_chunks::<NUMBERS_PER_ROW>() else {
        return Err(InputError::new(file, "its rows do not each have a frequency and four pairs of numbers", resave));
    };
    let wants_s12 = match trace.map(str::to_lowercase).as_deref() {
        None | Some("s21") => false,
        Some("s12") => true,
        Some(other) => {
            return Err(InputError::new(
                file,
                format!("it has no response {}", quoted(other)),
                "Set `response_column` to S21 or S12",
            ));
        }
    };
    let (first, to_ours) = (if wants_s12 == s12_comes_first { 3 } else { 5 }, Header::frequency(&unit).unwrap_or(1.0));
    let row = |row: &[f64; NUMBERS_PER_ROW]| match (form.as_str(), row[first], row[first + 1]) {
        ("ri", re, im) => (row[0] * to_ours, re.hypot(im), Some(im.atan2(re))),
        ("db", decibels, degrees) => (row[0] * to_ours, from_decibels(decibels), Some(degrees.to_radians())),
        (_, magnitude, degrees) => (row[0] * to_ours, magnitude, Some(degrees.to_radians())),
    };
    Ok(of_rows(rows.iter().map(row)))
}
