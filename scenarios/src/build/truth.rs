//! The simulated lab, which only the twin and the scoring get.

use super::{apparatus, faults, light, limits};
use crate::config::{self, Dynamics, Lab, Passage};
use crate::experiments::Whereabouts;
use crate::{RunError, Scenario};
use iontwin_control::design;
use iontwin_estimators::IN_THE_BEAM;
use iontwin_estimators::series::{above_fraction_of_peak, largest};
use iontwin_hardware_models::{Apparatus, Detector, Jump, Lindbladian, PhotonCounter, Scattering};
use iontwin_lab::random_stream;
use iontwin_twin::{Drift, DriftStep, Drive, Imperfections, Motion, Qubit, Scene, Source, Transport, Truth};
use iontwin_twin::{Voltages, Wiring};
use nalgebra::{Complex, Matrix2, Vector3};
use rand::RngExt;
use rand_distr::StandardNormal;
use std::f64::consts::{PI, TAU};

/// Errors are sized from this share of their stated size, at which their effect is linear and the ion is safe.
const FIRST_SCALE: f64 = 0.1;
/// Their effect is so nearly proportional to their size that this many rounds settle it to a percent.
const SIZING_ROUNDS: usize = 3;
/// Beyond this many times their stated size, the errors would be another lab's.
const LARGEST_SCALE: f64 = 5.0;

impl Scenario {
    /// The ion at the nominal beam's centre, in the real beam.
    fn resting_scene(&self) -> Scene {
        /// A drive is followed in steps of a few nodes, and needs four for its cubics.
        const NODES: usize = 5;
        let (place, spacing) = (self.nominal_light().centre(), self.file.rabi.duration_us / (NODES - 1) as f64);
        Scene::moving(light(&self.real_lab), Motion::given(spacing, vec![place; NODES], vec![0.0; NODES]))
    }

    /// The simulated lab.
    pub(crate) fn truth(&self) -> Result<Truth, RunError> {
        let lab = &self.real_lab;
        let source = match (self.kind.needs().ion, &self.file.passage) {
            (Whereabouts::AtRestInTheBeam | Whereabouts::AtRestWithSidebands, _) => {
                Source::Fixed(Box::new(self.resting_scene()))
            }
            (Whereabouts::AtRestInTheDark, _) => Source::Fixed(Box::new(Scene::given(Drive::dark()))),
            (Whereabouts::Transported, Some(passage)) => {
                let scene = Scene::moving(light(lab), self.passage_motion(passage));
                Source::Fixed(Box::new(scene.in_a_gradient(faults::field_gradient(&lab.faults))))
            }
            (Whereabouts::Transported, None) => Source::Transport(Box::new(self.real_transport()?)),
        };
        let channels = if let Source::Transport(real) = &source { real.apparatus.trap.channels() } else { 0 };
        Ok(Truth {
            source,
            qubit: Qubit {
                generator: self.lindbladian().bloch(),
                prep_error: lab.qubit.prep_error,
                detuning_noise: TAU * lab.qubit.detuning_noise_mhz,
            },
            faults: faults::faults(&lab.faults),
            sidebands: (self.kind.needs().ion == Whereabouts::AtRestWithSidebands).then_some(iontwin_twin::Sidebands {
                frequency: TAU * self.file.thermometry.mode_mhz,
                lamb_dicke: lab.faults.lamb_dicke,
                thermal: lab.faults.thermal_quanta,
                coherent: lab.faults.coherent_quanta,
                heating: 1e-6 * lab.faults.heating_quanta_per_s,
            }),
            detector: detector(lab),
            keep_photon_counts: lab.detector.photons.as_ref().is_some_and(|photons| photons.keep_counts),
            limits: limits(lab, "truth", channels).map_err(|fault| self.locate(fault))?,
            timing: faults::timing(&lab.timing),
            seed: self.seed(),
        })
    }

    fn real_transport(&self) -> Result<Transport, RunError> {
        let truth = &self.file.truth;
        let step = |step: &config::DriftStep| DriftStep {
            stray_field: step.stray_field_v_per_m * 1e-6,
            gain: step.gain,
            laser_frequency: TAU * step.laser_frequency_mhz,
            laser_power: step.laser_power,
        };
        let apparatus = self.real_apparatus()?;
        let config::Faults { crosstalk, offset_v, skew_us, .. } = self.real_lab.faults;
        Ok(Transport {
            wiring: Wiring::drawn(self.seed(), apparatus.trap.channels(), crosstalk, offset_v, skew_us),
            start: self.resting_place(&apparatus, self.real_lab.awg.standing_v.as_deref()),
            apparatus,
            drift: Drift {
                per_iteration: step(&truth.drift.per_iteration),
                per_day: step(&truth.drift.per_day),
                first_day: truth.drift.day,
                iterations_per_day: truth.drift.iterations_per_day,
            },
            beam_shifts: if self.kind.needs().moves_the_beam {
                self.file.consistency.beam_shifts_um.clone()
            } else {
                Vec::new()
            },
            dynamics: match truth.motion {
                Dynamics::Newton => iontwin_twin::Dynamics::Newton,
                Dynamics::Adiabatic => iontwin_twin::Dynamics::Adiabatic,
            },
        })
    }

    /// Where the ion waits for a waveform: at its start, or in the well that the standing voltages make nearest to that.
    pub(crate) fn resting_place(&self, apparatus: &Apparatus, standing: Option<&[f64]>) -> f64 {
        let (design, start) = (&self.file.design, self.first_position().unwrap_or_default());
        let Some(standing) = standing else { return start };
        let places = apparatus.trap.main_wells(standing).into_iter().map(|well| well.position);
        design.standing_um.or(places.min_by(|a, b| (a - start).abs().total_cmp(&(b - start).abs()))).unwrap_or(start)
    }

    /// The truth's apparatus with its seeded errors.
    fn real_apparatus(&self) -> Result<Apparatus, RunError> {
        let (errors, (flawless, _)) = (&self.file.truth.errors, apparatus(self, &self.real_lab, "truth")?);
        let imperfections = Imperfections {
            gain: errors.gain,
            position: errors.position_um,
            stray_field: errors.stray_field_v_per_m * 1e-6,
            components: errors.components,
        };
        let with_errors = |scale: f64| {
            let mut apparatus = flawless.clone();
            imperfections.apply(&mut apparatus, self.seed(), scale);
            apparatus
        };
        let Some(wanted) = errors.sized_to_m_s else { return Ok(with_errors(1.0)) };

        let (nominal, _) = self.nominal_apparatus()?;
        let channels = nominal.trap.channels();
        let mut allowed = limits(&self.file.nominal, "nominal", channels).map_err(|fault| self.locate(fault))?;
        allowed.standing_v = None;
        let mut request = self.request(&nominal)?;
        request.will_be_corrected = true;
        // The lab must not depend on what is played in it, so it is sized for the design even if a file takes its place.
        // If there is no such design, it is for the run to say so.
        let Ok(designed) = design(&nominal, &allowed, &request) else { return Ok(with_errors(1.0)) };
        if flawless.trap.channels() != channels {
            return Ok(flawless);
        }
        // Only the trap's errors are scaled, so the voltages are the same at every scale.
        let voltages = Voltages::play(&with_errors(0.0), designed.waveform())?;
        let follow = |scale: f64| {
            Motion::follow(&with_errors(scale), &voltages, request.starts()[0], iontwin_twin::Dynamics::Adiabatic)
        };
        let (Ok(plain), mut scale) = (follow(0.0), FIRST_SCALE) else { return Ok(flawless) };
        let profile = flawless.beam.changed(|beam| beam.peak_rabi = 1.0);
        // The light takes a motion across the axis for one along it.
        let across = |motion: &Motion, node: usize| {
            motion
                .across
                .get(node)
                .filter(|_| profile.sees_the_axis())
                .map_or(0.0, |across| across.phase_rate / profile.plane_wave_slope())
        };
        for _ in 0..SIZING_ROUNDS {
            let Ok(motion) = follow(scale) else { break };
            let lit = above_fraction_of_peak(
                &motion.position.iter().map(|&z| profile.rabi(z)).collect::<Vec<_>>(),
                IN_THE_BEAM,
            );
            scale = (scale * wanted
                / largest(lit.into_iter().map(|node| {
                    motion.velocity[node] - plain.velocity[node] + across(&motion, node) - across(&plain, node)
                })))
            .min(LARGEST_SCALE);
        }
        Ok(with_errors(scale))
    }

    /// The given passage: its mean speed, and three sinusoids with periods from a quarter of it to nearly all.
    fn passage_motion(&self, passage: &Passage) -> Motion {
        const NODES: usize = 1001;
        let (mut stream, spacing) = (random_stream(self.seed(), "wobble", 0), passage.duration_us / (NODES - 1) as f64);
        let waves = [(); 3]
            .map(|()| (TAU / (passage.duration_us * stream.random_range(0.25..0.9)), stream.random_range(0.0..TAU)));
        let times: Vec<f64> = (0..NODES).map(|node| node as f64 * spacing - passage.duration_us / 2.0).collect();
        let wobble = |time: &f64| waves.iter().map(|(rate, phase)| (rate * time + phase).sin()).sum::<f64>();
        let moved = |time: &f64| {
            waves.iter().map(|(rate, phase)| (phase.cos() - (rate * time + phase).cos()) / rate).sum::<f64>()
        };
        let size = passage.wobble_m_s / largest(times.iter().map(wobble));
        let position = |time: &f64| self.nominal_light().centre() + passage.speed_m_s * time + size * moved(time);
        let velocity = |time: &f64| passage.speed_m_s + size * wobble(time);
        Motion::given(spacing, times.iter().map(position).collect(), times.iter().map(velocity).collect())
    }

    fn lindbladian(&self) -> Lindbladian {
        let qubit = &self.real_lab.qubit;
        let light = qubit.scattering.as_ref().map(|light| Scattering {
            polarisation: light.polarisation,
            rate: light.rate_per_us,
            detuning_linewidths: light.detuning_linewidths,
        });
        let mut lindbladian = light.map(|light| light.lindbladian()).unwrap_or_default();
        lindbladian.hamiltonian += Vector3::from(qubit.hamiltonian_mhz) * TAU;
        lindbladian.jumps.push(Jump::from_paulis(qubit.dephasing_per_us / 2.0, Vector3::z()));
        lindbladian.jumps.extend(qubit.jumps.iter().map(|jump| Jump {
            rate: jump.rate_per_us,
            operator: Matrix2::from_fn(|i, j| Complex::new(jump.re[i][j], jump.im[i][j])),
        }));
        if let Some(random) = &self.file.truth.random_lindbladian {
            let (mut stream, tomography) = (random_stream(self.seed(), "lindbladian", 0), &self.file.tomography);
            let (speed, decay) = (stream.random::<f64>() * random.max_rotation, stream.random::<f64>());
            let mut normal = || stream.sample::<f64, _>(StandardNormal);
            lindbladian.hamiltonian +=
                Vector3::from_fn(|_, _| normal()).normalize() * speed * PI * (tomography.times - 1) as f64
                    / tomography.duration_us;
            let operators = [(); 3].map(|()| Vector3::from_fn(|_, _| Complex::new(normal(), normal())));
            // The Bloch matrix's trace is −4 times the Kossakowski matrix's.
            let mean_rate = random.decay_times[0] * (random.decay_times[1] / random.decay_times[0]).powf(decay)
                / tomography.duration_us;
            let rate = 0.75 * mean_rate / operators.iter().map(Vector3::norm_squared).sum::<f64>();
            lindbladian.jumps.extend(operators.map(|operator| Jump::from_paulis(rate, operator)));
        }
        lindbladian
    }
}

fn detector(lab: &Lab) -> Detector {
    lab.detector.photons.as_ref().map_or(Detector::Errors(lab.detector.readout_error), |photons| {
        let decay = photons.duration_us * 1e-6 / photons.lifetime_s;
        Detector::Photons(PhotonCounter {
            bright_mean: photons.bright_counts,
            dark_mean: photons.dark_counts,
            decay,
            threshold: photons.threshold,
        })
    })
}
