//! Finds a text table's header among titles, comments and units.

use super::Header;
use super::number::is_number;
use super::records::{Line, clean, count_numbers, filled, is_comment};
use csv::StringRecord;

/// What stands above the data.
pub(super) struct Layout {
    pub names: Vec<String>,
    /// The last line that is not data.
    pub last_line: usize,
    pub is_matrix: bool,
}

impl Layout {
    pub fn find(head: &[Line]) -> Option<Self> {
        let is_data = |record: &StringRecord| !is_comment(record) && count_numbers(record) > 1;
        let mut counts: Vec<usize> =
            head.iter().filter(|line| is_data(&line.1)).map(|line| count_numbers(&line.1)).collect();
        counts.sort_unstable();
        let usual = *counts.get(counts.len() / 2)?;
        let first = head.iter().position(|line| is_data(&line.1) && 2 * count_numbers(&line.1) > usual)?;
        let (first_line, first_row) = (head[first].0, &head[first].1);
        let fields = |record: &StringRecord| record.iter().map(|field| clean(field).to_owned()).collect::<Vec<_>>();

        let could_be_header = |record: &StringRecord| count_numbers(record) == 0 && filled(record) >= usual.max(2) - 1;
        let is_units = |record: &StringRecord| {
            count_numbers(record) == 0 && record.iter().any(Header::is_unit) && !is_comment(record)
        };
        let above = &head[..first];
        let named = |line: &&Line| could_be_header(&line.1) && filled(&line.1) > 1 && !is_units(&line.1);
        let plain = above.iter().rev().filter(|line| !is_comment(&line.1)).find(named);
        // A first row of words is not the header if the line before it, and that alone, has units.
        let has_units = |line: &Line| line.1.iter().any(|name| Header::is_unit(&Header::parse(clean(name)).unit));
        let is_the_header_of = |row: &Line, line: &&Line| {
            line.0 + 1 == row.0 && line.1.len() == row.1.len() && named(line) && !is_comment(&line.1) && has_units(line)
        };
        let plain =
            plain.map(|row| above.iter().find(|line| is_the_header_of(row, line) && !has_units(row)).unwrap_or(row));
        // NumPy writes the header as a comment.
        let commented = || above.iter().rev().filter(named).find(|line| is_comment(&line.1));

        let corner = clean(&first_row[0]);
        let below_is_numeric =
            head[first + 1..].iter().find(|line| is_data(&line.1)).is_some_and(|line| is_number(clean(&line.1[0])));
        let has_full_header = plain.is_some_and(|line| filled(&line.1) >= filled(first_row));
        if !is_number(corner)
            && below_is_numeric
            && !has_full_header
            && count_numbers(first_row) + 1 >= filled(first_row)
        {
            return Some(Self { names: fields(first_row), last_line: first_line, is_matrix: true });
        }
        // With no other header, a row such as `x,y,z,V` is one, although `V` is a unit.
        let with_a_unit = || {
            above
                .iter()
                .rev()
                .find(|line| could_be_header(&line.1) && is_units(&line.1) && !line.1.iter().all(Header::is_unit))
        };
        let Some((line, header)) = plain.or_else(commented).or_else(with_a_unit) else {
            let names = (1..=first_row.len()).map(|number| number.to_string()).collect();
            return Some(Self { names, last_line: first_line - 1, is_matrix: false });
        };
        let mut names = fields(header);
        if is_comment(header) {
            names[0] = names[0].trim_start_matches(['#', '%', '/', ' ']).to_owned();
            if names[0].is_empty() && names.len() > first_row.len() {
                names.remove(0);
            }
        }
        let units = above.iter().find(|below| below.0 > *line && is_units(&below.1));
        for (name, unit) in names.iter_mut().zip(units.iter().flat_map(|units| units.1.iter()).map(clean)) {
            if Header::is_unit(unit)
                && unit != "-"
                && Header::parse(name).unit != Header::parse(&format!("_ ({unit})")).unit
            {
                *name = format!("{name} ({})", unit.trim_matches(['(', ')', '[', ']']));
            }
        }
        Some(Self { names, last_line: units.map_or(*line, |units| units.0), is_matrix: false })
    }
}
