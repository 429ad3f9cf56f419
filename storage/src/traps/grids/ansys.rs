//! The field calculator's export of Ansys Maxwell or HFSS, `.fld`.
//!
//! Its first line gives the grid with units, and its second names the data. The rows are in metres whatever the first
//! line's unit is, unless they were asked for in the model's. So their unit is whichever makes them fit that line.

use super::Sheet;
use super::points::by_component;
use crate::traps::length_in_um;
use iontwin_lab::{InputError, quoted};

pub(super) fn is_its_export(text: &str) -> bool {
    text.trim_start().starts_with("Grid Output")
}

/// The three lengths in the brackets after `label`, each as a number and the µm in its unit.
fn lengths_after(line: &str, label: &str) -> Option<Vec<(f64, f64)>> {
    let inside = line.split_once(label)?.1.split_once('[')?.1.split_once(']')?.0;
    let length = |word: &str| {
        let number = word.trim_end_matches(char::is_alphabetic);
        let unit = match &word[number.len()..] {
            "meter" => Some(1e6),
            "mil" => Some(25.4),
            unit => length_in_um(unit),
        };
        number.parse().ok().zip(unit)
    };
    inside.split_whitespace().map(length).collect::<Option<Vec<_>>>().filter(|lengths| lengths.len() == 3)
}

/// The µm in the unit of `coordinates`, if they run as the `header` says in metres or in its own unit.
fn unit_of(header: &str, coordinates: &[Vec<f64>; 3]) -> Option<f64> {
    let [lowest, highest, step] = ["Min:", "Max:", "Grid Size:"].map(|label| lengths_after(header, label));
    let (lowest, highest, step) = (lowest?, highest?, step?);
    let in_um = |(number, unit): (f64, f64)| number * unit;
    let fits = |unit: &f64| {
        (0..3).all(|axis| {
            let (values, slack) = (&coordinates[axis], 1.01 * in_um(step[axis]).abs());
            (values[0] * unit - in_um(lowest[axis])).abs() <= slack
                && (values[values.len() - 1] * unit - in_um(highest[axis])).abs() <= slack
        })
    };
    [1e6, highest[0].1].into_iter().find(fits)
}

pub(super) fn read(file: &str, text: &str) -> Result<Sheet, InputError> {
    const MEND: &str = "Export a scalar or a vector on a grid again, with the points' coordinates";
    let (mut numbers, mut width, mut header) = (Vec::new(), 0, String::new());
    for (index, line) in text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()) {
        let fault = |cause: String| InputError::new(file, cause, MEND).at(format!("line {}", index + 1));
        if numbers.is_empty() && line.trim_start().starts_with(char::is_alphabetic) {
            header += line;
            continue;
        }
        let before = numbers.len();
        for word in line.split_whitespace() {
            numbers.push(word.parse::<f64>().map_err(|_| fault(format!("{} is not a number", quoted(word))))?);
        }
        width = if before == 0 { numbers.len() } else { width };
        if numbers.len() - before != width || ![4, 5, 6, 9].contains(&width) {
            return Err(fault(format!(
                "it has {} numbers, where x, y, z and one or three real or complex values are due",
                numbers.len() - before
            )));
        }
    }
    let mut columns = by_component(&numbers, width.max(4));
    let values = columns.split_off(3);
    // A complex value is its real and then its imaginary part.
    let is_complex = values.len().is_multiple_of(2);
    let part = |first: usize| Vec::from_iter(values.iter().skip(first).step_by(2).cloned());
    // Its fields are always in SI units.
    let mentions = |words: &[&str]| words.iter().any(|word| header.to_lowercase().contains(word));
    let name = match values.len() {
        3 | 6 => "E (V/m)",
        _ if mentions(&["mag"]) => "normE (V/m)",
        _ if mentions(&["volt", "phi", "pot"]) => "V",
        // Then the file's own name says what it is.
        _ => "",
    };
    let places = std::array::from_fn(|axis| std::mem::take(&mut columns[axis]));
    let arrays = match is_complex {
        true => vec![(format!("{name}.real"), part(0)), (format!("{name}.imag"), part(1))],
        false => vec![(name.into(), values)],
    };
    let sheet = Sheet { arrays, ..Sheet::default() }.on_points(file, &places)?;
    Ok(Sheet { unit: unit_of(&header, &sheet.coordinates), ..sheet })
}
