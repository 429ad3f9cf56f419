//! What a fit's residuals say: whether they are noise, how much they widen the bands, and whether a nuisance that the
//! model lacks would explain them.

use super::engine::Engine;
use super::model::{Model, RABI, RABI_Y, RESONANCE};
use super::posterior::{EVERYTHING, Fit};
use super::refine::peak_rabi;
use super::scan::Scan;
use crate::Assessment;
use crate::goodness::{Datum, FALSE_ALARMS, Goodness};
use crate::nuisance::{Residual, Scales, Scatter, Sensitivities, shows_drift, shows_slope};

/// The scan is also judged in this many bands of time, and of detuning.
const BANDS: usize = 6;
/// A finite difference moves no row's phase by more than this many radians.
const PROBE_PHASE: f64 = 0.05;
/// A fit with no nuisance is tried with them if a spread stands this many error bars above zero. Chance does that
/// once in about 500 scans, and costs only time.
const SUSPICIOUS: f64 = 3.1;

/// The two bands that a point is in.
fn bands(scan: &Scan, point: usize) -> [usize; 2] {
    let band =
        |value: f64, (low, high): (f64, f64)| (((value - low) / (high - low) * BANDS as f64) as usize).min(BANDS - 1);
    let setting = &scan.points[point].setting;
    [band(setting.time, scan.span), BANDS + band(setting.detuning, (-scan.half_width(), scan.half_width()))]
}

fn continues_a_track(scan: &Scan, point: usize) -> bool {
    point > 0 && scan.points[point - 1].track == scan.points[point].track
}

/// Whether `expected` explains the scan.
pub(super) fn assess(scan: &Scan, expected: &[f64], parameters: f64) -> Assessment {
    /// Rows are also judged apart above and below this chance, where the qubit has mostly been left alone or not.
    const DRIVEN: f64 = 0.7;
    let mut goodness = Goodness::new(2 * BANDS + 2);
    for (index, (point, &expected)) in scan.points.iter().zip(expected).enumerate() {
        let [along, across] = bands(scan, index);
        let parts = [along, across, 2 * BANDS + usize::from(expected < DRIVEN)];
        goodness.add(&point.datum, expected, &parts, continues_a_track(scan, index));
    }
    let advice = "The laser or the waveform may have changed during the scan, or the grid may be too coarse or miss the resonance. \
                  Look at the residuals, and repeat the scan faster, wider or with finer steps.";
    goodness.assess(parameters, FALSE_ALARMS, &format!("{advice}{}", edge_advice(scan)))
}

/// A sentence to add to a reason, if the scan has a brightest edge.
pub(super) fn edge_advice(scan: &Scan) -> String {
    let advice = |side| format!(" The signal is strongest at the scan's edge, so extend it to {side} detunings.");
    brightest_edge(scan).map(advice).unwrap_or_default()
}

/// "lower" or "higher", if the most population is lost at that edge of the detunings.
pub(super) fn brightest_edge(scan: &Scan) -> Option<&'static str> {
    let (mut lost, mut rows) = ([0.0; BANDS], [0.0; BANDS]);
    for (index, point) in scan.points.iter().enumerate() {
        let band = bands(scan, index)[1] - BANDS;
        lost[band] += 1.0 - point.datum.value;
        rows[band] += 1.0;
    }
    let losses: [f64; BANDS] = std::array::from_fn(|band| lost[band] / f64::max(rows[band], 1.0));
    match (0..BANDS).max_by(|&a, &b| losses[a].total_cmp(&losses[b])) {
        _ if scan.sees_phase => None,
        Some(0) => Some("lower"),
        band => (band == Some(BANDS - 1)).then_some("higher"),
    }
}

/// Whether `expected` misses by so much that more knots and a finer fit could not make it usable.
pub(super) fn is_hopeless(scan: &Scan, expected: &[f64], contrast: f64) -> bool {
    /// How many times a gross misfit that is.
    const MARGIN: f64 = 1.3;
    let mut scatter = Scatter::new(2 * BANDS);
    for (index, (point, &expected)) in scan.points.iter().zip(expected).enumerate() {
        let parts = &bands(scan, index);
        scatter.add(Residual { datum: point.datum, expected, information: [0.0; 2], parts, continues: false });
    }
    scatter.is_gross(MARGIN * contrast)
}

/// The first two derivatives of each point's expected value by one property of the laser.
///
/// They only weigh the rows, so single precision serves.
struct Derivatives(Vec<[f32; 2]>);

impl Derivatives {
    /// By central differences of `step`, where `change` moves a model by a given amount.
    fn new(
        engine: &Engine,
        model: &Model,
        expected: &[f64],
        step: f64,
        change: impl Fn(&mut Model, f64),
    ) -> Option<Self> {
        let mut both = vec![[0.0; 2]; expected.len()];
        for signed in [step, -step] {
            let mut moved = model.clone();
            change(&mut moved, signed);
            engine.predict(&moved, EVERYTHING, |point, value| {
                let change = value - expected[point];
                both[point][0] += (change / (2.0 * signed)) as f32;
                both[point][1] += (change / (step * step)) as f32;
            })?;
        }
        Some(Self(both))
    }

    fn first(&self, point: usize) -> f64 {
        self.0[point][0].into()
    }

    fn second(&self, point: usize) -> f64 {
        self.0[point][1].into()
    }
}

/// A fit's residuals, with how each row would respond to another laser.
pub(super) struct Diagnosis {
    pub expected: Vec<f64>,
    to_ln_gain: Derivatives,
    to_offset: Derivatives,
}

impl Diagnosis {
    pub fn new(engine: &mut Engine, model: &Model) -> Option<Self> {
        let (expected, scan) = (engine.expected(model)?, engine.scan);
        let duration = scan.span.1 - scan.span.0;
        let scale_drive = |model: &mut Model, ln_gain: f64| {
            for term in [RABI, RABI_Y].into_iter().take(model.splines.len() - 1) {
                model.reshape(term, |_, value| value * ln_gain.exp());
            }
        };
        let detune = |model: &mut Model, offset: f64| model.reshape(RESONANCE, |_, value| value - offset);
        let gain_step = PROBE_PHASE / (peak_rabi(model) * duration).max(10.0);
        let (to_ln_gain, to_offset) = rayon::join(
            || Derivatives::new(engine, model, &expected, gain_step, scale_drive),
            || Derivatives::new(engine, model, &expected, PROBE_PHASE / duration, detune),
        );
        Some(Self { to_ln_gain: to_ln_gain?, to_offset: to_offset?, expected })
    }

    /// One over a row's variance.
    fn weight(&self, scan: &Scan, point: usize) -> f64 {
        scan.points[point].datum.safe_variance(self.expected[point]).recip()
    }

    pub fn scatter(&self, scan: &Scan) -> Scatter {
        let mut scatter = Scatter::new(2 * BANDS);
        for (index, point) in scan.points.iter().enumerate() {
            scatter.add(Residual {
                datum: point.datum,
                expected: self.expected[index],
                information: [&self.to_ln_gain, &self.to_offset]
                    .map(|derivatives| self.weight(scan, index) * derivatives.first(index).powi(2)),
                parts: &bands(scan, index),
                continues: continues_a_track(scan, index),
            });
        }
        scatter
    }

    /// Whether the residuals of `fit`, which has no nuisance, lean the way that one would move them.
    pub fn hints_at_a_nuisance(&self, engine: &Engine, fit: &Fit, scales: Scales, reference: f64) -> Option<bool> {
        let scan = engine.scan;
        let sensitivities = |index: usize| {
            let per_error_bar = self.weight(scan, index).sqrt();
            Sensitivities {
                moment: scan.points[index].moment,
                residual: per_error_bar * (scan.points[index].datum.value - self.expected[index]),
                to_drifts: [&self.to_ln_gain, &self.to_offset]
                    .map(|derivatives| per_error_bar * derivatives.first(index)),
            }
        };
        // A spread of variance v moves a row by v/2 times the second derivative, and cannot be negative.
        let slope = |index: usize| self.to_ln_gain.first(index) * (scan.points[index].setting.detuning - reference);
        let is_spread = |score: f64, information: f64| score > SUSPICIOUS * information.sqrt();
        let shows_a_spread = |of: &Derivatives| self.leans(engine, fit, |index| of.second(index), is_spread);
        let (spreads, others) = rayon::join(
            || Some(shows_a_spread(&self.to_ln_gain)? || shows_a_spread(&self.to_offset)?),
            || {
                let is_sloped =
                    self.leans(engine, fit, slope, |score, information| shows_slope(score, information, scales))?;
                Some(is_sloped || shows_drift((0..scan.points.len()).map(sensitivities), scales))
            },
        );
        Some(spreads? || others?)
    }

    /// Rao's score test for a fault of size x, which moves row i by x·`moved`(i).
    ///
    /// Its estimate is Σw·moved·miss/√I error bars from zero. I is Σw·moved², less what the fit's own parameters can
    /// take up of it: a slope looks much like a shift of the resonance, and a spread like a readout error.
    /// `stands_out` judges that score and that I.
    fn leans(
        &self,
        engine: &Engine,
        fit: &Fit,
        moved: impl Fn(usize) -> f64,
        stands_out: impl Fn(f64, f64) -> bool,
    ) -> Option<bool> {
        /// A fault of which less than this share is left over could not be told from the curves anyway.
        const LEAST_LEFT: f64 = 0.04;
        let scan = engine.scan;
        let (mut score, mut information) = (0.0, 0.0);
        for (index, (datum, &expected)) in scan.data.iter().zip(&self.expected).enumerate() {
            let weighted = moved(index) / datum.variance(expected);
            score += weighted * (datum.value - expected);
            information += weighted * moved(index);
        }
        let stands_out = |information: f64| stands_out(score, information);
        if score.abs() < SUSPICIOUS * (LEAST_LEFT * information).sqrt() || stands_out(information) {
            return Some(stands_out(information));
        }
        // The score is linear in the data, so data that miss by just these moves give their overlap with each parameter.
        let probe = scan.refilled(|index, datum| Datum { value: self.expected[index] + moved(index), ..*datum });
        let overlap = Engine::stepping(&probe, engine.stepping.clone()).normal(fit.model(), EVERYTHING)?.score;
        let taken_up = fit.covariance_factor()?.tr_mul(&overlap).norm_squared();
        Some(stands_out((information - taken_up).max(LEAST_LEFT * information)))
    }
}
