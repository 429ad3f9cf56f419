//! The measured check of the linear model.

use super::{Experiment, Findings, Needs, Reality, RunContext};
use crate::metrics::{About, Metric, about, evaluate};
use crate::{Details, RunError, RunVerdict};
use iontwin_control::{Design, ElectrodeResponse};
use iontwin_estimators::series::extent;
use serde::Serialize;

/// Each probed channel's response.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ResponseStudy {
    /// In the order of `probe.channels`.
    pub electrodes: Vec<ElectrodeResponse>,
}

const METRICS: &[Metric<ResponseStudy>] = &[
    Metric::new("min_gain", "The smallest of the channels' measured responses over the model's", |study| {
        Some(study.extent_of(|electrode| electrode.gain)?.0)
    }),
    Metric::new("max_gain", "The largest", |study| Some(study.extent_of(|electrode| electrode.gain)?.1)),
    Metric::new("max_gain_err", "The largest error bar of those", |study| {
        Some(study.extent_of(|electrode| electrode.gain_err)?.1)
    }),
];

impl ResponseStudy {
    /// The least and the greatest of a figure, if every electrode has it.
    fn extent_of(&self, figure: fn(&ElectrodeResponse) -> Option<f64>) -> Option<(f64, f64)> {
        self.electrodes.iter().map(figure).collect::<Option<Vec<f64>>>().map(extent)
    }
}

/// A ramp on each probed channel in turn.
pub(super) struct Ramps;

impl Experiment for Ramps {
    const ABOUT: &str = "Ramps each of `probe.channels`, and compares the change of velocity with the linear model.";
    const NEEDS: Needs = Needs { estimator: false, planner: false, ..Needs::VELOCIMETRY };
    type Found = (Design, Vec<ElectrodeResponse>);

    fn metrics() -> Vec<About> {
        about(METRICS)
    }

    fn conduct(run: &mut RunContext) -> Result<Self::Found, RunError> {
        let (design, probe, progress) = (run.design()?, &run.scenario.file.probe, run.progress);
        let mut prober = run.prober(&design, "probe.channels", &probe.channels)?;
        let respond = |&channel: &usize| {
            progress(&format!("ramping electrode {channel}"));
            prober.electrode_response(channel - 1, probe.slew_v_per_us, probe.places)
        };
        let electrodes = probe.channels.iter().map(respond).collect::<Result<Vec<_>, _>>()?;
        Ok((design, electrodes))
    }

    fn score(
        (design, electrodes): Self::Found,
        run: &mut RunContext,
        _: Option<Reality>,
    ) -> Result<Findings, RunError> {
        let probe = &run.scenario.file.probe;
        let gains: Option<Vec<(f64, f64)>> =
            electrodes.iter().map(|electrode| electrode.gain.zip(electrode.gain_err)).collect();
        let (verdict, reason) = match &gains {
        Some(gains) if !gains.is_empty() => {
            let each = probe.channels.iter().zip(gains).map(|(channel, (gain, err))| format!("{gain:.3} ± {err:.3} for electrode {channel}"));
            (RunVerdict::Ok, format!("The measured response over the linear model's is {}.", each.collect::<Vec<_>>().join(", and ")))
        }
        _ => (RunVerdict::Undetermined, "An electrode's response was not measured. Check that the ion crosses the beam, and that the ramp is not zero.".into()),
    };
        let study = ResponseStudy { electrodes };
        Ok(Findings {
            metrics: evaluate(METRICS, &study),
            waveform: Some(design.checked.loaded().clone()),
            ..Findings::new(verdict, reason, Details::Response(study))
        })
    }
}
