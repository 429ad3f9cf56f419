//! T₁ and Ramsey traces.

use crate::{Dice, grid, pull, read, stays};
use iontwin_estimators::series::{largest, linspace, mean, rms};
use iontwin_estimators::{Damping, DecayFit, Verdict, fit_decay, fit_lindblad};
use iontwin_lab::{Measurements, Setting};
use std::f64::consts::TAU;

fn fit(table: &Measurements) -> DecayFit {
    fit_decay(std::slice::from_ref(table), &Default::default())
}

fn between(times: &[f64], prep: &str, bases: &[&str]) -> Vec<Setting> {
    let turned = |basis: &&str| {
        let (prep, basis) = (Setting::axis(prep).unwrap(), Setting::axis(basis).unwrap());
        grid(times, &[0.0], 300).into_iter().map(move |setting| setting.between(prep, basis))
    };
    bases.iter().flat_map(turned).collect()
}

/// The chance of +1 for a qubit that began along x.
fn fringe(setting: &Setting, frequency: f64, phase: f64, envelope: f64) -> f64 {
    let (sin, cos) = ((frequency + setting.detuning) * setting.time + phase).sin_cos();
    0.5 + 0.5 * envelope * (setting.basis[0] * cos + setting.basis[1] * sin)
}

#[track_caller]
fn check_pulls(pulls: Vec<f64>) {
    assert!(
        (0.7..1.2).contains(&rms(pulls.iter().copied())) && largest(pulls.iter().copied()) < 4.7,
        "{} {}",
        rms(pulls.iter().copied()),
        largest(pulls)
    );
}

#[test]
fn t1_needs_no_guess_on_any_scale_or_spacing() {
    let one = |seed: u64| {
        let mut dice = Dice::new("t1", seed);
        let (t1, steady) = (dice.log_between(0.01, 1e6), dice.pick(&[1.0, 0.9, 0.5]));
        let end = t1 * dice.log_between(1.5, 10.0);
        let times = if seed.is_multiple_of(3) {
            (0..30).map(|i| end * 0.85f64.powi(i)).collect()
        } else {
            linspace(0.0, end, 40)
        };
        let (settings, chance) = (between(&times, "z-", &["z"]), |s: &Setting| steady * (1.0 - (-s.time / t1).exp()));
        let found = fit(&match seed % 2 {
            0 => dice.counts(&settings, |s| read(chance(s))),
            _ => dice.signals(&settings, 4e-6, |s| -2e-4 * chance(s)),
        });
        assert!(found.t1_us.is_some() && (found.t2_us, found.frequency_mhz) == (None, None), "seed {seed}: {found:?}");
        pull(found.t1_us, found.t1_err_us, t1)
    };
    check_pulls((0..150).map(one).collect());
}

#[test]
fn ramsey_fringes_of_half_a_cycle_to_fifty_give_t2_and_their_frequency() {
    let one = |seed: u64| {
        let mut dice = Dice::new("ramsey", seed);
        let (end, cycles) = (dice.log_between(0.1, 1e5), dice.log_between(0.5, 50.0));
        let (t2, power) = (end / dice.between(1.0, cycles.clamp(1.5, 4.0)), dice.pick(&[1, 2]));
        let bases: &[&str] = if seed.is_multiple_of(3) { &["x"] } else { &["x", "y"] };
        let frequency = TAU * cycles / end * if bases.len() == 2 { dice.pick(&[-1.0, 1.0]) } else { 1.0 };
        let phase = dice.pick(&[0.0, 1.0]) * dice.between(-3.0, 3.0) * f64::from(cycles > 2.0);
        let settings = between(&linspace(0.0, end, (5.0 * cycles).max(40.0) as usize), "x+", bases);
        let chance = |s: &Setting| fringe(s, frequency, phase, (-(s.time / t2).powi(power)).exp());
        let found = fit(&match seed % 2 {
            0 => dice.counts(&settings, |s| read(chance(s))),
            _ => dice.signals(&settings, 0.3, |s| 50.0 - 12.0 * chance(s)),
        });
        assert!(
            found.t1_us.is_none() && found.t2_us.is_some() && found.frequency_mhz.is_some(),
            "seed {seed}, {cycles}: {found:?}"
        );
        let is_misnamed = found.damping == Some([Damping::Gaussian, Damping::Exponential][power as usize - 1]);
        (
            pull(found.t2_us, found.t2_err_us, t2),
            pull(found.frequency_mhz, found.frequency_err_mhz, frequency / TAU),
            is_misnamed,
        )
    };
    let all: Vec<_> = (0..200).map(one).collect();
    check_pulls(all.iter().flat_map(|found| [found.0, found.1]).collect());
    assert!(mean(all.iter().map(|found| f64::from(found.2))) < 0.02);
}

#[test]
fn an_echo_has_no_frequency_and_a_short_trace_no_decay_time() {
    let (mut dice, settings) = (Dice::new("echo", 1), between(&linspace(0.0, 40.0, 41), "x+", &["x"]));
    let echo = fit(&dice.counts(&settings, |s| read(fringe(s, 0.0, 0.0, (-s.time / 12.0).exp()))));
    assert!(
        echo.assessment.is_ok() && echo.frequency_mhz.is_none() && pull(echo.t2_us, echo.t2_err_us, 12.0).abs() < 3.5,
        "{echo:?}"
    );
    let short = fit(&dice.counts(&settings, |s| read(fringe(s, 0.9, 0.0, 1.0))));
    assert!(
        short.t2_us.is_none() && pull(short.frequency_mhz, short.frequency_err_mhz, 0.9 / TAU).abs() < 3.5,
        "{short:?}"
    );
    for seed in 0..20 {
        let flat = fit(&Dice::new("flat", seed).counts(&between(&linspace(0.0, 40.0, 41), "z-", &["z"]), |_| 0.03));
        assert_eq!((flat.assessment.verdict, flat.t1_us), (Verdict::Undetermined, None));
    }
}

#[test]
fn a_scan_of_the_detuning_at_one_time_gives_the_nearest_resonance() {
    let x = Setting::axis("x").unwrap();
    let settings: Vec<_> =
        grid(&[50.0], &linspace(99.8, 100.2, 41), 200).into_iter().map(|s| s.between(x, x)).collect();
    let found = fit(&Dice::new("scan", 1).counts(&settings, |s| read(fringe(s, -100.02, 0.0, 0.9))));
    assert!(
        pull(found.resonance_mhz, found.resonance_err_mhz, 100.02 / TAU).abs() < 3.5 && found.t2_us.is_none(),
        "{found:?}"
    );
}

#[test]
fn a_flop_is_sent_to_its_own_fit() {
    let flop = Dice::new("flop", 1)
        .counts(&grid(&linspace(0.0, 20.0, 61), &[0.0], 200), |s| read(stays(1.5, 0.0, s.time, 1.0)));
    let found = fit(&flop);
    assert!(found.assessment.reason.contains("iontwin fit rabi") && !found.assessment.is_ok());
    assert_eq!((found.t1_us, found.t2_us, found.frequency_mhz), (None, None, None));
}

#[test]
fn a_lindblad_fit_of_ramsey_traces_invents_nothing() {
    for (seed, frequency) in [(1, 1.1), (2, -0.5)] {
        let settings = between(&linspace(0.0, 30.0, 41), "x+", &["x", "y"]);
        let table =
            Dice::new("ramsey", seed).counts(&settings, |s| read(fringe(s, frequency, 0.0, (-s.time / 11.0).exp())));
        let found = fit_lindblad(&table, &Default::default());
        assert!(
            found.assessment.reason.contains("iontwin fit decay")
                && pull(found.derived.t2_us, found.derived.t2_err_us, 11.0).abs() < 3.5
        );
        let json = serde_json::json!(found);
        assert!(
            json["t1_us"].is_null()
                && json["bloch_matrix_per_us"][2][2].is_null()
                && json["hamiltonian_mhz"][0].is_null()
        );
        assert!(
            pull(json["hamiltonian_mhz"][2].as_f64(), json["hamiltonian_err_mhz"][2].as_f64(), frequency / TAU).abs()
                < 3.5
        );
        assert_eq!(
            serde_json::from_value::<iontwin_estimators::LindbladFit>(json).unwrap().assessment,
            found.assessment
        );
    }
}
