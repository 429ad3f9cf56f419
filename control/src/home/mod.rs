//! The way home: a transport ends where the next one cannot begin.
//!
//! A lab without standing voltages is given a waveform that takes the ions back. In a lab with them, every waveform
//! that is loaded is a round trip: out to the transport's start, the transport, back, and in again. Each of the four
//! parts passes the check, and is held until the filters have settled. Then the whole passes it too.

mod delayed;
mod pairs;
mod way_out;

pub use delayed::Delayed;

use crate::check::{Check, Origin, settling_samples};
use crate::route::plan_of;
use crate::{CheckedWaveform, Design, DesignError, Request};
use iontwin_hardware_models::series::linspace;
use iontwin_hardware_models::{Apparatus, IonConfiguration, Well};
use iontwin_lab::{Backend, Waveform};

/// A way that fails the check is tried again, this many times more slowly.
const SLOWDOWNS: [f64; 5] = [1.0, 2.0, 4.0, 8.0, 16.0];

/// What surrounds the transport in a round trip.
#[derive(Clone, Debug)]
pub(crate) struct Frame {
    way_out: CheckedWaveform,
    way_back: CheckedWaveform,
    way_in: CheckedWaveform,
}

/// The first of the `ways`, each slower than the last, that can be made. Or else why the quickest cannot.
fn quickest(ways: impl Fn(f64) -> Result<CheckedWaveform, DesignError>) -> Result<CheckedWaveform, DesignError> {
    ways(SLOWDOWNS[0]).or_else(|error| SLOWDOWNS[1..].iter().find_map(|&slowdown| ways(slowdown).ok()).ok_or(error))
}

impl Design {
    /// The checked waveform that takes the ions from the last row of `transport`, which is this design's or a
    /// correction of it, to its first. `None` if those are the same.
    pub fn way_back(&self, transport: &Waveform) -> Result<Option<CheckedWaveform>, DesignError> {
        let are_different = transport.row(0) != transport.row(transport.samples() - 1);
        are_different.then(|| self.reversed(transport)).transpose()
    }

    fn reversed(&self, transport: &Waveform) -> Result<CheckedWaveform, DesignError> {
        if self.request.has_pairs() {
            return self.designed_backwards(transport);
        }
        let route = self.route();
        quickest(|slowdown| {
            let samples = ((route.last() * slowdown) as usize + 1).min(self.limits.max_samples);
            let mut back = route.through(&linspace(route.last(), 0.0, samples));
            back.pin([&transport.row(transport.samples() - 1), &transport.row(0)], samples);
            self.check_way(back)
        })
    }

    /// The time in the loaded waveform at which the transport begins. It is 0 unless the lab has standing voltages.
    pub fn lead(&self) -> f64 {
        let samples = self.frame.as_ref().map_or(0, |frame| frame.way_out.wells().len());
        samples as f64 * self.apparatus.awg.sample_period
    }

    /// `lab`, with the times of its settings counted from there.
    pub fn timed<'a>(&self, lab: &'a mut dyn Backend) -> Delayed<'a> {
        Delayed::for_design(lab, Some(self))
    }

    /// Adds the round trip, if the lab has standing voltages.
    pub(crate) fn with_its_frame(mut self) -> Result<Self, DesignError> {
        let Some(standing) = self.limits.standing_v.clone() else { return Ok(self) };
        let named = |error| {
            DesignError::Invalid(format!(
                "the transport cannot be joined to the standing voltages (`standing_v`): {error}"
            ))
        };
        let resting = self.request.has_pairs().then(|| self.at_its_start()).transpose().map_err(named)?;
        let [way_out, way_in] = resting.as_ref().unwrap_or(&self).ways_out_and_in(&standing).map_err(named)?;
        self.frame = Some(Frame { way_out, way_back: self.reversed(self.waveform()).map_err(named)?, way_in });
        self.checked = self.framed(self.checked.clone()).map_err(named)?;
        Ok(self)
    }

    /// `transport`, which has this design's ends, with its round trip.
    pub(crate) fn framed(&self, transport: CheckedWaveform) -> Result<CheckedWaveform, DesignError> {
        let Some(Frame { way_out, way_back, way_in }) = &self.frame else { return Ok(transport) };
        let Self { apparatus, limits, .. } = self;
        let parts = [way_out, &transport, way_back, way_in];
        let of_channel = |channel: usize| {
            let held = |part: &CheckedWaveform| {
                let mut volts = part.waveform().channels()[channel].clone();
                volts.resize(part.wells().len(), volts[volts.len() - 1]);
                volts
            };
            parts.map(held).concat()
        };
        let plan = |well: usize| {
            let track: Vec<Well> = parts.iter().flat_map(|part| self.track_in(part, well)).collect();
            // Each part's splits have been checked. Here the ions are only taken to be parting throughout.
            let opening = self.request.wells[well].opening.as_ref().map(|_| vec![0.5; track.len()]);
            let mut plan = plan_of(apparatus.ion, &track);
            plan.opening = opening;
            plan
        };
        let whole = Waveform::new(apparatus.awg.sample_period, (0..limits.channels.len()).map(of_channel).collect());
        let mut request = self.request_for((0..self.request.wells.len()).map(plan).collect());
        // Each part keeps to the limit, and at worst their amplitudes add.
        request.most_quanta *= parts.len().pow(2) as f64;
        let check = Check { apparatus, limits, request: &request, origin: Origin::Corrected, delay: 0.0 };
        let round_trip = check.waveform(whole.map_err(DesignError::Invalid)?)?;
        Ok(transport.within(round_trip))
    }
}

/// The transport of `request` in a round trip that was made here, such as a learned one. `None` for any other waveform.
///
/// Each part of a round trip ends in a pause, and the transport lies between the pauses at its two ends.
pub(crate) fn transport_within(apparatus: &Apparatus, request: &Request, waveform: &Waveform) -> Option<Waveform> {
    let (samples, pause) = (waveform.samples(), settling_samples(apparatus));
    let is_round =
        waveform.row(0) == waveform.row(samples - 1) && waveform.channels().len() == apparatus.trap.channels();
    is_round.then_some(())?;
    let all: Vec<usize> = (0..samples).collect();
    let is_held = |&a: &usize, &b: &usize| waveform.channels().iter().all(|volts| volts[a] == volts[b]);
    let rests_at = |pause: &[usize], z: f64| {
        let well = apparatus.trap.well_around(&waveform.row(pause[0]), z);
        well.is_some_and(|well| (well.position - z).abs() <= request.position_tolerance)
    };
    let configuration = IonConfiguration::new(&request.wells, apparatus.ion);
    let path: Vec<f64> =
        (0..request.samples()).map(|sample| configuration.centre(&configuration.wells(sample)[0], sample)).collect();
    let mut pauses = all.chunk_by(is_held).filter(|rows| rows.len() > pause + 1);
    // A pause runs on into the next part's first row.
    let first = *pauses.find(|pause| rests_at(pause, path[0]))?.last()?;
    let is_after = |rows: &&[usize]| rows[rows.len() - 1] >= first + path.len() + pause;
    let end = pauses.filter(is_after).find(|pause| rests_at(pause, path[path.len() - 1]))?.last()? - pause;
    let channels = waveform.channels().iter().map(|volts| volts[first..end].to_vec()).collect();
    Waveform::new(waveform.sample_period(), channels).ok().filter(|_| end + pause + 1 < samples)
}
