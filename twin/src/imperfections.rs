//! Seeded ways in which a lab differs from its drawings, and changes over time.

use iontwin_hardware_models::Apparatus;
use iontwin_lab::random_stream;
use rand_distr::{Distribution, StandardNormal};

/// Standard deviations of fixed errors, drawn once for each channel.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Imperfections {
    /// Of an electrode's strength, as a fraction.
    pub gain: f64,
    /// Of its position.
    pub position: f64,
    /// Of a uniform stray field, in V/µm.
    pub stray_field: f64,
    /// Of each filter component, as a fraction.
    pub components: f64,
}

/// Unit Gaussians, cut at 4σ so that no component turns negative.
pub(crate) fn normals(seed: u64, purpose: &str, index: u64) -> impl FnMut() -> f64 + use<> {
    let mut stream = random_stream(seed, purpose, index);
    move || Distribution::<f64>::sample(&StandardNormal, &mut stream).clamp(-4.0, 4.0)
}

impl Imperfections {
    /// Gives `apparatus` the errors of `seed`. `scale` multiplies those of the trap.
    pub fn apply(&self, apparatus: &mut Apparatus, seed: u64, scale: f64) {
        for (channel, circuit) in apparatus.electronics.iter_mut().enumerate() {
            let mut normal = normals(seed, "electrode errors", channel as u64);
            let gain = 1.0 + scale * self.gain * normal();
            apparatus.trap.alter(channel, gain, scale * self.position * normal());
            circuit.network = circuit.network.scaled([(); 4].map(|()| 1.0 + self.components * normal()));
            if let Some(stages) = apparatus.stages.get_mut(channel) {
                stages.response = stages.response.scaled(|| 1.0 + self.components * normal());
            }
        }
        let mut normal = normals(seed, "stray field", 0);
        apparatus.trap.stray_gradient += scale * self.stray_field * normal();
        stray_across(apparatus, scale * self.stray_field, normal);
    }
}

/// Adds a random field across the axis of a trap in space, with this `deviation` in each direction.
fn stray_across(apparatus: &mut Apparatus, deviation: f64, mut normal: impl FnMut() -> f64) {
    for axis in apparatus.trap.in_space().map(|trap| trap.space.across()).into_iter().flatten() {
        apparatus.trap.stray_across[axis] += deviation * normal();
    }
}

/// Standard deviations of one step of a random walk.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DriftStep {
    /// Of the uniform stray field, in V/µm.
    pub stray_field: f64,
    /// Of each electrode's strength, as a fraction.
    pub gain: f64,
    /// Of the laser's frequency.
    pub laser_frequency: f64,
    /// Of the laser's power, as a fraction.
    pub laser_power: f64,
}

/// Random walks that step with each waveform loaded, and overnight.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Drift {
    /// The step between one waveform and the next.
    pub per_iteration: DriftStep,
    /// The step between days.
    pub per_day: DriftStep,
    /// The nights that have passed before the first waveform.
    pub first_day: u64,
    /// The waveforms loaded in a day, or 0 if the day never ends.
    pub iterations_per_day: u64,
}

impl Drift {
    /// Moves `apparatus` to where it is at waveform number `load`. Returns the laser's amplitude factor and offset.
    pub(crate) fn apply(&self, apparatus: &mut Apparatus, seed: u64, load: u64) -> (f64, f64) {
        let days = self.first_day + load.checked_div(self.iterations_per_day).unwrap_or(0);
        let (mut log_power, mut offset) = (0.0, 0.0);
        for (step, purpose, count) in [(self.per_iteration, "drift", load), (self.per_day, "overnight drift", days)] {
            for index in (0..count).filter(|_| step != DriftStep::default()) {
                let mut normal = normals(seed, purpose, index);
                apparatus.trap.stray_gradient += step.stray_field * normal();
                offset += step.laser_frequency * normal();
                log_power += step.laser_power * normal();
                (0..apparatus.trap.channels())
                    .for_each(|channel| apparatus.trap.alter(channel, (step.gain * normal()).exp(), 0.0));
                stray_across(apparatus, step.stray_field, normal);
            }
        }
        ((log_power / 2.0).exp(), offset)
    }
}
