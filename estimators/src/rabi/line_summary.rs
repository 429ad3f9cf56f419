//! From the fitted models to each line's centre and width, and to whether the line fixes Ω.

use super::model::{Drive, RABI, Slots, USUAL_AREAS};
use super::profile::{BROADENED, FOURIER_LIMIT, Profile};
use super::{Line, LineShape};
use crate::series::{largest, linspace};
use crate::traces::{Candidate, Candidates, Estimate, Point};
use std::f64::consts::TAU;

/// A coherent line is traced at this many places for its width.
const TRACED: usize = 120;
/// A broadened line fixes Ω if a drive gains this much log-likelihood over any profile, and this much for each row. A
/// smooth line of any width can be had from a drive that is damped enough, and a ripple in a few rows has many aliases.
const LEAST_GAIN: f64 = 8.0;
const GAIN_PER_ROW: f64 = 0.5;
/// No pulse gives a line of under this share of the Fourier limit.
const NARROWEST: f64 = 0.7;
/// A shape is named at this probability.
const SURE: f64 = 0.9;
/// A coherent drive is the plain cause of a line, so it stands until the odds against it are 50 to 1.
const RULED_OUT: f64 = 0.02;
/// A quantity is fixed if it is this many error bars above zero.
const FIXED_SIGMAS: f64 = 3.0;

type Found = Candidate<Drive>;

/// The height of a `line`, and the distance from its centre at which it last falls to half of that.
fn outline(shape: &Drive, line: Slots, values: &[f64]) -> (f64, f64) {
    if shape.profile.is_some() {
        return (values[line.height], values[line.rabi]);
    }
    let Drive { scales, .. } = shape;
    let mut reach = 3.0 * values[line.rabi] + 3.0 * FOURIER_LIMIT / scales.longest;
    loop {
        let distances = linspace(0.0, reach, TRACED);
        let asked: Vec<Point> =
            distances.iter().map(|distance| Point::asked(scales.longest, values[line.resonance] + distance)).collect();
        let flips = shape.flips(line, &asked, values);
        let height = largest(flips.iter().copied());
        let last = flips.iter().rposition(|&flip| flip >= height / 2.0).unwrap_or(0);
        if last + 1 < TRACED {
            let beyond = (flips[last] - height / 2.0) / (flips[last] - flips[last + 1]);
            return (height, distances[last] + beyond * distances[1]);
        } else if reach > 10.0 * scales.half_width {
            return (height, f64::NAN);
        }
        reach *= 4.0;
    }
}

pub(super) fn slots(found: &Found) -> impl Iterator<Item = Slots> + use<> {
    (0..=found.shape.neighbours).map(Slots::of)
}

/// A candidate's lines, the tallest first.
pub(super) fn by_height(found: &Found) -> Vec<Slots> {
    let mut lines: Vec<_> = slots(found).map(|line| (outline(&found.shape, line, found.values()).0, line)).collect();
    lines.sort_by(|a, b| b.0.total_cmp(&a.0));
    lines.into_iter().map(|(_, line)| line).collect()
}

/// Its line that is nearest to a `centre`.
pub(super) fn nearest(found: &Found, centre: f64) -> Slots {
    let distance = |line: &Slots| (found.values()[line.resonance] - centre).abs();
    slots(found).min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(Slots::of(0))
}

pub(super) struct LineSummary<'a> {
    pub all: &'a Candidates<Drive>,
    /// The detuning that the rows' are measured from.
    pub centre: f64,
}

impl LineSummary<'_> {
    fn best_fit(&self, has_a_profile: bool) -> Option<&Found> {
        let those =
            self.all.iter().map(|(_, found)| found).filter(|found| found.shape.profile.is_some() == has_a_profile);
        those.min_by(|a, b| a.cost.total_cmp(&b.cost))
    }

    /// The half-width of the best profile, over the Fourier limit.
    fn breadth(&self) -> Option<Estimate> {
        let found = self.best_fit(true)?;
        Some(found.estimate(by_height(found)[0].rabi).times(found.shape.scales.longest / FOURIER_LIMIT))
    }

    /// Whether the lines' shape is that of a coherent drive, and could not as well be any other.
    pub fn fixes_rabi(&self) -> bool {
        let Some((_, drive)) = self.all.iter().find(|(_, found)| found.shape.profile.is_none()) else { return false };
        let Some(profile) = self.best_fit(true) else { return true };
        let gain = (profile.cost - drive.cost) / self.all.widening.powi(2);
        let needed = LEAST_GAIN.max(GAIN_PER_ROW * drive.solution.expected.len() as f64);
        let (_, half_width) = outline(&drive.shape, by_height(drive)[0], drive.values());
        let is_unbroadened = half_width * drive.shape.scales.longest < BROADENED * FOURIER_LIMIT;
        self.all.chance_that(|found| found.shape.profile.is_none()) > RULED_OUT && (is_unbroadened || gain > needed)
    }

    /// The lines' half-width over the Fourier limit, if they are narrower than any pulse of their length can make them.
    pub fn too_narrow(&self) -> Option<f64> {
        let is_too_narrow = |breadth: &Estimate| breadth.value + 3.0 * breadth.err * self.all.widening < NARROWEST;
        self.breadth()
            .filter(is_too_narrow)
            .filter(|_| self.all.best().shape.profile.is_some())
            .map(|breadth| breadth.value)
    }

    pub fn shape(&self) -> Option<LineShape> {
        let shape_of = |found: &Found| match found.shape.profile {
            None if found.values()[RABI] * found.shape.scales.longest > USUAL_AREAS => Some(LineShape::Overdriven),
            None => Some(LineShape::Coherent),
            Some(Profile::Gaussian) => Some(LineShape::Gaussian),
            Some(Profile::Lorentzian) => Some(LineShape::Lorentzian),
            Some(Profile::Voigt) => Some(LineShape::Voigt),
            Some(Profile::Sinc) => None,
        };
        let best = shape_of(self.all.best()).filter(|_| self.all.best().shape.profile.is_some() || self.fixes_rabi());
        best.filter(|_| self.all.chance_that(|found| shape_of(found) == best) > SURE)
    }

    /// Each line of the likeliest model whose centre the data fix.
    pub fn lines(&self) -> Vec<Line> {
        let (best, fixes_rabi) = (self.all.best(), self.fixes_rabi());
        let in_mhz = |found: Option<Estimate>| {
            Estimate::parts(found.filter(|found| found.is_above_zero(FIXED_SIGMAS)).map(|found| found.times(1.0 / TAU)))
        };
        let line = |own: Slots| {
            let place = best.values()[own.resonance];
            // A model with fewer lines may lack this one, and then says nothing of it.
            let of = |found: &Found| {
                let line = nearest(found, place);
                (nearest(best, found.values()[line.resonance]).resonance == own.resonance).then_some(line)
            };
            let centre = self.all.average(|found| Some(found.estimate(of(found)?.resonance)))?;
            (centre.err < best.shape.scales.half_width).then_some(())?;
            let width = |found: &Found| {
                of(found).map(|line| found.derived(|values| 2.0 * outline(&found.shape, line, values).1))
            };
            // A strong drive far off resonance has side lobes that look like a line, but its Ω is not this line's.
            let is_this_line = |found: &Found, line: &Slots| {
                (found.values()[line.resonance] - centre.value).abs() < FOURIER_LIMIT / best.shape.scales.longest
            };
            let rabi = |found: &Found| {
                let line = of(found).filter(|line| found.shape.profile.is_none() && is_this_line(found, line))?;
                Some(found.estimate(line.rabi))
            };
            let has_more_lines = |shape: &Drive| shape.neighbours > best.shape.neighbours;
            let mut line = Line {
                centre_mhz: (self.centre + centre.value) / TAU,
                centre_err_mhz: centre.err / TAU,
                ..Line::default()
            };
            (line.width_mhz, line.width_err_mhz) = in_mhz(self.all.average(width));
            (line.rabi_mhz, line.rabi_err_mhz) = in_mhz(self.all.covering(rabi, has_more_lines).filter(|_| fixes_rabi));
            Some(line)
        };
        by_height(best).into_iter().filter_map(line).collect()
    }
}
