//! Files as people save them.

use iontwin_lab::{InputError, Measurements, Outcome, Row, Setting, Waveform};
use iontwin_storage::{DecimalMark, ReadOptions};
use iontwin_storage::{read_measurements, read_potentials, read_waveform, write_measurements, write_waveform};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use std::f64::consts::TAU;
use std::path::Path;

const CLEAN: &str = "time_us,detuning_mhz,shots,count0\n0.5,-1.25,50,40\n1.5,-1.25,50,10\n0.5,2,50,0\n1.5,2,50,50\n";

fn with_file<T>(name: &str, bytes: impl AsRef<[u8]>, work: impl FnOnce(&Path) -> T) -> T {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), bytes).unwrap();
    work(&folder.path().join(name))
}

/// `flags` are `MEANING=SOURCE`, a number of shots, or `comma`.
fn read(bytes: impl AsRef<[u8]>, flags: &[&str]) -> Result<(Measurements, Vec<String>), InputError> {
    let mut options = ReadOptions::default();
    options.columns = flags.iter().filter_map(|flag| flag.split_once('=')).map(|(a, b)| (a.into(), b.into())).collect();
    options.shots = flags.iter().find_map(|flag| flag.parse().ok());
    options.decimal = flags.contains(&"comma").then_some(DecimalMark::Comma);
    with_file("table.csv", bytes, |path| read_measurements(path, &options))
}

#[track_caller]
fn check_clean(bytes: impl AsRef<[u8]>, flags: &[&str]) {
    let (measurements, _) = read(bytes, flags).unwrap();
    let expected = [(0.5, -1.25, 0.8), (1.5, -1.25, 0.2), (0.5, 2.0, 0.0), (1.5, 2.0, 1.0)];
    assert_eq!(measurements.rows().len(), 4);
    for (row, (time, mhz, value)) in measurements.rows().iter().zip(expected) {
        assert!((row.setting.time - time).abs() < 1e-12 && (row.setting.detuning - TAU * mhz).abs() < 1e-12, "{row:?}");
        assert_eq!((row.setting.shots, row.value()), (50, value));
    }
}

#[track_caller]
fn check_refused(text: &str, words: &[&str]) {
    let message = read(text, &[]).unwrap_err().to_string();
    assert!(message.contains("table.csv") && words.iter().all(|word| message.contains(word)), "{message}");
}

#[test]
fn encodings_and_line_ends_do_not_matter() {
    let titled = format!("Scan für Ca\n{}", CLEAN.replace("time_us", "t (µs)"));
    check_clean(format!("\u{feff}{}", titled.replace('\n', "\r\n")), &[]);
    check_clean(titled.replace('\n', "\r"), &[]);
    check_clean(titled.chars().map(|c| c as u8).collect::<Vec<_>>(), &[]);
    check_clean(titled.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>(), &[]);
    check_clean(format!("\u{feff}{titled}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(), &[]);
}

#[test]
fn delimiters_and_decimal_marks_are_found() {
    for delimiter in ["\t", " ", "   ", " | ", ", "] {
        check_clean(CLEAN.replace(',', delimiter), &[]);
    }
    for delimiter in [";", "\t", " "] {
        check_clean(CLEAN.replace(',', delimiter).replace('.', ","), &[]);
    }
    check_clean(CLEAN.replace(',', ";").replace(".5", ",5"), &[]);
    check_clean(
        "time_us;detuning_mhz;shots;count0\n0,500;-1,250;50;40\n1,500;-1,250;50;10\n0,500;2;50;0\n1,500;2;50;50",
        &[],
    );
    check_clean(
        "t (ns)  detuning (kHz)  shots  count0\n500 -1250 50 40\n1500 -1250 50 10\n500 2000 50 0\n1500 2000 50 50",
        &[],
    );
}

#[test]
fn what_surrounds_the_table_is_skipped() {
    check_clean(format!("Rabi scan, \"day 3\n# 12, 13, 14, 15\nshots,50\n\n{CLEAN}\n,,,\nTotal,,200,100\nend\n"), &[]);
    check_clean(format!("# made by numpy\n# {CLEAN}"), &[]);
    check_clean(format!("# {}", CLEAN.replace(',', " ")), &[]);
    check_clean(CLEAN.replacen("0.5,2", "time_us,detuning_mhz,shots,count0\n0.5,2", 1), &[]);
    check_clean(CLEAN.replacen("_us,detuning_mhz,shots,count0", ",detuning,shots,count0\nµs,MHz,-,-", 1), &[]);
    check_clean(CLEAN.replacen("count0", "count0\n-,MHz,-,-", 1), &[]);
}

#[test]
fn columns_may_have_any_case_order_unit_and_outcome() {
    check_clean(
        ",P1,Note,Detuning [kHz],SHOTS,Time_S,Time\n0,0.2,\"a,\nb\",-1250,50.0,5e-7,9:00\n1,80%,,-1250,50,1.5e-6,9:01\n2,1,,2000,50,5e-7,x\n3,0,,2000,50,1.5e-6,y",
        &[],
    );
    check_clean("time_us,detuning_mhz,count1,count0\n0.5,-1.25,10,40\n1.5,−1.25,40,10\n0.5,2,50,0\n1.5,2,0,50", &[]);
    check_clean("500,-1.25,10\n1500,-1.25,40\n500,2,50\n1500,2,0", &["time_ns=1", "detuning_mhz=2", "count1=3", "50"]);
    check_clean(CLEAN.replace("count0", "bright").replace("time_us", "delay"), &["count0=bright", "time_us=delay"]);
}

#[test]
fn a_matrix_needs_its_units_and_outcome() {
    check_clean("time_us\\detuning_mhz\\p0,-1.25,2\n0.5,0.8,0\n1.5,0.2,1\n", &["50"]);
    check_clean("t (ns) / detuning (MHz);-1,25;2\n500;40;0\n1500;10;50\n", &["count0=cells", "50"]);
    check_clean(",-1.25,2\n0.5,40,0\n1.5,10,50\n", &["time_us=rows", "detuning_mhz=columns", "count0=cells", "50"]);
    check_refused(",-1.25,2\n0.5,40,0\n1.5,10,50\n", &["matrix", "--column time_us=rows"]);
    check_refused("time_us\\detuning_mhz,-1.25,2\n0.5,40,0\n1.5,10,50\n", &["which outcome", "count0=cells"]);
}

#[test]
fn nothing_is_guessed() {
    check_refused(&CLEAN.replace("time_us", "time"), &["`time` has no unit"]);
    check_refused(&CLEAN.replace("detuning_mhz", "detuning (mHz)"), &["unit"]);
    check_refused(&CLEAN.replace("count0", "counts"), &["which outcome"]);
    check_refused(&CLEAN.replace("shots", "extra"), &["--shots"]);
    check_refused(&CLEAN.replace("detuning_mhz", "time_ms"), &["both `time_us` and `time_ms`"]);
    let either = "time_us;shots;count0\n1,024;50;7\n2,048;50;8\n";
    check_refused(either, &["line 2", "`1,024`", "--decimal"]);
    assert_eq!(read(either, &["comma"]).unwrap().0.rows()[0].setting.time, 1.024);
}

#[test]
fn a_bad_value_is_refused_at_its_place() {
    for (from, to, words) in [
        ("50,10", "50,51", ["line 3", "outside 0 to its 50 shots"]),
        ("50,10", "50,inf", ["line 3, column `count0`", "not a finite number"]),
        ("50,10", "50,1.5", ["line 3, column `count0`", "whole"]),
        ("50,10", "5e9,0", ["line 3", "1000000000"]),
        ("1.5,-1.25", "#N/A,-1.25", ["line 3", "#N/A"]),
        ("1.5,-1.25", "-1.5,-1.25", ["line 3", "before it is switched on"]),
        ("1.5,2,50,50\n", "1.5,2,5", ["line 5", "truncated"]),
        ("50,10", "50,\0", ["line 3", "binary"]),
    ] {
        check_refused(&CLEAN.replace(from, to), &words);
    }
    check_refused(&"1,2\n".repeat(5_001_000), &["more than 5000000 rows"]);
}

#[test]
fn an_empty_cell_skips_its_row_with_a_warning() {
    let (measurements, warnings) = read(CLEAN.replace("50,10", "50,"), &[]).unwrap();
    assert_eq!(measurements.rows().len(), 3);
    assert!(warnings[0].contains("1 row(s)") && warnings[0].contains("line 3"), "{warnings:?}");
}

#[test]
fn potentials_and_waveforms_are_read_in_our_units() {
    let table = with_file("v.csv", "z (mm);A;B\n0,2;0,5;0\n-0,1;0,25;1\n", read_potentials).unwrap();
    assert_eq!((table.positions, &table.electrodes[0]), (vec![-100.0, 200.0], &("A".to_owned(), vec![0.25, 0.5])));
    let waveform = with_file("w.csv", "t (ns),a (mV),b\n0,500,1\n200,250,2\n400,0,3\n", read_waveform).unwrap();
    assert_eq!(waveform, Waveform::new(0.2, vec![vec![0.5, 0.25, 0.0], vec![1.0, 2.0, 3.0]]).unwrap());
    let uneven = with_file("w.csv", "time_us,a\n0,1\n0.2,1\n0.6,1\n", read_waveform).unwrap_err();
    assert_eq!(uneven.place, "line 4, column `time_us`");
}

#[test]
fn numbered_channels_keep_their_places_in_any_column_order() {
    let waveform = with_file("w.csv", "CH2 (V),note,time_us,ch1_v\n2,a,0,1\n4,b,0.2,3\n", read_waveform).unwrap();
    assert_eq!(waveform, Waveform::new(0.2, vec![vec![1.0, 3.0], vec![2.0, 4.0]]).unwrap());
    let gap = with_file("w.csv", "time_us,ch1,ch3\n0,1,2\n1,1,2\n", read_waveform).unwrap_err();
    assert!(gap.cause.contains("channel 2"), "{gap}");
}

fn any_row(is_analogue: bool) -> impl Strategy<Value = Row> {
    (0.0..1e3, 0.0..1e3f64, -1e4..1e4, 1..10_000u32, 0.0..=1.0f64, 0..7usize).prop_map(
        move |(start, length, detuning, shots, share, axis)| {
            let direction = ["z+", "z-", "x+", "x-", "y+", "y-"]
                .get(axis)
                .map_or([0.6, 0.0, -0.8], |name| Setting::axis(name).unwrap());
            let outcome = if is_analogue {
                Outcome::Signal { value: detuning / 7.0, err: 0.1 + share }
            } else {
                Outcome::Count((share * f64::from(shots)).round())
            };
            Row {
                setting: Setting::new(start + length, detuning, shots)
                    .starting_at(start)
                    .between(direction, Setting::UP),
                outcome,
            }
        },
    )
}

fn hdf5_bytes() -> Vec<u8> {
    let rows = read(CLEAN, &[]).unwrap().0.rows().repeat(20);
    with_file("m.h5", "", |path| {
        write_measurements(path, &Measurements::new(rows).unwrap()).map(|()| std::fs::read(path).unwrap())
    })
    .unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(1), ..Default::default() })]
    #[test]
    fn measurements_come_back_as_written(rows in any::<bool>().prop_flat_map(|kind| prop::collection::vec(any_row(kind), 1..100)), name in "m\\.(csv|h5)") {
        let written = Measurements::new(rows).unwrap();
        let (back, _) = with_file(&name, "", |path| write_measurements(path, &written).and_then(|()| read_measurements(path, &ReadOptions::default()))).unwrap();
        prop_assert_eq!(back.rows().len(), written.rows().len());
        for (mut back, written) in back.rows().iter().copied().zip(written.rows()) {
            prop_assert!((back.setting.detuning - written.setting.detuning).abs() < 1e-11);
            back.setting.detuning = written.setting.detuning;
            prop_assert_eq!(&back, written);
        }
    }

    #[test]
    fn waveforms_come_back_as_written(volts in prop::collection::vec(-9.0..9.0f64, 2..90), channels in 1..4usize, name in "w\\.(csv|h5)") {
        let written = Waveform::new(0.2, vec![volts; channels]).unwrap();
        prop_assert_eq!(with_file(&name, "", |path| write_waveform(path, &written).and_then(|()| read_waveform(path))).unwrap(), written);
    }

    #[test]
    fn a_truncated_hdf5_file_is_an_error(share in 0.0..0.9f64) {
        let bytes = hdf5_bytes();
        let result = with_file("m.h5", &bytes[..(share * bytes.len() as f64) as usize], |path| read_measurements(path, &ReadOptions::default()));
        prop_assert!(result.unwrap_err().file.contains("m.h5"));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), ..Default::default() })]
    #[test]
    fn a_mangled_table_gives_possible_rows_or_a_mend(edits in prop::collection::vec((0..100usize, 0..12usize, "[-0-9.,;\t\"#%() \n\\\\/eµ−]{0,4}"), 1..6)) {
        let mut text: Vec<char> = CLEAN.chars().collect();
        for (at, cut, patch) in edits {
            let at = at.min(text.len());
            text.splice(at..(at + cut).min(text.len()), patch.chars());
        }
        with_file("t.csv", String::from_iter(text), |path| {
            let errors = [read_measurements(path, &ReadOptions::default()).map(|read| assert!(read.0.rows().iter().all(|row| row.fault().is_none()))).err(), read_waveform(path).err(), read_potentials(path).err()];
            assert!(errors.iter().flatten().all(|error| error.file.contains("t.csv") && !error.mend.is_empty()));
        });
    }
}

#[test]
fn a_clock_is_read_in_any_unit_and_one_that_cannot_be_read_is_only_warned_of() {
    let with_clock = |header: &str, cells: [&str; 4]| {
        let lines = CLEAN.lines().zip([header].into_iter().chain(cells)).map(|(line, cell)| format!("{line},{cell}\n"));
        read(lines.collect::<String>(), &[]).unwrap()
    };
    let (clocked, warnings) = with_clock("Lab time (ms)", ["500", "2000", "1000", "4000"]);
    assert!(clocked.clock() == [0.5, 2.0, 1.0, 4.0] && warnings.is_empty() && clocked.line(3) == Some(5));
    for name in ["again.csv", "again.h5"] {
        let again = with_file(name, "", |path| {
            write_measurements(path, &clocked).and_then(|()| read_measurements(path, &ReadOptions::default()))
        });
        assert_eq!(again.unwrap().0, clocked);
    }
    let (plain, warnings) = with_clock("timestamp", ["12:00:01", "12:00:02", "", "12:00:04"]);
    assert!(plain.rows() == clocked.rows() && plain.clock().is_empty() && warnings[0].contains("ignored the clock"));
}
