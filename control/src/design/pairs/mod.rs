//! What ions that split or merge ask of the electrodes.
//!
//! Each ion gets the slope that makes it follow its plan against the others' repulsion and its own inertia:
//!
//! ```text
//!   V′(zᵢ) = Σⱼ qⱼκ·(zᵢ − zⱼ)/|zᵢ − zⱼ|³ − z̈ᵢ·mᵢ/qᵢ
//! ```
//!
//! So it is the distance that is ramped, and unequal masses are balanced by a tilt. For two ions a distance d apart, in
//! V = βx⁴ + αx² + γx, that fixes α and γ. What holds them while α goes through zero is β, which shows as the excess of
//! the curvature at the ions over the mean curvature between them:
//!
//! ```text
//!   excess = (V″(z₁) + V″(z₂))/2 − (V′(z₂) − V′(z₁))/d = 2βd²
//! ```
//!
//! `quartic.rs` plans that excess.

mod quartic;
mod sequence;

pub(super) use quartic::Quartic;
pub use sequence::{Sequence, Step, StepError};

use super::Request;
use super::cost::{Spot, Term};
use iontwin_hardware_models::space::Parts;
use iontwin_hardware_models::{Apparatus, IonConfiguration};

/// Near the critical point a push of a tenth of a µm leaves quanta, so an ion's place counts this much more than a well's.
const ION_OVER_WELL: f64 = 100.0;

/// One ion of a pair at one sample.
pub(super) struct Held<'a> {
    spot: Spot<'a>,
    /// The slope that it needs.
    slope: f64,
}

/// The curvatures that the electrodes give a pair, beyond those that its slopes fix.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Shape {
    /// 2βd².
    excess: f64,
    /// Half of how much stiffer the upper ion's place is than the lower's. A cubic term makes it.
    imbalance: f64,
}

/// Two ions that are not in wells of their own.
pub(super) struct Pair<'a> {
    ions: [Held<'a>; 2],
    distance: f64,
    /// The curvature of the wells before and after.
    well: f64,
}

impl<'a> Held<'a> {
    pub fn new(apparatus: &'a Apparatus, configuration: &IonConfiguration, plan: usize, sample: usize) -> Self {
        let (ion, path) = (configuration.ions[configuration.of_plan[plan].start], &configuration.plans[plan].position);
        let [before, here, after] =
            [sample.saturating_sub(1), sample, (sample + 1).min(path.len() - 1)].map(|k| path[k]);
        let is_an_end = sample == 0 || sample + 1 == path.len();
        let acceleration =
            if is_an_end { 0.0 } else { (before - 2.0 * here + after) / apparatus.awg.sample_period.powi(2) };
        let repulsion = |other: usize| {
            let separation = here - configuration.plans[other].position[sample];
            let strength: f64 =
                configuration.ions[configuration.of_plan[other].clone()].iter().map(|ion| ion.coulomb_strength()).sum();
            strength * separation / separation.abs().powi(3)
        };
        let repulsion: f64 = (0..configuration.plans.len()).filter(|&other| other != plan).map(repulsion).sum();
        Self {
            spot: Spot::new(&apparatus.trap, ion, here, Parts::All),
            slope: repulsion - acceleration / ion.charge_to_mass(),
        }
    }

    /// In a well of its own, which has this `curvature`.
    pub fn terms(&self, curvature: f64, request: &Request, plan: usize) -> Vec<Term> {
        let [_, stiffness] = self.spot.axial_terms(self.slope, curvature, &request.weights);
        self.place_terms(curvature, curvature, request, plan).into_iter().chain([stiffness]).collect()
    }

    /// Those that keep it on its plan and on the null, where the axial `curvature` is about this, and that of its `well` was.
    fn place_terms(&self, curvature: f64, well: f64, request: &Request, plan: usize) -> Vec<Term> {
        let [place, _] = self.spot.axial_terms(self.slope, curvature, &request.weights);
        let mut terms = self.spot.radial_terms(well, request.wells[plan].radial, &request.weights);
        terms.push(Term { weight: ION_OVER_WELL * place.weight, ..place });
        terms
    }

    /// The slope and the curvature of each channel, or, for none, of what the ion sees with no volts on them.
    fn along(&self, channel: Option<usize>) -> (f64, f64) {
        let (local, axis) =
            (channel.map_or(&self.spot.background, |channel| &self.spot.channels[channel]), self.spot.trap.axis());
        (local.gradient[axis], local.hessian[(axis, axis)])
    }
}

impl<'a> Pair<'a> {
    /// The ions of a `plan` and the next.
    pub fn new(apparatus: &'a Apparatus, configuration: &IonConfiguration, plan: usize, sample: usize) -> Self {
        Self {
            ions: [plan, plan + 1].map(|plan| Held::new(apparatus, configuration, plan, sample)),
            distance: configuration.plans[plan + 1].position[sample] - configuration.plans[plan].position[sample],
            well: apparatus.ion.curvature(configuration.plans[plan].frequency[sample]),
        }
    }

    /// The mean curvature between the ions that balances their repulsion.
    fn secant(&self) -> f64 {
        self.ions.iter().map(|held| held.spot.ion.coulomb_strength()).sum::<f64>() / self.distance.powi(3)
    }

    /// That of one volt on each channel.
    fn unit_shapes(&self) -> impl Iterator<Item = Shape> {
        (0..self.ions[0].spot.channels.len()).map(|channel| {
            let [(lower_slope, lower), (upper_slope, upper)] =
                self.ions.each_ref().map(|held| held.along(Some(channel)));
            Shape {
                excess: (lower + upper) / 2.0 - (upper_slope - lower_slope) / self.distance,
                imbalance: (upper - lower) / 2.0,
            }
        })
    }

    /// That of these `volts`.
    fn shape(&self, volts: &[f64]) -> Shape {
        self.unit_shapes().zip(volts).fold(Shape::default(), |sum, (unit, volts)| Shape {
            excess: sum.excess + volts * unit.excess,
            imbalance: sum.imbalance + volts * unit.imbalance,
        })
    }

    /// That which puts each ion in a well of the planned curvature.
    fn shape_of_two_wells(&self) -> Shape {
        let [(lower_slope, lower), (upper_slope, upper)] = self.ions.each_ref().map(|held| {
            let (slope, curvature) = held.along(None);
            (held.slope - slope, self.well - curvature)
        });
        Shape {
            excess: (lower + upper) / 2.0 - (upper_slope - lower_slope) / self.distance,
            imbalance: (upper - lower) / 2.0,
        }
    }

    /// `weight`·((`part` of the shape − `wanted`)/`scale`)².
    fn shape_term(&self, part: fn(Shape) -> f64, wanted: f64, scale: f64, weight: f64) -> Term {
        Term {
            coefficients: self.unit_shapes().map(|unit| part(unit) / scale).collect(),
            target: wanted / scale,
            weight,
        }
    }

    /// Those that keep both ions on their plans, where the axial `curvature` is about this.
    fn place_terms(&self, curvature: f64, request: &Request, plan: usize) -> Vec<Term> {
        (plan..)
            .zip(&self.ions)
            .flat_map(|(plan, held)| held.place_terms(curvature, self.well, request, plan))
            .collect()
    }

    /// In one well. The slopes fix its curvature, and its shape is free.
    pub fn terms(&self, request: &Request, plan: usize) -> Vec<Term> {
        self.place_terms(self.well, request, plan)
    }
}
