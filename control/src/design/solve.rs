//! Solves the design when the filters are taken to be a pure delay.

use super::cost::Cost;
use super::{DesignError, Request};
use crate::qp::Qp;
use iontwin_hardware_models::Apparatus;
use iontwin_lab::ChannelLimits;

/// A limit on one voltage, or on its change from the sample before.
struct Bound {
    index: usize,
    earlier: Option<usize>,
    low: f64,
    high: f64,
}

impl Bound {
    fn value(&self, volts: &[f64]) -> f64 {
        volts[self.index] - self.earlier.map_or(0.0, |earlier| volts[earlier])
    }
}

/// The AWG voltages, sample by sample, and whether a limit binds.
///
/// The unconstrained optimum is one banded solve. Only if it breaks a limit does Clarabel run, and then on the limits
/// that are broken or close, which is checked against all the others.
pub(super) fn solve(
    apparatus: &Apparatus,
    limits: &[ChannelLimits],
    request: &Request,
) -> Result<(Vec<f64>, bool), DesignError> {
    let (channels, period) = (limits.len(), apparatus.awg.sample_period);
    let pins = request.pins(request.samples());
    let pinned_cost = || {
        let mut cost = Cost::new(apparatus, request);
        pins.iter().for_each(|&(index, volts)| cost.matrix.pin(&mut cost.rhs, index, volts));
        cost
    };
    let Cost { matrix, rhs: mut free } = pinned_cost();
    let singular = || DesignError::Invalid("the weights leave some voltages free; raise the weight `default`".into());
    matrix.cholesky().ok_or_else(singular)?.solve(&mut free);

    let is_pinned =
        |index: usize| (index < channels || index + channels >= free.len()) && pins.iter().any(|pin| pin.0 == index);
    let bounds = || {
        (0..free.len()).flat_map(|index| {
            let limits = &limits[index % channels];
            let step = limits.max_slew_v_per_us * period;
            let level =
                (!is_pinned(index)).then_some(Bound { index, earlier: None, low: limits.min_v, high: limits.max_v });
            [
                level,
                index.checked_sub(channels).map(|earlier| Bound {
                    index,
                    earlier: Some(earlier),
                    low: -step,
                    high: step,
                }),
            ]
            .into_iter()
            .flatten()
        })
    };
    let is_broken =
        |volts: &[f64]| bounds().any(|bound| !(bound.low - 5e-7..=bound.high + 5e-7).contains(&bound.value(volts)));
    if !is_broken(&free) {
        return Ok((free, false));
    }
    let (cost, mut volts) = (pinned_cost(), free.clone());
    for closeness in [0.3, f64::INFINITY] {
        // The unknowns are the changes from the unconstrained optimum, so the cost has no large constant to lose digits to.
        let mut qp = Qp::new(free.len());
        cost.add_matrix_to(&mut qp, |index| index);
        pins.iter().for_each(|pin| qp.equal(&[(pin.0, 1.0)], 0.0));
        for bound in bounds() {
            let (value, near) = (bound.value(&free), closeness * (bound.high - bound.low));
            let room = |room: f64| if room < near || near.is_nan() { room } else { f64::INFINITY };
            let form: Vec<_> =
                [(bound.index, 1.0)].into_iter().chain(bound.earlier.map(|earlier| (earlier, -1.0))).collect();
            qp.between(&form, -room(value - bound.low), room(bound.high - value));
        }
        volts = qp
            .solve_well_conditioned()
            .map_err(DesignError::Solver)?
            .iter()
            .zip(&free)
            .map(|(change, free)| free + change)
            .collect();
        pins.iter().for_each(|&(index, pinned)| volts[index] = pinned);
        if !is_broken(&volts) {
            break;
        }
    }
    Ok((volts, true))
}
