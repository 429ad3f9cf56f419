//! Numbers as people and spreadsheets write them.

use std::borrow::Cow;

/// The character between a number's whole and fractional parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

/// Reads `text` with `mark` as its decimal mark. Other marks must group thousands properly.
pub(super) fn parse(text: &str, mark: DecimalMark) -> Option<f64> {
    if (mark == DecimalMark::Point || !text.contains('.'))
        && let Ok(value) = text.parse()
    {
        return Some(value);
    }
    if let Some(percent) = text.strip_suffix('%').filter(|rest| !rest.contains('%')) {
        return parse(percent.trim_end(), mark).map(|value| value / 100.0);
    }
    // Spreadsheets guard a cell with an apostrophe or as ="…", and typeset the minus sign.
    let text = text.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"')).unwrap_or(text);
    let text = text.strip_prefix('\'').unwrap_or(text);
    let text = if text.is_ascii() { Cow::from(text) } else { text.replace(['−', '–'], "-").into() };
    let (decimal, other) = if mark == DecimalMark::Point { ('.', ',') } else { (',', '.') };
    let (whole, fraction) = text.split_once(decimal).unwrap_or((&text, ""));
    let groups: Vec<&str> = whole.split([other, ' ', '\'', '’', '\u{a0}', '\u{202f}']).collect();
    if let [first, rest @ ..] = &groups[..]
        && !rest.is_empty()
    {
        let lead = first.trim_start_matches(['-', '+']);
        let is_digits = |group: &str| group.bytes().all(|b| b.is_ascii_digit());
        let leads = (1..=3).contains(&lead.len()) && !lead.starts_with('0') && is_digits(lead);
        if !leads || !rest.iter().all(|group| group.len() == 3 && is_digits(group)) {
            return None;
        }
    }
    let point = if whole.len() < text.len() { "." } else { "" };
    format!("{}{point}{fraction}", groups.concat()).parse().ok()
}

/// The mark that `text` must have, if it reads as a number in just one way.
pub(super) fn evidence(text: &str) -> Option<DecimalMark> {
    if !text.contains([',', '.']) {
        return None;
    }
    match (parse(text, DecimalMark::Point), parse(text, DecimalMark::Comma)) {
        (Some(_), None) => Some(DecimalMark::Point),
        (None, Some(_)) => Some(DecimalMark::Comma),
        _ => None,
    }
}

pub(super) fn is_number(text: &str) -> bool {
    parse(text, DecimalMark::Point).or_else(|| parse(text, DecimalMark::Comma)).is_some()
}

#[cfg(test)]
mod tests {
    use super::DecimalMark::{Comma, Point};
    use super::*;

    #[test]
    fn reads_each_spelling_under_each_mark() {
        for (text, as_point, as_comma) in [
            ("1.5e-3", Some(1.5e-3), None),
            ("−1,5", None, Some(-1.5)),
            ("1,024", Some(1024.0), Some(1.024)),
            ("0,024", None, Some(0.024)),
            ("1.234,5", None, Some(1234.5)),
            ("12 000", Some(12e3), Some(12e3)),
            ("50 %", Some(0.5), Some(0.5)),
            ("1,23,4", None, None),
            (".", None, None),
        ] {
            assert_eq!((parse(text, Point), parse(text, Comma)), (as_point, as_comma), "{text}");
        }
    }
}
