//! What the commands write.

use crate::Desk;
use serde_json::Value;

/// The keys of a result, and of the first entry of each of its lists.
fn outline(value: &Value, path: &str) -> Vec<String> {
    match value {
        Value::Object(fields) => {
            fields.iter().flat_map(|(key, value)| outline(value, &format!("{path}.{key}"))).collect()
        }
        Value::Array(items) if items.first().is_some_and(Value::is_object) => outline(&items[0], &format!("{path}[]")),
        _ => vec![path[1..].to_owned()],
    }
}

#[test]
fn the_main_job_writes_its_files_and_keeps_them() {
    let desk = Desk::new();
    let result = desk.json("run transport-ilc --out out", 0);
    insta::assert_snapshot!("ilc_keys", outline(&result, "").join("\n"));
    assert_eq!(serde_json::from_str::<Value>(&desk.read("out/result.json")).unwrap(), result);
    assert!(desk.read("out/waveform.csv").starts_with("time_us,ch1_v,ch2_v,"));
    let report = desk.read("out/report.html");
    assert!(
        report.matches("src=\"data:image/svg+xml").count() > 15
            && !report.contains("Not drawn")
            && !report.contains("http:")
    );
    assert_eq!(desk.files_in("out"), 6);

    for again in
        ["run transport-ilc --out out", "design long-transport --out out", "fit hamiltonian out/run.h5 --out out"]
    {
        let refused = desk.run(again);
        assert!(refused.code == 2 && refused.err.contains("--force"), "{}", refused.err);
    }
    assert!(desk.run("run transport-ilc --out out --resume --seed 2").err.contains("made with seed 1"));
    assert_eq!(desk.json("run transport-ilc --out out --resume", 0), result);
    assert_eq!(desk.json("run transport-ilc --out out --force --seed 2", 0)["seed"], 2);
}

#[test]
fn fits_have_their_keys_and_write_nothing_unasked() {
    let desk = Desk::new();
    for (scenario, kind) in
        [("hamiltonian-scan", "hamiltonian"), ("pulse-probe", "pulse"), ("amplitude-damping", "lindblad")]
    {
        desk.json(&format!("simulate {scenario} --out {kind}.h5"), 0);
        insta::assert_snapshot!(
            format!("{kind}_keys"),
            outline(&desk.json(&format!("fit {kind} {kind}.h5"), 0), "").join("\n")
        );
    }
    assert_eq!(desk.files_in(""), 3);
    desk.json("fit hamiltonian hamiltonian.h5 --velocity --out fit", 0);
    assert!(
        desk.read("fit/curves.csv")
            .starts_with("time_us,rabi_mhz,rabi_err_mhz,resonance_mhz,resonance_err_mhz,observable\n")
    );
    assert!(desk.read("fit/velocity.csv").starts_with("time_us,velocity_m_s,"));
    assert_eq!(desk.json("fit lindblad hamiltonian.h5 --out wrong", 1)["verdict"], "undetermined");
    insta::assert_snapshot!(
        "campaign_keys",
        outline(&desk.json("validate amplitude-damping --runs 3", 0), "").join("\n")
    );
}

#[test]
fn one_thread_and_two_give_the_same_counts_and_the_same_fit() {
    let desk = Desk::new();
    let [one, two] = ["1", "2"].map(|threads| {
        let run = |arguments| desk.command(arguments).env("RAYON_NUM_THREADS", threads).output().unwrap().stdout;
        run("simulate transport-ilc --out scan.csv");
        (desk.read("scan.csv"), run("fit hamiltonian scan.csv --bootstrap 20 --json"))
    });
    assert!(one == two && one.1.len() > 1000);
}

#[test]
fn a_failed_gate_exits_1_and_users_text_stays_text() {
    let desk = Desk::new();
    let scenario = desk
        .run("scenarios depolarisation")
        .out
        .replace("description = \"", "description = \"<script>\\u0001 & ")
        .replace("max = 2.5", "max = 0.01");
    desk.write("a&<b>.toml", scenario);
    let checked = desk.run("check . --junit gates.xml --out pages");
    assert!(
        checked.code == 1 && checked.out.contains("FAIL error_over_limit") && checked.out.contains("margin -"),
        "{}",
        checked.out
    );
    assert!(desk.read("gates.xml").contains("classname=\"a&amp;&lt;b&gt;\" name=\"error_over_limit\"><failure"));
    assert!(desk.read("pages/index.html").contains("href=\"01-a--b-.html\""));
    let report = desk.read("pages/01-a--b-.html");
    assert!(
        report.contains("&lt;script&gt;\u{fffd} &amp;")
            && !report.contains("<script>")
            && report.contains("data:image/gif")
    );
    assert_eq!(desk.json("run 'a&<b>.toml'", 1)["verdict"], "ok");
}

#[test]
fn a_failure_is_reproduced_by_its_command() {
    let desk = Desk::new();
    let campaign = desk.json("validate hamiltonian-scan --runs 2 --set \"gates=[{metric = 'pull_rms', max = 0}]\"", 1);
    let again = desk.json(campaign["failed_runs"][1]["command"].as_str().unwrap().strip_prefix("iontwin ").unwrap(), 1);
    assert!(["min", "max"].iter().any(|end| campaign["metrics"]["pull_rms"][end] == again["metrics"]["pull_rms"]));
}

#[test]
fn another_program_is_scored_like_our_own_estimator() {
    let desk = Desk::new();
    let ours = format!("--estimator '{} fit {{kind}} {{}} --json'", env!("CARGO_BIN_EXE_iontwin"));
    for scenario in ["hamiltonian-scan", "depolarisation"] {
        let [inside, outside] = ["", &ours].map(|flag| desk.json(&format!("validate {scenario} --runs 3 {flag}"), 0));
        for key in ["coverage_68", "coverage_95", "error_over_limit"] {
            assert!(
                (inside[key].as_f64().unwrap() - outside[key].as_f64().unwrap()).abs() < 1e-3,
                "{key} of {scenario}"
            );
        }
    }
    for (command, cause) in [
        ("echo", "did not print"),
        ("false", "ended with"),
        ("no-such-program", "no-such-program"),
        ("'tail -f' --estimator-timeout 0.2", "stopped"),
    ] {
        let failed = desk.run(&format!("run depolarisation --force --estimator {command}"));
        assert!(failed.code == 3 && failed.err.contains(cause), "{}", failed.err);
    }
}

#[test]
fn no_command_writes_over_a_recorded_run_unless_forced() {
    let desk = Desk::new();
    desk.json("run amplitude-damping --out run", 0);
    std::fs::copy(desk.path("run/run.h5"), desk.path("moved.h5")).unwrap();
    let recorded = std::fs::read(desk.path("moved.h5")).unwrap();
    for command in [
        "simulate amplitude-damping --out run/run.h5",
        "simulate amplitude-damping --out moved.h5",
        "simulate amplitude-damping --out run/result.json",
        "check amplitude-damping --junit run/run.h5",
        "check amplitude-damping --save-baseline run/result.json",
    ] {
        let ran = desk.run(command);
        assert!(ran.code == 2 && ran.err.contains("--force"), "{command}: {}", ran.err);
    }
    assert!(["run/run.h5", "moved.h5"].iter().all(|name| std::fs::read(desk.path(name)).unwrap() == recorded));
    for command in ["simulate amplitude-damping --out moved.h5 --force", "simulate amplitude-damping --out moved.h5"] {
        desk.json(command, 0);
    }
}

#[test]
fn an_override_can_mend_a_file() {
    let desk = Desk::new();
    desk.write("short.toml", "kind = 'design'\ndesign.wells = [{ from_um = 0, to_um = 10, speed_m_s = 2 }]");
    assert!(desk.run("design short.toml --out short").err.contains("ramps are longer"));
    desk.json("design short.toml --out short --set design.wells.0.ramp_us=4", 0);
}

#[test]
fn each_figure_is_a_picture_with_its_numbers_and_a_new_report_leaves_no_old_one() {
    let desk = Desk::new();
    let files = |end: &str| -> Vec<String> {
        let names = desk.path("out/figures").read_dir().unwrap().map(|entry| entry.unwrap().file_name());
        names.filter_map(|name| Some(format!("out/figures/{}", name.to_str()?.strip_suffix(end)?))).collect()
    };
    desk.json("design long-transport --out out", 0);
    let report = desk.read("out/report.html");
    assert!(report.find("<dt>ion</dt>").unwrap() < report.find("<h2>").unwrap());
    assert_eq!(files(".svg").len(), report.matches("<figure").count());
    assert!(files(".svg").iter().all(|stem| desk.read(&format!("{stem}.csv")).lines().count() > 2));

    // The curves before the filters are the waveform itself.
    let stem = files(".csv").into_iter().find(|stem| stem.ends_with("-voltages-before-filters")).unwrap();
    let (drawn, waveform) = (desk.read(&format!("{stem}.csv")), desk.read("out/waveform.csv"));
    let cells = |line: &str| line.split(',').map(str::to_owned).collect::<Vec<_>>();
    let point = drawn.lines().map(cells).find(|row| row[0].starts_with("ch ") && row.len() == 4).unwrap();
    let played = &cells(waveform.lines().nth(1).unwrap())[point[0][3..].parse::<usize>().unwrap()];
    assert!((point[2].parse::<f64>().unwrap() - played.parse::<f64>().unwrap()).abs() < 1e-6);

    desk.write("out/figures/mine.svg", "<svg/>");
    desk.json("run rabi-flop --out out --force", 0);
    assert_eq!(files(".svg").len(), desk.read("out/report.html").matches("<figure").count() + 1);
}

#[test]
fn a_killed_campaign_resumes_to_the_same_result() {
    let (desk, campaign) = (Desk::new(), "validate hamiltonian-scan --runs 24 --set scan.times=40 --out");
    let mut process = desk.command(&format!("{campaign} cut")).spawn().unwrap();
    let ended = || std::fs::read_to_string(desk.path("cut/ended.jsonl")).unwrap_or_default();
    while ended().matches('\n').count() < 3 {
        assert!(process.try_wait().unwrap().is_none());
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    process.kill().and_then(|()| process.wait()).unwrap();
    // A kill can cut a line short.
    desk.write("cut/ended.jsonl", ended() + "{\"index\":2");
    assert!(desk.run(&format!("{campaign} cut")).err.contains("--resume"));
    assert_eq!(desk.run(&format!("{campaign} cut --resume --seed 9")).code, 2);

    // A run that had ended is not run again, so a mark on it shows in the result.
    let kept = ended();
    desk.write("cut/ended.jsonl", kept.replacen("\"metrics\":{", "\"metrics\":{\"mark\":7.0,", 1));
    let mut resumed: Value = serde_json::from_str(&desk.run(&format!("{campaign} cut --resume --json")).out).unwrap();
    assert_eq!(resumed["metrics"].as_object_mut().unwrap().shift_remove("mark").unwrap()["mean"], 7.0);
    assert_eq!(resumed, serde_json::from_str::<Value>(&desk.run(&format!("{campaign} whole --json")).out).unwrap());
    assert!(!desk.path("cut/ended.jsonl").exists());
}

#[test]
fn junit_cases_have_names_of_their_own() {
    let desk = Desk::new();
    let gate = "[[gates]]\nmetric = \"infidelity\"\nmax = 0.5\n";
    desk.write("twice.toml", format!("kind = \"tomography\"\n{gate}{gate}"));
    desk.json("check twice.toml twice.toml --junit gates.xml", 0);
    let xml = desk.read("gates.xml");
    let cases: Vec<&str> = xml.split("<testcase ").skip(1).map(|case| case.split('>').next().unwrap()).collect();
    assert!(cases.len() >= 4 && std::collections::BTreeSet::from_iter(&cases).len() == cases.len(), "{xml}");
}
