//! Learning in a lab that drifts, goes dark and loses its ion.

use crate::ilc::study;
use crate::{run, scenario};
use iontwin_control::{IlcStatus, Watched};
use iontwin_estimators::BuiltIn;
use iontwin_lab::{Backend, BackendError, Limits, Measurements, Outcome, Setting, Timing, Waveform};
use iontwin_scenarios::{Campaign, Details, Existing, RunFolder, RunVerdict, Runner, check};
use iontwin_storage::write_waveform;
use std::ops::Range;

/// A lab whose ion reads its detuning's share of +1, and is dark for some of its shots.
struct Flickering {
    dark: Range<u64>,
    shots: u64,
    max_shots: u32,
    /// The signal of +1 and of −1, if it is analogue.
    levels: Option<[f64; 2]>,
}

impl Backend for Flickering {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        let mut limits = Limits::new(Vec::new(), 1.0);
        limits.max_shots = self.max_shots;
        Ok(limits)
    }

    fn load(&mut self, _: &Waveform) -> Result<(), BackendError> {
        Ok(())
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.limits()?.check_settings(settings)?;
        let outcome = |setting: &Setting| {
            let lit = (0..setting.shots).filter(|&shot| !self.dark.contains(&(self.shots + u64::from(shot)))).count();
            self.shots += u64::from(setting.shots);
            let count = lit as f64 * if setting.time == setting.start { 1.0 } else { setting.detuning };
            self.levels.map_or(Outcome::Count(count), |[plus, minus]| Outcome::Signal {
                value: minus + (plus - minus) * count / f64::from(setting.shots),
                err: 0.05,
            })
        };
        Ok(Measurements::pair(settings, settings.iter().map(outcome).collect()).unwrap())
    }
}

fn settings(shots: u32) -> Vec<Setting> {
    (0..40_000 / shots).map(|i| Setting::new(1.0, f64::from(i % 9) / 8.0, shots)).collect()
}

#[test]
fn what_a_dark_spell_spoils_is_measured_again() {
    for (start, shots, levels) in [(0, 100, None), (4990, 100, None), (17_333, 5, None), (9000, 100, Some([-2.0, 7.0]))]
    {
        let mut lab = Flickering { dark: start..start + 3300, shots: 0, max_shots: shots, levels };
        let mut watched = Watched::new(&mut lab);
        let measured = watched.measure(&settings(shots)).unwrap();
        let [plus, minus] = levels.unwrap_or([1.0, 0.0]);
        assert!(
            measured
                .rows()
                .iter()
                .all(|row| (row.value() - minus - (plus - minus) * row.setting.detuning).abs() < 1e-12)
        );
        assert_eq!(measured.rows().iter().map(|row| row.setting).collect::<Vec<_>>(), settings(shots));
        assert!(watched.repeated > 0 && watched.shots() < 48_000 && !measured.clock().is_sorted());
    }
}

#[test]
fn an_ion_lost_at_any_point_is_noticed_within_twenty_thousand_shots() {
    for (lost, shots) in (0..40_000).step_by(1777).flat_map(|lost| [1, 200, 4000].map(|shots| (lost, shots))) {
        let mut lab = Flickering { dark: lost..u64::MAX, shots: 0, max_shots: shots, levels: None };
        assert!(matches!(Watched::new(&mut lab).measure(&settings(shots)), Err(BackendError::IonGone { .. })));
        assert!(lab.shots - lost <= 20_000, "{} shots after {lost}, at {shots} a row", lab.shots - lost);
    }
}

#[test]
fn the_rough_lab_is_learned_flat_and_its_clock_adds_up() {
    let run = scenario("transport-ilc", &["seed=2", "truth.timing.load_s=7"]).run().unwrap();
    assert!(run.result.passed() && run.result.metrics["true_velocity_rms_m_s"] < 0.003, "{:?}", run.result.metrics);
    let rows: usize = run.recording.scans().map(|scan| scan.rows().len()).sum();
    let usual = Timing::default();
    let known =
        usual.shot * run.result.shots as f64 + usual.row * rows as f64 + 7.0 * run.recording.waveforms().count() as f64;
    let calls = (run.result.lab_time_s - known) / usual.call;
    assert!((calls - calls.round()).abs() < 1e-6 && calls > run.result.shots as f64 / 5100.0, "{calls}");
}

#[test]
fn a_lost_ion_stops_the_run_until_it_is_resumed() {
    for scan in ["scan.shots=100", "scan.precision_m_s=0.002"] {
        is_lost_resumed_and_replayed(scan);
    }
}

fn is_lost_resumed_and_replayed(scan: &str) {
    let lab = scenario("transport-ilc", &["truth.faults.lost_at_s=15", "ilc.iterations=1", "ilc.goal_m_s=0.01", scan]);
    let folder = tempfile::tempdir().unwrap();
    let attempt = |existing| {
        let mut out = RunFolder::open(folder.path(), &lab, "twin", existing).unwrap();
        let mut runner = Runner::default();
        runner.folder = Some(&mut out);
        let run = runner.run(&lab).unwrap();
        out.finish(&run, "").unwrap();
        run
    };
    let stopped = attempt(Existing::Refuse);
    assert!(stopped.result.verdict == RunVerdict::IonLost && stopped.result.reason.contains("--resume"));
    assert_eq!((study(&stopped.result).outcome.status, stopped.recording.waveforms().count()), (IlcStatus::IonLost, 1));
    assert!(stopped.result.shots as f64 <= 15.0 / Timing::default().shot + 20_000.0);
    let resumed = attempt(Existing::Resume);
    assert_eq!(resumed.result.verdict, RunVerdict::Ok, "{}", resumed.result.reason);
    let [before, after] = [&stopped, &resumed].map(|run| run.recording.scans().next().unwrap().rows());
    assert!(after.starts_with(before));

    let mut replay = iontwin_storage::Replay::new(resumed.recording);
    let mut runner = Runner::default();
    runner.lab = Some(&mut replay);
    assert_eq!(runner.run(&lab).unwrap().waveform, resumed.waveform);
}

#[test]
fn too_few_shots_are_not_ok_and_the_number_named_is_enough() {
    let few = run("ideal-transport-ilc", &["scan.shots=3", "ilc.goal_m_s=0.003"]);
    let needed = study(&few).outcome.shots_needed.unwrap();
    assert!(
        few.verdict == RunVerdict::NotConverged && few.reason.contains(&format!("about {needed} ")),
        "{}",
        few.reason
    );
    assert_eq!(
        run("ideal-transport-ilc", &[&format!("scan.shots={needed}"), "ilc.goal_m_s=0.003"]).verdict,
        RunVerdict::Ok
    );
}

#[test]
fn an_ok_that_the_truth_contradicts_fails_every_check() {
    // No Doppler shift can show the beam's angle.
    let tilted = ["truth.beam.angle_deg=136", "gates=[]", "campaign.gates=[]", "scan.shots=30"];
    let lab = scenario("ideal-transport-ilc", &tilted);
    let checked = check(&lab, &BuiltIn).unwrap();
    assert!(!checked.passed && checked.verdict == Some(RunVerdict::Ok) && checked.reason.contains("truth contradicts"));
    let campaign = Campaign::new(1).run(&lab).unwrap();
    assert!(!campaign.passed() && campaign.summary.confidently_wrong == 1);
}

#[test]
fn a_waveform_from_a_file_meets_the_lab_that_the_design_does() {
    let learned = scenario("ideal-transport-ilc", &["scan.shots=30"]).run().unwrap();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("learned.csv");
    write_waveform(&path, learned.waveform.as_ref().unwrap()).unwrap();
    let again =
        run("ideal-transport-ilc", &[&format!("design.waveform={path:?}"), "ilc.iterations=0", "scan.shots=30"]);
    let [before, after] = [&learned.result, &again].map(|result| result.metrics["true_velocity_rms_m_s"]);
    assert!((after / before - 1.0).abs() < 1e-6, "{before} and {after}");
}

#[test]
fn faults_of_the_wiring_reach_the_design() {
    for fault in ["crosstalk=0.01", "offset_v=0.02", "skew_us=0.3"] {
        let result = run("long-transport", &[&format!("truth.faults.{fault}")]);
        let Details::Design(study) = result.details else { panic!("not a design") };
        assert!(study.real.unwrap().position_error_um() > 5.0 * study.predicted.position_error_um(), "{fault}");
    }
}
