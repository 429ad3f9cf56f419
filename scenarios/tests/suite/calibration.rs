//! A scenario fitted to recorded runs, against the twin that recorded them.

use crate::scenario;
use iontwin_estimators::Verdict;
use iontwin_scenarios::{Calibration, Details, Existing, RunFolder, Runner, Scenario, calibrate};
use std::path::Path;

/// The rough lab, with errors that do not depend on the transport.
fn lab(seed: u64, overrides: &[&str]) -> Scenario {
    let errors = "truth.errors={gain = 0.03, position_um = 3, stray_field_v_per_m = 20, components = 0.02}";
    scenario("transport-ilc", &[&[errors], overrides].concat()).with_seed(seed)
}

fn calibrated(lab: &Scenario, folder: &Path) -> Calibration {
    let mut out = RunFolder::open(folder, lab, "twin", Existing::Overwrite).unwrap();
    let mut runner = Runner::default();
    runner.folder = Some(&mut out);
    let run = runner.run(lab).unwrap();
    out.finish(&run, "").unwrap();
    calibrate(&[folder.into()], None).unwrap()
}

/// The true RMS error in `lab` of what `designer` designs at `speed`, and the error that it predicts.
fn first_error(lab: &Scenario, designer: &Scenario, speed: &str) -> (f64, Option<f64>) {
    let at_speed = ("design.wells.0.speed_m_s", speed);
    let designed = designer.with(&[at_speed]).unwrap().design().unwrap();
    let Details::Design(study) = designed.result.details else { panic!("not a design") };
    let once =
        [at_speed, ("ilc.iterations", "0"), ("scan.budget_shots", "100"), ("design.position_tolerance_um", "40")];
    let played = lab.with(&once).unwrap().with_waveform(designed.waveform.unwrap()).unwrap().run().unwrap();
    (played.result.metrics["true_velocity_rms_m_s"], study.predicted_velocity_rms_m_s)
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_a_design_at_another_speed_starts_five_times_closer_and_as_predicted() {
    let folder = tempfile::tempdir().unwrap();
    for (seed, speed) in [(1, "1.5"), (2, "4.5"), (3, "0.9")] {
        let lab = lab(seed, &["truth.faults.zero_mhz=0.04", "truth.faults.light_shift_mhz=-0.015"]);
        let found = calibrated(&lab, folder.path());
        let written = Scenario::parse("written", &found.text(folder.path())).unwrap();
        let ((before, _), (after, predicted)) = (first_error(&lab, &lab, speed), first_error(&lab, &written, speed));
        assert!(found.assessment.is_ok() && after < before / 5.0, "seed {seed}: {before} to {after}");
        assert!((0.1..3.0).contains(&(after / predicted.unwrap())), "seed {seed}: {after}, not {predicted:?}");
    }
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_what_the_data_fix_is_right_and_the_rest_is_null() {
    let folder = tempfile::tempdir().unwrap();
    let changes = [
        "truth.faults.latency_us=1.5",
        "truth.beam.waist_um=24",
        "nominal.beam.waist_err_um=5",
        "ilc.goal_m_s=0.0045",
        "truth.faults.thermal_quanta=12",
        "truth.faults.zero_mhz=-0.1",
        "truth.detector.readout_error=[0.03, 0.05]",
    ];
    let found = calibrated(&lab(4, &changes), folder.path());
    let key = |name: &str| found.keys.iter().find(|key| key.key == format!("nominal.{name}")).unwrap();
    for (name, truth) in [
        ("faults.latency_us", 1.5),
        ("faults.zero_mhz", -0.1),
        ("faults.light_shift_mhz", 0.0),
        ("detector.readout_error.0", 0.03),
    ] {
        assert!((key(name).value.unwrap() - truth).abs() < 4.0 * key(name).err.unwrap(), "{:?}", key(name));
    }
    // Two scans only suggest these, so they are written, with an error, though they need not count as fixed.
    for (name, truth) in [("faults.thermal_quanta", 12.0), ("faults.modulator_slope_per_mhz", 0.02)] {
        assert!((key(name).written - truth).abs() < 3.0 * key(name).err.unwrap(), "{:?}", key(name));
    }
    assert!(key("trap.gains.0").value.is_none() && (key("trap.gains.0").written - 1.0).abs() < 0.01);
    assert!(found.holds_um[0] < -30.0 && found.holds_um[1] > 30.0 && found.holds_um[1] < 120.0);
    // The written lab is truly flat. With its waist still in doubt, so are its wavefronts, and no run can promise that.
    let finer = found.scenario().with(&[("ilc.goal_m_s", "0.0025")]).unwrap();
    assert!(finer.run().is_err_and(|refusal| refusal.to_string().contains("wavefronts")));
    assert!(finer.with(&[("nominal.beam.waist_err_um", "0")]).unwrap().run().unwrap().result.passed());
}

#[test]
fn one_scan_is_not_checked_and_a_lab_that_changed_is_not_ok() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(calibrated(&lab(1, &["ilc.iterations=0"]), folder.path()).assessment.verdict, Verdict::Undetermined);
    let drifting = lab(1, &["truth.drift.per_iteration.gain=0.01", "ilc.iterations=2"]);
    assert_eq!(calibrated(&drifting, folder.path()).assessment.verdict, Verdict::PoorFit);
}

#[test]
fn a_raman_lab_whose_later_scans_have_no_probe_pulses_is_explained() {
    let text = "
        kind = 'ilc'
        seed = 8
        nominal.ion.species = '25Mg+'
        nominal.awg = { sample_period_us = 0.08, bits = 15, range_v = 8.0 }
        truth.beam.centre_um = 5.0
        truth.errors = { gain = 0.015, position_um = 1.5, stray_field_v_per_m = 10.0 }
        truth.detector.readout_error = [0.04, 0.06]
        truth.faults = { zero_mhz = 0.2, light_shift_mhz = -0.06, rabi_noise = 0.03 }
        design.wells = [{ from_um = -170.0, to_um = 150.0, speed_m_s = 4.0, frequency_mhz = 2.0 }]
        ilc.goal_m_s = 0.004
        [nominal.beam]
        wavelength_nm = 280.0
        waist_um = 35.0
        focus_distance_mm = 0.0
        angle_deg = 50.0
        peak_rabi_mhz = 0.4
        second.angle_deg = 130.0
    ";
    let found = calibrated(&Scenario::parse("magnesium", text).unwrap(), tempfile::tempdir().unwrap().path());
    assert!(found.assessment.is_ok(), "{}", found.assessment.reason);
}
