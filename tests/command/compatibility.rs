//! Files that were stored in each format must open in every later release. Never regenerate them.

use crate::{Desk, ROOT};
use iontwin::{Backend, ReadOptions, Replay, Row, read_measurements, read_waveform};
use std::f64::consts::TAU;
use std::path::{Path, PathBuf};

fn fixture(name: &str) -> PathBuf {
    Path::new(ROOT).join("tests/fixtures").join(name)
}

fn rows(name: &str) -> Vec<Row> {
    read_measurements(&fixture(name), &ReadOptions::default()).unwrap().0.rows().to_vec()
}

#[test]
fn stored_measurements_and_waveforms_open_whole() {
    let stored = rows("v1/measurements.csv");
    assert_eq!((stored.len(), stored[71].setting.time, stored[71].setting.prep), (72, 10.0, [0.0, 1.0, 0.0]));
    assert_eq!((&rows("v1/measurements.h5"), &rows("v1/run.h5")), (&stored, &stored));
    let waveform = read_waveform(&fixture("v1/waveform.csv")).unwrap();
    assert_eq!((waveform.channels().len(), waveform.samples(), waveform.sample_period()), (15, 12, 0.2));
    assert_eq!(read_waveform(&fixture("v1/waveform.h5")).unwrap(), waveform);

    let mut replay = Replay::open(&fixture("v1/transport-run.h5")).unwrap();
    let scan = rows("v1/transport-run.h5");
    replay.load(&waveform).unwrap();
    assert_eq!(replay.measure(&scan.iter().map(|row| row.setting).collect::<Vec<_>>()).unwrap().rows(), scan);
}

#[test]
fn a_stored_run_journal_shard_and_baseline_are_taken_up() {
    let (desk, stored) = (Desk::new(), fixture("v1"));
    for name in ["scenario.toml", "run.h5", "baseline.json"] {
        std::fs::copy(stored.join(name), desk.path(name)).unwrap();
    }
    std::fs::create_dir(desk.path("resumed")).unwrap();
    std::fs::copy(stored.join("journal.jsonl"), desk.path("resumed/journal.jsonl")).unwrap();
    let result: serde_json::Value =
        serde_json::from_slice(&std::fs::read(stored.join("result.json")).unwrap()).unwrap();
    for again in ["--out replayed --backend replay:run.h5", "--out resumed --resume"] {
        let again = desk.json(&format!("run scenario.toml {again}"), 0);
        assert!(result.as_object().unwrap().keys().all(|key| again.get(key).is_some()));
        let [old, new] = [&result, &again].map(|result| result["fit"]["t1_us"].as_f64().unwrap());
        assert!((new / old - 1.0).abs() < 1e-3);
    }
    assert_eq!(desk.json(&format!("merge {} --out merged", stored.display()), 0)["runs"], 2);
    assert_eq!(desk.json("check scenario.toml --baseline baseline.json", 0)["passed"], true);
}

/// Written with h5py, in the layout of ndscan's source: SI values, and a JSON list of axes with units and scales.
#[test]
fn ndscan_is_found_by_itself_and_other_layouts_are_listed() {
    let mut options = ReadOptions::default();
    options.shots = Some(50);
    let unnamed = read_measurements(&fixture("ndscan.h5"), &options).unwrap_err();
    assert!(unnamed.cause.contains("`excitation`") && unnamed.cause.contains("which outcome"), "{unnamed}");
    options.columns = vec![("p1".into(), "excitation".into())];
    let (scan, _) = read_measurements(&fixture("ndscan.h5"), &options).unwrap();
    let last = scan.rows()[5];
    assert!(
        (last.setting.time - 3.0).abs() < 1e-12
            && (last.setting.detuning - TAU * 0.25).abs() < 1e-12
            && last.value() == 0.4
    );
    options.columns = vec![("p1".into(), "nothing".into())];
    assert!(read_measurements(&fixture("ndscan.h5"), &options).unwrap_err().mend.contains("points.axis_1 [6]"));
}

/// Σ (row number × count) of what each scenario simulates. A change to any random stream would show here.
///
/// The middle three play a designed waveform, so their sums also move a little if the design's codes do.
#[test]
fn released_scenarios_keep_their_counts() {
    let checksums = [
        ("hamiltonian-scan", 4559458838),
        ("pulse-probe", 266216746),
        ("two-beam-positions", 18214514302),
        ("drifting-lab", 2334831301),
        ("amplitude-damping", 20137635),
    ];
    let simulated = checksums.map(|(name, _)| {
        let table = iontwin::Scenario::load(name).unwrap().simulate().unwrap().remove(0);
        let weighted =
            |(row, number): (&Row, u64)| number * (row.value() * f64::from(row.setting.shots)).round() as u64;
        (name, table.rows().iter().zip(1..).map(weighted).sum::<u64>())
    });
    assert_eq!(simulated, checksums);
}

#[test]
fn a_stored_clock_opens_with_its_rows() {
    let [text, binary] = ["csv", "h5"].map(|end| {
        read_measurements(&fixture(&format!("clock/measurements.{end}")), &ReadOptions::default()).unwrap().0
    });
    assert_eq!((text.rows().len(), text.rows()), (12, binary.rows()));
    assert!([text, binary].iter().all(|table| (table.clock()[1] - 1.61).abs() < 1e-9));
}

#[test]
fn stored_sidebands_open_with_their_waits() {
    for end in ["csv", "h5"] {
        let path = fixture(&format!("sidebands/measurements.{end}"));
        let table = read_measurements(&path, &ReadOptions::default()).unwrap().0;
        assert_eq!(table.sidebands(), [[-1; 4], [0; 4], [1; 4]].concat().repeat(2));
        assert_eq!(table.waits(), [[0.0; 12], [5000.0; 12]].concat());
    }
}

#[test]
fn a_stored_export_gives_the_same_words_again() {
    let (desk, stored) = (Desk::new(), |name: &str| std::fs::read_to_string(fixture("export").join(name)).unwrap());
    ["scenario.toml", "waveform.csv"].into_iter().for_each(|name| desk.write(name, stored(name)));
    desk.json("export scenario.toml --waveform waveform.csv --out again", 0);
    for name in ["codes.csv", "splines.csv", "channels.csv"] {
        assert_eq!(desk.read(&format!("again/{name}")), stored(name), "{name}");
    }
}

#[test]
fn a_stored_lab_keeps_its_time_step_and_its_dark_state() {
    let limits = Replay::open(&fixture("switching/run.h5")).unwrap().limits().unwrap();
    assert_eq!((limits.time_step_us, limits.prepared_is_dark), (Some(0.5), true));
    let earlier = Replay::open(&fixture("v1/transport-run.h5")).unwrap().limits().unwrap();
    assert_eq!((earlier.time_step_us, earlier.prepared_is_dark), (None, false));
}
