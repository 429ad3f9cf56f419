//! The one list of all experiments.

use super::{Experiment, Findings, Needs, Reality, RunContext, Totals};
use super::{
    decay, design, filters, ilc, methods, motion, profiles, rabi, response, scan, tomography, traces, wavefront,
};
use crate::metrics::{About, Metric};
use crate::validation::Fault;
use crate::{RunError, Scenario};
use iontwin_estimators::{DecayFit, MotionFit, RabiFit};
use iontwin_lab::Measurements;
use serde::{Deserialize, Serialize};

/// Declares each experiment: its `kind` in a scenario, its variant of [`Details`], and the type that conducts it.
macro_rules! experiments {
    ($($name:literal => $variant:ident($study:ty) by $experiment:ty;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, schemars::JsonSchema)]
        pub(crate) enum Kind {
            $(#[serde(rename = $name)] $variant),*
        }

        impl Kind {
            /// Each, with its name.
            pub const ALL: &[(Self, &str)] = &[$((Self::$variant, $name)),*];

            fn entry(self) -> Entry {
                match self {
                    $(Self::$variant => Entry::of::<$experiment>()),*
                }
            }
        }

        /// What each kind of experiment found.
        #[derive(Clone, Debug, Serialize)]
        #[serde(untagged)]
        #[non_exhaustive]
        #[allow(missing_docs)]
        pub enum Details {
            $($variant($study),)*
            IonLost { lost_at_us: f64, lost_near_um: f64 },
            IonGone { dark_shots: u64 },
        }

        impl Details {
            /// Hands its study to `page`. That must be able to show every kind, so a kind with no page does not compile.
            #[doc(hidden)]
            pub fn show_on<Page: $(Shows<<$study as Stored>::Study> +)*>(&self, page: &mut Page) {
                match self {
                    $(Self::$variant(study) => page.show(study.study()),)*
                    Self::IonLost { .. } | Self::IonGone { .. } => {}
                }
            }
        }
    };
}

experiments! {
    "design" => Design(Box<design::DesignStudy>) by design::Prediction;
    "scan" => Scan(Box<scan::ScanStudy>) by scan::OneScan;
    "ilc" => Ilc(Box<ilc::IlcStudy>) by ilc::Learning;
    "ilc-methods" => Methods(Box<methods::MethodStudy>) by methods::BothMethods;
    "wavefront" => Wavefront(Box<wavefront::WavefrontStudy>) by wavefront::BeamPositions;
    "velocity-profiles" => Profiles(Box<profiles::ProfileStudy>) by profiles::TwoProfiles;
    "electrode-response" => Response(response::ResponseStudy) by response::Ramps;
    "filter-comparison" => Filters(Box<filters::FilterStudy>) by filters::TwoBoards;
    "tomography" => Tomography(Box<tomography::TomographyStudy>) by tomography::Tomography;
    "rabi" => Rabi(Box<traces::TraceStudy<RabiFit>>) by rabi::Flop;
    "decay" => Decay(Box<traces::TraceStudy<DecayFit>>) by decay::Decay;
    "motion" => Motion(Box<traces::TraceStudy<MotionFit>>) by motion::Thermometry;
}

/// A page that can show one kind of `Study`.
pub trait Shows<Study> {
    /// Adds it to the page.
    fn show(&mut self, study: &Study);
}

/// A study as [`Details`] holds it, which is in a box if it is large.
pub trait Stored {
    type Study;

    fn study(&self) -> &Self::Study;
}

impl<Study> Stored for Box<Study> {
    type Study = Study;

    fn study(&self) -> &Study {
        self
    }
}

impl Stored for response::ResponseStudy {
    type Study = Self;

    fn study(&self) -> &Self {
        self
    }
}

/// An [`Experiment`] with its types taken out, so that all fit in one list.
struct Entry {
    about: &'static str,
    needs: Needs,
    totals: &'static [Metric<Totals>],
    metrics: fn() -> Vec<About>,
    check: fn(&Scenario) -> Result<(), Fault>,
    run: fn(&mut RunContext, Option<Reality>) -> Result<Findings, RunError>,
    simulate: fn(&mut RunContext) -> Result<Vec<Measurements>, RunError>,
}

impl Entry {
    fn of<E: Experiment>() -> Self {
        Self {
            about: E::ABOUT,
            needs: E::NEEDS,
            totals: E::TOTALS,
            metrics: E::metrics,
            check: E::check,
            run: |run, reality| E::score(E::conduct(run)?, run, reality),
            simulate: E::simulate,
        }
    }
}

impl Kind {
    pub fn about(self) -> &'static str {
        self.entry().about
    }

    pub fn needs(self) -> Needs {
        self.entry().needs
    }

    pub fn totals(self) -> &'static [Metric<Totals>] {
        self.entry().totals
    }

    /// All that its gates may name.
    pub fn metrics(self) -> Vec<About> {
        (self.entry().metrics)().into_iter().chain(self.totals().iter().map(|metric| metric.about)).collect()
    }

    /// The one of this `name`.
    pub fn metric(self, name: &str) -> Option<About> {
        self.metrics().into_iter().find(|about| about.name == name)
    }

    pub fn check(self, scenario: &Scenario) -> Result<(), Fault> {
        (self.entry().check)(scenario)
    }

    /// Conducts the experiment, and then scores it.
    pub fn run(self, run: &mut RunContext, reality: Option<Reality>) -> Result<Findings, RunError> {
        let mut findings = (self.entry().run)(run, reality)?;
        findings.fall_short_by(run.imprecision.take());
        Ok(findings)
    }

    pub fn simulate(self, run: &mut RunContext) -> Result<Vec<Measurements>, RunError> {
        (self.entry().simulate)(run)
    }
}
