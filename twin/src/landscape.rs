//! The potential along the axis over time, for drawing.

use crate::Voltages;
use iontwin_hardware_models::Trap;
use iontwin_hardware_models::series::linspace;

const TIMES: usize = 160;
const PLACES: usize = 160;

/// The potential on the RF null, at even times and places.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Landscape {
    /// The times.
    pub time_us: Vec<f64>,
    /// The places.
    pub position_um: Vec<f64>,
    /// For each time, the potential at each place.
    pub volts: Vec<Vec<f64>>,
}

impl Landscape {
    /// Between two places, as far as the trap is known.
    pub(crate) fn new(trap: &Trap, voltages: &Voltages, (low, high): (f64, f64)) -> Self {
        let position_um = linspace(low.max(trap.range().0), high.min(trap.range().1), PLACES);
        let of_a_place =
            |&z: &f64| (trap.field(&[], z).potential, trap.unit_fields(z).map(|field| field.potential).collect());
        let places: Vec<(f64, Vec<f64>)> = position_um.iter().map(of_a_place).collect();
        let nodes = linspace(0.0, (voltages.volts.len() - 1) as f64, TIMES);
        let at = |&node: &f64| {
            let volts = &voltages.volts[node.round() as usize];
            let sum = |(background, units): &(f64, Vec<f64>)| {
                background + units.iter().zip(volts).map(|(unit, volts)| unit * volts).sum::<f64>()
            };
            places.iter().map(sum).collect()
        };
        Self {
            volts: nodes.iter().map(at).collect(),
            time_us: nodes.iter().map(|node| node * voltages.spacing).collect(),
            position_um,
        }
    }
}
