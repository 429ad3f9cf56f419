//! Chooses the DAC's codes for the ion.
//!
//! One code of one channel moves a well by some 10 nm, which is the size of the ground state. But the ion feels only the
//! sum of all channels' rounding errors, and a distant electrode pushes it a hundred times less than a near one. So the
//! strongest channel is rounded first, and the weaker ones make up for it, each within two codes of its own voltage.
//!
//! Each thing that must stay quiet is a *listener*, with a complex amplitude x. A sample's errors e take that to
//!
//! ```text
//! x′ = p·x + Σ_channels b·e
//! ```
//!
//! For a mode, p turns with its frequency, so that what is left of the noise has a notch there. For the band that the
//! beam sees, p is real. Each sample's codes minimise Σ|x′|² + Σλ·e², where λ allows for the doubt in each b.

use super::Check;
use super::listeners::Listener;
use iontwin_hardware_models::Crystal;
use iontwin_hardware_models::series::largest;
use iontwin_hardware_models::space::Point;
use iontwin_hardware_models::{Apparatus, IonConfiguration};
use iontwin_lab::{ChannelLimits, Limits};
use nalgebra::{Complex, DMatrix, DVector};

/// A mode's frequency is known to about this share, so its notch is that wide.
pub(crate) const FREQUENCY_DOUBT: f64 = 0.03;
/// So is an electrode's strength. That share of each channel's own error reaches the ion, whatever the others do.
pub(crate) const GAIN_DOUBT: f64 = 0.03;
/// A channel that is weaker than this share of the strongest is doubted as if it were that strong. It then stays near
/// its own voltage, since it matters elsewhere in the trap.
const WEAKEST_DOUBTED: f64 = 0.15;
/// In codes: the furthest that a channel is taken from where it aims.
const LARGEST_ERROR: f64 = 2.0;
/// The pushes are found anew once a well has moved by this share of the trap's size, or its frequency by this share.
const STALE: f64 = 0.005;

/// Whether choosing the codes of a `channel` is worth the room that it takes under its `limits`.
fn has_room(apparatus: &Apparatus, channel: usize, limits: &ChannelLimits) -> bool {
    /// Its margin may take up to this share of a channel's range, and of its largest step.
    const LARGEST_SHARE: f64 = 0.05;
    let largest_step = limits.max_slew_v_per_us * apparatus.awg.sample_period;
    apparatus.dac().margin(channel) < LARGEST_SHARE * largest_step.min(limits.max_v - limits.min_v)
}

/// The limits that a solver must keep to, so that its tolerance and the choice of codes stay within `limits`.
pub(crate) fn inner_limits(apparatus: &Apparatus, limits: &Limits) -> Vec<ChannelLimits> {
    /// In volts: twice what a solver may overstep a limit by.
    const SOLVER_MARGIN: f64 = 1e-6;
    let inner = |(channel, limits): (usize, &ChannelLimits)| {
        let for_the_codes = if has_room(apparatus, channel, limits) { apparatus.dac().margin(channel) } else { 0.0 };
        let margin = SOLVER_MARGIN + for_the_codes;
        let max_slew_v_per_us = (limits.max_slew_v_per_us - 2.0 * margin / apparatus.awg.sample_period).max(0.0);
        ChannelLimits { min_v: limits.min_v + margin, max_v: limits.max_v - margin, max_slew_v_per_us }
    };
    limits.channels.iter().enumerate().map(inner).collect()
}

/// The choice of one sample's codes, for wells that are near these places.
struct Rounding {
    /// Each well's position and frequency.
    wells: Vec<(f64, f64)>,
    poles: Vec<Complex<f64>>,
    /// A column for each channel, with the real and the imaginary part of each listener's b.
    responses: DMatrix<f64>,
    /// The channels in the order in which they are rounded. Each has the error that is best for each unit of the
    /// amplitudes, if the later channels can still make up for it.
    order: Vec<(usize, DVector<f64>)>,
}

impl Rounding {
    /// The share of these `amplitudes` that one sample can answer with each channel within its reach.
    ///
    /// A strong channel's step counts on the weak ones to make up for it. If they were merely cut short, each sample would
    /// leave more than it found, and the noise would stay high for the rest of the waveform.
    fn share_within(&self, reaches: &[f64], amplitudes: &DVector<f64>) -> f64 {
        let (mut left, mut share) = (amplitudes.clone(), 1.0f64);
        for (channel, best_error) in self.order.iter().filter(|(channel, _)| reaches[*channel] > 0.0) {
            let error = best_error.dot(&left);
            left.axpy(error, &self.responses.column(*channel), 1.0);
            share = share.min(reaches[*channel] / error.abs());
        }
        share
    }
}

impl Check<'_> {
    /// The voltages on the DAC's codes that the ion can least tell from `ideal`. The first and last rows are kept.
    pub(super) fn codes(&self, ideal: &[Vec<f64>]) -> Vec<Vec<f64>> {
        let (dac, mut codes) = (self.apparatus.dac(), ideal.to_vec());
        let samples = ideal.first().map_or(0, Vec::len);
        let is_whole = ideal.len() == self.limits.channels.len() && ideal.iter().all(|volts| volts.len() == samples);
        if !is_whole || samples < 3 || ideal.iter().flatten().any(|volts| !volts.is_finite()) {
            return codes;
        }
        let reach = |(channel, limits)| {
            if has_room(self.apparatus, channel, limits) { LARGEST_ERROR * dac.step(channel) } else { 0.0 }
        };
        let reaches: Vec<f64> = self.limits.channels.iter().enumerate().map(reach).collect();
        // The ends are held for ever, so their rounding errors are offsets and not kicks. One fades into the other.
        let offsets = |(channel, volts): (usize, &Vec<f64>)| {
            [volts[0], volts[samples - 1]].map(|end| dac.nearest(channel, end) - end)
        };
        let (offsets, progress): (Vec<[f64; 2]>, _) =
            (ideal.iter().enumerate().map(offsets).collect(), progress(ideal));

        let configuration = IonConfiguration::new(&self.request.wells, self.apparatus.ion);
        let row = |sample: usize| -> Vec<f64> { ideal.iter().map(|volts| volts[sample]).collect() };
        // Ions that a plan names have modes of their own. If they are not even bound, the check will say so.
        let mut positions =
            configuration.is_named().then(|| configuration.at_rest(&self.apparatus.trap, &row(0)).ok()).flatten();
        let mut rounding_at = |sample: usize| {
            let crystal = Crystal { trap: &self.apparatus.trap, ions: &configuration.ions, volts: &row(sample) };
            self.rounding(&self.listeners(&crystal, positions.as_mut(), sample), sample, &reaches)
        };
        let mut rounding = rounding_at(1);
        let mut amplitudes = DVector::zeros(rounding.responses.nrows());
        for sample in 1..samples - 1 {
            // As a well opens, its modes soften before the ions move.
            if self.request.has_pairs() || self.has_moved_from(&rounding.wells, sample) {
                iontwin_lab::checkpoint();
                rounding = rounding_at(sample);
            }
            for (parts, pole) in amplitudes.as_mut_slice().chunks_mut(2).zip(&rounding.poles) {
                let turned = pole * Complex::new(parts[0], parts[1]);
                parts.copy_from_slice(&[turned.re, turned.im]);
            }
            let backlog = &amplitudes * (1.0 - rounding.share_within(&reaches, &amplitudes));
            amplitudes -= &backlog;
            for (channel, best_error) in &rounding.order {
                let [first, last] = offsets[*channel];
                let aim = ideal[*channel][sample] + first + (last - first) * progress[sample];
                // Rounding adds up to half a code.
                let room = (reaches[*channel] - dac.step(*channel) / 2.0).max(0.0);
                let code = dac.nearest(*channel, aim + best_error.dot(&amplitudes).clamp(-room, room));
                amplitudes.axpy(code - aim, &rounding.responses.column(*channel), 1.0);
                codes[*channel][sample] = code;
            }
            amplitudes += backlog;
        }
        codes
    }

    /// The fractional sample of the plans that holds `later` than the command of this `sample`.
    pub(super) fn planned(&self, sample: usize, later: f64) -> f64 {
        let period = self.apparatus.awg.sample_period;
        sample as f64 + self.apparatus.dac().delay() / period + (later - self.delay) / period
    }

    fn wells_at(&self, sample: usize) -> impl Iterator<Item = (f64, f64)> {
        let planned = self.planned(sample, self.apparatus.chain(0).delay());
        self.request.wells.iter().map(move |plan| (plan.position_at(planned), plan.frequency_at(planned)))
    }

    fn has_moved_from(&self, wells: &[(f64, f64)], sample: usize) -> bool {
        self.wells_at(sample).zip(wells).any(|((position, frequency), before)| {
            (position - before.0).abs() > STALE * self.apparatus.trap.size()
                || (frequency / before.1 - 1.0).abs() > STALE
        })
    }

    /// Those of each planned well, or of the `crystal` if its last `positions` are known. They are then moved on.
    fn listeners(&self, crystal: &Crystal, positions: Option<&mut Vec<Point>>, sample: usize) -> Vec<Listener> {
        let Some(positions) = positions else {
            let of_a_well = |plan| self.listeners_in_a_well(plan, crystal.volts, sample);
            return self.request.wells.iter().flat_map(of_a_well).collect();
        };
        if let Ok(settled) = crystal.settle(positions.clone()) {
            *positions = settled;
        }
        self.listeners_in_a_crystal(crystal, positions)
    }

    fn rounding(&self, listeners: &[Listener], sample: usize, reaches: &[f64]) -> Rounding {
        let responses = DMatrix::from_fn(2 * listeners.len(), reaches.len(), |row, channel| {
            let response = listeners[row / 2].responses[channel];
            [response.re, response.im][row % 2]
        });
        let sizes: Vec<f64> = responses.column_iter().map(|column| column.norm()).collect();
        let least_doubted = (WEAKEST_DOUBTED * largest(sizes.iter().copied())).max(1e-100);
        // A channel with no room is only rounded, so it goes first and the others make up for it.
        let mut channels: Vec<usize> = (0..reaches.len()).collect();
        channels.sort_by(|&a, &b| reaches[a].total_cmp(&reaches[b]).then(sizes[b].total_cmp(&sizes[a])));

        // With M = 1 + Σ b·bᵀ/λ over this channel and the later ones, its best error is −bᵀM⁻¹x/λ.
        let mut inverse = DMatrix::identity(responses.nrows(), responses.nrows());
        let mut order = Vec::new();
        for channel in channels.into_iter().rev() {
            let doubt = (GAIN_DOUBT * sizes[channel].hypot(least_doubted)).powi(2);
            let through = &inverse * responses.column(channel);
            let total = doubt + through.dot(&responses.column(channel));
            // Sherman and Morrison's update.
            inverse.ger(-1.0 / total, &through, &through, 1.0);
            order.push((channel, through / -total));
        }
        order.reverse();
        let poles = listeners.iter().map(|listener| listener.pole).collect();
        Rounding { wells: self.wells_at(sample).collect(), poles, responses, order }
    }
}

/// From 0 to 1 along the way that the voltages take. It stands still while they do.
fn progress(ideal: &[Vec<f64>]) -> Vec<f64> {
    let mut way = vec![0.0];
    for sample in 1..ideal[0].len() {
        way.push(way[sample - 1] + ideal.iter().map(|volts| (volts[sample] - volts[sample - 1]).abs()).sum::<f64>());
    }
    let whole = way[way.len() - 1].max(f64::MIN_POSITIVE);
    way.iter().map(|part| part / whole).collect()
}
