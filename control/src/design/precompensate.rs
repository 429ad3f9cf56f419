//! Solves the design with the filters inside: their states are unknowns, tied to the AWG voltages by sparse equalities.
//!
//! The thesis's equation 3.9 uses the impulse response instead, which is dense.

use super::cost::{Cost, well_terms};
use super::{DesignError, Request};
use crate::qp::Qp;
use iontwin_hardware_models::{Apparatus, Electronics};
use iontwin_lab::ChannelLimits;

/// Each sample of each channel has its command, then the four states.
const UNKNOWNS: usize = 5;
const ELECTRODE: usize = 4;
const MOST_UNKNOWNS: usize = 400_000;

/// The AWG voltages, sample by sample, and the number of samples by which the wells lag the plan.
pub(super) fn solve(
    apparatus: &Apparatus,
    limits: &[ChannelLimits],
    request: &Request,
) -> Result<(Vec<f64>, usize), DesignError> {
    let (channels, period) = (limits.len(), apparatus.awg.sample_period);
    // The filters cannot answer at once, and need as long again to come to rest.
    let lag = (apparatus.delay() / period).ceil().min(1e9) as usize;
    let samples = request.samples() + 2 * lag + UNKNOWNS;
    if samples * channels * UNKNOWNS > MOST_UNKNOWNS {
        let most = MOST_UNKNOWNS / (channels * UNKNOWNS);
        return Err(DesignError::Invalid(format!(
            "pre-compensation takes up to {most} samples, and this needs {samples}; a move so slow does without it"
        )));
    }
    let at = |sample: usize, channel: usize, part: usize| (sample * channels + channel) * UNKNOWNS + part;
    let mut qp = Qp::new(samples * channels * UNKNOWNS);

    let cost = Cost::of_voltages(request, period, samples);
    cost.add_matrix_to(&mut qp, |index| index * UNKNOWNS);
    cost.rhs.iter().enumerate().for_each(|(index, rhs)| qp.linear[index * UNKNOWNS] = -rhs);
    for sample in 0..samples {
        let terms = well_terms(apparatus, request, sample.saturating_sub(lag).min(request.samples() - 1));
        for i in 0..channels {
            qp.linear[at(sample, i, ELECTRODE)] =
                -terms.iter().map(|term| term.weight * term.target * term.coefficients[i]).sum::<f64>();
            for j in 0..=i {
                let entry = terms.iter().map(|term| term.weight * term.coefficients[i] * term.coefficients[j]).sum();
                qp.add_quadratic(at(sample, i, ELECTRODE), at(sample, j, ELECTRODE), entry);
            }
        }
    }

    let (pins, rest) = (request.pins(samples), Electronics::at_rest(1.0));
    pins.iter().for_each(|&(index, volts)| qp.equal(&[(index * UNKNOWNS, 1.0)], volts));
    for (channel, filter) in apparatus.electronics.iter().map(|circuit| circuit.sampled(period)).enumerate() {
        for state in 0..4 {
            for end in [0, samples - 1] {
                qp.equal(&[(at(end, channel, 1 + state), 1.0), (at(end, channel, 0), -rest[state])], 0.0);
            }
            for sample in 1..samples {
                let mut form =
                    vec![(at(sample, channel, 1 + state), -1.0), (at(sample - 1, channel, 0), filter.input[state])];
                form.extend((0..4).map(|from| (at(sample - 1, channel, 1 + from), filter.transition[(state, from)])));
                qp.equal(&form, 0.0);
            }
        }
    }
    for (channel, (limits, circuit)) in limits.iter().zip(&apparatus.electronics).enumerate() {
        let (step, drop) = (limits.max_slew_v_per_us * period, circuit.current_limit * circuit.source_resistance());
        for sample in 0..samples {
            if pins.iter().all(|pin| pin.0 != sample * channels + channel) {
                qp.between(&[(at(sample, channel, 0), 1.0)], limits.min_v, limits.max_v);
            }
            // The model is linear only while the op-amp is within its current limit.
            qp.between(&[(at(sample, channel, 0), 1.0), (at(sample, channel, 1), -1.0)], -0.95 * drop, 0.95 * drop);
            for part in [0, ELECTRODE].into_iter().filter(|_| sample > 0) {
                qp.between(&[(at(sample, channel, part), 1.0), (at(sample - 1, channel, part), -1.0)], -step, step);
            }
        }
    }
    let mut volts: Vec<f64> = qp.solve().map_err(DesignError::Solver)?.into_iter().step_by(UNKNOWNS).collect();
    pins.iter().for_each(|&(index, pinned)| volts[index] = pinned);
    Ok((volts, lag))
}
