//! Bytes to text, in whatever encoding a program saved them.

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::borrow::Cow;

/// Decodes UTF-8, UTF-16, UTF-32 or a legacy code page, and gives every line the ending `\n`.
///
/// Code pages agree on digits, units and µ, which is all that a table's meaning rests on.
pub fn decode_text(bytes: &[u8]) -> String {
    let utf32 = |read: fn([u8; 4]) -> u32| -> String {
        let words = bytes[4..].as_chunks::<4>().0.iter();
        words.map(|word| char::from_u32(read(*word)).unwrap_or('\u{fffd}')).collect()
    };
    let head = &bytes[..bytes.len().min(400)];
    let mostly_zero = |parity: usize| head.iter().skip(parity).step_by(2).filter(|&&b| b == 0).count() * 4 > head.len();
    let text: Cow<str> = if bytes.starts_with(&[0xff, 0xfe, 0, 0]) {
        utf32(u32::from_le_bytes).into()
    } else if bytes.starts_with(&[0, 0, 0xfe, 0xff]) {
        utf32(u32::from_be_bytes).into()
    } else if let Some((encoding, _)) = Encoding::for_bom(bytes) {
        encoding.decode(bytes).0
    } else if mostly_zero(0) != mostly_zero(1) {
        (if mostly_zero(1) { UTF_16LE } else { UTF_16BE }).decode(bytes).0
    } else {
        std::str::from_utf8(bytes).map_or_else(|_| WINDOWS_1252.decode(bytes).0, Cow::from)
    };
    // Old DOS programs end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    if text.contains('\r') {
        text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
    } else {
        text.into()
    }
}
