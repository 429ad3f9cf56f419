//! Ion species.

const ELEMENTARY_CHARGE_C: f64 = 1.602_176_634e-19;
const ATOMIC_MASS_KG: f64 = 1.660_539_066_6e-27;
const ELECTRON_MASS_U: f64 = 5.485_799e-4;
const HBAR_J_S: f64 = 1.054_571_817e-34;
/// e/4πε₀, in V·µm.
const COULOMB: f64 = 1.439_964_547_842_567e-3;

/// Masses of the neutral atoms, in u.
const ATOMS: [(&str, f64); 14] = [
    ("9Be+", 9.012_183),
    ("24Mg+", 23.985_042),
    ("25Mg+", 24.985_837),
    ("40Ca+", 39.962_591),
    ("43Ca+", 42.958_766),
    ("87Sr+", 86.908_877),
    ("88Sr+", 87.905_612),
    ("111Cd+", 110.904_18),
    ("133Ba+", 132.906_007),
    ("137Ba+", 136.905_827),
    ("138Ba+", 137.905_247),
    ("171Yb+", 170.936_33),
    ("174Yb+", 173.938_87),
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
    pub const CALCIUM_40: Self = Self { mass: ATOMS[3].1 - ELECTRON_MASS_U, charge: 1.0 };

    /// The names that [`Ion::named`] knows.
    pub fn names() -> impl Iterator<Item = &'static str> {
        ATOMS.iter().map(|atom| atom.0)
    }

    /// Looks up a species written as `40Ca+`, `Ca40` or `ca-40`.
    pub fn named(name: &str) -> Option<Self> {
        let parts = |name: &str| -> (String, String) {
            let letters = name.chars().filter(char::is_ascii_alphabetic).map(|c| c.to_ascii_lowercase());
            (letters.collect(), name.chars().filter(char::is_ascii_digit).collect())
        };
        let atom = ATOMS.iter().find(|atom| parts(atom.0) == parts(name))?;
        (name.matches('+').count() <= 1).then_some(Self { mass: atom.1 - ELECTRON_MASS_U, charge: 1.0 })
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

    /// Its name, if it is one that [`Ion::named`] knows, and otherwise its mass.
    pub fn name(&self) -> String {
        Self::names()
            .find(|name| Self::named(name) == Some(*self))
            .map_or_else(|| format!("{} u", self.mass), String::from)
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
        assert_eq!(Ion::named("41Ca+"), None);
        assert_eq!(Ion::named("40Ca++"), None);
    }

    #[test]
    fn twice_the_ground_state_width_is_one_quantum() {
        // The ground state of ⁴⁰Ca⁺ at 1 MHz is 11.25 nm wide.
        assert!((Ion::CALCIUM_40.quanta(TAU, 2.0 * 0.01125, 0.0) - 1.0).abs() < 2e-3);
    }
}
