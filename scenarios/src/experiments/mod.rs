//! The experiment of each kind of scenario. Each measures through a backend, and only then looks at the truth.

mod consistency;
mod design;
mod filters;
mod ilc;
mod response;
mod scan;
mod tomography;
mod true_curves;

pub use consistency::{ProfileStudy, WavefrontStudy};
pub use design::{DesignStudy, Performance, WellTrack};
pub use filters::{BoardStudy, Comparison, FilterStudy};
pub use ilc::{IlcStudy, MethodStudy};
pub use response::ResponseStudy;
pub use scan::ScanStudy;
pub use tomography::TomographyStudy;
pub use true_curves::TrueCurves;

use crate::config::Kind;
use crate::gates::Metrics;
use crate::score::{Score, WRONG_PULL};
use crate::validation::Fault;
use crate::{Details, RunError, RunVerdict, Scenario};
use iontwin_control::{Design, Prober, Request};
use iontwin_estimators::Estimator;
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{Backend, BackendError, ChannelLimits, Limits, Measurements, Recorder, Waveform};
use iontwin_twin::{Scene, Truth};

/// What to do when the ion is gone.
pub(crate) const RELOAD: &str = "Load another ion, and repeat the command with `--resume`. If the ion is there, check that a setting of zero length reads as `count0`.";

/// What an experiment has to work with.
pub(crate) struct Bench<'a> {
    pub scenario: &'a Scenario,
    pub lab: Recorder<'a>,
    /// `None` unless the lab is the scenario's own twin.
    pub truth: Option<&'a Truth>,
    pub estimator: &'a dyn Estimator,
    pub progress: &'a dyn Fn(&str),
    pub warnings: Vec<String>,
}

/// What an experiment found.
pub(crate) struct Findings {
    pub verdict: RunVerdict,
    pub reason: String,
    pub details: Details,
    pub metrics: Metrics,
    /// The main estimate's first.
    pub scores: Vec<Score>,
    pub waveform: Option<Waveform>,
    /// Whether it has numbers to use, whatever the verdict.
    pub is_usable: bool,
    /// How the truth shows that learning has missed its goal, if it does.
    pub missed_goal: Option<String>,
}

impl Findings {
    pub fn new(verdict: RunVerdict, reason: String, details: Details) -> Self {
        Self {
            verdict,
            reason,
            details,
            metrics: Metrics::new(),
            scores: Vec::new(),
            waveform: None,
            is_usable: false,
            missed_goal: None,
        }
    }

    /// How the truth contradicts a verdict of `ok`. Learning promises a goal, and any other run its error bars.
    pub fn contradiction(&self, kind: Kind) -> Option<String> {
        let promised =
            self.scores.iter().enumerate().filter(|(rank, score)| *rank == 0 || score.quantity == "velocity_m_s");
        let mut wrong = promised.filter_map(|(_, score)| {
            let pull = score.pull_rms().filter(|&pull| pull > WRONG_PULL)?;
            Some(format!("`{}` is off by {pull:.1} error bars RMS", score.quantity))
        });
        let how = if matches!(kind, Kind::Ilc | Kind::IlcMethods) { self.missed_goal.clone() } else { wrong.next() };
        how.filter(|_| self.verdict == RunVerdict::Ok).map(|how| {
            format!("The twin's truth contradicts this `ok`: {how}. The real lab differs from the nominal one in a way that the counts cannot show, or the estimator is at fault.")
        })
    }
}

pub(crate) fn conduct(bench: &mut Bench, kind: Kind) -> Result<Findings, RunError> {
    match kind {
        Kind::Design => design::conduct(bench),
        Kind::Scan => scan::conduct(bench),
        Kind::Ilc => ilc::conduct(bench),
        Kind::IlcMethods => ilc::compare_methods(bench),
        Kind::Wavefront => consistency::wavefront(bench),
        Kind::VelocityProfiles => consistency::profiles(bench),
        Kind::ElectrodeResponse => response::conduct(bench),
        Kind::FilterComparison => filters::conduct(bench),
        Kind::Tomography => tomography::conduct(bench),
    }
}

/// The scenario's tables, unfitted.
pub(crate) fn measure_only(bench: &mut Bench) -> Result<Vec<Measurements>, RunError> {
    match bench.scenario.kind {
        Kind::Tomography => Ok(vec![tomography::measure(bench)?]),
        Kind::Wavefront | Kind::VelocityProfiles => {
            consistency::transports(bench)?.iter().map(|transport| scan::measure(bench, Some(transport))).collect()
        }
        _ => {
            let transport = bench.transport_if_any()?;
            Ok(vec![scan::measure(bench, transport.as_ref())?])
        }
    }
}

/// A designed transport, and what it was designed for.
#[derive(Clone)]
pub(crate) struct Transport {
    pub apparatus: Apparatus,
    pub limits: Limits,
    pub request: Request,
    pub design: Design,
}

impl Bench<'_> {
    /// Designs the scenario's transport within both its own limits and those that the lab reports.
    fn transport(&mut self) -> Result<Transport, RunError> {
        let scenario = self.scenario;
        let (apparatus, warnings) = scenario.nominal_apparatus()?;
        let channels = apparatus.trap.channels.len();
        let (request, own) = (
            scenario.request(channels)?,
            crate::build::limits(&scenario.file.nominal, "nominal", channels)
                .map_err(|fault| scenario.locate(fault))?,
        );
        let mut limits = self.lab.limits()?;
        if limits.channels.len() != channels || (limits.sample_period_us / own.sample_period_us - 1.0).abs() > 1e-6 {
            let (lab, ours) = ((limits.channels.len(), limits.sample_period_us), (channels, own.sample_period_us));
            let cause = format!(
                "it has {} channels at {} µs a sample, and the scenario has {} at {} µs. Correct `[nominal.trap]` or `[nominal.awg]`",
                lab.0, lab.1, ours.0, ours.1
            );
            return Err(BackendError::Refused(cause).into());
        }
        for (lab, own) in limits.channels.iter_mut().zip(&own.channels) {
            *lab = ChannelLimits {
                min_v: lab.min_v.max(own.min_v),
                max_v: lab.max_v.min(own.max_v),
                max_slew_v_per_us: lab.max_slew_v_per_us.min(own.max_slew_v_per_us),
            };
        }
        (self.progress)("designing the waveform");
        let design = scenario.waveform_for(&apparatus, &limits, &request)?;
        self.warnings.extend(warnings.into_iter().chain(design.warnings.clone()));
        Ok(Transport { apparatus, limits, request, design })
    }

    fn transport_if_any(&mut self) -> Result<Option<Transport>, RunError> {
        self.scenario.file.passage.is_none().then(|| self.transport()).transpose()
    }

    /// A prober of `transport`, once `channels`, from 1, are found to exist. `key` is where they were named.
    fn prober<'a>(
        &'a mut self,
        transport: &'a Transport,
        key: &str,
        channels: &[usize],
    ) -> Result<Prober<'a>, RunError> {
        let (scan, count) = (&self.scenario.file.scan, transport.apparatus.trap.channels.len());
        if let Some(channel) = channels.iter().find(|&&channel| channel > count) {
            return Err(self
                .scenario
                .locate(Fault::new(key, format!("there is no channel {channel}"), format!("Choose from 1 to {count}")))
                .into());
        }
        let Transport { apparatus, limits, request, design } = transport;
        Ok(Prober {
            lab: &mut self.lab,
            apparatus,
            limits,
            design,
            start: request.starts()[0],
            pulse: scan.pulse_us,
            detunings: scan.detunings,
            shots: scan.shots,
        })
    }

    /// What really happened under `waveform`, as the run's load number `load`, if the truth is known.
    fn true_curves(&self, waveform: &Waveform, load: usize) -> Result<Option<TrueCurves>, RunError> {
        let Some(truth) = self.truth else { return Ok(None) };
        Ok(Some(self.true_curves_in(truth, &truth.play(waveform, load as u64)?, load as u64 + 1)))
    }

    /// What happened in `scene` during the last scan that the run took after this many `loads`.
    fn true_curves_in(&self, truth: &Truth, scene: &Scene, loads: u64) -> TrueCurves {
        let span = self.lab.spans().iter().rfind(|span| span.from.loads == loads);
        let (from, to) = span.map_or((self.lab.usage(), self.lab.usage()), |span| (span.from, span.to));
        TrueCurves::of_a_scan(&scene.motion, truth.mean_drive(scene, from, to))
    }
}
