//! What a DAC does to the ion: its rounding and its steps.

use crate::scenario;
use iontwin_estimators::series::{largest, rms};
use iontwin_lab::Waveform;
use iontwin_scenarios::{DesignStudy, Details, Scenario};
use std::f64::consts::{PI, TAU};

/// A ⁴⁰Ca⁺ ion at 1.2 m/s behind a first-order filter, which lets much of the DAC through.
pub const OPEN_FILTER: &str = r#"
kind = "design"
nominal.trap = { widths_um = [170, 170, 170, 170, 170, 170, 170, 170, 170], gap_um = 10, softness_um = 150, strength = 0.35 }
nominal.awg = { sample_period_us = 0.4, range_v = 10 }
nominal.filter = { shape = "rc", corner_mhz = 0.15, vacuum_corner_mhz = 0 }
nominal.beam = { waist_um = 25, focus_distance_mm = 0, angle_deg = 50, peak_rabi_mhz = 0.15 }
design.wells = [{ from_um = -140, to_um = 140, speed_m_s = 1.2, frequency_mhz = 0.9 }]
"#;

pub fn open_filter(overrides: &[&str]) -> Scenario {
    let changes: Vec<_> = overrides.iter().map(|pair| pair.split_once('=').unwrap()).collect();
    Scenario::parse("open filter", OPEN_FILTER).unwrap().with(&changes).unwrap()
}

pub fn designed(lab: &Scenario) -> DesignStudy {
    let Details::Design(study) = lab.design().unwrap().result.details else { panic!("not a design") };
    *study
}

#[test]
fn chosen_codes_are_neither_hotter_nor_rougher_than_plain_rounding_and_come_near_24_bits() {
    let as_a_design =
        ["kind=design", "gates=[]", "campaign={}", "design.max_quanta=1e6", "design.position_tolerance_um=20"];
    let drawn = |number: u64| scenario("varied-labs", &[&as_a_design[..], &[&format!("drawn_lab={number}")]].concat());
    let mut hottest_plain: f64 = 0.0;
    for (index, lab) in (1..=8).map(drawn).chain([open_filter(&["design.max_quanta=1e6"])]).enumerate() {
        let fine = designed(&lab.with(&[("nominal.awg.bits", "24")]).unwrap());
        let step = 20.0 / 65_535.0;
        let rounded =
            |volts: &Vec<f64>| volts.iter().map(|volts| ((volts + 10.0) / step).round() * step - 10.0).collect();
        let plain =
            Waveform::new(fine.waveform.sample_period(), fine.waveform.channels().iter().map(rounded).collect());
        let [chosen, plain] = [designed(&lab), designed(&lab.clone().with_waveform(plain.unwrap()).unwrap())];

        let quanta = |study: &DesignStudy| study.predicted.wells[0].final_quanta;
        let roughness = |study: &DesignStudy| {
            let [own, ideal] = [study, &fine].map(|study| &study.predicted.wells[0].velocity_m_s);
            rms(own.iter().zip(ideal).map(|(own, ideal)| own - ideal))
        };
        let figures =
            format!("lab {index}: {:?}", [&chosen, &plain, &fine].map(|study| (quanta(study), roughness(study))));
        println!("{figures}");
        // Rounding adds an amplitude to the move's own, and by luck it may also take some of that away.
        let added = |study: &DesignStudy| (quanta(study).sqrt() - quanta(&fine).sqrt()).abs();
        assert!(added(&chosen) <= added(&plain).max(0.1) && added(&chosen) < 0.6, "{figures}");
        assert!(roughness(&chosen) <= roughness(&plain), "{figures}");
        hottest_plain = hottest_plain.max(added(&plain));
    }
    assert!(hottest_plain > 1.0, "in none of these labs does the rounding matter");
}

#[test]
fn a_hot_design_is_refused_for_its_true_cause() {
    for (changes, cause) in [
        (&["nominal.awg.bits=10", "design.max_quanta=0.3"][..], "The cause is the DAC's rounding"),
        (&["nominal.awg.bits=8"], "The cause is the DAC's rounding"),
        (&["nominal.awg.sample_period_us=1.11"], "near 1 times the sample rate"),
        (
            &[
                "design.wells.0.speed_m_s=14",
                "design.wells.0.ramp_us=0.8",
                "nominal.awg.sample_period_us=0.05",
                "nominal.awg.max_slew_v_per_us=50",
                "design.position_tolerance_um=20",
            ],
            "the move itself",
        ),
    ] {
        let refusal = open_filter(changes).design().map(drop).unwrap_err().to_string();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

/// Steps of v·T through an RC filter: the well ripples by v·T/(πn)·|H| at each harmonic, and the ion follows off resonance.
#[test]
fn the_ripple_is_that_of_a_sawtooth_and_is_no_part_of_the_velocity() {
    let (speed, period, axial, corner) = (1.2, 0.8, 0.9, 0.15);
    let study = designed(&open_filter(&["nominal.awg.sample_period_us=0.8", "design.max_quanta=100"]));
    let harmonic = |n: i32| {
        let mhz = f64::from(n) / period;
        speed * period / (PI * f64::from(n)) / (mhz / corner).hypot(1.0) / (1.0 - (mhz / axial).powi(2))
    };
    let (fast, expected) = (&study.fast_motion, (1..9).map(harmonic).fold(0.0, f64::hypot));
    assert!((fast.ripple_nm / (1e3 * expected) - 1.0).abs() < 0.02, "{fast:?} against {expected}");
    assert!((fast.ripple_index / (expected * TAU / 0.72935 * 50f64.to_radians().cos()) - 1.0).abs() < 0.02);

    let well = &study.predicted.wells[0];
    let in_the_beam = (0..well.time_us.len()).filter(|&node| well.position_um[node].abs() < 40.0);
    let worst = largest(in_the_beam.map(|node| well.velocity_m_s[node] - speed));
    assert!(fast.ripple_m_s > 0.2 && worst < 0.005, "{worst}");
}

#[test]
fn a_design_for_learning_oscillates_less_than_its_plan_would() {
    let abrupt = [
        "design.wells.0.ramp_us=1.2",
        "design.wells.0.speed_m_s=4",
        "nominal.awg.sample_period_us=0.05",
        "design.max_quanta=1e4",
        "design.position_tolerance_um=5",
    ];
    let [plain, led] = ["kind=design", "kind=ilc"].map(|kind| designed(&open_filter(&[&abrupt[..], &[kind]].concat())));
    let [before, after] = [&plain, &led].map(|study| study.fast_motion.oscillation_nm);
    assert!(before > 4.0 && after < before / 3.0, "{before} and {after}");
    // The twin flies the ion by Newton's equation, and the energy goes as the square of the amplitude.
    assert!(led.predicted.wells[0].final_quanta < plain.predicted.wells[0].final_quanta / 5.0);
}

#[test]
fn no_design_is_ok_with_more_quanta_than_its_limit() {
    let quanta =
        designed(&open_filter(&["nominal.awg.bits=12", "design.max_quanta=1e4"])).predicted.wells[0].final_quanta;
    let limited = |share: f64| open_filter(&["nominal.awg.bits=12", &format!("design.max_quanta={}", share * quanta)]);
    assert!(limited(0.999).design().is_err() && limited(1.3).design().is_ok(), "{quanta}");
}
