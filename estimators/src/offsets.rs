//! The part of the resonance that is no Doppler shift: the zero of detuning, the light shift and the field's gradient.
//!
//! An ion at rest a distance x from the beam's centre is resonant at r = z(t) + s·I(Ω) + g·x. The zero z drifts as a
//! random walk in lab time, the light shift s is that at a reference Ω, I is the intensity relative to there, and g is
//! the gradient. All are Gaussian, so conditioning on the lines of resting ions gives z's mean over any scan, with s
//! and g, in closed form.
//!
//! A modulator whose efficiency has the slope k moves every line by −k·Ω², at rest as in motion, and long pulses cannot
//! tell that from a light shift. So a measured s holds that term, and it is put into a scan's resonance to match.

use crate::series::{interpolate, linspace, mean};
use crate::velocity::{in_the_core, locate_beam};
use crate::{Curves, RestLine};
use iontwin_hardware_models::{IntensityLaw, Light};
use nalgebra::{DMatrix, DVector, Matrix3, Vector3};
use std::f64::consts::TAU;

/// Before any line, the zero is doubted by this many reference Ω, and the light shift by one.
const ZERO_DOUBT: f64 = 30.0;
/// The gradient is doubted by 1 MHz/mm, in rad/µs for each µm. Few magnets make more.
const GRADIENT_DOUBT: f64 = TAU * 1e-3;
/// The modulator's slope at a scan's detunings differs from that at rest by about this share.
const SLOPE_CHANGE: f64 = 0.2;
/// Lines disagree from this χ² on, which is two error bars.
const DISAGREEING: f64 = 4.0;
/// A scan's mean is taken over this many times.
const SCAN_POINTS: usize = 8;
/// The walk is tried at sizes from a quarter of the noise's variance over the run, doubling this many times.
const WALK_SIZES: i32 = 24;

/// The brightest time is near the beam's centre, so a second round leaves nothing to move.
const CENTRING_ROUNDS: usize = 2;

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
    /// The change of the resonance along the axis, from zero at the beam's centre.
    pub gradient: f64,
    /// The Doppler shift of unit speed, by which a scan tells where the ion is.
    doppler_slope: f64,
    /// Independent 1σ deviations of the zero, the light shift and the gradient.
    pub deviations: Vec<[f64; 3]>,
    /// Whether they were measured on a resting ion, and so hold the modulator's term.
    pub are_measured: bool,
}

impl Offsets {
    /// No offsets at all in this `light`, whose peak Ω is the reference.
    pub fn none_in(light: &Light) -> Self {
        Self {
            zero: 0.0,
            light_shift: 0.0,
            reference_rabi: light.peak_rabi(),
            law: light.intensity_law(),
            gradient: 0.0,
            doppler_slope: light.plane_wave_slope(),
            deviations: Vec::new(),
            are_measured: false,
        }
    }

    /// The same with these three, which are taken to be exact.
    pub fn with(self, zero: f64, light_shift: f64, gradient: f64) -> Self {
        Self { zero, light_shift, gradient, ..self }
    }

    /// The intensity at `rabi`, over that at the reference.
    pub fn intensity(&self, rabi: f64) -> f64 {
        self.law.at(rabi / self.reference_rabi.max(1e-300))
    }

    /// The zero and the light shift together, where Ω is `rabi`.
    pub fn at(&self, rabi: f64) -> f64 {
        self.zero + self.light_shift * self.intensity(rabi)
    }

    /// The errors of the zero, the light shift and the gradient.
    pub fn errors(&self) -> [f64; 3] {
        [0, 1, 2].map(|which| self.deviations.iter().map(|all| all[which].powi(2)).sum::<f64>().sqrt())
    }

    /// How far the ion is from the beam's centre at each time of `curves`.
    ///
    /// The field's part of the resonance is no motion, so with u the rest over the Doppler slope k, ż = u − (g/k)·z.
    /// That is integrated both ways from the brightest time, whose own place is then moved until the beam is at zero.
    pub fn places(&self, curves: &Curves) -> Vec<f64> {
        let seen = |(rabi, &is_seen): (&f64, &bool)| if is_seen { *rabi } else { 0.0 };
        let rabi: Vec<f64> = curves.rabi_mhz.iter().zip(&curves.observable).map(seen).collect();
        let Some(brightest) = (0..rabi.len()).max_by(|&a, &b| rabi[a].total_cmp(&rabi[b])) else { return Vec::new() };
        let speed = |i: usize| (TAU * curves.resonance_mhz[i] - self.at(TAU * curves.rabi_mhz[i])) / self.doppler_slope;
        let (mut places, weights) = (vec![0.0; rabi.len()], in_the_core(&rabi));
        for _ in 0..CENTRING_ROUNDS {
            let later = (brightest + 1..rabi.len()).map(|to| (to - 1, to));
            for (from, to) in later.chain((0..brightest).rev().map(|to| (to + 1, to))) {
                let half_step = (curves.time_us[to] - curves.time_us[from]) / 2.0;
                let of_the_field = half_step * self.gradient / self.doppler_slope;
                let moved = half_step * (speed(from) + speed(to));
                places[to] = (places[from] * (1.0 - of_the_field) + moved) / (1.0 + of_the_field);
            }
            let (centre, _) = locate_beam(&places, &rabi, &weights);
            places.iter_mut().for_each(|place| *place -= centre);
        }
        // Curves with no beam, or light with no Doppler shift, say nothing of the place.
        places.into_iter().map(|place| if place.is_finite() { place } else { 0.0 }).collect()
    }

    /// The same at one `time`.
    pub fn place_at(&self, curves: &Curves, time: f64) -> f64 {
        interpolate(&curves.time_us, &self.places(curves), time)
    }

    /// The light shift without the modulator's term, and its error, given the slope that `curves` show.
    pub fn true_light_shift(&self, curves: &Curves) -> (f64, f64) {
        let per_slope = if self.are_measured { self.reference_rabi.powi(2) } else { 0.0 };
        (self.light_shift + per_slope * curves.slope.value, self.errors()[1].hypot(per_slope * curves.slope.error()))
    }

    /// The same curves with only the Doppler shift left in the resonance.
    pub fn taken_from(&self, curves: &Curves) -> Curves {
        let mut doppler = if self.are_measured { curves.net_of_the_slope() } else { curves.clone() };
        let rabi: Vec<f64> = curves.rabi_mhz.iter().map(|mhz| TAU * mhz).collect();
        let slope = if self.are_measured { curves.slope.value } else { 0.0 };
        let (reference, places) = (self.reference_rabi.max(1e-300), self.places(curves));
        for (index, &rabi) in rabi.iter().enumerate() {
            doppler.resonance_mhz[index] -= (self.at(rabi) + self.gradient * places[index]) / TAU;
            let per_rabi = self.light_shift * self.law.slope_at(rabi / reference) / reference;
            for [of_rabi, of_resonance] in &mut doppler.modes {
                of_resonance[index] -= per_rabi * of_rabi[index];
            }
        }
        let in_mhz = |at: &dyn Fn(f64, f64) -> f64| -> Vec<f64> {
            rabi.iter().zip(&places).map(|(&rabi, &place)| at(rabi, place) / TAU).collect()
        };
        let shared = |[zero, shift, gradient]: &[f64; 3]| {
            in_mhz(&|rabi, place| zero + shift * self.intensity(rabi) + gradient * place)
        };
        let of_the_slope = in_mhz(&|rabi, _| SLOPE_CHANGE * slope * rabi * rabi);
        doppler.shared_modes = self.deviations.iter().map(shared).chain([of_the_slope]).collect();
        // The deviations know more of the laser's drift than one scan does.
        if !self.deviations.is_empty() {
            doppler.zero_err_mhz = 0.0;
        }
        doppler
    }
}

/// The line of one rest.
#[derive(Clone, Copy, Debug)]
pub struct LoggedLine {
    /// Its lab time. The lines of one visit share theirs.
    pub seconds: f64,
    /// Where the ion rested. The distances between rests must be right; their Ω show where the beam's centre is.
    pub place: f64,
    /// What it showed.
    pub line: RestLine,
}

/// The lines of a resting ion over a run.
#[derive(Clone, Debug)]
pub struct ZeroLog {
    /// What is believed without them.
    pub known: Offsets,
    /// In the order taken.
    pub lines: Vec<LoggedLine>,
    /// The share by which the distances between their places may be off, and so the gradient too.
    pub place_doubt: f64,
}

/// The lines, as a Gaussian vector.
struct Lines {
    times: Vec<f64>,
    /// What a zero, a light shift and a gradient of 1 add to each.
    shares: Vec<Vector3<f64>>,
    /// Each resonance, less the first and the known gradient's part.
    values: DVector<f64>,
    noise: Vec<f64>,
    /// The prior variances of the zero, the light shift and the gradient.
    doubts: Vector3<f64>,
}

impl Lines {
    /// For a walk whose variance grows by `diffusion` each second.
    fn covariance(&self, diffusion: f64) -> DMatrix<f64> {
        DMatrix::from_fn(self.times.len(), self.times.len(), |i, j| {
            self.doubts.component_mul(&self.shares[i]).dot(&self.shares[j])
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
        Self { known, lines: Vec::new(), place_doubt: 0.0 }
    }

    fn first_visit(&self) -> impl Iterator<Item = &LoggedLine> {
        self.lines.iter().take_while(|logged| logged.seconds == self.lines[0].seconds)
    }

    /// χ² of the first visit's lines about one zero, light shift and gradient. Four lines have one degree of freedom.
    pub fn disagreement(&self) -> f64 {
        let first = Self { lines: self.first_visit().copied().collect(), ..self.clone() };
        let light_shift = || Some(first.condition(first.as_measured(0.0), (0.0, 0.0), 0.0)?.light_shift);
        let chi2 = || Some(first.as_measured(light_shift()?).misfit(0.0)?.0);
        (first.lines.len() > 3).then(chi2).flatten().unwrap_or_default()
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
        let (places, rabi): (Vec<f64>, Vec<f64>) = self.first_visit().map(|rest| (rest.place, rest.line.rabi)).unzip();
        let centre = match locate_beam(&places, &rabi, &vec![1.0; rabi.len()]) {
            (centre, Some(_)) => centre,
            // Fewer than three places show no peak, and are taken as they are given.
            (_, None) => 0.0,
        };
        let shares = |rest: &LoggedLine| Vector3::new(1.0, self.known.intensity(rest.line.rabi), rest.place - centre);
        let value = |rest: &LoggedLine| {
            rest.line.resonance - self.lines[0].line.resonance - self.known.gradient * (rest.place - centre)
        };
        let noise =
            |LoggedLine { line, .. }: &LoggedLine| line.resonance_err.hypot(per_rabi(line) * line.rabi_err).powi(2);
        Lines {
            times: self.lines.iter().map(|rest| rest.seconds).collect(),
            shares: self.lines.iter().map(shares).collect(),
            values: self.lines.iter().map(value).collect::<Vec<_>>().into(),
            noise: self.lines.iter().map(noise).collect(),
            doubts: Vector3::new(ZERO_DOUBT * reference, reference, GRADIENT_DOUBT).map(|doubt| doubt * doubt),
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
        let trusted = || Offsets { deviations: vec![[drifted, 0.0, 0.0]], ..self.known.clone() };
        (!self.lines.is_empty()).then(measured).flatten().unwrap_or_else(trusted)
    }

    /// With K the lines' covariance and C that of the offsets with them: C·K⁻¹·y, and the prior's less C·K⁻¹·Cᵀ.
    fn condition(&self, lines: Lines, during: (f64, f64), least_diffusion: f64) -> Option<Offsets> {
        let diffusion = lines.likeliest_diffusion(least_diffusion);
        let scan = linspace(during.0, during.1, SCAN_POINTS);
        let with_the_scan = |time: f64| lines.doubts[0] + diffusion * mean(scan.iter().map(|other| other.min(time)));
        let coupling = DMatrix::from_fn(lines.times.len(), 3, |line, which| match which {
            0 => with_the_scan(lines.times[line]),
            _ => lines.doubts[which] * lines.shares[line][which],
        });
        let weights = lines.covariance(diffusion).cholesky()?.solve(&coupling);
        let mut prior = Matrix3::from_diagonal(&lines.doubts);
        prior[(0, 0)] = mean(scan.iter().copied().map(with_the_scan));
        let spread = (prior - weights.tr_mul(&coupling)).symmetric_eigen();
        let deviation = |mode: usize| (spread.eigenvectors.column(mode) * spread.eigenvalues[mode].abs().sqrt()).into();
        let estimate = weights.tr_mul(&lines.values);
        let gradient = self.known.gradient + estimate[2];
        Some(Offsets {
            zero: self.lines[0].line.resonance + estimate[0],
            light_shift: estimate[1],
            gradient,
            deviations: (0..3).map(deviation).chain([[0.0, 0.0, gradient * self.place_doubt]]).collect(),
            are_measured: true,
            ..self.known.clone()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use iontwin_hardware_models::Beam;

    fn log(lines: &[[f64; 3]]) -> ZeroLog {
        let logged = |&[seconds, rabi, resonance]: &[f64; 3]| {
            let line = RestLine { rabi, rabi_err: 0.0, resonance, resonance_err: 0.01, coherence_time: 1.0 };
            LoggedLine { seconds, place: 0.0, line }
        };
        let light = Beam { peak_rabi: 2.0, ..Beam::eth() }.into();
        ZeroLog { lines: lines.iter().map(logged).collect(), ..ZeroLog::new(Offsets::none_in(&light)) }
    }

    #[test]
    fn four_rests_give_the_gradient_about_the_beams_own_centre_and_show_an_ion_that_has_not_stopped() {
        let rests = |creeping: f64| {
            let stops = [(-38.0, 1.0), (38.0, 1.0), (0.0, -1.0), (-38.0, -1.0)];
            // The beam's centre is 5 µm from where the places count from.
            let rabi = |place: f64| 2.0 * (-((place - 5.0) / 40.0).powi(2)).exp();
            let resonance = |place: f64| 0.3 + 0.4 * (rabi(place) / 2.0).powi(2) + 0.002 * (place - 5.0);
            let mut log = log(&stops.map(|(place, way)| [0.0, rabi(place), resonance(place) + way * creeping]));
            log.lines.iter_mut().zip(stops).for_each(|(logged, (place, _))| logged.place = place);
            log
        };
        let offsets = rests(0.0).offsets((0.0, 0.0), 0.0);
        assert!((offsets.zero - 0.3).abs() < 1e-4 && (offsets.light_shift - 0.4).abs() < 1e-4, "{offsets:?}");
        assert!((offsets.gradient - 0.002).abs() < 2e-6);
        // The two lines at one place then differ by 0.06 ± 0.014.
        assert!(rests(0.0).disagreement() < 0.2 && (rests(0.03).disagreement() - 18.0).abs() < 0.5);
    }

    #[test]
    fn an_ion_is_placed_rightly_where_the_field_shifts_it_as_much_as_its_speed_does() {
        let offsets = Offsets::none_in(&Beam::eth().into()).with(0.3, 0.0, 0.01);
        let (times, place) = (linspace(0.0, 1000.0, 201), |time: f64| 0.1 * (time - 512.0));
        let of_each = |value: &dyn Fn(f64) -> f64| times.iter().map(|&time| value(place(time))).collect();
        let curves = Curves {
            rabi_mhz: of_each(&|z| 0.02 * (-(z / 30.0).powi(2)).exp()),
            resonance_mhz: of_each(&|z| (0.3 + 0.1 * offsets.doppler_slope + 0.01 * z) / TAU),
            observable: vec![true; times.len()],
            time_us: times.clone(),
            ..Curves::default()
        };
        assert!(offsets.places(&curves).iter().zip(&times).all(|(found, &time)| (found - place(time)).abs() < 0.05));
    }

    #[test]
    fn two_rests_give_the_straight_line_through_them() {
        let offsets = log(&[[5.0, 2.0, 0.7], [5.0, 1.0, 0.4]]).offsets((0.0, 5.0), 0.0);
        assert!((offsets.zero - 0.3).abs() < 1e-4 && (offsets.light_shift - 0.4).abs() < 1e-4);
        let [zero_err, shift_err, _] = offsets.errors();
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
