//! The backend: the truth, and the state that a run has brought the lab to.

use crate::ensemble::Ensemble;
use crate::history::Laser;
use crate::readout::Readout;
use crate::{Scene, Source, Truth};
use iontwin_lab::{Backend, BackendError, Limits, Measurements, Progress, Setting, Usage, Waveform};
use rayon::prelude::*;
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

/// Drift is summed from the start, so the number of loads needs a bound.
const MOST_LOADS: u64 = 1_000_000;

/// What changes as a lab is used. Each drifting quantity follows from the clock.
#[derive(Clone, Debug, Default)]
struct State {
    /// Sets the clock.
    usage: Usage,
    /// What had been used when the ion was loaded, which sets when it is lost.
    ion_loaded: Usage,
    /// What the ion does under the waveform that is loaded.
    scene: Option<Scene>,
}

/// When a row is measured, in seconds of lab time.
#[derive(Clone, Copy, Debug)]
struct Turn {
    from: f64,
    to: f64,
}

/// The virtual lab.
///
/// The counts of a run's nth setting depend on the seed, on n and on the physics at that lab time: never on the number
/// of threads. Each call takes lab time, so they depend on the batching only where the lab drifts or has collisions.
#[derive(Clone, Debug)]
pub struct Twin {
    truth: Arc<Truth>,
    readout: Readout,
    /// `None` if no fault acts on the drive.
    ensemble: Option<Ensemble>,
    state: State,
}

impl Twin {
    /// A lab at the start of a run.
    pub fn new(truth: Truth) -> Self {
        let scene = if let Source::Fixed(scene) = &truth.source { Some(Scene::clone(scene)) } else { None };
        Self {
            readout: Readout::new(&truth.detector, truth.keep_photon_counts),
            ensemble: truth.faults.disturb_the_drive().then(|| Ensemble::new(truth.faults, truth.qubit)),
            truth: Arc::new(truth),
            state: State { scene, ..State::default() },
        }
    }

    /// The chance of +1 for each setting, before readout errors, if they were the next to be measured.
    pub fn populations(&self, settings: &[Setting]) -> Result<Vec<f64>, BackendError> {
        let scene = self.state.scene.as_ref().ok_or_else(|| BackendError::Refused("no waveform is loaded".into()))?;
        let Truth { qubit, faults, timing, seed, .. } = &*self.truth;
        let (turns, _) = self.turns(settings);
        let settings = &self.as_lit(settings);
        let mut populations = match (&self.truth.sidebands, &self.ensemble) {
            (Some(sidebands), _) => {
                let [rabi, resonance] = scene.drive.at(0.0);
                sidebands.populations(rabi, resonance, settings)
            }
            (None, Some(ensemble)) => self.disturbed_populations(ensemble, scene, settings, &turns)?,
            (None, None) => qubit.populations(&scene.drive, settings)?,
        };
        let ion_loaded = self.state.ion_loaded;
        let lost = faults.collisions.loss_time(*seed, timing.seconds(ion_loaded), ion_loaded.rows);
        if lost.is_finite() || faults.collisions.dark_rate > 0.0 {
            // An ion that does not fluoresce reads as the dark state.
            let when_dark = f64::from(self.truth.limits.prepared_is_dark);
            for (population, turn) in populations.iter_mut().zip(turns) {
                let share = faults.collisions.bright_share(*seed, turn.from, turn.to, lost);
                *population = *population * share + when_dark * (1.0 - share);
            }
        }
        Ok(populations)
    }

    /// When the light is really on: switched on the lab's grid, and only once the modulator has risen.
    fn as_lit<'a>(&self, settings: &'a [Setting]) -> Cow<'a, [Setting]> {
        let Truth { limits, faults, .. } = &*self.truth;
        if limits.time_step_us.is_none() && faults.modulator.rise == 0.0 {
            return settings.into();
        }
        let risen = |setting: Setting| setting.starting_at((setting.start + faults.modulator.rise).min(setting.time));
        settings.iter().map(|&setting| risen(limits.on_its_grid(setting))).collect()
    }

    /// When each setting of one more call is measured, and what the run has used after it.
    fn turns(&self, settings: &[Setting]) -> (Vec<Turn>, Usage) {
        let mut usage = self.state.usage;
        usage.calls = usage.calls.saturating_add(u64::from(!settings.is_empty()));
        let turn = |setting: &Setting| {
            let from = self.truth.timing.seconds(usage);
            usage.add_row(setting.shots);
            Turn { from, to: self.truth.timing.seconds(usage) }
        };
        (settings.iter().map(turn).collect(), usage)
    }

    /// Each row meets the laser as it is in the middle of its turn.
    fn disturbed_populations(
        &self,
        ensemble: &Ensemble,
        scene: &Scene,
        settings: &[Setting],
        turns: &[Turn],
    ) -> Result<Vec<f64>, BackendError> {
        let Truth { faults, seed, .. } = &*self.truth;
        let lasers: Vec<Laser> =
            turns.par_iter().map(|turn| Laser::at(faults, *seed, (turn.from + turn.to) / 2.0)).collect();
        // Rows at one pointing share their drive, which costs more to make than a row does to follow.
        let mut by_pointing = BTreeMap::<i64, Vec<usize>>::new();
        for (row, laser) in lasers.iter().enumerate() {
            by_pointing.entry((laser.pointing / scene.pointing_step()).round() as i64).or_default().push(row);
        }
        let mut populations = vec![0.0; settings.len()];
        for (steps, mut rows) in by_pointing {
            let drive = scene.drive_pointed(steps as f64 * scene.pointing_step());
            let population = |row: usize| ensemble.population(&drive, lasers[row], &settings[row]);
            // If any row is too much work it is the longest, and that is refused before the others have been spent on.
            let length = |place: &usize| settings[rows[*place]].time - settings[rows[*place]].start;
            if let Some(place) = (0..rows.len()).max_by(|a, b| length(a).total_cmp(&length(b))) {
                let longest = rows.remove(place);
                populations[longest] = population(longest)?;
            }
            let found: Vec<_> = rows.par_iter().map(|&row| population(row)).collect();
            for (row, population) in rows.into_iter().zip(found) {
                populations[row] = population?;
            }
        }
        Ok(populations)
    }
}

impl Backend for Twin {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        Ok(self.truth.limits.clone())
    }

    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError> {
        self.truth.limits.check_waveform(waveform)?;
        self.state.scene = Some(self.truth.play(waveform, self.state.usage.loads)?);
        self.state.usage.loads += 1;
        Ok(())
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.truth.limits.check_settings(settings)?;
        let populations = self.populations(settings)?;
        let (outcomes, histograms): (Vec<_>, Vec<_>) = (settings.iter().zip(populations).zip(self.state.usage.rows..))
            .map(|((setting, population), index)| {
                self.readout.sample(self.truth.seed, index, setting.shots, population)
            })
            .unzip();
        self.state.usage = self.turns(settings).1;
        let measurements = Measurements::pair(settings, outcomes).map_err(BackendError::Failed)?;
        Ok(measurements.with_photon_counts(histograms.into_iter().flatten().collect()))
    }

    fn seek(&mut self, progress: Progress) -> Result<(), BackendError> {
        let mut now = Usage::default();
        now.loads = progress.loads;
        now.rows = progress.settings;
        self.seek_clock(now, Usage::default())
    }

    fn seek_clock(&mut self, now: Usage, ion_loaded: Usage) -> Result<(), BackendError> {
        if now.loads > MOST_LOADS || now.rows > u64::MAX / 2 {
            return Err(BackendError::Refused(format!("the twin follows up to {MOST_LOADS} waveforms")));
        }
        self.state.usage = now;
        self.state.ion_loaded = ion_loaded;
        Ok(())
    }
}
