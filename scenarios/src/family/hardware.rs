//! The ion, the light, the electronics and the move of a drawn lab.

use super::trap::Trap;
use super::{Dice, written};
use iontwin_hardware_models::Ion;
use std::f64::consts::{PI, SQRT_2, TAU};
use toml::{Table, toml};

/// An ion, and the light that drives its qubit.
#[derive(Clone, Copy)]
struct Qubit {
    species: &'static str,
    wavelength_nm: f64,
    /// A Raman pair drives a hyperfine qubit, whose prepared state is the dark one.
    is_raman: bool,
}

const QUBITS: [Qubit; 9] = [
    Qubit { species: "40Ca+", wavelength_nm: 729.0, is_raman: false },
    Qubit { species: "43Ca+", wavelength_nm: 729.0, is_raman: false },
    Qubit { species: "88Sr+", wavelength_nm: 674.0, is_raman: false },
    Qubit { species: "138Ba+", wavelength_nm: 1762.0, is_raman: false },
    Qubit { species: "171Yb+", wavelength_nm: 435.5, is_raman: false },
    Qubit { species: "9Be+", wavelength_nm: 313.0, is_raman: true },
    Qubit { species: "25Mg+", wavelength_nm: 280.0, is_raman: true },
    Qubit { species: "137Ba+", wavelength_nm: 532.0, is_raman: true },
    Qubit { species: "171Yb+", wavelength_nm: 355.0, is_raman: true },
];

/// In µm. No lab moves its well further in one sample.
const LONGEST_STEP: f64 = 2.0;
/// Nor does it store more samples than this for one move.
const MOST_SAMPLES: f64 = 12_000.0;
/// A filter is there to smooth the steps, so its corner is below this share of the sample rate.
const HIGHEST_CORNER: f64 = 0.3;
/// A filter holds the well back by at most this share of an electrode.
const LONGEST_LAG: f64 = 0.15;
/// In MHz: the Ω/2π that lasers give.
const RABI_RANGE: std::ops::Range<f64> = 0.01..1.0;
/// The move is at its speed for this many of the beam's radii either side of the centre.
const RADII_AT_SPEED: f64 = 2.2;
/// No goal is finer than this phase over the beam's half-width, which would hardly show in a gate.
const FINEST_PHASE: f64 = 0.15;

pub(super) struct Hardware {
    qubit: Qubit,
    trap: Trap,
    waist_um: f64,
    /// From the trap's axis. The second beam of a pair is the first one's mirror image.
    angle_deg: f64,
    /// Of the whole crossing, in radians.
    area: f64,
    speed_m_s: f64,
    sample_period_us: f64,
    filter_shape: &'static str,
    corner_mhz: f64,
}

impl Hardware {
    /// The ion and the DAC are drawn once, so that they cover their ranges evenly. The rest is drawn until it suits them.
    pub fn draw(dice: &mut Dice) -> Self {
        let (qubit, sample_period_us) = (dice.one_of(&QUBITS), dice.any_size(0.02, 10.0));
        let (filter_shape, is_a_surface) =
            (dice.one_of(&["rc", "rc", "butterworth", "bessel"]), dice.one_of(&[false, false, true]));
        let mass = Ion::named(qubit.species).map_or(f64::NAN, |ion| ion.mass);
        let drawn = || Self {
            qubit,
            trap: Trap::draw(dice, is_a_surface, mass),
            waist_um: dice.any_size(5.0, 80.0),
            angle_deg: dice.between(10.0, 80.0),
            area: dice.any_size(2.0, 100.0),
            speed_m_s: dice.any_size(0.1, 20.0),
            sample_period_us,
            filter_shape,
            corner_mhz: dice.any_size(0.01, 1.3),
        };
        std::iter::repeat_with(drawn).find(Self::goes_together).expect("the draws never end")
    }

    fn goes_together(&self) -> bool {
        let delay = if self.filter_shape == "rc" { 1.0 } else { 2.0 } / (TAU * self.corner_mhz);
        let duration = 2.0 * self.reach_um() / self.speed_m_s + self.ramp_us();
        self.speed_m_s * self.sample_period_us <= LONGEST_STEP
            && duration <= MOST_SAMPLES * self.sample_period_us
            && self.corner_mhz * self.sample_period_us <= HIGHEST_CORNER
            && self.speed_m_s * delay <= LONGEST_LAG * self.trap.pitch_um
            && RABI_RANGE.contains(&self.rabi_mhz())
            && self.trap.has_room_for(self.reach_um())
    }

    /// The distance along the axis in which Ω falls by e.
    pub fn radius_um(&self) -> f64 {
        self.waist_um / self.angle_deg.to_radians().sin() / if self.qubit.is_raman { SQRT_2 } else { 1.0 }
    }

    /// The time that the ion takes for that.
    fn half_width_us(&self) -> f64 {
        self.radius_um() / self.speed_m_s
    }

    pub fn rabi_mhz(&self) -> f64 {
        written(self.area / (PI.sqrt() * self.half_width_us()) / TAU)
    }

    /// The usual 10 µs, or longer if that is under five oscillations or four samples.
    fn ramp_us(&self) -> f64 {
        written(10f64.max(5.0 / self.trap.frequency_mhz).max(4.0 * self.sample_period_us))
    }

    /// How far the move goes either side of the beam: at least one electrode, and with room for its ramps.
    fn reach_um(&self) -> f64 {
        let at_speed = (RADII_AT_SPEED * self.radius_um()).max(self.trap.pitch_um);
        (at_speed + self.speed_m_s * self.ramp_us() / 2.0).ceil()
    }

    /// All keys but the truth's.
    pub fn keys(&self, dice: &mut Dice) -> Table {
        let Qubit { species, wavelength_nm, is_raman } = self.qubit;
        let angle = dice.one_of(&[self.angle_deg, 180.0 - self.angle_deg]);
        let mut beam = toml! {
            wavelength_nm = wavelength_nm
            waist_um = (self.waist_um)
            focus_distance_mm = 0.0
            angle_deg = angle
            peak_rabi_mhz = (self.rabi_mhz())
        };
        beam.extend(is_raman.then(|| ("second".into(), toml! { angle_deg = (180.0 - angle) }.into())));
        let beams = if is_raman { 2.0 } else { 1.0 };
        let wavenumber = beams * TAU / (wavelength_nm / 1e3) * self.angle_deg.to_radians().cos();
        let goal =
            (dice.any_size(0.002, 0.005) * self.speed_m_s).max(FINEST_PHASE / (wavenumber * self.half_width_us()));
        // A lab whose grid could not resolve the crossing would not try.
        let time_step = dice.at_times(|dice| dice.any_size(0.05, 1.0)).min(written(self.half_width_us() / 5.0));
        let reach = dice.one_of(&[self.reach_um(), -self.reach_um()]);
        toml! {
            [nominal]
            ion = { species = species }
            trap = (self.trap.keys(self.reach_um()))
            beam = beam
            timing = { shot_ms = (dice.any_size(2.0, 10.0)) }
            faults = { time_step_us = time_step, prepared_is_dark = is_raman }

            [nominal.awg]
            sample_period_us = (self.sample_period_us)
            range_v = 10.0
            max_slew_v_per_us = 20.0

            [nominal.filter]
            shape = (self.filter_shape)
            corner_mhz = (self.corner_mhz)
            vacuum_corner_mhz = 0.0

            [[design.wells]]
            from_um = (-reach)
            to_um = reach
            speed_m_s = (self.speed_m_s)
            ramp_us = (self.ramp_us())
            frequency_mhz = (self.trap.frequency_mhz)

            [ilc]
            goal_m_s = (written(goal))
        }
    }
}
