//! What the name of an array, a column or a file says: which electrode, and which of its quantities.

use super::units::Unit;

const SEPARATORS: [char; 5] = ['_', ' ', '.', '/', '-'];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Part {
    Potential,
    Field,
    /// Along x, y or z, from 0.
    Component(usize),
    /// The field's magnitude.
    Norm,
    Square,
    Pseudopotential,
}

#[derive(Debug, PartialEq)]
pub(super) struct Meaning {
    /// Empty if the name is only that of a quantity.
    pub electrode: String,
    pub part: Part,
    /// Whether the name says that, rather than saying nothing.
    pub is_stated: bool,
    pub unit: Option<Unit>,
}

fn part_called(word: &str) -> Option<Part> {
    Some(match word.to_lowercase().as_str() {
        "v" | "phi" | "pot" | "potential" | "potentials" | "voltage" | "volts" | "scalars" => Part::Potential,
        "e" | "field" | "fields" | "efield" | "gradient" | "grad" => Part::Field,
        "ex" => Part::Component(0),
        "ey" => Part::Component(1),
        "ez" => Part::Component(2),
        "norme" | "mag" | "complexmag" => Part::Norm,
        "square" | "squared" => Part::Square,
        "pseudo" | "pseudopot" | "pseudopotential" | "pondpot" | "ponderomotive" => Part::Pseudopotential,
        _ => return None,
    })
}

impl Meaning {
    /// Of an array with this many `components`, such as `DC3`, `RF_field`, `es.Ex (V/m)` or `V (V) @ 2: Terminal=2`.
    ///
    /// An error is the cause for which its unit is refused.
    pub fn of(name: &str, components: usize) -> Result<Self, String> {
        /// COMSOL puts its physics before a variable, and HDF5 files often keep theirs in such groups.
        const QUALIFIERS: [&str; 7] = ["comp1", "es", "esbe", "ec", "electric", "data", "electrodes"];
        let (name, solution) = name.split_once(" @ ").unwrap_or((name, ""));
        let (name, unit) = Unit::split_off(name)?;
        let words: Vec<&str> = name.trim().split_inclusive(SEPARATORS).collect();
        let bare = |word: &str| word.trim_end_matches(SEPARATORS).to_owned();
        let parts: Vec<Option<Part>> = words.iter().map(|word| part_called(&bare(word))).collect();

        // The electrode is the first run of other words. What follows a quantity may be its drive, as in `1V1MHz1amu`.
        let is_other = |index: &usize| {
            parts[*index].is_none() && !QUALIFIERS.contains(&bare(words[*index]).to_lowercase().as_str())
        };
        let own: String = (0..words.len())
            .skip_while(|index| !is_other(index))
            .take_while(is_other)
            .map(|index| words[index])
            .collect();
        let electrode = if solution.is_empty() { bare(&own) } else { solution.trim().to_owned() };
        let named = |wanted: fn(&Part) -> bool| parts.iter().flatten().copied().find(wanted);
        let part = match named(|part| !matches!(part, Part::Potential | Part::Field)) {
            _ if components == 3 => Part::Field,
            Some(part) => part,
            None if unit.is_some_and(|unit| unit.per_length.is_some()) => Part::Norm,
            None => Part::Potential,
        };
        let part = if part == Part::Norm && unit.is_some_and(|unit| unit.is_squared) { Part::Square } else { part };
        if let Some(unit) = unit {
            let is_of_a_field = !matches!(part, Part::Potential | Part::Pseudopotential);
            if is_of_a_field != unit.per_length.is_some() || (unit.is_squared && part != Part::Square) {
                return Err("its unit is not that of the quantity that it names".into());
            }
        }
        Ok(Self { electrode, part, is_stated: components == 3 || parts.iter().any(Option::is_some), unit })
    }
}

/// A key by which runs of digits sort as numbers.
pub(super) fn natural_order(name: &str) -> Vec<(usize, String)> {
    let characters: Vec<char> = name.to_lowercase().chars().collect();
    let runs = characters.chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    runs.map(|run| (if run[0].is_ascii_digit() { run.len() } else { 0 }, run.iter().collect())).collect()
}

/// Each of several names without the words that all of them begin or end with.
pub(super) fn without_shared_words(names: &[String]) -> Vec<String> {
    let words: Vec<Vec<&str>> = names.iter().map(|name| name.split_inclusive(SEPARATORS).collect()).collect();
    let spare = words.iter().map(Vec::len).min().filter(|_| names.len() > 1).unwrap_or(1).saturating_sub(1);
    let first = (0..spare).take_while(|&index| words.iter().all(|own| own[index] == words[0][index])).count();
    let from_the_end = |own: &[&str], back: usize| own[own.len() - 1 - back].to_owned();
    let is_shared = |&back: &usize| words.iter().all(|own| from_the_end(own, back) == from_the_end(&words[0], back));
    let last = (0..spare - first).take_while(is_shared).count();
    words.iter().map(|own| own[first..own.len() - last].concat().trim_end_matches(SEPARATORS).to_owned()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_give_their_electrode_and_quantity() {
        for (name, electrode, part, field_unit) in [
            ("DCCa7", "DCCa7", Part::Potential, None),
            ("top_3", "top_3", Part::Potential, None),
            ("potentials/DC-1", "DC-1", Part::Potential, None),
            ("RF_pondpot_1V1MHz1amu", "RF", Part::Pseudopotential, None),
            ("pseudo_potential", "", Part::Pseudopotential, None),
            ("field_square", "", Part::Square, None),
            ("esbe.V (V)", "", Part::Potential, None),
            ("esbe.normE (V/m)", "", Part::Norm, Some(1e6)),
            ("RF_Ey [V/mm]", "RF", Part::Component(1), Some(1e3)),
            ("RF_Ez_kV_per_cm", "RF", Part::Component(2), Some(1e4)),
            ("RF (V^2/m^2)", "RF", Part::Square, Some(1e6)),
            ("DC4_mV", "DC4", Part::Potential, None),
            ("V (V) @ 2: Terminal=2", "2: Terminal=2", Part::Potential, None),
        ] {
            let found = Meaning::of(name, 1).unwrap();
            let per_length = found.unit.and_then(|unit| unit.per_length);
            assert_eq!((&found.electrode[..], found.part, per_length), (electrode, part, field_unit), "{name}");
        }
        for name in ["Ex (V)", "DC1 (furlong)", "pseudo (V/m)"] {
            assert!(Meaning::of(name, 1).is_err(), "{name}");
        }
        let short = without_shared_words(&["run_2_DC1_V", "run_2_DC_10_V", "run_2_RF_V"].map(String::from));
        assert_eq!(short, ["DC1", "DC_10", "RF"]);
        assert!(natural_order("DC2") < natural_order("DC10"));
    }
}
