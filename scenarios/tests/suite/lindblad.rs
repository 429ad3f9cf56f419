//! Lindblad reconstruction.

use crate::{run, scenario};
use iontwin_estimators::{LindbladCost, LindbladFit, LindbladOptions, Verdict, fit_lindblad};
use iontwin_hardware_models::BlochGenerator;
use iontwin_lab::{Measurements, Outcome, Row, Setting};
use iontwin_scenarios::{Campaign, Details, Sweep};
use nalgebra::Matrix3;

fn fit(name: &str, overrides: &[&str]) -> LindbladFit {
    let Details::Tomography(study) = run(name, overrides).details else { panic!("not tomography") };
    study.fit
}

#[track_caller]
fn check_matrix(fit: &LindbladFit, expected: [[f64; 3]; 3]) {
    assert!(fit.assessment.is_ok(), "{}", fit.assessment.reason);
    for (i, j) in (0..9).map(|entry| (entry / 3, entry % 3)) {
        assert!(
            (fit.bloch_matrix_per_us[i][j] - expected[i][j]).abs() < 5.0 * fit.bloch_matrix_err_per_us.unwrap()[i][j],
            "entry {i}, {j} of {fit:?}"
        );
    }
}

const DAMPING: [[f64; 3]; 3] = [[-0.525, 0.0, 0.0], [0.0, -0.525, 0.0], [0.0, 0.0, -0.35]];

#[test]
fn the_three_channels_have_their_decay_patterns() {
    let damping = fit("amplitude-damping", &[]);
    check_matrix(&damping, DAMPING);
    let derived = &damping.derived;
    assert!((derived.decay_ratio.unwrap() - 1.5).abs() < 3.0 * derived.decay_ratio_err.unwrap());
    assert!((derived.t1_us.unwrap() - 1.0 / 0.35).abs() < 5.0 * derived.t1_err_us.unwrap());
    assert!((derived.steady_state.unwrap()[2] - 1.0).abs() < 5.0 * derived.steady_state_err.unwrap()[2]);
    assert!((0..3).all(|i| (derived.down_up_dephasing_per_us[i] - [0.35, 0.0, 0.35][i]).abs()
        < 5.0 * derived.down_up_dephasing_err_per_us[i]));
    check_matrix(&fit("depolarisation", &[]), [[-0.04, -0.0503, 0.0], [0.0503, -0.04, 0.0], [0.0, 0.0, -0.08]]);
    let driven = fit("driven-depolarisation", &[]);
    check_matrix(&driven, [[-0.03, 0.0, 0.0], [0.0, -0.03, -0.377], [0.0, 0.377, -0.02]]);
    assert!((0..3).all(|i| (driven.derived.mode_decay_per_us[i] - [0.03, 0.025, 0.025][i]).abs() < 0.004));
}

#[test]
fn a_users_jump_operator_comes_back() {
    let found = fit(
        "depolarisation",
        &[
            "truth.qubit.scattering.rate_per_us=0",
            "truth.qubit.jumps=[{rate_per_us = 0.1, re = [[0, 0.8], [0, 0]], im = [[0, 0], [0.6, 0]]}]",
        ],
    );
    let [main, second, _] = &found.derived.jumps[..] else { panic!("not three channels") };
    assert!(
        (main.rate_per_us - 0.1).abs() < 5.0 * main.rate_err_per_us
            && second.rate_per_us < 5.0 * second.rate_err_per_us
    );
    assert!(
        (main.operator_re[0][1] - 0.8).hypot(main.operator_im[1][0] - 0.6) < 5.0 * main.operator_err
            && main.operator_err < 0.05
    );
}

#[test]
fn every_estimate_is_completely_positive_even_from_a_few_shots() {
    for seed in 0..40 {
        let found = fit(
            "amplitude-damping",
            &["tomography.shots=3", "truth.detector.readout_error=[0, 0]", &format!("seed={seed}")],
        );
        let generator = BlochGenerator {
            matrix: Matrix3::from(found.bloch_matrix_per_us).transpose(),
            offset: found.bloch_offset_per_us.into(),
        };
        assert!(
            generator.kossakowski().symmetric_eigenvalues().min() > -1e-12
                && found.assessment.verdict != Verdict::PoorFit
        );
    }
}

#[test]
fn preparation_error_goes_into_the_readout_and_leaves_the_matrix() {
    let found =
        fit("amplitude-damping", &["truth.qubit.prep_error=0.05", "truth.qubit.scattering.polarisation=[0, 1, 0]"]);
    check_matrix(&found, [[-0.35, 0.0, 0.0], [0.0, -0.35, 0.0], [0.0, 0.0, -0.7]]);
    assert!(
        (found.derived.readout_error.unwrap()[0] - 0.052).abs() < 0.02
            && found.derived.notes[0].contains("Preparation error")
    );
}

#[test]
fn preparation_error_under_pumping_is_no_reason_for_a_poor_fit() {
    let found = fit("amplitude-damping", &["truth.qubit.prep_error=0.05"]);
    check_matrix(&found, DAMPING);
    assert!(found.derived.readout_error.unwrap().iter().all(|error| (error - 0.052).abs() < 0.02));
}

#[test]
fn uneven_times_detunings_and_tilted_bases_are_fitted() {
    let direction = |i: u32| {
        [f64::from(i).sin() * f64::from(3 * i).cos(), f64::from(i).sin() * f64::from(3 * i).sin(), f64::from(i).cos()]
    };
    let setting = |i: u32| {
        Setting::new(1.0 + 0.1 * f64::from(i % 97), f64::from(i % 3) * 0.4, 200 + i)
            .starting_at(1.0)
            .between(direction(i % 7), direction(7 + i % 5))
    };
    let measured =
        scenario("amplitude-damping", &[]).twin().unwrap().measure(&(0..400).map(setting).collect::<Vec<_>>()).unwrap();
    check_matrix(&fit_lindblad(&measured, &LindbladOptions::default()), DAMPING);
    let mut options = LindbladOptions::default();
    (options.cost, options.nyquist_penalty, options.readout_error) =
        (LindbladCost::KullbackLeibler, true, Some([0.002; 2]));
    check_matrix(&fit_lindblad(&measured, &options), DAMPING);
}

#[test]
fn bad_data_get_a_verdict_that_names_the_trouble() {
    for (change, verdict, words) in [
        ("tomography.preps=['z+', 'z-', 'x+']", Verdict::Undetermined, "add y+"),
        ("tomography.bases=['z', 'x']", Verdict::Undetermined, "basis y"),
        ("tomography.duration_us=5000", Verdict::Undetermined, "Measure earlier"),
        ("truth.qubit.detuning_noise_mhz=0.02", Verdict::PoorFit, "Markovian"),
    ] {
        let assessment = fit("depolarisation", &[change]).assessment;
        assert!(assessment.verdict == verdict && assessment.reason.contains(words), "{change}: {assessment:?}");
    }
    let fast = fit("depolarisation", &["truth.qubit.hamiltonian_mhz=[0, 0, 0.3]"]);
    assert!(
        fast.derived.aliasing
            && fast.assessment.warnings[0].contains("Nyquist")
            && !fit("depolarisation", &[]).derived.aliasing
    );
}

#[test]
fn the_error_falls_with_the_root_of_the_shots() {
    let mut campaign = Campaign::new(200);
    campaign.sweep = Some(Sweep { key: "tomography.shots".into(), values: vec!["2500".into(), "250000".into()] });
    let points = campaign.run(&scenario("random-lindbladian", &[])).unwrap().points;
    let ratio = points[0].metrics["frobenius_error_per_us"].mean / points[1].metrics["frobenius_error_per_us"].mean;
    assert!((8.0..12.0).contains(&ratio), "{ratio}");
}

#[test]
fn repeats_of_a_setting_give_the_fit_of_their_sum() {
    const REPEATS: u64 = 25;
    let taken = |seed| scenario("amplitude-damping", &["tomography.shots=25"]).with_seed(seed).simulate().unwrap();
    let repeats: Vec<Row> = (0..REPEATS).flat_map(|seed| taken(seed)[0].rows().to_vec()).collect();
    let settings = repeats.len() / REPEATS as usize;
    let sums = (0..settings).map(|index| {
        let count: f64 = repeats.iter().skip(index).step_by(settings).map(|row| (25.0 * row.value()).round()).sum();
        let mut setting = repeats[index].setting;
        setting.shots = 625;
        Row { setting, outcome: Outcome::Count(count) }
    });
    let [summed, repeated] = [sums.collect(), repeats.clone()]
        .map(|rows| fit_lindblad(&Measurements::new(rows).unwrap(), &LindbladOptions::default()));
    check_matrix(&repeated, DAMPING);
    for (i, j) in (0..9).map(|entry| (entry / 3, entry % 3)) {
        let errs = [&summed, &repeated].map(|fit| fit.bloch_matrix_err_per_us.unwrap()[i][j]);
        assert!((summed.bloch_matrix_per_us[i][j] - repeated.bloch_matrix_per_us[i][j]).abs() < 0.1 * errs[0]);
        assert!((errs[1] / errs[0] - 1.0).abs() < 0.1);
    }
}
