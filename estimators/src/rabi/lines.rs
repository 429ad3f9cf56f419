//! Finds the lines of a scan of the detuning: the tallest under each profile, and then one neighbour after another.

use super::bloch::Decay;
use super::line_summary::slots;
use super::model::{Cause, Drive, GAMMA, HEIGHT, LORENTZIAN_SHARE, RABI, RESONANCE, Scales, Slots};
use super::profile::{BROADENED, FOURIER_LIMIT, Profile};
use super::search::Grid;
use crate::evidence::ladder;
use crate::series::{distinct, linspace, quantile};
use crate::traces::{Candidate, Fitter, Point, Regression, Shape, Traces, likeliest};
use rayon::prelude::*;
use std::f64::consts::PI;

/// A line is looked for at up to this many of the scan's rows, and with this many widths.
const MOST_ROWS: usize = 300;
const WIDTHS: usize = 9;
/// A Zeeman multiplet of S to D has ten lines.
const MOST_NEIGHBOURS: usize = 9;
/// A neighbour is fitted if it promises this gain in log-likelihood. It gains more, since the other lines have bent to make up for it.
const PROMISING: f64 = 2.5;
/// A broadened line is also tried as this many dephased drives, down to this share of its half-width.
const DEPHASED_STARTS: usize = 12;
const WEAKEST_DRIVE: f64 = 0.25;
/// Any such drive lies within this many error bars of the line's centre.
const CENTRE_SIGMAS: f64 = 4.0;
/// Of those, and of the coherent drives as strong as it is wide, this many go on.
const MOST_STRONG_DRIVES: usize = 3;

type Found = Candidate<Drive>;

/// A bump in some values.
#[derive(Clone, Copy)]
struct Bump {
    centre: f64,
    half_width: f64,
    /// Its sign says which way it points.
    height: f64,
    gain: f64,
}

/// Of Gaussian bumps with these `half_widths`, the one that explains most of the `values` at the `points`, among those that `suit`.
fn best_bump(points: &[Point], values: &[f64], half_widths: &[f64], suits: impl Fn(&Bump) -> bool) -> Option<Bump> {
    let bump = |centre: f64, half_width: f64| {
        let mut sums = Regression::default();
        for (point, &value) in points.iter().zip(values) {
            // A parabola's square is quicker than the Gaussian, and as good for a first look.
            let near = (1.0 - 0.3 * ((point.detuning - centre) / half_width).powi(2)).max(0.0);
            sums.add(point.plain_weight(), near * near, value);
        }
        let (height, gain) = sums.line(f64::INFINITY);
        Bump { centre, half_width, height, gain }
    };
    let stride = points.len().div_ceil(MOST_ROWS);
    let bumps = points
        .iter()
        .step_by(stride)
        .flat_map(|point| half_widths.iter().map(move |&width| bump(point.detuning, width)));
    bumps.filter(suits).max_by(|a, b| a.gain.total_cmp(&b.gain))
}

pub(super) struct Lines<'a> {
    pub fitter: &'a Fitter<'a>,
    /// A coherent drive on these rows.
    pub plain: Drive,
}

impl Lines<'_> {
    fn traces(&self) -> &Traces {
        self.fitter.traces
    }

    /// The Ω with which a pulse flips this `share` of the shots.
    fn rabi_for(&self, share: f64) -> f64 {
        2.0 * share.clamp(0.01, 0.95).sqrt().asin() / self.plain.scales.longest
    }

    fn start(&self, profile: Option<Profile>, bump: Bump) -> Option<Found> {
        let strength = if profile.is_some() { bump.half_width } else { self.rabi_for(bump.height.abs()) };
        let most_rabi = if profile.is_some() { f64::INFINITY } else { PI / self.plain.scales.longest };
        let scales = Scales { rabi: strength, most_rabi, ..self.plain.scales };
        let shape = Drive { cause: Cause::Nothing, profile, scales, ..self.plain.clone() };
        let mut values = vec![0.0; shape.parameters().len()];
        (values[RABI], values[RESONANCE]) = (strength, bump.centre);
        (values[HEIGHT], values[LORENTZIAN_SHARE]) = (bump.height.abs().min(0.95), 0.5);
        let mut found = self.fitter.start(shape, values)?;
        // The priors follow the width that was found, and not the one that was guessed.
        found.shape.scales.rabi = found.values()[RABI];
        self.fitter.fit(found.shape.clone(), found.values())
    }

    /// With one more line, where the residuals call for it most.
    fn with_a_neighbour(&self, found: &Found) -> Option<Found> {
        let (points, own) = (&self.traces().points, found.shape.parameters().len());
        let levels = found.levels(self.traces().scales.len());
        let flips = points.iter().zip(&found.solution.expected).map(|(point, expected)| {
            let [plus, minus] = levels[point.table];
            (expected - point.datum.value) * (plus - minus).signum() * point.prep[2] * point.basis[2]
        });
        let is_coherent = found.shape.profile.is_none();
        let half_width = if is_coherent { FOURIER_LIMIT / self.plain.scales.longest } else { found.values()[RABI] };
        let is_new =
            |bump: &Bump| slots(found).all(|line| (found.values()[line.resonance] - bump.centre).abs() > half_width);
        let is_a_line = |bump: &Bump| bump.height > 0.0 && bump.gain > PROMISING && is_new(bump);
        let bump = best_bump(points, &Vec::from_iter(flips), &[0.6 * half_width, half_width], is_a_line)?;
        let height = bump.height / (levels[0][0] - levels[0][1]).abs();
        let new = [if is_coherent { self.rabi_for(height) } else { bump.half_width }, bump.centre, height.min(0.95)];
        let start = [&found.values()[..own], &new, &found.values()[own..]].concat();
        self.fitter.fit(Drive { neighbours: found.shape.neighbours + 1, ..found.shape.clone() }, &start)
    }

    /// A line with as many neighbours as help. One on each side looks like a lower level, so a second may help where the first does not.
    fn with_its_neighbours(&self, mut best: Found) -> Found {
        let mut last = best.clone();
        while last.shape.neighbours < MOST_NEIGHBOURS.min(best.shape.neighbours + 2) {
            let is_in_the_scan = |more: &Found| {
                more.values()[Slots::of(more.shape.neighbours).resonance].abs() < 1.2 * self.plain.scales.half_width
            };
            let Some(more) = self.with_a_neighbour(&last).filter(is_in_the_scan) else { break };
            let scatter = self.fitter.scatter(std::slice::from_ref(&more));
            if more.ln_weight(scatter) > best.ln_weight(scatter) {
                best = more.clone();
            }
            last = more;
        }
        best
    }

    /// A strong drive's side lobes can pass for weak neighbours. So those are first looked for beside a drive of at most π.
    fn released(&self, gentle: Found) -> Found {
        let shape =
            Drive { scales: Scales { most_rabi: f64::INFINITY, ..gentle.shape.scales }, ..gentle.shape.clone() };
        match gentle.shape.profile {
            Some(_) => gentle,
            None => self.fitter.fit(shape, gentle.values()).map_or(gentle, |found| self.with_its_neighbours(found)),
        }
    }

    /// The drives that could make a line as `broad` as this one: one that saturates it, or a weaker one that dephases.
    fn strong_drives(&self, broad: &Found) -> Vec<Found> {
        let (half_width, centre, length) = (broad.values()[RABI], broad.values()[RESONANCE], self.plain.scales.longest);
        let err = broad.solution.error(RESONANCE) * self.fitter.scatter(std::slice::from_ref(broad)).sqrt();
        let guesses = Grid::around(self.traces(), centre, (CENTRE_SIGMAS * err).min(half_width / 2.0), half_width)
            .peaks(self.traces());
        let coherent = guesses.into_iter().map(|guess| (Decay::Envelope, guess.rabi, guess.resonance, 0.1 / length));
        // Off resonance a dephased drive flips Ω²(1 + 2γt)/2Δ², which sets the width.
        let dephased = linspace(
            WEAKEST_DRIVE * half_width,
            half_width,
            DEPHASED_STARTS.min((half_width * length / PI) as usize + 2),
        )
        .into_iter()
        .map(|rabi| (Decay::Dephasing, rabi, centre, ((half_width / rabi).powi(2) - 0.8) / (2.0 * length)));
        let fit = |(decay, rabi, resonance, gamma): (Decay, f64, f64, f64)| {
            let shape = Drive {
                cause: Cause::Exponential(decay),
                scales: Scales { rabi, ..self.plain.scales },
                ..self.plain.clone()
            };
            let mut values = vec![0.0; GAMMA + 1];
            (values[RABI], values[RESONANCE], values[GAMMA]) = (rabi, resonance, gamma);
            self.fitter.start(shape, values)
        };
        let mut all: Vec<Found> = Vec::from_iter(coherent.chain(dephased)).into_par_iter().filter_map(fit).collect();
        all.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        all.dedup_by(|a, b| (a.values()[RABI] - b.values()[RABI]).abs() < b.solution.error(RABI));
        all.truncate(MOST_STRONG_DRIVES);
        all
    }

    /// The best fit under each profile, and the coherent drives that the line's own shape points to.
    pub fn search(&self) -> Vec<Found> {
        let sample = self.traces().thinned(MOST_ROWS * 4);
        let detunings = distinct(sample.points.iter().map(|point| point.detuning));
        let step = quantile(detunings.array_windows().map(|[a, b]| b - a), 0.5);
        let half_widths: Vec<f64> = ladder(step, self.plain.scales.half_width.max(step), WIDTHS).collect();
        let values: Vec<f64> = sample.points.iter().map(Point::as_from_the_top).collect();
        // A signal may point either way. Between two lines there is a bump of the other sign, so the fits must decide.
        let bumps =
            [-1.0, 1.0].map(|sign| best_bump(&sample.points, &values, &half_widths, |bump| bump.height * sign > 0.0));
        let strongest = bumps.iter().flatten().map(|bump| bump.gain).fold(0.0, f64::max);
        let profiles =
            [None, Some(Profile::Gaussian), Some(Profile::Lorentzian), Some(Profile::Voigt), Some(Profile::Sinc)];
        let under = |profile: Option<Profile>| {
            let likely = bumps.into_iter().flatten().filter(|bump| bump.gain > strongest / 3.0);
            // Several lines together make a broad bump, which is no start for any one of them.
            let narrowed = likely.flat_map(|broad| {
                let narrower = best_bump(&sample.points, &values, &[broad.half_width / 3.0], |bump| {
                    bump.height * broad.height > 0.0
                });
                [Some(broad), narrower.filter(|_| broad.half_width > 3.0 * step)].into_iter().flatten()
            });
            let mut fits: Vec<Found> = narrowed.filter_map(|bump| self.start(profile, bump)).collect();
            fits.dedup_by(|a, b| (a.cost - b.cost).abs() < 0.1);
            let fits: Vec<Found> =
                fits.into_iter().map(|found| self.released(self.with_its_neighbours(found))).collect();
            likeliest(&fits, self.fitter.scatter(&fits)).cloned()
        };
        let mut all: Vec<Found> = profiles.into_par_iter().filter_map(under).collect();
        let is_broad = |found: &&Found| {
            let phase = found.values()[RABI] * self.plain.scales.longest;
            found.shape.profile == Some(Profile::Lorentzian) && phase > BROADENED * FOURIER_LIMIT
        };
        // An oscillation across the line may have been taken for neighbours, so the lone line is fitted again.
        let lone = bumps
            .into_iter()
            .flatten()
            .find(|bump| bump.gain == strongest)
            .and_then(|bump| self.start(Some(Profile::Lorentzian), bump));
        all.extend(lone.iter().find(is_broad).map(|broad| self.strong_drives(broad)).unwrap_or_default());
        all
    }
}
