//! The ion's path along the trap axis.

use crate::ode::Problem;
use crate::{Across, Voltages, motion_in_space};
use iontwin_hardware_models::{Apparatus, Light, Well, carrier_velocity};
use iontwin_lab::BackendError;
use nalgebra::Vector2;
use std::cell::RefCell;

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

    /// The velocity that the carrier feels: see [`carrier_velocity`].
    ///
    /// In a trap in space it is k·v over the part of k along the axis, since the light cannot tell a motion across the
    /// axis from one along it.
    pub fn true_velocity(&self) -> &[f64] {
        if self.secular_velocity.is_empty() { &self.velocity } else { &self.secular_velocity }
    }

    /// What the ripple and the oscillation add to the resonance in `beam` at a `node`.
    pub(crate) fn fast_shift(&self, beam: &Light, node: usize) -> f64 {
        let along = beam.doppler_slope(self.position[node]) * (self.velocity[node] - self.true_velocity()[node]);
        // The true velocity holds what the motion across the axis adds.
        let across = self.across.get(node).filter(|_| beam.sees_the_axis());
        along + across.map_or(0.0, |across| across.phase_rate)
    }

    /// For each mode that the ion oscillates in, its angular frequency at each node.
    fn mode_frequencies(&self, apparatus: &Apparatus, dynamics: Dynamics) -> Vec<Vec<f64>> {
        let of = |curvature: f64| apparatus.ion.frequency(curvature);
        let mut modes = vec![self.wells.iter().map(|well| of(well.curvature)).collect()];
        if dynamics == Dynamics::Newton && !self.across.is_empty() {
            let axis = apparatus.trap.axis();
            let axes: Vec<_> = self.across.iter().map(|across| across.site.principal_axes(axis)).collect();
            modes.extend([1, 2].map(|mode| axes.iter().map(|axes| of(axes.curvatures[mode])).collect()));
        }
        modes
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
        }
        let modes = motion.mode_frequencies(apparatus, dynamics);
        motion.secular_velocity = carrier_velocity(&position, motion.spacing, apparatus.awg.sample_period, &modes);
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
