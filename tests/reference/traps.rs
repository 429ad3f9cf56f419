//! Traps in space, against `electrode`, pytrans and real solvers' files.

use crate::path;
use iontwin::space::{Parts, Point, Space, SurfaceTrap, outlines};
use iontwin::{Details, IonControlOptions, ModesOptions, ModesVerdict, NamedVoltages, Scenario, Waveform};
use iontwin_storage::ioncontrol::{ChannelMap, Solution};
use iontwin_storage::traps::{read_grids, read_layout};
use serde_json::{Value, from_value, json};
use std::sync::Arc;

pub fn reference(name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(path(&format!("reference/{name}.json"))).unwrap()).unwrap()
}

fn flat(value: &Value) -> Vec<f64> {
    value.as_array().map_or_else(|| vec![value.as_f64().unwrap()], |items| items.iter().flat_map(flat).collect())
}

/// Each of `found` times `scale` is within this `share` of the largest that is `expected`.
#[track_caller]
pub fn close(found: impl serde::Serialize, scale: f64, expected: &Value, share: f64) {
    let (found, expected) = (flat(&json!(found)), flat(expected));
    let allowed = share * expected.iter().fold(0.0f64, |most, value| most.max(value.abs()));
    assert_eq!(found.len(), expected.len());
    assert!(found.iter().zip(&expected).all(|(a, b)| (a * scale - b).abs() <= allowed), "{found:?}\n{expected:?}");
}

fn lab(trap: &str, rest: &str) -> Scenario {
    Scenario::parse("lab", &format!("kind = 'design'\n{rest}\n[nominal.trap]\n{trap}")).unwrap()
}

fn moving(from: f64, to: f64, samples: usize) -> String {
    format!(
        "design.samples = {samples}\ndesign.wells = [{{ trajectory = 'sine-squared', from_um = {from}, to_um = {to}, frequency_mhz = 1 }}]"
    )
}

fn surface_trap(rest: &str) -> Scenario {
    let case = reference("surface-trap");
    let rings =
        case["dc_polygons_um"].as_object().unwrap().iter().map(|(name, rings)| format!("layout.{name} = {rings}\n"));
    let keys =
        format!("layout.RF = {}\naxis = 'x'\nrf_amplitude_v = 80\nrf_frequency_mhz = 80", case["rf_polygons_um"]);
    lab(&(rings.collect::<String>() + &keys), rest)
}

fn eth_grid(rest: &str) -> Scenario {
    let file = path("measured/traps/eth-segmented/segmented_trap_data.npz");
    lab(
        &format!(
            "fields = {file:?}\naxis = 'x'\nlength_unit = 'm'\nrf_amplitude_v = 360.187\nrf_frequency_mhz = 113.733"
        ),
        rest,
    )
}

#[test]
#[ignore = "needs the reference data"]
fn the_surface_traps_fields_agree_to_a_billionth() {
    let (case, apparatus) = (reference("surface-trap"), surface_trap(&moving(0.0, 0.0, 9)).apparatus().unwrap());
    let (trap, volts) = (
        apparatus.trap.in_space().unwrap(),
        Vec::from_iter(case["dc_voltages_v"].as_object().unwrap().values().map(|v| v.as_f64().unwrap())),
    );
    let calcium = iontwin::Ion { mass: 39.962591, charge: 1.0 };
    for point in case["points"]["values"].as_array().unwrap().iter().skip(1) {
        let at = Point::from_vec(flat(&point["position_um"]));
        let pseudo = trap.pseudopotential(calcium, &at, Parts::All);
        let mut dc = apparatus.trap.local(calcium, &volts, &at, Parts::All);
        dc.add(&pseudo, -1.0);
        let rf = trap.space.volume.outlines().unwrap().rf.at(&at, Parts::All);
        for (local, expected) in [(dc, &point["dc"]), (rf, &point["rf_per_volt"]), (pseudo, &point["pseudo_Ca40"])] {
            close(local.potential, 1.0, &expected["potential"], 1e-9);
            close(local.gradient.as_slice(), 1e6, &expected["gradient"], 1e-9);
            close(local.hessian.as_slice(), 1e12, &expected["hessian"], 1e-9);
        }
    }
    for null in case["rf_null_um"]["points"].as_array().unwrap() {
        close(trap.space.exact_null(null[0].as_f64().unwrap()).as_slice(), 1.0, null, 1e-8);
    }
}

#[test]
#[ignore = "needs the reference data"]
fn its_modes_mathieu_frequencies_depths_and_crystals_agree() {
    let (case, scenario) = (reference("surface-trap"), surface_trap(&moving(0.0, 0.0, 9)));
    let modes = |volts: &str, ions: Vec<&str>| {
        let (names, row) =
            case[volts].as_object().unwrap().iter().map(|(name, v)| (name.clone(), v.as_f64().unwrap())).unzip();
        let mut options = ModesOptions::default();
        options.ions = ions.into_iter().map(|ion| case["masses_amu"][ion].to_string()).collect();
        scenario.modes(&NamedVoltages { names, rows: vec![row], ..Default::default() }, &options).unwrap().first
    };
    let each = |found: &[f64], expected: &Value| {
        found.iter().enumerate().for_each(|(i, &mhz)| close(mhz, 1e6, &expected[i], 1e-6))
    };
    for (ion, expected) in case["single_ion"].as_object().unwrap() {
        let rest = modes("dc_voltages_v", vec![ion]);
        each(&rest.modes_mhz.unwrap(), &expected["secular_pseudo_hz"]);
        each(&rest.mathieu_modes_mhz.unwrap(), &expected["secular_mathieu_hz"]);
        close(rest.depth_ev, 1.0, &expected["total_depth"]["depth_ev"], 1e-6);
        close(rest.saddle_um, 1.0, &expected["total_depth"]["saddle_um"], 1e-6);
        let displaced = modes("dc_voltages_displaced_v", vec![ion]);
        each(&displaced.modes_mhz.unwrap(), &expected["displaced"]["secular_pseudo_hz"]);
        close(displaced.micromotion_nm, 1.0, &expected["displaced"]["micromotion_amplitude_nm"], 1e-5);
    }
    for volts in ["dc_voltages_v", "dc_voltages_displaced_v"] {
        for crystal in case["crystals"][volts].as_array().unwrap() {
            let rest =
                modes(volts, crystal["ions"].as_array().unwrap().iter().map(|ion| ion.as_str().unwrap()).collect());
            assert_eq!(rest.verdict, ModesVerdict::Ok);
            close(rest.positions_um, 1.0, &crystal["positions_um"], 1e-7);
            each(&rest.modes_mhz.unwrap(), &crystal["mode_hz"]);
        }
    }
}

#[test]
#[ignore = "needs the reference data"]
fn its_transport_leaves_the_same_quanta() {
    /// Short samples behind a fast filter stand in for straight lines between the reference's.
    const FINER: usize = 12;
    let case = &reference("surface-trap")["transport"];
    let rows: Vec<Vec<f64>> = from_value(case["waveform_v"].clone()).unwrap();
    let places: Vec<f64> = (0..rows.len()).map(|row| row as f64).collect();
    let channel = |channel: usize| {
        let volts: Vec<f64> = rows.iter().map(|row| row[channel]).collect();
        (0..=100 * FINER)
            .map(|k| iontwin_estimators::series::interpolate(&places, &volts, k as f64 / FINER as f64))
            .collect()
    };
    let period = 0.06 / FINER as f64;
    let rest = format!(
        "{}\ndesign.max_quanta = 1e5\nnominal.ion.mass_u = 39.962591\n\
         nominal.awg = {{ sample_period_us = {period}, bits = 32, range_v = 10, max_slew_v_per_us = 100 }}\n\
         nominal.filter = {{ shape = 'rc', corner_mhz = 50, vacuum_corner_mhz = 0 }}",
        moving(-100.0, 100.0, 100 * FINER + 1)
    );
    let given = surface_trap(&rest).with_waveform(Waveform::new(period, (0..12).map(channel).collect()).unwrap());
    let Details::Design(study) = given.unwrap().design().unwrap().result.details else { panic!("no design") };
    let quanta = &study.predicted.wells[0].radial.as_ref().unwrap().quanta_by_mode;
    println!("{quanta:?}");
    close(quanta[0], 1.0, &case["final_quanta_by_mode"][0], 0.01);
}

#[test]
#[ignore = "needs the reference data"]
fn gds_layouts_give_their_nulls_and_fields() {
    for (name, case) in reference("layouts").as_object().unwrap().iter().filter(|(_, case)| case.is_object()) {
        for ending in ["gds", "json"] {
            let layout =
                read_layout(&path(&format!("measured/traps/layouts/{name}.{ending}")), &Default::default()).unwrap();
            let ring = layout.polygons[case["rf_polygons"][0].as_u64().unwrap() as usize].corners.clone();
            let rf = outlines(vec![vec![ring]]).unwrap().0.remove(0);
            let along = case["rf_null_um"][0].as_f64().unwrap();
            let trap = SurfaceTrap { electrodes: Vec::new(), rf: rf.clone() };
            let null = Space::new(Arc::new(trap), 0, None, Some(along)).unwrap().exact_null(along);
            close(null.as_slice(), 1.0, &case["rf_null_um"], 1e-7);
            close(rf.at(&null, Parts::All).potential, 1.0, &case["potential"], 1e-7);
            close(rf.at(&null, Parts::All).hessian.as_slice(), 1e12, &case["hessian_per_m2"], 1e-6);
        }
    }
}

#[test]
#[ignore = "needs the reference data"]
fn one_chip_from_several_writers_has_one_set_of_modes() {
    let file = |name: &str| path(&format!("cases/traps/gds/{name}"));
    let voltages = iontwin::read_voltages(&file("volts.csv")).unwrap();
    let drawings = [
        "ref.gds",
        "ref.dxf",
        "pad-on-own-electrode.gds",
        "datatype-pin.gds",
        "datatype-outline.gds",
        "label-other-layer.gds",
        "names-as-properties.gds",
        "label-outer-edge.gds",
        "fractured-rf.gds",
        "gaps-6um.gds",
    ];
    for name in drawings {
        let gap = if name.starts_with("gaps") { "6" } else { "0" };
        let changes = [("nominal.trap.layout", name), ("nominal.trap.layout_gap_um", gap)];
        let lab = Scenario::load_lab(file("trap.toml").to_str().unwrap(), &changes).unwrap();
        let found = lab.modes(&voltages, &Default::default()).unwrap().first;
        close(found.modes_mhz, 1.0, &json!([0.831, 4.43, 4.64]), 1e-3);
        close(found.positions_um, 1.0, &json!([0.0, 0.0, 67.01]), 1e-3);
    }
}

fn modes_of(folder: &str, [lab, volts]: [&str; 2], changes: &[(&str, &str)], ions: &[&str]) -> iontwin::AtRest {
    let file = |name: &str| path(&format!("cases/traps/{folder}/{name}"));
    let mut options = ModesOptions::default();
    options.ions = ions.iter().map(|&ion| ion.into()).collect();
    let lab = Scenario::load_lab(file(lab).to_str().unwrap(), changes).unwrap();
    lab.modes(&iontwin::read_voltages(&file(volts)).unwrap(), &options).unwrap().first
}

#[test]
#[ignore = "needs the reference data"]
fn one_grid_from_several_writers_has_one_set_of_modes() {
    for (name, unit) in [
        ("axes.npz", "um"),
        ("ogrid.npz", "um"),
        ("v5.mat", "um"),
        ("v73.mat", "um"),
        ("comsol-kV-per-m", "um"),
        ("fld-complex", "m"),
        ("bem-with-mesh", "40 um"),
        ("pv-mask.vtk", "um"),
        ("pv-u8-active.vtk", "um"),
        ("voi-extent.vtk", "um"),
    ] {
        let changes = [("nominal.trap.fields", name), ("nominal.trap.length_unit", unit)];
        let found = modes_of("grids", ["trap.toml", "volts.csv"], &changes, &[]);
        close(found.modes_mhz, 1.0, &json!([0.831, 4.43, 4.64]), 1e-3);
        close(found.positions_um, 1.0, &json!([0.0, 0.0, 67.01]), 1e-3);
    }
}

#[test]
#[ignore = "needs the reference data"]
fn overlaps_a_bias_a_charge_and_a_high_q_give_their_modes() {
    let of = |folder: &str, ions: &[&str]| modes_of(folder, ["s.toml", "v.csv"], &[], ions);
    for folder in ["overlap-counts-twice", "name-per-row-voltages"] {
        close(of(folder, &[]).modes_mhz, 1.0, &json!([0.8, 3.4352, 3.4875]), 1e-4);
    }
    close(of("rf-bias-dropped", &[]).modes_mhz, 1.0, &json!([0.8, 3.1335, 3.761]), 2e-4);
    let in_the_rf = of("crystal-at-high-q", &["3*40Ca+"]).floquet_modes_mhz.unwrap();
    close(&in_the_rf[3..], 1.0, &json!([19.93, 20.27, 20.85, 21.2, 21.52, 21.87]), 5e-4);
    let charged = modes_of("charge-ignored", ["chip.toml", "chip.csv"], &[], &["40", "40"]).modes_mhz.unwrap();
    for expected in [1.048, 1.815, 9.68] {
        assert!(charged.iter().any(|found| (found / expected - 1.0).abs() < 1e-3), "{charged:?}");
    }
}

#[test]
#[ignore = "needs the reference data"]
fn solvers_grids_agree_to_a_percent() {
    let cases = reference("field-grids");
    let (case, eth) = (&cases["eth-segmented"], eth_grid(&moving(0.0, 0.0, 9)).apparatus().unwrap());
    let pseudo = eth.trap.in_space().unwrap().pseudopotential(eth.ion, &Point::zeros(), Parts::All);
    close(pseudo.hessian.as_slice(), 1e12, &case["pseudo_hessian_at_origin_v_m2"], 0.01);
    let local = eth.trap.unit_local(
        eth.channel_names.iter().position(|name| name == "DCCa7").unwrap(),
        &Point::zeros(),
        Parts::All,
    );
    close(local.potential, 1.0, &case["DCCa7"]["potential"], 1e-4);
    close(local.gradient.as_slice(), 1e6, &case["DCCa7"]["gradient_per_m"], 0.001);
    close(local.hessian.as_slice(), 1e12, &case["DCCa7"]["hessian_per_m2"], 0.01);
    close(local.hessian[(0, 0)], 1e12, &case["DCCa7"]["hessian_per_m2"][0][0], 0.01);

    let (case, folder) = (&cases["berkeley-htrap"], path("measured/traps/berkeley-htrap"));
    let keys =
        format!("fields = {folder:?}\naxis = 'z'\nlength_unit = 'mm'\nrf_amplitude_v = 100\nrf_frequency_mhz = 45");
    let trap = lab(&keys, &moving(-270.0, -270.0, 9)).apparatus().unwrap().trap;
    let (space, centre) = (&trap.in_space().unwrap().space, Point::from_vec(flat(&case["grid_centre_um"])));
    close(space.exact_null(-270.0).as_slice(), 1.0, &case["rf_null_um"], 2e-5);
    let mut curvatures: [f64; 3] = space.volume.rf(&centre, Parts::All).hessian.symmetric_eigenvalues().into();
    curvatures.sort_by(f64::total_cmp);
    close(curvatures, 1e12, &case["rf_hessian_eigenvalues_per_m2"], 0.01);
    let local = trap.unit_local(4, &centre, Parts::All);
    close(local.gradient.as_slice(), 1e6, &case["DC5"]["gradient_per_m"], 0.001);
    close(local.hessian.diagonal().as_slice(), 1e12, &case["DC5"]["hessian_diagonal_per_m2"], 0.01);
}

#[test]
#[ignore = "needs the reference data"]
fn transports_stay_on_the_null_and_at_their_frequency() {
    for scenario in [surface_trap(&moving(-100.0, 100.0, 1000)), eth_grid(&moving(-100.0, 100.0, 1000))] {
        let metrics = scenario.design().unwrap().result.metrics;
        println!("{metrics:?}");
        assert!(metrics["off_null_um"] < 0.02 && metrics["frequency_error"] < 0.005);
    }
}

#[test]
#[ignore = "needs the reference data"]
fn the_other_solvers_files_are_read() {
    let read = |name: &str, unit| read_grids(&path(&format!("measured/traps/{name}")), unit);
    let ansys = read("ansys-format", None).unwrap();
    assert_eq!(
        ansys.coordinates.each_ref().map(|values| (values.len(), values[0].round())),
        [(29, -800.0), (43, -2100.0), (3, 0.0)]
    );
    assert_eq!(ansys.quantities[0].columns[0].iter().filter(|value| value.is_nan()).count(), 2811);
    assert_eq!(read("comsol-line", None).unwrap().quantities.len(), 7);
    assert!(read("nist-simpletrap", None).unwrap_err().cause.contains("unit of length"));
    let names: Vec<String> =
        read("nist-simpletrap", Some(40.0)).unwrap().quantities.into_iter().map(|own| own.electrode).collect();
    assert_eq!(names, ["DC1", "DC2", "DC3", "DC4", "DC5", "RF"]);
    for name in ["potentials-comsol.txt", "potentials-along-x.csv", "potentials-with-rf.csv"] {
        let keys = format!("potentials = {:?}", path(&format!("cases/files/{name}")));
        assert_eq!(lab(&keys, &moving(0.0, 0.0, 9)).apparatus().unwrap().trap.channels(), 12, "{name}");
    }
    assert!(iontwin_storage::read_potentials(&path("cases/files/potentials-empty-column.csv")).is_err());
}

#[test]
#[ignore = "needs the reference data"]
fn ioncontrols_own_files_are_read() {
    let file = |name: &str| path(&format!("measured/traps/ioncontrol/{name}"));
    for (name, lines) in
        [("hoa_test.itf", 47), ("TestVoltages112.txt", 97), ("Load-HOA-96.txt", 6), ("Adjust-HOA-96.txt", 19)]
    {
        assert_eq!(Solution::read(&file(name)).unwrap().voltages.rows.len(), lines, "{name}");
    }
    for (name, outputs) in [("hoa_map.txt", 48), ("BasicMapping112.txt", 112), ("HOA-Sandia96-Map.txt", 96)] {
        assert_eq!(ChannelMap::read(&file(name)).unwrap().0.len(), outputs, "{name}");
    }
    let mut options = IonControlOptions::default();
    (options.map, options.shims, options.gains) =
        (Some(file("hoa_map.txt")), Some(file("hoa_adjust.itf")), vec![("beta".into(), 2.0)]);
    let shimmed = iontwin::read_ioncontrol(&file("hoa_test.itf"), &options).unwrap().voltages;
    assert_eq!(shimmed.rows[0][shimmed.names.iter().position(|name| name == "Q19").unwrap()], 1.2 + 2.0 * 7.7);

    let mut options = IonControlOptions::default();
    (options.shuttling, options.route) = (Some(file("test_brassboard.xml")), vec!["Zeros".into(), "Loading".into()]);
    let played = iontwin::read_ioncontrol(&file("test_brassboard.txt"), &options).unwrap();
    assert_eq!(
        (played.sample_period_us, played.voltages.rows.len(), played.voltages.rows[0][0]),
        (Some(12.06), 7, 0.0)
    );
}
