//! What learning aims at, and how far a scan shows the ion to be from that.

use super::error_signal::ErrorSignal;
use super::{Iteration, Learner, Target};
use crate::model::derivative;
use iontwin_estimators::series::{interpolate, largest};
use iontwin_estimators::{Curves, Offsets, transport_gate, velocity_in};
use std::f64::consts::TAU;

impl Learner<'_> {
    /// The times between which the velocity is measured and judged, as far as the ion is in the beam.
    ///
    /// They are the whole waveform, unless the ion starts or stops in the beam. No fit could follow it there.
    pub fn judged_times(&self) -> (f64, f64) {
        crate::adaptive::nominal_passage(self.design, &self.design.checked).span()
    }

    /// The velocity that is wanted at each time and position.
    ///
    /// `light_shifts` are what the light and the field add to the resonance there, less that at the beam's centre.
    /// A gate has to undo them.
    pub fn target(&self, times: &[f64], positions: &[f64], light_shifts: &[f64]) -> Vec<f64> {
        let (light, model) = (&self.design.apparatus.beam, self.options.doppler);
        if self.options.target == Target::Resonance {
            let resonance = self.speed_in_beam() * model.slope_in(light, light.centre());
            return positions
                .iter()
                .zip(light_shifts)
                .map(|(&z, shift)| (resonance - shift) / model.slope_in(light, z))
                .collect();
        }
        let (arrivals, speeds) =
            (self.arrival_times(), derivative(&self.design.request.wells[0].position, self.period()));
        times.iter().map(|&time| interpolate(&arrivals, &speeds, time)).collect()
    }

    /// The error that `curves` show once the `offsets` are taken from them.
    pub(super) fn signal(&self, curves: &Curves, offsets: &Offsets) -> Option<ErrorSignal> {
        let light = &self.design.apparatus.beam;
        let velocity =
            velocity_in(&self.design.as_the_carrier_feels(&offsets.taken_from(curves)), light, self.options.doppler)?;
        let at_the_peak = offsets.at(TAU * largest(velocity.rabi_mhz.iter().copied()));
        let offset =
            |(mhz, z): (&f64, &f64)| offsets.at(TAU * mhz) + offsets.gradient * (z - light.centre()) - at_the_peak;
        let light_shifts: Vec<f64> = velocity.rabi_mhz.iter().zip(&velocity.position_um).map(offset).collect();
        let target = self.target(&velocity.time_us, &velocity.position_um, &light_shifts);
        ErrorSignal::new(curves, velocity, &target, light.centre())
    }

    /// Fills in all that follows from the fit of `iteration`. `None` unless that is usable.
    pub(super) fn interpret(&self, iteration: &mut Iteration, offsets: &Offsets) -> Option<ErrorSignal> {
        let curves = iteration.fit.curves();
        let signal = self.signal(curves, offsets).filter(|_| iteration.fit.is_usable())?;
        let velocity = &signal.velocity;
        let resonance_at = |&time: &f64| interpolate(&curves.time_us, &curves.resonance_mhz, time);
        let resonance: Vec<f64> = velocity.time_us.iter().map(resonance_at).collect();
        iteration.measured_gate = Some(transport_gate(&velocity.time_us, &velocity.rabi_mhz, &resonance));
        iteration.measured_velocity_rms_m_s = Some(signal.expected());
        iteration.fitted_velocity_rms_m_s = Some(signal.rms);
        iteration.measured_velocity_max_m_s = Some(signal.worst);
        iteration.velocity_err_m_s = Some(signal.noise);
        iteration.speed = Some(velocity.against(&signal.target));
        iteration.scale_left = signal.scale_left;
        iteration.velocity = Some(velocity.clone());
        iteration.target_velocity_m_s = signal.target.clone();
        Some(signal)
    }
}
