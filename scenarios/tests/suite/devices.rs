//! The check and the twin play what a device puts out, behind filters of any kind; and shims need no new design.

use crate::{run, scenario};
use iontwin_control::nominal_electrodes;
use iontwin_hardware_models::series::largest;
use iontwin_lab::Waveform;
use iontwin_scenarios::{Details, RunVerdict};
use iontwin_twin::Voltages;

/// Fastino's interpolator as its gateware has it: three combs at the samples' rate, three integrators at the frames', and a shift.
fn interpolated(codes: &[i64], rate: usize) -> Vec<i64> {
    let (mut combs, mut sums, mut frames) = ([0; 3], [0; 3], Vec::new());
    // It has settled on the first code, and goes on with the last.
    for &code in [&[codes[0]; 3], codes, &[codes[codes.len() - 1]; 4]].concat().iter() {
        let difference = combs.iter_mut().fold(code, |value, last| value - std::mem::replace(last, value));
        for _ in 0..rate {
            let sum = sums.iter_mut().fold(difference, |value, sum| {
                *sum += value;
                *sum
            });
            frames.push(sum >> (3 * rate.ilog2()));
        }
    }
    frames.split_off(3 * rate)
}

#[test]
fn the_check_and_the_twin_both_play_the_interpolator_frame_by_frame() {
    let rc = ["nominal.filter.order=1", "nominal.filter.corner_mhz=0.5", "nominal.filter.vacuum_corner_mhz=0"];
    let lab =
        scenario("fastino-transport", &[&rc[..], &["nominal.awg.interpolate=true"]].concat()).apparatus().unwrap();
    let codes: Vec<i64> = (0..40).map(|sample| (900.0 * (0.5 * f64::from(sample)).sin()) as i64 - 77).collect();
    let waveform = Waveform::new(3.136, vec![codes.iter().map(|&code| code as f64 / 3276.8).collect(); 15]).unwrap();
    let (checked, twin) = (nominal_electrodes(&lab, &waveform), Voltages::play(&lab, &waveform).unwrap());
    let (kept, mut volts) = ((-std::f64::consts::TAU * 0.5 * 0.392).exp(), -77.0 / 3276.8);
    for (sample, frames) in interpolated(&codes, 8).chunks(8).enumerate() {
        let node = (sample as f64 * 3.136 / twin.spacing).round() as usize;
        assert!((checked[sample][3] - volts).abs() < 1e-9 && (twin.volts[node][3] - volts).abs() < 1e-7, "{sample}");
        frames.iter().for_each(|&code| volts = kept * volts + (1.0 - kept) * code as f64 / 3276.8);
    }
}

#[test]
fn filters_of_any_order_and_chains_are_inverted_on_each_kind_of_dac() {
    let chain = "nominal.filter.stages=[{corner_mhz=0.3},{shape='bessel',order=4,corner_mhz=0.4}]";
    let fastino = ["nominal.awg.device=fastino", "nominal.awg.interpolate=true", "nominal.awg.sample_period_us=0.784"];
    // Each filter is slow enough to distort this move by far more than the DAC's codes or knots do.
    for keys in [
        &["nominal.filter.order=6", "nominal.filter.corner_mhz=0.1"][..],
        &["nominal.filter.order=2", "nominal.filter.corner_mhz=0.08"],
        &[
            "nominal.filter.order=9",
            "nominal.filter.shape=bessel",
            "nominal.filter.corner_mhz=0.06",
            "nominal.awg.device=pdq",
        ],
        &[chain],
        &[chain, "nominal.filter.corner_mhz=0.06", "nominal.awg.device=shuttler"],
        &[&fastino[..], &["nominal.filter.order=5", "nominal.filter.corner_mhz=0.1"]].concat(),
    ] {
        let slower = ["design.wells.0.speed_m_s=6", "design.wells.0.ramp_us=25", "design.precompensate=true"];
        let design = scenario("long-transport", &[keys, &slower].concat()).design().unwrap().result;
        let Details::Design(study) = &design.details else { panic!("{keys:?}: {}", design.reason) };
        let [inverted, plain] =
            [&study.predicted, study.without_precompensation.as_ref().unwrap()].map(|each| each.position_error_um());
        // Knots are saved until a share of the tolerance is used.
        let is_splined = keys.iter().any(|key| key.ends_with("pdq") || key.ends_with("shuttler"));
        assert!(
            inverted < if is_splined { 0.4 } else { 0.05 } && inverted < plain / 2.0,
            "{keys:?}: {inverted}, {plain}"
        );
        assert!(!design.warnings.iter().any(|warning| warning.contains("not inverted")), "{:?}", design.warnings);
    }
}

#[test]
fn a_shim_moves_the_well_of_a_precompensated_waveform_as_its_field_would() {
    let keys = [
        "nominal.filter.order=4",
        "nominal.filter.corner_mhz=0.06",
        "nominal.awg.bits=24",
        "design.precompensate=true",
    ];
    let lab = scenario("long-transport", &keys);
    let (apparatus, plain) = (lab.apparatus().unwrap(), lab.design().unwrap().waveform.unwrap());
    let shimmed = lab.with_waveform(plain.clone()).unwrap().with(&[("design.shims.Ez", "30")]).unwrap();
    let shimmed = shimmed.design().unwrap().waveform.unwrap();
    let [before, after] = [&plain, &shimmed].map(|waveform| nominal_electrodes(&apparatus, waveform));
    let (mut position, mut misses) = (-500.0, Vec::new());
    for (before, after) in before.iter().zip(&after) {
        let [well, moved] = [before, after].map(|volts| apparatus.trap.well_around(volts, position).unwrap());
        // A field E moves a well by E/V″.
        misses.push((moved.position - well.position) * well.curvature / 30e-6 - 1.0);
        position = well.position;
    }
    assert!(largest(misses.iter().copied()) < 0.01, "{}", largest(misses));
}

#[test]
fn slow_a_transport_is_learned_on_each_device() {
    let fine = ["nominal.awg.sample_period_us=0.4", "nominal.filter.corner_mhz=0.15"];
    let zotino = ["nominal.awg.sample_period_us=14", "nominal.filter.corner_mhz=0.012", "design.wells.0.speed_m_s=0.2"];
    let gentle = ["design.wells.0.ramp_us=300", "nominal.beam.peak_rabi_mhz=0.025", "truth.beam.peak_rabi_mhz=0.024"];
    for keys in [
        &["nominal.awg.interpolate=true", "nominal.filter.corner_mhz=0.25"][..],
        &[&fine[..], &["nominal.awg.device=shuttler"]].concat(),
        &[&fine[..], &["nominal.awg.device=pdq"]].concat(),
        &[&zotino[..], &gentle, &["nominal.awg.device=zotino"]].concat(),
    ] {
        let result = run("fastino-transport", keys);
        assert!(result.verdict == RunVerdict::Ok && result.passed(), "{keys:?}: {} {:?}", result.reason, result.gates);
    }
}
