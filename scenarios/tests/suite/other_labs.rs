//! Learning in labs that are not the built-in one: other switching, other qubits, other fields, and other hardware.

use crate::ilc::study;
use crate::{run, scenario};
use iontwin_lab::{Backend, BackendError, Limits, Measurements, Setting, Timing, Waveform};
use iontwin_scenarios::{Campaign, RunResult, RunVerdict, Runner, Scenario};
use std::collections::BTreeSet;

#[track_caller]
fn is_learned(result: &RunResult) {
    assert!(result.verdict == RunVerdict::Ok && result.contradiction.is_none(), "{}", result.reason);
    assert!(
        result.metrics["true_error_over_goal"] < 1.0 && result.metrics["shots_over_forecast"] < 3.0,
        "{:?}",
        result.metrics
    );
}

#[test]
fn a_field_gradient_is_measured_and_not_learned_as_velocity() {
    // Left in, it would be 0.012 m/s RMS.
    let result = run("transport-ilc", &["truth.faults.field_gradient_mhz_per_mm=-0.4", "ilc.goal_m_s=0.005"]);
    is_learned(&result);
    let zero = study(&result).outcome.zero.as_ref().unwrap();
    let (found, error) = (zero.field_gradient_mhz_per_mm, zero.field_gradient_err_mhz_per_mm);
    assert!((found + 0.4).abs() < 4.0 * error && error < 0.04, "{zero:?}");
}

#[test]
fn a_slow_modulator_is_fitted() {
    let result = run("transport-ilc", &["truth.faults.rise_us=0.7", "ilc.goal_m_s=0.005"]);
    is_learned(&result);
    let nuisances = study(&result).best_after(usize::MAX).unwrap().fit.nuisances();
    assert!((nuisances.rise_us.unwrap() - 0.7).abs() < 4.0 * nuisances.rise_err_us.unwrap(), "{nuisances:?}");
}

#[test]
fn a_lab_with_a_coarse_grid_is_only_sent_times_on_it() {
    let run = scenario("transport-ilc", &["nominal.faults.time_step_us=1", "ilc.goal_m_s=0.005"]).run().unwrap();
    is_learned(&run.result);
    let mut times =
        run.recording.scans().flat_map(Measurements::rows).flat_map(|row| [row.setting.start, row.setting.time]);
    assert!(times.all(|time| (time - time.round()).abs() < 1e-9));
}

#[test]
fn the_loss_of_an_ion_whose_prepared_state_is_dark_is_noticed_within_twenty_thousand_shots() {
    let dark = ["nominal.faults.prepared_is_dark=true", "ilc.goal_m_s=0.005"];
    let whole = run("transport-ilc", &dark);
    is_learned(&whole);
    let never_seen = run("transport-ilc", &[dark[0], "truth.faults.lost_at_s=0.01", "scan.budget_shots=15000"]);
    assert!(never_seen.reason.contains("whether the ion is still there"), "{}", never_seen.reason);
    // In the search, in the first scan, at rest, and after a correction.
    for seconds in [0.05, 0.25, 0.6, 0.85].map(|share| share * whole.lab_time_s) {
        let result = run("transport-ilc", &[&dark[..], &[&format!("truth.faults.lost_at_s={seconds}")]].concat());
        assert_eq!(result.verdict, RunVerdict::IonLost, "{seconds}: {}", result.reason);
        assert!(
            result.lab_time_s - seconds < 1.2 * 20_000.0 * Timing::default().shot,
            "{seconds}: {}",
            result.lab_time_s
        );
        assert!(result.shots as f64 <= seconds / Timing::default().shot + 20_000.0);
    }
}

/// A twin with the cables of two channels swapped.
struct Swapped(Box<dyn Backend + Send>, [usize; 2]);

impl Backend for Swapped {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        self.0.limits()
    }

    fn load(&mut self, waveform: &Waveform) -> Result<(), BackendError> {
        let mut channels = waveform.channels().to_vec();
        channels.swap(self.1[0], self.1[1]);
        self.0.load(&Waveform::new(waveform.sample_period(), channels).unwrap())
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.0.measure(settings)
    }
}

#[test]
fn swapped_cables_are_named_among_the_causes() {
    let lab = scenario("transport-ilc", &["ilc.goal_m_s=0.02"]);
    let (mut swapped, mut runner) = (Swapped(lab.twin().unwrap(), [6, 8]), Runner::default());
    runner.lab = Some(&mut swapped);
    let result = runner.run(&lab).unwrap().result;
    assert!(result.verdict != RunVerdict::Ok && result.reason.contains("swapped cables"), "{}", result.reason);
}

#[test]
fn an_aberration_is_taken_for_velocity_and_its_stated_size_covers_that() {
    let aberrated = ["truth.beam.aberration_waves=0.05", "ilc.goal_m_s=0.02", "gates=[]"];
    let [blind, told] = [0.0, 0.05].map(|size| {
        let result =
            run("transport-ilc", &[&aberrated[..], &[&format!("nominal.beam.aberration_err_waves={size}")]].concat());
        let best = study(&result).best_after(usize::MAX).unwrap();
        (result.reason.contains("aberration"), best.speed.unwrap().flatness_err_m_s)
    });
    // A phase of 0.05 waves RMS with one period across 2.54 radii, over the plane wave's slope.
    let expected = 2.8 * 0.05 / (2.54 * 30.0 * 2f64.sqrt() * 1.16) * std::f64::consts::TAU / 0.9695;
    assert!(blind.0 && told.1 > blind.1, "{blind:?} and {told:?}");
    assert!(
        ((told.1.powi(2) - blind.1.powi(2)).sqrt() / expected - 1.0).abs() < 0.5,
        "{blind:?}, {told:?}, {expected}"
    );
}

#[test]
fn the_family_covers_its_ranges() {
    let keys = |number: u64| -> toml::Table {
        Scenario::load_with("varied-labs", &[("drawn_lab", number.to_string())]).unwrap().text().parse().unwrap()
    };
    let labs: Vec<toml::Table> = (1..=200).map(keys).collect();
    let values = |path: &'static str| {
        labs.iter().map(move |lab| {
            let (first, rest) = path.split_once('.').unwrap();
            rest.split('.').try_fold(&lab[first], |value, part| {
                part.parse::<usize>().map_or(value.get(part), |index| value.get(index))
            })
        })
    };
    for (path, low, high) in [
        ("nominal.awg.sample_period_us", 0.025, 8.0),
        ("nominal.filter.corner_mhz", 0.012, 1.0),
        ("nominal.beam.waist_um", 6.0, 70.0),
        ("nominal.beam.angle_deg", 15.0, 165.0),
        ("design.wells.0.speed_m_s", 0.12, 15.0),
    ] {
        let (least, most) =
            iontwin_estimators::series::extent(values(path).map(|value| value.unwrap().as_float().unwrap()));
        assert!(least < low && most > high, "{path}: {least} to {most}");
    }
    let kinds = |path| values(path).map(|value| value.map(ToString::to_string)).collect::<BTreeSet<_>>().len();
    assert_eq!([kinds("nominal.ion.species"), kinds("nominal.filter.shape"), kinds("nominal.trap.axis")], [8, 3, 2]);
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_a_campaign_counts_each_lab_under_one_fate() {
    // Of these, the ion of the first is shaken by its DAC's steps.
    let result = Campaign::new(3).run(&scenario("varied-labs", &[]).with_seed(22)).unwrap();
    let fates = result.summary.learning.as_ref().unwrap();
    assert_eq!([fates.learned, fates.ok_above_goal, fates.refused, fates.failed_after_shots], [2, 0, 1, 0]);
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_labs_at_both_ends_of_the_familys_speeds_are_learned() {
    // At 0.12 m/s, this lab's gradient of −0.223 MHz/mm shifts the beam's flanks by an eighth of the Doppler shift.
    // Its own goal is as fine as its DAC's rounding, which is not what is tested here.
    // A run stops once its expected error is within the goal, so one run's true error may lie above it, but not their RMS.
    let error_over_goal = |seed: u64| {
        let slow = run("varied-labs", &["drawn_lab=1016", &format!("seed={seed}"), "ilc.goal_m_s=0.001"]);
        assert!(slow.verdict == RunVerdict::Ok && slow.contradiction.is_none(), "{}", slow.reason);
        assert!(slow.metrics["shots_over_forecast"] < 3.0, "{:?}", slow.metrics);
        let zero = study(&slow).outcome.zero.as_ref().unwrap();
        assert!((zero.field_gradient_mhz_per_mm + 0.223).abs() < 4.0 * zero.field_gradient_err_mhz_per_mm, "{zero:?}");
        slow.metrics["true_error_over_goal"]
    };
    let errors = [1016, 1017, 1018, 1019].map(error_over_goal);
    assert!(errors.iter().map(|error| error * error).sum::<f64>() < errors.len() as f64, "{errors:?}");
    // At 7 m/s, this one's ion crosses the beam in less than one of its oscillations.
    is_learned(&run("varied-labs", &["drawn_lab=1096", "seed=1096"]));
}

/// Two labs of the family. In one a correction changes the velocity in the beam's wing by more than the planner's few
/// knots can follow. In the other the real well is far enough off its plan to undo the cancelling of the DAC's rounding.
#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_a_sharp_change_is_refined_and_rounding_that_cannot_be_cancelled_is_refused() {
    is_learned(&run("varied-labs", &["drawn_lab=2148", "seed=2148"]));
    let refusal = scenario("varied-labs", &["drawn_lab=2142"]).run().unwrap_err().to_string();
    assert!(refusal.contains("set by the DAC's rounding"), "{refusal}");
}
