//! The trap of a drawn lab: a row of segments that is known along its axis, or five wires on a surface.

use super::{Dice, written};
use toml::{Table, Value, toml};

/// The frequencies below are for this mass in u. The same voltages hold any other with 1/√m of them.
const CALCIUM: f64 = 40.0;
/// In MHz·µm: the axial frequency times the pitch, at which the electrodes need about half of ±10 V.
const SEGMENTS_FREQUENCY: f64 = 200.0;
const SURFACE_FREQUENCY: f64 = 80.0;
/// An ion 70 µm above five wires has radial modes of 4.5 MHz, at a Mathieu q of 0.21, with this drive.
const RF_VOLTS: f64 = 85.0;
const RF_MHZ: f64 = 60.0;
const HEIGHT: f64 = 70.0;
/// A surface trap's segments are this many times as wide as the ion is high.
const PITCH_PER_HEIGHT: f64 = 8.0 / 7.0;
/// The trap goes on for this many electrodes beyond each end of the move.
const SPARE_ELECTRODES: usize = 3;
/// The most electrodes along the axis, of either kind.
const MOST_SEGMENTS: usize = 21;
const MOST_ON_A_SURFACE: usize = 13;

pub(super) struct Trap {
    is_a_surface: bool,
    /// From one electrode to the next.
    pub pitch_um: f64,
    pub frequency_mhz: f64,
    /// The square root of calcium's mass over the ion's.
    lightness: f64,
    /// Of a row of segments.
    strength: f64,
    softness_um: f64,
}

impl Trap {
    pub fn draw(dice: &mut Dice, is_a_surface: bool, mass: f64) -> Self {
        let (pitch_um, usual) = match is_a_surface {
            true => (dice.any_size(50.0, 130.0).round(), SURFACE_FREQUENCY),
            false => (dice.any_size(110.0, 320.0).round(), SEGMENTS_FREQUENCY),
        };
        let lightness = (CALCIUM / mass).sqrt();
        Self {
            is_a_surface,
            pitch_um,
            frequency_mhz: written(dice.between(0.7, 1.1) * usual / pitch_um * lightness),
            lightness,
            strength: dice.between(0.3, 0.45),
            softness_um: (dice.between(0.8, 1.0) * pitch_um).round(),
        }
    }

    /// An odd number, so that one lies under the beam.
    fn electrodes(&self, reach: f64) -> usize {
        2 * ((reach / self.pitch_um).round() as usize + SPARE_ELECTRODES) + 1
    }

    /// Whether a move can `reach` that far either way.
    pub fn has_room_for(&self, reach: f64) -> bool {
        self.electrodes(reach) <= if self.is_a_surface { MOST_ON_A_SURFACE } else { MOST_SEGMENTS }
    }

    /// `[nominal.trap]`.
    pub fn keys(&self, reach: f64) -> Table {
        /// In µm.
        const GAP: f64 = 10.0;
        if !self.is_a_surface {
            return toml! {
                widths_um = (vec![self.pitch_um - GAP; self.electrodes(reach)])
                gap_um = GAP
                strength = (self.strength)
                softness_um = (self.softness_um)
            };
        }
        // q goes as V/(m·h²·Ω²), so the same amplitude keeps it if Ω goes as 1/(h·√m).
        let height = (self.pitch_um / PITCH_PER_HEIGHT).round();
        toml! {
            axis = "x"
            rf_amplitude_v = RF_VOLTS
            rf_frequency_mhz = (written(RF_MHZ * HEIGHT / height * self.lightness))
            layout = (self.five_wires(height, self.electrodes(reach)))
        }
    }

    /// Rails from h/2 to 2h either side of the axis put the null at the `height` h.
    fn five_wires(&self, height: f64, electrodes: usize) -> Table {
        let (inner, outer, far) = (height / 2.0, 2.0 * height, 40.0 * height);
        let ring = |[left, right]: [f64; 2], [low, high]: [f64; 2]| {
            Value::from([[left, low], [right, low], [right, high], [left, high]].map(Vec::from).to_vec())
        };
        let rail = |across: [f64; 2]| ring([-far, far], across);
        let mut layout = toml! {
            RF = [(rail([inner, outer])), (rail([-outer, -inner]))]
            inner-top = [(rail([0.0, inner]))]
            inner-bottom = [(rail([-inner, 0.0]))]
        };
        for (side, across) in [("T", [outer, far / 2.0]), ("B", [-far / 2.0, -outer])] {
            for index in 0..electrodes {
                let along = [index, index + 1].map(|edge| (edge as f64 - electrodes as f64 / 2.0) * self.pitch_um);
                layout.insert(format!("{side}{}", index + 1), vec![ring(along, across)].into());
            }
        }
        layout
    }
}
