//! One chip that is turned, bent, biased, or holds other ions. Each case is judged by one that must give the same.

use super::Desk;
use serde_json::{Value, json};

/// Where a point of the straight chip is drawn.
type Map<'a> = &'a dyn Fn([f64; 2]) -> [f64; 2];

const STRAIGHT: Map = &|point| point;
const SEGMENTS: [&str; 7] = ["a", "b", "c", "d", "e", "f", "g"];
const ONE_WELL: &str = "Tc,Td,Te,Bc,Bd,Be\n2,-3,2,2,-3,2\n";

/// Six wires, with seven pairs of segments. Long edges have many corners, so that they can be bent.
fn chip(map: Map) -> Desk {
    let ring = |[left, right]: [f64; 2], [front, back]: [f64; 2]| {
        let places = (0..=((right - left) / 25.0) as u32).map(|step| left + 25.0 * f64::from(step));
        Vec::from_iter(places.clone().map(|x| [x, front]).chain(places.rev().map(|x| [x, back])).map(map))
    };
    let rail = |front: f64, back: f64| ring([-900.0, 900.0], [front, back]);
    let mut layout =
        json!({"RF": [rail(30.0, 150.0), rail(-150.0, -30.0)], "top": [rail(0.0, 30.0)], "bottom": [rail(-30.0, 0.0)]});
    for (index, letter) in SEGMENTS.iter().enumerate() {
        let along = [-350.0, -250.0].map(|x| x + 100.0 * index as f64);
        layout[format!("T{letter}")] = json!([ring(along, [150.0, 500.0])]);
        layout[format!("B{letter}")] = json!([ring(along, [-500.0, -150.0])]);
    }
    let desk = Desk::new();
    desk.write("chip.json", layout.to_string());
    desk.write(
        "chip.toml",
        "kind = 'design'
         nominal.trap = { layout = 'chip.json', axis = 'x', rf_amplitude_v = 90, rf_frequency_mhz = 60 }
         design.samples = 200
         design.wells = [{ trajectory = 'sine-squared', from_um = -60, to_um = 60, frequency_mhz = 0.7 }]",
    );
    desk
}

fn turned(degrees: f64) -> impl Fn([f64; 2]) -> [f64; 2] {
    let (sine, cosine) = degrees.to_radians().sin_cos();
    move |[x, y]| [cosine * x - sine * y, sine * x + cosine * y]
}

fn modes(desk: &Desk, volts: &str, flags: &str) -> Value {
    desk.write("volts.csv", volts);
    desk.json(&format!("modes chip.toml --voltages volts.csv {flags}"), 0)
}

fn numbers(value: &Value) -> Vec<f64> {
    value.as_array().map_or_else(|| vec![value.as_f64().unwrap()], |items| items.iter().flat_map(numbers).collect())
}

#[track_caller]
fn agree(found: &[f64], expected: &[f64], within: f64) {
    let is_close = found.len() == expected.len() && found.iter().zip(expected).all(|(a, b)| (a - b).abs() < within);
    assert!(is_close, "{found:?} are not {expected:?}");
}

/// The modes under the designed waveform's first row, and where the ion then is.
fn designed(desk: &Desk) -> [Vec<f64>; 2] {
    desk.json("design chip.toml --out moved", 0);
    let found = desk.json("modes chip.toml --voltages moved/waveform.csv --row 0", 0);
    [numbers(&found["modes_mhz"]), numbers(&found["positions_um"])]
}

#[test]
fn a_chip_gives_the_same_design_however_it_is_turned() {
    let [frequencies, place] = designed(&chip(STRAIGHT));
    for degrees in [-25.0, 65.0] {
        let [found, found_place] = designed(&chip(&turned(degrees)));
        agree(&found, &frequencies, 1e-3);
        agree(&found_place[..2], &turned(degrees)([place[0], place[1]]), 0.02);
    }
    let across = chip(&turned(85.0)).run("design chip.toml --out moved");
    assert!(across.code == 2 && across.err.contains("axis"), "{}", across.err);
}

#[test]
fn a_well_lies_along_a_null_that_bends() {
    // Along x for the most part, but 17° from it in the middle.
    let desk = chip(&|[x, y]| [x, y + 60.0 * (x / 200.0).tanh()]);
    desk.json("design chip.toml --out moved", 0);
    let found = desk.json("modes chip.toml --voltages moved/waveform.csv --row 100", 0);
    let null = |x: f64| {
        let flags = format!("modes chip.toml --voltages moved/waveform.csv --row {} --near {x}", 100.0 + x);
        numbers(&desk.json(&flags, 0)["rf_null_um"])
    };
    let (before, after, axial) = (null(-5.0), null(5.0), numbers(&found["mode_vectors"][0]));
    let slope = (after[1] - before[1]) / (after[0] - before[0]);
    assert!(slope > 0.1, "{slope}");
    agree(&[axial[1] / axial[0], numbers(&found["modes_mhz"])[0]], &[slope, 0.7], 0.01);
}

#[test]
fn one_volt_more_on_everything_changes_nothing_and_on_the_rf_alone_much() {
    let desk = chip(STRAIGHT);
    let plain = numbers(&modes(&desk, ONE_WELL, "")["modes_mhz"]);
    let raised = "RF,GND,top,bottom,Ta,Tb,Tc,Td,Te,Tf,Tg,Ba,Bb,Bc,Bd,Be,Bf,Bg\n1,1,1,1,1,1,3,-2,3,1,1,1,1,3,-2,3,1,1\n";
    agree(&numbers(&modes(&desk, raised, "")["modes_mhz"]), &plain, 1e-6);

    let with_bias = "Tc,Td,Te,Bc,Bd,Be,RF\n2,-3,2,2,-3,2,0.2\n";
    let biased = numbers(&modes(&desk, with_bias, "")["modes_mhz"]);
    assert!((biased[2] - plain[2]).abs() > 0.02, "{biased:?}");
    agree(&numbers(&modes(&desk, ONE_WELL, "--set nominal.trap.bias_v.RF=0.2")["modes_mhz"]), &biased, 1e-9);
    let wired = r#"--set 'nominal.trap.channels=[["Tc","Bc"],["Td","Bd"],["Te","Be"],["RF"]]'"#;
    agree(&numbers(&modes(&desk, with_bias, wired)["modes_mhz"]), &biased, 1e-9);
}

#[test]
fn a_design_allows_for_a_bias_and_a_waveform_cannot_hide_one() {
    let (desk, bias) = (chip(STRAIGHT), "--set nominal.trap.bias_v.RF=0.3");
    desk.json(&format!("design chip.toml {bias} --out moved"), 0);
    let off_null = |flags: &str| {
        numbers(&desk.json(&format!("modes chip.toml --voltages moved/waveform.csv --row 0 {flags}"), 0)["off_null_um"])
            [0]
    };
    // The RF's own potential has no slope at its null, so its bias shows in the radial modes and not in the ion's place.
    assert!(off_null(bias) < 0.01 && off_null("--set nominal.trap.bias_v.GND=0.3") > 0.1);

    let lines = desk.read("moved/waveform.csv");
    let with_rf = |line: &str| match line.chars().next() {
        Some('#') => format!("{line}\n"),
        Some('t') => format!("{line},RF\n"),
        _ => format!("{line},0.3\n"),
    };
    desk.write("biased.csv", lines.lines().map(with_rf).collect::<String>());
    let refused = desk.run("design chip.toml --waveform biased.csv --out played");
    assert!(refused.code == 2 && refused.err.contains("bias_v.RF"), "{}", refused.err);
    desk.json(&format!("design chip.toml --waveform biased.csv --out played {bias}"), 0);
}

#[test]
fn an_ion_of_twice_the_charge_and_mass_has_the_same_modes() {
    let desk = chip(STRAIGHT);
    let of = |flags: &str| numbers(&modes(&desk, ONE_WELL, flags)["modes_mhz"]);
    let single = of("--ions 19.980747");
    agree(&of("--ions 40Ca2+"), &single, 1e-6);
    agree(&of("--set nominal.ion.species=40Ca++"), &single, 1e-6);
    agree(&of("--ions 39.961494 --set nominal.ion.charge_e=2"), &single, 1e-6);
}

#[test]
fn a_crystal_moves_as_a_whole_at_one_ions_frequencies_in_the_full_rf() {
    let (desk, drive) = (chip(STRAIGHT), "--set nominal.trap.rf_amplitude_v=260");
    desk.json(&format!("design chip.toml {drive} --out moved"), 0);
    let of = |ions: &str| {
        desk.json(&format!("modes chip.toml {drive} --voltages moved/waveform.csv --row 0 --ions {ions}"), 0)
    };
    let (one, three) = (of("40Ca+"), of("3*40Ca+"));
    let (alone, together) = (numbers(&one["mathieu_modes_mhz"]), numbers(&three["mathieu_modes_mhz"]));
    agree(&[together[0], together[8]], &[alone[0], alone[2]], 5e-3);
    // Along the axis there is no RF, and the other modes of three ions are at √3 and √(29/5).
    agree(&together[1..3], &[3.0, 5.8].map(|square: f64| square.sqrt() * alone[0]), 0.01);
    assert!(together[8] > 1.05 * numbers(&three["modes_mhz"])[8] && three["warnings"].to_string().contains("full RF"));
}

#[test]
fn a_soft_well_is_named_beside_a_stiff_one() {
    let found = modes(&chip(STRAIGHT), "Tb,Bb,Td,Bd,Tf,Bf\n-4,-4,2,2,-1,-1\n", "");
    let wells = found["wells"].as_array().unwrap();
    agree(&Vec::from_iter(wells.iter().map(|well| numbers(&well["along_um"])[0])), &[-200.0, 200.0], 40.0);
    agree(&numbers(&wells[0]["axial_mhz"]), &numbers(&found["modes_mhz"])[..1], 1e-4);
    assert!(found["warnings"].to_string().contains("There are wells near"));
}
