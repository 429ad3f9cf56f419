//! Files with a convention error in them, and data that are given to the wrong fit.

use crate::{Dice, grid, read, stays};
use iontwin_estimators::series::{largest, linspace};
use iontwin_estimators::{Assessment, HamiltonianFit, Spoilage, Verdict};
use iontwin_estimators::{fit_decay, fit_hamiltonian, fit_lindblad, fit_pulse, fit_rabi};
use iontwin_lab::{Measurements, Outcome, Row, Setting};
use nalgebra::{Rotation3, Vector3};
use std::f64::consts::TAU;
use std::slice::from_ref;

const RABI: f64 = 0.9;
const RESONANCE: f64 = -0.3;

fn chevron(first_time: f64) -> Measurements {
    let settings = grid(&linspace(first_time, 21.0, 29), &linspace(-2.4, 2.4, 19), 100);
    Dice::new("chevron", 1).counts(&settings, |s| 0.01 + 0.99 * stays(RABI, s.detuning - RESONANCE, s.time, 1.0))
}

fn tomography() -> Measurements {
    let axes = |names: &'static [&str]| names.iter().map(|name| Setting::axis(name).unwrap());
    let pairs = axes(&["z+", "z-", "x+", "y+"]).flat_map(|prep| axes(&["x", "y", "z"]).map(move |basis| (prep, basis)));
    let series =
        |(prep, basis)| grid(&linspace(0.0, 12.0, 17), &[0.0], 400).into_iter().map(move |s| s.between(prep, basis));
    Dice::new("tomography", 1).counts(&pairs.flat_map(series).collect::<Vec<_>>(), |s| {
        let turned = Rotation3::new(Vector3::new(0.4, -0.3, 0.6) * s.time) * Vector3::from(s.prep);
        read(0.5 + 0.5 * (-0.07 * s.time).exp() * turned.dot(&Vector3::from(s.basis)))
    })
}

fn changed(table: &Measurements, change: impl Fn(Row) -> Row) -> Measurements {
    table.changed(|_, row| change(row)).unwrap()
}

fn as_signals(table: &Measurements, err: impl Fn(f64) -> f64) -> Measurements {
    changed(table, |row| Row { outcome: Outcome::Signal { value: row.value(), err: err(row.value()) }, ..row })
}

fn hamiltonian(table: &Measurements) -> HamiltonianFit {
    fit_hamiltonian(table, &Default::default())
}

#[track_caller]
fn check_names(assessment: &Assessment, words: &str) {
    assert!(!assessment.is_ok() && assessment.reason.contains(words), "{assessment:?}");
}

#[track_caller]
fn check_curves(HamiltonianFit { curves, assessment, .. }: &HamiltonianFit) {
    let seen: Vec<usize> = (0..curves.time_us.len()).filter(|&i| curves.observable[i]).collect();
    let misses =
        seen.iter().flat_map(|&i| [TAU * curves.rabi_mhz[i] - RABI, TAU * curves.resonance_mhz[i] - RESONANCE]);
    assert!(seen.len() > 300 && largest(misses) < 0.03, "{assessment:?}");
}

#[test]
fn swapped_outcomes_are_named_by_every_fit() {
    for first_time in [0.0, 6.0] {
        let swapped = changed(&chevron(first_time), Row::swapped);
        check_names(&hamiltonian(&swapped).assessment, "--swap-outcomes");
        let rabi = fit_rabi(from_ref(&swapped), &Default::default());
        assert!(
            (TAU * rabi.rabi_mhz.unwrap() - RABI).abs() < 0.01
                && rabi.assessment.warnings[0].contains("--swap-outcomes")
        );
    }
    let pulses = fit_pulse(&changed(&chevron(6.0), Row::swapped), &Default::default());
    check_names(&pulses.assessment, "--swap-outcomes");
    check_names(
        &fit_lindblad(&changed(&tomography(), Row::swapped), &Default::default()).assessment,
        "--swap-outcomes",
    );
    let dark = changed(&chevron(0.0), |row| Row { outcome: Outcome::Count(0.0), ..row });
    assert!(!hamiltonian(&dark).assessment.reason.contains("swap"));
}

#[test]
fn a_flipped_basis_a_carrier_and_a_double_pass_are_named() {
    for (axis, name) in ["x", "y", "z"].into_iter().enumerate() {
        let fit = fit_lindblad(&changed(&tomography(), |row| row.flipped(axis)), &Default::default());
        check_names(&fit.assessment, &format!("--flip-basis {name}"));
        assert!(fit.derived.t1_us.is_none() && serde_json::json!(fit)["bloch_offset_per_us"][0].is_null());
    }
    let halved = changed(&chevron(0.0), |mut row| {
        row.setting.detuning /= 2.0;
        row
    });
    check_names(&hamiltonian(&halved).assessment, "--detuning-factor 2");
    check_names(&fit_rabi(from_ref(&halved), &Default::default()).assessment, "--detuning-factor 2");
    let with_a_carrier = changed(&tomography(), |mut row| {
        row.setting.detuning = TAU * 200.0;
        row
    });
    check_names(&fit_lindblad(&with_a_carrier, &Default::default()).assessment, "--carrier-mhz");
}

#[test]
fn dark_rows_in_tomography_are_set_aside() {
    let darken = |index: usize, row: Row| {
        if (40..46).contains(&index) { Row { outcome: Outcome::Count(6.0), ..row } } else { row }
    };
    let fit = fit_lindblad(&tomography().changed(darken).unwrap(), &Default::default());
    assert!(fit.assessment.is_ok() && (fit.derived.t1_us.unwrap() * 0.07 - 1.0).abs() < 0.1, "{:?}", fit.assessment);
    assert_eq!(fit.set_aside.iter().map(|run| (run.cause, run.rows)).collect::<Vec<_>>(), [(Spoilage::Dark, [41, 46])]);
}

#[test]
fn error_bars_that_vanish_are_missing_or_are_too_small_do_not_cost_the_numbers() {
    let vanishing = hamiltonian(&as_signals(&chevron(0.0), |p| (p * (1.0 - p) / 100.0).sqrt().max(1e-6)));
    assert!(vanishing.assessment.warnings.iter().any(|warning| warning.contains("far too small")));
    check_curves(&vanishing);
    let settings: Vec<Setting> = chevron(0.0).rows().iter().map(|row| row.setting).collect();
    let noisy = Dice::new("noisy", 1).signals(&settings, 0.05, |s| stays(RABI, s.detuning - RESONANCE, s.time, 1.0));
    let missing = hamiltonian(&as_signals(&noisy, |_| 0.1).with_unknown_noise());
    assert!(missing.assessment.is_ok() && missing.assessment.warnings[0].contains("estimated from the residuals"));
    check_curves(&missing);
    let honest = fit_rabi(from_ref(&noisy), &Default::default());
    for stated in [0.015, 1e-5] {
        let understated = as_signals(&noisy, |_| stated);
        check_names(&hamiltonian(&understated).assessment, "--estimate-noise");
        check_curves(&hamiltonian(&understated));
        let rabi = fit_rabi(from_ref(&understated), &Default::default());
        assert!(
            rabi.assessment.verdict == Verdict::PoorFit
                && (rabi.rabi_err_mhz.unwrap() / honest.rabi_err_mhz.unwrap() - 1.0).abs() < 0.3
        );
    }
}

#[test]
fn a_fit_that_is_given_anothers_data_names_that_command() {
    let flop = Dice::new("flop", 1)
        .counts(&grid(&linspace(0.0, 20.0, 61), &[0.0], 200), |s| read(stays(1.5, 0.0, s.time, 1.0)));
    let fit = hamiltonian(&flop);
    check_names(&fit.assessment, "iontwin fit rabi");
    let json = serde_json::json!(fit);
    assert!(json["rabi_mhz"].as_array().unwrap().iter().all(|value| value.is_null()) && json["time_us"][0] == 0.0);
    assert!(serde_json::from_value::<HamiltonianFit>(json).unwrap().curves.fault().is_none());
    check_names(&fit_pulse(&flop, &Default::default()).assessment, "iontwin fit rabi");
    check_names(&fit_lindblad(&flop, &Default::default()).assessment, "iontwin fit rabi");
    check_names(&fit_lindblad(&chevron(0.0), &Default::default()).assessment, "iontwin fit hamiltonian");
    check_names(&fit_decay(&[chevron(0.0)], &Default::default()).assessment, "iontwin fit rabi");
    check_names(&fit_decay(&[tomography()], &Default::default()).assessment, "iontwin fit lindblad");
    check_names(&fit_rabi(&[tomography()], &Default::default()).assessment, "iontwin fit lindblad");
}

#[test]
fn a_dense_grid_is_fitted_whether_its_line_is_wide_or_only_a_few_detunings_across() {
    for half_width in [3.0, 300.0] {
        let settings = grid(&linspace(0.0, 10.0, 200), &linspace(-half_width, half_width, 1500), 20);
        let scan = Dice::new("dense", 1).counts(&settings, |s| read(stays(RABI, s.detuning - RESONANCE, s.time, 1.0)));
        let fit = hamiltonian(&scan);
        assert!(fit.assessment.is_ok(), "{:?}", fit.assessment);
        check_curves(&fit);
    }
}
