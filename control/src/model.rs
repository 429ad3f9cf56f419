//! The nominal apparatus's linear response to small changes of a waveform.

use iontwin_hardware_models::series::sample;
use iontwin_hardware_models::space::Parts;
use iontwin_hardware_models::{Apparatus, Follower, Well};
use nalgebra::{Matrix2, Matrix2xX};

/// How small changes to a waveform move the ion.
///
/// A change δu of a channel reaches its electrode as h∗δu, with h the filter's response. With φ that electrode's
/// potential for one volt and κ the well's curvature, the well moves by δz = −(φ′/κ)·(h∗δu), and its offset changes by
/// φ·(h∗δu).
#[derive(Clone, Debug)]
pub struct LinearModel {
    period: f64,
    filters: Vec<Follower>,
    /// For each channel and sample, the shift of the well per volt at the electrode.
    pub(crate) shifts: Vec<Vec<f64>>,
    /// For each channel and sample, the change of the well's offset per volt.
    pub(crate) offsets: Vec<Vec<f64>>,
    /// In a trap in space: for each command's sample, about how far one volt on each channel pushes the ion off the null.
    pushes: Vec<Matrix2xX<f64>>,
}

/// The channels that change together when one is corrected, each with its share at each sample.
pub(crate) type Company = Vec<(usize, Vec<f64>)>;

/// In µm per volt. A push off the null that is weaker than this is neither cancelled nor used to cancel another.
const FEEBLE_PUSH: f64 = 1e-3;

impl LinearModel {
    /// Linearises about the `wells` of each sample. `position` may move the ion from there, given the time and place.
    pub fn new(apparatus: &Apparatus, wells: &[Well], position: impl Fn(f64, f64) -> f64) -> Self {
        let period = apparatus.awg.sample_period;
        let places: Vec<f64> =
            wells.iter().enumerate().map(|(k, well)| position(k as f64 * period, well.position)).collect();
        let respond = |channel: usize| {
            let fields = places.iter().map(|&z| apparatus.trap.unit_field(channel, z));
            fields.zip(wells).map(|(field, well)| (-field.gradient / well.curvature, field.potential)).unzip()
        };
        let (shifts, offsets) = (0..apparatus.trap.channels()).map(respond).unzip();
        Self {
            period,
            filters: (0..apparatus.electronics.len()).map(|channel| Follower::new(apparatus, channel)).collect(),
            shifts,
            offsets,
            pushes: pushes(apparatus, &places),
        }
    }

    /// What goes with one volt on `channel`: in a trap in space, the smallest voltages that cancel its push off the null.
    ///
    /// With G the pushes, F the projection on the channels that `may_follow` and e that volt, they are e − FGᵀ(GFGᵀ)⁻¹G·e.
    pub(crate) fn company(&self, channel: usize, may_follow: &[bool]) -> Company {
        if self.pushes.is_empty() {
            return vec![(channel, vec![1.0; self.shifts[channel].len()])];
        }
        let cancelling = |pushes: &Matrix2xX<f64>| {
            let free = Matrix2xX::from_fn(may_follow.len(), |axis, other| {
                pushes[(axis, other)] * f64::from(may_follow[other])
            });
            let overlaps = &free * pushes.transpose() + Matrix2::identity() * FEEBLE_PUSH.powi(2);
            -free.tr_mul(&(overlaps.try_inverse().unwrap_or_default() * pushes.column(channel)))
        };
        let shares: Vec<_> = self.pushes.iter().map(cancelling).collect();
        let of =
            |other: usize| (other, shares.iter().map(|shares| shares[other] + f64::from(other == channel)).collect());
        (0..self.shifts.len()).map(of).collect()
    }

    /// The change of position at the start of each sample, if `change` is added to `channel`.
    pub fn position_change(&self, channel: usize, change: &[f64]) -> Vec<f64> {
        self.filters[channel]
            .respond(change)
            .iter()
            .zip(&self.shifts[channel])
            .map(|(volts, shift)| volts * shift)
            .collect()
    }

    /// The change of velocity there.
    pub fn velocity_change(&self, channel: usize, change: &[f64]) -> Vec<f64> {
        derivative(&self.position_change(channel, change), self.period)
    }
}

/// For a well that is at `places`. A command meets it where it is after the filters' delay.
fn pushes(apparatus: &Apparatus, places: &[f64]) -> Vec<Matrix2xX<f64>> {
    let Some(in_space) = apparatus.trap.in_space() else { return Vec::new() };
    let (trap, across) = (&apparatus.trap, in_space.space.across());
    let at = |command: usize| {
        let null = trap.null(sample(places, command as f64 + apparatus.delay() / apparatus.awg.sample_period));
        let curvature = in_space.pseudopotential(apparatus.ion, &null, Parts::All).hessian.trace() / 2.0;
        let gradients = (0..trap.channels()).map(|channel| trap.unit_local(channel, &null, Parts::Gradient).gradient);
        Matrix2xX::from_iterator(
            trap.channels(),
            gradients.flat_map(|gradient| across.map(|axis| gradient[axis] / curvature)),
        )
    };
    (0..places.len()).map(at).collect()
}

/// Central differences of values `period` apart.
pub(crate) fn derivative(values: &[f64], period: f64) -> Vec<f64> {
    let slope = |k: usize| {
        let (before, after) = (k.saturating_sub(1), (k + 1).min(values.len() - 1));
        (values[after] - values[before]) / ((after - before) as f64 * period)
    };
    (0..values.len()).map(slope).collect()
}
