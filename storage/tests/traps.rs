//! Layouts, solvers' grids, named voltages and IonControl's files.

use iontwin_lab::InputError;
use iontwin_storage::ioncontrol::{ChannelMap, ShuttleEdge, ShuttlingGraph, Solution};
use iontwin_storage::read_voltages;
use iontwin_storage::traps::{Grids, LayoutOptions, QuantityKind, read_grids, read_layout};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::io::Write;
use std::path::Path;

fn with_files<T>(files: &[(&str, Vec<u8>)], read: impl FnOnce(&Path) -> T) -> T {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, bytes)| std::fs::write(folder.path().join(name), bytes).unwrap());
    read(&if let [(only, _)] = files { folder.path().join(only) } else { folder.path().into() })
}

fn grids(files: &[(&str, Vec<u8>)], unit: Option<f64>) -> Result<Grids, InputError> {
    with_files(files, |path| read_grids(path, unit))
}

/// In mm. The value at each point says where it is.
const AXES: [&[f64]; 3] = [&[1.0, 2.0], &[-1.0, 0.0, 1.0], &[0.0, 0.5, 1.0, 1.5]];

fn value([x, y, z]: [f64; 3]) -> f64 {
    x / 4.0 + y / 64.0 + z / 512.0
}

/// The points with x running fastest, or else z.
fn points(is_x_fastest: bool) -> Vec<[f64; 3]> {
    let mut points: Vec<[f64; 3]> = AXES[0]
        .iter()
        .flat_map(|&x| AXES[1].iter().flat_map(move |&y| AXES[2].iter().map(move |&z| [x, y, z])))
        .collect();
    if is_x_fastest {
        points.sort_by(|a, b| [a[2], a[1]].partial_cmp(&[b[2], b[1]]).unwrap());
    }
    points
}

fn vtk(is_binary: bool, geometry: &str) -> Vec<u8> {
    let numbers = |values: Vec<f64>| match is_binary {
        true => values.iter().flat_map(|&value| (value as f32).to_be_bytes()).chain([b'\n']).collect::<Vec<u8>>(),
        false => values.iter().flat_map(|value| format!("{value}\r\n").into_bytes()).collect(),
    };
    let mut file = format!(
        "# vtk DataFile Version 5.1\n\n{}\nDATASET {geometry}\nDIMENSIONS 2 3 4\n",
        if is_binary { "BINARY" } else { "ASCII" }
    )
    .into_bytes();
    match geometry {
        "STRUCTURED_POINTS" => file.extend(b"SPACING 1 1 0.5\nORIGIN 1 -1 0\n"),
        "STRUCTURED_GRID" => file.extend([b"POINTS 24 float\n".to_vec(), numbers(points(true).concat())].concat()),
        _ => (0..3).for_each(|axis| {
            file.extend(format!("{}_COORDINATES {} float\n", ["X", "Y", "Z"][axis], AXES[axis].len()).into_bytes());
            file.extend(numbers(AXES[axis].to_vec()))
        }),
    }
    file.extend(b"POINT_DATA 24\nVECTORS field float\n");
    file.extend(numbers(points(true).concat()));
    file.extend(b"METADATA\nINFORMATION 0\n\nSCALARS potential float 1\nLOOKUP_TABLE default\n");
    file.extend(numbers(points(true).into_iter().map(value).collect()));
    file
}

fn npz(arrays: &[(&str, &str, Vec<f64>)]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, shape, values) in arrays {
        let header = format!("{{'descr': '<f8', 'fortran_order': False, 'shape': ({shape}), }}\n");
        let data: Vec<u8> = values.iter().flat_map(|value| value.to_le_bytes()).collect();
        zip.start_file(format!("{name}.npy"), zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(
            &[b"\x93NUMPY\x01\x00".as_slice(), &(header.len() as u16).to_le_bytes(), header.as_bytes(), &data].concat(),
        )
        .unwrap();
    }
    zip.finish().unwrap().into_inner()
}

/// A MATLAB element of this type.
fn element(kind: u32, data: Vec<u8>) -> Vec<u8> {
    let padding = vec![0; if kind == 15 { 0 } else { data.len().next_multiple_of(8) - data.len() }];
    [kind.to_le_bytes().into(), (data.len() as u32).to_le_bytes().into(), data, padding].concat()
}

/// A MATLAB array of this class, with the elements that follow its name.
fn matrix(class: u32, name: &str, shape: &[u32], rest: Vec<u8>) -> Vec<u8> {
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect();
    element(14, [element(6, words(&[class, 0])), element(5, words(shape)), element(1, name.into()), rest].concat())
}

/// The axes as rows, and a compressed structure `data` whose one field is indexed as `meshgrid` does.
fn mat() -> Vec<u8> {
    let doubles = |values: &[f64]| element(9, values.iter().flat_map(|value| value.to_le_bytes()).collect());
    let axis =
        |axis: usize| matrix(6, ["x_mm", "y_mm", "z_mm"][axis], &[1, AXES[axis].len() as u32], doubles(AXES[axis]));
    let mut y_fastest = points(true);
    y_fastest.sort_by(|a, b| [a[2], a[0]].partial_cmp(&[b[2], b[0]]).unwrap());
    let field = matrix(6, "", &[3, 2, 4], doubles(&Vec::from_iter(y_fastest.into_iter().map(value))));
    let fields = [element(5, 4u32.to_le_bytes().into()), element(1, b"DC1\0".into()), field].concat();
    let mut packed = flate2::write::ZlibEncoder::new(Vec::new(), Default::default());
    packed.write_all(&matrix(2, "data", &[1, 1], fields)).unwrap();
    let header = format!("{:124}\0\x01IM", "MATLAB 5.0 MAT-file").into_bytes();
    [header, axis(0), element(15, packed.finish().unwrap()), axis(1), axis(2)].concat()
}

/// Part of a larger grid, with a note, colours and a mask, as pyvista leaves them.
fn vtk_with_extras() -> Vec<u8> {
    let values: Vec<String> = points(true).into_iter().map(|point| value(point).to_string()).collect();
    let (values, ones) = (values.join(" "), "1 ".repeat(24));
    format!(
        "# vtk DataFile Version 5.1\nvtk output\nASCII\nDATASET STRUCTURED_POINTS\nFIELD FieldData 1\nnotes 1 2 string\n\nof%20mine\n\n\
         EXTENT 3 4 -1 1 0 3\nSPACING 1 1 0.5\nORIGIN -2 0 0\nPOINT_DATA 24\nCOLOR_SCALARS material 1\n{ones}\n\
         FIELD FieldData 2\nDC%31 1 24 double\n{values}\ninside 1 24 unsigned_char\n{ones}\n"
    )
    .into()
}

fn rows(header: &str, scale: f64, separator: &str) -> Vec<u8> {
    let row = |point: [f64; 3]| {
        [point[0] * scale, point[1] * scale, point[2] * scale, value(point)]
            .map(|number| format!("{number:e}"))
            .join(separator)
    };
    points(false).into_iter().fold(header.to_owned(), |text, point| text + &row(point) + "\n").into_bytes()
}

fn every_format() -> Vec<(&'static str, Vec<u8>, Option<f64>)> {
    let values = |is_x_fastest| points(is_x_fastest).into_iter().map(value).collect::<Vec<f64>>();
    let flat = |axis: usize| points(false).iter().map(|point| point[axis]).collect::<Vec<f64>>();
    let on_axes = |shape, values| {
        npz(&[
            ("x_mm", "2,", AXES[0].into()),
            ("y_mm", "3,", AXES[1].into()),
            ("z_mm", "4,", AXES[2].into()),
            ("DC1", shape, values),
        ])
    };
    let ansys = "Grid Output Min: [1mm -1mm 0mm] Max: [2mm 1mm 1.5mm] Grid Size: [1mm 1mm 0.5mm]\nX, Y, Z, Scalar data \"Voltage\"\n";
    vec![
        ("DC1.vtk", vtk(false, "STRUCTURED_POINTS"), Some(1e3)),
        ("DC1.vtk", vtk(true, "RECTILINEAR_GRID"), Some(1e3)),
        ("DC1.vtk", vtk(true, "STRUCTURED_GRID"), Some(1e3)),
        ("all.npz", on_axes("2, 3, 4", values(false)), None),
        ("all.npz", on_axes("4, 3, 2", values(true)), None),
        (
            "all.npz",
            npz(&[("X", "24,", flat(0)), ("Y", "24,", flat(1)), ("Z", "24,", flat(2)), ("DC1", "24,", values(false))]),
            Some(1e3),
        ),
        ("DC1.txt", rows("% Model: trap.mph\n% Length unit: mm\n% x    y    z    es.V (V)\n", 1.0, "   "), None),
        ("DC1.csv", rows("% Length unit,m\n% x,y,z,V (V)\n", 1e-3, ","), None),
        ("all.csv", rows("x_um;y_um;z_um;DC1\n", 1e3, ";"), None),
        ("DC1.fld", rows(ansys, 1e-3, " "), None),
        ("DC1.fld", rows(ansys, 1.0, " "), None),
        ("all.mat", mat(), None),
        ("all.vtk", vtk_with_extras(), Some(1e3)),
        (
            "all.npz",
            npz(&[
                ("x_mm", "1, 1, 2", AXES[0].into()),
                ("y_mm", "1, 3, 1", AXES[1].into()),
                ("z_mm", "4, 1, 1", AXES[2].into()),
                ("DC1", "4, 3, 2", values(true)),
                ("material", "4, 3, 2", vec![2.0; 24]),
            ]),
            None,
        ),
    ]
}

#[test]
fn every_format_gives_the_same_grid_and_no_unit_is_guessed() {
    for (index, (name, bytes, unit)) in every_format().into_iter().enumerate() {
        let files = [(name, bytes)];
        let Grids { coordinates, quantities, .. } = grids(&files, unit).unwrap();
        assert_eq!(
            coordinates.map(|values| values.iter().map(|um| um.round() / 1e3).collect::<Vec<_>>()),
            AXES,
            "{index}"
        );
        assert_eq!(
            (&quantities[0].electrode[..], quantities[0].kind, quantities.len()),
            ("DC1", QuantityKind::Potential, 1),
            "{index}"
        );
        assert_eq!(quantities[0].columns[0], points(true).into_iter().map(value).collect::<Vec<_>>(), "{index}");
        let other = grids(&files, unit.map_or(Some(7.0), |_| None)).unwrap_err();
        assert!(other.to_string().contains("length_unit"), "{other}");
    }
}

#[test]
fn a_folder_names_its_electrodes_in_order_and_needs_one_grid() {
    let file = || vtk(false, "STRUCTURED_POINTS");
    let mut files =
        vec![("run3_DC10.vtk", file()), ("run3_DC2.vtk", file()), ("run3_RF.vtk", file()), ("README.txt", vec![])];
    let names: Vec<String> =
        grids(&files, Some(1.0)).unwrap().quantities.into_iter().map(|own| own.electrode).collect();
    assert_eq!(names, ["DC2", "DC10", "RF"]);
    files[2].1 = String::from_utf8(file()).unwrap().replace("ORIGIN 1", "ORIGIN 2").into();
    assert!(grids(&files, Some(1.0)).unwrap_err().file.ends_with("run3_RF.vtk"));
    let scattered = (0..30)
        .fold("x_um,y_um,z_um,V\n".to_owned(), |text, i| text + &format!("{i},{},{},0\n", i * 7 % 30, i * 11 % 30));
    assert!(grids(&[("mesh.csv", scattered.into())], None).unwrap_err().mend.contains("regular grid"));
}

#[test]
fn a_field_is_the_same_in_any_unit_and_at_any_phase() {
    let field_of = |name: &str, header: &str, cells: &dyn Fn(f64) -> String| {
        let row = |point: [f64; 3]| format!("{} {} {} {}\n", point[0], point[1], point[2], cells(value(point)));
        let text = points(true).into_iter().fold(format!("{header}\n"), |text, point| text + &row(point));
        grids(&[(name, text.into())], Some(1e3))
    };
    let in_units = |per: f64| move |e: f64| format!("{} {} 0", e / per, -2.0 * e / per);
    let at_phase = |phase: f64, lag: f64| {
        move |e: f64| {
            format!(
                "{} {} {} {} 0 0",
                e * phase.cos(),
                e * phase.sin(),
                -2.0 * e * (phase + lag).cos(),
                -2.0 * e * (phase + lag).sin()
            )
        }
    };
    let ansys = "X, Y, Z, Complex Vector data \"<Ex,Ey,Ez>\"";
    for read in [
        field_of("RF.txt", "x y z Ex[kV/m] Ey[kV/m] Ez[kV/m]", &in_units(1e3)),
        field_of("RF.txt", "x y z Ex_mV_per_um Ey_mV_per_um Ez_mV_per_um", &in_units(1e3)),
        field_of("RF.txt", "x y z Ex(V/cm) Ey(V/cm) Ez(V/cm)", &in_units(1e2)),
        field_of("RF.fld", ansys, &at_phase(0.0, 0.0)),
        field_of("RF.fld", ansys, &at_phase(1.6, 0.0)),
    ] {
        let Grids { quantities, warnings, .. } = read.unwrap();
        let is_right = |(found, point): (&f64, [f64; 3])| (found * 1e6 + 2.0 * value(point)).abs() < 1e-12;
        assert!(warnings.is_empty() && quantities[0].columns[1].iter().zip(points(true)).all(is_right), "{warnings:?}");
    }
    assert!(field_of("RF.fld", ansys, &at_phase(0.0, 0.1)).unwrap().warnings[0].contains("4% of the amplitude"));
    assert!(
        field_of("RF.txt", "x y z Ex[G] Ey[G] Ez[G]", &in_units(1.0))
            .unwrap_err()
            .cause
            .contains("not known as a unit")
    );
}

#[test]
fn a_grid_that_is_too_large_or_of_another_format_is_refused_unread() {
    // Neither has any entries, so only its shape can have been judged.
    let huge_mat = [mat(), matrix(6, "DC2", &[300, 300, 300], Vec::new())].concat();
    for file in [("all.npz", npz(&[("DC1", "300, 300, 300", Vec::new())])), ("all.mat", huge_mat)] {
        assert!(grids(&[file], None).unwrap_err().cause.contains("at most 20000000 points"));
    }
    let newer = [("DC1.vti", vec![]), ("DC2.vti", vec![])];
    assert!(grids(&newer, None).unwrap_err().cause.contains("VTK's newer formats"));
}

fn record(kind: u16, data: impl IntoIterator<Item = u8>) -> Vec<u8> {
    let data = Vec::from_iter(data);
    [&(data.len() as u16 + 4).to_be_bytes()[..], &kind.to_be_bytes(), &data].concat()
}

/// In units of 1/1024 µm: a pad that is placed mirrored and turned by 90°, a row of two, a path, and a label.
fn gds() -> Vec<u8> {
    let xy = |points: &[i32]| record(0x1003, points.iter().flat_map(|um| (um * 1024).to_be_bytes()));
    let on = |kind: u16, layer: u8, subtype: u16| {
        [record(kind, []), record(0x0d02, [0, layer]), record(subtype, [0, 0])].concat()
    };
    let cell = |name: &[u8; 4]| [record(0x0502, [0; 24]), record(0x0606, *name)].concat();
    let (end, pad) = (record(0x1100, []), record(0x1206, *b"PAD\0"));
    // 2⁻¹⁰ and 10⁻⁶·2⁻¹⁰, and 90, with an exponent of 16 in excess 64.
    let units = [0x3e40_0000_0000_0000u64, 0x3943_1bde_82d7_b635].map(u64::to_be_bytes).concat();
    [
        [record(0x0002, [2, 88]), record(0x0102, [0; 24]), record(0x0206, *b"LIB\0"), record(0x0305, units)].concat(),
        [cell(b"PAD\0"), on(0x0800, 1, 0x0e02), xy(&[0, 0, 10, 0, 10, 4, 0, 4, 0, 0]), end.clone(), record(0x0700, [])]
            .concat(),
        [
            cell(b"TOP\0"),
            record(0x0a00, []),
            pad.clone(),
            record(0x1a01, [0x80, 0]),
            record(0x1c05, [0x42, 0x5a, 0, 0, 0, 0, 0, 0]),
            xy(&[100, 0]),
            end.clone(),
        ]
        .concat(),
        [record(0x0b00, []), pad, record(0x1302, [0, 2, 0, 1]), xy(&[0, 50, 40, 50, 0, 60]), end.clone()].concat(),
        [on(0x0900, 2, 0x0e02), record(0x0f03, 2048i32.to_be_bytes()), xy(&[0, 0, 9, 0, 9, 5]), end.clone()].concat(),
        [on(0x0c00, 9, 0x1602), xy(&[102, 5]), record(0x1906, *b"RF"), end, record(0x0700, []), record(0x0400, [])]
            .concat(),
    ]
    .concat()
}

fn on_layer(layer: Option<i16>) -> LayoutOptions {
    LayoutOptions { layer: layer.map(|layer| layer.to_string()), ..Default::default() }
}

#[test]
fn gds_cells_are_placed_and_a_layer_must_be_chosen() {
    let read = |layer| with_files(&[("chip.gds", gds())], |path| read_layout(path, &on_layer(layer)));
    let corners = |layer, polygon: usize| {
        read(Some(layer)).unwrap().polygons[polygon]
            .corners
            .iter()
            .map(|xy| xy.map(|um| um.round() as i32))
            .collect::<Vec<_>>()
    };
    assert!(read(None).unwrap_err().to_string().contains("layers [1, 2]"));
    assert_eq!(corners(1, 0)[..4], [[100, 0], [100, 10], [104, 10], [104, 0]]);
    assert_eq!(corners(1, 2)[..2], [[20, 50], [30, 50]]);
    assert_eq!(corners(2, 0), [[0, -1], [10, -1], [10, 5], [8, 5], [8, 1], [0, 1]]);
    assert_eq!(read(Some(1)).unwrap().labels[0].text, "RF");
}

#[test]
fn json_layouts_keep_their_order_and_name_their_faults() {
    let read = |text: &str| with_files(&[("trap.json", text.into())], |path| read_layout(path, &on_layer(None)));
    let layout =
        read(r#"{"unit": "mm", "b": [[0,0],[1,0],[0,1]], "a": [[[0,0],[1,0],[0,1]], [[2,0],[3,0],[2,1]]]}"#).unwrap();
    assert_eq!(Vec::from_iter(layout.polygons.iter().map(|own| own.name.clone().unwrap())), ["b", "a", "a"]);
    assert_eq!(layout.polygons[2].corners[1], [3000.0, 0.0]);
    for (text, said) in [
        (r#"{"a": [[0,0],[1,0],[0,1]], "a": []}"#, "twice"),
        (r#"{"a": [[0,0],[1,0]]}"#, "entry `a`"),
        ("[1]", "line 1"),
        ("{}", "no polygon"),
    ] {
        assert!(read(text).unwrap_err().to_string().contains(said), "{text}");
    }
}

#[test]
fn voltages_are_read_across_down_and_as_a_solution() {
    for (name, text) in [
        ("v.csv", "top,DC_2\n1.5,-2\n"),
        ("v.csv", "time_us;top (mV);DC_2_v\n0;1500;-2,0\n"),
        ("v.csv", "electrode,volts\ntop,1.5\nDC_2,-2\n"),
        ("v.csv", "Loading well, cooled\n\"electrode\",\"voltage_mv\"\n\"top\",\"1500\"\n\"DC_2\",\"-2000\"\n"),
        ("v.csv", "pin;name;Voltage [millivolts];note\n7;top;1500,0;ok\n8;DC_2;-2000;\n"),
        ("v.csv", "top, DC_2\n1.5, -2\n"),
        ("v.csv", "top,DC_2,Remarks\n1.5,-2,checked\n"),
        ("v.txt", "top = 1.5 V\nDC_2 = -2000 mV\n"),
        ("v.txt", "top 1500 mV\nDC_2 -2 V\n"),
        ("v.csv", "step,top [kV],DC_2 (µV)\nload,0.0015,-2000000\n"),
        ("v.txt", "\n# a note\ndt=2\t\t\ntop\tDC_2\t\r\n1.5\t-2\t\t9\r\n\n"),
    ] {
        let read = with_files(&[(name, text.into())], read_voltages).unwrap();
        assert_eq!((read.names, read.rows), (vec!["top".into(), "DC_2".into()], vec![vec![1.5, -2.0]]), "{text}");
    }
}

#[test]
fn a_heading_is_a_name_or_has_a_unit_that_is_honoured_or_refused() {
    let read = |name: &str, text: &str| with_files(&[(name, text.into())], read_voltages);
    assert_eq!(read("v.csv", "C (mV)\n500\n250\n").unwrap().rows, [[0.5], [0.25]]);
    assert_eq!(read("v.csv", "DC_m,DC (left)\n1,2\n").unwrap().names, ["DC_m", "DC (left)"]);
    for (name, text, said) in [
        ("v.csv", "a (LSB),b (LSB)\n100,200\n", "not in volts"),
        ("v.csv", "electrode,voltage (nV)\na,1\nb,2\n", "not in volts"),
        ("v.csv", "electrode,volts\na,1\nb,one\nc,3\n", "line 3"),
        ("v.csv", "a,b,c\n1,#DIV/0!,3\n", "column `b`"),
        ("v.csv", "a,b,c\n1,,3\n", "column `b`"),
        ("v.txt", "a\tb\n1\t2\n\t\n1\t2\n", "it is blank"),
    ] {
        assert!(read(name, text).unwrap_err().to_string().contains(said), "{text}");
    }
}

#[test]
fn a_ramped_move_has_as_many_samples_as_ioncontrol_counts() {
    // Its steady part is 54.99999999999999 samples long, which IonControl cuts down to 54.
    let edge = ShuttleEdge {
        lines: [0.0, 3.0],
        steps: 20.0,
        ramp: "Linear".into(),
        ramp_lengths: [4.0, 2.0],
        ..Default::default()
    };
    assert_eq!(edge.visited_lines().len(), 8 + 54 + 4);
}

#[test]
fn ioncontrols_files_come_back_as_they_were_written() {
    let solution =
        with_files(&[("s.itf", "dt=2.0\npush=1\n#off=0\nfar=7\nA\tB\tC\n1\t2\t3\n4\t5\n".into())], Solution::read)
            .unwrap();
    assert_eq!(solution.shims().collect::<Vec<_>>(), [("push", &[4.0, 5.0, 0.0][..])]);
    assert_eq!(
        with_files(&[("s.txt", solution.text().into())], Solution::read).unwrap().voltages.rows,
        solution.voltages.rows
    );

    let map = with_files(&[("m.txt", "#name\nC\t1\t9\nX\t2\t8\nA\t0\t7\n".into())], ChannelMap::read).unwrap();
    let mapped = map.apply(&solution.voltages);
    assert!(mapped.rows[0] == [1.0, 3.0, 0.0] && mapped.warnings[1].contains("no output for `B`"));
    assert_eq!(with_files(&[("m.txt", map.text().into())], ChannelMap::read).unwrap(), map);

    let names = ["<a & \"b\">".to_owned(), "c".into()];
    let edge = ShuttleEdge {
        names: names.clone(),
        lines: [0.0, 1.0],
        steps: 4.0,
        idle_count: 47.0,
        ramp: "Linear".into(),
        ramp_lengths: [1.0, 1.0],
    };
    let written = ShuttlingGraph { edges: vec![edge], ..Default::default() };
    let graph = with_files(&[("g.xml", written.text().into())], ShuttlingGraph::read).unwrap();
    assert_eq!(graph.edges, written.edges);
    let (period, rows) = graph.play(&[vec![0.0], vec![16.0]], &[names[1].clone(), names[0].clone()]).unwrap();
    assert_eq!((period, rows.concat()), (3.0, vec![16.0, 15.0, 12.0, 8.0, 4.0, 1.0, 0.0]));
    assert!(graph.play(&[vec![0.0]], &names).unwrap_err().cause.contains("last line"));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(1), ..Default::default() })]
    #[test]
    fn a_damaged_file_never_panics(format in 0..15usize, changes in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4), kept in 0.5..2.0f64) {
        let (name, mut bytes, unit) = every_format().into_iter().nth(format).unwrap_or(("chip.gds", gds(), None));
        changes.iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = *byte);
        bytes.truncate((kept * bytes.len() as f64) as usize);
        let error = with_files(&[(name, bytes)], |path| if name == "chip.gds" { read_layout(path, &on_layer(Some(1))).err() } else { read_grids(path, unit).err() });
        prop_assert!(error.is_none_or(|error| error.file.ends_with(name) && !error.mend.is_empty()));
    }
}
