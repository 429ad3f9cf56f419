//! The distance from the beam's waist, from scans of one waveform at several beam positions.
//!
//! The ion's velocity at one time is the same in every scan. So the distance ξ minimises χ² = dᵀC⁻¹d, where d(ξ) holds
//! the differences between the scans' corrected velocities, and C is their covariance.

use crate::IN_THE_BEAM;
use crate::goodness::FALSE_ALARMS_OF_SMALL_FITS;
use crate::series::{extent, interpolate, linspace, mean};
use crate::velocity::Passage;
use crate::{Assessment, Curves, DopplerModel, Velocity, Verdict, velocity};
use iontwin_hardware_models::Beam;
use iontwin_hardware_models::search::{minimum, root};
use nalgebra::{DMatrix, DVector};
use serde::Serialize;
use statrs::distribution::{ChiSquared, ContinuousCDF};

/// Times at which each pair of scans is compared. A smooth curve has fewer independent values than this.
const COMPARISONS: usize = 10;
/// Another distance fits as well if its χ² is within this of the best.
const AS_GOOD: f64 = 9.0;
/// The furthest distance that is considered, in Rayleigh ranges. The wavefronts are flat again out there.
const FURTHEST: f64 = 30.0;
/// The distances of the first look. They are even in asinh(ξ/ξ_R), and 2.5% of a Rayleigh range apart near the waist.
const PROFILE_POINTS: usize = 329;
/// This share of independent noise keeps the finest wiggles, which the fits smooth away, from counting as precise.
const INDEPENDENT_NOISE: f64 = 0.03;
/// A distance whose error is above this many Rayleigh ranges says nothing of the curvature.
const LARGEST_ERROR: f64 = 0.5;
/// A distance explains the measured radius if the logarithm of their ratio is below this. A waist is seldom known better.
const RADIUS_AGREES: f64 = 0.35;
/// A distance beats an alternative whose radius is off by this much more, in the logarithm.
const RADIUS_DECIDES: f64 = 0.2;
/// Scans are compared while the ion is in both beams, if they share this much of that time.
const LEAST_OVERLAP: f64 = 0.1;

/// Two scans, by their index, and a time at which their velocities are compared.
struct Comparison {
    scans: [usize; 2],
    time: f64,
}

/// A distance at which the velocities agree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Distance {
    /// From the waist to the ion, along the light: negative before the waist.
    pub focus_distance_mm: f64,
    /// Its error.
    pub focus_distance_err_mm: f64,
    /// The velocities' disagreement there.
    pub chi2: f64,
    /// The radius that the beam would have along the trap axis.
    pub predicted_beam_radius_um: f64,
}

/// The result of [`fit_wavefront`].
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct WavefrontFit {
    /// Whether to believe it.
    #[serde(flatten)]
    pub assessment: Assessment,
    /// The distance that fits best; of equals, the one that gives the beam's measured radius.
    #[serde(flatten)]
    pub best: Distance,
    /// Other distances at which the velocities agree as well.
    pub alternatives: Vec<Distance>,
    /// The radius of Ω along the axis.
    pub measured_beam_radius_um: Option<f64>,
    /// Each scan's velocity with the correction. Positions are from that scan's beam centre.
    pub corrected: Vec<Velocity>,
    /// Each scan's velocity if the wavefronts were flat.
    pub uncorrected: Vec<Velocity>,
    /// Pairs of a distance in mm and its χ².
    #[serde(skip)]
    pub profile: Vec<(f64, f64)>,
}

/// Finds the distance from the waist that makes the scans' velocities agree. `beam` gives all else about the beam.
///
/// Each scan is its fit's assessment and curves, and a bad one gives its verdict to the whole.
///
/// A wavefront has the same curvature at ξ and at ξ_R²/ξ, so there are usually two answers. The beam's radius,
/// which the scans also show, then tells them apart.
pub fn fit_wavefront(scans: &[(&Assessment, &Curves)], beam: &Beam, model: DopplerModel) -> WavefrontFit {
    let bad = scans.iter().zip(1..).find(|(scan, _)| !scan.0.is_ok());
    let bad = bad.map(|((assessment, _), number)| Assessment {
        reason: format!("Scan {number}: {}", assessment.reason),
        ..(*assessment).clone()
    });
    let mut fit = fit_curves(&scans.iter().map(|scan| scan.1).collect::<Vec<_>>(), beam, model);
    fit.assessment = bad.unwrap_or(fit.assessment);
    fit
}

fn fit_curves(scans: &[&Curves], beam: &Beam, model: DopplerModel) -> WavefrontFit {
    estimate(scans, &Beam { centre: 0.0, ..*beam }, model).unwrap_or_else(|reason| {
        let best = Distance { focus_distance_err_mm: FURTHEST * beam.rayleigh_range() / 1e3, ..Distance::default() };
        WavefrontFit { assessment: Assessment::default().undetermined(reason), best, ..WavefrontFit::default() }
    })
}

fn estimate(scans: &[&Curves], beam: &Beam, model: DopplerModel) -> Result<WavefrontFit, &'static str> {
    let unseen = "A scan has no observable resonance. Run `iontwin fit hamiltonian` on each to see why.";
    let velocities = |beam: &Beam, model| {
        scans.iter().map(|scan| velocity(scan, beam, model)).collect::<Option<Vec<_>>>().ok_or(unseen)
    };
    let uncorrected = velocities(beam, DopplerModel::PlaneWave)?;
    let passages: Vec<Passage> = scans.iter().flat_map(|scan| Passage::new(scan)).collect();
    let comparisons = comparisons(&uncorrected);
    if comparisons.is_empty() {
        return Err(
            "No two scans see the ion at the same time. Give two or more, with the beam moved by about its own radius.",
        );
    }
    let factor = covariance(&uncorrected, &comparisons).cholesky().ok_or(unseen)?;
    let chi2 = |focus_distance: f64| {
        let paths: Vec<_> =
            passages.iter().map(|passage| passage.path(&Beam { focus_distance, ..*beam }, model)).collect();
        let difference =
            differences(&comparisons, |scan, time| interpolate(&passages[scan].times, &paths[scan].velocity, time));
        difference.dot(&factor.solve(&difference))
    };

    let profile: Vec<(f64, f64)> = linspace(-FURTHEST.asinh(), FURTHEST.asinh(), PROFILE_POINTS)
        .into_iter()
        .map(|x| beam.rayleigh_range() * x.sinh())
        .map(|distance| (distance, chi2(distance)))
        .collect();
    let dips = profile.windows(3).filter(|three| three[1].1 < three[0].1 && three[1].1 <= three[2].1);
    let mut found: Vec<Distance> = dips.map(|three| refine(&chi2, three[0].0, three[2].0, beam)).collect();
    let least = found.iter().map(|distance| distance.chi2).fold(f64::INFINITY, f64::min);
    found.retain(|distance| distance.chi2 < least + AS_GOOD);
    let radii: Option<Vec<f64>> = uncorrected.iter().map(|scan| scan.beam_radius_um).collect();
    let measured = radii.map(mean);
    found.sort_by(|a, b| a.mismatch(measured).total_cmp(&b.mismatch(measured)).then(a.chi2.total_cmp(&b.chi2)));
    let (&best, others) = found
        .split_first()
        .ok_or("The velocities do not depend on the distance. Move the beam further between scans.")?;

    let freedom = (comparisons.len() - 1) as f64;
    let p_value = ChiSquared::new(freedom).map_or(1.0, |distribution| distribution.sf(best.chi2.max(1e-12)));
    let (verdict, reason) = judge(&best, others, p_value, measured, beam);
    Ok(WavefrontFit {
        assessment: Assessment { verdict, reason, chi2_reduced: best.chi2 / freedom, p_value, ..Assessment::default() },
        best,
        alternatives: others.to_vec(),
        measured_beam_radius_um: measured,
        corrected: velocities(&Beam { focus_distance: best.focus_distance_mm * 1e3, ..*beam }, model)?,
        uncorrected,
        profile: profile.into_iter().map(|(distance, chi2)| (distance / 1e3, chi2)).collect(),
    })
}

impl Distance {
    /// How far the beam's radius there is from the `measured` one: the size of the logarithm of their ratio.
    fn mismatch(&self, measured: Option<f64>) -> f64 {
        measured.map_or(0.0, |radius| (self.predicted_beam_radius_um / radius).ln().abs())
    }

    fn in_words(&self) -> String {
        format!("{:.2} ± {:.2} mm", self.focus_distance_mm, self.focus_distance_err_mm)
    }
}

fn judge(best: &Distance, others: &[Distance], p_value: f64, radius: Option<f64>, beam: &Beam) -> (Verdict, String) {
    if p_value < FALSE_ALARMS_OF_SMALL_FITS {
        let reason = "No distance makes the velocities agree. Check that the scans share one waveform, and the beam's waist and angle.";
        return (Verdict::PoorFit, reason.into());
    } else if best.focus_distance_err_mm * 1e3 > LARGEST_ERROR * beam.rayleigh_range() {
        let reason =
            "The velocities hardly depend on the distance. Move the beam further between scans, or take more shots.";
        return (Verdict::Undetermined, reason.into());
    } else if others.is_empty() {
        return (Verdict::Ok, format!("The velocities agree at {}.", best.in_words()));
    }
    let alternatives = others.iter().map(Distance::in_words).collect::<Vec<_>>().join(" and ");
    let found = format!("The velocities agree at {}, and as well at {alternatives}.", best.in_words());
    let is_beaten = |other: &Distance| other.mismatch(radius) > best.mismatch(radius) + RADIUS_DECIDES;
    if best.mismatch(radius) < RADIUS_AGREES && others.iter().all(is_beaten) {
        (Verdict::Ok, found + " Only the first gives the beam's measured radius.")
    } else {
        (Verdict::Undetermined, found + " Check the waist, or move the focus and repeat.")
    }
}

/// Scans are paired with their neighbours in the order the ion meets them.
fn comparisons(scans: &[Velocity]) -> Vec<Comparison> {
    let lit = |scan: usize| extent(scans[scan].bright(IN_THE_BEAM).into_iter().map(|i| scans[scan].time_us[i]));
    let mut order: Vec<usize> = (0..scans.len()).collect();
    order.sort_by(|&a, &b| lit(a).0.total_cmp(&lit(b).0));
    let of_pair = |&scans: &[usize; 2]| {
        let [(begins, ends), (next_begins, next_ends)] = scans.map(lit);
        let (from, to) = (begins.max(next_begins), ends.min(next_ends));
        let count = if to - from > LEAST_OVERLAP * (ends - begins) { COMPARISONS } else { 0 };
        linspace(from, to, count).into_iter().map(move |time| Comparison { scans, time })
    };
    order.array_windows().flat_map(of_pair).collect()
}

/// d, for the `velocity` of each scan and time.
fn differences(comparisons: &[Comparison], velocity: impl Fn(usize, f64) -> f64) -> DVector<f64> {
    let difference = |&Comparison { scans: [a, b], time }: &Comparison| velocity(a, time) - velocity(b, time);
    DVector::from_iterator(comparisons.len(), comparisons.iter().map(difference))
}

/// C, from each scan's independent deviations.
fn covariance(scans: &[Velocity], comparisons: &[Comparison]) -> DMatrix<f64> {
    let mut covariance = DMatrix::zeros(comparisons.len(), comparisons.len());
    for (index, scan) in scans.iter().enumerate() {
        for mode in &scan.modes {
            let deviation =
                differences(
                    comparisons,
                    |which, time| if which == index { interpolate(&scan.time_us, mode, time) } else { 0.0 },
                );
            covariance += &deviation * deviation.transpose();
        }
    }
    covariance.set_diagonal(&(covariance.diagonal() * (1.0 + INDEPENDENT_NOISE)));
    covariance
}

/// The minimum of `chi2` between `low` and `high`. Its error is the longer way to a rise of 1.
fn refine(chi2: &impl Fn(f64) -> f64, low: f64, high: f64, beam: &Beam) -> Distance {
    let best = minimum(chi2, low, high);
    let least = chi2(best);
    let furthest = FURTHEST * beam.rayleigh_range();
    let reach = |direction: f64| {
        let rise = |step: f64| chi2(best + direction * step) - least - 1.0;
        let mut steps =
            std::iter::successors(Some(high - low), |step| Some(2.0 * step).filter(|&step| step < furthest));
        steps.find_map(|step| root(rise, 0.0, step)).unwrap_or(furthest)
    };
    Distance {
        focus_distance_mm: best / 1e3,
        focus_distance_err_mm: reach(-1.0).max(reach(1.0)) / 1e3,
        chi2: least,
        predicted_beam_radius_um: Beam { focus_distance: best, ..*beam }.axial_radius(),
    }
}
