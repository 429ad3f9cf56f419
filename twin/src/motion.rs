//! The ion's path along the trap axis.

use crate::ode::Problem;
use crate::{Across, Voltages, motion_in_space};
use iontwin_hardware_models::series::{mean, sample};
use iontwin_hardware_models::{Apparatus, Well};
use iontwin_lab::BackendError;
use nalgebra::Vector2;
use std::cell::RefCell;
use std::f64::consts::TAU;

/// How the ion follows its well.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dynamics {
    /// It sits at the minimum.
    #[default]
    Adiabatic,
    /// It obeys Newton's equation, from rest.
    Newton,
}

/// The ion on evenly spaced nodes from t = 0.
#[derive(Clone, Debug, Default)]
pub struct Motion {
    /// The time between nodes.
    pub spacing: f64,
    /// Where it is.
    pub position: Vec<f64>,
    /// How fast it moves.
    pub velocity: Vec<f64>,
    /// What its Doppler shift would make of that, if it is another. See [`Motion::true_velocity`].
    pub(crate) secular_velocity: Vec<f64>,
    /// Its well. Empty for a prescribed motion.
    pub wells: Vec<Well>,
    /// The excitation left at the end, under Newton's equation.
    pub final_quanta: Option<f64>,
    /// In a trap in space: that of the axial mode, the lower radial one and the higher.
    pub quanta_by_mode: Vec<f64>,
    /// What it does across the axis there. Otherwise empty.
    pub across: Vec<Across>,
}

impl Motion {
    /// A motion that is given on nodes `spacing` apart.
    pub fn given(spacing: f64, position: Vec<f64>, velocity: Vec<f64>) -> Self {
        Self { spacing, position, velocity, ..Self::default() }
    }

    /// The velocity that a real ion would have, as the light sees it.
    ///
    /// That leaves out the DAC's ripple, which the minimum of a well follows and an ion cannot. In a trap in space it is
    /// k·v over the part of k along the axis, since the light cannot tell a motion across the axis from one along it.
    pub fn true_velocity(&self) -> &[f64] {
        if self.secular_velocity.is_empty() { &self.velocity } else { &self.secular_velocity }
    }

    /// The mean velocity over one `sample_period` and over one `oscillation` of the ion.
    ///
    /// Behind a first-order filter the well jerks forward at each sample. The nodes all lie at the same few places in
    /// that sawtooth, so the well's own velocity there is biased, by percents.
    fn without_ripple(&self, position: &[f64], sample_period: f64, oscillation: f64) -> Vec<f64> {
        let mean_speed = |node: usize| {
            let [before, after] =
                [-0.5, 0.5].map(|side| sample(position, node as f64 + side * oscillation / self.spacing));
            (after - before) / oscillation
        };
        let speeds: Vec<f64> = (0..position.len()).map(mean_speed).collect();
        let each = (sample_period / self.spacing).round() as usize;
        // Two runs of one sample each, so that together they are centred on the node.
        let over_a_sample = |node: usize| {
            let firsts = [each / 2, (each - 1) / 2].map(|back| node as isize - back as isize);
            let nodes = firsts.into_iter().flat_map(|first| first..first + each as isize);
            mean(nodes.map(|node| speeds[node.clamp(0, speeds.len() as isize - 1) as usize]))
        };
        (0..speeds.len()).map(over_a_sample).collect()
    }

    /// The nodes from the time `from` on, for `duration`.
    pub(crate) fn part(&self, from: f64, duration: f64) -> Self {
        fn cut<T: Copy>(values: &[T], [first, count]: [usize; 2]) -> Vec<T> {
            values.iter().skip(first).take(count).copied().collect()
        }
        let nodes = [from, duration].map(|time| (time / self.spacing).round() as usize);
        Self {
            position: cut(&self.position, nodes),
            velocity: cut(&self.velocity, nodes),
            secular_velocity: cut(&self.secular_velocity, nodes),
            wells: cut(&self.wells, nodes),
            across: cut(&self.across, nodes),
            quanta_by_mode: self.quanta_by_mode.clone(),
            ..*self
        }
    }

    /// An ion that ends in another well than it began in is out of the cooling light, and so lost.
    pub(crate) fn check_it_comes_home(&self) -> Result<(), BackendError> {
        /// In µm. The same voltages make the same well to far better than this.
        const SAME_WELL: f64 = 1.0;
        let last = self.wells.len() - 1;
        let position_um = self.wells[last].position;
        if (position_um - self.wells[0].position).abs() > SAME_WELL {
            return Err(BackendError::IonLost { time_us: last as f64 * self.spacing, position_um });
        }
        Ok(())
    }

    /// The time of each node.
    pub fn times(&self) -> Vec<f64> {
        (0..self.position.len()).map(|node| node as f64 * self.spacing).collect()
    }

    /// Follows the ion that starts in the well at or below `start`.
    pub fn follow(
        apparatus: &Apparatus,
        voltages: &Voltages,
        start: f64,
        dynamics: Dynamics,
    ) -> Result<Self, BackendError> {
        let mut motion = match apparatus.trap.in_space() {
            Some(in_space) => motion_in_space::follow(apparatus, in_space, voltages, start, dynamics)?,
            None => Self::along_the_axis(apparatus, voltages, start, dynamics)?,
        };
        let mut position = motion.position.clone();
        if !motion.across.is_empty() && apparatus.beam.sees_the_axis() {
            let slope = apparatus.beam.plane_wave_slope();
            position.iter_mut().zip(&motion.across).for_each(|(z, across)| *z += across.phase / slope);
            motion.secular_velocity =
                motion.velocity.iter().zip(&motion.across).map(|(v, across)| v + across.phase_rate / slope).collect();
        }
        let frequency = apparatus.ion.frequency(mean(motion.wells.iter().map(|well| well.curvature)));
        let period = apparatus.awg.sample_period;
        // An ion does follow steps that are slower than itself.
        if dynamics == Dynamics::Adiabatic && frequency * period < TAU {
            motion.secular_velocity = motion.without_ripple(&position, period, TAU / frequency);
        }
        Ok(motion)
    }

    fn along_the_axis(
        apparatus: &Apparatus,
        voltages: &Voltages,
        start: f64,
        dynamics: Dynamics,
    ) -> Result<Self, BackendError> {
        let (trap, spacing) = (&apparatus.trap, voltages.spacing);
        let lost = |node: usize, position_um| BackendError::IonLost { time_us: node as f64 * spacing, position_um };
        let mut motion = Self { spacing, ..Self::default() };
        let mut guess = trap.well_below(&voltages.volts[0], start).ok_or_else(|| lost(0, start))?.position;
        for (node, (volts, slews)) in voltages.volts.iter().zip(&voltages.slews).enumerate() {
            let last_seen = motion.position.last().copied().unwrap_or(guess);
            let well = trap.well_around(volts, guess).ok_or_else(|| lost(node, last_seen))?;
            let push: f64 = trap.unit_fields(well.position).zip(slews).map(|(field, slew)| field.gradient * slew).sum();
            let velocity = -push / well.curvature;
            guess = well.position + (velocity * spacing).clamp(-20.0, 20.0);
            motion.position.push(well.position);
            motion.velocity.push(velocity);
            motion.wells.push(well);
        }
        if dynamics == Dynamics::Adiabatic {
            return Ok(motion);
        }

        let (last, well_speed) = (motion.wells.len() - 1, motion.velocity[motion.wells.len() - 1]);
        let volts = RefCell::new(voltages.volts[0].clone());
        let force = |node: usize, fraction: f64, z: f64| {
            let mut volts = volts.borrow_mut();
            voltages.within(node, fraction, &mut volts);
            -apparatus.ion.charge_to_mass() * trap.field(&volts, z).gradient
        };
        let mut state = Vector2::new(motion.position[0], 0.0);
        for node in 1..=last {
            state = newton_step(|fraction, z| force(node - 1, fraction, z), state, spacing)?;
            let well = motion.wells[node].position;
            let settles_elsewhere = || {
                trap.well_below(&voltages.volts[node], state.x).is_none_or(|found| (found.position - well).abs() > 1.0)
            };
            if (state.x - well).abs() > 20.0 && settles_elsewhere() {
                return Err(lost(node, state.x));
            }
            (motion.position[node], motion.velocity[node]) = (state.x, state.y);
        }
        let (well, ion) = (motion.wells[last], apparatus.ion);
        motion.final_quanta =
            Some(ion.quanta(ion.frequency(well.curvature), state.x - well.position, state.y - well_speed));
        Ok(motion)
    }
}

/// Advances position and velocity by `spacing`. `acceleration` takes the fraction of that time, and the position.
fn newton_step(
    acceleration: impl Fn(f64, f64) -> f64,
    state: Vector2<f64>,
    spacing: f64,
) -> Result<Vector2<f64>, BackendError> {
    // Integrating the displacement keeps the tolerance on the scale of the oscillation, not of the trap.
    let rate = |t: f64, y: &Vector2<f64>| Vector2::new(y.y, acceleration(t / spacing, state.x + y.x));
    let moved =
        Problem { rate, tolerance: 1e-9, longest_step: spacing }.advance(Vector2::new(0.0, state.y), 0.0, spacing)?;
    Ok(Vector2::new(state.x + moved.x, moved.y))
}
