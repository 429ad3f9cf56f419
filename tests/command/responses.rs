//! Measured filters, in the layouts of the instruments that save them. The responses are closed forms that are written here.

use crate::Desk;
use serde_json::Value;
use std::f64::consts::TAU;

/// A third-order Butterworth filter at 100 kHz, whose delay is 2/ω.
const CORNER: f64 = TAU * 0.1;

fn step(time_us: f64) -> f64 {
    let (t, root) = (CORNER * time_us.max(0.0), 3f64.sqrt());
    1.0 - (-t).exp() - 2.0 / root * (-t / 2.0).exp() * (root * t / 2.0).sin()
}

/// Its magnitude, and its phase in degrees.
fn sine(mhz: f64) -> (f64, f64) {
    let x = TAU * mhz / CORNER;
    let (re, im) = (1.0 - 2.0 * x * x, 2.0 * x - x.powi(3));
    (re.hypot(im).recip(), -im.atan2(re).to_degrees())
}

/// Even noise of ±1, which is the same in every run.
fn noise(row: i32) -> f64 {
    2.0 * ((f64::from(row) * 12.9898).sin() * 43758.5453).rem_euclid(1.0) - 1.0
}

fn lines(rows: std::ops::Range<i32>, line: impl Fn(i32) -> String) -> String {
    rows.map(|row| line(row) + "\n").collect()
}

fn design_with(desk: &Desk, name: &str, text: &str, flags: &str) -> Value {
    desk.write(name, text);
    desk.write(
        "lab.toml",
        "kind = 'design'\n[[design.wells]]\nfrom_um = -200\nto_um = 200\nspeed_m_s = 2\nramp_us = 30",
    );
    desk.json(&format!("design lab.toml --out out --set nominal.filter.response={name} {flags}"), 0)
}

#[test]
fn each_instruments_file_gives_the_filter_that_it_shows() {
    // Triggered on the output's middle, with an offset, 8 bits and noise.
    let scope =
        |row: i32| ((0.3 + 2.0 * step(0.04 * f64::from(row) + 3.4) + 0.01 * noise(row)) * 100.0).round() / 100.0;
    let seconds = |row: i32| 4e-8 * f64::from(row);
    let mhz = |row: i32| 1e-3 * 1.04f64.powi(row);
    let decibels = |row: i32| 20.0 * sine(mhz(row)).0.log10() + 0.02 * noise(row);
    let keysight = "x-axis,1,2\nsecond,Volt,Volt\n".to_owned()
        + &lines(-500..1500, |row| format!("{:+.6E},{},{:+.5E}", seconds(row), row.signum(), scope(row)));
    let settings = |row: i32| if row == -500 { "Record Length,2.000000e+03," } else { ",," };
    let touchstone = |row: i32| format!("{} -3 0 {} {} -90 0 -3 0", 1e3 * mhz(row), decibels(row), sine(mhz(row)).1);
    let bode = |row: i32| format!("{};{};{}", 1e6 * mhz(row), decibels(row), sine(mhz(row)).1).replace('.', ",");
    let files = [
        (
            "plain.csv",
            "time_us,volts\n".to_owned()
                + &lines(0..400, |row| format!("{},{}", 0.1 * f64::from(row), step(0.1 * f64::from(row)))),
            "",
        ),
        ("keysight.csv", keysight, "--set nominal.filter.response_column='\"2\"'"),
        (
            "tektronix.csv",
            "Model,MSO54\nSample Interval,4e-08\n\nTIME,CH1\n".to_owned()
                + &lines(-500..1500, |row| format!("{:e},{}", seconds(row), -scope(row))),
            "",
        ),
        (
            "siglent.csv",
            "Record Length,Analog:2000\nVertical Units,CH1:V\nSource,CH1\nSecond,Value\n".to_owned()
                + &lines(-500..1500, |row| format!("{:e},{}, ", seconds(row), scope(row))),
            "",
        ),
        ("tds.csv", lines(-500..1500, |row| format!("{},{:.9},{},", settings(row), seconds(row), scope(row))), ""),
        (
            "rigol.csv",
            "X,CH1,Start,Increment,\nSequence,Volt,-2.0e-05,4.0e-08\n".to_owned()
                + &lines(0..2000, |row| format!("{row},{:e},", scope(row - 500))),
            "",
        ),
        ("analyser.s2p", "! saved\n# kHz S DB R 50\n".to_owned() + &lines(0..200, touchstone), ""),
        (
            "bode.csv",
            "Frequency (Hz);Trace 1: Gain: Magnitude (dB);Trace 2: Gain: Phase (°)\n".to_owned() + &lines(0..200, bode),
            "",
        ),
        (
            "magnitudes.csv",
            "frequency_khz,magnitude\n".to_owned()
                + &lines(0..200, |row| format!("{},{}", 1e3 * mhz(row), sine(mhz(row)).0)),
            "",
        ),
    ];
    let desk = Desk::new();
    for (name, text, flags) in files {
        let fit = &design_with(&desk, name, &text, flags)["measured_filters"][0];
        let share = |key: &str, expected: f64| (fit[key].as_f64().unwrap() / expected - 1.0).abs();
        assert!(share("corner_mhz", 0.1) < 0.01 && share("delay_us", 2.0 / CORNER) < 0.03, "{name}: {fit}");
        assert!(
            fit["poles_mhz"].as_array().unwrap().len() == 3 && fit["misfit"].as_f64().unwrap() < 0.005,
            "{name}: {fit}"
        );
    }
    let several = desk.error("design long-transport --out out --set nominal.filter.response=keysight.csv", 2);
    assert!(several.contains("response_column"), "{several}");
}

#[test]
fn a_measured_filter_with_a_creep_is_inverted_and_holds_in_the_true_one() {
    // Two RCs of 2 and 1 µs, and 3% of the step that comes over 25 µs, as a dielectric's does.
    let creeping = |t: f64| {
        1.0 - 0.97 * (2.0 * (-t / 2.0).exp() - (-t).exp()) - 0.03 * (25.0 * (-t / 25.0).exp() - (-t).exp()) / 24.0
    };
    let desk = Desk::new();
    let text = "time_us,volts\n".to_owned()
        + &lines(0..2000, |row| format!("{},{:.5}", 0.1 * f64::from(row), creeping(0.1 * f64::from(row))));
    let result = design_with(&desk, "creep.csv", &text, "--set design.precompensate=true");
    let fit = &result["measured_filters"][0];
    assert!(fit["misfit"].as_f64().unwrap() < 1e-4 && (fit["delay_us"].as_f64().unwrap() - 3.69).abs() < 0.02, "{fit}");
    assert!(result["metrics"]["precompensation_gain"].as_f64().unwrap() > 5.0, "{}", result["metrics"]);

    let plain = "time_us,volts\n".to_owned()
        + &lines(0..400, |row| format!("{},{}", 0.1 * f64::from(row), step(0.1 * f64::from(row)) + 0.003 * noise(row)));
    let truly =
        "--set design.precompensate=true --set truth.filter.corner_mhz=0.1 --set truth.filter.vacuum_corner_mhz=0";
    assert!(design_with(&desk, "noisy.csv", &plain, truly)["metrics"]["position_error_um"].as_f64().unwrap() < 0.05);
}

#[test]
fn a_trace_that_shows_no_settled_step_is_refused() {
    let desk = Desk::new();
    let of = |volts: fn(f64) -> f64| {
        "time_us,volts\n".to_owned()
            + &lines(0..400, |row| format!("{},{}", 0.1 * f64::from(row), volts(0.1 * f64::from(row))))
    };
    for (text, expected) in [
        (of(|time| step(time / 8.0)), "before the output has settled"),
        (
            of(|time| step(time) - step(time - 20.0) + 0.02 * noise((10.0 * time) as i32)),
            "does not end at another level",
        ),
        (of(|time| f64::from(time > 10.0)), "finer time base"),
        ("a,b\n1,2\n3,4\n".into(), "no time or frequency"),
    ] {
        desk.write("bad.csv", text);
        let error = desk.error("design long-transport --out out --set nominal.filter.response=bad.csv", 2);
        assert!(error.contains("bad.csv") && error.contains(expected), "{error}");
    }
}
