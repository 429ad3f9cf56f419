//! The electrodes, the stray field, the beam and the latency, fitted to every observation at once.
//!
//! The ion sits at the minimum z(t) of Σᵢ gᵢ·uᵢ(t − τᵢ)·φᵢ(z − sᵢ) + stray(z), where uᵢ is what the nominal circuit
//! gives electrode i. Light that is switched at t meets it at t + latency. Its mean resonance between two times is
//! then the change of the optical phase over their difference.
//!
//! The beam shows only a stretch of the axis, so the data fix a few combinations of the parameters and seldom one
//! alone. The priors hold the rest, and a prediction's error has both.

use super::Estimate;
use super::observation::{Electrodes, Observation, Probe};
use crate::goodness::Datum;
use crate::least_squares::{Parameter, Problem, Solution, jacobian};
use crate::series::{largest, mean};
use iontwin_hardware_models::space::Point;
use iontwin_hardware_models::{Apparatus, Light, Trap};
use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

/// How far a usual lab is from its drawings: each electrode's strength, and its place over the mean pitch.
const GAIN: f64 = 0.03;
const SHIFT: f64 = 0.01;
/// The stray field moves a well as far as that. Its gradient is this share of the well's.
const STRAY_CURVATURE: f64 = 0.01;
/// Those four are also tried at these multiples, and the evidence chooses.
const ROUGHNESSES: [f64; 4] = [0.7, 1.4, 3.0, 6.0];
/// Each channel's delay is off by this share of its filters', and by this many µs for its cable and its board.
const FILTER_DELAY: f64 = 0.02;
const SKEW: f64 = 0.02;
/// In µs.
const LATENCY: f64 = 2.0;
/// The logarithms of the waist and of Ω, and the pedestal's share.
const WAIST: f64 = 0.2;
const RABI: f64 = 1.0;
const PEDESTAL: f64 = 0.04;
/// The data fix a parameter if they leave it less than this share of its prior's spread.
const FIXED: f64 = 0.5;

/// How a lab differs from its nominal apparatus.
#[derive(Clone, Debug)]
pub struct Geometry<T> {
    /// The logarithm of each channel's factor.
    pub gains: Vec<T>,
    /// Each channel's shift along the axis.
    pub shifts: Vec<T>,
    /// Each channel's extra delay.
    pub delays: Vec<T>,
    /// Of the stray potential, in V/µm.
    pub stray_gradient: T,
    /// In V/µm².
    pub stray_curvature: T,
    /// How much later than asked the light is switched.
    pub latency: T,
    /// The shift of the light along the axis.
    pub centre: T,
    /// The logarithm of the factor on the waist.
    pub waist: T,
    /// The logarithm of the factor on Ω, as a fit gives it: the mean over the shots, at the mean resonance.
    pub rabi: T,
    /// The change of the pedestal's share.
    pub pedestal: T,
    /// The change of the distance from the waist.
    pub focus_distance: T,
    /// The change of each beam's angle.
    pub angles: [T; 2],
}

impl<T: Copy> Geometry<T> {
    /// The number of those that are not per channel.
    const SHARED: usize = 10;

    fn to_list(&self) -> Vec<T> {
        let Self {
            stray_gradient,
            stray_curvature,
            latency,
            centre,
            waist,
            rabi,
            pedestal,
            focus_distance,
            angles,
            ..
        } = *self;
        let shared = [
            stray_gradient,
            stray_curvature,
            latency,
            centre,
            waist,
            rabi,
            pedestal,
            focus_distance,
            angles[0],
            angles[1],
        ];
        [&shared[..], &self.gains, &self.shifts, &self.delays].concat()
    }

    fn from_list(list: &[T]) -> Self {
        let (shared, per_channel) = list.split_at(Self::SHARED);
        let [stray_gradient, stray_curvature, latency, centre, waist, rabi, pedestal, focus_distance, first, second] =
            std::array::from_fn(|index| shared[index]);
        let [gains, shifts, delays] =
            [0, 1, 2].map(|kind| per_channel.chunks(per_channel.len() / 3).nth(kind).unwrap_or_default().to_vec());
        let angles = [first, second];
        Self {
            gains,
            shifts,
            delays,
            stray_gradient,
            stray_curvature,
            latency,
            centre,
            waist,
            rabi,
            pedestal,
            focus_distance,
            angles,
        }
    }
}

/// One guess at the lab.
pub(super) struct Model {
    trap: Trap,
    pub light: Light,
    delays: Vec<f64>,
    latency: f64,
}

impl Model {
    pub fn nominal(nominal: &Apparatus) -> Self {
        Self {
            trap: nominal.trap.clone(),
            light: nominal.beam,
            delays: vec![0.0; nominal.trap.channels()],
            latency: 0.0,
        }
    }

    fn new(nominal: &Apparatus, values: &[f64]) -> Self {
        let changes = Geometry::from_list(values);
        let mut trap = nominal.trap.clone();
        (0..trap.channels())
            .for_each(|channel| trap.alter(channel, changes.gains[channel].exp(), changes.shifts[channel]));
        trap.stray_gradient += changes.stray_gradient;
        trap.stray_curvature += changes.stray_curvature;
        let mut light = nominal.beam.shifted(changes.centre).changed(|beam| {
            beam.waist *= changes.waist.exp();
            beam.peak_rabi *= changes.rabi.exp();
            beam.pedestal_fraction += changes.pedestal;
            beam.focus_distance += changes.focus_distance;
        });
        light.first.angle += changes.angles[0];
        light.second.iter_mut().for_each(|beam| beam.angle += changes.angles[1]);
        Self { trap, light, delays: changes.delays, latency: changes.latency }
    }

    fn well_at(&self, electrodes: &Electrodes, time: f64) -> Option<Point> {
        let volts: Vec<f64> =
            (0..).zip(&self.delays).map(|(channel, delay)| electrodes.voltage(channel, time - delay)).collect();
        let (trap, guess) = (&self.trap, electrodes.nominal_position(time));
        if trap.in_space().is_some() {
            return Some(
                trap.site_around(&volts, trap.null(guess)).or_else(|| trap.next_site(&volts, &[], guess))?.position,
            );
        }
        Some(trap.null(trap.well_around(&volts, guess).or_else(|| trap.well_below(&volts, guess))?.position))
    }

    /// Where the ion is along the axis when the light is switched at `time`.
    pub fn position(&self, electrodes: &Electrodes, time: f64) -> Option<f64> {
        Some(self.well_at(electrodes, time + self.latency)?[self.trap.axis()])
    }

    /// What an ion's `place` across the axis adds to the light's phase.
    fn phase_across(&self, place: &Point) -> f64 {
        self.trap.in_space().map_or(0.0, |trap| self.light.phase_across(&trap.space, place))
    }

    pub fn read(&self, electrodes: &Electrodes, probe: &Probe) -> Option<f64> {
        let (axis, lit) = (self.trap.axis(), |time: f64| self.well_at(electrodes, time + self.latency));
        let phase = |place: Point| self.light.phase(place[axis]) + self.phase_across(&place);
        let carrier_share = |place: &Point| {
            self.trap
                .in_space()
                .map_or(1.0, |trap| self.light.carrier_share(&trap.space, &trap.micromotion(self.trap.ion, place)))
        };
        match *probe {
            Probe::Rabi { time } => lit(time).map(|place| self.light.rabi(place[axis]) * carrier_share(&place)),
            Probe::Resonance { from, to } => Some((phase(lit(to)?) - phase(lit(from)?)) / (to - from)),
            // As the light sees it, which is what a scan measures.
            Probe::Velocity { from, to } => {
                let moved = self.well_at(electrodes, to)? - self.well_at(electrodes, from)?;
                Some((moved[axis] + self.phase_across(&moved) / self.light.plane_wave_slope()) / (to - from))
            }
        }
    }

    fn read_all(&self, electrodes: &Electrodes, probes: &[Probe]) -> Option<Vec<f64>> {
        probes.iter().map(|probe| self.read(electrodes, probe)).collect()
    }

    /// What it gives less what was observed, in independent units of one error bar.
    fn misses(&self, observation: &Observation) -> Option<Vec<f64>> {
        let read = DVector::from(self.read_all(&observation.electrodes, &observation.probes)?);
        Some((&observation.whitening * (read - DVector::from_column_slice(&observation.values))).data.into())
    }
}

/// What is believed before the data, for a trap of this `roughness` whose well has this `curvature`.
fn priors(nominal: &Apparatus, curvature: f64, roughness: f64) -> Vec<Parameter> {
    let (channels, (first, last), light) = (nominal.trap.channels(), nominal.trap.range(), &nominal.beam);
    let about_zero = |spread: f64| Parameter::about(0.0, spread);
    // The RF rails of a trap in space run on far beyond its other electrodes.
    let pitch = if nominal.trap.in_space().is_some() { nominal.trap.size() } else { (last - first) / channels as f64 };
    let shift = roughness * SHIFT * pitch;
    let (doubt, pedestal) = (light.uncertainty[0], light.first.pedestal_fraction);
    let priors = Geometry {
        gains: vec![about_zero(roughness * GAIN); channels],
        shifts: vec![about_zero(shift); channels],
        delays: nominal.chains().map(|chain| about_zero(SKEW.hypot(FILTER_DELAY * chain.delay()))).collect(),
        stray_gradient: about_zero(curvature * shift),
        stray_curvature: about_zero(roughness * STRAY_CURVATURE * curvature),
        latency: about_zero(LATENCY),
        centre: about_zero(light.axial_radius()),
        waist: about_zero(if doubt.waist > 0.0 { doubt.waist / light.first.waist } else { WAIST }),
        rabi: about_zero(RABI),
        pedestal: about_zero(PEDESTAL).within(-pedestal, 1.0 - pedestal),
        focus_distance: about_zero(doubt.focus_distance),
        angles: [doubt.angle, light.second.map_or(0.0, |_| light.uncertainty[1].angle)].map(about_zero),
    };
    priors.to_list()
}

#[derive(Clone, Debug)]
pub(super) struct GeometryFit {
    parameters: Vec<Parameter>,
    solution: Solution,
    /// Of the observations' own error bars. If it is above 1, they were widened to match.
    pub chi2_reduced: f64,
}

impl GeometryFit {
    /// The first of the `observations` must be a crossing.
    pub fn new(nominal: &Apparatus, observations: &[&Observation]) -> Option<Self> {
        let (start, curvature) = first_guess(nominal, observations.first()?)?;
        let model = |values: &[f64]| {
            let model = Model::new(nominal, values);
            Some(observations.iter().map(|observation| model.misses(observation)).collect::<Option<Vec<_>>>()?.concat())
        };
        let count = observations.iter().map(|observation| observation.probes.len()).sum();
        let data = |weight: f64| vec![Datum { value: 0.0, weight, is_binomial: false }; count];
        let solve = |roughness: f64| {
            let parameters = priors(nominal, curvature, roughness);
            let solution = Problem { data: &data(1.0), parameters: &parameters, model }.solve(&start)?;
            Some(Self { chi2_reduced: solution.pearson(&data(1.0)).reduced(), parameters, solution })
        };
        let fits: Vec<Self> = ROUGHNESSES.into_par_iter().filter_map(solve).collect();
        let mut best = fits.into_iter().max_by(|a, b| a.solution.ln_evidence.total_cmp(&b.solution.ln_evidence))?;
        if best.chi2_reduced > 1.0 {
            let widened = Problem { data: &data(best.chi2_reduced.recip()), parameters: &best.parameters, model };
            best.solution = widened.solve(&best.solution.values)?;
        }
        Some(best)
    }

    pub fn model(&self, nominal: &Apparatus) -> Model {
        Model::new(nominal, &self.solution.values)
    }

    pub fn estimates(&self) -> Geometry<Estimate> {
        let estimate = |(index, parameter): (usize, &Parameter)| {
            let err = if parameter.prior.is_free() { self.solution.error(index) } else { 0.0 };
            Estimate { value: self.solution.values[index], err, is_fixed: err < FIXED * parameter.prior.spread }
        };
        Geometry::from_list(&self.parameters.iter().enumerate().map(estimate).collect::<Vec<_>>())
    }

    /// What `of` a model gives, and its covariance J·C·Jᵀ.
    fn propagate(
        &self,
        nominal: &Apparatus,
        of: impl Fn(&Model) -> Option<Vec<f64>>,
    ) -> Option<(Vec<f64>, DMatrix<f64>)> {
        let read = |values: &[f64]| of(&Model::new(nominal, values));
        let values = read(&self.solution.values)?;
        let slopes = jacobian(read, &self.parameters, &self.solution.values, &values)?;
        Some((values, &slopes * &self.solution.covariance * slopes.transpose()))
    }

    pub fn predict(
        &self,
        nominal: &Apparatus,
        electrodes: &Electrodes,
        probes: &[Probe],
    ) -> Option<(Vec<f64>, DMatrix<f64>)> {
        self.propagate(nominal, |model| model.read_all(electrodes, probes))
    }

    /// The χ² of an `observation` that was not fitted.
    pub fn chi2_of(&self, nominal: &Apparatus, observation: &Observation) -> Option<f64> {
        let (misses, covariance) = self.propagate(nominal, |model| model.misses(observation))?;
        let noise = DMatrix::identity(misses.len(), misses.len()) * self.chi2_reduced.max(1.0);
        let misses = DVector::from(misses);
        Some(misses.dot(&(covariance + noise).cholesky()?.solve(&misses)))
    }
}

/// The nominal trap, with the beam where and as bright as `crossing` shows it; and the well's curvature there.
fn first_guess(nominal: &Apparatus, crossing: &Observation) -> Option<(Vec<f64>, f64)> {
    let rabi =
        |(probe, &value): (&Probe, &f64)| if let Probe::Rabi { time } = *probe { Some((time, value)) } else { None };
    let profile: Vec<(f64, f64)> = crossing.probes.iter().zip(&crossing.values).filter_map(rabi).collect();
    let middle = mean(profile.iter().map(|(time, rabi)| time * rabi)) / mean(profile.iter().map(|(_, rabi)| *rabi));
    let place = crossing.electrodes.nominal_position(middle);
    let volts: Vec<f64> =
        (0..nominal.trap.channels()).map(|channel| crossing.electrodes.voltage(channel, middle)).collect();
    let mut guess = Geometry::from_list(&vec![0.0; Geometry::<f64>::SHARED + 3 * volts.len()]);
    guess.centre = place - nominal.beam.centre();
    guess.rabi = (largest(profile.iter().map(|(_, rabi)| *rabi)) / nominal.beam.peak_rabi()).ln();
    Some((guess.to_list(), nominal.trap.field(&volts, place).curvature)).filter(|_| guess.rabi.is_finite())
}
