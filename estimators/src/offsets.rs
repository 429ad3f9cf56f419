//! The part of the resonance that is no Doppler shift: the zero of detuning, and the light shift.
//!
//! A resting ion is resonant at r = z(t) + s·I(Ω). The zero z drifts as a random walk in lab time, the light shift s
//! is that at a reference Ω, and I is the intensity relative to there. All are Gaussian, so conditioning on the lines
//! of resting ions gives z's mean over any scan, with s, in closed form.
//!
//! A modulator whose efficiency has the slope k moves every line by −k·Ω², at rest as in motion, and long pulses cannot
//! tell that from a light shift. So a measured s holds that term, and it is put into a scan's resonance to match.

use crate::series::{linspace, mean};
use crate::{Curves, RestLine};
use iontwin_hardware_models::IntensityLaw;
use nalgebra::{DMatrix, DVector, Matrix2, Vector2};
use std::f64::consts::TAU;

/// Before any line, the zero is doubted by this many reference Ω, and the light shift by one.
const ZERO_DOUBT: f64 = 30.0;
/// The modulator's slope at a scan's detunings differs from that at rest by about this share.
const SLOPE_CHANGE: f64 = 0.2;
/// Lines disagree from this χ² on, which is two error bars.
const DISAGREEING: f64 = 4.0;
/// A scan's mean is taken over this many times.
const SCAN_POINTS: usize = 8;
/// The walk is tried at sizes from a quarter of the noise's variance over the run, doubling this many times.
const WALK_SIZES: i32 = 24;

/// What is to be taken from a scan's resonance, in rad/µs.
#[derive(Clone, Debug, PartialEq)]
pub struct Offsets {
    /// The zero of detuning.
    pub zero: f64,
    /// The light shift at `reference_rabi`.
    pub light_shift: f64,
    /// That Ω.
    pub reference_rabi: f64,
    /// How the intensity follows Ω.
    pub law: IntensityLaw,
    /// Independent 1σ deviations of the zero and the light shift.
    pub deviations: Vec<[f64; 2]>,
    /// Whether they were measured on a resting ion, and so hold the modulator's term.
    pub are_measured: bool,
}

impl Offsets {
    /// Offsets that are taken to be exact.
    pub fn known(zero: f64, light_shift: f64, reference_rabi: f64, law: IntensityLaw) -> Self {
        Self { zero, light_shift, reference_rabi, law, deviations: Vec::new(), are_measured: false }
    }

    /// The intensity at `rabi`, over that at the reference.
    pub fn intensity(&self, rabi: f64) -> f64 {
        self.law.at(rabi / self.reference_rabi.max(1e-300))
    }

    /// Both together, where Ω is `rabi`.
    pub fn at(&self, rabi: f64) -> f64 {
        self.zero + self.light_shift * self.intensity(rabi)
    }

    /// The errors of the zero and of the light shift.
    pub fn errors(&self) -> [f64; 2] {
        [0, 1].map(|which| self.deviations.iter().map(|both| both[which].powi(2)).sum::<f64>().sqrt())
    }

    /// The light shift without the modulator's term, and its error, given the slope that `curves` show.
    pub fn true_light_shift(&self, curves: &Curves) -> (f64, f64) {
        let per_slope = if self.are_measured { self.reference_rabi.powi(2) } else { 0.0 };
        (self.light_shift + per_slope * curves.slope.value, self.errors()[1].hypot(per_slope * curves.slope.error()))
    }

    /// The same curves with only the Doppler shift left in the resonance.
    pub fn taken_from(&self, curves: &Curves) -> Curves {
        let mut doppler = curves.clone();
        let rabi: Vec<f64> = curves.rabi_mhz.iter().map(|mhz| TAU * mhz).collect();
        let slope = if self.are_measured { curves.slope.value } else { 0.0 };
        let reference = self.reference_rabi.max(1e-300);
        for (index, &rabi) in rabi.iter().enumerate() {
            doppler.resonance_mhz[index] -= (self.at(rabi) + slope * rabi * rabi) / TAU;
            let per_rabi = self.light_shift * self.law.slope_at(rabi / reference) / reference + 2.0 * slope * rabi;
            for (mode, [of_rabi, of_resonance]) in doppler.modes.iter_mut().enumerate() {
                let of_slope = curves.slope.modes.get(mode).filter(|_| self.are_measured).copied().unwrap_or_default();
                of_resonance[index] -= per_rabi * of_rabi[index] + of_slope * rabi * rabi / TAU;
            }
        }
        let in_mhz = |at: &dyn Fn(f64) -> f64| rabi.iter().map(|&rabi| at(rabi) / TAU).collect::<Vec<f64>>();
        let shared = self.deviations.iter().map(|[zero, shift]| in_mhz(&|rabi| zero + shift * self.intensity(rabi)));
        doppler.shared_modes = shared.chain([in_mhz(&|rabi| SLOPE_CHANGE * slope * rabi * rabi)]).collect();
        // The deviations know more of the laser's drift than one scan does.
        if !self.deviations.is_empty() {
            doppler.zero_err_mhz = 0.0;
        }
        doppler
    }
}

/// The lines of a resting ion over a run.
#[derive(Clone, Debug)]
pub struct ZeroLog {
    /// What is believed without them.
    pub known: Offsets,
    /// Each with its lab time in seconds. Lines of one visit share theirs.
    pub lines: Vec<(f64, RestLine)>,
}

/// The lines, as a Gaussian vector.
struct Lines {
    times: Vec<f64>,
    intensities: Vec<f64>,
    /// Each resonance, less the first.
    values: DVector<f64>,
    noise: Vec<f64>,
    /// The prior variances of the zero and of the light shift.
    doubts: [f64; 2],
}

impl Lines {
    /// For a walk whose variance grows by `diffusion` each second.
    fn covariance(&self, diffusion: f64) -> DMatrix<f64> {
        DMatrix::from_fn(self.times.len(), self.times.len(), |i, j| {
            self.doubts[0]
                + self.doubts[1] * self.intensities[i] * self.intensities[j]
                + diffusion * self.times[i].min(self.times[j])
                + if i == j { self.noise[i] } else { 0.0 }
        })
    }

    /// χ², and the logarithm of the covariance's determinant.
    fn misfit(&self, diffusion: f64) -> Option<(f64, f64)> {
        let factor = self.covariance(diffusion).cholesky()?;
        Some((self.values.dot(&factor.solve(&self.values)), factor.ln_determinant()))
    }

    fn likeliest_diffusion(&self, least: f64) -> f64 {
        let span = self.times[self.times.len() - 1] - self.times[0];
        let smallest = mean(self.noise.iter().copied()) / 4.0 / span;
        let sizes = (0..WALK_SIZES).map(|doublings| least + smallest * 2f64.powi(doublings)).filter(|_| span > 0.0);
        let cost = |diffusion: f64| self.misfit(diffusion).map_or(f64::INFINITY, |(chi2, volume)| chi2 + volume);
        std::iter::once(least).chain(sizes).min_by(|&a, &b| cost(a).total_cmp(&cost(b))).unwrap_or(least)
    }
}

impl ZeroLog {
    /// A log with no line yet.
    pub fn new(known: Offsets) -> Self {
        Self { known, lines: Vec::new() }
    }

    /// χ² of the first visit's lines about one zero and one light shift. Three lines have one degree of freedom.
    pub fn disagreement(&self) -> f64 {
        let together = self.lines.iter().take_while(|(seconds, _)| *seconds == self.lines[0].0);
        let first = Self { known: self.known.clone(), lines: together.copied().collect() };
        let light_shift = || Some(first.condition(first.as_measured(0.0), (0.0, 0.0), 0.0)?.light_shift);
        let chi2 = || Some(first.as_measured(light_shift()?).misfit(0.0)?.0);
        (first.lines.len() > 2).then(chi2).flatten().unwrap_or_default()
    }

    /// Lines that disagree are less sure than they say, such as those of an ion that has not quite stopped.
    fn gaussian(&self, light_shift: f64) -> Lines {
        let (mut lines, chi2) = (self.as_measured(light_shift), self.disagreement());
        lines.noise.iter_mut().for_each(|variance| *variance *= if chi2 > DISAGREEING { chi2 } else { 1.0 });
        lines
    }

    fn as_measured(&self, light_shift: f64) -> Lines {
        let (reference, law) = (self.known.reference_rabi, self.known.law);
        let per_rabi = |line: &RestLine| light_shift * law.slope_at(line.rabi / reference) / reference;
        let lines = || self.lines.iter().map(|(_, line)| line);
        Lines {
            times: self.lines.iter().map(|(seconds, _)| *seconds).collect(),
            intensities: lines().map(|line| self.known.intensity(line.rabi)).collect(),
            values: lines().map(|line| line.resonance - self.lines[0].1.resonance).collect::<Vec<_>>().into(),
            noise: lines().map(|line| line.resonance_err.hypot(per_rabi(line) * line.rabi_err).powi(2)).collect(),
            doubts: [(ZERO_DOUBT * reference).powi(2), reference.powi(2)],
        }
    }

    /// How much the zero's variance grows each second: what the lines suggest, and at `least` what the scans do.
    pub fn diffusion(&self, least: f64) -> f64 {
        if self.lines.is_empty() { least } else { self.gaussian(0.0).likeliest_diffusion(least) }
    }

    /// The offsets of a scan that was taken `during` these lab times.
    ///
    /// With no line, the known ones hold at the start of the run, and the walk takes the zero away from there.
    pub fn offsets(&self, during: (f64, f64), least_diffusion: f64) -> Offsets {
        let measured = || {
            // The error of each Ω counts in proportion to the light shift, which a first pass finds.
            let first = self.condition(self.gaussian(0.0), during, least_diffusion)?;
            self.condition(self.gaussian(first.light_shift), during, least_diffusion)
        };
        let drifted = (least_diffusion * (2.0 * during.0 + during.1) / 3.0).sqrt();
        let trusted = || Offsets { deviations: vec![[drifted, 0.0]], ..self.known.clone() };
        (!self.lines.is_empty()).then(measured).flatten().unwrap_or_else(trusted)
    }

    /// With K the lines' covariance and C that of the offsets with them: C·K⁻¹·y, and the prior's less C·K⁻¹·Cᵀ.
    fn condition(&self, lines: Lines, during: (f64, f64), least_diffusion: f64) -> Option<Offsets> {
        let diffusion = lines.likeliest_diffusion(least_diffusion);
        let scan = linspace(during.0, during.1, SCAN_POINTS);
        let with_the_scan = |time: f64| lines.doubts[0] + diffusion * mean(scan.iter().map(|other| other.min(time)));
        let coupling = DMatrix::from_fn(lines.times.len(), 2, |line, which| match which {
            0 => with_the_scan(lines.times[line]),
            _ => lines.doubts[1] * lines.intensities[line],
        });
        let weights = lines.covariance(diffusion).cholesky()?.solve(&coupling);
        let prior =
            Matrix2::from_diagonal(&Vector2::new(mean(scan.iter().copied().map(with_the_scan)), lines.doubts[1]));
        let spread = (prior - weights.tr_mul(&coupling)).symmetric_eigen();
        let deviation = |mode: usize| (spread.eigenvectors.column(mode) * spread.eigenvalues[mode].abs().sqrt()).into();
        let estimate = weights.tr_mul(&lines.values);
        Some(Offsets {
            zero: self.lines[0].1.resonance + estimate[0],
            light_shift: estimate[1],
            deviations: vec![deviation(0), deviation(1)],
            are_measured: true,
            ..self.known.clone()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn log(lines: &[[f64; 3]]) -> ZeroLog {
        let line = |&[seconds, rabi, resonance]: &[f64; 3]| {
            (seconds, RestLine { rabi, rabi_err: 0.0, resonance, resonance_err: 0.01, coherence_time: 1.0 })
        };
        ZeroLog {
            known: Offsets::known(0.0, 0.0, 2.0, IntensityLaw::ONE_BEAM),
            lines: lines.iter().map(line).collect(),
        }
    }

    #[test]
    fn two_rests_give_the_straight_line_through_them() {
        let offsets = log(&[[5.0, 2.0, 0.7], [5.0, 1.0, 0.4]]).offsets((0.0, 5.0), 0.0);
        assert!((offsets.zero - 0.3).abs() < 1e-4 && (offsets.light_shift - 0.4).abs() < 1e-4);
        let [zero_err, shift_err] = offsets.errors();
        assert!(
            (zero_err - 0.01 * 17f64.sqrt() / 3.0).abs() < 1e-5 && (shift_err - 0.04 * 2f64.sqrt() / 3.0).abs() < 1e-5
        );
    }

    #[test]
    fn a_zero_that_moved_is_interpolated_with_the_error_of_a_brownian_bridge() {
        let offsets = log(&[[0.0, 2.0, 0.0], [0.0, 0.0, 0.0], [100.0, 0.0, 1.0]]).offsets((50.0, 50.0), 0.01);
        // The likeliest walk has a variance of 1 over the 100 s, and halfway a bridge has a quarter of that.
        assert!((offsets.zero - 0.5).abs() < 1e-3 && (offsets.errors()[0] - 0.5).abs() < 0.01, "{offsets:?}");
    }
}
