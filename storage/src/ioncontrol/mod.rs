//! The voltage files of Sandia's IonControl: solutions, shims, channel maps and shuttling graphs.

mod map;
mod shuttling;
mod solution;

pub use map::{ChannelMap, MapEntry};
pub use shuttling::{ShuttleEdge, ShuttlingGraph};
pub use solution::Solution;

/// The volts that make IonControl put out the code nearest to `volts`. `None` beyond its range.
///
/// It takes the code as int(V/10·32767), which cuts towards zero, and it raises an error from ±10 V on. So a value that
/// lies on a code may fall to the one below, unless it is nudged outwards.
pub fn volts_to_ask_for(volts: f64) -> Option<f64> {
    const FULL_SCALE_V: f64 = 10.0;
    const FULL_SCALE_CODE: f64 = 32767.0;
    /// In codes: far above the rounding of that arithmetic.
    const NUDGE: f64 = 1e-6;
    let code = (volts / FULL_SCALE_V * FULL_SCALE_CODE).round();
    let nudged = if code == 0.0 { 0.0 } else { code + NUDGE.copysign(code) };
    (code.abs() < FULL_SCALE_CODE).then_some(nudged / FULL_SCALE_CODE * FULL_SCALE_V)
}

/// The `key=value` lines at the top of a file, and the numbered lines after them. Blank lines and comments may lie between.
type Parts<'a> = (Vec<(String, String)>, Vec<(usize, &'a str)>);

fn split_header(text: &str) -> Parts<'_> {
    let (mut lines, mut headers) = ((1..).zip(text.trim_end().lines()).peekable(), Vec::new());
    while let Some((_, line)) =
        lines.next_if(|(_, line)| line.starts_with('#') || line.contains('=') || line.trim().is_empty())
    {
        if let [key, value, ..] = line.split('=').map(str::trim).collect::<Vec<_>>()[..]
            && !line.starts_with('#')
        {
            // Of a key that is given twice, the last counts.
            headers.retain(|(known, _)| known != key);
            headers.push((key.to_owned(), value.to_owned()));
        }
    }
    (headers, lines.collect())
}

/// A line's fields, up to the first empty one.
fn fields(line: &str) -> impl Iterator<Item = &str> {
    line.trim().split('\t').take_while(|field| !field.is_empty()).map(str::trim)
}

/// A name that IonControl would read back as it is written. Tabs, line ends, `=` and a leading `#` are its syntax.
fn plain_name(name: &str) -> String {
    let name = name.trim().replace(|c: char| c.is_control() || c == '=', "_");
    name.strip_prefix('#').map_or(name.clone(), |rest| format!("_{rest}"))
}
