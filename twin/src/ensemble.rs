//! One row's population in a lab with faults: the mean over all that differs from shot to shot.
//!
//! Each kind of shot follows dr/dt = B(t) × r + dissipation, with
//! B = (−a·Ω(t), 0, δL + d − r(t) − s·i·I(t)) + h. Here a is its factor on Ω, i its factor on the intensity I, which
//! is 1 at the beam's peak, d its laser's offset, s the light shift and h the qubit's own Hamiltonian.
//!
//! Drift gives every row its own trajectories, which is too many for `ode_solvers`. So the steps are those of the
//! fourth-order commutator-free method of Blanes and Moan, Appl. Numer. Math. 56, 1519 (2006). The estimators use
//! another method, and the tests compare this one with `ode_solvers`.

use crate::history::Laser;
use crate::quadrature::{Quadrature, gaussian, product};
use crate::{Drive, Faults, Qubit};
use iontwin_hardware_models::BlochGenerator;
use iontwin_lab::{BackendError, Setting};
use nalgebra::{Matrix3, Vector3};

/// The largest angle of a step. Each of its two rotations then stays within reach of the series in [`Shots::rotate`].
const STEP_ANGLE: f64 = 1.6;
/// The most that dissipation may change the state in a step.
const STEP_DECAY: f64 = 0.01;
/// The most steps of one row, over all kinds of shot. They take about a second.
const MOST_WORK: f64 = 2e8;
/// The Gaussians are sampled finely enough for this spread of phase.
const MOST_PHASE_SPREAD: f64 = 25.0;

/// The distributions of what differs from shot to shot.
#[derive(Clone, Debug)]
pub(crate) struct Ensemble {
    faults: Faults,
    qubit: Qubit,
    /// The factors on Ω that leave the light shift alone.
    coupling: Quadrature,
    /// The factors on the light's amplitude, where a light shift makes them matter apart.
    light: Quadrature,
    frequency: Quadrature,
    frequency_noise: f64,
}

impl Ensemble {
    pub fn new(faults: Faults, qubit: Qubit) -> Self {
        /// Rows seldom turn the qubit through more than this, and those that do are only slower.
        const USUAL_AREA: f64 = 500.0;
        let noise = gaussian(1.0, faults.rabi_noise);
        let (coupling, light) = if faults.light_shift == 0.0 {
            (product(&faults.thermal.levels(), &noise), gaussian(1.0, 0.0))
        } else {
            (faults.thermal.levels(), noise)
        };
        let frequency_noise = faults.frequency_noise.hypot(qubit.detuning_noise);
        Self {
            coupling: Quadrature::new(coupling, USUAL_AREA),
            light: Quadrature::new(light, f64::INFINITY),
            frequency: Quadrature::new(gaussian(0.0, frequency_noise), f64::INFINITY),
            frequency_noise,
            faults,
            qubit,
        }
    }

    /// The chance of +1 for `setting`, before readout errors.
    pub fn population(&self, drive: &Drive, laser: Laser, setting: &Setting) -> Result<f64, BackendError> {
        iontwin_lab::checkpoint();
        let duration = setting.time - setting.start;
        let gain = laser.amplitude * self.faults.modulator.gain(setting.detuning);
        let (hamiltonian, dissipation) = split(&self.qubit.generator);
        let field = Field {
            drive,
            gain,
            detuning: setting.detuning + laser.frequency,
            light_shift: self.faults.light_shift,
            hamiltonian,
        };
        let rate = field.fastest_rate() + 6.0 * self.frequency_noise;
        let decay_rate = dissipation.matrix.norm() + dissipation.offset.norm();
        let longest_step = drive.longest_step().min(STEP_ANGLE / rate).min(STEP_DECAY / decay_rate);
        let count = (duration / longest_step).ceil();
        let too_long = || {
            BackendError::Refused(format!(
                "the twin cannot average the lab's noise from {:.1} µs to {:.1} µs; shorten the pulse, or lower the noise or `peak_rabi_mhz`",
                setting.start, setting.time
            ))
        };
        if count > MOST_WORK / 100.0 {
            return Err(too_long());
        }
        let (first, length) = (setting.start + self.faults.latency, duration / count.max(1.0));
        let steps: Vec<[Turn; 2]> =
            (0..count as usize).map(|k| field.turns(first + k as f64 * length, length)).collect();

        // A signal oscillates against a factor no faster than the angle which that factor multiplies.
        let area: f64 = steps.as_flattened().iter().map(|turn| turn.rabi.abs()).sum();
        let light_area = area + steps.as_flattened().iter().map(|turn| 2.0 * turn.light_shift.abs()).sum::<f64>();
        let mut shots = self.shots(drive, area, light_area, setting);
        let phase_spread = (self.frequency_noise * duration).max(self.faults.rabi_noise * light_area);
        if count * shots.chance.len() as f64 > MOST_WORK || phase_spread > MOST_PHASE_SPREAD {
            return Err(too_long());
        }
        for [early, late] in &steps {
            // Simpson's weights keep the dissipation as accurate as the rotation.
            shots.dissipate(&dissipation, length / 6.0);
            shots.rotate(early, length / 2.0);
            shots.dissipate(&dissipation, 2.0 * length / 3.0);
            shots.rotate(late, length / 2.0);
            shots.dissipate(&dissipation, length / 6.0);
        }
        Ok((0.5 + 0.5 * shots.mean().dot(&Vector3::from(setting.basis))).clamp(0.0, 1.0))
    }

    /// Every kind of shot, freshly prepared.
    fn shots(&self, drive: &Drive, area: f64, light_area: f64, setting: &Setting) -> Shots {
        let duration = setting.time - setting.start;
        let mut shots = Shots::default();
        for (coupling, coupling_chance) in self.coupling.for_rate(area) {
            for (light, light_chance) in self.light.for_rate(light_area) {
                let intensity = drive.intensity(light * drive.peak_rabi());
                for (offset, offset_chance) in self.frequency.for_rate(duration) {
                    shots.rabi.push(coupling * light);
                    shots.intensity.push(intensity);
                    shots.offset.push(*offset);
                    shots.chance.push(coupling_chance * light_chance * offset_chance);
                }
            }
        }
        let purity = 1.0 - 2.0 * self.qubit.prep_error;
        shots.state = setting.prep.map(|component| vec![purity * component; shots.chance.len()]);
        shots
    }
}

/// The rotation h and the rest of a generator, whose antisymmetric part is h×.
fn split(generator: &BlochGenerator) -> (Vector3<f64>, BlochGenerator) {
    let symmetric = generator.matrix.symmetric_part();
    let cross = generator.matrix - symmetric;
    (Vector3::new(cross[(2, 1)], cross[(0, 2)], cross[(1, 0)]), BlochGenerator { matrix: symmetric, ..*generator })
}

/// What all shots of a row share of B(t).
struct Field<'a> {
    drive: &'a Drive,
    gain: f64,
    detuning: f64,
    /// At the beam's peak.
    light_shift: f64,
    hamiltonian: Vector3<f64>,
}

/// The angles of one rotation, before each shot's own factors.
#[derive(Clone, Copy, Default)]
struct Turn {
    rabi: f64,
    light_shift: f64,
    /// All that no factor multiplies.
    fixed: Vector3<f64>,
}

impl Field<'_> {
    fn shift_at(&self, rabi: f64) -> f64 {
        if self.light_shift == 0.0 { 0.0 } else { self.light_shift * self.drive.intensity(rabi) }
    }

    fn fastest_rate(&self) -> f64 {
        let rabi = self.gain * self.drive.peak_rabi();
        let detuning = self.drive.furthest_from_resonance(self.detuning) + self.shift_at(rabi).abs();
        rabi.hypot(detuning) + self.hamiltonian.norm()
    }

    /// A step's two rotations: ∫B·(½ ∓ 2u) dt, where u runs from −½ to ½ across it.
    fn turns(&self, from: f64, length: f64) -> [Turn; 2] {
        /// Gauss's two nodes lie this share of a panel either side of its middle.
        const NODE: f64 = 0.288_675_134_594_812_9;
        let panels = (4.0 * length / self.drive.longest_step()).ceil().max(1.0);
        let mut turns = [Turn::default(); 2];
        for place in (0..panels as usize).flat_map(|panel| [0.5 - NODE, 0.5 + NODE].map(|node| panel as f64 + node)) {
            let share = place / panels;
            let [rabi, resonance] = self.drive.at(from + share * length);
            let rabi = self.gain * rabi;
            let light_shift = self.shift_at(rabi);
            for (turn, sign) in turns.iter_mut().zip([-1.0, 1.0]) {
                let weight = length / (2.0 * panels) * (0.5 + sign * 2.0 * (share - 0.5));
                turn.rabi += weight * rabi;
                turn.light_shift += weight * light_shift;
                turn.fixed += weight * (self.hamiltonian + Vector3::z() * (self.detuning - resonance));
            }
        }
        turns
    }
}

/// The kinds of shot, one entry in each list for each, so that the compiler can step several at once.
#[derive(Default)]
struct Shots {
    chance: Vec<f64>,
    rabi: Vec<f64>,
    intensity: Vec<f64>,
    offset: Vec<f64>,
    /// The Bloch vectors' x, y and z.
    state: [Vec<f64>; 3],
}

impl Shots {
    /// Cayley's form of a rotation by θ: r′ = r + 2·g × (r + g × r)/(1 + g²), with g = tan(|θ|/2)·θ/|θ|.
    fn rotate(&mut self, turn: &Turn, duration: f64) {
        /// The series of tan(θ/2)/θ in θ². It is good to 1e-7 at θ = 1.
        const TANGENT: [f64; 7] =
            [0.5, 1.0 / 24.0, 1.0 / 240.0, 17.0 / 40_320.0, 31.0 / 725_760.0, 4.3279e-6, 4.3850e-7];
        let count = self.chance.len();
        let [xs, ys, zs] = self.state.each_mut().map(|component| &mut component[..count]);
        let (rabi, intensity, offset) = (&self.rabi[..count], &self.intensity[..count], &self.offset[..count]);
        let cross = |a: [f64; 3], b: [f64; 3]| {
            [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
        };
        let [fixed_x, fixed_y, fixed_z]: [f64; 3] = turn.fixed.into();
        for i in 0..count {
            let angle = [
                fixed_x - rabi[i] * turn.rabi,
                fixed_y,
                fixed_z + offset[i] * duration - intensity[i] * turn.light_shift,
            ];
            let square = angle[0] * angle[0] + angle[1] * angle[1] + angle[2] * angle[2];
            let tangent = TANGENT.iter().rev().fold(0.0, |sum, coefficient| sum * square + coefficient);
            let g = [angle[0] * tangent, angle[1] * tangent, angle[2] * tangent];
            let once = cross(g, [xs[i], ys[i], zs[i]]);
            let twice = cross(g, [xs[i] + once[0], ys[i] + once[1], zs[i] + once[2]]);
            let scale = 2.0 / (1.0 + square * tangent * tangent);
            xs[i] += scale * twice[0];
            ys[i] += scale * twice[1];
            zs[i] += scale * twice[2];
        }
    }

    /// r′ = r + t·(1 + t·M/2)·(M·r + c), which is right to second order in the `duration` t.
    fn dissipate(&mut self, dissipation: &BlochGenerator, duration: f64) {
        if *dissipation == BlochGenerator::default() {
            return;
        }
        let advance = (Matrix3::identity() + dissipation.matrix * (duration / 2.0)) * duration;
        for i in 0..self.chance.len() {
            let state = Vector3::from_fn(|axis, _| self.state[axis][i]);
            let change = advance * (dissipation.matrix * state + dissipation.offset);
            (0..3).for_each(|axis| self.state[axis][i] += change[axis]);
        }
    }

    fn mean(&self) -> Vector3<f64> {
        let weighted = |values: &[f64]| values.iter().zip(&self.chance).map(|(value, chance)| value * chance).sum();
        Vector3::from_fn(|axis, _| weighted(&self.state[axis])) / self.chance.iter().sum::<f64>()
    }
}
