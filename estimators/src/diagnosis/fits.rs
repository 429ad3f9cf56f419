//! Each fit as its users call it: with sound noise, and with a diagnosis if it fails.

use super::Diagnosis;
use super::conventions::{ConventionError, are_plainly_swapped, find_a_convention_error};
use super::noise::with_sound_noise;
use super::words::{may_be_a_sideband, the_right_command};
use crate::budget::Budget;
use crate::layout::{Layout, rows};
use crate::series::distinct;
use crate::{Assessment, Verdict, decay, hamiltonian, lindblad, motion, pulse, rabi};
use crate::{DecayFit, DecayOptions, HamiltonianFit, HamiltonianOptions, LindbladFit, LindbladOptions};
use crate::{MotionFit, MotionOptions, PulseFit, PulseOptions, RabiFit, RabiOptions};
use iontwin_lab::{Measurements, Setting};

/// One kind of fit explains the rows better than another if it gains this much χ².
const CLEARLY_BETTER: f64 = 12.0;
/// A trace that was given as a decay is a flop if that leaves less than this share of its excess χ².
const LEFT_BY_A_FLOP: f64 = 0.3;

/// Estimates Ω(t) and the resonance r(t) in H/ħ = ½(−Ω σx + (δL − r) σz). It needs no starting guess.
///
/// Data that cannot be fitted give a verdict, not an error. The method is that of de Clercq et al.,
/// Nat. Commun. 7, 11218 (2016), with a binomial likelihood and with smoothness chosen by evidence.
pub fn fit_hamiltonian(measurements: &Measurements, options: &HamiltonianOptions) -> HamiltonianFit {
    if are_plainly_swapped(measurements) {
        let mut fit = hamiltonian::without_curves(measurements);
        fit.assessment.diagnose(Diagnosis::Convention(ConventionError::SwappedOutcomes));
        return fit;
    }
    let tables = std::slice::from_ref(measurements);
    let mut fit = with_sound_noise(tables, |tables| hamiltonian::fit_from(&tables[0], options, None));
    if !fit.curves.observable.contains(&true) && !fit.assessment.is_ok() {
        let sample = with_fewer_detunings(tables);
        let suspects = [
            &[ConventionError::SwappedOutcomes][..],
            &ConventionError::FLIPPED_BASES,
            &ConventionError::DETUNING_FACTORS,
        ]
        .concat();
        let budget = || Budget::for_a_test(1 + suspects.len(), measurements.rows().len());
        let look = |table: &Measurements| hamiltonian::first_look(table, options, budget());
        let refit = |tables: &[Measurements]| look(&tables[0]).unwrap_or_default();
        // The nuisances can bend far enough to hide such an error from χ², so a cure must remove the plain model's misfit.
        let mut plain = look(&sample[0]).unwrap_or_else(|| fit.assessment.clone());
        if blame_a_convention(&mut plain, &sample, &suspects, refit) {
            fit.assessment = plain;
            fit.curves.is_void = true;
            fit.set_aside.clear();
        }
    }
    name_the_right_fit(&mut fit.assessment, tables, &[Layout::Scan, Layout::ScanInSeveralBases]);
    fit
}

/// As few of a table's series as show whether a convention error is cured. The rows of a series share their `key`.
fn thinned(measurements: &Measurements, key: fn(&Setting) -> f64) -> Measurements {
    const ENOUGH_ROWS: usize = 1500;
    const ENOUGH_SERIES: usize = 20;
    let rows = measurements.rows();
    let keys = distinct(rows.iter().map(|row| key(&row.setting)));
    let stride = (rows.len() / ENOUGH_ROWS).min(keys.len() / ENOUGH_SERIES).max(1);
    let rank = |row: usize| keys.partition_point(|&known| known < key(&rows[row].setting));
    measurements.select(&(0..rows.len()).filter(|&row| rank(row) % stride == 0).collect::<Vec<_>>())
}

fn with_fewer_detunings(tables: &[Measurements]) -> Vec<Measurements> {
    tables.iter().map(|table| thinned(table, |setting| setting.detuning)).collect()
}

/// Fits one lineshape to each group of rows that share their switch-on and switch-off times.
///
/// The pulses share the readout, and any faults of the lab that they show.
pub fn fit_pulse(measurements: &Measurements, options: &PulseOptions) -> PulseFit {
    let tables = std::slice::from_ref(measurements);
    let mut fit = with_sound_noise(tables, |tables| pulse::fit(&tables[0], options, true));
    let refit = |tables: &[Measurements]| {
        pulse::fit(&thinned(&tables[0], |setting| setting.start + setting.time), options, false).assessment
    };
    if blame_a_convention(&mut fit.assessment, tables, &[ConventionError::SwappedOutcomes], refit) {
        fit.curves.observable.fill(false);
    }
    name_the_right_fit(&mut fit.assessment, tables, &[Layout::ProbePulses, Layout::Line]);
    fit.curves.void_if_undetermined(&fit.assessment);
    fit
}

/// Fits all twelve parameters of a completely positive generator. It needs no starting guess.
///
/// Data that cannot be fitted give a verdict, not an error. A row's detuning adds δL·σz/2 to the Hamiltonian.
pub fn fit_lindblad(measurements: &Measurements, options: &LindbladOptions) -> LindbladFit {
    let tables = std::slice::from_ref(measurements);
    let mut fit = with_sound_noise(tables, |tables| lindblad::fit_as_given(&tables[0], options));
    let suspects =
        [&[ConventionError::SwappedOutcomes, ConventionError::Carrier][..], &ConventionError::FLIPPED_BASES].concat();
    let refit = |tables: &[Measurements]| {
        let budget = Budget::for_a_test(suspects.len(), measurements.rows().len());
        lindblad::first_look(&tables[0], options, budget).unwrap_or_default()
    };
    if !lindblad::is_a_stray_scan(measurements) && blame_a_convention(&mut fit.assessment, tables, &suspects, refit) {
        lindblad::keep_nothing(&mut fit);
    } else if fit.assessment.verdict == Verdict::PoorFit {
        fit = lindblad::without_outliers(measurements, options, &fit).unwrap_or(fit);
    }
    name_the_right_fit(&mut fit.assessment, tables, &[Layout::Tomography]);
    fit
}

/// Fits Ω, the resonance and the damping of a constant drive to one table or several. It needs no starting guess.
///
/// Rows must be prepared and measured along z. Each table has its own readout, so counts and signals may be mixed. Data
/// that cannot be fitted give a verdict, not an error.
pub fn fit_rabi(tables: &[Measurements], options: &RabiOptions) -> RabiFit {
    // On a pool thread, handing out each step's parts costs almost nothing.
    rayon::scope(|_| {
        let mut fit = with_sound_noise(tables, |tables| flop_unless_it_only_decays(tables, options));
        let refit = |tables: &[Measurements]| {
            let budget = Budget::for_a_test(ConventionError::DETUNING_FACTORS.len(), rows(tables).count());
            rabi::plain_verdict(&with_fewer_detunings(tables), options, budget).unwrap_or_default()
        };
        if blame_a_convention(&mut fit.assessment, tables, &ConventionError::DETUNING_FACTORS, refit) {
            fit = RabiFit { assessment: fit.assessment, fitted: fit.fitted, ..RabiFit::default() };
        }
        name_the_right_fit(&mut fit.assessment, tables, &[Layout::Trace, Layout::Line]);
        if let Some(lamb_dicke) = options.lamb_dicke {
            doubt_the_carrier(
                &mut fit,
                tables,
                MotionOptions { readout_error: options.readout_error, ..MotionOptions::new(lamb_dicke) },
            );
        }
        fit
    })
}

/// A Rabi fit's n̄ is that of a flop on the carrier. It is doubted if a sideband explains the rows as well, and withdrawn if better.
fn doubt_the_carrier(fit: &mut RabiFit, tables: &[Measurements], options: MotionOptions) {
    let is_said_to_be = tables.iter().any(|table| table.sidebands().iter().any(|&order| order != 0));
    let misfit_on = |order: i32| {
        let labelled =
            Vec::from_iter(tables.iter().map(|table| table.clone().with_sidebands(vec![order; table.rows().len()])));
        let found = with_sound_noise(&labelled, |tables| motion::fit_as_given(tables, &options));
        (!found.fitted.is_empty() && found.set_aside.len() <= fit.set_aside.len())
            .then_some(found.assessment.chi2_reduced)
    };
    let is_a_flop = matches!(Layout::of(tables), Some(Layout::Trace | Layout::ExcitedTrace));
    let least =
        [1, -1].into_iter().filter(|_| is_a_flop && !is_said_to_be).filter_map(misfit_on).fold(f64::INFINITY, f64::min);
    let advantage = (fit.assessment.chi2_reduced - least) * rows(tables).count() as f64 / least.clamp(1.0, f64::MAX);
    let is_one = is_said_to_be || advantage > CLEARLY_BETTER;
    if is_one {
        (fit.mean_quanta, fit.mean_quanta_err) = (None, None);
    }
    fit.assessment.warnings.extend((is_one || advantage > -CLEARLY_BETTER).then(|| may_be_a_sideband(is_one)));
}

/// Fits the quanta of one mode, and its heating rate, to flops and lines on any of its sidebands. It needs no starting guess.
///
/// Each table gives its rows' [sidebands](Measurements::with_sidebands) and [waits](Measurements::with_waits), or else is of
/// the carrier with no wait. Data that cannot be fitted give a verdict, not an error.
pub fn fit_motion(tables: &[Measurements], options: &MotionOptions) -> MotionFit {
    rayon::scope(|_| with_sound_noise(tables, |tables| motion::fit_as_given(tables, options)))
}

/// The Rabi fit, with no numbers if it has under one clear cycle and a qubit that only decays explains the rows as well.
fn flop_unless_it_only_decays(tables: &[Measurements], options: &RabiOptions) -> RabiFit {
    let mut flop = rabi::fit_as_given(tables, options);
    if !rabi::is_a_short_flop(&flop, tables) {
        return flop;
    }
    let decay = decay::fit_exponentially(tables);
    let (of_the_flop, of_the_decay) = (flop.assessment.chi2_reduced, decay.assessment.chi2_reduced);
    let advantage = (of_the_decay - of_the_flop) * rows(tables).count() as f64 / of_the_flop.max(1.0);
    if decay.fitted.is_empty() || !decay.set_aside.is_empty() || advantage >= CLEARLY_BETTER {
        return flop;
    }
    flop.assessment.diagnose(Diagnosis::OnlyDecays);
    RabiFit { assessment: flop.assessment, fitted: flop.fitted, ..RabiFit::default() }
}

/// Fits T₁ to the rows measured along z, and T₂ and a frequency to those prepared and measured across it.
///
/// It takes one table or several, and needs no starting guess. Data that cannot be fitted give a verdict, not an error.
pub fn fit_decay(tables: &[Measurements], options: &DecayOptions) -> DecayFit {
    rayon::scope(|_| {
        let mut fit = with_sound_noise(tables, |tables| decay::fit_as_given(tables, options));
        let refit = |tables: &[Measurements]| decay::fit_as_given(&with_fewer_detunings(tables), options).assessment;
        let suspects = [&ConventionError::FLIPPED_BASES[..], &ConventionError::DETUNING_FACTORS].concat();
        if let Some(frequency_mhz) = frequency_of_a_flop(&fit, tables) {
            fit.assessment.diagnose(Diagnosis::IsAFlop { frequency_mhz });
        } else if !blame_a_convention(&mut fit.assessment, tables, &suspects, refit) {
            name_the_right_fit(
                &mut fit.assessment,
                tables,
                &[Layout::RamseyTraces, Layout::ExcitedTrace, Layout::Trace],
            );
            return fit;
        }
        DecayFit { assessment: fit.assessment, fitted: fit.fitted, ..DecayFit::default() }
    })
}

/// The frequency at which the rows oscillate along z, if that is why a `decay` does not explain them.
fn frequency_of_a_flop(decay: &DecayFit, tables: &[Measurements]) -> Option<f64> {
    (!decay.assessment.is_ok() || !decay.set_aside.is_empty()).then_some(())?;
    let flop = flop_unless_it_only_decays(&with_fewer_detunings(tables), &RabiOptions::default());
    let is_better = flop.assessment.chi2_reduced - 1.0 < LEFT_BY_A_FLOP * (decay.assessment.chi2_reduced - 1.0)
        || flop.assessment.is_ok() && flop.set_aside.is_empty();
    flop.rabi_mhz.filter(|_| is_better)
}

/// Gives a bad fit's `assessment` the one of the `suspects` that explains it. Returns whether any does.
fn blame_a_convention(
    assessment: &mut Assessment,
    tables: &[Measurements],
    suspects: &[ConventionError],
    refit: impl Fn(&[Measurements]) -> Assessment + Sync,
) -> bool {
    let found = find_a_convention_error(assessment, tables, suspects, refit);
    found.inspect(|&error| assessment.diagnose(Diagnosis::Convention(error))).is_some()
}

/// Adds the right command to the reason of a fit that is not `ok`, if the settings are none of those that it `suits`.
fn name_the_right_fit(assessment: &mut Assessment, tables: &[Measurements], suits: &[Layout]) {
    if !assessment.is_ok()
        && !assessment.diagnosis.is_some_and(Diagnosis::has_a_flag)
        && let Some(layout) = Layout::of(tables).filter(|layout| !suits.contains(layout))
    {
        assessment.reason += &format!(" {}", the_right_command(layout));
    }
}
