//! The fits against each fault of a working lab, one at a time.

use crate::{run, scenario};
use iontwin_estimators::{HamiltonianFit, Nuisances, Spoilage, Verdict, fit_hamiltonian, fit_pulse};
use iontwin_lab::{Measurements, Outcome, Row, Setting};
use iontwin_scenarios::{RunResult, RunVerdict};
use std::f64::consts::TAU;

/// A small scan of a lab that has only the `faults` given.
fn scan_with(faults: &[&str]) -> RunResult {
    let faults: Vec<String> = faults.iter().map(|fault| format!("truth.faults.{fault}")).collect();
    let small = ["scan.times=60", "scan.detunings=41", "scan.shots=300"];
    run("hamiltonian-scan", &small.into_iter().chain(faults.iter().map(String::as_str)).collect::<Vec<_>>())
}

/// The run must pass its gates, and find the `expected` size to within four error bars and nothing else.
#[track_caller]
fn check(faults: &[&str], found: fn(&Nuisances) -> (Option<f64>, Option<f64>), expected: f64) -> Nuisances {
    let result = scan_with(faults);
    assert!(result.passed(), "{} {:?}", result.reason, result.gates);
    let nuisances = result.main_fit().unwrap().faults().0.clone();
    let (value, error) = found(&nuisances);
    assert!(
        (value.unwrap() - expected).abs() < 4.0 * error.unwrap() && error.unwrap() < 0.25 * expected.abs(),
        "{nuisances:?}"
    );
    assert_eq!(nuisances.in_words().len(), 1, "{nuisances:?}");
    nuisances
}

#[test]
fn a_clean_lab_shows_no_fault() {
    let result = scan_with(&[]);
    let (nuisances, set_aside) = result.main_fit().unwrap().faults();
    assert!(nuisances.in_words().is_empty() && set_aside.is_empty());
}

#[test]
fn thermal_motion_and_intensity_noise_are_sized_and_told_apart() {
    let spread = |found: &Nuisances| (found.rabi_spread, found.rabi_spread_err);
    // The standard deviation of n is √(n̄² + n̄).
    let thermal = check(&["thermal_quanta=8"], spread, 0.06 * 0.06 * 72f64.sqrt());
    let noisy = check(&["rabi_noise=0.03"], spread, 0.03);
    assert!(thermal.in_words()[0].contains("thermal motion does") && noisy.in_words()[0].contains("it is even"));
}

#[test]
fn laser_jitter_and_the_modulators_slope_are_sized() {
    check(&["frequency_noise_mhz=0.008"], |found| (found.resonance_spread_mhz, found.resonance_spread_err_mhz), 0.008);
    let slope = ["modulator_slope_per_mhz=-0.15", "modulator_centre_mhz=-2.71"];
    check(&slope, |found| (found.rabi_slope_per_mhz, found.rabi_slope_err_per_mhz), -0.15);
}

/// Rabi's formula for a chevron, whose laser `met` a gain and an offset in MHz at each moment from 0 to 1.
fn chevron(settings: &[Setting], met: impl Fn(f64) -> (f64, f64)) -> Vec<Row> {
    let mut stream = iontwin_lab::random_stream(1, "chevron", 0);
    let row = |(index, &setting): (usize, &Setting)| {
        let (gain, offset) = met((index as f64 + 0.5) / settings.len() as f64);
        let (rabi, detuning) = (TAU * 0.15 * gain, setting.detuning + TAU * (offset - 0.05));
        let rate = rabi.hypot(detuning);
        let chance = 0.99 - 0.97 * (rabi / rate * (rate * (setting.time - setting.start) / 2.0).sin()).powi(2);
        let count = rand::RngExt::sample(&mut stream, rand_distr::Binomial::new(setting.shots.into(), chance).unwrap());
        Row { setting, outcome: Outcome::Count(count as f64) }
    };
    settings.iter().enumerate().map(row).collect()
}

/// 41 times and 21 detunings. With a `stride` of 1 they are in order of time, and with another they are mixed.
fn grid(stride: u32, shots: u32) -> Vec<Setting> {
    let setting = |i: u32| Setting::new(0.5 * f64::from(i / 21), TAU * (0.04 * f64::from(i % 21) - 0.4), shots);
    (0..861).map(|i| setting(i * stride % 861)).collect()
}

#[track_caller]
fn check_chevron(measurements: &Measurements) -> HamiltonianFit {
    let fit = fit_hamiltonian(measurements, &Default::default());
    let curves = &fit.curves;
    let seen: Vec<usize> = (0..curves.time_us.len()).filter(|&i| curves.observable[i]).collect();
    assert!(2 * seen.len() > curves.time_us.len(), "{}", fit.assessment.reason);
    for i in seen {
        assert!((curves.rabi_mhz[i] - 0.15).abs() < 4.5 * curves.rabi_err_mhz[i]);
        assert!((curves.resonance_mhz[i] - 0.05).abs() < 4.5 * curves.resonance_err_mhz[i]);
    }
    fit
}

#[test]
fn drift_is_followed_in_row_order_or_by_the_clock() {
    let rows = chevron(&grid(367, 200), |moment| (1.0 + 0.06 * (moment - 0.5), 0.006 * (TAU * moment).sin()));
    let in_order = Measurements::new(rows).unwrap();
    let mut sorted: Vec<usize> = (0..861).collect();
    sorted.sort_by_key(|&row| row * 367 % 861);
    let clocked = in_order.clone().with_clock((0..861).map(|row| 1.7e9 + f64::from(row)).collect()).select(&sorted);
    for measurements in [in_order, clocked] {
        let fit = check_chevron(&measurements);
        let found = fit.nuisances;
        assert!(fit.assessment.is_ok());
        assert!((found.rabi_drift.unwrap() - 0.06 / 12f64.sqrt()).abs() < 4.0 * found.rabi_drift_err.unwrap());
        let swing = found.resonance_drift_mhz.unwrap() - 0.006 / 2f64.sqrt();
        assert!(swing.abs() < 4.0 * found.resonance_drift_err_mhz.unwrap());
    }
}

#[test]
fn dark_bright_and_stray_rows_are_named() {
    for shots in [20, 200, 20_000] {
        let mut rows = chevron(&grid(1, shots), |_| (1.0, 0.0));
        let mut spoil = |places: std::ops::Range<usize>, share: f64| {
            rows[places].iter_mut().for_each(|row| row.outcome = Outcome::Count((share * f64::from(shots)).round()));
        };
        spoil(23..24, 0.3);
        spoil(399..420, 0.02);
        spoil(819..861, 0.02);
        let fit = check_chevron(&Measurements::new(rows).unwrap());
        let named: Vec<_> = fit.set_aside.iter().map(|run| (run.cause, run.rows)).collect();
        assert_eq!(named, [(Spoilage::Stray, [24, 24]), (Spoilage::Dark, [400, 420]), (Spoilage::Dark, [820, 861])]);
        assert!(fit.assessment.is_ok() && fit.assessment.warnings[0].contains("rows 400 to 420, 820 to 861"));
    }
    let rows = chevron(&grid(367, 200), |moment| (f64::from(!(0.3..0.35).contains(&moment)), 0.0));
    let fit = check_chevron(&Measurements::new(rows).unwrap());
    let is_in_the_spell =
        |run: &iontwin_estimators::SetAside| run.cause == Spoilage::Bright && run.rows[0] > 250 && run.rows[1] < 310;
    assert!(
        fit.assessment.is_ok() && fit.set_aside.len() == 1 && is_in_the_spell(&fit.set_aside[0]),
        "{:?}",
        fit.set_aside
    );
}

#[test]
fn scatter_that_is_left_widens_the_bands_and_keeps_the_curves() {
    let honest = chevron(&grid(1, 2000), |_| (1.0, 0.0));
    let overstated = |row: &Row| Row {
        setting: Setting::new(row.setting.time, row.setting.detuning, 8000),
        outcome: Outcome::Count(8000.0 * row.value()),
    };
    let [wide, right] =
        [honest.iter().map(overstated).collect(), honest].map(|rows| check_chevron(&Measurements::new(rows).unwrap()));
    assert_eq!((wide.assessment.verdict, right.assessment.verdict), (Verdict::PoorFit, Verdict::Ok));
    assert!((1.8..2.3).contains(&wide.nuisances.widened_by.unwrap()), "{:?}", wide.nuisances);
}

#[test]
fn a_laser_that_jumps_in_row_order_is_no_drift() {
    let rows = chevron(&grid(367, 200), |moment| (1.0, if moment > 0.6 { 0.03 } else { 0.0 }));
    let fit = fit_hamiltonian(&Measurements::new(rows).unwrap(), &Default::default());
    assert!(fit.assessment.verdict == Verdict::PoorFit && !fit.curves.observable.contains(&true));
}

#[test]
fn pulses_are_fitted_through_the_same_faults() {
    let pulses =
        ["scan.method=pulse", "scan.times=25", "scan.detunings=41", "scan.time_range_us=[35, 65]", "scan.shots=1000"];
    let faults = [
        "truth.faults.modulator_slope_per_mhz=0.2",
        "truth.faults.modulator_centre_mhz=-2.71",
        "truth.faults.frequency_drift_mhz=0.01",
        "truth.faults.thermal_quanta=10",
        "truth.faults.dark_spells_per_hour=6",
        "passage.wobble_m_s=0.02",
        "gates=[{metric = 'pull_rms', max = 2}]",
    ];
    let result = run("hamiltonian-scan", &[&pulses[..], &faults].concat());
    assert!(result.verdict == RunVerdict::Ok && result.gates[0].passed, "{} {:?}", result.reason, result.gates);
    let (found, set_aside) = result.main_fit().unwrap().faults();
    assert!((found.rabi_slope_per_mhz.unwrap() - 0.2).abs() < 4.0 * found.rabi_slope_err_per_mhz.unwrap());
    assert!(set_aside.iter().any(|run| run.cause == Spoilage::Dark));

    let clean = &scenario("hamiltonian-scan", &pulses).simulate().unwrap()[0];
    let fit = fit_pulse(clean, &Default::default());
    assert!(fit.nuisances.in_words().is_empty() && fit.set_aside.is_empty());
}
