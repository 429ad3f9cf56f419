//! `iontwin export`, played back by models of the devices that are written here from their gateware, and share no code with ours.

use crate::Desk;
use std::collections::BTreeMap;

/// A CSV file's columns by name. Text is NaN.
fn columns(desk: &Desk, name: &str) -> BTreeMap<String, Vec<f64>> {
    let text = desk.read(name);
    let rows: Vec<Vec<&str>> = text.lines().map(|line| line.split(',').collect()).collect();
    let column = |index: usize| rows[1..].iter().map(|row| row[index].parse().unwrap_or(f64::NAN)).collect();
    rows[0].iter().enumerate().map(|(index, name)| (name.to_string(), column(index))).collect()
}

/// What a Fastino or a Zotino puts out for a word of 16 bits, in offset binary.
fn held(word: f64) -> f64 {
    assert!((0.0..=65535.0).contains(&word) && word.fract() == 0.0);
    20.0 * word / 65536.0 - 10.0
}

/// A Shuttler's or a PDQ's volts in each cycle: four registers of 48 bits, which wrap, and a DAC that takes the highest `bits`.
fn splined(knots: &[[i64; 5]], bits: u32) -> Vec<f64> {
    const MASK: u64 = (1 << 48) - 1;
    let mut volts = Vec::new();
    for &[cycles, a0, a1, a2, a3] in knots {
        assert!(i16::try_from(a0).is_ok() && i32::try_from(a1).is_ok() && a2.abs().max(a3.abs()) < 1 << 47);
        let mut registers = [a0 << 32, a1 << 16, a2, a3].map(|word| word as u64 & MASK);
        for _ in 0..cycles {
            let code = (registers[0] >> 32) as u16 as i16 >> (16 - bits);
            volts.push(20.0 * f64::from(code) / f64::from(1 << bits));
            (0..3).for_each(|index| registers[index] = (registers[index] + registers[index + 1]) & MASK);
        }
    }
    volts
}

/// The largest distance between each checked waveform in `folder` and what `play` makes of its files, in the DAC's own volts.
fn worst_miss(desk: &Desk, folder: &str, play: impl Fn(&str, usize) -> Vec<f64>) -> f64 {
    let (map, mut worst) = (columns(desk, &format!("{folder}/channels.csv")), 0f64);
    for (volts, prefix) in [("waveform", ""), ("return", "return_")] {
        let checked = columns(desk, &format!("{folder}/{volts}.csv"));
        for channel in 0..map["channel"].len() {
            let (played, wanted) =
                (play(&format!("{folder}/{prefix}"), channel + 1), &checked[&format!("ch{}_v", channel + 1)]);
            for (sample, wanted) in wanted.iter().enumerate() {
                let own = (wanted - map["offset_v"][channel]) / map["gain"][channel];
                worst = worst.max((played[sample.min(played.len() - 1)] - own).abs());
            }
        }
    }
    worst
}

const CODE: f64 = 20.0 / 65536.0;

#[test]
fn held_codes_play_back_to_the_checked_volts() {
    let desk = Desk::new();
    let zotino = "--set nominal.awg.device=zotino --set nominal.awg.sample_period_us=13.62 --set nominal.filter.corner_mhz=0.012 --set design.wells.0.speed_m_s=0.15 --set design.wells.0.ramp_us=400";
    let amplified = "--set nominal.awg.gain=-2.5 --set nominal.awg.offset_v=0.3 --set nominal.awg.interpolate=true";
    for (folder, flags) in [("fastino", ""), ("zotino", zotino), ("amplified", amplified)] {
        let result = desk.json(&format!("export fastino-transport --out {folder} {flags}"), 0);
        assert_eq!((&result["verdict"], &result["code_of_zero"]), (&"ok".into(), &32768.into()));
        let play = |prefix: &str, channel: usize| {
            columns(&desk, &format!("{prefix}codes.csv"))[&format!("ch{channel}")].iter().copied().map(held).collect()
        };
        assert!(worst_miss(&desk, folder, play) < 1e-6 * CODE, "{folder}");
    }
}

#[test]
fn spline_words_play_back_to_the_checked_volts_with_few_knots() {
    let desk = Desk::new();
    let doubled = "--set nominal.awg.clock_mhz=100 --set nominal.awg.gain=1.7 --set design.precompensate=true";
    for (folder, device, flags, bits, cycles) in
        [("a", "shuttler", "", 14, 25), ("b", "pdq", "", 16, 10), ("c", "pdq", doubled, 16, 20)]
    {
        desk.json(&format!("export long-transport --out {folder} --set nominal.awg.device={device} {flags}"), 0);
        let play = |prefix: &str, channel: usize| {
            let all = columns(&desk, &format!("{prefix}splines.csv"));
            let rows = (0..all["channel"].len()).filter(|&row| all["channel"][row] == channel as f64);
            let knots: Vec<[i64; 5]> =
                rows.map(|row| ["cycles", "a0", "a1", "a2", "a3"].map(|name| all[name][row] as i64)).collect();
            // The last knot stays, so it must be constant.
            assert!(knots.len() < 150 && knots[knots.len() - 1][2..] == [0; 3]);
            let volts: Vec<f64> = splined(&knots, bits).into_iter().step_by(cycles).collect();
            let listed = &columns(&desk, &format!("{prefix}codes.csv"))[&format!("ch{channel}")];
            assert!(listed.iter().zip(&volts).all(|(word, volts)| word * CODE == *volts));
            volts
        };
        let half_a_step = f64::from(1 << (16 - bits)) / 2.0;
        assert!(worst_miss(&desk, folder, play) < (half_a_step + 1.1) * CODE, "{folder}");
        // What was exported is taken as it is when it comes back.
        desk.json(&format!("export long-transport --out again --waveform {folder}/waveform.csv --set nominal.awg.device={device} {flags}"), 0);
        assert_eq!(columns(&desk, "again/splines.csv"), columns(&desk, &format!("{folder}/splines.csv")));
    }
}

#[test]
fn what_a_device_cannot_play_is_refused_with_the_nearest_that_it_can() {
    let desk = Desk::new();
    let slow = "--set nominal.awg.sample_period_us=10 --set design.samples=6000";
    let outputs = "--set nominal.awg.outputs=[0,1,2,3,4,5,6,7,8,9,10,11,12,13,16]";
    for (device, flags, expected) in [
        ("fastino", "", "sample_period_us = 0.392`"),
        (
            "fastino",
            "--set nominal.awg.sample_period_us=2 --set nominal.awg.interpolate=true",
            "sample_period_us = 1.568`",
        ),
        ("zotino", "", "sample_period_us = 13.62`"),
        ("shuttler", "--set nominal.awg.sample_period_us=0.205", "sample_period_us = 0.208`"),
        ("shuttler", outputs, "have the outputs 0 to 15"),
        ("pdq", slow, "Shorten the waveform to that"),
    ] {
        let error = desk.error(&format!("export long-transport --out no --set nominal.awg.device={device} {flags}"), 2);
        assert!(error.contains(expected) && !desk.path("no/codes.csv").exists(), "{error}");
    }
}

#[test]
fn codes_never_outlast_their_waveform() {
    let desk = Desk::new();
    desk.json("export long-transport --out both", 0);
    assert!(desk.path("both/codes.csv").exists());
    assert!(
        desk.error("export long-transport --out both --waveform both/waveform.csv", 2).contains("would be replaced")
    );
    desk.json("design long-transport --out both --set design.wells.0.frequency_mhz=1.5", 0);
    assert!(!desk.path("both/codes.csv").exists() && !desk.path("both/return_codes.csv").exists());
}
