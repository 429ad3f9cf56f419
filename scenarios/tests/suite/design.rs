//! Waveform design.

use crate::{run, scenario};
use iontwin_estimators::series::largest;
use iontwin_hardware_models::Trap;
use iontwin_lab::Waveform;
use iontwin_scenarios::{DesignStudy, Details, RunError, RunVerdict};
use std::fmt::Write;

fn study(name: &str, overrides: &[&str]) -> DesignStudy {
    let Details::Design(study) = scenario(name, overrides).design().unwrap().result.details else {
        panic!("the ion was lost")
    };
    *study
}

fn ends(waveform: &Waveform) -> [Vec<f64>; 2] {
    [0, waveform.samples() - 1].map(|sample| waveform.channels().iter().map(|volts| volts[sample]).collect())
}

#[test]
fn the_well_is_where_a_direct_search_of_the_formula_finds_it() {
    let designed = study("long-transport", &[]);
    assert_eq!((designed.solver, designed.waveform.samples()), ("banded", 1000));
    let widths = Trap::ETH_WIDTHS.map(|width| width + 20.0);
    let edge = |index: usize| widths[..index].iter().sum::<f64>() - widths.iter().sum::<f64>() / 2.0;
    for sample in [100, 333, 500, 899] {
        let volts = |i: usize| designed.waveform.channels()[i][sample];
        let potential = |z: f64| {
            (0..15)
                .map(|i| volts(i) * 0.2283 * (((z - edge(i)) / 194.1).tanh() - ((z - edge(i + 1)) / 194.1).tanh()))
                .sum::<f64>()
        };
        let planned = -500.0 + 1000.0 / 179.8 * (0.2 * sample as f64 - 10.0);
        let found = (-500..500)
            .map(|step| planned + 0.01 * f64::from(step))
            .min_by(|a, b| potential(*a).total_cmp(&potential(*b)))
            .unwrap();
        let mhz = ((potential(found + 1.0) - 2.0 * potential(found) + potential(found - 1.0)) * 2.4144e6).sqrt()
            / std::f64::consts::TAU;
        assert!(
            (found - planned).abs() < 0.1 && (mhz / 1.6 - 1.0).abs() < 0.01,
            "sample {sample}: {found} µm, {mhz} MHz"
        );
    }
}

#[test]
fn limits_are_hard_for_each_electrode() {
    let designed = study(
        "long-transport",
        &[
            "design.samples=300",
            "nominal.awg.limits=[{channel = 8, min_v = -2.0, max_v = 3.0}, {channel = 7, max_slew_v_per_us = 0.4}]",
        ],
    );
    let (eighth, seventh) = (&designed.waveform.channels()[7], &designed.waveform.channels()[6]);
    let slew = largest(seventh.windows(2).map(|pair| (pair[1] - pair[0]) / 0.2));
    assert_eq!(designed.solver, "clarabel");
    assert!(eighth.iter().all(|volts| (-2.0..=3.0).contains(volts)) && eighth.iter().any(|volts| *volts > 2.99));
    assert!((0.3..=0.4).contains(&slew), "{slew}");
    let behind_filter = &designed.predicted.electrode_volts[6];
    let times = &designed.predicted.wells[0].time_us;
    assert!(largest(behind_filter.windows(2).map(|pair| (pair[1] - pair[0]) / times[1])) <= 0.4);
}

#[test]
fn pinned_waveforms_chain_with_and_without_precompensation() {
    for name in ["long-transport", "fast-transport"] {
        let [start, end] = ends(&study(name, &["design.weights.default=2"]).waveform);
        let pinned = study(name, &[&format!("design.start_v={start:?}"), &format!("design.end_v={end:?}")]);
        assert_eq!(ends(&pinned.waveform), [start, end]);
    }
}

#[test]
fn tables_of_position_frequency_and_offset_are_followed() {
    let well = "design.wells=[{trajectory = 'table', times_us = [0, 10, 50, 90, 100], positions_um = [0, 0, 60, -20, -20], \
                frequencies_mhz = [1.6, 1.6, 1.2, 1.0, 1.0], offsets_v = [0.3, 0.3, 0, -0.2, -0.2]}]";
    let designed = study("long-transport", &[well, "design.samples=501"]);
    for (sample, position, mhz, offset) in [(50, 0.0, 1.6, 0.3), (250, 60.0, 1.2, 0.0), (500, -20.0, 1.0, -0.2)] {
        let volts: Vec<f64> = designed.waveform.channels().iter().map(|volts| volts[sample]).collect();
        let found = Trap::eth().well_around(&volts, position).unwrap();
        let frequency = iontwin_hardware_models::Ion::CALCIUM_40.frequency(found.curvature) / std::f64::consts::TAU;
        assert!(
            (found.position - position).abs() < 0.1
                && (frequency - mhz).abs() < 0.01
                && (found.offset - offset).abs() < 0.01,
            "{found:?}"
        );
    }
}

#[test]
fn a_noisy_table_with_a_channel_map_gives_a_waveform_that_suits_the_exact_trap() {
    let (trap, mut text) = (Trap::eth(), String::from("z (mm)"));
    (0..30).for_each(|column| write!(text, ",E{column}").unwrap());
    for z in (-300..=300).map(|i| 5.0 * f64::from(i)) {
        write!(text, "\n{}", z / 1e3).unwrap();
        (0..30).for_each(|column| write!(text, ",{:.5}", trap.unit_field(column % 15, z).potential / 2.0).unwrap());
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let pairs: Vec<[String; 2]> = (0..15).map(|i| [format!("E{i}"), format!("e{}", i + 15)]).collect();
    let tabulated = study(
        "long-transport",
        &[&format!("nominal.trap.potentials={:?}", file.path()), &format!("nominal.trap.channels={pairs:?}")],
    )
    .waveform;
    let played = file.path().with_extension("csv");
    iontwin_storage::write_waveform(&played, &tabulated).unwrap();
    let in_exact_trap = study("long-transport", &[&format!("design.waveform={played:?}")]);
    std::fs::remove_file(played).unwrap();
    assert_eq!(in_exact_trap.solver, "file");
    assert!(
        in_exact_trap.predicted.position_error_um() < 0.1 && in_exact_trap.predicted.wells[0].frequency_error < 0.01
    );
}

#[test]
fn an_impossible_request_names_the_limit_and_the_time() {
    for (overrides, limit) in [
        (&["design.wells.0.frequency_mhz=4", "design.samples=300"][..], "voltage limit"),
        (&["nominal.awg.max_slew_v_per_us=0.05", "design.samples=300"], "slew limit of 0.05"),
        (&["design.min_depth_ev=5"], "depth limit"),
        (&["design.start_v=[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]", "design.samples=300"], "pinned"),
    ] {
        let Err(error @ RunError::Design(_)) = scenario("long-transport", overrides).design() else {
            panic!("{overrides:?} was designed")
        };
        assert!(error.to_string().contains(limit) && error.to_string().contains(" µs"), "{error}");
    }
}

#[test]
fn distortion_and_saturation_are_warned_of_and_precompensation_removes_them() {
    let warnings = |overrides: &[&str]| run("fast-transport", overrides).warnings.join(" ");
    assert_eq!(warnings(&[]), "");
    assert!(warnings(&["design.precompensate=false"]).contains("do more than delay"));
    let saturating = [
        "design.precompensate=false",
        "nominal.filter.current_limit_ma=15",
        "design.position_tolerance_um=20",
        "design.frequency_tolerance=0.3",
        "design.max_quanta=1e4",
    ];
    assert!(warnings(&saturating).contains("saturates"));
    let designed = study("fast-transport", &[]);
    assert!(
        designed.without_precompensation.unwrap().position_error_um() > 10.0 * designed.predicted.position_error_um()
    );
    let at_rest =
        |volts: &Vec<f64>| largest(volts[volts.len() / 2..].iter().map(|now| now - volts[volts.len() - 1])) < 1e-3;
    assert!(designed.predicted.electrode_volts.iter().all(at_rest));
}

#[test]
fn a_lost_ion_is_a_result_with_its_time_and_place() {
    // The well vanishes under the first field. Under the second it survives, but stays behind.
    for stray in ["truth.trap.stray_field_v_per_m=500", "truth.trap.stray_field_v_per_m=-1000"] {
        let result = run("long-transport", &["truth.trap.gains=[1, 1, 1, 1, 1, 1, 0, 0, 0]", stray]);
        let Details::IonLost { lost_at_us, lost_near_um } = result.details else { panic!("the ion was kept") };
        assert!(
            result.verdict == RunVerdict::IonLost && (10.0..190.0).contains(&lost_at_us) && lost_near_um.abs() < 500.0
        );
    }
}
