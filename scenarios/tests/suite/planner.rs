//! Choosing each setting for what it will tell.

use crate::{run, scenario};
use iontwin_estimators::series::{extent, interpolate, linspace, rms};
use iontwin_estimators::{Curves, curve_bound, fit_hamiltonian};
use iontwin_lab::{Backend, BackendError, Limits, Measurements, Outcome, Setting, Waveform};
use iontwin_scenarios::{Campaign, Details, RunVerdict, Runner};
use nalgebra::{DMatrix, DVector, Rotation3, Vector3};
use std::f64::consts::TAU;

const ONE_MM_S: &str = "scan.precision_m_s=0.001";

#[test]
fn a_precision_is_reached_with_honest_bands_and_few_shots() {
    let summary =
        Campaign::new(16).run(&scenario("hamiltonian-scan", &[ONE_MM_S, "campaign.gates=[]"])).unwrap().summary;
    assert_eq!((summary.failures, summary.confidently_wrong), (0, 0));
    assert!(
        summary.metrics["velocity_err_m_s"].max <= 0.001 && summary.metrics["shots"].mean < 100_000.0,
        "{:?}",
        summary.metrics
    );
    // Sixteen runs have about 100 independent errors, so their RMS is known to 7%.
    assert!((0.7..1.3).contains(&summary.quantities[0].pull_rms.unwrap()), "{:?}", summary.quantities[0]);
}

#[test]
fn the_ion_is_found_far_from_where_the_model_has_it() {
    for wrong in [
        &["truth.beam.centre_um=70", "truth.beam.peak_rabi_mhz=0.15"][..],
        &["truth.beam.waist_um=20", "truth.beam.peak_rabi_mhz=0.5", "truth.detector.readout_error=[0.06, 0.08]"],
        &["passage.wobble_m_s=1.2"],
    ] {
        let result = run("hamiltonian-scan", &[&["scan.precision_m_s=0.003"], wrong].concat());
        assert!(result.verdict == RunVerdict::Ok && result.metrics["pull_rms"] < 2.5, "{wrong:?}: {}", result.reason);
    }
    let dark = run("hamiltonian-scan", &[ONE_MM_S, "truth.beam.peak_rabi_mhz=0"]);
    assert!(dark.verdict == RunVerdict::Undetermined && dark.shots < 50_000, "{}", dark.reason);
}

#[test]
fn a_budget_is_kept_and_a_missed_precision_is_not_ok() {
    let spent = run("hamiltonian-scan", &["scan.budget_s=40"]);
    assert!(spent.verdict == RunVerdict::Ok && (35.0..=40.0).contains(&spent.lab_time_s), "{}", spent.lab_time_s);
    let short = run("hamiltonian-scan", &["scan.precision_m_s=0.0002", "scan.budget_shots=8000"]);
    assert!(short.verdict == RunVerdict::NotConverged && short.shots <= 8000 && short.reason.contains("budget_shots"));
    assert!(short.metrics["velocity_pull_rms"] < 2.5, "the numbers are still given");
    let learning = run("transport-ilc", &["scan.budget_s=45", "ilc.goal_m_s=0.001"]);
    assert!(
        learning.verdict == RunVerdict::NotConverged
            && learning.lab_time_s <= 45.0
            && learning.reason.contains("budget_s")
    );
    assert!(learning.metrics["improvement"] > 3.0);
}

#[test]
fn learning_takes_minutes_and_each_waveforms_rows_stand_alone() {
    let result = run("transport-ilc", &[]);
    assert!(result.passed() && result.shots < 150_000 && result.lab_time_s < 720.0, "{}", result.reason);
    let Details::Ilc(study) = &result.details else { panic!("not a learning run") };
    for iteration in &study.outcome.iterations {
        assert!(iteration.measured_velocity_rms_m_s > iteration.fitted_velocity_rms_m_s);
        let (planned, alone) = (iteration.fit.curves(), fit_hamiltonian(&iteration.measurements, &Default::default()));
        let pull = |index: usize| {
            let other = interpolate(&alone.curves.time_us, &alone.curves.resonance_mhz, planned.time_us[index]);
            (other - planned.resonance_mhz[index]) / planned.resonance_err_mhz[index]
        };
        assert!(
            alone.assessment.is_ok() && rms(planned.in_the_beam(0.2).into_iter().map(pull)) < 1.5,
            "{}",
            alone.assessment.reason
        );
    }
}

#[test]
fn probes_differ_in_length_so_that_a_whole_turn_cannot_pass_for_no_drive() {
    let table = scenario("hamiltonian-scan", &["scan.budget_shots=600"]).simulate().unwrap().remove(0);
    let (shortest, longest) = extent(table.rows().iter().map(|row| row.setting.time - row.setting.start));
    assert!(longest > 1.5 * shortest && longest < 1.4, "{shortest} to {longest} µs");
}

#[test]
fn an_ion_that_would_ring_through_a_short_crossing_is_led_and_learned() {
    let text = "kind = 'ilc'
                nominal.awg = { sample_period_us = 0.02, max_slew_v_per_us = 20 }
                nominal.filter.corner_mhz = 0.9
                truth = { motion = 'newton', errors.gain = 0.01 }
                design.wells = [{ from_um = -150, to_um = 150, speed_m_s = 28, ramp_us = 2, frequency_mhz = 1.4 }]
                design.max_quanta = 1000
                ilc.goal_m_s = 0.05";
    let result = iontwin_scenarios::Scenario::parse("fast", text).unwrap().run().unwrap().result;
    assert!(result.verdict == RunVerdict::Ok && result.metrics["true_error_over_goal"] < 1.0, "{}", result.reason);
    assert!(crate::ilc::study(&result).outcome.fast_motion.oscillation_m_s < 0.01);
}

/// A lab with small batches and few shots, that refuses all but z preparation and readout.
struct Strict {
    twin: Box<dyn Backend + Send>,
    is_analogue: bool,
}

impl Backend for Strict {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        let mut limits = self.twin.limits()?;
        (limits.max_batch, limits.max_shots) = if self.is_analogue { (500, 200) } else { (37, 6) };
        Ok(limits)
    }

    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError> {
        self.twin.load(waveform)
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        let limits = self.limits()?;
        limits.check_settings(settings)?;
        assert!(
            settings.len() <= limits.max_batch
                && settings.iter().all(|setting| [setting.prep, setting.basis] == [Setting::UP; 2])
        );
        let counts = self.twin.measure(settings)?;
        let signal = |row: &iontwin_lab::Row| Outcome::Signal {
            value: 3.0 + 2.0 * row.value(),
            err: f64::from(row.setting.shots).powf(-0.5),
        };
        Ok(if self.is_analogue {
            Measurements::pair(settings, counts.rows().iter().map(signal).collect()).unwrap()
        } else {
            counts
        })
    }
}

#[test]
fn a_labs_limits_are_kept_and_an_analogue_one_gets_a_grid() {
    let learning = scenario("transport-ilc", &["ilc.goal_m_s=0.006", "truth.faults={}"]);
    for is_analogue in [false, true] {
        let (mut lab, mut runner) = (Strict { twin: learning.twin().unwrap(), is_analogue }, Runner::default());
        runner.lab = Some(&mut lab);
        let result = runner.run(&learning).unwrap().result;
        assert!(
            result.verdict == RunVerdict::Ok && result.reason.contains("analogue") == is_analogue,
            "{}",
            result.reason
        );
    }
}

#[test]
fn a_scenario_that_sets_a_grid_keeps_it() {
    let Details::Ilc(study) = run("transport-ilc", &["scan.shots=20", "ilc.iterations=0"]).details else {
        panic!("not a learning run")
    };
    let rows = study.outcome.iterations[0].measurements.rows();
    assert!(rows.len() >= 80 * 64 && rows.iter().all(|row| row.setting.shots == 20));
}

/// The bound by another route: plain rotations, differenced along a basis of Gaussian bumps, inverted densely.
#[test]
fn the_bound_matches_finite_differences_of_exact_rotations() {
    let rabi = |time: f64| TAU * 0.2 * (-((time - 50.0) / 15.0).powi(2)).exp();
    let setting = |i: u32| {
        let start = 15.0 + f64::from(i * 37 % 550) / 10.0;
        Setting::new(start + 3.0 + f64::from(i % 13), f64::from(i * 7 % 41) / 10.0 - 2.0, 50).starting_at(start)
    };
    let settings: Vec<Setting> = (0..1200).map(setting).collect();
    // Bumps as far apart as the bound's knots span nearly the same curves.
    let bump = |index: usize, time: f64| (-((time - 8.0 - 6.0 * index as f64) / 7.7).powi(2)).exp();
    let chance = |setting: &Setting, parameter: usize, step: f64| {
        let length = (setting.time - setting.start) / 60.0;
        let state = (0..60).fold(Vector3::z(), |state, k| {
            let time = setting.start + (f64::from(k) + 0.5) * length;
            let moved = Vector3::ith(2 * (parameter / BUMPS), step * bump(parameter % BUMPS, time));
            Rotation3::new((Vector3::new(rabi(time), 0.0, setting.detuning) + moved) * length) * state
        });
        0.5 + 0.49 * state.z
    };
    const BUMPS: usize = 15;
    let mut information = DMatrix::identity(2 * BUMPS, 2 * BUMPS) * 1e-2;
    for setting in &settings {
        let slopes = DVector::from_fn(2 * BUMPS, |parameter, _| {
            (chance(setting, parameter, 1e-4) - chance(setting, parameter, -1e-4)) / 2e-4
        });
        let expected = chance(setting, 0, 0.0);
        information += &slopes * slopes.transpose() * 50.0 / (expected * (1.0 - expected));
    }
    let covariance = information.try_inverse().unwrap().view((BUMPS, BUMPS), (BUMPS, BUMPS)).into_owned();
    let direct = |time: f64| {
        let weights = DVector::from_fn(BUMPS, |index, _| bump(index, time));
        weights.dot(&(&covariance * &weights)).sqrt() / TAU
    };

    let times = linspace(0.0, 100.0, 501);
    let truth = Curves::exact(times.clone(), times.iter().map(|&time| rabi(time) / TAU).collect(), vec![0.0; 501]);
    let unmeasured = Measurements::pair(&settings, vec![Outcome::Count(0.0); settings.len()]).unwrap();
    let bound = curve_bound(&unmeasured, &truth, [0.01; 2]).unwrap();
    let inside = linspace(32.0, 68.0, 30);
    let ours = rms(inside.iter().map(|&time| interpolate(&bound.time_us, &bound.resonance_err_mhz, time)));
    assert!((ours / rms(inside.into_iter().map(direct)) - 1.0).abs() < 0.15, "{ours}");
}
