//! Crystals that are carried, split and merged, against closed forms.

use crate::scenario;
use crate::space::{FiveWire, USUAL};
use iontwin_hardware_models::Ion;
use iontwin_hardware_models::series::largest;
use iontwin_scenarios::{Campaign, CrystalTrack, DesignStudy, Details, Run, RunVerdict, Scenario};
use std::f64::consts::{PI, TAU};

const QUICK: &str = "design.durations_us = []";
const NINE_PAIRS: FiveWire = FiveWire { pairs: 9, ..USUAL };

fn on_the_axis(keys: &str) -> Scenario {
    Scenario::parse("axial", &format!("kind = 'design'\n{keys}")).unwrap()
}

fn study(run: &Run) -> &DesignStudy {
    let Details::Design(study) = &run.result.details else { panic!("{}", run.result.reason) };
    study
}

/// In the simulated lab, if that differs.
fn crystal(run: &Run) -> &CrystalTrack {
    study(run).real.as_ref().unwrap_or(&study(run).predicted).crystal.as_ref().unwrap()
}

fn last_places(crystal: &CrystalTrack) -> Vec<f64> {
    crystal.position_um.iter().map(|path| path[path.len() - 1]).collect()
}

#[track_caller]
fn near(found: f64, expected: f64, share: f64) {
    assert!((found / expected - 1.0).abs() < share, "{found} is not {expected}");
}

#[test]
fn a_pair_is_split_cold_on_the_null_at_the_limits_and_as_the_closed_forms_say() {
    let run = NINE_PAIRS
        .scenario(&format!("{QUICK}\ndesign.split = {{ distance_um = 240, duration_us = 80 }}"))
        .design()
        .unwrap();
    let (flown, ion) = (crystal(&run), Ion::CALCIUM_40);
    assert!(run.result.passed() && flown.hottest_mode() < 0.5 && flown.off_null_um.unwrap() < 0.02);
    assert!(run.result.metrics["max_voltage_v"] > 8.5);
    last_places(flown).into_iter().zip([-120.0, 120.0]).for_each(|(place, planned)| near(place, planned, 1e-3));
    near(flown.modes[1].frequency_mhz[0], 3f64.sqrt(), 0.005);
    flown.modes[..2].iter().for_each(|mode| near(*mode.frequency_mhz.last().unwrap(), 1.0, 0.005));

    // With α = 0, βd⁵ = 2κ and ω² = 3βd²·e/m. The softest point is a little before that, and 4% softer.
    let (split, kappa) = (&flown.partings[0], ion.coulomb_strength());
    let beta = 1e-24 * split.quartic_v_per_m4;
    near(TAU * split.softest_mhz, ion.frequency(3.0 * beta * (2.0 * kappa / beta).powf(0.4)), 0.05);
    let [low, high] = split.window_v_per_m.unwrap();
    near((high - low) / 2.0, 1.056e6 * (kappa.powi(3) * beta * beta).powf(0.2), 0.05);
}

#[test]
fn the_quartic_term_is_its_share_of_the_best_that_any_voltages_give() {
    // Five electrodes in mirror pairs leave three voltages, of which α = 0 fixes the one in between.
    let keys = "nominal.trap.widths_um = [200, 150, 150, 150, 200]\ndesign.min_depth_ev = 0.01\ndesign.split = { distance_um = 400, frequency_mhz = 0.7 }";
    let lab = on_the_axis(&format!("{QUICK}\n{keys}"));
    let trap = lab.apparatus().unwrap().trap;
    let terms = |channels: &[usize]| {
        let curvature = |z: f64| channels.iter().map(|&channel| trap.unit_field(channel, z).curvature).sum::<f64>();
        (curvature(0.0), (curvature(1.0) - curvature(0.0)) / 12.0)
    };
    let sets = [terms(&[2]), terms(&[1, 3]), terms(&[0, 4])];
    let corners =
        (0..3).flat_map(|free| [[9.0, 9.0], [9.0, -9.0], [-9.0, 9.0], [-9.0, -9.0]].map(|volts| (free, volts)));
    let best = corners.filter_map(|(free, [a, b]): (usize, [f64; 2])| {
        let (first, second) = (sets[(free + 1) % 3], sets[(free + 2) % 3]);
        let volts = -(a * first.0 + b * second.0) / sets[free].0;
        (volts.abs() <= 9.0).then_some(a * first.1 + b * second.1 + volts * sets[free].1)
    });
    let best = 1e24 * best.fold(0.0, f64::max);
    for (share, least) in [("0.95", 0.85), ("0.5", 0.42)] {
        let run = lab.with(&[("design.quartic_share", share)]).unwrap().design().unwrap();
        let found = crystal(&run).partings[0].quartic_v_per_m4 / best;
        assert!((least..1.03 * share.parse::<f64>().unwrap()).contains(&found), "{found}");
    }
}

#[test]
fn other_traps_ions_and_electronics_are_split_and_merged() {
    let small = FiveWire { axis: "y", gap: 45.0, rail: 70.0, pitch: 55.0, pairs: 9, rf: [70.0, 95.0] };
    let large = FiveWire { axis: "x", gap: 110.0, rail: 190.0, pitch: 130.0, pairs: 7, rf: [260.0, 27.0] };
    let labs = [
        small.scenario(
            "nominal.awg = { sample_period_us = 0.05, range_v = 10 }\nnominal.filter = { shape = 'bessel', corner_mhz = 0.6 }\n\
             design.split = { ions = ['9Be+', '25Mg+'], at_um = 20, distance_um = 170, duration_us = 30, frequency_mhz = 2.2 }",
        ),
        large.scenario(
            "nominal.awg = { sample_period_us = 0.7, range_v = 20, bits = 18 }\nnominal.filter = { shape = 'rc', corner_mhz = 0.04 }\n\
             design.merge = { ions = ['171Yb+', '138Ba+'], at_um = -40, distance_um = 420, duration_us = 350, frequency_mhz = 0.35, splitting_mhz = 0.1, tilt_deg = 20 }",
        ).with(&[("nominal.trap.stray_field_xyz_v_per_m", "[30, -60, 45]")]).unwrap(),
        on_the_axis(
            "nominal.ion.species = '88Sr+'\nnominal.awg.bits = 20\nnominal.filter.corner_mhz = [0.2, 0.25, 0.3, 0.2, 0.25, 0.3, 0.2, 0.25, 0.3, 0.2, 0.25, 0.3, 0.2, 0.25, 0.3]\n\
             design.split = { ions = ['40Ca+', '88Sr+'], at_um = 260, distance_um = 450, duration_us = 150, frequency_mhz = 0.7 }",
        ),
    ];
    for lab in labs {
        let run = lab.with(&[("design.durations_us", "[]")]).unwrap().design().unwrap();
        assert!(run.result.passed() && crystal(&run).hottest_mode() < 0.5, "{}", run.result.reason);
        let lopsided = |[low, high]: [f64; 2]| (high + low).abs() / (high - low);
        assert!(crystal(&run).partings[0].window_v_per_m.map_or(0.0, lopsided) < 0.1, "{}", run.result.reason);
        assert!(run.result.metrics["position_error_um"] < 0.5 && run.return_waveform.is_some());
    }
}

#[test]
fn a_merge_is_no_split_played_backwards_and_starts_where_that_ends() {
    let keys = "{ ions = ['40Ca+', '24Mg+'], distance_um = 400, duration_us = 40 }\nnominal.awg.bits = 22\ndesign.max_quanta = 1e6";
    let [split, merge] = ["split", "merge"].map(|table| on_the_axis(&format!("{QUICK}\ndesign.{table} = {keys}")));
    let [there, back] = [&split, &merge].map(|lab| lab.design().unwrap());
    let [out, home] = [&there, &back].map(|run| run.waveform.clone().unwrap());
    assert_eq!((out.row(out.samples() - 1), out.row(0)), (home.row(0), home.row(home.samples() - 1)));

    let backwards = out.channels().iter().map(|volts| volts.iter().rev().copied().collect()).collect();
    let backwards = iontwin_lab::Waveform::new(out.sample_period(), backwards).unwrap();
    let played = merge.with_waveform(backwards).unwrap().design().unwrap();
    assert!(
        crystal(&played).hottest_mode() > 10.0 * crystal(&back).hottest_mode() && crystal(&back).hottest_mode() < 0.5
    );
}

#[test]
fn a_stray_field_beyond_the_window_is_named_and_the_tilt_shim_mends_it() {
    let lab = on_the_axis(&format!("{QUICK}\ndesign.split.distance_um = 400\ntruth.trap.stray_field_v_per_m = -12"));
    let run = lab.design().unwrap();
    assert_eq!(run.result.verdict, RunVerdict::NotParted);
    assert!(
        run.result.reason.contains("both end below") && last_places(crystal(&run)).iter().all(|&place| place < -150.0)
    );
    let [low, high] = crystal(&run).partings[0].window_v_per_m.unwrap();
    near((low + high) / 2.0, 12.0, 0.01);

    // The nominal lab must have the field too, or its check would refuse the shimmed waveform.
    let (waveform, shim) = (run.waveform.as_ref().unwrap(), &run.tilt_shims[0].volts);
    let shimmed = waveform
        .channels()
        .iter()
        .zip(shim)
        .map(|(volts, shim)| volts.iter().map(|volts| volts + 12.0 * shim).collect());
    let shimmed = iontwin_lab::Waveform::new(waveform.sample_period(), shimmed.collect()).unwrap();
    let known = lab.with(&[("nominal.trap.stray_field_v_per_m", "-12"), ("design.max_quanta", "100")]).unwrap();
    assert!(known.with_waveform(shimmed).unwrap().design().unwrap().result.passed());
}

#[test]
fn a_campaign_gives_the_share_of_labs_within_the_window() {
    let lab = on_the_axis(&format!("{QUICK}\ndesign.split = {{ distance_um = 400, duration_us = 40 }}"));
    let edge = crystal(&lab.design().unwrap()).partings[0].window_v_per_m.unwrap()[1];
    let spread = lab.with(&[("truth.errors.stray_field_v_per_m", edge.to_string())]).unwrap();
    let [low, high] = Campaign::new(60).run(&spread).unwrap().summary.parted_fraction_interval.unwrap();
    assert!((low..high).contains(&0.6827) && high - low < 0.3, "{low} {high}");
}

#[test]
fn a_carried_crystal_is_shaken_as_one_ion_is_and_mixed_masses_share_it_between_their_modes() {
    let carried = |ions: &str| {
        let well =
            format!("{{ ions = {ions}, trajectory = 'sine-squared', from_um = -20, to_um = 20, frequency_mhz = 1 }}");
        let fast = "nominal.awg = { sample_period_us = 0.02, bits = 24 }\nnominal.filter = { shape = 'rc', corner_mhz = 20, vacuum_corner_mhz = 0, current_limit_ma = 1e4 }";
        on_the_axis(&format!("{fast}\ndesign = {{ weights = {{ slope = 0, bend = 0 }}, samples = 1001, max_quanta = 1e4, wells = [{well}] }}"))
            .design()
            .unwrap()
    };
    let amplitude = 40.0 * (TAU * 10.0).cos() / ((TAU * 20.0 / PI).powi(2) - 1.0);
    let three = carried("['3*40Ca+']");
    near(crystal(&three).modes[0].quanta, 3.0 * Ion::CALCIUM_40.quanta(TAU, amplitude, 0.0), 0.03);
    near(crystal(&three).modes[2].frequency_mhz[0], (29.0f64 / 5.0).sqrt(), 0.005);
    assert!(crystal(&three).modes[1..].iter().all(|mode| mode.quanta < 1e-3) && !crystal(&three).order_changed);

    // Of two ions with the mass ratio μ, ω²/ω₁² = 1 + 1/μ ± √(1 − 1/μ + 1/μ²).
    let (mixed, inverse) = (carried("['40Ca+', '88Sr+']"), Ion::CALCIUM_40.mass / Ion::named("88Sr+").unwrap().mass);
    for (mode, sign) in crystal(&mixed).modes.iter().zip([-1.0, 1.0]) {
        near(mode.frequency_mhz[0].powi(2), 1.0 + inverse + sign * (1.0 - inverse + inverse * inverse).sqrt(), 0.005);
        // The move shakes each mode as it would one ion of that frequency, with the mass (Σᵢ √mᵢ·eᵢ)².
        let [light, heavy] = [0, 1].map(|ion| (mode.ion_shares[ion] * Ion::CALCIUM_40.mass).sqrt());
        let as_one = Ion { mass: (light - sign * heavy / inverse.sqrt()).powi(2), charge: 1.0 };
        let frequency = TAU * mode.frequency_mhz[0];
        let at_most = as_one.quanta(frequency, 40.0 / ((frequency * 20.0 / PI).powi(2) - 1.0), 0.0);
        let share = mode.quanta / at_most;
        assert!((share - (frequency * 10.0).cos().powi(2)).abs() < 0.05, "{share} of {at_most} at {frequency}");
    }
}

#[test]
fn ions_that_pass_each_other_in_the_simulated_lab_are_not_ok() {
    // With too little RF the pair stands upright in the middle, where its well is stiffest, and may fall over either way.
    let well = "{ ions = ['40Ca+', '88Sr+'], trajectory = 'table', times_us = [0, 60, 120], positions_um = [-80, 0, 80], \
                frequencies_mhz = [0.4, 0.7, 0.4], splitting_mhz = 0.5 }";
    let lab = FiveWire { gap: 70.0, rail: 105.0, ..NINE_PAIRS }
        .scenario(&format!("design.max_quanta = 1e3\ndesign.wells = [{well}]"));
    let reordered = (44..56).find_map(|volts| {
        let weak = [
            ("truth.trap.rf_amplitude_v", volts.to_string()),
            ("truth.trap.stray_field_xyz_v_per_m", "[0, 0, -400]".into()),
        ];
        Some(lab.with(&weak).unwrap().design().unwrap()).filter(|run| run.result.verdict == RunVerdict::Reordered)
    });
    let run = reordered.unwrap();
    let places = last_places(crystal(&run));
    assert!(places[0] > places[1] && crystal(&run).final_order == [2, 1] && run.result.metrics["order_changed"] == 1.0);
}

#[test]
fn a_resting_ion_heats_at_the_given_rate_and_a_close_pair_only_in_its_common_mode() {
    let resting = |ions: &str, noise: &str| {
        let well = format!("{{ ions = {ions}, from_um = 0, to_um = 0, frequency_mhz = 0.5 }}");
        let run = on_the_axis(&format!(
            "design = {{ samples = 500, durations_us = [], wells = [{well}] }}\nnominal.noise = {{ {noise} }}"
        ))
        .design()
        .unwrap();
        let per_second = |quanta: f64| 1e6 * quanta / crystal(&run).time_us.last().unwrap();
        crystal(&run).modes.iter().map(|mode| per_second(mode.heating_quanta())).collect::<Vec<f64>>()
    };
    near(
        resting("[]", "heating_quanta_per_s = 40, frequency_mhz = 1, exponent = 1.5")[0],
        40.0 * 2f64.powf(2.5),
        0.005,
    );
    let pair = resting("['2*40Ca+']", "heating_quanta_per_s = 40, frequency_mhz = 0.5");
    near(pair[0], 80.0, 0.005);
    assert!(pair[1] < 0.1);

    // ṅ = e²·S/(4mħω), in SI units.
    let rate =
        |spectrum: f64| 1.602_176_6e-19f64.powi(2) * spectrum / (4.0 * 6.635_85e-26 * 1.054_571_8e-34 * TAU * 0.5e6);
    near(resting("[]", "field_v2_per_m2_hz = 3e-12, exponent = 0")[0], rate(3e-12), 0.005);
    let trap = on_the_axis("design.split = {}").apparatus().unwrap().trap;
    let fields: f64 = trap.unit_fields(0.0).map(|field| (1e6 * field.gradient).powi(2)).sum();
    let filters = (1.0 + (0.5f64 / 0.25).powi(6)) * (1.0 + (0.5f64 / 0.81).powi(2));
    near(resting("[]", "dac_nv_per_root_hz = 50")[0], rate(50e-9f64.powi(2) * fields / filters), 0.02);
}

#[test]
fn the_suggested_duration_leaves_less_than_a_shorter_and_a_longer_one() {
    let lab =
        on_the_axis("design.split.distance_um = 400\nnominal.awg.bits = 20\nnominal.noise.heating_quanta_per_s = 500");
    let run = lab.design().unwrap();
    let durations = study(&run).durations.as_ref().unwrap();
    let total_at = |duration: f64| {
        let keys = [
            ("design.split.duration_us", duration.to_string()),
            ("design.durations_us", "[]".into()),
            ("design.max_quanta", "1e9".into()),
        ];
        lab.with(&keys).unwrap().design().unwrap().result.metrics["total_quanta"]
    };
    let best = durations.suggested_us.unwrap();
    let listed = durations.points.iter().find(|point| point.duration_us == best).unwrap();
    near(total_at(best), listed.total_quanta().unwrap(), 1e-6);
    assert!(
        total_at(best) < total_at(best / 2.0).min(total_at(2.0 * best))
            && durations.shortest_for_one_quantum_us.unwrap() < 80.0
    );
}

#[test]
fn a_sequence_is_one_closed_waveform_with_no_jumps_and_joins_the_standing_voltages() {
    let lab = scenario("split-and-merge", &[]);
    let run = lab.design().unwrap();
    let (waveform, flown) = (run.waveform.as_ref().unwrap(), crystal(&run));
    assert!(run.result.passed() && run.return_waveform.is_none() && run.tilt_shims.len() == 2);
    assert!(largest(waveform.channels().iter().flat_map(|volts| volts.windows(2).map(|pair| pair[1] - pair[0]))) < 0.5);
    near(largest(flown.position_um[1].iter().map(|place| place.max(0.0))), 200.0, 0.002);

    let split = on_the_axis(&format!("{QUICK}\ndesign.split = {{ at_um = 100, distance_um = 400 }}"));
    let standing = scenario("transport-ilc", &[]).design().unwrap().waveform.unwrap().row(0);
    let trip =
        split.with(&[("nominal.awg.standing_v", format!("{standing:?}"))]).unwrap().design().unwrap().waveform.unwrap();
    assert!(trip.row(0) == standing && trip.row(trip.samples() - 1) == standing);
}

#[test]
fn three_ions_change_partners() {
    let steps = "[{ action = 'split', distance_um = 400, duration_us = 80 }, { action = 'merge', ion = 2, duration_us = 80 }, \
                 { action = 'move', ion = 3, to_um = 200, duration_us = 30, ramp_us = 10 }]";
    let keys = format!(
        "design.sequence = {{ ions = ['40Ca+', '43Ca+', '40Ca+'], places_um = [-300, -300, 400], frequency_mhz = 0.8, steps = {steps} }}"
    );
    let run = on_the_axis(&format!("{QUICK}\nnominal.awg.bits = 20\n{keys}")).design().unwrap();
    let half = (2.0 * Ion::CALCIUM_40.coulomb_strength() / Ion::CALCIUM_40.curvature(TAU * 0.8)).cbrt() / 2.0;
    last_places(crystal(&run))
        .into_iter()
        .zip([-500.0, 200.0 - half, 200.0 + half])
        .for_each(|(place, planned)| near(place, planned, 2e-4));
    assert!(run.result.passed() && crystal(&run).hottest_mode() < 0.5);
}

#[test]
fn what_cannot_be_split_is_refused_with_its_cause() {
    let sequence = |steps: &str| format!("design.sequence = {{ ions = ['2*40Ca+'], steps = [{steps}] }}");
    let split = "{ action = 'split', distance_um = 400, duration_us = 80 }";
    for (keys, said) in [
        ("design.split.distance_um = 40".into(), "however slowly"),
        ("design.split.distance_um = 5".into(), "too close"),
        ("design.split = { distance_um = 400, duration_us = 4 }".into(), "`duration_us`"),
        ("design.split.duration_us = 1".into(), "needs 8"),
        ("design.split.duration_us = 1e7".into(), "more than 200000 samples"),
        ("design.split.at_um = 1e5".into(), "outside the trap"),
        ("design.split.ions = ['3*40Ca+']".into(), "these are 3"),
        ("design.split.ions = ['Ca', 'Ca']".into(), "is no ion"),
        ("design.split.splitting_mhz = 0.1".into(), "no radial modes"),
        ("design.split = {}\ndesign.merge = {}".into(), "also says"),
        ("design.split = {}\ndesign.samples = 9".into(), "sets the length"),
        (
            "design.split = {}\nnominal.noise = { heating_quanta_per_s = 1, field_v2_per_m2_hz = 0 }".into(),
            "one of the two",
        ),
        (sequence(""), "no step"),
        (sequence("{ action = 'wait' }"), "no `duration_us`"),
        (sequence("{ action = 'wait', duration_us = 9, to_um = 1 }"), "no use for it"),
        (sequence("{ action = 'merge', duration_us = 80 }"), "not each alone"),
        (sequence(&format!("{split}, {split}")), "not one of two"),
        (sequence(&format!("{split}, {{ action = 'move', ion = 3, to_um = 0, duration_us = 9 }}")), "no ion 3"),
        (sequence(&format!("{split}, {{ action = 'move', to_um = 300, duration_us = 90 }}")), "out of order"),
    ] {
        let parsed =
            Scenario::parse("axial", &format!("kind = 'design'\n{QUICK}\n{keys}")).map_err(|error| error.to_string());
        let error = parsed
            .and_then(|lab| lab.design().map_err(|error| error.to_string()))
            .map(|run| run.result.reason)
            .unwrap_err();
        assert!(error.contains(said), "{keys}: {error}");
    }
    let learning = Scenario::parse("learn", "kind = 'ilc'\ndesign.split = {}").unwrap_err();
    assert!(learning.to_string().contains("take one ion"));
    let crowded =
        "design.samples = 9\ndesign.wells = [{ ions = ['14*40Ca+'], from_um = 0, to_um = 0, frequency_mhz = 1 }]";
    assert!(USUAL.scenario(crowded).design().unwrap_err().to_string().contains("no straight row"));
}
