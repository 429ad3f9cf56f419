//! A column's name and unit, from `time_s`, `t (ns)`, `Detuning [kHz]` or `z/mm`.

use std::f64::consts::TAU;

#[derive(Debug, PartialEq)]
pub(crate) struct Header {
    /// Lower case, with letters and digits only.
    pub name: String,
    /// Lower case, with `u` for micro. Empty if there is none.
    pub unit: String,
}

/// The factor of a `unit` that is one of the `bases` after one of the `allowed` prefixes, as a letter or spelled out.
fn prefixed(unit: &str, bases: &[&str], allowed: &[&str]) -> Option<f64> {
    const PREFIXES: [(&str, &str, f64); 6] = [
        ("", "", 1.0),
        ("k", "kilo", 1e3),
        ("c", "centi", 1e-2),
        ("m", "milli", 1e-3),
        ("u", "micro", 1e-6),
        ("n", "nano", 1e-9),
    ];
    let prefix = bases.iter().find_map(|base| unit.strip_suffix(base))?;
    let is_it = |(letter, word, _): &&(&str, &str, f64)| allowed.contains(letter) && [*letter, *word].contains(&prefix);
    PREFIXES.iter().find(is_it).map(|(.., factor)| *factor)
}

impl Header {
    pub fn parse(text: &str) -> Self {
        // COMSOL says after an `@` which solution a column is of.
        let text = text.split_once(" @ ").map_or(text, |(name, _)| name).trim();
        let in_brackets = text.strip_suffix([')', ']']).and_then(|rest| rest.rsplit_once(['(', '[']));
        // `p(0)` is a name, and `p0 (%)` a name and a unit.
        let in_brackets = in_brackets.filter(|(_, unit)| !unit.contains(|c: char| c.is_ascii_digit()));
        let as_suffix = || {
            let mut splits = text.match_indices(['_', ' ', '/', '-', '.', ',']).map(|(at, _)| text.split_at(at));
            splits.find(|(_, rest)| Self::is_unit(&rest[1..])).map(|(name, rest)| (name, &rest[1..]))
        };
        let (name, unit) = in_brackets.or_else(as_suffix).unwrap_or((text, ""));
        let name = name.strip_suffix(" in").unwrap_or(name).to_lowercase();
        Self { name: name.chars().filter(|c| c.is_alphanumeric()).collect(), unit: Self::unit(unit) }
    }

    fn unit(text: &str) -> String {
        match text.trim().trim_matches(['(', ')', '[', ']']) {
            // Letter case is free, so `mhz` is MHz. This one spelling is not.
            "mHz" => "millihertz".to_owned(),
            // Upper-casing µ gives Greek Μ, which lower-cases to μ.
            text => text.to_lowercase().replace(['µ', 'μ'], "u").replace("_per_", "/").replace(' ', ""),
        }
    }

    pub fn is_unit(text: &str) -> bool {
        let unit = Self::unit(text);
        let kinds = [Self::time, Self::frequency, Self::length, Self::voltage, Self::fraction];
        !unit.is_empty() && (unit == "millihertz" || kinds.iter().any(|kind| kind(&unit).is_some()))
    }

    /// The factor to µs.
    pub fn time(unit: &str) -> Option<f64> {
        Some(match unit {
            "s" | "sec" | "seconds" => 1e6,
            "ms" | "msec" | "milliseconds" => 1e3,
            "us" | "usec" | "microseconds" => 1.0,
            "ns" | "nsec" | "nanoseconds" => 1e-3,
            "ps" => 1e-6,
            _ => return None,
        })
    }

    /// The factor to rad/µs.
    pub fn frequency(unit: &str) -> Option<f64> {
        Some(match unit {
            "hz" => TAU * 1e-6,
            "khz" => TAU * 1e-3,
            "mhz" => TAU,
            "ghz" => TAU * 1e3,
            _ => 1.0 / Self::time(unit.strip_prefix("rad/")?)?,
        })
    }

    /// The factor to µm.
    pub fn length(unit: &str) -> Option<f64> {
        let unit = if unit.starts_with("micron") { "um" } else { unit };
        let metres = prefixed(unit, &["meters", "metres", "meter", "metre", "m"], &["", "c", "m", "u", "n"])?;
        // Rounded, so that a micrometre is exactly 1.
        Some((metres * 1e9).round() / 1e3)
    }

    /// The factor to volts, which is what the waveform format holds unless a header says otherwise.
    pub fn voltage(unit: &str) -> Option<f64> {
        if unit.is_empty() { Some(1.0) } else { prefixed(unit, &["volts", "volt", "vdc", "v"], &["", "m", "u", "k"]) }
    }

    /// The factor to a fraction of one.
    pub fn fraction(unit: &str) -> Option<f64> {
        [("", 1.0), ("-", 1.0), ("%", 0.01), ("percent", 0.01)].iter().find(|u| u.0 == unit).map(|u| u.1)
    }

    /// For a column whose unit does not matter.
    pub fn any(_: &str) -> Option<f64> {
        Some(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn splits_names_from_units() {
        for (text, name, unit) in [
            ("time_us", "time", "us"),
            (" T (ns) ", "t", "ns"),
            ("Detuning [kHz]", "detuning", "khz"),
            ("detuning [mHz]", "detuning", "millihertz"),
            ("Time in µs", "time", "us"),
            ("detuning_rad_per_us", "detuning", "rad/us"),
            ("z/mm", "z", "mm"),
            ("P(0)", "p0", ""),
            ("signal_err", "signalerr", ""),
        ] {
            assert_eq!(Header::parse(text), Header { name: name.into(), unit: unit.into() }, "{text}");
        }
    }
}
