//! What every start of the search shares: the rows, the first look at them, and the budget.

use super::HamiltonianOptions;
use super::initial::InitialEstimates;
use super::scan::Scan;
use super::tracker::Tracker;
use crate::budget::Budget;
use crate::nuisance::{Outliers, Table};
use iontwin_lab::Measurements;
use std::borrow::Cow;

const FLAT: &str = "The data are flat, or so nearly that no onset stands out of the noise. Check that the ion is there and the beam is on, then scan a wider range of detunings or take more shots. If all rows read about a half, the drive is far too fast for these times.";
const NO_DRIVE: &str =
    "No drive could be followed through these data. Check the units, and scan a narrower range of detunings or times.";

pub(super) struct Problem<'a> {
    pub measurements: &'a Measurements,
    /// Every row.
    pub whole: &'a Scan,
    pub table: &'a Table,
    /// The rows that look like outliers before any fit, and the scan without them.
    pub suspects: Outliers,
    pub unsuspected: Cow<'a, Scan>,
    /// As few of the unsuspected rows as a walk needs, if there are many more.
    pub thinned: Option<Scan>,
    /// `None` if no onset stands out of the noise.
    pub initial: Option<InitialEstimates>,
    /// Where the planner of these rows ended. It is only a start, and no prior.
    pub tracker: Option<&'a Tracker>,
    pub options: &'a HamiltonianOptions,
    pub budget: Budget,
}

impl<'a> Problem<'a> {
    /// Takes a first look at the `scan` of `measurements`, or says why it cannot be fitted.
    pub fn new(
        measurements: &'a Measurements,
        scan: &'a Scan,
        table: &'a Table,
        options: &'a HamiltonianOptions,
        tracker: Option<&'a Tracker>,
        budget: Budget,
    ) -> Result<Self, &'static str> {
        let measures_phase = scan.measures_phase();
        if options.y_term && !measures_phase {
            return Err(
                "Measured along z alone, a σy term cannot be told from a change of detuning. Measure along x and y as well.",
            );
        } else if scan.times.len() < 4 {
            return Err("There are fewer than four switch-off times. Scan the time too.");
        } else if scan.detunings.len() < 3 && !measures_phase {
            return Err(
                "One or two detunings cannot tell the resonance from the Rabi frequency. Scan the detuning across the resonance.",
            );
        }
        let suspects = table.suspects(scan.points.iter().map(|point| scan.setting(point)));
        let unsuspected = scan.without(&suspects).ok_or(FLAT)?;
        let tracker = tracker.filter(|_| !scan.is_reversed);
        let mut thinned = unsuspected.thinned();
        let mut initial = match tracker {
            Some(tracker) => Some(InitialEstimates::of(tracker.expectation(), scan)),
            None => thinned.as_ref().filter(|sample| !sample.is_scattered()).and_then(InitialEstimates::if_resolved),
        };
        if initial.is_none() {
            // A grid whose sample does not resolve the line needs all its detunings.
            thinned = thinned.filter(|sample| sample.is_scattered());
            initial = InitialEstimates::new(&unsuspected);
        }
        Ok(Self { measurements, whole: scan, table, suspects, unsuspected, thinned, initial, tracker, options, budget })
    }

    /// What to tell the user if no start leads to a fit.
    pub fn why_there_is_no_fit(&self) -> &'static str {
        if self.initial.is_none() { FLAT } else { NO_DRIVE }
    }
}
