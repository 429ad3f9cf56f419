//! All that the virtual lab really is, and what follows from it for a given waveform.

use crate::history::Laser;
use crate::{Drift, Drive, Dynamics, Faults, Motion, Qubit, Sidebands, Voltages, Wiring};
use iontwin_hardware_models::{Apparatus, Detector, Light};
use iontwin_lab::{BackendError, Limits, Timing, Usage, Waveform};

/// What drives the qubit.
#[derive(Clone, Debug)]
pub enum Source {
    /// The ion is carried through a beam by whichever waveform is loaded.
    Transport(Box<Transport>),
    /// The ion's way through the beam, or the drive itself, is given. Waveforms are not played.
    Fixed(Box<Scene>),
}

/// A trap that plays waveforms.
#[derive(Clone, Debug)]
pub struct Transport {
    /// The real apparatus, before any drift.
    pub apparatus: Apparatus,
    /// The faults between its channels.
    pub wiring: Wiring,
    /// How it changes from one waveform to the next.
    pub drift: Drift,
    /// Someone moves the beam by the next of these for each waveform, and starts again after the last.
    pub beam_shifts: Vec<f64>,
    /// The ion starts in the well at or below this position.
    pub start: f64,
    /// How it follows that well.
    pub dynamics: Dynamics,
}

impl Transport {
    /// A trap that is just `apparatus`, and whose ion sits at the minimum of the well at `start`.
    pub fn new(apparatus: Apparatus, start: f64) -> Self {
        Self {
            apparatus,
            wiring: Wiring::default(),
            drift: Drift::default(),
            beam_shifts: Vec::new(),
            start,
            dynamics: Dynamics::Adiabatic,
        }
    }
}

/// What the ion does in every shot, and the light that it meets.
#[derive(Clone, Debug)]
pub struct Scene {
    /// The ion's path. It has no nodes if the drive is given.
    pub motion: Motion,
    /// Ω and the resonance, before any fault of the laser.
    pub drive: Drive,
    /// The beam, unless the drive is given.
    beam: Option<Light>,
    /// The factor on the laser's amplitude, and its offset, that were set when the waveform was loaded.
    amplitude: f64,
    offset: f64,
    /// The change of the qubit's frequency along the axis, from zero at the beam's centre.
    field_gradient: f64,
}

impl Scene {
    /// A drive that comes from no motion.
    pub fn given(drive: Drive) -> Self {
        Self { motion: Motion::default(), drive, beam: None, amplitude: 1.0, offset: 0.0, field_gradient: 0.0 }
    }

    /// An ion on `motion` through `beam`.
    pub fn moving(beam: Light, motion: Motion) -> Self {
        Self { motion, beam: Some(beam), ..Self::given(Drive::dark()) }.lit()
    }

    /// The same in a field that changes the qubit's frequency by `field_gradient` for each µm along the axis.
    pub fn in_a_gradient(self, field_gradient: f64) -> Self {
        Self { field_gradient, ..self }.lit()
    }

    /// The same, with the drive that its motion and its light now give.
    fn lit(self) -> Self {
        match self.beam {
            Some(beam) => Self { drive: self.drive_in(beam, 0.0), ..self },
            None => self,
        }
    }

    /// The beam has been moved by `shift`, and the field has not.
    fn drive_in(&self, beam: Light, shift: f64) -> Drive {
        let field = |z: f64| self.field_gradient * (z - beam.centre());
        let drive = Drive::from_motion(&beam.shifted(shift), &self.motion);
        drive.in_a_field(&self.motion, field).with_laser(self.amplitude, self.offset)
    }

    /// The part of this scene that begins at `from` and lasts `duration`, with its time counted from there.
    pub fn part(self, from: f64, duration: f64) -> Self {
        if from > 0.0 { Self { motion: self.motion.part(from, duration), ..self }.lit() } else { self }
    }

    /// The smallest shift of the beam that is followed. It changes Ω by under a part in 2000 of its peak.
    pub(crate) fn pointing_step(&self) -> f64 {
        self.beam.map_or(f64::MAX, |beam| beam.axial_radius() / 2000.0)
    }

    /// The drive with the beam moved along the axis by `shift`.
    pub(crate) fn drive_pointed(&self, shift: f64) -> std::borrow::Cow<'_, Drive> {
        match self.beam.filter(|_| shift != 0.0) {
            None => std::borrow::Cow::Borrowed(&self.drive),
            Some(beam) => std::borrow::Cow::Owned(self.drive_in(beam, shift)),
        }
    }
}

/// The curves that a perfect fit of a scan would give, on the nodes of the ion's motion.
#[derive(Clone, Debug, Default)]
pub struct MeanDrive {
    /// As the settings count it, so that the light's latency is taken out.
    pub time: Vec<f64>,
    /// The mean over the shots, with the modulator at the mean resonance.
    pub rabi: Vec<f64>,
    /// With the light shift, and less the laser's mean drift.
    pub resonance: Vec<f64>,
}

/// All that the virtual lab really is.
#[derive(Clone, Debug)]
pub struct Truth {
    /// What drives the qubit.
    pub source: Source,
    /// What else happens to it.
    pub qubit: Qubit,
    /// What differs from shot to shot, and over time.
    pub faults: Faults,
    /// If the ion rests and its sidebands are probed. Of the drive's faults, only the modulator's rise then acts.
    pub sidebands: Option<Sidebands>,
    /// How it is read.
    pub detector: Detector,
    /// Whether measurements carry photon histograms.
    pub keep_photon_counts: bool,
    /// What the lab allows.
    pub limits: Limits,
    /// How fast its clock runs.
    pub timing: Timing,
    /// The seed of drift, collisions and projection noise.
    pub seed: u64,
}

impl Truth {
    /// A lab with no fault but those of its `detector`, and no channels.
    pub fn new(source: Source, detector: Detector, seed: u64) -> Self {
        Self {
            source,
            qubit: Qubit::default(),
            faults: Faults::default(),
            sidebands: None,
            detector,
            keep_photon_counts: false,
            limits: Limits::new(Vec::new(), 1.0),
            timing: Timing::default(),
            seed,
        }
    }

    /// What happens if `waveform` is the run's load number `load`, counted from 0.
    pub fn play(&self, waveform: &Waveform, load: u64) -> Result<Scene, BackendError> {
        let Source::Transport(transport) = &self.source else {
            return Err(BackendError::Refused("this lab plays no waveforms".into()));
        };
        let Transport { wiring, drift, beam_shifts, start, dynamics, .. } = &**transport;
        let mut apparatus = transport.apparatus.clone();
        if !beam_shifts.is_empty() {
            apparatus.beam = apparatus.beam.shifted(beam_shifts[load as usize % beam_shifts.len()]);
        }
        let (amplitude, offset) = drift.apply(&mut apparatus, self.seed, load);
        let standing = self.limits.standing_v.as_deref();
        let voltages = wiring.apply(Voltages::between(&apparatus, waveform, standing)?);
        // No ion sits at the minimum of a well that jumps.
        let dynamics = if self.limits.check_ends(waveform).is_ok() { *dynamics } else { Dynamics::Newton };
        let motion = Motion::follow(&apparatus, &voltages, *start, dynamics)?;
        if standing.is_some() {
            motion.check_it_comes_home()?;
        }
        let scene = Scene { motion, beam: Some(apparatus.beam), amplitude, offset, ..Scene::given(Drive::dark()) };
        Ok(scene.in_a_gradient(self.faults.field_gradient))
    }

    /// The drive of `scene`, averaged over a scan that took the run `from` one usage `to` another.
    pub fn mean_drive(&self, scene: &Scene, from: Usage, to: Usage) -> MeanDrive {
        let faults = &self.faults;
        let laser = Laser::mean(faults, self.seed, self.timing.seconds(from), self.timing.seconds(to));
        let (drive, times) = (scene.drive_pointed(laser.pointing), scene.motion.times());
        let without_ripple = |node: usize| {
            let [rabi, resonance] = drive.at(times[node]);
            [rabi, resonance - scene.beam.map_or(0.0, |beam| scene.motion.fast_shift(&beam, node))]
        };
        let nodes: Vec<[f64; 2]> = (0..times.len()).map(without_ripple).collect();
        let power: f64 = nodes.iter().map(|[rabi, _]| rabi * rabi).sum();
        let mean_resonance =
            nodes.iter().map(|[rabi, resonance]| rabi * rabi * resonance).sum::<f64>() / power.max(1e-300);
        let gain = laser.amplitude * faults.modulator.gain(mean_resonance);
        let light_shift = |rabi: f64| faults.light_shift * drive.intensity(gain * rabi);
        MeanDrive {
            time: times.iter().map(|time| time - faults.latency).collect(),
            rabi: nodes.iter().map(|[rabi, _]| rabi * gain * faults.thermal.mean_factor()).collect(),
            resonance: nodes.iter().map(|&[rabi, resonance]| resonance + light_shift(rabi) - laser.frequency).collect(),
        }
    }
}
