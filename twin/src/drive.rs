//! The Rabi frequency and the resonance over time.

use crate::Motion;
use iontwin_hardware_models::series::{cubic_through, rms};
use iontwin_hardware_models::{IntensityLaw, Light};

/// Ω(t) and r(t) as cubics between evenly spaced nodes from t = 0. Outside them the end values hold.
#[derive(Clone, Debug)]
pub struct Drive {
    spacing: f64,
    /// For each interval, the coefficients of Ω and of r in the fraction of that interval.
    pieces: Vec<[[f64; 4]; 2]>,
    longest_step: f64,
    /// Ω at the beam's centre; or, for given curves, their largest.
    peak_rabi: f64,
    /// The lowest and the highest resonance at a node.
    resonances: [f64; 2],
    law: IntensityLaw,
}

impl Drive {
    fn new(spacing: f64, pieces: Vec<[[f64; 4]; 2]>, longest_step: f64, peak_rabi: f64) -> Self {
        let at_nodes = || pieces.iter().flat_map(|[_, resonance]| [resonance[0], resonance.iter().sum()]);
        let resonances = [at_nodes().fold(f64::INFINITY, f64::min), at_nodes().fold(f64::NEG_INFINITY, f64::max)];
        Self { spacing, pieces, longest_step, peak_rabi, resonances, law: IntensityLaw::ONE_BEAM }
    }

    /// No light on the qubit's transition.
    pub fn dark() -> Self {
        Self::new(1.0, vec![[[0.0; 4]; 2]], 1e6, 0.0)
    }

    /// Interpolates given curves, which need four samples or more each.
    pub fn from_samples(spacing: f64, rabi: &[f64], resonance: &[f64]) -> Self {
        let pieces = (0..rabi.len() - 1).map(|node| [cubic_through(rabi, node), cubic_through(resonance, node)]);
        Self::new(spacing, pieces.collect(), 2.0 * spacing, rabi.iter().fold(0.0, |peak, rabi| rabi.abs().max(peak)))
    }

    /// What an ion on `motion` sees of `beam`. Between nodes, r integrates to the exact change of phase.
    pub fn from_motion(beam: &Light, motion: &Motion) -> Self {
        let across = |node: usize| motion.across.get(node);
        let rabi_at =
            |(node, &z): (usize, &f64)| beam.rabi(z) * across(node).map_or(1.0, |across| across.carrier_share);
        let rabi: Vec<f64> = motion.position.iter().enumerate().map(rabi_at).collect();
        let shift = |node: usize| {
            beam.doppler_slope(motion.position[node]) * motion.velocity[node]
                + across(node).map_or(0.0, |across| across.phase_rate)
        };
        let phase = |node: usize| beam.phase(motion.position[node]) + across(node).map_or(0.0, |across| across.phase);
        let piece = |node: usize| {
            let mean = (phase(node + 1) - phase(node)) / motion.spacing;
            let (start, end) = (shift(node), shift(node + 1));
            [
                cubic_through(&rabi, node),
                [start, 6.0 * mean - 4.0 * start - 2.0 * end, 3.0 * (start + end) - 6.0 * mean, 0.0],
            ]
        };
        let pieces = (0..rabi.len() - 1).map(piece).collect();
        let longest_step = motion.spacing * if is_shaken(beam, motion) { 1.0 } else { 4.0 };
        Self { law: beam.intensity_law(), ..Self::new(motion.spacing, pieces, longest_step, beam.peak_rabi()) }
    }

    /// Ω and r at `time`.
    pub fn at(&self, time: f64) -> [f64; 2] {
        let position = time / self.spacing;
        let node = (position.max(0.0) as usize).min(self.pieces.len() - 1);
        let x = (position - node as f64).clamp(0.0, 1.0);
        self.pieces[node].map(|[a, b, c, d]| a + x * (b + x * (c + x * d)))
    }

    /// A step that cannot miss a feature of the curves.
    pub(crate) fn longest_step(&self) -> f64 {
        self.longest_step
    }

    pub(crate) fn peak_rabi(&self) -> f64 {
        self.peak_rabi
    }

    /// The intensity over that at the peak, where Ω is `rabi`.
    pub(crate) fn intensity(&self, rabi: f64) -> f64 {
        self.law.at(rabi / self.peak_rabi.max(1e-300))
    }

    /// The largest distance of `detuning` from the resonance.
    pub(crate) fn furthest_from_resonance(&self, detuning: f64) -> f64 {
        (detuning - self.resonances[0]).abs().max((detuning - self.resonances[1]).abs())
    }

    /// The same drive where a field adds `shift`(z) to the resonance of an ion on `motion`.
    pub(crate) fn in_a_field(mut self, motion: &Motion, shift: impl Fn(f64) -> f64) -> Self {
        for ([_, resonance], ends) in self.pieces.iter_mut().zip(motion.position.windows(2)) {
            resonance[0] += shift(ends[0]);
            resonance[1] += shift(ends[1]) - shift(ends[0]);
        }
        Self { law: self.law, ..Self::new(self.spacing, self.pieces, self.longest_step, self.peak_rabi) }
    }

    /// The same drive from a laser with this `amplitude` factor and a frequency `offset`.
    pub(crate) fn with_laser(mut self, amplitude: f64, offset: f64) -> Self {
        for [rabi, resonance] in &mut self.pieces {
            *rabi = rabi.map(|coefficient| coefficient * amplitude);
            resonance[0] -= offset;
        }
        self.peak_rabi *= amplitude;
        self.resonances = self.resonances.map(|resonance| resonance - offset);
        self
    }
}

/// Whether the ion's ripple or its oscillation moves the light's phase so much in the beam that steps must follow it.
fn is_shaken(beam: &Light, motion: &Motion) -> bool {
    /// In radians, RMS. A step of four nodes whose phase bends by less than this still gets Ω right to 10⁻³.
    const UNFOLLOWED_PHASE: f64 = 0.06;
    let is_lit = |&node: &usize| (motion.position[node] - beam.centre()).abs() < beam.axial_radius();
    let bend = |node: usize| 2.0 * motion.spacing * (motion.fast_shift(beam, node) - motion.fast_shift(beam, node - 2));
    rms((2..motion.position.len()).filter(is_lit).map(bend)) > UNFOLLOWED_PHASE
}
