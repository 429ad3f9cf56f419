//! The distance from the beam's waist, from scans of one waveform at several beam positions.

use crate::goodness::FALSE_ALARMS_OF_SMALL_FITS;
use crate::series::{interpolate, linspace, mean};
use crate::velocity::Passage;
use crate::{Assessment, Curves, DopplerModel, Velocity, Verdict, velocity};
use iontwin_hardware_models::Beam;
use nalgebra::{DMatrix, DVector};
use serde::Serialize;
use statrs::distribution::{ChiSquared, ContinuousCDF};

/// Times at which each pair of scans is compared. A smooth curve has fewer independent values than this.
const COMPARISONS: usize = 10;
/// Another distance fits as well if its χ² is within this of the best.
const AS_GOOD: f64 = 9.0;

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
        let best = Distance { focus_distance_err_mm: 30.0 * beam.rayleigh_range() / 1e3, ..Distance::default() };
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
    let differences = |value: &dyn Fn(usize, f64) -> f64| {
        DVector::from_iterator(
            comparisons.len(),
            comparisons.iter().map(|&(a, b, time)| value(a, time) - value(b, time)),
        )
    };
    let mut covariance = DMatrix::zeros(comparisons.len(), comparisons.len());
    for (scan, estimate) in uncorrected.iter().enumerate() {
        for mode in &estimate.modes {
            let deviation = differences(&|which, time| {
                if which == scan { interpolate(&estimate.time_us, mode, time) } else { 0.0 }
            });
            covariance += &deviation * deviation.transpose();
        }
    }
    // A little independent noise keeps the finest wiggles, which the fits smooth away, from counting as precise.
    covariance.set_diagonal(&(covariance.diagonal() * 1.03));
    let factor = covariance.cholesky().ok_or(unseen)?;
    let chi2 = |focus_distance: f64| {
        let paths: Vec<_> =
            passages.iter().map(|passage| passage.path(&Beam { focus_distance, ..*beam }, model)).collect();
        let difference = differences(&|scan, time| interpolate(&passages[scan].times, &paths[scan].velocity, time));
        difference.dot(&factor.solve(&difference))
    };

    let profile: Vec<(f64, f64)> = linspace(-4.1, 4.1, 329)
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
    let mismatch =
        |distance: &Distance| measured.map_or(0.0, |radius| (distance.predicted_beam_radius_um / radius).ln().abs());
    found.sort_by(|a, b| mismatch(a).total_cmp(&mismatch(b)).then(a.chi2.total_cmp(&b.chi2)));
    let (&best, others) = found
        .split_first()
        .ok_or("The velocities do not depend on the distance. Move the beam further between scans.")?;

    let freedom = (comparisons.len() - 1) as f64;
    let p_value = ChiSquared::new(freedom).map_or(1.0, |distribution| distribution.sf(best.chi2.max(1e-12)));
    let names =
        |distance: &Distance| format!("{:.2} ± {:.2} mm", distance.focus_distance_mm, distance.focus_distance_err_mm);
    let rivals = others.iter().map(names).collect::<Vec<_>>().join(" and ");
    let (verdict, reason) = if p_value < FALSE_ALARMS_OF_SMALL_FITS {
        (Verdict::PoorFit, "No distance makes the velocities agree. Check that the scans share one waveform, and the beam's waist and angle.".into())
    } else if best.focus_distance_err_mm * 1e3 > 0.5 * beam.rayleigh_range() {
        (
            Verdict::Undetermined,
            "The velocities hardly depend on the distance. Move the beam further between scans, or take more shots."
                .into(),
        )
    } else if others.is_empty() {
        (Verdict::Ok, format!("The velocities agree at {}.", names(&best)))
    } else if mismatch(&best) < 0.35 && others.iter().all(|other| mismatch(other) > mismatch(&best) + 0.2) {
        (
            Verdict::Ok,
            format!(
                "The velocities agree at {}, and as well at {rivals}. Only the first gives the beam's measured radius.",
                names(&best)
            ),
        )
    } else {
        (
            Verdict::Undetermined,
            format!(
                "The velocities agree at {}, and as well at {rivals}. Check the waist, or move the focus and repeat.",
                names(&best)
            ),
        )
    };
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

/// Two scans and a time, for each comparison. Scans are paired with their neighbours in the order the ion meets them.
fn comparisons(scans: &[Velocity]) -> Vec<(usize, usize, f64)> {
    let lit = |(index, scan): (usize, &Velocity)| {
        (index, crate::series::extent(scan.bright(0.2).into_iter().map(|i| scan.time_us[i])))
    };
    let mut spans: Vec<_> = scans.iter().enumerate().map(lit).collect();
    spans.sort_by(|a, b| a.1.0.total_cmp(&b.1.0));
    let pair = |&[(a, first), (b, second)]: &[(usize, (f64, f64)); 2]| {
        let (from, to) = (first.0.max(second.0), first.1.min(second.1));
        linspace(from, to, if to - from > 0.1 * (first.1 - first.0) { COMPARISONS } else { 0 })
            .into_iter()
            .map(move |time| (a, b, time))
    };
    spans.array_windows().flat_map(pair).collect()
}

/// The minimum of `chi2` between `low` and `high`. Its error is the longer way to a rise of 1.
fn refine(chi2: &impl Fn(f64) -> f64, mut low: f64, mut high: f64, beam: &Beam) -> Distance {
    for _ in 0..40 {
        let (left, right) = (low + 0.4 * (high - low), high - 0.4 * (high - low));
        if chi2(left) < chi2(right) { high = right } else { low = left }
    }
    let (least, range) = (chi2(low), beam.rayleigh_range());
    let reach = |direction: f64| {
        let mut step = 1e-5 * range;
        while step < 30.0 * range && chi2(low + direction * step) < least + 1.0 {
            step *= 1.1;
        }
        step / (chi2(low + direction * step) - least).clamp(1.0, 1.21).sqrt()
    };
    let predicted_beam_radius_um = Beam { focus_distance: low, ..*beam }.axial_radius();
    Distance {
        focus_distance_mm: low / 1e3,
        focus_distance_err_mm: reach(-1.0).max(reach(1.0)) / 1e3,
        chi2: least,
        predicted_beam_radius_um,
    }
}
