//! From the best waveform and its measured error to the next waveform.

use super::{Best, Learner, Method, reference, voltages};
use crate::DesignError;
use crate::check::inner_limits;
use crate::driver::Candidate;
use crate::model::{LinearModel, derivative};
use iontwin_estimators::series::interpolate;

/// A correction that fails the check is halved until it passes. Below this share of it, there is no point.
const SMALLEST_STEP: f64 = 0.1;

/// Voltages to try. They are not checked yet.
pub(super) struct Proposal {
    pub voltages: Vec<Vec<f64>>,
    /// The reference trajectory, if the method moves it.
    pub reference: Option<Vec<f64>>,
    /// For each gain, what the model predicts if that is 1.
    pub predicted: Vec<VelocityChange>,
}

pub(super) struct VelocityChange {
    pub times: Vec<f64>,
    pub change: Vec<f64>,
}

/// What is expected of a proposal that has passed the check. The fields are those of [`Proposal`].
pub(super) struct Expected {
    pub reference: Option<Vec<f64>>,
    pub predicted: Vec<VelocityChange>,
}

impl Learner<'_> {
    /// The share `step` of the correction from `best`, or as much of that as passes the check.
    pub(super) fn candidate(
        &self,
        best: &Best,
        channels: &[usize],
        gains: &[f64],
        mut step: f64,
    ) -> Result<Candidate<Expected>, DesignError> {
        loop {
            let proposal = match self.options.method {
                Method::Voltages => self.correct_voltages(best, channels, gains, step),
                Method::Reference => self.move_reference(best, step / gains[0]),
            };
            let candidate = proposal.and_then(|Proposal { voltages, reference, predicted }| {
                let checked = self.design.check_making_up_for(voltages, best.room)?;
                Ok(Candidate { checked, step, notes: Expected { reference, predicted } })
            });
            if candidate.is_ok() || step < SMALLEST_STEP {
                return candidate;
            }
            step /= 2.0;
        }
    }

    fn correct_voltages(
        &self,
        best: &Best,
        channels: &[usize],
        gains: &[f64],
        step: f64,
    ) -> Result<Proposal, DesignError> {
        let correction = voltages::Correction {
            model: &self.model_about(best),
            signal: &best.signal,
            options: self.options,
            period: self.period(),
            channels,
            gains,
            may_follow: &self.have_headroom(),
            oscillation: self.design.oscillation_period(),
            limits: &inner_limits(&self.design.apparatus, &self.design.limits),
            ideal: best.checked.ideal(),
        };
        correction.propose(step)
    }

    /// The electrodes act where the ion was measured to be, which the nominal model may have wrong by tens of µm.
    ///
    /// That misplacement is taken at both edges of the beam, and joined by a tanh.
    fn model_about(&self, best: &Best) -> LinearModel {
        let (wells, velocity) = (best.checked.wells(), &best.signal.velocity);
        let misplacement_at = |time: f64| {
            let sample = ((time / self.period()).round() as usize).min(wells.len() - 1);
            interpolate(&velocity.time_us, &velocity.position_um, time) - wells[sample].position
        };
        let (first, last) = best.signal.window;
        let [early, late] = [first, last].map(misplacement_at);
        let misplacement =
            |time: f64| (early + late + (late - early) * ((2.0 * time - first - last) / (last - first)).tanh()) / 2.0;
        LinearModel::new(&self.design.apparatus, wells, |time, z| z + misplacement(time))
    }

    fn move_reference(&self, best: &Best, share: f64) -> Result<Proposal, DesignError> {
        let times = self.arrival_times();
        let samples = best.signal.reach(0.0, self.period(), times.len(), self.options.fixed_samples);
        let [from, to] = [samples.start, samples.end].map(|sample| times[sample.min(times.len() - 1)]);
        let shift = reference::shift(&best.signal, &times, (from, to), share);
        let before = best.reference.as_ref().unwrap_or(&self.design.request.wells[0].position);
        let moved: Vec<f64> = before.iter().zip(&shift).map(|(z, shift)| z + shift).collect();
        Ok(Proposal {
            voltages: self.design.voltages_along(moved.clone())?,
            reference: Some(moved),
            predicted: vec![VelocityChange { times, change: derivative(&shift, self.period()) }],
        })
    }
}
