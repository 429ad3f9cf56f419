//! Velocity and position from the resonance, with the wavefront's correction.
//!
//! The resonance is s(z)·v, with s the beam's phase gradient along the axis, and z = ∫v dt.

use crate::series::{above_fraction_of_peak, mean};
use crate::{Curves, IN_THE_BEAM, Speed};
use iontwin_hardware_models::{Beam, Light};
use nalgebra::{Matrix3, Vector3};
use serde::Serialize;
use std::f64::consts::TAU;

/// The beam is located by the part of it above this share of its peak, where it is most nearly Gaussian.
const CORE: f64 = 0.3;
/// The wavefront's correction is a fraction of a percent, so this many rounds settle position and velocity together.
const ROUNDS: usize = 3;
/// In µm. A profile wider than this is flat.
const WIDEST_BEAM: f64 = 1e5;

/// How the resonance follows from the velocity.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DopplerModel {
    /// The true rate of a Gaussian beam's phase, ∇φ·v.
    #[default]
    Gaussian,
    /// The (k′z + k)·v of de Clercq et al. (2016), which counts the curvature twice. Use it to compare.
    Published,
    /// Flat wavefronts.
    PlaneWave,
}

impl DopplerModel {
    /// The resonance per unit speed at `z`, in rad/µm.
    pub fn slope(self, beam: &Beam, z: f64) -> f64 {
        self.slope_in(&(*beam).into(), z)
    }

    /// The Doppler shift for each unit of velocity at `z`, in one beam or a pair.
    pub fn slope_in(self, beam: &Light, z: f64) -> f64 {
        match self {
            Self::Gaussian => beam.doppler_slope(z),
            Self::Published => beam.published_slope(z),
            Self::PlaneWave => beam.plane_wave_slope(),
        }
    }
}

/// The ion's motion at the observable times. Each `_err` is one standard deviation.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Velocity {
    /// The times.
    pub time_us: Vec<f64>,
    /// The velocity along the trap axis.
    pub velocity_m_s: Vec<f64>,
    /// Its error, without `scale_err`.
    pub velocity_err_m_s: Vec<f64>,
    /// The position, taking the brightest point of the path to be the beam's stated centre.
    pub position_um: Vec<f64>,
    /// Its error, relative to that centre.
    pub position_err_um: Vec<f64>,
    /// Ω/2π there.
    pub rabi_mhz: Vec<f64>,
    /// Its error.
    pub rabi_err_mhz: Vec<f64>,
    /// The distance along the axis in which Ω falls by e from its peak, if the profile has a peak.
    pub beam_radius_um: Option<f64>,
    /// The fraction by which the stated uncertainty of the beam may scale every velocity alike.
    pub scale_err: f64,
    /// The mean velocity, and the deviation from it.
    #[serde(flatten)]
    pub speed: Speed,
    /// The part of the error that comes from outside the scan, and that more of its shots would not lessen.
    #[doc(hidden)]
    #[serde(skip)]
    pub shared_err_m_s: Vec<f64>,
    /// Independent 1σ deviations of the velocity.
    #[serde(skip)]
    pub(crate) modes: Vec<Vec<f64>>,
}

/// The observable part of some curves.
pub(crate) struct Passage {
    pub times: Vec<f64>,
    indices: Vec<usize>,
    rabi: Vec<f64>,
    resonance: Vec<f64>,
    /// How much each point counts in locating the beam.
    weights: Vec<f64>,
}

pub(crate) struct Path {
    position: Vec<f64>,
    pub velocity: Vec<f64>,
    radius: Option<f64>,
}

impl Passage {
    /// `None` if fewer than three times are observable.
    pub fn new(curves: &Curves) -> Option<Self> {
        let indices: Vec<usize> = (0..curves.time_us.len()).filter(|&i| curves.observable[i]).collect();
        let pick = |values: &[f64]| indices.iter().map(|&i| values[i]).collect::<Vec<f64>>();
        let rabi = pick(&curves.rabi_mhz);
        let is_driven = crate::series::largest(rabi.iter().copied()) > 0.0;
        let weights = in_the_core(&rabi);
        let passage =
            Self { times: pick(&curves.time_us), resonance: pick(&curves.resonance_mhz), rabi, weights, indices };
        (passage.times.len() >= 3 && is_driven).then_some(passage)
    }

    pub fn path(&self, beam: &Beam, model: DopplerModel) -> Path {
        self.path_of(&self.rabi, &self.resonance, &(*beam).into(), model)
    }

    fn path_of(&self, rabi: &[f64], resonance: &[f64], beam: &Light, model: DopplerModel) -> Path {
        let mut path = Path { position: vec![beam.centre(); rabi.len()], velocity: Vec::new(), radius: None };
        for _ in 0..ROUNDS {
            path.velocity = resonance
                .iter()
                .zip(&path.position)
                .map(|(resonance, &z)| TAU * resonance / model.slope_in(beam, z))
                .collect();
            path.position[0] = 0.0;
            for i in 1..rabi.len() {
                path.position[i] = path.position[i - 1]
                    + (path.velocity[i - 1] + path.velocity[i]) / 2.0 * (self.times[i] - self.times[i - 1]);
            }
            let centre;
            (centre, path.radius) = locate_beam(&path.position, rabi, &self.weights);
            path.position.iter_mut().for_each(|z| *z += beam.centre() - centre);
        }
        path
    }
}

/// How much each of these Ω counts in locating the beam.
pub(crate) fn in_the_core(rabi: &[f64]) -> Vec<f64> {
    let peak = crate::series::largest(rabi.iter().copied());
    rabi.iter().map(|rabi| ((rabi / peak).powi(2) - CORE * CORE).max(0.0)).collect()
}

/// The peak and the radius of a Gaussian through Ω(z); or, if there is none, the centroid.
pub(crate) fn locate_beam(position: &[f64], rabi: &[f64], weights: &[f64]) -> (f64, Option<f64>) {
    let centroid =
        position.iter().zip(weights).map(|(z, weight)| z * weight).sum::<f64>() / weights.iter().sum::<f64>();
    let (mut normal, mut rhs) = (Matrix3::zeros(), Vector3::zeros());
    for i in (0..rabi.len()).filter(|&i| weights[i] > 0.0) {
        let powers = Vector3::new(1.0, position[i] - centroid, (position[i] - centroid).powi(2));
        normal += powers * powers.transpose() * weights[i];
        rhs += powers * weights[i] * rabi[i].abs().ln();
    }
    let peak = normal
        .cholesky()
        .map(|factor| factor.solve(&rhs))
        .map(|parabola| (-parabola.y / (2.0 * parabola.z), (-parabola.z).sqrt().recip()));
    match peak {
        Some((offset, radius)) if offset.abs() < radius && radius < WIDEST_BEAM => (centroid + offset, Some(radius)),
        _ => (centroid, None),
    }
}

/// The ion's motion through `beam`, with errors propagated from the fit. `None` if too little is observable.
pub fn velocity(curves: &Curves, beam: &Beam, model: DopplerModel) -> Option<Velocity> {
    velocity_in(curves, &(*beam).into(), model)
}

/// The velocity in one beam or a pair, with the uncertainty that `light` states.
pub fn velocity_in(curves: &Curves, light: &Light, model: DopplerModel) -> Option<Velocity> {
    let passage = Passage::new(curves)?;
    let path = passage.path_of(&passage.rabi, &passage.resonance, light, model);
    let response = Response { passage: &passage, path: &path, light, model };
    let own = response.to_the_fit(curves);
    let mut shared: Vec<Change> =
        curves.shared_modes.iter().map(|mode| response.to(&|term, i| [0.0, mode[i]][term])).collect();
    shared.extend((curves.zero_err_mhz > 0.0).then(|| response.to(&|term, _| [0.0, curves.zero_err_mhz][term])));
    let (scales, shapes): (Vec<f64>, Vec<Change>) =
        light.deviations().iter().map(|other| response.to_light(other)).unzip();
    shared.extend(shapes);

    let spread = |changes: &[&Change], of: fn(&Change) -> &[f64]| -> Vec<f64> {
        let at = |i: usize| changes.iter().map(|change| of(change)[i].powi(2)).sum::<f64>().sqrt();
        (0..passage.times.len()).map(at).collect()
    };
    let all: Vec<&Change> = own.iter().chain(&shared).collect();
    let mut velocity = Velocity {
        velocity_err_m_s: spread(&all, |change| &change.velocity),
        shared_err_m_s: spread(&all[own.len()..], |change| &change.velocity),
        position_err_um: spread(&all, |change| &change.position),
        rabi_err_mhz: passage.indices.iter().map(|&i| curves.rabi_err_mhz[i]).collect(),
        time_us: passage.times,
        velocity_m_s: path.velocity,
        position_um: path.position,
        rabi_mhz: passage.rabi,
        beam_radius_um: path.radius,
        scale_err: scales.iter().map(|scale| scale * scale).sum::<f64>().sqrt(),
        speed: Speed::default(),
        modes: own.into_iter().chain(shared).map(|change| change.velocity).collect(),
    };
    velocity.speed = velocity.against(&vec![1.0; velocity.time_us.len()]);
    let errors = velocity.velocity_err_m_s.iter().chain(&velocity.position_err_um).chain([&velocity.scale_err]);
    let is_finite = errors.copied().all(f64::is_finite);
    is_finite.then_some(velocity)
}

/// Why the resonance of `curves` cannot be a Doppler shift in this `light`, if at such a speed the ion would have left
/// the beam long before Ω fell. The usual cause is a modulator's frequency in place of a detuning.
pub fn carrier_left_in(curves: &Curves, light: &Light) -> Option<String> {
    /// In MHz. No modulator's carrier is lower.
    const LOWEST_CARRIER: f64 = 10.0;
    /// Ω is above a fifth of its peak over 2.5 of the beam's radii. This allows for a beam four times as wide as stated.
    const MOST_RADII: f64 = 10.0;
    let bright: Vec<usize> = curves.in_the_beam(IN_THE_BEAM).into_iter().filter(|&i| curves.observable[i]).collect();
    let resonance = mean(bright.iter().map(|&i| curves.resonance_mhz[i]));
    let speed = TAU * resonance / light.plane_wave_slope();
    let distance = speed.abs() * (curves.time_us[*bright.last()?] - curves.time_us[bright[0]]);
    (resonance.abs() > LOWEST_CARRIER && distance > MOST_RADII * light.axial_radius()).then(|| {
        format!(
            "The detunings seem to hold a carrier, so there is no velocity. As a Doppler shift, {resonance:.3} MHz would take the ion {distance:.0} µm while it is lit, and the beam's radius is {:.0} µm. Give the frequency that is resonant at rest with `--carrier-mhz`, and `--detuning-factor 2` for a double pass. If the beam is that wide, give `--waist-um`.",
            light.axial_radius()
        )
    })
}

/// What one independent 1σ deviation does to a path.
struct Change {
    velocity: Vec<f64>,
    position: Vec<f64>,
}

/// How a path responds to errors in what it was made from.
struct Response<'a> {
    passage: &'a Passage,
    path: &'a Path,
    light: &'a Light,
    model: DopplerModel,
}

impl Response<'_> {
    /// `deviation` takes the term, 0 for Ω and 1 for the resonance, and the index among the curves' times.
    fn to(&self, deviation: &dyn Fn(usize, usize) -> f64) -> Change {
        /// Small enough for the response to be linear.
        const PROBE: f64 = 0.01;
        let Self { passage, path, light, model } = *self;
        let moved = |term: usize, values: &[f64]| -> Vec<f64> {
            values.iter().zip(&passage.indices).map(|(value, &i)| value + PROBE * deviation(term, i)).collect()
        };
        let other = passage.path_of(&moved(0, &passage.rabi), &moved(1, &passage.resonance), light, model);
        let change = |new: &[f64], old: &[f64]| new.iter().zip(old).map(|(new, old)| (new - old) / PROBE).collect();
        Change { velocity: change(&other.velocity, &path.velocity), position: change(&other.position, &path.position) }
    }

    fn to_the_fit(&self, curves: &Curves) -> Vec<Change> {
        if !curves.modes.is_empty() {
            return curves.modes.iter().map(|mode| self.to(&|term, i| mode[term][i])).collect();
        }
        // With no covariance given, each point's errors are taken to be its own.
        let errors = [&curves.rabi_err_mhz, &curves.resonance_err_mhz];
        let alone = |own: (usize, usize)| self.to(&|term, i| if (term, i) == own { errors[term][i] } else { 0.0 });
        self.passage.indices.iter().flat_map(|&i| [(0, i), (1, i)]).map(alone).collect()
    }

    /// The fraction by which `other` light would scale the velocity, and what it would do besides.
    fn to_light(&self, other: &Light) -> (f64, Change) {
        let Self { passage, path, light, model } = *self;
        let fraction = |&z: &f64| model.slope_in(light, z) / model.slope_in(other, z) - 1.0;
        let fractions: Vec<f64> = path.position.iter().map(fraction).collect();
        let scale = mean(above_fraction_of_peak(&passage.rabi, IN_THE_BEAM).into_iter().map(|i| fractions[i]));
        let velocity = fractions.iter().zip(&path.velocity).map(|(fraction, v)| (fraction - scale) * v).collect();
        (scale, Change { velocity, position: path.position.iter().map(|z| scale * (z - light.centre())).collect() })
    }
}

impl Velocity {
    /// The indices at which Ω is above `fraction` of its peak.
    pub fn bright(&self, fraction: f64) -> Vec<usize> {
        crate::series::above_fraction_of_peak(&self.rabi_mhz, fraction)
    }
}
