//! Everyday files, through the command.

use crate::Desk;

#[test]
fn a_line_and_a_flop_are_fitted_together_and_a_files_warnings_reach_the_report() {
    let desk = Desk::new();
    assert_eq!(desk.run("simulate rabi-flop --out flop.csv").code, 0);
    // A π pulse of 0.29 MHz, through a double pass whose modulator is resonant at 80.01 MHz.
    let row = |step: i32| {
        let (modulator, rabi) = (80.0 + 0.02 * f64::from(step), 0.29f64);
        let rate = rabi.hypot(2.0 * (modulator - 80.01));
        let flipped = (rabi / rate * (std::f64::consts::PI * rate * 1.7).sin()).powi(2);
        format!("{modulator},{},<b>\n", (200.0 * (0.01 + 0.97 * flipped)).round())
    };
    desk.write("line.csv", format!("frequency_mhz,count1,<i>\n{}", (-20..=20).map(row).collect::<String>()));
    let flags = "--constant time_us=1.7 --shots 200 --carrier-mhz 80 --detuning-factor 2 --lamb-dicke 0.06";
    let line = desk.json(&format!("fit rabi line.csv {flags} --out fit"), 0);
    assert!((line["resonance_mhz"].as_f64().unwrap() - 0.02).abs() < 2e-3 && line["decay_per_us"].is_null(), "{line}");
    assert!(desk.read("fit/report.html").contains("ignored the column(s) `&lt;i&gt;`"));
    let both = desk.json("fit rabi flop.csv flop.csv --lamb-dicke 0.06", 0);
    assert!(both["damping"] == "thermal" && (both["mean_quanta"].as_f64().unwrap() - 8.0).abs() < 1.0, "{both}");
    assert!(both["resonance_mhz"].is_null() && both["signal_levels"].as_array().unwrap().len() == 2);
}

#[test]
fn sidebands_are_named_by_a_column_or_a_flag_and_a_wrong_name_is_refused() {
    let desk = Desk::new();
    desk.json(
        "simulate thermometry --set thermometry.waits_us=[0] --set thermometry.sidebands=[-1,1] --out both.csv",
        0,
    );
    let together = desk.json("fit motion both.csv --lamb-dicke 0.06 --out fit", 0);
    let quanta = |fit: &serde_json::Value| fit["mean_quanta"].as_f64().unwrap();
    assert!(
        (quanta(&together) - 0.2).abs() < 4.0 * together["mean_quanta_err"].as_f64().unwrap()
            && together["heating_quanta_per_s"].is_null()
    );
    assert!(desk.read("fit/report.html").contains("data:image/svg+xml"));

    let unlabelled = desk.read("both.csv").replacen("sideband", "order", 1);
    let lines: Vec<&str> = unlabelled.lines().collect();
    desk.write("red.csv", lines[..42].join("\n"));
    desk.write("blue.csv", [&lines[..1], &lines[42..]].concat().join("\n"));
    let apart = desk.json("fit motion red.csv blue.csv --sideband -1,blue --lamb-dicke 0.06", 0);
    assert!((quanta(&apart) - quanta(&together)).abs() < 1e-6);
    assert!(desk.run("fit rabi blue.csv --lamb-dicke 0.06").err.contains("iontwin fit motion"));

    desk.write("odd.csv", desk.read("both.csv").replacen(",-1,0\n", ",green,0\n", 1));
    for (arguments, said) in [("odd.csv", "line 2"), ("red.csv blue.csv --sideband red,blue,red", "3 values for 2")] {
        let refused = desk.run(&format!("fit motion {arguments} --lamb-dicke 0.06"));
        assert!(refused.code == 2 && refused.err.contains(said), "{}", refused.err);
    }
}

#[test]
fn a_carrier_is_asked_for_and_then_gives_the_velocity() {
    let desk = Desk::new();
    assert_eq!(desk.run("simulate hamiltonian-scan --out scan.csv").code, 0);
    let shifted = "--carrier-mhz -200 --velocity";
    let refused = desk.json(&format!("fit hamiltonian scan.csv {shifted}"), 1);
    assert!(refused["velocity"].is_null() && refused["reason"].as_str().unwrap().contains("--carrier-mhz"));
    assert!(
        (desk.json("fit hamiltonian scan.csv --velocity", 0)["velocity"]["mean_velocity_m_s"].as_f64().unwrap() - 2.8)
            .abs()
            < 0.1
    );
}

#[test]
fn the_rf_is_no_channel_unless_it_is_wired_and_the_wiring_is_printed() {
    let desk = Desk::new();
    let electrode =
        |z: f64, centre: f64| 0.2 * (((z - centre + 90.0) / 190.0).tanh() - ((z - centre - 90.0) / 190.0).tanh());
    let row = |step: i32| {
        let z = 20.0 * f64::from(step);
        (-3..=3)
            .rev()
            .fold(format!("{z},0.4"), |row, place| format!("{row},{}", electrode(z, 180.0 * f64::from(place))))
            + "\n"
    };
    desk.write("trap.csv", format!("x_um,V_RF,G,F,E,D,C,B,A\n{}", (-60..=60).map(row).collect::<String>()));
    desk.write("lab.toml", "kind = 'design'\nnominal.trap.potentials = 'trap.csv'\ndesign.wells = [{ from_um = -80.0, to_um = 80.0, speed_m_s = 1.0, frequency_mhz = 1.0 }]");
    let ran = desk.run("design lab.toml --out out");
    assert!(ran.out.contains("ch1 A, ch2 B") && ran.err.contains("`V_RF` is not a channel"), "{}{}", ran.out, ran.err);
    let wired = desk.json("design lab.toml --out out --set 'nominal.trap.channels=[[\"B\", \"A\"], [\"C\"], [\"D\"], [\"E\"], [\"F\"], [\"V_RF\"]]'", 0);
    assert_eq!((&wired["channel_names"][0], &wired["channel_names"][5]), (&"B+A".into(), &"V_RF".into()));
}
