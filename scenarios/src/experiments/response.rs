//! The measured check of the linear model.

use super::{Bench, Findings};
use crate::gates::finite;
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

pub(super) fn conduct(bench: &mut Bench) -> Result<Findings, RunError> {
    let (transport, probe, progress) = (bench.transport()?, &bench.scenario.file.probe, bench.progress);
    let mut prober = bench.prober(&transport, "probe.channels", &probe.channels)?;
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
    let gains = gains.unwrap_or_default();
    let ((least, most), (_, worst)) =
        (extent(gains.iter().map(|gain| gain.0)), extent(gains.iter().map(|gain| gain.1)));
    let metrics = finite([("min_gain", Some(least)), ("max_gain", Some(most)), ("max_gain_err", Some(worst))]);
    Ok(Findings {
        metrics,
        waveform: Some(transport.design.waveform),
        ..Findings::new(verdict, reason, Details::Response(ResponseStudy { electrodes }))
    })
}
