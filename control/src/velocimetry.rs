//! Choosing and taking the scans that measure the ion's velocity.

use iontwin_estimators::series::{above_fraction_of_peak, extent, largest, linspace};
use iontwin_estimators::{
    Assessment, Curves, Estimator, EstimatorError, HamiltonianFit, Nuisances, PROBE_AREA, PulseFit, SetAside, Tracker,
    Verdict, locate_lines,
};
use iontwin_hardware_models::Light;
use iontwin_lab::{Backend, BackendError, Limits, Measurements, Setting};
use serde::Serialize;
use std::f64::consts::{PI, TAU};

/// A switch-off scan shows fringes out to about this many peak Rabi frequencies from the resonance.
const FRINGES_PER_RABI: f64 = 1.3;
/// A weak beam's line is as wide as the scan is short, and this phase over the scan takes in its first side lobes.
const SIDE_LOBE_PHASE: f64 = 40.0;
/// The most that the drive may turn the qubit from one time to the next: less than π, or the flops alias.
const TURN_BETWEEN_TIMES: f64 = 2.5;
/// The phase between neighbouring detunings over the whole scan. The beam lasts under half of that, so it is under 2π.
const PHASE_BETWEEN_DETUNINGS: f64 = 12.0;
/// A scan is never made denser than this many times what was asked for.
const MOST_DENSER: usize = 4;
/// A short pulse sees nothing in the beam's wings, so this share of the region is left out at each end.
const PULSE_TRIM: f64 = 0.15;
/// The beam's core is where Ω is above this share of its peak. Even a coarse scan sees that.
const CORE: f64 = 0.4;
/// A Gaussian has fallen to 2% at this share of the core's length beyond it.
const WING: f64 = 0.55;
/// The resonances to cover are those while Ω is above this share of its peak.
const LIT: f64 = 0.1;

/// How the resonance is measured.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Velocimetry {
    /// The beam is switched off at each time, and the whole Hamiltonian is fitted.
    ShutOff,
    /// A pulse of this length is centred on each time.
    Pulse(f64),
}

/// The size of a scan.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ScanPlan {
    /// The method.
    pub method: Velocimetry,
    /// The number of times.
    pub times: usize,
    /// The number of detunings.
    pub detunings: usize,
    /// The shots of each setting.
    pub shots: u32,
}

/// Where and when the ion meets the beam.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Region {
    /// The first and last time.
    pub times: (f64, f64),
    /// The lowest and highest resonance.
    pub resonances: (f64, f64),
    /// The peak Rabi frequency.
    pub rabi: f64,
}

/// A scan's fit, by either method.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
#[allow(missing_docs)]
pub enum Fit {
    Hamiltonian(Box<HamiltonianFit>),
    Pulse(Box<PulseFit>),
}

impl Fit {
    /// Fits scattered windows, which a `tracker` may have followed.
    pub(crate) fn of_windows(
        estimator: &dyn Estimator,
        measurements: &Measurements,
        tracker: Option<&Tracker>,
    ) -> Result<Self, EstimatorError> {
        let fit = match tracker {
            Some(tracker) => estimator.hamiltonian_near(measurements, tracker)?,
            None => estimator.hamiltonian(measurements)?,
        };
        Self::Hamiltonian(Box::new(fit)).if_sound()
    }

    /// Another's estimator may give anything.
    fn if_sound(self) -> Result<Self, EstimatorError> {
        self.curves().fault().map_or(Ok(self), |fault| Err(EstimatorError(format!("in its result, {fault}"))))
    }

    /// The verdict, the curves, and the fitted value of each row if the estimator gave those.
    pub fn parts(&self) -> (&Assessment, &Curves, &[f64]) {
        match self {
            Self::Hamiltonian(fit) => (&fit.assessment, &fit.curves, &fit.fitted),
            Self::Pulse(fit) => (&fit.assessment, &fit.curves, &fit.fitted),
        }
    }

    /// The verdict.
    pub fn assessment(&self) -> &Assessment {
        self.parts().0
    }

    /// The curves.
    pub fn curves(&self) -> &Curves {
        self.parts().1
    }

    /// The time that the modulator takes from every pulse, as far as the scan could show it.
    pub(crate) fn rise(&self) -> f64 {
        if let Self::Hamiltonian(fit) = self { fit.rise() } else { 0.0 }
    }

    /// The faults of the lab that it found.
    pub fn nuisances(&self) -> &Nuisances {
        self.faults().0
    }

    /// The faults of the lab that it found, and the rows that it set aside.
    pub fn faults(&self) -> (&Nuisances, &[SetAside]) {
        match self {
            Self::Hamiltonian(fit) => (&fit.nuisances, &fit.set_aside),
            Self::Pulse(fit) => (&fit.nuisances, &fit.set_aside),
        }
    }

    /// Whether it has numbers that can be used within their bands, as one that fits slightly poorly still has.
    pub fn is_usable(&self) -> bool {
        let (assessment, curves, _) = self.parts();
        assessment.verdict != Verdict::Undetermined && curves.observable.contains(&true)
    }
}

impl Velocimetry {
    /// Fits a scan that was taken by this method, and checks what the estimator gave.
    pub fn fit(self, estimator: &dyn Estimator, measurements: &Measurements) -> Result<Fit, EstimatorError> {
        let fit = match self {
            Self::ShutOff => Fit::Hamiltonian(Box::new(estimator.hamiltonian(measurements)?)),
            Self::Pulse(_) => Fit::Pulse(Box::new(estimator.pulse(measurements)?)),
        };
        fit.if_sound()
    }
}

/// Evenly spaced values on a round grid, as a lab would type them.
fn round_grid(first: f64, last: f64, count: usize) -> impl Iterator<Item = f64> {
    let scale = 10f64.powi(2 - ((last - first) / count as f64).max(1e-12).log10().floor() as i32);
    linspace(first, last, count).into_iter().map(move |value| (value * scale).round() / scale)
}

impl ScanPlan {
    /// The settings over these `times` and `detunings`, one detuning after another.
    pub fn grid(&self, times: (f64, f64), detunings: (f64, f64)) -> Vec<Setting> {
        let times: Vec<f64> = round_grid(times.0, times.1, self.times).collect();
        let setting = |time: f64, detuning: f64| match self.method {
            Velocimetry::ShutOff => Setting::new(time, detuning, self.shots).starting_at(times[0]),
            Velocimetry::Pulse(length) => {
                Setting::new(time + length / 2.0, detuning, self.shots).starting_at(time - length / 2.0)
            }
        };
        round_grid(detunings.0 / TAU, detunings.1 / TAU, self.detunings)
            .flat_map(|mhz| times.iter().map(move |&time| setting(time, TAU * mhz)))
            .collect()
    }

    /// The detunings that show the whole line anywhere in `region`.
    pub fn detunings_for(&self, region: &Region) -> (f64, f64) {
        let margin = match self.method {
            Velocimetry::ShutOff => {
                (FRINGES_PER_RABI * region.rabi).max(SIDE_LOBE_PHASE / (region.times.1 - region.times.0))
            }
            Velocimetry::Pulse(length) => 2.0 * PI / length,
        };
        (region.resonances.0 - margin, region.resonances.1 + margin)
    }

    /// The settings for `region`. A strong beam or a wide range gets more points than planned.
    pub fn settings(&self, region: &Region) -> Vec<Setting> {
        let (detunings, (first, last)) = (self.detunings_for(region), region.times);
        let at_least = |planned: usize, needed: f64| (needed.ceil() as usize).clamp(planned, MOST_DENSER * planned);
        match self.method {
            Velocimetry::ShutOff => {
                let times = at_least(self.times, (last - first) * region.rabi / TURN_BETWEEN_TIMES);
                Self {
                    times,
                    detunings: at_least(
                        self.detunings,
                        (detunings.1 - detunings.0) * (last - first) / PHASE_BETWEEN_DETUNINGS,
                    ),
                    ..*self
                }
                .grid(region.times, detunings)
            }
            Velocimetry::Pulse(length) => {
                let trim = PULSE_TRIM * (last - first);
                let plan = Self { detunings: at_least(self.detunings, (detunings.1 - detunings.0) * length), ..*self };
                plan.grid(((first + trim).max(length / 2.0), last - trim), detunings)
            }
        }
    }
}

impl Region {
    /// The region that `curves` show, from before the beam's wings to after them, within 0 to `duration`.
    pub fn of(curves: &Curves, duration: f64) -> Option<Self> {
        let rabi: Vec<f64> = curves
            .rabi_mhz
            .iter()
            .zip(&curves.observable)
            .map(|(rabi, &seen)| if seen { TAU * rabi } else { 0.0 })
            .collect();
        let (core, lit) = (above_fraction_of_peak(&rabi, CORE), above_fraction_of_peak(&rabi, LIT));
        let (first, last) = (*core.first()?, *core.last()?);
        // Halfway to the neighbours is where a coarse scan's 40% points lie.
        let edge = |inside: usize, outside: usize| {
            (curves.time_us[inside] + curves.time_us[outside.min(rabi.len() - 1)]) / 2.0
        };
        let (from, to) = (edge(first, first.saturating_sub(1)), edge(last, last + 1));
        let wing = WING * (to - from);
        let resonances = extent(lit.iter().map(|&i| TAU * curves.resonance_mhz[i]));
        Some(Self { times: ((from - wing).max(0.0), (to + wing).min(duration)), resonances, rabi: largest(rabi) })
            .filter(|region| region.times.1 > region.times.0)
    }

    /// The same, with the resonances stretched about their middle by `factor`.
    pub fn widened(self, factor: f64) -> Self {
        let (middle, reach) =
            ((self.resonances.0 + self.resonances.1) / 2.0, factor * (self.resonances.1 - self.resonances.0) / 2.0);
        Self { resonances: (middle - reach, middle + reach), ..self }
    }
}

/// One try at finding the ion.
struct Search {
    reach: Reach,
    shots: u32,
}

/// Where the resonance is looked for, in units of the expected one.
#[derive(Clone, Copy)]
pub(crate) struct Reach {
    pub centre: f64,
    pub half_width: f64,
}

/// This suits most labs.
pub(crate) const NEAR: Reach = Reach { centre: 1.0, half_width: 0.5 };
/// This also takes in a wrong sign, and twice the shift.
pub(crate) const FAR: Reach = Reach { centre: 0.0, half_width: 2.4 };

/// The second also finds a beam that is weak.
const SEARCHES: [Search; 2] = [Search { reach: NEAR, shots: 50 }, Search { reach: FAR, shots: 400 }];
/// A probe is at most this share of the beam's crossing, so that Ω and the resonance are nearly steady in it.
const LONGEST_PROBE: f64 = 0.2;
/// The probes in each crossing time.
const PROBES_PER_CROSSING: f64 = 8.0;
/// The times of a search, and its detunings, number from the first of these to the second.
const SEARCH_SIZE: (usize, usize) = (12, 400);
/// Fewer lines than this may be noise.
const FEWEST_LINES: usize = 3;
/// The wings are not seen, and the velocity goes on changing there, so the resonances are widened by this factor.
const UNSEEN_WINGS: f64 = 1.3;

/// Finds the ion with a coarse scan of probe pulses over the whole `duration`, about the resonance of `speed`.
///
/// Returns the region, if the ion was seen.
pub fn find_ion(
    lab: &mut dyn Backend,
    beam: &Light,
    speed: f64,
    duration: f64,
) -> Result<Option<Region>, BackendError> {
    let crossing = (2.0 * beam.axial_radius() / speed.abs()).min(duration);
    let Limits { max_shots: most_shots, time_step_us, .. } = lab.limits()?;
    let length = (PROBE_AREA * PI / beam.peak_rabi()).min(LONGEST_PROBE * crossing);
    // All probes must be equally long, wherever the lab's grid puts their edges.
    let length = time_step_us.map_or(length, |step| (length / step).round().max(1.0) * step);
    let expected = beam.plane_wave_slope() * speed;
    let count = |wanted: f64| (wanted as usize).clamp(SEARCH_SIZE.0, SEARCH_SIZE.1);
    for search in SEARCHES {
        let centre = search.reach.centre * expected;
        let reach = search.reach.half_width * expected.abs() + TAU / length;
        let plan = ScanPlan {
            method: Velocimetry::Pulse(length),
            times: count(PROBES_PER_CROSSING * duration / crossing),
            detunings: count(reach * length),
            shots: most_shots.min(search.shots),
        };
        let settings = plan.grid((length / 2.0, duration - length / 2.0), (centre - reach, centre + reach));
        let curves = locate_lines(&lab.measure(&settings)?).curves;
        let lines = curves.observable.iter().filter(|seen| **seen).count();
        if let Some(region) = Region::of(&curves, duration).filter(|_| lines >= FEWEST_LINES) {
            return Ok(Some(region.widened(UNSEEN_WINGS)));
        }
    }
    Ok(None)
}
