//! Against data made with QuTiP, and data from real laboratories. They are not part of the project, so these tests
//! are ignored unless asked for: `cargo test --test reference -- --ignored`, with the data in `../shared`.

mod labs;
mod splitting;
mod traces;
mod traps;

use iontwin::{
    Backend, Details, HamiltonianFit, Measurements, Outcome, ReadOptions, RpcClient, Scenario, Setting, Verdict,
};
use iontwin::{fit_hamiltonian, fit_lindblad, fit_pulse, read_measurements};
use iontwin_estimators::series::{above_fraction_of_peak, interpolate, rms};
use iontwin_twin::{Drive, Qubit};
use serde_json::{Value, from_value};
use std::f64::consts::TAU;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared").join(name)
}

fn table(name: &str) -> Measurements {
    read_measurements(&path(&format!("{name}.csv")), &ReadOptions::default()).unwrap().0
}

fn truth(name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(path(&format!("{name}.truth.json"))).unwrap()).unwrap()
}

fn list(truth: &Value, key: &str) -> Vec<f64> {
    from_value(truth[key].clone()).unwrap()
}

/// The RMS error of the resonance, while the true Ω is above 20% of its peak.
fn resonance_error(curves: &iontwin::Curves, truth: &Value) -> f64 {
    let (times, resonance) = (list(truth, "time_us"), list(truth, "resonance_mhz"));
    let bright = above_fraction_of_peak(&list(truth, "rabi_mhz"), 0.2);
    rms(bright.into_iter().map(|i| interpolate(&curves.time_us, &curves.resonance_mhz, times[i]) - resonance[i]))
}

fn verdict(truth: &Value) -> Verdict {
    if truth["fits"] == true { Verdict::Ok } else { Verdict::PoorFit }
}

#[test]
#[ignore = "needs the reference data"]
fn every_scan_meets_its_limit() {
    for name in ["gentle", "dense", "wild", "coarse", "laser-hop"].map(|name| format!("reference/scans/{name}")) {
        let (truth, HamiltonianFit { assessment, curves, .. }) =
            (truth(&name), fit_hamiltonian(&table(&name), &Default::default()));
        assert_eq!(assessment.verdict, verdict(&truth), "{name}");
        assert_eq!(curves.observable.contains(&true), assessment.is_ok(), "{name}");
        let error = resonance_error(&curves, &truth);
        println!("{name}: {}, {:.2} kHz", assessment.verdict, 1e3 * error);
        assert!(truth["max_rms_resonance_mhz"].as_f64().is_none_or(|limit| error < limit), "{name}: {error}");
    }
}

#[test]
#[ignore = "needs the reference data"]
fn every_rough_scan_meets_its_limit() {
    for name in ["dark-spells", "drifting", "everything", "thermal", "windows"] {
        let name = format!("reference/rough-scans/{name}");
        let (truth, fit) = (truth(&name), fit_hamiltonian(&table(&name), &Default::default()));
        let error_khz = 1e3 * resonance_error(&fit.curves, &truth);
        println!("{name}: {}, {error_khz:.2} kHz", fit.assessment.verdict);
        assert!(fit.assessment.is_ok() && error_khz < truth["max_rms_resonance_error_khz"].as_f64().unwrap(), "{name}");
        assert_eq!(fit.set_aside.len() as u64, truth["dark_spells"].as_u64().unwrap(), "{name}");
    }
}

#[test]
#[ignore = "needs the reference data"]
fn chevrons_with_dark_rows_and_a_thermal_ion_give_their_values() {
    for (name, expected, dark) in
        [("dark-rows", [0.15, 0.05], Some([402, 409])), ("thermal-chevron", [0.095, 0.02], None)]
    {
        let fit = fit_hamiltonian(&table(&format!("cases/fits/{name}")), &Default::default());
        let curves = &fit.curves;
        assert!(fit.assessment.is_ok() && fit.set_aside.first().and_then(|run| run.lines) == dark, "{name}");
        for i in (0..curves.time_us.len()).filter(|&i| curves.observable[i]) {
            check_near([curves.rabi_mhz[i], curves.resonance_mhz[i]], expected, 0.003);
        }
    }
}

#[test]
#[ignore = "needs the reference data"]
fn the_twins_qubit_matches_qutip() {
    let (truth, mut options) = (truth("reference/scans/gentle"), ReadOptions::default());
    let [rabi, resonance] =
        ["rabi_mhz", "resonance_mhz"].map(|key| list(&truth, key).iter().map(|mhz| TAU * mhz).collect::<Vec<_>>());
    options.shots = Some(1);
    let (exact, _) = read_measurements(&path("reference/scans/gentle.exact.csv"), &options).unwrap();
    let settings: Vec<Setting> = exact.rows().iter().map(|row| row.setting).collect();
    let populations = Qubit::default().populations(&Drive::from_samples(0.2, &rabi, &resonance), &settings).unwrap();
    let worst = iontwin_estimators::series::largest(
        exact.rows().iter().zip(populations).map(|(row, population)| row.value() - population),
    );
    println!("the twin is within {worst:.1e} of QuTiP");
    assert!(worst < 1e-5);
}

#[test]
#[ignore = "needs the reference data"]
fn every_lindbladian_is_within_twice_its_bound() {
    for name in ["amplitude-damping", "depolarisation", "driven-depolarisation", "static-noise"]
        .map(|name| format!("reference/tomography/{name}"))
    {
        let (truth, fit) = (truth(&name), fit_lindblad(&table(&name), &Default::default()));
        assert_eq!(fit.assessment.verdict, verdict(&truth), "{name}");
        let expected = [
            from_value::<Vec<Vec<f64>>>(truth["bloch_matrix_per_us"].clone()).unwrap().concat(),
            list(&truth, "bloch_offset_per_us"),
        ]
        .concat();
        let found = fit.bloch_matrix_per_us.into_iter().flatten().chain(fit.bloch_offset_per_us);
        let ratio = 12f64.sqrt() * rms(found.zip(expected).map(|(a, b)| a - b))
            / truth["limit_frobenius_per_us"].as_f64().unwrap();
        println!("{name}: {}, {ratio:.2} of the bound", fit.assessment.verdict);
        assert!(truth["fits"] == false || ratio < 2.0, "{name}");
    }
}

#[track_caller]
fn check_near<const N: usize>(found: [f64; N], expected: [f64; N], allowed: f64) {
    assert!(
        found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() <= allowed),
        "{found:?} against {expected:?}"
    );
}

#[test]
#[ignore = "needs the reference data"]
fn measured_lindbladians_agree_with_independent_fits() {
    let ytterbium = fit_lindblad(&table("measured/ytterbium-idle"), &Default::default());
    assert!(ytterbium.assessment.is_ok());
    check_near([0, 1, 2].map(|i| 1e4 * ytterbium.bloch_matrix_per_us[i][i]), [-0.8, -1.7, -1.2], 0.15);
    check_near(ytterbium.derived.readout_error.unwrap(), [0.001, 0.010], 0.001);
    let transmon = fit_lindblad(&table("measured/transmon-decay"), &Default::default());
    assert_eq!(transmon.assessment.verdict, Verdict::PoorFit);
    check_near([transmon.derived.t1_us.unwrap()], [22.0], 2.2);
    check_near(transmon.derived.readout_error.unwrap(), [0.2, 0.12], 0.02);
}

#[test]
#[ignore = "needs the reference data"]
fn the_error_bar_of_a_large_poor_fit_covers_what_other_subsets_give() {
    let (folder, packed) = (tempfile::tempdir().unwrap(), path("measured/transmon-decay-full.csv.gz"));
    let file = folder.path().join("decay.csv");
    std::fs::write(&file, std::process::Command::new("gzip").arg("-dc").arg(packed).output().unwrap().stdout).unwrap();
    let fit = fit_lindblad(&read_measurements(&file, &ReadOptions::default()).unwrap().0, &Default::default());
    assert_eq!(fit.assessment.verdict, Verdict::PoorFit);
    let (t1, err) = (fit.derived.t1_us.unwrap(), fit.derived.t1_err_us.unwrap());
    // Other runs and subsets give 20.8 to 22.4 µs, so half of that range is the scale of an honest error bar.
    assert!((20.7..22.5).contains(&t1) && (0.4..1.6).contains(&err), "{t1} ± {err}");
}

#[test]
#[ignore = "needs the reference data"]
fn a_chevron_of_stretched_pulses_gives_no_numbers() {
    let tables = [table("measured/transmon-stretched-chevron")];
    let (scan, flop) =
        (fit_hamiltonian(&tables[0], &Default::default()), iontwin::fit_rabi(&tables, &Default::default()));
    assert_eq!([scan.assessment.verdict, flop.assessment.verdict], [Verdict::PoorFit; 2]);
    assert!(!scan.curves.observable.contains(&true) && flop.rabi_mhz.is_none());
}

#[test]
#[ignore = "needs the reference data"]
fn the_measured_chevron_and_line_agree_with_independent_fits() {
    let chevron = fit_hamiltonian(&table("measured/transmon-chevron"), &Default::default()).curves;
    check_near(
        [0.035, 0.04, 0.045, 0.05, 0.055, 0.06, 0.065]
            .map(|time| interpolate(&chevron.time_us, &chevron.rabi_mhz, time)),
        [22.4; 7],
        2.24,
    );
    let line = fit_pulse(&table("measured/magnesium-line"), &Default::default());
    // The independent fit gives the errors of the stated noise. Ours allow for the scatter.
    let stated = (28.0f64 / 8.0).sqrt().recip();
    check_near(
        [line.curves.resonance_mhz[0], stated * line.curves.resonance_err_mhz[0], stated * line.curves.rabi_err_mhz[0]],
        [1775.476, 0.001, 0.003],
        5e-4,
    );
    check_near([line.curves.rabi_mhz[0]], [0.060], 1e-3);
    check_near([8.0 * line.assessment.chi2_reduced], [28.0], 0.5);
}

#[test]
#[ignore = "needs the reference data"]
fn an_artiq_file_is_listed_and_then_read_through_a_mapping() {
    let (file, mut options) = (path("measured/artiq-result.h5"), ReadOptions::default());
    assert!(read_measurements(&file, &options).unwrap_err().cause.contains("datasets/sum11 [473]"));
    (options.columns, options.shots) =
        (vec![("time_s".into(), "datasets/scan_x".into()), ("count0".into(), "sum11".into())], Some(10_000));
    let (scan, _) = read_measurements(&file, &options).unwrap();
    let total: f64 =
        scan.rows().iter().map(|row| if let Outcome::Count(count) = row.outcome { count } else { 0.0 }).sum();
    assert_eq!((scan.rows().len(), total), (473, 12922.0));
    check_near([scan.rows()[1].setting.time], [0.030_060], 1e-6);
}

#[test]
#[ignore = "needs the reference data"]
fn the_field_solution_carries_a_well_within_its_targets() {
    let pairs: Vec<[String; 2]> = (0..15).map(|i| [format!("DCCc{i}"), format!("DCCa{i}")]).collect();
    let overrides = [
        ("nominal.trap.potentials", format!("{:?}", path("measured/segmented-trap-potentials.csv"))),
        ("nominal.trap.channels", format!("{pairs:?}")),
    ];
    let result = Scenario::load("long-transport").unwrap().with(&overrides).unwrap().run().unwrap().result;
    println!("{:?}", result.metrics);
    assert!(result.passed() && matches!(result.details, Details::Design(_)), "{:?}", result.gates);
}

/// The server's half of the transcript, in each dialect. Its one method returns the array [2, 4].
#[test]
#[ignore = "needs the reference data"]
fn the_client_follows_a_real_servers_transcript() {
    let transcript = std::fs::read_to_string(path("reference/pc-rpc-transcript.txt")).unwrap();
    let replies: Vec<String> =
        transcript.lines().filter_map(|line| line.strip_prefix("< ")).map(String::from).collect();
    assert_eq!(replies.len(), 6, "three replies in each of two dialects");
    for [greeting, methods, returned] in replies.as_chunks().0.iter().cloned() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client =
            RpcClient::to(&listener.local_addr().unwrap().to_string(), "trap", std::time::Duration::from_secs(60));
        let limits =
            r#"{"status":"ok","ret":{"channels":0,"sample_period_us":1,"min_v":0,"max_v":1,"max_slew_v_per_us":1}}"#
                .into();
        let answers = [greeting, methods, limits, returned.replace("\"ret\":", "\"ret\":{\"count0\":") + "}"];
        std::thread::spawn(move || {
            let mut stream = listener.accept().unwrap().0;
            BufReader::new(stream.try_clone().unwrap())
                .lines()
                .zip(answers)
                .for_each(|(_, answer)| writeln!(stream, "{answer}").unwrap());
        });
        let measured = client.measure(&[Setting::new(1.0, 0.0, 8); 2]).unwrap();
        assert_eq!(measured.rows().iter().map(|row| row.value()).collect::<Vec<_>>(), [0.25, 0.5]);
    }
}

fn rabi(name: &str) -> iontwin::RabiFit {
    iontwin::fit_rabi(&[table(name)], &Default::default())
}

#[track_caller]
fn check_fixed(found: Option<f64>, expected: f64, allowed: f64) {
    assert!(found.is_some_and(|found| (found - expected).abs() <= allowed), "{found:?}, not {expected}");
}

#[test]
#[ignore = "needs the reference data"]
fn the_measured_flops_give_their_rabi_frequencies() {
    check_fixed(rabi("measured/magnesium-flop").rabi_mhz, 0.0538, 0.0012);
    check_fixed(rabi("measured/magnesium-line-and-flop").resonance_mhz, 1775.496, 0.002);
    check_fixed(rabi("measured/barium-flop").rabi_mhz, 0.2443, 0.0015);
    check_fixed(rabi("measured/magnesium-line").resonance_mhz, 1775.476, 0.001);
    check_fixed(rabi("measured/magnesium-line").rabi_mhz, 0.060, 0.003);
    for name in ["two-named-p", "subscan-alone", "restart-name"] {
        let (flop, _) =
            read_measurements(&path(&format!("cases/files/ndscan-{name}.h5")), &Default::default()).unwrap();
        check_fixed(iontwin::fit_rabi(&[flop], &Default::default()).rabi_mhz, 0.25, 0.002);
    }
    let ytterbium = rabi("measured/ytterbium-flop");
    check_fixed(ytterbium.rabi_mhz, 0.0393, 0.0004);
    check_fixed(ytterbium.decay_per_us, 0.0074, 0.001);
    check_fixed(Some(ytterbium.set_aside.iter().map(|run| (run.rows[1] - run.rows[0] + 1) as f64).sum()), 38.0, 2.0);
}

#[test]
#[ignore = "needs the reference data"]
fn awkward_chevrons_are_right_wherever_they_are_observable() {
    let check = |name: &str, measurements: Measurements, [rabi, resonance]: [f64; 2]| {
        let HamiltonianFit { assessment, curves, .. } = fit_hamiltonian(&measurements, &Default::default());
        assert!(assessment.is_ok() && curves.observable.contains(&true), "{name}");
        for i in (0..curves.time_us.len()).filter(|&i| curves.observable[i]) {
            check_fixed(Some(curves.rabi_mhz[i]), rabi, 0.002);
            check_fixed(Some(curves.resonance_mhz[i]), resonance, 0.002);
        }
    };
    for (name, truth) in [
        ("fits/late-start-9us.csv", [0.15, 0.05]),
        ("fits/late-start-5us.csv", [0.15, 0.05]),
        ("fits/dark-rows.csv", [0.15, 0.05]),
        ("fits/thermal-chevron.csv", [0.095, 0.02]),
        ("fits/tiny-error-bars.csv", [0.1, 0.02]),
        ("files/blank-for-zero-count.csv", [0.1, 0.02]),
        ("files/signal-without-errors.csv", [0.15, 0.05]),
        ("files/ndscan-subscan.h5", [0.25, 0.05]),
        ("files/ndscan-nan.h5", [0.25, 0.05]),
    ] {
        check(name, read_measurements(&path(&format!("cases/{name}")), &ReadOptions::default()).unwrap().0, truth);
    }
    let mut options = ReadOptions::default();
    (options.columns, options.shots) = (vec![("p1".into(), "slow_rabi.points.channel_p".into())], Some(100));
    check("two scans", read_measurements(&path("cases/files/ndscan-two-scans.h5"), &options).unwrap().0, [0.25, 0.05]);
}
