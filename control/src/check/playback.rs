//! What the nominal apparatus does with a waveform, from its first sample until the filters have settled.

use super::Flaw;
use super::circuit::Circuit;
use super::flight::Flight;
use crate::Request;
use iontwin_hardware_models::series::{self, extent, largest};
use iontwin_hardware_models::space::Site;
use iontwin_hardware_models::{Apparatus, Ion, IonConfiguration, Played, Trap, Well, WellPlan};
use iontwin_lab::Waveform;

/// The last sample is held for this many filter delays. A ladder's ringing is then below 10⁻⁴ of its start.
const SETTLING_DELAYS: f64 = 10.0;
/// The ion turns by at most this angle from node to node, so the DAC's steps excite it as they really do.
const TURN_PER_NODE: f64 = 0.7;
/// Verlet's steps need a smaller one: at this they get a frequency right to 1%, and an energy to 6%.
const TURN_PER_STEP: f64 = 0.5;
/// Behind a fast filter each sample is a step, whose shape this many nodes show well enough.
const NODES_FOR_A_STEP: f64 = 16.0;

/// The samples for which a waveform's last row is followed.
pub(crate) fn settling_samples(apparatus: &Apparatus) -> usize {
    let of_the_filters = SETTLING_DELAYS * apparatus.longest_delay() / apparatus.awg.sample_period + 1.0;
    (of_the_filters.ceil() as usize).saturating_add(apparatus.dac().tail())
}

/// For the start of each sample until the filters have settled, each electrode's voltage under `waveform`.
pub fn nominal_electrodes(apparatus: &Apparatus, waveform: &Waveform) -> Vec<Vec<f64>> {
    let no_wells = Request::new(Vec::new(), 0);
    Playback::new(apparatus, &no_wells, waveform, Dac::Real).electrodes
}

/// About the highest angular frequency of the ions that the plans name. That of N in a row is under N times their own.
fn fastest_in_a_crystal(apparatus: &Apparatus, request: &Request) -> f64 {
    let of_a_well = |well: &WellPlan| {
        let curvature = apparatus.ion.curvature(largest(well.frequency.iter().copied()));
        let count = if request.has_pairs() { well.ions.len().max(2) } else { well.ions.len() };
        let of = |ion: &Ion| {
            (count as f64 * ion.frequency(curvature)).max(apparatus.trap.fastest_radial(*ion, well.position[0]))
        };
        largest(well.ions_or(&apparatus.ion).iter().map(of))
    };
    let is_named = IonConfiguration::new(&request.wells, apparatus.ion).is_named();
    if is_named { largest(request.wells.iter().map(of_a_well)) } else { 0.0 }
}

/// What puts out the samples. The two that no lab has show what the real one does to the ion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Dac {
    Real,
    /// It has every voltage, and steps only if the real one holds its samples.
    Unrounded,
    /// It does not step either.
    Smooth,
}

/// When the wells are looked at: several times in each sample.
#[derive(Clone, Copy, Debug)]
pub(super) struct Nodes {
    pub per_sample: usize,
    pub spacing: f64,
    /// The waveform's samples, and those of the settling.
    pub samples: usize,
}

impl Nodes {
    pub fn new(apparatus: &Apparatus, request: &Request, waveform: &Waveform) -> Self {
        let period = waveform.sample_period();
        let axial = request.wells.iter().flat_map(|well| well.frequency.iter().copied());
        let fastest =
            largest(axial.chain(request.starts().into_iter().map(|z| apparatus.trap.fastest_radial(apparatus.ion, z))));
        let (shortest_delay, _) = extent(apparatus.chains().map(|chain| chain.delay()));
        let for_the_ion =
            (fastest / TURN_PER_NODE).max(fastest_in_a_crystal(apparatus, request) / TURN_PER_STEP) * period;
        let for_the_filter = (period / shortest_delay).min(NODES_FOR_A_STEP);
        // Each frame of an interpolator begins on a node.
        let steps = if apparatus.dac().plays_splines() { 1.0 } else { apparatus.dac().updates_per_sample() as f64 };
        let per_sample = steps * (for_the_ion.max(for_the_filter) / steps).ceil().max(1.0);
        Self {
            per_sample: per_sample as usize,
            spacing: period / per_sample,
            samples: settling_samples(apparatus).saturating_add(waveform.samples()),
        }
    }

    pub fn count(&self) -> usize {
        self.samples.saturating_mul(self.per_sample)
    }

    pub fn time(&self, node: usize) -> f64 {
        node as f64 * self.spacing
    }
}

/// The largest current asked of any op-amp.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct PeakLoad {
    pub over_limit: f64,
    pub channel: usize,
    pub time: f64,
}

/// Where a well ceased to exist.
#[derive(Clone, Copy, Debug)]
pub(super) struct Loss {
    pub time: f64,
    pub flaw: Flaw,
}

pub(super) struct Playback {
    pub nodes: Nodes,
    /// At the start of each sample, each electrode's voltage.
    pub electrodes: Vec<Vec<f64>>,
    /// For each planned well, the real one at each node.
    pub tracks: Vec<Vec<Well>>,
    /// The real wells in three dimensions, if the trap is known in them.
    pub sites: Vec<Vec<Site>>,
    /// All ions together, if the plans name any. Those of pairs have no track.
    pub flight: Option<Flight>,
    pub peak_load: PeakLoad,
    /// If there is one, the rest ends there.
    pub loss: Option<Loss>,
}

impl Playback {
    pub fn new(apparatus: &Apparatus, request: &Request, waveform: &Waveform, dac: Dac) -> Self {
        let nodes = Nodes::new(apparatus, request, waveform);
        let mut playback = Self {
            nodes,
            electrodes: Vec::with_capacity(nodes.samples),
            tracks: request.wells.iter().map(|_| Vec::with_capacity(nodes.count())).collect(),
            sites: vec![Vec::new(); request.wells.len()],
            flight: None,
            peak_load: PeakLoad::default(),
            loss: None,
        };
        playback.loss =
            playback.play(apparatus, &IonConfiguration::new(&request.wells, apparatus.ion), waveform, dac).err();
        playback
    }

    fn play(
        &mut self,
        apparatus: &Apparatus,
        configuration: &IonConfiguration,
        waveform: &Waveform,
        dac: Dac,
    ) -> Result<(), Loss> {
        let (per_sample, real) = (self.nodes.per_sample, apparatus.dac());
        let dac = if dac == Dac::Unrounded && !real.holds() { Dac::Smooth } else { dac };
        let channels = || waveform.channels().iter().enumerate();
        let played: Vec<Played> =
            channels().filter(|_| dac == Dac::Real).map(|(channel, volts)| real.play(channel, volts)).collect();
        let lag = real.delay() / waveform.sample_period();
        let commands_at = |node: usize| -> Vec<f64> {
            let command = |(channel, volts): (usize, &Vec<f64>)| match dac {
                Dac::Real => played[channel].mean(node, per_sample),
                Dac::Unrounded => volts[(node / per_sample).min(volts.len() - 1)],
                Dac::Smooth => series::sample(volts, (node as f64 + 0.5) / per_sample as f64 - lag),
            };
            channels().map(command).collect()
        };
        let mut volts = if dac == Dac::Real { played.iter().map(Played::first).collect() } else { waveform.row(0) };
        let at_rest = |(chain, &volts)| Circuit::at_rest(chain, self.nodes.spacing, volts);
        let mut circuits: Vec<Circuit> = apparatus.chains().zip(&volts).map(at_rest).collect();

        for sample in 0..self.nodes.samples {
            iontwin_lab::checkpoint();
            let first_node = sample * per_sample;
            let mut commands = commands_at(first_node);
            self.electrodes.push(volts.clone());
            self.note_the_load(&circuits, &commands, self.nodes.time(first_node));
            for node in first_node..first_node + per_sample {
                if node > first_node && (dac == Dac::Smooth || !real.holds()) {
                    commands = commands_at(node);
                }
                self.follow(&apparatus.trap, configuration, &volts, node)
                    .map_err(|flaw| Loss { time: self.nodes.time(node), flaw })?;
                for ((circuit, &command), volts) in circuits.iter_mut().zip(&commands).zip(&mut volts) {
                    circuit.hold(command);
                    *volts = circuit.electrode();
                }
            }
        }
        Ok(())
    }

    /// Takes the wells and the ions to a `node`, at which the electrodes have these `volts`.
    fn follow(
        &mut self,
        trap: &Trap,
        configuration: &IonConfiguration,
        volts: &[f64],
        node: usize,
    ) -> Result<(), Flaw> {
        for well in (0..configuration.plans.len()).filter(|&well| !configuration.is_paired(well)) {
            let (track, sites, start) =
                (&mut self.tracks[well], &mut self.sites[well], configuration.plans[well].position[0]);
            let position = track.last().map_or(start, |well| well.position);
            let lost = || Flaw::of_a_loss(trap, volts, position);
            if trap.in_space().is_some() {
                sites.push(trap.next_site(volts, sites, start).ok_or_else(lost)?);
            }
            let seen_along_the_axis = sites.last().map(|site| site.well(trap.axis()));
            track.push(seen_along_the_axis.or_else(|| next_well(trap, volts, track, start)).ok_or_else(lost)?);
        }
        match &mut self.flight {
            Some(flight) => flight.advance(trap, volts, self.nodes.spacing)?,
            None if configuration.is_named() => self.flight = Some(Flight::from_rest(trap, configuration, volts)?),
            None => {}
        }
        self.flight.iter_mut().filter(|_| node.is_multiple_of(self.nodes.per_sample)).for_each(Flight::note_a_sample);
        Ok(())
    }

    /// The current peaks as a sample begins.
    fn note_the_load(&mut self, circuits: &[Circuit], commands: &[f64], time: f64) {
        for (channel, (circuit, &command)) in circuits.iter().zip(commands).enumerate() {
            let over_limit = circuit.demand_over_limit(command).abs();
            if over_limit > self.peak_load.over_limit {
                self.peak_load = PeakLoad { over_limit, channel, time };
            }
        }
    }

    /// One planned well's real one, at the start of each sample.
    pub fn at_samples(&self, well: usize) -> impl Iterator<Item = &Well> {
        self.tracks[well].iter().step_by(self.nodes.per_sample)
    }
}

/// The well that continues `track`, or the one at or below `start` if there is no track yet.
fn next_well(trap: &Trap, volts: &[f64], track: &[Well], start: f64) -> Option<Well> {
    match track {
        [] => trap.well_below(volts, start),
        [only] => trap.well_around(volts, only.position),
        // At a steady speed the first guess is right, which halves the work.
        [.., before, last] => trap
            .well_around(volts, 2.0 * last.position - before.position)
            .or_else(|| trap.well_around(volts, last.position)),
    }
}
