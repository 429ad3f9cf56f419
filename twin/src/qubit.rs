//! The qubit's Bloch equation.

use crate::Drive;
use crate::ode::Problem;
use iontwin_hardware_models::BlochGenerator;
use iontwin_lab::{BackendError, Setting};
use nalgebra::Vector3;
use rayon::prelude::*;
use std::collections::BTreeMap;

/// What happens to the qubit besides the drive.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Qubit {
    /// A constant Hamiltonian and dissipation, which act while the drive is on.
    pub generator: BlochGenerator,
    /// The chance of preparing the opposite state.
    pub prep_error: f64,
    /// The standard deviation of a detuning that is constant in a shot and new in the next.
    pub detuning_noise: f64,
}

impl Qubit {
    /// The chance of +1 for each setting, before readout errors. It does not depend on the other settings.
    pub fn populations(&self, drive: &Drive, settings: &[Setting]) -> Result<Vec<f64>, BackendError> {
        let mut trajectories = BTreeMap::<_, Vec<usize>>::new();
        for (index, setting) in settings.iter().enumerate() {
            let shared = ([setting.start, setting.detuning].map(f64::to_bits), setting.prep.map(f64::to_bits));
            trajectories.entry((self.noise_resolution(setting)?, shared)).or_default().push(index);
        }
        let follow = |(&(resolution, _), members): (&(u32, _), &Vec<usize>)| {
            let first = &settings[members[0]];
            let times: Vec<f64> = members.iter().map(|&index| settings[index].time).collect();
            let mut mean = vec![Vector3::zeros(); times.len()];
            for (deviation, weight) in gaussian_nodes(resolution) {
                let detuning = first.detuning + deviation * self.detuning_noise;
                let rate = |time: f64, r: &Vector3<f64>| {
                    let [rabi, resonance] = drive.at(time);
                    Vector3::new(-rabi, 0.0, detuning - resonance).cross(r)
                        + self.generator.matrix * r
                        + self.generator.offset
                };
                let problem = Problem { rate, tolerance: 1e-8, longest_step: drive.longest_step() };
                let states =
                    problem.sample(Vector3::from(first.prep) * (1.0 - 2.0 * self.prep_error), first.start, &times)?;
                mean.iter_mut().zip(states).for_each(|(mean, state)| *mean += weight * state);
            }
            Ok(members
                .iter()
                .zip(mean)
                .map(|(&index, r)| (index, 0.5 + 0.5 * r.dot(&Vector3::from(settings[index].basis))))
                .collect())
        };
        let results: Vec<Vec<(usize, f64)>> =
            trajectories.par_iter().map(follow).collect::<Result<_, BackendError>>()?;
        let mut populations = vec![0.0; settings.len()];
        results.into_iter().flatten().for_each(|(index, population)| populations[index] = population.clamp(0.0, 1.0));
        Ok(populations)
    }

    /// How many quadrature nodes each standard deviation of the noise needs, or 0 if there is no noise.
    fn noise_resolution(&self, setting: &Setting) -> Result<u32, BackendError> {
        let phase_spread = self.detuning_noise * (setting.time - setting.start);
        if phase_spread > 400.0 {
            return Err(BackendError::Refused(format!(
                "the detuning noise spreads the phase by {phase_spread:.0} rad, and the twin follows 400"
            )));
        }
        // The trapezoid rule's error falls as exp(−(2π·nodes − spread)²/2).
        Ok(if self.detuning_noise == 0.0 {
            0
        } else {
            (((phase_spread + 6.0) / std::f64::consts::TAU).ceil() as u32).next_power_of_two()
        })
    }
}

/// Deviations and weights that average over a unit Gaussian.
fn gaussian_nodes(resolution: u32) -> Vec<(f64, f64)> {
    let reach = 6 * resolution as i32;
    let nodes =
        (-reach..=reach).map(|node| f64::from(node) / f64::from(resolution.max(1))).map(|x| (x, (-x * x / 2.0).exp()));
    let total: f64 = nodes.clone().map(|node| node.1).sum();
    nodes.map(|(x, weight)| (x, weight / total)).collect()
}
