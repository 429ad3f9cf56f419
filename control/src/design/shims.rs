//! Shim sets: voltages to add to a waveform, each of which makes one field or one curvature at the ion and no other.

use crate::Design;
use iontwin_hardware_models::space::{Local, Parts};
use iontwin_hardware_models::{IonConfiguration, Parting, Trap};
use nalgebra::{DMatrix, DVector};
use rayon::prelude::*;

/// The places along a path at which they are given, at most.
const MOST_PLACES: usize = 101;
/// A field of 1 V/m, in V/µm; and a curvature of 1 V/mm², in V/µm².
const UNIT: f64 = 1e-6;
/// With too few channels for all, the fields and the shim's own quantity count this much more than other curvatures.
const PRIORITY: f64 = 1e3;
/// A pattern of voltages that changes the potential by less than this share of them, over the trap's size, is not used.
const FEEBLE: f64 = 3e-5;
/// A shim is left out if its own quantity or a field is off by more than this share.
const USABLE: f64 = 0.01;

/// One shim at one place.
#[derive(Clone, Debug, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct Shim {
    /// `Ex` is 1 V/m along x. `xx` is 1 V/mm² of ∂²V/∂x² along the axis, taken equally from the other two; `yy-zz` is 1
    /// V/mm² more along y and as much less along z; and `xy` is 1 V/mm² of ∂²V/∂x∂y.
    pub name: String,
    /// The time in the waveform.
    pub time_us: f64,
    /// Where the well is then.
    pub position_um: f64,
    /// What to add to each channel.
    pub volts: Vec<f64>,
    /// The largest of the other fields and curvatures that it makes, over its own, each over the trap's size.
    pub leak: f64,
}

/// One quantity that a shim can make.
struct Quantity {
    name: String,
    /// The power of length that makes it a voltage.
    order: i32,
    of: Box<dyn Fn(&Local) -> f64 + Sync>,
}

fn letter(axis: usize) -> &'static str {
    ["x", "y", "z"][axis]
}

fn quantities(trap: &Trap) -> Vec<Quantity> {
    let field = |axis: usize| Quantity {
        name: format!("E{}", letter(axis)),
        order: 1,
        of: Box::new(move |local| -local.gradient[axis]),
    };
    let curvature = |i: usize, j: usize| Quantity {
        name: format!("{}{}", letter(i.min(j)), letter(i.max(j))),
        order: 2,
        of: Box::new(move |local| local.hessian[(i, j)]),
    };
    let axis = trap.axis();
    let mut all: Vec<Quantity> = trap.free_axes().map(field).chain([curvature(axis, axis)]).collect();
    if let Some([first, second]) = trap.in_space().map(|trap| trap.space.across()) {
        let stretch = move |local: &Local| (local.hessian[(first, first)] - local.hessian[(second, second)]) / 2.0;
        all.push(Quantity {
            name: format!("{0}{0}-{1}{1}", letter(first), letter(second)),
            order: 2,
            of: Box::new(stretch),
        });
        all.extend([curvature(first, second), curvature(axis, first), curvature(axis, second)]);
    }
    all
}

/// The smallest voltages that make each quantity on the null at `z`, of those that the channels can make.
pub(crate) fn shims_at(trap: &Trap, time_us: f64, z: f64) -> Vec<Shim> {
    let (quantities, null) = (quantities(trap), trap.null(z));
    let locals: Vec<Local> = (0..trap.channels()).map(|channel| trap.unit_local(channel, &null, Parts::All)).collect();
    let in_volts = |row: usize| trap.size().powi(quantities[row].order);
    let effects = DMatrix::from_fn(quantities.len(), locals.len(), |row, channel| {
        (quantities[row].of)(&locals[channel]) * in_volts(row)
    });
    let overlaps = &effects * effects.transpose();
    let shim = |(own, quantity): (usize, &Quantity)| {
        // u = Aᵀ(AAᵀ + εW⁻²)⁻¹e minimises |W(Au − e)|² + ε|u|².
        let comes_first = |row: usize| row == own || quantities[row].order == 1;
        let slack = DVector::from_fn(quantities.len(), |row, _| {
            (FEEBLE / if comes_first(row) { PRIORITY.sqrt() } else { 1.0 }).powi(2)
        });
        let wanted = DVector::from_fn(quantities.len(), |row, _| f64::from(row == own));
        let volts = effects.tr_mul(&(&overlaps + DMatrix::from_diagonal(&slack)).cholesky()?.solve(&wanted));
        let misses = (&effects * &volts - wanted).abs();
        let is_usable =
            (0..misses.len()).all(|row| !comes_first(row) || misses[row] < USABLE) && volts.amax() * FEEBLE < 1.0;
        is_usable.then(|| Shim {
            name: quantity.name.clone(),
            time_us,
            position_um: z,
            volts: (volts * UNIT * in_volts(own)).data.into(),
            leak: misses.max(),
        })
    };
    quantities.iter().enumerate().filter_map(shim).collect()
}

impl Design {
    /// The time in the loaded waveform of the commands that make a `sample` of the plan.
    fn time_of(&self, sample: usize) -> f64 {
        // A command acts on the well after the filters' delay.
        self.lead() + (self.delay - self.apparatus.delay()).max(0.0) + sample as f64 * self.apparatus.awg.sample_period
    }

    /// For each split and merge, the shim that adds 1 V/m along the axis at its centre. Each is named `tilt`.
    pub fn tilt_shims(&self) -> Vec<Shim> {
        let (trap, configuration) =
            (&self.apparatus.trap, IonConfiguration::new(&self.request.wells, self.apparatus.ion));
        let of = |parting: &Parting| {
            let centre = configuration.centre(&(parting.plan..parting.plan + 2), parting.joined);
            let shims = shims_at(trap, self.time_of(*parting.samples().start()), centre);
            let along = shims.into_iter().find(|shim| shim.name == format!("E{}", letter(trap.axis())))?;
            Some(Shim { name: "tilt".into(), ..along })
        };
        configuration.partings().iter().filter_map(of).collect()
    }

    /// The shims of the first well, at even times along its way.
    pub fn shims(&self) -> Vec<Shim> {
        let path = &self.request.wells[0].position;
        let mut samples: Vec<usize> =
            (0..MOST_PLACES).map(|place| place * (path.len() - 1) / (MOST_PLACES - 1)).collect();
        samples.dedup_by_key(|sample| path[*sample]);
        let at = |sample: usize| shims_at(&self.apparatus.trap, self.time_of(sample), path[sample]);
        samples.into_par_iter().flat_map_iter(at).collect()
    }
}
