//! Lines of text as records of cells.

use super::number::is_number;
use csv::StringRecord;
use std::iter::Enumerate;
use std::str::SplitInclusive;

/// One record, and the line it starts on.
pub(super) type Line = (usize, StringRecord);

pub(super) fn clean(field: &str) -> &str {
    let field = field.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}' || c == '\u{200b}');
    // A space before the opening quote hides it from the CSV reader.
    field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(field)
}

pub(super) fn filled(record: &StringRecord) -> usize {
    record.iter().filter(|field| !clean(field).is_empty()).count()
}

pub(super) fn count_numbers(record: &StringRecord) -> usize {
    record.iter().filter(|field| is_number(clean(field))).count()
}

pub(super) fn is_comment(record: &StringRecord) -> bool {
    let first = record.get(0).map_or("", str::trim_start);
    // A spreadsheet's #N/A or #REF! is a bad value, and must not hide its row.
    let is_error_value = first == "#N/A" || (first.ends_with(['!', '?']) && !first.contains(' '));
    (first.starts_with(['#', '%']) && !is_error_value) || first.starts_with("//")
}

/// Splits a text into records. A quoted cell may span lines, but a stray quote spoils only its own.
pub(super) struct Records<'a> {
    lines: Enumerate<SplitInclusive<'a, char>>,
    delimiter: u8,
}

pub(super) fn records(text: &str, delimiter: u8) -> Records<'_> {
    Records { lines: text.split_inclusive('\n').enumerate(), delimiter }
}

impl Records<'_> {
    /// Puts the next one into `record`, whose room is used again, and gives the line that it starts on.
    pub fn read(&mut self, record: &mut StringRecord) -> Option<usize> {
        let (index, line) = self.lines.find(|line| !line.1.trim().is_empty())?;
        record.clear();
        if line.contains('"') {
            *record = self.quoted(line)?;
        } else if self.delimiter == b' ' {
            *record = words(line.split_whitespace());
        } else {
            line.trim_end_matches('\n').split([char::from(self.delimiter)]).for_each(|field| record.push_field(field));
        }
        Some(index + 1)
    }

    /// The record that starts on a `line` with a quote.
    fn quoted(&mut self, line: &str) -> Option<StringRecord> {
        let is_open = |text: &str| text.matches('"').count() % 2 == 1;
        let mut joined = line.to_owned();
        let opens_a_cell = line
            .rsplit_once('"')
            .is_some_and(|(before, _)| before.is_empty() || before.ends_with(char::from(self.delimiter)));
        if is_open(line)
            && opens_a_cell
            && let Some(more) = self.lines.clone().take(20).position(|line| is_open(line.1))
        {
            joined.extend(self.lines.by_ref().take(more + 1).map(|line| line.1));
        }
        let mut builder = csv::ReaderBuilder::new();
        builder.has_headers(false).delimiter(self.delimiter).buffer_capacity(256);
        let record = builder.from_reader(joined.as_bytes()).records().next()?.unwrap_or_default();
        Some(if self.delimiter == b' ' { words(record.iter().filter(|word| !word.is_empty())) } else { record })
    }
}

impl Iterator for Records<'_> {
    type Item = Line;

    fn next(&mut self) -> Option<Line> {
        let mut record = StringRecord::new();
        Some((self.read(&mut record)?, record))
    }
}

/// Keeps a bracketed unit with the word before it, as in `t (ns)`.
fn words<'a>(words: impl Iterator<Item = &'a str>) -> StringRecord {
    let mut fields: Vec<String> = Vec::new();
    for word in words {
        match fields.last_mut() {
            Some(last) if word.starts_with(['(', '[']) && !last.starts_with(['(', '[']) => *last += &format!(" {word}"),
            _ => fields.push(word.to_owned()),
        }
    }
    fields.into()
}
