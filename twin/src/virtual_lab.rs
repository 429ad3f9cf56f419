//! The backend.

use crate::readout::Readout;
use crate::{Drift, Drive, Dynamics, Motion, Qubit, Voltages};
use iontwin_hardware_models::{Apparatus, Detector};
use iontwin_lab::{Backend, BackendError, Limits, Measurements, Progress, Setting, Waveform};
use std::sync::Arc;

/// Drift is summed from the start, so the number of loads needs a bound.
const MOST_LOADS: u64 = 1_000_000;

/// What drives the qubit.
#[derive(Clone, Debug)]
pub enum Source {
    /// The ion is carried through a beam by whichever waveform is loaded.
    Transport {
        /// The real apparatus, before any drift.
        apparatus: Box<Apparatus>,
        /// How it changes from one waveform to the next.
        drift: Drift,
        /// The ion starts in the well at or below this position.
        start: f64,
        /// How it follows that well.
        dynamics: Dynamics,
    },
    /// The drive is given, and waveforms are not played.
    Fixed(Drive),
}

/// All that the virtual lab really is.
#[derive(Clone, Debug)]
pub struct Truth {
    /// What drives the qubit.
    pub source: Source,
    /// What else happens to it.
    pub qubit: Qubit,
    /// How it is read.
    pub detector: Detector,
    /// Whether measurements carry photon histograms.
    pub keep_photon_counts: bool,
    /// What the lab allows.
    pub limits: Limits,
    /// The seed of drift and projection noise.
    pub seed: u64,
}

impl Truth {
    /// The ion's motion and the drive, if `waveform` is the run's load number `load`, counted from 0.
    pub fn play(&self, waveform: &Waveform, load: u64) -> Result<(Motion, Drive), BackendError> {
        let Source::Transport { apparatus, drift, start, dynamics } = &self.source else {
            return Err(BackendError::Refused("this lab plays no waveforms".into()));
        };
        let mut apparatus = apparatus.clone();
        let (amplitude, offset) = drift.apply(&mut apparatus, self.seed, load);
        let motion = Motion::follow(&apparatus, &Voltages::play(&apparatus, waveform)?, *start, *dynamics)?;
        let drive = Drive::from_motion(&apparatus.beam, &motion).with_laser(amplitude, offset);
        Ok((motion, drive))
    }
}

/// The virtual lab.
///
/// The counts of a run's nth setting depend on the seed, on n and on the physics alone: not on the number of
/// threads, nor on how the settings are batched.
#[derive(Clone, Debug)]
pub struct Twin {
    truth: Arc<Truth>,
    readout: Readout,
    drive: Option<Drive>,
    progress: Progress,
}

impl Twin {
    /// A lab at the start of a run.
    pub fn new(truth: Truth) -> Self {
        let drive = if let Source::Fixed(drive) = &truth.source { Some(drive.clone()) } else { None };
        Self {
            readout: Readout::new(&truth.detector, truth.keep_photon_counts),
            truth: Arc::new(truth),
            drive,
            progress: Progress::default(),
        }
    }
}

impl Backend for Twin {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        Ok(self.truth.limits.clone())
    }

    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError> {
        self.truth.limits.check_waveform(waveform)?;
        self.drive = Some(self.truth.play(waveform, self.progress.loads)?.1);
        self.progress.loads += 1;
        Ok(())
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.truth.limits.check_settings(settings)?;
        let drive = self.drive.as_ref().ok_or_else(|| BackendError::Refused("no waveform is loaded".into()))?;
        let populations = self.truth.qubit.populations(drive, settings)?;
        let (outcomes, histograms): (Vec<_>, Vec<_>) = (settings.iter().zip(populations).zip(self.progress.settings..))
            .map(|((setting, population), index)| {
                self.readout.sample(self.truth.seed, index, setting.shots, population)
            })
            .unzip();
        self.progress.settings += settings.len() as u64;
        let measurements = Measurements::pair(settings, outcomes).map_err(BackendError::Failed)?;
        Ok(measurements.with_photon_counts(histograms.into_iter().flatten().collect()))
    }

    fn seek(&mut self, progress: Progress) -> Result<(), BackendError> {
        if progress.loads > MOST_LOADS || progress.settings > u64::MAX / 2 {
            return Err(BackendError::Refused(format!("the twin follows up to {MOST_LOADS} waveforms")));
        }
        self.progress = progress;
        Ok(())
    }
}
