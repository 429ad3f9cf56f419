//! The measured check of the linear model.

use super::{Bench, Findings};
use crate::metrics::{Metric, evaluate};
use crate::{Details, RunError, RunVerdict};
use iontwin_control::ElectrodeResponse;
use iontwin_estimators::series::extent;
use serde::Serialize;

/// Each probed channel's response.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ResponseStudy {
    /// In the order of `probe.channels`.
    pub electrodes: Vec<ElectrodeResponse>,
}

pub(crate) const METRICS: &[Metric<ResponseStudy>] = &[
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

pub(super) fn conduct(bench: &mut Bench) -> Result<Findings, RunError> {
    let (design, probe, progress) = (bench.design()?, &bench.scenario.file.probe, bench.progress);
    let mut prober = bench.prober(&design, "probe.channels", &probe.channels)?;
    let respond = |&channel: &usize| {
        progress(&format!("ramping electrode {channel}"));
        prober.electrode_response(channel - 1, probe.slew_v_per_us, probe.places)
    };
    let electrodes = probe.channels.iter().map(respond).collect::<Result<Vec<_>, _>>()?;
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
