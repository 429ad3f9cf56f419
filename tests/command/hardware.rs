//! Runs over RPC, replays, and runs that are killed.

use crate::Desk;
use rand::RngExt;
use serde_json::Value;
use std::process::Stdio;
use std::time::Duration;

const SMALL: &str = "transport-ilc --set ilc.iterations=2 --set scan.times=50 --set scan.detunings=32 --set scan.shots=40 --set ilc.goal_m_s=0.01 --set gates=[] --set nominal.awg.batch=100";

/// What was measured and estimated, without the twin's truth.
fn measured(result: &Value) -> Vec<[&Value; 3]> {
    result["iterations"]
        .as_array()
        .unwrap()
        .iter()
        .map(|iteration| ["measured_velocity_rms_m_s", "fit", "shots"].map(|key| &iteration[key]))
        .collect()
}

#[test]
fn rpc_and_replay_give_the_figures_of_the_twin() {
    let desk = Desk::new();
    let (server, inside) = (desk.serve(SMALL), desk.json(&format!("run {SMALL} --out inside"), 0));
    for (name, backend) in [("first", &server.url[..]), ("second", &server.url), ("replay", "replay:first/run.h5")] {
        let result = desk.json(&format!("run {SMALL} --out {name} --backend {backend}"), 0);
        assert_eq!(measured(&result), measured(&inside), "{name}");
        assert_eq!(desk.read(&format!("{name}/waveform.csv")), desk.read("inside/waveform.csv"));
        assert_eq!(result["lab_time_s"], inside["lab_time_s"]);
        assert!(result["simulated"] == false && result["iterations"][0].get("true_velocity_rms_m_s").is_none());
    }
    let other = desk.run("run transport-ilc --set scan.shots=7 --out other --backend replay:first/run.h5");
    assert!(other.code == 3 && other.err.contains("does not hold the setting"), "{}", other.err);
}

/// Starts a run, and returns once its journal has `lines` or it has ended.
fn start_and_reach(desk: &Desk, arguments: &str, folder: &str, lines: usize) -> std::process::Child {
    let mut run = desk
        .command(&format!("{arguments} --out {folder} --resume"))
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let written = || {
        std::fs::read(desk.path(folder).join("journal.jsonl"))
            .map_or(0, |bytes| bytes.iter().filter(|&&byte| byte == b'\n').count())
    };
    while written() < lines && run.try_wait().unwrap().is_none() {
        std::thread::sleep(Duration::from_millis(1));
    }
    run
}

#[test]
#[ignore = "slow; .ci/run runs it"]
fn slow_a_run_killed_at_twelve_random_moments_resumes_to_the_same_result() {
    let desk = Desk::new();
    let (server, whole) = (desk.serve(SMALL), desk.json(&format!("run {SMALL} --out whole"), 0));
    let mut stream = iontwin_lab::random_stream(1, "kills", 0);
    for trial in 0..12 {
        let arguments = format!("run {SMALL} --backend {}", if trial % 2 == 0 { "twin" } else { &server.url });
        let mut run = start_and_reach(&desk, &arguments, &trial.to_string(), stream.random_range(0..75));
        std::thread::sleep(Duration::from_millis(stream.random_range(0..60)));
        run.kill().and_then(|()| run.wait()).unwrap();
        let resumed = desk.json(&format!("{arguments} --out {trial} --resume"), 0);
        assert_eq!(measured(&resumed), measured(&whole), "trial {trial}");
        assert_eq!(desk.read(&format!("{trial}/waveform.csv")), desk.read("whole/waveform.csv"));
    }
}

#[test]
fn a_dropped_link_exits_3_and_loses_nothing() {
    let desk = Desk::new();
    let server = desk.serve(SMALL);
    let gone = format!("run {SMALL} --backend {}", server.url);
    let mut run = start_and_reach(&desk, &gone, "out", 8);
    drop(server);
    assert_eq!(run.wait().unwrap().code(), Some(3));
    let refused = desk.run(&format!("{gone} --out out"));
    assert!(refused.code == 2 && refused.err.contains("unfinished run"), "{}", refused.err);

    // A kill can also come in the middle of a line.
    desk.write("out/journal.jsonl", desk.read("out/journal.jsonl") + "{\"batch\":{\"colu");
    let server = desk.serve(SMALL);
    let resumed = desk.json(&format!("run {SMALL} --backend {} --out out --resume", server.url), 0);
    assert_eq!(measured(&resumed), measured(&desk.json(&format!("run {SMALL} --out whole"), 0)));
}
