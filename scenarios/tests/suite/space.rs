//! Traps in three dimensions, against closed forms.

use crate::{run, scenario};
use iontwin_hardware_models::Ion;
use iontwin_hardware_models::series::{largest, linspace};
use iontwin_hardware_models::space::{Parts, Point};
use iontwin_scenarios::{AtRest, Details, ModesOptions, ModesVerdict, Run, Scenario};
use iontwin_storage::NamedVoltages;
use std::f64::consts::{PI, SQRT_2, TAU};
use std::fmt::Write;

/// Two RF rails `rail` wide and `gap` apart, with `pairs` of segments that are `pitch` long.
#[derive(Clone, Copy)]
pub struct FiveWire {
    pub axis: &'static str,
    pub gap: f64,
    pub rail: f64,
    pub pitch: f64,
    pub pairs: u32,
    pub rf: [f64; 2],
}

pub const USUAL: FiveWire = FiveWire { axis: "x", gap: 60.0, rail: 120.0, pitch: 80.0, pairs: 7, rf: [90.0, 60.0] };

impl FiveWire {
    /// `keys` are dotted, from the top of the scenario.
    pub fn scenario(self, keys: &str) -> Scenario {
        let Self { axis, gap, rail, pitch, pairs, rf: [volts, mhz] } = self;
        let strip = |along: [f64; 2], across: [f64; 2]| {
            let corners = [(0, 0), (1, 0), (1, 1), (0, 1)]
                .map(|(i, j)| if axis == "x" { [along[i], across[j]] } else { [across[j], along[i]] });
            format!("{corners:?}")
        };
        let (long, outer) = ([-1e5, 1e5], gap / 2.0 + rail);
        let mut text = format!(
            "kind = 'design'\n{keys}\n[nominal.trap]\naxis = '{axis}'\nrf_amplitude_v = {volts}\nrf_frequency_mhz = {mhz}\n"
        );
        writeln!(text, "layout.RF = [{}, {}]", strip(long, [gap / 2.0, outer]), strip(long, [-outer, -gap / 2.0]))
            .unwrap();
        for (name, side) in [("T", 1.0), ("B", -1.0)] {
            writeln!(text, "layout.{name} = [{}]", strip(long, [0.0, side * gap / 2.0])).unwrap();
            for pair in 0..pairs {
                let left = pitch * (f64::from(pair) - f64::from(pairs) / 2.0);
                writeln!(
                    text,
                    "layout.{name}{pair} = [{}]",
                    strip([left, left + pitch], [side * outer, side * 10.0 * outer])
                )
                .unwrap();
            }
        }
        Scenario::parse("five-wire", &text).unwrap()
    }
}

fn well(from: f64, to: f64, samples: u32, more: &str) -> String {
    format!(
        "design.samples = {samples}\ndesign.wells = [{{ trajectory = 'sine-squared', from_um = {from}, to_um = {to}, {more} }}]"
    )
}

fn at_rest(scenario: &Scenario, names: Vec<String>, volts: Vec<f64>, ions: &str) -> AtRest {
    let mut options = ModesOptions::default();
    options.ions = ions.split_whitespace().map(String::from).collect();
    scenario.modes(&NamedVoltages { names, rows: vec![volts], ..Default::default() }, &options).unwrap().first
}

fn under_row(scenario: &Scenario, run: &Run, row: usize, ions: &str) -> AtRest {
    at_rest(scenario, run.result.channel_names.clone(), run.waveform.as_ref().unwrap().row(row), ions)
}

#[track_caller]
pub fn check_near(found: f64, expected: f64, share: f64) {
    assert!((found / expected - 1.0).abs() < share, "{found}, not {expected}");
}

/// House, Phys. Rev. A 78, 033402 (2008), gives these for endless rails.
#[test]
fn a_five_wire_trap_has_the_null_the_frequency_and_the_depth_of_the_closed_forms() {
    for trap in [USUAL, FiveWire { axis: "y", gap: 150.0, rail: 130.0, pitch: 300.0, pairs: 3, rf: [250.0, 35.0] }] {
        let (a, b, scenario) = (trap.gap, trap.rail, trap.scenario(&well(0.0, 0.0, 9, "frequency_mhz = 1")));
        // A faint curvature that goes on for ever holds the ion along the axis, and changes little else.
        let scenario = scenario.with(&[("nominal.trap.stray_gradient_v_per_m2", "-2e4")]).unwrap();
        let rest = at_rest(&scenario, vec!["T".into()], vec![0.0], "");
        let (height, sum) = ((a * (a + 2.0 * b)).sqrt() / 2.0, a + b);
        let root = (a * (a + 2.0 * b)).sqrt();
        let per_square = Ion::CALCIUM_40.charge_to_mass() * (trap.rf[0] / (TAU * trap.rf[1])).powi(2);
        check_near(rest.rf_null_um.unwrap()[2], height, 1e-5);
        check_near(
            TAU * rest.modes_mhz.unwrap()[2],
            (per_square * Ion::CALCIUM_40.charge_to_mass() / 2.0).sqrt() * 4.0 * b * root
                / (PI * sum * sum * root * root)
                * 2.0,
            1e-3,
        );
        check_near(rest.saddle_um.unwrap()[2], (root * root + 2.0 * sum * root).sqrt() / 2.0, 2e-3);
        check_near(rest.depth_ev.unwrap(), per_square / (PI * PI) * (b / (sum * sum + sum * root)).powi(2), 2e-3);
    }
}

#[test]
fn crystals_have_the_known_modes_and_go_zig_zag_where_they_should() {
    let rest = |mhz: f64, ions: &str| {
        let scenario = USUAL.scenario(&well(0.0, 0.0, 9, &format!("frequency_mhz = {mhz}, splitting_mhz = 0.3")));
        let scenario = scenario
            .with(&[("nominal.awg.range_v", "200"), ("design.min_depth_ev", "0"), ("nominal.awg.bits", "24")])
            .unwrap();
        under_row(&scenario, &scenario.design().unwrap(), 0, ions)
    };
    let (three, mixed) = (rest(0.5, "3*40Ca+").modes_mhz.unwrap(), rest(0.5, "40Ca+ 24Mg+").modes_mhz.unwrap());
    [1.0, 3f64.sqrt(), 5.8f64.sqrt()].iter().zip(three).for_each(|(ratio, mhz)| check_near(mhz, 0.5 * ratio, 0.01));
    let mass = 23.985 / 39.9626f64;
    for (side, mhz) in [-1.0, 1.0].iter().zip(mixed) {
        check_near(mhz, 0.5 * ((1.0 + mass + side * (1.0 - mass + mass * mass).sqrt()) / mass).sqrt(), 0.005);
    }
    // Three ions buckle once the radial frequency is below √(12/5) times the axial one.
    for mhz in [2.3, 2.4, 2.5, 2.6, 2.7] {
        let alone = rest(mhz, "").modes_mhz.unwrap();
        let margin = alone[1] / alone[0] / 2.4f64.sqrt() - 1.0;
        let expected = if margin > 0.0 { ModesVerdict::Ok } else { ModesVerdict::ZigZag };
        assert!(margin.abs() < 0.01 || rest(mhz, "3*40Ca+").verdict == expected, "{mhz}");
    }
    assert_eq!([2.3, 2.7].map(|mhz| rest(mhz, "3*40Ca+").verdict), [ModesVerdict::Ok, ModesVerdict::ZigZag]);
    assert_eq!(rest(0.5, "2").verdict, ModesVerdict::Unstable);
    let pushed = at_rest(&USUAL.scenario(&well(0.0, 0.0, 9, "frequency_mhz = 1")), vec!["T".into()], vec![9.0], "");
    assert!(pushed.verdict == ModesVerdict::Unstable && pushed.modes_mhz.is_none());
}

#[test]
fn three_traps_get_their_frequency_tilt_and_splitting_on_the_null() {
    let small = FiveWire { axis: "y", gap: 35.0, rail: 45.0, pitch: 45.0, pairs: 9, rf: [30.0, 170.0] };
    let large = FiveWire { axis: "x", gap: 140.0, rail: 200.0, pitch: 220.0, pairs: 5, rf: [300.0, 28.0] };
    for (trap, keys, reach, [axial, splitting, tilt]) in [
        (USUAL, "design.precompensate = true", 120.0, [1.0, 0.4, 35.0]),
        (small, "nominal.ion.species = '9Be+'\nnominal.filter.shape = 'bessel'", -90.0, [2.2, 0.6, -60.0]),
        (
            large,
            "nominal.ion.species = '171Yb+'\nnominal.awg = { sample_period_us = 0.7, range_v = 20 }",
            200.0,
            [0.25, 0.05, 10.0],
        ),
    ] {
        let wanted = format!("frequency_mhz = {axial}, splitting_mhz = {splitting}, tilt_deg = {tilt}");
        let scenario = trap.scenario(&format!("{keys}\n{}", well(-reach, reach, 500, &wanted)));
        let run = scenario.design().unwrap();
        assert!(
            run.result.passed() && run.result.metrics["off_null_um"] < 0.02 && run.return_waveform.is_some(),
            "{keys}"
        );
        let rest = under_row(&scenario, &run, 200, "");
        let (mhz, [x, y, z]) = (rest.modes_mhz.unwrap(), rest.mode_vectors.unwrap()[2][0]);
        check_near(mhz[0], axial, 0.005);
        check_near(mhz[2] - mhz[1], splitting, 0.02);
        assert!(((z / if trap.axis == "x" { y } else { x }).atan().to_degrees() - tilt).abs() < 1.0, "{keys}");
    }
}

#[test]
fn a_long_trap_is_designed_with_its_nearest_electrodes_and_pinned_ends() {
    let (trap, pinned) =
        (FiveWire { pairs: 25, ..USUAL }, format!("{:?}", [vec![0.0; 25], vec![0.3], vec![0.0; 26]].concat()));
    let free = trap.scenario(&well(-800.0, 800.0, 900, "frequency_mhz = 0.8")).design().unwrap();
    assert!(free.result.metrics["off_null_um"] < 0.02 && free.result.metrics["frequency_error"] < 0.005);
    assert_eq!(free.waveform.as_ref().unwrap().row(0)[25], 0.0);
    let far: Vec<f64> = serde_json::from_str(&pinned).unwrap();
    let start: Vec<f64> = free.waveform.unwrap().row(0).iter().zip(far).map(|(own, far)| own + far).collect();
    let keys = format!(
        "design.start_v = {start:?}\ndesign.precompensate = true\n{}",
        well(-800.0, 800.0, 900, "frequency_mhz = 0.8")
    );
    let run = trap.scenario(&keys).design().unwrap();
    assert!(run.result.passed() && run.waveform.unwrap().row(0) == start);
}

#[test]
fn what_the_trap_cannot_do_is_refused_with_its_cause() {
    let moving = well(-80.0, 80.0, 300, "frequency_mhz = 1");
    let rising = "design.wells = [{ trajectory = 'table', times_us = [0, 60], positions_um = [0, 0], frequencies_mhz = [0.5, 1.4], splitting_mhz = 0 }]";
    for (rf, keys, said) in [
        ([15.0, 60.0], moving.clone(), "across the axis"),
        ([33.0, 60.0], format!("{rising}\ndesign.min_depth_ev = 0\nnominal.awg.range_v = 30"), "crosses a radial"),
        ([90.0, 20.0], moving.clone(), "unstable in the RF"),
        ([90.0, 60.0], format!("{moving}\ndesign.min_depth_ev = 1"), "eV deep"),
        ([90.0, 60.0], well(0.0, 0.0, 9, "frequency_mhz = 1, splitting_mhz = 5, tilt_deg = 45"), "splitting_mhz"),
    ] {
        let error = FiveWire { rf, ..USUAL }.scenario(&keys).design().unwrap_err().to_string();
        assert!(error.contains(said), "{error}");
    }
    let one_side = USUAL.scenario(&moving).with(&[("nominal.trap.channels", "[['T2'], ['T3'], ['T4']]")]).unwrap();
    assert!(one_side.design().is_err());
}

#[test]
fn each_shim_makes_its_own_quantity_and_no_other() {
    let scenario = USUAL.scenario(&well(-50.0, 70.0, 300, "frequency_mhz = 1"));
    let (trap, shims) = (scenario.apparatus().unwrap().trap, scenario.design().unwrap().shims);
    assert_eq!(
        Vec::from_iter(shims[..8].iter().map(|shim| &shim.name[..])),
        ["Ex", "Ey", "Ez", "xx", "yy-zz", "yz", "xy", "xz"]
    );
    for (index, shim) in shims[400..408].iter().enumerate() {
        // By differences of the potential alone, in V/m and V/mm².
        let made = |offset: Point| {
            let at = trap.null(shim.position_um) + offset;
            1e6 * (0..trap.channels())
                .map(|channel| shim.volts[channel] * trap.unit_local(channel, &at, Parts::Potential).potential)
                .sum::<f64>()
        };
        let step = |axis: usize| Point::ith(axis, 0.05);
        let field = |axis: usize| (made(-step(axis)) - made(step(axis))) / 0.1;
        let bend = |i: usize, j: usize| {
            (made(step(i) + step(j)) + made(-step(i) - step(j)) - made(step(i) - step(j)) - made(step(j) - step(i)))
                / 0.01
        };
        let all = [
            field(0),
            field(1),
            field(2),
            bend(0, 0),
            (bend(1, 1) - bend(2, 2)) / 2.0,
            bend(1, 2),
            bend(0, 1),
            bend(0, 2),
        ];
        assert!(largest((0..8).map(|other| all[other] - f64::from(other == index))) < 0.02, "{}: {all:?}", shim.name);
    }
}

#[test]
fn a_stray_field_gives_micromotion_which_lowers_the_rotation_by_its_bessel_factor() {
    let played = |keys: &str| {
        let keys = format!("{keys}\n{}", well(-150.0, 150.0, 400, "frequency_mhz = 0.5, splitting_mhz = 0"));
        let Details::Design(study) = USUAL.scenario(&keys).design().unwrap().result.details else {
            panic!("no design")
        };
        let real = &study.real.unwrap().wells[0];
        (real.gate.rotation_rad / study.predicted.wells[0].gate.rotation_rad, real.radial.clone().unwrap())
    };
    let (share, radial) = played("truth.trap.stray_field_xyz_v_per_m = [0, 600, 0]");
    // The ion is pushed by E/κ, and its micromotion is √2·ω/Ω of that.
    let frequency = TAU * radial.lower_mhz[0].midpoint(radial.higher_mhz[0]);
    let pushed = 600e-6 / Ion::CALCIUM_40.curvature(frequency);
    check_near(radial.off_null_um, pushed, 0.03);
    let depth = TAU / 0.72935 / SQRT_2 * SQRT_2 * frequency / (TAU * 60.0) * pushed;
    check_near(1.0 - share, depth.powi(2) / 4.0 - depth.powi(4) / 64.0, 0.05);
    // Light that crosses the axis upwards does not see a micromotion along the surface.
    check_near(
        played("truth.trap.stray_field_xyz_v_per_m = [0, 600, 0]\nnominal.beam.azimuth_deg = 90").0,
        1.0,
        (1.0 - share) / 50.0,
    );
}

/// A trap along z: four charged wires make the RF's quadrupole, and point charges stand for the other electrodes.
fn wire_trap(rf_columns: &str, rf: impl Fn(f64, f64) -> String, noise: f64) -> String {
    let charges: Vec<Point> = (0..10)
        .map(|i| {
            Point::new(
                if i % 2 == 0 { 150.0 } else { -150.0 },
                20.0 * f64::from(i % 3 - 1),
                130.0 * f64::from(i / 2 - 2),
            )
        })
        .collect();
    let mut text = (0..10).fold(format!("x_um,y_um,z_um,{rf_columns}"), |text, i| text + &format!(",E{i}"));
    for z in linspace(-200.0, 200.0, 41) {
        for (x, y) in
            linspace(-12.0, 12.0, 7).into_iter().flat_map(|x| linspace(-10.0, 14.0, 7).into_iter().map(move |y| (x, y)))
        {
            write!(text, "\n{x},{y},{z},{}", rf(x, y)).unwrap();
            for charge in &charges {
                let scatter = noise * ((x * 12.9898 + y * 78.233 + z * 37.719 + charge.z).sin() * 43758.5453).fract();
                write!(text, ",{:e}", 40.0 / (Point::new(x, y, z) - charge).norm() + scatter).unwrap();
            }
        }
    }
    text
}

#[test]
fn a_noisy_grid_gives_the_closed_forms_whichever_way_its_rf_is_given() {
    /// φ = Re ln((w² + R²)/(w² − R²))/4 with w = x + iy, whose curvature at the centre is 1/R².
    const RADIUS: f64 = 170.0;
    let place = |x: f64, y: f64| nalgebra::Complex::new(x, y);
    let potential =
        |x, y| ((place(x, y).powi(2) + RADIUS * RADIUS) / (place(x, y).powi(2) - RADIUS * RADIUS)).norm().ln() / 4.0;
    let field = |x, y| (place(x, y) * RADIUS * RADIUS / (RADIUS.powi(4) - place(x, y).powi(4))).conj();
    let per_square = Ion { mass: 9.0, charge: 1.0 }.charge_to_mass() * (100.0 / (2.0 * TAU * 30.0)).powi(2);
    let folder = tempfile::tempdir().unwrap();
    for (index, (text, keys)) in [
        (wire_trap("RF", |x, y| potential(x, y).to_string(), 1e-6), ""),
        (
            wire_trap(
                "RF_Ex (V/mm),RF_Ey (V/mm),RF_Ez (V/mm)",
                |x, y| format!("{},{},0", 1e3 * field(x, y).re, 1e3 * field(x, y).im),
                0.0,
            ),
            "",
        ),
        (
            wire_trap("RF_pseudo", |x, y| (per_square * field(x, y).norm_sqr()).to_string(), 1e-6),
            "rf_pseudopotential = { amplitude_v = 100, frequency_mhz = 30, mass_u = 9 }",
        ),
    ]
    .into_iter()
    .enumerate()
    {
        let file = folder.path().join(format!("{index}.csv"));
        std::fs::write(&file, text).unwrap();
        let lab = |from: f64, keys: &str| {
            let trap = format!("fields = {file:?}\naxis = 'z'\nrf_amplitude_v = 200\nrf_frequency_mhz = 50\n{keys}");
            Scenario::parse(
                "wires",
                &format!("kind = 'design'\n{}\n[nominal.trap]\n{trap}", well(from, 100.0, 400, "frequency_mhz = 0.7")),
            )
            .unwrap()
        };
        let run = lab(-100.0, keys).design().unwrap();
        // The voltages, in the closed forms that the grid was made from.
        let Details::Design(study) = &run.result.details else { panic!("no design") };
        for row in [0, 150, 399] {
            let z = -100.0 + 200.0 * (PI / 2.0 * row as f64 / 399.0).sin().powi(2);
            let volts = study.waveform.row(row);
            let charge = |i: i32| {
                Point::new(
                    if i % 2 == 0 { 150.0 } else { -150.0 },
                    20.0 * f64::from(i % 3 - 1),
                    130.0 * f64::from(i / 2 - 2),
                )
            };
            let made = |at: Point| (0..10).map(|i| volts[i as usize] * 40.0 / (at - charge(i)).norm()).sum::<f64>();
            let beside = |axis: usize, step: f64| made(Point::ith(2, z) + Point::ith(axis, step));
            let radial = 2.0 * Ion::CALCIUM_40.charge_to_mass() * (200.0 / (2.0 * TAU * 50.0)).powi(2) / RADIUS.powi(4);
            check_near(
                Ion::CALCIUM_40.frequency(beside(2, 1.0) + beside(2, -1.0) - 2.0 * beside(2, 0.0)),
                TAU * 0.7,
                0.005,
            );
            assert!(
                largest([0, 1].map(|axis| (beside(axis, 0.5) - beside(axis, -0.5)) / radial)) < 0.02,
                "{index} {row}"
            );
            let rest = under_row(&lab(-100.0, keys), &run, row, "");
            check_near(
                rest.modes_mhz.unwrap().iter().map(|mhz| Ion::CALCIUM_40.curvature(TAU * mhz)).sum(),
                2.0 * radial,
                0.002,
            );
            assert!(rest.depth_ev.is_none() && rest.micromotion_nm.is_some() == keys.is_empty());
        }
        assert!(lab(-300.0, keys).design().unwrap_err().to_string().contains("outside the trap's"));
        assert_eq!(lab(-100.0, "").design().is_ok(), keys.is_empty());
    }
}

#[test]
fn learning_and_calibration_keep_the_ion_on_the_null() {
    let (learning, folder) =
        (scenario("surface-transport", &["seed=4", "truth.errors.gain=0.04"]), tempfile::tempdir().unwrap());
    let mut stored =
        iontwin_scenarios::RunFolder::open(folder.path(), &learning, "twin", iontwin_scenarios::Existing::Refuse)
            .unwrap();
    let mut runner = iontwin_scenarios::Runner::default();
    runner.folder = Some(&mut stored);
    let learned = runner.run(&learning).unwrap();
    stored.finish(&learned, "").unwrap();
    let metrics = &learned.result.metrics;
    assert!(learned.result.passed() && metrics["improvement"] > 5.0 && metrics["off_null_um"] < 0.02, "{metrics:?}");

    let calibration = iontwin_scenarios::calibrate(&[folder.path().into()], None).unwrap();
    assert!(calibration.assessment.is_ok(), "{}", calibration.assessment.reason);
    let waveform = calibration.scenario().design().unwrap();
    assert!(waveform.result.metrics["off_null_um"] < 0.02);
    let again = learning.with(&[("ilc.iterations", "0"), ("design.position_tolerance_um", "5")]).unwrap();
    let again = again.with_waveform(waveform.waveform.unwrap()).unwrap().run().unwrap().result;
    assert!(again.metrics["initial_max_m_s"] < metrics["initial_max_m_s"] / 4.0, "{:?}", again.metrics);
    assert!(run("surface-transport", &["ilc.method=reference"]).metrics["off_null_um"] < 0.02);
}
