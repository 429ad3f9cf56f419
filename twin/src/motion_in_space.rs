//! One ion's path in a trap that is known in three dimensions.

use crate::flight::Flight;
use crate::{Dynamics, Motion, Voltages};
use iontwin_hardware_models::series::largest;
use iontwin_hardware_models::space::{Parts, Point, RfTrap, Site};
use iontwin_hardware_models::{Apparatus, Crystal};
use iontwin_lab::BackendError;
use nalgebra::Vector3;
use rayon::prelude::*;

/// An ion that is further from its site than this share of the trap's size may have left it.
const FAR: f64 = 0.1;
/// In µm. Two searches find the same site to far better than this.
const SAME_SITE: f64 = 0.1;

/// What an ion does across the axis, at one node.
#[derive(Clone, Copy, Debug)]
pub struct Across {
    /// Its well.
    pub site: Site,
    /// Where it is.
    pub place: Point,
    /// The amplitude of its micromotion.
    pub micromotion: Vector3<f64>,
    /// The factor by which that lowers Ω.
    pub carrier_share: f64,
    /// What its place across the axis adds to the light's phase.
    pub phase: f64,
    /// The rate of that.
    pub phase_rate: f64,
}

/// The site's velocity: −H⁻¹·∂ₜ∇V.
fn velocity_of(apparatus: &Apparatus, site: &Site, slews: &[f64]) -> Vector3<f64> {
    let push = |(channel, slew): (usize, &f64)| {
        apparatus.trap.unit_local(channel, &site.position, Parts::Gradient).gradient * *slew
    };
    -site.hessian.try_inverse().unwrap_or_default() * slews.iter().enumerate().map(push).sum::<Vector3<f64>>()
}

/// The ion's place and velocity at each node, from rest in the first of its `sites`.
fn fly(apparatus: &Apparatus, voltages: &Voltages, sites: &[Site]) -> Result<Vec<(Point, Vector3<f64>)>, BackendError> {
    let (trap, ions) = (&apparatus.trap, [apparatus.ion]);
    // No curvature is above the Hessian's norm.
    let fastest = apparatus.ion.frequency(largest(sites.iter().map(|site| site.hessian.norm())));
    let mut flight = Flight::from_rest(trap, &ions, vec![sites[0].position], &voltages.volts[0]);
    let mut path = vec![(sites[0].position, Vector3::zeros())];
    for (node, site) in sites.iter().enumerate().skip(1) {
        flight.advance(voltages, node - 1, fastest);
        let place = flight.positions[0];
        let falls_back = || {
            let settled = Crystal { trap, ions: &ions, volts: &voltages.volts[node] }.settle(vec![place]);
            settled.is_ok_and(|rest| (rest[0] - site.position).norm() < SAME_SITE)
        };
        if !(trap.contains(&place) && ((place - site.position).norm() < FAR * trap.size() || falls_back())) {
            return Err(BackendError::IonLost {
                time_us: node as f64 * voltages.spacing,
                position_um: site.position[trap.axis()],
            });
        }
        path.push((place, flight.velocities[0]));
    }
    Ok(path)
}

pub(crate) fn follow(
    apparatus: &Apparatus,
    in_space: &RfTrap,
    voltages: &Voltages,
    start: f64,
    dynamics: Dynamics,
) -> Result<Motion, BackendError> {
    let (Apparatus { trap, ion, beam, .. }, space) = (apparatus, &in_space.space);
    let mut sites: Vec<Site> = Vec::with_capacity(voltages.volts.len());
    for (node, volts) in voltages.volts.iter().enumerate() {
        let position_um = sites.last().map_or(start, |site| site.position[space.axis]);
        let lost = BackendError::IonLost { time_us: node as f64 * voltages.spacing, position_um };
        sites.push(trap.next_site(volts, &sites, start).ok_or(lost)?);
    }
    let following = |(site, slews): (&Site, &Vec<f64>)| (site.position, velocity_of(apparatus, site, slews));
    let path = match dynamics {
        Dynamics::Adiabatic => sites.par_iter().zip(&voltages.slews).map(following).collect(),
        Dynamics::Newton => fly(apparatus, voltages, &sites)?,
    };
    let across = |(&site, (place, velocity)): (&Site, &(Point, Vector3<f64>))| {
        let micromotion = in_space.micromotion(*ion, place);
        Across {
            site,
            place: *place,
            micromotion,
            carrier_share: beam.carrier_share(space, &micromotion),
            phase: beam.phase_across(space, &(place - sites[0].position)),
            phase_rate: beam.phase_across(space, velocity),
        }
    };
    let mut motion = Motion::given(
        voltages.spacing,
        path.iter().map(|(place, _)| place[space.axis]).collect(),
        path.iter().map(|(_, velocity)| velocity[space.axis]).collect(),
    );
    motion.wells = sites.par_iter().map(|site| site.well(space.axis)).collect();
    motion.across = sites.par_iter().zip(&path).map(across).collect();
    if dynamics == Dynamics::Newton {
        let (last, (place, velocity)) = (&sites[sites.len() - 1], path[path.len() - 1]);
        let (axes, drift) =
            (last.principal_axes(space.axis), velocity_of(apparatus, last, &voltages.slews[sites.len() - 1]));
        let of_mode = |mode: usize| {
            let [offset, speed] =
                [place - last.position, velocity - drift].map(|vector| vector.dot(&axes.directions[mode]));
            ion.quanta(ion.frequency(axes.curvatures[mode]), offset, speed)
        };
        motion.quanta_by_mode = (0..3).map(of_mode).collect();
        motion.final_quanta = Some(motion.quanta_by_mode.iter().sum());
    }
    Ok(motion)
}
