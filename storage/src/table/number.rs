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
fn parse(text: &str, mark: DecimalMark) -> Option<f64> {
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
    let text =
        if text.is_ascii() { Cow::from(text) } else { text.chars().map(plain_character).collect::<String>().into() };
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

/// Typeset minus signs and the full-width forms of East Asian keyboards, as ASCII.
fn plain_character(character: char) -> char {
    match character {
        '−' | '–' => '-',
        '！'..='～' => char::from_u32(u32::from(character) - 0xfee0).unwrap_or(character),
        _ => character,
    }
}

/// What a cell says by itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reading {
    /// A number, and the decimal mark that it shows, if any.
    Certain(f64, Option<DecimalMark>),
    /// Such as `1,024`: the number if the mark is a point, and if it is a comma.
    Either(f64, f64),
}

pub(super) fn read(text: &str) -> Option<Reading> {
    // The usual number: its point is not followed by just three digits, so it groups no thousands.
    let point = text.bytes().rev().position(|byte| byte == b'.');
    if let (Ok(value), false) = (text.parse(), point == Some(3)) {
        return Some(Reading::Certain(value, point.map(|_| DecimalMark::Point)));
    }
    // Without a digit it is a word, such as `z+`, unless it is NaN or infinity under some guard.
    if !text
        .contains(|character: char| character.is_numeric() || matches!(character, 'n' | 'N') || !character.is_ascii())
    {
        return None;
    }
    match (parse(text, DecimalMark::Point), parse(text, DecimalMark::Comma)) {
        (Some(point), Some(comma)) if point == comma => Some(Reading::Certain(point, None)),
        (Some(point), Some(comma)) => Some(Reading::Either(point, comma)),
        (Some(point), None) => Some(Reading::Certain(point, Some(DecimalMark::Point))),
        (None, comma) => comma.map(|comma| Reading::Certain(comma, Some(DecimalMark::Comma))),
    }
}

pub(super) fn is_number(text: &str) -> bool {
    read(text).is_some()
}

/// The decimal marks that some cells have shown.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Evidence {
    point: bool,
    comma: bool,
}

impl Evidence {
    pub fn add(&mut self, mark: Option<DecimalMark>) {
        self.point |= mark == Some(DecimalMark::Point);
        self.comma |= mark == Some(DecimalMark::Comma);
    }

    /// `None` if there is no evidence, and `Some(None)` if it conflicts.
    pub fn mark(self) -> Option<Option<DecimalMark>> {
        let mark = if self.point { DecimalMark::Point } else { DecimalMark::Comma };
        (self.point || self.comma).then_some((self.point != self.comma).then_some(mark))
    }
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
