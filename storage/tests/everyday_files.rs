//! Files with odd rows, blanks, several blocks or arrays, and the flags that mend a file.

use iontwin_lab::{InputError, Measurements, Outcome, Row};
use iontwin_storage::{ReadOptions, read_measurements, read_potentials};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::f64::consts::TAU;
use std::io::Write;

type Read = Result<(Measurements, Vec<String>), InputError>;

fn read_as(name: &str, bytes: impl AsRef<[u8]>, set: impl FnOnce(&mut ReadOptions)) -> Read {
    let (folder, mut options) = (tempfile::tempdir().unwrap(), ReadOptions::default());
    std::fs::write(folder.path().join(name), bytes).unwrap();
    set(&mut options);
    read_measurements(&folder.path().join(name), &options)
}

fn read(text: &str) -> Read {
    read_as("table.csv", text, |_| ())
}

fn pairs(pairs: &[(&str, &str)]) -> Vec<(String, String)> {
    pairs.iter().map(|&(meaning, source)| (meaning.into(), source.into())).collect()
}

fn values(read: Read) -> Vec<f64> {
    read.unwrap().0.rows().iter().map(Row::value).collect()
}

/// Ten rows, of which the one at t µs has t counts.
fn flop() -> String {
    (0..10).fold("time_us,shots,count0\n".into(), |text, t| text + &format!("{t},10,{t}\n"))
}

#[test]
fn one_odd_row_of_any_kind_is_skipped_and_named() {
    let odd = [
        "4,10,11",
        "4,10,-1",
        "4,10,2.5",
        "4,10,oops",
        "4,10,NaN",
        "4,0,0",
        "-4,10,4",
        "4,10",
        "4,10,4,7",
        "#N/A,10,4",
        "a,b,c",
        "4,1e12,4",
    ];
    for (row, place) in odd.into_iter().flat_map(|row| [0, 4, 9].map(|place| (row, place))) {
        let (table, warnings) = read(&flop().replace(&format!("\n{place},10,{place}\n"), &format!("\n{row}\n")))
            .unwrap_or_else(|e| panic!("{row}: {e}"));
        assert_eq!(table.rows().len(), 9, "{row} at {place}");
        assert!(warnings.concat().contains(&format!("line {}", place + 2)), "{row} at {place}: {warnings:?}");
    }
    let many = read(&flop().replace(",10,", ",5,")).unwrap_err();
    assert!(many.place == "line 8" && many.cause.contains("3 more row(s)"), "{many}");
}

#[test]
fn a_blank_count_is_what_the_other_leaves() {
    assert_eq!(values(read("time_us,shots,count0,count1\n0,20,20,\n1,20,,20\n2,20,5,15\n3,20,,\n")), [1.0, 0.0, 0.25]);
    assert_eq!(values(read("time_us,count0,count1\n0,20,\n1,,20\n2,5,15\n3,7,\n4,0,0\n")), [1.0, 0.0, 0.25]);
}

#[test]
fn signals_need_no_error_bars_and_may_be_pairs_or_corrected_probabilities() {
    assert!(read("time_us,signal\n0,3\n1,2\n2,1\n").unwrap().0.is_noise_unknown());
    // Along the direction (0.6, 0.8), from an offset across it.
    let projected = values(read("t (ns),I (mV),Q (mV)\n0,-4,3\n1,-1,7\n2,2,11\n"));
    assert!(
        projected.iter().zip([0.0, 5.0, 10.0]).all(|(found, along)| (found - along).abs() < 1e-12),
        "{projected:?}"
    );
    let (corrected, warnings) = read("time_us,shots,p0\n0,400,1.02\n1,400,0.5\n").unwrap();
    assert!(corrected.rows()[0].value() == 1.02 && warnings[0].contains("outside 0 to 1"));
    assert!(matches!(corrected.rows()[1].outcome, Outcome::Signal { err, .. } if (err - 0.025 / 0.92).abs() < 1e-9));
}

#[test]
fn flags_supply_constants_and_undo_convention_errors() {
    let (table, _) = read_as("line.csv", "frequency_hz,basis,count0\n200.1e6,y,30\n199.9e6,x,10\n", |options| {
        options.constants = pairs(&[("time_ms", "0.009"), ("prep", "x+"), ("shots", "40")]);
        (options.carrier_mhz, options.detuning_factor) = (Some(200.0), Some(-2.0));
        (options.swap_outcomes, options.flip_basis) = (true, [false, true, false]);
    })
    .unwrap();
    let first = table.rows()[0];
    assert!((first.setting.time - 9.0).abs() < 1e-12 && (first.setting.detuning / TAU + 0.2).abs() < 1e-9);
    assert_eq!((first.setting.prep, first.setting.basis, first.value()), ([1.0, 0.0, 0.0], [0.0, -1.0, 0.0], 0.25));
    let (own, warnings) =
        read_as("flop.csv", flop(), |options| options.constants = pairs(&[("time_us", "9")])).unwrap();
    assert!(own.rows()[1].setting.time == 1.0 && warnings[0].contains("not used"));
    assert_eq!(
        read_as("flop.csv", flop(), |options| options.constants = pairs(&[("prep", "up")])).unwrap_err().file,
        "--constant"
    );
}

#[test]
fn one_block_of_several_is_picked_and_keeps_its_lines() {
    let block = |text: &str, wanted| read_as("blocks.txt", text, |options| options.scan = Some(wanted));
    let differing =
        "# flop\ntime_us shots count0\n0 10 9\n1 10 8\n\n# line\nt_ns detuning_khz shots count1\n5 -1 10 1\n5 1 10 3\n";
    assert!(read(differing).unwrap_err().mend.contains("0 for lines 3 to 4, 1 for lines 8 to 9"));
    assert_eq!((values(block(differing, 0)), values(block(differing, 1))), (vec![0.9, 0.8], vec![0.9, 0.7]));
    assert_eq!(block(differing, 1).unwrap().0.line(1), Some(9));
    assert!(block(differing, 2).unwrap_err().cause.contains("no block 2"));

    let alike = "time_us,shots,count0\n0,10,9\n\n1,10,8\n\n\n0,10,7\n1,10,6\n";
    assert!(read(alike).unwrap().1[0].contains("2 blocks were read as one"));
    assert_eq!((values(block(alike, 0)), values(block(alike, 1))), (vec![0.9, 0.8], vec![0.7, 0.6]));
}

/// As NumPy's description of its format lays one out.
fn npy(descr: &str, is_fortran: bool, shape: &str, data: impl IntoIterator<Item = u8>) -> Vec<u8> {
    let header = format!(
        "{{'descr': {descr}, 'fortran_order': {}, 'shape': {shape}, }}\n",
        if is_fortran { "True" } else { "False" }
    );
    [b"\x93NUMPY\x01\x00".as_slice(), &(header.len() as u16).to_le_bytes(), header.as_bytes(), &Vec::from_iter(data)]
        .concat()
}

fn floats(shape: &str, values: &[f64]) -> Vec<u8> {
    npy("'<f8'", false, shape, values.iter().flat_map(|value| value.to_le_bytes()))
}

fn npz(arrays: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, bytes) in arrays {
        zip.start_file(format!("{name}.npy"), zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(bytes).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn chevron_npz() -> Vec<u8> {
    npz(&[
        ("time_us", floats("(3,)", &[0.0, 1.0, 2.0])),
        ("detuning_mhz", floats("(2,)", &[-1.0, 1.0])),
        ("shots", npy("'|u1'", false, "()", [10])),
        ("count0", npy("'>i2'", true, "(2, 3)", [1i16, 4, 2, 5, 3, 6].into_iter().flat_map(i16::to_be_bytes))),
    ])
}

#[test]
fn numpy_arrays_are_spread_over_their_grid() {
    let (table, _) = read_as("scan.npz", chevron_npz(), |_| ()).unwrap();
    let rows: Vec<_> =
        table.rows().iter().map(|row| (row.setting.time, row.setting.detuning.signum(), row.value())).collect();
    assert_eq!(
        rows,
        [(0.0, -1.0, 0.1), (1.0, -1.0, 0.2), (2.0, -1.0, 0.3), (0.0, 1.0, 0.4), (1.0, 1.0, 0.5), (2.0, 1.0, 0.6)]
    );

    let square = npz(&[
        ("t", floats("(2,)", &[1.0, 2.0])),
        ("f", floats("(2,)", &[0.0, 5.0])),
        ("y", floats("(2, 2)", &[1.0, 2.0, 3.0, 4.0])),
    ]);
    let mapped = |t, f| {
        read_as("square.npz", &square, |options| {
            options.columns = pairs(&[("time_us", t), ("detuning_mhz", f), ("signal", "y")])
        })
    };
    assert!(mapped("t", "f").unwrap_err().mend.contains("t[:,None]"));
    assert_eq!(mapped("t[None,:]", "f[:,None]").unwrap().0.rows()[1].setting.time, 2.0);

    let complex = npy("'<c8'", false, "(2,)", [0f32, 0.0, 0.3, 0.4].into_iter().flat_map(f32::to_le_bytes));
    let signals =
        values(read_as("iq.npz", npz(&[("time_us", floats("(2,)", &[0.0, 1.0])), ("signal", complex)]), |_| ()));
    assert!((signals[1] - 0.5).abs() < 1e-12, "{signals:?}");
}

#[test]
fn a_lone_array_has_numbered_columns_or_named_fields() {
    let matrix = floats("(2, 2)", &[0.5, 3.0, 1.5, 7.0]);
    assert!(read_as("m.npy", &matrix, |_| ()).unwrap_err().mend.contains("time_us=1"));
    assert_eq!(
        values(read_as("m.npy", &matrix, |options| options.columns = pairs(&[("time_us", "1"), ("signal", "2")]))),
        [3.0, 7.0]
    );
    let records =
        npy("[('time_us', '|u1'), ('basis', '|S1'), ('signal', '|i1')]", false, "(2,)", [1, b'x', 255, 2, b'y', 4]);
    let (table, _) = read_as("r.npy", records, |_| ()).unwrap();
    assert_eq!((table.rows()[0].value(), table.rows()[1].setting.basis), (-1.0, [0.0, 1.0, 0.0]));
    assert!(
        read_as("o.npy", npy("'|O'", false, "(2, 2)", [0; 9]), |options| options.columns = pairs(&[("signal", "1")]))
            .unwrap_err()
            .mend
            .contains("pickled")
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, rng_seed: RngSeed::Fixed(1), ..Default::default() })]
    #[test]
    fn a_damaged_numpy_file_gives_rows_or_a_mend(is_zipped in any::<bool>(), edits in prop::collection::vec((0.0..1.0f64, any::<u8>()), 1..4), kept in 0.5..1.5f64) {
        let mut bytes = if is_zipped { chevron_npz() } else { floats("(2, 2)", &[0.5, 3.0, 1.5, 7.0]) };
        let length = bytes.len() as f64;
        edits.into_iter().for_each(|(place, byte)| bytes[(place * length) as usize] = byte);
        bytes.truncate((kept * length) as usize);
        let columns = if is_zipped { Vec::new() } else { pairs(&[("time_us", "1"), ("signal", "2")]) };
        if let Err(error) = read_as("d.npz", bytes, |options| options.columns = columns) {
            prop_assert!(error.file.contains("d.npz") && !error.mend.is_empty());
        }
    }
}

#[test]
fn potentials_lie_along_whichever_coordinate_changes() {
    let potentials = |text: &str| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        read_potentials(file.path())
    };
    let along_y = potentials("x (um),y (mm),z (um),A\n0,1,70,0.5\n0,2,70,0.25\n").unwrap();
    assert_eq!((along_y.positions, along_y.electrodes.len()), (vec![1000.0, 2000.0], 1));
    let spaced = "% Model:  a.mph\n% Length unit:   mm\n% x      V (V) @ n=1  V (V) @ n=2\n-1    0.5    0.25\n1    0.25    0.5\n";
    let with_commas = "% Length unit,mm\n% x,y,es.V (V),es.normE (V/m),V2 (V)\n-1,3,0.5,900,0.25\n1,3,0.25,800,0.5\n";
    for comsol in [spaced, with_commas].map(|text| potentials(text).unwrap()) {
        assert_eq!((comsol.positions, &comsol.electrodes[1].1), (vec![-1000.0, 1000.0], &vec![0.25, 0.5]));
    }
    assert_eq!(potentials("z_um,A,B,C\n0,1,,1\n1,1,,1\n").unwrap_err().place, "column `B`");
    assert!(potentials("x_um,z_um,A\n0,0,1\n1,1,1\n").unwrap_err().cause.contains("both"));
}
