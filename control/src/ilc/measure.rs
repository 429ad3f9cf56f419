//! The loop's measurements: where to look, and what was seen.

use super::error_signal::{ErrorSignal, JUDGED};
use super::{Best, History, Iteration, Learner};
use crate::{ControlError, Grid, Region, Watched, find_ion, measure_planned};
use iontwin_estimators::series::{extent, interpolate};
use iontwin_estimators::{transport_gate, velocity};
use iontwin_lab::{Backend, Waveform};

/// The first scan covers the resonances that the search saw. If it will not fit, a second covers twice their range.
const WIDENINGS: [f64; 2] = [1.0, 2.0];

/// An electrode may be this many times weaker than its model, whose well then moves that much more than the ion.
const WEAKEST_ELECTRODE: f64 = 4.0;

impl Learner<'_> {
    /// Finds the ion under the designed waveform and measures it, with a wider scan if the first will not fit.
    pub(super) fn first_look(&self, lab: &mut Watched, history: &mut History) -> Result<(), ControlError> {
        let waveform = self.design.waveform();
        self.design.checked.load(lab)?;
        let Some(found) = find_ion(lab, &self.design.apparatus.beam, self.speed_in_beam(), waveform.duration())? else {
            return Ok(());
        };
        for widening in WIDENINGS {
            let (mut iteration, signal) = self.measure(lab, waveform, &found.widened(widening))?;
            history.shots = lab.shots();
            iteration.shots = lab.shots();
            iteration.accepted = signal.is_some();
            iteration.model_gains = history.gains.gains();
            let region = Region::of(iteration.fit.curves(), waveform.duration()).unwrap_or(found);
            history.iterations = vec![iteration];
            if let Some(signal) = signal {
                let checked = self.design.checked.clone();
                let room = WEAKEST_ELECTRODE * signal.rms * signal.width();
                history.best = Some(Best { iteration: 0, checked, reference: None, signal, region, room });
                break;
            }
        }
        Ok(())
    }

    /// Scans the loaded waveform. There is an error signal only if the fit is usable.
    pub(super) fn measure(
        &self,
        lab: &mut dyn Backend,
        waveform: &Waveform,
        region: &Region,
    ) -> Result<(Iteration, Option<ErrorSignal>), ControlError> {
        let measurements = measure_planned(lab, &mut Grid(self.options.scan.settings(region)))?;
        let fit = self.options.scan.method.fit(self.estimator, &measurements)?;
        let curves = fit.curves();
        let velocity = velocity(curves, &self.design.apparatus.beam, self.options.doppler).filter(|_| fit.is_usable());
        let target =
            velocity.as_ref().map_or_else(Vec::new, |velocity| self.target(&velocity.time_us, &velocity.position_um));
        let signal = velocity
            .clone()
            .and_then(|velocity| ErrorSignal::new(curves, velocity, &target, self.design.apparatus.beam.centre));
        let iteration = Iteration {
            iteration: 0,
            accepted: false,
            step: 0.0,
            measured_velocity_rms_m_s: signal.as_ref().map(|signal| signal.rms),
            measured_velocity_max_m_s: signal.as_ref().map(|signal| signal.worst),
            velocity_err_m_s: signal.as_ref().map(|signal| signal.noise),
            true_velocity_rms_m_s: None,
            true_velocity_max_m_s: None,
            measured_gate: velocity.as_ref().map(|velocity| {
                let resonance: Vec<f64> = velocity
                    .time_us
                    .iter()
                    .map(|&time| interpolate(&curves.time_us, &curves.resonance_mhz, time))
                    .collect();
                transport_gate(&velocity.time_us, &velocity.rabi_mhz, &resonance)
            }),
            true_gate: None,
            shots: measurements.shots(),
            model_gains: Vec::new(),
            fit,
            velocity,
            target_velocity_m_s: target,
            waveform: waveform.clone(),
            measurements,
        };
        Ok((iteration, signal))
    }

    /// The next scan covers the target, and the present error on either side of it in case the step overshoots.
    pub(super) fn next_region(&self, best: &Best) -> Region {
        let (beam, velocity) = (&self.design.apparatus.beam, &best.signal.velocity);
        let bounds = velocity.bright(JUDGED).into_iter().flat_map(|i| {
            let wanted = velocity.velocity_m_s[i] - best.signal.errors[i];
            [-1.0, 1.0]
                .map(|side| (wanted + side * best.signal.errors[i]) * beam.doppler_slope(velocity.position_um[i]))
        });
        Region { resonances: extent(bounds), ..best.region }
    }
}
