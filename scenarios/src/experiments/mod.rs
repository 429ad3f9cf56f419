//! The experiment of each kind of scenario. Each measures through a backend, and only then looks at the truth.

pub(crate) mod consistency;
mod crystal;
pub(crate) mod design;
mod durations;
pub(crate) mod filters;
pub(crate) mod ilc;
mod refusal;
pub(crate) mod response;
pub(crate) mod scan;
pub(crate) mod tomography;
pub(crate) mod traces;
mod true_curves;

pub use consistency::{ProfileStudy, WavefrontStudy};
pub use design::DesignStudy;
pub use durations::{DurationPoint, Durations};
pub use filters::{BoardStudy, Comparison, FilterStudy};
pub use ilc::{IlcStudy, MethodStudy};
pub use response::ResponseStudy;
pub use scan::ScanStudy;
pub use tomography::TomographyStudy;
pub use traces::TraceStudy;
pub use true_curves::TrueCurves;

use crate::config::Kind;
use crate::gates::Metrics;
use crate::score::{Score, WRONG_PULL};
use crate::validation::Fault;
use crate::{Details, RunError, RunVerdict, Scenario};
use iontwin_control::{Design, Prober};
use iontwin_estimators::Estimator;
use iontwin_lab::{Backend, BackendError, ChannelLimits, Limits, Measurements, Waveform};
use iontwin_storage::Recorder;
use iontwin_twin::{Scene, Truth};

/// What to do when the ion is gone.
pub(crate) const RELOAD: &str = "Load another ion, and repeat the command with `--resume`. If the ion is there, check that a setting of zero length reads as `count0`, and that `prepared_is_dark` is right.";

/// What an experiment has to work with.
pub(crate) struct Bench<'a> {
    pub scenario: &'a Scenario,
    /// The experiment, which is not the scenario's own when only its design is asked for.
    pub kind: Kind,
    pub lab: Recorder<'a>,
    /// `None` unless the lab is the scenario's own twin.
    pub truth: Option<&'a Truth>,
    pub estimator: &'a dyn Estimator,
    pub progress: &'a dyn Fn(&str),
    /// Whether a design is also tried at other durations and stray fields.
    pub surveys: bool,
    pub warnings: Vec<String>,
    /// How a scan has missed the precision that was asked for, if one has.
    pub imprecision: Option<String>,
    /// The scenario's own design, once it is made.
    pub designed: Option<Design>,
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
            format!("The twin's truth contradicts this `ok`: {how}. The simulated lab differs from the nominal one in a way that the counts cannot show, or the estimator is at fault.")
        })
    }
}

pub(crate) fn conduct(bench: &mut Bench) -> Result<Findings, RunError> {
    let mut findings = match bench.kind {
        Kind::Design => design::conduct(bench),
        Kind::Scan => scan::conduct(bench),
        Kind::Ilc => ilc::conduct(bench),
        Kind::IlcMethods => ilc::compare_methods(bench),
        Kind::Wavefront => consistency::wavefront(bench),
        Kind::VelocityProfiles => consistency::profiles(bench),
        Kind::ElectrodeResponse => response::conduct(bench),
        Kind::FilterComparison => filters::conduct(bench),
        Kind::Tomography => tomography::conduct(bench),
        Kind::Rabi => traces::conduct_rabi(bench),
        Kind::Decay => traces::conduct_decay(bench),
    }?;
    if let Some(imprecision) = bench.imprecision.take().filter(|_| findings.verdict == RunVerdict::Ok) {
        findings.verdict = RunVerdict::NotConverged;
        findings.reason += &format!(" {imprecision}");
    }
    Ok(findings)
}

/// The scenario's tables, unfitted.
pub(crate) fn measure_only(bench: &mut Bench) -> Result<Vec<Measurements>, RunError> {
    match bench.scenario.kind {
        Kind::Tomography | Kind::Decay => Ok(vec![tomography::measure(bench)?]),
        Kind::Rabi => Ok(vec![traces::measure_rabi(bench)?]),
        Kind::Wavefront | Kind::VelocityProfiles => {
            consistency::designs(bench)?.iter().map(|design| Ok(scan::measure(bench, Some(design))?.0)).collect()
        }
        _ => {
            let design = bench.design_if_any()?;
            Ok(vec![scan::measure(bench, design.as_ref())?.0])
        }
    }
}

impl Bench<'_> {
    /// The scenario's checked waveform, within both its own limits and those that the lab reports.
    fn design(&mut self) -> Result<Design, RunError> {
        let (apparatus, warnings) = self.scenario.nominal_apparatus()?;
        let request = self.scenario.request(&apparatus)?;
        let limits = self.limits(apparatus.trap.channels())?;
        (self.progress)("designing the waveform");
        self.warnings.extend(warnings);
        let design = self.scenario.waveform_for(&apparatus, &limits, &request, &mut self.warnings)?;
        // A design scenario is about to be played in full.
        if self.kind != Kind::Design || self.scenario.learns() {
            design::confirm_in_the_twin(&design)?;
        }
        self.warnings.extend_from_slice(design.checked.warnings());
        Ok(self.designed.insert(design).clone())
    }

    /// The checked way from the end of `waveform` to its start, if it needs one and there is one.
    pub fn way_back(&mut self, waveform: &Waveform) -> Option<Waveform> {
        let way_back = self.designed.as_ref()?.way_back(waveform).inspect_err(|error| {
            self.warnings.push(format!("There is no return waveform, so the way back is left to you: {error}."))
        });
        Some(way_back.ok()??.waveform().clone())
    }

    fn design_if_any(&mut self) -> Result<Option<Design>, RunError> {
        self.scenario.file.passage.is_none().then(|| self.design()).transpose()
    }

    /// The tighter of the scenario's limits and the lab's.
    fn limits(&mut self, channels: usize) -> Result<Limits, RunError> {
        let own = crate::build::limits(&self.scenario.file.nominal, "nominal", channels)
            .map_err(|fault| self.scenario.locate(fault))?;
        let mut limits = self.lab.limits()?;
        self.warnings.append(&mut limits.warnings);
        limits.standing_v = limits.standing_v.or(own.standing_v);
        limits.time_step_us = limits.time_step_us.or(own.time_step_us);
        limits.prepared_is_dark |= own.prepared_is_dark;
        if limits.channels.len() != channels || (limits.sample_period_us / own.sample_period_us - 1.0).abs() > 1e-6 {
            let cause = format!(
                "it has {} channels at {} µs a sample, and the scenario has {channels} at {} µs. Correct `[nominal.trap]` or `[nominal.awg]`",
                limits.channels.len(),
                limits.sample_period_us,
                own.sample_period_us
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
        Ok(limits)
    }

    /// A prober of `design`, once `channels`, from 1, are found to exist. `key` is where they were named.
    fn prober<'a>(&'a mut self, design: &'a Design, key: &str, channels: &[usize]) -> Result<Prober<'a>, RunError> {
        let count = design.apparatus.trap.channels();
        if let Some(channel) = channels.iter().find(|&&channel| channel > count) {
            let fault = Fault::new(key, format!("there is no channel {channel}"), format!("Choose from 1 to {count}"));
            return Err(self.scenario.locate(fault).into());
        }
        let scan = &self.scenario.file.scan;
        Ok(Prober { lab: &mut self.lab, design, pulse: scan.pulse_us, detunings: scan.detunings, shots: scan.shots })
    }

    /// What really happened in the transport of `design` when `loaded` was the run's load number `load`, if that is known.
    fn true_curves(&self, design: &Design, loaded: &Waveform, load: usize) -> Result<Option<TrueCurves>, RunError> {
        let Some(truth) = self.truth else { return Ok(None) };
        let settled = design.checked.wells().len() as f64 * loaded.sample_period();
        let scene = truth.play(loaded, load as u64)?.part(design.lead(), settled);
        Ok(Some(self.true_curves_in(truth, &scene, load as u64 + 1)))
    }

    /// What happened in `scene` during the last scan that the run took after this many `loads`.
    fn true_curves_in(&self, truth: &Truth, scene: &Scene, loads: u64) -> TrueCurves {
        let span = self.lab.spans().iter().rfind(|span| span.from.loads == loads);
        let (from, to) = span.map_or((self.lab.usage(), self.lab.usage()), |span| (span.from, span.to));
        TrueCurves::of_a_scan(&scene.motion, truth.mean_drive(scene, from, to))
    }
}
