//! The one check that every waveform passes on its way to a backend.
//!
//! It knows the nominal apparatus alone, so its verdict is the same on the twin and in a real lab.

mod blame;
mod circuit;
mod codes;
mod crystal;
mod crystal_flaw;
mod excitation;
mod fast_motion;
mod flaw;
mod flight;
mod knots;
mod listeners;
mod playback;
mod radial;
mod validator;

pub(crate) use codes::{FREQUENCY_DOUBT, GAIN_DOUBT, inner_limits};
pub use fast_motion::FastMotion;
pub(crate) use flaw::{Flaw, Rejection};
pub use playback::nominal_electrodes;
pub(crate) use playback::settling_samples;

use crate::{DesignError, Request};
use iontwin_hardware_models::{Apparatus, IonConfiguration, Well};
use iontwin_lab::{Backend, BackendError, Limits, Waveform};
use playback::{Dac, Nodes, Playback};
use validator::{Figures, Validator};

/// Following this many wells and nodes takes half a minute and a gigabyte.
const MOST_NODES: usize = 40_000_000;
/// One in a trap in space takes this many times the memory.
const NODE_IN_SPACE: usize = 10;

/// A waveform that keeps to the limits, and whose wells do as planned in the nominal apparatus.
///
/// Only the check makes one, and [`CheckedWaveform::load`] is the only way by which design and learning reach a lab.
#[derive(Clone, Debug)]
pub struct CheckedWaveform {
    waveform: Waveform,
    /// The same between the lab's standing voltages, if it has any.
    round_trip: Option<Waveform>,
    ideal: Vec<Vec<f64>>,
    /// For each sample until the filters have settled, each electrode's voltage in the nominal apparatus.
    pub(crate) electrodes: Vec<Vec<f64>>,
    /// For each planned well, the nominal one at those samples.
    pub(crate) tracks: Vec<Vec<Well>>,
    figures: Figures,
}

impl CheckedWaveform {
    /// The transport itself.
    pub fn waveform(&self) -> &Waveform {
        &self.waveform
    }

    /// What a lab gets: the transport, with the way from its standing voltages and back to them if it has any.
    pub fn loaded(&self) -> &Waveform {
        self.round_trip.as_ref().unwrap_or(&self.waveform)
    }

    pub(crate) fn within(self, round_trip: Self) -> Self {
        Self { round_trip: Some(round_trip.waveform), ..self }
    }

    /// Each channel's voltages before they were put on the DAC's codes. Corrections are added to these.
    pub fn ideal(&self) -> &[Vec<f64>] {
        &self.ideal
    }

    /// The first well in the nominal apparatus, at the start of each sample until the filters have settled.
    pub fn wells(&self) -> &[Well] {
        &self.tracks[0]
    }

    /// The furthest that any well is from its plan there, net of a pure delay.
    pub fn strays(&self) -> f64 {
        self.figures.strays
    }

    /// The RMS velocity with which the first ion oscillates in its well there, while it is in the beam.
    pub fn ringing(&self) -> f64 {
        self.figures.fast_motion.oscillation_m_s
    }

    /// That oscillation and the DAC's ripple, which are no part of its velocity.
    pub fn fast_motion(&self) -> &FastMotion {
        &self.figures.fast_motion
    }

    /// In a trap in space, the furthest that the first well is from the RF null there.
    pub fn off_null(&self) -> Option<f64> {
        self.figures.off_null
    }

    /// What the check let pass, but the user should know.
    pub fn warnings(&self) -> &[String] {
        &self.figures.warnings
    }

    pub(crate) fn warn(&mut self, warning: String) {
        self.figures.warnings.push(warning);
    }

    /// Loads it, unless the limits that `lab` reports are tighter than those it was checked against.
    pub fn load(&self, lab: &mut dyn Backend) -> Result<(), BackendError> {
        let limits = lab.limits()?;
        limits.check_waveform(self.loaded())?;
        limits.check_ends(self.loaded())?;
        lab.load(self.loaded())
    }
}

/// Where a waveform comes from, which sets how far its wells may be from the plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// From the nominal model, so it must meet the request's tolerances there.
    Designed,
    /// The same, but learning starts from it, and will correct what the filters do to it.
    ToBeCorrected,
    /// From learning, a probe or a file. It may make up for errors that the nominal model lacks, and so stray there.
    Corrected,
}

/// What a waveform is checked against.
#[derive(Clone, Copy)]
pub(crate) struct Check<'a> {
    pub apparatus: &'a Apparatus,
    pub limits: &'a Limits,
    pub request: &'a Request,
    pub origin: Origin,
    /// The time by which the wells are expected to lag the plan.
    pub delay: f64,
}

impl Check<'_> {
    /// Puts `ideal` on the DAC's codes or splines, and checks that.
    pub fn voltages(&self, ideal: Vec<Vec<f64>>) -> Result<CheckedWaveform, Rejection> {
        self.on_the_dac(ideal, self.origin != Origin::Designed)
    }

    /// The same, for voltages under which the ion's velocity `is_measured` or is not.
    pub fn on_the_dac(&self, ideal: Vec<Vec<f64>>, is_measured: bool) -> Result<CheckedWaveform, Rejection> {
        let build = |channels| Waveform::new(self.apparatus.awg.sample_period, channels).map_err(DesignError::Invalid);
        if self.apparatus.dac().plays_splines() {
            return self.with_the_fewest_knots(build(ideal)?, is_measured);
        }
        let codes = build(self.codes(&ideal))?;
        // A waveform from elsewhere may run right along a limit, and then has no room for another code.
        let waveform = if self.limits.check_waveform(&codes).is_ok() { codes } else { build(ideal.clone())? };
        self.run(waveform, ideal)
    }

    /// Checks `waveform` just as it is.
    pub fn waveform(&self, waveform: Waveform) -> Result<CheckedWaveform, Rejection> {
        let ideal = waveform.channels().to_vec();
        self.run(waveform, ideal)
    }

    fn run(&self, waveform: Waveform, ideal: Vec<Vec<f64>>) -> Result<CheckedWaveform, Rejection> {
        self.can_be_played(&waveform, Nodes::new(self.apparatus, self.request, &waveform))?;
        let playback = self.play(&waveform, Dac::Real);
        let judged = self.validate(&playback, &waveform, |validator| {
            let track = |well: usize| match validator.crystal().filter(|_| validator.configuration.is_paired(well)) {
                Some(crystal) => crystal.track(well),
                None => playback.at_samples(well).copied().collect(),
            };
            Ok((validator.figures(&waveform)?, (0..playback.tracks.len()).map(track).collect()))
        });
        match judged {
            Ok((figures, tracks)) => {
                let electrodes = playback.electrodes;
                Ok(CheckedWaveform { waveform, round_trip: None, ideal, electrodes, tracks, figures })
            }
            Err(rejection) => Err(self.with_its_true_cause(rejection, ideal)),
        }
    }

    fn play(&self, waveform: &Waveform, dac: Dac) -> Playback {
        Playback::new(self.apparatus, self.request, waveform, dac)
    }

    /// Whether `waveform` would pass, if this `dac` played it.
    fn passes(&self, waveform: &Waveform, dac: Dac) -> bool {
        self.validate(&self.play(waveform, dac), waveform, |validator| validator.figures(waveform)).is_ok()
    }

    /// What the validator of a `playback` of `waveform` `finds`.
    fn validate<T>(&self, playback: &Playback, waveform: &Waveform, finds: impl FnOnce(&Validator) -> T) -> T {
        let configuration = &IonConfiguration::new(&self.request.wells, self.apparatus.ion);
        finds(&Validator { check: self, configuration, playback, duration: waveform.duration() })
    }

    fn can_be_played(&self, waveform: &Waveform, nodes: Nodes) -> Result<(), DesignError> {
        let cost_of_a_node = if self.apparatus.trap.in_space().is_some() { NODE_IN_SPACE } else { 1 };
        let ions = IonConfiguration::new(&self.request.wells, self.apparatus.ion).ions.len();
        let cause = if let Err(refusal) = self.limits.check_waveform(waveform) {
            format!("{refusal}. The limits are those of the lab and of `nominal.awg`")
        } else if waveform.samples() < self.request.samples() {
            format!(
                "the waveform has {} samples, and its plan has {}. Make `design.wells` and `design.samples` say what it does",
                waveform.samples(),
                self.request.samples()
            )
        } else if nodes.count().saturating_mul(ions * cost_of_a_node) > MOST_NODES {
            format!(
                "the waveform and the filters' settling last {:.3e} µs, which is too long to follow the ion through. Shorten `design.wells`, or correct `nominal.filter`",
                nodes.time(nodes.count())
            )
        } else if let Some(fault) = self.apparatus.dac().fault(&[waveform.channels()]) {
            fault
        } else {
            return Ok(());
        };
        Err(DesignError::Invalid(cause))
    }
}
