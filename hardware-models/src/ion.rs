//! Ion species.

const ELEMENTARY_CHARGE_C: f64 = 1.602_176_634e-19;
const ATOMIC_MASS_KG: f64 = 1.660_539_066_6e-27;
const ELECTRON_MASS_U: f64 = 5.485_799e-4;
const HBAR_J_S: f64 = 1.054_571_817e-34;
/// e/4πε₀, in V·µm.
const COULOMB: f64 = 1.439_964_547_842_567e-3;

const CALCIUM_40_U: f64 = 39.962_591;
/// Masses of the neutral atoms, in u.
const ATOMS: [(&str, f64); 27] = [
    ("9Be+", 9.012_183),
    ("24Mg+", 23.985_042),
    ("25Mg+", 24.985_837),
    ("26Mg+", 25.982_593),
    ("27Al+", 26.981_538),
    ("40Ar+", 39.962_383),
    ("40Ca+", CALCIUM_40_U),
    ("42Ca+", 41.958_618),
    ("43Ca+", 42.958_766),
    ("44Ca+", 43.955_482),
    ("48Ca+", 47.952_523),
    ("86Sr+", 85.909_261),
    ("87Sr+", 86.908_877),
    ("88Sr+", 87.905_612),
    ("111Cd+", 110.904_18),
    ("115In+", 114.903_879),
    ("133Ba+", 132.906_007),
    ("135Ba+", 134.905_688),
    ("137Ba+", 136.905_827),
    ("138Ba+", 137.905_247),
    ("171Yb+", 170.936_33),
    ("172Yb+", 171.936_39),
    ("173Yb+", 172.938_22),
    ("174Yb+", 173.938_87),
    ("176Yb+", 175.942_57),
    ("176Lu+", 175.942_69),
    ("199Hg+", 198.968_28),
];

/// A positive ion.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ion {
    /// Mass in u.
    pub mass: f64,
    /// Charge in units of e.
    pub charge: f64,
}

impl Ion {
    /// ⁴⁰Ca⁺.
    pub const CALCIUM_40: Self = Self { mass: CALCIUM_40_U - ELECTRON_MASS_U, charge: 1.0 };

    /// The names that [`Ion::named`] knows.
    pub fn names() -> impl Iterator<Item = &'static str> {
        ATOMS.iter().map(|atom| atom.0)
    }

    /// Looks up a species written as `40Ca+`, `Ca40` or `ca-40`; or with a higher charge, as `40Ca2+` or `40Ca++`.
    pub fn named(name: &str) -> Option<Self> {
        let element = |name: &str| name.to_lowercase().replace(|c: char| !c.is_ascii_alphabetic(), "");
        let numbers = |name: &str| -> Vec<u8> {
            let runs = name.split(|c: char| !c.is_ascii_digit()).filter(|run| !run.is_empty());
            runs.map(|run| run.parse().unwrap_or(0)).collect()
        };
        let (nucleons, charge) = match (&numbers(name)[..], name.matches('+').count()) {
            _ if name.trim_end().ends_with('-') => return None,
            (&[nucleons], signs) => (nucleons, signs.max(1)),
            (&[nucleons, charge], 1) => (nucleons, charge.into()),
            _ => return None,
        };
        let atom = ATOMS.iter().find(|atom| element(atom.0) == element(name) && numbers(atom.0) == [nucleons])?;
        // No atom has more electrons to lose than about half its nucleons.
        let can_be = (1..=usize::from(nucleons) / 2).contains(&charge);
        can_be.then_some(Self { mass: atom.1 - charge as f64 * ELECTRON_MASS_U, charge: charge as f64 })
    }

    /// A species, or a singly charged ion of this many u.
    pub fn named_or_weighed(text: &str) -> Option<Self> {
        let mass = text.trim().trim_end_matches([' ', 'u']).parse().ok().filter(|mass| (1e-3..=1e9).contains(mass));
        Self::named(text).or(mass.map(|mass| Self { mass, charge: 1.0 }))
    }

    /// q/m in (µm/µs)² per volt.
    pub fn charge_to_mass(&self) -> f64 {
        self.charge * ELEMENTARY_CHARGE_C / (self.mass * ATOMIC_MASS_KG)
    }

    /// Its potential at a distance d is this over d.
    pub fn coulomb_strength(&self) -> f64 {
        self.charge * COULOMB
    }

    /// The curvature, in V/µm², of a well with this angular frequency.
    pub fn curvature(&self, frequency: f64) -> f64 {
        frequency * frequency / self.charge_to_mass()
    }

    /// The angular frequency in a well of this curvature.
    pub fn frequency(&self, curvature: f64) -> f64 {
        (curvature * self.charge_to_mass()).max(0.0).sqrt()
    }

    /// The energy, in quanta, of an ion with this offset and speed relative to a harmonic well.
    pub fn quanta(&self, frequency: f64, offset: f64, speed: f64) -> f64 {
        let energy = 0.5 * self.mass * ATOMIC_MASS_KG * (speed.powi(2) + (frequency * offset).powi(2));
        energy / (HBAR_J_S * frequency * 1e6)
    }

    /// The one-sided spectral density of the field, in V²/(m²·Hz), that heats it by one quantum a second at this angular frequency: 4mħω/q².
    pub fn field_noise_per_rate(&self, frequency: f64) -> f64 {
        4.0 * self.mass * ATOMIC_MASS_KG * HBAR_J_S * frequency * 1e6 / (self.charge * ELEMENTARY_CHARGE_C).powi(2)
    }

    /// Its name, if it is one that [`Ion::named`] knows, and otherwise its mass.
    pub fn name(&self) -> String {
        let signs = if self.charge == 1.0 { "+".to_owned() } else { format!("{}+", self.charge) };
        let known = Self::names().map(|name| name.replace('+', &signs)).find(|name| Self::named(name) == Some(*self));
        let of_charge = if self.charge == 1.0 { String::new() } else { format!(" of charge {signs}") };
        known.unwrap_or_else(|| format!("{} u{of_charge}", self.mass))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::f64::consts::TAU;

    #[test]
    fn names_are_read_in_any_common_spelling() {
        for name in ["40Ca+", "Ca40", "ca-40"] {
            assert_eq!(Ion::named(name), Some(Ion::CALCIUM_40));
        }
        for name in ["40Ca2+", "40Ca++", "40Ca+2", "Ca-40 2+"] {
            let ion = Ion::named(name).unwrap();
            assert_eq!((ion.charge, ion.name()), (2.0, "40Ca2+".into()));
        }
        for name in ["41Ca+", "40Ca-", "40Ca2", "40Ca0+", "40Ca21+", "Ca402+"] {
            assert_eq!(Ion::named(name), None, "{name}");
        }
    }

    #[test]
    fn each_mass_is_near_its_number_of_nucleons() {
        for (name, mass) in ATOMS {
            let nucleons: f64 = name.trim_end_matches(|c: char| !c.is_ascii_digit()).parse().unwrap();
            assert!((mass - nucleons).abs() < 0.1 && Ion::named(name).unwrap().name() == name, "{name}");
        }
    }

    #[test]
    fn twice_the_ground_state_width_is_one_quantum() {
        // The ground state of ⁴⁰Ca⁺ at 1 MHz is 11.25 nm wide.
        assert!((Ion::CALCIUM_40.quanta(TAU, 2.0 * 0.01125, 0.0) - 1.0).abs() < 2e-3);
    }
}
