//! Each fault of a working lab against a closed form, or against `ode_solvers`.

use iontwin_hardware_models::{Beam, Detector, Jump, Lindbladian};
use iontwin_lab::{Backend, Measurements, Progress, Setting, Usage};
use iontwin_twin::{Collisions, Drive, Faults, Modulator, Motion, Qubit, Scene, Source, Thermal, Truth, Twin, Walk};
use nalgebra::{Complex, Vector3};

const RABI: f64 = 1.3;
const RESONANCE: f64 = 0.4;

fn lab(scene: Scene, faults: Faults) -> Truth {
    Truth { faults, ..Truth::new(Source::Fixed(Box::new(scene)), Detector::Errors([0.0; 2]), 5) }
}

fn constant() -> Scene {
    Scene::given(Drive::from_samples(1.0, &[RABI; 4], &[RESONANCE; 4]))
}

/// An ion that crosses the published beam at a wobbling speed.
fn crossing(beam: Beam) -> Scene {
    let times = || (0..=1000).map(|node| 0.1 * f64::from(node));
    let position = times().map(|t| 2.8 * (t - 50.0) + (t / 8.0).sin()).collect();
    let velocity = times().map(|t| 2.8 + (t / 8.0).cos() / 8.0).collect();
    Scene::moving(beam.into(), Motion::given(0.1, position, velocity))
}

fn windows() -> Vec<Setting> {
    let window = |i: u32| Setting::new(40.0 + f64::from(i), -18.5 + 0.05 * f64::from(i), 100);
    (0..60).map(|i| window(i).starting_at(f64::from(i % 7) * 6.0)).collect()
}

fn rabis_formula(rabi: f64, detuning: f64, time: f64) -> f64 {
    let rate = rabi.hypot(detuning);
    1.0 - (rabi / rate * (rate * time / 2.0).sin()).powi(2)
}

#[track_caller]
fn check(truth: Truth, settings: &[Setting], allowed: f64, expected: impl Fn(usize, &Setting) -> f64) {
    for (index, found) in Twin::new(truth).populations(settings).unwrap().into_iter().enumerate() {
        let expected = expected(index, &settings[index]);
        assert!((found - expected).abs() < allowed, "{found} against {expected} for {:?}", settings[index]);
    }
}

fn flop(detuning: f64) -> Vec<Setting> {
    (0..80).map(|i| Setting::new(0.7 * f64::from(i), detuning, 100)).collect()
}

#[test]
fn a_thermal_flop_is_the_sum_over_laguerre_polynomials() {
    let (quanta, x) = (9.0f64, 0.01);
    // Lₙ(x) = Σₖ C(n, k)·(−x)ᵏ/k!.
    let laguerre = |n: i32| {
        (1..=n).scan(1.0, move |term, k| {
            *term *= -x * f64::from(n - k + 1) / f64::from(k * k);
            Some(*term)
        })
    };
    let faults = Faults { thermal: Thermal { quanta, lamb_dicke: 0.1 }, ..Faults::default() };
    check(lab(constant(), faults), &flop(0.9), 2e-4, |_, setting| {
        let level = |n: i32| {
            let chance = (quanta / (quanta + 1.0)).powi(n) / (quanta + 1.0);
            chance * rabis_formula(RABI * (1.0 + laguerre(n).sum::<f64>()), 0.9 - RESONANCE, setting.time)
        };
        (0..200).map(level).sum()
    });
}

#[test]
fn intensity_noise_gives_a_gaussian_envelope() {
    let faults = Faults { rabi_noise: 0.04, ..Faults::default() };
    check(lab(constant(), faults), &flop(RESONANCE), 2e-4, |_, setting| {
        let angle = RABI * setting.time;
        0.5 + 0.5 * angle.cos() * (-(0.04 * angle).powi(2) / 2.0).exp()
    });
}

#[test]
fn the_modulator_scales_the_drive_and_the_light_shift_follows_its_square() {
    let faults =
        Faults { modulator: Modulator { slope: 0.1, centre: -1.0, rise: 0.0 }, light_shift: 0.3, ..Faults::default() };
    check(lab(constant(), faults), &flop(1.0), 1e-5, |_, setting| {
        rabis_formula(1.2 * RABI, 1.0 - RESONANCE - 0.3 * 1.44, setting.time)
    });
}

#[test]
fn a_noisy_intensity_moves_the_light_shift_too() {
    let faults = Faults { rabi_noise: 0.03, light_shift: 0.8, ..Faults::default() };
    check(lab(constant(), faults), &flop(0.5), 2e-4, |_, setting| {
        let shot = |step: i32| {
            let x = f64::from(step) / 100.0;
            let factor = 1.0 + 0.03 * x;
            let density = (-x * x / 2.0).exp() / std::f64::consts::TAU.sqrt() / 100.0;
            density * rabis_formula(factor * RABI, 0.5 - RESONANCE - 0.8 * factor * factor, setting.time)
        };
        (-600..=600).map(shot).sum()
    });
}

#[test]
fn latency_frequency_noise_and_dissipation_agree_with_ode_solvers() {
    let decay = Vector3::new(Complex::new(0.5, 0.0), Complex::new(0.0, 0.5), Complex::new(0.3, 0.0));
    let lindbladian =
        Lindbladian { hamiltonian: Vector3::new(0.02, -0.05, 0.1), jumps: vec![Jump::from_paulis(0.01, decay)] };
    let qubit = Qubit { generator: lindbladian.bloch(), prep_error: 0.02, detuning_noise: 0.0 };
    let scene = crossing(Beam::eth());
    let late: Vec<Setting> =
        windows().iter().map(|s| Setting::new(s.time + 0.7, s.detuning, 1).starting_at(s.start + 0.7)).collect();
    let expected = Qubit { detuning_noise: 0.02, ..qubit }.populations(&scene.drive, &late).unwrap();
    let faults = Faults { latency: 0.7, frequency_noise: 0.02, ..Faults::default() };
    check(Truth { qubit, ..lab(scene, faults) }, &windows(), 5e-5, |index, _| expected[index]);
}

#[test]
fn a_row_meets_the_drifted_laser_that_the_truth_reports() {
    let walk = |per_root_second| Walk { per_root_second };
    let faults =
        Faults { rabi_drift: walk(2e-3), frequency_drift: walk(2e-3), pointing_drift: walk(0.2), ..Faults::default() };
    let truth = lab(crossing(Beam::eth()), faults);
    let mut now = Usage::default();
    now.shots = 300_000;
    let mut twin = Twin::new(truth.clone());
    twin.seek_clock(now, Usage::default()).unwrap();
    let (mut from, setting) = (now, windows()[30]);
    from.calls = 1;
    let mut to = from;
    to.add_row(setting.shots);
    let mean = truth.mean_drive(&crossing(Beam::eth()), from, to);
    let [drifted, still] = [Drive::from_samples(0.1, &mean.rabi, &mean.resonance), crossing(Beam::eth()).drive]
        .map(|drive| Qubit::default().populations(&drive, &[setting]).unwrap()[0]);
    let found = twin.populations(&[setting]).unwrap()[0];
    assert!((found - drifted).abs() < 0.05 * (found - still).abs(), "{found}, {drifted}, {still}");
}

fn rough() -> Faults {
    Faults {
        thermal: Thermal { quanta: 6.0, lamb_dicke: 0.06 },
        rabi_drift: Walk { per_root_second: 1e-2 },
        collisions: Collisions { dark_rate: 0.1, dark_duration: 2.0, ..Collisions::default() },
        ..Faults::default()
    }
}

#[test]
fn a_rough_lab_is_picked_up_exactly_at_any_thread_count() {
    let twin = || Twin::new(lab(crossing(Beam::eth()), rough()));
    let (mut whole, settings) = (twin(), windows());
    whole.measure(&settings[..20]).unwrap();
    let mut used = Usage::default();
    used.calls = 1;
    settings[..20].iter().for_each(|setting| used.add_row(setting.shots));
    let mut resumed = twin();
    resumed
        .seek(Progress { loads: 0, settings: 20 })
        .and_then(|()| resumed.seek_clock(used, Usage::default()))
        .unwrap();
    let alone = rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap();
    assert_eq!(alone.install(|| resumed.measure(&settings[20..])), whole.measure(&settings[20..]));
}

#[test]
fn a_lost_ion_reads_dark_until_another_is_loaded() {
    let faults = Faults { collisions: Collisions { lost_at: Some(1.0), ..Collisions::default() }, ..Faults::default() };
    let mut twin = Twin::new(lab(constant(), faults));
    let values = |measured: Measurements| measured.rows().iter().map(|row| row.value()).collect::<Vec<_>>();
    // The call takes 0.1 s, and each row 0.302 s.
    let test = [Setting::new(0.0, 0.0, 100); 5];
    let found = values(twin.measure(&test).unwrap());
    assert!(found[..2] == [1.0; 2] && found[2] > 0.9 && found[3..] == [0.0; 2], "{found:?}");
    let mut now = Usage::default();
    now.shots = 1000;
    twin.seek_clock(now, now).unwrap();
    assert_eq!(values(twin.measure(&test).unwrap()), [1.0; 5]);
}

#[test]
fn a_lost_ion_reads_as_prepared_where_that_state_is_the_dark_one() {
    let faults = Faults { collisions: Collisions { lost_at: Some(0.0), ..Collisions::default() }, ..Faults::default() };
    let mut truth = lab(constant(), faults);
    truth.limits.prepared_is_dark = true;
    check(truth, &flop(RESONANCE), 1e-12, |_, _| 1.0);
}

#[test]
fn the_light_is_switched_on_its_grid_and_then_rises() {
    let mut truth =
        lab(constant(), Faults { modulator: Modulator { rise: 0.7, ..Modulator::default() }, ..Faults::default() });
    truth.limits.time_step_us = Some(0.5);
    check(truth, &flop(0.9), 1e-5, |_, setting| {
        rabis_formula(RABI, 0.9 - RESONANCE, ((2.0 * setting.time).round() / 2.0 - 0.7).max(0.0))
    });
}

#[test]
fn a_field_gradient_adds_to_the_resonance_along_the_way() {
    let (plain, gradient) = (crossing(Beam::eth()), 2.5e-3);
    let still = Usage::default();
    let mut mean = lab(plain.clone(), Faults::default()).mean_drive(&plain, still, still);
    mean.resonance.iter_mut().zip(&plain.motion.position).for_each(|(resonance, z)| *resonance += gradient * z);
    let expected =
        Qubit::default().populations(&Drive::from_samples(0.1, &mean.rabi, &mean.resonance), &windows()).unwrap();
    check(lab(plain.in_a_gradient(gradient), Faults::default()), &windows(), 1e-3, |index, _| expected[index]);
}
