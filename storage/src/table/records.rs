//! Lines of text as records of cells.

use super::number::is_number;
use csv::StringRecord;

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

/// Splits `text` into records. A quoted cell may span lines, but a stray quote spoils only its own.
pub(super) fn records(text: &str, delimiter: u8) -> impl Iterator<Item = Line> {
    let mut lines = text.split_inclusive('\n').enumerate();
    let mut builder = csv::ReaderBuilder::new();
    builder.has_headers(false).delimiter(delimiter).buffer_capacity(256);
    std::iter::from_fn(move || {
        let (index, line) = lines.find(|line| !line.1.trim().is_empty())?;
        if !line.contains('"') {
            let line = line.trim_end_matches('\n');
            let mut record = StringRecord::with_capacity(line.len(), 16);
            match delimiter {
                b' ' => record = words(line.split_whitespace()),
                _ => record.extend(line.split(char::from(delimiter))),
            }
            return Some((index + 1, record));
        }
        let is_open = |text: &str| text.matches('"').count() % 2 == 1;
        let mut joined = line.to_owned();
        let opens_a_cell = line
            .rsplit_once('"')
            .is_some_and(|(before, _)| before.is_empty() || before.ends_with(char::from(delimiter)));
        if is_open(line)
            && opens_a_cell
            && let Some(more) = lines.clone().take(20).position(|line| is_open(line.1))
        {
            joined.extend(lines.by_ref().take(more + 1).map(|line| line.1));
        }
        let record = builder.from_reader(joined.as_bytes()).records().next()?.unwrap_or_default();
        Some((index + 1, if delimiter == b' ' { words(record.iter().filter(|word| !word.is_empty())) } else { record }))
    })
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
