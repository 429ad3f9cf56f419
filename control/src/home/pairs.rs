//! The way home for ions that split or merge. Filters do not run backwards, so the way back is designed anew.

use super::quickest;
use crate::check::{Check, Origin};
use crate::{CheckedWaveform, Design, DesignError, Request, design};
use iontwin_hardware_models::{IonConfiguration, Well};
use iontwin_lab::Waveform;

/// The fewest samples that a plan can have.
const RESTING_SAMPLES: usize = 3;

impl Design {
    fn configuration(&self) -> IonConfiguration<'_> {
        IonConfiguration::new(&self.request.wells, self.apparatus.ion)
    }

    /// From the last row of `transport` to its first: a merge for each split, and a split for each merge.
    pub(super) fn designed_backwards(&self, transport: &Waveform) -> Result<CheckedWaveform, DesignError> {
        let (first, last) = (transport.row(0), transport.row(transport.samples() - 1));
        if first == last {
            return Ok(self.at_its_start()?.checked);
        }
        let mut limits = self.limits.clone();
        limits.standing_v = None;
        quickest(|slowdown| {
            let wells = self.request.wells.iter().map(|well| well.reversed(slowdown as usize)).collect();
            let request = Request {
                wells,
                start_volts: Some(last.clone()),
                end_volts: Some(first.clone()),
                ..self.request.clone()
            };
            Ok(design(&self.apparatus, &limits, &request)?.checked)
        })
    }

    /// A design that only holds the first row, and in which a pair that starts in one well is that well's crystal.
    pub(super) fn at_its_start(&self) -> Result<Self, DesignError> {
        let Self { apparatus, limits, .. } = self;
        let request = Request { wells: self.configuration().resting(0, RESTING_SAMPLES), ..self.request.clone() };
        let check = Check { apparatus, limits, request: &request, origin: Origin::Corrected, delay: 0.0 };
        let held = self.waveform().row(0).into_iter().map(|volts| vec![volts; RESTING_SAMPLES]).collect();
        let checked = check.voltages(held)?;
        Ok(Self { request, checked, ..self.clone() })
    }

    /// The track of one of this design's plans in a `part` of its round trip, which may know only the first wells.
    pub(super) fn track_in(&self, part: &CheckedWaveform, plan: usize) -> Vec<Well> {
        if part.tracks.len() == self.request.wells.len() {
            return part.tracks[plan].clone();
        }
        let configuration = self.configuration();
        let wells = configuration.wells(0);
        let well = wells.iter().position(|plans| plans.contains(&plan)).unwrap_or_default();
        let beside = configuration.plans[plan].position[0] - configuration.centre(&wells[well], 0);
        part.tracks[well].iter().map(|own| Well { position: own.position + beside, ..*own }).collect()
    }
}
