//! What is said before any shot: the cost, the least error, and a refusal with a change that works.

use crate::checked::run_on;
use crate::dac::{designed, open_filter};
use crate::ilc::study;
use crate::{run, scenario};
use iontwin_control::{Forecast, IlcStatus, Limit};
use iontwin_scenarios::{RunVerdict, Scenario};

fn forecast(lab: &Scenario) -> Forecast {
    designed(lab).forecast.unwrap()
}

/// The refusal of `lab`, which comes before anything is loaded, and the lab with the change that it names.
fn refused(lab: &Scenario) -> (String, Scenario) {
    let refusal = run_on(lab, lab.twin().unwrap().limits().unwrap()).map(drop).unwrap_err();
    let change = refusal.split("It can be learned with `--set ").nth(1).unwrap_or_else(|| panic!("{refusal}"));
    let changed = lab.with(&[change.trim_end_matches('`').split_once('=').unwrap()]).unwrap();
    (refusal, changed)
}

#[test]
fn the_cost_follows_the_goal_and_the_time_of_a_shot() {
    let [usual, finer, finest] =
        [0.004, 0.002, 0.001].map(|goal| forecast(&scenario("transport-ilc", &[&format!("ilc.goal_m_s={goal}")])));
    // Beyond a fixed overhead, the shots go as 1/goal².
    let growth = (finest.shots - finer.shots) as f64 / (finer.shots - usual.shots) as f64;
    assert!((growth - 4.0).abs() < 0.3, "{growth}");
    assert!((3e-3..4e-3).contains(&(finer.lab_time_s / finer.shots as f64)) && finer.limited_by == Limit::Shots);
    assert!(scenario("long-transport", &[]).design().is_ok_and(|run| !run.result.reason.contains("Learning")));
}

#[test]
fn each_cause_is_named_and_its_change_is_then_accepted() {
    for (changes, cause) in [
        (&["nominal.awg.bits=24", "ilc.goal_m_s=1e-5"][..], "projection noise"),
        (&["nominal.awg.bits=11", "design.max_quanta=1e4", "ilc.goal_m_s=0.001"], "rounding"),
        (&["nominal.beam.aberration_err_waves=0.05", "ilc.goal_m_s=0.002"], "wavefronts"),
        (&["nominal.awg.sample_period_us=1.5", "design.wells.0.speed_m_s=3", "design.max_quanta=1e5"], "DAC's steps"),
        (&["nominal.faults.time_step_us=15"], "`time_step_us`"),
        (&["nominal.beam.peak_rabi_mhz=0.002"], "too faint"),
    ] {
        let (refusal, changed) = refused(&open_filter(&[&["kind=ilc"], changes].concat()));
        assert!(refusal.contains(cause) && forecast(&changed).is_reachable(), "{refusal}");
    }
}

#[test]
fn a_lab_that_is_refused_for_its_steps_is_learned_with_the_change() {
    let in_time_with_the_trap =
        ["kind=ilc", "nominal.awg.sample_period_us=1.11", "truth.errors.gain=0.02", "truth.motion=newton"];
    let (refusal, changed) = refused(&open_filter(&in_time_with_the_trap));
    let result = changed.run().unwrap().result;
    assert!(refusal.contains("sample rate") && result.verdict == RunVerdict::Ok, "{refusal}\n{}", result.reason);
    assert!(result.metrics["true_error_over_goal"] < 1.5 && result.metrics["shots_over_forecast"] < 3.0);
}

#[test]
fn a_lab_with_no_light_ends_near_its_forecast_and_is_blamed_for_nothing_that_it_never_set() {
    let result = run("transport-ilc", &["truth.beam.peak_rabi_mhz=1e-4", "ilc.goal_m_s=0.02"]);
    let outcome = &study(&result).outcome;
    assert!(outcome.status == IlcStatus::NoSignal && result.shots <= outcome.forecast.most_shots.unwrap());
    for text in result.warnings.iter().chain([&result.reason]) {
        assert!(["budget", "grid", "detunings", "goal is met"].iter().all(|word| !text.contains(word)), "{text}");
    }
}
