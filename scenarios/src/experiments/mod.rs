//! The experiment of each kind of scenario. To add one, write its file, list it in `registry.rs`, and give it a page.

mod context;
mod crystal;
mod decay;
pub(crate) mod design;
mod durations;
mod filters;
mod findings;
pub(crate) mod ilc;
mod methods;
mod motion;
mod profiles;
mod rabi;
mod reality;
mod refusal;
mod registry;
mod response;
mod scan;
mod tomography;
mod traces;
mod true_curves;
mod wavefront;

pub use design::DesignStudy;
pub use durations::{DurationPoint, Durations};
pub use filters::{BoardStudy, Comparison, FilterStudy};
pub use ilc::IlcStudy;
pub use methods::MethodStudy;
pub use profiles::ProfileStudy;
pub use registry::{Details, Shows};
pub use response::ResponseStudy;
pub use scan::ScanStudy;
pub use tomography::TomographyStudy;
pub use traces::TraceStudy;
pub use true_curves::TrueCurves;
pub use wavefront::WavefrontStudy;

pub(crate) use context::RunContext;
pub(crate) use design::confirm_in_the_twin;
pub(crate) use findings::{Findings, RELOAD, Totals};
pub(crate) use reality::Reality;
pub(crate) use registry::Kind;

use crate::metrics::{About, Metric};
use crate::validation::Fault;
use crate::{RunError, Scenario};
use iontwin_lab::Measurements;

/// One kind of run.
pub(crate) trait Experiment {
    /// What it does, for the reference page.
    const ABOUT: &'static str;
    const NEEDS: Needs;
    /// The metrics that it takes from the run as a whole.
    const TOTALS: &'static [Metric<Totals>] = &[];
    /// What it finds from the lab's counts alone.
    type Found;

    /// Its own metrics.
    fn metrics() -> Vec<About>;

    /// Refuses keys that it cannot work with.
    fn check(_scenario: &Scenario) -> Result<(), Fault> {
        Ok(())
    }

    /// Measures and analyses. Nothing that it is handed holds the truth.
    fn conduct(run: &mut RunContext) -> Result<Self::Found, RunError>;

    /// Judges what was `found`, and sets it beside the `reality` if the lab is the twin.
    fn score(found: Self::Found, run: &mut RunContext, reality: Option<Reality>) -> Result<Findings, RunError>;

    /// Its tables, unfitted. By default, one scan.
    fn simulate(run: &mut RunContext) -> Result<Vec<Measurements>, RunError> {
        let design = run.design_if_any()?;
        Ok(vec![scan::measure(run, design.as_ref(), 1)?.0])
    }
}

/// Where an experiment has its ion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Whereabouts {
    Transported,
    AtRestInTheBeam,
    /// The same, with one mode of its motion resolved.
    AtRestWithSidebands,
    AtRestInTheDark,
}

/// What an experiment asks of its scenario and its lab.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Needs {
    pub ion: Whereabouts,
    /// Whether it measures a Doppler shift, so that the beam must have a part along the axis.
    pub doppler_shift: bool,
    /// Whether it measures at all. If not, all its figures are predictions.
    pub measures: bool,
    /// Whether it calls the run's estimator.
    pub estimator: bool,
    /// Whether it can choose its settings for a precision or a budget.
    pub planner: bool,
    /// Whether it corrects its design, which then need not be exact.
    pub learns: bool,
    /// Whether `[passage]` may stand in for a waveform.
    pub takes_a_passage: bool,
    /// Whether its wells may hold several ions, or be split and merged.
    pub takes_crystals: bool,
    /// Whether the beam is at another place for each waveform.
    pub moves_the_beam: bool,
    /// Why no lab but the twin can run it, if none can.
    pub only_the_twin: Option<&'static str>,
}

impl Needs {
    /// Those of an experiment that measures and fits a transport. Each of the others says how it differs.
    const VELOCIMETRY: Self = Self {
        ion: Whereabouts::Transported,
        doppler_shift: true,
        measures: true,
        estimator: true,
        planner: true,
        learns: false,
        takes_a_passage: false,
        takes_crystals: false,
        moves_the_beam: false,
        only_the_twin: None,
    };
    /// Those of one that only plays a waveform in the twin.
    const PREDICTION: Self =
        Self { doppler_shift: false, measures: false, estimator: false, planner: false, ..Self::VELOCIMETRY };

    /// Those of one whose `ion` is at rest.
    const fn at_rest(ion: Whereabouts) -> Self {
        Self { ion, doppler_shift: false, planner: false, ..Self::VELOCIMETRY }
    }
}

/// Refuses a waveform from a file, for an experiment that has to design its own.
fn must_design_its_own(scenario: &Scenario) -> Result<(), Fault> {
    match scenario.is_given_a_waveform() {
        true => Err(Fault::new("design.waveform", "this experiment designs its own waveforms", "Remove it")),
        false => Ok(()),
    }
}
