//! What a waveform does to ions that feel each other: their paths by Newton's equation, their modes, and what is left in those.

mod heating;
mod parting;
mod window;

pub use heating::Noise;
pub use parting::PartingTrack;

use crate::flight::Flight;
use crate::{Trial, Voltages};
use iontwin_hardware_models::series::{largest, linspace};
use iontwin_hardware_models::space::Point;
use iontwin_hardware_models::{Apparatus, Crystal, IonConfiguration, Mode, Parting, Trap, Unbound};
use iontwin_lab::BackendError;
use rayon::prelude::*;
use serde::Serialize;
use std::f64::consts::TAU;

/// The ions' rest and its modes are found at this many even times, and at as many more in each split or merge.
const RESTS: usize = 120;
/// With more ions than this, finding the modes takes most of the time, so it is done a quarter as often.
const MANY_IONS: usize = 10;

/// One normal mode.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ModeTrack {
    /// Such as `axial 1` or `radial 3`. Each family counts from its lowest.
    pub name: String,
    /// The share of its energy that each ion has at the end.
    pub ion_shares: Vec<f64>,
    /// What the motion leaves in it, by Newton's equation.
    pub quanta: f64,
    /// What the changes of its frequency add to the ground state.
    pub squeezing_quanta: f64,
    /// What field noise adds.
    pub field_noise_quanta: f64,
    /// What the DAC's noise adds.
    pub dac_noise_quanta: f64,
    /// Its frequency at each of the crystal's times.
    pub frequency_mhz: Vec<f64>,
}

/// All ions of a waveform.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct CrystalTrack {
    /// The ions, in the order of their wells and along the axis.
    pub ions: Vec<String>,
    /// Their numbers from 1, as they lie along the axis at the end.
    pub final_order: Vec<usize>,
    /// Whether that is another order than at the start.
    pub order_changed: bool,
    /// When two first pass each other. They may pass back.
    pub first_swap_us: Option<f64>,
    /// The furthest that an ion of a pair is from its plan, net of the best pure delay.
    pub position_error_um: Option<f64>,
    /// In a trap in space, the furthest that an ion's rest is from the RF null.
    pub off_null_um: Option<f64>,
    /// Each split and merge.
    pub partings: Vec<PartingTrack>,
    /// The modes, the axial ones first.
    pub modes: Vec<ModeTrack>,
    /// The times of the modes' frequencies and of the positions.
    pub time_us: Vec<f64>,
    /// Each ion's place along the axis.
    pub position_um: Vec<Vec<f64>>,
    /// Each ion's x, y and z.
    #[serde(skip)]
    pub path_um: Vec<Vec<[f64; 3]>>,
}

/// Where the ions would rest at one node.
struct Rest {
    node: usize,
    positions: Vec<Point>,
    /// The axial ones first.
    modes: Vec<Mode>,
}

/// A waveform's ions in one apparatus.
struct Voyage<'a> {
    apparatus: &'a Apparatus,
    voltages: &'a Voltages,
    configuration: IonConfiguration<'a>,
    /// The time by which they are expected to lag their plans.
    delay: f64,
}

impl<'a> Voyage<'a> {
    fn new(trial: &Trial<'a>, apparatus: &'a Apparatus, voltages: &'a Voltages) -> Self {
        Self {
            apparatus,
            voltages,
            configuration: IonConfiguration::new(trial.plans, apparatus.ion),
            delay: trial.delay,
        }
    }

    fn trap(&self) -> &'a Trap {
        &self.apparatus.trap
    }

    fn crystal(&self, node: usize) -> Crystal<'_> {
        Crystal { trap: self.trap(), ions: &self.configuration.ions, volts: &self.voltages.volts[node] }
    }

    fn time(&self, node: usize) -> f64 {
        node as f64 * self.voltages.spacing
    }

    /// The node at which a `sample` of the plans holds.
    fn node_of(&self, sample: usize) -> usize {
        let time = sample as f64 * self.apparatus.awg.sample_period + self.delay;
        ((time / self.voltages.spacing).round() as usize).min(self.voltages.volts.len() - 1)
    }

    fn lost(&self, node: usize, unbound: Unbound) -> BackendError {
        let position_um = match unbound {
            Unbound::Escapes(_, place) => place[self.trap().axis()],
            Unbound::Flat => self.configuration.plans[0].position[0],
        };
        BackendError::IonLost { time_us: self.time(node), position_um }
    }

    /// The ions' places at every node, and the flight at its end.
    fn fly(&self) -> Result<(Vec<Vec<Point>>, Flight<'_>), BackendError> {
        let volts = &self.voltages.volts[0];
        let start = self.configuration.at_rest(self.trap(), volts).map_err(|unbound| self.lost(0, unbound))?;
        let mut flight = Flight::from_rest(self.trap(), &self.configuration.ions, start.clone(), volts);
        let mut paths = vec![start];
        for node in 1..self.voltages.volts.len() {
            flight.advance_together(self.voltages, node - 1).map_err(|unbound| self.lost(node, unbound))?;
            paths.push(flight.positions.clone());
        }
        Ok((paths, flight))
    }

    fn rests(&self, paths: &[Vec<Point>]) -> Result<Vec<Rest>, BackendError> {
        let count = if self.configuration.ions.len() > MANY_IONS { RESTS / 4 } else { RESTS };
        let of_a_parting =
            |parting: Parting| <[usize; 2]>::from(parting.samples().into_inner()).map(|sample| self.node_of(sample));
        let spans = self.configuration.partings().into_iter().map(of_a_parting).chain([[0, paths.len() - 1]]);
        let mut nodes: Vec<usize> = spans
            .flat_map(|[first, last]| linspace(first as f64, last as f64, count))
            .map(|node| node.round() as usize)
            .collect();
        nodes.sort_unstable();
        nodes.dedup();
        let rest = |node: usize| {
            let positions =
                self.crystal(node).settle(paths[node].clone()).map_err(|unbound| self.lost(node, unbound))?;
            Ok(Rest { node, modes: self.crystal(node).modes_by_family(&positions), positions })
        };
        nodes.into_par_iter().map(rest).collect::<Vec<_>>().into_iter().collect()
    }

    /// The ions from the lowest along the axis to the highest.
    fn order(&self, positions: &[Point]) -> Vec<usize> {
        let (axis, mut order) = (self.trap().axis(), Vec::from_iter(0..positions.len()));
        order.sort_by(|&a, &b| positions[a][axis].total_cmp(&positions[b][axis]));
        order
    }

    fn position_error(&self, paths: &[Vec<Point>]) -> Option<f64> {
        let (period, spacing) = (self.apparatus.awg.sample_period, self.voltages.spacing);
        let of = |index: usize| {
            let (plan, ion) = (&self.configuration.plans[index], self.configuration.of_plan[index].start);
            let path: Vec<f64> = paths.iter().map(|places| places[ion][self.trap().axis()]).collect();
            let delay =
                plan.best_delay(&path, spacing, period, self.delay, 2.0 * self.delay.max(self.apparatus.delay()));
            largest(path.iter().enumerate().map(|(node, z)| z - plan.position_at((self.time(node) - delay) / period)))
        };
        (0..self.configuration.plans.len()).filter(|&plan| self.configuration.is_paired(plan)).map(of).reduce(f64::max)
    }

    fn mode_tracks(&self, rests: &[Rest], flight: &Flight, noise: &Noise) -> Vec<ModeTrack> {
        let (last, ions) = (&rests[rests.len() - 1], self.configuration.ions.len());
        let quanta =
            self.crystal(last.node).quanta(&last.modes, &last.positions, &flight.positions, &flight.velocities);
        let times: Vec<f64> = rests.iter().map(|rest| self.time(rest.node)).collect();
        let rates: Vec<_> =
            rests.par_iter().map(|rest| noise.rates(self.apparatus, &self.configuration.ions, rest)).collect();
        let track = |(index, mode): (usize, &Mode)| {
            let frequencies: Vec<f64> = rests.iter().map(|rest| rest.modes[index].frequency).collect();
            ModeTrack {
                name: if index < ions {
                    format!("axial {}", index + 1)
                } else {
                    format!("radial {}", index + 1 - ions)
                },
                ion_shares: mode.vector.iter().map(|part| part.norm_squared()).collect(),
                quanta: quanta[index],
                squeezing_quanta: heating::squeezing(&times, &frequencies),
                field_noise_quanta: heating::integral(&times, rates.iter().map(|rates| rates[index].field)),
                dac_noise_quanta: heating::integral(&times, rates.iter().map(|rates| rates[index].dac)),
                frequency_mhz: frequencies.iter().map(|frequency| frequency / TAU).collect(),
            }
        };
        last.modes.par_iter().enumerate().map(track).collect()
    }
}

impl CrystalTrack {
    pub(crate) fn new(trial: &Trial, apparatus: &Apparatus, voltages: &Voltages) -> Result<Self, BackendError> {
        let voyage = Voyage::new(trial, apparatus, voltages);
        let (paths, flight) = voyage.fly()?;
        let rests = voyage.rests(&paths)?;
        let (first_order, final_order) = (voyage.order(&paths[0]), voyage.order(&rests[rests.len() - 1].positions));
        let places = rests.iter().flat_map(|rest| &rest.positions);
        let path_um: Vec<Vec<[f64; 3]>> = (0..voyage.configuration.ions.len())
            .map(|ion| rests.iter().map(|rest| paths[rest.node][ion].into()).collect())
            .collect();
        Ok(Self {
            ions: voyage.configuration.ions.iter().map(|ion| ion.name()).collect(),
            order_changed: final_order != first_order,
            final_order: final_order.iter().map(|ion| ion + 1).collect(),
            first_swap_us: paths
                .iter()
                .position(|places| voyage.order(places) != first_order)
                .map(|node| voyage.time(node)),
            position_error_um: voyage.position_error(&paths),
            off_null_um: apparatus.trap.in_space().map(|trap| largest(places.map(|place| trap.space.off_null(place)))),
            partings: voyage
                .configuration
                .partings()
                .iter()
                .map(|parting| voyage.parting_track(parting, &paths, &rests, trial.finds_windows))
                .collect(),
            modes: voyage.mode_tracks(&rests, &flight, &trial.noise),
            time_us: rests.iter().map(|rest| voyage.time(rest.node)).collect(),
            position_um: path_um
                .iter()
                .map(|path| path.iter().map(|place| place[apparatus.trap.axis()]).collect())
                .collect(),
            path_um,
        })
    }

    /// The sum of one figure over the modes.
    pub fn total(&self, of: fn(&ModeTrack) -> f64) -> f64 {
        self.modes.iter().map(of).sum()
    }

    /// The most that the motion leaves in any mode.
    pub fn hottest_mode(&self) -> f64 {
        largest(self.modes.iter().map(|mode| mode.quanta))
    }

    /// The first split that leaves both ions on one side.
    pub fn failed_split(&self) -> Option<&PartingTrack> {
        self.partings.iter().find(|parting| parting.parted == Some(false))
    }
}

impl ModeTrack {
    /// What noise adds.
    pub fn heating_quanta(&self) -> f64 {
        self.field_noise_quanta + self.dac_noise_quanta
    }

    /// All that is left in it, if it starts in its ground state.
    pub fn total_quanta(&self) -> f64 {
        self.quanta + self.squeezing_quanta + self.heating_quanta()
    }
}
