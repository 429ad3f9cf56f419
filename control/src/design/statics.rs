//! The voltages that make the wells of single samples, with no regard to filters or slew.

use super::cost::Term;
use super::electrode_spline::Form;
use super::program::{Bound, Program};
use super::unknowns::Unknowns;
use super::{DesignError, Request};
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{ChannelLimits, Limits};

/// They keep this share of each channel's range free at either end, for pre-compensation and for shims.
const HEADROOM: f64 = 0.015;

pub(super) struct Statics<'a> {
    pub apparatus: &'a Apparatus,
    limits: &'a Limits,
    /// With no pinned ends.
    pub request: Request,
    /// The limits less the headroom.
    pub within: Vec<ChannelLimits>,
}

impl<'a> Statics<'a> {
    pub fn new(apparatus: &'a Apparatus, limits: &'a Limits, request: &Request) -> Self {
        let inside = |limits: &ChannelLimits| {
            let room = HEADROOM * (limits.max_v - limits.min_v);
            ChannelLimits { min_v: limits.min_v + room, max_v: limits.max_v - room, ..*limits }
        };
        let request = Request { start_volts: None, end_volts: None, ..request.clone() };
        Self { apparatus, limits, request, within: limits.channels.iter().map(inside).collect() }
    }

    /// For each of these `samples`, the voltages that best meet their defaults, and the `terms` for its place in the list.
    pub fn solve(
        &self,
        samples: &[usize],
        terms: impl Fn(usize) -> Vec<Term> + Sync,
    ) -> Result<Vec<Vec<f64>>, DesignError> {
        self.minimum(samples, |_| 0.0, terms)
    }

    /// The voltages of all samples, with the voltages around each smoothed over as many as `smoothing` gives for it.
    pub fn path(
        &self,
        smoothing: impl Fn(usize) -> f64,
        terms: impl Fn(usize) -> Vec<Term> + Sync,
    ) -> Result<Vec<Vec<f64>>, DesignError> {
        self.minimum(&Vec::from_iter(0..self.request.samples()), smoothing, terms)
    }

    fn minimum(
        &self,
        samples: &[usize],
        smoothing: impl Fn(usize) -> f64,
        terms: impl Fn(usize) -> Vec<Term> + Sync,
    ) -> Result<Vec<Vec<f64>>, DesignError> {
        let Self { apparatus, limits, request, within } = self;
        let mut program =
            Program::new(Unknowns::new(apparatus, limits, request, samples.len(), |knot| samples[knot]), 1);
        for knot in 0..samples.len() {
            let on_the_step =
                if knot + 1 < samples.len() { smoothing(knot).min(smoothing(knot + 1)).powi(2) } else { 0.0 };
            for (channel, &default) in request.default_volts.iter().enumerate() {
                program.add_square(channel, &Form::new(knot, &[1.0]), default, request.weights.default);
                if on_the_step > 0.0 {
                    program.add_square(
                        channel,
                        &Form::new(knot, &[-1.0, 1.0]),
                        0.0,
                        on_the_step * request.weights.default,
                    );
                }
            }
        }
        program.add_wells(samples.len(), |knot| (vec![Form::new(knot, &[1.0])], terms(knot)));
        let bounds_at = |knot: usize| {
            let level = move |(channel, limits): (usize, &ChannelLimits)| Bound {
                channel,
                form: Form::new(knot, &[1.0]),
                low: limits.min_v,
                high: limits.max_v,
            };
            within.iter().enumerate().map(level)
        };
        let minimum = program.minimum_within(|| (0..samples.len()).flat_map(bounds_at))?;
        Ok(minimum.volts.chunks(within.len()).map(<[f64]>::to_vec).collect())
    }
}
