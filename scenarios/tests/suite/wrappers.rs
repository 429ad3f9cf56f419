//! All that stands between a run and its lab must pass on every call, and all that the lab gives back.

use iontwin_control::{Delayed, Watched};
use iontwin_lab::{
    Backend, BackendError, ChannelLimits, Limits, Measurements, Outcome, Progress, Setting, Usage, Waveform,
};
use iontwin_rpc::{Controller, ControllerLab, call_method};
use iontwin_storage::{Journal, Recorder, Recording, Replay, RunInfo};
use serde_json::Value;
use std::collections::BTreeSet;

/// Notes each method that is called, and stamps each row with a time of its own.
#[derive(Default)]
struct Spy {
    called: BTreeSet<&'static str>,
    rows: u32,
}

impl Spy {
    fn answer(&mut self, method: &'static str, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.called.insert(method);
        let outcomes = settings.iter().map(|setting| Outcome::Count(f64::from(setting.shots))).collect();
        let clock = (self.rows..).take(settings.len()).map(|row| 1.7e9 + f64::from(row)).collect();
        self.rows += settings.len() as u32;
        Ok(Measurements::pair(settings, outcomes).unwrap().with_clock(clock))
    }
}

impl Backend for Spy {
    fn limits(&mut self) -> Result<Limits, BackendError> {
        self.called.insert("limits");
        Ok(Limits::new(vec![ChannelLimits { min_v: -1.0, max_v: 1.0, max_slew_v_per_us: 1.0 }], 1.0))
    }

    fn load(&mut self, _: &Waveform) -> Result<(), BackendError> {
        self.called.insert("load");
        Ok(())
    }

    fn measure(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.answer("measure", settings)
    }

    fn measure_more(&mut self, settings: &[Setting]) -> Result<Measurements, BackendError> {
        self.answer("measure_more", settings)
    }

    fn seek(&mut self, progress: Progress) -> Result<(), BackendError> {
        self.called.extend((progress.loads == 7).then_some("seek"));
        Ok(())
    }

    fn seek_clock(&mut self, now: Usage, _: Usage) -> Result<(), BackendError> {
        self.called.extend((now.shots == 7).then_some("seek_clock"));
        Ok(())
    }

    fn has_new_ion(&mut self) -> bool {
        self.called.insert("has_new_ion");
        true
    }
}

/// A controller in the same process, which has only the three released methods unless it `offers_all`.
struct Served<'a> {
    lab: &'a mut dyn Backend,
    offers_all: bool,
}

impl Controller for Served<'_> {
    fn call(&mut self, method: &str, arguments: Value, _: std::time::Duration) -> Result<Value, BackendError> {
        call_method(self.lab, method, &arguments, &Value::Null).map_err(BackendError::Failed)
    }

    fn offers(&mut self, _: &str) -> Result<bool, BackendError> {
        Ok(self.offers_all)
    }
}

fn settings() -> [Setting; 2] {
    [Setting::new(1.0, 0.0, 5), Setting::new(2.0, 0.0, 5)]
}

fn waveform() -> Waveform {
    Waveform::new(1.0, vec![vec![0.0; 4]]).unwrap()
}

/// Calls every method, and gives what `has_new_ion` said.
fn call_each(lab: &mut dyn Backend) -> bool {
    let mut now = Usage::default();
    now.shots = 7;
    lab.limits().and_then(|_| lab.load(&waveform())).unwrap();
    for measured in [lab.measure(&settings()), lab.measure_more(&settings())] {
        let clock = measured.unwrap().clock().to_vec();
        assert!(clock.len() == 2 && clock.iter().all(|&time| time >= 1.7e9), "{clock:?}");
    }
    lab.seek(Progress { loads: 7, settings: 0 }).and_then(|()| lab.seek_clock(now, now)).unwrap();
    lab.has_new_ion()
}

#[test]
fn every_wrapper_forwards_every_method_and_the_labs_timestamps() {
    let source = include_str!("../../../lab/src/backend.rs");
    let of_the_trait = source.split("pub trait Backend").nth(1).unwrap().split("\n}\n").next().unwrap();
    let methods: BTreeSet<&str> =
        of_the_trait.split("    fn ").skip(1).filter_map(|rest| rest.split('(').next()).collect();
    let wrappers: [fn(&mut Spy) -> bool; 4] = [
        |spy| call_each(&mut Watched::new(spy)),
        |spy| call_each(&mut Delayed::for_design(spy, None)),
        |spy| call_each(&mut Recorder::new(spy, None)),
        |spy| call_each(&mut ControllerLab::new(Served { lab: spy, offers_all: true })),
    ];
    for (index, wrapped) in wrappers.into_iter().enumerate() {
        let mut spy = Spy::default();
        assert!(wrapped(&mut spy), "wrapper {index}");
        assert_eq!(spy.called, methods, "wrapper {index}");
    }
}

#[test]
fn a_controller_is_sent_no_method_that_it_does_not_offer() {
    let mut spy = Spy::default();
    assert!(!call_each(&mut ControllerLab::new(Served { lab: &mut spy, offers_all: false })));
    assert_eq!(spy.called, ["limits", "load", "measure"].into());
}

#[test]
fn a_labs_timestamps_come_back_from_its_journal_and_its_record() {
    let (folder, mut spy) = (tempfile::tempdir().unwrap(), Spy::default());
    let [journal_path, record_path] = ["journal.jsonl", "run.h5"].map(|name| folder.path().join(name));
    let info = RunInfo { scenario: String::new(), seed: 1, backend: "rpc".into() };
    let clock =
        |lab: &mut dyn Backend| lab.load(&waveform()).and_then(|()| lab.measure(&settings())).unwrap().clock().to_vec();

    let mut journal = Journal::create(&journal_path, &info).unwrap();
    let mut recorder = Recorder::new(&mut spy, Some(&mut journal));
    assert_eq!(clock(&mut recorder), [1.7e9, 1.7e9 + 1.0]);
    recorder.finish().write(&record_path, &info, &Value::Null).unwrap();
    drop(journal);

    let (_, _, past): (_, _, Recording) = Journal::resume(&journal_path).unwrap();
    assert_eq!(clock(&mut Recorder::new(&mut spy, None).resuming(past)), [1.7e9, 1.7e9 + 1.0]);
    assert_eq!(clock(&mut Replay::open(&record_path).unwrap()), [1.7e9, 1.7e9 + 1.0]);
}
