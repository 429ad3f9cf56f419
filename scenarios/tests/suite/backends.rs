//! One conformance suite for every backend, and the ways in which a link can fail.

use crate::scenario;
use iontwin_lab::{Backend, BackendError, Measurements, Setting, Waveform};
use iontwin_rpc::{RpcClient, serve};
use iontwin_storage::{Recorder, Recording, Replay, RunInfo};
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

fn waveform() -> Waveform {
    scenario("transport-ilc", &[]).design().unwrap().waveform.unwrap()
}

fn twin() -> Box<dyn Backend + Send> {
    scenario("ideal-transport-ilc", &["nominal.awg.batch=7"]).twin().unwrap()
}

fn settings() -> Vec<Setting> {
    (0..30).map(|i| Setting::new(110.0 - 3.0 * f64::from(i % 15), -17.0, 100).starting_at(0.1)).collect()
}

/// What every backend must do. Returns what it measured.
fn conforms(lab: &mut dyn Backend) -> Measurements {
    let (limits, good) = (lab.limits().unwrap(), waveform());
    assert_eq!((limits.channels.len(), limits.sample_period_us, limits.channels[3].max_v), (15, 0.2, 9.0));
    lab.load(&good).unwrap();
    let changed = |change: fn(&mut Vec<Vec<f64>>)| {
        let mut channels = good.channels().to_vec();
        change(&mut channels);
        Waveform::new(0.2, channels).unwrap()
    };
    for bad in [
        changed(|channels| channels[0].fill(9.1)),
        changed(|channels| channels[0][5] += 1.0),
        changed(|channels| drop(channels.pop())),
    ] {
        assert!(matches!(lab.load(&bad), Err(BackendError::Refused(_))));
    }
    assert!(matches!(lab.measure(&[Setting::new(1.0, 0.0, 100).starting_at(2.0)]), Err(BackendError::Refused(_))));
    assert!(lab.measure(&[]).unwrap().rows().is_empty());
    let measured = lab.measure(&settings()).unwrap();
    assert_eq!(measured.rows().iter().map(|row| row.setting).collect::<Vec<_>>(), settings());
    assert_ne!(measured.rows()[..15], measured.rows()[15..], "repeats must be measured anew");
    measured
}

fn listen(serve: impl FnOnce(TcpListener) + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    std::thread::spawn(move || serve(listener));
    address
}

fn client(address: &str, seconds: f64) -> RpcClient {
    RpcClient::to(address, "lab", Duration::from_secs_f64(seconds))
}

#[test]
fn the_twin_rpc_the_recorder_and_a_replay_all_conform_and_agree() {
    let direct = conforms(&mut *twin());
    assert_eq!(conforms(&mut client(&listen(|listener| serve(listener, twin())), 60.0)), direct);
    let mut lab = twin();
    let mut recorder = Recorder::new(&mut *lab, None);
    assert_eq!(conforms(&mut recorder), direct);

    let folder = tempfile::tempdir().unwrap();
    let (path, info) =
        (folder.path().join("run.h5"), RunInfo { scenario: "µ".into(), seed: u64::MAX, backend: "twin".into() });
    recorder.finish().write(&path, &info, &serde_json::Value::Null).unwrap();
    assert_eq!(Recording::read(&path).unwrap().0, info);
    let mut replay = Replay::open(&path).unwrap();
    assert_eq!(conforms(&mut replay), direct);
    let nearly = Waveform::new(
        0.2,
        waveform().channels().iter().map(|volts| volts.iter().map(|v| v + 1e-6).collect()).collect(),
    )
    .unwrap();
    assert!(matches!(replay.load(&nearly), Err(BackendError::Refused(why)) if why.contains("this waveform")));
    assert!(
        matches!(replay.measure(&settings()[..1]), Err(BackendError::Refused(why)) if why.contains("the setting at 110 µs"))
    );
}

/// A server from before PYON v2, which answers `measure` with `reply`; or hangs up, or says nothing, for those words.
fn measure_with(reply: &'static str) -> Result<Measurements, BackendError> {
    let address = listen(move |listener| {
        let mut stream = listener.accept().unwrap().0;
        let limits = r#"{"status": "ok", "ret": {"channels": 0, "sample_period_us": 1.0, "min_v": -1, "max_v": 1, "max_slew_v_per_us": 1}}"#;
        let answers =
            [r#"{"targets": ["lab"], "description": null}"#, r#"{"describe", "measure"}"#, limits, reply, "hang up"];
        for (_, answer) in BufReader::new(stream.try_clone().unwrap())
            .lines()
            .zip(answers)
            .take_while(|(_, answer)| *answer != "hang up")
        {
            let _ = write!(stream, "{}", if answer == "say nothing" { String::new() } else { format!("{answer}\n") });
        }
    });
    client(&address, if reply == "say nothing" { 1.0 } else { 60.0 }).measure(&settings()[..2])
}

#[test]
fn replies_in_either_dialect_are_read() {
    for reply in [
        r#"{"status": "ok", "ret": {"count0": nparray((2, ), "<i4", b"BwAAAGQAAAA=")}}"#,
        r#"{"status":"ok","ret":{"count0":{"__jsonclass__":["tuple",[[7,100.0]]]}}}"#,
    ] {
        assert_eq!(measure_with(reply).unwrap().rows().iter().map(|row| row.value()).collect::<Vec<_>>(), [0.07, 1.0]);
    }
    assert!(
        measure_with(r#"{"status": "ok", "ret": {"signal": [1.5, 2], "signal_err": [0.1, 0.1]}}"#)
            .unwrap()
            .is_analogue()
    );
}

#[test]
fn every_failure_of_the_link_or_the_lab_has_its_cause() {
    for (reply, cause) in [
        ("hang up", "connection was closed"),
        ("say nothing", "timed out"),
        ("<html>", "expected a value"),
        (r#"{"status": "failed", "exception": {"class": "OSError", "message": "no laser"}}"#, "OSError: no laser"),
        (r#"{"status": "ok", "ret": {"count0": [7]}}"#, "2 settings were asked for, and 1"),
        (r#"{"status": "ok", "ret": {"count0": [7, 101]}}"#, "101 is outside 0 to its 100 shots"),
        (r#"{"status": "ok", "ret": {"count0": [7, nan]}}"#, "not a finite number"),
        (r#"{"status": "ok", "ret": {"count0": [7, 0.5]}}"#, "not a whole number"),
    ] {
        let error = measure_with(reply).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn bad_and_silent_clients_do_not_stop_the_server() {
    let address = listen(|listener| serve(listener, twin()));
    let silent: Vec<TcpStream> = (0..70).map(|_| TcpStream::connect(&address).unwrap()).collect();
    let mut garbled = TcpStream::connect(&address).unwrap();
    write!(
        garbled,
        "ARTIQ pc_rpc\nlab\n{{\"action\": \"call\", \"name\": \"measure\", \"args\": [[{{}}]]}}\nnonsense(\n"
    )
    .unwrap();
    let replies: Vec<String> = BufReader::new(&garbled).lines().take(4).map(Result::unwrap).collect();
    assert!(
        replies[1].starts_with("{\"describe\"")
            && replies[2].contains("missing field")
            && replies[3].contains("failed"),
        "{replies:?}"
    );
    assert!((0..200).any(|_| garbled.write_all(&vec![b'['; 1 << 20]).is_err()), "an endless message was taken");
    assert_eq!(client(&address, 60.0).limits().unwrap().max_batch, 7);
    drop(silent);
}

#[test]
fn a_design_keeps_to_the_tighter_limits_that_the_lab_reports() {
    let (mut lab, mut runner) = (
        scenario(
            "transport-ilc",
            &["truth.awg.limits=[{channel = 9, max_v = 5.0}]", "nominal.awg.range_v=4.9", "truth.awg.range_v=9"],
        )
        .twin()
        .unwrap(),
        iontwin_scenarios::Runner::default(),
    );
    runner.lab = Some(&mut *lab);
    let run = runner.run(&scenario("transport-ilc", &["ilc.iterations=1", "scan.shots=20"])).unwrap();
    assert!(
        run.recording
            .waveforms()
            .all(|waveform| (4.9..=5.0).contains(&waveform.channels()[8].iter().copied().fold(0.0, f64::max)))
    );
}

#[test]
fn the_server_answers_a_ping_and_ends_on_terminate() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let server = std::thread::spawn(move || serve(listener, twin()));
    let call = |name: &str| format!("{{\"action\": \"call\", \"name\": \"{name}\"}}\n");
    write!(stream, "ARTIQ pc_rpc\nlab\n{}{}", call("ping"), call("terminate")).unwrap();
    let replies: Vec<String> = BufReader::new(&stream).lines().take(4).map(Result::unwrap).collect();
    assert_eq!(replies[2..], [r#"{"status":"ok","ret":true}"#, r#"{"status":"ok","ret":null}"#]);
    server.join().unwrap();
}

/// A server that gives these `answers` in turn, and hangs up on the line after them.
fn answering(answers: &'static [&'static str]) -> RpcClient {
    let address = listen(move |listener| {
        let mut stream = listener.accept().unwrap().0;
        for (_, answer) in BufReader::new(stream.try_clone().unwrap()).lines().zip(answers) {
            writeln!(stream, "{answer}").unwrap();
        }
    });
    client(&address, 60.0)
}

#[test]
fn artiq_masters_port_and_sipycos_longest_line_are_explained() {
    let master = answering(&[r#"{"targets": ["device_db", "dataset_db", "schedule"]}"#]).limits().unwrap_err();
    assert!(master.to_string().contains("artiq_master"), "{master}");
    let limits = r#"{"status": "ok", "ret": {"channels": 2, "sample_period_us": 1, "min_v": -1, "max_v": 1, "max_slew_v_per_us": 1}}"#;
    let mut sipyco = answering(vec![r#"{"targets": ["lab"]}"#, r#"{"describe"}"#, limits].leak());
    let long = Waveform::new(1.0, vec![vec![1.0 / 3.0; 150_000]; 2]).unwrap();
    assert!(sipyco.load(&long).unwrap_err().to_string().contains("up to 4 MB"));
}
