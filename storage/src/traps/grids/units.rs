//! The unit of a potential, a field or its square, as a name states it.

use crate::table::Header;
use crate::traps::length_in_um;
use iontwin_lab::quoted;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Unit {
    /// 1000 for kV/m.
    pub volts: f64,
    /// The µm in the length that a field is per.
    pub per_length: Option<f64>,
    /// Whether both of these are squared.
    pub is_squared: bool,
}

/// Of a voltage, or of the energy that it gives one elementary charge.
fn in_volts(unit: &str) -> Option<f64> {
    match unit.strip_suffix("eV") {
        // Megavolts, or millivolts in capitals?
        _ if unit.starts_with('M') => None,
        Some(prefix) => in_volts(&format!("{prefix}V")),
        // A potential for one volt is a pure number.
        None if unit == "1" => Some(1.0),
        None => Header::voltage(&unit.to_lowercase().replace(['µ', 'μ'], "u")).filter(|_| !unit.is_empty()),
    }
}

impl Unit {
    /// From `mV`, `eV`, `V/V`, `kV/m`, `V_per_mm` or `V^2/m^2`.
    fn parse(text: &str) -> Option<Self> {
        let text = text.replace("_per_", "/").replace('²', "^2").replace(' ', "");
        let text = text.strip_suffix("/V").unwrap_or(&text);
        let Some((volts, length)) = text.split_once('/') else {
            return Some(Self { volts: in_volts(text)?, per_length: None, is_squared: false });
        };
        let roots = volts.strip_suffix("^2").zip(length.strip_suffix("^2"));
        let (volts, length) = roots.unwrap_or((volts, length));
        Some(Self { volts: in_volts(volts)?, per_length: Some(length_in_um(length)?), is_squared: roots.is_some() })
    }

    /// A name without its unit, and that unit. It stands at the end, in brackets or after an underscore.
    pub fn split_off(name: &str) -> Result<(&str, Option<Self>), String> {
        let in_brackets = name.trim().strip_suffix([')', ']']).and_then(|rest| rest.rsplit_once(['(', '[']));
        // `DC(3)` is a name.
        if let Some((name, unit)) = in_brackets.filter(|(_, unit)| !unit.chars().all(char::is_numeric)) {
            let unknown = || format!("{} is not known as a unit of potential or of field", quoted(unit));
            return Ok((name, Some(Self::parse(unit).ok_or_else(unknown)?)));
        }
        // A lone `V` at the end says that this is a potential, and is left to say so.
        let as_suffix = |(at, _): (usize, &str)| {
            let suffix = Some(&name[at + 1..]).filter(|suffix| suffix.contains('V') && *suffix != "V")?;
            Some((&name[..at], Some(Self::parse(suffix)?)))
        };
        Ok(name.match_indices(['_', ' ']).find_map(as_suffix).unwrap_or((name, None)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn prefixes_are_honoured_or_refused() {
        for (text, volts, per_length) in [
            ("mV", 1e-3, None),
            ("µV", 1e-6, None),
            ("meV", 1e-3, None),
            ("V/V", 1.0, None),
            ("kV/m", 1e3, Some(1e6)),
            ("mV_per_um", 1e-3, Some(1.0)),
            ("1/mm", 1.0, Some(1e3)),
            ("kV²/cm²", 1e3, Some(1e4)),
        ] {
            let unit = Unit::parse(text).unwrap();
            assert_eq!((unit.volts, unit.per_length), (volts, per_length), "{text}");
        }
        for text in ["MV/m", "J", "V/m^2", "statV/cm", "V/"] {
            assert_eq!(Unit::parse(text), None, "{text}");
        }
    }
}
