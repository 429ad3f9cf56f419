//! The learning loop.

use crate::{run, scenario};
use iontwin_control::{IlcStatus, LinearModel};
use iontwin_estimators::series::largest;
use iontwin_estimators::{BuiltIn, Estimator, EstimatorError, HamiltonianFit, Verdict};
use iontwin_hardware_models::Apparatus;
use iontwin_lab::{Measurements, Waveform};
use iontwin_scenarios::{Details, IlcStudy, RunResult, RunVerdict, Runner};
use iontwin_twin::{Dynamics, Motion, Voltages};
use std::sync::atomic::{AtomicUsize, Ordering};

pub fn study(result: &RunResult) -> &IlcStudy {
    let Details::Ilc(study) = &result.details else { panic!("not a learning run") };
    study
}

#[test]
fn the_linear_model_matches_finite_differences_of_the_twin() {
    let (mut apparatus, waveform) =
        (Apparatus::eth(), scenario("ideal-transport-ilc", &[]).design().unwrap().waveform.unwrap());
    apparatus.awg.bits = 32;
    let played =
        Motion::follow(&apparatus, &Voltages::play(&apparatus, &waveform).unwrap(), -200.0, Dynamics::Adiabatic)
            .unwrap();
    let wells: Vec<_> = played.wells.into_iter().step_by(2).collect();
    let model = LinearModel::new(&apparatus, &wells, |_, z| z);
    let change: Vec<f64> =
        waveform.times().iter().map(|t| 1e-3 * (t / 2.0).sin() * (-((t - 80.0) / 25.0).powi(2)).exp()).collect();
    for channel in [6, 7, 8] {
        let [up, down] = [1.0, -1.0].map(|sign| {
            let mut channels = waveform.channels().to_vec();
            channels[channel].iter_mut().zip(&change).for_each(|(volts, change)| *volts += sign * change);
            Motion::follow(
                &apparatus,
                &Voltages::play(&apparatus, &Waveform::new(0.2, channels).unwrap()).unwrap(),
                -200.0,
                Dynamics::Adiabatic,
            )
            .unwrap()
        });
        for (predicted, up, down, allowed) in [
            (model.position_change(channel, &change), up.position, down.position, 1e-4),
            (model.velocity_change(channel, &change), up.velocity, down.velocity, 5e-3),
        ] {
            let misses = predicted.iter().enumerate().map(|(k, predicted)| predicted - (up[2 * k] - down[2 * k]) / 2.0);
            assert!(largest(misses) < allowed * largest(predicted.iter().copied()), "channel {channel}");
        }
    }
}

#[test]
fn the_ideal_lab_is_learned_flat_on_three_seeds() {
    for seed in 1..=3 {
        let result = run("ideal-transport-ilc", &[&format!("seed={seed}")]);
        let (metrics, outcome) = (&result.metrics, &study(&result).outcome);
        assert!(
            (0.08..0.12).contains(&metrics["initial_max_m_s"])
                && metrics["true_velocity_max_m_s"] < 0.01
                && metrics["true_velocity_rms_m_s"] < 0.002,
            "{metrics:?}"
        );
        assert_eq!(outcome.status, IlcStatus::NoiseFloor);
        let [first, best] = [0, outcome.best_iteration].map(|index| &outcome.iterations[index]);
        for (channel, (old, new)) in first.waveform.channels().iter().zip(best.waveform.channels()).enumerate() {
            // Each waveform's codes are chosen anew, within two of its voltages.
            let moved = largest(old.iter().zip(new).map(|(old, new)| new - old)) / (18.0 / 65_535.0);
            assert_eq!(
                (old[..10] == new[..10], old.last() == new.last(), moved < 4.5),
                (true, true, ![6, 8].contains(&channel))
            );
        }
        let crossing = |index: usize| study(&result).truths[index].position_um.partition_point(|&z| z < 3.0);
        assert!(crossing(0).abs_diff(crossing(outcome.best_iteration)) <= 1, "the time at the beam's centre moved");
    }
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_it_converges_under_a_wrong_model_binding_limits_and_probe_pulses() {
    for (overrides, allowed) in [
        (&["truth.trap.gains=[1, 1, 1, 1, 1, 1, 1, 1, 0.5]", "ilc.channels=[9]"][..], 0.003),
        (&["truth.filter.board=old"], 0.003),
        (&["nominal.awg.range_v=4.5"], 0.003),
        (&["scan.method=pulse", "scan.times=31", "scan.detunings=41", "scan.shots=1000"], 0.008),
    ] {
        let result = run("ideal-transport-ilc", overrides);
        assert!(
            result.verdict == RunVerdict::Ok && result.metrics["true_velocity_rms_m_s"] < allowed,
            "{overrides:?}: {:?}",
            result.metrics
        );
    }
}

/// An electrode of twice its strength starts the ion off by its whole speed. The scans are then so wide that one run's
/// result scatters by a third of itself, so the middle one of three is judged.
#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_it_converges_with_an_electrode_of_twice_its_strength() {
    let mut errors = ["seed=1", "seed=2", "seed=3"].map(|seed| {
        let result =
            run("ideal-transport-ilc", &["truth.trap.gains=[1, 1, 1, 1, 1, 1, 1, 1, 2]", "ilc.channels=[9]", seed]);
        assert!(
            result.verdict == RunVerdict::Ok && result.metrics["true_error_over_goal"] < 1.0,
            "{:?}",
            result.metrics
        );
        result.metrics["true_velocity_rms_m_s"]
    });
    errors.sort_by(f64::total_cmp);
    assert!(errors[1] < 0.003, "{errors:?}");
}

#[test]
fn the_scans_narrow_as_the_velocity_flattens() {
    let result = run("ideal-transport-ilc", &["truth.errors.sized_to_m_s=0.3"]);
    let span =
        |scan: &Measurements| scan.rows()[scan.rows().len() - 1].setting.detuning - scan.rows()[0].setting.detuning;
    let iterations = &study(&result).outcome.iterations;
    assert!(span(&iterations[iterations.len() - 1].measurements) < 0.9 * span(&iterations[1].measurements));
    assert_eq!(iterations.iter().map(|iteration| iteration.shots).sum::<u64>(), result.shots);
}

/// Spoils its second fit.
struct Spoiler(AtomicUsize, fn(&mut HamiltonianFit));

impl Estimator for Spoiler {
    fn hamiltonian(&self, measurements: &Measurements) -> Result<HamiltonianFit, EstimatorError> {
        let mut fit = BuiltIn.hamiltonian(measurements)?;
        if self.0.fetch_add(1, Ordering::Relaxed) == 1 {
            self.1(&mut fit);
        }
        Ok(fit)
    }
}

#[test]
fn a_worse_or_badly_fitted_iteration_is_not_learned_from() {
    let spoilers: [fn(&mut HamiltonianFit); 2] = [
        |fit| {
            fit.assessment.verdict = Verdict::PoorFit;
            fit.curves.observable.fill(false);
        },
        |fit| fit.curves.resonance_mhz.iter_mut().for_each(|mhz| *mhz += 0.3),
    ];
    for spoil in spoilers {
        let (spoiler, mut runner) = (Spoiler(AtomicUsize::new(0), spoil), Runner::default());
        runner.estimator = &spoiler;
        let run = runner.run(&scenario("ideal-transport-ilc", &[])).unwrap();
        let outcome = &study(&run.result).outcome;
        let [first, spoiled, halved] = [0, 1, 2].map(|index| &outcome.iterations[index]);
        assert!(!spoiled.accepted && halved.step == 0.5);
        assert!((halved.true_velocity_rms_m_s.unwrap() / first.true_velocity_rms_m_s.unwrap() - 0.5).abs() < 0.05);
        assert_eq!(run.waveform.as_ref(), Some(&outcome.iterations[outcome.best_iteration].waveform));
        assert!(run.result.metrics["true_velocity_rms_m_s"] < 0.002);
    }
}

#[test]
fn a_slightly_poor_fit_is_learned_from() {
    let (spoiler, mut runner) =
        (Spoiler(AtomicUsize::new(0), |fit| fit.assessment.verdict = Verdict::PoorFit), Runner::default());
    runner.estimator = &spoiler;
    let result = runner.run(&scenario("ideal-transport-ilc", &["ilc.iterations=1"])).unwrap().result;
    assert!(study(&result).outcome.iterations[1].accepted && result.warnings[0].contains("iteration 1"));
}

#[test]
fn it_says_why_when_it_cannot_learn() {
    let (dark, powerless) = (
        run("ideal-transport-ilc", &["truth.beam.peak_rabi_mhz=0"]),
        run("ideal-transport-ilc", &["ilc.channels=[1]", "ilc.iterations=2"]),
    );
    assert!(dark.verdict == RunVerdict::Undetermined && dark.reason.contains("did not see the ion"));
    assert!(powerless.verdict == RunVerdict::NotConverged && powerless.reason.contains("above the goal"));
}

#[test]
fn the_measured_and_the_true_gate_agree_by_their_different_steps() {
    let times = iontwin_estimators::series::linspace(-30.0, 30.0, 241);
    let rabi: Vec<f64> = times.iter().map(|time| 0.3 * (-(time / 15.0).powi(2)).exp()).collect();
    let resonance: Vec<f64> = times.iter().map(|time| 2.7 + 2e-3 * time + 0.02 * (time / 4.0).sin()).collect();
    let [measured, real] = [iontwin_estimators::transport_gate, iontwin_twin::true_gate]
        .map(|gate| gate(&times, &rabi, &resonance).infidelity);
    assert!(real > 1e-3 && measured != real && (measured / real - 1.0).abs() < 1e-3, "{measured} and {real}");
}
